"""The numbers at which a derivation is judged: typical values for its rounding errors, and its special cases."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

import sympy

from derive.algebra.atoms import ALL_TIME, Expr, Indicator, Moment, Pdf, Survival, Transform, t
from derive.algebra.integrals import split_term
from derive.model.explicit import ExplicitModel
from derive.simplify.conversion import Converter
from derive.simplify.terms import CALL, LEAF, PRIME, SUM, Term
from derive.solvers.symbolic.naming import dimensions_of

# The model's rates are drawn together until the largest is at most this many times the least. Otherwise floating point
# would lose the differences in the kernel.
_WIDEST_RATIO = 10_000
# A formula should also bear rounding where the clocks are this many times as fast as in the model.
_SPEED_UP = 15
# Each rate is moved by this share more than the one before, so that no two are equal.
_SEPARATION = 0.03


def _typical_rates(model: ExplicitModel) -> dict[Expr | str, float]:
    """Return each rate, and the reciprocal of each time and each clock's mean, relative to the largest."""
    dimensions = dimensions_of(model)

    def value(expression: Expr | None) -> float:
        number = None if expression is None else model.value_of(expression)
        return float(number) if number is not None and number.is_finite and number > 0 else 0

    rates: dict[Expr | str, float] = {x: value(x) and value(x) ** -power for x, power in dimensions.items() if power}
    known = [rate for rate in rates.values() if rate] or [1]
    rates = {x: rate or min(known) for x, rate in rates.items()}
    for name, clock in model.clocks.items():
        mean = value(clock.law.moment(1))
        rates[name] = _SPEED_UP / mean if mean else 10 * max(known)
    logs = {x: math.log(rate) for x, rate in rates.items()}
    highest = max(logs.values(), default=0)
    compression = min(1, math.log(_WIDEST_RATIO) / (highest - min(logs.values(), default=0) or 1))
    ranked = sorted(logs, key=lambda x: (logs[x], str(x)))
    return {x: math.exp((logs[x] - highest) * compression) * (1 + _SEPARATION * k) for k, x in enumerate(ranked)}


def stiffness(model: ExplicitModel) -> float:
    """Return the ratio of the largest typical rate to the least."""
    rates = _typical_rates(model).values()
    return max(rates, default=1) / min(rates, default=1)


def converter_for(model: ExplicitModel) -> Converter:
    """Return a converter whose magnitudes follow the model's values."""
    dimensions = dimensions_of(model)
    typical = _typical_rates(model)
    probabilities = [x for x, power in dimensions.items() if not power]
    magnitudes = dict.fromkeys(probabilities, 1 / (1 + len(probabilities)))
    magnitudes |= {x: typical[x] ** -power for x, power in dimensions.items() if power}
    return Converter(magnitudes, {name: 1 / typical[name] for name in model.clocks})


def special_cases(model: ExplicitModel, terms: Sequence[Term], probabilities: Collection[Expr]) -> list[dict[int, int]]:
    """Return the points at which a formula should give its limit by substitution. The model's values come first.

    `terms` are all the subterms of the equations. A point maps the fingerprints of some unknowns to other values.
    """
    symbols = {x.value: x.data for x in terms if x.kind is LEAF and x.data.is_Symbol}
    numbers = {value: model.value_of(symbol) for value, symbol in symbols.items()}
    points = [
        {value: x.p * pow(x.q, -1, PRIME) % PRIME for value, x in numbers.items() if x is not None and x.is_Rational}
    ]

    points += [{value: 0} for value, symbol in symbols.items() if symbol in probabilities]
    # A weight such as 1 - p - q may be 0, through any of the symbols that it subtracts, or through that one alone.
    for term in terms:
        if term.kind is SUM and any(item.value == 1 for item, _ in term.items):
            subtracted = [x.value for x, sign in term.items if x.value in symbols and sign < 0]
            points += [{value: (value + term.value) % PRIME} for value in subtracted]
            if len(subtracted) == len(term.items) - 1:
                points += [dict.fromkeys(subtracted, 0) | {value: 1} for value in subtracted]
    points += [{value: 1} for value, symbol in symbols.items() if symbol in probabilities and {value: 1} not in points]

    points += [_with_instant_clocks(terms, clocks) for clocks in (*([x] for x in model.clocks), list(model.clocks))]
    indicators = [x.value for x in terms if x.kind is CALL and x.data.function is Indicator]
    points += [dict.fromkeys(indicators, 0), dict.fromkeys(indicators, 1)]
    distinct = {frozenset(point.items()): point for point in points[1:] if point}
    return [points[0], *distinct.values()]


def _with_instant_clocks(terms: Iterable[Term], clocks: Collection[str]) -> dict[int, int]:
    """Return the point at which some clocks take no time."""
    point = {}
    for term in terms:
        if term.kind is CALL and term.data.function is Transform:
            clock, order = term.data.fixed
            if clock.name in clocks:
                point[term.value] = int(order == 0)
        elif isinstance(term.data, Moment) and term.data.clock in clocks:
            point[term.value] = 0
        elif isinstance(term.data, sympy.Integral) and term.data.limits == (ALL_TIME,):
            _, power, _, weight = split_term(term.data.function, t)
            instant = [x for x in sympy.Mul.make_args(weight) if isinstance(x, Pdf | Survival) and x.clock in clocks]
            if len(instant) == 1:
                point[term.value] = int(isinstance(instant[0], Pdf) and power == 0)
    return point
