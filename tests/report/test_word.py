"""The Word file, by its structure and as LibreOffice sets it."""

import re
import subprocess
import zipfile
from functools import cache
from xml.etree import ElementTree

import pytest

import derive
from derive.report.pandoc.tex_tree import display_rows, inline_formula
from tests.report.test_pages import PHRASES
from tests.report.test_report import AWKWARD, BUILT
from tests.soak import sampled
from tests.support import edge, text_of

W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
M = "{http://schemas.openxmlformats.org/officeDocument/2006/math}"
SAMPLES = {
    name: BUILT[name] for name in ("series_standby", "correlated_rest", "rest_markov", "awkward", "staged", "runs on")
}
SAMPLES |= {"two_crews": BUILT["two_crews"], "many_scripts": lambda: edge("many_scripts")}
pytestmark = pytest.mark.filterwarnings("ignore:no font on this machine")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return cache(lambda name: derive.build(SAMPLES[name](), tmp_path_factory.mktemp("word"), to="docx,tex")[:2])


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        assert any(entry.endswith(".png") for entry in archive.namelist())
        return ElementTree.fromstring(archive.read("word/document.xml"))


def text_in(element, kind=W):
    return "".join(x.text or "" for x in element.iter(kind + "t"))


@pytest.mark.parametrize(
    "name", sampled(SAMPLES, "series_standby", "rest_markov", "awkward", "runs on", "many_scripts")
)
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_each_equation_is_native_and_has_its_number_in_the_margin(name, built):
    docx, tex = built(name)
    document, labels = document_of(docx), re.findall(r"\\label\{(eq:[^}]*)\}", source := tex.read_text("utf-8"))
    rows = [row for row in document.iter(W + "tr") if row.find(f".//{M}oMathPara") is not None]
    margins = [text_in(row[-1]) for row in rows]
    assert list(filter(None, margins)) == [f"({k})" for k in range(1, len(labels) + 1)]
    # Only results and cited equations have numbers. A wide formula within a sentence is displayed too.
    assert margins.count("") == len(re.findall(r"\\notag|(?<!\\)\\\[", source))
    assert not any(text_in(row[-2]) for row in rows)
    cited = [str(labels.index(x) + 1) for x in re.findall(r"\\eqref\{([^}]*)\}", source)]
    numbers = {x.get(W + "name"): text_in(row[-1])[1:-1] for row in rows for x in row.iter(W + "bookmarkStart")}
    fields = [(x.get(W + "instr").split()[1], text_in(x)) for x in document.iter(W + "fldSimple")]
    assert [(numbers[key], text) for key, text in fields if key in numbers] == list(zip(cited, cited, strict=True))
    assert not re.search(r"\\(frac|mathrm|label|begin|ref|left|text)|\[(eq|tab|fig):|U\+", text_in(document))
    assert len(list(document.iter(M + "bar"))) == re.sub(r"\\node.*", "", source).count(r"\bar{")
    assert not [x for x in document.iter(M + "e") if text_in(x, M) in (")", "]", "}")]


@pytest.mark.slow
def test_text_stays_as_it_was_typed(built):
    document = document_of(built("many_scripts")[0])
    assert [x for x in (*PHRASES, "दोनों इकाइयाँ खराब हैं", '`x` "q" 50% $5') if x not in text_in(document)] == []
    assert "работа→S1′" in text_in(document, M)
    document = document_of(built("awkward")[0])
    assert AWKWARD.partition(" Ω")[0] in text_in(document)
    assert "[#2] {é}" in text_in(document, M)


@pytest.mark.slow
def test_a_number_in_a_table_is_text(built):
    assert "816.17647" in map(text_in, document_of(built("series_standby")[0]).iter(W + "tc"))


@pytest.mark.needs("soffice")
@pytest.mark.needs("pdftotext")
@pytest.mark.parametrize(
    "name",
    sampled(
        ["rest_markov", "awkward", "staged", "two_crews", "many_scripts"], "rest_markov", "awkward", "many_scripts"
    ),
)
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_libreoffice_shows_no_error_mark(name, built, tmp_path):
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "pdf", "--outdir", tmp_path, built(name)[0]]
    subprocess.run(command, capture_output=True, check=True, timeout=600)
    text = text_of(tmp_path / "report.pdf")
    assert text.count("=") > 20
    assert "¿" not in text


def test_a_formula_is_nested_as_word_needs():
    assert inline_formula(r"\bigl[1 - (a + b)\bigr]^{2}") == r"\left[ 1-\left( a +b  \right) \right]^{2}"
    assert inline_formula(r"\bar{G}(0, t]") == r"\overline {G }\left( 0,t  \right]"
    rows = r"\begin{aligned}[b] x &= 1 \\ &= 2 \end{aligned} \label{a}\\ y = 3 \label{b}"
    first, second = display_rows(r"\begin{gather}" + rows + r"\end{gather}")
    assert (first.label, first.lines) == ("a", ["x =1", "\\text{\u2003}=2"])
    assert second == ("b", ["y =3"])
    (long,) = display_rows("x = " + " + ".join(["(a + b)"] * 9))
    assert [x.count(r"\left(") for x in long.lines] == [7, 2]
