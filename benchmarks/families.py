"""Families of models that grow, as keyword arguments for `derive.Model`."""

from __future__ import annotations

import itertools
import random
from typing import Any


def _keys(parameters: dict[str, Any], moves: dict[tuple[str, str], str], states: list[str]) -> dict[str, Any]:
    """The last state is the failed one."""
    return {
        "parameters": parameters,
        "states": {state: "failed" if state == states[-1] else "up" for state in states},
        "transitions": {f"{source} -> {target}": label for (source, target), label in moves.items()},
    }


def _dissimilar(n: int) -> dict[str, str]:
    units = range(1, n + 1)
    return {f"lambda{k}": f"{k}/100" for k in units} | {f"mu{k}": f"1 + {k}/10" for k in units}


def crew(n: int) -> dict[str, Any]:
    """n dissimilar units in parallel, and one repairer who takes the lowest index first."""
    moves = {}
    for down in range(2**n):
        moves |= {(f"S{down}", f"S{down | 1 << k}"): f"lambda{k + 1}" for k in range(n) if not down >> k & 1}
        if down:
            moves[f"S{down}", f"S{down & (down - 1)}"] = f"mu{(down & -down).bit_length()}"
    return _keys(_dissimilar(n), moves, [f"S{down}" for down in range(2**n)])


def grid(n: int) -> dict[str, Any]:
    """Two kinds of n units, and one repairer who gives the first kind priority."""
    moves, points = {}, list(itertools.product(range(n + 1), repeat=2))
    for i, j in points:
        targets = {(i + 1, j): f"{n - i}*lambda1", (i, j + 1): f"{n - j}*lambda2"}
        targets |= {(i - 1, j): "mu1"} if i else {(i, j - 1): "mu2"}
        moves |= {(f"S{i}_{j}", f"S{a}_{b}"): label for (a, b), label in targets.items() if 0 <= a <= n and 0 <= b <= n}
    return _keys({"lambda1": 0.1, "lambda2": 0.2, "mu1": 1, "mu2": 2}, moves, [f"S{i}_{j}" for i, j in points])


def spares(n: int) -> dict[str, Any]:
    """One working unit and n - 1 warm spares."""
    moves = {(f"S{k}", f"S{k + 1}"): f"lambda + {n - 1 - k}*nu" for k in range(n)}
    moves |= {(f"S{k + 1}", f"S{k}"): "mu" for k in range(n)}
    return _keys({"lambda": 0.5, "nu": 0.001, "mu": 1}, moves, [f"S{k}" for k in range(n + 1)])


def mesh(n: int) -> dict[str, Any]:
    """A ring with random chords: 2.5 n transitions, each with its own rate."""
    pairs, generator = {(k, (k + 1) % n) for k in range(n)}, random.Random(n)
    while len(pairs) < int(2.5 * n):
        source, target = generator.sample(range(n), 2)
        pairs.add((source, target))
    moves = {(f"S{a}", f"S{b}"): f"r{k}" for k, (a, b) in enumerate(sorted(pairs))}
    return _keys({rate: f"{1 + k % 7}/4" for k, rate in enumerate(moves.values())}, moves, [f"S{k}" for k in range(n)])


def machines(n: int) -> dict[str, Any]:
    """n machines, and one repairer with a general repair time."""
    moves = {(f"S{k}", f"S{k + 1}"): f"{n - k}*lambda" for k in range(n)} | {
        (f"S{k + 1}", f"S{k}"): "g" for k in range(n)
    }
    keys = _keys({"lambda": 0.05, "R": 1}, moves, [f"S{k}" for k in range(n + 1)])
    return keys | {"clocks": {"g": "fixed(R)"}}


def components(n: int) -> dict[str, Any]:
    """n dissimilar units in parallel, each with a repairer of its own."""
    moves = {
        (f"S{down}", f"S{down ^ 1 << k}"): f"{'mu' if down >> k & 1 else 'lambda'}{k + 1}"
        for down in range(2**n)
        for k in range(n)
    }
    return _keys(_dissimilar(n), moves, [f"S{down}" for down in range(2**n)])


def braid(n: int) -> dict[str, Any]:
    """A ring in which each state leads to the three on either side. Its long names make a long file."""
    states = [f"position_{k:07}" for k in range(n)]
    moves = {(states[k], states[(k + step) % n]): "ab"[step > 0] for k in range(n) for step in (-3, -2, -1, 1, 2, 3)}
    return _keys({"a": 1, "b": 2}, moves, states)


def weibull_machines(n: int, shape: float = 2, load: float = 1) -> dict[str, Any]:
    """`machines` with a Weibull repair time. With all at work, `load` of them fail in its scale."""
    return machines(n) | {"parameters": {"lambda": f"{load}/{n}", "R": 1}, "clocks": {"g": f"weibull({shape}, R)"}}


CLUSTER_PARTS = ("station", "station", "switch", "switch", "line")
CLUSTER_RATES = {"l_station": "1/500", "l_switch": "1/4000", "l_line": "1/5000", "inspect": 10}
CLUSTER_RATES |= {"m_station": 2, "m_switch": 0.25, "m_line": 0.125}


def cluster(n: int) -> dict[str, Any]:
    """The workstation cluster of Haverkort, Hermanns and Katoen, which is up while n workstations are connected.

    It has two halves of n workstations, a switch for each, a line between them, and one repairer.
    """
    full = (n, n, 1, 1, 1)
    order: list[tuple[tuple[int, ...], int | None]] = [(full, None)]
    numbers, transitions, states = {order[0]: 0}, {}, {}
    for source, (good, repairing) in enumerate(order):
        left, right, to_left, to_right, line = good
        connected = max(left * to_left, right * to_right, (left + right) * to_left * to_right * line)
        states[f"S{source}"] = "up" if connected >= n else "failed"
        for k, kind in enumerate(CLUSTER_PARTS):
            fewer, more = ((*good[:k], good[k] + change, *good[k + 1 :]) for change in (-1, 1))
            moves = [((fewer, repairing), f"{good[k]}*l_{kind}")] * (good[k] > 0)
            moves += [((good, k), "inspect")] * (repairing is None and good[k] < full[k])
            for target, rate in moves + [((more, None), f"m_{kind}")] * (repairing == k):
                if numbers.setdefault(target, len(order)) == len(order):
                    order.append(target)
                transitions[f"S{source} -> S{numbers[target]}"] = rate
    return {"parameters": CLUSTER_RATES, "states": states, "transitions": transitions}


def as_toml(keys: dict[str, Any]) -> str:
    tables = (
        f"[{name}]\n" + "".join(f'"{key}" = "{value}"\n' for key, value in table.items())
        for name, table in keys.items()
    )
    return "\n".join(tables)
