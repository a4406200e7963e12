"""The states, gaps and arrows that a diagram for any size has in its columns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from derive.algebra.atoms import Expr, Pdf, t
from derive.algebra.vectors import summed
from derive.report.layout.grid import Cell, CellPair
from derive.report.level_columns import Columns
from derive.solvers.symbolic.any_size.chain import Chain, Move
from derive.solvers.symbolic.any_size.inequalities import Region, moved, without
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.simplifier import Simplifier


class LevelState(NamedTuple):
    level: Expr
    status: str
    is_initial: bool


class LevelGraph(NamedTuple):
    """What is in each cell, whose row is its phase, and the label of each arrow."""

    states: Mapping[Cell, LevelState]
    gaps: Collection[Cell]
    labels: Mapping[CellPair, Expr]
    #: The arrows that lead to a fixed level.
    jumps: Collection[CellPair]


class _UndecidedError(Exception):
    """The order of the columns does not settle what happens at some level."""


def graph_of(
    chain: Chain, columns: Columns, statuses: Mapping[str, Expr], clocks: Collection[str]
) -> LevelGraph | None:
    """Return a chain's graph, or None if the columns would hide a move or leave one in doubt.

    A state has the first of the `statuses` whose condition holds, and is otherwise up. `clocks` are the declared ones.
    """
    try:
        return _Builder(chain, columns, statuses, clocks).graph()
    except _UndecidedError:
        return None


class _Builder:
    def __init__(self, chain: Chain, columns: Columns, statuses: Mapping[str, Expr], clocks: Collection[str]) -> None:
        self._chain = chain
        self._columns = columns
        self._statuses = statuses
        self._clocks = clocks
        self._assumptions = columns.assumptions
        self._simplify = Simplifier(columns.assumptions)

    def graph(self) -> LevelGraph:
        states = {}
        gaps = []
        for row, phase in enumerate(self._chain.phases):
            for number, (level, is_gap) in enumerate(self._columns.in_order):
                if not self._has(phase.levels, level):
                    continue
                if is_gap:
                    gaps.append(Cell(number, row))
                else:
                    is_initial = row == 0 and level == self._chain.start
                    states[Cell(number, row)] = LevelState(level, self._status(row, level), is_initial)
        terms = []
        jumps = set()
        for move in self._chain.moves:
            arrows = list(self._arrows(move))
            # The assumptions are about the generic level too, so the move's own level is eliminated first.
            if not arrows and not self._assumptions.excludes(without(move.where, K)):
                raise _UndecidedError
            terms += [(pair, label) for pair, label in arrows if label != 0 and (move.clock or pair[0] != pair[1])]
            jumps |= {pair for pair, _ in arrows if move.step is None}
        cells = {*states, *gaps}
        labels = {pair: label for pair, label in summed(terms).items() if cells.issuperset(pair)}
        return LevelGraph(states, gaps, labels, jumps & labels.keys())

    def _has(self, region: Region, level: Expr) -> bool:
        """Tell whether a level is in a region."""
        at_level = moved(region, K, level)
        if self._assumptions.excludes(at_level):
            return False
        if self._assumptions.implies((), at_level):
            return True
        raise _UndecidedError

    def _status(self, phase: int, level: Expr) -> str:
        for status, condition in self._statuses.items():
            regions = self._assumptions.where(self._chain.in_phase(condition, phase).xreplace({K: level}))
            if any(self._has(region, K) for region in regions):
                return status
        return "up"

    def _arrows(self, move: Move) -> Iterator[tuple[CellPair, Expr]]:
        """Yield a move's arrows from the levels that are shown, and its single steps into them from a gap."""
        shown = [column.level for column in self._columns.in_order if not column.is_gap]
        # A longer step starts elsewhere in the gap, so its rate must not be added to that of a single one.
        before = [level - move.step for level in shown] if move.step in (-1, 1) else []
        for level in dict.fromkeys([*shown, *before]):
            if not self._has(move.where, level):
                continue
            source = self._cell(level, move.source)
            target = self._cell(move.landing.xreplace({K: level}), move.target)
            yield (source, target), self._label(move, level)

    def _cell(self, level: Expr, phase: int) -> Cell:
        column = self._columns.position(level)
        if column is None:
            raise _UndecidedError
        return Cell(column, phase)

    def _label(self, move: Move, level: Expr) -> Expr:
        weight = self._simplify(move.weight.xreplace({K: level}))
        if move.clock is None:
            return weight
        # A unit may run a copy of a declared clock.
        declared = next(name for name in (move.clock, *sorted(move.names)) if name in self._clocks)
        return weight * Pdf(declared, t)
