"""Writes a model's measures as a standalone Python module that computes with NumPy."""

from __future__ import annotations

import contextlib
import keyword
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from derive.codegen.formula_listing import FormulaListing, formula_listing
from derive.codegen.language import VARIABLE, Listing, default_value, filled, measure_comment, one_line
from derive.codegen.measure_nodes import function_of_time, general_clocks, measure_groups, split_passages
from derive.codegen.names import distinct_names
from derive.codegen.python_syntax import NumpySyntax, PlainFloatSyntax
from derive.codegen.runtime_source import HIDDEN, IMPORTED, chain_source, gsmp_source, helpers_in, runtime_for
from derive.errors import DeriveError, DeriveWarning, TooLargeError
from derive.graph.nodes import Node
from derive.graph.routine import schedule
from derive.model.measures import Question, When
from derive.model.records import Parameter
from derive.solution import Solution
from derive.solvers.results import each_on_its_own
from derive.solvers.runtime.constants import SPECIAL
from derive.solvers.scalar.evaluator import block_size
from derive.solvers.symbolic.sheets import Sheet
from derive.templating import Templates

if TYPE_CHECKING:
    from derive.codegen.any_size.module import SizedFormula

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
# The built-ins and the module that a formula for plain floats uses.
_FOR_FLOATS = ("abs", "float", "type", "math")


class _Formula(NamedTuple):
    """A measure's formula in the module."""

    #: In the report's letters. It stands in the public function if it is for plain floats, and else just before that.
    listing: FormulaListing
    #: The same as a routine for arrays, if the listing is for plain floats.
    for_arrays: Listing | None = None

    @property
    def is_for_floats(self) -> bool:
        return self.for_arrays is not None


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
    formula: _Formula | None = None
    #: Why a long-run measure has no formula here.
    why_no_formula: str = ""
    any_size: SizedFormula | None = None


def _printed_groups(
    solution: Solution, language: NumpySyntax, groups: Sequence[tuple[dict[str, Node], str]]
) -> tuple[list[Listing], list[_Function]]:
    """Return a routine for each group of measures, and a public function for each measure."""
    names_and_docs = [_name_and_doc(solution, name, when) for group, when in groups for name in group]
    names = _public_names([name for name, _ in names_and_docs])
    listings: list[Listing] = []
    functions: list[_Function] = []
    for group, when in groups:
        subject = names[len(functions)] + ("_and_others" if len(group) > 1 else "")
        while any(listing.name == f"solve_for_{subject}" for listing in listings):
            subject += "_"
        listing, routine = language.listing_of_nodes(f"solve_for_{subject}", list(group.values()))
        listings.append(listing)
        for position in range(len(group)):
            name = names[len(functions)]
            _, doc = names_and_docs[len(functions)]
            functions.append(_Function(name, doc, listing.name, position, block_size(routine), when != "long run"))
    return listings, functions


