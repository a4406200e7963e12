"""Warns of text that is read in one way, but may have been meant in another."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from derive.errors import DeriveWarning

Returned = TypeVar("Returned")


def warn(message: str) -> None:
    warnings.warn(message, DeriveWarning, stacklevel=2)


_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=warn)


def doubt(cause: str) -> None:
    _listener.get()(cause)


def with_doubts(listener: Callable[[str], None], read: Callable[..., Returned], *arguments: Any) -> Returned:
    """Return `read(*arguments)`, and hand its doubts to a listener that knows where the text stands."""
    outer = _listener.set(listener)
    try:
        return read(*arguments)
    finally:
        _listener.reset(outer)
