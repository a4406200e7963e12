"""Makes a submodel of each group of units that no other group affects, and the rules that combine their measures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.vectors import summed
from derive.errors import TextError, TooLargeError
from derive.laws import Exponential, General
from derive.model.commands import GuardedCommands
from derive.model.decomposition import Combination, Decomposition, Submodel
from derive.model.queries import PassageMoment
from derive.model.records import Clock
from derive.model.source import Source
from derive.model.state_expressions import all_of, any_of, compared, negated, variables_in
from derive.model.structure import RateOrClock, SystemStructure, UnitGroup
from derive.planning.structure_function import StructureFunction
from derive.statespace.exploration import explore
from derive.statespace.reachable import ReachableStates
from derive.statespace.unit_commands import UnitCommands

# The most states of the joint diagram of all groups. If it has more, only the states up to a failure are explored.
_MOST_TOGETHER = 5000
_MOST_TOGETHER_WITH_CLOCKS = 300
# For more identical units, a binomial sum is longer than their chain's formula, and its coefficients may overflow.
_MOST_LIKE_UNITS = 12
_MOST_LIKE_UNITS_WITH_CLOCKS = 100


def _is_continuous(timing: RateOrClock, clocks: Mapping[str, Clock]) -> bool:
    law = clocks[timing].law if isinstance(timing, str) else General()
    return all(span.low != span.high for span in law.support())


def _has_clocks(group: UnitGroup) -> bool:
    return isinstance(group.life, str) or isinstance(group.repair, str)


def _is_solved_as_one_unit(structure: SystemStructure, group: UnitGroup) -> bool:
    """Tell whether a group's own units are independent, and few enough for a binomial sum."""
    never_waits = structure.crews >= group.count or not group.is_repaired
    most = _MOST_LIKE_UNITS_WITH_CLOCKS if _has_clocks(group) else _MOST_LIKE_UNITS
    return group.are_all_exposed and never_waits and group.count <= most


def has_independent_groups(structure: SystemStructure, clocks: Mapping[str, Clock]) -> bool:
    """Tell whether a system is a product of several factors that can be solved by themselves.

    The long run of a product is the product of the long runs, unless fixed times make two factors periodic.
    """
    rates = [timing for group in structure.groups for timing in group.timings if not isinstance(timing, str)]
    if structure.stops or structure.share_crews or structure.pauses or any(map(variables_in, rates)):
        return False
    periodic_factors = 0
    for group in structure.repaired:
        copies = group.count if _is_solved_as_one_unit(structure, group) else 1
        has_random_repairs = copies == group.count and _is_continuous(group.repair, clocks)
        if not (has_random_repairs or _is_continuous(group.life, clocks)):
            periodic_factors += copies
    first, *others = structure.groups
    has_like_factors = first.count > 1 and _has_clocks(first) and _is_solved_as_one_unit(structure, first)
    return periodic_factors <= 1 and bool(others or has_like_factors)


def _split_coefficient(term: Expr) -> tuple[Expr, Expr]:
    """Return the factors of a term that are neither numbers nor depend on the state, and the rest."""
    factors = sympy.Mul.make_args(term)
    outside = [factor for factor in factors if not (factor.is_number or variables_in(factor))]
    return sympy.Mul(*outside), sympy.Mul(*(factor for factor in factors if factor not in outside))


