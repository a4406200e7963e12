from collections.abc import Hashable, Sequence
from typing import TypeVar

_Vertex = TypeVar("_Vertex", bound=Hashable)

def strongly_connected_components(
    G: tuple[Sequence[_Vertex], Sequence[tuple[_Vertex, _Vertex]]],
) -> list[list[_Vertex]]: ...
