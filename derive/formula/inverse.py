"""Inverse Laplace transforms that are short: those whose denominator has linear factors and at most one quadratic."""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy

from derive.formula.atoms import ZERO, Expr, Named, s, t
from derive.formula.field import Ratio, factored

# A denominator of a higher degree gives an inverse that is no longer short.
_HIGHEST_ORDER = 4


def short_inverse(transform: Ratio, tidy: Callable[[Expr], Expr]) -> tuple[Expr, list[tuple[Expr, Expr]]] | None:
    """Return the function of t and the definitions of the roots that it uses, or None."""
    field = transform.field
    if s not in field.unknowns or any(unknown != s and unknown.has(s) for unknown in field.unknowns):
        return None
    k = field.unknowns.index(s)
    _, irreducible = factored(transform.denominator)
    factors = [(field.expression(f), f.degrees()[k], n) for f, n in irreducible if f.degrees()[k]]
    nonlinear = [(degree, power) for _, degree, power in factors if degree > 1]
    order = transform.denominator.degrees()[k]
    if not transform.numerator.degrees()[k] < order <= _HIGHEST_ORDER or nonlinear not in ([], [(2, 1)]):
        return None
    result, roots = ZERO, list[tuple[Expr, Expr]]()
    for factor, degree, power in factors:
        rest = (transform * field(factor) ** power).expression()
        coefficients = [factor.diff(s, n).xreplace({s: ZERO}) / math.factorial(n) for n in range(degree + 1)]
        if degree == 1:
            root = tidy(-coefficients[0] / coefficients[1])
            for n in range(power):
                divisor = coefficients[1] ** power * math.factorial(n) * math.factorial(power - 1 - n)
                residue = rest.diff(s, n).xreplace({s: root}) / divisor
                result += tidy(residue) * t ** (power - 1 - n) * sympy.exp(sympy.Mul(root, t))
        else:
            c, b, a = coefficients
            names, spread = [Named("root", "", number) for number in "12"], sympy.sqrt(tidy(b**2 - 4 * a * c))
            values = [sympy.Mul(sign * spread - tidy(b), 1 / (2 * a), evaluate=False) for sign in (1, -1)]
            roots = list(zip(names, values, strict=True))
            parts = [tidy((rest / a).xreplace({s: name})) * sympy.exp(name * t) for name in names]
            result += (parts[0] - parts[1]) / (names[0] - names[1])
    return result, roots
