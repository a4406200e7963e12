"""The formulas that `derive show --any` prints, beside the ones derived by hand: their size, and their time."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

from benchmarks.builds import run_once
from benchmarks.indexed_sheets import size

FOLDER = Path(__file__).parent / "formulas" / "any_size"
BY_HAND = tomllib.loads((FOLDER / "by_hand.toml").read_text("utf-8"))


def _in_imports(arguments: list[str | Path]) -> str:
    """Return the median of some runs, each as a multiple of an import of SymPy just before it."""
    pairs = [(run_once(["-c", "import sympy"])[0], run_once(arguments)[0]) for _ in range(5)]
    return f"{statistics.median(seconds / base for base, seconds in pairs):.1f}"


def table() -> Iterator[str]:
    yield "| model | sizes | size, derive / by hand | time of those measures | time of all |"
    yield "| --- | --- | --- | --- | --- |"
    for name, entry in (BY_HAND | {"unreliable_server": {"any": "M,S", "measures": ["availability"]}}).items():
        of_all: list[str | Path] = ["-m", "derive", "show", FOLDER / f"{name}.toml", "--any", entry["any"]]
        of_those = [*of_all, *entry["measures"], "--json"]
        ours = size(json.loads(subprocess.run([sys.executable, *of_those], capture_output=True, check=True).stdout))
        sizes = f"{ours} / {size(entry)} = {ours / size(entry):.2f}" if name in BY_HAND else str(ours)
        yield f"| {name} | {entry['any']} | {sizes} | {_in_imports(of_those)} | {_in_imports(of_all)} |"
