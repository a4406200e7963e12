"""A model's measures as one numeric graph, from which values are computed and code is emitted."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, cached_property

from derive.formula.atoms import Cutoff, Expr, MeanTime, Query, Slope, TimeIn, VarianceTime
from derive.formula.calculus import differentiate
from derive.formula.conditions import Condition
from derive.formula.graph import Graph, Node
from derive.formula.translate import Translator
from derive.kernel.dynamics import Dynamics
from derive.kernel.record import Row
from derive.laws.durations import Shift
from derive.laws.tails import in_the_limit
from derive.renewal.measures import Measures
from derive.renewal.queries import Solver


class Program:
    """The long-run and first-passage measures, and the conditions on their parameters."""

    def __init__(self, dynamics: Dynamics, measures: Measures) -> None:
        self.dynamics, self.measures, self.model = dynamics, measures, dynamics.model
        self.graph = Graph()
        self.numbers = dynamics.numbers(Shift(self.graph.zero))
        self.equations = cache(self._equations)
        self._solver = Solver(self.graph, self.model.initial, self.equations, guarded=True)
        self._translate = Translator(self.graph, self._leaf)
        self._for_derivatives = Translator(self.graph, self._leaf_for_derivatives)

    def _equations(self, targets: frozenset[str], s: Node) -> tuple[str, Mapping[str, Row[Node]]]:
        return self.dynamics.numeric_rows(
            targets, self.numbers if s is self.graph.zero else self.dynamics.numbers(Shift(s))
        )

    @cached_property
    def conditions(self) -> list[Condition[Node]]:
        distinct = {(c.value, c.relation): c for c in reversed(self.dynamics.conditions(self.numbers))}
        return [c for c in reversed(distinct.values()) if not (c.value.op == "constant" and c.holds(c.value.data))]

    def parameter(self, name: str) -> Node:
        return self.graph.input(("parameter", name))

    def measure(self, name: str) -> Node:
        return self.expression(self.measures[name])

    def expression(self, expression: Expr) -> Node:
        return self._translate(self.measures.with_complements(expression))

    def derivative(self, expression: Expr, parameter: str) -> Node:
        return differentiate([self._for_derivatives(expression)], self.parameter(parameter))[0]

    def _leaf(self, leaf: Expr) -> Node:
        if isinstance(leaf, Query):
            return in_the_limit(self._solver(leaf), may_be_infinite=isinstance(leaf, MeanTime | VarianceTime))
        if isinstance(leaf, Slope | Cutoff):
            inner, parameter = leaf.args
            slope = self.derivative(inner, parameter.name)
            return slope if isinstance(leaf, Slope) else self.parameter(parameter.name) - self.expression(inner) / slope
        return self.numbers.translate(leaf)

    def _leaf_for_derivatives(self, leaf: Expr) -> Node:
        """The slope of a fraction of time near 1 cancels, so it is taken from the complement."""
        value = self._translate(leaf)
        if not isinstance(leaf, TimeIn):
            return value
        rest = self._translate(self.measures.complement(leaf))
        return self.graph.where(self.graph.less(rest, value), 1 - rest, value)
