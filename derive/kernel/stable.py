"""The kernel of a diagram as numbers: integrals of positive functions, where the formulas would cancel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from derive.formula.block import Block, Vector, add_into, scale
from derive.formula.conditions import Condition
from derive.formula.graph import Node
from derive.formula.quadrature import Integrand, integrate
from derive.kernel.diagram import Diagram
from derive.kernel.evaluable import Evaluable
from derive.kernel.levels import Descent, descents, levels_of
from derive.kernel.record import Row, rate_row, summed
from derive.laws.durations import Rows, over_rows

# For each state of a period: the time spent in it (under None) and the probability that each clock ends in it.
Weights: TypeAlias = dict[tuple[str, str | None], Node]


def stable_rows(diagram: Diagram, numbers: Evaluable) -> dict[str, Row[Node]]:
    weights: dict[str, Weights] = {}
    for starts, states in _overlapping(diagram):
        weights |= _one_clock(diagram, starts, states, numbers)
    rows = {}
    for state in diagram.regenerative:
        if diagram.running[state]:
            rows[state] = _row(diagram, weights.get(state) or _Race(diagram, state, numbers).weights(), numbers)
        else:
            rows[state] = rate_row(diagram.origin(state), diagram.moves[state], numbers.translate)
    return rows


def _row(diagram: Diagram, weights: Weights, numbers: Evaluable) -> Row[Node]:
    flows = [
        (move, weight * numbers.translate(move.weight))
        for (state, clock), weight in weights.items()
        for move in diagram.moves[state]
        if move.clock == clock
    ]
    return Row(
        exits=summed((move.target, flow) for move, flow in flows if not move.kept),
        stays=summed((diagram.origin(state), weight) for (state, clock), weight in weights.items() if clock is None),
        events=summed((event, flow) for move, flow in flows for event in move.events),
    )


def _block(diagram: Diagram, states: Sequence[str], numbers: Evaluable) -> Block:
    place, translate = {state: k for k, state in enumerate(states)}, numbers.translate
    moves = {
        (place[state], place[target]): rate
        for state in states
        for target, rate in summed((m.target, translate(m.weight)) for m in diagram.inner_moves(state)).items()
    }
    return Block(moves, [numbers.graph.total(translate(m.weight) for m in diagram.leaks(state)) for state in states])


def _overlapping(diagram: Diagram) -> list[tuple[list[str], list[str]]]:
    """Group the starts of single-clock periods that share states, so that they share one matrix."""
    groups: list[tuple[list[str], list[str]]] = []
    owner: dict[str, int] = {}
    for start in diagram.regenerative:
        if len(diagram.running[start]) == 1:
            starts, states = [start], diagram.region(start)
            for number in sorted({owner[state] for state in states if state in owner}):
                starts, states = groups[number][0] + starts, list(dict.fromkeys(groups[number][1] + states))
                groups[number] = [], []
            levels_of(diagram, states)
            owner |= dict.fromkeys(states, len(groups))
            groups.append((starts, states))
    return [group for group in groups if group[0]]


def _one_clock(
    diagram: Diagram, starts: Sequence[str], states: Sequence[str], numbers: Evaluable
) -> dict[str, Weights]:
    (clock,) = diagram.running[starts[0]]
    rows = [{states.index(start): numbers.graph.one} for start in starts]
    ends, stays = numbers.duration(clock).advance(_block(diagram, states, numbers), rows, numbers.shift)
    return {
        start: {(states[k], key): x for key, row in ((None, stay), (clock, end)) for k, x in row.items()}
        for start, end, stay in zip(starts, ends, stays, strict=True)
    }


@dataclass
class _Level:
    states: list[str]
    block: Block
    entries: Mapping[tuple[frozenset[str], str | None], list[Descent]]


class _Race:
    """A period in which several clocks start together. Each loser that runs on adds one inner integral."""

    def __init__(self, diagram: Diagram, start: str, numbers: Evaluable) -> None:
        self.start, self.numbers, self.graph = start, numbers, numbers.graph
        self.marks = numbers.marks(sorted(diagram.running[start]))
        self.levels: dict[frozenset[str], _Level] = {}
        region = diagram.region(start)
        for clocks, states in levels_of(diagram, region).items():
            entries: dict[tuple[frozenset[str], str | None], list[Descent]] = {}
            for descent in descents(diagram, region, clocks):
                entries.setdefault((diagram.running[descent.source], descent.move.clock), []).append(descent)
            self.levels[clocks] = _Level(states, _block(diagram, states, numbers), entries)

    def _surviving(self, clocks: Sequence[str], time: Node) -> Node:
        return self.graph.product(self.numbers.duration(clock).survival(time) for clock in clocks)

    def _integral(self, f: Integrand, clock: str | None, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        if clock:
            return self.numbers.duration(clock).expect(f, before, marks)
        return integrate(f, self.graph.zero, before, marks)

    def _occupancy(self, clocks: frozenset[str], time: Node) -> Vector:
        """Return the probability of each state of a level at this time, given that its clocks still run."""
        level = self.levels[clocks]
        if self.start in level.states:
            return level.block.at({level.states.index(self.start): self.graph.one}, time)
        total: Vector = {}
        for above, ended in level.entries:
            add_into(total, self._entered(clocks, above, ended, time))
        return total

    def _entered(self, clocks: frozenset[str], above: frozenset[str], ended: str | None, time: Node) -> Vector:
        level, source = self.levels[clocks], self.levels[above]

        def arriving(moment: Node, since: Node) -> Rows:
            before, row = self._occupancy(above, moment), Vector()
            for descent in level.entries[above, ended]:
                flow = before[source.states.index(descent.source)] * self.numbers.translate(descent.move.weight)
                add_into(row, {level.states.index(descent.move.target): flow}, self._surviving(descent.dropped, moment))
            return [level.block.at(row, since)]

        still = all(rate is self.graph.zero for rate in (*level.block.exit_rates, *source.block.exit_rates))
        if ended and still and self.start in source.states and above == clocks | {ended}:
            return scale(arriving(time, time)[0], self.numbers.duration(ended).distribution(time))
        marks = self.numbers.marks(sorted(self._all_clocks() - clocks - {ended}))
        return over_rows(lambda f: self._integral(f, ended, time, marks), arriving)[0]

    def _all_clocks(self) -> frozenset[str]:
        return next(iter(self.levels))

    def weights(self) -> Weights:
        found = Weights()
        for clocks, level in self.levels.items():
            for ended in (None, *sorted(clocks)):
                found |= {(level.states[k], ended): x for k, x in self._weight(clocks, ended).items()}
        return found

    def _weight(self, clocks: frozenset[str], ended: str | None) -> Vector:
        others = sorted(clocks - {ended})

        def at(time: Node, _remaining: Node) -> Rows:
            return [
                scale(self._occupancy(clocks, time), self._surviving(others, time) * self.numbers.shift.discount(time))
            ]

        return over_rows(
            lambda f: self._integral(f, ended, self.numbers.shift.until(self.numbers.earliest_top(others)), self.marks),
            at,
        )[0]


def tie_conditions(races: Iterable[tuple[str, frozenset[str]]], numbers: Evaluable) -> list[Condition[Node]]:
    """Require that no two clocks that start together in a state can end at the same instant."""
    found = []
    for state, clocks in races:
        for first, second in combinations(sorted(clocks), 2):
            names = " and ".join(clock.partition("→")[0] for clock in (first, second))
            subject = (
                f"clocks {names} would end at the same instant in state {state}: the gap between their fixed times"
            )
            gaps = (a - b for a in numbers.duration(first).atoms for b in numbers.duration(second).atoms)
            found += [Condition(gap, "!= 0", subject, ("clocks", first)) for gap in gaps]
    return found
