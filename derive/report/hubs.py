"""Finds the arrows that many states share, so that each is drawn once, from a frame around those states.

A *hub* is a state that several others enter by arrows with the same label, as after a catastrophe. The frame is
the superstate of a statechart.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from derive.algebra.atoms import Expr
from derive.report.layout.records import Frames, StatePair

# Fewer arrows than these are drawn singly.
_LEAST_SOURCES = 4


class _Hub(NamedTuple):
    """The arrows that have one target and one label."""

    sources: frozenset[str]
    target: str
    label: Expr


def frames_for_hubs(labels: Mapping[StatePair, Expr]) -> list[frozenset[str]]:
    """Return the states of each frame, those with most arrows first. Two frames are disjoint or nested.

    The sources of a hub that partly overlap an earlier frame are split into those inside it and those outside.
    """
    hub_counts = Counter(hub.sources for hub in _hubs(labels))
    frames: list[frozenset[str]] = []
    for sources in sorted(hub_counts, key=lambda sources: -len(sources) * hub_counts[sources]):
        parts = [sources]
        for frame in frames:
            parts = [piece for part in parts for piece in ([part] if part >= frame else [part & frame, part - frame])]
        frames += [part for part in parts if len(part) >= _LEAST_SOURCES and part not in frames]
    return frames


def with_shared_arrows(
    labels: Mapping[StatePair, Expr], member_sets: Iterable[frozenset[str]]
) -> tuple[dict[StatePair, Expr], Frames]:
    """Return the labels with one arrow from a frame in place of those that its states share, and the named frames."""
    # No state's name starts with a space.
    frames = {f" frame {k}": members for k, members in enumerate(sorted(member_sets, key=len))}
    shared = dict(labels)
    for sources, target, label in _hubs(labels):
        for frame, members in reversed(frames.items()):
            if members <= sources:
                sources -= members
                shared[frame, target] = label
                for source in members:
                    del shared[source, target]
    used = {source for source, _ in shared}
    return shared, {frame: members for frame, members in frames.items() if frame in used}


def _hubs(labels: Mapping[StatePair, Expr]) -> Iterator[_Hub]:
    """Yield each set of arrows that is worth a frame."""
    sources_of = defaultdict(set)
    for (source, target), label in labels.items():
        if source != target:
            sources_of[target, label].add(source)
    for (target, label), sources in sources_of.items():
        # Where an arrow leads back, a frame would take no line out of the diagram.
        opposite_arrows = sum((target, source) in labels for source in sources)
        if len(sources) >= _LEAST_SOURCES and opposite_arrows <= len(sources) / 2:
            yield _Hub(frozenset(sources), target, label)
