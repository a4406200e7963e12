"""Chooses a diagram's layout: tries layouts until one is good enough, and otherwise keeps the best by its score."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from derive.report.layout.annealing import FramedStates, annealed, lattice_around, lattice_beside
from derive.report.layout.frames import STATE_PADDING, bounding_box, has_only_members, with_room_for_borders
from derive.report.layout.graphviz import graphviz_layouts
from derive.report.layout.patterns import regular_cells, star_cells
from derive.report.layout.records import LABEL_SIZE, Cells, Dimensions, Edges, Frames, Layout, Outline, StatePair
from derive.report.layout.routing import routed
from derive.report.layout.scoring import LEAST_LABEL_SIZE, Score, is_planar, scale_to_fit, score_of


class ScoredLayout(NamedTuple):
    """A layout with its score, and the grid on which its states lie."""

    layout: Layout
    score: Score
    cells: Cells
    #: The distance between two columns and between two rows, in points.
    pitch: Dimensions


class _Effort(NamedTuple):
    """The settings of one round of annealing."""

    sweeps: int
    cells_per_state: float
    #: The font size of the labels when the whole lattice is scaled to fit the page.
    label_size: float


_QUICK = _Effort(sweeps=30, cells_per_state=2.2, label_size=LABEL_SIZE - 0.5)
_THOROUGH = _Effort(sweeps=100, cells_per_state=3.4, label_size=LEAST_LABEL_SIZE)
# The font size of the labels in each try at untangling. Smaller labels leave room for more columns and rows.
_UNTANGLING_LABEL_SIZES = (9, 8.5, 8, 8, 7.5, 7.5)
# The font size of the labels in each try at a star. Smaller labels leave room for a wider ring.
_STAR_LABEL_SIZES = (8.5, 7.5, 9.5, 11)
# How many ways to place a chain or a grid in a frame are tried.
_PATTERNS_TRIED = 3
# The table of costs for annealing grows with the fourth power of the number of cells.
_MOST_CELLS = 56
# A lattice has this many cells for each state, even if it then exceeds that limit or the page.
_LEAST_CELLS_PER_STATE = 1.5
# How many of the results of a round of annealing are routed and scored.
_RESULTS_TRIED = 3
# The horizontal and vertical gaps between neighbouring states, in points, in the order in which they are tried.
_GAPS = ((44, 38), (30, 28), (40, 56), (62, 44), (66, 66), (90, 60), (96, 92))
# How much longer than its label a horizontal arrow is, in points.
_LABEL_MARGIN = 12
# An arrow counts as horizontal if the heights of its ends differ by less than this share of a row.
_HORIZONTAL_SHARE = 0.5
# If a non-planar diagram has a larger penalty than this, no other gaps are tried: they are slow and help little.
_HOPELESS_PENALTY = 20
# Layouts are cached, since most edits of a model leave its diagram as it is.
_CACHED_LAYOUTS = 16


def best_layout(nodes: Mapping[str, Outline], edges: Edges, frames: Frames, room: Dimensions) -> ScoredLayout | None:
    """Lay a diagram out to fit into `room` on the page. The first of the `nodes` is where the system starts.

    Return None if no layout is found in which each frame holds just its members.
    """
    return _cached_layout(tuple(nodes.items()), tuple(edges.items()), tuple(frames.items()), room)


@lru_cache(maxsize=_CACHED_LAYOUTS)
def _cached_layout(
    nodes: tuple[tuple[str, Outline], ...],
    edges: tuple[tuple[StatePair, Dimensions], ...],
    frames: tuple[tuple[str, frozenset[str]], ...],
    room: Dimensions,
) -> ScoredLayout | None:
    return _Search(dict(nodes), dict(edges), dict(frames), room).run()


class _Search:
    """The search for one diagram's layout, with the best layout so far."""

    def __init__(self, nodes: Mapping[str, Outline], edges: Edges, frames: Frames, room: Dimensions) -> None:
        self.nodes = nodes
        self.edges = edges
        self.frames = frames
        self.room = room
        self.framed_states = [
            FramedStates(members, [b for a, b in edges if a == frame]) for frame, members in frames.items()
        ]
        self.star_centre = next((name for name, node in nodes.items() if node.is_star_centre), None)
        self.neighbours = {a: [b for b in nodes if b != a and ((a, b) in edges or (b, a) in edges)] for a in nodes}
        #: The cells that the user has given.
        self.pins = {name: complex(*node.at) for name, node in nodes.items() if node.at}
        self.widest = max(node.size[0] for node in nodes.values() if not node.is_star_centre)
        self.tallest = max(node.size[1] for node in nodes.values() if not node.is_star_centre)
        self.best: ScoredLayout | None = None

    def run(self) -> ScoredLayout | None:
        for cells in self._placements():
            self._try_gaps(cells)
            if self.best and self.best.score.crossings <= 1 and self.best.score.is_acceptable(self.edges):
                return self.best
        if not (self.pins or self.frames or self.star_centre):
            self._try_graphviz()
        return self.best

    def _placements(self) -> Iterator[Cells]:
        """Yield cells for the states: first those that a reader would expect, then those of ever slower searches."""
        if len(self.pins) == len(self.nodes) or len(self.nodes) == 1:
            yield self.pins or dict.fromkeys(self.nodes, 0j)
            return
        if not self.pins:
            if self.star_centre:
                for label_size in _STAR_LABEL_SIZES:
                    yield star_cells(self.neighbours, self.star_centre, self._capacity(label_size)[0])
                return
            yield from self._around_patterns() if self.frames else regular_cells(self.neighbours)
        yield from self._annealed(_QUICK)
        if self.best and self.best.score.is_acceptable(self.edges):
            return
        yield from self._annealed(_THOROUGH)
        if not (self.pins or self.frames) and self.best and self.best.score.crossings and is_planar(self.edges):
            from derive.report.layout.untangling import untangled

            for seed, label_size in enumerate(_UNTANGLING_LABEL_SIZES):
                yield untangled(self.neighbours, *self._capacity(label_size), seed)

    def _around_patterns(self) -> Iterator[Cells]:
        """Yield placements in which the states in frames form a chain or a grid, with the others around them."""
        framed = frozenset().union(*self.frames.values())
        inner = {a: [b for b in adjacent if b in framed] for a, adjacent in self.neighbours.items() if a in framed}
        patterns = [cells for cells in regular_cells(inner) if self._frames_have_only_members(cells)]
        patterns.sort(key=lambda cells: -self._estimated_scale(cells))
        for cells in patterns[:_PATTERNS_TRIED]:
            if LABEL_SIZE * self._estimated_scale(cells) < LEAST_LABEL_SIZE:
                return
            lattice = lattice_beside(cells, *self._capacity(_QUICK.label_size))
            if len(lattice) >= _LEAST_CELLS_PER_STATE * (len(self.nodes) - len(cells)):
                yield from annealed(self.neighbours, lattice, cells, _QUICK.sweeps, self.framed_states)[:_RESULTS_TRIED]

    def _estimated_scale(self, cells: Cells) -> float:
        """Estimate the factor by which some framed states, and one more row, must shrink to fit the page."""
        columns, rows = bounding_box(np.array(list(cells.values()))).size
        across, down = self._pitch(cells, _GAPS[0])
        extent = (
            columns * across + self.widest + 2 * STATE_PADDING,
            (rows + 1) * down + self.tallest + 2 * STATE_PADDING,
        )
        return scale_to_fit(extent, self.room)

    def _frames_have_only_members(self, cells: Cells) -> bool:
        return all(has_only_members(members, cells) for members in self.frames.values())

    def _annealed(self, effort: _Effort) -> list[Cells]:
        """Return the best few placements from annealing on a lattice that is nearly square, if that fits the page."""
        cell_count = min(_MOST_CELLS, math.ceil(effort.cells_per_state * len(self.nodes)) + 2)
        most_columns, most_rows = self._capacity(effort.label_size)
        columns = min(int(most_columns), math.ceil(math.sqrt(cell_count)))
        rows = min(int(most_rows), math.ceil(cell_count / columns))
        while columns * rows < _LEAST_CELLS_PER_STATE * len(self.nodes):
            if columns / most_columns < rows / most_rows:
                columns += 1
            else:
                rows += 1
        lattice = lattice_around(self.pins, columns, rows)
        return annealed(self.neighbours, lattice, self.pins, effort.sweeps, self.framed_states)[:_RESULTS_TRIED]

    def _capacity(self, label_size: float) -> tuple[float, float]:
        """Return how many columns and rows the page holds, if the diagram is scaled until its labels have this size."""
        width, height = (length * LABEL_SIZE / label_size for length in self.room)
        column_gap, row_gap = min(_GAPS)  # The tightest.
        columns = (width - self.widest) / (self.widest + column_gap) + 1
        rows = (height - self.tallest) / (self.tallest + row_gap) + 1
        return max(2, columns), max(2, rows)

    def _try_gaps(self, cells: Cells) -> None:
        """Route and score a placement with each gap between the states that could give a better layout."""
        if not self._frames_have_only_members(cells):
            return
        last_score = None
        # How much larger the last layout was than the span of its states' centres.
        margin = 0j
        for gap in _GAPS:
            across, down = self._pitch(cells, gap)
            centres = {name: complex(cells[name].real * across, -cells[name].imag * down) for name in self.nodes}
            centres = with_room_for_borders(centres, self.frames)
            points = np.array(list(centres.values()))
            span = complex(np.ptp(points.real), np.ptp(points.imag))
            if last_score and self.best:
                # At best, another gap removes the overlaps. The crossings stay.
                extent = span + margin
                hoped_for = Score(last_score.crossings, 0, scale_to_fit((extent.real, extent.imag), self.room))
                if self.best.score.rank <= hoped_for.rank:
                    continue
            layout = routed(self.nodes, self.edges, centres, self.frames)
            if layout is None:
                continue
            last_score = self._consider(layout, cells, (across, down))
            if last_score.penalty > _HOPELESS_PENALTY and not is_planar(self.edges):
                return
            margin = complex(*layout.extent) - span

    def _try_graphviz(self) -> None:
        """Score Graphviz's layouts. Their states lie on no grid, so their cells are fractions."""
        across, down = self._pitch({}, _GAPS[0])
        for layout in graphviz_layouts(self.nodes, self.edges):
            top = layout.extent[1]
            cells = {name: complex(x / across, (top - y) / down) for name, (x, y) in layout.centres.items()}
            self._consider(layout, cells, (across, down))

    def _consider(self, layout: Layout, cells: Cells, pitch: Dimensions) -> Score:
        """Score a layout, and keep it if it is the best so far."""
        score = score_of(layout, self.nodes, self.edges, self.room)
        if self.best is None or score.rank < self.best.score.rank:
            self.best = ScoredLayout(layout, score, cells, pitch)
        return score

    def _pitch(self, cells: Cells, gap: Dimensions) -> Dimensions:
        """Return the distance between two columns and between two rows.

        Columns are evenly spaced, as far apart as any two states of a row and the label between them need.
        """
        column_gap, row_gap = gap
        across = 0.0
        down = self.tallest + row_gap
        for a, b in combinations(cells, 2):
            step = cells[a] - cells[b]
            if abs(step.imag) >= 1 and self.star_centre not in (a, b):
                continue
            if abs(step.real) < abs(step.imag):
                half_heights = (self.nodes[a].size[1] + self.nodes[b].size[1]) / 2
                down = max(down, (max(self.tallest, half_heights) + row_gap) / abs(step))
                continue
            wanted = column_gap
            if abs(step.imag) < _HORIZONTAL_SHARE:
                label_width = max(self.edges.get(pair, (0, 0))[0] for pair in ((a, b), (b, a)))
                wanted = max(column_gap, label_width + _LABEL_MARGIN)
            half_widths = (self.nodes[a].size[0] + self.nodes[b].size[0]) / 2
            across = max(across, (half_widths + wanted) / abs(step))
        # Rows that the user numbered 10, 20, 30 are spaced like rows 1, 2, 3.
        rows = sorted({cell.imag for cell in cells.values()})
        row_unit = max(1, min(np.diff(rows), default=1)) if self.pins else 1
        return across or self.widest + column_gap, down / row_unit
