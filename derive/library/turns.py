"""A solution is filled in as it is used, so threads that share a model take turns."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from derive.solution import Solution


class _View(Protocol):
    _solution: Solution


View = TypeVar("View", bound=_View)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_turn(method: Callable[Concatenate[View, Arguments], Result]) -> Callable[Concatenate[View, Arguments], Result]:
    @wraps(method)
    def locked(self: View, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with self._solution.lock:
            return method(self, *arguments, **keywords)

    return locked
