"""Puts the model's own laws into the lines of a sheet for arbitrary laws. Each part keeps its name and its meaning."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from derive.algebra.atoms import Expr
from derive.kernel.transforms import with_laws
from derive.simplify.conversion import Converter, expression_of
from derive.simplify.fractions import cancelling_sums, expanded_forms, may_cancel
from derive.simplify.terms import PRODUCT, SUM, Term, rebuilt, within
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.typical_values import converter_for
from derive.solvers.symbolic.sheets import Sheet

# In symbols: a longer piece of a line is not multiplied out.
_LONGEST_TIDIED = 30
# In symbols.
_NESTED_FRACTION = 2.5


class Substitution:
    """A sheet with some laws put in, and each line that this changes tidied."""

    def __init__(self, general: Sheet, forms: ClosedForms) -> None:
        self._convert: Converter = converter_for(forms.model)
        #: Whether some line divides by a difference, which may be 0 though the measure has a value.
        self.divides_by_a_difference = False
        lines = {}
        for name, value in general.lines.items():
            line = lines[name] = with_laws(value, forms.laws)
            with contextlib.suppress(ZeroDivisionError):
                if line != value:
                    lines[name] = self._tidied(line)
                self._convert.magnitudes[name] = self._convert(lines[name]).magnitude
        parts = {name: lines[name] for name in general.parts}
        self.sheet = Sheet(parts, {name: lines[name] for name in general.results}, general.meanings)

    def _tidied(self, line: Expr) -> Expr:
        def write(term: Term) -> Expr:
            return expression_of(term, write)

        term = self._shortest(self._convert(line))
        products = (x for x in within([term]) if x.kind is PRODUCT)
        self.divides_by_a_difference |= any(k < 0 and may_cancel(x) for product in products for x, k in product.items)
        return write(term)

    def _shortest(self, term: Term) -> Term:
        """Return a term with each of its pieces multiplied out where that is shorter."""
        if not term.items:
            return term
        term = rebuilt(self._convert.algebra, term, [(self._shortest(item), count) for item, count in term.items])
        has_brackets = any(x.kind is SUM and x is not term for x in within([term]))
        if term.size > _LONGEST_TIDIED or not has_brackets:
            return term
        differences = len(cancelling_sums(term))
        forms = (
            x for x in expanded_forms(term, self._convert.is_probability, ()) if len(cancelling_sums(x)) <= differences
        )
        return min([term, *forms], key=_cost)


def _cost(form: Term) -> float:
    """Return the symbols of a form, and more for each fraction that is within a divisor."""

    def divisors(terms: Iterable[Term]) -> list[Term]:
        return [x for term in within(terms) if term.kind is PRODUCT for x, k in term.items if k < 0]

    return form.size + _NESTED_FRACTION * len(divisors(divisors([form])))
