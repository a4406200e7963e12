"""Splits a formula into terms c t^p exp(-a t^k), and integrates those and a few others in closed form."""

from __future__ import annotations

import math
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Quotient, is_negative_term
from derive.algebra.field import canonical, is_zero

# The most factors that are taken out of a gamma function.
_GAMMA_FACTORS = 20
# The highest power of a sum that is multiplied out.
_EXPANDED_POWER = 50
# The most terms that multiplying out may make.
_MOST_TERMS = 2000
# Beyond this many terms, like terms are collected at each step. Otherwise (a + b)^n would give 2^n terms.
_UNCOLLECTED_TERMS = 8
# A fraction is multiplied out only up to this degree, and with up to so many subexpressions.
_FRACTION_DEGREE = 12
_FRACTION_PARTS = 120
# Partial fractions are sought only up to this degree of the denominator, since they are slow with symbols.
_PARTIAL_FRACTION_DEGREE = 3


class CostlyIntegral(sympy.Integral):
    """An integral that SymPy evaluates only on request.

    It would otherwise do so just to order the terms of a sum, and never finish one such as that of exp(-exp(t)).
    """

    is_number = False

    def _eval_evalf(self, bits: int) -> Expr:
        return sympy.Integral(self.function, *self.limits).evalf(math.ceil(bits * math.log10(2)))


def closed_integral(integrand: Expr, variable: Expr, low: Expr, high: Expr) -> Expr | None:
    """Return a definite integral in closed form, or None unless every term of the integrand has a known form."""
    total = ZERO
    for term in multiplied_out(integrand, variable):
        coefficient, power, decay, rest = split_term(term, variable)
        if rest != 1 or len(decay) > 1:
            return None
        # The term is coefficient t^power exp(-rate t^shape).
        shape, rate = next(iter(decay.items()), (ONE, ZERO))
        if shape == 1 and power.is_Integer and power >= 0:
            total += coefficient * (_tail(int(power), rate, low) - _tail(int(power), rate, high))
            continue
        if rate == 0:
            return None
        # The substitution u = rate t^shape leaves a multiple of u^(order - 1) exp(-u).
        order = canonical((power + 1) / shape)
        if order == 1:
            total += coefficient * (_decay(rate, shape, low) - _decay(rate, shape, high)) / (shape * rate)
        elif low == 0 and high == sympy.oo and not (order.is_number and order <= 0):
            absolute_shape = -shape if is_negative_term(shape) else shape
            total += coefficient * _gamma(order) * powers_apart(rate**-order) / absolute_shape
        else:
            return None
    return None if total.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan) else total


def antiderivative(function: Expr, variable: Expr) -> Expr | None:
    """Return the integral of a function from 0 to the variable in closed form, or None if no such form is known."""
    integrals = []
    for term in sympy.Add.make_args(function):
        integral = _antiderivative_of_term(term, variable)
        if integral is None:
            parts = multiplied_out(term, variable)
            if len(parts) == 1:
                parts = _partial_fractions(term, variable)
            of_parts = [x for part in parts if (x := _antiderivative_of_term(part, variable)) is not None]
            if len(of_parts) < len(parts):
                return None
            integral = sympy.Add(*of_parts)
        integrals.append(integral)
    total = sympy.Add(*integrals)
    return None if total.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan, sympy.I) else total


def _antiderivative_of_term(term: Expr, variable: Expr) -> Expr | None:
    coefficient, power, decay, rest = split_term(term, variable)
    if rest == 1 and not decay:
        return coefficient * variable ** (power + 1) / (power + 1)
    if rest == 1:
        return closed_integral(term, variable, ZERO, variable)
    binomial = as_binomial_power(term, variable)
    if binomial is None or is_negative_term(binomial.degree):
        return None
    coefficient, constant, slope, degree, exponent = binomial
    rise = slope * variable**degree
    if exponent == -1:
        return coefficient / (slope * degree) * sympy.log(1 + rise / constant)
    order = exponent + 1
    return coefficient / (slope * degree * order) * ((constant + rise) ** order - constant**order)


