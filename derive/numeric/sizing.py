"""How large the scalar graph of a system of equations would be, from its arrows alone and without NumPy."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

from derive.formula.elimination import Elimination
from derive.kernel.process import Process


class GraphSize(NamedTuple):
    """The operations, or infinity beyond a budget, and the most states that a period runs through."""

    operations: float
    region: int = 0


def graph_size(process: Process, goals: Collection[str], budget: float) -> GraphSize:
    """This counts only what the graph surely needs: a product and a sum for each entry, and for each that fills in."""
    space, operations, longest = process.staged, 0, 0
    links: dict[int, dict[int, float]] = {}
    if process.written:
        places = {name: k for k, name in enumerate(space.names)}
        for entry in (x for x in process.model.kernel if x.regenerates and x.path[0] not in goals):
            links.setdefault(places[entry.path[0]], {})[places[entry.path[-1]]] = 0.0
    elif len(space.arrows.targets) > budget:
        return GraphSize(math.inf)
    else:
        space = space.absorbing(goals)
        for start in space.regenerative:
            region = space.region(start)
            labelled = [arrow for state in region for arrow in space.arrows[state]]
            links[start] = {target: 0.0 for target, label in labelled if not label.kept}
            operations, longest = operations + 2 * len(labelled), max(longest, len(region))
            if operations > budget:
                return GraphSize(math.inf, longest)
    elimination = Elimination(links)
    for state in elimination.order(space.initial):
        operations += 2 * len(elimination.sources[state]) * (len(elimination.links[state]) + 1)
        if operations > budget:
            return GraphSize(math.inf, longest)
        elimination.remove(state, 1.0)
    return GraphSize(operations, longest)
