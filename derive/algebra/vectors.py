"""Sparse vectors, stored as dictionaries, and the types of their entries: graph nodes, formulas or polynomials."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, Self, TypeVar


class Ring(Protocol):
    """A value that can be added and multiplied. Each arithmetic accepts its own kinds of other operand."""

    def __add__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...


class Number(Ring, Protocol):
    """A value that has all four operations of arithmetic."""

    def __neg__(self) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __truediv__(self, other: Any, /) -> Self: ...


Value = TypeVar("Value", bound=Number)
Summand = TypeVar("Summand", bound=Ring)
Index = TypeVar("Index")


def summed(pairs: Iterable[tuple[Index, Summand]], into: dict[Index, Summand] | None = None) -> dict[Index, Summand]:
    """Add up the values that have the same key. If `into` is given, add them to that vector in place."""
    totals = {} if into is None else into
    for key, value in pairs:
        totals[key] = totals[key] + value if key in totals else value
    return totals


def scale(vector: Mapping[int, Summand], factor: Summand) -> dict[int, Summand]:
    return {index: value * factor for index, value in vector.items()}
