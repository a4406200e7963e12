"""The section that compares published results with the computed ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from sys import float_info

from derive.algebra.atoms import Expr, Part
from derive.driver import as_written
from derive.errors import DeriveError, MissingValueError, ModelError, listed_in_words
from derive.model.report_request import Published
from derive.printing.accuracy import FULL, SHORT
from derive.printing.escape import escape
from derive.printing.inline_math import remark_spans
from derive.printing.labels import as_running_text
from derive.printing.latex import number, number_from_text
from derive.printing.scripts import head_of, split_name
from derive.report.sections.displays import Display, Displays, safe_key
from derive.report.sections.phrases import settings_text
from derive.report.sheet_formats import left_side
from derive.solution import Solution
from derive.studies.published import Comparison, Verdict, check
from derive.studies.trial_sizes import together


@dataclass(frozen=True)
class PublishedEntry:
    """One published table or formula, with the verdict on it."""

    where: str
    settings: str
    #: The user's remark on why the published result is wrong.
    disputed: str
    agrees: bool
    formula: Display
    #: Each row is a measure, the parameter values, the published number, the computed number and the verdict.
    rows: list[tuple[str, str, str, str, str]]
    #: Whether some row is computed with laws other than the model's.
    other_laws: bool
    #: Whose values and laws the comparison uses, if the report's are not the file's: "paper" or "report".
    compared_at: str = ""
    #: The sizes for which a formula is claimed, and those at which it was found to agree and to differ.
    when: str = ""
    agreeing_sizes: str = ""
    differing_sizes: str = ""


def _verdicts(solution: Solution) -> Iterator[tuple[Verdict, str]]:
    """Yield each entry's verdict, with its `compared_at`.

    An entry is compared at the file's own values and laws or, if those do not suffice, at the report's.
    """
    model = solution.model
    written = as_written(solution) if model.report.published else None
    choices = [(solution, "")] if written is solution else [(written, "paper"), (solution, "report")]
    for position in range(len(model.report.published)):
        for candidate, compared_at in choices:
            if not candidate:
                continue
            try:
                (verdict,) = check(candidate, [candidate.model.report.published[position]])
            except MissingValueError:
                continue
            except DeriveError as error:
                problem = model.source.problem(("published",), error.worded({})).advising(*error.advice)
                raise ModelError([problem]) from None
            yield verdict, compared_at
            break


def published_entries(solution: Solution, displays: Displays) -> list[PublishedEntry]:
    """Return the section's content. An entry that needs a missing value is left out."""
    entries = []
    for verdict, compared_at in _verdicts(solution):
        entry = verdict.entry
        formula = _display(solution, displays, entry)
        shown = [comparison for comparison in verdict.comparisons if not (formula and comparison.agrees)]
        rows = [_row(solution, comparison, is_from_table=not formula) for comparison in shown]
        remark = as_running_text(remark_spans(entry.disputed, solution.latex.symbols))
        entries.append(
            PublishedEntry(
                where=escape(entry.where),
                settings=settings_text(solution, entry.settings),
                disputed=remark,
                agrees=verdict.agrees,
                formula=formula,
                rows=rows,
                other_laws=any(comparison.laws for comparison in shown),
                compared_at=compared_at,
                when=as_running_text(remark_spans(entry.when_text, solution.latex.symbols)),
                agreeing_sizes=_sizes_text(solution, verdict, agrees=True),
                differing_sizes=_sizes_text(solution, verdict, agrees=False),
            )
        )
    return entries


def _display(solution: Solution, displays: Displays, entry: Published) -> Display:
    """Return the equations of an entry's formula and of its parts. A table has none."""
    if entry.formula is None:
        return Display()
    names = _part_symbols(solution, entry)
    key = safe_key("published", entry.measure)
    left = left_side(solution, entry.measure, entry.is_in_time)
    equations = displays.equation(key, left, entry.formula.xreplace(names))
    for k, (name, value) in enumerate(entry.parts, 1):
        # As text, the name is not taken for a part of our own derivation.
        left = displays.printer(name.xreplace(names))
        equations += displays.equation(f"{key}.part{k}", left, value.xreplace(names))
    return displays.lines(equations)


def _part_symbols(solution: Solution, entry: Published) -> dict[Expr, Expr]:
    """Return each part of an entry with its name in LaTeX. It gets a hat if its letter could mean something else."""
    parts = {part for name, _ in entry.parts for part in name.atoms(Part)}
    if not parts:
        return {}
    model = solution.model
    symbols = solution.latex.symbols
    of_clocks = [symbol(clock) for clock in model.clocks for symbol in (symbols.density, symbols.mean)]
    letters = {head_of(latex) for latex in (*map(symbols.name, (*symbols.names, *model.measures)), *of_clocks)}
    names: dict[Expr, Expr] = {}
    for part in parts:
        letter, subscript = split_name(part.spelling)
        names[part] = Part.called(rf"\hat{{{letter}}}" if letter in letters else letter, subscript)
    return names


def _sizes_text(solution: Solution, verdict: Verdict, agrees: bool) -> str:
    """Return the sizes at which a formula agrees or differs, as `$n = 1$ and $2$`, or nothing if there are none."""
    values = [together(sizes.values()) for sizes in verdict.sizes_where(agrees)]
    if not values:
        return ""
    names = together([solution.latex.symbols.name(name) for name in verdict.entry.sizes])
    return listed_in_words(f"${text}$" for text in (f"{names} = {values[0]}", *values[1:]))


def _row(solution: Solution, comparison: Comparison, is_from_table: bool) -> tuple[str, str, str, str, str]:
    """Return a row of the comparison. The computed number gets one digit more than a published table has."""
    printed = comparison.printed
    values = settings_text(solution, {**comparison.sizes, **comparison.values})
    digits = min(float_info.dig, max(SHORT, len(printed.as_tuple().digits) + 1)) if is_from_table else FULL
    if is_from_table and printed.is_finite():
        text = number_from_text(f"{printed:g}".lower())
    else:
        text = number(float(printed), digits)
    verdict = "agrees" if comparison.agrees else "differs"
    return solution.latex.symbols.words(comparison.measure), values, text, number(comparison.ours, digits), verdict
