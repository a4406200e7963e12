"""The rule by which each operation passes on the errors, signs and magnitudes of its operands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from derive.errors import NoClosedFormError
from derive.graph.nodes import Graph, Node, ancestors
from derive.graph.rounding.conditions import Conditions, rounded_up
from derive.graph.rounding.errors import (
    FLOAT_MAGNITUDE,
    UNIT,
    Bound,
    Error,
    Floats,
    Samples,
    at_samples,
    combined,
    larger_of,
)

# The error of an elementary function, also in NumPy's vectorised versions.
_ELEMENTARY = 4
# The error of a special function or a fixed quadrature rule, and its sensitivity to each argument.
_SPECIAL = 60
# The error of an adaptive integral. It aims at 1e-10, and each of its steps doubles the digits.
_ADAPTIVE = 3e-12 / UNIT
# A fixed rule is accepted if the rule with half of its nodes is this close.
_RULE_TOLERANCE = 1e-12

# A factor is held to this magnitude where a product might leave the range of floats.
_FACTOR_MAGNITUDE = 60
# So is a special function, since the sensitivity grows with the logarithm of the value.
_SPECIAL_MAGNITUDE = 20
# A difference that is not 0 is at most this many powers of ten below its smaller term.
_FLOAT_DIGITS = 17
_LARGEST_EXPONENT = 200
# Up to these, the gamma function and the shape of an incomplete one are no more sensitive than `_SPECIAL`.
_LARGEST_GAMMA_ARGUMENT = 12
_LARGEST_SHAPE = 30

# A sum of terms of one sign takes the larger of their errors, unless that is this large and this many times too large.
_WORTH_WEIGHING = 500
_OVERESTIMATE = 5
# A difference is compared with a constant term, unless the other term gives a bound that is smaller by this factor.
_WORTH_A_PRODUCT = 3


class ErrorBound(Conditions):
    """The rounding errors of the nodes of one formula, and the conditions under which those bounds hold.

    The caller must test that each parameter is within its `ranges`.
    Parameters are taken to be exact, unless they are `rounded`. `integrals` has each node that is the integral of
    a positive function, with the values that it depends on. A node that has no bound is refused.
    """

    def __init__(
        self,
        graph: Graph,
        samples: Samples,
        ranges: Mapping[Node, tuple[float, float]],
        integrals: Mapping[Node, Sequence[Node]],
        rounded: bool,
    ) -> None:
        super().__init__(graph, samples)
        self._ranges = ranges
        self._integrals = integrals
        self._input_error = 2 if rounded else 0

    def _bound(self, node: Node) -> Bound:
        if node not in self._bounds:
            for step in ancestors([node], self._unbounded_operands):
                rule = ErrorBound._of_integral if step in self._integrals else _RULES.get(step.op)
                if rule is None:
                    raise NoClosedFormError("its formula has a function whose rounding error is not known")
                # An integral bounds its own arguments, which may come after it.
                if step not in self._bounds:
                    self._bounds[step] = rule(self, step)
        return self._bounds[node]

    def _unbounded_operands(self, node: Node) -> list[Node]:
        return [] if node in self._integrals else [operand for operand in node.args if operand not in self._bounds]

    def _of_constant(self, node: Node) -> Bound:
        value = math.pi if node.op == "pi" else node.data
        if value and not 10.0**-FLOAT_MAGNITUDE < abs(value) < 10.0**FLOAT_MAGNITUDE:
            raise NoClosedFormError("its formula has a number beyond the range of floats")
        magnitude = math.log10(abs(value)) if value else 0
        is_exact = node.op == "constant" and Fraction(float(value)) == value
        return Bound({None: 0 if is_exact else 1}, -1 if value < 0 else 1, magnitude, magnitude, not value)

    def _of_input(self, node: Node) -> Bound:
        lowest, limit = self._ranges[node]
        magnitude = math.log10(limit)
        # A parameter that may be 0 has no lower limit. No accuracy is promised for one that is nearly 0.
        low = math.log10(lowest) if lowest > 0 else -magnitude
        return Bound({None: self._input_error}, int(lowest >= 0), low, magnitude, may_vanish=lowest <= 0)

    def _of_negation(self, node: Node) -> Bound:
        bound = self._bounds[node.args[0]]
        return replace(bound, sign=-bound.sign)

    def _of_product(self, node: Node) -> Bound:
        """Bound a product or a quotient. A factor is limited if the result might leave the range of floats."""
        is_quotient = node.op == "divide"
        if is_quotient:
            self._sign(node.args[1])
            self.require_nonzero(node.args[1])
        wider_first = sorted(node.args, key=lambda x: -max(self._bounds[x].high, -self._bounds[x].low))
        for factor in (*wider_first, None):
            first, second = (self._bounds[x] for x in node.args)
            low = first.low + (-second.high if is_quotient else second.low)
            high = first.high + (-second.low if is_quotient else second.high)
            if max(high, -low) <= FLOAT_MAGNITUDE:
                break
            if factor is None:
                raise NoClosedFormError("its formula has a number beyond the range of floats")
            self._limit_magnitude(factor, _FACTOR_MAGNITUDE)
        error = combined((1, first.error), (1, second.error), plus=1)
        return Bound(error, first.sign * second.sign, low, high, first.may_vanish or second.may_vanish)

    def _of_sum(self, node: Node) -> Bound:
        """Bound a sum or a difference."""
        first_sign, second_sign = map(self._sign, node.args)
        if node.op == "subtract":
            second_sign = -second_sign
        first, second = (self._bounds[x] for x in node.args)
        high = max(first.high, second.high) + math.log10(2)
        if first_sign * second_sign <= 0:
            error = self._error_of_difference(node)
            is_exact = error == {None: 1}
            return Bound(error, 0, min(first.low, second.low) - _FLOAT_DIGITS, high, may_vanish=is_exact)
        lows = [x.low for x in (first, second) if not x.may_vanish]
        low = max(lows, default=min(first.low, second.low))
        return Bound(self._error_of_like_terms(node), first_sign, low, high, may_vanish=not lows)

    def _weighed(self, node: Node, term: Node, other: Node, are_alike: bool) -> Floats:
        """Return, at the samples, the bound on a sum's error that uses the share of one of its two terms."""
        error, others_error = (at_samples(self._bounds[x].error) for x in (term, other))
        share = np.abs(self._samples.values(term) / self._samples.values(node))
        return others_error + share * (error if are_alike else error + others_error)

    def _error_of_difference(self, node: Node) -> Error:
        """Return e_b + (e_a + e_b) |a/d| for d = a ± b, which holds since |b| ≤ |a| + |d|. Either term may be a."""

        def cost(terms: tuple[Node, ...]) -> float:
            typical = self._samples.typical(self._weighed(node, terms[0], terms[1], are_alike=False)) + _ELEMENTARY
            return typical if terms[0].op == "constant" else typical * _WORTH_A_PRODUCT

        term, other = min(node.args[::-1], node.args, key=cost)
        error, others_error = (self._bounds[x].error for x in (term, other))
        magnified = self._condition_number(combined((1, error), (1, others_error)), term, node)
        return combined((1, others_error), (1, magnified), plus=1)

    def _error_of_like_terms(self, node: Node) -> Error:
        """Return the error of a sum whose terms have one sign. A small term with a large error is weighed."""
        typical = self._samples.typical
        other, term = sorted(node.args, key=self.typical_error)
        error, others_error = (self._bounds[x].error for x in (term, other))
        larger = larger_of(error, others_error)
        weighed = typical(self._weighed(node, term, other, are_alike=True))
        if typical(at_samples(larger)) < max(_WORTH_WEIGHING, _OVERESTIMATE * weighed):
            return combined((1, larger), plus=1)
        return combined((1, others_error), (1, self._condition_number(error, term, node, is_share=True)), plus=1)

    def _of_exponential(self, node: Node) -> Bound:
        """Bound exp(x), whose sensitivity is |x|, or exp(x) - 1, whose sensitivity is at most 1 for x < 0."""
        (exponent,) = node.args
        sign = self._sign(exponent)
        bound = self._bounds[exponent]
        if node.op == "expm1" and sign < 0:
            error = combined((1, bound.error), plus=_ELEMENTARY)
            return Bound(error, -1, min(bound.low, 0) - 1, 0, bound.may_vanish)
        self._limit(exponent, high=_LARGEST_EXPONENT)
        magnitude = _LARGEST_EXPONENT / math.log(10)
        if exponent.op == "constant":
            magnitude = abs(exponent.data) / math.log(10)
        error = combined((1, self._condition_number(bound.error, exponent, self._graph.one)), plus=_ELEMENTARY)
        if node.op == "expm1":
            return Bound(
                combined((1, error), (1, bound.error)), sign, min(bound.low, 0) - 1, magnitude, bound.may_vanish
            )
        return Bound(error, 1, 0 if sign > 0 else -magnitude, 0 if sign < 0 else magnitude)

    def _of_logarithm(self, node: Node) -> Bound:
        """Bound log(x), whose sensitivity is 1/|log(x)|, or log(1 + x), whose sensitivity is below 2 for x > -1/2."""
        (argument,) = node.args
        if node.op == "log":
            self.require_positive(argument)
            error = self._condition_number(self._bounds[argument].error, self._graph.one, node)
            return Bound(combined((1, error), plus=_ELEMENTARY), 0, -_FLOAT_DIGITS, 3, may_vanish=True)
        sign = self._sign(argument)
        if sign <= 0:
            self._limit(argument, high=1 / 2)
        bound = self._bounds[argument]
        return Bound(combined((2, bound.error), plus=_ELEMENTARY), sign, min(bound.low, 0) - 1, 3, bound.may_vanish)

    def _of_power(self, node: Node) -> Bound:
        """Bound x^y, whose sensitivity is |y| to x, and the logarithm of the value to y."""
        base = node.args[0]
        exponent = node.args[1] if node.op == "power" else self._graph.lift(Fraction(1, 2))
        sign = int(self._sign(base) > 0)
        bound, of_exponent = self._bounds[base], self._bound(exponent)
        if exponent.op == "constant":
            error = combined((abs(float(exponent.data)), bound.error), plus=_ELEMENTARY)
            low, high = sorted(float(exponent.data) * x for x in (bound.low, bound.high))
        else:
            error = combined((1, self._condition_number(bound.error, exponent, self._graph.one)), plus=_ELEMENTARY)
            low, high = -math.inf, math.inf
        if not bound.sign or bound.may_vanish or of_exponent.error != {None: 0} or max(high, -low) > FLOAT_MAGNITUDE:
            # A value that underflows does no harm in a sum. A product will limit it from below.
            self._bounds[node] = Bound(error, sign, -math.inf, math.inf, may_vanish=True)
            self._limit(node, high=10.0**_SPECIAL_MAGNITUDE)
            if of_exponent.error != {None: 0}:
                self._bounds[node] = self._of_special(node, [exponent], error, sign)
            return self._bounds[node]
        return Bound(error, sign, low, high)

    def _of_special(self, node: Node, arguments: Iterable[Node], own_error: Error, sign: int = 1) -> Bound:
        """Bound a function whose sensitivity to its arguments is limited once its magnitude is."""
        errors = ((_SPECIAL, self._bound(argument).error) for argument in arguments)
        self._bounds[node] = Bound(combined((1, own_error), *errors, plus=_SPECIAL), sign, -math.inf, math.inf)
        self._limit_magnitude(node, _SPECIAL_MAGNITUDE)
        return self._bounds[node]

    def _of_gamma(self, node: Node) -> Bound:
        """Bound the gamma function, or an incomplete one."""
        for argument in node.args:
            self.require_positive(argument)
        self._limit(node.args[0], high=_LARGEST_GAMMA_ARGUMENT if node.op == "gamma" else _LARGEST_SHAPE)
        if node.op != "gamma":
            return self._of_special(node, node.args, {None: 2 * _SPECIAL})
        bound = self._bounds[node.args[0]]
        return Bound(combined((_SPECIAL / 2, bound.error), plus=_SPECIAL), 1, -1, max(8, -bound.low))

    def _of_erfc(self, node: Node) -> Bound:
        return self._of_special(node, node.args * 2, {})

    def _of_integral(self, node: Node) -> Bound:
        """Bound an integral, which is adaptive or by a fixed rule."""
        if node.op != "item" or node.args[0].op != "trapezoid":
            return self._of_special(node, self._integrals[node], {None: _ADAPTIVE})
        estimate = self._graph.item(node.args[0], 1)
        self._rule_conditions.append(self._graph.less(estimate, node * rounded_up(_RULE_TOLERANCE)))
        return self._of_special(node, self._integrals[node], {})

    def _of_comparison(self, node: Node) -> Bound:
        """Require that rounding cannot decide a comparison."""
        self.require_apart(node.args[0] - node.args[1])
        return Bound({None: 0}, 1, 0, 0, may_vanish=True)

    def _of_choice(self, node: Node) -> Bound:
        signs = {self._sign(x) for x in node.args[1:] if x is not self._graph.zero}
        first, second = (self._bounds[x] for x in node.args[1:])
        return Bound(
            larger_of(first.error, second.error),
            signs.pop() if len(signs) == 1 else 0,
            min(first.low, second.low),
            max(first.high, second.high),
            first.may_vanish or second.may_vanish,
        )


_RULES: dict[str, Callable[[ErrorBound, Node], Bound]] = {
    "constant": ErrorBound._of_constant,
    "pi": ErrorBound._of_constant,
    "input": ErrorBound._of_input,
    "negate": ErrorBound._of_negation,
    "add": ErrorBound._of_sum,
    "subtract": ErrorBound._of_sum,
    "multiply": ErrorBound._of_product,
    "divide": ErrorBound._of_product,
    "exp": ErrorBound._of_exponential,
    "expm1": ErrorBound._of_exponential,
    "log": ErrorBound._of_logarithm,
    "log1p": ErrorBound._of_logarithm,
    "power": ErrorBound._of_power,
    "sqrt": ErrorBound._of_power,
    "gamma": ErrorBound._of_gamma,
    "gamma_head": ErrorBound._of_gamma,
    "gamma_tail": ErrorBound._of_gamma,
    "erfc": ErrorBound._of_erfc,
    "less": ErrorBound._of_comparison,
    "where": ErrorBound._of_choice,
}
