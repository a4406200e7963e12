"""Builds the rows of the Markov renewal equations as nodes of the numeric graph.

Each entry is the integral of a positive function, so it keeps its digits where the printed formula would cancel.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from derive.algebra.atoms import Expr, s
from derive.algebra.vectors import summed
from derive.graph.nodes import Node
from derive.graph.rate_matrix import RateMatrixGraph
from derive.kernel.pauses import PausedPeriods
from derive.kernel.periods import Kernel, Row, flows_of, rate_row, row_of
from derive.kernel.race import Weights
from derive.kernel.rate_matrix import check_size
from derive.kernel.transforms import at_zero
from derive.laws.durations import LaplaceVariable
from derive.planning.process import Process
from derive.solvers.scalar.expectations import Expectations, expectations_of
from derive.solvers.scalar.integrated_race import IntegratedRace, block_of
from derive.statespace.nesting import EndKind
from derive.statespace.states import StateSpace


class _SingleTimerGroup(NamedTuple):
    """Some periods of one timer that share a rate matrix: the states in which they start, and all their states."""

    starts: list[int]
    states: list[int]


def numeric_rows(
    process: Process, targets: tuple[str, ...], shift: LaplaceVariable, only: Collection[int] | None = None
) -> tuple[int, dict[int, Row[Node]]]:
    """Return the initial state and the row of each regenerative state, with the declared `targets` absorbing.

    `only` chooses some of the rows, except that a written kernel always gives all of them.
    """
    expectations = expectations_of(process, shift)
    if process.written:
        return process.space.initial, _written_rows(process.written.kernel(targets), expectations)
    space = process.part(targets).staged.absorbing(targets)
    starts = space.regenerative if only is None else only
    if space.has_pauses:
        return space.initial, _NumericPausedPeriods(space, expectations).rows(starts)

    single_timer_weights: dict[int, Weights[Node]] = {}
    for group in _single_timer_groups(space, starts):
        single_timer_weights.update(_single_timer_weights(space, group, expectations))
    translate = expectations.translate
    rows = {}
    for start in starts:
        if space.running[start]:
            weights = single_timer_weights.get(start) or IntegratedRace(space, start, expectations).weights()
            stays = {state: by_timer[None] for state, by_timer in weights.items() if None in by_timer}
            rows[start] = row_of(space, flows_of(space, weights, translate), stays, in_rates=False)
        else:
            rows[start] = rate_row(space, start, space.transitions[start], translate)
    return space.initial, rows


class _NumericPausedPeriods(PausedPeriods[Node]):
    """The periods of a space with pauses, as graph nodes."""

    def __init__(self, space: StateSpace, expectations: Expectations) -> None:
        super().__init__(space, expectations.shift.value)
        self._expectations = expectations
        self._graph = expectations.graph
        expectations.extra_symbols |= dict.fromkeys(self.resumptions, self.value)
        groups = _single_timer_groups(self.censored, sorted(space.nesting.periods))
        self._groups = {start: group for group in groups for start in group.starts}
        self._weights: dict[int, Weights[Node]] = {}

    def constant(self, weight: Expr) -> Node:
        return self._expectations.translate(weight)

    def weights(self, start: int) -> Weights[Node]:
        if start not in self._groups:
            return IntegratedRace(self.censored, start, self._expectations).weights()
        if start not in self._weights:
            if self._expectations.shift.oscillates:
                # A table of a law must be free of s, so for inversion a period's own states are taken alone.
                group = _SingleTimerGroup([start], self.censored.subordinated_states(start))
            else:
                group = self._groups[start]
            self._weights |= dict(_single_timer_weights(self.censored, group, self._expectations))
        return self._weights[start]

    def guarded(self, exits: Node, divisor: Node) -> tuple[Node, Node]:
        graph = self._graph
        closed = graph.zero if self._expectations.shift.oscillates else graph.node("negligible", exits, graph.zero)
        return graph.where(closed, graph.one, divisor), graph.where(closed, graph.one, graph.zero)

    def rows(self, starts: Collection[int]) -> dict[int, Row[Node]]:
        """Return the rows of some regenerative states, and of the states in which a pause may be trapped.

        Rates of 0 can make a pause last for ever. Its states then need rows too, and none of them resumes.
        """
        space = self.space
        rows = {}
        states = list(starts)
        # The list of states grows during the loop.
        for state in states:
            if not space.live(state):
                rows[state] = rate_row(space, state, space.transitions[state], self.constant)
                continue
            period = self.period(state)
            # A row within a pause counts only where it cannot resume. Elsewhere it must not be closed, as it may take
            # no time, so a resumption is sent to the initial state.
            exits = summed(
                (space.initial if end.kind is EndKind.RESUMING else end.state, transform)
                for (_, end), transform in period.ends.items()
            )
            stays = summed((space.origin(visited), stay) for visited, stay in period.stays.items())
            rows[state] = Row(exits, stays, period.events)
            states += [target for target in exits if space.paused[target] and target not in states]
        return rows


def _written_rows(kernel: Kernel, expectations: Expectations) -> dict[int, Row[Node]]:
    """Return the rows of a written kernel. They are exact for inversion, and otherwise right to first order in s."""
    shift = expectations.shift
    translate = expectations.translate

    def to_first_order(transform: Expr) -> Node:
        value = translate(at_zero(transform))
        if shift.value is expectations.graph.zero:
            return value
        return value + shift.value * translate(at_zero(transform.diff(s)))

    return {state: row.map(translate if shift.oscillates else to_first_order) for state, row in kernel.rows().items()}


def _single_timer_groups(space: StateSpace, wanted: Collection[int]) -> list[_SingleTimerGroup]:
    """Group the wanted periods in which a single timer runs, so that those with common states share one matrix."""
    groups: list[_SingleTimerGroup] = []
    group_of_state: dict[int, int] = {}
    for start in wanted:
        if len(space.running[start]) != 1:
            continue
        starts = [start]
        states = space.subordinated_states(start)
        overlapping = {group_of_state[state] for state in states if state in group_of_state}
        for number in sorted(overlapping):
            starts = groups[number].starts + starts
            states = list(dict.fromkeys(groups[number].states + states))
            groups[number] = _SingleTimerGroup([], [])
        check_size(space, states)
        group_of_state |= dict.fromkeys(states, len(groups))
        groups.append(_SingleTimerGroup(starts, states))
    return [group for group in groups if group.starts]


def _single_timer_weights(
    space: StateSpace, group: _SingleTimerGroup, expectations: Expectations
) -> Iterator[tuple[int, Weights[Node]]]:
    """Yield each start of a group with the weights of its period.

    With no rival, the integrals of a race are expectations over one law, which may have closed forms.
    """
    starts, states = group
    (timer,) = space.running[starts[0]]
    rows = [{states.index(start): expectations.graph.one} for start in starts]
    block = block_of(space, states, expectations)
    shift = expectations.shift
    if shift.oscillates and block.size == 1 and block.leaks[0].scope:
        # A pause makes the rate depend on s, and so changes the point at which the transform is taken.
        pause_rate = block.leaks[0]
        block = RateMatrixGraph({}, [block.graph.zero])
        shift = replace(shift, value=shift.value + pause_rate)
    ends, stays = expectations.duration(space.timers[timer]).advance(block, rows, shift)
    for start, end, stay in zip(starts, ends, stays, strict=True):
        parts = ((None, stay), (timer, end))
        yield start, {states[k]: {key: row[k] for key, row in parts if k in row} for k in stay | end}
