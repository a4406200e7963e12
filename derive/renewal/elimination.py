"""Solves the renewal equations by eliminating one state at a time, without subtraction.

As in the method of Grassmann, Taksar and Heyman, 1 - q_ii is written as the sum of all other exits.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from derive.formula.graph import Graph, Node
from derive.kernel.record import Row

# In a model this small no product of rates overflows, so an exit that cannot be 0 needs no guard.
_SMALL_MODEL = 12


def elimination_order(
    root: str, exits: Mapping[str, Mapping[str, Any]], sources: Mapping[str, Mapping[str, Any]]
) -> Iterator[str]:
    """Yield the state with the fewest inputs times outputs, as the caller updates them, and the root last."""
    position = {state: k for k, state in enumerate(exits)}

    def entry(state: str) -> tuple[int, int, str]:
        return len(sources[state]) * len(exits[state]), -position[state], state

    waiting = [entry(state) for state in exits if state != root]
    heapq.heapify(waiting)
    done = {root}
    while waiting:
        candidate = heapq.heappop(waiting)
        state = candidate[2]
        if state not in done and candidate == entry(state):
            neighbours = {*exits[state], *sources[state]}
            done.add(state)
            yield state
            for neighbour in neighbours - done:
                heapq.heappush(waiting, entry(neighbour))
    yield root


@dataclass(frozen=True)
class Pivot:
    """One state's removal. `closed` holds if nothing leads from it to the states that remain."""

    state: str
    divisor: Node
    closed: Node
    shares: Mapping[str, Node]


class Elimination:
    """The equations reduced to their root. An exit to a state that has no row ends the process.

    `guarded` equations test at run time whether rates of 0 have closed a class. `s` is the Laplace
    variable; if it `discounts`, it is not 0, and no class is closed.
    """

    def __init__(
        self, graph: Graph, root: str, rows: Mapping[str, Row[Node]], guarded: bool, s: Node, discounts: bool = False
    ) -> None:
        self.graph, self.root, self.rows = graph, root, rows
        self.pivots: list[Pivot] = []
        self.time = {state: graph.total(row.stays.values()) for state, row in rows.items()}
        self.ended = {
            state: graph.total(x for j, x in row.exits.items() if j not in rows) for state, row in rows.items()
        }
        self.trapped = dict.fromkeys(rows, graph.zero)
        self._guarded, self._s, self._discounts = guarded, s, discounts
        self._is_passage = any(value is not graph.zero for value in self.ended.values())
        self._exits = {i: {j: x for j, x in row.exits.items() if j != i and j in rows} for i, row in rows.items()}
        self._certain = {i: set(row.certain - {i}) if len(rows) <= _SMALL_MODEL else set() for i, row in rows.items()}
        self._sources: dict[str, dict[str, None]] = {state: {} for state in rows}
        for state, exits in self._exits.items():
            for target in exits:
                self._sources[target][state] = None
        for state in elimination_order(root, self._exits, self._sources):
            self._eliminate(state)

    def _closure(self, state: str, leaving: Node) -> Node:
        graph = self.graph
        if self._discounts:
            return graph.zero
        if leaving is graph.zero:
            return graph.one
        if not self._guarded or self._certain[state]:
            return graph.zero
        # In the long run, a class whose exit time would overflow is as good as closed.
        return graph.node("negligible", leaving, graph.zero if self._is_passage else self.time[state])

    def _eliminate(self, state: str) -> None:
        graph, onward = self.graph, self._exits[state]
        leaving = graph.total(onward.values()) + self.ended[state] + self.trapped[state]
        closed = self._closure(state, leaving)
        # A closed class is a trap, entered at any positive rate; this one keeps its numbers in range.
        capture = graph.one if self._is_passage else self.time[state]
        divisor = graph.where(closed, capture, leaving + self._s * self.time[state])
        self.trapped[state] = graph.where(closed, capture, self.trapped[state])
        shares = {}
        for source in self._sources[state]:
            exits = self._exits[source]
            shares[source] = share = graph.divide(exits.pop(state), divisor)
            for target, value in onward.items():
                if target != source:
                    exits[target] = graph.add(exits.get(target, graph.zero), graph.multiply(share, value))
                    self._sources[target][source] = None
            for column in (self.time, self.ended, self.trapped):
                column[source] = graph.add(column[source], graph.multiply(share, column[state]))
            if state in self._certain[source]:
                self._certain[source] = (self._certain[source] | self._certain[state]) - {state, source}
        for target in onward:
            del self._sources[target][state]
        self.pivots.append(Pivot(state, divisor, closed, shares))

    def _gathered(self, reward: Callable[[Row[Node]], Node]) -> dict[str, Node]:
        column = {state: reward(row) for state, row in self.rows.items()}
        for pivot in self.pivots:
            for source, share in pivot.shares.items():
                column[source] += share * column[pivot.state]
        return column

    def expected_total(self, reward: Callable[[Row[Node]], Node]) -> Node:
        """Return the expected reward until the process ends, discounted by s."""
        return self._gathered(reward)[self.root] / self.pivots[-1].divisor

    def long_run_rate(self, reward: Callable[[Row[Node]], Node]) -> Node:
        """Return the reward per unit time: that of each closed class, weighted by the chance of ending in it."""
        graph, column = self.graph, self._gathered(reward)
        weighted = dict.fromkeys(self.rows, graph.zero)
        for pivot in self.pivots:
            state = pivot.state
            weighted[state] = graph.where(pivot.closed, column[state], weighted[state])
            for source, share in pivot.shares.items():
                weighted[source] += share * weighted[state]
        return weighted[self.root] / self.trapped[self.root]
