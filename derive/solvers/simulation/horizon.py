"""Finite-horizon simulation: estimates measures at a time, and up to that time, from independent replications."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from derive.advice import Remedy
from derive.laws import GivenHazard, Law
from derive.model.measures import When
from derive.model.queries import PassageMoment, Query
from derive.solvers.simulation.intervals import FEWEST_EVENTS, NoEstimateError, Sample, Statistic, average
from derive.solvers.simulation.paths import SAME_INSTANT
from derive.solvers.simulation.simulator import FEWEST_REPLICATIONS, MOST_STEPS, Simulator
from derive.solvers.simulation.transition_arrays import BY_RATE


class Horizon:
    """Runs replications up to a time. A transition at that very instant counts as made."""

    def __init__(self, simulator: Simulator, time: float, queries: Sequence[Query]) -> None:
        self._simulator = simulator
        self._arrays = simulator.arrays
        self._time = time
        self._queries = list(queries)
        self._state_rewards, self._transition_rewards = self._arrays.rewards(queries)
        # A pilot run shows how many steps the time takes, and so how many replications the budget allows.
        steps = self._run(FEWEST_REPLICATIONS)
        if steps < MOST_STEPS:
            steps = self._run(int(np.clip(simulator.budget // steps, FEWEST_REPLICATIONS, simulator.runs)))
        self._is_finished = steps < MOST_STEPS
        self._sample = Sample(len(self._states))

    def _run(self, size: int) -> int:
        """Run `size` replications up to the time, and keep their outcomes. Return the number of steps taken."""
        arrays = self._arrays
        replications = self._simulator.entering(np.full(size, arrays.start))
        # The outcomes: the last state, each clock's age, each query's reward, and whether its states were entered.
        self._states = arrays.targets[replications.transition]
        self._ages = np.zeros(replications.times_left.shape)
        self._earned = np.zeros((size, len(self._queries)))
        self._entered = self._state_rewards[self._states] > 0

        active = np.arange(size)
        time_left = np.full(size, self._time)
        for steps in range(1, MOST_STEPS):
            restarted = np.zeros(replications.times_left.shape, int)
            state, stay = self._simulator.step(replications, restarted, 1)
            is_in_time = stay <= time_left + SAME_INSTANT * self._time
            stay = np.minimum(stay, time_left)
            self._earned[active] += self._state_rewards[state] * stay[:, None]
            self._ages[:, active] += arrays.running[state].T * stay

            # Only the replications whose transition came in time make it, and go on.
            active = active[is_in_time]
            time_left = (time_left - stay)[is_in_time]
            replications = replications[is_in_time]
            self._states[active] = arrays.targets[replications.transition]
            self._ages[:, active] *= 1 - restarted[:, is_in_time]
            self._earned[active] += self._transition_rewards[replications.transition]
            self._entered[active] |= self._state_rewards[self._states[active]] > 0
            if not len(active):
                return steps
        return MOST_STEPS

    def statistic(self, query: Query, when: When) -> Statistic:
        """Return the estimate of a query at the time, or of its average up to the time."""
        if not self._is_finished:
            raise NoEstimateError(f"too slow to simulate: the time takes more than {MOST_STEPS:,} transitions")
        column = self._queries.index(query)
        if query.moment is PassageMoment.MEAN:
            values = 1.0 - self._entered[:, column]
        elif query.moment is PassageMoment.PROBABILITY:
            values = 1.0 * self._entered[:, column]
        elif when == "average" and self._time:
            values = self._earned[:, column] / self._time
        elif query.events:
            values = self._event_rates(column)
        else:
            values = self._state_rewards[self._states, column]
        median = np.sort(values)[len(values) // 2]
        others = int((np.abs(values - median) > SAME_INSTANT * abs(median)).sum())
        if not others and self._is_certain(column):
            return Statistic(float(median))
        if others < FEWEST_EVENTS:
            raise NoEstimateError(f"too rare to estimate: all but {others} of {len(values):,} runs gave {median:.6g}")
        return average(values, self._sample)

    def _is_certain(self, column: int) -> bool:
        """Tell whether the diagram alone shows that every replication gives a query the same value."""
        arrays = self._arrays
        possible = self._simulator.paths.possible
        rewards = self._state_rewards[[arrays.initial, *arrays.targets[possible]], column]
        if arrays.starts_at_random:
            # The initial state then takes no time.
            rewards = rewards[1:]
        is_constant = rewards.min() == rewards.max() and not self._transition_rewards[possible, column].any()
        return bool(is_constant or not (self._time or arrays.starts_at_random))

    def _event_rates(self, column: int) -> NDArray[np.float64]:
        """Return each replication's rate of the counted events at the time. A clock ends at its hazard rate."""
        arrays = self._arrays
        weights = np.zeros(arrays.totals.shape)
        np.add.at(weights, (arrays.sources, arrays.causes), arrays.weights * self._transition_rewards[:, column])
        rates: NDArray[np.float64] = weights[self._states, BY_RATE]
        for clock, law in enumerate(arrays.laws):
            counts = weights[self._states, 1 + clock] > 0
            if counts.any():
                rates[counts] += weights[self._states[counts], 1 + clock] * self._hazard(law, self._ages[clock, counts])
        return rates

    def _hazard(self, law: Law, ages: NDArray[np.float64]) -> NDArray[np.float64]:
        if isinstance(law, GivenHazard):
            return law.rate_at(ages, self._arrays.value)
        return self._density_or_survival(law, ages, survival=False) / self._density_or_survival(
            law, ages, survival=True
        )

    def _density_or_survival(self, law: Law, ages: NDArray[np.float64], survival: bool) -> NDArray[np.float64]:
        """Evaluate a law's density, or its survival function, from its closed form."""
        pieces = law.pieces(survival) or law.simplest().pieces(survival)
        if not pieces:
            raise NoEstimateError(f"simulation has no rate of ending for a {law.name} law", Remedy.ACCUMULATE)
        value = self._arrays.value
        total = np.zeros(len(ages))
        for formula, low, high in pieces:
            start = value(low)
            end = np.inf if high.is_infinite else value(high)
            total += np.where((start <= ages) & (ages < end), value(formula, ages), 0)
        return total
