"""Expression trees (*terms*) with a random fingerprint, and the arithmetic that builds them in a short form.

The fingerprint of a term is its value at one random point of a finite field. Two terms with the same value are taken
to be the same function, however they are written (randomised identity testing). That shows what cancels, or is known
already, without multiplying anything out. Throughout this package, "a value" is such a residue modulo `PRIME`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import Enum, auto
from typing import Any, TypeAlias

from derive.digraphs import reachable

PRIME = 2**61 - 1
# A random value is this small once in 2^41 times, so a value below this limit is taken to be an integer.
_INTEGER_LIMIT = 2**20
# Magnitudes, and the exponents that they are raised to, are clamped so that no float overflows.
_MIN_MAGNITUDE = 1e-30
_MAX_MAGNITUDE = 1e30
_MAX_EXPONENT = 10

#: The operands of a term, each with its count: its sign in a sum or a call, or its exponent in a product.
Items: TypeAlias = Sequence[tuple["Term", int]]
#: Factors with their exponents, keyed by the value of the factor.
_FactorsByValue: TypeAlias = dict[int, tuple["Term", int]]


class Kind(Enum):
    """The kinds of node in an expression tree."""

    #: An integer that is not negative.
    NUMBER = auto()
    #: An unknown: a symbol, or an expression that the search does not look into.
    LEAF = auto()
    #: A function applied to some terms.
    CALL = auto()
    SUM = auto()
    PRODUCT = auto()
    #: A minus sign. It is only ever outermost: a sum takes the sign in, and a product passes it out.
    NEGATIVE = auto()


NUMBER, LEAF, CALL, SUM, PRODUCT, NEGATIVE = Kind


class Term:
    """A node of an expression tree. An `Algebra` makes terms.

    Attributes:
        value: The value at the random point, modulo `PRIME`.
        magnitude: The absolute value at a plausible real point. Each sum is written so that it is positive there.
        own_size: The number of symbols in this node less 1, with each operand counted as one: 2 for a + b + c.
        size: The number of symbols in the whole tree, with no part named.
        support: A bit mask with one bit for each unknown or call in the tree.
        data: The integer of a number, the SymPy expression of a leaf, or the `conversion.Head` of a call.
    """

    __slots__ = ("algebra", "data", "items", "kind", "magnitude", "own_size", "size", "support", "value")

    def __init__(self, algebra: Algebra, kind: Kind, items: Items, value: int, magnitude: float, own_size: int) -> None:
        self.algebra = algebra
        self.kind = kind
        self.items = items
        self.value = value
        self.own_size = own_size
        if not _MIN_MAGNITUDE < magnitude < _MAX_MAGNITUDE:
            magnitude = _MAX_MAGNITUDE if magnitude > 1 else _MIN_MAGNITUDE
        self.magnitude = magnitude
        self.data: Any = None
        size = 1 + own_size
        support = 0
        for item, _ in items:
            size += item.size - 1
            support |= item.support
        self.size: int = size
        self.support: int = support

    def __bool__(self) -> bool:
        return self.value != 0

    def __neg__(self) -> Term:
        return self.algebra.signed(self, -1)

    def __add__(self, other: Term) -> Term:
        return self.algebra.added([(self, 1), (other, 1)])

    def __sub__(self, other: Term) -> Term:
        return self.algebra.added([(self, 1), (other, -1)])

    def __mul__(self, other: Term) -> Term:
        return self.algebra.multiplied([(self, 1), (other, 1)])

    def __truediv__(self, other: Term) -> Term:
        return self.algebra.multiplied([(self, 1), (other, -1)])


def unsigned(term: Term) -> tuple[Term, int]:
    """Split a term into the term without a leading minus sign, and the sign: 1 or -1."""
    return term.items[0] if term.kind is NEGATIVE else (term, 1)


def flattened(items: Items, kind: Kind, intact: Collection[int] = ()) -> list[tuple[Term, int]]:
    """Open the brackets of the sums in a sum, or of the products in a product. The `intact` values keep theirs."""
    flat = []
    pending = list(items)[::-1]
    while pending:
        term, count = pending.pop()
        if (term.kind is kind and term.value not in intact) or (term.kind is NEGATIVE and kind is SUM):
            pending += [(item, count * k) for item, k in reversed(term.items)]
        elif term.kind is NEGATIVE and term.value != PRIME - 1:
            pending += [(term.items[0][0], count), (term.algebra.minus_one, count)]
        else:
            flat.append((term, count))
    return flat


def within(terms: Iterable[Term], is_opaque: Callable[[Term], bool] = lambda _: False) -> list[Term]:
    """Return some terms and all their subterms, without looking inside the opaque ones."""
    return reachable(terms, lambda term: () if is_opaque(term) else (item for item, _ in term.items))


def factors_in(term: Term) -> Items:
    """Return the factors of a term, with nested products flattened."""
    return flattened(term.items, PRODUCT) if term.kind is PRODUCT else [(term, 1)]


class Algebra:
    """Makes the terms of one search, remembers the smallest term for each value, and counts the work done.

    `total` and `product` only collect like items and numbers. `added` and `multiplied` also look for a shorter form.
    """

    def __init__(self) -> None:
        #: The operations done so far. The budgets of the search are limits on this count.
        self.work = 0
        #: The smallest term so far for each value.
        self.smallest: dict[int, Term] = {}
        self._inverses: dict[int, int] = {}
        #: For the value of each unknown or call, its position in `Term.support`.
        self._support_bits: dict[int, int] = {}
        self.zero = self.number(0)
        self.one = self.number(1)
        self.minus_one = self.signed(self.one, -1)

    def _register(self, term: Term) -> Term:
        """Record a new term. Return it, or else the number or leaf that is known to have the same value."""
        self.work += 3 + len(term.items)
        known = self.smallest.get(term.value)
        if known is None or term.size < known.size:
            self.smallest[term.value] = term
            return term
        return term if known.items else known

    def inverse(self, value: int) -> int:
        """Return the inverse of a value modulo `PRIME`."""
        if value not in self._inverses:
            if not value:
                raise ZeroDivisionError
            self._inverses[value] = pow(value, -1, PRIME)
        return self._inverses[value]

    def power(self, value: int, exponent: int) -> int:
        """Return a power of a value modulo `PRIME`."""
        return pow(value if exponent > 0 else self.inverse(value), abs(exponent), PRIME)

    def number(self, number: int) -> Term:
        """Return the term of an integer."""
        if number < 0:
            return self.signed(self.number(-number), -1)
        known = self.smallest.get(number % PRIME)
        if known is not None and known.kind is NUMBER:
            return known
        term = Term(self, NUMBER, (), number % PRIME, min(number, _MAX_MAGNITUDE), 0)
        term.data = number
        return self._register(term)

    def applied(self, head: object, arguments: Sequence[Term], value: int, magnitude: float) -> Term:
        """Return a call of a function that the search does not look into or, with no arguments, an unknown."""
        items = [unsigned(x) for x in arguments]
        term = Term(self, CALL if items else LEAF, items, value, magnitude, len(items))
        term.data = head
        term.support |= 1 << self._support_bits.setdefault(value, len(self._support_bits))
        return self._register(term)

    def signed(self, term: Term, sign: int) -> Term:
        """Return a term times a sign."""
        if sign > 0 or not term.value:
            return term
        if term.kind is NEGATIVE:
            return term.items[0][0]
        return Term(self, NEGATIVE, ((term, -1),), PRIME - term.value, term.magnitude, 0)

    def build(self, kind: Kind, items: Items) -> Term:
        """Return the sum or the product of some items, as `kind` says."""
        return self.total(items) if kind is SUM else self.product(items)

    def total(self, items: Items) -> Term:
        """Return the sum of some items, with like terms collected."""
        counts: dict[int, tuple[Term, int]] = {}
        for term, count in items:
            if term.kind is NEGATIVE:
                term = term.items[0][0]
                count = -count
            if term.kind is NUMBER:
                count *= term.data
                term = self.one
            if term.value in counts:
                count += counts[term.value][1]
            counts[term.value] = term, count

        terms = []
        value = 0
        magnitude = 0.0
        for term, count in counts.values():
            if count:
                sign = 1 if count > 0 else -1
                if count != sign:
                    term = self.product([(self.number(abs(count)), 1), *factors_in(term)])
                terms.append((term, sign))
                value += sign * term.value
                magnitude += sign * term.magnitude
        if len(terms) == 1:
            return self.signed(*terms[0])
        value %= PRIME
        if value < _INTEGER_LIMIT or PRIME - value < _INTEGER_LIMIT:
            return self.number(value if value < _INTEGER_LIMIT else value - PRIME)

        if self.keeps_sign(value, magnitude):
            return self._register(Term(self, SUM, terms, value, magnitude, len(terms) - 1))
        opposite = [(term, -sign) for term, sign in terms]
        return self.signed(self._register(Term(self, SUM, opposite, PRIME - value, -magnitude, len(terms) - 1)), -1)

    def keeps_sign(self, value: int, magnitude: float) -> bool:
        """Tell whether a sum is stored as it is, and not as minus its opposite.

        Of a - b and b - a, only one is ever stored: the one that is known already, or else the positive one.
        """
        return value in self.smallest or (magnitude >= 0 and PRIME - value not in self.smallest)

    def product(self, items: Items) -> Term:
        """Return the product of some items, with like factors collected and the numbers in lowest terms."""
        counts: _FactorsByValue = {}
        sign = numerator = denominator = 1
        for term, count in items:
            if term.kind is NEGATIVE:
                term = term.items[0][0]
                if count % 2:
                    sign = -sign
            if term.kind is not NUMBER:
                if term.value in counts:
                    count += counts[term.value][1]
                counts[term.value] = term, count
            elif count > 0:
                numerator *= term.data**count
            else:
                denominator *= term.data**-count
        if not denominator:
            raise ZeroDivisionError
        if not numerator:
            return self.zero

        factors = [item for item in counts.values() if item[1]]
        if numerator != 1 or denominator != 1:
            common = math.gcd(numerator, denominator)
            if numerator != common:
                factors.append((self.number(numerator // common), 1))
            if denominator != common:
                factors.append((self.number(denominator // common), -1))
        if len(factors) == 1 and factors[0][1] == 1:
            return self.signed(factors[0][0], sign)

        value = 1
        magnitude = 1.0
        own_size = len(factors) - 1
        has_numerator = False
        for term, count in factors:
            has_numerator = has_numerator or count > 0
            base = term.value if count > 0 else self.inverse(term.value)
            if count in (1, -1):
                value = value * base % PRIME
                magnitude = magnitude * term.magnitude if count > 0 else magnitude / term.magnitude
            else:
                value = value * pow(base, abs(count), PRIME) % PRIME
                magnitude *= term.magnitude ** max(-_MAX_EXPONENT, min(_MAX_EXPONENT, count))
                own_size += 1  # The exponent is a symbol.
        if value < _INTEGER_LIMIT:
            return self.number(sign * value)
        if not has_numerator:
            own_size += 1  # The 1 of 1/x is a symbol.
        return self.signed(self._register(Term(self, PRODUCT, factors, value, magnitude, own_size)), sign)

    def smallest_equal(self, term: Term) -> Term:
        """Return the smallest known term that has the same value as this term."""
        core, sign = unsigned(term)
        known = self.smallest[core.value]
        return term if known.size >= core.size else self.signed(known, sign)

    def multiplied(self, items: Items) -> Term:
        """Return a short form of the product of some items.

        Brackets are opened only if something then cancels, so that a running product stays in one piece.
        """
        factors = flattened(items, PRODUCT)
        in_numerator = {term.value for term, count in factors if count > 0}
        numbers = sum(term.kind is NUMBER and term is not self.one for term, _ in factors)
        cancels = numbers > 1 or any(term.value in in_numerator for term, count in factors if count < 0)
        return self.smallest_equal(self.product(factors if cancels else items))

    def added(self, items: Items) -> Term:
        """Return a short form of the sum of some items: as given, with brackets opened, or with factors taken out."""
        best = self.total(items)
        core = unsigned(best)[0]
        if core.kind is not SUM or self.smallest_equal(best) is not best:
            return self.smallest_equal(best)
        flat = self.total(flattened(items, SUM))
        if len(unsigned(flat)[0].items) < len(core.items) or flat.size < best.size:
            best = flat
        factored = self.factored(items, factors_in, self.smallest_equal)
        return factored if factored is not None and factored.size < best.size else best

    def factored(self, items: Items, split: Callable[[Term], Items], improve: Callable[[Term], Term]) -> Term | None:
        """Return a sum with common factors taken out greedily, or None if no two terms share a factor.

        `split` gives the factors of a term, and `improve` may rewrite each sum that is left in brackets.
        """
        # A row is one term of the sum: the term, its count and its factors.
        rows = []
        for signed, count in items:
            term, sign = unsigned(signed)
            if term.value:
                rows.append((term, sign * count, _factors_by_value(split(term))))
        self.work += len(rows)
        groups = []
        while shared := _best_common_factors([factors for _, _, factors in rows]):
            positions, common = shared
            divisors = [(x, -count) for x, count in common]
            rest = [(self.product([*rows[k][2].values(), *divisors]), rows[k][1]) for k in positions]
            inner, sign = unsigned(improve(self.factored(rest, split, improve) or self.total(rest)))
            inner_factors = split(inner) if inner.kind is PRODUCT else [(inner, 1)]
            groups.append((self.product([*common, *inner_factors]), sign))
            rows = [row for k, row in enumerate(rows) if k not in positions]
        if not groups:
            return None
        return self.total([*((term, sign) for term, sign, _ in rows), *groups])


def rebuilt(algebra: Algebra, term: Term, items: Items) -> Term:
    """Return the outermost operation of a term, applied to other items in some algebra."""
    if term.kind is NUMBER:
        return algebra.number(term.data)
    if term.kind is NEGATIVE:
        return algebra.signed(items[0][0], -1)
    if term.kind in (LEAF, CALL):
        return algebra.applied(term.data, [algebra.signed(*item) for item in items], term.value, term.magnitude)
    return algebra.build(term.kind, items)


def _factors_by_value(items: Iterable[tuple[Term, int]]) -> _FactorsByValue:
    """Add up the exponents of equal factors, and drop the factors that cancel or are 1."""
    factors: _FactorsByValue = {}
    for item in items:
        value = item[0].value
        if value not in factors:
            factors[value] = item
        elif exponent := item[1] + factors.pop(value)[1]:
            factors[value] = item[0], exponent
    factors.pop(1, None)
    return factors


def _best_common_factors(rows: Sequence[_FactorsByValue]) -> tuple[list[int], Items] | None:
    """Return the positions of the products whose common factors save the most symbols, and those factors."""
    # For each factor and side of the fraction bar, the rows that have the factor on that side.
    rows_with: dict[tuple[int, bool], list[int]] = {}
    for position, row in enumerate(rows):
        for value, (_, count) in row.items():
            rows_with.setdefault((value, count > 0), []).append(position)
    best = None
    best_saving = 0
    for positions in rows_with.values():
        if len(positions) > 1:
            common = []
            for value, (term, count) in rows[positions[0]].items():
                occurrences = rows_with[value, count > 0]
                if len(occurrences) >= len(positions) and set(positions) <= set(occurrences):
                    common.append((term, min((rows[k][value][1] for k in positions), key=abs)))
            saving = (len(positions) - 1) * sum(1 + bool(term.items) for term, _ in common)
            if saving > best_saving:
                best = positions, common
                best_saving = saving
    return best
