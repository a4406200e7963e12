"""Evaluates a formula in ball arithmetic from estimates of its leaves, and finds the divisors that are 0.

A *ball* is a midpoint with a radius that bounds its error. A *leaf* is a symbol, a transform, an integral or the like,
from which the formula is built by arithmetic and elementary functions. The caller sets the working precision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from functools import cache, reduce
from operator import add, mul
from typing import NamedTuple, TypeAlias

from flint import arb, fmpq

from derive.algebra.atoms import Expr
from derive.graph.layers import Layered
from derive.solvers.interface import Values

#: A value with its relative error. An error of 0 marks a *precise* value, which has 100 correct digits.
Estimate: TypeAlias = tuple[Decimal, float]

#: This number stands in for an infinite mean. A result beyond its square root counts as infinite.
HUGE = 1e120
# The relative error of a precise value.
_PRECISE = 1e-98
# The error of a sum of precise values. A narrower ball about 0 is taken to be 0 itself.
_TRUE_ZERO = 1e-90
# Floating point cannot tell less than this from 0.
_UNDERFLOW = 1e-270


class FormulaValue(NamedTuple):
    """The value of a formula as a ball, and what is known of its divisors."""

    ball: arb
    #: Whether some divisor's ball contains 0, although no divisor is known to be 0.
    has_uncertain_divisor: bool
    #: The smallest subexpressions that make a divisor 0.
    zeros: list[Expr]


def evaluate_formula(formula: Layered, leaves: Mapping[Expr, Estimate], values: Values) -> FormulaValue:
    """Evaluate a formula from the estimates of its leaves and the exact `values` of the parameters."""
    balls = BallEvaluator({leaf: ball_of(*estimate) for leaf, estimate in leaves.items()})
    # A parameter is exact, so that log(1) is exactly 0, and the square root of that 0 is not a wide ball.
    balls.known |= {x: balls(values[x.name]) for x in leaves if x.is_Symbol and values.get(x.name, x).is_Rational}
    for name, value in formula.definitions:
        balls.known[name] = balls(value)
    result = balls(formula.expression)
    if any(value.is_infinite() for value, _ in leaves.values()):
        result += arb(0, HUGE**-0.5)
    true_zeros = [x for x in balls.zeros if balls(x).rad() < _TRUE_ZERO]
    has_uncertain_divisor = bool(balls.zeros) and not true_zeros
    vanishing = {part for x in true_zeros for part in balls.vanishing(x, dict(formula.definitions))}
    return FormulaValue(result, has_uncertain_divisor, sorted(vanishing, key=str))


class BallEvaluator:
    """Evaluates expressions in ball arithmetic from the balls of their leaves, noting each divisor that may be 0."""

    def __init__(self, leaves: Mapping[Expr, arb]) -> None:
        self.known = dict(leaves)
        #: The divisors whose balls contain 0.
        self.zeros: list[Expr] = []

    def __call__(self, expression: Expr) -> arb:
        if expression not in self.known:
            if expression.is_Rational:
                self.known[expression] = arb(fmpq(expression.p, expression.q))
            else:
                self.known[expression] = self._combined(expression, list(map(self, expression.args)))
        return self.known[expression]

    def _combined(self, expression: Expr, arguments: list[arb]) -> arb:
        """Apply an expression's outermost operation to the balls of its arguments."""
        if expression.is_Add or expression.is_Mul:
            return reduce(add if expression.is_Add else mul, arguments)
        if not expression.is_Pow:
            # FLINT has a method with the name of each SymPy function that can occur here.
            return getattr(arguments[0], type(expression).__name__)()
        base, exponent = arguments
        if exponent < 0 and base.is_finite() and base.contains(0):
            self.zeros.append(expression.base)
        return _power(base, exponent)

    def vanishing(self, zero: Expr, definitions: Mapping[Expr, Expr]) -> set[Expr]:
        """Return the smallest subexpressions that make an expression 0."""

        @cache
        def within(expression: Expr) -> set[Expr]:
            if expression in definitions:
                return within(definitions[expression])
            if not (expression.is_Add or expression.is_Mul or expression.is_Pow):
                return {expression}
            zero_parts = [part for part in expression.args if self(part).contains(0)]
            cancels = expression.is_Add and len(zero_parts) < len(expression.args)
            return set().union(*map(within, zero_parts)) if zero_parts and not cancels else {expression}

        return within(zero)


def _power(base: arb, exponent: arb) -> arb:
    """Return a ball to the power of another.

    FLINT's power is undefined where the base may be 0, or is negative and the exponent only nearly an integer.
    """
    integer = exponent.unique_fmpz() if exponent.rad() < _TRUE_ZERO else None
    if integer is not None:
        exponent = arb(integer)
    if base.is_finite() and base.contains(0) and exponent > 0:
        return arb(0) if base.is_zero() else arb(0, abs(base).upper() ** exponent)
    return base**exponent


def ball_of(value: Decimal, error: float) -> arb:
    """Return the ball about a value with a relative error. An infinite value becomes a huge one."""
    if not value.is_finite():
        return arb(HUGE if value.is_infinite() else math.nan)
    middle = arb(str(value))
    return middle * arb(1, error or _PRECISE) + arb(0, _UNDERFLOW if error else 0)
