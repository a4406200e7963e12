"""The integrals that have a closed form: powers of t times exp(-a t) or exp(-a t^k)."""

from __future__ import annotations

import math

import sympy

from derive.formula.atoms import ONE, ZERO, Expr, Quotient
from derive.formula.field import canonical, is_zero


def closed_integral(integrand: Expr, variable: Expr, low: Expr, high: Expr) -> Expr | None:
    """Return the integral, or None unless every term of the integrand has one of the known shapes."""
    total = ZERO
    for term in multiplied_out(integrand, variable):
        coefficient, power, decay, rest = split_term(term, variable)
        if rest != 1 or len(decay) > 1:
            return None
        shape, rate = next(iter(decay.items()), (ONE, ZERO))
        if shape == 1 and power.is_Integer and power >= 0:
            total += coefficient * (_tail(int(power), rate, low) - _tail(int(power), rate, high))
        elif rate != 0 and (low, high) == (0, sympy.oo):
            order = canonical((power + 1) / shape)
            total += coefficient * sympy.gamma(order) / (shape * rate**order)
        else:
            return None
    return None if total.has(sympy.oo, -sympy.oo, sympy.nan) else total


def _tail(power: int, rate: Expr, start: Expr) -> Expr:
    """Minus an antiderivative of t^power exp(-rate t)."""
    if rate == 0:
        return -(start ** (power + 1)) / (power + 1)
    if start is sympy.oo:
        return ZERO
    terms = (math.perm(power, k) * start ** (power - k) / rate ** (k + 1) for k in range(power + 1))
    return sympy.exp(-rate * start) * sympy.Add(*terms)


def multiplied_out(expression: Expr, variable: Expr) -> list[Expr]:
    """Return the terms of an expression, opening only the brackets that hold the variable."""
    if expression.is_Add and expression.has(variable):
        return [term for arg in expression.args for term in multiplied_out(arg, variable)]
    if expression.is_Pow and expression.base.is_Add and expression.exp.is_Integer and 0 < expression.exp <= 50:
        factors = [expression.base] * int(expression.exp)
    elif expression.is_Mul:
        factors = list(expression.args)
    else:
        return [expression]
    terms = [ONE]
    for factor in factors:
        opened = multiplied_out(factor, variable)
        if len(terms) * len(opened) > 2000:
            return [expression]
        products = [a * b for a in terms for b in opened]
        terms = list(sympy.Add.make_args(sympy.Add(*products))) if len(products) > 8 else products
    return terms


def split_term(term: Expr, variable: Expr) -> tuple[Expr, Expr, dict[Expr, Expr], Expr]:
    """Write a product as c t^p exp(-sum of rate t^shape) rest. Return c, p, {shape: rate} and rest."""
    coefficient, power, rest = ONE, ZERO, ONE
    decay: dict[Expr, Expr] = {}
    for factor in sympy.Mul.make_args(term):
        if (monomial := _monomial(factor, variable)) is not None:
            coefficient, power = coefficient * monomial[0], power + monomial[1]
        elif isinstance(factor, sympy.exp):
            for part in multiplied_out(factor.args[0], variable):
                if (monomial := _monomial(part, variable)) is None:
                    rest *= sympy.exp(part)
                elif monomial[1] == 0:
                    coefficient *= sympy.exp(part)
                else:
                    decay[monomial[1]] = decay.get(monomial[1], ZERO) - monomial[0]
        else:
            rest *= factor
    return coefficient, power, {shape: rate for shape, rate in decay.items() if not is_zero(rate)}, rest


def _monomial(expression: Expr, variable: Expr) -> tuple[Expr, Expr] | None:
    """Write an expression as c t^p, for positive t."""
    if not expression.has(variable):
        return expression, ZERO
    if expression == variable:
        return ONE, ONE
    if isinstance(expression, Quotient):
        return _monomial(expression.args[0] / expression.args[1], variable)
    if expression.is_Mul:
        parts = [_monomial(factor, variable) for factor in expression.args]
        if None not in parts:
            return sympy.Mul(*(p[0] for p in parts if p)), sympy.Add(*(p[1] for p in parts if p))
    if expression.is_Pow and not expression.exp.has(variable) and (base := _monomial(expression.base, variable)):
        whole, fraction = expression.exp.as_coeff_Add()
        factors = (factor.as_base_exp() for factor in sympy.Mul.make_args(base[0]))
        powers = (b ** (n * whole) * b ** (n * fraction) for b, n in factors)
        return sympy.Mul(*powers), base[1] * expression.exp
    return None
