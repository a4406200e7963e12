"""How the time of a generated Python function grows with the size that it is given."""

from __future__ import annotations

import runpy
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import derive

SIZES = 10, 100, 300, 1000
ROUNDS = 3


def _machines(law: str) -> dict[str, Any]:
    machine = {"count": "n", "needed": 1, "standby": "hot", "fails": "lambda", "repair": "g"}
    return {"parameters": {"lambda": 0.001}, "clocks": {"g": law}, "units": {"machine": machine}}


def _crew() -> dict[str, Any]:
    return {
        "parameters": {"lambda": 0.001, "mu": 0.5},
        "variables": {"k": 0},
        "status": {"failed": "k == n"},
        "events": [
            {"when": "k < n", "on": "(n - k)*lambda", "then": "k = k + 1"},
            {"when": "k > 0", "on": "min(k, 2)*mu", "then": "k = k - 1"},
        ],
    }


#: For each system, the power of n in the work of its recursion, and its model.
SYSTEMS = {
    "two repairers, exponential repair": (1, _crew()),
    "one repairer, fixed repair time": (2, _machines("fixed(1)")),
    "one repairer, Weibull repair time": (2, _machines("weibull(2, 1)")),
}


def _seconds(function: Callable[..., float], n: int) -> float:
    return min(timeit.repeat(lambda: function(n=n), timer=time.process_time, number=1, repeat=ROUNDS))


def table(folder: Path) -> Iterator[str]:
    """Yield the times of the availability of n machines, each as a multiple of that for 100."""
    yield f"| n machines with | recursion | {' | '.join(f'n = {n:,}' for n in SIZES)} | seconds at 100 |"
    yield "| --- " * (len(SIZES) + 3) + "|"
    for title, (power, keys) in SYSTEMS.items():
        (path,) = derive.build(derive.Model(any=["n"], sizes={"n": 3}, **keys), folder, to="python")
        availability = runpy.run_path(str(path))["availability"]
        times = {n: _seconds(availability, n) for n in SIZES}
        ratios = " | ".join(f"{seconds / times[100]:.2f}" for seconds in times.values())
        yield f"| {title} | {'n' if power == 1 else 'n²'} | {ratios} | {times[100]:.1g} |"
