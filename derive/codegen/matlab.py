"""Writes a model's measures as one function file, for MATLAB and GNU Octave."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import starmap
from typing import ClassVar, NamedTuple

from derive.codegen.formula_listing import FormulaListing, formula_listing
from derive.codegen.language import ATOM, Language, Listing, Text, default_value, filled, one_line
from derive.codegen.measure_nodes import function_of_time, general_clocks, require_scalar, scalar_nodes, split_passages
from derive.codegen.names import ascii_name, distinct_names, identifier, matlab_name
from derive.errors import TooLargeError
from derive.graph.nodes import SOLVERS, Node, ancestors
from derive.graph.routine import Routine
from derive.model.measures import Question, When
from derive.solution import Solution
from derive.solvers.dispatch import Dispatcher
from derive.solvers.runtime.constants import _FEW_ROUNDINGS
from derive.templating import Templates, public_constants

# What a field cannot be called.
KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "do", "else", "elseif", "end", "endfor", "endfunction"),
    *("endif", "endswitch", "endwhile", "for", "function", "global", "if", "otherwise", "parfor", "persistent"),
    *("return", "spmd", "switch", "try", "until", "unwind_protect", "while"),
}
_LONGEST_FIELD = 63
_LONGEST_ROUTINE = _LONGEST_FIELD - len("derive_")
# A variable of a formula cannot have the name of what the formula calls or returns.
_CALLED = {
    *("abs", "exp", "expm1", "erfc", "log", "log1p", "max", "sqrt", "gammaln", "psi", "mod", "isfinite"),
    *("pi", "Inf", "NaN", "true", "false", "measures", "holds", "varargin"),
}
# Both branches of a choice are computed, so these functions may get a negative argument. That would be an error in
# MATLAB, or give a complex number on which other functions fail.
_OF_NONNEGATIVES = {"log": "log", "sqrt": "sqrt", "lgamma": "gammaln", "digamma": "psi"}


def struct_fields(names: Iterable[str]) -> dict[str, str]:
    """Map names to valid and distinct fields of a struct."""
    fields = distinct_names(names, KEYWORDS.__contains__, ascii_name)
    return {name: field if len(field) <= _LONGEST_FIELD else identifier(name) for name, field in fields.items()}


def _matrix(rows: Iterable[Iterable[int]]) -> str:
    """Return a matrix literal, with 1 added to each entry, since MATLAB counts from 1."""
    return "[" + "; ".join(" ".join(str(k + 1) for k in row) for row in rows) + "]"


def _cells(operands: Iterable[str]) -> str:
    """Return a cell array. Inside braces a space may separate elements, so each operand is bracketed."""
    return "{" + ", ".join(f"({operand})" for operand in operands) + "}"


class _Matlab(Language):
    """The syntax of MATLAB, with elementwise operations. The parameters are the fields of the struct `p`."""

    operators: ClassVar = {"add": " + ", "subtract": " - ", "multiply": " .* ", "divide": " ./ "}
    item = "{}{{{}}}"
    first_index = 1
    power = "{} .^ {}"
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
        "gamma": "derive_gamma({})",
        "log1p": "log1p(max({}, -1))",
        "known": "derive_known({}, {}, {}, {})",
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
        cells = _cells(operands)
        if step.op == "propagate":
            groups, places = step.data
            shape = ", ".join(map(_matrix, ([groups], places, routine.matrix_entries[step])))
            return f"{variable} = derive_propagate({shape}, {cells});"
        body = f"@derive_{self.body_name(step, routine)}"
        if step.op != "integrate":
            count = len(routine.bodies[step].inputs) - 1
            others = {"trapezoid": operands[-1], "tabulate": _cells(operands[count:])}.get(step.op)
            others = others or f"{_cells(operands[count:])}, {step.data.results}"
            return f"{variable} = derive_{step.op}({body}, {_cells(operands[:count])}, {others});"
        flags = self.integration_flags(step)
        return f"{variable} = derive_integrate({body}, {cells}, {step.data.results}, {flags});"

    def expression(self, step: Node, routine: Routine, operands: Sequence[Text]) -> Text:
        if step.op == "laplace":
            return f"derive_laplace({operands[0][0]}, {operands[1][0]}, {step.args[0].data.results})", ATOM
        return super().expression(step, routine, operands)


def _string(text: str) -> str:
    return "'" + one_line(text).replace("'", "''") + "'"


class _Group(NamedTuple):
    """A routine that computes some fields of the result."""

    fields: list[str]
    listing: Listing


class _Formulas(NamedTuple):
    """The formulas of the measures that have one, and the careful routine for the same measures."""

    #: What the caller and the function call each parameter and law.
    arguments: Sequence[str]
    variables: Sequence[str]
    listing: FormulaListing
    careful: _Group


def _group(language: _Matlab, name: str, nodes: Mapping[str, Node]) -> _Group:
    return _Group(list(nodes), language.listing_of_nodes(name, list(nodes.values()))[0])


def _formulas(solution: Solution, language: _Matlab, measures: Sequence[str], careful: _Group) -> _Formulas:
    def is_reserved(name: str) -> bool:
        return name in KEYWORDS or name in _CALLED

    variables = distinct_names(language.fields, is_reserved, identifier)
    compiled = [formula for formula in map(solution.compiled.get, measures) if formula]
    listing = formula_listing(solution, language, compiled, variables, is_reserved, identifier)
    inputs = [name for name in variables if name in listing.inputs]
    return _Formulas(
        [f"p.{language.fields[name]}" for name in inputs], [variables[name] for name in inputs], listing, careful
    )


def _why_not_in_time(nodes: Iterable[Node]) -> str:
    """Return why the runtime cannot compute some functions of time, or no text."""
    steps = ancestors(nodes)
    if any(step.op in SOLVERS for step in steps):
        return "they need another solver"
    inversions = [step for step in steps if step.op == "invert"]
    variables = sum({step.data.variable.scope for step in inversions})
    in_transforms = ancestors(transform for step in inversions for transform in step.args[: step.data.results])
    if any(step.scope for step in inversions) or any(
        step.op in ("integrate", "propagate", "tabulate") and step.scope & variables for step in in_transforms
    ):
        return "they need integrals or matrix exponentials of complex numbers"
    return ""


def _in_time(solution: Solution, language: _Matlab, measures: Mapping[str, str]) -> tuple[list[_Group], list[str]]:
    """Return the routines for the values at a time, and a sentence for each kind that is left out."""
    program = Dispatcher(solution.planner, may_step=False).program
    groups: list[_Group] = []
    left_out: dict[str, None] = {}
    fields = set(measures.values())

    def nodes_when(when: When) -> dict[str, Node]:
        questions: dict[str, Question] = solution.measures.questions(when)
        require_scalar(solution, questions.values(), "MATLAB")
        return {name: program.node(question) for name, question in questions.items()}

    for when in ("at", "until"):
        try:
            for group in split_passages(solution, nodes_when(when), when):
                if reason := _why_not_in_time(group.values()):
                    raise TooLargeError(reason)
                named = {}
                for name, node in group.items():
                    # The field of a measure at a time begins as that of the measure does.
                    suffix = function_of_time(solution, name, when).removeprefix(name)
                    field = measures.get(name, name)[: _LONGEST_FIELD - len(suffix) - 1] + suffix
                    while field in fields:
                        field += "_"
                    fields.add(field)
                    named[field] = node
                groups.append(_group(language, f"solve_for_{next(iter(named))}"[:_LONGEST_ROUTINE], named))
        except TooLargeError as refusal:
            left_out[
                one_line(f"Values at a time that are not listed are left to the Python module: {refusal.cause}.")
            ] = None
    return groups, list(left_out)


def matlab_function(solution: Solution, templates: Templates) -> str:
    """Return the content of a model's MATLAB file."""
    # Imported late, since they load NumPy.
    from derive.solvers.runtime import filon, inversion

    model = solution.model
    nodes = scalar_nodes(solution, "MATLAB")
    clocks = general_clocks(solution, nodes)
    fields = struct_fields([*model.parameters, *clocks])
    language = _Matlab(fields | {"t": "t"}, templates.text("runtime.m.j2"))
    measures = struct_fields(nodes)
    # The templates of earlier releases have no place for formulas.
    marks = {"function.m.j2": "formulas.listing", "runtime.m.j2": "derive_trapezoid"}
    is_old = any(starmap(templates.users_copy_lacks, marks.items()))
    compiled = [] if is_old else [name for name in nodes if solution.compiled.get(name)]
    formulas = None
    if compiled:
        careful = _group(language, "solve_carefully", {measures[name]: nodes[name] for name in compiled})
        formulas = _formulas(solution, language, compiled, careful)
    others = _group(
        language, "solve_the_rest", {measures[name]: node for name, node in nodes.items() if name not in compiled}
    )
    in_time, left_out = ([], []) if is_old else _in_time(solution, language, measures)
    if in_time:
        fields["t"] = "t"
    return templates.render(
        "function.m.j2",
        name=matlab_name(model.name),
        title=one_line(model.title or model.name),
        parameters=[(fields[name], default_value(p, "NaN"), one_line(p.about)) for name, p in model.parameters.items()],
        clocks=[fields[name] for name in clocks],
        spellings=[(_string(name), _string(field)) for name, field in fields.items()],
        measures=list(measures.values()),
        formulas=formulas,
        others=others if others.fields else None,
        # The templates of earlier releases print this as the whole computation.
        listing=others.listing,
        in_time=in_time,
        left_out_in_time=left_out,
        filled=filled,
        bodies=language.bodies,
        **language.checks(solution, "check", "({})", _string),
        used=language.used,
        inversion=public_constants(inversion),
        filon=public_constants(filon),
    )
