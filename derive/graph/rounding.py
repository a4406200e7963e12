"""Finds conditions under which a formula keeps its digits in floating point, by a running error bound.

Products, quotients and sums of terms of one sign add a few roundings to a relative error, which are counted here, once.
A difference d = a - b multiplies the errors of a and b by about b/d, which depends on the point. So each error is a
constant plus multiples of such *condition numbers*, and the program only has to test that each of those is small
enough. It also tests the signs that the bound assumes, and that no product can leave the range of floats.

Sample points choose among bounds that are all valid, so they affect the speed and never the result. The bound is of
the first order, as in N. J. Higham, Accuracy and Stability of Numerical Algorithms, section 3.3.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_DOWN, ROUND_UP, Context
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from derive.errors import NoClosedFormError
from derive.graph.nodes import Graph, Node, ancestors

if TYPE_CHECKING:
    from numpy.typing import NDArray

    _Floats: TypeAlias = NDArray[np.float64]

# Errors are relative, and in units of the rounding of one operation.
_UNIT = 2.0**-53
# The error that a result may have. The rest of 1e-10 is left to terms of the second order.
_ALLOWED = 8e-11 / _UNIT
# The error that any other value may have, so that the first order holds.
_ALLOWED_ON_THE_WAY = 1e-3 / _UNIT
# The error of an elementary function, also in NumPy's vectorised versions.
_ELEMENTARY = 4
# The error of a special function or a fixed quadrature rule, and its sensitivity to each argument.
_SPECIAL = 60
# The error of an adaptive integral. It aims at 1e-10, and each of its steps doubles the digits.
_ADAPTIVE = 3e-12 / _UNIT
# A fixed rule is accepted if the rule with half of its nodes is this close.
_RULE_TOLERANCE = 1e-12

# Magnitudes are powers of ten. Every product lies within this one and its reciprocal.
_FLOAT_MAGNITUDE = 300
# A factor is held to this one where a product might exceed that.
_FACTOR_MAGNITUDE = 60
# So is a special function, since the sensitivity grows with the logarithm of the value.
_SPECIAL_MAGNITUDE = 20
# A difference that is not 0 is at most this many powers of ten below its smaller term.
_FLOAT_DIGITS = 17
_LARGEST_EXPONENT = 200
# Up to these, the gamma function and the shape of an incomplete one are no more sensitive than `_SPECIAL`.
_LARGEST_GAMMA_ARGUMENT = 12
_LARGEST_SHAPE = 30

# A condition number that stays below this at every sample is replaced by a constant, with room to spare.
_HARMLESS = 2
_ROOM = 1.5
# A sum of terms of one sign takes the larger of their errors, unless that is this large and this many times too large.
_WORTH_WEIGHING = 500
_OVERESTIMATE = 5
# A difference is compared with a constant term, unless the other term gives a bound that is smaller by this factor.
_WORTH_A_PRODUCT = 3
_WORTH_MULTIPLYING = 0.4
# A typical sample is above this share of the samples, which leaves out those beside a tie.
_TYPICAL_SHARE = 0.8


class Samples(NamedTuple):
    """Points at which a formula is tried. The first `near` of them are of the kind that users will ask for."""

    #: Returns the value of a node at each point.
    values: Callable[[Node], _Floats]
    near: int

    def typical(self, values: _Floats | float) -> float:
        """Return a high value of a quantity at the near points."""
        if isinstance(values, float | int):
            return values
        return float(np.sort(np.nan_to_num(values[: self.near], nan=np.inf))[int(_TYPICAL_SHARE * self.near)])


@dataclass(frozen=True, eq=False)
class _ConditionNumber:
    """The quantity `factor` |numerator/divisor|, which the program computes or tests at each point."""

    factor: _Error
    numerator: Node
    divisor: Node
    samples: _Floats


#: An error: the multiple of each condition number, and under None a constant.
_Error: TypeAlias = "Mapping[_ConditionNumber | None, float]"


@dataclass(frozen=True)
class _Bound:
    """What is known of a value wherever the conditions hold."""

    error: _Error
    #: 1 if the value is not negative, -1 if it is not positive, and 0 if that is not known.
    sign: int
    #: The least and the greatest magnitude of the value, unless it is 0.
    low: float
    high: float
    may_vanish: bool = False


@dataclass
class _Limits:
    """What the program tests of one value."""

    #: Limits on the absolute value. A lower limit of 0 excludes 0.
    low: float | None = None
    high: float | None = None
    #: Values that it must exceed.
    floors: list[Node] = field(default_factory=list)


def _combined(*terms: tuple[float, _Error], plus: float = 0) -> _Error:
    """Return a weighted sum of errors, with some more roundings."""
    total: dict[_ConditionNumber | None, float] = {None: plus}
    for weight, error in terms:
        for number, multiple in error.items():
            total[number] = total.get(number, 0) + weight * multiple
    return total


def _larger(first: _Error, second: _Error) -> _Error:
    """Return an error that is at least as large as each of two."""
    return {number: max(first.get(number, 0), second.get(number, 0)) for number in {**first, **second}}


def _at_samples(error: _Error) -> _Floats | float:
    total: _Floats | float = 0.0
    for number, multiple in error.items():
        total = total + multiple * (number.samples if number else 1)
    return total


def _rounded_up(value: float) -> Fraction:
    """Return a positive number rounded up to two digits, so that it prints briefly."""
    return Fraction(Context(2, ROUND_UP).create_decimal(f"{value:.12g}"))


def _rounded_down(value: float) -> Fraction:
    return Fraction(Context(2, ROUND_DOWN).create_decimal(f"{value:.12g}"))


class ErrorBound:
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
        self._integrals = integrals
        self._graph = graph
        self._samples = samples
        self._ranges = ranges
        self._input_error = 2 if rounded else 0
        self._bounds: dict[Node, _Bound] = {}
        self._limits: dict[Node, _Limits] = {}
        #: The largest value that each condition number may have.
        self._caps: dict[_ConditionNumber, float] = {}
        self._computed: dict[_ConditionNumber, Node] = {}
        self._rule_conditions: list[Node] = []

    def typical_error(self, node: Node) -> float:
        """Return the bound on a node's error at a typical point, in roundings."""
        return self._samples.typical(_at_samples(self._bound(node).error))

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
        if self._bounds[result].low < -_FLOAT_MAGNITUDE:
            self._limit_magnitude(result, _FLOAT_MAGNITUDE)
        tests: list[Node] = []
        for number, cap in reversed(list(self._caps.items())):
            if cap < math.inf:
                tests += self._capped(number, cap)
        for node, limits in list(self._limits.items()):
            tests += self._within(node, limits)
        return sorted(dict.fromkeys([*tests, *self._rule_conditions]), key=lambda test: test.index)

    # The conditions

    def _share_out(self, error: _Error) -> None:
        """Divide the allowed error among the condition numbers: half of it evenly, and half by their typical need."""
        spare = _ALLOWED - error[None]
        if spare <= 0:
            raise NoClosedFormError("its formula has too many integrals to keep ten digits")
        needs = {x: min(multiple * self._samples.typical(x.samples), spare) + 1 for x, multiple in error.items() if x}
        for number, need in needs.items():
            share = spare * (1 / len(needs) + need / sum(needs.values())) / 2
            self._caps[number] = min(self._caps[number], share / error[number])

    def _capped(self, number: _ConditionNumber, cap: float) -> Iterator[Node]:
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
            floor = self._as_node(number.factor) * self._absolute(numerator) * _rounded_up(1 / cap)
            self._limits.setdefault(divisor, _Limits()).floors.append(floor)

    def _within(self, node: Node, limits: _Limits) -> Iterator[Node]:
        """Yield the tests of one value's limits."""
        graph = self._graph
        size = self._absolute(node)
        if limits.low or (limits.low == 0 and not limits.floors):
            yield graph.less(graph.lift(_rounded_up(limits.low)), size)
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

    def _as_node(self, error: _Error) -> Node:
        """Return the node that computes an error."""
        graph = self._graph
        terms = []
        for number, multiple in error.items():
            if number and number not in self._computed:
                ratio = self._absolute(number.numerator) / self._absolute(number.divisor)
                self._computed[number] = self._as_node(number.factor) * ratio
            if multiple:
                # Each multiple is at most 1, and is worth a multiplication only if it is well below that.
                factor = 1 if number and multiple > _WORTH_MULTIPLYING else _rounded_up(multiple)
                terms.append(factor * (self._computed[number] if number else graph.one))
        return graph.total(terms)

    # Signs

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
        else:
            self._limit(node, low=0)

    @staticmethod
    def _trusted(values: _Floats, error: _Error) -> _Floats:
        """Return those samples of a value that are not spoiled by their error."""
        return values[np.isfinite(values) & (_at_samples(error) < _ALLOWED_ON_THE_WAY)]

    # The bounds

    def _bound(self, node: Node) -> _Bound:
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

    def _condition_number(self, factor: _Error, numerator: Node, divisor: Node, is_share: bool = False) -> _Error:
        """Return the error `factor` |numerator/divisor|. A term's share of a sum is below 1, and needs no test."""
        weight = max(factor.values())
        if not weight:
            return {None: 0}
        factor = {number: multiple / weight for number, multiple in factor.items()}
        ratios = np.abs(self._samples.values(numerator) / self._samples.values(divisor))
        trusted = self._trusted(ratios, self._bound(numerator).error)
        cap = _ROOM * max(trusted.max(initial=0), 1 / _ROOM)
        if cap <= _ROOM * _HARMLESS and not is_share:
            self._caps[_ConditionNumber({None: 1}, numerator, divisor, ratios)] = cap
            return _combined((weight * cap, factor))
        number = _ConditionNumber(factor, numerator, divisor, _at_samples(factor) * ratios)
        self._caps[number] = math.inf if is_share else _ALLOWED_ON_THE_WAY / weight
        return {None: 0, number: weight}

    def _of_constant(self, node: Node) -> _Bound:
        value = math.pi if node.op == "pi" else node.data
        if value and not 10.0**-_FLOAT_MAGNITUDE < abs(value) < 10.0**_FLOAT_MAGNITUDE:
            raise NoClosedFormError("its formula has a number beyond the range of floats")
        magnitude = math.log10(abs(value)) if value else 0
        is_exact = node.op == "constant" and Fraction(float(value)) == value
        return _Bound({None: 0 if is_exact else 1}, -1 if value < 0 else 1, magnitude, magnitude, not value)

    def _of_input(self, node: Node) -> _Bound:
        lowest, limit = self._ranges[node]
        magnitude = math.log10(limit)
        # A parameter that may be 0 is no rate, and one so small that it underflows does that in any formula.
        low = math.log10(lowest) if lowest > 0 else -magnitude
        return _Bound({None: self._input_error}, int(lowest >= 0), low, magnitude, may_vanish=lowest <= 0)

    def _of_negation(self, node: Node) -> _Bound:
        bound = self._bounds[node.args[0]]
        return replace(bound, sign=-bound.sign)

    def _of_product(self, node: Node) -> _Bound:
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
            if max(high, -low) <= _FLOAT_MAGNITUDE:
                break
            if factor is None:
                raise NoClosedFormError("its formula has a number beyond the range of floats")
            self._limit_magnitude(factor, _FACTOR_MAGNITUDE)
        error = _combined((1, first.error), (1, second.error), plus=1)
        return _Bound(error, first.sign * second.sign, low, high, first.may_vanish or second.may_vanish)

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

    def _of_sum(self, node: Node) -> _Bound:
        """Bound a sum or a difference."""
        first_sign, second_sign = map(self._sign, node.args)
        if node.op == "subtract":
            second_sign = -second_sign
        first, second = (self._bounds[x] for x in node.args)
        high = max(first.high, second.high) + math.log10(2)
        if first_sign * second_sign <= 0:
            error = self._error_of_difference(node)
            is_exact = error == {None: 1}
            return _Bound(error, 0, min(first.low, second.low) - _FLOAT_DIGITS, high, may_vanish=is_exact)
        lows = [x.low for x in (first, second) if not x.may_vanish]
        low = max(lows, default=min(first.low, second.low))
        return _Bound(self._error_of_like_terms(node), first_sign, low, high, may_vanish=not lows)

    def _weighed(self, node: Node, term: Node, other: Node, are_alike: bool) -> _Floats:
        """Return, at the samples, the bound on a sum's error that uses the share of one of its two terms."""
        error, others_error = (_at_samples(self._bounds[x].error) for x in (term, other))
        share = np.abs(self._samples.values(term) / self._samples.values(node))
        return others_error + share * (error if are_alike else error + others_error)

    def _error_of_difference(self, node: Node) -> _Error:
        """Return e_b + (e_a + e_b) |a/d| for d = a ± b, which holds since |b| ≤ |a| + |d|. Either term may be a."""

        def cost(terms: tuple[Node, ...]) -> float:
            typical = self._samples.typical(self._weighed(node, terms[0], terms[1], are_alike=False)) + _ELEMENTARY
            return typical if terms[0].op == "constant" else typical * _WORTH_A_PRODUCT

        term, other = min(node.args[::-1], node.args, key=cost)
        error, others_error = (self._bounds[x].error for x in (term, other))
        magnified = self._condition_number(_combined((1, error), (1, others_error)), term, node)
        return _combined((1, others_error), (1, magnified), plus=1)

    def _error_of_like_terms(self, node: Node) -> _Error:
        """Return the error of a sum whose terms have one sign. A small term with a large error is weighed."""
        typical = self._samples.typical
        other, term = sorted(node.args, key=self.typical_error)
        error, others_error = (self._bounds[x].error for x in (term, other))
        larger = _larger(error, others_error)
        weighed = typical(self._weighed(node, term, other, are_alike=True))
        if typical(_at_samples(larger)) < max(_WORTH_WEIGHING, _OVERESTIMATE * weighed):
            return _combined((1, larger), plus=1)
        return _combined((1, others_error), (1, self._condition_number(error, term, node, is_share=True)), plus=1)

    def _of_exponential(self, node: Node) -> _Bound:
        """Bound exp(x), whose sensitivity is |x|, or exp(x) - 1, whose sensitivity is at most 1 for x < 0."""
        (exponent,) = node.args
        sign = self._sign(exponent)
        bound = self._bounds[exponent]
        if node.op == "expm1" and sign < 0:
            error = _combined((1, bound.error), plus=_ELEMENTARY)
            return _Bound(error, -1, min(bound.low, 0) - 1, 0, bound.may_vanish)
        self._limit(exponent, high=_LARGEST_EXPONENT)
        magnitude = _LARGEST_EXPONENT / math.log(10)
        if exponent.op == "constant":
            magnitude = abs(exponent.data) / math.log(10)
        error = _combined((1, self._condition_number(bound.error, exponent, self._graph.one)), plus=_ELEMENTARY)
        if node.op == "expm1":
            return _Bound(
                _combined((1, error), (1, bound.error)), sign, min(bound.low, 0) - 1, magnitude, bound.may_vanish
            )
        return _Bound(error, 1, 0 if sign > 0 else -magnitude, 0 if sign < 0 else magnitude)

    def _of_logarithm(self, node: Node) -> _Bound:
        """Bound log(x), whose sensitivity is 1/|log(x)|, or log(1 + x), whose sensitivity is below 2 for x > -1/2."""
        (argument,) = node.args
        if node.op == "log":
            self.require_positive(argument)
            error = self._condition_number(self._bounds[argument].error, self._graph.one, node)
            return _Bound(_combined((1, error), plus=_ELEMENTARY), 0, -_FLOAT_DIGITS, 3, may_vanish=True)
        sign = self._sign(argument)
        if sign <= 0:
            self._limit(argument, high=1 / 2)
        bound = self._bounds[argument]
        return _Bound(_combined((2, bound.error), plus=_ELEMENTARY), sign, min(bound.low, 0) - 1, 3, bound.may_vanish)

    def _of_power(self, node: Node) -> _Bound:
        """Bound x^y, whose sensitivity is |y| to x, and the logarithm of the value to y."""
        base = node.args[0]
        exponent = node.args[1] if node.op == "power" else self._graph.lift(Fraction(1, 2))
        sign = int(self._sign(base) > 0)
        bound, of_exponent = self._bounds[base], self._bound(exponent)
        if exponent.op == "constant":
            error = _combined((abs(float(exponent.data)), bound.error), plus=_ELEMENTARY)
            low, high = sorted(float(exponent.data) * x for x in (bound.low, bound.high))
        else:
            error = _combined((1, self._condition_number(bound.error, exponent, self._graph.one)), plus=_ELEMENTARY)
            low, high = -math.inf, math.inf
        if not bound.sign or bound.may_vanish or of_exponent.error != {None: 0} or max(high, -low) > _FLOAT_MAGNITUDE:
            # A value that underflows does no harm in a sum. A product will limit it from below.
            self._bounds[node] = _Bound(error, sign, -math.inf, math.inf, may_vanish=True)
            self._limit(node, high=10.0**_SPECIAL_MAGNITUDE)
            if of_exponent.error != {None: 0}:
                self._bounds[node] = self._of_special(node, [exponent], error, sign)
            return self._bounds[node]
        return _Bound(error, sign, low, high)

    def _of_special(self, node: Node, arguments: Iterable[Node], own_error: _Error, sign: int = 1) -> _Bound:
        """Bound a function whose sensitivity to its arguments is limited once its magnitude is."""
        errors = ((_SPECIAL, self._bound(argument).error) for argument in arguments)
        self._bounds[node] = _Bound(_combined((1, own_error), *errors, plus=_SPECIAL), sign, -math.inf, math.inf)
        self._limit_magnitude(node, _SPECIAL_MAGNITUDE)
        return self._bounds[node]

    def _of_gamma(self, node: Node) -> _Bound:
        """Bound the gamma function, or an incomplete one."""
        for argument in node.args:
            self.require_positive(argument)
        self._limit(node.args[0], high=_LARGEST_GAMMA_ARGUMENT if node.op == "gamma" else _LARGEST_SHAPE)
        if node.op != "gamma":
            return self._of_special(node, node.args, {None: 2 * _SPECIAL})
        bound = self._bounds[node.args[0]]
        return _Bound(_combined((_SPECIAL / 2, bound.error), plus=_SPECIAL), 1, -1, max(8, -bound.low))

    def _of_erfc(self, node: Node) -> _Bound:
        return self._of_special(node, node.args * 2, {})

    def _of_integral(self, node: Node) -> _Bound:
        """Bound an integral, which is adaptive or by a fixed rule."""
        if node.op != "item" or node.args[0].op != "trapezoid":
            return self._of_special(node, self._integrals[node], {None: _ADAPTIVE})
        estimate = self._graph.item(node.args[0], 1)
        self._rule_conditions.append(self._graph.less(estimate, node * _rounded_up(_RULE_TOLERANCE)))
        return self._of_special(node, self._integrals[node], {})

    def _of_comparison(self, node: Node) -> _Bound:
        """Require that rounding cannot decide a comparison."""
        self.require_apart(node.args[0] - node.args[1])
        return _Bound({None: 0}, 1, 0, 0, may_vanish=True)

    def _of_choice(self, node: Node) -> _Bound:
        signs = {self._sign(x) for x in node.args[1:] if x is not self._graph.zero}
        first, second = (self._bounds[x] for x in node.args[1:])
        return _Bound(
            _larger(first.error, second.error),
            signs.pop() if len(signs) == 1 else 0,
            min(first.low, second.low),
            max(first.high, second.high),
            first.may_vanish or second.may_vanish,
        )


_RULES: dict[str, Callable[[ErrorBound, Node], _Bound]] = {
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
