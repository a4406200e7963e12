"""The standalone NumPy module."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar

import derive.numeric.runtime
from derive.errors import TooLargeError
from derive.export.code import Language, Listing, default, general_clocks, meaning, measure_groups, nodes_of, one_line
from derive.export.names import distinct_names
from derive.export.rendering import Templates
from derive.formula.graph import Node
from derive.formula.routine import Routine
from derive.numeric.runtime.constants import SPECIAL
from derive.numeric.scalar.evaluator import block_size
from derive.solution import Solution
from derive.walks import reachable

# Time-dependent functions triple a module, so a model with more states than this goes without.
MOST_STATES_WITH_TIME = 300

_RUNTIME_FILES = ("constants.py", "operations.py", "filon.py", "inversion.py")
_IMPORTED = ("np", "special", "warnings", "Any")
# The built-in names that the runtime calls, which a measure's function must not hide.
_BUILT_INS = {
    *("all", "complex", "float", "getattr", "hasattr", "int", "len", "map", "max", "min", "range", "reversed"),
    *("slice", "sorted", "str", "zip", "RuntimeWarning", "ValueError"),
}


class _Python(Language):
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
        "infinity": "np.inf",
        "unbounded": "np.inf",
        "undefined": "np.nan",
        "pi": "np.pi",
    }

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__()
        self.names = names

    def input(self, node: Node) -> str:
        return self.names[node.data[1]]

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression}"

    def several(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        if step.op == "propagate":
            groups, places = step.data
            shape = f"{list(groups)}, {list(places)}, {routine.wanted[step]}"
            return f"{variable} = _propagate({shape}, [{', '.join(operands)}])"
        count = len(routine.bodies[step].inputs) - 1
        last = f"{not step.scope}, {step.data.paired}" if step.op == "integrate" else f"[{', '.join(operands[count:])}]"
        return f"{variable} = _{step.op}(_{self.body_name(step, routine)}, [{', '.join(operands[:count])}], {last})"


@dataclass(frozen=True)
class _Function:
    name: str
    doc: str
    routine: str
    position: int
    block: int
    timed: bool


def python_module(solution: Solution, templates: Templates) -> str:
    model, clocks = solution.model, general_clocks(solution)
    keywords = distinct_names([*model.parameters, *clocks], keyword.iskeyword)
    inner = distinct_names([*keywords, "t"], lambda name: keyword.iskeyword(name) or name in _IMPORTED)
    language, listings, functions = _Python(inner), list[Listing](), list[_Function]()
    groups = [(group, "long run") for group in measure_groups(solution)]
    groups += (timed := _groups_in_time(solution))
    described = [_described(solution, name, when) for group, when in groups for name in group]
    public = _public_names([name for name, _ in described])
    for group, when in groups:
        listing, routine = language.of_nodes(f"routine{len(listings) + 1}", list(group.values()))
        listings.append(listing)
        for position in range(len(group)):
            name, (_, doc) = public[len(functions)], described[len(functions)]
            functions.append(_Function(name, doc, listing.name, position, block_size(routine), when != "long run"))
    defaults = {name: default(p, "None") for name, p in model.parameters.items()}
    checks = language.checks(solution, "conditions", "np.asarray({})", one_line)
    return templates.render(
        "module.py.j2",
        arguments=[(keywords[name], inner[name], name in clocks, defaults.get(name, "None")) for name in keywords],
        abouts=[(keywords[n], _in_docstring(p.about)) for n, p in model.parameters.items() if p.about],
        functions=functions,
        timed={function.routine for function in functions if function.timed},
        listings=listings,
        bodies=language.bodies,
        **checks,
        title=_in_docstring(model.title or model.name),
        has_time=bool(timed),
        is_large=len(model.states) > MOST_STATES_WITH_TIME,
        special=bool(language.used & SPECIAL.keys()),
        warns=bool(language.used & {"integrate", "invert"}),
        literal=repr,
        runtime=_runtime_for([*language.used, "in_blocks", "number", "require", *(["law"] if clocks else [])]),
    )


def _groups_in_time(solution: Solution) -> list[tuple[dict[str, Node], str]]:
    if len(solution.model.states) > MOST_STATES_WITH_TIME:
        return []
    try:
        at, until = nodes_of(solution, "at"), nodes_of(solution, "until")
    except TooLargeError:
        return []
    alone = [({"reliability": at.pop("reliability")}, "at")] if "reliability" in at else []
    return [*alone, (at, "at"), (until, "until")]


def _described(solution: Solution, name: str, when: str) -> tuple[str, str]:
    if name in ("reliability", "interval_availability"):
        doc = "The probability of no failure up to time t." if when == "at" else "The mean availability over (0, t]."
        return name, doc
    suffix = {"long run": "", "at": ", at time t", "until": ", accumulated over (0, t]"}[when]
    function = name if when == "long run" else f"{name}_{when}"
    return function, f"{name} = {_in_docstring(meaning(solution, name))}{suffix}."


def _public_names(names: Sequence[str]) -> list[str]:
    """The user's measures come first, and so keep their names."""
    taken: list[str] = []
    for name in names:
        while keyword.iskeyword(name) or name in _BUILT_INS or name in _IMPORTED or name in taken:
            name += "_"
        taken.append(name)
    return taken


def _in_docstring(text: str) -> str:
    return one_line(text).replace("\\", "\\\\").replace('"', '\\"')


@cache
def _runtime_units() -> dict[str, tuple[str, set[str]]]:
    """Return the source of each function, class and constant of the runtime, and the names that it mentions."""
    units = {}
    for file in _RUNTIME_FILES:
        source = Path(derive.numeric.runtime.__file__).with_name(file).read_text(encoding="utf-8")
        lines, start = source.splitlines(), 0
        for unit in ast.parse(source).body:
            # From the end of the unit before, so that a comment comes along.
            text, start = "\n".join(lines[start : unit.end_lineno]).strip(), unit.end_lineno or 0
            if isinstance(unit, ast.FunctionDef | ast.ClassDef | ast.Assign):
                target = ast.unparse(unit.targets[0]) if isinstance(unit, ast.Assign) else unit.name
                for name in target.strip("()").split(", "):
                    units[name] = text, {x.id for x in ast.walk(unit) if isinstance(x, ast.Name)}
    return units


def _runtime_for(operations: Iterable[str]) -> list[str]:
    """Return the source of the runtime functions for these operations, and of all that they use."""
    units = _runtime_units()
    starts = (f"_{name}" for name in operations if f"_{name}" in units)
    needed = set(reachable(starts, lambda name: units.keys() & units[name][1]))
    return list(dict.fromkeys(text for name, (text, _) in units.items() if name in needed))
