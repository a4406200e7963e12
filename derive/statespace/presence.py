"""Finds which transitions exist at a model's values, and whether the closed classes depend on the missing ones.

A transition is missing if its weight is 0, or if its timer can never end first.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Atom, Expr, s
from derive.algebra.field import is_zero
from derive.algebra.validity import factors_of_numerator
from derive.digraphs import closed_classes, reachable
from derive.model.explicit import ExplicitModel
from derive.model.instants import instant_clocks
from derive.model.queries import Query
from derive.statespace.states import Label, StateSpace
from derive.statespace.supports import SURE, Possibility, Supports, TimerEnds

#: A vertex of the graph of transitions: (state,) for a regeneration there, or a longer path that ends in the state.
Vertex: TypeAlias = tuple[int, ...]
#: Some candidate transitions, by their indices in `Presence.candidates`.
TransitionSet: TypeAlias = frozenset[int]

# Stands for any path by which a state is entered with a timer running on.
_RUNNING_ON = -1


@dataclass(frozen=True)
class CandidateTransition:
    """A transition, or an entry of a written kernel, that may be missing at some values."""

    source: Vertex
    target: Vertex
    weight: Expr
    #: What must come first for the transition to happen, such as the end of one timer in one state.
    ending: Hashable
    #: Whether that ending can come first. Transitions that share an ending share this.
    chance: Possibility


@dataclass(frozen=True)
class Cause:
    """Why some transitions are missing: parameters have the values in `pins`, or an `ending` never comes.

    A cause with neither stands for a weight that is 0 at all values.
    """

    pins: tuple[tuple[Expr, Expr], ...] = ()
    ending: Hashable = None


class Presence:
    """A model's candidate transitions, and which of them exist at its values."""

    def __init__(
        self,
        model: ExplicitModel,
        space: StateSpace,
        candidates: Sequence[CandidateTransition],
        rate_groups: Iterable[Collection[Expr]],
    ) -> None:
        self.model = model
        self.space = space
        self.candidates = candidates
        #: Within each group, formulas divide by differences of rates.
        self.rate_groups = rate_groups
        #: Gives the causes for which a weight is 0. A weight that is not 0 has none.
        self.by_weight = cache(self._weight_causes)
        #: The clocks that take no time.
        self.instants = instant_clocks(model)
        #: The causes of each missing transition, by its index.
        self.causes = {k: causes for k, causes in enumerate(map(self._causes_of, candidates)) if causes}
        self.existing = frozenset(range(len(candidates))).difference(self.causes)

    @cached_property
    def forestalled(self) -> frozenset[Hashable]:
        """The endings that never come because a clock that takes no time runs beside them."""
        space = self.space
        timers = {k for k, timer in enumerate(space.timers) if timer.clock in self.instants}
        if not timers:
            return frozenset()
        impossible = (transition for transition in self.candidates if not transition.chance.possible)
        return frozenset(x.ending for x in impossible if space.running[x.source[-1]] & timers)

    def _causes_of(self, transition: CandidateTransition) -> list[Cause]:
        causes = list(self.by_weight(transition.weight))
        if not transition.chance.possible:
            causes.append(Cause(ending=transition.ending))
        return causes

    def _weight_causes(self, weight: Expr) -> list[Cause]:
        """Return a cause for each factor of a weight that is 0 at the model's values."""
        model = self.model
        expanded = model.expand(weight)
        if model.put_values(expanded) != 0:
            return []
        if not expanded.free_symbols:
            return [Cause()]
        zero_factors = (factor for factor in factors_of_numerator(expanded) if model.put_values(factor) == 0)
        return [Cause(self.pins_for(factor)) for factor in zero_factors] or [Cause(self.pins_for(expanded))]

    def pins_for(self, factor: Expr) -> tuple[tuple[Expr, Expr], ...]:
        """Return the least that must be assumed of the parameters to make a factor 0, as pairs of symbol and value.

        That is its parameters that are 0, or one parameter in terms of the others, or else all their values.
        """
        symbols = self.model.parameter_symbols(factor, having_values=True)
        values = {symbol: self.model.put_values(symbol) for symbol in symbols}
        zeros = {symbol: ZERO for symbol, value in values.items() if value == 0}
        if factor.xreplace(zeros) == 0:
            return tuple(zeros.items())
        if not factor.has(s, Atom):
            for symbol in reversed(values):
                derivative = factor.diff(symbol)
                if derivative.is_number:
                    return ((symbol, sympy.expand_mul(symbol - factor / derivative)),)
        return tuple(values.items())

    @cached_property
    def goal_sets(self) -> set[frozenset[int]]:
        """The absorbing states of each system of equations that the measures need."""
        passages = (
            query for measure in self.model.measures.values() for query in measure.atoms(Query) if query.is_passage
        )
        return {frozenset(), *(self.space.named(query.names) for query in passages)}

    def without(self, causes: Collection[Cause]) -> TransitionSet:
        """Return all transitions but those that are missing for one of these causes."""
        kept = {k for k, reasons in self.causes.items() if not any(cause in causes for cause in reasons)}
        return self.existing | kept

    def _successors(self, chosen: TransitionSet, goals: Collection[int]) -> dict[Vertex, list[Vertex]]:
        successors: dict[Vertex, list[Vertex]] = defaultdict(list)
        for transition in map(self.candidates.__getitem__, chosen):
            if transition.source[-1] not in goals:
                successors[transition.source].append(transition.target)
        return successors

    def reached(self, chosen: TransitionSet, goals: Collection[int]) -> list[Vertex]:
        """Return the vertices that the chosen transitions reach from the start, without passing through a goal."""
        return reachable([(self.space.initial,)], self._successors(chosen, goals).__getitem__)

    def _closed_classes(
        self, more: TransitionSet, fewer: TransitionSet, goals: Collection[int]
    ) -> list[list[list[Vertex]]]:
        """Return the closed classes with `more` transitions and with `fewer`, among the vertices that `more` reach."""
        vertices = self.reached(more, goals)
        return [closed_classes(vertices, self._successors(chosen, goals).__getitem__) for chosen in (more, fewer)]

    def changes_classes(self, more: TransitionSet, fewer: TransitionSet, goals: Collection[int]) -> bool:
        """Tell whether losing transitions splits off a closed class, or cuts off the last way of missing the goals."""
        if more == fewer:
            return False
        before, after = self._closed_classes(more, fewer, goals)
        traps = {vertex for group in before for vertex in group if goals and vertex[-1] not in goals}
        return len(before) != len(after) or (bool(traps) and traps.isdisjoint(self.reached(fewer, goals)))

    def shrinks_a_class(self, more: TransitionSet, fewer: TransitionSet, goals: Collection[int]) -> bool:
        """Tell whether losing transitions changes the regenerative states of a closed class.

        Elimination could then divide by the probability of a lost transition, which no parameter can make positive.
        """
        if more == fewer:
            return False
        root = (self.space.initial,)

        def signature(closed_class: list[Vertex]) -> frozenset[Vertex]:
            if root in closed_class:
                return frozenset([root])
            return frozenset(vertex for vertex in closed_class if len(vertex) == 1)

        before, after = self._closed_classes(more, fewer, goals)
        return set(map(signature, before)) != set(map(signature, after))

    def opens_a_class(self, nearby: Presence) -> bool:
        """Tell whether the same model at nearby values has more transitions, which change the closed classes."""
        more = self.existing | nearby.existing
        return any(self.changes_classes(more, self.existing, goals) for goals in self.goal_sets)

    def rate_ties(self) -> list[Expr]:
        """Return the differences of rates that formulas divide by, and that are 0 at the model's values."""
        return ties_among(self.model, self.rate_groups)

    def zero_parameters(self) -> set[str]:
        """Return the parameters that remove a transition by being 0."""
        pins = (pin for causes in self.causes.values() for cause in causes for pin in cause.pins)
        return {symbol.name for symbol, value in pins if value == 0}


