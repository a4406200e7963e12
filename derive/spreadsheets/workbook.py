"""Reads the cells of an .xlsx workbook."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections import defaultdict
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from derive import limits
from derive.errors import DeriveError
from derive.readers.files import OLD_OFFICE, file_error
from derive.spreadsheets.cells import Cell, CellRow, text_cell
from derive.spreadsheets.number_format import as_displayed

if TYPE_CHECKING:
    from openpyxl.cell import Cell as WorkbookCell
    from openpyxl.worksheet.worksheet import Worksheet

# A small file can unpack to a huge one, or span millions of cells, and all of it would be held in memory.
_MOST_UNPACKED_BYTES = 2 * limits.TABLE_BYTES
# In one sheet, up to the last cell of each row that holds anything.
_MOST_CELLS = 200_000
# In the whole workbook, in ranges that are merged or linked.
_MOST_MERGED_CELLS = 50_000
_SAVE = "save it as .xlsx or CSV"
# openpyxl makes an object for every cell of these ranges.
_RANGE = re.compile(rb"""[<:](?:mergeCell|hyperlink|comment)\s[^<>]*?\bref\s*=\s*["']([^"'<>]*:[^"'<>]*)""")
_FORMULA = re.compile(rb"[<:]f[\s>]")


def read_sheets(data: bytes, path: Path) -> dict[str, list[CellRow]]:
    """Return the rows that hold anything, for each visible sheet."""
    if data.startswith(OLD_OFFICE):
        raise file_error(path, f"is an old .xls workbook, or has a password; {_SAVE}, without a password")
    import openpyxl

    try:
        has_formulas = _inspect(data, path)
        with warnings.catch_warnings():
            # They are about styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            values = openpyxl.load_workbook(io.BytesIO(data), data_only=True, keep_links=False)
            formulas = openpyxl.load_workbook(io.BytesIO(data), keep_links=False) if has_formulas else values
        return {
            sheet.title: _rows(sheet, formula_sheet, path)
            for sheet, formula_sheet in zip(values.worksheets, formulas.worksheets, strict=True)
            if sheet.sheet_state == "visible"
        }
    except DeriveError:
        raise
    except Exception:  # noqa: BLE001 - openpyxl meets a damaged file with exceptions of every kind
        raise file_error(path, f"is damaged, or is no .xlsx workbook; open it and {_SAVE}") from None


def _inspect(data: bytes, path: Path) -> bool:
    """Refuse other formats and what is too large to load. Return whether there may be formulas."""
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.constants import MAX_COLUMN, MAX_ROW

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"content.xml", "xl/workbook.bin", "word/document.xml", "Index/Document.iwa"} & set(archive.namelist()):
            raise file_error(path, f"is an .ods, .xlsb, Numbers or Word document; {_SAVE}")
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise file_error(path, f"unpacks to more than the limit of {_MOST_UNPACKED_BYTES:,} bytes")
        content = b"".join(archive.read(part) for part in archive.infolist())
    area = 0
    for reference in _RANGE.findall(content):
        left, top, right, bottom = range_boundaries(reference.decode())
        area += abs((right or MAX_COLUMN) - (left or 1) + 1) * abs((bottom or MAX_ROW) - (top or 1) + 1)
    if area > _MOST_MERGED_CELLS:
        raise file_error(path, f"has more than the limit of {_MOST_MERGED_CELLS:,} merged or linked cells")
    return bool(_FORMULA.search(content))


def _rows(sheet: Worksheet, formula_sheet: Worksheet, path: Path) -> list[CellRow]:
    """Return the rows that hold anything. `formula_sheet` is the same sheet, with formulas instead of values."""
    rows: dict[int, dict[int, Cell]] = defaultdict(dict)
    # iter_rows would make every cell up to the last formatted one, which may be a million rows down.
    for (row, column), source in sheet._cells.items():
        cell = _cell(source, source.value is None and formula_sheet.cell(row, column).data_type == "f")
        if cell.text:
            rows[row][column] = cell
    for merged in sheet.merged_cells.ranges:
        first = rows.get(merged.min_row, {}).get(merged.min_col)
        if first is None:
            continue
        # A number holds for all its cells, and a heading for all its rows.
        is_number = re.match(r"[-+.]?\d", first.text)
        for row, column in merged.cells:
            if is_number or column == merged.min_col:
                rows[row][column] = first
    if sum(max(cells) for cells in rows.values()) > _MOST_CELLS:
        raise file_error(path, f"has a sheet of more than the limit of {_MOST_CELLS:,} cells")
    return [(row, [cells.get(k + 1, Cell()) for k in range(max(cells))]) for row, cells in sorted(rows.items())]


def _cell(source: WorkbookCell, is_formula: bool) -> Cell:
    """Convert one of openpyxl's cells."""
    value = source.value
    if value is None:
        # A formula whose value is the empty text is marked as text.
        unknown = is_formula and source.data_type == "n"
        cause = "the formula has no saved value; open the workbook in a spreadsheet program and save it"
        return Cell("=", fault=cause) if unknown else Cell()
    if source.data_type == "d":
        cause = "the cell holds a date or a time, perhaps made from a number such as 1.5; format it as a number"
        return Cell("a date", fault=f"{cause} and type it again")
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return text_cell(str(value))
    # A spreadsheet has 15 digits; those beyond are noise, as in 0.1 + 0.2.
    number = Decimal(f"{value:.15g}")
    return Cell(str(as_displayed(number, source.number_format or "")), number)
