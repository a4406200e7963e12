"""What a layout is given and returns. Coordinates are in points, from the lower left corner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

INCH = 72
Position: TypeAlias = tuple[float, float]
Dimensions: TypeAlias = tuple[float, float]
#: The size of the label on the arrow from one state to another.
Edges: TypeAlias = Mapping[tuple[str, str], Dimensions]


@dataclass(frozen=True)
class Outline:
    status: str
    size: Dimensions


@dataclass(frozen=True)
class Route:
    """`points` are those of a chain of cubic Bézier curves, after which a straight head runs to `tip`."""

    points: list[Position]
    tip: Position
    label_at: Position


@dataclass(frozen=True)
class Plan:
    centres: dict[str, Position]
    sizes: dict[str, Dimensions]
    routes: dict[tuple[str, str], Route]
    extent: Dimensions
