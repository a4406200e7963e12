"""Sweeps, cut-offs, optima, sensitivity, simulation and the check of printed results."""

import csv
import json
import math
import tomllib

import mpmath
import pytest

import derive
from tests.support import MODELS, close, load, model, one_unit, path_of, pdflatex, standby


def json_of(run, *arguments):
    status, output, _ = run(*arguments, "--json")
    assert status == 0
    return json.loads(output)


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


def test_cutoff(run):
    assert json_of(run, "cutoff", path_of("series_standby"), "profit", "--for", "C_R") == {
        "C_R": [close(28.6433962264151)]
    }
    assert "just below" in run("cutoff", path_of("series_standby"), "profit", "--for", "C_B")[1]
    assert (
        "No crossing: profit is above 0"
        in run("cutoff", path_of("series_standby"), "profit", "--for", "C_R", "--between", 30, 50)[1]
    )
    assert "More than one" in run("cutoff", path_of("age_replacement"), "cost", "--for", "T", "--equals", 0.004)[1]


def formula_model(formula):
    return model(parameters={"x": 1, "y": 1}, states={"a": "up"}, transitions={"a -> a": "1"}, measures={"f": formula})


@pytest.mark.parametrize(
    ("formula", "between", "roots"),
    [
        ("(x - 2)*(x - 2.0001)", None, [2, 2.0001]),
        ("1/(x - 2.3)", None, []),
        ("x + 5", None, [-5]),
        ("x", None, [0]),
        ("x - 1", (1, 2), [1]),
        ("log(x) - 1", None, [math.e]),
        ("0*x", None, []),
    ],
)
def test_crossings(formula, between, roots):
    found = derive.cutoff(formula_model(formula), "f", "x", between=between)
    assert [crossing.value for crossing in found.crossings] == pytest.approx(roots, rel=1e-10)


def test_the_best_age_of_replacement(run):
    best = json_of(run, "optimize", path_of("age_replacement"), "--min", "cost", "--over", "T=100:2000")
    assert best == {"T": pytest.approx(493.04696, abs=5e-6), "cost": pytest.approx(0.00346204274, abs=5e-12)}
    assert "boundary" in run("optimize", path_of("age_replacement"), "--min", "cost", "--over", "T=600:2000")[1]


def test_optima():
    best = derive.optimize(formula_model("(x - 1)^2 + 3*(x + y - 0.5)^2"), {"x": (-3, 3), "y": (-3, 3)}, minimize="f")
    assert (best.parameters, best.on_boundary) == (close({"x": 1, "y": -0.5}, 1e-8), ())
    twins = derive.optimize(formula_model("1 - (x^2 - 1)^2"), {"x": (-2, 3), "y": (0, 1)}, maximize="f")
    assert (twins.value, twins.flat, bool(twins.ties)) == (close(1), ("y",), True)
    edge = derive.optimize(one_unit("fixed(1)", "1e-18"), {"lambda": (1e-20, 1e-17)}, maximize="availability")
    assert (edge.parameters, edge.on_boundary) == ({"lambda": 1e-20}, ("lambda",))


def test_sensitivity_against_differentiation_by_hand(run):
    def availability(omega1, alpha2):
        w = omega1 + mpmath.mpf("0.005")
        return 1 / (1 + omega1 * 5 + mpmath.mpf("0.005") * (1 / alpha2 - 1 / (alpha2 + w)))

    found = json_of(run, "sensitivity", path_of("series_standby"), "availability")
    assert found["omega1"]["derivative"] == close(float(mpmath.diff(availability, (0.001, 0.1), (1, 0))))
    assert found["alpha2"]["elasticity"] == close(
        float(mpmath.diff(availability, (0.001, 0.1), (0, 1)) * 0.1 / availability(0.001, 0.1))
    )
    sizes = [abs(entry["elasticity"]) for entry in found.values()]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize(
    "law",
    [
        "weibull(a, b)",
        "gamma(a, b)",
        "lognormal(a, b)",
        "uniform(b, a)",
        "inverse_gaussian(a, b)",
        "stages(fixed(a), erlang(2, b))",
    ],
)
def test_sensitivity_to_the_arguments_of_a_law(law):
    built = standby(law, **{"lambda": 0.3, "a": 1.5, "b": 0.5})
    measure = derive.solve(built)["unavailability"]
    for name, entry in derive.sensitivity(built, "unavailability").items():
        x = float(built.parameters[name])
        assert entry.derivative == close((measure(**{name: x + 1e-5}) - measure(**{name: x - 1e-5})) / 2e-5, 1e-7)


