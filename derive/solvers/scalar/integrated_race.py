"""Computes a period in which several timers start together, by doing the integrals of their race with quadrature.

`derive.kernel.race` states the integrals, and defines a *tier*. A *mark* is a time at which quadrature splits its
range: a kink or a peak.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

from derive.algebra.atoms import Expr
from derive.algebra.vectors import scale
from derive.graph.nodes import Node
from derive.graph.quadrature import integrate
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.vectors import Vector, add_into
from derive.kernel.race import Entrance, Race, Tier
from derive.kernel.rate_matrix import RateMatrix
from derive.laws.durations import ContinuousTime, Duration, LaplaceVariable, PointMass, Vectors, over_rows
from derive.laws.tails import FAR, HeavyTail, SojournFilter, Tail
from derive.solvers.scalar.expectations import Expectations
from derive.statespace.states import StateSpace, Timers

# A function of what arrives in a tier, the moment of its entry, and the time since then.
_AfterEntry: TypeAlias = Callable[[Vector, Node, Node], Vector]


def block_of(space: StateSpace, states: Sequence[int], expectations: Expectations) -> RateMatrixGraph:
    """Return the rate matrix of some states in which the same timers run, in graph nodes."""
    matrix = RateMatrix.of(space, states, expectations.translate)
    return RateMatrixGraph(matrix.rates, matrix.leaks)


class Instant(NamedTuple):
    """An age, and the timer that ends at that age, if any.

    Two fixed stages can then end together: the first by number goes first, which makes no difference to the clocks.
    """

    time: Node
    ended: int | None = None


class Rivals:
    """The laws of some timers that started together, by the timers' numbers."""

    def __init__(self, durations: Mapping[int, Duration]) -> None:
        self._durations = durations

    def fixed_time(self, timer: int | None) -> Node | None:
        """Return the time that a timer takes, if its law is a fixed time."""
        duration = None if timer is None else self._durations[timer]
        return duration.time if isinstance(duration, PointMass) else None

    def goes_first(self, timer: int | None, other: int | None) -> Node | None:
        """Return a node that tells whether one timer ends before another, or None unless both are fixed."""
        time = self.fixed_time(timer)
        other_time = self.fixed_time(other)
        if timer is None or other is None or not (time and other_time):
            return None
        return time.graph.precedes(time, other_time, on_a_tie=time.graph.lift(int(timer < other)))

    def survival(self, timers: Timers, age: Instant) -> Node:
        """Return the probability that all these timers still run at an age."""
        graph = age.time.graph

        def survival(timer: int) -> Node:
            if ends_later := self.goes_first(age.ended, timer):
                return graph.where(ends_later, graph.one, graph.zero)
            return self._durations[timer].survival(age.time)

        return graph.product(map(survival, sorted(timers)))


