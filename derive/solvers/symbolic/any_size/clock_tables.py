"""The chance that a clock ends at each level, and the mean time that it spends there, from each level at its start.

For formulas these are divided differences of the clock's transform, or derivatives where rates are equal. For code they
are atoms, which it computes without subtracting.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import sympy
from sympy.core.symbol import Str

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.indexed import Factorial, UnderClock
from derive.model.names import quoted
from derive.model.state_expressions import compared
from derive.printing.parts import Meaning, phrase
from derive.solvers.symbolic.any_size.assumptions import is_not_zero
from derive.solvers.symbolic.any_size.chain import StructureError, event_name
from derive.solvers.symbolic.any_size.courses import Course, Duration, OfLevels
from derive.solvers.symbolic.any_size.distinct_rates import doubtful_divisors
from derive.solvers.symbolic.any_size.inequalities import Region, between, moved, region_of
from derive.solvers.symbolic.any_size.letters import START, K, new_index
from derive.solvers.symbolic.any_size.parts import Definition, OfLevel
from derive.solvers.symbolic.any_size.simplifier import indicator


class ClockTable:
    """The formulas for one duration on one course."""

    def __init__(self, course: Course, duration: Duration) -> None:
        self.course = course
        self.duration = duration
        self.parts = course.parts

    def ends(self, start: Expr, level: Expr) -> Expr:
        """Return the probability that the clock ends at a level."""
        course = self.course
        if self.parts.for_code:
            return self._for_code("end")(start, level)
        return self._ends_with_last(start, level) if course.is_still else self._ends(start, level)

    @cached_property
    def _ends_with_last(self) -> OfLevels:
        """The same, where the last level takes all that arrives there."""
        course = self.course
        before = course.last - course.step
        at_last = self.beyond(START, before)
        if course.has_exits:
            arriving = indicator(course.between(course.first, START, before)) * self.time(START, before)
            at_last = compared(START, "==", course.last) + course.onward_at(before) * arriving
        meaning = phrase(
            "the probability that {} ends at level {} from level {}, the last included", self.duration.subject, K, START
        )
        ends = self.parts.declare("probability", (START, K), course.pairs(course.last), meaning)
        at_last = self.parts.simplify(at_last, moved(course.levels, K, START))
        ends.cases = {(START, course.last): at_last, (START, K): self._ends(START, K)}
        return ends

    def by_distance(self, distance: Expr) -> Expr:
        """Return the probability that the clock ends so many levels from its start, on a uniform course."""
        return self._ends(ZERO, distance * self.course.step)

    def beyond(self, start: Expr, level: Expr) -> Expr:
        """Return the probability that the clock outlasts the stay at a level, where no exit comes before the last."""
        course = self.course
        is_before_start = indicator(course.up_to(level, start - course.step))
        return is_before_start + indicator(course.between(start, level, course.last_busy)) * self._beyond(start, level)

    def time(self, start: Expr, level: Expr) -> Expr:
        """Return the mean time at a level with the pauses. For formulas, other events must be possible there."""
        if self.parts.for_code:
            kinds = ["running", *(f"paused {number}" for number in range(len(self.duration.pauses)))]
            return sympy.Add(*(self.time_of_kind(kind, start, level) for kind in kinds))
        if self.course.has_early_exits:
            return self._time(start, level)
        return self.beyond(start, level) / self.course.total_at(level)

    def time_of_kind(self, kind: str, start: Expr, level: Expr) -> Expr:
        """Return, for code, the mean time at a level for which the clock runs, or is in one pause."""
        return self._for_code(kind)(start, level)

    @cached_property
    def time_at_last(self) -> OfLevel:
        """The mean time at a last level that is still, as a function of the start."""
        course = self.course
        meaning = phrase("the mean time at level {} during {} from level {}", course.last, self.duration.subject, K)
        time = self.parts.declare("time", (K,), course.levels, meaning)
        before = course.last - course.step
        time.reason = phrase("the same recursion of divided differences, for the survival function,")
        gained = course.onward_at(K) * time(K + course.step) - course.onward_at(before) * self.time(K, before)
        time.cases = {(course.last,): self.duration.mean, (K,): gained / course.total_at(K)}
        return time

    def _pairs(self, family: str, words: str) -> tuple[Definition, OfLevels]:
        """Return a new part, and its value from a start to a level. On a uniform course it has only their distance."""
        course = self.course
        subject = self.duration.subject
        if course.is_uniform and not self.parts.for_code:
            domain = between(ZERO, K, (course.last_busy - course.first) * course.step)
            meaning = phrase(words, subject, phrase("{} levels from its start", K))
            part = self.parts.declare(family, (K,), domain, meaning, "main")
            return part, lambda start, level: part((level - start) * course.step)
        meaning = phrase(words, subject, phrase("at level {}, if it starts at level {}", K, START))
        domain = course.pairs(course.last if self.parts.for_code else course.last_busy)
        part = self.parts.declare(family, (START, K), domain, meaning, "main")
        return part, part

    def _define(self, part: Definition, at_start: Expr | None, later: Expr) -> None:
        """Give a part its value at the start, and at later levels. Both are formulas in the start and the level."""
        step = self.course.step
        is_by_distance = len(part.indices) == 1
        if at_start is not None:
            part.cases[(ZERO,) if is_by_distance else (K, K)] = at_start
        part.cases[part.indices] = later.xreplace({START: ZERO, K: K * step}) if is_by_distance else later

    @cached_property
    def _for_code(self) -> Callable[[str], OfLevels]:
        course = self.course
        known: dict[str, OfLevels] = {}
        within_levels = indicator(course.before_last) * course.onward, indicator(course.busy) * course.total
        rates = K, *(self.parts.simplify(x, course.levels) for x in within_levels)
        levels = *(course.first, course.last)[:: course.step], sympy.Integer(course.step)
        pauses = [(x, Str(y.law) if isinstance(y.law, str) else y.law) for x, y in self.duration.pauses]

        def of_kind(kind: str) -> OfLevels:
            if kind not in known:
                words = {"end": "the probability that {} ends {}", "running": "the mean time for which {} runs {}"}
                family = "probability" if kind == "end" else "time"
                part, known[kind] = self._pairs(family, words.get(kind, "the mean time for which {} is paused {}"))
                self._define(part, None, UnderClock(self.duration.law, kind, rates, levels, pauses, START, K))
            return known[kind]

        return of_kind

    @cached_property
    def _ends(self) -> OfLevels:
        course = self.course
        step = course.step
        part, ends = self._pairs("probability", "the probability that {} ends {}")
        at_start = self.transform_at(K)
        part.reason = self._reason
        if course.is_uniform:
            later = self._at_equal_rates(course.total_at(K), course.onward_at(K))
            self._define(part, at_start if self.duration.pauses else None, later)
            return ends
        assumptions = self.parts.assumptions
        later_levels = region_of(part.domain, course.between(course.first, START, K - step))
        distinct = assumptions.where(is_not_zero(course.total.xreplace({K: START}) - course.total), later_levels)
        part.divisors = [
            divisor
            for region in distinct
            for divisor in doubtful_divisors(course.total, region_of(region, later_levels), self.parts.simplify)
        ]
        gained = course.onward_at(K - step) * ends(START, K - step) - course.onward_at(START) * ends(START + step, K)
        difference = gained / (course.total_at(K) - course.total_at(START))
        later = sympy.Add(*(indicator(region) * difference for region in distinct))
        for region in assumptions.union(assumptions.difference([later_levels], distinct), later_levels):
            later += indicator(region) * self._in_flat_zone(region_of(region, later_levels))
        self._define(part, at_start, later)
        return ends

    @property
    def _reason(self) -> Meaning:
        """The argument for the probabilities of an end."""
        if self.course.is_uniform:
            text = "until then the steps come as a Poisson process, and averaging their probabilities over its length"
        else:
            text = (
                "until then the level is a pure birth process, whose probabilities are divided differences of an "
                "exponential function at the rates on the way. Averaging them over its length"
            )
        if not self.duration.pauses:
            return phrase(text)
        pauses = "the pauses come as a Poisson process while the clock runs, and so only change the argument of its"
        return phrase(f"{pauses} transform. {text[0].upper()}{text[1:]}")

    def transform_at(self, level: Expr) -> Expr:
        """Return the probability that the clock ends before any other event, at a level."""
        return self.duration.own_derivative(ZERO, self._argument_at(level))

    @cached_property
    def _argument_at(self) -> OfLevel:
        course = self.course
        if not self.duration.pauses:
            return course.total_at
        argument = self.duration.argument(course.total_at(K))
        meaning = phrase("the rate of leaving level {}, and of the pauses during which that happens", K)
        if argument.has(K):
            return self.parts.of_level("rate", argument, course.busy, meaning, "auxiliary")
        return lambda _: self.parts.scalar("rate", argument)

    def _in_flat_zone(self, region: Region) -> Expr:
        """Return the probability of an end at a level whose total rate is that of the start."""
        course = self.course
        simplify = self.parts.simplify
        index = new_index()
        on_the_way = region_of(region, course.between(START, index, K))
        total = simplify(course.total.xreplace({K: index}), on_the_way)
        if total.has(index):
            raise StructureError(
                f"{event_name(course.event)} has the same rate at two levels that are not neighbours, "
                f"while the clock {quoted(str(self.duration.law))} runs"
            )
        onward = simplify(course.onward.xreplace({K: index}), on_the_way)
        if not onward.has(index):
            return self._at_equal_rates(total, onward)
        low, high = (START, K - course.step)[:: course.step]
        return self._at_equal_rates(total, ONE) * simplify.product(onward, index, low, high, region)

    def _at_equal_rates(self, total: Expr, onward: Expr) -> Expr:
        """Return the probability of an end at a level, where the rates are the same on the whole way there."""
        duration = self.duration
        distance = (K - START) * self.course.step

        def coefficient(of: Duration, order: Expr, point: Expr, scale: Expr) -> Expr:
            return (-ONE) ** order * scale**order * of.own_derivative(order, point) / Factorial(order)

        if not duration.pauses:
            return coefficient(duration, distance, total, onward)
        # The level changes in batches: by one while the clock runs, and by any number in a pause.
        parts = self.parts
        longest = (self.course.last - self.course.first) * self.course.step
        in_pauses = sympy.Add(*(rate * coefficient(x, K, total, onward) for rate, x in duration.pauses))
        meaning = phrase("the rate of the steps and pauses in which the level changes by {}", K)
        batch = parts.of_level(
            "rate", compared(K, "==", 1) * onward + in_pauses, between(ONE, K, longest), meaning, "main"
        )
        meaning = phrase("the {}-fold convolution of {}", START, batch(K))
        power = parts.declare("coefficient", (START, K), region_of(between(ONE, START, K), batch.domain), meaning)
        folded = parts.sum(lambda x: batch(x) * power(START - 1, K - x), ONE, K - START + 1)
        power.cases = {(ONE, K): batch(K), (START, K): folded}
        argument = parts.scalar("rate", duration.argument(total))
        return parts.sum(lambda x: coefficient(duration, x, argument, ONE) * power(x, distance), ONE, distance)

    @cached_property
    def _beyond(self) -> OfLevels:
        course = self.course
        step = course.step
        if self.parts.for_code:
            ends = self._for_code("end")
            part, beyond = self._pairs("probability", "the probability that {} outlasts the stay {}")
            following = ends(START, K + step) + beyond(START, K + step)
            part.cases = {(START, course.last): ZERO, (START, K): following}
            return beyond
        ends = self._ends
        part, beyond = self._pairs("probability", "the probability that {} outlasts the stay {}")
        self._define(part, None, 1 - course.sum(lambda level: ends(START, level), START, K))
        return beyond

    @cached_property
    def _time(self) -> OfLevels:
        course = self.course
        ends = self._ends
        part, time = self._pairs("time", "the mean time that {} spends {}")
        part.reason = phrase("equating the probabilities of entering and of leaving the level")
        arriving = course.onward_at(K - course.step) * time(START, K - course.step)
        at_start = (1 - self.transform_at(K)) / course.total_at(K)
        self._define(part, at_start, (arriving - ends(START, K)) / course.total_at(K))
        return time
