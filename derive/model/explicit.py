"""A model with every state and transition written out, at its own sizes. All solvers start from this."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import sympy

from derive.algebra.atoms import ONE, Expr
from derive.errors import Problem
from derive.model.declared import Declarations, Model
from derive.model.decomposition import Decomposition
from derive.model.manuscript import Manuscript
from derive.model.records import Clock, KernelEntry, State, Transitions
from derive.model.report_request import ReportRequest


@dataclass(frozen=True)
class Generation:
    """Facts about a diagram whose states were generated from events, units or a PRISM model, and not listed."""

    kind: Literal["events", "units", "prism"]
    #: The marks in the states' labels, each with its meaning.
    legend: Sequence[tuple[str, str]] = ()
    #: The groups of units by name, each with its description.
    groups: Mapping[str, str] = field(default_factory=dict)
    #: Sentences on when a system of units works, and on how it is repaired.
    rules: Sequence[str] = ()
    warnings: Sequence[Problem] = ()
    #: The names that the rules use, whether or not a transition does.
    mentioned: frozenset[str] = frozenset()
    #: Whether the diagram has all states. If independent groups have too many, it stops at a failure or at the start.
    is_whole: bool = True
    #: The number of states of a whole system of units.
    state_count: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class ExplicitModel(Declarations):
    """The state diagram of a declared model, with measures whose queries list their states."""

    declared: Model
    states: Mapping[str, State]
    #: The probability of each state at time 0.
    initial: Mapping[str, Expr]
    transitions: Transitions
    kernel: tuple[KernelEntry, ...] = ()
    generation: Generation | None = None
    decomposition: Decomposition = field(default_factory=Decomposition)

    @property
    def is_whole(self) -> bool:
        """Whether the diagram has all states of the system."""
        return not self.generation or self.generation.is_whole

    @property
    def has_independent_groups(self) -> bool:
        return self.decomposition.has_independent_groups

    @property
    def size_values(self) -> dict[str, Expr]:
        return {name: size.value for name, size in self.sizes.items() if size.value is not None}

    def submodel(self, name: str) -> ExplicitModel:
        """Return a submodel as a model of its own, with this model's values and laws."""
        diagram = self.decomposition.submodels[name]
        clocks = {
            copy: replace(clock, law=self.clocks.get(clock.like or copy, clock).law)
            for copy, clock in diagram.clocks.items()
        }
        return replace(
            self,
            states=diagram.states,
            initial={next(iter(diagram.states)): ONE},
            transitions=diagram.transitions,
            clocks=clocks,
            measures={measure: query for query, measure in diagram.measures.items()},
            conditions=(),
            has_statuses=False,
            report=ReportRequest(),
            decomposition=Decomposition(),
        )

    def diagrams(self) -> list[ExplicitModel]:
        """Return the model itself, and each other diagram that its measures need."""
        return [self, *map(self.submodel, self.decomposition.submodels)]

    def shown(self, state: str) -> str:
        """Return a state's name for a message. A generated state has its label too, since the user never named it."""
        label = self.states[state].label if self.generation else ""
        return f"{state} ({label})" if label else state

    @property
    def only_start(self) -> str | None:
        """The initial state, unless it is chosen at random."""
        return next(iter(self.initial)) if list(self.initial.values()) == [1] else None

    def starts_in(self, states: Collection[str]) -> bool:
        """Tell whether every initial state is among some states."""
        return all(name in states for name in self.initial)

    @property
    def unlike_clocks(self) -> dict[str, Clock]:
        """The clocks that have a law and a symbol of their own."""
        return {name: clock for name, clock in self.clocks.items() if not clock.like}

    @cached_property
    def clocks_in_order(self) -> list[str]:
        """The clocks in the order in which they end, if they are due at the same instant."""
        return sorted(self.clocks, key=lambda name: (-self.clocks[name].priority, name))

    def with_values(self, values: Mapping[str, Expr]) -> ExplicitModel:
        """Return the model with these values. A parameter that is not among them is left without a value."""
        parameters = {name: replace(parameter, value=values.get(name)) for name, parameter in self.parameters.items()}
        return replace(self, parameters=parameters)

    def with_manuscript(self, manuscript: Manuscript) -> ExplicitModel:
        """Return the model with other choices for its report."""
        return replace(self, report=replace(self.report, manuscript=manuscript))

    def parameter_symbols(self, expression: Expr, having_values: bool = False) -> list[Expr]:
        """Return the parameters that an expression mentions, in the model's order."""
        present = expression.free_symbols
        candidates = self._values_by_symbol if having_values else map(sympy.Symbol, self.parameters)
        return [symbol for symbol in candidates if symbol in present]

    def dynamics(self) -> Iterator[Expr]:
        """Yield every rate, probability and kernel entry."""
        yield from (label.weight for label in self.transitions.labels)
        yield from (entry.value for entry in self.kernel)
        for submodel in self.decomposition.submodels.values():
            yield from (label.weight for label in submodel.transitions.labels)
        if not self.only_start:
            yield from self.initial.values()

    @cached_property
    def _meanings(self) -> dict[Expr, Expr]:
        """What each definition stands for, with the definitions that it uses written out."""
        meanings: dict[Expr, Expr] = {}
        for name, value in self.definitions.items():
            meanings[sympy.Symbol(name)] = value.xreplace(meanings)
        return meanings

    def expand(self, expression: Expr) -> Expr:
        """Write out the definitions in an expression."""
        return expression.xreplace(self._meanings)

    @cached_property
    def _values_by_symbol(self) -> dict[Expr, Expr]:
        return {sympy.Symbol(name): value for name, value in self.values.items()}

    def put_values(self, expression: Expr) -> Expr:
        """Write out the definitions in an expression, and put in the values of those parameters that have one."""
        return self.expand(expression).xreplace(self._values_by_symbol)

    def value_of(self, expression: Expr) -> Expr | None:
        """Return the exact value of an elementary expression, if its parameters have values and it is real."""
        value = self.put_values(expression)
        return value if value.is_Rational or value is sympy.oo or (value.is_number and value.is_real) else None
