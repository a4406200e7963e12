"""The generator matrix of a small Markov chain, with its exponential, integral and resolvent as graph nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from derive.algebra.elimination import Elimination
from derive.digraphs import reachable
from derive.graph.exponentials import Position, convolution, propagator
from derive.graph.nodes import Node
from derive.graph.vectors import Vector, add_into, row_times


class RateMatrixGraph:
    """The generator matrix A of a *block* of a few states, given by the rates between the states and by their leaks.

    A state's *leak* is its rate of leaving the block. If the block is `conserving`, a state is left at the rate of its
    leak plus the rates of its transitions. Otherwise a state is left at the rate of its leak alone, and the
    transitions, which then must have no cycle, only couple the states.
    """

    def __init__(self, rates: Mapping[Position, Node], leaks: Sequence[Node], conserving: bool = True) -> None:
        self.graph = leaks[0].graph
        #: The rate of each transition, by its source and target.
        self.rates = dict(rates)
        self.leaks = list(leaks)
        self.size = len(leaks)
        self.conserving = conserving
        self.groups = [0] * self.size if conserving else list(range(self.size))
        #: For each state, the rate of the transition to each target.
        self.successors: list[Vector] = [{} for _ in leaks]
        for (i, j), rate in rates.items():
            self.successors[i][j] = rate
        self.exit_rates = [self._exit_rate(leak, row) for leak, row in zip(leaks, self.successors, strict=True)]

    @classmethod
    def chain(cls, rates: Sequence[Node]) -> RateMatrixGraph:
        """Return a block such that the upper right entry of exp(A t) is the convolution of each exp(-rate t)."""
        return cls({(k, k + 1): rates[0].graph.one for k in range(len(rates) - 1)}, rates, conserving=False)

    def _exit_rate(self, leak: Node, rates: Vector) -> Node:
        return leak + self.graph.total(rates.values()) if self.conserving else leak

    @cached_property
    def _is_shallow(self) -> bool:
        """Whether no transition can follow another, so that exp(A t) has a closed form."""
        return not any(self.successors[j] for _, j in self.rates)

    def at(self, row: Vector, time: Node) -> Vector:
        """Return row exp(A time): the probability of each state at a time, if `row` has the probabilities at 0."""
        if not self._is_shallow:
            return self._times(row, propagator(self.rates, self.leaks, self.groups, time), 0)
        result: Vector = {}
        exits = self.exit_rates
        for i, weight in row.items():
            entries = {j: rate * convolution([exits[i], exits[j]], time) for j, rate in self.successors[i].items()}
            add_into(result, {i: convolution([exits[i]], time), **entries}, weight)
        return result

    def accumulated(self, row: Vector, time: Node, shift: Node) -> Vector:
        """Return the integral of row exp((A - shift) u) for u from 0 to `time`."""
        graph = self.graph
        size = self.size
        if not self.rates:
            return {i: weight * convolution([graph.zero, self.leaks[i] + shift], time) for i, weight in row.items()}
        # One more state beside each collects the time that is spent in it.
        rates = self.rates | {(i, i + size): graph.one for i in range(size)}
        leaks = [leak + shift for leak in self.leaks] + [graph.zero] * size
        groups = [*self.groups, *range(size, 2 * size)]
        return self._times(row, propagator(rates, leaks, groups, time), size)

    def _times(self, row: Vector, matrix: Node, offset: int) -> Vector:
        """Multiply a row by the columns of a propagator that begin at `offset`."""
        reached = {i: reachable([i], self.successors.__getitem__) for i in row}
        return row_times(row, {i: {j: self.graph.item(matrix, (i, j + offset)) for j in reached[i]} for i in row})

    def solve(self, row: Vector, shift: Node) -> Vector:
        """Return row (shift - A)^-1, by an elimination that never subtracts (GTH)."""
        zero = self.graph.zero
        leaks = {k: leak + shift for k, leak in enumerate(self.leaks)}
        elimination = Elimination(dict(enumerate(self.successors)), [leaks])
        inflow = dict(row)
        direct: Vector = {}
        for k, onward in elimination.transitions.items():
            pivot = elimination.remove(k, self._exit_rate(leaks[k], onward))
            direct[k] = inflow.get(k, zero) / pivot.divisor
            add_into(inflow, onward, direct[k])
        return {k: value for k, value in elimination.visits(direct).items() if value is not zero}
