"""The solution of one model: its plans, numbers and formulas. Studies and outputs read this."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, TypeVar

from derive.algebra.atoms import Expr
from derive.algebra.validity import ValidityCondition, ties_in
from derive.errors import NoClosedFormError, TooLargeError
from derive.model.explicit import ExplicitModel
from derive.model.measures import Measures
from derive.planning.plan import Plan
from derive.planning.planner import Planner
from derive.planning.process import Process
from derive.printing.latex import LatexPrinter
from derive.printing.plain import PlainPrinter
from derive.solvers.compiled.collection import CompiledFormulas
from derive.solvers.numbers import Numbers
from derive.solvers.symbolic.equal_rates import ties_of, with_ties
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Sheet

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Solution:
    """A model with its planner and its solvers. Numbers and formulas are computed when they are first asked for."""

    planner: Planner
    numbers: Numbers
    formulas: Formulas
    #: Numbers and formulas cache their results, so threads that share a solution take turns.
    lock: threading.RLock = field(default_factory=threading.RLock)
    #: The formulas for any size that have been derived, by their requests.
    for_any_size: dict[Any, Any] = field(default_factory=dict)

    @property
    def model(self) -> ExplicitModel:
        return self.planner.model

    @property
    def measures(self) -> Measures:
        return self.planner.measures

    @property
    def process(self) -> Process:
        return self.formulas.process

    def plans(self) -> dict[str, Plan]:
        """Return the plan of each long-run measure."""
        return {name: self.planner.plan(question) for name, question in self.measures.questions().items()}

    def with_limits(
        self,
        derive: Callable[[Solution], Derived],
        validity_conditions: Callable[[Derived], Iterable[ValidityCondition]],
    ) -> tuple[Solution, Derived]:
        """Derive some formulas. If they are 0/0 at the model's values, derive them again with the rates equal.

        Returns the solution to print the formulas with, and the formulas.
        """
        derived = derive(self)
        new_ties = tuple(tie for tie in ties_in(validity_conditions(derived)) if tie not in ties_of(self.process))
        if new_ties:
            # A derivative in a tied parameter needs the general case.
            with contextlib.suppress(NoClosedFormError, TooLargeError):
                return self._tied(new_ties).with_limits(derive, validity_conditions)
        return self, derived

    def sheet(self, derive: Callable[[Formulas], Sheet]) -> tuple[Solution, Sheet]:
        """Derive a sheet as `with_limits` does. Returns the solution to print the sheet with, and the sheet."""
        return self.with_limits(lambda solution: derive(solution.formulas), lambda sheet: sheet.all_validity_conditions)

    @cached_property
    def _tied(self) -> Callable[[tuple[Expr, ...]], Solution]:
        """A cached function that returns the solution whose formulas take some differences of rates to be 0."""

        def tied(ties: tuple[Expr, ...]) -> Solution:
            return replace(self, formulas=Formulas(self.numbers.dispatcher, with_ties(self.process, ties)))

        return cache(tied)

    @cached_property
    def compiled(self) -> CompiledFormulas:
        """The formulas as numeric programs."""
        return CompiledFormulas(self.numbers, self.formulas)

    @cached_property
    def latex(self) -> LatexPrinter:
        return LatexPrinter(self.process.unknowns, self.formulas.symbols)

    @cached_property
    def plain(self) -> PlainPrinter:
        return PlainPrinter(self.process.unknowns, self.formulas.symbols)
