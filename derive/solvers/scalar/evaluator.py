"""Evaluates nodes of the graph at given values: in ball arithmetic where that is cheap, and else in floating point."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, Generic, TypeVar

import sympy

from derive import limits
from derive.advice import Advice, Remedy
from derive.algebra.atoms import Expr
from derive.errors import DeriveError, MissingValueError
from derive.graph.nodes import SOLVERS, Graph, Node, ancestors, too_deep
from derive.graph.routine import Routine, schedule
from derive.graph.translate import Translator
from derive.model.explicit import ExplicitModel
from derive.planning.planner import DIGITS_ONLY_IF_MARKOV
from derive.solvers.interface import Cost, Numeric, Values
from derive.solvers.scalar.interpreter import Function, interpret
from derive.solvers.scalar.precise import evaluate_precisely

Asked = TypeVar("Asked")

# So many digits round to the right float.
_FLOAT_DIGITS = 20
# Up to this size, a matrix exponential in ball arithmetic is about as fast as one in floating point.
_SMALL_MATRIX = 24
# The operations of a rational expression.
_RATIONAL = ("constant", "add", "subtract", "gap", "multiply", "divide", "negate")
# A rational expression of up to this many nodes is taken for one of the model's own, such as a weight.
_SHORT = 60
# Points are evaluated in blocks. With this many in a block, Python's overhead is small.
_FEWEST_POINTS = 64
# More points than this do not fit in the processor's cache.
_MOST_POINTS = 2**14
# The intermediate values of a block may hold this many floats.
_MOST_FLOATS = 2**25
# An integral multiplies the work of a point, so a block has only this many integrals.
_INTEGRALS_AT_ONCE = 1024
# Each level of nested integrals divides that number by this.
_FEWER_FOR_EACH_LEVEL = 16
# A point that tabulates its laws keeps up to a few megabytes for each, so a block has only this many.
_TABLES_AT_ONCE = 16
# The sparse solver holds its weights this many times over.
_COPIES_IN_A_SOLVE = 4
# The time of a step at one point of an array, and of an entry of a matrix exponential.
_NANOSECONDS_PER_STEP = 0.5
_NANOSECONDS_PER_ENTRY = 60
# An adaptive integral computes its integrand about this often.
_NODES_OF_AN_INTEGRAL = 400
# For each kind of input: its section of the model file, what it lacks, and the remedy.
_MISSING = {
    "parameter": ("parameters", "has no value", Remedy.GIVE_VALUE),
    "law": ("clocks", "has no law", Remedy.GIVE_LAW),
}


def are_exact(values: Values) -> bool:
    """Tell whether all values are exact numbers, with no array and no SciPy distribution."""
    return all(isinstance(value, sympy.Basic) for value in values.values())


def checked_schedule(nodes: Sequence[Node]) -> Routine:
    """Return the routine that computes some nodes. Integrals that nest too deeply are refused."""
    routine = schedule(nodes)
    if routine.integral_depth() > limits.NESTED_INTEGRALS:
        raise too_deep()
    return routine


class Evaluator(Generic[Asked]):
    """A `NumericSolver` that evaluates nodes. `node` gives the node of what is asked: a question, or an expression."""

    def __init__(self, model: ExplicitModel, node: Callable[[Asked], Node]) -> None:
        self._source = model.source
        self._node = node
        self._scheduled = cache(checked_schedule)

    def _routine(self, questions: Sequence[Asked]) -> Routine:
        return self._scheduled(tuple(map(self._node, questions)))

    def needs(self, questions: Sequence[Asked]) -> list[str]:
        return [node.data[1] for node in self._routine(questions).inputs]

    def cost(self, questions: Sequence[Asked]) -> Cost:
        routine = self._routine(questions)
        if routine.uses("age"):
            return Cost.SUPPLEMENTARY
        if routine.uses("renew"):
            return Cost.SPARSE
        if routine.uses("integrate"):
            return Cost.DEEP if routine.integral_depth() >= limits.NESTED_INTEGRALS else Cost.INTEGRALS
        return Cost.EXACT if _is_cheap(routine) else Cost.FLOATING

    def values(self, questions: Sequence[Asked], values: Values, rough: bool = False) -> list[Numeric]:
        if not are_exact(values):
            return self.arrays(questions, values, rough)
        routine = self._routine(questions)
        if _is_cheap(routine):
            return list(map(float, self._precisely(routine, values, _FLOAT_DIGITS)))
        return list(map(float, self.arrays(questions, values, rough)))

    def digits(self, questions: Sequence[Asked], values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        routine = self._routine(questions)
        if routine.uses("invert"):
            # The planner cannot tell this of a written kernel, whose entries may all be exponential.
            raise DeriveError(DIGITS_ONLY_IF_MARKOV, Remedy.DROP_DIGITS)
        return self._precisely(routine, values, digits)

    def arrays(self, questions: Sequence[Asked], values: Values, rough: bool = False) -> list[Numeric]:
        """Evaluate in double precision, broadcasting arrays."""
        import numpy

        from derive.solvers.runtime.operations import _in_blocks

        shape = numpy.broadcast_shapes(*map(numpy.shape, values.values()))
        results = _in_blocks(*self.in_floats(questions, values, rough), block_size(self._routine(questions)))
        return [x if numpy.shape(x) == shape else numpy.full(shape, x) for x in results]

    def in_floats(self, questions: Sequence[Asked], values: Values, rough: bool = False) -> tuple[Function, list[Any]]:
        """Return a function that answers the questions in double precision, and its arguments at these values."""
        import numpy

        from derive.solvers.scalar.floating import FLOATING, ROUGH

        routine = self._routine(questions)
        inputs = [numpy.float64(x) if isinstance(x, sympy.Basic) else x for x in self._inputs(routine, values)]
        known = {node: numpy.float64(x) for node, x in self._exact_differences(routine, values).items()}
        return interpret(routine, ROUGH if rough else FLOATING, known), inputs

    def _inputs(self, routine: Routine, values: Values) -> list[Any]:
        """Return the value of each input of a routine, or refuse all the missing ones together."""
        problems = []
        for kind, name in (node.data for node in routine.inputs):
            if name not in values:
                section, cause, remedy = _MISSING[kind]
                problems.append(self._source.problem((section, name), cause).advising(Advice(remedy, name)))
        if problems:
            raise MissingValueError(problems)
        return [values[node.data[1]] for node in routine.inputs]

    def _precisely(self, routine: Routine, values: Values, digits: int) -> list[Decimal]:
        """Evaluate a routine in ball arithmetic, to so many correct digits."""
        constants = schedule(list(map(Translator(Graph(), _refuse_leaf), self._inputs(routine, values))))
        return evaluate_precisely(routine, lambda arithmetic: interpret(constants, arithmetic)(), digits)

    def _exact_differences(self, routine: Routine, values: Values) -> dict[Node, float]:
        """Return the short differences in a routine, computed from the exact values.

        A weight such as 1 - c would lose its digits once c is a float.
        """
        sizes = {node: 1 for node in routine.inputs if isinstance(values[node.data[1]], sympy.Basic)}
        for step in routine.steps:
            if step.op in _RATIONAL:
                size = 1 + sum(sizes.get(operand, _SHORT) for operand in step.args)
                if size <= _SHORT:
                    sizes[step] = size
        differences = tuple(node for node in sizes if node.op in ("subtract", "gap"))
        numbers = self._precisely(self._scheduled(differences), values, _FLOAT_DIGITS) if differences else []
        return dict(zip(differences, map(float, numbers), strict=True))


def _is_cheap(routine: Routine) -> bool:
    """Tell whether a routine is about as fast in ball arithmetic as in floating point."""
    if routine.bodies or routine.uses(*SOLVERS):
        return False
    return all(len(matrix.data[0]) <= _SMALL_MATRIX for matrix in routine.matrix_entries)


def _refuse_leaf(leaf: Expr) -> Node:
    raise DeriveError(f"{leaf} is not a number")


def nanoseconds(nodes: Sequence[Node]) -> float:
    """Estimate the time that some nodes take at each point of a large array."""
    total = 0.0
    for node in ancestors(nodes):
        cost = _NANOSECONDS_PER_ENTRY * len(node.data[0]) ** 2 if node.op == "propagate" else _NANOSECONDS_PER_STEP
        total += cost * (_NODES_OF_AN_INTEGRAL if node.scope else 1)
    return total


def block_size(routine: Routine) -> int:
    """Return how many points to evaluate at once."""
    if routine.uses("tabulate"):
        return _TABLES_AT_ONCE
    if routine.uses("renew") and not routine.uses("integrate"):
        return max(1, min(_MOST_POINTS, _MOST_FLOATS // len(routine.steps) // _COPIES_IN_A_SOLVE))
    if not routine.uses("integrate"):
        return max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_FLOATS // (len(routine.steps) + 1)))
    widest = max(len(body.outputs) for body in routine.bodies.values())
    return max(1, int(_INTEGRALS_AT_ONCE // widest // _FEWER_FOR_EACH_LEVEL ** (routine.integral_depth() - 1)))
