"""The summary that is printed after a build: a model's title, the value of each measure, and the short formulas."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import sympy

from derive.algebra.atoms import Expr, MatrixEntry
from derive.api.formula_text import TextStyle, printer_for
from derive.api.model import Model, explicit_model_of, locked_solution
from derive.errors import DeriveError, NoClosedFormError
from derive.planning.plan import Solver
from derive.printing.accuracy import decimal_text, value_with_note
from derive.report import sheet_formats
from derive.report.sections.brief import is_brief, why_no_formula
from derive.solution import Solution
from derive.solvers.results import Results
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.sheets import Sheet

# Formulas with more symbols than this, all together, are left to the report.
_MOST_SYMBOLS = 120


class Omission(Enum):
    """Why a summary does not show the formula of a measure."""

    TOO_LONG = auto()
    NO_CLOSED_FORM = auto()
    NEEDS_THE_MODELS_LAWS = auto()
    CLOCKS_DIFFER_IN_AGE = auto()
    INVALID_AT_THESE_VALUES = auto()
    ONLY_FOR_ONE_SIZE = auto()


@dataclass(frozen=True)
class Summary:
    """The pieces of text that sum up one model."""

    #: For each measure, the text after its name: "= 0.25", or why it has no number.
    values: Mapping[str, str]
    #: Why the model has only values, as a sentence without its full stop. The fields below are then empty.
    why_no_formulas: DeriveError | None = None
    #: The short formulas for arbitrary laws, each followed by its value.
    formulas: str = ""
    #: The measures that are not among those formulas.
    omissions: Mapping[str, Omission] = field(default_factory=dict)
    #: The short formulas of the basic measures with the model's laws put in, if that changes them.
    particular_formulas: str = ""


def title_of(model: Model) -> str:
    """Return a model's title, or else its name."""
    return explicit_model_of(model).title or model.name


def model_values(model: Model) -> dict[str, float]:
    """Return the long-run measures at the model's own values, without those that have no number."""
    with locked_solution(model) as solution:
        return solution.numbers.at_model_values.numbers


def evaluate_if_large(model: Model) -> None:
    """Compute and cache a model's values now if they need a large solve, which may be refused or interrupted."""
    with locked_solution(model) as solution:
        if any(plan.solver is not Solver.SCALAR for plan in solution.plans().values()):
            _ = solution.numbers.at_model_values


def summarize(model: Model, style: TextStyle) -> Summary:
    """Return the summary of a model, with its formulas written in a style."""
    with locked_solution(model) as solution:
        if solution.model.report.any:
            return _summary_for_any_size(solution, style)
        if is_brief(solution):
            return Summary(_value_texts(solution), why_no_formula(solution))
        return _summary_with_formulas(*solution.sheet(requests.at_a_glance), style)


def _summary_for_any_size(solution: Solution, style: TextStyle) -> Summary:
    # Imported late, since most models have no use for it.
    from derive.studies.any_size import for_report

    values = _value_texts(solution)
    try:
        solution, sheet = for_report(solution)[:2]
    except NoClosedFormError as refusal:
        # The module may have been built all the same, since code has fewer limits.
        return Summary(values, NoClosedFormError(f"No formula for any size is given, since {refusal.cause}"))
    shown = sheet if _is_short(sheet) else Sheet()
    omissions = {
        name: Omission.ONLY_FOR_ONE_SIZE if name in sheet.refusals else Omission.TOO_LONG
        for name in values
        if sympy.Symbol(name) not in shown.results
    }
    notes = {name: f"{' ' * len(name.name)} {values[name.name]}, at the model's sizes" for name in shown.results}
    text = sheet_formats.as_text(solution, shown, printer_for(solution, style), style.width, notes)
    return Summary(values, formulas=text, omissions=omissions)


def _summary_with_formulas(solution: Solution, sheet: Sheet, style: TextStyle) -> Summary:
    printer = printer_for(solution, style)
    symbols = {name: sympy.Symbol(name) for name in solution.measures.written}
    shown = sheet.only([x for x in symbols.values() if x in sheet.results]) if _is_short(sheet) else Sheet()
    values = _value_texts(solution)
    omissions: dict[str, Omission] = {}
    value_lines: dict[Expr, str] = {}
    for name, symbol in symbols.items():
        if symbol not in shown.results:
            omissions[name] = _why_omitted(solution, sheet, name)
        # A formula that is just a number is not followed by the same number.
        elif values[name] != f"= {printer(shown.results[symbol])}":
            value_lines[symbol] = f"{' ' * len(name)} {values[name]}"
    if not shown.results:
        return Summary(values, omissions=omissions)
    return Summary(
        values,
        formulas=sheet_formats.as_text(solution, shown, printer, style.width, value_lines),
        omissions=omissions,
        particular_formulas=_particular_formulas(solution, shown, style),
    )


def _is_short(sheet: Sheet) -> bool:
    return sheet.size <= _MOST_SYMBOLS and not any(part.has(MatrixEntry) for part in sheet.parts.values())


def _why_omitted(solution: Solution, sheet: Sheet, name: str) -> Omission:
    measure = solution.measures[name]
    formulas = solution.formulas
    if solution.model.decomposition.why_no_formula(measure):
        return Omission.NO_CLOSED_FORM
    if formulas.level_of(measure) != "general" and formulas.top_level == "general":
        return Omission.NEEDS_THE_MODELS_LAWS
    if not formulas.most_general.has_kernels(measure):
        return Omission.CLOCKS_DIFFER_IN_AGE
    if formulas.most_general.refusal(measure):
        return Omission.NO_CLOSED_FORM
    if name in sheet.refusals:
        return Omission.INVALID_AT_THESE_VALUES
    return Omission.TOO_LONG


def _particular_formulas(solution: Solution, general: Sheet, style: TextStyle) -> str:
    """Return the basic measures of a general sheet with the model's laws put in, or nothing if those are long."""
    solution, sheet = solution.sheet(lambda formulas: requests.particular_case(formulas) or Sheet())
    if not _is_short(sheet):
        return ""
    sheet = sheet.only([x for x in sheet.results if x in general.results and solution.measures.is_basic(x.name)])
    if not sheet.results:
        return ""
    return sheet_formats.as_text(solution, replace(sheet, meanings={}), printer_for(solution, style), style.width)


def _value_texts(solution: Solution) -> dict[str, str]:
    return {name: _value_text(solution.numbers.at_model_values, name) for name in solution.measures.written}


def _value_text(results: Results, name: str) -> str:
    if name in results.refusals:
        return "  (no number: it cannot be solved)"
    if name not in results.values:
        return "  (no number: a parameter has no value, or a clock no law)"
    value = results.values[name]
    if value.error:
        text, note = value_with_note(value.number, value.error)
        return f"= {text} ({note})"
    if math.isnan(value.number):
        return "  (no number: it is undefined, or not real, at these values)"
    return f"= {decimal_text(value.number)}"
