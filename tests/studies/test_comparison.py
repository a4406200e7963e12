"""Designs side by side, against the formulas of a standby pair with exponential repair."""

import json

import pytest
import sympy

import derive
from tests.report.test_report import assert_clean
from tests.support import ROOT, close, formula_model, json_of, model, path_of, pdflatex, text_of

FILES = [ROOT / "tests" / "designs" / f"{name}.toml" for name in ("cold", "warm")]
COMPARE = "compare", *FILES, "--measure"


def by_hand(lam=0.01, mu=0.5, p=0.9, alpha=0.004):
    """Return MTSF, availability and the busy fraction, from rates a to S1 and b to S2 out of S0."""

    def measures(a, b):
        one, both = (a + b) / mu, (b + lam * (a + b) / mu) / mu
        mtsf = (lam + mu + a) / ((a + b) * (lam + mu) - a * mu)
        return {"mtsf": mtsf, "availability": (1 + one) / (1 + one + both), "busy": (one + both) / (1 + one + both)}

    return {"cold": measures(p * lam, (1 - p) * lam), "warm": measures(lam + alpha, 0)}


def designs():
    return list(map(derive.load, FILES))


def leaders(found):
    return [name for *_, name in found.leads]


def test_side_by_side_with_a_value_that_only_one_has(run):
    expected = {name: x["availability"] for name, x in by_hand(lam=0.02, alpha=0.001).items()}
    assert json_of(run, *COMPARE, "availability", "--set", "λ=0.02", "--set", "alpha=0.001") == close(expected)


def test_on_a_grid(run, tmp_path):
    rows = json_of(run, *COMPARE, "mtsf", "--vary", "p=0.5,1", "--vary", "mu=1,2,3", "-o", tmp_path / "table.csv")
    points = [{"p": p, "mu": mu} for mu in (1, 2, 3) for p in (0.5, 1)]
    assert rows == [close(x | {name: y["mtsf"] for name, y in by_hand(**x).items()}) for x in points]
    assert (tmp_path / "table.csv").read_text().splitlines()[0] == "p,mu,cold,warm"


def test_the_break_even_cost_in_measures(run):
    cold, warm = by_hand().values()
    expected = 100 * (warm["availability"] - cold["availability"]) / (warm["busy"] - cold["busy"])
    assert json_of(run, *COMPARE, "profit", "--for", "C1") == {"C1": [close(expected)]}
    _, output, _ = run(*COMPARE, "profit", "--for", "C1")
    assert "C0*(availability[warm] - availability[cold])" in output
    assert "to 30.7792, warm is better.\nFor C1 from 30.7792 to 4e+14, cold is better." in output


@pytest.mark.parametrize("measure", ["mtsf", "unavailability"])
def test_the_break_even_probability_in_parameters(measure):
    found = derive.compare(designs(), measure, parameter="p")
    lam, mu, alpha, p = sympy.symbols("lambda mu alpha p")
    cold, warm = (x[measure.removeprefix("un")] for x in by_hand(lam, mu, p, alpha).values())
    ((formula,),) = (x.expressions for x in found.formulas)
    assert sympy.cancel((cold - warm).subs(p, formula)) == 0
    assert (leaders(found), found.break_even.crossings[0].value) == (["warm", "cold"], close(0.51 / 0.514))


def test_a_transform_without_a_closed_form_stays_in_the_formula(run):
    _, output, _ = run(*COMPARE, "mtsf", "--for", "p", "--law", "g=weibull(2, 2)")
    assert "lambda + alpha - alpha*g.lst(lambda)" in output


def test_a_clock_with_two_laws_has_two_symbols():
    cold, warm = (x.replace(law={"g": f"weibull({k}, 2)"}) for k, x in zip((2, 3), designs(), strict=True))
    found = derive.compare([cold, warm], "mtsf", parameter="p")
    assert {"g.lst(lambda)[cold]", "g.lst(lambda)[warm]"} <= {
        x.name for x in found.formulas[0].expressions[0].free_symbols
    }


def named(name, formula):
    return model(
        name=name, parameters={"x": 1, "y": 2}, states={"a": "up"}, transitions={"a -> a": "1"}, measures={"f": formula}
    )


def test_several_crossings_of_which_one_has_a_formula():
    found = derive.compare([named("a", "(x - y)*x^2"), named("b", "(x - y)*y")], "f", parameter="x", between=(0, 5))
    assert [x.value for x in found.break_even.crossings] == close([2**0.5, 2])
    assert [(x.value, x.expressions) for x in found.formulas] == [(close(2), [sympy.Symbol("y")])]
    assert (found.merit, leaders(found)) == ("higher", ["a", "b", "a"])


@pytest.mark.slow
def test_designs_that_never_cross(run):
    status, output, note = run(*COMPARE, "mtsf", "--for", "p", "--between", 0, 0.5, "--json")
    assert (status, json.loads(output)) == (0, {"p": []})
    assert "warm is better" in note
    found = derive.compare(
        [named("a", "(x + y)^2"), named("b", "x^2 + 2*x*y + y^2")], "f", parameter="x", between=(0, 5)
    )
    assert (found.break_even.side, found.leads, found.leader) == ("equal to", [(0, 5, None)], None)


