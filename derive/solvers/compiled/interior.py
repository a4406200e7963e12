"""Tests that a point lies in the interior of a model's domain, where no rate or probability is 0.

A formula is derived for such points, and for the model's own. So a weight that is 0 in the model may be 0 here too:
with or without its transitions, the closed classes are the same, or else the formula has a condition on it.

The tests are stricter than the domain's own, so a point that passes them needs no other check of its ranges.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction

from derive.algebra.conditions import Condition
from derive.graph.nodes import Node, ancestors

# A sum of probabilities may differ from 1 by a few roundings, and an integral of a density by a little more.
_SUM_TOLERANCE = Fraction(1, 2**51)
_INTEGRAL_TOLERANCE = Fraction(1, 10**13)
# The careful solvers may take a difference for 0 if it is below this share of its terms.
_CLEAR_DIFFERENCE = Fraction(1, 10**13)


def is_elementary(node: Node) -> bool:
    """Tell whether a node needs no adaptive integral."""
    return all(x.op != "integrate" for x in ancestors([node]))


def is_zero(value: Node) -> Node:
    """Return the test that a value is exactly 0."""
    return _is_within(value, 0)


def _is_within(value: Node, tolerance: Fraction | int) -> Node:
    graph = value.graph
    return graph.node("at_most", graph.node("abs", value), graph.lift(tolerance))


def range_tests(ranges: Mapping[Node, tuple[float, float]]) -> Iterator[Node]:
    """Yield the tests that each parameter reaches its lowest value, and stays below its limit."""
    for parameter, limits in ranges.items():
        graph = parameter.graph
        lowest, limit = (graph.lift(Fraction(repr(x))) for x in limits)
        yield graph.node("at_most", lowest, parameter)
        yield graph.less(parameter, limit)


def interior_tests(
    ranges: Mapping[Node, tuple[float, float]],
    domain: Sequence[Condition[Node]],
    is_zero_in_model: Callable[[Node], bool],
) -> list[Node]:
    """Return the tests of the domain's conditions, for parameters that are within some ranges."""
    tests: list[Node] = []
    positives = {parameter for parameter, (lowest, _) in ranges.items() if lowest > 0}
    for node in ancestors(condition.value for condition in domain):
        is_of_positives = node.op in ("add", "multiply", "divide", "sqrt") and positives.issuperset(node.args)
        if is_of_positives or (node.op == "constant" and node.data > 0):
            positives.add(node)
    for condition in domain:
        tests += _tests(condition, positives, is_zero_in_model)
    return tests


def _tests(
    condition: Condition[Node], positives: set[Node], is_zero_in_model: Callable[[Node], bool]
) -> Iterator[Node]:
    """Yield the tests of one condition. The `positives` need none for their sign."""
    value = condition.value
    graph = value.graph
    match condition.relation:
        case ">= 0" | "> 0":
            value = _without_positive_factors(value, positives)
            if value not in positives:
                is_closed = condition.relation == ">= 0" and is_zero_in_model(value)
                yield graph.node("at_most" if is_closed else "less", graph.zero, value)
                yield from _clear_differences(value, positives)
        case "!= 0":
            yield graph.less(
                _CLEAR_DIFFERENCE * graph.node("abs", (value.args or [value])[0]), graph.node("abs", value)
            )
        case "<= 1":
            if not (value.op == "subtract" and value.args[0] is graph.one and value.args[1] in positives):
                yield graph.node("at_most" if is_zero_in_model(1 - value) else "less", graph.zero, 1 - value)
        case "< 1":
            yield graph.less(graph.zero, 1 - value)
        case "<= limit":
            yield graph.node("at_most", value, graph.lift(condition.limit))
        case "= 1":
            yield _is_within(value - 1, _SUM_TOLERANCE if is_elementary(value) else _INTEGRAL_TOLERANCE)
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
