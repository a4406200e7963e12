"""Discrete-event simulation of a model's diagram, with many replications at once in NumPy arrays.

The simulator uses neither the state space nor the kernel of the other solvers, and so can check those solvers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from derive.errors import DeriveError
from derive.model.queries import Query
from derive.solvers.simulation.extents import extent_of
from derive.solvers.simulation.paths import Paths
from derive.solvers.simulation.simultaneous import SimultaneousEnds
from derive.solvers.simulation.transition_arrays import BY_RATE, TransitionArrays

# Fewer independent replications than this give a poor standard error.
FEWEST_REPLICATIONS = 200
# The budget of one batch of replications is this many transitions for each run that the user asks for.
_TRANSITIONS_PER_RUN = 4000
# A small study gets the budget of one with 2,000 runs.
_LEAST_BUDGET = 2000 * _TRANSITIONS_PER_RUN
# However few replications are left, a step takes time. This many take a few seconds.
MOST_STEPS = 60_000
# A batch has stalled if this share of it is still going when its patience ends: the rest would outlast the budget.
_STALLED_SHARE = 0.85
# A branch is chosen by a random integer below this, which leaves room in 64 bits for the state and the cause.
_BRANCH_RESOLUTION = 2**40
# A law is sampled this many times at once, since a call can cost much more than a draw.
_DRAWS_AT_ONCE = 2**15
# An infinite time means that a clock does not run, so a draw that overflows is cut to this.
_LONGEST_DRAW = 1e300
# The time left on a clock gathers a rounding error at each transition, up to this share of its whole time.
_GATHERED_ROUNDING = 1e-11
# The work is not known beforehand. An ordinary study takes about a quarter of a budget, shown as 1 - e^-2 done.
_PROGRESS_RATE = 8


@dataclass
class Replications:
    """The current state of a batch of independent replications of the system."""

    #: The last transition of each replication. Its target is the current state.
    transition: NDArray[np.intp]
    #: The time left on each clock, with a row for each clock. It is infinite if the clock neither runs nor is paused.
    times_left: NDArray[np.float64]
    #: Whether the replications began in a forced state. They may then tie, or take an impossible path.
    is_artificial: bool = False

    def __len__(self) -> int:
        return len(self.transition)

    def __getitem__(self, chosen: slice | NDArray[np.intp] | NDArray[np.bool_]) -> Replications:
        """Return a copy of some of the replications."""
        return Replications(self.transition[chosen].copy(), self.times_left[:, chosen].copy(), self.is_artificial)


@dataclass(frozen=True)
class Rewards:
    """What transitions earn, with a row for each transition and a column for each quantity."""

    #: The reward for each unit of time in the stay before the transition.
    per_time: NDArray[np.float64]
    #: The reward for the transition itself.
    per_transition: NDArray[np.float64]


class Record:
    """The results of simulating a batch of replications."""

    def __init__(self, arrays: TransitionArrays, replications: Replications, rewards: Rewards | None) -> None:
        size = len(replications)
        #: Each replication as it was when it finished, or when the batch was given up.
        self.ends = replications[:]
        #: The number of steps of the longest replication.
        self.steps = 0
        #: For each replication: whether it reached its goal, the time that it took, and its rewards.
        self.finished: NDArray[np.bool_] = np.zeros(size, bool)
        self.elapsed: NDArray[np.float64] = np.zeros(size)
        self.earned: NDArray[np.float64] = np.zeros((size, rewards.per_time.shape[1] if rewards else 0))
        #: For each clock and replication, the step at which the clock last started.
        self.start_steps: NDArray[np.intp] = np.zeros(replications.times_left.shape, int)
        #: For each transition, over all replications: how often it happened, and the sum of the times when it did.
        self.counts: NDArray[np.float64] = np.zeros(len(arrays.targets))
        self.time_sums: NDArray[np.float64] = np.zeros(len(arrays.targets))
        #: For each state, the time spent in it over all replications.
        self.time_in_state: NDArray[np.float64] = np.zeros(len(arrays.states))


class Simulator:
    """Advances a batch of replications in steps. In one step, each replication makes one transition."""

    def __init__(
        self,
        arrays: TransitionArrays,
        queries: Sequence[Query],
        runs: int,
        seed: int | list[int],
        progress: Callable[[float], None] | None,
    ) -> None:
        self.arrays = arrays
        self.runs = runs
        self.random = np.random.default_rng(seed)
        #: The most transitions that one batch may make, over all its replications.
        self.budget = max(_LEAST_BUDGET, _TRANSITIONS_PER_RUN * runs)
        self._progress = progress
        self._transitions_made = 0
        self._unused_draws = [self._sample(clock, _DRAWS_AT_ONCE) for clock in range(len(arrays.clocks))]
        self.extents = [extent_of(law, arrays.value) for law in arrays.laws]
        self.paths = Paths(arrays, self.extents)
        self._clocks_with_atoms = np.flatnonzero([extent.has_atoms for extent in self.extents])
        #: For each clock, by how much two times left on it may differ and be the same. It is 0 if it cannot tie.
        self.time_tolerances = _GATHERED_ROUNDING * np.array([x.mean if x.has_atoms else 0 for x in self.extents])
        self.ties = SimultaneousEnds(arrays, queries)

        # A step goes clock by clock, so these have a contiguous row for each clock.
        self._keeps = arrays.keeps.T.copy()
        self._starts = arrays.starts.T.copy()
        has_pauses = (arrays.live != arrays.running).any()
        self._running = arrays.running.T.copy() if has_pauses else None
        self._total_rates = arrays.totals[:, BY_RATE].copy()
        if arrays.starts_at_random:
            self._total_rates[arrays.initial] = np.inf
        self._branch_thresholds = _branch_thresholds(arrays)

    def entering(self, transitions: NDArray[np.intp]) -> Replications:
        """Return replications that have just made these transitions, but with every clock new."""
        left = np.full((len(self.arrays.clocks), len(transitions)), np.inf)
        for clock, is_live in enumerate(self.arrays.live[self.arrays.targets[transitions]].T):
            left[clock, is_live] = self._draw(clock, is_live.sum())
        return Replications(transitions, left, is_artificial=bool((transitions != self.arrays.start).any()))

    def run(
        self,
        replications: Replications,
        goal: NDArray[np.bool_],
        *,
        earliest: int | NDArray[np.int64] = 0,
        until_restarted: bool = False,
        times_left: NDArray[np.float64] | None = None,
        rewards: Rewards | None = None,
        patience: int | None = None,
        most_steps: int = MOST_STEPS,
    ) -> Record:
        """Simulate each replication until, from step `earliest` on, its last transition is marked in `goal`.

        With `until_restarted`, it also goes on until no clock is left that started before that step. Where `times_left`
        has a number for a clock, that must be the time left on the clock.

        The batch is given up after `most_steps`, at the end of the budget, or if few have finished at step `patience`.
        """
        size = len(replications)
        # An artificial replication stops at an impossible transition, since what follows means nothing.
        is_impossible = ~self.paths.possible & (self.arrays.weights > 0) & replications.is_artificial
        stops = goal | is_impossible
        record = Record(self.arrays, replications, rewards)
        transition_limit = self._transitions_made + self.budget

        # These arrays shrink as replications finish. `indices` has the places in the record of those that go on.
        indices = np.arange(size)
        current = replications[:]
        earliest_steps = np.broadcast_to(earliest, size)
        elapsed = record.elapsed.copy()
        earned = record.earned.copy()
        start_steps = record.start_steps.copy()
        first_step_to_check = 0 if is_impossible.any() else earliest_steps.min(initial=most_steps)

        def save(chosen: slice | NDArray[np.intp]) -> None:
            places = indices[chosen]
            record.ends.transition[places] = current.transition[chosen]
            record.ends.times_left[:, places] = current.times_left[:, chosen]
            record.elapsed[places] = elapsed[chosen]
            record.earned[places] = earned[chosen]
            record.start_steps[:, places] = start_steps[:, chosen]

        while True:
            is_at_stop = stops[current.transition] if record.steps >= first_step_to_check else None
            if is_at_stop is not None and is_at_stop.any():
                must_go_on = earliest_steps > record.steps
                if until_restarted:
                    must_go_on |= ((start_steps < earliest_steps) & (current.times_left < np.inf)).any(0)
                if times_left is not None:
                    must_go_on |= self._differ_in_times_left(current, times_left)
                is_done = is_at_stop & (~must_go_on | is_impossible[current.transition])
                if is_done.any():
                    save(np.flatnonzero(is_done))
                    record.finished[indices[is_done]] = True
                    rest = np.flatnonzero(~is_done)
                    indices = indices.take(rest)
                    current.transition = current.transition.take(rest)
                    current.times_left = current.times_left.take(rest, 1)
                    earliest_steps = earliest_steps.take(rest)
                    elapsed = elapsed.take(rest)
                    earned = earned.take(rest, 0)
                    start_steps = start_steps.take(rest, 1)
            has_stalled = record.steps == patience and len(indices) > _STALLED_SHARE * size
            is_exhausted = record.steps >= most_steps or self._transitions_made > transition_limit
            if not len(indices) or has_stalled or is_exhausted:
                save(slice(None))
                return record
            record.steps += 1
            state, stay = self.step(current, start_steps, record.steps)
            elapsed += stay
            made = current.transition
            np.add.at(record.counts, made, 1.0)
            np.add.at(record.time_sums, made, elapsed)
            np.add.at(record.time_in_state, state, stay)
            if rewards:
                earned += rewards.per_time.take(made, 0) * stay[:, None] + rewards.per_transition.take(made, 0)

    def step(
        self, replications: Replications, start_steps: NDArray[np.intp], step: int
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Make one transition in each replication, in place. Return the state that each left, and its stay there.

        The number `step` is written into `start_steps` for each clock that starts.
        """
        size = len(replications)
        state = self.arrays.targets[replications.transition]

        # The rates race with the running clocks.
        stay = self.random.standard_exponential(size) / self._total_rates[state]
        cause = np.full(size, BY_RATE)
        running = None if self._running is None else self._running[:, state]
        running_left = (
            replications.times_left if running is None else np.where(running, replications.times_left, np.inf)
        )
        for clock, left in enumerate(running_left):
            cause = np.where(left < stay, 1 + clock, cause)
            stay = np.minimum(stay, left)
        # If no clock ever pauses, this changes the replications' own array.
        running_left -= stay
        if len(self._clocks_with_atoms) > 1:
            self._resolve_ties(running_left, state, cause, replications.is_artificial)
        if running is not None:
            replications.times_left = np.where(running, running_left, replications.times_left)

        # One search chooses the branch for every state and cause.
        place = state * self.arrays.totals.shape[1] + cause
        keys = place * _BRANCH_RESOLUTION + (self.random.random(size) * _BRANCH_RESOLUTION).astype(np.int64)
        replications.transition = self._branch_thresholds.searchsorted(keys, "right")

        for clock, left in enumerate(replications.times_left):
            left[:] = np.where(self._keeps[clock][replications.transition], left, np.inf)
            (starting,) = self._starts[clock][replications.transition].nonzero()
            left[starting] = self._draw(clock, len(starting))
            start_steps[clock][starting] = step
        self._transitions_made += size
        if self._progress:
            self._progress(-math.expm1(-_PROGRESS_RATE * self._transitions_made / self.budget))
        return state, stay

    def _differ_in_times_left(self, replications: Replications, times_left: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Tell which replications do not have these times left on their clocks. NaN stands for any time."""
        differs = np.abs(replications.times_left - times_left[:, None]) > self.time_tolerances[:, None]
        return np.asarray(differs.any(0))

    def _resolve_ties(
        self, left: NDArray[np.float64], state: NDArray[np.intp], cause: NDArray[np.intp], is_artificial: bool
    ) -> None:
        """Where several clocks end at once, make the one that goes first the `cause`, and set their `left` to 0."""
        is_due = left[self._clocks_with_atoms] <= self.time_tolerances[self._clocks_with_atoms, None]
        tied = np.flatnonzero((is_due.sum(0) > 1) & (cause != BY_RATE))
        if not len(tied):
            return
        # Replications with the same state and the same clocks due are handled as one group.
        keys = np.vstack([state[tied], np.packbits(is_due[:, tied], 0)])
        order = np.lexsort(keys)
        group_starts = 1 + np.flatnonzero(np.diff(keys[:, order]).any(0))
        for group in np.split(tied[order], group_starts):
            group_state = int(state[group[0]])
            clocks = self._clocks_with_atoms[is_due[:, group[0]]]
            due = frozenset(clocks.tolist())
            if not is_artificial:
                self.ties.check(group_state, due, len(group))
            cause[group] = 1 + self.ties.candidates(group_state, due)[0]
            left[np.ix_(clocks, group)] = 0

    def _draw(self, clock: int, size: int) -> NDArray[np.float64]:
        """Return `size` new times for a clock, from those sampled ahead."""
        unused = self._unused_draws[clock]
        if size > len(unused):
            unused = self._sample(clock, max(size, _DRAWS_AT_ONCE))
        self._unused_draws[clock] = unused[size:]
        return unused[:size]

    def _sample(self, clock: int, size: int) -> NDArray[np.float64]:
        try:
            times: NDArray[np.float64] = self.arrays.laws[clock].sample(self.random, size, self.arrays.value)
        except DeriveError as error:
            raise error.about(f"clock {self.arrays.clocks[clock]}") from None
        return np.minimum(times, _LONGEST_DRAW)


def _branch_thresholds(arrays: TransitionArrays) -> NDArray[np.int64]:
    """Return the cumulative probabilities of all transitions, as one rising array of integers.

    Each pair of a state and a cause has its own range of `_BRANCH_RESOLUTION` numbers, which its branches share.
    """
    places = arrays.places[: arrays.start]
    groups = np.split(arrays.shares[: arrays.start], np.flatnonzero(np.diff(places)) + 1)
    cumulative = [np.cumsum(group) for group in groups]
    offsets = np.concatenate([sums / sums[-1:] * _BRANCH_RESOLUTION for sums in cumulative]).astype(np.int64)
    thresholds: NDArray[np.int64] = places * _BRANCH_RESOLUTION + offsets
    return thresholds