@pytest.mark.parametrize(
    ("difference", "crossings", "leads"),
    [
        ("(x - 2)*(x - 5)/(x - 3)", [2, 5], [(2, "b"), (3, "a"), (5, "b"), (7, "a")]),
        ("(x - 2)^2", [], [(2, "a"), (2, None), (7, "a")]),
        ("x - 3 + sqrt((x - 3)^2)", [], [(3, None), (7, "a")]),
    ],
)
def test_the_lead_past_a_pole_a_touch_and_a_range_of_equality(difference, crossings, leads):
    found = derive.compare([named("a", f"1 + {difference}"), named("b", "1")], "f", parameter="x", between=(0.1, 7))
    assert [x.value for x in found.break_even.crossings] == close(crossings)
    assert [x[1:] for x in found.leads] == [(close(end, 1e-6), name) for end, name in leads]


def test_the_lead_changes_by_a_jump_where_two_fixed_times_pass():
    """A repair takes 2, or is given up at T for one of mean 1; the rival's takes 2.5."""
    states = {"A": "up", "R": "failed", "X": "failed"}
    timed = model(
        name="timed",
        parameters={"T": 1},
        clocks={"g": "fixed(2)", "limit": "fixed(T)"},
        states=states,
        transitions={"A -> R": "0.1", "R -> A": "g", "R -> X": "limit", "X -> A": "1"},
    )
    plain = model(name="plain", states=states, transitions={"A -> R": "0.1", "R -> A": "0.4"})
    found = derive.compare([timed, plain], "availability", parameter="T", between=(0.3, 5.1))
    assert [x.value for x in found.break_even.crossings] == close([1.5])
    assert [x[1:] for x in found.leads] == [(close(1.5), "timed"), (close(2), "plain"), (5.1, "timed")]


def test_a_parameter_takes_its_value_from_the_model_that_has_one():
    blank = model(
        name="b", parameters={"x": None}, states={"a": "up"}, transitions={"a -> a": "1"}, measures={"f": "3*x"}
    )
    assert derive.compare([formula_model("x + y"), blank], "f").values == {"model": 2, "b": 3}


def test_sizes_and_time(run):
    both = "compare", FILES[0], path_of("k_out_of_n"), "--set", "lambda=0.01", "--set", "mu=0.5", "--measure"
    own = json_of(
        run, "sweep", both[2], "--set", "lambda=0.01", "--set", "mu=0.5", "--vary", "n=3:4", "--measure", "mtsf"
    )
    assert json_of(run, *both, "mtsf", "--vary", "n=3:4") == [
        close({"n": x["n"], "cold": 865, "k_out_of_n": x["mtsf"]}) for x in own
    ]
    assert json_of(run, *COMPARE, "reliability", "--vary", "t=0") == [{"t": 0, "cold": 1, "warm": 1}]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((FILES[0], "--measure", "mtsf"), "two models or more"),
        ((FILES[0], FILES[0], "--measure", "mtsf"), "are called 'cold'"),
        ((FILES[0], path_of("rest_markov"), "--measure", "mtsf"), "lambda is 0.01 in cold and 0.1 in rest_markov"),
        ((FILES[0], path_of("weather"), "--measure", "profit"), "weather: 'profit' is not a measure"),
        ((*FILES, "--measure", "mtsf", "--set", "zeta=1"), "'zeta' is not a parameter"),
        ((*FILES, "--measure", "mtsf", "--set", "p=2"), "must not be negative"),
        ((*FILES, "--measure", "mtsf", "--measure", "busy"), "one measure at a time"),
        ((*FILES, "--measure", "mtsf", "--between", 0, 1), "--for"),
        ((*FILES, "--measure", "mtsf", "-o", "plot.png"), "give --vary or --for"),
    ],
)
def test_refusals(run, arguments, cause):
    status, _, error = run("compare", *arguments)
    assert (status, cause in error) == (2, True), error


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
@pytest.mark.slow
def test_the_sections_of_one_paper(tmp_path):
    requests = [("profit", {"parameter": "C1"}), ("mtsf", {"vary": {"mu": [1, 2], "p": [0.5, 1]}}), ("busy", {})]
    for measure, more in requests:
        derive.compare(designs(), measure, output=tmp_path / f"{measure}.tex", style="ieee", **more)
    derive.compare(designs(), "mtsf", parameter="p", output=tmp_path / "plot.svg")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage[margin=1.5cm]{geometry}\usepackage{amsmath,booktabs,pgfplots}"
        r"\begin{document}\input{profit}\input{mtsf}\input{busy}\end{document}"
    )
    assert_clean(pdflatex(tmp_path, "paper"))
    text = " ".join(text_of(tmp_path / "paper.pdf").split())
    assert all(x in text for x in ("30.7792", "Figure 2", "has the higher busy"))
    assert (tmp_path / "plot.svg").stat().st_size
