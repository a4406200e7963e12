"""Legendre polynomials on the cells of a mesh, and Gauss-Legendre quadrature rules."""

from functools import cache as _cache

import numpy as np
from numpy.typing import NDArray


def _legendre_basis(points: NDArray[np.float64], terms: int) -> NDArray[np.float64]:
    """Return the first Legendre polynomials at some points of [-1, 1], along a new last axis."""
    return np.asarray(np.polynomial.legendre.legvander(points, terms - 1), np.float64)


def _cell_coordinates(
    mesh: NDArray[np.float64], cells: NDArray[np.intp], times: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return where each time lies in its cell of a mesh, from -1 to 1."""
    return np.clip(2 * (times - mesh[cells]) / (mesh[cells + 1] - mesh[cells]) - 1, -1, 1)


_cached_leggauss = _cache(np.polynomial.legendre.leggauss)


def _composite_gauss_rule(edges: NDArray[np.float64], count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the nodes and weights of a Gauss-Legendre rule between each two edges, along a new last axis."""
    nodes, weights = _cached_leggauss(count)
    half_widths = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + half_widths * (1 + nodes), half_widths * weights


def _gauss_rule_on_intervals(
    intervals: NDArray[np.float64], count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a row of Gauss-Legendre nodes, and one of weights, for each row with the two ends of an interval."""
    nodes, weights = _composite_gauss_rule(intervals, count)
    return nodes[:, 0], weights[:, 0]
