"""Fits piecewise polynomials to the joint law of clocks that start together, and integrates it for uniformisation.

Time is cut into *pieces* at the laws' kinks. In a piece, t = start + length * u, and each *channel* has a weight in u:
first the probability that all clocks still run, and then for each clock the density of its ending first. A piece is
cut further into *panels*, on each of which a Legendre series fits every weight. An *atom* is a fixed time of ending.

The operation `defer` hands the weights to a solver as a function, which the solver evaluates where it needs.
Derivatives are taken by the complex-step method: each number carries its derivative as a tiny imaginary part.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.broadcasting import _arguments_at, _broadcast_shape, _NodeValue, _Subroutine
from derive.solvers.runtime.constants import _FEW_ROUNDINGS, _TINY, _PointWarning
from derive.solvers.runtime.effort import _OutOfReachError
from derive.solvers.runtime.poisson import _poisson_probabilities, _poisson_range

# The numbers of pieces, atoms and channels of some clocks, and whether the last piece is bounded.
_LawLayout: TypeAlias = tuple[int, int, int, bool]

# A derivative is carried as this multiple of i. Its square is lost in rounding, so nothing is approximated.
_IMAGINARY_STEP = 2.0**-120
_PANEL_TERMS = 20  # The nodes of a panel, and the terms of its series.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_PANEL_TERMS)
# The matrix that takes the values at the nodes to the Legendre coefficients.
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(_GAUSS_NODES, _PANEL_TERMS - 1))
_PANEL_VARIATION = 300  # Each panel is right relative to its own size, so its values may differ only by this factor.
_PANEL_TOLERANCE = 1e-12  # The last terms of a panel's series must be below this share of its largest value.
_PANEL_NOISE = 1e-10  # On a narrow and level panel, a misfit up to this is the noise of the law's own formula.
_NARROW_PANEL = 1 / 64  # A narrow panel is at most this share of its left end wide.
# This close to a kink, the time left to it is rounded, so a panel need not be right relative to its own size.
_AT_A_KINK = 2.0**-10
_NO_MASS = 1e-17  # This share of a weight does not count beside the weight at the start.
_SLIGHT_MASS = 1e-25  # This share of a weight counts only for its order of magnitude.
_MISSED_MASS = 1e-10  # The share that all panels together may miss without a warning.
_LOST_MASS = 1e-8  # By how much the probabilities of ending may miss 1.
_MOST_PIECE_PANELS = 5000  # A piece with more panels is refined no further.
_OCTAVES_AT_ONCE = 8  # Towards 0 and towards infinity, panels are added this many at a time.
_BESIDE_AN_END = 2.0**-20  # A weight is also sampled at this share of a panel from each end.
_LONG_TIME = 1e20  # After this time only a power of t is left of a weight, and only its mass counts.
_LAST_TIME = 1e100  # The search for the end of a tail stops here.
_UNDERFLOWING = 1e-200  # Below this, the last values of a tail are noisy.
_DEVIATIONS_PER_RULE = 4  # One rule of quadrature spans this many standard deviations.
_END_HALVINGS = 12  # Towards the ends of a piece the spans of the rules are halved this often.


class _DeferredWeights:
    """The weights of some clocks as a function of u, with some `operands`, for a solver to evaluate where it needs.

    `derivative` holds the derivatives of both, which become their imaginary parts. `key` identifies the values.
    """

    def __init__(
        self,
        function: _Subroutine,
        captured: Sequence[_NodeValue],
        operands: Sequence[float] | NDArray[np.inexact],
        derivative: "_DeferredWeights | None" = None,
    ) -> None:
        self._function = function
        self._captured = captured
        self._derivative = derivative
        self.key = [*captured, *operands]
        imaginary_part = _IMAGINARY_STEP * 1j * derivative.operands if derivative else 0
        self.operands: NDArray[np.inexact] = np.array(operands, float) + imaginary_part

    def at(self, u: NDArray[np.float64]) -> NDArray[np.inexact]:
        """Return the weights at u, with a row for each channel of each piece."""
        values = np.array(np.broadcast_arrays(u, *self._function(u, *self._captured))[1:])
        return values + _IMAGINARY_STEP * 1j * self._derivative.at(u) if self._derivative else values

    def with_derivative(self, derivative: "_DeferredWeights") -> "_DeferredWeights":
        return _DeferredWeights(self._function, self._captured, self.operands, derivative)


def _defer(function: _Subroutine, captured: Sequence[_NodeValue], operands: Sequence[_NodeValue]) -> _NodeValue:
    """Return a `_DeferredWeights` for each element of the arrays among the arguments."""
    shape = _broadcast_shape([*captured, *operands])
    deferred = np.empty(shape, np.object_)
    for index in np.ndindex(shape):
        deferred[index] = _DeferredWeights(
            function, _arguments_at(captured, shape, index), _arguments_at(operands, shape, index)
        )
    return deferred[()]


class _JointLaw:
    """The joint law of one set of clocks, as `pieces` and `atoms`. An atom is a time, with a mass for each channel.

    The deferred operands are the pieces' starts and lengths, the atoms' times and masses, and the laws' peaks.
    If `aged`, each channel is repeated with a factor t, for second moments.
    """

    def __init__(self, deferred: _DeferredWeights, form: _LawLayout, aged: bool) -> None:
        piece_count, atom_count, self._plain_channels, is_bounded = form
        self._deferred = deferred
        self._aged = aged
        self.channel_count = self._plain_channels * (2 if aged else 1)
        ends = np.cumsum([piece_count, piece_count, atom_count, atom_count * self._plain_channels])
        starts, lengths, times, masses, peaks = np.split(deferred.operands, ends)
        self.peaks: NDArray[np.float64] = peaks.real
        self.atoms = [
            (time, np.r_[mass, time * mass] if aged else mass)
            for time, mass in zip(times, masses.reshape(atom_count, self._plain_channels), strict=True)
            if mass.any()
        ]
        self.pieces = [
            _LawPiece(self, k, starts[k], lengths[k], is_bounded or k < piece_count - 1)
            for k in np.flatnonzero(lengths).tolist()
        ]
        self._poisson_cache: dict[tuple[float, float], NDArray[np.inexact]] = {}

    def weights(self, piece: "_LawPiece", u: NDArray[np.float64]) -> NDArray[np.inexact]:
        """Return each channel's weight at some u of a piece."""
        values = self._deferred.at(u)[piece.number * self._plain_channels :][: self._plain_channels]
        return np.concatenate([values, values * (piece.start + piece.length * u)]) if self._aged else values

    def derivative_scale(self, values: NDArray[np.inexact]) -> float:
        """Return the largest ratio of imaginary to real part, among some weights by channel and among the operands."""
        sizes = np.abs(values.real).sum((1, 2))
        of_weights = np.abs(values.imag).sum((1, 2))[sizes > 0] / sizes[sizes > 0]
        positive = self._deferred.operands[self._deferred.operands.real > 0]
        of_operands = positive.imag / positive.real
        return float(np.abs(np.r_[of_weights, of_operands]).max(initial=0)) or 1.0

    def fit(self, rate: float) -> None:
        """Find the panels of each piece, for transitions up to a rate."""
        for piece in self.pieces:
            piece.fit(rate)
        masses = [*(mass for _, mass in self.atoms), *(piece.masses.sum(1) for piece in self.pieces)]
        probability_of_ending = np.sum(masses, 0)[1 : self._plain_channels].sum().real
        if not abs(probability_of_ending - 1) <= _LOST_MASS:
            raise _OutOfReachError("the law of a clock could not be integrated")

    def tail_start(self, share: float) -> float:
        """Return a time beyond which each channel has less than this share of its mass."""
        atom_times = [time.real for time, _ in self.atoms]
        return float(np.max([*atom_times, *(piece.tail_start(share) for piece in self.pieces)]))

    def poisson_weights(self, rate: float, end: float) -> NDArray[np.inexact]:
        """Return the integral of each channel, up to the time `end`, against the Poisson probability of each count."""
        if (rate, end) in self._poisson_cache:
            return self._poisson_cache[rate, end]
        total = np.zeros((self.channel_count, _poisson_range(rate * end)[1]), self._deferred.operands.dtype)
        rules = [(np.array([time]), mass[:, None]) for time, mass in self.atoms]
        for piece in self.pieces:
            rules += piece.quadrature_rules(rate, end)
        for times, masses in rules:
            first, probabilities = _poisson_probabilities(rate * times)
            part = (masses @ probabilities)[:, : total.shape[1] - first]
            total[:, first : first + part.shape[1]] += part
        count = 1 + np.flatnonzero((np.abs(total) > _TINY * _NO_MASS).any(0)).max()
        return self._poisson_cache.setdefault((rate, end), total[:, :count])


