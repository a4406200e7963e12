"""Whole commands, as multiples of the time that importing SymPy takes."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import families

MODELS = Path(__file__).parent.parent / "models"
FORMULAS = Path(__file__).parent / "formulas"
TWO_AGES = Path(__file__).parent.parent / "tests" / "edges" / "two_ages.toml"
PAPERS = ("series_standby", "warm_cold_interchange", "warm_cold_interchange_kernel", "rest_markov", "correlated_rest")

_LAYERED = """
import runpy, sys, derive
model = derive.load(sys.argv[1])
result = derive.solve(model)
result["mtsf"].layered(), result["availability"].layered()
module = runpy.run_path(derive.build(model, sys.argv[2], to="python")[0])
module["mtsf"](), module["availability"]()
"""


def run_once(arguments: list[str | Path], status: int = 0) -> tuple[float, int]:
    """Return the seconds and megabytes of a Python process, which must end with this status."""
    # Compiled modules are cached, as they are for an installed package.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *arguments], **quiet, env=environment)
    _, ending, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ending) != status:
        raise SystemExit(f"{arguments} did not end with status {status}")
    return time.perf_counter() - start, usage.ru_maxrss // 1024


def _row(task: str, arguments: list[str | Path], target: str, repeats: int = 3) -> tuple[str, float]:
    """Each run is paired with an import just before it, so that a change in the machine's speed cancels."""
    runs = [(run_once(["-c", "import sympy"])[0], *run_once(arguments)) for _ in range(repeats)]
    ratio, seconds = (statistics.median(x / base for base, x, _ in runs), statistics.median(x for _, x, _ in runs))
    return f"| {task} | {seconds:.2f} s | {ratio:.1f} | {target} | {runs[-1][2]} MB |", seconds


def table(folder: Path) -> Iterator[str]:
    def file(family: str, size: int) -> Path:
        (folder / f"{family}{size}.toml").write_text(families.as_toml(getattr(families, family)(size)))
        return folder / f"{family}{size}.toml"

    yield "| task | time | in imports of SymPy | target | peak memory |"
    yield "| --- | --- | --- | --- | --- |"
    yield _row("`derive --help`", ["-m", "derive", "--help"], "")[0]
    for name in ("plant", "line", "degradation"):
        yield _row(f"show {name}", ["-m", "derive", "show", FORMULAS / f"{name}.toml"], "5", repeats=5)[0]
    for name in PAPERS:
        yield _row(f"build {name}", ["-m", "derive", "build", MODELS / f"{name}.toml", "-o", folder], "4", repeats=5)[0]
    for family, size in (("crew", 6), ("grid", 12), ("machines", 15)):
        yield _row(f"build {family} {size}", ["-m", "derive", "build", file(family, size), "-o", folder], "15")[0]
    search = ["-m", "derive", "optimize", TWO_AGES, "--min", "cost", "--over", "tau=100:600", "T=200:800"]
    yield _row("optimize two ages", search, "10", repeats=5)[0]
    yield _row("the same, with a constraint", [*search, "--where", "availability >= 0.992"], "10", repeats=5)[0]
    seconds = {}
    for family, size in (("grid", 30), ("spares", 200), ("spares", 2000)):
        row, seconds[size] = _row(
            f"layers and module, {family} {size}", ["-c", _LAYERED, file(family, size), folder], "100", repeats=1
        )
        yield row
    yield f"\nTen times the spares take {seconds[2000] / seconds[200]:.1f} times as long (target: at most 15)."
