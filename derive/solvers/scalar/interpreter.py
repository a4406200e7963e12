"""Runs a routine, which is a list of graph nodes in order of evaluation, in whichever arithmetic it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

from derive.graph.nodes import BINDERS, SOLVERS, Node
from derive.graph.routine import Routine

#: The value of a node. Its type depends on the arithmetic and on the operation: a number, an array, a law or a table.
Value: TypeAlias = Any
#: A routine that is ready to run, from its inputs to its outputs.
Function: TypeAlias = Callable[..., list[Value]]


@dataclass(frozen=True)
class Arithmetic:
    """A kind of numbers: how to make a constant, and how to do each operation of the graph."""

    constant: Callable[[Fraction], Value]
    operations: Mapping[str, Callable[..., Value]]


def interpret(routine: Routine, arithmetic: Arithmetic, known: Mapping[Node, Value] = {}) -> Function:
    """Return a function from the routine's inputs to its outputs. Steps that are `known` are not computed."""
    slots = {node: k for k, node in enumerate((*routine.inputs, *routine.steps))}
    # For each step: a function, and the slots of its operands.
    plan = [(_action(routine, step, arithmetic), [slots[x] for x in routine.operands(step)]) for step in routine.steps]
    for step, value in known.items():
        plan[slots[step] - len(routine.inputs)] = _returning(value), []
    outputs = [slots[output] for output in routine.outputs]

    def run(*inputs: Value) -> list[Value]:
        values = list(inputs)
        for action, operands in plan:
            values.append(action(*[values[k] for k in operands]))
        return [values[k] for k in outputs]

    return run


def _returning(value: Value) -> Callable[[], Value]:
    return lambda: value


def _action(routine: Routine, step: Node, arithmetic: Arithmetic) -> Callable[..., Value]:
    """Return the function that computes one step from the values of its operands."""
    if step.op == "constant":
        return _returning(arithmetic.constant(step.data))
    if step.op == "item":
        position = routine.position(step)
        return lambda results: results[position]
    operation = arithmetic.operations[step.op]
    if step.op == "propagate":
        return lambda *operands: operation(*step.data, routine.matrix_entries[step], operands)
    if step.op in SOLVERS:
        return lambda *operands: operation(*step.data, operands)
    if step.op not in BINDERS:
        return operation
    body = interpret(routine.bodies[step], arithmetic)
    if step.op == "integrate":
        return lambda *captured: operation(body, captured, not step.scope, step.data.paired)
    captured_count = len(routine.bodies[step].inputs) - 1
    return lambda *operands: operation(body, operands[:captured_count], operands[captured_count:])
