"""Writes a published formula out at a model's sizes, so that no sum, product, condition or part is left in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy

from derive import limits
from derive.algebra.atoms import ONE, Expr, Moment, Part, Transform
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed
from derive.algebra.unrolling import BaseUnrolling, Case, Indices
from derive.errors import DeriveError, TextError, TooLargeError
from derive.model.complexity import Complexity, ComplexityCheck
from derive.model.explicit import ExplicitModel
from derive.model.report_request import Published
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.readers.expressions import rounding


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


def _shown(name: Expr) -> str:
    """Return a part at some numbers as a message names it, such as x(3)."""
    if isinstance(name, Indexed):
        return f"{name.part.spelling}({', '.join(map(str, name.indices))})"
    assert isinstance(name, Part)
    return name.spelling


class _Unrolling(BaseUnrolling):
    """Writes out the expressions of one entry. They are a user's, so each step is checked and has a limit."""

    def __init__(self, parts: Sequence[tuple[Expr, Expr]], model: ExplicitModel) -> None:
        # The fewer indices a case leaves free, the more special it is.
        cases = sorted(parts, key=lambda case: len(case[0].atoms(Index)))
        super().__init__(cases, {sympy.Symbol(name): value for name, value in model.size_values.items()})
        self._model = model
        self._terms = 0
        self._complexity_check = ComplexityCheck({sympy.I: Complexity()})

    def _special(self, x: Expr, indices: Indices) -> Expr | None:
        if isinstance(x, Binomial | Factorial):
            return self._counting(x, indices)
        if isinstance(x, Moment | Transform):
            return self._of_order(x, indices)
        if isinstance(x, SymbolicOperation):
            return self._operation(x, indices)
        return None

    def _is_condition(self, factor: Expr) -> bool:
        """Tell whether a factor is made of conditions and numbers alone, as 1 - [k < n] is."""
        if isinstance(factor, SymbolicOperation):
            return factor.kind in COMPARISONS
        if factor.is_Add or factor.is_Mul or factor.is_Pow:
            return all(x.is_number or self._is_condition(x) for x in factor.args)
        return False

    def _rebuilt(self, x: Expr, arguments: Sequence[Expr]) -> Expr:
        return x if tuple(arguments) == x.args else self._built(x.func, arguments)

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

    def _integer(self, x: Expr, indices: Indices, what: str) -> Expr:
        number = self._model.expand(self.value(x, indices))
        if not number.is_Integer:
            found = f"is {number}" if number.is_number else "depends on more than sizes and indices"
            raise DeriveError(f"{what} must be a whole number, but {found}")
        return number

    def _index(self, part: Part, index: Expr, indices: Indices) -> Expr:
        return self._integer(index, indices, f"an index of {part.spelling}")

    def _limit(self, index: Index, limit: Expr, indices: Indices) -> int:
        return int(self._integer(limit, indices, f"a limit of the index {index.name}"))

    def _spend(self, terms: int) -> None:
        self._terms += terms
        if self._terms > limits.UNROLLED_TERMS:
            raise TooLargeError(f"its sums, products and parts exceed the limit of {limits.UNROLLED_TERMS:,} terms")

    def _counting(self, x: Binomial | Factorial, indices: Indices) -> Expr:
        what = f"an argument of {type(x).__name__.lower()}"
        arguments = [self._integer(argument, indices, what) for argument in x.args]
        if arguments[0] > limits.FACTORIAL:
            raise TooLargeError(f"{what} exceeds the limit of {limits.FACTORIAL:,}")
        return self._built(x.func, arguments)

    def _of_order(self, x: Moment | Transform, indices: Indices) -> Expr:
        """Return a moment, or a derivative of a transform."""
        what = "the order of a moment or a derivative"
        order = self._integer(x.args[1], indices, what)
        if order < 0:
            raise _NoValueError
        if order > limits.ORDER:
            raise TooLargeError(f"{what} exceeds the limit of {limits.ORDER}")
        return x.func(x.clock, order, *(self.value(point, indices) for point in x.args[2:]))

    def _operation(self, x: SymbolicOperation, indices: Indices) -> Expr:
        """Return the value of a condition, a minimum or a maximum."""
        operands = [self._model.expand(self.value(operand, indices)) for operand in x.operands]
        if all(operand.is_number for operand in operands):
            return self._built(SymbolicOperation, [x.args[0], *operands])
        if x.kind in COMPARISONS:
            raise DeriveError("a condition can compare only sizes, indices and numbers")
        return (sympy.Min if x.kind == "min" else sympy.Max)(*operands, evaluate=False)

    def _admit(self, use: Expr) -> None:
        if use in self._open:
            raise DeriveError(f"the part {_shown(use)} needs its own value")
        if len(self._open) >= limits.NESTED_PARTS:
            raise DeriveError(
                f"{_shown(self._open[0])} leads through {limits.NESTED_PARTS} parts to {_shown(use)}, so the "
                "recursion may never end; give a special case that ends it, or the sizes in 'when'"
            )
        self._spend(1)

    def _applying(self, use: Expr) -> Sequence[Case]:
        """Return the most special case that fits a part's indices."""
        case = next(self._fitting(use), None)
        if case is None:
            raise DeriveError(f"no case in 'parts' gives {_shown(use)}")
        return [case]

    def _kept(self, use: Expr, values: Sequence[Expr]) -> Expr:
        return values[0]
