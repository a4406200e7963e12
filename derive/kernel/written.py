"""Checks the entries that the user wrote in the table `[kernel]` of a model file, and builds a `Kernel` from them.

The probabilities of leaving each state must sum to that of entering it. The user gives only transitions, so the
probability of staying in a state is derived, as its inflow minus its outflow. This module also finds which entries are
possible at the model's values, and cuts the kernel at the target states of a first passage.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import NamedTuple, TypeAlias

import sympy

from derive.algebra import atoms
from derive.algebra.atoms import ONE, ZERO, Cdf, ClockAtom, Difference, Expr, Pdf, Survival, is_negative_term, s, t
from derive.algebra.conditions import Condition
from derive.algebra.field import Field, factored, is_zero
from derive.algebra.shorten import tidy
from derive.algebra.validity import factors_of_numerator
from derive.algebra.vectors import summed
from derive.digraphs import reachable
from derive.errors import DeriveError, ModelError, Problem
from derive.kernel.periods import Kernel, Period, Stay, Step
from derive.kernel.regular import regular
from derive.kernel.signs import delay_signs, probability_signs
from derive.kernel.transforms import at_zero, familiar, with_laws
from derive.kernel.written_entries import EntryConverter, SplitEntry
from derive.laws import Fixed
from derive.model import queries
from derive.model.explicit import ExplicitModel
from derive.model.instants import cycles_take_time, means_that_may_vanish
from derive.model.records import Transition
from derive.model.source import Key
from derive.model.unknowns import Unknowns
from derive.statespace.presence import CandidateTransition, Presence
from derive.statespace.states import Label, StateSpace, Successor
from derive.statespace.supports import SURE, Possibility, Supports

# The name of a regenerative state, followed by those of the states entered since, at non-regenerative points.
_Path: TypeAlias = tuple[str, ...]

# A longer formula in a message explains nothing.
_LONGEST_FORMULA = 300


class _Imbalance(NamedTuple):
    """A path whose probabilities of being entered and of being left are not identically equal."""

    path: _Path
    inflow: Expr
    outflow: Expr


class WrittenKernel:
    """The entries of `[kernel]`, and the conditions under which they are a kernel."""

    def __init__(self, space: StateSpace, unknowns: Unknowns) -> None:
        self.space = space
        self.unknowns = unknowns
        self.model = unknowns.model
        self._numbers = {name: k for k, name in enumerate(space.names)}
        self._converter = EntryConverter(self.model)
        self._regular = cache(regular)
        #: The laws that the entries spell out, such as the fixed time in exp(-sT).
        self.built_in = self._converter.built_in
        self.conditions: list[Condition[Expr]] = []
        #: The conditions on sums of probabilities that contain integrals, and so can be checked only numerically.
        self.open_sums: list[Condition[Expr]] = []
        #: The clocks for which the entries do not show how often they end.
        self.uncountable: set[str] = set()
        #: The formula for each parameter that the sums of probabilities *tie* to others, such as 1 - p for q.
        self.tied: dict[Expr, Expr] = {}

        self._check_sums(self._convert_with_ties())
        self._periods = {number: self._period(state) for state, number in self._numbers.items()}
        laws = {name: clock.law for name, clock in self.model.clocks.items()}
        means = means_that_may_vanish(laws | self.built_in)
        if means:
            self.conditions += cycles_take_time(self.model, means, list(self._instant_transitions(means)))
        if not self.model.only_start:
            self._periods[space.initial] = self._initial_period()
        for name, clock in self.model.clocks.items():
            if clock.like:
                # Like clocks have one symbol in the entries.
                self.uncountable |= {name, clock.like}

    def _in_unknowns(self, expression: Expr) -> Expr:
        return self.unknowns.working(expression).xreplace(self.tied)

    def _convert_with_ties(self) -> list[_Imbalance]:
        """Convert the entries, again after each new tie between parameters, and return the sums that still differ."""
        while True:
            self._convert_entries()
            imbalances = list(self._imbalances())
            tie = self._find_tie(imbalances)
            if not tie:
                return imbalances
            self.tied = {symbol: value.xreplace(tie) for symbol, value in self.tied.items()} | tie

    def _convert_entries(self) -> None:
        """Convert all entries, and list each under the path that it leaves and the path that it enters."""
        self._leaving: dict[_Path, list[SplitEntry]] = defaultdict(list)
        self._entering: dict[_Path, SplitEntry] = {}
        problems = []
        for entry in self.model.kernel:
            try:
                flow = self._converter.convert(entry, self._in_unknowns(entry.value))
            except DeriveError as error:
                problems.append(self.model.source.problem(entry.key, str(error)))
                continue
            self._leaving[entry.path[:-1]].append(flow)
            if not entry.regenerates:
                self._entering[entry.path] = flow
        if problems:
            raise ModelError(problems)

    def _inflows(self, path: _Path) -> list[SplitEntry]:
        """Return the entry that leads into a path. A regeneration has none, since it is entered with probability 1."""
        return [self._entering[path]] if len(path) > 1 else []

    def _regular_sum(self, flows: Sequence[SplitEntry]) -> Expr:
        """Return the sum of the transforms of some entries, in the regular form."""
        return sympy.Add(*(self._regular(flow.in_transforms) + flow.in_integrals for flow in flows))

    def _probability(self, flows: Sequence[SplitEntry]) -> Expr:
        """Return the total probability of some entries, in the familiar form."""
        return with_laws(familiar(at_zero(self._regular_sum(flows))), self.built_in)

    def _imbalances(self) -> Iterator[_Imbalance]:
        """Yield each path whose inflow and outflow are not identically equal. An absorbing state needs no outflow."""
        for path in dict.fromkeys([*self._leaving, *self._entering]):
            inflows = self._inflows(path)
            outflows = self._leaving[path]
            inflow = self._probability(inflows) if inflows else ONE
            outflow = self._probability(outflows)
            if not is_zero(inflow - outflow) and (inflows or any(flow.transform != 0 for flow in outflows)):
                yield _Imbalance(path, inflow, outflow)

    def _find_tie(self, imbalances: Sequence[_Imbalance]) -> dict[Expr, Expr]:
        """Return a substitution that balances a sum, if there is one, and add its condition.

        Where a sum holds only because the model's values have p + q = 1, the substitution is 1 - p for q.
        """
        values = {sympy.Symbol(name): value for name, value in self.model.values.items()}
        for path, inflow, outflow in imbalances:
            field = Field([inflow, outflow])
            for polynomial, _ in factored(field(inflow - outflow).numerator)[1]:
                factor = field.expression(polynomial)
                if len(factor.free_symbols) > 1 and polynomial.total_degree() == 1 and factor.xreplace(values) == 0:
                    symbol = max(factor.free_symbols, key=lambda x: list(values).index(x))
                    subject = f"the sums tie {symbol} to other parameters (to vary them, define it so): {factor}"
                    self.conditions.append(Condition(factor, "= 0", subject, self._key(path)))
                    return {symbol: symbol - factor / factor.diff(symbol)}
        return {}

    def _key(self, path: _Path) -> Key:
        """Return the place in the model file at which a message about a path points."""
        flows = self._leaving[path] or [self._entering[path]]
        return flows[0].entry.key

    def _check_sums(self, imbalances: Sequence[_Imbalance]) -> None:
        """Refuse the sums of probabilities that are wrong. A sum that contains integrals becomes a condition."""
        problems: list[Problem] = []
        for path, inflow, outflow in imbalances:
            place = " -> ".join([path[0], *(f"({state})" for state in path[1:])])
            gap = inflow - outflow
            if gap.has(sympy.Integral) and self._leaving[path]:
                entered = at_zero(self._regular_sum(self._inflows(path))) if len(path) > 1 else ONE
                share = at_zero(self._regular_sum(self._leaving[path])) / entered
                subject = f"the sum of the probabilities of leaving {place}, relative to entering it,"
                condition = Condition(share, "= 1", subject, self._key(path))
                self.conditions.append(condition)
                if not self._may_be_a_tie(gap):
                    self.open_sums.append(condition)
            else:
                cause = f"the probabilities of leaving {place} sum to {self._shown(outflow)}, not {self._shown(inflow)}"
                if self.model.value_of(gap) == 0:
                    cause += " whatever the values are"
                problems.append(self.model.source.problem(self._key(path), cause))
        if problems:
            raise ModelError(problems)

    def _may_be_a_tie(self, gap: Expr) -> bool:
        """Tell whether a sum lacks only a relation such as p + q = 1, between parameters that have no values."""
        factors = (x for x in factors_of_numerator(gap) if x.is_Add and not x.has(sympy.Integral, ClockAtom))
        return any(self.model.value_of(x) is None and any(map(is_negative_term, x.args)) for x in factors)

    def _shown(self, value: Expr) -> str:
        """Return a sum as a message shows it: as a formula, a number or both."""
        if value.has(sympy.nan, sympy.zoo):
            return "infinity"
        number = self.model.put_values(value)
        figure = f"{float(number):.12g}" if number.is_Rational and abs(number) < sys.float_info.max else ""
        if value.is_Rational:
            return figure
        formula = str(atoms.to_plain_sympy(tidy(value, self.unknowns.abbreviations)))[:_LONGEST_FORMULA]
        return f"{formula} = {figure}" if figure else formula

    def _stay(self, path: _Path) -> Expr:
        """Return the transform of the probability of being at the end of a path: (inflow - outflow)/s."""
        inflows = self._inflows(path)
        outflows = self._leaving[path]
        net = (inflows[0].in_transforms if inflows else ONE) - sympy.Add(*(flow.in_transforms for flow in outflows))
        if all(flow.in_integrals == 0 for flow in (*inflows, *outflows)):
            return self._regular(net / s)
        # The totals cancel, though not term by term, so each term is taken relative to its total.
        in_transforms = self._regular((net - familiar(at_zero(self._regular(net)))) / s)
        yet_to_leave = sympy.Add(*(_tail_transform(flow.in_integrals) for flow in outflows))
        yet_to_enter = sum(_tail_transform(flow.in_integrals) for flow in inflows)
        return in_transforms + yet_to_leave - yet_to_enter

    def _period(self, state: str) -> Period:
        """Return the period that starts in a state, and add the conditions on the signs of its entries."""
        steps = []
        stays = []
        events = []
        paths: list[_Path] = [(state,)]
        # The list of paths grows during the loop.
        for path in paths:
            via = tuple(self._numbers[name] for name in path[1:])
            stays.append(Stay(via, self._numbers[path[-1]], self._stay(path)))
            for flow in self._leaving[path]:
                entry = flow.entry
                transform = self._regular_sum([flow])
                if transform == 0:
                    continue
                density = entry.value if self.model.expand(entry.value).has(t) and not self.unknowns.pins else None
                steps.append(Step(via, self._numbers[entry.path[-1]], entry.regenerates, transform, density))
                events += [(queries.transition_name(*entry.path[-2:]), transform), *self._clock_ends(transform)]
                if not entry.regenerates:
                    paths.append(entry.path)
                self.conditions += probability_signs(entry, transform)
                self.conditions += delay_signs(entry, self.unknowns.working(entry.value))
        return Period(tuple(steps), tuple(stays), summed(events))

    def _initial_period(self) -> Period:
        """Return the period that takes no time, and chooses among several initial states."""
        transitions = self.space.transitions[self.space.initial]
        choices = ((target, self._in_unknowns(label.weight)) for target, label in transitions)
        return Period(tuple(Step((), target, True, chance) for target, chance in choices if chance != 0), (), {})

    def _instant_transitions(self, means: Mapping[str, Expr]) -> Iterator[Transition]:
        """Yield the transitions of each period that would take no time if some of these clocks took none.

        Each clock is tried alone, and then all those together whose mean is 0 at the model's values.
        """
        zero_now = [name for name, mean in means.items() if self.model.value_of(mean) == 0]
        for state, period in self._periods.items():
            mean_time = familiar(at_zero(sympy.Add(*(stay.transform for stay in period.stays))))
            clocks = sorted({atom.clock for atom in mean_time.atoms(ClockAtom)} & means.keys())
            groups = [*((clock,) for clock in clocks), tuple(clock for clock in clocks if clock in zero_now)]
            for group in dict.fromkeys(groups):
                laws = dict.fromkeys(group, Fixed((ZERO,)))
                if not group or not is_zero(with_laws(mean_time, laws)):
                    continue
                source = self.space.origin(state)
                for step in period.steps:
                    if not step.regenerates:
                        continue
                    probability = with_laws(familiar(at_zero(step.transform)), laws)
                    if probability != 0:
                        target = self.space.origin(step.target)
                        yield Transition(source, target, probability, group[0], frozenset(), self._key((source,)))

    def _clock_ends(self, transform: Expr) -> Iterator[tuple[str, Expr]]:
        """Yield each term of an entry with the clock whose end it is. Other terms make their clocks uncountable."""
        for term in sympy.Add.make_args(transform):
            timed = [factor for factor in sympy.Mul.make_args(term) if factor.has(s)]
            if len(timed) == 1 and isinstance(timed[0], Difference) and not term.could_extract_minus_sign():
                yield from ((density.clock, term) for density in timed[0].args[0].atoms(Pdf))
            else:
                self.uncountable |= {atom.clock for factor in timed for atom in factor.atoms(ClockAtom)}

    def rates(self) -> list[Expr]:
        """Return the rates that the entries add to s, in the points of transforms and in denominators."""
        transforms = [step.transform for period in self._periods.values() for step in period.steps]
        points = {node for x in transforms for difference in x.atoms(Difference) for node in difference.args[1:]}
        points |= {power.base for x in transforms for power in x.atoms(sympy.Pow) if power.exp.is_negative}
        rates = (point.xreplace({s: ZERO}) / point.diff(s).xreplace({s: ZERO}) for point in points if point.has(s))
        return sorted({rate for rate in rates if not rate.has(sympy.zoo, sympy.nan, Difference, ClockAtom)}, key=str)

    def races(self) -> dict[str, set[str]]:
        """Return, for each state, the clocks that meet in one integral."""
        clocks: dict[str, set[str]] = defaultdict(set)
        for path, flows in self._leaving.items():
            clocks[path[0]] |= {atom.clock for flow in flows for atom in flow.in_integrals.atoms(ClockAtom)}
        return clocks

    def presence(self, model: ExplicitModel) -> Presence:
        """Return which entries exist at the values of this version of the model."""
        supports = Supports(model)
        candidates = []
        for state, period in self._periods.items():
            for step in period.steps:
                source = (state, *step.via)
                target = (step.target,) if step.regenerates else (*source, step.target)
                chance = _chance(step, supports)
                candidates.append(CandidateTransition(source, target, step.transform, _ending(state, step), chance))
        return Presence(model, self.space, candidates, [self.rates()])

    def kernel(self, targets: Collection[str] = (), without: Collection[Hashable] = ()) -> Kernel:
        """Return the kernel up to the first passage to some states, `without` the entries that have some endings."""
        goals = self.space.named(targets)
        periods = {
            state: _cut_at_goals(_without_endings(state, period, without), goals)
            for state, period in self._periods.items()
            if state not in goals
        }

        def successors(state: int) -> list[int]:
            return [step.target for step in periods[state].steps if step.regenerates] if state in periods else []

        states = sorted(periods.keys() & reachable([self.space.initial], successors))
        as_rates = {state: _as_rates(periods[state]) for state in states}
        rates = {state: transitions for state, transitions in as_rates.items() if transitions is not None}
        until = cache(partial(self.kernel, without=without))
        size = len(self.model.kernel)
        return Kernel(self.space, states, rates, periods.__getitem__, until, size, built_in=self.built_in)


def _ending(state: int, step: Step) -> Hashable:
    """Return the key by which `Presence` knows a step of the period that starts in a state."""
    return (state, *step.via, step.target), step.regenerates


def _chance(step: Step, supports: Supports) -> Possibility:
    """Return whether an entry is possible: it is if one of its terms is, and a term is if all its races are."""

    def chance_of_race(weight: Expr) -> Possibility:
        factors = sympy.Mul.make_args(weight)
        ending = [x.clock for x in factors if isinstance(x, Pdf)]
        running = [x.clock for x in factors if isinstance(x, Survival)]
        ended = [x.clock for x in factors if isinstance(x, Cdf)]
        if len(ending + running + ended) < 2:
            return SURE
        least_age = reduce(supports.later, map(supports.earliest, ended), ZERO)
        return supports.chance(ending[0] if ending else None, running, least_age)

    terms = []
    for term in sympy.Add.make_args(step.transform):
        races = [chance_of_race(x.args[0]) for x in sympy.Mul.make_args(term) if isinstance(x, Difference)]
        terms.append(min(races, key=lambda x: (x.possible, not x.is_contested), default=SURE))
    if possible := [x for x in terms if x.possible]:
        return min(possible, key=lambda x: len(x.because))
    return Possibility(False, tuple(relation for x in terms for relation in x.because), is_contested=True)


def _without_endings(state: int, period: Period, endings: Collection[Hashable]) -> Period:
    """Return a period without the steps that have these endings, and without all that follows those steps."""

    def is_reached(via: tuple[int, ...]) -> bool:
        return not any(((state, *via[:n]), False) in endings for n in range(1, len(via) + 1))

    steps = (step for step in period.steps if is_reached(step.via) and _ending(state, step) not in endings)
    return replace(period, steps=tuple(steps), stays=tuple(stay for stay in period.stays if is_reached(stay.via)))


def _tail_transform(transform: Expr) -> Expr:
    """Return (F(0) - F(s))/s for a combination F of `Difference` atoms, without subtracting."""
    replacements = {}
    for difference in transform.atoms(Difference):
        weight, *nodes = difference.args
        nodes_at_zero = [node.xreplace({s: ZERO}) for node in nodes]
        parts = (Difference(weight, *nodes_at_zero[: k + 1], *nodes[k:]) for k in range(len(nodes)))
        replacements[difference] = sympy.Add(*parts)
    return transform.xreplace(replacements)


def _cut_at_goals(period: Period, goals: frozenset[int]) -> Period:
    """Return a period in which every path ends at its first goal."""
    if not goals:
        return period
    before = (step for step in period.steps if goals.isdisjoint(step.via))
    steps = (replace(step, regenerates=step.regenerates or step.target in goals) for step in before)
    return Period(tuple(steps), tuple(stay for stay in period.stays if goals.isdisjoint(stay.via)), {})


def _as_rates(period: Period) -> list[Successor] | None:
    """Return a period as transitions with rates, or None if its entries are not those of exponential exits.

    Rates have the advantage that all of them may be 0.
    """
    if not period.steps or not period.stays:
        return [(step.target, Label(step.transform, event=False)) for step in period.steps]
    stay = period.stays[0].transform
    if len(period.stays) > 1 or stay == 0 or any(step.transform.has(Difference) for step in period.steps):
        return None
    transitions = [(step.target, Label(tidy(step.transform / stay, {}))) for step in period.steps]
    return None if any(label.weight.has(s) for _, label in transitions) else transitions
