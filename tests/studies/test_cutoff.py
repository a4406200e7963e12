"""Values at which a measure crosses a level."""

import math
import tomllib

import pytest

import derive
from tests.support import close, formula_model, json_of, model, path_of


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


@pytest.mark.slow
def test_noise_where_a_derivative_has_died_away_is_no_crossing():
    data = tomllib.loads(path_of("age_replacement").read_text())
    data["measures"]["slope"] = "derivative(cost, T)"
    (crossing,) = derive.cutoff(model(**data), "slope", "T").crossings
    assert crossing.value == pytest.approx(493.04696, abs=5e-6)
