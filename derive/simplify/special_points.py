"""Finds where a term is 0 or divides by 0, among some *special points*: values such as p = 1 that users will try."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from derive.simplify.terms import CALL, NEGATIVE, PRIME, PRODUCT, SUM, Term

#: The value of a term at each special point, or None where it divides by 0.
_Values: TypeAlias = Sequence[int | None]


class SpecialPoints:
    """Evaluates terms at some points, each of which maps the fingerprints of some unknowns to other values.

    A set of points is returned as a bit mask.
    """

    def __init__(self, points: Sequence[Mapping[int, int]]) -> None:
        self.points = points
        #: For the value of a leaf that is only a name, the term that it stands for.
        self.definitions: dict[int, Term] = {}
        self._by_value: dict[int, _Values] = {}
        # Whether a term divides by 0 depends on its form, and not only on its value.
        self._by_form: dict[Term, _Values] = {}

    def zeros(self, term: Term) -> int:
        """Return the points at which a term is 0."""
        values = self.values(term)
        return sum(1 << k for k, value in enumerate(values) if value == 0) if 0 in values else 0

    def singularities(self, term: Term) -> int:
        """Return the points at which a term has no value."""
        return sum(1 << k for k, value in enumerate(self.values(term)) if value is None)

    def values(self, term: Term) -> _Values:
        """Return the value of a term at each point, or None where it divides by 0."""
        values = self._by_value.get(term.value) or self._by_form.get(term)
        if values is None:
            term.algebra.work += 1 + len(term.items)
            values = self._evaluate(term)
            if None in values:
                self._by_form[term] = values
            else:
                self._by_value[term.value] = values
        return values

    def _evaluate(self, term: Term) -> _Values:
        if not term.items:
            definition = self.definitions.get(term.value)
            if definition is not None and definition is not term:
                return self.values(definition)
            return [point.get(term.value, term.value) for point in self.points]
        counts = [count for _, count in term.items]
        by_point = zip(self.points, zip(*(self.values(item) for item, _ in term.items), strict=True), strict=True)
        return [
            point[term.value] if term.value in point else _operation(term, operands, counts)
            for point, operands in by_point
        ]


def _operation(term: Term, operands: _Values, counts: Sequence[int]) -> int | None:
    """Return the result of a term's outermost operation on other operands, or None if it has no value."""
    result = int(term.kind is PRODUCT)
    arguments = []
    for operand, count in zip(operands, counts, strict=True):
        if operand is None or (term.kind is PRODUCT and count < 0 and not operand):
            return None
        if term.kind is PRODUCT:
            result = result * (operand if count == 1 else term.algebra.power(operand, count)) % PRIME
        elif term.kind in (SUM, NEGATIVE):
            result = (result + operand * count) % PRIME
        else:
            arguments.append(operand * count % PRIME)
    return term.data.value_at(arguments) if term.kind is CALL else result
