"""Edge routing: finds a curve for each arrow between states that have their places, and a place for its label.

Both steps are greedy. Each arrow or label in turn takes the cheapest of a few candidates. The arrows within a frame go
first, since the frame is drawn around them and their labels.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.report.layout.frames import (
    ARROW_PADDING,
    STATE_PADDING,
    are_clear,
    bounding_box,
    count_border_faults,
    covers_border,
    nearest_on_border,
)
from derive.report.layout.geometry import (
    Points,
    Segments,
    bezier_at,
    count_crossings,
    covers,
    gaps,
    runs_into,
    segments_of,
    trace_of,
)
from derive.report.layout.records import (
    Dimensions,
    Edges,
    Frames,
    Layout,
    Outline,
    Position,
    Rectangle,
    Route,
    StatePair,
)

#: The four control points of an arrow's Bézier curve, and then the tip of its head.
_Curve: TypeAlias = list[complex]
_Curves: TypeAlias = dict[StatePair, _Curve]

#: The length of an arrowhead, in pt.
HEAD_LENGTH = 5
# How far each of two opposite arrows is shifted to its side, in pt.
_OPPOSITE_SHIFT = 3.5
# How far the control points of a loop are from its state, in pt.
_LOOP_REACH = 24
# The distance that the ends of two arrows should keep, in pt.
_END_GAP = 4
# The angles by which an arrow may leave the straight line, in degrees, the best first.
_BENDS = (0, 20, -20, 35, -35, 50, -50, 65, -65, 80, -80, 100, -100)
# How far an arrow from a frame may start from the point that is nearest to its target, in pt, the best first.
_BORDER_SHIFTS = (0, 12, -12, 18, -18, 24, -24, 30, -30, 36, -36, 43, -43, 50, -50, 60, -60, 70, -70, 100, -100)
# The distance that the start of an arrow from a frame should keep from other arrows, in pt.
_START_GAP = 11
# The directions in which a loop may point, in degrees, the best first.
_LOOP_DIRECTIONS = (90, 270, 180, 0, 135, 45, 225, 315)
# The angle between a loop's direction and each of its ends, in degrees.
_LOOP_SPREAD = 24
# The share of its length for which a bent arrow keeps its direction.
_TENSION = 0.36
# The steps of the bisection that finds where an arrow meets a state.
_BISECTIONS = 12

# The costs of an arrow, against 1 for each step down its list of angles.
_THROUGH_STATE_COST = 100
_CROSSING_COST = 30
_BORDER_FAULT_COST = 20
_CLOSE_ENDS_COST = 8
# For each pt that the start of an arrow from a frame is too close to another arrow, from which it would seem to branch.
_CLOSE_START_COST = 6

# Where along its arrow a label may go, from 0 to 1, the best first.
_LABEL_POSITIONS = np.array((0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82, 0.1, 0.9))
# The same for an arrow from the centre of a star, whose neighbours are furthest apart at their outer ends.
_STAR_LABEL_POSITIONS = np.array((0.8, 0.72, 0.88, 0.64, 0.56, 0.48, 0.4, 0.32))
# The distance of a label from its arrow, in pt.
_LABEL_GAP = 1.5
# The distance that a label should keep from another arrow, which it might seem to label, in pt.
_OTHER_ARROW_GAP = 7
# How often each label chooses its place.
_LABEL_PASSES = 3

# The costs of a label, against 1 for each step down its list of places.
_OVERLAP_COST = 200
_NEAR_STATE_COST = 25
_AMBIGUITY_COST = 5


def routed(
    nodes: Mapping[str, Outline],
    edges: Edges,
    centres: Mapping[str, complex],
    frames: Frames,
    reserved: Mapping[StatePair, tuple[complex, Outline]] = {},
) -> Layout | None:
    """Complete a layout from the centres of its states, and shift its lower left corner to the origin.

    Return None if a frame would reach a state that is not its member. Room may be `reserved` for the labels between
    two states, and other arrows then go round it.
    """
    router = _Router(nodes, edges, centres, reserved)
    for frame, members in frames.items():
        router.borders[frame] = _border(router, members, frames)
    if not are_clear(frames, router.borders, nodes, centres):
        return None
    curves, labels = router.curves_and_labels(edges)

    boxes = [(centres[name], node.size) for name, node in nodes.items()]
    boxes += [(labels[pair], size) for pair, size in edges.items()]
    boxes += [(border.centre, border.size) for border in router.borders.values()]
    bounds = bounding_box(np.concatenate([_corners(boxes), *map(_trace, curves.values())]))

    def shifted(point: complex) -> Position:
        return round(float(point.real - bounds.left), 1), round(float(point.imag - bounds.bottom), 1)

    routes = {}
    for pair in edges:
        *control_points, tip = map(shifted, curves[pair])
        routes[pair] = Route(control_points, tip, shifted(labels[pair]))
    borders = {
        frame: Rectangle(*shifted(complex(left, bottom)), *shifted(complex(right, top)))
        for frame, (left, bottom, right, top) in router.borders.items()
    }
    extent = shifted(complex(bounds.right, bounds.top))
    return Layout({name: shifted(centre) for name, centre in centres.items()}, routes, extent, borders)


def _border(router: _Router, members: frozenset[str], frames: Frames) -> Rectangle:
    """Route the arrows within a frame, and return the border around its states, inner frames, arrows and labels."""
    inner_frames = [frame for frame in frames if frames[frame] < members]
    inside = members.union(inner_frames)
    edges = {pair: size for pair, size in router.edges.items() if inside.issuperset(pair)}
    curves, labels = router.curves_and_labels(edges)

    boxes = [(router.centres[name], router.nodes[name].size) for name in members]
    boxes += [(router.borders[frame].centre, router.borders[frame].size) for frame in inner_frames]
    arrow_boxes = [(labels[pair], size) for pair, size in edges.items()]
    arrow_boxes += [(point, (0, 0)) for curve in curves.values() for point in _trace(curve)]
    return bounding_box(np.array(_corners(boxes, STATE_PADDING) + _corners(arrow_boxes, ARROW_PADDING)))


def _corners(boxes: Iterable[tuple[complex, Dimensions]], padding: float = 0) -> list[complex]:
    """Return two opposite corners of each box, which is given by its centre and size and is padded on all sides."""
    return [centre + sign * (complex(*size) / 2 + padding * (1 + 1j)) for centre, size in boxes for sign in (-1, 1)]


def _trace(curve: _Curve) -> Points:
    return trace_of(curve[:4], curve[4])


def _ends(curves: _Curves) -> list[complex]:
    """Return the start and the tip of each curve."""
    return [end for curve in curves.values() for end in (curve[0], curve[4])]


class _Router:
    """Chooses the curves of a diagram's arrows. Two opposite arrows are chosen together, and run side by side."""

    def __init__(
        self,
        nodes: Mapping[str, Outline],
        edges: Edges,
        centres: Mapping[str, complex],
        reserved: Mapping[StatePair, tuple[complex, Outline]],
    ) -> None:
        self.nodes = nodes
        self.edges = edges
        self.centres = centres
        self._reserved = reserved
        #: The border of each frame that has been drawn so far.
        self.borders: dict[str, Rectangle] = {}
        # For each pair of states that has been routed: its one or two curves, and their segments.
        self._chosen: dict[StatePair, _Curves] = {}
        self._segments: dict[StatePair, Segments] = {}

    def curves_and_labels(self, edges: Edges) -> tuple[_Curves, dict[StatePair, complex]]:
        """Return the curves of some arrows, and the centres of their labels. An arrow is routed only once.

        A curve is straight unless a bend takes it round a state or another arrow.
        """
        pairs = [pair for pair in {frozenset(pair): pair for pair in edges}.values() if pair not in self._chosen]
        pairs.sort(key=self._routing_order)
        costs = [self._choose(pair) for pair in pairs]
        if sum(costs) >= _CLOSE_ENDS_COST:
            # In a second pass, each arrow sees all the others.
            for pair in pairs:
                self._choose(pair)
        curves = {pair: curve for curves in self._chosen.values() for pair, curve in curves.items() if pair in edges}
        return curves, _label_places(self.nodes, edges, self.centres, curves, self.borders.values())

    def _routing_order(self, pair: StatePair) -> float:
        """Return a key by which short arrows go first, and loops and arrows from frames, which are the freest, last."""
        source, target = pair
        if source == target or source in self.borders:
            return math.inf
        return round(abs(self.centres[source] - self.centres[target]))

    def _choose(self, pair: StatePair) -> float:
        """Record the cheapest curves between two states, given the other arrows so far, and return their cost."""
        other_segments = [segments for other, segments in self._segments.items() if other != pair]
        other_ends = np.array([end for other, curves in self._chosen.items() if other != pair for end in _ends(curves)])
        other_states = [(self.centres[name], node) for name, node in self.nodes.items() if name not in pair]
        other_states += [room for owner, room in self._reserved.items() if {*owner} != {*pair}]
        least = math.inf
        for rank, curves in enumerate(self._candidates(*pair)):
            if rank >= least:
                break
            traces = [_trace(curve) for curve in curves.values()]
            points = np.concatenate(traces)
            cost = rank + _THROUGH_STATE_COST * sum(runs_into(points, *state) for state in other_states)
            cost += _CLOSE_ENDS_COST * sum(bool((abs(other_ends - end) < _END_GAP).any()) for end in _ends(curves))
            cost += _BORDER_FAULT_COST * max(count_border_faults(trace, self.borders.values()) for trace in traces)
            if pair[0] in self.borders:
                cost += _CLOSE_START_COST * (_START_GAP - self._room_at_start(pair, points[0]))
            if cost >= least:
                continue
            segments = np.concatenate([segments_of(trace) for trace in traces], axis=1)
            cost += _CROSSING_COST * count_crossings(segments, other_segments)
            if cost < least:
                least = cost
                self._chosen[pair] = curves
                self._segments[pair] = segments
        return least

    def _room_at_start(self, pair: StatePair, start: complex) -> int:
        """Return the distance from an arrow's start to the nearest other arrow, up to `_START_GAP`."""
        others = (curve for other, curves in self._chosen.items() if other != pair for curve in curves.values())
        points = np.concatenate([[], *map(_trace, others)])
        return round(float(abs(points - start).min(initial=_START_GAP)))

    def _candidates(self, source: str, target: str) -> Iterator[_Curves]:
        """Yield the curves that an arrow and any opposite arrow may take, the best first."""
        if source in self.borders:
            for shift in _BORDER_SHIFTS:
                yield {(source, target): self._from_border(self.borders[source], target, shift)}
        elif source == target:
            for direction in _LOOP_DIRECTIONS:
                yield {(source, target): _loop(self.centres[source], self.nodes[source], direction)}
        elif (target, source) not in self.edges:
            for bend in _BENDS:
                yield {(source, target): self._arc(source, target, bend, 0)}
        else:
            for bend in _BENDS:
                yield {
                    (source, target): self._arc(source, target, bend, _OPPOSITE_SHIFT),
                    (target, source): self._arc(target, source, -bend, _OPPOSITE_SHIFT),
                }

    def _from_border(self, border: Rectangle, target: str, shift: float) -> _Curve:
        """Return the straight curve from a frame to a state that starts about `shift` pt left of the shortest."""
        end = self.centres[target]
        shortest = end - nearest_on_border(border, end)
        first = nearest_on_border(border, end + shift * 1j * shortest / abs(shortest))
        back = (first - end) / abs(first - end)
        return _straight(first, end + on_outline(self.nodes[target], back), back)

    def _arc(self, source: str, target: str, bend: float, shift: float) -> _Curve:
        """Return the curve between two states that leaves `bend` degrees, and `shift` pt, to the left."""
        start, end = self.centres[source], self.centres[target]
        direction = (end - start) / abs(end - start)
        turn = cmath.rect(1, math.radians(bend))
        out = direction * turn
        back = -direction / turn
        first = start + on_outline(self.nodes[source], out, shift * 1j * out)
        tip = end + on_outline(self.nodes[target], back, -shift * 1j * back)
        if not bend:
            return _straight(first, tip, back)
        reach = _TENSION * abs(tip - first)
        return [first, first + reach * out, tip + max(reach, 2 * HEAD_LENGTH) * back, tip + HEAD_LENGTH * back, tip]


