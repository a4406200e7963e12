"""Closed forms in time, against the matrix exponential, and published formulas in t."""

import math
from fractions import Fraction

import pytest

import derive
from benchmarks.families import crew
from benchmarks.sheets import read
from derive.algebra.atoms import t
from derive.api.model import solution_of
from derive.errors import NoClosedFormError
from derive.report.sections.time_functions import inverses
from tests.any_size.oracle import Events, events
from tests.dense import Chain
from tests.sheets import as_data, shown
from tests.support import close, load, model, one_unit, path_of, standby


def chain_of(rates, **more):
    """Return a Markov model whose last state is failed, and the same for the separate solver."""
    size = 1 + max(max(pair) for pair in rates)
    values = more.pop("values")
    built = model(
        parameters=values,
        states={f"S{k}": "failed" if k == size - 1 else "up" for k in range(size)},
        transitions={f"S{i} -> S{j}": rate for (i, j), rate in rates.items()},
        **more,
    )
    return built, lambda at: Chain(0, [(i, j, at[rate], None, ()) for (i, j), rate in rates.items()], {})


RING = {(0, 1): "a", (1, 2): "b", (2, 0): "c"}
TWO_CYCLES = {(0, 1): "a", (1, 0): "b", (1, 2): "c", (2, 3): "a", (3, 2): "b", (3, 4): "c"}
TWO_RINGS = {(0, 1): "a", (1, 2): "a", (2, 0): "a", (2, 3): "b", (3, 4): "a", (4, 5): "a", (5, 3): "a", (5, 6): "b"}
CASES = {
    "real roots": (RING, {"a": 1, "b": 9, "c": 2}, "sqrt"),
    "complex roots": (RING, {"a": 1, "b": 2, "c": 3}, "cos"),
    "a double root at the values": (RING, {"a": 1, "b": 1, "c": 4}, "t*exp"),
    "equal rates by name": ({(0, 1): "a", (1, 2): "a", (2, 3): "a"}, {"a": 2}, "t^2"),
    "equal rates by value": ({(0, 1): "a", (1, 2): "b", (2, 3): "c"}, {"a": 2, "b": 2, "c": 3}, "t*exp"),
    "a rate of 0": ({(0, 1): "a", (1, 0): "b", (1, 2): "c", (2, 0): "z"}, {"a": 1, "b": 2, "c": 3, "z": 0}, "sqrt"),
    "a repeated quadratic": (TWO_CYCLES, {"a": 1, "b": 2, "c": 3}, "*t/"),
    "a repeated cubic": (TWO_RINGS, {"a": 1, "b": 2}, "root("),
    "a quartic": ({(0, 1): "a", (1, 2): "b", (2, 3): "c", (3, 4): "a", (4, 0): "b"}, {"a": 1, "b": 2, "c": 3}, "im("),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_sums_of_exponentials(name):
    rates, values, mark = CASES[name]
    built, chain = chain_of(rates, values=values)
    sheet, last = (
        as_data(derive.solve(built).formulas("reliability", "availability", in_time=True)),
        len(built.states) - 1,
    )
    assert mark in str(sheet)
    # A formula that holds no parameter at its value also holds nearby.
    is_free = " = " not in str(sheet.get("conditions"))
    for at in [values, *[{x: value * Fraction(100 + k, 100) for k, (x, value) in enumerate(values.items())}] * is_free]:
        for time in (0, 0.3, 2):
            up = {"reliability": [last], "availability": []}
            expected = {x: chain(at).time(chain(at).at(time, stops), range(last)) for x, stops in up.items()}
            assert read(sheet, at | {"t": time}) == close(expected, 1e-11)


def test_a_tie_is_stated_and_holds_one_parameter_only():
    built, _ = chain_of(CASES["equal rates by value"][0], values={"a": 2, "b": 2, "c": 3})
    assert as_data(derive.solve(built).formulas("reliability"))["conditions"] == {"reliability": ["b = a"]}


def test_the_textbook_unit():
    sheet = as_data(derive.solve(one_unit("exponential(2)")).formulas("reliability", "availability", in_time=True))
    assert sheet["measures"]["reliability"] == "exp(-lambda*t)"
    assert read(sheet, {"lambda": 3, "t": 0.5})["availability"] == close(0.4 + 0.6 * 2.718281828459045**-2.5)


@pytest.mark.slow
def test_stages_and_measures_of_every_kind(run):
    law = "g2=mixture(0.25, exponential(alpha2), 0.75, erlang(2, 1))"
    sheet, built = (
        shown(run, path_of("series_standby"), "--in-time", "--law", law),
        load("series_standby", law=dict([law.split("=")])),
    )
    assert list(sheet["measures"]) == [
        "reliability",
        "unreliability",
        "availability",
        "unavailability",
        "busy",
        "visits",
        "profit",
    ]
    assert read(sheet, built.parameters | {"t": 7}) == close(derive.solve(built).at(7), 1e-9)


def test_a_measure_that_is_not_linear():
    built, chain = chain_of(RING, values={"a": 1, "b": 2, "c": 3}, measures={"odds": "time(S0)/time(S1)"})
    sheet, (first, second, _) = (
        as_data(derive.solve(built).formulas("odds", in_time=True)),
        chain(built.parameters | {"a": 1, "b": 2, "c": 3}).at(0.5),
    )
    assert read(sheet, built.parameters | {"t": 0.5}) == close({"odds": first / second})


@pytest.mark.slow
def test_a_large_model_has_its_values_put_in():
    built = model(**crew(4))
    sheet = as_data(derive.solve(built).formulas("reliability"))
    assert "lambda1 = 1/100" in sheet["conditions"]["reliability"][0]
    assert read(sheet, {"t": 1e5}) == close({"reliability": derive.solve(built).at(1e5)["reliability"]}, 1e-9)


@pytest.mark.parametrize("law", ["fixed(1)", "weibull(2, 1)", "general", "gamma(1.5, 1)"])
def test_other_laws_are_refused(law):
    with pytest.raises(NoClosedFormError, match="exponential stages"):
        derive.solve(standby(law, **{"lambda": 1})).formulas("reliability")
    # The reliability of one unit never meets its repair.
    assert derive.solve(one_unit(law)).formulas(in_time=True).refusals.keys() == {"availability", "unavailability"}


def test_a_measure_that_has_no_value_at_a_time(run):
    status, _, error = run("show", path_of("series_standby"), "mtsf", "--in-time")
    assert (status, "not a measure that has a value at a time" in error) == (2, True)


@pytest.mark.parametrize(
    ("law", "measure", "formula", "agrees"),
    [
        ("exponential(2)", "reliability", "exp(-lambda*t)", True),
        ("exponential(2)", "availability", "(2 + lambda*exp(-(lambda + 2)*t))/(lambda + 2)", True),
        ("exponential(2)", "availability", "(2 + lambda*exp(-(lambda + 2.001)*t))/(lambda + 2)", False),
        ("exponential(2)", "availability", "(2 + lambda*exp(-3*t))/(lambda + 2)", False),
        ("exponential(2)", "availability", "2/(lambda + 2)", True),
        ("exponential(2)", "reliability", "1/lambda", False),
        ("fixed(2)", "reliability", "exp(-lambda*t)", True),
        ("fixed(2)", "availability", "exp(-lambda*t)", False),
    ],
)
def test_check_takes_a_formula_in_t(law, measure, formula, agrees):
    (verdict,) = derive.check(one_unit(law, published=[{"where": "(1)", "measure": measure, "formula": formula}]))
    assert verdict.agrees == agrees


@pytest.mark.parametrize(("sign", "agrees"), [("+", True), ("-", False)])
def test_a_published_formula_with_waves_and_definitions_in_t(sign, agrees):
    built, _ = chain_of(
        {(0, 1): "a", (1, 2): "a", (2, 0): "a"},
        values={"a": 2},
        definitions={"x": "sqrt(3)*a*t/2"},
        published=[
            {
                "where": "(1)",
                "measure": "availability",
                "formula": f"(2 + exp(-3*a*t/2)*(cos(x) {sign} sqrt(3)*sin(x)))/3",
            }
        ],
    )
    assert derive.check(built)[0].agrees == agrees


def test_cos_is_still_the_users_own_name():
    formula = {"where": "(1)", "measure": "mtsf", "formula": "1/(cos*(1 + sin))"}
    built, _ = chain_of({(0, 1): "cos*(1 + sin)"}, values={"cos": 2, "sin": 3}, published=[formula])
    assert derive.check(built)[0].agrees


def test_what_is_shown_can_be_published():
    built = standby("uniform(1, 2)", "lambda", "2*lambda", **{"lambda": 0.5})
    for formula, agrees in (("g.moment2", False), ("1/lambda + g.lst'(lambda)", False)):
        assert checked(built, "mtsf", formula).agrees == agrees
    three = {"S0 -> S1": "x", "S1 -> S2": "x", "S2 -> S3": "x", "S1 -> S0": "g", "S2 -> S1": "g"}
    formula = {"where": "x", "measure": "mtsf", "formula": "(2 + 1/(1 + x*g.lst'(x) - g.lst(x)))/x"}
    states = {"S0": "up", "S1": "up", "S2": "up", "S3": "failed"}
    assert derive.check(
        model(parameters={"x": 1}, clocks={"g": "fixed(1)"}, states=states, transitions=three, published=[formula])
    )[0].agrees


def checked(built, measure, formula, **more):
    entry = {"where": "(1)", "measure": measure, "formula": formula, **more}
    return derive.check(model(**built._document.content, published=[entry]))[0]


@pytest.mark.parametrize(
    ("measure", "formula"), [("unavailability", "17*x^2*(1 - exp(-t))"), ("availability", "1 + x^2*exp(-t)")]
)
def test_a_wrong_formula_does_not_hide_in_the_error_of_an_inversion(measure, formula):
    built = standby("fixed(2)", "x", "x", x=1e-4)
    assert not checked(built, measure, formula).agrees
    with pytest.warns(derive.DeriveWarning, match="only to within 2e-6"):
        checked(built, measure, formula, set={"x": 1e-4})


@pytest.mark.slow
def test_a_published_formula_may_pass_through_complex_numbers():
    built, _ = chain_of({(0, 1): "a", (1, 2): "a", (2, 0): "c"}, values={"a": 1, "c": 1})
    first, second = (f"((-2*a - c {sign} sqrt(c^2 - 4*a*c))/2)" for sign in "+-")
    formula = f"a/(a + 2*c)*(1 + ({second}*exp({first}*t) - {first}*exp({second}*t))/sqrt(c^2 - 4*a*c))"
    assert checked(built, "unavailability", formula).agrees
    assert not checked(built, "unavailability", formula + " + sqrt(c^2 - 4*a*c)").agrees
    assert not checked(built, "reliability", "sqrt(1 - t)").agrees


def test_a_moment_is_read_in_both_spellings():
    built = model(clocks={"g": "gamma(2, 3)"}, states={"A": "up", "F": "failed"}, transitions={"A -> F": "g"})
    assert checked(built, "mtsf", "g.mean*g.moment(2)/g.moment2").agrees


@pytest.mark.slow
def test_no_coefficient_divides_by_zero_at_the_models_values():
    values = {"w": 0.5, "x": 0.5, "p": 0.9, "z": 0.1}
    rates = {(0, 1): "w", (0, 3): "x", (1, 2): "1", (2, 1): "p*w", (2, 3): "p*w", (3, 2): "(1 - p)*z"}
    built, chain = chain_of(rates, values=values, measures={"busy": "time(S1)"})
    result = derive.solve(built)
    found = read(as_data(result.formulas(in_time=True)), values | {"t": 1.5})
    separate = chain({"w": 0.5, "x": 0.5, "1": 1, "p*w": 0.45, "(1 - p)*z": 0.01})
    assert found["reliability"] == close(separate.time(separate.at(1.5, [3]), range(3)))


def test_the_number_of_stages_may_be_a_parameter():
    keys = {"states": {"A": "up", "F": "failed"}, "transitions": {"A -> F": "g"}}
    sheet = as_data(
        derive.solve(model(parameters={"k": 2, "m": 1}, clocks={"g": "erlang(k, m)"}, **keys)).formulas("reliability")
    )
    assert sheet["conditions"] == {"reliability": ["k = 2"]}
    assert read(sheet, {"m": 3, "t": 0.5})["reliability"] == close(2.5 * math.exp(-1.5))


@pytest.mark.slow
def test_rates_that_are_equal_by_chance_while_a_clock_runs():
    """The kernel has a divided difference, which is 0/0 at a = b."""
    tables = events(
        ("failure", "k < n", "(k < 2)*a + (k >= 2)*b", "k = k + 1"),
        ("repair", "k > 0", "g", "k = k - 1"),
        sizes={"n": 5},
        parameters={"a": 0.3, "b": 0.3},
        clocks={"g": "erlang(2, 2)"},
    )
    functions = inverses(solution_of(model(**tables))).numeric
    chain = Events(tables, tables["sizes"], {"g": (2, 2)}).chain
    is_failed = lambda state: state[0] == (5,)  # noqa: E731
    works = 1 - chain.vector(is_failed)
    expected = {"reliability": chain.at(20, is_failed)[0] @ works, "availability": chain.at(20)[0] @ works}
    # The decimals have six digits.
    assert {x.name: float(y.subs(t, 20)) for x, y in functions.items()} == close(expected, 1e-5)
