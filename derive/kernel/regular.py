"""Rewrites a user's kernel entry in divided differences of transforms (its *regular form*), so that it is never 0/0.

A combination of g*(x) and its derivatives is E[f(X)], where f is a sum of terms t^k exp(-x t). The rates x are the
*nodes*. In Newton's form, f is a sum of convolutions of exponentials: positive functions whose coefficients have no
small denominators. So (g*(α) - g*(δ))/(δ - α) becomes one `Difference`, which has a value at α = δ.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ZERO, ClockAtom, Difference, Expr, Moment, Pdf, Survival, Transform, t
from derive.algebra.field import Field, Polynomial, Ratio, canonical, factored
from derive.algebra.shorten import Shortener
from derive.algebra.vectors import summed
from derive.errors import TooLargeError

# The sum of coefficient * t^power * exp(-node t), keyed by (node, power).
_Exponentials: TypeAlias = dict[tuple[Expr, int], Ratio]
# A sum of convolutions of exponentials, each as its nodes and its coefficient.
_NewtonForm: TypeAlias = list[tuple[list[Expr], Ratio]]
# A sum of products of `Difference` atoms, each with its coefficient.
_Combination: TypeAlias = dict[Expr, Ratio]

# At most this many orders of the nodes are tried, in search of coefficients of one sign.
_ORDERS_TRIED = 120
# The most transforms that one term of an entry may multiply.
_HIGHEST_DEGREE = 10
# The budget of polynomial arithmetic for one entry.
_WORK = 20 * limits.REPORT_FRACTION_WORK


def _newton_form(terms: _Exponentials, field: Field) -> _NewtonForm:
    """Return Newton's form of a sum, with the nodes ordered so that the coefficients share a sign if possible."""
    terms = {key: coefficient for key, coefficient in terms.items() if coefficient}
    multiplicities = {node: 1 + max(power for other, power in terms if other == node) for node, _ in terms}
    distinct = sorted(multiplicities, key=lambda node: (node != 0, len(sympy.Add.make_args(node)), str(node)))
    nodes = [node for node in distinct for _ in range(multiplicities[node])]
    best: _NewtonForm = []
    fewest_odd_signs = None
    for order in dict.fromkeys(itertools.islice(itertools.permutations(nodes), _ORDERS_TRIED)):
        form = _newton_form_in_order(terms, order, field)
        signs = [_sign(coefficient) for _, coefficient in form] if len(form) > 1 else []
        odd_signs = len(signs) - max(signs.count(1), signs.count(-1))
        if not odd_signs:
            return form
        if fewest_odd_signs is None or odd_signs < fewest_odd_signs:
            best = form
            fewest_odd_signs = odd_signs
    return best


def _newton_form_in_order(terms: _Exponentials, order: Sequence[Expr], field: Field) -> _NewtonForm:
    """Return Newton's form for one order of the nodes.

    For each node x in turn, f is f(0) exp(-x t) plus the convolution of exp(-x t) with f' + x f.
    """
    form = []
    for count, node in enumerate(order, 1):
        at_start = sum((coefficient for (_, power), coefficient in terms.items() if power == 0), field.zero)
        if at_start:
            form.append((list(order[:count]), at_start))
        following: _Exponentials = {}
        for (other, power), coefficient in terms.items():
            same_power = (other, power), coefficient * (field(node) - field(other))
            lower_power = (other, power - 1), coefficient * field.number(power)
            summed([same_power, lower_power], into=following)
        terms = {key: coefficient for key, coefficient in following.items() if coefficient}
    return form


def _sign(ratio: Ratio) -> int:
    """Return the sign that a coefficient has for positive rates and probabilities below 1, or 0 if it is unclear."""
    sign = 1
    for polynomial in (ratio.numerator, ratio.denominator):
        content, factors = factored(polynomial)
        sign *= 1 if content > 0 else -1
        for factor, power in factors:
            coefficients = factor.coeffs()
            if power % 2 and min(coefficients) < 0:
                # A factor such as p - 1 is negative.
                has_negative_constant = coefficients[-1] < 0 and not any(factor.monoms()[-1])
                sign *= -1 if has_negative_constant else 0
    return sign


def _too_many_transforms() -> TooLargeError:
    return TooLargeError(f"a kernel entry multiplies more than {_HIGHEST_DEGREE} transforms; use one clock for them")


