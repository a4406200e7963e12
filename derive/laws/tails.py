"""Numerics for laws whose tail is so heavy that the mean or the variance is infinite.

An infinite sojourn time is carried through the equations as a multiple of an "unbounded" node, and the limit is taken
in the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import TypeAlias

from derive.graph.calculus import substitute
from derive.graph.nodes import Node, ancestors
from derive.graph.vectors import Vector

# A function that takes the integrand of the sojourn times, and the time, and returns the part to be integrated.
SojournFilter: TypeAlias = Callable[[Vector, Node], Vector]

# A time by which every exponential transition has happened, and only a power of t is left of a density.
FAR = 10**80
# The exponent of a tail is measured between times near `FAR` that are in this ratio.
STRIDE = 10**20
# The error of an exponent that is measured in that way.
EXPONENT_ERROR = Fraction(1, 10**9)
# A tail whose exponent exceeds the order of a moment by this much leaves only 1e-40 of the moment beyond `FAR`.
_AMPLE_MARGIN = Fraction(1, 2)
# A number that stands for infinity. It is far larger than every time in a model, and its cube is still a float.
_LARGE = 2**160
# A second such number, to see how a result changes as an infinite time grows.
_LARGER = 2**240


@dataclass(frozen=True)
class Tail:
    """The far tail of a survival function that falls as t^-exponent."""

    #: Infinite if the function falls faster than every power.
    exponent: Node
    #: The node that stands for an infinite mean.
    unbounded: Node
    #: The survival function at `FAR`.
    share: Node

    @classmethod
    def of(cls, density: Callable[[Node], Node], unbounded: Node) -> Tail:
        """Measure the tail of a density. It is a power of t if two successive ranges give the same exponent."""
        graph = unbounded.graph
        times = [graph.lift(FAR // STRIDE**k) for k in (2, 1, 0)]
        logarithms = [graph.node("log", density(time)) for time in times]
        nearer, further = ((a - b) / graph.node("log", graph.lift(STRIDE)) for a, b in pairwise(logarithms))
        is_power = graph.less(graph.node("abs", nearer - further), graph.lift(EXPONENT_ERROR))
        exponent = graph.where(is_power, further - 1, graph.infinity)
        return cls(exponent, unbounded, density(times[-1]) * FAR / (further - 1))

    def lacks_moment(self, order: int) -> Node:
        """Return the condition that the moment of this order is infinite."""
        graph = self.exponent.graph
        return graph.less(self.exponent, graph.lift(order + EXPONENT_ERROR))

    def lost_by_damping(self, order: int, by_density: bool) -> Node:
        """Return what E[X^order]/order loses by a factor exp(-t/FAR).

        The factor is on the density if `by_density`, and otherwise on the survival function.
        """
        graph = self.exponent.graph
        margin = self.exponent - order
        lost = graph.product([self.share, *[graph.lift(FAR)] * order])
        lost *= graph.exp(graph.node("lgamma", 1 - margin)) / margin
        if by_density:
            lost *= self.exponent / order
        matters = graph.both(graph.less(graph.zero, margin), graph.less(margin, graph.lift(_AMPLE_MARGIN)))
        return graph.where(matters, lost, graph.zero)


class HeavyTail:
    """Computes the mean sojourn times in the states while a clock with a heavy tail runs.

    The caller integrates what `integrable` returns, and passes the result to `completed`. `limit` has, for each state,
    the probability of being in that state for ever if the clock never ends.
    """

    def __init__(self, tail: Tail, limit: Vector, s: Node, by_density: bool = False) -> None:
        graph = self._graph = s.graph
        negligible = graph.lift(Fraction(1, FAR**2))
        self._tail = tail
        self._s = s
        self._lost_mean = tail.lost_by_damping(1, by_density)
        self._lost_second_moment = tail.lost_by_damping(2, by_density)
        self._limit = {state: graph.where(graph.less(negligible, p), p, graph.zero) for state, p in limit.items()}
        can_last = graph.less(graph.zero, graph.total(self._limit.values()))
        #: The Laplace variable to integrate with. It is 0 where the term that is linear in s would not converge.
        self.s = graph.where(graph.both(tail.lacks_moment(2), can_last), graph.zero, s)

    def _if_infinite(self, state: int, then: Node, otherwise: Node) -> Node:
        """Choose between two values by whether the mean sojourn time in a state is infinite."""
        graph = self._graph
        can_last = graph.less(graph.zero, self._limit.get(state, graph.zero))
        return graph.where(graph.both(self._tail.lacks_moment(1), can_last), then, otherwise)

    def integrable(self, integrand: Vector, time: Node) -> Vector:
        """Return the integrand without the infinite sojourn times, and without the far tail of the others.

        In the far tail, the density underflows while it still contributes to the mean.
        """
        graph = self._graph
        damping = graph.exp(-time / FAR)
        return {state: self._if_infinite(state, graph.zero, value * damping) for state, value in integrand.items()}

    def completed(self, sojourns: Vector) -> Vector:
        """Add to the integrated sojourn times the parts that `integrable` left out, to the first order in s."""
        graph = self._graph
        unbounded = self._tail.unbounded
        second_moment = graph.where(
            self._tail.lacks_moment(2), graph.product([unbounded] * 3), self._lost_second_moment
        )
        linear_term = self._s * second_moment
        limit = {state: self._limit.get(state, graph.zero) for state in sojourns}
        means = {state: time + self._lost_mean * limit[state] for state, time in sojourns.items()}
        return {
            state: self._if_infinite(state, unbounded * limit[state], mean) - linear_term * limit[state]
            for state, mean in means.items()
        }


def _with_large_numbers(value: Node, unbounded: Sequence[Node], larger: Sequence[Node]) -> Node:
    """Replace each of the `unbounded` nodes by `_LARGE` or, if it is among the `larger`, by `_LARGER`."""
    numbers = {node: value.graph.lift(_LARGER if node in larger else _LARGE) for node in unbounded}
    return substitute([value], numbers)[0]


def in_the_limit(value: Node, may_be_infinite: bool) -> Node:
    """Return the limit of a value as the infinite sojourn times in it grow without bound.

    Unless the value `may_be_infinite`, the limit is undefined if it depends on which of those times grows faster.
    """
    graph = value.graph
    unbounded = [node for node in ancestors([value]) if node.op == "unbounded"]
    if not unbounded:
        return value
    at_large = _with_large_numbers(value, unbounded, larger=())
    at_larger = _with_large_numbers(value, unbounded, larger=unbounded)
    if may_be_infinite:
        return graph.where(graph.less(2 * at_large, at_larger), graph.infinity, at_larger)
    result = graph.where(graph.less(2 * at_larger, at_large), graph.zero, at_larger)
    if len(unbounded) > 1:
        for fastest in unbounded:
            change = graph.node("abs", _with_large_numbers(value, unbounded, larger=[fastest]) - at_larger)
            result = graph.where(graph.less(EXPONENT_ERROR * (1 + at_larger), change), graph.undefined, result)
    return result


def unless_unbounded(derivative: Node, usual_size: Node) -> Node:
    """Return a derivative, made undefined where the number that stands for infinity takes it far over `usual_size`."""
    graph = derivative.graph
    if not any(node.op == "constant" and node.data == _LARGER for node in ancestors([derivative])):
        return derivative
    is_unbounded = graph.less(usual_size * math.isqrt(_LARGER), graph.node("abs", derivative))
    return graph.where(is_unbounded, graph.undefined, derivative)
