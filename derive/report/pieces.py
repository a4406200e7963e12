"""The pieces of `formulas.tex`, which an author's own manuscript takes by name: formulas, parts and equations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from derive.algebra.atoms import Expr, Named, Part
from derive.digraphs import reachable
from derive.graph.layers import Layered
from derive.printing.layout import Layout, one_display
from derive.report.sections.analysis import Analysis
from derive.report.sections.displays import Display, Displays, StoredFormula, safe_key, with_ending
from derive.report.sections.supplementary import SupplementarySection
from derive.solution import Solution

# The case of each ending of a key. A case has parts of its own, under the same letters as the general results.
_CASES = {"particular": "particular", "small": "small", "in_time": "in_time", "root": "in_time"}


def stored_formulas(solution: Solution, displays: Displays) -> dict[str, StoredFormula]:
    """Return the formulas of a full derivation by key, with one for each measure that has any."""
    formulas = dict(displays.formulas)
    for name in solution.model.measures:
        key = safe_key(name)
        if name == solution.model.complement_name:
            complement = Layered((), 1 - solution.measures.written["availability"])
            formulas[key] = StoredFormula(solution.latex.symbols.name(name), complement)
        elif key not in formulas and f"{key}.kernel" in formulas:
            formulas[key] = formulas[f"{key}.kernel"]
    return formulas


def laid_out(displays: Displays, stored: StoredFormula, with_parts: bool) -> str:
    """Return a formula as one piece of mathematics."""
    if not with_parts:
        stored = stored._replace(formula=Layered((), stored.formula.expression))
    return one_display(*Layout(displays.printer, displays.line).layered(*stored))


def parts_by_case(displays: Displays, formulas: Mapping[str, StoredFormula]) -> dict[str, list[str]]:
    """Return the definition of each part once: for the general results and their equations, and for the other cases."""
    parts: dict[str, dict[Expr, Expr]] = {"general": _parts_of_equations(displays)}
    for key, stored in formulas.items():
        case = next((_CASES[x] for x in key.rstrip("+").split(".")[1:] if x in _CASES), "general")
        for name, value in stored.formula.definitions:
            parts.setdefault(case, {}).setdefault(name, value)
    domains = {name: domain for stored in formulas.values() for name, domain in stored.formula.domains}
    layouts = {case: Layout(displays.printer, displays.line) for case in parts}
    return {
        case: _with_commas(list(map(str, layouts[case].definitions(x.items(), domains)))) for case, x in parts.items()
    }


def _parts_of_equations(displays: Displays) -> dict[Expr, Expr]:
    """Return the parts that the free terms of the renewal equations use."""
    definitions: dict[Expr, Expr] = {}
    used: set[Expr] = set()
    for equation in displays.shown:
        if isinstance(equation.name, Part):
            definitions.setdefault(equation.name, equation.values[-1])
        elif isinstance(equation.name, Named) and equation.name.kind in ("b", "b*", "q", "q*"):
            used |= equation.values[-1].atoms(Part)
    needed = set(reachable(used, lambda name: definitions[name].atoms(Part) if name in definitions else ()))
    return {name: value for name, value in definitions.items() if name in needed}


def _rows(displays: Iterable[Display]) -> list[str]:
    return _with_commas([row.latex for display in displays for row in display.rows])


def _with_commas(rows: Sequence[str]) -> list[str]:
    return [*(with_ending(row, ",") for row in rows[:-1]), *rows[-1:]]


def equations_by_name(content: Mapping[str, Any], supplementary: SupplementarySection | None) -> dict[str, list[str]]:
    """Return the rows of the kernel, of each measure's renewal equations, and of any differential equations."""
    analyses: Sequence[Analysis] = content["analyses"]
    equations = {x.label: _rows([x.relations, x.free_terms]) for x in analyses if x.relations}
    if entries := content["entries"]:
        equations.setdefault("kernel", _rows([entries.densities or entries.transforms]))
    if balances := content["any_size"] and content["any_size"].balances:
        equations["kernel"] = _rows(
            x for chain in balances for x in (*(y.display for y in chain.steps), chain.equations)
        )
    if supplementary:
        equations.setdefault("supplementary", _rows([supplementary.equations, supplementary.boundary_conditions]))
    return equations
