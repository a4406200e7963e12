"""Replaces clocks by the stages that their laws are made of."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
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
# The stage that each timer is in, and a state of the whole space with that.
_Phases: TypeAlias = tuple[tuple[int, int], ...]
_Situation: TypeAlias = tuple[int, _Phases]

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
        if len(self.laws) >= limits.STAGES_IN_ALL:
            raise TooLargeError(f"a law has more than the limit of {limits.STAGES_IN_ALL:,} stages")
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
        # A large space has few different labels and sets of stages.
        self._taken, self._inner = cache(self._ways), cache(self._inner_steps)

    def timed(self, stages: dict[int, int]) -> Timers:
        return frozenset(self.numbers[key] for key in stages.items() if key in self.numbers)

    def shown(self, stages: dict[int, int]) -> tuple[int, ...]:
        """A network numbers its stages from the last, and a reader from the first."""
        return tuple(size - stage for k, stage in stages.items() if (size := len(self.networks[k].laws)) > 1)

    def entering(self, running: Timers, kept: dict[int, int]) -> Iterator[tuple[_Phases, Expr]]:
        started = sorted(running - kept.keys())
        for choice in itertools.product(*(self.networks[timer].first for timer in started)):
            stages = {timer: k for timer, (k, _) in zip(started, choice, strict=True) if k is not None}
            yield tuple(sorted((kept | stages).items())), math.prod((p for _, p in choice), start=ONE)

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

    def _inner_steps(self, phases: _Phases) -> list[tuple[_Phases, Label]]:
        stages, found = dict(phases), []
        for timer, now in phases:
            others = {k: stage for k, stage in phases if k != timer}
            for stage, probability in self.networks[timer].after[now]:
                if stage is not None:
                    later = tuple((stages | {timer: stage}).items())
                    found.append((later, self.label(Label(probability, timer, event=False), stages, others)))
        return found

    def _ways(self, label: Label, phases: _Phases, running: Timers) -> list[tuple[_Phases, Label]]:
        """Return the arrows that one becomes, given the timers of its target."""
        stages = dict(phases)
        if label.timer is not None and self.networks[label.timer].after[stages[label.timer]][0][0] is not None:
            return []
        kept = {timer: stages[timer] for timer in label.kept}
        entries = self.entering(running, kept)
        return [(later, self.label(label._replace(weight=label.weight * p), stages, kept)) for later, p in entries]

    def arrows(self, state: int, phases: _Phases) -> list[tuple[_Situation, Label]]:
        found, running = [((state, later), label) for later, label in self._inner(phases)], self.space.running
        for target, declared in self.space.arrows[state]:
            found += [((target, later), label) for later, label in self._taken(declared, phases, running[target])]
        return found


def in_stages(space: StateSpace, only_exponential: bool) -> StateSpace:
    """Return an equivalent space in which exponential stages are rates, and other stages are timers.

    With `only_exponential`, a law that has any other stage stays whole.
    """
    if not space.timers:
        return space
    expansion = _Expansion(space, only_exponential)
    entries = expansion.entering(space.running[space.initial], {})
    first = [((space.initial, phases), Label(probability, event=False)) for phases, probability in entries]
    rows: dict[_Situation, list[tuple[_Situation, Label]]] = {(START, ()): first} if first[1:] else {}

    def successors(situation: _Situation) -> list[_Situation]:
        if len(rows) >= (most := limits.STATES):
            raise TooLargeError(f"with its stages the diagram has more than the limit of {most:,} states")
        rows[situation] = expansion.arrows(*situation)
        return [later for later, _ in rows[situation]]

    reachable([later for later, _ in first], successors)
    numbers = {situation: k for k, situation in enumerate(sorted(rows, key=lambda situation: situation[0]))}
    shown, timed = (cache(lambda phases, f=f: f(dict(phases))) for f in (expansion.shown, expansion.timed))
    return replace(
        space,
        origins=column(state for state, _ in numbers),
        stages=tuple(shown(phases) for _, phases in numbers),
        running=tuple(timed(phases) for _, phases in numbers),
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
