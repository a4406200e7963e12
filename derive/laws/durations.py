"""Random times, fixed or with a density, whose expectations are built as nodes of an expression graph.

The main expectations are the state probabilities and the sojourn times of a Markov chain that runs for the random time.
They are written as sums of positive terms where that is possible, so that they keep their accuracy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

from derive.algebra.vectors import scale
from derive.graph.exponentials import convolution
from derive.graph.nodes import Node
from derive.graph.quadrature import Integrand, integrate, transformed
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.vectors import Vector, add_into, row_times
from derive.laws.tails import FAR, HeavyTail, SojournFilter, Tail

Vectors: TypeAlias = list[Vector]
# A function of time, such as a density.
TimeFunction: TypeAlias = Callable[[Node], Node]


@dataclass(frozen=True)
class LaplaceVariable:
    """The Laplace variable s, which discounts whatever happens at the time t by exp(-s t)."""

    value: Node
    #: Given if s runs along a line in the complex plane, to invert a transform at a time before the horizon.
    #: Integrals may then stop at the horizon.
    horizon: Node | None = None

    @property
    def oscillates(self) -> bool:
        """Whether s is complex, so that exp(-s t) oscillates."""
        return self.horizon is not None

    def discount(self, time: Node) -> Node:
        return time.graph.exp(-(self.value * time))

    def discounting(self, f: Integrand) -> Integrand:
        """Return the function f(t) exp(-s t)."""
        return lambda time, remaining: [value * self.discount(time) for value in f(time, remaining)]

    def integrate(self, f: Integrand, low: Node, high: Node | None, marks: Sequence[Node]) -> list[Node]:
        """Integrate a function that is free of s, times exp(-s t)."""
        graph = low.graph
        if self.horizon is None:
            return integrate(self.discounting(f), low, high, marks)
        end = graph.minimum(high, self.horizon) if high else self.horizon
        return transformed(lambda time: f(time, graph.infinity), low, graph.maximum(end, low), marks, self.value)


@dataclass(frozen=True)
class Component:
    """One component of a mixed random time: a fixed `delay` plus, perhaps, a time with a density (`rest`)."""

    probability: Node
    delay: Node
    rest: ContinuousTime | None

    def discounted(
        self, f: Integrand, start: Node, before: Node | None, marks: Sequence[Node], shift: LaplaceVariable
    ) -> list[Node]:
        """Return this component's part of E[f(X) exp(-s X); start ≤ X < before]."""
        graph = self.delay.graph
        delay = self.delay
        rest = self.rest
        # How long after the delay the range starts.
        lead = graph.zero if start is graph.zero else graph.gap(start, delay)
        if rest is None:
            at_delay = PointMass(delay).expect(f, before, marks)
            values = [graph.where(graph.less(graph.zero, lead), graph.zero, value) for value in at_delay]
        else:

            def weighted(time: Node, remaining: Node) -> list[Node]:
                return [rest.density(time) * value for value in f(delay + time, remaining)]

            low = rest.low if lead is graph.zero else graph.maximum(lead, rest.low)
            high = rest.upper_limit(graph.gap(before, delay) if before else None)
            if high:
                high = graph.maximum(high, low)
            shifted_marks = [graph.gap(mark, delay) for mark in marks]
            values = shift.integrate(weighted, low, high, [*shifted_marks, *rest.marks])
        return [self.probability * shift.discount(delay) * value for value in values]


