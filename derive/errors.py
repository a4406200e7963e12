"""The errors and warnings that derive raises, and the helpers that word their messages."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Self

from derive.advice import LIBRARY, Advice, Argument, Remedy, Wording, worded_advice

# Limits that keep a message short and quick: the characters quoted, the problems listed and the names compared.
_EXCERPT = 100
_MOST_PROBLEMS = 50
_MOST_CANDIDATES = 2000
TOO_LARGE = "the model is too large or too deeply nested for this machine"


class Message(Exception):
    """The base of errors and warnings: a cause that is the same in every front end, and advice that is not."""

    def __init__(self, cause: str = "", *advice: Advice | Remedy) -> None:
        super().__init__(cause)
        self.cause = cause
        self.advice = advice
        #: The measure or design that the message is about, if the cause does not name it.
        self.subject = ""

    def worded(self, wording: Wording) -> str:
        """Return the whole message, with its advice in the words of one front end."""
        subject = f"{self.subject}: " if self.subject else ""
        return subject + self.cause + worded_advice(self.advice, wording)

    def about(self, subject: str) -> Self:
        """Return a copy of the message that begins with a subject."""
        changed = copy.copy(self)
        if subject != self.subject:
            changed.subject = f"{subject}: {self.subject}" if self.subject else subject
        return changed

    def __str__(self) -> str:
        return self.worded(LIBRARY)


class DeriveError(Message):
    """The base of every error that derive raises."""

    def as_warning(self, beginning: str = "") -> DeriveWarning:
        """Return the error as a warning, for a result that is left out while the others are given."""
        return DeriveWarning(beginning + self.worded({}), *self.advice)


class DeriveWarning(Message, UserWarning):
    """Something in a model or a result deserves a second look."""


class ModelWarning(DeriveWarning):
    """A warning about one location in a model's text."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.cause, *problem.advice)
        self.problem = problem
        self.args = (problem,)

    def worded(self, wording: Wording) -> str:
        return self.problem.headline(wording)


class InfeasibleError(DeriveError):
    """No point that an optimisation has tried is valid and meets the constraints."""

    def worded(self, wording: Wording) -> str:
        return f"nothing is feasible: {super().worded(wording)}"


class NoClosedFormError(DeriveError):
    """The formula asked for does not exist."""


class MismatchError(NoClosedFormError):
    """A formula does not give the number that it stands for."""


class TooLargeError(DeriveError):
    """A formula or a computation exceeds its budget."""


class UndefinedError(DeriveError):
    """One measure has no value, though the others may."""


class TextError(DeriveError):
    """A mistake at a known location in one expression."""

    def __init__(self, cause: str, start: int = 0, length: int = 0, advice: Iterable[Advice | Remedy] = ()) -> None:
        super().__init__(cause, *advice)
        self.start = start
        self.length = length


class UnknownNameError(TextError):
    """A name is not among the parameters, clocks or measures of a model."""


@dataclass(frozen=True)
class Problem:
    """One mistake in a model, with as much of its location as is known."""

    cause: str
    key: str = ""
    file: str = ""
    line: int = 0
    text: str = ""
    column: int = 0
    length: int = 0
    advice: tuple[Advice | Remedy, ...] = ()
    #: The input that holds the mistake, if that is not the model file. The key is then the name it sets, if any.
    argument: Argument | None = None
    #: Whether the mistake is that the model has nothing of this name.
    is_unknown_name: bool = False
    #: The sizes at which a study met the mistake, if they are not the model's own.
    at_sizes: tuple[tuple[str, object], ...] = ()

    def headline(self, wording: Wording) -> str:
        """Return the location and the cause on one line."""
        file = named(self.file, wording) if isinstance(self.file, Argument) else self.file
        location = f"{file}:{self.line}" if self.line else file
        key = self.key
        cause = self.cause + worded_advice(self.advice, wording)
        if self.argument and key:
            key = f"{named(self.argument, wording)} {key}"
        elif self.argument:
            cause = f"{named(self.argument, wording)} {cause}"
        sizes = ", ".join(f"{name} = {value}" for name, value in self.at_sizes)
        return ": ".join(part for part in (location, key, sizes and f"with {sizes}", cause) if part)

    def worded(self, wording: Wording) -> str:
        """Return the headline, and under it the user's own text with the mistake marked."""
        if not self.text:
            return self.headline(wording)
        start = max(0, self.column - _EXCERPT // 2) if len(self.text) > _EXCERPT else 0
        excerpt = printable(self.text[start : start + _EXCERPT])
        indent = self.column - start
        marker = " " * indent + "^" * max(1, min(self.length, len(excerpt) - indent))
        margin = f"  line {self.line} | " if self.line else "  | "
        return f"{self.headline(wording)}\n{margin}{excerpt}\n{'| '.rjust(len(margin))}{marker}"

    def advising(self, *advice: Advice | Remedy) -> Problem:
        return replace(self, advice=advice)

    def __str__(self) -> str:
        return self.worded(LIBRARY)


class ModelError(DeriveError):
    """All the mistakes found in a model."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = tuple(sorted(problems, key=lambda problem: problem.line))
        super().__init__(self._listed({}))
        self.args = (self.problems,)

    def _listed(self, wording: Wording) -> str:
        shown = [problem.worded(wording) for problem in self.problems[:_MOST_PROBLEMS]]
        if len(self.problems) > len(shown):
            shown.append(f"... and {len(self.problems) - len(shown)} more")
        return "\n".join(shown)

    def worded(self, wording: Wording) -> str:
        subject = f"{self.subject}: " if self.subject else ""
        return subject + self._listed(wording)


class MissingValueError(ModelError):
    """A number was asked for, but a parameter has no value or a clock has no law."""


class UnsetSizeError(ModelError):
    """The states depend on a constant that has no value. The key of the one problem is its name."""


def named(argument: Argument, wording: Wording) -> str:
    """Return what a front end calls an argument."""
    return wording.get(argument, argument.value)


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listed_in_words(items: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *others, last = list(items) or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def suggest(name: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """Return a clause that offers the nearest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = get_close_matches(name[:_EXCERPT].lower(), list(by_lower_case)[:_MOST_CANDIDATES], n=1, cutoff=likeness)
    return f"; did you mean '{by_lower_case[close[0]]}'?" if close else ""
