"""Expressions in the state variables and sizes of a system. A condition is a number that is 1 or 0."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, Self

import sympy

from derive.algebra.atoms import ONE, ZERO, Atom, Expr, to_plain_sympy

#: The comparisons that an `SymbolicOperation` can be. `compared` writes the others in terms of these.
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {"<": operator.lt, "<=": operator.le, "==": operator.eq}
# The operations whose value is 1 or 0.
_LOGICAL = (*COMPARISONS, "not", "and", "or", "at_least", "nonzero")
# The other operations, as functions of exact numbers.
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "min": min,
    "max": max,
    "floor": sympy.floor,
    "mod": lambda a, b: a % b if b > 0 else sympy.nan,
    "not": lambda a: 1 - a,
}
# The breadth-first search for states examines the same expressions in every layer, so the answers are cached.
_CACHE_SIZE = 2**16


class Variable(Atom):
    """A state variable, whose values are integers."""

    def __new__(cls, name: Expr | str) -> Self:
        variable = super().__new__(cls, name)
        variable.name = str(name)
        return variable


class Size(Atom):
    """A size, such as the number of units, as a symbol. Arguments: its name, and its value in this model."""


def at_sizes(expression: Expr) -> Expr:
    """Return an expression with the value of each size in the place of its symbol."""
    return expression.xreplace({size: size.args[1] for size in expression.atoms(Size)})


class SymbolicOperation(Atom):
    """A comparison, a logical operation or a function such as min. Arguments: its name and its operands.

    The constructor simplifies what it can, so it may return a number or one of the operands.
    """

    def __new__(cls, kind: Expr | str, *operands: Expr | int) -> Expr:  # type: ignore[misc]
        name = str(kind)
        given = [sympy.Integer(x) if isinstance(x, int) else x for x in operands]
        if name in ("and", "or"):
            return _joined(name, given)
        if name == "at_least" and given[0].is_number:
            least, *conditions = given
            undecided = [condition for condition in conditions if not condition.is_Integer]
            return _at_least(int(least) - conditions.count(ONE), undecided)
        if name in ("min", "max") and len(given) == 1:
            return given[0]
        if name == "nonzero" and not variables_in(given[0]):
            return sympy.Integer(given[0] != 0)
        if name == "if" and given[0].is_Integer:
            return given[1] if given[0] else given[2]
        if name == "if" or not all(x.is_number for x in given):
            return Atom.__new__(cls, name, *given)
        if not all(x.is_real for x in given):
            return sympy.nan
        return sympy.Integer(bool(COMPARISONS[name](*given))) if name in COMPARISONS else _ON_NUMBERS[name](*given)

    @property
    def kind(self) -> str:
        return self.args[0].name

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[1:]

    def in_plain_sympy(self) -> Expr:
        operands = list(map(to_plain_sympy, self.operands))
        if self.kind in COMPARISONS:
            holds: Any = {"<": sympy.Lt, "<=": sympy.Le, "==": sympy.Eq}[self.kind](*operands)
            return sympy.Piecewise((1, holds), (0, True))
        functions: dict[str, Callable[..., Expr]] = {
            "min": sympy.Min,
            "max": sympy.Max,
            "floor": sympy.floor,
            "mod": sympy.Mod,
        }
        return functions[self.kind](*operands) if self.kind in functions else self


def split_guards(product: Expr) -> tuple[list[Expr], list[Expr]]:
    """Return the factors of a product that are conditions, and the others."""
    conditions: list[Expr] = []
    others: list[Expr] = []
    for factor in sympy.Mul.make_args(product):
        base = factor.base if factor.is_Pow and factor.exp.is_positive else factor
        if isinstance(base, SymbolicOperation) and is_condition(base):
            conditions.append(base)
        else:
            others.append(factor)
    return conditions, others


def _joined(name: str, operands: Sequence[Expr]) -> Expr:
    """Return the `and` or the `or` of some conditions, flattened, and without constants or repeats."""
    deciding, neutral = (ZERO, ONE) if name == "and" else (ONE, ZERO)
    flat: list[Expr] = []
    for operand in operands:
        if isinstance(operand, SymbolicOperation) and operand.kind == name:
            flat += operand.operands
        else:
            flat.append(operand)
    if deciding in flat:
        return deciding
    rest = [operand for operand in dict.fromkeys(flat) if operand != neutral]
    if len(rest) > 1:
        return Atom.__new__(SymbolicOperation, name, *rest)
    return rest[0] if rest else neutral


def _at_least(least: int, conditions: Sequence[Expr]) -> Expr:
    """Return the condition that at least so many of some conditions hold, in its simplest form."""
    if not 0 < least <= len(conditions):
        return ONE if least <= 0 else ZERO
    if least in (1, len(conditions)):
        return _joined("or" if least == 1 else "and", conditions)
    return Atom.__new__(SymbolicOperation, "at_least", least, *conditions)


def all_of(conditions: Iterable[Expr]) -> Expr:
    return SymbolicOperation("and", *conditions)


def any_of(conditions: Iterable[Expr]) -> Expr:
    return SymbolicOperation("or", *conditions)


def compared(left: Expr | int, sign: str, right: Expr | int) -> Expr:
    """Return the condition `left sign right`, where the sign is one of ==, !=, <, <=, > and >=."""
    if sign == "!=":
        return SymbolicOperation("not", SymbolicOperation("==", left, right))
    return (
        SymbolicOperation(sign.replace(">", "<"), right, left) if ">" in sign else SymbolicOperation(sign, left, right)
    )


def negated(condition: Expr) -> Expr:
    """Return the opposite of a condition, with `not` moved inward by De Morgan's laws."""
    if not isinstance(condition, SymbolicOperation) or condition.kind not in ("not", "and", "or", "at_least"):
        return SymbolicOperation("not", condition)
    kind = condition.kind
    operands = condition.operands
    if kind == "not":
        return operands[0]
    if kind == "at_least":
        return SymbolicOperation(kind, len(operands) - operands[0], *map(negated, operands[1:]))
    return SymbolicOperation("or" if kind == "and" else "and", *map(negated, operands))


