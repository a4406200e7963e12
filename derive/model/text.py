"""Text as people type it: typographic signs and Greek letters."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path

from derive import limits
from derive.errors import printable
from derive.model.files import decoded, read_bytes

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES.split(), strict=True))
GREEK |= {letter.upper(): name.capitalize() for letter, name in GREEK.items()}

DOTS = "·⋅∙"
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
RAISED = str.maketrans(SUPERSCRIPTS + "⁻", "0123456789-")
# Each stands for one character, so that positions in a message stay true.
SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑—", "-")
    | dict.fromkeys("×∗" + DOTS, "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u200b\u202f\u2060\ufeff", " ")
)
ARROW = re.compile(r"\s*(?:-{1,2}>|[→⟶➔➝])\s*")
# In characters, so that a message with a quotation stays about a line long.
_LONGEST_QUOTE = 60


def canonical_name(name: str) -> str:
    """Return the one spelling of a name: `ω₁` becomes `omega1`, `µ` and `μ` become `mu`."""
    if name.isascii():
        return name.strip()
    plain = unicodedata.normalize("NFKC", name.translate(SIGNS)).strip().replace("ς", "σ")
    return "".join(GREEK.get(letter, letter) for letter in plain)


def is_name(name: str) -> bool:
    return len(name) <= limits.NAME_LENGTH and name.isidentifier() and name[0].isalpha()


def quoted(text: object) -> str:
    """Quote a user's text for a message: short, and with no control characters."""
    shown = printable(str(text)[: _LONGEST_QUOTE + 1])
    return f"'{shown[: _LONGEST_QUOTE - 3]}...'" if len(shown) > _LONGEST_QUOTE else f"'{shown}'"


def read_text(path: Path) -> str:
    return decoded(read_bytes(path, limits.FILE_BYTES), path)
