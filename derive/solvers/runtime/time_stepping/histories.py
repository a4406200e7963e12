"""The distribution of the clocks' age during time stepping, and the integrals of the clocks' laws against it.

The densities of age leave out the probability that the clocks still run. That factor is applied when they are read.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.constants import _TINY
from derive.solvers.runtime.effort import _Effort
from derive.solvers.runtime.time_stepping.epochs import _MarchBudget
from derive.solvers.runtime.time_stepping.fitted_laws import _COINCIDENT, _ClockLaw, _DensityLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.legendre import (
    _cell_coordinates,
    _composite_gauss_rule,
    _gauss_rule_on_intervals,
    _legendre_basis,
)

# If a distribution function starts as a lower power of the age than this, its density is infinite at 0.
_LEAST_POWER_OF_A_FINITE_DENSITY = 0.99
# The size of the results that are kept for the next period of a schedule.
_HISTORY_CACHE_BYTES = 3e8
# The nanoseconds that one node of an integral takes.
_HISTORY_NODE_WORK = 500


class _CompetingRisks:
    """The laws of a subordinated chain's ageing clocks, which start together, and of which at most one is fixed.

    Their *channels* are functions of the age: the probability that all still run, and then for each clock the density
    of its ending first. Each series has `terms` terms, and probabilities below the `floor` are dropped.
    """

    def __init__(self, laws: Sequence[_ClockLaw], terms: int, floor: float, budget: _MarchBudget) -> None:
        self._laws = laws
        self._budget = budget
        self.terms = terms
        self.density_laws = [law for law in laws if isinstance(law, _DensityLaw)]
        self.fixed_time = min((law.mean for law in laws if isinstance(law, _FixedTimeLaw)), default=np.inf)
        #: The age beyond which nothing runs.
        self.greatest_age = min([self.fixed_time, *(law.cutoff(floor, 0) for law in self.density_laws)])
        self.kinks = sorted({kink for law in laws for kink in law.kinks if 0 < kink <= self.greatest_age})
        edges = np.concatenate([[0, self.greatest_age], *(law.edges for law in self.density_laws)])
        #: The ages between which every law is a polynomial.
        self.edges = np.unique(edges[edges <= self.greatest_age])
        self._least_deviation = min((np.sqrt(law.variance) for law in self.density_laws), default=np.inf)
        #: The probability of ending by a small age is a power of that age. This is the least power, or else 1.
        self.power_at_zero = min([1.0, *(_cdf_power_at_zero(law) for law in self.density_laws)])
        self._results: dict[object, tuple[NDArray[Any], ...]] = {}
        self._result_bytes = 0
        #: By the times and then by the ends of a cell, its part of the result of `_integrals_on_cells`.
        self._integrals: dict[bytes, dict[tuple[float, float], NDArray[np.float64]]] = {}

    def channels(self, ages: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the channels at some ages, along a new first axis. A fixed clock has no density."""
        channels = np.ones((1 + len(self._laws), *np.shape(ages)))
        channels *= ages <= self.fixed_time
        for k, law in enumerate(self._laws, 1):
            survival, density = (1.0, 0.0) if isinstance(law, _FixedTimeLaw) else law.survival_and_density(ages)
            channels[:k] *= survival
            channels[k] *= density
            channels[k + 1 :] *= survival
        return channels

    def masses_at_fixed_time(self) -> NDArray[np.float64]:
        """Return for each channel the probability of ending at the fixed time."""
        is_fixed = np.array([False, *(isinstance(law, _FixedTimeLaw) for law in self._laws)])
        survival = self.channels(np.array([self.fixed_time]))[0, 0]
        masses: NDArray[np.float64] = is_fixed * survival
        return masses

    def ages_due_at(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the present ages that reach the fixed time at these times. A negative age is yet to start.

        Functions may jump, so the time 0 is taken from the right, and the others from the left.
        """
        nudges = np.where(times > 0, _COINCIDENT, -_COINCIDENT)
        ages: NDArray[np.float64] = self.fixed_time * (1 + nudges) - times - _TINY
        return ages

    def cached(
        self, method: Callable[..., tuple[NDArray[Any], ...]], *arrays: NDArray[np.float64]
    ) -> tuple[NDArray[Any], ...]:
        """Call a method of this object, or recall its result. A periodic schedule repeats the same calls."""
        key = (method.__name__, *(array.tobytes() for array in arrays))
        if key not in self._results:
            if self._result_bytes > _HISTORY_CACHE_BYTES:
                self._results = {}
                self._integrals = {}
                self._result_bytes = 0
            self._budget.spend(40 * _Effort.CALL)
            self._results[key] = method(*arrays)
            self._result_bytes += sum(array.nbytes for array in self._results[key])
        return self._results[key]

    def channel_weights(
        self, times: NDArray[np.float64], edges: NDArray[np.float64], atom_ages: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64]]:
        """Return the linear map from a distribution of age to the channels at later times.

        Its axes are the channels, the times, and the coefficients on the cells followed by the masses of the atoms.
        """
        later_ages = atom_ages + times[:, None]
        later_ages *= 1 + np.where(times[:, None] > 0, -_COINCIDENT, _COINCIDENT)
        if self.power_at_zero < _LEAST_POWER_OF_A_FINITE_DENSITY and times[1:].any():
            later_ages = np.maximum(later_ages, times[1] / 4)
        by_cells = np.zeros((1 + len(self._laws), len(times), len(edges) - 1, self.terms))
        # A longer history begins with the same young cells as that of a period before.
        integrals = self._integrals.setdefault(times.tobytes(), {})
        cells = list(pairwise(edges.tolist()))
        if missing := [k for k, cell in enumerate(cells) if cell not in integrals]:
            first, last = missing[0], missing[-1] + 1
            integrals |= zip(cells[first:last], self._integrals_on_cells(times, edges[first : last + 1]), strict=True)
        for k, cell in enumerate(cells):
            by_cells[:, :, k] = integrals[cell]
        if len(edges) > 1 and self.fixed_time < np.inf:
            due_ages = self.ages_due_at(times)
            (rows,) = np.nonzero((due_ages >= 0) & (due_ages < edges[-1] + 2 * _COINCIDENT * self.fixed_time))
            due_cells = np.minimum(np.searchsorted(edges, due_ages[rows], "right"), len(edges) - 1) - 1
            basis = _legendre_basis(_cell_coordinates(edges, due_cells, self.fixed_time - times[rows]), self.terms)
            by_cells[:, rows, due_cells] += self.masses_at_fixed_time()[:, None, None] * basis
        return (np.concatenate([by_cells.reshape(*by_cells.shape[:2], -1), self.channels(later_ages)], 2),)

    def _integrals_on_cells(self, times: NDArray[np.float64], edges: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the integrals of the later channels against Legendre polynomials, by cell, channel, time and term.

        The cells are cut at the ends of the laws' panels, so that both factors are polynomials on each piece.
        """
        integrals = np.zeros((len(edges) - 1, 1 + len(self._laws), len(times), self.terms))
        oldest = np.clip(self.greatest_age - times, edges[0], edges[-1])[:, None]
        cuts = np.c_[np.tile(edges, (len(times), 1)), self.edges - times[:, None]]
        cuts = np.sort(np.clip(cuts, edges[0], oldest), 1)
        rows, pieces = np.nonzero(np.diff(cuts) > 0)
        self._budget.spend(60 * _Effort.CALL + len(rows) * self.terms * _HISTORY_NODE_WORK)
        ages, weights = _gauss_rule_on_intervals(np.c_[cuts[rows, pieces], cuts[rows, pieces + 1]], self.terms)
        cells = np.searchsorted(edges, cuts[rows, pieces], "right") - 1
        basis = _legendre_basis(_cell_coordinates(edges, cells[:, None], ages), self.terms)
        by_pieces = (self.channels(ages + times[rows, None]) * weights).swapaxes(0, 1) @ basis
        first_pieces = np.flatnonzero(np.diff(rows * len(edges) + cells, prepend=-1))
        if len(first_pieces):
            integrals[cells[first_pieces], :, rows[first_pieces]] = np.add.reduceat(by_pieces, first_pieces)
        return integrals

    def coarsened(
        self, edges: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.float64]]:
        """Join cells of age. Return the new ends, the first old cell in each new one, and the projections.

        Each old cell's projection maps its coefficients to those of its new cell. If no cells are joined, there are
        none. Where no kink lies ahead, only a density's integrals against polynomials count, and joining keeps those.
        """
        count = min(len(edges) - 1, int(np.searchsorted(edges, self.greatest_age)))
        first_cells = [0]
        for k in range(1, count):
            left = edges[first_cells[-1]]
            is_smooth = not self.kinks and edges[k + 1] - left <= min(left, self._least_deviation)
            if not is_smooth and edges[k + 1] > edges[k] > left:
                first_cells.append(k)
        new_edges = edges[[*first_cells, count]]
        if len(first_cells) == count:
            return new_edges, np.array(first_cells), np.zeros(0)
        self._budget.spend(30 * _Effort.CALL)
        new_cells = np.repeat(np.arange(len(first_cells)), np.diff([*first_cells, count]))
        ages, weights = _composite_gauss_rule(edges[: count + 1], self.terms)
        (unit_nodes,), _ = _composite_gauss_rule(np.array([0.0, 1.0]), self.terms)
        old_basis = _legendre_basis(2 * unit_nodes - 1, self.terms)
        new_basis = _legendre_basis(_cell_coordinates(new_edges, new_cells[:, None], ages), self.terms)
        products = (new_basis * weights[..., None]).swapaxes(1, 2) @ old_basis
        scales = (2 * np.arange(self.terms) + 1) / np.diff(new_edges)[new_cells, None]
        return new_edges, np.array(first_cells), scales[..., None] * products


