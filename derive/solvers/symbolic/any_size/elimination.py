"""Solves the balance equations of any chain of nodes, by eliminating one level after another from the far end.

The levels beyond k only decide in which node the system comes back to k. Those *return probabilities* obey a recursion
from the far end, unless there is only one way back. The weights of the nodes then follow by a recursion from the base.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.elimination import Elimination
from derive.digraphs import closed_classes, reachable
from derive.model.state_expressions import negated
from derive.printing.parts import Meaning, phrase
from derive.solvers.symbolic.any_size.chain import StructureError, event_name
from derive.solvers.symbolic.any_size.inequalities import Inequality, Region, equal, moved, region_of, without
from derive.solvers.symbolic.any_size.letters import START, K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node, Nodes
from derive.solvers.symbolic.any_size.parts import Definition, Zones
from derive.solvers.symbolic.any_size.rewards import PASSAGES, TIME, Earnings, Reward
from derive.solvers.symbolic.any_size.simplifier import are_equal, indicator
from derive.solvers.symbolic.any_size.totals import CourseTotals
from derive.solvers.symbolic.sheets import symbols_in

#: A weight for each target.
Row: TypeAlias = dict[Node, Expr]

# An entry of the elimination with more symbols gets a name.
_LONGEST_ENTRY = 14
_MOST_ZONES = 24


class StuckError(StructureError):
    """From some state of a zone, the system cannot come back to the base. Each of the `escapes` empties that zone."""

    def __init__(self, cause: str, escapes: Sequence[Inequality] = ()) -> None:
        super().__init__(cause)
        self.escapes = escapes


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


class LevelElimination:
    """The weights of all nodes, relative to one at the base. The levels are taken with a `step` of 1 from 0, or -1."""

    def __init__(self, nodes: Nodes, step: int, is_deficit: bool = False) -> None:
        """The weights of a *deficit* are what is lost if, at each level, one passage upward does not come back."""
        self._is_deficit = is_deficit
        self.nodes = nodes
        self.step = step
        self.base, self.far = (ZERO, nodes.chain.top)[::step]
        self._parts = parts = nodes.parts
        self._simplify = parts.simplify
        self._assumptions = parts.assumptions
        self._courses = [node for node in nodes.all if isinstance(node, CourseNode)]
        self._zones = list(self._find_zones())
        self._find_returns()
        #: The nodes in the order of their elimination. Those that can step back come last.
        self._order = sorted(nodes.all, key=lambda node: any(zone.back.get(node) for zone in self._zones))
        self._named: dict[tuple[object, ...], Definition] = {}
        self._cases: defaultdict[Definition, list[tuple[Region, Expr]]] = defaultdict(list)
        self._weights = {node: self._declare_weight(node) for node in nodes.all}
        self._returns_by_zone: dict[tuple[Zone, Node, Node], Expr] = {}
        for zone in self._zones:
            self._solve(zone)
        self._define_parts()
        self._totals = {node: CourseTotals(node, lambda k, node=node: self.weight(node, k)) for node in self._courses}

    @property
    def has_one_way_back(self) -> bool:
        """Whether just one node can step back, so that the flow across each cut gives its weight."""
        return len(self._stepping(self._zones)) == 1

    # The structure of the levels.

    def _row(self, node: Node, step: int) -> Row:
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
        for course in (node.table.course for node in self._courses):
            cuts += course.before_last
        regions = assumptions.split([self.nodes.levels], dict.fromkeys(cuts))
        if len(regions) > _MOST_ZONES:
            raise StructureError(f"the conditions of its events split the levels into more than {_MOST_ZONES} zones")
        rows = {node: [self._row(node, step) for step in (-1, 0, 1)] for node in nodes}
        for region in sorted(regions, key=lambda x: not assumptions.implies(x, at_base)):
            present = [node for node in nodes if not assumptions.excludes(region, node.levels)]
            back, within, further = ({node: self._in(region, rows[node][k]) for node in present} for k in range(3))
            yield Zone(region, assumptions.implies(region, at_base), present, back, within, further)

    def _in(self, region: Region, row: Row) -> Row:
        """Return the entries of a row that are not 0 in a region."""
        simplified = {target: self._parts.in_zone(weight, region) for target, weight in row.items()}
        return {target: weight for target, weight in simplified.items() if weight != 0}

    def _goes_further(self, zone: Zone, node: Node) -> list[Node]:
        """Return the nodes of the next level at which the system may be, on its way back after a node's period."""
        if not isinstance(node, CourseNode) or self._assumptions.excludes(zone.region, node.table.course.before_last):
            return list(zone.further.get(node, ()))
        targets = (exit_.target for exit_ in node.exits)
        return reachable(targets, lambda x: [y for other in self._zones[1:] for y in other.returns[x]])

    def _comes_back(self, zone: Zone, node: Node) -> set[Node]:
        """Return the nodes in which the system may come back to a zone's level from a node of the next."""
        return {target for other in zone.following for target in other.returns[node] if target in zone.nodes}

    def _successors(self, zone: Zone, node: Node) -> list[Node]:
        returning = {target for other in self._goes_further(zone, node) for target in self._comes_back(zone, other)}
        return [target for target in zone.nodes if target in zone.within[node] or target in returning]

    def _find_returns(self) -> None:
        """Find where the system may come back to, from each node of each zone. It must come back from all."""
        for zone in self._zones:
            next_level = moved(zone.region, K, K - self.step)
            zone.following = [x for x in self._zones if not self._assumptions.excludes(x.region, next_level)]
        has_grown = True
        while has_grown:
            has_grown = False
            for zone in self._zones:
                for node in zone.nodes:
                    seen = reachable([node], lambda x, zone=zone: self._successors(zone, x))  # type: ignore[misc]
                    targets = {target for other in seen for target in zone.back[other]}
                    has_grown |= targets != zone.returns[node]
                    zone.returns[node] = targets
        stuck = [x for x in self._zones if not self._is_solvable(x)]
        if stuck:
            shadows = [self._assumptions.reduced(without(zone.region, K)) for zone in stuck]
            escapes = sorted(filter(self._assumptions.allows, {x.opposite for shadow in shadows for x in shadow}))
            # The best empties the most zones, and then excludes the fewest sizes.
            escapes.sort(key=lambda x: (-sum(self._assumptions.excludes(y, [x]) for y in shadows), -x.constant))
            name = self.nodes.chain.variable.name
            raise StuckError(
                f"neither the least nor the greatest value of '{name}' is reached from all states", escapes
            )

    def _is_solvable(self, zone: Zone) -> bool:
        if zone.is_base:
            return len(closed_classes(zone.nodes, lambda node: self._successors(zone, node))) == 1
        return all(zone.returns[node] for node in zone.nodes)

    # The parts.

    def _declare_weight(self, node: Node) -> Definition:
        is_single = self._assumptions.point(node.levels, K) is not None and not self._parts.for_code
        level = self._assumptions.point(node.levels, K) if is_single else K
        if not node.period:
            family, meaning = "count", phrase("the flow through level {}{}", level, node.words)
        elif node.clock:
            family, meaning = "count", phrase("the number of starts of {} at level {}{}", node.clock, level, node.words)
        else:
            family, meaning = "ratio", phrase("the time at level {}{}", level, node.words)
        relative = phrase("{}, up to a constant factor", meaning)
        if self._is_deficit:
            family, relative = "other", phrase("what the last passage upward takes from {}", meaning)
        weight = self._parts.declare(family, () if is_single else (K,), self.nodes.levels, relative, "main")
        weight.reason = self._reason(node)
        return weight

    def _reason(self, node: Node) -> Meaning:
        """Return the argument for the weight of a node."""
        before = "below" if self.step > 0 else "above"
        if self._is_deficit:
            return phrase("the same equations, with one more passage up than down across each cut,")
        if self._stepping(self._zones) == [node]:
            return phrase(f"equating the flows in both directions across the cut just {before} the level")
        return phrase("its balance equation, with each excursion beyond the level replaced by its return,")

    def weight(self, node: Node, level: Expr) -> Expr:
        """Return the weight of a node at any level."""
        definition = self._weights[node]
        if self._assumptions.point(node.levels, K) is None:
            return definition(level)
        return indicator(node.levels).xreplace({K: level}) * definition(level)

    def _part(self, key: tuple[object, ...], family: str, meaning: Meaning | None, domain: Region = ()) -> Definition:
        """Return the part for a key. A `domain` makes the level at a clock's start its first index."""
        if key not in self._named:
            indices = (START, K) if domain else (K,)
            role = "main" if key[0] in ("return", "beyond") else "auxiliary"
            self._named[key] = self._parts.declare(family, indices, domain or self.nodes.levels, meaning, role)
            if role == "main":
                self._named[key].reason = phrase("conditioning on the next state, level by level from the far end,")
        return self._named[key]

    def _name(self, zone: Zone, key: tuple[object, ...], value: Expr, meaning: Meaning | None = None) -> Expr:
        """Return the name of a rate in the elimination, and record its value in a zone."""
        part = self._part(key, "denominator" if meaning else "coefficient", meaning)
        self._cases[part].append((zone.region, value))
        return part(K)

    def _return(self, zone: Zone, source: Node, target: Node) -> Expr:
        """Return the probability of coming back to a zone's level in a target, from a source at the next level."""
        targets = self._comes_back(zone, source)
        if target not in targets or len(targets) == 1:
            return ONE if target in targets else ZERO
        return self._return_part(source, target)(K + self.step)

    def _return_part(self, source: Node, target: Node) -> Definition:
        words = "the probability that from level {}{} the system first reaches level {}{}"
        how = target.words if target.words.phrase else phrase(" by a step")
        meaning = phrase(words, K, source.words, K - self.step, how)
        return self._part(("return", source, target), "probability", meaning)

    def _tail(self, node: CourseNode, start: Expr, level: Expr) -> Expr | None:
        """Return the probability that a period ends beyond a level, if it is that of its clock outlasting one."""
        steps = {exit_.step for exit_ in node.exits}
        if node.table.course.has_exits or len(steps) > 1:
            return None
        return node.table.beyond(start, level - steps.pop())

    def _after_excursion(self, zone: Zone, node: CourseNode, start: Expr, target: Node) -> Expr:
        """Return the probability that a period ends beyond a zone's level, and the system comes back in a target."""
        tail = self._tail(node, start, K)
        sources = [x for x in self._order if any(other.returns[x] for other in zone.following)]
        stepping = self._stepping(zone.following)
        if not any(target in self._comes_back(zone, source) for source in sources):
            return ZERO
        if tail is not None and len(stepping) == 1:
            return tail * self._return(zone, stepping[0], target)
        return self._beyond(node, target)(start, K)

    def _beyond(self, node: CourseNode, target: Node) -> Definition:
        words = "the probability that after {} from level {} the system is beyond level {}, and comes back to it{}"
        how = target.words if target.words.phrase else phrase(" by a step")
        meaning = phrase(words, node.clock, START, K, how)
        course = node.table.course
        domain = region_of(self.nodes.levels, course.between(course.first, START, K), moved(node.levels, K, START))
        return self._part(("beyond", node, target), "probability", meaning, domain)

    def _ending_at(self, node: CourseNode, start: Expr, level: Expr, target: Node) -> Expr:
        """Return the probability that a period ends in a target at some level."""
        exits = (exit_ for exit_ in node.exits if exit_.target is target)
        return sympy.Add(*(node.chance(exit_, start, level - exit_.step) for exit_ in exits))

    def _beyond_by_zone(self, node: CourseNode, target: Node, domain: Region) -> Zones:
        """Return the recursion for `_beyond`: the system is at the next level, at once or later, and returns."""
        cases = []
        for zone in self._zones:
            region = region_of(zone.region, domain)
            total = ZERO
            for source in self._goes_further(zone, node) if zone.following else ():
                if (returning := self._return(zone, source, target)) != 0:
                    at_next = self._ending_at(node, START, K + self.step, source)
                    total += (at_next + self._beyond(node, source)(START, K + self.step)) * returning
            if not self._assumptions.excludes(region):
                cases.append((region, self._simplify(total, region)))
        return cases

    def _define_parts(self) -> None:
        """Give all parts their cases. Those of one may call for more return probabilities."""
        while keys := [key for key, part in self._named.items() if part not in self._cases]:
            kind, source, target = keys[0]
            part = self._named[keys[0]]
            if isinstance(source, CourseNode) and kind == "beyond":
                self._cases[part] = list(self._beyond_by_zone(source, target, part.domain))  # type: ignore[arg-type]
            else:
                zones = (zone for zone in self._zones if source in zone.nodes and not zone.is_base)
                self._cases[part] = [(x.region, self._returns_by_zone.get((x, source, target), ZERO)) for x in zones]  # type: ignore[arg-type]
        self._parts.define(self._cases, self.nodes.levels)

    # One level.

    def _reduced_row(self, zone: Zone, node: Node) -> Row:
        """Return a node's weights to the others of its level, with the ways through the levels beyond."""
        row = {}
        for target in self._successors(zone, node):
            weight = zone.within[node].get(target, ZERO)
            if isinstance(node, CourseNode):
                weight += self._after_excursion(zone, node, K, target)
            else:
                weight += sympy.Add(*(x * self._return(zone, other, target) for other, x in zone.further[node].items()))
            row[target] = self._simplify(weight, zone.region)
        return row

    def _inflow(self, zone: Zone, target: Node | None) -> Expr:
        """Return the flow from the earlier levels that first reaches a zone's level in a target, or in any node."""
        before = K - self.step
        total = ZERO
        for node in self.nodes.all:
            if isinstance(node, CourseNode):
                total += self._inflow_under_clock(zone, node, target)
                continue
            row = self._row(node, 1)
            weight = sympy.Add(*row.values()) if target is None else row.get(target, ZERO)
            if not self._assumptions.excludes(moved(node.levels, K, before), zone.region):
                # The node's own weight is 0 outside its levels.
                within = region_of(node.levels, moved(zone.region, K, K + self.step))
                total += self._simplify(weight, within).xreplace({K: before}) * self.weight(node, before)
        return self._parts.in_zone(total + self._source(zone, target), zone.region)

    def _source(self, zone: Zone, target: Node | None) -> Expr:
        """Return the flow that the weights of a `deficit` get at a zone's level: in a target, or in all nodes."""
        if not self._is_deficit:
            return ZERO
        if target is None:
            return ONE
        stepping = self._stepping(zone.following)
        at_start = zone.is_base and target is self.nodes.all[0]
        return (self._return(zone, stepping[0], target) if stepping else ZERO) - int(at_start)

    def _stepping(self, zones: Sequence[Zone]) -> list[Node]:
        """Return the nodes that can step back from some zones."""
        return [node for node in self.nodes.all if any(zone.back.get(node) for zone in zones)]

    def _inflow_under_clock(self, zone: Zone, node: CourseNode, target: Node | None) -> Expr:
        def given_start(start: Expr) -> Expr:
            if target is None and (tail := self._tail(node, start, K - self.step)) is not None:
                return tail
            targets = zone.nodes if target is None else [target]
            return sympy.Add(
                *(self._ending_at(node, start, K, x) + self._after_excursion(zone, node, start, x) for x in targets)
            )

        def term(start: Expr) -> Expr:
            return indicator(node.levels).xreplace({K: start}) * self.weight(node, start) * given_start(start)

        return node.table.course.sum(term, self.base, K - self.step, zone.region)

    def _solve(self, zone: Zone) -> None:
        """Record the weights and the return probabilities of a zone's nodes."""
        order = [node for node in self._order if node in zone.nodes]
        root = None
        if zone.is_base:
            (recurrent,) = closed_classes(zone.nodes, lambda node: self._successors(zone, node))
            root = next(node for node in zone.nodes if node in recurrent)
            order = [*(node for node in order if node is not root), root]
        number = {node: k for k, node in enumerate(order)}
        rows = {number[x]: {number[y]: weight for y, weight in self._reduced_row(zone, x).items()} for x in order}
        targets = [x for x in self._order if any(x in row for row in zone.back.values())]
        columns = [{number[x]: zone.back[x].get(target, ZERO) for x in order} for target in targets]
        elimination = Elimination(rows, columns)
        inflows = {number[node]: self._inflow(zone, node) for node in order}
        for k, node in enumerate(order):
            if node is not root:
                self._eliminate(zone, order, k, elimination, inflows)
        weights = {k: ONE if order[k] is root and not self._is_deficit else ZERO for k in range(len(order))}
        for pivot in elimination.pivots:
            later = (self._weights[order[source]](K) * share for source, share in pivot.multipliers.items())
            weights[pivot.state] = inflows[pivot.state] / pivot.divisor + sympy.Add(*later)
        self._record_returns(zone, order, dict(zip(targets, columns, strict=True)), elimination)
        stepping = self._stepping([zone])
        if len(stepping) == 1:
            # As much flows back across the cut before this level as flows on across it.
            weights[number[stepping[0]]] = self._inflow(zone, None) / sympy.Add(*zone.back[stepping[0]].values())
        for node, part in self._weights.items():
            if node in number or part.indices:
                self._cases[part].append((zone.region, weights[number[node]] if node in number else ZERO))

    def _eliminate(
        self, zone: Zone, order: Sequence[Node], state: int, elimination: Elimination[Expr], inflows: dict[int, Expr]
    ) -> None:
        """Remove one node from a level's equations, after naming the entries of its row that have grown long."""
        node = order[state]
        row = elimination.transitions[state]
        whole = sympy.Add(*row.values(), *(column[state] for column in elimination.columns))
        for target, weight in row.items():
            if symbols_in(weight) > _LONGEST_ENTRY:
                row[target] = self._name(zone, ("within", node, order[target]), weight)
        for position, column in enumerate(elimination.columns):
            if symbols_in(column[state]) > _LONGEST_ENTRY:
                column[state] = self._name(zone, ("back", node, position), column[state])
        if row and symbols_in(inflows[state]) > _LONGEST_ENTRY:
            inflows[state] = self._name(zone, ("inflow", node), inflows[state])
        leaving = sympy.Add(*row.values(), *(column[state] for column in elimination.columns))
        leaving = min(leaving, self._with_returns_added(zone, whole), key=symbols_in)
        quantity = "probability" if node.clock else "rate"
        meaning = phrase(f"the {quantity} of leaving level {{}}{{}} in the reduced equations", K, node.words)
        divisor = leaving if leaving.is_Number else self._name(zone, ("leaving", node), leaving, meaning)
        for target, weight in row.items():
            inflows[target] += inflows[state] * weight / divisor
        elimination.remove(state, divisor)

    def _with_returns_added(self, zone: Zone, total: Expr) -> Expr:
        """Return a sum without the return probabilities of any node that it has all of, since those add up to 1."""
        for source in self._order:
            targets = [x for x in self._order if x in self._comes_back(zone, source)]
            if len(targets) > 1 and all(("return", source, x) in self._named for x in targets):
                first, *others = (self._return(zone, source, target) for target in targets)
                added = total.xreplace({first: ONE, **dict.fromkeys(others, ZERO)})
                if are_equal(added, total.xreplace({first: 1 - sympy.Add(*others)})):
                    total = added
        return total

    def _record_returns(
        self,
        zone: Zone,
        order: Sequence[Node],
        columns: Mapping[Node, Mapping[int, Expr]],
        elimination: Elimination[Expr],
    ) -> None:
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

    # The measures.

    def total(self, reward: Reward) -> Expr:
        """Return what all nodes earn with their weights."""
        earnings = Earnings(reward, self.nodes.periods)
        total = sympy.Add(*(totals.earned(earnings) for totals in self._totals.values()))
        groups: defaultdict[Expr, list[Node]] = defaultdict(list)
        earned = {node: node.earned(earnings) for node in self.nodes.all if node.period and node not in self._totals}
        for node, weight in earned.items():
            # Nodes that earn alike share one sum.
            alike = [x.levels for x, other in earned.items() if other == weight]
            groups[self._simplify.as_one(weight, self._parts.assumptions.hull(alike))].append(node)
        for weight, members in groups.items():

            def term(level: Expr, weight: Expr = weight, members: Sequence[Node] = members) -> Expr:
                return weight.xreplace({K: level}) * sympy.Add(*(self.weight(node, level) for node in members))

            total += self._parts.sum(term, ZERO, self.nodes.chain.top)
        return total

    @cached_property
    def _time(self) -> Expr:
        return self._parts.scalar("denominator", self.total(TIME), phrase("the total time, in the same units"), "main")

    def mean(self, reward: Reward) -> Expr:
        """Return what is earned per unit of time in the long run."""
        return self.total(reward) / self._time

    def passage_time(self) -> Expr:
        """Return the mean time between the moves that end a passage."""
        return self._time / self.total(PASSAGES)

    def time_to(self, goal: Expr) -> Expr:
        """Return the mean time from the base until the level passes some value, where there is one way back.

        Until then each cut is crossed upward once more than downward. So the weights are a multiple of those in the
        long run, less a deficit.
        """
        deficit = LevelElimination(self.nodes, self.step, is_deficit=True)
        before, entering = Reward(negated(goal)), Reward(transitions=[(negated(goal), goal)])
        multiple = (1 + deficit.total(entering)) / self.total(entering)
        meaning = phrase("the factor with which the passage ends just once")
        return self._parts.scalar("weight", multiple, meaning, "main") * self.total(before) - deficit.total(before)


def eliminated(nodes: Nodes) -> LevelElimination:
    """Return the solution from level 0 or, if the system does not always come back there, from the top."""
    courses = [node for node in nodes.all if isinstance(node, CourseNode)]
    steps = {node.table.course.step: node for node in courses}
    if len(steps) > 1:
        names = " and ".join(event_name(node.period.onward[0].event) for node in steps.values() if node.period)
        raise StructureError(f"{names} change the level in opposite directions, each while a clock keeps its age")
    first, *others = steps or (1, -1)
    try:
        return LevelElimination(nodes, first)
    except StuckError as stuck:
        if not others or stuck.escapes:
            raise
    return LevelElimination(nodes, -1)
