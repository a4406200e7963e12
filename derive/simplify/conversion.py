"""Converts SymPy expressions to the expression trees (`Term`) that this package simplifies, and back."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ALL_TIME, ONE, ZERO, Expr, Moment, Pdf, Survival, Transform, arguments_of, t
from derive.algebra.field import as_power
from derive.algebra.integrals import split_term
from derive.algebra.shorten import is_probability, scaled
from derive.simplify.terms import CALL, LEAF, NEGATIVE, NUMBER, PRIME, PRODUCT, Algebra, Term, unsigned

# The magnitude given to an integral or the like: small, so that one minus it is positive.
_OPAQUE_MAGNITUDE = 0.1
# Higher orders and exponents are cut to this, so that a magnitude does not overflow.
_MAX_ORDER = 8


class Head(NamedTuple):
    """The function of a call, and its `fixed` arguments that are not formulas: a transform's clock and order."""

    function: Callable[..., Expr]
    fixed: tuple[Expr, ...]

    @property
    def sign(self) -> int:
        """The sign that makes the call positive: -1 for an odd derivative of a transform, and otherwise 1.

        The term of a call stands for the function times this sign.
        """
        return -1 if self.function is Transform and int(self.fixed[1]) % 2 else 1

    def value_at(self, arguments: Sequence[int]) -> int:
        """Return a value that looks random, and depends on nothing but the function and its arguments."""
        fixed = [getattr(x, "name", None) or x.p for x in self.fixed]
        return _hashed_value(f"{self.function.__name__}{fixed}{arguments}")


def _hashed_value(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest()) % PRIME


class Converter:
    """A function from SymPy expressions to the terms of one `Algebra`.

    `magnitudes` are plausible values of symbols, and `means` those of the clocks' means.
    """

    def __init__(self, magnitudes: Mapping[Expr, float], means: Mapping[str, float] = {}) -> None:
        self._means = means
        self.algebra = Algebra()
        #: The term of each expression that has been converted.
        self.known: dict[Expr, Term] = {}
        self.magnitudes = dict(magnitudes)
        self._probabilities: set[int] = set()
        self._leaf_values: dict[Expr, int] = {}

    def is_probability(self, term: Term) -> bool:
        """Tell whether a term is a leaf or a call that is known to be a probability."""
        return term.value in self._probabilities

    def __call__(self, expression: Expr) -> Term:
        if expression not in self.known:
            self.known[expression] = self._convert(expression)
        return self.known[expression]

    def with_parts(self, parts: Iterable[tuple[Expr, Expr]], expressions: Iterable[Expr]) -> list[Term]:
        """Convert expressions that use named parts. The names hold for these expressions only."""
        outer = self.known
        self.known = dict(outer)
        try:
            for name, value in parts:
                self.known[name] = self(value)
            return list(map(self, expressions))
        finally:
            self.known = outer

    def _convert(self, expression: Expr) -> Term:
        algebra = self.algebra
        if expression.is_Rational:
            return algebra.number(expression.p) / algebra.number(expression.q)
        if expression.is_Add:
            return algebra.added([(self(term), 1) for term in expression.args])
        if expression.is_Mul:
            powers = (as_power(factor) if factor.is_Pow else (factor, 1) for factor in expression.args)
            return algebra.multiplied([(self(base), exponent) for base, exponent in powers])
        base, exponent = as_power(expression)
        if base is not expression:
            return algebra.multiplied([(self(base), exponent)])

        arguments = list(map(self, arguments_of(expression)))
        head: Head | Expr
        if arguments:
            head = Head(expression.func, expression.args[: -len(arguments)])
            value = head.value_at([term.value for term in arguments])
            sign = head.sign
        else:
            head = expression
            value = self._leaf_values.setdefault(expression, _hashed_value(str(len(self._leaf_values))))
            sign = 1
        if is_probability(expression):
            self._probabilities.add(value)
        return algebra.signed(algebra.applied(head, arguments, value, self._magnitude(expression, arguments)), sign)

    def _magnitude(self, expression: Expr, arguments: list[Term]) -> float:
        """Return a plausible size of a leaf or a call. Arbitrary laws are taken as exponential."""
        points = [term.magnitude * unsigned(term)[1] for term in arguments]
        if isinstance(expression, Transform | Moment):
            order = min(int(expression.args[1]), _MAX_ORDER)
            rate = 1 / self._means.get(expression.clock, 1)
            return math.factorial(order) * rate / (rate + sum(map(abs, points))) ** (order + 1)
        if isinstance(expression, sympy.Integral) and expression.limits == (ALL_TIME,) and self._means:
            return self._magnitude_of_race(expression.function)
        if expression.is_Pow or isinstance(expression, sympy.exp):
            log_of_base = math.log(abs(points[0])) if expression.is_Pow else 1
            return math.exp(min(_MAX_ORDER, points[-1] * log_of_base))
        return self.magnitudes.get(expression, 1 if expression.is_Symbol or arguments else _OPAQUE_MAGNITUDE)

    def _magnitude_of_race(self, integrand: Expr) -> float:
        """Return a plausible size of an integral over all time of some clocks' densities and survival functions."""
        _, power, decay, weight = split_term(integrand, t)
        total_rate = self(decay.get(ONE, ZERO)).magnitude
        scale = 1.0
        for factor, exponent in weight.as_powers_dict().items():
            if not isinstance(factor, Pdf | Survival) or not exponent.is_Integer or not power.is_Integer:
                return _OPAQUE_MAGNITUDE
            rate = 1 / self._means.get(factor.clock, 1)
            total_rate += int(exponent) * rate
            scale *= rate if isinstance(factor, Pdf) else 1
        return scale * math.factorial(int(power)) / total_rate ** (int(power) + 1)


def expression_of(form: Term, write_item: Callable[[Term], Expr]) -> Expr:
    """Return the SymPy expression of one form. `write_item` gives the name or the expression of each of its items."""
    if form.kind in (NUMBER, LEAF):
        leaf: Expr = sympy.Integer(form.data) if form.kind is NUMBER else form.data
        return leaf
    if form.kind is NEGATIVE:
        return negated(write_item(form.items[0][0]))
    if form.kind is PRODUCT:
        numbers, rests = zip(*((write_item(x) ** count).as_coeff_Mul() for x, count in form.items), strict=True)
        return scaled(sympy.Mul(*numbers), sympy.Mul(*rests))
    operands = [write_item(x) if sign > 0 else negated(write_item(x)) for x, sign in form.items]
    if form.kind is CALL:
        return sympy.Mul(form.data.sign, form.data.function(*form.data.fixed, *operands))
    return sympy.Add(*operands)


def written_out(term: Term) -> Expr:
    """Return the SymPy expression of a term, with no part named."""
    return expression_of(term, written_out)


def negated(expression: Expr) -> Expr:
    """Return minus an expression. Unlike SymPy's negation, this leaves a number outside its bracket."""
    number, rest = expression.as_coeff_Mul()
    return scaled(-number, rest)
