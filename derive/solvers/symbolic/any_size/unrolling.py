"""Writes a sheet for any size out at one size, as an ordinary sheet with a part for each value of the indices."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import lru_cache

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
# Higher derivatives of a transform with pauses take too long to write out.
_MOST_DERIVATIVES = 3
_POINT = sympy.Dummy()


class Unrolling:
    """A sheet for any size at one size. Each line is written out when it is first needed."""

    def __init__(self, sheet: Sheet, sizes: Mapping[str, int], most_terms: int) -> None:
        self._sheet = sheet
        self._sizes: dict[Expr, Expr] = {sympy.Symbol(name): sympy.Integer(x) for name, x in sizes.items()}
        self._remaining_terms = most_terms
        self._cases: dict[Expr, list[Expr]] = {}
        for name in sheet.lines:
            self._cases.setdefault(part_of(name), []).append(name)
        #: The lines so far, each after those that it uses, and what each of the parts among them stands for.
        self._lines: dict[Expr, Expr] = {}
        self._names: dict[object, Expr] = {}
        self._pending: set[Expr] = set()

    def sheet(self, names: Collection[Expr]) -> Sheet:
        """Return some results with their parts, which keep their letters and are numbered."""
        for name in names:
            self._use(name)
        results = {name: x for name, x in self._lines.items() if name in self._sheet.results}
        parts = {name: x for name, x in self._lines.items() if name not in results}
        meanings = {name: x for use, name in self._names.items() if name in parts and (x := self._meaning(use))}
        return Sheet(parts, results, meanings).only(names)

    def _meaning(self, use: object) -> Meaning | None:
        """Return what a part means at its indices, unless that speaks of other parts."""
        if not isinstance(use, Indexed | Part):
            return None
        general = self._cases[part_of(use)][-1]
        meaning = self._sheet.meanings.get(general)
        if meaning is None or parts_in(meaning):
            return None
        indices = dict(zip(general.args[1:], use.indices, strict=True)) if isinstance(use, Indexed) else {}
        return meaning.replaced({**self._sizes, **indices})  # type: ignore[dict-item]

    def _value(self, expression: Expr, indices: Mapping[Expr, Expr] = {}) -> Expr:
        if expression.is_Symbol and (expression in indices or expression in self._sizes):
            return indices.get(expression, self._sizes.get(expression, expression))
        if isinstance(expression, Indexed):
            return self._use(Indexed(expression.part, *(self._value(x, indices) for x in expression.indices)))
        if expression in self._cases:
            return self._use(expression)
        if isinstance(expression, OverIndex):
            return self._over_index(expression, indices)
        if isinstance(expression, UnderClock):
            return self._under_clock(expression, indices)
        if isinstance(expression, SurvivalTransform):
            return in_transforms(SurvivalTransform(expression.clock, self._value(expression.args[1], indices)))
        if not expression.args:
            return expression
        conditions = (x for x in expression.args if expression.is_Mul and isinstance(x, SymbolicOperation))
        if any(self._value(x, indices) == 0 for x in conditions):
            return ZERO
        return expression.func(*(self._value(x, indices) for x in expression.args))

    def _over_index(self, total: OverIndex, indices: Mapping[Expr, Expr]) -> Expr:
        low, high = (self._value(x, indices) for x in (total.low, total.high))
        if not (low.is_Integer and high.is_Integer):
            raise NoClosedFormError("a limit of a sum is no whole number")
        self._remaining_terms -= max(0, high.p - low.p)
        if self._remaining_terms < 0:
            raise TooLargeError("the sums have too many terms to write out")
        values = ({**indices, total.index: sympy.Integer(k)} for k in range(low.p, high.p + 1))
        return (sympy.Add if isinstance(total, Sum) else sympy.Mul)(*(self._value(total.term, x) for x in values))

    def _use(self, use: Expr) -> Expr:
        """Return the name of a part at some indices or of a result, or else its value if that is a single symbol."""
        if use not in self._names:
            if use in self._pending or self._is_far_outside(use):
                raise NoClosedFormError("a recursion has no end")
            self._pending.add(use)
            try:
                values = {self._value(self._sheet.lines[case], indices) for case, indices in self._matching(use)}
            finally:
                self._pending.remove(use)
            if len(values) != 1:
                raise NoClosedFormError("a part has no case for some indices, or two that differ")
            part = part_of(use)
            if isinstance(part, Part):
                self._add(use, part.variant, values.pop())
            else:
                self._names[use], self._lines[use] = use, values.pop()
        return self._names[use]

    def _add(self, use: object, letter: str, value: Expr) -> None:
        if value.is_Atom or isinstance(value, Part):
            self._names[use] = value
        else:
            self._names[use] = Part.called(letter, len(self._lines) + 1)
            self._lines[self._names[use]] = value

    def _is_far_outside(self, use: Expr) -> bool:
        if not isinstance(use, Indexed):
            return False
        low, high = (int(self._value(x)) for x in self._sheet.ranges[use.part][-1])
        return not all(min(low, 0) - _FURTHEST <= index <= high + _FURTHEST for index in use.indices)

    def _matching(self, use: Expr) -> list[tuple[Expr, dict[Expr, Expr]]]:
        """Return the special cases that apply to a use or else the general one, each with the values of its indices."""
        if not isinstance(use, Indexed):
            return [(use, {})]
        special: list[tuple[Expr, dict[Expr, Expr]]] = []
        general: list[tuple[Expr, dict[Expr, Expr]]] = []
        for case in self._cases[use.part]:
            assert isinstance(case, Indexed)
            pairs = zip(case.indices, use.indices, strict=True)
            indices: dict[Expr, Expr] = {letter: value for letter, value in pairs if isinstance(letter, Index)}
            if tuple(self._value(x, indices) for x in case.indices) == use.indices:
                (general if case.is_general else special).append((case, indices))
        return special or general

    def _under_clock(self, atom: UnderClock, indices: Mapping[Expr, Expr]) -> Expr:
        """Return what code computes by itself, as a divided difference."""
        _, kind, rates, levels, pauses, start, end = atom.args
        index, onward, total = rates.args
        first, last, step = (int(self._value(x, indices)) for x in (start, end, levels.args[2]))
        way = [{index: sympy.Integer(k)} for k in range(first, last + step, step)]
        recoveries = tuple(
            (self._value(rate), Duration(law.name if isinstance(law, Str) else self._value(law)))
            for rate, law in (pause.args for pause in pauses.args)
        )
        nodes = tuple(sympy.expand(self._value(total, level)) for level in way)
        difference = self._divided_difference(Duration(atom.clock, recoveries), kind.name, nodes)
        return sympy.Mul(*(-self._value(onward, level) for level in way[:-1])) * difference

    def _divided_difference(self, duration: Duration, kind: str, nodes: tuple[Expr, ...]) -> Expr:
        """Return the divided difference of a transform, with derivatives where nodes are equal."""
        key = duration, kind, nodes
        if key not in self._names:
            first, *others = nodes
            position = max((k for k, x in enumerate(nodes) if x != first), default=None)
            if position is not None:
                fewer = tuple(others), nodes[:position] + nodes[position + 1 :]
                later, earlier = (self._divided_difference(duration, kind, x) for x in fewer)
                value = (later - earlier) / (nodes[position] - first)
            elif others:
                value = _derivative(duration, kind, len(others)).xreplace({_POINT: first}) / math.factorial(len(others))
            else:
                value = in_transforms(duration.of_kind(kind)(first))
            self._add(key, "difference", value)
        return self._names[key]


@lru_cache(256)
def _derivative(duration: Duration, kind: str, order: int) -> Expr:
    if order > _MOST_DERIVATIVES - bool(duration.pauses) and (duration.pauses or kind != "end"):
        raise TooLargeError("a derivative is too long to write out")
    return (
        _derivative(duration, kind, order - 1).diff(_POINT) if order else in_transforms(duration.of_kind(kind)(_POINT))
    )
