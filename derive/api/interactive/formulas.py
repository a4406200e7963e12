"""A model's formulas at one level, in MathML to show, and in LaTeX and MathML to copy."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from markupsafe import Markup

from derive.advice import Remedy
from derive.algebra.atoms import ClockAtom, Expr, MatrixEntry
from derive.api.formula_text import FormulaRequest, requested_sheet
from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.unsaved_model import UnsavedModel
from derive.errors import DeriveError, DeriveWarning, Message, TooLargeError
from derive.model.report_request import ReportRequest
from derive.printing.escape import escape, unescaped
from derive.printing.labels import TextSpan
from derive.printing.layout import Equation, one_display
from derive.report import sheet_formats
from derive.report.html.mathml import MathML, display_width
from derive.solution import Solution
from derive.solvers.symbolic.sheets import Sheet

# More symbols than this would be hard to read, and would slow a browser.
_MOST_SYMBOLS = 3000
# So many lists of formulas are cached, so that a moved state, a comment or an undone edit needs no new derivation.
_MOST_CACHED = 20
_cache: dict[tuple[str, str], FormulaList] = {}


class Formula(NamedTuple):
    """One formula. Its copies include the named parts that it uses, so that they can stand alone."""

    #: The measure's name. A named part has none.
    name: str
    mathml: Markup
    #: The width of the MathML.
    ems: float
    latex_copy: str
    mathml_copy: Markup
    remark: str


class FormulaList(NamedTuple):
    """The formulas of the measures and of their named parts, or else the refusal to give them."""

    results: Sequence[Formula] = ()
    parts: Sequence[Formula] = ()
    #: Sentences in HTML that say what the parts and the clocks' symbols mean.
    meanings: Sequence[Markup] = ()
    notes: Sequence[Message] = ()
    refusal: DeriveError | None = None


def formula_list(unsaved: UnsavedModel, level: str) -> FormulaList:
    """Return the formulas with the values on trial.

    The level is "general", "particular" or "kernel", or "time" for functions of time, or "small" for the
    approximations in the rates that the model calls small.
    """
    key = unsaved.formula_key, level
    if key not in _cache:
        _cache[key] = _derive(unsaved.with_all_trials, level)
        for old in list(_cache)[:-_MOST_CACHED]:
            del _cache[old]
    return _cache[key]


class _Display(NamedTuple):
    """An equation and the named parts that it uses, before they are converted to MathML."""

    name: str
    equation: Equation
    parts: list[Equation]
    remark: str = ""

    @property
    def rows(self) -> list[str]:
        """The LaTeX of the equation, and then of each part."""
        parts = list(map(str, self.parts))
        if parts:
            parts[0] = r"\text{where}\quad " + parts[0]
        return [str(self.equation), *parts]

    def typeset(self, mathml: MathML) -> Formula:
        rows = self.rows
        return Formula(
            self.name,
            mathml=mathml.block(rows[0]),
            ems=display_width(rows[0]),
            latex_copy=one_display([self.equation], self.parts),
            mathml_copy=mathml.block(*rows),
            remark=self.remark,
        )


def _derive(solution: Solution, level: str) -> FormulaList:
    with collected_warnings() as notes:
        try:
            solution, sheet = requested_sheet(solution, _request(solution.model.report, level))
        except DeriveError as error:
            # A copy has no traceback, which would keep the whole solution in the cache.
            return FormulaList(refusal=copy.copy(error))
    if sheet.size > _MOST_SYMBOLS:
        cause = f"these formulas have {sheet.size:,} symbols, too many to show"
        return FormulaList(refusal=TooLargeError(cause, Remedy.SHOW_FORMULAS))
    notes.extend(_sheet_notes(sheet, level))
    if solution.model.report.any and level in ("time", "kernel"):
        notes.append(DeriveWarning("These formulas are for the present sizes only."))
    parts = [_Display("", equation, []) for equation in sheet_formats.as_equations(solution, sheet)[1]]
    results = [_measure_display(solution, sheet, name) for name in sheet.results]
    results += _displays_in_numbers(solution, sheet)
    meanings = list(map(_spans, _meanings(solution, sheet)))
    rows = [row for display in (*results, *parts) for row in display.rows]
    mathml = MathML([*rows, *(span.latex for spans in meanings for span in spans if span.latex)])
    return FormulaList(
        results=[display.typeset(mathml) for display in results],
        parts=[display.typeset(mathml) for display in parts],
        meanings=[_sentence(spans, mathml) for spans in meanings],
        notes=notes,
    )


def _request(report: ReportRequest, level: str) -> FormulaRequest:
    """Return the request for all measures that have a formula at a level. Where they can, sizes stay symbols."""
    match level:
        case "small":
            if not report.small:
                raise DeriveError('name the rates that are small at the top of the text, as in small = ["lambda"]')
            return FormulaRequest(small=report.small, any=report.any)
        case "time":
            return FormulaRequest(in_time=True)
        case "kernel":
            return FormulaRequest(level=level)
        case "particular":
            return FormulaRequest(level=level, any=report.any)
        case _:
            # Each measure gets the most general formula that it has.
            return FormulaRequest(any=report.any)


def _sheet_notes(sheet: Sheet, level: str) -> Iterator[Message]:
    """Yield a note on each thing that a reader would expect in a sheet, and will not find."""
    yield from sheet.left_out
    particular = ", ".join(name.name for name in sheet.results if sheet.levels[name] == "particular")
    if level == "general" and particular:
        yield DeriveWarning(f"No formula holds for arbitrary laws, so these are for the model's own: {particular}.")
    if any(line.has(MatrixEntry) for line in sheet.lines.values()):
        yield DeriveWarning("The report gives the matrix of rates whose exponential occurs here.")


def _measure_display(solution: Solution, sheet: Sheet, name: Expr) -> _Display:
    """Return the display of one measure. Any earlier measure that it uses is among its parts."""
    needed = sheet.only([*sheet.needs([name]), name])
    measures, parts = sheet_formats.as_equations(solution, needed)
    equation = measures.pop(list(needed.results).index(name))
    error = sheet.errors.get(name, math.nan)
    remark = (
        "" if math.isnan(error) else f"The relative error at the present values is {sheet_formats.error_text(error)}."
    )
    return _Display(name.name, equation, [*parts, *measures], remark)


def _displays_in_numbers(solution: Solution, sheet: Sheet) -> Iterator[_Display]:
    """Yield each function of time again, with the model's values put in."""
    for name, formula in sheet.numeric.items():
        if formula != sheet.results.get(name):
            alone = Sheet({}, {name: formula}, is_approximate=True, in_time=frozenset([name]))
            display = _measure_display(solution, alone, name)
            yield display._replace(name=f"{name.name} in numbers", remark="This is at the present values.")


