"""The page's tasks, such as to compute values or to draw the diagram. Each runs in a worker, and yields JSON."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from derive.api.interactive import controls, diagram, plotting
from derive.api.interactive.downloads import download
from derive.api.interactive.formulas import formula_list
from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.unsaved_model import Trial, UnsavedModel
from derive.api.interactive.values import value_table
from derive.errors import DeriveError
from derive.web.marks import error_marks, warning_marks
from derive.web.result_panes import choice_pane, controls_pane, diagram_pane, formulas_pane, plot_pane, values_pane
from derive.web.wording import PAGE, in_brief

#: The JSON that the page sends: the model's name and text, the values on trial, and the details of one task.
Order: TypeAlias = Mapping[str, Any]
#: The JSON objects that the page gets back.
Answers: TypeAlias = Iterator[Mapping[str, Any]]
#: Takes the share of a task that is done, from 0 to 1.
Progress: TypeAlias = Callable[[float], None]


def answers_to(order: Order, progress: Progress) -> Answers:
    """Do the task of an order. Mistakes in the text are an answer, and any other refusal is raised."""
    try:
        unsaved = _unsaved_model(order)
    except DeriveError as error:
        yield {"problems": error_marks(error, order["name"]), "is_valid": False}
        return
    # A warning that a pane does not show is of no use in the terminal either.
    with collected_warnings():
        try:
            yield from _TASKS[order["task"]](unsaved, order, progress)
        except DeriveError as error:
            raise in_brief(error) from None


def _unsaved_model(order: Order) -> UnsavedModel:
    if not order["text"].strip():
        raise DeriveError("The text is empty. Open has models to start from, and Help tells how to write one.")
    trials = {name: Trial(*pair) for name, pair in order.get("trials", {}).items()}
    return UnsavedModel(order["name"], order["text"], trials, order.get("props", ()), order.get("failed"))


def _numbers(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    """Yield the values and the plot. A text that is new to the page first gets its warnings and its controls."""
    choice = plotting.plot_choice(unsaved, order.get("plot", {}))
    if order.get("is_new"):
        panes = {
            "controls": controls_pane(controls.control_panel(unsaved)),
            "choice": choice_pane(plotting.plot_options(unsaved), choice),
        }
        yield {"problems": warning_marks(unsaved.warnings, unsaved.name), "is_valid": True, "panes": panes}
    yield {"sliders": controls.slider_positions(unsaved, order.get("typed", []))}
    yield {"panes": {"values": values_pane(value_table(unsaved))}}
    yield {"panes": {"plot": plot_pane(plotting.draw_plot(unsaved, choice, progress))}}


def _diagram(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    yield {"panes": {"diagram": diagram_pane(diagram.draw_diagram(unsaved))}}


def _formulas(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    level = order.get("level", "general")
    yield {"panes": {"formulas": formulas_pane(formula_list(unsaved, level), level)}}


def _move_state(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    yield {"text": diagram.with_state_moved(unsaved, order["state"], order.get("steps", ()), order.get("dragged", ()))}


def _keep_trials(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    yield {"text": controls.with_trials_written(unsaved)}


def _add_figure(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    choice = plotting.plot_choice(unsaved, order.get("plot", {}))
    if not plotting.can_be_figure(unsaved, choice):
        raise DeriveError("a report cannot have this plot, but Download has it as a picture")
    yield {"text": plotting.with_figure(unsaved, choice, progress)}


def _download(unsaved: UnsavedModel, order: Order, progress: Progress) -> Answers:
    file = download(unsaved, order["format"], order.get("style", "article"), order.get("plot", {}), progress)
    notes = [note.worded(PAGE) for note in file.notes]
    yield {"file": file.name, "content": base64.b64encode(file.content).decode(), "notes": notes}


# Each task also needs a worker in routes.py.
_TASKS: dict[str, Callable[[UnsavedModel, Order, Progress], Answers]] = {
    "numbers": _numbers,
    "diagram": _diagram,
    "formulas": _formulas,
    "move": _move_state,
    "keep": _keep_trials,
    "figure": _add_figure,
    "download": _download,
}
