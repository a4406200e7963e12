"""Clocks that end at the same instant in a simulation: which ends first, and whether that matters.

The other solvers use `runtime/time_stepping/tie_order.py` for this, so that each version can check the other.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.errors import DeriveError
from derive.model.queries import Query
from derive.solvers.simulation.transition_arrays import TransitionArrays

# Two probabilities or counts that differ by less than this are the same.
_ROUNDING = 1e-12
# Continuous times may coincide by chance, so a tie is tested only once it has been met more often than this.
_BY_CHANCE = 2


class _TieOutcome(NamedTuple):
    """What has happened once all the tied clocks have ended or stopped."""

    #: The probability of each pair of a state and the clocks that have not restarted there.
    ends: dict[tuple[int, frozenset[int]], float]
    #: For each query, its mean count, or the probability that its passage has ended.
    earned: NDArray[np.float64]


class SimultaneousEnds:
    """Compares every order in which tied clocks may end.

    In the methods, the clocks that end at this instant are `due`, and those that have not restarted are `old`.
    """

    def __init__(self, arrays: TransitionArrays, queries: Sequence[Query]) -> None:
        self._arrays = arrays
        self._queries = queries
        state_rewards, self._transition_rewards = arrays.rewards(queries)
        self._is_goal = (state_rewards > 0) & np.array([query.is_passage for query in queries], bool)
        self._seen: Counter[tuple[int, frozenset[int]]] = Counter()
        self._outcome = cache(self._common_outcome)
        #: The queries that depend on an order, each with the reason.
        self.ambiguous: dict[Query, str] = {}

    def candidates(self, state: int, due: frozenset[int]) -> list[int]:
        """Return the clocks that may end first: those of the highest priority, and of each pool only one."""
        arrays = self._arrays
        running = [clock for clock in sorted(due) if arrays.running[state, clock]]
        highest = max((arrays.priorities[clock] for clock in running), default=0)
        first_of_pool: dict[str | int, int] = {}
        for clock in running:
            if arrays.priorities[clock] == highest:
                first_of_pool.setdefault(arrays.pools[clock] or clock, clock)
        return list(first_of_pool.values())

    def check(self, state: int, due: frozenset[int], replications: int) -> None:
        """Test a tie that this number of replications have met.

        The tie is refused if its orders lead to different states. Queries that depend on the order become `ambiguous`.
        """
        self._seen[state, due] += replications
        if self._seen[state, due] > _BY_CHANCE:
            self._outcome(state, due, frozenset(np.flatnonzero(self._arrays.live[state]).tolist()))

    def _common_outcome(self, state: int, due: frozenset[int], old: frozenset[int]) -> _TieOutcome:
        """Return the outcome of the first order, after comparing the other orders with it."""
        outcomes = {clock: self._outcome_after(clock, state, due, old) for clock in self.candidates(state, due)}
        if not outcomes:
            return _TieOutcome({(state, old): 1.0}, np.zeros(len(self._queries)))
        (first, outcome), *others = outcomes.items()
        for second, other in others:
            self._compare(state, self._arrays.clocks[first], outcome, self._arrays.clocks[second], other)
        return outcome

    def _compare(self, state: int, first: str, outcome: _TieOutcome, second: str, other: _TieOutcome) -> None:
        """Compare the `outcome` if the clock `first` ends first with the `other` one, if the clock `second` does."""
        tie = f"clocks {first} and {second} would end at the same instant in state {self._arrays.shown[state]}"
        advice = f'To choose, give the one to end first a priority, as in {first} = {{ law = "...", priority = 1 }}'
        if any(abs(outcome.ends.get(x, 0) - other.ends.get(x, 0)) > _ROUNDING for x in outcome.ends | other.ends):
            same_states = {end for end, _ in outcome.ends} == {end for end, _ in other.ends}
            both = (
                f"if {first} ends first, the system goes to {self._describe_ends(outcome, same_states)}; "
                f"if {second} ends first, the system goes to {self._describe_ends(other, same_states)}"
            )
            raise DeriveError(f"{tie}, and the order matters: {both}. {advice}")
        for k in np.flatnonzero((np.abs(outcome.earned - other.earned) > _ROUNDING) & ~self._is_goal[state]):
            what = "the chance of ending the passage then" if self._is_goal[:, k].any() else "the count"
            both = f"{outcome.earned[k]:.6g} if {first} ends first, and {other.earned[k]:.6g} if {second} does"
            self.ambiguous[self._queries[int(k)]] = f"{tie}, and the order matters: {what} is {both}. {advice}"

    def _outcome_after(self, clock: int, state: int, due: frozenset[int], old: frozenset[int]) -> _TieOutcome:
        """Return the outcome if this clock ends first."""
        arrays = self._arrays
        ends: defaultdict[tuple[int, frozenset[int]], float] = defaultdict(float)
        earned = np.zeros(len(self._queries))
        for transition in np.flatnonzero((arrays.sources == state) & (arrays.causes == 1 + clock)):
            target = int(arrays.targets[transition])
            kept = frozenset(np.flatnonzero(arrays.keeps[transition]).tolist())
            share = arrays.shares[transition]
            later = self._outcome(target, due & kept, old & kept)
            for end, probability in later.ends.items():
                ends[end] += share * probability
            earned += share * np.where(self._is_goal[target], 1, self._transition_rewards[transition] + later.earned)
        return _TieOutcome(dict(ends), earned)

    def _describe_ends(self, outcome: _TieOutcome, shows_ages: bool) -> str:
        """Say to which states an outcome leads."""
        descriptions = []
        for (state, old), probability in outcome.ends.items():
            text = self._arrays.shown[state]
            if shows_ages:
                names = " and ".join(self._arrays.clocks[clock] for clock in sorted(old))
                text += f" with {names} not restarted" if old else " with every clock new"
            descriptions.append(text if probability > 1 - _ROUNDING else f"{text} with probability {probability:.6g}")
        return " or ".join(descriptions)
