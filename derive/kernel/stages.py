"""Replaces clocks by the stages that their laws are made of."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import sympy

from derive import limits
from derive.errors import TooLargeError
from derive.formula.atoms import ONE, Expr
from derive.graphs import reachable
from derive.kernel.diagram import START, Diagram, Move
from derive.laws import Exponential, Law, Mixture, Stages

# Stages by number, with their probabilities. None is the end of the clock.
Branches: TypeAlias = list[tuple[int | None, Expr]]
# A state, and the stage that each of its clocks is in.
Place: TypeAlias = tuple[str, tuple[tuple[str, int], ...]]

# A law of more stages than this is cheaper to integrate, unless the diagram needs its stages.
_FEW_STAGES = 40


@dataclass
class _Network:
    """The stages of one law, each with what follows it."""

    laws: list[Law] = field(default_factory=list)
    after: list[Branches] = field(default_factory=list)
    first: Branches = field(default_factory=list)

    def add(self, law: Law, after: Branches) -> Branches:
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


def _network(law: Law, only_exponential: bool) -> _Network:
    network = _Network()
    network.first = network.add(law, [(None, ONE)])
    exponential = all(isinstance(stage, Exponential) for stage in network.laws)
    if exponential if only_exponential else len(network.laws) <= _FEW_STAGES or not exponential:
        return network
    return _Network([law], [[(None, ONE)]], [(0, ONE)])


class _Expansion:
    def __init__(self, diagram: Diagram, only_exponential: bool) -> None:
        self.diagram = diagram
        self.networks = {clock: _network(law, only_exponential) for clock, law in diagram.laws.items()}
        self.stages: dict[str, tuple[str, str]] = {}
        self.places: dict[str, Place] = {}

    def name(self, state: str, stages: dict[str, int]) -> str:
        ordered = tuple(sorted(stages.items()))
        sizes = [(len(self.networks[clock].laws), k) for clock, k in ordered]
        label = ",".join(str(size - k) for size, k in sizes if size > 1)
        name = f"{state}→{label}" if label else state
        self.places[name] = state, ordered
        if label:
            self.stages[name] = state, label
        if len(self.places) > limits.EXPANDED_STATES:
            raise TooLargeError(
                f"with its stages the diagram has more than the limit of {limits.EXPANDED_STATES:,} states"
            )
        return name

    def clock_name(self, clock: str, stage: int) -> str:
        return clock if len(self.networks[clock].laws) == 1 else f"{clock}→{stage}"

    def entering(self, state: str, kept: dict[str, int]) -> Iterator[tuple[str, Expr]]:
        started = sorted(self.diagram.running[state] - kept.keys())
        for choice in itertools.product(*(self.networks[clock].first for clock in started)):
            stages = {clock: k for clock, (k, _) in zip(started, choice, strict=True) if k is not None}
            yield self.name(state, kept | stages), math.prod((p for _, p in choice), start=ONE)

    def move(
        self, target: str, weight: Expr, ended: tuple[str, int] | None, kept: dict[str, int], events: tuple[str, ...]
    ) -> Move:
        timed = frozenset(
            self.clock_name(c, k) for c, k in kept.items() if not isinstance(self.networks[c].laws[k], Exponential)
        )
        if ended is None:
            return Move(target, weight, None, timed, events)
        law = self.networks[ended[0]].laws[ended[1]]
        if isinstance(law, Exponential):
            rate = (
                law.arguments[0]
                if weight == 1
                else sympy.Mul(weight, law.arguments[0], evaluate=not law.arguments[0].is_Add)
            )
            return Move(target, rate, None, timed, events, certain=bool(weight.is_Rational))
        return Move(target, weight, self.clock_name(*ended), timed, events)

    def moves(self, name: str) -> Iterator[Move]:
        state, ordered = self.places[name]
        stages = dict(ordered)
        for clock, stage in ordered:
            others = {c: k for c, k in ordered if c != clock}
            for following, probability in self.networks[clock].after[stage]:
                if following is not None:
                    yield self.move(
                        self.name(state, others | {clock: following}), probability, (clock, stage), others, ()
                    )
        for move in self.diagram.moves[state]:
            ended = (move.clock, stages[move.clock]) if move.clock else None
            if ended and self.networks[ended[0]].after[ended[1]][0][0] is not None:
                continue
            kept = {clock: stages[clock] for clock in move.kept}
            for target, probability in self.entering(move.target, kept):
                yield self.move(target, move.weight * probability, ended, kept, move.events)


def expand_stages(diagram: Diagram, only_exponential: bool) -> Diagram:
    """Return an equivalent diagram in which exponential stages are rates and other stages are clocks.

    With `only_exponential`, a law that has any other stage stays whole.
    """
    if not diagram.laws:
        return diagram
    expansion = _Expansion(diagram, only_exponential)
    first = [Move(target, probability) for target, probability in expansion.entering(diagram.initial, {})]
    moves = {START: tuple(first)} if len(first) > 1 else {}

    def successors(name: str) -> list[str]:
        moves[name] = tuple(expansion.moves(name))
        return [move.target for move in moves[name]]

    reachable([move.target for move in first], successors)
    position = {state: k for k, state in enumerate(diagram.moves)}
    order = sorted(moves, key=lambda name: position[expansion.places[name][0]] if name != START else -1)
    laws = {
        expansion.clock_name(clock, k): law
        for clock, network in expansion.networks.items()
        for k, law in enumerate(network.laws)
    }
    idle = {
        name: frozenset(
            expansion.clock_name(clock, k)
            for clock, k in stages
            if clock in diagram.idle[state] and not isinstance(expansion.networks[clock].laws[k], Exponential)
        )
        for name, (state, stages) in expansion.places.items()
        if state in diagram.idle
    }
    initial = START if len(first) > 1 else first[0].target
    return Diagram(initial, {name: moves[name] for name in order}, laws, expansion.stages, idle=idle)
