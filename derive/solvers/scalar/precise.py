"""Evaluates graph nodes to any number of digits: exactly while values are short fractions, then in ball arithmetic.

A *ball* is a midpoint with a radius that bounds its error, as FLINT's type `arb` has. The operations here are the
counterparts of those in `runtime/operations.py`.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from typing import TypeAlias

from flint import arb, arb_mat, ctx, fmpq

from derive.errors import DeriveError
from derive.graph.exponentials import generator
from derive.graph.nodes import OPERATORS
from derive.graph.routine import Routine
from derive.solvers.runtime.constants import _Quadrature, _Squaring
from derive.solvers.scalar.interpreter import Arithmetic, Function, interpret

#: An exact fraction, or a ball.
Number: TypeAlias = fmpq | arb

_LONGEST_FRACTION = 2000  # Exact fractions grow with each operation, so one of more bits becomes a ball.
_LARGEST_INTEGER_POWER = 10**6  # Repeated squaring takes a step for each bit of the exponent.
_BITS_PER_DIGIT = 3.33  # log2(10), rounded up.
_BITS_PER_E = 1.45  # log2(e), rounded up.
_SPARE_BITS = 10  # A result has this many bits more than its digits need.
_RULE_BITS = 12  # An integral has this many bits more than a result.
_WORKING_BITS = 64  # Each step has this many bits more than an integral.
_ATTEMPTS = 7  # Each attempt doubles the bits.
_ATTEMPTS_WITH_INTEGRALS = 3  # These are fewer, since more bits take more nodes too.
_SPARE_SQUARINGS = 2  # A matrix is halved this many times more than its norm needs.
_BITS_PER_STATE = 8  # The entry for a long path is tiny, so it needs more bits to show.
_QUIET_NODES = 2  # Balls do not overflow, so the nodes go outward until this many in a row add nothing,
_LEAST_REACH = 2  # but at least to this |u|,
_MOST_REACH = 12  # and at most to this one.
_HALVINGS = 14  # The most halvings of the step. More digits take a finer step than floating point does.
_INNER_HALVINGS = 9  # The same, for an inner integral.
# The operations that are methods of a ball, under the same names.
_BALL_METHODS = "exp", "expm1", "log", "log1p", "sqrt", "cos", "sin", "erfc", "lgamma", "digamma"
_NAN = arb("nan")
_PRECISION_LOCK = threading.RLock()


@contextmanager
def working_precision(bits: int) -> Iterator[None]:
    """Set the precision of balls within a context. FLINT has one for the whole process, so threads take turns."""
    with _PRECISION_LOCK, ctx.workprec(bits):
        yield


def _exact_while_short(operation: Callable[[Number, Number], Number]) -> Callable[[Number, Number], Number]:
    """Return an operation that turns its result into a ball if that is too long a fraction."""

    def apply(a: Number, b: Number) -> Number:
        result = operation(a, b)
        return arb(result) if type(result) is fmpq and result.height_bits() > _LONGEST_FRACTION else result

    return apply


def _is_infinite(x: Number) -> bool:
    return type(x) is arb and not x.is_finite() and not x.is_nan() and x.rad().is_finite()


def _divide(a: Number, b: Number) -> Number:
    if b == 0:
        if a > 0:
            return arb("inf")
        return arb("-inf") if a < 0 else _NAN
    return fmpq(0) if _is_infinite(b) and not _is_infinite(a) else a / b


def _power(base: Number, exponent: Number) -> Number:
    if type(exponent) is fmpq and exponent.q == 1 and abs(exponent) < _LARGEST_INTEGER_POWER:
        integer = int(exponent.p)
        stays_short = type(base) is fmpq and base.height_bits() * abs(integer) < _LONGEST_FRACTION
        value = (base if stays_short else arb(base)) ** abs(integer)
        return value if integer >= 0 else _divide(fmpq(1), value)
    return fmpq(0) if base == 0 and exponent > 0 else arb(base) ** arb(exponent)


def _midpoint(x: Number) -> Number:
    return x.mid() if type(x) is arb else x


def _gap(a: Number, b: Number) -> Number:
    """Return a - b, or exactly 0 if the two cannot be told apart."""
    gap = _exact_while_short(operator.sub)(a, b)
    return fmpq(0) if type(gap) is arb and gap.is_finite() and gap.contains(0) else gap


def _convolve(a: Number, b: Number, time: Number) -> Number:
    """Return (exp(-a t) - exp(-b t))/(b - a), also where a is near b."""
    slow, fast = (b, a) if _midpoint(a) > _midpoint(b) else (a, b)
    spread = arb((fast - slow) * time)
    mean_decay = -(-spread).expm1() / spread if spread > 0 else (-spread / 2).exp()
    return arb(-slow * time).exp() * time * mean_decay


def _propagate(
    groups: Sequence[int],
    places: Sequence[tuple[int, int]],
    wanted: Sequence[tuple[int, int]],
    operands: Sequence[Number],
) -> list[Number]:
    """Return the `wanted` entries of exp(A t). The operands are t, the leaks, and the entry of A at each place."""
    size = len(groups)
    time = operands[0]
    matrix = arb_mat(size, size)
    rates = dict(zip(places, operands[1 + size :], strict=True))
    for (i, j), entry in generator(rates, operands[1 : 1 + size], groups).items():
        matrix[i, j] = entry
    matrix *= arb(time)
    norm = sum((abs(matrix[i, i]) for i in range(size)), arb(_Squaring.STEPS_PER_STATE * size))
    if not norm.is_finite():
        return [_NAN] * len(wanted)
    squarings = int(float(norm.log().mid()) * _BITS_PER_E) + _SPARE_SQUARINGS
    with ctx.workprec(ctx.prec + 2 * squarings + _BITS_PER_STATE * size):  # Each squaring doubles the error.
        power = (matrix * arb(2) ** -squarings).exp()
        for _ in range(squarings):
            power *= power
    return [power[i, j] for i, j in wanted]


def _integrate(bits: int, integrand: Function, captured: Sequence[Number], outermost: bool, paired: bool) -> list[arb]:
    """Integrate over the real line by double-exponential quadrature, halving the step until this many bits agree.

    If `paired`, the later half of the results are sizes, by which the errors of the earlier half are measured too.
    """

    def terms(u: arb) -> list[arb]:
        return [value * arb.pi() * u.cosh() for value in integrand(arb.pi() * u.sinh(), *captured)]

    def error_scales(masses: list[arb]) -> list[arb]:
        return _added(masses, masses[len(masses) // 2 :] * 2) if paired else masses

    step = arb(_Quadrature.FIRST_STEP)
    tolerance = arb(2) ** -bits
    totals = terms(arb(0))
    masses = _magnitudes(totals)
    ends = []
    for direction in (-1, 1):
        count = quiet_nodes = 0
        while quiet_nodes < _QUIET_NODES or count * step < _LEAST_REACH:
            count += 1
            if count * step > _MOST_REACH:
                return [_NAN] * len(totals)
            values = terms(direction * count * step)
            totals = _added(totals, values)
            masses = _added(masses, _magnitudes(values))
            is_quiet = all(
                magnitude <= scale * tolerance and (scale > 0 or count * step > _Quadrature.REACH)
                for magnitude, scale in zip(_magnitudes(values), error_scales(masses), strict=True)
            )
            quiet_nodes = quiet_nodes + 1 if is_quiet else 0
        ends.append(direction * (count - 1))
    for level in range(_HALVINGS if outermost else _INNER_HALVINGS):
        previous = [total * step for total in totals]
        for k in range(ends[0] * 2**level, ends[1] * 2**level):
            values = terms((k + 0.5) * step)
            totals = _added(totals, values)
            masses = _added(masses, _magnitudes(values))
        step /= 2
        changes = _magnitudes([total * step - old for total, old in zip(totals, previous, strict=True)])
        has_converged = all(
            change <= scale * step * tolerance for change, scale in zip(changes, error_scales(masses), strict=True)
        )
        if has_converged and step <= _Quadrature.COARSEST_STEP:
            break
    return [
        total * step + arb(0, change + mass * step * tolerance)
        for total, change, mass in zip(totals, changes, masses, strict=True)
    ]


def _magnitudes(balls: Sequence[arb]) -> list[arb]:
    return [abs(ball).mid() for ball in balls]


def _added(a: Sequence[Number], b: Sequence[Number]) -> list[Number]:
    return [x + y for x, y in zip(a, b, strict=True)]


def _arithmetic(bits: int) -> Arithmetic:
    """Return the arithmetic of fractions and balls, with integrals that are good to this many bits."""
    return Arithmetic(
        lambda value: fmpq(value.numerator, value.denominator),
        {
            **{op: _exact_while_short(OPERATORS[op]) for op in ("add", "subtract", "multiply")},
            "divide": _exact_while_short(_divide),
            "negate": operator.neg,
            "power": _power,
            "abs": abs,
            "gap": _gap,
            "unbounded": lambda: arb("inf"),
            "undefined": lambda: _NAN,
            "less": lambda a, b: _midpoint(a) < _midpoint(b),
            "negligible": lambda leaving, _time: leaving == 0,
            "where": lambda condition, then, otherwise: then if condition else otherwise,
            "infinity": lambda: arb("inf"),
            "pi": arb.pi,
            **{name: lambda x, name=name: getattr(arb(x), name)() for name in _BALL_METHODS},
            "gamma_tail": lambda shape, x: arb(x).gamma_upper(arb(shape), regularized=1),
            "gamma_head": lambda shape, x: arb(x).gamma_lower(arb(shape), regularized=1),
            "finite": lambda x: x if type(x) is fmpq or x.is_finite() else fmpq(0),
            "convolve": _convolve,
            "propagate": _propagate,
            "integrate": partial(_integrate, bits),
        },
    )


def evaluate_precisely(
    routine: Routine, inputs: Callable[[Arithmetic], Sequence[Number]], digits: int
) -> list[Decimal]:
    """Return the outputs to this many significant digits, raising the precision until they are certain."""
    wanted = int(digits * _BITS_PER_DIGIT) + _SPARE_BITS
    for attempt in range(_ATTEMPTS_WITH_INTEGRALS if routine.uses("integrate") else _ATTEMPTS):
        bits = (wanted + _RULE_BITS) * 2**attempt
        with working_precision(bits + _WORKING_BITS):
            arithmetic = _arithmetic(bits)
            balls = [arb(x) for x in interpret(routine, arithmetic)(*inputs(arithmetic))]
            if all(_is_infinite(x) or (x.is_finite() and x.rel_accuracy_bits() >= wanted) for x in balls):
                break
    with working_precision(bits + _WORKING_BITS):
        return [_decimal(ball, digits, wanted) for ball in balls]


def _decimal(ball: arb, digits: int, wanted: int) -> Decimal:
    """Return a ball as a decimal with this many digits, or refuse it if fewer than the `wanted` bits are certain."""
    if not ball.is_finite():
        return Decimal(float(ball.mid())) if _is_infinite(ball) else Decimal("NaN")
    if ball.contains(0) and ball.rad() < arb(2) ** (-2 * wanted):
        return Decimal(0)
    if ball.rel_accuracy_bits() < wanted:
        raise DeriveError(f"a value could not be computed to {digits} digits")
    try:
        return Decimal(ball.mid().str(digits, radius=False, more=True))
    except ArithmeticError:
        raise DeriveError("a value is too large or too small to write down") from None
