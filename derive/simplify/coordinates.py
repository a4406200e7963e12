"""Expands expression trees into fractions of polynomials, in their own unknowns or after a change of variables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import TypeAlias

import flint

from derive.algebra.field import Polynomial
from derive.simplify.terms import CALL, LEAF, NUMBER, PRIME, PRODUCT, Term

#: A term multiplied out: its numerator and its denominator.
PolynomialFraction: TypeAlias = tuple[Polynomial, Polynomial]
#: A polynomial with more monomials is given up, since a short form of it is unlikely to be found.
MAX_MONOMIALS = 250
# A reciprocal is tried if it would occur in fewer monomials than the unknown does, by this factor.
_RECIPROCAL_SHARE = 0.7


class TooLongError(Exception):
    """A fraction has too many monomials, or takes too much work to rewrite."""


class Substitution(Enum):
    """The new variables that may replace an unknown p."""

    #: 1 - p
    COMPLEMENT = auto()
    #: 1/p - 1
    ODDS = auto()
    #: 1/p
    RECIPROCAL = auto()


class Coordinates:
    """A choice of polynomial variables: one for each unknown, or for a `Substitution` of that unknown.

    An unknown may be any term, such as a named part. `probabilities` and the keys of `substitutions` are positions in
    the list of unknowns.
    """

    def __init__(
        self, unknowns: Sequence[Term], probabilities: Collection[int], substitutions: Mapping[int, Substitution]
    ) -> None:
        self._original_unknowns = unknowns
        self.probabilities = probabilities
        self.substitutions = substitutions
        self.algebra = unknowns[0].algebra
        self.context = flint.fmpz_mpoly_ctx.get(("x", len(unknowns)), "lex")
        self.variables = self.context.gens()
        #: The constant polynomial 1.
        self.unit = self.context.constant(1)
        #: The term that each variable stands for.
        self.unknowns = list(unknowns)
        #: The terms that count as one symbol in these variables.
        self.simple_terms = list(unknowns)
        self._fractions = {x.value: (v, self.unit) for x, v in zip(unknowns, self.variables, strict=True)}
        one = self.algebra.one
        for k, substitution in substitutions.items():
            unknown = unknowns[k]
            variable = self.variables[k]
            if substitution is Substitution.COMPLEMENT:
                self.unknowns[k] = one - unknown
                self._fractions[unknown.value] = 1 - variable, self.unit
            elif substitution is Substitution.ODDS:
                self.unknowns[k] = self.algebra.total([(one / unknown, 1), (one, -1)])
                self._fractions[unknown.value] = self.unit, 1 + variable
            else:
                self.unknowns[k] = one / unknown
                self._fractions[unknown.value] = self.unit, variable
            self.simple_terms += [self.unknowns[k], one / unknown]
        self._point = [flint.fmpz(x.value) for x in self.unknowns]

    def value(self, polynomial: Polynomial) -> int:
        """Return the value of a polynomial at the random point."""
        self.algebra.work += 2 + len(polynomial) // 4
        return int(polynomial(*self._point) % PRIME)

    def fraction(self, term: Term) -> PolynomialFraction:
        """Return a term as a fraction in lowest terms, or raise `TooLongError`."""
        if term.value not in self._fractions:
            self._fractions[term.value] = self._expand(term)
        return self._fractions[term.value]

    def _expand(self, term: Term) -> PolynomialFraction:
        if term.kind is NUMBER:
            return self.unit * term.data, self.unit
        if term.kind in (LEAF, CALL):
            raise TooLongError
        numerator = self.context.constant(1 if term.kind is PRODUCT else 0)
        denominator = self.unit
        for item, count in term.items:
            top, bottom = self.fraction(item)
            work = (len(numerator) + len(denominator)) * (len(top) + len(bottom)) * count**2
            if work > MAX_MONOMIALS**2:
                raise TooLongError
            self.algebra.work += 8 + work // 30
            if term.kind is PRODUCT:
                if count < 0:
                    top, bottom = bottom, top
                numerator = numerator * top ** abs(count)
                denominator = denominator * bottom ** abs(count)
            else:
                common = denominator.gcd(bottom)
                numerator = numerator * (bottom / common) + count * top * (denominator / common)
                denominator = denominator * (bottom / common)
            common = numerator.gcd(denominator)
            if not common.is_one():
                numerator = numerator / common
                denominator = denominator / common
            if len(numerator) + len(denominator) > 2 * MAX_MONOMIALS:
                raise TooLongError
        return numerator, denominator

    def changes_of_variables(
        self, fractions: Sequence[PolynomialFraction]
    ) -> Iterator[tuple[Coordinates, list[PolynomialFraction]]]:
        """Yield the fractions in other variables: complements or odds for probabilities, and mean times for rates."""
        choices = [
            dict.fromkeys(self.probabilities, Substitution.COMPLEMENT),
            dict.fromkeys(self.probabilities, Substitution.ODDS),
            dict.fromkeys(self._mostly_divisors(fractions), Substitution.RECIPROCAL),
        ]
        for substitutions in filter(None, choices):
            other = Coordinates(self._original_unknowns, self.probabilities, substitutions)
            yield other, list(map(other._substituted, fractions))

    def _mostly_divisors(self, fractions: Sequence[PolynomialFraction]) -> Iterator[int]:
        """Yield the positions of the unknowns that most monomials contain only because a divisor was cleared."""
        monomials = [[*numerator.monoms(), *denominator.monoms()] for numerator, denominator in fractions]
        self.algebra.work += sum(map(len, monomials)) * len(self.unknowns) // 8
        for k in range(len(self.unknowns)):
            if k in self.probabilities:
                continue
            degrees = [[exponents[k] for exponents in of_fraction] for of_fraction in monomials]
            with_reciprocal = sum(len(x) - x.count(max(x)) for x in degrees)
            with_unknown = sum(len(x) - x.count(0) for x in degrees)
            if with_reciprocal < _RECIPROCAL_SHARE * with_unknown:
                yield k

    def _substituted(self, fraction: PolynomialFraction) -> PolynomialFraction:
        """Rewrite a fraction in the original unknowns as a fraction in these variables."""
        self.algebra.work += sum(map(len, fraction)) * len(self.substitutions) // 2
        # Times 1/p to its highest power, a polynomial in p is a polynomial in 1/p.
        inverted = [k for k, x in self.substitutions.items() if x is not Substitution.COMPLEMENT]
        highest = {k: max(x.degrees()[k] for x in fraction) for k in inverted}
        # What replaces each p or, where it is inverted, each 1/p.
        replacements = list(self.variables)
        for k, substitution in self.substitutions.items():
            if substitution is Substitution.COMPLEMENT:
                replacements[k] = 1 - self.variables[k]
            elif substitution is Substitution.ODDS:
                replacements[k] = 1 + self.variables[k]

        def rewritten(polynomial: Polynomial) -> Polynomial:
            monomials = {
                tuple(highest[k] - n if k in highest else n for k, n in enumerate(exponents)): coefficient
                for exponents, coefficient in polynomial.terms()
            }
            return self.context.from_dict(monomials).compose(*replacements)

        return rewritten(fraction[0]), rewritten(fraction[1])
