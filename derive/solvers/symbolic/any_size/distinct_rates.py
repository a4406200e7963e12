"""Finds what a divided difference assumes of the parameters, for the rates at two levels to be distinct."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.indexed import Index
from derive.algebra.validity import factors_of_numerator
from derive.model.state_expressions import SymbolicOperation
from derive.solvers.symbolic.any_size.assumptions import Assumptions, counts_by_parameters, is_linear
from derive.solvers.symbolic.any_size.inequalities import Region, without
from derive.solvers.symbolic.any_size.letters import START, K
from derive.solvers.symbolic.any_size.simplifier import Simplifier


def doubtful_divisors(rate: Expr, region: Region, simplify: Simplifier) -> Iterator[Expr]:
    """Yield what must not be 0, for a rate to differ between the start and the level throughout a region."""
    varying = rate.as_independent(K, as_Add=False)[1]
    if varying.is_Pow and not varying.has(SymbolicOperation):
        base, exponent = varying.args
        if is_linear(base) and is_linear(exponent) and base.has(K) != exponent.has(K):
            # A power is monotone, unless it is constant.
            trivial = exponent if base.has(K) else base - 1
            yield from () if trivial.is_Number else [trivial]
            return
    assumptions = simplify.assumptions
    for piece, gap in assumptions.pieces(rate - rate.xreplace({K: START}), region):
        for factor in factors_of_numerator(simplify.at_point(gap, piece)):
            if not _has_one_sign(factor, piece, assumptions):
                yield _over_region(factor, piece, simplify)


def _has_one_sign(factor: Expr, region: Region, assumptions: Assumptions) -> bool:
    """Tell whether no term of a sum can cancel another."""
    terms = sympy.Add.make_args(sympy.expand_mul(factor))
    if len({term.could_extract_minus_sign() for term in terms}) == 1:
        return True
    signs = {_sign(count, region, assumptions) for count in counts_by_parameters(factor).values()}
    return signs in ({1}, {-1})


def _sign(count: Expr, region: Region, assumptions: Assumptions) -> int:
    """Return 1 if a count is nowhere negative in a region, -1 if it is nowhere positive, and 0 if that is not known."""
    sign = 1
    for factor in sympy.Mul.make_args(sympy.factor(count)):
        signs = (x for x in (1, -1) if is_linear(factor) and assumptions.at_most(ZERO, x * factor, region))
        sign *= next(signs, 0)
    return sign


def _over_region(factor: Expr, region: Region, simplify: Simplifier) -> Expr:
    """Return the product of a factor over the values that its indices have in a region."""
    for index in (START, K):
        factor = simplify.at_point(factor, region)
        if index in factor.free_symbols:
            lows, highs = simplify.assumptions.bounds(region, index)
            own = Index(f"over.{index}")
            low, high = SymbolicOperation("max", *lows), SymbolicOperation("min", *highs)
            factor = simplify.product(factor.xreplace({index: own}), own, low, high)
        region = without(region, index)
    return factor
