"""Normalises the text of a model file to strict TOML, before it is parsed.

Greek keys get quotes, LaTeX commands in double quotes get a second backslash, and typographic spaces and signs become
plain ones. The same pass refuses text that would be too costly to parse, and notes quotes that look wrong.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from derive import limits
from derive.errors import Problem
from derive.model.names import SIGNS
from derive.readers.expressions.hints import PRIMES, name_hint
from derive.readers.files import file_error
from derive.readers.toml.escapes import with_commands_kept
from derive.readers.toml.scanner import tokens

TOO_MANY_DIGITS = "holds a number with too many digits"
CURLY_QUOTES = "“”„‘’«»"
#: Patterns search only this many characters of a key, to bound the time.
SEARCHED_KEY = 200

_MISSING_QUOTE = "a quote is missing on this line"
_PRIMED_KEY = re.compile(rf"\s*(\w+[{PRIMES}]+)\s*=")
# In characters. Splitting a shorter run of plain lines would save no time.
_SHORTEST_RUN = 4000


class Normalised(NamedTuple):
    """A model file as strict TOML."""

    #: The text, when joined.
    pieces: list[str]
    #: The indices of the pieces that are long runs of `key = "text"` lines.
    long_runs: list[int]
    #: The first quote that looks wrong on each line. These are reported only if parsing fails.
    wrong_quotes: list[Problem]


def normalise(text: str, lines: tuple[str, ...], file: str) -> Normalised:
    """Rewrite a text, which is also given as `lines`, as strict TOML with the same number of lines."""
    pieces: list[str] = []
    long_runs: list[int] = []
    wrong_quotes: dict[int, Problem] = {}
    bracket_depth = key_depth = 0
    row = line_start = 0
    for token in tokens(text):
        kind, piece = token.lastgroup, token[0]
        if kind in ("run", "lines"):
            if kind == "run" and len(piece) >= _SHORTEST_RUN:
                long_runs.append(len(pieces))
            pieces.append(piece)
            row += piece.count("\n")
            line_start = token.end()
            continue

        cause = ""
        if kind == "other":
            key_depth = 0 if piece in "\n,=" else key_depth + (piece == ".")
            if key_depth > limits.NESTING:
                raise file_error(file, f"a key nests deeper than the limit of {limits.NESTING}", row + 1)
            piece = piece.translate(SIGNS)
            bracket_depth = max(0, bracket_depth + (piece in "[{") - (piece in "]}"))
            if bracket_depth > limits.NESTING:
                raise file_error(file, f"brackets nest deeper than the limit of {limits.NESTING}", row + 1)
            cause = _stray_quote_cause(piece, lines[row])
        elif kind == "word":
            if len(piece) > limits.DIGITS and piece.startswith(("0x", "0o", "0b")):
                raise file_error(file, TOO_MANY_DIGITS, row + 1)
            if not piece.isascii():
                piece = f'"{piece}"'
        elif kind == "unclosed":
            cause = _MISSING_QUOTE
        elif piece[0] == '"' and "\\" in piece:
            piece = with_commands_kept(piece)

        if cause and row not in wrong_quotes:
            wrong_quotes[row] = Problem(cause, "", file, row + 1, lines[row], token.start() - line_start, 1)
        if "\n" in piece:
            row += piece.count("\n")
            line_start = token.start() + token[0].rindex("\n") + 1
        pieces.append(piece)
    return Normalised(pieces, long_runs, list(wrong_quotes.values()))


def _stray_quote_cause(character: str, line: str) -> str:
    """Say what is wrong with a character outside any string, if it is a prime or a quote."""
    if character in PRIMES and (primed := _PRIMED_KEY.match(line[:SEARCHED_KEY])):
        return name_hint(primed[1]).removeprefix("; ")
    if character in CURLY_QUOTES:
        return 'a curly quote, as word processors make; type a straight one: "'
    return _MISSING_QUOTE if character == "'" else ""
