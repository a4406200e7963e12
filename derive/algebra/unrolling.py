"""Writes out the sums, products, conditions and indexed parts of a formula at given sizes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Expr, Part
from derive.algebra.indexed import Index, Indexed, OverIndex, Sum, part_of

#: The value of each index that is in scope.
Indices: TypeAlias = Mapping[Expr, Expr]


class Case(NamedTuple):
    """A line that applies to some use of a part, with the values that this gives to the line's indices."""

    name: Expr
    formula: Expr
    indices: Indices


class BaseUnrolling(ABC):
    """The walk through a formula at one choice of sizes, in which each value of a part is written once.

    A subclass says which cases apply, what stands for a part, and what it refuses.
    """

    def __init__(self, lines: Iterable[tuple[Expr, Expr]], sizes: Mapping[Expr, Expr]) -> None:
        self._sizes = sizes
        #: The name and the formula of each case of each part.
        self._lines_of: dict[Expr, list[tuple[Expr, Expr]]] = {}
        for name, formula in lines:
            self._lines_of.setdefault(part_of(name), []).append((name, formula))
        #: What stands for each use so far.
        self._known: dict[object, Expr] = {}
        #: The uses that are being written out, the outermost first.
        self._open: list[Expr] = []

    def value(self, x: Expr, indices: Indices) -> Expr:
        """Return an expression without sizes, indices, sums and products."""
        if isinstance(x, Index):
            return indices.get(x, x)
        if x in self._sizes:
            return self._sizes[x]
        if isinstance(x, Indexed):
            return self._use(Indexed(x.part, *(self._index(x.part, index, indices) for index in x.indices)))
        if isinstance(x, Part) or x in self._lines_of:
            return self._use(x)
        if isinstance(x, OverIndex):
            return self._over_index(x, indices)
        if not x.args:
            return x
        if (special := self._special(x, indices)) is not None:
            return special
        # Where a condition fails, the other factors may have no value.
        if x.is_Mul and any(self._is_condition(factor) and self.value(factor, indices) == 0 for factor in x.args):
            return ZERO
        return self._rebuilt(x, [self.value(argument, indices) for argument in x.args])

    def _over_index(self, total: OverIndex, indices: Indices) -> Expr:
        low, high = (self._limit(total.index, limit, indices) for limit in (total.low, total.high))
        self._spend(max(0, high - low + 1))
        terms = [self.value(total.term, {**indices, total.index: sympy.Integer(k)}) for k in range(low, high + 1)]
        return self._built(sympy.Add if isinstance(total, Sum) else sympy.Mul, terms)

    def _use(self, use: Expr) -> Expr:
        """Return what stands for a named line, or for a part whose indices are numbers."""
        if use not in self._known:
            self._admit(use)
            self._open.append(use)
            try:
                values = [self.value(case.formula, case.indices) for case in self._applying(use)]
            finally:
                self._open.pop()
            self._known[use] = self._kept(use, values)
        return self._known[use]

    def _fitting(self, use: Expr) -> Iterator[Case]:
        """Yield the cases that fit the indices of a use, in the order of their lines."""
        for name, formula in self._lines_of.get(part_of(use), ()):
            if not (isinstance(name, Indexed) and isinstance(use, Indexed)):
                yield Case(name, formula, {})
                continue
            pairs = list(zip(name.indices, use.indices, strict=True))
            indices: Indices = {index: number for index, number in pairs if isinstance(index, Index)}
            if all(self._index(name.part, index, indices) == number for index, number in pairs):
                yield Case(name, formula, indices)

    def _index(self, part: Part, index: Expr, indices: Indices) -> Expr:
        """Return the value of one index of a part."""
        return self.value(index, indices)

    def _built(self, function: type[Expr], arguments: Sequence[Expr]) -> Expr:
        return function(*arguments)

    def _rebuilt(self, x: Expr, arguments: Sequence[Expr]) -> Expr:
        """Return an expression with the values of its arguments."""
        return self._built(x.func, arguments)

    @abstractmethod
    def _special(self, x: Expr, indices: Indices) -> Expr | None:
        """Return the value of an atom that needs more than the values of its arguments, and None for any other."""

    @abstractmethod
    def _is_condition(self, factor: Expr) -> bool:
        """Tell whether a factor is looked at first, to make its product 0 if it is 0."""

    @abstractmethod
    def _limit(self, index: Index, limit: Expr, indices: Indices) -> int:
        """Return one limit of a sum or product over an index, or refuse it."""

    @abstractmethod
    def _spend(self, terms: int) -> None:
        """Count some terms, and refuse if there have been too many."""

    @abstractmethod
    def _admit(self, use: Expr) -> None:
        """Refuse a new use if its recursion may have no end."""

    @abstractmethod
    def _applying(self, use: Expr) -> Sequence[Case]:
        """Return those of the fitting cases that give a use its value."""

    @abstractmethod
    def _kept(self, use: Expr, values: Sequence[Expr]) -> Expr:
        """Return what stands for a use from now on, given the values of the cases that apply."""
