"""Shortens formulas that have no derivation: searches among expressions, names what recurs, and checks the result.

This module connects a model to `derive.simplify`. A *plain* formula is one that is not yet shortened.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property

from derive.algebra.atoms import Expr
from derive.graph.layers import Layered
from derive.model.unknowns import Unknowns
from derive.printing.parts import PartNames
from derive.simplify.conversion import Converter, expression_of, negated
from derive.simplify.cost_model import SYMBOL, CostModel
from derive.simplify.dag import ExpressionDag
from derive.simplify.lines import named_values
from derive.simplify.shortest import Search
from derive.simplify.terms import Term, unsigned, within
from derive.solvers.symbolic.derivations.typical_values import special_cases
from derive.solvers.symbolic.naming import Namer, results_as_names
from derive.solvers.symbolic.proof import agrees
from derive.solvers.symbolic.sheets import Sheet, symbols_in, with_definitions, with_integrals_named

# The budget of a search is a base, and some more for each symbol of the plain formulas. A unit of work is about 2 µs.
_BASE_WORK = 55_000
_WORK_PER_SYMBOL = 300
_MAX_WORK = 88_000
# In symbols: the longest formula that `shortened` searches.
_LONGEST_SEARCHED = 2500
#: A search raises these if a divisor is 0 at its random point, or terms nest too deeply. The plain formula is kept.
UNSEARCHABLE = ZeroDivisionError, RecursionError


class Composer:
    """Makes one sheet of short formulas."""

    def __init__(self, unknowns: Unknowns, names: PartNames) -> None:
        self._unknowns = unknowns
        self._model = unknowns.model
        self._names = names
        self._namer = Namer(self._model, names)
        self.convert = Converter(self._namer.plausible_point())

    def sheet(self, plain: Mapping[Expr, Layered], family: str = "", effort: float = 1) -> Sheet | None:
        """Return a short form of the `plain` formulas, or None if no form passes the check.

        If a `family` is given, all parts get its letter, and no result is used by another. The `effort` scales the
        budget of work.
        """
        terms = [self.convert.with_parts(x.definitions, [x.expression])[0] for x in plain.values()]
        cost_model = self._cost_model(within(terms))
        plain_dag = ExpressionDag(terms, cost_model)
        budget = int(effort * min(_MAX_WORK, _BASE_WORK + _WORK_PER_SYMBOL * plain_dag.cost // SYMBOL))
        search = Search(self.convert.is_probability, list(self._abbreviations.values()), cost_model)
        for dag in (search.shortest(terms, budget), plain_dag):
            sheet = self._sheet_of(dag, dict(zip(plain, dag.results, strict=True)), family)
            if agrees(self._unknowns, sheet, plain):
                return sheet
        return None

    @cached_property
    def _abbreviations(self) -> dict[Expr, Term]:
        """The term of each abbreviation that the model defines."""
        return {symbol: self.convert(value) for symbol, value in self._unknowns.abbreviations.items()}

    def _cost_model(self, subterms: Sequence[Term]) -> CostModel:
        """Return the cost model for the plain formulas, given all their subterms."""
        prices = {unsigned(term)[0].value: 0 for term in self._abbreviations.values()}
        return CostModel(prices, special_cases(self._model, subterms, ()), subterms)

    def _sheet_of(self, dag: ExpressionDag, results: Mapping[Expr, Term], family: str) -> Sheet:
        """Write a DAG as a sheet of SymPy expressions, with names and meanings for its parts."""
        abbreviations = {
            x.value: symbol for symbol, x in self._abbreviations.items() if x.items and not _is_negative(x)
        }
        lines = {form.value: form for form in named_values(dag, abbreviations)}
        result_names = results_as_names(dag, lines, results, may_share=not family)
        new_parts = [form for value, form in lines.items() if value not in result_names and value not in abbreviations]
        part_names = self._namer.names(new_parts, dag, family) | abbreviations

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
        return with_definitions(self._model, with_integrals_named(self._names, Sheet(parts, formulas)))


def _is_negative(term: Term) -> bool:
    return unsigned(term)[1] < 0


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
