"""The state diagram as SVG, and the model's text after one of its states has been moved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from markupsafe import Markup

from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.unsaved_model import UnsavedModel
from derive.errors import DeriveError, Message
from derive.readers.toml.editing import with_fields
from derive.readers.toml.positions import POSITION_DIGITS
from derive.report.diagram import drawing_of
from derive.report.html.svg import diagram_svg
from derive.report.styles import ARTICLE
from derive.templating import shipped_templates

# A state that is dropped snaps to multiples of this share of a column and a row.
_SNAP = 0.5
# A state that is dropped within this many cells of another swaps places with it.
_SWAP_DISTANCE = 0.6


class Diagram(NamedTuple):
    """A drawn state diagram."""

    svg: Markup
    #: Whether some arrows or labels run into others.
    has_overlaps: bool
    #: Each abbreviation in the states' captions, with its meaning.
    legend: Sequence[tuple[str, str]]
    notes: Sequence[Message]


def draw_diagram(unsaved: UnsavedModel) -> Diagram | None:
    """Return the diagram with the values on trial, or None if the model is too large to draw."""
    with collected_warnings() as notes:
        solution = unsaved.with_all_trials
        drawing = drawing_of(solution, ARTICLE)
    if not drawing:
        return None
    generation = solution.model.generation
    has_captions = any(state.caption for state in drawing.states)
    legend = list(generation.legend) if generation and has_captions else []
    svg = diagram_svg(drawing, shipped_templates(), is_movable=not unsaved.is_prism)
    return Diagram(svg, drawing.has_overlaps, legend, notes)


def with_state_moved(
    unsaved: UnsavedModel, state: str, steps: Sequence[float] = (), dragged: Sequence[float] = ()
) -> str:
    """Return the text with a state moved: by `steps` in columns and rows, or else `dragged` by the diagram's points.

    The other states get their `at` too, and so stay where they are.
    """
    solution = unsaved.with_all_trials
    drawing = drawing_of(solution, ARTICLE)
    if unsaved.is_prism or not drawing or state not in drawing.cells:
        raise DeriveError("this state cannot be moved")
    if not steps:
        steps = [distance / pitch for distance, pitch in zip(dragged, drawing.pitch, strict=True)]
    cells = _cells_after_drop(drawing.cells, state, drawing.cells[state] + complex(*steps))
    if cells == drawing.cells:
        return unsaved.text
    spellings = {written.strip(): written for written in unsaved.tables.get("states", {})}
    changed = {}
    for name, declared in solution.model.states.items():
        place = _coordinate(cells[name].real), _coordinate(cells[name].imag)
        if place != declared.at:
            changed[spellings.get(name, name)] = place
    return with_fields(unsaved.text, "states", "at", changed, first="status")


def _cells_after_drop(before: Mapping[str, complex], state: str, target: complex) -> dict[str, complex]:
    """Return each state's cell, as column + row*i, after one state is dropped at a target."""
    cells = dict(before)
    reach = min(_SWAP_DISTANCE, abs(cells[state] - target))
    if near := [name for name in cells if abs(cells[name] - target) < reach]:
        other = min(near, key=lambda name: abs(cells[name] - target))
        cells[state], cells[other] = cells[other], cells[state]
    else:
        cells[state] = complex(round(target.real / _SNAP), round(target.imag / _SNAP)) * _SNAP
    return cells


def _coordinate(value: float) -> float:
    """Round a column or a row for the text, where a whole number has no decimal point."""
    rounded = round(float(value), POSITION_DIGITS)
    return int(rounded) if rounded.is_integer() else rounded
