"""Means over independent groups of units, and the life of a system whose units are never repaired."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy

from derive.algebra.atoms import ALL_TIME, ONE, ZERO, Cdf, Expr, Survival, t
from derive.algebra.indexed import Binomial
from derive.model.names import quoted
from derive.model.state_expressions import COMPARISONS, SymbolicOperation, is_condition, negated, variables_in
from derive.model.structure import SystemStructure, UnitGroup
from derive.solvers.symbolic.any_size.chain import StructureError
from derive.solvers.symbolic.any_size.parts import Parts
from derive.solvers.symbolic.any_size.systems import SizedSystem
from derive.solvers.symbolic.sheets import symbols_in

# The expansion by cases doubles with each group.
_MOST_GROUPS = 10


def mean_over_groups(
    expression: Expr, groups: Sequence[UnitGroup], mean_in: Callable[[UnitGroup, Expr], Expr], subtracts: bool
) -> Expr:
    """Return the mean of an expression, from means within single groups. Only if it `subtracts` is 1 - p used."""
    by_variable = {group.failed: group for group in groups}
    if len(groups) > _MOST_GROUPS:
        raise StructureError(f"it has more than {_MOST_GROUPS} groups of units")

    def mean(x: Expr) -> Expr:
        variables = sorted(variables_in(x), key=list(by_variable).index)
        if len(variables) <= 1:
            return mean_in(by_variable[variables[0]], x) if variables else x
        if x.is_Add:
            return sympy.Add(*map(mean, x.args))
        if x.is_Mul and sum(len(variables_in(factor)) for factor in x.args) == len(variables):
            return sympy.Mul(*map(mean, x.args))
        tests = [y for y in x.atoms(SymbolicOperation) if y.kind in COMPARISONS and variables_in(y) == {variables[0]}]
        if len(tests) != 1 or x.xreplace({tests[0]: ONE}).has(variables[0]):
            names = " and ".join(quoted(variable.name) for variable in variables[:2])
            raise StructureError(f"it combines {names} other than by one condition on each")
        holds = mean(tests[0])
        fails = 1 - holds if subtracts else mean(negated(tests[0]))
        if_true, if_false = (mean(x.xreplace({tests[0]: value})) for value in (ONE, ZERO))
        return holds * if_true + fails * if_false

    return mean(expression)


def life_without_repair(system: SizedSystem, goal: Expr, parts: Parts) -> Expr | None:
    """Return the MTSF as the integral of the reliability, if all units age from the start and none is repaired."""
    structure = system.model.system
    if not isinstance(structure, SystemStructure) or structure.repaired or system.are_coupled:
        return None
    works = system(structure.works)
    is_monotone = all(x.kind != "not" and x.kind != "==" for x in works.atoms(SymbolicOperation))
    if goal != negated(works) or not is_monotone or not all(group.are_all_exposed for group in structure.groups):
        return None

    def probability(group: UnitGroup, condition: Expr) -> Expr:
        assert is_condition(condition)
        count = system(group.declared_count)
        survival = Survival(group.life, t) if isinstance(group.life, str) else sympy.exp(-system(group.life) * t)
        failure = Cdf(group.life, t) if isinstance(group.life, str) else 1 - survival

        def binomial_sum(holds: Expr) -> Expr:
            def term(k: Expr) -> Expr:
                return holds.xreplace({group.failed: k}) * Binomial(count, k) * failure**k * survival ** (count - k)

            return parts.sum(term, ZERO, count)

        direct = binomial_sum(condition)
        return direct if parts.for_code else min(direct, 1 - binomial_sum(negated(condition)), key=symbols_in)

    return sympy.Integral(mean_over_groups(works, structure.groups, probability, not parts.for_code), ALL_TIME)
