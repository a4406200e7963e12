"""The report on the page: journals' classes, tables, floats, and other scripts."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

import derive
from derive.report import fonts
from tests.report.test_report import BUILT, assert_clean, report_text
from tests.soak import soak_unless
from tests.support import MODELS, edge, model, path_of, pdflatex, text_of

CLASSES = {"ieee": "IEEEtran", "elsevier": "elsarticle", "springer": "llncs"}
# The soak sets each of these in the other styles too.
IN_A_STYLE = {
    "series_standby": ["ieee", "elsevier", "springer"],
    "warm_cold_interchange": ["ieee"],
    "correlated_rest": ["elsevier"],
    "rest_markov": ["springer"],
    "awkward": ["springer"],
    "long names": ["ieee"],
    "spares 300": ["elsevier"],
}
PHRASES = (
    "Насос с резервом",
    "备用泵系统的可靠性分析",
    "Αντλία με εφεδρεία",
    "интенсивность отказов",
    "Müller & Søn, ő ß",
)
with_fonts = pytest.mark.needs(":lang=zh-cn")


@pytest.mark.parametrize(
    ("name", "style"),
    [
        pytest.param(name, style, marks=[pytest.mark.needs(f"{file}.cls"), *soak_unless(style in usual)])
        for name, usual in IN_A_STYLE.items()
        for style, file in CLASSES.items()
    ],
)
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_a_journals_class_takes_the_report(name, style, tmp_path):
    report = derive.build(BUILT[name](), tmp_path, to="tex", style=style)[0]
    assert re.search(rf"\\documentclass.*\{{{CLASSES[style]}\}}", text := report.read_text())
    assert_clean(pdflatex(report.parent))
    if name in ("series_standby", "warm_cold_interchange", "rest_markov"):
        # The formulas are broken to fit, not scaled.
        assert "\n\\derivefit" not in text


def test_an_unknown_style_is_refused(run, tmp_path):
    status, _, error = run("build", path_of("weather"), "-o", tmp_path, "--style", "iee")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "did you mean 'ieee'" in error


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftoppm")
@pytest.mark.parametrize(
    "path", [x for x in MODELS if "[[figures]]" in x.read_text("utf-8")], ids=lambda path: path.stem
)
@pytest.mark.slow
@pytest.mark.one_in(4)
def test_no_page_but_the_last_has_a_gap_of_a_third(path, shipped, tmp_path):
    shutil.copy(shipped(path.stem) / "report.tex", tmp_path)
    pdflatex(tmp_path)
    subprocess.run(["pdftoppm", "-r", "30", "-gray", tmp_path / "report.pdf", tmp_path / "page"], check=True)
    *pages, _ = sorted(tmp_path.glob("page*"))
    assert pages
    for page in pages:
        inked = np.flatnonzero((np.asarray(Image.open(page)) < 250).any(axis=1))
        assert np.diff(inked).max() < np.ptp(inked) / 3, page.name


def product(vary, measures):
    return model(
        parameters={"x": 1, "y": 1, "z": 1},
        states={"a": "up"},
        transitions={"a -> a": "1"},
        measures={"f": "x + 10*y + 100*z", "g": "x*y"},
        tables=[{"vary": vary, "measures": measures}],
    )


@pytest.mark.slow
def test_a_table_over_two_parameters_is_two_way(tmp_path):
    text = report_text(product({"x": [1, 2, 3], "y": [4, 5]}, ["f", "g"]), tmp_path)
    assert r"& \multicolumn{2}{c}{$f$} & \multicolumn{2}{c}{$g$} \\" in text
    assert r"$x$ & $y = 4$ & $y = 5$ & $y = 4$ & $y = 5$ \\" in text
    assert r"$2$ & $142$ & $152$ & $8$ & $10$ \\" in text


@pytest.mark.slow
def test_a_long_parameter_goes_down_the_table_and_a_third_joins_it(tmp_path):
    assert r"$7$ & $171$ & $172$ \\" in report_text(product({"x": [1, 2], "y": "1:9:1"}, "f"), tmp_path)
    assert r"$2$ & $3$ & $532$ & $632$ \\" in report_text(
        product({"x": [1, 2], "y": [3, 4], "z": [5, 6]}, "f"), tmp_path
    )


@pytest.mark.slow
def test_a_dispute_is_a_remark(shipped):
    (remark,) = re.findall(r"\\begin\{remark\}.*\n(.*)", (shipped("series_standby") / "report.tex").read_text())
    assert r"lacks the term $p_{02} \, p_{21}^{(3)} \, K_{1}$. Table II" in remark


def squeezed(text):
    return "".join(text.split())


@with_fonts
@pytest.mark.needs("pdftotext")
@pytest.mark.parametrize(
    "engine",
    [
        pytest.param("xelatex", marks=pytest.mark.needs("xelatex")),
        pytest.param("lualatex", marks=[pytest.mark.needs("luaotfload.sty"), pytest.mark.soak]),
    ],
)
@pytest.mark.slow
def test_other_scripts_come_out_in_the_pdf(engine, tmp_path, monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: which(name) if name in (engine, "pdflatex") else None)
    report, *_, pdf = derive.build(edge("many_scripts"), tmp_path, to="tex,pdf")
    text = squeezed(text_of(pdf))
    assert "U+" not in text
    assert [x for x in PHRASES if squeezed(x) not in text] == []
    assert_clean(pdflatex(report.parent, engine=engine))


@with_fonts
@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
@pytest.mark.slow
def test_pdflatex_alone_prints_code_points_and_says_so(tmp_path, monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: which(name) if name == "pdflatex" else None)
    with pytest.warns(derive.DeriveWarning, match="need xelatex or lualatex"):
        _, formulas, _, pdf = derive.build(edge("many_scripts"), tmp_path, to="tex,pdf")
    assert "[U+041D]" in text_of(pdf)
    (formulas.parent / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{amsmath,amssymb,tikz}\input{formulas}"
        r"\begin{document}\derivediagram{many_scripts}\input{diagram}\end{document}"
    )
    assert "undefined" not in pdflatex(formulas.parent, "paper")


@pytest.mark.slow
def test_a_letter_that_no_font_has_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    with pytest.warns(derive.DeriveWarning, match="no font on this machine has Я"):
        text = report_text(model(title="Я", states={"a": "up"}, transitions={"a -> a": "1"}), tmp_path)
    assert r"\title{{[}U+042F{]}}" in text
