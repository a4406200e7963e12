"""Turns a model's errors and warnings into the marks that the editor shows at their lines and columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

from derive.advice import worded_advice
from derive.errors import DeriveError, Message, ModelError, ModelWarning, Problem
from derive.web.wording import PAGE

# More would bury the editor.
_MOST_MARKS = 50


class Mark(TypedDict):
    """A message with its place, as editor.js takes it."""

    severity: str
    message: str
    #: The line, from 1. It is 0 for a message that has no place in the edited text.
    line: int
    #: The columns, in units of UTF-16 as a browser counts them. If they are equal, the whole line is marked.
    start: int
    end: int


def error_marks(error: DeriveError, file: str) -> list[Mark]:
    """Return a mark for each mistake in the text of the edited file."""
    problems = error.problems if isinstance(error, ModelError) else [Problem(error.worded(PAGE))]
    return [_error_mark(problem, file) for problem in problems[:_MOST_MARKS]]


def warning_marks(warnings: Sequence[Message], file: str) -> list[Mark]:
    """Return a mark for each warning about the text of the edited file."""
    return [_warning_mark(warning, file) for warning in warnings[:_MOST_MARKS]]


def _error_mark(problem: Problem, file: str) -> Mark:
    is_in_the_text = problem.file == file
    parts = "" if is_in_the_text else problem.file, problem.key, problem.cause
    return Mark(
        severity="error",
        message=": ".join(filter(None, parts)) + worded_advice(problem.advice, PAGE),
        line=problem.line if is_in_the_text else 0,
        start=_utf16_length(problem.text[: problem.column]),
        end=_utf16_length(problem.text[: problem.column + problem.length]),
    )


def _warning_mark(warning: Message, file: str) -> Mark:
    if isinstance(warning, ModelWarning) and warning.problem.file == file:
        line = warning.problem.line
        message = replace(warning.problem, file="", line=0).headline(PAGE)
    else:
        line = 0
        message = warning.worded(PAGE)
    return Mark(severity="warning", message=message, line=line, start=0, end=0)


def _utf16_length(text: str) -> int:
    return len(text.encode("utf-16-le", "surrogatepass")) // 2
