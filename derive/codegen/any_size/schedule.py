"""Orders the lines of a sheet for any size as assignments, loops and branches, which every language then prints."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Part
from derive.algebra.indexed import Index, Indexed, OverIndex, indices_in, part_of
from derive.codegen.any_size.terms import Lines, extreme, unused_index
from derive.codegen.bare.lines import UnprintableError
from derive.digraphs import components, reachable
from derive.model.state_expressions import SymbolicOperation, all_of, compared, negated


class Assign(NamedTuple):
    name: Expr
    value: Expr


class Allocate(NamedTuple):
    """Makes the array of a part, whose indices start at 0."""

    part: Expr
    shape: Sequence[Expr]


class Across(NamedTuple):
    """An assignment at each value of an index that meets a condition. They may be made in any order, or at once."""

    variable: Expr
    low: Expr
    high: Expr
    condition: Expr
    assignment: Assign


class Branch(NamedTuple):
    """Runs the steps of the first condition that holds."""

    cases: Sequence[tuple[Expr, Sequence[Step]]]


class Loop(NamedTuple):
    variable: Expr
    low: Expr
    high: Expr
    is_falling: bool
    steps: Sequence[Step]


Step: TypeAlias = Assign | Allocate | Across | Branch | Loop


class Group(NamedTuple):
    """A part, or several that depend on each other, with the steps that compute them."""

    values: Mapping[Expr, Expr]
    is_recursive: bool
    steps: Sequence[Step]


def _offsets(value: Expr, members: Sequence[Expr], position: Expr) -> Iterator[Expr]:
    """Yield how far from a position each use of some parts has its last index. A sum counts with both its ends."""
    if isinstance(value, Indexed) and value.part in members:
        yield value.indices[-1] - position
    elif isinstance(value, OverIndex):
        for offset in _offsets(value.term, members, position):
            yield from (offset.xreplace({value.index: end}) for end in (value.low, value.high))
    else:
        for argument in value.args:
            yield from _offsets(argument, members, position)


def _largest(limit: Expr, index: Expr, low: Expr, high: Expr) -> Expr:
    """Return a bound of a limit that depends on an index."""
    if isinstance(limit, SymbolicOperation) and limit.kind in ("min", "max"):
        return extreme(limit.kind, (_largest(operand, index, low, high) for operand in limit.operands))
    if limit.is_Add and limit.has(SymbolicOperation):
        return sympy.Add(*(_largest(term, index, low, high) for term in limit.args))
    ends = [limit.xreplace({index: low}), limit.xreplace({index: high})]
    slope = sympy.expand(limit.xreplace({index: index + 1}) - limit)
    return ends[int(bool(slope > 0))] if slope.is_Integer else extreme("max", ends)


def _when(condition: Expr, steps: Sequence[Step]) -> list[Step]:
    if condition == ZERO or not steps:
        return []
    return list(steps) if condition == ONE else [Branch([(condition, steps)])]


def _with_else(steps: Sequence[Step]) -> list[Step]:
    """Join each branch to the one before it, if their conditions are opposite."""
    joined: list[Step] = []
    for step in steps:
        before = joined[-1] if joined else None
        if isinstance(step, Branch) and isinstance(before, Branch) and len(before.cases) == 1:
            ((condition, body),) = step.cases
            if condition == negated(before.cases[0][0]):
                joined[-1] = Branch([*before.cases, (ONE, body)])
                continue
        joined.append(step)
    return joined


def _equal(left: Expr, right: Expr) -> Expr:
    gap = sympy.expand(left - right)
    return compared(gap, "==", 0) if gap.is_Integer else compared(left, "==", right)


class _GroupLoop:
    """The loop over the last index of some parts, in which each line is tried at each pass."""

    def __init__(self, values: Mapping[Indexed, Expr], lines: Lines) -> None:
        self._members = list(dict.fromkeys(name.part for name in values))
        self._ranges = lines.ranges
        self._k = self._common_index(values)
        self._low = extreme("min", (self._ranges[part][-1][0] for part in self._members))
        self._high = extreme("max", (self._ranges[part][-1][1] for part in self._members))
        self._lines = [self._in_common_index(name, value) for name, value in values.items()]
        self._general = {line for line, name in zip(self._lines, values, strict=True) if name.is_general}

    @staticmethod
    def _common_index(values: Mapping[Indexed, Expr]) -> Index:
        """Return the letter of a last index, unless some line uses it for another purpose."""

        def is_free(index: Index, name: Indexed, value: Expr) -> bool:
            own = indices_in(name.indices[-1])
            return index in own or not (name.has(index) or (own and value.has(index)))

        letters = (index for name in values for index in indices_in(name.indices[-1]))
        free = (index for index in letters if all(is_free(index, *line) for line in values.items()))
        return next(free, unused_index(*values, *values.values()))

    def _in_common_index(self, name: Indexed, value: Expr) -> tuple[Indexed, Expr]:
        last = name.indices[-1]
        for own in indices_in(last):
            slope = sympy.expand(last).coeff(own)
            if slope not in (ONE, -ONE):
                raise UnprintableError(f"a case with the index {last}")
            change = {own: sympy.expand((self._k - last) * slope + own)}
            return Indexed(name.part, *(x.xreplace(change) for x in name.indices[:-1]), self._k), value.xreplace(change)
        return name, value

    def _first_range(self, part: Expr) -> tuple[Expr, Expr]:
        low, high = (x.xreplace(dict.fromkeys(indices_in(x), self._k)) for x in self._ranges[part][0])
        return low, high

    def _at_most(self, small: Expr, large: Expr) -> Expr:
        """Return a comparison, or its value if that is the same in every pass."""
        gap = sympy.expand(large - small)
        if gap.is_Integer:
            return compared(gap, ">=", 0)
        least = -_largest(-gap, self._k, self._low, self._high)
        return ONE if least.is_Integer and least >= 0 else compared(small, "<=", large)

    def _within(self, value: Expr, low: Expr, high: Expr) -> Expr:
        return all_of([self._at_most(low, value), self._at_most(value, high)])

    def _overruled(self, line: tuple[Indexed, Expr]) -> list[Expr]:
        """Return the conditions under which another case takes the place of a line."""
        name, _ = line
        rivals = self._lines if line in self._general else self._lines[: self._lines.index(line)]
        conditions = []
        for rival, _ in (x for x in rivals if x[0].part == name.part and x not in self._general):
            # A free index of the rival matches anything.
            pairs = zip(name.indices, rival.indices, strict=True)
            conditions.append(all_of(_equal(own, its) for own, its in pairs if set(indices_in(its)) <= {self._k}))
        return conditions

    def _line_steps(self, line: tuple[Indexed, Expr]) -> list[Step]:
        name, value = line
        *firsts, last = name.indices
        assignment = Assign(name, value)
        conditions = [_equal(self._k, last), *map(negated, self._overruled(line))]
        if not firsts:
            return _when(all_of(conditions), [assignment])
        (i,) = firsts
        low, high = self._first_range(name.part)
        if set(indices_in(i)) <= {self._k}:
            return _when(all_of([self._within(i, low, high), *conditions]), [assignment])
        if not isinstance(i, Index):
            raise UnprintableError(f"a case with the index {i}")
        while (excluded := negated(_equal(i, low))) in conditions:
            conditions.remove(excluded)
            low += 1
        while (excluded := negated(_equal(i, high))) in conditions:
            conditions.remove(excluded)
            high -= 1
        across = Across(i, low, high, all_of(x for x in conditions if x.has(i)), assignment)
        return _when(all_of(x for x in conditions if not x.has(i)), [across])

    def _run_steps(self, run: Sequence[tuple[Indexed, Expr]]) -> list[Step]:
        """Return the steps for some lines of one part that follow each other."""
        part = run[0][0].part
        is_whole = len(run) == sum(name.part == part for name, _ in self._lines)
        steps: list[Step]
        if is_whole and len(run) > 1 and len(self._ranges[part]) == 1:
            ordered = sorted(run, key=self._general.__contains__)
            # Special cases that only repeat the general one need no branch.
            while len(ordered) > 1 and ordered[-1] in self._general and ordered[-2][1] == ordered[-1][1]:
                del ordered[-2]
            cases = [(_equal(self._k, name.indices[0]), [Assign(name, value)]) for name, value in ordered]
            steps = [Branch(cases)] if len(cases) > 1 else _when(*cases[0])
        else:
            steps = _with_else([step for line in run for step in self._line_steps(line)])
        return _when(self._within(self._k, *self._ranges[part][-1]) if len(self._members) > 1 else ONE, steps)

    def _is_falling(self, samples: Mapping[Expr, Expr]) -> bool:
        """Tell whether the lines use later values. Where their form does not show it, the middle of the range does."""
        offsets = [sympy.expand(x) for name, y in self._lines for x in _offsets(y, self._members, name.indices[-1])]
        signs = {bool(x > 0) for x in offsets if x.is_Integer and x != 0}
        if len(signs) > 1:
            raise UnprintableError("a recursion that runs both ways")
        if signs:
            return signs.pop()
        middle = {**samples, self._k: ((self._low + self._high) / 2).xreplace(samples)}
        numbers = [x for x in (offset.xreplace(middle) for offset in offsets) if x.is_Rational]
        return bool(sympy.Add(*numbers) > 0)

    def _reading_ahead(self) -> set[Expr]:
        """Return the parts that use a later part at their own index."""
        return {
            name.part
            for name, value in self._lines
            if ZERO in _offsets(value, self._members[self._members.index(name.part) + 1 :], name.indices[-1])
        }

    def steps(self, samples: Mapping[Expr, Expr]) -> list[Step]:
        arrays: list[Step] = []
        for part in self._members:
            low, high = self._ranges[part][-1]
            rows = [_largest(self._first_range(part)[1], self._k, low, high)] if len(self._ranges[part]) > 1 else []
            arrays.append(Allocate(part, [x + 1 for x in (*rows, high)]))
        runs = itertools.groupby(self._lines, lambda line: line[0].part)
        steps = [step for _, run in runs for step in self._run_steps(list(run))]
        # Two parts may use each other at one index, each in another zone. Each repetition then settles one more.
        steps *= 1 + len(self._reading_ahead())
        return [*arrays, Loop(self._k, self._low, self._high, self._is_falling(samples), steps)]


def scheduled(lines: Lines, results: Mapping[Expr, Expr], samples: Mapping[Expr, Expr]) -> list[Group]:
    """Return the groups that some results need, each after those that it uses.

    `samples` has a large value of each size.
    """
    values = {**lines.parts, **results}
    order = {name: position for position, name in enumerate(dict.fromkeys(map(part_of, values)))}
    used: dict[Expr, set[Expr]] = {name: set() for name in order}
    for name, value in values.items():
        used[part_of(name)] |= value.atoms(sympy.Symbol, Part) & order.keys()
    uses = {name: sorted(names, key=order.__getitem__) for name, names in used.items()}
    needed = sorted(reachable(results, uses.__getitem__), key=order.__getitem__)
    groups = []
    for members in components(needed, uses.__getitem__):
        own = {name: value for name, value in values.items() if part_of(name) in members}
        indexed = {name: value for name, value in own.items() if isinstance(name, Indexed)}
        is_recursive = len(members) > 1 or members[0] in uses[members[0]]
        if len(indexed) == len(own):
            groups.append(Group(own, is_recursive, _GroupLoop(indexed, lines).steps(samples)))
        elif is_recursive:
            raise UnprintableError("a recursion through a part without an index")
        else:
            groups.append(Group(own, False, [Assign(*line) for line in own.items()]))
    return groups
