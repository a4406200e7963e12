"""The domain of a model: the parameter values that meet its conditions, such as that no rate is negative.

This module collects the conditions, tests them, and tells in which directions a parameter can move within them. The
conditions are short expressions, so the scalar solver tests them for all solvers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import combinations, product, starmap
from typing import TYPE_CHECKING

from derive.algebra.conditions import Condition, Relation
from derive.errors import ModelError, Problem
from derive.graph.calculus import differentiate, substitute
from derive.graph.nodes import Node
from derive.planning.process import Process
from derive.solvers.interface import Numeric, Values
from derive.solvers.race_order import why_no_tie
from derive.solvers.scalar.evaluator import Evaluator, are_exact
from derive.solvers.scalar.expectations import Expectations

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# The margin of each kind of inequality, from its value. A margin is negative where the inequality is broken.
_WEAK_MARGINS: Mapping[Relation, Callable[[Node], Node]] = {
    ">= 0": lambda value: value,
    "<= 0": lambda value: -value,
    "<= 1": lambda value: value.graph.gap(value.graph.one, value),
}
_STRICT_MARGINS: Mapping[Relation, Callable[[Node], Node]] = {
    "> 0": lambda value: value,
    "< 1": lambda value: 1 - value,
}


class Domain:
    """Tests a model's conditions at given values. A condition that lacks one of its values is skipped."""

    def __init__(self, expectations: Expectations, conditions: Iterable[Condition[Node]]) -> None:
        self._source = expectations.model.source
        self._expectations = expectations
        self.conditions = list(conditions)
        self.evaluator: Evaluator[Node] = Evaluator(expectations.model, lambda node: node)
        self.can_move = cache(self._can_move)

    def tested(self, values: Values) -> Iterator[tuple[Condition[Node], Numeric]]:
        """Return each condition that can be tested at these values, with the number that it constrains."""
        conditions = self.conditions
        needs = self.evaluator.needs
        if not values.keys() >= set(needs([condition.value for condition in conditions])):
            conditions = [condition for condition in conditions if values.keys() >= set(needs([condition.value]))]
        numbers = self.evaluator.values([condition.value for condition in conditions], values)
        return zip(conditions, numbers, strict=True)

    def admits(self, values: Values) -> NDArray[np.bool_]:
        """Return, for each element of the arrays among the values, whether every condition holds."""
        import numpy

        result = numpy.full(numpy.broadcast_shapes(*map(numpy.shape, values.values())), True)
        for condition, value in self.tested(values):
            result &= condition.holds(value)
        return result

    def violations(self, values: Values) -> list[Problem]:
        """Return a problem for each condition that these exact values break."""
        return [self._problem(condition, x) for condition, x in self.tested(values) if not condition.holds(x)]

    def check(self, values: Values) -> None:
        """Refuse values that break a condition. Of arrays, the first such element is reported."""
        if are_exact(values):
            if problems := self.violations(values):
                raise ModelError(problems)
            return
        for condition, value in self.tested(values):
            holds = condition.holds(value)
            if not holds.all():
                raise ModelError([self._problem(condition, float(value[~holds].flat[0]))])

    def infinities(self, values: Values) -> list[Problem]:
        """Return a problem for each constrained value, such as a rate, that is infinite. A result may still exist."""
        infinite = (condition for condition, value in self.tested(values) if _is_ever_infinite(value))
        return [self._source.problem(x.key, f"{x.subject} is infinite at these values") for x in infinite]

    def _problem(self, condition: Condition[Node], value: float) -> Problem:
        actual = "it is not a number" if math.isnan(value) else f"it is {value:.12g}"
        advice = f"; {condition.advice}" if condition.advice else ""
        return self._source.problem(condition.key, f"{condition.message}, but {actual}{advice}")

    def _weak_margins(self) -> list[Node]:
        """Return the margins of the inequalities that admit their bound, so that a parameter can be at the bound."""
        return [
            margin(condition.value)
            for relation, margin in _WEAK_MARGINS.items()
            for condition in self.conditions
            if condition.relation == relation
        ]

    def allows(self, variable: Node, value: Node) -> Node:
        """Return a node that is 1 if no margin is negative at another value of a parameter, and otherwise 0."""
        graph = self._expectations.graph
        strict = [_STRICT_MARGINS[x.relation](x.value) for x in self.conditions if x.relation in _STRICT_MARGINS]
        allowed = graph.one
        for margin in substitute([*self._weak_margins(), *strict], {variable: value}):
            allowed = graph.where(graph.less(margin, graph.zero), graph.zero, allowed)
        return allowed

    def _can_move(self, parameter: str, side: int) -> Node:
        """Return a node that is 1 if the inequalities let a parameter fall (side -1) or rise (1), and otherwise 0."""
        graph = self._expectations.graph
        margins = self._weak_margins()
        derivatives = differentiate(margins, self._expectations.parameter(parameter), side)
        allowed = graph.one
        for margin, derivative in zip(margins, derivatives, strict=True):
            if derivative is not graph.zero:
                shrinks = graph.less(derivative * side, graph.zero)
                allowed = graph.where(graph.precedes(margin, graph.zero, shrinks), graph.zero, allowed)
        return allowed


def _is_ever_infinite(value: Numeric) -> bool:
    return math.isinf(value) if isinstance(value, float) else bool((abs(value) == math.inf).any())


def domain_of(processes: Iterable[Process], expectations: Expectations) -> Domain:
    """Return the domain of some processes. Conditions that repeat, or that always hold, are left out."""
    conditions: list[Condition[Node]] = []
    for process in processes:
        conditions += map(expectations.condition, process.conditions())
        conditions += _tie_conditions(process, expectations)
    # Of equal conditions, the first is kept, in the place of the last.
    distinct = {(condition.value, condition.relation): condition for condition in reversed(conditions)}
    return Domain(expectations, (x for x in reversed(distinct.values()) if not _always_holds(x)))


def _always_holds(condition: Condition[Node]) -> bool:
    return condition.value.op == "constant" and bool(condition.holds(condition.value.data))


def _tie_conditions(process: Process, expectations: Expectations) -> Iterator[Condition[Node]]:
    """Require that no two timers that start together end at the same instant, if their order would matter."""
    for state, timers in process.races():
        for first, second in combinations(timers, 2):
            atoms = product(*(expectations.duration(timer).atoms for timer in (first, second)))
            gaps = [gap for gap in starmap(expectations.graph.gap, atoms) if not (gap.op == "constant" and gap.data)]
            reason = why_no_tie(process, first, second) if gaps else ""
            if not reason:
                continue
            place = f"in state {process.model.shown(state)}" if state else "after the start"
            tie = f"clocks {first.clock} and {second.clock} would end at the same instant {place}"
            subject = f"{tie}: the gap between their fixed times"
            for gap in gaps:
                yield Condition(gap, "!= 0", subject, ("clocks", first.clock), advice=reason)
