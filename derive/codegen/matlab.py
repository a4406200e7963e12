"""Writes a model's measures as one function file, for MATLAB and GNU Octave."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

from derive.codegen.language import Language, default_value, one_line
from derive.codegen.measure_nodes import general_clocks, scalar_nodes
from derive.codegen.names import ascii_name, distinct_names, identifier, matlab_name
from derive.graph.nodes import Node
from derive.graph.routine import Routine
from derive.solution import Solution
from derive.solvers.runtime.constants import _FEW_ROUNDINGS
from derive.templating import Templates

# What a field cannot be called.
_KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "do", "else", "elseif", "end", "endfor", "endfunction"),
    *("endif", "endswitch", "endwhile", "for", "function", "global", "if", "otherwise", "parfor", "persistent"),
    *("return", "spmd", "switch", "try", "until", "unwind_protect", "while"),
}
_LONGEST_FIELD = 63
# Both branches of a choice are computed, so these functions may get a negative argument. That would be an error in
# MATLAB, or give a complex number on which other functions fail.
_OF_NONNEGATIVES = {"log": "log", "sqrt": "sqrt", "lgamma": "gammaln", "digamma": "psi"}


def _fields(names: Iterable[str]) -> dict[str, str]:
    """Map names to valid and distinct fields of a struct."""
    fields = distinct_names(names, _KEYWORDS.__contains__, ascii_name)
    return {name: field if len(field) <= _LONGEST_FIELD else identifier(name) for name, field in fields.items()}


def _matrix(rows: Iterable[Iterable[int]]) -> str:
    """Return a matrix literal, with 1 added to each entry, since MATLAB counts from 1."""
    return "[" + "; ".join(" ".join(str(k + 1) for k in row) for row in rows) + "]"


class _Matlab(Language):
    """The syntax of MATLAB, with elementwise operations. The parameters are the fields of the struct `p`."""

    operators: ClassVar = {"add": " + ", "subtract": " - ", "multiply": " .* ", "divide": " ./ "}
    item = "{}{{{}}}"
    first_index = 1
    remainder = "mod({}, 1)"
    functions: ClassVar = {
        **{name: f"{name}({{}})" for name in ("abs", "exp", "expm1", "erfc")},
        **{op: f"{name}(derive_nonnegative({{}}))" for op, name in _OF_NONNEGATIVES.items()},
        **{name: f"{{}}.{name}({{}})" for name in ("pdf", "cdf", "sf")},
        "lowest": "{}.low",
        "median": "{}.median",
        "highest": "derive_where(isfinite({0}.high), {0}.high, {0}.median)",
        "power": "derive_power({}, {})",
        "where": "derive_where({}, {}, {})",
        "finite": "derive_finite({})",
        "pi": "pi",
        "convolve": "derive_convolve({}, {}, {})",
        "gap": "derive_gap({}, {})",
        "infinity": "Inf",
        "unbounded": "Inf",
        "undefined": "NaN",
        "gamma_tail": "derive_incomplete_gamma({}, {}, true)",
        "gamma_head": "derive_incomplete_gamma({}, {}, false)",
    }
    fallbacks: ClassVar = {
        "gap": f"derive_where(abs(({{0}}) - ({{1}})) < {_FEW_ROUNDINGS} * abs({{0}}), 0, ({{0}}) - ({{1}}))",
        "finite": "derive_where(isfinite({0}), {0}, 0)",
        "power": "power({}, {})",
        **{op: f"{name}({{}})" for op, name in _OF_NONNEGATIVES.items()},
    }

    def __init__(self, fields: Mapping[str, str], runtime: str) -> None:
        super().__init__(runtime)
        self.fields = fields

    def input(self, node: Node) -> str:
        return f"p.{self.fields[node.data[1]]}"

    def captured(self, node: Node, position: int) -> str:
        return f"c{{{position + 1}}}"

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression};"

    def assign_results(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        # Inside braces a space may separate elements, so each operand is bracketed.
        cells = "{" + ", ".join(f"({operand})" for operand in operands) + "}"
        if step.op == "propagate":
            groups, places = step.data
            shape = ", ".join(map(_matrix, ([groups], places, routine.matrix_entries[step])))
            return f"{variable} = derive_propagate({shape}, {cells});"
        body = f"@derive_{self.body_name(step, routine)}"
        flags = self.integration_flags(step)
        return f"{variable} = derive_integrate({body}, {cells}, {step.data.results}, {flags});"


def _string(text: str) -> str:
    return "'" + one_line(text).replace("'", "''") + "'"


def matlab_function(solution: Solution, templates: Templates) -> str:
    """Return the content of a model's MATLAB file."""
    model = solution.model
    nodes = scalar_nodes(solution, "MATLAB")
    clocks = general_clocks(solution, nodes)
    fields = _fields([*model.parameters, *clocks])
    language = _Matlab(fields, templates.text("runtime.m.j2"))
    listing, _ = language.listing_of_nodes("measures", list(nodes.values()))
    return templates.render(
        "function.m.j2",
        name=matlab_name(model.name),
        title=one_line(model.title or model.name),
        parameters=[(fields[name], default_value(p, "NaN"), one_line(p.about)) for name, p in model.parameters.items()],
        clocks=[fields[name] for name in clocks],
        spellings=[(_string(name), _string(field)) for name, field in fields.items()],
        measures=list(_fields(nodes).values()),
        listing=listing,
        bodies=language.bodies,
        **language.checks(solution, "check", "({})", _string),
        used=language.used,
    )
