"""A sweep as a table: CSV, or LaTeX with booktabs rules."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from sys import float_info
from typing import TYPE_CHECKING

from derive.notation.latex import SHORT, decimal_text, number_from_text
from derive.notation.width import width
from derive.solution import Solution

if TYPE_CHECKING:
    from derive.studies.sweep import Sweep

# In ems: a table that fits on the page, and the space between its columns.
_WIDEST, _COLUMN_GAP = 40, 1.2
# Results further apart than this ratio are not aligned, since the largest would get a long row of decimals.
_ALIGNED_RATIO = 1000


@dataclass(frozen=True)
class Table:
    """Cells are LaTeX for text mode."""

    header: list[str]
    rows: list[list[str]]


def heading(solution: Solution, name: str, sweep: Sweep) -> str:
    """Return the symbol of a column of a sweep, as mathematics."""
    symbols = solution.latex.symbols
    if name == "t" or name in sweep.grid:
        return "t" if name == "t" else symbols.name(name)
    if name == "reliability" and name not in solution.model.measures:
        return symbols.functions["mtsf"][0] + "(t)"
    if name == "interval_availability" and name not in solution.model.measures:
        return r"\mathrm{interval\ availability}"
    if "t" not in sweep.grid:
        return symbols.name(name)
    return rf"\int_0^t {symbols.name(name)}" if sweep.accumulated else f"{symbols.name(name)}(t)"


def aligned_numbers(values: list[float], exact: bool) -> list[str]:
    """Give a column one number of decimals where its values are of one size, so that the points line up."""
    texts = [decimal_text(value, float_info.dig if exact else SHORT) for value in values]
    places = [len(text.partition(".")[2]) for text in texts]
    sizes = [abs(value) for value in values if value]
    are_apart = not exact and sizes and max(sizes) > _ALIGNED_RATIO * min(sizes)
    if are_apart or any(c in text for text in texts for c in "en"):
        return [number_from_text(text) for text in texts]
    return [f"{value:.{max(places)}f}" for value in values]


def latex_tables(solution: Solution, sweep: Sweep) -> list[Table]:
    """Return one table or, if the measures do not fit side by side, several."""
    columns = [
        [heading(solution, name, sweep), *aligned_numbers(list(values), name in sweep.grid)]
        for name, values in zip(sweep.columns, zip(*sweep.rows(), strict=True), strict=True)
    ]
    inputs, outputs, groups = columns[: len(sweep.grid)], columns[len(sweep.grid) :], list[list[list[str]]]()
    if len(inputs) == 2 and len(outputs) == 1:
        # Each value of the second parameter gets a column, as in papers.
        (first, second), (values,), length = inputs, outputs, len(next(iter(sweep.grid.values())))
        inputs, starts = [first[: length + 1]], range(1, len(values), length)
        outputs = [[rf"{values[0]} \; ({second[0]} = {second[k]})", *values[k : k + length]] for k in starts]
    for column in outputs:
        if not groups or sum(max(map(width, other)) + _COLUMN_GAP for other in (*groups[-1], column)) > _WIDEST:
            groups.append(list(inputs))
        groups[-1].append(column)
    tables = [[[f"${cell}$" for cell in row] for row in zip(*group, strict=True)] for group in groups]
    return [Table(rows[0], rows[1:]) for rows in tables]


def csv_text(sweep: Sweep) -> str:
    """Names start with a letter and the rest is numbers, so no cell can be a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(sweep.columns)
    writer.writerows(["'-inf" if value == float("-inf") else repr(value) for value in row] for row in sweep.rows())
    return text.getvalue()
