"""Tests that a point lies in the interior of a model's domain, where no rate or probability is 0.

A formula is derived for such points. The tests are stricter than the domain's own, so a point that passes them needs
no other check of its ranges.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

from derive.algebra.conditions import Condition
from derive.graph.nodes import Node, ancestors
from derive.graph.rounding import PARAMETER_LIMIT

# A sum of probabilities may differ from 1 by a few roundings, and an integral of a density by a little more.
_SUM_TOLERANCE = Fraction(1, 2**51)
_INTEGRAL_TOLERANCE = Fraction(1, 10**13)
# The careful solvers may take a difference for 0 if it is below this share of its terms.
_CLEAR_DIFFERENCE = Fraction(1, 10**13)


def is_zero(value: Node) -> Node:
    """Return the test that a value is exactly 0."""
    return _is_within(value, 0)


def _is_within(value: Node, tolerance: Fraction | int) -> Node:
    graph = value.graph
    return graph.node("at_most", graph.node("abs", value), graph.lift(tolerance))


def interior_tests(parameters: Sequence[Node], signs: Mapping[Node, int], domain: Sequence[Condition[Node]]) -> list[Node]:
    """Return the tests of each parameter's sign and magnitude, and then those of the domain's conditions."""
    tests = []
    for parameter in parameters:
        graph = parameter.graph
        highest = graph.lift(PARAMETER_LIMIT)
        sign = signs.get(parameter)
        if sign == 0:
            tests.append(graph.node("at_most", graph.zero, parameter))
        else:
            tests.append(graph.less(1 / highest if sign else -highest, parameter))
        tests.append(graph.less(parameter, highest))
    positives = {parameter for parameter, sign in signs.items() if sign}
    for node in ancestors(condition.value for condition in domain):
        is_of_positives = node.op in ("add", "multiply", "divide", "sqrt") and positives.issuperset(node.args)
        if is_of_positives or (node.op == "constant" and node.data > 0):
            positives.add(node)
    for condition in domain:
        tests += _tests(condition, positives)
    return tests


def _tests(condition: Condition[Node], positives: set[Node]) -> Iterator[Node]:
    """Yield the tests of one condition. The `positives` need none for their sign."""
    value = condition.value
    graph = value.graph
    has_integral = any(node.op == "integrate" for node in ancestors([value]))
    match condition.relation:
        case ">= 0" | "> 0":
            value = _without_positive_factors(value, positives)
            if value not in positives:
                yield graph.less(graph.zero, value)
                yield from _clear_differences(value, positives)
        case "!= 0":
            yield graph.less(_CLEAR_DIFFERENCE * graph.node("abs", (value.args or [value])[0]), graph.node("abs", value))
        case "<= 1":
            if not (value.op == "subtract" and value.args[0] is graph.one and value.args[1] in positives):
                yield graph.less(graph.zero, 1 - value)
        case "< 1":
            yield graph.less(graph.zero, 1 - value)
        case "<= limit":
            yield graph.node("at_most", value, graph.lift(condition.limit))
        case "= 1":
            yield _is_within(value - 1, _INTEGRAL_TOLERANCE if has_integral else _SUM_TOLERANCE)
        case "= 0" | "<= 0":
            yield is_zero(value)
        case "whole":
            yield is_zero(graph.node("remainder", value))


def _without_positive_factors(value: Node, positives: set[Node]) -> Node:
    while value not in positives and value.op in ("multiply", "divide") and not positives.isdisjoint(value.args):
        value = next(factor for factor in value.args if factor not in positives)
    return value


def _clear_differences(value: Node, positives: set[Node]) -> Iterator[Node]:
    """Yield the test that each difference of rounded terms within a value is more than their rounding."""
    graph = value.graph
    for node in ancestors([value]):
        if node.op == "subtract" and not node.scope and any(term.args for term in node.args):
            term = node.args[0] if node.args[0] in positives else graph.node("abs", node.args[0])
            yield graph.less(_CLEAR_DIFFERENCE * term, node if node is value else graph.node("abs", node))
