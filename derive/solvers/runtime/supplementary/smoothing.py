"""Inverts the Laplace transforms of a GSMP's results from few samples, by smoothing with a Gaussian window.

`inversion.py` would take thousands of samples. Here too the Bromwich integral is summed as a Fourier series, but the
value at a time is a mean over a narrow *window*. Hermite polynomials correct the window, so that it is exact for
polynomials and for a nearby kink or jump. The values at time 0 are computed directly.
"""

import heapq as _heapq
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.inversion import _HORIZON, _SAME_TIME, _nearest_kinks
from derive.solvers.runtime.time_stepping.fitted_laws import _ClockLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.gsmp import _GsmpState
from derive.solvers.runtime.time_stepping.legendre import _composite_gauss_rule

# The real part of s, in units of 1/t. The series has the period 2t, so its aliases are damped by exp(-19).
_WINDOW_DAMPING = 9.5
# What the alias at 3t may add, as a share of a function's mean at the discount rate 1/t.
_WINDOW_ALIASING_ERROR = np.exp(3 - 2 * _WINDOW_DAMPING)
# The samples of a transform at the first level.
_FEWEST_WINDOW_SAMPLES = 28
# This many more are taken if a law has a kink.
_WINDOW_SAMPLES_FOR_KINKS = 4
# Each level takes this many times the samples of the level before.
_WINDOW_SAMPLE_GROWTH = 1.6
# The highest frequency, times the standard deviation of the window.
_WINDOW_BANDWIDTH = 8.5
# The window sees a kink up to this many standard deviations away.
_WINDOW_RADIUS = 6
# The terms of the window's correction.
_WINDOW_HERMITE_TERMS = 11
# A window that expects a kink or a jump is exact for polynomials only up to this degree.
_WINDOW_DEGREE_AT_A_KINK = 5
# The oscillation of a cycle counts until it has fallen by about exp(-this).
_NEGLIGIBLE_CYCLE_DECAY = 25
# Until then it needs this many samples for each period.
_WINDOW_SAMPLES_PER_CYCLE = 6


