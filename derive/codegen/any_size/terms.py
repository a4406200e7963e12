"""The atoms that only code for any size has, and the record of the lines that it adds to a sheet."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import sympy

from derive.algebra.atoms import Atom, Expr, Part, t
from derive.algebra.indexed import Index
from derive.model.state_expressions import SymbolicOperation


class Helper(Atom):
    """An operation that each language spells in its own way, or lacks. Arguments: its name, and its operands."""

    @property
    def kind(self) -> str:
        return self.args[0].name

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[1:]


class Routine(Atom):
    """A function of one variable. Arguments: the variable, and the value."""

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return self.args[1].free_symbols - {self.args[0]}


class Call(Atom):
    """The value of a line that is a `Routine`. Arguments: that line's name, and the point."""


class OfTime(Atom):
    """A positive function of t, for a quadrature, which gets its logarithm.

    It is the product of its `factors`, which SymPy must not multiply out. They may use the names of some `values`.
    """

    def __new__(cls, factors: Iterable[Expr], values: Iterable[Iterable[Expr]] = ()) -> Self:
        return super().__new__(cls, sympy.Tuple(*factors), sympy.Tuple(*(sympy.Tuple(*pair) for pair in values)))

    @property
    def factors(self) -> tuple[Expr, ...]:
        return self.args[0].args

    @property
    def values(self) -> dict[Expr, Expr]:
        return {pair.args[0]: pair.args[1] for pair in self.args[1].args}

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return sympy.Tuple(*self.args).free_symbols - {t, *self.values}


@dataclass
class Lines:
    """Parts with their ranges, as in a `Sheet`, and their meanings as text."""

    parts: dict[Expr, Expr] = field(default_factory=dict)
    ranges: dict[Expr, list[tuple[Expr, Expr]]] = field(default_factory=dict)
    meanings: dict[Expr, str] = field(default_factory=dict)

    def new_part(self, stem: str, meaning: str, *ranges: tuple[Expr, Expr]) -> Part:
        """Return a name that no other part has. Its lines are still to be given."""
        names = (Part.called(stem, number if number > 1 else "", "code") for number in itertools.count(1))
        part = next(name for name in names if name not in self.meanings)
        self.meanings[part] = meaning
        if ranges:
            self.ranges[part] = list(ranges)
        return part


def unused_index(*expressions: Expr) -> Index:
    """Return an index that none of some expressions has, whether free or bound."""
    taken = sympy.Tuple(*expressions).atoms(Index)
    names = itertools.chain("kjm", (f"k{number}" for number in itertools.count(1)))
    return next(index for index in map(Index, names) if index not in taken)


def extreme(kind: str, expressions: Iterable[Expr]) -> Expr:
    """Return the "min" or "max" of some integers, without those that differ from another by a known number."""
    best: dict[Expr, Expr] = {}
    for expression in expressions:
        number, rest = sympy.expand(expression).as_coeff_Add()
        best[rest] = SymbolicOperation(kind, number, best.get(rest, number))
    return SymbolicOperation(kind, *(number + rest for rest, number in best.items()))
