"""Places the states of a planar diagram so that no straight arrows cross.

NetworkX gives a straight-line planar drawing, which is cramped. A random local search then spreads the states out,
by moves that make no crossing.
"""

from __future__ import annotations

import networkx
import numpy as np
from numpy.typing import NDArray

from derive.report.layout.geometry import Points, do_cross
from derive.report.layout.records import Cells, Neighbours

# The distance that a state should keep from another state, in cells.
_STATE_GAP = 1.05
# The distance that a state should keep from an arrow, in cells.
_ARROW_GAP = 0.62
# The weight of the cost for a smaller distance than those.
_CROWDING_COST = 40
# The cost of an arrow, for each unit of its squared length.
_LENGTH_COST = 0.12
# How often each state is moved.
_SWEEPS = 60
# The number of random places from which each move chooses.
_CANDIDATES = 40
# The longest move along an axis, in cells. It shrinks from the first sweep to the last.
_FIRST_REACH = 2.5
_LAST_REACH = 0.15


def untangled(neighbours: Neighbours, columns: float, rows: float, seed: int) -> Cells:
    """Return places without a crossing, within the given columns and rows. Coordinates need not be integers.

    The seed also decides which of the diagram's planar drawings is the start.
    """
    names = list(neighbours)
    adjacent = [[names.index(x) for x in others] for others in neighbours.values()]
    edges = np.array([(a, b) for a, others in enumerate(adjacent) for b in others if b > a])
    random = np.random.RandomState(seed)

    graph = networkx.Graph(random.permutation(edges).tolist())
    graph.add_nodes_from(range(len(names)))
    start = networkx.combinatorial_embedding_to_pos(networkx.check_planarity(graph)[1])
    x, y = np.array([start[state] for state in range(len(names))]).T
    places = x * (columns - 1) / x.max() + 1j * y * (rows - 1) / y.max()

    for reach in np.geomspace(_FIRST_REACH, _LAST_REACH, _SWEEPS).round(3):
        for state, others in enumerate(adjacent):
            steps = reach * random.uniform(-1, 1, (2, _CANDIDATES)) * random.uniform(0, 1, _CANDIDATES)
            x = (places[state].real + steps[0]).clip(0, columns - 1)
            y = (places[state].imag + steps[1]).clip(0, rows - 1)
            candidates = np.append(places[state], x.round(3) + 1j * y.round(3))
            places[state] = candidates[_move_costs(state, candidates, places, others, edges).argmin()]
    return dict(zip(names, places.tolist(), strict=True))


def _move_costs(
    state: int, candidates: Points, places: Points, adjacent: list[int], edges: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Return the cost of moving a state to each candidate place. A move that makes a crossing costs infinity."""
    other_states = np.delete(np.arange(len(places)), state)
    other_edges = edges[(edges != state).all(axis=1)]
    starts, ends = places[other_edges.T]
    # The axes are the candidate, then any arrow of the moving state, and last the other arrow or state.
    moved = candidates[:, None]
    neighbours = np.array(adjacent, dtype=int)[:, None]
    far_ends = places[adjacent]

    share_no_end = (neighbours != other_edges[:, 0]) & (neighbours != other_edges[:, 1])
    crosses = do_cross(moved[:, None], far_ends[:, None], starts, ends) & share_no_end
    passing_distances = _distance_to_segment(places[other_states], moved[:, None], far_ends[:, None])
    passing_distances = np.where(neighbours == other_states, _ARROW_GAP, passing_distances)

    costs = _crowding(np.abs(moved - places[other_states]), _STATE_GAP)
    costs += _crowding(_distance_to_segment(moved, starts, ends), _ARROW_GAP)
    costs += _crowding(passing_distances, _ARROW_GAP) + _LENGTH_COST * (abs(moved - far_ends) ** 2).sum(axis=1)
    return np.where(crosses.any(axis=(1, 2)), np.inf, costs.round(6))


def _distance_to_segment(points: Points, starts: Points, ends: Points) -> NDArray[np.float64]:
    steps = ends - starts
    shares = ((points - starts) * steps.conjugate()).real / (steps.real**2 + steps.imag**2 + 1e-12)
    distances: NDArray[np.float64] = np.abs(points - starts - shares.clip(0, 1) * steps)
    return distances


def _crowding(distances: NDArray[np.float64], wanted: float) -> NDArray[np.float64]:
    """Return each candidate's cost for its distances that are less than wanted.

    The cost rises steeply near 0, so that no state settles on an arrow.
    """
    shortfalls = (wanted - distances).clip(0) ** 2 / (distances + 0.02)
    totals: NDArray[np.float64] = shortfalls.sum(axis=tuple(range(1, shortfalls.ndim)))
    return _CROWDING_COST * totals
