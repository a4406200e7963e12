"""A state diagram with the ages of its clocks made explicit, and its regeneration points."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from derive.errors import NoClosedFormError
from derive.formula.atoms import Expr, transition_name
from derive.graphs import reachable
from derive.laws import Law
from derive.model.records import Specification

# A state that takes no time, whose moves choose among several initial states. No user's name has an arrow.
START = "→"


class UnequalAgesError(NoClosedFormError):
    """A clock starts while another runs on."""


@dataclass(frozen=True)
class Move:
    """A transition. It regenerates if no clock is `kept`. `certain` means that its rate cannot be 0."""

    target: str
    weight: Expr
    clock: str | None = None
    kept: frozenset[str] = frozenset()
    events: tuple[str, ...] = ()
    certain: bool = False


@dataclass(frozen=True, eq=False)
class Diagram:
    """The reachable states and their moves. States in `targets` absorb.

    A state that stands for one stage of a user's state is in `stages`, with that state and a label.
    A clock is `idle` in a state where it cannot end, but runs on towards one where it can.
    """

    initial: str
    moves: Mapping[str, tuple[Move, ...]]
    laws: Mapping[str, Law]
    stages: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    targets: frozenset[str] = frozenset()
    idle: Mapping[str, frozenset[str]] = field(default_factory=dict)

    def origin(self, state: str) -> str:
        return self.stages[state][0] if state in self.stages else state

    @cached_property
    def running(self) -> dict[str, frozenset[str]]:
        return {
            state: frozenset(m.clock for m in moves if m.clock).union(self.idle.get(state, ()) if moves else ())
            for state, moves in self.moves.items()
        }

    def pruned(self) -> Diagram:
        reached = set(reachable([self.initial], lambda state: (move.target for move in self.moves[state])))
        return replace(self, moves={state: moves for state, moves in self.moves.items() if state in reached})

    def absorbing(self, origins: Collection[str]) -> Diagram:
        """Return the diagram of the first passage to these states."""
        if not origins:
            return self
        targets = frozenset(state for state in self.moves if self.origin(state) in origins)
        moves = {
            state: ()
            if state in targets
            else tuple(replace(m, kept=frozenset()) if m.target in targets else m for m in out)
            for state, out in self.moves.items()
        }
        return replace(self, moves=moves, targets=targets).pruned()

    @cached_property
    def regenerative(self) -> list[str]:
        """The states that can be entered with every clock new. Refuses a diagram with clocks of different ages."""
        fresh = {self.initial}
        for state, moves in self.moves.items():
            for move in moves:
                if not move.kept:
                    fresh.add(move.target)
                elif started := self.running[move.target] - move.kept:
                    raise self._unequal_ages(state, move, started)
        return [state for state in self.moves if state in fresh and state not in self.targets]

    def checked(self) -> Diagram:
        _ = self.regenerative
        return self

    def _unequal_ages(self, source: str, move: Move, started: frozenset[str]) -> UnequalAgesError:
        new, old = (
            " and ".join(sorted({clock.partition("→")[0] for clock in group})) for group in (started, move.kept)
        )
        return UnequalAgesError(
            f"no closed form: in state {self.origin(move.target)}, entered from {self.origin(source)}, clock {new} "
            f"starts while clock {old} runs on, so their ages differ. That can be solved only if all but one are "
            f"exponential or made of exponential stages. If {old} should start afresh, add "
            "restart = [...] to the transition; otherwise `derive simulate` gives estimates"
        )

    def region(self, state: str) -> list[str]:
        """Return the states that can be visited from a regeneration in this one until the next."""
        return reachable([state], lambda here: (move.target for move in self.moves[here] if move.kept))

    def inner_moves(self, state: str) -> list[Move]:
        """Return the exponential moves to other states that leave every clock running."""
        clocks = self.running[state]
        return [m for m in self.moves[state] if m.kept == clocks and m.kept and m.target != state]

    def leaks(self, state: str) -> list[Move]:
        """Return the exponential moves that stop or restart a clock."""
        return [m for m in self.moves[state] if not m.clock and m.kept != self.running[state]]


def diagram_of(model: Specification, rewrite: Callable[[Expr], Expr], never_end: Collection[Hashable] = ()) -> Diagram:
    """Build the diagram, without weights that `rewrite` turns to 0, or a (state, clock) that will `never_end`."""
    weights = {weight: rewrite(weight) for weight in {transition.weight for transition in model.transitions}}
    weighty = [transition for transition in model.transitions if weights[transition.weight] != 0]
    transitions = [x for x in weighty if (x.source, x.clock) not in never_end]
    running: dict[str, set[str]] = {state: set() for state in model.states}
    for transition in transitions:
        running[transition.source] |= {transition.clock} if transition.clock else set()
    waiting = {(x.source, x.clock) for x in weighty if x.clock and (x.source, x.clock) in never_end}
    idle: dict[str, frozenset[str]] = {}
    while needed := {
        (x.source, clock)
        for x in (transitions if waiting and not model.semi_markov else ())
        for clock in running[x.target] - x.restart
        if (x.source, clock) in waiting
    }:
        waiting -= needed
        for state, name in needed:
            running[state].add(name)
            idle[state] = idle.get(state, frozenset()) | {name}
    moves: dict[str, list[Move]] = {state: [] for state in model.states}
    for transition in transitions:
        source, target, clock = transition.source, transition.target, transition.clock
        kept = set() if model.semi_markov else running[source] & running[target] - transition.restart - {clock}
        events = (transition_name(source, target), *([clock] if clock else []))
        moves[source].append(Move(target, weights[transition.weight], clock, frozenset(kept), events))
    laws = {name: clock.law for name, clock in model.clocks.items()}
    return Diagram(model.initial, {state: tuple(out) for state, out in moves.items()}, laws, idle=idle).pruned()
