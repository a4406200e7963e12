"""Conservation of flow: writes a count of transitions as rates times the times for which they are at risk.

In most states one cause *completes* what is going on, such as the end of a repair. If nothing else happened, the
completions would lead to a state that has none, and on the way the count would grow by what the state *owes*. In the
long run the debt does not grow. So the count is the sum, over the other transitions, of what each adds to the debt.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from derive.algebra.elimination import Elimination
from derive.digraphs import closed_classes
from derive.simplify.conversion import Converter
from derive.simplify.terms import Term, unsigned
from derive.statespace.states import Label, StateSpace, Successor

#: Tells whether a transition is counted, from its source, its target and its label.
Counted: TypeAlias = Callable[[int, int, Label], bool]


class Cause(NamedTuple):
    """The transitions from one state that add to a count, and what they add per unit of time in the state."""

    state: int
    targets: list[int]
    rate: Term


class Conservation:
    """The completions of one state space: the ends of its clocks and, if `of_rates`, the largest rates elsewhere."""

    def __init__(self, space: StateSpace, convert: Converter, of_rates: bool) -> None:
        self._space = space
        self._convert = convert
        self._algebra = convert.algebra
        completions = {state: self._completions(state, of_rates) for state in space.reached}
        completions[space.initial] = []
        for group in closed_classes(space.reached, lambda state: [target for target, _ in completions[state]]):
            completions[min(group)] = []
        self.completions = {state: transitions for state, transitions in completions.items() if transitions}
        #: The sum of the weights of each state's completions: their rate, or 1.
        self.totals = {i: self._sum([convert(x.weight) for _, x in row]) for i, row in self.completions.items()}

        weights: dict[int, dict[int, Term]] = {state: {} for state in self.completions}
        ends = dict.fromkeys(self.completions, self._algebra.zero)
        for state, row in weights.items():
            for target, label in self.completions[state]:
                if target in weights:
                    row[target] = row.get(target, self._algebra.zero) + convert(label.weight)
                else:
                    ends[state] += convert(label.weight)
        self._elimination = Elimination(weights, [ends])
        for state in self._elimination.order(space.initial):
            self._elimination.remove(state, self._sum([*self._elimination.transitions[state].values(), ends[state]]))

    def _sum(self, terms: list[Term]) -> Term:
        return self._algebra.added([(term, 1) for term in terms])

    def _completions(self, state: int, of_rates: bool) -> list[Successor]:
        transitions = self._space.transitions[state]
        if running := self._space.running[state]:
            return [(target, label) for target, label in transitions if label.timer == min(running)]
        if not of_rates or not transitions:
            return []
        # The branches of one event share the symbol of its rate.
        largest = max((label.weight for _, label in transitions), key=lambda x: self._convert(x).magnitude)
        symbols = sorted(largest.free_symbols, key=str)
        branches = ([(j, label) for j, label in transitions if label.weight.has(symbol)] for symbol in symbols)
        return max(branches, key=len, default=[])

    def _debts(self, counted: Counted) -> Mapping[int, Term]:
        """Return what each state with a completion owes to a count."""
        column = {
            i: self._sum([self._convert(label.weight) for j, label in row if counted(i, j, label)])
            for i, row in self.completions.items()
        }
        elimination = self._elimination
        debts = elimination.forward_substituted(column)
        for pivot in reversed(elimination.pivots):
            onward = [weight * debts[target] for target, weight in elimination.transitions[pivot.state].items()]
            debts[pivot.state] = self._sum([debts[pivot.state], *onward]) / pivot.divisor
        return debts

    def causes(self, counted: Counted) -> list[Cause] | None:
        """Return the causes of a count, or None if the end of a clock is among them or some lower the debt."""
        debts = self._debts(counted)
        causes = []
        for state in self._space.reached:
            added = list(self._additions(state, counted, debts))
            if any(label.timer is not None for _, label, _ in added):
                return None
            rate = self._sum([self._convert(label.weight) * amount for _, label, amount in added])
            if unsigned(rate)[1] < 0:
                return None
            if rate:
                causes.append(Cause(state, [target for target, _, _ in added], rate))
        return causes

    def _additions(self, state: int, counted: Counted, debts: Mapping[int, Term]) -> Iterator[tuple[int, Label, Term]]:
        """Yield each transition that is no completion and changes the count or the debt, with the change."""
        algebra = self._algebra
        before = debts.get(state, algebra.zero)
        for target, label in self._space.transitions[state]:
            after = debts.get(target, algebra.zero)
            is_counted = counted(state, target, label)
            if (not is_counted and before.value == after.value) or (target, label) in self.completions.get(state, ()):
                continue
            if amount := algebra.added([(algebra.number(is_counted), 1), (after, 1), (before, -1)]):
                yield target, label, amount
