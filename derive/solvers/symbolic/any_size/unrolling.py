"""Writes a sheet for any size out at one size, as an ordinary sheet with a part for each value of the indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache

import sympy
from sympy.core.symbol import Str

from derive.algebra.atoms import Expr, Part
from derive.algebra.indexed import Index, Indexed, SurvivalTransform, UnderClock, in_transforms, part_of
from derive.algebra.unrolling import BaseUnrolling, Case, Indices
from derive.errors import NoClosedFormError, TooLargeError
from derive.model.state_expressions import SymbolicOperation
from derive.printing.parts import Meaning
from derive.solvers.symbolic.any_size.courses import Duration
from derive.solvers.symbolic.any_size.parts import parts_in
from derive.solvers.symbolic.sheets import Sheet

# A recursion that goes this far outside its range has no end.
_FURTHEST = 3
# Higher derivatives of a transform with pauses take too long to write out.
_MOST_DERIVATIVES = 3
_POINT = sympy.Dummy()


class Unrolling(BaseUnrolling):
    """A sheet for any size at one size. Each line is written out when it is first needed."""

    def __init__(
        self,
        sheet: Sheet,
        sizes: Mapping[str, int],
        most_terms: int,
        valued: Callable[[Expr], Expr] = sympy.expand,
        for_code: bool = False,
    ) -> None:
        """Code has a part only within its range. Under a clock, it takes rates as equal if they are `valued` alike."""
        super().__init__(sheet.lines.items(), {sympy.Symbol(name): sympy.Integer(x) for name, x in sizes.items()})
        self._sheet = sheet
        self._valued = valued
        self._for_code = for_code
        self._remaining_terms = most_terms
        #: The lines so far, each after those that it uses.
        self._lines: dict[Expr, Expr] = {}
        self._names: dict[Expr, Expr] = {}

    def sheet(self, names: Collection[Expr]) -> Sheet:
        """Return some results with their parts, which keep their letters and are numbered."""
        for name in names:
            self._use(name)
        results = {name: x for name, x in self._lines.items() if name in self._sheet.results}
        parts = {name: x for name, x in self._lines.items() if name not in results}
        meanings = {name: x for use, name in self._known.items() if name in parts and (x := self._meaning(use))}
        return Sheet(parts, results, meanings).only(names)

    def _meaning(self, use: object) -> Meaning | None:
        """Return what a part means at its indices, unless that speaks of other parts."""
        if not isinstance(use, Indexed | Part):
            return None
        general, _ = self._lines_of[part_of(use)][-1]
        meaning = self._sheet.meanings.get(general)
        if meaning is None or parts_in(meaning):
            return None
        indices = dict(zip(general.args[1:], use.indices, strict=True)) if isinstance(use, Indexed) else {}
        return meaning.replaced({**self._sizes, **indices})

    def _special(self, x: Expr, indices: Indices) -> Expr | None:
        if isinstance(x, UnderClock):
            return self._under_clock(x, indices)
        if isinstance(x, SurvivalTransform):
            return in_transforms(SurvivalTransform(x.clock, self.value(x.args[1], indices)))
        return None

    def _is_condition(self, factor: Expr) -> bool:
        return isinstance(factor, SymbolicOperation)

    def _limit(self, index: Index, limit: Expr, indices: Indices) -> int:
        number = self.value(limit, indices)
        if not number.is_Integer:
            raise NoClosedFormError("a limit of a sum is no whole number")
        return int(number)

    def _spend(self, terms: int) -> None:
        # Only the terms after the first lengthen a formula.
        self._remaining_terms -= max(0, terms - 1)
        if self._remaining_terms < 0:
            raise TooLargeError("the sums have too many terms to write out")

    def _admit(self, use: Expr) -> None:
        if use in self._open or self._is_out_of_reach(use):
            raise NoClosedFormError("a recursion has no end")

    def _applying(self, use: Expr) -> Sequence[Case]:
        """Return all special cases that fit a use, or else the general one."""
        fitting = list(self._fitting(use))
        return [x for x in fitting if isinstance(x.name, Indexed) and not x.name.is_general] or fitting

    def _kept(self, use: Expr, values: Sequence[Expr]) -> Expr:
        if len(set(values)) != 1:
            raise NoClosedFormError("a part has no case for some indices, or two that differ")
        part = part_of(use)
        if isinstance(part, Part):
            return self._named(part.variant, values[0])
        self._lines[use] = values[0]
        return use

    def _named(self, letter: str, value: Expr) -> Expr:
        """Return the name of a new line with a value, or else that value if it is a single symbol."""
        # Under a name, a division by 0 would be lost wherever it meets a factor of 0.
        if value.has(sympy.zoo):
            return sympy.nan
        if value.is_Atom or isinstance(value, Part):
            return value
        # Equal values share a name, so that their difference shows as 0.
        if value not in self._names:
            self._names[value] = Part.called(letter, len(self._lines) + 1)
            self._lines[self._names[value]] = value
        return self._names[value]

    def _is_out_of_reach(self, use: Expr) -> bool:
        if not isinstance(use, Indexed):
            return False
        low, high = (int(self.value(x, {})) for x in self._sheet.ranges[use.part][-1])
        if self._for_code and not low <= use.indices[-1] <= high:
            return True
        return not all(min(low, 0) - _FURTHEST <= index <= high + _FURTHEST for index in use.indices)

    def _under_clock(self, atom: UnderClock, indices: Indices) -> Expr:
        """Return what code computes by itself, as a divided difference."""
        _, kind, rates, levels, pauses, start, end = atom.args
        index, onward, total = rates.args
        first, last, step = (int(self.value(x, indices)) for x in (start, end, levels.args[2]))
        way = [{index: sympy.Integer(k)} for k in range(first, last + step, step)]
        if not way:
            raise NoClosedFormError("a clock would end at a level before its start")
        recoveries = tuple(
            (self.value(rate, {}), Duration(law.name if isinstance(law, Str) else self.value(law, {})))
            for rate, law in (pause.args for pause in pauses.args)
        )
        first_with_value: dict[Expr, Expr] = {}
        totals = (sympy.expand(self.value(total, level)) for level in way)
        nodes = tuple(first_with_value.setdefault(self._valued(x), x) for x in totals)
        difference = self._divided_difference(Duration(atom.clock, recoveries), kind.name, nodes)
        return sympy.Mul(*(-self.value(onward, level) for level in way[:-1])) * difference

    def _divided_difference(self, duration: Duration, kind: str, nodes: tuple[Expr, ...]) -> Expr:
        """Return the divided difference of a transform, with derivatives where nodes are equal."""
        key = duration, kind, nodes
        if key not in self._known:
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
            self._known[key] = self._named("difference", value)
        return self._known[key]


@lru_cache(256)
def _derivative(duration: Duration, kind: str, order: int) -> Expr:
    if order > _MOST_DERIVATIVES - bool(duration.pauses) and (duration.pauses or kind != "end"):
        raise TooLargeError("a derivative is too long to write out")
    return (
        _derivative(duration, kind, order - 1).diff(_POINT) if order else in_transforms(duration.of_kind(kind)(_POINT))
    )
