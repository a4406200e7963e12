"""Inverse Laplace transforms of rational functions, and the polynomial algebra in one variable that they need.

The method is partial fractions, but no root is computed: the inverse is written as a sum over the roots of each
irreducible factor of the denominator. `over_roots` simplifies such a sum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy

from derive.algebra.atoms import ONE, ROOT, ZERO, Expr, OverRoots, s, t
from derive.algebra.field import Field, Ratio, factored

# The size of the cache of `over_roots`. It is enough for a large report, in which each sum occurs several times.
_CACHED_SUMS = 1000


class Univariate:
    """Treats the fractions of a field as functions of one of its unknowns. The other unknowns go in the coefficients.

    Coefficients are listed from the constant term up.
    """

    def __init__(self, field: Field, variable: Expr) -> None:
        self.field = field
        self.variable = field(variable)
        self._index = field.unknowns.index(variable)

    def coefficients(self, polynomial: Ratio) -> list[Ratio]:
        """Return the coefficients of a fraction whose denominator is free of the variable."""
        field = self.field
        coefficients = []
        rest = polynomial.numerator
        while not rest.is_zero():
            rest, lowest = divmod(rest, self.variable.numerator)
            coefficients.append(field.of(lowest) / field.of(polynomial.denominator))
        return coefficients

    def from_coefficients(self, coefficients: Sequence[Ratio]) -> Ratio:
        total = self.field.zero
        for coefficient in reversed(coefficients):
            total = total * self.variable + coefficient
        return total

    def derivative(self, ratio: Ratio) -> Ratio:
        field = self.field
        numerator_derivative = field.of(ratio.numerator.derivative(self._index))
        denominator_derivative = field.of(ratio.denominator.derivative(self._index))
        return (numerator_derivative - ratio * denominator_derivative) / field.of(ratio.denominator)

    def factors(self, ratio: Ratio) -> list[tuple[Ratio, int]]:
        """Return the monic irreducible factors of the denominator, each with its multiplicity."""

        def simplest_first(pair: tuple[Ratio, int]) -> tuple[int, int, str]:
            factor, _ = pair
            return factor.numerator.degrees()[self._index], len(factor), str(factor.numerator)

        _, all_factors = factored(ratio.denominator)
        factors = [(self.field.of(factor), count) for factor, count in all_factors if factor.degrees()[self._index]]
        factors.sort(key=simplest_first)
        return [(factor / self.coefficients(factor)[-1], count) for factor, count in factors]

    def _divmod(self, dividend: Ratio, divisor: Ratio) -> tuple[Ratio, Ratio]:
        """Return the quotient and the remainder of two polynomials, by long division."""
        remainder = self.coefficients(dividend)
        divisor_coefficients = self.coefficients(divisor)
        quotient = []
        while len(remainder) >= len(divisor_coefficients):
            multiple = remainder.pop() / divisor_coefficients[-1]
            quotient.append(multiple)
            offset = len(remainder) + 1 - len(divisor_coefficients)
            for k, coefficient in enumerate(divisor_coefficients[:-1], offset):
                remainder[k] -= multiple * coefficient
        return self.from_coefficients(quotient[::-1]), self.from_coefficients(remainder)

    def remainder(self, ratio: Ratio, factor: Ratio) -> Ratio:
        """Reduce a fraction modulo an irreducible factor.

        The result is a polynomial of lower degree than the factor, which equals the fraction at each of its roots.
        """
        field = self.field
        # The extended Euclidean algorithm inverts the denominator: modulo the factor, current = cofactor * denominator.
        previous = factor
        previous_cofactor = field.zero
        _, current = self._divmod(field.of(ratio.denominator), factor)
        cofactor = field.one
        while len(self.coefficients(current)) > 1:
            quotient, rest = self._divmod(previous, current)
            previous, current = current, rest
            previous_cofactor, cofactor = cofactor, previous_cofactor - quotient * cofactor
        _, numerator = self._divmod(field.of(ratio.numerator), factor)
        return self._divmod(numerator * cofactor / current, factor)[1]


@dataclass(frozen=True)
class Pole:
    """The part of an inverse transform that comes from one irreducible factor Q of the denominator.

    That part is Σ weights[m](z) t^m exp(z t)/Q'(z), summed over m and over the roots z of Q.
    """

    factor: Ratio
    weights: Sequence[Ratio]


def poles(transform: Ratio, ring: Univariate) -> list[Pole]:
    """Return the parts of a transform's inverse, one for each irreducible factor of its denominator."""
    return [Pole(factor, _weights(transform, ring, factor, count)) for factor, count in ring.factors(transform)]


