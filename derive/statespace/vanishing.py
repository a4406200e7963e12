"""Keeps clocks of zero duration from making a process non-regenerative, so that formulas can be derived.

Such clocks are restarted in every state. A *vanishing* state, in which only one of them can end, is bypassed while
another clock runs.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from derive.statespace.states import Label, StateSpace, Successor, TransitionTable


def with_instant_clocks_restarted(space: StateSpace, instant_clocks: Collection[str]) -> StateSpace:
    """Return an equivalent space in which the clocks that take no time start afresh in every state."""
    timers = {k for k, timer in enumerate(space.timers) if timer.clock in instant_clocks}
    if not timers:
        return space
    labels = tuple(label._replace(kept=label.kept - timers) for label in space.transitions.labels)
    return replace(space, transitions=replace(space.transitions, labels=labels))


def bypassing_vanishing_states(space: StateSpace, instant_clocks: Collection[str]) -> StateSpace:
    """Return an equivalent space in which the transitions that keep an age bypass the vanishing states.

    The clocks that take no time then do not make ages differ, unless they end in a cycle. The transitions that those
    clocks pre-empt must already have been removed.
    """

    def is_vanishing(state: int) -> bool:
        timers = {label.timer for _, label in space.transitions[state]}
        return len(timers) == 1 and all(k is not None and space.timers[k].clock in instant_clocks for k in timers)

    def extended(target: int, label: Label, passed: frozenset[int]) -> Iterator[Successor]:
        """Yield a transition joined with each path that goes on from its target through vanishing states."""
        if not (label.kept and is_vanishing(target)) or target in passed:
            yield target, label
            return
        for later, step in space.transitions[target]:
            tags = (*label.tags, *space.events(target, later, step))
            joined = Label(label.weight * step.weight, label.timer, label.kept & step.kept, event=False, tags=tags)
            yield from extended(later, joined, passed | {target})

    def row(state: int) -> Iterator[Successor]:
        for target, label in space.transitions[state]:
            if label.kept and is_vanishing(target):
                # A count still knows a joined transition by the names of its pieces.
                named = label._replace(event=False, tags=tuple(space.events(state, target, label)))
                yield from extended(target, named, frozenset())
            else:
                yield target, label

    return replace(space, transitions=TransitionTable.of(map(row, range(len(space.origins)))))
