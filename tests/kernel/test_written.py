"""Kernels in the forms that papers print, each against the diagram that it describes."""

import numpy as np
import pytest
import sympy

import derive
from tests.support import both_ways, close, load, model, module_of

STANDBY = {"S0 -> S1": "a", "S1 -> S0": "g", "S1 -> S2": "b", "S2 -> S1": "g"}
FIRST = {"S0 -> S1": "a/(s + a)"}
RACE = {"S0 -> S1": "h", "S1 -> S0": "g", "S1 -> S2": "h", "S2 -> S1": "g"}
CHAIN = {"S0 -> S1": "a", "S1 -> S2": "a", "S0 -> S0": "g", "S1 -> S0": "g", "S2 -> S0": "g"}

# Each case: the laws, the kernel, and the equivalent diagram.
CASES = {
    "transforms": (
        {"g": "weibull(2, 3)"},
        FIRST
        | {
            "S1 -> S0": "g.lst(s + b)",
            "S1 -> (S2)": "b*(1 - g.lst(s + b))/(s + b)",
            "S1 -> (S2) -> S1": "g.lst(s) - g.lst(s + b)",
        },
        STANDBY,
    ),
    "densities": (
        {"g": "uniform(1, 4)"},
        {
            "S0 -> S1": "a exp(-a t)",
            "S1 -> S0": "exp(-b t) g.pdf(t)",
            "S1 -> (S2)": "b exp(-b t) (1 - g.cdf(t))",
            "S1 -> (S2) -> S1": "(1 - exp(-b t)) g.pdf(t)",
        },
        STANDBY,
    ),
    "a fixed time spelled out": (
        {"g": "fixed(T)"},
        FIRST
        | {
            "S1 -> S0": "exp(-(s + b)T)",
            "S1 -> (S2)": "b*(1 - exp(-(s + b)T))/(s + b)",
            "S1 -> (S2) -> S1": "exp(-s T) - exp(-(s + b)T)",
        },
        STANDBY,
    ),
    "an exponential time spelled out": (
        {"g": "exponential(T)"},
        FIRST
        | {"S1 -> S0": "T/(s + b + T)", "S1 -> (S2)": "b/(s + b + T)", "S1 -> (S2) -> S1": "T/(s + T) - T/(s + b + T)"},
        STANDBY,
    ),
    "equal rates": (
        {"g": "fixed(T)"},
        {
            "S0 -> S0": "exp(-a t) g.pdf(t)",
            "S0 -> (S1)": "a exp(-a t) g.sf(t)",
            "S0 -> (S1) -> S0": "a t exp(-a t) g.pdf(t)",
            "S0 -> (S1) -> (S2)": "a^2 t exp(-a t) g.sf(t)",
            "S0 -> (S1) -> (S2) -> S0": "(1 - exp(-a t)(1 + a t)) g.pdf(t)",
        },
        CHAIN,
    ),
    "a race whose loser runs on": (
        {"g": "fixed(T)", "h": "weibull(2, 1/a)"},
        {
            "S0 -> S1": "h.pdf(t)",
            "S1 -> (S0)": "g.pdf(t) h.sf(t)",
            "S1 -> (S2)": "h.pdf(t) g.sf(t)",
            "S1 -> (S0) -> S1": "g.cdf(t) h.pdf(t)",
            "S1 -> (S2) -> S1": "h.cdf(t) g.pdf(t)",
        },
        RACE,
    ),
    "times in succession": (
        {"g": "stages(weibull(2, 3), fixed(T))", "u": "weibull(2, 3)", "v": "fixed(T)"},
        FIRST | {"S1 -> S2": "b/(s + b)", "S2 -> S0": "u.lst(s)*v.lst(s)"},
        {"S0 -> S1": "a", "S1 -> S2": "b", "S2 -> S0": "g"},
    ),
    "an irrational transform": (
        {"g": "gamma(1.5, T)"},
        FIRST | {"S1 -> S2": "b/(s + b)", "S2 -> S0": "(T/(s + T))^1.5"},
        {"S0 -> S1": "a", "S1 -> S2": "b", "S2 -> S0": "g"},
    ),
    "a uniform time spelled out": (
        {"g": "uniform(0, T)"},
        FIRST | {"S1 -> S2": "b/(s + b)", "S2 -> S0": "(1 - exp(-s T))/(s T)"},
        {"S0 -> S1": "a", "S1 -> S2": "b", "S2 -> S0": "g"},
    ),
    "weibull densities spelled out": (
        {"g": "weibull(2, 1/sqrt(T))", "h": "weibull(2, 1/sqrt(b))"},
        FIRST | {"S1 -> S0": "2T t exp(-(T + b) t^2)", "S1 -> S2": "2b t exp(-(T + b) t^2)", "S2 -> S0": "a exp(-a t)"},
        {"S0 -> S1": "a", "S1 -> S0": "g", "S1 -> S2": "h", "S2 -> S0": "a"},
    ),
}


