"""Plane geometry for the layout: Bézier curves, crossings of segments, and overlaps of boxes.

A point is a complex number. A *trace* is an array of closely spaced points along an arrow. Lengths are in pt.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from derive.report.layout.records import Dimensions, Outline

Points: TypeAlias = NDArray[np.complex128]
#: Straight segments, as two rows: their starts and their ends.
Segments: TypeAlias = NDArray[np.complex128]

# The distance between the points of a trace.
_STEP = 3
# How far an arrow stays from a state that it passes.
_CLEARANCE = 4
# To count crossings, a trace is cut into about this many segments.
_SEGMENTS = 12


@overload
def bezier_at(curve: Sequence[complex], t: float) -> complex: ...


@overload
def bezier_at(curve: Sequence[complex], t: NDArray[np.float64]) -> Points: ...


def bezier_at(curve: Sequence[complex], t: float | NDArray[np.float64]) -> complex | NDArray[np.inexact]:
    """Evaluate the cubic Bézier curve with the first four of these control points, for `t` from 0 to 1."""
    rest = 1 - t
    return rest * rest * (rest * curve[0] + 3 * t * curve[1]) + t * t * (3 * rest * curve[2] + t * curve[3])


def trace_of(control_points: Sequence[complex], tip: complex) -> Points:
    """Return points along a chain of Bézier curves, and along the arrowhead after the chain."""
    parts = []
    for start in range(0, len(control_points) - 1, 3):
        curve = control_points[start : start + 4]
        length = sum(abs(curve[k + 1] - curve[k]) for k in range(3))
        count = 2 + int(length / _STEP)
        parts.append(bezier_at(curve, np.arange(count, dtype=float) / count))
    base = control_points[-1]
    return np.concatenate([*parts, [base, (base + tip) / 2, tip]])


def segments_of(trace: Points) -> Segments:
    """Approximate a trace by a few straight segments."""
    corners = np.append(trace[: -1 : max(1, len(trace) // _SEGMENTS)], trace[-1])
    return np.array([corners[:-1], corners[1:]])


def _is_left(start: Points, end: Points, point: Points) -> NDArray[np.bool_]:
    # Without the tolerance, rounding would make the segments of one straight line cross each other.
    return ((end - start).conjugate() * (point - start)).imag > 1e-6


def do_cross(a: Points, b: Points, c: Points, d: Points) -> NDArray[np.bool_]:
    """Tell whether the segment from a to b crosses the segment from c to d. The arrays are broadcast."""
    return (_is_left(a, b, c) ^ _is_left(a, b, d)) & (_is_left(c, d, a) ^ _is_left(c, d, b))


def count_crossings(segments: Segments, others: Iterable[Segments]) -> int:
    """Count the crossings between one arrow's segments and the segments of other arrows."""
    starts, ends = segments[:, :, None]
    other_starts, other_ends = np.concatenate([np.zeros((2, 0)), *others], axis=1)
    return int(do_cross(starts, ends, other_starts, other_ends).sum())


def runs_into(trace: Points, centre: complex, state: Outline) -> bool:
    """Tell whether an arrow runs through a state, or too close to it."""
    offsets = trace - centre
    if abs(offsets).min() > sum(state.size) / 2 + _CLEARANCE:
        return False
    wider = Outline(state.status, (state.size[0] + 2 * _CLEARANCE, state.size[1] + 2 * _CLEARANCE))
    return bool((wider.gauge(offsets.real, offsets.imag) < 1).any())


def gaps(centres: Points, size: Dimensions, others: Points, other_sizes: Points | complex = 0j) -> NDArray[np.float64]:
    """Return the gap between a box of `size` at each of the `centres` and each other box. An overlap is negative.

    `other_sizes` are widths and heights, as real and imaginary parts. By default the other boxes are single points.
    """
    offsets = np.subtract.outer(centres, others)
    sizes = complex(*size) + other_sizes
    return np.maximum(abs(offsets.real) - sizes.real / 2, abs(offsets.imag) - sizes.imag / 2)


def covers(centres: Points, size: Dimensions, state_centre: complex, state: Outline) -> NDArray[np.bool_]:
    """Tell, for a box of `size` at each of the `centres`, whether the box reaches into a state."""
    offsets = np.asarray(centres) - state_centre
    x = np.maximum(abs(offsets.real) - size[0] / 2, 0)
    y = np.maximum(abs(offsets.imag) - size[1] / 2, 0)
    return state.gauge(x, y) < 1
