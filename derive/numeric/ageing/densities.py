"""The measures of a model whose timers differ in age as a graph, in which each system of equations is one operation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

from derive.formula.atoms import Expr, Passage, Query, TimeIn, VarianceTime
from derive.formula.calculus import substitute
from derive.formula.graph import Graph, Node, ancestors
from derive.kernel.process import Process
from derive.numeric.ageing.webs import web_of
from derive.numeric.scalar.expectations import Expectations
from derive.numeric.scalar.program import Program
from derive.numeric.scalar.transient import Transient
from derive.numeric.sparse.solver import PASSAGE_OUTPUTS
from derive.renewal.measures import Measures, Question

# A derivative is a difference over this share of the parameter, which balances its own error with that of the values.
_STEP = Fraction(1, 1000)


class _Webs:
    def __init__(self, process: Process, measures: Measures, expectations: Expectations) -> None:
        self._process, self._measures, self._expectations = process, measures, expectations
        self._web = cache(lambda goals, queries: web_of(process.in_ages(goals), queries, expectations, bool(goals)))

    def columns(self, goals: tuple[str, ...], queries: Sequence[Query | None]) -> tuple[Query, ...]:
        return () if goals else tuple(dict.fromkeys([*self._measures.long_run_queries, *filter(None, queries)]))

    def read(self, goals: tuple[str, ...], queries: Sequence[Query | None], mode: str, *more: Node) -> list[Node]:
        columns, graph = self.columns(goals, queries), self._expectations.graph
        web, operands = self._web(goals, columns)
        node = graph.node("age", *operands, *more, data=(web, mode))
        places = (0 if x is None else PASSAGE_OUTPUTS[type(x)] if goals else 1 + columns.index(x) for x in queries)
        return [graph.item(node, place) for place in places]


class _AgeingTransient(Transient):
    def __init__(self, process: Process, measures: Measures, expectations: Expectations, webs: _Webs) -> None:
        super().__init__(process, measures, expectations)
        self._webs = webs

    def _values(self, targets: tuple[str, ...], queries: Sequence[Query | None], averaged: bool) -> list[Node]:
        return self._webs.read(targets, queries, "average" if averaged else "at", self.time)


class AgeingProgram(Program):
    """A query whose own equations regenerate is answered by the program that `others` chooses for it."""

    kink, rounding = Fraction(1, 100), Fraction(1, 10**4)

    def __init__(self, process: Process, measures: Measures, graph: Graph, others: Callable[[Query], Program]) -> None:
        super().__init__(process, measures, graph)
        self._others, self._webs = others, _Webs(process, measures, self._expectations)
        self._transient = _AgeingTransient(process, measures, self._expectations, self._webs)

    def answer(self, query: Query) -> Node:
        goals = query.names if isinstance(query, Passage) else ()
        if not self.process.needs_ages(query):
            return self._others(query).answer(query)
        (value,) = self._webs.read(goals, [query], "spread" if isinstance(query, VarianceTime) else "limits")
        return self.graph.minimum(value, self.graph.one) if isinstance(query, TimeIn) else value

    def _node(self, question: Question) -> Node:
        return (
            self._error(self.node(question._replace(is_error=False))) if question.is_error else super()._node(question)
        )

    def _error(self, value: Node) -> Node:
        """Add up how far a value moves as each result of `age` in it moves by its own error, either way."""
        graph, total = self.graph, self.graph.zero
        for item in (x for x in ancestors([value]) if x.op == "item" and x.args[0].op == "age"):
            web, mode = item.args[0].data
            error = graph.item(item.args[0], item.data + web.outputs(mode))
            moved = (substitute([value], {item: other})[0] for other in (item + error, item - error))
            total += graph.maximum(*(graph.node("abs", x - value) for x in moved))
        return graph.where(graph.less(graph.node("abs", value), graph.infinity), total, graph.zero)

    def _one_sided(self, expression: Expr, parameter: str, side: int) -> Node:
        graph, variable, value = self.graph, self._expectations.parameter(parameter), self.node(Question(expression))
        # At 0 a parameter has no scale, and may be a rate beside very long times.
        step = (
            side
            * _STEP
            * graph.where(graph.less(graph.zero, size := graph.node("abs", variable)), size, _STEP * graph.one * _STEP)
        )
        step = graph.where(self.domain.allows(variable, variable + 2 * step), step, -step)
        near, far = (substitute([value], {variable: variable + k * step})[0] for k in (1, 2))
        return graph.zero if near is value else (4 * (near - value) - (far - value)) / (2 * step)
