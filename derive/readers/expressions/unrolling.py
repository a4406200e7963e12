"""Writes a published formula out at a model's sizes, so that no sum, product, condition or part is left in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ZERO, Expr, Moment, Part, Transform
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed, OverIndex, Sum, part_of
from derive.errors import DeriveError, TextError, TooLargeError
from derive.model.complexity import Complexity, ComplexityCheck
from derive.model.explicit import ExplicitModel
from derive.model.report_request import Published
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.readers.expressions import rounding

# The value of each index that is in scope.
_Indices: TypeAlias = Mapping[Expr, Expr]


class _NoValueError(Exception):
    """The formula divides by zero, or needs something like the factorial of -1."""


def unrolled(entry: Published, model: ExplicitModel) -> Expr:
    """Return an entry's formula as an ordinary expression, or NaN if it has no value at the model's sizes."""
    assert entry.formula is not None
    try:
        return _Unrolling(entry.parts, model).value(entry.formula, {})
    except _NoValueError:
        return sympy.nan
    except RecursionError:
        raise DeriveError("its parts nest too deeply, so their recursion may never end") from None


def at_own_sizes(entry: Published, model: ExplicitModel) -> Published | None:
    """Return an entry as it reads for the model's sizes alone, or None if it cannot be written out for those."""
    if entry.formula is None:
        return entry
    if not entry.holds_at(model.size_values):
        return None
    try:
        formula = unrolled(entry, model)
    except DeriveError:
        return None
    return None if formula is sympy.nan else replace(entry, formula=formula, parts=(), when=ONE, when_text="", sizes=())


def _is_condition(expression: Expr) -> bool:
    """Tell whether a factor is made of conditions and numbers alone, as 1 - [k < n] is."""
    if isinstance(expression, SymbolicOperation):
        return expression.kind in COMPARISONS
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        return all(x.is_number or _is_condition(x) for x in expression.args)
    return False


def _shown(name: Expr) -> str:
    """Return a part at some numbers as a message names it, such as x(3)."""
    if isinstance(name, Indexed):
        return f"{name.part.spelling}({', '.join(map(str, name.indices))})"
    assert isinstance(name, Part)
    return name.spelling


