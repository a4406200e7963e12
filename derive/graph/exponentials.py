"""Graph nodes for matrix exponentials and convolutions of exponentials, which are evaluated without subtraction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from derive.algebra.vectors import Value
from derive.graph.nodes import Node

# The row and the column of an entry of a matrix.
Position: TypeAlias = tuple[int, int]


def generator(rates: Mapping[Position, Value], leaks: Sequence[Value], groups: Sequence[int]) -> dict[Position, Value]:
    """Return the entries of a generator matrix A that has the transition `rates` off its diagonal.

    A state's *leak* is its rate of leaving the matrix altogether. `groups` gives the number of each state's group.
    A diagonal entry is minus the sum of the state's leak and its rates within its own group. So a transition within
    a group conserves probability, and one between groups only couples them. No cycle may join two groups.
    """
    entries = {(i, i): -leak for i, leak in enumerate(leaks)}
    for (i, j), rate in rates.items():
        entries[i, j] = rate
        if groups[i] == groups[j]:
            entries[i, i] -= rate
    return entries


def propagator(rates: Mapping[Position, Node], leaks: Sequence[Node], groups: Sequence[int], time: Node) -> Node:
    """Return the matrix exponential exp(A time), where A is `generator(rates, leaks, groups)`.

    Read its entries with `Graph.item` and a `Position`.
    """
    return time.graph.node("propagate", time, *leaks, *rates.values(), data=(tuple(groups), tuple(rates)))


def propagator_parts(node: Node, operands: Sequence[Node] | None = None) -> tuple[Node, list[Node], list[Node]]:
    """Split the arguments of a propagator, or other `operands` in the same order, into time, leaks and rates."""
    time, *rest = node.args if operands is None else operands
    groups, _ = node.data
    return time, rest[: len(groups)], rest[len(groups) :]


def convolution(rates: Sequence[Node], time: Node) -> Node:
    """Return the convolution of the functions exp(-rate t), one for each of the rates, at t = time."""
    graph = time.graph
    if time is graph.zero:
        return graph.one if len(rates) == 1 else graph.zero
    if len(set(rates)) == 1:
        result = graph.exp(-(rates[0] * time))
        for k in range(1, len(rates)):
            result = result * time / k
        return result
    if len(rates) == 2:
        return graph.node("convolve", *sorted(rates, key=lambda rate: rate.index), time)
    chain = {(k, k + 1): graph.one for k in range(len(rates) - 1)}
    return graph.item(propagator(chain, rates, range(len(rates)), time), (0, len(rates) - 1))
