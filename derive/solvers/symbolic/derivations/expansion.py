"""Multiplies a line out and factors it again, which can shorten the formulas of a model with few parameters.

The new form is used only if it has no more differences than the old one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import sympy

from derive.algebra.atoms import Transform
from derive.printing.parts import phrase
from derive.simplify.fractions import cancelling_sums, expanded_forms
from derive.simplify.terms import CALL, LEAF, Algebra, Term, rebuilt, within
from derive.solvers.symbolic.derivations.catalogue import Catalogue, Step, operands_of
from derive.solvers.symbolic.derivations.choices import Derivation, Writer
from derive.solvers.symbolic.derivations.lines import PART

# A line with more unknowns gains nothing.
_MOST_UNKNOWNS = 7
# In symbols.
_SHORTEST_LINE = 4
# The effort of checking the new form, and of doing so with the parts written out.
_EFFORT = 0.5
_EFFORT_WITH_PARTS = 2


class Expander:
    """Multiplies out the lines of one catalogue, and remembers the forms."""

    def __init__(self, catalogue: Catalogue, writer: Writer) -> None:
        self._catalogue = catalogue
        self._writer = writer
        self._forms: dict[tuple[Term, bool], list[Term]] = {}

    def steps(self, derivation: Derivation, key: int) -> Iterator[Step]:
        """Yield other steps for one line: in its own parts, and with those written out too."""
        catalogue = self._catalogue
        line = derivation.lines[key]
        step = derivation.choice.steps[key]

        def definition(part: Term) -> Term:
            return self._writer.definition(derivation, part.value)

        def formula_of(term: Term) -> Term:
            if term.value in derivation.named and term.value != line.value and (term.items or term.data is PART):
                return derivation.choice.steps[derivation.named[term.value]].result
            if term.value in catalogue.recognised and term.value != line.value:
                return catalogue.recognised[term.value]
            return rebuilt(catalogue.algebra, term, [(formula_of(item), count) for item, count in term.items])

        reason = step.reason
        if not reason.phrase.endswith("multiplying out"):
            reason = phrase("{} and multiplying out", reason) if reason.phrase else phrase("multiplying out")
        has_parts = bool(self._writer.lines.summary(line).parts)
        for opened in ([None] if line.size >= _SHORTEST_LINE else []) + ([definition] if has_parts else []):
            effort = self._writer.effort_of_line(derivation, key) + (_EFFORT_WITH_PARTS if opened else _EFFORT)
            # A form that is only the name of the line's own value says nothing, and would put that name in the algebra.
            forms = (form for form in self._multiplied_out(line, opened) if form.data is not PART)
            for formula in map(formula_of, forms):
                yield replace(step, formula=formula, operands=operands_of(formula), reason=reason, effort=effort)

    def _multiplied_out(self, line: Term, opened: Callable[[Term], Term] | None) -> list[Term]:
        key = line, opened is None
        if key not in self._forms:
            forms = self._forms[key] = []
            copy = _copied(line, Algebra(), opened, {})
            unknowns = {x.value: x for x in within([copy], lambda x: x.kind is CALL) if x.kind in (LEAF, CALL)}
            if len(unknowns) <= _MOST_UNKNOWNS:
                differences = len(cancelling_sums(copy))
                for variant in (copy, *_in_ratios(self._catalogue, copy, unknowns)):
                    expanded = expanded_forms(variant, _is_probability, ())
                    forms += (form for form in expanded if len(cancelling_sums(form)) <= differences)
            self._catalogue.algebra.work += copy.algebra.work
        return self._forms[key]


def _is_probability(term: Term) -> bool:
    return term.kind is CALL and term.data.function is Transform and term.data.fixed[1] == 0


def _copied(term: Term, algebra: Algebra, opened: Callable[[Term], Term] | None, copies: dict[int, Term]) -> Term:
    """Copy a term into another algebra. `opened` gives the line of each part, if the parts are to be written out."""
    if term.value not in copies:
        if opened and term.data is PART:
            copies[term.value] = _copied(opened(term), algebra, opened, copies)
        else:
            items = [(_copied(item, algebra, opened, copies), count) for item, count in term.items]
            copies[term.value] = rebuilt(algebra, term, items)
    return copies[term.value]


def _in_ratios(catalogue: Catalogue, term: Term, unknowns: Mapping[int, Term]) -> Iterator[Term]:
    """Yield a term of two rates alone with one of them written as the other times their ratio, each way up."""
    if len(unknowns) == 2 and all(isinstance(x.data, sympy.Symbol) for x in unknowns.values()):
        for above, below in itertools.permutations(unknowns.values()):
            if ratio := catalogue.recognised.get((above / below).value):
                algebra = Algebra()
                leaf, base = (rebuilt(algebra, x, ()) for x in (ratio, below))
                in_ratio = Term(algebra, term.kind.PRODUCT, [(leaf, 1), (base, 1)], above.value, above.magnitude, 1)
                yield _copied(term, algebra, None, {above.value: in_ratio})
