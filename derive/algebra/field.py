"""Exact rational functions on FLINT polynomials: arithmetic within a budget, factoring, and conversion from SymPy.

Any subexpression that is not arithmetic, such as g*(λ) or exp(-λT), is treated as one more unknown.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Iterable
from functools import cache, cmp_to_key
from typing import TypeAlias

import flint
import sympy

from derive import limits
from derive.algebra.atoms import Atom, Expr
from derive.errors import DeriveError, TooLargeError

# A polynomial in several unknowns, with integer coefficients.
Polynomial: TypeAlias = flint.fmpz_mpoly

# A higher power than this is an unknown of its own, which keeps degrees in bounds.
_HIGHEST_DEGREE = 10_000
# Likewise, exp(-n x) is a power of exp(-x) only up to this n.
_HIGHEST_MULTIPLE = 200
# Work is counted in steps, each the product of two terms. A greatest common divisor takes so many per term and unknown.
_GCD_STEPS = 20
# A step counts once more for each so many unknowns.
_UNKNOWNS_PER_STEP = 8
# A step counts once more for each so many bits of a coefficient.
_BITS_PER_STEP = 128
# The bits of the coefficients are ignored in a polynomial of at most so many terms.
_UNWEIGHED_TERMS = 8
# Intermediate results may have this many terms more than the final one, since common factors cancel later.
_SPARE_TERMS = 2000
# Beyond this many terms, a sum is built without SymPy's slow sorts.
_SHORT_SUM = 20
# python-flint 0.9 overflows when it factors over the integers, if a factor's coefficients have more bits than this.
_SAFE_BITS = 31


class Ratio:
    """A fraction of polynomials in lowest terms, whose denominator has a positive leading coefficient."""

    __slots__ = ("denominator", "field", "numerator")

    def __init__(self, field: Field, numerator: Polynomial, denominator: Polynomial) -> None:
        self.field = field
        self.numerator = field.bounded(numerator)
        self.denominator = field.bounded(denominator)

    def __bool__(self) -> bool:
        return not self.numerator.is_zero()

    def __len__(self) -> int:
        """Return the number of terms in the numerator and the denominator together."""
        return len(self.numerator) + len(self.denominator)

    def __neg__(self) -> Ratio:
        return Ratio(self.field, -self.numerator, self.denominator)

    def __add__(self, other: Ratio) -> Ratio:
        if not self or not other:
            return self or other
        times = self.field.times
        common, left_cofactor, right_cofactor = _split_common(self.field, self.denominator, other.denominator)
        numerator = times(self.numerator, right_cofactor) + times(other.numerator, left_cofactor)
        if numerator.is_zero():
            return self.field.zero
        _, numerator, common = _split_common(self.field, numerator, common)
        return Ratio(self.field, numerator, times(times(left_cofactor, right_cofactor), common))

    def __sub__(self, other: Ratio) -> Ratio:
        return self + -other

    def __mul__(self, other: Ratio) -> Ratio:
        if not self or not other:
            return self.field.zero
        # In (a/b) (c/d), a factor can cancel only between a and d, or between c and b.
        _, a, d = _split_common(self.field, self.numerator, other.denominator)
        _, c, b = _split_common(self.field, other.numerator, self.denominator)
        return Ratio(self.field, self.field.times(a, c), self.field.times(b, d))

    def __truediv__(self, other: Ratio) -> Ratio:
        if not other:
            raise DeriveError("a formula divides by something that is identically zero")
        sign = 1 if other.numerator.leading_coefficient() > 0 else -1
        return self * Ratio(self.field, other.denominator * sign, other.numerator * sign)

    def __pow__(self, exponent: int) -> Ratio:
        """Raise to an integer power by repeated squaring, so that each product counts against the budget."""
        result = self.field.one
        square = self if exponent > 0 else self.field.one / self
        for position, bit in enumerate(reversed(f"{abs(exponent):b}")):
            if position:
                square = square * square
            if bit == "1":
                result = result * square
        return result

    def expression(self) -> Expr:
        return self.field.expression(self.numerator) / self.field.expression(self.denominator)


def _split_common(field: Field, a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial, Polynomial]:
    """Return the greatest common divisor of two polynomials, and each of them divided by it."""
    common = field.gcd(a, b)
    if common.is_one():
        return common, a, b
    return common, field.quotient(a, common), field.quotient(b, common)


class Field:
    """The field of rational functions in the unknowns of some expressions. A call converts an expression to a `Ratio`.

    Arithmetic raises `TooLargeError` once it has taken more than `work` steps, or if a result has too many `terms`.
    """

    def __init__(
        self, expressions: Iterable[Expr], work: int = limits.FRACTION_WORK, terms: int = limits.FRACTION_TERMS
    ) -> None:
        self.unknowns: list[Expr] = sorted(unknowns_of(expressions), key=sympy.default_sort_key)
        self.context = flint.fmpz_mpoly_ctx.get(("x", max(1, len(self.unknowns))), "lex")
        self._work_left = work
        self._most_terms = terms
        self._unit = self.context.constant(1)
        self.zero = self.number(0)
        self.one = self.number(1)
        self._known = {unknown: self.of(self.context.gen(k)) for k, unknown in enumerate(self.unknowns)}

    def reset_budget(self, work: int) -> None:
        """Start a new budget of work."""
        self._work_left = work

    def number(self, numerator: int, denominator: int = 1) -> Ratio:
        return Ratio(self, self.context.constant(numerator), self.context.constant(denominator))

    def of(self, polynomial: Polynomial) -> Ratio:
        """Return a polynomial as a fraction with the denominator 1."""
        return Ratio(self, polynomial, self._unit)

    def _spend(self, steps: int, a: Polynomial, b: Polynomial) -> None:
        """Charge steps on two polynomials to the budget of work.

        A step takes longer with more unknowns, and with coefficients of many digits.
        """
        # The middle coefficient of a polynomial stands for all of them.
        bits = sum(x.coefficient(len(x) // 2).bit_length() for x in (a, b) if len(x) > _UNWEIGHED_TERMS)
        self._work_left -= steps * (1 + len(self.unknowns) // _UNKNOWNS_PER_STEP) * (1 + bits // _BITS_PER_STEP)
        if self._work_left < 0:
            raise TooLargeError("the single fraction is too large")

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        self._spend(len(a) * len(b), a, b)
        return a * b

    def quotient(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """Divide a polynomial by one of its factors."""
        if b.is_one():
            return a
        result = a / b
        self._spend(2 * len(result) * len(b), result, b)
        return result

    def gcd(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if a.is_one() or b.is_one():
            return self._unit
        has_monomial = min(len(a), len(b)) <= 1
        steps = 0 if has_monomial else _GCD_STEPS * len(self.unknowns) * (len(a) + len(b))
        self._spend(steps, a, b)
        return a.gcd(b)

    def check_terms(self, terms: int) -> None:
        """Raise `TooLargeError` if an intermediate result of so many terms would be too large."""
        if terms > self._most_terms + _SPARE_TERMS:
            raise TooLargeError("the single fraction is too large")

    def bounded(self, polynomial: Polynomial) -> Polynomial:
        """Return the polynomial, or raise `TooLargeError` if it is too large for an intermediate result."""
        self.check_terms(len(polynomial))
        return polynomial

    def check_size(self, ratio: Ratio) -> Ratio:
        """Return the fraction, or raise `TooLargeError` if it is too large for a final result."""
        if len(ratio) > self._most_terms:
            raise TooLargeError("the single fraction is too large")
        return ratio

    def __call__(self, expression: Expr) -> Ratio:
        if expression not in self._known:
            self._known[expression] = self._convert(expression)
        return self._known[expression]

    def _convert(self, expression: Expr) -> Ratio:
        if expression.is_Rational:
            return self.number(expression.p, expression.q)
        if expression.is_Add:
            return sum(map(self, expression.args), self.zero)
        if expression.is_Mul:
            return math.prod(map(self, expression.args), start=self.one)
        base, exponent = as_power(expression)
        return self(base) ** exponent

    def expression(self, polynomial: Polynomial) -> Expr:
        """Return the polynomial multiplied out, as a SymPy expression."""
        unknowns = self.unknowns
        powers = cache(lambda k, n: unknowns[k] ** int(n))
        terms = []
        for exponents, coefficient in polynomial.terms():
            factors = [powers(k, n) for k, n in enumerate(exponents) if n]
            terms.append(factors if coefficient == 1 else [sympy.Integer(int(coefficient)), *factors])
        if len(terms) > _SHORT_SUM and all(unknown.is_Symbol or isinstance(unknown, Atom) for unknown in unknowns):
            return _sum_of_products(terms)
        return sympy.Add(*(sympy.Mul(*factors) for factors in terms))


def _sum_of_products(terms: list[list[Expr]]) -> Expr:
    """Build the sum that SymPy's Add and Mul would build from these lists of factors, but faster.

    No terms or factors may be able to combine. The factors are ranked once, which replaces SymPy's slow sorts.
    """
    order = cmp_to_key(sympy.Basic.compare)
    ranked = sorted({factor for factors in terms for factor in factors}, key=order)
    rank = {factor: k for k, factor in enumerate(ranked)}
    products = sorted((len(factors), sorted(map(rank.__getitem__, factors))) for factors in terms if len(factors) > 1)
    args = [sympy.Mul(*map(ranked.__getitem__, ranks), evaluate=False) for _, ranks in products]
    for factors in terms:
        if len(factors) < 2:
            insort(args, sympy.Mul(*factors), key=order)
    return sympy.Add(*args, evaluate=False)


def as_power(expression: Expr) -> tuple[Expr, int]:
    """Return an expression as a base and an integer exponent. The exponent is 1 if the expression is no such power."""
    if expression.is_Pow and expression.exp.is_Integer and abs(expression.exp.p) <= _HIGHEST_DEGREE:
        return expression.base, expression.exp.p
    if isinstance(expression, sympy.exp):
        # exp(-2x) is the square of exp(-x); knowing it lets sums of exponentials factor.
        multiple, rest = expression.args[0].as_coeff_Mul()
        if multiple.is_Integer and -_HIGHEST_MULTIPLE <= multiple.p < -1:
            return sympy.exp(-rest), -multiple.p
    return expression, 1


def unknowns_of(expressions: Iterable[Expr]) -> set[Expr]:
    """Return the subexpressions that a `Field` of these expressions treats as its unknowns."""
    unknowns = set()
    seen = set()
    pending = list(expressions)
    while pending:
        expression = pending.pop()
        if expression in seen or expression.is_Rational:
            continue
        seen.add(expression)
        if expression.is_Add or expression.is_Mul:
            pending.extend(expression.args)
            continue
        base, _ = as_power(expression)
        if base is expression:
            unknowns.add(expression)
        else:
            pending.append(base)
    return unknowns


def factored(polynomial: Polynomial) -> tuple[int, list[tuple[Polynomial, int]]]:
    """Return the constant factor of a polynomial, and its irreducible factors with their powers.

    If the factors may have coefficients beyond `_SAFE_BITS`, the polynomial is factored over the rationals.
    """
    # By Mignotte's bound, a factor's coefficients are at most this norm times 2 to the sum of the degrees.
    norm = int(sum(map(abs, polynomial.coeffs())))
    if norm.bit_length() + sum(polynomial.degrees()) < _SAFE_BITS:
        content, factors = polynomial.factor()
        return int(content), [(factor, int(power)) for factor, power in factors]
    integers = polynomial.context()
    rationals = flint.fmpq_mpoly_ctx.get(integers.names(), "lex")

    def over_integers(factor: flint.fmpq_mpoly) -> Polynomial:
        return integers.from_dict({exponents: coefficient.p for exponents, coefficient in factor.terms()})

    content, factors = flint.fmpq_mpoly(polynomial, rationals).factor()
    return int(content), [(over_integers(factor), int(power)) for factor, power in factors]


def canonical(expression: Expr) -> Expr:
    """Return an expression as one fraction in lowest terms, which is the same for equal rational functions."""
    if expression.is_Atom:
        return expression
    return Field([expression], limits.REPORT_FRACTION_WORK)(expression).expression()


def is_zero(expression: Expr) -> bool:
    """Tell whether an expression is identically 0 as a rational function of its unknowns."""
    return not Field([expression])(expression)
