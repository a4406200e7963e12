"""Evaluates a formula in t as a factor times an exponential, so that its parts do not overflow at extreme times.

In plain floating point, exp(t)/(1 + exp(t)) and t^4/(1 + t^5) are NaN at a large t.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import sympy

from derive.algebra.atoms import Expr, t
from derive.graph.nodes import Node
from derive.graph.translate import Translator

# What stands for a number that overflows.
_HUGE = 10**300
# A smaller factor counts as 0.
_LEAST_FACTOR = Fraction(1, _HUGE)
# Balls do not overflow, but the exponential of a larger exponent takes too many bits.
_LARGEST_EXPONENT = 10**5


class Scaled(NamedTuple):
    """The number factor exp(exponent)."""

    factor: Node
    exponent: Node

    @property
    def value(self) -> Node:
        """The number itself, or a huge one where it overflows."""
        graph = self.factor.graph
        if self.exponent is graph.zero:
            return self.factor
        growth = _bounded(graph.exp(graph.minimum(self.exponent, graph.lift(_LARGEST_EXPONENT))))
        return growth if self.factor is graph.one else _bounded(self.factor * growth)

    @property
    def size(self) -> Node:
        """The absolute value of the factor, and at least `_LEAST_FACTOR`."""
        graph = self.factor.graph
        return graph.maximum(graph.lift(_LEAST_FACTOR), _absolute(self.factor))

    @property
    def logarithm(self) -> Node:
        """The logarithm of the number's absolute value."""
        size = self.size
        return self.exponent if size is size.graph.one else self.exponent + size.graph.node("log", size)

    @property
    def is_zero(self) -> Node:
        graph = self.factor.graph
        return graph.less(_absolute(self.factor), graph.lift(_LEAST_FACTOR))


def scaled(formula: Expr, translate: Translator) -> Scaled:
    """Translate a formula. `translate` gives the value of t, which is not negative."""
    graph = translate.graph
    if formula.has(t):
        if formula.is_Add:
            return _sum(formula, translate)
        if formula.is_Mul:
            factors, exponents = zip(*(scaled(factor, translate) for factor in formula.args), strict=True)
            return Scaled(graph.product(factors), graph.total(exponents))
        if formula.is_Pow:
            return _power(formula, translate)
        if isinstance(formula, sympy.exp):
            return Scaled(graph.one, scaled(formula.args[0], translate).value)
        if isinstance(formula, sympy.log):
            factor, exponent = scaled(formula.args[0], translate)
            return Scaled(graph.node("log", factor) + exponent, graph.zero)
    return Scaled(translate(formula), graph.zero)


def _bounded(x: Node) -> Node:
    """Return a value, or `_HUGE` where it is plus infinity."""
    graph = x.graph
    return graph.where(graph.less(x, graph.infinity), x, graph.minimum(x, graph.lift(_HUGE)))


def _absolute(x: Node) -> Node:
    return x.graph.lift(abs(x.data)) if x.op == "constant" else x.graph.node("abs", x)


def _power(power: Expr, translate: Translator) -> Scaled:
    graph = translate.graph
    base = scaled(power.base, translate)
    if power.exp == -1:
        return Scaled(1 / base.factor, -base.exponent)
    exponent = scaled(power.exp, translate).value
    if power.base == t:
        time = graph.where(graph.less(graph.zero, base.factor), base.factor, graph.lift(_LEAST_FACTOR))
        return Scaled(graph.one, exponent * graph.node("log", time))
    sign = base.factor / base.size
    return Scaled(graph.one if sign is graph.one else graph.node("power", sign, exponent), exponent * base.logarithm)


def _sum(total: Expr, translate: Translator) -> Scaled:
    """Translate a sum. exp(x) - 1 keeps its digits at a small x."""
    graph = translate.graph
    for sign in (1, -1):
        if isinstance(growth := sign * total + 1, sympy.exp):
            x = scaled(growth.args[0], translate).value
            exponent = graph.maximum(x, graph.zero)
            return Scaled(sign * (graph.node("expm1", x - exponent) - graph.node("expm1", -exponent)), exponent)
    constant, varying = total.as_independent(t, as_Add=True)
    terms = [term for term in (constant, *sympy.Add.make_args(varying)) if term != 0]
    return _total([scaled(term, translate) for term in terms])


def _total(terms: Sequence[Scaled]) -> Scaled:
    """Add numbers, at the largest exponent of those that are not 0."""
    graph = terms[0].factor.graph
    lowest = reduce(graph.minimum, (term.exponent for term in terms))
    exponent = reduce(graph.maximum, (graph.where(term.is_zero, lowest, term.exponent) for term in terms))
    return Scaled(graph.total(Scaled(term.factor, term.exponent - exponent).value for term in terms), exponent)
