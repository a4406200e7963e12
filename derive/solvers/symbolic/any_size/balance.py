"""The balance equations of a chain, as a report states them: one for each regenerative state in each zone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ZERO, Expr, Part
from derive.algebra.indexed import Indexed
from derive.model.state_expressions import compared
from derive.solvers.symbolic.any_size.chain import Move
from derive.solvers.symbolic.any_size.inequalities import Region
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Exit, Node, Nodes
from derive.solvers.symbolic.any_size.periods import is_loop, total_of
from derive.solvers.symbolic.any_size.simplifier import indicator

#: The unknowns: the probability of a state without a clock, and the starts per unit of time in a state with one.
PROBABILITY = Part.called("probability")
STARTS = Part.called("starts")

# With more zones than this, a state has one equation, with conditions.
_MOST_ZONES = 5


class Balance(NamedTuple):
    """What flows out of a state, what flows into it, and the levels at which that holds."""

    outflow: Expr
    inflow: Expr
    levels: Region


def balance_equations(nodes: Nodes) -> Iterator[Balance]:
    """Yield the equations of a chain, phase by phase and from level 0 up."""
    simplify = nodes.parts.simplify
    assumptions = nodes.parts.assumptions
    for number, node in nodes.by_mode.items():
        outflow = _unknown(nodes, node, K)
        if not node.clock:
            outflow *= total_of([move for move in nodes.periods.modes[number].moves if not is_loop(move)])
        inflow = sympy.Add(*(_flow(nodes, source, move) for source, move in _entries(nodes, number)))
        zones = [zone for zone, _ in simplify.by_zones(outflow + inflow, node.levels)]
        if len(zones) > _MOST_ZONES:
            zones = [node.levels]
        # A zone goes before those that it is below.
        ranks = {x: sum(not assumptions.excludes(x, _above(other)) for other in zones) for x in zones}
        for zone in sorted(zones, key=ranks.__getitem__):
            is_single = assumptions.point(zone, K) is not None
            yield Balance(simplify.at_point(outflow, zone), simplify.at_point(inflow, zone), () if is_single else zone)


def _above(zone: Region) -> Region:
    return tuple(x for x in zone if x.coefficient(K) > 0)


def _unknown(nodes: Nodes, node: Node, level: Expr) -> Expr:
    assert node.period
    phase = [sympy.Integer(node.period.mode.phase)] if len(nodes.chain.phases) > 1 else []
    return Indexed(STARTS if node.clock else PROBABILITY, level, *phase)


def _entries(nodes: Nodes, target: int) -> Iterator[tuple[Node, Move]]:
    """Yield each move that regenerates in a mode, with the node whose period it ends."""
    for node in nodes.by_mode.values():
        assert node.period
        for move in (*node.period.ends, *node.period.exits):
            if move.target == target and (node.clock or not is_loop(move)):
                yield node, move


def _flow(nodes: Nodes, source: Node, move: Move) -> Expr:
    """Return the flow of one move into level k."""
    parts = nodes.parts
    exit_ = Exit(source, 0, bool(move.clock), [move.where], lambda level: move.weight.xreplace({K: level}))

    def from_level(level: Expr) -> Expr:
        if not isinstance(source, CourseNode):
            return source.flow(exit_).xreplace({K: level}) * _unknown(nodes, source, level)

        def from_start(start: Expr) -> Expr:
            can_start = indicator(source.levels).xreplace({K: start})
            return can_start * _unknown(nodes, source, start) * source.chance(exit_, start, level)

        return parts.sum(from_start, ZERO, nodes.chain.top)

    if move.step is not None:
        return from_level(K - move.step)
    return compared(K, "==", move.landing) * parts.sum(from_level, ZERO, nodes.chain.top)
