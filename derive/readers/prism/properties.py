"""Reads PRISM's properties and the reward structures that they use into `Property` records."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

import sympy
from lark import ParseTree

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.errors import Problem, suggest
from derive.model.commands import GuardedCommands
from derive.model.names import quoted
from derive.model.selections import Property
from derive.model.state_expressions import SymbolicOperation, all_of, variables_in
from derive.readers.prism.namespace import Context, Namespace
from derive.readers.prism.syntax import location_of
from derive.readers.prism.trees import optional_name, optional_subtree, subtree, subtrees, token


def property_names(trees: Sequence[ParseTree]) -> list[str]:
    """Return a valid measure name for each property. A property that has no name is numbered by its position."""
    names = []
    for position, tree in enumerate(trees, 1):
        name = re.sub(r"\W", "_", optional_name(tree).strip('"'), flags=re.ASCII)
        if name in ("s", "t"):
            name += "_"
        names.append(name if name[:1].isalpha() else f"property{name or position}")
    return names


class PropertyReader:
    """Reads the properties of one model, whose `statements` hold its reward structures."""

    def __init__(
        self,
        names: Namespace,
        file: str,
        statements: Sequence[ParseTree],
        commands: GuardedCommands,
        actions: Collection[str],
    ) -> None:
        self._names = names
        self._model_context = Context(file)
        self._commands = commands
        self._rewards = [tree for tree in statements if tree.data == "rewards"]
        self._check_rewards(file, actions)

    def _check_rewards(self, file: str, actions: Collection[str]) -> None:
        """Refuse reward structures that share a name, and a reward for an action that no command has."""
        titles = [token(tree, 0) for tree in self._rewards if optional_name(tree)]
        for k, title in enumerate(titles):
            if title in titles[:k]:
                raise self._names.error(file, title, f"the rewards {title} are declared twice")
        for tree in self._rewards:
            for reward in tree.find_data("action_reward"):
                action = optional_name(reward)
                if action and action not in actions:
                    cause = f"no command has the action {action}{suggest(action, actions)}"
                    raise self._names.error(file, token(reward, 0), cause)

    def why_unsupported(self, file: str, tree: ParseTree, quoted_names: Collection[str]) -> Problem | None:
        """Return what is not supported in a property, if anything. `quoted_names` are those of all properties."""
        # In a property that could not be parsed, a problem stands in the place of the operator.
        operator: object = tree.children[1]
        if isinstance(operator, Problem):
            return operator
        body = subtree(subtree(tree, 1), -1)
        for label in body.find_data("quoted"):
            name = token(label, 0)
            if name in quoted_names and name.strip('"') not in self._names.labels:
                cause = "the result of another property is not supported as a condition"
                return self._names.source.problem(location_of(file, name), cause)
        return None

    def read(self, name: str, file: str, tree: ParseTree) -> Property:
        """Read a supported property, whose operator is S, P or R."""
        names = self._names
        context = Context(file)
        operator = subtree(tree, 1)
        key = location_of(file, operator)
        written = "\n".join(names.source.texts[file])[operator.meta.start_pos : operator.meta.end_pos]
        text = " ".join(written.split())
        if operator.data == "steady":
            return Property(name, "steady", key, text, names.condition(context, subtree(operator, 0)))
        if operator.data == "chance":
            path = subtree(operator, 0)
            allowed = names.condition(context, subtree(path, 0)) if path.data == "until" else ONE
            goal = names.condition(context, subtree(path, -1))
            earliest, latest = self._interval(context, optional_subtree(path, -2))
            return Property(name, "until", key, text, goal, allowed, earliest, latest)
        structure = self._reward_structure(context, operator)
        reward_path = subtree(operator, 1)
        kind = str(reward_path.data)
        goal = names.condition(context, subtree(reward_path, 0)) if kind == "reaching" else ZERO
        time = self._time(context, subtree(reward_path, 0)) if kind in ("instant", "cumulative") else None
        reward = sympy.Add(*self._reward_rates(structure, with_actions=kind != "instant"))
        return Property(name, kind, key, text, goal, latest=time, reward=reward)

    def _time(self, context: Context, tree: ParseTree) -> Expr:
        time = self._names.number(context, tree)
        if variables_in(time):
            raise self._names.error(context.file, tree, "a time cannot depend on a variable")
        if time is sympy.nan:
            raise self._names.error(context.file, tree, "this time has no value")
        return time

    def _interval(self, context: Context, bound: ParseTree | None) -> tuple[Expr, Expr | None]:
        """Return the earliest and the latest time that a time bound allows. None stands for no latest time."""
        if bound is None:
            return ZERO, None
        times = [self._time(context, tree) for tree in subtrees(bound)]
        earliest = ZERO if bound.data == "at_most" else times[0]
        latest = None if bound.data == "from_then" else times[-1]
        return earliest, latest

    def _reward_structure(self, context: Context, operator: ParseTree) -> ParseTree:
        """Return the reward structure that an R operator chooses by name or by number, or else the first one."""
        chosen = optional_subtree(operator, 0)
        if chosen is not None and chosen.data == "quoted":
            by_name = {optional_name(tree).strip('"'): tree for tree in self._rewards if optional_name(tree)}
            name = token(chosen, 0).strip('"')
            if name not in by_name:
                cause = f"the model has no rewards {quoted(name)}{suggest(name, by_name)}"
                raise self._names.error(context.file, chosen, cause)
            return by_name[name]
        number = ONE if chosen is None else self._names.number(context, chosen)
        if not (number.is_Integer and 0 < number <= len(self._rewards)):
            raise self._names.error(context.file, chosen or operator, f"the model has no rewards number {number}")
        return self._rewards[int(number) - 1]

    def _reward_rates(self, structure: ParseTree, with_actions: bool) -> Iterator[Expr]:
        """Yield the terms of what a reward structure earns per unit of time, as expressions in the variables.

        A reward for an action is earned at the action's rate, for as long as the action is enabled.
        """
        for item in subtrees(structure):
            guard, value = subtrees(item)
            condition = self._names.condition(self._model_context, guard)
            amount = self._names.number(self._model_context, value)
            if item.data == "state_reward":
                yield SymbolicOperation("if", condition, amount, 0)
            elif with_actions:
                action = optional_name(item)
                for event in self._commands.events:
                    if event.name == action:
                        yield SymbolicOperation("if", all_of([event.guard, condition]), amount * event.label, 0)
