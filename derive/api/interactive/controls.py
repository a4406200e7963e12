"""The sliders that try other values of sizes and parameters, and a function that writes those values into the text."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import compress
from typing import NamedTuple

from markupsafe import Markup

from derive.api.interactive.unsaved_model import UnsavedModel
from derive.errors import DeriveError
from derive.model.names import canonical_name
from derive.readers.grids import exact_value
from derive.readers.toml.editing import with_fields
from derive.report.html.mathml import MathML
from derive.solution import Solution

# A parameter's slider goes from a tenth of the value to ten times it, in so many steps each way.
_STEPS = 30
# A size's slider goes so far above the value.
_FURTHER_SIZES = 5


class Control(NamedTuple):
    """The slider of one size or parameter."""

    name: str
    #: The symbol, in MathML.
    symbol: Markup
    about: str
    #: The value in the text.
    written: str
    #: The value on trial, or else the one in the text.
    value: str
    #: The values that the slider can take.
    stops: Sequence[str]
    #: The index of the stop that is nearest to the value.
    position: int


class ControlPanel(NamedTuple):
    """The controls of a model."""

    controls: Sequence[Control]
    #: The number of sizes and parameters that get no control, since there are too many.
    left_out: int


def control_panel(unsaved: UnsavedModel) -> ControlPanel:
    """Return a control for each size and parameter."""
    solution = unsaved.as_written
    model = solution.model
    symbol_of = solution.latex.symbols.name
    entries = {**model.sizes, **model.parameters}
    # This one run of Pandoc also converts the measures' symbols, which the table of values then finds in the cache.
    mathml = MathML(map(symbol_of, [*unsaved.written, *model.measures]))
    controls = []
    for name, written in unsaved.written.items():
        symbol = mathml.inline(symbol_of(name))
        value = unsaved.trials.get(name, written)
        stops = _stops(solution, name, written)
        controls.append(Control(name, symbol, entries[name].about, written, value, stops, _nearest(stops, value)))
    return ControlPanel(controls, len(model.sizes) + len(model.parameters) - len(controls))


def slider_positions(unsaved: UnsavedModel, names: Sequence[str]) -> dict[str, int]:
    """Return the `position` of some controls, whose values were typed and so may lie between two stops."""
    positions = {}
    for name in names:
        if name in unsaved.written:
            written = unsaved.written[name]
            positions[name] = _nearest(_stops(unsaved.as_written, name, written), unsaved.trials.get(name, written))
    return positions


def with_trials_written(unsaved: UnsavedModel) -> str:
    """Return the text with the values on trial in the place of its own."""
    if unsaved.is_prism:
        raise DeriveError("derive does not edit a PRISM file; type the values of its constants")
    # This raises if the model refuses a value, which then does not get into the text.
    unsaved.model.replace(unsaved.trials)
    text = unsaved.text
    for section in ("sizes", "parameters"):
        spellings = {canonical_name(written): written for written in unsaved.tables.get(section, {})}
        values = {spellings[name]: _toml_value(value) for name, value in unsaved.trials.items() if name in spellings}
        text = with_fields(text, section, "value", values, first="value")
    return text


def valid_values(solution: Solution, name: str, candidates: Sequence[float], others: Mapping[str, str]) -> list[float]:
    """Return the candidates for one parameter at which the model is valid, given the values of some others."""
    values = solution.numbers.with_given({**others, name: list(candidates)})
    return list(compress(candidates, solution.numbers.domain.admits(values)))


def _stops(solution: Solution, name: str, written: str) -> list[str]:
    """Return the values that a slider can take, in rising order."""
    value = float(exact_value(written or 0))
    if name in solution.model.sizes:
        return _size_stops(value) or [written]
    stops = {stop: f"{stop:g}" for stop in _parameter_stops(solution, name, value)}
    if written:
        stops[value] = written
    return [text for _, text in sorted(stops.items())]


def _size_stops(value: float) -> list[str]:
    if not value.is_integer():
        return []
    sizes = range(min(1, int(value)), int(value) + _FURTHER_SIZES + 1)
    return list(map(str, sizes[-2 * _STEPS :]))


def _parameter_stops(solution: Solution, name: str, value: float) -> list[float]:
    rounded = [float(f"{value * 10 ** (k / _STEPS):.2g}") for k in range(-_STEPS, _STEPS + 1)]
    logarithmic = [x for x in rounded if math.isfinite(x)]
    stops = valid_values(solution, name, logarithmic, {})
    if abs(value) <= 1 and (value == 0 or stops != logarithmic):
        # The parameter is a probability or a correlation, or has no scale of its own, so it also gets hundredths.
        lowest = -100 if value < 0 else 0
        stops += valid_values(solution, name, [k / 100 for k in range(lowest, 101)], {})
    return stops


def _nearest(stops: Sequence[str], value: str) -> int:
    """Return the index of the stop that is nearest to a value, or 0 if there is no stop or the value is no number."""
    with contextlib.suppress(DeriveError, ValueError):
        return min(range(len(stops)), key=lambda k: abs(exact_value(stops[k]) - exact_value(value)))
    return 0


def _toml_value(value: str) -> Decimal | str:
    """Return a typed value as a number or, if it is an expression such as 1/50, as a string."""
    with contextlib.suppress(ArithmeticError):
        return Decimal(value)
    return value
