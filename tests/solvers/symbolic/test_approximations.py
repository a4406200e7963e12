"""Expansions in small parameters, against series derived by hand."""

import math
from fractions import Fraction

import pytest
import sympy

import derive
from benchmarks.families import crew, grid, machines, spares
from benchmarks.sheets import erlang, read
from derive.errors import NoClosedFormError
from tests.dense import Chain
from tests.sheets import as_data, shown
from tests.support import close, load, model, path_of, standby

RATE, MEAN, SECOND, THIRD = sympy.symbols("lambda g.mean g.moment2 g.moment3")


def expanded(built, measure, small, order=1, **more):
    sheet = derive.solve(built).formulas(measure, small=small, order=order, **more)
    formula = sheet.measures[measure]
    for name, value in reversed(sheet.parts.items()):
        formula = formula.xreplace({sympy.Symbol(name): value})
    return formula


@pytest.mark.parametrize(
    ("measure", "order", "expected"),
    [
        ("mtsf", 1, 1 / (RATE**2 * MEAN)),
        ("mtsf", 2, 1 / (RATE**2 * MEAN) + (1 + SECOND / (2 * MEAN**2)) / RATE),
        ("unavailability", 1, RATE**2 * SECOND / 2),
        ("availability", 1, 1 - RATE**2 * SECOND / 2),
        ("availability", 2, 1 - RATE**2 * SECOND / 2 + RATE**3 * THIRD / 6),
    ],
)
def test_the_cold_standby_pair(measure, order, expected):
    assert sympy.cancel(expanded(standby("fixed(4)", **{"lambda": 0.01}), measure, "lambda", order) - expected) == 0


def test_the_error_is_that_at_the_models_values(run, tmp_path):
    exact, sheet = (
        (2 - math.exp(-0.04)) / (0.01 * -math.expm1(-0.04)),
        derive.solve(standby("fixed(4)", **{"lambda": 0.01})),
    )
    assert sheet.formulas("mtsf", small="lambda").error == close({"mtsf": 1 - 2500 / exact})
    assert derive.solve(standby("general", **{"lambda": 0.01})).formulas("mtsf", small="lambda").error == {"mtsf": None}
    data = shown(run, path_of("proof_test"), "unavailability", "--small", "lambda", "--level", "particular")
    assert (data["measures"], list(data["error"])) == ({"unavailability": "lambda^3*T^3/4"}, ["unavailability"])


