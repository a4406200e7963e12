"""Chooses the numeric method for each question."""

from __future__ import annotations

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from derive.formula.atoms import Expr
from derive.kernel.process import Process
from derive.numeric.interface import Cost, Method, Values
from derive.numeric.scalar.evaluator import Evaluator
from derive.numeric.scalar.program import Program
from derive.renewal.measures import Measures, Question

_FILTERS_IN_USE = threading.RLock()


class Dispatcher:
    """A `Method` that passes each question on, once it has checked the values."""

    def __init__(self, process: Process, measures: Measures) -> None:
        self.process, self.measures = process, measures
        #: Generated code is printed from this. Nothing in it is built before it is asked for.
        self.program = Program(process, measures)
        self.domain = self.program.domain
        self.scalar = Evaluator(process.model, self.program.node)

    def method_for(self, question: Question) -> Method[Question]:
        """The one place where methods are chosen, by the question and by the state space of `self.process`."""
        return self.scalar

    def _groups(self, questions: Sequence[Question]) -> dict[Method[Question], list[Question]]:
        groups = defaultdict(list)
        for question in dict.fromkeys(questions):
            groups[self.method_for(question)].append(question)
        return groups

    def _answers(
        self,
        questions: Sequence[Question],
        values: Values,
        ask: Callable[[Method[Question], list[Question]], list[Any]],
    ) -> list[Any]:
        self.domain.check(values)
        found: dict[Question, Any] = {}
        for method, group in self._groups(questions).items():
            found.update(zip(group, ask(method, group), strict=True))
        return [found[question] for question in questions]

    def needs(self, questions: Sequence[Question]) -> list[str]:
        return [name for method, group in self._groups(questions).items() for name in method.needs(group)]

    def cost(self, questions: Sequence[Question]) -> Cost:
        return max((method.cost(group) for method, group in self._groups(questions).items()), default=Cost.EXACT)

    def values(self, questions: Sequence[Question], values: Values, rough: bool = False) -> list[Any]:
        return self._answers(questions, values, lambda method, group: method.values(group, values, rough))

    def digits(self, questions: Sequence[Question], values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        return self._answers(questions, values, lambda method, group: method.digits(group, values, digits))


@contextmanager
def while_searching() -> Iterator[None]:
    """Drop warnings about integrals at points that are only tried. The filters are the process's, so threads wait."""
    with _FILTERS_IN_USE, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an integral did not settle", RuntimeWarning)
        yield
