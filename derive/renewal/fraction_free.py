"""Multiplies out a measure by elimination on polynomials.

A row may be scaled freely, so no denominators are kept: two rows are combined crosswise, and the
result is divided by a common factor. At first that factor is known without a search, as in Bareiss's
method. Repeated rates leave further factors, so once entries grow long, they are searched for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import TypeAlias

from derive.formula.field import Field, Polynomial, Ratio
from derive.kernel.record import Row
from derive.renewal.elimination import elimination_order

# Columns that are no states: the reward, and what it is divided by.
_ABOVE, _BELOW = "→above", "→below"
_SEARCH_ABOVE = 600

_Row: TypeAlias = dict[str, Polynomial]


class _Determinants:
    """Each row is a multiple of the determinants of the eliminated strongly connected components that it
    reaches. By Sylvester's identity, two rows combined are divisible by the determinants that they share."""

    def __init__(self, field: Field, states: Iterable[str]) -> None:
        self._field = field
        self._reaches: dict[str, set[str]] = {state: set() for state in states}
        self._values: dict[str, Polynomial] = {}
        self._exits: dict[str, set[str]] = {}

    def _product(self, components: Iterable[str]) -> Polynomial:
        return reduce(self._field.times, (self._values[name] for name in sorted(components)), self._field.one.numerator)

    def shared(self, first: str, second: str) -> Polynomial:
        return self._product(self._reaches[first] & self._reaches[second])

    def eliminate(self, state: str, pivot: Polynomial, sources: Iterable[str], exits: set[str]) -> None:
        merged = {name for name in self._reaches[state] if state in self._exits[name]}
        self._values[state] = pivot / self._product(self._reaches[state] - merged)
        for source in sources:
            self._reaches[source] = (self._reaches[source] | self._reaches[state]) - merged | {state}
        for name in merged:
            del self._values[name], self._exits[name]
        self._exits = {name: x - {state} | exits if state in x else x for name, x in self._exits.items()} | {
            state: exits
        }


def _cleared(field: Field, entries: Mapping[str, Ratio]) -> dict[str, Polynomial]:
    common = field.one.numerator
    for ratio in entries.values():
        if not ratio.denominator.is_one():
            common = field.times(common, ratio.denominator / common.gcd(ratio.denominator))
    return {key: field.times(x.numerator, common / x.denominator) for key, x in entries.items() if x}


def _combined(
    field: Field, row: _Row, source: str, pivot_row: _Row, state: str, pivot: Polynomial, known: Polynomial | None
) -> _Row:
    """Eliminate a state from the row of one of its sources, and divide by the known factor or else the greatest."""
    link, zero = row.pop(state), field.zero.numerator
    if known is None:
        common = field.gcd(pivot, link)
        pivot, link = pivot / common, link / common
    keys = [key for key in {**row, **pivot_row} if key != source]
    row = {key: field.times(pivot, row.get(key, zero)) + field.times(link, pivot_row.get(key, zero)) for key in keys}
    divisor = reduce(field.gcd, sorted(row.values(), key=len), zero) if known is None else known
    return {key: field.bounded(field.quotient(entry, divisor)) for key, entry in row.items()}


def fraction_free(
    field: Field,
    root: str,
    rows: Mapping[str, Row[Ratio]],
    reward: Callable[[Row[Ratio]], Iterable[Ratio]],
    is_passage: bool,
) -> Ratio | None:
    """Return the reward until the passage ends, or per unit time. None if some class is closed to the root."""
    table = {}
    for state, row in rows.items():
        below = (x for j, x in row.exits.items() if j not in rows) if is_passage else row.stays.values()
        sums = {_ABOVE: sum(reward(row), field.zero), _BELOW: sum(below, field.zero)}
        table[state] = _cleared(field, {j: x for j, x in row.exits.items() if j in rows and j != state} | sums)
    exits = {i: {j: None for j in entries if j in rows} for i, entries in table.items()}
    sources: dict[str, dict[str, None]] = {state: {} for state in rows}
    for state in rows:
        for target in exits[state]:
            sources[target][state] = None
    zero = field.zero.numerator
    determinants: _Determinants | None = _Determinants(field, rows)
    for state in elimination_order(root, exits, sources):
        if state == root:
            break
        pivot_row = table.pop(state)
        pivot = sum((x for j, x in pivot_row.items() if j in rows or (is_passage and j == _BELOW)), zero)
        if pivot.is_zero():
            return None
        # Lengths grow at least in proportion to the states still to come, so failure can be foreseen.
        field.foresee(len(pivot) * len(table) * max(1, len(exits[state])))
        determinants = determinants if len(pivot) <= _SEARCH_ABOVE else None
        for source in sources[state]:
            known = determinants.shared(source, state) if determinants else None
            table[source] = _combined(field, table[source], source, pivot_row, state, pivot, known)
            exits[source] = {j: None for j in table[source] if j in rows}
        if determinants:
            determinants.eliminate(state, pivot, sources[state], set(exits[state]))
        for target in exits[state]:
            sources[target] = {i: None for i in (*sources[target], *sources[state]) if i not in (state, target)}
    above, divisor = (field.of(table[root].get(column, zero)) for column in (_ABOVE, _BELOW))
    return above / divisor if divisor else None
