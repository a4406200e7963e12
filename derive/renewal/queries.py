"""The quantities that measures are built from, read off the reduced renewal equations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeAlias

from derive.formula.atoms import Count, Expr, MeanTime, Passage, Probability
from derive.formula.calculus import differentiate, substitute
from derive.formula.graph import Graph, Node
from derive.kernel.record import Row
from derive.renewal.elimination import Elimination

# Given the absorbing states and s, returns the initial state and rows that are right to first order in s.
Equations: TypeAlias = Callable[[frozenset[str], Node], tuple[str, Mapping[str, Row[Node]]]]


def gathered_by(query: Expr | None) -> Callable[[Row[Any]], Iterable[Any]]:
    """Return the entries of a row that a `time` or `count` query adds up; without a query, all of its time."""
    if query is None:
        return lambda row: row.stays.values()
    names = set(query.names)
    return lambda row: (
        x for name, x in (row.events if isinstance(query, Count) else row.stays).items() if name in names
    )


def reward_of(query: Expr | None, graph: Graph) -> Callable[[Row[Node]], Node]:
    gathered = gathered_by(query)
    return lambda row: graph.total(gathered(row))


class Solver:
    """Answers queries, eliminating each set of equations once."""

    def __init__(self, graph: Graph, initial: str, equations: Equations, guarded: bool) -> None:
        self.graph, self._initial = graph, initial

        @cache
        def reduced(targets: tuple[str, ...], s: Node) -> Elimination:
            return Elimination(graph, *equations(frozenset(targets), s), guarded, s)

        self._reduced = reduced

    def __call__(self, query: Expr) -> Node:
        graph = self.graph
        if not isinstance(query, Passage):
            return self._reduced((), graph.zero).long_run_rate(reward_of(query, graph))
        if self._initial in query.names:
            return graph.one if isinstance(query, Probability) else graph.zero
        passage = self._reduced(query.names, graph.zero)
        ended, trapped = passage.ended[passage.root], passage.trapped[passage.root]
        if isinstance(query, Probability):
            return graph.one if trapped is graph.zero else ended / (ended + trapped)
        mean = passage.expected_total(reward_of(None, graph))
        value = mean if isinstance(query, MeanTime) else self._second_moment(query.names) - mean * mean
        return graph.where(graph.less(graph.zero, trapped), graph.infinity, value)

    def _second_moment(self, targets: tuple[str, ...]) -> Node:
        """E[T^2] = -2 R*'(0)."""
        s = self.graph.input("s")
        reliability = self._reduced(targets, s).expected_total(reward_of(None, self.graph))
        return -2 * substitute(differentiate([reliability], s), {s: self.graph.zero})[0]
