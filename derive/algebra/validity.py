"""Validity conditions, such as p < 1, and the functions that build their equations and inequalities from formulas.

A validity condition is what a formula assumes, beyond every parameter being positive.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import sympy
from sympy import Rel

from derive.algebra.atoms import Atom, Expr, is_negative_term, s
from derive.algebra.field import Field, factored
from derive.errors import TooLargeError


@dataclass(frozen=True)
class ValidityCondition:
    """One assumption of a formula. Most are `relations` between parameters, such as p < 1."""

    relations: tuple[Rel, ...]
    #: The source and target of a transition, if the laws of the clocks decide whether it can happen.
    transition: tuple[str, str] | None = None
    #: Whether the formula assumes that this transition happens, or that it does not.
    happens: bool = True
    #: Whether the model's own values break the relations, so that only the formula's limit holds at those values.
    in_the_limit: bool = False
    #: Whether the assumption is instead that the clocks have the laws that the model gives them, not arbitrary laws.
    needs_own_laws: bool = False
    #: The name of a clock that the formula assumes to end at once.
    instant: str = ""

    def replaced(self, names: Mapping[Expr, Expr]) -> ValidityCondition:
        """Return the condition with a substitution made on both sides of each relation."""
        relations = tuple(
            type(relation)(relation.lhs.xreplace(names), relation.rhs.xreplace(names), evaluate=False)
            for relation in self.relations
        )
        return replace(self, relations=relations)


OWN_LAWS = ValidityCondition((), needs_own_laws=True)


def ties_in(conditions: Iterable[ValidityCondition]) -> list[Expr]:
    """Return the differences of parameters that are 0 at the model's values, and so make some formulas 0/0."""
    relations = (relation for condition in conditions if condition.in_the_limit for relation in condition.relations)
    return list(dict.fromkeys(relation.lhs - relation.rhs for relation in relations))


def _relation(kind: type[Rel], left: Expr, right: Expr) -> Rel:
    """Build an unevaluated relation. If one side is a number, it goes on the right, as in T >= 2."""
    relation = kind(left, right, evaluate=False)
    return relation.reversed if left.is_number and not right.is_number else relation


def below(left: Expr, right: Expr) -> Rel:
    """Return the relation left < right."""
    return _relation(sympy.Lt, left, right)


def at_most(left: Expr, right: Expr) -> Rel:
    """Return the relation left <= right."""
    return _relation(sympy.Le, left, right)


def _sides(expression: Expr) -> tuple[Expr, Expr]:
    """Write a sum as b - a, where no term of a or b has a minus sign, and return a and b."""
    terms = sympy.Add.make_args(expression)
    subtracted = -sympy.Add(*(term for term in terms if is_negative_term(term)))
    added = sympy.Add(*(term for term in terms if not is_negative_term(term)))
    return subtracted, added


def vanishes(expression: Expr) -> Rel:
    """Return the relation expression = 0, written without minus signs."""
    return _relation(sympy.Eq, *_sides(expression))


def held_at(values: Mapping[Expr, Expr]) -> list[ValidityCondition]:
    """Return the condition that some parameters have these values, or no condition if there are none."""
    if not values:
        return []
    equations = tuple(sympy.Eq(parameter, value, evaluate=False) for parameter, value in values.items())
    return [ValidityCondition(equations)]


def differs_from_zero(expression: Expr) -> Rel:
    """Return the relation expression ≠ 0, written without minus signs."""
    return _relation(sympy.Ne, *sorted(_sides(expression), key=sympy.default_sort_key))


def positivity_relations(weight: Expr) -> list[Rel]:
    """Return the relations that keep a weight from being 0: one for each factor that is a difference of parameters."""
    relations = []
    for factor in sympy.Mul.make_args(weight):
        base, exponent = factor.as_base_exp()
        if not base.is_Add or is_negative_term(exponent):
            continue
        subtracted, added = _sides(base)
        if subtracted == 0 or base.has(s, Atom):
            continue
        if is_negative_term(weight) or exponent != 1:
            relations.append(differs_from_zero(base))
        else:
            relations.append(below(subtracted, added))
    return relations


def factors_of_numerator(expression: Expr) -> list[Expr]:
    """Return the irreducible factors of the numerator, or the whole expression if it is too large to factor."""
    try:
        field = Field([expression])
        _, factors = factored(field(expression).numerator)
        return [field.expression(factor) for factor, _ in factors]
    except TooLargeError:
        return [expression]


def informative(relations: Iterable[Rel]) -> tuple[Rel, ...]:
    """Return the relations without repeats, and without those that hold for all values of the parameters."""
    return tuple(x for x in dict.fromkeys(relations) if x.free_symbols and sympy.oo not in x.args and x.lhs != x.rhs)
