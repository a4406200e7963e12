"""Degenerate and awkward diagrams, with values derived by hand."""

import math

import mpmath
import numpy as np
import pytest
import sympy

import derive
from benchmarks.families import crew, spares
from tests.support import both_ways, close, load, model, module_of, one_unit, standby, value_of

INFINITY = float("inf")


def two_fates():
    return model(
        parameters={"a": 1, "b": 3, "f": 1, "r": 4},
        states={"start": "up", "dead": "failed", "on": "up", "off": "down", "never": "up"},
        transitions={"start -> dead": "a", "start -> on": "b", "on -> off": "f", "off -> on": "r", "never -> on": "r"},
        measures={"dies": "probability_of(dead)", "stops": "count(on -> off)", "spread": "variance_time_to(dead, on)"},
    )


def test_several_closed_classes_are_weighed():
    expected = {"mtsf": INFINITY, "availability": 0.75 * 0.8, "dies": 0.25, "stops": 0.75 * 0.8, "spread": 1 / 16}
    built = two_fates()
    for found in both_ways(built, expected):
        assert found == close(expected)
    assert {name: value_of(derive.solve(built)[name].general, built) for name in expected} == close(expected)


def test_rates_of_zero_change_the_classes_point_by_point():
    module = module_of(two_fates())
    a, b = np.array([0, 1, 0, 1]), np.array([0, 0, 3, 3])
    assert module.availability(a=a, b=b) == close([1, 0, 0.8, 0.6])
    assert module.mtsf(a=a, b=b) == close([INFINITY, 1, INFINITY, INFINITY])
    assert module.dies(a=a, b=b) == close([0, 1, 0, 0.25])


def test_a_rate_set_to_zero_leaves_the_formula():
    formula = derive.solve(load("correlated_rest", set={"alpha": 0, "beta": 0}))["mtsf"].particular
    rate, mu, r = sympy.symbols("lambda mu r")
    assert sympy.cancel(formula - (2 * rate + mu) / (rate**2 * (1 - r))) == 0


def test_an_initial_state_that_is_failed():
    for found in both_ways(one_unit("fixed(3)", initial="broken"), ["mtsf", "availability"]):
        assert found == {"mtsf": 0, "availability": close(0.25)}


def test_a_periodic_model():
    built = model(
        clocks={"g": "fixed(3)", "h": "fixed(1)"},
        states={"a": "up", "b": "failed"},
        transitions={"a -> b": "g", "b -> a": "h"},
        measures={"spread": "variance_time_to(b)"},
    )
    for found in both_ways(built):
        assert found == {"mtsf": 3, "availability": 0.75, "unavailability": 0.25, "spread": 0}


def ages_differ(first, second, rate=1):
    return model(
        parameters={"x": rate},
        clocks={"g": first, "h": second},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S0": "g", "S0 -> S1": "x", "S1 -> S0": "h", "S1 -> S2": "g", "S2 -> S0": "1"},
    )


def test_clocks_of_different_ages_are_refused():
    built = ages_differ("fixed(2)", "uniform(0, 1)")
    with pytest.raises(derive.DeriveError, match=r"(?s)state S1.*clock h.*clock g.*restart.*simulate"):
        derive.solve(built)


def test_stages_solve_different_ages_at_the_particular_level_only():
    built = ages_differ("fixed(2)", "erlang(2, 3)")
    result, estimate = derive.solve(built), derive.simulate(built, runs=4000, confidence=0.9999)["mtsf"]
    assert estimate.low < result["mtsf"]() < estimate.high
    with pytest.raises(derive.DeriveError, match="particular"):
        _ = result["mtsf"].general


def test_a_parameter_may_count_the_stages():
    built = ages_differ("fixed(2)", "erlang(x, 3)", rate=2)
    assert derive.solve(built)() == close(derive.solve(ages_differ("fixed(2)", "erlang(2, 3)", rate=2))())
    with pytest.raises(derive.DeriveError, match="only for x = 2"):
        derive.solve(built)(x=3)


def test_a_zero_rate_that_makes_a_model_solvable_must_stay_zero():
    built = ages_differ("fixed(2)", "uniform(0, 1)", rate=0)
    assert derive.solve(built)["availability"]() == 1
    with pytest.raises(ValueError, match=r"x.*must be 0"):
        module_of(built).availability(x=1e-12)


def test_fixed_clocks_that_end_together_are_refused():
    built = model(
        parameters={"T": 3},
        clocks={"g": "fixed(T)", "h": "fixed(2)"},
        states={"a": "up", "b": "failed"},
        transitions={"a -> a": {"on": "h", "restart": "g"}, "a -> b": "g"},
    )
    assert derive.solve(built)["mtsf"](T=np.array([1, 3])) == close([1, INFINITY])
    for attempt in (derive.solve, derive.simulate):
        with pytest.raises(derive.DeriveError, match="same instant in state a"):
            attempt(built.replace(set={"T": 2}))


