"""The generated code against a batched linear solve, on a million parameter points."""

from __future__ import annotations

import ctypes
import runpy
import subprocess
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import derive
from benchmarks.builds import MODELS

POINTS = 1_000_000
WEIBULL_POINTS = 10_000

_LOOP = """
#include "series_standby/series_standby.h"
void fill(long count, const double *rates, double *out) {
    series_standby_parameters p = series_standby_defaults();
    for (long k = 0; k < count; k++) {
        p.omega1 = rates[k], p.omega2 = rates[count + k];
        p.alpha1 = rates[2 * count + k], p.alpha2 = rates[3 * count + k];
        out[k] = series_standby_availability(&p);
    }
}
"""


def _seconds(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


def _balance_equations(omega1: Any, omega2: Any, alpha1: Any, alpha2: Any) -> Any:
    matrices = np.zeros((POINTS, 5, 5))
    moves = (
        (0, 1, omega1),
        (0, 2, omega2),
        (1, 0, alpha1),
        (2, 0, alpha2),
        (2, 3, omega1),
        (2, 4, omega2),
        (3, 1, alpha2),
        (4, 2, alpha2),
    )
    for source, target, rate in moves:
        matrices[:, target, source] += rate
        matrices[:, source, source] -= rate
    matrices[:, 0] = 1
    return matrices


def table(folder: Path) -> Iterator[str]:
    model = derive.load(MODELS / "series_standby.toml")
    module = runpy.run_path(str(derive.build(model, folder, to="python,c")[0]))
    (folder / "loop.c").write_text(_LOOP)
    subprocess.run(["gcc", "-O2", "-shared", "-fPIC", "loop.c", "-o", "loop.so", "-lm"], cwd=folder, check=True)
    fill = ctypes.CDLL(str(folder / "loop.so")).fill
    rates = np.random.default_rng(0).uniform(0.5, 2, (4, POINTS)) * [[0.001], [0.005], [0.2], [0.1]]
    matrices, right, from_c = _balance_equations(*rates), np.eye(5)[0], np.empty(POINTS)
    baseline = _seconds(lambda: np.linalg.solve(matrices, right))
    python = _seconds(lambda: module["availability"](*rates))
    c = _seconds(lambda: fill(ctypes.c_long(POINTS), rates.ctypes, from_c.ctypes))
    expected = np.linalg.solve(matrices, right)[:, [0, 2]].sum(1)
    np.testing.assert_allclose([module["availability"](*rates), from_c], [expected, expected], rtol=1e-10)
    weibull = runpy.run_path(
        str(derive.build(model.replace(law={"g2": "weibull(2, 1/alpha2)"}), folder, to="python")[0])
    )
    integrated = _seconds(lambda: weibull["availability"](*rates[:, :WEIBULL_POINTS])) * POINTS / WEIBULL_POINTS
    yield "| availability of series_standby | per point | times faster | target |"
    yield "| --- | --- | --- | --- |"
    yield f"| `numpy.linalg.solve`, matrices already built | {baseline * 1e9 / POINTS:.0f} ns | 1 | |"
    yield f"| generated Python | {python * 1e9 / POINTS:.0f} ns | {baseline / python:.0f} | 10 |"
    yield f"| generated C, `gcc -O2` | {c * 1e9 / POINTS:.1f} ns | {baseline / c:.0f} | 50 |"
    yield f"| generated Python, Weibull repair time | {integrated * 1e6 / POINTS:.0f} µs | | |"
