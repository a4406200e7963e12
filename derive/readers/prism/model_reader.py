"""Reads a PRISM model and its properties into a `Model` of guarded commands."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from lark import ParseTree

from derive.advice import Argument
from derive.algebra.atoms import Expr
from derive.algebra.conditions import Condition
from derive.errors import ModelError, Problem, listed_in_words
from derive.model.commands import GuardedCommands
from derive.model.declared import Document, Model, PrismText
from derive.model.names import TIME_MEASURES
from derive.model.queries import Selected
from derive.model.records import BUILT_IN_MEASURES
from derive.model.selections import Property, Selection, built_in_selections
from derive.model.state_expressions import SymbolicOperation, all_of, any_of, compared, negated
from derive.readers.prism.modules import Composition
from derive.readers.prism.namespace import Context, Namespace
from derive.readers.prism.properties import PropertyReader, property_names
from derive.readers.prism.syntax import PrismSource, parsed, parsed_properties
from derive.readers.prism.trees import optional_name

# The condition for a failed state is parsed as if it were a file of this name.
_FAILED = Argument.FAILED
_DECLARATIONS = ("constant", "formula", "label")

# A statement's file, and its tree.
_Statement: TypeAlias = tuple[str, ParseTree]


class _Translation(NamedTuple):
    """A model's commands, the properties that are read, and the reason why each other property is left out."""

    commands: GuardedCommands
    properties: dict[str, Property]
    left_out: dict[str, Problem]


def read_prism(document: Document, text: PrismText) -> Model:
    """Read a PRISM model, with some constants replaced. Raises the first mistake."""
    file = document.source.file
    values = document.values
    texts = {file: text.model, **dict(text.properties), _FAILED: text.failed or ""}
    source = PrismSource(file, (), {path: content.split("\n") for path, content in texts.items()})
    if document.laws:
        problem = source.problem((Argument.LAW, next(iter(document.laws))), "a PRISM model has rates, and no clocks")
        raise ModelError([replace(problem, is_unknown_name=True)])
    trees = {file: parsed(source, file, "model").children}
    if not any(tree.data == "kind" for tree in trees[file]):
        cause = "the model must be declared a ctmc; without a type it is an mdp"
        raise ModelError([source.problem((file, 1, 1), cause)])
    trees |= {path: parsed_properties(source, path) for path, _ in text.properties}
    failed = None if text.failed is None else parsed(source, _FAILED, "expression")
    names = Namespace(source, frozenset())
    commands, properties, left_out = _translated(names, trees, failed, values)
    if names.needed:
        # The states depend on some constants of type double, so the model is read again with their values put in.
        names = Namespace(source, frozenset(names.needed))
        commands, properties, left_out = _translated(names, trees, failed, values)
    if left_out and not properties and failed is None:
        raise ModelError(list(left_out.values()))
    built_in = {} if failed is None else built_in_selections(commands.failed, commands.down, has_mtsf=True)
    selections: dict[str, Selection | Property] = {**built_in, **properties}
    return Model(
        document=document,
        name=document.name,
        source=source,
        parameters=names.parameters,
        overridden=names.overridden,
        sizes=names.sizes,
        definitions=names.definitions,
        clocks={},
        system=replace(commands, failed_key=(_FAILED, 1, 1)),
        has_statuses=failed is not None,
        measures={name: Selected(str(number)) for number, name in enumerate(selections)},
        selections=tuple(selections.values()),
        spellings={name: asked.text for name, asked in properties.items()},
        conditions=tuple(_time_conditions(list(properties.values()))),
        warnings=list(_omissions(left_out)),
    )


def _translated(
    names: Namespace, trees: Mapping[str, Sequence[ParseTree]], failed: ParseTree | None, values: Mapping[str, Any]
) -> _Translation:
    """Translate the statements of each file, and the condition for a failed state, and fill in the namespace."""
    model_file = names.source.file
    statements = [(file, tree) for file, trees_of_file in trees.items() for tree in trees_of_file]
    for file, tree in statements:
        if tree.data in _DECLARATIONS:
            names.declare(file, tree)
    composition = Composition(names, model_file, trees[model_file])
    asked = [(file, tree) for file, tree in statements if tree.data == "property"]
    titles = property_names([tree for _, tree in asked])
    names.set_constants(values, titles, _trees_in_use(statements, asked, failed))
    commands = composition.commands()
    _add_built_in_labels(names, commands)

    reader = PropertyReader(names, model_file, trees[model_file], commands, composition.actions)
    quoted_names = {optional_name(tree) for _, tree in asked}
    properties: dict[str, Property] = {}
    left_out: dict[str, Problem] = {}
    for title, (file, tree) in zip(titles, asked, strict=True):
        if problem := reader.why_unsupported(file, tree, quoted_names):
            left_out[title] = problem
            continue
        if title in properties:
            raise names.error(file, tree, f"another property has the name {title}")
        if failed is not None and title in (*BUILT_IN_MEASURES, *TIME_MEASURES):
            cause = f"the failure condition gives a measure called {title}; rename this property, or leave that out"
            raise names.error(file, tree, cause)
        properties[title] = reader.read(title, file, tree)
        names.source.declared["measures", title] = properties[title].key
    if failed is not None:
        commands = replace(commands, failed=names.condition(Context(_FAILED), failed))
    return _Translation(commands, properties, left_out)


def _trees_in_use(
    statements: Sequence[_Statement], properties: Sequence[_Statement], failed: ParseTree | None
) -> list[ParseTree]:
    """Return the trees whose constants need values: all but declarations, and rewards that no property asks for."""
    asks_for_rewards = any(any(tree.find_data("reward")) for _, tree in properties)
    unused_kinds = _DECLARATIONS if asks_for_rewards else (*_DECLARATIONS, "rewards")
    in_use = [tree for _, tree in statements if tree.data not in unused_kinds]
    return in_use if failed is None else [*in_use, failed]


def _add_built_in_labels(names: Namespace, commands: GuardedCommands) -> None:
    """Add PRISM's labels "init" and "deadlock", unless the user has declared them."""

    def is_initial() -> Expr:
        return all_of(compared(variable, "==", value) for variable, value in commands.start.items())

    def is_deadlock() -> Expr:
        return negated(
            any_of(all_of([event.guard, SymbolicOperation("nonzero", event.label)]) for event in commands.events)
        )

    names.labels.setdefault("init", is_initial)
    names.labels.setdefault("deadlock", is_deadlock)


def _omissions(left_out: Mapping[str, Problem]) -> Iterator[Problem]:
    """Yield one warning for each cause for which properties are left out, at the first property that has it."""
    titles_by_cause: defaultdict[str, list[str]] = defaultdict(list)
    for title, problem in left_out.items():
        titles_by_cause[problem.cause].append(title)
    for titles in titles_by_cause.values():
        verb = "is" if len(titles) == 1 else "are"
        yield replace(left_out[titles[0]], key=f"{listed_in_words(titles)} {verb} left out")


def _time_conditions(properties: Sequence[Property]) -> Iterator[Condition[Expr]]:
    """Yield the conditions that the time bounds of properties are not negative, and are in order."""
    for asked in properties:
        yield Condition(asked.earliest, ">= 0", "the time", asked.key)
        if asked.latest is not None:
            subject = "the time" if asked.earliest == 0 else "the length of the interval"
            yield Condition(asked.latest - asked.earliest, ">= 0", subject, asked.key)
