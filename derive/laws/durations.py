"""Laws as numerics: expectations written as graph nodes, always as sums of positive terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from derive.errors import DeriveError
from derive.formula.atoms import Expr
from derive.formula.block import Block, Vector, add_into, scale
from derive.formula.exponentials import convolution
from derive.formula.graph import Node
from derive.formula.quadrature import Integrand, integrate
from derive.formula.translate import Translator
from derive.formula.triangular import matrix_function, row_times
from derive.graphs import before_any_cycle

Rows: TypeAlias = list[Vector]
Curve: TypeAlias = Callable[[Node], Node]


@dataclass(frozen=True)
class Shift:
    """The Laplace variable. With a `horizon` it runs along a line in the complex plane, to invert a
    transform at an earlier time, and integrals may stop there."""

    value: Node
    horizon: Node | None = None

    @property
    def oscillates(self) -> bool:
        return self.horizon is not None

    def until(self, end: Node | None) -> Node | None:
        return end.graph.minimum(end, self.horizon) if end and self.horizon else end or self.horizon

    def discount(self, time: Node) -> Node:
        return time.graph.exp(-(self.value * time))


class Duration:
    """A random time X."""

    #: Times where the law is not smooth, times that have positive probability, and typical times.
    kinks: Sequence[Node] = ()
    atoms: Sequence[Node] = ()
    peaks: Sequence[Node] = ()
    #: The largest possible value, if there is one.
    top: Node | None = None

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        """Return E[f(X); X < before]. `marks` are the kinks and peaks of f."""
        raise NotImplementedError

    def survival(self, time: Node) -> Node:
        raise NotImplementedError

    def distribution(self, time: Node) -> Node:
        return self.expect(lambda _x, _rest: [time.graph.one], time, ())[0]

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        """With B = A - s, return E[row exp(B X)] and E[integral of row exp(B u) up to X] for each row."""
        raise NotImplementedError


def over_rows(integral: Callable[[Integrand], list[Node]], f: Callable[[Node, Node], Rows]) -> Rows:
    """Apply an integral to a function whose values are sparse rows."""
    shape: list[list[int]] = []

    def flat(x: Node, rest: Node) -> list[Node]:
        rows = f(x, rest)
        shape[:] = [list(row) for row in rows]
        return [value for row in rows for value in row.values()]

    values = iter(integral(flat))
    return [{index: next(values) for index in indices} for indices in shape]


@dataclass
class Point(Duration):
    """A fixed time."""

    time: Node

    def __post_init__(self) -> None:
        self.kinks = self.atoms = (self.time,)
        self.top = self.time

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        graph = self.time.graph
        if before is None:
            return list(f(self.time, graph.infinity))
        values = f(self.time, graph.maximum(before - self.time, graph.zero))
        return [graph.where(graph.less(self.time, before), value, graph.zero) for value in values]

    def survival(self, time: Node) -> Node:
        graph = time.graph
        return graph.where(graph.less(time, self.time), graph.one, graph.zero)

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        ends = [scale(block.at(row, self.time), shift.discount(self.time)) for row in rows]
        if shift.oscillates and block.moves:
            return ends, [self._stay_by_resolvent(block, row, shift) for row in rows]
        return ends, [block.accumulated(row, self.time, shift.value) for row in rows]

    def _stay_by_resolvent(self, block: Block, row: Vector, shift: Shift) -> Vector:
        """Avoid a matrix exponential for each s: L(s) (s - A) = row - exp(-sT) row exp(AT).

        For small s T that cancels, and L(s) - L(0) is solved for instead.
        """
        graph, s = block.graph, shift.value
        small = graph.less(graph.node("abs", s * self.time), graph.one)
        end, undiscounted = block.at(row, self.time), block.accumulated(row, self.time, graph.zero)
        near = scale(add_into(scale(end, convolution([graph.zero, s], self.time)), undiscounted, -1), s)
        far = add_into(dict(row), end, -shift.discount(self.time))
        solved = block.solve({i: graph.where(small, near[i], far[i]) for i in near}, s)
        return add_into(solved, undiscounted, graph.where(small, graph.one, graph.zero))


@dataclass
class Smooth(Duration):
    """A time with a density on (low, top). Without `tail` and `head`, the density is integrated for them."""

    density: Curve
    low: Node
    peaks: Sequence[Node]
    tail: Curve | None = None
    head: Curve | None = None
    top: Node | None = None
    kinks: Sequence[Node] = field(default=())

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        graph = self.low.graph
        high = graph.minimum(before, self.top) if before and self.top else before or self.top
        high = graph.maximum(high, self.low) if before and high and self.low is not graph.zero else high

        def weighted(x: Node, rest: Node) -> list[Node]:
            rest = graph.maximum(before - high, graph.zero) + rest if before and high else graph.infinity
            return [self.density(x) * value for value in f(x, rest)]

        return integrate(weighted, self.low, high, [*marks, *self.peaks])

    def survival(self, time: Node) -> Node:
        if self.tail:
            return self.tail(time)
        return integrate(lambda x, _rest: [self.density(x)], time, None, self.peaks)[0]

    def distribution(self, time: Node) -> Node:
        return self.head(time) if self.head else super().distribution(time)

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        def weighted(x: Node, weight: Node) -> Rows:
            return [scale(block.at(row, x), weight * shift.discount(x)) for row in rows]

        def at_end(x: Node, _rest: Node) -> Rows:
            stays = [block.accumulated(row, x, shift.value) for row in rows]
            return weighted(x, block.graph.one) + stays

        def throughout(x: Node, _rest: Node) -> Rows:
            return weighted(x, self.density(x)) + weighted(x, self.survival(x))

        if self.tail or shift.oscillates:
            marks = [self.low, *self.peaks]
            both = over_rows(lambda f: integrate(f, block.graph.zero, shift.until(self.top), marks), throughout)
        else:
            both = over_rows(lambda f: self.expect(f, None, ()), at_end)
        return both[: len(rows)], both[len(rows) :]


@dataclass
class Staged(Smooth):
    """A time with a density that is also a succession of exponential stages, which need no integral."""

    stages: Duration = field(default_factory=Duration)

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        return self.stages.advance(block, rows, shift)


class Memoryless(Smooth):
    """An exponential time."""

    def __init__(self, rate: Node) -> None:
        graph = rate.graph

        def tail(x: Node) -> Node:
            return graph.exp(-(rate * x))

        super().__init__(
            lambda x: rate * tail(x), graph.zero, [1 / rate], tail, lambda x: -graph.node("expm1", -(rate * x))
        )
        self.rate = rate

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        stays = [block.solve(row, self.rate + shift.value) for row in rows]
        return [scale(stay, self.rate) for stay in stays], stays


class Flat(Smooth):
    """A uniform time."""

    def __init__(self, low: Node, high: Node) -> None:
        graph = low.graph
        self.width = width = high - low

        def share(length: Node) -> Node:
            return graph.minimum(graph.maximum(length / width, graph.zero), graph.one)

        super().__init__(
            lambda _x: 1 / width, low, (), lambda x: share(high - x), lambda x: share(x - low), high, (low, high)
        )

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        graph = block.graph
        started, waits = Point(self.low).advance(block, rows, shift)
        ends = [scale(stay, 1 / self.width) for stay in Point(self.width).advance(block, started, shift)[1]]
        if shift.oscillates:
            stays = [block.solve(add_into(dict(a), b, -1), shift.value) for a, b in zip(started, ends, strict=True)]
        else:

            def remaining(x: Node, rest: Node) -> Rows:
                return [scale(block.at(row, x), rest / self.width * shift.discount(x)) for row in started]

            stays = over_rows(lambda f: integrate(f, graph.zero, self.width, ()), remaining)
        return ends, [add_into(wait, stay) for wait, stay in zip(waits, stays, strict=True)]


@dataclass
class Choice(Duration):
    """One of several times, each with its probability."""

    parts: Sequence[tuple[Node, Duration]]

    def __post_init__(self) -> None:
        self.kinks = [x for _, part in self.parts for x in part.kinks]
        self.atoms = [x for _, part in self.parts for x in part.atoms]
        self.peaks = [x for _, part in self.parts for x in part.peaks]
        self._graph = self.parts[0][0].graph

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        columns = [[p * value for value in part.expect(f, before, marks)] for p, part in self.parts]
        return [self._graph.total(column) for column in zip(*columns, strict=True)]

    def survival(self, time: Node) -> Node:
        return self._graph.total(p * part.survival(time) for p, part in self.parts)

    def distribution(self, time: Node) -> Node:
        return self._graph.total(p * part.distribution(time) for p, part in self.parts)

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        totals: Rows = [{} for _ in range(2 * len(rows))]
        for probability, part in self.parts:
            ends, stays = part.advance(block, rows, shift)
            for total, row in zip(totals, ends + stays, strict=True):
                add_into(total, row, probability)
        return totals[: len(rows)], totals[len(rows) :]


@dataclass
class Succession(Duration):
    """One time after another."""

    first: Duration
    second: Duration

    def __post_init__(self) -> None:
        first, second = self.first, self.second
        self.atoms = [a + b for a in first.atoms for b in second.atoms]
        self.kinks = [*first.kinks, *second.kinks, *(a + b for a in first.kinks for b in second.kinks)]
        self.peaks = [a + b for a in (first.peaks or first.kinks)[-1:] for b in (second.peaks or second.kinks)[-1:]]
        self.top = first.top + second.top if first.top and second.top else None

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        def after_first(x: Node, rest: Node) -> list[Node]:
            return self.second.expect(lambda y, left: f(x + y, left), before and rest, [mark - x for mark in marks])

        ends = [*marks, *([before] if before else [])]
        return self.first.expect(after_first, before, [*marks, *(a - b for a in ends for b in self.second.kinks)])

    def survival(self, time: Node) -> Node:
        graph = time.graph
        if isinstance(self.first, Point):
            return graph.where(
                graph.less(self.first.time, time), self.second.survival(time - self.first.time), graph.one
            )
        marks = [time - mark for mark in (*self.second.kinks, *self.second.peaks)]
        return (
            self.first.survival(time) + self.first.expect(lambda _x, rest: [self.second.survival(rest)], time, marks)[0]
        )

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        halfway, early = self.first.advance(block, rows, shift)
        ends, late = self.second.advance(block, halfway, shift)
        return ends, [add_into(dict(a), b) for a, b in zip(early, late, strict=True)]


@dataclass
class KnownByTransform(Duration):
    """A time of which only the transform is known."""

    formula: Expr
    translate: Translator

    def _refuse(self, situation: str) -> DeriveError:
        return DeriveError(
            f"the law transform({self.formula}) cannot be evaluated when its clock {situation}; "
            "give it as a named law or a density"
        )

    def expect(self, f: Integrand, before: Node | None, marks: Sequence[Node]) -> list[Node]:
        raise self._refuse("races another clock")

    def survival(self, time: Node) -> Node:
        raise self._refuse("races another clock")

    def advance(self, block: Block, rows: Rows, shift: Shift) -> tuple[Rows, Rows]:
        graph, size = block.graph, block.size
        order = before_any_cycle(range(size), block.successors.__getitem__)
        if len(order) < size:
            raise self._refuse("runs through a cycle of states")
        place = {state: k for k, state in enumerate(order)}
        # One more state beside each collects the time spent in it.
        matrix = [
            {place[i]: block.exit_rates[i] + shift.value, place[i] + size: -graph.one}
            | {place[j]: -rate for j, rate in block.successors[i].items()}
            for i in order
        ] + [{k + size: graph.zero} for k in range(size)]
        value = matrix_function(self.formula, matrix, self.translate)
        results = [row_times({place[i]: x for i, x in row.items()}, value) for row in rows]
        ends = [{order[k]: x for k, x in row.items() if k < size} for row in results]
        return ends, [{order[k - size]: x for k, x in row.items() if k >= size} for row in results]
