"""Estimates how many operations the scalar solver needs for a system of equations, from its transitions alone."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

from derive.algebra.elimination import Elimination
from derive.planning.process import Process
from derive.statespace.states import StateSpace

# With more transitions than this, even the size takes long to find.
_MOST_TRANSITIONS = 250_000


class GraphSize(NamedTuple):
    """The estimated cost of solving a system of equations entry by entry."""

    #: The number of arithmetic operations. It is infinite if it is beyond the budget.
    operations: float
    #: The most states that one period runs through.
    region: int = 0
    #: About how many terms the formulas of the periods have.
    terms: int = 0

    def is_within(self, limit: GraphSize) -> bool:
        return self.operations <= limit.operations and self.region <= limit.region


def graph_size(process: Process, space: StateSpace, goals: Collection[str], budget: float) -> GraphSize:
    """Estimate the cost of solving a process whose goals absorb, by eliminating states on the sparsity pattern.

    This counts only what the graph surely needs: a product and a sum for each entry, and for each entry that fills in.
    """
    operations = 0
    largest_region = 0
    terms = 0
    # The entries of the embedded chain, by source and target. Only their pattern matters.
    entries: dict[int, dict[int, float]] = {}
    if process.written:
        numbers = {name: k for k, name in enumerate(space.names)}
        entries[space.initial] = dict.fromkeys(space.transitions.successors(space.initial), 0.0)
        for entry in process.model.kernel:
            if entry.regenerates and entry.path[0] not in goals:
                entries.setdefault(numbers[entry.path[0]], {})[numbers[entry.path[-1]]] = 0.0
    elif len(space.transitions.targets) > min(budget, _MOST_TRANSITIONS):
        return GraphSize(math.inf)
    else:
        space = space.absorbing(goals)
        for start in space.regenerative:
            region = space.subordinated_states(start)
            transitions = [transition for state in region for transition in space.transitions[state]]
            entries[start] = {target: 0.0 for target, label in transitions if not label.kept}
            operations += 2 * len(transitions)
            largest_region = max(largest_region, len(region))
            if space.running[start]:
                terms += len(region) ** 2
            if operations > budget:
                return GraphSize(math.inf, largest_region)
    elimination = Elimination(entries)
    for state in elimination.order(space.initial):
        operations += 2 * len(elimination.sources[state]) * (len(elimination.transitions[state]) + 1)
        if operations > budget:
            return GraphSize(math.inf, largest_region)
        elimination.remove(state, 1.0)
    return GraphSize(operations, largest_region, terms)