def test_three_losers_run_on():
    """Three units in parallel last as long as the longest of their lives."""
    names = ["abc", "ab", "ac", "bc", "a", "b", "c", "none"]
    built = model(
        clocks={"a": "weibull(2, 1)", "b": "uniform(0, 2)", "c": "weibull(1.5, 2)"},
        states={name: "failed" if name == "none" else "up" for name in names},
        transitions={f"{name} -> {name.replace(unit, '') or 'none'}": unit for name in names[:-1] for unit in name},
    )
    mean = mpmath.quad(
        lambda t: 1 + mpmath.expm1(-(t**2)) * min(t / 2, 1) * -mpmath.expm1(-((t / 2) ** 1.5)), [0, 2, 10, 60]
    )
    assert derive.solve(built)["mtsf"]() == close(float(mean))


@pytest.mark.parametrize(("length", "rate"), [(30, "1e-6"), (30, "1"), (60, "30")])
def test_a_long_chain_of_equal_rates_under_one_clock(length, rate):
    built = model(
        parameters={"lambda": rate},
        clocks={"test": "fixed(2)"},
        states={f"S{k}": "up" if k < length else "failed" for k in range(length + 1)},
        transitions={f"S{k} -> S{k + 1}": "lambda" for k in range(length)}
        | {f"S{k} -> S0": "test" for k in range(length + 1)},
    )
    with mpmath.workdps(50):
        x = 2 * mpmath.mpf(rate)
        expected = mpmath.gammainc(length, 0, x, regularized=True) - length / x * mpmath.gammainc(
            length + 1, 0, x, regularized=True
        )
    for found in both_ways(built, ["unavailability"]):
        assert found["unavailability"] == close(float(expected))


def test_a_stiff_cycle_under_a_long_clock():
    built = model(
        parameters={"fast": 1000, "slow": "1e-12"},
        clocks={"test": "fixed(1e5)"},
        states={"a": "up", "b": "up", "c": "failed"},
        transitions={"a -> b": "fast", "b -> a": "fast + test", "b -> c": "slow", "a -> a": "test", "c -> a": "test"},
    )
    with mpmath.workdps(60):
        slow = mpmath.mpf("1e-12")
        generator = mpmath.matrix([[-1000, 1000, 0, 0], [1000, -1000 - slow, slow, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
        expected = float(mpmath.expm(generator * 10**5)[0, 3] / 10**5)
    for found in both_ways(built, ["unavailability"]):
        assert found["unavailability"] == close(expected)


def test_a_chain_that_drifts_away_from_its_start_does_not_overflow():
    built = model(**spares(400)).replace(set={"lambda": 10, "nu": 0, "mu": 1})
    for found in both_ways(built, ["availability"]):
        assert found["availability"] == close(0.1)


def test_one_minus_availability_keeps_its_digits():
    built = one_unit(
        "fixed(1)",
        "1e-15",
        measures={"minutes": "525600*(1 - availability)", "slope": "derivative(availability, lambda)"},
    )
    for found in both_ways(built, ["minutes", "slope"]):
        assert found == close({"minutes": 525600e-15, "slope": -1})


def test_derivatives_in_a_law_and_cutoffs_in_a_rate():
    measures = {"slope": "derivative(mtsf, R)", "curve": "derivative(slope, R)"}
    built = model(
        parameters={"lambda": 0.5, "R": 2},
        clocks={"g": "fixed(R)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "lambda", "S1 -> S0": "g", "S1 -> S2": "lambda", "S2 -> S1": "g"},
        measures=measures,
    )
    e = math.exp(-1)
    expected = {"slope": -e / (1 - e) ** 2, "curve": 0.5 * e * (1 + e) / (1 - e) ** 3}
    for found in both_ways(built, expected):
        assert found == close(expected)
    assert value_of(derive.solve(built)["slope"].particular, built) == close(expected["slope"])
    with pytest.raises(derive.DeriveError, match="through the law of g"):
        _ = derive.solve(built)["slope"].general


def test_cutoff_in_a_rate_must_be_linear():
    def built(parameter):
        return model(
            parameters={"lambda": 1, "mu": 3},
            states={"S0": "up", "S1": "up", "S2": "failed"},
            transitions={"S0 -> S1": "lambda", "S1 -> S0": "mu", "S1 -> S2": "lambda"},
            measures={"needed": f"cutoff(mtsf - 100, {parameter})"},
        )

    assert derive.solve(built("mu"))["needed"]() == close(98)
    with pytest.raises(derive.DeriveError, match="linear in lambda"):
        derive.solve(built("lambda"))


def test_a_fraction_that_is_too_large_points_to_the_layers():
    mtsf = derive.solve(model(**crew(6)))["mtsf"]
    with pytest.raises(derive.DeriveError, match="layered"):
        _ = mtsf.general
    assert len(mtsf.layered().definitions) > 50


def test_arrays_broadcast():
    built = standby("weibull(2, R)", **{"lambda": 0.1, "R": 1})
    rates, scales = np.array([[0.1], [0.2]]), np.array([1.0, 2.0, 3.0])
    one_by_one = [[derive.solve(built)["mtsf"](lambda_=x, R=y) for y in scales] for x in rates[:, 0]]
    assert module_of(built).mtsf(rates, scales) == close(np.array(one_by_one))
    with pytest.raises(ValueError, match="lambda, the rate of S0 -> S1, must not be negative"):
        module_of(built).mtsf(-rates)
