"""The operation `age`, which solves a GSMP by supplementary variables, on finer meshes until the values settle.

The error of a value is estimated from its change between the last two levels of refinement.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any
from typing import NamedTuple as _NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.broadcasting import _arguments_at
from derive.solvers.runtime.constants import _NOT_SMALL, _PROMISED_SHARE, _PointWarning
from derive.solvers.runtime.effort import _OutOfReachError, _with_progress
from derive.solvers.runtime.panels import _DeferredWeights
from derive.solvers.runtime.supplementary.embedding import _embedded_limits
from derive.solvers.runtime.supplementary.flows import _FlowSolver
from derive.solvers.runtime.supplementary.meshes import _MeshSettings
from derive.solvers.runtime.supplementary.smoothing import _WINDOW_ALIASING_ERROR, _columns_at_zero, _WindowedInversion
from derive.solvers.runtime.supplementary.transport import _TransportOperator
from derive.solvers.runtime.time_stepping.fitted_laws import _ClockLaw, _gsmp_at_values
from derive.solvers.runtime.time_stepping.fixed_offsets import _has_at_most_one_fixed_clock, _merge_fixed_clocks
from derive.solvers.runtime.time_stepping.gsmp import _Gsmp, _GsmpState, _is_limit_mode

# An error is taken to be this many times the change from the level before.
_LEVEL_CHANGE_FACTOR = 3
# There is no value if its error is more than this many times what is promised.
_USELESS_ERROR_RATIO = 300
# The relative error that is promised for a long-run or first-passage value.
_PROMISED_LIMIT_ERROR = 1e-6
# The relative error that the iteration leaves in such a value at every level.
_LEAST_LIMIT_ERROR = 1e-8
# The absolute error that is promised for a value at a time.
_PROMISED_TRANSIENT_ERROR = 1e-4
# The error that the iteration leaves in such a value at every level, relative to the size of its function.
_LEAST_TRANSIENT_ERROR = 1e-7
# A small value at a time is refined further, towards `_PROMISED_SHARE` of its size, but only up to this level.
_LAST_LEVEL_FOR_SMALL_VALUES = 3
# The work that one level may take, in the nanoseconds of `_Effort`.
_LEVEL_WORK = 60e9
# The memory that one level may take.
_LEVEL_BYTES = 2e9
# Values at a time may take this many more levels, which only add frequencies. Their limit on work is divided by this.
_EXTRA_TRANSIENT_LEVELS = 4
# About how often the operator is applied for one sample of the transforms.
_APPLICATIONS_PER_SAMPLE = 15
# A sample with less weight than this is solved no more roughly.
_LEAST_SAMPLE_WEIGHT = 1e-3


class _LevelValues(_NamedTuple):
    """The values at one level of refinement."""

    #: A row for each window of the inversion, or else just one row.
    values: NDArray[np.float64]
    #: The errors that would not show as a change between levels.
    hidden_errors: NDArray[np.float64] | float = 0
    #: The sizes to which the errors of the iteration are relative.
    sizes: NDArray[np.float64] | float = 0


class _RefinedValues(_NamedTuple):
    """The final values, their errors, and the ratios of those errors to what is promised."""

    values: NDArray[np.float64]
    errors: NDArray[np.float64]
    error_ratios: NDArray[np.float64]


def _age(gsmp: _Gsmp, mode: str, operands: Sequence[Any]) -> NDArray[np.float64]:
    """Return the values of a GSMP in some mode, and then their errors.

    The operands are the weights and the laws, each alone or in an array. At a time, two more follow: whether another
    method has a value, so that a failure needs no message, and t.
    """
    shape = np.broadcast_shapes(*{np.shape(operand) for operand in operands})
    results = np.full((*shape, 2 * gsmp.outputs(mode)), np.nan)
    for index in _with_progress(list(np.ndindex(shape))):
        point = _arguments_at(operands, shape, index)
        laws = [operand for operand in point if isinstance(operand, _DeferredWeights)]
        numbers = [operand for operand in point if not isinstance(operand, _DeferredWeights)]
        if not np.isfinite(np.concatenate([numbers, *(law.operands for law in laws)])).all():
            continue
        try:
            results[index] = _age_at_one_point(gsmp, mode, numbers, laws)
        except _OutOfReachError as error:
            has_another_value = not _is_limit_mode(mode) and numbers[-2]
            if has_another_value:
                continue
            if not shape:
                raise
            warnings.warn(f"a value is missing: {error}", _PointWarning, stacklevel=2)
    return np.moveaxis(results, -1, 0)


def _age_at_one_point(
    gsmp: _Gsmp, mode: str, numbers: list[float], laws: list[_DeferredWeights]
) -> NDArray[np.float64]:
    """Return the values and then their errors at one point, and warn of those that did not settle."""
    # The last result is kept, since its error is asked for next, and a search over a cost asks again and again.
    request = numbers, [law.key for law in laws]
    last_request, result = gsmp.last_results.get(("age", mode), (None, None))
    if last_request != request:
        result = _solve_gsmp(gsmp, mode, numbers, laws)
        gsmp.last_results["age", mode] = request, result
    values, errors, error_ratios = result
    is_useless = error_ratios > _USELESS_ERROR_RATIO
    if is_useless.all():
        raise _OutOfReachError("the densities of its clocks' ages did not settle")
    problem = ""
    if is_useless.any():
        problem = "missing"
    elif _is_limit_mode(mode) and (error_ratios > 1).any():
        # Only limits are warned of here. At a time, each inexact value that is used gets a warning of its own.
        problem = f"off by {error_ratios.max() * _PROMISED_LIMIT_ERROR:.0e}"
    if problem:
        message = f"the densities of the clocks' ages did not settle, so a value is {problem}"
        warnings.warn(message, _PointWarning, stacklevel=2)
    return np.concatenate([np.where(is_useless, np.nan, values), errors])


def _solve_gsmp(gsmp: _Gsmp, mode: str, numbers: list[float], deferred_laws: list[_DeferredWeights]) -> _RefinedValues:
    """Solve a GSMP at one point, by the method that suits its mode and its clocks."""
    states, laws = _gsmp_at_values(gsmp, numbers, deferred_laws)
    states, laws = _merge_fixed_clocks(gsmp, states, laws, counts_ends=mode != "at")
    if not _is_limit_mode(mode):
        levels = _transients_by_level(gsmp, states, laws, time=numbers[-1], averaged=mode == "average")
        return _refine_until_settled(levels, gsmp.outputs(mode), is_limit=False)
    with_variance = mode == "variance"
    if all(_has_at_most_one_fixed_clock(state, laws) for state in states):
        values, errors = _embedded_limits(gsmp, states, laws, with_variance)
        return _RefinedValues(values, errors, np.where(np.isnan(values), np.inf, 0))
    return _refine_until_settled(_limits_by_level(gsmp, states, laws, with_variance), gsmp.outputs(mode), is_limit=True)


def _can_afford_level(level: int, work: float, memory: float) -> bool:
    """Tell whether a level is within the limits. Raise if level 0 or 1 is not, as an error estimate needs both."""
    is_affordable = work <= _LEVEL_WORK and memory <= _LEVEL_BYTES
    if level < 2 and not is_affordable:
        raise _OutOfReachError(
            f"following the ages of its clocks would take about {work / 60e9:,.2g} minutes and {memory / 1e9:,.2g} GB, "
            f"and the limits are {_LEVEL_WORK / 60e9:g} minute and {_LEVEL_BYTES / 1e9:g} GB"
        )
    return is_affordable


def _affordable_transports(
    make: Callable[[int], _TransportOperator], work: Callable[[_TransportOperator], float], extra_levels: int = 0
) -> Iterator[_TransportOperator]:
    """Yield the operator of each level that can be afforded, given functions for the operator and for its work."""
    # The second level is looked at first, so that a refusal is quick.
    made_early = {1: make(1)}
    _can_afford_level(1, work(made_early[1]), made_early[1].memory)
    mesh_levels = len(_MeshSettings.TERMS)
    for level in range(mesh_levels + extra_levels):
        transport = made_early.pop(level) if level in made_early else make(level)
        penalty = 1 if level < mesh_levels else extra_levels
        if not _can_afford_level(level, penalty * work(transport), transport.memory):
            return
        yield transport


def _limits_by_level(
    gsmp: _Gsmp, states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw], with_variance: bool
) -> Iterator[_LevelValues]:
    """Yield the long-run or first-passage values at each level."""

    def make(level: int) -> _TransportOperator:
        return _TransportOperator(states, laws, gsmp.columns, level)

    for transport in _affordable_transports(make, lambda transport: transport.work):
        solver = _FlowSolver(transport)
        values = solver.passage(with_variance) if gsmp.passage else solver.long_run()
        yield _LevelValues(values[None], sizes=np.abs(values[None]))


def _transients_by_level(
    gsmp: _Gsmp, states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw], time: float, averaged: bool
) -> Iterator[_LevelValues]:
    """Yield the values at a time, or their means up to it, at each level. Exact values come twice, and so settle."""
    if not time:
        exact = _LevelValues(_columns_at_zero(states, laws, gsmp.columns)[None])
        yield from (exact, exact)
        return
    inversion = _WindowedInversion(states, laws, time, averaged, gsmp.counts)

    def make(level: int) -> _TransportOperator:
        return _TransportOperator(states, laws, gsmp.columns, level, time, inversion.points(level)[-1].imag)

    def work(transport: _TransportOperator) -> float:
        per_sample = 2 * transport.discount_work + _APPLICATIONS_PER_SAMPLE * transport.application_work
        return transport.work + len(inversion.points(transport.level)) * per_sample

    for transport in _affordable_transports(make, work, _EXTRA_TRANSIENT_LEVELS):
        solver = _FlowSolver(transport)
        if gsmp.passage and time >= solver.longest_passage():
            surely_ended = _LevelValues(np.array([[0.0, 1.0]]))
            yield from (surely_ended, surely_ended)
            return
        points = inversion.points(transport.level)
        weights = inversion.weights(transport.level)
        tolerances = _LEAST_TRANSIENT_ERROR / 10 / np.abs(weights * time).max(0).clip(_LEAST_SAMPLE_WEIGHT)
        solver.set_scales(1 / time)
        discounted_means = np.abs(solver.transform(1 / time, _LEAST_SAMPLE_WEIGHT)) / time
        solver.set_scales(points[0].real)
        samples = list(zip(points, tolerances, strict=True))
        transforms = np.array([solver.transform(s, tolerance) for s, tolerance in _with_progress(samples)])
        if gsmp.passage:
            # The flow into the states that end a passage is the density of its time, and so is integrated.
            transforms[:, 1] /= points
            discounted_means[1] *= time
        else:
            # All time together has the transform 1/s, which takes out what the quadrature has not conserved.
            transforms /= (points * transforms[:, 0])[:, None]
        values = (weights @ transforms).real
        hidden_errors = inversion.errors_at_a_jump(values) + _WINDOW_ALIASING_ERROR * discounted_means
        yield _LevelValues(values, hidden_errors, np.maximum(np.abs(values), np.abs(points[0] * transforms[0])))


def _refine_until_settled(levels: Iterable[_LevelValues], count: int, is_limit: bool) -> _RefinedValues:
    """Take one level after another until all the values are as accurate as promised, or there are no more levels."""
    values = np.full(count, np.nan)
    errors = np.full(count, np.inf)
    error_ratios = np.full(count, np.inf)
    least_error = _LEAST_LIMIT_ERROR if is_limit else _LEAST_TRANSIENT_ERROR
    previous = None
    for level, (rows, hidden_errors, row_sizes) in enumerate(levels):
        if level > 1 and np.isnan(rows).all():
            break
        if previous is not None:
            is_unchanged = rows == previous
            changes = np.where(is_unchanged, 0, np.abs(rows - previous))
            row_errors = _LEVEL_CHANGE_FACTOR * changes + hidden_errors + least_error * row_sizes
            row_errors = np.where(np.isinf(rows) & is_unchanged, 0, row_errors)
            row_errors = np.nan_to_num(row_errors, nan=np.inf, posinf=np.inf)
            # Each value comes from the row in which its error is least.
            best = row_errors.argmin(0), np.arange(count)
            values = rows[best]
            errors = row_errors[best]
            sizes = np.broadcast_to(row_sizes, rows.shape)[best]
            if is_limit:
                promised = _PROMISED_LIMIT_ERROR * sizes
            else:
                promised = _PROMISED_TRANSIENT_ERROR * np.maximum(1, np.abs(values))
            error_ratios = np.where(errors == 0, 0, np.nan_to_num(errors / promised, nan=np.inf))
            is_small_and_inexact = (np.abs(values) < _NOT_SMALL) & (errors > _PROMISED_SHARE * sizes)
            wants_more_digits = not is_limit and level < _LAST_LEVEL_FOR_SMALL_VALUES and is_small_and_inexact.any()
            if (error_ratios <= 1).all() and not wants_more_digits:
                break
        previous = rows
    return _RefinedValues(values, errors, error_ratios)
