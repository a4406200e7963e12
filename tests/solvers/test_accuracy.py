"""Stiff and long diagrams, with values derived by hand."""

import mpmath
import numpy as np
import pytest

import derive
from tests.support import both_ways, close, model, module_of, one_unit, standby


@pytest.mark.slow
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
@pytest.mark.slow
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
    for found in both_ways(built, ["unavailability"], with_formulas=rate == "1e-6"):
        assert found["unavailability"] == close(float(expected))


@pytest.mark.slow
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


@pytest.mark.slow
def test_one_minus_availability_keeps_its_digits():
    built = one_unit(
        "fixed(1)",
        "1e-15",
        measures={"minutes": "525600*(1 - availability)", "slope": "derivative(availability, lambda)"},
    )
    for found in both_ways(built, ["minutes", "slope"]):
        assert found == close({"minutes": 525600e-15, "slope": -1})


def test_arrays_broadcast():
    built = standby("weibull(2, R)", **{"lambda": 0.1, "R": 1})
    rates, scales = np.array([[0.1], [0.2]]), np.array([1.0, 2.0, 3.0])
    one_by_one = [[derive.solve(built)["mtsf"](lambda_=x, R=y) for y in scales] for x in rates[:, 0]]
    assert module_of(built).mtsf(rates, scales) == close(np.array(one_by_one))
    with pytest.raises(ValueError, match="lambda, the rate of S0 -> S1, must not be negative"):
        module_of(built).mtsf(-rates)
