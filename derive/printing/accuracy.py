"""Formats a number with only the digits that are known, and writes a note on its error."""

from __future__ import annotations

import math
from sys import float_info

#: The significant digits of a number in a sentence.
SHORT = 6
#: The significant digits of a number in a table.
TABULATED = 8
#: All the significant digits that the solvers promise.
FULL = 10
# A number between this and 1 counts as near 1.
_NEAR_ONE = 0.9
# A number near 1 shows this many digits after its nines, since they are what tells it from 1.
_AFTER_NINES = 3
#: The note on a derivative that is computed by finite differences.
BY_DIFFERENCES = "from differences, good to about four digits"
# The digits that are shown of such a derivative.
_DIGITS_BY_DIFFERENCES = 5


def rounded_up(error: float) -> float:
    """Return an error rounded up to one significant digit."""
    unit = 10.0 ** math.floor(math.log10(error)) if 0 < error < math.inf else 0
    return math.ceil(error / unit) * unit if unit else error


def digits_within(value: float, error: float, most: int) -> int:
    """Return how many significant digits a value has, down to the first digit of its error, up to `most`."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return most
    return min(most, max(1, 1 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))))


def digits_shown(value: float, digits: int) -> int:
    """Return how many digits of a value to show: `digits` or, for a value near 1, enough to show how near."""
    places = f"{value:.{float_info.dig}f}".removeprefix("0.") if _NEAR_ONE < value < 1 else ""
    nines = len(places) - len(places.lstrip("9"))
    return min(float_info.dig + 1, max(digits, nines + _AFTER_NINES))


def decimal_text(value: float, digits: int = FULL) -> str:
    """Return a number as plain text, with enough digits that one near 1 does not print as 1."""
    return f"{value:.{digits_shown(value, digits)}g}"


def error_note(error: float) -> str:
    return f"estimated error {rounded_up(error):.0e}" if error else "exact"


def value_with_note(
    value: float, error: float | None, is_from_differences: bool = False, most: int = FULL
) -> tuple[str, str]:
    """Return a value's known digits, and a note on its error."""
    if is_from_differences:
        # Adding 0.0 turns -0.0 into 0.0.
        return f"{value + 0.0:.{_DIGITS_BY_DIFFERENCES}g}", BY_DIFFERENCES
    digits = digits_within(value, error or 0, digits_shown(value, most))
    note = "" if error is None else error_note(error)
    return f"{value:.{digits}g}", note
