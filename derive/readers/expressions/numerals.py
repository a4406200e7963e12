"""Recognises spellings of numbers that the parser would misread as arithmetic, such as 5×10-3, 1·5 or 0,05.

These come from printed papers and from other countries' conventions. A spelling that nobody means as arithmetic is
refused. A spelling that might be meant as arithmetic is read as arithmetic, with a warning.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from derive.errors import TextError
from derive.model.names import DOTS, RAISED, SIGNS, SUPERSCRIPTS, quoted
from derive.readers.expressions.ambiguities import warn_of_ambiguity

# Here it matters which sign of multiplication was typed.
_SIGNS = SIGNS | str.maketrans(dict.fromkeys(DOTS, "·") | {"×": "×"})
# The characters that are looked at from the start of each number, so that a long text is not read again for each.
_LOOKAHEAD = 80

_MANTISSA = r"(?P<mantissa>\d+(?:[.,·]\d+)?)"
_WHOLE = r"[-+]?\d{1,3}(?![\d.])"
_POWER = rf"(?P<exponent>\s*(?:\^|\*\*)\s*(?:{_WHOLE}|[({{\[]\s*{_WHOLE}\s*[)}}\]])|⁻?[{SUPERSCRIPTS}]+)"
_ANY_POWER = rf"\s*(?:\^|\*\*|[⁻{SUPERSCRIPTS}])"
# An exponent that has lost its raised position, as in 10-3.
_LOWERED = r"(?P<exponent>-\s?\d{1,2})(?![\d.]|[eE][-+]?\d)"

_POINT_FOR_TIMES = re.compile(rf"{_MANTISSA}\s?\.\s?10(?:{_POWER}|(?P<lowered>-\d{{1,2}})(?![\d.])|(?={_ANY_POWER}))")
_NO_TIMES = re.compile(rf"{_MANTISSA}(?:\s*(?P<letter>[xXхХ])\s*|\s+)10(?:{_POWER}|(?P<lowered>-\d{{1,2}})(?![\d.]))")
_LOST_POWER = re.compile(rf"(?:{_MANTISSA}\s*(?P<times>[*×·])\s*)?10(?P<gap>\s?){_LOWERED}(?!{_ANY_POWER})")
_LOST_POSITIVE_POWER = re.compile(rf"(?P<mantissa>\d(?:\.\d+)?)\s*[×·]\s*10(?P<exponent>[2-9])(?![\d.]|{_ANY_POWER})")
_LETTER_EXPONENT = re.compile(
    rf"{_MANTISSA}\.?(?![eE][-+]?\d)(?P<gap>\s*)(?P<letter>[eEdD])"
    rf"(?:{_POWER}|(?P<lowered>\s*[-+]\s*\d{{1,3}}(?![\d.])|\s*\({_WHOLE}\)|\s+\d{{1,3}})|(?!\w))"
)
_FORTRAN = re.compile(rf"{_MANTISSA}(?P<name>[dD](?P<exponent>\d{{1,3}}))(?!\w)")
_BRACKETED = re.compile(r"(?P<mantissa>\d+(?P<point>\.\d*)?)\((?P<exponent>-?\d+)\)")
_RAISED_POINT = re.compile(
    rf"(?P<whole>\d+)(?P<gap>\s*·\s*)(?!10(?:{_ANY_POWER}|-\d))(?P<part>\d+(?:[eE][-+]?\d+)?)(?![\d.])"
)
# Nobody multiplies 0 by a number, or a number by 05.
_SURE_POINT = re.compile(
    rf"(?<![\w.{DOTS}])(0(?!.10[-−^⁻{SUPERSCRIPTS}])|[0-9]+(?=.0[0-9]))[{DOTS}](?=[0-9]++(?!\.(?!10)))"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([ '’_,.])\d{3}(?:\1\d{3})*(?:\.\d+)?(?!\d)|\d+\.\d{3}(?: \d{3})* \d{1,3}(?!\d)")
_COMMA = re.compile(r"\d+,\d+(?:[eE][-+]?\d+)?")


class _Spelling(NamedTuple):
    """An ambiguous spelling of a number, at the start of a text."""

    length: int
    #: Whether somebody might mean the spelling as arithmetic.
    may_be_arithmetic: bool
    #: What to write in its place.
    advice: str


def _scientific(match: re.Match[str]) -> str:
    """Return the number that a pattern has matched in the notation 1.5e-3."""
    groups = match.groupdict()
    exponent = re.sub(r"[^-\d]", "", (groups.get("exponent") or groups.get("lowered") or "").translate(RAISED))
    mantissa = re.sub("[,·]", ".", groups["mantissa"] or "1")
    return f"{mantissa}e{exponent}" if exponent else f"{mantissa}*10^..."


def _point_for_times(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a point for the multiplication sign, as in 5.10^-3 but not in 0.10^3.

    A growth of 1.10^5 and a variance of 2.10^2 may be meant as arithmetic.
    """
    match = _POINT_FOR_TIMES.match(text)
    if not match or match["mantissa"] == "0":
        return None
    meant = _scientific(match)
    mantissa = match["mantissa"]
    may_be_arithmetic = mantissa.isdigit() and (meant.endswith(("...", "e2")) or (mantissa == "1" and "-" not in meant))
    return _Spelling(
        match.end(), may_be_arithmetic, f"for a power of ten write {meant}, or else {mantissa}.1 without its last 0"
    )


