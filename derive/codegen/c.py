"""Writes a model's measures as one header file, for C99 and C++11 onwards."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from typing import ClassVar, NamedTuple

from derive.codegen.formula_listing import FormulaListing, formula_listing
from derive.codegen.language import Language, default_value, filled, measure_comment, one_line
from derive.codegen.measure_nodes import general_clocks, measure_groups, scalar_nodes
from derive.codegen.names import ascii_name, c_name, digest, distinct_names, reserved
from derive.graph.nodes import Node
from derive.graph.routine import Routine
from derive.solution import Solution
from derive.solvers.runtime.constants import _FEW_ROUNDINGS
from derive.templating import Templates

# What the standard headers may define as a macro without arguments.
_MACRO = re.compile(
    r"I|[A-Z][A-Z0-9]{2,}|(?:M|FP|MB|[A-Z]{3,})_[A-Z0-9_]*[A-Z0-9]|FD_SETSIZE"
    r"|M_(?:E|LOG2E|LOG10E|LN2|LN10|PI|PI_2|PI_4|1_PI|2_PI|2_SQRTPI|SQRT2|SQRT1_2)(?:l|f|f\d+x?)"
)
# The header uses these names itself, after the model's prefix.
_OWN_NAMES = ("parameters", "defaults", "check", "law")
#: The functions that a formula may call, whose names its variables cannot have.
MATH_FUNCTIONS = ("exp", "expm1", "log", "log1p", "sqrt", "erfc", "lgamma", "tgamma", "pow", "fabs", "fmod", "isfinite")


class _C(Language):
    """The syntax of C. The parameters are the fields of a struct, to which `p` points."""

    absolute = "fabs({})"
    remainder = "fmod({}, 1.0)"
    functions: ClassVar = {
        **{name: f"{name}({{}})" for name in ("exp", "expm1", "log", "log1p", "sqrt", "erfc", "lgamma")},
        "abs": "fabs({})",
        "gamma": "tgamma({})",
        "gap": "derive_gap({}, {})",
        "undefined": "NAN",
        "unbounded": "INFINITY",
        **{name: f"{{0}}.{name}({{1}}, {{0}}.data)" for name in ("pdf", "cdf", "sf")},
        "lowest": "{}.low",
        "median": "{}.median",
        "highest": "(isfinite({0}.high) ? {0}.high : {0}.median)",
        "power": "pow({}, {})",
        "where": "({} ? {} : {})",
        "finite": "derive_finite({})",
        "digamma": "derive_digamma({})",
        "convolve": "derive_convolve({}, {}, {})",
        "infinity": "INFINITY",
        "pi": "3.141592653589793",
        "gamma_tail": "derive_incomplete_gamma({}, {}, 1)",
        "gamma_head": "derive_incomplete_gamma({}, {}, 0)",
    }
    fallbacks: ClassVar = {
        "gap": f"(fabs(({{0}}) - ({{1}})) < {_FEW_ROUNDINGS} * fabs({{0}}) ? 0 : ({{0}}) - ({{1}}))",
        "finite": "(isfinite({0}) ? {0} : 0)",
    }

    def __init__(self, prefix: str, fields: Mapping[str, str], runtime: str) -> None:
        super().__init__(runtime)
        self.prefix = prefix
        self.fields = fields
        #: What the function that is being printed calls the parameters. An integrand calls them `p`.
        self.pointer = "p"

    def input(self, node: Node) -> str:
        return f"p->{self.fields[node.data[1]]}"

    def captured(self, node: Node, position: int) -> str:
        return self.input(node) if node.op == "input" else f"c[{position}]"

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression};"

    def assign_results(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        if step.op == "propagate":
            groups, places = step.data
            wanted = routine.matrix_entries[step]
            count = len(wanted)
            numbers = [*groups, *(k for pair in (*places, *wanted) for k in pair)]
            shape = f"static const int {variable}_shape[] = {{{', '.join(map(str, numbers))}}};\n    "
            sizes = f"{len(groups)}, {len(places)}, {count}"
            call = f"derive_propagate({sizes}, {variable}_shape, {variable}_in, {variable});"
        else:
            operands = [_captured(*pair) for pair in zip(routine.operands(step), operands, strict=True)] or ["0"]
            count = step.data.results
            shape = ""
            body = f"{self.prefix}__{self.body_name(step, routine)}"
            settings = step.args[-1].data if step.op == "trapezoid" else f"{count}, {self.integration_flags(step)}"
            pointer = "p" if step.scope else self.pointer
            call = f"derive_{step.op}({body}, {pointer}, {variable}_in, {settings}, {variable});"
        return f"{shape}double {variable}[{count}], {variable}_in[] = {{{', '.join(operands)}}};\n    {call}"


def _captured(node: Node, text: str) -> str:
    """Return an element of the array of values that an integrand reads.

    Parameters reach an integrand through `p`, so a 0 only keeps their places. C++ takes no bool for a double.
    """
    if node.op == "input":
        return "0"
    return f"(double)({text})" if node.op in ("less", "negligible") else text


def comment_text(text: str) -> str:
    """Return text that is safe in a comment: with no comment marks and no trigraphs."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", one_line(text))