class BinomialPower(NamedTuple):
    """The term coefficient t^(degree - 1) (constant + slope t^degree)^exponent."""

    coefficient: Expr
    constant: Expr
    slope: Expr
    degree: Expr
    exponent: Expr


def as_binomial_power(term: Expr, variable: Expr) -> BinomialPower | None:
    """Write a term as a `BinomialPower`, or return None if it is not one."""
    coefficient, power, decay, rest = split_term(term, variable)
    base, exponent = rest.as_base_exp()
    if decay or not base.is_Add or exponent.has(variable):
        return None
    constant, varying = base.as_independent(variable, as_Add=True)
    monomial = _as_monomial(varying, variable)
    if monomial is None or not is_zero(monomial.power - power - 1):
        return None
    return BinomialPower(coefficient, constant, monomial.coefficient, monomial.power, exponent)


def as_short_fraction(function: Expr, variable: Expr) -> tuple[list[Expr], list[Expr]] | None:
    """Return the coefficients of a numerator and a denominator, highest first. None unless the function is short."""
    if len(list(sympy.preorder_traversal(function))) > _FRACTION_PARTS:
        return None
    numerator, denominator = function.as_numer_denom()
    if not (numerator.is_polynomial(variable) and denominator.is_polynomial(variable)):
        return None
    if max(_degree(numerator, variable), _degree(denominator, variable)) > _FRACTION_DEGREE:
        return None
    return sympy.Poly(numerator, variable).all_coeffs(), sympy.Poly(denominator, variable).all_coeffs()


def _degree(polynomial: Expr, variable: Expr) -> int:
    """Return a bound on the degree of a polynomial, without multiplying it out."""
    if not polynomial.has(variable):
        return 0
    if polynomial.is_Pow:
        return int(polynomial.exp) * _degree(polynomial.base, variable)
    degrees = [_degree(part, variable) for part in polynomial.args]
    return sum(degrees) if polynomial.is_Mul else max(degrees, default=1)


def _partial_fractions(term: Expr, variable: Expr) -> list[Expr]:
    """Return the partial fractions of a short rational function, and any other term as it is."""
    fraction = as_short_fraction(term, variable)
    if fraction is None or len(fraction[1]) - 1 > _PARTIAL_FRACTION_DEGREE:
        return [term]
    return multiplied_out(sympy.apart(term, variable), variable)


def _decay(rate: Expr, shape: Expr, time: Expr) -> Expr:
    """Return exp(-rate time^shape). With a negative shape, as in an inverse Weibull law, it rises from 0 to 1."""
    if time == 0:
        return ZERO if is_negative_term(shape) else ONE
    if time is sympy.oo:
        return ONE if is_negative_term(shape) else ZERO
    return sympy.exp(-rate * time**shape)


def _gamma(order: Expr) -> Expr:
    """Return Γ(order), with Γ(n + x) written as a multiple of Γ(1 + x), as in the mean of a Weibull law."""
    whole, rest = _whole_and_rest(order)
    if rest == 0 or not 0 <= whole <= _GAMMA_FACTORS:
        return sympy.gamma(order)
    multiple = sympy.Mul(*(k + rest for k in range(1, whole))) if whole else 1 / rest
    return sympy.gamma(1 + rest) * multiple


def _whole_and_rest(exponent: Expr) -> tuple[int, Expr]:
    """Split an expression into the integer part of its constant term, and the rest."""
    number, rest = sympy.expand_mul(exponent).as_coeff_Add()
    whole = int(number)
    return whole, number - whole + rest


def powers_apart(expression: Expr) -> Expr:
    """Split each power such as (a/b)^(1 + x) into a b^-1 a^x b^-x, so that equal powers look alike.

    This assumes that a and b are positive, as rates are. A base that contains a minus sign is not split.
    """

    def split(power: Expr) -> Expr:
        whole, rest = _whole_and_rest(power.exp)
        factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(power.base)]
        if any(is_negative_term(term) for base, _ in factors for term in sympy.Add.make_args(base)):
            return power
        return sympy.Mul(*(base ** (n * whole) * base ** (n * rest) for base, n in factors))

    return expression.replace(lambda x: x.is_Pow and not x.exp.is_Integer, split)