class _WindowedInversion:
    """The points at which to sample the transforms for one positive time, and the weights that give the values.

    If `averaged`, the values are means up to that time. `counts` is the columns that count transitions.
    """

    def __init__(
        self,
        states: Sequence[_GsmpState],
        laws: Mapping[int, _ClockLaw],
        time: float,
        averaged: bool,
        counts: Collection[int],
    ) -> None:
        self._states = states
        self._laws = {clock: laws[clock] for state in states for clock in state.running + state.paused}
        self._time = time
        self._averaged = averaged
        self._counts = counts
        kinks = sorted({kink / time for law in self._laws.values() for kink in law.kinks if 0 < kink < _HORIZON * time})
        #: The side of the time that has more room, and the distance to the kink on the other side, as a share of t.
        self._roomy_side, self._kink_distance, _ = _nearest_kinks(kinks)
        usual = _FEWEST_WINDOW_SAMPLES + (_WINDOW_SAMPLES_FOR_KINKS if kinks else 0)
        for_cycles = [_WINDOW_SAMPLES_PER_CYCLE * time / self._cycle_period(clock) for clock in self._laws]
        self._fewest_samples = max([usual, *for_cycles])

    def _cycle_period(self, clock: int) -> float:
        """Return the period of the most regular cycle through a clock, or infinity if its oscillation has died away.

        That cycle has the least variance, and is found by Dijkstra's algorithm.
        """
        law = self._laws[clock]
        heap = [
            (law.variance, law.mean, x.target) for state in self._states for x in state.transitions if x.clock == clock
        ]
        _heapq.heapify(heap)
        seen = set()
        while heap:
            variance, period, number = _heapq.heappop(heap)
            state = self._states[number]
            if clock in state.running:
                still_oscillates = 2 * np.pi**2 * variance * self._time < _NEGLIGIBLE_CYCLE_DECAY * period**3
                return period if still_oscillates else np.inf
            if number in seen:
                continue
            seen.add(number)
            total_rate = sum(x.weight for x in state.transitions if x.clock is None)
            for transition in state.transitions:
                if transition.clock is None:
                    added_variance, added_mean = total_rate**-2, 1 / total_rate
                else:
                    law = self._laws[transition.clock]
                    added_variance, added_mean = law.variance, law.mean
                _heapq.heappush(heap, (variance + added_variance, period + added_mean, transition.target))
        return np.inf

    def points(self, level: int) -> NDArray[np.complex128]:
        """Return the values of s at which a level samples the transforms."""
        count = min(1e6, self._fewest_samples * _WINDOW_SAMPLE_GROWTH**level) // 1 + 1
        return np.asarray((_WINDOW_DAMPING + 1j * np.pi * np.arange(count)) / self._time, np.complex128)

    def weights(self, level: int) -> NDArray[np.complex128]:
        """Return three rows of weights for the points: of a window that expects smoothness, a kink, and a jump."""
        s = self.points(level) * self._time
        deviation = _WINDOW_BANDWIDTH / s[-1].imag
        kink = -self._roomy_side * self._kink_distance / deviation if self._kink_distance > _SAME_TIME else 0.0
        kink_powers: list[tuple[int, ...]] = [(), (1, 2), (0, 1, 2)] if abs(kink) < _WINDOW_RADIUS else [(), (), ()]
        corrections = np.transpose([_window_correction(kink, powers) for powers in kink_powers])
        windows = np.exp((s * deviation) ** 2 / 2) * np.polynomial.polynomial.polyval(s * deviation, corrections)
        fourier_weights = np.exp(_WINDOW_DAMPING) * (-1.0) ** np.arange(len(s)) * np.where(s.imag, 1, 1 / 2)
        weights: NDArray[np.complex128] = windows * fourier_weights / self._time / (s if self._averaged else 1)
        return weights

    def errors_at_a_jump(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return how far each window's values are from those of the last, in the columns that may jump.

        On a jump, a window that expects none settles on the middle, so its error would not show between levels.
        """
        is_count = np.isin(np.arange(values.shape[1]), list(self._counts))
        first_states = (self._states[number] for number in _probabilities_at_zero(self._states, self._laws))
        starts_fixed = any(isinstance(self._laws[k], _FixedTimeLaw) for state in first_states for k in state.running)
        may_jump = is_count & starts_fixed if self._averaged else is_count | starts_fixed
        errors: NDArray[np.float64] = may_jump * np.abs(values - values[-1])
        return errors


def _probabilities_at_zero(states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw]) -> dict[int, float]:
    """Return the probability of each state at time 0, after all that takes no time has happened."""
    probabilities: dict[int, float] = {}
    queue = [(0, 1.0)]
    for number, probability in queue:
        state = states[number]
        due = [clock for clock in state.running if not laws[clock].mean]
        immediate = [x for x in state.transitions if x.clock in due[:1] or 0 not in state.columns]
        if immediate:
            queue += [(transition.target, probability * transition.weight) for transition in immediate]
        else:
            probabilities[number] = probabilities.get(number, 0) + probability
    return probabilities


def _columns_at_zero(states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw], columns: int) -> NDArray[np.float64]:
    """Return the columns at time 0, which need no inversion."""
    values = np.zeros(columns)
    for number, probability in _probabilities_at_zero(states, laws).items():
        values[list(states[number].columns)] += probability
        for transition in states[number].transitions:
            density = 1 if transition.clock is None else laws[transition.clock].density_at_zero
            np.add.at(values, list(transition.counted), probability * transition.weight * density)
    return values


def _window_correction(kink: float, kink_powers: Sequence[int]) -> NDArray[np.float64]:
    """Return the c_m for which Σ c_m E[f(Z) He_m(Z)] is f(0), with Z standard normal.

    That is exact for polynomials, and for these powers of the distance beyond a kink. At a jump it looks ahead.
    """
    norms = np.sqrt(np.cumprod(np.r_[1, 1:_WINDOW_HERMITE_TERMS]))

    def expectations(low: float, high: float, origin: float, powers: Sequence[int]) -> list[NDArray[np.float64]]:
        """Return for each power k the means of (Z - origin)^k He_m(Z) over an interval, with He_m normalised."""
        nodes, weights = _composite_gauss_rule(np.linspace(low, high, 1 + 2 * _WINDOW_RADIUS), _WINDOW_HERMITE_TERMS)
        z = nodes.ravel()
        masses = weights.ravel() * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        basis = np.polynomial.hermite_e.hermevander(z, _WINDOW_HERMITE_TERMS - 1) / norms
        return [(masses * (z - origin) ** k) @ basis for k in powers]

    far = 2 * _WINDOW_RADIUS
    plain_powers = range(_WINDOW_DEGREE_AT_A_KINK + 1 if kink_powers else _WINDOW_HERMITE_TERMS)
    low, high = sorted([kink, far if kink > 0 else -far])
    rows = np.array(expectations(-far, far, 0, plain_powers) + expectations(low, high, kink, kink_powers))
    row_norms = np.linalg.norm(rows, axis=1)
    values_at_zero = np.eye(len(rows))[0]
    correction: NDArray[np.float64] = np.linalg.lstsq(rows / row_norms[:, None], values_at_zero / row_norms)[0] / norms
    return correction
