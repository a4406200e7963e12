"""Sparse Gaussian elimination of states, one at a time, on any type of value: graph nodes, formulas or polynomials.

The caller gives the divisor of each step. So the same code solves renewal equations, and finds cofactors and
resolvents.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic

from derive.algebra.vectors import Value


@dataclass(frozen=True)
class Pivot(Generic[Value]):
    """The record of one step of an elimination, which removes one state."""

    state: int
    divisor: Value
    #: The multipliers: for each source of the state, the multiple of the state's row that was added to the source's.
    multipliers: Mapping[int, Value]


class Elimination(Generic[Value]):
    """The elimination of the equations d_i x_i = c_i + Σ weights[i][j] x_j.

    `weights[i][j]` is the weight of the transition from state i to state j. Each of the `columns` is a right-hand side
    c, and is updated in place.

    A transition from a state to itself is dropped, because a divisor that is the sum of the other exits does not need
    it. That is the method of Grassmann, Taksar and Heyman (GTH). A caller that subtracts the weight of such a loop
    from 1 instead gives `loops`, which collects those weights.
    """

    def __init__(
        self,
        weights: Mapping[int, Mapping[int, Value]],
        columns: Sequence[dict[int, Value]] = (),
        loops: dict[int, Value] | None = None,
    ) -> None:
        self.transitions = {i: {j: x for j, x in row.items() if j != i and j in weights} for i, row in weights.items()}
        self.columns = columns
        self._loops = loops
        self.pivots: list[Pivot[Value]] = []
        #: For each state, the states that have a transition to it. The inner dictionaries are ordered sets.
        self.sources: dict[int, dict[int, None]] = {state: {} for state in weights}
        for state, row in self.transitions.items():
            for target in row:
                self.sources[target][state] = None

    def order(self, root: int) -> Iterator[int]:
        """Yield each state but the root, for the caller to remove before it asks for the next.

        The next state is always the one with the least product of sources and targets (Markowitz's rule).
        """

        def priority(state: int) -> tuple[int, int]:
            return len(self.sources[state]) * len(self.transitions[state]), -state

        heap = [priority(state) for state in self.transitions if state != root]
        heapq.heapify(heap)
        done = {root}
        while heap:
            entry = heapq.heappop(heap)
            state = -entry[1]
            # An entry is out of date if the removal of a neighbour has changed the state's priority.
            if state not in done and entry == priority(state):
                neighbours = {*self.transitions[state], *self.sources[state]}
                done.add(state)
                yield state
                for neighbour in neighbours - done:
                    heapq.heappush(heap, priority(neighbour))

    def remove(self, state: int, divisor: Value) -> Pivot[Value]:
        """Eliminate a state, whose d_i is the divisor, from the equations of the states that remain."""
        sources = self.sources[state]
        shares = {source: self.merge(source, state, divisor) for source in sources}
        pivot = Pivot(state, divisor, shares)
        self.pivots.append(pivot)
        for target in self.transitions[state]:
            self.sources[target] |= sources
            self.sources[target].pop(target, None)
            del self.sources[target][state]
        return pivot

    def merge(self, source: int, state: int, divisor: Value) -> Value:
        """Substitute a state's equation into the equation of one of its sources, and return the multiplier.

        An elimination without fractions overrides this method.
        """
        row = self.transitions[source]
        share = row.pop(state) / divisor
        for target, value in self.transitions[state].items():
            if target != source:
                row[target] = row[target] + share * value if target in row else share * value
            elif self._loops:
                self._loops[source] += share * value
        for column in self.columns:
            column[source] += share * column[state]
        return share

    def forward_substituted(self, column: dict[int, Value]) -> dict[int, Value]:
        """Apply the steps made so far to one more right-hand side, in place (forward substitution)."""
        for pivot in self.pivots:
            for source, share in pivot.multipliers.items():
                column[source] += share * column[pivot.state]
        return column

    def visits(self, direct: dict[int, Value]) -> dict[int, Value]:
        """Turn each state's `direct` visits into all its visits, in place (back substitution).

        A state gains the visits that reach it through the states that were removed after it.
        """
        for pivot in reversed(self.pivots):
            for source, share in pivot.multipliers.items():
                direct[pivot.state] += direct[source] * share
        return direct