def test_a_term_that_is_zero_is_not_counted():
    """Busy time is x/(exp(-x) + x) for a fixed repair, which has no square."""
    built = model(
        parameters={"x": 0.01},
        clocks={"g": "fixed(1)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "x", "S1 -> S0": "g", "S1 -> S2": "x", "S2 -> S1": "g"},
        measures={"busy": "time(S1, S2)", "life": "mean_time_to(S1)"},
    )
    x = sympy.Symbol("x")
    assert expanded(built, "busy", "x", 2, level="particular") == x - x**3 / 2
    assert expanded(built, "life", "x", 3) == 1 / x


@pytest.mark.parametrize(
    ("law", "measure", "order", "needed"),
    [
        ("density(1.5/(1 + t)^2.5)", "mtsf", 1, None),
        ("density(1.5/(1 + t)^2.5)", "mtsf", 2, "second moment"),
        ("density(1.5/(1 + t)^2.5)", "availability", 1, "second moment"),
        ("density(2.5/(1 + t)^3.5)", "availability", 1, None),
        ("density(3/(1 + t)^4)", "availability", 2, "third moment"),
        ("density(0.5/(1 + t)^1.5)", "mtsf", 1, "mean"),
        ("mixture(0.5, fixed(1), 0.5, density(2/(1 + t)^3))", "unavailability", 1, "second moment"),
        ("mixture(1, fixed(1), 0, density(2/(1 + t)^3))", "unavailability", 1, None),
        ("transform(exp(-sqrt(s)))", "mtsf", 1, "mean"),
        ("lognormal(0, 2)", "unavailability", 2, None),
    ],
)
def test_a_law_must_have_the_moments_that_are_used(law, measure, order, needed):
    built = standby(law, **{"lambda": 1e-4})
    if needed:
        with pytest.raises(NoClosedFormError, match=f"needs the {needed} of g"):
            expanded(built, measure, "lambda", order)
    else:
        assert expanded(built, measure, "lambda", order).has(RATE)


@pytest.mark.slow
def test_models_whose_exact_formula_is_too_large():
    assert expanded(model(**machines(12)), "mtsf", "lambda") == 1 / (12 * RATE**12 * sympy.Symbol("g.moment11"))
    nu, mu = sympy.symbols("nu mu")
    assert expanded(model(**spares(150)), "mtsf", "lambda,nu") == mu**149 / sympy.prod(
        RATE + k * nu for k in range(150)
    )
    # With one repair rate, every order in which the units can fail is as likely.
    for keys, units, orders in ((grid(12), 24, math.factorial(24)), (crew(6), 6, math.factorial(6))):
        built, small = model(**keys), [name for name in keys["parameters"] if name.startswith("lambda")]
        sheet = as_data(derive.solve(built).formulas("mtsf", small=small))
        values = {name: 2 if name in small else 3 for name in keys["parameters"]}
        assert read(sheet, values) == close({"mtsf": 3 ** (units - 1) / (orders * 2**units)})


def test_a_small_parameter_in_a_law_or_a_definition():
    """A life of two stages ends within a repair R with probability (lambda R)²/2."""
    assert expanded(load("cold_standby_general"), "mtsf", "lambda") == 4 / (RATE**3 * sympy.Symbol("repair.moment2"))
    with pytest.raises(NoClosedFormError, match="law of life holds a small parameter"):
        expanded(load("cold_standby_general"), "mtsf", "lambda", level="general")
    assert expanded(load("correlated_rest"), "busy", "lambda") == RATE / sympy.Symbol("mu")


@pytest.mark.parametrize("small", ["f", "a", "a,f", "a,b,f"])
@pytest.mark.slow
def test_small_rates_in_a_cycle_under_a_clock(small):
    values = {"a": Fraction(1), "b": Fraction(2), "f": Fraction(1, 2)}
    transitions = {"S0 -> S1": "a", "S1 -> S0": "b + g", "S0 -> S0": "g", "S1 -> S2": "f", "S2 -> S0": "g"}
    built = model(
        parameters=values,
        clocks={"g": "erlang(2, 3)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions=transitions,
    )
    sheet = as_data(derive.solve(built).formulas("mtsf", "unavailability", small=small, order=2))
    at = {name: x / 10**6 if name in small else x for name, x in values.items()}
    rates = [(0, 1, at["a"], None, ()), (1, 0, at["b"], None, ()), (1, 2, at["f"], None, ())]
    chain = Chain(0, rates + [(k, 0, 1, "g", ()) for k in range(3)], {"g": (2, 3)})
    expected = {"mtsf": chain.passage([2])[1], "unavailability": chain.time(chain.long_run(), [2])}
    assert read(sheet, at, {"g": erlang(2, 3)}) == close(expected, 1e-10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--small", "lamda"], "did you mean"),
        (["--small", "lambda", "--order", "0"], "between 1 and"),
        (["--order", "2"], "name the small parameters"),
        (["--small", "lambda", "--level", "kernel"], "no kernel level"),
        (["--small", "lambda", "--fraction"], "choose one"),
        (["--small", "lambda", "--law", "test=weibull(1/2, 1/lambda)"], "no closed transform"),
    ],
)
def test_refusals(options, cause, run):
    status, output, error = run("show", path_of("proof_test"), "mtsf", *options)
    assert (status, output) == (2, "")
    assert cause.lower() in error.lower()


@pytest.mark.slow
def test_the_report_has_the_expansions_that_the_model_asks_for(tmp_path):
    keys = {
        "parameters": {"lambda": 0.01},
        "clocks": {"g": "density(1.5/(1 + t)^2.5)"},
        "states": {"S0": "up", "S1": "up", "S2": "failed"},
        "transitions": {"S0 -> S1": "lambda", "S1 -> S0": "g", "S1 -> S2": "lambda", "S2 -> S1": "g"},
    }
    with pytest.warns(derive.DeriveWarning, match="second moment"):
        report, formulas, _ = derive.build(model(small=["λ"], **keys), tmp_path, to="tex")
    assert r"\mathrm{MTSF} \approx \frac{1}{\lambda^{2} K}" in report.read_text()
    assert "needs the second moment of g" in report.read_text()
    assert "model/mtsf.small" in formulas.read_text()
    with pytest.raises(derive.DeriveError, match="'mu' is not a parameter"):
        model(small=["mu"], **keys)


def test_two_equal_rates_give_the_limit():
    states = {"O": "up", "A": "up", "B": "up", "F": "failed"}
    transitions = {"O -> A": "x", "A -> B": "a", "B -> F": "b", "A -> O": "g", "B -> O": "g"}
    built = model(
        parameters={"a": 1, "b": 1, "x": 0.01}, clocks={"g": "fixed(1)"}, states=states, transitions=transitions
    )
    sheet = as_data(derive.solve(built).formulas("mtsf", small=["x"]))
    assert sheet["conditions"] == {"mtsf": ["b = a"]}
    # Two stages of rate 1 end within a time of 1 with chance 1 - 2/e, and last 2 - 3/e of it on average.
    assert sheet["error"]["mtsf"] == pytest.approx((2 - 3 / math.e) / (102 - 3 / math.e), rel=1e-4)


def test_an_exact_expansion_has_no_error():
    sheet = derive.solve(standby("exponential(m)", "x", "x", x=0.3, m=0.7)).formulas("mtsf", small=["m"])
    assert as_data(sheet)["error"] == {"mtsf": 0}


@pytest.mark.slow
def test_the_report_leaves_out_an_expansion_that_is_too_long(tmp_path):
    states = {"A": "up", "B": "up", "C": "down", "F": "failed"}
    ring = {"A -> B": "a", "B -> C": "b", "C -> A": "c", "A -> A": "g", "B -> A": "g", "C -> F": "x + g", "F -> A": "m"}
    values = {"a": 1, "b": 1.2, "c": 0.9, "x": 0.1, "m": 2}
    built = model(small=["x"], parameters=values, clocks={"g": "fixed(2)"}, states=states, transitions=ring)
    report = derive.build(built, tmp_path, to="tex")[0].read_text()
    assert "availability: too long to print" in report
    assert "_{99}" not in report
