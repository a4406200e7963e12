"""The formulas that `derive show` prints, beside the ones derived by hand: size, rounding, special cases, meanings."""

from __future__ import annotations

import json
import subprocess
import sys
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import sympy

import derive
from benchmarks.robustness import Point, magnification, missed_limits
from benchmarks.sheets import Sheet, size

ROOT = Path(__file__).parent.parent


def _by_hand(name: str) -> dict[str, Any]:
    return tomllib.loads((ROOT / "benchmarks" / "formulas" / name).read_text("utf-8"))


TEXTBOOK = _by_hand("by_hand.toml")
PAPER_SIZE = _by_hand("paper_size_by_hand.toml")
BY_HAND = TEXTBOOK | PAPER_SIZE


def point_of(model: derive.Model) -> Point:
    """Return a model's own values, and the means of its own laws."""
    explicit = model._explicit_model
    means = {name: explicit.value_of(clock.law.moment(1) or sympy.S.One) for name, clock in explicit.clocks.items()}
    values = {name: Fraction(x.p, x.q) for name, x in model.parameters.items()}
    return Point(values, {name: Fraction(float(mean or 1)) for name, mean in means.items()})


def probabilities_of(model: derive.Model) -> list[str]:
    """Return the parameters that choose a branch, each of which occurs as 1 - p."""
    explicit = model._explicit_model
    sums = {x for weight in explicit.dynamics() for x in explicit.expand(weight).atoms(sympy.Add)}
    return [name for name in model.parameters if 1 - sympy.Symbol(name) in sums]


def worst_magnification(sheet: Sheet, point: Point) -> float:
    """Return the largest magnification at a point, and with each clock in turn thirty times as fast."""
    faster = (replace(point, means={**point.means, name: mean / 30}) for name, mean in point.means.items())
    return max(magnification(sheet, x) for x in (point, *faster))


def _shown(entry: Mapping[str, Any]) -> Sheet:
    command = [sys.executable, "-m", "derive", "show", ROOT / entry["model"], *entry["measures"], "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _row(name: str, entry: Mapping[str, Any], ours: Sheet) -> str:
    model = derive.load(ROOT / entry["model"])
    point = point_of(model)
    cells = [name, str(len(model.states)), f"{size(ours)} / {size(entry)} = {size(ours) / size(entry):.2f}"]
    cells.append(" / ".join(f"{worst_magnification(sheet, point):.3g}" for sheet in (ours, entry)))
    missed = [missed_limits(sheet, point, probabilities_of(model)) for sheet in (ours, entry)]
    cells.append(" / ".join(str(sum(map(bool, x.values()))) for x in missed) + f" of {len(missed[0])}")
    cells.append(f"{len(ours['meanings'])} of {len(ours['parts'])}")
    return f"| {' | '.join(cells)} |"


def table() -> Iterator[str]:
    yield "| model | states | size, derive / by hand | rounding | special cases missed | parts with a meaning |"
    yield "| --- | --- | --- | --- | --- | --- |"
    for title, entries in (("all textbook models", TEXTBOOK), ("all models of a paper's size", PAPER_SIZE)):
        sheets = {name: _shown(entry) for name, entry in entries.items()}
        yield from (_row(name, entry, sheets[name]) for name, entry in entries.items())
        ours, by_hand = (sum(map(size, x.values())) for x in (sheets, entries))
        yield f"| {title} | | {ours} / {by_hand} = {ours / by_hand:.2f} | | | |"
