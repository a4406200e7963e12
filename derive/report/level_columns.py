"""Chooses the levels that a diagram for any size shows, and assumes that the sizes are large enough to part them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, permutations
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.solvers.symbolic.any_size.assumptions import Assumptions
from derive.solvers.symbolic.any_size.chain import Chain
from derive.solvers.symbolic.any_size.inequalities import Inequality, Region, between, equal, not_negative
from derive.solvers.symbolic.any_size.letters import K

# More columns than these fit no page.
_MOST_COLUMNS = 16


class Detail(NamedTuple):
    """How many levels a diagram shows besides those that it must."""

    #: How many levels are shown around the generic level k.
    generic: int
    #: Whether the levels 1 and top - 1 are shown.
    has_second_levels: bool
    #: Whether the levels on both sides of a threshold are shown.
    has_both_sides: bool


class Column(NamedTuple):
    """One level, or a *gap*: the levels from this one to the next column, which all have the same moves."""

    level: Expr
    is_gap: bool = False


class Columns(NamedTuple):
    """The columns from level 0 to the top, and the assumptions under which they are in that order."""

    in_order: Sequence[Column]
    assumptions: Assumptions

    def position(self, level: Expr) -> int | None:
        """Return the number of the column that shows a level, or whose gap has it."""
        for number, (column, following) in enumerate(pairwise([*self.in_order, self.in_order[-1]])):
            last = following.level - 1 if column.is_gap else column.level
            if self.assumptions.implies((), between(column.level, level, last)):
                return number
        return None


class _Run(NamedTuple):
    """Consecutive levels that are all shown."""

    first: Expr
    last: Expr


def columns_of(chain: Chain, given: Region, zones: Iterable[Region], detail: Detail) -> Columns | None:
    """Return columns in which no gap has an edge of a move, of a phase or of the further `zones`, if there are any."""
    fixed = [chain.start, *(move.landing for move in chain.moves if move.step is None)]
    regions = [*zones, *(x.where for x in chain.moves), *(x.levels for x in chain.phases)]
    regions += [equal(K, level) for level in fixed]
    edges = [x for region in regions for x in region if x.coefficient(K)]
    if any(abs(x.coefficient(K)) > 1 for x in edges):
        return None
    bottom, *thresholds, top = _runs(chain.top, edges, Assumptions(given), detail)
    generic = [_Run(K - detail.generic // 2, K + detail.generic // 2)] if detail.generic else []
    if sum(x.last - x.first + 2 for x in (bottom, *generic, *thresholds, top)) - 1 > _MOST_COLUMNS:
        return None
    # No step may pass over a gap.
    least_gap = max((abs(move.step or 1) for move in chain.moves), default=1)
    for order in permutations(thresholds):
        runs = [bottom, *generic, *order, top]
        apart = [not_negative(upper.first - lower.last - 1 - least_gap) for lower, upper in pairwise(runs)]
        if not Assumptions(given).excludes(apart):
            return Columns(list(_with_gaps(runs)), Assumptions([*given, *apart]))
    return None


def _runs(top: Expr, edges: Iterable[Inequality], assumptions: Assumptions, detail: Detail) -> list[_Run]:
    """Return the levels to show at the bottom, at each threshold, and at the top."""
    # A cut is the first level above an edge. Those that differ by a number belong to one run.
    cuts: dict[Expr, set[int]] = {}
    top_offset, top_base = top.as_coeff_Add()
    for edge in edges:
        cut = (edge if edge.coefficient(K) > 0 else edge.opposite).bound(K)
        if not assumptions.excludes(between(sympy.S.One, cut, top)):
            offset, base = cut.as_coeff_Add()
            cuts.setdefault(base, set()).add(int(offset))
    seconds = int(detail.has_second_levels)
    lowest = _Run(ZERO, sympy.Integer(max([seconds, *(x - 1 for x in cuts.pop(ZERO, ()))])))
    highest = _Run(top_base + min([top_offset - seconds, *cuts.pop(top_base, ())]), top)
    thresholds = []
    for base in sorted(cuts, key=sympy.default_sort_key):
        first = min(cuts[base])
        last = max(cuts[base])
        if first == last and detail.has_both_sides:
            first -= 1
        elif last - first > int(detail.has_both_sides):
            # The level below the last cut is enough to show it.
            last -= 1
        thresholds.append(_Run(base + first, base + last))
    return [lowest, *thresholds, highest]


def _with_gaps(runs: Sequence[_Run]) -> Iterator[Column]:
    for run in runs:
        yield from (Column(run.first + k) for k in range(int(run.last - run.first) + 1))
        if run is not runs[-1]:
            yield Column(run.last + 1, is_gap=True)
