"""The section `[report]`: a short manuscript in the author's notation and method, with the author's own text."""

import re
import shutil
import subprocess
import tomllib
import zipfile
from functools import cache

import pytest

import derive
from benchmarks.families import machines
from tests.released.test_release import RELEASES
from tests.report.latex_reader import equations_in, parsed
from tests.report.test_report import AWKWARD, assert_clean
from tests.soak import sampled
from tests.support import MODELS, ROOT, close, model, path_of, pdflatex, text_of

pytestmark = pytest.mark.slow
PAPER_SIZE = ROOT / "benchmarks" / "formulas"


def keys_of(path, **report):
    keys = tomllib.loads(path.read_text("utf-8"))
    return {key: x for key, x in keys.items() if key not in ("published", "tables", "figures")} | {"report": report}


def pair(**report):
    return model(**keys_of(path_of("series_standby"), **report))


def latex(built, folder, **options):
    return derive.build(built, folder, to="tex", **options)[0].read_text("utf-8")


def headings(report):
    return re.findall(r"\\section\{(.*)\}", report)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    @cache
    def built(name, **options):
        return derive.build(
            derive.load(PAPER_SIZE / f"{name}.toml"), tmp_path_factory.mktemp(name), to="tex", **options
        )[0]

    return built


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize(
    "name", sampled(["plant", "copula", "line", "standby", "degradation", "storms"], "plant", "degradation")
)
def test_a_paper_has_a_journals_length(name, paper):
    assert_clean(log := pdflatex(paper(name).parent))
    assert int(re.search(r"\((\d+) pages", log.replace("\n", ""))[1]) <= 10
    assert paper(name).read_text().count(r"\label{eq:") <= 110


def test_each_thing_is_said_once(paper):
    short, full = paper("plant").read_text(), paper("plant", detail="full").read_text()
    # The equation of S10 is the same in all six long-run measures.
    assert [x.count(r"q_{10,13}(t) \ast") for x in (short, full)] == [1, 6]
    assert r"$i$ & $A_{i}(t)$ & $B_{i}^{R}(t)$ & $B_{i}^{I}(t)$ & $B_{i}^{P}(t)$ & $R_{i}(t)$ & $V_{i}(t)$" in short
    assert r"p_{1,3} = p_{2,4} = w^{*}(\lambda_{2})" in short
    for unused in ("q_{1,7}(t) =", "q_{0,1}^{*}(s) =", "m_{0,1} =", r"\mu_{1}^{(7)} ="):
        assert unused in full and unused not in short
    assert short.count(r"\mathrm{MTSF} = \frac{1}{\lambda_{2}}") == 1
    assert r"\notag" not in full


def test_only_results_and_cited_equations_have_numbers(paper):
    report = paper("plant").read_text()
    cited = set(re.findall(r"\\eqref\{eq:plant:(.*?)\}", report))
    results = {"mtsf", "availability", "BR", "BI", "BP", "R0", "V0", "profit", "BI.particular"}
    assert cited and set(re.findall(r"\\label\{eq:plant:(.*?)\}", report)) == cited | results


def test_the_copula_paper_has_its_availability_in_time(paper):
    for method in ("regenerative", "supplementary"):
        (_, formula), *_ = (x for x in equations_in(paper("copula", method=method).read_text()) if "A(t)" in x[0])
        _, terms = parsed(formula)
        constant, *modes = (sign * (term[1] if term[0] == "number" else term[1][1]) for sign, term in terms)
        assert len(modes) == 6
        assert (constant, constant + sum(modes)) == close((0.9827822674, 1), 1e-6)


