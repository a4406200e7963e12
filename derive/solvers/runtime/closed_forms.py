"""Evaluates a closed form on arrays, and leaves to the careful code only the points where it may lose digits."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.solvers.runtime.broadcasting import _broadcast_shape, _flat_arguments, _NodeValue, _Subroutine
from derive.solvers.runtime.constants import _PARAMETER_LIMIT, _Trapezoid

_POINTS_IN_CACHE = 2**14  # The values of a formula at so many points stay in the processor's cache.
_TERMS_IN_CACHE = 16_000  # So do this many terms of an integral. Larger arrays would each be asked of the system anew.
_GAMMA_RANGE = 1e-300, 171  # Outside of this, the gamma function overflows or has poles.
# A value has the same type whichever way it is computed.
_float64 = np.float64
# What plain floats raise in the place of an infinity or a NaN.
_NO_VALUE = ArithmeticError, ValueError


def _is_in_range(x: NDArray[np.float64], lowest: float) -> bool:
    """Tell whether all of an array lies between a number and the limit of parameters, in as few passes as possible."""
    if lowest == 0:
        # As unsigned integers, negative numbers and NaNs are larger than all others.
        return bool(x.view(np.uint64).max() < np.float64(_PARAMETER_LIMIT).view(np.uint64))
    return bool(lowest <= x[x.argmin()] and x[x.argmax()] < _PARAMETER_LIMIT)


def _by_formula(
    formula: _Subroutine, arguments: Sequence[_NodeValue], lowest: Sequence[float | None], size: int
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return a formula's values for flat arguments, and the points at which it may be wrong.

    The formula returns its value, and then its conditions. Each parameter must also reach its `lowest` value, and stay
    below the limit. A law has None there.
    """
    values = np.empty(size)
    arrays = []
    for k, (x, low) in enumerate(zip(arguments, lowest, strict=True)):
        if low is None:
            continue
        if x.ndim:
            arrays.append((k, x, low))
        elif not low <= x < _PARAMETER_LIMIT:
            return values, np.arange(size)
    is_doubtful = np.zeros(size, bool)
    in_block = list(arguments)
    with np.errstate(all="ignore"):
        for start in range(0, size, _POINTS_IN_CACHE):
            block = slice(start, start + _POINTS_IN_CACHE)
            for k, array, low in arrays:
                in_block[k] = x = array[block]
                if not _is_in_range(x, low):
                    is_doubtful[block] |= ~((low <= x) & (x < _PARAMETER_LIMIT))
            values[block], *conditions = formula(*in_block)
            for holds in conditions:
                if not (holds[holds.argmin()] if isinstance(holds, np.ndarray) and holds.ndim else holds):
                    is_doubtful[block] |= np.logical_not(holds)
    return values, is_doubtful.nonzero()[0]


def _formula_first(
    formula: _Subroutine,
    careful: Callable[..., NDArray[np.float64]],
    arguments: Sequence[_NodeValue],
    lowest: Sequence[float | None],
    of_floats: Callable[..., NDArray[np.float64]] | None = None,
) -> _NodeValue:
    """Return a measure from its formula where that holds, and elsewhere from the careful code, which checks the ranges.

    `of_floats` is a faster way for plain floats. It comes back here only if the formula does not hold.
    """
    if all(isinstance(x, float | int) for x in arguments):
        if not of_floats:
            value, doubtful = _by_formula(formula, list(map(_float64, arguments)), lowest, 1)
            return careful(*arguments) if len(doubtful) else value[0]
        if all(type(x) is float for x in arguments):
            return careful(*arguments)
        return of_floats(*map(float, arguments))
    if any(x is None for x in arguments):
        return careful(*arguments)
    arguments = [x if low is None else np.asarray(x, dtype=float)[()] for x, low in zip(arguments, lowest, strict=True)]
    shape = _broadcast_shape(arguments)
    if not math.prod(shape):
        return careful(*arguments)
    flat = _flat_arguments(arguments, shape)
    values, doubtful = _by_formula(formula, flat, lowest, math.prod(shape))
    if len(doubtful):
        values[doubtful] = careful(*(x[doubtful] if np.ndim(x) else x for x in flat))
    return values.reshape(shape)[()]


def _gamma(x: ArrayLike) -> NDArray[np.float64]:
    """Return the gamma function of positive numbers, without SciPy."""
    values: NDArray[np.float64] = np.asarray(np.frompyfunc(math.gamma, 1, 1)(np.clip(x, *_GAMMA_RANGE)), float)[()]
    return values


@cache
def _trapezoidal_rules(intervals: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the nodes as a column, and the weights of the integral, its change from a coarser rule, and its ends."""
    rules = np.zeros((3, intervals + 1))
    rules[:2] = 2 / intervals
    rules[1, ::2] *= -1
    rules[2, ::intervals] = _Trapezoid.END_WEIGHT * 2 / intervals
    return np.arange(-intervals, intervals + 1, 2)[:, None] / intervals, rules


def _trapezoid(integrand: _Subroutine, captured: Sequence[_NodeValue], operands: Sequence[float]) -> _NodeValue:
    """Integrate over [-1, 1] by one trapezoidal rule for all points. Returns the integrals, and then their errors.

    The integrand returns a weight and a value, and the operand is the number of intervals. The error is how far the
    rule with every other node differs, plus what may lie beyond the ends.
    """
    nodes, rules = _trapezoidal_rules(int(operands[0]))
    arrays = [(k, x) for k, x in enumerate(captured) if isinstance(x, np.ndarray) and x.ndim]
    in_block = list(captured)
    sums = np.empty((3, len(arrays[0][1]) if arrays else 1))
    step = _TERMS_IN_CACHE // len(nodes)
    for start in range(0, sums.shape[1], step):
        block = slice(start, start + step)
        for k, array in arrays:
            in_block[k] = array[block]
        weight, value = integrand(nodes, *in_block)
        sums[:, block] = (rules * weight.T) @ value if weight.shape[1] == 1 else rules @ (weight * value)
    integral, change, ends = sums if arrays else sums[:, 0]
    return integral, np.abs(change) + ends
