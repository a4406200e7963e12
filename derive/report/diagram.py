"""The state transition diagram, as shapes and arrows that TikZ, SVG and Matplotlib can each draw.

This module measures the text, and `derive.report.layout` finds the places. Lengths are in points.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

from derive.algebra.atoms import AGE, Expr, Hazard, Named, Pdf, Place, t
from derive.algebra.vectors import summed
from derive.errors import DeriveWarning
from derive.model.explicit import ExplicitModel
from derive.printing.labels import TextSpan, label_spans
from derive.printing.width import text_width, width
from derive.report.diagram_forms import Form, forms_of
from derive.report.layout.records import (
    FRAME_RADIUS,
    LABEL_SIZE,
    NAME_SIZE,
    Cells,
    Dimensions,
    Outline,
    Position,
    Rectangle,
    StatePair,
)
from derive.report.layout.scoring import Score, is_planar
from derive.report.layout.search import ScoredLayout, best_layout
from derive.report.sections.brief import is_brief
from derive.report.sections.notation_and_states import regeneration_by_state
from derive.report.styles import Style
from derive.solution import Solution

#: The text below the name, for each state that shows one.
_Captions: TypeAlias = Mapping[str, Sequence[TextSpan]]

# More states or arrows than these cannot be read on a page.
_MOST_STATES = 30
_MOST_ARROWS = 90
# Both limits are multiplied by this if the user has placed every state.
_PLACED_BY_HAND_FACTOR = 3
# A wider caption, in ems, is left to the table of states.
_WIDEST_CAPTION = 12
# An arrow whose label has more symbols shows the name of its kernel entry instead.
_MOST_SYMBOLS = 12

# How much wider than its text each shape is: without a caption, and with one. The order is that of the legend.
_WIDTH_FACTORS = {"up": (1.1, 1.22), "down": (1.15, 1.25), "failed": (1, 1)}
# The corners of each polygon, in quarters of its width and height from the centre.
_CORNERS = {
    "failed": [(-2, -2), (2, -2), (2, 2), (-2, 2)],
    "frame": [(-2, -2), (2, -2), (2, 2), (-2, 2)],
    "down": [(-2, 0), (-1, -2), (1, -2), (2, 0), (1, 2), (-1, 2)],
}
# The width of the mark of a regeneration point.
_BULLET_WIDTH = 7
# The room that is added to the width of a state, and above and below the legend.
_PADDING = 7
_LEAST_STATE_WIDTH = 36
_STATE_HEIGHT = 24.0
_STATE_HEIGHT_WITH_CAPTION = 36.0
# The length of outline that the centre of a star has for each end of an arrow.
_OUTLINE_PER_ARROW = 7.5

# The room that is added to the width of an arrow's label.
_LABEL_PADDING = 3
_LABEL_HEIGHT = 11
_LABEL_HEIGHT_WITH_EXPONENT = 14
_LABEL_HEIGHT_WITH_FRACTION = 18

_LEGEND_LINE_HEIGHT = 16
_LEGEND_SHAPE_SIZE = (15, 9)
_LEGEND_FRAME_RADIUS = 3
_LEGEND_FRAME_TEXT = "from each state inside"
# The room that an item of the legend takes before its text, with its shape.
_BEFORE_LEGEND_TEXT = 19
# The gap between an item's text and the next item.
_AFTER_LEGEND_TEXT = 12
#: The white border around the diagram.
MARGIN = 2


@dataclass(frozen=True)
class Shape:
    """A state, a frame, or an item of the legend. An up state is an ellipse, and has no `corners`."""

    name: str
    #: That of a state, or "frame", or empty for a bullet.
    status: str
    centre: Position
    width: float
    height: float
    #: The state's symbol as mathematics.
    latex: str = ""
    #: The user's description of the state, if the diagram shows it.
    label: str = ""
    regenerative: bool = False
    initial: bool = False
    #: The name, as runs of text and mathematics.
    title: Sequence[TextSpan] = ()
    #: The `label`, as runs of text and mathematics.
    caption: Sequence[TextSpan] = ()
    #: The radius by which a frame's corners are rounded.
    radius: float = 0

    @property
    def corners(self) -> list[Position]:
        x, y = self.centre
        return [
            (round(x + across * self.width / 4, 1), round(y + up * self.height / 4, 1))
            for across, up in _CORNERS.get(self.status, [])
        ]


@dataclass(frozen=True)
class DrawnArrow:
    """The `Route` of an arrow, with its label as LaTeX and as plain text."""

    points: list[Position]
    tip: Position
    latex: str
    text: str
    label_at: Position
    #: Whether the arrow starts on the border of a frame, where a dot marks its start.
    is_shared: bool


@dataclass(frozen=True)
class Drawing:
    """A state diagram that is ready to be drawn. Templates read these attributes."""

    #: The font sizes for which the shapes were measured, before scaling.
    name_size: ClassVar[int] = NAME_SIZE
    label_size: ClassVar[int] = LABEL_SIZE
    dot_radius: ClassVar[float] = 0.8

    states: list[Shape]
    #: An arrow that starts on the border of a frame stands for one from each state inside.
    frames: list[Shape]
    arrows: list[DrawnArrow]
    legend: list[Shape]
    #: The left, bottom, right and top edges.
    bounds: tuple[float, float, float, float]
    is_numbered: bool
    #: The factor by which the diagram shrinks to fit the page.
    scale: float
    #: Whether the diagram needs both columns of a page that has two.
    is_wide: bool
    #: Each state's column and row, as its `at` would give them.
    cells: Cells
    #: The distance between two columns and between two rows.
    pitch: Dimensions
    has_overlaps: bool
    #: The centre of each dot of the ellipses, which stand for states that are not shown.
    dots: Sequence[Position] = ()


class _Attempt(NamedTuple):
    """The best layout for one form, one choice of captions and one width on the page."""

    form: Form
    captions: _Captions
    allowed_width: float
    outlines: Mapping[str, Outline]
    best: ScoredLayout


def has_few_states(model: ExplicitModel) -> bool:
    """Tell whether a model has few enough states for a diagram."""
    return len(model.states) <= _MOST_STATES * _limit_factor(model)


def _limit_factor(model: ExplicitModel) -> int:
    return _PLACED_BY_HAND_FACTOR if all(state.at for state in model.states.values()) else 1


def drawing_of(solution: Solution, style: Style, with_frames: bool = True, in_hazards: bool = False) -> Drawing | None:
    """Lay out a model's state diagram for a journal's page. Return None if the model is too large to draw.

    Unless `with_frames` is true, each arrow is drawn singly, also where many states share it. A diagram
    `in_hazards` is for supplementary variables: it has each clock's hazard rate, and no regeneration points.
    """
    model = solution.model
    if not has_few_states(model) or is_brief(solution):
        return None
    labels = _arrow_labels(solution)
    if in_hazards:
        labels = {pair: x.replace(Pdf, lambda clock, _: Hazard(clock, AGE)) for pair, x in labels.items()}
    if len(labels) > _MOST_ARROWS * _limit_factor(model):
        return None
    attempt = _best_attempt(solution, forms_of(model, labels, with_frames), style)
    if any(state.at for state in model.states.values()):
        _warn_of_bad_places(model.name, attempt.best.score)
    entered = {} if in_hazards else regeneration_by_state(solution)
    regenerative = {name for name, answer in entered.items() if answer in ("yes", "sometimes")}
    return _drawing(solution, attempt, regenerative, is_wide=attempt.allowed_width > style.column)


def _arrow_labels(solution: Solution) -> dict[StatePair, Expr]:
    """Return the label of each arrow: the sum of its transitions' rates and densities.

    In a kernel that the user wrote, an arrow is labelled with the shortest entry whose path ends with that arrow.
    """
    model = solution.model
    working = solution.process.unknowns.working
    totals = summed(((x.source, x.target), x.label) for x in model.transitions if working(x.weight) != 0)
    labels = {
        pair: total if len(total.free_symbols) <= _MOST_SYMBOLS else _kernel_entry(pair)
        for pair, total in totals.items()
    }
    for entry in sorted(model.kernel, key=lambda entry: len(entry.path)):
        labels.setdefault((entry.path[-2], entry.path[-1]), _kernel_entry(entry.path))
    return labels


def _kernel_entry(path: tuple[str, ...]) -> Expr:
    """Return the symbol q of the kernel's entry for a path of states."""
    return Named("q", "", *map(Place, (path[0], path[-1], *path[1:-1])))


