"""Splits a period into levels: sets of states in which the same clocks run, all of one age."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from derive import limits
from derive.errors import TooLargeError
from derive.kernel.diagram import Diagram, Move


@dataclass(frozen=True)
class Descent:
    """A move to a level with fewer clocks. The `dropped` ones stop without having ended."""

    source: str
    move: Move
    dropped: tuple[str, ...]


def levels_of(diagram: Diagram, region: Sequence[str]) -> dict[frozenset[str], list[str]]:
    """Group states by their clocks, with each level before those it can lead to."""
    levels: dict[frozenset[str], list[str]] = {}
    for state in sorted(region, key=lambda state: -len(diagram.running[state])):
        levels.setdefault(diagram.running[state], []).append(state)
    for clocks, states in levels.items():
        if len(states) > limits.STATES_UNDER_A_CLOCK:
            raise TooLargeError(
                f"clock {min(clocks)} runs on through more than the limit of {limits.STATES_UNDER_A_CLOCK} states"
            )
    return levels


def descents(diagram: Diagram, region: Sequence[str], clocks: frozenset[str]) -> Iterator[Descent]:
    for source in region:
        for move in diagram.moves[source]:
            if move.kept == clocks != diagram.running[source]:
                yield Descent(source, move, tuple(sorted(diagram.running[source] - clocks - {move.clock})))
