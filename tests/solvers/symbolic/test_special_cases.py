"""Formulas where rates are equal, or the base of a power is 0."""

import math

import pytest
import sympy

import derive
from benchmarks.sheets import erlang, fixed, read
from tests.sheets import as_data, shown
from tests.support import ROOT, close, edge, model, value_of

STATES = {"A": "up", "B": "up", "F": "failed"}
TWO_STEPS = {"A -> B": "a", "B -> F": "b", "A -> A": "g", "B -> A": "g", "F -> A": "1"}
# Two stages of rate 1 end within a time of 1 with chance 1 - 2/e, and last 2 - 3/e of it on average.
MTSF = (2 - 3 / math.e) / (1 - 2 / math.e)
WRITTEN = {
    "A -> A": "g.lst(s + a)",
    "A -> (B)": "a*(1 - g.lst(s + a))/(s + a)",
    "A -> (B) -> A": "a*(g.lst(s + a) - g.lst(s + b))/(b - a)",
    "A -> (B) -> F": "a*b/(b - a)*((1 - g.lst(s + a))/(s + a) - (1 - g.lst(s + b))/(s + b))",
    "F -> A": "1/(1 + s)",
}


def two_steps(law="fixed(1)", **keys):
    dynamics = {} if "kernel" in keys else {"transitions": TWO_STEPS}
    return model(**{"parameters": {"a": 1, "b": 1}, "clocks": {"g": law}, "states": STATES} | dynamics | keys)


@pytest.mark.parametrize(
    ("keys", "condition"),
    [
        ({}, "b = a"),
        ({"law": "general"}, "b = a"),
        ({"kernel": WRITTEN}, "b = a"),
        ({"parameters": {"a": 1, "p": 0.5, "c": 2}, "definitions": {"b": "p*c"}}, "a = p*c"),
        ({"parameters": {"c": 0.5, "b": 1}, "definitions": {"a": "2*c"}}, "b = 2*c"),
        ({"parameters": {"a": 1, "c": 0}, "definitions": {"b": "a + c"}}, "c = 0"),
    ],
)
@pytest.mark.slow
def test_equal_rates_give_the_limit_itself(keys, condition):
    built = two_steps(**keys)
    sheet = as_data(derive.solve(built).formulas("mtsf"))
    assert sheet["conditions"] == {"mtsf": [condition]}
    assert read(sheet, built.parameters, {"g": fixed(1)})["mtsf"] == close(MTSF)


@pytest.mark.slow
def test_the_limit_is_given_in_the_library_and_the_report(tmp_path):
    built = two_steps()
    measure = derive.solve(built)["mtsf"]
    assert value_of(measure.particular, built) == close(MTSF)
    assert list(map(str, measure.conditions())) == ["Eq(b, a)"]
    report = derive.build(built, tmp_path, to="tex")[0].read_text()
    assert "The derivation is for the case in which $b = a$." in report
    assert "take its limit" not in report + measure.latex() + measure.latex("kernel")


@pytest.mark.slow
def test_three_equal_rates_keep_one_parameter():
    built = model(
        parameters={"a": 1, "b": 1, "c": 1},
        clocks={"g": "fixed(1)"},
        states=STATES | {"C": "up"},
        transitions={"A -> B": "a", "B -> C": "b", "C -> F": "c", "A -> A": "g", "B -> A": "g", "C -> A": "g"},
    )
    sheet = as_data(derive.solve(built).formulas("mtsf"))
    # At a rate of 2, at most 0, 1 and 2 stages end within a time of 1 with the chances 1, 3 and 5 times e^-2.
    expected = (3 - 9 / math.e**2) / 2 / (1 - 5 / math.e**2)
    assert read(sheet, {"a": 2}, {"g": fixed(1)})["mtsf"] == close(expected)


def test_a_formula_that_is_not_0_over_0_keeps_both_rates():
    measure, (a, b) = derive.solve(two_steps("exponential(2)"))["mtsf"], sympy.symbols("a b")
    assert sympy.simplify(measure.particular - (a + b + 2) / (a * b)) == 0


def test_a_derivative_in_one_of_two_equal_rates_says_that_it_is_a_limit():
    result = derive.solve(two_steps(measures={"slope": "derivative(mtsf, a)"}))
    assert "take its limit" in str(result.formulas("slope"))


@pytest.mark.slow
def test_spares_that_cannot_fail(run):
    sheet = shown(run, ROOT / "tests" / "edges" / "unreliable_server.toml", "mtsf", "--set", "alpha=0")
    assert sheet["conditions"] == {"mtsf": ["alpha = 0"]}
    built, laws = edge("unreliable_server", set={"alpha": 0}), {"b": erlang(3, 3), "h": erlang(1, 2), "v": fixed(1.5)}
    assert read(sheet, built.parameters, laws)["mtsf"] == close(derive.solve(built)["mtsf"]())


@pytest.mark.parametrize(("phi", "theta"), [(1, 1), (1, 2.5), (1, 0.5), (0.5, 2)])
def test_a_power_of_zero_or_of_a_negative_number(phi, theta):
    built, rate = edge("copula_rate", set={"phi": phi, "theta": theta}), (1 + math.log(phi) ** theta) ** (1 / theta)
    sheet = as_data(derive.solve(built).formulas("availability"))
    assert "conditions" not in sheet
    assert read(sheet, built.parameters)["availability"] == close(1 / (1 + 0.1 * math.exp(-rate)))