def _best_attempt(solution: Solution, forms: Iterable[Form], style: Style) -> _Attempt:
    """Return the first of the layouts with the least penalty. A form that cannot do better is skipped."""
    attempts: list[_Attempt] = []
    for form in forms:
        least = min((x.best.score.penalty for x in attempts), default=math.inf)
        # A form that is not planar has at least one crossing.
        if least > 1 or (least > 0 and is_planar(form.labels)):
            attempts += _attempts(solution, form, style)
    return min(attempts, key=lambda x: x.best.score.penalty)


def _attempts(solution: Solution, form: Form, style: Style) -> Iterator[_Attempt]:
    """Yield layouts until one is good: for one column, then for the whole page, and then without the captions."""
    edges = {pair: label_size(solution.latex.inline(label)) for pair, label in form.labels.items()}
    descriptions = {name: label_spans(state.label) for name, state in solution.model.states.items()}
    short_captions = {name: spans for name, spans in descriptions.items() if 0 < _ems(spans) <= _WIDEST_CAPTION}
    choices = [(short_captions, style.column)]
    if style.has_two_columns:
        choices.append((short_captions, style.page))
    if short_captions:
        choices.append(({}, style.page))
    for captions, allowed_width in choices:
        outlines = _outlines(solution, captions)
        if form.star_centre:
            arrow_ends = sum(pair.count(form.star_centre) for pair in edges)
            outlines[form.star_centre] = _as_star_centre(outlines[form.star_centre], arrow_ends)
        best = best_layout(outlines, edges, form.frames, (allowed_width - 2 * MARGIN, style.height))
        if best is None:
            continue
        yield _Attempt(form, captions, allowed_width, outlines, best)
        if not best.score.penalty or (allowed_width == style.page and best.score.is_acceptable(edges)):
            return


