"""The tables of a sweep: CSV text, or the cells of LaTeX tables that fit a journal's column.

Plots use the same headings and the same format of numbers for their axes.
"""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from sys import float_info
from typing import TYPE_CHECKING, NamedTuple

from derive.model.names import RELIABILITIES
from derive.printing.accuracy import SHORT, decimal_text
from derive.printing.labels import as_mathematics, label_spans
from derive.printing.latex import number, number_from_text
from derive.printing.width import width
from derive.readers.grids import Grid, clocks_in
from derive.report.law_names import law_name
from derive.report.styles import Style
from derive.solution import Solution

if TYPE_CHECKING:
    from derive.studies.sweep import Sweep

# The space between two columns, in ems.
_COLUMN_GAP = 1.2
# The last parameter goes across the table if it has at most this many values.
_MOST_ACROSS = 6
# Results further apart than this ratio are not aligned, since the largest would get a long row of decimals.
_ALIGNED_RATIO = 1000


@dataclass(frozen=True)
class Table:
    """The cells of a table of results, as LaTeX for text mode.

    The `header` says in one row what the `spanners` and the `subheader` say in two.
    """

    header: list[str]
    rows: list[list[str]]
    subheader: list[str]
    #: In a two-way table, each measure with its first and last column, counted from 1.
    spanners: list[tuple[str, int, int]]
    #: The letter of each column for `tabular`: l for laws, and r for numbers.
    alignment: str


class LabelledSweep(NamedTuple):
    """A sweep, with the symbol of each of its columns as mathematics."""

    sweep: Sweep
    headings: Mapping[str, str]
    #: The short name of each law in the grid, by its text.
    law_names: Mapping[str, str]

    def setting(self, name: str, value: float | str, digits: int = SHORT) -> str:
        """Return the heading for one value of an axis. A law needs its clock only if several clocks are varied."""
        if not isinstance(value, str):
            return f"{self.headings[name]} = {number(value, digits)}"
        if len(clocks_in(self.sweep.grid)) > 1:
            return f"{self.headings[name]} = {self.law_names[value]}"
        return self.law_names[value]


class _Column(NamedTuple):
    """One column of a table, as LaTeX for math mode."""

    #: In a two-way table, the measure whose heading spans this column and its neighbours.
    spanner: str
    heading: str
    cells: list[str]
    alignment: str = "r"


def labelled_sweep(solution: Solution, sweep: Sweep) -> LabelledSweep:
    """Add the symbol of each column to a sweep of one model."""
    headings = {name: heading(solution, name, sweep) for name in sweep.columns}
    laws = (text for clock in clocks_in(sweep.grid) for text in sweep.grid[clock])
    return LabelledSweep(sweep, headings, {text: law_name(solution, text) for text in laws})


def axis_symbol(solution: Solution, name: str) -> str:
    """Return the symbol of the time, a parameter, a size, or a clock's distribution, as mathematics."""
    symbols = solution.latex.symbols
    if name in solution.model.unlike_clocks:
        return symbols.distribution(name)
    if name in solution.model.declared.clocks:
        # This clock has no symbol of its own.
        return as_mathematics(label_spans(name))
    return name if name == "t" else symbols.name(name)


def plain_setting(name: str, value: float | str) -> str:
    """Return one value of an axis as an equation in plain text."""
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:g}"


def heading(solution: Solution, name: str, sweep: Sweep) -> str:
    """Return the symbol of a column of a sweep, as mathematics."""
    symbols = solution.latex.symbols
    if name in sweep.grid:
        return axis_symbol(solution, name)
    if name in RELIABILITIES and name not in solution.model.measures:
        return symbols.in_time(name)
    if name == "interval_availability" and name not in solution.model.measures:
        return r"\textrm{interval availability}"
    if "t" not in sweep.grid:
        return symbols.name(name)
    if sweep.accumulated:
        return f"{symbols.name(name)}(0, t]"
    # A(t) has one meaning in the field, but papers write a profit's or a count's symbol with (t) for its total.
    return symbols.in_time(name) if solution.model.is_built_in(name) else rf"{symbols.name(name)}\textrm{{ at time }}t"


def aligned_numbers(values: list[float], exact: bool) -> list[str]:
    """Return a column of numbers as LaTeX, with equally many decimals if the numbers are of a similar size.

    `exact` numbers, such as a parameter's values, keep all their digits. The others are rounded.
    """
    if any(map(math.isnan, values)):
        known = iter(aligned_numbers([x for x in values if not math.isnan(x)], exact))
        return [number(x) if math.isnan(x) else next(known) for x in values]
    # Adding 0 turns -0 into 0.
    values = [value + 0 for value in values]
    texts = [decimal_text(value, float_info.dig if exact else SHORT) for value in values]
    places = [len(text.partition(".")[2]) for text in texts]
    sizes = [abs(value) for value in values if value]
    are_apart = not exact and sizes and max(sizes) > _ALIGNED_RATIO * min(sizes)
    has_exponent_or_infinity = any("e" in text or "inf" in text for text in texts)
    if are_apart or has_exponent_or_infinity:
        return [number_from_text(text) for text in texts]
    return [f"{value:.{max(places)}f}" for value in values]