def _straight(first: complex, tip: complex, back: complex) -> _Curve:
    """Return a straight curve. `back` is the unit vector from its tip along its head."""
    last = tip + HEAD_LENGTH * back
    return [*(first + (last - first) * k / 3 for k in range(4)), tip]


def _loop(centre: complex, node: Outline, direction: float) -> _Curve:
    """Return the curve from a state to itself that points in a direction, in degrees."""
    out = cmath.rect(1, math.radians(direction + _LOOP_SPREAD))
    back = cmath.rect(1, math.radians(direction - _LOOP_SPREAD))
    first = centre + on_outline(node, out)
    tip = centre + on_outline(node, back)
    return [first, first + _LOOP_REACH * out, tip + _LOOP_REACH * back, tip + HEAD_LENGTH * back, tip]


def on_outline(node: Outline, direction: complex, origin: complex = 0) -> complex:
    """Return where a ray from inside a state meets the outline. Points are relative to the state's centre."""
    inside, outside = 0.0, max(node.size)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        point = origin + middle * direction
        if node.gauge(point.real, point.imag) < 1:
            inside = middle
        else:
            outside = middle
    return origin + outside * direction


def _label_places(
    nodes: Mapping[str, Outline],
    edges: Edges,
    centres: Mapping[str, complex],
    curves: _Curves,
    borders: Collection[Rectangle],
) -> dict[StatePair, complex]:
    """Return the centre of each label. Each label in turn takes its cheapest place, given the other labels' places."""
    middle = sum(centres.values()) / len(centres)
    traces = {pair: _trace(curves[pair]) for pair in edges}
    candidates = {}
    fixed_costs = {}
    for pair, size in edges.items():
        sides = _label_sides(curves[pair], middle, has_opposite=pair[::-1] in edges)
        candidates[pair] = _places_beside(curves[pair], size, _label_positions(pair, nodes), sides)
        fixed_costs[pair] = _label_costs(pair, size, candidates[pair], nodes, centres, traces)
        for border in borders:
            fixed_costs[pair] += _OVERLAP_COST * covers_border(candidates[pair], (size[0] + 2, size[1] + 2), border)

    # Labels with the fewest free places choose first.
    order = sorted(edges, key=lambda pair: int((fixed_costs[pair] < _OVERLAP_COST).sum()))
    chosen: dict[StatePair, complex] = {}
    for _ in range(_LABEL_PASSES):
        for pair in order:
            others = [other for other in chosen if other != pair]
            other_places = np.array([chosen[other] for other in others], dtype=complex)
            other_sizes = np.array([complex(*edges[other]) for other in others], dtype=complex)
            room = gaps(candidates[pair], edges[pair], other_places, other_sizes)
            costs = fixed_costs[pair] + _OVERLAP_COST * (room < 0.2).sum(axis=1)
            costs += _AMBIGUITY_COST * (room < _OTHER_ARROW_GAP / 2).sum(axis=1)
            chosen[pair] = complex(candidates[pair][costs.round(1).argmin()])
    return chosen


