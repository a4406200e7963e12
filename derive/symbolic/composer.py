"""Turns formulas into a sheet: searches for their shortest form, names its parts, and proves it equal to them."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import sympy

from derive.formula.atoms import Expr, Indicator, Moment, Part
from derive.formula.layers import Layered
from derive.formula.residues import RandomPoint
from derive.model.records import Specification
from derive.model.unknowns import Unknowns
from derive.notation.parts import Meaning, PartNames
from derive.search.conversion import Converter, expression_of, negated
from derive.search.lines import named_values
from derive.search.network import Network
from derive.search.shortest import Draft, Group, Search
from derive.search.tariff import MEANINGFUL_NAME, NAME, SYMBOL, Tariff
from derive.search.terms import CALL, LEAF, PRIME, PRODUCT, SUM, Term, unsigned, within
from derive.symbolic.sheets import Sheet, symbols_in, with_definitions, with_wholes_named

# The work that a search may do: at least, for each symbol of the plain formulas, and at most. A unit is some 2 µs.
_LEAST_WORK, _WORK_A_SYMBOL, _MOST_WORK = 30_000, 400, 130_000
# A form that an earlier sheet has is kept unless another saves more than this.
_WORTH_A_CHANGE = 2 * SYMBOL
# A sum of rates is named if it occurs twice, although that saves nothing.
_RATE_NAME = 95
# In symbols: a kernel entry that is multiplied out, and a formula that is searched by itself.
_LONGEST_ENTRY, _LONGEST_SEARCHED = 80, 2500
#: A search ends with these where a divisor is 0 at its point, or terms nest too deeply. The plain formula then stays.
UNSEARCHABLE = ZeroDivisionError, RecursionError


class Composer:
    def __init__(self, unknowns: Unknowns, names: PartNames) -> None:
        self._unknowns, self._model, self._names = unknowns, unknowns.model, names
        self._dimensions = dimensions_of(self._model)
        self.convert = Converter(self._plausible_point())
        self._meanings: dict[int, Meaning] = {}
        self._prices: dict[int, int] = {}
        self._sums: list[Term] = []
        self._given: dict[int, Expr] = {}
        self._taken: set[str] = set()
        self._entries: dict[Expr, Term] = {}

    def _plausible_point(self) -> dict[Expr, float]:
        """Rates are all near 1 and in the order of the model's values, which decides how a difference is written."""
        symbols = map(sympy.Symbol, (*self._model.parameters, *self._model.definitions))
        values = {x: float(self._model.value_of(x) or 0) for x in symbols if self._dimensions.get(x) in (0, -1)}
        rates = sorted((x for x in values if self._dimensions[x]), key=values.__getitem__)
        chances = {x: 1 / (1 + len(values) - len(rates)) for x in values if not self._dimensions[x]}
        return chances | {x: 1 + k / len(rates) for k, x in enumerate(rates)}

    def note(self, term: Term, meaning: Meaning, is_rate: bool = False) -> None:
        """The first meaning of a value is the one that it keeps."""
        if term.items and term is unsigned(term)[0] and term.value not in self._meanings:
            self._meanings[term.value] = meaning
            self._prices[term.value] = _RATE_NAME if is_rate else NAME if term.kind is CALL else MEANINGFUL_NAME
            self._sums += [term] * (is_rate and term.kind is SUM)

    def follow(self, earlier: Sheet) -> dict[Expr, Term]:
        """Keep the names of an earlier sheet for the same values, and avoid them for others. Returns its results."""
        self._taken |= earlier.spellings
        working = self._unknowns.working
        lines = {name: working(name) if self._is_definition(name) else value for name, value in earlier.lines.items()}
        with contextlib.suppress(ZeroDivisionError):
            terms = dict(zip(lines, self.convert.with_parts(lines.items(), lines), strict=True))
            for name, term in terms.items():
                if isinstance(name, Part) and term.items and term is unsigned(term)[0]:
                    self._given.setdefault(term.value, name)
                    if name in earlier.meanings:
                        self.note(term, earlier.meanings[name])
            return {name: terms[name] for name in earlier.results}
        return {}

    def _is_definition(self, name: Expr) -> bool:
        return name.is_Symbol and name.name in self._model.definitions

    def entry(self, value: Expr) -> Term:
        """Return an entry of the kernel. One that divides by a difference may be shorter once that has cancelled."""
        if value not in self._entries:
            term = self.convert(value)
            divisors = (x for inner in within([term]) if inner.kind is PRODUCT for x, k in inner.items if k < 0)
            if term.size <= _LONGEST_ENTRY and any(x.kind is SUM and min(k for _, k in x.items) < 0 for x in divisors):
                term = Search(self.convert.is_chance, self._sums, Tariff({})).simplified(term)
            self._entries[value] = self.convert.known[value] = term
        return self._entries[value]

    def terms(self, formulas: Iterable[Layered]) -> list[Term]:
        return [self.convert.with_parts(x.definitions, [x.expression])[0] for x in formulas]

    def sheet(
        self,
        plain: Mapping[Expr, Layered],
        groups: Sequence[tuple[Sequence[Expr], Iterable[Draft]]] = (),
        earlier: Mapping[Expr, Term] | None = None,
        family: str = "",
        effort: float = 1,
    ) -> Sheet | None:
        """Return None if no short form can be proved.

        Each of the `groups` has some names of results, and drafts of them. All parts are of the `family`, if one is
        given; no result is then used by another. The `earlier` form of the results is kept unless another is shorter.
        """
        terms = dict(zip(plain, self.terms(plain.values()), strict=True))
        grouped = {name for names, _ in groups for name in names}
        groups = [*groups, *(([name], ()) for name in plain if name not in grouped)]
        order = [name for names, _ in groups for name in names]
        tariff = self._tariff(within(terms.values()))
        search = Search(self.convert.is_chance, [*self._sums, *self._abbreviations.values()], tariff)
        before = [(earlier or {}).get(name, terms[name]) for name in order]
        before = [x if x.value == terms[name].value else terms[name] for name, x in zip(order, before, strict=True)]
        size = Network(list(terms.values()), tariff).cost // SYMBOL
        budget = int(effort * min(_MOST_WORK, _LEAST_WORK + _WORK_A_SYMBOL * size))
        known = dict(zip(order, before, strict=True))
        found = search.shortest(
            [Group([terms[x] for x in xs], [known[x] for x in xs], more) for xs, more in groups], budget
        )
        kept = Network(before, tariff)
        if earlier and kept.cost <= found.cost + _WORTH_A_CHANGE:
            found = kept
        for network in (found, Network([terms[name] for name in order], tariff)):
            results = dict(zip(order, network.results, strict=True))
            sheet = self._written(network, {name: results[name] for name in plain}, family)
            if self._is_proved(sheet, plain):
                return sheet
        return None

    @cached_property
    def _abbreviations(self) -> dict[Expr, Term]:
        return {symbol: self.convert(value) for symbol, value in self._unknowns.abbreviations.items()}

    def _tariff(self, terms: Sequence[Term]) -> Tariff:
        prices = dict.fromkeys(self._given, MEANINGFUL_NAME) | self._prices
        prices |= {unsigned(term)[0].value: 0 for term in self._abbreviations.values()}
        symbols = {x.value: x.data for x in terms if x.kind is LEAF and x.data.is_Symbol}
        exact = {x: value for x, symbol in symbols.items() if (value := self._model.value_of(symbol)) is not None}
        edges = [{x: value.p * pow(value.q, -1, PRIME) % PRIME for x, value in exact.items() if value.is_Rational}]
        # A weight such as 1 - p - q may be 0, and an indicator 0 or 1.
        for term in terms:
            if term.kind is SUM and any(x.value == 1 for x, _ in term.items):
                for x, sign in term.items:
                    if x.value in symbols and sign < 0:
                        edges.append({x.value: (x.value + term.value) % PRIME})
        indicators = [x.value for x in terms if x.kind is CALL and x.data.function is Indicator]
        edges += [dict.fromkeys(indicators, value) for value in (0, 1) if indicators]
        tariff = Tariff(prices, list({tuple(edge.items()): edge for edge in edges}.values()))
        tariff.keep_edges_of(terms)
        return tariff

    def _written(self, network: Network, results: Mapping[Expr, Term], family: str) -> Sheet:
        own = {x.value: symbol for symbol, x in self._abbreviations.items() if x.items and x is unsigned(x)[0]}
        forms = named_values(network, own)
        lines = {form.value: form for form in forms}
        holders = _results_in_lines(network, lines, results, may_share=not family)
        parts = [form for form in forms if form.value not in holders]
        names = own | self._part_names([x for x in parts if x.value not in own], network, family)

        def item(term: Term) -> Expr:
            if term.value in lines:
                return holders[term.value] if term.value in holders else names[term.value]
            return expression_of(network.form(term), item)

        written = {names[x.value]: expression_of(x, item) for x in parts if x.value not in own}
        found = {}
        for name, (term, sign) in zip(results, map(unsigned, results.values()), strict=True):
            value = expression_of(lines[term.value], item) if holders.get(term.value) == name else item(term)
            found[name] = value if sign > 0 else negated(value)
        meanings = {names[x.value]: self._meanings[x.value] for x in parts if x.value in self._meanings.keys() - own}
        return with_definitions(self._model, with_wholes_named(self._names, Sheet(written, found, meanings)))

    def _part_names(self, forms: Sequence[Term], network: Network, family: str) -> dict[int, Expr]:
        new = [form for form in forms if form.value not in self._given]
        families = {form.value: family or self._family(form, network) for form in new}
        counts, taken, names = (
            Counter(map(self._names.letters.get, families.values())),
            set(self._taken),
            dict(self._given),
        )
        for value, own in families.items():
            letter = self._names.letters[own]
            is_alone = not family and counts[letter] == 1 and not any(x.startswith(letter) for x in taken)
            names[value] = part = next(self._names.unused(own, taken, is_alone))
            taken.add(part.spelling)
        return names

    def _family(self, form: Term, network: Network) -> str:
        results = [network.form(unsigned(x)[0]) for x in network.results]
        divided = [x for x in results if x.kind is PRODUCT and any(y.value == form.value and k < 0 for y, k in x.items)]
        if len(divided) > 1 and form.kind is SUM and form.value not in (x.value for x in self._sums):
            return "whole"
        dimension = self._dimension(form, {})
        return {-1: "rate", 0: "ratio", 1: "time", None: "other"}.get(dimension, "other")

    def _dimension(self, term: Term, known: dict[int, int | None]) -> int | None:
        if term.value not in known:
            if term.kind is LEAF:
                known[term.value] = (
                    int(term.data.args[1]) if isinstance(term.data, Moment) else self._dimensions.get(term.data)
                )
            elif term.kind is CALL:
                known[term.value] = int(term.data.fixed[1]) if term.data.fixed else 0
            else:
                found = [(x, k) for item, k in term.items if (x := self._dimension(item, known)) is not None]
                product = sum(x * k for x, k in found) if len(found) == len(term.items) else None
                known[term.value] = next((x for x, _ in found), None) if term.kind is SUM else product
        return known[term.value]

    def _is_proved(self, sheet: Sheet, plain: Mapping[Expr, Layered]) -> bool:
        point, working = RandomPoint(), self._unknowns.working
        lines = [(x, working(x) if self._is_definition(x) else value) for x, value in sheet.lines.items()]
        try:
            expected = [point.values(x.definitions, [x.expression])[0] for x in plain.values()]
            return point.values([line for line in lines if line[0] != line[1]], plain) == expected
        except ValueError:
            return False


