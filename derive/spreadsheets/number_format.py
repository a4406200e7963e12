"""Applies a spreadsheet's number format, such as `0.00%`, to find the digits that a cell shows."""

from __future__ import annotations

import operator
import re
from decimal import ROUND_HALF_UP, Context, Decimal

# The parts of a format that place no digit: quoted text, escapes, padding, colours and conditions.
_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]')
# A section may be empty, and then hides its numbers.
_SECTION = re.compile(r'(?:^|;)((?:"[^"]*"|\\.|[^;])*)')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)(-?\d+\.?\d*)\]")
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_DIGITS = re.compile(r"(?=\.?[0#?])(?P<whole>[0#?,]*)(?:\.(?P<fraction>[0#?]*))?(?P<commas>,*)(?P<exponent>[eE][-+])?")
# A format is read up to this length, so that this precision holds any float with all the decimals that it asks for.
_LONGEST_FORMAT = 255
_EXACT = Context(prec=1000, rounding=ROUND_HALF_UP)
# The General format fits a number into eleven characters.
_GENERAL = Context(prec=10, rounding=ROUND_HALF_UP)


def as_displayed(number: Decimal, number_format: str) -> Decimal:
    """Round a number to the last digit that a format shows, with trailing zeros: 0.958 as 0.00% is 0.9580."""
    section = _section(number, number_format[:_LONGEST_FORMAT])
    pattern = _LITERAL.sub("", section)
    digits = _DIGITS.search(pattern)
    if digits is None or "/" in pattern:
        return number if number == number.to_integral_value() else _GENERAL.normalize(number)
    whole = digits["whole"]
    fraction = digits["fraction"] or ""
    # Each comma after the digits divides by 1,000, and each percent sign multiplies by 100.
    thousands = len(digits["commas"]) + len(whole) - len(whole.rstrip(","))
    scale = 3 * thousands - 2 * pattern.count("%")
    if digits["exponent"] and number:
        places = max(1, len(whole))
        scale = number.adjusted() // places * places if "#" in whole else number.adjusted() - places + 1
    rounded = _EXACT.quantize(number, Decimal(1).scaleb(scale - len(fraction)))
    # A zero in the place of a # is not shown.
    for places in reversed(range(len(fraction.rstrip("#?")), len(fraction))):
        shorter = _EXACT.quantize(rounded, Decimal(1).scaleb(scale - places))
        if shorter == rounded:
            rounded = shorter
    # A percent sign in quotes is printed without scaling the number.
    return rounded.scaleb(-2, _EXACT) if "%" in section and "%" not in pattern else rounded


def _section(number: Decimal, number_format: str) -> str:
    """Return the section of a format that applies to a number.

    Unless they have conditions, the sections are for positive numbers, negative numbers and zero.
    """
    sections = _SECTION.findall(number_format)
    if not _CONDITION.search(number_format):
        if number < 0 and len(sections) > 1:
            return str(sections[1])
        if number == 0 and len(sections) > 2:
            return str(sections[2])
        return str(sections[0])
    for section in sections:
        condition = _CONDITION.search(section)
        if not condition or _RELATIONS.get(condition[1], operator.ne)(number, Decimal(condition[2])):
            return str(section)
    return ""
