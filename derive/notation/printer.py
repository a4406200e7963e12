"""What the LaTeX and the terminal printers share: the order of terms and factors, signs and fractions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, ClassVar

import sympy
from flint import fmpz

from derive.formula import atoms
from derive.formula.atoms import ONE, Atom, Cdf, Expr, Moment, Named, Pdf, Survival, Transform, s, t
from derive.formula.provisos import Proviso
from derive.formula.shorten import tidy
from derive.formula.translate import is_negative_term
from derive.model.unknowns import Unknowns

_KIND_ORDER = {"U": 0, "U*": 0, "p": 1, "q*": 1, "q": 1}
# A longer integer is shown as a power, if it is one.
_LONGEST_INTEGER = 10**25
# The order of the factors in a product.
_NUMBER, _SYMBOL, _ENTRY, _MOMENT, _SUM, _NAME, _TIME, _EXP, _TRANSFORM, _DENSITY, _TAIL, _OTHER = range(12)
_PLACES = {Moment: _MOMENT, sympy.exp: _EXP, Transform: _TRANSFORM, atoms.MatrixEntry: _TRANSFORM}
_PLACES |= {Pdf: _DENSITY, Cdf: _TAIL, Survival: _TAIL}


def factors_of(term: Expr) -> tuple[Expr, list[Expr], list[Expr]]:
    """Return a product's rational coefficient, the factors above the line, and those below it."""
    coefficient, above, below, exponents = ONE, [], [], []
    pending = [term]
    while pending:
        factor = pending.pop()
        if factor.is_Mul:
            pending += factor.args
        elif factor.is_Rational:
            coefficient *= factor
        elif isinstance(factor, sympy.exp):
            exponents.append(factor)
        elif factor.is_Pow and is_negative_term(factor.exp):
            below.append(factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False))
        else:
            above.append(factor)
    if len(exponents) > 1:
        exponents = [sympy.exp(sympy.Add(*(factor.args[0] for factor in exponents)), evaluate=False)]
    return coefficient, above + exponents, below


