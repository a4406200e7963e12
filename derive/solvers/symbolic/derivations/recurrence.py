"""Finds what recurs in the lines of a derivation, even as some terms of a sum or some factors of a product."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from derive.simplify.terms import PRODUCT, SUM, Items, Term, factors_in, rebuilt


def _items(term: Term) -> Items:
    return factors_in(term) if term.kind is PRODUCT else term.items


def _occurrences(term: Term) -> Iterator[Term]:
    """Yield each sum and each product in a term, as often as it is written."""
    if term.kind in (SUM, PRODUCT):
        yield term
    for item, _ in _items(term):
        yield from _occurrences(item)


def recurring(lines: Iterable[Term]) -> list[Term]:
    """Return what two sums or two products in some lines have in common, the longest first."""
    terms = [(x, {(item.value, k) for item, k in _items(x)}) for line in lines for x in _occurrences(line)]
    found: dict[int, Term] = {}
    for (first, of_first), (second, of_second) in itertools.combinations(terms, 2):
        if first.kind is second.kind and len(common := of_first & of_second) > 1:
            shared = first.algebra.build(first.kind, [(x, k) for x, k in _items(first) if (x.value, k) in common])
            found.setdefault(shared.value, shared)
    return sorted(found.values(), key=lambda x: -x.size)


def with_name(term: Term, shared: Term, name: Term) -> Term:
    """Return a term with a name in the place of each occurrence of a shared sum or product."""
    if term.value == shared.value:
        return name
    if not term.items:
        return term
    items = [(with_name(item, shared, name), k) for item, k in _items(term)]
    if term.kind is shared.kind:
        present = {(item.value, k) for item, k in items}
        # A product may also divide.
        for side in (1, -1) if term.kind is PRODUCT else (1,):
            wanted = {(item.value, side * k) for item, k in _items(shared)}
            if wanted <= present:
                rest = [(item, k) for item, k in items if (item.value, k) not in wanted]
                return term.algebra.build(term.kind, [(name, side), *rest])
    is_unchanged = all(new is old for (new, _), (old, _) in zip(items, _items(term), strict=True))
    return term if is_unchanged else rebuilt(term.algebra, term, items)
