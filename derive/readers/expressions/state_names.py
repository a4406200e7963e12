"""Looks up the listed states of a model by name or by status."""

from __future__ import annotations

from collections.abc import Mapping

from derive.errors import TextError, suggest
from derive.model.names import canonical_name, quoted
from derive.model.records import STATUSES, State


class StateNames:
    """Finds states by any spelling of their names."""

    def __init__(self, states: Mapping[str, State]) -> None:
        self.states = states
        self._by_spelling = dict(zip(map(canonical_name, states), states, strict=True))

    def one(self, text: str, start: int = 0) -> str:
        """Return the name of the state that a text spells. `start` is the position that an error points at."""
        name = self._by_spelling.get(canonical_name(text))
        if name is None:
            raise TextError(f"{quoted(text)} is not a state{suggest(text, self.states)}", start, len(text))
        return name

    def group(self, text: str, start: int) -> list[str]:
        """Return the state of this name or, failing that, all states of this status."""
        if canonical_name(text) not in self._by_spelling and text.lower() in STATUSES:
            return [name for name, state in self.states.items() if state.status == text.lower()]
        return [self.one(text, start)]
