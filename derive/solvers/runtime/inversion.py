"""Numerical inversion of Laplace transforms with error estimates, by the Bromwich integral as a Fourier series.

The integral is split into a low band of frequencies and octaves above it. The low band is a Fourier series of period
4t. An octave holds only what changes at its own frequencies, which at most times is nothing. So a much shorter period
is enough for an octave, unless an alias (a periodic repeat of the time) falls on such a change. That makes it cheap to
look far above the frequencies at which the series seems to have converged.

A *kink* is a time at which the function or a derivative jumps. Kinks lie at sums of the *delays*, such as fixed times.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.broadcasting import _arguments_at, _broadcast_shape, _NodeValue, _Subroutine
from derive.solvers.runtime.constants import _TINY

# From values of s to some transforms, with a row for each function.
_TransformSampler: TypeAlias = Callable[[NDArray[np.complex128]], NDArray[np.complex128]]

# Times are in units of t, and frequencies in units of 1/t.
_INVERSION_ACCURACY = 1e-8  # The accuracy aimed at, as a share of a function's size.
_ACCURACY_WITH_DELAYS = 1e-6  # The same, for a transform with delays.
_MARGIN = 10  # The factor between levels that must stay apart, such as that accuracy and an octave's largest error.
_ERROR_SAFETY = 3  # An error is only estimated, and may be this many times as large.
_NOISE_SAFETY = 30  # The same, for noise.
_DAMPING = 6.5  # The real part of s. Aliases are damped by exp(-26), and rounding grows by exp(6.5).
_TERMS_OF_ONE = 780  # The terms of the low band add up to this in absolute value, for a function that is always 1.
_FIRST_ALIAS = 5  # The time of the first alias: t and one period.
_ALIAS_PROBES = 0.25, 1  # The transform at these s bounds a rising function at the first alias.
_UNSEEN_WITH_DELAYS = 5e-9  # Transforms with delays cancel, which may cost this share of a function's size unseen.

_LOW_BAND = 128  # Where the low band ends. An octave from Ω on feels what happens within about 130/Ω.
_DELAY_BAND = 50  # The octaves go on to at least this over the shortest delay, so that its pulses are seen.
_LAST_BAND = 2**41  # Beyond this frequency, rounding leaves nothing of the phase of a delay.
_ROUNDING = 1e-14  # The relative noise of a term.
_PHASE_ROUNDING = 1e-17  # What each unit of frequency adds to that noise.
_MOST_NOISE = 1e-14  # Rounding and the laws' tables together leave less noise than this, times the frequency.
_SAMPLES_AT_ONCE = 2**12  # The most samples in one call of a transform.
_FEWEST_BLOCKS = 16  # A costly transform is allowed few samples, and takes them in at least this many calls.

_LARGE_S = 1e30, 1e32  # At time 0, these two values of s tell a limit from a drift to 0 or infinity.
_LEAST_DRIFT = 1e-3  # A smaller relative change between them is no drift.

_FILTER_ORDER = 64  # The order of the low-pass filter that separates the bands.
_PASSBAND_END = 0.55  # Up to this multiple of its cutoff, the filter is within rounding of 1.
_STOPBAND_START = 1.55  # From this multiple on, it is within rounding of 0.
_FILTER_CAP = 2  # Its argument is capped here, so that no power overflows.

_PERIOD_FACTOR = 1.2  # An octave from Ω on has a period of about 4 * 1.2 * _LOW_BAND * stretch / Ω.
_STRETCH_GROWTH = 1.618  # Each try at an octave has a stretch that is larger by this factor.
_SAMPLES_PER_STRETCH = 1000  # With this cost in mind, a first try stays well within the samples left.
_STRETCH_SETBACK = 4  # A first try stays below the longest period by this factor.
_HARD_OCTAVE = 2**13  # An octave that takes more samples than this is hard. Most take under a thousand.
_LOWEST_FULL = 16 * _LOW_BAND  # Below this an octave has so few periods to try that reaching the longest says little.

_SAME_TIME = 1e-13  # A kink this close to the time is at the time.
_HORIZON = 2  # A kink beyond this time is too far to matter.
_MOST_KINKS = 1e6  # More are not listed, to bound the memory, and then none is avoided.

# Beside a kink, the function is averaged over Gaussian windows on one side of the time.
_WINDOW_COUNT = 7
_NARROWEST_WINDOW = 8.5  # Its width, in 1/Ω. Its transform at Ω is exp(-8.5²/2).
_WINDOW_RATIO = 1.26  # The ratio of successive widths.
_WINDOW_OFFSET = 7.5  # Each window lies this many widths aside, so that only 3e-14 spills over.
_SHIFT_COUNT = 4  # Near a kink an octave is also needed at this many times, which reach to where the windows begin.
_SHIFT_STEP = 25  # The distance between those times, in 1/Ω.
_CONVERGENCE_RATIOS = 0.09, 0.95  # A sequence is taken to have 1/10 to 19 times its last step still to go.
_LAST_STEP_DIVISOR = 10  # With only one step to judge by, the lower of those two factors is taken.


def _invert(
    transform: _Subroutine, captured: Sequence[_NodeValue], operands: Sequence[_NodeValue]
) -> NDArray[np.float64]:
    """Invert some transforms, and return all values and then all their errors. Where t is NaN, both are NaN.

    The operands are t, the most samples, the highest frequency at which anything can start, the number of
    functions, and the delays.
    """
    shape = _broadcast_shape([*captured, *operands])
    results = []
    for index in np.ndindex(shape):
        time, most_samples, fastest, count, *delays = _arguments_at(operands, shape, index)
        sample = _block_sampler(transform, _arguments_at(captured, shape, index), most_samples)
        if np.isnan(time):
            results.append(np.full(2 * int(count), np.nan))
        elif time:
            results.append(np.concatenate(_invert_at_time(sample, time, most_samples, fastest, delays)))
        else:
            results.append(np.concatenate(_invert_at_zero(sample)))
    return np.transpose(results).reshape(-1, *shape)


def _block_sampler(transform: _Subroutine, inputs: Sequence[_NodeValue], most_samples: float) -> _TransformSampler:
    """Return the transforms as a function of s alone, which works in blocks to bound the memory."""

    def sample(s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        blocks = np.array_split(s, 1 + len(s) // min(_SAMPLES_AT_ONCE, int(most_samples) // _FEWEST_BLOCKS))
        return np.concatenate([np.broadcast_arrays(block, *transform(block, *inputs))[1:] for block in blocks], 1)

    return sample


def _invert_at_zero(sample: _TransformSampler) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the values at time 0 by the initial value theorem, and their errors."""
    near, far = (s * sample(np.array([s], complex))[:, 0].real for s in _LARGE_S)
    vanishes = far < (1 - _LEAST_DRIFT) * near
    diverges = far > (1 + _LEAST_DRIFT) * near
    values = np.where(vanishes, 0, np.where(diverges, np.inf, far))
    return values, np.zeros(len(values))


