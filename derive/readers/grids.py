"""Reads the grid of a sweep: for each parameter, a list `0,0.5` or a range `0.1:1:0.1` that includes its end.

For a clock it is a list of laws, `exponential(1);fixed(1)`. This module also chooses a round step for a grid that the
user has not given.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, TypeAlias

from derive import limits
from derive.algebra.atoms import Expr
from derive.errors import TextError
from derive.laws import General
from derive.model.names import known_name, quoted
from derive.readers.expressions.ambiguities import warn_of_ambiguity, with_warning_listener
from derive.readers.expressions.numerals import comma_advice
from derive.readers.expressions.parser import parse_number

#: The values that each varied name takes: numbers or, for a clock, the texts of laws.
Grid: TypeAlias = Mapping[str, Sequence[Any]]

_NUMBER_WITH_COMMA = re.compile(r"-?[\d.]+(?:,\d+)?(?:[eE]-?\d+)?")


class _MisspeltError(TextError):
    """The error for values in a wrong spelling whose meaning is clear. `meant` is the right spelling."""

    def __init__(self, cause: str, meant: str) -> None:
        super().__init__(cause)
        self.meant = meant


def exact_value(value: Any) -> Fraction:
    """Read a number or a constant expression as a fraction. An irrational value is rounded to a float first."""
    number: Expr = parse_number(value)
    return Fraction(number.p, number.q) if number.is_Rational else Fraction(float(number))


def grid_values(value: Any, most: int = limits.SWEEP_POINTS) -> list[float]:
    """Read the values of one parameter: a range or a list as text, several numbers, or one number."""
    if isinstance(value, str) and any(sign in value for sign in (":", "...", "…")):
        return _range(value, most)
    items: list[Any]
    if isinstance(value, str):
        items = value.split(",")
    elif isinstance(value, Iterable):
        items = list(value)
    else:
        items = [value]
    if not 0 < len(items) <= most:
        raise TextError(f"give between 1 and {most:,} values")
    if isinstance(value, str):
        _check_commas(value)
    elif all(type(item) is int for item in items):
        decimals = _as_decimals([str(item) for item in items])
        if decimals:
            warn_of_ambiguity(f"the list repeats a value; if its commas mark decimals, write {quoted(decimals)}")
    numbers = (item if isinstance(item, float) and math.isfinite(item) else exact_value(item) for item in items)
    return list(map(float, numbers))


def _check_commas(text: str) -> None:
    """Refuse, or warn of, a list whose commas may be decimal commas.

    Two whole numbers, such as 0,1 or 1,5, are read as a list.
    """
    items = [item.strip() for item in text.split(",")]
    groups = re.split(r"\s*;\s*|,?\s+", text.strip())
    spelling = quoted(",".join(group.replace(",", ".") for group in groups))
    groups_are_numbers = len(groups) > 1 and all(map(_NUMBER_WITH_COMMA.fullmatch, groups))
    if groups_are_numbers and re.search(r";|\d\s+-?\d", text) and not re.search(r"\d \d{3}\b", text):
        raise TextError(f"values are parted by commas, and decimals need a point: {spelling}")
    for first, second in pairwise(text.split(",")):
        if re.fullmatch(r"\s*-?(?:0|[1-9]\d*)", first) and re.match(r"0\d", second):
            advice = comma_advice(f"{first.strip().lstrip('-')},{second}")
            cause = f"{quoted(text)} cannot be read safely, since commas part values; {advice}"
            if len(items) == 2 and int(first) == 0:
                raise _MisspeltError(cause, text.replace(",", "."))
            raise TextError(cause)
    if decimals := _as_decimals(items):
        cause = f"{quoted(text)} repeats a value; if its commas mark decimals, write {quoted(decimals)}"
        paired = [float(decimal) for decimal in decimals.split(",")]
        if len(items) % 2 == 0 and paired == sorted(paired) and not _is_sorted([int(item) for item in items]):
            raise _MisspeltError(cause, decimals)
        warn_of_ambiguity(cause)
    elif groups_are_numbers and ", " in text and re.search(r"\d,\d", text) and "." not in text:
        warn_of_ambiguity(f"{quoted(text)} is read as {len(items)} values; if commas mark decimals, write {spelling}")
    elif _looks_like_decimals(text):
        warn_of_ambiguity(
            f"{quoted(text)} is read as {len(items)} values; decimals need a point, as in {items[0]}.{items[1]}"
        )


def _looks_like_decimals(text: str) -> bool:
    """Tell whether a list is like 1,5e-3, like 0,25, or like 0,5,1, which is out of order."""
    if re.fullmatch(r"(?:[1-9],\d+[eE]-\d+(?:,|$))+|0,(?!1$)[1-9]\d*(?<!0)", text):
        return True
    return bool(re.fullmatch(r"0(?:,\d{1,20})+", text)) and not _is_sorted([int(item) for item in text.split(",")])


def _as_decimals(items: Sequence[str]) -> str:
    """Pair whole numbers into a list of decimals, if that explains why some of them repeat. Else return nothing."""
    if len(items) < 4 or len(set(items)) == len(items) or not all(re.fullmatch(r"-?\d{1,20}", x) for x in items):
        return ""
    if any(part.startswith("-") for part in items[1::2]):
        return ""
    decimals = [".".join(items[k : k + 2]) for k in range(0, len(items), 2)]
    explained = _is_sorted([float(x) for x in decimals]) or set(items[:-1:2]) == {"0"}
    return ",".join(decimals) if explained and len(set(decimals)) == len(decimals) else ""


def _is_sorted(values: list[float]) -> bool:
    """Tell whether values are in rising or in falling order."""
    return sorted(values) in (values, values[::-1])


def _point_count(start: Fraction, end: Fraction, step: Fraction) -> int:
    return max(0, math.floor((end - start) / step) + 1) if step else 0


def _range(text: str, most: int) -> list[float]:
    """Read `start:end:step`. Refuse, or warn of, a range that seems to be in MATLAB's order `start:step:end`."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 3 or "..." in text or "…" in text:
        raise TextError("a range is start:end:step, such as 0.1:1:0.1")
    start, end, step = map(exact_value, parts)
    count = _point_count(start, end, step)
    matlab_count = _point_count(start, step, end)
    if count <= most and matlab_count > max(count, 1):
        meant = ":".join(parts[k] for k in (0, 2, 1))
        order = f"a range is start:end:step, unlike MATLAB's; write {quoted(meant)}"
        if count < 2:
            fault = "has only one point" if count else "does not lead from its start to its end"
            raise _MisspeltError(f"{quoted(text)} {fault}: {order}", meant)
        warn_of_ambiguity(f"{quoted(text)} has {count:,} points: {order} if the step is in the middle")
    elif not count:
        raise TextError(f"the step of {quoted(text)} does not lead from its start to its end")
    elif count == 1 and start != end:
        warn_of_ambiguity(f"{quoted(text)} has only one point: a range is start:end:step, and this step passes the end")
    if count > most:
        raise TextError(f"the range {quoted(text)} has more than the limit of {most:,} points")
    scale = start.denominator * step.denominator
    first = int(start * scale)
    stride = int(step * scale)
    return [(first + k * stride) / scale for k in range(count)]


