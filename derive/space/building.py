"""Builds the state space of a specification, and cuts arrows out of one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace

from derive.formula.atoms import Expr
from derive.model.records import Specification, Transition
from derive.space.states import Arrow, Arrows, Label, StateSpace, Timer, Timers, column


def state_space(model: Specification) -> StateSpace:
    """A clock keeps its age from one state to the next if it can end in both. A written kernel has no arrows."""
    numbers = {name: k for k, name in enumerate(model.states)}
    clocks = {name: k for k, name in enumerate(sorted(model.clocks))}
    leaving: list[list[Transition]] = [[] for _ in numbers]
    for transition in model.transitions:
        leaving[numbers[transition.source]] += [transition] if transition.weight != 0 else []
    running = _shared(frozenset(clocks[x.clock] for x in row if x.clock) for row in leaving)

    def arrow(transition: Transition) -> Arrow:
        source, target = numbers[transition.source], numbers[transition.target]
        timer = clocks[transition.clock] if transition.clock else None
        stopped = running[source] if model.semi_markov else {timer, *map(clocks.get, transition.restart)}
        kept = running[source] & running[target] - stopped
        return target, Label(transition.weight, timer, kept, clock=transition.clock)

    return StateSpace(
        names=tuple(numbers),
        statuses=tuple(state.status for state in model.states.values()),
        origins=column(numbers.values()),
        stages=((),) * len(numbers),
        running=running,
        timers=tuple(Timer(name, model.clocks[name].law) for name in clocks),
        arrows=Arrows.of(map(arrow, row) for row in leaving),
        initial=numbers[model.initial],
    )


def _shared(groups: Iterable[Timers]) -> tuple[Timers, ...]:
    known: dict[Timers, Timers] = {}
    return tuple(known.setdefault(group, group) for group in groups)


def rewritten(space: StateSpace, rewrite: Callable[[Expr], Expr], never_ends: Collection[Hashable]) -> StateSpace:
    """Return the space with other weights, and without those that become 0, or a (state, timer) that `never_ends`.

    Such a timer still runs there if it runs on towards a state where it can end.
    """
    states, weights = range(len(space.origins)), {x: rewrite(x) for x in {x.weight for x in space.arrows.labels}}
    weighty = [[(j, x) for j, x in space.arrows[state] if weights[x.weight] != 0] for state in states]
    left = [[(j, x) for j, x in weighty[state] if (state, x.timer) not in never_ends] for state in states]
    running = [{x.timer for _, x in row if x.timer is not None} for row in left]
    waiting = {(state, x.timer) for state in states for _, x in weighty[state] if (state, x.timer) in never_ends}
    while needed := {(i, k) for i, _ in waiting for j, x in left[i] for k in x.kept & running[j] if (i, k) in waiting}:
        waiting -= needed
        for state, timer in needed:
            running[state].add(timer)
    rows = (
        ((j, x._replace(weight=weights[x.weight], kept=x.kept & running[state] & running[j])) for j, x in left[state])
        for state in states
    )
    return replace(space, arrows=Arrows.of(rows), running=_shared(map(frozenset, running)))
