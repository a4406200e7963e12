"""Holds the source to docs/architecture.md."""

import ast
import importlib
import re
from collections import Counter
from functools import cache
from importlib.util import resolve_name

import pytest
import typer

from derive.advice import Argument, Remedy
from derive.cli.app import app
from derive.cli.wording import COMMAND_LINE
from derive.codegen import runtime_source
from tests.support import ROOT

SOURCES = sorted((ROOT / "derive").rglob("*.py"))


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in SOURCES}


def imports_in(text, package):
    """Return the modules of derive that a source imports, in any spelling and at any depth."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {x.name for x in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{base}.{x.name}") in MODULES else base for x in node.names}
    # The top package offers the library's names.
    return {"derive.api" if name == "derive" else name for name in found & MODULES.keys()}


@cache
def imports_of(module):
    path = MODULES[module]
    return imports_in(path.read_text(encoding="utf-8"), name_of(path.parent))


def package_of(module):
    return module.split(".")[1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from derive.solvers.dispatch import Dispatcher", "derive.solvers.dispatch"),
        ("from derive.solvers import dispatch", "derive.solvers.dispatch"),
        ("from ..solvers import dispatch", "derive.solvers.dispatch"),
        ("def f():\n    import os, derive.solvers.symbolic.formulas as x", "derive.solvers.symbolic.formulas"),
        ("from derive import driver", "derive.driver"),
        ("from derive import solve", "derive.api"),
        ("import derive", "derive.api"),
    ],
)
def test_every_spelling_of_an_import_is_seen(text, expected):
    assert imports_in(text, "derive.studies") == {expected}


def section(title):
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    return text.partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def test_imports_point_one_way():
    rows = re.findall(r"^\| ([^|]+) \|", section("Packages"), re.MULTILINE)
    order = [*re.findall(r"`(\w+)`", " ".join(rows)), "__main__"]
    modules = sorted(MODULES.keys() - {"derive"})
    assert set(order) == set(map(package_of, modules))
    for module in modules:
        later = order[order.index(package_of(module)) + 1 :]
        assert not [name for name in imports_of(module) if package_of(name) in later], module


def within(module, *packages):
    return any(f"{module}.".startswith(f"derive.{package}.") for package in packages)


def test_the_simulation_uses_neither_kernel_nor_solver():
    used = {name for module in MODULES if within(module, "solvers.simulation") for name in imports_of(module)}
    shared = "advice", "errors", "limits", "digraphs", "laws", "model", "algebra.atoms", "solvers.simulation"
    assert {name for name in used if not within(name, *shared)} == {
        "derive.solvers.calculator",
        "derive.solvers.interface",
    }


@pytest.mark.parametrize("front_end", ["cli", "web"])
def test_a_front_end_uses_only_the_library(front_end):
    used = {name for module in MODULES if within(module, front_end) for name in imports_of(module)}
    assert not [
        name for name in used if not within(name, "api", "cli", "web", "advice", "errors", "limits", "resources")
    ]


def test_only_the_command_line_names_its_flags_and_commands():
    """Pandoc's own flags, and variables of CSS, are none of ours."""
    commands = typer.main.get_command(app).commands
    flags = {flag for command in commands.values() for option in command.params for flag in option.opts if "--" in flag}
    assert {"--set", "--explain"} <= flags
    pattern = re.compile(rf"(?<![\w-])({'|'.join(flags)})(?![\w-])|`derive ({'|'.join(commands)})\b")
    others = (path for module, path in MODULES.items() if not within(module, "cli"))
    assert not [(path, found[0]) for path in others if (found := pattern.search(path.read_text(encoding="utf-8")))]


def test_the_command_line_words_all_advice():
    assert COMMAND_LINE.keys() == {*Remedy, *Argument}


def test_no_text_is_evaluated_but_the_generated_module():
    for path in set(SOURCES) - {MODULES["derive.codegen.function"]}:
        assert not re.search(r"\b(eval|exec|sympify|parse_expr|lambdify)\(", path.read_text(encoding="utf-8")), path


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_the_runtime_fits_in_one_module():
    """A generated module holds it all under one set of names, and cannot import derive."""
    files = [path for path in (ROOT / "derive" / "solvers" / "runtime").rglob("*.py") if path.stem != "__init__"]
    assert set(files) == set(runtime_source._paths(runtime_source._FILES))
    assert not repeated(x for path in files for x in runtime_source._parse(path)[0])
    assert not [x for x in files if re.search(r"from derive\.(?!solvers\.runtime)", x.read_text(encoding="utf-8"))]


def test_each_package_has_a_folder_of_tests():
    for package in (ROOT / "derive").glob("*/__init__.py"):
        # The package `formula` only keeps an import path, which the programs of a release use.
        folder = "released" if package.parent.name == "formula" else package.parent.name
        assert any((ROOT / "tests" / folder).glob("test_*.py")), package


def test_the_files_and_types_that_it_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"`([\w/]+\.py)`", text + (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")):
        assert (ROOT / "derive" / name).is_file() or (ROOT / name).is_file(), name
    glossary = re.findall(r"^\| \*\*(\w+)\*\* \| `([\w/.]+)` \|", text, re.MULTILINE)
    assert 0 < len(glossary) <= 15
    for name, file in glossary:
        assert re.search(
            rf"^(class {name}\b|{name}: TypeAlias)", (ROOT / "derive" / file).read_text("utf-8"), re.MULTILINE
        )


def test_the_stubs_declare_only_what_sympy_has():
    for path in (ROOT / "stubs").rglob("*.pyi"):
        module = importlib.import_module(
            ".".join(path.relative_to(ROOT / "stubs").with_suffix("").parts).removesuffix(".__init__")
        )
        for x in ast.parse(path.read_text(encoding="utf-8")).body:
            name = x.target.id if isinstance(x, ast.AnnAssign) else getattr(x, "name", "_")
            assert name.startswith("_") or hasattr(module, name), name
