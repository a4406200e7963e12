"""Chooses the few small sizes at which a formula for any size is compared with the model."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Collection, Iterator
from itertools import combinations, count, islice, pairwise, product
from typing import TypeAlias

#: A value for each of the sizes that vary.
Sizes: TypeAlias = tuple[int, ...]

# Each size takes up to this many values, from its smallest on.
_SPAN = 5
# The most combinations that are chosen, apart from the model's own and those with a 0.
_MOST_CHOSEN = 8
# The most combinations to choose from, and the most that are asked whether the formula is claimed there.
_MOST_CANDIDATES, _MOST_ASKED = 500, 5000
# The most models that are read in the search for the smallest sizes, and again for the others.
_MOST_READ = 60
# The model's own sizes are small if none is above this.
_SMALL = 10
# Two sizes are far apart if they differ by this much.
_FAR = 2


def trial_sizes(own: Sizes, is_claimed: Callable[[Sizes], bool], is_valid: Callable[[Sizes], bool]) -> list[Sizes]:
    """Return small sizes, in rising order, for which the formula is claimed and the model is valid.

    If no small ones are found, the model's `own` sizes stand alone, provided that they qualify.
    """
    claimed = filter(is_claimed, islice(_by_total(len(own)), _MOST_ASKED))
    smallest = next(filter(is_valid, islice(claimed, _MOST_READ)), None)
    if smallest is None:
        return [own] if is_claimed(own) and is_valid(own) else []
    chosen = _varied(smallest, [sizes for sizes in _near(smallest) if is_claimed(sizes)], is_valid)
    others = [(*smallest[:k], 0, *smallest[k + 1 :]) for k in range(len(own))]
    if max(own) <= _SMALL:
        others.append(own)
    return sorted({*chosen, *(sizes for sizes in others if is_claimed(sizes) and is_valid(sizes))})


def together(items: Collection[object]) -> str:
    """Write the names or the values of some sizes as a tuple, and that of a single size by itself."""
    text = ", ".join(map(str, items))
    return f"({text})" if len(items) > 1 else text


def _by_total(number: int) -> Iterator[Sizes]:
    """Yield all combinations of so many positive sizes, by their rising sum."""
    for total in count(number):
        # `combinations` would copy the range even if it took nothing from it.
        for cuts in combinations(range(1, total), number - 1) if number > 1 else [()]:
            yield tuple(high - low for low, high in pairwise((0, *cuts, total)))


def _near(smallest: Sizes) -> list[Sizes]:
    """Return combinations in which each size is at or a little above its smallest, by their rising sum."""
    ranges = [range(low, low + _SPAN) for low in smallest]
    if math.prod(map(len, ranges)) <= _MOST_CANDIDATES:
        return sorted(product(*ranges), key=sum)
    generator = random.Random(0)
    return sorted((tuple(map(generator.choice, ranges)) for _ in range(_MOST_CANDIDATES)), key=sum)


def _traits(sizes: Sizes) -> set[tuple[int, ...]]:
    """Return what a misprint may depend on: each value, and how each two sizes compare and whether one is 1."""
    traits: set[tuple[int, ...]] = set(enumerate(sizes))
    for (i, first), (j, second) in combinations(enumerate(sizes), 2):
        traits.add((i, j, max(-_FAR, min(first - second, _FAR)), min(first, second) == 1))
    return traits


def _varied(smallest: Sizes, candidates: list[Sizes], is_valid: Callable[[Sizes], bool]) -> list[Sizes]:
    """Choose valid combinations, each time the one with the most traits that the earlier ones lack."""
    chosen = [smallest]
    seen = _traits(smallest)
    left = {sizes: _traits(sizes) for sizes in candidates}
    for _ in range(_MOST_READ):
        left = {sizes: traits - seen for sizes, traits in left.items() if traits - seen}
        if not left or len(chosen) == _MOST_CHOSEN:
            break
        best = max(left, key=lambda sizes: len(left[sizes]))
        traits = left.pop(best)
        if is_valid(best):
            chosen.append(best)
            seen |= traits
    return chosen
