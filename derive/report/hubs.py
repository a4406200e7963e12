"""Finds the arrows that many states share, so that each is drawn once, from a frame around those states.

A *hub* is a state that several others enter by arrows with the same label, as after a catastrophe. The frame is
the superstate of a statechart.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from derive.algebra.atoms import Expr
from derive.report.layout.records import Frames, StatePair

# Fewer arrows than these are drawn singly.
_LEAST_SOURCES = 4


def frames_for_hubs(labels: Mapping[StatePair, Expr]) -> Frames:
    """Return a frame for the sources of each hub. Of two that would partly overlap, the one with more arrows stays."""
    hubs = _hubs_by_sources(labels)
    chosen: list[frozenset[str]] = []
    for sources in sorted(hubs, key=lambda sources: -len(sources) * len(hubs[sources])):
        if all(sources.isdisjoint(other) or sources < other or sources > other for other in chosen):
            chosen.append(sources)
    # No state's name starts with a space.
    return {f" frame {k}": sources for k, sources in enumerate(sorted(chosen, key=len))}


def with_shared_arrows(labels: Mapping[StatePair, Expr], frames: Frames) -> dict[StatePair, Expr]:
    """Return the arrows' labels, with one arrow from a frame in place of each set that its states share."""
    hubs = _hubs_by_sources(labels)
    shared = dict(labels)
    for frame, sources in frames.items():
        for target, label in hubs[sources].items():
            for source in sources:
                del shared[source, target]
            shared[frame, target] = label
    return shared


def _hubs_by_sources(labels: Mapping[StatePair, Expr]) -> dict[frozenset[str], dict[str, Expr]]:
    """Return, for each set of states that share arrows, the target and the label of each such arrow."""
    sources_of = defaultdict(set)
    for (source, target), label in labels.items():
        if source != target:
            sources_of[target, label].add(source)
    hubs: dict[frozenset[str], dict[str, Expr]] = {}
    for (target, label), sources in sources_of.items():
        # Where an arrow leads back, a frame would take no line out of the diagram.
        opposite_arrows = sum((target, source) in labels for source in sources)
        if len(sources) >= _LEAST_SOURCES and opposite_arrows <= len(sources) / 2:
            hubs.setdefault(frozenset(sources), {})[target] = label
    return hubs
