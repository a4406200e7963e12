"""Simplifies formulas with indices within a region: settles their conditions, or makes them limits of sums."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import sympy

from derive.algebra.atoms import ONE, ZERO, ClockAtom, Expr
from derive.algebra.finite_field import RandomPoint
from derive.algebra.indexed import Index, Indexed, OverIndex, Product, Sum, UnderClock, in_transforms, indices_in
from derive.model.state_expressions import SymbolicOperation, all_of, compared, is_condition, split_guards
from derive.solvers.symbolic.any_size.assumptions import Assumptions, as_choice, is_count
from derive.solvers.symbolic.any_size.inequalities import Region, between, equal, is_empty, not_negative, region_of
from derive.solvers.symbolic.any_size.letters import bound, opened
from derive.solvers.symbolic.sheets import symbols_in

# A sum or product with no more terms than this is written out.
_MOST_WRITTEN_OUT = 2


def indicator(region: Region) -> Expr:
    """Return the product of comparisons that is 1 in a region, and 0 outside."""
    if is_empty(region):
        return ZERO
    factors = []
    for inequality in region:
        reverse = inequality.opposite.relaxed(1)
        if reverse not in region:
            factors.append(inequality.comparison)
        elif inequality < reverse:
            factors.append(compared(inequality.sides[0], "==", inequality.sides[1]))
    return sympy.Mul(*factors)


def indicators(regions: Iterable[Region]) -> Expr:
    """Return the expression that is 1 in some disjoint regions, and 0 outside."""
    return sympy.Add(*map(indicator, regions))


def factors_apart(product: Expr) -> tuple[list[Expr], Expr]:
    """Return the conditions among a product's factors, and the product of the others."""
    conditions, others = split_guards(product)
    return conditions, sympy.Mul(*others)


def conditions_apart(product: Expr) -> tuple[Expr, Expr]:
    """Return the same, with the conditions joined into one."""
    conditions, rest = factors_apart(product)
    return all_of(conditions), rest


