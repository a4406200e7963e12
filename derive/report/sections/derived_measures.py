"""The section on the measures that are formulas in other measures, such as the profit."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from derive.model.queries import Cutoff, PartialDerivative, Query
from derive.report.sections.displays import Display, DisplayedResults, Displays, safe_key
from derive.report.sections.phrases import measure_description
from derive.solution import Solution
from derive.solvers.symbolic import requests


@dataclass(frozen=True)
class DerivedMeasure:
    """A measure that is a formula in other measures, such as the profit."""

    name: str
    equation: Display
    closed_form: DisplayedResults
    #: For a cut-off point: the parameter that is solved for, and the expression that is 0 there.
    parameter: str = ""
    zero_of: str = ""
    about: str = ""
    is_sensitivity: bool = False


def derived_measures(solution: Solution, displays: Displays) -> list[DerivedMeasure]:
    """Return the measures that have no section of their own."""
    printer = solution.latex
    sheet = requests.with_sensitivities(solution.formulas)
    derived = []
    for name in solution.measures.in_order:
        value = solution.measures.written[name]
        if isinstance(value, Query) and solution.measures.labels[value] == name:
            continue
        symbol = sympy.Symbol(name)
        equation = displays.as_result(displays.lines(displays.equation(safe_key(name), symbol, value)))
        declared = solution.model.measures[name]
        parameter = zero_of = ""
        if isinstance(declared, Cutoff):
            parameter = printer(declared.args[1])
            zero_of = printer(declared.args[0])
        closed_form = DisplayedResults()
        is_sensitivity = isinstance(value, PartialDerivative)
        if (solution.measures.is_compound(name) or is_sensitivity) and symbol in sheet.results:
            closed_form = displays.results(sheet, {symbol: (safe_key(name, "general"), symbol)})
        about = measure_description(solution, name)
        words = printer.symbols.words(name)
        derived.append(DerivedMeasure(words, equation, closed_form, parameter, zero_of, about, is_sensitivity))
    return derived