def test_measures_are_derived_in_the_authors_symbols(tmp_path):
    keys = keys_of(path_of("series_standby"), detail="full")
    keys["measures"] = {
        "busy": {"formula": "time(S1)", "latex": "B^R"},
        "B_pm": "time(S2)",
        "AD": {"formula": "time(S3)", "latex": "A_0^{D}"},
        "R0": "count(g1)",
        "EV": "count(g2)",
    }
    report = latex(model(**keys), tmp_path)
    for function in (
        "B_{0}^{R}",
        r"B_{0}^{\mathrm{pm}}",
        "A_{0}^{D}",
        "A_{0}",
        "R_{0}",
        r"\mathrm{EV}_{0}",
        r"\bar{\phi}_{0}",
    ):
        assert report.count(f"\n{function}(t) = ") == 1, function
    assert "The reliability $R(t)$" in report


@pytest.mark.parametrize(("taken", "letter"), [("R_c", "R"), ("R", r"\mathcal{R}")])
def test_the_reliability_is_r_unless_that_very_symbol_is_taken(taken, letter, tmp_path):
    built = model(
        parameters={taken: 1},
        clocks={"r": "general"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": taken, "S1 -> S0": "r", "S1 -> S2": taken, "S2 -> S1": "r"},
    )
    report = latex(built, tmp_path)
    assert f"{letter}_{{0}}(t) = " in report and "$r(t)$, $F_{r}(t)$" in report


def test_letters_of_functions_quantities_and_parts(tmp_path):
    letters = {"busy": "Y", "reliability": "psi", "q": "k", "x": r"\zeta", "L": "y"}
    report = latex(pair(letters=letters), tmp_path)
    for text in (
        "Y_{i}(t)",
        r"\psi_{0}(t) = ",
        r"The reliability $\psi(t)$",
        "k_{01}(t) = ",
        r"\zeta = ",
        r"A = \frac{1}{y}",
    ):
        assert text in report, text
    # The part that had the letter y has given way.
    assert len(re.findall(r"^y = ", report.split("Particular case")[0], re.MULTILINE)) == 1


@pytest.mark.parametrize(("letters", "cause"), [({"z9": "u"}, "no part z9"), ({"busy": "w"}, "also the symbol of w")])
def test_a_letter_of_no_use_is_named(letters, cause, tmp_path):
    with pytest.warns(derive.DeriveWarning, match=cause):
        latex(pair(letters=letters), tmp_path)


@pytest.mark.parametrize("path", sampled(MODELS, "series_standby", "two_sources", "k_out_of_n", "failing_repairer"))
def test_the_prose_has_no_quoted_name_and_no_advice(path, shipped):
    prose = (
        (shipped(path.stem) / "report.tex")
        .read_text("utf-8")
        .split(r"\begin{document}")[1]
        .split("published results")[0]
    )
    assert not re.search(r"``|\.toml|generated (code|Python)|derive (show|eval|build)|--[a-z]{3}", prose)


def test_the_assumptions_are_written_out(paper):
    items = re.findall(r"\\item (.*)", paper("plant").read_text())
    assert items[0].startswith(r"The failure rate of the main unit ($\lambda_{1}$), the failure rate of the duplicate")
    assert items[1].endswith("and the preventive maintenance time have arbitrary distributions.")
    assert "What follows the inspection time is chosen at random, with probabilities $p$ and $q$." in items
    assert r"keeps its age, through $S_{1} \to S_{7}$" in items[-1]


OWN_TEXT = {
    "assumptions": ["[Rare] switching is perfect.", AWKWARD],
    "text": {
        "abstract": "We pay 5% more.",
        "introduction": "First paragraph, with $\\omega_1 \\leq 1$.\n\nSecond paragraph.",
        "mtsf": ["Before the passage."],
        "approximations": "None is needed.",
        "numbers": "After the numbers.",
        "conclusion": "It pays.",
    },
}
PHRASES = (
    "[Rare] switching is perfect",
    "We pay 5% more",
    "Second paragraph",
    "Before the passage",
    "None is needed",
    "After the numbers",
    "It pays",
)


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
@pytest.mark.parametrize("report", [{"notation": "stieltjes"}, {"method": "supplementary"}], ids=str)
def test_the_authors_text_and_signs_reach_every_format(report, tmp_path):
    tex, _, _, docx, html = derive.build(pair(**OWN_TEXT, **report), tmp_path, to="tex,docx,html")
    assert_clean(pdflatex(tex.parent))
    with zipfile.ZipFile(docx) as archive:
        word = archive.read("word/document.xml").decode()
    marked_up = [re.sub(r"<[^>]*>", "", x) for x in (word, html.read_text("utf-8"))]
    for text in (text_of(tex.with_suffix(".pdf")), *marked_up):
        assert [x for x in PHRASES if x not in " ".join(text.split())] == []
    for text in marked_up:
        assert all(sign in text for sign in ("Ⓢ©" if "notation" in report else "∂μ"))
        assert not re.search(r"\\(?:notag|mathbin|frac|circledS)", text)
    source = tex.read_text("utf-8")
    assert "with $\\omega_1 \\leq 1$.\n\nSecond" in source
    assert source.index("Before the passage") < source.index("The mean time to system failure,")
    assert source.index("gives the measures at") < source.index("After the numbers")


@pytest.mark.parametrize(
    ("typed", "printed"),
    [
        ("We have $$A = 1$$ here.", "We have $A = 1$ here."),
        ("It costs $5/h, or 120$/day.", r"It costs \$5/h, or 120\$/day."),
        ("Pay $$ and $x$.", r"Pay \$\$ and $x$."),
        ("So rho = omega1/w, at 1,000 hours.", "So rho = omega1/w, at 1,000 hours."),
        (r"As $\lambda$ is.\n\nSecond.", "As $\\lambda$ is.\n\nSecond."),
    ],
)
def test_only_what_stands_between_dollar_signs_is_mathematics(typed, printed, tmp_path):
    report = latex(pair(sections="conclusion, notation", text={"conclusion": typed}), tmp_path)
    assert printed in report


def test_a_closed_form_of_many_pages_is_left_to_the_full_report(tmp_path):
    built = model(
        parameters={"a": 0.05, "b": 0.02, "c": 0.5},
        clocks={"g": "erlang(2, 1)"},
        variables={"i": 0, "j": 0},
        status={"failed": "i == 3 or j == 3"},
        events=[
            {"when": "i < 3 and j < 3", "on": "a", "then": "i = i + 1"},
            {"when": "i < 3 and j < 3", "on": "b", "then": "j = j + 1"},
            {"when": "i > 0", "on": "g", "then": "i = i - 1"},
            {"when": "j > 0", "on": "c", "then": "j = j - 1"},
        ],
    )
    with pytest.warns(derive.DeriveWarning, match='too long for a short report; the detail "full" prints it'):
        short = latex(built, tmp_path)
    assert r"closed form of $\mathrm{MTSF}$ is too long to print" in short and short.count(r"\notag") < 10
    assert "{model/mtsf}{\\begin{aligned}" in (tmp_path / "model" / "formulas.tex").read_text()


def test_a_brief_report_and_a_converted_model_keep_the_authors_text(tmp_path):
    large = model(
        parameters={"x": 1},
        variables={"n": 0},
        status={"failed": "n == 3000"},
        events=[
            {"when": "n < 3000", "on": "x", "then": "n = n + 1"},
            {"when": "n > 0", "on": "x", "then": "n = n - 1"},
        ],
        report=OWN_TEXT,
    )
    converted = derive.load(derive.convert(pair(**OWN_TEXT, notation="stieltjes"), tmp_path / "again.toml"))
    for built in (large, converted):
        report = latex(built, tmp_path)
        assert [x for x in PHRASES[2:] if x not in report] == []
    assert r"\circledS" in report


@pytest.mark.needs("pdflatex")
def test_sections_come_in_the_authors_order_and_define_their_own_parts(tmp_path):
    report = latex(pair(sections=["numbers", "Particular", "time", "availability"]), tmp_path)
    assert [x.split()[0] for x in headings(report)] == ["Numerical", "Particular", "Measures", "Availability"]
    assert r"A = \frac{1}{L}" in report.split("Measures in time")[0] and "L = " in report.split("Measures in time")[0]
    assert_clean(pdflatex(tmp_path / "model"))
    assert r"{model/q.S2.S3.S1}" in (tmp_path / "model" / "formulas.tex").read_text()


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"detail": "long"}, "choose short or full"),
        ({"method": "suplementary"}, "did you mean 'supplementary'"),
        ({"notation": 1}, "is not a notation"),
        ({"metod": "x"}, "did you mean 'method'"),
        ({"sections": ["notation", "notation"]}, "none twice"),
        ({"sections": []}, "at least one"),
        ({"text": {"conclusions": "x"}}, "did you mean 'conclusion'"),
        ({"text": {"states": 1.5j}}, "must be text"),
        ({"assumptions": [["x"]]}, "must be text"),
        ({"letters": {"bussy": "B"}}, "did you mean 'busy'"),
        ({"introduction": "x"}, "has the key text.introduction"),
        ({"letters": {"age": "t"}}, "reserved for time"),
        ({"letters": {"busy": "B_0"}}, "must be one letter"),
        ({"letters": {"busy": r"\input{x}"}}, "not allowed"),
        ({"letters": {"busy": "B", "visits": "B"}}, "already the letter of 'busy'"),
    ],
)
def test_a_mistake_in_the_section_is_named(report, cause):
    with pytest.raises(derive.DeriveError, match=cause):
        pair(**report)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"sections": ["states"], "text": {"conclusion": "x"}}, "leaves out 'conclusion'"),
        ({"assumptions": [r"So $\input{x}$."]}, "is printed as text"),
    ],
)
def test_text_that_is_not_printed_as_written_is_named(report, cause):
    with pytest.warns(derive.DeriveWarning, match=cause):
        derive.Model(**keys_of(path_of("series_standby"), **report))


