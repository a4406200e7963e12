"""The names in a model: their canonical spelling, their look-up, and their quoting in messages.

The tables of Greek letters and typographic signs are here, and so are the names of the built-in functions of time.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from derive import limits
from derive.errors import UnknownNameError, printable, suggest

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
#: The name of each Greek letter.
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES.split(), strict=True))
GREEK |= {letter.upper(): name.capitalize() for letter, name in GREEK.items()}

#: The dots that mean multiplication.
DOTS = "·⋅∙"
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
#: Translates superscripts to plain digits and signs.
RAISED = str.maketrans(SUPERSCRIPTS + "⁻", "0123456789-")
#: Translates typographic signs to ASCII. Each becomes one character, so that positions in a message stay true.
SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑—", "-")
    | dict.fromkeys("×∗" + DOTS, "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u200b\u202f\u2060\ufeff", " ")
)
#: The arrow in the name of a transition, as in "A -> B".
ARROW = re.compile(r"\s*(?:-{1,2}>|[→⟶➔➝])\s*")
#: The names that no measure may have.
TIME_MEASURES = ("reliability", "interval_availability")
#: The functions of time that come with the MTSF. A user's own `unreliability` keeps its meaning.
RELIABILITIES = ("reliability", "unreliability")
#: All built-in measures that have values only at a time.
ONLY_IN_TIME = (*RELIABILITIES, "interval_availability")
# A message lists no more of a model's names than this, since a large model has thousands.
_LISTED_NAMES = 12
# In characters, so that a message with a quotation stays about a line long.
_LONGEST_QUOTE = 60


def canonical_name(name: str) -> str:
    """Return the canonical spelling of a name: `ω₁` becomes `omega1`, `µ` and `μ` become `mu`."""
    if name.isascii():
        return name.strip()
    plain = unicodedata.normalize("NFKC", name.translate(SIGNS)).strip().replace("ς", "σ")
    return "".join(GREEK.get(letter, letter) for letter in plain)


def is_name(name: str) -> bool:
    """Tell whether a text may name something in a model: an identifier that starts with a letter."""
    return len(name) <= limits.NAME_LENGTH and name.isidentifier() and name[0].isalpha()


def quoted(text: object) -> str:
    """Quote a user's text for a message: short, and with no control characters."""
    shown = printable(str(text)[: _LONGEST_QUOTE + 1])
    return f"'{shown[: _LONGEST_QUOTE - 3]}...'" if len(shown) > _LONGEST_QUOTE else f"'{shown}'"


def known_name(name: str, known: Iterable[str], what: str) -> str:
    """Return the spelling that the model uses for a parameter, clock or measure, or raise `UnknownNameError`."""
    spelling = canonical_name(name)
    names = list(known)
    for candidate in (spelling, spelling.removesuffix("_"), f"{spelling}_"):
        if candidate in names:
            return candidate
    hint = suggest(spelling, names)
    if names and not hint:
        hint = f"; the model has {', '.join(names[:_LISTED_NAMES])}"
    raise UnknownNameError(f"{quoted(name)} is not a {what}{hint}")
