"""Recognises a value as the sum, product or quotient of two or three others that a network has anyway.

This finds what is conserved, such as fractions of time that add up to 1, without knowing why.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from typing import TypeAlias

from derive.search.network import Network, Option
from derive.search.terms import PRIME, PRODUCT, SUM, Items, Kind, Term

# How to make a value from two others: the operation, and each with its sign or exponent.
_Pair: TypeAlias = tuple[Kind, Term, int, Term, int]
# Pairs are listed among so many named values at most. Longer sums and products are not searched for pairs of items.
_MOST_OPERANDS, _MOST_ITEMS = 40, 8


class Recogniser:
    def __init__(self, network: Network) -> None:
        self._network, self._algebra = network, network.algebra
        self._operands: dict[int, Term] = {}
        self._pairs: dict[int, _Pair] = {}

    def refresh(self) -> None:
        """List the pairs among the names and unknowns that the network has now."""
        network, inverse, pairs = self._network, self._algebra.inverse, self._pairs
        leaves = {x.value: x for form in network.forms.values() for x, _ in form.items if x.value and not x.items}
        named = {value: x for value, x in network.forms.items() if not network.is_private(x)}
        operands = {1: self._algebra.one} | dict([*leaves.items(), *named.items()][-_MOST_OPERANDS:])
        # Pairs of what has gone stay listed: they may still be worth having.
        for (a, first), (b, second) in itertools.combinations(operands.items(), 2):
            if a not in self._operands or b not in self._operands:
                self._algebra.work += 1
                pairs[(a + b) % PRIME] = SUM, first, 1, second, 1
                pairs[(a - b) % PRIME] = SUM, first, 1, second, -1
                pairs[(b - a) % PRIME] = SUM, first, -1, second, 1
                pairs[a * b % PRIME] = PRODUCT, first, 1, second, 1
                pairs[a * inverse(b) % PRIME] = PRODUCT, first, 1, second, -1
                pairs[b * inverse(a) % PRIME] = PRODUCT, first, -1, second, 1
        self._operands = operands

    def _known(self, value: int, kind: Kind, later: Collection[int], may_pair: bool = True) -> Items:
        """Return a value as items of a sum or a product, without those that come `later`, or else nothing."""
        single = self._network.forms.get(value) or self._operands.get(value)
        if single and value not in later:
            return [(single, 1)]
        pair = self._pairs.get(value) if may_pair else None
        if pair is None or pair[1].value in later or pair[3].value in later:
            return []
        items = [(pair[1], pair[2]), (pair[3], pair[4])]
        return items if pair[0] is kind else [(self._algebra.built(pair[0], items), 1)]

    def recognised(self, form: Term) -> Iterator[Option]:
        later = self._network.dependants(form.value)
        yield from self._as_a_whole(form, later)
        if 2 < len(form.items) <= _MOST_ITEMS:
            yield from self._in_twos(form, later)

    def _as_a_whole(self, form: Term, later: Collection[int]) -> Iterator[Option]:
        network, algebra, value = self._network, self._algebra, form.value
        own = {x.value: x for x, _ in form.items}
        may_pair = form.own > 1 or any(x.items and network.is_private(x) for x in own.values())
        forms, pairs, singles, reciprocal = network.forms, self._pairs, self._operands, algebra.inverse(value)
        algebra.work += len(singles)
        for other, operand in (singles | own).items():
            ways = (
                ((value - other) % PRIME, SUM, 1, 1),
                ((other - value) % PRIME, SUM, 1, -1),
                ((value + other) % PRIME, SUM, -1, 1),
                (value * algebra.inverse(other) % PRIME, PRODUCT, 1, 1),
                (other * reciprocal % PRIME, PRODUCT, 1, -1),
                (value * other % PRIME, PRODUCT, -1, 1),
            )
            for rest, kind, count, way in ways if other not in later else ():
                if rest in pairs or rest in forms or rest in singles:
                    found = self._known(rest, kind, later, may_pair)
                    if found and not (kind is form.kind and other in own and all(x.value in own for x, _ in found)):
                        yield [algebra.built(kind, [(operand, count), *((x, k * way) for x, k in found)])]

    def _in_twos(self, form: Term, later: Collection[int]) -> Iterator[Option]:
        algebra, own = self._algebra, {x.value for x, _ in form.items}
        for two in itertools.combinations(form.items, 2):
            algebra.work += 2
            (first, m), (second, n) = two
            if form.kind is SUM:
                joint = (m * first.value + n * second.value) % PRIME
            else:
                joint = algebra.power(first.value, m) * algebra.power(second.value, n) % PRIME
            for way, wanted in ((1, joint), (-1, PRIME - joint if form.kind is SUM else algebra.inverse(joint))):
                if (found := self._known(wanted, form.kind, later)) and not all(x.value in own for x, _ in found):
                    rest = [x for x in form.items if x not in two]
                    yield [algebra.built(form.kind, [*rest, *((x, k * way) for x, k in found)])]