def _invert_at_time(
    sample: _TransformSampler, time: float, most_samples: float, fastest: float, delays: Sequence[float]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the values at a positive time and their errors, which are in proportion to the size of each function."""
    delays = sorted({float(delay / time) for delay in delays if 0 < delay < _HORIZON * time})
    accuracy = _ACCURACY_WITH_DELAYS if delays else _INVERSION_ACCURACY
    series = _BromwichSeries(lambda s: sample(s / time) / time, most_samples, accuracy / _MARGIN**2, delays)
    values, errors = _sum_octaves(series, fastest * time, _DELAY_BAND / min(delays, default=np.inf))
    probes = np.array(_ALIAS_PROBES, complex)
    at_first_alias = np.fmin.reduce(np.abs(series.sample(probes) * probes * np.exp(_FIRST_ALIAS * probes)), 1)
    errors = errors + at_first_alias * np.exp((1 - _FIRST_ALIAS) * _DAMPING)
    if delays:
        errors = errors + _UNSEEN_WITH_DELAYS
    return values * series.sizes, np.where(np.isnan(errors), np.inf, errors * series.sizes)


class _BromwichSeries:
    """The Fourier series up to the frequency `edge`, with the `value` that it gives at time 1.

    Each function is divided by its entry in `sizes`, so that a small one gets as many digits as a large one.
    `add_octave` sets the estimated `error`, the `content` (the size of the last octave's sum), the `phase_noise` of
    that octave, and the part of its error that is `unresolved`.
    """

    def __init__(self, sample: _TransformSampler, samples_left: float, aim: float, delays: Sequence[float]) -> None:
        self._sample = sample
        self._samples_left = samples_left
        self.aim = aim
        self._smooth_side, self.kink_distance, self._smooth_length = _nearest_kinks(delays)
        self._s, terms = _band_terms(sample, 0, _LOW_BAND, 1)
        sizes = np.abs(terms).sum(1) / _TERMS_OF_ONE
        self.sizes: NDArray[np.float64] = np.where(sizes > _TINY, np.minimum(sizes, 1), 1)
        self._terms: NDArray[np.complex128] = terms / self.sizes[:, None]
        self.value: NDArray[np.float64] = self._terms.sum(1).real
        self.rounding: NDArray[np.float64] = _ROUNDING * np.abs(self._terms).sum(1)
        self.content: NDArray[np.float64] = np.full(len(terms), np.inf)
        self.edge = _LOW_BAND
        self._stretch = 1.0
        self._one_sided_estimates: list[tuple[NDArray[np.float64], NDArray[np.float64]]] = []

    def sample(self, s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return self._sample(s) / self.sizes[:, None]

    def add_octave(self) -> bool:
        """Double the edge and estimate the value anew, or return False if the octave cannot be resolved."""
        tolerance = self.aim / _MARGIN * np.abs(self.value) + self.rounding
        shift_count = _SHIFT_COUNT if self.kink_distance * self.edge < _LOW_BAND else 1
        shifts = self._smooth_side * np.arange(shift_count) * _SHIFT_STEP / self.edge
        s, terms, aliasing, spent = self._resolve_octave(shifts, tolerance)
        self.phase_noise = _phase_noise(s, terms)
        self.unresolved = np.where(aliasing > tolerance + _MARGIN * self.phase_noise, aliasing, 0)
        if (self.unresolved > _MARGIN * self.aim).any():
            return False
        if (np.abs(_shifted_sums(s, terms, shifts)).max(1) > tolerance / _MARGIN).any():
            self._s = np.concatenate([self._s, s])
            self._terms = np.concatenate([self._terms, terms], 1)
        self.edge *= 2
        self._samples_left = self._samples_left - spent
        self.rounding = self.rounding + self.unresolved
        self._estimate(np.abs(terms.sum(1)), aliasing)
        return True

    def _estimate(self, content: NDArray[np.float64], aliasing: NDArray[np.float64]) -> None:
        """Set the value to the sum of the series or, where that is more accurate, to its limit from the smooth side."""
        self.value = self._terms.sum(1).real
        self.error: NDArray[np.float64] = content + self.content + aliasing
        self.content = content
        if self.kink_distance * self.edge < 2 * _LOW_BAND < self._smooth_length * self.edge / 2:
            self._one_sided_estimates.append(_one_sided_value(self._s, self._terms, self._smooth_side, self.edge))
            limit, limit_error = _one_sided_limit(self._one_sided_estimates, at_kink=self.kink_distance < _SAME_TIME)
            self.value = np.where(limit_error < self.error, limit, self.value)
            self.error = np.minimum(limit_error, self.error)

    def _resolve_octave(
        self, shifts: NDArray[np.float64], tolerance: NDArray[np.float64]
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128], NDArray[np.float64], int]:
        """Sample the next octave with ever longer periods, until it is seen to be empty or two periods agree.

        After many samples the tolerance is loosened, since what is left is then the error of the laws' tables.
        Return s, the terms, their estimated aliasing error and the samples spent. Set the next octave's first stretch.
        """
        edge = self.edge
        stretch = max(1, min(self._stretch / 2, self._samples_left / _SAMPLES_PER_STRETCH))
        previous_sums: NDArray[np.complex128] | complex = 0j
        previous_count = 1
        least_change: NDArray[np.float64] | float = np.inf
        spent = 0
        while True:
            # An odd count of periods keeps time 0, where every function starts abruptly, clear of the aliases. Two
            # tries whose counts had a common factor would share aliases, and could agree on a wrong sum.
            count = max(1, int(edge / (_PERIOD_FACTOR * _LOW_BAND * stretch)) - 1) | 1
            while np.gcd(count, previous_count) > 1:
                count -= 2
            s, terms = _band_terms(self.sample, edge, 2 * edge, count)
            sums = _shifted_sums(s, terms, shifts)
            spent += len(s)
            change = np.minimum(np.abs(sums), np.abs(sums - previous_sums)).max(1)
            if count == 1:  # With the longest period, a finite sum is taken as exact.
                change = np.where(np.isfinite(change), 0, np.nan)
            least_change = np.minimum(least_change, change)
            loose_tolerance = _MARGIN * self.aim if spent > _HARD_OCTAVE else 0
            if (change <= np.maximum(tolerance + _MARGIN * _phase_noise(s, terms), loose_tolerance)).all():
                # What fills a whole octave, as a train of jumps does, will fill the next. The one after is tried anew.
                is_full = count == 1 and spent > len(s) and edge > _LOWEST_FULL
                self._stretch = edge if is_full else min(stretch, edge / _LOW_BAND / _STRETCH_SETBACK) / _STRETCH_GROWTH
                return s, terms, change, spent
            if spent + 2 * len(s) > self._samples_left or not np.isfinite(change).all():
                self._stretch = stretch
                return s, terms, np.nan_to_num(least_change, nan=np.inf), spent
            previous_sums, previous_count = sums, count
            stretch = stretch * _STRETCH_GROWTH


def _sum_octaves(
    series: _BromwichSeries, fastest: float, delay_frequency: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the values at time 1 and their errors, adding octaves until none is needed or can be afforded.

    The series should reach the `fastest` frequency of the model, and the frequency that shows its shortest delay.
    """
    fastest = max(fastest, delay_frequency)
    values, errors, contents, noises = [], [], [], []
    while series.edge < _LAST_BAND and series.add_octave():
        values.append(series.value)
        errors.append(series.error + series.rounding)
        contents.append(series.content)
        floor = _NOISE_SAFETY * (series.rounding + series.phase_noise)
        # The transform of an impulse, as in the count of a fixed clock, does not fall, so its noise grows faster.
        noises.append(_MOST_NOISE * series.edge * np.maximum(1, np.abs(values[0])) + floor)
        # A function may start from 0 at a kink. Its earlier estimates show its size then.
        scale = np.abs(values).max(0) if series.kink_distance < _SAME_TIME else np.abs(series.value)
        has_converged = (np.min(errors[-2:], 0) <= series.aim * scale + floor).all()
        if has_converged and series.edge >= fastest and np.isfinite(series.error).all():
            break
    if not values:
        return series.value, np.full(len(series.value), np.inf)
    value, error = _best_consistent(np.array(values), np.array(errors), np.array(contents), np.array(noises))
    # Anything may hide in the octaves that were not reached.
    needed = fastest if series.unresolved.any() and fastest < np.inf else delay_frequency
    if series.edge < needed:
        return value, error + np.inf
    if series.edge < fastest:
        return value, error + series.unresolved
    return value, error


def _best_consistent(
    values: NDArray[np.float64], errors: NDArray[np.float64], contents: NDArray[np.float64], noise: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return for each function the best estimate that no finer estimate contradicts, and its error.

    The arrays have a row for each octave. Finer estimates see more but are noisier. Even an estimate that has not
    converged contradicts a coarser one, if their difference or its octave's content is more than noise could be.
    """
    excess = np.abs(values[:, None] - values) - _ERROR_SAFETY * errors
    excess[:, -1] = np.maximum(excess[:, -1], np.abs(values - values[-1]) - noise[-1])
    # An estimate from one side expects content, from the kink that it avoids.
    excess = np.maximum(excess, np.where((errors >= contents)[:, None], contents - noise, 0))
    is_finer = np.triu(np.ones((len(values), len(values))), 1)[:, :, None]
    errors = np.maximum(errors, np.where(is_finer, excess, 0).max(1))
    best = errors.argmin(0), np.arange(values.shape[1])
    return values[best], errors[best]


def _low_pass(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the filter: a step from 1 to 0 around x = 1, so smooth that its own transform falls like a Gaussian."""
    y = _FILTER_ORDER * np.minimum(x, _FILTER_CAP) ** 2
    total: NDArray[np.float64] = np.ones_like(y)
    for k in range(_FILTER_ORDER - 1, 0, -1):
        total = 1 + total * y / k
    total *= np.exp(-y)
    return total


def _band_terms(
    sample: _TransformSampler, low: float, high: float, count: int
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return s and the terms of the Fourier series of one band, with `count` periods in 4 units of time."""
    spacing = np.pi / 2 * count
    order = np.arange(int(_PASSBAND_END * low / spacing), int(_STOPBAND_START * high / spacing) + 1)
    below = _low_pass(order * spacing / low) if low else np.where(order == 0, 0.5, 0)
    weights = _low_pass(order * spacing / high) - below
    phases = np.array([1, 1j, -1, -1j])[order * (count % 4) % 4]
    s = _DAMPING + 1j * spacing * order
    return s, sample(s) * (weights * phases * count / 2 * np.exp(_DAMPING))


def _shifted_sums(
    s: NDArray[np.complex128], terms: NDArray[np.complex128], shifts: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """Return the sums of some terms at time 1 plus each shift."""
    phases: NDArray[np.complex128] = np.exp(np.outer(s - _DAMPING, shifts))
    return terms @ phases


def _phase_noise(s: NDArray[np.complex128], terms: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Return the error of the sum of some terms that comes from rounding their phases."""
    norms: NDArray[np.float64] = np.sqrt(((np.abs(terms) * s.imag) ** 2).sum(1))
    return _PHASE_ROUNDING * norms


def _one_sided_value(
    s: NDArray[np.complex128], terms: NDArray[np.complex128], side: int, edge: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the value at time 1 as seen from one side, where a kink on the other side does no harm, and its error.

    The averages over Gaussian windows on that side are taken to width 0 by Richardson extrapolation.
    """
    widths = _NARROWEST_WINDOW / edge * _WINDOW_RATIO ** np.arange(_WINDOW_COUNT)
    table = [(terms @ np.exp(_WINDOW_OFFSET * side * width * s + (width * s) ** 2 / 2)).real for width in widths]
    value = table[0]
    error = np.full(len(terms), np.inf)
    for order in range(1, len(widths) - 1):
        ratio = _WINDOW_RATIO**order
        better = [(ratio * table[k] - table[k + 1]) / (ratio - 1) for k in range(len(table) - 1)]
        change = np.maximum(np.abs(better[0] - table[0]), np.abs(better[0] - better[1]))
        value = np.where(change < error, better[0], value)
        error = np.minimum(change, error)
        table = better
    return value, error


def _one_sided_limit(
    estimates: Sequence[tuple[NDArray[np.float64], NDArray[np.float64]]], at_kink: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the limit of the one-sided values of successive octaves, and its error from how fast they converge.

    The limit is usually the last value. But an infinite density makes the kink a power of the time, and the convergence
    geometric. Aitken's method, taken twice, then finds the limit.
    """
    values, errors = np.transpose(estimates, (1, 0, 2))
    steps = np.diff(values, axis=0)
    if len(steps) < 2:
        remainder = np.abs(steps[-1]) / _LAST_STEP_DIVISOR if len(steps) else np.inf
        return values[-1], np.maximum(errors[-1], remainder)
    value = values[-1]
    error = np.maximum(errors[-1], np.abs(_geometric_remainders(values)[-1]))
    for _ in range(2):
        if not at_kink or len(values) < 5:
            break
        values = values[2:] + _geometric_remainders(values)
        aitken_error = _ERROR_SAFETY * np.abs(np.diff(values[-3:], axis=0)).sum(0)
        value = np.where(aitken_error < error, values[-1], value)
        error = np.minimum(aitken_error, error)
    return value, error


def _geometric_remainders(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return what is left of a sequence after each term from the third on, if it goes on geometrically."""
    steps = np.diff(values, axis=0)
    ratios = np.clip(steps[1:] / np.where(steps[:-1] == 0, np.inf, steps[:-1]), *_CONVERGENCE_RATIOS)
    return steps[1:] * ratios / (1 - ratios)


def _nearest_kinks(delays: Sequence[float]) -> tuple[int, float, float]:
    """Find the kinks on both sides of time 1, among the sums of some delays in rising order.

    Return the side with the farther kink (1 for later, -1 for earlier), the distance to the nearer kink, and the
    distance to the farther one.
    """
    kinks: NDArray[np.float64] = np.zeros(1)
    for delay in reversed(delays[1:]):
        if len(kinks) / delay > _MOST_KINKS:
            return 1, np.inf, 0
        kinks = np.add.outer(kinks, delay * np.arange(1 // delay + 3)).reshape(-1)
        kinks = kinks[kinks < 1 + 2 * delay]
    if delays:
        # Of the shortest delay, only the multiples that lead close to time 1 are listed.
        counts = np.maximum(0, np.add.outer((1 - kinks) // delays[0], np.arange(-1, 3)))
        kinks = (kinks[:, None] + delays[0] * counts).reshape(-1)
    is_later = kinks > 1 + _SAME_TIME
    right = kinks[is_later].min(initial=_HORIZON) - 1
    left = 1 - kinks[~is_later].max()
    return (1, left, right) if right >= left else (-1, right, left)
