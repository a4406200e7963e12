"""The cumulative hazard, survival function and density that follow from a hazard rate, as nodes of a graph."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import sympy

from derive.algebra.atoms import ONE, Expr, is_negative_term, t
from derive.algebra.integrals import as_binomial_power, multiplied_out, split_term
from derive.algebra.peaks import centres
from derive.graph.nodes import Node
from derive.graph.quadrature import integrate
from derive.graph.scaled import Scaled, scaled
from derive.graph.translate import Translator
from derive.laws.durations import ContinuousTime
from derive.laws.tails import EXPONENT_ERROR, FAR, STRIDE, Tail

# Where the time times the rate exceeds this, the time has surely ended.
_ENDED = 10**30
# A survival function that falls as a higher power of t than this is 0 at `FAR`.
_STEEP = 1000
# A higher power of t in a rate stands for an exponential.
_HIGHEST_POWER = 10**6
# The exponential of this is near the largest float.
_LARGEST_GROWTH = 690
# Below this x, two terms of a series in x have all the digits that can be asked for.
_SERIES_LIMIT = Fraction(1, 10**100)
# A polynomial with both signs and more terms than this may lose digits when it is integrated term by term.
_MOST_SIGNED_TERMS = 5


class HazardRate:
    """A hazard rate, given as a `formula` in t. `translate` gives the nodes of its parameters."""

    def __init__(self, formula: Expr, translate: Translator) -> None:
        self.formula = formula
        self.translate = translate
        self.graph = translate.graph

    def scaled_at(self, time: Node) -> Scaled:
        return scaled(self.formula, self.translate.with_value(t, time))

    def at(self, time: Node) -> Node:
        """Return the rate at a time, or a huge number where it overflows."""
        return self.scaled_at(time).value

    @cached_property
    def centres(self) -> list[Node]:
        """The times at which the formula shows a peak or a kink. One that is not a positive number is taken as 0."""
        graph = self.graph
        times = map(self.translate, centres(self.formula, t))
        return [
            graph.where(graph.less(time, graph.lift(FAR)), graph.maximum(time, graph.zero), graph.zero)
            for time in times
        ]

    def cumulative(self, time: Node) -> Node:
        """Return the integral of the rate up to a time: in closed form where that keeps its digits."""
        terms = _terms(self.formula)
        at_time = self.translate.with_value(t, time)
        if _may_cancel(terms):
            return self._integrated(time)
        integrals = [integral for term in terms if (integral := _closed_integral(term, at_time))]
        return self.graph.total(integrals) if len(integrals) == len(terms) else self._integrated(time)

    def _integrated(self, time: Node) -> Node:
        """Return the cumulative hazard by quadrature."""
        graph = self.graph
        ended = graph.lift(_ENDED)
        has_ended = graph.less(ended, time * self.at(time))

        def integrand(age: Node, _remaining: Node) -> list[Node]:
            rate = self.at(age)
            # Where the rate has no value, probability is lost on purpose, so that the law fails its conditions.
            rate = graph.where(is_number(rate), rate, 1 / time)
            # Quadrature would take an overflow for 0, and would not settle on a rate that is cut off.
            return [graph.where(has_ended, graph.one, rate)]

        with graph.inside(time):
            (area,) = integrate(integrand, graph.zero, time, self.centres)
        return graph.where(has_ended, ended, area)

    def survival(self, time: Node) -> Node:
        return self.graph.exp(-self.cumulative(time))

    def distribution(self, time: Node) -> Node:
        return -self.graph.node("expm1", -self.cumulative(time))

    def density(self, time: Node) -> Node:
        return self.at(time) * self.survival(time)

    def decay(self, early: Fraction | int) -> Node:
        """Return the p for which the rate falls as t^-p from a time to `STRIDE` times that. It is 0 for a rise."""
        graph = self.graph
        first, second = (self.scaled_at(graph.lift(time)).logarithm for time in (early, early * STRIDE))
        power = graph.maximum((first - second) / graph.node("log", graph.lift(STRIDE)), graph.zero)
        power = graph.where(graph.less(graph.lift(_HIGHEST_POWER), power), graph.infinity, power)
        return graph.where(self._is_one(power), graph.one, power)

    def _is_one(self, power: Node) -> Node:
        graph = self.graph
        return graph.less(graph.node("abs", power - 1), graph.lift(EXPONENT_ERROR))

    @cached_property
    def has_power_tail(self) -> Node:
        """The condition that the rate ends as a/t, so that the survival function falls as t^-a."""
        return self._is_one(self.decay(FAR // STRIDE))

    @cached_property
    def far_exponent(self) -> Node:
        """The a for which the survival function falls as t^-a at `FAR`, if that is not steep, and else infinity."""
        graph = self.graph
        exponent = self.at(graph.lift(FAR)) * FAR
        return graph.where(graph.less(exponent, graph.lift(_STEEP)), exponent, graph.infinity)

    def far_survival(self, is_wanted: Node) -> Node:
        """Return the survival function at `FAR` where a condition holds, and elsewhere 0, with no hard integral."""
        graph = self.graph
        matters = graph.both(is_wanted, graph.less(self.far_exponent, graph.infinity))
        return graph.where(matters, self.survival(graph.where(matters, graph.lift(FAR), graph.zero)), graph.zero)

    def duration(self, unbounded: Node) -> ContinuousTime:
        """Return the random time that has this rate. `unbounded` stands for its mean, where that is infinite."""
        graph = self.graph

        def weighted_logarithm(time: Node, _remaining: Node) -> list[Node]:
            return [graph.node("log", time) * self.density(time)]

        # The geometric mean is finite even for a heavy tail.
        bulk = graph.exp(integrate(weighted_logarithm, graph.zero, None, [graph.one, *self.centres])[0])
        peaks = [bulk, *(graph.where(graph.less(graph.zero, peak), peak, bulk) for peak in self.centres)]
        duration = ContinuousTime(self.density, graph.zero, peaks, self.survival, self.distribution)
        if not all(is_power(term) or _growth_rate(term) is not None for term in _terms(self.formula)):
            exponent = graph.where(self.has_power_tail, self.far_exponent, graph.infinity)
            duration.heavy_tail = Tail(exponent, unbounded, self.far_survival(self.has_power_tail))
        return duration


def is_number(x: Node) -> Node:
    """Return the condition that a value is not NaN."""
    return x.graph.less(-x.graph.one, x.graph.node("abs", x))


def is_power(term: Expr) -> bool:
    """Tell whether a term is c t^p."""
    _, _, decay, rest = split_term(term, t)
    return rest == 1 and not decay


def _growth_rate(term: Expr) -> Expr | None:
    """Return the b of a term c exp(b t), or None for any other term."""
    _, power, decay, rest = split_term(term, t)
    return -decay[ONE] if power == 0 and rest == 1 and decay.keys() == {ONE} else None


def _terms(formula: Expr) -> list[Expr]:
    """Return the terms of a formula. A power of a linear function is not multiplied out."""
    terms = []
    for term in sympy.Add.make_args(formula):
        binomial = as_binomial_power(term, t)
        is_kept = binomial and binomial.degree == 1 and binomial.exponent != 1
        terms += [term] if is_kept else multiplied_out(term, t)
    return terms


def _may_cancel(terms: Sequence[Expr]) -> bool:
    """Tell whether the integrals of some terms may be far larger than their sum."""
    is_short_polynomial = len(terms) <= _MOST_SIGNED_TERMS and all(map(is_power, terms))
    return any(map(is_negative_term, terms)) and not is_short_polynomial


def _closed_integral(term: Expr, at_time: Translator) -> Node | None:
    """Return the integral from 0 of c t^p, c exp(b t) or c (a + b t)^k, or None for any other term.

    Unlike the printed formulas, these hold at b = 0 and k = -1, and keep their digits near there.
    """
    time = at_time(t)
    graph = time.graph
    coefficient, power, _, _ = split_term(term, t)
    if is_power(term):
        area = scaled(t ** (power + 1), at_time).value / at_time(power + 1)
        return graph.where(graph.less(graph.zero, time), at_time(coefficient) * area, graph.zero)
    if (growth_rate := _growth_rate(term)) is not None:
        # A constant in the exponent may make up for a growth that would overflow alone.
        ends = [scaled(term, at_time.with_value(t, end)).value for end in (graph.zero, time)]
        growth = at_time(growth_rate) * time
        larger = graph.where(graph.less(growth, graph.zero), *ends)
        return larger * (time * _mean_exponential(-graph.node("abs", growth)))
    binomial = as_binomial_power(term, t)
    if binomial is None or binomial.degree != 1:
        return None
    constant, slope, exponent = map(at_time, (binomial.constant, binomial.slope, binomial.exponent))
    return at_time(binomial.coefficient) * _integral_of_linear_power(constant, slope, exponent, time)


def _integral_of_linear_power(constant: Node, slope: Node, exponent: Node, time: Node) -> Node:
    """Return the integral of (constant + slope t)^exponent from 0 to a time."""
    graph = time.graph
    order = exponent + 1
    difference = graph.node("power", constant + slope * time, order) - graph.node("power", constant, order)
    change = slope * time / constant
    logarithm = graph.node("log1p", change)
    mean_reciprocal = graph.where(_is_tiny(change), 1 - change / 2, logarithm / change)
    growth = graph.minimum(order * logarithm, graph.lift(_LARGEST_GROWTH))
    product = graph.node("power", constant, exponent) * time * mean_reciprocal * _mean_exponential(growth)
    has_logarithm = graph.both(graph.less(-graph.one, change), graph.less(change, graph.infinity))
    return graph.where(has_logarithm, product, difference / (slope * order))


def _mean_exponential(x: Node) -> Node:
    """Return (exp(x) - 1)/x, also at x = 0."""
    graph = x.graph
    return graph.where(_is_tiny(x), 1 + x / 2, graph.node("expm1", x) / x)


def _is_tiny(x: Node) -> Node:
    graph = x.graph
    return graph.less(graph.node("abs", x), graph.lift(_SERIES_LIMIT))
