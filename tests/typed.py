"""Files as a user might write them, for the tests of input."""

import io
import zipfile

import openpyxl

UNIT = """{top}
[parameters]
lambda = {rate}
{parameters}
[definitions]
{definitions}
[clocks]
{clocks}
[states]
U = "up"
F = "failed"
[{section}]
"U -> F" = "{failure}"
"F -> U" = "{repair}"
[measures]
{measures}
"""


def written(folder, content, name="m.toml"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def unit(rate="0.005", section="transitions", failure="lambda", repair="1", **parts):
    """Return the text of a model with one repairable unit, whose MTSF is 1/lambda."""
    empty = dict.fromkeys(("top", "parameters", "definitions", "clocks", "measures"), "")
    return UNIT.format(rate=rate, section=section, failure=failure, repair=repair, **empty | parts)


def workbook(merged=(), **sheets):
    """Return an .xlsx file. A sheet is a list of rows, and a cell a value or a pair of value and number format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row, cells in enumerate(rows, 1):
            for column, cell in enumerate(cells, 1):
                made = sheet.cell(row, column, cell[0] if isinstance(cell, tuple) else cell)
                if isinstance(cell, tuple):
                    made.number_format = cell[1]
        for cells in merged:
            sheet.merge_cells(cells)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def repacked(content, change):
    """Return a zip file whose parts have gone through `change(name, data)`."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return result.getvalue()
