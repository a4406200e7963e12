"""Reads tables of published results from a CSV file or a workbook, and finds their delimiter and header."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

from derive import limits
from derive.algebra.atoms import Expr
from derive.errors import DeriveWarning, ModelError, Problem, TextError, suggest
from derive.model.explicit import ExplicitModel
from derive.model.names import ONLY_IN_TIME, canonical_name, quoted
from derive.model.report_request import Published
from derive.readers.expressions.ambiguities import warn, with_warning_listener
from derive.readers.expressions.numerals import with_decimal_point
from derive.readers.expressions.parser import parse_number
from derive.readers.files import OLD_OFFICE, ZIP, decode, file_error, read_bytes
from derive.readers.toml.reading import MOST_PROBLEMS
from derive.readers.toml.report_sections import printed_number
from derive.spreadsheets.cells import Cell, CellRow, text_cell
from derive.spreadsheets.workbook import read_sheets

_BLANKS = ("", "-", "--")
_DELIMITERS = ",;\t|"
# A number with thousands separators. The group is the separator.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([,.' ’])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
# Titles may stand above the header, so the header is looked for in this many rows.
_HEADER_ROWS = 20
# More columns would only cost time.
_MOST_COLUMNS = 1000
# Rows without a result do not count towards the limit on points.
_MOST_ROWS = 5 * limits.REPORT_POINTS

# A parameter's exact value, a result with its printed digits, or None for an empty result.
_Value: TypeAlias = Expr | Decimal | None


def read_tables(path: Path, model: ExplicitModel) -> list[Published]:
    """Return the table of a CSV file, or the tables of a workbook.

    The header names parameters and measures. An empty result is not compared, and an empty parameter repeats the one
    above it.
    """
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith((ZIP, OLD_OFFICE)):
        return _read_workbook(data, path, model)
    text = decode(data, path)
    candidates = (
        _Table(path, model, _csv_rows(path, text, delimiter), text=text, delimiter=delimiter)
        for delimiter in _DELIMITERS
    )
    return [max(candidates, key=lambda table: table.header_score).published(path.name)]


def _read_workbook(data: bytes, path: Path, model: ExplicitModel) -> list[Published]:
    """Return a table for each sheet that has results, and warn of the other sheets."""
    tables = [_Table(path, model, rows, sheet=name) for name, rows in read_sheets(data, path).items() if rows]
    if not tables:
        raise file_error(path, "is empty")
    chosen = [table for table in tables if table.has_results()]
    if not chosen:
        # The likeliest sheet is read all the same, to say what is wrong with it.
        chosen = [max(tables, key=lambda table: table.header_score)]
    published = [
        table.published(f"{path.name}, sheet {table.sheet}" if len(tables) > 1 else path.name) for table in chosen
    ]
    for table in tables:
        if table not in chosen:
            cause = "is not compared: it has no numbers under a measure's name"
            warn(DeriveWarning(f"{path}: the sheet {quoted(table.sheet)} {cause}"))
    return published


def _csv_rows(path: Path, text: str, delimiter: str) -> list[CellRow]:
    """Return the rows that hold anything, as one delimiter splits them."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[CellRow] = []
    try:
        for row in reader:
            if text_cell("".join(row)).text:
                rows.append((reader.line_num, _csv_cells(row)))
            if len(rows) > _HEADER_ROWS + _MOST_ROWS:
                break
    except csv.Error as error:
        raise file_error(path, f"is not a CSV table: {error}", reader.line_num) from None
    return rows


def _csv_cells(row: list[str]) -> list[Cell]:
    """Return the cells of a row. All that lies beyond the last possible column is one cell, which is still noticed."""
    beyond = ["".join(row[_MOST_COLUMNS:])] if len(row) > _MOST_COLUMNS else []
    return [text_cell(text) for text in (*row[:_MOST_COLUMNS], *beyond)]


