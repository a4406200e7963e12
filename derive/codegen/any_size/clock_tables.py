"""Replaces each `UnderClock` by entries of tables, and adds the lines that compute those.

Python has its runtime for every law. In the other languages, a few exponential stages are recursions like any other
part, and a gamma law or a fixed time goes to a short helper.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy.core.symbol import Str

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.indexed import Index, Indexed, UnderClock
from derive.codegen.any_size.laws import Laws, exponential_rates, passage, simplified
from derive.codegen.any_size.terms import Helper, Lines, unused_index
from derive.codegen.bare.lines import UnprintableError
from derive.laws import Exponential, Fixed, Gamma, Law, Mixture
from derive.model.state_expressions import compared
from derive.solvers.symbolic.any_size.courses import Duration

# Each stage has lines of its own, so more would make the code long.
_MOST_STAGES = 8


class _Levels(NamedTuple):
    """The arguments of an `UnderClock` that all its kinds and entries share."""

    clock: str
    variable: Expr
    onward: Expr
    total: Expr
    low: Expr
    high: Expr
    step: Expr
    #: Pairs of a rate and a recovery, which is a rate or the name of a clock.
    pauses: tuple[tuple[Expr, ...], ...]

    @classmethod
    def of(cls, atom: UnderClock) -> _Levels:
        _, _, rates, levels, pauses, _, _ = atom.args
        variable, onward, total = rates.args
        low, high, step = levels.args
        return cls(atom.clock, variable, onward, total, low, high, step, tuple(pause.args for pause in pauses.args))

    @property
    def kinds(self) -> list[str]:
        return ["end", "running", *(f"paused {number}" for number in range(len(self.pauses)))]

    @property
    def length(self) -> Expr:
        return self.high - self.low + 1

    def position(self, level: Expr) -> Expr:
        """Return the number of steps from the first level."""
        return level - self.low if self.step == 1 else self.high - level

    def at(self, rate: Expr, level: Expr) -> Expr:
        return rate.xreplace({self.variable: level})


# For each kind, the value at the first level `_FIRST` and the last level `_LAST`.
_Entries = dict[str, Expr]
_FIRST, _LAST = Index("i"), Index("j")


def _is_clock(recovery: Expr) -> bool:
    return isinstance(recovery, Str)


class ClockTables:
    """Adds the lines for the tables of each clock once. `has_runtime` tells whether the language is Python."""

    def __init__(self, lines: Lines, laws: Laws, has_runtime: bool) -> None:
        self._lines = lines
        self._laws = laws
        self._has_runtime = has_runtime
        self._entries: dict[_Levels, _Entries] = {}

    def __call__(self, atom: UnderClock) -> Expr:
        levels = _Levels.of(atom)
        if levels not in self._entries:
            self._entries[levels] = self._by_runtime(levels) if self._has_runtime else self._without_runtime(levels)
        kind = atom.args[1].name
        i, j = atom.args[-2:]
        entry = self._entries[levels][kind].xreplace({_FIRST: i, _LAST: j})
        if kind != "end" or not entry.has(Helper):
            return entry
        # The tables hold floats, in which this divisor may underflow.
        return compared(i, "==", j) * self._staying(levels, j) + compared(i, "!=", j) * entry

    def _staying(self, levels: _Levels, level: Expr) -> Expr:
        """Return the probability that the clock ends before the level changes."""
        pauses = [(rate, Duration(x.name if _is_clock(x) else x)) for rate, x in levels.pauses]
        return Duration(levels.clock, pauses).transform(levels.at(levels.total, level))

    def _recovery(self, recovery: Expr) -> Law:
        return self._laws.law(recovery.name) if _is_clock(recovery) else Exponential((recovery,))

    def _rates(self, levels: _Levels) -> list[Expr]:
        """Add the arrays of the rates onward and in total, in the order in which the levels are passed."""
        k = unused_index(levels.onward, levels.total)
        level = levels.low + k if levels.step == 1 else levels.high - k
        parts: list[Expr] = []
        for stem, what, rate in (
            ("onward", "the rate to the next level", levels.onward),
            ("total", "the rate of all events", levels.total),
        ):
            meaning = f"{what}, at each level that {levels.clock} may pass"
            part = self._lines.new_part(f"{levels.clock}_{stem}", meaning, (ZERO, levels.length - 1))
            self._lines.parts[Indexed(part, k)] = Helper("ordinary", levels.at(rate, level))
            parts.append(part)
        return parts

    def _table(self, levels: _Levels, stem: str, what: str, value: Expr) -> Expr:
        part = self._lines.new_part(f"{levels.clock}_{stem}", f"{what}, by the first and the last level")
        self._lines.parts[part] = value
        return part

    def _by_runtime(self, levels: _Levels) -> _Entries:
        law = passage(self._laws.law(levels.clock))
        pauses = [Helper("pair", rate, passage(self._recovery(recovery))) for rate, recovery in levels.pauses]
        value = Helper("under clock", law, *self._rates(levels), *pauses)
        tables = self._table(levels, "tables", f"the probability that {levels.clock} ends, and the times until", value)
        positions = levels.position(_FIRST), levels.position(_LAST)
        return {kind: Helper("entry", tables, number, *positions) for number, kind in enumerate(levels.kinds)}

    def _without_runtime(self, levels: _Levels) -> _Entries:
        return self._of_law(levels, self._laws.law(levels.clock))

    def _of_law(self, levels: _Levels, law: Law) -> _Entries:
        law = simplified(law)
        if isinstance(law, Mixture):
            parts = [(p, self._of_law(levels, part)) for p, part in law.parts]
            return {kind: sympy.Add(*(p * entries[kind] for p, entries in parts)) for kind in levels.kinds}
        rates = exponential_rates(law)
        if rates and len(rates) <= _MOST_STAGES:
            return self._by_stages(levels, rates)
        if levels.pauses:
            raise UnprintableError(f"pauses of {levels.clock}, whose law is not a few exponential stages")
        if not isinstance(law, Gamma | Fixed):
            raise UnprintableError(f"divided differences of the transform of a law of the kind {law.name}")
        shape = law.arguments[0] if isinstance(law, Gamma) else sympy.oo
        operands = *self._rates(levels), levels.length, shape, law.moment(1)
        entries: _Entries = {}
        for kind, what in (("end", "the probability that {} ends"), ("running", "the mean time for which {} runs")):
            table = self._table(levels, kind, what.format(levels.clock), Helper(f"{kind} table", *operands))
            entries[kind] = Helper("entry", table, levels.length, levels.position(_FIRST), levels.position(_LAST))
        return entries

    def _by_stages(self, levels: _Levels, rates: Sequence[Expr]) -> _Entries:
        """Add a recursion over the last level for the mean times in each stage, and in each of its pauses."""
        pauses = []
        for rate, recovery in levels.pauses:
            recovery_rates = exponential_rates(self._recovery(recovery)) or []
            if len(recovery_rates) != 1:
                raise UnprintableError(f"pauses of {levels.clock} that are not exponential")
            pauses.append((rate, recovery_rates[0]))
        i, j = _FIRST, _LAST
        is_rising = levels.step == 1
        ranges = (levels.low, j) if is_rising else (j, levels.high), (levels.low, levels.high)
        if (sympy.Tuple(levels.onward, levels.total).atoms(Index) - {levels.variable}) & {i, j}:
            raise UnprintableError("a rate with a sum over the index of a level")
        total = levels.at(levels.total, j)

        def inflow(part: Expr) -> Expr:
            before = j - levels.step
            return compared(i, "!=", j) * levels.at(levels.onward, before) * Indexed(part, i, before)

        arriving = compared(i, "==", j)
        sums = dict.fromkeys(levels.kinds, ZERO)
        for number, rate in enumerate(rates, 1):
            where = f"at level j in stage {number} of {levels.clock}, from level i"
            running = self._lines.new_part(f"{levels.clock}_running", f"the mean running time {where}", *ranges)
            paused = [
                self._lines.new_part(f"{levels.clock}_paused", f"the mean paused time {where}", *ranges) for _ in pauses
            ]
            entering, leaving = arriving + inflow(running), rate + total
            for part, (pausing, resuming) in zip(paused, pauses, strict=True):
                entering += inflow(part) * resuming / (resuming + total)
                leaving += pausing * total / (resuming + total)
            time = Indexed(running, i, j)
            self._lines.parts[time] = entering / leaving
            for part, (pausing, resuming) in zip(paused, pauses, strict=True):
                self._lines.parts[Indexed(part, i, j)] = (pausing * time + inflow(part)) / (resuming + total)
            for kind, part in zip(levels.kinds[1:], [running, *paused], strict=True):
                sums[kind] += Indexed(part, i, j)
            arriving = rate * time
        is_reached = compared(i, "<=" if is_rising else ">=", j)
        return {kind: is_reached * value for kind, value in (sums | {"end": arriving}).items()}
