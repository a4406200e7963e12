"""Chooses the missing transitions that formulas must leave out, and states when those formulas are valid.

A transition is missing if, at the model's values, its weight is 0 or its timer can never end first. A formula for the
whole space still holds there, by continuity, unless the closed classes change. Only then are transitions left out, and
whatever decides the closed classes becomes a validity condition of the formulas.

Two words come from `presence`. A *pin* is a value that is put in the place of a parameter. An *ending* is the end of
one timer in one state, which several transitions may share.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

from sympy import Rel

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.field import is_zero
from derive.algebra.validity import ValidityCondition, held_at, informative, positivity_relations
from derive.statespace.presence import CandidateTransition, Cause, Presence

# With more causes than this for transitions to be missing, they are not tried one by one.
_MOST_CAUSES = 50


@dataclass(frozen=True, eq=False)
class Omissions:
    """The transitions that formulas leave out, given by the causes for which they are missing."""

    presence: Presence
    causes: Sequence[Cause]
    #: The differences of rates that the formulas take to be 0, as they are at the model's values.
    ties: tuple[Expr, ...] = ()

    @cached_property
    def pins(self) -> dict[Expr, Expr]:
        """The values that formulas put in the place of parameters."""
        pins = self._pins_of_weights()
        instant_means = map(self.presence.model.expand, self.presence.instants.values())
        for must_vanish in (*instant_means, *self.ties):
            remainder = must_vanish.xreplace(pins)
            if not is_zero(remainder):
                more = dict(self.presence.pins_for(remainder))
                pins = {symbol: value.xreplace(more) for symbol, value in pins.items()} | more
        return pins

    def _pins_of_weights(self) -> dict[Expr, Expr]:
        """Return the pins that make the omitted weights 0.

        Pins that share a parameter could undo each other. If any do, the pins' parameters are held at their values.
        """
        pins = list(dict.fromkeys(pin for cause in self.causes for pin in cause.pins))
        symbols = [symbol for pin in pins for symbol in _symbols_of(pin)]
        if len(symbols) == len(set(symbols)):
            return dict(pins)
        return {symbol: self.presence.model.put_values(symbol) for symbol in symbols}

    @cached_property
    def endings(self) -> frozenset[Hashable]:
        """The endings that formulas take never to happen."""
        return frozenset(cause.ending for cause in self.causes) - {None}

    def omission_conditions(self, goals: Collection[int] = ()) -> list[ValidityCondition]:
        """Return the validity conditions under which the omitted transitions are indeed missing."""
        presence = self.presence
        reached = set(presence.reached(presence.without(self.causes), goals)) if self.endings else set()
        stated = self.endings - presence.forestalled
        omitted = (x for x in presence.candidates if x.ending in stated and x.source in reached)
        instant_clocks = (name for name in presence.instants if not presence.model.clocks[name].like)
        return [
            *held_at(self.pins),
            *(ValidityCondition((), instant=name) for name in instant_clocks),
            *dict.fromkeys(self._condition_on_ending(x) for x in omitted if x.source[-1] not in goals),
        ]

    def validity_conditions(self, goals: frozenset[int]) -> list[ValidityCondition]:
        """Return all validity conditions of a formula with these absorbing states.

        The omitted transitions must be missing, and the transitions on which the closed classes depend must exist.
        """
        presence = self.presence
        transitions = presence.candidates
        kept = presence.without(self.causes)
        conditions = self.omission_conditions(goals)

        # The formula can do without these transitions of weight 0, and these endings. Both sets grow below.
        missing = kept - presence.existing
        weightless = {k for k in missing if presence.by_weight(transitions[k].weight)}
        never_ending = {transitions[k].ending for k in missing if not transitions[k].chance.possible}

        contested = {(x.source, x.ending) for x in map(transitions.__getitem__, kept) if x.chance.is_contested}
        omitted = (transitions[k] for k in presence.causes.keys() - kept)
        with_omitted_ending = {x.source for x in omitted if not x.chance.possible}
        # Where the last rival of a timer is left out, the condition on that rival says it all.
        contested_counts = Counter(source for source, _ in contested)
        without_rivals = {source for source, count in contested_counts.items() if count == 1} & with_omitted_ending

        def holds_without(lost: set[int], lost_endings: set[Hashable]) -> bool:
            remaining = frozenset(k for k in kept - lost if transitions[k].ending not in lost_endings)
            return not presence.changes_classes(kept, remaining, goals)

        for requirement, group in self._transitions_by_requirement().items():
            if not isinstance(requirement, Cause):
                if holds_without(weightless.union(group), never_ending):
                    weightless.update(group)
                else:
                    conditions.append(ValidityCondition((requirement,)))
                continue
            sources = {transitions[k].source for k in group}
            if sources <= without_rivals:
                continue
            rivals = {ending for source, ending in contested if source in sources} - {requirement.ending}
            # Some timer of a state does end, so if no rival is left, each in turn is taken to be that timer.
            survivors = rivals if rivals and rivals <= never_ending else {None}
            if all(holds_without(weightless, (never_ending | {requirement.ending}) - {x}) for x in survivors):
                never_ending.add(requirement.ending)
            elif informative(transitions[group[0]].chance.because):
                conditions.append(self._condition_on_ending(transitions[group[0]]))
        return list(dict.fromkeys(conditions))

    def _transitions_by_requirement(self) -> dict[Rel | Cause, list[int]]:
        """Group the existing transitions by each relation or ending that they need, and other values could remove."""
        groups: dict[Rel | Cause, list[int]] = defaultdict(list)
        relations = cache(lambda weight: positivity_relations(self.presence.model.expand(weight)))
        for k in sorted(self.presence.existing):
            transition = self.presence.candidates[k]
            for relation in relations(transition.weight):
                groups[relation].append(k)
            if transition.chance.is_contested:
                groups[Cause(ending=transition.ending)].append(k)
        return groups

    def _condition_on_ending(self, transition: CandidateTransition) -> ValidityCondition:
        """Return the condition that a transition can happen, or cannot, as at the model's values."""
        source = self.presence.space.origin(transition.source[-1])
        target = self.presence.space.origin(transition.target[-1])
        return ValidityCondition(informative(transition.chance.because), (source, target), transition.chance.possible)


