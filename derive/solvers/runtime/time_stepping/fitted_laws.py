"""The laws of a GSMP's clocks at given parameter values: fixed times, and densities fitted by Legendre series.

`_gsmp_at_values` fits the laws of all the states that can be reached. A *kink* is a time at which a function is not
smooth.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.constants import _TINY
from derive.solvers.runtime.panels import (
    _GAUSS_NODES,
    _GAUSS_WEIGHTS,
    _PANEL_TERMS,
    _TO_LEGENDRE,
    _DeferredWeights,
    _JointLaw,
)
from derive.solvers.runtime.time_stepping.gsmp import _Gsmp, _GsmpState
from derive.solvers.runtime.time_stepping.legendre import _cell_coordinates, _legendre_basis

# Times that differ by less than this share are the same.
_COINCIDENT = 1e-12


class _FixedTimeLaw:
    """The law of a clock that runs for a fixed time, with the attributes that it shares with a `_DensityLaw`."""

    def __init__(self, time: float) -> None:
        self.mean = time
        self.median = time
        self.variance = 0.0
        self.density_at_zero = 0.0
        self.is_bounded = True
        self.kinks = [time]

    def cutoff(self, share: float, wanted: float) -> float:
        """Return the fixed time, since there is no tail to cut off."""
        return self.mean


class _DensityLaw:
    """A law with a density, as a Legendre series on each panel of a `_JointLaw`."""

    def __init__(self, joint_law: _JointLaw) -> None:
        pieces = [piece for piece in joint_law.pieces if len(piece.lefts)]
        lefts = np.concatenate([piece.start + piece.length * piece.lefts for piece in pieces])
        widths = np.concatenate([piece.length * piece.widths for piece in pieces])
        survivals, densities = np.concatenate([piece.values / piece.length for piece in pieces], 1)
        order = np.argsort(lefts)
        order = order[widths[order] > 0]
        #: The ends of all panels.
        self.edges: NDArray[np.float64] = np.r_[lefts[order], lefts[order[-1]] + widths[order[-1]]]
        #: On each panel, the series of the survival function and of the density.
        self._curves = np.stack([survivals[order], densities[order]], 1) @ _TO_LEGENDRE.T

        # From here on, only the panels on which the density is not 0 count.
        order = order[densities[order].any(1)]
        densities = densities[order]
        self._lefts = lefts[order]
        self._widths = widths[order]
        self._density_series = densities @ _TO_LEGENDRE.T
        self._support_edges = np.r_[self._lefts, self._lefts + self._widths]
        times = self._lefts[:, None] + self._widths[:, None] * (1 + _GAUSS_NODES) / 2
        masses = densities * _GAUSS_WEIGHTS * self._widths[:, None] / 2
        self.mean = float((masses * times).sum())
        self.variance = float((masses * (times - self.mean) ** 2).sum())
        self.median = float(times.ravel()[np.searchsorted(np.cumsum(masses), 1 / 2)])
        #: The mass from each panel on, weighted so that what it adds to the first two moments counts too.
        self._tails = np.cumsum((masses * (1 + times / self.mean) ** 2).sum(1)[::-1])[::-1]

        first = joint_law.pieces[0]
        self.density_at_zero = float(first.weights(np.array([_TINY]))[1, 0] / first.length)
        self.is_bounded = all(piece.is_bounded for piece in joint_law.pieces)
        self.kinks: list[float] = [piece.start for piece in joint_law.pieces if piece.start]
        if self.is_bounded:
            self.kinks.append(self._support_edges.max())

    def survival_and_density(self, ages: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the survival function and the density at some ages, each accurate relative to its own size."""
        panels = np.clip(np.searchsorted(self.edges, ages, "right") - 1, 0, len(self._curves) - 1)
        basis = _legendre_basis(_cell_coordinates(self.edges, panels, ages), _PANEL_TERMS)
        survival, density = np.einsum("...ck,...k->c...", self._curves[panels], basis) * (ages < self.edges[-1])
        return survival, np.where(ages > 0, density, self.density_at_zero)

    def cutoff(self, share: float, wanted: float) -> float:
        """Return a time beyond which the tail is below a share of the whole.

        A rare event may lie further out, so the time goes on towards the one that is `wanted`.
        """
        ends = self._lefts + self._widths
        earliest = ends[self._tails > share * self._tails[0]].max()
        latest = ends[self._tails > share**4 * self._tails[0]].max()
        return float(ends.max() if self.is_bounded else max(earliest, min(latest, wanted)))

    def legendre_moments(self, mesh: NDArray[np.float64], terms: int) -> NDArray[np.float64]:
        """Return the integrals of the density against the Legendre polynomials of each cell of a mesh."""
        # Each interval between these edges lies in one cell, and in at most one panel.
        edges = np.unique(np.r_[mesh, self._support_edges[self._support_edges < mesh[-1]]])
        middles = (edges[1:] + edges[:-1]) / 2
        panels = np.maximum(np.searchsorted(self._lefts, middles) - 1, 0)
        inside = np.abs(middles - self._lefts[panels] - self._widths[panels] / 2) < self._widths[panels] / 2
        panels = panels[inside]
        cells = np.searchsorted(mesh, middles[inside]) - 1
        half_widths = np.diff(edges)[inside, None] / 2
        times = middles[inside, None] + half_widths * _GAUSS_NODES
        in_panel = 2 * (times - self._lefts[panels, None]) / self._widths[panels, None] - 1
        densities = (_legendre_basis(in_panel, _PANEL_TERMS) @ self._density_series[panels, :, None])[..., 0]
        masses = densities * half_widths * _GAUSS_WEIGHTS
        basis = _legendre_basis(_cell_coordinates(mesh, cells[:, None], times), terms)
        moments = np.zeros((len(mesh) - 1, terms))
        np.add.at(moments, cells, (masses[:, None] @ basis)[:, 0])
        return moments


# The law of a clock of a GSMP.
_ClockLaw = _FixedTimeLaw | _DensityLaw


def _fit_clock_law(deferred: _DeferredWeights, form: tuple[Any, ...], fastest_rate: float) -> _ClockLaw:
    """Return the law of one clock, on panels that are fine enough beside the fastest rate of the process."""
    joint_law = _JointLaw(deferred, form, aged=False)
    if joint_law.atoms:
        return _FixedTimeLaw(float(joint_law.atoms[0][0]))
    joint_law.fit(fastest_rate + 1 / joint_law.peaks[joint_law.peaks > 0].min(initial=np.inf))
    return _DensityLaw(joint_law)


def _gsmp_at_values(
    gsmp: _Gsmp, weights: Sequence[float], deferred_laws: Sequence[_DeferredWeights]
) -> tuple[list[_GsmpState], dict[int, _ClockLaw]]:
    """Return the states that are reached with these weights, and the law of each of their clocks."""
    states = gsmp.reachable_states(weights)
    law_numbers = {clock: gsmp.laws[clock] for state in states for clock in state.running + state.paused}
    fastest_rate = max((x.weight for state in states for x in state.transitions if x.clock is None), default=0)
    laws = {k: _fit_clock_law(deferred_laws[k], gsmp.forms[k][:-1], fastest_rate) for k in set(law_numbers.values())}
    return states, {clock: laws[k] for clock, k in law_numbers.items()}
