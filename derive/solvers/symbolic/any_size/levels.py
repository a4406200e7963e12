"""Finds the level of a system of guarded commands, its phases, and the levels that each phase can have."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.model.commands import Event, GuardedCommands
from derive.model.names import quoted
from derive.model.records import label_terms
from derive.model.state_expressions import Variable, all_of, negated
from derive.solvers.symbolic.any_size.assumptions import Assumptions, is_linear, is_not_zero
from derive.solvers.symbolic.any_size.chain import Chain, Move, Phase, StructureError, event_name
from derive.solvers.symbolic.any_size.inequalities import Region, equal, moved, not_negative, region_of, without
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.periods import is_loop
from derive.solvers.symbolic.any_size.simplifier import Simplifier, indicator

# The elimination of one level takes the cube of this, and its formula would fill pages.
_MOST_PHASES = 8
# The search may meet phases that no level can have.
_MOST_PHASES_TRIED = 24
_MOST_EVENTS = 60
_LONGEST_STEP = 3


class ChainFinder:
    """Builds the chains of one system."""

    def __init__(
        self,
        commands: GuardedCommands,
        clocks: Mapping[str, str],
        rates: Mapping[str, Expr],
        counted_as: Mapping[str, Collection[str]] = {},
    ) -> None:
        """`clocks` has the declared name of each clock or copy, and `rates` the rate of any that is exponential.

        `counted_as` has further names for some events.
        """
        self.commands = commands
        self.clocks = clocks
        self.rates = rates
        self.counted_as = counted_as

    def whole(self, assumptions: Assumptions) -> Chain:
        """Return the chain of the whole system, with a level that is 0 at the start, or else rises to failure."""
        if len(self.commands.events) > _MOST_EVENTS:
            raise StructureError(f"it has more than {_MOST_EVENTS} events")
        refusals = []
        for variable in self._candidates():
            try:
                chain, bottom = _Search(self, variable, K, ZERO, assumptions).chain()
            except StructureError as refusal:
                refusals.append(refusal)
                continue
            failed = chain.in_phase(self.commands.failed, 0).xreplace({K: bottom})
            has_failed_at_bottom = Simplifier(assumptions)(failed) == 1
            counts_down = chain.start == chain.top or (chain.start != bottom and has_failed_at_bottom)
            value = chain.top - K if counts_down else bottom + K
            return chain if value == K else _Search(self, variable, value, ZERO, assumptions).chain()[0]
        raise refusals[0]

    def until(self, whole: Chain, goal: Expr, assumptions: Assumptions) -> Chain:
        """Return the chain of a first passage, which starts again whenever a condition comes to hold."""
        chain, _ = _Search(self, whole.variable, whole.value, goal, assumptions).chain()
        for number, phase in enumerate(chain.phases):
            moves = (x.where for x in chain.moves if x.source == number and not is_loop(x))
            if any(not assumptions.reduced(without(x, K)) for x in assumptions.difference([phase.levels], moves)):
                raise StructureError("the system can come to a state that it never leaves, so the mean is infinite")
        # The sizes must let the passage end.
        shadows = [assumptions.reduced(without(move.where, K)) for move in chain.moves if move.is_last]
        if not shadows:
            raise StructureError("the passage never ends")
        if assumptions.difference([()], shadows) and any(map(assumptions.assume, sorted(shadows, key=len)[0])):
            return self.until(whole, goal, assumptions)
        return chain

    def _candidates(self) -> list[Variable]:
        """Return the variables in the order in which they are tried as the level: first those that count."""

        def counts(variable: Variable) -> bool:
            values = (event.changes.get(variable, ZERO) for event in self.commands.events)
            return any(x.is_Add and variable in x.args for x in values)

        return sorted(self.commands.start, key=lambda variable: not counts(variable))

    def terms(self, event: Event) -> Iterator[tuple[str, Expr]]:
        """Yield an event's rate, and its probability at the end of each clock, which is 0 where that is paused."""
        for clock, weight in label_terms(event.label, set(map(sympy.Symbol, self.clocks))).items():
            yield clock or "", weight * negated(self.commands.pauses.get(clock or "", ZERO))


