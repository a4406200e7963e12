"""A small use of each dependency that otherwise only slow tests reach.

Only the quick tests run on the lowest and the newest versions, so none of these may be marked slow.
"""

import io
import json
import sys
import zipfile

import pytest
from PIL import Image

import derive
from derive.cli.terminal import progress_bar
from derive.export.placement.graphviz import graphviz_layouts
from derive.export.placement.plan import Outline
from tests.serve.conftest import PUMP
from tests.served import served
from tests.support import one_unit


def test_matplotlib_draws_a_plot(tmp_path):
    derive.sweep(one_unit("exponential(2)"), {"lambda": [1, 2]}, "mtsf", output=tmp_path / "plot.png")
    with Image.open(tmp_path / "plot.png") as picture:
        assert picture.convert("L").getextrema() == (0, 255)


def test_pandoc_writes_a_word_file(tmp_path):
    (path,) = derive.build(one_unit("exponential(2)"), tmp_path, to="docx")
    with zipfile.ZipFile(path) as archive:
        assert b"<m:oMath>" in archive.read("word/document.xml")


def test_starlette_and_uvicorn_serve_the_page(tmp_path):
    with served(tmp_path) as server:
        with server.request(f"/?token={server.token}") as response:
            assert b"<title>derive</title>" in response.read()
        assert server.json("save", {"name": "pump.toml", "text": PUMP, "version": None})[0] == 200
        assert 'data-state=\\"bad\\"' in json.dumps(server.answers("diagram", PUMP))
    assert (tmp_path / "pump.toml").read_text() == PUMP


def test_rich_shows_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress_bar("Sweeping") as move:
        move(0.5)
    assert "Sweeping" in terminal.getvalue()
    assert "50%" in terminal.getvalue()


def test_graphviz_lays_a_chain_out_sideways_and_upright():
    pytest.importorskip("pygraphviz", reason="it has no wheel for this platform")
    nodes = {name: Outline(status="up", size=(30, 20)) for name in "ab"}
    sideways, upright = graphviz_layouts(nodes, {("a", "b"): (10, 10)})
    assert sideways.centres["a"][0] + 30 < sideways.centres["b"][0]
    assert upright.centres["a"][1] > upright.centres["b"][1] + 20
