"""Compares one measure across several models, called designs: at their own values, on a grid, or by break-even points.

Parameters that have the same name in different designs are one parameter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from derive.advice import Advice, Remedy
from derive.algebra.atoms import Expr
from derive.driver import resized
from derive.errors import DeriveError, MissingValueError, TextError, listed_in_words
from derive.model.measures import Question
from derive.model.names import known_name, quoted
from derive.readers.grids import Grid, clocks_in, round_step
from derive.solution import Solution
from derive.studies.break_even import BreakEven, closed_forms
from derive.studies.cutoff import Cutoffs, ModelMeasure, crossings_between
from derive.studies.design_names import design_names
from derive.studies.ranking import Ranking, ranking_of
from derive.studies.sweep import Progress, Sweep, check_accumulation, combinations_of, sweep
from derive.studies.ties import are_tied

# The measures whose names tell whether more of them is better.
_HIGHER_IS_BETTER = {
    "mtsf": True,
    "availability": True,
    "reliability": True,
    "profit": True,
    "unavailability": False,
    "unreliability": False,
    "cost": False,
}
# The share of a step that rounding may take from the end of a range.
_STEP_ROUNDING = 1e-9


class ConflictingValuesError(DeriveError):
    """The models give one parameter different values."""


@dataclass(frozen=True)
class DesignComparison:
    """The result of comparing one measure across some designs."""

    measure: str
    #: The names of the designs.
    designs: tuple[str, ...]
    #: The measure of each design at the models' own parameters. It is empty if there is a sweep.
    values: Mapping[str, float]
    #: The measure of each design on a grid.
    sweep: Sweep | None
    #: With two designs, where the measure of the first minus that of the second crosses 0.
    break_even: Cutoffs | None
    #: With any number of designs, where each pair breaks even, and the order of all in between.
    ranking: Ranking | None

    @property
    def formulas(self) -> list[BreakEven]:
        """The closed forms of those break-even points that have any."""
        return [point.formula for point in self.ranking.points if point.formula] if self.ranking else []

    @property
    def merit(self) -> str:
        """The word for a leading design: `better`, or `higher` if the measure's name does not tell what is better."""
        return "better" if self.measure in _HIGHER_IS_BETTER else "higher"

    @property
    def leader(self) -> str | None:
        """The design that leads in `values`, or None if the first two tie."""
        if not self.values:
            return None
        first, second, *_ = sorted(self.values, key=self.values.__getitem__, reverse=_highest_leads(self.measure))
        return None if are_tied(self.values[first], self.values[second]) else first

    @property
    def leads(self) -> list[tuple[float, float, str | None]]:
        """The parts of the range searched, each with its ends and its leader, or None where the best are equal."""
        if not self.break_even:
            return self.ranking.leads if self.ranking else []
        # Unlike the ranking, these have the single points at which two designs touch.
        first, second = self.designs
        leader_by_sign = {1: first, -1: second} if _highest_leads(self.measure) else {1: second, -1: first}
        return [(low, high, leader_by_sign.get(sign)) for low, high, sign in self.break_even.stretches]


def _highest_leads(measure: str) -> bool:
    return _HIGHER_IS_BETTER.get(measure, True)


