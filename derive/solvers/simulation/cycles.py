"""The regenerative method: simulates a closed class in whole cycles, so that its start and end do not bias averages.

A cycle runs from one visit of an *anchor* to the next. An anchor is an entry into one state, with the same clocks new
each time. If all clocks are new the system regenerates, and by Wald's identity no warm-up is needed. It regenerates too
if the other clocks are fixed and have the same time left at each visit, as periodic tests have. Otherwise there is a
warm-up, until the ages of the other clocks no longer show how the replications began.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from derive.solvers.simulation.intervals import NoEstimateError
from derive.solvers.simulation.simulator import FEWEST_REPLICATIONS, Record, Replications, Rewards, Simulator

# A replication is counted for at least this many steps, and then to the end of its cycle.
_COUNTED_STEPS = 3000
# The search for an anchor and the warm-up each go on in rounds with these numbers of steps, until they succeed.
_ROUNDS = (250, 500, 1000, 2000, 4000, 8000)
# An anchor that regenerates is exact, so it is preferred to one that comes up to this many times as often.
_REGENERATION_BONUS = 10
# A clock that keeps its age through the anchor must be restarted this many times in a cycle.
_RESTARTS_PER_CYCLE = 2
# The replications are few enough that the simulator's budget covers this many cycles of each.
_CYCLES_IN_BUDGET = 4
# Ages that differ at this level of significance prolong the warm-up. A false alarm only costs time.
_SIGNIFICANCE = 0.01
# Replications are counted for this many times the warm-up, which dilutes any bias that is left.
_COUNTED_PER_WARM_UP = 2
# The times left on a clock are compared in ticks, each this many times the clock's tolerance.
_TOLERANCES_PER_TICK = 100
# If this many replications have the same times left, that is no coincidence.
_FEWEST_MATCHES = 3
# Runs are up to this share longer, at random, to put the replications of a nearly periodic system out of step.
_JITTER = 0.25


@dataclass(frozen=True)
class Anchor:
    """The event that ends one cycle and begins the next."""

    #: For each transition, whether it ends a cycle.
    transitions: NDArray[np.bool_]
    #: For each clock, whether it keeps its age through those transitions.
    kept: NDArray[np.bool_]
    #: The mean number of steps in a cycle.
    steps: float
    #: The time left on each kept clock, and NaN for the other clocks. It is None unless each visit has the same times.
    times_left: NDArray[np.float64] | None = None

    @property
    def keeps_unknown_ages(self) -> bool:
        return bool(self.kept.any()) and self.times_left is None


def simulate_cycles(simulator: Simulator, replications: Replications, rewards: Rewards) -> tuple[Anchor, Record]:
    """Choose an anchor, bring the replications to it, and record their rewards over whole cycles from there."""
    anchor = _find_anchor(simulator, replications[:FEWEST_REPLICATIONS])
    if anchor.kept.any() and np.count_nonzero(simulator.time_tolerances) > 1:
        anchor = _find_periodic_anchor(simulator, replications) or anchor
    affordable = int(simulator.budget / (_CYCLES_IN_BUDGET * anchor.steps))
    replications = replications[: max(FEWEST_REPLICATIONS, affordable)]
    if anchor.keeps_unknown_ages:
        replications, warm_up_steps = _warm_up(simulator, replications, anchor)
    else:
        replications = _run_to_anchor(simulator, replications, anchor, 0).ends
        warm_up_steps = 0
    counted_steps = max(_COUNTED_STEPS, _COUNTED_PER_WARM_UP * warm_up_steps)
    return anchor, _run_to_anchor(simulator, replications, anchor, counted_steps, rewards)


def _find_anchor(simulator: Simulator, replications: Replications) -> Anchor:
    """Return the entry that gives the most cycles in a pilot run, with a preference for one that regenerates."""
    arrays = simulator.arrays
    # Transitions are the same entry if they have the same target and keep the same clocks.
    entries, entry_of = np.unique(np.column_stack([arrays.targets, arrays.keeps]), axis=0, return_inverse=True)
    entry_of = entry_of.ravel()
    kept = entries[:, 1:].astype(bool)
    counts = np.zeros(len(entry_of))
    any_transition = np.ones(len(entry_of), bool)
    for steps in _ROUNDS:
        record = simulator.run(replications, any_transition, earliest=steps)
        replications = record.ends
        counts += record.counts
        visits = np.bincount(entry_of, counts)
        restarts = counts @ arrays.starts
        allowed_by_clocks = np.where(kept, restarts / _RESTARTS_PER_CYCLE, np.inf).min(1, initial=np.inf)
        cycles = np.minimum(visits, allowed_by_clocks)
        best = (cycles * np.where(kept.any(1), 1, _REGENERATION_BONUS)).argmax()
        if cycles[best] >= len(replications):
            return Anchor(entry_of == best, kept[best], counts.sum() / cycles[best])
    commonest = visits.argmax()
    if cycles[commonest] == visits[commonest]:
        raise NoEstimateError("too slow to simulate: the system takes too many steps to return to a state")
    slowest = arrays.clocks[np.where(kept[commonest], restarts, np.inf).argmin()]
    raise NoEstimateError(f"too slow to simulate: clock {slowest} runs through too many other events")


def _find_periodic_anchor(simulator: Simulator, replications: Replications) -> Anchor | None:
    """Return an entry at which the kept clocks always have the same times left, if every replication returns to it."""
    arrays = simulator.arrays
    is_fixed = simulator.time_tolerances > 0
    # The candidates are ends of fixed clocks that leave only fixed clocks with an age.
    is_candidate = np.append(False, is_fixed)[arrays.causes] & ~arrays.keeps[:, ~is_fixed].any(1)
    ends = simulator.run(replications, is_candidate, earliest=_ROUNDS[0], most_steps=_ROUNDS[1]).ends
    ends = ends[is_candidate[ends.transition]]
    if not len(ends):
        return None
    all_times_left = np.where(arrays.keeps[ends.transition], ends.times_left.T, np.nan)
    ticks = np.nan_to_num(np.round(all_times_left / (_TOLERANCES_PER_TICK * simulator.time_tolerances)), nan=-1)
    _, firsts, counts = np.unique(
        np.c_[arrays.targets[ends.transition], ticks], axis=0, return_index=True, return_counts=True
    )
    if counts.max() < _FEWEST_MATCHES:
        return None
    commonest = firsts[counts.argmax()]
    transition = ends.transition[commonest]
    times_left = all_times_left[commonest]
    kept = arrays.keeps[transition]
    is_same_entry = (arrays.targets == arrays.targets[transition]) & (arrays.keeps == kept).all(1)
    pilot = simulator.run(
        ends[:FEWEST_REPLICATIONS], is_same_entry, earliest=1, times_left=times_left, most_steps=_ROUNDS[-1]
    )
    if not pilot.finished.all():
        return None
    return Anchor(is_same_entry, kept, pilot.counts.sum() / len(pilot.ends), times_left)


def _run_to_anchor(
    simulator: Simulator, replications: Replications, anchor: Anchor, steps: int, rewards: Rewards | None = None
) -> Record:
    """Simulate each replication for at least this number of `steps`, and then until its next visit of the anchor."""
    earliest = simulator.random.integers(steps, steps + int(_JITTER * steps), len(replications), endpoint=True)
    record = simulator.run(
        replications,
        anchor.transitions,
        earliest=earliest,
        until_restarted=anchor.keeps_unknown_ages,
        times_left=anchor.times_left,
        rewards=rewards,
    )
    if not record.finished.all():
        state = simulator.arrays.states[simulator.arrays.targets[anchor.transitions.argmax()]]
        runs = f"{(~record.finished).sum():,} of {len(replications):,} runs"
        raise NoEstimateError(f"too slow to simulate: {runs} did not come back to {state} with their clocks renewed")
    return record


def _warm_up(simulator: Simulator, replications: Replications, anchor: Anchor) -> tuple[Replications, int]:
    """Return the replications after a warm-up, and the number of steps in the warm-up.

    The replications run until they look like a control group that began with random ages, and then as long again.
    """
    shares_left = 1 - simulator.random.random(replications.times_left.shape)
    controls = Replications(replications.transition, replications.times_left * shares_left, is_artificial=True)
    total_steps = 0
    for steps in _ROUNDS:
        replications = _run_to_anchor(simulator, replications, anchor, steps).ends
        controls = _run_to_anchor(simulator, controls, anchor, steps).ends
        total_steps += steps
        # Drop the controls that stopped at an impossible transition.
        controls = controls[anchor.transitions[controls.transition]]
        if not len(controls):
            break
        kept_clocks = np.flatnonzero(anchor.kept)
        if all(
            _have_same_distribution(replications.times_left[clock], controls.times_left[clock]) for clock in kept_clocks
        ):
            return _run_to_anchor(simulator, replications, anchor, total_steps).ends, 2 * total_steps
    raise NoEstimateError("too slow to simulate: the clocks do not forget the ages that they began with")


def _have_same_distribution(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    """Compare two samples of times by the Kolmogorov-Smirnov test."""
    from scipy.stats import ks_2samp

    # Single precision, so that a time that is always the same does not differ by its rounding errors.
    unit = np.median(first) or 1
    rounded = [(times / unit).astype(np.float32) for times in (first, second)]
    return bool(ks_2samp(*rounded, method="asymp").pvalue > _SIGNIFICANCE)
