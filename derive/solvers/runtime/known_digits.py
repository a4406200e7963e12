"""Rounds the values of time-dependent measures to their known digits, and warns of those that are too inexact."""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.solvers.runtime.constants import _PROMISED_SHARE, _PointWarning

# The digits of a probability this near to 1 are read as those of its complement.
_NEAR_ONE = 0.01


def _rounded_to_error(value: float, error: float) -> float:
    """Round a value to the last decimal place that is at least twice its error.

    One digit is always kept, unless the error is as large as the value, which then becomes 0.
    """
    if not (error > 0 and np.isfinite(value)):
        return value
    if abs(value) <= error < np.inf:
        return 0.0
    place = np.fmin(np.ceil(np.log10(2 * error)), np.floor(np.log10(abs(value) or 1)))
    return round(value, -int(place))


def _lost_digits_message(value: float, error: float, time: float) -> str:
    """Return the warning for one inexact value. The error is rounded up to one digit."""
    unit = 10 ** np.floor(np.log10(error))
    if error < np.inf:
        error = np.ceil(error / unit) * unit
    if not error < np.inf:
        return f"the value {value:.8g} at t = {time:.12g} may be wrong: it changes too fast to follow"
    if value:
        return f"the value {value:.8g} at t = {time:.12g} may be off by {error:.0e}, so it has no more digits"
    return f"the value at t = {time:.12g} is given as 0, but may be off by {error:.0e}"


def _known(values: ArrayLike, errors: ArrayLike, times: ArrayLike, allowed: ArrayLike) -> NDArray[np.float64]:
    """Return values with only their known digits. Warn of an error above both the promised and the `allowed` one."""
    values, errors, times = (np.array(x, float) for x in np.broadcast_arrays(values, errors, times))
    is_inexact = ~(errors <= np.maximum(_PROMISED_SHARE * np.abs(values), allowed)) & np.isfinite(values)
    is_near_one = (values < 1) & (errors > _PROMISED_SHARE * (1 - values)) & (1 - values < _NEAR_ONE)
    for place in np.flatnonzero(is_inexact | is_near_one):
        value, error = float(values.flat[place]), float(errors.flat[place])
        # A value that keeps the promise keeps an uncertain digit too, since rounding that away could break the promise.
        values.flat[place] = _rounded_to_error(value, error if is_inexact.flat[place] else error / 20)
        errors.flat[place] += abs(values.flat[place] - value)
    if is_inexact.any():
        worst = np.where(is_inexact, errors / np.maximum(np.abs(values), errors.clip(max=1)), -1).argmax()
        message = _lost_digits_message(values.flat[worst], errors.flat[worst], times.flat[worst])
        if is_inexact.sum() > 1:
            message += f"; {is_inexact.sum() - 1} more have lost digits too"
        warnings.warn(message, _PointWarning, stacklevel=2)
    return values[()]
