"""Solves the Markov renewal equations for total and long-run rewards, by GTH elimination on an expression graph.

The method of Grassmann, Taksar and Heyman never subtracts: 1 - q_ii is written as the sum of all other exits.
"""

from __future__ import annotations

from collections.abc import Mapping

from derive.algebra.elimination import Elimination
from derive.graph.nodes import Graph, Node
from derive.kernel.periods import Row
from derive.model.queries import Query

# With this few states, products of rates stay in the range of floats, so an exit that cannot be 0 needs no guard.
_SMALL_MODEL = 12


class Reduction:
    """The renewal equations with all states eliminated, the root last. An exit to a state with no row ends the process.

    `guarded` equations test at run time whether rates of 0 have closed a class. `s` is the Laplace variable. If it
    `discounts`, it is not 0, and no class is closed.
    """

    def __init__(
        self, graph: Graph, root: int, rows: Mapping[int, Row[Node]], guarded: bool, s: Node, discounts: bool = False
    ) -> None:
        self.graph = graph
        self.root = root
        self.rows = rows
        self._guarded = guarded
        self._s = s
        self._discounts = discounts

        # The elimination updates these three columns in place.
        #: The time that each row takes.
        self.time = self._column(None)
        #: The weight of each row's exits that end the process.
        self.ended = {i: graph.total(x for j, x in row.exits.items() if j not in rows) for i, row in rows.items()}
        #: The weight of each row's exits into a closed class.
        self.trapped = dict.fromkeys(rows, graph.zero)

        self._is_passage = any(value is not graph.zero for value in self.ended.values())
        #: For each state, the other states to which it has an exit that cannot be 0.
        self._certain = {i: row.certain - {i} if len(rows) <= _SMALL_MODEL else frozenset() for i, row in rows.items()}
        #: Whether nothing leads from a state to those that remain when it is removed.
        self._closed: dict[int, Node] = {}
        exits = {state: row.exits for state, row in rows.items()}
        self._elimination = Elimination(exits, (self.time, self.ended, self.trapped))
        for state in self._elimination.order(root):
            self._remove(state)
        self._remove(root)

    def _column(self, query: Query | None) -> dict[int, Node]:
        """Return the reward of a query in each row or, without a query, the time."""
        return {state: self.graph.total(row.reward_terms(query)) for state, row in self.rows.items()}

    def _is_closed(self, state: int, leaving: Node) -> Node:
        """Return a node that tells whether a state is the last of a closed class, given the sum of its exits."""
        graph = self.graph
        if self._discounts:
            return graph.zero
        if leaving is graph.zero:
            return graph.one
        if not self._guarded or self._certain[state]:
            return graph.zero
        # In the long run, a class whose exit time would overflow counts as closed.
        return graph.node("negligible", leaving, graph.zero if self._is_passage else self.time[state])

    def _remove(self, state: int) -> None:
        graph = self.graph
        leaving = graph.total(self._elimination.transitions[state].values()) + self.ended[state] + self.trapped[state]
        closed = self._is_closed(state, leaving)
        self._closed[state] = closed
        # A closed class is a trap, entered at any positive rate; this rate keeps its numbers in range.
        trap_rate = graph.one if self._is_passage else self.time[state]
        divisor = graph.where(closed, trap_rate, leaving + self._s * self.time[state])
        self.trapped[state] = graph.where(closed, trap_rate, self.trapped[state])
        certain = self._certain
        for source in self._elimination.remove(state, divisor).multipliers:
            if state in certain[source]:
                certain[source] = (certain[source] | certain[state]) - {state, source}

    def expected_total(self, query: Query | None) -> Node:
        """Return the expected reward of a query until the process ends, discounted by s. None asks for the time."""
        return (
            self._elimination.forward_substituted(self._column(query))[self.root] / self._elimination.pivots[-1].divisor
        )

    def chance_of_ending(self) -> Node:
        """Return the probability that the process ends, discounted by s."""
        return self.ended[self.root] / self._elimination.pivots[-1].divisor

    def long_run_rate(self, query: Query) -> Node:
        """Return the long-run reward of a query per unit time.

        The rate of each closed class is weighted by the probability of ending in that class.
        """
        rewards = self._elimination.forward_substituted(self._column(query))
        weighted = dict.fromkeys(self.rows, self.graph.zero)
        for pivot in self._elimination.pivots:
            state = pivot.state
            weighted[state] = self.graph.where(self._closed[state], rewards[state], weighted[state])
            for source, share in pivot.multipliers.items():
                weighted[source] += share * weighted[state]
        return weighted[self.root] / self.trapped[self.root]
