"""Sweeps, tables and figures across laws and with totals over (0, t], against formulas derived by hand."""

import csv
import re
from math import exp, gamma

import pytest

import derive
from derive.api.model import solution_of
from derive.report.sections.tables_and_figures import tables_or_figures
from derive.report.styles import ARTICLE
from tests.report.test_report import assert_clean
from tests.studies.test_comparison import COMPARE
from tests.support import close, json_of, model, one_unit, pdflatex, standby
from tests.web.test_tasks import asked

MIXTURE = "mixture(0.25, fixed(1), 0.75, erlang(2, c))"
# The transform of each law, for c = 4.
TRANSFORMS = {
    "exponential(1)": lambda s: 1 / (1 + s),
    "fixed(1)": lambda s: exp(-s),
    MIXTURE: lambda s: 0.25 * exp(-s) + 0.75 * (4 / (4 + s)) ** 2,
}
LAWS = list(TRANSFORMS)
UNIT = """
[parameters]
lambda = 0.5
c = 2
[clocks]
g = "exponential(c)"
[states]
U = "up"
F = "failed"
[transitions]
"U -> F" = "lambda"
"F -> U" = "g"
[measures]
repairs = "count(g)"
profit = "10*availability - 3*repairs - 1"
"""


def mtsf(rate, transform):
    """Return the MTSF of a cold standby pair."""
    return (1 + 1 / (1 - transform(rate))) / rate


def up_time(t, lam=0.5, mu=2):
    """Return the integral of one unit's availability."""
    return mu * t / (lam + mu) + lam * (1 - exp(-(lam + mu) * t)) / (lam + mu) ** 2


@pytest.fixture
def unit_with(tmp_path):
    def write(entries):
        (tmp_path / "unit.toml").write_text(UNIT + entries)
        return tmp_path / "unit.toml"

    return write


def exhibit(loaded, kind="tables"):
    solution = solution_of(loaded)
    (shown,), _ = tables_or_figures(solution, getattr(solution.model.report, kind), ARTICLE, {})
    return shown


def numbers(cells):
    return [float(cell.strip("$")) for cell in cells]


def test_a_table_of_totals(unit_with):
    entry = '[[tables]]\nvary = { t = [1, 4] }\nmeasures = ["availability", "profit"]\naccumulate = true'
    shown = exhibit(derive.load(unit_with(entry)))
    (table,) = shown.tables
    assert table.header == ["$t$", "$A(0, t]$", r"$\mathrm{profit}(0, t]$"]
    assert shown.caption.endswith("The values are totals over $(0, t]$; $A(0, t]$ is the expected up time.")
    expected = [[t, up_time(t), 10 * up_time(t) - 3 * 2 * (t - up_time(t)) - t] for t in (1, 4)]
    assert list(map(numbers, table.rows)) == [close(row, 1e-5) for row in expected]


def test_the_reliability_is_not_called_a_total(unit_with):
    entry = '[[tables]]\ntitle = "T"\nvary = { t = 1 }\nmeasures = ["reliability", "profit"]\naccumulate = true'
    shown = exhibit(derive.load(unit_with(entry)))
    assert shown.caption == r"T. The values of $\mathrm{profit}(0, t]$ are totals over $(0, t]$."
    assert numbers(shown.tables[0].rows[0])[1] == close(exp(-0.5), 1e-5)


@pytest.mark.parametrize("axes", ["{0}, {1}", "{1}, {0}"])
def test_the_laws_are_the_curves_and_the_columns_in_either_order(unit_with, axes):
    vary = axes.format('g = ["exponential(c)", "exponential(1/4)"]', "t = [1, 2, 3]")
    entry = f'vary = {{ {vary} }}\nmeasures = "availability"\naccumulate = true\nset = {{ c = 3 }}\n'
    loaded = derive.load(unit_with(f"[[figures]]\n{entry}[[tables]]\n{entry}"), law={"g": "fixed(9)"})
    (plot,) = exhibit(loaded, "figures").plots
    assert [curve.label for curve in plot.curves] == [r"\textrm{Exp}(c)", r"\textrm{Exp}(0.25)"]
    for curve, mu in zip(plot.curves, (3, 0.25), strict=True):
        assert curve.points == [(t, close(up_time(t, mu=mu), 1e-6)) for t in (1, 2, 3)]
    (table,) = exhibit(loaded).tables
    assert table.subheader == ["$t$", r"$\textrm{Exp}(c)$", r"$\textrm{Exp}(0.25)$"]
    assert numbers(table.rows[1]) == close([2, up_time(2, mu=3), up_time(2, mu=0.25)], 1e-5)


