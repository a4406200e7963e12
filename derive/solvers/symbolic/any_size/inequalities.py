"""Linear inequalities in levels and sizes, and the test of whether some of them can hold together."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.algebra.indexed import Index
from derive.model.state_expressions import compared

_CACHE_SIZE = 2**16
# The unknown that each key stands for. Keys are texts, which sort reproducibly and compare quickly.
_UNKNOWNS: dict[str, Expr] = {}


@lru_cache(_CACHE_SIZE)
def key_of(unknown: Expr) -> str:
    """Return the key of an unknown: an index, a size, or a function of sizes that is not linear."""
    # Indices sort before sizes.
    key = f" {unknown}" if isinstance(unknown, Index) else str(unknown)
    _UNKNOWNS[key] = unknown
    return key


class Inequality(NamedTuple):
    """The statement that a sum of multiples of unknown integers, and a constant, is not negative."""

    terms: tuple[tuple[str, int], ...]
    constant: int

    @classmethod
    def of(cls, coefficients: Mapping[str, int], constant: int) -> Inequality:
        """Return an inequality in lowest terms. Its constant is rounded down, as integers allow."""
        divisor = math.gcd(*coefficients.values()) or 1
        terms = sorted((key, x // divisor) for key, x in coefficients.items() if x)
        return cls(tuple(terms), constant // divisor)

    @property
    def opposite(self) -> Inequality:
        """The inequality that holds wherever this one fails."""
        return Inequality(tuple((key, -x) for key, x in self.terms), -self.constant - 1)

    def relaxed(self, slack: int) -> Inequality:
        return Inequality(self.terms, self.constant + slack)

    @property
    def slack(self) -> Expr:
        """The expression that is not negative."""
        return sympy.Add(self.constant, *(x * _UNKNOWNS[key] for key, x in self.terms))

    @property
    def has_indices(self) -> bool:
        return bool(self.terms) and self.terms[0][0].startswith(" ")

    def slack_at(self, sizes: Mapping[str, int]) -> int:
        """Return the value of the expression that is not negative, at some sizes."""
        if all(key in sizes for key, _ in self.terms):
            return self.constant + sum(x * sizes[key] for key, x in self.terms)
        return math.floor(
            float(self.slack.xreplace({x: sympy.Integer(sizes[x.name]) for x in self.slack.free_symbols}))
        )

    def coefficient(self, unknown: Expr) -> int:
        return dict(self.terms).get(key_of(unknown), 0)

    def limits(self, level: Expr) -> bool:
        """Tell whether the inequality comes to fail as those sizes grow that raise a level."""
        return sum(self.coefficient(size) for size, x in level.as_coefficients_dict().items() if x > 0) < 0

    def bound(self, index: Expr) -> Expr:
        """Return the value of an index at which the two sides are equal."""
        return index - self.slack / self.coefficient(index)

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """Return a and b of a <= b. An index stands alone on its side, and otherwise no unknown is subtracted."""
        key, coefficient = self.terms[0]
        if self.has_indices:
            alone = abs(coefficient) * _UNKNOWNS[key]
            return (alone - self.slack, alone) if coefficient > 0 else (alone, alone + self.slack)
        subtracted = sympy.Add(*(-x * _UNKNOWNS[key] for key, x in self.terms if x < 0))
        left = subtracted if subtracted != 0 else sympy.Integer(-self.constant)
        return left, left + self.slack

    @property
    def comparison(self) -> Expr:
        """The inequality as a condition, with < if that saves a number."""
        left, right = self.sides
        if len(sympy.Add.make_args(left - 1)) < len(sympy.Add.make_args(left)):
            return compared(left - 1, "<", right)
        if len(sympy.Add.make_args(right + 1)) < len(sympy.Add.make_args(right)):
            return compared(left, "<", right + 1)
        return compared(left, "<=", right)


#: The points at which some inequalities all hold. They are sorted, and no two are parallel.
Region: TypeAlias = tuple[Inequality, ...]


def region_of(*groups: Iterable[Inequality]) -> Region:
    """Return the intersection of some regions. Of parallel inequalities, only the tightest is kept."""
    tightest: dict[tuple[tuple[str, int], ...], Inequality] = {}
    for inequality in sorted(x for group in groups for x in group if x.terms or x.constant < 0):
        tightest.setdefault(inequality.terms, inequality)
    return tuple(tightest.values())


@lru_cache(_CACHE_SIZE)
def not_negative(expression: Expr) -> Inequality:
    """Return the inequality that an expression with rational coefficients is at least 0."""
    coefficients = sympy.expand_mul(expression).as_coefficients_dict()
    scale = math.lcm(*(x.q for x in coefficients.values()))
    constant = coefficients.pop(sympy.S.One, ZERO)
    return Inequality.of(
        {key_of(unknown): int(x * scale) for unknown, x in coefficients.items()}, int(constant * scale)
    )


def between(low: Expr, value: Expr, high: Expr) -> Region:
    return region_of([not_negative(value - low), not_negative(high - value)])


def equal(first: Expr, second: Expr) -> Region:
    return between(second, first, second)


@lru_cache(_CACHE_SIZE)
def _moved(inequality: Inequality, index: Expr, value: Expr) -> Inequality:
    return not_negative(inequality.slack.xreplace({index: value})) if inequality.coefficient(index) else inequality


def moved(region: Region, index: Expr, value: Expr) -> Region:
    """Return a region with a value in the place of an index."""
    return region_of(_moved(x, index, value) for x in region)


def _eliminated(region: Iterable[Inequality], key: str) -> Region:
    """Return the shadow of a region along one unknown (a step of Fourier-Motzkin elimination)."""
    by_sign: defaultdict[int, list[tuple[int, Inequality]]] = defaultdict(list)
    for inequality in region:
        coefficient = dict(inequality.terms).get(key, 0)
        by_sign[(coefficient > 0) - (coefficient < 0)].append((abs(coefficient), inequality))
    shadow = [inequality for _, inequality in by_sign[0]]
    for a, lower in by_sign[1]:
        for b, upper in by_sign[-1]:
            total = {name: b * x for name, x in lower.terms}
            for name, x in upper.terms:
                total[name] = total.get(name, 0) + a * x
            shadow.append(Inequality.of(total, b * lower.constant + a * upper.constant))
    return region_of(shadow)


def without(region: Region, index: Expr) -> Region:
    """Return the conditions under which a region has some value of an index."""
    return _eliminated(region, key_of(index))


@lru_cache(_CACHE_SIZE)
def is_empty(region: Region) -> bool:
    """Tell whether a region is proved to have no point. One with only fractional points may count as not empty."""
    if not region:
        return False
    first = region[0]
    return not first.terms or is_empty(_eliminated(region, first.terms[0][0]))
