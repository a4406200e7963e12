"""Reads a table of printed results from a CSV file, as spreadsheets and people save it."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from derive import limits
from derive.errors import DeriveWarning, ModelError, Problem, TextError, suggest
from derive.model.parser import parse_number
from derive.model.records import Published, Specification
from derive.model.results import TIME_MEASURES, printed_number
from derive.model.text import SIGNS, canonical_name, quoted, read_text

_Row = tuple[int, list[str]]
_BLANKS = ("", "-", "--")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([,.' ’])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def read_table(path: Path, model: Specification) -> Published:
    """The header names parameters and measures. An empty cell is not compared, or repeats the parameter above."""
    text = read_text(path)
    inputs = [*model.parameters, "t"]
    known = [*inputs, *model.measures, *TIME_MEASURES]
    delimiter, rows, start = max((_split(path, text, d, known) for d in ",;\t|"), key=lambda found: found[0])[1:]
    if not rows:
        raise ModelError([Problem("is empty", file=str(path))])
    (line, header), body = rows[start], rows[start + 1 :]
    columns = [_column(cell, known) for cell in header]
    reader = _Cells(path, text.split("\n"), delimiter, body)
    for k, (cell, name) in enumerate(zip(header, columns, strict=True)):
        below = [row[k] for _, row in body if row[k : k + 1] not in ([], [""])]
        if name is None and not _is_remark(below):
            cause = f"the header {quoted(cell)} names no single parameter or measure{suggest(cell, known)}"
            reader.report(line, cause, cell)
        elif name is None and below:
            warnings.warn(f"{path}:{line}: the column {quoted(cell)} is not compared", DeriveWarning, stacklevel=2)
        elif name and name in columns[:k]:
            reader.report(line, f"the header names {name} twice", cell)
    if not reader.problems and all(name in inputs for name in columns if name):
        reader.report(line, "the header names no measure")
    values = [] if reader.problems else reader.rows(columns, inputs)
    if not reader.problems and not 0 < len(values) <= limits.REPORT_POINTS:
        reader.report(line, f"the table must have between 1 and {limits.REPORT_POINTS:,} rows of results")
    if reader.problems:
        raise ModelError(reader.problems)
    return Published(path.name, columns=tuple(name for name in columns if name), rows=tuple(values))


def _is_remark(cells: Sequence[str]) -> bool:
    """Words and row numbers can be passed over; other numbers may be a misspelt parameter."""
    numbering = [str(k + 1) for k in range(len(cells))]
    return [cell.rstrip(".") for cell in cells] == numbering or not any(re.match(r"[-+.,]*\d", x) for x in cells)


def _column(cell: str, known: Sequence[str]) -> str | None:
    name = re.sub(r"\s+", "_", canonical_name(cell))
    if name in known:
        return name
    alike = [other for other in known if other.lower().replace("_", "") == name.lower().replace("_", "")]
    return alike[0] if len(alike) == 1 else None


def _split(path: Path, text: str, delimiter: str, known: Sequence[str]) -> tuple[tuple[int, int], str, list[_Row], int]:
    """Return how well this delimiter reveals a header, the rows, and the header's place among them."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.translate(SIGNS).strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ModelError([Problem(f"is not a CSV table: {error}", file=str(path), line=reader.line_num)]) from None
    rows = [(line, cells) for line, cells in rows if any(cells)]
    scores = [
        (sum(_column(cell, known) is not None for cell in cells), sum(map(bool, cells))) for _, cells in rows[:20]
    ]
    best = max(scores, default=(0, 0))
    return best, delimiter, rows, scores.index(best) if scores else 0


class _Cells:
    def __init__(self, path: Path, lines: Sequence[str], delimiter: str, body: Sequence[_Row]) -> None:
        self.path, self.lines, self.body = path, lines, body
        self.problems: list[Problem] = []
        cells = [cell for _, row in body for cell in row]
        # A mark is surely the decimal one where it cannot be grouping thousands.
        self.marks = {mark for cell in cells for mark in ".," if _is_surely_decimal(cell, mark)}
        if not self.marks and delimiter != ";" and not any("," in cell for cell in cells):
            self.marks = {"."}

    def report(self, line: int, cause: str, cell: str = "") -> None:
        text = self.lines[min(line, len(self.lines)) - 1]
        self.problems.append(Problem(cause, "", str(self.path), line, text, max(0, text.find(cell)), len(cell)))

    def _plain(self, cell: str) -> str:
        if grouped := _GROUPED.fullmatch(cell):
            separator = grouped[1]
            if separator in ".," and cell.count(".") + cell.count(",") == 1:
                if len(self.marks) != 1:
                    raise TextError(
                        f"in {quoted(cell)} the '{separator}' may mark decimals or thousands; no other cell tells"
                    )
                separator = "" if separator in self.marks else separator
            cell = cell.replace(separator, "")
        return cell.replace(",", ".")

    def rows(self, columns: Sequence[str | None], inputs: Sequence[str]) -> list[tuple[Any, ...]]:
        found: list[tuple[Any, ...]] = []
        above: dict[str, Any] = {}
        for line, cells in self.body[: limits.REPORT_POINTS + 1]:
            if any(cells[len(columns) :]):
                self.report(
                    line, "the row has more cells than the header; with decimal commas, separate cells by semicolons"
                )
                continue
            row: dict[str, Any] = {}
            for name, cell in zip(columns, [*cells, *[""] * len(columns)], strict=False):
                try:
                    if name and cell in _BLANKS and name in inputs and name not in above:
                        raise TextError(f"the first row needs a value for {name}")
                    if name and cell in _BLANKS:
                        row[name] = above[name] if name in inputs else None
                    elif name:
                        row[name] = (
                            _parameter(self._plain(cell)) if name in inputs else printed_number(self._plain(cell))
                        )
                except TextError as error:
                    self.report(line, str(error), cell)
            above |= row
            if any(value is not None for name, value in row.items() if name not in inputs):
                found.append(tuple(row.values()))
        return found


def _parameter(cell: str) -> Any:
    return parse_number(printed_number(cell) if cell.endswith("%") else cell)


def _is_surely_decimal(cell: str, mark: str) -> bool:
    grouped = _GROUPED.fullmatch(cell)
    return (
        cell.count(mark) == 1 and bool(re.fullmatch(r"[-+\d.,eE%' ’]+", cell)) and not (grouped and grouped[1] == mark)
    )
