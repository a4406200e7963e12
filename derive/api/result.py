"""The public `Result` of a model, and its measures as formulas and as functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import sympy

from derive import limits
from derive.algebra.atoms import Expr, s
from derive.algebra.validity import OWN_LAWS, ValidityCondition
from derive.api.formula_text import FormulaRequest, requested_sheet
from derive.api.kernel import KernelView
from derive.api.locking import synchronized
from derive.api.model import Model, locked_solution, solution_of
from derive.api.sheet import FormulaSheet
from derive.codegen.function import python_function
from derive.errors import DeriveError, NoClosedFormError, TextError
from derive.graph.layers import Layered
from derive.laws import General
from derive.model.measures import When, when_asked
from derive.model.names import known_name
from derive.model.queries import Query, is_composite
from derive.planning.explanation import as_outline, explained
from derive.printing.latex import number
from derive.printing.layout import Equation, Layout, aligned_rows, for_notebook, one_display
from derive.report import sheet_formats
from derive.report.sections.brief import is_brief
from derive.solution import Solution
from derive.solvers.results import each_on_its_own
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Level, Sheet

# A notebook shows a measure without being asked, so only a formula from a kernel up to this size is derived for it.
_LARGEST_KERNEL_SHOWN = 400


class UnknownMeasureError(DeriveError, KeyError):
    """A result has no measure of this name."""

    __str__ = Exception.__str__


def _evaluate(model: Model, when: When, names: list[str] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of the named measures, or of all that can be solved.

    The keys of `given` name parameters, sizes or clocks. A clock takes a law as text, or a SciPy distribution.
    """
    explicit = solution_of(model).model
    known = [*explicit.parameters, *explicit.sizes, *explicit.clocks]
    if when != "long run":
        known.append("t")
    values = {known_name(name, known, "parameter"): value for name, value in given.items()}
    laws = {name: values.pop(name) for name in explicit.clocks if isinstance(values.get(name), str)}
    for name, clock in explicit.clocks.items():
        if name in values:
            if not hasattr(values[name], "cdf"):
                raise DeriveError(f"{name} takes a law as text, or a continuous SciPy distribution of a positive time")
            # A distribution is passed as a value, which only an arbitrary law takes.
            if not isinstance(clock.law, General):
                laws[name] = "general"
    sizes = {name: values.pop(name) for name in explicit.sizes if name in values}
    with locked_solution(model.replace(sizes, laws) if laws or sizes else model) as solution:
        questions = solution.measures.questions(when, names)
        answer = partial(solution.compiled.values, given=values)
        return answer(questions) if names else each_on_its_own(questions, answer)[0]


def _names(names: str | Iterable[str]) -> list[str]:
    """Return a list of names. A text may have several, with commas between them."""
    return [name.strip() for name in (names.split(",") if isinstance(names, str) else names) if name.strip()]


