"""Runs a formula for any size at each point of its arguments, for the functions of a generated module."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.broadcasting import _arguments_at, _broadcast_shape, _NodeValue


def _has_other_sizes(sizes: Sequence[_NodeValue], own: Sequence[int]) -> bool:
    """Tell whether any size is an array, or differs from the model's own."""
    return any(np.ndim(size) or size != value for size, value in zip(sizes, own, strict=True))


def _at_each_point(formula: Callable[..., float], arguments: Sequence[_NodeValue]) -> NDArray[np.float64]:
    """Return a formula of plain numbers at each point of some arguments that broadcast."""
    shape = _broadcast_shape(arguments)
    values = np.empty(shape)
    for index in np.ndindex(shape):
        values[index] = formula(*_arguments_at(arguments, shape, index))
    return values[()]
