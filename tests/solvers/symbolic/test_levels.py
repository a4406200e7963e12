"""Each measure has its most general formula, says which that is, and is not left out without a word."""

import math
import re

import pytest

import derive
from benchmarks.sheets import fixed, read
from tests.sheets import as_data, shown
from tests.support import ROOT, close, edge, load, model, one_unit

EDGES = ROOT / "tests" / "edges"
TWO_CREWS, VALUES = EDGES / "show_level.toml", {"l": 0.3, "m": 2}
NOTE = "valid if g is erlang(2, m) (the particular level)"
CLAUSE = r"\text{the laws are the particular ones}"


@pytest.mark.parametrize("names", [["mtsf"], ["mtsf", "availability"], [], ["mtsf", "availability", "--fraction"]])
def test_the_level_is_chosen_for_each_measure(run, names):
    sheet = shown(run, TWO_CREWS, *names)
    found = read(sheet, VALUES, {"g": fixed(1)})
    assert (sheet["levels"]["mtsf"], found["mtsf"]) == ("general", close((1 + 1 / (1 - math.exp(-0.3))) / 0.3))
    if names != ["mtsf"]:
        assert sheet["levels"]["availability"] == "particular"
        assert found["availability"] == close(derive.solve(edge("show_level"))["availability"]())


@pytest.mark.slow
def test_a_level_that_is_not_the_general_one_is_named(run):
    result = derive.solve(edge("show_level"))
    for name, is_named in (("mtsf", False), ("availability", True)):
        assert (NOTE in run("show", TWO_CREWS, name)[1]) == is_named
        assert (NOTE in run("show", TWO_CREWS, name, "--small", "l")[1]) == is_named
        assert (CLAUSE in run("show", TWO_CREWS, name, "--latex")[1]) == is_named
        assert (CLAUSE in result[name].latex()) == is_named
    assert NOTE in run("show", TWO_CREWS, "reliability")[1]
    assert result.formulas("mtsf", "availability").levels == {"mtsf": "general", "availability": "particular"}
    assert "g.lst" in str(result["mtsf"].layered()) and "g.lst" in str(result["mtsf"].transform)


@pytest.mark.slow
def test_the_report_names_the_level_and_has_the_general_formula(run, tmp_path):
    summary = run("build", TWO_CREWS, "--to", "tex", "-o", tmp_path)[1]
    assert "mtsf = (1 + 1/(1 - g.lst(l)))/l" in summary and NOTE in summary
    report = (tmp_path / "show_level" / "report.tex").read_text()
    assert r"\frac{1}{1 - g^{*}(l)}" in report.split("can be derived for arbitrary laws")[1].split(r"\section")[0]
    assert CLAUSE in report.split(r"\section{Availability}")[1].split(r"\section")[0]


def test_a_derivative_in_a_law_is_given_for_that_law():
    built = model(
        parameters={"R": 2},
        clocks={"g": "fixed(R)"},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "1", "F -> U": "g"},
        measures={"slope": "derivative(availability, R)"},
    )
    sheet = as_data(derive.solve(built).formulas())
    assert (sheet["levels"]["availability"], sheet["levels"]["slope"]) == ("general", "particular")
    found = read(sheet, {"R": 3}, {"g": fixed(3)})
    assert (found["availability"], found["slope"]) == close((1 / 4, -1 / 16))


def test_a_measure_without_a_time_stands_beside_functions_of_time():
    result = derive.solve(one_unit("exponential(2)", rate=0.5))
    sheet = result.formulas("mtsf", "reliability", "unreliability")
    assert str(sheet).startswith("mtsf = 1/lambda\n\nreliability(t) = exp(-lambda*t)\n")
    assert r"\bar{R}(t) &= 1 - " in sheet.latex()
    expected = {"mtsf": 2, "reliability": math.exp(-1.5), "unreliability": -math.expm1(-1.5)}
    assert read(as_data(sheet), {"lambda": 0.5, "t": 3}) == close(expected)


def test_a_list_of_functions_of_time_says_what_it_leaves_out():
    result = derive.solve(one_unit("exponential(2)", measures={"twice": "2*mtsf"}))
    assert str(result.formulas(in_time=True)).endswith("twice: it has no value at a time")


def test_a_users_own_unreliability_keeps_its_meaning():
    result = derive.solve(one_unit("exponential(2)", measures={"unreliability": "1/mtsf"}))
    assert str(result.formulas("unreliability")) == "unreliability = lambda"


def test_all_roots_of_a_polynomial_are_named():
    sheet = derive.solve(load("k_out_of_n")).formulas("reliability")
    assert "s1, s2, s3, s4 = roots(s^4 " in str(sheet)


@pytest.mark.parametrize(("rate", "variable"), [("b", "u"), ("u", "v")])
@pytest.mark.slow
def test_an_inner_variable_has_a_free_name(run, tmp_path, rate, variable):
    path = tmp_path / "inner.toml"
    path.write_text(re.sub(r"\bb\b", rate, (EDGES / "inner_variable.toml").read_text()))
    assert f"integral(exp({rate}*{variable})*f.pdf({variable}), {variable}, 0, t)" in str(shown(run, path, "mtsf"))


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("erlang(10000, 10000)", "too large"),
        ("stages(gamma(2000, 1), exponential(1))", "too large"),
        ("gamma(2000.5, 1)", "that of g does not"),
        ("fixed(1)", "that of g does not"),
    ],
)
def test_why_there_is_no_function_of_time(law, cause):
    with pytest.raises(derive.DeriveError, match=cause):
        derive.solve(edge("erlang_message", law={"g": law})).formulas("reliability")
