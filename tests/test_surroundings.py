"""Other people's machines: locked files, Matplotlib settings, code pages, narrow lines and no Graphviz."""

import errno
import itertools
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import matplotlib
import pytest
import sympy
from packaging.requirements import Requirement

import derive
from benchmarks.families import as_toml, crew
from derive.cli.terminal import say
from derive.export.diagram import drawing_of
from derive.formula.atoms import Named, Place
from derive.library.model import solution_of
from tests.support import MODELS, ROOT, load, model, path_of


def tree(folder):
    return {
        path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns, path.stat().st_mode)
        for path in folder.rglob("*")
    }


def lock(monkeypatch, is_locked):
    """As on Windows, an open file can be neither replaced nor moved."""
    original = Path.replace

    def replace(source, target):
        if is_locked(source) or is_locked(target):
            raise PermissionError(errno.EACCES, "Access is denied")
        return original(source, target)

    monkeypatch.setattr(Path, "replace", replace)


@pytest.mark.parametrize("locked", ["report.tex", "diagram.tex", "proof_test.py"])
def test_a_locked_file_leaves_everything_as_it_was(locked, run, tmp_path, monkeypatch):
    run("build", path_of("proof_test"), "-o", tmp_path)
    (tmp_path / "proof_test" / "formulas.tex").chmod(0o600)
    before = tree(tmp_path)
    lock(monkeypatch, lambda path: path == tmp_path / "proof_test" / locked)
    models = path_of("rest_markov"), path_of("proof_test")
    status, _, error = run("build", *models, "--set", "lambda=0.5", "--to", "c,tex,python", "-o", tmp_path)
    assert (status, tree(tmp_path)) == (2, before)
    assert re.search(f"{locked}: cannot be written: .* close it .* No file was changed", error)


def test_a_file_that_cannot_be_put_back_is_named(tmp_path, monkeypatch):
    derive.build(load("proof_test"), tmp_path, to="c,python")
    lock(monkeypatch, lambda path: path.suffix in (".py", ".old"))
    with pytest.raises(derive.DeriveError, match=r"could not be put back: .*proof_test\.h"):
        derive.build(load("proof_test"), tmp_path, to="c,python")


SETTINGS = {
    "text.usetex": True,
    "figure.facecolor": "red",
    "savefig.bbox": "tight",
    "axes.labelsize": 30,
    "svg.fonttype": "none",
    "patch.antialiased": False,
}


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf", "docx"])
def test_matplotlib_settings_are_neither_used_nor_changed(suffix, tmp_path):
    def pictures():
        if suffix == "docx":
            with zipfile.ZipFile(derive.build(load("proof_test"), tmp_path, to="docx")[0]) as archive:
                return [archive.read(name) for name in archive.namelist() if name.endswith(".png")]
        derive.sweep(load("rest_markov"), {"lambda": [1, 2]}, "mtsf", output=tmp_path / f"plot.{suffix}")
        return [(tmp_path / f"plot.{suffix}").read_bytes()]

    plain = pictures()
    with matplotlib.rc_context(SETTINGS):
        before = dict(matplotlib.rcParams.copy())
        assert plain
        assert pictures() == plain
        assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.parametrize(
    "environment",
    [
        {"PYTHONIOENCODING": "cp1252"},
        {"PYTHONIOENCODING": "cp437"},
        {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"},
    ],
)
def test_a_pipe_gets_every_symbol(environment, tmp_path):
    keys = {
        "parameters": {"отказ": 1, "未用": 2},
        "states": {"a": "up", "b": "failed"},
        "transitions": {"a -> b": "отказ"},
    }
    (tmp_path / "m.toml").write_text(as_toml(keys), encoding="utf-8")
    command = [sys.executable, "-m", "derive", "show", tmp_path / "m.toml", "mtsf"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, encoding="utf-8", check=True)
    assert "1/отказ" in done.stdout
    assert "未用" in done.stderr


@pytest.mark.parametrize("width", range(20, 100, 7))
def test_a_line_never_ends_inside_a_name_or_number(width):
    states = ["cold - standby, unit*2", "half-open", "b"]
    names = [*(f"failure_rate_of_pump_{k}" for k in range(6)), "x" * 90]
    built = model(
        parameters=dict.fromkeys(names, 1),
        states=dict.fromkeys(states, "up"),
        transitions={f"{a} -> {b}": "1" for a, b in itertools.permutations(states, 2)},
    )
    plain = solution_of(built).plain
    wholes = [*sympy.symbols(names), *(Named(kind, "", *map(Place, states[:2])) for kind in ("q*", "p"))]
    text = plain.equation("y", 3 * 10**85 * sympy.Mul(*wholes) - sympy.Rational(3 * 10**30, 10**30 + 1), width)
    for whole in (*map(plain, wholes), str(3 * 10**85), f"{3 * 10**30}/{10**30 + 1}"):
        assert whole in text
    assert all(len(line) <= width or sum(plain(x) in line for x in wholes) <= 1 for line in text.splitlines())


def test_a_sentence_keeps_a_long_name_whole(capsys):
    say(f"The measure {'x' * 90} is large.")
    assert "x" * 90 in capsys.readouterr().out


@pytest.mark.parametrize(
    ("system", "machine", "expected"),
    [
        ("linux", "x86_64", {"pygraphviz", "pypandoc-binary"}),
        ("linux", "aarch64", {"pygraphviz", "pypandoc-binary"}),
        ("darwin", "arm64", {"pygraphviz", "pypandoc-binary"}),
        ("win32", "AMD64", {"pygraphviz", "pypandoc-binary"}),
        ("win32", "ARM64", {"pypandoc"}),
    ],
)
def test_a_platform_is_asked_only_for_wheels_that_it_has(system, machine, expected):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    platform = {"sys_platform": system, "platform_machine": machine, "platform_python_implementation": "CPython"}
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


def test_formulas_fit_a_narrow_terminal(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert 20 < max(map(len, run("show", path_of("series_standby"), "availability")[1].splitlines())) <= 40


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "derive", "eval", path_of("series_standby")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (2, "error: the output cannot be written: No space left on device\n")
