"""How short and how long the time of a clock can be, with a coarse histogram of that time.

Both are read from the clock's law, since samples do not show what is rare.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.laws import Fixed, Law, Mixture, Stages, Uniform
from derive.laws.law import Valuation
from derive.laws.user_defined import LOG_RANGE

# A density is tabulated in these steps of the logarithm of time, as far as floating point goes.
_LOG_STEP = 0.01
# If a table misses its total of 1 by more than this, the law is too sharp for it, and so has hardly any tail.
_TABLE_TOLERANCE = 0.1
# Such a law, or one without a density, is described by this many samples.
_SAMPLES = 1000
# A tail is followed up to this many times the most likely time, where its square does not yet overflow.
_FARTHEST = 1e60
# The last bin stands for the rest of a longer tail. This weight makes a moment that diverges only slowly stand out.
_REMAINDER_WEIGHT = 1e15


class Extent(NamedTuple):
    """The bounds of a law's support, and a histogram of the law with bins that are a factor of 2 wide."""

    shortest: float
    longest: float
    #: Whether some single time has a positive probability.
    has_atoms: bool
    #: The mean time in each bin.
    times: NDArray[np.float64]
    #: The probability of each bin.
    probabilities: NDArray[np.float64]

    @property
    def mode(self) -> float:
        """The time of the most likely bin."""
        return float(self.times[self.probabilities.argmax()])

    @property
    def mean(self) -> float:
        return float(self.times @ self.probabilities)

    def survival(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return roughly the probability of lasting until the bin of each of these times."""
        is_reached = self.times >= times[:, None] / math.sqrt(2)
        return np.minimum(1, is_reached @ self.probabilities)


def extent_of(law: Law, value: Valuation) -> Extent:
    """Return the extent of a law, whose parameters get their numbers from `value`."""
    if isinstance(law, Mixture):
        weighted = [(value(weight), extent_of(part, value)) for weight, part in law.parts if value(weight) > 0]
        return Extent(
            min(part.shortest for _, part in weighted),
            max(part.longest for _, part in weighted),
            any(part.has_atoms for _, part in weighted),
            np.concatenate([part.times for _, part in weighted]),
            np.concatenate([weight * part.probabilities for weight, part in weighted]),
        )
    if isinstance(law, Stages):
        # A sum is long when one of its terms is, so it has the bins of them all.
        stages = [extent_of(stage, value) for stage in law.arguments]
        return Extent(
            sum(stage.shortest for stage in stages),
            sum(stage.longest for stage in stages),
            all(stage.has_atoms for stage in stages),
            np.concatenate([stage.times for stage in stages]),
            np.concatenate([stage.probabilities for stage in stages]),
        )
    if isinstance(law, Fixed | Uniform):
        low, high = value(law.arguments[0]), value(law.arguments[-1])
        return Extent(low, high, low == high, np.array([(low + high) / 2]), np.ones(1))
    if law.density() is None and (simpler := law.equivalent()):
        return extent_of(simpler, value)
    return Extent(0, math.inf, False, *_histogram(*_tabulate(law, value)))


def _tabulate(law: Law, value: Valuation) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return many times with their probabilities: from the density if that works, and otherwise from samples."""
    if law.density() is not None:
        times = np.exp(np.arange(-LOG_RANGE, LOG_RANGE, _LOG_STEP))
        probabilities = np.nan_to_num(law.tabulated_density(times, value) * times * _LOG_STEP, posinf=0, neginf=0)
        if abs(probabilities.sum() - 1) < _TABLE_TOLERANCE:
            return times, probabilities
    return law.sample(np.random.default_rng(0), _SAMPLES, value), np.full(_SAMPLES, 1 / _SAMPLES)


def _histogram(
    times: NDArray[np.float64], probabilities: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Put times with the same binary exponent in one bin. Return the mean time and the probability of each bin."""
    _, exponents = np.frexp(times)
    _, bin_of = np.unique(exponents, return_inverse=True)
    totals = np.bincount(bin_of, probabilities)
    moments = np.bincount(bin_of, probabilities * times)
    masses = totals[totals > 0].astype(float)
    means = moments[totals > 0] / masses
    is_near = means <= _FARTHEST * means[masses.argmax()]
    if not is_near.all():
        last = is_near.sum() - 1
        masses[last] = max(masses[last:].sum(), min(masses[last] * _REMAINDER_WEIGHT, 1 / _REMAINDER_WEIGHT))
    return means[is_near], masses[is_near]
