"""The cost by which equal formulas are ranked: their length, plus a penalty for each divisor that may be 0.

The unit is a hundredth of a symbol. The penalty applies to a divisor that is 0 at a *special point*: values of the
parameters, such as p = 1, at which the formula should still hold.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_

from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import NUMBER, PRODUCT, SUM, Term

#: The cost of one name or number in a formula.
SYMBOL = 100
#: The cost of naming a part: two symbols, and some effort to remember the name.
NAME = 230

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


class CostModel:
    """Gives the cost of each form, with a penalty for a divisor that is 0 at a special point.

    `prices` has the cost of naming a value, where that differs from `NAME`. The first of the `points` always counts,
    and any other does if one of the `originals` is 0 there. Those are the subterms of the formulas as they were given.
    """

    def __init__(
        self, prices: Mapping[int, int], points: Sequence[Mapping[int, int]] = (), originals: Sequence[Term] = ()
    ) -> None:
        self.prices = prices
        self._special = SpecialPoints(points)
        self._relevant = reduce(or_, map(self._special.zeros, originals), 1)
        self._unavoidable = reduce(or_, map(self._special.singularities, originals), 0)
        self._penalties: dict[int, int] = {}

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
            zeros = self._special.zeros(divisor) & self._relevant
            is_avoidable = zeros & ~self._unavoidable
            self._penalties[divisor.value] = _AVOIDABLE_ZERO_DIVISOR if is_avoidable else _ZERO_DIVISOR if zeros else 0
        return self._penalties[divisor.value]
