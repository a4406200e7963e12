"""The subordinated process between two regeneration points: its rate matrices, and the race of its timers.

The timers started together, so all have one age t. States in which the same timers run form a *tier*, where exponential
transitions move the system by exp(At). Given that a tier's timers still run, the probabilities of its states are

    φ(t) = e_start exp(At)                        in the first tier, and
    φ(t) = Σ ∫ a(u) exp(A (t - u)) dE(u), u < t   in the others.

The sum is over the entrances from tiers above: a(u) is what arrives, and E the timer that ends there, or plain time
for a rate. The time spent in a state is then ∫ exp(-st) φ(t) Π Ḡ(t) dt, and with one Ḡ replaced by its density
that is the chance that this timer ends there. Subclasses of `Race` do the integrals, as formulas or as numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from derive import limits
from derive.algebra.atoms import ZERO, Expr, Place, s
from derive.algebra.elimination import Elimination
from derive.algebra.field import Field, Ratio
from derive.algebra.vectors import Summand, Value, scale, summed
from derive.digraphs import reachable
from derive.errors import TooLargeError
from derive.graph.exponentials import generator
from derive.statespace.states import StateSpace, Timers

Age = TypeVar("Age")
#: For each state of a period: the time spent in it (under None), and the chance that each timer ends in it.
Weights: TypeAlias = Mapping[int, Mapping[int | None, Value]]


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
    """Raise `TooLargeError` if a clock runs on through too many states."""
    most = limits.STATES_UNDER_A_CLOCK
    if len(states) > most:
        clock = space.timers[min(space.running[states[0]])].clock
        raise TooLargeError(f"clock {clock} runs on through more than the limit of {most} states")


class TierTransition(NamedTuple):
    """A transition from a position in one tier to a position in a lower tier."""

    source: int
    target: int
    weight: Expr
    #: The timers that stop without having ended.
    dropped: Timers


class Entrance(NamedTuple):
    """The transitions into a tier from one tier above that have the same cause."""

    above: Tier
    #: The timer whose end causes the transitions, or None for rates.
    ended: int | None
    transitions: Sequence[TierTransition]


@dataclass(frozen=True, eq=False)
class Tier:
    """The states of a period in which the same timers still run."""

    timers: Timers
    states: Sequence[int]
    entrances: Sequence[Entrance]


def tiers_of(space: StateSpace, region: Sequence[int]) -> list[Tier]:
    """Group the states of a period into tiers, with each tier before those that it can lead to."""
    groups: dict[Timers, list[int]] = defaultdict(list)
    for state in sorted(region, key=lambda state: -len(space.running[state])):
        groups[space.running[state]].append(state)

    tiers: dict[Timers, Tier] = {}
    for timers, states in groups.items():
        check_size(space, states)
        by_cause: dict[tuple[Timers, int | None], list[TierTransition]] = defaultdict(list)
        for source in region:
            above = space.running[source]
            for target, label in space.transitions[source]:
                if label.kept == timers and above != timers:
                    dropped = above - timers - {label.timer}
                    transition = TierTransition(
                        groups[above].index(source), states.index(target), label.weight, dropped
                    )
                    by_cause[above, label.timer].append(transition)
        entrances = [Entrance(tiers[above], ended, transitions) for (above, ended), transitions in by_cause.items()]
        tiers[timers] = Tier(timers, states, entrances)
    return list(tiers.values())


class Race(ABC, Generic[Age, Summand, Value]):
    """The period that starts in one state. A subclass supplies the arithmetic and does the integrals.

    Functions of the `Age` are of type `Summand`, and their integrals of type `Value`. Vectors are indexed by the
    positions in a tier. The start is the first state of the first tier.
    """

    def __init__(self, space: StateSpace, start: int) -> None:
        self.space = space
        self.start = start
        self.region = space.subordinated_states(start)
        self.tiers = tiers_of(space, self.region)

    def weights(self) -> Weights[Value]:
        """Return the transforms of the time spent in each state, and of the end of each timer there."""
        weights: dict[int, dict[int | None, Value]] = {state: {} for state in self.region}
        for tier in self.tiers:
            for ended in (None, *sorted(tier.timers)):
                for position, weight in self.tier_weights(tier, ended).items():
                    weights[tier.states[position]][ended] = weight
        return weights

    def occupancy(self, tier: Tier, age: Age) -> dict[int, Summand]:
        """Return φ, the probability of each state of a tier at an age, given that the tier's timers still run."""
        if not tier.entrances:
            return self.first_occupancy(age)
        terms = (self.occupancy_through(tier, entrance, age) for entrance in tier.entrances)
        return summed(pair for term in terms for pair in term.items())

    def arrivals(self, entrance: Entrance, age: Age) -> dict[int, Summand]:
        """Return a, what arrives in each state of a tier through one entrance at an age."""
        before = self.occupancy(entrance.above, age)
        return summed(
            (target, before[source] * self.constant(weight) * self.survival(dropped, age))
            for source, target, weight, dropped in entrance.transitions
        )

    def integrand(self, tier: Tier, ended: int | None, age: Age) -> dict[int, Summand]:
        """Return φ times the probability that all timers of a tier, except the one that has `ended`, still run."""
        return scale(self.occupancy(tier, age), self.survival(tier.timers - {ended}, age))

    @abstractmethod
    def constant(self, weight: Expr) -> Summand:
        """Return the weight of a transition as a function of the age."""

    @abstractmethod
    def survival(self, timers: Timers, age: Age) -> Summand:
        """Return the product of the survival functions of some timers."""

    @abstractmethod
    def first_occupancy(self, age: Age) -> dict[int, Summand]:
        """Return φ in the first tier."""

    @abstractmethod
    def occupancy_through(self, tier: Tier, entrance: Entrance, age: Age) -> dict[int, Summand]:
        """Return the term of φ for one entrance, by integrating its `arrivals`."""

    @abstractmethod
    def tier_weights(self, tier: Tier, ended: int | None) -> dict[int, Value]:
        """Integrate the `integrand`, for the chance that a timer ends in each state or, with None, the time there."""
