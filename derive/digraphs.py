"""Non-recursive algorithms on directed graphs: reachability, strongly connected components and topological order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import TypeVar

from sympy.utilities.iterables import strongly_connected_components

Vertex = TypeVar("Vertex", bound=Hashable)


def reachable(starts: Iterable[Vertex], successors: Callable[[Vertex], Iterable[Vertex]]) -> list[Vertex]:
    """Return the starts and every vertex that can be reached from them, in breadth-first order."""
    order = list(dict.fromkeys(starts))
    seen = set(order)
    for vertex in order:
        for successor in successors(vertex):
            if successor not in seen:
                seen.add(successor)
                order.append(successor)
    return order


def components(vertices: Sequence[Vertex], successors: Callable[[Vertex], Iterable[Vertex]]) -> list[list[Vertex]]:
    """Return the strongly connected components. The vertices must include all their successors."""
    edges = [(vertex, successor) for vertex in vertices for successor in successors(vertex)]
    return strongly_connected_components((vertices, edges))


def closed_classes(vertices: Sequence[Vertex], successors: Callable[[Vertex], Iterable[Vertex]]) -> list[list[Vertex]]:
    """Return the strongly connected components that no edge leaves."""

    def is_closed(component: list[Vertex]) -> bool:
        return {successor for vertex in component for successor in successors(vertex)} <= set(component)

    return list(filter(is_closed, components(vertices, successors)))


def before_any_cycle(vertices: Iterable[Vertex], successors: Callable[[Vertex], Iterable[Vertex]]) -> list[Vertex]:
    """Return the vertices that cannot be reached from a cycle, in topological order (Kahn's algorithm)."""
    following = {vertex: list(successors(vertex)) for vertex in vertices}
    in_degree = Counter(successor for group in following.values() for successor in group)
    order = [vertex for vertex in following if not in_degree[vertex]]
    for vertex in order:
        for successor in following[vertex]:
            in_degree[successor] -= 1
            if not in_degree[successor]:
                order.append(successor)
    return order


def by_dependence(uses: Mapping[str, Iterable[str]]) -> list[str]:
    """Order names so that each follows the names that it uses. The given order is kept if it is such an order.

    Raises `CycleError` if there is no such order.
    """
    position = {name: k for k, name in enumerate(uses)}
    if all(position.get(used, -1) < position[name] for name in uses for used in uses[name]):
        return list(uses)
    order = TopologicalSorter({name: sorted(uses[name]) for name in uses}).static_order()
    return [name for name in order if name in uses]
