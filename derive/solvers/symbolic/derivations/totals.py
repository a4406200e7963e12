"""Counts a cycle: gives the totals of times and counts in the long run, or over a first passage that begins again.

Each step is homogeneous in the totals. So any one total may be the *unit*, such as one cycle from a state, or one unit
of up time, and each measure is a ratio of two totals.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import TypeAlias

from derive.algebra.atoms import Expr
from derive.algebra.elimination import Elimination
from derive.model.queries import Count, Query
from derive.printing.parts import Meaning, listed, phrase
from derive.simplify.terms import PRIME, PRODUCT, Term, factors_in
from derive.solvers.symbolic.derivations.catalogue import (
    COUNT,
    PROBABILITY,
    ROUNDABOUT,
    TIME,
    Dimension,
    Quantity,
    System,
    is_quantity,
)
from derive.solvers.symbolic.derivations.conservation import Conservation, Counted
from derive.solvers.symbolic.derivations.paths import Paths
from derive.solvers.symbolic.derivations.periods import Periods, Reward, States
from derive.solvers.symbolic.derivations.wording import END

Names: TypeAlias = frozenset[str]
# A time is split in at most this many ways into the times in sets of states that other steps use.
_MOST_PARTITIONS = 4
# With more transitions between regenerative states, one order of elimination is all that there is time for.
_MOST_EXITS_REORDERED = 90
# So many states are needed to cut the loops if one of them does not pass the root.
_TWO_LOOPS = 2


class Totals:
    """The totals of one system of equations, whose `goals` are empty in the long run."""

    def __init__(self, periods: Periods, goals: System, partners: Mapping[int, int]) -> None:
        """`partners` pairs the states of two like units."""
        self._periods = periods
        self._catalogue = periods.catalogue
        self._words = periods.words
        self._space = space = periods.space
        self._goals = goals
        self._algebra = periods.transforms.convert.algebra
        self._states = frozenset(periods.rows)
        self.start = space.initial if space.initial in self._states else min(self._states)
        self.names = frozenset(name for row in periods.rows.values() for name in row.stays)
        self._orders = self._elimination_orders(partners)
        first = Paths(periods, self._orders[0])
        self.paths = [first, *(Paths(periods, order, first) for order in self._orders[1:])]
        #: The sets of stops through which totals are counted, each with the paths between them.
        self._levels: dict[States, Paths] = {}
        for order, paths in zip(self._orders, self.paths, strict=True):
            for level in self._levels_of(order, partners):
                self._levels.setdefault(level, paths)
        self._first_level = list(self._levels)[:1]
        self._root_level = frozenset(self._orders[0][: 1 + (END in self._states)])
        self._conservations = [Conservation(space, periods.transforms.convert, x) for x in (False, True)]
        self._totals: list[Term] = []
        self._times: dict[Names, Term] = {}
        #: The sets of states in which some event is at risk, or some job goes on.
        self._known_sets: dict[Names, None] = {}
        #: The counts of periods that are alike, with the states in which those begin.
        self._jobs: dict[Term, States] = {}
        #: The counts of the ends of clocks, with those clocks.
        self._ends: dict[Term, str] = {}
        self.visits = cache(self._new_visits)
        self.time_reward = cache(self._new_time_reward)
        self._single = self._count_cycle()
        self.whole = self.time(self.names, is_asked=True)
        self._cycles: dict[int, int] = {}
        self.unusual_units: set[int] = set()
        #: For a unit in which the visits to the root are a probability, that probability.
        self.scales: dict[int, Term] = {}

    def _elimination_orders(self, partners: Mapping[int, int]) -> list[list[int]]:
        """Return some orders of the states. The first of an order is its root, and the last is eliminated first."""
        ordinary = sorted(self._states - {END})

        def order_from(root: int) -> list[int]:
            elimination = Elimination({i: dict.fromkeys(sorted(self._periods.successors[i]), 1.0) for i in ordinary})
            removed = [elimination.remove(state, 1.0).state for state in elimination.order(root)]
            return [*(self._states & {END}), root, *reversed(removed)]

        first = order_from(self.start)
        if partners and {partners.get(state, state) for state in first} == self._states:
            return [first, [partners.get(state, state) for state in first]]
        if self.start == ordinary[-1] or sum(map(len, self._periods.successors.values())) > _MOST_EXITS_REORDERED:
            return [first]
        return [first, order_from(ordinary[-1])]

    def _levels_of(self, order: Sequence[int], partners: Mapping[int, int]) -> list[States]:
        """Return the sets of stops through which totals are counted: enough states to cut all loops, and the root."""
        levels = [frozenset(order[:k]) for k in range(1 + (END in order), len(order) + 1)]
        cutting = next(level for level in levels if not self.paths[0].has_loops(level))
        cutting |= self._states & {partners[state] for state in cutting if state in partners}
        looping = {state for state in order if state in self._periods.successors[state]}
        return [cutting, cutting | looping, levels[0]]

    def swapped_scale(self, partners: Mapping[int, int]) -> dict[int, int]:
        """Return the value that the visits to the root take when two like units are swapped."""
        root = self._orders[0][0]
        return {self._single[root].value: self._single.get(partners.get(root, root), self._single[root]).value}

    def _quantity(self, words: Meaning, dimension: Dimension) -> Quantity:
        return Quantity(words, dimension, self._goals)

    def _visits_reward(self, states: States) -> Reward:
        """Return the time in some states that have only rates, or the number of periods that begin in some others."""
        column = dict.fromkeys(states, self._algebra.one)
        if self._periods.in_rates(min(states)):
            is_all = len(states) > 1 and states == self._states - {END}
            words = phrase("total time") if is_all else phrase("time in {}", self._words.states(states, "and"))
            return Reward(column, words, TIME)
        periods = self._words.regeneration(states - {END} or states, plural=True)
        with_start = ", with one more for the start" if END in states and len(states) > 1 else ""
        return Reward(column, phrase("number of {}" + with_start, periods), COUNT)

    def _count_cycle(self) -> dict[int, Term]:
        """Enter the visits to each state, with the steps that balance its flows in each order of elimination."""
        catalogue = self._catalogue
        root, *others = self._orders[0]
        # A random scale keeps the totals apart from all other quantities.
        scale = random.Random(len(catalogue.quantities)).randrange(PRIME)
        single = {root: catalogue.quantity(self._described(frozenset([root])), scale, 1)}
        for k, state in enumerate(others, 2):
            formula, reason = self._balance(state, frozenset(self._orders[0][:k]), self.paths[0], single)
            single[state] = catalogue.define(self._described(frozenset([state])), formula, reason)
        for order, paths in zip(self._orders[1:], self.paths[1:], strict=True):
            for k, state in enumerate(order[1:], 2):
                catalogue.add(single[state], *self._balance(state, frozenset(order[:k]), paths, single))
        for stops, paths in {**self._levels, self._states: self.paths[0]}.items():
            for state in sorted(stops) if len(stops) > 1 else ():
                catalogue.add(single[state], *self._balance(state, stops, paths, single))
        self._totals += single.values()
        return single

    def _described(self, states: States) -> Quantity:
        reward = self._visits_reward(states)
        return self._quantity(reward.words, reward.dimension)

    def _balance(self, state: int, stops: States, paths: Paths, single: Mapping[int, Term]) -> tuple[Term, Meaning]:
        """Return the visits to a state, from those to the other stops that lead to it."""
        catalogue = self._catalogue
        others = stops - {state}
        target = frozenset([state])
        inflows = [catalogue.product(single[i], paths.weight(i, target, stops)) for i in sorted(others)]
        formula = catalogue.product(catalogue.total(inflows), over=paths.weight(state, others, stops))
        sources = [i for i, inflow in zip(sorted(others), inflows, strict=True) if inflow]
        origins = listed([phrase("the start") if i == END else self._words.state(i) for i in sources])
        reason = phrase("balancing the flow out of {} with the flow into it from {}", self._words.state(state), origins)
        return formula, reason

    def _new_visits(self, states: States) -> Term:
        """Return the total of `_visits_reward`."""
        if len(states) == 1:
            return self._single[min(states)]
        parts = self._catalogue.total(self._single[state] for state in sorted(states))
        total = self._catalogue.define(self._described(states), parts, phrase("adding up the states"))
        self._totals.append(total)
        if not self._periods.in_rates(min(states)) and not states <= self._first_level[0]:
            self._add_levels(total, self._visits_reward(states), [*self._first_level, self._root_level])
        return total

    def _through(self, reward: Reward, stops: States) -> Term:
        """Return a total as the sum, over some stops, of their visits times what follows each until the next stop."""
        weights: dict[tuple[int, bool], Term] = {}
        groups: dict[tuple[int, bool], set[int]] = {}
        for state in sorted(stops):
            if weight := self._levels.get(stops, self.paths[0]).weight(state, reward, stops):
                key = weight.value, self._periods.in_rates(state)
                weights.setdefault(key, weight)
                groups.setdefault(key, set()).add(state)
        visits = {key: self.visits(frozenset(group)) for key, group in groups.items()}
        if stops == self._states:
            for key, group in groups.items():
                if not key[1] and visits[key] not in self._jobs and END not in group:
                    self._add_job(visits[key], frozenset(group))
        return self._catalogue.total(self._catalogue.product(visits[key], weight) for key, weight in weights.items())

    def _add_job(self, visits: Term, states: States) -> None:
        self._jobs[visits] = states
        self._add_conservation(visits, lambda _, target, label: target in states and not label.kept)

    def _add_levels(self, total: Term, reward: Reward, levels: Iterable[States]) -> None:
        for stops in levels:
            visits = [phrase("each visit to {}", self._words.states(stops - {END}, "and"))]
            reason = phrase("adding up what follows {}", listed([phrase("the start")] * (END in stops) + visits))
            self._catalogue.add(total, self._through(reward, stops), reason)

    def _total(self, reward: Reward, levels: Iterable[States]) -> Term:
        reason = phrase("adding up each count times its mean")
        formula = self._through(reward, self._states)
        total = self._catalogue.define(self._quantity(reward.words, reward.dimension), formula, reason)
        self._add_levels(total, reward, levels)
        self._totals.append(total)
        return total

    def _reward(self, terms: Callable[[int], list[Term]], words: Meaning, dimension: Dimension) -> Reward:
        column = {state: self._algebra.added([(x, 1) for x in terms(state)]) for state in sorted(self._states)}
        return Reward({state: x for state, x in column.items() if x}, words, dimension)

    def _new_time_reward(self, names: Names) -> Reward:
        rows = self._periods.rows
        return self._reward(
            lambda state: [x for name, x in rows[state].stays.items() if name in names],
            self._words.time_in(names),
            TIME,
        )

    def time(self, names: Collection[str], is_asked: bool = False) -> Term:
        """Return the total time in some declared states. One that `is_asked` for is counted in more ways."""
        names = self.names.intersection(names)
        if not names:
            return self._catalogue.algebra.zero
        if names not in self._times:
            self._times[names] = self._total(self.time_reward(names), self._first_level)
        if is_asked:
            self._add_levels(self._times[names], self.time_reward(names), self._levels)
            self._known_sets[names] = None
        return self._times[names]

    def of_query(self, query: Query, name: Expr) -> Term:
        """Return the total of what a query of the long run adds up, given the name of its result."""
        if query.is_fraction_of_time:
            return self.time(query.names, is_asked=True)

        def lift(number: Fraction) -> Term:
            return self._algebra.number(number.numerator) / self._algebra.number(number.denominator)

        rows = self._periods.rows
        words = self._words.reward(query, name)
        reward = self._reward(lambda i: rows[i].reward_terms(query, lift), words, COUNT if query.events else TIME)
        total = self._total(reward, self._levels)
        if query.events:
            events = self._space.events
            self._add_conservation(total, lambda *transition: not query.events.isdisjoint(events(*transition)))
        else:
            catalogue = self._catalogue
            terms = [
                catalogue.product(catalogue.imported(lift(Fraction(x))), self.time(level.names))
                for level, x in query.reward_levels.items()
            ]
            catalogue.add(total, catalogue.total(terms), phrase("weighting the time at each value"))
        return total

    def _add_conservation(self, total: Term, counted: Counted, rate: Term | None = None) -> None:
        """Add the steps that give a count by conservation or, with the `rate` of what is counted, its time at risk."""
        catalogue = self._catalogue
        origin = self._space.origin
        for conservation in self._conservations:
            causes = conservation.causes(counted)
            if not causes or not all(origin(cause.state) in self.names for cause in causes):
                continue
            rates = {cause.rate.value: cause.rate for cause in causes}
            terms = []
            for value, of_cause in rates.items():
                at_risk = frozenset(origin(cause.state) for cause in causes if cause.rate.value == value)
                self._known_sets[at_risk] = None
                terms.append(catalogue.product(self._periods.transforms.forms(of_cause)[0], self.time(at_risk)))
            place = self._space.place
            transitions = [phrase("{} to {}", place(x.state), place(target)) for x in causes for target in x.targets]
            reason = phrase("counting the transitions that lead to this (from {}) at their rates", listed(transitions))
            reason = phrase("{} and dividing by the rate {}", reason, rate) if rate else reason
            catalogue.add(total, catalogue.product(catalogue.total(terms), over=rate), reason, is_notable=True)

    def complete(self) -> None:
        """Add the steps that relate the totals to each other, once all that are asked for have been entered."""
        if not self._goals:
            self._add_interrupted_clocks()
        self._add_exponential_jobs()
        self._add_detailed_balance()
        done: set[Names] = set()
        while pending := [names for names in self._times if names not in done]:
            done.update(pending)
            for names in pending:
                self._add_partitions(names)
        self._units = self._choose_units()
        self._add_inverses()

    def _add_interrupted_clocks(self) -> None:
        """Count the ends of each clock that may have to start again, since conservation counts those and no starts."""
        space = self._space
        rows = [row for row in self._periods.rows.values() if not row.in_rates]
        for clock in dict.fromkeys(timer.clock for timer in space.timers):
            chances = {row.events[clock].value for row in rows if clock in row.events}
            if len(chances) == 1 and chances != {1}:
                self._ends[self.of_query(Count(clock), Count(clock))] = clock

    def _add_exponential_jobs(self) -> None:
        """Give the time in the states that one rate completes, as the count of those completions over the rate."""
        conservation = self._conservations[-1]
        groups: dict[int, set[int]] = {}
        for state, rate in conservation.totals.items():
            if not self._space.running[state]:
                groups.setdefault(rate.value, set()).add(state)
        for states in groups.values():
            names = self.names & {self._space.origin(state) for state in states}
            if names:
                self._known_sets[names] = None
                rate = self._periods.transforms.forms(conservation.totals[min(states)])[0]
                ends = {(i, *transition) for i in states for transition in conservation.completions[i]}
                self._add_conservation(self.time(names), lambda *transition, ends=ends: transition in ends, rate)

    def _add_detailed_balance(self) -> None:
        """Where the flows between two states are equal, give the visits to each from those to the other."""
        catalogue = self._catalogue
        periods = self._periods
        for i in sorted(self._states):
            for j in sorted(periods.successors[i] - {i}):
                if i in periods.successors[j]:
                    there, back = periods.weight(i, frozenset([j])), periods.weight(j, frozenset([i]))
                    reason = phrase("equating the two flows between {}", self._words.states([i, j], "and"))
                    catalogue.add(self._single[j], catalogue.product(self._single[i], there, over=back), reason, True)

    def _add_partitions(self, names: Names) -> None:
        """Give a time as the sum of the times in smaller sets of states that other steps use."""
        subsets = sorted((x for x in self._known_sets if x < names), key=len, reverse=True)
        seen: set[frozenset[Names]] = set()
        for first in subsets:
            parts = [first]
            rest = names - first
            for subset in subsets:
                if subset <= rest:
                    parts.append(subset)
                    rest -= subset
            if frozenset(parts) not in seen and len(seen) < _MOST_PARTITIONS:
                seen.add(frozenset(parts))
                formula = self._catalogue.total(map(self.time, [*parts, rest]))
                self._catalogue.add(self._times[names], formula, phrase("adding up the states"))

    def _choose_units(self) -> list[Term]:
        """Enter the totals that may be the unit, and give the time in the root as what the rest of a unit leaves."""
        catalogue = self._catalogue
        periods = self._periods
        units = []
        roots = [order[1] if END in order else order[0] for order in self._orders]
        for root in roots:
            if periods.in_rates(root):
                quantity = self._quantity(phrase("number of {}", self._words.regeneration([root], plural=True)), COUNT)
                rate = periods.weight(root, periods.successors[root])
                formula = catalogue.product(self._single[root], rate)
                entries = catalogue.define(
                    quantity, formula, phrase("multiplying the time there by the rate of leaving")
                )
                reason = phrase("dividing the entries to {} by the rate of leaving it", self._words.state(root))
                catalogue.add(self._single[root], catalogue.product(entries, over=rate), reason)
                self._totals.append(entries)
                units.append(entries)
            units.append(self._single[root])
            self._cycles[units[-1 - periods.in_rates(root)].value] = root
        self.unusual_units = {x.value for x in (*units[2:], *self._jobs, *self._ends)} - {x.value for x in units[:2]}
        if END in self._states:
            return [*units, self._single[END]]
        units += self._without_loops()
        idle = self._space.origin(roots[0])
        for names in list(self._known_sets):
            if idle in names and len(names) > 1 and names != self.names:
                unit, rest = self._times[names], self.time(names - {idle})
                units.append(unit)
                formula = catalogue.algebra.total([(unit, 1), (rest, -1)])
                catalogue.add(
                    self.time([idle]), formula, phrase("taking the other states from the unit"), unit=unit.value
                )
        return [*units, *self._ends, *self._jobs]

    def _without_loops(self) -> list[Term]:
        """Enter the unit in which no total is divided by the chance of leaving the last loop, as in Cramer's rule."""
        catalogue = self._catalogue
        if len(self._first_level[0]) < _TWO_LOOPS:
            return []
        root, second = self._orders[0][:2]
        visits = self._single[root]
        leaving = self.paths[0].weight(second, frozenset([root]), frozenset([root, second]))
        if not is_quantity(leaving) or leaving.data.dimension is not PROBABILITY:
            return []
        quantity = self._quantity(phrase("{}, divided by {}", visits.data.meaning, leaving), visits.data.dimension)
        unit = catalogue.define(quantity, catalogue.product(visits, over=leaving), phrase("dividing"))
        catalogue.add(visits, catalogue.product(unit, leaving), phrase(""), unit=unit.value)
        self.scales[unit.value] = leaving
        self.unusual_units.add(unit.value)
        return [unit]

    @property
    def units(self) -> list[Term]:
        """The totals that may be the unit."""
        return list({x.value: x for x in reversed(self._units) if is_quantity(x)}.values())[::-1]

    def per(self, unit: Term) -> Meaning:
        """Return the words for taking a total in a unit."""
        words = self._words
        until_end = phrase("until {}", words.reaching([END])) if self._goals else phrase("")
        if self._goals and unit.value == self._single[END].value:
            return until_end
        if unit.value in self.scales:
            root = self._single[self._orders[0][0]]
            return phrase("on a scale where the mean {} is {}", root.data.meaning, self.scales[unit.value])
        if unit.value in self._cycles:
            cycle = phrase("in a cycle from {}", words.cycle_start(self._cycles[unit.value]))
            return phrase("{}, which ends early in {}", cycle, words.state(END)) if self._goals else cycle
        if unit.data.dimension is TIME:
            per = phrase("per unit of {}", unit.data.meaning)
        elif unit in self._ends:
            per = phrase("per end of {}", self._ends[unit])
        else:
            per = phrase("per {}", words.regeneration(self._jobs[unit]))
        return phrase("{}, {}", per, until_end) if self._goals else per

    def _add_inverses(self) -> None:
        """Where one total is a multiple of another, give that other from it."""
        catalogue = self._catalogue
        values = dict.fromkeys(x.value for x in self._totals if is_quantity(x))
        for step in [step for value in values for step in catalogue.steps[value] if step.formula.kind is PRODUCT]:
            factors = factors_in(step.formula)
            totals = [x for x, _ in factors if is_quantity(x) and x.data.total_of is not None]
            if totals:
                rest = [(x, -k) for x, k in factors if x is not totals[0]]
                reason = phrase("finding the {} by {} and solving", step.result.data.meaning, step.reason)
                formula = catalogue.algebra.product([(step.result, 1), *rest])
                catalogue.add(totals[0], formula, reason, step.is_notable, effort=ROUNDABOUT)
