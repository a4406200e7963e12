"""The command line as a whole: output, exit status, and files."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import derive
from derive.cli.app import app
from tests.soak import sampled
from tests.support import VARIED, WITH_FORMULAS, model, one_unit, path_of

SERIES = path_of("series_standby")


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_new_then_build(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("new", "pump.toml") == (0, "Wrote pump.toml. Edit it, then run: derive build pump.toml\n", "")
    status, output, error = run("build", "pump.toml")
    assert (status, error) == (0, "")
    assert "1 - g.lst(lambda)" in output
    assert sorted(files_in(tmp_path / "generated")) == [
        f"pump/{name}" for name in ("diagram.tex", "formulas.tex", "pump.py", "report.tex")
    ]
    assert run("new", "pump.toml", "--from", "proof_test")[0] == 2
    assert "standby" in Path("pump.toml").read_text()
    assert run("new", "test.toml", "--from", "proof_test")[0] == 0
    assert Path("test.toml").read_text() == path_of("proof_test").read_text()


@pytest.mark.slow
def test_help_needs_no_sympy_and_has_examples(run):
    script = (
        "import sys, derive.cli.app as a\ntry: a.main(['--help'])\nexcept SystemExit: print('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.endswith(
        "False\n"
    )
    for command in app.registered_commands:
        name = command.name or command.callback.__name__
        assert f"Example: derive {name}" in run(name, "--help")[1]
    assert run("--version")[1] == f"derive {derive.__version__}\n"


@pytest.mark.parametrize("path", sampled(WITH_FORMULAS, *VARIED, "warm_cold_interchange"))
@pytest.mark.parametrize("level", ["kernel", "general", "particular"])
@pytest.mark.slow
@pytest.mark.one_in(5)
def test_show_fits_eighty_columns(run, path, level):
    status, output, _ = run("show", path, "--level", level)
    assert status == 0
    assert ("mtsf = " if (path.stem, level) == ("two_crews", "kernel") else "availability = ") in output
    assert max(map(len, output.splitlines())) <= 80


@pytest.mark.slow
def test_json(run):
    assert json.loads(run("eval", path_of("proof_test"), "--set", "λ=0", "--json")[1]) == {
        "mtsf": "inf",
        "availability": 1,
        "unavailability": 0,
    }
    assert (
        json.loads(run("eval", path_of("rest_markov"), "--digits", 50, "--json")[1])["mtsf"] == "80.41" + "6" * 45 + "7"
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["eval", "missing.toml"], "missing.toml: cannot be read"),
        (["eval", SERIES, "--set", "omega=1"], "did you mean"),
        (["eval", SERIES, "--set", "omega1"], "NAME=VALUE"),
        (["eval", SERIES, "--set", "omega1=-1"], "must not be negative"),
        (["eval", SERIES, "--law", "g2=general"], "has no law"),
        (["eval", SERIES, "--digits", 0], "between 1 and"),
        (["eval", SERIES, "--at", 1, "--until", 2], "not both"),
        (["show", SERIES, "proft"], "did you mean 'profit'"),
        (["build", SERIES, "--to", "pyton"], "did you mean 'python'"),
        (["build", SERIES, "-o", SERIES], "cannot be written"),
        (["sweep", SERIES, "--vary", "omega1=0:1:1e-9"], "limit"),
        (["sweep", SERIES, "--vary", "omega1=1:0:1"], "does not lead"),
        (["sweep", SERIES, "--vary", "omega1=-1,1"], "must not be negative"),
        (["sweep", SERIES, "--vary", "omega1=1", "-o", "a.xlsx"], ".csv"),
        (["optimize", SERIES, "--over", "C_R=1:2"], "maximise or to minimise"),
        (["simulate", path_of("series_standby_kernel")], "[transitions]"),
        (["new", "x.toml", "--from", "proof"], "did you mean 'proof_test'"),
    ],
)
@pytest.mark.slow
def test_bad_arguments(run, arguments, cause):
    status, _, error = run(*arguments)
    assert status == 2
    assert cause in error


@pytest.mark.slow
def test_a_failed_build_leaves_earlier_output_whole(run, tmp_path):
    assert run("build", SERIES, "-o", tmp_path / "out")[0] == 0
    before = files_in(tmp_path / "out")
    (tmp_path / "bad.toml").write_text(SERIES.read_text().replace("[0.001, 0.002, 0.003]", "[-1]"))
    assert run("build", SERIES, tmp_path / "bad.toml", "--set", "omega1=0.5", "-o", tmp_path / "out")[0] == 2
    assert files_in(tmp_path / "out") == before


@pytest.fixture
def interruptible():
    """A job that a shell starts in the background inherits an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "is_finished"), [("write_bytes", False), ("replace", True)])
