"""Computes the numeric values of measures and their errors: checks the user's parameters, and runs the solvers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import sympy

from derive import limits
from derive.advice import Remedy
from derive.errors import DeriveError, ModelError, UndefinedError
from derive.model.measures import Question
from derive.model.queries import Cutoff, PartialDerivative
from derive.planning.planner import Planner
from derive.readers.expressions.parser import parse_number
from derive.solvers.derivatives import Derivatives
from derive.solvers.dispatch import Dispatcher
from derive.solvers.interface import Numeric, Values
from derive.solvers.point_warnings import without_point_warnings
from derive.solvers.results import Results, Value, each_on_its_own

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray


class Numbers:
    """The values of a model's measures.

    In the methods, `given` replaces some of the model's values, in any form that a user may give.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.model = planner.model
        self.measures = planner.measures
        #: Runs the solvers, and returns NaN where a measure is undefined. Studies that try many values use it directly.
        self.dispatcher = Dispatcher(planner)
        self.domain = self.dispatcher.domain
        self.derivatives = Derivatives(self.dispatcher)

    def with_given(self, given: Mapping[str, Any]) -> Values:
        """Return the model's values, with the given ones checked and put in."""
        return self.model.values | {name: _as_value(name, value) for name, value in given.items()}

    def values(self, questions: Mapping[str, Question], given: Mapping[str, Any]) -> dict[str, Numeric]:
        """Return each measure as a float, or as an array if arrays are given. An undefined measure is refused."""
        values = self.with_given(given)
        results = self._settled(questions, values)
        for name, value in results.items():
            is_undefined = math.isnan(value) if isinstance(value, float) else (value != value).any()
            if is_undefined and not questions[name].has_derivative:
                raise self._undefined(name, values, is_supplementary=not self.planner.plan(questions[name]).is_exact)
        return results

    def errors(self, questions: Mapping[str, Question], given: Mapping[str, Any]) -> dict[str, Numeric]:
        """Return the estimated error of each value that is limited by a mesh. A derivative has none."""
        asked = {
            name: question._replace(is_error=True)
            for name, question in questions.items()
            if not self.planner.plan(question).is_exact and not question.expression.has(PartialDerivative, Cutoff)
        }
        if not asked:
            return {}
        with without_point_warnings():
            return dict(zip(asked, self.dispatcher.values(list(asked.values()), self.with_given(given)), strict=True))

    def _settled(self, questions: Mapping[str, Question], values: Values) -> dict[str, Numeric]:
        """Return the solvers' answers, after checking each derivative among them for a kink or a jump."""
        answers = dict(zip(questions, self.dispatcher.values(list(questions.values()), values), strict=True))
        for name, question in questions.items():
            if question.has_derivative:
                answers[name] = self.derivatives.corrected(name, answers[name], values)
        return answers

    def digits(self, questions: Mapping[str, Question], given: Mapping[str, Any], digits: int) -> dict[str, Decimal]:
        """Return each measure to a number of significant digits."""
        if not 1 <= digits <= limits.DIGITS:
            raise DeriveError(f"the number of digits must be between 1 and {limits.DIGITS}")
        values = self.with_given(given)
        results = dict(zip(questions, self.dispatcher.digits(list(questions.values()), values, digits), strict=True))
        for name, value in results.items():
            if questions[name].has_derivative and self.derivatives.is_at_an_edge(name, float(value), values):
                as_float = self.derivatives.corrected(name, float(value), values)
                advice = [] if math.isnan(as_float) else [Remedy.DROP_DIGITS]
                raise DeriveError(f"{name} has no digits here", *advice)
            if value.is_nan():
                raise self._undefined(name, values)
        return results

    def results(
        self, questions: Mapping[str, Question], given: Mapping[str, Any], digits: int | None = None
    ) -> Results:
        """Return the value of each measure, or its refusal. With `digits`, the values are decimals of that length."""
        if digits is None:
            numbers, refusals = each_on_its_own(questions, partial(self.values, given=given))
        else:
            numbers, refusals = each_on_its_own(questions, partial(self.digits, given=given, digits=digits))
        return Results(self._with_errors(questions, numbers, given), refusals)

    def available(self, given: Mapping[str, Any]) -> Results:
        """Return the long-run measures whose parameters and laws are all given. An undefined measure is NaN."""
        values = self.with_given(given)
        lacking: dict[str, list[str]] = {}

        def answer(questions: Mapping[str, Question]) -> dict[str, Numeric]:
            if not values.keys() >= set(self.dispatcher.needs(list(questions.values()))):
                for name, question in questions.items():
                    if missing := [needed for needed in self.dispatcher.needs([question]) if needed not in values]:
                        lacking[name] = missing
            return self._settled({name: questions[name] for name in questions if name not in lacking}, values)

        questions = self.measures.questions()
        numbers, refusals = each_on_its_own(questions, answer)
        return Results(self._with_errors(questions, numbers, given), refusals, lacking)

    @cached_property
    def at_model_values(self) -> Results:
        """The long-run measures at the model's own values."""
        return self.available({})

    def _with_errors(
        self, questions: Mapping[str, Question], numbers: Mapping[str, Numeric], given: Mapping[str, Any]
    ) -> dict[str, Value]:
        """Return each number together with its plan and its estimated error."""
        errors = self.errors({name: questions[name] for name in numbers if not math.isnan(numbers[name])}, given)
        return {
            name: Value(number, self.planner.plan(questions[name]), errors.get(name))
            for name, number in numbers.items()
        }

    def _undefined(self, name: str, values: Values, is_supplementary: bool = False) -> DeriveError:
        """Return the error that explains why a measure is NaN."""
        if problems := self.domain.infinities(values):
            return ModelError(problems)
        if is_supplementary:
            cause = "the densities of ages do not settle"
        else:
            cause = "needs an integral that does not converge"
        return UndefinedError(f"{name} has no value here: it is 0/0, or not real, or {cause}")


def _as_value(name: str, value: Any) -> Any:
    """Convert what a user gave into an exact number, an array of floats, or a SciPy distribution."""
    is_single = isinstance(value, str | sympy.Basic) or getattr(value, "ndim", 1) == 0 or not hasattr(value, "__len__")
    try:
        if hasattr(value, "cdf"):
            from derive.solvers.runtime.operations import _law

            return _law("it", value)
        result: Any = parse_number(value) if is_single else _as_array(value)
    except (DeriveError, TypeError, ValueError) as error:
        raise DeriveError(f"{name}: {error}") from None
    if name == "t" and (result if is_single else result.min(initial=0)) < 0:
        raise DeriveError("a time must not be negative")
    return result


def _as_array(value: ArrayLike) -> NDArray[np.float64]:
    import numpy

    array = numpy.asarray(value, dtype=float)
    if not numpy.isfinite(array).all():
        raise ValueError("must be finite numbers")
    return array
