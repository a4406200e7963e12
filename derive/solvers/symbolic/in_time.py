"""Makes a sheet of measures as functions of time.

`inverter` inverts their Laplace transforms. This module checks each function against its numbers, and shortens the
coefficients.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from derive.algebra.atoms import ONE, ZERO, ClockAtom, Expr, Part, is_negative_term, t
from derive.algebra.shorten import with_signs_outside
from derive.algebra.validity import ValidityCondition
from derive.errors import DeriveError, MismatchError, MissingValueError, NoClosedFormError
from derive.graph.layers import Layered
from derive.model.measures import Question
from derive.model.queries import PassageMoment, Query, is_composite
from derive.solvers.symbolic.composer import shortened
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.inverter import Inverter
from derive.solvers.symbolic.root_values import at_values, in_decimals
from derive.solvers.symbolic.sheets import Level, Sheet, first_refusal, refusing, symbols_in, with_definitions

# A coefficient with more symbols gets a name.
_LONGEST_UNNAMED = 7
# The same limit for a coefficient that occurs more than once.
_LONGEST_REPEATED = 2
# The digits of a function in decimals that is shown beside its formula.
_FEW_DIGITS = 6
# The digits of a function in decimals that takes the place of its formula.
_ALL_DIGITS = 15
# The least accuracy of the numerical inversion that a function is compared with.
_AGREEMENT_IN_TIME = 1e-6
# Coefficients can seldom be shortened much, so the search for a short form gets this share of its usual work.
_EFFORT = 0.1


def in_time(formulas: Formulas, names: Sequence[str], longest: int | None = None, is_list: bool = False) -> Sheet:
    """Return the reliability, or measures built on `time` and `count`, at time t for the model's own laws.

    With `is_list`, a measure that has no formula is left out. A formula with more symbols than `longest` is given only
    at the model's values.
    """
    questions = formulas.measures.questions("at", names)
    inverter = Inverter(formulas.particular, formulas.symbols.parts)
    raw, better_in_decimals = _inverted(formulas, inverter, questions, {} if is_list else None)
    numeric = _checked_at_values(formulas, questions, raw)
    exponential_sums = [x for x in raw.results if x in numeric and _is_linear(formulas, x.name)]
    if longest:
        raw = raw.only([x for x in raw.results if x not in better_in_decimals and raw.only([x]).size <= longest])
    elif replaced := {x: in_decimals(numeric[x], _ALL_DIGITS) for x in exponential_sums if x in better_in_decimals}:
        raw = _with_decimal_results(raw, replaced)
        exponential_sums = [x for x in exponential_sums if x not in replaced]
    decimals = {x: in_decimals(numeric[x], _FEW_DIGITS) for x in exponential_sums}
    levels = {x: _level(formulas, questions[x.name].expression) for x in raw.results}
    sheet = _shortened(formulas, raw)
    return replace(sheet, in_time=frozenset(raw.results), numeric=decimals, refusals=raw.refusals, levels=levels)


def in_decimals_only(formulas: Formulas, names: Sequence[str], most_terms: int) -> Sheet:
    """Return a sheet with no formulas, but with those functions of time that have few terms at the model's values."""
    questions = formulas.measures.questions("at", names)
    inverter = Inverter(formulas.particular, formulas.symbols.parts, in_symbols=False, most_roots=most_terms)
    numeric = _checked_at_values(formulas, questions, _inverted(formulas, inverter, questions, {})[0])
    return Sheet(numeric={name: in_decimals(x, _FEW_DIGITS) for name, x in numeric.items()})


def _checked_at_values(formulas: Formulas, questions: Mapping[str, Question], raw: Sheet) -> dict[Expr, Expr]:
    """Return the functions of a sheet at the model's values, after comparing each with its numbers."""
    numeric = at_values(raw.lines, formulas.model.put_values)
    for key in raw.results:
        _check(formulas, questions[key.name], key.name, numeric.get(key))
    return {key: numeric[key] for key in raw.results if key in numeric}


def _with_decimal_results(sheet: Sheet, decimals: Mapping[Expr, Expr]) -> Sheet:
    """Replace some results by their forms in decimals, and drop their named roots and the conditions on those."""
    conditions = dict(sheet.validity_conditions)
    for name in decimals:
        conditions[name] = [
            condition
            for condition in conditions[name]
            if not any(relation.has(Part, sympy.Dummy) for relation in condition.relations)
        ]
    return replace(sheet, results={**sheet.results, **decimals}, validity_conditions=conditions).only(sheet.results)


