"""Approximate formulas: the leading terms of each measure's series in some small parameters, with their errors.

`expansions` derives the terms. This module chooses the laws to put in, checks the terms, and makes a sheet of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import sympy

from derive import limits
from derive.algebra.atoms import ONE, Expr, InOrder, is_negative_term
from derive.algebra.validity import ValidityCondition
from derive.errors import DeriveError, MismatchError, NoClosedFormError
from derive.graph.layers import Layered
from derive.laws import Law
from derive.model.names import known_name
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.composer import shortened
from derive.solvers.symbolic.cross_check import Finding
from derive.solvers.symbolic.expansions import Expander
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Level, Sheet, refusing, with_definitions

# To check an expansion, the small parameters are divided by each of these powers of ten in turn.
_SHRINK_POWERS = (0, 2, 4, 6, 9, 12, 18, 24)
# At one of those powers, the error must be at most this share of the last term.
_MAX_SHARE_OF_LAST_TERM = 0.3
# An expansion is exact if its error is within its uncertainty, and the uncertainty is below this.
_NOISE = 1e-80
# The terms are short already, so the search for a short form gets this share of its usual work.
_EFFORT = 0.3
# An approximation should show its parameters, so a part of at most this many symbols is written out.
_LONGEST_INLINE = 10
# A sheet with more parts than this keeps them all.
_FEW_PARTS = 8


def approximate(
    formulas: Formulas, names: Sequence[str], level: Level | None, small: Sequence[str], count: int
) -> Sheet:
    """Return the first `count` terms of each measure, as the `small` parameters tend to 0 together.

    With no `names`, all measures are expanded, and one that has no expansion is left out.
    """
    model = formulas.model
    measures = formulas.measures
    if not 1 <= count <= limits.EXPANSION_TERMS:
        raise DeriveError(f"the order of an expansion must be between 1 and {limits.EXPANSION_TERMS}")
    symbols = [sympy.Symbol(known_name(x, model.parameters, "parameter")) for x in small]
    chosen = [known_name(x, measures.written, "measure") for x in names] if names else list(measures.written)
    small_laws = _laws_with_small_parameters(formulas, level, symbols)
    common_level: Level | None = level or ("particular" if small_laws else None)
    levels: dict[Expr, Level] = {sympy.Symbol(x): common_level or formulas.level_of(measures[x]) for x in chosen}
    expanders = {x: _expander(formulas, x, level, symbols, small_laws) for x in set(levels.values())}

    refusals: dict[str, DeriveError] | None = None if names else {}
    terms: dict[Expr, list[Layered]] = {}
    errors: dict[Expr, float] = {}
    conditions: dict[Expr, Sequence[ValidityCondition]] = {}
    for name in chosen:
        with refusing(name, refusals), _refusals_about(name):
            symbol = sympy.Symbol(name)
            leading_terms, stable = expanders[levels[symbol]].terms(measures[name], count)
            finding = _compared(formulas, leading_terms, stable, symbols)
            is_exact = abs(finding.gap) <= finding.gap_uncertainty < _NOISE
            errors[symbol] = 0.0 if is_exact else abs(finding.gap)
            conditions[symbol] = (*formulas.assumptions(measures[name]), *finding.validity_conditions)
            terms[symbol] = leading_terms
    if not terms:
        return Sheet(refusals=refusals or {})
    sheet = replace(
        _sheet_of_terms(formulas, terms),
        validity_conditions=conditions,
        is_approximate=True,
        errors=errors,
        refusals=refusals or {},
        levels=levels,
    )
    return with_definitions(model, sheet)


def _sheet_of_terms(formulas: Formulas, terms: Mapping[Expr, Sequence[Layered]]) -> Sheet:
    """Shorten each term by itself, and return a sheet that has each measure as the sum of its terms, in order."""
    placeholders = {name: [sympy.Dummy() for _ in terms[name]] for name in terms}
    plain: dict[Expr, Layered] = {}
    for name in terms:
        plain.update(zip(placeholders[name], terms[name], strict=True))
    sheet = shortened(formulas.process.unknowns, formulas.symbols.parts, plain, "small", _EFFORT)
    sheet = sheet.without_parts_up_to(_LONGEST_INLINE if len(sheet.parts) <= _FEW_PARTS else 0)
    results = {name: InOrder(*(_with_sign_outside(sheet.results[x]) for x in placeholders[name])) for name in terms}
    return Sheet(sheet.parts, results)


def _with_sign_outside(term: Expr) -> Expr:
    """Write a sum of negative terms, -a - b, as -(a + b)."""
    is_negative = term.is_Add and all(map(is_negative_term, term.args))
    return sympy.Mul(-1, -term, evaluate=False) if is_negative else term


@contextmanager
def _refusals_about(name: str) -> Iterator[None]:
    """Make the named measure the subject of any refusal that is raised in the block."""
    try:
        yield
    except NoClosedFormError as error:
        raise error.about(name) from None


def _laws_with_small_parameters(formulas: Formulas, level: Level | None, small: Sequence[Expr]) -> dict[str, Law]:
    """Return the laws that have a small parameter, and so must be put in. Refuses what cannot be expanded at all."""
    model = formulas.model
    laws = formulas.kernels.laws
    if level == "kernel":
        raise DeriveError("an expansion needs the rates themselves, so it has no kernel level")
    if held := sorted(x.name for x in small if x in _fixed_parameters(formulas, small)):
        raise NoClosedFormError(f"the formulas hold {held[0]} at its value, so it cannot become small")
    small_laws = {
        name: law for name, law in laws.items() if any(model.expand(x).has(*small) for x in law.expressions())
    }
    if small_laws and level == "general":
        clock = next(iter(small_laws))
        raise NoClosedFormError(
            f"the law of {clock} holds a small parameter, so there is no expansion for arbitrary laws"
        )
    return small_laws


def _fixed_parameters(formulas: Formulas, small: Sequence[Expr]) -> set[Expr]:
    """Return the parameters that are held at their values. Two that are tied, as by b = 2a, may shrink together."""
    process = formulas.process
    halved = {x: x / 2 for x in small}
    fixed: set[Expr] = set(process.stage_counts)
    for parameter, value in process.omissions.pins.items():
        if value == 0 or (parameter - value).xreplace(halved) != (parameter - value) / 2:
            fixed |= {parameter, *value.free_symbols}
    return fixed


def _expander(
    formulas: Formulas, level: Level, asked: Level | None, small: Sequence[Expr], small_laws: Mapping[str, Law]
) -> Expander:
    """Return the expander for the measures of one level.

    Unless the particular level is `asked` for, the laws that have no small parameter stay arbitrary.
    """
    laws = formulas.kernels.laws
    laws_put_in = laws if small_laws and asked else small_laws
    forms = ClosedForms(formulas.kernels, level == "general", formulas.planner, laws_put_in)
    if unknown := [name for name, law in small_laws.items() if law.transform(ONE) is None and forms.mentions(name)]:
        raise NoClosedFormError(
            f"the law of {unknown[0]} holds a small parameter, and has no closed transform to expand"
        )
    laws_in_coefficients = laws if asked == "particular" else {}
    return Expander(forms, formulas.measures, small, {**forms.kernel.built_in, **laws}, laws_in_coefficients)


def _sum_of(terms: Sequence[Layered]) -> Layered:
    return Layered(tuple(x for term in terms for x in term.definitions), sympy.Add(*(x.expression for x in terms)))


def _compared(formulas: Formulas, terms: Sequence[Layered], expression: Expr, small: Sequence[Expr]) -> Finding:
    """Compare the sum of some terms with the measure's number at the model's values.

    Refuses the terms if the number does not come close to their sum as the small parameters shrink.
    """
    values = formulas.model.values
    gap = formulas.cross_check.gap
    at_model_values = gap(_sum_of(terms), expression, values)
    # Fractions cancel exactly. Integrals may have relations that the algebra does not see, or be 0 or infinite.
    if not formulas.model.clocks or not terms or at_model_values.outcome == "no number":
        return at_model_values
    for power in _SHRINK_POWERS:
        scaled = values | {x.name: values[x.name] / 10**power for x in small if x.name in values}
        whole = gap(_sum_of(terms), expression, scaled)
        without_last = gap(_sum_of(terms[:-1]), expression, scaled)
        last_term = abs(whole.gap - without_last.gap)
        # The terms are also accepted if there is no number, as where the model's conditions forbid smaller values.
        if whole.outcome != "differs" or abs(whole.gap) <= _MAX_SHARE_OF_LAST_TERM * last_term:
            return at_model_values
    raise MismatchError(
        "its expansion does not hold for the model's own laws and values: a coefficient is 0, 0/0 or infinite there"
    )
