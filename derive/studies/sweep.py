"""Evaluates measures on a grid of parameter values, sizes, times or laws."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive import limits
from derive.driver import resized
from derive.errors import DeriveError, TextError
from derive.planning.plan import Solver
from derive.readers.grids import Grid
from derive.solution import Solution
from derive.solvers.interface import Values
from derive.solvers.results import each_on_its_own

#: A function that is called with the share of the work that is done.
Progress: TypeAlias = Callable[[float], None]

# Splitting a sweep to show progress slows it, so a quick sweep is split only if it has more points than this.
_MANY_POINTS = 500
# A sweep that shows progress is split into at most this many chunks.
_PROGRESS_STEPS = 50


@dataclass(frozen=True)
class Sweep:
    """The values of some measures on a grid. Each measure has an array with one axis for each varied name."""

    grid: Grid
    #: Arrays of floats or, if nothing is varied, plain floats.
    values: Mapping[str, Any]
    accumulated: bool = False

    @property
    def columns(self) -> list[str]:
        return [*self.grid, *self.values]

    def rows(self) -> list[list[Any]]:
        """Return one row for each point: numbers, and the text of each law. The first parameter changes fastest."""
        axes = np.meshgrid(*self.grid.values(), indexing="ij")
        columns = (np.ravel(array, order="F").tolist() for array in (*axes, *self.values.values()))
        return list(map(list, zip(*columns, strict=True)))


class SplitGrid:
    """A grid whose axes are reordered so that sizes and clocks come first, since each combination is a new model."""

    def __init__(self, solution: Solution, grid: Grid) -> None:
        model = solution.model
        self.sizes_and_clocks = {name: grid[name] for name in grid if name in (*model.sizes, *model.declared.clocks)}
        self.others = {name: grid[name] for name in grid if name not in self.sizes_and_clocks}
        self._axes = self.sizes_and_clocks | self.others
        self._original_order = list(grid)
        self.shape = [len(values) for values in self._axes.values()]

    def in_original_order(self, array: NDArray[np.float64]) -> NDArray[np.float64]:
        """Transpose an array with the reordered axes, so that its axes are those of the original grid."""
        return array.transpose([list(self._axes).index(name) for name in self._original_order])

    def subgrid(self, indices: Sequence[NDArray[np.intp]]) -> Grid:
        """Return the original grid with only some values. `indices` chooses them on each reordered axis."""
        chosen = dict(zip(self._axes, indices, strict=True))
        return {name: [self._axes[name][k] for k in chosen[name]] for name in self._original_order}


def combinations_of(axes: Grid) -> list[dict[str, Any]]:
    """Return every combination of the values of some sizes or clocks. The last one changes fastest."""
    if math.prod(map(len, axes.values())) > limits.SIZES_TRIED:
        raise TextError(f"each size or law is a model of its own, and the limit is {limits.SIZES_TRIED:,} combinations")
    return [dict(zip(axes, point, strict=True)) for point in product(*axes.values())]


def check_accumulation(grid: Grid, accumulated: bool) -> None:
    """Refuse to accumulate measures on a grid that has no times."""
    if accumulated and "t" not in grid:
        raise DeriveError("measures are accumulated over time, so vary t as well")


def sweep(
    solution: Solution,
    grid: Grid,
    measures: Sequence[str] | None = None,
    settings: Values | None = None,
    accumulated: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Evaluate measures at each point of a grid, with fixed `settings` for other parameters and sizes.

    If no measures are named, return all that have values. If the grid has `t`, the measures are taken at each time,
    or `accumulated` up to it.
    """
    solution, settings = resized(solution, settings or {})
    check_accumulation(grid, accumulated)
    if SplitGrid(solution, grid).sizes_and_clocks:
        return _sweep_over_models(solution, grid, measures, settings, accumulated, progress)
    is_timed = "t" in grid
    points = dict(zip(grid, (axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")), strict=True))
    shape = tuple(map(len, grid.values()))
    point_count = int(np.prod(shape))
    if is_timed and point_count > limits.TIME_POINTS:
        raise DeriveError(f"a sweep over time has more than the limit of {limits.TIME_POINTS:,} points")
    if is_timed:
        questions = solution.measures.timed_questions(measures, accumulated)
    else:
        questions = solution.measures.questions("long run", measures)

    # The sparse solver passes through all times at once, and shows its own progress as it does.
    is_sparse = any(solution.planner.plan(question).solver is not Solver.SCALAR for question in questions.values())
    is_worth_splitting = not is_timed if is_sparse else (is_timed or point_count > _MANY_POINTS)
    chunk_count = min(point_count, _PROGRESS_STEPS) if progress and is_worth_splitting else 1
    parts = []
    for chunk in np.array_split(np.arange(point_count), chunk_count):
        given = {**settings, **{name: values[chunk] for name, values in points.items()}}
        answer = partial(solution.compiled.values, given=given, points=point_count)
        parts.append(answer(questions) if measures else each_on_its_own(questions, answer)[0])
        # A measure that has no values in one chunk is left out altogether.
        questions = {name: questions[name] for name in parts[-1]}
        if progress:
            progress((chunk[-1] + 1) / point_count)
    values = {name: np.concatenate([np.atleast_1d(part[name]) for part in parts]).reshape(shape) for name in questions}
    return Sweep(grid, values, accumulated)


def _sweep_over_models(
    solution: Solution,
    grid: Grid,
    measures: Sequence[str] | None,
    settings: Values,
    accumulated: bool,
    progress: Progress | None,
) -> Sweep:
    """Sweep the other axes for each combination of sizes and laws. A measure that one of them lacks is left out."""
    split = SplitGrid(solution, grid)
    combinations = combinations_of(split.sizes_and_clocks)
    parts = []
    for combination in combinations:
        parts.append(sweep(solution, split.others, measures, {**settings, **combination}, accumulated).values)
        if progress:
            progress(len(parts) / len(combinations))
    common = (name for name in parts[0] if all(name in part for part in parts))
    values = {name: split.in_original_order(np.reshape([part[name] for part in parts], split.shape)) for name in common}
    return Sweep(grid, values, accumulated)