class _Rewriter:
    """Rewrites polynomials in the transforms and moments of one expression as combinations of `Difference` atoms."""

    def __init__(self, expression: Expr) -> None:
        #: The point at which each transform is taken. That of a moment is 0.
        self._nodes: dict[ClockAtom, Expr] = dict.fromkeys(expression.atoms(Moment), ZERO)
        self._nodes |= {atom: canonical(atom.args[2]) for atom in expression.atoms(Transform)}
        self.field = Field([expression, *self._nodes.values()], _WORK)
        #: The transforms and moments, by their positions among the field's unknowns.
        self.atoms = {k: x for k, x in enumerate(self.field.unknowns) if isinstance(x, Transform | Moment)}

    def rewrite(self, ratio: Ratio) -> _Combination:
        """Rewrite a fraction whose denominator is free of transforms, one factor of its numerator at a time."""
        field = self.field
        if not ratio:
            return {}
        if max((ratio.numerator.degrees()[k] for k in self.atoms), default=0) > _HIGHEST_DEGREE:
            raise _too_many_transforms()
        content, factors = factored(ratio.numerator)
        result = {ONE: field.number(int(content)) / field.of(ratio.denominator)}
        for factor, power in factors:
            rewritten = self._rewrite_polynomial(factor)
            for _ in range(int(power)):
                result = summed((a * b, x * y) for a, x in result.items() for b, y in rewritten.items())
        return result

    def _rewrite_polynomial(self, polynomial: Polynomial) -> _Combination:
        """Rewrite a polynomial as an expectation over its first clock, and then rewrite the coefficients."""
        field = self.field
        degrees = polynomial.degrees()
        present = {k: atom for k, atom in self.atoms.items() if degrees[k] > 0}
        if not present:
            return {ONE: field.of(polynomial)}
        if max(sum(powers[k] for k in present) for powers in polynomial.monoms()) > _HIGHEST_DEGREE:
            raise _too_many_transforms()
        clock = min(atom.clock for atom in present.values())
        terms: _Exponentials = {}
        for k, atom in present.items():
            if atom.clock == clock:
                coefficient, polynomial = divmod(polynomial, field.context.gen(k))
                order = int(atom.args[1])
                sign = (-1) ** order if isinstance(atom, Transform) else 1
                key = self._nodes[atom], order
                terms[key] = terms.get(key, field.zero) + field.of(coefficient * sign)
        terms[ZERO, 0] = terms.get((ZERO, 0), field.zero) + field.of(polynomial)
        parts = ((_expectation(clock, nodes), self.rewrite(ratio)) for nodes, ratio in _newton_form(terms, field))
        return summed(
            (product * expectation, factor) for expectation, others in parts for product, factor in others.items()
        )

    def expression(self, combination: _Combination) -> Expr:
        shorten = Shortener(self.field, {})
        return sympy.Add(*(shorten(coefficient) * product for product, coefficient in combination.items()))


def _expectation(clock: str, nodes: list[Expr]) -> Expr:
    """Return the expectation, over a clock's time, of the convolution of the exponentials at some nodes.

    A node 0 integrates the rest of the convolution, which turns the density into the survival function.
    """
    nodes = sorted(nodes, key=lambda node: (node != 0, str(node)))
    if nodes[0] != 0:
        return Difference(Pdf(clock, t), *nodes)
    return Difference(Survival(clock, t), *nodes[1:]) if len(nodes) > 1 else ONE


def regular(expression: Expr) -> Expr:
    """Rewrite a formula in transforms and moments as a formula in `Difference` atoms."""
    rewriter = _Rewriter(expression)
    field = rewriter.field
    ratio = field(expression)
    if not any(ratio.denominator.degrees()[k] > 0 for k in rewriter.atoms):
        return rewriter.expression(rewriter.rewrite(ratio))
    denominator = rewriter.rewrite(field.of(ratio.denominator))
    scale = next(coefficient for coefficient in denominator.values() if coefficient)
    numerator = rewriter.rewrite(field.of(ratio.numerator))

    def scaled(combination: _Combination) -> Expr:
        return rewriter.expression({product: coefficient / scale for product, coefficient in combination.items()})

    return scaled(numerator) / scaled(denominator)


def regular_integral(weight: Expr, terms: Sequence[tuple[Expr, int, Expr]]) -> Expr:
    """Return the regular form of the integral of a weight times a sum of terms c t^k exp(-x t), given as (c, k, x)."""
    terms = [(coefficient, power, canonical(node)) for coefficient, power, node in terms]
    field = Field([x for coefficient, _, node in terms for x in (coefficient, node)], _WORK)
    collected = summed(((node, power), field(coefficient)) for coefficient, power, node in terms)
    shorten = Shortener(field, {})
    form = _newton_form(collected, field)
    return sympy.Add(*(shorten(coefficient) * Difference(weight, *nodes) for nodes, coefficient in form))
