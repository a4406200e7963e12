"""Decides which of the clocks that end at one instant may go first, and describes any difference their order makes.

Importing this module loads no NumPy.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from derive.solvers.runtime.time_stepping.gsmp import _ClockRank, _GsmpState

_HOW_TO_CHOOSE = 'To choose, give the one to end first a priority, as in {} = {{ law = "...", priority = 1 }}'
# The outcome of a tie has a probability for each pair of a final state and the clocks that have not restarted there,
# and a mean for each column that counts transitions. These are floats or expressions, as the weights are.
_TieOutcomeKey = tuple[int, frozenset[int]] | int
_TieOutcome = dict[_TieOutcomeKey, Any]


class _OrderMattersError(Exception):
    """Two orders of the same clocks have different outcomes, which the text shows."""


class _Ties:
    """Compares the outcomes of every order in which the priorities allow tied clocks to end.

    `state_of` gives a state by its number, `counts` names the columns that count transitions, and `is_same` compares
    two weights. In the methods, the clocks that end at this instant are `due`, and those not restarted are `old`.
    """

    def __init__(
        self,
        state_of: Callable[[int], _GsmpState],
        ranks: Sequence[_ClockRank],
        counts: Mapping[int, str],
        is_same: Callable[[Any, Any], bool],
    ) -> None:
        self._state_of = state_of
        self._ranks = ranks
        self._counts = counts
        self._is_same = is_same
        self._outcomes: dict[tuple[int, frozenset[int], frozenset[int]], _TieOutcome] = {}
        self._first_goal: int | None = None

    def candidates(self, number: int, due: Collection[int]) -> list[int]:
        """Return the clocks that may end first in a state: those of the highest priority, one from each pool."""
        running = [clock for clock in self._state_of(number).running if clock in due]
        inner_stages = [clock for clock in running if not self._ranks[clock].is_last_stage]
        if inner_stages:
            # The end of an inner stage changes nothing for the other clocks.
            return inner_stages[:1]
        highest = max((self._ranks[clock].priority for clock in running), default=0)
        first_of_pool: dict[str | int, int] = {}
        for clock in running:
            if self._ranks[clock].priority == highest:
                first_of_pool.setdefault(self._ranks[clock].pool or clock, clock)
        return list(first_of_pool.values())

    def difference(self, number: int, due: Collection[int]) -> str:
        """Describe two outcomes that differ and how to choose one. Return no text if the order makes no difference."""
        if len(self.candidates(number, due)) < 2:
            return ""
        state = self._state_of(number)
        try:
            self._outcome(number, frozenset(due), frozenset(state.running + state.paused))
        except _OrderMattersError as error:
            return str(error)
        return ""

    def _outcome(self, number: int, due: frozenset[int], old: frozenset[int]) -> _TieOutcome:
        """Return the outcome that all orders share from a state on, or raise `_OrderMattersError`."""
        if (number, due, old) in self._outcomes:
            return self._outcomes[number, due, old]
        outcomes = {clock: self._outcome_after(clock, number, due, old) for clock in self.candidates(number, due)}
        if not outcomes:
            # All the states that end a passage are one outcome, which goes by the first of them.
            if 0 not in self._state_of(number).columns:
                if self._first_goal is None:
                    self._first_goal = number
                number = self._first_goal
            return {(number, old): 1}
        (first, outcome), *others = outcomes.items()
        for second, other in others:
            differing = [key for key in outcome | other if not self._is_same(outcome.get(key, 0), other.get(key, 0))]
            if differing:
                raise _OrderMattersError(self._describe_difference({first: outcome, second: other}, differing))
        return self._outcomes.setdefault((number, due, old), outcome)

    def _outcome_after(self, clock: int, number: int, due: frozenset[int], old: frozenset[int]) -> _TieOutcome:
        """Return the outcome if this clock ends first in a state."""
        total: _TieOutcome = {}
        for transition in self._state_of(number).transitions:
            if transition.clock == clock:
                kept = transition.kept
                later = self._outcome(transition.target, due.intersection(kept), old.intersection(kept))
                counts = [(column, 1) for column in transition.counted if column in self._counts]
                for key, amount in [*later.items(), *counts]:
                    total[key] = total.get(key, 0) + transition.weight * amount
        return total

    def _describe_difference(self, outcomes: dict[int, _TieOutcome], differing: list[_TieOutcomeKey]) -> str:
        """Say what follows if each of two clocks ends first. `differing` has the keys in which the outcomes differ."""
        columns = [key for key in differing if isinstance(key, int)]
        if len(columns) == len(differing):
            name = self._counts[columns[0]]
            effects = [f"{name} counts {_weight_as_text(x.get(columns[0], 0))}" for x in outcomes.values()]
        else:
            effects = [self._describe_targets(outcome, shows_ages=False) for outcome in outcomes.values()]
            if effects[0] == effects[1]:
                effects = [self._describe_targets(outcome, shows_ages=True) for outcome in outcomes.values()]
        names = [self._ranks[clock].name for clock in outcomes]
        both = "; ".join(f"if {name} ends first, {effect}" for name, effect in zip(names, effects, strict=True))
        return f"the order matters: {both}. {_HOW_TO_CHOOSE.format(names[0])}"

    def _describe_targets(self, outcome: _TieOutcome, shows_ages: bool) -> str:
        """Say to which states an outcome leads. The stages of a state have its name, and so stand together."""
        probabilities: dict[str, Any] = {}
        for number, old in (key for key in outcome if not isinstance(key, int)):
            text = self._state_of(number).name
            if shows_ages:
                names = " and ".join(self._ranks[clock].name for clock in sorted(old))
                text += f" with {names} not restarted" if old else " with every clock new"
            probabilities[text] = probabilities.get(text, 0) + outcome[number, old]
        targets = list(probabilities)
        if len(targets) > 1:
            targets = [f"{text} with probability {_weight_as_text(x)}" for text, x in probabilities.items()]
        return "the system goes to " + " or ".join(sorted(targets))


def _weight_as_text(weight: object) -> str:
    return f"{weight:.6g}" if isinstance(weight, float) else str(weight)
