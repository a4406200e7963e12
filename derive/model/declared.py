"""A model as its user declared it, and the document that it was read from: plain data, with nothing derived yet.

Where the system is given by events or units, its sizes stay symbols in the rules, the definitions and the measures.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from derive.algebra.atoms import Expr
from derive.algebra.conditions import Condition
from derive.errors import Problem
from derive.model.commands import GuardedCommands
from derive.model.records import BUILT_IN_MEASURES, Caption, Clock, KernelEntry, Parameter, State, Transitions
from derive.model.report_request import ReportRequest
from derive.model.selections import Property, Selection
from derive.model.source import Source
from derive.model.structure import SystemStructure


@dataclass(frozen=True)
class PrismText:
    """A PRISM model, its files of properties by name, and the condition that makes a state failed."""

    model: str
    properties: Sequence[tuple[str, str]] = ()
    failed: str | None = None


@dataclass(frozen=True, eq=False)
class Document:
    """The input of a reader: a model file's tables or a PRISM text, and the values and laws given for this run."""

    content: Mapping[str, Any] | PrismText
    source: Source
    name: str
    values: Mapping[str, Any] = field(default_factory=dict)
    laws: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ListedStates:
    """A system whose states are listed, with either its transitions or its kernel."""

    states: Mapping[str, State]
    #: The probability of each state at time 0.
    initial: Mapping[str, Expr]
    transitions: Transitions
    kernel: tuple[KernelEntry, ...]
    #: Whether the transitions were read without a mistake.
    is_sound: bool


#: The three ways to describe a system. A PRISM model is guarded commands.
System: TypeAlias = ListedStates | GuardedCommands | SystemStructure


@dataclass(frozen=True, eq=False, kw_only=True)
class Declarations:
    """A model's parameters, sizes, definitions, clocks and measures. Expressions keep the names of those they use."""

    name: str
    source: Source
    title: str = ""
    citation: str = ""
    parameters: Mapping[str, Parameter]
    #: The integers on which the set of states depends, such as the number of units.
    sizes: Mapping[str, Parameter]
    definitions: Mapping[str, Expr]
    clocks: Mapping[str, Clock]
    #: Whether every transition restarts all clocks.
    semi_markov: bool = False
    measures: Mapping[str, Expr]
    #: The description and symbol of those measures that have one.
    captions: Mapping[str, Caption] = field(default_factory=dict)
    #: What the values must meet: rates are not negative, and the arguments of laws are in range.
    conditions: tuple[Condition[Expr], ...] = ()
    #: The parameters whose values were given for this run.
    overridden: frozenset[str] = frozenset()
    #: Without statuses there are no built-in measures, and their names are free.
    has_statuses: bool = True
    report: ReportRequest = field(default_factory=ReportRequest)

    def is_built_in(self, measure: str) -> bool:
        return self.has_statuses and measure in BUILT_IN_MEASURES

    @property
    def complement_name(self) -> str | None:
        """The name of the measure that is given as 1 minus the availability."""
        return "unavailability" if self.has_statuses else None

    @property
    def values(self) -> dict[str, Expr]:
        """The exact value of each parameter that has one."""
        return {name: parameter.value for name, parameter in self.parameters.items() if parameter.value is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Declarations):
    """Everything that the user declared, with the system in the form in which it was described."""

    document: Document
    system: System
    #: What each `Selected` query of the measures stands for, in the order in which they were read.
    selections: Sequence[Selection | Property] = ()
    #: The measures as the user spelled them, which says more than lists of states.
    spellings: Mapping[str, str] = field(default_factory=dict)
    #: The sizes that are formulas in other sizes.
    dependent_sizes: frozenset[str] = frozenset()
    #: What deserves a warning, as far as the text alone shows.
    warnings: Sequence[Problem] = ()

    @property
    def is_prism(self) -> bool:
        return isinstance(self.document.content, PrismText)
