"""The section on the particular case: the results for the model's own laws, in the place of arbitrary laws."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import dataclass, replace
from typing import cast

import sympy

from derive.algebra.atoms import ClockAtom, MatrixEntry, Moment, Transform, s
from derive.errors import MismatchError
from derive.kernel.transforms import with_laws
from derive.laws import General
from derive.printing.layout import Equation
from derive.report.sections.displays import Display, DisplayedResults, Displays, safe_key
from derive.report.sections.phrases import law_text
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.sheets import Sheet

# A longer list of transforms and means is of no use to a reader.
_MOST_SUBSTITUTIONS = 40


@dataclass(frozen=True)
class ParticularCase:
    """The model's own laws, their transforms and moments, and the measures that follow."""

    #: The symbol of each distribution function, and its law in words.
    laws: list[tuple[str, str]]
    substitutions: Display
    closed_forms: DisplayedResults
    #: Whether some transform or integral has no closed form.
    has_open_integrals: bool
    #: Whether the results are left out, as they or the general ones are too long to print.
    has_long_results: bool
    has_refusals: bool

    @property
    def results(self) -> Display:
        return self.closed_forms.whole


def particular_case(solution: Solution, displays: Displays) -> ParticularCase | None:
    """Return the section's content, or None if no clock has a known law."""
    laws = _known_laws(solution)
    if not laws:
        return None
    pairs = [(atom, with_laws(atom, solution.formulas.kernels.laws)) for atom in _atoms_to_state(solution, displays)]
    closed = [(atom, value) for atom, value in pairs if value != atom][:_MOST_SUBSTITUTIONS]
    equations: list[Equation] = []
    for atom, value in closed:
        with contextlib.suppress(MismatchError):
            conditions = () if atom.has(s) else solution.formulas.validity_conditions(atom, value)
            equations += displays.equation(safe_key("law", atom.clock), atom, value, validity_conditions=conditions)
    substitutions = displays.block([equations])

    is_general = solution.formulas.top_level == "general"
    sheet = requests.particular_case(solution.formulas) if is_general else None
    is_too_long = bool(sheet and displays.is_too_long(sheet, sheet.results))
    closed_forms = _closed_forms(solution, displays, sheet) if sheet and not is_too_long else DisplayedResults()
    lacks_general = is_general and closed and not solution.formulas.short_forms().together.results
    return ParticularCase(
        laws,
        substitutions,
        closed_forms,
        has_open_integrals=any(value == atom for atom, value in pairs),
        has_long_results=is_too_long or bool(lacks_general),
        has_refusals=bool(sheet and sheet.refusals),
    )


def _known_laws(solution: Solution) -> list[tuple[str, str]]:
    """Return the symbol and the description of each law that is not arbitrary."""
    laws = {name: solution.process.with_stage_counts(clock.law) for name, clock in solution.model.unlike_clocks.items()}
    distribution = solution.latex.symbols.distribution
    return [(distribution(name), law_text(solution, law)) for name, law in laws.items() if not isinstance(law, General)]


def _atoms_to_state(solution: Solution, displays: Displays) -> list[ClockAtom]:
    """Return the transform of each clock and the moments that the report has shown, clock by clock."""
    has_formulas = bool(solution.formulas.most_general.kernels)
    shown = [value for equation in displays.shown for value in equation.values]
    atoms: set[ClockAtom] = {moment for value in shown for moment in value.atoms(Moment)}
    if has_formulas:
        atoms |= {cast(Transform, Transform(name, 0, s)) for name in solution.model.unlike_clocks}
    return sorted(atoms, key=lambda x: (x.clock, isinstance(x, Moment), str(x)))


def _closed_forms(solution: Solution, displays: Displays, sheet: Sheet) -> DisplayedResults:
    """Lay out the particular results. Their parts are defined again, so that they stand alone."""
    # A result in the entries of a matrix exponential says no more than the general one, and its matrix is not shown.
    if any(value.has(MatrixEntry) for value in sheet.parts.values()):
        return DisplayedResults()
    general = solution.formulas.short_forms()
    measures = solution.measures
    for name, refusal in sheet.refusals.items():
        if measures.is_basic(name):
            warnings.warn(refusal.as_warning(), stacklevel=2)
    labels = {general.keys[x]: label for x, label in measures.labels.items() if label != solution.model.complement_name}
    labels |= {sympy.Symbol(name): name for name in measures.written if measures.is_compound(name)}
    shown = {key: (safe_key(label, "particular"), key) for key, label in labels.items() if key in sheet.results}
    changed = [
        name for name in sheet.parts if name in general.together.parts and name not in general.together.rate_sums
    ]
    # The report has not introduced the stages that a meaning may speak of.
    meanings = {
        name: meaning
        for name, meaning in sheet.meanings.items()
        if not any(getattr(subject, "stages", ()) for subject in meaning.subjects)
    }
    sheet = replace(sheet, meanings=meanings, explanations={})
    return displays.results(sheet, shown, changed)
