"""The values of a model's measures, each with the digits that are known and a note on its accuracy.

`decimal_text` writes any other number in the same way, to a `SHORT` or a `TABULATED` number of digits.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from derive.api.model import Model, locked_solution
from derive.model.measures import Question, when_asked
from derive.printing.accuracy import BY_DIFFERENCES, FULL, SHORT, TABULATED, decimal_text, error_note, value_with_note
from derive.solvers.interface import Cost
from derive.solvers.numbers import Numbers
from derive.solvers.results import Value

__all__ = ["SHORT", "TABULATED", "Evaluation", "MeasureValue", "decimal_text", "derivatives_note", "evaluate"]

# The digits that the numerical inversion of a transform can give.
_DIGITS_IN_TIME = 8


@dataclass(frozen=True)
class MeasureValue:
    """The value of one measure, as a number and as text."""

    number: float | Decimal
    #: The digits of the number that are known.
    text: str
    #: What limits the accuracy of the text, or nothing.
    note: str
    #: The solver's estimate of the error in words, or nothing if it makes none.
    error_note: str


@dataclass(frozen=True)
class Evaluation:
    """The values of all measures that could be solved, by name."""

    values: Mapping[str, MeasureValue]
    #: The true value of each measure whose float has overflowed or underflowed, where that is cheap to find.
    beyond_floats: Mapping[str, Decimal]


def evaluate(model: Model, digits: int | None = None, at: str | None = None, until: str | None = None) -> Evaluation:
    """Evaluate every measure: in the long run, `at` a time, or accumulated `until` one.

    With `digits`, the numbers are decimals with that many correct digits.
    """
    when, time = when_asked(at, until)
    given = {} if when == "long run" else {"t": time}
    with locked_solution(model) as solution:
        questions = solution.measures.questions(when)
        results = solution.numbers.results(questions, given, digits)
        beyond_floats = _beyond_floats(solution.numbers, questions, given, results.numbers) if digits is None else {}
    most_digits = FULL if when == "long run" else _DIGITS_IN_TIME
    return Evaluation({name: _described(value, most_digits) for name, value in results.values.items()}, beyond_floats)


def _beyond_floats(
    numbers: Numbers, questions: Mapping[str, Question], given: Mapping[str, Any], floats: Mapping[str, float]
) -> dict[str, Decimal]:
    """Return the measures that are 0 or infinite only because of the range of floating point, as decimals."""
    suspects = {
        name: questions[name]
        for name, value in floats.items()
        if not sys.float_info.min < abs(value) < math.inf and not questions[name].has_derivative
    }
    if not suspects or numbers.dispatcher.cost(list(suspects.values())) != Cost.EXACT:
        return {}
    decimals = numbers.digits(suspects, given, FULL)
    return {name: value for name, value in decimals.items() if value.is_finite() and value}


def _described(value: Value, most_digits: int) -> MeasureValue:
    if isinstance(value.number, Decimal):
        text = f"{value.number:g}"
        note = ""
    else:
        text, note = value_with_note(value.number, value.error, value.is_from_differences, most_digits)
    return MeasureValue(value.number, text, note, "" if value.error is None else error_note(value.error))


def derivatives_note(model: Model, measure: str) -> str:
    """Return what limits the accuracy of a measure's derivatives, or nothing if they are exact."""
    with locked_solution(model) as solution:
        questions = solution.measures.questions(names=[measure])
        is_exact = all(solution.planner.plan(question).is_exact for question in questions.values())
    return "" if is_exact else BY_DIFFERENCES
