"""Makes the sheets of formulas that front ends and reports ask for: exact, approximate, or functions of time.

Each result is compared with its numeric value. The argument `most` limits the operations that a formula may need.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import sympy

from derive import limits
from derive.algebra.atoms import Expr
from derive.algebra.validity import ValidityCondition
from derive.errors import DeriveError, NoClosedFormError
from derive.model.names import RELIABILITIES, canonical_name, known_name
from derive.model.queries import Cutoff, PartialDerivative, Query
from derive.solvers.symbolic.approximations import approximate
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.in_time import in_time
from derive.solvers.symbolic.sheets import Level, Sheet, first_refusal, refusing, with_definitions, with_integrals_named
from derive.solvers.symbolic.short_forms import ShortForms

# In symbols, with its parts.
_LONGEST_SENSITIVITY = 500


def sheet(
    formulas: Formulas,
    names: Sequence[str],
    level: Level | None,
    small: Sequence[str] = (),
    order: int = 1,
    timed: bool = False,
    as_fractions: bool = False,
    most: int = limits.SHOWN_OPERATIONS,
) -> Sheet:
    """Return the formulas of some measures or, with no names, of all measures that have such a formula.

    They are expansions of some `order` in the `small` parameters, functions of time if `timed`, or else exact.
    """
    measures = formulas.measures
    names = list(map(canonical_name, names))
    timed = timed or any(name in RELIABILITIES and name not in measures.written for name in names)
    if order != 1 and not small:
        raise DeriveError("an order is that of an expansion; name the small parameters too")
    if sum(map(bool, (timed, small, as_fractions))) > 1:
        raise DeriveError("choose one of an expansion, a function of time and a single fraction")
    if timed and level not in (None, "particular") and (formulas.model.clocks or level != "general"):
        raise NoClosedFormError("a function of time needs the laws themselves, so its level is particular")
    asked = ("mtsf" if x in RELIABILITIES and x not in measures.written else x for x in names or measures.written)
    required = [measures[name] for name in asked if name in measures.written]
    if timed:
        required = list(map(measures.on_whole_diagram, required))
    elif not (names or small) and formulas.model.has_independent_groups:
        # Independent groups may have short formulas, though the diagram that a passage needs is large.
        required = []
    formulas.planner.require_formulas(required, most)

    if timed:
        result = _with_functions_of_time(formulas, names, level, most)
    elif small:
        result = approximate(formulas, names, level, small, order)
        if not result.results:
            raise first_refusal(result.refusals)
    else:
        result = exact(formulas, names, level, as_fractions, most)
    if not (timed or small):
        result = result.numbered(formulas.symbols.parts)
    if level == "kernel" and formulas.top_level == "particular":
        # The states of this kernel are the stages of the model's own laws.
        return result.needing_own_laws(result.results)
    return result if level else result.with_levels_stated()


def _with_functions_of_time(formulas: Formulas, names: Sequence[str], level: Level | None, most: int) -> Sheet:
    """Return some measures as functions of time.

    A measure that does not depend on time, such as the MTSF, gets its usual formula if it is named together with a
    measure that depends on time.
    """
    measures = formulas.measures
    timeless = [name for name in measures.written if name not in measures.questions("at")]
    if not names:
        listed = in_time(formulas, list(measures.questions("at")), is_list=True)
        return replace(listed, timeless=[name for name in timeless if not formulas.model.is_built_in(name)])
    steady = [name for name in names if name in timeless]
    if not steady or steady == names:
        return in_time(formulas, names)
    functions = in_time(formulas, [name for name in names if name not in steady])
    return exact(formulas, steady, level, most=most).followed_by(functions, formulas.symbols.parts)


def reported(formulas: Formulas, level: Level | None = None) -> Sheet:
    """Return the measures that are short enough for a report, without those that fail at the model's values."""
    forms = formulas.short_forms(level)
    measures = formulas.measures
    validity_conditions: dict[Expr, Sequence[ValidityCondition]] = {}
    refusals: dict[str, DeriveError] = {}
    # The results to check, each with the name of its measure and its expression. The others are formulas in these.
    basic: dict[Expr, tuple[str, Expr]] = {x: (measures.owners[x], x) for x, key in forms.keys.items() if key == x}
    basic |= {sympy.Symbol(name): (name, measures[name]) for name in measures.written if measures.is_basic(name)}
    shared = forms.together
    for key, (name, expression) in basic.items():
        if key in shared.results:
            with refusing(name, refusals):
                validity_conditions[key] = formulas.validity_conditions(expression, shared.layered(key))
    checked = _without_refused(formulas, replace(shared, validity_conditions=validity_conditions), refusals)
    if level or formulas.top_level == "general":
        return checked
    return checked.needing_own_laws(validity_conditions)


