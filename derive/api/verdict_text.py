"""The `Verdict` of a check against a published result, as text and as data for JSON."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from derive.algebra.atoms import Expr
from derive.api.formula_text import TextStyle, printer_for
from derive.api.model import Model, locked_solution
from derive.printing.accuracy import TABULATED, decimal_text
from derive.studies.published import Comparison, Verdict

__all__ = ["ComparisonRow", "FormulaVerdict", "Verdict", "as_data", "formula_verdict", "table_rows", "title"]


class ComparisonRow(NamedTuple):
    """One published number beside ours, as the cells of a table."""

    at: str
    measure: str
    printed: str
    ours: str
    verdict: str


class FormulaVerdict(NamedTuple):
    """A published formula as an equation, and a sentence on how it compares with ours."""

    equation: str
    outcome: str


def title(verdict: Verdict) -> str:
    """Return where a result was published, with the parameter values that it sets."""
    entry = verdict.entry
    return f"{entry.where} ({_assignments(entry.settings)})" if entry.settings else entry.where


def table_rows(verdict: Verdict) -> list[ComparisonRow]:
    """Return a row for each number of a published table."""
    return [_row(comparison) for comparison in verdict.comparisons]


def _row(comparison: Comparison) -> ComparisonRow:
    # Ours has at least one digit more than the published number, to show how that was rounded.
    digits = max(TABULATED, len(comparison.printed.as_tuple().digits) + 1)
    return ComparisonRow(
        at=_assignments(comparison.values),
        measure=comparison.measure,
        printed=f"{comparison.printed:g}",
        ours=decimal_text(comparison.ours, digits),
        verdict="agrees" if comparison.agrees else "differs",
    )


def formula_verdict(model: Model, verdict: Verdict, style: TextStyle, indent: str = "") -> FormulaVerdict | None:
    """Return the text of the verdict on a published formula, or None if a table was published."""
    entry = verdict.entry
    if entry.formula is None:
        return None
    (point,) = verdict.comparisons
    with locked_solution(model) as solution:
        printer = printer_for(solution, style)
        equation = printer.equation(f"{indent}printed {entry.measure}", entry.formula, style.width)
        laws = "".join(f", {name}={solution.plain.law(law)}" for name, law in point.laws.items())
    if point.agrees:
        outcome = f"both give {point.ours:.12g}, and they are equal at every other point tried"
    else:
        outcome = f"it gives {float(point.printed):.12g}, and ours {point.ours:.12g}"
    return FormulaVerdict(equation, f"At {_assignments(point.values)}{laws} {outcome}.")


def _assignments(values: Mapping[str, Expr]) -> str:
    return ", ".join(f"{name}={float(value):.12g}" for name, value in values.items())


def as_data(model: Model, verdict: Verdict) -> dict[str, Any]:
    """Return a verdict with all its comparisons, in plain values. A published number stays a `Decimal`."""
    entry = verdict.entry
    comparisons = [
        {
            "measure": comparison.measure,
            "at": {name: float(value) for name, value in {**entry.settings, **comparison.values}.items()},
            "laws": {name: str(law) for name, law in comparison.laws.items()},
            "printed": comparison.printed,
            "ours": comparison.ours,
            "agrees": comparison.agrees,
        }
        for comparison in verdict.comparisons
    ]
    return {
        "model": model.name,
        "where": entry.where,
        "disputed": entry.disputed or None,
        "agrees": verdict.agrees,
        "comparisons": comparisons,
    }
