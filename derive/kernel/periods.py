"""The data classes of a Markov renewal kernel, and the functions that build its renewal equations (*rows*).

A *period* is the time from one regeneration point to the next. These classes hold both a kernel that is derived
from a state space and a kernel that the user wrote.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Generic, TypeAlias, TypeVar

import sympy

from derive.advice import Remedy
from derive.algebra.atoms import ONE, ZERO, Expr, s, t
from derive.algebra.vectors import Number, Value, summed
from derive.errors import NoClosedFormError
from derive.kernel.race import Weights
from derive.kernel.rate_matrix import RateMatrix
from derive.laws import Law
from derive.model.queries import Query
from derive.statespace.states import START, Label, StateSpace, Successor

Other = TypeVar("Other", bound=Number)
#: A transition's source, target and label, and how often it is taken in a period.
Flow: TypeAlias = tuple[int, int, Label, Value]


@dataclass(frozen=True)
class Step:
    """An entry of the global kernel: from a regeneration to `target`, through the non-regenerative states in `via`.

    Where several paths lead to the last of those states, `via` holds that state alone.
    `density` is given where it cannot be read off the transform, or the user wrote it.
    """

    via: tuple[int, ...]
    target: int
    regenerates: bool
    transform: Expr
    density: Expr | None = None


@dataclass(frozen=True)
class Stay:
    """An entry of the local kernel: the probability of being in a state at a time before the next regeneration.

    It has its Laplace transform and, if needed, its formula in time.
    """

    via: tuple[int, ...]
    state: int
    transform: Expr
    probability: Expr | None = None


@dataclass(frozen=True)
class Period:
    """The kernel entries from a regeneration in one state until the next regeneration. They have a value at s = 0.

    `events` maps transitions and clocks to the transforms of their counts.
    """

    steps: tuple[Step, ...]
    stays: tuple[Stay, ...]
    events: Mapping[str, Expr]


@dataclass(frozen=True)
class Row(Generic[Value]):
    """One renewal equation: where the next regeneration is, and the time in each state and the events until then.

    States and events have the names that queries use. Multiplying a row by a constant changes nothing, so a state
    with exponential exits only can give its rates and a stay of 1, and is then `in_rates`.
    Exits to the states in `certain` cannot be 0.
    """

    exits: Mapping[int, Value]
    stays: Mapping[str, Value]
    events: Mapping[str, Value]
    certain: frozenset[int] = frozenset()
    in_rates: bool = False

    def values(self) -> list[Value]:
        return [*self.exits.values(), *self.stays.values(), *self.events.values()]

    def reward_terms(self, query: Query | None, lift: Callable[[Fraction], object] = Fraction) -> list[Value]:
        """Return the terms of what a query earns in one period. A passage, or no query, earns all of the time.

        `lift` turns a reward into a factor of this row's arithmetic.
        """
        if query is None or query.is_passage:
            return list(self.stays.values())
        rewards = query.state_rewards
        stays = ((stay, rewards[name]) for name, stay in self.stays.items() if name in rewards)
        earned = [stay if reward == 1 else stay * lift(Fraction(reward)) for stay, reward in stays]
        return earned + [count for name, count in self.events.items() if name in query.events]

    def map(self, change: Callable[[Value], Other]) -> Row[Other]:
        """Return the row with a function applied to each of its values."""
        exits = {state: change(value) for state, value in self.exits.items()}
        stays = {name: change(value) for name, value in self.stays.items()}
        events = {name: change(value) for name, value in self.events.items()}
        return Row(exits, stays, events, self.certain, self.in_rates)


def flows_of(space: StateSpace, weights: Weights[Value], rate: Callable[[Expr], Value]) -> list[Flow[Value]]:
    """Return the flow along each transition of a period. `rate` turns a label's weight into the rows' arithmetic.

    A rate acts for as long as its state lasts, and a probability as often as its timer ends there.
    """
    transitions = ((i, j, label) for i in weights for j, label in space.transitions[i] if label.timer in weights[i])
    return [(i, j, label, weights[i][label.timer] * rate(label.weight)) for i, j, label in transitions]


def row_of(space: StateSpace, flows: Sequence[Flow[Value]], stays: Mapping[int, Value], in_rates: bool) -> Row[Value]:
    """Return the row of a period, from its flows and the time that it spends in each state."""
    return Row(
        exits=summed((target, flow) for _, target, label, flow in flows if not label.kept),
        stays=summed((space.origin(state), time) for state, time in stays.items() if space.origins[state] != START),
        events=summed((event, flow) for i, j, label, flow in flows for event in space.events(i, j, label)),
        certain=frozenset(target for _, target, label, _ in flows if label.certain and in_rates),
        in_rates=in_rates,
    )


def rate_row(
    space: StateSpace, state: int, transitions: Sequence[Successor], rate: Callable[[Expr], Value]
) -> Row[Value]:
    """Return the row of a state in which no timer runs."""
    flows = [(state, target, label, rate(label.weight)) for target, label in transitions]
    return row_of(space, flows, {state: rate(ONE)}, in_rates=True)


def _rate_period(state: int, row: Row[Expr]) -> Period:
    """Return the period of a state in which no timer runs, from its row of rates."""
    if not row.stays:
        # This is the start, which takes no time and chooses among the initial states.
        return Period(tuple(Step((), target, True, p) for target, p in row.exits.items()), (), {})
    total = sympy.Add(*row.exits.values())
    transform = 1 / (s + total)
    probability = sympy.exp(sympy.Mul(-1, total, t)) if total != ZERO else ONE
    steps = (Step((), target, True, rate * transform, rate * probability) for target, rate in row.exits.items())
    events = {event: rate * transform for event, rate in row.events.items()}
    return Period(tuple(steps), (Stay((), state, transform, probability),), events)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The periods of the regenerative `states` of a space, each derived when it is first needed."""

    space: StateSpace
    states: Sequence[int]
    #: The transitions of the states in which no timer runs.
    rates: Mapping[int, Sequence[Successor]]
    #: Gives the period of any other state.
    timed_period: Callable[[int], Period]
    #: Gives the kernel in which some declared states are absorbing.
    until: Callable[[frozenset[str]], Kernel]
    #: About how many entries the kernel has. A long sum counts as several.
    size: int
    #: The rate matrices whose exponentials are named, and not worked out, in the periods derived so far.
    matrices: Sequence[RateMatrix[Expr]] = ()
    #: The laws that a written kernel spells out, such as the fixed time in exp(-sT).
    built_in: Mapping[str, Law] = field(default_factory=dict)
    #: Why there are no periods, if timers differ in age. A first passage may still have a kernel.
    why_not_regenerative: str = ""
    #: A simpler kernel, which holds only at s = 0.
    at_s_zero: Kernel | None = None
    #: Gives the transform of the time from the beginning of each pause to each state in which it may resume.
    returns: Callable[[], Mapping[tuple[int, int], Expr]] = dict

    def for_means(self, names: Collection[str]) -> Kernel:
        """Return the simplest kernel for the mean of the passage to some states or, with none, for the long run."""
        kernel = self.absorbing(names)
        return kernel.at_s_zero or kernel

    def require_periods(self) -> None:
        """Raise `NoClosedFormError` unless the process is Markov regenerative."""
        if self.why_not_regenerative and self.at_s_zero:
            raise NoClosedFormError("the clocks differ in age, so only the long run has a closed form, in their means")
        if self.why_not_regenerative:
            raise NoClosedFormError(f"no closed form: {self.why_not_regenerative}", Remedy.EVALUATE)

    def absorbing(self, names: Collection[str]) -> Kernel:
        """Return the kernel of the first passage to these declared states."""
        return self.until(frozenset(names)) if names else self

    def period(self, state: int) -> Period:
        return _rate_period(state, self.row(state)) if state in self.rates else self.timed_period(state)

    def row(self, state: int) -> Row[Expr]:
        if state in self.rates:
            return rate_row(self.space, state, self.rates[state], lambda weight: weight)
        period = self.period(state)
        return Row(
            exits=summed((step.target, step.transform) for step in period.steps if step.regenerates),
            stays=summed((self.space.origin(stay.state), stay.transform) for stay in period.stays),
            events=period.events,
        )

    def rows(self) -> dict[int, Row[Expr]]:
        """Return the renewal equation of each regenerative state."""
        self.require_periods()
        return {state: self.row(state) for state in self.states}
