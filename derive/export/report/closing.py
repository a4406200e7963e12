"""The closing sections: the particular case, values in time, numbers, and the comparison with printed results."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from sys import float_info
from typing import cast

import sympy

from derive.errors import (
    DeriveError,
    DeriveWarning,
    MismatchError,
    MissingValueError,
    ModelError,
    NoClosedFormError,
    TooLargeError,
    listed_in_words,
)
from derive.export.listing import error_text, left_side
from derive.export.plots import Plot, plots_of
from derive.export.report.displays import Display, Displays, Results, Stored, listed, safe_key
from derive.export.report.setting import known_laws, measure_titles, value_text
from derive.export.styles import Style
from derive.export.tables import HeadedSweep, Table, headed_sweep, latex_tables
from derive.formula import atoms
from derive.formula.atoms import ClockAtom, Expr, Moment, Named, Part, Transform, s, t
from derive.kernel.transforms import with_laws
from derive.model.records import Study
from derive.notation.escape import escape
from derive.notation.labels import as_running_text, capitalised
from derive.notation.latex import FULL, SHORT, number, number_from_text
from derive.notation.layout import Equation
from derive.notation.remarks import remark_spans
from derive.solution import Solution
from derive.studies.published import Comparison, check
from derive.symbolic import requests
from derive.symbolic.approximations import approximate
from derive.symbolic.in_time import in_time
from derive.symbolic.sheets import Sheet

# Beyond these, a list of transforms and means, or a function of time or an expansion (in symbols), is of no use.
_MOST_SUBSTITUTIONS, _LARGEST_KERNEL_INVERTED, _LONGEST_INVERSE, _LONGEST_APPROXIMATION = 40, 12, 220, 220
# More would not fit on a page.
_ROWS_OF_PANELS = 3


@dataclass(frozen=True)
class Particular:
    laws: list[tuple[str, str]]
    substitutions: Display
    closed_forms: Results
    #: Whether some transform or integral has no closed form, and whether some result is too long to print.
    has_open_integrals: bool
    has_long_results: bool
    has_refusals: bool

    @property
    def results(self) -> Display:
        return self.closed_forms.whole


def particular(solution: Solution, displays: Displays) -> Particular | None:
    laws = known_laws(solution)
    if not laws:
        return None
    has_formulas = bool(solution.formulas.most_general.kernels)
    shown = [value for equation in displays.shown for value in equation.values]
    parts: set[ClockAtom] = {moment for value in shown for moment in value.atoms(Moment)}
    parts |= {cast(Transform, Transform(name, 0, s)) for name in solution.model.unlike_clocks if has_formulas}
    in_order = sorted(parts, key=lambda x: (x.clock, isinstance(x, Moment), str(x)))
    pairs = [(part, with_laws(part, solution.formulas.kernels.laws)) for part in in_order]
    closed = [(part, value) for part, value in pairs if value != part][:_MOST_SUBSTITUTIONS]
    stated = list[Equation]()
    for part, value in closed:
        with contextlib.suppress(MismatchError):
            provisos = () if part.has(s) else solution.formulas.provisos(part, value)
            stated += displays.equation(safe_key("law", part.clock), part, value, provisos=provisos)
    substitutions, is_general = displays.block([stated]), solution.formulas.top_level == "general"
    sheet = requests.particular_case(solution.formulas) if is_general else None
    forms = _specialised(solution, displays, sheet) if sheet else Results()
    is_long = bool(is_general and closed and not sheet)
    return Particular(laws, substitutions, forms, len(closed) < len(pairs), is_long, bool(sheet and sheet.refusals))


def _specialised(solution: Solution, displays: Displays, sheet: Sheet) -> Results:
    # A result in the entries of a matrix exponential says no more than the general one, and its matrix is not shown.
    if any(x.has(atoms.MatrixEntry) for x in sheet.parts.values()):
        return Results()
    general, measures = solution.formulas.short_forms(), solution.measures
    for cause in (x for name, x in sheet.refusals.items() if measures.is_basic(name)):
        warnings.warn(cause, DeriveWarning, stacklevel=2)
    labels = {general.keys[x]: label for x, label in measures.labels.items() if label != solution.model.complement_name}
    labels |= {sympy.Symbol(name): name for name in measures.written if measures.is_compound(name)}
    shown = {key: (safe_key(label, "particular"), key) for key, label in labels.items() if key in sheet.results}
    changed = [name for name, value in sheet.parts.items() if general.together.parts.get(name, value) != value]
    # The report has not introduced the stages that a meaning may speak of.
    meanings = {name: x for name, x in sheet.meanings.items() if not any(getattr(y, "stages", ()) for y in x.subjects)}
    return displays.results(replace(sheet, meanings=meanings), shown, changed)


def inverses(solution: Solution, displays: Displays) -> tuple[Results, Display]:
    """Return R(t) and A(t) for the model's own laws, where they are short, and the same at its values."""
    formulas, initial = solution.formulas, atoms.Place(solution.model.only_start or "")
    if formulas.most_general.size > _LARGEST_KERNEL_INVERTED or not solution.model.has_statuses:
        return Results(), Display()
    labels = {"reliability": "mtsf", "availability": "availability"}
    try:
        sheet = in_time(formulas, [x for x in labels if x in solution.measures.questions("at")], _LONGEST_INVERSE)
    except (NoClosedFormError, TooLargeError):
        return Results(), Display()
    keys = {x: labels[x.name] for x in (*sheet.results, *sheet.numeric)}
    names = {x: Named("X", label, initial) for x, label in keys.items()}
    short = [x for x, value in sheet.results.items() if value.has(t)]
    found = displays.results(sheet, {x: (safe_key(keys[x], "in_time"), names[x]) for x in short})
    for name in short:
        roots = [x for x in sheet.needs([name]) if isinstance(x, Part) and x.variant == "s"]
        for root in roots if len(roots) == 2 else ():
            key = displays.unique(safe_key(keys[name], "root"))
            displays.formulas[key] = Stored(solution.latex(root), sheet.layered(root))
    # A function that has no parameter is at the model's values already.
    varying = {x: value for x, value in sheet.numeric.items() if value.has(t) and value != sheet.results.get(x)}
    shown = {x: (safe_key(keys[x], "in_time.values"), solution.latex(names[x])) for x in varying}
    return found, displays.results(Sheet({}, varying, is_approximate=True), shown).whole