def _label_positions(pair: StatePair, nodes: Mapping[str, Outline]) -> NDArray[np.float64]:
    """Return where along an arrow its label may go, from 0 to 1, the best first."""
    from_centre, to_centre = (name in nodes and nodes[name].is_star_centre for name in pair)
    if from_centre == to_centre:
        return _LABEL_POSITIONS
    return _STAR_LABEL_POSITIONS if from_centre else 1 - _STAR_LABEL_POSITIONS


def _label_sides(curve: _Curve, middle: complex, has_opposite: bool) -> list[complex]:
    """Return the sides of an arrow on which its label may go, the best first: 1j is the left, and -1j the right.

    The side away from the `middle` of the diagram is best. An opposite arrow runs on the right, and takes that side.
    """
    if has_opposite:
        return [1j]
    # For an arrow through the middle, the small offset prefers the side above, or else that to the left.
    outward = (bezier_at(curve, 0.5) + 1j - 0.5 - middle) / ((curve[3] - curve[0]) * 1j)
    side = 1j if outward.real > 0 else -1j
    return [side, -side]


def _places_beside(curve: _Curve, size: Dimensions, positions: NDArray[np.float64], sides: Sequence[complex]) -> Points:
    """Return the centres at which a label just clears a curve, the best first."""
    tangents = bezier_at(curve, positions + 0.01) - bezier_at(curve, positions - 0.01)
    normals = np.outer(tangents / abs(tangents), sides)
    distances = _LABEL_GAP + (abs(normals.real) * size[0] + abs(normals.imag) * size[1]) / 2
    half_head = (curve[4] - curve[3]) / 2
    places: Points = bezier_at(curve, positions)[:, None] + half_head + normals * distances
    return places.ravel()


