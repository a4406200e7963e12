"""Clears the denominators that make a part infinite in a special case in which the results are finite.

If a repair is tried until it succeeds, a cycle has a term g.mean/p. At p = 0 the cycle never ends, and the availability
is 0. So each part that has such a term is multiplied by p.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from derive.digraphs import reachable
from derive.simplify.terms import CALL, PRODUCT, Items, Term, flattened, within
from derive.solvers.symbolic.derivations.lines import PART, Lines


class Cleared(NamedTuple):
    """The lines of a derivation, some of whose parts have been multiplied by probabilities."""

    #: The line of each part, by the value that it had at first. Each follows the parts that it uses.
    parts: Mapping[int, Term]
    results: Mapping[int, Term]
    #: What the parts were multiplied by, for those that were.
    multipliers: Mapping[int, Term] = {}


class _Fraction(NamedTuple):
    """A term that has none of the cleared divisors, and the powers of those that divide it."""

    numerator: Term
    powers: Counter[int]


def cleared(original: Cleared, lines: Lines, is_probability: Callable[[Term], bool]) -> Cleared:
    """Clear each probability that divides something, if the results then have values in more special cases."""
    best = original
    if not _missed(best, lines):
        return best
    products = (x for x in within([*original.parts.values(), *original.results.values()]) if x.kind is PRODUCT)
    candidates = {x.value: x for term in products for x, k in term.items if k < 0 and is_probability(x)}
    divisors: dict[int, Term] = {}
    for value, divisor in candidates.items():
        other = _Clearing(lines, divisors | {value: divisor}).applied(original)
        if _missed(other, lines) < _missed(best, lines):
            best = other
            divisors[value] = divisor
    return best


def _missed(sheet: Cleared, lines: Lines) -> int:
    """Count the special cases in which a result divides by 0, over all the results."""
    by_value = {line.value: line for line in sheet.parts.values()}
    count = 0
    for result in sheet.results.values():
        mask = 0
        for line in reachable([result], lambda line: map(by_value.__getitem__, lines.summary(line).parts)):
            mask |= lines.summary(line).singularities
        count += mask.bit_count()
    return count


class _Clearing:
    """Clears some divisors from one derivation."""

    def __init__(self, lines: Lines, divisors: Mapping[int, Term]) -> None:
        self._lines = lines
        self._divisors = divisors
        self._algebra = next(iter(divisors.values())).algebra
        self._multiplied: dict[int, _Fraction] = {}

    def applied(self, original: Cleared) -> Cleared:
        parts, multipliers, results = {}, {}, {}
        for value, line in original.parts.items():
            numerator, powers = self._fraction(line)
            if powers and value not in self._divisors:
                # A single symbol needs no name.
                name = self._lines.name(numerator) if numerator.items else numerator
                self._multiplied[value] = _Fraction(name, powers)
                if numerator.items:
                    parts[value] = numerator
                    multipliers[value] = self._times(self._algebra.one, powers)
            else:
                parts[value] = self._times(numerator, powers, -1)
        for key, line in original.results.items():
            results[key] = self._times(*self._fraction(line), -1)
        return Cleared(parts, results, multipliers)

    def _times(self, term: Term, powers: Counter[int], sign: int = 1) -> Term:
        factors = [(self._divisors[value], sign * k) for value, k in powers.items()]
        return self._product([*factors, (term, 1)]) if factors else term

    def _product(self, items: Items) -> Term:
        return self._algebra.product(flattened(items, PRODUCT))

    def _fraction(self, term: Term) -> _Fraction:
        if term.data is PART and term.value in self._multiplied:
            return self._multiplied[term.value]
        if term.kind is CALL or not any(self._is_affected(x) for x in within([term])):
            return _Fraction(term, Counter())
        return self._of_product(term) if term.kind is PRODUCT else self._of_sum(term)

    def _is_affected(self, term: Term) -> bool:
        if term.kind is PRODUCT:
            return any(k < 0 and x.value in self._divisors for x, k in term.items)
        return term.data is PART and term.value in self._multiplied

    def _of_product(self, term: Term) -> _Fraction:
        factors = []
        powers: Counter[int] = Counter()
        for item, exponent in term.items:
            if item.value in self._divisors:
                powers[item.value] -= exponent
            else:
                numerator, own = self._fraction(item)
                factors.append((numerator, exponent))
                powers.update({value: k * exponent for value, k in own.items()})
        return _Fraction(self._times(self._product(factors), -powers), +powers)

    def _of_sum(self, term: Term) -> _Fraction:
        """Bring a sum over a common denominator, with the terms that lack the same factors in one bracket."""
        fractions = [(self._fraction(item), sign) for item, sign in term.items]
        common: Counter[int] = Counter()
        for fraction, _ in fractions:
            common |= fraction.powers
        brackets: dict[frozenset[tuple[int, int]], list[tuple[Term, int]]] = {}
        for fraction, sign in fractions:
            brackets.setdefault(frozenset((common - fraction.powers).items()), []).append((fraction.numerator, sign))
        terms = []
        for lacking, items in brackets.items():
            bracket = self._times(self._algebra.total(items), Counter(dict(sorted(lacking))))
            terms += [(bracket, 1)] if lacking else items
        return _Fraction(self._algebra.total(terms), common)