def with_sensitivities(formulas: Formulas) -> Sheet:
    """Return the report's measures, and those first derivatives of them that follow line by line and are short."""
    sheet = reported(formulas)
    forms = formulas.short_forms()

    def is_wanted(derivative: Expr) -> bool:
        return forms.keys.get(cast(Query, derivative.args[0])) in sheet.explanations

    return _with_derivatives(formulas, sheet, forms, is_wanted)


def _with_derivatives(formulas: Formulas, sheet: Sheet, forms: ShortForms, is_wanted: Callable[[Expr], bool]) -> Sheet:
    """Return a sheet with those of the wanted derivatives that follow line by line, are short, and hold."""
    names = []
    for name in formulas.measures.in_order:
        measure = formulas.measures[name]
        if isinstance(measure, PartialDerivative) and is_wanted(measure):
            with contextlib.suppress(NoClosedFormError):
                forms.forms.layered(measure)
                names.append(name)
    whole = forms.whole(names)
    conditions = dict(sheet.validity_conditions)
    for name, symbol in zip(names, map(sympy.Symbol, names), strict=True):
        if symbol in whole.explanations and whole.only([symbol]).size <= _LONGEST_SENSITIVITY:
            with refusing(name, {}):
                conditions[symbol] = formulas.validity_conditions(formulas.measures[name], whole.layered(symbol))
    return replace(whole.only([*sheet.results, *conditions]), validity_conditions=conditions) if names else sheet


def with_own_laws(formulas: Formulas) -> Sheet:
    """Return the report's measures with the model's laws put in, and the cut-offs and first derivatives of those."""
    sheet = reported(formulas, "particular")
    forms = formulas.short_forms("particular")

    def is_wanted(derivative: Expr) -> bool:
        is_reported = all(forms.keys.get(query) in sheet.results for query in derivative.atoms(Query))
        return isinstance(derivative.args[0], Query) and is_reported

    return _with_derivatives(formulas, sheet, forms, is_wanted)


def general_case(formulas: Formulas) -> Sheet:
    """Return the formulas that hold for arbitrary laws, where the report's main formulas need the model's own."""
    if formulas.top_level == "general" or not any(map(formulas.general.has_kernels, formulas.measures.labels)):
        return Sheet()
    return reported(formulas, "general")


def at_a_glance(formulas: Formulas) -> Sheet:
    """Return the report's measures, each at its most general level."""
    general = general_case(formulas)
    return general.followed_by(reported(formulas), formulas.symbols.parts) if general.results else reported(formulas)


def particular_case(formulas: Formulas) -> Sheet | None:
    """Return the report's measures with the model's laws put in, unless the laws change nothing."""
    general = formulas.short_forms()
    if formulas.particular is general.forms or not general.together.results:
        return None
    particular = reported(formulas, "particular")
    return None if particular.lines == general.together.lines else particular