class Printer:
    """Prints a formula with positive terms first, and symbols in the order that the model declares them."""

    relations: ClassVar[Mapping[str, str]]

    def __init__(self, unknowns: Unknowns) -> None:
        self.model = model = unknowns.model
        self._rank = {name: k for k, name in enumerate((*model.definitions, *model.parameters, *model.measures))}
        self._position = {name: k for k, name in enumerate(model.states)}
        self._printed = cache(self._print)
        self._key = cache(self._order)
        self._tidied = cache(lambda expression: tidy(expression, unknowns.abbreviations))

    def __call__(self, expression: Expr) -> str:
        return self._printed(expression)

    def tidied(self, argument: Expr) -> Expr:
        """Rewrite a function's argument with the model's abbreviations."""
        return argument if any(power.exp.is_negative for power in argument.atoms(sympy.Pow)) else self._tidied(argument)

    def argument(self, expression: Expr) -> str:
        return self(self.tidied(expression))

    def _order(self, x: Expr) -> tuple[Any, ...]:
        if x.is_Pow:
            return (*self._key(x.base), float(x.exp) if x.exp.is_Rational else math.inf)
        if x.is_Symbol:
            rank = self._rank.get(x.name, -1 if x == s else len(self._rank))
            return (_TIME if x == t else _SYMBOL, (rank, len(x.name), x.name))
        if isinstance(x, Named):
            positions = [self._position.get(place.origin, -1) for place in x.places] or [-1] * len(x.indices)
            indices = tuple((k, len(index), index) for k, index in zip(positions, x.indices, strict=True))
            place = _ENTRY if x.kind in _KIND_ORDER else _NAME
            return (place, (_KIND_ORDER.get(x.kind, 2), indices, x.kind, x.variant))
        if x.is_Add:
            return (_SUM, (x.has(Atom, sympy.exp), len(x.args), self(x)))
        if type(x) in _PLACES:
            return (_PLACES[type(x)], (len(self(x)), self(x)))
        return (_NUMBER if x.is_number else _OTHER, (0, self(x)))

    def terms(self, total: Expr) -> list[tuple[bool, Expr]]:
        """Return the terms of a sum in printing order, each as (is negative, its absolute value)."""

        def place(term: Expr) -> tuple[Any, ...]:
            coefficient, above, below = factors_of(term)
            keys = sorted(map(self._key, above))
            cofactors = [key[1][1] for key in keys if key[0] == _ENTRY and not key[1][0]]
            named = cofactors or [key[1][1] for key in keys if key[0] == _NAME]
            sums = sum(key[0] == _SUM for key in keys)
            divisors = sorted(map(self._key, below))
            return coefficient.p < 0, term != s, named, bool(below), sums, len(keys), keys, divisors

        ordered = sorted(sympy.Add.make_args(total), key=place)
        return [(negative := factors_of(x)[0].p < 0, _negated(x) if negative else x) for x in ordered]

    def signed_terms(self, total: Expr) -> list[str]:
        """Return the printed terms of a sum, each but the first with its sign."""
        printed: list[str] = []
        for negative, term in self.terms(total):
            text = self.bracket(self(term)) if term.is_Add else self(term)
            minus, plus = ("- ", "+ ") if printed else ("-", "")
            printed.append((minus if negative else plus) + text)
        return printed

    def _print(self, x: Expr) -> str:
        if x.is_Add:
            return " ".join(self.signed_terms(x))
        if x.is_Mul or (x.is_Rational and x.q != 1) or (x.is_Pow and is_negative_term(x.exp)):
            negative, above, below = self.fraction_parts(x)
            text = self.fraction(above, below) if below else self.product(above, alone=not negative)
            return f"-{text}" if negative else text
        if isinstance(x, atoms.Quotient):
            return "/".join(map(self.base, x.args))
        x = _compact(x)
        return str(Decimal(x.p)) if x.is_Rational else self.leaf(x)

    def fraction_parts(self, x: Expr) -> tuple[bool, list[Expr], list[Expr]]:
        coefficient, above, below = factors_of(x)
        above, below = sorted(above, key=self._key), sorted(below, key=self._key)
        top = [sympy.Integer(abs(coefficient.p))] if abs(coefficient.p) != 1 or not above else []
        bottom = [sympy.Integer(coefficient.q)] if coefficient.q != 1 else []
        return coefficient.p < 0, [*top, *above], [*bottom, *below]

    def product(self, factors: Sequence[Expr], alone: bool = True) -> str:
        if len(factors) == 1 and alone:
            return self(factors[0])
        return self.joined([self.bracket(self(factor)) if factor.is_Add else self(factor) for factor in factors])

    def base(self, x: Expr) -> str:
        compound = x.is_Add or x.is_Mul or _compact(x).is_Pow or (x.is_Rational and (x.q != 1 or x.p < 0))
        return self.bracket(self(x)) if compound else self(x)

    def proviso(self, proviso: Proviso) -> str:
        """Return a condition, to follow the word "if"."""
        relations = ", ".join(f"{self(x.lhs)} {self.relations[x.rel_op]} {self(x.rhs)}" for x in proviso.relations)
        if proviso.in_the_limit:
            start = relations or self.words("no divisor is 0")
            return start + self.words("; at the model's values, take its limit")
        if proviso.arrow is None:
            return relations
        arrow, verb = self.arrow(*proviso.arrow), " can happen" if proviso.happens else " cannot happen"
        return f"{arrow}{self.words(verb + ' ')}({relations})" if relations else arrow + self.words(verb)

    def words(self, text: str) -> str:
        raise NotImplementedError

    def arrow(self, source: str, target: str) -> str:
        raise NotImplementedError

    def bracket(self, text: str) -> str:
        raise NotImplementedError

    def joined(self, factors: Sequence[str]) -> str:
        raise NotImplementedError

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        """Print a fraction with a slash."""
        divisor = self.product(below, alone=False)
        return f"{self.product(above, alone=False)}/{self.bracket(divisor) if len(below) > 1 else divisor}"

    def leaf(self, x: Expr) -> str:
        """Print anything that is not a sum, a product or a number."""
        raise NotImplementedError


def _compact(x: Expr) -> Expr:
    """Write a very long integer as a power if it is one, as it is after 0.999^200."""
    is_power = x.is_Integer and x.p > _LONGEST_INTEGER and fmpz(x.p).is_perfect_power()
    return sympy.Pow(*parts, evaluate=False) if is_power and (parts := sympy.perfect_power(x.p)) else x


def _negated(term: Expr) -> Expr:
    if term.is_Mul and term.args[0].is_Rational:
        rest = term.args[1:] if term.args[0] == -1 else (-term.args[0], *term.args[1:])
        return sympy.Mul(*rest, evaluate=False)
    return -term
