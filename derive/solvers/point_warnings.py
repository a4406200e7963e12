"""Silences the solvers' warnings about single parameter points, for a search that only tries those points."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from derive.solvers.runtime.constants import _PointWarning

_FILTERS_IN_USE = threading.RLock()


@contextmanager
def without_point_warnings() -> Iterator[None]:
    """Ignore the warnings that a value is missing or inexact at one point.

    All threads share Python's warning filters, so only one thread at a time may be in this context.
    """
    with _FILTERS_IN_USE, warnings.catch_warnings():
        warnings.simplefilter("ignore", _PointWarning)
        yield
