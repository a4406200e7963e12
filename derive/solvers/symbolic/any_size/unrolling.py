"""Writes a sheet for any size out at one size, as an ordinary sheet with a part for each value of the indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import sympy
from sympy.core.symbol import Str

from derive.algebra.atoms import ZERO, Expr, Part
from derive.algebra.indexed import Index, Indexed, OverIndex, Sum, SurvivalTransform, UnderClock, part_of
from derive.errors import NoClosedFormError, TooLargeError
from derive.model.state_expressions import SymbolicOperation
from derive.printing.parts import Meaning
from derive.solvers.symbolic.any_size.clock_tables import Duration, in_transforms
from derive.solvers.symbolic.any_size.parts import parts_in
from derive.solvers.symbolic.sheets import Sheet

# A recursion that goes this far outside its range has no end.
_FURTHEST = 3


class Unrolling:
    """The lines of a sheet with numbers for its sizes. Call it on an expression; `lines` then has what that needs."""

    def __init__(self, sheet: Sheet, sizes: Mapping[Expr, Expr], most_terms: int) -> None:
        self._sheet = sheet
        self._sizes = sizes
        self._remaining_terms = most_terms
        self._cases: dict[Expr, list[Expr]] = {}
        for name in sheet.lines:
            self._cases.setdefault(part_of(name), []).append(name)
        #: The value of each part that has been needed, after those that it uses. Its name has numbers as indices.
        self.lines: dict[Expr, Expr] = {}
        self._pending: set[Expr] = set()

    def __call__(self, expression: Expr, indices: Mapping[Expr, Expr] = {}) -> Expr:
        if expression.is_Symbol and (expression in indices or expression in self._sizes):
            return indices.get(expression, self._sizes.get(expression, expression))
        if isinstance(expression, Indexed):
            return self._line(Indexed(expression.part, *(self(x, indices) for x in expression.indices)))
        if expression in self._cases:
            return self._line(expression)
        if isinstance(expression, OverIndex):
            return self._over_index(expression, indices)
        if isinstance(expression, UnderClock):
            return self._under_clock(expression, indices)
        if isinstance(expression, SurvivalTransform):
            return in_transforms(SurvivalTransform(expression.clock, self(expression.args[1], indices)))
        if not expression.args or isinstance(expression, Part):
            return expression
        if expression.is_Mul:
            conditions = (self(x, indices) for x in expression.args if isinstance(x, SymbolicOperation))
            if ZERO in conditions:
                return ZERO
        return expression.func(*(self(x, indices) for x in expression.args))

    def value_of(self, name: Expr) -> Expr:
        """Return the formula of a result."""
        self._line(name)
        return self.lines[name]

    def meaning_of(self, name: Expr) -> Meaning | None:
        """Return what a part means at its indices, unless that speaks of other parts."""
        general = self._cases[part_of(name)][-1]
        meaning = self._sheet.meanings.get(general)
        if meaning is None or parts_in(meaning):
            return None
        indices = dict(zip(general.args[1:], name.args[1:], strict=True)) if isinstance(name, Indexed) else {}
        return meaning.replaced({**self._sizes, **indices})

    def _over_index(self, total: OverIndex, indices: Mapping[Expr, Expr]) -> Expr:
        low, high = (self(x, indices) for x in (total.low, total.high))
        if not (low.is_Integer and high.is_Integer):
            raise NoClosedFormError("a limit of a sum is no whole number")
        self._remaining_terms -= max(0, high.p - low.p)
        if self._remaining_terms < 0:
            raise TooLargeError("the sums have too many terms to write out")
        terms = (self(total.term, {**indices, total.index: sympy.Integer(k)}) for k in range(low.p, high.p + 1))
        return (sympy.Add if isinstance(total, Sum) else sympy.Mul)(*terms)

    def _under_clock(self, atom: UnderClock, indices: Mapping[Expr, Expr]) -> Expr:
        """Return what code computes by itself, as a divided difference."""
        _, kind, rates, levels, pauses, start, end = atom.args
        index, onward, total = rates.args
        step = int(levels.args[2])
        way = [
            {index: sympy.Integer(k)} for k in range(int(self(start, indices)), int(self(end, indices)) + step, step)
        ]
        recoveries = [
            (self(x), Duration(y.name if isinstance(y, Str) else self(y))) for x, y in (x.args for x in pauses.args)
        ]
        transform = Duration(atom.clock, recoveries).of_kind(kind.name)
        nodes = [sympy.expand(self(total, level)) for level in way]
        return sympy.Mul(*(-self(onward, level) for level in way[:-1])) * _divided_difference(transform, nodes)

    def _line(self, name: Expr) -> Expr:
        """Add the line of a part at some indices, and return its name, or its value if that is a number."""
        if name not in self.lines:
            if name in self._pending or self._is_far_outside(name):
                raise NoClosedFormError("a recursion has no end")
            self._pending.add(name)
            values = [self(self._sheet.lines[case], indices) for case, indices in self._matching(name)]
            if len(set(values)) != 1:
                raise NoClosedFormError("a part has no case for some indices, or two that differ")
            self.lines[name] = values[0]
        return self.lines[name] if self.lines[name].is_Atom else name

    def _is_far_outside(self, name: Expr) -> bool:
        if not isinstance(name, Indexed):
            return False
        low, high = (self(x) for x in self._sheet.ranges[name.part][-1])
        return not all(min(low, 0) - _FURTHEST <= index <= high + _FURTHEST for index in name.indices)

    def _matching(self, name: Expr) -> list[tuple[Expr, dict[Expr, Expr]]]:
        """Return the special cases that apply to a name or else the general one, each with the values of its indices."""
        if not isinstance(name, Indexed):
            return [(name, {})]
        special, general = [], []
        for case in self._cases[name.part]:
            assert isinstance(case, Indexed)
            indices: dict[Expr, Expr] = {
                x: y for x, y in zip(case.indices, name.indices, strict=True) if isinstance(x, Index)
            }
            if tuple(self(x, indices) for x in case.indices) == name.indices:
                (general if case.is_general else special).append((case, indices))
        return special or general


def _divided_difference(function: Callable[[Expr], Expr], nodes: Sequence[Expr]) -> Expr:
    """Return the divided difference of a function, with derivatives where nodes are equal."""
    first, *others = nodes
    if set(others) <= {first}:
        point = sympy.Dummy() if others else first
        derivative = (
            in_transforms(function(point)).diff(point, len(others)) if others else in_transforms(function(first))
        )
        return derivative.xreplace({point: first}) / math.factorial(len(others))
    last = next(x for x in others if x != first)
    without_last = list(nodes)
    without_last.remove(last)
    return (_divided_difference(function, others) - _divided_difference(function, without_last)) / (last - first)


def unrolled(sheet: Sheet, sizes: Mapping[str, int], most_terms: int) -> Sheet:
    """Return a sheet at some sizes. Its parts are named by their numbers, and keep their letters."""
    unrolling = Unrolling(sheet, {sympy.Symbol(name): sympy.Integer(x) for name, x in sizes.items()}, most_terms)
    results = {name: unrolling.value_of(name) for name in sheet.results}
    parts = {name: x for name, x in unrolling.lines.items() if name not in results and not x.is_Atom}
    names: dict[Expr, Expr] = {}
    for name in parts:
        if isinstance(part := part_of(name), Part):
            names[name] = Part.called(part.variant, len(names) + 1)
    lines = {names.get(name, name): value.xreplace(names) for name, value in parts.items()}
    meanings = {names[name]: x for name in names if (x := unrolling.meaning_of(name))}
    results = {name: value.xreplace(names) for name, value in results.items()}
    return Sheet(lines, results, {name: x.replaced(names) for name, x in meanings.items()})