def all_omissions(presence: Presence) -> Omissions:
    """Return the omissions that leave out every missing transition."""
    return Omissions(presence, list(dict.fromkeys(cause for causes in presence.causes.values() for cause in causes)))


def fewest_omissions(presence: Presence, weights: bool = True) -> Omissions:
    """Return omissions that leave out as little as makes formulas hold. Without `weights`, no parameter is pinned."""

    def suffices(causes: Collection[Cause]) -> bool:
        kept = presence.without(causes)
        can_end = frozenset(k for k in kept if presence.candidates[k].chance.possible)
        return not any(
            presence.changes_classes(kept, presence.existing, goals) or presence.shrinks_a_class(kept, can_end, goals)
            for goals in presence.goal_sets
        )

    causes = [cause for cause in all_omissions(presence).causes if weights or not cause.pins]
    special = {cause for cause in causes if _is_special_case(presence, cause)}
    if suffices(special):
        return Omissions(presence, [cause for cause in causes if cause in special])
    if len(causes) <= _MOST_CAUSES:
        optional = [cause for cause in causes if cause not in special]
        for cause in optional:
            others = [other for other in causes if other != cause]
            if suffices(others):
                causes = others
    return Omissions(presence, causes)


def _is_special_case(presence: Presence, cause: Cause) -> bool:
    """Tell whether a cause is always put into the formulas, even if the closed classes do not depend on it.

    Such causes are times of 0, values that were set for this run, and values that would make a formula 0/0.
    """
    model = presence.model
    if cause.ending in presence.forestalled:
        return True
    if cause == Cause() or any(x.name in model.overridden for pin in cause.pins for x in _symbols_of(pin)):
        return True
    pins = dict(cause.pins)
    if not pins:
        return False
    groups = ({model.expand(rate) for rate in (ZERO, *group)} for group in presence.rate_groups)
    return any(len({rate.xreplace(pins) for rate in group}) < len(group) for group in groups)


def _symbols_of(pin: tuple[Expr, Expr]) -> list[Expr]:
    """Return the pinned parameter, and then the parameters in its value."""
    parameter, value = pin
    return [parameter, *sorted(value.free_symbols, key=str)]
