"""The section on measures in time: the reliability R(t) and the availability A(t), as inverse Laplace transforms."""

from __future__ import annotations

from dataclasses import dataclass, field

import sympy

from derive import limits
from derive.algebra.atoms import Part, t
from derive.errors import NoClosedFormError, TooLargeError
from derive.report.sections.displays import Display, DisplayedResults, Displays, StoredFormula, safe_key
from derive.solution import Solution
from derive.solvers.symbolic.in_time import in_decimals_only, in_time
from derive.solvers.symbolic.sheets import Sheet

# The transforms of a kernel with more entries are inverted only at the model's values.
_LARGEST_KERNEL_IN_SYMBOLS = 12
# The most exponentials that such a function may have.
_MOST_TERMS = 16
# A function of time with more symbols is of no use to a reader.
_LONGEST_INVERSE = 220
# For each function of time, the label of the measure whose section gives its transform.
_LABELS = {"reliability": "mtsf", "availability": "availability"}


@dataclass(frozen=True)
class TimeFunctions:
    """R(t) and A(t) for the model's own laws, where they are short enough to print."""

    closed_forms: DisplayedResults = field(default_factory=DisplayedResults)
    #: The functions at the model's values.
    at_values: Display = field(default_factory=Display)
    #: The symbols of the functions that have neither form.
    without_inverse: list[str] = field(default_factory=list)


def _asked(solution: Solution) -> list[str]:
    return [name for name in _LABELS if name in solution.measures.questions("at")]


def inverses(solution: Solution) -> Sheet | None:
    """Return R(t) and A(t), or None if neither can be inverted. A larger kernel has them only at the model's values."""
    size = solution.formulas.most_general.size
    if size > limits.REPORT_ENTRIES or not solution.model.has_statuses:
        return None
    try:
        if size <= _LARGEST_KERNEL_IN_SYMBOLS:
            return in_time(solution.formulas, _asked(solution), _LONGEST_INVERSE, is_list=True)
        return in_decimals_only(solution.formulas, _asked(solution), _MOST_TERMS)
    except (NoClosedFormError, TooLargeError):
        return None


def time_functions(solution: Solution, displays: Displays, sheet: Sheet | None) -> TimeFunctions:
    """Return the section's content, from the `inverses`."""
    if sheet is None:
        return TimeFunctions()
    symbols = solution.latex.symbols
    labels = {name: _LABELS[name.name] for name in (*sheet.results, *sheet.numeric)}
    left_sides = {name: symbols.in_time(name.name) for name in labels}

    short = [name for name, value in sheet.results.items() if value.has(t)]
    closed_forms = displays.results(sheet, {x: (safe_key(labels[x], "in_time"), left_sides[x]) for x in short})
    for name in short:
        roots = [x for x in sheet.needs([name]) if isinstance(x, Part) and x.variant == "s"]
        if len(roots) == 2:
            for root in roots:
                key = displays.unique(safe_key(labels[name], "root"))
                displays.formulas[key] = StoredFormula(solution.latex(root), sheet.layered(root))

    # A function that has no parameter is at the model's values already.
    numeric = {x: value for x, value in sheet.numeric.items() if value.has(t) and value != sheet.results.get(x)}
    shown = {x: (safe_key(labels[x], "in_time.values"), left_sides[x]) for x in numeric}
    without_inverse = [symbols.in_time(x) for x in _asked(solution) if sympy.Symbol(x) not in labels]
    at_values = displays.results(Sheet({}, numeric, is_approximate=True), shown).whole
    return TimeFunctions(closed_forms, at_values, without_inverse)