class _Factor:
    """One independent group. Its submodel is the group's own diagram, or that of one of its `copies` of a unit."""

    def __init__(
        self,
        structure: SystemStructure,
        group: UnitGroup,
        clocks: Mapping[str, Clock],
        source: Source,
        decomposition: Decomposition,
    ) -> None:
        self.group = group
        self.copies = group.count if _is_solved_as_one_unit(structure, group) else 1
        self._decomposition = decomposition
        solved = replace(group, declared_count=ONE, declared_needed=ONE) if self.copies > 1 else group
        alone = SystemStructure(
            [solved], structure.declared_crews, stops=False, reserved_names=structure.reserved_names
        )
        self.units = units = UnitCommands(alone, clocks, source)
        self._explored = explored = ReachableStates(explore(units.commands, source))
        used = {name for copy in units.commands.pauses for name in (copy, units.clocks[copy].like)}
        own_clocks = explored.with_pauses({name: clock for name, clock in units.clocks.items() if name in used})
        failed = explored.columns(group.failed).astype(int)
        #: How many states of the whole group have each number of failed units.
        self.state_counts: list[int] = np.bincount(failed).tolist()

        def describe(state: int) -> tuple[str, str]:
            """Return the label by which the group's derivation speaks of a state."""
            if self.state_counts[failed[state]] > 1:
                return explored.shown(state), ""
            return (f"{failed[state]} failed" if solved.count > 1 else ("good", "failed")[failed[state]]), ""

        states = explored.states(describe)
        self.submodel = Submodel(group.name, states, explored.transitions(own_clocks), own_clocks, self.copies)
        if self.copies > 1 and len(self.state_counts) > 1:
            self.state_counts = [math.comb(self.copies, k) if own_clocks else 1 for k in range(self.copies + 1)]

    def _values(self, expression: Expr) -> list[Expr]:
        """Return the value of an expression at each number of failed units."""
        values = [expression.xreplace({self.group.failed: sympy.Integer(k)}) for k in range(len(self.state_counts))]
        for failed, value in enumerate(values):
            if value.has(sympy.nan, sympy.zoo, sympy.I):
                raise TextError(f"it has no value where {self.group.failed.name} is {failed}")
        return values

    def share_of_states(self, condition: Expr) -> Expr:
        """Return the fraction of the group's states in which a condition holds."""
        counts = (holds * count for holds, count in zip(self._values(condition), self.state_counts, strict=True))
        return sympy.Add(*counts) / sum(self.state_counts)

    def _submodel_mean(self, expression: Expr) -> Expr:
        values = self._values(expression)
        if set(values) == {ZERO}:
            return ZERO
        mean = self._decomposition.in_submodel(self.submodel, self._explored.average(expression))
        if set(values) == {ZERO, ONE}:
            if self.copies == self.group.count:
                subject = "a unit of {}" if self.copies > 1 else "{}"
                phrase = f"{subject} is {'good' if values[0] else 'failed'}"
            else:
                counts = " or ".join(str(failed) for failed, holds in enumerate(values) if holds)
                phrase = f"the number of failed units of {{}} is {counts}"
            self._decomposition.phrases[mean] = f"the probability that {phrase}"
        return mean

    def _unit_probabilities(self) -> tuple[Expr, Expr]:
        """Return the probabilities that one unit is good, and that it is failed."""
        failed = self.group.failed
        return self._submodel_mean(compared(failed, "==", 0)), self._submodel_mean(compared(failed, "==", 1))

    def mean(self, expression: Expr) -> Expr:
        """Return the mean of an expression in the group's number of failed units."""
        copies = self.copies
        if copies == 1:
            return self._submodel_mean(expression)
        good, bad = self._unit_probabilities()
        values = self._values(expression)
        step = (values[-1] - values[0]) / copies
        is_linear = all(sympy.expand_mul(value - values[0] - k * step) == 0 for k, value in enumerate(values))
        if is_linear:
            return values[0] if len(set(values)) == 1 else values[0] * good + values[-1] * bad
        terms = (value * math.comb(copies, k) * bad**k * good ** (copies - k) for k, value in enumerate(values))
        return sympy.Add(*terms)

    def flow(self, failed: int, step: int) -> Expr:
        """Return the rate at which the number of failed units moves from one value by a step."""
        variable = self.group.failed
        before = failed if self.copies == 1 else int(step < 0)
        transition = compared(variable, "==", before), compared(variable, "==", before + step)
        rate = self._decomposition.in_submodel(self.submodel, self._explored.count([], [transition]))
        if self.copies == 1:
            return rate
        good, bad = self._unit_probabilities()
        others = self.copies - 1
        others_failed = failed - before
        ways = self.copies * math.comb(others, others_failed)
        return ways * rate * bad**others_failed * good ** (others - others_failed)

    def count(self, names: Sequence[str]) -> Expr:
        """Return the rate of those of some declared events and clocks that belong to this group."""
        known = {*(event.name for event in self.units.commands.events), *self.units.commands.pauses}
        events = [event for event in self.units.counted_events(names) if event in known]
        if not events:
            return ZERO
        return self.copies * self._decomposition.in_submodel(self.submodel, self._explored.count(events, []))


