"""Recognises a diagram that is a chain, a grid or a star, and places its states as a reader expects."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from derive.report.layout.records import Cells, Neighbours

# The least radius of the ring around a star's centre, in cells.
_LEAST_RADIUS = 2
# The number of points by which the length of that ring is measured.
_RING_POINTS = 720
# The share by which a ring that is too short grows in each step.
_RING_GROWTH = 0.01


def regular_cells(neighbours: Neighbours) -> Iterator[Cells]:
    """Yield the cells of a chain or a grid: horizontal, vertical, and then a chain folded into ever shorter rows.

    Any other diagram yields nothing.
    """
    cells = min(_grids(neighbours), key=_last_row, default=None)
    if cells is None:
        return
    yield cells
    yield {name: complex(cell.imag, cell.real) for name, cell in cells.items()}
    is_chain = not any(cell.imag for cell in cells.values())
    if is_chain:
        for row_length in range(len(cells) - 2, 1, -1):
            yield {name: _folded(int(cell.real), row_length) for name, cell in cells.items()}


def star_cells(neighbours: Neighbours, centre: str, columns: float) -> Cells:
    """Return cells with the other states on a ring around a centre: a circle, or an ellipse within the columns.

    The states follow each other clockwise from the top, in the order of a depth-first search, so chains stay together.
    """
    rim = {name: [x for x in adjacent if x != centre] for name, adjacent in neighbours.items() if name != centre}
    order: list[str] = []
    # A search starts at the end of a chain, if there is one.
    stack = sorted(rim, key=lambda name: len(rim[name]) > 1)[::-1]
    while stack:
        name = stack.pop()
        if name not in order:
            order.append(name)
            stack += reversed(rim[name])
    return {centre: 0j, **dict(zip(order, _ring(len(order), (columns - 1) / 2), strict=True))}


def _ring(count: int, most_radius: float) -> list[complex]:
    """Return evenly spaced points, at least a cell apart, on an ellipse whose horizontal radius is limited."""
    angles = np.linspace(0, 2 * np.pi, _RING_POINTS + 1)
    radius: float = _LEAST_RADIUS
    while True:
        points = min(radius, max(_LEAST_RADIUS, most_radius)) * np.sin(angles) - 1j * radius * np.cos(angles)
        lengths = np.append(0, abs(np.diff(points)).cumsum())
        if lengths[-1] >= count:
            return list(np.interp(lengths[-1] * np.arange(count) / count, lengths, points).round(2).tolist())
        radius *= 1 + _RING_GROWTH


def _grids(neighbours: Neighbours) -> Iterator[Cells]:
    """Yield each placement of the states on a grid in which every arrow joins two adjacent cells.

    In a grid, a state's distances from the two ends of one side give its column and row.
    """
    corners = [name for name, adjacent in neighbours.items() if len(adjacent) <= 2]
    distances = {name: _distances(name, neighbours) for name in corners}
    is_connected = all(len(reached) == len(neighbours) for reached in distances.values())
    if not is_connected:
        return
    for left, right in permutations(corners, 2):
        near, far = distances[left], distances[right]
        side = near[right]
        cells = {x: complex(near[x] - far[x] + side, near[x] + far[x] - side) / 2 for x in neighbours}
        is_grid = all(abs(cells[a] - cells[b]) == 1 for a, adjacent in neighbours.items() for b in adjacent)
        if is_grid and len(set(cells.values())) == len(cells):
            yield cells


def _distances(start: str, neighbours: Neighbours) -> dict[str, int]:
    """Return the least number of arrows between a state and each state that it reaches, by breadth-first search."""
    distances = {start: 0}
    queue = [start]
    for name in queue:
        new = [x for x in neighbours[name] if x not in distances]
        distances |= dict.fromkeys(new, distances[name] + 1)
        queue += new
    return distances


def _last_row(cells: Cells) -> float:
    return max(cell.imag for cell in cells.values())


def _folded(position: int, row_length: int) -> complex:
    """Return the cell for a position in a chain whose rows run to the right and to the left in turn."""
    row, step = divmod(position, row_length)
    return complex(row_length - 1 - step if row % 2 else step, row)