class Duration:
    """The base class of random times. In the methods, X is the random time.

    A function f takes a value of X and the time that remains from it until `before`, and has several results. If
    `before` is None, X has no upper limit. The `marks` of f are its kinks and peaks, where integrals are split.
    """

    #: The times at which the law is not smooth.
    kinks: Sequence[Node] = ()
    #: The times that have a positive probability.
    atoms: Sequence[Node] = ()
    #: The times around which the density has its mass.
    peaks: Sequence[Node] = ()
    #: The largest possible value, if there is one.
    top: Node | None = None

    @property
    def marks(self) -> list[Node]:
        """The times at which an integral over the law is split."""
        return [*self.kinks, *self.peaks]

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        """Return the expectation E[f(X); X < before]."""
        raise NotImplementedError

    def parts(self) -> list[Component]:
        """Return the law as a mixture of components."""
        raise NotImplementedError

    def onsets(self) -> list[tuple[Node, Node]]:
        """Return each time at which a density starts, with the density's value there."""
        return []

    def discounted(
        self, f: Integrand, before: Node | None, marks: Sequence[Node], shift: LaplaceVariable
    ) -> list[Node]:
        """Return E[f(X) exp(-s X); X < before], for an f that is free of s."""
        if not shift.oscillates:
            return self.expect(shift.discounting(f), before, marks)
        return self.between(f, shift.value.graph.zero, before, marks, shift)

    def between(
        self, f: Integrand, start: Node, before: Node | None, marks: Sequence[Node], shift: LaplaceVariable
    ) -> list[Node]:
        """Return E[f(X) exp(-s X); start ≤ X < before], for an f that is free of s."""
        by_part = [part.discounted(f, start, before, marks, shift) for part in self.parts()]
        return [shift.value.graph.total(terms) for terms in zip(*by_part, strict=True)]

    def survival(self, time: Node) -> Node:
        """Return the probability that X exceeds a time."""
        raise NotImplementedError

    def distribution(self, time: Node) -> Node:
        """Return the probability that X is less than a time."""
        return self.expect(lambda _time, _remaining: [time.graph.one], time, ())[0]

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        """Run a Markov chain for the time X, from each of some initial `rows`, discounting by s.

        Return the probabilities of the states at the end, E[row exp(B X)], and the sojourn times in the states,
        E[integral of row exp(B u) for u from 0 to X]. Here B = A - s, and A is the generator matrix of the block.
        """
        raise NotImplementedError


def over_rows(integral: Callable[[Integrand], list[Node]], f: Callable[[Node, Node], Vectors]) -> Vectors:
    """Apply an integral to a function whose values are sparse rows."""
    # The indices in each row, which are known only once the integral has called the function.
    shape: list[list[int]] = []

    def flat(time: Node, remaining: Node) -> list[Node]:
        rows = f(time, remaining)
        shape[:] = [list(row) for row in rows]
        return [value for row in rows for value in row.values()]

    values = iter(integral(flat))
    return [{index: next(values) for index in indices} for indices in shape]


@dataclass
class PointMass(Duration):
    """A fixed time."""

    time: Node

    def __post_init__(self) -> None:
        self.kinks = self.atoms = (self.time,)
        self.top = self.time

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        graph = self.time.graph
        if before is None:
            return list(f(self.time, graph.infinity))
        remaining = graph.gap(before, self.time)
        values = f(self.time, graph.maximum(remaining, graph.zero))
        return [graph.where(graph.less(graph.zero, remaining), value, graph.zero) for value in values]

    def parts(self) -> list[Component]:
        return [Component(self.time.graph.one, self.time, None)]

    def survival(self, time: Node) -> Node:
        graph = time.graph
        return graph.where(graph.less(graph.gap(time, self.time), graph.zero), graph.one, graph.zero)

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        ends = [scale(block.at(row, self.time), shift.discount(self.time)) for row in rows]
        if shift.oscillates and block.rates:
            return ends, [self._sojourns_by_resolvent(block, row, shift) for row in rows]
        return ends, [block.accumulated(row, self.time, shift.value) for row in rows]

    def _sojourns_by_resolvent(self, block: RateMatrixGraph, row: Vector, shift: LaplaceVariable) -> Vector:
        """Return the discounted sojourn times L(s) without a matrix exponential for each s.

        For the fixed time T they solve L(s) (s - A) = row - exp(-sT) row exp(AT). For small s T the right side
        cancels, and L(s) - L(0) is solved for instead.
        """
        graph = block.graph
        s = shift.value
        is_small = graph.less(graph.node("abs", s * self.time), graph.one)
        end = block.at(row, self.time)
        undiscounted = block.accumulated(row, self.time, graph.zero)
        if_small = scale(add_into(scale(end, convolution([graph.zero, s], self.time)), undiscounted, -1), s)
        if_large = add_into(dict(row), end, -shift.discount(self.time))
        right_side = {i: graph.where(is_small, if_small[i], if_large[i]) for i in if_small}
        return add_into(block.solve(right_side, s), undiscounted, graph.where(is_small, graph.one, graph.zero))


