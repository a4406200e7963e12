"""What a worker can be asked. A task yields its answers as they come, and the page puts each in its place."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

from derive.errors import DeriveError, ModelError, Problem
from derive.export.rendering import Templates
from derive.serve import controls, dragging, plotting
from derive.serve.downloads import download
from derive.serve.formula_pane import formulas_pane
from derive.serve.sketch import Sketch, in_brief, noted_warnings
from derive.serve.values_pane import values_pane
from derive.studies.sweep import Progress

Order: TypeAlias = Mapping[str, Any]
Replies: TypeAlias = Iterator[Mapping[str, Any]]

# More would bury the editor.
_MOST_PROBLEMS = 50
_templates = cache(Templates)


def _utf16_length(text: str) -> int:
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def _marks(problems: Sequence[Problem], name: str, severity: str) -> list[dict[str, Any]]:
    """A browser counts a line in units of UTF-16. A problem in another file has no line here."""
    return [
        {
            "severity": severity,
            "message": ": ".join(filter(None, ("" if x.file == name else x.file, x.key, x.cause))),
            "line": x.line if x.file == name else 0,
            "start": _utf16_length(x.text[: x.column]),
            "end": _utf16_length(x.text[: x.column + x.length]),
        }
        for x in problems[:_MOST_PROBLEMS]
    ]


def _numbers(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    choice = plotting.plot_choice(sketch, order.get("plot", {}))
    if order.get("is_new"):
        panes = {"controls": controls.controls_pane(sketch), "choice": plotting.choice_pane(sketch, choice)}
        yield {"problems": _marks(sketch.cautions, sketch.name, "warning"), "is_valid": True, "panes": panes}
    yield {"sliders": controls.slider_places(sketch, order.get("typed", []))}
    yield {"panes": {"values": values_pane(sketch)}}
    yield {"panes": {"plot": plotting.plot_pane(sketch, choice, _templates(), progress)}}


def _diagram(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    yield {"panes": {"diagram": dragging.diagram_pane(sketch, _templates())}}


def _formulas(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    yield {"panes": {"formulas": formulas_pane(sketch, order.get("level", "general"))}}


def _move(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    yield {"text": dragging.with_state_moved(sketch, order)}


def _keep_trials(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    yield {"text": controls.with_trials_written(sketch)}


def _add_figure(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    yield {"text": plotting.with_figure(sketch, plotting.plot_choice(sketch, order.get("plot", {})), progress)}


def _download(sketch: Sketch, order: Order, progress: Progress) -> Replies:
    with noted_warnings() as notes:
        name, content = download(sketch, order, _templates(), progress)
    data = content.encode(errors="replace") if isinstance(content, str) else content
    yield {"file": name, "content": base64.b64encode(data).decode(), "notes": notes}


_TASKS: dict[str, Callable[[Sketch, Order, Progress], Replies]] = {
    "numbers": _numbers,
    "diagram": _diagram,
    "formulas": _formulas,
    "move": _move,
    "keep": _keep_trials,
    "figure": _add_figure,
    "download": _download,
}


def answers_to(order: Order, progress: Progress) -> Replies:
    try:
        if not order["text"].strip():
            raise DeriveError("The text is empty. Open has models to start from, and Help tells how to write one.")
        sketch = Sketch(order)
    except DeriveError as error:
        problems = error.problems if isinstance(error, ModelError) else [Problem(str(error))]
        yield {"problems": _marks(problems, order["name"], "error"), "is_valid": False}
        return
    # A warning that a pane does not show is of no use in the terminal either.
    with noted_warnings():
        try:
            yield from _TASKS[order["task"]](sketch, order, progress)
        except DeriveError as error:
            raise DeriveError(in_brief(error)) from None
