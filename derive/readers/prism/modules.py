"""The parallel composition of PRISM's modules: one set of guarded commands, synchronised on shared actions."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from derive import limits
from derive.algebra.atoms import ONE, Expr
from derive.errors import ModelError, TextError, suggest
from derive.model.commands import Event, GuardedCommands
from derive.model.state_expressions import Variable, all_of
from derive.readers.prism.initial_state import only_state
from derive.readers.prism.namespace import Context, Namespace
from derive.readers.prism.syntax import Node, location_of
from derive.readers.prism.trees import subtree, token


class _Module(NamedTuple):
    """One module of a model. A renamed module has the tree of its original, and the renamings in its context."""

    tree: Node
    context: Context
    #: The variables that the module may assign to: its own and the global ones.
    variables: set[Variable]


def _nodes_of_kind(nodes: Sequence[Node], *kinds: str) -> list[Node]:
    return [node for node in nodes if node.data in kinds]


class Composition:
    """Composes the modules of a model.

    Making one declares all the variables, so that constants can be told from them. `commands` does the rest, once the
    constants have values.
    """

    def __init__(self, names: Namespace, file: str, statements: Sequence[Node]) -> None:
        self._names = names
        self._file = file
        self._statements = statements
        self._declarations: dict[Variable, tuple[Context, Node]] = {}
        self._modules: list[_Module] = []
        #: The names of all actions. `commands` fills it.
        self.actions: set[str] = set()

        global_declarations = [node.children[0] for node in _nodes_of_kind(statements, "global_variable")]
        global_variables = self._declare(Context(file), global_declarations)
        trees: dict[str, Node] = {}
        for tree in _nodes_of_kind(statements, "module", "renamed"):
            name = tree.children[0]
            if name in trees:
                raise names.error(file, name, f"the module {name} is declared twice")
            trees[str(name)] = tree
        for tree in trees.values():
            original, context = self._original(tree, trees)
            local_variables = self._declare(context, _nodes_of_kind(original.children[1:], "variable"))
            self._modules.append(_Module(original, context, local_variables | global_variables))

    def _original(self, tree: Node, trees: dict[str, Node]) -> tuple[Node, Context]:
        """Return the module that a module is a renamed copy of, or else itself, and the renamings on the way."""
        renamings: list[tuple[tuple[str, str], ...]] = []
        while tree.data == "renamed":
            _, base_token, *pairs = tree.children
            base = str(base_token)
            if len(renamings) > len(trees):
                raise self._names.error(self._file, base_token, f"the module {base} is a copy of itself")
            if base not in trees:
                raise self._names.error(
                    self._file, base_token, f"there is no module {base} to copy{suggest(base, trees)}"
                )
            renamings.insert(0, tuple((str(pair.children[0]), str(pair.children[1])) for pair in pairs))
            if len(dict(renamings[0])) < len(pairs):
                raise self._names.error(self._file, tree, "a name is renamed twice")
            tree = trees[base]
        return tree, Context(self._file, tuple(renamings))

    def _declare(self, context: Context, declarations: Sequence[Node]) -> set[Variable]:
        variables = set()
        for declaration in declarations:
            is_flag = subtree(declaration, 1).data == "flag"
            variable = self._names.declare_variable(context, token(declaration, 0), is_flag)
            self._declarations[variable] = context, declaration
            variables.add(variable)
        return variables

    def _value(self, context: Context, tree: Node, is_flag: bool) -> Expr:
        """Read a condition or a number, with the values of real constants put in."""
        read = self._names.condition if is_flag else self._names.number
        return self._names.at_values(read(context, tree))

    def _integer(self, context: Context, tree: Node, is_flag: bool = False) -> int:
        value = self._value(context, tree, is_flag)
        if not value.is_Integer or abs(value) > limits.VARIABLE_VALUE:
            raise self._names.error(
                self._file, tree, f"this must be a constant whole number, up to {limits.VARIABLE_VALUE:,}"
            )
        return int(value)

    def commands(self) -> GuardedCommands:
        """Return the composed model: its initial state, its variables' ranges and its events."""
        start: dict[Variable, int] = {}
        ranges: dict[Variable, tuple[int, int]] = {}
        flags: set[Variable] = set()
        for variable, (context, declaration) in self._declarations.items():
            name, kind, initial = declaration.children
            if kind.data == "flag":
                ranges[variable] = 0, 1
                flags.add(variable)
            elif kind.data == "span":
                lower, upper = kind.children
                ranges[variable] = self._integer(context, lower), self._integer(context, upper)
            low, high = ranges.get(variable, (0, limits.VARIABLE_VALUE))
            start[variable] = low if initial is None else self._integer(context, initial, variable in flags)
            if variable in ranges and not low <= start[variable] <= high:
                cause = f"{variable.name} starts at {start[variable]}, outside its range of {low} to {high}"
                raise self._names.error(self._file, name, cause)
        init_blocks = _nodes_of_kind(self._statements, "initial")
        if init_blocks:
            start = self._initial_state(init_blocks[0], ranges)
        if len(init_blocks) > 1:
            raise self._names.error(self._file, init_blocks[1], "init ... endinit is given twice")
        return GuardedCommands(start, list(self._events()), (), ranges=ranges, flags=frozenset(flags))

    def _initial_state(self, block: Node, ranges: dict[Variable, tuple[int, int]]) -> dict[Variable, int]:
        """Return the one state that meets the condition of `init ... endinit`."""
        condition = self._names.condition(Context(self._file), block.children[0])
        if any(declaration.children[2] is not None for _, declaration in self._declarations.values()):
            raise self._names.error(self._file, block, "with init ... endinit, a variable has no init of its own")
        unbounded = (-limits.VARIABLE_VALUE, limits.VARIABLE_VALUE)
        try:
            return only_state(condition, {variable: ranges.get(variable, unbounded) for variable in self._declarations})
        except TextError as error:
            raise self._names.error(self._file, block, str(error)) from None

    def _module_events(self, module: _Module) -> Iterator[Event]:
        """Yield an event for each update in each command of a module."""
        context = module.context
        for command in _nodes_of_kind(module.tree.children[1:], "command"):
            action, guard, *branches = command.children
            name = context.renamed(str(action or ""))
            condition = self._names.condition(context, guard)
            for branch in branches:
                *rate, update = branch.children
                changes = self._changes(module, update)
                label = self._names.number(context, rate[0]) if rate else ONE
                yield Event(name, condition, label, changes, location_of(self._file, command))

    def _changes(self, module: _Module, update: Node) -> dict[Variable, Expr]:
        """Return the new value of each variable that an update assigns to."""
        changes: dict[Variable, Expr] = {}
        for assignment in update.children:
            token, value = assignment.children
            name = module.context.renamed(str(token).rstrip("'").strip())
            variable = Variable(name)
            if variable in changes:
                raise self._names.error(self._file, token, f"{name} is assigned twice")
            if variable not in module.variables:
                cause = f"{name} is neither a variable of this module nor a global one"
                raise self._names.error(self._file, token, cause)
            changes[variable] = self._value(module.context, value, self._names.variables[name].is_flag)
        return changes

    def _events(self) -> Iterator[Event]:
        """Yield the events of the composed model. All modules that have an action take it together."""
        module_events = [(k, event) for k, module in enumerate(self._modules) for event in self._module_events(module)]
        # By the name of the action, and then by the index of the module.
        by_action: dict[str, dict[int, list[Event]]] = defaultdict(lambda: defaultdict(list))
        for index, event in module_events:
            by_action[event.name][index].append(event)
        self.actions = set(by_action)

        count = 0
        for index, event in module_events:
            # The first module that has an action makes its combinations. An event without an action happens alone.
            leader, *others = by_action[event.name] if event.name else [index]
            if index != leader or event.guard == 0:
                continue
            partners = [[other for other in by_action[event.name][k] if other.guard != 0] for k in others]
            count += math.prod(map(len, partners))
            if count > limits.EVENTS:
                cause = f"the commands can be combined in more than the limit of {limits.EVENTS:,} ways"
                raise ModelError([self._names.source.problem(event.key, cause)])
            for chosen in itertools.product(*partners):
                yield self._synchronised([event, *chosen])

    def _synchronised(self, events: Sequence[Event]) -> Event:
        """Join one event of each module into one, with all their guards and changes, at the product of their rates."""
        changes = {variable: value for event in events for variable, value in event.changes.items()}
        if len(changes) < sum(len(event.changes) for event in events):
            cause = f"two modules assign to one global variable in the action {events[0].name}"
            raise ModelError([self._names.source.problem(events[0].key, cause)])
        guard = all_of(event.guard for event in events)
        label = sympy.Mul(*(event.label for event in events))
        return replace(events[0], guard=guard, label=label, changes=changes)
