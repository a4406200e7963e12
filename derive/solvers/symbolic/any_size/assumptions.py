"""What a derivation assumes of the sizes, and the algebra of regions under those assumptions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.indexed import Index
from derive.model.state_expressions import SymbolicOperation, all_of, any_of, compared, is_condition, negated
from derive.solvers.symbolic.any_size.inequalities import (
    Inequality,
    Region,
    equal,
    is_empty,
    not_negative,
    region_of,
)
from derive.solvers.symbolic.any_size.letters import SizeSymbol


class Margins(NamedTuple):
    """How many of the smallest values a formula may leave out, if that spares it a case."""

    of_size: int
    #: Of the difference between sizes, as in n - m >= 2.
    of_difference: int

    def of(self, inequality: Inequality) -> int:
        return self.of_size if len(inequality.terms) == 1 else self.of_difference


LARGEST_MARGINS = Margins(2, 2)
NO_MARGINS = Margins(0, 0)


class Assumptions:
    """Inequalities between the sizes, each with a *margin* by which it is assumed to hold."""

    def __init__(self, given: Iterable[Inequality] = (), largest: Margins = NO_MARGINS) -> None:
        self._largest = largest
        self._margins = dict.fromkeys((x for x in given if x.terms), 0)
        #: The sizes for which everything that has been concluded holds.
        self.region = _with_margins(self._margins)

    def allows(self, inequality: Inequality) -> bool:
        """Tell whether an inequality could be a new assumption, which leaves room for large sizes."""
        is_new = not self.excludes([inequality.opposite])
        is_upper_bound = all(x < 0 for _, x in inequality.terms)
        with_room = {x: LARGEST_MARGINS.of(x) for x in (*self._margins, inequality)}
        has_room = not is_empty(_with_margins(with_room))
        return is_new and has_room and not is_upper_bound

    def assume(self, inequality: Inequality) -> bool:
        """Add an assumption if it is allowed, and tell whether it was."""
        if not self.allows(inequality):
            return False
        self._margins[inequality] = 0
        self.region = _with_margins(self._margins)
        return True

    def excludes(self, *groups: Iterable[Inequality]) -> bool:
        """Tell whether some regions have no point in common."""
        return is_empty(region_of(*groups, self.region))

    def rule_out(self, *groups: Iterable[Inequality]) -> bool:
        """Tell the same, after raising the margins if only the smallest sizes have such a point."""
        region = region_of(*groups)
        if self.excludes(region):
            return True
        margins = {x: self._largest.of(x) for x in self._margins}
        if not is_empty(region_of(region, _with_margins(margins))):
            return False
        for inequality, least in self._margins.items():
            enough = (
                margin
                for margin in range(least, margins[inequality] + 1)
                if is_empty(region_of(region, _with_margins(margins | {inequality: margin})))
            )
            margins[inequality] = next(enough)
        self._margins = margins
        self.region = _with_margins(margins)
        return True

    def implies(self, region: Region, consequences: Iterable[Inequality]) -> bool:
        """Tell whether some inequalities hold throughout a region."""
        return all(self.excludes(region, [x.opposite]) for x in consequences)

    def at_most(self, first: Expr, second: Expr, within: Region = ()) -> bool:
        return self.implies(within, [not_negative(second - first)])

    def reduced(self, region: Region, within: Region = ()) -> Region:
        """Return a region without the inequalities that follow from its others, within another region."""
        kept = list(region)
        for inequality in sorted(region, key=lambda x: (x.has_indices, -len(x.terms), x)):
            others = [x for x in kept if x != inequality]
            if self.excludes(within, others, [inequality.opposite]):
                kept = others
        return tuple(kept)

    def bounds(self, region: Region, index: Expr) -> tuple[list[Expr], list[Expr]]:
        """Return the lower and the upper bounds that a region gives an index."""
        tight = self.reduced(region)
        lows, highs = ([x.bound(index) for x in tight if x.coefficient(index) == sign] for sign in (1, -1))
        return lows, highs

    def point(self, region: Region, index: Expr) -> Expr | None:
        """Return the only value that an index can have in a region, if there is just one."""
        bounds = [x.bound(index) for x in region if abs(x.coefficient(index)) == 1]
        bounds.sort(key=lambda x: len(x.free_symbols))
        return next((x for x in bounds if self.implies(region, equal(index, x))), None)

    def difference(self, regions: Iterable[Region], removed: Iterable[Region], within: Region = ()) -> list[Region]:
        """Return what remains of some regions without some others. Disjoint regions stay disjoint."""
        remaining = list(regions)
        for other in removed:
            pieces = (
                region_of(region, other[:k], [other[k].opposite]) for region in remaining for k in range(len(other))
            )
            remaining = [piece for piece in pieces if not self.excludes(within, piece)]
        return remaining

    def union(self, regions: Iterable[Region], within: Region = ()) -> list[Region]:
        """Return the union of some regions as few disjoint ones, each with only the inequalities that it needs."""
        members = [region_of(x, within) for x in dict.fromkeys(regions) if not self.excludes(within, x)]
        while joined := next(self._joinable(members), None):
            first, second, hull = joined
            members = [hull if x == first else x for x in members if x != second]
        disjoint = [
            piece for k, member in enumerate(members) for piece in self.difference([member], members[:k], within)
        ]
        return [self.reduced(tuple(x for x in piece if x not in within), within) for piece in disjoint]

    def hull(self, regions: Sequence[Region]) -> Region:
        """Return a region that covers some others, and is bounded by their own inequalities."""
        candidates = {x for region in regions for x in region}
        return region_of(x for x in candidates if all(self.implies(region, [x]) for region in regions))

    def _joinable(self, regions: Sequence[Region]) -> Iterator[tuple[Region, Region, Region]]:
        """Yield the pairs of regions whose union is one region, each with that union."""
        for first, second in combinations(dict.fromkeys(regions), 2):
            hull = self.hull([first, second])
            if not self.difference([hull], [first, second]):
                yield first, second, hull

    def split(self, regions: Iterable[Region], cuts: Iterable[Inequality]) -> list[Region]:
        """Cut some regions, so that each inequality holds throughout a piece or nowhere in it."""
        pieces = list(regions)
        for cut in cuts:
            finer = []
            for piece in pieces:
                sides = cut, cut.opposite
                is_whole = any(self.excludes(piece, [x]) for x in sides) or any(
                    self.rule_out(piece, [x]) for x in sides
                )
                finer += [piece] if is_whole else [region_of(piece, [side]) for side in sides]
            pieces = finer
        return pieces

    def where(self, condition: Expr, within: Region = ()) -> list[Region]:
        """Return the disjoint parts of a region in which a condition holds, without the region's own inequalities."""
        return self.union(self._alternatives(condition, within), within)

    def _alternatives(self, condition: Expr, within: Region) -> list[Region]:
        """Return regions, which may overlap, whose union is the part of a region in which a condition holds."""
        if not isinstance(condition, SymbolicOperation):
            return [] if condition == 0 else [within]
        operands = condition.operands
        match condition.kind:
            case "and":
                return reduce(
                    lambda regions, x: [y for region in regions for y in self._alternatives(x, region)],
                    operands,
                    [within],
                )
            case "or":
                return [region for x in operands for region in self._alternatives(x, within)]
            case "not":
                return self.difference([within], self._alternatives(operands[0], within))
            case "at_least":
                return self._alternatives(compared(operands[0], "<=", sympy.Add(*operands[1:])), within)
            case "nonzero":
                return self._alternatives(is_not_zero(operands[0]), within)
        regions = []
        for region, gap in self.pieces(operands[1] - operands[0], within):
            holds = {"<=": (not_negative(gap),), "<": (not_negative(-gap).opposite,), "==": equal(gap, ZERO)}
            regions.append(region_of(region, holds[condition.kind]))
        return [x for x in regions if not self.excludes(x)]

    def pieces(self, expression: Expr, within: Region) -> list[tuple[Region, Expr]]:
        """Split a region into disjoint pieces, each with an expression's form there, without conditions or extremes."""
        operations = (x for x in sympy.preorder_traversal(expression) if isinstance(x, SymbolicOperation))
        operation = next((x for x in operations if x.kind not in ("floor", "mod")), None)
        if operation is None:
            return [(within, expression)]
        condition, if_true, if_false = as_choice(operation)
        holds = [region_of(within, x) for x in self.where(condition, within)]
        choices = [(x, if_true) for x in holds] + [(x, if_false) for x in self.difference([within], holds)]
        return [
            piece for region, value in choices for piece in self.pieces(expression.xreplace({operation: value}), region)
        ]