def _string(text: str) -> str:
    """Return a C string literal, with octal escapes for all but plain ASCII."""
    plain = set(range(ord(" "), ord("~") + 1)) - set(b'"\\?')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in one_line(text).encode()) + '"'


def is_reserved_name(name: str) -> bool:
    """Tell whether a name is a keyword of C or C++, or may be a macro."""
    return name in reserved("c_keywords") or bool(_MACRO.fullmatch(name))


def c_prefix(model_name: str) -> str:
    """Return the prefix of a model's identifiers. It is never `derive`, which the runtime's functions have."""
    name = c_name(model_name)
    return "derive_model" if name == "derive" else name


class _Formula(NamedTuple):
    """A measure's formula in the header."""

    meaning: str
    #: The assignment of each parameter to a variable of its own.
    variables: Sequence[str]
    listing: FormulaListing


def _formulas(
    solution: Solution, language: _C, names: Mapping[str, str], is_reserved_field: Callable[[str], bool]
) -> dict[str, _Formula]:
    """Return the formulas of the measures that have one, by the names of their functions."""

    def is_reserved(name: str) -> bool:
        return is_reserved_field(name) or name in MATH_FUNCTIONS or name == "given"

    parameters = solution.model.parameters
    variables = distinct_names(parameters, is_reserved, ascii_name)
    inputs = {name: f"given->{field}" for name, field in language.fields.items()} | variables
    formulas = {}
    language.pointer = "given"
    for measure, name in names.items():
        formula = solution.compiled.get(measure)
        if formula:
            listing = formula_listing(solution, language, [formula], inputs, is_reserved, ascii_name)
            assignments = [
                f"{variables[key]} = given->{language.fields[key]}" for key in listing.inputs if key in variables
            ]
            formulas[name] = _Formula(comment_text(measure_comment(solution, measure)), assignments, listing)
    language.pointer = "p"
    return formulas


def c_header(solution: Solution, templates: Templates) -> str:
    """Return the content of a model's C header."""
    model = solution.model
    nodes = scalar_nodes(solution, "C")
    clocks = general_clocks(solution, nodes)
    prefix = c_prefix(model.name)
    keywords = reserved("c_keywords")
    types = ("derive_law",) if clocks else ()

    def is_reserved_field(name: str) -> bool:
        return is_reserved_name(name) or name in types

    def is_reserved_function(name: str) -> bool:
        return name in _OWN_NAMES or f"{prefix}_{name}" in keywords

    measures = list(nodes)
    fields = distinct_names([*model.parameters, *clocks], is_reserved_field, ascii_name)
    names = distinct_names(measures, is_reserved_function, ascii_name)
    language = _C(prefix, fields, templates.text("runtime.h.j2"))
    groups = measure_groups(solution, nodes)
    # The templates of earlier releases have no place for formulas.
    marks = {"header.h.j2": "formula.listing", "runtime.h.j2": "derive_trapezoid"}
    is_old = any(starmap(templates.users_copy_lacks, marks.items()))
    formulas = {} if is_old else _formulas(solution, language, names, is_reserved_field)
    is_runtime_first = (
        bool(clocks or language.bodies)
        or any("derive_" in _C.functions.get(op, "") for op in language.used)
        or "propagate" in language.used
    )
    listings = [
        language.listing_of_nodes(f"solve_for_{names[next(iter(group))]}", list(group.values()))[0] for group in groups
    ]
    return templates.render(
        "header.h.j2",
        example=names.get("availability") or names[measures[0]],
        prefix=prefix,
        digest=digest(model.name),
        title=comment_text(model.title or model.name),
        parameters=[
            (fields[name], default_value(p, "NAN"), comment_text(p.about)) for name, p in model.parameters.items()
        ],
        clocks=[fields[name] for name in clocks],
        routines=[
            (listing, [(names[name], comment_text(measure_comment(solution, name))) for name in group])
            for listing, group in zip(listings, groups, strict=True)
        ],
        formulas=formulas,
        is_runtime_first=is_runtime_first,
        comment=comment_text,
        filled=filled,
        bodies=language.bodies,
        **language.checks(solution, "check", "({})", _string),
        used=language.used,
    )
