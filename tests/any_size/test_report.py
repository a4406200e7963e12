"""The report, `formulas.tex`, the notebook and the page, for a model with the key `any`."""

import zipfile

import pytest

import derive
from derive.api.interactive.formulas import formula_list
from derive.api.interactive.unsaved_model import UnsavedModel
from tests.any_size.oracle import events
from tests.any_size.test_formulas import FAILURE, REPAIR
from tests.any_size.test_random_models import drawn
from tests.soak import sampled
from tests.support import load, model, path_of

pytestmark = pytest.mark.slow


def built(system, folder, to="tex"):
    return {path.name: path for path in derive.build(system, folder, to=to)}


def text_of(system, folder, name="report.tex"):
    return built(system, folder)[name].read_text(encoding="utf-8")


def test_the_report_derives_the_result(tmp_path):
    report = text_of(model(any=["n"], **events(FAILURE, REPAIR)), tmp_path)
    for piece in (
        r"failure & $0 \leq k < n$ & $(n - k)\,a$ & $k + 1$",
        r"n a P_{0} = \mu P_{1}",
        r"\bigl[\mu + (n - k)\,a\bigr] P_{k} = \mu P_{k + 1} + (n - k + 1)\,a P_{k - 1}, \quad 1 \leq k < n",
        r"\mu P_{n} = a P_{n - 1}",
        r"The results hold for $n \geq 1$",
        r"\begin{tikzpicture}",
    ):
        assert piece in report


def test_only_the_numbers_depend_on_the_size_in_the_file(tmp_path):
    def derivation(size):
        report = text_of(model(any="n", **events(FAILURE, REPAIR, sizes={"n": size})), tmp_path)
        return report[report.index("{Levels and rates}") : report.index("The numerical results are for")]

    assert derivation(1) == derivation(400)


def test_a_formula_for_a_manuscript_has_its_ranges_and_its_sizes(tmp_path):
    formulas = text_of(load("vacation_repairer"), tmp_path, "formulas.tex")
    stored = formulas[formulas.index("{formula}{vacation_repairer/availability}") :].partition("}%")[0]
    assert r"\text{if } M \geq 1, S \geq 0" in stored and r"1 \leq k \leq S + 1" in stored and r"\prod" in stored
    assert "{equations}{vacation_repairer/kernel}" in formulas


def test_word_and_html_have_the_sums(tmp_path):
    files = built(load("machine_repair"), tmp_path, "docx,html")
    assert "∏" in zipfile.ZipFile(files["report.docx"]).read("word/document.xml").decode()
    assert "∏" in files["report.html"].read_text(encoding="utf-8")


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("family", sampled(["jumps", "phases", "pauses", "vacations", "general_life"], "phases"))
def test_the_report_of_a_random_model_compiles(family, tmp_path):
    tables = drawn(family, 1).tables
    assert built(model(any=list(tables["sizes"]), **tables), tmp_path, "pdf")["report.pdf"].stat().st_size > 10_000


def test_a_size_that_only_enters_a_rate_gets_the_usual_report(tmp_path):
    tables = events(("failure", "k == 0", "n*a", "k = 1"), REPAIR, failed="k == 1")
    report = text_of(model(any=["n"], **tables), tmp_path)
    assert r"\frac{1}{n a}" in report or r"\frac{1}{a n}" in report
    assert "regenerat" in report


def test_a_model_without_levels_is_refused(tmp_path):
    tables = events(FAILURE, REPAIR, ("wear", "z < n", "b", "z = z + 1"), variables={"k": 0, "z": 0})
    with pytest.raises(derive.DeriveError, match="'k' and 'z'"):
        derive.build(model(any=["n"], **tables), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_notebook_and_the_page_show_the_sums():
    assert r"\prod_{i = 1}^{k}" in derive.solve(load("vacation_repairer"))._repr_latex_()
    unsaved = UnsavedModel("machine_repair.toml", path_of("machine_repair").read_text(encoding="utf-8"), {})
    exact, small = (formula_list(unsaved, level) for level in ("general", "small"))
    assert any("∏" in part.mathml for part in exact.parts)
    assert r"\lambda^{n}" in small.results[0].latex_copy
