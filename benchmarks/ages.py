"""Whole commands on models whose clocks differ in age."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.builds import MODELS
from benchmarks.families import as_toml
from benchmarks.large import evaluated


def _keys(clocks: dict[str, str], statuses: dict[Any, str], moves: list[tuple[Any, Any, str]]) -> dict[str, Any]:
    names = {state: f"S{k}" for k, state in enumerate(statuses)}
    return {
        "clocks": clocks,
        "states": {names[state]: status for state, status in statuses.items()},
        "transitions": {f"{names[a]} -> {names[b]}": label for a, b, label in moves},
    }


def two_shops(first: str, second: str) -> dict[str, Any]:
    """Four machines and three, each kind with its repairer. The system fails when five are broken."""
    states = list(product(range(5), range(4)))
    moves = [((i, j), (i + 1, j), f"{4 - i}/20") for i, j in states if i < 4]
    moves += [((i, j), (i, j + 1), f"{3 - j}/25") for i, j in states if j < 3]
    moves += [((i, j), (i - 1, j), "g") for i, j in states if i] + [((i, j), (i, j - 1), "h") for i, j in states if j]
    return _keys({"g": first, "h": second}, {x: "up" if sum(x) < 5 else "failed" for x in states}, moves)


def ageing_spares(life: str, repair: str) -> dict[str, Any]:
    """One unit works and ages, 18 wait as cold spares, and one is repaired at a time."""
    moves = [(k, k + 1, "f") for k in range(19)] + [(k + 1, k, "g") for k in range(19)]
    return _keys({"f": life, "g": repair}, {k: "up" if k < 19 else "failed" for k in range(20)}, moves)


def table(folder: Path) -> Iterator[str]:
    yield "| `derive eval` on | time | in imports of SymPy | target | peak memory |"
    yield "| --- | --- | --- | --- | --- |"
    for name, family, *laws in (
        ("two shops, Weibull and lognormal", two_shops, "weibull(2, 3)", "lognormal(1, 0.5)"),
        ("two shops, fixed and uniform", two_shops, "fixed(2)", "uniform(1, 4)"),
        ("two shops, fixed at 2 and 3.3", two_shops, "fixed(2)", "fixed(3.3)"),
        ("ageing spares, Weibull and lognormal", ageing_spares, "weibull(2, 4)", "lognormal(1, 0.5)"),
        ("ageing spares, Weibull and fixed", ageing_spares, "weibull(1.5, 4)", "fixed(3)"),
    ):
        (file := folder / "ages.toml").write_text(as_toml(family(*laws)))
        yield evaluated(name, [file], "10")
    yield evaluated("two_sources", [MODELS / "two_sources.toml"], "10")
    yield evaluated("two_sources, `--at 4.8`", [MODELS / "two_sources.toml", "--at", "4.8"], "")
