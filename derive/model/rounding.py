"""Constants such as 0.99999^1000, whose exact digits are too many to compute with or to print."""

from __future__ import annotations

import sympy

from derive import limits
from derive.errors import TextError
from derive.formula.atoms import Expr
from derive.model.doubts import doubt

#: A value keeps all that --digits can ask for. A formula multiplies its constants out, so they must be short.
VALUE_DIGITS = limits.DIGITS + 50
FORMULA_DIGITS = 30

# Any number that can be typed is below this.
_LONG = 10 ** (limits.DIGITS + 301)
_ROOT_BITS = 20_000


def _rounded(number: Expr, digits: int) -> Expr:
    value = number.evalf(digits + 10)
    magnitude = int(sympy.log(abs(value).evalf(15), 10).evalf(15))
    if magnitude < -limits.DIGITS:
        raise TextError("a number in it is too small")
    if digits < limits.DIGITS:
        doubt(f"a constant in it is too long to be exact, and is rounded to {digits} digits; a parameter would not be")
    scale = sympy.Integer(10) ** (digits - magnitude)
    return sympy.floor(sympy.Rational(value) * scale + sympy.S.Half) / scale


def shortened(expression: Expr, digits: int) -> Expr:
    long = [number for number in expression.atoms(sympy.Rational) if max(abs(number.p), number.q) > _LONG]
    return expression.xreplace({number: _rounded(number, digits) for number in long})


def power(base: Expr, exponent: Expr, digits: int) -> Expr:
    """Raise to a power. SymPy would write 12^0.123456789 as a root of a number with millions of digits."""
    coefficient, rest = base.as_coeff_Mul()
    if not (exponent.is_Rational and exponent.q > 1 and coefficient.is_Rational and coefficient):
        return sympy.Pow(base, exponent)
    if not any(_has_long_root(whole, exponent.q) for whole in (abs(coefficient.p), coefficient.q)):
        return sympy.Pow(base, exponent)
    factor = _rounded(sympy.Pow(abs(coefficient), exponent, evaluate=False), digits)
    return factor * sympy.Pow(sympy.sign(coefficient) * rest, exponent)


def _has_long_root(whole: int, order: int) -> bool:
    if whole.bit_length() > 1100:
        return True
    # Primes that occur equally often stay together under the root.
    return whole.bit_length() * order > _ROOT_BITS and len(set(sympy.factorint(whole, limit=2**15).values())) > 1
