"""Sums of the powers of one step of a uniformised chain, with a weight for each power. Nothing is subtracted."""

from typing import Any

import numpy as np
from scipy import sparse as _sparse

from derive.numeric.runtime.doubling import _product
from derive.numeric.runtime.effort import _tracked

# The pace is a little above the fastest state's, so that no chance of staying is a mere rounding.
_PACE_MARGIN = 1.02
# Each step may add half a rounding, so more would cost the tenth digit.
_MOST_EVENTS = 10**6
# The entries that are kept of the first powers, and the strides that are prepared at once.
_POWER_ENTRIES, _STRIDES_AT_ONCE = 2.5e7, 16


def _uniformised(moves: Any, leaks: Any, pace: float) -> Any:
    return _sparse.csr_array(moves / pace + _sparse.diags_array(1 - (moves.sum(1) + leaks) / pace))


def _stepped(step: Any, weights: Any, columns: Any) -> Any:
    """Return the sum times a few columns, for each row of weights."""
    total = np.zeros((len(weights), *columns.shape), np.result_type(step, weights, columns))
    for some in _tracked(np.array_split(weights.T[:, :, None, None], 20)):
        for weight in some:
            total += weight * columns
            columns = step @ columns
    return total


def _in_strides(step: Any, weights: Any) -> Any:
    """Return the whole sum for each row of weights, from the first, sparse powers, as Paterson and Stockmeyer do."""
    size, power = step.shape[0], _sparse.eye_array(step.shape[0], format="csr")
    powers: Any = []
    filled = np.zeros(size**2, bool)
    while len(powers) ** 2 < weights.size and (len(powers) < 2 or len(powers) * power.nnz < _POWER_ENTRIES):
        powers.append(
            (np.repeat(np.arange(size, dtype=np.int32) * size, np.diff(power.indptr)) + power.indices, power.data)
        )
        filled[powers[-1][0]], power = True, power @ step
    slots, stack = np.cumsum(filled, dtype=np.int32) - 1, np.zeros((len(powers), filled.sum()), step.dtype)
    for row in stack:
        spots, values = powers.pop(0)
        row[slots[spots]] = values
    weights = np.pad(weights, [(0, 0), (0, -weights.shape[1] % len(stack))]).reshape(len(weights), -1, len(stack))
    total, stride = np.zeros((len(weights), size, size), np.result_type(step, weights)), power.toarray()
    filled, strides = np.flatnonzero(filled), np.arange(weights.shape[1])[::-1]
    for some in _tracked(np.array_split(strides, 1 + len(strides) // _STRIDES_AT_ONCE)):
        for parts in (weights[:, some] @ stack).swapaxes(0, 1):
            total = _product(stride, total)
            for matrix, part in zip(total, parts, strict=True):
                matrix.reshape(-1)[filled] += part
    return total
