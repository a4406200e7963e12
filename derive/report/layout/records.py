"""The input and the result of a layout. Coordinates are in points, from the lower left corner."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

#: The points in an inch.
INCH = 72
#: The font size of a state's name, in points.
NAME_SIZE = 10
#: The font size of an arrow's label, a state's caption and the legend, in points.
LABEL_SIZE = 9
#: The radius of a frame's corners, in points.
FRAME_RADIUS = 7

Position: TypeAlias = tuple[float, float]
#: A width and a height.
Dimensions: TypeAlias = tuple[float, float]
#: The source and the target of an arrow. The source may be a frame.
StatePair: TypeAlias = tuple[str, str]
#: The arrows, each with the size of its label.
Edges: TypeAlias = Mapping[StatePair, Dimensions]
#: For each state, the other states that an arrow joins it to, in either direction.
Neighbours: TypeAlias = Mapping[str, Sequence[str]]
#: Each state's column and row, as the real and imaginary part. Rows count downward.
Cells: TypeAlias = Mapping[str, complex]
#: The states in each frame. Two frames are disjoint or nested, and an inner one comes before the outer.
Frames: TypeAlias = Mapping[str, frozenset[str]]
_Real = TypeVar("_Real", float, "NDArray[np.float64]")


@dataclass(frozen=True)
class Outline:
    """The shape of a state: an ellipse if its status is up, a hexagon if down, and a rectangle if failed."""

    status: str
    size: Dimensions
    #: The column and row that the user gave.
    at: Position | None = None
    #: Whether the state is the centre of a star, and so is larger than its text needs.
    is_star_centre: bool = False

    def gauge(self, dx: _Real, dy: _Real) -> _Real:
        """Return the shape's gauge function at an offset from the centre: 1 on the outline, and less inside."""
        x = abs(2 * dx / self.size[0])
        y = abs(2 * dy / self.size[1])
        if self.status == "up":
            radius: _Real = (x * x + y * y) ** 0.5
            return radius
        if self.status == "down":
            x = x + y / 2
        # The larger of x and y, in a form that serves both numbers and arrays.
        return (x + y + abs(x - y)) / 2


class Rectangle(NamedTuple):
    """An upright rectangle, by its edges."""

    left: float
    bottom: float
    right: float
    top: float

    @property
    def centre(self) -> complex:
        return complex(self.left + self.right, self.bottom + self.top) / 2

    @property
    def size(self) -> Dimensions:
        return self.right - self.left, self.top - self.bottom


@dataclass(frozen=True)
class Route:
    """The path of one arrow, and the centre of its label.

    `points` are the control points of a chain of cubic Bézier curves, after which a straight head runs to `tip`.
    """

    points: list[Position]
    tip: Position
    label_at: Position


@dataclass(frozen=True)
class Layout:
    """The centre of each state, the route of each arrow, the size of the whole diagram, and each frame's border."""

    centres: dict[str, Position]
    routes: dict[StatePair, Route]
    extent: Dimensions
    borders: dict[str, Rectangle] = field(default_factory=dict)
