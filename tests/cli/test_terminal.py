"""Pipes, code pages, long names and full disks."""

import contextlib
import io
import os
import subprocess
import sys

import pytest

from benchmarks.families import as_toml
from derive.cli.terminal import say
from tests.support import path_of


@pytest.mark.slow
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


def test_a_sentence_keeps_a_long_name_whole(capsys):
    say(f"The measure {'x' * 90} is large.")
    assert "x" * 90 in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "derive", "eval", path_of("series_standby")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (2, "error: the output cannot be written: No space left on device\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "term", "expected"),
    [
        ("utf-8", "xterm", ["ω₁", "g₂*(w)", "E[g₁]", "─", "−"]),
        ("ascii", "xterm", ["omega1", "g2.lst(w)", "g1.mean"]),
        ("utf-8", "dumb", ["omega1", "g2.lst(w)", "g1.mean"]),
    ],
)
def test_a_terminal_shows_mathematics_where_it_can(encoding, term, expected, run, monkeypatch):
    screen = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    screen.isatty = lambda: True
    monkeypatch.setenv("TERM", term)
    with contextlib.redirect_stdout(screen):
        run("show", path_of("series_standby"))
        run("show", path_of("series_standby"), "mtsf", "--json")
    *text, data = screen.buffer.getvalue().decode(encoding).splitlines()
    assert all(symbol in "\n".join(text) for symbol in expected)
    assert "g2.lst(w)" in data


@pytest.mark.slow
def test_a_pipe_keeps_the_spelling_of_model_files(run):
    for options in ([], ["--small", "omega1"], ["reliability"]):
        output = run("show", path_of("series_standby"), *options)[1]
        assert output.isascii()
        assert "omega1" in output
