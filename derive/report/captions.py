"""Phrases for the captions of a sweep's tables and figures: what is varied, and which results are totals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from derive.errors import listed_in_words
from derive.readers.grids import Grid, clocks_in
from derive.report.tables import heading
from derive.solution import Solution

if TYPE_CHECKING:
    from derive.studies.sweep import Sweep

# What the built-in measures become when they are accumulated.
_TOTALS = {"availability": "expected up time", "unavailability": "expected down time"}


def varied_phrase(grid: Grid, symbols: Mapping[str, str]) -> str:
    """Say what a grid varies, as in "against $t$ for each law $G$". `symbols` has the symbol of each axis."""
    clocks = clocks_in(grid)
    parameters = [f"${symbols[name]}$" for name in grid if name not in clocks]
    phrases = [f"against {listed_in_words(parameters)}"] if parameters else []
    if clocks:
        phrases.append(f"for each law {listed_in_words(f'${symbols[name]}$' for name in clocks)}")
    return " ".join(phrases)


def totals_sentence(solution: Solution, sweep: Sweep, measures: Iterable[str]) -> str:
    """Say which measures of an accumulated sweep are totals, and name those that have a name. It may be empty."""
    symbols = {name: f"${heading(solution, name, sweep)}$" for name in measures}
    # A function of time, such as the reliability, is the same with and without accumulation.
    totals = [name for name in symbols if name in solution.model.measures]
    if not totals:
        return ""
    subject = "The values"
    if len(totals) < len(symbols):
        subject += f" of {listed_in_words(symbols[name] for name in totals)}"
    has_statuses = solution.model.has_statuses
    meanings = [f"{symbols[name]} is the {_TOTALS[name]}" for name in totals if name in _TOTALS and has_statuses]
    return f"{subject} are totals over $(0, t]$" + (f"; {listed_in_words(meanings)}." if meanings else ".")
