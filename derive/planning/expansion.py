"""Expands a declared model into its states and transitions, and turns the conditions in its measures into queries.

Independent groups become submodels. Warnings tell what only the states show, such as an event that never fires.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np
import sympy

from derive.algebra.atoms import ONE, ClockAtom, Expr
from derive.errors import ModelError, Problem, TextError
from derive.model.commands import EVENT_SUFFIX, GuardedCommands
from derive.model.declared import Declarations, ListedStates, Model
from derive.model.decomposition import Decomposition
from derive.model.explicit import ExplicitModel, Generation
from derive.model.names import quoted
from derive.model.queries import PassageMoment, Selected
from derive.model.records import Clock, State
from derive.model.report_request import Published
from derive.model.selections import NumberedState, Property, Selection
from derive.model.source import Key, Source
from derive.model.state_expressions import at_sizes
from derive.model.structure import SystemStructure
from derive.planning.independent_groups import IndependentGroups, has_independent_groups
from derive.planning.properties import PropertyQueries
from derive.statespace.exploration import explore
from derive.statespace.reachable import ReachableStates
from derive.statespace.unit_commands import UnitCommands
from derive.statespace.unit_labels import UnitLabels


class Selector(Protocol):
    """Turns conditions on the state variables into queries."""

    def condition_of(self, name: str) -> Expr | None: ...
    def time(self, condition: Expr) -> Expr: ...
    def passage(self, moment: PassageMoment, condition: Expr) -> Expr: ...
    def count(self, names: Sequence[str], transitions: Sequence[tuple[Expr, Expr]], /) -> Expr: ...
    def average(self, expression: Expr) -> Expr: ...


@dataclass(frozen=True)
class _GeneratedStates:
    """The states that were found from a model's rules, and the selector that turns conditions on them into queries."""

    explored: ReachableStates
    states: Mapping[str, State]
    clocks: Mapping[str, Clock]
    generation: Generation
    selector: Selector
    decomposition: Decomposition = field(default_factory=Decomposition)
    #: Gives the events that the selector counts for some declared names. By default those are the names themselves.
    counted_events: Callable[[Sequence[str]], Sequence[str]] = list
    #: The clocks that became rates, and whose ends cannot be told from other events.
    uncountable: Collection[str] = ()


def expand(model: Model, may_decompose: bool = True) -> tuple[ExplicitModel, list[Problem]]:
    """Return the model with all its states, and the mistakes in its measures that only the states show.

    Unless it `may_decompose`, a system of independent groups becomes one diagram.
    """
    match model.system:
        case ListedStates(states, initial, transitions, kernel):
            explicit = _explicit(model, states=states, initial=initial, transitions=transitions, kernel=kernel)
            return _with_shared_laws(explicit), []
        case GuardedCommands() as commands:
            generated = _explore_commands(model, commands.map(at_sizes) if model.sizes else commands)
        case SystemStructure() as structure:
            generated = _explore_units(model, structure.at_sizes(), may_decompose)
    explicit, problems = _with_queries(model, generated)
    return _with_shared_laws(explicit), problems


def _explicit(model: Model, **changes: Any) -> ExplicitModel:
    declarations = {item.name: getattr(model, item.name) for item in fields(Declarations)}
    return ExplicitModel(declared=model, **(declarations | changes))


def _explore_commands(model: Model, commands: GuardedCommands) -> _GeneratedStates:
    explored = ReachableStates(explore(commands, model.source))
    try:
        states = explored.states()
    except TextError as error:
        raise ModelError([model.source.problem(commands.failed_key, error.cause)]) from None
    warnings = [*_failed_at_start(explored, model.source, commands.failed_key), *model.warnings]
    if model.is_prism:
        generation = Generation("prism", warnings=warnings, mentioned=frozenset(model.parameters))
    else:
        warnings += _idle_events(explored, model.source)
        if commands.failed_key and not explored.where(commands.failed).any():
            warnings.append(model.source.problem(commands.failed_key, "no state that can be reached is failed"))
        mentioned = frozenset(symbol.name for event in commands.events for symbol in event.label.free_symbols)
        generation = Generation("events", commands.legend, warnings=warnings, mentioned=mentioned)
    return _GeneratedStates(explored, states, model.clocks, generation, explored)


def _explore_units(model: Model, structure: SystemStructure, may_decompose: bool) -> _GeneratedStates:
    groups = None
    units: UnitCommands | None
    if may_decompose and not model.semi_markov and has_independent_groups(structure, model.clocks):
        groups = IndependentGroups(structure, model.clocks, model.source)
        units = groups.units
        explored = groups.explored
    else:
        units = UnitCommands(structure, model.clocks, model.source)
        explored = ReachableStates(explore(units.commands, model.source))
    is_whole = not groups or groups.is_whole
    labels = UnitLabels(units, explored) if units and is_whole else None
    timings = [timing for group in structure.groups for timing in group.timings]
    used = [sympy.Symbol(timing) if isinstance(timing, str) else timing for timing in timings]
    generation = Generation(
        "units",
        legend=labels.legend if labels else (),
        groups={group.name: group.description for group in structure.groups},
        rules=structure.rules,
        warnings=[*_failed_at_start(explored, model.source, ("system", "works")), *model.warnings],
        mentioned=frozenset(symbol.name for value in used for symbol in value.free_symbols),
        is_whole=is_whole,
        state_count=groups.size if groups else explored.size,
    )
    states = explored.states(labels.described if labels else None)
    clocks = units.clocks_in_use(explored) if units else model.clocks
    generated = _GeneratedStates(explored, states, clocks, generation, explored)
    if groups:
        return replace(generated, selector=groups, decomposition=groups.decomposition, uncountable=groups.uncountable)
    assert units
    return replace(generated, counted_events=units.counted_events, uncountable=units.uncountable)


