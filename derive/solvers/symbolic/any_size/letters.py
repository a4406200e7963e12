"""The symbols in which a derivation for any size is done, and the letters that a sheet has for them."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

import sympy

from derive.algebra.atoms import Expr
from derive.algebra.indexed import Index, OverIndex, UnderClock

#: The level.
K = Index("k")
#: The level at which a clock started, where a part depends on that too.
START = Index("i")


class SizeSymbol(sympy.Symbol):
    """A size during a derivation, which must tell integers from parameters. A sheet has a plain symbol instead."""


def new_index(*expressions: Expr) -> Index:
    """Return an index that some expressions do not have."""
    taken = sympy.Tuple(*expressions).atoms(Index)
    return next(x for x in (Index(f"free.{number}") for number in itertools.count()) if x not in taken)


def bound(kind: type[OverIndex], term: Expr, index: Expr, low: Expr, high: Expr) -> Expr:
    """Return a sum or product, with its index named by the depth of those within it. So equal sums are identical."""
    depths = (int(x.index.name.partition(".")[2]) for x in term.atoms(OverIndex))
    own = Index(f"bound.{1 + max(depths, default=0)}")
    return kind(term.xreplace({index: own}), own, low, high)


def opened(total: OverIndex, *others: Expr) -> tuple[Expr, Index]:
    """Return the term of a sum or product in an index that is free, and that neither it nor `others` have."""
    index = new_index(total, *others)
    return total.term.xreplace({total.index: index}), index


class Letters:
    """The letters of the indices, which avoid the model's own names."""

    def __init__(self, taken: Collection[str]) -> None:
        self._taken = taken
        level, start, *_ = itertools.islice(self._unused(()), 2)
        self._free: dict[Expr, Expr] = {K: level, START: start}

    def _unused(self, in_use: Collection[Expr]) -> Iterator[Expr]:
        names = itertools.chain("kijluv", (f"i{number}" for number in itertools.count(1)))
        return (Index(name) for name in names if name not in self._taken and Index(name) not in in_use)

    def __call__(self, expression: Expr, beside: Iterable[Expr] = ()) -> Expr:
        """Return an expression with letters and plain sizes. Its sums avoid the letters of the indices `beside` it."""
        present = {*expression.free_symbols, *beside}
        return self._lettered(expression, {x: letter for x, letter in self._free.items() if x in present})

    def _lettered(self, expression: Expr, letters: Mapping[Expr, Expr]) -> Expr:
        if isinstance(expression, SizeSymbol):
            return sympy.Symbol(expression.name)
        if isinstance(expression, Index):
            return letters[expression]
        if isinstance(expression, OverIndex):
            letters = {**letters, expression.index: next(self._unused(letters.values()))}
        elif isinstance(expression, UnderClock):
            letters = {**letters, K: self._free[K]}
        if not expression.has(Index, SizeSymbol):
            return expression
        return expression.func(*(self._lettered(x, letters) for x in expression.args))
