"""Inverts Laplace transforms.

The Bromwich integral is split into a low band of frequencies and octaves above it. The low band is a
Fourier series of period 4t. An octave holds only what changes at its own pace, which at most times is
nothing, so a much shorter period does for it unless the repeats fall on something. That makes it cheap
to look far above the frequencies at which the series seems to have converged.
"""

import warnings
from typing import Any

import numpy as np

# The real part of s, times t. Repeats of the function are damped by exp(-26), and rounding grows by exp(6.5).
_DAMPING = 6.5
# Where the low band ends, as a frequency times t. An octave from Ω on feels what happens within about 130/Ω.
_LOW_BAND = 128
# Beyond this frequency times t, rounding leaves nothing of the phase of a delay.
_LAST_BAND = 2**41
# Rounding and the tables together leave less noise than this, times the frequency times t.
_MOST_NOISE = 1e-14
# An octave that takes more samples than this is hard. Most take under a thousand.
_HARD = 2**13
# A kink within this share of t is at t.
_SAME_TIME = 1e-13
# The accuracy that is promised without delays, and with them.
_PROMISED = 1e-8, 1e-6


def _invert(transform: Any, captured: Any, operands: Any) -> Any:
    """The operands are t, the most samples, the highest frequency at which anything can start, and the delays."""
    shape = np.broadcast_shapes(*map(np.shape, (*captured, *operands)))
    results = []
    for index in np.ndindex(shape):
        here, (time, most, fastest, *delays) = (
            [np.broadcast_to(x, shape)[index] if np.ndim(x) else x for x in group] for group in (captured, operands)
        )

        def sample(s: Any, here: Any = here, most: Any = most) -> Any:
            parts = np.array_split(s, 1 + len(s) // min(2**12, int(most) // 16))
            return np.concatenate([np.broadcast_arrays(part, *transform(part, *here))[1:] for part in parts], 1)

        if time == 0:
            # The initial value theorem. Two values of s tell a limit from a tail that tends to 0 or grows.
            near, far = (s * sample(np.array([s], complex))[:, 0].real for s in (1e30, 1e32))
            results.append(np.where(far < 0.999 * near, 0, np.where(far > 1.001 * near, np.inf, far)))
            continue
        delays = sorted({float(delay / time) for delay in delays if 0 < delay < 2 * time})
        value, error = _bromwich(lambda s, time=time, f=sample: f(s / time) / time, most, fastest * time, delays)
        promised = _PROMISED[len(delays) > 0]
        if not (error <= promised * np.maximum(1, np.abs(value))).all():
            size = f"off by {error.max():.0e}" if np.isfinite(error).all() else "wrong: it changes too fast to follow"
            warnings.warn(f"the value at t = {time:g} may be {size}", RuntimeWarning, stacklevel=2)
        results.append(np.where(np.abs(value) < np.minimum(error, promised), 0, value))
    return np.transpose(results).reshape(-1, *shape)


def _bromwich(sample: Any, most: Any, fastest: float, delays: Any) -> Any:
    """Return the values at time 1 and their errors, adding octaves until none is needed or can be afforded."""
    aim, edge = _PROMISED[len(delays) > 0] / 100, _LOW_BAND
    s, terms = _band(sample, 0, edge, 1)
    rounding = 1e-14 * np.abs(terms).sum(1)
    side, near, room = _nearest_kinks(delays)
    for_delays = 50 / min(delays, default=np.inf)
    fastest = max(fastest, for_delays)
    values: Any = []
    errors, contents, noises, before, one_sided, size = [], [], [], np.inf, [], 1.0
    while True:
        tolerance = aim / 10 * np.abs(values[-1] if values else terms.sum(1).real) + rounding
        # Near a kink the octave is also needed a little to one side of the time.
        shifts = side * np.arange(4 if delays and near * edge < _LOW_BAND else 1) * 25 / edge
        more, added, doubt, size, spent = _octave(sample, edge, shifts, (tolerance, 10 * aim), most, size)
        unresolved = np.where(doubt > tolerance + 10 * _phase_noise(more, added), doubt, 0)
        if (unresolved > 10 * aim).any():
            break
        rounding = rounding + unresolved
        if (np.abs(_shifted(more, added, shifts)).max(1) > tolerance / 10).any():
            s, terms = np.concatenate([s, more]), np.concatenate([terms, added], 1)
        edge, most, last = 2 * edge, most - spent, np.abs(added.sum(1))
        value, error, before = terms.sum(1).real, last + before + doubt, last
        if delays and near * edge < 2 * _LOW_BAND < room * edge / 2:
            one_sided.append(_one_sided(s, terms, side, edge))
            limit, doubt = _limit(one_sided, at_kink=near < _SAME_TIME)
            value, error = np.where(doubt < error, limit, value), np.minimum(doubt, error)
        values.append(value)
        errors.append(error + rounding)
        contents.append(last)
        # The transform of an impulse, as in the count of a fixed clock, does not fall, so its noise grows faster.
        floor = 30 * (rounding + _phase_noise(more, added))
        noises.append(_MOST_NOISE * edge * np.maximum(1, np.abs(values[0])) + floor)
        # A function may start from 0 at a kink. Its earlier estimates show its size then.
        scale = np.abs(values).max(0) if near < _SAME_TIME else np.abs(value)
        settled = (np.min(errors[-2:], 0) <= aim * scale + floor).all()
        if edge >= _LAST_BAND or (settled and edge >= fastest and np.isfinite(error).all()):
            break
    if not values:
        return terms.sum(1).real, np.full(len(terms), np.inf)
    value, error = _best_consistent(np.array(values), np.array(errors), np.array(contents), np.array(noises))
    # Anything may hide in the octaves that were not reached.
    is_cut_short = edge < (fastest if unresolved.any() and fastest < np.inf else for_delays)
    return value, error + (np.inf if is_cut_short else unresolved if edge < fastest else 0)


def _best_consistent(values: Any, errors: Any, contents: Any, noise: Any) -> Any:
    """Finer estimates see more but are noisier. Return the best one that no finer one contradicts.

    Even one that has not converged does so, if it or its octave's content is more than noise could be.
    """
    excess = np.abs(values[:, None] - values) - 3 * errors
    excess[:, -1] = np.maximum(excess[:, -1], np.abs(values - values[-1]) - noise[-1])
    # An estimate from one side expects content, from the kink that it avoids.
    excess = np.maximum(excess, np.where((errors >= contents)[:, None], contents - noise, 0))
    is_finer = np.triu(np.ones((len(values),) * 2), 1)[:, :, None]
    errors = np.maximum(errors, np.where(is_finer, excess, 0).max(1))
    best = errors.argmin(0), np.arange(values.shape[1])
    return values[best], errors[best]


def _low_pass(x: Any) -> Any:
    """A step from 1 below x = 0.55 to 0 above 1.55, so smooth that its own transform falls like a Gaussian."""
    y, total = 64 * np.minimum(x, 2) ** 2, 1
    for k in range(63, 0, -1):
        total = 1 + total * y / k
    return total * np.exp(-y)


def _band(sample: Any, low: float, high: float, count: int) -> Any:
    """Return s and the terms of the Fourier series of one band, with `count` periods in 4 units of time."""
    spacing = np.pi / 2 * count
    order = np.arange(int(0.55 * low / spacing), int(1.55 * high / spacing) + 1)
    weights = _low_pass(order * spacing / high) - (_low_pass(order * spacing / low) if low else (order == 0) / 2)
    phases = np.array([1, 1j, -1, -1j])[order * (count % 4) % 4]
    s = _DAMPING + 1j * spacing * order
    return s, sample(s) * (weights * phases * count / 2 * np.exp(_DAMPING))


def _shifted(s: Any, terms: Any, shifts: Any) -> Any:
    return terms @ np.exp(np.outer(s - _DAMPING, shifts))


def _phase_noise(s: Any, terms: Any) -> Any:
    return 1e-17 * np.sqrt(((np.abs(terms) * s.imag) ** 2).sum(1))


def _octave(sample: Any, edge: float, shifts: Any, tolerances: Any, most: float, size: float) -> Any:
    """Lengthen the period until the octave is seen to be empty, or two periods agree.

    The second tolerance does once that proves hard: what is left is then the error of the laws' tables.
    Return s, the terms, their doubt, the size to start the next octave with, and the samples spent.
    """
    earlier, doubt, spent, size, before = 0j, np.inf, 0, max(1, min(size / 2, most / 1000)), 1
    while True:
        # An odd count keeps time 0, where every function starts abruptly, clear of the repeats. Two periods
        # whose counts had a common factor would share repeats, and could agree on a wrong sum.
        count = max(1, int(edge / (1.2 * _LOW_BAND * size)) - 1) | 1
        while np.gcd(count, before) > 1:
            count -= 2
        s, terms = _band(sample, edge, 2 * edge, count)
        sums, spent = _shifted(s, terms, shifts), spent + len(s)
        change = np.minimum(np.abs(sums), np.abs(sums - earlier)).max(1) * (count > 1)
        doubt = np.minimum(doubt, change)
        if (change <= np.maximum(tolerances[0] + 10 * _phase_noise(s, terms), tolerances[1] * (spent > _HARD))).all():
            # What fills a whole octave, as a train of jumps does, will fill the next. The one after is tried anew.
            is_full = count == 1 and spent > len(s) and edge > 16 * _LOW_BAND
            return s, terms, change, edge if is_full else min(size, edge / _LOW_BAND / 4) / 1.618, spent
        if spent + 2 * len(s) > most or not np.isfinite(change).all():
            return s, terms, np.nan_to_num(doubt, nan=np.inf), size, spent
        earlier, before, size = sums, count, size * 1.618


def _one_sided(s: Any, terms: Any, side: int, edge: float) -> Any:
    """Average over narrow bells on one side of time 1, and extrapolate to width 0. A kink there does no harm."""
    widths = 8.5 / edge * 1.26 ** np.arange(7)
    table = [(terms @ np.exp(7.5 * side * width * s + (width * s) ** 2 / 2)).real for width in widths]
    value, error = table[0], np.full(len(terms), np.inf)
    for order in range(1, len(widths) - 1):
        ratio = 1.26**order
        better = [(ratio * table[k] - table[k + 1]) / (ratio - 1) for k in range(len(table) - 1)]
        change = np.maximum(np.abs(better[0] - table[0]), np.abs(better[0] - better[1]))
        value, error, table = np.where(change < error, better[0], value), np.minimum(change, error), better
    return value, error


def _limit(estimates: Any, at_kink: bool) -> Any:
    """Return the last one-sided value and its error, from how fast those of successive octaves converge.

    An infinite density makes the kink a power of the time, and the convergence geometric. Aitken's
    method, taken twice, then finds the limit.
    """
    values, doubts = np.transpose(estimates, (1, 0, 2))
    steps = np.diff(values, axis=0)
    if len(steps) < 2:
        return values[-1], np.maximum(doubts[-1], np.abs(steps[-1]) / 10 if len(steps) else np.inf)
    value, error = values[-1], np.maximum(doubts[-1], np.abs(_remainders(values)[-1]))
    for _ in range(2):
        if not at_kink or len(values) < 5:
            break
        values = values[2:] + _remainders(values)
        doubt = 3 * np.abs(np.diff(values[-3:], axis=0)).sum(0)
        value, error = np.where(doubt < error, values[-1], value), np.minimum(doubt, error)
    return value, error


def _remainders(values: Any) -> Any:
    """Return what is left of a sequence after each term from the third on, if it goes on geometrically."""
    steps = np.diff(values, axis=0)
    ratios = np.clip(steps[1:] / np.where(steps[:-1] == 0, np.inf, steps[:-1]), 0.09, 0.95)
    return steps[1:] * ratios / (1 - ratios)


def _nearest_kinks(delays: Any) -> Any:
    """Kinks lie at sums of the delays. Return the side of time 1 with more room, and the distances both ways."""
    kinks = np.zeros(1)
    for delay in reversed(delays[1:]):
        if len(kinks) / delay > 1e6:
            return 1, np.inf, 0
        kinks = np.add.outer(kinks, delay * np.arange(1 // delay + 3)).reshape(-1)
        kinks = kinks[kinks < 1 + 2 * delay]
    if delays:
        counts = np.maximum(0, np.add.outer((1 - kinks) // delays[0], np.arange(-1, 3)))
        kinks = (kinks[:, None] + delays[0] * counts).reshape(-1)
    after = kinks > 1 + _SAME_TIME
    right, left = kinks[after].min(initial=2) - 1, 1 - kinks[~after].max()
    return (1, left, right) if right >= left else (-1, right, left)
