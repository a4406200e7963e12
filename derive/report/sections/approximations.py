"""The section on approximations: the leading term of each measure when some parameters are small."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from derive.errors import DeriveWarning, NoClosedFormError, listed_in_words
from derive.printing.escape import escape
from derive.printing.latex import number_from_text
from derive.report.sections.displays import DisplayedResults, Displays, safe_key
from derive.report.sections.phrases import listed
from derive.report.sheet_formats import error_text
from derive.solution import Solution
from derive.solvers.symbolic.approximations import approximate
from derive.solvers.symbolic.sheets import Sheet

# An expansion with more symbols is of no use to a reader.
_LONGEST_APPROXIMATION = 220


@dataclass(frozen=True)
class Approximations:
    """The leading terms of the measures, with their errors."""

    #: The symbols of the small parameters, as a phrase.
    small: str
    closed_forms: DisplayedResults
    #: The symbol of each measure, and its relative error at the model's values.
    errors: list[tuple[str, str]]
    #: Phrases that say which measures have no expansion, and why.
    refusals: list[str]


def expansions(solution: Solution) -> Sheet | None:
    """Return the leading terms of the measures, and warn of those that have none. None if no parameter is small."""
    small = solution.model.report.small
    if not small:
        return None
    try:
        if solution.model.report.any:
            # Imported late, since most models have no use for it.
            from derive.studies.any_size import for_report

            sheet = for_report(solution, small).sheet
        else:
            sheet = approximate(solution.formulas, (), None, small, 1).with_levels_stated()
    except NoClosedFormError as error:
        sheet = Sheet(refusals=dict.fromkeys(solution.measures.written, error))

    causes = {name: refusal.cause for name, refusal in sheet.refusals.items()}
    for cause, names in _by_cause(causes).items():
        advice = sheet.refusals[names[0]].advice
        warnings.warn(DeriveWarning(f"{listed_in_words(names)}: {cause}", *advice), stacklevel=2)
    return sheet


def approximations(solution: Solution, displays: Displays, sheet: Sheet | None) -> Approximations | None:
    """Return the section's content, from the `expansions`."""
    if sheet is None:
        return None
    small = solution.model.report.small
    causes = {name: refusal.cause for name, refusal in sheet.refusals.items()}
    for name in causes:
        if not solution.model.report.any and not solution.formulas.particular.has_kernels(solution.measures[name]):
            causes[name] = "the durations differ in age, so there is no formula to expand"
    too_long = [x for x in sheet.results if sheet.only([x]).size > _LONGEST_APPROXIMATION]
    causes |= {x.name: "too long to print" for x in too_long}
    words = solution.latex.symbols.words
    refusals = [f"{listed_in_words(map(words, names))}: {escape(cause)}" for cause, names in _by_cause(causes).items()]

    sheet = sheet.only([x for x in sheet.results if x not in too_long])
    closed_forms = displays.results(sheet, {x: (safe_key(x.name, "small"), solution.latex(x)) for x in sheet.results})
    with_error = (x for x in sheet.results if not math.isnan(sheet.errors[x]))
    errors = [(solution.latex(x), number_from_text(error_text(sheet.errors[x]))) for x in with_error]
    return Approximations(listed(map(solution.latex.symbols.name, small)), closed_forms, errors, refusals)


def _by_cause(causes: Mapping[str, str]) -> dict[str, list[str]]:
    """Return the measures that are left out for each cause."""
    return {cause: [name for name in causes if causes[name] == cause] for cause in causes.values()}
