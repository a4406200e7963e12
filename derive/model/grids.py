"""Reads `NAME=VALUES` for sweeps: a list `0,0.5` or a range `0.1:1:0.1` that includes its end."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from derive import limits
from derive.errors import TextError, suggest
from derive.formula.atoms import Expr
from derive.model.parser import parse_number
from derive.model.text import canonical_name, quoted


def known_name(name: str, known: Iterable[str], what: str) -> str:
    """Return the spelling that the model uses for a parameter, clock or measure."""
    spelling, names = canonical_name(name), list(known)
    for candidate in (spelling, spelling.removesuffix("_")):
        if candidate in names:
            return candidate
    hint = suggest(spelling, names) or (f"; the model has {', '.join(names[:12])}" if names else "")
    raise TextError(f"{quoted(name)} is not a {what}{hint}")


def exact_value(value: Any) -> Fraction:
    number: Expr = parse_number(value)
    return Fraction(number.p, number.q) if number.is_Rational else Fraction(float(number))


def grid_values(value: Any, most: int = limits.SWEEP_POINTS) -> list[float]:
    if isinstance(value, str) and ":" in value:
        return _range(value, most)
    items = value.split(",") if isinstance(value, str) else list(value) if isinstance(value, Iterable) else [value]
    if not 0 < len(items) <= most:
        raise TextError(f"give between 1 and {most:,} values")
    return [
        float(item) if isinstance(item, float) and math.isfinite(item) else float(exact_value(item)) for item in items
    ]


def _range(text: str, most: int) -> list[float]:
    if text.count(":") != 2:
        raise TextError("a range is start:end:step, such as 0.1:1:0.1")
    start, end, step = map(exact_value, text.split(":"))
    if step == 0 or (end - start) / step < 0:
        raise TextError(f"the step of {quoted(text)} does not lead from its start to its end")
    count = math.floor((end - start) / step) + 1
    if count > most:
        raise TextError(f"the range {quoted(text)} has more than the limit of {most:,} points")
    first, stride, scale = (
        start.numerator * step.denominator,
        step.numerator * start.denominator,
        start.denominator * step.denominator,
    )
    return [(first + k * stride) / scale for k in range(count)]


def read_grid(
    vary: Mapping[str, Any], parameters: Iterable[str], most: int = limits.SWEEP_POINTS
) -> dict[str, list[float]]:
    known = [*parameters, "t"]
    grid = {known_name(name, known, "parameter"): grid_values(values, most) for name, values in vary.items()}
    if not grid or len(grid) < len(vary):
        raise TextError("name each parameter to vary once, with its values")
    if math.prod(map(len, grid.values())) > most:
        raise TextError(f"the sweep has more than the limit of {most:,} points")
    return grid
