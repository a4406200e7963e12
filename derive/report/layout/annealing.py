"""Places states on a lattice by simulated annealing, so that straight arrows are short and seldom cross.

Costs are integers, so every machine finds the same places.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.report.layout.geometry import Points
from derive.report.layout.records import Cells, Neighbours

# The cost of an arrow, for each unit of its squared length in cells.
_LENGTH_COST = 6
# From about this squared length on, an arrow's cost grows only with the length itself.
_LONG_ARROW = 40
# The cost of an arrow that is neither horizontal nor vertical.
_OBLIQUE_COST = 5
# The cost of two arrows that cross.
_CROSSING_COST = 200
# The cost of an arrow through a state.
_THROUGH_COST = 220
# The cost of two states in one cell.
_SHARED_CELL_COST = 900
# The cost of a state in a frame that it is no member of.
_INTRUDER_COST = 250
# The further cost of each member that would have to move for that state to be outside.
_DEPTH_COST = 40
# The cost of each column and row between the first state and the upper left corner.
_CORNER_COST = 3
# Arrows that meet at a narrow angle leave no room for labels. A key (a, b) has the cost for tan(angle) < a/b.
_NARROW_ANGLE_COSTS = {(1, 2): 14, (1, 4): 40}
# How far an arrow stays from the centre of a state that it passes, in cells.
_CLEARANCE = 0.44
# Coordinates are rounded to this many parts of a cell, to make them integers.
_SUBDIVISIONS = 10
# The number of independent searches, which run together as the rows of arrays.
_SEARCHES = 24
_FIRST_TEMPERATURE = 110
_LAST_TEMPERATURE = 3


class FramedStates(NamedTuple):
    """The states in a frame, and the targets of the arrows from it."""

    members: Collection[str]
    targets: Collection[str]


def _conflict_table(points: Points) -> NDArray[np.int16]:
    """Return the cost `table[a, b, c, d]` between the segment from point a to b and the segment from c to d.

    A segment from a point to itself stands for a state.
    """
    x, y = (np.rint(part * _SUBDIVISIONS).astype(np.int64) for part in (points.real, points.imag))
    dx = x[None] - x[:, None]
    dy = y[None] - y[:, None]
    # At [a, b, c]: the products of the vector from a to b with the vector from a to c.
    cross = dx[:, :, None] * dy[:, None] - dy[:, :, None] * dx[:, None]
    dot = dx[:, :, None] * dx[:, None] + dy[:, :, None] * dy[:, None]
    squared_lengths = (dx * dx + dy * dy)[:, :, None]

    # Two segments cross if the line of each separates the ends of the other.
    side = np.sign(cross).astype(np.int8)
    separates = side[:, :, :, None] * side[:, :, None] < 0
    table: NDArray[np.int16] = (separates & separates.transpose(2, 3, 0, 1)) * np.int16(_CROSSING_COST)

    # Two segments with a common end.
    k = np.arange(len(points))
    narrow = np.zeros_like(cross)
    for (rise, run), cost in _NARROW_ANGLE_COSTS.items():
        narrow += cost * (abs(cross) * run < dot * rise)
    table[k, :, k] = narrow
    table[k, :, :, k] = narrow
    table[:, k, k] = narrow.swapaxes(0, 1)
    table[:, k, :, k] = narrow

    # A segment and a state.
    is_near_line = cross**2.0 < squared_lengths * (_CLEARANCE * _SUBDIVISIONS) ** 2
    through = _THROUGH_COST * ((dot > 0) & (dot < squared_lengths) & is_near_line)
    table[:, :, k, k] = through
    table[k, k] = through.transpose(2, 0, 1)

    # Two states.
    table[k[:, None], k[:, None], k, k] = _SHARED_CELL_COST * (squared_lengths[:, :, 0] < _SUBDIVISIONS**2 / 2)
    return table


class _Costs:
    """The cost of placing a diagram's states on some points.

    States and points are known by their indices. `places[search, state]` is the point that a search gives a state.
    """

    def __init__(self, neighbours: Neighbours, points: Points, frames: Sequence[FramedStates]) -> None:
        names = list(neighbours)
        adjacent = [[names.index(x) for x in others] for others in neighbours.values()]
        self._adjacent = adjacent
        self._conflicts = _conflict_table(points)
        steps = np.subtract.outer(points, points)
        squared_lengths = np.minimum(steps.real**2 + steps.imag**2, _LONG_ARROW + abs(steps))
        self._arrow_costs = np.rint(_LENGTH_COST * squared_lengths).astype(int)
        self._arrow_costs += _OBLIQUE_COST * (steps.real * steps.imag != 0)
        self._corner_costs = np.rint(_CORNER_COST * (points.real + points.imag)).astype(int)
        self._frames = [_FrameCosts(names, x, points, self._arrow_costs) for x in frames]

        # Each state and each arrow, as the states at its two ends.
        self._segments = np.array([(a, b) for a, others in enumerate(adjacent) for b in (a, *others) if b >= a])
        self._segments_without = [self._segments[(self._segments != x).all(axis=1)].T for x in range(len(adjacent))]
        self._neighbour_pairs = [np.array([*combinations(x, 2)], dtype=int).reshape(-1, 2).T for x in adjacent]

        # Slices of the table, indexed so that the point of the moving state comes last.
        k = np.arange(len(points))
        self._segment_with_state = np.ascontiguousarray(self._conflicts[:, :, k, k])
        self._angle_at_state = self._conflicts[k, :, k].transpose(1, 2, 0).copy()

    def of_moving(self, state: int, places: NDArray[np.int32]) -> NDArray[np.int64]:
        """Return, for each search and each point, the cost of a state and its arrows if the state moves there."""
        starts, ends = (places[:, x] for x in self._segments_without[state])
        first, second = (places[:, x] for x in self._neighbour_pairs[state])
        neighbours = places[:, self._adjacent[state]]
        conflicts = self._conflicts[starts[:, None], ends[:, None], neighbours[:, :, None]]
        costs: NDArray[np.int64] = self._arrow_costs[neighbours].sum(axis=1)
        costs += conflicts.sum(axis=(1, 2), dtype=np.int32)
        costs += self._segment_with_state[starts, ends].sum(axis=1)
        costs += self._angle_at_state[first, second].sum(axis=1)
        for frame in self._frames:
            costs += frame.of_moving(state, places)
        if state == 0:
            costs += self._corner_costs
        return costs

    def totals(self, places: NDArray[np.int32]) -> NDArray[np.int64]:
        """Return the cost of the whole diagram in each search."""
        starts, ends = (places[:, x] for x in self._segments.T)
        conflicts = np.triu(self._conflicts[starts[:, :, None], ends[:, :, None], starts[:, None], ends[:, None]], 1)
        totals: NDArray[np.int64] = conflicts.sum(axis=(1, 2)) + self._arrow_costs[starts, ends].sum(axis=1)
        totals += self._corner_costs[places[:, 0]]
        for frame in self._frames:
            totals += frame.totals(places)
        return totals


class _FrameCosts:
    """The cost of one frame: of other states in its rectangle, and of its arrows, each from the nearest member."""

    def __init__(
        self, names: Sequence[str], frame: FramedStates, points: Points, arrow_costs: NDArray[np.int64]
    ) -> None:
        self._members = [state for state, name in enumerate(names) if name in frame.members]
        self._others = [state for state, name in enumerate(names) if name not in frame.members]
        self._targets = [state for state, name in enumerate(names) if name in frame.targets]
        self._arrow_costs = arrow_costs
        # At [side, a, b]: 1 if a member at point a takes that side of the frame as far as point b.
        steps = np.subtract.outer(points, points)
        offsets = np.array([steps.real, -steps.real, steps.imag, -steps.imag])
        self._reaches = (offsets > -_CLEARANCE).astype(np.int16)

    def of_moving(self, state: int, places: NDArray[np.int32]) -> NDArray[np.int64]:
        """Return, for each search and each point, the part of the cost that changes if a state moves there."""
        members = places[:, [x for x in self._members if x != state]]
        reaching = self._reaches[:, members].sum(axis=2, dtype=np.int16)
        arrow_costs: NDArray[np.int64] = self._arrow_costs[members].min(axis=1)
        if state in self._others:
            return _intrusion_costs(reaching) + (arrow_costs if state in self._targets else 0)

        searches = np.arange(len(places))[:, None]
        others, targets = places[:, self._others], places[:, self._targets]
        # The axes are the side, the search, the other state, and the point of the moving member.
        reaching_others = reaching[:, searches, others, None] + self._reaches.swapaxes(1, 2)[:, others]
        costs: NDArray[np.int64] = _intrusion_costs(reaching_others).sum(axis=1)
        costs += np.minimum(arrow_costs[searches, targets, None], self._arrow_costs[targets]).sum(axis=1)
        return costs

    def totals(self, places: NDArray[np.int32]) -> NDArray[np.int64]:
        """Return the frame's cost in each search."""
        searches = np.arange(len(places))
        costs = [self.of_moving(state, places)[searches, places[:, state]] for state in self._others]
        totals: NDArray[np.int64] = np.sum(costs, axis=0)
        return totals