def _as_meant(value: Any, most: int) -> list[float]:
    """Read values, with a warning and no error for a wrong spelling whose meaning is clear."""
    try:
        return grid_values(value, most)
    except _MisspeltError as error:
        warn_of_ambiguity(f"{error}. It is read as {quoted(error.meant)}")
        return grid_values(error.meant, most)


def round_step(span: float, most: int) -> float:
    """Return the least of 1, 2 or 5 times a power of ten that crosses a span in at most so many steps."""
    unit = 10.0 ** math.floor(math.log10(span / most))
    return next((unit * k for k in (1, 2, 5) if span / (unit * k) <= most), unit * 10)


def _size_values(values: Any, most: int) -> list[float]:
    """Read the values of a size, whose range needs no step.

    There are no warnings, since a range such as 2:10:1 or a list such as 0,2,4 is usual for sizes.
    """
    if isinstance(values, str) and values.count(":") == 1:
        values = f"{values}:1"
    numbers = with_warning_listener(lambda _: None, grid_values, values, most)
    return [int(number) if number.is_integer() else number for number in numbers]


def _split_outside_parentheses(text: str, separator: str) -> list[str]:
    parts = [""]
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == separator and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _law_texts(clock: str, values: Any) -> list[str]:
    """Read the laws of a clock, from a list or from one text with semicolons. They are parsed with the model."""
    if isinstance(values, str):
        values = _split_outside_parentheses(values, ";")
    texts = list(values) if isinstance(values, Iterable) else []
    if not texts or not all(isinstance(text, str) and text.strip()[:1].isalpha() for text in texts):
        raise TextError(f'{clock} is a clock, so its values are laws, such as "exponential(1)" and "fixed(1)"')
    for text in texts:
        if len(parts := _split_outside_parentheses(text, ",")) > 1:
            raise TextError(f"laws are parted by semicolons, as in {quoted(';'.join(parts))}")
        if text.strip().lower() == General.name:
            raise TextError(f"{quoted(General.name)} gives no numbers, so {clock} needs another law here")
    return [text.strip() for text in texts]


def clocks_in(grid: Grid) -> list[str]:
    """Return the names in a grid whose values are laws."""
    return [name for name, values in grid.items() if isinstance(values[0], str)]


def read_grid(
    vary: Mapping[str, Any],
    parameters: Iterable[str],
    most: int = limits.SWEEP_POINTS,
    in_a_file: bool = False,
    sizes: Collection[str] = (),
    clocks: Collection[str] = (),
) -> dict[str, list[Any]]:
    """Return the values of each parameter, size, clock or time that a sweep varies, by its name in the model.

    `in_a_file`, a wrong spelling whose meaning is clear gets a warning, so that one table does not stop a whole model.
    """
    known = [*parameters, *sizes, *clocks, "t"]
    read = _as_meant if in_a_file else grid_values
    grid: dict[str, list[Any]] = {}
    for written, values in vary.items():
        name = known_name(written, known, "parameter")
        if name in sizes:
            grid[name] = _size_values(values, most)
        elif name in clocks:
            grid[name] = _law_texts(name, values)
        else:
            grid[name] = read(values, most)
    if not grid or len(grid) < len(vary):
        raise TextError("name each parameter to vary once, with its values")
    if math.prod(map(len, grid.values())) > most:
        raise TextError(f"the sweep has more than the limit of {most:,} points")
    return grid
