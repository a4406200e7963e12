"""Reads and checks `at`, the position of a state in the drawn diagram, as a column and a row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from derive.errors import TextError
from derive.model.names import quoted
from derive.readers.grids import exact_value
from derive.readers.toml.reading import Reading

# A column or row beyond this would leave the rest of a diagram too small to see.
_LARGEST_COORDINATE = 1000
#: The decimals to which a column or row is rounded, for the same reason.
POSITION_DIGITS = 2


def read_position(value: Any) -> tuple[float, float]:
    """Read a column and a row."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TextError("must be a column and a row, as in at = [1, 0]")
    column, row = map(exact_value, value)
    if max(abs(column), abs(row)) > _LARGEST_COORDINATE:
        raise TextError(f"a column or row lies between -{_LARGEST_COORDINATE} and {_LARGEST_COORDINATE}")
    return float(round(column, POSITION_DIGITS)), float(round(row, POSITION_DIGITS))


def check_positions(reading: Reading, positions: Iterable[tuple[str, tuple[float, float] | None]]) -> None:
    """Report each state that has the position of an earlier state. Each state is named as the file spells it."""
    owners: dict[tuple[float, float], str] = {}
    for written, at in positions:
        if at and owners.setdefault(at, written) != written:
            reading.report(("states", written, "at"), f"is the same place as that of {quoted(owners[at])}")


def holds_only_positions(states: Any) -> bool:
    """Tell whether every entry of `[states]` has only the field `at`.

    A model of events or units generates its states, so it may use `[states]` only to give their positions.
    """
    if not isinstance(states, Mapping):
        return False
    return all(isinstance(entry, Mapping) and set(entry) == {"at"} for entry in states.values())


def read_positions(reading: Reading, table: Mapping[str, Any]) -> dict[str, tuple[float, float] | None]:
    """Read the positions of states that are generated from events or units.

    A state that the model lacks is no mistake, since it may exist at another size.
    """
    positions = {
        name: reading.attempt(("states", name, "at"), read_position, entry["at"]) for name, entry in table.items()
    }
    check_positions(reading, positions.items())
    for name in positions:
        if not re.fullmatch("S(?:0|[1-9][0-9]*)", str(name)):
            reading.report(("states", name), "the states that derive finds are named S0, S1, and so on")
    return positions