def ties_among(model: ExplicitModel, groups: Iterable[Collection[Expr]]) -> list[Expr]:
    """Return the factors that make two different rates of a group equal at the model's values."""
    by_value: defaultdict[tuple[int, Expr], set[Expr]] = defaultdict(set)
    for number, group in enumerate(groups):
        for rate in group:
            by_value[number, model.put_values(rate)].add(model.expand(rate))
    gaps = (a - b for rates in by_value.values() for a, b in combinations(sorted(rates, key=str), 2))
    factors = (factor for gap in gaps if not is_zero(gap) for factor in factors_of_numerator(gap))
    return [factor for factor in dict.fromkeys(factors) if model.put_values(factor) == 0]


def lacks_no_transition(space: StateSpace, model: ExplicitModel) -> bool:
    """Tell from the labels alone, which is quick, that every transition exists."""
    has_bounded_race = Supports(model).bounded and any(len(timers) > 1 for timers in set(space.running))
    if has_bounded_race or instant_clocks(model):
        return False
    return all(model.put_values(weight) != 0 for weight in {label.weight for label in space.transitions.labels})


def presence_in(space: StateSpace, model: ExplicitModel) -> Presence:
    """Return the reachable transitions of a state space, and which of them exist at the model's values."""
    supports = Supports(model)
    has_weight = cache(lambda weight: model.value_of(weight) != 0)
    ends = TimerEnds(space, supports, has_weight) if supports.bounded else None
    instants = instant_clocks(model)

    @cache
    def chance(state: int, timer: int | None) -> Possibility:
        if ends is None:
            return SURE
        if timer is not None and space.timers[timer].clock in instants:
            return ends.chance(state, timer)
        # Neither a rate nor an older clock has a chance against a clock that takes no time.
        at_once = supports.chance(None, (space.timers[k].clock for k in space.running[state]), ZERO)
        return ends.chance(state, timer) if at_once.possible else at_once

    def entered(target: int, label: Label) -> Vertex:
        return (_RUNNING_ON, target) if label.kept else (target,)

    def successors(vertex: Vertex) -> Iterable[Vertex]:
        return (entered(target, label) for target, label in space.transitions[vertex[-1]])

    start: Vertex = (space.initial,)
    candidates = []
    for source in reachable([start], successors):
        state = source[-1]
        for target, label in space.transitions[state]:
            ending = (state, label.timer)
            candidates.append(
                CandidateTransition(source, entered(target, label), label.weight, ending, chance(*ending))
            )
    # The total exit rates of the states in which the same timers run.
    groups: defaultdict[frozenset[int], set[Expr]] = defaultdict(set)
    for state in space.reached:
        if space.running[state]:
            groups[space.running[state]].add(sympy.Add(*space.exit_rates(state)))
    return Presence(model, space, candidates, groups.values())
