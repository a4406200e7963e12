"""The compiled formulas of one model's measures, and the evaluation of large arrays through them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import sympy

from derive import limits
from derive.errors import DeriveError, NoClosedFormError
from derive.graph.nodes import Node
from derive.model.measures import Question
from derive.solvers.interface import Cost, Numeric, Values
from derive.solvers.numbers import Numbers
from derive.solvers.scalar.evaluator import Evaluator, nanoseconds
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Sheet

if TYPE_CHECKING:
    from derive.solvers.compiled.formulas import CompiledFormula, Compiler

# Fewer points always go to the careful solvers, whose last digits are better.
_FEWEST_POINTS = 256
# The estimated nanoseconds that deriving a model's formulas takes: at least, and for each operation of the elimination.
_DERIVATION = 2e8, 1e6


class CompiledFormulas:
    """Compiles each measure's formula when it is first asked for."""

    def __init__(self, numbers: Numbers, formulas: Formulas) -> None:
        self._numbers = numbers
        self._formulas = formulas
        self._evaluator: Evaluator[Node] = Evaluator(formulas.model, lambda node: node)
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
        if name == self._formulas.model.complement_name and not formula.is_usually_valid:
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
        size = math.prod(_shape(values))
        measures = numbers.measures
        own = {name: x for name, x in questions.items() if name in measures.written and x == Question(measures[name])}
        if size < _FEWEST_POINTS or not own or not self._is_worth_deriving(own, size, max(size, points)):
            return numbers.values(questions, given)
        answers = {name: self._by_formula(name, question, values) for name, question in own.items()}
        others = {name: question for name, question in questions.items() if answers.get(name) is None}
        answers |= numbers.values(others, given) if others else {}
        return {name: answers[name] for name in questions}

    def _is_worth_deriving(self, questions: Mapping[str, Question], size: int, points: int) -> bool:
        """Tell whether the formulas are at hand, or the careful solvers would by now have cost more than they do.

        By this rule a series of calls takes at most about twice as long as the better of the two ways would.
        """
        if "_sheet" in vars(self):
            return True
        dispatcher = self._numbers.dispatcher
        if dispatcher.cost(list(questions.values())) >= Cost.DEEP or self._operations > limits.DERIVED_OPERATIONS:
            return False
        per_point = nanoseconds([dispatcher.node(question) for question in questions.values()])
        least, per_operation = _DERIVATION
        is_worth = self._spent + per_point * points > least + per_operation * self._operations
        self._spent += per_point * size
        return is_worth

    def _by_formula(self, name: str, question: Question, values: Values) -> Numeric | None:
        """Return a measure from its formula and, where a condition of that fails, from the careful solvers."""
        import numpy

        from derive.solvers.runtime.broadcasting import _flat_arguments
        from derive.solvers.runtime.closed_forms import _by_formula

        formula = self.get(name)
        if formula is None:
            return None
        # The parameters are among the outputs, so that each has its range tested.
        given = [parameter for parameter in formula.ranges if parameter.data[1] in values]
        nodes = [formula.value, *formula.conditions, *given]
        needed = self._evaluator.needs(nodes)
        if not values.keys() >= set(needed):
            return None
        lowest = {parameter.data[1]: low for parameter, (low, _) in formula.ranges.items()}
        shape = _shape(values)
        flat = dict(zip(values, _flat_arguments(list(values.values()), shape), strict=True))
        function, arguments = self._evaluator.in_floats(nodes, flat)
        answer, doubtful = _by_formula(
            lambda *inputs: function(*inputs)[: 1 + len(formula.conditions)],
            arguments,
            [lowest.get(name) for name in needed],
            math.prod(shape),
        )
        if len(doubtful):
            at_doubtful = {key: x[doubtful] if numpy.ndim(x) else x for key, x in flat.items()}
            answer[doubtful] = self._numbers.values({name: question}, at_doubtful)[name]
        return answer.reshape(shape)


def _shape(values: Values) -> tuple[int, ...]:
    """Return the shape to which the arrays among some values broadcast."""
    shapes = [value.shape for value in values.values() if hasattr(value, "shape")]
    if not shapes:
        return ()
    import numpy

    return numpy.broadcast_shapes(*shapes)
