"""The numbers of a period in which several clocks start together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

from derive.formula.block import Block, Vector, add_into, scale
from derive.formula.graph import Node
from derive.formula.quadrature import integrate
from derive.kernel.diagram import Diagram
from derive.kernel.evaluable import Evaluable
from derive.kernel.levels import Descent, descents, levels_of
from derive.kernel.record import summed
from derive.laws.durations import Point, Rows, Shift, Smooth, over_rows
from derive.laws.tails import FAR, Endless, Kept, Tail

# For each state of a period: the time spent in it (under None) and the probability that each clock ends in it.
Weights: TypeAlias = dict[tuple[str, str | None], Node]
Clocks: TypeAlias = frozenset[str]
# A way into a level: the level above, and the clock that ends there, or None for an exponential move.
Entry: TypeAlias = tuple[Clocks, str | None]


def block_of(diagram: Diagram, states: Sequence[str], numbers: Evaluable) -> Block:
    place, translate = {state: k for k, state in enumerate(states)}, numbers.translate
    moves = {
        (place[state], place[target]): rate
        for state in states
        for target, rate in summed((m.target, translate(m.weight)) for m in diagram.inner_moves(state)).items()
    }
    return Block(moves, [numbers.graph.total(translate(m.weight) for m in diagram.leaks(state)) for state in states])


@dataclass
class _Level:
    states: list[str]
    block: Block
    entries: Mapping[Entry, list[Descent]]


class Race:
    """Each loser that runs on adds one integral, over the moment at which the race goes down a level.

    Where a time is the end of a clock, that clock is passed along as `instant`. Two fixed stages can
    then end together: the first by name goes first, which makes no difference to the user's clocks.
    """

    def __init__(self, diagram: Diagram, start: str, numbers: Evaluable) -> None:
        self.start, self.numbers, self.graph = start, numbers, numbers.graph
        self.clocks = diagram.running[start]
        self.levels: dict[Clocks, _Level] = {}
        region = diagram.region(start)
        for clocks, states in levels_of(diagram, region).items():
            entries: dict[Entry, list[Descent]] = {}
            for descent in descents(diagram, region, clocks):
                entries.setdefault((diagram.running[descent.source], descent.move.clock), []).append(descent)
            self.levels[clocks] = _Level(states, block_of(diagram, states, numbers), entries)

    def weights(self) -> Weights:
        found = Weights()
        for clocks, level in self.levels.items():
            for ended in (None, *sorted(clocks)):
                found |= {(level.states[k], ended): x for k, x in self._weight(clocks, ended).items()}
        return found

    def _fixed(self, clock: str | None) -> Node | None:
        duration = clock and self.numbers.duration(clock)
        return duration.time if isinstance(duration, Point) else None

    def _goes_first(self, clock: str | None, other: str | None) -> Node | None:
        """Return whether one clock ends before another, if both are fixed."""
        mine, theirs = self._fixed(clock), self._fixed(other)
        if not (clock and other and mine and theirs):
            return None
        return self.graph.precedes(mine, theirs, on_a_tie=self.graph.lift(int(clock < other)))

    def _range(self, running: Clocks, involved: Clocks) -> tuple[Node | None, list[Node]]:
        """Return a time by which one of the running clocks has surely ended, and the marks that may come before."""
        tops = [top for clock in sorted(running) if (top := self.numbers.duration(clock).top)]
        marks = [mark for mark in self.numbers.marks(sorted(involved)) if mark not in tops]
        return reduce(self.graph.minimum, tops) if tops else None, marks

    def _earlier_marks(self, clocks: Clocks) -> list[Node]:
        return self.numbers.marks(sorted(self.clocks - clocks))

    def _surviving(self, clocks: Iterable[str], time: Node, instant: str | None) -> Node:
        graph = self.graph
        return graph.product(
            graph.where(first, graph.one, graph.zero)
            if (first := self._goes_first(instant, clock))
            else self.numbers.duration(clock).survival(time)
            for clock in sorted(clocks)
        )

    def _before(
        self,
        f: Callable[[Node, Node], Rows],
        ended: str | None,
        time: Node | None,
        instant: str | None,
        marks: Sequence[Node],
    ) -> Vector:
        """Integrate over the moments before a time at which a clock ends or, without one, over all of them."""
        graph = self.graph
        if time and (first := self._goes_first(ended, instant)) and (moment := self._fixed(ended)):
            (row,) = f(moment, graph.where(first, graph.gap(time, moment), graph.zero))
            return {k: graph.where(first, x, graph.zero) for k, x in row.items()}
        if ended:
            return over_rows(lambda g: self.numbers.duration(ended).expect(g, time, marks), f)[0]
        return over_rows(lambda g: integrate(g, graph.zero, time, marks), f)[0]

    def _occupancy(self, clocks: Clocks, time: Node, instant: str | None) -> Vector:
        """Return the probability of each state of a level at this time, given that its clocks still run."""
        level = self.levels[clocks]
        if self.start in level.states:
            return level.block.at({level.states.index(self.start): self.graph.one}, time)
        # Where a clock has surely ended the result counts for nothing, and an integral that far is slow to settle.
        for duration in map(self.numbers.duration, sorted(clocks)):
            if isinstance(duration, Smooth) and duration.tail and not duration.top and not self._fixed(instant):
                time = self.graph.where(self.graph.less(self.graph.zero, duration.tail(time)), time, self.graph.zero)
        total: Vector = {}
        for entry in level.entries:
            add_into(total, self._entered(clocks, entry, time, instant))
        return total

    def _arriving(self, clocks: Clocks, entry: Entry, moment: Node) -> Vector:
        level, source = self.levels[clocks], self.levels[entry[0]]
        before, row = self._occupancy(entry[0], moment, entry[1]), Vector()
        for descent in level.entries[entry]:
            flow = before[source.states.index(descent.source)] * self.numbers.translate(descent.move.weight)
            dropped = self._surviving(descent.dropped, moment, entry[1])
            add_into(row, {level.states.index(descent.move.target): flow}, dropped)
        return row

    def _needs_integral(self, clocks: Clocks, entry: Entry) -> bool:
        """Tell whether anything depends on the moment of this entry, if that is not fixed."""
        (above, ended), blocks = entry, (self.levels[clocks].block, self.levels[entry[0]].block)
        still = all(rate is self.graph.zero for block in blocks for rate in block.exit_rates)
        return not self._fixed(ended) and not (still and above == self.clocks == clocks | {ended})

    def _depth(self, clocks: Clocks) -> int:
        """Return how deep the integrals of a level's occupancy nest."""
        entries = self.levels[clocks].entries
        return max((self._needs_integral(clocks, entry) + self._depth(entry[0]) for entry in entries), default=0)

    def _entered(self, clocks: Clocks, entry: Entry, time: Node, instant: str | None) -> Vector:
        block, ended = self.levels[clocks].block, entry[1]
        if ended and not self._fixed(ended) and not self._needs_integral(clocks, entry):
            return scale(self._arriving(clocks, entry, time), self.numbers.duration(ended).distribution(time))

        def moved(moment: Node, since: Node) -> Rows:
            return [block.at(self._arriving(clocks, entry, moment), since)]

        return self._before(moved, ended, time, instant, self._earlier_marks(clocks))

    def _weight(self, clocks: Clocks, ended: str | None) -> Vector:
        shift, tail = self.numbers.shift, self._tail(clocks)
        if tail is None or shift.oscillates:
            return self._integrated(clocks, ended, shift, lambda row, _time: row)
        endless = Endless(tail, self._limit(clocks), shift.value)
        if ended:
            return self._integrated(clocks, ended, Shift(endless.s), lambda row, _time: row)
        return endless.completed(self._integrated(clocks, None, Shift(endless.s), endless.integrable))

    def _tail(self, clocks: Clocks) -> Tail | None:
        durations = (self.numbers.duration(clock) for clock in sorted(clocks))
        tails = [x.heavy_tail for x in durations if isinstance(x, Smooth) and x.heavy_tail]
        if len(tails) < len(clocks):
            return None
        graph = self.graph
        exponent, share = graph.total(x.exponent for x in tails), graph.product(x.share for x in tails)
        return Tail(exponent, graph.node("unbounded", data=clocks), share)

    def _limit(self, clocks: Clocks) -> Vector:
        """Return the occupancy of a level after a very long time."""
        level, far, total = self.levels[clocks], self.graph.lift(FAR), Vector()
        for entry in level.entries:

            def arriving(moment: Node, _since: Node, entry: Entry = entry) -> Rows:
                return [self._arriving(clocks, entry, moment)]

            add_into(total, self._before(arriving, entry[1], None, None, self._earlier_marks(clocks)))
        return level.block.at(total, far) if level.entries else self._occupancy(clocks, far, None)

    def _integrated(self, clocks: Clocks, ended: str | None, shift: Shift, kept: Kept) -> Vector:
        """Return the time in each state of a level, or the chance that a clock ends there."""
        others, level, total = clocks - {ended}, self.levels[clocks], Vector()
        has_density = not ended or isinstance(self.numbers.duration(ended), Smooth)
        if self._depth(clocks) < 2 or not has_density or shift.oscillates:

            def at(time: Node, _remaining: Node) -> Rows:
                return [kept(scale(self._occupancy(clocks, time, ended), self._surviving(others, time, ended)), time)]

            top, marks = self._range(frozenset() if self._fixed(ended) else others, self.clocks)
            if ended:
                return over_rows(lambda f: self.numbers.duration(ended).discounted(f, top, marks, shift), at)[0]
            return over_rows(lambda f: shift.integrate(f, self.graph.zero, top, marks), at)[0]
        # With the moment of entry outermost, what comes before it and what follows nest side by side.
        for entry in level.entries:

            def onward(moment: Node, _since: Node, entry: Entry = entry) -> Rows:
                return [self._after(clocks, ended, moment, self._arriving(clocks, entry, moment), shift, kept)]

            top, marks = self._range(frozenset() if self._fixed(entry[1]) else entry[0] - {entry[1]}, self.clocks)
            add_into(total, self._before(onward, entry[1], top, None, marks))
        return total

    def _after(
        self,
        clocks: Clocks,
        ended: str | None,
        moment: Node,
        row: Vector,
        shift: Shift,
        kept: Kept,
    ) -> Vector:
        """Return what `_integrated` gathers from those who enter the level at this moment."""
        graph, block, numbers = self.graph, self.levels[clocks].block, self.numbers
        ending = ended and numbers.duration(ended)

        def at(since: Node, _remaining: Node) -> Rows:
            time = moment + since
            density = ending.density(time) if isinstance(ending, Smooth) else graph.one
            weight = density * self._surviving(clocks - {ended}, time, None) * shift.discount(time)
            return [kept(scale(block.at(row, since), weight), time)]

        top, marks = self._range(clocks, clocks)
        low = ending.low if isinstance(ending, Smooth) else graph.zero
        first = graph.zero if low is graph.zero else graph.maximum(graph.gap(low, moment), graph.zero)
        last = top and graph.where(
            graph.less(graph.zero, graph.gap(top, low)), graph.maximum(top - moment, first), first
        )
        marks = [graph.gap(mark, moment) for mark in marks if mark is not low]
        return over_rows(lambda f: integrate(f, first, last, marks), at)[0]