class IndependentGroups:
    """Turns the selections of a system of independent groups into composite queries of its `decomposition`.

    A first passage needs the groups together. Those states are `explored`: all if they are few, or up to a failure.
    """

    def __init__(self, structure: SystemStructure, clocks: Mapping[str, Clock], source: Source) -> None:
        self.decomposition = Decomposition(has_independent_groups=True)
        self._failed = negated(structure.works)
        self._factors = {
            group.failed: _Factor(structure, group, clocks, source, self.decomposition) for group in structure.groups
        }
        factors = self._factors.values()
        self._ranges = {variable: range(len(factor.state_counts)) for variable, factor in self._factors.items()}
        self._shares: dict[Expr, Expr] = {}
        self.average = cache(self._average)
        #: The number of states of the whole system.
        self.size = math.prod(sum(factor.state_counts) for factor in factors)
        laws = (clock.law.simplest() for factor in factors for clock in factor.submodel.clocks.values())
        is_markov = all(isinstance(law, Exponential) for law in laws)
        self._most = _MOST_TOGETHER if is_markov else _MOST_TOGETHER_WITH_CLOCKS
        self.is_whole = self.size <= self._most
        self._reaches_failure = self.is_whole or self._states_where(structure.works) <= self._most
        #: The commands of the groups together, unless even the states before a failure are too many.
        self.units = UnitCommands(structure, clocks, source) if self._reaches_failure else None
        self.explored = ReachableStates(explore(self._joint_commands(structure.works), source))
        self.uncountable = {clock for factor in factors for clock in factor.units.uncountable}
        if self.units:
            self.uncountable |= self.units.uncountable

    def _joint_commands(self, works: Expr) -> GuardedCommands:
        if not self.units:
            return GuardedCommands(dict.fromkeys(self._factors, 0), (), (), self._failed)
        commands = self.units.commands
        if self.is_whole:
            return commands
        return replace(
            commands, events=[replace(event, guard=all_of([works, event.guard])) for event in commands.events]
        )

    def _factor_of(self, expression: Expr) -> _Factor:
        (variable,) = variables_in(expression)
        return self._factors[variable]

    def _states_where(self, condition: Expr) -> float:
        function = StructureFunction(self._ranges, lambda part: self._factor_of(part).share_of_states(part))
        try:
            return int(function.formula(condition).expression * self.size)
        except TooLargeError:
            return math.inf

    def _combination(self, expression: Expr, on_whole_diagram: Expr | None) -> Combination:
        """Return the rule for the mean of an expression in the groups' numbers of failed units."""

        def factor_mean(part: Expr) -> Expr:
            return self._factor_of(part).mean(part)

        try:
            stable = StructureFunction(self._ranges, factor_mean).formula(expression)
            readable = StructureFunction(self._ranges, factor_mean, readable=True).formula(expression)
        except TooLargeError as error:
            return Combination(refusal=error)
        return Combination(stable, readable, on_whole_diagram=on_whole_diagram, holds_in_time=True)

    def _is_about_groups(self, *conditions: Expr) -> bool:
        """Tell whether conditions use only the numbers of failed units, and no other variable of the whole diagram."""
        return all(variables_in(condition) <= self._factors.keys() for condition in conditions)

    def condition_of(self, name: str) -> Expr | None:
        return self.explored.condition_of(name) if self.is_whole else None

    def time(self, condition: Expr) -> Expr:
        if not self._is_about_groups(condition):
            return self.explored.time(condition)
        if condition not in self._shares:
            both = condition, negated(condition)
            rules = [self._combination(side, self.explored.time(side) if self.is_whole else None) for side in both]
            self._shares |= dict(zip(both, self.decomposition.shares(*rules), strict=True))
        return self._shares[condition]

    def _average(self, expression: Expr) -> Expr:
        """Return the mean of an expression. Coefficients stay outside, where a cut-off point can be solved for."""
        terms = []
        for coefficient, part in summed(map(_split_coefficient, sympy.Add.make_args(expression))).items():
            rule = self._combination(part, None)
            if self.is_whole and not rule.refusal:
                rule = replace(rule, on_whole_diagram=self.explored.average(part))
            terms.append(coefficient * self.decomposition.composite(rule))
        return sympy.Add(*terms)

    def passage(self, moment: PassageMoment, condition: Expr) -> Expr:
        explored = self.explored
        ends_by_failure = self._reaches_failure and explored.where(condition)[explored.where(self._failed)].all()
        if self.is_whole or ends_by_failure:
            return explored.passage(moment, condition)
        is_in_reach = self.size <= limits.STATES
        size = f"{self.size:,}" if is_in_reach else f"{sympy.Float(self.size):.2g}"
        cause = f"this first passage needs the groups together, and their {size} states are more than {self._most:,}"
        refusal = TooLargeError(cause, Remedy.CONVERT) if is_in_reach else TooLargeError(cause)
        return self.decomposition.composite(Combination(refusal=refusal))

    def count(self, names: Sequence[str], transitions: Sequence[tuple[Expr, Expr]]) -> Expr:
        """Return the rate of some events. A clock has its declared name, since each diagram has its own copies."""
        on_whole_diagram = None
        if self.is_whole and self.units:
            on_whole_diagram = self.explored.count(self.units.counted_events(names), transitions)
            if not self._is_about_groups(*itertools.chain(*transitions)):
                return on_whole_diagram
        terms = [factor.count(names) for factor in self._factors.values()]
        if transitions:
            terms += self._flows(transitions)
        return self.decomposition.composite(self._combination(sympy.Add(*terms), on_whole_diagram))

    def _flows(self, transitions: Sequence[tuple[Expr, Expr]]) -> list[Expr]:
        """Return the terms of the rate of some transitions.

        A transition changes one group by one unit, and is counted if the other groups then meet both conditions.
        """
        terms = []
        for (variable, factor), step in itertools.product(self._factors.items(), (1, -1)):
            for failed in self._ranges[variable]:
                if failed + step not in self._ranges[variable]:
                    continue
                old = {variable: sympy.Integer(failed)}
                new = {variable: sympy.Integer(failed + step)}
                others = any_of(all_of([before.xreplace(old), after.xreplace(new)]) for before, after in transitions)
                if others != 0:
                    terms.append(factor.flow(failed, step) * others)
        return terms
