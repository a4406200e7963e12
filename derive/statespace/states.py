"""The state space that every model becomes: numbered states, and transitions that say which timers keep their ages.

A space in which all timers that run together are of one age is a Markov regenerative process. An entry to a state
after which every timer is new is a regeneration point, and the time from one such point to the next is a *period*.
"""

from __future__ import annotations

from array import array
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

from derive.algebra.atoms import Expr, Place
from derive.digraphs import reachable
from derive.laws import Law
from derive.model.queries import transition_name
from derive.statespace.nesting import PauseNesting, unequal_ages_error

#: The origin of a state that takes no time, and whose transitions choose among several initial states.
START = -1
#: A set of timers, by their numbers.
Timers: TypeAlias = frozenset[int]
NO_TIMERS: Timers = frozenset()


class Timer(NamedTuple):
    """A declared clock or, where its law is expanded in stages, one stage of the clock."""

    clock: str
    law: Law
    stage: int | None = None
    #: The clock whose law this clock shares, if any.
    like: str = ""

    @property
    def symbol(self) -> str:
        """The name of the clock under which formulas and callers know this timer's law."""
        return self.like or self.clock

    @property
    def key(self) -> Hashable:
        """A value that is equal for the timers that share one law."""
        return self.symbol if self.stage is None else (self.symbol, self.stage)


class Label(NamedTuple):
    """What causes a transition, and what the transition does to the timers."""

    #: A rate or, if there is a timer, the probability of the transition when that timer ends.
    weight: Expr
    timer: int | None = None
    #: The timers that keep their ages. With none, the transition leads to a regeneration point.
    kept: Timers = NO_TIMERS
    #: Whether `count` knows the transition by its source and target. It does not see the end of an inner stage.
    event: bool = True
    #: The other names by which `count` knows the transition: its declared clock and the name of its event.
    tags: tuple[str, ...] = ()
    #: Whether the weight is a rate that cannot be 0.
    certain: bool = False


#: The target and the label of a transition.
Successor: TypeAlias = tuple[int, Label]


def column(numbers: Iterable[int]) -> Sequence[int]:
    """Return a read-only array of integers at four bytes each, which NumPy reads without a copy."""
    return memoryview(array("i", numbers)).toreadonly()


