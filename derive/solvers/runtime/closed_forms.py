"""Evaluates a closed form on arrays, and leaves to the careful code only the points where it may lose digits."""

import math
from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.solvers.runtime.broadcasting import _broadcast_shape, _flat_arguments, _NodeValue, _Subroutine
from derive.solvers.runtime.constants import _Trapezoid

_POINTS_IN_CACHE = 2**13  # The values of a formula at so many points stay in the processor's cache.
_TERMS_IN_CACHE = 2**15  # So do this many terms of an integral.
_GAMMA_RANGE = 1e-300, 171  # Outside of this, the gamma function overflows or has poles.
# A value has the same type whichever way it is computed.
_float64 = np.float64
# What plain floats raise in the place of an infinity or a NaN.
_NO_VALUE = ArithmeticError, ValueError


def _by_formula(formula: _Subroutine, arguments: Sequence[_NodeValue], size: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return a formula's values for flat arguments, and the points at which one of its conditions fails.

    The formula returns its value, and then its conditions.
    """
    values = np.empty(size)
    is_doubtful = np.zeros(size, bool)
    arrays = [(k, x) for k, x in enumerate(arguments) if np.ndim(x)]
    in_block = list(arguments)
    with np.errstate(all="ignore"):
        for start in range(0, size, _POINTS_IN_CACHE):
            block = slice(start, start + _POINTS_IN_CACHE)
            for k, array in arrays:
                in_block[k] = array[block]
            values[block], *conditions = formula(*in_block)
            for holds in conditions:
                if holds is not np.True_ and np.count_nonzero(holds) < np.size(holds):
                    is_doubtful[block] |= np.logical_not(holds)
    return values, np.flatnonzero(is_doubtful)


def _formula_first(
    formula: _Subroutine,
    careful: Callable[..., NDArray[np.float64]],
    arguments: Sequence[_NodeValue],
    of_floats: Callable[..., NDArray[np.float64]] | None = None,
) -> NDArray[np.float64]:
    """Return a measure from its formula where that holds, and elsewhere from the careful code, which checks the ranges.

    `of_floats` is a faster way for plain floats. It comes back here only if the formula does not hold.
    """
    if of_floats and all(isinstance(x, float | int | Real) for x in arguments):
        if all(type(x) is float for x in arguments):
            return careful(*arguments)
        return of_floats(*map(float, arguments))
    if any(x is None for x in arguments):
        return careful(*arguments)
    arguments = [x if hasattr(x, "cdf") else np.asarray(x, dtype=float)[()] for x in arguments]
    shape = _broadcast_shape(arguments)
    if not math.prod(shape):
        return careful(*arguments)
    flat = _flat_arguments(arguments, shape)
    values, doubtful = _by_formula(formula, flat, math.prod(shape))
    if len(doubtful):
        values[doubtful] = careful(*(x[doubtful] if np.ndim(x) else x for x in flat))
    return values.reshape(shape)[()]


def _gamma(x: ArrayLike) -> NDArray[np.float64]:
    """Return the gamma function of positive numbers, without SciPy."""
    values: NDArray[np.float64] = np.asarray(np.frompyfunc(math.gamma, 1, 1)(np.clip(x, *_GAMMA_RANGE)), float)[()]
    return values


def _trapezoid(integrand: _Subroutine, captured: Sequence[_NodeValue], operands: Sequence[float]) -> NDArray[np.float64]:
    """Integrate over [-1, 1] by one trapezoidal rule for all points. Returns the integrals, and then their errors.

    The integrand returns a weight and a value, and the operand is the number of intervals. The error is how far the
    rule with every other node differs, plus what may lie beyond the ends.
    """
    intervals = int(operands[0])
    nodes = np.arange(-intervals, intervals + 1, 2)[:, None] / intervals
    # The rows give the integral, its difference from the coarser rule, and the ends.
    rules = np.zeros((3, intervals + 1))
    rules[:2] = 2 / intervals
    rules[1, ::2] *= -1
    rules[2, ::intervals] = _Trapezoid.END_WEIGHT * 2 / intervals
    size = max(x.size if isinstance(x, np.ndarray) else 1 for x in (*captured, 1))
    sums = np.empty((3, size))
    step = _TERMS_IN_CACHE // intervals
    for start in range(0, size, step):
        block = slice(start, start + step)
        weight, value = integrand(nodes, *(x[block] if isinstance(x, np.ndarray) and x.ndim else x for x in captured))
        sums[:, block] = (rules * weight.T) @ value if weight.shape[1] == 1 else rules @ (weight * value)
    sums[1] = np.abs(sums[1]) + sums[2]
    return sums[:2] if size > 1 else sums[:2, 0]
