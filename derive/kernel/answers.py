"""Builds graph nodes for long-run reward rates, and for the probability, mean and variance of a first passage."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeAlias

from derive.graph.calculus import differentiate, substitute
from derive.graph.nodes import Graph, Node
from derive.kernel.periods import Row
from derive.kernel.reduction import Reduction
from derive.model.explicit import ExplicitModel
from derive.model.queries import PassageMoment, Query

#: Given the absorbing states and s, returns the initial state and the renewal equations, exact to first order in s.
RowSource: TypeAlias = Callable[[tuple[str, ...], Node], tuple[int, Mapping[int, Row[Node]]]]


class Answers:
    """Gives the graph node of each query, and reduces each system of equations once. `guarded` is as in `Reduction`."""

    def __init__(self, graph: Graph, model: ExplicitModel, rows: RowSource, guarded: bool) -> None:
        self.graph = graph
        self._model = model
        self._reduced = cache(lambda targets, s: Reduction(graph, *rows(targets, s), guarded, s))

    def __call__(self, query: Query) -> Node:
        graph = self.graph
        if not query.is_passage:
            return self._reduced((), graph.zero).long_run_rate(query)
        if self._model.starts_in(query.name_set):
            return graph.one if query.is_probability else graph.zero
        passage = self._reduced(query.names, graph.zero)
        # These are proportional to the probabilities that the target set is entered, and that it is never entered.
        ended = passage.ended[passage.root]
        trapped = passage.trapped[passage.root]
        if query.is_probability:
            return graph.one if trapped is graph.zero else ended / (ended + trapped)
        mean = passage.expected_total(None)
        value = mean if query.moment is PassageMoment.MEAN else self._second_moment(query.names) - mean * mean
        return graph.where(graph.less(graph.zero, trapped), graph.infinity, value)

    def _second_moment(self, targets: tuple[str, ...]) -> Node:
        """Return the second moment of a passage time: E[T^2] = -2 R*'(0), where R* is the transform of P(T > t)."""
        s = self.graph.input("s")
        reliability = self._reduced(targets, s).expected_total(None)
        return -2 * substitute(differentiate([reliability], s), {s: self.graph.zero})[0]
