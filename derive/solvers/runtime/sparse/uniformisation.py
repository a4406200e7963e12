"""Uniformisation: weighted sums of the powers of a uniformised chain's step matrix. The terms do not cancel."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse

from derive.solvers.runtime.effort import _with_progress
from derive.solvers.runtime.sparse.doubling import _banded_product

# The uniformisation rate is this factor above the fastest exit rate, so no probability of staying is lost in rounding.
_RATE_MARGIN = 1.02
# The most steps. Each may add half a rounding, so more would cost the tenth digit.
_MOST_EVENTS = 10**6
_POWER_ENTRIES = 2.5e7  # The most entries that are kept of the first powers.
_STRIDES_AT_ONCE = 16  # The strides whose sums of first powers are prepared together.


def _step_matrix(transitions: _sparse.csr_array, leaks: NDArray[np.inexact], rate: float) -> _sparse.csr_array:
    """Return I + A/rate, for a chain with these rates of transitions, and of leaving it altogether."""
    return _sparse.csr_array(transitions / rate + _sparse.diags_array(1 - (transitions.sum(1) + leaks) / rate))


def _power_sums_by_steps(
    step: _sparse.csr_array, weights: NDArray[np.inexact], columns: NDArray[np.inexact]
) -> NDArray[np.inexact]:
    """Return the sum over k of weight[k] * step^k @ columns, for each row of weights. The columns should be few."""
    total = np.zeros((len(weights), *columns.shape), np.result_type(step, weights, columns))
    for batch in _with_progress(np.array_split(weights.T[:, :, None, None], 20)):
        for weight in batch:
            total += weight * columns
            columns = step @ columns
    return total


class _PatersonStockmeyer:
    """Weighted sums of the powers of a step matrix, by the method of Paterson and Stockmeyer.

    The first powers are sparse, and are kept. The next one is the dense *stride*, to which Horner's rule is applied.
    """

    def __init__(self, step: _sparse.csr_array, weight_count: int) -> None:
        self._step = step
        size = step.shape[0]
        power = _sparse.eye_array(size, format="csr")
        powers: list[tuple[NDArray[np.intp], NDArray[np.inexact]]] = []
        is_filled = np.zeros(size**2, bool)
        row_starts = np.arange(size, dtype=np.int32) * size
        while len(powers) ** 2 < weight_count and (len(powers) < 2 or len(powers) * power.nnz < _POWER_ENTRIES):
            indices = np.repeat(row_starts, np.diff(power.indptr)) + power.indices
            powers.append((indices, power.data))
            is_filled[indices] = True
            power = power @ step
        # Each of the first powers becomes a row, over the entries that any of them fills.
        slots = np.cumsum(is_filled, dtype=np.int32) - 1
        self._first_powers = np.zeros((len(powers), is_filled.sum()), step.dtype)
        for row in self._first_powers:
            indices, values = powers.pop(0)
            row[slots[indices]] = values
        self._filled = np.flatnonzero(is_filled)
        self._stride = power.toarray()

    def _weights_by_stride(self, weights: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return the weights with a row for each stride, the last stride first."""
        length = len(self._first_powers)
        return np.pad(weights, (0, -len(weights) % length)).reshape(-1, length)[::-1]

    def matrix(self, weights: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return the sum over k of weights[k] * step^k."""
        total: NDArray[np.inexact] = np.zeros(self._stride.shape, np.result_type(self._step, weights))
        strides = self._weights_by_stride(weights)
        for batch in _with_progress(np.array_split(strides, 1 + len(strides) // _STRIDES_AT_ONCE)):
            for part in batch @ self._first_powers:
                total = _banded_product(self._stride, total)
                total.reshape(-1)[self._filled] += part
        return total

    def applied_to(self, weights: NDArray[np.inexact], columns: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return the sum over k of weights[k] * step^k @ columns. The columns should be few."""
        first_products = [columns]
        while len(first_products) < len(self._first_powers):
            first_products.append(self._step @ first_products[-1])
        total = 0 * columns
        for part in np.tensordot(self._weights_by_stride(weights), first_products, 1):
            total = self._stride @ total + part
        return total