def shortened(unknowns: Unknowns, names: PartNames, plain: Mapping[Expr, Layered], family: str, effort: float) -> Sheet:
    """Search among the formulas that are short enough, and give the others a name for each step."""
    sizes = {name: symbols_in(x.expression) + sum(symbols_in(y) for _, y in x.definitions) for name, x in plain.items()}
    chosen = {name: x for name, x in plain.items() if sizes[name] <= _LONGEST_SEARCHED}
    sheet, parts = Sheet(), dict[Expr, Expr]()
    with contextlib.suppress(*UNSEARCHABLE):
        sheet = (Composer(unknowns, names).sheet(chosen, family=family, effort=effort) if chosen else None) or sheet
    fresh, results = names.unused(family, sheet.spellings), dict(sheet.results)
    for name, formula in plain.items():
        if name not in results:
            renamed = {old: next(fresh) for old, _ in formula.definitions}
            parts |= {renamed[old]: value.xreplace(renamed) for old, value in formula.definitions}
            results[name] = formula.expression.xreplace(renamed)
    return with_wholes_named(names, Sheet({**sheet.parts, **parts}, results))


def dimensions_of(model: Specification) -> dict[Expr, int]:
    """Guess the power of time in the parameters and definitions: -1 for a rate, 0 for a chance, 1 for a time."""
    found: dict[Expr, int] = {}
    weights = [model.expand(x) for x in dict.fromkeys(model.dynamics())]
    for total in (x for weight in weights for x in weight.atoms(sympy.Add) if sympy.S.One in x.args):
        found |= dict.fromkeys(total.free_symbols, 0)
    for move in model.transitions:
        found |= dict.fromkeys(model.expand(move.weight).free_symbols, 0) if move.clock else {}
    for clock in model.clocks.values():
        mean = model.expand(clock.law.moment(1) or sympy.S.One)
        above, below = (x.free_symbols for x in mean.as_numer_denom()) if len(mean.free_symbols) == 1 else ((), ())
        found = dict.fromkeys(above, 1) | dict.fromkeys(below, -1) | found
    found = {symbol: -1 for weight in weights for symbol in weight.free_symbols} | found
    for symbol in map(sympy.Symbol, model.definitions):
        if known := [found[x] for x in model.expand(symbol).free_symbols if x in found]:
            found[symbol] = min(known)
    return found


def _results_in_lines(
    network: Network, lines: Mapping[int, Term], results: Mapping[Expr, Term], may_share: bool
) -> dict[int, Expr]:
    """Return the result whose name each value can go by. That needs all its users to be later results."""
    users: dict[int, set[int]] = {value: set() for value in lines}
    for value, form in lines.items():
        pending = [item for item, _ in form.items]
        while pending:
            if (term := pending.pop()).value in lines:
                users[term.value].add(value)
            else:
                pending += [item for item, _ in network.form(term).items]
    first: dict[int, tuple[int, Expr, bool]] = {}
    for position, (name, result) in enumerate(results.items()):
        term, sign = unsigned(result)
        first.setdefault(term.value, (position, name, sign > 0 and may_share))
    repeats = Counter(unsigned(x)[0].value for x in results.values())
    holders: dict[int, Expr] = {}
    for value in reversed(lines):
        if value in first:
            position, name, is_usable = first[value]
            is_unused = not users[value] and repeats[value] == 1
            if is_unused or (is_usable and all(x in holders and first[x][0] > position for x in users[value])):
                holders[value] = name
    return holders
