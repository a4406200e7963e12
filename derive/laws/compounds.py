"""Expectations as graph nodes (`Duration`) for mixtures, sums of times, and times known only by their transform."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from derive.algebra.atoms import Expr
from derive.digraphs import before_any_cycle
from derive.errors import DeriveError
from derive.graph.nodes import Node
from derive.graph.quadrature import Integrand
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.translate import Translator
from derive.graph.triangular import matrix_function
from derive.graph.vectors import add_into, row_times
from derive.laws.durations import Component, ContinuousTime, Duration, LaplaceVariable, PointMass, Vectors
from derive.laws.tails import FAR


@dataclass
class MixedTime(Duration):
    """A mixture: one of several random times, each chosen with its probability."""

    options: Sequence[tuple[Node, Duration]]

    def __post_init__(self) -> None:
        self.kinks = [kink for _, option in self.options for kink in option.kinks]
        self.atoms = [atom for _, option in self.options for atom in option.atoms]
        self.peaks = [peak for _, option in self.options for peak in option.peaks]
        probability, _ = self.options[0]
        self._graph = probability.graph

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        by_option = [[p * value for value in option.expect(f, before, marks)] for p, option in self.options]
        return [self._graph.total(terms) for terms in zip(*by_option, strict=True)]

    def parts(self) -> list[Component]:
        return [Component(p * x.probability, x.delay, x.rest) for p, option in self.options for x in option.parts()]

    def onsets(self) -> list[tuple[Node, Node]]:
        return [onset for _, option in self.options for onset in option.onsets()]

    def survival(self, time: Node) -> Node:
        return self._graph.total(p * option.survival(time) for p, option in self.options)

    def distribution(self, time: Node) -> Node:
        return self._graph.total(p * option.distribution(time) for p, option in self.options)

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        totals: Vectors = [{} for _ in range(2 * len(rows))]
        for probability, option in self.options:
            ends, sojourns = option.advance(block, rows, shift)
            for total, row in zip(totals, ends + sojourns, strict=True):
                add_into(total, row, probability)
        return totals[: len(rows)], totals[len(rows) :]


@dataclass
class Convolution(Duration):
    """The sum of two independent random times."""

    first: Duration
    second: Duration

    def __post_init__(self) -> None:
        first, second = self.first, self.second
        self.atoms = [a + b for a in first.atoms for b in second.atoms]
        self.kinks = [*first.kinks, *second.kinks, *(a + b for a in first.kinks for b in second.kinks)]
        first_typical = first.peaks or first.kinks
        second_typical = second.peaks or second.kinks
        self.peaks = [first_typical[-1] + second_typical[-1]] if first_typical and second_typical else []
        self.top = first.top + second.top if first.top and second.top else None

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        def after_first(first_time: Node, remaining: Node) -> list[Node]:
            def at_sum(second_time: Node, still_remaining: Node) -> Sequence[Node]:
                return f(first_time + second_time, still_remaining)

            shifted_marks = [mark.graph.gap(mark, first_time) for mark in marks]
            return self.second.expect(at_sum, remaining if before else None, shifted_marks)

        # The inner expectation has a kink wherever a kink of the second time meets a mark or the upper limit.
        ends = [*marks, before] if before else marks
        inner_kinks = [end.graph.gap(end, kink) for end in ends for kink in self.second.kinks]
        return self.first.expect(after_first, before, [*marks, *inner_kinks])

    def parts(self) -> list[Component]:
        return [
            Component(a.probability * b.probability, a.delay + b.delay, _smooth_sum(a.rest, b.rest))
            for a in self.first.parts()
            for b in self.second.parts()
        ]

    def onsets(self) -> list[tuple[Node, Node]]:
        return [
            (time + delay, height)
            for one, other in ((self.first, self.second), (self.second, self.first))
            for time, height in one.onsets()
            for delay in (*other.atoms, *(start for start, _ in other.onsets()))
        ]

    def survival(self, time: Node) -> Node:
        graph = time.graph
        if isinstance(self.first, PointMass):
            since = graph.gap(time, self.first.time)
            return graph.where(graph.less(since, graph.zero), graph.one, self.second.survival(since))
        marks = [time - mark for mark in self.second.marks]
        in_first = self.first.survival(time)
        (in_second,) = self.first.expect(lambda _time, remaining: [self.second.survival(remaining)], time, marks)
        return in_first + in_second

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        first_ends, first_sojourns = self.first.advance(block, rows, shift)
        ends, second_sojourns = self.second.advance(block, first_ends, shift)
        return ends, [add_into(dict(a), b) for a, b in zip(first_sojourns, second_sojourns, strict=True)]


def _smooth_sum(first: ContinuousTime | None, second: ContinuousTime | None) -> ContinuousTime | None:
    """Return the sum of two independent times with densities, as a time with a density. None stands for the time 0."""
    if first is None or second is None:
        return first or second
    graph = first.low.graph
    total = Convolution(first, second)

    def second_density(_first_time: Node, remaining: Node) -> list[Node]:
        is_below_top = graph.less(remaining, second.top) if second.top else graph.one
        is_possible = graph.both(is_below_top, graph.less(second.low, remaining))
        return [graph.where(is_possible, second.density(remaining), graph.zero)]

    def density(time: Node) -> Node:
        return first.expect(second_density, time, [time - mark for mark in second.marks])[0]

    return ContinuousTime(density, first.low + second.low, total.peaks, top=total.top, kinks=total.kinks)


@dataclass
class KnownByTransform(Duration):
    """A random time of which only the Laplace-Stieltjes transform is known, as a `formula` in s."""

    formula: Expr
    translate: Translator
    #: Given if the mean is infinite. The formula is then evaluated at s = 1/unbounded, not at its singularity.
    unbounded: Node | None = None

    def _refuse(self, situation: str) -> DeriveError:
        return DeriveError(
            f"the law transform({self.formula}) cannot be evaluated when its clock {situation}; "
            "give it as a named law or a density"
        )

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        raise self._refuse("races another clock")

    def parts(self) -> list[Component]:
        raise self._refuse("races another clock")

    def survival(self, time: Node) -> Node:
        raise self._refuse("races another clock")

    def advance(self, block: RateMatrixGraph, rows: Vectors, shift: LaplaceVariable) -> tuple[Vectors, Vectors]:
        """Evaluate the transform at the matrix s - A, which must be triangular in some order of the states."""
        graph = block.graph
        size = block.size
        order = before_any_cycle(range(size), block.successors.__getitem__)
        if len(order) < size:
            raise self._refuse("runs through a cycle of states")
        position = {state: k for k, state in enumerate(order)}
        offset = self._offset(shift)
        matrix = []
        for k, state in enumerate(order):
            # One more state beside each, at k + size, collects the time that is spent in it.
            entries = {k: block.exit_rates[state] + shift.value + offset, k + size: -graph.one}
            entries |= {position[target]: -rate for target, rate in block.successors[state].items()}
            matrix.append(entries)
        matrix += [{k + size: offset} for k in range(size)]
        transform = matrix_function(self.formula, matrix, self.translate)
        results = [row_times({position[state]: p for state, p in row.items()}, transform) for row in rows]
        ends = [{order[k]: value for k, value in row.items() if k < size} for row in results]
        sojourns = [{order[k - size]: value for k, value in row.items() if k >= size} for row in results]
        return ends, sojourns

    def _offset(self, shift: LaplaceVariable) -> Node:
        """Return the tiny amount that is added to s, to keep the transform away from a singularity at 0."""
        graph = shift.value.graph
        if self.unbounded is None:
            return graph.zero
        return 1 / (graph.lift(FAR) if shift.oscillates else self.unbounded)
