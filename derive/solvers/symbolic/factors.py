"""Writes the measures of independent groups: a derivation for each group, and the rule that combines the groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import sympy

from derive.algebra.atoms import Expr, Place
from derive.graph.layers import leaves_of
from derive.model.decomposition import Decomposition, Submodel, SubmodelMeasure
from derive.model.queries import Query
from derive.printing.parts import Meaning, Noun, PartNames, Quoted, Subject, listed, phrase
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.wording import wording_of
from derive.solvers.symbolic.sheets import Explanation, Sheet, names_in, symbols_in

# A step is written out if it is used once, or has so few symbols.
_SHORT_STEP = 2
# What a step that combines groups is, by its family.
_STEPS = {
    "probability": "the probability of one case",
    "rate": "the rate of one change",
    "other": "the mean of one term",
}
_INDEPENDENCE = Explanation(
    (), phrase("multiplying the probabilities of the independent groups in each case and adding")
)


def in_factors(
    forms: ClosedForms,
    names: PartNames,
    targets: Mapping[Expr, Expr],
    sheet_of: Callable[[ClosedForms, Mapping[Expr, Expr]], Sheet],
) -> Sheet:
    """Return the formulas of some composite queries. `sheet_of` gives those of some queries of one group."""
    decomposition = forms.model.decomposition
    combinations = {key: decomposition.combination_of(cast(Query, query)) for key, query in targets.items()}
    formulas = {key: combination.readable or combination.stable for key, combination in combinations.items()}
    values = [value for x in formulas.values() for value in (*(step for _, step in x.definitions), x.expression)]
    used = sorted({x for value in values for x in value.atoms(SubmodelMeasure)}, key=lambda x: x.measure)

    sheet = Sheet()
    known: dict[Expr, Expr] = {}
    groups_of: dict[Expr, set[str]] = {}
    for group in decomposition.submodels:
        measures = [measure for measure in used if measure.submodel == group]
        complements = {x: _complement(decomposition, x, measures[:k]) for k, x in enumerate(measures)}
        asked: dict[Expr, SubmodelMeasure] = {
            sympy.Dummy(): measure for measure in measures if complements[measure] is None
        }
        if asked:
            of_group = forms.of_submodel(group)
            lines = sheet_of(of_group, {key: decomposition.query_of(x) for key, x in asked.items()})
            sheet = sheet.joined(_as_one_group(lines, decomposition.submodels[group]), names)
            for key, measure in asked.items():
                family, meaning = _described(of_group, decomposition, measure)
                known[measure] = next(names.unused(family, sheet.spellings))
                sheet = sheet.with_result_as_part(key, known[measure], meaning)
                groups_of[known[measure]] = {group}
        known |= {measure: 1 - known[other] for measure, other in complements.items() if other is not None}

    uses = Counter(part for value in values for part in sympy.preorder_traversal(value))
    rates = {known[measure] for measure in used if decomposition.query_of(measure).events}
    named: dict[Expr, Expr] = {}
    for key, formula in formulas.items():
        # The rate of a change of the system is a sum of the groups' rates, each times a probability.
        has_rates = any(known.get(x) in rates for x in leaves_of(formula))
        for step, value in formula.definitions:
            line = forms.in_unknowns(value, known)
            if line not in named and uses[step] > 1 and symbols_in(line) > _SHORT_STEP:
                is_rate = not rates.isdisjoint(names_in(line))
                is_probability = cast(Query, targets[key]).is_probability or has_rates
                family = "rate" if is_rate else "probability" if is_probability else "other"
                name = named[line] = next(names.unused(family, sheet.spellings))
                rates |= {name} if is_rate else set()
                groups_of[name] = set().union(*(groups_of.get(x, ()) for x in names_in(line)))
                groups = listed([Quoted(group) for group in decomposition.submodels if group in groups_of[name]])
                meaning = phrase(_STEPS[family] + " that depends only on {}", groups)
                sheet = _with_result(sheet, step, line).with_result_as_part(step, name, meaning)
            known[step] = named.get(line, line)
        sheet = _with_result(sheet, key, forms.in_unknowns(formula.expression, known))
    return sheet.only(targets)


def _subject(submodel: Submodel) -> Meaning:
    return phrase("one unit of {}" if submodel.copies > 1 else "{}", Quoted(submodel.name))


def _in_words_of(submodel: Submodel, meaning: Meaning) -> Meaning:
    """Return a phrase with a group's states and clocks called by names that the whole model gives a sense."""

    def spoken(noun: Noun) -> Subject:
        if isinstance(noun, Place) and noun.origin:
            return Quoted((submodel.states[noun.origin].label or noun.origin) + noun.spelled(":")[len(noun.origin) :])
        return submodel.clocks[noun].like or noun if isinstance(noun, str) else noun

    return meaning.map(spoken)


def _as_one_group(sheet: Sheet, submodel: Submodel) -> Sheet:
    """Return a group's own sheet, with the group named in each meaning and before the first step."""
    subject = _subject(submodel)
    meanings = {name: phrase("{}, for {}", meaning, subject) for name, meaning in sheet.meanings.items()}
    explanations = dict(sheet.explanations)
    for name, (sentences, reason) in list(explanations.items()):
        if name not in sheet.rate_sums:
            explanations[name] = Explanation((phrase("consider {} alone", subject), *sentences), reason)
            break
    return replace(sheet, meanings=meanings, explanations=explanations).reworded(partial(_in_words_of, submodel))


def _with_result(sheet: Sheet, key: Expr, value: Expr) -> Sheet:
    return replace(
        sheet, results={**sheet.results, key: value}, explanations={**sheet.explanations, key: _INDEPENDENCE}
    )


def _described(forms: ClosedForms, decomposition: Decomposition, measure: SubmodelMeasure) -> tuple[str, Meaning]:
    """Return the family and the meaning of a measure of one group, given the formulas of that group."""
    if text := decomposition.phrases.get(measure):
        return "probability", phrase(text, Quoted(measure.submodel))
    query = decomposition.query_of(measure)
    submodel = decomposition.submodels[measure.submodel]
    if query.events:
        events = wording_of(forms, ()).events(query.events)
        return "rate", _in_words_of(submodel, phrase("the long-run rate of the {} in {}", events, _subject(submodel)))
    values = listed([phrase("{} in {}", sympy.Rational(x), Place(state)) for state, x in query.state_rewards.items()])
    meaning = phrase("the long-run mean, for {}, of a quantity that is {}", _subject(submodel), values)
    return "ratio", _in_words_of(submodel, meaning)


def _complement(
    decomposition: Decomposition, measure: SubmodelMeasure, others: list[SubmodelMeasure]
) -> SubmodelMeasure | None:
    """Return the fraction of time among some other measures of a group that is 1 minus a measure, if there is one."""
    states = sorted(decomposition.submodels[measure.submodel].states)
    for other in others:
        first, second = map(decomposition.query_of, (measure, other))
        if first.is_fraction_of_time and second.is_fraction_of_time and sorted(first.names + second.names) == states:
            return other
    return None
