"""Prepares a sheet for use outside derive, where each line must stand by itself and each known law must be explicit."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import chain, count

import sympy

from derive.algebra.atoms import ONE, Applied, Cdf, Expr, Moment, Pdf, Survival, Transform, s, t
from derive.algebra.integrals import CostlyIntegral
from derive.laws import GivenHazard, Law, Mixture, Stages
from derive.printing.printer import Printer
from derive.solvers.symbolic.sheets import Sheet


def all_parts(printer: Printer, sheet: Sheet) -> dict[Expr, Expr]:
    """Return a sheet's parts, after the model's definitions and the roots of polynomials that they need."""
    roots: dict[Expr, Expr] = dict(printer.root_definitions(sympy.Tuple(*sheet.parts.values())))
    definitions: dict[Expr, Expr] = {sympy.Symbol(name): value for name, value in printer.model.definitions.items()}
    used: set[Expr] = {symbol for value in roots.values() for symbol in value.free_symbols}
    for symbol, value in reversed(definitions.items()):
        if symbol in used:
            used.update(value.free_symbols)
    needed = {symbol: value for symbol, value in definitions.items() if symbol in used or symbol in sheet.parts}
    return {**needed, **roots, **sheet.parts}


def explicit_parts(printer: Printer, sheet: Sheet) -> tuple[dict[Expr, Expr], dict[Expr, Expr]]:
    """Return the parts and the results, with each function of s written out where it is applied."""
    parts = all_parts(printer, sheet)

    def written_out(value: Expr) -> Expr:
        return value.xreplace({x: parts[x.args[0]].xreplace({s: x.args[1]}) for x in value.atoms(Applied)})

    functions = {use.args[0] for value in sheet.results.values() for use in value.atoms(Applied)}
    other_parts = {name: value for name, value in parts.items() if name not in functions}
    return other_parts, {name: written_out(value) for name, value in sheet.results.items()}


class ExplicitLaws:
    """Writes what a formula still has of some known laws, such as the transform of a Weibull law, by their densities.

    Each integral has a variable of its own that is not `taken`, since SymPy's `cse` would move a shared one outside.
    """

    def __init__(self, laws: Mapping[str, Law], taken: Collection[str]) -> None:
        self._laws = laws
        names = chain("u", (f"u{k}" for k in count(1)))
        self._variables = (sympy.Symbol(name) for name in names if name not in taken)
        self._values: dict[Expr, Expr | None] = {}

    def __call__(self, expression: Expr) -> Expr:
        replacements = {}
        for atom in sorted(expression.atoms(Transform, Moment, Pdf, Cdf, Survival), key=sympy.default_sort_key):
            if atom not in self._values:
                law = self._laws.get(atom.clock)
                self._values[atom] = _explicit(atom, law.simplest(), self._variables) if law else None
            if (value := self._values[atom]) is not None:
                replacements[atom] = value
        by_rate = [atom for atom in replacements if isinstance(self._laws[atom.clock].simplest(), GivenHazard)]
        if by_rate:
            expression = expression.replace(
                lambda x: type(x) is sympy.Integral and x.has(*by_rate), lambda x: CostlyIntegral(*x.args)
            )
        # The point of a transform may hold other transforms.
        return self(expression.xreplace(replacements)) if replacements else expression


def _explicit(atom: Expr, law: Law, variables: Iterator[Expr]) -> Expr | None:
    """Return a transform, a moment or a function of time of a law, or None if the law has no formula for it."""
    if isinstance(atom, Pdf | Cdf | Survival):
        formula = {Pdf: law.density, Cdf: law.distribution, Survival: law.survival}[type(atom)]()
        return None if formula is None else formula.xreplace({t: atom.args[1]})
    point = sympy.Dummy()
    # An approximation keeps a transform or a moment on purpose, though it has a closed form.
    if (law.moment(int(atom.args[1])) if isinstance(atom, Moment) else law.transform(point)) is not None:
        return None
    transform = _transform(law, point, variables)
    if transform is None:
        return None
    derivative = transform.diff(point, atom.args[1])
    if isinstance(atom, Moment):
        at_zero = (-ONE) ** atom.args[1] * derivative.xreplace({point: 0})
        return None if at_zero.has(sympy.nan, sympy.zoo) else at_zero
    return derivative.xreplace({point: atom.args[2]})


def _transform(law: Law, point: Expr, variables: Iterator[Expr]) -> Expr | None:
    """Return a law's transform, with an integral for each component that has no closed one."""
    closed = law.transform(point)
    if closed is not None:
        return closed
    if isinstance(law, Mixture | Stages):
        weighted = law.parts if isinstance(law, Mixture) else [(ONE, stage) for stage in law.arguments]
        transforms = [(weight, _transform(part.simplest(), point, variables)) for weight, part in weighted]
        terms = [weight * transform for weight, transform in transforms if transform is not None]
        combine = sympy.Add if isinstance(law, Mixture) else sympy.Mul
        return combine(*terms) if len(terms) == len(weighted) else None
    variable = next(variables)
    if isinstance(law, GivenHazard):
        return law.transform_by_parts(point, variable)
    standard = law.standard_form(variable)
    if standard is None:
        return None
    density, time = standard
    return sympy.Integral(density * sympy.exp(-point * time), (variable, 0, sympy.oo))
