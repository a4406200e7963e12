"""Rewrites that express a subexpression as a sum, product or quotient of two or three that the formulas already have.

A table holds the results of all operations on two values, and a third value is found by look-up (meet in the middle).
This finds identities, such as fractions of time that add up to 1, from the values alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import TypeAlias

from derive.simplify.dag import ExpressionDag, Move
from derive.simplify.terms import PRIME, PRODUCT, SUM, Items, Kind, Term

# How to make a value from two terms: the operation, and each term followed by its sign or exponent.
_Pair: TypeAlias = tuple[Kind, Term, int, Term, int]
# The table of pairs is made from at most this many leaves and shared values.
_MAX_OPERANDS = 40
# Longer sums and products are not searched for pairs of items.
_MAX_ITEMS = 8


class Recogniser:
    """Yields the moves that write a value of a DAG with its other values.

    In each method, the `excluded` values are those that would make a cycle.
    """

    def __init__(self, dag: ExpressionDag) -> None:
        self._dag = dag
        self._algebra = dag.algebra
        #: The leaves and shared forms, by value. Each takes only one symbol to write.
        self._operands: dict[int, Term] = {}
        #: The sums, differences, products and quotients of two operands, by value.
        self._pairs: dict[int, _Pair] = {}

    def refresh(self) -> None:
        """Add to the table the pairs among the leaves and shared values that the DAG has now."""
        dag = self._dag
        inverse = self._algebra.inverse
        pairs = self._pairs
        leaves = {x.value: x for form in dag.forms.values() for x, _ in form.items if x.value and not x.items}
        shared = {value: form for value, form in dag.forms.items() if not dag.is_unshared(form)}
        operands = {1: self._algebra.one} | dict([*leaves.items(), *shared.items()][-_MAX_OPERANDS:])
        # Pairs of values that have left the DAG stay in the table: they may still be worth having.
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

    def recognise(self, form: Term) -> Iterator[Move]:
        """Yield the moves that write a form, or two of its items, with other values of the DAG."""
        excluded = self._dag.dependants(form.value)
        for new_form in self._recognise_whole(form, excluded):
            yield [new_form]
        if 2 < len(form.items) <= _MAX_ITEMS:
            for new_form in self._recognise_two_items(form, excluded):
                yield [new_form]

    def _recognise_whole(self, form: Term, excluded: Collection[int]) -> Iterator[Term]:
        """Yield other forms of a value, each made of two or three known values."""
        old_items = {x.value: x for x, _ in form.items}
        may_use_pair = form.own_size > 1 or any(x.items and self._dag.is_unshared(x) for x in old_items.values())
        operands = (x for value, x in (self._operands | old_items).items() if value not in excluded)
        for kind, items in self._ways_to_make(form.value, operands, excluded, may_use_pair):
            if kind is not form.kind or not all(x.value in old_items for x, _ in items):
                yield self._algebra.build(kind, items)

    def _recognise_two_items(self, form: Term, excluded: Collection[int]) -> Iterator[Term]:
        """Yield other forms of a sum or a product, each with two of its items replaced by known values."""
        algebra = self._algebra
        old_values = {x.value for x, _ in form.items}
        for two in itertools.combinations(form.items, 2):
            algebra.work += 2
            (first, first_count), (second, second_count) = two
            if form.kind is SUM:
                joint = (first_count * first.value + second_count * second.value) % PRIME
                inverse = PRIME - joint
            else:
                joint = algebra.power(first.value, first_count) * algebra.power(second.value, second_count) % PRIME
                inverse = algebra.inverse(joint)
            for direction, wanted in ((1, joint), (-1, inverse)):
                new_items = self._look_up(wanted, form.kind, excluded)
                if new_items and not all(x.value in old_values for x, _ in new_items):
                    rest = [x for x in form.items if x not in two]
                    yield algebra.build(form.kind, [*rest, *((x, k * direction) for x, k in new_items)])

    def _ways_to_make(
        self, value: int, operands: Iterable[Term], excluded: Collection[int], may_use_pair: bool = True
    ) -> Iterator[tuple[Kind, Items]]:
        """Yield the sums and products that make a value from one of the operands, and one or two known values."""
        algebra = self._algebra
        forms = self._dag.forms
        pairs = self._pairs
        singles = self._operands
        reciprocal = algebra.inverse(value)
        for operand in operands:
            other = operand.value
            algebra.work += 1
            for rest, kind, operand_count, rest_count in (
                ((value - other) % PRIME, SUM, 1, 1),
                ((other - value) % PRIME, SUM, 1, -1),
                ((value + other) % PRIME, SUM, -1, 1),
                (value * algebra.inverse(other) % PRIME, PRODUCT, 1, 1),
                (other * reciprocal % PRIME, PRODUCT, 1, -1),
                (value * other % PRIME, PRODUCT, -1, 1),
            ):
                if rest in pairs or rest in forms or rest in singles:
                    rest_items = self._look_up(rest, kind, excluded, may_use_pair)
                    if rest_items:
                        yield kind, [(operand, operand_count), *((x, k * rest_count) for x, k in rest_items)]

    def _look_up(self, value: int, kind: Kind, excluded: Collection[int], may_use_pair: bool = True) -> Items:
        """Return a known value as one or two items of a sum or a product, or no items if the value is not known."""
        single = self._dag.forms.get(value) or self._operands.get(value)
        if single and value not in excluded:
            return [(single, 1)]
        if not may_use_pair or value not in self._pairs:
            return []
        pair_kind, first, first_count, second, second_count = self._pairs[value]
        if first.value in excluded or second.value in excluded:
            return []
        items = [(first, first_count), (second, second_count)]
        return items if pair_kind is kind else [(self._algebra.build(pair_kind, items), 1)]
