"""Turns the result of an exploration into a model's states and transitions, and conditions on states into queries."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.algebra.atoms import ZERO, Expr
from derive.errors import TextError
from derive.model.complexity import ComplexityCheck
from derive.model.queries import PASSAGES, Average, Count, PassageMoment, TimeIn, transition_name
from derive.model.records import STATUSES, Clock, State, TransitionLabel, Transitions, label_terms
from derive.model.source import Key
from derive.model.state_expressions import all_of, compared
from derive.statespace.exploration import Exploration
from derive.statespace.firing import Indices

#: Whether each state belongs to some set.
StateMask: TypeAlias = NDArray[np.bool_]
#: A label, with the key at which it is declared.
KeyedLabel: TypeAlias = tuple[TransitionLabel, Key]
# Exact numbers, each an int or a Fraction.
_ExactNumbers: TypeAlias = NDArray[np.object_]

# No report lists more states than this, and their labels would take seconds.
_MOST_LABELLED = 20_000


class ReachableStates:
    """The reachable states of a system of guarded commands, which are named S0, S1 and so on."""

    def __init__(self, exploration: Exploration) -> None:
        self.exploration = exploration
        self.commands = exploration.firing.commands
        #: Gives the value of an expression in each state.
        self.columns = exploration.firing.evaluator(exploration.table)
        self.size = exploration.table.shape[1]
        self.names = np.array([f"S{k}" for k in range(self.size)], object)

    def where(self, condition: Expr) -> StateMask:
        """Tell in which states a condition holds. It must have a value in every state."""
        values = self.columns(condition)
        is_undefined = np.isnan(values)
        if is_undefined.any():
            raise TextError(f"it has no value in the state {self.shown(int(is_undefined.argmax()))}")
        holds: StateMask = values == 1
        return holds

    def shown(self, state: int) -> str:
        """Return the values of a state's variables as text."""
        return self.commands.shown(self.exploration.table[:, state].tolist())

    def named(self, condition: Expr) -> list[str]:
        """Return the names of the states in which a condition holds."""
        return list(self.names[self.where(condition)].tolist())

    def condition_of(self, name: str) -> Expr | None:
        """Return the condition that holds in the named state alone, or None if there is no such state."""
        if not (name[:1] == "S" and name[1:].isdecimal() and int(name[1:]) < self.size):
            return None
        values = self.exploration.table[:, int(name[1:])].tolist()
        assignments = zip(self.commands.start, values, strict=True)
        return all_of(compared(variable, "==", value) for variable, value in assignments)

    def states(self, describe: Callable[[int], tuple[str, str]] | None = None) -> dict[str, State]:
        """Return the record of each state. `describe` gives a state's label and its description."""
        # Each is an index into STATUSES: 0 is up, 1 is down and 2 is failed.
        statuses = np.where(self.where(self.commands.failed), 2, self.where(self.commands.down)).tolist()
        if self.size > _MOST_LABELLED:
            unlabelled = [State(status) for status in STATUSES]
            return dict(zip(self.names.tolist(), map(unlabelled.__getitem__, statuses), strict=True))
        states = {}
        for state, (name, status) in enumerate(zip(self.names, statuses, strict=True)):
            label, about = describe(state) if describe else (self.shown(state), "")
            states[name] = State(STATUSES[status], label, about)
        return states

    def with_pauses(self, clocks: Mapping[str, Clock]) -> dict[str, Clock]:
        """Return the clocks with the states in which each is paused."""
        return {
            name: replace(clock, paused_in=frozenset(self.named(self.commands.pauses.get(name, ZERO))))
            for name, clock in clocks.items()
        }

    def transitions(self, clocks: Collection[str]) -> Transitions:
        """Return the transitions with their exact labels. A firing whose label has several terms gives several."""
        exploration = self.exploration
        clock_symbols: set[Expr] = set(map(sympy.Symbol, clocks))
        complexity_check = ComplexityCheck()
        labels: list[KeyedLabel] = []
        # Each block has a column for each of some transitions: the index of its firing, and that of its label.
        blocks = [np.zeros((2, 0), int)]
        for firings in self._firings_by_event():
            blocks += self._label_firings(firings, clock_symbols, complexity_check, labels)
        firings, label_numbers = np.hstack(blocks)
        order = np.argsort(firings, kind="stable")
        sources = exploration.sources[firings[order]]
        targets = exploration.targets[firings[order]]
        return transitions_of(self.names.tolist(), sources, targets, label_numbers[order], labels)

    def _firings_by_event(self) -> list[Indices]:
        """Return the indices of the exploration's transitions, in one array for each event that ever fires."""
        events = self.exploration.events
        if not len(events):
            return []
        order = np.argsort(events, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(events[order])) + 1)

    def _label_firings(
        self, firings: Indices, clock_symbols: set[Expr], complexity_check: ComplexityCheck, labels: list[KeyedLabel]
    ) -> list[Indices]:
        """Add the labels of one event's firings to `labels`. Each different value of its label is worked out once.

        Returns a block for its rate and for each of its clocks, with a row of firings and a row of their labels.
        """
        exploration = self.exploration
        firing = exploration.firing
        event_number = exploration.events[firings[0]]
        event = self.commands.events[event_number]
        source_states = exploration.table[:, exploration.sources[firings]]
        values, value_numbers = firing.evaluator(source_states).exact(firing.labels[event_number])
        # For each clock, or None for the rate: the number of its label in each value, or -1 if it has no term there.
        label_numbers: defaultdict[str | None, Indices] = defaultdict(lambda: np.full(len(values), -1))
        for k, value in enumerate(values):
            try:
                complexity_check(value)
                terms = label_terms(value, clock_symbols)
            except TextError as error:
                state = source_states[:, (value_numbers == k).argmax()]
                raise firing.refusal(event.key, f"the rate has no meaning: {error}", state) from None
            for clock, weight in terms.items():
                label_numbers[clock][k] = len(labels)
                labels.append((TransitionLabel(weight, clock, event.restart, event.name), event.key))
        blocks = []
        for by_value in label_numbers.values():
            by_firing = by_value[value_numbers]
            blocks.append(np.array([firings, by_firing])[:, by_firing >= 0])
        return blocks

    def time(self, condition: Expr) -> Expr:
        """Return the query for the fraction of time in which a condition holds."""
        return TimeIn(*self.named(condition))

    def passage(self, moment: PassageMoment, condition: Expr) -> Expr:
        """Return the query for a moment of the time until a condition first holds."""
        return PASSAGES[moment](*self.named(condition))

    def count(self, events: Sequence[str], transitions: Sequence[tuple[Expr, Expr]]) -> Expr:
        """Return the query that counts some events and ends of clocks, and transitions between pairs of conditions."""
        sources = self.exploration.sources
        targets = self.exploration.targets
        is_counted = np.zeros(len(sources), bool)
        for before, after in transitions:
            is_counted |= self.where(before)[sources] & self.where(after)[targets]
        names = map(transition_name, self.names[sources[is_counted]], self.names[targets[is_counted]])
        # A clock that has become a rate has the name of its event, and both may be asked for.
        twice = [event for event, times in Counter(events).items() if times > 1]
        return Count(*dict.fromkeys([*names, *events])) + (Count(*twice) if twice else ZERO)

    def average(self, expression: Expr) -> Expr:
        """Return the mean of an expression: a sum of queries with positive weights, times products of parameters."""
        # The coefficient of each product of parameters, in each state.
        weights: defaultdict[Expr, _ExactNumbers] = defaultdict(lambda: np.zeros(self.size, object))
        for term in sympy.Add.make_args(expression):
            values, value_numbers = self.columns.exact(term)
            coefficients: dict[Expr, _ExactNumbers] = {}
            for k, value in enumerate(values):
                if value.has(sympy.nan, sympy.zoo, sympy.I):
                    state = int((value_numbers == k).argmax())
                    raise TextError(f"it has no value in the state {self.shown(state)}")
                for monomial in sympy.Add.make_args(sympy.expand_mul(value)):
                    number, factor = monomial.as_coeff_Mul()
                    if factor not in coefficients:
                        coefficients[factor] = np.zeros(len(values), object)
                    coefficients[factor][k] += number.p if number.is_Integer else Fraction(number.p, number.q)
            for factor, by_value in coefficients.items():
                weights[factor] += by_value[value_numbers]
        terms = [
            sign * factor * self._mean_of_positive(sign * by_state)
            for factor, by_state in weights.items()
            for sign in (1, -1)
        ]
        # As a query, 0 also has values in time.
        return sympy.Add(*terms) or TimeIn()

    def _mean_of_positive(self, weights: _ExactNumbers) -> Expr:
        """Return the query for the mean of the states' weights, where those that are negative count as 0."""
        chosen = np.flatnonzero(weights > 0)
        names = self.names[chosen].tolist()
        positive = weights[chosen].tolist()
        if len(set(positive)) > 1:
            return Average.of(dict(zip(names, positive, strict=True)))
        return sympy.Rational(positive[0]) * TimeIn(*names) if positive else ZERO


def transitions_of(
    states: Sequence[str], sources: Indices, targets: Indices, label_numbers: Indices, labels: Sequence[KeyedLabel]
) -> Transitions:
    """Return the record of some transitions. Labels in use are renumbered by first appearance, and equal ones alike."""
    used, first_uses = np.unique(label_numbers, return_index=True)
    numbers_by_label: dict[TransitionLabel, int] = {}
    keys: list[Key] = []
    new_numbers = np.zeros(len(labels), int)
    for k in used[np.argsort(first_uses)].tolist():
        label, key = labels[k]
        new_numbers[k] = numbers_by_label.setdefault(label, len(numbers_by_label))
        if len(numbers_by_label) > len(keys):
            keys.append(key)
    return Transitions(
        tuple(states),
        tuple(numbers_by_label),
        sources.tolist(),
        targets.tolist(),
        new_numbers[label_numbers].tolist(),
        label_keys=keys,
    )