def _label_costs(
    pair: StatePair,
    size: Dimensions,
    places: Points,
    nodes: Mapping[str, Outline],
    centres: Mapping[str, complex],
    traces: Mapping[StatePair, Points],
) -> NDArray[np.float64]:
    """Return the cost of a label at each of its places, from the states and the arrows near that place."""
    covered_states = sum(covers(places, size, centres[name], node) for name, node in nodes.items())
    state_costs = np.arange(len(places)) + _OVERLAP_COST * covered_states
    # Beside a round state, the corner of its box is free, but looks cramped.
    state_centres = np.array([centres[name] for name in nodes])
    state_sizes = np.array([complex(*node.size) for node in nodes.values()])
    state_costs += _NEAR_STATE_COST * (gaps(places, size, state_centres, state_sizes) < 0).sum(axis=1)

    own_arrows = np.concatenate([traces[x] for x in (pair, pair[::-1]) if x in traces])
    other_arrows = np.concatenate([[], *(trace for other, trace in traces.items() if {*other} != {*pair})])
    room = gaps(places, size, other_arrows).min(axis=1, initial=_OTHER_ARROW_GAP).round(1)
    covers_an_arrow = (room < 1) | (gaps(places, size, own_arrows).min(axis=1) < 0.2)
    costs: NDArray[np.float64] = state_costs + _AMBIGUITY_COST * (_OTHER_ARROW_GAP - room.clip(0))
    costs += _OVERLAP_COST * covers_an_arrow
    return costs
