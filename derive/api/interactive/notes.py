"""Collects the warnings of a calculation, so that a front end can show them beside its result."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from derive.errors import DeriveWarning, Message


@contextmanager
def collected_warnings() -> Iterator[list[Message]]:
    """Collect the warnings about a model and about a number's accuracy, each once. Other warnings are dropped."""
    collected: list[Message] = []
    seen: set[str] = set()

    def collect(message: Warning | str, *_place: object, **_more: object) -> None:
        if isinstance(message, DeriveWarning | RuntimeWarning) and str(message) not in seen:
            seen.add(str(message))
            collected.append(message if isinstance(message, DeriveWarning) else DeriveWarning(str(message)))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = collect
        yield collected
