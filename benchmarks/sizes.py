"""The size of the formulas that `derive show` prints, beside that of the ones derived by hand."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
BY_HAND: dict[str, Any] = tomllib.loads((ROOT / "benchmarks" / "formulas" / "by_hand.toml").read_text("utf-8"))


def size(sheet: Mapping[str, Any]) -> int:
    """Count the names and numbers of some parts and measures, each left side included. `g.lst` is one name."""
    formulas = [*sheet["parts"].values(), *sheet["measures"].values()]
    return sum(1 + len(re.findall(r"[A-Za-z_][\w.]*|\d+", text)) for text in formulas)


def _shown(entry: Mapping[str, Any], *options: str) -> int:
    command = [sys.executable, "-m", "derive", "show", ROOT / entry["model"], *entry["measures"], "--json", *options]
    return size(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def table() -> Iterator[str]:
    yield "| model | single fractions | by hand | derive | derive / by hand |"
    yield "| --- | --- | --- | --- | --- |"
    totals = [0, 0, 0]
    for name, entry in BY_HAND.items():
        sizes = _shown(entry, "--fraction"), size(entry), _shown(entry)
        totals = [total + x for total, x in zip(totals, sizes, strict=True)]
        yield f"| {name} | {' | '.join(map(str, sizes))} | {sizes[2] / sizes[1]:.2f} |"
    yield f"| all | {' | '.join(map(str, totals))} | {totals[2] / totals[1]:.2f} |"
