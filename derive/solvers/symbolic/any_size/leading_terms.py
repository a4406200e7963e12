"""The leading terms of the measures, as the rates of going up become small.

The system is then nearly always at level 0, and reaches level k by k steps up, with no step down between them. So the
weights of level k have the order k, and follow from those below it alone.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import sympy

from derive.algebra.atoms import ZERO, Expr, Moment, Transform
from derive.algebra.indexed import Factorial, SurvivalTransform
from derive.solvers.symbolic.any_size.chain import Chain, StructureError, event_name
from derive.solvers.symbolic.any_size.clock_tables import ClockTable
from derive.solvers.symbolic.any_size.courses import OfLevels
from derive.solvers.symbolic.any_size.elimination import LevelElimination
from derive.solvers.symbolic.any_size.inequalities import Region, moved, not_negative
from derive.solvers.symbolic.any_size.letters import K, new_index
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node, Nodes, rates_earned
from derive.solvers.symbolic.any_size.rewards import Earnings, Reward
from derive.solvers.symbolic.any_size.simplifier import indicator
from derive.solvers.symbolic.any_size.zones import Row, StuckError, Zone, Zones


def lowest_order(expression: Expr, small: Collection[Expr]) -> tuple[int, Expr]:
    """Return the order in the small parameters of an expression's leading term, and that term."""
    if not expression.has(*small):
        return 0, expression
    if expression in small:
        return 1, expression
    if isinstance(expression, Transform | SurvivalTransform):
        return 0, expression.func(*expression.args[:-1], expression.args[-1].xreplace(dict.fromkeys(small, ZERO)))
    if expression.is_Pow and expression.exp.is_Integer:
        order, base = lowest_order(expression.base, small)
        return order * int(expression.exp), base**expression.exp
    if not (expression.is_Add or expression.is_Mul):
        raise StructureError("a rate is no rational function of the small parameters")
    terms = [lowest_order(x, small) for x in expression.args]
    if expression.is_Mul:
        return sum(order for order, _ in terms), sympy.Mul(*(term for _, term in terms))
    least = min(order for order, _ in terms)
    return least, sympy.Add(*(term for order, term in terms if order == least))


def with_leading_rates(chain: Chain, small: Collection[Expr]) -> Chain:
    """Return a chain whose steps up have the first order, and whose other moves have the order 0 or are left out."""
    moves = []
    for move in chain.moves:
        order, weight = lowest_order(move.weight, small)
        is_step_up = move.step == 1 and not move.clock
        may_go_up = move.landing != 0 if move.step is None else move.step > 0
        if (order != is_step_up and (may_go_up or order < 0)) or (may_go_up and not is_step_up):
            raise StructureError(
                f"a leading term needs each move up to be one step at a small rate, unlike {event_name(move.event)}"
            )
        if order == is_step_up:
            moves.append(replace(move, weight=weight))
    if chain.start != 0:
        raise StructureError("a leading term needs a start at the lowest level")
    return replace(chain, moves=moves)


class _LeadingTable(ClockTable):
    """The leading terms of a clock's table. Each step on the way adds its rate, and one to the order of a moment."""

    def _term(self, start: Expr, level: Expr, order: Expr) -> Expr:
        index = new_index(start, level)
        rates = self.parts.simplify.product(self.course.onward.xreplace({K: index}), index, start, level - 1)
        return rates * Moment(self.duration.law, order) / Factorial(order)

    def ends(self, start: Expr, level: Expr) -> Expr:
        return self._term(start, level, level - start)

    def time(self, start: Expr, level: Expr) -> Expr:
        return self._term(start, level, level - start + 1)


class _LeadingZones(Zones):
    """Zones in which nothing comes back from a higher level, since that has a higher order."""

    def __init__(self, nodes: Nodes, small: Collection[Expr]) -> None:
        self._small = small
        try:
            super().__init__(nodes, 1)
        except StuckError as stuck:
            cause = "a leading term needs a way down from every state without an event at a small rate"
            raise StuckError(cause, stuck.escapes) from stuck

    def row(self, node: Node, step: int) -> Row:
        if not isinstance(node, CourseNode):
            return {
                x: lowest_order(self._parts.with_rates(y), self._small)[1] for x, y in super().row(node, step).items()
            }
        row: Row = {}
        for exit_ in node.exits:
            if exit_.step == step:
                row[exit_.target] = row.get(exit_.target, ZERO) + exit_.at(K)
        return row

    def goes_further(self, zone: Zone, node: Node) -> list[Node]:
        return []


