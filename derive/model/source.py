"""The source file of a model and the keys of its values, by which a message points at the user's own text."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

from derive.advice import Argument
from derive.errors import Problem

#: The path to a value in a model file, such as ("events", 0, "when"), or an `Argument` and the name it replaces.
Key: TypeAlias = tuple[str | int, ...]

# A message repeats only this much of a key, to stay short.
_SHOWN_KEY = 80


def key_text(key: Key) -> str:
    """Return a key as a message names it, such as `[transitions] "S0 -> S1"`."""
    if len(key) < 2:
        return str(key[0])[:_SHOWN_KEY] if key else ""
    head = f"[[{key[0]}]] entry {key[1] + 1}" if isinstance(key[1], int) else f"[{key[0]}]"
    parts = ["".join(filter(str.isprintable, part[:_SHOWN_KEY])) for part in key[1:] if isinstance(part, str)]
    return " ".join([head, *(part if part.isidentifier() else f'"{part}"' for part in parts)])


@dataclass(frozen=True)
class Source:
    """The file of a model, if it has one. Each file format has a subclass that finds the line and column of a key."""

    file: str = ""
    lines: tuple[str, ...] = ()

    def problem(self, key: Key, cause: str, text: str = "", start: int = 0, length: int = 0) -> Problem:
        """Return a mistake at `start` in `text`, which is the value of this key."""
        problem = Problem(cause, key_text(key), self.file, 0, text, start, length or len(text) - start)
        if key and isinstance(key[0], Argument):
            return replace(problem, key=key_text(key[1:]), argument=key[0])
        return problem
