"""The diagram, and the text after one of its states has been moved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from derive.errors import DeriveError
from derive.export.diagram import drawing_of
from derive.export.rendering import Templates
from derive.export.styles import ARTICLE
from derive.export.web.svg import diagram_svg
from derive.model.editing import with_fields
from derive.model.places import PLACE_DIGITS
from derive.model.source import parse_toml
from derive.serve.markup import pane
from derive.serve.sketch import Sketch, noted_warnings

# A state that is dropped snaps to halves of a column and a row. Within the other distance of a state, the two swap.
_SNAP, _SWAP = 0.5, 0.6


def diagram_pane(sketch: Sketch, templates: Templates) -> str:
    with noted_warnings() as notes:
        drawing = drawing_of(sketch.tried, ARTICLE)
    if not drawing:
        return pane("notes", notes=["this system has too many states or transitions for a legible diagram"])
    if drawing.has_overlaps and not notes:
        notes.append("Some arrows or labels run into others here. Drag the states apart.")
    if (found := sketch.tried.model.provenance) and found.legend and any(x.caption for x in drawing.states):
        notes.append("; ".join(f"{mark}: {meaning}" for mark, meaning in found.legend))
    return str(diagram_svg(drawing, templates, not sketch.is_prism)) + pane("notes", notes=notes)


def _short(x: float) -> float:
    rounded = round(float(x), PLACE_DIGITS)
    return int(rounded) if rounded.is_integer() else rounded


def with_state_moved(sketch: Sketch, move: Mapping[str, Any]) -> str:
    """The `state` is `dragged` by some points, or goes some `steps`. The others get their `at` too, and so stay put."""
    drawing, name = drawing_of(sketch.tried, ARTICLE), move["state"]
    if sketch.is_prism or not drawing or name not in drawing.cells:
        raise DeriveError("this state cannot be moved")
    cells = dict(drawing.cells)
    steps = move.get("steps") or [x / pitch for x, pitch in zip(move["dragged"], drawing.pitch, strict=True)]
    aim = cells[name] + complex(*steps)
    if near := [x for x in cells if abs(cells[x] - aim) < min(_SWAP, abs(cells[name] - aim))]:
        other = min(near, key=lambda x: abs(cells[x] - aim))
        cells[name], cells[other] = cells[other], cells[name]
    else:
        cells[name] = complex(round(aim.real / _SNAP), round(aim.imag / _SNAP)) * _SNAP
    if cells == drawing.cells:
        return sketch.text
    states, listed = sketch.tried.model.states, parse_toml(sketch.text, sketch.name)[0].get("states", {})
    spellings, places = (
        {x.strip(): x for x in listed},
        {x: (_short(cells[x].real), _short(cells[x].imag)) for x in states},
    )
    changed = {spellings.get(x, x): at for x, at in places.items() if at != states[x].at}
    return with_fields(sketch.text, "states", "at", changed, first="status")