def _intrusion_costs(reaching: NDArray[np.int16]) -> NDArray[np.int64]:
    """Return the cost of a state that is no member, given how many members take each side of the frame that far."""
    depth = reaching.min(axis=0).astype(np.int64)
    costs: NDArray[np.int64] = _INTRUDER_COST * (depth > 0) + _DEPTH_COST * depth
    return costs


def annealed(
    neighbours: Neighbours, lattice: Sequence[complex], pins: Cells, sweeps: int, frames: Sequence[FramedStates]
) -> list[Cells]:
    """Return the distinct placements that several annealing searches end with, the cheapest first.

    The states in `pins` stay where the user put them, and the first state is pulled to the upper left. In a sweep,
    each other state in turn draws a new cell, with odds that fall with its cost there (Gibbs sampling).
    """
    names = list(neighbours)
    points = np.array([*pins.values(), *lattice])
    costs = _Costs(neighbours, points, frames)
    free_states = [state for state, name in enumerate(names) if name not in pins]

    random = np.random.RandomState(0)
    places = random.randint(len(pins), len(points), (_SEARCHES, len(names)), dtype=np.int32)
    places[:, [names.index(x) for x in pins]] = np.arange(len(pins))
    for temperature in [*np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, sweeps).round(2), 0, 0]:
        for state in free_states:
            # The least of the costs less Gumbel noise is a draw from the Boltzmann distribution.
            noise = np.rint(temperature * random.gumbel(size=(_SEARCHES, len(lattice))))
            lattice_costs = costs.of_moving(state, places)[:, len(pins) :]
            places[:, state] = len(pins) + (lattice_costs - noise).argmin(axis=1)

    ranking = np.argsort(costs.totals(places), kind="stable")
    placements = dict.fromkeys(tuple(points[places[search]].tolist()) for search in ranking)
    return [dict(zip(names, cells, strict=True)) for cells in placements if len(set(cells)) == len(cells)]


