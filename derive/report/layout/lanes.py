"""Routes the arrows from a row of states to one target along a shared lane, above or below all rows.

Separate arcs would crowd at the target, and cut through the labels of the row. Lengths are in points.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from derive.report.layout.frames import bounding_box
from derive.report.layout.records import Edges, Outline, Position, Rectangle, Route, StatePair
from derive.report.layout.routing import HEAD_LENGTH, on_outline

# How far from a row's centre the labels of its own arrows end, and the same if it has arcs or loops.
_ROW_DEPTH = 19
_ROW_DEPTH_WITH_ARCS = 52
# The distance between a lane and the labels below it, or the next lane.
_LANE_GAP = 6
# How far a lane passes from the state at the end of a row.
_SIDE_GAP = 14
# How far from its state's centre an arrow starts, towards its target. So it misses any that ends there.
_START_SHIFT = 5
_LABEL_GAP = 2
_CORNER_RADIUS = 8
# The control points of a quarter circle are this share of its radius from the corner.
_CORNER_CONTROL = 0.45


class Lanes:
    """The routes of those `jumps` that can reach a lane, and their targets from it, without passing a state."""

    def __init__(
        self, nodes: Mapping[str, Outline], centres: Mapping[str, complex], jumps: Edges, has_arcs: bool
    ) -> None:
        self._nodes = nodes
        self._centres = centres
        self._jumps = jumps
        self._depth = _ROW_DEPTH_WITH_ARCS if has_arcs else _ROW_DEPTH
        self._label_height = max((height for _, height in jumps.values()), default=0)
        heights = [centre.imag for centre in centres.values()]
        #: The y of the outermost row on each side: 1 is above, and -1 below.
        self._rows = {-1: min(heights), 1: max(heights)}
        #: The target of each lane on each side, from the inside out.
        self._targets: dict[int, list[str]] = {-1: [], 1: []}
        #: The corners of each arrow from its start to its tip, and the centre of its label.
        self.routes: dict[StatePair, tuple[list[complex], complex]] = {}
        #: The boxes that other arrows and labels must avoid.
        self.obstacles: list[Rectangle] = []
        for pair in jumps:
            self._add(*pair)

    def _add(self, source: str, target: str) -> None:
        centre = self._centres[source]
        sides = [side for side, row in self._rows.items() if row == centre.imag]
        if not sides:
            return
        side = min(sides, key=lambda x: (target not in self._targets[x], len(self._targets[x])))
        lanes = list(dict.fromkeys([*self._targets[side], target]))
        height = self._rows[side] + side * (self._depth + self._label_height + _LANE_GAP * (1 + lanes.index(target)))
        direction = math.copysign(1, self._centres[target].real - centre.real)
        ending = self._ending(target, side, height, direction)
        if not ending:
            return
        self._targets[side] = lanes
        start = centre + on_outline(self._nodes[source], side * 1j, direction * _START_SHIFT)
        corners = [start, complex(start.real, height), *ending]
        size = complex(*self._jumps[source, target])
        label_x = start.real + direction * (_LABEL_GAP + size.real / 2)
        label = complex(label_x, self._rows[side] + side * (self._depth + self._label_height / 2))
        self.routes[source, target] = corners, label
        boxes = [*pairwise(corners), (label - size / 2, label + size / 2)]
        self.obstacles += [_around(*ends) for ends in boxes]

    def _ending(self, target: str, side: int, height: float, direction: float) -> list[complex]:
        """Return the corners from a lane to its target: straight in, or else round the end of the rows."""
        centre = self._centres[target]
        others = self._centres.values()
        if not any(x.real == centre.real and side * (x.imag - centre.imag) > 0 for x in others):
            tip = centre + on_outline(self._nodes[target], side * 1j, direction * _START_SHIFT)
            return [complex(tip.real, height), tip]
        if any(direction * (x.real - centre.real) > 0 for x in others):
            return []
        widest = max(node.size[0] for name, node in self._nodes.items() if self._centres[name].real == centre.real)
        outside = centre + direction * (widest / 2 + _SIDE_GAP)
        return [complex(outside.real, height), outside, centre + on_outline(self._nodes[target], direction)]

    def shifted(self, shift: complex) -> dict[StatePair, Route]:
        """Return the routes with round corners, in coordinates that differ by a shift."""

        def position(point: complex) -> Position:
            return round((point + shift).real, 1), round((point + shift).imag, 1)

        return {
            pair: Route([position(x) for x in _rounded(corners)], position(corners[-1]), position(label))
            for pair, (corners, label) in self.routes.items()
        }


def _around(first: complex, second: complex) -> Rectangle:
    """Return the box with two opposite corners, a little enlarged, since that of a line would have no inside."""
    left, bottom, right, top = bounding_box(np.array([first, second]))
    return Rectangle(left - 0.5, bottom - 0.5, right + 0.5, top + 0.5)


def _rounded(corners: Sequence[complex]) -> list[complex]:
    """Return the control points of a line with round corners, up to the base of its arrowhead."""
    directions = [(end - start) / abs(end - start) for start, end in pairwise(corners)]
    points = [corners[0]]

    def straight_to(end: complex) -> None:
        start = points[-1]
        points.extend(start + (end - start) * k / 3 for k in (1, 2, 3))

    for corner, (before, after) in zip(corners[1:-1], pairwise(directions), strict=True):
        straight_to(corner - _CORNER_RADIUS * before)
        control = _CORNER_CONTROL * _CORNER_RADIUS
        points += [corner - control * before, corner + control * after, corner + _CORNER_RADIUS * after]
    straight_to(corners[-1] - HEAD_LENGTH * directions[-1])
    return points
