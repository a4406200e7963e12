"""A sweep that leaves out the points at which the model is invalid, or cannot be solved."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from derive.driver import resized
from derive.errors import DeriveError, MissingValueError, ModelError, TooLargeError, UndefinedError
from derive.readers.grids import Grid
from derive.solution import Solution
from derive.solvers.interface import Values
from derive.studies.sweep import Progress, SplitGrid, Sweep, sweep


class Gap(NamedTuple):
    """A point that is left out of a sweep, and the error at that point."""

    point: Mapping[str, Any]
    error: DeriveError


def sweep_with_gaps(
    solution: Solution,
    grid: Grid,
    measures: Sequence[str],
    settings: Values,
    accumulated: bool = False,
    progress: Progress | None = None,
) -> tuple[Sweep | None, list[Gap]]:
    """Return a sweep and its gaps. The sweep is None if no point is left.

    A value of an axis that has only gaps is taken out of the grid. At any other gap the measures are NaN.
    """
    split = SplitGrid(solution, grid)
    arrays = {name: np.full(split.shape, math.nan) for name in measures}
    is_valid = np.full(split.shape, True)
    gaps: list[Gap] = []

    @contextlib.contextmanager
    def gap_on_error(index: tuple[int, ...], point: Mapping[str, Any]) -> Iterator[None]:
        try:
            yield
        except MissingValueError:
            raise
        except (ModelError, TooLargeError, UndefinedError) as error:
            is_valid[index] = False
            gaps.append(Gap(point, error))

    def fill(variant: Solution, index: tuple[int, ...], varied: Grid, given: Values) -> None:
        for name, values in sweep(variant, varied, measures, given, accumulated).values.items():
            arrays[name][index] = values.reshape(np.shape(is_valid[index]))

    combination_count = math.prod(map(len, split.sizes_and_clocks.values()))
    for done, (model_index, combination) in enumerate(_indexed_points(split.sizes_and_clocks)):
        if progress:
            progress(done / combination_count)
        with gap_on_error(model_index, combination):
            variant, given = resized(solution, {**settings, **combination})
            try:
                fill(variant, model_index, split.others, given)
            except (ModelError, UndefinedError):
                if not split.others:
                    raise
                # Some point is invalid, so take the points one by one.
                for index, point in _indexed_points(split.others):
                    with gap_on_error(model_index + index, {**combination, **point}):
                        fill(variant, model_index + index, {name: [value] for name, value in point.items()}, given)
    if not is_valid.any():
        return None, gaps
    kept = [np.unique(indices) for indices in is_valid.nonzero()]
    values = {name: split.in_original_order(array[np.ix_(*kept)]) for name, array in arrays.items()}
    return Sweep(split.subgrid(kept), values, accumulated), gaps


def _indexed_points(grid: Grid) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Yield the indices and the values of each point of a grid."""
    for index in product(*(range(len(values)) for values in grid.values())):
        yield index, {name: grid[name][k] for name, k in zip(grid, index, strict=True)}
