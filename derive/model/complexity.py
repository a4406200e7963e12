"""Measures the complexity of expressions, and refuses expressions and numbers that are too large to work with."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal

import sympy

from derive import limits
from derive.algebra.atoms import Expr
from derive.errors import TextError

# The largest power of ten that a typed number may have. Numbers must fit a float, which ends near 1e308.
_MAX_DECIMAL_EXPONENT = 300
# The largest power of two that a computed number may have. A float ends at 2^1024.
_MAX_BINARY_EXPONENT = 1020
# A long number weighs as one more symbol for each this many bits, so that the limit on weight bounds its powers too.
_BITS_PER_SYMBOL = 16
_FLOAT_FUNCTIONS: dict[type, Callable[..., float]] = {
    sympy.Add: lambda *terms: math.fsum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: math.pow,
    sympy.exp: math.exp,
    sympy.log: math.log,
}


@dataclass(frozen=True)
class Complexity:
    """The length and depth of an expression, with the definitions that it uses written out."""

    #: The number of symbols, with powers multiplied out.
    weight: float = 1
    #: How deeply the operations nest.
    depth: int = 1
    #: The value, if the expression is a constant.
    value: float | None = None


def exact_number(number: Decimal) -> Expr:
    """Return a decimal as an exact fraction. Refuse a number that is too large, too small or too long."""
    if not number.is_finite():
        raise TextError("must be a finite number")
    if number and (abs(number.adjusted()) > _MAX_DECIMAL_EXPONENT or len(number.as_tuple().digits) > limits.DIGITS):
        sizes = f"between 1e-{_MAX_DECIMAL_EXPONENT} and 1e{_MAX_DECIMAL_EXPONENT} in size"
        raise TextError(f"numbers must lie {sizes}, with at most {limits.DIGITS} digits")
    return sympy.Rational(*number.as_integer_ratio()) if number else sympy.S.Zero


class ComplexityCheck:
    """Measures the complexity of expressions, given that of their definitions, and refuses any that is too large."""

    def __init__(self, definitions: Mapping[Expr, Complexity] | None = None) -> None:
        self.known: dict[Expr, Complexity] = dict(definitions or {})

    def __call__(self, expression: Expr) -> Complexity:
        if expression in self.known:
            return self.known[expression]
        if expression.is_Rational:
            complexity = _complexity_of_fraction(expression.p, expression.q)
        elif expression is sympy.E:
            complexity = Complexity(value=math.e)
        elif expression in (sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
            raise TextError("it divides by zero, or is not a real number")
        else:
            complexity = self.combine(expression.func, [self(arg) for arg in expression.args])
        self.known[expression] = complexity
        return complexity

    @staticmethod
    def combine(function: type, parts: list[Complexity]) -> Complexity:
        """Return the complexity of a function of these parts, without building the expression."""
        weight = 1 + sum(part.weight for part in parts)
        exponent = parts[-1].value if function in (sympy.Pow, sympy.exp) else None
        if exponent and abs(exponent) > limits.EXPONENT:
            raise TextError(f"an exponent exceeds the limit of {limits.EXPONENT}")
        if function is sympy.Pow and exponent is not None:
            weight = parts[0].weight * max(1, abs(exponent)) + parts[1].weight
        depth = 1 + max((part.depth for part in parts), default=0)
        if weight > limits.EXPANDED_SIZE:
            raise TextError(f"written out, it exceeds the limit of {limits.EXPANDED_SIZE:,} symbols")
        if depth > 2 * limits.NESTING:
            raise TextError(f"written out, it nests deeper than the limit of {2 * limits.NESTING} operations")
        return Complexity(weight, depth, _value(function, [part.value for part in parts]))


def _complexity_of_fraction(numerator: int, denominator: int) -> Complexity:
    if numerator.bit_length() - denominator.bit_length() > _MAX_BINARY_EXPONENT:
        raise TextError("a number in it is too large")
    bits = numerator.bit_length() + denominator.bit_length()
    return Complexity(weight=1 + bits / _BITS_PER_SYMBOL, value=numerator / denominator)


def _value(function: type, values: list[float | None]) -> float | None:
    """Evaluate a function in floats. Return None unless all its arguments are constants."""
    if function is sympy.Pow and values[0] == 0 and (values[1] or 0) < 0:
        raise TextError("it divides by zero")
    if function not in _FLOAT_FUNCTIONS or None in values:
        return None
    try:
        result = _FLOAT_FUNCTIONS[function](*values)
    except OverflowError:
        result = math.inf
    except ValueError:
        raise TextError("it is not a real number") from None
    if not math.isfinite(result):
        raise TextError("a number in it is too large")
    return result
