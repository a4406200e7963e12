"""A model's measures as one numeric graph, from which values are computed and code is emitted."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import cache, cached_property
from itertools import permutations, product

import sympy

from derive.formula.atoms import Cutoff, Expr, MeanTime, Query, Slope, TimeIn, VarianceTime
from derive.formula.calculus import NOISE_FLOOR, differentiate, per_relative_change, substitute
from derive.formula.conditions import Condition
from derive.formula.graph import Graph, Node
from derive.formula.quadrature import integrate
from derive.formula.translate import Translator
from derive.kernel.dynamics import Dynamics
from derive.kernel.record import Row
from derive.laws.durations import Shift
from derive.laws.tails import in_the_limit, unless_unbounded
from derive.renewal.measures import Measures
from derive.renewal.queries import Solver

# Slopes to the left and right that differ by more than this share make a kink.
KINK = 1e-9
# A stage that is shorter than this share of the others adds only rounding, which is not worth dividing by.
_LEAST_SLOWNESS = Fraction(1, 10**15)


class Program:
    """The long-run and first-passage measures, and the conditions on their parameters."""

    def __init__(self, dynamics: Dynamics, measures: Measures, graph: Graph | None = None) -> None:
        self.dynamics, self.measures, self.model = dynamics, measures, dynamics.model
        self.graph = graph or Graph()
        self.one_sided, self.can_move = cache(self._one_sided), cache(self._can_move)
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
        """Return the derivative, which is one-sided at the end of a parameter's range and undefined at a kink."""
        graph = self.graph
        left, right = (self.one_sided(expression, parameter, side) for side in (-1, 1))
        both = right
        if left is not right:
            left_size, right_size, value, gap = (
                graph.node("abs", x) for x in (left, right, self.expression(expression), right - left)
            )
            noise = value * per_relative_change(self.parameter(parameter)) * Fraction(str(KINK)) / 1000
            is_kink = graph.less((left_size + right_size) * Fraction(str(KINK)) + noise, gap)
            both = graph.where(is_kink, graph.undefined, (left + right) / 2)
        can_fall, can_rise = (self.can_move(parameter, side) for side in (-1, 1))
        return graph.where(can_rise, graph.where(can_fall, both, right), graph.where(can_fall, left, graph.undefined))

    def _one_sided(self, expression: Expr, parameter: str, side: int) -> Node:
        graph, variable = self.graph, self.parameter(parameter)
        (slope,) = differentiate([self._for_derivatives(expression)], variable, side)
        if sympy.Symbol(parameter) in self.dynamics.stage_counts:
            slope += self._by_stages(expression, parameter)
        size = graph.node("abs", self.expression(expression))
        if expression.has(Slope):
            slope = graph.where(graph.less(size, graph.infinity), slope, graph.undefined)
        if slope is not graph.zero:
            slope = graph.where(self._crosses_an_onset(variable, side), graph.undefined, slope)
        return unless_unbounded(slope, (1 + size) * per_relative_change(variable))

    def _crosses_an_onset(self, variable: Node, side: int) -> Node:
        """Return whether a move takes a time past the start of a density that has no value there.

        The integral between the two is then 0 times infinity, which the rule would count as 0.
        """
        graph, crosses = self.graph, self.graph.zero
        durations = [self.numbers.duration(clock) for clock in self.dynamics.timed_clocks()]
        for one, other in permutations(durations, 2):
            for (start, height), kink in product(one.onsets(), other.kinks):
                lead = graph.gap(kink, start)
                grows = graph.less(graph.zero, differentiate([lead], variable, side)[0] * side)
                at_the_start = graph.where(graph.less(graph.zero, graph.node("abs", lead)), graph.zero, grows)
                crosses = graph.either(
                    crosses, graph.where(graph.less(height, graph.infinity), graph.zero, at_the_start)
                )
        return crosses

    def _by_stages(self, expression: Expr, parameter: str) -> Node:
        """Return the part of a slope that comes from the shapes of gamma laws that are followed stage by stage.

        A gamma time of shape k + ε is that of shape k plus, with probability ε dv/v, an exponential
        time of v times its rate, for each v > 1. That model has whole stages again.
        """
        graph, symbols = self.graph, sympy.symbols("→chance →speed")
        if any(atom.args[1] in self.dynamics.stage_counts for atom in expression.atoms(Slope, Cutoff)):
            return graph.undefined
        extended = self.dynamics.with_one_more_stage(sympy.Symbol(parameter), *symbols)
        chance, speed = (self.parameter(symbol.name) for symbol in symbols)
        # Gives the integral a size to settle by where the slope is 0.
        cushion = self.expression(expression) * NOISE_FLOOR

        def effect(slowness: Node, _remaining: Node) -> list[Node]:
            slowness = graph.maximum(slowness, graph.lift(_LEAST_SLOWNESS))
            slope = differentiate([Program(extended, self.measures, graph)._for_derivatives(expression)], chance)
            return [substitute(slope, {chance: graph.zero, speed: 1 / slowness})[0] / slowness + cushion]

        return integrate(effect, graph.zero, graph.one, ())[0] - cushion

    def _can_move(self, parameter: str, side: int) -> Node:
        """Return 1 if the model's inequalities let a parameter fall, or rise, and otherwise 0."""
        graph, allowed = self.graph, self.graph.one
        if sympy.Symbol(parameter) in self.dynamics.stage_counts:
            return allowed
        room = [x.value for x in self.conditions if x.relation == ">= 0"]
        room += [-x.value for x in self.conditions if x.relation == "<= 0"]
        room += [graph.gap(graph.one, x.value) for x in self.conditions if x.relation == "<= 1"]
        for margin, slope in zip(room, differentiate(room, self.parameter(parameter), side), strict=True):
            shrinks = graph.less(slope * side, graph.zero)
            allowed = (
                graph.where(graph.precedes(margin, graph.zero, shrinks), graph.zero, allowed)
                if slope is not graph.zero
                else allowed
            )
        return allowed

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
