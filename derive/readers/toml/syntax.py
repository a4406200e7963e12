"""Parses the text of a model file as TOML, and explains its syntax errors."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Any

import tomli

from derive.errors import ModelError, Problem
from derive.model.source import Source
from derive.readers.expressions.hints import name_hint
from derive.readers.expressions.numerals import comma_advice, with_decimal_point
from derive.readers.toml.key_locations import TomlSource
from derive.readers.toml.normalising import CURLY_QUOTES, SEARCHED_KEY, TOO_MANY_DIGITS, Normalised, normalise
from derive.readers.toml.scanner import split_run

# A placeholder key begins with the character NUL, which TOML spells in this way.
_ESCAPED_NUL = r"\u0000"
# A message repeats only this many characters of a value, to stay short.
_SHOWN_VALUE = 60
# Likewise of tomli's own message.
_SHOWN_CAUSE = 200
# Patterns search only this many characters of a line, to bound the time.
_SEARCHED_LINE = 1000


def parse_toml(text: str, file: str) -> tuple[dict[str, Any], Source]:
    """Read TOML with exact decimals, Greek keys, LaTeX in double quotes, and typographic spaces and minus signs."""
    source = TomlSource(file, tuple(text.split("\n")))
    normalised = normalise(text, source.lines, file)
    if normalised.long_runs and _ESCAPED_NUL not in text and (tables := _load_around_runs(normalised)):
        return tables, source
    try:
        return _load(normalised.pieces), source
    except tomli.TOMLDecodeError as error:
        syntax_error = _explain(str(error), source.lines, file)
    except (ValueError, ArithmeticError):
        syntax_error = Problem(TOO_MANY_DIGITS, file=file)
    problems = source.repeated_keys() + normalised.wrong_quotes
    if all(problem.line != syntax_error.line for problem in problems):
        problems.insert(0, syntax_error)
    raise ModelError(problems)


def _load(pieces: list[str]) -> dict[str, Any]:
    return tomli.loads("".join(pieces), parse_float=Decimal)


def _load_around_runs(normalised: Normalised) -> dict[str, Any] | None:
    """Parse a large file quickly. Return None if anything is wrong, so that a full parse can say what.

    Long runs of `key = "text"` lines are nearly all of a large model, and splitting them is faster than parsing them.
    So tomli sees one placeholder key for each run, and the run's entries then take the place of that key.
    """
    pieces = list(normalised.pieces)
    runs: dict[str, str] = {}
    for index in normalised.long_runs:
        runs[f"\0{index}"] = pieces[index]
        pieces[index] = f'"{_ESCAPED_NUL}{index}" = 0\n'
    try:
        tables = _load(pieces)
    except (ValueError, ArithmeticError):
        return None
    for name, table in tables.items():
        if not isinstance(table, dict) or runs.keys().isdisjoint(table):
            continue
        filled: dict[str, Any] = {}
        count = 0
        for key, value in table.items():
            items = split_run(runs.pop(key)) if key in runs else [(key, value)]
            filled.update(items)
            count += len(items)
        if len(filled) < count:  # A key is repeated.
            return None
        tables[name] = filled
    # A run that is left over stands outside the top-level tables.
    return None if runs else tables


def _explain(message: str, lines: tuple[str, ...], file: str) -> Problem:
    """Turn tomli's message into a problem with a location and a hint."""
    location = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", message)
    if location and location[1]:
        line_number = min(int(location[1]), len(lines))
        column = min(int(location[2]) - 1, len(lines[line_number - 1]))
    else:
        line_number = len(lines)
        column = len(lines[-1])
    line = lines[line_number - 1]
    complaint = message[: location.start()] if location else message
    cause = f"not valid TOML: {complaint}"[:_SHOWN_CAUSE] + _hint(line, column)
    return Problem(cause, "", file, line_number, line, column, 1)


def _hint(line: str, column: int) -> str:
    """Return a clause on the likely mistake in a line where parsing stopped at this column, or nothing."""
    key, equals, value = (part.strip() for part in line.split("#")[0].partition("="))
    has_bare_key = bool(equals) and key[:1] not in "\"'"
    if has_bare_key and (hint := name_hint(key[:SEARCHED_KEY])):
        return hint
    if any(quote in line for quote in CURLY_QUOTES):
        return '; the line has a curly quote, where a straight one may be meant: "'
    if has_bare_key and re.search("->|→", key):
        return f'; a transition needs quotes: "{key[:_SHOWN_VALUE]}"'
    if equals and not value:
        return f"; {key[:_SHOWN_VALUE]} needs a value after the ="
    if value.lower() in ("true", "false") and not value.islower():
        return f"; write {value.lower()}"
    if line[column:].lstrip().startswith(";"):
        return "; a line ends without a semicolon"
    if re.match(r"\s*(?:%\s*[^\W\d]|//)", line[column:]):
        return "; a comment starts with #"
    if re.fullmatch(r"-?\d+,\d+(?:[eE]-?\d+)?", value) and not re.fullmatch(r"[1-9]\d*,\d{3}", value):
        return f"; write a decimal point: {value.replace(',', '.')}"
    if with_decimal_point(value) != value and value[0] not in "\"'":
        return f"; write a decimal point: {with_decimal_point(value)[:_SHOWN_VALUE]}"
    for number in re.finditer(r"\d+,\d+", line[:_SEARCHED_LINE]):
        if number.start() < column <= number.end() + 1:
            return f"; {comma_advice(line[number.start() :])}"
    if re.fullmatch(r"\.\d+|\d+\.", value):
        return "; a decimal point needs a digit on both sides"
    if "\\" in value and '"' in value:
        return "; put text with a backslash in single quotes: '\\lambda'"
    if value and value[0] not in "\"'[{":
        return f'; text and expressions need quotes: "{value[:_SHOWN_VALUE]}"'
    return ""