def _runtime(
    language: NumpySyntax, has_laws: bool, functions: Sequence[_Function], spellings: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Return the imports and the definitions that the printed routines need, with the data of their processes."""
    needed = [*language.used, "in_blocks", "number", "require"]
    if formulas := [function.formula for function in functions if function.formula]:
        needed.append("formula_first")
        if any(formula.is_for_floats for formula in formulas):
            needed += ["float64", "NO_VALUE"]
    if statements := _sized_statements(functions):
        needed += ["has_other_sizes", "at_each_point", *helpers_in(statements)]
    if has_laws:
        needed.append("law")
    if language.chains:
        needed.append("unpacked")
    if language.gsmps:
        needed.append("Gsmp")
    imports, definitions = runtime_for(needed, [function.name for function in functions], spellings)
    definitions += [chain_source(name, chain) for chain, name in language.chains.items()]
    definitions += [gsmp_source(name, gsmp) for gsmp, name in language.gsmps.items()]
    return imports, definitions


def _with_formula(
    solution: Solution,
    function: _Function,
    measure: str,
    language: NumpySyntax,
    floats: PlainFloatSyntax | None,
    keywords: Mapping[str, str],
) -> _Function:
    """Return a public function with its measure's formula, or with the reason why it has none."""
    formula = solution.compiled.get(measure)
    if formula is None:
        return replace(function, why_no_formula=one_line(solution.compiled.why_none(measure)))

    def is_reserved(name: str) -> bool:
        return keyword.iskeyword(name) or name in IMPORTED or name in _FOR_FLOATS

    if not (floats and floats.can_print(formula)):
        listing = formula_listing(solution, language, [formula], language.names, is_reserved, tests_ranges=False)
        return replace(function, formula=_Formula(listing))
    routine = schedule([formula.value, *formula.conditions])
    for_arrays = language.listing("", routine, list(map(language.input, routine.inputs)), is_frugal=True)
    listing = formula_listing(solution, floats, [formula], keywords, is_reserved)
    return replace(function, formula=_Formula(listing, for_arrays))


def _sized_statements(functions: Iterable[_Function]) -> list[str]:
    return [line for function in functions if function.any_size for line in function.any_size.statements]


def _for_any_size(solution: Solution, templates: Templates, only: str | None) -> tuple[Solution, Sheet] | None:
    """Return the formulas for the sizes that the model's file leaves open, with the solution that they belong to."""
    if not solution.model.report.any:
        return None
    # Imported late, since most models have no use for it.
    from derive.studies import any_size

    beginning = "the Python module is only for the model's sizes: "
    if templates.users_copy_lacks("module.py.j2", "any_size"):
        cause = f"{beginning}your module.py.j2 has no place for formulas for any size"
        warnings.warn(cause, DeriveWarning, stacklevel=2)
        return None
    try:
        return any_size.for_code(solution, solution.model.report.any, [only] if only else ())
    except DeriveError as error:
        warnings.warn(error.as_warning(beginning), stacklevel=2)
        return None


def _sized_formulas(derived: tuple[Solution, Sheet], clocks: Sequence[str]) -> Mapping[str, SizedFormula]:
    # Imported late, since it loads SymPy's printers of code.
    from derive.codegen.any_size.module import sized_formulas

    return sized_formulas(*derived, clocks)


def _lowest(solution: Solution, measures: Iterable[str], arguments: Iterable[str]) -> list[str]:
    """Return the lowest value of each argument at which the formulas are run, or None for a law."""
    lowest = next(filter(None, map(solution.compiled.get, measures))).lowest
    return [f"{lowest[name]:g}" if name in lowest else "None" for name in arguments]


def python_module(solution: Solution, templates: Templates, only: str | None = None) -> str:
    """Return the content of a model's Python module, or of one that has `only` one long-run measure."""
    derived = _for_any_size(solution, templates, only)
    if derived and not derived[1].sizes:
        # The sizes do not shape the diagram, so they are parameters of that solution.
        moved = {name: size for name, size in solution.model.sizes.items() if name in derived[0].model.parameters}
        return _module_text(derived[0], templates, only, None, moved)
    return _module_text(solution, templates, only, derived, {})


def _module_text(
    solution: Solution,
    templates: Templates,
    only: str | None,
    derived: tuple[Solution, Sheet] | None,
    moved: Mapping[str, Parameter],
) -> str:
    """Return a module with any formulas for any size that were `derived`. The `moved` sizes come last."""
    model = solution.model
    nodes = _nodes(solution, "long run")
    clocks = general_clocks(solution, nodes)
    if only:
        nodes = {only: solution.numbers.dispatcher.node(Question(solution.measures[only]), _USUAL_POINTS)}
    # What the public functions call each argument, and what the routines call it.
    keywords = distinct_names(sorted([*model.parameters, *clocks], key=moved.__contains__), keyword.iskeyword)
    inner = distinct_names(
        [*keywords, "t"], lambda name: keyword.iskeyword(name) or name in IMPORTED or bool(VARIABLE.fullmatch(name))
    )
    language = NumpySyntax(inner)
    long_run_groups = [(group, "long run") for group in measure_groups(solution, nodes)]
    timed_groups = [] if only else _groups_in_time(solution)
    listings, functions = _printed_groups(solution, language, long_run_groups + timed_groups)
    sized = _sized_formulas(derived, clocks) if derived else {}
    for k, measure in enumerate(name for group, _ in long_run_groups for name in group):
        functions[k] = replace(functions[k], any_size=sized.get(measure))
    statements = "".join(_sized_statements(functions))
    open_sizes = derived[1].sizes if derived and statements else ()
    sizes = distinct_names(open_sizes, lambda name: keyword.iskeyword(name) or name in keywords.values())
    # A user's name hides a built-in or a module, which is then imported under another name.
    taken = {*keywords.values(), *sizes.values(), *(function.name for function in functions)}
    spellings = {name: HIDDEN + name if name in taken else name for name in _FOR_FLOATS}
    if not templates.users_copy_lacks("module.py.j2", "formula.listing"):
        floats = None if clocks else PlainFloatSyntax(spellings.__getitem__)
        for k, measure in enumerate(name for group, _ in long_run_groups for name in group):
            functions[k] = _with_formula(solution, functions[k], measure, language, floats, keywords)
    defaults = {name: default_value(parameter, "None") for name, parameter in {**model.parameters, **moved}.items()}
    checks = language.checks(solution, "conditions", "np.asarray({})", one_line)
    needed = spellings if any(function.formula and function.formula.is_for_floats for function in functions) else {}
    imports, runtime = _runtime(language, bool(clocks), functions, needed)
    # A user's copy of the first release's template has no place for more imports.
    if templates.users_copy_lacks("module.py.j2", "imports"):
        runtime = [*imports, *runtime]
    return templates.render(
        "module.py.j2",
        arguments=[(keywords[name], inner[name], name in clocks, defaults.get(name, "None")) for name in keywords],
        abouts=[(keywords[name], _in_docstring(p.about)) for name, p in model.parameters.items() if p.about],
        sizes={spelling: int(model.sizes[name].value or 0) for name, spelling in sizes.items()},
        functions=functions,
        timed={function.routine for function in functions if function.timed},
        listings=listings,
        bodies=language.bodies,
        **checks,
        title=_in_docstring(model.title or model.name),
        spellings=spellings,
        lowest=_lowest(solution, nodes, keywords) if any(function.formula for function in functions) else [],
        filled=filled,
        has_time=bool(timed_groups),
        is_large=False,  # The first release's template asks for this.
        is_sparse=bool(language.chains),
        has_ages="age" in language.used,
        imports=imports,
        special=bool(language.used & SPECIAL.keys()) or "special." in statements,
        warns=bool(language.used & {"integrate", "invert", "renew", "age"})
        or bool(statements and "warnings.warn" in "".join(runtime)),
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
    by_time: dict[When, dict[str, Node]] = {"at": at, "until": until}
    return [(group, when) for when, nodes in by_time.items() for group in split_passages(solution, nodes, when)]


def _name_and_doc(solution: Solution, name: str, when: str) -> tuple[str, str]:
    """Return the preferred name and the docstring of a measure's function."""
    if name not in solution.measures.written:
        return name, _FUNCTIONS_OF_TIME[name]
    suffix = {"long run": "", "at": ", at time t", "until": ", accumulated over (0, t]"}[when]
    function = name if when == "long run" else function_of_time(solution, name, when)
    return function, f"{name} = {_in_docstring(measure_comment(solution, name))}{suffix}."


def _public_names(names: Sequence[str]) -> list[str]:
    """Add underscores to names that are reserved or would repeat. The user's measures come first, and keep theirs."""
    taken: list[str] = []
    for name in names:
        while keyword.iskeyword(name) or name in _BUILT_INS or name in IMPORTED or name in taken:
            name += "_"
        taken.append(name)
    return taken


def public_name(measure: str) -> str:
    """Return what a module with one measure calls that measure's function."""
    return _public_names([measure])[0]


def _in_docstring(text: str) -> str:
    return one_line(text).replace("\\", "\\\\").replace('"', '\\"')
