"""Solves the balance equations of any chain of nodes, by eliminating one level after another from the far end.

The levels beyond k only decide in which node the system comes back to k. Those *return probabilities* obey a recursion
from the far end, unless there is only one way back. The weights of the nodes then follow by a recursion from the base.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.elimination import Elimination
from derive.digraphs import closed_classes
from derive.model.state_expressions import negated
from derive.printing.parts import Meaning, phrase
from derive.solvers.symbolic.any_size.chain import Chain, StructureError, event_name
from derive.solvers.symbolic.any_size.inequalities import Region, moved, region_of
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node, Nodes
from derive.solvers.symbolic.any_size.parts import Definition
from derive.solvers.symbolic.any_size.returns import Returns
from derive.solvers.symbolic.any_size.rewards import PASSAGES, TIME, Earnings, Reward
from derive.solvers.symbolic.any_size.simplifier import indicator
from derive.solvers.symbolic.any_size.totals import CourseTotals
from derive.solvers.symbolic.any_size.zones import Row, StuckError, Zone, Zones
from derive.solvers.symbolic.sheets import symbols_in

# An entry of the elimination with more symbols gets a name.
_LONGEST_ENTRY = 14


class LevelElimination:
    """The weights of all nodes of some zones, relative to one at the base."""

    def __init__(self, zones: Zones, is_deficit: bool = False) -> None:
        """The weights of a *deficit* are what is lost if, at each level, one passage upward does not come back."""
        self._is_deficit = is_deficit
        self.zones = zones
        self.nodes = nodes = zones.nodes
        self.step = zones.step
        self._parts = parts = nodes.parts
        self._simplify = parts.simplify
        self._assumptions = parts.assumptions
        self._returns = Returns(zones)
        #: The nodes in the order of their elimination. Those that can step back come last.
        self._order = sorted(nodes.all, key=zones.stepping(zones.all).__contains__)
        self._named: dict[tuple[object, ...], Definition] = {}
        self._cases: defaultdict[Definition, list[tuple[Region, Expr]]] = defaultdict(list)
        self._weights = {node: self._declare_weight(node) for node in nodes.all}
        for zone in zones.all:
            self._solve(zone)
        for weight in self._weights.values():
            # A weight without an index is the sum of its cases, of which it may have none.
            self._cases[weight] += [(region, ZERO) for region in zones.transient] if weight.indices else []
        parts.define({**self._cases, **self._returns.cases()}, nodes.levels)
        self._totals = {node: CourseTotals(node, partial(self.weight, node)) for node in zones.courses}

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
        if self.zones.stepping(self.zones.all) == [node]:
            return phrase(f"equating the flows in both directions across the cut just {before} the level")
        return phrase("its balance equation, with each excursion beyond the level replaced by its return,")

    def weight(self, node: Node, level: Expr) -> Expr:
        """Return the weight of a node at any level."""
        definition = self._weights[node]
        if self._assumptions.point(node.levels, K) is None:
            return definition(level)
        return indicator(node.levels).xreplace({K: level}) * definition(level)

    def _name(self, zone: Zone, key: tuple[object, ...], value: Expr, meaning: Meaning | None = None) -> Expr:
        """Return the name of an entry of the elimination, and record its value in a zone."""
        if key not in self._named:
            family = "denominator" if meaning else "coefficient"
            self._named[key] = self._parts.declare(family, (K,), self.nodes.levels, meaning)
        self._cases[self._named[key]].append((zone.region, value))
        return self._named[key](K)

    def _reduced_row(self, zone: Zone, node: Node) -> Row:
        """Return a node's weights to the others of its level, with the ways through the levels beyond."""
        row = {}
        for target in self.zones.successors(zone, node):
            weight = zone.within[node].get(target, ZERO)
            if isinstance(node, CourseNode):
                weight += self._returns.after_excursion(zone, node, K, target)
            else:
                weight += sympy.Add(
                    *(x * self._returns.probability(zone, other, target) for other, x in zone.further[node].items())
                )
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
            row = self.zones.row(node, 1)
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
        stepping = self.zones.stepping(zone.following)
        at_start = zone.is_base and target is self.nodes.all[0]
        return (self._returns.probability(zone, stepping[0], target) if stepping else ZERO) - int(at_start)

    def _inflow_under_clock(self, zone: Zone, node: CourseNode, target: Node | None) -> Expr:
        def given_start(start: Expr) -> Expr:
            if target is None and (tail := self._returns.tail(node, start, K - self.step)) is not None:
                return tail
            targets = zone.nodes if target is None else [target]
            return sympy.Add(
                *(
                    self._returns.ending_at(node, start, K, x) + self._returns.after_excursion(zone, node, start, x)
                    for x in targets
                )
            )

        def term(start: Expr) -> Expr:
            return indicator(node.levels).xreplace({K: start}) * self.weight(node, start) * given_start(start)

        return node.table.course.sum(term, self.zones.base, K - self.step, zone.region)

    def _solve(self, zone: Zone) -> None:
        """Record the weights and the return probabilities of a zone's nodes."""
        order = [node for node in self._order if node in zone.nodes]
        root = None
        if zone.is_base:
            (recurrent,) = closed_classes(zone.nodes, lambda node: self.zones.successors(zone, node))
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
        self._returns.record(zone, order, dict(zip(targets, columns, strict=True)), elimination)
        stepping = self.zones.stepping([zone])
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
        in_names = sympy.Add(*row.values(), *(column[state] for column in elimination.columns))
        leaving = min(in_names, self._returns.with_sums_of_one(zone, whole), key=symbols_in)
        if node.clock and not self.zones.recurs(zone, node):
            leaving = ONE
        quantity = "probability" if node.clock else "rate"
        meaning = phrase(f"the {quantity} of leaving level {{}}{{}} in the reduced equations", K, node.words)
        divisor = leaving if leaving.is_Number else self._name(zone, ("leaving", node), leaving, meaning)
        for target, weight in row.items():
            inflows[target] += inflows[state] * weight / divisor
        elimination.remove(state, divisor)

    def total(self, reward: Reward) -> Expr:
        """Return what all nodes earn with their weights."""
        earnings = Earnings(reward, self.nodes.periods)
        total: Expr = sympy.Add(*(totals.earned(earnings) for totals in self._totals.values()))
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
        deficit = LevelElimination(self.zones, is_deficit=True)
        before, entering = Reward(negated(goal)), Reward(transitions=[(negated(goal), goal)])
        multiple = (1 + deficit.total(entering)) / self.total(entering)
        meaning = phrase("the factor with which the passage ends just once")
        return self._parts.scalar("weight", multiple, meaning, "main") * self.total(before) - deficit.total(before)


