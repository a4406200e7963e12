"""Chooses the symbols in which a model's algebra is done, and the definitions that abbreviate its results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import sympy

from derive.algebra.atoms import Atom, Expr, s, t
from derive.algebra.field import is_zero
from derive.model.explicit import ExplicitModel


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The symbols that algebra treats as independent: the parameters, and the definitions that need no expanding."""

    model: ExplicitModel
    #: The values that formulas put in the place of some parameters, so that transitions of weight 0 drop out.
    pins: Mapping[Expr, Expr] = field(default_factory=dict)

    def keeps(self, weight: Expr) -> bool:
        """Tell whether a weight is still not 0 once the values in `pins` are put in."""
        expanded = self.model.expand(weight)
        if expanded.has(*self.pins):
            return not is_zero(expanded.xreplace(self.pins))
        return bool(expanded != 0)

    @cached_property
    def _substitutions(self) -> dict[Expr, Expr]:
        """The value in the unknowns of each pinned parameter, and of each definition that is expanded.

        A definition that is a product stays one unknown, unless all its parameters also appear elsewhere.
        """
        definitions = self.model.definitions
        substitutions = dict(self.pins)
        in_dynamics = set().union(*(expression.free_symbols for expression in self.model.dynamics()))
        in_pins = set(self.pins).union(*(value.free_symbols for value in self.pins.values()))
        mentions = Counter(symbol for value in definitions.values() for symbol in value.free_symbols)
        for name, value in definitions.items():
            expanded = self.model.expand(sympy.Symbol(name))
            uses_definitions = bool(value.free_symbols - expanded.free_symbols)
            is_dependent = all(symbol in in_dynamics or mentions[symbol] > 1 for symbol in expanded.free_symbols)
            if value.is_Add or value.is_Atom or uses_definitions or is_dependent or expanded.has(s, t, Atom, *in_pins):
                substitutions[sympy.Symbol(name)] = value.xreplace(substitutions)
        return substitutions

    def working(self, expression: Expr) -> Expr:
        """Return the working form of an expression, which is written in the unknowns alone."""
        return expression.xreplace(self._substitutions)

    @cached_property
    def abbreviations(self) -> dict[Expr, Expr]:
        """The expanded definitions that results should name where they can, each with its working form."""
        pairs = ((symbol, self.working(symbol)) for symbol in map(sympy.Symbol, self.model.definitions))
        return {symbol: value for symbol, value in pairs if value != symbol and not value.has(s, t, Atom)}
