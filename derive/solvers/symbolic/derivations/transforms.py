"""The quantities of which a kernel's entries are made: sums of rates, and the races of a clock against a rate.

It also puts an entry into a short form in those quantities.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import sympy

from derive.algebra.atoms import Expr, Transform
from derive.printing.parts import Meaning, phrase
from derive.simplify.conversion import Converter
from derive.simplify.fractions import cancelling_sums, expanded_forms
from derive.simplify.terms import CALL, NUMBER, PRODUCT, SUM, Term, factors_in, rebuilt, unsigned, within
from derive.solvers.symbolic.derivations.catalogue import PROBABILITY, RATE, TIME, Catalogue, Quantity
from derive.statespace.states import StateSpace

# In symbols: the longest entry that is multiplied out.
_LONGEST_ENTRY = 400
# In symbols: how much longer a form may be for each difference that it avoids.
_COST_OF_A_DIFFERENCE = 3
_BY_DEFINITION = phrase("")


class Transforms:
    """Enters the sums of rates and the transforms of a model's kernels in a catalogue."""

    def __init__(self, catalogue: Catalogue, convert: Converter, abbreviations: Mapping[Expr, Expr]) -> None:
        self._catalogue = catalogue
        self.convert = convert
        #: The sums that an entry should keep together, in the converter's algebra.
        self._sums = [x for x in map(convert, abbreviations.values()) if x.kind is SUM]
        self._shortened: dict[int, Term] = {}
        #: The probabilities g*(a) and 1 - g*(a).
        self.races: list[Term] = []
        #: Each mean time (1 - g*(a))/a, after its numerator and its denominator.
        self._race_times: list[tuple[Term, Term, Term]] = []
        #: Each rate that divides an entry or is the argument of a transform.
        self.rates: dict[int, Term] = {}
        #: For each clock that pauses, its transform, and the mean time for which it runs in that race.
        self._paused_races: dict[int, tuple[Term, Term]] = {}
        self.depends_on_laws = cache(self._depends_on_laws)
        for symbol, term in ((symbol, convert(value)) for symbol, value in abbreviations.items()):
            if term.items and unsigned(term)[1] > 0 and term.value not in catalogue.recognised:
                catalogue.definitions[term.value] = term
                catalogue.recognised[term.value] = catalogue.algebra.applied(symbol, [], term.value, term.magnitude)

    def add_rate_sums(self, space: StateSpace) -> None:
        """Enter each state's total rate of exponential transitions, where that is a sum."""
        for state in space.reached:
            total = sympy.Add(*(x.weight for j, x in space.transitions[state] if x.timer is None and j != state))
            what = "total rate of the exponential transitions from" if space.running[state] else "rate of leaving"
            if space.origin(state):
                self._add_rate(self.convert(total), phrase(f"the {what} {{}}", space.place(state)))

    def _add_rate(self, rate: Term, meaning: Meaning) -> None:
        catalogue = self._catalogue
        if not rate or rate.value in self.rates:
            return
        rate = self.shortened(rate)
        formula = catalogue.imported(rate)
        if formula.kind is SUM:
            formula = catalogue.define(Quantity(meaning, RATE), self._with_earlier_sums(formula), _BY_DEFINITION)
            catalogue.recognised[rate.value] = catalogue.rate_sums[rate.value] = formula
            self._sums.append(rate)
        self.rates[rate.value] = formula

    def _with_earlier_sums(self, total: Term) -> Term:
        """Return a sum of rates with the longest earlier sum that it contains written by its name."""
        catalogue = self._catalogue
        terms = {(x.value, sign) for x, sign in total.items} if total.kind is SUM else set()
        earlier = {value: catalogue.steps[value][0].formula for value in catalogue.rate_sums}
        inside = [v for v, x in earlier.items() if x.kind is SUM and {(y.value, k) for y, k in x.items} < terms]
        if not inside:
            return total
        value = max(inside, key=lambda value: earlier[value].size)
        cancelled = [(x, -sign) for x, sign in earlier[value].items]
        return catalogue.algebra.total([(catalogue.rate_sums[value], 1), *total.items, *cancelled])

    def add_races(self, entries: Sequence[Term]) -> None:
        """Enter each transform g*(a) of some entries, which is the probability that a clock beats a rate."""
        calls = {x.value: x for x in within(entries) if x.kind is CALL and x.data.function is Transform}
        # The argument of a paused clock's transform holds other transforms, which must come first.
        for call in sorted(calls.values(), key=lambda call: sum(x.kind is CALL for x in within([call]))):
            clock = call.data.fixed[0].name
            argument = call.items[0][0]
            what = (
                "a rate of events per unit of {}, with its pauses"
                if self.depends_on_laws(argument)
                else "a total rate of events during {}"
            )
            self._add_rate(argument, phrase(what, clock))
            if call.value not in self._catalogue.recognised:
                self._add_race(call, clock, self.rates[argument.value])

    def _add_race(self, call: Term, clock: str, rate: Term) -> None:
        catalogue = self._catalogue
        transform = rebuilt(catalogue.algebra, call, [(rate, 1)])
        if call.data.fixed[1] != 0:
            return
        event = phrase("an event of rate {}", rate)

        def recognised(text: str, formula: Term) -> Term:
            leaf = catalogue.define(Quantity(phrase(text, clock, event), PROBABILITY), formula, _BY_DEFINITION)
            catalogue.recognised[leaf.value] = leaf
            return leaf

        wins = recognised("the probability that {} ends before {}", transform)
        loses = recognised("the probability that {} does not end before {}", catalogue.complement(wins))
        meaning = phrase("the mean time until {} ends or {} comes", clock, event)
        time = catalogue.define(Quantity(meaning, TIME), catalogue.product(loses, over=rate), _BY_DEFINITION)
        catalogue.recognised[time.value] = time
        self.races += [wins, loses]
        self._race_times.append((loses, rate, time))
        argument = call.items[0][0]
        if any(x.kind is PRODUCT and any(k < 0 and y.kind is SUM for y, k in x.items) for x in within([argument])):
            self._paused_races[call.value] = call, time

    def _depends_on_laws(self, term: Term) -> bool:
        if term.kind is CALL:
            return True
        if term.items:
            return any(self.depends_on_laws(item) for item, _ in term.items)
        return isinstance(term.data, sympy.Expr) and not term.data.is_Symbol

    def shortened(self, entry: Term) -> Term:
        """Return a term of the converter's algebra in a short form that has few differences."""
        if entry.value not in self._shortened:
            forms = [entry]
            has_brackets = any(x.kind is SUM and x is not entry for x in within([entry], lambda x: x.kind is CALL))
            is_known = entry.value in self._catalogue.recognised
            if not is_known and entry.size <= _LONGEST_ENTRY and (has_brackets or cancelling_sums(entry)):
                forms += expanded_forms(entry, self.convert.is_probability, self._sums)
            self._shortened[entry.value] = min(forms, key=self._cost)
        return self._shortened[entry.value]

    def _cost(self, form: Term) -> int:
        imported = self._catalogue.imported(form)
        complements = sum(x in self.races[1::2] for x in within([imported]))
        return imported.size + complements + _COST_OF_A_DIFFERENCE * len(cancelling_sums(imported))

    def stretched(self, entry: Term) -> tuple[Term, Term, Term] | None:
        """Split a mean time into the running time of a clock that pauses, and a factor that is free of that clock.

        Return the factor, the running time and the rate of its race, or None if the time is no such product.
        """
        for call, time in (self._paused_races[x.value] for x in within([entry]) if x.value in self._paused_races):
            rate = call.items[0][0]
            factor = self.shortened(entry * rate / (self.convert.algebra.one - call))
            if all(x.value != call.value for x in within([factor])):
                return self._catalogue.imported(factor), time, self.rates[rate.value]
        return None

    def forms(self, entry: Term) -> list[Term]:
        """Return the ways to write an entry in the catalogue's quantities: with probabilities, and with mean times."""
        catalogue = self._catalogue
        form = catalogue.imported(self.shortened(entry))
        forms = [form]
        if unsigned(form)[0].kind is PRODUCT:
            exponents = {x.value: k for x, k in factors_in(form)}
            for loses, rate, time in self._race_times:
                divisors = factors_in(rate)
                symbolic = (exponents.get(x.value) == -k for x, k in divisors if x.kind is not NUMBER)
                if exponents.get(loses.value) == 1 and all(symbolic):
                    forms.append(catalogue.algebra.product([*factors_in(form), (loses, -1), *divisors, (time, 1)]))
        return forms
