"""The subordinated process between two regeneration points, as a race of its timers.

The timers started together, so all have one age t. States in which the same timers run form a *tier*, where exponential
transitions move the system by exp(At). Given that a tier's timers still run, the probabilities of its states are

    φ(t) = e_start exp(At)                        in the first tier, and
    φ(t) = Σ ∫ a(u) exp(A (t - u)) dE(u), u < t   in the others.

The sum is over the entrances from tiers above: a(u) is what arrives, and E the timer that ends there, or plain time
for a rate. The Laplace transform of the time in a state is then ∫ exp(-st) φ(t) Π Ḡ(t) dt, where Ḡ is a timer's
survival function. With one Ḡ replaced by its density, that gives the chance that this timer ends there. Subclasses of
`Race` do the integrals, as formulas or as numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from derive.algebra.atoms import Expr
from derive.algebra.vectors import Summand, Value, scale, summed
from derive.kernel.rate_matrix import check_size
from derive.statespace.states import StateSpace, Timers

Age = TypeVar("Age")
#: For each state of a period: the time spent in it (under None), and the chance that each timer ends in it.
Weights: TypeAlias = Mapping[int, Mapping[int | None, Value]]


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
    """Computes the sojourn times of one regeneration period, and where its timers end. A subclass does the integrals.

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
