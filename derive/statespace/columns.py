"""Evaluates expressions in the state variables, such as guards and updates, for many states at once with NumPy."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.algebra.atoms import Expr
from derive.model.state_expressions import COMPARISONS, SymbolicOperation, Variable, is_integer_valued, templated

Floats: TypeAlias = NDArray[np.float64]
#: Some states, with a row for each variable and a column for each state.
StateTable: TypeAlias = NDArray[np.int32 | np.int64 | np.float64]
# A value or a truth for each state, or a single one that holds in all states.
_Values: TypeAlias = Floats | np.float64
_Truths: TypeAlias = NDArray[np.bool_] | np.bool_ | bool

# A sum of fractions that is this small beside its terms is 0, as 49/49 - 1 must be.
_ROUNDING = 2.0**-48
# Beyond this, floats skip some integers.
_LARGEST_EXACT_INTEGER = 2.0**53
#: Each operation as a function of arrays. True is 1 and false is 0. A comparison takes its right side less its left.
#: NaN stands for an undefined value. It spreads, unless an earlier operand has decided the result.
ON_ARRAYS: dict[str | type, Callable[..., Floats]] = {
    "<": lambda gap: np.heaviside(gap, 0),
    "<=": lambda gap: np.heaviside(gap, 1),
    "==": lambda gap: 1 - np.abs(np.sign(gap)),
    "not": lambda a: 1 - a,
    "and": lambda *xs: reduce(lambda a, b: np.where(a == 1, b, a), xs),
    "or": lambda *xs: reduce(lambda a, b: np.where(a == 0, b, a), xs),
    "at_least": lambda least, *xs: np.heaviside(sum(xs) - least, 1),
    "if": lambda test, a, b: np.where(test == 1, a, np.where(test == 0, b, np.nan)),
    "min": lambda *xs: reduce(np.minimum, xs),
    "max": lambda *xs: reduce(np.maximum, xs),
    "floor": lambda a: np.floor(np.where(np.abs(a - np.rint(a)) <= _ROUNDING * np.abs(a), np.rint(a), a)),
    "mod": lambda a, b: np.where((b > 0) & (np.abs(a) < _LARGEST_EXACT_INTEGER), np.mod(a, b), np.nan),
    sympy.Mul: lambda *xs: reduce(np.multiply, xs),
    sympy.Pow: np.power,
    sympy.exp: np.exp,
    sympy.log: np.log,
}


class StateEvaluator:
    """Evaluates expressions in each state of a table. `rows` gives the row of each variable."""

    def __init__(self, rows: Mapping[Variable, int], table: StateTable) -> None:
        self._rows = rows
        self._table = table
        self._cache: dict[Expr, _Values] = {}

    def __call__(self, expression: Expr) -> Floats:
        """Return the value of an expression in each state."""
        with np.errstate(all="ignore"):
            return self._for_each_state(self._value(expression))

    def _for_each_state(self, value: _Values | _Truths) -> NDArray[Any]:
        """Return a value as an array with an entry for each state, even if it is the same in all."""
        return np.asarray(value) if np.ndim(value) else np.full(self._table.shape[1], value)

    def _value(self, expression: Expr) -> _Values:
        value = self._cache.get(expression)
        if value is None:
            value = self._cache[expression] = self._evaluate(expression)
        return value

    def _evaluate(self, expression: Expr) -> _Values:
        if isinstance(expression, Variable):
            return np.asarray(self._table[self._rows[expression]], float)
        if isinstance(expression, SymbolicOperation) and expression.kind == "nonzero":
            return np.subtract(1.0, self._is_zero(expression.operands[0]))
        if isinstance(expression, SymbolicOperation):
            values = list(map(self._value, expression.operands))
            if expression.kind in COMPARISONS:
                values = [sum_of([values[1], -values[0]], all(map(is_integer_valued, expression.operands)))]
            return ON_ARRAYS[expression.kind](*values)
        if expression.is_Add:
            return sum_of(list(map(self._value, expression.args)), is_integer_valued(expression))
        if expression.func in ON_ARRAYS:
            return ON_ARRAYS[expression.func](*map(self._value, expression.args))
        if expression.is_number:
            return np.float64(expression if expression.is_real else np.nan)
        # A parameter gets a pseudo-random value from its name, so that different parameters do not cancel.
        return np.float64(1 + zlib.crc32(str(expression).encode()) / 2**32) / 3

    def vanishes(self, expression: Expr) -> NDArray[np.bool_]:
        """Tell in which states an expression is 0 whatever its parameters are. A value that only underflows is not."""
        with np.errstate(all="ignore"):
            return self._for_each_state(self._is_zero(expression))

    def _is_zero(self, expression: Expr) -> _Truths:
        if expression.is_Symbol or isinstance(expression, sympy.exp):
            return False
        if expression.is_Mul:
            return reduce(np.logical_or, map(self._is_zero, expression.args))
        if expression.is_Pow:
            return self._is_zero(expression.base) & (self._value(expression.exp) > 0)
        if isinstance(expression, SymbolicOperation) and expression.kind == "if":
            test, *branches = expression.operands
            return np.equal(ON_ARRAYS["if"](self._value(test), *map(self._is_zero, branches)), 1)
        if expression.is_Add and not is_integer_valued(expression):
            size = sum(np.abs(self._value(term)) for term in expression.args)
            cancels = np.equal(self._value(expression), 0) & (size > 0)
            return cancels | reduce(np.logical_and, map(self._is_zero, expression.args))
        return np.equal(self._value(expression), 0)

    def exact(self, expression: Expr) -> tuple[list[Expr], NDArray[np.intp]]:
        """Return the different exact values of an expression, and for each state the index of its value.

        Parameters stay as symbols.
        """
        template, parts = templated(expression)
        part_values = np.array([self(part) for part in parts.values()])
        indices = np.zeros(self._table.shape[1], int)
        for row in part_values:
            levels, level_indices = np.unique(row, return_inverse=True)
            indices = np.unique(indices * len(levels) + level_indices, return_inverse=True)[1]
        first_states = np.unique(indices, return_index=True)[1]
        points = (map(_exact_integer, part_values[:, state].tolist()) if parts else () for state in first_states)
        return [template.xreplace(dict(zip(parts, point, strict=True))) for point in points], indices


def _exact_integer(value: float) -> Expr:
    return sympy.Integer(int(value)) if abs(value) < _LARGEST_EXACT_INTEGER else sympy.nan


def sum_of(terms: Sequence[_Values | float], is_exact: bool) -> Floats:
    """Add some arrays. Unless they are exact, a sum that is only a rounding error becomes 0."""
    total = np.asarray(reduce(np.add, terms))
    if is_exact:
        return total
    return np.where(np.abs(total) < _ROUNDING * sum(map(np.abs, terms)), 0.0, total)
