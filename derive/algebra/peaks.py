"""Finds the likely peaks and the mixture components in the formula of a function, so that its integral can be split.

A quadrature rule would otherwise miss a narrow peak that lies far from 0, between two of its nodes.
"""

from __future__ import annotations

import sympy

from derive.algebra.atoms import ONE, Expr, is_negative_term


def centres(function: Expr, variable: Expr) -> list[Expr]:
    """Return the points at which a linear part of a function is 0, such as 1000 in exp(-(t - 1000)^2)."""
    roots = []
    for part in sorted(function.atoms(sympy.Add), key=str):
        if part.has(variable):
            # One step of Newton's method. Its result is free of the variable if the part is linear.
            root = variable - part / part.diff(variable)
            roots.append(sympy.expand_mul(root) if root.has(variable) else root)
    return [root for root in dict.fromkeys(roots) if not root.has(variable) and not is_negative_term(root)]


def components(function: Expr, variable: Expr) -> list[tuple[Expr, Expr]]:
    """Split a function into the components of a mixture, as pairs of a constant weight and a shape.

    A difference is not split, since the integrals of its terms may diverge.
    """
    weight, shape = function.as_independent(variable, as_Add=False)
    factors = sympy.Mul.make_args(shape)
    for k, factor in enumerate(factors):
        if factor.is_Add and not factor.is_polynomial(variable) and _is_positive(factor, variable):
            rest = sympy.Mul(*factors[:k], *factors[k + 1 :])
            return [pair for term in factor.args for pair in components(weight * rest * term, variable)]
    return [(weight, shape)] if shape != ONE else [(ONE, function)]


def _is_positive(function: Expr, variable: Expr) -> bool:
    """Tell whether the form of a function shows that it is positive. Coefficients such as 1 - p count as positive."""
    if not function.has(variable):
        return not is_negative_term(function)
    if function.is_Pow:
        return bool(function.exp.is_even) or _is_positive(function.base, variable)
    if function.is_Add or function.is_Mul:
        return all(_is_positive(part, variable) for part in function.args)
    return function == variable or isinstance(function, sympy.exp)
