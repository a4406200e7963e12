"""Splits the levels into zones that have the same nodes and exits, and finds the ways back from each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from derive.algebra.atoms import ZERO, Expr
from derive.digraphs import closed_classes, reachable
from derive.solvers.symbolic.any_size.chain import StructureError
from derive.solvers.symbolic.any_size.inequalities import (
    Inequality,
    Region,
    equal,
    moved,
    not_negative,
    region_of,
    without,
)
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node, Nodes

#: A weight for each target.
Row: TypeAlias = dict[Node, Expr]

_MOST_ZONES = 24


class StuckError(StructureError):
    """From some state of a zone, the system cannot come back to the base. Each of the `escapes` empties that zone.

    It `is_avoidable` if the escapes empty all such zones, without putting a threshold beyond the top.
    """

    def __init__(self, cause: str, escapes: Sequence[Inequality] = (), is_avoidable: bool = False) -> None:
        super().__init__(cause)
        self.escapes = escapes
        self.is_avoidable = is_avoidable


@dataclass(eq=False)
class Zone:
    """Levels that have the same nodes and exits."""

    region: Region
    is_base: bool
    nodes: list[Node]
    #: For each node, its exits back toward the base, within the level, and one level further.
    back: dict[Node, Row]
    within: dict[Node, Row]
    further: dict[Node, Row]
    #: The zones that the next level may be in.
    following: list[Zone] = field(default_factory=list)
    #: For each node, the nodes in which the system may first reach the level before.
    returns: defaultdict[Node, set[Node]] = field(default_factory=lambda: defaultdict(set))


class Zones:
    """The zones of some nodes. The levels are taken with a `step` of 1 from the *base* 0, or of -1 from the top."""

    def __init__(self, nodes: Nodes, step: int, base: Expr | None = None) -> None:
        """Another `base` suits a system that never comes back to the levels before that."""
        self.nodes = nodes
        self.step = step
        self.base = base if base is not None else ZERO if step > 0 else nodes.chain.top
        self._levels = region_of(nodes.levels, [not_negative((K - self.base) * step)])
        self._parts = nodes.parts
        self._assumptions = nodes.parts.assumptions
        if outside := self._assumptions.difference([()], [moved(nodes.levels, K, self.base)]):
            raise self._stuck_in(outside)
        #: The levels before the base.
        self.transient = self._assumptions.difference([nodes.levels], [self._levels])
        self.courses = [node for node in nodes.all if isinstance(node, CourseNode)]
        self.all = list(self._find_zones())
        self._find_returns()

    @property
    def has_one_way_back(self) -> bool:
        """Whether just one node can step back, so that the flow across each cut gives its weight."""
        return len(self.stepping(self.all)) == 1

    def stepping(self, zones: Sequence[Zone]) -> list[Node]:
        """Return the nodes that can step back from some zones."""
        return [node for node in self.nodes.all if any(zone.back.get(node) for zone in zones)]

    def row(self, node: Node, step: int) -> Row:
        """Return the weights of the exits from a node at level k to the nodes some steps further."""
        row: defaultdict[Node, Expr] = defaultdict(lambda: ZERO)
        for exit_ in node.exits:
            if isinstance(node, CourseNode):
                row[exit_.target] += node.chance(exit_, K, K + step * self.step - exit_.step)
            elif exit_.step == step * self.step:
                row[exit_.target] += node.flow(exit_)
        return row

    def _find_zones(self) -> Iterator[Zone]:
        """Yield the zones, the base first."""
        assumptions = self._assumptions
        nodes = self.nodes.all
        at_base = equal(K, self.base)
        cuts = [*at_base, *(x for node in nodes for x in node.levels)]
        for node in nodes:
            cuts += [x for exit_ in node.exits for region in exit_.regions for x in region]
        for course in (node.table.course for node in self.courses):
            cuts += course.before_last
        regions = assumptions.split([self._levels], dict.fromkeys(cuts))
        if len(regions) > _MOST_ZONES:
            raise StructureError(f"the conditions of its events split the levels into more than {_MOST_ZONES} zones")
        rows = {node: [self.row(node, step) for step in (-1, 0, 1)] for node in nodes}
        for region in sorted(regions, key=lambda x: not assumptions.implies(x, at_base)):
            present = [node for node in nodes if not assumptions.excludes(region, node.levels)]
            back, within, further = ({node: self._in(region, rows[node][k]) for node in present} for k in range(3))
            yield Zone(region, assumptions.implies(region, at_base), present, back, within, further)

    def _in(self, region: Region, row: Row) -> Row:
        """Return the entries of a row that are not 0 in a region."""
        simplified = {target: self._parts.in_zone(weight, region) for target, weight in row.items()}
        return {target: weight for target, weight in simplified.items() if weight != 0}

    def goes_further(self, zone: Zone, node: Node) -> list[Node]:
        """Return the nodes of the next level at which the system may be, on its way back after a node's period."""
        if not isinstance(node, CourseNode) or self._assumptions.excludes(zone.region, node.table.course.before_last):
            return list(zone.further.get(node, ()))
        targets = (exit_.target for exit_ in node.exits)
        return reachable(targets, lambda x: [y for other in self.all[1:] for y in other.returns[x]])

    def comes_back(self, zone: Zone, node: Node) -> set[Node]:
        """Return the nodes in which the system may come back to a zone's level from a node of the next."""
        return {target for other in zone.following for target in other.returns[node] if target in zone.nodes}

    def successors(self, zone: Zone, node: Node) -> list[Node]:
        returning = {target for other in self.goes_further(zone, node) for target in self.comes_back(zone, other)}
        return [target for target in zone.nodes if target in zone.within[node] or target in returning]

    def recurs(self, zone: Zone, node: Node) -> bool:
        """Tell whether the system can come to a node again before it steps back from that level."""
        return node in reachable(self.successors(zone, node), partial(self.successors, zone))

    def _find_returns(self) -> None:
        """Find where the system may come back to, from each node of each zone. It must come back from all."""
        for zone in self.all:
            next_level = moved(zone.region, K, K - self.step)
            zone.following = [x for x in self.all if not self._assumptions.excludes(x.region, next_level)]
        has_grown = True
        while has_grown:
            has_grown = False
            for zone in self.all:
                for node in zone.nodes:
                    seen = reachable([node], partial(self.successors, zone))
                    targets = {target for other in seen for target in zone.back[other]}
                    has_grown |= targets != zone.returns[node]
                    zone.returns[node] = targets
        if stuck := [x for x in self.all if not self._is_solvable(x)]:
            raise self._stuck_in([zone.region for zone in stuck])

    def _stuck_in(self, regions: Sequence[Region]) -> StuckError:
        assumptions = self._assumptions
        chain = self.nodes.chain
        shadows = [assumptions.reduced(without(region, K)) for region in regions]
        escapes = sorted(filter(assumptions.allows, {x.opposite for shadow in shadows for x in shadow}))
        for_high_top = [x for x in escapes if not x.limits(chain.top)]
        emptied = {x: sum(assumptions.excludes(shadow, [x]) for shadow in shadows) for x in escapes}
        # The best keeps the thresholds below the top, empties the most zones, and then excludes the fewest sizes.
        escapes.sort(key=lambda x: (x not in for_high_top, -emptied[x], -x.constant))
        together: Region = ()
        for escape in (x for x in escapes if x in for_high_top):
            if not assumptions.excludes(together, [escape]):
                together = region_of(together, [escape])
        is_avoidable = all(assumptions.excludes(shadow, together) for shadow in shadows)
        name = chain.variable.name
        cause = f"the system does not come back from all states to one value of '{name}' that it never passes"
        return StuckError(cause, escapes, is_avoidable)

    def _is_solvable(self, zone: Zone) -> bool:
        if zone.is_base:
            is_last_stop = not (self.transient and any(zone.back.values()))
            return is_last_stop and len(closed_classes(zone.nodes, partial(self.successors, zone))) == 1
        return all(zone.returns[node] for node in zone.nodes)
