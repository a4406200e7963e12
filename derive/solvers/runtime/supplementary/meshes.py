"""Builds the meshes for the densities of the clocks' remaining times, and the matrices that advance such a density.

A density is a polynomial on each cell of a mesh. It is kept as its integrals against the Legendre polynomials of each
cell, so the first is the cell's mass. A *kink* is a time at which a function is not smooth.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse

from derive.solvers.runtime.time_stepping.fitted_laws import _COINCIDENT, _ClockLaw, _DensityLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.legendre import _cell_coordinates, _gauss_rule_on_intervals, _legendre_basis

# A cell ends at most this many times as late as it begins.
_CELL_END_RATIO = 4
# A mesh with more cells than this is refined no further, since it is too costly anyway.
_MOST_MESH_CELLS = 400
# For the same reason, one cell is divided into at most this many equal ones.
_MOST_CELL_DIVISIONS = 10_000


class _MeshSettings:
    """The settings of one level of refinement. All of them change with the level, so that every error shows.

    Densities of two remaining times are costly, so their meshes are coarser. `in_time` is for values at a time.
    """

    # By level: the terms of each polynomial, and the kinks that become ends of cells in a usual and in a coarse mesh.
    TERMS = (4, 6, 8, 11, 15)
    KINKS = (8, 16, 36, 120, 240)
    FEWER_KINKS = (4, 6, 9, 12, 16)

    def __init__(self, level: int, is_coarse: bool, in_time: bool) -> None:
        level = min(level, len(self.TERMS) - 1)
        self.terms = self.TERMS[level]
        #: What a law's last terms in a cell may amount to.
        self.tolerance = 3e-3 / (3 if is_coarse else 8) ** level
        #: The share of a law's variance that its tail may lose.
        self.tail = 1e-9 / 100**level
        #: The tolerance shrinks with this power of the mass beyond a cell, since a rare event may come of the tail.
        self.tail_power = 0.0
        if not in_time:
            self.tail_power = 1 / 4 if is_coarse else 1 / 2
        #: Kinks are passed on from clock to clock. This many become ends of cells, up to a multiple of the last.
        self.kink_count = (self.FEWER_KINKS if is_coarse or in_time else self.KINKS)[level]
        self.kink_multiple = level + (1 if is_coarse else 3)
        #: Whether cells also shrink to the time scale of the fastest rate.
        self.follows_rates = level >= (3 if is_coarse else 2)
        #: The radians of an oscillation that each term of a cell follows.
        self.radians_per_term = 10 if is_coarse else 3


def _distinct_times(times: NDArray[np.float64], unit: float = 0) -> NDArray[np.float64]:
    """Return the times in order, without those that differ from the one before by rounding alone.

    Rounding is relative to the time itself, or to the `unit` if that is larger.
    """
    times = np.sort(times)
    is_distinct: NDArray[np.bool_] = np.r_[True, np.diff(times) > _COINCIDENT * np.maximum(times[1:], unit)]
    return times[is_distinct]


def _propagated_kinks(law_kinks: Sequence[float], end: float, most: int) -> NDArray[np.float64]:
    """Return 0 and the kinks up to an end, with their simplest sums and differences, until there are about `most`."""
    kinks = _distinct_times(np.r_[0, law_kinks])
    times = kinks[kinks <= end * (1 + _COINCIDENT)]
    while len(times) <= most:
        sums = _distinct_times(np.abs(np.add.outer(times, np.r_[kinks, -kinks])).ravel(), kinks[-1])
        is_new = np.abs(sums[:, None] - times).min(1) > _COINCIDENT * np.maximum(sums, kinks[-1])
        sums = sums[is_new & (sums < end)]
        if not len(sums):
            break
        times = np.r_[times, sums[: most + len(kinks) - len(times)]]
    return np.sort(times)


def _shared_mesh(
    laws: Sequence[_ClockLaw], settings: _MeshSettings, horizon: float, first_width: float, widest: float
) -> tuple[NDArray[np.float64], list[int]]:
    """Return the ends of the cells that some laws share, and how many of the cells each law needs.

    The first cell is at most `first_width` wide. Kinks before the `horizon` travel through the cells below them, which
    are therefore no wider than the `widest`.
    """
    kinks = [kink for law in laws for kink in law.kinks]
    wanted = max([*kinks, *(law.mean for law in laws)]) * 2
    cutoffs = [law.cutoff(settings.tail, wanted) for law in laws]
    last_kink = min(max(cutoffs), settings.kink_multiple * max(kinks, default=0))
    mesh = _distinct_times(np.r_[_propagated_kinks(kinks, last_kink, settings.kink_count), max(cutoffs) or 1])
    mesh = _subdivided_mesh(mesh, max((kink for kink in kinks if kink < horizon), default=0), widest)
    first_width = min([first_width, *(law.median for law in laws if law.median)])
    while len(mesh) <= _MOST_MESH_CELLS:
        lefts, rights = mesh[:-1], mesh[1:]
        is_long = rights > np.where(lefts, _CELL_END_RATIO * lefts, first_width) * (1 + _COINCIDENT)
        is_rough = np.zeros(len(lefts), bool)
        for law in laws:
            if isinstance(law, _DensityLaw):
                moments = law.legendre_moments(mesh, settings.terms + 2)
                mass_beyond = np.abs(np.cumsum(moments[::-1, 0])[::-1]) + settings.tail
                is_rough |= np.abs(moments[:, -2:]).sum(1) > settings.tolerance * mass_beyond**settings.tail_power
        is_divisible = rights - lefts > _COINCIDENT * rights * _MOST_MESH_CELLS
        is_cut = is_long | (is_rough & is_divisible)
        if not is_cut.any():
            break
        cuts = np.where(is_long | (lefts == 0), np.maximum(rights / _CELL_END_RATIO, 2 * lefts), (lefts + rights) / 2)
        mesh = np.sort(np.r_[mesh, cuts[is_cut]])
    return mesh, [max(1, int(np.searchsorted(mesh, cutoff * (1 - _COINCIDENT)))) for cutoff in cutoffs]


def _subdivided_mesh(edges: NDArray[np.float64], until: float, widest: float) -> NDArray[np.float64]:
    """Divide each cell that ends by the time `until` into equal cells of at most the `widest` width."""
    counts = np.where(edges[1:] <= until * (1 + _COINCIDENT), np.ceil(np.diff(edges) / widest), 1)
    cells = zip(edges[:-1], edges[1:], np.clip(counts, 1, _MOST_CELL_DIVISIONS).astype(int), strict=True)
    lefts = [np.linspace(left, right, count, endpoint=False) for left, right, count in cells]
    return np.concatenate([*lefts, edges[-1:]])


class _ClockAxis:
    """The axis of a density that belongs to one clock's remaining time, and what running for a time does to it.

    `ending_rate`, `survival` and `shift` each return a matrix for each of some times. It takes the coefficients of a
    density or, if the clock `is_new`, just the number 1.
    """

    def __init__(self, law: _ClockLaw, mesh: NDArray[np.float64], terms: int) -> None:
        self.law = law
        self.mesh = mesh
        self.terms = terms
        self.size = (len(mesh) - 1) * terms
        #: By cell and term, the factor from an integral against a Legendre polynomial to its coefficient in a series.
        self._scales = (2 * np.arange(terms) + 1) / np.diff(mesh)[:, None]
        if isinstance(law, _DensityLaw):
            moments = law.legendre_moments(mesh, terms)
            self._new_density = moments.ravel() / moments[:, 0].sum()

    def ending_rate(self, times: NDArray[np.float64], is_new: bool) -> NDArray[np.float64]:
        """Return the matrices that give the density of the clock's ending at each time."""
        cells = self._cells(times)
        values = _legendre_basis(_cell_coordinates(self.mesh, cells, times), self.terms) * self._scales[cells]
        return self._as_matrices(self._in_cells(cells, values * (times < self.mesh[-1])[:, None]), is_new)

    def survival(self, times: NDArray[np.float64], is_new: bool) -> NDArray[np.float64]:
        """Return the matrices that give the probability that the clock still runs after each time."""
        if is_new and isinstance(self.law, _FixedTimeLaw):
            return np.where(times < self.law.mean, 1.0, 0.0)[:, None, None]
        times = self._snapped(times, times)
        cells = self._cells(times)
        rest_of_cells = np.c_[np.minimum(times, self.mesh[-1]), self.mesh[cells + 1]]
        points, weights = _gauss_rule_on_intervals(rest_of_cells, self.terms)
        integrals = weights[:, None] @ _legendre_basis(_cell_coordinates(self.mesh, cells[:, None], points), self.terms)
        rows = self._in_cells(cells, integrals[:, 0] * self._scales[cells])
        # Each later cell adds its whole mass.
        rows[:, :, 0] += np.arange(len(self.mesh) - 1) > cells[:, None]
        return self._as_matrices(rows, is_new)

    def shift(self, times: NDArray[np.float64], is_new: bool) -> NDArray[np.float64] | _sparse.csr_array:
        """Return the matrices that give the density of the time that is left after each time.

        Unless the clock is new, each time's matrix is one row of a sparse matrix.
        """
        mesh, terms = self.mesh, self.terms
        count = len(times)
        if is_new and isinstance(self.law, _FixedTimeLaw):
            time_left = np.maximum(self.law.mean - times, 0)
            cells = self._cells(time_left * (1 - _COINCIDENT))
            basis = _legendre_basis(_cell_coordinates(mesh, cells, time_left), terms)
            return self._in_cells(cells, basis * (times <= self.law.mean)[:, None]).reshape(count, 1, -1)
        # Each piece between these edges lies in one cell before the shift, and in one cell after it.
        shifted_mesh = np.maximum(self._snapped(mesh - times[:, None], times[:, None]), 0)
        edges = np.sort(np.c_[shifted_mesh, np.minimum(mesh, shifted_mesh[:, -1:])], 1)
        rows, pieces = np.nonzero(np.diff(edges) > 0)
        points, weights = _gauss_rule_on_intervals(np.c_[edges[rows, pieces], edges[rows, pieces + 1]], terms)
        cells_before = self._cells(points.mean(1) + times[rows])
        cells_after = self._cells(points.mean(1))
        before = _legendre_basis(_cell_coordinates(mesh, cells_before[:, None], points + times[rows, None]), terms)
        before = before * self._scales[cells_before, None]
        after = _legendre_basis(_cell_coordinates(mesh, cells_after[:, None], points), terms) * weights[..., None]
        if is_new:
            moments = np.zeros((count, len(mesh) - 1, terms))
            density = before @ self._new_density.reshape(-1, terms, 1)[cells_before]
            np.add.at(moments, (rows, cells_after), (density * after).sum(1))
            return moments.reshape(count, 1, -1)
        sources = cells_before[:, None] * terms + np.arange(terms)
        targets = cells_after[:, None] * terms + np.arange(terms)
        indices = (sources[:, :, None] * self.size + targets[:, None]).ravel()
        row_starts = np.searchsorted(rows, np.arange(count + 1)) * terms**2
        values = (before.swapaxes(1, 2) @ after).ravel()
        return _sparse.csr_array((values, indices, row_starts), shape=(count, self.size**2))

    def _cells(self, times: NDArray[np.float64]) -> NDArray[np.intp]:
        """Return the cell in which each time lies, or the nearest cell."""
        return np.clip(np.searchsorted(self.mesh, times, "right") - 1, 0, len(self.mesh) - 2)

    def _in_cells(self, cells: NDArray[np.intp], values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return an array by row, cell and term, which has each row's values in that row's cell, and is else 0."""
        rows = np.zeros((len(cells), *self._scales.shape))
        rows[np.arange(len(cells)), cells] = values
        return rows

    def _as_matrices(self, rows: NDArray[np.float64], is_new: bool) -> NDArray[np.float64]:
        """Turn each row of weights on the coefficients into a matrix with one column."""
        rows = rows.reshape(len(rows), -1)
        return np.reshape(rows @ self._new_density, (-1, 1, 1)) if is_new else rows[:, :, None]

    def _snapped(self, times: NDArray[np.float64], magnitudes: NDArray[np.float64]) -> NDArray[np.float64]:
        """Move each time to the end of a cell, if they differ only by the rounding of a number of some magnitude.

        Rounding must not take a sliver of mass into a cell that has none.
        """
        cells = self._cells(times)
        nearest = self.mesh[cells + (2 * times > self.mesh[cells] + self.mesh[cells + 1])]
        return np.where(np.abs(times - nearest) <= _COINCIDENT * magnitudes, nearest, times)
