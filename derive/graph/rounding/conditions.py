"""Collects the conditions that the bounds of a formula rest on, and writes them as tests for the program."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import ROUND_DOWN, ROUND_UP, Context
from fractions import Fraction

import numpy as np

from derive.errors import NoClosedFormError
from derive.graph.nodes import Graph, Node
from derive.graph.rounding.errors import (
    FLOAT_MAGNITUDE,
    UNIT,
    Bound,
    ConditionNumber,
    Error,
    Floats,
    Samples,
    at_samples,
    combined,
)

# The error that a result may have. The rest of 1e-10 is left to terms of the second order.
_ALLOWED = 8e-11 / UNIT
# The error that any other value may have, so that the first order holds.
_ALLOWED_ON_THE_WAY = 1e-3 / UNIT
# A condition number that stays below this at every sample is replaced by a constant, with room to spare.
_HARMLESS = 2
_ROOM = 1.5
# A smaller multiple of a condition number is worth a multiplication. A larger one is rounded up to 1.
_WORTH_MULTIPLYING = 0.4


@dataclass
class _Limits:
    """What the program tests of one value."""

    #: Limits on the absolute value. A lower limit of 0 excludes 0.
    low: float | None = None
    high: float | None = None
    #: Whether it must have its sign or be 0, where no other limit tests that.
    has_sign: bool = False
    #: Values that it must exceed.
    floors: list[Node] = field(default_factory=list)


def rounded_up(value: float) -> Fraction:
    """Return a positive number rounded up to two digits, so that it prints briefly."""
    return Fraction(Context(2, ROUND_UP).create_decimal(f"{value:.12g}"))


def _rounded_down(value: float) -> Fraction:
    return Fraction(Context(2, ROUND_DOWN).create_decimal(f"{value:.12g}"))


class Conditions:
    """The signs, magnitudes and condition numbers that one formula must test. A subclass gives each node's bound."""

    def __init__(self, graph: Graph, samples: Samples) -> None:
        self._graph = graph
        self._samples = samples
        self._bounds: dict[Node, Bound] = {}
        self._limits: dict[Node, _Limits] = {}
        #: The largest value that each condition number may have.
        self._caps: dict[ConditionNumber, float] = {}
        self._computed: dict[ConditionNumber, Node] = {}
        self._rule_conditions: list[Node] = []

    def _bound(self, node: Node) -> Bound:
        """Return the bound of a node, and keep it in `_bounds`."""
        raise NotImplementedError

    def typical_error(self, node: Node) -> float:
        """Return the bound on a node's error at a typical point, in roundings."""
        return self._samples.typical(at_samples(self._bound(node).error))

    def require_positive(self, node: Node) -> None:
        """Make it a condition that a value is positive beyond doubt."""
        self.require_nonzero(node)
        if self._sign(node) < 0:
            raise NoClosedFormError("its conditions hold nowhere")
        if not self._bounds[node].sign:
            self._assume_sign(node, 1)

    def require_nonzero(self, node: Node) -> None:
        """Make it a condition that a value is not 0."""
        if self._bound(node).may_vanish:
            self._limit(node, low=0)

    def require_apart(self, node: Node) -> None:
        """Make it a condition that the terms of a difference are not equal up to rounding, even if they are exact."""
        self.require_nonzero(node)
        while node.op == "negate":
            (node,) = node.args
        if node.op == "subtract":
            self._condition_number({None: 2}, node.args[0], node)

    def conditions(self, result: Node) -> list[Node]:
        """Return conditions under which a result is good to 1e-10, and all that has been required holds."""
        self._share_out(self._bound(result).error)
        if self._bounds[result].low < -FLOAT_MAGNITUDE:
            self._limit_magnitude(result, FLOAT_MAGNITUDE)
        tests: list[Node] = []
        for number, cap in reversed(list(self._caps.items())):
            if cap < math.inf:
                tests += self._capped(number, cap)
        for node, limits in list(self._limits.items()):
            tests += self._within(node, limits)
        return sorted(dict.fromkeys([*tests, *self._rule_conditions]), key=lambda test: test.index)

    def _share_out(self, error: Error) -> None:
        """Divide the allowed error among the condition numbers: half of it evenly, and half by their typical need."""
        spare = _ALLOWED - error[None]
        if spare <= 0:
            raise NoClosedFormError("its formula has too many integrals to keep ten digits")
        needs = {x: min(multiple * self._samples.typical(x.samples), spare) + 1 for x, multiple in error.items() if x}
        for number, need in needs.items():
            share = spare * (1 / len(needs) + need / sum(needs.values())) / 2
            self._caps[number] = min(self._caps[number], share / error[number])

    def _capped(self, number: ConditionNumber, cap: float) -> Iterator[Node]:
        """Yield the test that a condition number is below a cap, or leave it to the limits of its terms."""
        graph = self._graph
        numerator, divisor = number.numerator, number.divisor
        has_factor = len(number.factor) > 1
        if number in self._computed and divisor.op != "constant":
            yield graph.less(self._computed[number], graph.lift(_rounded_down(cap)))
        elif divisor.op == "constant" and not has_factor:
            self._limit(numerator, high=cap * abs(divisor.data))
        elif numerator.op == "constant" and not has_factor:
            self._limit(divisor, low=abs(numerator.data) / cap)
        else:
            floor = self._as_node(number.factor) * self._absolute(numerator) * rounded_up(1 / cap)
            self._limits.setdefault(divisor, _Limits()).floors.append(floor)

    def _within(self, node: Node, limits: _Limits) -> Iterator[Node]:
        """Yield the tests of one value's limits."""
        graph = self._graph
        size = self._absolute(node)
        if limits.low or (limits.low == 0 and not limits.floors):
            yield graph.less(graph.lift(rounded_up(limits.low)), size)
        elif limits.has_sign and not limits.floors:
            yield graph.node("at_most", graph.zero, size)
        for floor in limits.floors:
            yield graph.less(floor, size)
        if limits.high:
            yield graph.less(size, graph.lift(_rounded_down(limits.high)))

    def _limit(self, node: Node, low: float | None = None, high: float | None = None) -> None:
        """Make it a condition that the absolute value of a node is within some limits."""
        while node.op == "negate":
            (node,) = node.args
        if node.op == "constant":
            return
        limits = self._limits.setdefault(node, _Limits())
        bound = self._bounds[node]
        if low is not None:
            limits.low = max(low, limits.low or 0)
            bound = replace(bound, may_vanish=False, low=max(bound.low, math.log10(low)) if low else bound.low)
        if high is not None:
            limits.high = min(high, limits.high or math.inf)
            bound = replace(bound, high=min(bound.high, math.log10(high)))
        self._bounds[node] = bound

    def _limit_magnitude(self, node: Node, magnitude: float) -> None:
        if node.op == "constant":
            return
        bound = self._bounds[node]
        self._limit(
            node,
            low=10.0**-magnitude if bound.low < -magnitude else None,
            high=10.0**magnitude if bound.high > magnitude else None,
        )
        self._bounds[node] = replace(
            self._bounds[node], low=max(bound.low, -magnitude), high=min(bound.high, magnitude)
        )

    def _condition_number(self, factor: Error, numerator: Node, divisor: Node, is_share: bool = False) -> Error:
        """Return the error `factor` |numerator/divisor|. A term's share of a sum is below 1, and needs no test."""
        weight = max(factor.values())
        if not weight:
            return {None: 0}
        factor = {number: multiple / weight for number, multiple in factor.items()}
        ratios = np.abs(self._samples.values(numerator) / self._samples.values(divisor))
        trusted = self._trusted(ratios, self._bound(numerator).error)
        cap = _ROOM * max(trusted.max(initial=0), 1 / _ROOM)
        if cap <= _ROOM * _HARMLESS and not is_share:
            self._caps[ConditionNumber({None: 1}, numerator, divisor, ratios)] = cap
            return combined((weight * cap, factor))
        number = ConditionNumber(factor, numerator, divisor, at_samples(factor) * ratios)
        self._caps[number] = math.inf if is_share else _ALLOWED_ON_THE_WAY / weight
        return {None: 0, number: weight}

    def _as_node(self, error: Error) -> Node:
        """Return the node that computes an error."""
        graph = self._graph
        terms = []
        for number, multiple in error.items():
            if number and number not in self._computed:
                ratio = self._absolute(number.numerator) / self._absolute(number.divisor)
                self._computed[number] = self._as_node(number.factor) * ratio
            if multiple:
                # Each multiple is at most 1, and is worth a multiplication only if it is well below that.
                factor = 1 if number and multiple > _WORTH_MULTIPLYING else rounded_up(multiple)
                terms.append(factor * (self._computed[number] if number else graph.one))
        return graph.total(terms)

    def _absolute(self, node: Node) -> Node:
        """Return the absolute value of a node, which costs nothing if its sign is known."""
        if node.op == "negate":
            return self._absolute(node.args[0])
        sign = self._bound(node).sign
        if not sign:
            return self._graph.node("abs", node)
        return node if sign > 0 else -node

    def _sign(self, node: Node) -> int:
        """Return the sign of a node, or 0. One that it has at every sample is assumed, and becomes a condition."""
        bound = self._bound(node)
        if bound.sign or node.op == "input":
            return bound.sign
        sign = 0
        if node.op == "negate":
            sign = -self._sign(node.args[0])
        elif node.op in ("multiply", "divide"):
            sign = self._sign(node.args[0]) * self._sign(node.args[1])
        if sign:
            self._bounds[node] = replace(self._bounds[node], sign=sign)
            return sign
        signs = set(np.sign(self._trusted(self._samples.values(node), bound.error)).tolist()) - {0}
        if len(signs) == 1:
            self._assume_sign(node, int(signs.pop()))
        return self._bounds[node].sign

    def _assume_sign(self, node: Node, sign: int) -> None:
        self._bounds[node] = replace(self._bounds[node], sign=sign)
        if node.op == "negate":
            self._assume_sign(node.args[0], -sign)
        elif self._bounds[node].may_vanish and self._samples.values(node)[0] == 0:
            self._limits.setdefault(node, _Limits()).has_sign = True
        else:
            self._limit(node, low=0)

    @staticmethod
    def _trusted(values: Floats, error: Error) -> Floats:
        """Return those samples of a value that are not spoiled by their error."""
        return values[np.isfinite(values) & (at_samples(error) < _ALLOWED_ON_THE_WAY)]
