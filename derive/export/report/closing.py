"""The closing sections: the particular case, values in time, numbers, and the comparison with printed results."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from sys import float_info
from typing import cast

import sympy

from derive.errors import DeriveError, DeriveWarning, MismatchError, MissingValueError, ModelError, TooLargeError
from derive.export.plots import Plot, plots_of
from derive.export.report.analysis import AnalysisWriter
from derive.export.report.displays import Display, Displays, safe_key
from derive.export.report.setting import known_laws, value_text
from derive.export.tables import Table, latex_tables
from derive.formula import atoms
from derive.formula.atoms import ZERO, ClockAtom, Expr, MeanTime, Moment, Named, Query, Transform, s, t
from derive.formula.inverse import short_inverse
from derive.formula.shorten import tidy
from derive.kernel.transforms import with_laws
from derive.model.records import Study
from derive.notation.escape import escape
from derive.notation.latex import FULL, SHORT, number, number_from_text
from derive.notation.layout import Equation
from derive.notation.width import width
from derive.renewal.measures import Question
from derive.solution import Solution
from derive.studies.published import Comparison, check
from derive.symbolic.closed_forms import FOR_READING

# Beyond these, a list of transforms and means, or a function of time (in ems), is too long to be of use.
_MOST_SUBSTITUTIONS, _LARGEST_KERNEL_INVERTED, _WIDEST_INVERSE = 40, 10, 70
# What inversion promises at the least, and digits enough for exponentials that cancel.
_AGREEMENT_IN_TIME, _WORKING_DIGITS = 1e-6, 30


@dataclass(frozen=True)
class Particular:
    laws: list[tuple[str, str]]
    substitutions: Display
    results: Display
    #: Whether some transform or integral has no closed form, and whether some result is too long to print.
    has_open_integrals: bool
    has_long_results: bool
    has_refusals: bool


def particular(solution: Solution, displays: Displays, writer: AnalysisWriter) -> Particular | None:
    laws = known_laws(solution)
    if not laws:
        return None
    shown = [value for equation in displays.shown for value in equation.values]
    parts: set[ClockAtom] = {moment for value in shown for moment in value.atoms(Moment)}
    parts |= {cast(Transform, Transform(name, 0, s)) for name in solution.model.clocks}
    in_order = sorted(parts, key=lambda x: (x.clock, isinstance(x, Moment), str(x)))
    pairs = [(part, with_laws(part, solution.formulas.kernels.laws)) for part in in_order]
    closed = [(part, value) for part, value in pairs if value != part][:_MOST_SUBSTITUTIONS]
    stated = list[Equation]()
    for part, value in closed:
        with contextlib.suppress(MismatchError):
            provisos = () if part.has(s) else solution.formulas.provisos(part, value)
            stated += displays.equation(safe_key("law", part.clock), part, value, provisos=provisos)
    substitutions = displays.block([stated])
    labels = solution.measures.labels if solution.formulas.general else {}
    queries = {query: label for query, label in labels.items() if label != "unavailability"}
    results = {}
    for query in queries:
        try:
            results[query] = writer.short(query, "particular")
        except MismatchError as error:
            warnings.warn(str(error), DeriveWarning, stacklevel=2)
    # A result in the entries of a matrix exponential says no more than the general one, and its matrix is not shown.
    useful = {query: x for query, x in results.items() if x is not None and not x.has(atoms.MatrixEntry)}
    equations = [writer.result(safe_key(queries[query], "particular"), query, x) for query, x in useful.items()]
    lacks = len(closed) < len(pairs), len(equations) < len(results), len(results) < len(queries)
    return Particular(laws, substitutions, displays.lines(*equations), *lacks)


def inverses(solution: Solution, displays: Displays) -> Display:
    """Return R(t) and A(t) for the model's own laws, where they are short."""
    equations: list[list[Equation]] = []
    if solution.formulas.most_general.kernel.size > _LARGEST_KERNEL_INVERTED:
        return Display()
    formulas, initial, unknowns = solution.formulas.particular, solution.model.initial, solution.process.unknowns
    for name in ("mtsf", "availability"):
        query = solution.measures.written.get(name)
        if not isinstance(query, Query) or (isinstance(query, MeanTime) and initial in query.names):
            continue
        try:
            found = short_inverse(formulas.transform(query, FOR_READING), lambda x: tidy(x, unknowns.abbreviations))
        except TooLargeError:
            continue
        value, roots = found or (ZERO, [])
        if value.has(t) and width(solution.latex(value)) <= _WIDEST_INVERSE and _holds(solution, name, value, roots):
            names = {root: Named("root", "", str(len(equations) + k + 1)) for k, (root, _) in enumerate(roots)}
            equations += [displays.equation(safe_key(name, "root"), names[root], x) for root, x in roots]
            key, function = safe_key(name, "in_time"), Named("X", solution.measures.labels[query], atoms.Place(initial))
            absences = solution.process.absences()
            equations.append(displays.equation(key, function, value.xreplace(names), provisos=absences))
    return displays.lines(*equations)


def _holds(solution: Solution, name: str, function: Expr, roots: Sequence[tuple[Expr, Expr]]) -> bool:
    """Compare a function of time with its number, at a time when its slowest part is still changing."""
    model = solution.model
    function = model.put_values(function.xreplace(dict(roots)))
    if function.free_symbols != {t} or function.has(sympy.nan, sympy.zoo):
        return True
    rates = (abs(complex(x.args[0].diff(t))) for x in function.atoms(sympy.exp))
    time = sympy.Rational(1 / min(filter(None, rates), default=1))
    (number,) = solution.numbers.values({name: Question(solution.measures[name], "at")}, {"t": time}).values()
    return bool(abs(complex(function.xreplace({t: time}).evalf(_WORKING_DIGITS)) - number) <= _AGREEMENT_IN_TIME)


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure that the model asks for."""

    caption: str
    label: str
    tables: Sequence[Table]
    plots: Sequence[Plot]


def exhibits(solution: Solution, studies: Sequence[Study]) -> list[Exhibit]:
    found = []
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
        caption = escape(study.title).rstrip(".") or f"{escape(', '.join(study.measures))} against {varied}"
        caption += f", with {settings_text(solution, study.settings)}." if study.settings else "."
        label = safe_key(solution.model.name, str(kind), str(int(position) + 1))
        tables, plots = (latex_tables(solution, result), []) if kind == "tables" else ([], plots_of(solution, result))
        found.append(Exhibit(caption, label, tables, plots))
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
            key, left = safe_key("published", entry.measure), solution.latex.symbols.name(entry.measure)
            formula = displays.lines(displays.equation(key, left, entry.formula))
        shown = [] if formula and verdict.agrees else verdict.comparisons
        rows = [_row(solution, comparison, exact=not formula) for comparison in shown]
        other_laws = any(comparison.laws for comparison in shown)
        texts = escape(entry.where), settings_text(solution, entry.settings), escape(entry.disputed)
        found.append(Printed(*texts, verdict.agrees, formula, rows, other_laws))
    return found


def _row(solution: Solution, comparison: Comparison, exact: bool) -> tuple[str, str, str, str, str]:
    """Ours gets one digit more than a table prints."""
    printed, values = comparison.printed, settings_text(solution, comparison.values)
    digits = min(float_info.dig, max(SHORT, len(printed.as_tuple().digits) + 1)) if exact else FULL
    text = number_from_text(f"{printed:g}".lower()) if exact and printed.is_finite() else number(float(printed), digits)
    verdict = "agrees" if comparison.agrees else "differs"
    return escape(comparison.measure), values, text, number(comparison.ours, digits), verdict
