"""Chooses the names of a sheet's parts, from a guess of whether each is a rate, a ratio or a time.

It also finds the parts that can take a result's name, and gives plausible values to rates and probabilities.
A *family* is a kind of part, and has its own letter (see `derive.printing.parts`). A *dimension* is a power of time.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy

from derive.algebra.atoms import Expr, Moment
from derive.model.explicit import ExplicitModel
from derive.printing.parts import PartNames
from derive.simplify.dag import ExpressionDag
from derive.simplify.terms import CALL, LEAF, PRODUCT, SUM, Term, unsigned

_RATE = -1
_DIMENSIONLESS = 0
_TIME = 1
_FAMILY_BY_DIMENSION: dict[int | None, str] = {_RATE: "rate", _DIMENSIONLESS: "ratio", _TIME: "time"}


class Namer:
    """Names the parts of one sheet."""

    def __init__(self, model: ExplicitModel, names: PartNames) -> None:
        self._model = model
        self._names = names
        self._dimensions = dimensions_of(model)

    def plausible_point(self) -> dict[Expr, float]:
        """Return plausible values of the rates and probabilities, which decide which way round a difference is written.

        The rates lie between 1 and 2, in the order of the model's values. The probabilities add up to less than 1.
        """
        symbols = map(sympy.Symbol, (*self._model.parameters, *self._model.definitions))
        values = {
            x: float(self._model.value_of(x) or 0)
            for x in symbols
            if self._dimensions.get(x) in (_DIMENSIONLESS, _RATE)
        }
        rates = sorted((x for x in values if self._dimensions[x] == _RATE), key=values.__getitem__)
        probabilities = [x for x in values if self._dimensions[x] == _DIMENSIONLESS]
        point = dict.fromkeys(probabilities, 1 / (1 + len(probabilities)))
        return point | {x: 1 + k / len(rates) for k, x in enumerate(rates)}

    def names(self, forms: Sequence[Term], dag: ExpressionDag, family: str) -> dict[int, Expr]:
        """Return the names of some forms, by value. All are of the `family`, if one is given."""
        families = {form.value: family or self._family(form, dag) for form in forms}
        counts = Counter(families.values())
        unused = {x: self._names.unused(x, (), alone=not family and count == 1) for x, count in counts.items()}
        return {value: next(unused[part_family]) for value, part_family in families.items()}

    def _family(self, form: Term, dag: ExpressionDag) -> str:
        """Return the family of a part. A sum that divides several results is of the family "denominator"."""
        results = (dag.form(unsigned(x)[0]) for x in dag.results)
        if form.kind is SUM and sum(_has_divisor(result, form) for result in results) > 1:
            return "denominator"
        return _FAMILY_BY_DIMENSION.get(self._dimension(form, {}), "other")

    def _dimension(self, term: Term, known: dict[int, int | None]) -> int | None:
        """Return the dimension of a term, or None if it cannot be told. `known` caches the dimensions by value."""
        if term.kind is LEAF:
            return int(term.data.args[1]) if isinstance(term.data, Moment) else self._dimensions.get(term.data)
        if term.kind is CALL:
            # The nth derivative of a transform is a time to the power n.
            return int(term.data.fixed[1]) if term.data.fixed else _DIMENSIONLESS
        if term.value not in known:
            of_items = [(self._dimension(item, known), count) for item, count in term.items]
            told = [(dimension, count) for dimension, count in of_items if dimension is not None]
            if term.kind is SUM:
                known[term.value] = told[0][0] if told else None
            elif len(told) == len(of_items):
                known[term.value] = sum(dimension * count for dimension, count in told)
            else:
                known[term.value] = None
        return known[term.value]


def _has_divisor(form: Term, divisor: Term) -> bool:
    return form.kind is PRODUCT and any(x.value == divisor.value and exponent < 0 for x, exponent in form.items)


def dimensions_of(model: ExplicitModel) -> dict[Expr, int]:
    """Guess the dimension of each parameter and definition from its use in the model. Earlier rules come first."""
    dimensions: dict[Expr, int] = {}
    weights = [model.expand(x) for x in dict.fromkeys(model.dynamics())]
    # What is added to 1, or chooses the branch at the end of a clock, is a probability.
    for weight in weights:
        for total in weight.atoms(sympy.Add):
            if sympy.S.One in total.args:
                dimensions |= dict.fromkeys(total.free_symbols, _DIMENSIONLESS)
    for transition in model.transitions.labels:
        if transition.clock:
            dimensions |= dict.fromkeys(model.expand(transition.weight).free_symbols, _DIMENSIONLESS)
    # The only symbol in the mean of a law is a rate if it divides, and otherwise a time.
    for clock in model.clocks.values():
        mean = model.expand(clock.law.moment(1) or sympy.S.One)
        if len(mean.free_symbols) == 1:
            numerator, denominator = mean.as_numer_denom()
            for symbol in denominator.free_symbols:
                dimensions.setdefault(symbol, _RATE)
            for symbol in numerator.free_symbols:
                dimensions.setdefault(symbol, _TIME)
    for weight in weights:
        for symbol in weight.free_symbols:
            dimensions.setdefault(symbol, _RATE)
    # A definition has the lowest dimension among its symbols.
    for symbol in map(sympy.Symbol, model.definitions):
        if of_symbols := [dimensions[x] for x in model.expand(symbol).free_symbols if x in dimensions]:
            dimensions[symbol] = min(of_symbols)
    return dimensions


class _FirstResult(NamedTuple):
    """The first result that has some value, and whether other results may be written with its name."""

    position: int
    name: Expr
    is_usable: bool


def results_as_names(
    dag: ExpressionDag, lines: Mapping[int, Term], results: Mapping[Expr, Term], may_share: bool
) -> dict[int, Expr]:
    """Find the lines that can take a result's name, and so need no name as a part. Return those names by value.

    Such a line is used by no other line or, if results `may_share`, only by later results.
    """
    users = _users_of_lines(dag, lines)
    first: dict[int, _FirstResult] = {}
    for position, (name, result) in enumerate(results.items()):
        core, sign = unsigned(result)
        first.setdefault(core.value, _FirstResult(position, name, sign > 0 and may_share))
    repeats = Counter(unsigned(result)[0].value for result in results.values())
    names: dict[int, Expr] = {}
    for value in reversed(list(lines)):
        if value in first:
            position, name, is_usable = first[value]
            is_unused = not users[value] and repeats[value] == 1
            if is_unused or (is_usable and all(x in names and first[x].position > position for x in users[value])):
                names[value] = name
    return names


def _users_of_lines(dag: ExpressionDag, lines: Mapping[int, Term]) -> dict[int, set[int]]:
    """Return, for the value of each line, the values of the lines in which its name occurs."""
    users: dict[int, set[int]] = {value: set() for value in lines}
    for value, form in lines.items():
        pending = [item for item, _ in form.items]
        while pending:
            inner = pending.pop()
            if inner.value in lines:
                users[inner.value].add(value)
            else:
                pending += [item for item, _ in dag.form(inner).items]
    return users
