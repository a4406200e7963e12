"""Finds which clocks may end first in each state, where laws have bounded supports, as fixed and uniform laws do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import sympy
from sympy import Rel

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.validity import at_most, below, positivity_relations, vanishes
from derive.laws.law import Span
from derive.model.explicit import ExplicitModel
from derive.statespace.states import Label, StateSpace


@dataclass(frozen=True)
class Possibility:
    """Whether a clock or a rate can come first at the model's values, and why."""

    possible: bool
    #: The relations between parameters that make it possible, or impossible.
    because: tuple[Rel, ...] = ()
    #: The least age at which it can happen.
    earliest: Expr = ZERO
    #: Whether a law with a bounded support takes part.
    is_contested: bool = False
    #: Whether it is impossible only because another fixed time, of the same length, ends first.
    loses_a_tie: bool = False


SURE = Possibility(True)


class Supports:
    """Compares the supports of a model's clocks, which are the times that they can take.

    What cannot be decided, because a parameter has no value, counts as possible.
    """

    def __init__(self, model: ExplicitModel) -> None:
        self._value = model.value_of
        self._spans = {name: clock.law.support() for name, clock in model.clocks.items()}
        self._priority = model.clocks_in_order
        #: The clocks whose law has a part with a greatest time.
        self.bounded = {name for name, spans in self._spans.items() if any(x.high is not sympy.oo for x in spans)}

    def is_below(self, a: Expr, b: Expr) -> bool | None:
        """Tell whether a < b at the model's values, or return None if a value is missing."""
        if sympy.oo in (a, b):
            return a is not sympy.oo
        gap = self._value(b - a)
        return None if gap is None else bool(gap > 0)

    def _with_weight(self, spans: Iterable[Span]) -> list[Span]:
        """Return the spans whose probability is not 0 at the model's values."""
        return [span for span in spans if self._value(span.weight) != 0]

    def _zero_weights(self, spans: Iterable[Span]) -> list[Rel]:
        """Return the relation weight = 0 for each span whose probability is 0 at the model's values."""
        return [vanishes(span.weight) for span in spans if self._value(span.weight) == 0]

    def later(self, a: Expr, b: Expr) -> Expr:
        """Return the later of two times, or the first if they cannot be compared."""
        return b if self.is_below(a, b) else a

    def earlier(self, a: Expr, b: Expr) -> Expr:
        """Return the earlier of two times, or 0 if they cannot be compared."""
        if a == b:
            return a
        is_below = self.is_below(a, b)
        if is_below is None:
            return ZERO
        return a if is_below else b

    def earliest(self, clock: str) -> Expr:
        """Return the least time that a clock can take."""
        return self.chance(clock, (), ZERO).earliest

    def chance(self, clock: str | None, rivals: Iterable[str], age: Expr) -> Possibility:
        """Return whether a clock of this age can end before rivals that are at least as old. None stands for a rate."""
        spans = self._spans[clock] if clock else [Span(ZERO, sympy.oo)]
        bounded_rivals = sorted(self.bounded.intersection(rivals))
        chances = [self._chance_in_span(clock, span, bounded_rivals, age) for span in self._with_weight(spans)]
        is_contested = bool(bounded_rivals) or clock in self.bounded
        possible = [chance for chance in chances if chance.possible]
        if not possible:
            because = (*self._zero_weights(spans), *(relation for x in chances for relation in x.because))
            return Possibility(False, because, ZERO, is_contested, any(x.loses_a_tie for x in chances))
        earliest = possible[0].earliest
        for other in possible[1:]:
            earliest = self.earlier(earliest, other.earliest)
        return Possibility(True, min((x.because for x in possible), key=len), earliest, is_contested)

    def _is_at(self, span: Span, time: Expr) -> bool:
        """Tell whether a span is the single instant at this time."""
        return bool(span.low == span.high and self._value(span.high - time) == 0)

    def _chance_in_span(self, clock: str | None, span: Span, rivals: Sequence[str], age: Expr) -> Possibility:
        """Return whether a clock of this age can end before its rivals, within one span of its support."""
        # After a tie, a fixed time may be due at the very age that it has.
        is_due = age != 0 and self._is_at(span, age)
        if age != 0 and not is_due and self.is_below(age, span.high) is False:
            return Possibility(False, (at_most(span.high, age),))
        start = self.later(span.low, age)
        because = list(positivity_relations(span.weight))
        if age != 0:
            because.append(at_most(age, span.high) if is_due else below(age, span.high))
        for rival in rivals:
            rival_spans = self._with_weight(self._spans[rival])
            tied = [x for x in rival_spans if self._is_at(span, start) and self._is_at(x, start)]
            ending_later = [x for x in rival_spans if self.is_below(start, x.high) is not False]
            if ending_later:
                if start != 0:
                    because += [below(start, ending_later[-1].high), *positivity_relations(ending_later[-1].weight)]
            elif clock and tied and self._priority.index(clock) < self._priority.index(rival):
                because += [at_most(start, tied[-1].high), *positivity_relations(tied[-1].weight)]
            else:
                reasons = (*self._zero_weights(self._spans[rival]), *(at_most(x.high, start) for x in rival_spans))
                return Possibility(False, reasons, loses_a_tie=bool(tied))
        return Possibility(True, tuple(because), start)


