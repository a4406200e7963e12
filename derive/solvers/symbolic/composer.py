"""Shortens formulas: searches for a short form, names their shared subexpressions, and checks the result.

This module connects a model to `derive.simplify`. A term's "value" here is its fingerprint: the number that it takes at
a random point of a finite field. A *plain* formula is one that is not yet shortened. The check evaluates the plain and
the short form at a second random point, by separate code.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import sympy

from derive.algebra.atoms import Expr, Indicator, Part
from derive.algebra.finite_field import RandomPoint
from derive.graph.layers import Layered
from derive.model.unknowns import Unknowns
from derive.printing.parts import Meaning, PartNames
from derive.simplify.conversion import Converter, expression_of, negated
from derive.simplify.cost_model import MEANINGFUL_NAME, NAME, SYMBOL, CostModel
from derive.simplify.dag import ExpressionDag
from derive.simplify.lines import named_values, printed_cost
from derive.simplify.shortest import Candidate, Group, Search
from derive.simplify.terms import CALL, LEAF, PRIME, PRODUCT, SUM, Term, unsigned, within
from derive.solvers.symbolic.naming import Namer, results_as_names
from derive.solvers.symbolic.sheets import Sheet, symbols_in, with_definitions, with_integrals_named

# The budget of a search is a base, and some more for each symbol of the plain formulas. A unit of work is about 2 µs.
_BASE_WORK = 55_000
_WORK_PER_SYMBOL = 300
_MAX_WORK = 88_000
# A form that an earlier sheet has is kept unless another saves more than this.
_WORTH_A_CHANGE = 2 * SYMBOL
# In hundredths of a symbol: the price of a name for a sum of rates. It is so low that a sum that occurs twice is named.
_RATE_NAME = 95
# In symbols: the longest kernel entry that is multiplied out.
_LONGEST_ENTRY = 80
# In symbols: the longest formula that `shortened` searches.
_LONGEST_SEARCHED = 2500
#: A search raises these if a divisor is 0 at its random point, or terms nest too deeply. The plain formula is kept.
UNSEARCHABLE = ZeroDivisionError, RecursionError


class System(NamedTuple):
    """The names of the results of one system of equations. The other fields are those of `simplify.shortest.Group`."""

    names: Sequence[Expr]
    candidates: Iterable[Candidate] = ()
    fractions: Callable[[], Candidate] = tuple


class Composer:
    """Makes one sheet of short formulas.

    First pass it any meanings with `add_meaning` and any earlier sheets with `follow`, and then call `sheet`.
    """

    def __init__(self, unknowns: Unknowns, names: PartNames) -> None:
        self._unknowns = unknowns
        self._model = unknowns.model
        self._names = names
        self._namer = Namer(self._model, names)
        self.convert = Converter(self._namer.plausible_point())
        #: The meaning of each value that has one, and the price of naming it.
        self._meanings: dict[int, Meaning] = {}
        self._prices: dict[int, int] = {}
        self._meaningful_parts: list[Term] = []
        self._rate_sums: list[Term] = []
        self._entries: dict[Expr, Term] = {}

    def add_meaning(self, term: Term, meaning: Meaning, is_rate: bool = False) -> None:
        """Record what a term means, which makes it cheaper to name. A value keeps the first meaning that it gets."""
        is_nameable = term.items or isinstance(term.data, sympy.Integral)
        if not is_nameable or _is_negative(term) or term.value in self._meanings:
            return
        self._meanings[term.value] = meaning
        self._meaningful_parts.append(term)
        if is_rate:
            self._prices[term.value] = _RATE_NAME
            if term.kind is SUM:
                self._rate_sums.append(term)
        else:
            self._prices[term.value] = NAME if term.kind is CALL else MEANINGFUL_NAME

    def follow(self, earlier: Sheet) -> dict[Expr, Term]:
        """Reuse an earlier sheet's names for equal parts, and for no other parts. Return its results as terms."""
        self._namer.taken |= earlier.spellings
        lines = self._lines_of(earlier)
        with contextlib.suppress(ZeroDivisionError):
            terms = dict(zip(lines, self.convert.with_parts(lines.items(), lines), strict=True))
            for name, term in terms.items():
                if isinstance(name, Part) and term.items and not _is_negative(term):
                    self._namer.given.setdefault(term.value, name)
                    if name in earlier.meanings:
                        self.add_meaning(term, earlier.meanings[name])
            return {name: terms[name] for name in earlier.results}
        return {}

    def _lines_of(self, sheet: Sheet) -> dict[Expr, Expr]:
        """Return the lines of a sheet, with the model's own definitions in the unknowns of the plain formulas."""
        lines = dict(sheet.lines)
        for name in lines:
            if name.is_Symbol and name.name in self._model.definitions:
                lines[name] = self._unknowns.working(name)
        return lines

    def entry(self, expression: Expr) -> Term:
        """Return the term of a kernel entry. It is simplified if it divides by a difference, which may cancel."""
        if expression not in self._entries:
            term = self.convert(expression)
            if term.size <= _LONGEST_ENTRY and _divides_by_a_difference(term):
                term = Search(self.convert.is_probability, self._rate_sums, CostModel({})).simplified(term)
            self._entries[expression] = self.convert.known[expression] = term
        return self._entries[expression]

    def terms(self, formulas: Iterable[Layered]) -> list[Term]:
        """Return the term of each formula."""
        return [self.convert.with_parts(x.definitions, [x.expression])[0] for x in formulas]

    def sheet(
        self,
        plain: Mapping[Expr, Layered],
        groups: Sequence[System] = (),
        earlier: Mapping[Expr, Term] | None = None,
        family: str = "",
        effort: float = 1,
    ) -> Sheet | None:
        """Return a short form of the `plain` formulas, or None if no form passes the check.

        The `earlier` form of the results is kept unless another is clearly shorter. If a `family` is given, all parts
        get its letter, and no result is used by another. The `effort` scales the budget of work.
        """
        terms = dict(zip(plain, self.terms(plain.values()), strict=True))
        grouped = {name for system in groups for name in system.names}
        systems = [*groups, *(System([name]) for name in plain if name not in grouped)]
        order = [name for system in systems for name in system.names]
        earlier_terms = dict(terms)
        for name, term in (earlier or {}).items():
            if name in terms and term.value == terms[name].value:
                earlier_terms[name] = term

        cost_model = self._cost_model(within(terms.values()))
        plain_dag = ExpressionDag([terms[name] for name in order], cost_model)
        earlier_dag = ExpressionDag([earlier_terms[name] for name in order], cost_model)
        budget = int(effort * min(_MAX_WORK, _BASE_WORK + _WORK_PER_SYMBOL * plain_dag.cost // SYMBOL))
        sums = [*self._rate_sums, *self._abbreviations.values()]
        search = Search(self.convert.is_probability, sums, cost_model, self._meaningful_parts)
        search_groups = [
            Group([terms[x] for x in names], [earlier_terms[x] for x in names], candidates, fractions)
            for names, candidates, fractions in systems
        ]
        best_dag = search.shortest(search_groups, budget)
        if earlier and printed_cost(earlier_dag) <= printed_cost(best_dag) + _WORTH_A_CHANGE:
            best_dag = earlier_dag

        for dag in (best_dag, plain_dag):
            results = dict(zip(order, dag.results, strict=True))
            sheet = self._sheet_of(dag, {name: results[name] for name in plain}, family)
            if self._agrees(sheet, plain):
                return sheet
        return None

    @cached_property
    def _abbreviations(self) -> dict[Expr, Term]:
        """The term of each abbreviation that the model defines."""
        return {symbol: self.convert(value) for symbol, value in self._unknowns.abbreviations.items()}

    def _cost_model(self, subterms: Sequence[Term]) -> CostModel:
        """Return the cost model for the plain formulas, given all their subterms."""
        prices = dict.fromkeys(self._namer.given, MEANINGFUL_NAME) | self._prices
        prices |= {unsigned(term)[0].value: 0 for term in self._abbreviations.values()}
        cost_model = CostModel(prices, self._special_points(subterms))
        cost_model.keep_relevant_points(subterms)
        return cost_model

    def _special_points(self, subterms: Sequence[Term]) -> list[dict[int, int]]:
        """Return the distinct points at which a short form must not divide by 0. The model's values come first."""
        symbols = {x.value: x.data for x in subterms if x.kind is LEAF and x.data.is_Symbol}
        model_point = {}
        for value, symbol in symbols.items():
            number = self._model.value_of(symbol)
            if number is not None and number.is_Rational:
                model_point[value] = number.p * pow(number.q, -1, PRIME) % PRIME
        points = [model_point]
        # A weight such as 1 - p - q may be 0, through any of the symbols that it subtracts.
        for term in subterms:
            if term.kind is SUM and any(item.value == 1 for item, _ in term.items):
                subtracted = (x.value for x, sign in term.items if x.value in symbols and sign < 0)
                # A point maps the fingerprint of a symbol to the new value that makes this sum 0.
                points += [{fingerprint: (fingerprint + term.value) % PRIME} for fingerprint in subtracted]
        indicators = [x.value for x in subterms if x.kind is CALL and x.data.function is Indicator]
        if indicators:
            points += [dict.fromkeys(indicators, 0), dict.fromkeys(indicators, 1)]
        return list({tuple(point.items()): point for point in points}.values())

    def _sheet_of(self, dag: ExpressionDag, results: Mapping[Expr, Term], family: str) -> Sheet:
        """Write a DAG as a sheet of SymPy expressions, with names and meanings for its parts."""
        abbreviations = {
            x.value: symbol for symbol, x in self._abbreviations.items() if x.items and not _is_negative(x)
        }
        lines = {form.value: form for form in named_values(dag, abbreviations)}
        result_names = results_as_names(dag, lines, results, may_share=not family)
        new_parts = [form for value, form in lines.items() if value not in result_names and value not in abbreviations]
        rates = {x.value for x in self._rate_sums}
        part_names = self._namer.names(new_parts, dag, family, rates) | abbreviations

        def write(term: Term) -> Expr:
            if term.value in lines:
                return result_names[term.value] if term.value in result_names else part_names[term.value]
            return expression_of(dag.form(term), write)

        parts = {part_names[form.value]: expression_of(form, write) for form in new_parts}
        formulas = {}
        for name, result in results.items():
            term, sign = unsigned(result)
            has_own_line = result_names.get(term.value) == name
            formula = expression_of(lines[term.value], write) if has_own_line else write(term)
            formulas[name] = formula if sign > 0 else negated(formula)
        sheet = with_integrals_named(self._names, Sheet(parts, formulas))

        values = {name: self.convert(x).value for name, x in sheet.parts.items() if isinstance(x, sympy.Integral)}
        values |= {part_names[form.value]: form.value for form in new_parts}
        meanings = {name: self._meanings[value] for name, value in values.items() if value in self._meanings}
        return with_definitions(self._model, replace(sheet, meanings=meanings))

    def _agrees(self, sheet: Sheet, plain: Mapping[Expr, Layered]) -> bool:
        """Tell whether a sheet equals the plain formulas at a random point that the search has not seen."""
        point = RandomPoint()
        lines = self._lines_of(sheet)
        try:
            expected = [point.values(x.definitions, [x.expression])[0] for x in plain.values()]
            return point.values([(name, value) for name, value in lines.items() if name != value], plain) == expected
        except ValueError:
            return False


def _is_negative(term: Term) -> bool:
    return unsigned(term)[1] < 0


def _divides_by_a_difference(term: Term) -> bool:
    products = (x for x in within([term]) if x.kind is PRODUCT)
    divisors = (factor for product in products for factor, exponent in product.items if exponent < 0)
    return any(x.kind is SUM and min(sign for _, sign in x.items) < 0 for x in divisors)


def shortened(unknowns: Unknowns, names: PartNames, plain: Mapping[Expr, Layered], family: str, effort: float) -> Sheet:
    """Return a sheet with a short form of each formula. A formula that is too long to search stays as it is."""
    searched = {name: formula for name, formula in plain.items() if _size(formula) <= _LONGEST_SEARCHED}
    sheet = Sheet()
    if searched:
        with contextlib.suppress(*UNSEARCHABLE):
            sheet = Composer(unknowns, names).sheet(searched, family=family, effort=effort) or sheet
    unused_names = names.unused(family, sheet.spellings)
    parts = dict(sheet.parts)
    results = dict(sheet.results)
    for name, formula in plain.items():
        if name not in results:
            renamed = {old: next(unused_names) for old, _ in formula.definitions}
            parts |= {renamed[old]: value.xreplace(renamed) for old, value in formula.definitions}
            results[name] = formula.expression.xreplace(renamed)
    return with_integrals_named(names, Sheet(parts, results))


def _size(formula: Layered) -> int:
    return symbols_in(formula.expression) + sum(symbols_in(value) for _, value in formula.definitions)
