"""Writes a step with its operands put in, tidies the result, and measures what the line costs a reader.

Tidying only cancels, and takes common factors out or in. It adds no difference, and so no cancellation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from derive.simplify.fractions import may_cancel
from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import (
    CALL,
    LEAF,
    NUMBER,
    PRIME,
    PRODUCT,
    SUM,
    Items,
    Term,
    factors_in,
    flattened,
    rebuilt,
    unsigned,
    within,
)
from derive.solvers.symbolic.derivations.catalogue import Catalogue, Step, is_quantity

#: The data of a leaf that is the name of a part.
PART = object()
# In a sum, each minus sign after the first counts as so much clutter.
_FURTHER_MINUS = 20
# So does a divisor that is a single parameter, which a reader may wish to be 0.
_SINGLE_DIVISOR = 8


class Summary(NamedTuple):
    """What the search needs to know of a line, or of a piece of one."""

    #: The number of minus signs, brackets and fraction bars, by which lines of one size are ranked.
    clutter: int
    #: The number of differences that may cancel.
    differences: int
    #: The levels of fractions within fractions.
    depth: int
    #: For the value of each part, how often it occurs, and how much its relative error is magnified.
    parts: Mapping[int, tuple[int, float]]
    #: The special points at which a divisor is 0.
    singularities: int


_OF_A_LEAF = Summary(0, 0, 0, {}, 0)


class Lines:
    """Writes the lines of one catalogue, and remembers them."""

    def __init__(self, catalogue: Catalogue, special: SpecialPoints, points: Sequence[SpecialPoints]) -> None:
        """All the `points` are told what each name stands for."""
        self._points = points
        self._algebra = catalogue.algebra
        self._special = special
        self._rate_sums = catalogue.rate_sums
        self._names: dict[int, Term] = {}
        self._written: dict[tuple[Step, tuple[Term, ...]], Term] = {}
        self._summaries: dict[Term, Summary] = {}
        # One term for each form, so that equal operands are found in `_written`.
        self._forms: dict[object, Term] = {}
        #: The line of each sum of rates that uses only parameters and other such sums. Tidying recognises these.
        self.plain_rates: dict[int, Term] = {}
        for value in catalogue.rate_sums:
            step = catalogue.steps[value][0]
            if all(x.value in self.plain_rates for x in step.operands):
                self.plain_rates[value] = self.written(step, tuple(map(self.name, step.operands)))

    def name(self, line: Term) -> Term:
        """Return the leaf that stands for a line as a part."""
        if line.value not in self._names:
            leaf = self._names[line.value] = Term(self._algebra, LEAF, (), line.value, line.magnitude, 0)
            leaf.data = PART
            for points in self._points:
                points.definitions.setdefault(line.value, line)
        return self._names[line.value]

    def written(self, step: Step, operands: tuple[Term, ...]) -> Term:
        """Return the formula of a step with a term for each of its operands."""
        key = step, operands
        if key not in self._written:
            by_value = {leaf.value: term for leaf, term in zip(step.operands, operands, strict=True)}
            line = self._substituted(step.formula, by_value)
            self._written[key] = line if step.result.value in self._rate_sums else self._with_rate_named(line)
        return self._written[key]

    def _substituted(self, formula: Term, operands: Mapping[int, Term]) -> Term:
        if not formula.items:
            return operands[formula.value] if is_quantity(formula) else formula
        items = tuple((self._with_rate_named(self._substituted(x, operands)), count) for x, count in formula.items)
        key = formula.kind, formula.data, items
        if key not in self._forms:
            if formula.kind is SUM:
                self._forms[key] = self._sum(items)
            elif formula.kind is PRODUCT:
                self._forms[key] = self._product(items)
            else:
                self._forms[key] = rebuilt(self._algebra, formula, items)
        return self._forms[key]

    def _with_rate_named(self, total: Term) -> Term:
        return self.name(total) if total.value in self.plain_rates else total

    def _product(self, items: Items) -> Term:
        """Return a product, with a factor moved into a bracket where it cancels and that is shorter."""
        algebra = self._algebra
        best = algebra.product(flattened(items, PRODUCT))
        if best.kind is not PRODUCT:
            return best
        for bracket, side in best.items:
            if abs(side) == 1 and bracket.kind is SUM:
                inside = {(x.value, k > 0) for term, _ in bracket.items for x, k in factors_in(term)}
                moved = [(x, k * side) for x, k in best.items if (x.value, k * side < 0) in inside]
                if moved:
                    inner = self._sum([(algebra.product([*factors_in(x), *moved]), sign) for x, sign in bracket.items])
                    rest = [(x, k) for x, k in best.items if x is not bracket and (x, k * side) not in moved]
                    other = algebra.product(flattened([*rest, (inner, side)], PRODUCT))
                    if other.size < best.size:
                        return other
        return best

    def _sum(self, items: Items) -> Term:
        """Return a sum with its common factors taken out, after its brackets are multiplied out if that helps."""
        algebra = self._algebra
        terms: list[tuple[Term, int]] = []
        for term, sign in items:
            is_opened = _is_plain_sum(term) or (term.kind is SUM and sign < 0)
            terms += [(x, k * sign) for x, k in term.items] if is_opened else [(term, sign)]
        best = self._factored(terms)
        if all(sign > 0 for _, sign in terms):
            opened = [x for term, _ in terms for x in self._multiplied_out(term)]
            if len(opened) > len(terms):
                best = min(best, self._factored(opened), key=lambda form: form.size)
        if best.kind is SUM and len(best.items) > 1:
            # 1 + (1 - x) is 2 - x.
            flat = algebra.total(flattened(best.items, SUM))
            if flat.size < best.size and may_cancel(flat) <= may_cancel(best):
                best = flat
            best = min([best, *self._as_complement(best)], key=lambda form: form.size)
        return best

    def _as_complement(self, total: Term) -> Iterator[Term]:
        """Yield a sum such as 1 - x + x (1 - y) as 1 - x y, if it is one."""
        algebra = self._algebra
        sums = (x for x in within([total], lambda x: x.kind is CALL) if x.kind is SUM)
        subtracted = {x.value: x for term in sums for x, sign in term.items if sign < 0}
        if len(subtracted) > 1 and (math.prod(subtracted) + total.value) % PRIME == 1:
            product = algebra.product(flattened([(x, 1) for x in subtracted.values()], PRODUCT))
            yield algebra.total([(algebra.one, 1), (product, -1)])

    def _factored(self, terms: Items) -> Term:
        algebra = self._algebra
        plain = algebra.total(terms)
        if plain.kind is not SUM:
            return plain
        factored = algebra.factored(plain.items, factors_in, self._with_rate_named)
        if factored is None or factored.size >= plain.size:
            return plain
        # The new brackets may be common factors in their turn.
        return self._factored(factored.items) if factored.kind is SUM else factored

    def _multiplied_out(self, term: Term) -> Items:
        """Return the terms of a product with its longest bracket opened, or else the product."""
        factors = factors_in(term)
        brackets = [x for x, k in factors if k == 1 and _is_plain_sum(x)]
        if not brackets:
            return [(term, 1)]
        bracket = max(brackets, key=lambda x: x.size)
        rest = [item for item in factors if item[0] is not bracket]
        return [(self._algebra.product([*rest, *factors_in(x)]), 1) for x, _ in bracket.items]

    def singularities(self, term: Term) -> int:
        """Return the special points at which a divisor in a term is 0."""
        mask = 0
        for item, count in term.items:
            mask |= self.singularities(item)
            if term.kind is PRODUCT and count < 0:
                mask |= self._special.zeros(item)
        return mask

    def summary(self, term: Term) -> Summary:
        if not term.items:
            return Summary(0, 0, 0, {term.value: (1, 1.0)}, 0) if term.data is PART else _OF_A_LEAF
        if term not in self._summaries:
            self._summaries[term] = self._summarised(term, [self.summary(item) for item, _ in term.items])
        return self._summaries[term]

    def _summarised(self, term: Term, of_items: Sequence[Summary]) -> Summary:
        clutter = int(term.kind is SUM)
        if term.kind is SUM:
            clutter += _FURTHER_MINUS * max(0, sum(sign < 0 for _, sign in term.items) - 1)
        depth = singularities = 0
        is_fraction = False
        parts: dict[int, tuple[int, float]] = {}
        for (item, count), inner in zip(term.items, of_items, strict=True):
            clutter += inner.clutter + (count < 0)
            depth = max(depth, inner.depth)
            singularities |= inner.singularities
            if term.kind is PRODUCT and count < 0 and item.kind is not NUMBER:
                is_fraction = True
                clutter += _SINGLE_DIVISOR * (item.kind is LEAF and item.data is not PART)
                singularities |= self._special.zeros(item)
            gain = _gain(term, item, count)
            for value, (uses, error) in inner.parts.items():
                earlier_uses, earlier_error = parts.get(value, (0, 0.0))
                parts[value] = earlier_uses + uses, earlier_error + gain * error
        differences = may_cancel(term) + _hides_a_difference(term) + sum(inner.differences for inner in of_items)
        return Summary(clutter, differences, depth + is_fraction, parts, singularities)


def _hides_a_difference(term: Term) -> bool:
    """Tell whether a term is such as a (1 - b/a), which is only a - b."""
    if term.kind is not PRODUCT:
        return False
    factors = {x.value for x, k in term.items if k > 0}
    subtracted = (y for x, k in term.items if k > 0 and x.kind is SUM for y, sign in x.items if sign < 0)
    return any(k < 0 and x.value in factors for y in subtracted for x, k in factors_in(y))


def _gain(term: Term, item: Term, count: int) -> float:
    """Return about how much the relative error of an item is magnified in a term."""
    if term.kind is SUM:
        return item.magnitude / term.magnitude
    if term.kind is CALL and term.magnitude < 1:
        # That is exact for the transform of an exponential law.
        return 1 - term.magnitude
    return abs(count)


def _is_plain_sum(term: Term) -> bool:
    return unsigned(term)[0] is term and term.kind is SUM and all(sign > 0 for _, sign in term.items)