@dataclass(frozen=True)
class _Ages:
    """What is known of the ages of the timers on entry to a state."""

    #: The least age of each timer.
    least: dict[int, Expr]
    #: The pairs of timers whose first may be older than its second.
    older: frozenset[tuple[int, int]]


class TimerEnds:
    """Tells for each state of a space whether each of its timers can end there.

    Bounds on the ages are propagated along the transitions until they no longer change.
    """

    def __init__(self, space: StateSpace, supports: Supports, has_weight: Callable[[Expr], bool]) -> None:
        self._space = space
        self._supports = supports
        self._ages = {space.initial: _Ages(dict.fromkeys(space.live(space.initial), ZERO), frozenset())}
        self._propagate(lambda state, _, label: has_weight(label.weight) and self.chance(state, label.timer).possible)
        # A state that is never reached still has its equation, so its ages come from the paths that could lead there.
        reached = set(self._ages)
        self._propagate(lambda _state, target, _label: target not in reached)

    def chance(self, state: int, timer: int | None) -> Possibility:
        """Return whether a timer can end in a state. None stands for a rate."""
        if timer is None:
            return SURE
        ages = self._ages[state]
        timers = self._space.timers
        rivals = (timers[k].clock for k in self._space.running[state] - {timer} if (timer, k) not in ages.older)
        return self._supports.chance(timers[timer].clock, rivals, ages.least[timer])

    def _propagate(self, is_followed: Callable[[int, int, Label], bool]) -> None:
        """Carry the known ages along the chosen transitions, to a fixed point."""
        pending = list(self._ages)
        while pending:
            state = pending.pop()
            for target, label in self._space.transitions[state]:
                if is_followed(state, target, label) and self._widen(target, self._ages_after(state, target, label)):
                    pending.append(target)

    def _ages_after(self, state: int, target: int, label: Label) -> _Ages:
        """Return the ages with which one transition enters its target."""
        ages = self._ages[state]
        live = self._space.live(target)
        moment = self.chance(state, label.timer).earliest
        # A timer that runs overtakes those that are paused.
        ahead = ages.older.union(product(self._space.running[state], self._space.paused[state]))
        least = dict.fromkeys(live, ZERO)
        for timer in label.kept:
            may_be_younger = (label.timer, timer) in ahead
            least[timer] = ages.least[timer] if may_be_younger else self._supports.later(ages.least[timer], moment)
        older = {(a, b) for a in label.kept for b in live if b not in label.kept or (a, b) in ahead}
        return _Ages(least, frozenset(older))

    def _widen(self, state: int, ages: _Ages) -> bool:
        """Merge the ages of one more entry into what is known of a state, and tell whether that changed anything."""
        known = self._ages.get(state)
        if known:
            least = {timer: self._supports.earlier(ages.least[timer], age) for timer, age in known.least.items()}
            ages = _Ages(least, known.older | ages.older)
        self._ages[state] = ages
        return ages != known