def is_condition(expression: Expr) -> bool:
    """Tell whether an expression is 1 or 0 by its form."""
    return expression.kind in _LOGICAL if isinstance(expression, SymbolicOperation) else expression in (ZERO, ONE)


@lru_cache(_CACHE_SIZE)
def is_integer_valued(expression: Expr) -> bool:
    """Tell whether an expression is an integer in every state, and holds no parameter."""
    if isinstance(expression, SymbolicOperation):
        return expression.kind not in ("if", "min", "max", "mod") or all(map(is_integer_valued, expression.operands))
    if expression.is_Add or expression.is_Mul:
        return all(map(is_integer_valued, expression.args))
    return isinstance(expression, Variable) or bool(expression.is_Integer)


@lru_cache(_CACHE_SIZE)
def variables_in(expression: Expr) -> frozenset[Variable]:
    if isinstance(expression, Variable):
        return frozenset([expression])
    return frozenset().union(*map(variables_in, expression.args))


def templated(expression: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """Put a dummy symbol in the place of each largest part that is an integer and depends on the state.

    Returns the expression with the dummies, and the parts by their dummies.
    """
    dummies: dict[Expr, Expr] = {}

    def with_dummies(part: Expr) -> Expr:
        if not variables_in(part):
            return part
        if is_integer_valued(part):
            return dummies.setdefault(part, sympy.Dummy())
        if part.is_Add:
            content, primitive = part.primitive()
            if content != 1 and is_integer_valued(primitive):
                return content * with_dummies(primitive)
        return part.func(*map(with_dummies, part.args))

    template = with_dummies(expression)
    return template, {dummy: part for part, dummy in dummies.items()}