def _level(formulas: Formulas, expression: Expr) -> Level:
    """Return the level of a function of time. It holds for arbitrary laws only if no clock runs in its equations."""
    expression = formulas.measures.on_whole_diagram(expression)
    kernels = (formulas.general.kernel.absorbing(query.goals) for query in expression.atoms(Query))
    has_clocks = formulas.model.expand(expression).has(ClockAtom) or any(
        kernel.why_not_regenerative or len(kernel.rates) < len(kernel.states) for kernel in kernels
    )
    return "particular" if has_clocks and formulas.particular is not formulas.general else "general"


def _inverted(
    formulas: Formulas, inverter: Inverter, questions: Mapping[str, Question], refusals: dict[str, DeriveError] | None
) -> tuple[Sheet, list[Expr]]:
    """Return the functions with dummies for coefficients, and the names of those that read better in decimals."""
    better_in_decimals: list[Expr] = []
    results: dict[Expr, Expr] = {}
    conditions: dict[Expr, Sequence[ValidityCondition]] = {}
    for name, question in questions.items():
        with refusing(name, refusals):
            key = sympy.Symbol(name)
            results[key], of_inversion = _function(formulas, inverter, name, question.expression)
            conditions[key] = tuple(dict.fromkeys((*formulas.process.absences(), *of_inversion)))
            if inverter.prefers_decimals:
                better_in_decimals.append(key)
    if refusals and not results:
        raise first_refusal(refusals)
    parts = {**inverter.coefficients, **inverter.parts}
    return Sheet(parts, results, validity_conditions=conditions, refusals=refusals or {}), better_in_decimals


def _is_linear(formulas: Formulas, name: str) -> bool:
    """Tell whether a measure is linear in its queries, so that its function of time is one sum of exponentials."""
    return name not in formulas.measures.written or name in formulas.measures.accumulable()


def _shortened(formulas: Formulas, raw: Sheet) -> Sheet:
    """Search for short coefficients, name the long ones, and write the others in the place of their dummies."""
    plain: dict[Expr, Layered] = {
        name: Layered((), value) for name, value in raw.parts.items() if isinstance(name, sympy.Dummy)
    }
    coefficients = shortened(formulas.process.unknowns, formulas.symbols.parts, plain, "coefficient", _EFFORT)
    others = {name: value for name, value in raw.lines.items() if name not in plain}
    uses = Counter(x for value in others.values() for x in sympy.preorder_traversal(value))
    parts = dict(coefficients.parts)
    written: dict[Expr, Expr] = {}
    unused_names = formulas.symbols.parts.unused("coefficient", coefficients.spellings)
    for dummy, value in coefficients.results.items():
        written[dummy] = value
        if symbols_in(value) > (_LONGEST_REPEATED if uses[dummy] > 1 else _LONGEST_UNNAMED):
            sign = -1 if is_negative_term(value) else 1
            part = next(unused_names)
            parts[part] = sign * value
            written[dummy] = sign * part
    others = {name: with_signs_outside(value.xreplace(written)) for name, value in others.items()}
    results = {name: others.pop(name) for name in raw.results}
    conditions = {name: [x.replaced(written) for x in old] for name, old in raw.validity_conditions.items()}
    return with_definitions(formulas.model, Sheet(parts | others, results, validity_conditions=conditions))


def _function(
    formulas: Formulas, inverter: Inverter, name: str, expression: Expr
) -> tuple[Expr, list[ValidityCondition]]:
    """Return one measure as a function of time, and the conditions under which that holds."""
    expression = formulas.measures.on_whole_diagram(expression)
    if is_composite(expression):
        raise NoClosedFormError("the groups have too many states together for a function of time")
    if isinstance(expression, Query) and expression.is_passage:
        if formulas.model.starts_in(expression.goals):
            return (ONE if expression.is_probability else ZERO), []
        if expression.is_probability:
            expression = 1 - expression.with_moment(PassageMoment.MEAN)
    placeholders = {query: sympy.Dummy() for query in sorted(expression.atoms(Query), key=str)}
    formula = formulas.particular.in_unknowns(expression.xreplace(placeholders), {})
    if _is_linear(formulas, name):
        weights: dict[Query | None, Expr] = {query: formula.diff(x) for query, x in placeholders.items()}
        return inverter.function(weights | {None: formula.xreplace(dict.fromkeys(placeholders.values(), ZERO))})
    functions = {x: inverter.function({query: ONE}) for query, x in placeholders.items()}
    validity_conditions = [x for _, conditions in functions.values() for x in conditions]
    return formula.xreplace({x: value for x, (value, _) in functions.items()}), validity_conditions


def _check(formulas: Formulas, question: Question, name: str, function: Expr | None) -> None:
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