def eliminated(nodes: Nodes) -> LevelElimination:
    """Return the solution from the first base to which the system always comes back: 0, the top, or one between."""
    courses = [node for node in nodes.all if isinstance(node, CourseNode)]
    steps = {node.table.course.step: node for node in courses}
    if len(steps) > 1:
        names = " and ".join(event_name(node.period.onward[0].event) for node in steps.values() if node.period)
        raise StructureError(f"{names} change the level in opposite directions, each while a clock keeps its age")
    directions = list(steps or (1, -1))
    inner = ((step, base) for step in directions for base in _inner_bases(nodes.chain, step))
    refusals = []
    for step, base in itertools.chain(((step, None) for step in directions), inner):
        try:
            return LevelElimination(Zones(nodes, step, base))
        except StuckError as stuck:
            if stuck.is_avoidable and base is None:
                raise
            refusals.append(stuck)
    raise max(refusals, key=lambda x: (x.is_avoidable, bool(x.escapes)))


def _inner_bases(chain: Chain, step: int) -> list[Expr]:
    """Return the levels at which the way back can end: where a jump lands, and where a move back has its limit."""
    landings = [move.landing for move in chain.moves if move.step is None]
    limits = [
        x.bound(K) + (move.step or 0)
        for move in chain.moves
        for x in move.where
        if x.coefficient(K) == step and (move.is_last or (move.step or 0) * step < 0)
    ]
    return [x for x in dict.fromkeys([*landings, *limits]) if x not in (ZERO, chain.top)]
