"""The atoms of formulas for any size: indices, parts with indices, and sums and products over an index."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Self, cast

import sympy

from derive.algebra.atoms import ONE, Atom, ClockAtom, Expr, Moment, Part, Transform, to_plain_sympy


class Index(sympy.Symbol):
    """An index, whose values are integers. It differs from a parameter of the same name."""


class Indexed(Atom):
    """The value of a part at some indices, such as x(k - 1). Arguments: the part, and the indices.

    As the name of a line, it is the *general case* if its indices are distinct letters, and else a *special case*.
    """

    @property
    def part(self) -> Part:
        return cast(Part, self.args[0])

    @property
    def indices(self) -> tuple[Expr, ...]:
        return self.args[1:]

    @property
    def is_general(self) -> bool:
        return len({x for x in self.indices if isinstance(x, Index)}) == len(self.indices)

    def in_plain_sympy(self) -> Expr:
        return sympy.Function(self.part.spelling)(*map(to_plain_sympy, self.indices))


def part_of(name: Expr) -> Expr:
    """Return the part of which a line is one case, or else the line's own name."""
    return name.part if isinstance(name, Indexed) else name


class OverIndex(Atom):
    """A sum or a product. Arguments: its term, the index, and the lowest and highest value of that index."""

    def __new__(cls, term: Expr, index: Expr, low: Expr | int, high: Expr | int) -> Self:
        return super().__new__(cls, term, index, low, high)

    @property
    def term(self) -> Expr:
        return self.args[0]

    @property
    def index(self) -> Index:
        return cast(Index, self.args[1])

    @property
    def low(self) -> Expr:
        return self.args[2]

    @property
    def high(self) -> Expr:
        return self.args[3]

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return (self.term.free_symbols - {self.index}) | self.low.free_symbols | self.high.free_symbols

    def in_plain_sympy(self) -> Expr:
        term, *limits = map(to_plain_sympy, self.args)
        return (sympy.Sum if isinstance(self, Sum) else sympy.Product)(term, tuple(limits))


class Sum(OverIndex):
    """A sum over an index. It is 0 if it has no terms."""


class Product(OverIndex):
    """A product over an index. It is 1 if it has no factors."""


class Factorial(Atom):
    """The factorial of an integer that is not negative."""

    def __new__(cls, number: Expr) -> Expr:  # type: ignore[misc]
        if number.is_Integer:
            return sympy.Integer(math.factorial(number.p)) if number >= 0 else sympy.nan
        return super().__new__(cls, number)

    def in_plain_sympy(self) -> Expr:
        return sympy.factorial(to_plain_sympy(self.args[0]))


class Binomial(Atom):
    """A binomial coefficient, whose first argument is not negative. It is 0 if the second is negative or greater."""

    def __new__(cls, total: Expr, chosen: Expr) -> Expr:  # type: ignore[misc]
        if total.is_Integer and chosen.is_Integer:
            return sympy.Integer(math.comb(total.p, chosen.p) if chosen >= 0 else 0) if total >= 0 else sympy.nan
        if chosen == 0 or chosen == total:
            return ONE
        return super().__new__(cls, total, chosen)

    def in_plain_sympy(self) -> Expr:
        return sympy.binomial(*map(to_plain_sympy, self.args))


class SurvivalTransform(ClockAtom):
    """The Laplace transform (1 - g*(x))/x of a clock's survival function, for code, which must not subtract.

    Arguments: clock, point.
    """

    def __new__(cls, clock: Expr | str, point: Expr) -> Expr:  # type: ignore[misc]
        return Moment(clock, 1) if point == 0 else super().__new__(cls, clock, point)


def in_transforms(expression: Expr) -> Expr:
    """Write each transform of a survival function in that of its law."""
    return expression.replace(SurvivalTransform, lambda clock, point: (1 - Transform(clock, 0, point)) / point)


class UnderClock(ClockAtom):
    """What happens to the level while a clock runs, for code, which computes it without divided differences.

    The level starts at i. From each level k it moves on by one `step`, 1 or -1, at the rate `onward`. The rate
    `total` also has the events that cancel the clock. Both are formulas in the index k, for `low` <= k <= `high`.

    Each of the `pauses` is a pair of a rate and a recovery. At that rate the running clock is paused, until the
    recovery, which is a rate or the name of a clock. Meanwhile the level moves on, and events cancel it, as before.

    The `kind` "end" is the probability that the clock ends at level j. The kind "running" is the mean time for which
    it runs at level j, and "paused 0", "paused 1" and so on are the mean times at j in each of its pauses.
    """

    def __new__(
        cls,
        clock: Expr | str,
        kind: Expr | str,
        rates: Iterable[Expr],
        levels: Iterable[Expr],
        pauses: Iterable[Iterable[Expr]],
        i: Expr,
        j: Expr,
    ) -> Self:
        """`rates` are k, `onward` and `total`. `levels` are `low`, `high` and `step`."""
        listed = sympy.Tuple(*(sympy.Tuple(*pause) for pause in pauses))
        return super().__new__(cls, clock, kind, sympy.Tuple(*rates), sympy.Tuple(*levels), listed, i, j)

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        index, *rates = self.args[2].args
        return (sympy.Tuple(*rates).free_symbols - {index}) | sympy.Tuple(*self.args[3:]).free_symbols


def indices_in(expression: Expr) -> list[Index]:
    """Return the indices in an expression that no sum or product binds, in alphabetical order."""
    return sorted((x for x in expression.free_symbols if isinstance(x, Index)), key=str)
