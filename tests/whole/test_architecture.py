"""Holds the source to docs/architecture.md."""

import ast
import importlib
import re
from collections import Counter

from derive.export import runtime_source
from tests.support import ROOT

SOURCES = sorted((ROOT / "derive").rglob("*.py"))


def imports_of(path):
    return set(re.findall(r"^\s*from derive\.(\w+)", path.read_text(encoding="utf-8"), re.MULTILINE))


def test_imports_point_one_way():
    order = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
    for position, package in enumerate(order):
        files = [*(ROOT / "derive" / package).rglob("*.py"), *(ROOT / "derive").glob(f"{package}.py")]
        assert files
        for path in files:
            assert not imports_of(path) & set(order[position + 1 :]), path


def test_the_simulation_uses_neither_kernel_nor_solver():
    parts = ("cycles", "extents", "horizon", "intervals", "long_run", "passages", "paths", "rarities", "rules")
    for name in ("simulation", "estimates", *parts):
        assert not imports_of(ROOT / "derive" / "studies" / f"{name}.py") & {"space", "kernel", "solution"}


def test_no_text_is_evaluated():
    for path in SOURCES:
        assert not re.search(r"\b(eval|exec|sympify|parse_expr|lambdify)\(", path.read_text(encoding="utf-8")), path


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_one_name_means_one_type():
    statements = [x for path in SOURCES for x in ast.parse(path.read_text(encoding="utf-8")).body]
    classes = [x.name for x in statements if isinstance(x, ast.ClassDef)]
    aliases = [
        x.target.id for x in statements if isinstance(x, ast.AnnAssign) and ast.unparse(x.annotation) == "TypeAlias"
    ]
    assert not repeated(name.lstrip("_") for name in classes + aliases)


def test_one_name_means_one_file():
    assert not repeated(path.name for path in SOURCES if path.name != "__init__.py")


def test_the_runtime_fits_in_one_module():
    """A generated module holds it all under one set of names, and cannot import derive."""
    files = [path for path in (ROOT / "derive" / "numeric" / "runtime").glob("*.py") if path.stem != "__init__"]
    assert {path.stem for path in files} == {
        *runtime_source._FILES,
        *runtime_source._SPARSE_FILES,
        *runtime_source._AGEING_FILES,
    }
    assert not repeated(
        x for path in files for x, unit in runtime_source._units(path.stem).items() if not unit.is_import
    )
    assert not [x for x in files if re.search(r"from derive\.(?!numeric\.runtime)", x.read_text(encoding="utf-8"))]


def test_each_package_has_a_folder_of_tests():
    for package in (ROOT / "derive").glob("*/__init__.py"):
        assert any((ROOT / "tests" / package.parent.name).glob("test_*.py")), package


def test_the_files_and_types_that_it_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert (ROOT / "derive" / name).is_file() or (ROOT / name).is_file(), name
    glossary = re.findall(r"^\| \*\*(\w+)\*\* \| `([\w/.]+)` \|", text, re.MULTILINE)
    assert glossary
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
