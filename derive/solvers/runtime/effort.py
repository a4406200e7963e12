"""The cost model of the numerical solvers, their limits on time and memory, and their reports of progress.

Importing this module loads no NumPy.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate, pairwise
from typing import TypeAlias, TypeVar


class _Effort:
    """The costs of basic operations, in nanoseconds of a usual computer, and the limits for one task.

    Work is estimated from sizes alone, never measured, so that the choice of a method is reproducible.
    """

    FLOP = 0.025  # One operation in a product of large dense matrices.
    ENTRY = 6.0  # Copying one entry by its index.
    STREAM = 1.5  # One entry of a sparse matrix in a product with a vector.
    CALL = 8000.0  # The overhead of a few calls of NumPy.
    MOST_WORK = 600e9  # Ten minutes.
    MOST_BYTES = 6e9


class _OutOfReachError(ValueError):
    """A numerical solver cannot answer, within its limits or in floating point."""


class _TieError(_OutOfReachError):
    """Two clocks end at the same instant and their order matters, so no method can answer."""


def _check_limits(task: str, work: float, memory: float) -> None:
    """Refuse a task whose estimated work, in nanoseconds, or memory, in bytes, is over the limit."""
    if not (work <= _Effort.MOST_WORK and memory <= _Effort.MOST_BYTES):
        raise _OutOfReachError(
            f"{task} would take about {work / 60e9:,.3g} minutes and {memory / 1e9:,.3g} GB, and the limits are "
            f"{_Effort.MOST_WORK / 60e9:g} minutes and {_Effort.MOST_BYTES / 1e9:g} GB"
        )


# A listener is called with the share of a solve that is done, from 0 to 1.
_ProgressListener: TypeAlias = Callable[[float], object]
_LISTENER: ContextVar[_ProgressListener | None] = ContextVar("listener", default=None)
_TrackedItem = TypeVar("_TrackedItem")


@contextmanager
def _reporting_progress(listener: _ProgressListener | None) -> Iterator[None]:
    """Report the solvers' progress to a listener within this context, or to nobody if the listener is None."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def _with_progress(items: Collection[_TrackedItem], sizes: Iterable[float] | None = None) -> Iterator[_TrackedItem]:
    """Yield the items of a loop and report its progress. Each item counts by its size, or else all count alike.

    A tracked loop inside this one reports within the part of the current item. If the loop is left early, the listener
    is restored only by `_reporting_progress`.
    """
    listener = _LISTENER.get()
    if listener is None:
        yield from items
        return
    ends = [0, *accumulate([1] * len(items) if sizes is None else sizes)]
    for item, (low, high) in zip(items, pairwise(ends), strict=True):

        def report_within_item(share: float, low: float = low, high: float = high) -> None:
            listener((low + share * (high - low)) / ends[-1])

        _LISTENER.set(report_within_item)
        listener(low / ends[-1])
        yield item
    _LISTENER.set(listener)
