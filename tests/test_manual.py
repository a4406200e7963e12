"""Runs the examples in the README and the manual, and holds the source to the documented architecture."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"console", "python"} & dict(blocks_of(p)).keys()], ids=lambda p: p.name
)
def test_examples(page, run, tmp_path, monkeypatch):
    """A block that starts with a file name is saved. Each line shown after a command must be in its output."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    script = ""
    for language, text in blocks_of(page):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
        script += text if language == "python" else ""
        for example in text.split("$ derive ")[1:] if language == "console" else ():
            command, *shown = example.splitlines()
            status, output, error = run(*shlex.split(command))
            assert (status, error) == (0, ""), command
            assert set(shown) <= set(output.replace("\\", "/").splitlines()), output
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]+)', page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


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
    for name in ("simulation", "estimates"):
        assert not imports_of(ROOT / "derive" / "studies" / f"{name}.py") & {"kernel", "solution"}


def test_no_text_is_evaluated():
    for path in (ROOT / "derive").rglob("*.py"):
        assert not re.search(r"\b(eval|exec|sympify|parse_expr|lambdify)\(", path.read_text(encoding="utf-8")), path
