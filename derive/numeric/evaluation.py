"""Computes graph nodes at given parameter values, after checking the model's conditions."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from typing import Any

from derive import limits
from derive.errors import DeriveError, MissingValueError, ModelError, Problem
from derive.formula.atoms import Expr
from derive.formula.conditions import Condition
from derive.formula.graph import Graph, Node, too_deep
from derive.formula.routine import Routine, schedule
from derive.formula.translate import Translator
from derive.model.records import Specification
from derive.numeric.interpreter import Arithmetic, interpret
from derive.numeric.precise import evaluate_precisely

_FILTERS_IN_USE = threading.RLock()
_SMALL_MATRIX = 24
# The operations of the model's own expressions, and the most that one of them is taken to have.
_RATIONAL, _SHORT = ("constant", "add", "subtract", "gap", "multiply", "divide", "negate"), 60
# Each point keeps a table of each law, of up to a few megabytes.
_TABLES_AT_ONCE = 16


@contextmanager
def while_searching() -> Iterator[None]:
    """Drop warnings about integrals at points that are only tried. The filters are the process's, so threads wait."""
    with _FILTERS_IN_USE, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an integral did not settle", RuntimeWarning)
        yield


def checked_schedule(nodes: Sequence[Node]) -> Routine:
    routine = schedule(nodes)
    if routine.integral_depth() > limits.NESTED_INTEGRALS:
        raise too_deep()
    return routine


