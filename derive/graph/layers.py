"""Turns an expression graph into SymPy: a list of small named definitions (*layers*), or one fraction.

It also differentiates a formula in layers, and evaluates a graph on other types of value, such as power series.
The graphs here use only arithmetic, and the data of their inputs are SymPy expressions.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Indicator, Named
from derive.algebra.field import Field, Ratio
from derive.algebra.vectors import Value
from derive.graph.nodes import OPERATORS, Node, ancestors

# An intermediate result gets a name if it combines more than this many operands.
_LONGEST_LAYER = 8
# An input that is used once gets a name if it has more than this many symbols.
_LONGEST_INPUT = 6
# An input that is used several times gets a name if it has more than this many symbols.
_LONGEST_SHARED_INPUT = 3
# Takes the place of a name while SymPy differentiates with respect to that name.
_PLACEHOLDER = sympy.Dummy()


@dataclass(frozen=True)
class Layered:
    """A formula in named parts: pairs of a name and its value, and a final expression in those names.

    Each definition uses only the ones before it.
    """

    definitions: tuple[tuple[Expr, Expr], ...]
    expression: Expr
    #: For the definitions that have indices, the comparisons that say where each applies.
    domains: tuple[tuple[Expr, tuple[Expr, ...]], ...] = field(default=(), repr=False)


def leaves_of(formula: Layered) -> set[Expr]:
    """Return the symbols and functions from which a formula is built by arithmetic, exp and log."""
    leaves = set()
    seen = {name for name, _ in formula.definitions}
    pending = [formula.expression, *(value for _, value in formula.definitions)]
    while pending:
        part = pending.pop()
        if part in seen:
            continue
        seen.add(part)
        if part.is_Add or part.is_Mul or part.is_Pow or isinstance(part, sympy.exp | sympy.log):
            pending.extend(part.args)
        elif not part.is_Rational:
            leaves.add(part)
    return leaves


def to_layers(
    outputs: Sequence[Node], name_of: Callable[[Node], Expr | None]
) -> tuple[list[tuple[Expr, Expr]], list[Expr]]:
    """Write a graph in SymPy, naming each intermediate result that is used twice or grows long.

    `name_of` gives a node's new name, or None if it may have none. Return the definitions, and the expression for each
    output.
    """
    order = ancestors(outputs)
    uses = Counter([*outputs, *(arg for node in order for arg in node.args)])
    definitions = []
    values: dict[Node, Expr] = {}
    sizes: dict[Node, int] = {}
    for node in order:
        if node.op in OPERATORS:
            value = OPERATORS[node.op](*(values[arg] for arg in node.args))
            size = sum(sizes[arg] for arg in node.args)
            worth_naming = uses[node] > 1 or size > _LONGEST_LAYER
        else:
            value = _leaf(node)
            size = 1
            longest = _LONGEST_SHARED_INPUT if uses[node] > 1 else _LONGEST_INPUT
            worth_naming = node.op == "input" and _symbol_count(value) > longest
        name = name_of(node) if worth_naming and not (value.is_Atom or isinstance(value, Named)) else None
        if name is not None:
            definitions.append((name, value))
            value = name
            size = 1
        values[node] = value
        sizes[node] = size
    return definitions, [values[output] for output in outputs]


def _symbol_count(expression: Expr) -> int:
    is_arithmetic = expression.is_Add or expression.is_Mul or expression.is_Pow
    return sum(map(_symbol_count, expression.args)) if is_arithmetic else 1


def _leaf(node: Node) -> Expr:
    """Return the SymPy expression of a constant or an input."""
    if node.op == "constant":
        return sympy.Rational(node.data.numerator, node.data.denominator)
    return sympy.oo if node.op == "infinity" else node.data


def partial_derivative(expression: Expr, symbol: Expr) -> Expr:
    """Differentiate an expression, treating named parts as constants.

    SymPy writes the derivative of a minimum with step functions, which are turned into indicators.
    """
    return expression.diff(symbol).replace(sympy.Heaviside, lambda x, _at_zero: Indicator(ZERO, x))


def layered_derivative(formula: Layered, symbol: Expr, name_of: Callable[[Expr], Expr]) -> Layered:
    """Differentiate a formula by the chain rule, with one new definition for each part that depends on the symbol."""
    derivatives: dict[Expr, Expr] = {symbol: ONE}
    # The derivative of a quotient is shortest in the quotient itself.
    names = {value: name for name, value in formula.definitions}

    def total_derivative(value: Expr) -> Expr:
        if value in derivatives:
            return derivatives[value]
        if value.is_Atom or isinstance(value, Named):
            return ZERO
        if value.is_Add:
            return sympy.Add(*map(total_derivative, value.args))
        if value.is_Mul:
            return of_product(value)
        total = partial_derivative(value, symbol) if value.has(symbol) else ZERO
        for name in value.atoms(Named) & derivatives.keys():
            by_name = value.xreplace({name: _PLACEHOLDER}).diff(_PLACEHOLDER).xreplace({_PLACEHOLDER: name})
            total += by_name * derivatives[name]
        return total

    def of_product(value: Expr) -> Expr:
        inner = {x: total_derivative(1 / x if _is_divisor(x) else x) for x in value.args}
        above = [x for x in value.args if inner[x] != 0 and not _is_divisor(x)]
        below = [x for x in value.args if inner[x] != 0 and _is_divisor(x)]
        constants = [x for x in value.args if inner[x] == 0]
        by_factor = sympy.Add(*(sympy.Mul(inner[x], *(y for y in above if y != x)) for x in above))
        if len(below) == 1 and value in names:
            return (sympy.Mul(by_factor, *constants) - names[value] * inner[below[0]]) * below[0]
        by_divisor = sympy.Mul(*above, sympy.Add(*(inner[x] * x for x in below)))
        return sympy.Mul(*constants, *below, by_factor - by_divisor)

    added = []
    for name, value in formula.definitions:
        derivative = total_derivative(value)
        if derivative != 0:
            derivatives[name] = name_of(name)
            added.append((derivatives[name], derivative))
    return Layered((*formula.definitions, *added), total_derivative(formula.expression))


def _is_divisor(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Integer and factor.exp.is_negative)


def to_fractions(outputs: Sequence[Node], work: int, terms: int) -> list[Ratio]:
    """Return each output as one fraction, within the budget of a `Field`."""
    field = Field([node.data for node in ancestors(outputs) if node.op == "input"], work, terms)
    return list(map(field.check_size, evaluate_in(outputs, field)))


def evaluate_in(outputs: Sequence[Node], leaf: Callable[[Expr], Value]) -> list[Value]:
    """Evaluate the outputs in another arithmetic. `leaf` converts each constant and input to that arithmetic."""
    values: dict[Node, Value] = {}
    for node in ancestors(outputs):
        if node.op in OPERATORS:
            values[node] = OPERATORS[node.op](*(values[arg] for arg in node.args))
        else:
            values[node] = leaf(_leaf(node))
    return [values[output] for output in outputs]