def _without_refused(formulas: Formulas, original: Sheet, refusals: dict[str, DeriveError]) -> Sheet:
    """Return a sheet without the refused measures and those that use them. The latter are added to `refusals`."""
    measures = formulas.measures
    if refusals:
        for name in measures.in_order:
            if name == formulas.model.complement_name:
                used = {"availability"}
            else:
                used = {x.name for x in measures.written[name].free_symbols}
            if refused := sorted(used & refusals.keys()):
                refusals.setdefault(name, NoClosedFormError(f"it needs {refused[0]}"))
    kept = [x for x in original.results if (measures.owners[x] if isinstance(x, Query) else x.name) not in refusals]
    return replace(original.only(kept), refusals=refusals)


def exact(
    formulas: Formulas,
    names: Sequence[str],
    level: Level | None,
    as_fractions: bool = False,
    most: int = limits.OPERATIONS,
) -> Sheet:
    """Return the exact formulas of some measures or, with no names, of all that have one.

    With no level, each measure is at its most general level.
    """
    measures = formulas.measures
    names = [known_name(x, measures.written, "measure") for x in names]
    levels = {name: level or formulas.level_of(measures[name], most) for name in names or measures.in_order}
    general = [name for name in levels if levels[name] == "general"]
    used_levels = set(levels.values())
    if len(used_levels) == 1:
        return _at_one_level(formulas, names, used_levels.pop(), as_fractions, most)
    others = [name for name in names if name not in general]
    particular = _at_one_level(formulas, others, "particular", as_fractions, most)
    try:
        first = _at_one_level(formulas, general if names else [], "general", as_fractions, most)
    except NoClosedFormError:
        if names:
            raise
        return particular
    return first.followed_by(particular, formulas.symbols.parts)


def _at_one_level(formulas: Formulas, names: Sequence[str], level: Level, as_fractions: bool, most: int) -> Sheet:
    """Return the exact formulas at one level of some measures or, with no names, of all that have one there."""
    measures = formulas.measures
    short_forms = formulas.short_forms(None if level == "kernel" else level)
    is_single = as_fractions or level == "kernel"
    chosen = names or measures.in_order
    # In a list of all measures, one that is built from others is clearest as the user wrote it.
    as_written = [] if names else [x for x in chosen if not measures.written[x].has(Query, PartialDerivative, Cutoff)]
    refusals: dict[str, DeriveError] | None = None if names else {}
    singles: dict[Expr, Expr] = {}
    for name in chosen:
        with refusing(name, refusals):
            formulas.planner.require_formulas([measures[name]], most)
            formulas.require(measures[name], level)
            if is_single:
                formula = measures.written[name] if name in as_written else formulas.single(measures[name], level)
                singles[sympy.Symbol(name)] = formula
            elif measures[name].has(PartialDerivative, Cutoff):
                # A derivative that has no formula is refused here, by itself.
                short_forms.forms.layered(measures[name])
    wanted = {sympy.Symbol(x): x for x in chosen if x not in (refusals or {})}
    if refusals and not (wanted and any(short_forms.forms.has_kernels(query) for query in measures.labels)):
        raise first_refusal(refusals)

    if is_single:
        result = with_integrals_named(formulas.symbols.parts, Sheet({}, singles))
    elif names and len(wanted) < len(measures.written):
        result = short_forms.apart(list(wanted.values()))
    else:
        result = short_forms.whole(list(wanted.values()))
    result = with_definitions(formulas.model, result)

    conditions: dict[Expr, Sequence[ValidityCondition]] = {}
    for symbol, name in wanted.items():
        # A measure that is written in others has their conditions, unless it has become a number.
        if name not in as_written or not measures[name].has(Query) or result.results[symbol].is_number:
            with refusing(name, refusals):
                derived = singles.get(symbol, result.layered(symbol))
                conditions[symbol] = formulas.validity_conditions(measures[name], derived)
    result = replace(result.only(wanted.keys()), validity_conditions=conditions)
    return _without_refused(formulas, result, refusals or {}).at_level(level)