def test_simulation_covers_the_exact_values_and_repeats(run):
    arguments = "simulate", path_of("series_standby"), "--seed", 3, "--runs", 2000, "--confidence", 0.999
    found = json_of(run, *arguments)
    assert found == json_of(run, *arguments)
    for name, value in derive.solve(load("series_standby"))().items():
        assert found[name]["low"] < value < found[name]["high"] < 1.2 * found[name]["low"]


def test_simulation_says_when_failures_are_too_rare():
    found = derive.simulate(load("proof_test"), runs=1000)
    for name in ("mtsf", "unavailability"):
        assert found[name].estimate is None
        assert "too rare" in found[name].note


def test_the_shipped_models_check_out(run):
    verdicts = json_of(run, "check", *MODELS)
    assert all(verdict["agrees"] != bool(verdict["disputed"]) for verdict in verdicts)
    agreeing = {
        name: sum(len(v["comparisons"]) for v in verdicts if v["model"] == name and v["agrees"])
        for name in ("series_standby", "rest_markov", "correlated_rest")
    }
    assert agreeing == {"series_standby": 6, "rest_markov": 20, "correlated_rest": 2}


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("series_standby", "31.33", "31.35"),
        ("rest_markov", "0.9580", "0.9582"),
        ("correlated_rest", "(2*lambda + mu)/lambda^2", "(3*lambda + mu)/lambda^2"),
        ("correlated_rest", "(2*lambda + mu)/lambda^2", "(4 + mu)/lambda^2"),
        ("series_standby", 'where = "Table II, revenue"', 'where = "Table II"\ndisputed = "It is not."'),
    ],
)
def test_one_change_fails_the_check(run, tmp_path, name, old, new):
    (tmp_path / "m.toml").write_text(path_of(name).read_text().replace(old, new))
    assert run("check", tmp_path / "m.toml")[0] == 1


@pytest.mark.parametrize(
    ("formula", "agrees"),
    [
        ("(1 + 1/(1 - g.lst(lambda)))/lambda", True),
        ("(2lambda + mu)/lambda^2", True),
        ("(2 + 1/(lambda*g.mean))/lambda", False),
    ],
)
def test_a_formula_in_a_law_must_hold_for_every_law(formula, agrees):
    built = model(
        parameters={"lambda": 1, "mu": 2},
        clocks={"g": "exponential(mu)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "lambda", "S1 -> S0": "g", "S1 -> S2": "lambda"},
        published=[{"where": "here", "measure": "mtsf", "formula": formula}],
    )
    assert derive.check(built)[0].agrees == agrees


@pytest.mark.parametrize(("formula", "agrees"), [("p/mu + q/nu", True), ("q/mu + p/nu", False)])
def test_a_formula_is_compared_along_tied_parameters(formula, agrees):
    built = model(
        parameters={"mu": 1, "nu": 2, "p": 0.5, "q": 0.5},
        clocks={"g": "fixed(1)"},
        states={"S0": "up", "S1": "failed", "S2": "failed"},
        transitions={"S0 -> S1": "p*g", "S0 -> S2": "q*g", "S1 -> S0": "mu", "S2 -> S0": "nu"},
        published=[{"where": "here", "measure": "availability", "formula": f"1/(1 + {formula})"}],
    )
    assert derive.check(built)[0].agrees == agrees


def test_a_parameter_that_cannot_be_moved_is_named():
    built = model(
        parameters={"p": 0.6, "q": 0.8},
        clocks={"g": "fixed(1)"},
        states={"S0": "up", "S1": "failed"},
        transitions={"S0 -> S0": "p^2*g", "S0 -> S1": "q^2*g"},
        published=[{"where": "here", "measure": "mtsf", "formula": "1/q^2"}],
    )
    with pytest.warns(derive.DeriveWarning, match="compared only at"):
        assert derive.check(built)[0].agrees


def test_noise_where_a_derivative_has_died_away_is_no_crossing():
    data = tomllib.loads(path_of("age_replacement").read_text())
    data["measures"]["slope"] = "derivative(cost, T)"
    (crossing,) = derive.cutoff(model(**data), "slope", "T").crossings
    assert crossing.value == pytest.approx(493.04696, abs=5e-6)


def test_sensitivity_warns_of_tied_parameters():
    transitions = {"a -> a": "p*g", "a -> b": "q*g"}
    built = model(
        parameters={"p": 0.25, "q": 0.75},
        clocks={"g": "fixed(1)"},
        states={"a": "up", "b": "failed"},
        transitions=transitions,
    )
    with pytest.warns(derive.DeriveWarning, match="cannot vary freely"):
        derive.sensitivity(built, "mtsf")
