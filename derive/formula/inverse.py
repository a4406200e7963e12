"""Inverse Laplace transforms that are short: those whose denominator has linear factors and at most one quadratic."""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy

from derive.formula.atoms import ZERO, Expr, Named, s, t
from derive.formula.field import Ratio, factored


def short_inverse(transform: Ratio, tidy: Callable[[Expr], Expr]) -> tuple[Expr, list[tuple[Expr, Expr]]] | None:
    """Return the function of t and the definitions of the roots that it uses, or None."""
    field = transform.field
    if s not in field.unknowns or any(unknown != s and unknown.has(s) for unknown in field.unknowns):
        return None
    k = field.unknowns.index(s)
    factors = [
        (field.expression(f), f.degrees()[k], int(n)) for f, n in factored(transform.denominator)[1] if f.degrees()[k]
    ]
    quadratics = [power for _, degree, power in factors if degree == 2]
    order = transform.denominator.degrees()[k]
    if (
        order > 4
        or transform.numerator.degrees()[k] >= order
        or quadratics not in ([], [1])
        or any(d > 2 for _, d, _ in factors)
    ):
        return None
    result, roots = ZERO, []
    for factor, degree, power in factors:
        rest = (transform * field(factor) ** power).expression()
        coefficients = [factor.diff(s, n).xreplace({s: ZERO}) / math.factorial(n) for n in range(degree + 1)]
        if degree == 1:
            root = tidy(-coefficients[0] / coefficients[1])
            for n in range(power):
                residue = rest.diff(s, n).xreplace({s: root}) / (
                    coefficients[1] ** power * math.factorial(n) * math.factorial(power - 1 - n)
                )
                result += tidy(residue) * t ** (power - 1 - n) * sympy.exp(sympy.Mul(root, t))
        else:
            c, b, a = coefficients
            names, spread = [Named("root", "", number) for number in "12"], sympy.sqrt(tidy(b**2 - 4 * a * c))
            roots = [
                (name, sympy.Mul(sign * spread - tidy(b), 1 / (2 * a), evaluate=False))
                for name, sign in zip(names, (1, -1), strict=True)
            ]
            parts = [tidy((rest / a).xreplace({s: name})) * sympy.exp(name * t) for name in names]
            result += (parts[0] - parts[1]) / (names[0] - names[1])
    return result, roots
