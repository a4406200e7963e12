"""Derives the kernel of a state space as formulas for arbitrary laws.

Within a period, the probability of each state is a sum of exponentials in t. The integrals of a race are done on those
sums term by term, which gives transforms of the laws, or integrals that stay as they are. The sums come from the matrix
exponential exp(A t), whose entries are only named where they have no short closed form.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ZERO, Cdf, ClockAtom, Expr, MatrixEntry, Pdf, Survival, dummy_time, s, t
from derive.algebra.field import Field, Ratio
from derive.algebra.inverse_laplace import exponential_terms
from derive.algebra.shorten import Shortener, tidy
from derive.algebra.vectors import summed
from derive.digraphs import before_any_cycle, components, reachable
from derive.errors import TooLargeError
from derive.kernel.pauses import PausedPeriods, has_pause
from derive.kernel.periods import Kernel, Period, Stay, Step, flows_of, row_of
from derive.kernel.race import Entrance, Race, Tier, Weights
from derive.kernel.rate_matrix import RateMatrix, resolvent_row
from derive.kernel.transforms import at_zero, familiar, laplace
from derive.statespace.nesting import NotRegenerativeError
from derive.statespace.states import StateSpace, Timers, TransitionTable

# coefficient * t^power * exp(-rate t) * factor, as ((rate, power, factor), coefficient).
_Term: TypeAlias = tuple[tuple[Expr, int, Expr], Ratio]

# With more terms than this from one start, the entries of exp(A t) are named instead.
_MOST_TERMS = 600
# A weight with this many terms fills about as much of a page as one more entry.
_TERMS_IN_AN_ENTRY = 8


def kernel_of(space: StateSpace, matrices: list[RateMatrix[Expr]]) -> Kernel:
    """Return the kernel of a space. Each period is derived when it is first needed.

    A period that names the entries of exp(A t) adds A to `matrices`, where its place in the list is its number.
    """
    until = cache(lambda names: kernel_of(space.absorbing(names), matrices))
    race = cache(lambda state: _SymbolicRace(space, state, matrices).period())
    try:
        states = space.regenerative
    except NotRegenerativeError as error:
        return Kernel(space, (), {}, race, until, 0, matrices, why_not_regenerative=str(error))
    rates = {state: space.transitions[state] for state in states if not space.running[state]}
    size = _kernel_size(space)

    def kernel(variable: Expr) -> Kernel:
        paused = cache(lambda: _SymbolicPausedPeriods(space, variable, matrices))
        period = cache(lambda state: paused().as_period(state) if has_pause(space, state) else race(state))
        returns = (lambda: paused().resumption_transforms()) if space.has_pauses else dict
        return Kernel(space, states, rates, period, until, size, matrices, returns=returns)

    return replace(kernel(s), at_s_zero=kernel(ZERO)) if space.has_pauses else kernel(s)


def _kernel_size(space: StateSpace) -> int:
    """Return about how many entries the kernel of a space has. A long weight counts as several."""
    entries = {
        state: sum(1 + len(label.weight.args) // _TERMS_IN_AN_ENTRY for _, label in space.transitions[state])
        for state in space.reached
    }
    return sum(entries[state] for start in space.regenerative for state in space.subordinated_states(start))


class _SymbolicPausedPeriods(PausedPeriods[Expr]):
    """The periods of a space with pauses, as formulas.

    The `variable` is s, or 0 for a simpler kernel: at s = 0, a pause that surely ends where it began changes no rate.
    """

    def __init__(self, space: StateSpace, variable: Expr, matrices: list[RateMatrix[Expr]]) -> None:
        super().__init__(space, variable)
        self._matrices = matrices

    def constant(self, weight: Expr) -> Expr:
        return weight

    def tidied(self, value: Expr) -> Expr:
        return tidy(familiar(value), {})

    def weights(self, start: int) -> Weights[Expr]:
        space = self.censored
        region = set(space.subordinated_states(start))
        rows = [space.transitions[state] if state in region else [] for state in range(len(space.origins))]
        symbols = {x for row in rows for _, label in row for x in label.weight.free_symbols & self.resumptions.keys()}
        values = {symbol: self.value(symbol) for symbol in sorted(symbols, key=str)}
        transitions = TransitionTable.of(
            [(target, label._replace(weight=label.weight.xreplace(values))) for target, label in row] for row in rows
        )
        weights = _SymbolicRace(replace(space, transitions=transitions, initial=start), start, self._matrices).weights()
        if self.s == s:
            return weights
        return {state: {timer: at_zero(x) for timer, x in by_timer.items()} for state, by_timer in weights.items()}

    def resumption_transforms(self) -> dict[tuple[int, int], Expr]:
        """Return the transform of the time from the entry of each pause to each state in which it may resume."""
        return {
            (pause.entry, state): self.value(symbol)
            for symbol, (pause, state) in self.resumptions.items()
            if state is not None
        }

    def as_period(self, start: int) -> Period:
        """Return the period that starts in a state, as the kernel records it."""
        transforms = self.period(start)

        def via(state: int) -> tuple[int, ...]:
            return () if state == start else (state,)

        steps = tuple(Step(via(source), end.state, True, x) for (source, end), x in transforms.ends.items())
        stays = tuple(Stay(via(state), state, x) for state, x in transforms.stays.items())
        return Period(steps, stays, transforms.events)


def _integral_up_to_t(integrand: Expr, u: Expr) -> tuple[Expr, int]:
    """Return an integral over 0 < u < t, as a formula and an integer that divides it.

    The integral of f F^k, which comes from clocks that share a law, is done: it is F^(k + 1) over k + 1.
    """
    for density in integrand.atoms(Pdf):
        base, power = (integrand / density * Cdf(density.clock, u)).as_base_exp()
        if base == Cdf(density.clock, u) and density.args[1] == u:
            return Cdf(density.clock, t) ** power, int(power)
    return sympy.Integral(integrand, (u, 0, t)), 1


class _ExponentialSum:
    """A function of t that is a sum of terms coefficient * t^power * exp(-rate t) * factor."""

    def __init__(self, terms: Iterable[_Term] = ()) -> None:
        self.terms = [(key, coefficient) for key, coefficient in summed(terms).items() if coefficient]

    def __add__(self, other: _ExponentialSum) -> _ExponentialSum:
        return _ExponentialSum(self.terms + other.terms)

    def __mul__(self, other: _ExponentialSum) -> _ExponentialSum:
        return _ExponentialSum(
            ((rate + other_rate, power + other_power, factor * other_factor), coefficient * other_coefficient)
            for (rate, power, factor), coefficient in self.terms
            for (other_rate, other_power, other_factor), other_coefficient in other.terms
        )


class _SymbolicRace(Race[Expr, _ExponentialSum, Expr]):
    """Derives the kernel entries of one period as formulas. The age of the timers is always the symbol t."""

    def __init__(self, space: StateSpace, start: int, matrices: list[RateMatrix[Expr]]) -> None:
        super().__init__(space, start)
        self._matrices = matrices
        self._field = Field([label.weight for state in self.region for _, label in space.transitions[state]])
        self._shorten = cache(Shortener(self._field, {}))
        self._occupancy = cache(super().occupancy)

    def occupancy(self, tier: Tier, age: Expr) -> dict[int, _ExponentialSum]:
        return self._occupancy(tier, age)

    def _single_term(self, factor: Expr = ONE, rate: Expr = ZERO) -> _ExponentialSum:
        """Return factor * exp(-rate t)."""
        return _ExponentialSum([((rate, 0, factor), self._field.one)])

    def _density(self, timer: int | None) -> Expr:
        return ONE if timer is None else Pdf(self.space.timers[timer].symbol, t)

    def constant(self, weight: Expr) -> _ExponentialSum:
        return _ExponentialSum([((ZERO, 0, ONE), self._field(weight))])

    def survival(self, timers: Timers, age: Expr) -> _ExponentialSum:
        return self._single_term(sympy.Mul(*(Survival(self.space.timers[k].symbol, age) for k in timers)))

    def first_occupancy(self, age: Expr) -> dict[int, _ExponentialSum]:
        return self._exponential_row(self.tiers[0], self.start)

    def occupancy_through(self, tier: Tier, entrance: Entrance, age: Expr) -> dict[int, _ExponentialSum]:
        density = self._density(entrance.ended)
        entry_time = dummy_time(len(self.tiers[0].timers) - len(tier.timers))
        return summed(
            (position, _ExponentialSum(self._convolution(before, density, after, entry_time)))
            for target, before in self.arrivals(entrance, age).items()
            for position, after in self._exponential_row(tier, tier.states[target]).items()
        )

    def tier_weights(self, tier: Tier, ended: int | None) -> dict[int, Expr]:
        def transform(term: _Term) -> Expr:
            (rate, power, factor), coefficient = term
            return self._shorten(coefficient) * laplace(factor * self._density(ended), power, s + rate)

        integrands = self.integrand(tier, ended, t)
        return {position: sympy.Add(*map(transform, function.terms)) for position, function in integrands.items()}

    def _successors(self, state: int) -> list[int]:
        return [target for target, _ in self.space.internal_rates(state)]

    def _exponential_row(self, tier: Tier, entry: int) -> dict[int, _ExponentialSum]:
        """Return the row of exp(A t) for one state of a tier, with each entry in the most explicit form that it has."""
        reached = reachable([entry], self._successors)
        try:
            row = self._entries_by_convolution(before_any_cycle(reached, self._successors))
        except TooLargeError:
            row = {}
        self._field.reset_budget(limits.FRACTION_WORK)
        if rest := [state for state in reached if state not in row]:
            row |= self._entries_by_roots(entry, reached, rest) or self._named_entries(entry, rest)
        return {tier.states.index(state): function for state, function in row.items()}

    def _entries_by_convolution(self, order: Sequence[int]) -> dict[int, _ExponentialSum]:
        """Return the entries of exp(A t) from the first of some states, which are in topological order."""
        field = self._field
        field.reset_budget(limits.REPORT_FRACTION_WORK)
        row: dict[int, _ExponentialSum] = {}
        inflows: dict[int, _ExponentialSum] = defaultdict(_ExponentialSum)
        for state in order:
            exit_rate = sum(map(field, self.space.exit_rates(state)), field.zero)
            sojourn = self._single_term(rate=exit_rate.expression())
            row[state] = _ExponentialSum(self._convolved_with_decay(inflows[state], exit_rate)) if row else sojourn
            for target, weight in self.space.internal_rates(state):
                inflows[target] += row[state] * self.constant(weight)
            if sum(len(function.terms) for function in row.values()) > _MOST_TERMS:
                raise TooLargeError("too many terms")
        return row

    def _convolved_with_decay(self, inflow: _ExponentialSum, exit_rate: Ratio) -> Iterator[_Term]:
        """Yield the terms of the convolution of an inflow with exp(-exit_rate t)."""
        number = self._field.number
        exit_formula = exit_rate.expression()
        for (rate, power, _), coefficient in inflow.terms:
            gap = self._field(rate) - exit_rate
            if not gap:
                yield (rate, power + 1, ONE), coefficient / number(power + 1)
                continue
            # Integration by parts lowers the power one step at a time.
            for lower in range(power, -1, -1):
                coefficient = coefficient / gap * number(1 if lower == power else lower + 1)
                yield (rate, lower, ONE), -coefficient
            yield (exit_formula, 0, ONE), coefficient

    def _entries_by_roots(
        self, entry: int, reached: Sequence[int], wanted: Sequence[int]
    ) -> dict[int, _ExponentialSum]:
        """Return entries of exp(A t) by inverting their transforms, or nothing if the result would not be useful.

        It is useful if the cycles are short and only one clock runs. A race of clocks leaves integrals in any case.
        """
        space = self.space
        longest_cycle = max(map(len, components(reached, self._successors)))
        if len(space.running[self.start]) > 1 or not 1 < longest_cycle <= limits.ROOTS_OF_A_CYCLE:
            return {}
        rates = RateMatrix.of(space, reached, lambda weight: weight).entries
        # The roots of a polynomial that holds the transforms of a pause could be neither differentiated nor checked.
        if any(rate.has(s, ClockAtom, sympy.Integral) for rate in rates.values()):
            return {}
        try:
            field = Field([*rates.values(), s], limits.REPORT_FRACTION_WORK)
            transforms = resolvent_row(field, rates, space.place(entry))
            inverses = {state: list(exponential_terms(transforms[space.place(state)])) for state in wanted}
            row = {
                state: [((rate, power, factor), self._field(coefficient)) for rate, power, factor, coefficient in terms]
                for state, terms in inverses.items()
            }
        except TooLargeError:
            return {}
        if sum(len(coefficient) for terms in row.values() for _, coefficient in terms) > _MOST_TERMS:
            return {}
        return {state: _ExponentialSum(terms) for state, terms in row.items()}

    def _named_entries(self, entry: int, wanted: Sequence[int]) -> dict[int, _ExponentialSum]:
        """Return entries of exp(A t) as `MatrixEntry` atoms, and add A to the kernel's matrices."""
        space = self.space
        matrix = RateMatrix.of(space, self._connected(entry), lambda weight: weight)
        if matrix not in self._matrices:
            self._matrices.append(matrix)
        number = 1 + self._matrices.index(matrix)
        symbols = sorted(sympy.Tuple(*matrix.entries.values()).free_symbols, key=str)
        return {
            state: self._single_term(MatrixEntry(number, space.place(entry), space.place(state), t, *symbols))
            for state in wanted
        }

    def _connected(self, entry: int) -> list[int]:
        """Return the states that rates join to a state in either direction, so that periods can share a matrix."""
        running = self.space.running
        neighbours: dict[int, list[int]] = {i: [] for i in self.space.reached if running[i] == running[entry]}
        for state in neighbours:
            for target in self._successors(state):
                neighbours[state].append(target)
                neighbours[target].append(state)
        return sorted(reachable([entry], neighbours.__getitem__))

    def _convolution(self, before: _ExponentialSum, density: Expr, after: _ExponentialSum, u: Expr) -> Iterator[_Term]:
        """Yield the terms of the integral over 0 < u < t of before(u) density(u) after(t - u)."""
        field = self._field
        for (rate, power, factor), coefficient in before.terms:
            for (later_rate, later_power, later_factor), later_coefficient in after.terms:
                gap = (field(rate) - field(later_rate)).expression()
                rest = sympy.exp(-gap * u) * (factor * density).xreplace({t: u}) * later_factor.xreplace({t: t - u})
                # The binomial theorem expands the power of t - u.
                for k in range(later_power + 1):
                    integral, divisor = _integral_up_to_t(u ** (power + k) * rest, u)
                    binomial = field.number((-1) ** k * math.comb(later_power, k)) / field.number(divisor)
                    yield (later_rate, later_power - k, integral), coefficient * later_coefficient * binomial

    def _unique_paths(self) -> dict[int, tuple[int, ...]] | None:
        """Return the path from the start to each state of the period, or None if some state has two paths."""
        sources: dict[int, set[int]] = {state: set() for state in self.region}
        for state in self.region:
            for target, label in self.space.transitions[state]:
                if label.kept and target != state:
                    sources[target].add(state)
        if sources[self.start] or any(len(before) > 1 for before in sources.values()):
            return None
        paths: dict[int, tuple[int, ...]] = {self.start: ()}
        for state in self.region[1:]:
            paths[state] = (*paths[sources[state].pop()], state)
        return paths

    def period(self) -> Period:
        """Return the period as the kernel records it.

        Entries at non-regenerative points are listed only if each can happen at most once.
        """
        weights = self.weights()
        unique_paths = self._unique_paths()
        paths = unique_paths or {state: () if state == self.start else (state,) for state in self.region}
        flows = flows_of(self.space, weights, lambda weight: weight)
        steps = summed(
            ((paths[source], target, not label.kept), flow)
            for source, target, label, flow in flows
            if not label.kept or (unique_paths and target != source)
        )
        return Period(
            tuple(Step(via, target, regenerates, flow) for (via, target, regenerates), flow in steps.items()),
            tuple(Stay(paths[state], state, weights[state][None]) for state in self.region),
            row_of(self.space, flows, {}, in_rates=False).events,
        )