def _ems(spans: Sequence[TextSpan]) -> float:
    """Estimate the width of a line of text and mathematics, in ems."""
    return sum(width(x.latex) if x.latex else text_width(x.text) for x in spans)


def label_size(latex: str) -> Dimensions:
    """Estimate the width and height of an arrow's label."""
    if "frac" in latex:
        height = _LABEL_HEIGHT_WITH_FRACTION
    elif "^" in latex:
        height = _LABEL_HEIGHT_WITH_EXPONENT
    else:
        height = _LABEL_HEIGHT
    return int(LABEL_SIZE * width(latex)) + _LABEL_PADDING, height


def _outlines(solution: Solution, captions: _Captions) -> dict[str, Outline]:
    """Return an outline that fits the name and the caption of each state, the initial states first."""
    model = solution.model
    outlines = {}
    for name in dict.fromkeys([*model.initial, *model.states]):
        state = model.states[name]
        caption = captions.get(name, ())
        name_width = NAME_SIZE * _ems(solution.latex.symbols.state_spans(name)) + _BULLET_WIDTH
        across = state_width(state.status, max(name_width, LABEL_SIZE * _ems(caption)), bool(caption))
        height = _STATE_HEIGHT_WITH_CAPTION if caption else _STATE_HEIGHT
        outlines[name] = Outline(state.status, (max(_LEAST_STATE_WIDTH, across), height), state.at)
    return outlines


def state_width(status: str, text: float, has_caption: bool = False) -> int:
    """Return the width of the shape that fits around a text of some width."""
    without_caption, with_caption = _WIDTH_FACTORS[status]
    return round(text * (with_caption if has_caption else without_caption) + _PADDING)


def _as_star_centre(outline: Outline, arrow_ends: int) -> Outline:
    """Return a state's outline, enlarged until the ends of its arrows stay apart."""
    diameter = round(arrow_ends * _OUTLINE_PER_ARROW / math.pi)
    across, height = outline.size
    return replace(outline, size=(max(across, diameter), max(height, diameter)), is_star_centre=True)


def _warn_of_bad_places(model_name: str, score: Score) -> None:
    """Warn if the places that the user gave lead to a worse fault than crossings."""
    if score.penalty > score.crossings:
        fault = "or arrows overlap" if score.overlaps else f"have only {LABEL_SIZE * score.scale:.1f} pt"
        cause = f"in the diagram of {model_name}, some labels {fault}; give its states other places"
        warnings.warn(cause, DeriveWarning, stacklevel=3)


