"""The compiled formulas of one model's measures, and the evaluation of large arrays through them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import sympy

from derive import limits
from derive.errors import DeriveError, NoClosedFormError
from derive.model.measures import Question
from derive.solvers.interface import Cost, Numeric, Values
from derive.solvers.numbers import Numbers
from derive.solvers.scalar.evaluator import nanoseconds
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Sheet

if TYPE_CHECKING:
    from derive.solvers.compiled.formulas import CompiledFormula, Compiler

Key = TypeVar("Key")

# Fewer points always go to the careful solvers, whose last digits are better.
_FEWEST_POINTS = 256
# The estimated nanoseconds that deriving a model's formulas takes: at least, and for each operation of the elimination.
_DERIVATION = 2e8, 1e6
# In symbols. Another derivation of a larger sheet would take seconds.
_LARGEST_DERIVED_TWICE = 1000


class CompiledFormulas:
    """Compiles each measure's formula when it is first asked for."""

    def __init__(self, numbers: Numbers, formulas: Formulas) -> None:
        self._numbers = numbers
        self._formulas = formulas
        self._evaluator = numbers.domain.evaluator
        self._attempt = cache(self._compiled_or_refused)
        # The estimated nanoseconds that the careful solvers have spent on arrays.
        self._spent = 0.0

    @cached_property
    def _operations(self) -> float:
        measures = self._formulas.measures
        return self._formulas.planner.formula_operations(measures[name] for name in measures.written)

    @cached_property
    def _sheet(self) -> Sheet:
        formulas = self._formulas
        is_too_large = self._operations == math.inf and not formulas.model.has_independent_groups
        return Sheet() if is_too_large else requests.with_own_laws(formulas)

    @cached_property
    def _compiler(self) -> Compiler:
        return self._compiler_for(self._sheet)

    def _compiler_for(self, sheet: Sheet) -> Compiler:
        # Imported late, since it loads NumPy.
        from derive.solvers.compiled.formulas import Compiler

        return Compiler(self._formulas, sheet)

    def _compiled_or_refused(self, name: str) -> CompiledFormula | DeriveError:
        try:
            if sympy.Symbol(name) not in self._sheet.results:
                return NoClosedFormError("it has no short formula")
            formula = self._compiler.compiled(name)
        except DeriveError as refusal:
            return refusal
        is_complement = name == self._formulas.model.complement_name
        if is_complement and not formula.is_usually_valid and self._sheet.size <= _LARGEST_DERIVED_TWICE:
            # The report has 1 - availability, which a reliable system's own formula may improve on.
            with contextlib.suppress(DeriveError):
                own = self._compiler_for(requests.exact(self._formulas, [name], "particular")).compiled(name)
                return own if own.is_better_than(formula) else formula
        return formula

    def get(self, name: str) -> CompiledFormula | None:
        """Return a measure's compiled formula, or None if it has none."""
        attempt = self._attempt(name)
        return None if isinstance(attempt, DeriveError) else attempt

    def why_none(self, name: str) -> str:
        """Return why a measure has no compiled formula."""
        attempt = self._attempt(name)
        return attempt.cause if isinstance(attempt, DeriveError) else ""

    def values(
        self, questions: Mapping[str, Question], given: Mapping[str, Any], points: int = 0
    ) -> dict[str, Numeric]:
        """Return what `Numbers.values` does, from the formulas where that is faster.

        The given arrays may be one piece of a study with more `points`.
        """
        numbers = self._numbers
        values = numbers.with_given(given)
        answers = {}
        for name, (formula, sign) in self._by_formula(questions, values, points).items():

            def careful(doubtful: Values, name: str = name) -> Numeric:
                return numbers.values({name: questions[name]}, doubtful)[name]

            answers[name] = self._evaluated(formula, sign, values, careful)
        others = {name: question for name, question in questions.items() if name not in answers}
        answers |= numbers.values(others, given) if others else {}
        return {name: answers[name] for name in questions}

    def samples(self, questions: Sequence[Question], values: Values) -> list[Numeric]:
        """Return what `Dispatcher.values` does, from the formulas where that is faster."""
        dispatcher = self._numbers.dispatcher
        answers = {}
        for question, (formula, sign) in self._by_formula({x: x for x in questions}, values, 0).items():

            def careful(doubtful: Values, question: Question = question) -> Numeric:
                return dispatcher.values([question], doubtful)[0]

            answers[question] = self._evaluated(formula, sign, values, careful)
        others = [question for question in questions if question not in answers]
        answers.update(zip(others, dispatcher.values(others, values) if others else (), strict=True))
        return [answers[question] for question in questions]

    @cached_property
    def _measures(self) -> dict[Question, tuple[str, int]]:
        """The name of the measure that a question asks for, and -1 if it asks for the opposite, as in a maximum."""
        measures = self._formulas.measures
        return {Question(sign * measures[name]): (name, sign) for sign in (-1, 1) for name in measures.written}

    def _by_formula(
        self, questions: Mapping[Key, Question], values: Values, points: int
    ) -> dict[Key, tuple[CompiledFormula, int]]:
        """Return the formula and the sign of each question that should be answered by one."""
        size = math.prod(_shape(values))
        if size < _FEWEST_POINTS:
            return {}
        known = {key: question for key, question in questions.items() if question in self._measures}
        if not known or not self._is_worth_deriving(list(known.values()), size, max(size, points)):
            return {}
        chosen = {}
        for key, question in known.items():
            name, sign = self._measures[question]
            formula = self.get(name)
            if formula and values.keys() >= set(self._evaluator.needs([formula.value, *formula.conditions])):
                chosen[key] = formula, sign
        return chosen

    def _is_worth_deriving(self, questions: Sequence[Question], size: int, points: int) -> bool:
        """Tell whether the formulas are at hand, or the careful solvers would by now have cost more than they do.

        By this rule a series of calls takes at most about twice as long as the better of the two ways would.
        """
        if "_sheet" in vars(self):
            return True
        dispatcher = self._numbers.dispatcher
        if dispatcher.cost(questions) >= Cost.DEEP or self._operations > limits.DERIVED_OPERATIONS:
            return False
        per_point = nanoseconds([dispatcher.node(question) for question in questions])
        least, per_operation = _DERIVATION
        is_worth = self._spent + per_point * points > least + per_operation * self._operations
        self._spent += per_point * size
        return is_worth

    def _evaluated(
        self, formula: CompiledFormula, sign: int, values: Values, careful: Callable[[Values], Numeric]
    ) -> Numeric:
        """Return a multiple of a formula and, at the points where one of its conditions fails, the careful answer."""
        import numpy

        from derive.solvers.runtime.broadcasting import _flat_arguments
        from derive.solvers.runtime.closed_forms import _by_formula

        # The parameters are among the outputs, so that each is an argument and has its range tested.
        outputs = [formula.value if sign > 0 else -formula.value, *formula.conditions]
        nodes = [*outputs, *(parameter for parameter in formula.ranges if parameter.data[1] in values)]
        lowest = [formula.lowest.get(name) for name in self._evaluator.needs(nodes)]
        shape = _shape(values)
        flat = dict(zip(values, _flat_arguments(list(values.values()), shape), strict=True))
        function, arguments = self._evaluator.in_floats(nodes, flat)
        answer, doubtful = _by_formula(lambda *x: function(*x)[: len(outputs)], arguments, lowest, math.prod(shape))
        if len(doubtful):
            answer[doubtful] = careful({name: x[doubtful] if numpy.ndim(x) else x for name, x in flat.items()})
        return answer.reshape(shape)


def _shape(values: Values) -> tuple[int, ...]:
    """Return the shape to which the arrays among some values broadcast."""
    shapes = [value.shape for value in values.values() if hasattr(value, "shape")]
    if not shapes:
        return ()
    import numpy

    return numpy.broadcast_shapes(*shapes)
