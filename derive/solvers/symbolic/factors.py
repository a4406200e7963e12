"""Writes a measure of many independent groups as a formula in named parts, one for each measure of a group."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import cast

import sympy

from derive.algebra.atoms import Expr
from derive.model.decomposition import Decomposition, SubmodelMeasure
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.printing.parts import Meaning, PartNames
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.sheets import Sheet, symbols_in

# With fewer groups, the search for a short form does better. With more, it only scatters the groups' factors.
_FEWEST_GROUPS = 4
# A step is written out if it is used once, or has so few symbols.
_SHORT_STEP = 2


def has_many_factors(model: ExplicitModel, expression: Expr) -> bool:
    """Tell whether an expression is one composite query of many independent groups."""
    groups = {measure.submodel for measure in model.decomposition.measures_in(expression)}
    return isinstance(expression, Query) and len(groups) >= _FEWEST_GROUPS


def in_factors(forms: ClosedForms, names: PartNames, targets: Mapping[Expr, Expr]) -> Sheet:
    """Return the formulas of some composite queries, with a named part for each measure of a group."""
    decomposition = forms.model.decomposition
    order = list(decomposition.submodels)
    parts: dict[Expr, Expr] = {}
    meanings: dict[Expr, Meaning] = {}
    results: dict[Expr, Expr] = {}
    for key, query in targets.items():
        combination = decomposition.combination_of(cast(Query, query))
        formula = combination.readable or combination.stable
        values = [*(value for _, value in formula.definitions), formula.expression]
        used = {measure for value in values for measure in value.atoms(SubmodelMeasure)}
        known: dict[Expr, Expr] = {}
        for measure in sorted(used, key=lambda measure: (order.index(measure.submodel), measure.measure)):
            rest = _complement(decomposition, measure, known)
            if rest is not None:
                known[measure] = 1 - rest
                continue
            name = names.factor(measure, "mode")
            known[measure] = name
            parts[name] = forms.submodel_fraction(measure)
            if phrase := decomposition.phrases.get(measure):
                meanings[name] = Meaning(phrase, (sympy.Symbol(measure.submodel),))
        uses = Counter(part for value in values for part in sympy.preorder_traversal(value))
        for step, value in formula.definitions:
            known[step] = forms.in_unknowns(value, known)
            if uses[step] > 1 and symbols_in(known[step]) > _SHORT_STEP:
                name = names.factor(step, "piece")
                parts[name] = known[step]
                known[step] = name
        results[key] = forms.in_unknowns(formula.expression, known)
    return Sheet(parts, results, meanings).only(results)


def _complement(decomposition: Decomposition, measure: SubmodelMeasure, known: Mapping[Expr, Expr]) -> Expr | None:
    """Return the name of the fraction of time that is 1 minus a group's measure, if that is among the `known`."""
    submodel = decomposition.submodels[measure.submodel]
    for other in known:
        if isinstance(other, SubmodelMeasure) and other.submodel == measure.submodel:
            first, second = map(decomposition.query_of, (measure, other))
            are_fractions = first.is_fraction_of_time and second.is_fraction_of_time
            if are_fractions and sorted(first.names + second.names) == sorted(submodel.states):
                return known[other]
    return None