def _meanings(solution: Solution, sheet: Sheet) -> Iterator[str]:
    """Yield a sentence in LaTeX for each part that has a meaning, and for each clock that occurs."""
    printer = solution.latex
    symbols = printer.symbols
    for part, meaning in sheet.meanings.items():
        yield f"${printer(part)}$ is {meaning.worded(printer.subject)}."
    occurring = {atom.clock for line in sheet.lines.values() for atom in line.atoms(ClockAtom)}
    for name, clock in solution.model.unlike_clocks.items():
        if name in occurring:
            density = symbols.density(name)
            about = escape(clock.about or f"duration “{name}”")
            yield (
                f"The {about} has the density ${density}$, the transform ${density}^{{*}}$, "
                f"the distribution ${symbols.distribution(name)}$ and the mean ${symbols.mean(name)}$."
            )


def _spans(latex: str) -> list[TextSpan]:
    """Split a sentence in LaTeX into its plain text and its mathematics, which stands between dollar signs."""
    pieces = re.split(r"(?<!\\)\$", latex.replace("``", "“").replace("''", "”"))
    return [TextSpan("", piece) if k % 2 else TextSpan(unescaped(piece)) for k, piece in enumerate(pieces)]


def _sentence(spans: Sequence[TextSpan], mathml: MathML) -> Markup:
    """Return a sentence as HTML, in which the plain text is escaped."""
    return Markup().join(mathml.in_a_sentence(span.latex) if span.latex else span.text for span in spans)