@dataclass
class ContinuousTime(Duration):
    """A random time that has a density on the interval from `low` to `top`."""

    density: TimeFunction
    low: Node
    peaks: Sequence[Node]
    #: The survival function. If it is not given, the density is integrated.
    tail: TimeFunction | None = None
    #: The distribution function. If it is not given, the density is integrated.
    head: TimeFunction | None = None
    top: Node | None = None
    kinks: Sequence[Node] = ()
    #: Given if the mean or the variance may be infinite.
    heavy_tail: Tail | None = None

    def upper_limit(self, before: Node | None) -> Node | None:
        """Return the upper limit of an integral of the density over the times before this one. None is infinity."""
        if before is None:
            return self.top
        graph = self.low.graph
        high = graph.minimum(before, self.top) if self.top else before
        return graph.maximum(high, self.low)

    def parts(self) -> list[Component]:
        return [Component(self.low.graph.one, self.low.graph.zero, self)]

    def onsets(self) -> list[tuple[Node, Node]]:
        return [(self.low, self.density(self.low))]

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        graph = self.low.graph
        high = before if self.low is graph.zero and not self.top else self.upper_limit(before)

        def weighted(time: Node, until_high: Node) -> list[Node]:
            if before and high:
                remaining = graph.maximum(graph.gap(before, high), graph.zero) + until_high
            else:
                remaining = graph.infinity
            return [self.density(time) * value for value in f(time, remaining)]

        return integrate(weighted, self.low, high, [*marks, *self.peaks])

    def survival(self, time: Node) -> Node:
        if self.tail:
            return self.tail(time)
        graph = time.graph

        def area(low: Node, high: Node | None, marks: Sequence[Node]) -> Node:
            return integrate(lambda x, _remaining: [self.density(x)], low, high, marks)[0]

        if self.top or not self.peaks or self.low is not graph.zero:
            return area(time, None, self.peaks)
        # An integral that begins just after an infinite density is hard, and its derivative much harder. So before
        # the first peak, the integral from 0 is subtracted from 1.
        first_peak = reduce(graph.minimum, self.peaks)
        late = area(graph.maximum(time, first_peak), None, self.peaks if len(self.peaks) > 1 else ())
        is_early = graph.less(time, first_peak)
        early = 1 - area(graph.zero, graph.minimum(time, first_peak), ())
        return graph.where(is_early, early, late)

    def distribution(self, time: Node) -> Node:
        return self.head(time) if self.head else super().distribution(time)

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        graph = block.graph
        if shift.oscillates and any(entry.scope for row in rows for entry in row.values()):
            # What is tabulated must be free of s, and rows that come from an earlier stage are not.
            starts = sorted({state for row in rows for state in row})
            unit_ends, unit_sojourns = self.advance(block, [{state: graph.one} for state in starts], shift)
            ends = dict(zip(starts, unit_ends, strict=True))
            sojourns = dict(zip(starts, unit_sojourns, strict=True))
            return [row_times(row, ends) for row in rows], [row_times(row, sojourns) for row in rows]
        if self.heavy_tail and not shift.oscillates:
            pairs = [self._advance_with_heavy_tail(self.heavy_tail, block, row, shift) for row in rows]
            return [end for end, _ in pairs], [sojourn for _, sojourn in pairs]
        return self._advance_by_quadrature(block, rows, shift, lambda sojourn, _time: sojourn)

    def _advance_with_heavy_tail(
        self, tail: Tail, block: RateMatrixGraph, row: Vector, shift: LaplaceVariable
    ) -> tuple[Vector, Vector]:
        limit = block.at(row, block.graph.lift(FAR))
        heavy_tail = HeavyTail(tail, limit, shift.value, by_density=self.tail is None)
        (end,), (sojourn,) = self._advance_by_quadrature(
            block, [row], LaplaceVariable(heavy_tail.s), heavy_tail.integrable
        )
        return end, heavy_tail.completed(sojourn)

    def _advance_by_quadrature(
        self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable, kept: SojournFilter
    ) -> tuple[Vectors, Vectors]:
        """Compute both results of `advance` in one integral.

        The sojourn times are weighted by the survival function if it is known or s is complex, and otherwise by the
        density.
        """

        def weighted(time: Node, weight: Node) -> Vectors:
            return [scale(block.at(row, time), weight) for row in rows]

        def by_density(time: Node, _remaining: Node) -> Vectors:
            ends = weighted(time, shift.discount(time))
            return ends + [kept(block.accumulated(row, time, shift.value), time) for row in rows]

        def by_survival(time: Node, _remaining: Node) -> Vectors:
            ends = weighted(time, self.density(time))
            return ends + [kept(row, time) for row in weighted(time, self.survival(time))]

        if self.tail or shift.oscillates:
            marks = [self.low, *self.peaks]
            both = over_rows(lambda f: shift.integrate(f, block.graph.zero, self.top, marks), by_survival)
        else:
            both = over_rows(lambda f: self.expect(f, None, ()), by_density)
        return both[: len(rows)], both[len(rows) :]


