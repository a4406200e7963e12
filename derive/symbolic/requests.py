"""The sheets that can be asked for: exact formulas, approximations, and functions of time. Each is checked by numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import sympy

from derive import limits
from derive.errors import DeriveError, MismatchError, MissingValueError, NoClosedFormError, TooLargeError
from derive.formula.atoms import ONE, ZERO, Cutoff, Expr, InOrder, MeanTime, Query, Slope, t
from derive.formula.layers import Layered
from derive.formula.provisos import Proviso
from derive.formula.shorten import with_signs_outside
from derive.model.grids import known_name
from derive.renewal.measures import Question
from derive.symbolic.closed_forms import ClosedForms
from derive.symbolic.composer import Composer
from derive.symbolic.expansions import Expander
from derive.symbolic.formulas import Formulas, Level
from derive.symbolic.in_time import Inverter
from derive.symbolic.root_values import at_values, in_decimals
from derive.symbolic.sheets import Sheet, symbols_in, with_definitions, with_wholes_named

# A coefficient of a function of time gets a name beyond this many symbols, or beyond the other if it recurs.
_LONGEST_UNNAMED, _LONGEST_REPEATED = 7, 2
# What inversion promises at the least.
_AGREEMENT_IN_TIME = 1e-6
# An expansion must come within this share of its last term, as the parameters shrink by powers of ten.
_CLOSE, _SHRINKINGS = 0.3, (0, 2, 4, 6, 9, 12, 18, 24)
_LESSER_EFFORT = 0.15
# A longer sheet is not worth printing again with the laws put in.
_LONGEST_SPECIALISED = 130


@contextmanager
def _refusing(name: str, refusals: dict[str, str] | None) -> Iterator[None]:
    """In a list of all measures, one that has no formula is left out, with its cause. Otherwise that is an error."""
    try:
        yield
    except (NoClosedFormError, TooLargeError) as error:
        if refusals is None:
            raise
        refusals[name] = str(error)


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
    shared, provisos, refusals = formulas.short_forms(level).together, {}, dict[str, str]()
    for query, key in formulas.short_forms(level).keys.items():
        if key in shared.results and key != sympy.Symbol("unavailability"):
            with _refusing(formulas.measures.owners[query], refusals):
                provisos[key] = formulas.provisos(query, shared.layered(key))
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
        with _refusing(name, refusals):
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
        with _refusing(name, refusals):
            single = singles.get(symbol := sympy.Symbol(name))
            provisos[symbol] = formulas.provisos(measures[name], found.layered(symbol) if single is None else single)
    return _without_refused(
        formulas, replace(found.only(set(map(sympy.Symbol, wanted))), provisos=provisos), refusals or {}
    )


def approximate(
    formulas: Formulas, names: Sequence[str] | None, level: Level | None, small: Sequence[str], count: int
) -> Sheet:
    """Return so many terms of each measure, as some parameters become small together."""
    model, measures = formulas.model, formulas.measures
    if not 1 <= count <= limits.EXPANSION_TERMS:
        raise DeriveError(f"the order of an expansion must be between 1 and {limits.EXPANSION_TERMS}")
    symbols = [sympy.Symbol(known_name(x, model.parameters, "parameter")) for x in small]
    chosen = [known_name(x, measures.written, "measure") for x in names] if names else list(measures.written)
    expander, refusals = _expander(formulas, level, symbols), None if names else dict[str, str]()
    terms, errors, provisos = dict[Expr, list[Layered]](), dict[Expr, float](), {}
    for name in chosen:
        with _refusing(name, refusals), _about(name):
            found, stable = expander.terms(measures[name], count)
            errors[symbol := sympy.Symbol(name)] = _error(formulas, found, stable, symbols)
            terms[symbol], provisos[symbol] = found, formulas.assumptions(measures[name])
    stand_ins = {name: [sympy.Dummy() for _ in found] for name, found in terms.items()}
    plain = {x: term for name in terms for x, term in zip(stand_ins[name], terms[name], strict=True)}
    sheet = _shortened(formulas, plain, "small", 1 if names else _LESSER_EFFORT)
    results = {name: InOrder(*(sheet.results[x] for x in dummies)) for name, dummies in stand_ins.items()}
    found_sheet = Sheet(
        sheet.parts, results, provisos=provisos, is_approximate=True, errors=errors, refusals=refusals or {}
    )
    return with_definitions(model, found_sheet)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except NoClosedFormError as error:
        raise type(error)(f"{name}: {error}") from None


def _expander(formulas: Formulas, level: Level | None, small: Sequence[Expr]) -> Expander:
    """A law that holds a small parameter must be put in. Unless the level is `particular`, the others stay arbitrary."""
    model, laws, kernels = formulas.model, formulas.kernels.laws, formulas.kernels
    if level == "kernel":
        raise DeriveError("an expansion needs the rates themselves, so it has no kernel level")
    if held := sorted(x.name for x in small if x in formulas.process.held):
        raise NoClosedFormError(f"the formulas hold {held[0]} at its value, so it cannot become small")
    holding = {name: law for name, law in laws.items() if any(model.expand(x).has(*small) for x in law.expressions())}
    if holding and level == "general":
        clock = next(iter(holding))
        raise NoClosedFormError(
            f"the law of {clock} holds a small parameter, so there is no expansion for arbitrary laws"
        )
    is_general = level == "general" or (level is None and not holding and kernels.general)
    kernel = formulas.short_forms("general").forms.kernel if is_general else kernels.particular
    forms = ClosedForms(kernel, formulas.process, holding)
    if unknown := [name for name, law in holding.items() if law.transform(ONE) is None and forms.mentions(name)]:
        raise NoClosedFormError(
            f"the law of {unknown[0]} holds a small parameter, and has no closed transform to expand"
        )
    return Expander(forms, formulas.measures, small, {**kernel.built_in, **laws}, laws if level == "particular" else {})


def _joined(terms: Sequence[Layered]) -> Layered:
    return Layered(tuple(x for term in terms for x in term.definitions), sympy.Add(*(x.expression for x in terms)))


def _error(formulas: Formulas, terms: Sequence[Layered], expression: Expr, small: Sequence[Expr]) -> float:
    """Return the relative error at the model's values. Refuses terms that the numbers do not come close to."""
    values, gap = formulas.model.values, formulas.referee.gap
    here = gap(_joined(terms), expression, values)
    # Fractions cancel exactly. Integrals may have relations that the algebra does not see, or be 0 or infinite.
    if not formulas.model.clocks or not terms or here.outcome == "no number":
        return abs(here.gap)
    for power in _SHRINKINGS:
        scaled = values | {x.name: values[x.name] / 10**power for x in small if x.name in values}
        whole, without_last = (gap(_joined(x), expression, scaled) for x in (terms, terms[:-1]))
        if whole.outcome == "agrees" or abs(whole.gap) <= _CLOSE * abs(whole.gap - without_last.gap):
            return abs(here.gap)
    raise MismatchError(
        "its expansion does not hold for the model's own laws and values: a coefficient is 0, 0/0 or infinite there"
    )


