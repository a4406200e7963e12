"""The accuracy that is promised at a time, and what becomes of a value that misses it."""

import warnings
from typing import Any

import numpy as np

from derive.numeric.runtime.constants import _PROMISED_SHARE

# The digits of a chance this near to 1 are read as those of its complement.
_NEAR_ONE = 0.01


def _rounded_to_error(value: float, error: float) -> float:
    """Return the digits of a value down to the place of its error, or 0 if it has none."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return value if error < np.inf else float(f"{value:.1g}")
    return round(value, -int(np.floor(np.log10(error)))) if error < abs(value) else 0.0


def _known(values: Any, errors: Any, times: Any, allowed: Any) -> Any:
    """Return values with only the digits that are known, and warn where an error is neither promised nor `allowed`."""
    values, errors, times = (np.array(x, float) for x in np.broadcast_arrays(values, errors, times))
    misses = ~(errors <= np.maximum(_PROMISED_SHARE * np.abs(values), allowed)) & np.isfinite(values)
    is_near_one = (values < 1) & (errors > _PROMISED_SHARE * (1 - values)) & (1 - values < _NEAR_ONE)
    for place in np.flatnonzero(misses | is_near_one):
        values.flat[place] = _rounded_to_error(float(values.flat[place]), float(errors.flat[place]))
    if misses.any():
        worst = np.where(misses, errors / np.maximum(np.abs(values), errors.clip(max=1)), -1).argmax()
        value, error, time = (x.flat[worst] for x in (values, errors, times))
        if not error < np.inf:
            text = f"the value {value:.8g} at t = {time:.12g} may be wrong: it changes too fast to follow"
        elif value:
            text = f"the value {value:.8g} at t = {time:.12g} may be off by {error:.0e}, so it has no more digits"
        else:
            text = f"the value at t = {time:.12g} is given as 0, but may be off by {2 * error:.0e}"
        others = f"; {misses.sum() - 1} more have lost digits too" if misses.sum() > 1 else ""
        warnings.warn(text + others, RuntimeWarning, stacklevel=2)
    return values[()]
