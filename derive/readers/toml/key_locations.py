"""Finds where each key of a TOML file stands, so that a message can point at the user's own text."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from derive.errors import Problem
from derive.model.names import canonical_name
from derive.model.source import Key, Source, key_text
from derive.readers.toml.scanner import begins_with_key, entries

# A value is looked for in this many lines from its key, to bound the time.
_SEARCHED_ROWS = 20


class _KeyLocations:
    """The location of each header, and of each key outside braces."""

    def __init__(self, lines: tuple[str, ...]) -> None:
        self._line_starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
        #: The offsets between which each key first appears. A key is also listed by its canonical name.
        self.spans: dict[Key, tuple[int, int]] = {}
        #: Each later appearance of a key.
        self.repeats: list[tuple[Key, tuple[int, int]]] = []
        for entry in entries("\n".join(lines), skip_simple_tables=True):
            if entry.is_inline:
                continue
            key, span = entry.key, (entry.key_start, entry.key_end)
            if self.spans.setdefault(key, span) != span:
                self.repeats.append((key, span))
            name = canonical_name(str(key[-1]))
            if name != key[-1]:
                self.spans.setdefault((*key[:-1], name), span)

    def location(self, span: tuple[int, int]) -> tuple[int, int, int]:
        """Return the row and the column, both from 0, and the width of the text between two offsets."""
        start, end = span
        row = bisect_right(self._line_starts, start) - 1
        return row, start - self._line_starts[row], end - start


@dataclass(frozen=True)
class TomlSource(Source):
    """The lines of a TOML file, in which a message finds the location of a key."""

    @cached_property
    def _locations(self) -> _KeyLocations:
        return _KeyLocations(self.lines)

    def problem(self, key: Key, cause: str, text: str = "", start: int = 0, length: int = 0) -> Problem:
        """Return a mistake at `start` in `text`, which is the value of this key, or else at the key itself."""
        spans = self._locations.spans
        nearest = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in spans), None)
        length = length or len(text) - start
        if nearest is None:
            return super().problem(key, cause, text, start, length)
        row, column, width = self._locations.location(spans[nearest])
        if text and (value_location := self._find_value(text, row, column + width)):
            row, value_column = value_location
            column, width = value_column + start, length
        return Problem(cause, key_text(key), self.file, row + 1, self.lines[row], column, width)

    def _find_value(self, value: str, key_row: int, key_end: int) -> tuple[int, int] | None:
        """Return the row and the column of a value, between its key and the next key."""
        for row, line in enumerate(self.lines[key_row : key_row + _SEARCHED_ROWS], key_row):
            if row > key_row and begins_with_key(line):
                break
            begin = key_end if row == key_row else 0
            if (quote := line.find(f'"{value}"', begin)) >= 0:
                return row, quote + 1
            for column in (line.find(value, begin), line.find(value)):
                if column >= 0:
                    return row, column
        return None

    def repeated_keys(self) -> list[Problem]:
        """Return a problem for each key that has appeared before."""
        problems = []
        for key, span in self._locations.repeats:
            first_row, _, _ = self._locations.location(self._locations.spans[key])
            cause = f"is repeated; it first appears on line {first_row + 1}"
            if key[0] == "transitions" and len(key) > 1:
                cause += ". Add the two labels, or give a list of them"
            row, column, width = self._locations.location(span)
            problems.append(Problem(cause, key_text(key), self.file, row + 1, self.lines[row], column, width))
        return problems