def test_laws_alone_go_down_and_an_invalid_one_is_left_out():
    table = {"vary": {"g": ["weibull(2, 3*lambda)", "fixed(-1)"]}, "measures": "availability"}
    with pytest.warns(derive.DeriveWarning, match=r"entry 1: one point is left out, with g = fixed\(-1\)"):
        shown = exhibit(one_unit("general", tables=[table]))
    ((name, value),) = shown.tables[0].rows
    assert (name, numbers([value])) == (r"$\textrm{Weibull}(2, 3 \lambda)$", close([1 / (1 + 3 * gamma(1.5))], 1e-5))
    assert r"There is no value for $G = \textrm{Fixed}(-1)$" in shown.caption


def test_a_sweep_holds_the_texts_of_its_laws(tmp_path):
    pair = standby("general", **{"lambda": 1, "c": 4})
    found = derive.sweep(pair, {"g": LAWS, "lambda": [0.1, 0.2]}, "mtsf", output=tmp_path / "laws.csv")
    expected = [[law, rate, close(mtsf(rate, TRANSFORMS[law]))] for rate in (0.1, 0.2) for law in LAWS]
    assert found.rows() == expected
    _, *rows = csv.reader((tmp_path / "laws.csv").read_text().splitlines())
    assert [[law, float(rate), float(value)] for law, rate, value in rows] == expected


def test_laws_on_the_command_line(run, unit_with):
    arguments = "sweep", unit_with(""), "--vary", "g=uniform(1, c); gamma(3, 4)", "--measure", "availability"
    assert json_of(run, *arguments) == [
        {"g": "uniform(1, c)", "availability": close(1 / 1.75)},
        {"g": "gamma(3, 4)", "availability": close(1 / 1.375)},
    ]
    assert "\nuniform(1, c)  0.57142857\n" in run(*arguments)[1]


def test_two_clocks_and_a_size(tmp_path):
    """Of n units in series, one fails and is repaired while the others wait, so only the means count."""
    series = model(
        sizes={"n": 1},
        clocks={"g": "general", "h": "general"},
        states={"U": "up", "F": "failed", "W": "failed"},
        transitions={"U -> F": "n/10", "F -> W": "g", "W -> U": "h"},
    )
    vary = {"g": ["erlang(n, 2)", "fixed(1)"], "n": "1:3", "h": ["fixed(2)", "uniform(0, 1)"]}
    found = derive.sweep(series, vary, "availability", output=tmp_path / "table.tex")
    for g, n, h, value in found.rows():
        means = {"erlang(n, 2)": n / 2, "fixed(1)": 1, "fixed(2)": 2, "uniform(0, 1)": 0.5}
        assert value == close(1 / (1 + n / 10 * (means[g] + means[h])))
    latex = (tmp_path / "table.tex").read_text()
    assert all(x in latex for x in (r"$H = \textrm{Fixed}(2)$", r"$\textrm{Erlang}(n, 2)$ & $3$"))


def test_the_law_of_a_group_of_units():
    units = {"pump": {"count": 2, "needed": 1, "standby": "cold", "fails": "0.1", "repair": "g"}}
    found = derive.sweep(model(parameters={"c": 4}, clocks={"g": "fixed(7)"}, units=units), {"g": LAWS}, "mtsf")
    assert found.values["mtsf"].tolist() == close([mtsf(0.1, transform) for transform in TRANSFORMS.values()])


def test_designs_across_laws(run):
    rows = json_of(run, *COMPARE, "mtsf", "--set", "p=1", "--vary", "g=exponential(1);fixed(1)")
    assert [(x["g"], x["cold"]) for x in rows] == [(law, close(mtsf(0.01, TRANSFORMS[law]))) for law in LAWS[:2]]


