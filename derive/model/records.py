"""A model after it has been read and checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import sympy

from derive.formula.atoms import Atom, Expr, s, t
from derive.formula.conditions import Condition
from derive.formula.field import is_zero
from derive.laws import Law
from derive.model.source import Key, Source

STATUSES = ("up", "down", "failed")


@dataclass(frozen=True)
class Parameter:
    value: Expr | None = None
    about: str = ""
    latex: str = ""


@dataclass(frozen=True)
class Clock:
    law: Law
    about: str = ""
    latex: str = ""


@dataclass(frozen=True)
class State:
    status: str
    label: str = ""
    about: str = ""


@dataclass(frozen=True)
class Transition:
    """`weight` is a rate or, if there is a clock, the probability of this branch when it ends."""

    source: str
    target: str
    weight: Expr
    clock: str | None
    restart: frozenset[str]
    key: Key


@dataclass(frozen=True)
class KernelEntry:
    """A path as the user wrote it. It `regenerates` unless its last state is in parentheses."""

    path: tuple[str, ...]
    regenerates: bool
    value: Expr
    key: Key


@dataclass(frozen=True)
class Published:
    """Printed results: a table whose cells keep their digits, or a formula for one measure."""

    where: str
    settings: Mapping[str, Expr] = field(default_factory=dict)
    disputed: str = ""
    columns: tuple[str, ...] = ()
    rows: tuple[tuple[Expr | Decimal | None, ...], ...] = ()
    measure: str = ""
    formula: Expr | None = None


@dataclass(frozen=True)
class Study:
    """A table or figure for the report: measures over a grid of parameter values or times."""

    title: str
    vary: Mapping[str, list[float]]
    measures: tuple[str, ...]
    settings: Mapping[str, Expr]
    key: Key


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that a model says. Expressions keep the symbols of definitions and of other measures."""

    name: str
    title: str
    citation: str
    initial: str
    semi_markov: bool
    parameters: Mapping[str, Parameter]
    definitions: Mapping[str, Expr]
    clocks: Mapping[str, Clock]
    states: Mapping[str, State]
    transitions: tuple[Transition, ...]
    kernel: tuple[KernelEntry, ...]
    measures: Mapping[str, Expr]
    published: tuple[Published, ...]
    tables: tuple[Study, ...]
    figures: tuple[Study, ...]
    source: Source
    #: Values that the model cannot do without: rates not negative, laws in range.
    conditions: tuple[Condition[Expr], ...] = ()
    #: The parameters whose values were given for this run.
    overridden: frozenset[str] = frozenset()
    #: What formulas put in the place of some parameters, so that arrows of weight 0 leave them.
    pinned: Mapping[Expr, Expr] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, Expr]:
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    def with_values(self, values: Mapping[str, Expr]) -> Specification:
        return replace(self, parameters={n: replace(p, value=values.get(n)) for n, p in self.parameters.items()})

    def parameter_symbols(self, expression: Expr, having_values: bool = False) -> list[Expr]:
        """Return the parameters that an expression mentions, in the model's order."""
        present = expression.free_symbols
        return [x for x in (self._numbers if having_values else map(sympy.Symbol, self.parameters)) if x in present]

    def keeps(self, weight: Expr) -> bool:
        """Tell whether a weight is still in the formulas once the pinned values are put in."""
        meaning = self.expand(weight)
        return not is_zero(meaning.xreplace(self.pinned)) if meaning.has(*self.pinned) else bool(meaning != 0)

    def dynamics(self) -> Iterator[Expr]:
        yield from (transition.weight for transition in self.transitions)
        yield from (entry.value for entry in self.kernel)

    @cached_property
    def _meanings(self) -> dict[Expr, Expr]:
        meanings: dict[Expr, Expr] = {}
        for name, value in self.definitions.items():
            meanings[sympy.Symbol(name)] = value.xreplace(meanings)
        return meanings

    def expand(self, expression: Expr) -> Expr:
        """Write an expression in parameters alone."""
        return expression.xreplace(self._meanings)

    @cached_property
    def _numbers(self) -> dict[Expr, Expr]:
        return {sympy.Symbol(name): value for name, value in self.values.items()}

    def put_values(self, expression: Expr) -> Expr:
        return self.expand(expression).xreplace(self._numbers)

    def value_of(self, expression: Expr) -> Expr | None:
        """Return the exact value of an elementary expression, if its parameters have values and it is real."""
        value = self.put_values(expression)
        return value if value.is_Rational or value is sympy.oo or (value.is_number and value.is_real) else None

    @cached_property
    def _working(self) -> dict[Expr, Expr]:
        """A definition that is a product stays one unknown, unless the dynamics also spell it out."""
        spelled = set().union(*(expression.free_symbols for expression in self.dynamics()))
        working = dict(self.pinned)
        mentions = Counter(symbol for value in self.definitions.values() for symbol in value.free_symbols)
        for name, value in self.definitions.items():
            meaning = self._meanings[sympy.Symbol(name)]
            nested = value.free_symbols - meaning.free_symbols
            shared = nested or all(symbol in spelled or mentions[symbol] > 1 for symbol in meaning.free_symbols)
            if value.is_Add or value.is_Atom or shared or meaning.has(s, t, Atom, *self.pinned):
                working[sympy.Symbol(name)] = value.xreplace(working)
        return working

    def working(self, expression: Expr) -> Expr:
        """Write an expression in the unknowns that algebra is done in."""
        return expression.xreplace(self._working)

    @cached_property
    def abbreviations(self) -> dict[Expr, Expr]:
        """Map the symbols that results should use where they can to their working form."""
        pairs = ((symbol, self.working(symbol)) for symbol in self._meanings)
        return {symbol: value for symbol, value in pairs if value != symbol and not value.has(s, t, Atom)}