def _weights(transform: Ratio, ring: Univariate, factor: Ratio, multiplicity: int) -> list[Ratio]:
    """Return the weights of a factor's `Pole`, by rising powers of t."""
    field = ring.field
    is_linear = len(ring.coefficients(factor)) == 2
    if is_linear:
        taylor = [transform * factor**multiplicity]
        while len(taylor) < multiplicity:
            taylor.append(ring.derivative(taylor[-1]) / field.number(len(taylor)) if taylor[-1] else field.zero)
        return [term / field.number(math.factorial(power)) for power, term in enumerate(reversed(taylor))]
    # Hermite reduction lowers the power of a repeated factor by adding a derivative, whose inverse is a multiple of t.
    by_power = [transform] + [field.zero] * (multiplicity - 1)
    for power in range(multiplicity - 1):
        for order in range(multiplicity - power, 1, -1):
            numerator = ring.remainder(by_power[power] * factor**order / ring.derivative(factor), factor)
            primitive = numerator / (field.number(order - 1) * factor ** (order - 1))
            by_power[power] += ring.derivative(primitive)
            by_power[power + 1] += primitive
    return [part * factor for part in by_power]


def exponential_terms(transform: Ratio) -> Iterator[tuple[Expr, int, Expr, Expr]]:
    """Yield the terms c t^m exp(-a t) f of a transform's inverse, as (a, m, f, c). f is 1 or a sum over roots."""
    ring = Univariate(transform.field, s)
    for pole in poles(transform, ring):
        factor = ring.coefficients(pole.factor)
        # The roots that are named are the rates of decay, which are the roots of the factor with -s for s.
        signed = [x if (len(factor) - k) % 2 else -x for k, x in enumerate(factor)]
        polynomial = sympy.Add(*(x.expression() * ROOT**k for k, x in enumerate(signed)))
        for power, weight in enumerate(pole.weights):
            if not weight:
                continue
            for k, coefficient in enumerate(ring.coefficients(ring.remainder(weight, pole.factor))):
                if len(factor) == 2:
                    yield factor[0].expression(), power, ONE, coefficient.expression()
                elif coefficient:
                    mode = OverRoots(ROOT**k * sympy.exp(-ROOT * t), polynomial)
                    yield ZERO, power, mode, (-coefficient if k % 2 else coefficient).expression()


@lru_cache(maxsize=_CACHED_SUMS)
def over_roots(function: Expr, polynomial: Expr) -> Expr:
    """Return `OverRoots(function, polynomial)` as a combination of sums that are linearly independent.

    The function is a linear combination of transforms, whose coefficients are rational in `ROOT`.
    """
    field = Field([function, polynomial])
    ring = Univariate(field, ROOT)
    fraction = field(function)
    modulus = field(polynomial)
    degree = len(ring.coefficients(modulus)) - 1
    transforms = [unknown for unknown in field.unknowns if unknown != ROOT and unknown.has(ROOT)]
    rest = fraction.numerator
    terms = []
    for unknown in [*transforms, ONE]:
        part, rest = divmod(rest, field(unknown).numerator)
        reduced = ring.remainder(field.of(part) / field.of(fraction.denominator), modulus)
        for k, coefficient in enumerate(ring.coefficients(reduced)):
            if unknown != 1:
                terms.append(coefficient.expression() * OverRoots(ROOT**k * unknown, polynomial))
            elif k == degree - 1:
                # Of the plain powers of the root, only the highest has a sum other than 0.
                terms.append(coefficient.expression() * (-1) ** k)
    return sympy.Add(*terms)
