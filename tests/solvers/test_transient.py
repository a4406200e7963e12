"""Measures at a time and over an interval."""

import builtins
import json
import keyword
import math

import mpmath
import numpy as np
import pytest
import scipy.stats

import derive
from derive.codegen import python
from derive.graph.nodes import ancestors
from tests.lattice import STEPS, Lattice, extrapolated
from tests.support import close, edge, load, model, module_of, nodes_of, one_unit, path_of, standby

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fixed_repair_availability(t):
    return sum((t - k) ** k * math.exp(-(t - k)) / math.factorial(k) for k in range(int(t) + 1))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_short_outage_is_not_missed():
    found = derive.solve(load("rejuvenation")).at(np.array([20159, 20165, 20171]))["availability"]
    assert found[1] < 0.1 < 0.9 < min(found[0], found[2])


def test_a_million_tests():
    found = derive.solve(load("proof_test"))["unavailability"].at(8760 * (1e6 + 0.9), lambda_=1e-4)
    assert found == close((-math.expm1(-0.876 * 0.9)) ** 3, 1e-8)


@pytest.mark.slow
def test_an_unresolved_oscillation_is_warned_about():
    """A written kernel can only be inverted."""
    built = model(
        clocks={"g": "fixed(1)", "h": "fixed(2)"},
        states={"U": "up", "X": "failed"},
        kernel={"U -> X": "g.pdf(t)", "X -> U": "h.pdf(t)"},
    )
    with pytest.warns(RuntimeWarning, match="may be (off|wrong)"):
        derive.solve(built)["availability"].at(3e6 + 0.5)


def test_a_uniform_repair():
    """Before a second repair can end, A(t) = exp(-t) + the chance of one failure, a repair and no failure since."""
    times = [0.5, 1, 1.3, 1.5, 1.99]
    expected = [
        math.exp(-t) + float(mpmath.quad(lambda r, t=t: 2 * (t - r) * mpmath.exp(r - t), [1, max(1, min(t, 1.5))]))
        for t in times
    ]
    assert derive.solve(one_unit("uniform(1, 1.5)"))["availability"].at(times) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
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
@pytest.mark.slow
def test_smooth_laws_against_high_precision_inversion(law, time):
    def transform(s):
        g = (2 / (2 + s)) ** 2.5 if "gamma" in law else mpmath.exp(1.5 * (1 - mpmath.sqrt(1 + 8 * s / 3)))
        return 1 / (s + 1 - g)

    with mpmath.workdps(40):
        expected = float(mpmath.invertlaplace(transform, time, method="dehoog"))
    assert derive.solve(one_unit(law))["availability"].at(time) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("time", [0, 1e-4, 1, 1e3, 1e10])
@pytest.mark.slow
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
        {"reliability": 1, "unreliability": 0, "availability": 1, "unavailability": 0}
        | {"busy": 0, "visits": 0.006, "profit": 58.8}
    )
    assert run("eval", path_of("series_standby"), "--at", "-1")[0] == 2


@pytest.mark.slow
def test_a_slow_swing_long_after_the_start():
    assert derive.solve(edge("nearly_periodic"))["availability"].at(7499.5) == pytest.approx(
        0.8994809123736855, abs=1e-8
    )


