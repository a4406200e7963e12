"""Derives the kernel of a diagram, for arbitrary laws.

Between regenerations all clocks have the same age t. The probability of being in a state is then
φ(t) times the survival functions of its clocks, where φ sums the exponential moves that lead there.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import sympy

from derive import limits
from derive.errors import TooLargeError
from derive.formula.atoms import ONE, ZERO, Cdf, Expr, MatrixEntry, Pdf, Survival, dummy_time, s, t
from derive.formula.field import Field, Ratio
from derive.formula.shorten import Shortener
from derive.graphs import before_any_cycle, reachable
from derive.kernel.diagram import Diagram, Move
from derive.kernel.levels import descents, levels_of
from derive.kernel.record import Kernel, Matrix, Period, Stay, Step, rate_period, summed
from derive.kernel.transforms import laplace

# The sum of coefficient * t^power * exp(-rate t) * factor, keyed by (rate, power, factor).
Terms: TypeAlias = dict[tuple[Expr, int, Expr], Ratio]

# With more terms than this from one start, the entries of exp(A t) are named instead.
_MOST_TERMS = 600


def kernel_of(diagram: Diagram, matrices: list[Matrix] | None = None) -> Kernel:
    named = [] if matrices is None else matrices
    rates = {state: diagram.moves[state] for state in diagram.regenerative if not diagram.running[state]}

    sizes = {state: sum(1 + len(m.weight.args) // 8 for m in moves) for state, moves in diagram.moves.items()}

    def period(state: str) -> Period:
        return rate_period(state, rates[state]) if state in rates else _Derivation(diagram, state, named).period()

    return Kernel(
        diagram.initial,
        diagram.regenerative,
        rates,
        period,
        lambda origins: kernel_of(diagram.absorbing(origins), named),
        sum(sizes[state] for start in diagram.regenerative for state in diagram.region(start)),
        diagram.stages,
        named,
    )


def _add(total: Terms, key: tuple[Expr, int, Expr], coefficient: Ratio) -> None:
    total[key] = total[key] + coefficient if key in total else coefficient
    if not total[key]:
        del total[key]


class _Derivation:
    """The period that starts in one state."""

    def __init__(self, diagram: Diagram, start: str, matrices: list[Matrix]) -> None:
        self.diagram, self.start, self.matrices = diagram, start, matrices
        self.region = diagram.region(start)
        self.field = Field([move.weight for state in self.region for move in diagram.moves[state]])
        self.shorten = Shortener(self.field, {})

    def _leaving(self, state: str) -> list[Expr]:
        return [move.weight for move in self.diagram.inner_moves(state) + self.diagram.leaks(state)]

    def _successors(self, state: str) -> list[str]:
        return [move.target for move in self.diagram.inner_moves(state)]

    def _spread(self, entry: str) -> dict[str, Terms]:
        """Return the row of exp(A t) for one state of a level."""
        reached = reachable([entry], self._successors)
        order = before_any_cycle(reached, self._successors)
        try:
            found = self._spread_in_order(order)
        except TooLargeError:
            found = {}
        self.field.renew(limits.FRACTION_WORK)
        if rest := [state for state in reached if state not in found]:
            found |= self._spread_by_name(entry, rest, self._connected(entry))
        return found

    def _connected(self, entry: str) -> list[str]:
        """Return the states that exponential moves join to this one, so that periods can share a matrix."""
        clocks = self.diagram.running[entry]
        links: dict[str, list[str]] = {
            state: [] for state, running in self.diagram.running.items() if running == clocks
        }
        for state in links:
            for target in self._successors(state):
                links[state].append(target)
                links[target].append(state)
        joined = set(reachable([entry], links.__getitem__))
        return [state for state in links if state in joined]

    def _spread_in_order(self, order: Sequence[str]) -> dict[str, Terms]:
        self.field.renew(limits.REPORT_FRACTION_WORK)
        inflows: dict[str, Terms] = defaultdict(dict)
        found: dict[str, Terms] = {}
        for state in order:
            rate = sum(map(self.field, self._leaving(state)), self.field.zero)
            found[state] = (
                self._convolved(inflows[state], rate) if found else {(rate.expression(), 0, ONE): self.field.one}
            )
            for move in self.diagram.inner_moves(state):
                for key, coefficient in found[state].items():
                    _add(inflows[move.target], key, coefficient * self.field(move.weight))
            if sum(map(len, found.values())) > _MOST_TERMS:
                raise TooLargeError("too many terms")
        return found

    def _convolved(self, inflow: Terms, exit_rate: Ratio) -> Terms:
        number, own_rate, result = self.field.number, exit_rate.expression(), Terms()
        for (rate, power, _), coefficient in inflow.items():
            gap = self.field(rate) - exit_rate
            if not gap:
                _add(result, (rate, power + 1, ONE), coefficient / number(power + 1))
                continue
            for lower in range(power, -1, -1):
                coefficient = coefficient / gap * number(1 if lower == power else lower + 1)
                _add(result, (rate, lower, ONE), -coefficient)
            _add(result, (own_rate, 0, ONE), coefficient)
        return result

    def _spread_by_name(self, entry: str, reached: Sequence[str], level: Sequence[str]) -> dict[str, Terms]:
        entries = {(state, state): -sympy.Add(*self._leaving(state)) for state in level}
        for state in level:
            moves = summed((move.target, move.weight) for move in self.diagram.inner_moves(state))
            entries |= {(state, target): rate for target, rate in moves.items()}
        known = [number for number, matrix in enumerate(self.matrices) if matrix.entries == entries]
        if not known:
            self.matrices.append(Matrix(tuple(level), entries))
        number = 1 + (known[0] if known else len(self.matrices) - 1)
        symbols = sorted(set().union(*(value.free_symbols for value in entries.values())), key=str)
        return {state: {(ZERO, 0, MatrixEntry(number, entry, state, t, *symbols)): self.field.one} for state in reached}

    def _occupancies(self) -> dict[str, Terms]:
        """Return φ for each state of the period."""
        found: dict[str, Terms] = {state: {} for state in self.region}
        for clocks, level in levels_of(self.diagram, self.region).items():
            if self.start in level:
                found |= self._spread(self.start)
            for descent in descents(self.diagram, self.region, clocks):
                move = descent.move
                inner = dummy_time(len(self.diagram.running[self.start]) - len(clocks))
                weight = sympy.Mul(
                    *(Survival(clock, t) for clock in descent.dropped), Pdf(move.clock, t) if move.clock else 1
                )
                for state, spread in self._spread(move.target).items():
                    for key, coefficient in self._after_descent(found[descent.source], weight, spread, inner):
                        _add(found[state], key, coefficient * self.field(move.weight))
        return found

    def _after_descent(
        self, before: Terms, weight: Expr, after: Terms, u: Expr
    ) -> Iterator[tuple[tuple[Expr, int, Expr], Ratio]]:
        """Yield the terms of the integral over 0 < u < t of before(u) weight(u) after(t - u)."""
        for (rate, power, factor), first in before.items():
            for (later_rate, later_power, later_factor), second in after.items():
                gap = (self.field(rate) - self.field(later_rate)).expression()
                rest = sympy.exp(-gap * u) * (factor * weight).xreplace({t: u}) * later_factor.xreplace({t: t - u})
                for k in range(later_power + 1):
                    integrand = u ** (power + k) * rest
                    integral = (
                        Cdf(integrand.clock, t) if isinstance(integrand, Pdf) else sympy.Integral(integrand, (u, 0, t))
                    )
                    binomial = self.field.number((-1) ** k * math.comb(later_power, k))
                    yield (later_rate, later_power - k, integral), first * second * binomial

    def _paths(self) -> dict[str, tuple[str, ...]]:
        """Return the path to each state if it is the only one, or else the state alone."""
        sources: dict[str, set[str]] = {state: set() for state in self.region}
        for state in self.region:
            for move in self.diagram.moves[state]:
                sources[move.target if move.kept else state] |= {state}
        only: dict[str, tuple[str, ...]] = {self.start: ()} if sources[self.start] <= {self.start} else {}
        for state in self.region[1:]:
            before = sources[state] - {state}
            if len(before) == 1 and before <= only.keys():
                only[state] = (*only[before.pop()], state)
        self.is_tree = len(only) == len(self.region)
        return only if self.is_tree else {state: () if state == self.start else (state,) for state in self.region}

    def period(self) -> Period:
        paths, stays = self._paths(), []
        steps: dict[tuple[tuple[str, ...], str, bool], Expr] = defaultdict(lambda: ZERO)
        events: list[tuple[str, Expr]] = []
        for state, terms in self._occupancies().items():
            clocks, transforms = sorted(self.diagram.running[state]), {}
            parts = [(self.shorten(coefficient), *key) for key, coefficient in terms.items()]
            for ended in (None, *clocks):
                weight = sympy.Mul(*((Pdf if clock == ended else Survival)(clock, t) for clock in clocks))
                transforms[ended] = sympy.Add(
                    *(c * laplace(x * weight, power, s + rate) for c, rate, power, x in parts)
                )
            stays.append(Stay(paths[state], state, transforms[None]))
            for move in self.diagram.moves[state]:
                flow = move.weight * transforms[move.clock]
                events += [(event, flow) for event in move.events]
                if self._is_listed(state, move):
                    steps[paths[state], move.target, not move.kept] += flow
        return Period(tuple(Step(*key, flow) for key, flow in steps.items()), tuple(stays), summed(events))

    def _is_listed(self, state: str, move: Move) -> bool:
        """Entries at non-regenerative points are listed only where each happens at most once."""
        return not move.kept or (self.is_tree and move.target != state)
