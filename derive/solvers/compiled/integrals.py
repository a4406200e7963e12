"""Builds the nodes of the integrals that a formula has: transforms and moments of laws, and definite integrals.

Each is the integral of a positive function. It takes a fixed rule where the function is known to be smooth, and
otherwise the adaptive rule of the careful solver.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy

from derive.algebra.atoms import ClockAtom, Expr, MatrixEntry, OverRoots, Quotient, is_negative_term
from derive.errors import NoClosedFormError
from derive.graph.nodes import Node
from derive.graph.quadrature import by_fixed_rule, unit_interval
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.translate import Translator
from derive.solvers.scalar.expectations import Expectations
from derive.statespace.states import Timer

# The intervals of the fixed rule on a bounded range.
_INTERVALS = 96


class Integrals:
    """Builds integrals. In the methods, `translate` gives the nodes of the formula around an integral."""

    def __init__(self, expectations: Expectations) -> None:
        self.graph = expectations.graph
        self._expectations = expectations
        #: The values that each integral depends on.
        self.arguments: dict[Node, Sequence[Node]] = {}

    def _recorded(self, integral: Node, arguments: Sequence[Node]) -> Node:
        if integral.op != "constant":
            self.arguments[integral] = arguments
        return integral

    def _adaptive(self, clock: str, order: int, point: Node) -> tuple[Node, Node]:
        """Return the integrals of t^order exp(-point t)/order! times the density, and times the survival function."""
        expectations = self._expectations
        duration = expectations.duration(Timer(clock, expectations.laws[clock]))
        chain = RateMatrixGraph.chain([point] * (order + 1))
        (ends,), (stays,) = duration.advance(chain, [{0: self.graph.one}], expectations.shift)
        return ends[order], stays[order]

    def complement(self, clock: str, point: Node, translate: Translator) -> Node:
        """Return 1 - g*(point)."""
        law = self._expectations.laws[clock]
        substitution = law.substitution(translate, None)
        if substitution is None:
            return self._recorded(point * self._adaptive(clock, 0, point)[1], [point])

        def integrand(variable: Node) -> tuple[Node, Node]:
            # The signs go to the factors that are the same at all points or at all nodes, which are few.
            density, time = substitution.at(variable)
            return -density, self.graph.node("expm1", -point * time)

        integral = by_fixed_rule(self.graph, integrand, substitution.intervals)
        return self._recorded(integral, [point, *map(translate, law.expressions())])

    def transform(self, clock: str, order: int, point: Node, translate: Translator, is_tilted: bool) -> Node:
        """Return the absolute value of a derivative of g* at a point. If `is_tilted`, the point is far from 0."""
        graph = self.graph
        law = self._expectations.laws[clock]
        substitution = law.substitution(translate, point if is_tilted else None)
        if substitution is None:
            return self._recorded(self._adaptive(clock, order, point)[0] * math.factorial(order), [point])

        def integrand(variable: Node) -> tuple[Node, Node]:
            density, time = substitution.at(variable)
            return density * graph.product([time] * order), graph.exp(-point * time)

        integral = by_fixed_rule(graph, integrand, substitution.intervals)
        return self._recorded(integral, [point, *map(translate, law.expressions())])

    def of_law(self, atom: ClockAtom, translate: Translator) -> Node:
        """Return a moment of a law, or its survival function at a time."""
        return self._recorded(self._expectations.translate(atom), [translate(atom.args[1])])

    def definite(self, integral: Expr, translate: Translator) -> Node:
        """Return an integral that is in the parameters alone."""
        assert isinstance(integral, sympy.Integral)
        if len(integral.limits) > 1 or integral.function.has(sympy.Integral, MatrixEntry, OverRoots):
            raise NoClosedFormError("its formula has nested integrals")
        ((variable, low, high),) = integral.limits
        coefficient, function = integral.function.as_independent(variable, as_Add=False)
        function = _without_differences(function)
        if (
            low == 0
            and high is not sympy.oo
            and not function.has(ClockAtom)
            and not _may_hide_a_peak(function, variable)
        ):
            coefficient *= high
            node = self._mean_from_zero(function, variable, high, translate)
        else:
            node = self._expectations.translate(sympy.Integral(function, (variable, low, high)))
        sums = (x for x in sympy.Tuple(function, low, high).atoms(sympy.Add) if not x.has(variable))
        arguments = [translate(x) for x in sorted(sums, key=sympy.default_sort_key)]
        if low != 0 and high is not sympy.oo:
            arguments.append(translate(high) - translate(low))
        return translate(coefficient) * self._recorded(node, arguments)

    def _mean_from_zero(self, function: Expr, variable: Expr, high: Expr, translate: Translator) -> Node:
        """Return the mean from 0 by the fixed rule. A power of the time is split, so that fewer are computed."""
        share = sympy.Dummy()
        powers = [x for x in function.atoms(sympy.Pow) if isinstance(x.base, Quotient) and x.base.args[0] == variable]
        scaled = function.xreplace({x: x.xreplace({variable: high}) * share**x.exp for x in powers})
        scaled = scaled.xreplace({variable: high * share})

        def integrand(node: Node) -> tuple[Node, Node]:
            point, derivative = unit_interval(node)
            return derivative, _IntegrandTranslator(translate, share, point)(scaled)

        return by_fixed_rule(self.graph, integrand, _INTERVALS)


class _IntegrandTranslator(Translator):
    """Translates a function of one variable, and multiplies the factors that are free of the variable first."""

    def __init__(self, outer: Translator, variable: Expr, value: Node) -> None:
        super().__init__(outer.graph, lambda _: value)
        self._outer = outer
        self._variable = variable

    def _translate(self, expression: Expr) -> Node:
        if not expression.has(self._variable):
            return self._outer(expression)
        coefficient, rest = expression.as_independent(self._variable, as_Add=False)
        return super()._translate(expression) if coefficient == 1 else self._outer(coefficient) * self(rest)


def _without_differences(function: Expr) -> Expr:
    """Return a function whose only differences are 1 - exp(x), or are within the argument of another function."""
    if function.is_Mul:
        return sympy.Mul(*map(_without_differences, function.args))
    if function.is_Pow:
        return _without_differences(function.base) ** function.exp
    if not function.is_Add:
        return function
    if not any(map(is_negative_term, function.args)):
        return sympy.Add(*map(_without_differences, function.args))
    return _complement(1 - function)


def _complement(probability: Expr) -> Expr:
    """Return 1 minus a product of survival functions and distribution functions, as a sum of positive terms."""
    if isinstance(probability, sympy.exp):
        return 1 - probability
    if isinstance(1 - probability, sympy.exp):
        return 1 - probability
    if isinstance(2 * probability, sympy.erfc):
        return sympy.erfc(-probability.args[-1].args[0], evaluate=False) / 2
    if probability.is_Pow and probability.exp.is_Integer and probability.exp > 0:
        base = probability.base
        return _complement(base) * sympy.Add(*(base**k for k in range(int(probability.exp))))
    if probability.is_Mul and not probability.args[0].is_Rational:
        first, *others = probability.args
        return sympy.Add(_complement(first), sympy.Mul(first, _complement(sympy.Mul(*others))), evaluate=False)
    raise NoClosedFormError("its formula integrates a difference")


def _may_hide_a_peak(function: Expr, variable: Expr) -> bool:
    """Tell whether a term of some sum may be a density, whose narrow peak could lie between the nodes of a rule."""
    factors = (x for total in function.atoms(sympy.Add) for term in total.args for x in sympy.Mul.make_args(term))
    return any(base == variable or isinstance(base, Quotient) for base, _ in (x.as_base_exp() for x in factors))
