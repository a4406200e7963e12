"""Checks that a process with pauses is Markov regenerative, and finds how its pauses nest.

The timers that run together must be of one age. While some timers are paused, the others have regeneration points of
their own, called *relative* ones here. A pause is the succession of the periods between those points, until the paused
timers resume or are stopped.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from derive.errors import NoClosedFormError, listed_in_words

if TYPE_CHECKING:
    from derive.statespace.states import Label, StateSpace, Timers


class NotRegenerativeError(NoClosedFormError):
    """Timers of different ages run at once, so the process is not Markov regenerative and has no kernel."""


class EndKind(Enum):
    """How a period or a pause ends in a state."""

    #: With every timer that runs there new.
    AFRESH = auto()
    #: With timers that had been paused.
    RESUMING = auto()
    #: Not at all, since rates of 0 keep the system in a pause for ever.
    TRAPPED = auto()


class End(NamedTuple):
    """The state in which a period or a pause ends, and how it ends there."""

    state: int
    kind: EndKind


class Pause(NamedTuple):
    """A pause of some timers, which begins on entry to a state."""

    entry: int
    timers: Timers


class Extent(NamedTuple):
    """The states that a period or a pause can pass through, and its possible ends.

    The states of a period are those in which its own timers run. Those of a pause are its relative regeneration points.
    """

    states: Sequence[int]
    ends: Sequence[End]


def unequal_ages_error(space: StateSpace, source: int, target: int, new: Timers, old: Timers) -> NotRegenerativeError:
    """Return the error for a transition that starts, pauses or resumes the `new` timers apart from the `old` ones."""

    def clause(timers: Timers, singular: str, plural: str) -> str:
        clocks = sorted({space.timers[k].clock for k in timers})
        return f"clock {clocks[0]} {singular}" if len(clocks) == 1 else f"clocks {listed_in_words(clocks)} {plural}"

    if new & space.paused[target]:
        change = clause(new, "pauses", "pause")
    elif new & space.paused[source]:
        change = clause(new, "resumes", "resume")
    else:
        change = clause(new, "starts", "start")
    meanwhile = (
        clause(old, "is paused", "are paused") if old & space.paused[target] else clause(old, "runs on", "run on")
    )
    return NotRegenerativeError(
        f"in state {space.origin(target)}, entered from {space.origin(source)}, {change} while {meanwhile}, "
        "so their ages differ"
    )


class PauseNesting:
    """The periods of a state space and the pauses within them, each explored when it is first needed.

    Exploring raises `NotRegenerativeError` unless the timers that were paused last are always the first to resume.
    """

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        #: The periods explored so far, by the state in which each starts.
        self.periods: dict[int, Extent] = {}
        self.pauses: dict[Pause, Extent] = {}
        self._being_explored: set[Pause] = set()

    def pause_by(self, source: int, target: int, label: Label) -> Pause | None:
        """Return the pause that a transition begins, if any."""
        stopped = label.kept & self._space.running[source] & self._space.paused[target]
        return Pause(target, stopped) if stopped else None

    def end_by(self, source: int, target: int, label: Label) -> End | None:
        """Return how a transition ends the period of the timers that run in its source, or None if it does not."""
        if label.kept & self._space.running[source]:
            return None
        return End(target, EndKind.RESUMING if label.kept & self._space.running[target] else EndKind.AFRESH)

    def is_resumed(self, pause: Pause, end: End) -> bool:
        """Tell whether the timers of a pause resume at this end of a period within it."""
        return end.kind is EndKind.RESUMING and bool(pause.timers & self._space.running[end.state])

    def goes_on(self, pause: Pause, end: End) -> bool:
        """Tell whether a pause goes on after this end of a period within it."""
        return end.kind is EndKind.AFRESH and bool(pause.timers & self._space.paused[end.state])

    def period(self, start: int) -> Extent:
        """Return the extent of the period that starts in a state."""
        if start not in self.periods:
            states = [start]
            ends: list[End] = []
            # The list of states grows during the loop.
            for state in states:
                for target, label in self._space.transitions[state]:
                    self._check_ages(state, target, label)
                    next_states, new_ends = self._outcomes(state, target, label)
                    states += [x for x in next_states if x not in states]
                    ends += new_ends
            self.periods[start] = Extent(states, list(dict.fromkeys(ends)))
        return self.periods[start]

    def _check_ages(self, source: int, target: int, label: Label) -> None:
        """Refuse a transition that treats two timers differently, so that their ages come to differ."""
        before = self._space.running[source]
        after = self._space.running[target]
        running_on = label.kept & before & after
        started = after - label.kept
        resumed = label.kept & (after - before)
        paused = label.kept & (before - after)
        for new, old in ((started, running_on | resumed), (resumed | paused, running_on), (resumed, paused)):
            if new and old:
                raise unequal_ages_error(self._space, source, target, new, old)

    def _outcomes(self, source: int, target: int, label: Label) -> tuple[Iterable[int], Iterable[End]]:
        """Return the states in which a period may go on after a transition, and how it may end instead."""
        if end := self.end_by(source, target, label):
            return (), [end]
        pause = self.pause_by(source, target, label)
        if not pause:
            return [target], ()
        if pause in self._being_explored:
            raise unequal_ages_error(self._space, source, target, self._space.running[target], pause.timers)
        ends = self._pause(pause).ends
        resumed_in = [end.state for end in ends if self.is_resumed(pause, end)]
        return resumed_in, [end for end in ends if not self.is_resumed(pause, end)]

    def _pause(self, pause: Pause) -> Extent:
        """Return the extent of a pause."""
        if pause not in self.pauses:
            self._being_explored.add(pause)
            states = [pause.entry]
            ends: list[End] = []
            # The list of states grows during the loop.
            for state in states:
                for end in self.period(state).ends:
                    if not self.goes_on(pause, end):
                        self._check_end(pause, state, end)
                        ends.append(end)
                    elif end.state not in states:
                        states.append(end.state)
            self.pauses[pause] = Extent(states, list(dict.fromkeys(ends)))
            self._being_explored.remove(pause)
        return self.pauses[pause]

    def _check_end(self, pause: Pause, source: int, end: End) -> None:
        """Refuse an end of a pause that leaves some of its timers paused, or resumes them beside other timers."""
        space = self._space
        running = space.running[end.state]
        if still_paused := pause.timers & space.paused[end.state]:
            raise unequal_ages_error(space, source, end.state, running, still_paused)
        if self.is_resumed(pause, end) and running - pause.timers:
            raise unequal_ages_error(space, source, end.state, running - pause.timers, running & pause.timers)
