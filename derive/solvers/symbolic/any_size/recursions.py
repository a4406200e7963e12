"""Solves the recursions in which a part's value is a multiple of its neighbour's, or adds to that."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Part
from derive.algebra.indexed import Product, Sum
from derive.digraphs import reachable
from derive.solvers.symbolic.any_size.inequalities import Region
from derive.solvers.symbolic.any_size.letters import K, bound, new_index
from derive.solvers.symbolic.any_size.parts import Definition, Parts
from derive.solvers.symbolic.any_size.simplifier import are_equal, conditions_apart, factors_apart, indicator

# The value at the start of a zone is followed back through at most so many zones.
_MOST_ZONES = 4
# A solution by zones may have so many more symbols than its recursion.
_WORTH = 6


def solve_recursion(definition: Definition, parts: Parts) -> None:
    """Write a part with one index without its recursion, if that is simple."""
    if (K,) not in definition.cases or definition.part not in definition.uses:
        return
    uses = definition.uses_in(definition.cases.values())
    if all(value.xreplace(dict.fromkeys(uses, ZERO)) == 0 for value in definition.cases.values()):
        definition.cases = {(K,): ZERO}
        return
    for step in (1, -1):
        if definition.cases[(K,)].has(definition(K - step)):
            solved = _from_one_end(definition, step, parts) or _by_zones(definition, step, parts)
            if solved:
                definition.cases = solved.cases
                return


def _from_one_end(definition: Definition, step: int, parts: Parts) -> Definition | None:
    """Return a part as a product or a sum, if its recursion runs from a special case at one end."""
    assumptions = parts.assumptions
    region = parts.general_region(definition)
    firsts = assumptions.bounds(region, K)[step < 0]
    if not firsts or not all(assumptions.excludes(region, x) for x in definition.special_regions):
        return None
    start = firsts[0] - step
    if (start,) not in definition.cases or (solution := _solution(definition, start, step, parts)) is None:
        return None
    solved = replace(definition, cases={key: x for key, x in definition.cases.items() if key != (start,)})
    solved.cases[(K,)] = parts.simplify(solution, parts.general_region(solved))
    return solved


def _solution(definition: Definition, start: Expr, step: int, parts: Parts) -> Expr | None:
    """Return a part's general case without its recursion, from its value at the start."""
    first_value = definition.cases[(start,)]
    previous = definition(K - step)
    condition, general = conditions_apart(definition.cases[(K,)])
    # A product may end at some level, but it must not begin again after one.
    regions = parts.assumptions.where(condition, parts.general_region(definition))
    if len(regions) != 1 or parts.simplify(condition.xreplace({K: start})) != 1:
        return None
    index = new_index(general)
    limits = (start + step, K)[::step]
    ends = sympy.Mul(*factors_apart(definition.cases[(K,)])[0])
    for kind, rest in ((Product, general / previous), (Sum, general - previous)):
        used = reachable(rest.atoms(Part), lambda part: parts.definitions[part].uses)
        if not rest.has(definition.part) and (kind is Sum or definition.part not in used):
            total = bound(kind, rest.xreplace({K: index}), index, *limits)
            return ends * (first_value * total if kind is Product else first_value + total)
    return None


def _by_zones(definition: Definition, step: int, parts: Parts) -> Definition | None:
    """Return a part as a geometric sequence in each zone, if it is one and that is not much longer."""
    general = _geometric_by_zones(definition, step, parts)
    if general is None:
        return None
    solved = replace(definition, cases=definition.cases | {(K,): general})
    for _ in range(_MOST_ZONES):
        solved.cases = {
            key: parts.simplify(parts.written_out(value, [solved]), parts.region_of_case(solved, key))
            for key, value in solved.cases.items()
        }
        if solved.part not in solved.uses:
            parts.drop_needless_cases(solved)
            return solved if solved.size <= definition.size + _WORTH else None
    return None


def _geometric_by_zones(definition: Definition, step: int, parts: Parts) -> Expr | None:
    """Return a part's general case in terms of its value just before each zone, if each has a constant ratio."""
    assumptions = parts.assumptions
    zones: defaultdict[Expr, list[Region]] = defaultdict(list)
    for region in assumptions.difference([definition.domain], definition.special_regions):
        for zone, formula in parts.simplify.by_zones(definition.cases[(K,)], region):
            zones[formula].append(zone)
    previous = definition(K - step)
    general = ZERO
    for formula, regions in zones.items():
        for zone in assumptions.union(regions):
            value = parts.simplify.at_point(formula, zone)
            if value.has(definition.part) and assumptions.point(zone, K) is None:
                ratio = formula.xreplace({previous: ONE})
                firsts = assumptions.bounds(zone, K)[step < 0]
                if ratio.has(K, definition.part) or len(firsts) != 1 or not are_equal(formula, ratio * previous):
                    return None
                value = definition(firsts[0] - step) * ratio ** ((K - firsts[0]) * step + 1)
            general += indicator(zone) * value
    return general