def _shortened(formulas: Formulas, plain: Mapping[Expr, Layered], family: str, effort: float) -> Sheet:
    """Search among the formulas that are short enough, and give the others a name for each step."""
    sizes = {name: symbols_in(x.expression) + sum(symbols_in(y) for _, y in x.definitions) for name, x in plain.items()}
    chosen = {name: x for name, x in plain.items() if sizes[name] <= limits.SEARCHED_OPERATIONS}
    composer, parts = Composer(formulas.process.unknowns, formulas.symbols.parts), dict[Expr, Expr]()
    sheet = (composer.sheet(chosen, family=family, effort=effort) if chosen else None) or Sheet()
    fresh, results = formulas.symbols.parts.unused(family, sheet.spellings), dict(sheet.results)
    for name, formula in plain.items():
        if name not in results:
            names = {old: next(fresh) for old, _ in formula.definitions}
            parts |= {names[old]: value.xreplace(names) for old, value in formula.definitions}
            results[name] = formula.expression.xreplace(names)
    return with_wholes_named(formulas.symbols.parts, Sheet({**sheet.parts, **parts}, results))


def in_time(formulas: Formulas, names: Sequence[str] | None, leniently: bool = False) -> Sheet:
    """Return the reliability, or measures built on `time` and `count`, at time t for the model's own laws."""
    questions, refusals = (
        formulas.measures.questions("at", names or None),
        None if names and not leniently else dict[str, str](),
    )
    inverter = Inverter(formulas.particular, formulas.symbols.parts)
    results, provisos = dict[Expr, Expr](), dict[Expr, tuple[Proviso, ...]]()
    for name, question in questions.items():
        with _refusing(name, refusals):
            key = sympy.Symbol(name)
            results[key], own = _function(formulas, inverter, name, question.expression)
            provisos[key] = tuple(dict.fromkeys((*formulas.process.absences(), *own)))
    if refusals and not results:
        raise NoClosedFormError(next(iter(refusals.values())))
    shortened = _shortened(
        formulas, {x: Layered((), y) for x, y in inverter.coefficients.items()}, "coefficient", _LESSER_EFFORT
    )
    parts, names_of = _coefficients_named(formulas, shortened, [*inverter.parts.values(), *results.values()])
    parts |= {name: with_signs_outside(value.xreplace(names_of)) for name, value in inverter.parts.items()}
    sheet = Sheet(
        parts,
        {name: with_signs_outside(value.xreplace(names_of)) for name, value in results.items()},
        provisos={name: tuple(x.replaced(names_of) for x in own) for name, own in provisos.items()},
        refusals=refusals or {},
        is_in_time=True,
    )
    sheet = with_definitions(formulas.model, sheet).only(results)
    numeric = at_values(sheet.lines, formulas.model.put_values)
    linear = {"reliability", *formulas.measures.accumulable()}
    for name in results:
        _check_in_time(formulas, questions[name.name], name.name, numeric.get(name))
    return replace(sheet, numeric={x: in_decimals(numeric[x]) for x in results if x in numeric and x.name in linear})