class Measure:
    """One measure of a model, as formulas and as a function of the parameters.

    Formulas are SymPy expressions in the model's parameters, with definitions written out.
    """

    def __init__(self, model: Model, name: str) -> None:
        self._model = model
        self.name = name
        self._solution = solution_of(model)
        self._formulas = self._solution.formulas
        self._expression = self._solution.measures[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Measure, (self._model, self.name)

    @property
    @synchronized
    def kernel(self) -> Expr:
        """The formula in p_ij, μ_i and m_i."""
        return self._single("kernel")

    @property
    @synchronized
    def general(self) -> Expr:
        """The formula for arbitrary laws, in functions and symbols such as `g.lst(x)` and `g.mean`."""
        return self._single("general")

    @property
    @synchronized
    def particular(self) -> Expr:
        """The formula with the model's laws put in."""
        return self._single("particular")

    def _derived(self, derive: Callable[[Formulas], Layered]) -> tuple[Solution, Layered, Sequence[ValidityCondition]]:
        """Derive a formula or, where it is 0/0 at the model's values, its limit.

        Returns the solution to print it with, the formula, and the conditions under which it holds.
        """

        def with_conditions(solution: Solution) -> tuple[Layered, Sequence[ValidityCondition]]:
            formula = derive(solution.formulas)
            return formula, solution.formulas.validity_conditions(self._expression, formula)

        solution, (formula, conditions) = self._solution.with_limits(with_conditions, lambda pair: pair[1])
        return solution, formula, conditions

    def _single(self, level: Level) -> Expr:
        """Return the formula at a level as one fraction."""
        _, formula, _ = self._derived(lambda formulas: Layered((), formulas.single(self._expression, level)))
        return self._formulas.exported(formula.expression, level)

    @property
    @synchronized
    def numerator(self) -> Expr:
        """The numerator N(s) of the measure's transform."""
        return self._formulas.transform(self._solution.measures.query(self.name))[0]

    @property
    @synchronized
    def denominator(self) -> Expr:
        """The denominator D(s) of the measure's transform."""
        return self._formulas.transform(self._solution.measures.query(self.name))[1]

    @property
    @synchronized
    def transform(self) -> Expr:
        """N(s)/D(s): the Laplace transform of the measure at time t or, for a first passage, of the reliability."""
        if isinstance(self._expression, Query):
            return self.numerator / self.denominator
        if self.name not in self._solution.measures.accumulable():
            raise NoClosedFormError(f"{self.name} is not linear in time(...) and count(...), so it has no transform")
        expression = self._solution.measures.on_whole_diagram(self._expression)
        if is_composite(expression):
            raise NoClosedFormError(f"{self.name} is composed from several diagrams, so it has no transform")
        queries = expression.atoms(Query)
        constant = expression.xreplace(dict.fromkeys(queries, sympy.S.Zero))
        fractions = {query: self._formulas.transform(query) for query in queries}
        whole = expression.xreplace({query: above / below for query, (above, below) in fractions.items()})
        return self._formulas.exported(whole - constant + constant / s)

    @synchronized
    def layered(self, level: Level | None = None) -> Layered:
        """Return the formula as `definitions`, a list of (symbol, expression) pairs, and a final `expression`."""
        _, formula, _ = self._derived(lambda formulas: formulas.layered(self.name, level))
        exported = partial(self._formulas.exported, level=level or self._formulas.level_of(self._expression))
        # The model's own definitions are written out, so they are not parts.
        written_out = self._solution.model.definitions
        parts = tuple(
            (exported(name), exported(value))
            for name, value in formula.definitions
            if not (name.is_Symbol and name.name in written_out)
        )
        return Layered(parts, exported(formula.expression))

    def _equations(self, level: Level | None) -> tuple[list[Equation], list[Equation]]:
        """Return the LaTeX equations of the measure, and those of its parts."""
        solution, formula, conditions = self._derived(lambda formulas: formulas.written_form(self.name, level))
        if level is None and self._formulas.level_of(self._expression) == "particular":
            conditions = (OWN_LAWS, *conditions)
        return Layout(solution.latex).layered(sympy.Symbol(self.name), formula, conditions)

    @synchronized
    def conditions(self, level: Level | None = None) -> list[Expr]:
        """Return the relations between parameters under which the formula holds, beyond their being positive."""
        _, _, conditions = self._derived(lambda formulas: formulas.written_form(self.name, level))
        return [self._formulas.exported(relation) for condition in conditions for relation in condition.relations]

    @synchronized
    def latex(self, level: Level | None = None) -> str:
        """Return the equation for a manuscript, with the parts that it needs, as the report names them."""
        return one_display(*self._equations(level))

    def __call__(self, /, **values: Any) -> Any:
        """Return the value: a float, or an array if any argument is one."""
        return _evaluate(self._model, "long run", [self.name], values)[self.name]

    @synchronized
    def function(self) -> Callable[..., Any]:
        """Return the measure's function from the generated Python module, which is the fastest way to its values."""
        return python_function(self._solution, self.name)

    def at(self, t: Any, /, **values: Any) -> Any:
        """Return the value at time t."""
        return _evaluate(self._model, "at", [self.name], {**values, "t": t})[self.name]

    def until(self, t: Any, /, **values: Any) -> Any:
        """Return the value accumulated over (0, t]."""
        return _evaluate(self._model, "until", [self.name], {**values, "t": t})[self.name]

    def __repr__(self) -> str:
        return f"<Measure {self.name} of {self._model.name}>"

    @synchronized
    def _repr_latex_(self) -> str | None:
        try:
            self._formulas.planner.require_formulas([self._expression], limits.SHOWN_OPERATIONS)
            is_small = self._formulas.most_general.size <= _LARGEST_KERNEL_SHOWN
            return for_notebook(aligned_rows(*self._equations(None))) if is_small else None
        except DeriveError:
            return None


class Result(Mapping[str, Measure]):
    """The measures of a model, by name."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._solution = solution_of(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self.model,)

    def __getitem__(self, name: str) -> Measure:
        try:
            return Measure(self.model, known_name(str(name), self._solution.measures.written, "measure"))
        except TextError as error:
            raise UnknownMeasureError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._solution.measures.written)

    def __len__(self) -> int:
        return len(self._solution.measures.written)

    @property
    def kernel(self) -> KernelView:
        """The model's transition kernel and renewal equations."""
        return self.model.kernel

    @synchronized
    def formulas(
        self,
        *measures: str,
        level: Level | None = None,
        small: str | Iterable[str] = (),
        order: int = 1,
        in_time: bool = False,
        any: str | Iterable[str] = (),
    ) -> FormulaSheet:
        """Return some measures, or all, in their shortest form. The sizes in `any` stay symbols."""
        request = FormulaRequest(measures, level, _names(small), order, in_time, any=_names(any))
        return FormulaSheet(*requested_sheet(self._solution, request), request)

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        """Return the value of every measure."""
        return _evaluate(self.model, "long run", None, values)

    def at(self, t: Any, /, **values: Any) -> dict[str, Any]:
        """Return the reliability, and each measure built on `time` and `count`, at time t."""
        return _evaluate(self.model, "at", None, {**values, "t": t})

    def until(self, t: Any, /, **values: Any) -> dict[str, Any]:
        """Return the measures accumulated over (0, t], and the interval availability."""
        return _evaluate(self.model, "until", None, {**values, "t": t})

    @synchronized
    def digits(self, digits: int) -> dict[str, Decimal]:
        """Return every measure to this many correct digits."""
        answer = partial(self._solution.numbers.digits, given={}, digits=digits)
        return each_on_its_own(self._solution.measures.questions(), answer)[0]

    @synchronized
    def errors(self, *, at: Any = None, until: Any = None) -> dict[str, Any]:
        """Return the estimated error of each value that depends on clocks of different ages. Others are not listed."""
        when, time = when_asked(at, until)
        answer = partial(self._solution.numbers.errors, given={} if time is None else {"t": time})
        return each_on_its_own(self._solution.measures.questions(when), answer)[0]

    @synchronized
    def explain(self, *, at: Any = None, until: Any = None, digits: int | None = None) -> str:
        """Return how each measure will be solved: its parts, with their stochastic processes, solvers and costs."""
        when, _ = when_asked(at, until)
        questions = self._solution.measures.questions(when)
        return as_outline(explained(self._solution.planner, questions, for_digits=digits is not None))

    def __repr__(self) -> str:
        return f"<Result of {self.model.name}: {', '.join(self)}>"

    @synchronized
    def _repr_latex_(self) -> str:
        solution = self._solution
        values = solution.numbers.at_model_values.numbers
        if sizes := solution.model.report.any:
            solution, sheet = requested_sheet(solution, FormulaRequest(any=sizes))
        elif is_brief(solution):
            sheet = Sheet()
        else:
            solution, sheet = solution.sheet(requests.at_a_glance)
        results, parts = sheet_formats.as_equations(solution, sheet, {} if sizes else values)
        for name, value in values.items():
            if sympy.Symbol(name) not in sheet.results:
                results.append(Equation("", solution.latex.symbols.name(name), (rf"\approx {number(value)}",)))
        return for_notebook(aligned_rows(results, parts))


def solve(model: Model) -> Result:
    """Return the model's measures. Formulas are derived when they are first asked for."""
    return Result(model)
