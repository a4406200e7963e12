"""Chooses the few sizes at which a formula for any size is compared with numbers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.indexed import Index, Indexed, OverIndex
from derive.model.state_expressions import SymbolicOperation
from derive.solvers.symbolic.any_size.inequalities import Inequality, not_negative
from derive.solvers.symbolic.any_size.letters import SizeSymbol
from derive.solvers.symbolic.sheets import Sheet

#: A value for each size.
Point: TypeAlias = Mapping[str, int]

# Beyond the thresholds that are plain numbers, each size takes so many values.
_SPAN = 6
# The points among which the choice is made.
_MOST_CANDIDATES = 5000
# A difference of two thresholds is tried at each value up to this, on either side of 0. A single size affords more.
_FAR, _FAR_WITH_ONE_SIZE = 2, 3


def _thresholds(sheet: Sheet) -> Iterator[Expr]:
    """Yield the levels at which a formula of a sheet changes or ends, in terms of the sizes."""
    yield ZERO
    for name, line in sheet.lines.items():
        yield from name.indices if isinstance(name, Indexed) else ()
        yield from (limit for total in line.atoms(OverIndex) for limit in (total.low, total.high))
        for operation in (x for x in line.atoms(SymbolicOperation) if len(x.operands) == 2):
            gap = operation.operands[0] - operation.operands[1]
            indices = sorted(gap.atoms(Index), key=str)
            slope = gap.coeff(indices[0]) if len(indices) == 1 else -1
            yield -gap.xreplace(dict.fromkeys(indices, ZERO)) / (slope or 1)


class SizeSampler:
    """Finds points at which the thresholds of a sheet meet, and pass each other."""

    def __init__(self, sheet: Sheet) -> None:
        sizes: dict[Expr, Expr] = {sympy.Symbol(name): SizeSymbol(name) for name in sheet.sizes}
        thresholds = {x.xreplace(sizes) for x in _thresholds(sheet) if x.free_symbols <= sizes.keys()}
        gaps = (not_negative(x - y) for x, y in itertools.combinations(sorted(thresholds, key=str), 2))
        self._gaps = sorted({x for x in gaps if x.terms})
        self._far = _FAR if len(sizes) > 1 else _FAR_WITH_ONE_SIZE
        largest = _SPAN + max(abs(int(x)) for x in thresholds if x.is_Number)
        largest = min(largest, int(_MOST_CANDIDATES ** (1 / len(sizes))) if len(sizes) > 1 else largest)
        values = itertools.product(range(largest + 1), repeat=len(sizes))
        self._candidates = [dict(zip(sheet.sizes, x, strict=True)) for x in sorted(values, key=sum)]

    def points(self, conditions: Sequence[Inequality], edge: Inequality | None = None) -> Iterator[list[Point]]:
        """Yield groups of points that meet some conditions, and are on the `edge` of one if that is given.

        The points of a group are alike for the formula, so the first at which the model is valid will do.
        """
        candidates = [x for x in self._candidates if all(y.slack_at(x) >= 0 for y in conditions)]
        candidates = [x for x in candidates if edge is None or edge.slack_at(x) == 0]
        cases = [self._cases(point, conditions) for point in candidates]
        untried = set().union(*cases)
        # The smallest sizes come first, and then whichever point shows the most new cases.
        chosen = 0
        while untried:
            new = cases[chosen] & untried
            yield [point for point, its in zip(candidates, cases, strict=True) if new <= its]
            untried -= new
            chosen = max(range(len(cases)), key=lambda k: len(cases[k] & untried))

    def _cases(self, point: Point, conditions: Iterable[Inequality]) -> set[tuple[Inequality, int]]:
        return {(x, max(-self._far, min(self._far, x.slack_at(point)))) for x in (*self._gaps, *conditions)}
