"""Writes one rational function in a short form: factored, with abbreviations and sums such as 1 - p kept together.

The method is a multivariate Horner scheme with a short search. A polynomial is split as d Q + R, where d is an
abbreviation, a complement such as 1 - g*(λ), or an unknown. Q and R are factored and split again, and the form with
the fewest symbols wins. The package `derive.simplify` shortens several formulas together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ROOT, Expr, Indicator, Named, Transform, coefficients_of, is_negative_term
from derive.algebra.field import Field, Polynomial, Ratio, factored, unknowns_of
from derive.algebra.vectors import summed
from derive.errors import TooLargeError

# How many splits of a polynomial are tried. Beyond the next two limits, only the most promising split is tried.
_SEARCHED_SPLITS = 6
# The most terms of a polynomial for which several splits are tried.
_SEARCHED_TERMS = 9
# The most polynomials of one fraction for which several splits are tried.
_SEARCH_STEPS = 400

# What each element of a form costs a reader, where a plain symbol costs 1. The form that costs least wins.
_FUNCTION_COST = 2
_ABBREVIATION_COST = 1.05
_COMPLEMENT_COST = 3.3
_POWER_COST = 0.4
_BRACKETS_COST = 0.3
_NUMBER_COST = 0.7
_MINUS_COST = 0.6

# Factors are preferred: only a polynomial of at most so many terms may be left multiplied out.
_EXPANDED_TERMS = 3
# To be left multiplied out, a polynomial must also save more than this cost.
_EXPANDED_SAVING = 1.5

# Splits are ranked by an estimate of their gain. A group gains this much for each term that it saves.
_GAIN_PER_TERM = 3.0
# A group gains this much more if it saves any term.
_GAIN_OF_A_GROUP = 0.5
# A symbol that occurs linearly, such as a cost or a mean, is the natural one to collect, by this factor.
_LINEAR_PREFERENCE = 1.5


@dataclass(frozen=True)
class _Form:
    """One way to write a polynomial: a sum of `terms`, a `leaf`, or a `coefficient` times powers of `factors`.

    SymPy objects are slow to build, so they are built only for the form that wins.
    """

    cost: float
    coefficient: int = 1
    factors: tuple[tuple[_Form, int], ...] = ()
    terms: tuple[_Form, ...] = ()
    leaf: Expr | None = None

    @property
    def is_signed_factor(self) -> bool:
        """Whether the form is a product of only one factor, to the power 1, and a sign."""
        return abs(self.coefficient) == 1 and len(self.factors) == 1 and self.factors[0][1] == 1

    def expression(self, sign: int = 1) -> Expr:
        """Return the form, times a sign, as a SymPy expression."""
        if self.terms:
            return sympy.Add(*(term.expression(sign) for term in self.terms))
        if self.leaf is not None:
            return self.leaf if sign > 0 else -self.leaf
        number = self.coefficient * sign
        if self.is_signed_factor:
            factor, _ = self.factors[0]
            return factor.expression(number)
        return scaled(sympy.Integer(number), sympy.Mul(*(form.expression() ** power for form, power in self.factors)))


class _Split(NamedTuple):
    """A polynomial written as divisor * quotient + remainder, with an estimate of what that gains."""

    gain: float
    divisor: _Form
    quotient: Polynomial
    remainder: Polynomial


def scaled(number: Expr, rest: Expr) -> Expr:
    """Multiply an expression by a number, without letting SymPy distribute the number over a sum."""
    return sympy.Mul(number, rest, evaluate=False) if rest.is_Add and abs(number) != 1 else number * rest


def with_signs_outside(expression: Expr) -> Expr:
    """Write each factor such as (-a - b) as -(a + b)."""

    def extract_signs(product: Expr) -> Expr:
        negative = [factor for factor in product.args if factor.is_Add and all(map(is_negative_term, factor.args))]
        if not negative:
            return product
        factors = (-factor if factor in negative else factor for factor in product.args)
        return sympy.Mul((-1) ** len(negative), *factors)

    return expression.replace(lambda x: x.is_Mul, extract_signs)


def _product(coefficient: int, factors: Sequence[tuple[_Form, int]]) -> _Form:
    """Return the form of a coefficient times powers of forms. Products among them are flattened."""
    flat: list[tuple[_Form, int]] = []
    for form, power in factors:
        if form.terms or form.leaf is not None:
            flat.append((form, power))
        else:
            coefficient *= form.coefficient**power
            flat.extend((inner, power * n) for inner, n in form.factors)
    factors_cost = sum(
        form.cost + (_POWER_COST if power > 1 else 0) + (_BRACKETS_COST if form.terms else 0) for form, power in flat
    )
    coefficient_cost = _NUMBER_COST if abs(coefficient) != 1 or not flat else 0
    if coefficient < 0:
        coefficient_cost += _MINUS_COST
    return _Form(factors_cost + coefficient_cost, coefficient, tuple(flat))


def _sum(parts: Sequence[_Form]) -> _Form:
    """Return the form of a sum of forms. Sums among them are flattened."""
    terms: list[_Form] = []
    for part in parts:
        if part.is_signed_factor:
            factor, _ = part.factors[0]
            inner_terms = factor.terms or (factor,)
            terms.extend(_product(part.coefficient, [(term, 1)]) for term in inner_terms)
        else:
            terms.extend(part.terms or (part,))
    return _Form(sum(term.cost for term in terms), terms=tuple(terms))


def is_probability(unknown: Expr) -> bool:
    """Tell whether an unknown is a probability x whose complement 1 - x a reader would recognise."""
    if isinstance(unknown, Transform):
        return bool(unknown.args[1] == 0)
    if isinstance(unknown, Named):
        return unknown.kind in ("p", "q*") and unknown.indices[0] == unknown.indices[1]
    return isinstance(unknown, sympy.exp | Indicator)


class Shortener:
    """Writes the fractions of one field in short forms.

    A *group* is a sum that is kept together where that helps: the meaning of one of the `abbreviations`, which is
    written as its symbol, the complement 1 - x of a probability, or one of the given `groups`.
    """

    def __init__(self, field: Field, abbreviations: Mapping[Expr, Expr], groups: Sequence[Expr] = ()) -> None:
        self._field = field
        self._leaves = [_Form(1 if unknown.is_Symbol else _FUNCTION_COST, leaf=unknown) for unknown in field.unknowns]
        self._forms: dict[str, _Form] = {}
        self._steps_left = 0
        self._groups: list[tuple[Polynomial, _Form]] = []
        unknowns = set(field.unknowns)
        complements = [1 - unknown for unknown in field.unknowns if is_probability(unknown)]
        candidates: list[tuple[Expr, _Form | None]] = [
            *((meaning, _Form(_ABBREVIATION_COST, leaf=symbol)) for symbol, meaning in abbreviations.items()),
            *((complement, _Form(_COMPLEMENT_COST, leaf=complement)) for complement in complements),
            *((group, None) for group in groups),
        ]
        for meaning, form in candidates:
            if meaning.is_Add and unknowns_of([meaning]) <= unknowns and field(meaning).denominator.is_one():
                polynomial = field(meaning).numerator
                self._groups.append((polynomial, form or self._irreducible(polynomial)))

    def __call__(self, ratio: Ratio, absorb_sign: bool = True) -> Expr:
        """Return a short form of a fraction. With `absorb_sign`, -(a - b) c is written (b - a) c."""
        if not ratio:
            return sympy.S.Zero
        self._steps_left = _SEARCH_STEPS
        numerator = self._factored(ratio.numerator)
        denominator = self._factored(ratio.denominator)
        number: Expr = sympy.Rational(numerator.coefficient, denominator.coefficient)
        factors = [*numerator.factors, *((form, -power) for form, power in denominator.factors)]
        signs = [1] * len(factors)
        if number < 0 and absorb_sign:
            # A complement such as 1 - g*(λ) is a leaf without terms, so it is never reversed.
            for k, (form, power) in enumerate(factors):
                if power % 2 and any(term.coefficient < 0 for term in form.terms):
                    signs[k] = -1
                    number = -number
                    break
        parts = (form.expression(sign) ** power for sign, (form, power) in zip(signs, factors, strict=True))
        return scaled(number, sympy.Mul(*parts))

    def _factored(self, polynomial: Polynomial) -> _Form:
        """Return the best form that is found for any polynomial, as a product."""
        if len(polynomial) == 1:
            return self._monomial(*next(iter(polynomial.terms())))
        if len(polynomial) > limits.REPORT_FRACTION_TERMS:
            return _product(1, [(_Form(len(polynomial), leaf=self._field.expression(polynomial)), 1)])
        key = str(polynomial)
        if key not in self._forms:
            number, factors = factored(polynomial)
            forms = []
            for factor, power in factors:
                sign = _likely_sign(factor)
                number *= sign**power
                forms.append((self._irreducible(factor * sign), power))
            best = _product(number, forms)
            if len(polynomial) <= _EXPANDED_TERMS:
                expanded = self._expanded(polynomial)
                if expanded.cost < best.cost - _EXPANDED_SAVING:
                    best = _product(1, [(expanded, 1)])
            self._forms[key] = best
        return self._forms[key]

    def _monomial(self, exponents: Sequence[int], coefficient: int) -> _Form:
        return _product(int(coefficient), [(self._leaves[k], int(n)) for k, n in enumerate(exponents) if n])

    def _expanded(self, polynomial: Polynomial) -> _Form:
        return _sum([self._monomial(*term) for term in polynomial.terms()])

    def _irreducible(self, polynomial: Polynomial) -> _Form:
        """Return the best form that is found for a polynomial without factoring it: a group, its terms, or a split."""
        if len(polynomial) == 1:
            return self._monomial(*next(iter(polynomial.terms())))
        for group, form in self._groups:
            if polynomial == group or polynomial == -group:
                return _product(1 if polynomial == group else -1, [(form, 1)])
        best = self._expanded(polynomial)
        if len(polynomial) == 2:
            return best
        self._steps_left -= 1
        is_searched = len(polynomial) <= _SEARCHED_TERMS and self._steps_left > 0
        tries = _SEARCHED_SPLITS if is_searched else 1
        for split in self._splits(polynomial)[:tries]:
            multiple = _product(1, [(split.divisor, 1), (self._factored(split.quotient), 1)])
            candidate = _sum([multiple, self._factored(split.remainder)])
            if candidate.cost < best.cost:
                best = candidate
        return best

    def _splits(self, polynomial: Polynomial) -> list[_Split]:
        """Return the splits of a polynomial by a group or by an unknown, the most promising first."""
        splits = []
        degrees = polynomial.degrees()
        for group, form in self._groups:
            if all(have >= need for have, need in zip(degrees, group.degrees(), strict=True)):
                # A complement replaces its unknown everywhere. A sum is taken only where all its terms occur.
                is_complement = min(group.coeffs()) < 0
                quotient = polynomial // group if is_complement else _whole_multiples(polynomial, group)
                remainder = polynomial - quotient * group
                saved = len(polynomial) - len(quotient) - len(remainder)
                if saved >= 0 and not quotient.is_zero() and not remainder.is_zero():
                    gain = _GAIN_PER_TERM * saved + _GAIN_OF_A_GROUP if saved else 0
                    splits.append(_Split(gain, form, quotient, remainder))
        for k, degree in enumerate(degrees):
            if degree > 0:
                quotient, remainder = divmod(polynomial, self._field.context.gen(k))
                if len(quotient) > 1:
                    gain = (len(quotient) - 1) * self._leaves[k].cost
                    if degree > 1:
                        gain /= _LINEAR_PREFERENCE
                    splits.append(_Split(gain, self._leaves[k], quotient, remainder))
        return sorted(splits, key=lambda split: -split.gain)


def _whole_multiples(polynomial: Polynomial, group: Polynomial) -> Polynomial:
    """Return the largest polynomial Q such that all the terms of Q times the group occur in the polynomial."""
    remaining = dict(polynomial.terms())
    quotient = {}
    group_terms = list(group.terms())
    leading_exponents, _ = group_terms[0]
    for exponents in list(remaining):
        # The exponents of the monomial by which the group's leading term must be multiplied to give this term.
        shift = tuple(a - b for a, b in zip(exponents, leading_exponents, strict=True))
        if min(shift) < 0:
            continue
        sign = 1 if remaining[exponents] > 0 else -1
        shifted = [
            (tuple(a + b for a, b in zip(shift, powers, strict=True)), coefficient)
            for powers, coefficient in group_terms
        ]
        times = min(sign * remaining.get(powers, 0) // coefficient for powers, coefficient in shifted)
        if times > 0:
            quotient[shift] = sign * times
            for powers, coefficient in shifted:
                remaining[powers] -= sign * times * coefficient
    return polynomial.context().from_dict(quotient)


def _likely_sign(polynomial: Polynomial) -> int:
    """Guess the sign of a polynomial from its constant term or, if it has none, from its terms of lowest degree."""
    by_degree = summed((sum(exponents), coefficient) for exponents, coefficient in polynomial.terms())
    for degree in sorted(by_degree):
        if by_degree[degree]:
            return 1 if by_degree[degree] > 0 else -1
    return -1


def shortest(ratio: Ratio, abbreviations: Mapping[Expr, Expr], groups: Sequence[Expr] = ()) -> Expr:
    """Return a short form of a final result.

    A fraction a/(a (b + c) + d) is divided through by its numerator, which saves a symbol.
    """
    result = Shortener(ratio.field, abbreviations, groups)(ratio)
    factors = sympy.Mul.make_args(result)
    divisors = [factor.base for factor in factors if factor.is_Pow and factor.exp == -1]
    multipliers = [factor for factor in factors if not (factor.is_Pow and factor.exp == -1)]
    if len(multipliers) != 1 or len(divisors) != 1:
        return result
    (numerator,) = multipliers
    (denominator,) = divisors
    if denominator.is_Add and len(denominator.args) == 2:
        divided = [term / numerator for term in denominator.args if numerator in sympy.Mul.make_args(term)]
        if len(divided) == 1 and divided[0].is_Add:
            return ONE / sympy.Add(*(term / numerator for term in denominator.args))
    return result


def tidy(expression: Expr, abbreviations: Mapping[Expr, Expr]) -> Expr:
    """Shorten a small expression as one fraction; leave a large one as it is."""
    if expression.is_Atom:
        return expression
    try:
        field = Field([expression], limits.REPORT_FRACTION_WORK, limits.REPORT_FRACTION_TERMS)
        return Shortener(field, abbreviations)(field.check_size(field(expression)))
    except TooLargeError:
        return expression


def tidy_polynomial(polynomial: Expr, abbreviations: Mapping[Expr, Expr]) -> Expr:
    """Shorten each coefficient of a polynomial in `ROOT`."""
    terms = (tidy(x, abbreviations) * ROOT**k for k, x in enumerate(coefficients_of(polynomial)))
    return with_signs_outside(sympy.Add(*terms))
