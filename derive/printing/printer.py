"""The base class of the LaTeX and terminal printers, which orders terms and factors and places signs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import MAX_PREC, Context, Decimal
from enum import IntEnum, auto
from functools import cache
from itertools import groupby
from typing import Any, ClassVar, TypeAlias

import sympy
from flint import fmpz

from derive.algebra import atoms
from derive.algebra.atoms import (
    ONE,
    ROOT,
    Atom,
    Cdf,
    Expr,
    InOrder,
    Moment,
    Named,
    OverRoots,
    Part,
    Pdf,
    Survival,
    Transform,
    is_negative_term,
    s,
    t,
)
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed, OverIndex
from derive.algebra.shorten import tidy, with_signs_outside
from derive.algebra.validity import ValidityCondition
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.model.unknowns import Unknowns
from derive.printing.symbols import Symbols

# The order among the named quantities that come early in a product: the cofactors, and then the kernel's entries.
_COFACTOR = 0
_KIND_ORDER = {"U": _COFACTOR, "U*": _COFACTOR, "p": 1, "q*": 1, "q": 1, "Q*": 1, "Q": 1, "W": 1, "W*": 1}
# The numbers in a name are padded to this many digits for sorting.
_PADDED_DIGITS = 9
# A longer integer is shown as a power, if it is one.
_LONGEST_INTEGER = 10**25


class _Rank(IntEnum):
    """The kinds of factor, in the order in which a product shows them."""

    NUMBER = auto()
    #: A condition, which counts 1 or 0.
    CONDITION = auto()
    #: A factorial, a binomial coefficient, or a number of units.
    COUNT = auto()
    SYMBOL = auto()
    #: A cofactor or an entry of the kernel.
    ENTRY = auto()
    MOMENT = auto()
    SUM = auto()
    #: Any other named quantity of the renewal equations.
    NAME = auto()
    TIME = auto()
    EXPONENTIAL = auto()
    TRANSFORM = auto()
    DENSITY = auto()
    DISTRIBUTION = auto()
    OTHER = auto()
    #: A sum or a product over an index, which would seem to cover any factor after it.
    OVER_INDEX = auto()


_RANK_BY_TYPE: dict[type, _Rank] = {
    **dict.fromkeys((Moment, atoms.Applied, atoms.RealPart, atoms.ImaginaryPart), _Rank.MOMENT),
    sympy.exp: _Rank.EXPONENTIAL,
    **dict.fromkeys((Transform, atoms.MatrixEntry, OverRoots), _Rank.TRANSFORM),
    **dict.fromkeys((Binomial, Factorial), _Rank.COUNT),
    Pdf: _Rank.DENSITY,
    **dict.fromkeys((Cdf, Survival), _Rank.DISTRIBUTION),
}

#: A key to sort by. For a factor: its rank, then a tuple whose fields depend on the rank, and then any exponent.
_SortKey: TypeAlias = tuple[Any, ...]


def factors_of(term: Expr) -> tuple[Expr, list[Expr], list[Expr]]:
    """Return a product's rational coefficient, the factors above the fraction bar, and the factors below it.

    Several exponentials are joined into one.
    """
    coefficient = ONE
    above = []
    below = []
    exponentials = []
    pending = [term]
    while pending:
        factor = pending.pop()
        if factor.is_Mul:
            pending += factor.args
        elif factor.is_Rational:
            coefficient *= factor
        elif factor.is_Float and factor < 0:
            coefficient = -coefficient
            above.append(-factor)
        elif isinstance(factor, sympy.exp):
            exponentials.append(factor)
        elif factor.is_Pow and is_negative_term(factor.exp):
            below.append(factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False))
        else:
            above.append(factor)
    if len(exponentials) > 1:
        exponentials = [sympy.exp(sympy.Add(*(factor.args[0] for factor in exponentials)), evaluate=False)]
    return coefficient, above + exponentials, below


class Printer:
    """Prints a formula with positive terms first, and symbols in the order that the model declares them.

    Call a printer on an expression. A subclass gives the notation: `relations`, `words`, `transition`, `bracket`,
    `joined` and `leaf`.
    """

    #: The sign that is printed for each of SymPy's relations, such as "<=".
    relations: ClassVar[Mapping[str, str]]
    minus = "-"

    def __init__(self, unknowns: Unknowns, symbols: Symbols) -> None:
        self.model = model = unknowns.model
        self.symbols = symbols
        declared = (*model.definitions, *model.parameters, *model.measures)
        self._symbol_order = {name: k for k, name in enumerate(declared)}
        self._sizes = set(map(sympy.Symbol, model.sizes)) - {s}
        self._state_order = {name: k for k, name in enumerate(model.states)}
        self._roots = cache(lambda polynomial: symbols.parts.root_definitions(polynomial, unknowns.abbreviations))
        self._printed = cache(self._print)
        self._factor_key = cache(self._new_factor_key)
        self._tidied = cache(lambda expression: tidy(expression, unknowns.abbreviations))

    def __call__(self, expression: Expr) -> str:
        return self._printed(expression)

    def tidied(self, argument: Expr) -> Expr:
        """Put the model's abbreviations into a function's argument, if it is a polynomial in the parameters."""
        if argument.has(Part, ROOT, sympy.Float, Index, *self._sizes):
            return argument
        return argument if any(x.exp.is_negative for x in argument.atoms(sympy.Pow)) else self._tidied(argument)

    def _is_count(self, x: Expr) -> bool:
        """Tell whether an expression is in sizes and indices alone, and so is a whole number of something."""
        symbols = x.free_symbols
        return bool(symbols) and all(isinstance(y, Index) or y in self._sizes for y in symbols) and not x.has(Named)

    def argument(self, expression: Expr) -> str:
        """Print the argument of a function."""
        return self(self.tidied(expression))

    def root_definitions(self, expression: Expr) -> list[tuple[Part, Expr]]:
        """Return the names and definitions of the roots that the sums in an expression run over."""
        polynomials = sorted({x.args[1] for x in expression.atoms(OverRoots)}, key=sympy.default_sort_key)
        return [definition for polynomial in polynomials for definition in self._roots(polynomial)]

    def with_sums_written_out(self, expression: Expr) -> Expr:
        """Return an expression with each sum over roots written out."""
        return expression.xreplace({x: self.written_out(x) for x in expression.atoms(OverRoots)})

    def written_out(self, total: OverRoots) -> Expr:
        """Return a sum over roots with one term for each named root."""
        return total.written_out(self.symbols.parts.roots(total.args[1]))

    def polynomial(self, polynomial: Expr, variable: Expr) -> str:
        """Print a polynomial in `ROOT` by falling powers, with another variable in the place of `ROOT`."""
        return self(by_falling_powers(polynomial, variable))

    def _new_factor_key(self, factor: Expr) -> _SortKey:
        """Return the key that orders the factors of a product."""
        if factor.is_Pow:
            return (*self._factor_key(factor.base), float(factor.exp) if factor.exp.is_Rational else math.inf)
        if isinstance(factor, OverIndex):
            return (_Rank.OVER_INDEX, (0, self(factor)))
        if isinstance(factor, Indexed):
            return (_Rank.NAME, (0, (), _natural_key(self(factor)), ""))
        if isinstance(factor, SymbolicOperation) and factor.kind in COMPARISONS:
            return (_Rank.CONDITION, (0, self(factor)))
        if self._is_count(factor) and type(factor) not in _RANK_BY_TYPE:
            return (_Rank.COUNT, (-1 if factor in self._sizes else 0, self(factor)))
        if factor.is_Symbol:
            position = self._symbol_order.get(factor.name, -1 if factor in (s, ROOT) else len(self._symbol_order))
            return (_Rank.TIME if factor in (t, atoms.AGE) else _Rank.SYMBOL, (position, len(factor.name), factor.name))
        if isinstance(factor, Part):
            if self.symbols.parts.is_function(factor):
                return (_Rank.TRANSFORM, (0, _natural_key(factor.spelling)))
            return (_Rank.SYMBOL, (len(self._symbol_order) + 1, 0, _natural_key(factor.spelling)))
        if isinstance(factor, Named):
            positions = [self._state_order.get(x.origin, -1) for x in factor.places] or [-1] * len(factor.indices)
            indices = tuple((k, len(index), index) for k, index in zip(positions, factor.indices, strict=True))
            rank = _Rank.ENTRY if factor.kind in _KIND_ORDER else _Rank.NAME
            return (rank, (_KIND_ORDER.get(factor.kind, 2), indices, factor.kind, factor.variant))
        if factor.is_Add:
            return (_Rank.SUM, (factor.has(Atom, sympy.exp), len(factor.args), _natural_key(self(factor))))
        if type(factor) in _RANK_BY_TYPE:
            return (_RANK_BY_TYPE[type(factor)], (len(self(factor)), self(factor)))
        return (_Rank.NUMBER if factor.is_number else _Rank.OTHER, (0, self(factor)))

    def _term_key(self, term: Expr) -> _SortKey:
        """Return the key that orders the terms of a sum: positive terms first, s first, then by state and by length."""
        coefficient, above, below = factors_of(term)
        keys = sorted(map(self._factor_key, above))
        # The details of a named factor begin with the order of its kind, and its indices.
        cofactor_indices = [key[1][1] for key in keys if key[0] is _Rank.ENTRY and key[1][0] == _COFACTOR]
        indices = cofactor_indices or [key[1][1] for key in keys if key[0] is _Rank.NAME]
        brackets = sum(key[0] is _Rank.SUM for key in keys)
        divisor_keys = sorted(map(self._factor_key, below))
        return coefficient.p < 0, term != s, indices, bool(below), brackets, len(keys), keys, divisor_keys

    def terms(self, total: Expr) -> list[tuple[bool, Expr]]:
        """Return the terms of a sum in printing order, each as (is negative, its absolute value)."""
        ordered = total.args if isinstance(total, InOrder) else sorted(sympy.Add.make_args(total), key=self._term_key)
        if self._is_count(total):
            ordered = _as_a_count(ordered)
        terms = []
        for term in ordered:
            is_negative = factors_of(term)[0].p < 0
            terms.append((is_negative, _negated(term) if is_negative else term))
        return terms

    def signed_terms(self, total: Expr) -> list[str]:
        """Return the printed terms of a sum, each with its sign. The first term has no plus sign."""
        printed: list[str] = []
        for is_negative, term in self.terms(total):
            text = self.bracket(self(term)) if term.is_Add else self(term)
            if printed:
                printed.append(f"{self.minus} {text}" if is_negative else f"+ {text}")
            else:
                printed.append(self.minus + text if is_negative else text)
        return printed

    def _print(self, x: Expr) -> str:
        if x.is_Add:
            return " ".join(self.signed_terms(x))
        if x.is_Mul or (x.is_Rational and x.q != 1) or self._is_divisor(x):
            is_negative, above, below = self.fraction_parts(x)
            text = self.fraction(above, below) if below else self.product(above, alone=not is_negative)
            return self.minus + text if is_negative else text
        if isinstance(x, atoms.Quotient):
            return "/".join(map(self.base, x.args))
        if isinstance(x, sympy.Tuple):
            return ", ".join(map(self, x.args))
        x = _as_power_if_long(x)
        return str(Decimal(x.p)) if x.is_Rational else self.leaf(x)

    def fraction_parts(self, x: Expr) -> tuple[bool, list[Expr], list[Expr]]:
        """Return whether a product is negative, and its factors above and below the fraction bar, in printing order."""
        coefficient, above, below = factors_of(x)
        below += [sympy.Pow(y.base, -y.exp, evaluate=False) for y in above if self._is_divisor(y)]
        above = [y for y in above if not self._is_divisor(y)]
        above.sort(key=self._key_in_product)
        below.sort(key=self._key_in_product)
        if abs(coefficient.p) != 1 or not above:
            above.insert(0, sympy.Integer(abs(coefficient.p)))
        if coefficient.q != 1:
            below.insert(0, sympy.Integer(coefficient.q))
        return coefficient.p < 0, above, below

    def _is_divisor(self, x: Expr) -> bool:
        """Tell whether a factor has a negative exponent, or one such as 1 - n that is for all but the least sizes."""
        if not x.is_Pow or is_negative_term(x.exp):
            return bool(x.is_Pow)
        return self._is_count(x.exp) and all(y.is_Number or is_negative_term(y) for y in sympy.Add.make_args(x.exp))

    def _key_in_product(self, factor: Expr) -> _SortKey:
        """Return the key of a factor, changed so that s, or a named root in s, follows its coefficient."""
        base = factor.base if factor.is_Pow else factor
        is_variable = base == s or (isinstance(base, Part) and base.variant == "s")
        return (_Rank.SYMBOL, (math.inf, 0, self(base))) if is_variable else self._factor_key(factor)

    def product(self, factors: Sequence[Expr], alone: bool = True) -> str:
        """Print a product. A single factor that stands `alone`, as a whole numerator does, needs no brackets."""
        if len(factors) == 1 and alone:
            return self(factors[0])
        return self.joined([self.bracket(self(factor)) if factor.is_Add else self(factor) for factor in factors])

    def base(self, x: Expr) -> str:
        """Print an expression as the base of a power: in brackets, unless it is a single symbol or number."""
        is_compound = x.is_Add or x.is_Mul or _as_power_if_long(x).is_Pow or (x.is_Rational and (x.q != 1 or x.p < 0))
        return self.bracket(self(x)) if is_compound else self(x)

    def validity_condition(self, condition: ValidityCondition) -> str:
        """Print a condition under which a formula holds, to follow the word "if"."""
        if condition.needs_own_laws:
            return self.own_laws()
        if condition.instant:
            return self.takes_no_time(condition.instant)
        relations = ", ".join(f"{self(x.lhs)} {self.relations[x.rel_op]} {self(x.rhs)}" for x in condition.relations)
        if condition.in_the_limit:
            start = relations or self.words("no divisor is 0")
            return start + self.words("; at the model's values, take its limit")
        if condition.transition is None:
            return relations
        transition = self.transition(*condition.transition)
        verb = " can happen" if condition.happens else " cannot happen"
        return f"{transition}{self.words(verb + ' ')}({relations})" if relations else transition + self.words(verb)

    def takes_no_time(self, clock: str) -> str:
        """Print the condition that a clock's mean is 0."""
        return f"{self(Moment(clock, 1))} = 0"

    def own_laws(self) -> str:
        """Print the condition that the laws are the model's own, which a formula at the particular level needs."""
        return self.words("the laws are the particular ones")

    def words(self, text: str) -> str:
        """Print ordinary words inside a formula."""
        raise NotImplementedError

    def transition(self, source: str, target: str) -> str:
        """Print the transition between two states, given their names."""
        raise NotImplementedError

    def bracket(self, text: str) -> str:
        """Put brackets round a printed expression."""
        raise NotImplementedError

    def joined(self, factors: Sequence[str]) -> str:
        """Join printed factors into a product."""
        raise NotImplementedError

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        """Print a fraction with a slash."""
        divisor = self.product(below, alone=False)
        return f"{self.product(above, alone=False)}/{self.bracket(divisor) if len(below) > 1 else divisor}"

    def leaf(self, x: Expr) -> str:
        """Print anything that is not a sum, a product, a quotient or a rational number."""
        raise NotImplementedError


