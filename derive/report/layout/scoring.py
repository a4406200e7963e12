"""Scores a layout of the state diagram: its crossings, its overlaps, and how much it must shrink to fit the page."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from derive.report.layout.frames import count_border_faults, covers_border
from derive.report.layout.geometry import count_crossings, covers, gaps, runs_into, segments_of, trace_of
from derive.report.layout.records import LABEL_SIZE, Dimensions, Edges, Layout, Outline, StatePair

#: The least font size at which a scaled label is legible, in points.
LEAST_LABEL_SIZE = 7
# The penalty for an overlap, against 1 for a crossing.
_OVERLAP_PENALTY = 2.5
# The penalty for labels that are too small.
_ILLEGIBLE_PENALTY = 3
# The further penalty for each point by which the labels are too small.
_PENALTY_PER_POINT = 4
# An arrow from a frame overlaps another if it starts closer to it than this, in points.
_LEAST_START_GAP = 6


class Score(NamedTuple):
    """The faults of a layout, and the factor, at most 1, by which the layout is scaled to fit the page."""

    #: An arrow that passes right through a frame, or runs along its border, counts as a crossing too.
    crossings: int
    overlaps: int
    scale: float

    @property
    def penalty(self) -> float:
        """The weighted sum of the faults, in which a crossing counts 1."""
        penalty = self.crossings + _OVERLAP_PENALTY * self.overlaps
        shortfall = LEAST_LABEL_SIZE - LABEL_SIZE * self.scale
        if shortfall > 0:
            penalty += _ILLEGIBLE_PENALTY + _PENALTY_PER_POINT * shortfall
        return penalty

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts the best layout first: by the penalty, and then by the size of the labels."""
        return round(self.penalty, 2), -self.scale

    def is_acceptable(self, edges: Edges) -> bool:
        """Tell whether the layout has no faults, apart from crossings in a diagram that is not planar."""
        return self.penalty == self.crossings and not (self.crossings and is_planar(edges))


def score_of(layout: Layout, nodes: Mapping[str, Outline], edges: Edges, room: Dimensions) -> Score:
    """Count the faults of a layout that must fit into `room` on the page."""
    centres = {name: complex(*centre) for name, centre in layout.centres.items()}
    traces = {
        pair: trace_of([complex(*point) for point in route.points], complex(*route.tip))
        for pair, route in layout.routes.items()
    }
    arrow_points = np.concatenate([[], *traces.values()])
    labels = np.array([complex(*layout.routes[pair].label_at) for pair in edges], dtype=complex)
    label_sizes = np.array([complex(*size) for size in edges.values()], dtype=complex)

    overlaps = 0
    for k, (pair, size) in enumerate(edges.items()):
        inner_size = size[0] - 1, size[1] - 1
        overlaps += sum(runs_into(traces[pair], centres[x], nodes[x]) for x in nodes if x not in pair)
        overlaps += sum(bool(covers(labels[k], inner_size, centres[x], nodes[x])) for x in nodes)
        overlaps += bool((gaps(labels[k], inner_size, arrow_points) < 0).any())
        overlaps += int((gaps(labels[k], inner_size, labels[:k], label_sizes[:k]) < 0).sum())
        overlaps += sum(bool(covers_border(labels[k], inner_size, border)) for border in layout.borders.values())
    for pair in edges:
        if pair[0] in layout.borders:
            others = (trace for other, trace in traces.items() if other != pair)
            overlaps += any(abs(trace - traces[pair][0]).min() < _LEAST_START_GAP for trace in others)

    arrows = [segments_of(trace) for trace in traces.values()]
    crossings = sum(count_crossings(arrow, arrows[:k]) for k, arrow in enumerate(arrows))
    crossings += sum(count_border_faults(trace, layout.borders.values()) for trace in traces.values())
    return Score(crossings, overlaps, scale_to_fit(layout.extent, room))


def scale_to_fit(extent: Dimensions, room: Dimensions) -> float:
    """Return the largest factor, of three decimals and at most 1, at which a diagram fits into `room`."""
    return math.floor(1000 * min(1, room[0] / extent[0], room[1] / extent[1])) / 1000


def is_planar(edges: Iterable[StatePair]) -> bool:
    """Tell whether a diagram can be drawn without a crossing."""
    return _is_planar(tuple(edges))


# Planarity is asked for again with each layout of the same diagram, so the answer is cached.
@lru_cache(maxsize=8)
def _is_planar(pairs: tuple[StatePair, ...]) -> bool:
    import networkx

    return bool(networkx.is_planar(networkx.Graph(list(pairs))))
