"""A random initial state, with values derived by hand."""

import math

import pytest
import sympy

import derive
from tests.support import both_ways, close, model, pdflatex

START = {"S0": "p", "S1": "1 - p - q", "S2": "q"}
STATES = {"S0": "up", "S1": "up", "S2": "failed"}
DYNAMICS = {
    "rates": {"transitions": {"S0 -> S1": "a", "S1 -> S2": "b"}},
    "a clock": {"clocks": {"g": "exponential(b)"}, "transitions": {"S0 -> S1": "a", "S1 -> S2": "g"}},
    "a kernel": {"kernel": {"S0 -> S1": "a/(s + a)", "S1 -> S2": "b/(s + b)"}},
}


def wearing(kind, p=0.5, q=0.2):
    parameters = {"a": 1, "b": 2, "p": p, "q": q}
    measures = {"spread": "variance_time_to(S2)"}
    return model(initial=START, parameters=parameters, states=STATES, measures=measures, **DYNAMICS[kind])


@pytest.mark.parametrize("kind", DYNAMICS)
@pytest.mark.parametrize(("p", "q"), [(0.5, 0.2), (0, 0.25), (1, 0), (0, 1)])
def test_values(kind, p, q):
    built, rest = wearing(kind, p, q), 1 - p - q
    mean, square = 1.5 * p + rest / 2, 3.5 * p + rest / 2
    for values in both_ways(built):
        assert (values["mtsf"], values["spread"], values["availability"]) == close((mean, square - mean**2, 0))
    surviving = p * (2 * math.exp(-1) - math.exp(-2)) + rest * math.exp(-2)
    result = derive.solve(built)
    assert (result.at(1)["reliability"], result.at(1)["availability"]) == pytest.approx((surviving,) * 2, abs=1e-8)
    assert result.at(0)["reliability"] == pytest.approx(1 - q, abs=1e-8)


@pytest.mark.parametrize("kind", DYNAMICS)
def test_formulas(kind):
    a, b, p, q, s = sympy.symbols("a b p q s")
    mtsf = derive.solve(wearing(kind))["mtsf"]
    assert sympy.cancel(mtsf.particular - p / a - (1 - q) / b) == 0
    if kind != "a clock":
        assert sympy.cancel(mtsf.transform - p / (s + a) - (p * a / (s + a) + 1 - p - q) / (s + b)) == 0


def test_the_start_weighs_the_closed_classes_and_has_slopes():
    built = model(
        initial={"a": "p", "c": "1 - p"},
        parameters={"p": 0.25},
        clocks={"g": "weibull(2, 1)"},
        states={"a": "up", "b": "failed", "c": "up"},
        transitions={"a -> b": "g"},
    )
    assert derive.solve(built)["availability"](p=[0, 0.25, 1]) == pytest.approx([1, 0.75, 0])
    assert derive.sensitivity(built, "availability")["p"].derivative == close(-1)
    estimate = derive.simulate(built, confidence=0.9999)["availability"]
    assert estimate.low < 0.75 < estimate.high < 0.8


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("kind", DYNAMICS)
def test_the_report(kind, tmp_path):
    report = derive.build(wearing(kind), tmp_path)[0]
    assert "The system starts in $S_{0}$ with probability $p$, in" in report.read_text()
    assert "Overfull" not in pdflatex(report.parent)