def _as_a_count(terms: Sequence[Expr]) -> list[Expr]:
    """Put the number last among the terms of a count, as in n - k + 1, unless no other term could come first."""
    others = [term for term in terms if not term.is_Number]
    if all(map(is_negative_term, others)):
        return list(terms)
    return [*others, *(term for term in terms if term.is_Number)]


def by_falling_powers(polynomial: Expr, variable: Expr) -> Expr:
    """Rewrite a polynomial in `ROOT` in another variable, as a sum that prints its highest power first."""
    terms = [with_signs_outside(x * variable**k) for k, x in enumerate(atoms.coefficients_of(polynomial)) if x != 0]
    return InOrder(*(x for term in terms[::-1] for x in sympy.Add.make_args(term)))


def merged_roots(definitions: Iterable[tuple[Expr, Expr]]) -> Iterator[tuple[Expr, Expr]]:
    """Yield some definitions, with consecutive roots of one polynomial merged into one definition.

    Its name is the tuple of all their names, and its value is the root numbered 0, which stands for all the roots.
    """

    def polynomial_of(definition: tuple[Expr, Expr]) -> Expr | None:
        value = definition[1]
        return value.args[0] if isinstance(value, atoms.Root) else None

    for polynomial, group in groupby(definitions, polynomial_of):
        if polynomial is None:
            yield from group
        else:
            yield sympy.Tuple(*(name for name, _ in group)), atoms.Root(polynomial, 0)


def decimal_of(x: Expr) -> str:
    """Return a float without its sign, to the digits that it has."""
    return f"{Decimal(str(x)).copy_abs().normalize(Context(prec=MAX_PREC)):g}".replace("e+", "e")


def _natural_key(text: str) -> str:
    """Return a key for natural sorting, by which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(_PADDED_DIGITS), text)


def _as_power_if_long(x: Expr) -> Expr:
    """Write a very long integer as a power if it is one, as it is after 0.999^200."""
    is_power = x.is_Integer and x.p > _LONGEST_INTEGER and fmpz(x.p).is_perfect_power()
    if is_power and (base_and_exponent := sympy.perfect_power(x.p)):
        return sympy.Pow(*base_and_exponent, evaluate=False)
    return x


def _negated(term: Expr) -> Expr:
    """Return minus a term, without letting SymPy multiply a number into a bracket."""
    if term.is_Mul and term.args[0].is_Rational:
        rest = term.args[1:] if term.args[0] == -1 else (-term.args[0], *term.args[1:])
        return sympy.Mul(*rest, evaluate=False)
    return -term
