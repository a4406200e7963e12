"""The conditions under which a formula in t is a hazard rate, and the numbers by which they are tested.

Each number is harmless where an earlier condition fails, so that one mistake gets one message.
"""

from __future__ import annotations

from fractions import Fraction

import sympy

from derive.algebra.atoms import Expr, t
from derive.algebra.conditions import Condition
from derive.graph.nodes import Node
from derive.graph.quadrature import integrate
from derive.graph.translate import Computed, Translator
from derive.laws.hazard_rates import HazardRate, is_number
from derive.laws.tails import FAR, STRIDE

# The time times the rate may be this far below 0 by rounding alone.
_ROUNDING = Fraction(1, 10**9)


def finite_near_zero(power: Expr) -> Condition[Expr]:
    """Return the condition on a rate that starts as t^-power."""
    advice = "the integral of the rate must be finite near 0"
    return Condition(power, "< 1", "the power of 1/t in its hazard rate near t = 0", advice=advice)


def rate_conditions(formula: Expr) -> list[Condition[Expr]]:
    """Return the conditions on a hazard rate that is not that of a standard law."""
    return [
        Condition(NegativeRate(formula), ">= 0", "its hazard rate at any time"),
        finite_near_zero(EarlyDecay(formula)),
        Condition(
            LateDecay(formula),
            "<= limit",
            "the power of 1/t in its hazard rate at large t",
            limit=1,
            advice="the integral of the rate must diverge, or the time may never end",
        ),
        Condition(
            TotalProbability(formula),
            "= 1",
            "the integral of the density that follows from its hazard rate",
            advice="the rate has a pole or a gap, or the law is too narrow or too wide to be integrated",
        ),
        Condition(
            FarSecondMoment(formula),
            "= 0",
            f"its second moment beyond t = {FAR:.0e}",
            advice="a tail so long can be integrated only if the rate ends as a/t",
        ),
    ]


class _OfRate(Computed):
    """A number that tests a hazard rate. The argument is the rate, as a formula in t."""

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return self.args[0].free_symbols - {t}

    def node(self, translate: Translator) -> Node:
        return self.of(HazardRate(self.args[0], translate))

    @staticmethod
    def of(rate: HazardRate) -> Node:
        raise NotImplementedError


class NegativeRate(_OfRate):
    """A negative value that a rate takes, or 0 if there is none. It is undefined if the rate starts or ends so."""

    @staticmethod
    def of(rate: HazardRate) -> Node:
        graph = rate.graph
        is_plain = _is_plainly_not_negative(rate.formula, rate.translate)

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            """Weigh the negative values for a harmonic mean, smoothly so that the integral settles."""
            value = rate.at(time)
            depth = graph.maximum(-value * time - _ROUNDING, graph.zero)
            share = graph.where(is_plain, graph.one, depth / (1 + depth))
            weight = graph.product([share] * 4) / ((1 + time) * (1 + time))
            return [weight, graph.where(is_plain, weight, weight / value)]

        result = graph.zero
        if is_plain is not graph.one:
            # Where nothing is found the search goes on to the finest step, so a plain rate gets a simple integrand.
            weight, reciprocal = integrate(integrand, graph.zero, None, [graph.one, *rate.centres])
            is_clear = graph.either(is_plain, graph.less(weight, graph.lift(Fraction(1, FAR**3))))
            result = graph.where(is_clear, graph.zero, weight / reciprocal)
        for time in (Fraction(1, FAR), Fraction(FAR)):
            result = graph.where(is_number(rate.at(graph.lift(time))), result, graph.undefined)
        return result


def _is_plainly_not_negative(formula: Expr, translate: Translator) -> Node:
    """Return a condition on the constants in a formula under which its form shows that it is never negative."""
    graph = translate.graph
    if not formula.has(t):
        # The bound is not 0, where a derivative would break the tie.
        return graph.less(graph.lift(Fraction(-1, FAR**3)), translate(formula))
    if formula == t or isinstance(formula, sympy.exp) or (formula.is_Pow and formula.exp.is_even):
        return graph.one
    if formula.is_Pow:
        return _is_plainly_not_negative(formula.base, translate)
    if isinstance(formula, sympy.log):
        return _is_plainly_not_negative(formula.args[0] - 1, translate)
    holds = graph.one if formula.is_Add or formula.is_Mul else graph.zero
    for part in formula.args:
        holds = graph.both(holds, _is_plainly_not_negative(part, translate))
    return holds


def _is_not_negative(rate: HazardRate) -> Node:
    graph = rate.graph
    return graph.less(graph.node("abs", NegativeRate.of(rate)), graph.lift(Fraction(1, FAR**3)))


class EarlyDecay(_OfRate):
    """The p for which a rate starts as t^-p, or 0 if it does not fall."""

    @staticmethod
    def of(rate: HazardRate) -> Node:
        graph = rate.graph
        return graph.where(_is_not_negative(rate), rate.decay(Fraction(1, FAR)), graph.zero)


class LateDecay(_OfRate):
    """The p for which a rate ends as t^-p, or 0 if it does not fall. It is infinite if the rate ends as 0."""

    @staticmethod
    def of(rate: HazardRate) -> Node:
        graph = rate.graph
        power = graph.where(rate.scaled_at(graph.lift(FAR)).is_zero, graph.infinity, rate.decay(FAR // STRIDE))
        return graph.where(_is_not_negative(rate), power, graph.zero)


def _is_rate(rate: HazardRate) -> Node:
    """Return the condition that a rate is never negative, and has an integral that starts finite and diverges."""
    graph = rate.graph
    diverges = graph.where(graph.less(graph.one, LateDecay.of(rate)), graph.zero, graph.one)
    return graph.both(_is_not_negative(rate), graph.both(graph.less(EarlyDecay.of(rate), graph.one), diverges))


class TotalProbability(_OfRate):
    """The integral of the density, which is 1 unless quadrature misses a part of it."""

    @staticmethod
    def of(rate: HazardRate) -> Node:
        graph = rate.graph
        is_rate = _is_rate(rate)

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            return [graph.where(is_rate, rate.density(time), graph.exp(-time))]

        return integrate(integrand, graph.zero, None, [graph.one, *rate.centres])[0]


class FarSecondMoment(_OfRate):
    """The order of what a tail that is not a power of t adds to the second moment beyond `FAR`."""

    @staticmethod
    def of(rate: HazardRate) -> Node:
        graph = rate.graph
        return rate.far_survival(graph.where(rate.has_power_tail, graph.zero, _is_rate(rate))) * FAR**2
