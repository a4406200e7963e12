"""Measures at a time and over an interval."""

import json
import math

import mpmath
import numpy as np
import pytest

import derive
from tests.support import close, load, model, module_of, one_unit, path_of, standby

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fixed_repair_availability(t):
    return sum((t - k) ** k * math.exp(-(t - k)) / math.factorial(k) for k in range(int(t) + 1))


def test_a_fixed_repair_at_and_near_its_kinks():
    times = np.array([*np.linspace(0, 5, 51), 1e-9, 1 - 1e-5, 1 + 1e-5, 1 - 1e-9, 2.001, 30])
    expected = pytest.approx([fixed_repair_availability(t) for t in times], abs=1e-6)
    built = one_unit("fixed(1)")
    assert derive.solve(built)["availability"].at(times) == expected
    assert module_of(built).availability_at(times) == expected
    assert derive.solve(built)["availability"].at(1e6) == pytest.approx(0.5, abs=1e-6)


def test_accumulated_measures():
    built = one_unit(
        "fixed(1)", measures={"failures": "count(up -> broken)", "gain": "5*availability - 2*failures - 1"}
    )
    up = float(mpmath.quad(fixed_repair_availability, [0, 1, 2, 2.5]))
    expected = {
        "availability": up,
        "unavailability": 2.5 - up,
        "failures": up,
        "gain": 3 * up - 2.5,
        "interval_availability": up / 2.5,
    }
    assert derive.solve(built).until(2.5) == pytest.approx(expected, abs=1e-6)
    assert module_of(built).gain_until(2.5) == pytest.approx(expected["gain"], abs=1e-6)
    assert derive.solve(built).until(0) == dict.fromkeys(expected, 0) | {"interval_availability": 1}


def test_jumps_are_continuous_from_the_right():
    times = np.array([8759, 8760, 8761, 8760 * 3.5, 8760 * 40])
    expected = (-np.expm1(-1e-4 * (times % 8760))) ** 3
    found = derive.solve(load("proof_test"))["unavailability"].at(times, lambda_=1e-4)
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_short_outage_is_not_missed():
    found = derive.solve(load("rejuvenation")).at(np.array([20159, 20165, 20171]))["availability"]
    assert found[1] < 0.1 < 0.9 < min(found[0], found[2])


def test_an_unresolved_oscillation_is_warned_about():
    with pytest.warns(RuntimeWarning, match="may be off"):
        derive.solve(load("proof_test"))["unavailability"].at(8760 * (1e6 + 0.9), lambda_=1e-4)


def test_a_uniform_repair():
    """Before a second repair can end, A(t) = exp(-t) + the chance of one failure, a repair and no failure since."""
    times = [0.5, 1, 1.3, 1.5, 1.99]
    expected = [
        math.exp(-t) + float(mpmath.quad(lambda r, t=t: 2 * (t - r) * mpmath.exp(r - t), [1, max(1, min(t, 1.5))]))
        for t in times
    ]
    assert derive.solve(one_unit("uniform(1, 1.5)"))["availability"].at(times) == pytest.approx(expected, abs=1e-6)


def test_a_weibull_life_with_replacement():
    built = model(
        clocks={"life": "weibull(2.5, 2)", "age": "fixed(1)"},
        states={"a": "up", "b": "failed"},
        transitions={"a -> a": {"on": "age", "restart": "life"}, "a -> b": "life"},
    )
    times = np.array([0, 0.4, 1, 2.3, 3])
    expected = np.exp(-(times // 1) * 0.5**2.5 - (times % 1 / 2) ** 2.5)
    assert derive.solve(built).at(times)["reliability"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("law", ["gamma(2.5, 2)", "inverse_gaussian(2, 3)"])
@pytest.mark.parametrize("time", [1e-3, 0.7, 12, 1e5])
def test_smooth_laws_against_high_precision_inversion(law, time):
    def transform(s):
        g = (2 / (2 + s)) ** 2.5 if "gamma" in law else mpmath.exp(1.5 * (1 - mpmath.sqrt(1 + 8 * s / 3)))
        return 1 / (s + 1 - g)

    with mpmath.workdps(40):
        expected = float(mpmath.invertlaplace(transform, time, method="dehoog"))
    assert derive.solve(one_unit(law))["availability"].at(time) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("time", [0, 1e-4, 1, 1e3, 1e10])
def test_markov_models_with_rates_far_apart(time):
    built = standby("exponential(1000)", **{"lambda": 0.001})
    with mpmath.workdps(60):
        rate = mpmath.mpf("0.001")
        generator = mpmath.matrix([[-rate, rate, 0], [1000, -1000 - rate, rate], [0, 1000, -1000]])
        expected = {
            "unavailability": float(mpmath.expm(generator * time)[0, 2]),
            "reliability": float(sum(mpmath.expm(generator[:2, :2] * time)[0, :])),
        }
    found, module = derive.solve(built).at(time), module_of(built)
    assert {name: found[name] for name in expected} == close(expected)
    assert {"unavailability": module.unavailability_at(time), "reliability": module.reliability(time)} == close(
        expected
    )


def test_the_command(run):
    status, output, _ = run("eval", path_of("series_standby"), "--at", "0", "--json")
    assert status == 0
    assert json.loads(output) == close(
        {"reliability": 1, "availability": 1, "unavailability": 0, "busy": 0, "visits": 0.006, "profit": 58.8}
    )
    assert run("eval", path_of("series_standby"), "--at", "-1")[0] == 2