class _Unrolling:
    """Writes out the expressions of one entry at one choice of sizes. Each value of a part is written once."""

    def __init__(self, parts: Sequence[tuple[Expr, Expr]], model: ExplicitModel) -> None:
        self._model = model
        self._sizes: dict[Expr, Expr] = {sympy.Symbol(name): value for name, value in model.size_values.items()}
        # The fewer indices a case leaves free, the more special it is.
        self._cases = sorted(parts, key=lambda case: len(case[0].atoms(Index)))
        self._known: dict[Expr, Expr] = {}
        #: The parts that are being written out, the outermost first.
        self._open: list[Expr] = []
        self._terms = 0
        self._complexity_check = ComplexityCheck({sympy.I: Complexity()})

    def value(self, x: Expr, indices: _Indices) -> Expr:
        if isinstance(x, Index):
            return indices[x]
        if x.is_Symbol:
            return self._sizes.get(x, x)
        if isinstance(x, Part):
            return self._part(x)
        if not x.args:
            return x
        if isinstance(x, Indexed):
            what = f"an index of {x.part.spelling}"
            return self._part(Indexed(x.part, *(self._integer(index, indices, what) for index in x.indices)))
        if isinstance(x, OverIndex):
            return self._over_index(x, indices)
        if isinstance(x, Binomial | Factorial):
            return self._counting(x, indices)
        if isinstance(x, Moment | Transform):
            return self._of_order(x, indices)
        if isinstance(x, SymbolicOperation):
            return self._operation(x, indices)
        if x.is_Mul and any(_is_condition(factor) and self.value(factor, indices) == 0 for factor in x.args):
            return ZERO
        arguments = [self.value(argument, indices) for argument in x.args]
        return x if arguments == list(x.args) else self._built(x.func, arguments)

    def _built(self, function: type[Expr], arguments: Sequence[Expr]) -> Expr:
        """Apply an operation, unless its result would be too large to work with."""
        if function is sympy.Pow and arguments[0] == 0 and arguments[1].is_negative:
            raise _NoValueError
        # The check refuses complex numbers, but the imaginary parts of a whole formula may cancel.
        if function is sympy.Pow and arguments[0].is_negative and not arguments[1].is_Integer:
            self._check_size(function, [-arguments[0], arguments[1]])
        elif function is not sympy.log:
            self._check_size(function, arguments)
        if function is sympy.Pow:
            return rounding.power(arguments[0], arguments[1], rounding.FORMULA_DIGITS)
        result = function(*arguments)
        if result is sympy.nan or result is sympy.zoo:
            raise _NoValueError
        return result

    def _check_size(self, function: type[Expr], arguments: Sequence[Expr]) -> None:
        check = self._complexity_check
        try:
            check.combine(function, [check(argument) for argument in arguments])
        except TextError as error:
            raise TooLargeError(error.cause) from None

    def _integer(self, x: Expr, indices: _Indices, what: str) -> Expr:
        number = self._model.expand(self.value(x, indices))
        if not number.is_Integer:
            found = f"is {number}" if number.is_number else "depends on more than sizes and indices"
            raise DeriveError(f"{what} must be a whole number, but {found}")
        return number

    def _spend(self, terms: int) -> None:
        self._terms += terms
        if self._terms > limits.UNROLLED_TERMS:
            raise TooLargeError(f"its sums, products and parts exceed the limit of {limits.UNROLLED_TERMS:,} terms")

    def _over_index(self, x: OverIndex, indices: _Indices) -> Expr:
        what = f"a limit of the index {x.index.name}"
        low, high = (int(self._integer(limit, indices, what)) for limit in (x.low, x.high))
        self._spend(max(0, high - low + 1))
        terms = [self.value(x.term, {**indices, x.index: sympy.Integer(k)}) for k in range(low, high + 1)]
        return self._built(sympy.Add if isinstance(x, Sum) else sympy.Mul, terms)

    def _counting(self, x: Binomial | Factorial, indices: _Indices) -> Expr:
        what = f"an argument of {type(x).__name__.lower()}"
        arguments = [self._integer(argument, indices, what) for argument in x.args]
        if arguments[0] > limits.FACTORIAL:
            raise TooLargeError(f"{what} exceeds the limit of {limits.FACTORIAL:,}")
        return self._built(x.func, arguments)

    def _of_order(self, x: Moment | Transform, indices: _Indices) -> Expr:
        """Return a moment, or a derivative of a transform."""
        what = "the order of a moment or a derivative"
        order = self._integer(x.args[1], indices, what)
        if order < 0:
            raise _NoValueError
        if order > limits.ORDER:
            raise TooLargeError(f"{what} exceeds the limit of {limits.ORDER}")
        return x.func(x.clock, order, *(self.value(point, indices) for point in x.args[2:]))

    def _operation(self, x: SymbolicOperation, indices: _Indices) -> Expr:
        """Return the value of a condition, a minimum or a maximum."""
        operands = [self._model.expand(self.value(operand, indices)) for operand in x.operands]
        if all(operand.is_number for operand in operands):
            return self._built(SymbolicOperation, [x.args[0], *operands])
        if x.kind in COMPARISONS:
            raise DeriveError("a condition can compare only sizes, indices and numbers")
        return (sympy.Min if x.kind == "min" else sympy.Max)(*operands, evaluate=False)

    def _part(self, name: Expr) -> Expr:
        """Return the value of a part, whose indices are numbers."""
        if name in self._known:
            return self._known[name]
        if name in self._open:
            raise DeriveError(f"the part {_shown(name)} needs its own value")
        if len(self._open) >= limits.NESTED_PARTS:
            raise DeriveError(
                f"{_shown(self._open[0])} leads through {limits.NESTED_PARTS} parts to {_shown(name)}, so the "
                "recursion may never end; give a special case that ends it, or the sizes in 'when'"
            )
        self._spend(1)
        self._open.append(name)
        self._known[name] = self.value(*self._case(name))
        self._open.pop()
        return self._known[name]

    def _case(self, name: Expr) -> tuple[Expr, _Indices]:
        """Return the formula of the most special case that fits a part's indices, and the values of its own."""
        for key, formula in self._cases:
            if part_of(key) != part_of(name):
                continue
            if not (isinstance(key, Indexed) and isinstance(name, Indexed)):
                return formula, {}
            pairs = list(zip(key.indices, name.indices, strict=True))
            indices: _Indices = {index: number for index, number in pairs if isinstance(index, Index)}
            what = f"an index of {key.part.spelling}"
            if all(self._integer(index, indices, what) == number for index, number in pairs):
                return formula, indices
        raise DeriveError(f"no case in 'parts' gives {_shown(name)}")