@dataclass
class ErlangTime(ContinuousTime):
    """A time with a density that is also a sum of exponential `stages`, for which `advance` needs no integral."""

    stages: Duration = field(default_factory=Duration)

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        return self.stages.advance(block, rows, shift)


class ExponentialTime(ContinuousTime):
    """An exponential time, for which `advance` solves linear equations and needs no integral."""

    def __init__(self, rate: Node) -> None:
        graph = rate.graph
        self.rate = rate

        def survival(time: Node) -> Node:
            return graph.exp(-(rate * time))

        def distribution(time: Node) -> Node:
            return -graph.node("expm1", -(rate * time))

        super().__init__(lambda time: rate * survival(time), graph.zero, [1 / rate], survival, distribution)

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        sojourns = [block.solve(row, self.rate + shift.value) for row in rows]
        return [scale(sojourn, self.rate) for sojourn in sojourns], sojourns


class UniformTime(ContinuousTime):
    """A time that is uniform on the interval from `low` to `high`."""

    def __init__(self, low: Node, high: Node) -> None:
        graph = low.graph
        self.width = width = high - low

        def probability(length: Node, rest: Node) -> Node:
            """Return length/width, limited to [0, 1]. `rest` is the width minus the length."""
            within = graph.where(graph.less(graph.zero, length), length / width, graph.zero)
            return graph.where(graph.less(rest, graph.zero), graph.one, within)

        def survival(time: Node) -> Node:
            return probability(graph.gap(high, time), graph.gap(time, low))

        def distribution(time: Node) -> Node:
            return probability(graph.gap(time, low), graph.gap(high, time))

        super().__init__(lambda _time: 1 / width, low, (), survival, distribution, top=high, kinks=(low, high))

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        graph = block.graph
        at_low, before_low = PointMass(self.low).advance(block, rows, shift)
        _, over_width = PointMass(self.width).advance(block, at_low, shift)
        ends = [scale(row, 1 / self.width) for row in over_width]
        if shift.oscillates:
            after_low = [
                block.solve(add_into(dict(start), end, -1), shift.value)
                for start, end in zip(at_low, ends, strict=True)
            ]
        else:

            def surviving(time: Node, remaining: Node) -> Vectors:
                return [scale(block.at(row, time), remaining / self.width * shift.discount(time)) for row in at_low]

            after_low = over_rows(lambda f: integrate(f, graph.zero, self.width, ()), surviving)
        return ends, [add_into(early, late) for early, late in zip(before_low, after_low, strict=True)]
