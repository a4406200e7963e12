"""Poisson probabilities for uniformisation, over all the counts at which they do not underflow."""

import numpy as np
from numpy.typing import NDArray

_POISSON_DEVIATIONS = 39  # A Poisson probability underflows within this many standard deviations from the mean,
_MORE_EVENTS = 250  # and this many more events above it.


def _poisson_range(mean: float) -> tuple[int, int]:
    """Return the range of counts outside which a Poisson probability underflows."""
    spread = _POISSON_DEVIATIONS * np.sqrt(mean)
    return int(max(0, mean - spread)), int(mean + spread) + _MORE_EVENTS


def _poisson_probabilities(means: NDArray[np.inexact]) -> tuple[int, NDArray[np.inexact]]:
    """Return the first count that matters and, from it on, the Poisson probabilities for each of some close means.

    They are multiplied outwards from the mode and then scaled, as Fox and Glynn do, which loses no digits.
    """
    first = _poisson_range(means.real.min())[0]
    last = _poisson_range(means.real.max())[1]
    mode = int(means.real.mean())
    means = means[:, None]
    above = np.cumprod(means / np.arange(mode + 1, last), 1)
    below = np.cumprod(np.arange(mode, first, -1) / means, 1)
    unscaled = np.hstack([below[:, ::-1], np.ones_like(means), above])
    return first, unscaled / unscaled.sum(1, keepdims=True)
