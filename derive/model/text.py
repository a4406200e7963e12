"""Text as people save and type it: encodings, typographic signs and Greek letters."""

from __future__ import annotations

import codecs
import re
import unicodedata
from pathlib import Path

from derive import limits
from derive.errors import ModelError, Problem

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES.split(), strict=True))
GREEK |= {letter.upper(): name.capitalize() for letter, name in GREEK.items()}

# Each stands for one character, so that positions in a message stay true.
SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑—", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u200b\u202f\u2060\ufeff", " ")
)
ARROW = re.compile(r"\s*(?:-{1,2}>|[→⟶➔➝])\s*")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    shown = "".join(c if c.isprintable() else " " for c in str(text)[:61])
    return f"'{shown[:57]}...'" if len(shown) > 60 else f"'{shown}'"


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""

    def refuse(cause: str, line: int = 0) -> ModelError:
        return ModelError([Problem(cause, file=str(path), line=line)])

    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise refuse(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.FILE_BYTES:
        raise refuse(f"is larger than the limit of {limits.FILE_BYTES:,} bytes")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"{\\rtf")):
        raise refuse("is a Word, Excel or PDF document; save it as plain text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) * 4 > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or any(ord(c) > 127 for c in data.decode("utf-8", "ignore")):
            raise refuse("mixes text encodings; save it as UTF-8", line) from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            raise refuse("is in an unknown text encoding; save it as UTF-8", line) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
