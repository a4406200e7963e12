"""What a layout is given and returns. Coordinates are in points, from the lower left corner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

Point: TypeAlias = tuple[float, float]
Size: TypeAlias = tuple[float, float]
#: The size of the label on the arrow from one state to another.
Edges: TypeAlias = Mapping[tuple[str, str], Size]


@dataclass(frozen=True)
class Node:
    status: str
    size: Size


@dataclass(frozen=True)
class Route:
    """`points` are those of a chain of cubic Bézier curves, after which a straight head runs to `tip`."""

    points: list[Point]
    tip: Point
    label_at: Point


@dataclass(frozen=True)
class Plan:
    centres: dict[str, Point]
    sizes: dict[str, Size]
    routes: dict[tuple[str, str], Route]
    extent: Size
