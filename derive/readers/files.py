"""Reads a file, and turns its bytes into text with charset-normalizer."""

from __future__ import annotations

from pathlib import Path

import charset_normalizer

from derive import limits
from derive.errors import DeriveWarning, ModelError, Problem
from derive.readers.expressions.ambiguities import warn

#: The first bytes of a ZIP archive, such as an .xlsx or .docx file.
ZIP = b"PK\x03\x04"
#: The first bytes of an .xls or .doc file.
OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_DOCUMENTS = (ZIP, OLD_OFFICE, b"%PDF", b"{\\rtf")

# The encodings that are read, each with its rank. Where several fit, the lowest rank is taken: by the library's own
# ranking, some valid UTF-8 would be read as Windows-1252.
_RANKS = {
    "ascii": 0,
    "utf_8": 0,
    # The library tries these two only after a byte order mark.
    "utf_16": 0,
    "utf_32": 0,
    "cp1252": 1,
    # These two let a file open whose comments are in Russian, or in an encoding such as GBK or Shift JIS.
    "cp1251": 2,
    "latin_1": 3,
    "utf_16_le": 4,
    "utf_16_be": 4,
}
# The encodings that are a guess, as a warning names them.
_GUESSES = {
    "cp1252": "Windows-1252",
    "cp1251": "Windows-1251",
    "latin_1": "Latin-1",
    "utf_16_le": "UTF-16LE",
    "utf_16_be": "UTF-16BE",
}
# An encoding fits if the library's "mess ratio" is below this. The default, 0.2, is meant for prose and rejects
# formulas. The zero bytes of UTF-16, read in another encoding, score about 4.
_MOST_MESS = 2.5
# Short samples keep one odd line from deciding for the whole file.
_SAMPLE_BYTES = 32


def file_error(path: Path | str, cause: str, line: int = 0) -> ModelError:
    """Return the error for a file that cannot be used."""
    return ModelError([Problem(cause, file=str(path), line=line)])


def read_bytes(path: Path, most: int) -> bytes:
    """Return a file's bytes. Refuse a file of more than `most` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise file_error(path, f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > most:
        raise file_error(path, f"is larger than the limit of {most:,} bytes")
    return data


def _encoding(match: charset_normalizer.CharsetMatch) -> str:
    """Return the best-ranked encoding of a match, which stands for all the encodings that give the same text."""
    return min(match.could_be_from_charset, key=_RANKS.__getitem__)


def _best_match(data: bytes) -> charset_normalizer.CharsetMatch | None:
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=list(_RANKS),
        threshold=_MOST_MESS,
        chunk_size=_SAMPLE_BYTES,
        # A comment such as "coding: latin-1" declares nothing in these files.
        preemptive_behaviour=False,
    )
    # UTF-16 without a mark has zeros in any other encoding, and no real text has those.
    return min(matches, key=lambda match: ("\0" in str(match), _RANKS[_encoding(match)]), default=None)


def lossless_encoding(data: bytes) -> str:
    """Return the encoding in which to save a file's edited text: UTF-8, unless its letters may have been misread.

    Written back in the code page in which it was read, a comment in any other keeps its bytes.
    """
    match = _best_match(data)
    return "utf_8" if match is None or _encoding(match).startswith(("ascii", "utf")) else _encoding(match)


def decode(data: bytes, path: Path) -> str:
    """Return a file's bytes as text, with \\n at the end of each line. Warn if the encoding is a guess."""
    if data.startswith(_DOCUMENTS):
        raise file_error(path, "is a Word, Excel or PDF document; save it as plain text")
    match = _best_match(data)
    if match is None:
        raise file_error(path, "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    if guess := _GUESSES.get(_encoding(match)):
        advice = "if that shows the wrong letters, save it as UTF-8"
        warn(DeriveWarning(f"{path}: is not UTF-8, and is read as {guess}; {advice}"))
    # DOS programs end a file with Ctrl-Z.
    return str(match).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path) -> str:
    """Return the text of a model file or a file of properties."""
    return decode(read_bytes(path, limits.FILE_BYTES), path)
