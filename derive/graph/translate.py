"""Translates SymPy expressions into nodes of an expression graph."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import reduce

import sympy

from derive.algebra.atoms import Atom, Expr, GammaHead, GammaTail, Indicator, Quotient, is_negative_term, s, t
from derive.graph.nodes import Graph, Node

# The operation of the graph for each function that has one.
_FUNCTIONS = {
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.cos: "cos",
    sympy.sin: "sin",
    sympy.erfc: "erfc",
    sympy.loggamma: "lgamma",
    GammaTail: "gamma_tail",
    GammaHead: "gamma_head",
}
# Up to this power, multiplying is faster than `pow`.
_HIGHEST_PRODUCT = 4


class Computed(Atom):
    """A number that has no formula, and builds its own node."""

    def node(self, translate: Translator) -> Node:
        raise NotImplementedError


class Translator:
    """A function from SymPy expressions to nodes, which remembers its results.

    It translates arithmetic and elementary functions itself, and calls `leaf` for symbols and everything else.
    """

    def __init__(self, graph: Graph, leaf: Callable[[Expr], Node]) -> None:
        self.graph = graph
        self._leaf = leaf
        self._known: dict[Expr, Node] = {}

    def __call__(self, expression: Expr) -> Node:
        if expression not in self._known:
            self._known[expression] = self._translate(expression)
        return self._known[expression]

    def with_value(self, symbol: Expr, value: Node) -> Translator:
        """Return a translator for which one more symbol has a value."""
        return Translator(self.graph, lambda leaf: value if leaf == symbol else self(leaf))

    def _translate(self, expression: Expr) -> Node:
        graph = self.graph
        if expression.is_Rational:
            return graph.lift(Fraction(expression.p, expression.q))
        if expression.is_Add:
            return self._sum(expression)
        if expression.is_Mul or expression.is_Pow:
            return self._product(expression)
        if expression is sympy.E:
            return graph.exp(graph.one)
        if expression is sympy.pi:
            return graph.node("pi")
        if isinstance(expression, sympy.gamma):
            return graph.exp(graph.node("lgamma", self(expression.args[0])))
        if isinstance(expression, sympy.polygamma) and expression.args[0] == 0:
            return graph.node("digamma", self(expression.args[1]))
        if expression is sympy.EulerGamma:
            return -graph.node("digamma", graph.one)
        if isinstance(expression, Quotient):
            return self(expression.args[0]) / self(expression.args[1])
        if isinstance(expression, sympy.Max | sympy.Min):
            extreme = graph.maximum if expression.func is sympy.Max else graph.minimum
            return reduce(extreme, map(self, expression.args))
        if isinstance(expression, Indicator):
            difference = graph.gap(*map(self, expression.args))
            return graph.where(graph.less(difference, graph.zero), graph.one, graph.zero)
        if isinstance(expression, Computed):
            return expression.node(self)
        if type(expression) in _FUNCTIONS:
            return graph.node(_FUNCTIONS[type(expression)], *map(self, expression.args))
        return self._leaf(expression)

    def _sum(self, expression: Expr) -> Node:
        """Translate a sum, using at most one subtraction. 1 - exp(x) becomes -expm1(x)."""
        graph = self.graph
        added = [term for term in expression.args if not is_negative_term(term)]
        subtracted = [-term for term in expression.args if is_negative_term(term)]
        if added == [1] and len(subtracted) == 1 and isinstance(subtracted[0], sympy.exp):
            return -graph.node("expm1", self(subtracted[0].args[0]))
        minuend = graph.total(map(self, added))
        subtrahend = graph.total(map(self, subtracted))
        # A weight such as 1 - p - q must be able to be exactly 0, despite rounding. A plain a - b already is.
        is_rounded = len(expression.args) > 2 or not all(term.is_Atom for term in (*added, *subtracted))
        if is_rounded and not expression.has(s, t):
            return graph.gap(minuend, subtrahend)
        return graph.subtract(minuend, subtrahend)

    def _product(self, expression: Expr) -> Node:
        """Translate a product of powers, using at most one division."""
        numerator = []
        denominator = []
        for factor in sympy.Mul.make_args(expression):
            if not factor.is_Pow:
                numerator.append(self(factor))
            elif is_negative_term(factor.exp):
                denominator.append(self._power(self(factor.base), -factor.exp))
            else:
                numerator.append(self._power(self(factor.base), factor.exp))
        return self.graph.product(numerator) / self.graph.product(denominator)

    def _power(self, base: Node, exponent: Expr) -> Node:
        if exponent.is_Integer and 0 < exponent.p <= _HIGHEST_PRODUCT:
            return self.graph.product([base] * int(exponent))
        if exponent == sympy.S.Half:
            return self.graph.node("sqrt", base)
        return self.graph.node("power", base, self(exponent))
