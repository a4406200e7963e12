"""Estimates the width in ems of plain text, and of a formula that TeX sets in display style.

The estimate for a formula is meant to be too large rather than too small.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from derive.printing.escape import is_wide

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|\S")
# The widths of tokens in math mode, with the space around them.
_MATH_WIDTHS = {
    **dict.fromkeys(("+", "-", r"\times"), 1.23),
    **dict.fromkeys(("=", "<", ">", r"\equiv", r"\in", r"\to", r"\leq", r"\approx"), 1.45),
    **dict.fromkeys("()", 0.42),
    **dict.fromkeys("[].:'|!", 0.38),
    ",": 0.45,
    **dict.fromkeys("0123456789*/", 0.5),
    **dict.fromkeys("ijlt", 0.42),
    **dict.fromkeys("mw", 0.86),
    **dict.fromkeys("MW", 1.1),
    r"\,": 0.17,
    r"\!": -0.17,
    r"\quad": 1,
    r"\qquad": 2,
    r"\int": 1.1,
    r"\sum": 1.7,
    r"\prod": 1.3,
    r"\sqrt": 1.0,
    r"\infty": 1,
    r"\cdot": 0.73,
    r"\ast": 0.95,
    **dict.fromkeys((r"\circledS", r"\copyright"), 1.5),
    **dict.fromkeys((r"\exp", r"\lim", r"\cos", r"\sin"), 1.7),
    **dict.fromkeys((r"\max", r"\min"), 2),
    r"\ln": 1.1,
    r"\omega": 0.67,
    r"\alpha": 0.65,
    r"\prime": 0.4,
    r"\left": 0.45,
    r"\right": 0.3,
    **dict.fromkeys((r"\bigl", r"\bigr"), 0.06),
    "&": 0,
}
# The commands that take no room of their own: fonts and accents.
_INVISIBLE = re.compile(r"\\(math|text(rm|it)?$|operatorname|hat|bar|tilde|check|breve|d?dot|ensuremath|boldsymbol)")
# The widths of the tokens that are not listed, by their kind.
_CAPITAL = 0.85
_COMMAND = 0.6
_LETTER = 0.55
_FOREIGN = 0.66
# The room at the two sides of a fraction.
_FRACTION_MARGINS = 0.25
_BINOMIAL_BRACKETS = 1.5
# The widths of characters in text mode.
_TEXT_WIDTHS = (
    dict.fromkeys(" ,.;:'il", 0.31)
    | dict.fromkeys("fjrst()", 0.39)
    | dict.fromkeys("mw=%&+<>", 0.82)
    | {"M": 0.94, "W": 1.05}
)
_TEXT_CAPITAL = 0.76
# A subscript or a superscript is set smaller by this factor.
_SCRIPT_SCALE = 0.78
# The space after a script.
_SCRIPT_SPACE = 0.05
# The width of + or - in a script, where it has no space around it.
_SCRIPT_SIGN = 0.78
# Enough for the pieces of a long report.
_CACHE_SIZE = 20_000


@lru_cache(maxsize=_CACHE_SIZE)
def width(latex: str) -> float:
    """Estimate the width of some LaTeX mathematics, in ems."""
    return _row_width(_TOKEN.findall(latex)[::-1], in_script=False)


def text_width(text: str) -> float:
    """Estimate the width of plain text, in ems."""
    return sum(map(_character_width, text))


def _character_width(c: str) -> float:
    if c in _TEXT_WIDTHS:
        return _TEXT_WIDTHS[c]
    if not c.isascii():
        return _foreign_width(c)
    return _TEXT_CAPITAL if c.isupper() else _LETTER


def _foreign_width(c: str) -> float:
    """Return the width of a character beyond ASCII. Fonts for other scripts are wider than TeX's own."""
    if unicodedata.category(c) in ("Mn", "Cf"):
        return 0
    if is_wide(c):
        return 1
    return _CAPITAL if c.isupper() else _FOREIGN


def _row_width(tokens: list[str], in_script: bool) -> float:
    """Consume the tokens up to a closing brace or the end, and return their width. The next token is the last."""
    total = 0.0
    while tokens and tokens[-1] != "}":
        # A subscript and a superscript stand one above the other.
        scripts = []
        while tokens and tokens[-1] in "^_":
            tokens.pop()
            scripts.append(_item_width(tokens, in_script=True))
        if scripts:
            total += _SCRIPT_SCALE * max(scripts) + _SCRIPT_SPACE
        else:
            total += _item_width(tokens, in_script)
    return total


def _item_width(tokens: list[str], in_script: bool) -> float:
    """Consume one token, one group in braces or one fraction, and return its width."""
    if not tokens:
        return 0
    token = tokens.pop()
    if token == "{":
        inner = _row_width(tokens, in_script)
        del tokens[-1:]
        return inner
    if token == r"\frac":
        return max(_item_width(tokens, in_script), _item_width(tokens, in_script)) + _FRACTION_MARGINS
    if token == r"\binom":
        return max(_item_width(tokens, in_script), _item_width(tokens, in_script)) + _BINOMIAL_BRACKETS
    if in_script and token in "+-":
        return _SCRIPT_SIGN
    if _INVISIBLE.match(token):
        return 0
    if not token.isascii():
        return _foreign_width(token[-1])
    if token in _MATH_WIDTHS:
        return _MATH_WIDTHS[token]
    if token.lstrip("\\")[:1].isupper():
        return _CAPITAL
    return _COMMAND if len(token) > 1 else _LETTER
