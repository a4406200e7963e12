"""Adaptive step-size control for the Markov renewal equations of a GSMP, through one epoch of time after another.

A *flow* is the rate at which a state is entered with new clocks. Each step is shortened until every flow is accurate
relative to its own size. Steps begin at the kinks of the flows. `epochs.py` defines the epochs.
"""

import heapq as _heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple as _NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.effort import _Effort, _OutOfReachError
from derive.solvers.runtime.time_stepping.collocation import (
    _ChainContent,
    _CollocationNodes,
    _CollocationStep,
    _LocalKernel,
)
from derive.solvers.runtime.time_stepping.epochs import _Epoch, _MarchBudget
from derive.solvers.runtime.time_stepping.fitted_laws import _COINCIDENT, _ClockLaw
from derive.solvers.runtime.time_stepping.histories import _AgeHistory, _CompetingRisks

# The share of a polynomial's largest value that its last terms may have from rounding alone.
_ROUNDING_IN_LAST_TERMS = 1e-13
# Once the system is lost with this probability, it is followed no further.
_MOST_LOST_PROBABILITY = 1e-5
# A step whose error is this share of its tolerance is followed by one four times as long.
_EASY_STEP_ERROR = 1e-5
# A law's peak may show in the flows for this many times its mean after a kink.
_MEANS_WITH_A_PEAK = 3
# Until then a step spans at most this many of the law's standard deviations, so that the peak is not missed.
_DEVIATIONS_IN_A_STEP = 6
# The polynomials of two steps are compared where they meet, and this share of a step later.
_SHARE_BEYOND_A_KINK = 0.05
# They meet at a kink if they differ by this many tolerances.
_TOLERANCES_AT_A_KINK = 30


class _StepAccuracy(_NamedTuple):
    """The settings that decide the accuracy of the steps."""

    #: The terms of each polynomial.
    terms: int
    #: The share of a value that the last terms may have.
    tolerance: float
    #: The least probability that counts.
    floor: float


class _EpochEquations:
    """The renewal equations of an epoch: the kernels of its chains, their time scales, and the steps made so far."""

    def __init__(self, kernels: Sequence[_LocalKernel], nodes: _CollocationNodes, budget: _MarchBudget) -> None:
        self._kernels = kernels
        self._nodes = nodes
        self._budget = budget
        self.flow_count = sum(len(kernel.chain.entries) for kernel in kernels)
        self.kinks = sorted({kink for kernel in kernels for kink in kernel.risks.kinks})
        self.power_at_zero = min(kernel.risks.power_at_zero for kernel in kernels)
        laws = [law for kernel in kernels for law in kernel.risks.density_laws]
        self._peaks = [(law.mean, np.sqrt(law.variance)) for law in laws]
        scales = [1 / kernel.fastest_rate for kernel in kernels if kernel.fastest_rate]
        scales += [min(law.median, np.sqrt(law.variance)) for law in laws]
        #: The shortest time in which anything changes much.
        self.time_scale = min([*scales, *self.kinks], default=np.inf)
        #: By the time from the start of the epoch, the width of the step that was last accepted there.
        self.accepted_widths: dict[float, float] = {}
        self._steps: dict[float, _CollocationStep] = {}

    def step(self, width: float) -> _CollocationStep:
        """Return the equations of a step of this width, and spend the work of solving them once."""
        if width not in self._steps:
            self._steps[width] = _CollocationStep(self._kernels, width, self._nodes, self._budget)
        self._budget.spend((6 + 8 * len(self._kernels)) * _Effort.CALL)
        return self._steps[width]

    def widest_step(self, since_a_kink: float) -> float:
        """Return the greatest width at which a step cannot miss the peak of a law."""
        deviations = (deviation for mean, deviation in self._peaks if since_a_kink < _MEANS_WITH_A_PEAK * mean)
        return _DEVIATIONS_IN_A_STEP * min(deviations, default=np.inf)


def _power_of_two_at_most(limit: float) -> float:
    """Round a width down to a power of 2, so that the equations of few different steps are needed."""
    return float(np.ldexp(0.5, np.frexp(limit)[1])) if limit < np.inf else limit


