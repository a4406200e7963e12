"""Changes of variable that let one fixed rule integrate over a Weibull or a lognormal law, whatever its arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from derive.graph.nodes import Node


class Substitution(NamedTuple):
    """A random time as a function of a variable on [-1, 1], whose density is smooth and negligible at both ends."""

    #: Takes the variable, and returns its density and the time.
    at: Callable[[Node], tuple[Node, Node]]
    #: The intervals that the trapezoidal rule needs for the usual arguments of the law.
    intervals: int


def weibull(shape: Node, scale: Node, rate: Node | None) -> Substitution:
    """Write the time as scale exp(y/shape), where y has the density exp(y - exp(y)).

    That density falls slowly on the left, where the nodes are therefore spread out. The factor exp(-rate t) moves the
    mass to the left, and the nodes follow it.
    """
    graph = shape.graph

    def at(variable: Node) -> tuple[Node, Node]:
        # The rule reaches from y = -81 to y = 5, and its nodes are evenly spaced from about y = -4 on.
        spread = graph.exp(-(6 * variable + 1)) / 2
        y = 6 * variable - 1 - spread
        slope = 6 * (1 + spread)
        if rate:
            tilt = graph.node("power", rate * scale / shape, shape)
            width = (1 + tilt * shape) / (1 + tilt)
            y = y * width - graph.node("log1p", tilt)
            slope *= width
        return slope * graph.exp(y - graph.exp(y)), scale * graph.exp(y / shape)

    return Substitution(at, 160)


def lognormal(mu: Node, sigma: Node, rate: Node | None) -> Substitution:
    """Write the time as exp(mu + sigma y), where y is standard normal.

    A factor t moves the mass to y = sigma, and the factor exp(-rate t) moves it to the left.
    """
    graph = mu.graph

    def at(variable: Node) -> tuple[Node, Node]:
        width = 9 + sigma
        y = variable * width + sigma / 2
        if rate:
            y -= graph.node("log1p", rate * sigma * sigma * graph.exp(mu)) / sigma
        density = graph.exp(y * y / -2) * (width / graph.node("sqrt", 2 * graph.node("pi")))
        return density, graph.exp(mu) * graph.exp(sigma * y)

    return Substitution(at, 256)
