"""Forces the events that a simulation saw too seldom, to learn whether they matter.

A sample cannot show a long stay that it never met. So each rare transition, and each rare bin in the tail of a law, is
forced in some extra replications, called *trials*. They add nothing to an estimate, and only tell whether to trust it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.solvers.simulation.intervals import FEWEST_EVENTS, Sample
from derive.solvers.simulation.simulator import MOST_STEPS, Record, Rewards, Simulator
from derive.solvers.simulation.transition_arrays import BY_RATE

# Each rare event is tried this often, since what follows it is random; less often if the trials outnumber the runs.
_REPEATS = 32
# A transition expected less often than this is left out. To matter it would have to outlast any realistic stay.
_NEGLIGIBLE_TRANSITION = 1e-30
# A bin is left out if it adds less than this to the sum of the squares of all draws, in units of the law's mode.
_NEGLIGIBLE_BIN = 1e-6
# A trial of a long clock is extrapolated after twice the steps of the longest real replication, and this many more.
_SPARE_STEPS = 200
# A trial of a transition may take this many more again, and is then taken to last for ever.
_SPARE_STEPS_AFTER_A_TRANSITION = MOST_STEPS // 4


@dataclass(frozen=True)
class Trials:
    """The outcomes of the trials that go with a sample."""

    sample: Sample
    #: For each trial, the duration of the whole passage or cycle that has the rare event.
    elapsed: NDArray[np.float64]
    #: For each trial, the rewards of that passage or cycle.
    earned: NDArray[np.float64]


class _TrialStarts(NamedTuple):
    """How some trials begin, and what they stand for. Each field has an entry for each trial."""

    transitions: NDArray[np.intp]
    #: The least time left on each clock, with a row for each clock.
    least_times: NDArray[np.float64]
    #: How often such an outcome is expected among all the real replications.
    expected: NDArray[np.float64]
    #: The name of the rare event.
    events: list[str]


def try_rare_events(
    simulator: Simulator,
    record: Record,
    first_transitions: NDArray[np.intp],
    goal: NDArray[np.bool_],
    rewards: Rewards | None = None,
) -> Trials:
    """Run trials of the events that are rare in a record, whose replications began with `first_transitions`.

    `goal` marks the transitions that end a cycle, if there are `rewards`, or else those that end a passage.
    """
    continues = np.ones(len(goal), bool) if rewards else ~goal
    expected = _expected_rare_counts(simulator, record, continues)
    first_counts = np.bincount(first_transitions, minlength=len(goal)).astype(float)
    entries = (np.maximum(record.counts, expected) + first_counts) * continues
    transitions = _rare_transitions(simulator, expected)
    tails = _rare_tails(simulator, entries)
    steps = 2 * record.steps + _SPARE_STEPS
    outcomes = [
        _run_trials(simulator, record, transitions, goal, rewards, steps + _SPARE_STEPS_AFTER_A_TRANSITION),
        _run_trials(simulator, record, tails, goal, rewards, steps),
    ]
    events = transitions.events + tails.events
    return Trials(
        Sample(len(first_transitions), np.append(transitions.expected, tails.expected), events),
        np.concatenate([elapsed for elapsed, _ in outcomes]),
        np.concatenate([earned for _, earned in outcomes]),
    )


def _run_trials(
    simulator: Simulator,
    record: Record,
    starts: _TrialStarts,
    goal: NDArray[np.bool_],
    rewards: Rewards | None,
    most_steps: int,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the duration and the rewards of each trial, with an allowance for the time before its rare event."""
    is_cycle = rewards is not None
    replications = simulator.entering(starts.transitions)
    replications.times_left = np.maximum(replications.times_left, starts.least_times)
    replications.is_artificial = True
    trials = simulator.run(
        replications, goal, earliest=int(is_cycle), until_restarted=is_cycle, rewards=rewards, most_steps=most_steps
    )
    # A trial that is waiting for a long clock is extrapolated to its end. Any other unfinished trial may never end.
    is_awaited = (starts.least_times > 0) & (trials.start_steps == 0) & (trials.ends.times_left < np.inf)
    time_to_go = np.where(is_awaited.any(0), trials.ends.times_left.max(0, where=is_awaited, initial=0), np.inf)
    extrapolation = np.where(trials.finished, 1, 1 + time_to_go / trials.elapsed)
    earned = trials.earned * extrapolation[:, None]
    if rewards:
        before = _stays_before(simulator, record, starts.transitions)
        earned += rewards.per_time[starts.transitions] * before[:, None] + rewards.per_transition[starts.transitions]
    else:
        before = _times_before(simulator, record, starts.transitions)
    return before + trials.elapsed * extrapolation, earned


