"""The probabilities of the node in which the system comes back to a level, after it has been beyond that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.elimination import Elimination
from derive.algebra.indexed import Index
from derive.printing.parts import Meaning, phrase
from derive.solvers.symbolic.any_size.inequalities import Region, moved, region_of
from derive.solvers.symbolic.any_size.letters import START, K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node
from derive.solvers.symbolic.any_size.parts import Cases, Definition
from derive.solvers.symbolic.any_size.simplifier import are_equal, indicator
from derive.solvers.symbolic.any_size.zones import Zone, Zones

_BY_THE_NEXT_STATE = phrase("conditioning on the next state, level by level from the far end,")


class Returns:
    """The return probabilities of some zones. One gets a part only if it is neither 0 nor 1."""

    def __init__(self, zones: Zones) -> None:
        self.zones = zones
        self.nodes = zones.nodes
        self.step = zones.step
        self._parts = zones.nodes.parts
        self._simplify = self._parts.simplify
        self._assumptions = self._parts.assumptions
        #: The parts by source and target: for a return from the next level, and for one after a clock's period.
        self._from_next: dict[tuple[Node, Node], Definition] = {}
        self._after_period: dict[tuple[CourseNode, Node], Definition] = {}
        self._returns_by_zone: dict[tuple[Zone, Node, Node], Expr] = {}

    def probability(self, zone: Zone, source: Node, target: Node) -> Expr:
        """Return the probability of coming back to a zone's level in a target, from a source at the next level."""
        targets = self.zones.comes_back(zone, source)
        if target not in targets or len(targets) == 1:
            return ONE if target in targets else ZERO
        return self._return_part(source, target)(K + self.step)

    def _return_part(self, source: Node, target: Node) -> Definition:
        words = "the probability that from level {}{} the system first reaches level {}{}"
        how = target.words if target.words.phrase else phrase(" by a step")
        meaning = phrase(words, K, source.words, K - self.step, how)
        if (source, target) not in self._from_next:
            self._from_next[source, target] = self._declare((K,), self.nodes.levels, meaning)
        return self._from_next[source, target]

    def _declare(self, indices: tuple[Index, ...], domain: Region, meaning: Meaning) -> Definition:
        part = self._parts.declare("probability", indices, domain, meaning, "main")
        part.reason = _BY_THE_NEXT_STATE
        return part

    def tail(self, node: CourseNode, start: Expr, level: Expr) -> Expr | None:
        """Return the probability that a period ends beyond a level, if it is that of its clock outlasting one."""
        steps = {exit_.step for exit_ in node.exits}
        if node.table.course.has_exits or len(steps) > 1:
            return None
        return node.table.beyond(start, level - steps.pop())

    def after_excursion(self, zone: Zone, node: CourseNode, start: Expr, target: Node) -> Expr:
        """Return the probability that a period ends beyond a zone's level, and the system comes back in a target."""
        tail = self.tail(node, start, K)
        sources = [x for x in self.nodes.all if any(other.returns[x] for other in zone.following)]
        stepping = self.zones.stepping(zone.following)
        if not any(target in self.zones.comes_back(zone, source) for source in sources):
            return ZERO
        if tail is not None and len(stepping) == 1:
            return tail * self.probability(zone, stepping[0], target)
        return self._beyond(node, target, start, K)

    def _start_of(self, node: CourseNode) -> Expr:
        """Return the index of a clock's start or, for a formula, the only level at which it can start."""
        level = None if self._parts.for_code else self._assumptions.point(node.levels, K)
        return START if level is None else level

    def _beyond(self, node: CourseNode, target: Node, start: Expr, level: Expr) -> Expr:
        if (node, target) not in self._after_period:
            self._after_period[node, target] = self._declare_beyond(node, target)
        part = self._after_period[node, target]
        return part(start, level) if START in part.indices else part(level)

    def _declare_beyond(self, node: CourseNode, target: Node) -> Definition:
        start = self._start_of(node)
        words = "the probability that after {} from level {} the system is beyond level {}, and comes back to it{}"
        how = target.words if target.words.phrase else phrase(" by a step")
        meaning = phrase(words, node.clock, start, K, how)
        course = node.table.course
        domain = region_of(self.nodes.levels, course.between(course.first, start, K), moved(node.levels, K, start))
        return self._declare((START, K) if start == START else (K,), domain, meaning)

    def ending_at(self, node: CourseNode, start: Expr, level: Expr, target: Node) -> Expr:
        """Return the probability that a period ends in a target at some level."""
        exits = (exit_ for exit_ in node.exits if exit_.target is target)
        return sympy.Add(*(node.chance(exit_, start, level - exit_.step) for exit_ in exits))

    def _beyond_by_zone(self, node: CourseNode, target: Node, domain: Region) -> Cases:
        """Return the recursion for `_beyond`: the system is at the next level, at once or later, and returns."""
        cases = []
        start = self._start_of(node)
        for zone in self.zones.all:
            region = region_of(zone.region, domain)
            total = ZERO
            for source in self.zones.goes_further(zone, node) if zone.following else ():
                if (returning := self.probability(zone, source, target)) != 0:
                    at_next = self.ending_at(node, start, K + self.step, source)
                    # The next level may be in several zones, and the source need not be in all of them.
                    is_there = indicator(moved(source.levels, K, K + self.step))
                    total += is_there * (at_next + self._beyond(node, source, start, K + self.step)) * returning
            if not self._assumptions.excludes(region):
                cases.append((region, self._simplify(total, region)))
        return cases

    def with_sums_of_one(self, zone: Zone, total: Expr) -> Expr:
        """Return a sum without the return probabilities of any node that it has all of, since those add up to 1."""
        for source in self.nodes.all:
            targets = [x for x in self.nodes.all if x in self.zones.comes_back(zone, source)]
            if len(targets) > 1 and all((source, x) in self._from_next for x in targets):
                first, *others = (self.probability(zone, source, target) for target in targets)
                added = total.xreplace({first: ONE, **dict.fromkeys(others, ZERO)})
                if are_equal(added, total.xreplace({first: 1 - sympy.Add(*others)})):
                    total = added
        return total

    def record(
        self,
        zone: Zone,
        order: Sequence[Node],
        columns: Mapping[Node, Mapping[int, Expr]],
        elimination: Elimination[Expr],
    ) -> None:
        """Note the probabilities of a zone, from its elimination. `columns` has the exits back to each target."""
        stepping = [row for row in zone.back.values() if row]
        for target, column in columns.items():
            for pivot in reversed(elimination.pivots):
                node = order[pivot.state]
                if target not in zone.returns[node] or len(zone.returns[node]) == 1:
                    value = ONE if target in zone.returns[node] else ZERO
                elif len(stepping) == 1:
                    value = stepping[0][target] / sympy.Add(*stepping[0].values())
                else:
                    row = elimination.transitions[pivot.state]
                    through = (x * self._return_here(zone, order[other], target) for other, x in row.items())
                    value = (column[pivot.state] + sympy.Add(*through)) / pivot.divisor
                self._returns_by_zone[zone, node, target] = value

    def _return_here(self, zone: Zone, source: Node, target: Node) -> Expr:
        """Return the return probability of a node at a zone's own level."""
        value = self._returns_by_zone[zone, source, target]
        return value if value.is_Number else self._return_part(source, target)(K)

    def cases(self) -> dict[Definition, Cases]:
        """Return the formulas of all parts that have been used, once every zone has been recorded."""
        cases: dict[Definition, Cases] = {}
        # The recursion of one part may call for others.
        while pending := [(pair, part) for pair, part in self._after_period.items() if part not in cases]:
            for (node, target), part in pending:
                cases[part] = self._beyond_by_zone(node, target, part.domain)
        for (source, target), part in self._from_next.items():
            zones = (zone for zone in self.zones.all if source in zone.nodes and not zone.is_base)
            cases[part] = [(zone.region, self._returns_by_zone.get((zone, source, target), ZERO)) for zone in zones]
        return cases
