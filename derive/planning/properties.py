"""Turns PRISM properties into queries, of the model's own chain or of a changed copy.

A copy is stopped or restarted as the property asks. A time interval takes two copies, one after the other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from derive.algebra.atoms import ONE, ZERO, Expr, Indicator
from derive.graph.layers import Layered
from derive.laws import BY_NAME
from derive.model.decomposition import Combination, Decomposition, Submodel
from derive.model.queries import MeanTime, Probability, TimeIn
from derive.model.records import Clock, State, TransitionLabel, Transitions
from derive.model.selections import Property
from derive.model.state_expressions import SymbolicOperation, negated
from derive.statespace.firing import Indices
from derive.statespace.reachable import ReachableStates, StateMask, transitions_of


class _AddedTransitions(NamedTuple):
    """New transitions that share one label. They may also share one target."""

    sources: Indices
    targets: Indices | int
    label: TransitionLabel


class PropertyQueries:
    """Turns the properties of one PRISM model into queries, and adds their submodels to a decomposition."""

    def __init__(
        self,
        explored: ReachableStates,
        states: Mapping[str, State],
        transitions: Transitions,
        decomposition: Decomposition,
    ) -> None:
        self.decomposition = decomposition
        self._explored = explored
        self._states = states
        self._labels = list(zip(transitions.labels, transitions.label_keys, strict=True))
        self._transitions = transitions
        #: The copies of the chain that are stopped in some states, by the bytes of the mask of those states.
        self._stopped: dict[bytes, Submodel] = {}

    def measure(self, asked: Property) -> Expr:
        """Return a property as an expression in queries."""
        explored = self._explored
        if asked.kind == "steady":
            return explored.time(asked.goal)
        if asked.kind == "until":
            return self._until(asked)
        if asked.kind == "reaching":
            return self._reward_until(asked)
        mean = explored.average(asked.reward)
        if asked.latest is None:
            return mean
        whole = self._stopped_in(np.zeros(explored.size, bool))
        when = "at" if asked.kind == "instant" else "until"
        return self._composite(asked, self.decomposition.in_submodel(whole, mean, when, asked.latest))

    def _composite(self, asked: Property, value: Expr) -> Expr:
        """Return an expression in the measures of submodels as one query of the main model."""
        is_timed = asked.latest is not None or asked.earliest != 0
        return self.decomposition.composite(Combination(Layered((), value), is_timed=is_timed))

    def _transitions_from(self, is_source: StateMask) -> Indices:
        """Return the transitions out of some states, as three rows: their sources, targets and label numbers."""
        transitions = self._transitions
        table = np.array([transitions.sources, transitions.targets, transitions.label_numbers], int)
        return table[:, is_source[table[0]]]

    def _submodel(
        self,
        name: str,
        states: Mapping[str, State],
        kept: Indices,
        added: Sequence[_AddedTransitions] = (),
        **clocks: Clock,
    ) -> Submodel:
        """Return a submodel with some of the model's transitions, as `_transitions_from` gives them, and new ones."""
        labels = list(self._labels)
        tables = [kept]
        for new in added:
            tables.append(np.array(np.broadcast_arrays(new.sources, new.targets, len(labels)), int))
            labels.append((new.label, ()))
        sources, targets, label_numbers = np.hstack(tables)
        return Submodel(name, states, transitions_of(list(states), sources, targets, label_numbers, labels), clocks)

    def _stopped_in(self, is_absorbing: StateMask) -> Submodel:
        """Return the copy of the chain in which some states are absorbing."""
        key = is_absorbing.tobytes()
        if key not in self._stopped:
            name = f"#{len(self._stopped)}"
            self._stopped[key] = self._submodel(name, self._states, self._transitions_from(~is_absorbing))
        return self._stopped[key]

    def _until(self, asked: Property) -> Expr:
        """Return the probability of `allowed U goal` within the property's interval of time."""
        explored = self._explored
        in_submodel = self.decomposition.in_submodel
        earliest = asked.earliest
        latest = asked.latest
        goals = explored.where(asked.goal)
        allowed = explored.where(asked.allowed)
        if not (allowed[0] and goals.any()):
            return 1 - Indicator(ZERO, earliest) if goals[0] else ZERO
        if earliest == 0 and latest is None:
            probability = Probability(*explored.names[goals])
            if (allowed | goals).all():
                return probability
            return self._composite(asked, in_submodel(self._stopped_in(~allowed), probability))
        if earliest in (ZERO, latest) and latest is not None:
            # The interval starts at 0 or is one instant, so the state at its end decides.
            is_absorbing = goals | ~allowed if earliest == 0 else ~allowed
            is_success = goals if earliest == 0 else goals & allowed
            stopped = self._stopped_in(is_absorbing)
            return self._composite(asked, in_submodel(stopped, TimeIn(*explored.names[is_success]), "at", latest))
        two_phases = self._in_two_phases(asked.name, allowed, goals, earliest, latest)
        probability = Probability(*(f"{state}'" for state in explored.names[goals]))
        return self._composite(asked, in_submodel(two_phases, probability))

    def _in_two_phases(
        self, name: str, allowed: StateMask, goals: StateMask, earliest: Expr, latest: Expr | None
    ) -> Submodel:
        """Return the submodel for an interval that starts after time 0.

        A fixed time leads into a second copy of the states, whose names have a prime, and only there do goals count.
        If the interval has an end, another fixed time leads from that copy to the state "late".
        """
        size = self._explored.size
        searching = allowed & ~goals
        states = dict.fromkeys([*self._states, *(f"{state}'" for state in self._states), "late"], State("up"))
        to_second_copy = np.array([[size], [size], [0]])
        kept = np.hstack([self._transitions_from(allowed), self._transitions_from(searching) + to_second_copy])
        waiting = np.flatnonzero(allowed)
        times = {"wait": earliest}
        added = [_AddedTransitions(waiting, waiting + size, TransitionLabel(ONE, "wait", frozenset()))]
        if latest is not None:
            times["window"] = latest - earliest
            label = TransitionLabel(ONE, "window", frozenset())
            added.append(_AddedTransitions(np.flatnonzero(searching) + size, 2 * size, label))
        clocks = {clock: Clock(BY_NAME["fixed"]((time,))) for clock, time in times.items()}
        return self._submodel(name, states, kept, added, **clocks)

    def _reward_until(self, asked: Property) -> Expr:
        """Return the mean reward that is earned until a goal is reached.

        In a copy of the chain, each goal leads back to the start after a mean time of 1. By the renewal-reward
        theorem, the reward of one passage is then the long-run reward divided by the fraction of time in the goals.
        """
        explored = self._explored
        in_submodel = self.decomposition.in_submodel
        goals = explored.where(asked.goal)
        mean = explored.average(SymbolicOperation("if", asked.goal, 0, asked.reward))
        time = MeanTime(*explored.names[goals])
        if goals[0] or not goals.any():
            return time
        factor, query = mean.as_coeff_Mul()
        if factor > 0 and query == explored.time(negated(asked.goal)):
            return factor * time
        restarts = _AddedTransitions(np.flatnonzero(goals), 0, TransitionLabel(ONE, None, frozenset()))
        restarted = self._submodel(asked.name, self._states, self._transitions_from(~goals), [restarts])
        value = Layered((), in_submodel(restarted, mean / explored.time(asked.goal)))
        return self.decomposition.composite(Combination(value, infinite_with=in_submodel(restarted, time)))