def test_a_design_may_lack_the_clock_and_the_laws_decide_which_values_must_agree(tmp_path):
    def unit(name, repair, **more):
        transitions = {"U -> F": "1", "F -> U": repair}
        return model(name=name, states={"U": "up", "F": "failed"}, transitions=transitions, **more)

    designs = [unit(name, "g", clocks={"g": "fixed(c)"}, parameters={"c": c}) for name, c in (("a", 1), ("b", 2))]
    designs.append(unit("plain", "4"))
    found = derive.compare(designs, "availability", {"g": ["fixed(3)"]}, output=tmp_path / "laws.tex")
    assert found.sweep.rows() == [["fixed(3)", close(0.25), close(0.25), close(0.8)]]
    with pytest.raises(derive.DeriveError, match="c is 1 in a and 2 in b"):
        derive.compare(designs, "availability", {"g": ["exponential(c)"]})


@pytest.mark.parametrize(
    ("section", "lines", "message"),
    [
        ("tables", "accumulate = true\nvary = { c = 1 }", r":18: \[\[tables\]\] entry 1 accumulate: .* vary t as well"),
        ("figures", 'accumulate = "yes"\nvary = { t = 1 }', ":18: .* accumulate: must be true or false"),
        ("tables", "accumulate = true\nvary = { t = 1 }", ":17: .* 'mtsf' is not a measure that can be accumulated"),
        ("figures", 'vary = { g = ["fixed(1)"] }', ":18: .* the laws are a figure's curves"),
        (
            "tables",
            'vary = { g = ["fixed(1)", "fixd(2)"] }',
            r":18: \[\[tables\]\] entry 1 vary g: 'fixd' is not a law",
        ),
        ("tables", 'vary = { g = [\n"fixed(1)",\n"fixed(z)"] }', ":20: .* vary g: 'z' is not declared"),
        ("tables", "vary = { g = [1, 2] }", ":18: .* g is a clock, so its values are laws"),
        ("tables", "vary = { g = [] }", "g is a clock, so its values are laws"),
        ("tables", 'vary = { g = "general" }', "gives no numbers"),
        ("tables", 'vary = { g = "fixed(1), gamma(2, 3)" }', r"semicolons, as in 'fixed\(1\); gamma\(2, 3\)'"),
    ],
)
def test_mistakes_in_a_file(run, unit_with, tmp_path, section, lines, message):
    status, _, error = run("build", unit_with(f'\n[[{section}]]\n{lines}\nmeasures = "mtsf"'), "-o", tmp_path)
    assert status == 2
    assert re.search(message, error), error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("g=fixd(1)",), "with g = fixd(1): 'fixd' is not a law"),
        (("g=fixed(1);fixed(-1)",), "with g = fixed(-1): clock g"),
        (("g=fixed(1)", "-o", "plot.png"), "the laws are a plot's curves"),
    ],
)
def test_mistakes_on_the_command_line(run, unit_with, arguments, cause):
    status, _, error = run("sweep", unit_with(""), "--vary", *arguments)
    assert (status, cause in error) == (2, True), error


def test_the_page_adds_a_plot_of_totals_to_the_report():
    plot = {"measure": "availability", "against": "t", "accumulated": "on"}
    assert asked("figure", UNIT, plot=plot)["text"].endswith("accumulate = true\n")


@pytest.mark.needs("pdflatex")
@pytest.mark.slow
def test_a_report_in_every_format(unit_with, tmp_path):
    entry = f'vary = {{ g = ["fixed(1)", "{MIXTURE}"], t = [1, 2] }}\nmeasures = "profit"\naccumulate = true\n'
    loaded = derive.load(unit_with(f"[[tables]]\n{entry}[[figures]]\n{entry}"))
    report, *_ = derive.build(loaded, tmp_path, to="tex,docx,html")
    assert r"0.25\,\textrm{Fixed}(1) + 0.75\,\textrm{Erlang}(2, c)" in report.read_text()
    assert_clean(pdflatex(report.parent))
