"""Reports of the solvers' progress, for a front end that shows a progress bar."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

from derive.solvers.runtime.effort import _reporting_progress


def reporting_progress(listener: Callable[[float], object]) -> AbstractContextManager[None]:
    """Return a context in which each long solve calls `listener` with the share that is done, from 0 to 1."""
    return _reporting_progress(listener)
