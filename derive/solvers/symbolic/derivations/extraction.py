"""Finds a cheap step for each quantity, without a cycle, by Knuth's generalisation of Dijkstra's algorithm."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from derive.solvers.symbolic.derivations.catalogue import Step


class Extraction(NamedTuple):
    """A step for each quantity that can be derived.

    Each chosen step has as many bits of its own as it costs. The mask of a quantity has the bits of all the steps that
    it needs, so a step that two operands share is counted once.
    """

    steps: Mapping[int, Step] = {}
    masks: Mapping[int, int] = {}
    own_bits: Mapping[int, int] = {}


def extended(
    known: Extraction, steps_of: Mapping[int, Sequence[Step]], costs: Mapping[Step, int], units: Collection[int]
) -> Extraction:
    """Return the known steps, and one of `steps_of` for each further quantity that follows from them and the units."""
    steps = dict(known.steps)
    masks = {**known.masks, **dict.fromkeys(units, 0)}
    own_bits = dict(known.own_bits)
    next_bit = max(own_bits.values(), default=0).bit_length()
    usable = [(key, x) for key in steps_of if key not in masks for x in steps_of[key] if x.unit in (None, *units)]
    heap: list[tuple[int, int, int]] = []

    def offer(position: int) -> None:
        step = usable[position][1]
        mask = 0
        for operand in step.keys:
            mask |= masks[operand]
        heapq.heappush(heap, (mask.bit_count() + costs[step], position, mask))

    # For each quantity, the positions of the steps that wait for it, and for each step, how many it waits for.
    waiting: dict[int, list[int]] = {}
    missing = []
    for position, (_, step) in enumerate(usable):
        lacking = [operand for operand in step.keys if operand not in masks]
        missing.append(len(lacking))
        for operand in lacking:
            waiting.setdefault(operand, []).append(position)
        if not lacking:
            offer(position)
    while heap:
        _, position, mask = heapq.heappop(heap)
        key, step = usable[position]
        if key not in masks:
            own_bits[key] = ((1 << costs[step]) - 1) << next_bit
            next_bit += costs[step]
            steps[key] = step
            masks[key] = mask | own_bits[key]
            for other in waiting.get(key, ()):
                missing[other] -= 1
                if not missing[other] and usable[other][0] not in masks:
                    offer(other)
    return Extraction(steps, masks, own_bits)
