"""Ranks designs in each range of a parameter, from the crossings of each pair of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple, TypeAlias

from derive.solvers.interface import Cost
from derive.studies.break_even import BreakEven
from derive.studies.cutoff import Cutoffs, ModelMeasure

#: The names of two designs.
Pair: TypeAlias = tuple[str, str]
#: Designs from the first rank to the last. Those that tie are in one group.
Order: TypeAlias = tuple[tuple[str, ...], ...]

# Crossings within this relative distance are one point, which different pairs have rounded differently.
_SAME_POINT = 1e-9
# The same, where the values come from numerical integration.
_SAME_APPROXIMATE_POINT = 1e-6


class BreakEvenPoint(NamedTuple):
    """A value of the parameter at which two designs break even, with its closed forms if it has any."""

    value: float
    designs: Pair
    formula: BreakEven | None


class RankedRange(NamedTuple):
    """A range of the parameter, and the order of the designs inside it."""

    low: float
    high: float
    order: Order

    @property
    def ranks(self) -> dict[str, int]:
        """The rank of each design: one more than the number of designs ahead of it."""
        ranks: dict[str, int] = {}
        for group in self.order:
            ranks |= dict.fromkeys(group, len(ranks) + 1)
        return ranks


@dataclass(frozen=True)
class Ranking:
    """The break-even points of all pairs of designs, and the ranges of one order, both by rising values."""

    parameter: str
    points: Sequence[BreakEvenPoint]
    ranges: Sequence[RankedRange]

    @property
    def searched(self) -> tuple[float, float]:
        return self.ranges[0].low, self.ranges[-1].high

    @property
    def leads(self) -> list[tuple[float, float, str | None]]:
        """The ranges that have one leader, each with its ends and that design, or None where several tie for it."""
        leads = []
        for first, group in groupby(self.ranges, lambda ranked: ranked.order[0]):
            ranges = list(group)
            leads.append((ranges[0].low, ranges[-1].high, first[0] if len(first) == 1 else None))
        return leads


def ranking_of(
    designs: Mapping[str, ModelMeasure],
    cutoffs: Mapping[Pair, Cutoffs],
    formulas: Mapping[Pair, Sequence[BreakEven]],
    highest_leads: bool,
) -> Ranking:
    """Merge the crossings of all pairs, over the range in which every pair has values."""
    parameter = next(iter(cutoffs.values())).parameter
    low = max(found.searched[0] for found in cutoffs.values())
    high = min(found.searched[1] for found in cutoffs.values())
    points = []
    for pair, found in cutoffs.items():
        by_value = {formula.value: formula for formula in formulas[pair]}
        values = (crossing.value for crossing in found.crossings if low <= crossing.value <= high)
        points += [BreakEvenPoint(value, pair, by_value.get(value)) for value in values]

    # The order also changes at a jump, at a pole, and where two designs begin to be equal.
    cuts = {stretch.high for found in cutoffs.values() for stretch in found.stretches if low < stretch.high < high}
    ranges: list[RankedRange] = []
    for start, end in _ranges_between([low, *sorted(cuts), high], list(designs.values()), parameter):
        order = _order_at((start + end) / 2, list(designs), cutoffs, highest_leads)
        if ranges and ranges[-1].order == order:
            ranges[-1] = ranges[-1]._replace(high=end)
        else:
            ranges.append(RankedRange(ranges[-1].high if ranges else low, end, order))
    ranges[-1] = ranges[-1]._replace(high=high)
    return Ranking(parameter, sorted(points, key=lambda point: point.value), ranges)


def _ranges_between(
    cuts: Sequence[float], designs: Sequence[ModelMeasure], parameter: str
) -> Iterator[tuple[float, float]]:
    """Yield the ranges between neighbouring cuts, without those whose ends differ only by rounding."""
    is_exact = all(design.cost < Cost.INTEGRALS for design in designs)
    tolerance = _SAME_POINT if is_exact else _SAME_APPROXIMATE_POINT
    # Near 0, distances are relative to the parameter's own value, or to the whole range if that is shorter.
    own_values = [abs(float(design.values.get(parameter, 0))) for design in designs]
    typical = min(filter(None, own_values), default=1.0)
    whole = cuts[-1] - cuts[0]
    for start, end in pairwise(cuts):
        scale = min(whole, max(abs(start), abs(end), typical))
        if end - start > tolerance * scale:
            yield start, end


def _order_at(value: float, designs: Sequence[str], cutoffs: Mapping[Pair, Cutoffs], highest_leads: bool) -> Order:
    """Return the order at one value of the parameter, by the number of designs that are ahead of each."""
    ahead_of: Counter[str] = Counter()
    for (first, second), found in cutoffs.items():
        sign = next(sign for low, high, sign in (*found.faded, *found.stretches) if low <= value <= high)
        if sign:
            is_first_ahead = (sign > 0) == highest_leads
            ahead_of[second if is_first_ahead else first] += 1
    in_order = sorted(designs, key=ahead_of.__getitem__)
    return tuple(tuple(group) for _, group in groupby(in_order, ahead_of.__getitem__))
