"""Runs the commands `eval`, `sensitivity` and `simulate`, and prints their tables."""

from __future__ import annotations

import sys
from dataclasses import asdict

import derive
from derive.api import evaluation
from derive.cli.terminal import print_json, print_table, progress_bar, say
from derive.cli.wording import COMMAND_LINE

# A simulation gives no more digits than this.
_DIGITS_OF_AN_ESTIMATE = 6


def evaluate(
    model: derive.Model, digits: int | None, at: str | None, until: str | None, explain: bool, json: bool
) -> None:
    """Print the value of each measure. With `explain`, print the plan of the solution before the work begins."""
    if explain:
        plan = derive.solve(model).explain(at=at, until=until, digits=digits)
        print(plan, end="\n\n", file=sys.stderr if json else sys.stdout, flush=True)
    with progress_bar("Evaluating"):
        result = evaluation.evaluate(model, digits, at, until)
    for name, number in result.beyond_floats.items():
        say(f"warning: {name} is {number:g}, beyond the range of floating point; --digits gives it", aside=True)
    if not json:
        print_table([(name, x.text, f"({x.note})" if x.note else "") for name, x in result.values.items()])
        return
    print_json({name: value.number for name, value in result.values.items()})
    for name, value in result.values.items():
        if value.error_note:
            say(f"{name}: {value.error_note}", aside=True)


def sensitivity(model: derive.Model, measure: str, json: bool) -> None:
    """Print a measure's derivative and elasticity in each parameter. An entry with a note has no derivative."""
    with progress_bar("Differentiating"):
        entries = derive.sensitivity(model, measure)
    if json:
        data = {}
        for name, entry in entries.items():
            if entry.note:
                data[name] = asdict(entry) | {"derivative": None}
            else:
                data[name] = {"derivative": entry.derivative, "elasticity": entry.elasticity}
        print_json(data)
        return
    rows = [("parameter", " derivative", " elasticity")]
    for name, entry in entries.items():
        derivative = None if entry.note else entry.derivative
        rows.append((name, _signed(derivative), _signed(entry.elasticity)))
    print_table(rows)
    if note := evaluation.derivatives_note(model, measure):
        say(f"Clocks differ in age, so these are {note}.")


def _signed(value: float | None) -> str:
    """Return a number that starts with a minus sign or a space, so that a column lines up."""
    return " none" if value is None else f"{value: .8g}"


def simulate(
    model: derive.Model, seed: int, runs: int, confidence: float, at: str | None, until: str | None, json: bool
) -> None:
    """Print the estimate of each measure with its confidence interval, and why any measure has none."""
    # Imported late, so that `eval` does not wait for the reports and the code generators.
    from derive.api.commands import simulate_with_wording

    with progress_bar("Simulating") as progress:
        estimates = simulate_with_wording(
            model, COMMAND_LINE, seed=seed, runs=runs, confidence=confidence, progress=progress, at=at, until=until
        )
    if json:
        data = {name: asdict(entry) for name, entry in estimates.items()}
        for fields in data.values():
            if not fields["note"]:
                del fields["note"]
        print_json(data)
    else:
        rows = [("measure", "estimate", f"low ({confidence:.4g})", "high")]
        for name, entry in estimates.items():
            rows.append((name, _estimate_text(entry.estimate), _estimate_text(entry.low), _estimate_text(entry.high)))
        print_table(rows)
    for name, entry in estimates.items():
        if entry.note:
            say(f"{name}: {entry.note}.", aside=json)


def _estimate_text(value: float | None) -> str:
    return "-" if value is None else evaluation.decimal_text(value, _DIGITS_OF_AN_ESTIMATE)
