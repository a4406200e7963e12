"""Exact derivatives of a graph, and substitution into it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from derive.errors import DeriveError
from derive.formula.exponentials import convolution, propagator, propagator_parts
from derive.formula.graph import Node, ancestors
from derive.formula.quadrature import integrate


def differentiate(outputs: Sequence[Node], variable: Node) -> list[Node]:
    """Return the derivatives of the outputs with respect to an input, by the chain rule."""
    graph = variable.graph
    slopes = {variable: graph.one}
    item_slopes: dict[Node, Callable[..., Node]] = {}
    for node in ancestors(outputs):
        if node.op == "item" and node.args[0] in item_slopes:
            slopes[node] = item_slopes[node.args[0]](node.data)
        elif any(arg in slopes for arg in node.args) and node.op not in ("less", "negligible"):
            changes = [slopes.get(arg, graph.zero) for arg in node.args]
            if node.op == "integrate":
                item_slopes[node] = graph.rebind(node.op, node.data[0], changes, ()).__getitem__
            elif node.op == "propagate":
                item_slopes[node] = _propagator_slope(node, changes)
            else:
                slopes[node] = _slope(node, changes)
    return [slopes.get(output, graph.zero) for output in outputs]


def _slope(node: Node, changes: list[Node]) -> Node:
    graph, a, da = node.graph, node.args[0], changes[0]
    b, db = node.args[-1], changes[-1]
    match node.op:
        case "add":
            return da + db
        case "subtract":
            return da - db
        case "negate":
            return -da
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - node * db) / b
        case "power":
            return b * graph.node("power", a, b - 1) * da + node * graph.node("log", a) * db
        case "exp":
            return node * da
        case "expm1":
            return graph.exp(a) * da
        case "log":
            return da / a
        case "sqrt":
            return da / (2 * node)
        case "erfc":
            return -2 * graph.exp(-(a * a)) * da / graph.node("sqrt", graph.node("pi"))
        case "lgamma":
            return graph.node("digamma", a) * da
        case "finite":
            return da if da is graph.zero else graph.node("finite", da)
        case "where":
            return graph.where(a, changes[1], db)
        case "convolve":
            middle, time = node.args[1:]
            by_rates = convolution([a, a, middle], time) * da + convolution([a, middle, middle], time) * changes[1]
            slow, fast = graph.minimum(a, middle), graph.maximum(a, middle)
            return (graph.exp(-(fast * time)) - slow * node) * db - by_rates
        case "gamma_tail" | "gamma_head":
            slope = _gamma_tail_by_shape(a, b) * da - _gamma_density(a, b) * db
            return slope if node.op == "gamma_tail" else -slope
        case "pdf" | "cdf" | "sf":
            raise DeriveError("this derivative needs the law of every clock; give one with --law")
    raise DeriveError("a second derivative in the shape of a gamma law is not available")


def _gamma_density(shape: Node, x: Node) -> Node:
    graph = x.graph
    return graph.exp((shape - 1) * graph.node("log", x) - x - graph.node("lgamma", shape))


def _gamma_tail_by_shape(shape: Node, x: Node) -> Node:
    graph = x.graph

    def score(u: Node, _remaining: Node) -> list[Node]:
        return [(graph.node("log", u) - graph.node("digamma", shape)) * _gamma_density(shape, u)]

    with graph.inside(shape, x):
        return integrate(score, x, None, [shape])[0]


def _propagator_slope(node: Node, changes: list[Node]) -> Callable[[tuple[int, int]], Node]:
    """The derivative of exp(A t) is the corner of exp([[A, A'], [0, A]] t), plus exp(A t) A t'."""
    graph = node.graph
    groups, places = node.data
    size = len(groups)
    time, leaks, moves = propagator_parts(node)
    time_change, leak_changes, move_changes = propagator_parts(node, changes)

    def generator(leaving: list[Node], moving: list[Node]) -> dict[tuple[int, int], Node]:
        entries = {(i, i): -leak for i, leak in enumerate(leaving)}
        for (i, j), rate in zip(places, moving, strict=True):
            entries[i, j] = rate
            if groups[i] == groups[j]:
                entries[i, i] -= rate
        return {place: entry for place, entry in entries.items() if entry is not graph.zero}

    matrix, coupling = generator(leaks, moves), generator(leak_changes, move_changes)
    doubled = {(i + k, j + k): rate for k in (0, size) for (i, j), rate in zip(places, moves, strict=True)}
    doubled |= {(i, j + size): entry for (i, j), entry in coupling.items()}
    corner = propagator(doubled, leaks * 2, [*groups, *(g + max(groups) + 1 for g in groups)], time)

    def entry_slope(place: tuple[int, int]) -> Node:
        row, column = place
        inflow = graph.total(graph.item(node, (row, k)) * a for (k, j), a in matrix.items() if j == column)
        return inflow * time_change + (graph.item(corner, (row, column + size)) if coupling else 0)

    return entry_slope


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Rebuild the outputs with some inputs replaced."""
    graph = outputs[0].graph
    folding: dict[str, Callable[..., Node]] = {
        "add": graph.add,
        "subtract": graph.subtract,
        "multiply": graph.multiply,
        "divide": graph.divide,
        "negate": Node.__neg__,
        "exp": graph.exp,
        "where": graph.where,
    }
    new = dict(replacements)
    for node in ancestors(outputs):
        if any(arg in new for arg in node.args):
            args = [new.get(arg, arg) for arg in node.args]
            new[node] = folding[node.op](*args) if node.op in folding else graph.node(node.op, *args, data=node.data)
    return [new.get(output, output) for output in outputs]
