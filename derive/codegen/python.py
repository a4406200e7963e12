"""Writes a model's measures as a standalone Python module that computes with NumPy."""

from __future__ import annotations

import contextlib
import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from derive.codegen.language import Language, Listing, default_value, measure_comment, one_line
from derive.codegen.measure_nodes import general_clocks, measure_groups
from derive.codegen.names import distinct_names
from derive.codegen.runtime_source import IMPORTED, chain_source, gsmp_source, runtime_for
from derive.errors import TooLargeError
from derive.graph.nodes import Node
from derive.graph.routine import Routine
from derive.model.measures import Question, When
from derive.solution import Solution
from derive.solvers.results import each_on_its_own
from derive.solvers.runtime.constants import SPECIAL
from derive.solvers.scalar.evaluator import block_size
from derive.templating import Templates

if TYPE_CHECKING:
    from derive.solvers.runtime.sparse.chains import _Chain
    from derive.solvers.runtime.time_stepping.gsmp import _Gsmp

# A module is made for arrays of about this many points.
_USUAL_POINTS = 10_000
# The docstrings of the functions of time that are not measures of the model.
_FUNCTIONS_OF_TIME = {
    "reliability": "The probability of no failure up to time t.",
    "unreliability": "The probability of a failure by time t.",
    "interval_availability": "The mean availability over (0, t].",
}
# A measure's function with one of these names gets an underscore, as in the first release.
_BUILT_INS = {
    *("all", "complex", "float", "getattr", "hasattr", "int", "len", "map", "max", "min", "range", "reversed"),
    *("slice", "sorted", "str", "zip", "RuntimeWarning", "ValueError"),
}


