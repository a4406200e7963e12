"""The classical case of one clock that runs at every level but 0, and ends with a step down, as a repairer's does.

The unknowns are the numbers y(k) of ends that leave the system at level k. The system goes up from k as often, so its
time there is y(k) over that rate.
"""

from __future__ import annotations

from functools import cached_property

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.indexed import Binomial
from derive.model.state_expressions import SymbolicOperation
from derive.printing.parts import phrase
from derive.solvers.symbolic.any_size.assumptions import is_count
from derive.solvers.symbolic.any_size.inequalities import between, equal
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import CourseNode, Node, Nodes
from derive.solvers.symbolic.any_size.parts import Definition, OfLevel
from derive.solvers.symbolic.any_size.rewards import TIME, Earnings, Reward
from derive.solvers.symbolic.any_size.shortening import tidied
from derive.solvers.symbolic.any_size.totals import Weights, weights_of
from derive.solvers.symbolic.sheets import symbols_in

_ACROSS_THE_CUT = "equating the ends that cross a cut downward with those that cross it upward"
_TAKACS = (
    "each good unit survives independently, so the binomial moments of the balance equations obey a recursion of the "
    "first order{}. Solving it, as Takács did,"
)


def one_server(nodes: Nodes) -> OneServer | None:
    """Return the solution of a chain that has this structure. A passage may end past its top."""
    assumptions = nodes.parts.assumptions
    real = [node for node in nodes.all if node.period]
    if len(real) != 2:
        return None
    idle, busy = sorted(real, key=lambda node: bool(node.clock))
    if idle.clock or not isinstance(busy, CourseNode) or not assumptions.implies(idle.levels, equal(K, ZERO)):
        return None
    assert idle.period and busy.period
    if any(move.is_last for move in idle.period.exits):
        return None
    course = busy.table.course
    leaves_idle = {(x.target, x.step) for x in idle.exits} - {(idle, 0)} == {(busy, 1)}
    is_regular = all(x.step == -1 for x in busy.period.ends) and all(x.is_last for x in busy.period.exits)
    is_regular = is_regular and course.first == 1 and course.last == nodes.chain.top
    return OneServer(nodes, idle, busy) if leaves_idle and is_regular and not course.has_early_exits else None


