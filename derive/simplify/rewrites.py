"""Rewrites of sums and products: opening brackets, taking out common factors, and sharing common subexpressions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

from derive.simplify.dag import ExpressionDag, Move
from derive.simplify.terms import CALL, PRODUCT, SUM, Items, Term, unsigned

#: The items that other forms have in common with one form. The keys are the value of the other form, and then the
#: direction: 1 for the items whose count has the same sign in both forms, and -1 for those with opposite signs.
_Overlaps: TypeAlias = dict[int, dict[int, list[int]]]


class Rewriter:
    """Yields the algebraic moves for the forms of one DAG. Each public method is a rule of the local search."""

    def __init__(self, dag: ExpressionDag) -> None:
        self._dag = dag
        self._algebra = dag.algebra

    def open_brackets(self, form: Term) -> Iterator[Move]:
        """Yield the moves that flatten a sum in a sum, or a product in a product.

        They open all the unshared items of the form, or one shared item, or the form itself wherever it is used.
        """
        dag = self._dag
        kind = form.kind
        item_forms = [dag.form(item) for item, _ in form.items]
        nested = [x for x in item_forms if x.kind is kind]
        if any(map(dag.is_unshared, nested)):
            yield [self._algebra.build(kind, dag.flat_items(form, kind))]
        for inner in nested:
            if not dag.is_unshared(inner):
                yield [self._with_item_replaced(form, inner.value, inner)]
        parents = self._parents(form)
        if len(parents) > 1 and form.value not in dag.roots and all(x.kind is kind for x in parents):
            yield [self._with_item_replaced(parent, form.value, form) for parent in parents]

    def regroup(self, form: Term) -> Iterator[Move]:
        """Yield the moves that take common factors out of a sum, or that move factors of a product into a sum."""
        return self._regroup_sum(form) if form.kind is SUM else self._regroup_product(form)

    def _regroup_sum(self, form: Term) -> Iterator[Move]:
        """Take out common factors, from the sum as it stands or after one bracket in it is multiplied out."""
        dag = self._dag
        yield from self._factor_out(form, form.items)
        for position, (item, sign) in enumerate(form.items):
            factors = dag.unshared_factors(item)
            if len(factors) < 2:
                continue
            for bracket, exponent in factors:
                if bracket.kind is SUM and exponent == 1 and dag.is_unshared(bracket):
                    expanded = self._distribute(bracket, [x for x in factors if x[0] is not bracket])
                    others = [*form.items[:position], *form.items[position + 1 :]]
                    yield from self._factor_out(form, [*others, *((x, sign * k) for x, k in expanded)])

    def _regroup_product(self, form: Term) -> Iterator[Move]:
        """Move factors into a bracket: one that cancels there, all that cancel there, or all the other factors."""
        dag = self._dag
        algebra = self._algebra
        for item, exponent in form.items:
            bracket = dag.form(item)
            if bracket.kind is not SUM or abs(exponent) != 1 or not dag.is_unshared(bracket):
                continue
            others = [(x, k) for x, k in form.items if x is not item]
            in_bracket = {(x.value, k > 0) for term, _ in bracket.items for x, k in dag.flat_items(term, PRODUCT)}
            cancelling = [(x, k) for x, k in others if (x.value, k * exponent < 0) in in_bracket]
            groups = [[x] for x in cancelling]
            if len(cancelling) > 1:
                groups.append(cancelling)
            if len(others) > len(cancelling) or not others:
                groups.append(others)
            for group in groups:
                new_bracket = algebra.total(self._distribute(bracket, [(x, k * exponent) for x, k in group]))
                yield [algebra.product([(new_bracket, exponent), *(x for x in others if x not in group)])]

    def _factor_out(self, form: Term, items: Items) -> Iterator[Move]:
        """Yield the sum of some items with common factors taken out, first without splitting shared products."""
        dag = self._dag
        splits: list[Callable[[Term], Items]] = [dag.unshared_factors]
        if any(not dag.is_unshared(x) and dag.form(x).kind is PRODUCT for x, _ in items):
            splits.append(lambda term: dag.flat_items(term, PRODUCT))
        for split in splits:
            factored = self._algebra.factored(items, split, lambda term: term)
            if factored is not None:
                yield [factored]
            elif items is not form.items and split is splits[0]:
                yield [self._algebra.total(items)]

    def share_items(self, form: Term) -> Iterator[Move]:
        """Yield the moves that eliminate a common subexpression: items that this form and other forms have."""
        overlaps = self._overlaps(form)
        self._algebra.work += len(overlaps)
        groups = [tuple(values) for overlap in overlaps.values() for values in overlap.values() if len(values) > 1]
        for group in dict.fromkeys(groups):
            yield from self._extract_part(form, group, overlaps)
        # Where most items of another form are here, use that form as one item, and cancel its other items.
        for other_value, overlap in overlaps.items():
            other = self._dag.forms[other_value]
            for direction, values in overlap.items():
                if 1 < len(values) < len(other.items) < 2 * len(values):
                    cancelled = [(x, -direction * k) for x, k in other.items]
                    yield [self._algebra.build(form.kind, [*form.items, *cancelled, (other, direction)])]

    def _overlaps(self, form: Term) -> _Overlaps:
        """Return the items that each other form of the same kind has in common with this form."""
        dag = self._dag
        overlaps: _Overlaps = {}
        for value, count in {item.value: count for item, count in form.items}.items():
            for parent in dag.parents.get(value, ()):
                other = dag.forms[parent]
                if parent != form.value and other.kind is form.kind:
                    other_count = next(k for x, k in other.items if x.value == value)
                    direction = 1 if other_count * count > 0 else -1
                    overlaps.setdefault(parent, {1: [], -1: []})[direction].append(value)
        return overlaps

    def _extract_part(self, form: Term, group: tuple[int, ...], overlaps: _Overlaps) -> Iterator[Move]:
        """Yield the moves that make one part of a group of items, in every form that has them all."""
        kind = form.kind
        hosts = [(form, 1)]
        for other_value, overlap in overlaps.items():
            for direction, values in overlap.items():
                if set(group) <= set(values):
                    hosts.append((self._dag.forms[other_value], direction))
        signed_items = {item.value: (item, 1 if count > 0 else -1) for item, count in form.items}
        items = [signed_items[value] for value in group]
        # A product may be shorter as its reciprocal.
        orientations = (1, -1) if kind is PRODUCT else (1,)
        for orientation in orientations:
            part = self._algebra.build(kind, [(x, orientation * k) for x, k in items])
            move = []
            for host, direction in hosts:
                if host.value != unsigned(part)[0].value:
                    times = direction * min(abs(k) for x, k in host.items if x.value in group)
                    cancelled = [(x, -times * k) for x, k in items]
                    move.append(self._algebra.build(kind, [*host.items, *cancelled, (part, times * orientation)]))
            yield move

    def rescale(self, form: Term) -> Iterator[Move]:
        """Yield the moves that take a factor into a sum or out of it, in all the places where the sum is used."""
        algebra = self._algebra
        parents = self._parents(form)
        if form.kind is not SUM or form.value in self._dag.roots or any(x.kind is CALL for x in parents):
            return
        products = [parent for parent in parents if parent.kind is PRODUCT]
        for scale in self._scales(form, products):
            scaled = algebra.total(self._distribute(form, scale))
            new_form = algebra.product([(scaled, 1), *((x, -k) for x, k in scale)])
            if unsigned(scaled)[0].value != form.value:
                move = [self._with_item_replaced(product, form.value, new_form) for product in products]
                yield move if len(products) == len(parents) else [new_form, *move]

    def _scales(self, total: Term, products: list[Term]) -> list[Items]:
        """Return the factors that a sum might be multiplied by, each set of factors once.

        They cancel one factor or all the factors of one of its terms, or of one of the products that use the sum.
        """
        inner = [[(x, -k) for x, k in self._dag.flat_items(term, PRODUCT)] for term, _ in total.items]
        outer = []
        for product in products:
            exponent = next(k for x, k in product.items if x.value == total.value)
            outer.append([(x, 1 if k * exponent > 0 else -1) for x, k in product.items if x.value != total.value])
        singles = [[(x, -1 if k < 0 else 1)] for factors in (*inner, *outer) for x, k in factors if x.value != 1]
        scales = [*singles, *inner, *outer]
        return list({tuple((x.value, k) for x, k in scale): scale for scale in scales if scale}.values())

    def _distribute(self, total: Term, factors: Items) -> list[tuple[Term, int]]:
        """Return the terms of a sum, each times some factors. A shared term is split only if something cancels."""
        dag = self._dag
        products = []
        for term, sign in total.items:
            term_factors = dag.flat_items(term, PRODUCT)
            is_opened = dag.is_unshared(term) or any(
                x.value == y.value and k * n < 0 for x, k in term_factors for y, n in factors
            )
            kept = term_factors if is_opened else [(term, 1)]
            products.append((self._algebra.product([*kept, *factors]), sign))
        return products

    def _with_item_replaced(self, parent: Term, value: int, replacement: Term) -> Term:
        """Return a form with the item of some value replaced by an equal term, whose brackets are opened."""
        core, sign = unsigned(replacement)
        items: list[tuple[Term, int]] = []
        for item, count in parent.items:
            if item.value != value:
                items.append((item, count))
            elif core.kind is not parent.kind:
                items.append((replacement, count))
            elif core.kind is SUM:
                items += [(x, count * k * sign) for x, k in core.items]
            else:
                items += [(x, count * k) for x, k in core.items]
                if sign < 0:
                    items.append((self._algebra.minus_one, count))
        return self._algebra.build(parent.kind, items)

    def _parents(self, form: Term) -> list[Term]:
        return [self._dag.forms[value] for value in self._dag.parents.get(form.value, ())]
