"""Writes the support code of a generated Python module: definitions copied from `solvers/runtime/`, and large data.

A definition is copied if an operation of the module mentions its name, directly or through other definitions. The data
are the arrays of a sparse chain, and the states of a generalised semi-Markov process.
"""

from __future__ import annotations

import ast
import base64
import builtins
import io
import re
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import derive.solvers.runtime
from derive.digraphs import reachable

if TYPE_CHECKING:
    from derive.solvers.runtime.sparse.chains import _Chain
    from derive.solvers.runtime.time_stepping.gsmp import _Gsmp

# The runtime's files, by folder. Each file comes after those whose names it needs as it loads.
_FILES = {
    "": (
        "constants",
        "broadcasting",
        "operations",
        "closed_forms",
        "filon",
        "inversion",
        "known_digits",
        "effort",
        "poisson",
        "panels",
    ),
    "time_stepping": (
        "legendre",
        "gsmp",
        "fitted_laws",
        "tie_order",
        "fixed_offsets",
        "epochs",
        "histories",
        "collocation",
        "stepping",
        "marching",
    ),
    "sparse": (
        "adjacency",
        "grouping",
        "ordering",
        "frontal",
        "doubling",
        "uniformisation",
        "jobs",
        "regions",
        "krylov",
        "transient",
        "long_run",
        "chains",
    ),
    "supplementary": ("meshes", "transport", "flows", "smoothing", "embedding", "refinement"),
    "any_size": ("wide", "points", "log_integrals", "levels", "passages"),
}
#: What the module's template imports by itself.
IMPORTED = ("np", "special", "warnings", "Any")
#: The prefix under which a name is imported if a name of the user hides it.
HIDDEN = "_hidden_"
# The length of a line of compressed data.
_DATA_WIDTH = 116


@dataclass(frozen=True)
class _Definition:
    """A top-level function, class or constant: its text with the comment above it, and its syntax tree."""

    text: str
    tree: ast.AST

    @cached_property
    def mentions(self) -> frozenset[str]:
        return frozenset(name.id for name in _names_in(self.tree))


@dataclass(frozen=True)
class _Import:
    """One imported name. The `module` is what follows `from`, if the statement has that form."""

    module: str | None
    name: str


# A module warns with the standard class. Only derive's own searches over many points need a separate class.
_STANDARD_WARNING = _Definition("_PointWarning = RuntimeWarning", ast.Name("RuntimeWarning"))


def _folders_for(operations: Collection[str]) -> Iterable[str]:
    """Return the runtime's folders that some operations may need. Parsing the others would slow every build."""
    for_sizes = ["any_size"] if "wide_range" in operations else []
    if "renew" in operations or "age" in operations:
        return ["", "time_stepping", "sparse", "supplementary", *for_sizes]
    return ["", "time_stepping", *for_sizes] if "march" in operations else ["", *for_sizes]


def _paths(folders: Iterable[str]) -> list[Path]:
    """Return the runtime's files in some of its folders, in the order in which they load."""
    root = Path(derive.solvers.runtime.__file__).parent
    return [root / folder / f"{name}.py" for folder in folders for name in _FILES[folder]]


@cache
def _parse(file: Path) -> tuple[dict[str, _Definition], dict[str, _Import]]:
    """Return a file's definitions, and the imports that a copy of them may need, each by the name that it binds."""
    source = file.read_text(encoding="utf-8")
    lines = source.splitlines()
    definitions: dict[str, _Definition] = {}
    imports: dict[str, _Import] = {}
    previous_end = 0
    for statement in ast.parse(source).body:
        # The text starts where the statement before ends, so that a comment comes along.
        text = "\n".join(lines[previous_end : statement.end_lineno]).strip()
        previous_end = statement.end_lineno or 0
        if isinstance(statement, ast.Import | ast.ImportFrom):
            imports |= _external_imports(statement)
        else:
            definitions |= dict.fromkeys(_defined_names(statement), _Definition(text, statement))
    return definitions, imports


