"""Formats kernel entries for reading: as a common factor times a sum of transforms and integrals, or in time t."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import TypeAlias

import sympy

from derive import limits
from derive.algebra.atoms import Atom, Difference, Expr, Pdf, Survival, Transform, is_negative_term, s, t
from derive.algebra.field import Field, Ratio, canonical
from derive.algebra.shorten import Shortener, scaled, tidy
from derive.errors import TooLargeError
from derive.kernel.transforms import familiar, integral, partial_fractions, with_laws
from derive.laws import Law

# Given the weight, the power and the node of weight(t) t^power exp(-node t), returns what to write for that term.
_TermWriter: TypeAlias = Callable[[Expr, int, Expr], Expr]


class EntryFormatter:
    """Rewrites kernel entries for reading. The entries are given as combinations of `Difference` atoms."""

    def __init__(self, abbreviations: Mapping[Expr, Expr], built_in: Mapping[str, Law]) -> None:
        self._abbreviations = abbreviations
        self._built_in = built_in
        self.abbreviated = cache(self._abbreviated)
        self.familiar = cache(self._familiar)

    def tidy(self, expression: Expr) -> Expr:
        """Return a short form of an expression, which uses the model's abbreviations."""
        return tidy(expression, self._abbreviations)

    def _abbreviated(self, expression: Expr) -> Expr:
        """Return an expression with its sums of plain parameters tidied, and its structure otherwise unchanged."""
        if expression.is_Add and not expression.has(Atom, sympy.exp, sympy.Integral):
            return self.tidy(expression)
        if isinstance(expression, Transform):
            return expression.func(*expression.args[:-1], self.abbreviated(expression.args[-1]))
        if expression.is_Add or expression.is_Mul or expression.is_Pow or isinstance(expression, sympy.exp):
            return expression.func(*map(self.abbreviated, expression.args))
        return expression

    def _familiar(self, expression: Expr) -> Expr:
        """Return an entry in transforms, means and named integrals."""
        has_single_clocks = all(isinstance(x.args[0], Pdf | Survival) for x in expression.atoms(Difference))
        entry = self._collected(expression, integral) if has_single_clocks and not self._built_in else None
        if entry is None:
            entry = self.tidy(with_laws(familiar(expression), self._built_in))

        # A pause puts more functions of s into the point of a transform. They are tidied apart from s itself.
        tidied = {}
        for transform in entry.atoms(Transform):
            _, order, point = transform.args
            if point.has(s) and (point - s).has(s):
                tidied[transform] = Transform(transform.clock, order, s + self.tidy(point - s))
        return entry.xreplace(tidied)

    def in_time(self, transform: Expr) -> Expr | None:
        """Return the function of t that has this transform, or None if it cannot be found term by term."""
        if self._built_in:
            return None

        def term(weight: Expr, power: int, node: Expr) -> Expr:
            rate = canonical(node - s)
            return sympy.nan if rate.has(s) else t**power * sympy.exp(sympy.Mul(-1, rate, t)) * weight

        function = self._collected(transform, term)
        return None if function is None or function.has(s, sympy.nan) else function

    def _collected(self, expression: Expr, write_term: _TermWriter) -> Expr | None:
        """Split a linear combination of `Difference` atoms into terms, and collect them. Otherwise return None."""
        differences = sorted(expression.atoms(Difference), key=str)
        fractions = {difference: list(partial_fractions(difference)) for difference in differences}
        totals: dict[Expr, Ratio] = {}
        try:
            coefficients = (coefficient for terms in fractions.values() for coefficient, _, _ in terms)
            field = Field([expression, *coefficients], limits.REPORT_FRACTION_WORK)
            ratio = field(expression)
            remainder = ratio.numerator
            for difference in differences:
                factor, remainder = divmod(remainder, field(difference).numerator)
                positions = map(field.unknowns.index, differences)
                if any(polynomial.degrees()[k] > 0 for k in positions for polynomial in (factor, ratio.denominator)):
                    return None
                for coefficient, power, node in fractions[difference]:
                    term = write_term(difference.args[0], power, node)
                    share = field.of(factor) / field.of(ratio.denominator) * field(coefficient)
                    totals[term] = totals.get(term, field.zero) + share
        except TooLargeError:
            return None
        totals = {term: coefficient for term, coefficient in totals.items() if coefficient}
        return self._with_common_factor(totals, field) if totals and remainder.is_zero() else None

    def _with_common_factor(self, coefficients: Mapping[Expr, Ratio], field: Field) -> Expr:
        """Return the sum of some terms times their coefficients, with all that they share taken out in front."""
        shorten = Shortener(field, self._abbreviations)
        if len(coefficients) == 1:
            ((term, coefficient),) = coefficients.items()
            return shorten(coefficient) * self.abbreviated(term)

        numerator = reduce(lambda a, b: a.gcd(b), (value.numerator for value in coefficients.values()))
        denominator = reduce(lambda a, b: a.gcd(b), (value.denominator for value in coefficients.values()))
        common = field.of(numerator) / field.of(denominator)
        in_front = shorten(common, absorb_sign=False)
        if is_negative_term(in_front):
            common = -common
            in_front = shorten(common, absorb_sign=False)
        # A probability 1 - p stands in front as such, and not as p - 1.
        for factor in sympy.Mul.make_args(in_front):
            if factor.is_Add and factor.as_coeff_Add()[0] == -1:
                common = -common
                in_front = in_front / factor * sympy.Add(*(-term for term in factor.args))

        shared_factors = set.intersection(*(set(sympy.Mul.make_args(term)) for term in coefficients))
        shared = sympy.Mul(*shared_factors).as_coeff_Mul()[1]
        terms = (
            shorten(coefficient / common, absorb_sign=False) * self.abbreviated(term / shared)
            for term, coefficient in coefficients.items()
        )
        number, rest = in_front.as_coeff_Mul()
        return scaled(number, rest * self.abbreviated(shared) * sympy.Add(*terms))
