"""Plots one measure against a parameter, a size or time, with default ranges, and adds the plot to a model's text."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from derive.api.interactive.controls import valid_values
from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.unsaved_model import UnsavedModel
from derive.errors import DeriveError, DeriveWarning, Message, ModelError
from derive.model.names import ONLY_IN_TIME, RELIABILITIES
from derive.readers.grids import exact_value, grid_values, round_step
from derive.readers.toml.editing import toml_lines
from derive.report.html.svg import plot_svg
from derive.report.plots import plots_of, spans_decades
from derive.report.tables import labelled_sweep
from derive.solution import Solution
from derive.solvers.interface import Cost
from derive.studies.sweep import Progress, Sweep, sweep
from derive.studies.sweep_with_gaps import sweep_with_gaps
from derive.templating import shipped_templates

# The number of points in a curve, by the cost of each.
_POINTS = {Cost.EXACT: 41, Cost.FLOATING: 41, Cost.INTEGRALS: 21}
# The number of points at any higher cost.
_FEW_POINTS = 11
# A plot against a size has at most so many points, since each is a model of its own.
_MOST_SIZES = 40
# By default, it has so many at each side of the size's value.
_NEAR_SIZES = 2
# By default, time runs for so many mean times of an outage.
_OUTAGES = 8
# For a reliability, or without outages, it runs for so many mean times to failure.
_LIFETIMES = 3
# Without either mean, it runs until this time.
_DEFAULT_HORIZON = 100


class PlotOptions(NamedTuple):
    """The measures that can be plotted, and the sizes, parameters and time ("t") that they can be plotted against."""

    measures: Sequence[str]
    axes: Sequence[str]


class PlotChoice(NamedTuple):
    """What to plot."""

    measure: str
    against: str
    #: The ends of the range, as they were typed. An empty one is chosen to suit the model.
    start: str
    end: str
    #: Whether the measure is accumulated up to each time.
    accumulated: bool


class DrawnPlot(NamedTuple):
    """A plot with the warnings that its values gave, or else the refusal to compute them."""

    svg: Markup = Markup()
    notes: Sequence[Message] = ()
    refusal: DeriveError | None = None


def plot_options(unsaved: UnsavedModel) -> PlotOptions:
    measures = unsaved.as_written.measures
    timed = [name for name in ONLY_IN_TIME if name in measures.questions("at") or name in measures.questions("until")]
    return PlotOptions(list(dict.fromkeys([*measures.written, *timed])), [*unsaved.written, "t"])


def plot_choice(unsaved: UnsavedModel, asked: Mapping[str, Any]) -> PlotChoice:
    """Complete the fields of a choice that the user has asked for. A name that the model lacks is replaced."""
    measures, axes = plot_options(unsaved)
    measure = asked.get("measure")
    if measure not in measures:
        measure = "availability" if "availability" in measures else next(iter(measures), "")
    against = asked.get("against")
    if against not in axes:
        dynamic = {symbol.name for symbol in unsaved.as_written.measures.dynamic_parameters}
        against = next((name for name in axes if name in dynamic), "t")
        # The rest was asked for another axis.
        asked = {}
    return PlotChoice(
        str(measure),
        str(against),
        start=str(asked.get("start", "")).strip(),
        end=str(asked.get("end", "")).strip(),
        accumulated=bool(asked.get("accumulated")) and against == "t",
    )


def draw_plot(unsaved: UnsavedModel, choice: PlotChoice, progress: Progress) -> DrawnPlot:
    """Return the plot, with a mark at the present value of its axis."""
    try:
        with collected_warnings() as notes:
            curve = plotted_sweep(unsaved, choice, progress)
    except DeriveError as error:
        return DrawnPlot(refusal=error)
    (plot,) = plots_of(labelled_sweep(unsaved.with_tried_sizes, curve))
    points = [row[0] for row in curve.rows()]
    marks = []
    if present := unsaved.trials.get(choice.against) or unsaved.written.get(choice.against):
        mark = float(exact_value(present))
        if points[0] <= mark <= points[-1]:
            marks.append(mark)
    return DrawnPlot(plot_svg(replace(plot, marks=marks), shipped_templates()), notes)


def can_be_figure(unsaved: UnsavedModel, choice: PlotChoice) -> bool:
    """Tell whether an entry of [[figures]] can describe a plot."""
    return not unsaved.is_prism


def with_figure(unsaved: UnsavedModel, choice: PlotChoice, progress: Progress) -> str:
    """Return the text with an entry that puts a plot into the report. The plot must pass `can_be_figure`."""
    curve = plotted_sweep(unsaved, choice, progress)
    ((name, points),) = curve.grid.items()
    if name not in unsaved.with_tried_sizes.model.sizes:
        points = points[::2]
    step = float(f"{(points[-1] - points[0]) / max(1, len(points) - 1):.12g}")
    as_range = f"{points[0]:.12g}:{points[-1]:.12g}:{step:.12g}"
    is_range = len(points) > 2 and grid_values(as_range) == list(points)
    entry: dict[str, Any] = {"vary": {name: as_range if is_range else points}, "measures": list(curve.values)}
    if choice.accumulated:
        entry["accumulate"] = True
    return "\n".join([unsaved.text.rstrip("\n"), "", "[[figures]]", *toml_lines(entry), ""])


def plotted_sweep(unsaved: UnsavedModel, choice: PlotChoice, progress: Progress) -> Sweep:
    """Return the values that a plot shows. A point at which the model is not valid is left out, with a warning."""
    solution = unsaved.with_tried_sizes
    choice = choice._replace(measure=_plotted_measure(solution, choice))
    usual_low, usual_high = _usual_range(unsaved, choice)
    low = float(exact_value(choice.start)) if choice.start else usual_low
    high = float(exact_value(choice.end)) if choice.end else usual_high
    if not low < high:
        raise DeriveError(f"the range goes from {low:g} to {high:g}; give it an end that lies above its start")
    if choice.against in solution.model.sizes:
        return _sweep_of_size(unsaved, choice, low, high, progress)
    return _sweep_of_parameter_or_time(unsaved, choice, low, high, progress)


def _plotted_measure(solution: Solution, choice: PlotChoice) -> str:
    """Return the chosen measure, or the reliability in the place of the MTSF against time."""
    measures = solution.measures
    if choice.against == "t":
        if choice.measure == "mtsf" and "reliability" in measures.questions("at"):
            return "reliability"
    elif choice.measure not in measures.written:
        if not choice.measure:
            raise DeriveError("there is no measure")
        raise DeriveError(f"{choice.measure} is a function of time, so plot it against time")
    return choice.measure


def _usual_range(unsaved: UnsavedModel, choice: PlotChoice) -> tuple[float, float]:
    """Return the default ends of the axis. They lie around the value in the text, and take in the value on trial."""
    name = choice.against
    if name == "t":
        return 0, _horizon(unsaved.with_tried_sizes, choice.measure)
    value = float(exact_value(unsaved.written[name] or 0))
    tried = float(exact_value(unsaved.trials.get(name, value)))
    if name in unsaved.with_tried_sizes.model.sizes:
        ends = min(value, max(1, value - _NEAR_SIZES)), value + _NEAR_SIZES
    else:
        ends = value / 2, 2 * value or 1
    return min(*ends, tried), max(*ends, tried)


def _horizon(solution: Solution, measure: str) -> float:
    """Return the default end of the time axis.

    It goes by the parameters' values in the text, so that the axis stays still while a slider moves.
    """
    known = solution.numbers.at_model_values.numbers if solution.model.has_statuses else {}
    mtsf = known.get("mtsf", math.nan)
    availability = known.get("availability", math.nan)
    unavailability = known.get("unavailability", math.nan)
    candidates = []
    if measure not in RELIABILITIES and 0 < unavailability < availability:
        candidates.append(_OUTAGES * mtsf * unavailability / availability)
    candidates.append(_LIFETIMES * mtsf)
    return round_step(next((time for time in candidates if 0 < time < math.inf), _DEFAULT_HORIZON), 1)


def _sweep_of_size(unsaved: UnsavedModel, choice: PlotChoice, low: float, high: float, progress: Progress) -> Sweep:
    name = choice.against
    sizes = range(math.ceil(low), math.floor(high) + 1)
    # The length of a huge range would overflow.
    if not sizes or sizes[_MOST_SIZES:]:
        raise DeriveError(f"give a range of 1 to {_MOST_SIZES} whole numbers for {name}")
    grid = {name: list(sizes)}
    curve, gaps = sweep_with_gaps(unsaved.as_written, grid, [choice.measure], unsaved.trials, progress=progress)
    for gap in reversed(gaps):
        if curve is None or not isinstance(gap.error, ModelError):
            raise gap.error
    assert curve
    _warn_of_gaps(name, len(sizes) - len(gaps), len(sizes))
    return curve


def _sweep_of_parameter_or_time(
    unsaved: UnsavedModel, choice: PlotChoice, low: float, high: float, progress: Progress
) -> Sweep:
    solution = unsaved.with_tried_sizes
    name = choice.against
    if name == "t":
        questions = solution.measures.timed_questions([choice.measure], choice.accumulated)
    else:
        questions = solution.measures.questions(names=[choice.measure])
    cost = solution.numbers.dispatcher.cost(list(questions.values()))
    count = _POINTS.get(cost, _FEW_POINTS)
    spacing = np.geomspace if spans_decades([low, high]) else np.linspace
    points = [float(f"{x:.12g}") for x in spacing(low, high, count)]
    if name != "t":
        # If no point is valid, the sweep says why.
        points = valid_values(solution, name, points, unsaved.tried_parameters) or points
        _warn_of_gaps(name, len(points), count)
    # Reporting progress would slow a quick sweep.
    reporter = progress if cost > Cost.FLOATING else None
    return sweep(solution, {name: points}, [choice.measure], unsaved.tried_parameters, choice.accumulated, reporter)


def _warn_of_gaps(name: str, valid: int, count: int) -> None:
    if valid < count:
        cause = f"The model is not valid at {count - valid} of {count} values of {name}, which are left out."
        warnings.warn(cause, DeriveWarning, stacklevel=2)
