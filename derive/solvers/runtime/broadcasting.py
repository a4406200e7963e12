"""Helpers for operations whose arguments are any mix of numbers, laws and arrays that broadcast together."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

# The value of a graph node: a number, a SciPy law, a fitted table, `_DeferredWeights`, or an array of these.
_NodeValue: TypeAlias = Any
# A compiled part of the graph, from its inputs to its outputs. An integrand's first input is its variable.
_Subroutine: TypeAlias = Callable[..., Sequence[_NodeValue]]


def _broadcast_shape(arguments: Sequence[_NodeValue]) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, arguments))


def _flat_arguments(arguments: Sequence[_NodeValue], shape: tuple[int, ...]) -> list[_NodeValue]:
    """Return the arguments with each array broadcast to a shape and flattened. Scalars stay as they are."""
    # A broadcast array is read-only, which makes some of NumPy's functions copy it.
    full = (np.broadcast_to(x, shape) if np.shape(x) not in ((), shape) else x for x in arguments)
    return [np.reshape(x, -1) if np.ndim(x) else x for x in full]


def _arguments_at(arguments: Sequence[_NodeValue], shape: tuple[int, ...], index: tuple[int, ...]) -> list[_NodeValue]:
    """Return the arguments at one index of their broadcast shape."""
    return [np.broadcast_to(x, shape)[index] if np.ndim(x) else x for x in arguments]