def _names_in(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _defined_names(statement: ast.stmt) -> list[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Assign):
        return [name.id for name in _names_in(statement.targets[0])]
    if isinstance(statement, ast.AnnAssign):
        return [name.id for name in _names_in(statement.target)]
    return []


def _external_imports(statement: ast.Import | ast.ImportFrom) -> dict[str, _Import]:
    """Return the imports of a statement by name, without those from derive and those that the template has."""
    module = statement.module if isinstance(statement, ast.ImportFrom) else None
    if module and module.startswith("derive"):
        return {}
    imports = {alias.asname or alias.name: _Import(module, alias.name) for alias in statement.names}
    return {name: imported for name, imported in imports.items() if name not in IMPORTED}


def _import_lines(imports: Mapping[str, _Import]) -> list[str]:
    """Return the statements that bind these names, with one for all names from a module, and with SciPy last."""
    lines = []
    items_by_module: dict[str, list[str]] = {}
    for bound, imported in imports.items():
        item = bound if bound == imported.name else f"{imported.name} as {bound}"
        if imported.module:
            items_by_module.setdefault(imported.module, []).append(item)
        else:
            lines.append(f"import {item}")
    lines += [f"from {module} import {', '.join(sorted(items))}" for module, items in items_by_module.items()]
    return sorted(lines, key=lambda line: ("scipy" in line, line.startswith("from"), line))


def helpers_in(lines: Iterable[str]) -> list[str]:
    """Return the names of the runtime's definitions that some statements mention, without their underscore."""
    return sorted({name for line in lines for name in re.findall(r"(?<![\w.])_(\w+)", line)})


def runtime_for(
    operations: Collection[str], public: Collection[str], spellings: Mapping[str, str] = {}
) -> tuple[list[str], list[str]]:
    """Return the import statements and the definitions for these operations, and for all that they use.

    A name that one of the module's `public` functions hides, such as `sum`, is imported under another name. So are the
    built-ins and modules that the module's own code uses, if their `spellings` say so.
    """
    definitions: dict[str, _Definition] = {}
    imports: dict[str, _Import] = {}
    for file in _paths(_folders_for(operations)):
        file_definitions, file_imports = _parse(file)
        definitions |= file_definitions
        imports |= file_imports
    definitions["_PointWarning"] = _STANDARD_WARNING
    entry_points = [f"_{name}" for name in operations if f"_{name}" in definitions]
    needed = set(reachable(entry_points, lambda name: definitions.keys() & definitions[name].mentions))
    # A statement that binds several names is copied once.
    chosen = list(dict.fromkeys(definition for name, definition in definitions.items() if name in needed))
    mentioned = {name for definition in chosen for name in definition.mentions}
    imports = {name: imported for name, imported in imports.items() if name in mentioned}
    hidden = [name for name in public if name in imports or (name in mentioned and hasattr(builtins, name))]
    for name in hidden:
        imports[HIDDEN + name] = imports.pop(name, _Import("builtins", name))
    for name, spelling in spellings.items():
        if not hasattr(builtins, name):
            imports[spelling] = _Import(None, name)
        elif spelling != name:
            imports[spelling] = _Import("builtins", name)
    return _import_lines(imports), [_with_hidden_names(definition.text, hidden) for definition in chosen]


def _with_hidden_names(text: str, names: Collection[str]) -> str:
    """Return source text with the prefix `HIDDEN` on each use of these names."""
    if not names:
        return text
    # The parser counts columns in bytes. Each line is edited from the right, so that the other columns stay valid.
    lines = text.encode().split(b"\n")
    uses = [name for name in _names_in(ast.parse(text)) if name.id in names]
    for use in sorted(uses, key=lambda name: -name.col_offset):
        line = lines[use.lineno - 1]
        lines[use.lineno - 1] = line[: use.col_offset] + HIDDEN.encode() + line[use.col_offset :]
    return b"\n".join(lines).decode()


def gsmp_source(name: str, gsmp: _Gsmp) -> str:
    """Return a statement that makes a generalised semi-Markov process again, with a line for each state."""
    states, *others = gsmp.arguments
    state_lines = "".join(f"        {state!r},\n" for state in states)
    other_lines = "".join(f"    {argument!r},\n" for argument in others)
    return f"{name} = _Gsmp(\n    [\n{state_lines}    ],\n{other_lines})"


def chain_source(name: str, chain: _Chain) -> str:
    """Return a statement that makes a chain again, from its arrays as compressed text."""
    import numpy

    data = io.BytesIO()
    # The differences of the entries compress far better than the entries do.
    for array in (numpy.diff(chain.entries, prepend=0), chain.groups):
        numpy.save(data, array.astype("<i4"))
    text = base64.b85encode(zlib.compress(data.getvalue())).decode()
    lines = "\n".join(text[k : k + _DATA_WIDTH] for k in range(0, len(text), _DATA_WIDTH))
    arguments = [f'"""\n{lines}\n"""', chain.columns, [tuple(form) for form in chain.forms], chain.passage]
    argument_lines = "".join(f"    {argument},\n" for argument in arguments)
    comment = f"# The {chain.size:,} equations of one system, with like states merged."
    return f"{comment}\n{name} = _unpacked(\n{argument_lines})"