class OneServer:
    """The measures of a chain with one `idle` node at level 0, and one `busy` node at all others."""

    def __init__(self, nodes: Nodes, idle: Node, busy: CourseNode) -> None:
        self.nodes = nodes
        self.busy = busy
        self._idle = idle
        self._parts = nodes.parts
        self._simplify = nodes.parts.simplify
        self._table = busy.table
        #: The rewards whose formulas needed the mean reciprocal of the number of good units.
        self.by_reciprocals: list[Reward] = []
        self.course = course = busy.table.course
        #: The last level from which the system can go up.
        self.last = course.last_busy
        self._levels = between(ZERO, K, self.last)
        #: The rate of going up from level 0.
        self.first_rate = self._simplify(sympy.Add(*(x.at(ZERO) for x in idle.exits if x.step == 1)))

    @cached_property
    def population(self) -> Expr | None:
        """The number c, if the rate of going up from level k is proportional to c - k, as for so many machines."""
        total = self.course.total
        slope = sympy.expand_mul(total - total.xreplace({K: K + 1}))
        if slope == 0 or slope.has(K):
            return None
        count = sympy.expand_mul(sympy.cancel(total.xreplace({K: ZERO}) / slope))
        is_whole = is_count(count) and all(x.is_Integer for x in count.as_coefficients_dict().values())
        return count if is_whole and self._parts.assumptions.at_most(self.last + 1, count) else None

    @property
    def _is_exhausted(self) -> bool:
        """Whether the rates are linear, and the levels end where they reach 0."""
        return self.population == self.last + 1

    def _declare(self, family: str, words: str, reason: str) -> Definition:
        part = self._parts.declare(family, (K,), self._levels, phrase(words, self.busy.clock, K), "main")
        part.reason = phrase(reason)
        return part

    def _declare_ends(self, reason: str) -> Definition:
        words = "the number of ends of {} that leave the system at level {}, for each that leaves it at level 0"
        return self._declare("count", words, reason)

    @cached_property
    def _ends(self) -> OfLevel:
        """The numbers y(k), from the flows across each cut."""
        table = self._table
        ends = self._declare_ends("" if self.course.is_uniform else _ACROSS_THE_CUT)
        if self.course.is_uniform:
            later = self._ends_up_to(K) - self._ends_up_to(K - 1)
        else:
            flow = self._sum(lambda i: ends(i) * table.beyond(SymbolicOperation("max", i, 1), K), ZERO, K - 1)
            later = flow / table.transform_at(K)
        ends.cases = {(ZERO,): ONE, (K,): later}
        return ends

    def _sum(self, term: OfLevel, low: Expr, high: Expr) -> Expr:
        """Return a sum that stands in the formula for a level above 0."""
        return self._parts.sum(term, low, high, between(ONE, K, self.last))

    @cached_property
    def _ends_up_to(self) -> OfLevel:
        """The partial sums of y(k), which have a recursion of their own if all rates are equal."""
        total = self._declare(
            "count",
            "the number of ends of {} that leave the system at level {} or below, for each that leaves it at level 0",
            "adding up the balance equations of these levels",
        )
        arrivals = self._table.by_distance
        earlier = self._sum(lambda i: arrivals(i) * total(K - i), ONE, K - 1)
        total.cases = {(ZERO,): ONE, (K,): (total(K - 1) - earlier) / arrivals(ZERO)}
        return total

    @cached_property
    def _point(self) -> Expr:
        """The rate of going up, if k units are good."""
        assert self.population is not None
        return tidied(self.course.total.xreplace({K: self.population - K}))

    @cached_property
    def _odds(self) -> Expr:
        """The odds of a failure before the clock ends, if k units are good."""
        assert self.population is not None
        duration = self._table.duration
        point = self._point
        if self._parts.for_code:
            return point * duration.survival_transform(point) / duration.transform(point)
        meaning = phrase("the odds of a failure during {}, if the number of good units is {}", duration.subject, K)
        counts = between(ONE, K, self.population - 1)
        return self._parts.of_level("ratio", 1 / duration.transform(point) - 1, counts, meaning, "auxiliary")(K)

    @cached_property
    def _products(self) -> OfLevel:
        """Takács's products."""
        assert self.population is not None
        meaning = phrase(
            "the product of the odds of a failure during {}, over each number of good units up to {}",
            self._table.duration.subject,
            K,
        )
        products = self._parts.declare("weight", (K,), between(ZERO, K, self.population - 1), meaning, "main")
        products.cases = {(ZERO,): ONE, (K,): products(K - 1) * self._odds}
        return products

    def _takacs_sum(self, low: Expr) -> Expr:
        assert self.population is not None
        others = self.population - 1
        return self._parts.sum(lambda j: Binomial(others, j) * self._products(j), low, others, between(ZERO, K, others))

    @cached_property
    def _moments(self) -> OfLevel:
        """The binomial moments of the number of units that are still good as the clock ends."""
        assert self.population is not None
        meaning = phrase(
            "the binomial moment of order {} of the number of good units as {} ends, up to a constant factor",
            K,
            self.busy.clock,
        )
        levels = between(ZERO, K, self.population - 1)
        moments = self._parts.of_level("coefficient", self._takacs_sum(K) / self._products(K), levels, meaning, "main")
        products = self._products
        before = products(K) / products(K - 1) * moments(K) + Binomial(self.population - 1, K - 1)
        moments.reason = phrase(_TAKACS, phrase(", in which {} is {}", moments(K - 1), before))
        return moments

    @cached_property
    def _ends_by_moments(self) -> OfLevel:
        """The numbers y(k), by inverting their binomial moments."""
        assert self.population is not None
        others = self.population - 1
        ends = self._declare_ends("inverting the binomial moments")
        ends.cases[(K,)] = self._parts.sum(
            lambda j: (-ONE) ** (K - j) * Binomial(others - j, K - j) * self._moments(others - j), ZERO, K, self._levels
        )
        return ends

    @cached_property
    def _later_ends(self) -> Expr:
        """The sum of y(k) above level 0, for code."""
        return self._parts.scalar("count", self._takacs_sum(ONE), phrase("the number of ends above level 0"))

    @cached_property
    def _all_ends(self) -> Expr:
        """The sum of all y(k)."""
        if self._parts.for_code:
            return 1 + self._later_ends
        if self.course.is_uniform:
            return self._ends_up_to(self.last)
        total = self._takacs_sum(ZERO) if self._is_exhausted else self._parts.sum(self._long_run_ends, ZERO, self.last)
        meaning = phrase("the mean number of ends of {} between two visits to level 0", self.busy.clock)
        all_ends = self._parts.scalar("count", total, meaning, "main")
        if self._is_exhausted:
            self._parts.definitions[all_ends].reason = phrase(
                "this is the binomial moment of order 0 of the good units as those ends come; " + _TAKACS, phrase("")
            )
        return all_ends

    @property
    def _long_run_ends(self) -> OfLevel:
        return self._ends if self.population is None else self._ends_by_moments

    def _per_step(self, weight: Expr) -> Expr:
        """Return what is earned at a level for each step up from it. For a weight such as n - k, that is constant."""
        ratio = weight / self.course.total
        if ratio.has(SymbolicOperation) or (cancelled := sympy.cancel(ratio)).has(K):
            return tidied(ratio)
        return cancelled

    def _total(self, reward: Reward) -> Expr | None:
        """Return what is earned between two visits to level 0, times the rate of leaving that."""
        earnings = Earnings(reward, self.nodes.periods)
        weights = weights_of(self.busy, earnings)
        if any(x != 0 for x in (weights.ends, *weights.paused)):
            return None
        at_top = self._at_top(weights)
        # The time at the top is what the other levels leave.
        lacking = self._simplify.as_one(at_top - weights.time, self.course.busy)
        ratio = self._per_step(lacking)
        per_end = weights.per_start + at_top * self._table.duration.mean
        idle = self._simplify.at_point(self._idle.earned(earnings), self._idle.levels)
        if self._parts.for_code:
            if ratio.has(K):
                return None
            return idle + self.first_rate * per_end * self._all_ends - self.first_rate * ratio * self._later_ends
        if not ratio.has(K):
            at_zero = idle + self.first_rate * ratio
            # Under its name, the first rate would not cancel what is earned at level 0.
            at_zero = min(tidied(at_zero), tidied(self._simplify(self._parts.with_rates(at_zero))), key=symbols_in)
            return at_zero + self.first_rate * (per_end - ratio) * self._all_ends
        if self._is_exhausted and not lacking.has(K):
            # The mean of 1/(m + 1) is an alternating sum of the binomial moments of m.
            self.by_reciprocals.append(reward)
            reciprocals = self._parts.sum(lambda j: (-ONE) ** j * self._moments(j) / (j + 1), ZERO, self.last)
            scale = self.first_rate * ratio.xreplace({K: self.last})
            below_top = scale * reciprocals - tidied(self.first_rate * ratio.xreplace({K: ZERO}))
        else:
            ratio = min(ratio, lacking / self.course.total_at(K), key=symbols_in)
            terms = self._parts.sum(lambda k: ratio.xreplace({K: k}) * self._long_run_ends(k), ONE, self.last)
            below_top = self.first_rate * terms
        return idle + self.first_rate * per_end * self._all_ends - below_top

    @cached_property
    def _cycle(self) -> Expr:
        total = self._total(TIME)
        assert total is not None
        return total

    @cached_property
    def _time(self) -> Expr:
        meaning = phrase("the mean time between two visits to level 0, in units of one stay there")
        return self._parts.scalar("denominator", self._cycle, meaning, "main")

    def mean(self, reward: Reward) -> Expr | None:
        """Return what is earned per unit of time in the long run, unless the general elimination is needed for that."""
        if self._parts.for_code and not self._is_exhausted:
            return None
        total = self._total(reward)
        if total is None or self._parts.for_code:
            return None if total is None else total / self._time
        at_top = self._at_top(weights_of(self.busy, Earnings(reward, self.nodes.periods)))
        by_difference = at_top + tidied(total - at_top * self._cycle) / self._time
        return min(tidied(total) / self._time, by_difference, key=symbols_in)

    def _at_top(self, weights: Weights) -> Expr:
        return self._simplify(weights.time.xreplace({K: self.course.last}))

    def passage_by_moments(self) -> Expr | None:
        """Return the mean time until the last good unit fails, if the rates are linear.

        From a start of the clock with m good units, that time is the sum over r of binomial(m, r) t(r). The clock
        multiplies term r by its transform at r times the rate of one unit, so t(r) has a recursion of the first order.
        """
        weights = weights_of(self.busy, Earnings(TIME, self.nodes.periods))
        if self._parts.for_code or not self._is_exhausted or weights.time.has(K) or any(x != 0 for x in weights.paused):
            return None
        parts = self._parts
        last = self.last
        meaning = phrase("the mean time of the passage from a start of {} with one good unit", self.busy.clock)
        from_one = parts.declare("time", (), (), meaning, "main")
        words = "the factor of {}, the first forward difference of the mean time in the number of good units, in that"
        meaning = phrase(f"{words} of order {{}}", from_one(), K + 1)
        factor = parts.declare("weight", (K,), self._levels, meaning, "main")
        factor.cases = {(ZERO,): ONE, (K,): self._odds * factor(K - 1) + (-ONE) ** K}
        meaning = phrase("what that difference has besides {}", from_one() * factor(K))
        rest = parts.declare("coefficient", (K,), self._levels, meaning, "main")
        stay = weights.time / self._point
        rest.cases = {(ZERO,): ZERO, (K,): self._odds * (rest(K - 1) + (-ONE) ** K * stay)}
        factor.reason = rest.reason = phrase("equating the coefficients of each binomial")

        def weighted(part: Definition, low: Expr) -> Expr:
            return parts.sum(lambda j: Binomial(last, j) * part(j), low, last)

        from_one.cases[()] = (1 / self.first_rate - weighted(rest, ONE)) / weighted(factor, ZERO)
        from_one.reason = phrase("the mean times from levels 0 and 1 differ by one stay at level 0, which")
        good = last + 1 - self.nodes.chain.start
        return parts.sum(lambda j: Binomial(good, j + 1) * (from_one() * factor(j) + rest(j)), ZERO, good - 1)

    def passage_time(self) -> Expr | None:
        """Return the mean time until the system goes up from the top.

        Until then it goes up from each level once more than it comes down to it. That adds a second solution z(k).
        """
        earnings = Earnings(TIME, self.nodes.periods)
        weight = weights_of(self.busy, earnings).time
        has_paused_weights = any(x != 0 for x in weights_of(self.busy, earnings).paused)
        if self._parts.for_code or has_paused_weights or self.nodes.chain.start != 0:
            return None
        table = self._table
        ends = self._ends
        if self.course.is_uniform:
            extra = self._ends_up_to
        else:
            extra = own = self._declare(
                "other",
                "the correction, for a passage, to the number of ends of {} that leave the system at level {}",
                "the same cut, which a passage crosses once more upward than downward,",
            )
            flow = self._sum(lambda i: own(i) * table.beyond(i, K), ONE, K - 1)
            own.cases = {(ZERO,): ONE, (K,): (1 + flow) / table.transform_at(K)}
        meaning = phrase("the mean number of stays at level 0 until the passage ends")
        stays = self._parts.scalar("count", extra(self.last) / ends(self.last), meaning, "main")

        def time_at(k: Expr) -> Expr:
            return weight.xreplace({K: k}) * (stays * ends(k) - extra(k) + 1) / self.course.total_at(k)

        is_alike = weight == 1 and self._simplify.agree(self.course.total, self.first_rate, equal(K, ZERO))
        if is_alike:
            return self._parts.sum(time_at, ZERO, self.last)
        return stays / self.first_rate + self._parts.sum(time_at, ONE, self.last)
