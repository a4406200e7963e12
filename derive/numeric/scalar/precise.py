"""Evaluation to any number of digits: exact while values are short fractions, then in ball arithmetic."""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from flint import arb, arb_mat, ctx, fmpq

from derive.errors import DeriveError
from derive.formula.routine import Routine
from derive.numeric.scalar.interpreter import Arithmetic, interpret

_LONGEST_FRACTION = 2000
_NAN = arb("nan")
_PRECISION_LOCK = threading.RLock()


@contextmanager
def working_precision(bits: int) -> Iterator[None]:
    """FLINT has one precision for the whole process, so threads take turns."""
    with _PRECISION_LOCK, ctx.workprec(bits):
        yield


def _exactly(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        result = operation(a, b)
        return arb(result) if type(result) is fmpq and result.height_bits() > _LONGEST_FRACTION else result

    return apply


def _is_infinite(x: Any) -> bool:
    return type(x) is arb and not x.is_finite() and not x.is_nan() and x.rad().is_finite()


def _divide(a: Any, b: Any) -> Any:
    if b == 0:
        return arb("inf") if a > 0 else arb("-inf") if a < 0 else _NAN
    return fmpq(0) if _is_infinite(b) and not _is_infinite(a) else a / b


def _power(base: Any, exponent: Any) -> Any:
    if type(exponent) is fmpq and exponent.q == 1 and abs(exponent) < 10**6:
        whole = int(exponent.p)
        short = type(base) is fmpq and base.height_bits() * abs(whole) < _LONGEST_FRACTION
        value = (base if short else arb(base)) ** abs(whole)
        return value if whole >= 0 else _divide(fmpq(1), value)
    return fmpq(0) if base == 0 and exponent > 0 else arb(base) ** arb(exponent)


def _middle(x: Any) -> Any:
    return x.mid() if type(x) is arb else x


def _gap(a: Any, b: Any) -> Any:
    gap = _exactly(operator.sub)(a, b)
    return fmpq(0) if type(gap) is arb and gap.is_finite() and gap.contains(0) else gap


def _convolve(a: Any, b: Any, time: Any) -> Any:
    slow, fast = (b, a) if _middle(a) > _middle(b) else (a, b)
    spread = arb((fast - slow) * time)
    return arb(-slow * time).exp() * time * (-(-spread).expm1() / spread if spread > 0 else (-spread / 2).exp())


def _propagate(
    groups: Sequence[int], places: Sequence[tuple[int, int]], wanted: Sequence[tuple[int, int]], operands: Sequence[Any]
) -> list[Any]:
    size, time = len(groups), operands[0]
    matrix = arb_mat(size, size)
    for i in range(size):
        matrix[i, i] = -operands[1 + i]
    for (i, j), rate in zip(places, operands[1 + size :], strict=True):
        matrix[i, j] = rate
        if groups[i] == groups[j]:
            matrix[i, i] -= rate
    matrix *= arb(time)
    # Squaring doubles the error, and rare paths need many steps before they are seen at all.
    norm = sum((abs(matrix[i, i]) for i in range(size)), arb(4 * size))
    if not norm.is_finite():
        return [_NAN] * len(wanted)
    squarings = int(float(norm.log().mid()) * 1.45) + 2
    with ctx.workprec(ctx.prec + 2 * squarings + 8 * size):
        power = (matrix * arb(2) ** -squarings).exp()
        for _ in range(squarings):
            power *= power
    return [power[i, j] for i, j in wanted]


def _integrator(bits: int) -> Callable[..., list[Any]]:
    """Return the rule of the floating-point runtime, refined until this many bits agree."""
    tolerance = arb(2) ** -bits

    def integrate(
        integrand: Callable[..., list[Any]], captured: Sequence[Any], outermost: bool, paired: bool
    ) -> list[Any]:
        def terms(u: Any) -> list[Any]:
            return [value * arb.pi() * u.cosh() for value in integrand(arb.pi() * u.sinh(), *captured)]

        def sizes(values: Sequence[Any]) -> list[Any]:
            return [abs(value).mid() for value in values]

        def measures(mass: list[Any]) -> list[Any]:
            return _added(mass, mass[len(mass) // 2 :] * 2) if paired else mass

        step, total = arb(0.25), terms(arb(0))
        mass, ends = sizes(total), []
        for direction in (-1, 1):
            count = quiet = 0
            while quiet < 2 or count < 8:
                count += 1
                if count > 48:
                    return [_NAN] * len(total)
                values = terms(direction * count * step)
                total, mass = _added(total, values), _added(mass, sizes(values))
                small = all(
                    x <= m * tolerance and (m > 0 or count > 24)
                    for x, m in zip(sizes(values), measures(mass), strict=True)
                )
                quiet = quiet + 1 if small else 0
            ends.append(direction * (count - 1))
        for level in range(14):
            before = [value * step for value in total]
            for k in range(ends[0] * 2**level, ends[1] * 2**level):
                values = terms((k + 0.5) * step)
                total, mass = _added(total, values), _added(mass, sizes(values))
            step /= 2
            changes = sizes([value * step - old for value, old in zip(total, before, strict=True)])
            settled = all(x <= m * step * tolerance for x, m in zip(changes, measures(mass), strict=True))
            if level and (settled or (level > 7 and not outermost)):
                break
        return [
            x * step + arb(0, change + m * step * tolerance) for x, change, m in zip(total, changes, mass, strict=True)
        ]

    return integrate


def _added(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    return [x + y for x, y in zip(a, b, strict=True)]


def _of_ball(method: str) -> Callable[[Any], Any]:
    return lambda x: getattr(arb(x), method)()


def _arithmetic(bits: int) -> Arithmetic:
    return Arithmetic(
        lambda value: fmpq(value.numerator, value.denominator),
        {
            "add": _exactly(operator.add),
            "subtract": _exactly(operator.sub),
            "multiply": _exactly(operator.mul),
            "divide": _exactly(_divide),
            "negate": operator.neg,
            "power": _power,
            "abs": abs,
            "gap": _gap,
            "unbounded": lambda: arb("inf"),
            "undefined": lambda: _NAN,
            "less": lambda a, b: _middle(a) < _middle(b),
            "negligible": lambda leaving, _time: leaving == 0,
            "where": lambda condition, then, otherwise: then if condition else otherwise,
            "infinity": lambda: arb("inf"),
            "pi": arb.pi,
            **{name: _of_ball(name) for name in ("exp", "expm1", "log", "sqrt", "erfc", "lgamma", "digamma")},
            "gamma_tail": lambda shape, x: arb(x).gamma_upper(arb(shape), regularized=1),
            "gamma_head": lambda shape, x: arb(x).gamma_lower(arb(shape), regularized=1),
            "finite": lambda x: x if type(x) is fmpq or x.is_finite() else fmpq(0),
            "convolve": _convolve,
            "propagate": _propagate,
            "integrate": _integrator(bits),
        },
    )


def evaluate_precisely(routine: Routine, inputs: Callable[[Arithmetic], Sequence[Any]], digits: int) -> list[Decimal]:
    """Return the outputs to this many significant digits, raising the precision until they are certain."""
    wanted = int(digits * 3.33) + 10
    for attempt in range(3 if routine.uses("integrate") else 7):
        bits = (wanted + 12) * 2**attempt
        with working_precision(bits + 64):
            arithmetic = _arithmetic(bits)
            balls = [arb(x) for x in interpret(routine, arithmetic)(*inputs(arithmetic))]
            if all(_is_infinite(x) or (x.is_finite() and x.rel_accuracy_bits() >= wanted) for x in balls):
                break
    with working_precision(bits + 64):
        return [_decimal(ball, digits, wanted) for ball in balls]


def _decimal(ball: Any, digits: int, wanted: int) -> Decimal:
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
