"""A plain layout that needs no Graphviz: states on a ring, and straight arrows. Points are complex numbers here."""

from __future__ import annotations

import cmath
import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from derive.export.placement.plan import Dimensions, Edges, Outline, Plan, Position, Route

_Rectangle: TypeAlias = tuple[complex, Dimensions]

# The largest ring is scaled to about 60% on the page.
_RADII = range(60, 341, 20)
# In points: an arrow's head, its shift away from the arrow back, and a loop's reach. Its ends turn by this angle.
_HEAD, _ASIDE, _LOOP, _LOOP_TURN = 6, 4, 30, 0.45
# The room kept around a state, between a label and its arrow, and around other arrows, which it might seem to label.
_STATE_ROOM, _LABEL_GAP, _ARROW_ROOM = 30, 1.5, (12, 12)
# To find what an arrow would hide, it is traced by dots in this many steps.
_STEPS = 60
# An outline is |x|^p + |y|^p = 1: an ellipse, and near enough a hexagon and a box.
_POWERS = {"up": 2, "down": 2, "failed": 30}
# Where along its arrow a label may go, the best first.
_SHARES = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.12, 0.88)


def ring_layout(nodes: Mapping[str, Outline], edges: Edges) -> Plan | None:
    """Return the smallest ring on which nothing hides a state or a label, if one is legible on a page."""
    order = _short_way_round(list(nodes), edges)
    return next(filter(None, (_on_ring({name: nodes[name] for name in order}, edges, r) for r in _RADII)), None)


def _short_way_round(order: list[str], edges: Edges) -> list[str]:
    """Move one state at a time while that shortens the arrows, which then cross less."""

    def length(names: Sequence[str]) -> int:
        place = {name: k for k, name in enumerate(names)}
        return sum(min(gap := abs(place[a] - place[b]), len(names) - gap) for a, b in edges)

    def moved(source: int, target: int) -> list[str]:
        others = order[:source] + order[source + 1 :]
        return [*others[:target], order[source], *others[target:]]

    moves = list(itertools.permutations(range(1, len(order)), 2))
    while (best := min([order, *itertools.starmap(moved, moves)], key=length)) is not order:
        order = best
    return order


def _on_ring(nodes: Mapping[str, Outline], edges: Edges, radius: float) -> Plan | None:
    centres = {name: cmath.rect(radius, cmath.pi * (1 - 2 * k / len(nodes))) for k, name in enumerate(nodes)}
    boxes = {name: (centres[name], node.size) for name, node in nodes.items()}
    curves = {(a, b): _curve(centres[a], nodes[a], centres[b], nodes[b], (b, a) in edges) for a, b in edges}
    traces = {pair: [_along(curve, k / _STEPS) for k in range(_STEPS + 1)] for pair, curve in curves.items()}
    for name, (centre, (width, height)) in boxes.items():
        others = [box for other, box in boxes.items() if other != name]
        passing = [(z, (1, 1)) for pair, trace in traces.items() if name not in pair for z in trace]
        with_room = centre, (width + _STATE_ROOM, height + _STATE_ROOM)
        if not (_is_clear(with_room, others) and _is_clear(boxes[name], passing)):
            return None
    taken, labels = [*boxes.values(), *((z, (1, 1)) for trace in traces.values() for z in trace)], {}
    for pair, size in edges.items():
        sides = (1j,) if pair[::-1] in edges else (1j, -1j)
        places = (_beside(curves[pair], share, side, size) for share in _SHARES for side in sides)
        strangers = [(z, _ARROW_ROOM) for other, trace in traces.items() if {*other} != {*pair} for z in trace]
        if (place := next((x for x in places if _is_clear((x, size), [*taken, *strangers])), None)) is None:
            return None
        labels[pair] = place
        taken.append((place, size))
    corners = [centre + sign * complex(*size) / 2 for centre, size in taken for sign in (-1, 1)]
    origin, far = (complex(end(z.real for z in corners), end(z.imag for z in corners)) for end in (min, max))

    def point(z: complex) -> Position:
        return round((z - origin).real, 1), round((z - origin).imag, 1)

    sizes = {name: (round(node.size[0], 1), node.size[1]) for name, node in nodes.items()}
    routes = {pair: Route([*map(point, c[:4])], point(c[4]), point(labels[pair])) for pair, c in curves.items()}
    return Plan({name: point(centre) for name, centre in centres.items()}, sizes, routes, point(far))


def _curve(start: complex, source: Outline, end: complex, target: Outline, is_two_way: bool) -> list[complex]:
    """Return the four points of a Bézier curve, and the tip. A loop points away from the ring."""
    if start == end:
        out, back = (start / abs(start) * cmath.rect(1, turn) for turn in (_LOOP_TURN, -_LOOP_TURN))
        first, tip = _on_outline(start, source, out), _on_outline(end, target, back)
        return [first, first + _LOOP * out, tip + _LOOP * back, tip + _HEAD * back, tip]
    way = (end - start) / abs(end - start)
    aside = _ASIDE * 1j * way if is_two_way else 0
    first, tip = _on_outline(start + aside, source, way), _on_outline(end + aside, target, -way)
    return [*(first + (tip - _HEAD * way - first) * k / 3 for k in range(4)), tip]


def _on_outline(centre: complex, node: Outline, way: complex) -> complex:
    power, (width, height) = _POWERS[node.status], node.size
    norm: float = (abs(2 * way.real / width) ** power + abs(2 * way.imag / height) ** power) ** (1 / power)
    return centre + way / norm


def _along(curve: Sequence[complex], share: float) -> complex:
    return sum(weight * share**k * (1 - share) ** (3 - k) * curve[k] for k, weight in enumerate((1, 3, 3, 1)))


def _beside(curve: Sequence[complex], share: float, side: complex, size: Dimensions) -> complex:
    """Return the centre of a label that just clears the curve."""
    step = _along(curve, share + 0.01) - _along(curve, share - 0.01)
    normal = side * step / abs(step)
    return _along(curve, share) + normal * (_LABEL_GAP + (abs(normal.real) * size[0] + abs(normal.imag) * size[1]) / 2)


def _is_clear(box: _Rectangle, others: Sequence[_Rectangle]) -> bool:
    centre, (width, height) = box
    offsets = ((centre - z, size) for z, size in others)
    return all(2 * abs(z.real) >= width + w or 2 * abs(z.imag) >= height + h for z, (w, h) in offsets)