class _Python(Language):
    """The syntax of Python with NumPy. The parameters are arguments of each routine."""

    variable = "_{}"
    absolute = "np.abs({})"
    remainder = "np.mod({}, 1)"
    functions: ClassVar = {
        **{name: f"np.{name}({{}})" for name in ("abs", "exp", "expm1", "log", "sqrt")},
        **{op: f"special.{name}({'{}, {}' if op.startswith('gamma') else '{}'})" for op, name in SPECIAL.items()},
        **{name: f"{{}}.{name}({{}})" for name in ("pdf", "cdf", "sf")},
        "lowest": "{}.support()[0]",
        "median": "{}.ppf(0.5)",
        "highest": "_highest({})",
        "power": "np.power({}, {})",
        "where": "np.where({}, {}, {})",
        "finite": "_finite({})",
        "convolve": "_convolve({}, {}, {})",
        "gap": "_gap({}, {})",
        "laplace": "_laplace({}, {})",
        "known": "_known({}, {}, {}, {})",
        "infinity": "np.inf",
        "unbounded": "np.inf",
        "undefined": "np.nan",
        "pi": "np.pi",
    }

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__()
        self.names = names
        #: The module's variable for each sparse chain, and for each generalised semi-Markov process.
        self.chains: dict[_Chain, str] = {}
        self.gsmps: dict[_Gsmp, str] = {}

    def input(self, node: Node) -> str:
        return self.names[node.data[1]]

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression}"

    def assign_results(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        if step.op == "propagate":
            groups, places = step.data
            shape = f"{list(groups)}, {list(places)}, {routine.matrix_entries[step]}"
            return f"{variable} = _propagate({shape}, [{', '.join(operands)}])"
        if step.op == "renew":
            chain, mode, has_derivatives = step.data
            name = self.chains.setdefault(chain, f"_chain{len(self.chains) + 1}")
            return f"{variable} = _renew({name}, {mode!r}, {has_derivatives}, [{', '.join(operands)}])"
        if step.op in ("age", "march"):
            gsmp, mode = step.data
            name = self.gsmps.setdefault(gsmp, f"_gsmp{len(self.gsmps) + 1}")
            return f"{variable} = _{step.op}({name}, {mode!r}, [{', '.join(operands)}])"
        captured_count = len(routine.bodies[step].inputs) - 1
        captured = ", ".join(operands[:captured_count])
        if step.op == "integrate":
            last = f"{not step.scope}, {step.data.paired}"
        else:
            last = f"[{', '.join(operands[captured_count:])}]"
        return f"{variable} = _{step.op}(_{self.body_name(step, routine)}, [{captured}], {last})"


@dataclass(frozen=True)
class _Function:
    """A public function of the module, which returns one output of a routine."""

    name: str
    doc: str
    routine: str
    #: The position of the measure among the routine's outputs.
    position: int
    #: How many points the routine computes at once.
    block: int
    #: Whether the first argument is the time.
    timed: bool


def _printed_groups(
    solution: Solution, language: _Python, groups: Sequence[tuple[dict[str, Node], str]]
) -> tuple[list[Listing], list[_Function]]:
    """Return a routine for each group of measures, and a public function for each measure."""
    names_and_docs = [_name_and_doc(solution, name, when) for group, when in groups for name in group]
    names = _public_names([name for name, _ in names_and_docs])
    listings: list[Listing] = []
    functions: list[_Function] = []
    for group, when in groups:
        listing, routine = language.listing_of_nodes(f"routine{len(listings) + 1}", list(group.values()))
        listings.append(listing)
        for position in range(len(group)):
            name = names[len(functions)]
            _, doc = names_and_docs[len(functions)]
            functions.append(_Function(name, doc, listing.name, position, block_size(routine), when != "long run"))
    return listings, functions


def _runtime(language: _Python, has_laws: bool, functions: Sequence[_Function]) -> tuple[list[str], list[str]]:
    """Return the imports and the definitions that the printed routines need, with the data of their processes."""
    needed = [*language.used, "in_blocks", "number", "require"]
    if has_laws:
        needed.append("law")
    if language.chains:
        needed.append("unpacked")
    if language.gsmps:
        needed.append("Gsmp")
    imports, definitions = runtime_for(needed, [function.name for function in functions])
    definitions += [chain_source(name, chain) for chain, name in language.chains.items()]
    definitions += [gsmp_source(name, gsmp) for gsmp, name in language.gsmps.items()]
    return imports, definitions


def python_module(solution: Solution, templates: Templates) -> str:
    """Return the content of a model's Python module."""
    model = solution.model
    nodes = _nodes(solution, "long run")
    clocks = general_clocks(solution, nodes)
    # What the public functions call each argument, and what the routines call it.
    keywords = distinct_names([*model.parameters, *clocks], keyword.iskeyword)
    inner = distinct_names([*keywords, "t"], lambda name: keyword.iskeyword(name) or name in IMPORTED)
    language = _Python(inner)
    long_run_groups = [(group, "long run") for group in measure_groups(solution, nodes)]
    timed_groups = _groups_in_time(solution)
    listings, functions = _printed_groups(solution, language, long_run_groups + timed_groups)
    defaults = {name: default_value(parameter, "None") for name, parameter in model.parameters.items()}
    checks = language.checks(solution, "conditions", "np.asarray({})", one_line)
    imports, runtime = _runtime(language, bool(clocks), functions)
    # A user's copy of the first release's template has no place for more imports.
    if templates.users_copy_lacks("module.py.j2", "imports"):
        runtime = [*imports, *runtime]
    return templates.render(
        "module.py.j2",
        arguments=[(keywords[name], inner[name], name in clocks, defaults.get(name, "None")) for name in keywords],
        abouts=[(keywords[name], _in_docstring(p.about)) for name, p in model.parameters.items() if p.about],
        functions=functions,
        timed={function.routine for function in functions if function.timed},
        listings=listings,
        bodies=language.bodies,
        **checks,
        title=_in_docstring(model.title or model.name),
        has_time=bool(timed_groups),
        is_large=False,  # The first release's template asks for this.
        is_sparse=bool(language.chains),
        has_ages="age" in language.used,
        imports=imports,
        special=bool(language.used & SPECIAL.keys()),
        warns=bool(language.used & {"integrate", "invert", "renew", "age"}),
        literal=repr,
        runtime=runtime,
    )


def _nodes(solution: Solution, when: When) -> dict[str, Node]:
    """Return the graph node of each measure that can be computed in the long run, at a time, or up to a time."""

    def nodes(questions: Mapping[str, Question]) -> dict[str, Node]:
        return {name: solution.numbers.dispatcher.node(question, _USUAL_POINTS) for name, question in questions.items()}

    return each_on_its_own(solution.measures.questions(when), nodes)[0]


def _groups_in_time(solution: Solution) -> list[tuple[dict[str, Node], str]]:
    """Return the functions of time in groups, each of which is computed by one routine."""
    at: dict[str, Node] = {}
    until: dict[str, Node] = {}
    with contextlib.suppress(TooLargeError):
        at = _nodes(solution, "at")
        until = _nodes(solution, "until")
    questions = solution.measures.questions("at")
    passages = {name: at.pop(name) for name in list(at) if questions[name].has_passage}
    return [(group, when) for group, when in ((passages, "at"), (at, "at"), (until, "until")) if group]


def _name_and_doc(solution: Solution, name: str, when: str) -> tuple[str, str]:
    """Return the preferred name and the docstring of a measure's function."""
    if name not in solution.measures.written:
        return name, _FUNCTIONS_OF_TIME[name]
    suffix = {"long run": "", "at": ", at time t", "until": ", accumulated over (0, t]"}[when]
    function = name if when == "long run" else f"{name}_{when}"
    return function, f"{name} = {_in_docstring(measure_comment(solution, name))}{suffix}."


def _public_names(names: Sequence[str]) -> list[str]:
    """Add underscores to names that are reserved or would repeat. The user's measures come first, and keep theirs."""
    taken: list[str] = []
    for name in names:
        while keyword.iskeyword(name) or name in _BUILT_INS or name in IMPORTED or name in taken:
            name += "_"
        taken.append(name)
    return taken


def _in_docstring(text: str) -> str:
    return one_line(text).replace("\\", "\\\\").replace('"', '\\"')
