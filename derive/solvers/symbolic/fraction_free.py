"""Multiplies out a measure as one fraction, by fraction-free elimination on polynomials.

A row may be scaled freely, so no denominators are kept: two rows are combined by cross-multiplication, and the result
is divided by a common factor. At first that factor is known in advance, as in Bareiss's method. Repeated rates leave
further factors, so once the entries grow long, their greatest common divisor is computed.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce

import sympy

from derive.algebra.elimination import Elimination
from derive.algebra.field import Field, Polynomial, Ratio
from derive.kernel.periods import Row
from derive.model.queries import Query

# With more terms than this in a divisor, computing the greatest common divisor costs less than it saves.
_GCD_ABOVE = 600


class _Determinants:
    """The common factors of rows that are known without computing a greatest common divisor.

    Each row is a multiple of the determinants of the eliminated strongly connected components that it reaches. By
    Sylvester's identity, two rows combined are divisible by the determinants that they share.
    """

    def __init__(self, field: Field, states: Iterable[int]) -> None:
        self._field = field
        #: The components that each state's row reaches. A component is known by its state that was removed last.
        self._reaches: dict[int, set[int]] = {state: set() for state in states}
        #: The determinant of each component.
        self._values: dict[int, Polynomial] = {}
        #: The remaining states that each component leads to.
        self._exits: dict[int, set[int]] = {}

    def _product(self, components: Iterable[int]) -> Polynomial:
        return reduce(self._field.times, (self._values[k] for k in sorted(components)), self._field.one.numerator)

    def shared(self, first: int, second: int) -> Polynomial:
        """Return the product of the determinants that the rows of two states share."""
        return self._product(self._reaches[first] & self._reaches[second])

    def remove(self, state: int, divisor: Polynomial, sources: Iterable[int], exits: set[int]) -> None:
        """Record the removal of a state, which forms one component with those that it reaches and that lead to it."""
        merged = {k for k in self._reaches[state] if state in self._exits[k]}
        self._values[state] = divisor / self._product(self._reaches[state] - merged)
        for source in sources:
            self._reaches[source] = ((self._reaches[source] | self._reaches[state]) - merged) | {state}
        for k in merged:
            del self._values[k], self._exits[k]
        self._exits = {k: (x - {state}) | exits if state in x else x for k, x in self._exits.items()}
        self._exits[state] = exits


class _FractionFreeElimination(Elimination[Polynomial]):
    """An elimination that combines rows by cross-multiplication, so that every entry stays a polynomial."""

    def __init__(
        self,
        field: Field,
        transitions: Mapping[int, Mapping[int, Polynomial]],
        columns: Sequence[dict[int, Polynomial]],
    ) -> None:
        super().__init__(transitions, columns)
        self._field = field
        #: None once greatest common divisors are computed instead.
        self.determinants: _Determinants | None = _Determinants(field, transitions)

    def merge(self, source: int, state: int, divisor: Polynomial) -> Polynomial:
        """Put a state's row into that of a source, and divide by the known common factor, or else by the greatest."""
        field = self._field
        zero = field.zero.numerator
        row = self.transitions[source]
        onward = self.transitions[state]
        weight = row.pop(state)
        if not self.determinants:
            common = field.gcd(divisor, weight)
            divisor = divisor / common
            weight = weight / common
        # Each entry of the source that changes: its mapping, its key there, and the matching entry of the state.
        places = [(row, j, onward.get(j, zero)) for j in row | onward if j != source]
        places += [(column, source, column[state]) for column in self.columns if column[source] or column[state]]
        entries = [field.times(divisor, part.get(key, zero)) + field.times(weight, x) for part, key, x in places]
        known = self.determinants and self.determinants.shared(source, state)
        common = known or reduce(field.gcd, sorted(entries, key=len), zero)
        for (part, key, _), entry in zip(places, entries, strict=True):
            part[key] = field.bounded(field.quotient(entry, common))
        return weight


def _without_denominators(field: Field, entries: Sequence[Ratio]) -> list[Polynomial]:
    """Multiply some fractions by their least common denominator."""
    common = field.one.numerator
    for ratio in entries:
        if not ratio.denominator.is_one():
            common = field.times(common, ratio.denominator / common.gcd(ratio.denominator))
    return [field.times(x.numerator, common / x.denominator) for x in entries]


def fraction_free(field: Field, root: int, rows: Mapping[int, Row[Ratio]], query: Query) -> Ratio | None:
    """Return the mean time of a passage from the root, or a long-run reward rate, as one fraction.

    Returns None if the root is not reached again from some closed class of states.
    """
    is_passage = query.is_passage
    transitions: dict[int, dict[int, Polynomial]] = {}
    # The two columns whose entries at the root become the numerator and the denominator.
    above: dict[int, Polynomial] = {}
    below: dict[int, Polynomial] = {}

    def lift(weight: Fraction) -> Ratio:
        return field(sympy.Rational(weight))

    for i, row in rows.items():
        ends = [x for j, x in row.exits.items() if j not in rows]
        sums = (row.reward_terms(None), ends) if is_passage else (row.reward_terms(query, lift), row.reward_terms(None))
        exits = {j: x for j, x in row.exits.items() if j in rows and j != i and x}
        *cleared, above[i], below[i] = _without_denominators(
            field, [*exits.values(), *(sum(x, field.zero) for x in sums)]
        )
        transitions[i] = dict(zip(exits, cleared, strict=True))
    elimination = _FractionFreeElimination(field, transitions, (above, below))
    for done, state in enumerate(elimination.order(root), 1):
        onward = elimination.transitions[state]
        divisor: Polynomial = sum(onward.values(), below[state] if is_passage else field.zero.numerator)
        if not divisor:
            return None
        # Lengths grow at least in proportion to the states still to come, so failure can be foreseen.
        field.check_terms(len(divisor) * (len(rows) - done) * max(1, len(onward)))
        if len(divisor) > _GCD_ABOVE:
            elimination.determinants = None
        pivot = elimination.remove(state, divisor)
        if elimination.determinants:
            elimination.determinants.remove(state, divisor, pivot.multipliers, set(onward))
    return field.of(above[root]) / field.of(below[root]) if below[root] else None
