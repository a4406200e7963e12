"""Lays out states whose rows and columns are fixed, with each column as far from the next as their labels need."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from derive.report.layout.lanes import Lanes
from derive.report.layout.records import Dimensions, Layout, Outline, StatePair
from derive.report.layout.routing import routed
from derive.report.layout.scoring import score_of

# The shortest arrow between two columns.
_LEAST_ARROW = 20
# The room on both sides of a label between two columns, together.
_LABEL_ROOM = 2
# The distance between two rows, and what is added to that between two columns. The tightest comes first.
_SPACINGS = ((58, 0), (76, 0), (76, 10), (100, 10), (100, 24))
# How far the labels of two opposite arrows are from the line between their states.
_LABEL_OFFSET = 3


class Cell(NamedTuple):
    """A place in the grid. Rows count downward."""

    column: int
    row: int

    @property
    def name(self) -> str:
        """What a layout calls the state in this cell."""
        return f"{self.column},{self.row}"


CellPair: TypeAlias = tuple[Cell, Cell]


def named(pair: CellPair) -> StatePair:
    return pair[0].name, pair[1].name


def grid_layout(
    outlines: Mapping[Cell, Outline],
    labels: Mapping[CellPair, Dimensions],
    jumps: Collection[CellPair],
    room: Dimensions,
) -> Layout | None:
    """Return the tightest layout that has no overlaps and fits into `room`, if there is one.

    The `jumps` that have one target share a lane, where they can.
    """
    nodes = {cell.name: outline for cell, outline in outlines.items()}
    edges = {named(pair): size for pair, size in labels.items()}
    far = [pair for pair in labels if abs(pair[0].column - pair[1].column) > 1]
    has_loops = any(source == target for source, target in labels)
    for row_pitch, slack in _SPACINGS:
        places = _column_places(outlines, labels, slack)
        if places[-1] > room[0]:
            return None
        centres = {cell.name: complex(places[cell.column], -row_pitch * cell.row) for cell in outlines}
        far_jumps = {named(pair): labels[pair] for pair in far if pair in jumps}
        lanes = Lanes(nodes, centres, far_jumps, has_arcs=has_loops or len(far_jumps) < len(far))
        has_long_arcs = len(lanes.routes) < len(far)
        obstacles = {f"lane {k}": box for k, box in enumerate(lanes.obstacles)}
        layout = routed(
            nodes | {name: Outline("failed", box.size) for name, box in obstacles.items()},
            {pair: size for pair, size in edges.items() if pair not in lanes.routes},
            centres | {name: box.centre for name, box in obstacles.items()},
            {},
            dict(_rooms_for_labels(outlines, labels, centres)) if has_long_arcs else {},
        )
        assert layout is not None
        first = next(iter(nodes))
        shift = complex(*layout.centres[first]) - centres[first]
        layout = replace(layout, routes=layout.routes | lanes.shifted(shift))
        score = score_of(layout, nodes, edges, room)
        if not score.overlaps and score.scale == 1:
            return layout
    return None


def _column_places(
    outlines: Mapping[Cell, Outline], labels: Mapping[CellPair, Dimensions], slack: float
) -> list[float]:
    """Return the x of each column's centre."""
    columns = range(1 + max(cell.column for cell in outlines))
    widths = [max((x.size[0] for cell, x in outlines.items() if cell.column == k), default=0) for k in columns]
    places = [0.0]
    for left, right in pairwise(columns):
        between = (size[0] + _LABEL_ROOM for (a, b), size in labels.items() if {a.column, b.column} == {left, right})
        places.append(places[-1] + (widths[left] + widths[right]) / 2 + max([_LEAST_ARROW, *between]) + slack)
    return places


def _rooms_for_labels(
    outlines: Mapping[Cell, Outline], labels: Mapping[CellPair, Dimensions], centres: Mapping[str, complex]
) -> Iterator[tuple[StatePair, tuple[complex, Outline]]]:
    """Yield the box of each label between neighbours in a row, which has nowhere else to go."""
    for (source, target), (across, height) in labels.items():
        direction = target.column - source.column
        if source.row == target.row and abs(direction) == 1:
            middle = (centres[source.name] + centres[target.name]) / 2
            middle += direction * (outlines[source].size[0] - outlines[target].size[0]) / 4
            centre = middle + 1j * direction * (_LABEL_OFFSET + height / 2)
            yield named((source, target)), (centre, Outline("failed", (across - 2 * _LABEL_OFFSET, height)))
