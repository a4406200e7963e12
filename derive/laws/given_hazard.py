"""The law that the user gives by its hazard rate, and the recognition of standard laws from their rates."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

import sympy
from sympy import exp

from derive.algebra.atoms import ZERO, Expr, dummy_time, is_negative_term, t
from derive.algebra.conditions import Condition
from derive.algebra.field import canonical, is_zero
from derive.algebra.integrals import CostlyIntegral, antiderivative, as_short_fraction, multiplied_out, split_term
from derive.graph.nodes import Node
from derive.graph.translate import Computed, Translator
from derive.laws.catalogue import Erlang, Exponential, Lindley, Weibull
from derive.laws.durations import Duration
from derive.laws.hazard_conditions import finite_near_zero, rate_conditions
from derive.laws.hazard_rates import HazardRate, is_power
from derive.laws.law import FloatArray, Law, Piece, Valuation
from derive.laws.user_defined import geometric_mean, infinite_mean, sample_from_table

if TYPE_CHECKING:
    from numpy.random import Generator

# The variable of a cumulative hazard. No integral of a race is nested so deeply as to have it too.
_AGE = dummy_time(9)
# In an exported integral a rate is cut off here, since quadrature fails on an overflow.
_HIGHEST_RATE = sympy.exp(200)


class RateAtTime(Computed):
    """A hazard rate at a time, computed so that it does not overflow. Arguments: its formula, and the time."""

    def node(self, translate: Translator) -> Node:
        return HazardRate(self.args[0], translate).at(translate(self.args[1]))


class GivenHazard(Law):
    """A law that is given by its hazard rate μ, as a formula in t. Its survival function is exp(-∫μ)."""

    name = "hazard"
    ranges: ClassVar = {"formula": ()}

    @property
    def rate(self) -> Expr:
        return self.arguments[0]

    def conditions(self) -> list[Condition[Expr]]:
        if not self.rate.has(t):
            return [Condition(self.rate, "> 0", self.describe("rate", self.rate))]
        simpler = self.equivalent()
        if simpler is None:
            return rate_conditions(self.rate)
        if monomial := _as_power(self.rate):
            coefficient, power = monomial
            positive = Condition(coefficient, "> 0", self.describe("coefficient", coefficient))
            return [positive, finite_near_zero(-power), *simpler.conditions()]
        return simpler.conditions()

    def equivalent(self) -> Law | None:
        return recognise_rate(self.rate)

    def density(self) -> Expr:
        return _density(self.rate, self.survival())

    def survival(self) -> Expr:
        closed = antiderivative(self.rate, t)
        return exp(-(_cumulative(self.rate) if closed is None else closed))

    def pieces(self, survival: bool) -> Sequence[Piece] | None:
        """Return a formula only for a sum of powers. The others, such as (exp(b t) - 1)/b, fail at some values."""
        if simpler := self.equivalent():
            return simpler.pieces(survival)
        return super().pieces(survival) if all(map(is_power, multiplied_out(self.rate, t))) else None

    def typical(self) -> Expr:
        return geometric_mean(self.density())

    def transform_by_parts(self, point: Expr, variable: Expr) -> Expr:
        """Return the transform by an integral of the survival function, which has no peak for a rule to miss."""
        survival = self.survival()
        if survival.has(sympy.Integral) and as_short_fraction(self.rate, t) is None:
            survival = exp(-_cumulative(sympy.Min(self.rate, _HIGHEST_RATE, evaluate=False)))
        integrand = survival.xreplace({t: variable}) * exp(-point * variable)
        return 1 - point * CostlyIntegral(integrand, (variable, 0, sympy.oo))

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        if simpler := self.equivalent():
            return simpler.duration(translate, timer)
        return HazardRate(self.rate, translate).duration(infinite_mean(translate, timer))

    def rate_at(self, times: FloatArray, value: Valuation) -> FloatArray:
        """Return the rate at some times."""
        rates: FloatArray = value(RateAtTime(self.rate, t), times)
        return rates

    def tabulated_density(self, times: FloatArray, value: Valuation) -> FloatArray:
        """Return the density at the times of a table, with the cumulative hazard summed from the same table."""
        import numpy as np
        from scipy.integrate import cumulative_trapezoid

        rates = self.rate_at(times, value)
        with np.errstate(over="ignore"):
            cumulative = cumulative_trapezoid(np.nan_to_num(rates * times), np.log(times), initial=0)
        density: FloatArray = rates * np.exp(-cumulative)
        return density

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        if simpler := self.equivalent():
            return simpler.sample(random, size, value)
        return sample_from_table(self, random, size, value)


def _cumulative(rate: Expr) -> Expr:
    """Return the unevaluated integral of a rate from 0 to t."""
    return sympy.Integral(rate.xreplace({t: _AGE}), (_AGE, ZERO, t))


def _density(rate: Expr, survival: Expr) -> Expr:
    """Return a rate times a survival function. Their exponentials are joined, since one may overflow alone."""
    terms = multiplied_out(rate, t)
    if not any(split_term(term, t)[2] for term in terms):
        return rate * survival
    return sympy.Add(*(_with_one_exponential(term * survival) for term in terms))


def _with_one_exponential(product: Expr) -> Expr:
    factors = sympy.Mul.make_args(product)
    exponent = sympy.Add(*(factor.args[0] for factor in factors if isinstance(factor, exp)))
    return sympy.Mul(*(factor for factor in factors if not isinstance(factor, exp)), exp(exponent))


@lru_cache(maxsize=256)
def recognise_rate(rate: Expr) -> Law | None:
    """Return the exponential, Weibull, Erlang or Lindley law that has this hazard rate, if there is one."""
    if not rate.has(t):
        return Exponential((rate,))
    if monomial := _as_power(rate):
        return _recognise_weibull(*monomial)
    return _recognise_stages(rate)


def _as_power(rate: Expr) -> tuple[Expr, Expr] | None:
    """Return the c and the p of a rate c t^p, or None for any other rate."""
    terms = multiplied_out(rate, t)
    if not all(map(is_power, terms)):
        return None
    coefficients, powers, _, _ = zip(*(split_term(term, t) for term in terms), strict=True)
    return (sympy.Add(*coefficients), powers[0]) if len(set(powers)) == 1 else None


def _recognise_weibull(coefficient: Expr, power: Expr) -> Law | None:
    """Return the law of the rate coefficient t^power, or None if that is plainly no rate."""
    shape = power + 1
    if is_negative_term(coefficient) or any(x.is_number and not x.is_positive for x in (coefficient, shape)):
        return None
    if power == 0:
        return Exponential((coefficient,))
    # A root of a power is taken only of the whole, so that k/c^k gives the scale c.
    base, exponent = canonical(shape / coefficient).as_base_exp()
    return Weibull((shape, base ** canonical(exponent / shape)))


def _recognise_stages(rate: Expr) -> Law | None:
    """Return the Erlang or Lindley law of a rate that is a fraction in t, and tends to the rate of each stage."""
    fraction = as_short_fraction(rate, t)
    if fraction is None:
        return None
    numerator, denominator = fraction
    degree = len(denominator) - 1
    if degree == 0 or len(numerator) != len(denominator):
        return None
    limit = canonical(numerator[0] / denominator[0])
    poisson_terms = [(limit * t) ** k / math.factorial(k) for k in range(degree + 1)]
    if is_zero(rate - limit * poisson_terms[-1] / sympy.Add(*poisson_terms)):
        return Erlang((sympy.Integer(degree + 1), limit))
    if is_zero(rate - limit**2 * (1 + t) / (1 + limit + limit * t)):
        return Lindley((limit,))
    return None
