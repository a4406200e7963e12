"""What becomes of a printed formula in a special case, and when its parts are rounded."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from benchmarks.sheets import Sheet, erlang, fixed, read

# A limit is estimated this near to its point, and again at the square of this distance.
_NEAR = Fraction(1, 10**10)
# The relative error that is put into one part at a time.
_ERROR = 1e-11


@dataclass(frozen=True)
class Point:
    """Values of the parameters, and the means of the clocks, whose laws are taken as Erlang's with two stages."""

    values: Mapping[str, Fraction]
    means: Mapping[str, Fraction]

    def measures(self, sheet: Sheet, errors: Mapping[str, float] = {}) -> dict[str, float]:
        laws = {name: erlang(2, 2 / mean) if mean else fixed(0) for name, mean in self.means.items()}
        return read(sheet, self.values, laws, errors)


def magnification(sheet: Sheet, point: Point) -> float:
    """Return how many times the relative error of the parts a measure can have, to first order."""
    exact = {name: x for name, x in point.measures(sheet).items() if x}
    changed = [point.measures(sheet, {part: _ERROR}) for part in sheet["parts"]]
    return max((sum(abs(other[name] / x - 1) for other in changed) / _ERROR for name, x in exact.items()), default=0)


def _special_cases(point: Point, probabilities: list[str], distance: Fraction) -> Iterator[tuple[str, Point]]:
    """Yield the points at some distance from each special case, with the name of the case."""
    for clock in point.means:
        yield f"{clock} takes no time", replace(point, means={**point.means, clock: distance})
    for name in probabilities:
        yield f"{name} = 0", replace(point, values={**point.values, name: distance})
        yield f"{name} = 1", replace(point, values={**point.values, name: 1 - distance})


def missed_limits(sheet: Sheet, point: Point, probabilities: list[str]) -> dict[str, list[str]]:
    """Return, for each special case, the measures that have a finite limit which substitution does not give."""
    missed = {}
    cases = (_special_cases(point, probabilities, distance) for distance in (Fraction(0), _NEAR, _NEAR**2))
    for (case, at), (_, near), (_, nearer) in zip(*cases, strict=True):
        rough, limits = near.measures(sheet), nearer.measures(sheet)
        finite = [name for name, x in limits.items() if _is_close(x, rough[name])]
        missed[case] = [name for name in finite if not _is_close(_substituted(sheet, name, at), limits[name])]
    return missed


def _is_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-4, abs_tol=1e-7)


def _substituted(sheet: Sheet, name: str, point: Point) -> float:
    """Return one measure from the lines that it needs, or NaN if one of them divides by 0."""
    needed = {name}
    for left, text in reversed([*sheet["parts"].items(), *sheet["measures"].items()]):
        if left in needed:
            needed.update(re.findall(r"\w+", text))
    lines = {table: {left: x for left, x in sheet[table].items() if left in needed} for table in ("parts", "measures")}
    try:
        return point.measures(lines)[name]
    except ZeroDivisionError:
        return math.nan
