"""The sheets that can be asked for. None leaves before each result has been compared with its number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy

from derive.errors import DeriveError, NoClosedFormError
from derive.formula.atoms import Cutoff, Expr, Query, Slope
from derive.model.grids import known_name
from derive.symbolic.approximations import approximate
from derive.symbolic.formulas import Formulas, Level
from derive.symbolic.in_time import in_time
from derive.symbolic.sheets import Sheet, refusing, with_definitions, with_wholes_named

# A longer sheet is not worth printing again with the laws put in.
_LONGEST_SPECIALISED = 130


def sheet(
    formulas: Formulas,
    names: Sequence[str],
    level: Level | None,
    small: Sequence[str] = (),
    order: int = 1,
    timed: bool = False,
    as_fractions: bool = False,
) -> Sheet:
    """Return what `derive show` is asked for. With no names, that is all measures that have such a formula."""
    timed = timed or "reliability" in names
    if order != 1 and not small:
        raise DeriveError("an order is that of an expansion; name the small parameters too")
    if sum(map(bool, (timed, small, as_fractions))) > 1:
        raise DeriveError("choose one of an expansion, a function of time and a single fraction")
    if timed and level not in (None, "particular") and (formulas.model.clocks or level != "general"):
        raise NoClosedFormError("a function of time needs the laws themselves, so its level is particular")
    if timed:
        return in_time(formulas, names)
    return approximate(formulas, names, level, small, order) if small else exact(formulas, names, level, as_fractions)


def reported(formulas: Formulas, level: Level | None = None) -> Sheet:
    """Return the measures that are short enough for a report, without those that fail at the model's values."""
    forms, measures, provisos, refusals = formulas.short_forms(level), formulas.measures, {}, dict[str, str]()
    basic = {sympy.Symbol(name): (name, measures[name]) for name in measures.written if measures.is_basic(name)}
    basic |= {query: (measures.owners[query], query) for query, key in forms.keys.items() if key == query}
    shared = forms.together
    for key, (name, expression) in basic.items():
        if key in shared.results:
            with refusing(name, refusals):
                provisos[key] = formulas.provisos(expression, shared.layered(key))
    return _without_refused(formulas, replace(shared, provisos=provisos), refusals)


def particular_case(formulas: Formulas) -> Sheet | None:
    """Return the report's measures with the model's laws put in, unless those change nothing, or they are long."""
    general = formulas.short_forms()
    if (
        formulas.particular is general.forms
        or not general.together.results
        or general.together.size > _LONGEST_SPECIALISED
    ):
        return None
    found = reported(formulas, "particular")
    return None if found.lines == general.together.lines else found


def _without_refused(formulas: Formulas, found: Sheet, refusals: dict[str, str]) -> Sheet:
    measures = formulas.measures
    for name in measures.in_order if refusals else ():
        used = {x.name for x in measures.written[name].free_symbols} | (
            {"availability"} if name == "unavailability" else set()
        )
        if lacking := sorted(used & refusals.keys()):
            refusals.setdefault(name, f"it needs {lacking[0]}")
    kept = [x for x in found.results if (x.name if x.is_Symbol else measures.owners[x]) not in refusals]
    return replace(found.only(kept), refusals=refusals)


def exact(formulas: Formulas, names: Sequence[str] | None, level: Level | None, as_fractions: bool = False) -> Sheet:
    """Return some measures or, for None, all that have a formula."""
    measures, level = formulas.measures, level or formulas.top_level
    forms = formulas.short_forms(None if level == "kernel" else level)
    chosen = [known_name(x, measures.written, "measure") for x in names] if names else measures.in_order
    # In a list of all measures, one that is built from others is clearest as it stands.
    standing = [] if names else [x for x in chosen if not measures.written[x].has(Query, Slope, Cutoff)]
    refusals, singles, provisos = None if names else dict[str, str](), dict[Expr, Expr](), {}
    for name in chosen:
        with refusing(name, refusals):
            if as_fractions or level == "kernel":
                formula = measures.written[name] if name in standing else formulas.single(measures[name], level)
                singles[sympy.Symbol(name)] = formula
            elif measures[name].has(Slope, Cutoff):
                forms.forms.layered(measures[name])
    wanted = [x for x in chosen if x not in (refusals or {})]
    if as_fractions or level == "kernel":
        found = with_wholes_named(formulas.symbols.parts, Sheet({}, singles))
    else:
        found = forms.apart(wanted) if names and set(wanted) != set(measures.written) else forms.whole(wanted)
    found = with_definitions(formulas.model, found)
    for name in (x for x in wanted if x not in standing or not measures[x].has(Query)):
        with refusing(name, refusals):
            single = singles.get(symbol := sympy.Symbol(name))
            provisos[symbol] = formulas.provisos(measures[name], found.layered(symbol) if single is None else single)
    return _without_refused(
        formulas, replace(found.only(set(map(sympy.Symbol, wanted))), provisos=provisos), refusals or {}
    )
