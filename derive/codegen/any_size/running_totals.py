"""Turns each sum or product whose limit moves with a part's index into a recursion, which takes linear time."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.algebra.indexed import Indexed, OverIndex, Sum, indices_in, part_of
from derive.codegen.any_size.terms import Lines, extreme
from derive.model.state_expressions import SymbolicOperation, split_guards


def _trends(limit: Expr, k: Expr) -> set[int]:
    """Return 1 if a limit may rise with an index, and -1 if it may fall."""
    if not limit.has(k):
        return set()
    if limit == k:
        return {1}
    number, rest = limit.as_coeff_Mul()
    if number != 1:
        return {trend if number > 0 else -trend for trend in _trends(rest, k)}
    if limit.is_Add or (isinstance(limit, SymbolicOperation) and limit.kind in ("min", "max", "floor")):
        return {trend for operand in limit.args for trend in _trends(operand, k)}
    return {1, -1}


def _growth(total: OverIndex, k: Expr) -> int:
    """Return the step of an index with which a sum or product only gains terms, or 0 if there is none."""
    if total.term.has(k) or total.low.has(k) == total.high.has(k):
        return 0
    trends = _trends(total.high - total.low, k)
    return trends.pop() if len(trends) == 1 else 0


def _growing(value: Expr, k: Expr) -> Iterator[OverIndex]:
    """Yield the sums and products in a value that only gain terms. Those under a condition may not exist at each k."""
    if isinstance(value, OverIndex):
        if _growth(value, k):
            yield value
    elif not split_guards(value)[0]:
        for argument in value.args:
            yield from _growing(argument, k)


def _over(total: OverIndex, low: Expr, high: Expr) -> Expr:
    """Return a sum or product with other limits, written out if it has one term or none."""
    gap = sympy.expand(high - low)
    if gap.is_Integer and gap < 0:
        return ZERO if isinstance(total, Sum) else ONE
    return total.term.xreplace({total.index: low}) if gap == 0 else type(total)(total.term, total.index, low, high)


def _recursion(name: Indexed, total: OverIndex, low: Expr, high: Expr) -> dict[Expr, Expr]:
    """Return the first and the general case of a part that is a growing sum or product, for an index in a range."""
    (k,) = name.indices
    step = _growth(total, k)
    first = low if step == 1 else high
    at_first = total.low.xreplace({k: first}), total.high.xreplace({k: first})
    start, end = total.low, total.high
    # Unless the first range is too short even to be empty, the new terms adjoin the old ones.
    gap = sympy.expand(at_first[1] - at_first[0])
    adjoins = gap.is_Integer and gap >= -1
    if end.has(k):
        after = end.xreplace({k: k - step}) + 1
        start = after if adjoins else extreme("max", [start, after])
    else:
        before = start.xreplace({k: k - step}) - 1
        end = before if adjoins else extreme("min", [end, before])
    earlier, gained = Indexed(name.part, k - step), _over(total, start, end)
    general = earlier + gained if isinstance(total, Sum) else earlier * gained
    return {Indexed(name.part, first): _over(total, *at_first), name: general}


def _general_range(lines: Lines, name: Indexed) -> tuple[Expr, Expr] | None:
    """Return the range of a general case, unless it has a special case that is not at one of its ends."""
    specials = {x.indices[0] for x in lines.parts if isinstance(x, Indexed) and x.part == name.part and x != name}
    ((low, high),) = lines.ranges[name.part]
    while low in specials:
        specials.remove(low)
        low += 1
    while high in specials:
        specials.remove(high)
        high -= 1
    return None if specials else (low, high)


def with_running_totals(lines: Lines) -> dict[Expr, Expr]:
    """Return the parts with their growing sums and products as recursions. New parts are entered in the `lines`."""
    parts: dict[Expr, Expr] = {}
    # The cases of a part that stand together stay together.
    waiting: dict[Expr, Expr] = {}
    for name, value in lines.parts.items():
        if part_of(name) not in map(part_of, waiting):
            parts |= waiting
            waiting = {}
        waiting[name] = value
        if not (isinstance(name, Indexed) and len(name.indices) == 1 and name.is_general):
            continue
        (k,) = indices_in(name)
        limits = _general_range(lines, name)
        if limits is None:
            continue
        for total in dict.fromkeys(_growing(value, k)):
            if total == value and [limits] == lines.ranges[name.part]:
                waiting = _recursion(name, total, *limits)
                continue
            kind = "sum" if isinstance(total, Sum) else "product"
            spelling = name.part.spelling
            own = Indexed(lines.new_part(f"{spelling}_{kind}", f"the {kind} in {spelling}", limits), k)
            parts |= _recursion(own, total, *limits)
            waiting[name] = waiting[name].xreplace({total: own})
    return parts | waiting