def _function(formulas: Formulas, inverter: Inverter, name: str, expression: Expr) -> tuple[Expr, list[Proviso]]:
    """A measure that is linear in its queries is one sum of exponentials."""
    if isinstance(expression, MeanTime) and formulas.model.initial in expression.names:
        return ZERO, []
    queries = sorted(expression.atoms(Query), key=str)
    stand_ins = {query: sympy.Dummy() for query in queries}
    formula = formulas.particular.in_unknowns(expression, stand_ins)
    if name == "reliability" or name in formulas.measures.accumulable():
        weights: dict[Query | None, Expr] = {query: formula.diff(x) for query, x in stand_ins.items()}
        return inverter.function(weights | {None: formula.xreplace(dict.fromkeys(stand_ins.values(), ZERO))})
    found = {x: inverter.function({query: ONE}) for query, x in stand_ins.items()}
    return formula.xreplace({x: value for x, (value, _) in found.items()}), [
        x for _, own in found.values() for x in own
    ]


def _coefficients_named(
    formulas: Formulas, sheet: Sheet, uses: Sequence[Expr]
) -> tuple[dict[Expr, Expr], dict[Expr, Expr]]:
    """Return the parts, and what to write for each coefficient."""
    parts, written = dict(sheet.parts), {}
    fresh = formulas.symbols.parts.unused("coefficient", sheet.spellings)
    for dummy, value in sheet.results.items():
        repeats = sum(x == dummy for use in uses for x in sympy.preorder_traversal(use))
        written[dummy] = value
        if symbols_in(value) > (_LONGEST_REPEATED if repeats > 1 else _LONGEST_UNNAMED):
            sign = -1 if value.could_extract_minus_sign() and not value.is_Add else 1
            parts[name := next(fresh)] = sign * value
            written[dummy] = sign * name
    return parts, written


def _check_in_time(formulas: Formulas, question: Question, name: str, function: Expr | None) -> None:
    """Compare a function with its number at times when its fastest and its slowest part are still changing."""
    if function is None:
        return
    rates = [abs(complex(x.args[0].diff(t))) for x in function.atoms(sympy.exp)] or [1.0]
    for rate in {min(rates), max(rates)}:
        time = sympy.Rational(1 / (rate or 1))
        try:
            (number,) = formulas.numbers.values([question], formulas.model.values | {"t": time})
        except MissingValueError:
            return
        if not abs(complex(function.xreplace({t: time}).evalf()) - number) <= _AGREEMENT_IN_TIME * max(1, abs(number)):
            raise MismatchError(f"no formula in time is given for {name}: it does not hold at the model's values")
