"""The geometry of frames: their borders, the room that they take, and whether they hold just their own states."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from derive.report.layout.geometry import Points, gaps
from derive.report.layout.records import FRAME_RADIUS, Cells, Dimensions, Frames, Outline, Rectangle

#: The distance from a frame to the states in it, in pt. An arrowhead that ends at a state is well clear of the border.
STATE_PADDING = 12
#: The distance from a frame to the arrows and labels in it, in pt.
ARROW_PADDING = 4
# The least distance from a frame to a state or a frame outside it, in pt.
_CLEARANCE = 8
# An arrow runs along a border if more than this many points of its trace lie within `_NEAR` pt of it.
_MOST_POINTS_NEAR = 9
_NEAR = 3
# An arrow that starts on a border is outside, though rounding may put its start this far in, in pt.
_TOLERANCE = 0.5


def bounding_box(points: Points) -> Rectangle:
    """Return the smallest rectangle that holds some points."""
    return Rectangle(points.real.min(), points.imag.min(), points.real.max(), points.imag.max())


def nearest_on_border(frame: Rectangle, point: complex) -> complex:
    """Return the point of a frame's rounded border that is nearest to a point outside it."""
    x = min(max(point.real, frame.left + FRAME_RADIUS), frame.right - FRAME_RADIUS)
    y = min(max(point.imag, frame.bottom + FRAME_RADIUS), frame.top - FRAME_RADIUS)
    outward = point - complex(x, y)
    return complex(x, y) + FRAME_RADIUS * outward / abs(outward)


def _distances_outside(frame: Rectangle, points: Points) -> NDArray[np.float64]:
    """Return the signed distance of each point from a frame's rounded border, which is negative inside."""
    offsets = points - frame.centre
    x = abs(offsets.real) - frame.size[0] / 2 + FRAME_RADIUS
    y = abs(offsets.imag) - frame.size[1] / 2 + FRAME_RADIUS
    distances: NDArray[np.float64] = np.hypot(x.clip(0), y.clip(0)) + np.maximum(x, y).clip(max=0) - FRAME_RADIUS
    return distances


def count_border_faults(trace: Points, frames: Iterable[Rectangle]) -> int:
    """Count how often an arrow crosses a border there and back, or runs along one. Entering or leaving is no fault."""
    faults = 0
    for frame in frames:
        distances = _distances_outside(frame, trace)
        faults += int(np.diff(distances < -_TOLERANCE).sum()) // 2
        faults += int((abs(distances) < _NEAR).sum() > _MOST_POINTS_NEAR)
    return faults


def covers_border(centres: Points, size: Dimensions, frame: Rectangle) -> NDArray[np.bool_]:
    """Tell, for a box of `size` at each of the `centres`, whether the box lies on a frame's border."""
    width, height = size
    corners = np.array([complex(x, y) / 2 for x in (-width, width) for y in (-height, height)])
    is_inside = (_distances_outside(frame, np.add.outer(centres, corners)) < 0).all(axis=-1)
    is_outside = gaps(centres, size, np.array(frame.centre), complex(*frame.size)) > 0
    covers: NDArray[np.bool_] = ~(is_inside | is_outside)
    return covers


def has_only_members(members: Collection[str], cells: Cells) -> bool:
    """Tell whether no other state has a cell in the rectangle that the cells of a frame's members span."""
    own_cells = [cell for name, cell in cells.items() if name in members]
    if not own_cells:
        return True
    left, low, right, high = bounding_box(np.array(own_cells))
    others = (cell for name, cell in cells.items() if name not in members)
    return not any(left <= cell.real <= right and low <= cell.imag <= high for cell in others)


def are_clear(
    frames: Frames, borders: Mapping[str, Rectangle], nodes: Mapping[str, Outline], centres: Mapping[str, complex]
) -> bool:
    """Tell whether each frame keeps clear of the states that are not its members, and of the frames around those."""

    def is_near(border: Rectangle, centre: complex, size: Dimensions) -> bool:
        return bool(gaps(np.array(border.centre), border.size, np.array(centre), complex(*size)) < _CLEARANCE)

    for frame, members in frames.items():
        if any(is_near(borders[frame], centres[x], node.size) for x, node in nodes.items() if x not in members):
            return False
    disjoint = ((borders[a], borders[b]) for a, b in combinations(frames, 2) if frames[a].isdisjoint(frames[b]))
    return not any(is_near(first, second.centre, second.size) for first, second in disjoint)


def with_room_for_borders(centres: Mapping[str, complex], frames: Frames) -> dict[str, complex]:
    """Return the centres of the states, with the columns and rows moved apart where a frame's border runs."""
    moved = dict(centres)
    for members in frames.values():
        left, bottom, right, top = bounding_box(np.array([centres[name] for name in members]))
        for name, centre in centres.items():
            across = int(centre.real > right) - int(centre.real < left)
            up = int(centre.imag > top) - int(centre.imag < bottom)
            moved[name] += STATE_PADDING * complex(across, up)
    return moved
