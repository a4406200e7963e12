"""Formulas for any size, each compared with the ordinary solver at several sizes before it is given."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import sympy

from derive import driver
from derive.algebra.atoms import ZERO, Expr
from derive.algebra.validity import ValidityCondition, held_at
from derive.errors import DeriveError, DeriveWarning, MismatchError, ModelError, NoClosedFormError, listed_in_words
from derive.model.declared import ListedStates
from derive.model.names import RELIABILITIES, canonical_name, known_name
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.any_size.assumptions import LARGEST_MARGINS, NO_MARGINS, Margins
from derive.solvers.symbolic.any_size.inequalities import Inequality
from derive.solvers.symbolic.any_size.own_laws import with_own_laws
from derive.solvers.symbolic.any_size.sheet import AnySize, Request
from derive.solvers.symbolic.sheets import Sheet, first_refusal, refusing, symbols_in
from derive.studies.sample_sizes import Point
from derive.studies.size_check import SizeCheck, shown

# Formulas that hold for more sizes are preferred if they are at most so many times as long.
_WORTH_OF_MORE_SIZES = 1.5
# In symbols. Another derivation of a longer sheet would take many seconds.
_LONGEST_DERIVED_TWICE = 1000


class Derived(NamedTuple):
    """A sheet for any size, with the solution to print it with."""

    solution: Solution
    sheet: Sheet
    #: The derivation by levels. There is none if the sizes only enter rates and costs.
    derivation: AnySize | None = None
    #: The sizes at which the formulas were compared with numbers.
    compared_at: Sequence[Point] = ()
    #: The measures whose formulas are not for the model's own sizes.
    for_other_sizes: Sequence[str] = ()


def derived(
    solution: Solution, request: Request, order: int = 1, timed: bool = False, as_fractions: bool = False
) -> Derived:
    """Return the formulas that a request asks for. Each named measure must have one, or else some measure."""
    model = solution.model
    if request.level == "kernel":
        raise DeriveError("the kernel has an entry for each state, so it is derived for one size only")
    if model.declared.is_prism or not model.sizes:
        raise DeriveError("the model has no [sizes] that could stay symbols")
    sizes = [known_name(name, model.sizes, "size") for name in request.sizes]
    request = replace(request, sizes=[name for name in model.sizes if name in sizes])
    if (in_rates := _with_sizes_as_parameters(solution, request)) is not None:
        asked = request.measures, request.level, request.small, order, timed, as_fractions
        return Derived(*in_rates.sheet(lambda formulas: requests.sheet(formulas, *asked)))
    if timed or any(name in RELIABILITIES and name not in model.measures for name in request.measures):
        raise NoClosedFormError("a function of time is derived for one size only")
    if as_fractions:
        raise NoClosedFormError("a formula for any size has sums and recursions, so it is no single fraction")
    if isinstance(model.declared.system, ListedStates):
        raise NoClosedFormError("the states are listed for one size; describe the system by [units] or [[events]]")
    if dependent := [name for name in sizes if name in model.declared.dependent_sizes]:
        raise DeriveError(f"{dependent[0]} follows from other sizes; name those instead")
    request = replace(
        request,
        measures=[known_name(name, solution.measures.written, "measure") for name in request.measures],
        small=[known_name(name, model.parameters, "parameter") for name in request.small],
    )
    if request.small and request.for_code:
        raise NoClosedFormError("for any size, code computes the exact values, and no leading terms")
    if order != 1:
        raise NoClosedFormError("for any size, only the leading term of an expansion is derived")
    result = _by_levels(solution, request, {})
    zeros: dict[Expr, Expr] = {sympy.Symbol(name): ZERO for name, value in model.values.items() if value == 0}
    if zeros:
        # Rates that differ only by a parameter of 0 need the formula for equal rates.
        is_doubtful = any(isinstance(x, MismatchError) for x in result.sheet.refusals.values())
        if is_doubtful or any(x.in_the_limit for x in result.sheet.all_validity_conditions):
            result = _by_levels(solution, request, zeros)
    refusals = {name: refusal.about(name) for name, refusal in result.sheet.refusals.items()}
    if refusals and (request.measures or not result.sheet.results):
        raise first_refusal(refusals)
    if result.for_other_sizes:
        own = shown({name: int(model.size_values[name]) for name in request.sizes})
        names = listed_in_words(result.for_other_sizes)
        warnings.warn(f"the formulas for {names} are not for the model's own sizes, {own}", DeriveWarning, stacklevel=2)
    return result


def for_report(solution: Solution, small: Sequence[str] = ()) -> Derived:
    """Return the formulas, or their leading terms, in the sizes that the model's key `any` names."""
    request = Request(solution.model.report.any, small=tuple(small), with_steps=not small)
    if request not in solution.for_any_size:
        solution.for_any_size[request] = derived(solution, request)
    result: Derived = solution.for_any_size[request]
    return result


