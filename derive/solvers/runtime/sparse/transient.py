"""The transient solution of a large Markov chain: its expected rewards at a time, or on average until then.

Each time gets the cheapest method that is accurate: uniformisation, scaling and squaring, or the Krylov method. The
first two are the *direct* methods. Their terms do not cancel, so each probability has a small relative error.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse

from derive.solvers.runtime.constants import _PROMISED_SHARE, _PointWarning, _Squaring
from derive.solvers.runtime.effort import _check_limits, _Effort, _OutOfReachError, _with_progress
from derive.solvers.runtime.known_digits import _rounded_to_error
from derive.solvers.runtime.poisson import _poisson_probabilities, _poisson_range
from derive.solvers.runtime.sparse.doubling import _repeated_squares, _taylor_level, _taylor_terms
from derive.solvers.runtime.sparse.frontal import _ENDED, _TIME, _NumericFactorisation, _SymbolicFactorisation
from derive.solvers.runtime.sparse.krylov import (
    _KRYLOV_SAFETY,
    _KRYLOV_TOLERANCE,
    _TIME_TOLERANCE,
    _USUAL_VECTORS,
    _rewards_by_krylov,
)
from derive.solvers.runtime.sparse.uniformisation import _MOST_EVENTS, _RATE_MARGIN, _step_matrix

_WORTH_NO_SUBTRACTION = 3e9  # Up to this work, a direct method is always taken.
_WORTH_THE_DIGITS = 60e9  # Up to this work, a direct method is taken to give a tiny result all its digits.
_SHARED_TIMES = 3  # Times within this ratio share a resolvent.
_USUAL_FACTORISATIONS = 4  # That resolvent and the filter for oscillations take about this many eliminations.
# Where nothing else can follow an oscillation, this many times the usual events are allowed. They cost a digit.
_MORE_EVENTS_AT_NEED = 10
_USUAL_SQUARINGS = 100  # The squares of a matrix have usually stopped changing after this many.
_MATRICES_HELD = 2 * _Squaring.ORDER + 4  # Squaring holds about this many matrices.


def _substitution_work(symbolic: _SymbolicFactorisation) -> float:
    """Return the work of solving the equations once more, with factors that were kept."""
    return symbolic.factor_bytes / 8 * _Effort.STREAM + 2 * len(symbolic.stacks) * _Effort.CALL


def _direct_work_limit(direct_work: float, symbolic: Callable[[], _SymbolicFactorisation]) -> float:
    """Return the work up to which a direct method is preferred to the Krylov method, given the most that it needs."""
    if not direct_work > _WORTH_NO_SUBTRACTION:
        return _WORTH_NO_SUBTRACTION
    try:
        plan = symbolic()
        krylov_work = _USUAL_FACTORISATIONS * (plan.work + _USUAL_VECTORS * _substitution_work(plan))
        _check_limits(plan.task, krylov_work, plan.factor_bytes + 8 * plan.peak_entries)
    except _OutOfReachError:
        if direct_work > _Effort.MOST_WORK:
            raise
        return direct_work
    return max(_WORTH_NO_SUBTRACTION, krylov_work)


class _TransientChain:
    """A Markov chain at one point, from its `rows` as a sparse matrix. If `averaged`, results are time averages."""

    def __init__(self, rows: _sparse.csr_array, averaged: bool) -> None:
        size = rows.shape[0]
        self._averaged = averaged
        self._columns: NDArray[np.float64] = rows[:, size:].toarray()
        transitions = rows[:, :size]
        self._transitions = transitions - _sparse.diags_array(transitions.diagonal())
        first_state = np.eye(1, size)[0]
        self._start: NDArray[np.float64] = first_state
        if not self._columns[0, _TIME] > 0:
            # A first state that takes no time only chooses where to start.
            self._start = first_state @ self._transitions
            self._transitions = _sparse.diags_array(1 - first_state) @ self._transitions
        self._rate: float = _RATE_MARGIN * (self._transitions.sum(1) + self._columns[:, _ENDED]).max() or 1.0

    def _direct_works(self, times: NDArray[np.float64], most_events: int) -> NDArray[np.float64]:
        """Return two rows: the work of uniformising up to each time, and of squaring for it and for all later times."""
        size = len(self._start)
        events = np.array([_poisson_range(self._rate * time)[1] for time in times], float)
        step_work = (self._transitions.nnz + self._columns.size / 2) * _Effort.STREAM + 2 * _Effort.CALL
        products = _Squaring.ORDER + np.minimum(np.log2(events * _Squaring.STEPS_PER_EXIT + size), _USUAL_SQUARINGS)
        times_from_here_on = 1 + np.argsort(np.argsort(-times))
        squaring = products * size**2 * (2 * size * _Effort.FLOP + 2 * _Effort.ENTRY) * times_from_here_on
        fits_in_memory = 8 * _MATRICES_HELD * size**2 <= _Effort.MOST_BYTES
        uniformising = np.where(events <= most_events, events * step_work, np.inf)
        return np.array([uniformising, np.where(fits_in_memory, squaring, np.inf)])

    def at(
        self,
        times: NDArray[np.float64],
        factorise: Callable[[float], _NumericFactorisation],
        symbolic: Callable[[], _SymbolicFactorisation],
    ) -> NDArray[np.float64]:
        """Return the expected columns at each time.

        The Krylov method goes first, where a direct method is costly. What it leaves inexact is then done directly,
        if that can be afforded. `factorise` eliminates the equations at a discount rate, by the plan `symbolic()`.
        """
        works = self._direct_works(times, _MOST_EVENTS)
        direct_work = works.min(0)
        is_krylov = (direct_work > _direct_work_limit(direct_work.max(), symbolic)) & (times > 0)
        results, errors = self._by_krylov(times, np.flatnonzero(is_krylov), direct_work, factorise, symbolic)

        has_lost_digits = (errors > 5 * _KRYLOV_TOLERANCE * results).any(1)
        is_inexact = ~(errors.max(1) <= _TIME_TOLERANCE)
        works = np.where(is_inexact, self._direct_works(times, _MORE_EVENTS_AT_NEED * _MOST_EVENTS), works)
        is_affordable = ~(works.min(0) > np.where(is_inexact, _Effort.MOST_WORK, _WORTH_THE_DIGITS))
        is_direct = ~is_krylov | ((has_lost_digits | is_inexact) & is_affordable)
        self._report_errors(times[~is_direct], results[~is_direct], errors[~is_direct])

        is_uniformised = is_direct & ((works[0] <= works[1]) | (times == 0))
        if is_uniformised.any():
            results[is_uniformised] = self._by_uniformisation(self._rate * times[is_uniformised])
        for k in _with_progress(np.flatnonzero(is_direct & ~is_uniformised)):
            results[k] = self._by_squaring(times[k])
        return results

    def _by_krylov(
        self,
        times: NDArray[np.float64],
        chosen: NDArray[np.intp],
        direct_work: NDArray[np.float64],
        factorise: Callable[[float], _NumericFactorisation],
        symbolic: Callable[[], _SymbolicFactorisation],
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the columns, rounded to their known digits, and their errors. Both are 0 but at the chosen times."""
        results, errors = np.zeros((2, len(times), self._columns.shape[1]))
        bands = np.floor(np.log(times.max() / times[chosen]) / np.log(_SHARED_TIMES))
        for band in _with_progress([chosen[bands == k] for k in np.unique(bands)]):
            # The filter for oscillations may cost as much as a direct method would.
            budget = min(direct_work[band].max(), _Effort.MOST_WORK)
            most_order = budget / _USUAL_FACTORISATIONS / _substitution_work(symbolic())
            results[band], errors[band] = _rewards_by_krylov(
                factorise, self._start, self._columns, self._rate, times[band], self._averaged, most_order
            )
        for place in np.flatnonzero(errors > _PROMISED_SHARE * results):
            results.flat[place] = _rounded_to_error(float(results.flat[place]), float(errors.flat[place]))
        return results, errors

    def _report_errors(
        self, times: NDArray[np.float64], results: NDArray[np.float64], errors: NDArray[np.float64]
    ) -> None:
        """Warn of the inexact results of the Krylov method, and refuse a time for which it has none."""
        largest = errors.max(1)
        is_inexact = ~(largest <= _TIME_TOLERANCE)
        for time, error in zip(times[is_inexact], largest[is_inexact], strict=True):
            if not np.isfinite(error):
                raise _OutOfReachError(
                    f"its {len(self._start):,} states may still swing at t = {time:g}, too fast to follow"
                )
            warnings.warn(f"the value at t = {time:g} may be off by {error:.0e}", _PointWarning, stacklevel=3)
        # These errors are small, but not beside their own values.
        of_tiny_values = np.where(errors > _TIME_TOLERANCE * results, _KRYLOV_SAFETY * errors, 0)
        worst = of_tiny_values[~is_inexact].max(initial=0)
        if worst:
            message = f"a faint value in time may be off by {worst:.0e}, or given as 0"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _by_uniformisation(self, means: NDArray[np.float64]) -> list[NDArray[np.inexact]]:
        """Return the columns at the times that have these mean numbers of events."""
        step = _step_matrix(self._transitions, self._columns[:, _ENDED], self._rate).T.tocsr()
        rewards = _sparse.csr_array(self._columns.T)
        by_step = np.empty((_poisson_range(means.max())[1], self._columns.shape[1]))
        distribution = self._start
        for batch in _with_progress(np.array_split(by_step, 100)):
            for row in batch:
                row[:] = rewards @ distribution
                distribution = step @ distribution
        accumulated = np.cumsum(np.r_[0 * by_step[:1], by_step], 0)
        results = []
        for mean in means:
            first, weights = _poisson_probabilities(np.array([mean]))
            steps = slice(first, first + weights.size)
            if self._averaged and mean:
                results.append(weights[0] @ accumulated[steps] / mean)
            else:
                results.append(weights[0] @ by_step[steps])
        return results

    def _by_squaring(self, time: float) -> NDArray[np.float64]:
        """Return the columns at one time. The average over twice a time follows from the average over the time."""
        # One more state stands for having ended.
        generator = np.pad(np.c_[self._transitions.toarray(), self._columns[:, _ENDED]], [(0, 1), (0, 0)])
        generator -= np.diag(generator.sum(1))
        columns = np.pad(self._columns, [(0, 1), (0, 0)])
        level = _taylor_level(self._rate * time, 1, len(generator))
        terms = _taylor_terms(generator * np.ldexp(time, level))
        average = np.tensordot(1 / np.arange(1, len(terms) + 1), terms @ columns, 1)
        power = terms.sum(0)
        del terms
        squares = _repeated_squares(power)
        for _ in _with_progress(range(-level)):
            power = next(squares, power)
            average = (average + power @ average) / 2
        by_start = average if self._averaged else next(squares, power) @ columns
        return self._start @ by_start[:-1]
