"""The errors and warnings that derive raises."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

# Characters of a line, problems and similar names that a message looks at, so that it stays short and quick.
_EXCERPT, _MOST_PROBLEMS, _MOST_CANDIDATES = 100, 50, 2000
TOO_LARGE = "the model is too large or too deeply nested for this machine"


class DeriveError(Exception):
    """The base of every error that derive raises."""


class InfeasibleError(DeriveError):
    """No point of a search is valid and meets its constraints."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"nothing is feasible: {self.cause}"


class DeriveWarning(UserWarning):
    """Something in a model or a result deserves a second look."""


class NoClosedFormError(DeriveError):
    """The formula asked for does not exist."""


class MismatchError(NoClosedFormError):
    """A formula does not give the number that it stands for."""


class TooLargeError(DeriveError):
    """A formula exceeds its size budget."""


class UndefinedError(DeriveError):
    """One measure has no value, though the others may."""


class TextError(DeriveError):
    """A mistake at a known place in one expression."""

    def __init__(self, cause: str, start: int = 0, length: int = 0) -> None:
        super().__init__(cause)
        self.start = start
        self.length = length


@dataclass(frozen=True)
class Problem:
    """One mistake in a model, with as much of its place as is known."""

    cause: str
    key: str = ""
    file: str = ""
    line: int = 0
    text: str = ""
    column: int = 0
    length: int = 0

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        message = ": ".join(part for part in (place, self.key, self.cause) if part)
        if not self.text:
            return message
        start = max(0, self.column - _EXCERPT // 2) if len(self.text) > _EXCERPT else 0
        excerpt = printable(self.text[start : start + _EXCERPT])
        indent = self.column - start
        marker = " " * indent + "^" * max(1, min(self.length, len(excerpt) - indent))
        margin = f"  line {self.line} | " if self.line else "  | "
        return f"{message}\n{margin}{excerpt}\n{'| '.rjust(len(margin))}{marker}"


class ModelError(DeriveError):
    """All the mistakes found in a model."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = tuple(sorted(problems, key=lambda problem: problem.line))
        super().__init__(self.problems)

    def __str__(self) -> str:
        shown = [str(problem) for problem in self.problems[:_MOST_PROBLEMS]]
        if len(self.problems) > len(shown):
            shown.append(f"... and {len(self.problems) - len(shown)} more")
        return "\n".join(shown)


class MissingValueError(ModelError):
    """A number was asked for, but a parameter has no value or a clock has no law."""


class UnsetSizeError(ModelError):
    """The states depend on a constant that has no value. The key of the one problem is its name."""


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def listed_in_words(items: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def suggest(name: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """Return a clause that offers the nearest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = get_close_matches(name[:_EXCERPT].lower(), list(by_lower_case)[:_MOST_CANDIDATES], n=1, cutoff=likeness)
    return f"; did you mean '{by_lower_case[close[0]]}'?" if close else ""
