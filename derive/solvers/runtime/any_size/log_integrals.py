"""Integrals over time of functions that are given by their logarithms, and so may lie beyond the range of floats.

They are taken in y = log t, by Gauss's rule on *panels* that are halved until a polynomial fits the function.
"""

import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.any_size.wide import _exp, _wide
from derive.solvers.runtime.constants import _PointWarning
from derive.solvers.runtime.operations import _exponentials
from derive.solvers.runtime.panels import (
    _BESIDE_AN_END,
    _GAUSS_NODES,
    _GAUSS_WEIGHTS,
    _MOST_PIECE_PANELS,
    _PANEL_TERMS,
    _TO_LEGENDRE,
)

_Floats: TypeAlias = NDArray[np.float64]
# The logarithm of a function, at an array of times.
_Logarithm: TypeAlias = Callable[[_Floats], Any]

_LOG_RANGE = 690  # Floats reach from about exp(-690) to exp(690).
_FIRST_CUTS = 0, 1, 4, 16, 64, 2 * _LOG_RANGE  # The first panels end this far from each mark.
_LOG_MISFIT = 1e-8  # Gauss's rule has twice the order of the fit, so its error is about the square of this.
_NARROWEST_PANEL = 1e-12
_AREA_DEPTH = 40  # Areas matter between exp(-40) and exp(40).
# Where a panel is sampled, between -1 and 1, and the matrix that takes the values at its nodes to those at its ends.
_PROBES = np.r_[_GAUSS_NODES, _BESIDE_AN_END - 1, 1 - _BESIDE_AN_END]
_TO_ENDS = np.polynomial.legendre.legvander(_PROBES[_PANEL_TERMS:], _PANEL_TERMS - 1) @ _TO_LEGENDRE


def _sampled(logarithm: _Logarithm, lefts: _Floats, rights: _Floats, nodes: _Floats) -> tuple[_Floats, _Floats]:
    """Return the times at some nodes of each panel, and the logarithm of the integrand in y there."""
    y = lefts[:, None] + (rights - lefts)[:, None] * (1 + nodes) / 2
    with np.errstate(all="ignore"):
        heights = logarithm(np.exp(y)) + y
    # A formula overflows only far out in its tails.
    return np.exp(y), np.where(np.isfinite(heights), heights, -np.inf)


def _fitted_cuts(logarithm: _Logarithm, marks: Sequence[Any], depth: float = 0) -> _Floats:
    """Return the ends of panels on which Gauss's rule integrates a function. The `marks` are its peaks and kinks.

    Down to exp(-depth) of the highest value, each panel is right relative to its own size.
    """
    centres = np.log([float(mark) for mark in marks if mark > 0] or [1])
    cuts = np.add.outer(centres, np.outer([-1, 1], _FIRST_CUTS))
    cuts = np.unique(cuts.clip(-_LOG_RANGE, _LOG_RANGE))
    lefts, rights = cuts[:-1], cuts[1:]
    top = -np.inf
    while len(lefts):
        if len(cuts) > _MOST_PIECE_PANELS:
            warnings.warn("an integral did not settle", _PointWarning, stacklevel=2)
            break
        _, heights = _sampled(logarithm, lefts, rights, _PROBES)
        peaks = heights.max(1)
        top = max(top, peaks.max())
        with np.errstate(all="ignore"):
            values, ends = np.hsplit(np.exp(heights - peaks[:, None]), [_PANEL_TERMS])
            misfit = np.abs(np.c_[values @ _TO_LEGENDRE[-2:].T, values @ _TO_ENDS.T - ends]).sum(1)
            importance = np.exp(np.minimum(peaks - top + depth, 0) / 2)
        # A large logarithm has few digits after the point.
        tolerance = _LOG_MISFIT * max(1, abs(top) * 1e-5)
        is_split = (misfit * importance > tolerance) & (rights - lefts > _NARROWEST_PANEL)
        middles = (lefts + rights)[is_split] / 2
        lefts, rights = np.r_[lefts[is_split], middles], np.r_[middles, rights[is_split]]
        cuts = np.r_[cuts, middles]
    return np.sort(cuts)


def _gauss_rule(logarithm: _Logarithm, cuts: _Floats) -> tuple[_Floats, _Floats]:
    """Return the times of the nodes and the logarithms of their terms, with a row for each panel."""
    times, heights = _sampled(logarithm, cuts[:-1], cuts[1:], _GAUSS_NODES)
    return times, heights + np.log(np.outer(np.diff(cuts) / 2, _GAUSS_WEIGHTS))


def _integral(logarithm: _Logarithm, marks: Sequence[Any]) -> Decimal:
    """Return the integral over all time of a function, from its logarithm and the times of its peaks and kinks."""
    _, terms = _gauss_rule(logarithm, _fitted_cuts(logarithm, marks))
    top = terms.max()
    return _exp(_wide(top)) * _wide(np.exp(terms - top).sum()) if top > -np.inf else Decimal(0)


def _areas(function: Callable[[_Floats], Any], times: _Floats, marks: Sequence[Any]) -> tuple[_Floats, _Floats]:
    """Return the integrals of a density or a rate up to each of some times, and those beyond."""

    def logarithm(t: _Floats) -> Any:
        return np.log(np.minimum(function(t), np.exp(_LOG_RANGE)))

    # A rate may grow for ever, but nothing survives where its area is large.
    fitted = _fitted_cuts(lambda t: np.minimum(logarithm(t) + np.log(t), _AREA_DEPTH) - np.log(t), marks, _AREA_DEPTH)
    y = np.log(times).clip(-_LOG_RANGE)
    cuts = np.union1d(fitted, y)
    areas = np.exp(_gauss_rule(logarithm, cuts)[1]).sum(1)
    positions = np.searchsorted(cuts, y)
    return np.r_[0, areas.cumsum()][positions], np.r_[areas[::-1].cumsum()[::-1], 0][positions]


def _stages_by(rates: Sequence[Any], times: _Floats) -> tuple[_Floats, _Floats]:
    """Return the probabilities that some exponential stages have all ended by each time, and that they have not."""
    moves = np.diag(np.array(rates, float), 1)
    size = len(moves)
    flat = np.minimum(times.ravel(), 2 * (_LOG_RANGE + size) / min(map(float, rates)))
    rows = _exponentials([0] * size, np.tile(moves, (len(flat), 1, 1)), np.zeros((len(flat), size)), flat)[:, 0]
    return rows[:, -1].reshape(times.shape), rows[:, :-1].sum(1).reshape(times.shape)


def _log_sum(terms: Sequence[Any]) -> Any:
    """Return the logarithm of a sum, from the logarithms of its terms."""
    return np.logaddexp.reduce(np.broadcast_arrays(-np.inf, *terms))


def _log_power(logarithm: Any, exponent: Any) -> Any:
    """Return the logarithm of a power, which is 0 for 0**0 too."""
    return np.where(exponent == 0, 0, exponent * logarithm)
