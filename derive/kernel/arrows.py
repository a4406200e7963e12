"""Decides which arrows exist at the model's values, and which of them the formulas must do without.

An arrow is missing if its weight is 0, or if its clock can never end first. A formula for the whole
diagram still holds then, by continuity, unless the closed classes change. Only then are arrows left
out, and whatever decides the closed classes becomes a proviso of the formulas.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import sympy

from derive.formula.atoms import ZERO, Atom, Expr, Passage, s
from derive.formula.provisos import Proviso, factors_of_numerator, held_at, informative, is_positive
from derive.graphs import closed_classes, reachable
from derive.kernel.diagram import Diagram, Move
from derive.kernel.timing import Chance, ClockEnds, Supports
from derive.model.records import Specification

# With more reasons than this for arrows to be missing, they are not tried one by one.
_MOST_CAUSES = 50
_SURE = Chance(True)
# Stands for any path by which a state is entered with a clock running on.
_RUNNING_ON = "→"


@dataclass(frozen=True)
class Arrow:
    """A way from one place to another. A place is a regeneration in a state, or a longer path that ends in one.

    The arrows that hang on one `timer` share its `chance`.
    """

    source: tuple[str, ...]
    target: tuple[str, ...]
    weight: Expr
    timer: Hashable
    chance: Chance


@dataclass(frozen=True)
class _Cause:
    """Why arrows are missing: parameters have these values, or this timer never ends."""

    pins: tuple[tuple[Expr, Expr], ...] = ()
    timer: Hashable = None


@dataclass(frozen=True)
class Omissions:
    """What the formulas leave out: values to put in the place of parameters, and timers that never end."""

    pins: Mapping[Expr, Expr]
    timers: frozenset[Hashable]


def arrows_of(diagram: Diagram, model: Specification) -> list[Arrow]:
    supports, has_weight = Supports(model), cache(lambda weight: model.value_of(weight) != 0)
    ends = ClockEnds(diagram, supports, lambda move: has_weight(move.weight)) if supports.bounded else None
    chance = cache(lambda state, clock: ends.chance(state, clock) if ends else _SURE)

    def entered(move: Move) -> tuple[str, ...]:
        return (_RUNNING_ON, move.target) if move.kept else (move.target,)

    start: tuple[str, ...] = (diagram.initial,)
    places = reachable([start], lambda place: map(entered, diagram.moves[place[-1]]))
    return [
        Arrow(place, entered(move), move.weight, (place[-1], move.clock), chance(place[-1], move.clock))
        for place in places
        for move in diagram.moves[place[-1]]
    ]


class Arrows:
    """A model's arrows at its values. Within each of the `rate_groups`, formulas divide by differences of rates."""

    def __init__(self, model: Specification, arrows: Sequence[Arrow], rate_groups: Iterable[Collection[Expr]]) -> None:
        self._model, self._arrows, self._rate_groups = model, arrows, rate_groups
        self._by_weight = cache(self._weight_causes)
        self.provisos = cache(self._provisos)
        self._causes = {k: causes for k, arrow in enumerate(arrows) if (causes := self._causes_of(arrow))}
        self._all = frozenset(range(len(arrows)))
        self._existing = self._all - self._causes.keys()
        self._omitted: Sequence[_Cause] = []

    @property
    def any_missing(self) -> bool:
        return bool(self._causes)

    def _causes_of(self, arrow: Arrow) -> list[_Cause]:
        return [*self._by_weight(arrow.weight), *([] if arrow.chance.possible else [_Cause(timer=arrow.timer)])]

    def _weight_causes(self, weight: Expr) -> list[_Cause]:
        model, meaning = self._model, self._model.expand(weight)
        if model.put_values(meaning) != 0:
            return []
        if not meaning.free_symbols:
            return [_Cause()]
        factors = factors_of_numerator(meaning)
        return [_Cause(self._pins(x)) for x in factors if model.put_values(x) == 0] or [_Cause(self._pins(meaning))]

    def _pins(self, factor: Expr) -> tuple[tuple[Expr, Expr], ...]:
        """Say as little as makes a factor 0: its parameters that are 0, or one tie, or else all their values."""
        values = {x: self._model.values[x.name] for x in self._model.parameter_symbols(factor, having_values=True)}
        zeros = {x: ZERO for x, value in values.items() if value == 0}
        if factor.xreplace(zeros) == 0:
            return tuple(zeros.items())
        for symbol in reversed(values) if not factor.has(s, Atom) else ():
            if (slope := factor.diff(symbol)).is_number:
                return ((symbol, sympy.expand_mul(symbol - factor / slope)),)
        return tuple(values.items())

    @cached_property
    def _target_sets(self) -> list[frozenset[str]]:
        passages = (query for measure in self._model.measures.values() for query in measure.atoms(Passage))
        return [frozenset(), *{frozenset(query.names) for query in passages}]

    def _successors(self, present: Iterable[int], targets: Collection[str]) -> dict[Hashable, list[tuple[str, ...]]]:
        found: dict[Hashable, list[tuple[str, ...]]] = defaultdict(list)
        for k in present:
            if self._arrows[k].source[-1] not in targets:
                found[self._arrows[k].source].append(self._arrows[k].target)
        return found

    def _reached(self, present: Iterable[int], targets: Collection[str]) -> list[tuple[str, ...]]:
        return reachable([(self._model.initial,)], self._successors(present, targets).__getitem__)

    def _changes_classes(self, more: frozenset[int], fewer: frozenset[int], targets: Collection[str]) -> bool:
        """Tell whether losing arrows splits off a closed class, or cuts off the last way of missing the targets."""
        if more == fewer:
            return False
        places = self._reached(more, targets)
        before, after = (closed_classes(places, self._successors(x, targets).__getitem__) for x in (more, fewer))
        traps = {place for group in before for place in group if targets and place[-1] not in targets}
        return len(before) != len(after) or (bool(traps) and traps.isdisjoint(self._reached(fewer, targets)))

    def opens_a_class(self, nearby: Arrows) -> bool:
        """Tell whether the same model at nearby values has more arrows, which change the closed classes."""
        more = self._existing | nearby._existing
        return any(self._changes_classes(more, self._existing, targets) for targets in self._target_sets)

    def _without(self, causes: Collection[_Cause]) -> frozenset[int]:
        return self._all - {k for k, own in self._causes.items() if any(cause in causes for cause in own)}

    def _suffices(self, causes: Collection[_Cause]) -> bool:
        kept = self._without(causes)
        timely = frozenset(k for k in kept if self._arrows[k].chance.possible)
        return not any(
            self._changes_classes(kept, self._existing, targets) or self._shrinks_a_class(kept, timely, targets)
            for targets in self._target_sets
        )

    def _shrinks_a_class(self, more: frozenset[int], fewer: frozenset[int], targets: Collection[str]) -> bool:
        """Tell whether elimination could divide by the chance of a lost arrow, which no parameter can make positive."""
        if more == fewer:
            return False
        places, root = self._reached(more, targets), (self._model.initial,)
        before, after = (
            {
                frozenset([root] if root in group else (place for place in group if len(place) == 1))
                for group in closed_classes(places, self._successors(x, targets).__getitem__)
            }
            for x in (more, fewer)
        )
        return before != after

    def _is_special_case(self, cause: _Cause) -> bool:
        """Values that were set for this run are put in, and so are those at which a formula would be 0/0."""
        pins, expand = dict(cause.pins), self._model.expand
        if cause == _Cause() or any(x.name in self._model.overridden for pin in cause.pins for x in _symbols(pin)):
            return True
        groups = ({expand(rate) for rate in (ZERO, *group)} for group in (self._rate_groups if pins else ()))
        return any(len({rate.xreplace(pins) for rate in group}) < len(group) for group in groups)

    def rate_ties(self) -> list[Expr]:
        """Return the differences of rates that formulas divide by, and that are 0 at the model's values."""
        groups = (sorted({self._model.expand(rate) for rate in group}, key=str) for group in self._rate_groups)
        differences = (a - b for group in groups for a, b in combinations(group, 2))
        factors = (x for gap in differences if self._model.put_values(gap) == 0 for x in factors_of_numerator(gap))
        return [x for x in dict.fromkeys(factors) if self._model.put_values(x) == 0]

    def omit(self, everything: bool = False, weights: bool = True) -> Omissions:
        """Choose what the formulas leave out: as little as makes them hold, unless told otherwise."""
        causes = list(dict.fromkeys(cause for own in self._causes.values() for cause in own))
        causes = [cause for cause in causes if weights or not cause.pins]
        if not everything:
            special = {cause for cause in causes if self._is_special_case(cause)}
            if self._suffices(special):
                causes = [cause for cause in causes if cause in special]
            elif len(causes) <= _MOST_CAUSES:
                for cause in [cause for cause in causes if cause not in special]:
                    if self._suffices(others := [other for other in causes if other != cause]):
                        causes = others
        self._omitted = causes
        self.provisos.cache_clear()
        return Omissions(self._joined_pins(), frozenset(cause.timer for cause in causes) - {None})

    def _joined_pins(self) -> dict[Expr, Expr]:
        """Ties that share a parameter could undo each other, so theirs are held at their values instead."""
        pins = list(dict.fromkeys(pin for cause in self._omitted for pin in cause.pins))
        if len(symbols := [x for pin in pins for x in _symbols(pin)]) == len(set(symbols)):
            return dict(pins)
        return {x: self._model.values[x.name] for x in symbols}

    def zero_parameters(self) -> set[str]:
        """Return the parameters that remove an arrow by being 0."""
        pins = (pin for own in self._causes.values() for cause in own for pin in cause.pins)
        return {symbol.name for symbol, value in pins if value == 0}

    def absences(self, targets: Collection[str] = ()) -> list[Proviso]:
        """Return the provisos that come from what is left out."""
        found = held_at(self._joined_pins())
        timers = {cause.timer for cause in self._omitted}
        reached = set(self._reached(self._without(self._omitted), targets)) if timers - {None} else set()
        omitted = (x for x in self._arrows if x.timer in timers and x.source in reached and x.source[-1] not in targets)
        return [*found, *dict.fromkeys(map(_of_timer, omitted))]

    def _provisos(self, targets: frozenset[str]) -> list[Proviso]:
        """Return what a formula with these absorbing states needs: the absences, and the arrows it cannot lose."""
        kept = self._without(self._omitted)
        fragile: dict[Hashable, list[int]] = defaultdict(list)
        relations = cache(lambda weight: is_positive(self._model.expand(weight)))
        for k in sorted(self._existing):
            arrow = self._arrows[k]
            for fact in (*relations(arrow.weight), *([_Cause(timer=arrow.timer)] * arrow.chance.is_contested)):
                fragile[fact].append(k)
        found, missing = self.absences(targets), [k for k in kept if k in self._causes]
        # What the formula can do without: arrows that lose their weight, and timers that never end.
        weightless = {k for k in missing if self._by_weight(self._arrows[k].weight)}
        idle = {self._arrows[k].timer for k in missing if not self._arrows[k].chance.possible}
        rivals = {(x.source, x.timer) for x in map(self._arrows.__getitem__, kept) if x.chance.is_contested}
        omitted = {self._arrows[k].source for k in self._all - kept if not self._arrows[k].chance.possible}
        # Where the last rival is left out, that proviso says it all.
        outlasted = {place for place, count in Counter(place for place, _ in rivals).items() if count == 1} & omitted
        for fact, group in fragile.items():
            arrow = self._arrows[group[0]]
            if not isinstance(fact, _Cause):
                if self._withstands(kept, weightless.union(group), idle, (), targets):
                    weightless.update(group)
                else:
                    found.append(Proviso((fact,)))
            elif (here := {self._arrows[k].source for k in group}) <= outlasted:
                continue
            elif self._withstands(kept, weightless, idle | {fact.timer}, here, targets, fact.timer):
                idle.add(fact.timer)
            elif informative(arrow.chance.because):
                found.append(_of_timer(arrow))
        return list(dict.fromkeys(found))

    def _withstands(
        self,
        kept: frozenset[int],
        weightless: set[int],
        idle: set[Hashable],
        here: Collection[tuple[str, ...]],
        targets: frozenset[str],
        newest: Hashable = None,
    ) -> bool:
        """Tell whether the closed classes stay without these arrows and timers, the `newest` of which runs `here`."""
        arrows = self._arrows
        rivals = {arrows[k].timer for k in kept if arrows[k].source in here and arrows[k].chance.is_contested} - {
            newest
        }
        # Some timer of a state does end, so if all are idle each in turn is taken to be that one.
        cases = [idle - {survivor} for survivor in rivals] if rivals and rivals <= idle else [idle]
        remaining = (frozenset(k for k in kept - weightless if arrows[k].timer not in case) for case in cases)
        return not any(self._changes_classes(kept, left, targets) for left in remaining)


def _symbols(pin: tuple[Expr, Expr]) -> list[Expr]:
    return [pin[0], *sorted(pin[1].free_symbols, key=str)]


def _of_timer(arrow: Arrow) -> Proviso:
    return Proviso(informative(arrow.chance.because), (arrow.source[-1], arrow.target[-1]), arrow.chance.possible)
