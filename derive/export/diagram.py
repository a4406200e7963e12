"""The state diagram. Coordinates are in points."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from derive.errors import DeriveWarning
from derive.export.placement.graphviz import graphviz_layouts
from derive.export.placement.plan import Dimensions, Outline, Plan, Position
from derive.export.placement.ring import ring_layout
from derive.export.report.setting import entered_states
from derive.formula.atoms import Expr, Named, Place
from derive.formula.vectors import summed
from derive.model.records import State
from derive.notation.width import width
from derive.solution import Solution

# The room for a figure in the report, and what can still be read when it is scaled to that.
_PAGE = 440, 430
MOST_STATES, _MOST_ARROWS, _LONGEST_LABEL, _MOST_SYMBOLS = 30, 90, 26, 12
# Room inside each outline, in the order of the legend.
_WIDENING = {"up": 1.15, "down": 1.25, "failed": 1}
# The widths of an em and of a mean letter, in the fonts of a state's name, its caption and an arrow's label.
_NAME_EM, _NAME_LETTER, _CAPTION_LETTER, _LABEL_EM = 10, 5.8, 4.6, 9.5
# Sizes that keep text clear of outlines and arrows. The heights are for one line of text and for two.
_PADDING, _LEAST_WIDTH, _STATE_HEIGHTS, _LABEL_PADDING, _LABEL_HEIGHTS = 10, 38, (28.0, 38.0), 7, (14, 18)
# The legend lies below the diagram: its line, an item's size and pitch, and the room for its last, longest text.
_LEGEND_LINE, _ITEM_SIZE, _ITEM_PITCH, _LAST_TEXT, _LEGEND_SHIFT, _MARGIN = -20, (15, 9), 54, 90, 12, 2


@dataclass(frozen=True)
class Shape:
    """A state, or an item of the legend. An up state is an ellipse, and has no `corners`."""

    name: str
    status: str
    centre: Position
    width: float
    height: float
    latex: str = ""
    label: str = ""
    regenerative: bool = False
    initial: bool = False

    @property
    def corners(self) -> list[Position]:
        steps = {
            "failed": [(-2, -2), (2, -2), (2, 2), (-2, 2)],
            "down": [(-2, 0), (-1, -2), (1, -2), (2, 0), (1, 2), (-1, 2)],
        }
        x, y = self.centre
        return [
            (round(x + a * self.width / 4, 1), round(y + b * self.height / 4, 1)) for a, b in steps.get(self.status, [])
        ]


@dataclass(frozen=True)
class DrawnArrow:
    """A layout's `Route`, with its label."""

    points: list[Position]
    tip: Position
    latex: str
    text: str
    label_at: Position


@dataclass(frozen=True)
class Drawing:
    states: list[Shape]
    arrows: list[DrawnArrow]
    legend: list[Shape]
    bounds: tuple[float, float, float, float]
    is_numbered: bool

    @property
    def scale(self) -> float:
        left, bottom, right, top = self.bounds
        return round(min(1.0, _PAGE[0] / (right - left), _PAGE[1] / (top - bottom)), 3)


def _labels(solution: Solution) -> dict[tuple[str, str], Expr]:
    """A diagram's arrows carry rates and densities; those of a written kernel, the entries that end with them."""
    model, working = solution.model, solution.process.unknowns.working
    found = summed(((x.source, x.target), x.label) for x in model.transitions if working(x.weight) != 0)
    found = {pair: x if len(x.free_symbols) <= _MOST_SYMBOLS else _entry(pair) for pair, x in found.items()}
    for entry in sorted(model.kernel, key=lambda entry: len(entry.path)):
        found.setdefault((entry.path[-2], entry.path[-1]), _entry(entry.path))
    return found


def _entry(path: tuple[str, ...]) -> Expr:
    return Named("q", "", *map(Place, (path[0], path[-1], *path[1:-1])))


def _caption(state: State) -> str:
    return state.label if len(state.label) <= _LONGEST_LABEL else ""


def _node(solution: Solution, name: str) -> Outline:
    state, symbols = solution.model.states[name], solution.latex.symbols
    title = _NAME_EM * width(symbols.state(name)) if symbols.states_are_numbered else _NAME_LETTER * len(name)
    inside = max(title + _PADDING, _CAPTION_LETTER * len(_caption(state)))
    across = max(_LEAST_WIDTH, inside * _WIDENING[state.status] + _PADDING)
    return Outline(state.status, (across, _STATE_HEIGHTS[1 if _caption(state) else 0]))


def _label_size(latex: str) -> Dimensions:
    return int(_LABEL_EM * width(latex)) + _LABEL_PADDING, _LABEL_HEIGHTS[1 if "frac" in latex or "^" in latex else 0]


def drawing_of(solution: Solution) -> tuple[Drawing | None, bool]:
    """Return the drawing, or None if the model is too large; and whether Graphviz was wanted but is missing."""
    if len(solution.model.states) > MOST_STATES or len(labels := _labels(solution)) > _MOST_ARROWS:
        return None, False
    nodes = {name: _node(solution, name) for name in solution.model.states}
    edges = {pair: _label_size(solution.latex(label)) for pair, label in labels.items()}
    if plans := graphviz_layouts(nodes, edges):
        return max((_drawing(solution, labels, plan) for plan in plans), key=lambda drawing: drawing.scale), False
    plan = ring_layout(nodes, edges)
    outcome = "has its states on a ring" if plan else "is left out, being too large for a ring"
    cause = f"Graphviz (the package pygraphviz) is not available, so the diagram of {solution.model.name} {outcome}"
    warnings.warn(cause, DeriveWarning, stacklevel=2)
    return _drawing(solution, labels, plan) if plan else None, True


def _drawing(solution: Solution, labels: dict[tuple[str, str], Expr], plan: Plan) -> Drawing:
    model, symbols, entered = solution.model, solution.latex.symbols, entered_states(solution)
    states = []
    for name, state in model.states.items():
        marks = symbols.state(name), _caption(state), entered[name] in ("yes", "sometimes"), name in model.initial
        across, height = plan.sizes[name]
        states.append(Shape(name, state.status, plan.centres[name], across, height, *marks))
    arrows = [
        DrawnArrow(route.points, route.tip, solution.latex(labels[pair]), solution.plain(labels[pair]), route.label_at)
        for pair, route in plan.routes.items()
    ]
    right, top = plan.extent
    legend = list(_legend([status for status in _WIDENING if any(x.status == status for x in states)], right / 2))
    ends = min(0, legend[0].centre[0] - _PADDING), max(right, legend[-1].centre[0] + _LAST_TEXT)
    bounds = round(ends[0] - _MARGIN, 1), _LEGEND_LINE - _PADDING, round(ends[1] + _MARGIN, 1), top + _MARGIN
    return Drawing(states, arrows, legend, bounds, symbols.states_are_numbered)


def _legend(statuses: list[str], middle: float) -> Iterator[Shape]:
    items = [(status, status, False) for status in statuses]
    items += [("initial", "up", True), ("regeneration point", "", False)]
    x = middle - _ITEM_PITCH / 2 * len(items) - _LEGEND_SHIFT
    for name, status, initial in items:
        yield Shape(name, status, (round(x, 1), _LEGEND_LINE), *_ITEM_SIZE, initial=initial)
        x += _ITEM_PITCH
