"""The regenerative states of a level, with the weights of their exits and what they earn.

A jump to a fixed level, or a step of several levels, becomes single steps through states that take no time. So the
level only ever falls by one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.model.commands import EVENT_SUFFIX
from derive.printing.parts import Meaning, Quoted, listed, phrase
from derive.solvers.symbolic.any_size.chain import Move, StructureError, event_name
from derive.solvers.symbolic.any_size.clock_tables import ClockTable
from derive.solvers.symbolic.any_size.courses import Course, Duration, duration_of
from derive.solvers.symbolic.any_size.inequalities import Region, between, equal, moved, not_negative, region_of
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.parts import OfLevel, Parts
from derive.solvers.symbolic.any_size.periods import Period, Periods, total_of
from derive.solvers.symbolic.any_size.rewards import Earnings
from derive.solvers.symbolic.any_size.simplifier import Simplifier, indicator, indicators


class Exit(NamedTuple):
    """The moves from one node to another that have one step, and either all end a clock or none does."""

    target: Node
    step: int
    ends_clock: bool
    #: The levels from which it can be taken, and its rate or probability there.
    regions: Sequence[Region]
    weight: OfLevel

    def at(self, level: Expr) -> Expr:
        """Return the weight at any level, which is 0 outside the exit's regions."""
        return indicators(self.regions).xreplace({K: level}) * self.weight(level)


@dataclass(eq=False)
class Node:
    """A regenerative state at each level of a region, whose period does not outlast the level.

    Its *weight* at a level is the time there or, if a clock runs, the number of its starts.
    """

    parts: Parts
    levels: Region
    #: What a sentence calls it, after "level k".
    words: Meaning
    #: A state that takes no time has no period.
    period: Period | None = None
    exits: list[Exit] = field(default_factory=list)

    @property
    def clock(self) -> str | None:
        return self.period.mode.clock if self.period else None

    @cached_property
    def _per_start(self) -> list[tuple[Region, Expr]]:
        """The total rate of the events that would cancel the clock, in the zones where it is 0 and where it is not."""
        assert self.period
        assumptions = self.parts.assumptions
        racing = assumptions.union((x.where for x in self.period.exits), self.levels)
        zones = [(x, ZERO) for x in assumptions.union(assumptions.difference([self.levels], racing), self.levels)]
        for region in racing:
            domain = region_of(self.levels, region)
            total = self.parts.simplify.as_one(total_of(self.period.exits), domain)
            meaning = phrase("the rate of the events that cancel {} at level {}", self.clock, K)
            zones.append((region, self.parts.rate(total, domain, meaning)(K)))
        return zones

    def _in_period(self, of_rate: OfLevel) -> Expr:
        return sympy.Add(*(indicator(region) * of_rate(rate) for region, rate in self._per_start))

    def flow(self, exit_: Exit) -> Expr:
        """Return how often an exit is taken, per unit of the node's weight."""
        if not (self.period and self.clock):
            return exit_.at(K)
        duration = duration_of(self.period)
        return exit_.at(K) * self._in_period(duration.transform if exit_.ends_clock else duration.survival_transform)

    def earned(self, earnings: Earnings) -> Expr:
        """Return what is earned per unit of the node's weight."""
        if not self.period:
            return ZERO
        if not self.clock:
            return earnings.rate(self.period.mode)
        duration = duration_of(self.period)
        running, paused = rates_earned(self.period, earnings, self.parts.simplify)
        total = earnings.of_moves(self.period.ends) * self._in_period(duration.transform)
        total += running * self._in_period(duration.running_transform)
        for number, earning in enumerate(paused):
            total += earning * self._in_period(partial(duration.paused_transform, number))
        return total


def meaning_of_rate(moves: Sequence[Move]) -> Meaning:
    """Return the words for the total weight of some moves at a level."""
    names = dict.fromkeys(move.event.name.removesuffix(EVENT_SUFFIX) for move in moves)
    events = listed([Quoted(name) for name in names]) if all(names) else phrase("a move")
    return phrase(f"the {'probability' if moves[0].clock else 'rate'} of {{}} at level {{}}", events, K)


def rates_earned(period: Period, earnings: Earnings, simplify: Simplifier) -> tuple[Expr, list[Expr]]:
    """Return what is earned per unit of time while a period's clock runs, and in each pause in which events go on.

    The first has what is earned in the other pauses, and by the ends of the recoveries' clocks.
    """
    running = earnings.rate(period.mode)
    paused = []
    for pause in period.pauses:
        at_its_end = simplify.as_one(earnings.of_moves([x for x in pause.recoveries if x.clock]), period.mode.levels)
        running += pause.rate * at_its_end
        if not pause.goes_on:
            running += pause.rate * Duration(pause.recovery).mean * earnings.rate(pause.mode)
        elif at_its_end == 0 or not (period.exits or at_its_end.has(K)):
            paused.append(earnings.rate(pause.mode))
        else:
            raise StructureError(
                f"{event_name(pause.recoveries[0].event)} cannot be counted here, since a clock ends it"
            )
    return running, paused