def test_the_flags_override_the_file(run, tmp_path):
    path = tmp_path / "pair.toml"
    path.write_text(path_of("cold_standby_general").read_text("utf-8") + '\n[report]\nmethod = "supplementary"\n')
    for flags, heading in (
        ((), "Differential equations"),
        (("--method", "regenerative", "--detail", "FULL"), "Mean sojourn times"),
    ):
        assert run("build", path, "-o", tmp_path, "--to", "tex", *flags)[0] == 0
        assert heading in headings((tmp_path / "pair" / "report.tex").read_text())
    status, _, error = run("build", path, "-o", tmp_path, "--detail", "shrot")
    assert status == 2 and "did you mean 'short'" in error


@pytest.mark.parametrize(
    ("name", "cause"), [("two_crews", "different ages"), ("series_standby_kernel", "gives its kernel")]
)
def test_a_model_without_supplementary_variables_says_so(name, cause, tmp_path):
    with pytest.warns(derive.DeriveWarning, match=f"no derivation by supplementary variables, since .*{cause}"):
        assert "Differential equations" not in latex(derive.load(path_of(name)), tmp_path, method="supplementary")


def test_a_kernel_too_long_to_list_still_has_its_differential_equations(tmp_path):
    report = latex(model(**machines(18)), tmp_path, method="supplementary")
    assert r"P_{18}(x, t) = \lambda P_{17}(x, t)" in report and "solution is too long to print" in report


