"""Sweeps, with their plots and tables."""

import csv

import pytest

import derive
from tests.support import load, path_of, pdflatex


def test_a_range_includes_its_end(run, tmp_path):
    assert (
        run(
            "sweep",
            path_of("rest_markov"),
            "--vary",
            "λ=0.1:1:0.1",
            "--vary",
            "C1=100,0",
            "--measure",
            "mtsf",
            "-o",
            tmp_path / "a.csv",
        )[0]
        == 0
    )
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == ["lambda", "C1", "mtsf"]
    assert [row[0] for row in rows] == [str(k / 10) for k in range(1, 11)] * 2
    assert [float(rows[k][2]) for k in (0, 19)] == pytest.approx([80.417, 11.291], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("png", b"\x89PNG"), ("svg", b"<?xml")])
def test_plots(suffix, start, tmp_path):
    derive.sweep(
        load("correlated_rest"),
        {"t": "0:2:0.5", "r": [0, 0.5]},
        ["reliability", "profit"],
        output=tmp_path / f"a.{suffix}",
    )
    assert (tmp_path / f"a.{suffix}").read_bytes().startswith(start)


@pytest.mark.needs("pdflatex")
def test_a_latex_table(tmp_path):
    derive.sweep(load("series_standby"), {"omega1": "0.001,0.002"}, output=tmp_path / "table.tex")
    (tmp_path / "report.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    pdflatex(tmp_path)
    assert "$816.176$" in (tmp_path / "table.tex").read_text()