class Evaluator:
    """Evaluates the nodes of one model's graph. Values are exact SymPy numbers, or floats and arrays."""

    def __init__(self, model: Specification, conditions: Sequence[Condition[Node]]) -> None:
        self.model, self.conditions = model, conditions
        self._routine = cache(checked_schedule)

    def _inputs(self, routine: Routine, values: Mapping[str, Any]) -> list[Any]:
        missing = [node.data for node in routine.inputs if node.data[1] not in values]
        if missing:
            advice = {
                "parameter": "has no value; give one with --set {}=...",
                "law": "has no law; give one with --law {}=...",
            }
            section = {"parameter": "parameters", "law": "clocks"}
            raise MissingValueError(
                [self.model.source.problem((section[k], n), advice[k].format(n)) for k, n in missing]
            )
        return [values[node.data[1]] for node in routine.inputs]

    def inputs_of(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        return self._routine(tuple(nodes)).inputs

    def can_evaluate(self, nodes: Sequence[Node], values: Mapping[str, Any]) -> bool:
        return all(leaf.data[1] in values for leaf in self.inputs_of(nodes))

    def has_integrals(self, nodes: Sequence[Node]) -> bool:
        return self._routine(tuple(nodes)).uses("integrate")

    def is_cheap(self, nodes: Sequence[Node]) -> bool:
        """Tell whether ball arithmetic is about as fast as floating point for one set of values."""
        routine = self._routine(tuple(nodes))
        return not routine.bodies and all(len(matrix.data[0]) <= _SMALL_MATRIX for matrix in routine.wanted)

    def _applicable(self, values: Mapping[str, Any]) -> list[Condition[Node]]:
        if self.can_evaluate([condition.value for condition in self.conditions], values):
            return list(self.conditions)
        return [condition for condition in self.conditions if self.can_evaluate([condition.value], values)]

    def _tested(self, values: Mapping[str, Any]) -> Iterator[tuple[Condition[Node], Any]]:
        conditions = self._applicable(values)
        return zip(conditions, self._floating(self._routine(tuple(c.value for c in conditions)), values), strict=True)

    def admits(self, values: Mapping[str, Any]) -> Any:
        """Return, for each element of the arrays among the values, whether every condition holds."""
        import numpy

        result = numpy.full(numpy.broadcast_shapes(*map(numpy.shape, values.values())), True)
        for condition, value in self._tested(values):
            result &= condition.holds(value)
        return result

    def violations(self, values: Mapping[str, Expr]) -> list[Problem]:
        """Return a problem for each condition that these exact values break."""
        conditions = self._applicable(values)
        found = self._best([condition.value for condition in conditions], values)
        return [self._problem(c, x) for c, x in zip(conditions, found, strict=True) if not c.holds(x)]

    def _problem(self, condition: Condition[Node], value: float) -> Problem:
        found = "it is not a number" if math.isnan(value) else f"it is {value:.12g}"
        advice = condition.advice and f"; {condition.advice}"
        return self.model.source.problem(condition.key, f"{condition.message}, but {found}" + advice)

    def _check(self, values: Mapping[str, Expr]) -> None:
        if problems := self.violations(values):
            raise ModelError(problems)

    def digits(self, nodes: Sequence[Node], values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        self._check(values)
        routine = self._routine(tuple(nodes))
        if routine.uses("invert"):
            raise DeriveError("time-dependent values come to more digits only for a Markov model; leave out --digits")
        return self._precisely(routine, values, digits)

    def _precisely(self, routine: Routine, values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        constants = _constants(self._inputs(routine, values))

        def inputs(arithmetic: Arithmetic) -> list[Any]:
            return interpret(constants, arithmetic)()

        return evaluate_precisely(routine, inputs, digits)

    def point(self, nodes: Sequence[Node], values: Mapping[str, Expr]) -> list[float]:
        """Evaluate at exact values, as accurately as a float allows."""
        self._check(values)
        return self._best(nodes, values)

    def is_deep(self, nodes: Sequence[Node]) -> bool:
        return self._routine(tuple(nodes)).integral_depth() >= limits.NESTED_INTEGRALS

    def roughly(self, nodes: Sequence[Node], values: Mapping[str, Expr]) -> list[float]:
        return [float(x) for x in self._floating(self._routine(tuple(nodes)), values, rough=True)]

    def _best(self, nodes: Sequence[Node], values: Mapping[str, Expr]) -> list[float]:
        routine = self._routine(tuple(nodes))
        found = self._precisely(routine, values, 20) if self.is_cheap(nodes) else self._floating(routine, values)
        return [float(x) for x in found]

    def _exact_differences(self, routine: Routine, values: Mapping[str, Any]) -> dict[Node, float]:
        """A weight such as 1 - c loses its digits once c is a float, so it is computed from the exact values."""
        sizes = {node: 1 for node in routine.inputs if hasattr(values.get(node.data[1]), "is_number")}
        for step in routine.steps:
            if step.op in _RATIONAL and (size := 1 + sum(sizes.get(x, _SHORT) for x in step.args)) <= _SHORT:
                sizes[step] = size
        if not (differences := tuple(node for node in sizes if node.op in ("subtract", "gap"))):
            return {}
        return dict(zip(differences, map(float, self._precisely(self._routine(differences), values, 20)), strict=True))

    def arrays(self, nodes: Sequence[Node], values: Mapping[str, Any]) -> list[Any]:
        """Evaluate in double precision, broadcasting arrays."""
        import numpy

        for condition, value in self._tested(values):
            if not numpy.all(holds := condition.holds(value)):
                raise ModelError([self._problem(condition, float(numpy.asarray(value)[~holds].flat[0]))])
        shape = numpy.broadcast_shapes(*map(numpy.shape, values.values()))
        results = self._floating(self._routine(tuple(nodes)), values)
        return [x if numpy.shape(x) == shape else numpy.full(shape, x) for x in results]

    def _floating(self, routine: Routine, values: Mapping[str, Any], rough: bool = False) -> list[Any]:
        import numpy

        from derive.numeric.floating import FLOATING, ROUGH
        from derive.numeric.runtime import _in_blocks

        inputs = [numpy.float64(x) if hasattr(x, "is_number") else x for x in self._inputs(routine, values)]
        known = {node: numpy.float64(x) for node, x in self._exact_differences(routine, values).items()}
        return list(_in_blocks(interpret(routine, ROUGH if rough else FLOATING, known), inputs, block_size(routine)))


def block_size(routine: Routine) -> int:
    """Return how many points to evaluate at once: enough to hide Python's overhead, few enough for the cache."""
    if routine.uses("tabulate"):
        return _TABLES_AT_ONCE
    widest = max((len(body.outputs) for body in routine.bodies.values()), default=0)
    return (
        max(1, 1024 // widest // 16 ** (routine.integral_depth() - 1))
        if routine.uses("integrate")
        else max(64, min(16384, 2**25 // (len(routine.steps) + 1)))
    )


def _constants(values: Sequence[Expr]) -> Routine:
    def refuse(leaf: Expr) -> Node:
        raise DeriveError(f"{leaf} is not a number")

    translate = Translator(Graph(), refuse)
    return schedule([translate(value) for value in values])
