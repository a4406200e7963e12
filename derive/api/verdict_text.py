"""The `Verdict` of a check against a published result, as text and as data for JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from derive.algebra.atoms import Expr
from derive.api.formula_text import TextStyle, printer_for
from derive.api.model import Model, locked_solution
from derive.errors import listed_in_words
from derive.printing.accuracy import TABULATED, decimal_text
from derive.studies.published import Comparison, Verdict
from derive.studies.trial_sizes import together

__all__ = ["ComparisonRow", "FormulaVerdict", "Verdict", "as_data", "formula_verdict", "table_rows", "title"]


class ComparisonRow(NamedTuple):
    """One published number beside ours, as the cells of a table."""

    at: str
    measure: str
    printed: str
    ours: str
    verdict: str


class FormulaVerdict(NamedTuple):
    """A published formula as an equation with those of its parts, and a few sentences on how it compares with ours."""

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
    point = next((x for x in verdict.comparisons if not x.agrees), verdict.comparisons[-1])
    with locked_solution(model) as solution:
        printer = printer_for(solution, style)
        lines = [printer.equation(f"{indent}printed {entry.measure}", entry.formula, style.width)]
        lines += [printer.equation(f"{indent}  {printer(name)}", value, style.width) for name, value in entry.parts]
        laws = "".join(f", {name}={solution.plain.law(law)}" for name, law in point.laws.items())
    if entry.when_text:
        lines.append(f"{indent}  for {entry.when_text}")
    if point.agrees:
        outcome = f"both give {point.ours:.12g}, and they are equal at every other point tried"
    elif point.sizes and point.printed.is_nan():
        outcome = f"it has no value, and ours is {point.ours:.12g}"
    else:
        outcome = f"it gives {float(point.printed):.12g}, and ours {point.ours:.12g}"
    sentences = [
        f"It {verb} at {_choices(choices)}."
        for verb, agrees in (("differs", False), ("agrees", True))
        if (choices := verdict.sizes_where(agrees))
    ]
    sentences.append(f"At {_assignments({**point.sizes, **point.values})}{laws} {outcome}.")
    return FormulaVerdict("\n".join(lines), " ".join(sentences))


def _choices(choices: Sequence[Mapping[str, Expr]]) -> str:
    """Return some choices of sizes, as `n = 1 and 2` or `(n, r) = (1, 1) and (2, 1)`."""
    return f"{together(choices[0])} = {listed_in_words(together(sizes.values()) for sizes in choices)}"


def _assignments(values: Mapping[str, Expr]) -> str:
    return ", ".join(f"{name}={float(value):.12g}" for name, value in values.items())


def as_data(model: Model, verdict: Verdict) -> dict[str, Any]:
    """Return a verdict with all its comparisons, in plain values. A published number stays a `Decimal`."""
    entry = verdict.entry
    comparisons = [
        {
            "measure": comparison.measure,
            "at": {name: float(x) for name, x in {**entry.settings, **comparison.sizes, **comparison.values}.items()},
            **({"sizes": {name: int(x) for name, x in comparison.sizes.items()}} if comparison.sizes else {}),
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
