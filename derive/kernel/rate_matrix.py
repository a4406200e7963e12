"""The generator of the Markov chain that runs while some timers do, and a row of its resolvent as exact fractions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

from derive import limits
from derive.algebra.atoms import ZERO, Expr, Place, s
from derive.algebra.elimination import Elimination
from derive.algebra.field import Field, Ratio
from derive.algebra.vectors import Value, summed
from derive.digraphs import reachable
from derive.errors import TooLargeError
from derive.graph.exponentials import generator
from derive.statespace.states import StateSpace


@dataclass(frozen=True)
class RateMatrix(Generic[Value]):
    """The generator A of the exponential transitions among some states in which the same timers run."""

    places: tuple[Place, ...]
    #: The rate from one state to another, by their positions.
    rates: Mapping[tuple[int, int], Value]
    #: For each state, the rate of leaving these states.
    leaks: Sequence[Value]

    @classmethod
    def of(cls, space: StateSpace, states: Sequence[int], rate: Callable[[Expr], Value]) -> RateMatrix[Value]:
        """Return the matrix of some states of a space. `rate` converts a weight to the matrix's arithmetic."""
        check_size(space, states)
        position = {state: k for k, state in enumerate(states)}
        moves = summed(
            ((position[i], position[j]), rate(weight)) for i in states for j, weight in space.internal_rates(i)
        )
        leaks = [sum(map(rate, space.leaks(state)), rate(ZERO)) for state in states]
        return cls(tuple(map(space.place, states)), moves, leaks)

    @cached_property
    def entries(self) -> dict[tuple[Place, Place], Value]:
        """The entries of A, with its diagonal, by the places of their rows and columns."""
        by_position = generator(self.rates, self.leaks, [0] * len(self.leaks))
        return {(self.places[i], self.places[j]): entry for (i, j), entry in by_position.items()}


def resolvent_row(field: Field, entries: Mapping[tuple[Place, Place], Expr], start: Place) -> dict[Place, Ratio]:
    """Return a row of (sI - A)^-1, the transform of exp(A t). The field must hold s and the entries of A."""
    places = reachable([start], lambda place: (target for source, target in entries if source == place))
    rows = {
        k: {places.index(target): field(entry) for (source, target), entry in entries.items() if source == place}
        for k, place in enumerate(places)
    }
    diagonal = {k: row.get(k, field.zero) for k, row in rows.items()}
    elimination = Elimination(rows, loops=diagonal)
    for state in elimination.order(0):
        elimination.remove(state, field(s) - diagonal[state])
    times = elimination.visits(dict.fromkeys(rows, field.zero) | {0: field.one / (field(s) - diagonal[0])})
    return {places[k]: time for k, time in times.items()}


def check_size(space: StateSpace, states: Sequence[int]) -> None:
    """Raise `TooLargeError` if the subordinated chain of a clock has too many states."""
    most = limits.STATES_UNDER_A_CLOCK
    if len(states) > most:
        clock = space.timers[min(space.running[states[0]])].clock
        raise TooLargeError(f"clock {clock} runs on through more than the limit of {most} states")