@dataclass(frozen=True)
class TransitionTable:
    """The transitions of a space as compressed sparse rows. Each different label is stored once."""

    #: The transitions of state i are those from starts[i] up to starts[i + 1].
    starts: Sequence[int]
    targets: Sequence[int]
    label_numbers: Sequence[int]
    labels: tuple[Label, ...]

    @classmethod
    def of(cls, rows: Iterable[Iterable[Successor]]) -> TransitionTable:
        """Return the table that has these transitions out of each state in turn."""
        starts = [0]
        targets = []
        label_numbers = []
        labels: dict[Label, int] = {}
        for row in rows:
            for target, label in row:
                targets.append(target)
                label_numbers.append(labels.setdefault(label, len(labels)))
            starts.append(len(targets))
        return cls(column(starts), column(targets), column(label_numbers), tuple(labels))

    def successors(self, state: int) -> Sequence[int]:
        return self.targets[self.starts[state] : self.starts[state + 1]]

    def __getitem__(self, state: int) -> list[Successor]:
        span = slice(self.starts[state], self.starts[state + 1])
        return list(zip(self.targets[span], map(self.labels.__getitem__, self.label_numbers[span]), strict=True))


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states, timers and transitions of a model.

    States and timers are numbered from 0. A space that is cut down keeps the numbers of the whole.
    """

    #: The name and the status of each declared state.
    names: tuple[str, ...]
    statuses: tuple[str, ...]
    #: For each state, the number of the declared state that it stands for, or `START`.
    origins: Sequence[int]
    #: For each state, the stage of each clock there that has several.
    stages: tuple[tuple[int, ...], ...]
    #: For each state, the timers that run.
    running: tuple[Timers, ...]
    #: For each state, the paused timers. As declared, they need not have begun; in an expanded space, they have.
    paused: tuple[Timers, ...]
    timers: tuple[Timer, ...]
    transitions: TransitionTable
    initial: int
    #: The states that end a first passage.
    goals: frozenset[int] = frozenset()

    def live(self, state: int) -> Timers:
        """Return the timers that run or are paused in a state."""
        return self.running[state] | self.paused[state]

    def origin(self, state: int) -> str:
        """Return the name of the declared state that a state stands for. For `START` it is empty."""
        return "" if self.origins[state] == START else self.names[self.origins[state]]

    def place(self, state: int) -> Place:
        """Return a state as formulas show it."""
        return Place(self.origin(state), self.stages[state])

    def named(self, names: Collection[str]) -> frozenset[int]:
        """Return the states that stand for some declared states."""
        chosen = set(names)
        return frozenset(state for state in range(len(self.origins)) if self.origin(state) in chosen)

    def events(self, source: int, target: int, label: Label) -> list[str]:
        """Return the names by which `count` knows a transition."""
        names = [transition_name(self.origin(source), self.origin(target))] if label.event else []
        return [*names, *label.tags]

    @cached_property
    def reached(self) -> Sequence[int]:
        """The reachable states, in order."""
        return tuple(sorted(reachable([self.initial], self.transitions.successors)))

    def absorbing(self, names: Collection[str]) -> StateSpace:
        """Return the space of the first passage to some declared states, which have no exits and no timers there."""
        if not names:
            return self
        goals = self.named(names)

        def row(state: int) -> Iterable[Successor]:
            if state in goals:
                return ()
            return (
                (j, label._replace(kept=NO_TIMERS) if j in goals else label) for j, label in self.transitions[state]
            )

        def stopped_in_goals(timers_by_state: Sequence[Timers]) -> tuple[Timers, ...]:
            return tuple(NO_TIMERS if state in goals else timers for state, timers in enumerate(timers_by_state))

        return replace(
            self,
            transitions=TransitionTable.of(map(row, range(len(self.running)))),
            running=stopped_in_goals(self.running),
            paused=stopped_in_goals(self.paused),
            goals=goals,
        )

    @cached_property
    def has_pauses(self) -> bool:
        """Whether a timer is paused in some reachable state."""
        return any(self.paused) and any(self.paused[state] for state in self.reached)

    @cached_property
    def nesting(self) -> PauseNesting:
        """The periods and the pauses within them. It is complete once `regenerative` has been read."""
        return PauseNesting(self)

    @cached_property
    def regenerative(self) -> Sequence[int]:
        """The regenerative states, which can be entered with every timer new. Goals are left out.

        Raises `NotRegenerativeError` if timers of different ages run together.
        """
        if not any(label.kept for label in self.transitions.labels):
            return tuple(state for state in self.reached if state not in self.goals) if self.goals else self.reached
        regenerative = {self.initial}
        for state in self.reached:
            for target, label in self.transitions[state]:
                if not label.kept:
                    regenerative.add(target)
                elif not self.has_pauses:
                    started = self.running[target] - label.kept
                    if started:
                        raise unequal_ages_error(self, state, target, started, label.kept)
        if self.has_pauses:
            # Exploring a period checks the ages within it.
            for state in sorted(regenerative):
                self.nesting.period(state)
        return tuple(sorted(regenerative - self.goals))

    def require_regenerative(self) -> None:
        """Raise `NotRegenerativeError` unless the process is Markov regenerative, and complete `nesting`."""
        _ = self.regenerative

    def subordinated_states(self, state: int) -> list[int]:
        """Return the states of the subordinated process: those visited from a regeneration here until the next one."""
        return reachable([state], lambda here: (target for target, label in self.transitions[here] if label.kept))

    def internal_rates(self, state: int) -> list[tuple[int, Expr]]:
        """Return the target and rate of each exponential transition to another state that keeps all timers running."""
        timers = self.running[state]
        if not timers:
            return []
        return [(j, label.weight) for j, label in self.transitions[state] if label.kept == timers and j != state]

    def leaks(self, state: int) -> list[Expr]:
        """Return the rates of the exponential transitions that stop or restart a running timer."""
        timers = self.running[state]
        return [label.weight for _, label in self.transitions[state] if label.timer is None and label.kept != timers]

    def exit_rates(self, state: int) -> list[Expr]:
        """Return the rates of all exponential exits from a state in which timers run."""
        return [*(rate for _, rate in self.internal_rates(state)), *self.leaks(state)]
