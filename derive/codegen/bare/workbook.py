"""Writes bare formulas as a workbook, whose measures follow when a parameter's cell is changed."""

from __future__ import annotations

import io
import math
import warnings
from typing import Any

import sympy

from derive.algebra.atoms import Expr
from derive.codegen.bare.lines import BareFormulas, Line, UnprintableError
from derive.codegen.bare.printers import BOUNDED_RULE, UNBOUNDED_RULE, SpreadsheetPrinter

# Excel refuses a longer formula. Room is left for its conditions.
_LONGEST_FORMULA = 8000
# In characters, for the columns of names, values and meanings.
_WIDTHS = {"A": 20, "B": 22, "C": 110}
_INPUT_COLOUR = "FFF2CC"
# A value that is missing or not valid, which spreads to all that use it. An empty cell would count as 0.
_NO_VALUE = "NA()"
# The rule of an integral reaches from exp(-45) to exp(45), in these steps of the logarithm.
_STEP = 0.05
_NODES_ON_EACH_SIDE = 900
_END_WEIGHT = 1000
_NOTES = (
    "Change a shaded cell, and the parts and measures below it follow.",
    "The formulas hold for positive rates, and check no ranges.",
    "They lose digits where rates nearly coincide or differ widely.",
    "#N/A means that a parameter has no value, a condition fails, or an integral does not settle.",
)


def _formula(line: Line, printer: SpreadsheetPrinter) -> str:
    """Return the formula of a cell, which has no value where a validity condition fails."""
    formula = printer(line.value)
    if line.relations:
        formula = f"IF(AND({','.join(map(printer, line.relations))}),{formula},{_NO_VALUE})"
    return f"={formula}"


def _add_row(sheet: Any, *values: str | float | None, formula: str = "") -> Any:
    """Append a row of numbers and text, with any formula in its second cell. Returns its cells."""
    sheet.append(values)
    cells = sheet[sheet.max_row]
    for cell in cells:
        # Otherwise text that begins with = would be a formula.
        if isinstance(cell.value, str):
            cell.data_type = "s"
    if formula:
        cells[1].value = formula
    return cells


def _add_rules(workbook: Any) -> None:
    """Add a sheet with the trapezoidal rule in y, for the substitutions u = exp(y) and u = 1/(1 + exp(-y))."""
    from openpyxl.utils import get_column_letter
    from openpyxl.workbook.defined_name import DefinedName

    sheet = workbook.create_sheet("Quadrature")
    names = [*UNBOUNDED_RULE, *BOUNDED_RULE]
    sheet.append(names)
    for k in range(-_NODES_ON_EACH_SIDE, _NODES_ON_EACH_SIDE + 1):
        node = math.exp(k * _STEP)
        # The error is the change from the rule with every other node, plus what may lie beyond the ends.
        change = _END_WEIGHT if abs(k) == _NODES_ON_EACH_SIDE else (-1) ** k
        unit_weight = _STEP * node / (1 + node) ** 2
        sheet.append([node, _STEP * node, _STEP * node * change, node / (1 + node), unit_weight, unit_weight * change])
    for position, name in enumerate(names, 1):
        column = get_column_letter(position)
        cells = f"{sheet.title}!${column}$2:${column}${sheet.max_row}"
        workbook.defined_names[name] = DefinedName(name, attr_text=cells)


def workbook_file(formulas: BareFormulas) -> bytes:
    """Return the content of a workbook. A measure that no cell can hold has its reason instead, with a warning."""
    # Imported late, since it is slow to load.
    import openpyxl
    from openpyxl.styles import Font, PatternFill

    # No reference to a cell is longer than this.
    longest = f"B{len(formulas.arguments) + len(formulas.lines)}"
    anonymous = SpreadsheetPrinter(dict.fromkeys(formulas.spellings(lambda _: False, str), longest))

    def check(value: Expr) -> str:
        text = anonymous(value)
        if len(text) > _LONGEST_FORMULA:
            raise UnprintableError(f"a line of more than {_LONGEST_FORMULA:,} characters")
        return text

    formulas = formulas.printable("a workbook", check)
    names = [*(argument.name for argument in formulas.arguments), *(line.name for line in formulas.lines)]
    printer = SpreadsheetPrinter({name: f"B{row}" for row, name in enumerate(names, 1)})
    workbook = openpyxl.Workbook()
    workbook.properties.creator = "derive"
    sheet = workbook.active
    sheet.title = "Formulas"
    for name, value, about, _ in formulas.arguments:
        cells = _add_row(
            sheet,
            name,
            value,
            (about if value is not None else f"{about or name}: type its value") or None,
            formula=f"={_NO_VALUE}" if value is None else "",
        )
        cells[1].fill = PatternFill("solid", start_color=_INPUT_COLOUR)
    for line in formulas.lines:
        name_cell, value_cell, _ = _add_row(
            sheet, line.name, None, line.remark or None, formula=_formula(line, printer)
        )
        name_cell.font = value_cell.font = Font(bold=line.is_measure)
    for name, refusal in formulas.refusals.items():
        _add_row(sheet, name, None, f"left out: {refusal.cause}")
        warnings.warn(refusal.as_warning(f"{name} is left out of the workbook: "), stacklevel=2)
    for column, width in _WIDTHS.items():
        sheet.column_dimensions[column].width = width
    about_sheet = workbook.create_sheet("About")
    for note in (formulas.title, *_NOTES):
        _add_row(about_sheet, note)
    if any(line.value.has(sympy.Integral) for line in formulas.lines):
        _add_rules(workbook)
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()
