"""Decides whether a model gets the brief report, which has no derivation, and gathers that report's content.

The content is a summary of the model, the reason why formulas are left out, and any formulas of independent groups.
"""

from __future__ import annotations

import math
from collections import Counter

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import Place
from derive.codegen.language import definition_text
from derive.errors import NoClosedFormError
from derive.laws import General
from derive.model.queries import is_composite
from derive.planning.plan import Solver
from derive.printing.escape import escape
from derive.report.sections.displays import DisplayedResults, Displays, safe_key
from derive.report.sections.notation_and_states import MOST_TABLE_ROWS, parameter_rows
from derive.report.sections.phrases import clock_description, law_text
from derive.solution import Solution
from derive.solvers.symbolic import requests


def _formula_operations(solution: Solution) -> float:
    """Estimate the operations in the formulas of all measures. The estimate is infinite beyond the limit."""
    return solution.formulas.planner.formula_operations(map(solution.measures.__getitem__, solution.measures.written))


def is_brief(solution: Solution) -> bool:
    """Tell whether a model gets the brief report, which has no derivation.

    A model that asks for approximations gets the full report even with many states, since approximations can be short.
    """
    model = solution.model
    if not model.is_whole or _formula_operations(solution) == math.inf:
        return True
    if len(model.states) <= MOST_TABLE_ROWS or model.report.small:
        return False
    return any(plan.solver is not Solver.SCALAR for plan in solution.plans().values())


def why_no_formula(solution: Solution) -> NoClosedFormError:
    """Return why a brief report has no formula, as a sentence without its full stop."""
    if solution.model.has_independent_groups:
        return NoClosedFormError("Its groups are independent, and are solved apart", Remedy.SHOW_FORMULAS)
    operations = _formula_operations(solution)
    if not operations:
        cause = "durations differ in age" if solution.model.clocks else "measures have time bounds"
        return NoClosedFormError(f"No formula is given, since its {cause}")
    if operations == math.inf:
        count = f"more than {limits.SHOWN_OPERATIONS:,}"
    else:
        count = f"about {float(f'{operations:.2g}'):,.0f}"
    return NoClosedFormError(f"No formula is given, since one would take {count} operations to write down")


def _products(solution: Solution, displays: Displays) -> DisplayedResults:
    """Return the formulas of independent groups, which may be short though the states are too many."""
    measures = solution.measures
    queries = [query for query, label in measures.labels.items() if is_composite(query) and label != "unavailability"]
    if not solution.model.has_independent_groups or solution.formulas.planner.formula_operations(queries) == math.inf:
        return DisplayedResults()
    sheet = requests.reported(solution.formulas)
    keys = solution.formulas.short_forms().keys
    shown = {
        keys[query]: (safe_key(measures.labels[query]), query) for query in queries if keys[query] in sheet.results
    }
    return displays.results(sheet, shown)


def brief_content(solution: Solution, displays: Displays) -> dict[str, object]:
    """Return the values that the template `brief.tex.j2` reads."""
    model = solution.model
    symbols = solution.latex.symbols
    statuses = Counter(state.status for state in model.states.values() if model.has_statuses)
    user_measures = [name for name in model.measures if not model.is_built_in(name)]
    laws = {
        name: "arbitrary" if isinstance(clock.law, General) else law_text(solution, clock.law)
        for name, clock in model.unlike_clocks.items()
    }
    joined_pairs = set(zip(model.transitions.sources, model.transitions.targets, strict=True))
    return {
        "statuses": [f"{count:,} {'is' if count == 1 else 'are'} {status}" for status, count in statuses.items()],
        "arrow_count": len(joined_pairs) or len(model.kernel),
        "initial": symbols.state(Place(model.only_start or "")),
        "parameters": parameter_rows(solution),
        "more_parameters": max(0, len(model.parameters) - MOST_TABLE_ROWS),
        "laws": [(clock_description(solution, name), text) for name, text in laws.items()],
        "definitions": [(symbols.words(name), escape(definition_text(solution, name))) for name in user_measures],
        "is_apart": model.has_independent_groups,
        "products": _products(solution, displays),
        "why_no_formula": f"{why_no_formula(solution).cause}.",
    }
