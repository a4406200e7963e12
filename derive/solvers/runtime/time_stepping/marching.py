"""The operation `march`: the transient solution of a GSMP by time stepping, accurate for small probabilities too.

If the only clocks are fixed ones that start at known instants, the solution is a product of matrix exponentials.
Otherwise the Markov renewal equations are solved in steps, at finer and finer levels of accuracy until two agree.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction as _Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.constants import _AIMED_SHARE, _TINY
from derive.solvers.runtime.effort import _Effort, _OutOfReachError, _TieError
from derive.solvers.runtime.inversion import _SAME_TIME
from derive.solvers.runtime.panels import _DeferredWeights
from derive.solvers.runtime.time_stepping.epochs import _Epoch, _EpochSchedule, _MarchBudget
from derive.solvers.runtime.time_stepping.fitted_laws import _gsmp_at_values
from derive.solvers.runtime.time_stepping.fixed_offsets import _Lockstep
from derive.solvers.runtime.time_stepping.gsmp import _Gsmp
from derive.solvers.runtime.time_stepping.stepping import _EpochStepper, _StepAccuracy

_MARCH_LEVELS = (
    _StepAccuracy(terms=10, tolerance=1e-7, floor=1e-24),
    _StepAccuracy(terms=12, tolerance=3e-9, floor=1e-30),
    _StepAccuracy(terms=15, tolerance=1e-10, floor=1e-40),
    _StepAccuracy(terms=18, tolerance=1e-11, floor=1e-50),
)
# A level follows probabilities down to this share of the least value that the level before found.
_FLOOR_BELOW_LEAST_VALUE = 1e-12
# The nanoseconds that the first level may take.
_FIRST_MARCH_WORK = 15e9
# The nanoseconds that each later level may take.
_LATER_MARCH_WORK = 40e9
# The relative error of a product of matrix exponentials.
_ERROR_OF_EXPONENTIALS = 1e-12
# The least relative error of a solution in steps.
_LEAST_ERROR_OF_STEPS = 1e-10


def _march(gsmp: _Gsmp, mode: str, operands: Sequence[Any]) -> NDArray[np.float64]:
    """Return the columns of a GSMP at a time or, in the mode "average", their means up to it, and then their errors.

    The operands are the weights, the laws and t, each alone or in an array. All the times that have the same weights
    and laws share one pass. Where t is NaN, so are the results.
    """
    shape = np.broadcast_shapes(*{np.shape(operand) for operand in operands})
    *inputs, times = (np.broadcast_to(operand, shape).reshape(-1) for operand in operands)
    weight_count = len(inputs) - len(gsmp.forms)
    batches: dict[tuple[float, ...], tuple[list[float], list[_DeferredWeights], list[np.intp]]] = {}
    for point in np.flatnonzero(np.isfinite(times)):
        weights = [values[point] for values in inputs[:weight_count]]
        laws = [values[point] for values in inputs[weight_count:]]
        if np.isfinite(np.concatenate([weights, *(law.operands for law in laws)])).all():
            numbers = [*weights, *(number for law in laws for number in law.key)]
            key = tuple(np.asarray(number).item() for number in numbers)
            _, _, points = batches.setdefault(key, (weights, laws, []))
            points.append(point)
    results = np.full((len(times), 2 * gsmp.columns), np.nan)
    for key, (weights, laws, points) in batches.items():
        # The last result is kept, since its error is asked for next.
        request = key, times[points].tobytes()
        last_request, result = gsmp.last_results.get(("march", mode), (None, None))
        if last_request != request:
            result = np.hstack(_march_until_settled(gsmp, weights, laws, times[points], mode == "average"))
            gsmp.last_results["march", mode] = request, result
        results[points] = result
    return results.T.reshape(2 * gsmp.columns, *shape)


def _march_until_settled(
    gsmp: _Gsmp,
    weights: Sequence[float],
    laws: Sequence[_DeferredWeights],
    times: NDArray[np.float64],
    averaged: bool,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the columns at these times and their errors, which are infinite where this method cannot answer."""
    times, order = np.unique(times, return_inverse=True)
    values = np.full((len(times), gsmp.columns), np.nan)
    errors = np.full((len(times), gsmp.columns), np.inf)
    try:
        lockstep = _Lockstep(gsmp, *_gsmp_at_values(gsmp, weights, laws), counts_ends=averaged)
    except _OutOfReachError:
        return values[order], errors[order]
    schedule = _EpochSchedule(lockstep, gsmp.columns, _MarchBudget(_FIRST_MARCH_WORK))
    # A system that is lost may be in any state, and may do what is counted at the fastest rate that there is.
    rates = [*weights, *(1 / law.mean for law in lockstep.laws.values() if law.mean)]
    bounds_if_lost = np.where(np.isin(np.arange(gsmp.columns), list(gsmp.counts)), max(rates, default=0), 1)
    # The probabilities in these first columns add up to 1.
    total_columns = 2 if gsmp.passage else 1
    unsettled = np.arange(len(times))
    floor = 1.0
    for accuracy in _MARCH_LEVELS:
        floor = min(accuracy.floor, floor)
        forward_pass = _MarchPass(schedule, accuracy._replace(floor=floor), averaged)
        latest, lost = np.split(forward_pass.columns(times[unsettled]), [-1], 1)
        unsettled = unsettled[: len(latest)]
        if forward_pass.is_exact:
            method_errors = _ERROR_OF_EXPONENTIALS * np.abs(latest)
        else:
            changes = np.nan_to_num(np.abs(latest - values[unsettled]), nan=np.inf, posinf=np.inf)
            method_errors = changes + _LEAST_ERROR_OF_STEPS * np.abs(latest) + floor * (latest != 0)
        # Whatever probability has leaked or been gained shows in the total.
        method_errors += np.abs(latest * (latest[:, :total_columns].sum(1, keepdims=True) - 1))
        loss_errors = np.abs(lost) * bounds_if_lost
        values[unsettled] = latest
        errors[unsettled] = method_errors + loss_errors
        unsettled = unsettled[(method_errors > _AIMED_SHARE * np.abs(latest) + loss_errors).any(1)]
        if not len(unsettled):
            break
        least = np.abs(values[unsettled][values[unsettled] != 0]).min(initial=1)
        floor = max(_TINY, _FLOOR_BELOW_LEAST_VALUE * least)
        schedule.budget.work = _LATER_MARCH_WORK
    return values[order], errors[order]


