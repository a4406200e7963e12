"""The duration of a clock with its pauses, and the levels through which it can run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Expr, Moment, Transform
from derive.algebra.indexed import SurvivalTransform
from derive.laws import Exponential
from derive.printing.parts import Subject, phrase
from derive.solvers.symbolic.any_size.chain import StructureError, event_name
from derive.solvers.symbolic.any_size.inequalities import Region, between, moved, not_negative, region_of
from derive.solvers.symbolic.any_size.letters import START, K
from derive.solvers.symbolic.any_size.parts import OfLevel, Parts
from derive.solvers.symbolic.any_size.periods import Period, total_of

#: A formula in the level at which a clock started, and in a later level.
OfLevels: TypeAlias = Callable[[Expr, Expr], Expr]


@dataclass(frozen=True)
class Duration:
    """The time of a clock, or an exponential time with a rate, with the pauses during which other events go on."""

    law: Expr | str
    pauses: Sequence[tuple[Expr, Duration]] = ()

    @property
    def subject(self) -> Subject:
        own = self.law if isinstance(self.law, str) else phrase("the recovery")
        return phrase("{}, with its pauses,", own) if self.pauses else own

    @property
    def own_mean(self) -> Expr:
        return Moment(self.law, 1) if isinstance(self.law, str) else 1 / self.law

    @property
    def mean(self) -> Expr:
        return self.own_mean * (1 + sympy.Add(*(rate * recovery.mean for rate, recovery in self.pauses)))

    def stretch(self, point: Expr) -> Expr:
        """Return the factor by which the pauses change the argument of the clock's own transform."""
        return 1 + sympy.Add(*(rate * recovery.survival_transform(point) for rate, recovery in self.pauses))

    def argument(self, point: Expr) -> Expr:
        """Return the argument of the clock's own transform, for the transform of the whole time at a point."""
        return point + sympy.Add(*(point * rate * recovery.survival_transform(point) for rate, recovery in self.pauses))

    def own_derivative(self, order: Expr, point: Expr) -> Expr:
        """Return a derivative of the transform without the pauses."""
        if isinstance(self.law, str):
            return Transform(self.law, order, point)
        return Exponential((self.law,)).transform_derivative(order, point)

    def transform(self, point: Expr) -> Expr:
        return self.own_derivative(ZERO, self.argument(point))

    def running_transform(self, point: Expr) -> Expr:
        """Return the mean time for which the clock runs, before it ends or an event of some rate comes."""
        if not isinstance(self.law, str):
            return 1 / (self.law + point)
        return SurvivalTransform(self.law, self.argument(point))

    def survival_transform(self, point: Expr) -> Expr:
        """Return the mean of the whole time, or of the time to an event of some rate if that is less."""
        return self.running_transform(point) * self.stretch(point)

    def paused_transform(self, number: int, point: Expr) -> Expr:
        """Return the mean time in one kind of pause, before the clock ends or an event of some rate comes."""
        rate, recovery = self.pauses[number]
        return self.running_transform(point) * rate * recovery.survival_transform(point)

    def of_kind(self, kind: str) -> Callable[[Expr], Expr]:
        """Return the transform whose divided differences are an `UnderClock` of some kind."""
        if kind.startswith("paused"):
            return partial(self.paused_transform, int(kind.split()[1]))
        return self.transform if kind == "end" else self.running_transform


def duration_of(period: Period) -> Duration:
    """Return the duration of a period's clock."""
    pauses = tuple((pause.rate, Duration(pause.recovery)) for pause in period.pauses if pause.goes_on)
    return Duration(period.mode.clock or "", pauses)


class Course:
    """The levels through which a clock can run, from a `first` to a `last`, and the rates at which they are left."""

    def __init__(self, period: Period, parts: Parts) -> None:
        simplify = parts.simplify
        assumptions = parts.assumptions
        self.parts = parts
        self.event = period.onward[0].event
        self.step = step = period.onward[0].step or 0
        self.levels = levels = period.mode.levels
        lows, highs = assumptions.bounds(levels, K)
        while len(lows) > 1 or len(highs) > 1:
            # The clock's range needs one end at each side.
            gap = lows[0] - lows[1] if len(lows) > 1 else highs[1] - highs[0]
            if not assumptions.assume(not_negative(gap)):
                raise self._irregular(period)
            lows, highs = assumptions.bounds(levels, K)
        self.first, self.last = (lows[0], highs[0])[::step]
        before_last = self.between(self.first, K, self.last - step)
        if assumptions.difference([before_last], [move.where for move in period.onward]):
            raise self._irregular(period)
        self.has_exits = bool(period.exits)
        self.has_early_exits = any(not assumptions.excludes(move.where, before_last) for move in period.exits)
        #: Whether nothing but the clock's end can happen at the last level.
        self.is_still = all(assumptions.implies(move.where, before_last) for move in period.exits)
        if not (self.is_still or parts.for_code):
            self._assume_exit_at_last(period)
        #: The levels at which other events can happen, and the last of those.
        self.busy, self.last_busy = (before_last, self.last - step) if self.is_still else (levels, self.last)
        self.onward = simplify.as_one(total_of(period.onward), before_last)
        self.total = simplify.as_one(total_of([*period.onward, *period.exits]), self.busy)
        self.before_last = before_last

    def _assume_exit_at_last(self, period: Period) -> None:
        """Keep to the sizes at which the last level has an exit, since the formulas divide by its rate."""
        assumptions = self.parts.assumptions
        with_exit = assumptions.union(moved(move.where, K, self.last) for move in period.exits)
        if not assumptions.difference([()], with_exit):
            return
        if not any(all(map(assumptions.assume, region)) for region in with_exit):
            name = event_name(period.exits[0].event)
            raise StructureError(f"{name} cancels a clock at its last level for some sizes only")

    @staticmethod
    def _irregular(period: Period) -> StructureError:
        return StructureError(f"{event_name(period.onward[0].event)} stops short of the last level of a clock")

    def between(self, first: Expr, level: Expr, last: Expr) -> Region:
        """Return the region in which a level is on the way from one level to another."""
        return between(first, level, last) if self.step > 0 else between(last, level, first)

    def up_to(self, level: Expr, last: Expr) -> Region:
        """Return the region in which a level is not past another."""
        return region_of([not_negative((last - level) * self.step)])

    def pairs(self, last: Expr) -> Region:
        """Return the region of a start and a later level, up to a last one."""
        return region_of(self.between(self.first, START, K), self.between(self.first, K, last))

    def sum(self, term: OfLevel, first: Expr, last: Expr, within: Region = ()) -> Expr:
        """Return the sum over the levels on the way from one to another."""
        low, high = (first, last)[:: self.step]
        return self.parts.sum(term, low, high, within)

    @cached_property
    def total_at(self) -> OfLevel:
        words = "the rate of leaving level {}" if self.has_exits else f"the rate of {self._going} from level {{}}"
        return self.parts.rate(self.total, self.busy, phrase(words, K))

    @cached_property
    def onward_at(self) -> OfLevel:
        if not self.has_early_exits:
            return self.total_at
        return self.parts.rate(self.onward, self.before_last, phrase(f"the rate of {self._going} from level {{}}", K))

    @property
    def _going(self) -> str:
        return "going up" if self.step > 0 else "going down"

    @property
    def is_uniform(self) -> bool:
        """Whether the rates are the same at all levels, so that only the distance between two of them matters."""
        return not (self.total.has(K) or self.onward.has(K))