def test_a_paused_repair_has_an_age_of_its_own(tmp_path):
    """These are the equations of preemptive repair, derived by hand. State 4 has unit 2 paused at the age x."""
    report = " ".join(latex(derive.load(path_of("priority_resume")), tmp_path, method="supplementary").split())
    d_dt = r"\left(\frac{\partial}{\partial t} + \frac{\partial}{\partial "
    for equation in (
        d_dt + r"x} + l_{1} + \mu_{2}(x)\right) P_{2}(x, t) = \int_{0}^{\infty} \mu_{1}(y) P_{4}(x, y, t)\,\mathrm{d}y",
        d_dt + r"y} + \mu_{1}(y)\right) P_{4}(x, y, t) = 0",
        d_dt + r"y} + \mu_{1}(y)\right) P_{3}(y, t) = l_{2} P_{1}(y, t)",
        r"P_{2}(0, t) = l_{2} P_{0}(t) + \int_{0}^{\infty} \mu_{1}(y) P_{3}(y, t)\,\mathrm{d}y",
        r"P_{4}(x, 0, t) = l_{1} P_{2}(x, t)",
        r"\sum_{j} P_{j}^{*}(s) = \frac{1}{s}",
    ):
        assert equation in report


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_releases_templates_say_what_they_cannot_print(release, tmp_path):
    with pytest.warns(derive.DeriveWarning) as warned:
        report = latex(pair(notation="stieltjes", assumptions=["Mine."]), tmp_path, templates=release / "templates")
    causes = " ".join(str(x.message) for x in warned)
    assert (
        "cannot print the sections, assumptions or text" in causes and "cannot print the method or notation" in causes
    )
    assert r"R_{0}(t) = " in report and r"\notag" not in report


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_releases_templates_take_superscripts_and_hubs(release, tmp_path):
    keys = keys_of(PAPER_SIZE / "copula.toml") | {"measures": {"b": {"formula": "time(S1)", "latex": "B^R"}}}
    report = latex(model(**keys), tmp_path, templates=release / "templates")
    assert report.count(r"\draw[-latex") == len(keys["transitions"])
    pdflatex(tmp_path / "model")


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
@pytest.mark.parametrize("packages", ["amsmath,amssymb,tikz", "amsmath,amssymb,booktabs,pgfplots"])
def test_pieces_for_the_authors_own_manuscript(packages, tmp_path):
    shutil.copy(path_of("series_standby"), tmp_path / "x.toml")
    _, formulas, _ = derive.build(derive.load(tmp_path / "x.toml"), tmp_path, to="tex", method="supplementary")
    pages = [
        r"\begin{equation}\deriveformula{x}{busy}\end{equation}",
        r"\begin{align}\deriveformula*{x}{busy}\\ \deriveformula*{x}{q.S0.S1}\end{align}"
        r"and $\deriveformula*{x}{visits}$",
        r"where \deriveparts{x}",
        r"\begin{equation}\deriveparts[particular]{x}\end{equation}",
        r"so \deriveequations{x}{availability} and \[\deriveequations{x}{mtsf}\] \deriveequations{x}{kernel}",
        r"so \deriveequations{x}{supplementary}",
        r"\derivetable{x}{1} \derivefigure{x}{2} See Table~\ref{tab:x.tables.1}.",
        r"\begin{table}[h]\caption{Mine}\derivetable{x}{2}\end{table}"
        r"\begin{figure}[h]\derivefigure{x}{1}\end{figure} Text.",
    ]
    (formulas.parent / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{{packages}}}\input{{formulas}}\pagestyle{{empty}}\begin{{document}}"
        + r"\clearpage ".join(pages)
        + r"\end{document}"
    )
    assert_clean(pdflatex(formulas.parent, "paper"))
    command = ["pdftotext", "-layout", formulas.parent / "paper.pdf", "-"]
    whole, bare, parts, particular, renewal, differential, floats, own, _ = (
        "".join(page.split())
        for page in subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\f")
    )
    assert "where" in whole and "L=" in whole and "L=" not in bare
    assert [parts.count(f"{name}=") for name in ("w", "z", "y", "L")] == [1] * 4
    assert "α" in particular and "α" not in parts
    assert all(x in renewal for x in ("A2(t)=", "R2(t)=", "q01(t)="))
    assert "P1(0,t)=" in differential
    assert all(
        x in floats for x in ("Table1:MTSFandavailability", "816.176", "Figure1:Profitagainstthecost", "SeeTable1")
    )
    assert "Table2:Mine" in own and "28.64" in own and "Theleast" not in own