def built(clocks, **dynamics):
    return model(
        parameters={"a": 0.3, "b": 0.2, "T": 2},
        clocks=clocks,
        states={"S0": "up", "S1": "up", "S2": "failed"},
        measures={"middle": "time(S1)", "failures": "count(S1 -> S2)", "spread": "variance_time_to(S2)"},
        **dynamics,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("values", [{}, {"a": "1e-9", "b": "1e-12"}, {"a": 20, "b": 1000}], ids=str)
def test_a_written_kernel_equals_its_diagram(case, values):
    clocks, kernel, transitions = CASES[case]
    expected = derive.solve(built(clocks, transitions=transitions).replace(set=values))()
    for found in both_ways(built(clocks, kernel=kernel).replace(set=values), with_formulas=bool(values)):
        assert found == close(expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.one_in(2)
def test_time_dependent_values_and_the_report(case, tmp_path):
    clocks, kernel, transitions = CASES[case]
    written = built(clocks, kernel=kernel)
    assert derive.solve(written).at(3) == pytest.approx(
        derive.solve(built(clocks, transitions=transitions)).at(3), abs=2e-6
    )
    assert "N_{2}(0)" in derive.build(written, tmp_path, to="tex")[0].read_text()


@pytest.mark.parametrize("case", ["transforms", "densities", "equal rates", "a race whose loser runs on"])
def test_general_formulas_are_identical(case):
    clocks, kernel, transitions = CASES[case]
    first, second = (derive.solve(built(clocks, kernel=kernel)), derive.solve(built(clocks, transitions=transitions)))
    for name in ("mtsf", "availability", "failures"):
        assert sympy.cancel(first[name].general - second[name].general) == 0


@pytest.mark.slow
def test_rates_that_meet_or_vanish():
    kernel, diagram = (module_of(load("warm_cold_interchange_kernel")), module_of(load("warm_cold_interchange")))
    alpha, delta = np.array([1e-12, 1e-12, 5, 1e3, 0.01, 0]), np.array([1e3, 1e-12, 5 + 1e-11, 1e-9, 0, 1])
    for name in ("mtsf", "unavailability", "busy"):
        assert getattr(kernel, name)(alpha=alpha, delta=delta) == close(
            getattr(diagram, name)(alpha=alpha, delta=delta)
        )


def test_a_wrong_sum_is_reported_with_its_value():
    with pytest.raises(derive.DeriveError, match=r"leaving S0 sum to a/\(a \+ b\) = 0.6, not 1"):
        built({}, kernel={"S0 -> S1": "a/(s + a + b)", "S1 -> S2": "b/(s + b)"})
    clocks, kernel, _ = CASES["transforms"]
    with pytest.raises(derive.DeriveError, match=r"leaving S1 -> \(S2\) sum to"):
        built(clocks, kernel=kernel | {"S1 -> (S2) -> S1": "g.lst(s)"})
    clocks, kernel, _ = CASES["a race whose loser runs on"]
    with pytest.raises(derive.DeriveError, match="probabilities of leaving S1"):
        built(clocks, kernel=kernel | {"S1 -> (S0)": "g.pdf(t) h.sf(t)/2"})


def test_probabilities_that_sum_to_one_only_by_their_values():
    tied = model(
        parameters={"p": 0.25, "q": 0.75},
        clocks={"g": "fixed(2)"},
        states={"a": "up", "b": "failed"},
        kernel={"a -> a": "p*g.lst(s)", "a -> b": "q*g.lst(s)", "b -> a": "1/(s + 1)"},
        measures={"ends": "count(g)"},
    )
    assert derive.solve(tied)() == close(
        {"mtsf": 8 / 3, "availability": 8 / 11, "unavailability": 3 / 11, "ends": 4 / 11}
    )
    with pytest.raises(derive.DeriveError, match="must be 0"):
        derive.solve(tied)(p=0.5)


def test_a_negative_rate_is_refused_by_name():
    with pytest.raises(derive.DeriveError, match=r"omega1.*must not be negative"):
        load("series_standby_kernel", set={"omega1": "-0.001"})


def test_one_power_in_two_spellings():
    kernel = {"S0 -> S1": "a/(s + a)", "S1 -> S0": "a^T/(s + b + a)^T", "S1 -> S2": "b*(1 - (a/(s + b + a))^T)/(s + b)"}
    transitions = {"S0 -> S1": "a", "S1 -> S0": "g", "S1 -> S2": "b"}
    expected = derive.solve(built({"g": "gamma(T, a)"}, transitions=transitions))["mtsf"]()
    assert derive.solve(built({}, kernel=kernel))["mtsf"]() == close(expected)


@pytest.mark.parametrize(
    "dynamics",
    [
        {"kernel": {"up -> down": "a k t^(k - 1) exp(-a t^k)"}},
        {"transitions": {"up -> down": "g"}, "clocks": {"g": "density(a k t^(k - 1) exp(-a t^k))"}},
    ],
)
def test_a_weibull_density_has_the_mean_that_papers_print(dynamics):
    a, k = sympy.symbols("a k")
    weibull = model(parameters={"a": 2, "k": 3}, states={"up": "up", "down": "failed"}, **dynamics)
    assert derive.solve(weibull)["mtsf"].particular == sympy.gamma(1 + 1 / k) * a ** (-1 / k)


def test_tied_probabilities_of_one_and_zero():
    built = model(
        parameters={"a": 0.1, "p": 1, "q": 0},
        states={"U": "up", "D": "failed", "X": "failed"},
        kernel={"U -> D": "p*a/(s + a)", "U -> X": "q*a/(s + a)", "D -> U": "1/(s + 1)"},
    )
    availability, (a, p) = derive.solve(built)["availability"], sympy.symbols("a p")
    assert (availability.general, availability.conditions()) == (1 / (1 + a), [sympy.Eq(p, 1)])
