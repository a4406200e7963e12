"""Finds the one state that meets the condition of PRISM's `init ... endinit`, by bisection with interval arithmetic.

A box is a range of integers for each variable. Boxes in which the condition cannot hold are dropped, and the
others are halved.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.algebra.atoms import Expr
from derive.errors import TextError
from derive.model.state_expressions import COMPARISONS, SymbolicOperation, Variable, is_condition, is_integer_valued
from derive.statespace.columns import ON_ARRAYS, StateEvaluator, sum_of

# This many boxes are tested in one step.
_BOXES_AT_ONCE = 4096
# The search gives up after this many steps,
_MOST_STEPS = 2000
# and this many more for each variable.
_STEPS_PER_VARIABLE = 32
_ONLY_ONE = "init ... endinit is supported only if exactly one state meets it"

# Indexed by the end of the range (0 for the lower, 1 for the upper), the variable and the box.
_Boxes: TypeAlias = NDArray[np.int64]
# A value for each box, or one value for all.
_Bound: TypeAlias = NDArray[np.float64] | np.float64 | float
# The least and the greatest value of an expression in each box.
_Interval: TypeAlias = tuple[_Bound, _Bound]


def only_state(condition: Expr, ranges: Mapping[Variable, tuple[int, int]]) -> dict[Variable, int]:
    """Return the state within the ranges that meets a condition. Raise an error unless there is exactly one."""
    indices = {variable: k for k, variable in enumerate(ranges)}
    solutions: list[list[int]] = []
    waiting = [np.array(list(ranges.values()), np.int64).reshape(-1, 2).T[:, :, None]]
    for _ in range(_MOST_STEPS + _STEPS_PER_VARIABLE * len(indices)):
        boxes = waiting.pop()
        if boxes.shape[2] > _BOXES_AT_ONCE:
            waiting.append(boxes[:, :, _BOXES_AT_ONCE:])
            boxes = boxes[:, :, :_BOXES_AT_ONCE]
        is_state = (boxes[0] == boxes[1]).all(0)
        states = boxes[0][:, is_state]
        boxes = boxes[:, :, ~is_state]
        solutions += states[:, StateEvaluator(indices, states)(condition) == 1].T.tolist()
        with np.errstate(all="ignore"):
            _, greatest = _IntervalEvaluator(indices, boxes)(condition)
            may_hold = np.broadcast_to(greatest == 1, boxes.shape[2])
        if may_hold.any():
            waiting.append(_halves(boxes[:, :, may_hold]))
        if len(solutions) > 1:
            raise TextError(f"{_ONLY_ONE}, but several do")
        if not waiting:
            if not solutions:
                raise TextError(f"{_ONLY_ONE}, but none does")
            return dict(zip(indices, solutions[0], strict=True))
    raise TextError(f"{_ONLY_ONE}, and there are too many to search; give each variable an init of its own")


def _halves(boxes: _Boxes) -> _Boxes:
    """Cut each box in two, across its widest range."""
    widest = (boxes[1] - boxes[0]).argmax(0)
    each = np.arange(boxes.shape[2])
    middle = boxes[:, widest, each].sum(0) // 2
    halves = np.repeat(boxes, 2, axis=2)
    halves[1, widest, 2 * each] = middle
    halves[0, widest, 2 * each + 1] = middle + 1
    return halves


class _IntervalEvaluator:
    """Bounds, in each of some boxes, the values that `StateEvaluator` gives an expression. A condition is 0 or 1."""

    def __init__(self, indices: Mapping[Variable, int], boxes: _Boxes) -> None:
        self._indices = indices
        self._boxes = boxes.astype(float)
        self._known: dict[Expr, _Interval] = {}

    def __call__(self, expression: Expr) -> _Interval:
        if expression not in self._known:
            low, high = self._bounds(expression)
            least, most = (0, 1) if is_condition(expression) else (-np.inf, np.inf)
            self._known[expression] = np.where(np.isnan(low), least, low), np.where(np.isnan(high), most, high)
        return self._known[expression]

    def _bounds(self, expression: Expr) -> _Interval:
        """Bound an expression from the bounds of its operands. A bound that is not known is NaN."""
        if isinstance(expression, Variable):
            return self._boxes[0, self._indices[expression]], self._boxes[1, self._indices[expression]]
        if expression.is_number:
            value = np.float64(expression if expression.is_real else np.nan)
            return value, value
        kind, operands = (
            (expression.kind, expression.operands)
            if isinstance(expression, SymbolicOperation)
            else (expression.func, expression.args)
        )
        parts = list(map(self, operands))
        lows = [low for low, _ in parts]
        highs = [high for _, high in parts]
        if kind in COMPARISONS:
            is_exact = all(map(is_integer_valued, operands))
            # The bounds of the right side minus the left.
            least = sum_of([lows[1], -highs[0]], is_exact)
            most = sum_of([highs[1], -lows[0]], is_exact)
            if kind == "==":
                return np.where((least == 0) & (most == 0), 1.0, 0.0), np.where((least > 0) | (most < 0), 0.0, 1.0)
            return ON_ARRAYS[kind](least), ON_ARRAYS[kind](most)
        if kind in ("and", "or", "min", "max", "floor", sympy.exp, sympy.log):
            return ON_ARRAYS[kind](*lows), ON_ARRAYS[kind](*highs)
        if kind == "not":
            return 1 - highs[0], 1 - lows[0]
        if kind == "if":
            return _hull(*(ON_ARRAYS["if"](test, *ends[1:]) for test in parts[0] for ends in (lows, highs)))
        if kind == "mod":
            return _remainder(*parts)
        if expression.is_Add:
            return sum_of(lows, is_integer_valued(expression)), sum_of(highs, is_integer_valued(expression))
        if expression.is_Mul:
            return reduce(_product, parts)
        return _power(*parts) if expression.is_Pow else (np.nan, np.nan)


def _hull(*values: _Bound) -> _Interval:
    """Return the smallest interval that holds all the values."""
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _product(first: _Interval, second: _Interval) -> _Interval:
    return _hull(*(a * b for a in first for b in second))


def _remainder(number: _Interval, divisor: _Interval) -> _Interval:
    """Bound a remainder, which rises from one multiple of the divisor to the next."""
    rises = (divisor[0] == divisor[1]) & (number[0] // divisor[0] == number[1] // divisor[0])
    return np.where(rises, number[0] % divisor[0], 0), np.where(rises, number[1] % divisor[0], divisor[1])


def _power(base: _Interval, exponent: _Interval) -> _Interval:
    """Bound a power.

    Its extremes are at the corners or at a base of 0, unless it has a pole or changes sign with the exponent.
    """
    is_regular = (base[0] > 0) | ((exponent[0] == exponent[1]) & ((exponent[0] >= 0) | (base[1] < 0)))
    ends = _hull(*(np.power(a, b) for a in (*base, np.clip(0, *base)) for b in exponent))
    return np.where(is_regular, ends[0], np.nan), np.where(is_regular, ends[1], np.nan)
