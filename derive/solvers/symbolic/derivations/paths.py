"""Reduces the diagram: gives the probabilities and the mean rewards of the paths from a state to some *stops*.

Phases in series multiply their probabilities and add their means, branches mix them, and a loop gives a geometric sum.
No step subtracts, except from 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

from derive.digraphs import before_any_cycle, reachable
from derive.printing.parts import Meaning, phrase
from derive.simplify.terms import Term
from derive.solvers.symbolic.derivations.catalogue import PROBABILITY, Quantity, is_quantity
from derive.solvers.symbolic.derivations.periods import Payoff, Periods, Reward, States
from derive.solvers.symbolic.derivations.wording import END

_FIRST_STEP = phrase("conditioning on the first step")
# A first step with so many branches is also given with all but one of them as a group.
_BRANCHES_GROUPED = range(3, 5)
_COMPLEMENT = phrase("taking the other outcomes from 1")
_FEW_ENDS = 4


class Paths:
    """The paths of one system of equations. Where they can go round, the states that come first in `order` are cut."""

    def __init__(self, periods: Periods, order: Sequence[int], first: Paths | None = None) -> None:
        """The paths that have no loop do not depend on the order, so they are taken from any `first` ones."""
        self._first = first
        self._periods = periods
        self._catalogue = periods.catalogue
        self._words = periods.words
        self._rank = {state: k for k, state in enumerate(order)}
        self._root = next(state for state in order if state != END)
        self._region = cache(self._find_region)
        self._weight = cache(self._new_weight)
        self._outcome = cache(self._new_outcome)
        self._complemented: set[tuple[int, int]] = set()
        #: The probabilities that have been entered, for the rules that look for one by its value.
        self.probabilities: list[Term] = []

    def _find_region(self, state: int, stops: States) -> tuple[States, States, int | None]:
        """Return the states that the paths from a state pass, the stops that they end in, and a state on a loop."""
        successors = self._periods.successors
        reached = reachable(sorted(successors[state]), lambda x: () if x in stops or x == state else successors[x])
        ends = frozenset(x for x in reached if x in stops or x == state)
        inner = frozenset(reached) - ends

        def onward(x: int) -> list[int]:
            return [y for y in successors[x] if y in inner and y != x]

        after_loops = inner.difference(before_any_cycle(inner, onward))
        on_loops = (x for x in sorted(after_loops, key=self._rank.__getitem__) if x in reachable(onward(x), onward))
        return inner, ends, next(on_loops, None)

    def has_loops(self, stops: States) -> bool:
        """Tell whether a path between some stops can return to a state by way of another."""
        return any(self._region(state, stops)[2] is not None for state in stops)

    def weight(self, state: int, payoff: Payoff, stops: States) -> Term:
        """Return the weight of a payoff on the paths from a state until a stop, or the state itself, is reached."""
        inner, ends, _ = self._region(state, stops)
        if isinstance(payoff, Reward):
            earns = state in payoff.column or not inner.isdisjoint(payoff.column)
            return self._weight(state, payoff, ends) if earns else self._catalogue.algebra.zero
        targets = payoff & ends
        if not targets:
            return self._catalogue.algebra.zero
        if targets == ends:
            return self._periods.weight(state, self._periods.successors[state])
        weight = self._weight(state, targets, ends)
        if _has_complement(targets, ends) and self._is_new_pair(weight, self._weight(state, ends - targets, ends)):
            self._add_complements(*(self._as_probability(state, x, ends) for x in (targets, ends - targets)))
        return weight

    def _is_new_pair(self, first: Term, second: Term) -> bool:
        pair = min(first.value, second.value), max(first.value, second.value)
        is_new = pair not in self._complemented
        self._complemented.add(pair)
        return is_new

    def _add_complements(self, first: Term, second: Term) -> None:
        catalogue = self._catalogue
        catalogue.add(first, catalogue.complement(second), _COMPLEMENT)
        catalogue.add(second, catalogue.complement(first), _COMPLEMENT)
        self.probabilities += [first, second]

    def _as_probability(self, state: int, targets: States, ends: States) -> Term:
        """Return the probability that the paths from a state end in some of the `ends`."""
        weight = self._weight(state, targets, ends)
        if not self._periods.in_rates(state):
            return weight
        catalogue = self._catalogue
        total = self._periods.weight(state, self._periods.successors[state])
        probability = catalogue.define(
            self._mean(state, targets, ends), catalogue.product(weight, over=total), _FIRST_STEP
        )
        catalogue.add(
            weight,
            catalogue.product(total, probability),
            phrase("multiplying the rate of leaving by the probability of that outcome"),
        )
        return probability

    def _mean(self, state: int, payoff: Payoff, stops: States) -> Quantity:
        """Describe the mean of a payoff on the way from a state to some stops."""
        words = self._words
        if isinstance(payoff, Reward):
            meaning = phrase("the mean {} from {} until {}", payoff.words, words.state(state), words.reaching(stops))
            return Quantity(words.local(meaning), payoff.dimension)
        meaning = phrase("the probability that from {} {}", words.state(state), words.reaching(payoff, stops - payoff))
        return Quantity(words.local(meaning), PROBABILITY)

    def mean(self, state: int, payoff: Payoff, stops: States) -> Term:
        """Return the mean of a payoff from a state that is no stop, however often the paths return to that state."""
        ends = self._region(state, stops)[1] - {state}
        if isinstance(payoff, Reward):
            return self._outcome(state, payoff, ends)
        targets = payoff & ends
        if not targets or targets == ends:
            return self._catalogue.algebra.number(bool(targets))
        probability = self._outcome(state, targets, ends)
        if _has_complement(targets, ends):
            other = self._outcome(state, ends - targets, ends)
            if self._is_new_pair(probability, other):
                self._add_complements(probability, other)
        return probability

    def _new_outcome(self, state: int, payoff: Payoff, stops: States) -> Term:
        weight = self.weight(state, payoff, stops)
        leaving = self.weight(state, stops, stops)
        if leaving.value == 1 or not weight:
            return weight
        returns = state in self._region(state, stops)[1]
        reason = (
            phrase("summing the geometric series of the returns to {}", self._words.state(state))
            if returns
            else _FIRST_STEP
        )
        formula = self._catalogue.product(weight, over=leaving)
        return self._catalogue.define(self._mean(state, payoff, stops), formula, reason)

    def _new_weight(self, state: int, payoff: Payoff, ends: States) -> Term:
        catalogue = self._catalogue
        inner, _, on_loop = self._region(state, ends)
        if not inner:
            return self._periods.weight(state, payoff)
        if on_loop is None:
            return self._first._weight(state, payoff, ends) if self._first else self._first_step(state, payoff, ends)
        stops = ends | {state}
        more = stops | {on_loop}
        by_way_of = catalogue.product(self.weight(state, frozenset([on_loop]), more), self.mean(on_loop, payoff, stops))
        formula = catalogue.total([self.weight(state, payoff, more), by_way_of])
        reason = phrase("conditioning on whether {} is passed", self._words.state(on_loop))
        weight = catalogue.define(self._periods.quantity(state, payoff, ends), formula, reason)
        # From the states on a loop, the first steps would try every order of passing them.
        if (state == self._root or state not in ends) and catalogue.has_room:
            self._first_step(state, payoff, ends)
        return weight

    def _first_step(self, state: int, payoff: Payoff, ends: States) -> Term:
        catalogue = self._catalogue
        periods = self._periods
        stops = ends | {state}
        quantity = periods.quantity(state, payoff, ends)
        # The targets from which the payoff has the same mean are one branch.
        means: dict[int, Term] = {}
        targets: dict[int, set[int]] = {}
        for target in sorted(periods.successors[state]):
            is_paid = not isinstance(payoff, Reward) and target in payoff
            mean = catalogue.algebra.number(is_paid) if target in stops else self.mean(target, payoff, stops)
            if mean:
                means.setdefault(mean.value, mean)
                targets.setdefault(mean.value, set()).add(target)
        branches = {frozenset(targets[value]): mean for value, mean in means.items()}
        own = [periods.weight(state, payoff)] if isinstance(payoff, Reward) else []
        terms = [catalogue.product(periods.weight(state, branch), mean) for branch, mean in branches.items()]
        weight = catalogue.define(quantity, catalogue.total([*own, *terms]), _FIRST_STEP)
        if len(branches) in _BRANCHES_GROUPED and is_quantity(weight) and not own:
            self._add_groups(weight, state, dict(zip(branches, terms, strict=True)))
        if len(branches) > 1 and not periods.in_rates(state):
            catalogue.add(weight, catalogue.total([*own, *self._mixed(state, payoff, ends, branches)]), _FIRST_STEP)
        return weight

    def _add_groups(self, weight: Term, state: int, terms: Mapping[States, Term]) -> None:
        """Enter the sum of all branches of a first step but one, such as that of two like modes of failure."""
        catalogue = self._catalogue
        for branch, term in terms.items():
            others = {x: other for x, other in terms.items() if x != branch}
            targets = self._words.states(frozenset().union(*others))
            meaning = phrase("{}, by way of {}", weight.data.meaning, targets)
            group = catalogue.define(
                Quantity(meaning, weight.data.dimension), catalogue.total(others.values()), _FIRST_STEP
            )
            catalogue.add(weight, catalogue.total([group, term]), _FIRST_STEP)

    def _mixed(self, state: int, payoff: Payoff, ends: States, branches: Mapping[States, Term]) -> list[Term]:
        """Return the terms of a first step, with one for all the branches that the same race leads to."""
        catalogue = self._catalogue
        periods = self._periods
        words = self._words
        races: dict[object, list[States]] = {}
        for branch in branches:
            races.setdefault(periods.law_factor(state, branch), []).append(branch)
        terms = []
        for of_race in races.values():
            together = frozenset().union(*of_race)
            mean = branches[of_race[0]]
            if len(of_race) > 1:
                mixture = catalogue.total(
                    catalogue.product(periods.share(state, x, together), branches[x]) for x in of_race
                )
                start = phrase("a period from {} that ends in {}", words.state(state), words.states(together))
                if isinstance(payoff, Reward):
                    meaning = phrase("the mean {} after {}, until {}", payoff.words, start, words.reaching(ends))
                    quantity = Quantity(words.local(meaning), payoff.dimension)
                else:
                    meaning = phrase("the probability that, after {}, {}", start, words.reaching(payoff, ends - payoff))
                    quantity = Quantity(words.local(meaning), PROBABILITY)
                mean = catalogue.define(quantity, mixture, phrase("weighting each branch by its probability"))
                if not isinstance(payoff, Reward):
                    self._add_mixture(mean, start, payoff, ends)
            terms.append(catalogue.product(periods.weight(state, together), mean))
        return terms

    def _add_mixture(self, probability: Term, start: Meaning, targets: States, ends: States) -> None:
        """Enter the complement of the probability of some targets after a mixture of branches."""
        words = self._words
        meaning = phrase("the probability that, after {}, {}", start, words.reaching(ends - targets, targets))
        quantity = Quantity(words.local(meaning), PROBABILITY)
        other = self._catalogue.define(quantity, self._catalogue.complement(probability), _COMPLEMENT)
        self._add_complements(probability, other)


def _has_complement(targets: States, ends: States) -> bool:
    """Tell whether the other ends are worth a quantity. With all of them, the sets of targets would multiply."""
    return len(ends) <= _FEW_ENDS or len(ends - targets) == 1