def at_indices(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Put values in the places of indices. A term whose condition then fails is 0, though it may divide by 0."""
    if expression in values or not expression.has(SymbolicOperation):
        return expression.xreplace(values)
    if expression.is_Mul and any(x.xreplace(values) == 0 for x in factors_apart(expression)[0]):
        return ZERO
    return expression.func(*(at_indices(x, values) for x in expression.args))


def has_conditions(expression: Expr) -> bool:
    return any(map(is_condition, expression.atoms(SymbolicOperation)))


def are_equal(first: Expr, second: Expr) -> bool:
    """Tell whether two expressions are the same rational function of their leaves, and have a value."""
    if first.has(sympy.nan, sympy.zoo) or second.has(sympy.nan, sympy.zoo):
        return False
    try:
        return first == second or RandomPoint().value(first - second) == 0
    except ValueError:
        return False


def _cases_of_divisor(product: Expr) -> list[Expr]:
    """Return a product as one term for each of some conditions, if it has their sum and may divide by 0 elsewhere.

    Only a condition that is a factor itself makes a term 0 where that has no value.
    """
    if not any(x.is_Pow and x.exp.is_negative and indices_in(x.base) for x in product.args):
        return []
    sums = (x for x in product.args if x.is_Add and all(conditions_apart(term)[1] == 1 != term for term in x.args))
    total = next(sums, None)
    return [] if total is None else [condition * (product / total) for condition in total.args]


def _in_index(region: Region) -> list[Expr]:
    return [x.slack for x in region if x.has_indices]


class Simplifier:
    """Simplifies under some assumptions. Call it on an expression, and the region in which that is used."""

    def __init__(self, assumptions: Assumptions) -> None:
        self.assumptions = assumptions
        self._known: dict[tuple[Expr, Region, Region], Expr] = {}

    def __call__(self, expression: Expr, within: Region = ()) -> Expr:
        key = expression, within, self.assumptions.region
        if key not in self._known:
            is_plain = not expression.has(SymbolicOperation, OverIndex)
            self._known[key] = expression if is_plain else self._simplified(expression, within)
        return self._known[key]

    def _simplified(self, expression: Expr, within: Region) -> Expr:
        if isinstance(expression, UnderClock):
            return expression
        if isinstance(expression, OverIndex):
            term, index = opened(expression, *_in_index(within))
            close = self.sum if isinstance(expression, Sum) else self.product
            return close(term, index, self(expression.low, within), self(expression.high, within), within)
        condition, rest = conditions_apart(expression)
        if rest != expression:
            return sympy.Add(*(self.only_in(x, rest, within) for x in self.assumptions.where(condition, within)))
        if isinstance(expression, SymbolicOperation) and expression.kind in ("min", "max", "if"):
            return self._choice(expression, within)
        if expression.is_Mul and (cases := _cases_of_divisor(expression)):
            return self(sympy.Add(*cases), within)
        result = expression.func(*(self(x, within) for x in expression.args))
        if result.is_Add:
            return self._with_cases_joined(result, within)
        # A factor may have become a condition, which then covers the others.
        has_new_condition = result != expression and conditions_apart(result)[0] != 1
        return self(result, within) if result.is_Mul and has_new_condition else result

    def _with_cases_joined(self, total: Expr, within: Region) -> Expr:
        """Join the terms of a sum that differ only in conditions, of which no two hold together."""
        conditions: dict[Expr, list[Expr]] = {}
        for term in total.args:
            condition, rest = conditions_apart(term)
            conditions.setdefault(rest, []).append(condition)
        terms = []
        for rest, alternatives in conditions.items():
            regions = [x for condition in alternatives for x in self.assumptions.where(condition, within)]
            if len(alternatives) > 1 and all(self.assumptions.excludes(within, *x) for x in combinations(regions, 2)):
                regions = self.assumptions.union(regions, within)
            terms += [indicator(region) * rest for region in regions]
        return sympy.Add(*terms)

    def only_in(self, region: Region, value: Expr, within: Region) -> Expr:
        """Return the expression that has a value in a region, and is 0 elsewhere."""
        if self.assumptions.rule_out(within, region):
            return ZERO
        region = tuple(x for x in region if x.has_indices or not self.assumptions.rule_out(within, [x.opposite]))
        inside = self(value, region_of(within, region))
        if not region or inside == 0:
            return inside
        # A part has no value outside its range, but a rate such as (n - k) λ is 0 by itself.
        if not inside.has(Indexed, OverIndex, ClockAtom):
            outside = self.assumptions.difference([within], [region])
            if all(self.at_point(inside, x) == 0 for x in outside):
                return inside
        return indicator(region) * inside

    def at_point(self, expression: Expr, region: Region) -> Expr:
        """Return an expression within a region, with a value for each index that has only one there."""
        expression = self(expression, region)
        for index in indices_in(expression):
            if (value := self.assumptions.point(region, index)) is not None:
                expression = self(at_indices(expression, {index: value}), region)
        return expression

    def by_zones(self, expression: Expr, within: Region) -> list[tuple[Region, Expr]]:
        """Split a region by the conditions that are factors in an expression. Returns each zone with its formula."""
        expression = self(expression, within)
        bound_indices = [total.index for total in expression.atoms(OverIndex)]
        conditions = [x for x in expression.atoms(SymbolicOperation) if is_condition(x) and not x.has(*bound_indices)]
        conditions.sort(key=sympy.default_sort_key)
        regions = (x for condition in conditions for x in self.assumptions.where(condition, within))
        zones = self.assumptions.split([within], dict.fromkeys(x for region in regions for x in region))
        return [(zone, self(expression, zone)) for zone in zones]

    def as_one(self, expression: Expr, within: Region) -> Expr:
        """Return an expression without its conditions, if the formula of one zone holds in all."""
        zones = self.by_zones(expression, within)
        for _, formula in sorted(zones, key=lambda zone: symbols_in(zone[1])):
            if not formula.has(Indexed) and all(self.agree(formula, other, zone) for zone, other in zones):
                return formula
        return self(expression, within)

    def agree(self, first: Expr, second: Expr, region: Region) -> bool:
        """Tell whether two expressions are equal throughout a region."""
        # As it is printed, the transform of a survival function is 0/0 where its argument is 0.
        first, second = (self.at_point(in_transforms(x), region) for x in (first, second))
        return are_equal(first, second)

    def _choice(self, operation: SymbolicOperation, within: Region) -> Expr:
        """Simplify a minimum, a maximum or a choice by a condition."""
        assumptions = self.assumptions
        condition, *values = as_choice(operation)
        holds = [region_of(within, x) for x in assumptions.where(condition, within)]
        sides = holds, assumptions.difference([within], holds)
        for value, other, regions in zip(values, values[::-1], sides[::-1], strict=True):
            gaps = (piece for region in regions for piece in assumptions.pieces(value - other, region))
            if all(self._is_zero(gap, region) for region, gap in gaps):
                return self(value, within)
        if operation.kind != "if":
            return SymbolicOperation(operation.kind, *(self(x, within) for x in operation.operands))
        return self(condition * values[0] + SymbolicOperation("not", condition) * values[1], within)

    def _is_zero(self, expression: Expr, region: Region) -> bool:
        if self.at_point(expression, region) == 0:
            return True
        return is_count(expression) and self.assumptions.implies(region, equal(expression, ZERO))

    def sum(self, term: Expr, index: Index, low: Expr, high: Expr, within: Region = ()) -> Expr:
        """Return a sum over an index that is free in its term."""
        term = self(term, region_of(within, between(low, index, high)))
        condition, rest = conditions_apart(term)
        if condition != 1:
            regions = self.assumptions.where(condition, region_of(within, between(low, index, high)))
            return sympy.Add(*(self._narrowed(rest, index, (low, high), x, within) for x in regions))
        if cases := self._by_cases(term, index):
            return sympy.Add(*(self.sum(x, index, low, high, within) for x in cases))
        if (few := self._few(term, index, low, high, within)) is not None:
            return sympy.Add(*few)
        constant, varying = term.as_independent(index, as_Add=False)
        if constant == 0:
            return ZERO
        if varying != 1 or not self.is_in_order(low, high, within):
            return constant * bound(Sum, varying, index, low, high)
        return constant * (high - low + 1)

    def is_in_order(self, low: Expr, high: Expr, within: Region) -> bool:
        """Tell whether there are high - low + 1 values from one limit to another, which may be none."""
        gaps = self.assumptions.pieces(high - low + 1, within)
        return all(self.assumptions.rule_out(region, [not_negative(gap).opposite]) for region, gap in gaps)

    @staticmethod
    def _by_cases(term: Expr, index: Index) -> Sequence[Expr]:
        """Return a term as several, if it has a sum of cases that each hold for some values of the index only."""
        for factor in sympy.Mul.make_args(term):
            conditions = [conditions_apart(x)[0] for x in factor.args] if factor.is_Add else []
            if any(x.has(index) for x in conditions):
                cases: dict[Expr, Expr] = {}
                for condition, case in zip(conditions, factor.args, strict=True):
                    cases[condition] = cases.get(condition, ZERO) + conditions_apart(case)[1]
                return [condition * case * (term / factor) for condition, case in cases.items()]
        return ()

    def _narrowed(self, term: Expr, index: Index, limits: tuple[Expr, Expr], region: Region, within: Region) -> Expr:
        """Return the sum over those values of an index that are in a region."""
        assumptions = self.assumptions
        whole = region_of(region, between(limits[0], index, limits[1]))
        outer = tuple(x for x in region if not x.coefficient(index))
        if (value := assumptions.point(region_of(whole, within), index)) is not None:
            return self(at_indices(indicator(whole) * term, {index: value}), within)
        ends = []
        for limit, sign, extreme in zip(limits, (1, -1), ("max", "min"), strict=True):
            bounds = [x.bound(index) for x in region if x.coefficient(index) == sign]
            ends.append(self(SymbolicOperation(extreme, limit, *bounds), within))
        if others := tuple(x for x in region if abs(x.coefficient(index)) > 1):
            return indicator(outer) * bound(Sum, indicator(others) * term, index, *ends)
        return self.only_in(outer, self.sum(term, index, ends[0], ends[1], region_of(within, outer)), within)

    def product(self, term: Expr, index: Index, low: Expr, high: Expr, within: Region = ()) -> Expr:
        """Return a product over an index that is free in its term."""
        term = self(term, region_of(within, between(low, index, high)))
        if (few := self._few(term, index, low, high, within)) is not None:
            return sympy.Mul(*few)
        return ONE if term == 1 else bound(Product, term, index, low, high)

    def _few(self, term: Expr, index: Index, low: Expr, high: Expr, within: Region) -> list[Expr] | None:
        """Return the terms from one value of an index to another, if their number is small and known."""
        if self.assumptions.excludes(within, between(low, index, high)):
            return []
        count = high - low + 1
        if not count.is_Integer or count > _MOST_WRITTEN_OUT:
            return None
        return [self(at_indices(term, {index: low + k}), within) for k in range(count.p)]
