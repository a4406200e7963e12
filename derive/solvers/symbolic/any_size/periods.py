"""Splits a chain's phases by the clock that runs, and sorts the moves by what they do to that clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.model.names import quoted
from derive.solvers.symbolic.any_size.chain import Chain, Move, StructureError, event_name
from derive.solvers.symbolic.any_size.inequalities import Region, moved, region_of
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.simplifier import Simplifier, indicator


@dataclass(eq=False)
class Mode:
    """A phase at the levels where one clock runs, or none does. The targets of its moves are numbers of modes."""

    phase: int
    levels: Region
    clock: str | None
    #: A clock that has begun, and is paused here.
    paused: str | None = None
    #: The moves in which a clock keeps its age, and all others.
    keeping: list[Move] = field(default_factory=list)
    leaving: list[Move] = field(default_factory=list)

    @property
    def moves(self) -> list[Move]:
        return [*self.keeping, *self.leaving]


@dataclass(frozen=True)
class Pause:
    """A way in which a running clock is paused, until a recovery."""

    mode: Mode
    rate: Expr
    #: The rate of the recovery, or the name of its clock.
    recovery: Expr | str
    recoveries: Sequence[Move]
    #: Whether other events go on meanwhile, at the same rates.
    goes_on: bool


@dataclass(frozen=True)
class Period:
    """What can happen from a regeneration in one mode to the next. Without a clock, that is one move."""

    mode: Mode
    #: The moves that end the period: at the end of its clock, and by other events.
    ends: Sequence[Move]
    exits: Sequence[Move]
    #: The moves to the next level that the clock outlasts. They all have one step.
    onward: Sequence[Move] = ()
    pauses: Sequence[Pause] = ()


def total_of(moves: Sequence[Move]) -> Expr:
    """Return the sum of the weights of some moves, each at its own levels."""
    return sympy.Add(*(indicator(move.where) * move.weight for move in moves))


def is_loop(move: Move) -> bool:
    return move.source == move.target and move.step == 0


class Periods:
    """The `modes` of a chain that can be reached, and the period of each one in which the system can regenerate."""

    def __init__(self, chain: Chain, simplify: Simplifier, restarts_all: bool) -> None:
        self.chain = chain
        self._simplify = simplify
        self._assumptions = simplify.assumptions
        self._restarts_all = restarts_all
        self._by_clock = [list(self._split(phase)) for phase in range(len(chain.phases))]
        self.modes: list[Mode] = []
        at_start = (x for x in self._by_clock[0] if not self._assumptions.rule_out(moved(x[0], K, chain.start)))
        self._number(0, *next(at_start), None)
        for source, mode in enumerate(self.modes):
            self._add_moves(source, mode)
        self.periods = {number: self._period(number) for number, mode in enumerate(self.modes) if not mode.paused}

    def _split(self, phase: int) -> Iterator[tuple[Region, str | None]]:
        """Yield the levels of a phase in regions, each with the clock that runs there."""
        assumptions = self._assumptions
        levels = self.chain.phases[phase].levels
        ends = [move for move in self.chain.moves if move.source == phase and move.clock]
        for first in ends:
            for other in ends:
                if first.clock != other.clock and not assumptions.excludes(first.where, other.where):
                    raise StructureError(
                        f"the clocks {quoted(first.clock)} and {quoted(other.clock)} run at once, "
                        f"for {event_name(first.event)} and {event_name(other.event)}"
                    )
        running = assumptions.union(move.where for move in ends)
        for region in assumptions.union(assumptions.difference([levels], running)):
            yield region, None
        for clock in dict.fromkeys(move.clock for move in ends):
            for region in assumptions.union(move.where for move in ends if move.clock == clock):
                yield region, clock

    def _number(self, phase: int, levels: Region, clock: str | None, paused: str | None) -> int:
        """Return the number of a mode, and add the mode if it is new."""
        for number, mode in enumerate(self.modes):
            if (mode.phase, mode.levels, mode.clock, mode.paused) == (phase, levels, clock, paused):
                return number
        self.modes.append(Mode(phase, levels, clock, paused))
        return len(self.modes) - 1

    def _add_moves(self, source: int, mode: Mode) -> None:
        assumptions = self._assumptions
        for move in (x for x in self.chain.moves if x.source == mode.phase):
            is_fresh = self._restarts_all or move.is_last
            aged = [x for x in (mode.paused, mode.clock) if x and x != move.clock and x not in move.event.restart]
            for levels, clock in self._by_clock[move.target]:
                where = region_of(mode.levels, move.where, moved(levels, K, move.landing))
                if assumptions.rule_out(where):
                    continue
                paused = [x for x in aged if not is_fresh and self._is_paused(x, move, where)]
                if len(paused) > 1:
                    raise StructureError(f"{event_name(move.event)} pauses one clock during the pause of another")
                target = self._number(move.target, levels, clock, next(iter(paused), None))
                keeps_age = not is_fresh and (bool(paused) or clock in aged)
                kept = replace(move, source=source, target=target, where=assumptions.reduced(where))
                (mode.keeping if keeps_age else mode.leaving).append(kept)

    def _is_paused(self, clock: str, move: Move, where: Region) -> bool:
        """Tell whether a clock is paused after a move."""
        condition = self.chain.in_phase(self.chain.commands.pauses.get(clock, ZERO), move.target)
        is_paused = self._simplify(condition.xreplace({K: move.landing}), where)
        if not is_paused.is_Integer:
            raise StructureError(f"{event_name(move.event)} pauses the clock {quoted(clock)} at some levels only")
        return bool(is_paused)

    def _period(self, number: int) -> Period:
        mode = self.modes[number]
        onward = [x for x in mode.keeping if x.target == number and not is_loop(x)]
        pausing = [x for x in mode.keeping if x.target != number]
        for move in (*onward, *pausing):
            is_onward = move in onward and move.step in (1, -1) and move.step == onward[0].step
            if not (is_onward or (move.step == 0 and self.modes[move.target].paused)):
                raise self._outlasted(move, mode.clock)
        exits = [x for x in mode.leaving if not x.clock]
        period = Period(mode, [x for x in mode.leaving if x.clock], exits, onward)
        targets = dict.fromkeys(x.target for x in pausing)
        pauses = [self._pause(period, number, [x for x in pausing if x.target == target]) for target in targets]
        return replace(period, pauses=pauses)

    @staticmethod
    def _outlasted(move: Move, clock: str | None) -> StructureError:
        return StructureError(
            f"the clock {quoted(clock)} keeps its age through {event_name(move.event)}, "
            "which is neither a pause nor a step in the one direction that the level takes meanwhile"
        )

    def _pause(self, period: Period, number: int, pausing: Sequence[Move]) -> Pause:
        """Return the pause that some moves begin, during the period of the mode with a number."""
        levels = period.mode.levels
        own_number = pausing[0].target
        mode = self.modes[own_number]
        keeping = [x for x in mode.keeping if not is_loop(x) and not self._assumptions.excludes(x.where, levels)]
        leaving = [x for x in mode.leaving if not self._assumptions.excludes(x.where, levels)]
        recoveries = [x for x in keeping if x.target == number and x.step == 0]
        onward = [x for x in keeping if x.target == own_number and not x.clock and mode.clock not in x.event.restart]
        for move in keeping:
            if move not in (*recoveries, *onward):
                raise self._outlasted(move, mode.paused)
        rate, recovery = (self._simplify.as_one(total_of(moves), levels) for moves in (pausing, recoveries))
        goes_on = bool(onward or leaving)
        is_regular = recoveries and all(x.clock == mode.clock for x in recoveries) and not recovery.has(K)
        if goes_on:
            is_regular = is_regular and not rate.has(K) and self._are_alike(onward, period.onward, levels)
            is_regular = is_regular and self._are_alike(leaving, period.exits, levels)
        if not is_regular:
            raise StructureError(
                f"{event_name(pausing[0].event)} pauses the clock {quoted(mode.paused)}; that needs the same pause at "
                "every level, during which the other events either all stop or all keep their rates"
            )
        return Pause(mode, rate, mode.clock or recovery, recoveries, goes_on)

    def _are_alike(self, first: Sequence[Move], second: Sequence[Move], levels: Region) -> bool:
        """Tell whether two lists of moves have the same rates to the same places, apart from their own modes."""

        def place(move: Move) -> tuple[int | None, Expr, str | None, bool]:
            return None if move.target == move.source else move.target, move.landing, move.clock, move.is_last

        for key in {place(move) for move in (*first, *second)}:
            one, other = (total_of([x for x in moves if place(x) == key]) for moves in (first, second))
            if not all(
                self._simplify.agree(gap, ZERO, zone) for zone, gap in self._simplify.by_zones(one - other, levels)
            ):
                return False
        return True
