"""The output of `build` and `show`."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import sympy

import derive
from derive.cli.terminal import line_width, print_json, progress_bar, say
from derive.errors import MismatchError, NoClosedFormError
from derive.formula.atoms import Expr, MatrixEntry, Named, Query
from derive.formula.layers import Layered
from derive.library.model import solution_of
from derive.model.grids import known_name
from derive.notation.latex import decimal_text
from derive.notation.layout import Layout, one_display
from derive.solution import Solution

# A longer formula is for the report.
_MOST_LINES = 8


def build(
    models: Sequence[derive.Model], output: Path, formats: Sequence[str], templates: Path | None, json: bool
) -> None:
    with progress_bar("Deriving") as progress:
        paths = derive.build(models, output, to=formats, templates=templates, progress=progress)
    if json:
        print_json({model.name: solution_of(model).numbers.known_values for model in models})
        return
    for model in models:
        solution = solution_of(model)
        say(solution.model.title or model.name)
        for name in solution.measures.written:
            print(f"\n{_summary(solution, name)}")
        print()
    print("\n".join(f"Wrote {path}" for path in paths))


def _summary(solution: Solution, name: str) -> str:
    """Return a measure's formula for arbitrary laws, that for the model's own if it differs, and its value."""
    written, blank = solution.measures.written[name], " " * len(name)
    plain, texts, refusals = solution.plain, [], list[str]()
    formulas = {written: list[str]()}
    if name == "unavailability":
        formulas = {1 - sympy.Symbol("availability"): []}
    elif isinstance(written, Query):
        formulas = {}
        for level in ("general", "particular"):
            try:
                found = solution.formulas.readable(written, level)
            except MismatchError:
                refusals = [f"{blank} = (a formula is left out: it does not hold at these values)"]
                continue
            if found is not None and not found.has(MatrixEntry):
                formulas[found] = plain.validity(solution.formulas.provisos(written, found), f"{blank}   ")
    for formula, validity in formulas.items():
        if (text := plain.equation(blank, formula, line_width())).count("\n") < _MOST_LINES:
            texts.append("\n".join([text, *validity]))
    texts = texts + refusals or [f"{blank} = (long: see the report, or `derive show`)"]
    value = solution.numbers.known_values.get(name)
    if value is None:
        texts.append(f"{blank}   (no number: a parameter has no value, or a clock no law)")
    elif math.isnan(value):
        texts.append(f"{blank}   (no number: it is undefined, or not real, at these values)")
    elif texts[-1].partition("\n")[0] != (last := f"{blank} = {decimal_text(value)}"):
        texts.append(last)
    return ("\n\n" if any("\n" in text for text in texts) else "\n").join(texts).replace(f"{blank} = ", f"{name} = ", 1)


def show(model: derive.Model, measure: str | None, level: Any, form: str, latex: bool) -> None:
    solution, texts = solution_of(model), []
    names = [known_name(measure, solution.measures.written, "measure")] if measure else list(solution.measures.written)
    for name in names:
        written, expression = solution.measures.written[name], solution.measures[name]
        # In a list of all measures, one that is built from others is clearest as it stands.
        as_it_stands = not measure and not written.has(Query)
        try:
            found = Layered((), written) if as_it_stands else solution.formulas.written_form(expression, level, form)
        except NoClosedFormError as error:
            if measure or (level == "general" and not solution.formulas.general):
                raise
            say(f"{name}: {error}", aside=True)
            continue
        if found.definitions and form == "best":
            say(f"As one fraction {name} is too long to read, so here is the layered form.", aside=True)
        provisos = () if as_it_stands else solution.formulas.provisos(expression, found)
        if latex:
            texts.append(one_display(Layout(solution.latex).layered(name, found, provisos)))
        else:
            texts.append("\n".join([_as_text(solution, name, found), *solution.plain.validity(provisos)]))
    print("\n\n".join(texts))


def _as_text(solution: Solution, name: str, formula: Layered) -> str:
    plain, model = solution.plain, solution.model
    shown: list[Expr] = [formula.expression, *(value for _, value in formula.definitions)]
    lines = [plain.equation(plain(part), value, line_width()) for part, value in formula.definitions]
    lines.append(plain.equation(name, formula.expression, line_width()))
    words = set(re.findall(r"\w+", "\n".join(lines)))
    for symbol, value in reversed(list(model.definitions.items())):
        if symbol in words:
            lines.append(plain.equation(f"  where {symbol}", value, line_width()))
            words |= {x.name for x in value.free_symbols}
    for number in sorted({int(entry.args[0]) for x in shown for entry in x.atoms(MatrixEntry)}):
        for (i, j), rate in solution.formulas.kernels.matrices[number - 1].entries.items():
            if rate != 0:
                entry = f"A{number}[{i.spelled(':')}, {j.spelled(':')}]"
                lines.append(plain.equation(f"  where {entry}", rate, line_width()))
    if formula.expression.has(Named) and not formula.definitions:
        lines.append("  where p[i>(k)>j] is the probability of going from i through k to j, mu[i>(k)]")
        lines.append("  the mean time in k on the way, and m[i] the mean time to regenerate from i;")
        lines.append("  a digit after p or mu marks paths cut at a failure, and i:2 is stage 2 of i")
    return "\n".join(lines)