class Designs:
    """Two or more models to compare, by their names."""

    def __init__(self, solutions: Sequence[Solution]) -> None:
        if len(solutions) < 2:
            raise DeriveError("a comparison needs two models or more")
        models = [solution.model for solution in solutions]
        names = [model.name for model in models]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DeriveError(f"two of the models are called {quoted(repeated[0])}; rename one")
        self.solutions = dict(zip(names, solutions, strict=True))
        #: What a paper calls each design.
        self.names = design_names(models)
        self.parameters = list(dict.fromkeys(name for model in models for name in model.parameters))
        self.sizes = list(dict.fromkeys(name for model in models for name in model.sizes))
        clocks = dict.fromkeys(name for model in models for name in model.declared.clocks)
        self.clocks = [name for name in clocks if name not in (*self.parameters, *self.sizes)]

    def compare(
        self,
        measure: str,
        grid: Grid,
        accumulated: bool,
        parameter: str | None,
        between: tuple[float, float] | None,
        progress: Progress | None,
    ) -> DesignComparison:
        """Compare a measure on a grid, or else at the models' values. With a `parameter`, rank the designs by it."""
        if between and parameter is None:
            raise DeriveError("a range is for the break-even point", Remedy.NAME_BREAK_EVEN_PARAMETER)
        check_accumulation(grid, accumulated)
        measure, _ = self._questions(measure, is_timed="t" in grid)
        cutoffs, ranking = (None, None) if parameter is None else self._break_even(measure, parameter, between)
        if grid:
            result = self._sweep(measure, grid, accumulated, progress)
            return DesignComparison(measure, tuple(self.solutions), {}, result, cutoffs, ranking)
        try:
            values = self._values(measure)
        except (ConflictingValuesError, MissingValueError):
            # The parameter that is solved for needs no value.
            if not ranking:
                raise
            values = {}
        return DesignComparison(measure, tuple(self.solutions), values, None, cutoffs, ranking)

    def sweep_around(self, measure: str, ranking: Ranking, is_given: bool, points: int) -> Sweep:
        """Return a sweep of about `points` values, for a table or a plot around the break-even points.

        It covers the range searched if that range `is_given` by the user. Otherwise it surrounds the crossings or, if
        there are none, the parameter's value.
        """
        name = ranking.parameter
        low, high = ranking.searched
        if not is_given:
            owners = [solution.model for solution in self.solutions.values() if name in solution.model.parameters]
            marks = [point.value for point in ranking.points]
            marks = marks or [float(model.values.get(name, 1)) for model in owners]
            padding = max(map(abs, marks)) / 2 or 1.0
            low = max(low, min(marks) - padding)
            high = min(high, max(marks) + padding)
            # The points of many pairs can lie far apart, and their padding should not bring in negative costs.
            if len(self.solutions) > 2 and min(marks) > 0:
                low = max(low, 0)
        step = round_step(high - low, points)
        multiples = range(math.ceil(low / step - _STEP_ROUNDING), math.floor(high / step + _STEP_ROUNDING) + 1)
        values = np.array([float(f"{k * step:.12g}") for k in multiples])
        for solution in self.solutions.values():
            values = values[solution.numbers.domain.admits(solution.model.values | {name: values})]
        return self._sweep(measure, {name: values.tolist()}, accumulated=False, progress=None)

    def _questions(self, measure: str, is_timed: bool = False) -> tuple[str, dict[str, Question]]:
        """Return the name of the measure as the models spell it, and its question for each design."""
        questions = {}
        for design, solution in self.solutions.items():
            measures = solution.measures
            try:
                named = measures.timed_questions([measure]) if is_timed else measures.questions(names=[measure])
            except TextError as error:
                raise error.about(design) from None
            ((spelling, questions[design]),) = named.items()
        return spelling, questions

    def _shared_values(self, measure: str, grid: Grid, solved_for: str = "") -> dict[str, dict[str, Expr]]:
        """Return, for each design, the values that it lacks and another has. Refuse two values for one parameter."""
        _, questions = self._questions(measure, is_timed="t" in grid)
        # For each parameter that matters, its value in each design that gives one.
        given: dict[str, dict[str, Expr]] = {}
        for design, question in questions.items():
            solution = self.solutions[design]
            symbols = solution.model.expand(question.expression).free_symbols | _dynamic_parameters(solution, grid)
            needed = {symbol.name for symbol in symbols}
            for name, parameter in solution.model.parameters.items():
                if name in needed and name not in (*grid, solved_for):
                    by_design = given.setdefault(name, {})
                    if parameter.value is not None:
                        by_design[design] = parameter.value
        _refuse_conflicts(given)
        common = {name: next(iter(by_design.values())) for name, by_design in given.items() if by_design}
        shared = {}
        for design, solution in self.solutions.items():
            lacking = solution.model.parameters.keys() - solution.model.values
            shared[design] = {name: value for name, value in common.items() if name in lacking}
        return shared

    def _values(self, measure: str) -> dict[str, float]:
        """Return the measure of each design at the models' own parameters."""
        shared = self._shared_values(measure, grid={})
        measure, questions = self._questions(measure)
        return {
            design: solution.numbers.values({measure: questions[design]}, shared[design])[measure]
            for design, solution in self.solutions.items()
        }

    def _sweep(self, measure: str, grid: Grid, accumulated: bool, progress: Progress | None) -> Sweep:
        """Return the measure of each design on a grid. It is constant along a parameter that the design lacks."""
        if clash := grid.keys() & self.solutions.keys():
            raise DeriveError(f"a model and a parameter are both called {quoted(min(clash))}; rename the model")
        shared = self._shared_values(measure, grid)
        shape = [len(axis) for axis in grid.values()]
        columns = {}
        for design, solution in self.solutions.items():
            model = solution.model
            known = {"t", *model.parameters, *model.sizes, *(model.declared.clocks.keys() & self.clocks)}
            subgrid = {name: axis for name, axis in grid.items() if name in known}
            (values,) = sweep(solution, subgrid, [measure], shared[design], accumulated).values.values()
            subshape = [len(axis) if name in known else 1 for name, axis in grid.items()]
            columns[design] = np.broadcast_to(values.reshape(subshape), shape).copy()
            if progress:
                progress(len(columns) / len(self.solutions))
        return Sweep(grid, columns, accumulated)

    def _break_even(
        self, measure: str, parameter: str, between: tuple[float, float] | None
    ) -> tuple[Cutoffs | None, Ranking]:
        """Return the crossings in a parameter if there are just two designs, and the ranking of all by its ranges."""
        parameter = known_name(parameter, [*self.parameters, *self.sizes], "parameter")
        if parameter in self.sizes:
            raise DeriveError(
                f"{parameter} is a size, which has no values in between", Advice(Remedy.SWEEP_SIZE, parameter)
            )
        shared = self._shared_values(measure, grid={}, solved_for=parameter)
        measure, _ = self._questions(measure)
        designs = {
            design: ModelMeasure(solution, measure, solution.model.values | shared[design])
            for design, solution in self.solutions.items()
        }
        subscripts = {design: name.subscript for design, name in self.names.items()}
        cutoffs = {}
        formulas = {}
        for pair in combinations(designs, 2):
            first, second = designs[pair[0]], designs[pair[1]]
            cutoffs[pair] = crossings_between(first, second, list(designs.values()), parameter, between)
            formulas[pair] = closed_forms(first, second, cutoffs[pair], subscripts)
        ranking = ranking_of(designs, cutoffs, formulas, _highest_leads(measure))
        return (next(iter(cutoffs.values())) if len(designs) == 2 else None), ranking


def _dynamic_parameters(solution: Solution, grid: Grid) -> set[Expr]:
    """Return the parameters on which a model's behaviour depends, with the laws of a grid in the place of its own."""
    laws = {name: grid[name] for name in clocks_in(grid) if name in solution.model.declared.clocks}
    variants = (resized(solution, combination)[0] for combination in combinations_of(laws))
    return {symbol for variant in variants for symbol in variant.measures.dynamic_parameters}


def _refuse_conflicts(given: Mapping[str, Mapping[str, Expr]]) -> None:
    """Raise an error if a parameter has different values in different designs."""
    conflicts = {}
    for name, by_design in given.items():
        if len(set(map(float, by_design.values()))) > 1:
            values = listed_in_words(f"{float(value):.12g} in {design}" for design, value in by_design.items())
            conflicts[name] = f"{name} is {values}"
    if conflicts:
        cause = f"{'; '.join(conflicts.values())}. A parameter with one name is one parameter"
        raise ConflictingValuesError(cause, Advice(Remedy.GIVE_ONE_VALUE, next(iter(conflicts))))