def _no_times(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a letter or a space for the multiplication sign, as in 5x10^-3 and 5 10^-3."""
    match = _NO_TIMES.match(text)
    if not match:
        return None
    may_be_arithmetic = f"{match['letter']}10" in names
    return _Spelling(match.end(), may_be_arithmetic, f"for a power of ten write {_scientific(match)}")


def _lost_power(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a power of ten that copying from a PDF has flattened, as in 10-3, 5×10-3 and 5×103."""
    if match := _LOST_POWER.match(text):
        printed = match["times"] in ("×", "·")
        spaced = bool(match["gap"]) or " " in match["exponent"]
        if spaced and not printed:
            return None
        advice = f"for a power of ten write {_scientific(match)}, or else use * and put spaces around the minus"
        return _Spelling(match.end(), spaced or not printed, advice)
    if (match := _LOST_POSITIVE_POWER.match(text)) and not _RAISED_POINT.match(text):
        return _Spelling(match.end(), True, f"for a power of ten write {_scientific(match)}, and for a product use *")
    return None


def _letter_exponent(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a misspelt exponent after a letter, as in 1.5E - 3, 2e^-3 and 1d-3."""
    if (match := _FORTRAN.match(text)) and match["name"] not in names:
        return _Spelling(match.end(), False, f"for a power of ten write {_scientific(match)}")
    if not (match := _LETTER_EXPONENT.match(text)):
        return None
    letter, mantissa = match["letter"], match["mantissa"]
    if not (match["exponent"] or match["lowered"]):
        if letter in names and letter in "eE" and not match["gap"]:
            return _Spelling(match.end(), True, f"write {mantissa}*{letter}, or a whole exponent as in {mantissa}e-3")
        return None
    if match["exponent"] and letter in "dD":
        return None
    advice = f"for a power of ten write {_scientific(match)}"
    if letter in names:
        # Nobody writes a factor 1.
        return _Spelling(
            match.end(), not re.fullmatch(r"1(?:\.0*)?", mantissa), f"{advice}, or else {mantissa}*{letter}"
        )
    return _Spelling(match.end(), False, f"{advice}, and for the exponential function {mantissa}*exp(...)")


def _bracketed(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise 1.5(-3) for a power of ten, 1.23(4) for an uncertainty, and 0.(3) for a repeating decimal."""
    match = _BRACKETED.match(text)
    if not match or not (match["point"] or "-" in match["exponent"]):
        return None
    other = f"for a power of ten {_scientific(match)}" if "-" in match["exponent"] else "else a decimal or a fraction"
    advice = f"for a product write {match['mantissa']}*({match['exponent']}), and {other}"
    return _Spelling(match.end(), float(match["mantissa"]) != 0, advice)


def _raised_point(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a raised decimal point, as in 1·5 and 2·5. 0·5 and 2·05 have already become decimals."""
    if not (match := _RAISED_POINT.match(text)):
        return None
    whole, part = match["whole"], match["part"]
    padded = not whole.strip("0") or part.startswith("0")
    if match["gap"] != "·" and not padded:
        return None
    may_be_arithmetic = not padded and (whole != "1" or bool(re.match(r"·(?!10)", text[match.end() :])))
    return _Spelling(
        match.end(), may_be_arithmetic, f"for a decimal write {whole}.{part}, and for a product {whole}*{part}"
    )


def _separated(text: str, names: Collection[str]) -> _Spelling | None:
    """Recognise a thousands separator or a decimal comma, as in 1 000 and 0,05.

    Other commas may separate arguments, and are explained only where they cannot.
    """
    match = _GROUPED.match(text)
    if match and match[1] != "," and not re.fullmatch(r"\d+\.\d+", match[0]):
        digits = match[0].replace(match[1] or " ", "")
        return _Spelling(match.end(), False, f"write the digits without a separator: {digits}")
    if match := re.match(r"\d+,0\d+", text):
        return _Spelling(match.end(), False, comma_advice(text))
    return None


# In the order in which they are tried. Each takes the text from the start of a number, and the names in scope.
_RULES = (_point_for_times, _no_times, _lost_power, _letter_exponent, _bracketed, _raised_point, _separated)


def with_raised_dots_as_points(text: str) -> str:
    """Read the raised dot of 0·5 and 2·05 as a decimal point. Every character keeps its offset."""
    return _SURE_POINT.sub(r"\1.", text)


def check_numeral(text: str, start: int, names: Collection[str], in_a_list: bool = False) -> int:
    """Refuse, or warn of, an ambiguous spelling of the number that begins at `start`.

    Return where that spelling ends, or `start` if there is none.
    """
    ahead = text[start : start + _LOOKAHEAD].translate(_SIGNS)
    item = ahead.partition(",")[0] if in_a_list else ahead
    for rule in _RULES:
        if spelling := rule(ahead if rule is _separated else item, names):
            shown = quoted(text[start : start + spelling.length])
            if not spelling.may_be_arithmetic:
                raise TextError(f"{shown} cannot be read safely; {spelling.advice}", start, spelling.length)
            warn_of_ambiguity(f"{shown} is read as plain arithmetic; {spelling.advice}")
            return start + spelling.length
    return start


def comma_advice(text: str) -> str:
    """Return how to spell the number with a comma that begins this text, or nothing if there is none."""
    grouped = _GROUPED.match(text)
    decimal = _COMMA.match(text)
    if not decimal:
        return ""
    point = f"decimals need a point: {decimal[0].replace(',', '.')}"
    if not grouped:
        return point
    thousands = f"thousands take no separator: {grouped[0].replace(',', '')}"
    return f"{point}, and {thousands}" if grouped[0] == decimal[0] else thousands


def with_decimal_point(text: str) -> str:
    """Read a raised dot as a decimal point, in a text that holds one number and no arithmetic."""
    match = _RAISED_POINT.search(text[:_LOOKAHEAD].translate(_SIGNS))
    if not match or match["gap"] != "·" or text[: match.start()].translate(SIGNS).strip() not in ("", "-", "+"):
        return text
    if match["whole"] != "0" and _LOST_POSITIVE_POWER.match(match[0]):
        check_numeral(text, match.start(), ())
        return text
    return f"{text[: match.start('gap')]}.{text[match.end('gap') :]}"