def _times_before(simulator: Simulator, record: Record, transitions: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return when in a passage these transitions come: at their mean time if that is known, or else at random."""
    is_later = transitions != simulator.arrays.start
    random_times = simulator.random.random(len(transitions)) * record.elapsed.mean() * is_later
    counts = record.counts[transitions]
    return np.where(counts >= FEWEST_EVENTS, record.time_sums[transitions] / counts, random_times)


def _stays_before(simulator: Simulator, record: Record, transitions: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return random lengths for the stays that these transitions cut short. Some transitions have no other effect."""
    sources = simulator.arrays.sources
    visits = np.bincount(sources, record.counts, len(record.time_in_state))
    mean_stays = record.time_in_state / np.maximum(1, visits)
    stays: NDArray[np.float64] = simulator.random.random(len(transitions)) * mean_stays[sources[transitions]]
    return stays


def _repeats(simulator: Simulator, event_count: int) -> int:
    """Return how many trials each event gets."""
    return int(np.clip(simulator.runs // max(1, event_count), 1, _REPEATS))


def _expected_rare_counts(simulator: Simulator, record: Record, continues: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return a rough upper bound on how often each rare transition is expected in such a record, and 0 for the others.

    `continues` marks the transitions after which a replication goes on.
    """
    arrays = simulator.arrays
    is_rare = simulator.paths.possible & (record.counts < FEWEST_EVENTS)
    by_rate = arrays.causes == BY_RATE
    if arrays.starts_at_random:
        # The weights of the first transition are probabilities.
        by_rate &= arrays.sources != arrays.initial
    was_visited = np.bincount(arrays.sources, record.counts, len(arrays.states)) > 0
    # A clock that never ended in a state is taken to be just about to.
    endings = np.bincount(arrays.places, record.counts)[arrays.places] + was_visited[arrays.sources]
    exposures = arrays.weights * record.time_in_state[arrays.sources]
    expected: NDArray[np.float64] = is_rare * np.where(by_rate, exposures, arrays.shares * endings)

    # Rare transitions lead on to rarer ones. A rate has only as long to act as the clocks beside it allow.
    mean_times = [extent.mean for extent in simulator.extents]
    longest_stays = np.where(arrays.running, mean_times, np.inf).min(1, initial=np.inf)
    rate_probabilities = np.fmin(arrays.shares, arrays.weights * longest_stays[arrays.sources])
    probabilities = is_rare * np.where(by_rate, rate_probabilities, arrays.shares)
    while True:
        expected[expected < _NEGLIGIBLE_TRANSITION] = 0
        visits = np.zeros(len(arrays.states))
        np.maximum.at(visits, arrays.targets, expected * continues)
        following = visits[arrays.sources] * probabilities
        if not (following > np.maximum(expected, _NEGLIGIBLE_TRANSITION)).any():
            return expected
        expected = np.maximum(expected, following)


def _rare_transitions(simulator: Simulator, expected: NDArray[np.float64]) -> _TrialStarts:
    """Return trials for each transition whose expected count is not 0."""
    repeats = _repeats(simulator, int(np.count_nonzero(expected)))
    transitions = np.repeat(np.flatnonzero(expected), repeats)
    least_times = np.zeros((len(simulator.extents), len(transitions)))
    events = [simulator.arrays.events[transition][0] for transition in transitions]
    return _TrialStarts(transitions, least_times, expected[transitions] / repeats, events)


def _rare_tails(simulator: Simulator, entries: NDArray[np.float64]) -> _TrialStarts:
    """Return trials for the rare long times of all clocks. `entries` has the count of each transition."""
    clock_count = len(simulator.extents)
    groups = [_TrialStarts(np.zeros(0, np.intp), np.zeros((clock_count, 0)), np.zeros(0), [])]
    for clock, start_counts in enumerate(simulator.arrays.starts.T * entries):
        groups += _tail_of_clock(simulator, clock, start_counts)
    return _TrialStarts(
        np.concatenate([group.transitions for group in groups]),
        np.hstack([group.least_times for group in groups]),
        np.concatenate([group.expected for group in groups]),
        [event for group in groups for event in group.events],
    )


def _tail_of_clock(simulator: Simulator, clock: int, start_counts: NDArray[np.float64]) -> Iterator[_TrialStarts]:
    """Yield trials for the rare long times of one clock, given how often each transition starts that clock.

    Each time is forced on the clock alone, and also on the clocks beside it, which would otherwise cut it short.
    """
    arrays = simulator.arrays
    extent = simulator.extents[clock]
    draws = start_counts.sum()
    (bins,) = np.nonzero(_worth_trying(draws * extent.probabilities, extent.times / extent.mode))
    if not len(bins):
        return
    repeats = _repeats(simulator, len(bins) * len(arrays.clocks))
    times = np.repeat(extent.times[bins], repeats)
    transitions = simulator.random.choice(len(start_counts), len(times), p=start_counts / draws)
    # These have a row for each clock and a column for each trial.
    is_this_clock = np.arange(len(arrays.clocks))[:, None] == clock
    competes = arrays.running[arrays.targets[transitions]].T & ~is_this_clock
    survivals = [other.survival(times) for other in simulator.extents]

    expected_alone = np.repeat(draws * extent.probabilities[bins], repeats)
    expected_together = expected_alone * np.prod(survivals, axis=0, where=competes) * competes.any(0)
    for is_long, expected in ((is_this_clock, expected_alone), (is_this_clock | competes, expected_together)):
        tried = (expected < FEWEST_EVENTS) & _worth_trying(expected, times / extent.mode)
        events = [f"a long time of clock {arrays.clocks[clock]}"] * tried.sum()
        yield _TrialStarts(transitions[tried], (is_long * times)[:, tried], expected[tried] / repeats, events)


def _worth_trying(expected: NDArray[np.float64], relative_times: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell which bins are at or beyond the mode of their law, and add enough to its variance to matter."""
    return (relative_times >= 1) & (expected * relative_times**2 > _NEGLIGIBLE_BIN)