class _MarchPass:
    """One pass through the epochs of a schedule, at one accuracy. If `averaged`, it gives means up to each time."""

    def __init__(self, schedule: _EpochSchedule, accuracy: _StepAccuracy, averaged: bool) -> None:
        self._schedule = schedule
        self._budget = schedule.budget
        self._averaged = averaged
        self._stepper = _EpochStepper(accuracy, averaged, self._budget)
        #: The integrals of the columns so far.
        self._totals = np.zeros(schedule.columns)
        #: The results of `_across`, and of `_exponential` over a whole epoch by its length and matrices.
        self._across_epochs: dict[_Epoch, tuple[NDArray[np.float64], NDArray[np.float64]]] = {}
        self._whole_exponentials: dict[object, tuple[NDArray[np.float64], NDArray[np.float64]]] = {}
        #: The probabilities that the system is lost, and that it has a fault, as the present epoch begins.
        self._loss_and_fault = np.zeros(2)
        #: Whether no clock has aged so far.
        self.is_exact = True

    def columns(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the columns, and then the probability of a loss, at these rising times up to the last in reach."""
        rows = []
        try:
            if self._averaged and not times[0]:
                # The mean up to the time 0 is the value at that time.
                at_a_time = _MarchPass(self._schedule, _MARCH_LEVELS[0], averaged=False)
                rows.append(next(at_a_time._rows(times[:1])))
                first_epoch, _ = self._schedule.start()
                self.is_exact = first_epoch.is_markov
                times = times[1:]
            for time, row in zip(times, self._rows(times), strict=False):
                rows.append(row / time if self._averaged else row)
                # A loss or a fault at the last instant has lasted no time, but may have prevented a count.
                rows[-1][-2:] = np.maximum(rows[-1][-2:], self._loss_and_fault)
        except (_OutOfReachError, np.linalg.LinAlgError):
            pass
        table = np.reshape(rows, (-1, self._schedule.columns))
        if table[:, -1].any():
            raise _TieError(self._schedule.fault)
        return table[:, :-1]

    def _rows(self, times: NDArray[np.float64]) -> Iterator[NDArray[np.float64]]:
        """Yield the columns at each time, or their integrals. What is due at that very instant has happened."""
        epoch, probabilities = self._schedule.start()
        now = _Fraction(0)
        # The epochs since clocks last aged, or since the last skip, in which a period is looked for.
        visited: dict[_Epoch, int] = {}
        while True:
            if epoch in visited:
                period = list(visited)[visited[epoch] :]
                probabilities, now = self._skip_periods(period, probabilities, now, times[0])
                visited = {}
            inside = times[times < (float(now) + epoch.length) * (1 - _SAME_TIME)]
            times = times[len(inside) :]
            offsets = np.array([float(_Fraction(time) - now) for time in inside])
            offsets = np.where(offsets > _SAME_TIME * inside, offsets, 0)
            self._budget.spend(3 * _Effort.CALL)
            self._loss_and_fault = probabilities @ epoch.loss_and_fault
            if epoch.is_markov:
                visited[epoch] = len(visited)
                yield from self._within(epoch, probabilities, offsets)
            else:
                self.is_exact = False
                visited = {}
                self._stepper.enter(epoch, probabilities)
                yield from self._stepper.step_through(epoch, offsets, self._totals, is_last=not len(times))
            if not len(times):
                return
            now += _Fraction(epoch.length)
            if epoch.is_markov:
                to_next, rewards = self._across(epoch)
                counted = probabilities @ rewards
                probabilities = probabilities @ to_next
                epoch = epoch.ending().following
            else:
                epoch, counted, probabilities = self._stepper.leave(epoch)
            self._totals += counted

    def _exponential(self, epoch: _Epoch, time: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return exp(At) of a Markov epoch and, if `averaged`, its integral times the rewards.

        Both are blocks of the exponential of one larger matrix.
        """
        chain = epoch.chains[()]
        size = len(chain.exit_rates)
        extra = self._schedule.columns if self._averaged else 0
        rates = np.zeros((size + extra, size + extra))
        rates[:size] = np.c_[chain.rates, chain.rewards[0, :, :extra]]
        groups = np.r_[np.zeros(size), 1 + np.arange(extra)]
        rows = self._budget.exponentials(groups, rates, np.zeros(size + extra), np.array([time]))[0, :size]
        integral = rows[:, size:] if self._averaged else np.zeros((size, self._schedule.columns))
        return rows[:, :size], integral

    def _within(
        self, epoch: _Epoch, probabilities: NDArray[np.float64], offsets: NDArray[np.float64]
    ) -> Iterator[NDArray[np.float64]]:
        """Yield the columns, or their integrals, at these times from the start of a Markov epoch."""
        for offset in offsets:
            exponential, integral = self._exponential(epoch, offset)
            if self._averaged:
                yield self._totals + probabilities @ integral
            else:
                yield probabilities @ exponential @ epoch.chains[()].rewards[0]

    def _across(self, epoch: _Epoch) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the transition matrix from a Markov epoch to the next epoch, and the rewards meanwhile."""
        if epoch not in self._across_epochs:
            ending = epoch.ending()
            chain = epoch.chains[()]
            key = epoch.length, chain.rates.tobytes(), chain.rewards.tobytes()
            if key not in self._whole_exponentials:
                self._whole_exponentials[key] = self._exponential(epoch, epoch.length)
            exponential, integral = self._whole_exponentials[key]
            to_next = exponential @ (ending.keeping + ending.restarting)
            self._across_epochs[epoch] = to_next, integral + exponential @ ending.counts
        return self._across_epochs[epoch]

    def _skip_periods(
        self, period: Sequence[_Epoch], probabilities: NDArray[np.float64], now: _Fraction, time: float
    ) -> tuple[NDArray[np.float64], _Fraction]:
        """Skip all but the last whole period before a time, by squaring. Return the probabilities and the time then."""
        length = sum(_Fraction(epoch.length) for epoch in period)
        if not length:
            raise _OutOfReachError("its clocks end again and again while no time passes")
        count = max(0, (_Fraction(time) - now) // length - 1)
        if not count:
            return probabilities, now
        size = len(probabilities)
        self._budget.spend((len(period) + count.bit_length()) * (_Effort.CALL + 2 * size**3 * _Effort.FLOP))
        # The transition matrix and the rewards of one period, and then of 2, 4, 8... periods.
        power = np.eye(size)
        rewards = np.zeros((size, len(self._totals)))
        for to_next, epoch_rewards in map(self._across, period):
            rewards = rewards + power @ epoch_rewards
            power = power @ to_next
        for digit in reversed(f"{count:b}"):
            if digit == "1":
                self._totals += probabilities @ rewards
                probabilities = probabilities @ power
            rewards = rewards + power @ rewards
            power = power @ power
            power /= power.sum(1, keepdims=True)
        return probabilities, now + count * length