@dataclass(eq=False)
class CourseNode(Node):
    """A regenerative state whose clock may outlast the level. Its `levels` are those at which the clock can start."""

    @cached_property
    def table(self) -> ClockTable:
        assert self.period
        return ClockTable(Course(self.period, self.parts), duration_of(self.period))

    def chance(self, exit_: Exit, start: Expr, level: Expr) -> Expr:
        """Return the probability of an exit from a level, given the level at which the clock started."""
        table = self.table
        of_level = table.ends(start, level) if exit_.ends_clock else table.time(start, level)
        return indicator(table.course.between(start, level, table.course.last)) * exit_.at(level) * of_level


class Nodes:
    """The nodes of a chain: first those of its periods, of which the first is the start's."""

    def __init__(self, periods: Periods, parts: Parts) -> None:
        self.periods = periods
        self.chain = periods.chain
        self.parts = parts
        self.levels = between(ZERO, K, self.chain.top)
        self.by_mode = {number: self._node(number, period) for number, period in periods.periods.items()}
        #: The nodes that take no time, by the step that they take, and by where that leads.
        self._passing: dict[tuple[int, Node, Expr], Node] = {}
        for node in self.by_mode.values():
            self._add_exits(node)
        self.all = [*self.by_mode.values(), *self._passing.values()]

    def _node(self, number: int, period: Period) -> Node:
        assumptions = self.parts.assumptions
        mode = period.mode
        values = self.chain.described(mode.phase)
        words = phrase(" with {}", Quoted(values, is_name=False)) if values else phrase("")
        if not period.onward:
            return Node(self.parts, mode.levels, words, period)
        entries = [x for other in self.periods.modes for x in other.leaving if x.target == number]
        landings = [equal(K, x.landing) if x.step is None else moved(x.where, K, K - x.step) for x in entries]
        at_outset = [equal(K, self.chain.start)] if number == 0 else []
        starts = assumptions.union([*landings, *at_outset])
        levels = (
            assumptions.reduced(region_of(mode.levels, self.parts.assumptions.hull(starts))) if starts else mode.levels
        )
        return CourseNode(self.parts, levels, words, period)

    def _add_exits(self, node: Node) -> None:
        assert node.period
        groups: dict[tuple[Node, int, bool], list[Move]] = {}
        for move in (*node.period.ends, *node.period.exits):
            for where, target, step in self._single_steps(move):
                groups.setdefault((target, step, bool(move.clock)), []).append(replace(move, where=where))
        levels = node.period.mode.levels
        assumptions = self.parts.assumptions
        for (target, step, ends_clock), moves in groups.items():
            regions = assumptions.union((move.where for move in moves), levels)
            domain = region_of(levels, self.parts.assumptions.hull([region_of(x, levels) for x in regions]))
            weight = self.parts.simplify.as_one(total_of(moves), domain)
            named = self.parts.rate(weight, domain, phrase("{}{}", meaning_of_rate(moves), node.words))
            node.exits.append(Exit(target, step, ends_clock, regions, named))

    def _single_steps(self, move: Move) -> Iterator[tuple[Region, Node, int]]:
        """Yield the levels, the target and the step of each first single step that a move begins with."""
        target = self.by_mode[move.target]
        if move.step is not None:
            step = max(-1, min(1, move.step))
            for done in range(abs(move.step) - 1, 0, -1):
                target = self._passing_node(step, target, K, moved(move.where, K, K - done * step))
            yield move.where, target, step
            return
        sides = {sign: region_of(move.where, [not_negative(sign * (move.landing - K) - 1)]) for sign in (1, -1)}
        sides = {sign: side for sign, side in sides.items() if not self.parts.assumptions.rule_out(side)}
        at_landing = region_of(move.where, equal(K, move.landing))
        if not self.parts.assumptions.excludes(at_landing):
            yield at_landing, target, 0
        for sign, side in sides.items():
            levels = region_of(self.levels, [not_negative(sign * (move.landing - K))])
            yield side, self._passing_node(sign, target, move.landing, levels), 0

    def _passing_node(self, step: int, target: Node, landing: Expr, levels: Region) -> Node:
        """Return the node of a move that is under way to a target: at a fixed `landing`, or else one step further."""
        if (step, target, landing) in self._passing and landing != K:
            return self._passing[step, target, landing]
        if landing == K:
            node = Node(self.parts, self.parts.assumptions.reduced(levels), phrase(" in a longer step"))
            node.exits.append(Exit(target, step, False, [()], lambda _: ONE))
            self._passing[step, node, landing] = node
            return node
        node = Node(self.parts, levels, phrase(" in a jump to level {}{}", landing, target.words))
        has_arrived = equal(K, landing)
        under_way = self.parts.assumptions.difference([levels], [has_arrived])
        node.exits.append(Exit(node, step, False, under_way, lambda _: ONE))
        node.exits.append(Exit(target, 0, False, [has_arrived], lambda _: ONE))
        self._passing[step, target, landing] = node
        return node