class _EpochStepper:
    """Carries the contents of the subordinated chains through one epoch after another.

    For each epoch, call `enter`, `step_through` and `leave`. If `averaged`, the columns are integrated over time.
    """

    def __init__(self, accuracy: _StepAccuracy, averaged: bool, budget: _MarchBudget) -> None:
        self._accuracy = accuracy
        self._averaged = averaged
        self._budget = budget
        self._nodes = _CollocationNodes(accuracy.terms)
        self._whole_step_weights = self._nodes.integral_weights(np.ones(1))[0]
        self._risks_by_laws: dict[tuple[_ClockLaw | float, ...], _CompetingRisks] = {}
        self._equations_by_epoch: dict[_Epoch, _EpochEquations] = {}
        self._equations_by_matrices: dict[object, _EpochEquations] = {}
        #: What each chain holds, by its ageing clocks.
        self._contents: dict[tuple[int, ...], _ChainContent] = {}
        #: A heap of the times from the start of the epoch at which a flow may have a kink or a jump.
        self._kinks: list[float] = []

    def _risks(self, laws: tuple[_ClockLaw, ...]) -> _CompetingRisks:
        key = tuple(law if law.variance else law.mean for law in laws)
        if key not in self._risks_by_laws:
            self._risks_by_laws[key] = _CompetingRisks(laws, self._accuracy.terms, self._accuracy.floor, self._budget)
        return self._risks_by_laws[key]

    def _equations(self, epoch: _Epoch) -> _EpochEquations:
        """Return the equations of an epoch, which it shares with all others that have the same laws and matrices."""
        if epoch not in self._equations_by_epoch:
            chains = [(chain, self._risks(chain.laws)) for chain in epoch.chains.values()]
            key = tuple((risks, *(array.tobytes() for array in chain[1:])) for chain, risks in chains)
            if key not in self._equations_by_matrices:
                kernels = [_LocalKernel(chain, risks, self._nodes, self._budget) for chain, risks in chains]
                self._equations_by_matrices[key] = _EpochEquations(kernels, self._nodes, self._budget)
            self._equations_by_epoch[epoch] = self._equations_by_matrices[key]
        return self._equations_by_epoch[epoch]

    def enter(self, epoch: _Epoch, probabilities: NDArray[np.float64]) -> None:
        """Begin an epoch. Add these probabilities to its states, with ageing clocks that start now."""
        for clocks, span in epoch.spans.items():
            if clocks not in self._contents:
                size = span.stop - span.start
                laws = epoch.chains[clocks].laws
                self._contents[clocks] = _AgeHistory(self._risks(laws), size) if clocks else np.zeros(size)
            content = self._contents[clocks]
            if isinstance(content, _AgeHistory):
                content.add_atom(probabilities[span])
            else:
                self._contents[clocks] = content + probabilities[span]

    def leave(self, epoch: _Epoch) -> tuple[_Epoch, NDArray[np.float64], NDArray[np.float64]]:
        """End an epoch. Return the next epoch, what is counted at the end, and the probabilities to `enter` it with."""
        contents = [self._contents[clocks] for clocks in epoch.spans]
        probabilities = np.concatenate([x.probabilities() if isinstance(x, _AgeHistory) else x for x in contents])
        ending = epoch.ending(epoch.negligible_clocks(probabilities, self._accuracy.floor))
        entering = probabilities @ ending.restarting
        self._contents = {}
        for (clocks, span), content in zip(epoch.spans.items(), contents, strict=True):
            if not isinstance(content, _AgeHistory):
                entering += content @ ending.keeping[span]
            elif clocks in ending.following.spans:
                content.change_states(ending.keeping[span, ending.following.spans[clocks]])
                content.drop_empty_ages()
                self._contents[clocks] = content
        self._kinks = [time - epoch.length for time in self._kinks]
        return ending.following, probabilities @ ending.counts, entering

    def step_through(
        self, epoch: _Epoch, times: NDArray[np.float64], totals: NDArray[np.float64], is_last: bool
    ) -> Iterator[NDArray[np.float64]]:
        """Yield the columns at these times from the start of an epoch, and add their integrals to the `totals`.

        The last epoch is followed only up to the last time.
        """
        equations = self._equations(epoch)
        contents = [self._contents[clocks] for clocks in epoch.spans]
        end = epoch.length * (1 - _COINCIDENT)
        horizon = (2 * times[-1] or 1) if is_last else np.inf
        first_width = _power_of_two_at_most(min(equations.time_scale, horizon))
        # Steps that were shortened for a time that is asked would only slow the other epochs down.
        records_widths = not len(times)
        previous: tuple[float, NDArray[np.float64]] | None = None
        now = last_kink = width = 0.0
        self._add_kinks(equations, now)
        while now < end and (len(times) or not is_last):
            may_be_a_kink = self._pop_kinks(now)
            if may_be_a_kink or not now:
                last_kink = now
                width = first_width
            room = min([epoch.length, *self._kinks[:1]]) - now
            widest = _power_of_two_at_most(equations.widest_step(now - last_kink))
            width = min(width, equations.accepted_widths.get(now, np.inf), widest, room)
            step, solution, growth = self._accurate_step(equations, contents, now, width, times, totals)
            width = step.times[-1]
            flows = solution[: equations.flow_count]
            columns = solution[equations.flow_count :].T
            lost_probability = columns[-1, -2]
            if lost_probability > _MOST_LOST_PROBABILITY:
                raise _OutOfReachError("too often, clocks of different unknown ages run at once")
            if records_widths and width < room:
                equations.accepted_widths[now] = width
            if may_be_a_kink and previous and self._is_a_kink(previous, (width, flows)):
                self._add_kinks(equations, now)
            ends_the_epoch = now + width >= end
            points = (times - now).clip(0) / width if ends_the_epoch else self._points_in_step(times, now, width)
            yield from self._columns_at(points, width, columns, totals)
            totals += width * (self._whole_step_weights @ columns)
            contents = step.advance(contents, solution)
            times = times[len(points) :]
            previous = width, flows
            now += width
            width = _power_of_two_at_most(width * growth)
        self._contents = dict(zip(epoch.spans, contents, strict=True))

    def _add_kinks(self, equations: _EpochEquations, now: float) -> None:
        """Note the later kinks that the laws pass on from a kink at this time."""
        for kink in equations.kinks:
            _heapq.heappush(self._kinks, now + kink)

    def _pop_kinks(self, now: float) -> bool:
        """Drop the kinks up to this time, and tell whether there were any."""
        count = len(self._kinks)
        while self._kinks and self._kinks[0] <= now * (1 + _COINCIDENT):
            _heapq.heappop(self._kinks)
        return len(self._kinks) < count

    def _is_a_kink(self, before: tuple[float, NDArray[np.float64]], after: tuple[float, NDArray[np.float64]]) -> bool:
        """Tell whether the flows of two steps, each given with its width, fail to be one polynomial."""
        early_width, early_flows = before
        late_width, late_flows = after
        offsets = np.array([0, _SHARE_BEYOND_A_KINK * min(early_width, late_width)])
        extrapolated = early_flows @ self._nodes.value_weights(1 + offsets / early_width).T
        actual = late_flows @ self._nodes.value_weights(offsets / late_width).T
        allowed = _TOLERANCES_AT_A_KINK * self._accuracy.tolerance * np.abs(actual) + self._accuracy.floor / late_width
        return bool((np.abs(actual - extrapolated) > allowed).any())

    @staticmethod
    def _points_in_step(times: NDArray[np.float64], now: float, width: float) -> NDArray[np.float64]:
        """Return where the times within a step lie, from 0 to 1. A time at its very end belongs to the next step."""
        return np.maximum(times[times < (now + width) * (1 - _COINCIDENT)] - now, 0) / width

    def _columns_at(
        self, points: NDArray[np.float64], width: float, columns: NDArray[np.float64], totals: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the columns, or if `averaged` their integrals, at points of a step, from their values at the nodes."""
        if not len(points):
            return columns[:0]
        if self._averaged:
            return totals + width * self._nodes.integral_weights(points) @ columns
        return np.where(points[:, None] > 0, self._nodes.value_weights(points) @ columns, columns[0])

    def _accurate_step(
        self,
        equations: _EpochEquations,
        contents: Sequence[_ChainContent],
        now: float,
        width: float,
        times: NDArray[np.float64],
        totals: NDArray[np.float64],
    ) -> tuple[_CollocationStep, NDArray[np.float64], int]:
        """Shorten a step until it is accurate. Return the step, its solution, and the factor for the next width."""
        next_time = times[times > now * (1 + _COINCIDENT)][:1]
        scale = min([equations.time_scale, *(next_time - now)])
        was_shortened = False
        while True:
            step = equations.step(width)
            solution = step.solve(contents)
            # A step that is short beside all else holds little of any flow, even where a density is infinite.
            leniency = max(1, scale / width if scale < np.inf else 1) ** equations.power_at_zero
            points = self._points_in_step(times, now, width)
            error = self._error_in_tolerances(solution, equations.flow_count, width, points, totals, leniency)
            if not np.isfinite(error):
                raise _OutOfReachError("its renewal equations have no finite solution")
            if error <= 1 or width <= 10 * _COINCIDENT * now:
                break
            width = _power_of_two_at_most(0.7 * width)
            was_shortened = True
        if was_shortened:
            return step, solution, 1
        return step, solution, 4 if error < _EASY_STEP_ERROR else 2

    def _error_in_tolerances(
        self,
        solution: NDArray[np.float64],
        flow_count: int,
        width: float,
        points: NDArray[np.float64],
        totals: NDArray[np.float64],
        leniency: float,
    ) -> float:
        """Return a step's error estimate: the largest last terms of a polynomial, as a multiple of what is allowed.

        A flow is measured by its value at the end, which is the least if it falls. A column counts where it is read.
        """
        _, tolerance, floor = self._accuracy
        last_terms = np.abs(solution @ self._nodes.to_series[-2:].T).sum(1)
        flows = np.abs(solution[:flow_count])
        largest = flows.max(1)
        allowed = np.full(len(solution), np.inf)
        allowed[:flow_count] = tolerance * leniency * flows[:, -1] + floor / width
        allowed[:flow_count] += largest if tolerance * leniency > 1 else _ROUNDING_IN_LAST_TERMS * largest
        if self._averaged:
            points = np.append(points, 1.0)
        if points.any():
            values = np.abs(self._columns_at(points[points > 0], width, solution[flow_count:].T, totals)).min(0)
            factor = leniency / width if self._averaged else 1
            allowed[flow_count:] = (tolerance * values + floor) * factor
        return float(np.max(last_terms / allowed, initial=0))