def _parameter_across(grid: Grid) -> str:
    """Choose the clock or parameter whose values go across a two-way table, as in papers. A single one goes down."""
    names = list(grid)
    if len(names) == 1:
        return ""
    if clocks := clocks_in(grid):
        return clocks[-1]
    if len(grid[names[-1]]) <= _MOST_ACROSS:
        return names[-1]
    return min(reversed(names), key=lambda name: len(grid[name]))


def _columns(labelled: LabelledSweep) -> tuple[list[_Column], list[list[_Column]]]:
    """Return the columns of the parameters that go down the table, and the columns of each measure."""
    sweep, headings, law_names = labelled
    across = _parameter_across(sweep.grid)
    down = [name for name in sweep.grid if name != across]
    # From row to row, the first parameter changes fastest.
    slowest_first = down[::-1]
    rows = [dict(zip(slowest_first, x, strict=True)) for x in product(*(sweep.grid[name] for name in slowest_first))]
    parameter_columns = []
    for name in down:
        if name in clocks_in(sweep.grid):
            column = _Column("", headings[name], [law_names[row[name]] for row in rows], alignment="l")
        else:
            column = _Column("", headings[name], aligned_numbers([row[name] for row in rows], exact=True))
        parameter_columns.append(column)

    axes = [list(sweep.grid).index(name) for name in (across, *slowest_first) if name]
    settings = [labelled.setting(across, x, float_info.dig) for x in sweep.grid.get(across, ())]
    measure_columns = []
    for measure, values in sweep.values.items():
        cells = aligned_numbers(values.transpose(axes).ravel().tolist(), exact=False)
        if settings:
            columns = [
                _Column(headings[measure], setting, cells[k * len(rows) : (k + 1) * len(rows)])
                for k, setting in enumerate(settings)
            ]
        else:
            columns = [_Column("", headings[measure], cells)]
        measure_columns.append(columns)
    return parameter_columns, measure_columns


def _ems(columns: Sequence[_Column]) -> float:
    """Estimate the width of some columns, in ems."""
    return sum(max(map(width, (column.heading, *column.cells))) + _COLUMN_GAP for column in columns)


def _table(columns: Sequence[_Column]) -> Table:
    spanners = []
    first = 1
    for spanner, group in groupby(columns, lambda column: column.spanner):
        last = first + len(list(group)) - 1
        if spanner:
            spanners.append((f"${spanner}$", first, last))
        first = last + 1
    header = [rf"${x.spanner} \; ({x.heading})$" if x.spanner else f"${x.heading}$" for x in columns]
    rows = [[f"${cell}$" for cell in row] for row in zip(*(x.cells for x in columns), strict=True)]
    return Table(header, rows, [f"${x.heading}$" for x in columns], spanners, "".join(x.alignment for x in columns))


def latex_tables(labelled: LabelledSweep, style: Style) -> list[Table]:
    """Return a sweep as one table or, if the measures do not fit side by side, as several.

    A measure whose own columns do not fit is split evenly over tables that hold no other measure.
    """
    parameter_columns, measure_columns = _columns(labelled)
    room = style.column / style.table_type - _ems(parameter_columns)
    # The measures' columns in each table.
    groups: list[list[_Column]] = []
    last_group_is_open = False
    for columns in measure_columns:
        if last_group_is_open and _ems([*groups[-1], *columns]) <= room:
            groups[-1] += columns
            continue
        fitting = next((k for k in range(len(columns), 1, -1) if _ems(columns) * k / len(columns) <= room), 1)
        table_count = math.ceil(len(columns) / fitting)
        size = math.ceil(len(columns) / table_count)
        groups += (columns[k : k + size] for k in range(0, len(columns), size))
        last_group_is_open = table_count == 1
    return [_table([*parameter_columns, *group]) for group in groups]


def csv_text(sweep: Sweep) -> str:
    """Return a sweep as CSV, with one row for each point of its grid."""
    return csv_of_rows([sweep.columns, *sweep.rows()])


def csv_of_rows(rows: Iterable[Iterable[float | str]]) -> str:
    """Return rows of numbers and texts as CSV."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def _csv_cell(value: float | str) -> str:
    """Return a cell of CSV. One that a spreadsheet would take for a formula, such as `=a`, is marked as text."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in "=+-@" else value
    return "'-inf" if value == -math.inf else repr(value)
