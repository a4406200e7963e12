"""Layouts of a state diagram by Graphviz's `dot`, where pygraphviz is installed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from derive.report.layout.records import INCH, Edges, Layout, Outline, Position, Route

if TYPE_CHECKING:
    from pygraphviz import AGraph

# A label that only reserves a width and a height.
_EMPTY_BOX = (
    '<<TABLE BORDER="0" CELLPADDING="0" CELLSPACING="0" FIXEDSIZE="TRUE" WIDTH="{}" HEIGHT="{}">'
    "<TR><TD></TD></TR></TABLE>>"
)
_SHAPES = {"up": "ellipse", "down": "hexagon", "failed": "box"}
# The gap between states, in inches. It is small, so that a diagram fits the page.
_GAP = 0.3
# The size of an arrowhead, relative to Graphviz's default.
_HEAD_SCALE = 0.6


def graphviz_layouts(nodes: Mapping[str, Outline], edges: Edges) -> list[Layout]:
    """Return a left-to-right and a top-to-bottom layout, or an empty list if pygraphviz is missing."""
    try:
        from pygraphviz import AGraph
    except ImportError:
        return []
    graphs = (AGraph(directed=True, strict=False, rankdir=way, nodesep=_GAP, ranksep=_GAP) for way in ("LR", "TB"))
    return [_dot_layout(graph, nodes, edges) for graph in graphs]


def _dot_layout(graph: AGraph, nodes: Mapping[str, Outline], edges: Edges) -> Layout:
    """Fill an empty graph with the states and the arrows, run `dot`, and read the result."""
    # Graphviz never sees the user's names.
    numbers = {name: str(k) for k, name in enumerate(nodes)}
    for name, node in nodes.items():
        width, height = (length / INCH for length in node.size)
        shape = _SHAPES[node.status]
        graph.add_node(numbers[name], label="", shape=shape, fixedsize="true", width=width, height=height)
    for (source, target), size in edges.items():
        graph.add_edge(numbers[source], numbers[target], label=_EMPTY_BOX.format(*size), arrowsize=_HEAD_SCALE)
    graph.layout("dot")
    centres = {name: _point(graph.get_node(number).attr["pos"]) for name, number in numbers.items()}
    routes = {(a, b): _route(graph.get_edge(numbers[a], numbers[b]).attr) for a, b in edges}
    return Layout(centres, routes, _point(graph.graph_attr["bb"]))


def _point(text: str) -> Position:
    """Read the last two of some comma-separated fields as a point."""
    x, y = text.split(",")[-2:]
    return round(float(x), 1), round(float(y), 1)


def _route(attributes: Mapping[str, str]) -> Route:
    """Read a route from the attributes that `dot` has given an edge."""
    tip, *points = map(_point, attributes["pos"].replace("\\\n", "").split())
    return Route(points, tip, _point(attributes["lp"]))