class _LawPiece:
    """The time from one kink to the next: u runs from 0 to 1, or for ever if the piece is not bounded.

    Each panel is a power of 2 wide, and starts at a multiple of its width. `start` and `length` are complex where they
    carry a derivative.
    """

    def __init__(self, joint_law: _JointLaw, number: int, start: float, length: float, is_bounded: bool) -> None:
        self._joint_law = joint_law
        self.number = number
        self.start = start
        self.length = length
        self.is_bounded = is_bounded

    def weights(self, u: NDArray[np.float64]) -> NDArray[np.inexact]:
        return self._joint_law.weights(self, u)

    def _first_panels(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the left ends and widths to start from: one panel, or octaves on to where no mass is left."""
        if self.is_bounded:
            return np.zeros(1), np.ones(1)
        peaks = self._joint_law.peaks - self.start.real
        peak_range = [peaks[peaks > 0].min(), peaks.max()] if (peaks > 0).any() else [1.0, 1.0]
        low, high = np.frexp(peak_range)[1]
        largest: NDArray[np.float64] = np.zeros(1)
        while 2.0**high < _LAST_TIME:
            u = np.ldexp(1.0, high + np.arange(-2, 2))
            masses = np.abs(self.weights(u)) * u
            largest = np.maximum(largest, masses.max(1))
            negligible = _NO_MASS * largest if u[0] > _LONG_TIME else _TINY * _NO_MASS
            if (masses[:, -2:].max(1) <= negligible).all():
                break
            high += _OCTAVES_AT_ONCE
        lefts = np.ldexp(1.0, np.arange(low - 1, high))
        return np.r_[0, lefts], np.r_[lefts[0], lefts]

    def fit(self, rate: float) -> None:
        """Split panels until each one fits, for transitions up to a rate.

        This sets the panels' `lefts` and `widths`, and for each channel their `values` at the nodes and their `masses`.
        """
        lefts, widths = self._first_panels()
        probes = np.r_[(1 + _GAUSS_NODES) / 2, _BESIDE_AN_END, 1 - _BESIDE_AN_END]
        length = max(self.length.real, _TINY)
        derivative_scale = 0.0
        accepted = []
        accepted_count = 0
        # For each channel, over the accepted panels. The early mass lies before the mean time to a transition.
        total_mass: NDArray[np.float64] = np.zeros(1)
        early_mass: NDArray[np.float64] = np.zeros(1)
        missed_mass: NDArray[np.float64] = np.zeros(1)
        while len(lefts):
            samples = self.weights(lefts[:, None] + widths[:, None] * probes)
            values = samples[:, :, :_PANEL_TERMS]
            masses = values @ _GAUSS_WEIGHTS * widths / 2
            derivative_scale = derivative_scale or self._joint_law.derivative_scale(samples * widths[:, None])
            if np.iscomplexobj(samples):
                # A derivative may be singular where its value is smooth, so the two are fitted together, at one size.
                samples = samples.real + 1j * samples.imag / derivative_scale
            sizes = np.abs(samples)
            high, low = sizes.max(2), sizes[:, :, :_PANEL_TERMS].min(2)
            misfit = np.abs(samples[:, :, :_PANEL_TERMS] @ _TO_LEGENDRE[-2:].T).sum(2)
            amounts = np.abs(samples[:, :, :_PANEL_TERMS] @ _GAUSS_WEIGHTS) * widths / 2
            shares = amounts / (total_mass + amounts.sum(1) + _TINY)[:, None]

            is_level = high <= _PANEL_VARIATION * low
            may_be_noisy = (shares <= _SLIGHT_MASS) | (widths <= _NARROW_PANEL * lefts)
            is_noise = may_be_noisy & (misfit <= _PANEL_NOISE * high)
            is_noise |= (high <= _UNDERFLOWING) & (lefts > _LONG_TIME)
            is_at_a_kink = (lefts >= 1 - _AT_A_KINK) & self.is_bounded
            is_at_a_kink |= (lefts < _AT_A_KINK) & (self.start.real > 0)
            fits = is_level & ((misfit <= _PANEL_TOLERANCE * high) | is_noise)
            fits |= high < _TINY * _NO_MASS
            fits |= (lefts == 0) & (high * widths <= _NO_MASS * early_mass[:, None])
            fits |= is_at_a_kink & (misfit * widths <= _NO_MASS * total_mass[:, None])
            is_too_narrow = (widths < _FEW_ROUNDINGS * (lefts + self.start.real / length)) | (widths < _TINY)
            good = fits.all(0) | is_too_narrow
            good |= accepted_count + len(lefts) > _MOST_PIECE_PANELS

            accepted.append((lefts[good], widths[good], values[:, good], masses[:, good]))
            accepted_count += good.sum()
            is_early = good & (rate * length * (lefts + widths) <= 1)
            total_mass = total_mass + amounts[:, good].sum(1)
            early_mass = early_mass + amounts[:, is_early].sum(1)
            missed_mass = missed_mass + (misfit * widths)[:, good].sum(1)
            lefts, widths = _split_panels(lefts[~good], widths[~good])

        self._keep_panels(accepted)
        is_last = self.lefts >= max(_LONG_TIME, self.lefts.max(initial=0) / 2)
        if (np.abs(self.masses[:, is_last]).sum(1) > _PANEL_TOLERANCE * total_mass).any():
            raise _OutOfReachError("the law of a clock has so heavy a tail that its moments could not be found")
        if not (missed_mass <= _MISSED_MASS * total_mass + _TINY).all():
            message = f"an integral did not settle; its relative error may be {np.nanmax(missed_mass / total_mass):.0e}"
            warnings.warn(message, _PointWarning, stacklevel=2)

    def _keep_panels(
        self,
        batches: Sequence[tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.inexact], NDArray[np.inexact]]],
    ) -> None:
        """Store the panels that have any mass, from batches of left ends, widths, values and masses."""
        lefts, widths, values, masses = zip(*batches, strict=True)
        all_masses = np.concatenate(masses, 1)
        has_mass = np.abs(all_masses).max(0) > 0
        self.lefts: NDArray[np.float64] = np.concatenate(lefts)[has_mass]
        self.widths: NDArray[np.float64] = np.concatenate(widths)[has_mass]
        self.values: NDArray[np.inexact] = np.concatenate(values, 1)[:, has_mass]
        self.masses: NDArray[np.inexact] = all_masses[:, has_mass]

    def tail_start(self, share: float) -> float:
        """Return a time beyond which each channel has less than this share of its mass in the piece."""
        order = np.argsort(-self.lefts)
        beyond = np.cumsum(np.abs(self.masses[:, order]), 1)
        needed = order[(beyond > share * beyond[:, -1:]).any(0)]
        return float((self.start + self.length * (self.lefts + self.widths)[needed].max(initial=0)).real)

    def quadrature_rules(self, rate: float, end: float) -> Iterator[tuple[NDArray[np.inexact], NDArray[np.inexact]]]:
        """Yield the times and masses of Gauss rules up to `end`, close enough to follow a Poisson probability."""
        start, length = self.start.real, self.length.real
        last = min((self.lefts + self.widths).max(initial=0), (end - start) / length if length else 1)
        # Equal steps in the root of the mean count are equal numbers of standard deviations.
        roots = np.arange(np.sqrt(rate * start), np.sqrt(rate * (start + length * last)), _DEVIATIONS_PER_RULE / 2)[1:]
        coarse = np.r_[0, (roots**2 / rate - start) / length, last]
        halvings = 2.0 ** -np.arange(1, _END_HALVINGS)
        cuts = np.r_[coarse, self.lefts, coarse[1] * halvings, last - (last - coarse[-2]) * halvings]
        cuts = np.unique(cuts[(cuts >= 0) & (cuts <= last)])
        half_widths = np.diff(cuts)[:, None] / 2
        u = cuts[:-1, None] + half_widths * (1 + _GAUSS_NODES)
        masses = self.weights(u) * (half_widths * _GAUSS_WEIGHTS)
        yield from zip(self.start + self.length * u, masses.swapaxes(0, 1), strict=True)


def _split_panels(
    lefts: NDArray[np.float64], widths: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Split each panel in two, but the panel at 0, where a density may be singular, into several octaves."""
    octaves = (widths[lefts == 0, None] * 2.0 ** -np.arange(1, _OCTAVES_AT_ONCE + 1)).ravel()
    innermost = octaves[-1:]
    halves = widths[lefts > 0] / 2
    lefts = lefts[lefts > 0]
    return np.r_[0 * innermost, octaves, lefts, lefts + halves], np.r_[innermost, octaves, halves, halves]