@dataclass(frozen=True)
class Approximations:
    """`errors` are (symbol, relative error), and `refusals` say why a measure has no expansion."""

    small: str
    closed_forms: Results
    errors: list[tuple[str, str]]
    refusals: list[str]


def approximations(solution: Solution, displays: Displays) -> Approximations | None:
    if not (small := solution.model.small):
        return None
    try:
        sheet = approximate(solution.formulas, (), None, small, 1)
    except NoClosedFormError as error:
        sheet = Sheet(refusals={"": str(error)})
    for cause in sheet.refusals.values():
        warnings.warn(cause, DeriveWarning, stacklevel=2)
    long = [x for x in sheet.results if sheet.only([x]).size > _LONGEST_APPROXIMATION]
    refusals = [*sheet.refusals.values(), *(f"{x}: too long to print; derive show --small gives it" for x in long)]
    sheet = sheet.only([x for x in sheet.results if x not in long])
    found = displays.results(sheet, {x: (safe_key(x.name, "small"), solution.latex(x)) for x in sheet.results})
    known = (x for x in sheet.results if not math.isnan(sheet.errors[x]))
    errors = [(solution.latex(x), number_from_text(error_text(sheet.errors[x]))) for x in known]
    symbols = listed(map(solution.latex.symbols.name, small))
    return Approximations(symbols, found, errors, list(map(escape, refusals)))


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure that the model asks for."""

    caption: str
    label: str
    tables: Sequence[Table]
    plots: Sequence[Plot]
    headed: HeadedSweep

    def in_style(self, style: Style) -> Exhibit:
        return replace(self, tables=latex_tables(self.headed, style))


def exhibits(solution: Solution, studies: Sequence[Study], style: Style) -> list[Exhibit]:
    found, titles = [], measure_titles(solution)
    for study in studies:
        from derive.studies.sweep import sweep

        try:
            result = sweep(solution, study.vary, study.measures, study.settings)
        except MissingValueError:
            continue
        except DeriveError as error:
            raise ModelError([solution.model.source.problem(study.key, str(error))]) from None
        kind, position = study.key
        symbols = solution.latex.symbols
        varied = " and ".join(f"${name if name == 't' else symbols.name(name)}$" for name in study.vary)
        named = listed_in_words(titles.get(name) or symbols.words(name) for name in study.measures)
        caption = escape(study.title).rstrip(".") or capitalised(f"{named} against {varied}")
        caption += f", with {settings_text(solution, study.settings)}." if study.settings else "."
        label = safe_key(solution.model.name, str(kind), str(int(position) + 1))
        headed = headed_sweep(solution, result)
        if kind == "tables":
            found.append(Exhibit(caption, label, latex_tables(headed, style), [], headed))
            continue
        plots, most = plots_of(headed), _ROWS_OF_PANELS * (1 if style.has_two_columns else 2)
        for k in range(0, len(plots), most):
            more = " Further measures." * bool(k), f":{k // most + 1}" * bool(k)
            found.append(Exhibit(caption + more[0], label + more[1], [], plots[k : k + most], headed))
    return found


def settings_text(solution: Solution, values: Mapping[str, Expr]) -> str:
    symbols = solution.latex.symbols
    return ", ".join(
        f"${name if name == 't' else symbols.name(name)} = {value_text(solution, x)}$" for name, x in values.items()
    )


@dataclass(frozen=True)
class Printed:
    """One published entry. Rows are (measure, parameter values, printed, ours, verdict)."""

    where: str
    settings: str
    disputed: str
    agrees: bool
    formula: Display
    rows: list[tuple[str, str, str, str, str]]
    other_laws: bool


def comparisons(solution: Solution, displays: Displays) -> list[Printed]:
    found = []
    for entry in solution.model.published:
        try:
            (verdict,) = check(solution, [entry])
        except MissingValueError:
            continue
        except DeriveError as error:
            raise ModelError([solution.model.source.problem(("published",), str(error))]) from None
        formula = Display()
        if entry.formula is not None:
            key, left = safe_key("published", entry.measure), left_side(solution, entry.measure, entry.is_in_time)
            formula = displays.lines(displays.equation(key, left, entry.formula))
        shown = [] if formula and verdict.agrees else verdict.comparisons
        rows = [_row(solution, comparison, exact=not formula) for comparison in shown]
        other_laws = any(comparison.laws for comparison in shown)
        remark = as_running_text(remark_spans(entry.disputed, solution.latex.symbols))
        texts = escape(entry.where), settings_text(solution, entry.settings), remark
        found.append(Printed(*texts, verdict.agrees, formula, rows, other_laws))
    return found


def _row(solution: Solution, comparison: Comparison, exact: bool) -> tuple[str, str, str, str, str]:
    """Ours gets one digit more than a table prints."""
    printed, values = comparison.printed, settings_text(solution, comparison.values)
    digits = min(float_info.dig, max(SHORT, len(printed.as_tuple().digits) + 1)) if exact else FULL
    text = number_from_text(f"{printed:g}".lower()) if exact and printed.is_finite() else number(float(printed), digits)
    verdict = "agrees" if comparison.agrees else "differs"
    return solution.latex.symbols.words(comparison.measure), values, text, number(comparison.ours, digits), verdict
