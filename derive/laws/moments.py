"""Tests whether a moment of a law, such as its mean, is finite.

For a density or a hazard rate that the user gives, the answer is a numerical estimate, from the slope of the far tail.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy

from derive.algebra.atoms import Expr, t
from derive.laws.catalogue import Mixture, Stages
from derive.laws.given_hazard import GivenHazard
from derive.laws.law import Law
from derive.laws.tails import EXPONENT_ERROR, FAR, STRIDE
from derive.laws.user_defined import GivenDensity, GivenTransform

# The precision with which the tail of a density is evaluated.
_DIGITS = 30


def has_moment(law: Law, order: int, put_values: Callable[[Expr], Expr]) -> bool:
    """Tell whether a law's moment of some order is finite at the model's values, which `put_values` substitutes.

    If a value is missing, or the law is arbitrary, the moment is taken to be finite.
    """
    law = law.simplest()
    if isinstance(law, Mixture):
        return all(has_moment(part, order, put_values) for weight, part in law.parts if put_values(weight) != 0)
    if isinstance(law, Stages):
        return all(has_moment(part, order, put_values) for part in law.arguments if isinstance(part, Law))
    if isinstance(law, GivenHazard):
        return _is_steep(_exponent_of_rate(put_values(law.rate)), order)
    moment = law.moment(order)
    density = law.density()
    if isinstance(law, GivenTransform):
        return moment is not None and not put_values(moment).has(sympy.zoo, sympy.nan)
    if moment is not None and not isinstance(law, GivenDensity):
        return True
    if density is None:
        return True
    density = put_values(density)
    if density.free_symbols != {t}:
        return True
    return _is_steep(_tail_exponent(density), order)


def _is_steep(exponent: Expr, order: int) -> bool:
    """Tell whether a survival function that falls as t^-exponent has the moment of some order."""
    return not (exponent.is_real and exponent < float(order + EXPONENT_ERROR))


def _exponent_of_rate(rate: Expr) -> Expr:
    """Estimate the exponent a such that the survival function falls as t^-a, from the hazard rate at a large time."""
    exponents = [power.as_base_exp()[1] for power in rate.atoms(sympy.exp, sympy.Pow)]
    inner_powers = (power for exponent in exponents for power in exponent.atoms(sympy.exp, sympy.Pow))
    # An exponential of an exponential has too many digits there, even in its exponent.
    if rate.free_symbols - {t} or any(power.as_base_exp()[1].has(t) for power in inner_powers):
        return sympy.oo
    return (t * rate).xreplace({t: sympy.Float(FAR, _DIGITS)}).evalf(_DIGITS)


def _tail_exponent(density: Expr) -> Expr:
    """Estimate the exponent a such that the survival function falls as t^-a, from the density at two large times."""
    near, far = (sympy.log(density.xreplace({t: sympy.Float(time, _DIGITS)})) for time in (FAR // STRIDE, FAR))
    return (near - far).evalf(_DIGITS) / sympy.Float(math.log(STRIDE), _DIGITS) - 1