def test_an_interrupt_leaves_the_old_files_or_the_new(run, tmp_path, monkeypatch, interruptible, moment, is_finished):
    run("build", SERIES, "-o", tmp_path / "out")
    run("build", SERIES, "-o", tmp_path / "new", "--set", "omega1=0.5")
    old, original = files_in(tmp_path / "out"), getattr(Path, moment)

    def interrupted(*arguments):
        original(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, moment, interrupted)
    run("build", SERIES, "-o", tmp_path / "out", "--set", "omega1=0.5")
    assert files_in(tmp_path / "out") == (files_in(tmp_path / "new") if is_finished else old)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["..", "../../up", "/absolute", "a\nb", "", "x" * 300])
def test_no_name_writes_outside_the_output_folder(name, tmp_path):
    built = model(name=name, states={"a": "up"}, transitions={"a -> a": "1"})
    paths = derive.build(built, tmp_path / "a" / "b", to="tex,python,c,matlab")
    assert {path.resolve().parent.parent for path in paths} == {tmp_path / "a" / "b"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(["correlated_rest", "warm_cold_interchange_kernel"], "correlated_rest"))
def test_output_does_not_depend_on_hashing(name, tmp_path):
    for seed in "12":
        command = [
            sys.executable,
            "-m",
            "derive",
            "build",
            path_of(name),
            "-o",
            tmp_path / seed,
            "--to",
            "tex,python,c",
        ]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True, check=True)
    assert files_in(tmp_path / "1") == files_in(tmp_path / "2")


@pytest.mark.slow
def test_a_build_needs_no_numbers(run, tmp_path):
    status, output, _ = run("build", SERIES, "--law", "g2=general", "-o", tmp_path)
    assert status == 0
    assert "no number" in output


@pytest.mark.slow
def test_build_says_when_a_measure_has_no_value(run, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(SERIES.read_text().replace("[measures]", '[measures]\nroot = "sqrt(omega1 - omega2)"'))
    status, output, _ = run("build", path, "-o", tmp_path)
    assert (status, output.count("it is undefined, or not real"), "nan" in output.split()) == (0, 1, False)


@pytest.mark.slow
def test_show_prints_the_matrix_of_the_level_asked_for(run, tmp_path):
    """With h exponential, its rate nu joins the diagonal of the matrix under g and k."""
    path = tmp_path / "m.toml"
    path.write_text(
        '[parameters]\na = 1\nb = 2\nnu = 3\n[clocks]\ng = "fixed(1)"\nh = "exponential(nu)"\n'
        'k = "uniform(0, 2)"\n'
        '[states]\nS0 = "up"\nS1 = "up"\nS2 = "failed"\nS3 = "up"\n[transitions]\n"S0 -> S1" = "a"\n"S1 -> S0" = "b"\n'
        '"S0 -> S3" = "g"\n"S3 -> S0" = "a"\n"S0 -> S2" = ["h", "k"]\n"S1 -> S2" = ["g", "h", "k"]\n'
    )
    shown = {level: run("show", path, "mtsf", "--level", level)[1] for level in ("general", "particular")}
    diagonal = {level: [x for x in text.splitlines() if "[S0, S0] =" in x] for level, text in shown.items()}
    assert {level: ["nu" in x for x in lines] for level, lines in diagonal.items()} == {
        "general": [False],
        "particular": [True],
    }


def test_a_note_of_a_simulation_names_a_flag(run, tmp_path):
    built = one_unit("fixed(2)", measures={"repairs": "count(broken -> up)"})
    file = derive.convert(built, tmp_path / "m.toml")
    output = run("simulate", file, "--at", 3, "--runs", 200, "--json")[1]
    assert json.loads(output)["repairs"]["note"].endswith("; --until counts its ends")
    assert derive.simulate(built, at=3, runs=200)["repairs"].note.endswith("; `until` counts its ends")