def _with_margins(margins: dict[Inequality, int]) -> Region:
    return region_of(x.relaxed(-margin) for x, margin in margins.items())


def as_choice(operation: SymbolicOperation) -> tuple[Expr, Expr, Expr]:
    """Return a condition, and the values that an operation has where that holds and where it fails."""
    if is_condition(operation):
        return operation, ONE, ZERO
    first, *others = operation.operands
    if operation.kind == "if":
        return first, others[0], others[1]
    rest = SymbolicOperation(operation.kind, *others)
    return compared(first, "<=" if operation.kind == "min" else ">=", rest), first, rest


def is_not_zero(rate: Expr) -> Expr:
    """Return the condition on levels and sizes under which a rate is not 0 for all values of the parameters."""
    if is_condition(rate):
        return rate
    if rate.is_Mul:
        return all_of(map(is_not_zero, rate.args))
    if rate.is_Pow:
        return ONE if rate.exp.is_negative else is_not_zero(rate.base)
    if is_count(rate):
        return negated(compared(rate, "==", 0)) if is_linear(rate) else ONE
    if not rate.is_Add:
        return ONE
    return any_of(is_not_zero(sympy.factor(x)) for x in counts_by_parameters(rate).values())


def counts_by_parameters(rate: Expr) -> dict[Expr, Expr]:
    """Write a rate as a sum of multiples of products of parameters, and return the multiple of each."""
    counts: dict[Expr, Expr] = {}
    for term in sympy.Add.make_args(sympy.expand_mul(rate)):
        count = sympy.Mul(*filter(_is_polynomial, sympy.Mul.make_args(term)))
        counts[term / count] = counts.get(term / count, ZERO) + count
    return counts


def _is_polynomial(factor: Expr) -> bool:
    """Tell whether a factor is a count, or a whole positive power of one."""
    base, exponent = factor.as_base_exp()
    return is_count(factor) or bool(is_count(base) and exponent.is_Integer and exponent > 0)


def is_count(expression: Expr) -> bool:
    """Tell whether an expression is made of levels, sizes and rational numbers by sums, products and conditions."""
    if expression.is_Add or expression.is_Mul:
        return all(map(is_count, expression.args))
    return bool(expression.is_Rational) or isinstance(expression, SymbolicOperation | Index | SizeSymbol)


def is_linear(expression: Expr) -> bool:
    """Tell whether an expression is linear in its indices, piece by piece, with numbers as their coefficients."""
    if not expression.has(Index) or isinstance(expression, Index):
        return True
    is_rounded = isinstance(expression, SymbolicOperation) and expression.kind in ("floor", "mod")
    factors = [x for x in expression.args if not (x.is_Number or is_condition(x))] if expression.is_Mul else []
    return not (is_rounded or expression.is_Pow or len(factors) > 1) and all(map(is_linear, expression.args))
