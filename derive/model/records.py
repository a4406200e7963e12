"""A model after it has been read and checked."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import sympy

from derive.formula.atoms import Expr, Pdf, t
from derive.formula.conditions import Condition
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
    #: The states in which it keeps its age, and does not advance.
    paused_in: frozenset[str] = frozenset()
    #: The clock whose law and symbol it shares. That one is like no other.
    like: str = ""


@dataclass(frozen=True)
class State:
    status: str
    label: str = ""
    about: str = ""


class Trigger(NamedTuple):
    """`weight` is a rate or, if there is a clock, the probability of this branch when it ends."""

    weight: Expr
    clock: str | None
    restart: frozenset[str]


@dataclass(frozen=True)
class Transition:
    source: str
    target: str
    weight: Expr
    clock: str | None
    restart: frozenset[str]
    key: Key

    @property
    def label(self) -> Expr:
        return self.weight * Pdf(self.clock, t) if self.clock else self.weight


@dataclass(frozen=True, eq=False)
class Transitions:
    """In columns, since there may be millions. States and triggers are numbered, the latter by first appearance."""

    states: Sequence[str]
    triggers: Sequence[Trigger]
    sources: Sequence[int]
    targets: Sequence[int]
    trigger_numbers: Sequence[int]
    #: Each as its key spells it.
    spellings: Sequence[str]

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, k: int) -> Transition:
        source, target = self.states[self.sources[k]], self.states[self.targets[k]]
        weight, clock, restart = self.triggers[self.trigger_numbers[k]]
        return Transition(source, target, weight, clock, restart, ("transitions", self.spellings[k]))

    def __iter__(self) -> Iterator[Transition]:
        return map(self.__getitem__, range(len(self)))

    def ends(self) -> Iterator[tuple[str, str]]:
        return zip(map(self.states.__getitem__, self.sources), map(self.states.__getitem__, self.targets), strict=True)

    def distinct(self) -> Iterator[Transition]:
        """Yield the first transition with each trigger."""
        place = 0
        for number in range(len(self.triggers)):
            yield self[place := self.trigger_numbers.index(number, place)]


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
    #: Whether the formula is one in t, for the measure at that time.
    is_in_time: bool = False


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
    #: The probability of each state at time 0.
    initial: Mapping[str, Expr]
    semi_markov: bool
    parameters: Mapping[str, Parameter]
    definitions: Mapping[str, Expr]
    clocks: Mapping[str, Clock]
    states: Mapping[str, State]
    transitions: Transitions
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
    #: The parameters in which the report expands the measures.
    small: tuple[str, ...] = ()

    @property
    def values(self) -> dict[str, Expr]:
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    @property
    def only_start(self) -> str | None:
        """The initial state, unless it is chosen at random."""
        return next(iter(self.initial)) if list(self.initial.values()) == [1] else None

    def starts_in(self, states: Collection[str]) -> bool:
        return all(name in states for name in self.initial)

    @property
    def unlike_clocks(self) -> dict[str, Clock]:
        """Those that have a law and a symbol of their own."""
        return {name: clock for name, clock in self.clocks.items() if not clock.like}

    def with_values(self, values: Mapping[str, Expr]) -> Specification:
        return replace(self, parameters={n: replace(p, value=values.get(n)) for n, p in self.parameters.items()})

    def parameter_symbols(self, expression: Expr, having_values: bool = False) -> list[Expr]:
        """Return the parameters that an expression mentions, in the model's order."""
        present = expression.free_symbols
        return [x for x in (self._numbers if having_values else map(sympy.Symbol, self.parameters)) if x in present]

    def dynamics(self) -> Iterator[Expr]:
        yield from (trigger.weight for trigger in self.transitions.triggers)
        yield from (entry.value for entry in self.kernel)
        yield from () if self.only_start else self.initial.values()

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
