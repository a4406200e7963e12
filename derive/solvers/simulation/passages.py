"""Estimates the probability, mean and variance of a first passage time from independent replications."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from derive.model.queries import PassageMoment, Query
from derive.solvers.simulation.intervals import FEWEST_EVENTS, NoEstimateError, Sample, Statistic, average
from derive.solvers.simulation.rare_events import Trials, try_rare_events
from derive.solvers.simulation.simulator import FEWEST_REPLICATIONS, Record, Simulator

# If few replications have arrived after this many steps, the batch is given up for a longer one.
_PATIENCE = 400
# That batch has fewer replications, and more steps, by this factor.
_THINNING = 10


def run_until(simulator: Simulator, is_end: NDArray[np.bool_]) -> Record:
    """Run replications from the initial state until they enter one of some states, as many as the budget allows."""
    arrays = simulator.arrays
    fewer = max(FEWEST_REPLICATIONS, simulator.runs // _THINNING)
    for size, patience in ((simulator.runs, _PATIENCE), (fewer, _PATIENCE * _THINNING)):
        replications = simulator.entering(np.full(size, arrays.start))
        record = simulator.run(replications, is_end[arrays.targets], patience=patience)
        if record.finished.all() or record.steps != patience:
            break
    return record


class Passages:
    """The first passage to some states, which is simulated when a moment of it is first asked for."""

    def __init__(self, simulator: Simulator, names: tuple[str, ...]) -> None:
        self._simulator = simulator
        self._goals = np.isin(simulator.arrays.states, names)
        # The states from which no path leads to a goal.
        self._traps = ~simulator.paths.reaching(self._goals)
        self._can_arrive = not self._traps[simulator.arrays.initial]
        self._can_miss = bool(simulator.paths.reaching(self._traps, avoiding=self._goals)[simulator.arrays.initial])

    @cached_property
    def _record(self) -> Record:
        return run_until(self._simulator, self._goals | self._traps)

    @cached_property
    def _trials(self) -> Trials:
        """Extra replications on which rare events are forced, to see whether those matter."""
        arrays = self._simulator.arrays
        starts = np.full(len(self._record.ends), arrays.start)
        return try_rare_events(self._simulator, self._record, starts, self._goals[arrays.targets])

    @cached_property
    def _outcomes(self) -> Sample:
        return Sample(len(self._record.ends))

    def statistic(self, query: Query) -> Statistic:
        """Return the estimate of the passage's probability, mean or variance."""
        if not self._can_arrive:
            return Statistic(0.0 if query.is_probability else math.inf)
        if query.is_probability and self._simulator.paths.must_reach(self._goals):
            return Statistic(1.0)
        record = self._record
        last_states = self._simulator.arrays.targets[record.ends.transition]
        size = len(last_states)
        if not query.is_probability and self._traps[last_states].any():
            return Statistic(math.inf)
        if not record.finished.all():
            ended = record.finished.sum()
            raise NoEstimateError(f"too rare to estimate: only {ended:,} of {size:,} runs came to an end")
        if query.is_probability:
            return self._probability(self._goals[last_states]) if self._can_miss else Statistic(1.0)
        if self._can_miss:
            note = "the diagram has a way of never arriving, which would make it infinite, but no run took it"
            raise NoEstimateError(note)
        if not record.steps:
            return Statistic(0.0)
        times = np.append(record.elapsed, self._trials.elapsed)
        if query.moment is PassageMoment.MEAN:
            return average(times, self._trials.sample)
        # Taken from one of the times, so that equal times have no variance from the rounding of their mean.
        offsets = times - times[0]
        return average((offsets - offsets[:size].mean()) ** 2 * (size / (size - 1)), self._trials.sample)

    def _probability(self, arrived: NDArray[np.bool_]) -> Statistic:
        rarer = min(arrived.sum(), (~arrived).sum())
        if rarer < FEWEST_EVENTS:
            raise NoEstimateError(f"too rare to estimate: one outcome came {rarer} times")
        return average(arrived, self._outcomes)
