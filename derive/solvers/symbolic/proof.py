"""Proves that a sheet equals the plain elimination, at a random point that no search has seen and by separate code."""

from __future__ import annotations

from collections.abc import Mapping

from derive.algebra.atoms import Expr
from derive.algebra.finite_field import RandomPoint
from derive.graph.layers import Layered
from derive.model.unknowns import Unknowns
from derive.solvers.symbolic.sheets import Sheet, names_in


def agrees(unknowns: Unknowns, sheet: Sheet, plain: Mapping[Expr, Layered]) -> bool:
    """Tell whether each result of a sheet equals its `plain` formula."""
    point = RandomPoint()
    used = set().union(*map(names_in, sheet.lines.values()))
    abbreviations = {x: unknowns.working(x) for x in sorted(used, key=str) if x.is_Symbol and x not in sheet.results}
    lines = abbreviations | {name: value for name, value in sheet.lines.items() if name not in abbreviations}
    try:
        expected = [point.values(x.definitions, [x.expression])[0] for x in plain.values()]
        return point.values([(name, value) for name, value in lines.items() if name != value], plain) == expected
    except ValueError:
        return False
