"""Truncated power series in one small quantity, whose coefficients are nodes of an expression graph.

Each coefficient also has its value at a random point of a finite field, which tells when it is 0. An elimination that
never subtracts loses no leading term, so it needs to keep only the lowest order, however large the model.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from derive.algebra.finite_field import PRIME
from derive.graph.nodes import Node


class ImpreciseError(Exception):
    """A division failed because all the known terms of the divisor have cancelled."""


class Coefficient(NamedTuple):
    """A coefficient of a series, with its value in the finite field."""

    node: Node
    residue: int

    def times(self, other: Coefficient) -> Coefficient:
        return Coefficient(self.node * other.node, self.residue * other.residue % PRIME)

    def negated(self) -> Coefficient:
        return Coefficient(-self.node, -self.residue % PRIME)


@dataclass(frozen=True, slots=True)
class PowerSeries:
    """A truncated power series, in which negative orders may occur."""

    #: The coefficients that are not 0, by rising order.
    terms: Mapping[int, Coefficient]
    #: The first order that is not known. It is infinite if the series is exact.
    known: float
    #: How many orders a product or a quotient keeps, counted from its lowest.
    orders: int

    @classmethod
    def of(cls, terms: Iterable[tuple[int, Coefficient]], known: float, orders: int) -> PowerSeries:
        """Return the sum of terms that are given as pairs of an order and a coefficient, in any sequence."""
        sums: dict[int, Coefficient] = {}
        for order, term in terms:
            if order >= known:
                continue
            earlier = sums.pop(order, None)
            if earlier is None:
                if term.residue:
                    sums[order] = term
            elif residue := (term.residue + earlier.residue) % PRIME:
                sums[order] = Coefficient(term.node + earlier.node, residue)
        return cls(dict(sorted(sums.items())) if len(sums) > 1 else sums, known, orders)

    @property
    def lowest(self) -> float:
        """The lowest order whose coefficient may differ from 0."""
        return next(iter(self.terms), self.known)

    @property
    def _is_monomial(self) -> bool:
        return len(self.terms) == 1 and self.known == math.inf

    def __add__(self, other: PowerSeries) -> PowerSeries:
        return PowerSeries.of((*self.terms.items(), *other.terms.items()), min(self.known, other.known), self.orders)

    def __neg__(self) -> PowerSeries:
        return PowerSeries({order: term.negated() for order, term in self.terms.items()}, self.known, self.orders)

    def __sub__(self, other: PowerSeries) -> PowerSeries:
        return self + -other

    def __mul__(self, other: PowerSeries) -> PowerSeries:
        known = min(self.known + other.lowest, other.known + self.lowest)
        if not (self._is_monomial or other._is_monomial):
            known = min(known, self.lowest + other.lowest + self.orders)
        products = ((i + j, a.times(b)) for i, a in self.terms.items() for j, b in other.terms.items() if i + j < known)
        return PowerSeries.of(products, known, self.orders)

    def __truediv__(self, other: PowerSeries) -> PowerSeries:
        """Divide by long division, from the lowest order up."""
        if not other.terms:
            raise ImpreciseError
        (shift, leading), *higher_terms = other.terms.items()
        leading_inverse = pow(leading.residue, -1, PRIME)
        kept_orders = math.inf if other._is_monomial else min(self.orders, other.known - shift)
        known = min(self.known, self.lowest + kept_orders)
        remainder = PowerSeries.of(self.terms.items(), known, self.orders)
        quotient: dict[int, Coefficient] = {}
        while remainder.terms:
            (lowest, term), *rest = remainder.terms.items()
            order = lowest - shift
            multiple = Coefficient(term.node / leading.node, term.residue * leading_inverse % PRIME)
            quotient[order] = multiple
            rest += [(order + k, multiple.times(higher).negated()) for k, higher in higher_terms if order + k < known]
            remainder = PowerSeries.of(rest, known, self.orders)
        return PowerSeries(quotient, known - shift, self.orders)

    def __pow__(self, exponent: int) -> PowerSeries:
        """Raise the series to a positive power, by repeated squaring."""
        if exponent == 1:
            return self
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half
