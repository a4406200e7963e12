"""The kernel of a diagram as numbers: integrals of positive functions, where the formulas would cancel."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

from derive.formula.conditions import Condition
from derive.formula.graph import Node
from derive.kernel.diagram import Diagram
from derive.kernel.evaluable import Evaluable
from derive.kernel.levels import levels_of
from derive.kernel.race import Race, Weights, block_of
from derive.kernel.record import Row, rate_row, summed


def stable_rows(diagram: Diagram, numbers: Evaluable) -> dict[str, Row[Node]]:
    weights: dict[str, Weights] = {}
    for starts, states in _overlapping(diagram):
        weights |= _one_clock(diagram, starts, states, numbers)
    rows = {}
    for state in diagram.regenerative:
        if diagram.running[state]:
            rows[state] = _row(diagram, weights.get(state) or Race(diagram, state, numbers).weights(), numbers)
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
    ends, stays = numbers.duration(clock).advance(block_of(diagram, states, numbers), rows, numbers.shift)
    return {
        start: {(states[k], key): x for key, row in ((None, stay), (clock, end)) for k, x in row.items()}
        for start, end, stay in zip(starts, ends, stays, strict=True)
    }


def tie_conditions(races: Iterable[tuple[str, frozenset[str]]], numbers: Evaluable) -> list[Condition[Node]]:
    """Require that no two of these clocks, which start together in a state, can end at the same instant."""
    graph, found = numbers.graph, []
    for state, clocks in races:
        for first, second in combinations(sorted(clocks), 2):
            names = " and ".join(clock.partition("→")[0] for clock in (first, second))
            subject = (
                f"clocks {names} would end at the same instant in state {state}: the gap between their fixed times"
            )
            gaps = (graph.gap(a, b) for a in numbers.duration(first).atoms for b in numbers.duration(second).atoms)
            found += [Condition(gap, "!= 0", subject, ("clocks", first)) for gap in gaps]
    return found
