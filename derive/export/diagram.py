"""The state diagram, laid out by Graphviz. Coordinates are in points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from derive.export.report.setting import entered_states
from derive.formula.atoms import Expr, Named, Pdf, t
from derive.notation.width import width
from derive.solution import Solution

Point: TypeAlias = tuple[float, float]

MOST_STATES = 30
_MOST_ARROWS = 90
_LONGEST_LABEL = 26
_PAGE = 440, 430
_EMPTY_BOX = '<<TABLE BORDER="0" CELLPADDING="0" CELLSPACING="0" FIXEDSIZE="TRUE" {}><TR><TD></TD></TR></TABLE>>'
_GRAPHVIZ_SHAPES = {"up": "ellipse", "down": "hexagon", "failed": "box"}


@dataclass(frozen=True)
class Shape:
    """A state, or an item of the legend. An up state is an ellipse, and has no `corners`."""

    name: str
    status: str
    centre: Point
    width: float
    height: float
    latex: str = ""
    label: str = ""
    regenerative: bool = False
    initial: bool = False

    @property
    def corners(self) -> list[Point]:
        steps = {
            "failed": [(-2, -2), (2, -2), (2, 2), (-2, 2)],
            "down": [(-2, 0), (-1, -2), (1, -2), (2, 0), (1, 2), (-1, 2)],
        }
        x, y = self.centre
        return [
            (round(x + a * self.width / 4, 1), round(y + b * self.height / 4, 1)) for a, b in steps.get(self.status, [])
        ]


@dataclass(frozen=True)
class Arrow:
    """`points` are those of a chain of cubic Bézier curves, after which a straight head runs to `tip`."""

    points: list[Point]
    tip: Point
    latex: str
    text: str
    label_at: Point


@dataclass(frozen=True)
class Drawing:
    states: list[Shape]
    arrows: list[Arrow]
    legend: list[Shape]
    bounds: tuple[float, float, float, float]
    is_numbered: bool

    @property
    def scale(self) -> float:
        left, bottom, right, top = self.bounds
        return round(min(1.0, _PAGE[0] / (right - left), _PAGE[1] / (top - bottom)), 3)


def _labels(solution: Solution) -> dict[tuple[str, str], Expr]:
    """A diagram's arrows carry rates and densities; those of a written kernel, the entries that end with them."""
    model, found = solution.model, dict[tuple[str, str], Expr]()
    for move in model.transitions:
        if model.working(move.weight) != 0:
            label = move.weight * Pdf(move.clock, t) if move.clock else move.weight
            found[move.source, move.target] = found.get((move.source, move.target), 0) + label
    found = {pair: x if len(x.free_symbols) <= 12 else Named("q", "", *pair) for pair, x in found.items()}
    for entry in sorted(model.kernel, key=lambda entry: len(entry.path)):
        found.setdefault(
            (entry.path[-2], entry.path[-1]), Named("q", "", entry.path[0], entry.path[-1], *entry.path[1:-1])
        )
    return found


def _point(text: str) -> Point:
    x, y = text.split(",")[-2:]
    return round(float(x), 1), round(float(y), 1)


def drawing_of(solution: Solution) -> Drawing | None:
    """Return the better of an upright and a sideways layout, or None if the model is too large to draw."""
    if len(solution.model.states) > MOST_STATES or len(labels := _labels(solution)) > _MOST_ARROWS:
        return None
    return max(
        (_laid_out(solution, labels, direction) for direction in ("LR", "TB")), key=lambda drawing: drawing.scale
    )


def _laid_out(solution: Solution, labels: dict[tuple[str, str], Expr], direction: str) -> Drawing:
    import pygraphviz

    model, symbols, entered = solution.model, solution.latex.symbols, entered_states(solution)
    graph = pygraphviz.AGraph(directed=True, strict=False, rankdir=direction, nodesep=0.3, ranksep=0.3)
    # Graphviz sees only numbers and sizes, never the user's text.
    numbers = {name: str(k) for k, name in enumerate(model.states)}
    captions = {name: state.label if len(state.label) <= _LONGEST_LABEL else "" for name, state in model.states.items()}
    for name, state in model.states.items():
        title = 10 * width(symbols.state(name)) if symbols.states_are_numbered else 5.8 * len(name)
        inside = max(title + 10, 4.6 * len(captions[name]))
        size = (
            max(38, inside * {"up": 1.15, "down": 1.25, "failed": 1}[state.status] + 10),
            38.0 if captions[name] else 28.0,
        )
        graph.add_node(
            numbers[name],
            label="",
            shape=_GRAPHVIZ_SHAPES[state.status],
            fixedsize="true",
            width=size[0] / 72,
            height=size[1] / 72,
        )
    for (source, target), label in labels.items():
        latex = solution.latex(label)
        box = f'WIDTH="{int(9.5 * width(latex)) + 7}" HEIGHT="{18 if "frac" in latex or "^" in latex else 14}"'
        graph.add_edge(
            numbers[source],
            numbers[target],
            label=_EMPTY_BOX.format(box),
            arrowsize=0.6,
        )
    graph.layout("dot")
    states = []
    for name, state in model.states.items():
        node = graph.get_node(numbers[name]).attr
        size = round(float(node["width"]) * 72, 1), round(float(node["height"]) * 72, 1)
        regenerative = entered[name] in ("yes", "sometimes")
        states.append(
            Shape(
                name,
                state.status,
                _point(node["pos"]),
                *size,
                symbols.state(name),
                captions[name],
                regenerative,
                name == model.initial,
            )
        )
    arrows = [_arrow(graph.get_edge(numbers[a], numbers[b]).attr, solution, label) for (a, b), label in labels.items()]
    right, top = _point(graph.graph_attr["bb"])
    legend = list(
        _legend([status for status in _GRAPHVIZ_SHAPES if any(x.status == status for x in states)], right / 2)
    )
    ends = min(0, legend[0].centre[0] - 10), max(right, legend[-1].centre[0] + 90)
    return Drawing(
        states,
        arrows,
        legend,
        (round(ends[0] - 2, 1), -30, round(ends[1] + 2, 1), top + 2),
        symbols.states_are_numbered,
    )


def _arrow(edge: Any, solution: Solution, label: Expr) -> Arrow:
    tip, *points = map(_point, edge["pos"].replace("\\\n", "").split())
    return Arrow(points, tip, solution.latex(label), solution.plain(label), _point(edge["lp"]))


def _legend(statuses: list[str], middle: float) -> Iterator[Shape]:
    items = [
        *((status, status, False) for status in statuses),
        ("initial", "up", True),
        ("regeneration point", "", False),
    ]
    x = middle - 27 * len(items) - 12
    for name, status, initial in items:
        yield Shape(name, status, (round(x, 1), -20), 15, 9, initial=initial)
        x += 54
