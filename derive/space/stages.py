"""Replaces clocks by the stages that their laws are made of."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import sympy

from derive import limits
from derive.errors import TooLargeError
from derive.formula.atoms import ONE, Expr
from derive.laws import Exponential, Law, Mixture, Stages
from derive.space.states import START, Arrows, Label, StateSpace, Timer, Timers, UnequalAgesError, column
from derive.walks import reachable

# Stages by number, with their probabilities. None is the end of the clock.
_Branches: TypeAlias = list[tuple[int | None, Expr]]
# A state of the whole space, and the stage that each of its timers is in.
_Situation: TypeAlias = tuple[int, tuple[tuple[int, int], ...]]

# A law of more stages than this is cheaper to integrate, unless the diagram needs its stages.
_FEW_STAGES = 40


@dataclass
class _StageGraph:
    """The stages of one law, each with what follows it."""

    laws: list[Law] = field(default_factory=list)
    after: list[_Branches] = field(default_factory=list)
    first: _Branches = field(default_factory=list)

    def add(self, law: Law, after: _Branches) -> _Branches:
        law = law.simplest()
        if isinstance(law, Mixture):
            return [(k, p * q) for p, part in law.parts if p != 0 for k, q in self.add(part, after)]
        if isinstance(law, Stages):
            for part in reversed(law.arguments):
                after = self.add(part, after)
            return after
        if len(self.laws) >= limits.EXPANDED_STATES:
            raise TooLargeError(f"a law has more than the limit of {limits.EXPANDED_STATES:,} stages")
        self.laws.append(law)
        self.after.append(after)
        return [(len(self.laws) - 1, ONE)]


def _network(law: Law, only_exponential: bool) -> _StageGraph:
    network = _StageGraph()
    network.first = network.add(law, [(None, ONE)])
    exponential = all(isinstance(stage, Exponential) for stage in network.laws)
    if exponential if only_exponential else len(network.laws) <= _FEW_STAGES or not exponential:
        return network
    return _StageGraph([law], [[(None, ONE)]], [(0, ONE)])


class _Expansion:
    def __init__(self, space: StateSpace, only_exponential: bool) -> None:
        self.space = space
        self.networks = [_network(timer.law, only_exponential) for timer in space.timers]
        timers = {
            (k, stage): Timer(space.timers[k].clock, law, stage if network.laws[1:] else None)
            for k, network in enumerate(self.networks)
            for stage, law in enumerate(network.laws)
            if not isinstance(law, Exponential)
        }
        self.timers, self.numbers = tuple(timers.values()), {key: number for number, key in enumerate(timers)}

    def timed(self, stages: dict[int, int]) -> Timers:
        return frozenset(self.numbers[key] for key in stages.items() if key in self.numbers)

    def shown(self, stages: dict[int, int]) -> tuple[int, ...]:
        """A network numbers its stages from the last, and a reader from the first."""
        return tuple(size - stage for k, stage in stages.items() if (size := len(self.networks[k].laws)) > 1)

    def entering(self, state: int, kept: dict[int, int]) -> Iterator[tuple[_Situation, Expr]]:
        started = sorted(self.space.running[state] - kept.keys())
        for choice in itertools.product(*(self.networks[timer].first for timer in started)):
            stages = {timer: k for timer, (k, _) in zip(started, choice, strict=True) if k is not None}
            yield (state, tuple(sorted((kept | stages).items()))), math.prod((p for _, p in choice), start=ONE)

    def label(self, label: Label, stages: dict[int, int], kept: dict[int, int]) -> Label:
        """The end of an exponential stage becomes a rate."""
        label = label._replace(kept=self.timed(kept))
        if label.timer is None:
            return label
        stage, weight = stages[label.timer], label.weight
        if (label.timer, stage) in self.numbers:
            return label._replace(timer=self.numbers[label.timer, stage])
        (rate,) = self.networks[label.timer].laws[stage].arguments
        rate = rate if weight == 1 else sympy.Mul(weight, rate, evaluate=not rate.is_Add)
        return label._replace(weight=rate, timer=None, certain=bool(weight.is_Rational))

    def arrows(self, state: int, stages: dict[int, int]) -> Iterator[tuple[_Situation, Label]]:
        following = {timer: self.networks[timer].after[stage] for timer, stage in stages.items()}
        for timer, branches in following.items():
            others = {k: stage for k, stage in stages.items() if k != timer}
            for stage, probability in branches:
                if stage is not None:
                    later = state, tuple((stages | {timer: stage}).items())
                    yield later, self.label(Label(probability, timer, event=False), stages, others)
        for target, label in self.space.arrows[state]:
            if label.timer is None or following[label.timer][0][0] is None:
                kept = {timer: stages[timer] for timer in label.kept}
                for later, probability in self.entering(target, kept):
                    yield later, self.label(label._replace(weight=label.weight * probability), stages, kept)


def in_stages(space: StateSpace, only_exponential: bool) -> StateSpace:
    """Return an equivalent space in which exponential stages are rates, and other stages are timers.

    With `only_exponential`, a law that has any other stage stays whole.
    """
    if not space.timers:
        return space
    expansion = _Expansion(space, only_exponential)
    first = [(later, Label(probability, event=False)) for later, probability in expansion.entering(space.initial, {})]
    rows: dict[_Situation, list[tuple[_Situation, Label]]] = {(START, ()): first} if first[1:] else {}

    def successors(situation: _Situation) -> list[_Situation]:
        if len(rows) >= (most := limits.EXPANDED_STATES):
            raise TooLargeError(f"with its stages the diagram has more than the limit of {most:,} states")
        rows[situation] = list(expansion.arrows(situation[0], dict(situation[1])))
        return [later for later, _ in rows[situation]]

    reachable([later for later, _ in first], successors)
    numbers = {situation: k for k, situation in enumerate(sorted(rows, key=lambda situation: situation[0]))}
    return replace(
        space,
        origins=column(state for state, _ in numbers),
        stages=tuple(expansion.shown(dict(stages)) for _, stages in numbers),
        running=tuple(expansion.timed(dict(stages)) for _, stages in numbers),
        timers=expansion.timers,
        arrows=Arrows.of(((numbers[later], label) for later, label in rows[situation]) for situation in numbers),
        initial=numbers[next(iter(rows))],
    )


def with_laws_changed(space: StateSpace, change: Callable[[Law], Law]) -> StateSpace:
    return replace(space, timers=tuple(timer._replace(law=change(timer.law)) for timer in space.timers))


def regenerating(space: StateSpace) -> StateSpace:
    """Return the space in as many stages as leave all running timers of one age, or raise `UnequalAgesError`."""
    try:
        staged = in_stages(space, only_exponential=False)
        _ = staged.regenerative
    except UnequalAgesError:
        staged = in_stages(space, only_exponential=True)
        _ = staged.regenerative
    return staged
