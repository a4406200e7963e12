"""Diagrams on machines without Graphviz."""

import sys
import tomllib

import pytest
from packaging.requirements import Requirement

import derive
from benchmarks.families import crew
from derive.export.diagram import drawing_of
from derive.library.model import solution_of
from tests.support import MODELS, ROOT, model


@pytest.mark.parametrize(
    ("system", "machine", "expected"),
    [
        ("linux", "x86_64", {"pygraphviz", "pymetis", "pypandoc-binary"}),
        ("linux", "aarch64", {"pygraphviz", "pypandoc-binary"}),
        ("darwin", "arm64", {"pygraphviz", "pymetis", "pypandoc-binary"}),
        ("win32", "AMD64", {"pygraphviz", "pypandoc-binary"}),
        ("win32", "ARM64", {"pypandoc"}),
    ],
)
def test_a_platform_is_asked_only_for_wheels_that_it_has(system, machine, expected):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    platform = {"sys_platform": system, "platform_machine": machine, "platform_python_implementation": "CPython"}
    platform["python_version"] = "3.11"
    requirements = map(Requirement, project["dependencies"] + project["optional-dependencies"]["docx"])
    assert {x.name for x in requirements if x.marker and x.marker.evaluate(platform)} == expected


@pytest.fixture
def no_graphviz(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)


@pytest.mark.needs("pdflatex")
@pytest.mark.usefixtures("no_graphviz")
@pytest.mark.parametrize(("size", "expected"), [(2, r"\begin{tikzpicture}"), (4, "Graphviz, which was not available")])
def test_every_output_is_written_without_graphviz(size, expected, tmp_path):
    with pytest.warns(derive.DeriveWarning, match="Graphviz") as caught:
        paths = derive.build(model(**crew(size)), tmp_path, to="tex,pdf,docx")
    assert (len(caught), len(paths)) == (1, 5)
    assert all(expected in path.read_text(encoding="utf-8") for path in paths[:3])


@pytest.mark.usefixtures("no_graphviz")
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_on_a_ring_each_arrow_joins_its_states(path):
    solution = solution_of(derive.load(path))
    with pytest.warns(derive.DeriveWarning, match="on a ring"):
        drawing, _ = drawing_of(solution)

    def state_at(point):
        (name,) = (
            x.name
            for x in drawing.states
            if abs(point[0] - x.centre[0]) <= x.width / 2 + 4 and abs(point[1] - x.centre[1]) <= x.height / 2 + 4
        )
        return name

    pairs = {(move.source, move.target) for move in solution.model.transitions}
    pairs |= {tuple(entry.path[-2:]) for entry in solution.model.kernel}
    assert {(state_at(arrow.points[0]), state_at(arrow.tip)) for arrow in drawing.arrows} == pairs
    assert drawing.scale > 0.6
