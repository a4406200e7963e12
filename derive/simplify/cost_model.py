"""The cost by which equal formulas are ranked: their length, plus a penalty for each divisor that may be 0.

The unit is a hundredth of a symbol. The penalty applies to a divisor that is 0 at a *special point*: values of the
parameters, such as p = 1, at which the formula should still hold.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from derive.simplify.terms import CALL, NUMBER, PRIME, PRODUCT, SUM, Term

#: The cost of one name or number in a formula.
SYMBOL = 100
#: The cost of naming a part: two symbols, and some effort to remember the name.
NAME = 230
#: The cost of naming a part that has a meaning, and so is easier to remember.
MEANINGFUL_NAME = 170

# These small costs decide among forms with equally many symbols, in favour of few signs, brackets and digits.
_MINUS = 12
_DIVISOR = 4
_BRACKET = 6
_DIGIT = 12
# A 1 reads more easily than a repeated symbol.
_ONE = -14

# A divisor that may be 0 makes a formula 0/0 where the measure has a value. Almost any other form is better.
_ZERO_DIVISOR = 600
# If the original formulas are defined where that divisor is 0, every other form is better.
_AVOIDABLE_ZERO_DIVISOR = 100_000

#: Maps the value of a term at the random point to its value at a special point, or to None where it divides by 0.
#: It starts with the unknowns that differ between the two points, and grows as terms are evaluated.
_SpecialPoint: TypeAlias = dict[int, int | None]


class CostModel:
    """Gives the cost of each form, with a penalty for a divisor that is 0 at a special point.

    `prices` has the cost of naming a value, where that differs from `NAME`. Each of the `special_points` maps the
    values of some unknowns at the random point (`Term.value`) to their values at the special point.
    """

    def __init__(self, prices: Mapping[int, int], special_points: Sequence[Mapping[int, int]] = ()) -> None:
        self.prices = prices
        #: Each special point, with the penalty for a divisor that is 0 there.
        self._points: list[tuple[_SpecialPoint, int]] = [(dict(point), _ZERO_DIVISOR) for point in special_points]
        self._penalties: dict[int, int] = {}

    def keep_relevant_points(self, terms: Sequence[Term]) -> None:
        """Keep the first special point, and each other point at which a subterm of the original formulas is 0.

        `terms` are those subterms. The penalty is higher at a point where none of them divides by 0.
        """
        kept = []
        for position, (point, _) in enumerate(self._points):
            values = [_value_at(point, term) for term in terms]
            if position == 0 or 0 in values:
                kept.append((point, _ZERO_DIVISOR if None in values else _AVOIDABLE_ZERO_DIVISOR))
        self._points = kept

    def cost(self, form: Term) -> int:
        """Return the cost of the outermost operation of a form, without the operations inside its operands.

        A sum of n operands costs n - 1 symbols, so the costs of all the operations count every symbol but one.
        """
        cost = SYMBOL * form.own_size + (_BRACKET if form.kind is SUM else 1)
        for item, count in form.items:
            if item.kind is NUMBER:
                cost += _ONE if item.value == 1 else int(_DIGIT * math.log10(item.data or 1))
            if count < 0:
                cost += _MINUS if form.kind is not PRODUCT else _DIVISOR + self.divisor_penalty(item)
        return cost

    def divisor_penalty(self, divisor: Term) -> int:
        """Return the penalty for dividing by a term, which is 0 unless the term is 0 at a special point."""
        if divisor.value not in self._penalties:
            penalties = (penalty for point, penalty in self._points if _value_at(point, divisor) == 0)
            self._penalties[divisor.value] = max(penalties, default=0)
        return self._penalties[divisor.value]


def _value_at(point: _SpecialPoint, term: Term) -> int | None:
    """Return the value of a term at a special point, or None if the term divides by 0 there."""
    if term.value in point:
        return point[term.value]
    term.algebra.work += 1 + len(term.items)
    operands = []
    for item, count in term.items:
        operand = _value_at(point, item)
        if operand is not None:
            operands.append((operand, count))
    divides_by_zero = term.kind is PRODUCT and any(count < 0 and not x for x, count in operands)
    if divides_by_zero or len(operands) < len(term.items):
        value = None
    elif term.kind is SUM:
        value = sum(x * count for x, count in operands) % PRIME
    elif term.kind is PRODUCT:
        value = 1
        for operand, count in operands:
            value = value * pow(operand, count, PRIME) % PRIME
    elif term.kind is CALL:
        value = term.data.value_at([x * count % PRIME for x, count in operands])
    else:
        value = term.value
    point[term.value] = value
    return value
