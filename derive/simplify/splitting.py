"""Builds a short expression tree from a fraction of polynomials, by factoring and by a generalised Horner scheme.

The fraction is factored, and its longest factor N is split as d Q + R, where d is an unknown, one minus a probability,
or a sum that is known already. Both pieces may be divided by factors from the other side of the fraction bar. The
pieces are written in the same way, and their common factors are taken out again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from derive.algebra.field import Polynomial, factored
from derive.simplify.coordinates import MAX_MONOMIALS, Coordinates, Substitution, TooLongError
from derive.simplify.terms import PRIME, PRODUCT, SUM, Items, Term, flattened, unsigned

# This many splits of a polynomial are factored, to see how long their pieces are.
_SPLITS_FACTORED = 4
# This many of those are written out in full if the polynomial is short, and otherwise one.
_SPLITS_WRITTEN = 2
# The most monomials of a short polynomial.
_SHORT_POLYNOMIAL = 30
# The most splits within each other.
_MAX_DEPTH = 30
# The work allowed beyond the limit before a fraction is given up.
_EXTRA_WORK = 8000
# The estimated symbols for each monomial of a factor, beyond one symbol for each unknown.
_SYMBOLS_PER_MONOMIAL = 1.1
# The work of factoring a polynomial is a constant, and some more for each monomial.
_FACTORING_WORK = 30
_FACTORING_WORK_PER_MONOMIAL = 4


@dataclass(frozen=True, eq=False)
class _Factor:
    """An irreducible polynomial, with its value and its estimated length in symbols."""

    polynomial: Polynomial
    value: int
    length: float


#: A product of factors, each with its exponent.
_Powers: TypeAlias = dict[_Factor, int]
#: An integer times a product of factors.
_Factored: TypeAlias = tuple[int, _Powers]


class _Split(NamedTuple):
    """A way to write a polynomial N as scale N = divisor quotient + remainder. A scale of None is 1."""

    length: float
    divisor: Polynomial
    quotient: Polynomial
    remainder: Polynomial
    scale: Polynomial | None


def _times(first: _Powers, second: _Powers, exponent: int = 1) -> _Powers:
    """Return the first product times a power of the second."""
    product = dict(first)
    for factor, count in second.items():
        if total := product.pop(factor, 0) + count * exponent:
            product[factor] = total
    return product


def _polynomial_length(polynomial: Polynomial) -> float:
    """Estimate the number of symbols in a short form of a polynomial."""
    return _SYMBOLS_PER_MONOMIAL * (len(polynomial) - 1) + sum(map(bool, polynomial.degrees()))


def _product_length(powers: _Powers) -> float:
    """Estimate the number of symbols in a product of factors. An exponent is one symbol."""
    return sum(factor.length + (abs(count) > 1) for factor, count in powers.items())


class Splitter:
    """Writes fractions in one choice of variables as terms, and reuses the parts that it has written.

    Once the algebra's work has reached `work_limit`, only the most promising split of each polynomial is tried.
    """

    def __init__(self, coordinates: Coordinates, work_limit: int) -> None:
        self._coordinates = coordinates
        self._work_limit = work_limit
        self._algebra = coordinates.algebra
        self._value = coordinates.value
        self._unknowns = coordinates.unknowns
        self._variables = coordinates.variables
        self._unit = coordinates.unit
        #: For the position of each probability, the number c such that its variable x gives the divisor x - c.
        self._split_points = {
            k: -1 if coordinates.substitutions.get(k) is Substitution.ODDS else 1 for k in coordinates.probabilities
        }
        #: The term that has been chosen for each value.
        self._terms = {x.value: x for x in coordinates.simple_terms}
        #: The values that count as one symbol.
        self._named = set(self._terms)
        #: The irreducible factors that have been met, by value.
        self._factors = {x.value: _Factor(v, x.value, 1) for x, v in zip(self._unknowns, self._variables, strict=True)}
        #: The values of the unknowns that are products, which stay in one piece.
        self._intact = {x.value for x in self._unknowns if sum(item.value != 1 for item, _ in x.items) > 1}
        self._factorisations: dict[int, _Factored] = {}
        #: The numerators of the known parts, by value. They are tried as divisors.
        self._known_sums: dict[int, Polynomial] = {}
        self._sizes: dict[Term, int] = {}
        #: The factors that are being split. A factor can be longer than its multiple, so it may recur in its own split.
        self._in_progress: set[_Factor] = set()

    def add_known(self, term: Term) -> None:
        """Register a subexpression that the formulas already have, so that it is reused and counts as one symbol."""
        numerator = self._coordinates.fraction(term)[0]
        self._terms.setdefault(term.value, term)
        self._named.add(unsigned(term)[0].value)
        if len(numerator) > 1:
            primitive = numerator / numerator.term_content()
            if primitive.leading_coefficient() < 0:
                primitive = -primitive
            self._known_sums[self._value(primitive)] = primitive

    def term(self, numerator: Polynomial, denominator: Polynomial) -> Term:
        """Return a short term for a fraction, or raise `TooLongError`."""
        if max(len(numerator), len(denominator)) > MAX_MONOMIALS:
            raise TooLongError
        if numerator.is_zero():
            return self._algebra.zero
        top_number, top_powers = self._factored(numerator)
        bottom_number, bottom_powers = self._factored(denominator)
        return self._scaled(top_number, bottom_number, self._write(_times(top_powers, bottom_powers, -1)))

    def _size(self, term: Term) -> int:
        """Count the symbols of a term, with one for each unknown and each known part."""
        if term not in self._sizes:
            is_named = term.value in self._named or not term.items
            self._sizes[term] = 1 if is_named else 1 + term.own_size + sum(self._size(x) - 1 for x, _ in term.items)
        return self._sizes[term]

    def _flattened(self, factors: Items) -> Items:
        return flattened(factors, PRODUCT, self._intact)

    def _product(self, factors: Items) -> Term:
        return self._algebra.product(self._flattened(factors))

    def _scaled(self, numerator: int, denominator: int, term: Term) -> Term:
        """Return a term times a rational number."""
        algebra = self._algebra
        if abs(numerator) == abs(denominator):
            return algebra.signed(term, numerator // denominator)
        return self._product([(algebra.number(numerator), 1), (algebra.number(denominator), -1), (term, 1)])

    def _factored(self, polynomial: Polynomial) -> _Factored:
        """Factor a polynomial into an integer and irreducible factors."""
        value = self._value(polynomial)
        if value not in self._factorisations:
            content = polynomial.term_content()
            number = int(content.leading_coefficient())
            degrees = zip(self._unknowns, content.degrees(), strict=True)
            powers = {self._factors[unknown.value]: int(degree) for unknown, degree in degrees if degree}
            primitive = polynomial / content
            if primitive.leading_coefficient() < 0:
                number = -number
                primitive = -primitive
            if len(primitive) > 1:
                powers |= self._factors_of_primitive(primitive)
            self._factorisations[value] = number, powers
        return self._factorisations[value]

    def _factors_of_primitive(self, polynomial: Polynomial) -> _Powers:
        """Factor a polynomial whose monomials have no common factor, and whose leading coefficient is positive."""
        value = self._value(polynomial)
        if value in self._factors:
            return {self._factors[value]: 1}
        if value not in self._factorisations:
            if len(polynomial) < 4 and max(polynomial.degrees()) == 1:
                irreducibles = [(polynomial, 1)]
            else:
                self._algebra.work += _FACTORING_WORK + _FACTORING_WORK_PER_MONOMIAL * len(polynomial)
                irreducibles = factored(polynomial)[1]
            powers = {}
            for factor, count in irreducibles:
                factor_value = self._value(factor)
                if factor_value not in self._factors:
                    length = 1 if factor_value in self._known_sums else _polynomial_length(factor)
                    self._factors[factor_value] = _Factor(factor, factor_value, length)
                powers[self._factors[factor_value]] = count
            self._factorisations[value] = 1, powers
        return self._factorisations[value][1]

    def _write(self, powers: _Powers) -> Term:
        """Return the term for a product of factors, reusing the term of the same or the opposite value."""
        algebra = self._algebra
        value = 1
        for factor, count in powers.items():
            value = value * algebra.power(factor.value, count) % PRIME
        if value not in self._terms:
            if opposite := self._terms.get(PRIME - value):
                self._terms[value] = -opposite
            else:
                new = self._write_new(powers)
                self._terms[value] = min(new, algebra.smallest_equal(new), key=self._size)
        return self._terms[value]

    def _write_new(self, powers: _Powers) -> Term:
        """Return the shortest of a few ways to write a product of factors."""
        sums = [factor for factor in powers if len(factor.polynomial) > 1]
        if len(powers) == 1 and sums and powers[sums[0]] == 1:
            return self._write_as_sum(sums[0], {})
        options = [self._product([(self._write({x: 1}), k) for x, k in powers.items()])]
        longest_first = sorted((x for x in sums if abs(powers[x]) == 1), key=lambda x: -x.length)
        for main in longest_first[:2]:
            # A sum may be shorter once it is divided by what stands on the other side of the fraction bar.
            side = powers[main]
            divisors = {x: -abs(k) for x, k in powers.items() if k * side < 0 and x.length <= main.length}
            if divisors and (len(options) == 1 or len(main.polynomial) == 2):
                rest = _times(_times(powers, {main: side}, -1), divisors, -side)
                divided = self._write_as_sum(main, divisors)
                options.append(self._product([(divided, side), (self._write(rest), 1)]))
                if self._size(options[-1]) <= self._size(options[0]):
                    break
        return min(options, key=self._size)

    def _write_as_sum(self, main: _Factor, divisors: _Powers) -> Term:
        """Write a factor times some negative powers as a sum: of two pieces if it has a split, or else of monomials."""
        if self._algebra.work > self._work_limit + _EXTRA_WORK:
            raise TooLongError
        polynomial = main.polynomial
        is_simple = len(polynomial) == 2 or polynomial.total_degree() == 1
        if is_simple or main in self._in_progress or len(self._in_progress) > _MAX_DEPTH:
            splits = []
        else:
            splits = sorted(self._splits(polynomial, divisors), key=lambda split: split.length)
        if not splits:
            monomials = [self._coordinates.context.term(c, exponents) for exponents, c in polynomial.terms()]
            return self._sum_of([self._piece(x, divisors) for x in monomials])

        number_factored = _SPLITS_FACTORED if self._algebra.work < self._work_limit else 1
        ranked = [(self._pieces_of(split, divisors), split.scale) for split in splits[:number_factored]]
        ranked.sort(key=lambda entry: _length_of_sum(*entry[0]))
        number_written = _SPLITS_WRITTEN if len(polynomial) <= _SHORT_POLYNOMIAL else 1
        self._in_progress.add(main)
        options = []
        for pieces, scale in ranked[:number_written]:
            denominator = 1 if scale is None else self._factored(scale)[0]
            options.append(self._scaled(1, denominator, self._sum_of(pieces)))
        self._in_progress.remove(main)
        return min(options, key=self._size)

    def _pieces_of(self, split: _Split, divisors: _Powers) -> tuple[_Factored, _Factored]:
        """Return the two terms of a split, factored, each times the `divisors` and over the factors of the scale."""
        if split.scale is not None:
            divisors = _times(divisors, self._factored(split.scale)[1], -1)
        # Each call of `_factored` counts work, so merging these two calls would change the result of the search.
        powers = _times(divisors, self._factored(split.divisor)[1])
        number = self._factored(split.divisor)[0]
        return self._piece(split.quotient, powers, number), self._piece(split.remainder, divisors)

    def _piece(self, polynomial: Polynomial, others: _Powers, multiplier: int = 1) -> _Factored:
        """Return a polynomial in factors, times some other factors and an integer."""
        number, powers = self._factored(polynomial)
        return number * multiplier, _times(powers, others)

    def _sum_of(self, pieces: Sequence[_Factored]) -> Term:
        """Return the sum of some pieces, with their common factors taken out."""
        algebra = self._algebra
        in_all = [x for x, k in pieces[0][1].items() if all(other.get(x, 0) * k > 0 for _, other in pieces)]
        common = {x: min((other[x] for _, other in pieces), key=abs) for x in in_all}
        terms = [(self._scaled(number, 1, self._write(_times(powers, common, -1))), 1) for number, powers in pieces]
        flat = flattened(terms, SUM)
        total = algebra.total(flat)
        grouped = algebra.factored(flat, lambda x: self._flattened([(x, 1)]), algebra.smallest_equal)
        if grouped is not None and self._size(grouped) < self._size(total):
            total = grouped
        return self._product([(total, 1), *((self._write({x: 1}), k) for x, k in common.items())])

    def _splits(self, polynomial: Polynomial, divisors: _Powers) -> Iterator[_Split]:
        """Yield the splits of a polynomial in which every part has fewer monomials than the polynomial."""
        degrees = polynomial.degrees()
        for divisor, k in self._trial_divisors(degrees, divisors):
            self._algebra.work += 6 + len(polynomial) // 4
            if len(divisor) == 1 or degrees[k] > 1:
                quotient, remainder = divmod(polynomial, divisor)
                scale = self._unit
            else:
                # Both are linear in variable k, which pseudo-division removes from the remainder.
                quotient = polynomial.derivative(k)
                scale = divisor.derivative(k)
                if not scale.is_one():
                    common = quotient.gcd(scale)
                    quotient = quotient / common
                    scale = scale / common
                remainder = polynomial * scale - quotient * divisor
            if split := _split_if_simpler(polynomial, divisor, quotient, remainder, scale):
                yield split
        for k, point in self._split_points.items():
            if degrees[k] == point == 1:
                # N = (1 - p) N(0) + p N(1), as one conditions on an event.
                variable = self._variables[k]
                at_zero = polynomial.subs({k: 0})
                at_one = polynomial.subs({k: 1})
                if split := _split_if_simpler(polynomial, variable - 1, -at_zero, variable * at_one, self._unit):
                    yield split

    def _trial_divisors(self, degrees: Sequence[int], divisors: _Powers) -> list[tuple[Polynomial, int]]:
        """Return the divisors to try on a polynomial of these degrees, each with the variable that it is to remove."""
        trials = [(self._variables[k], k) for k, degree in enumerate(degrees) if degree]
        trials += [(self._variables[k] - point, k) for k, point in self._split_points.items() if degrees[k]]
        sums = {x.value: x.polynomial for x in divisors if len(x.polynomial) > 1} | self._known_sums
        for divisor in sums.values():
            needed = divisor.degrees()
            if all(need <= have for need, have in zip(needed, degrees, strict=True)):
                linear = [k for k, need in enumerate(needed) if need == 1]
                positions = linear or [needed.index(max(needed))]
                trials += [(divisor, k) for k in positions]
        return trials


def _length_of_sum(first: _Factored, second: _Factored) -> float:
    """Estimate the number of symbols in the sum of two pieces, with their common factors written once."""
    shared = sum(x.length for x, k in first[1].items() if second[1].get(x, 0) * k > 0)
    return _product_length(first[1]) + _product_length(second[1]) - shared


def _split_if_simpler(
    polynomial: Polynomial, divisor: Polynomial, quotient: Polynomial, remainder: Polynomial, scale: Polynomial
) -> _Split | None:
    """Return a split with its estimated length, or None if a part is 0 or is as long as the polynomial."""
    monomials = len(polynomial)
    if not all(0 < len(x) < monomials for x in (divisor, quotient, remainder, scale)):
        return None
    length = sum(_polynomial_length(x / x.term_content()) for x in (quotient, remainder, scale))
    return _Split(length, divisor, quotient, remainder, None if scale.is_one() else scale)
