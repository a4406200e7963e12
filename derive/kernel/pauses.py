"""The Laplace transforms of a regeneration period whose timers can be paused and resumed (preemptive resume).

Time is measured by the age of the period's own timers, so a pause takes no time. A pause that begins at the rate b is
then a transition, with the rate b X(s), to the state where the timers resume, and an exit with the rate b(1 - X(s)).
Here X is the transform of the time until they resume. So a lone timer ends with the transform g*(s + b(1 - X(s))). Each
X comes from the renewal equations of the pause. The same code serves for formulas and for graph nodes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Generic, NamedTuple

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.elimination import Elimination
from derive.algebra.vectors import Value, summed
from derive.kernel.periods import flows_of
from derive.kernel.race import Weights
from derive.laws import Fixed, Uniform
from derive.statespace.nesting import End, EndKind, Pause
from derive.statespace.states import NO_TIMERS, StateSpace, Successor, TransitionTable


class Resumption(NamedTuple):
    """Stands for X(s), the transform of the time until the timers of a pause resume in a state.

    With None for the state, it stands for 1 minus the sum of all those transforms.
    """

    pause: Pause
    state: int | None


@dataclass(frozen=True)
class Transforms(Generic[Value]):
    """The transforms of a period or a pause."""

    #: The transform of the time until each end, which is listed with the state that leads to it.
    ends: Mapping[tuple[int, End], Value]
    #: The transform of the probability of being in each state.
    stays: Mapping[int, Value]
    #: The transform of the count of each event.
    events: Mapping[str, Value]


def has_pause(space: StateSpace, start: int) -> bool:
    """Tell whether the timers that start in a state can be paused."""
    if not space.has_pauses:
        return False
    states = space.nesting.period(start).states
    return any(space.nesting.pause_by(i, *transition) for i in states for transition in space.transitions[i])


def is_invertible(space: StateSpace, goals: tuple[str, ...]) -> bool:
    """Tell whether the transforms of a space can be evaluated at any complex s, as numerical inversion needs.

    A pause makes rates depend on s. A tabulated density can be transformed with one such rate, but not with a matrix
    of them, or in a race of several timers.
    """
    if not space.has_pauses:
        return True
    space = space.absorbing(goals)
    space.require_regenerative()
    for start in [state for state in space.nesting.periods if has_pause(space, state)]:
        timer, *rivals = space.running[start]
        has_matrix = len(space.nesting.period(start).states) > 1
        if rivals or (has_matrix and not isinstance(space.timers[timer].law, Fixed | Uniform)):
            return False
    return True


class PausedPeriods(ABC, Generic[Value]):
    """The periods of a space with pauses. A subclass supplies the arithmetic and solves the races."""

    def __init__(self, space: StateSpace, s: Value) -> None:
        space.require_regenerative()
        self.space = space
        self.s = s
        self._nesting = space.nesting
        #: What each symbol in the weights of `censored` stands for.
        self.resumptions: dict[Expr, Resumption] = {}
        self._symbols: dict[Resumption, Expr] = {}
        size = len(space.origins)
        transitions = TransitionTable.of(map(self._censored_row, range(size)))
        #: The space as the running timers see it, in which each pause is a single transition.
        self.censored = replace(space, transitions=transitions, paused=(NO_TIMERS,) * size)
        self.period = cache(self._solve_period)
        self.value = cache(self._value_of_symbol)
        self._pause = cache(self._solve_pause)

    def _symbol(self, resumption: Resumption) -> Expr:
        symbol = self._symbols.setdefault(resumption, sympy.Symbol(f"→pause{len(self._symbols)}"))
        self.resumptions[symbol] = resumption
        return symbol

    def _censored_row(self, state: int) -> Iterator[Successor]:
        """Yield the transitions of a state, with each pause replaced by its resumptions and a leak."""
        space = self.space
        nesting = self._nesting
        for target, label in space.transitions[state]:
            pause = nesting.pause_by(state, target, label)
            if pause not in nesting.pauses:
                yield target, label._replace(kept=label.kept & space.running[state])
                continue
            resumed_in = [end.state for end in nesting.pauses[pause].ends if nesting.is_resumed(pause, end)]
            for there in resumed_in:
                weight = label.weight * self._symbol(Resumption(pause, there))
                yield there, label._replace(weight=weight, kept=space.running[there])
            leak = label.weight * self._symbol(Resumption(pause, None))
            yield target, label._replace(weight=leak, kept=NO_TIMERS)

    def _value_of_symbol(self, symbol: Expr) -> Value:
        """Return the transform that a symbol of `resumptions` stands for."""
        pause, state = self.resumptions[symbol]
        zero = self.constant(ZERO)
        transforms = self._pause(pause)
        ends = transforms.ends.items()
        if state is not None:
            return self.tidied(sum((x for (_, end), x in ends if end == End(state, EndKind.RESUMING)), zero))
        # This is 1 - X(s), without a subtraction.
        not_resumed = sum((x for (_, end), x in ends if not self._nesting.is_resumed(pause, end)), zero)
        return self.tidied(not_resumed + self.s * sum(transforms.stays.values(), zero))

    def _solve_period(self, start: int) -> Transforms[Value]:
        """Return the transforms of the period that starts in a state, with its pauses.

        A state in which no timer runs gives its rates, and a stay of 1.
        """
        space = self.space
        nesting = self._nesting
        weights: Weights[Value] = self.weights(start) if space.running[start] else {start: {None: self.constant(ONE)}}
        ends: dict[tuple[int, End], Value] = {}
        stays = {state: by_timer[None] for state, by_timer in weights.items() if None in by_timer}
        events: dict[str, Value] = {}
        for source, target, label, flow in flows_of(space, weights, self.constant):
            summed(((event, flow) for event in space.events(source, target, label)), into=events)
            if end := nesting.end_by(source, target, label):
                summed([((source, end), flow)], into=ends)
            elif pause := nesting.pause_by(source, target, label):
                during = self._pause(pause)
                not_resumed = ((key, x) for key, x in during.ends.items() if not nesting.is_resumed(pause, key[1]))
                summed(((key, flow * x) for key, x in not_resumed), into=ends)
                summed(((state, flow * x) for state, x in during.stays.items()), into=stays)
                summed(((event, flow * x) for event, x in during.events.items()), into=events)
        return Transforms(ends, stays, events)

    def _solve_pause(self, pause: Pause) -> Transforms[Value]:
        """Return the transforms of a pause, by solving the renewal equations of the periods within it."""
        zero = self.constant(ZERO)
        one = self.constant(ONE)
        periods = {state: self.period(state) for state in self._nesting.pauses[pause].states}

        # Each end of a period either leads to the next period of the pause, or ends the pause.
        inner = {
            i: {key: x for key, x in period.ends.items() if self._nesting.goes_on(pause, key[1])}
            for i, period in periods.items()
        }
        outer = {i: {key: x for key, x in period.ends.items() if key not in inner[i]} for i, period in periods.items()}
        kernel = {i: summed((end.state, x) for (_, end), x in row.items()) for i, row in inner.items()}
        leaving = {i: sum(row.values(), zero) for i, row in outer.items()}
        time = {i: sum(period.stays.values(), zero) for i, period in periods.items()}

        elimination = Elimination(kernel, (leaving, time))
        is_trap: dict[int, Value] = {}
        for state in chain(elimination.order(pause.entry), [pause.entry]):
            exits = sum(elimination.transitions[state].values(), leaving[state])
            divisor, is_trap[state] = self.guarded(exits, self.tidied(exits + self.s * time[state]))
            elimination.remove(state, divisor)
        # The last divisor is that of the entry.
        visits = elimination.visits(dict.fromkeys(periods, zero) | {pause.entry: one / divisor})

        ends = summed((key, visits[i] * x) for i, row in outer.items() for key, x in row.items())
        summed((((i, End(i, EndKind.TRAPPED)), visits[i] * x) for i, x in is_trap.items() if x != zero), into=ends)
        stays = summed((state, visits[i] * x) for i, period in periods.items() for state, x in period.stays.items())
        events = summed((event, visits[i] * x) for i, period in periods.items() for event, x in period.events.items())
        return Transforms(ends, stays, events)

    @abstractmethod
    def constant(self, weight: Expr) -> Value:
        """Return the weight of a transition in this arithmetic."""

    @abstractmethod
    def weights(self, start: int) -> Weights[Value]:
        """Return the weights of the race that starts in a state of the `censored` space."""

    def tidied(self, value: Value) -> Value:
        """Return a value in a simpler form, if the arithmetic has one."""
        return value

    def guarded(self, exits: Value, divisor: Value) -> tuple[Value, Value]:
        """Return a safe divisor for a state of a pause, and a value that is 1 if the state has no exit, or else 0."""
        return divisor, self.constant(ZERO)