class LeadingTerms(LevelElimination):
    """The weights of level k to the order k."""

    def __init__(self, nodes: Nodes, small: Collection[Expr]) -> None:
        self._small = small
        for node in nodes.all:
            if isinstance(node, CourseNode):
                table = node.table
                if table.course.step < 0 or table.course.has_exits or table.duration.pauses:
                    raise StructureError(f"a leading term needs the clock {node.clock} to run on whatever else happens")
                node.table = _LeadingTable(table.course, table.duration)
        super().__init__(_LeadingZones(nodes, small))

    def _reduced_row(self, zone: Zone, node: Node) -> Row:
        return dict(zone.within[node])

    def _inflow_under_clock(self, zone: Zone, node: CourseNode, target: Node | None) -> Expr:
        exits = [x for x in node.exits if x.step == 0 and target in (None, x.target)]

        def term(start: Expr) -> Expr:
            return self.weight(node, start) * sympy.Add(*(node.chance(x, start, K) for x in exits))

        return self._parts.sum(lambda i: indicator(node.levels).xreplace({K: i}) * term(i), ZERO, K - 1, zone.region)

    def _terms(self, reward: Reward) -> Iterator[tuple[Expr, Expr]]:
        """Yield what each node earns at the first level of each zone, with the order of that."""
        earnings = Earnings(reward, self.nodes.periods)
        for node in self.nodes.by_mode.values():
            assert node.period
            if not isinstance(node, CourseNode):
                yield from self._at_first_levels(node.earned(earnings), node.levels, self.weight(node, K))
                continue
            running, _ = rates_earned(node.period, earnings, self._simplify)
            for weight, amount in ((running, node.table.time), (earnings.of_moves(node.period.ends), node.table.ends)):

                def term(start: Expr, node: CourseNode = node, amount: OfLevels = amount) -> Expr:
                    return indicator(node.levels).xreplace({K: start}) * self.weight(node, start) * amount(start, K)

                levels = node.period.mode.levels
                yield from self._at_first_levels(weight, levels, self._parts.sum(term, ZERO, K, levels))

    def _at_first_levels(self, weight: Expr, levels: Region, amount: Expr) -> Iterator[tuple[Expr, Expr]]:
        for zone, formula in self._simplify.by_zones(self._parts.with_rates(weight), levels):
            lows, _ = self._assumptions.bounds(zone, K)
            if formula == 0:
                continue
            if len(lows) != 1:
                raise StructureError("the first level that counts depends on how the sizes compare")
            # A weight such as the level itself is 0 at the first level.
            level = lows[0] if self._simplify(formula.xreplace({K: lows[0]})) != 0 else lows[0] + 1
            order, term = lowest_order(self._simplify(formula.xreplace({K: level})), self._small)
            if term != 0 and not self._assumptions.excludes(moved(zone, K, level)):
                yield level + order, self._simplify(term * amount.xreplace({K: level}))

    def total(self, reward: Reward) -> Expr:
        """Return the leading term of what all nodes earn."""
        terms = list(self._terms(reward))
        for least, _ in terms:
            higher = [not_negative(least - order) for order, _ in terms if order != least]
            if all(self._assumptions.rule_out([x]) for x in higher):
                return sympy.Add(*(term for order, term in terms if order == least))
        if terms:
            raise StructureError("its order depends on how the sizes compare")
        return ZERO

    def constant(self, reward: Reward) -> Expr:
        """Return what is earned per unit of time at level 0, if that is the same in all phases and not small."""
        chain = self.nodes.chain
        at_bottom = (k for k, x in enumerate(chain.phases) if not self._assumptions.excludes(moved(x.levels, K, ZERO)))
        values = {self._simplify(chain.in_phase(reward.per_time, phase).xreplace({K: ZERO})) for phase in at_bottom}
        return ZERO if len(values) > 1 or any(x.has(*self._small) for x in values) else values.pop()