class _Search:
    """The search for the moves and phases, where one variable has a `value` in terms of the level."""

    def __init__(
        self, finder: ChainFinder, variable: Variable, value: Expr, goal: Expr, assumptions: Assumptions
    ) -> None:
        self._finder = finder
        self._variable = variable
        self._value = value
        self._goal = goal
        self._assumptions = assumptions
        self._simplify = Simplifier(assumptions)
        start = dict(finder.commands.declared_start)
        self._start = self._level_at(start.pop(variable))
        self._phases = [start]
        for other, first_value in start.items():
            if not first_value.is_Integer:
                raise self._second_level(other)

    def _level_at(self, value: Expr) -> Expr:
        """Return the level at which the variable has a value."""
        return (value - self._value.xreplace({K: ZERO})) * self._value.coeff(K)

    def _second_level(self, other: Variable) -> StructureError:
        both = " and ".join(sorted(quoted(x.name) for x in (self._variable, other)))
        return StructureError(f"the variables {both} both take many values, and only one may")

    def chain(self) -> tuple[Chain, Expr]:
        """Return the chain, and its lowest level."""
        assumptions = self._assumptions
        moves = []
        for source, _ in enumerate(self._phases):
            moves += [move for event in self._finder.commands.events for move in self._moves(source, event)]
            self._limit_phases(self._phases, _MOST_PHASES_TRIED)
        ranges, bottom, top = self._extent(moves)
        self._assume_jumps_leave(moves, top)
        self._limit_phases([self._phases[phase] for phase in ranges], _MOST_PHASES)
        numbers = {phase: number for number, phase in enumerate(sorted(ranges))}
        kept = []
        for move in moves:
            if move.source in ranges and not assumptions.excludes(ranges[move.source], move.where):
                where = region_of(ranges[move.source], move.where)
                move = replace(move, where=assumptions.reduced(where), weight=self._simplify(move.weight, where))
                kept.append(replace(self._as_step(move), source=numbers[move.source], target=numbers[move.target]))
        phases = [Phase(self._phases[phase], assumptions.reduced(region_of(ranges[phase]))) for phase in numbers]
        if len(phases) > 1 and (single := self._as_one(phases)):
            phases, kept = [single], self._joined([replace(move, source=0, target=0) for move in kept])
        return Chain(self._finder.commands, self._variable, self._value, top, self._start, phases, kept), bottom

    def _assume_jumps_leave(self, moves: Sequence[Move], top: Expr) -> None:
        """Assume that a jump from beyond one threshold to another crosses the first, as an overhaul from r to m < r."""
        for move in (x for x in moves if x.step is None and not x.is_last):
            thresholds = tuple(x for x in move.where if x.has_indices)
            at_landing = moved(thresholds, K, move.landing)
            if len(thresholds) == len(at_landing) == 1:
                crossing = at_landing[0].opposite
                if len(crossing.terms) > 1 and not crossing.limits(top):
                    self._assumptions.assume(crossing)

    def _joined(self, moves: Sequence[Move]) -> list[Move]:
        """Join the moves that differ only in their levels."""
        joined = []
        while moves:
            alike = [x for x in moves if replace(x, where=()) == replace(moves[0], where=())]
            joined += [replace(moves[0], where=x) for x in self._assumptions.union(x.where for x in alike)]
            moves = [x for x in moves if x not in alike]
        return joined

    def _as_one(self, phases: Sequence[Phase]) -> Phase | None:
        """Join all phases if the level alone decides between them, as it does whether a repair is under way."""
        union = self._assumptions.union(phase.levels for phase in phases)
        if len(union) > 1 or not all(
            self._assumptions.excludes(x.levels, y.levels) for x, y in combinations(phases, 2)
        ):
            return None
        values = {
            x: sympy.Add(*(indicator(phase.levels) * phase.values[x] for phase in phases)) for x in phases[0].values
        }
        return Phase({variable: self._simplify(x, union[0]) for variable, x in values.items()}, union[0])

    def _limit_phases(self, phases: Sequence[Mapping[Variable, Expr]], most: int) -> None:
        if len(phases) <= most:
            return
        counts = {variable: len({phase[variable] for phase in phases}) for variable in phases[0]}
        widest = max(counts, key=counts.__getitem__)
        if counts[widest] > _MOST_PHASES_TRIED // _MOST_PHASES:
            raise self._second_level(widest)
        names = ", ".join(quoted(variable.name) for variable, count in counts.items() if count > 1)
        raise StructureError(f"the variables {names} have more than {_MOST_PHASES} combinations of values")

    def _as_step(self, move: Move) -> Move:
        """Return a jump from a single level to a neighbouring one as a step."""
        level = self._assumptions.point(move.where, K) if move.step is None else None
        if level is not None and move.landing - level in (-1, 0, 1) and not move.is_last:
            return replace(move, landing=K + move.landing - level)
        return move

    def _moves(self, source: int, event: Event) -> Iterator[Move]:
        """Yield the moves of an event from one phase."""
        finder = self._finder
        before = {**self._phases[source], self._variable: self._value}
        after = dict(before)
        for changes in (event.changes, *finder.commands.settling):
            after |= {variable: value.xreplace(after) for variable, value in changes.items()}
        outcome = sympy.Tuple(*after.values(), self._goal.xreplace(after))
        for clock, term in finder.terms(event):
            weight = term.xreplace(before) * finder.rates.get(clock, ONE)
            guard = all_of([event.guard.xreplace(before), is_not_zero(weight)])
            if not is_linear(sympy.Tuple(guard, outcome)):
                raise StructureError(f"{event_name(event)} has a condition or an assignment that is not linear")
            regions: dict[tuple[int, Expr, bool], list[Region]] = {}
            for enabled in self._assumptions.where(guard):
                for region, values in self._assumptions.pieces(outcome, enabled):
                    regions.setdefault(self._destination(event, values.args, region), []).append(region)
            general = clock if clock and clock not in finder.rates else None
            names = frozenset([event.name, finder.clocks.get(clock, ""), *finder.counted_as.get(event.name, ())])
            for (target, landing, is_last), pieces in regions.items():
                for where in self._assumptions.union(pieces):
                    yield Move(source, target, where, landing, weight, general, event, names, is_last)

    def _destination(self, event: Event, outcome: Sequence[Expr], region: Region) -> tuple[int, Expr, bool]:
        """Return the phase and the level after an event, and whether it ends the passage."""
        *values, value, is_at_goal = outcome
        if is_at_goal == 1:
            return 0, self._start, True
        phase = {x: self._simplify.at_point(y, region) for x, y in zip(self._phases[0], values, strict=True)}
        for variable, its_value in phase.items():
            if not its_value.is_Integer:
                raise self._second_level(variable)
        landing = self._level_at(value)
        step = landing - K
        if landing.has(K) and not (step.is_Integer and abs(step) <= _LONGEST_STEP):
            raise StructureError(
                f"{event_name(event)} neither changes {quoted(self._variable.name)} by at most {_LONGEST_STEP} "
                "nor sets it to a fixed value"
            )
        if phase not in self._phases:
            self._phases.append(phase)
        return self._phases.index(phase), landing, False

    def _extent(self, moves: Sequence[Move]) -> tuple[dict[int, Region], Expr, Expr]:
        """Return the levels of each phase that can be reached, and the lowest and highest level of all.

        Where the levels have no end, the start and every jump are assumed to be short of where the steps end.
        On a side to which no step leads, no jump is assumed to pass the start.
        """
        assumptions = self._assumptions
        fixed = [self._start, *(move.landing for move in moves if move.step is None)]
        while True:
            ranges = self._ranges(moves, fixed)
            ends = [self._end(ranges, sign) for sign in (1, -1)]
            if ends[0] is not None and ends[1] is not None:
                return ranges, ends[0], ends[1]
            sign = 1 if ends[0] is None else -1
            outward = [move for move in moves if (move.step or 0) * sign < 0 and move.source in ranges]
            stops = [x for move in outward for x in move.where if x.coefficient(K) == sign]
            stops += [x.opposite.relaxed(2) for move in outward for x in move.where if x.coefficient(K) == -sign]
            wanted = [y for x in stops for level in fixed for y in moved((x.relaxed(level != self._start),), K, level)]
            if not outward:
                wanted = [not_negative(sign * (level - self._start)) for level in fixed]
            if not (any(map(assumptions.assume, wanted)) or self._order(outward, sign)):
                raise StructureError(f"the range of {quoted(self._variable.name)} is no linear formula in the sizes")

    def _order(self, outward: Sequence[Move], sign: int) -> bool:
        """Assume that one step ends no further out than another that begins after it. Tell whether that was new."""
        ends = [(move, x) for move in outward for x in move.where if x.coefficient(K) == sign]
        for (_, inner), (later, outer) in permutations(ends, 2):
            if inner.opposite in later.where and self._assumptions.assume(not_negative(outer.slack - inner.slack)):
                return True
        return False

    def _end(self, ranges: Mapping[int, Region], sign: int) -> Expr | None:
        """Return the best lower bound on the levels of all phases or, if the sign is -1, the best upper bound."""
        first, *others = ranges.values()
        common = tuple(x for x in first if x.coefficient(K) == sign and all(x in other for other in others))
        best = self._assumptions.reduced(region_of(common))
        return best[0].bound(K) if best else None

    def _ranges(self, moves: Sequence[Move], fixed: Sequence[Expr]) -> dict[int, Region]:
        """Return the bounds on the level that no move breaks, for each phase that can be reached.

        A phase has every bound near a threshold of some move, until a move into it is found to break that.
        """
        assumptions = self._assumptions
        thresholds = {x for level in fixed for x in equal(K, level)}
        thresholds |= {side for move in moves for x in move.where if x.has_indices for side in (x, x.opposite)}
        reach = max((abs(move.step or 1) for move in moves), default=1)
        candidates = tuple(sorted({x.relaxed(slack) for x in thresholds for slack in range(-1, reach + 1)}))

        def holding(bounds: Region, where: Region, landing: Expr) -> Region:
            return tuple(x for x in bounds if assumptions.implies(where, moved((x,), K, landing)))

        ranges = {0: holding(candidates, (), self._start)}
        pending = [0]
        while pending:
            source = pending.pop(0)
            levels = region_of(ranges[source])
            for move in (x for x in moves if x.source == source and not assumptions.excludes(levels, x.where)):
                bounds = holding(ranges.get(move.target, candidates), region_of(levels, move.where), move.landing)
                if bounds != ranges.get(move.target):
                    ranges[move.target] = bounds
                    pending += [move.target] if move.target not in pending else []
        return ranges
