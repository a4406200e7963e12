"""Issues the readers' warnings, above all about ambiguous text, which may not be meant in the way that it is read."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from derive.advice import Remedy
from derive.errors import DeriveWarning

Returned = TypeVar("Returned")


def warn(warning: DeriveWarning) -> None:
    """Issue a warning through Python's `warnings`."""
    warnings.warn(warning, stacklevel=2)


_listener: ContextVar[Callable[[DeriveWarning], None]] = ContextVar("listener", default=warn)


def warn_of_ambiguity(cause: str, *advice: Remedy) -> None:
    """Warn of ambiguous text. The current listener, if there is one, adds the location of the text."""
    _listener.get()(DeriveWarning(cause, *advice))


def with_warning_listener(
    listener: Callable[[DeriveWarning], None], read: Callable[..., Returned], *arguments: Any
) -> Returned:
    """Return `read(*arguments)`, and hand its warnings of ambiguity to a listener that knows where the text stands."""
    previous = _listener.set(listener)
    try:
        return read(*arguments)
    finally:
        _listener.reset(previous)