def _with_queries(model: Model, generated: _GeneratedStates) -> tuple[ExplicitModel, list[Problem]]:
    """Return the explicit model, in whose measures each selection is replaced by a query that lists its states."""
    explored = generated.explored
    transitions = explored.transitions(generated.clocks)
    properties = PropertyQueries(explored, generated.states, transitions, generated.decomposition)
    queries: dict[Expr, Expr] = {}
    problems = []
    for number, selection in enumerate(model.selections):
        try:
            query = properties.measure(selection) if isinstance(selection, Property) else _query(selection, generated)
            queries[Selected(str(number))] = query
        except TextError as error:
            problems.append(_problem(model.source, selection, error))
    measures = {}
    for name, declared in model.measures.items():
        if declared.atoms(Selected) <= queries.keys():
            measures[name] = at_sizes(declared).xreplace(queries)
            # A divisor may have become 0, such as the count of an event that the system lacks.
            if measures[name].has(sympy.zoo) or (measures[name].has(sympy.nan) and not model.is_prism):
                problems.append(model.source.problem(("measures", name), "it divides by zero"))
    placed = {
        name: replace(generated.states[name], at=at)
        for name, at in model.report.positions.items()
        if name in generated.states
    }
    explicit = _explicit(
        model,
        states={**generated.states, **placed} if placed else generated.states,
        initial={"S0": ONE},
        transitions=transitions,
        clocks=explored.with_pauses(generated.clocks),
        definitions={name: at_sizes(value) for name, value in model.definitions.items()},
        measures=measures,
        generation=generated.generation,
        decomposition=generated.decomposition,
    )
    return explicit, problems


def _query(selection: Selection, generated: _GeneratedStates) -> Expr:
    selector = generated.selector

    def mistake_at(name: str, cause: str) -> TextError:
        return TextError(cause, max(0, selection.text.find(name, selection.start)), len(name))

    def in_variables(expression: Expr) -> Expr:
        conditions = {}
        for numbered in sorted(expression.atoms(NumberedState), key=str):
            condition = selector.condition_of(numbered.state)
            if condition is None:
                raise mistake_at(numbered.state, f"{quoted(numbered.state)} is not declared")
            conditions[numbered] = condition
        return at_sizes(expression).xreplace(conditions)

    match selection.function:
        case "time":
            return selector.time(in_variables(selection.argument))
        case "average":
            return selector.average(in_variables(selection.argument))
        case "passage":
            return selector.passage(selection.moment, in_variables(selection.argument))
        case "count":
            for name in selection.events:
                if name in generated.uncountable:
                    cause = f"{quoted(name)} has become a rate that other failures share, so its ends cannot be counted"
                    raise mistake_at(name, cause)
            transitions = [(in_variables(before), in_variables(after)) for before, after in selection.transitions]
            return selector.count(generated.counted_events(selection.events), transitions)


def _problem(source: Source, selection: Selection | Property, error: TextError) -> Problem:
    if isinstance(selection, Property):
        return source.problem(selection.key, error.cause)
    start, length = (error.start, error.length) if error.length else (selection.start, selection.length)
    return source.problem(selection.key, error.cause, selection.text, start, length)


def _failed_at_start(explored: ReachableStates, source: Source, key: Key) -> Iterator[Problem]:
    if explored.where(explored.commands.failed)[0]:
        yield source.problem(key, f"the system is failed at the start, where {explored.shown(0)}, so its MTSF is 0")


def _idle_events(explored: ReachableStates, source: Source) -> Iterator[Problem]:
    """Yield a warning for each event that never fires, with the reason."""
    events = explored.commands.events
    for number in np.setdiff1d(np.arange(len(events)), explored.exploration.events).tolist():
        event = events[number]
        subject = f"the event {quoted(event.name.removesuffix(EVENT_SUFFIX))}" if event.name else "this event"
        is_enabled = explored.where(event.guard)
        if not is_enabled.any():
            cause = "its condition holds in no state that can be reached"
        elif explored.columns.vanishes(event.label)[is_enabled].all():
            cause = "its rate is 0 wherever its condition holds"
        else:
            cause = "its clock is paused wherever its condition holds"
        yield source.problem(event.key, f"{subject} can never fire: {cause}")


def _with_shared_laws(model: ExplicitModel) -> ExplicitModel:
    """Write the functions of a clock that is declared `like` another as those of that other clock."""
    owners = {name: clock.like for name, clock in model.clocks.items() if clock.like}
    if not owners:
        return model

    def shared(expression: Expr) -> Expr:
        return expression.replace(
            lambda part: isinstance(part, ClockAtom) and part.clock in owners,
            lambda atom: type(atom)(owners[atom.clock], *atom.args[1:]),
        )

    def with_shared(entry: Published) -> Published:
        if entry.formula is None:
            return entry
        parts = tuple((name, shared(value)) for name, value in entry.parts)
        return replace(entry, formula=shared(entry.formula), parts=parts)

    return replace(
        model,
        definitions={name: shared(value) for name, value in model.definitions.items()},
        measures={name: shared(value) for name, value in model.measures.items()},
        kernel=tuple(replace(entry, value=shared(entry.value)) for entry in model.kernel),
        report=replace(model.report, published=tuple(map(with_shared, model.report.published))),
    )