def _cdf_power_at_zero(law: _DensityLaw) -> float:
    """Estimate the power of t as which a law's distribution function starts. It is 1 if the density starts at 0."""
    if not law.density_at_zero:
        return 1.0
    return float(1 + np.log(law.density_at_zero * law.median) / np.log(_TINY / law.median))


class _AgeHistory:
    """The distribution of age in each state of a subordinated chain.

    It has a density, as a Legendre series on each cell of age, and *atoms*, for what started at known instants.
    """

    def __init__(self, risks: _CompetingRisks, size: int) -> None:
        self._risks = risks
        self._edges = np.zeros(1)
        #: The coefficients by cell, term and state.
        self._series = np.zeros((0, risks.terms, size))
        self._atom_ages = np.zeros(0)
        self._atom_masses = np.zeros((0, size))

    def channels_at(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return each channel at these times from now, for each state, as if no rate acted meanwhile."""
        (weights,) = self._risks.cached(self._risks.channel_weights, times, self._edges, self._atom_ages)
        coefficients = np.concatenate([self._series.reshape(-1, self._atom_masses.shape[1]), self._atom_masses])
        channels: NDArray[np.float64] = weights @ coefficients
        return channels

    def probabilities(self) -> NDArray[np.float64]:
        """Return the present probability of each state."""
        return self.channels_at(np.zeros(1))[0, 0, :]

    def add_atom(self, masses: NDArray[np.float64]) -> None:
        """Add a probability to each state at the age 0."""
        if masses.any():
            self._atom_ages = np.append(0.0, self._atom_ages)
            self._atom_masses = np.vstack([masses, self._atom_masses])

    def change_states(self, probabilities: NDArray[np.float64]) -> None:
        """Apply a matrix of transition probabilities, and keep the ages."""
        self._series = self._series @ probabilities
        self._atom_masses = self._atom_masses @ probabilities

    def drop_empty_ages(self) -> None:
        """Drop the ages that hold nothing, as after a test that restarts the clocks."""
        self._keep_atoms(np.asarray(self._atom_masses.any(1)))
        if not self._series.any():
            self._edges = self._edges[:1]
            self._series = self._series[:0]

    def advance(self, time: float, edges: NDArray[np.float64], series: NDArray[np.float64]) -> None:
        """Let a time pass, in which a density of younger ages has come in, with these cells and coefficients."""
        risks = self._risks
        self._atom_ages = self._atom_ages + time
        if len(self._atom_ages):
            self._keep_atoms(self._atom_ages < min(law.edges[-1] for law in risks.density_laws))
        if not risks.greatest_age or not (len(self._series) or series.any()):
            return
        if time < risks.greatest_age:
            edges = np.concatenate([edges, self._edges[1:] + time])
            series = np.concatenate([series, self._series])
        self._edges, first_cells, projections = risks.cached(risks.coarsened, edges)
        if len(projections):
            self._series = np.add.reduceat(projections @ series[: len(projections)], first_cells)
        else:
            self._series = series[: len(first_cells)]

    def _keep_atoms(self, is_kept: NDArray[np.bool_]) -> None:
        self._atom_ages = self._atom_ages[is_kept]
        self._atom_masses = self._atom_masses[is_kept]
