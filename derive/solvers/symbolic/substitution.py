"""Puts the model's own laws into the lines of a sheet for arbitrary laws. Each part keeps its name and its meaning."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import sympy

from derive.algebra.atoms import ClockAtom, Expr, Part, is_negative_term
from derive.kernel.transforms import with_laws
from derive.simplify.conversion import Converter, written_out
from derive.simplify.fractions import cancelling_sums, expanded_forms
from derive.simplify.terms import PRODUCT, SUM, Term, rebuilt, within
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.typical_values import converter_for
from derive.solvers.symbolic.sheets import Sheet

# In symbols: a longer piece of a line is not multiplied out.
_LONGEST_TIDIED = 30
# In symbols.
_NESTED_FRACTION = 2.5


def with_laws_put_in(general: Sheet, forms: ClosedForms) -> Sheet:
    """Return a sheet with the laws of some formulas put in, and each line that this changes tidied."""
    convert = converter_for(forms.model)
    lines = {}
    for name, value in general.lines.items():
        line = lines[name] = with_laws(value, forms.laws)
        with contextlib.suppress(ZeroDivisionError):
            if line != value:
                lines[name] = written_out(_shortest(convert, convert(line)))
            convert.magnitudes[name] = convert(lines[name]).magnitude
    parts = {name: lines[name] for name in general.parts}
    return Sheet(parts, {name: lines[name] for name in general.results}, general.meanings)


def divides_by_a_difference(sheet: Sheet) -> bool:
    """Tell whether some line has a divisor such as a - b, which may be 0 though the measure has a value."""
    divisors = {x.base for line in sheet.lines.values() for x in line.atoms(sympy.Pow) if x.exp.is_negative}
    differences = (x for x in divisors if x.is_Add and any(map(is_negative_term, x.args)))
    return any(not x.atoms(Part, ClockAtom, sympy.exp) and not _is_complement(x) for x in differences)


def _is_complement(difference: Expr) -> bool:
    return all(term == 1 or (-term).is_Symbol for term in difference.args)


def _shortest(convert: Converter, term: Term) -> Term:
    """Return a term with each of its pieces multiplied out where that is shorter."""
    if not term.items:
        return term
    term = rebuilt(convert.algebra, term, [(_shortest(convert, item), count) for item, count in term.items])
    has_brackets = any(x.kind is SUM and x is not term for x in within([term]))
    if term.size > _LONGEST_TIDIED or not has_brackets:
        return term
    differences = len(cancelling_sums(term))
    forms = (x for x in expanded_forms(term, convert.is_probability, ()) if len(cancelling_sums(x)) <= differences)
    return min([term, *forms], key=_cost)


def _cost(form: Term) -> float:
    """Return the symbols of a form, and more for each fraction that is within a divisor."""

    def divisors(terms: Iterable[Term]) -> list[Term]:
        return [x for term in within(terms) if term.kind is PRODUCT for x, k in term.items if k < 0]

    return form.size + _NESTED_FRACTION * len(divisors(divisors([form])))
