"""Builds a model's measures and their derivatives as nodes of one graph, which is then evaluated or printed as code.

`Program` is the scalar solver's builder. The sparse and supplementary solvers derive theirs from it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, cached_property
from itertools import permutations, product
from typing import TypeAlias

import sympy

from derive.algebra.atoms import Expr
from derive.graph.calculus import NOISE_FLOOR, differentiate, per_relative_change, substitute
from derive.graph.nodes import Graph, Node, ancestors
from derive.graph.quadrature import integrate
from derive.graph.translate import Translator
from derive.kernel.answers import Answers
from derive.kernel.periods import Row
from derive.laws.durations import LaplaceVariable
from derive.laws.tails import in_the_limit, unless_unbounded
from derive.model.measures import Question, When
from derive.model.queries import Cutoff, DiagramQuery, PartialDerivative, Query
from derive.planning.planner import Planner
from derive.planning.process import Process
from derive.solvers.scalar.domain import Domain, domain_of
from derive.solvers.scalar.expectations import expectations_of
from derive.solvers.scalar.rows import numeric_rows
from derive.solvers.scalar.transient import Transient

# Derivatives to the left and right that differ by more than this share make a kink.
KINK = Fraction(1, 10**9)
# Both sides may be 0, and differ by the rounding of the value alone. This share of the value is well above that.
_ROUNDING = Fraction(1, 10**12)
# A stage that is shorter than this share of the others adds only rounding, which is not worth dividing by.
_SHORTEST_STAGE = Fraction(1, 10**15)
# A derivative by differences steps by this share of the parameter, which balances its error with that of the values.
_STEP = Fraction(1, 1000)
# The weights of f(x + kh) - f(x), for k from 1 on, in a forward difference of the fourth order.
_FOURTH_ORDER = 4, -3, Fraction(4, 3), Fraction(-1, 4)

#: Gives the node of a composite query: in the long run, at a time, or averaged up to a time.
Combiner: TypeAlias = Callable[[Query, When], Node]


class Program:
    """Builds the node of each question when it is first asked."""

    # A less accurate solver overrides these tolerances of the test for a kink.
    kink = KINK
    rounding = _ROUNDING

    def __init__(
        self, planner: Planner, graph: Graph, combine: Combiner, process: Process | None = None, may_step: bool = True
    ) -> None:
        """A `process` takes the place of the planner's own, for a variant of the model."""
        self.planner = planner
        self.process = process or planner.process
        self.measures = planner.measures
        self.graph = graph
        self.expectations = expectations_of(self.process, LaplaceVariable(graph.zero))
        self.node = cache(self._node)
        self._combine = combine
        self._answers = Answers(graph, planner.model, self._rows, guarded=True)
        self._transient = Transient(self.process, self.measures, self.expectations, may_step)
        self._translate = Translator(graph, self._leaf)
        self._for_derivatives = Translator(graph, self._leaf_for_derivatives)

    def _rows(self, targets: tuple[str, ...], s: Node) -> tuple[int, dict[int, Row[Node]]]:
        return numeric_rows(self.process, targets, LaplaceVariable(s))

    def answer(self, query: Query) -> Node:
        """Return the node of a long-run or first-passage query."""
        return self._answers(query)

    @cached_property
    def domain(self) -> Domain:
        return domain_of(self.planner.constrained_processes(), self.expectations)

    def _node(self, question: Question) -> Node:
        if question.when != "long run":
            return self._transient.node(question.expression, question.when, self._combine)
        if not question.parameter:
            return self._translate(self.measures.with_complements(question.expression))
        if question.side:
            return self._one_sided(question.expression, question.parameter, question.side)
        return self._derivative(question.expression, question.parameter)

    def can_move(self, parameter: str, side: int) -> Node:
        """Return a node that is 1 if a parameter can fall (side -1) or rise (1), and otherwise 0.

        A count of stages can always move, since it is held only for the sake of the kernel.
        """
        is_count = sympy.Symbol(parameter) in self.process.stage_counts
        return self.graph.one if is_count else self.domain.can_move(parameter, side)

    def _derivative(self, expression: Expr, parameter: str) -> Node:
        """Return the derivative, which is one-sided at the end of a parameter's range and undefined at a kink."""
        graph = self.graph
        value = self.node(Question(expression))
        left, right = (self.node(Question(expression, parameter=parameter, side=side)) for side in (-1, 1))
        two_sided = right
        if left is not right:
            left_size, right_size, size, gap = (graph.node("abs", x) for x in (left, right, value, right - left))
            noise = size * per_relative_change(self.expectations.parameter(parameter)) * self.rounding
            is_kink = graph.less((left_size + right_size) * self.kink + noise, gap)
            two_sided = graph.where(is_kink, graph.undefined, (left + right) / 2)
        can_fall, can_rise = (self.can_move(parameter, side) for side in (-1, 1))
        if_it_can_rise = graph.where(can_fall, two_sided, right)
        return graph.where(can_rise, if_it_can_rise, graph.where(can_fall, left, graph.undefined))

    def _one_sided(self, expression: Expr, parameter: str, side: int) -> Node:
        """Return the derivative to the left (side -1) or to the right (1), by differentiating the graph."""
        graph = self.graph
        variable = self.expectations.parameter(parameter)
        is_timed = self.process.model.decomposition.has_time_bound(expression)
        if is_timed and any(node.op in ("renew", "invert") for node in ancestors([self.node(Question(expression))])):
            # A large chain's values in time carry no derivative. They are smooth, so one side stands for both.
            return self._by_differences(expression, parameter, 1, _FOURTH_ORDER)
        (derivative,) = differentiate([self._for_derivatives(expression)], variable, side)
        if sympy.Symbol(parameter) in self.process.stage_counts:
            derivative += self._by_stages(expression, parameter)
        size = graph.node("abs", self.node(Question(expression)))
        if expression.has(PartialDerivative):
            derivative = graph.where(graph.less(size, graph.infinity), derivative, graph.undefined)
        if derivative is not graph.zero:
            derivative = graph.where(self._crosses_an_onset(variable, side), graph.undefined, derivative)
        return unless_unbounded(derivative, (1 + size) * per_relative_change(variable))

    def _by_differences(self, expression: Expr, parameter: str, side: int, weights: Sequence[Fraction | int]) -> Node:
        """Return a derivative by finite differences. They go to the other side if the domain ends on this one."""
        graph = self.graph
        variable = self.expectations.parameter(parameter)
        value = self.node(Question(expression))
        size = graph.node("abs", variable)
        # At 0 a parameter has no scale, and may be a rate beside very long times.
        step = side * _STEP * graph.where(graph.less(graph.zero, size), size, _STEP * graph.one * _STEP)
        step = graph.where(self.domain.allows(variable, variable + len(weights) * step), step, -step)
        samples = [substitute([value], {variable: variable + k * step})[0] for k in range(1, len(weights) + 1)]
        if samples[0] is value:
            return graph.zero
        return graph.total((sample - value) * weight for sample, weight in zip(samples, weights, strict=True)) / step

    def _crosses_an_onset(self, variable: Node, side: int) -> Node:
        """Return whether a change of a parameter takes a time past the start of a density that is infinite there.

        The integral between the two is then 0 times infinity, which the quadrature would count as 0.
        """
        graph = self.graph
        crosses = graph.zero
        durations = list(map(self.expectations.duration, self.process.timers()))
        for one, other in permutations(durations, 2):
            for (start, height), kink in product(one.onsets(), other.kinks):
                lead = graph.gap(kink, start)
                grows = graph.less(graph.zero, differentiate([lead], variable, side)[0] * side)
                at_the_start = graph.where(graph.less(graph.zero, graph.node("abs", lead)), graph.zero, grows)
                is_finite = graph.less(height, graph.infinity)
                crosses = graph.either(crosses, graph.where(is_finite, graph.zero, at_the_start))
        return crosses

    def _by_stages(self, expression: Expr, parameter: str) -> Node:
        """Return the part of a derivative that comes from the shapes of gamma laws that are followed stage by stage.

        A gamma time of shape k + ε is that of shape k plus, with probability ε dv/v, an exponential
        time of v times its rate, for each v > 1. That model again has an integer number of stages.
        """
        graph = self.graph
        if any(atom.args[1] in self.process.stage_counts for atom in expression.atoms(PartialDerivative, Cutoff)):
            return graph.undefined
        symbols = sympy.symbols("→chance →speed")
        extended = self.process.with_one_more_stage(sympy.Symbol(parameter), *symbols)
        probability, speed = (self.expectations.parameter(symbol.name) for symbol in symbols)
        # The offset lets the integral meet its relative tolerance where the derivative is 0.
        offset = self.node(Question(expression)) * NOISE_FLOOR

        def integrand(length: Node, _remaining: Node) -> list[Node]:
            # The length of the extra stage, beside that of the others, is 1/v.
            length = graph.maximum(length, graph.lift(_SHORTEST_STAGE))
            program = type(self)(self.planner, graph, self._combine, extended)
            derivatives = differentiate([program._for_derivatives(expression)], probability)
            return [substitute(derivatives, {probability: graph.zero, speed: 1 / length})[0] / length + offset]

        return integrate(integrand, graph.zero, graph.one, ())[0] - offset

    def _leaf(self, leaf: Expr) -> Node:
        """Return the node of a part of a measure that is not plain arithmetic."""
        if isinstance(leaf, DiagramQuery):
            may_be_infinite = leaf.is_passage and not leaf.is_probability
            return in_the_limit(self.answer(leaf), may_be_infinite=may_be_infinite)
        if isinstance(leaf, Query):
            return self._combine(leaf, "long run")
        if isinstance(leaf, PartialDerivative | Cutoff):
            inner, parameter = leaf.args
            derivative = self.node(Question(inner, parameter=parameter.name))
            if isinstance(leaf, PartialDerivative):
                return derivative
            # One Newton step reaches the zero of an expression that is linear in the parameter.
            return self._translate(parameter) - self.node(Question(inner)) / derivative
        return self.expectations.translate(leaf)

    def _leaf_for_derivatives(self, leaf: Expr) -> Node:
        """Return the node of a leaf in a form whose derivative is accurate.

        The derivative of a fraction of time near 1 cancels, so that fraction is taken from its complement.
        """
        value = self._translate(leaf)
        if not (isinstance(leaf, Query) and leaf.is_fraction_of_time):
            return value
        complement = self._translate(self.measures.complement(leaf))
        return self.graph.where(self.graph.less(complement, value), 1 - complement, value)
