"""Probability distributions of times (*laws*): their transforms, moments, numerical expectations and sampling."""

from derive.laws.catalogue import Downton, Exponential, Fixed, Gamma, General, Mixture, Stages, Uniform
from derive.laws.given_hazard import GivenHazard
from derive.laws.law import BY_NAME, Law
from derive.laws.user_defined import GivenDensity, GivenTransform

__all__ = [
    "BY_NAME",
    "Downton",
    "Exponential",
    "Fixed",
    "Gamma",
    "General",
    "GivenDensity",
    "GivenHazard",
    "GivenTransform",
    "Law",
    "Mixture",
    "Stages",
    "Uniform",
]
