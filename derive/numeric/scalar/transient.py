"""Measures at a time and over an interval: by matrix exponential for a Markov model, otherwise by inversion."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache

from derive.formula.atoms import Composite, Expr, MeanTime, Passage, Query, TimeIn
from derive.formula.block import Block
from derive.formula.graph import Node, ancestors
from derive.formula.translate import Translator
from derive.kernel.periods import Row
from derive.kernel.process import Process
from derive.laws.durations import Duration, Shift
from derive.numeric.scalar.expectations import Expectations
from derive.numeric.scalar.rows import numeric_rows
from derive.renewal.measures import Measures, When
from derive.renewal.reduction import Reduction

# The exponential is dense, so with more states than this inversion is faster.
LARGEST_MATRIX = 150
# Inversion may spend this many operations on samples of the transform. Most steps count as one.
_OPERATIONS, _FEWEST_SAMPLES, _ENOUGH_SAMPLES, _MOST_SAMPLES = 2**28, 2**11, 2**14, 2**22
_COSTS = {"integrate": 2**15, "propagate": 2**12, "laplace": 2**7}
# Laws are tabulated up to this many times t: inversion damps what lies beyond by exp(-32).
_HORIZON = 6
# At t = 0 the transform is taken at s = 1e30 and beyond.
_HORIZON_AT_THE_START = Fraction(1, 10**28)
# A process has shown all it has at this many times its own rate. A law may be narrower than its mean by
# the other factor and still pass for a kink.
_SETTLING, _SHARPNESS = 50, 20
# A chain of n states swings at most n/π times as fast as it decays, and exp(-25) is nothing.
_RING = 8


def _cost(node: Node) -> int:
    """A large system is allowed enough samples for a smooth function, however long they take."""
    return (
        min(_OPERATIONS // _ENOUGH_SAMPLES, 4 * node.data[0].entries.size)
        if node.op == "renew"
        else _COSTS.get(node.op, 1)
    )


class Transient:
    """Measures as functions of the parameter t."""

    def __init__(self, process: Process, measures: Measures, expectations: Expectations) -> None:
        self.process, self.measures, self.graph = process, measures, expectations.graph
        self._expectations = expectations
        self._rows = cache(lambda targets: numeric_rows(process, targets, Shift(self.graph.zero)))
        self.time, self._variable = expectations.parameter("t"), self.graph.node("bound", data=0)
        self._answers = cache(self._all_queries)

    def node(self, expression: Expr, when: When, composed: Callable[[Composite, When], Node]) -> Node:
        def leaf(x: Expr) -> Node:
            if isinstance(x, Composite):
                return composed(x, "at" if when == "at" else "average")
            return self._answers(when != "at")[x] if isinstance(x, Query) else self._expectations.translate(x)

        if not isinstance(expression, Passage):
            value = Translator(self.graph, leaf)(self.measures.with_complements(expression))
            return self.time * value if when == "until" else value
        lasting = self.graph.zero
        if not self.process.model.starts_in(expression.names):
            lasting = self._fraction(self._values(expression.names, [None], averaged=False)[0])
        return lasting if isinstance(expression, MeanTime) else 1 - lasting

    def _fraction(self, value: Node) -> Node:
        return self.graph.minimum(self.graph.maximum(self.graph.zero, value), self.graph.one)

    def _all_queries(self, averaged: bool) -> dict[Query, Node]:
        """The queries of all measures share one exponential, or one inversion."""
        questions = self.measures.questions("until" if averaged else "at").values()
        found = {x for question in questions for x in self.measures.with_complements(question.expression).atoms(Query)}
        queries = sorted((x for x in found if not isinstance(x, Passage | Composite)), key=str)
        values = zip(queries, self._values((), queries, averaged), strict=True)
        return {query: self._fraction(x) if isinstance(query, TimeIn) else x for query, x in values}

    def _values(self, targets: tuple[str, ...], queries: Sequence[Query | None], averaged: bool) -> list[Node]:
        initial, rows = self._rows(targets)
        if len(rows) > LARGEST_MATRIX or not all(row.in_rates for row in rows.values()):
            return self._by_inversion(targets, queries, averaged)
        shares, total = self._by_matrix(initial, rows, averaged), self.graph.total
        return [total(share * total(rows[i].gathered(query)) for i, share in shares.items()) for query in queries]

    def _by_matrix(self, initial: int, rows: Mapping[int, Row[Node]], averaged: bool) -> dict[int, Node]:
        """Return the probability of each state. One that takes no time chooses where to start."""
        graph, states = self.graph, [state for state, row in rows.items() if row.stays]
        place = {state: k for k, state in enumerate(states)}
        moves = {(place[i], place[j]): x for i in states for j, x in rows[i].exits.items() if j in place and j != i}
        block = Block(moves, [graph.total(x for j, x in rows[i].exits.items() if j not in place) for i in states])
        chances = {initial: graph.one} if initial in place else rows[initial].exits
        start = {place[state]: chance for state, chance in chances.items() if state in place}
        if not averaged:
            return {states[k]: x for k, x in block.at(start, self.time).items()}
        spent, begun = block.accumulated(start, self.time, graph.zero), graph.less(graph.zero, self.time)
        return {states[k]: graph.where(begun, x / self.time, start.get(k, graph.zero)) for k, x in spent.items()}

    def _by_inversion(self, targets: tuple[str, ...], queries: Sequence[Query | None], averaged: bool) -> list[Node]:
        graph, s = self.graph, self._variable
        begun = graph.less(graph.zero, self.time)
        with graph.inside(s):
            shift = Shift(s, graph.where(begun, _HORIZON * self.time, graph.lift(_HORIZON_AT_THE_START)))
            totals, size = self._transforms(targets, queries, shift)
        divisor = graph.where(begun, s * self.time, graph.one) if averaged else graph.one
        transforms = [total / divisor for total in totals]
        costs = (_cost(node) for node in ancestors(transforms) if node.scope & s.scope)
        most = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, _OPERATIONS // (1 + sum(costs))))
        durations = list(map(self._expectations.duration, self.process.part(targets).timers()))
        delays = dict.fromkeys(kink for duration in durations for kink in duration.kinks if kink is not graph.zero)
        fastest = self._fastest(self.process.part(targets), durations, size, has_delays=bool(delays))
        return graph.bind("invert", s, transforms, [self.time, graph.lift(most), fastest, *delays])

    def _transforms(
        self, targets: tuple[str, ...], queries: Sequence[Query | None], shift: Shift
    ) -> tuple[list[Node], int]:
        """Also return the number of equations."""
        initial, rows = numeric_rows(self.process, targets, shift)
        reduced = Reduction(self.graph, initial, rows, guarded=False, s=shift.value, discounts=True)
        return [reduced.expected_total(query) for query in queries], len(rows)

    def _fastest(self, part: Process, durations: Sequence[Duration], size: int, has_delays: bool) -> Node:
        """Return a frequency above which the function has only what reaches up from lower ones."""
        graph = self.graph
        if not all(duration.marks for duration in durations):
            return graph.infinity
        rates = graph.total(map(self._expectations.translate, part.rates()))
        by_laws = graph.total(1 / peak for duration in durations for peak in dict.fromkeys(duration.peaks))
        if has_delays:
            return _SETTLING * (rates + by_laws * _SHARPNESS)
        # With no delay to set it off, a fast rate shows late only as the swing of a ring of states.
        ring = graph.infinity if self.process.written else _RING * size / self.time
        return _SETTLING * by_laws + graph.minimum(2 * rates, ring)