def _drawing(solution: Solution, attempt: _Attempt, regenerative: Collection[str], is_wide: bool) -> Drawing:
    """Put the text into the chosen layout, and add the legend below it."""
    model = solution.model
    symbols = solution.latex.symbols
    labels = attempt.form.labels
    layout, score, cells, pitch = attempt.best
    states = [
        Shape(
            name,
            state.status,
            layout.centres[name],
            *attempt.outlines[name].size,
            latex=symbols.state(name),
            label=state.label if name in attempt.captions else "",
            regenerative=name in regenerative,
            initial=name in model.initial,
            title=symbols.state_spans(name),
            caption=attempt.captions.get(name, ()),
        )
        for name, state in model.states.items()
    ]
    arrows = [
        DrawnArrow(
            route.points,
            route.tip,
            solution.latex.inline(labels[pair]),
            solution.plain(labels[pair].replace(Hazard, lambda clock, _: Pdf(clock, t))),
            route.label_at,
            is_shared=pair[0] in layout.borders,
        )
        for pair, route in layout.routes.items()
    ]
    frames = [_frame(border) for border in layout.borders.values()]
    legend, bounds = legend_and_bounds(states, bool(frames), layout.extent, attempt.allowed_width / score.scale)
    return Drawing(
        states,
        frames,
        arrows,
        legend,
        bounds,
        is_numbered=symbols.states_are_numbered,
        scale=score.scale,
        is_wide=is_wide,
        cells=cells,
        pitch=pitch,
        has_overlaps=bool(score.overlaps),
    )


def legend_and_bounds(
    states: Sequence[Shape], has_frames: bool, extent: Dimensions, allowed_width: float
) -> tuple[list[Shape], tuple[float, float, float, float]]:
    """Return the legend that goes below a layout of some `extent`, and the edges of the two together."""
    right, top = extent
    statuses = [status for status in _WIDTH_FACTORS if any(x.status == status for x in states)]
    has_bullets = any(x.regenerative for x in states)
    legend = list(_legend(statuses, has_bullets, has_frames, right / 2, allowed_width - 2 * MARGIN))
    left = round(min(0, *(x.centre[0] - x.width / 2 for x in legend)) - MARGIN, 1)
    bottom = legend[-1].centre[1] - _PADDING
    return legend, (left, bottom, round(right - left, 1), round(top + MARGIN, 1))


def _frame(border: Rectangle) -> Shape:
    centre = round(border.centre.real, 2), round(border.centre.imag, 2)
    across, height = border.size
    return Shape("", "frame", centre, round(across, 1), round(height, 1), radius=FRAME_RADIUS)


def _legend(statuses: list[str], has_bullets: bool, has_frames: bool, middle: float, room: float) -> Iterator[Shape]:
    """Yield the legend's items, centred on x = `middle`: in one line, or in more if one would be wider than `room`."""

    def length(names: Sequence[str]) -> float:
        return sum(_BEFORE_LEGEND_TEXT + LABEL_SIZE * text_width(x) + _AFTER_LEGEND_TEXT for x in names)

    # The status whose shape each further item shows. An item without one is drawn as a bullet.
    marks = {"initial": "up"} | ({"regeneration point": ""} if has_bullets else {})
    lines = [statuses, list(marks)]
    if length([*statuses, *marks]) <= room:
        lines = [[*statuses, *marks]]
    if has_frames:
        marks[_LEGEND_FRAME_TEXT] = "frame"
        if length([*lines[-1], _LEGEND_FRAME_TEXT]) > room:
            lines.append([])
        lines[-1] = [*lines[-1], _LEGEND_FRAME_TEXT]
    for row, names in enumerate(lines, 1):
        start = middle - (length(names) - _AFTER_LEGEND_TEXT - _LEGEND_SHAPE_SIZE[0]) / 2
        for k, name in enumerate(names):
            centre = round(start + length(names[:k]), 1), -_PADDING - _LEGEND_LINE_HEIGHT * row
            status = marks.get(name, name)
            radius = _LEGEND_FRAME_RADIUS if status == "frame" else 0
            yield Shape(name, status, centre, *_LEGEND_SHAPE_SIZE, initial=name == "initial", radius=radius)
