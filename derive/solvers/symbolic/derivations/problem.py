"""Fills a catalogue with the quantities that some measures may use, by all the rules, and states the goals."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping

from derive.algebra.atoms import Expr
from derive.digraphs import closed_classes, reachable
from derive.model.queries import MeanTime, Probability, Query, Reward
from derive.printing.parts import Meaning, phrase
from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import CALL, LEAF, PRIME, SUM, Term, rebuilt, within
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.catalogue import (
    COUNT,
    RATE,
    RATIO,
    ROUNDABOUT,
    TIME,
    Catalogue,
    Quantity,
    Step,
    System,
    is_quantity,
    operands_of,
)
from derive.solvers.symbolic.derivations.mirror import Mirror
from derive.solvers.symbolic.derivations.paths import Paths
from derive.solvers.symbolic.derivations.periods import Periods, with_restart
from derive.solvers.symbolic.derivations.search import Goal, Search, Units
from derive.solvers.symbolic.derivations.symmetry import swap_of
from derive.solvers.symbolic.derivations.totals import Totals
from derive.solvers.symbolic.derivations.transforms import Transforms
from derive.solvers.symbolic.derivations.typical_values import converter_for, special_cases, stiffness
from derive.solvers.symbolic.derivations.wording import END, wording_of
from derive.solvers.symbolic.naming import dimensions_of


def is_derivable(forms: ClosedForms, query: Query) -> bool:
    """Tell whether the rules give a query: a finite mean time, a probability below 1, or a rate in one closed class."""
    if not isinstance(query, Reward | MeanTime | Probability) or forms.model.starts_in(query.goals):
        return False
    rows = forms.rows(query.goals)
    successors = {i: [j if j in rows else END for j, x in row.exits.items() if x != 0] for i, row in rows.items()}
    classes = closed_classes([*rows, END], lambda state: successors.get(state, ()))
    traps = [states for states in classes if states != [END]]
    if not query.is_passage:
        return len(traps) == 1 and bool(successors[traps[0][0]])
    can_end = any(END in targets for targets in successors.values())
    return can_end and bool(traps) == query.is_probability


class Problem:
    """The catalogue and the goals of some targets, which are formulas in queries that are derivable."""

    def __init__(self, forms: ClosedForms, targets: Mapping[Expr, Expr]) -> None:
        self._forms = forms
        self._model = forms.model
        self._dimensions = dimensions_of(self._model)
        self._convert = converter_for(self._model)
        self.catalogue = Catalogue(stiffness(self._model))
        self._transforms = Transforms(self.catalogue, self._convert, forms.unknowns.abbreviations)
        self._entries: list[Term] = []
        self._paths: list[Paths] = []
        self.totals: dict[System, Totals] = {}

        queries = sorted({x for target in targets.values() for x in target.atoms(Query)}, key=str)
        # A passage has fewer states, so the parts of its formula are likely to recur in the long-run formulas.
        systems = sorted(dict.fromkeys(query.goals for query in queries), key=lambda goals: not goals)
        space = forms.kernel.for_means(systems[-1]).space
        self._swap = swap_of(space)
        self._transforms.add_rate_sums(space)
        self._periods = {system: self._periods_of(system) for system in systems}

        names = {target: name for name, target in reversed(list(targets.items()))}
        self._formulas = {query: self._formulas_of(query, names.get(query, query)) for query in queries}
        self.goals = [self._goal(target) for target in targets.values()]
        for totals in self.totals.values():
            totals.complete()
        self._add_products()
        self._add_ratio_of_rates()

    def _periods_of(self, system: System) -> Periods:
        kernel = self._forms.kernel.for_means(system)
        rows = {state: row.map(self._convert) for state, row in self._forms.rows(system).items()}
        rows = with_restart(rows, kernel.space.initial, self._convert.algebra.one)
        if not system:
            (states,) = closed_classes(list(rows), lambda state: rows[state].exits)
            rows = {state: rows[state] for state in sorted(states)}
        entries = [entry for row in rows.values() for entry in row.values()]
        self._entries += entries
        self._transforms.add_races(entries)
        return Periods(self._transforms, self.catalogue, rows, kernel.space, wording_of(self._forms, system))

    def _totals_of(self, system: System) -> Totals:
        if system not in self.totals:
            totals = self.totals[system] = Totals(
                self._periods[system], system, self._swap.states if self._swap else {}
            )
            self._paths += totals.paths
        return self.totals[system]

    def _formulas_of(self, query: Query, name: Expr) -> list[tuple[Term, Meaning]]:
        """Return the last steps that may give a query, each with its reason."""
        catalogue = self.catalogue
        periods = self._periods[query.goals]
        start = periods.space.initial
        end = frozenset([END])
        if isinstance(query, Probability):
            rows = periods.rows
            can_end = reachable([END], lambda state: (i for i in rows if state in rows[i].exits))
            self._paths.append(Paths(periods, sorted(rows)))
            return [(self._paths[-1].mean(start, end, end.union(rows.keys() - can_end)), phrase(""))]
        totals = self._totals_of(query.goals)
        if query.is_passage:
            ends = totals.visits(end)
            ratio = (
                catalogue.product(totals.whole, over=ends),
                phrase("dividing the total time by the {}", ends.data.meaning),
            )
            means = (paths.mean(start, totals.time_reward(totals.names), end) for paths in totals.paths)
            return [ratio, *((mean, phrase("")) for mean in means)]
        formulas = [
            (catalogue.product(totals.of_query(query, name), over=totals.whole), phrase("dividing by the total time"))
        ]
        if query.is_fraction_of_time:
            rest = catalogue.product(totals.time(totals.names - query.name_set, is_asked=True), over=totals.whole)
            formulas.append((catalogue.complement(rest), phrase("taking the share of the other states from 1")))
        return formulas

    def _goal(self, target: Expr) -> Goal:
        queries = target.atoms(Query)

        def in_totals(term: Term) -> Term:
            if isinstance(term.data, Query):
                return self._formulas[term.data][0][0]
            if not any(isinstance(x.data, Query) for x in within([term])):
                self._entries.append(term)
                return self.catalogue.imported(term)
            return rebuilt(self.catalogue.algebra, term, [(in_totals(item), count) for item, count in term.items])

        if isinstance(target, Query):
            formulas = self._formulas[target]
        else:
            formula = in_totals(self._convert(self._forms.in_unknowns(target, {})))
            formulas = [(formula, phrase("putting in the totals"))]
        result = self.catalogue.algebra.zero
        steps = [Step(result, x, operands_of(x), reason, effort=ROUNDABOUT * (x.kind is SUM)) for x, reason in formulas]
        return Goal(steps, [query.goals for query in queries if query.goals in self.totals])

    def _add_products(self) -> None:
        """Add the steps that are found by value: a race followed by a path, and a time at risk of a rate."""
        catalogue = self.catalogue
        races = self._transforms.races
        found = (*races, *(x for paths in self._paths for x in paths.probabilities))
        probabilities = {x.value: x for x in reversed(found) if is_quantity(x)}
        for probability, race in itertools.product(probabilities.values(), races[::2]):
            if rest := probabilities.get(probability.value * catalogue.algebra.inverse(race.value) % PRIME):
                reason = phrase("taking out the factor {} that all these paths share", race)
                catalogue.add(probability, catalogue.product(race, rest), reason)
        local = [x for x in catalogue.quantities.values() if x.data.total_of is None]
        flows = {x.value: x for x in local if x.data.dimension is RATE}
        stretches = [pair for periods in self._periods.values() for pair in periods.stretches.values()]
        for time, (stretch, rate) in itertools.product(local, stretches):
            if count := probabilities.get(time.value * rate.value * catalogue.algebra.inverse(stretch.value) % PRIME):
                reason = phrase("dividing the chance of an event of rate {} by that rate and adding the pauses", rate)
                catalogue.add(time, catalogue.product(count, stretch, over=rate), reason, is_notable=True)
        for time, rate in itertools.product(local, self._transforms.rates.values()):
            counts = {TIME: probabilities, RATIO: flows}.get(time.data.dimension, {})
            if count := counts.get(time.value * rate.value % PRIME):
                # Per unit of time in a state, it is harder to see how many such events there are.
                is_chance = time.data.dimension is TIME
                effort = 0 if is_chance else ROUNDABOUT
                events = "chance of an event" if is_chance else "number of events"
                reason = phrase(f"dividing the {events} of rate {{}} by that rate", rate)
                catalogue.add(time, catalogue.product(count, over=rate), reason, is_notable=True, effort=effort)
                reason = phrase("multiplying the rate {} by the time at risk", rate)
                catalogue.add(count, catalogue.product(time, rate), reason, is_notable=True, effort=effort)

    def _add_ratio_of_rates(self) -> None:
        """If the equations have only two rates, enter their ratio each way up."""
        rates = {x.value: x for x in within(self._entries) if x.kind is LEAF and self._dimensions.get(x.data) == -1}
        for above, below in itertools.permutations(rates.values()) if len(rates) == 2 else ():
            meaning = phrase("the mean number of events of rate {} before one of rate {}", above, below)
            ratio = self.catalogue.define(Quantity(meaning, COUNT), self.catalogue.imported(above / below), phrase(""))
            self.catalogue.recognised.setdefault(ratio.value, ratio)

    def search(self) -> Search:
        """Return the search for a derivation of the goals."""
        catalogue = self.catalogue
        probabilities = [symbol for symbol, power in self._dimensions.items() if not power]
        terms = within(self._entries)
        for value in (x.value for x in terms if x.kind is LEAF and x.data in probabilities):
            catalogue.branch_probabilities |= {value, (1 - value) % PRIME}
        special = SpecialPoints(special_cases(self._model, terms, probabilities))
        special.definitions |= catalogue.definitions
        units = {}
        for system, totals in self.totals.items():
            end = frozenset([END])
            ending = totals.paths[0].weight(totals.start, end, end) if system else catalogue.algebra.one
            denominator = None if system else totals.whole.value
            units[system] = Units(totals.units, denominator, special.zeros(ending), totals.unusual_units)
        return Search(catalogue, special, self.goals, units, self._mirror())

    def _mirror(self) -> Mirror | None:
        """Return the mirror of two like units, if swapping them only exchanges entries of the kernel."""
        if not self._swap:
            return None
        swapped = {}
        for expression, term in list(self._convert.known.items()):
            if term.kind in (LEAF, CALL) and not isinstance(expression, Query):
                with contextlib.suppress(ZeroDivisionError):
                    swapped[term.value] = self._convert(expression.xreplace(self._swap.symbols)).value
        for totals in self.totals.values():
            swapped |= totals.swapped_scale(self._swap.states)
        mirror = Mirror(self.catalogue, swapped)
        exits = [x for periods in self._periods.values() for row in periods.rows.values() for x in row.exits.values()]
        return mirror if {mirror.image(x) for x in exits} == {x.value for x in exits} else None
