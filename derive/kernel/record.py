"""The transition kernel. A diagram and a written kernel both become these records."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import sympy

from derive.formula.atoms import ONE, ZERO, Expr, s, t
from derive.kernel.diagram import START, Move
from derive.laws import Law

Value = TypeVar("Value")


@dataclass(frozen=True)
class Step:
    """A way from a regeneration to `target`, through the states in `via` at non-regenerative points.

    Where several paths lead to the last of those states, `via` holds that state alone.
    `density` is given where it cannot be read off the transform, or the user wrote it.
    """

    via: tuple[str, ...]
    target: str
    regenerates: bool
    transform: Expr
    density: Expr | None = None


@dataclass(frozen=True)
class Stay:
    """The probability of being in a state, not yet regenerated: its transform and, if needed, its formula."""

    via: tuple[str, ...]
    state: str
    transform: Expr
    probability: Expr | None = None


@dataclass(frozen=True)
class Period:
    """What happens from a regeneration in one state to the next. Transforms are regular at s = 0.

    `events` maps transitions and clocks to the transforms of their counts.
    """

    steps: tuple[Step, ...]
    stays: tuple[Stay, ...]
    events: Mapping[str, Expr]


@dataclass(frozen=True)
class Row(Generic[Value]):
    """One renewal equation: where the next regeneration is, and the time and events until then.

    Multiplying a row by a constant changes nothing, so a state with exponential exits only can
    give its rates and a stay of 1. Exits to the states in `certain` cannot be 0.
    """

    exits: Mapping[str, Value]
    stays: Mapping[str, Value]
    events: Mapping[str, Value]
    certain: frozenset[str] = frozenset()
    in_rates: bool = False

    def values(self) -> list[Value]:
        return [*self.exits.values(), *self.stays.values(), *self.events.values()]

    def map(self, change: Callable[[Value], Expr]) -> Row[Expr]:
        exits, stays, events = (
            {k: change(v) for k, v in part.items()} for part in (self.exits, self.stays, self.events)
        )
        return Row(exits, stays, events, self.certain, self.in_rates)


def summed(pairs: Iterable[tuple[str, Expr]]) -> dict[str, Expr]:
    totals: dict[str, Expr] = {}
    for key, value in pairs:
        totals[key] = totals[key] + value if key in totals else value
    return totals


def rate_row(origin: str, moves: Sequence[Move], weight: Callable[[Expr], Value]) -> Row[Value]:
    """Return the row of a state in which no clock runs."""
    return Row(
        exits=summed((move.target, weight(move.weight)) for move in moves),
        stays={} if origin == START else {origin: weight(ONE)},
        events=summed((event, weight(move.weight)) for move in moves for event in move.events),
        certain=frozenset(move.target for move in moves if move.certain),
        in_rates=True,
    )


def rate_period(state: str, moves: Sequence[Move]) -> Period:
    """Return the period of a state in which no clock runs."""
    row = rate_row(state, moves, lambda weight: weight)
    if state == START:
        return Period(tuple(Step((), target, True, p) for target, p in row.exits.items()), (), {})
    total = sympy.Add(*row.exits.values())
    transform, probability = 1 / (s + total), sympy.exp(sympy.Mul(-1, total, t)) if total != ZERO else ONE
    steps = (Step((), target, True, rate * transform, rate * probability) for target, rate in row.exits.items())
    events = {event: rate * transform for event, rate in row.events.items()}
    return Period(tuple(steps), (Stay((), state, transform, probability),), events)


@dataclass(frozen=True, eq=False)
class Matrix:
    """The exponential moves under some clocks, where the entries of exp(A t) are named instead of derived."""

    states: tuple[str, ...]
    entries: Mapping[tuple[str, str], Expr]


@dataclass(eq=False)
class Kernel:
    """The periods of all regenerative states, each derived when it is first needed.

    `rates` gives the moves of the states in which no clock runs. `built_in` holds the laws that a
    written kernel spells out, such as the fixed time in exp(-sT).
    """

    initial: str
    states: Sequence[str]
    rates: Mapping[str, Sequence[Move]]
    derive_period: Callable[[str], Period]
    derive_absorbing: Callable[[Collection[str]], Kernel]
    #: About how many entries the kernel has. A long sum counts as several.
    size: int
    stages: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    matrices: list[Matrix] = field(default_factory=list)
    built_in: Mapping[str, Law] = field(default_factory=dict)

    @cached_property
    def _periods(self) -> dict[str, Period]:
        return {}

    @cached_property
    def _absorbing(self) -> dict[frozenset[str], Kernel]:
        return {frozenset(): self}

    def origin(self, state: str) -> str:
        return self.stages[state][0] if state in self.stages else state

    def period(self, state: str) -> Period:
        if state not in self._periods:
            self._periods[state] = self.derive_period(state)
        return self._periods[state]

    def absorbing(self, origins: Collection[str]) -> Kernel:
        """Return the kernel of the first passage to these states."""
        key = frozenset(origins)
        if key not in self._absorbing:
            self._absorbing[key] = self.derive_absorbing(key)
        return self._absorbing[key]

    def row(self, state: str) -> Row[Expr]:
        if state in self.rates:
            return rate_row(self.origin(state), self.rates[state], lambda weight: weight)
        period = self.period(state)
        return Row(
            exits=summed((step.target, step.transform) for step in period.steps if step.regenerates),
            stays=summed((self.origin(stay.state), stay.transform) for stay in period.stays),
            events=period.events,
        )
