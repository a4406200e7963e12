"""What the periods of a clock that outlasts levels earn in all, given how often it starts at each level."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.printing.parts import phrase
from derive.solvers.symbolic.any_size.chain import StructureError, event_name
from derive.solvers.symbolic.any_size.clock_tables import ClockTable
from derive.solvers.symbolic.any_size.courses import OfLevels
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import CourseNode, rates_earned
from derive.solvers.symbolic.any_size.parts import OfLevel
from derive.solvers.symbolic.any_size.rewards import Earnings


class Weights(NamedTuple):
    """What is earned under a clock, as formulas in the level, or as a constant for each start."""

    #: For each unit of time, paused or not.
    time: Expr
    #: What each kind of pause earns beyond that, for each unit of its time.
    paused: list[Expr]
    #: For each end of the clock.
    ends: Expr
    per_start: Expr


def weights_of(node: CourseNode, earnings: Earnings) -> Weights:
    """Return the weights of a reward, with all that does not depend on the level as earned per start."""
    assert node.period
    course = node.table.course
    duration = node.table.duration

    def simplified(weight: Expr) -> Expr:
        return node.parts.simplify.as_one(weight, course.levels)

    running, paused = rates_earned(node.period, earnings, node.parts.simplify)
    weights = [running, earnings.of_moves(node.period.ends), *(x - running for x in paused)]
    weights = list(map(simplified, weights))
    per_start = ZERO
    if not course.has_exits:
        means = [duration.mean, ONE, *(duration.paused_transform(k, ZERO) for k in range(len(paused)))]
        per_start = sympy.Add(*(x * mean for x, mean in zip(weights, means, strict=True) if not x.has(K)))
        weights = [x if x.has(K) else ZERO for x in weights]
    return Weights(weights[0], weights[2:], weights[1], per_start)


class CourseTotals:
    """The totals of one node, whose clock starts `starts(k)` times at level k."""

    def __init__(self, node: CourseNode, starts: OfLevel) -> None:
        self._node = node
        self._starts = starts
        self._table = node.table
        self._course = node.table.course
        self._parts = node.parts
        self._of_kind: dict[str, OfLevel] = {}

    def earned(self, earnings: Earnings) -> Expr:
        if self._parts.for_code:
            return self._earned_in_code(earnings)
        weights = weights_of(self._node, earnings)
        total = weights.per_start * self._all_starts + self._over_levels(weights.ends, self._ends)
        if weights.time != 0:
            total += self._in_time(weights.time, self._time, self._table.duration.mean)
        for number, weight in enumerate(weights.paused):
            if weight != 0:
                mean = self._table.duration.paused_transform(number, ZERO)
                total += self._in_time(weight, self._paused[number], mean)
        return total

    def _earned_in_code(self, earnings: Earnings) -> Expr:
        assert self._node.period
        running, paused = rates_earned(self._node.period, earnings, self._parts.simplify)
        weights = {"running": running} | {f"paused {number}": weight for number, weight in enumerate(paused)}
        total = self._over_levels(earnings.of_moves(self._node.period.ends), self._ends)
        for kind, weight in weights.items():
            total += self._over_levels(weight, self._time_of_kind(kind))
        return total

    def _time_of_kind(self, kind: str) -> OfLevel:
        if kind not in self._of_kind:
            words = "the time for which {} runs" if kind == "running" else "the time for which {} is paused"
            self._of_kind[kind] = self._by_level("time", words, lambda i, k: self._table.time_of_kind(kind, i, k))
        return self._of_kind[kind]

    def _over_levels(self, weight: Expr, amount: OfLevel, last: Expr | None = None) -> Expr:
        course = self._course
        if weight == 0:
            return ZERO
        return course.sum(
            lambda k: weight.xreplace({K: k}) * amount(k), course.first, course.last if last is None else last
        )

    def _in_time(self, weight: Expr, time: OfLevel, mean: Expr) -> Expr:
        """Return what is earned in some time at each level. If nothing cancels it, each start has the `mean` total."""
        course = self._course
        if not course.is_still:
            return self._over_levels(weight, time)
        at_last = self._parts.simplify(weight.xreplace({K: course.last}))
        if not course.has_exits:
            # The time at the last level is what the others leave.
            lacking = self._parts.simplify.as_one(at_last - weight, course.busy)
            return at_last * mean * self._all_starts - self._over_levels(lacking, time, course.last_busy)
        if at_last != 0 and time is not self._time:
            raise self._unknown_split()
        waiting = course.sum(lambda i: self._starts(i) * self._table.time_at_last(i), course.first, course.last)
        return self._over_levels(weight, time, course.last_busy) + at_last * waiting

    def _unknown_split(self) -> StructureError:
        assert self._node.period
        pausing = self._node.period.mode.keeping[-1].event
        return StructureError(f"it tells the pauses after {event_name(pausing)} from the rest of the last level's time")

    @cached_property
    def _all_starts(self) -> Expr:
        course = self._course
        meaning = phrase("the number of starts of {}", self._node.clock)
        return self._parts.scalar("count", course.sum(self._starts, course.first, course.last), meaning)

    def _by_level(self, family: str, words: str, given_start: OfLevels) -> OfLevel:
        """Return a part that adds up, for each level, what all starts up to it contribute there."""
        course = self._course
        levels = course.levels if self._parts.for_code or family == "count" else course.busy
        total = course.sum(lambda i: self._starts(i) * given_start(i, K), course.first, K, levels)
        meaning = phrase(words + " at level {}{}", self._node.clock, K, self._node.words)
        part = self._parts.of_level(family, total, levels, meaning, "main")
        part.reason = phrase("summing over the levels at which it started")
        return part

    @cached_property
    def _ends(self) -> OfLevel:
        return self._by_level("count", "the number of ends of {}", self._table.ends)

    @cached_property
    def _time(self) -> OfLevel:
        return self._by_level("time", "the time during {}", self._table.time)

    @cached_property
    def _paused(self) -> list[OfLevel]:
        """The time at each level in each kind of pause, from the clock's running time at the levels up to it."""
        course = self._course
        parts = self._parts
        meaning = phrase("the time for which {} runs at level {}", self._node.clock, K)
        running = parts.declare("time", (K,), course.busy, meaning, "main")
        pauses = [(rate, ClockTable(course, recovery)) for rate, recovery in self._table.duration.pauses]

        def begun_by(last: Expr, rate: Expr, table: ClockTable) -> Expr:
            return rate * course.sum(lambda i: running(i) * table.time(i, K), course.first, last, course.busy)

        earlier = sympy.Add(*(begun_by(K - course.step, *pause) for pause in pauses))
        running.cases[(K,)] = (self._time(K) - earlier) / self._table.duration.stretch(course.total_at(K))
        meaning = phrase("the time for which {} is paused at level {}", self._node.clock, K)
        if len(pauses) == 1:
            return [lambda k: self._time(k) - running(k)]
        return [parts.of_level("time", begun_by(K, *pause), course.busy, meaning, "main") for pause in pauses]