def for_code(solution: Solution, sizes: Sequence[str], measures: Sequence[str] = ()) -> tuple[Solution, Sheet]:
    """Return the formulas that generated code computes, with the solution to print them with."""
    return derived(solution, Request(sizes, measures, "particular", for_code=True))[:2]


def _with_sizes_as_parameters(solution: Solution, request: Request) -> Solution | None:
    """Return the solution in which some sizes are parameters, if none of them shapes the diagram."""
    sizes = request.sizes
    document = solution.model.declared.document
    tables: dict[str, Any] = dict(document.content)  # type: ignore[arg-type]
    tables.pop("any", None)
    moved = {name: entry for name, entry in tables["sizes"].items() if canonical_name(name) in sizes}
    tables["sizes"] = {name: entry for name, entry in tables["sizes"].items() if name not in moved}
    tables["parameters"] = {**tables.get("parameters", {}), **moved}
    # The file's own sizes may be special, as n = 1 is for (n - 1)*lambda. Only what has numbers too needs them.
    has_numbers = request.for_code or request.with_steps or request.small
    general = {name: int(sympy.prime(4 + number)) for number, name in enumerate(sizes)}
    for stand_ins in [{}] if has_numbers else [general, {}]:
        with contextlib.suppress(ModelError):
            changed = replace(document, content=tables, values={**document.values, **stand_ins})
            return driver.solve(driver.expand(*driver.read(changed)))
    return None


class _Checked(NamedTuple):
    """A derivation, with what the ordinary solver confirms of its sheet."""

    derivation: AnySize
    check: SizeCheck
    sheet: Sheet


def _by_levels(solution: Solution, request: Request, pins: Mapping[Expr, Expr]) -> Derived:
    """Derive a sheet by levels, and keep what the ordinary solver confirms."""
    derivation, check, sheet = _for_most_sizes(solution, request, pins)
    if request.level == "particular":
        check.require_same_laws()
        sheet = sheet if request.for_code else with_own_laws(sheet, solution.model)
    sheet = sheet if request.level else sheet.with_levels_stated()
    return Derived(solution, sheet, derivation, check.compared_at, check.for_other_sizes)


def _for_most_sizes(solution: Solution, request: Request, pins: Mapping[Expr, Expr]) -> _Checked:
    """Derive and check a sheet, with cases for the smallest sizes if those are worth their length."""

    def derive_with(margins: Margins) -> AnySize:
        return AnySize(solution.measures, solution.formulas.symbols.parts, request, pins, margins)

    def checked(derivation: AnySize) -> _Checked:
        check = SizeCheck(solution, derivation)
        return _Checked(derivation, check, _confirmed(derivation, check, pins))

    if request.for_code:
        # Code can have any number of cases, so it does without the margins that spare a formula some.
        derivation = derive_with(NO_MARGINS)
        if derivation.sheet.refusals:
            derivation = min(derivation, derive_with(LARGEST_MARGINS), key=lambda x: len(x.sheet.refusals))
        return checked(derivation)
    short = checked(derive_with(LARGEST_MARGINS))
    length = _length(short.derivation)
    restrictions = list(filter(_excludes_much, short.check.restrictions))
    if length > _LONGEST_DERIVED_TWICE or not restrictions:
        return short
    are_differences = all(len(x.terms) > 1 for x in restrictions)
    derivation = derive_with(LARGEST_MARGINS._replace(of_difference=0) if are_differences else NO_MARGINS)
    if derivation.region == short.derivation.region or _length(derivation) > _WORTH_OF_MORE_SIZES * length:
        return short
    wide = checked(derivation)
    has_all_results = wide.sheet.results.keys() >= short.sheet.results.keys()
    return wide if has_all_results and wide.check.restrictions != short.check.restrictions else short


def _confirmed(derivation: AnySize, check: SizeCheck, pins: Mapping[Expr, Expr]) -> Sheet:
    """Return a derivation's sheet with the conditions of each result, and a refusal for each that fails its check."""
    sheet = derivation.sheet
    conditions: dict[Expr, list[ValidityCondition]] = {}
    refusals = dict(sheet.refusals)
    for name, value in sheet.results.items():
        with refusing(name.name, refusals):
            if refused := sorted(x.name for x in value.free_symbols if x.name in refusals):
                raise NoClosedFormError(f"it needs {refused[0]}")
            found = check.conditions(name)
            stated = [x.relations for x in found]
            derived_ones = (x for x in sheet.validity_conditions[name] if x.relations not in stated)
            conditions[name] = [*found, *derived_ones, *held_at(pins)]
    sheet = derivation.with_level_explained(sheet.only(conditions))
    return replace(sheet, validity_conditions=conditions, refusals=refusals)


def _excludes_much(restriction: Inequality) -> bool:
    """Tell whether a condition excludes more than a size of 1, as n >= 3 or N < n does."""
    return len(restriction.terms) > 1 or restriction.constant < -2


def _length(derivation: AnySize) -> int:
    return sum(map(symbols_in, derivation.sheet.lines.values()))