class IntegratedRace(Race[Instant, Node, Node]):
    """Builds the integrals of one period's race as graph nodes.

    Where timers keep running into a lower tier, the moment of entry to that tier may add one level of integrals.
    """

    def __init__(self, space: StateSpace, start: int, expectations: Expectations) -> None:
        super().__init__(space, start)
        self._expectations = expectations
        self._graph = expectations.graph
        self._timers = space.running[start]
        self._blocks = {tier: block_of(space, tier.states, expectations) for tier in self.tiers}
        self._durations = {timer: expectations.duration(space.timers[timer]) for timer in sorted(self._timers)}
        self._rivals = Rivals(self._durations)
        self._is_binomial = cache(self._all_entrances_are_binomial)
        self._depth = cache(self._depth_of_integrals)
        self._occupancies: dict[tuple[Tier, Instant], Vector] = {}

    def _marks(self, timers: Timers) -> list[Node]:
        return [mark for timer in sorted(timers) for mark in self._durations[timer].marks]

    def _range(self, running: Timers, ended: int | None, involved: Timers) -> tuple[Node | None, list[Node]]:
        """Return a time by which a rival of `ended` has surely ended, if any, and the marks that may come before it."""
        rivals = [] if self._rivals.fixed_time(ended) else sorted(running - {ended})
        tops = [top for timer in rivals if (top := self._durations[timer].top)]
        upper_limit = reduce(self._graph.minimum, tops) if tops else None
        return upper_limit, [mark for mark in self._marks(involved) if mark not in tops]

    def constant(self, weight: Expr) -> Node:
        return self._expectations.translate(weight)

    def survival(self, timers: Timers, age: Instant) -> Node:
        return self._rivals.survival(timers, age)

    def first_occupancy(self, age: Instant) -> Vector:
        return self._blocks[self.tiers[0]].at({0: self._graph.one}, age.time)

    def occupancy(self, tier: Tier, age: Instant) -> Vector:
        if self._depth(tier):
            return super().occupancy(tier, self._zero_if_surely_ended(tier.timers, age))
        if (tier, age) not in self._occupancies:
            self._occupancies[tier, age] = super().occupancy(tier, age)
        return self._occupancies[tier, age]

    def _zero_if_surely_ended(self, timers: Timers, age: Instant) -> Instant:
        """Return an age, or 0 in its place where the survival function of one of these timers has underflowed.

        There the occupancy counts for nothing, and an integral that reaches so far is slow to settle.
        """
        if self._rivals.fixed_time(age.ended):
            return age
        graph = self._graph
        time = age.time
        for timer in sorted(timers):
            duration = self._durations[timer]
            if isinstance(duration, ContinuousTime) and duration.tail and not duration.top:
                time = graph.where(graph.less(graph.zero, duration.tail(time)), time, graph.zero)
        return Instant(time, age.ended)

    def _over_entries(self, entrance: Entrance, then: _AfterEntry, end: Instant | None, marks: list[Node]) -> Vector:
        """Integrate a function of an entrance's arrivals over the moment of entry, up to the `end` if there is one."""
        graph = self._graph
        ended = entrance.ended

        def integrand(moment: Node, since: Node) -> Vectors:
            return [then(self.arrivals(entrance, Instant(moment, ended)), moment, since)]

        is_before_end = self._rivals.goes_first(ended, end.ended) if end else None
        fixed_moment = self._rivals.fixed_time(ended)
        if end and is_before_end and fixed_moment:
            # Both times are fixed, so nothing is integrated.
            (row,) = integrand(fixed_moment, graph.where(is_before_end, graph.gap(end.time, fixed_moment), graph.zero))
            return {position: graph.where(is_before_end, value, graph.zero) for position, value in row.items()}
        upper_limit = end.time if end else None
        if ended is None:
            return over_rows(lambda f: integrate(f, graph.zero, upper_limit, marks), integrand)[0]
        return over_rows(lambda f: self._durations[ended].expect(f, upper_limit, marks), integrand)[0]

    def _needs_integral(self, tier: Tier, entrance: Entrance) -> bool:
        """Tell whether the moment of an entrance is random, and the occupancy depends on it."""
        return not self._rivals.fixed_time(entrance.ended) and not self._is_binomial_entrance(tier, entrance)

    def _is_binomial_entrance(self, tier: Tier, entrance: Entrance) -> bool:
        """Tell whether nothing but the ends of k like timers leads through an entrance, so its chance goes as F^k."""
        above = entrance.above
        ended_laws = {self.space.timers[timer].key for timer in self._timers - tier.timers}
        has_no_rates = all(rate is self._graph.zero for x in (tier, above) for rate in self._blocks[x].exit_rates)
        drops_no_timer = above.timers == tier.timers | {entrance.ended}
        return has_no_rates and drops_no_timer and len(ended_laws) == 1 and self._is_binomial(above)

    def _all_entrances_are_binomial(self, tier: Tier) -> bool:
        return all(self._is_binomial_entrance(tier, entrance) for entrance in tier.entrances)

    def _depth_of_integrals(self, tier: Tier) -> int:
        """Return how deep the integrals of a tier's occupancy nest."""
        depths = (self._depth(x.above) + (1 if self._needs_integral(tier, x) else 0) for x in tier.entrances)
        return max(depths, default=0)

    def occupancy_through(self, tier: Tier, entrance: Entrance, age: Instant) -> Vector:
        ended = entrance.ended
        stopped = self._timers - tier.timers
        if ended is not None and not self._rivals.fixed_time(ended) and self._is_binomial_entrance(tier, entrance):
            # The integral of F^(k - 1) dF is F^k/k.
            arrivals = self.arrivals(entrance, Instant(age.time, ended))
            return scale(arrivals, self._durations[ended].distribution(age.time) / len(stopped))
        block = self._blocks[tier]
        return self._over_entries(entrance, lambda row, _moment, since: block.at(row, since), age, self._marks(stopped))

    def tier_weights(self, tier: Tier, ended: int | None) -> Vector:
        shift = self._expectations.shift
        tail = self._joint_heavy_tail(tier.timers)
        if tail is None or shift.oscillates:
            return self._integrated(tier, ended, shift, lambda row, _time: row)
        heavy_tail = HeavyTail(tail, self._limiting_occupancy(tier), shift.value)
        if ended is not None:
            return self._integrated(tier, ended, LaplaceVariable(heavy_tail.s), lambda row, _time: row)
        return heavy_tail.completed(self._integrated(tier, None, LaplaceVariable(heavy_tail.s), heavy_tail.integrable))

    def _joint_heavy_tail(self, timers: Timers) -> Tail | None:
        """Return the tail of the time until the first of some timers ends, if all of them may have heavy tails."""
        graph = self._graph
        durations = (self._durations[timer] for timer in sorted(timers))
        tails = [x.heavy_tail for x in durations if isinstance(x, ContinuousTime) and x.heavy_tail]
        if len(tails) < len(timers):
            return None
        exponent = graph.total(tail.exponent for tail in tails)
        share = graph.product(tail.share for tail in tails)
        unbounded = graph.node("unbounded", data=frozenset(self.space.timers[timer].key for timer in timers))
        return Tail(exponent, unbounded, share)

    def _limiting_occupancy(self, tier: Tier) -> Vector:
        """Return the occupancy of a tier after a very long time."""
        far = self._graph.lift(FAR)
        if not tier.entrances:
            return self.first_occupancy(Instant(far))
        marks = self._marks(self._timers - tier.timers)
        entered: Vector = {}
        for entrance in tier.entrances:
            add_into(entered, self._over_entries(entrance, lambda row, _moment, _since: row, None, marks))
        return self._blocks[tier].at(entered, far)

    def _integrated(self, tier: Tier, ended: int | None, shift: LaplaceVariable, kept: SojournFilter) -> Vector:
        """Return the weights of a tier by quadrature. `kept` gives the part of the integrand that is integrated."""

        def integrand(time: Node, _remaining: Node) -> Vectors:
            return [kept(self.integrand(tier, ended, Instant(time, ended)), time)]

        def after_entry(row: Vector, moment: Node, _since: Node) -> Vector:
            return self._integrated_after_entry(tier, ended, moment, row, shift, kept)

        has_density = ended is None or isinstance(self._durations[ended], ContinuousTime)
        if self._depth(tier) < 2 or not has_density or shift.oscillates:
            top, marks = self._range(tier.timers, ended, self._timers)
            if ended is None:
                return over_rows(lambda f: shift.integrate(f, self._graph.zero, top, marks), integrand)[0]
            return over_rows(lambda f: self._durations[ended].discounted(f, top, marks, shift), integrand)[0]

        # With the moment of entry outermost, what comes before it and what follows nest side by side.
        total: Vector = {}
        for entrance in tier.entrances:
            top, marks = self._range(entrance.above.timers, entrance.ended, self._timers)
            add_into(total, self._over_entries(entrance, after_entry, Instant(top) if top else None, marks))
        return total

    def _integrated_after_entry(
        self, tier: Tier, ended: int | None, moment: Node, row: Vector, shift: LaplaceVariable, kept: SojournFilter
    ) -> Vector:
        """Return the part of a tier's weights that comes from a row of arrivals at one moment."""
        graph = self._graph
        ending = None if ended is None else self._durations[ended]

        def integrand(since: Node, _remaining: Node) -> Vectors:
            time = moment + since
            density = ending.density(time) if isinstance(ending, ContinuousTime) else graph.one
            weight = density * self.survival(tier.timers - {ended}, Instant(time)) * shift.discount(time)
            return [kept(scale(self._blocks[tier].at(row, since), weight), time)]

        # The limits and the marks are counted from the moment of entry.
        top, marks = self._range(tier.timers, None, tier.timers)
        low = ending.low if isinstance(ending, ContinuousTime) else graph.zero
        first = graph.zero if low is graph.zero else graph.maximum(graph.gap(low, moment), graph.zero)
        last = None
        if top:
            has_room = graph.less(graph.zero, graph.gap(top, low))
            last = graph.where(has_room, graph.maximum(top - moment, first), first)
        marks = [graph.gap(mark, moment) for mark in marks if mark is not low]
        return over_rows(lambda f: integrate(f, first, last, marks), integrand)[0]
