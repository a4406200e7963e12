"""The renewal equations of one system, and the quantities of one period, which are sums of the kernel's entries."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

from derive.algebra.vectors import Value, summed
from derive.kernel.periods import Row
from derive.printing.parts import Meaning, phrase
from derive.simplify.terms import Term, factors_in
from derive.solvers.symbolic.derivations.catalogue import PROBABILITY, RATE, Catalogue, Dimension, Quantity
from derive.solvers.symbolic.derivations.transforms import Transforms
from derive.solvers.symbolic.derivations.wording import END, Wording
from derive.statespace.states import StateSpace

States: TypeAlias = frozenset[int]
FROM_THE_KERNEL = phrase("the kernel")


@dataclass(frozen=True, eq=False)
class Reward:
    """Something that is added up over time, such as the up time or the number of repairs."""

    #: What a period from each state adds, where that is not 0. The terms are of the converter's algebra.
    column: Mapping[int, Term]
    #: The words for it, to follow "the mean".
    words: Meaning
    dimension: Dimension


#: What a path earns: a reward on the way, or else 1 if it ends in one of some states.
Payoff: TypeAlias = Reward | States


class Periods:
    """The periods of the regenerative states of one closed class.

    A first passage that ends goes to the state `END`, and from there at once to its start. The *weights* of a state are
    per period or, if the state has only rates, per unit of time in it.
    """

    def __init__(
        self,
        transforms: Transforms,
        catalogue: Catalogue,
        rows: Mapping[int, Row[Term]],
        space: StateSpace,
        wording: Wording,
    ) -> None:
        self.catalogue = catalogue
        self.transforms = transforms
        self.rows = rows
        self.space = space
        self.words = wording
        self.successors = {state: frozenset(row.exits) for state, row in rows.items()}
        #: Where a clock pauses: a reward per unit of its running time, and the rate of its race.
        self.stretches: dict[tuple[int, int], tuple[Term, Term]] = {}
        self.weight = cache(self._weight)
        self.entry = cache(self._entry)

    def in_rates(self, state: int) -> bool:
        return self.rows[state].in_rates and bool(self.rows[state].stays)

    def _entry(self, state: int, targets: States) -> Term:
        """Return the sum of a state's exits to some states, in the converter's algebra."""
        exits = self.rows[state].exits
        return self.transforms.convert.algebra.added([(exits[target], 1) for target in sorted(targets)])

    def quantity(self, state: int, payoff: Payoff, stops: Collection[int]) -> Quantity:
        """Describe the weight of a payoff, on the way from a state until one of the `stops` is reached."""
        words = self.words
        here = words.state(state)
        if isinstance(payoff, Reward):
            if self.in_rates(state):
                meaning = phrase(
                    "the mean {} until {}, per unit of time in {}", payoff.words, words.reaching(stops), here
                )
                return Quantity(words.local(meaning), payoff.dimension.per_time)
            meaning = phrase("the mean {} from {} until {}", payoff.words, here, words.reaching(stops))
            return Quantity(words.local(meaning), payoff.dimension)
        outcome = words.reaching(payoff, set(stops) - payoff)
        if self.in_rates(state):
            return Quantity(words.local(phrase("the rate in {} of transitions after which {}", here, outcome)), RATE)
        return Quantity(words.local(phrase("the probability that from {} {}", here, outcome)), PROBABILITY)

    def _weight(self, state: int, payoff: Payoff) -> Term:
        """Return the weight of a payoff in one period."""
        catalogue = self.catalogue
        successors = self.successors[state]
        if isinstance(payoff, Reward):
            entry = payoff.column.get(state)
        elif payoff == successors and not self.in_rates(state):
            return catalogue.algebra.one
        else:
            entry = self.entry(state, payoff)
        if not entry:
            return catalogue.algebra.zero
        first, *others = self.transforms.forms(entry)
        weight = catalogue.define(self.quantity(state, payoff, successors), first, FROM_THE_KERNEL)
        for form in others:
            catalogue.add(weight, form, FROM_THE_KERNEL)
        if isinstance(payoff, Reward) and (split := self.transforms.stretched(entry)):
            factor, running_time, rate = split
            meaning = phrase(
                "the mean {} per unit of time in {}, with its pauses", payoff.words, self.words.state(state)
            )
            stretch = catalogue.define(Quantity(meaning, payoff.dimension.per_time), factor, FROM_THE_KERNEL)
            catalogue.add(weight, catalogue.product(stretch, running_time), FROM_THE_KERNEL)
            self.stretches[stretch.value, rate.value] = stretch, rate
        return weight

    def law_factor(self, state: int, targets: States) -> frozenset[tuple[int, int]]:
        """Return a key that is equal for the exits whose weights have a ratio that does not depend on the laws."""
        factors = factors_in(self.transforms.shortened(self.entry(state, targets)))
        return frozenset((x.value, k) for x, k in factors if self.transforms.depends_on_laws(x))

    def share(self, state: int, targets: States, among: States) -> Term:
        """Return the weight of some exits, divided by that of some more."""
        part, whole = (self.transforms.shortened(self.entry(state, x)) for x in (targets, among))
        return self.catalogue.imported(self.transforms.shortened(part / whole))


def with_restart(rows: Mapping[int, Row[Value]], start: int, one: Value) -> dict[int, Row[Value]]:
    """Return some equations without exits of weight 0, and with those that end a passage leading to `END`."""
    zero = one - one
    restarted = {}
    for state, row in rows.items():
        exits = summed((target if target in rows else END, weight) for target, weight in row.exits.items())
        restarted[state] = Row(
            {j: x for j, x in exits.items() if x is not zero}, row.stays, row.events, in_rates=row.in_rates
        )
    if any(END in row.exits for row in restarted.values()):
        restarted[END] = Row({start: one}, {}, {})
    return restarted