class _Table:
    """One sheet of a workbook, or a CSV file as one delimiter splits it."""

    def __init__(
        self,
        path: Path,
        model: ExplicitModel,
        rows: list[CellRow],
        sheet: str = "",
        text: str = "",
        delimiter: str = "",
    ) -> None:
        self.path = path
        self.sheet = sheet
        self._lines = text.split("\n") if delimiter else []
        self._inputs = [*model.parameters, *model.sizes, "t"]
        self._known = list(dict.fromkeys([*self._inputs, *model.measures, *ONLY_IN_TIME]))
        self._problems: list[Problem] = []
        column_name = cache(partial(_column_name, known=self._known))

        headings = ([cell.text for cell in cells if cell.text] for _, cells in rows[:_HEADER_ROWS])
        scores = [(sum(column_name(name) is not None for name in names), len(names)) for names in headings]
        #: How many cells of the likeliest header name something in the model, and how many are not empty.
        self.header_score = max(scores, default=(0, 0))
        header_index = scores.index(self.header_score) if scores else 0
        self._header_line, self._header = rows[header_index] if rows else (0, [])
        self._body = rows[header_index + 1 :]
        if sheet:
            # A heading that is merged over two rows comes twice.
            self._body = [(line, cells) for line, cells in self._body if cells != self._header]
            width = max((len(cells) for _, cells in self._body), default=0)
            self._header = self._header + [Cell()] * (width - len(self._header))
        #: The parameter or measure that each column holds, if any.
        self._columns = [column_name(cell.text) for cell in self._header]
        self._decimal_marks = _decimal_marks(self._body, delimiter)

    def _below(self, column: int) -> list[Cell]:
        """Return the cells below a heading that are not empty."""
        return [cells[column] for _, cells in self._body if column < len(cells) and cells[column].text]

    def has_results(self) -> bool:
        """Tell whether anything like a number stands under the name of a measure."""
        measured = (k for k, name in enumerate(self._columns) if name and name not in self._inputs)
        return any(cell.fault or re.match(r"[-+.,]*[\d#∞]|inf", cell.text) for k in measured for cell in self._below(k))

    def published(self, where: str) -> Published:
        """Return the table as published results with the title `where`, or raise all its problems together."""
        if not self._header:
            raise file_error(self.path, "is empty")
        self._check_header()
        values = [] if self._problems else self._rows()
        if not self._problems and not (0 < len(values) <= limits.REPORT_POINTS and len(self._body) <= _MOST_ROWS):
            self._report(
                self._header_line, f"the table must have between 1 and {limits.REPORT_POINTS:,} rows of results"
            )
        if self._problems:
            raise ModelError(self._problems)
        return Published(where, columns=tuple(name for name in self._columns if name), rows=tuple(values))

    def _problem(self, line: int, cause: str, cell: str = "", column: int | None = None) -> Problem:
        """Return a problem at its location: a cell of a sheet, or a line of a CSV file."""
        if not self._lines:
            from openpyxl.utils import get_column_letter

            location = f"row {line}" if column is None else f"cell {get_column_letter(column + 1)}{line}"
            return Problem(cause, f"sheet {quoted(self.sheet)}, {location}", str(self.path))
        text = self._lines[min(line, len(self._lines)) - 1]
        return Problem(cause, "", str(self.path), line, text, max(0, text.find(cell)), len(cell))

    def _report(self, line: int, cause: str, cell: str = "", column: int | None = None) -> None:
        self._problems.append(self._problem(line, cause, cell, column))
        if len(self._problems) >= MOST_PROBLEMS:
            raise ModelError(self._problems)

    def _warn(self, line: int, column: int, cause: str) -> None:
        warn(DeriveWarning(str(self._problem(line, cause, column=column)).partition("\n")[0]))

    def _check_header(self) -> None:
        """Report headings that are unknown or repeated, and warn of columns of remarks."""
        for k, (cell, name) in enumerate(zip(self._header, self._columns, strict=True)):
            below = [other.text for other in self._below(k)]
            if name is None and not _is_remark(below):
                cause = f"the header {quoted(cell.text)} names no single parameter or measure"
                self._report(self._header_line, cause + suggest(cell.text, self._known), cell.text, k)
            elif name is None and below:
                self._warn(self._header_line, k, f"the column {quoted(cell.text)} is not compared")
            elif name and name in self._columns[:k]:
                self._report(self._header_line, f"the header names {name} twice", cell.text, k)
        if not self._problems and all(name in self._inputs for name in self._columns if name):
            self._report(self._header_line, "the header names no measure")

    def _rows(self) -> list[tuple[_Value, ...]]:
        """Return the values of each row that has a result."""
        rows: list[tuple[_Value, ...]] = []
        above: dict[str, _Value] = {}
        for line, cells in self._body[:_MOST_ROWS]:
            if any(cell.text for cell in cells[len(self._columns) :]):
                advice = "with decimal commas, separate cells by semicolons"
                self._report(line, f"the row has more cells than the header; {advice}")
                continue
            row: dict[str, _Value] = {}
            for k, name in enumerate(self._columns):
                if not name:
                    continue
                cell = cells[k] if k < len(cells) else Cell()
                try:
                    row[name] = with_warning_listener(partial(self._warn, line, k), self._value, name, cell, above)
                except TextError as error:
                    self._report(line, str(error), cell.text, k)
            above |= row
            if any(value is not None for name, value in row.items() if name not in self._inputs):
                rows.append(tuple(row.values()))
        return rows

    def _value(self, name: str, cell: Cell, above: dict[str, _Value]) -> _Value:
        """Read a cell of the column `name`, given the values in the row above.

        A result has the digits that are shown. A parameter has all its digits, however few are shown.
        """
        is_input = name in self._inputs
        if cell.fault or cell.text.startswith("#"):
            raise TextError(cell.fault or f"{quoted(cell.text)} is a spreadsheet's error, and not a number")
        if cell.number is not None:
            return parse_number(cell.number) if is_input else printed_number(cell.text)
        if cell.text in _BLANKS:
            if is_input and name not in above:
                raise TextError(f"the first row needs a value for {name}")
            return above[name] if is_input else None
        text = with_decimal_point(self._plain_number(cell.text))
        if is_input:
            return parse_number(printed_number(text) if text.endswith("%") else text)
        return printed_number(text)

    def _plain_number(self, text: str) -> str:
        """Return a number without thousands separators, and with a point for its decimal mark."""
        if grouped := _GROUPED.fullmatch(text):
            separator = grouped[1]
            if separator in ".," and text.count(".") + text.count(",") == 1:
                if len(self._decimal_marks) != 1:
                    cause = f"in {quoted(text)} the '{separator}' may mark decimals or thousands; no other cell tells"
                    raise TextError(cause)
                separator = "" if separator in self._decimal_marks else separator
            text = text.replace(separator, "")
        return text.replace(",", ".")


