"""The check of printed results."""

import pytest

import derive
from tests.support import MODELS, json_of, model, path_of


@pytest.mark.slow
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
