"""Prints a `Sheet` of formulas as plain text, as data for JSON, or as LaTeX equations."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from derive.algebra.atoms import Expr, MatrixEntry, Named, Part
from derive.algebra.validity import ValidityCondition
from derive.printing.latex import number
from derive.printing.layout import Equation, Layout
from derive.printing.plain import JsonPrinter, PlainPrinter
from derive.printing.printer import merged_roots
from derive.solution import Solution
from derive.solvers.symbolic.exported import all_parts, explicit_parts
from derive.solvers.symbolic.sheets import Sheet

_KERNEL_NOTE = (
    "  where p[i>(k)>j] is the probability of going from i through k to j, mu[i>(k)]",
    "  the mean time in k on the way, and m[i] the mean time to regenerate from i;",
    "  a digit after p or mu marks paths cut at a failure, and i:2 is stage 2 of i",
)
_ERROR_DIGITS = 2


def _matrix_entries(solution: Solution, sheet: Sheet) -> Iterator[tuple[str, Expr]]:
    """Yield the name and the rate of each nonzero entry of the matrices that a sheet uses."""
    matrix_numbers = {int(entry.args[0]) for value in sheet.lines.values() for entry in value.atoms(MatrixEntry)}
    for matrix_number in sorted(matrix_numbers):
        for (i, j), rate in solution.formulas.kernels.matrices[matrix_number - 1].entries.items():
            if rate != 0:
                yield f"A{matrix_number}[{i.spelled(':')}, {j.spelled(':')}]", rate


def as_data(solution: Solution, sheet: Sheet) -> dict[str, Any]:
    """Return a sheet as data for JSON, with each formula as text."""
    plain = JsonPrinter(solution.process.unknowns, solution.formulas.symbols)
    parts, results = explicit_parts(solution.plain, sheet)
    matrix_entries = {name: plain(rate) for name, rate in _matrix_entries(solution, sheet)}
    data: dict[str, Any] = {
        "parts": matrix_entries | {plain(name): plain(value) for name, value in parts.items()},
        "measures": {name.name: plain(value) for name, value in results.items()},
        "levels": {name.name: sheet.levels[name] for name in results},
        "meanings": {plain(name): x.worded(plain.subject) for name, x in sheet.meanings.items() if name in parts},
    }
    if sheet.errors:
        data["error"] = {name.name: None if math.isnan(error) else error for name, error in sheet.errors.items()}
    conditions = {}
    for name in results:
        if stated := [x for x in sheet.validity_conditions.get(name, ()) if not x.needs_own_laws]:
            if sheet.sizes:
                # The first has the sizes, and a program can test each of its relations by itself.
                stated[:1] = (ValidityCondition((relation,)) for relation in stated[0].relations)
            conditions[name.name] = list(map(plain.validity_condition, stated))
    if conditions:
        data["conditions"] = conditions
    return data


def error_text(error: float) -> str:
    return f"{error:.{_ERROR_DIGITS}g}"


def as_text(solution: Solution, sheet: Sheet, plain: PlainPrinter, width: int, notes: Mapping[Expr, str] = {}) -> str:
    """Return a sheet as plain text: each result with its conditions and its note, then the parts and their meanings."""
    blocks = []
    for name, value in sheet.results.items():
        left = f"{name.name}(t)" if name in sheet.in_time else name.name
        lines = [plain.equation(left, value, width, plain.about if sheet.is_approximate else "=")]
        lines += plain.validity(sheet.validity_conditions.get(name, ()))
        if name in sheet.numeric and sheet.numeric[name] != value:
            lines.append(plain.equation("  at the model's values", sheet.numeric[name], width, plain.about))
        error = sheet.errors.get(name, math.nan)
        if not math.isnan(error):
            lines.append(f"  relative error at the model's values: {error_text(error)}")
        if name in notes:
            lines.append(notes[name])
        blocks.append("\n".join(lines))
    text = "\n\n".join(blocks)
    explanation = _explanation(solution, sheet, plain, width)
    if not explanation:
        return text
    separator = "\n\n" if len(blocks) > 1 else "\n"
    return text + separator + "\n".join(explanation)


def _explanation(solution: Solution, sheet: Sheet, plain: PlainPrinter, width: int) -> list[str]:
    """Return the lines that define a sheet's parts and say what its symbols mean."""
    parts = [(plain(name), value) for name, value in merged_roots(all_parts(plain, sheet).items())]
    parts += _matrix_entries(solution, sheet)
    lines = [plain.equation(f"  where {name}", value, width) for name, value in parts]
    for name, meaning in sheet.meanings.items():
        sentence = f"{plain(name)} is {meaning.worded(plain.subject)}"
        lines += textwrap.wrap(sentence, width, initial_indent="  ", subsequent_indent="    ")
    if any(not isinstance(x, Part) for value in sheet.results.values() for x in value.atoms(Named)):
        lines += _KERNEL_NOTE
    return lines


def left_side(solution: Solution, measure: str, is_in_time: bool) -> str:
    """Return the LaTeX symbol of a measure, or of its function of time."""
    symbols = solution.latex.symbols
    return symbols.in_time(measure) if is_in_time else symbols.name(measure)


def as_equations(
    solution: Solution, sheet: Sheet, values: Mapping[str, float] = {}
) -> tuple[list[Equation], list[Equation]]:
    """Return a sheet's results and its parts as LaTeX equations. A result ends in its number, if `values` has one."""
    layout = Layout(solution.latex)
    relation = r"\approx" if sheet.is_approximate else "="
    parts = layout.definitions(sheet.parts.items(), sheet.domains)
    results = []
    for name, value in sheet.results.items():
        left = left_side(solution, name.name, name in sheet.in_time)
        conditions = sheet.validity_conditions.get(name, ())
        *pieces, result = layout.equations(
            "", name, value, left=left, validity_conditions=conditions, relation=relation
        )
        parts += pieces
        results.append(result)
        if name.name in values:
            numeric = rf"\approx {number(values[name.name])}"
            if conditions:
                results.append(Equation("", left, (numeric,)))
            else:
                results[-1] = Equation("", left, (*result.lines[:-1], f"{result.lines[-1]} {numeric}"))
    return results, parts
