"""Pipes, code pages, long names and full disks."""

import os
import subprocess
import sys

import pytest

from benchmarks.families import as_toml
from derive.cli.terminal import say
from tests.support import path_of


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


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "derive", "eval", path_of("series_standby")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (2, "error: the output cannot be written: No space left on device\n")