def test_the_swing_of_a_long_markov_ring():
    size, time = 200, 3010
    built = model(
        states={f"S{k}": "up" if k < size // 2 else "down" for k in range(size)},
        transitions={f"S{k} -> S{(k + 1) % size}": 1 for k in range(size)},
    )
    steps = np.arange(2 * time)
    expected = scipy.stats.poisson.pmf(steps[steps % size < size // 2], time).sum()
    assert derive.solve(built)["availability"].at(time) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("repair", "unfinished"),
    [
        ("exponential(1)", lambda t: math.exp(-t)),
        ("weibull(30, 3)", lambda t: math.exp(-((t / 3) ** 30))),
    ],
)
@pytest.mark.parametrize("since", [0, 0.1, 3, 40])
@pytest.mark.slow
@pytest.mark.one_in(3)
def test_a_short_repair_just_after_a_long_fixed_time(repair, unfinished, since):
    built = model(
        clocks={"test": "fixed(8760)", "g": repair},
        states={"U": "up", "D": "down"},
        transitions={"U -> D": "test", "D -> U": "g"},
    )
    assert derive.solve(built)["unavailability"].at(8760 + since) == pytest.approx(unfinished(since), abs=1e-6)


@pytest.mark.parametrize("repair", ["weibull(0.5, 1)", "weibull(0.8, 1)", "gamma(0.5, 1)"])
@pytest.mark.slow
def test_an_infinite_density_at_the_very_jump(repair):
    built = model(
        clocks={"test": "fixed(1)", "g": repair},
        states={"U": "up", "D": "down", "W": "down"},
        transitions={"U -> D": "0.4*test", "U -> W": "0.6*test", "D -> U": "g", "W -> U": "1"},
        measures={"repair": "time(D)"},
    )
    assert derive.solve(built)["repair"].at(1) == pytest.approx(0.4, abs=1e-6)


@pytest.mark.slow
def test_a_race_that_is_integrated_is_tabulated_once():
    built = edge("slow_at")
    moves = [(0, 1, 1, "h", "g"), (0, 3, 1, "g", ""), (1, 2, 0.3, "g", "h"), (1, 2, 0.42, None, "gh")]
    moves += [(1, 3, 0.7, "g", ""), (1, 3, 1, "h", ""), (2, 3, 0.42, None, ""), (2, 3, 1, "h", "")]
    moves += [(2, 1, 0.444, None, "gh"), (2, 1, 0.3, "g", "h"), (2, 0, 0.7, "g", "h")]
    # The lattice counts time in units of 0.8, so that the fixed time and t lie on it.
    moves = [(i, j, weight * (1 if clock else 0.8), clock, again) for i, j, weight, clock, again in moves]
    clocks = {"g": (lambda t: np.exp(-((t * 0.8 / 1.327) ** 2)), {}), "h": (lambda t: 0 * t, {0.75: 1})}
    expected, _ = extrapolated([Lattice(4, moves, clocks, step).at(4.625)[:3].sum() for step in STEPS])
    assert derive.solve(built)["availability"].at(3.7) == pytest.approx(expected, abs=1e-8)
    (inversion,) = (x for x in ancestors(nodes_of(built, "at", ["availability"])) if x.op == "invert")
    assert not any(x.op == "integrate" and x.scope & inversion.data.variable.scope for x in ancestors([inversion]))


def test_a_written_race_in_time():
    times = np.array([0, 0.3, 7])
    found, expected = (derive.solve(load(f"warm_cold_interchange{end}")).at(times) for end in ("_kernel", ""))
    for name in ("reliability", "availability"):
        assert found[name] == pytest.approx(expected[name], abs=2e-8)


@pytest.mark.slow
def test_a_measure_may_have_the_name_of_any_built_in():
    names = [x for x in vars(builtins) if x.isalpha() and x not in python._BUILT_INS and not keyword.iskeyword(x)]
    module = module_of(one_unit("weibull(2, 1)", measures=dict.fromkeys(names, "2*availability")))
    assert module.sum() == close(2 / (1 + math.gamma(1.5)))
    assert module.bool_at(200) == pytest.approx(module.bool(), abs=1e-8)


@pytest.mark.parametrize(("rate", "time"), [(0.01, 500.9), (0.01, 5000.9), (1e-5, 5000.9)])
def test_a_sawtooth_long_after_the_start(rate, time):
    built = model(
        clocks={"g": "fixed(1)"},
        states={"U": "up", "X": "failed"},
        transitions={"U -> X": str(rate), "U -> U": "g", "X -> U": "g"},
    )
    assert derive.solve(built)["availability"].at(time) == close(math.exp(-rate * 0.9), 1e-8)


@pytest.mark.parametrize(
    ("up", "down", "time", "expected"), [(1000, 1e-6, 1000, 0), (23.99, 0.01, 2399.995, 0), (3, 1, 4e13, 1)]
)
def test_a_short_pulse_is_found(up, down, time, expected):
    built = model(
        clocks={"g": f"fixed({up})", "h": f"fixed({down})"},
        states={"U": "up", "X": "failed"},
        transitions={"U -> X": "g", "X -> U": "h"},
    )
    assert derive.solve(built)["availability"].at(time) == expected


def test_the_count_of_a_fixed_clock_before_it_can_end():
    assert derive.solve(edge("slope_at_scale"))["q"].at(700) == pytest.approx(1, abs=1e-6)
