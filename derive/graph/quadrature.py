"""Builds the graph nodes for numerical integrals over time, and for numerical Laplace transforms.

A change of variable maps each integral onto the real line, so that one quadrature rule serves for all integrals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from derive.graph.nodes import Binding, Graph, Node

# A function with several results. It takes a time, and the time that remains from there to the upper limit. The
# second argument is not found by subtraction, so it stays accurate near that limit.
Integrand: TypeAlias = Callable[[Node, Node], Sequence[Node]]

# In an unbounded piece, the logarithm of time grows with the rule's variable at first at this rate, which suits a
# light tail.
_NEAR_GROWTH = Fraction(1, 8)
# Far out it grows at this rate, so that the rule's last node lies near 1e136, where a tail like t^-1.1 has died away.
_FAR_GROWTH = Fraction(2, 3)
# The value of the rule's variable around which the growth changes from the first rate to the second.
_BEND = 200
# With these, the ends of a fixed rule on (0, 1) lie within 1e-19 of the limits.
_TANH_SINH_SCALE = Fraction(3, 2)
_TANH_SINH_REACH = Fraction(17, 5)


class _Piece(NamedTuple):
    """A range of time, mapped onto the real line. Each field is a function of the variable on that line."""

    time: Node
    #: From the time to the upper limit of the whole integral.
    remaining: Node
    #: The derivative of the time with respect to the variable.
    jacobian: Node


def integrate(integrand: Integrand, low: Node, high: Node | None, marks: Sequence[Node]) -> list[Node]:
    """Integrate from `low` to `high`, or to infinity if `high` is None.

    The range is split at the `marks`, which are the kinks and peaks of the integrand, and each piece is mapped onto
    the real line. The limits then appear only in the integrand, so a derivative passes straight through the integral.
    """
    graph = low.graph
    points = ordered(graph, low, high, marks)
    with graph.bound() as y:
        pieces = _bounded_pieces(y, points, high)
        if high is None:
            pieces.append(_unbounded_piece(y, points[-1]))
        by_piece = [
            [finite(piece.jacobian * value) for value in integrand(piece.time, piece.remaining)] for piece in pieces
        ]
    return graph.bind("integrate", y, [graph.total(terms) for terms in zip(*by_piece, strict=True)])


def _bounded_pieces(y: Node, points: Sequence[Node], high: Node | None) -> list[_Piece]:
    """Map the range between each two neighbouring points onto the real line, by the logistic function of y."""
    graph = y.graph
    from_left = 1 / (1 + graph.exp(-y))
    from_right = 1 / (1 + graph.exp(y))
    pieces = []
    for left, right in pairwise(points):
        width = graph.gap(right, left)
        # A time is measured from the nearer end, so that rounding never takes it out of its piece.
        is_early = graph.less(y, graph.zero)
        time = left + width * from_left
        if left is not graph.zero:
            time = graph.where(is_early, time, right - width * from_right)
        remaining = (high - right) + width * from_right if high else graph.infinity
        pieces.append(_Piece(time, remaining, width * (from_left * from_right)))
    return pieces


def _unbounded_piece(y: Node, start: Node) -> _Piece:
    """Map the range from `start` to infinity onto the real line, by an exponential function of y."""
    graph = y.graph
    tanh = 1 - 2 / (1 + graph.exp(y * Fraction(2, _BEND)))
    scale = graph.where(graph.less(graph.zero, start), start, graph.one)
    beyond = scale * graph.exp(y * _FAR_GROWTH - tanh * ((_FAR_GROWTH - _NEAR_GROWTH) * _BEND))
    growth = _NEAR_GROWTH + tanh * tanh * (_FAR_GROWTH - _NEAR_GROWTH)
    return _Piece(start + beyond, graph.infinity, beyond * growth)


def by_fixed_rule(graph: Graph, integrand: Callable[[Node], tuple[Node, Node]], intervals: int) -> Node:
    """Integrate over [-1, 1] by the trapezoidal rule, which is exact to rounding for a smooth function that dies away.

    The integrand returns a weight and a value, whose product is integrated. A weight that is the same at all points
    of an array is then computed once. Item 1 of the result's argument estimates the error.
    """
    with graph.bound() as variable:
        weight, value = integrand(variable)
    return graph.item(graph.node("trapezoid", weight, value, graph.lift(intervals), data=Binding(variable, 2)), 0)


def unit_interval(variable: Node) -> tuple[Node, Node]:
    """Map [-1, 1] onto (0, 1) by the tanh-sinh substitution. Returns the point and its derivative."""
    graph = variable.graph
    growth = graph.exp(variable * _TANH_SINH_REACH)
    y = (growth - 1 / growth) * _TANH_SINH_SCALE
    point = 1 / (1 + graph.exp(-y))
    return point, point / (1 + graph.exp(y)) * (growth + 1 / growth) * (_TANH_SINH_SCALE * _TANH_SINH_REACH)


def transformed(
    function: Callable[[Node], Sequence[Node]], low: Node, high: Node, marks: Sequence[Node], s: Node
) -> list[Node]:
    """Return the Laplace transform of a function over the range from `low` to `high`.

    The function must be free of s. It is tabulated once, and the table serves every s, however fast exp(-s t)
    oscillates (Filon quadrature).
    """
    graph = low.graph
    with graph.bound() as time:
        values = [finite(value) for value in function(time)]
    points = ordered(graph, low, high, marks)
    return graph.bind("tabulate", time, values, points, lambda table: graph.node("laplace", table, s))


def finite(value: Node) -> Node:
    """Return a value, or 0 where it is infinite or NaN.

    0 times infinity arises in the empty pieces of an integral, and far out in a tail.
    """
    return value if value.op == "constant" else value.graph.node("finite", value)


def ordered(graph: Graph, low: Node, high: Node | None, marks: Sequence[Node]) -> list[Node]:
    """Return the limits and the marks in rising order. A mark outside the limits is moved to the nearer limit.

    The values are not known yet, so the marks are sorted by nodes for minima and maxima (a sorting network).
    """
    inner: list[Node] = []
    for mark in dict.fromkeys(marks):
        if mark in (low, high, graph.zero):
            continue
        mark = graph.maximum(mark, low)
        if high:
            mark = graph.minimum(mark, high)
        for k, other in enumerate(inner):
            inner[k] = graph.minimum(other, mark)
            mark = graph.maximum(other, mark)
        inner.append(mark)
    points = [low, *dict.fromkeys(inner)]
    if high:
        points.append(high)
    return points
