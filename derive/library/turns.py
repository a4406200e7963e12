"""A solution is filled in as it is used, so threads that share a model take turns."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Locked = TypeVar("Locked", bound=Callable[..., Any])


def in_turn(method: Locked) -> Locked:
    """For the methods of an object that has a `_solution`."""

    @wraps(method)
    def locked(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        with self._solution.lock:
            return method(self, *arguments, **keywords)

    return cast(Locked, locked)