def _is_remark(cells: Sequence[str]) -> bool:
    """Tell whether a column holds only words or row numbers. Other numbers may belong to a misspelt parameter."""
    numbering = [str(k + 1) for k in range(len(cells))]
    return [cell.rstrip(".") for cell in cells] == numbering or not any(re.match(r"[-+.,]*\d", x) for x in cells)


def _column_name(cell: str, known: Sequence[str]) -> str | None:
    """Return the one known name that a heading spells, whatever its case and spacing."""
    name = re.sub(r"\s+", "_", canonical_name(cell))
    if name in known:
        return name
    alike = [other for other in known if other.lower().replace("_", "") == name.lower().replace("_", "")]
    return alike[0] if len(alike) == 1 else None


def _decimal_marks(rows: Sequence[CellRow], delimiter: str) -> set[str]:
    """Return the marks, of point and comma, that a table is known to use for decimals."""
    texts = [cell.text for _, cells in rows for cell in cells if cell.text and cell.number is None]
    marks = {mark for text in texts for mark in ".," if _is_surely_decimal(text, mark)}
    if not marks and delimiter != ";" and not any("," in text for text in texts):
        return {"."}
    return marks


def _is_surely_decimal(cell: str, mark: str) -> bool:
    """Tell whether a cell is a number in which this mark cannot be a thousands separator."""
    is_number = bool(re.fullmatch(r"[-+\d.,eE%' ’]+", cell))
    grouped = _GROUPED.fullmatch(cell)
    return is_number and cell.count(mark) == 1 and not (grouped and grouped[1] == mark)