def lattice_around(pins: Cells, columns: int, rows: int) -> list[complex]:
    """Return up to `columns * rows` free cells: a rectangle, or the cells nearest to the states in `pins`."""
    xs = _lattice_axis([pin.real for pin in pins.values()], columns)
    ys = _lattice_axis([pin.imag for pin in pins.values()], rows)
    cells = (complex(x, y) for y in ys for x in xs)
    free_cells = [cell for cell in cells if cell not in pins.values()]
    free_cells.sort(key=lambda cell: min((abs(cell - pin) for pin in pins.values()), default=0))
    return free_cells[: columns * rows]


def lattice_beside(pattern: Cells, most_columns: float, most_rows: float) -> list[complex]:
    """Return the free cells in and next to a pattern that starts at cell 0, on each side where the page has room."""

    def axis(last: float, most: float) -> range:
        count = int(last) + 1
        return range(-1 if count + 1 <= most else 0, count + 1 if count + 2 <= most else count)

    xs = axis(max(cell.real for cell in pattern.values()), most_columns)
    ys = axis(max(cell.imag for cell in pattern.values()), most_rows)
    return [complex(x, y) for y in ys for x in xs if complex(x, y) not in pattern.values()]


def _lattice_axis(pinned: Sequence[float], count: int) -> range:
    """Return about `count` coordinates around the pinned ones, in longer steps if those are far apart."""
    if not pinned:
        return range(count)
    low, high = math.floor(min(pinned)), math.ceil(max(pinned))
    step = max(1, math.ceil((high - low) / (count + 1)))
    spare = max(2, count - 1 - (high - low) // step)
    return range(low - step, high + spare * step, step)
