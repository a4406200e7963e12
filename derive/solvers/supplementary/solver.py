"""Builds the measures of a generalised semi-Markov process as a graph, with one node for each system of equations.

The supplementary variables are the times left on the clocks. Their densities lie on a mesh, so each value has an error.
Values at a time come from time stepping first, and from the densities only where stepping is not accurate enough.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial

from derive.algebra.atoms import Expr
from derive.graph.calculus import propagated_error
from derive.graph.nodes import Graph, Node, ancestors
from derive.model.measures import Question
from derive.model.queries import PassageMoment, Query
from derive.planning.age_limits import check_ages, is_fixed
from derive.planning.planner import Planner
from derive.planning.process import Process
from derive.solvers.runtime.time_stepping.gsmp import _is_limit_mode
from derive.solvers.scalar.program import Combiner, Program
from derive.solvers.scalar.transient import Transient, WithError
from derive.solvers.supplementary.assembly import GsmpSystem

# The densities cannot improve a value whose relative error is below this.
_BEST_RELATIVE_ERROR = Fraction(1, 10**5)
# Nor can they improve one whose absolute error is below this.
_BEST_ABSOLUTE_ERROR = Fraction(1, 10**25)
# The weights of f(x + kh) - f(x), for k = 1 and 2, in a one-sided difference of the second order.
_SECOND_ORDER = 2, Fraction(-1, 2)


def _solved_together(process: Process, queries: Sequence[Query]) -> list[tuple[Query, ...]]:
    """Return the groups of queries that share a solution.

    Where only fixed clocks run, a count may depend on the order of a tie and be refused, so each count stands alone.
    """
    space = process.in_ages(())
    timers = {timer for state in space.reached for timer in space.running[state]}
    if not all(is_fixed(space, timer) for timer in timers):
        return [tuple(queries)]
    counts: list[tuple[Query, ...]] = [(query,) for query in queries if query.events]
    others = tuple(query for query in queries if not query.events)
    return [others, *counts] if others else counts


class _SupplementaryTransient(Transient):
    """Values in time by stepping, and by the densities of the clocks where stepping is not accurate enough."""

    absolute_error = Fraction(1, 10**4)

    def _estimates(self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool) -> list[WithError]:
        groups = _solved_together(self.process, queries) if averaged else [tuple(queries)]
        estimates: dict[Query, WithError] = {}
        for group in groups:
            estimates.update(zip(group, self._group_estimates(targets, group, averaged), strict=True))
        return [estimates[query] for query in queries]

    def _group_estimates(self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool) -> list[WithError]:
        system = self._gsmp_system(targets, queries)
        stepped = self._gsmp_estimates(system, "march", queries, averaged, self.time)
        keeps_promise = self._all_within(stepped, self.absolute_error, self.absolute_error)
        is_optional = self.graph.where(keeps_promise, self.graph.one, self.graph.zero)

        def by_densities(time: Node) -> list[WithError]:
            return self._gsmp_estimates(system, "age", queries, averaged, is_optional, time)

        return self._improved(stepped, by_densities, _BEST_RELATIVE_ERROR, _BEST_ABSOLUTE_ERROR)


class SupplementaryProgram(Program):
    """The solver by supplementary variables. A query whose own equations regenerate gets its `regenerative_answer`."""

    kink = Fraction(1, 100)
    rounding = Fraction(1, 10**4)

    def __init__(
        self, planner: Planner, graph: Graph, combine: Combiner, regenerative_answer: Callable[[Query], Node]
    ) -> None:
        super().__init__(planner, graph, combine)
        self._regenerative_answer = regenerative_answer
        self._system = cache(self._gsmp_system)
        self._groups = cache(partial(_solved_together, self.process))
        self._transient = _SupplementaryTransient(self.process, self.measures, self.expectations)

    def _gsmp_system(self, goals: tuple[str, ...], queries: tuple[Query, ...]) -> GsmpSystem:
        system = GsmpSystem(self.process.in_ages(goals), queries, self.expectations, self.measures.label)
        check_ages(system.space)
        return system

    def _node(self, question: Question) -> Node:
        if question.is_error:
            return self._error(self.node(question._replace(is_error=False)))
        return super()._node(question)

    def _error(self, value: Node) -> Node:
        """Return the error of a value, propagated from the estimates of which it is made."""
        graph = self.graph
        errors = {}
        for node in ancestors([value]):
            if node.op == "known":
                unrounded, error, *_ = node.args
                errors[node] = error + graph.node("abs", node - unrounded)
            elif node.op == "item" and node.args[0].op == "age":
                solved = node.args[0]
                gsmp, mode = solved.data
                if _is_limit_mode(mode):
                    errors[node] = graph.item(solved, node.data + gsmp.outputs(mode))
        is_finite = graph.less(graph.node("abs", value), graph.infinity)
        return graph.where(is_finite, propagated_error(value, errors), graph.zero)

    def answer(self, query: Query) -> Node:
        if self.process.is_regenerative_for(query):
            return self._regenerative_answer(query)
        if query.moment is not None:
            system = self._system(query.goals, (query.with_moment(PassageMoment.MEAN),))
            solved = system.solved("age", "variance" if query.moment is PassageMoment.VARIANCE else "limits")
            # The outputs of a passage are in the order of its moments.
            return self.graph.item(solved, int(query.moment))
        queries = tuple(dict.fromkeys([*self.measures.long_run_queries, query]))
        system = self._system((), next(group for group in self._groups(queries) if query in group))
        value = system.read(system.solved("age", "limits"), query)
        return self.graph.minimum(value, self.graph.one) if query.is_probability else value

    def _one_sided(self, expression: Expr, parameter: str, side: int) -> Node:
        return self._by_differences(expression, parameter, side, _SECOND_ORDER)