def _tail(power: int, rate: Expr, start: Expr) -> Expr:
    """Return minus an antiderivative of t^power exp(-rate t), at t = start."""
    if rate == 0:
        return -(start ** (power + 1)) / (power + 1)
    if start is sympy.oo:
        return ZERO
    terms = (math.perm(power, k) * start ** (power - k) / rate ** (k + 1) for k in range(power + 1))
    return sympy.exp(-rate * start) * sympy.Add(*terms)


def multiplied_out(expression: Expr, variable: Expr) -> list[Expr]:
    """Return the terms of an expression, multiplying out only the sums that contain the variable."""
    if expression.is_Add and expression.has(variable):
        return [term for arg in expression.args for term in multiplied_out(arg, variable)]
    base, exponent = expression.args if expression.is_Pow else (expression, ZERO)
    if base.is_Add and exponent.is_Integer and 0 < exponent <= _EXPANDED_POWER:
        factors = [base] * int(exponent)
    elif expression.is_Mul:
        factors = list(expression.args)
    else:
        return [expression]
    terms = [ONE]
    for factor in factors:
        factor_terms = multiplied_out(factor, variable)
        if len(terms) * len(factor_terms) > _MOST_TERMS:
            return [expression]
        terms = [a * b for a in terms for b in factor_terms]
        if len(terms) > _UNCOLLECTED_TERMS:
            terms = list(sympy.Add.make_args(sympy.Add(*terms)))
    return terms


def split_term(term: Expr, variable: Expr) -> tuple[Expr, Expr, dict[Expr, Expr], Expr]:
    """Write a product as c t^p exp(-Σ rate t^shape) rest, where t is the variable.

    Return c, p, the dictionary {shape: rate}, and the rest.
    """
    coefficient = ONE
    power = ZERO
    decay: dict[Expr, Expr] = {}
    rest = ONE
    for factor in sympy.Mul.make_args(term):
        monomial = _as_monomial(factor, variable)
        if monomial is not None:
            coefficient *= monomial.coefficient
            power += monomial.power
        elif isinstance(factor, sympy.exp):
            for part in multiplied_out(factor.args[0], variable):
                monomial = _as_monomial(part, variable)
                if monomial is None:
                    rest *= sympy.exp(part)
                elif monomial.power == 0:
                    coefficient *= sympy.exp(part)
                else:
                    decay[monomial.power] = decay.get(monomial.power, ZERO) - monomial.coefficient
        else:
            rest *= factor
    return coefficient, power, {shape: rate for shape, rate in decay.items() if not is_zero(rate)}, rest


class _Monomial(NamedTuple):
    """A coefficient times a power of the variable. The power need not be a whole number."""

    coefficient: Expr
    power: Expr


def _as_monomial(expression: Expr, variable: Expr) -> _Monomial | None:
    """Write an expression as a monomial in a positive variable, or return None if it is not one."""
    if not expression.has(variable):
        return _Monomial(expression, ZERO)
    if expression == variable:
        return _Monomial(ONE, ONE)
    if isinstance(expression, Quotient):
        return _as_monomial(expression.args[0] / expression.args[1], variable)
    if expression.is_Mul:
        candidates = [_as_monomial(factor, variable) for factor in expression.args]
        factors = [factor for factor in candidates if factor is not None]
        if len(factors) == len(candidates):
            coefficient = sympy.Mul(*(factor.coefficient for factor in factors))
            return _Monomial(coefficient, sympy.Add(*(factor.power for factor in factors)))
    if expression.is_Pow and not expression.exp.has(variable):
        base = _as_monomial(expression.base, variable)
        if base is not None:
            return _Monomial(powers_apart(base.coefficient**expression.exp), base.power * expression.exp)
    return None
