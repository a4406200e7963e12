"""Finds two like units: a way to swap states, parameters and clocks in pairs that leaves a diagram as it is."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import sympy
from sympy.core.symbol import Str

from derive.algebra.atoms import Expr, Moment
from derive.statespace.states import StateSpace


class Swap(NamedTuple):
    """The partner of each state, and of each parameter and each clock's name, that has one."""

    states: Mapping[int, int]
    symbols: Mapping[Expr, Expr]


def swap_of(space: StateSpace) -> Swap | None:
    """Return the pairs that colour refinement cannot tell apart, or None if there are none.

    The caller must check that the swap leaves its quantities as they are.
    """
    clock_of: dict[int | None, Expr] = {k: Str(timer.symbol) for k, timer in enumerate(space.timers)}
    transitions = [(i, j, x.weight, clock_of.get(x.timer)) for i in space.reached for j, x in space.transitions[i]]
    weights = {weight for _, _, weight, _ in transitions}
    symbols = sorted({x for weight in weights for x in _vertices(weight).values()}, key=str)
    features: dict[Hashable, Hashable] = {i: space.statuses[space.origins[i]] for i in space.reached}
    features |= dict.fromkeys(symbols, "parameter") | dict.fromkeys(clock_of.values(), "clock")
    # The shape of a weight, and the role of each symbol in it, do not depend on the symbols' names.
    shapes = {weight: _shape(weight, None) for weight in weights}
    roles = {weight: [(x, _shape(weight, x)) for x in _vertices(weight).values()] for weight in weights}

    count = 0
    while True:
        numbers = {feature: k for k, feature in enumerate(dict.fromkeys(features.values()))}
        colours = {vertex: numbers[feature] for vertex, feature in features.items()}
        if len(numbers) == count:
            break
        count = len(numbers)
        incident: dict[Hashable, list[str]] = {vertex: [] for vertex in colours}
        for source, target, weight, clock in transitions:
            members = [(source, "from"), (target, "to"), *roles[weight], *([(clock, "clock")] if clock else [])]
            description = f"{shapes[weight]} {sorted((role, colours[vertex]) for vertex, role in members)}"
            for vertex, role in members:
                incident[vertex].append(f"{role} {description}")
        features = {vertex: (colours[vertex], *sorted(incident[vertex])) for vertex in colours}

    groups: dict[int, list[Hashable]] = {}
    for vertex, colour in colours.items():
        groups.setdefault(colour, []).append(vertex)
    pairs = [pair for group in groups.values() if len(group) == 2 for pair in (group, group[::-1])]
    states = {first: second for first, second in pairs if isinstance(first, int) and isinstance(second, int)}
    partners = {first: cast(Expr, second) for first, second in pairs if isinstance(first, sympy.Basic)}
    return Swap(states, partners) if states and partners else None


def _vertices(weight: Expr) -> dict[Expr, Expr]:
    """Return the parameter or the clock that each unknown of a weight belongs to."""
    return {x: x for x in weight.free_symbols} | {mean: mean.args[0] for mean in weight.atoms(Moment)}


def _shape(weight: Expr, marked: Expr | None) -> str:
    """Return a weight's value where one symbol is 3/7 and all others are 2/11."""
    vertices = _vertices(weight).items()
    numbers = {x: sympy.Rational(3, 7) if vertex == marked else sympy.Rational(2, 11) for x, vertex in vertices}
    return str(weight.xreplace(numbers))
