"""Derivatives where times coincide, limits move or classes open; and kinks, where there are none."""

import json
import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gammaincc

import derive
from tests.support import ROOT, both_ways, close, edge, load, model, module_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.slow
def test_a_fixed_time_at_the_scale_of_its_rival():
    expected = {"dq": 7.357588823428846e-4, "dA": -3.752371527316369e-5}
    assert both_ways(edge("slope_at_scale"), expected) == [close(expected)] * 2
    assert derive.sensitivity(load("age_replacement", set={"T": 1000}), "cost")["T"].derivative == close(
        2.582116558020486e-6
    )


@pytest.mark.parametrize(
    ("law", "density"),
    [
        ("gamma(2.5, 2.5/eta)", 2.5**2.5 * math.exp(-2.5) / math.gamma(2.5)),
        ("lognormal(log(eta), 0.5)", 2 / math.sqrt(2 * math.pi)),
        ("inverse_gaussian(eta, 3*eta)", math.sqrt(3 / (2 * math.pi))),
    ],
)
def test_a_fixed_time_at_the_mean_or_median_of_its_rival(law, density):
    assert derive.solve(edge("slope_at_scale", law={"life": law}))["dq"]() == close(density / 1000)


@pytest.mark.slow
def test_a_second_derivative_where_times_coincide():
    built = model(
        parameters={"T": 1, "eta": 1},
        clocks={"life": "weibull(3, eta)", "age": "fixed(T)"},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "life + age"},
        measures={"curve": "derivative(derivative(mtsf, T), T)", "cross": "derivative(derivative(mtsf, T), eta)"},
    )
    assert derive.solve(built)() == close(derive.solve(built)() | {"curve": -3 / math.e, "cross": 3 / math.e})


@pytest.mark.parametrize("b", [0.725, 0.1, 1.3, 1.9])
def test_a_moving_limit(b):
    found = derive.sensitivity(edge("uniform_race", set={"b": b}), "availability")
    assert (found["b"].derivative, found["T"].derivative) == (close(2 / (b + 2) ** 2), pytest.approx(0, abs=1e-15))


def test_a_parameter_that_sets_a_number_of_stages():
    assert both_ways(edge("slope_of_stages"), ["dm"]) == [{"dm": close(-0.0252053919449064)}] * 2
    with pytest.raises(derive.DeriveError, match="hold m at its value"):
        _ = derive.solve(edge("slope_of_stages"))["dm"].particular


def test_a_number_of_stages_beside_a_fixed_time():
    built = model(
        parameters={"k": 2},
        clocks={"g": "gamma(k, 1)", "h": "fixed(2)"},
        states={"U": "up", "V": "up", "X": "failed"},
        transitions={"U -> V": "0.1", "V -> U": "g", "V -> X": "0.1", "X -> V": "g", "X -> U": "h"},
    )

    def availability(k):
        def outlasts(x):
            """The chance of a failure during the repair, with more than x of it left."""
            return gammaincc(k, x) - math.exp(0.1 * x) * 1.1**-k * gammaincc(k, 1.1 * x)

        up = 10 * outlasts(0) + 10 * (1 - outlasts(0) + outlasts(2))
        return up / (up + quad(outlasts, 0, 2, epsabs=1e-14)[0])

    expected = (availability(2.0001) - availability(1.9999)) / 0.0002
    assert derive.sensitivity(built, "availability")["k"].derivative == close(expected, 1e-7)


@pytest.mark.slow
def test_a_mixed_derivative_in_a_number_of_stages():
    built = model(
        parameters={"k": 2, "b": 1},
        clocks={"g": "gamma(k, b)", "h": "fixed(2)"},
        states={"U": "up", "V": "up", "X": "failed"},
        transitions={"U -> V": "0.1", "V -> U": "g", "V -> X": "0.1", "X -> V": "g", "X -> U": "h"},
        measures={"slope": "derivative(availability, k)", "mixed": "derivative(slope, b)"},
    )

    def availability(k, b):
        def outlasts(x):
            return gammaincc(k, b * x) - math.exp(0.1 * x) * (b / (b + 0.1)) ** k * gammaincc(k, (b + 0.1) * x)

        up = 10 * (1 + outlasts(2))
        return up / (up + quad(outlasts, 0, 2, epsabs=1e-14)[0])

    step = 3e-4
    corners = (i * j * availability(2 + i * step, 1 + j * step) for i in (-1, 1) for j in (-1, 1))
    assert derive.solve(built)["mixed"]() == close(sum(corners) / (2 * step) ** 2, 1e-6)


def test_the_shape_of_a_gamma_law_far_in_its_head():
    built = model(
        parameters={"k": 2.5},
        clocks={"g": "gamma(k, 1)", "h": "fixed(1e-6)"},
        states={"A": "up", "B": "up", "C": "up", "F": "failed"},
        transitions={"A -> B": "g", "A -> C": "h", "B -> F": "h"},
        measures={"chance": "probability_of(F)"},
    )
    expected = mpmath.diff(lambda k: mpmath.gammainc(k, 0, 1e-6, regularized=True), 2.5)
    assert derive.sensitivity(built, "chance")["k"].derivative == close(float(expected), 1e-9)


def first_of_two(**more):
    """MTSF is the mean of the shorter of two lives, and a stop costs more after the fixed one."""
    return model(
        parameters={"T": 1, "b": 1},
        clocks={"g": "uniform(0, b)", "h": "fixed(T)"},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "g + h", "F -> U": "1"},
        measures={"planned": "count(h)/count(U -> F)", **more},
    )


@pytest.mark.slow
def test_a_kink_has_two_slopes_and_no_derivative(run):
    built = first_of_two(slope="derivative(planned, T)")
    with pytest.warns(derive.DeriveWarning, match="kink at T = 1.*left is -1, .*right is 0"):
        assert math.isnan(derive.solve(built)["slope"]())
    with pytest.warns(derive.DeriveWarning, match="kink at T = 1"):
        assert derive.solve(built)["slope"](T=[0.5, 1, 2]) == pytest.approx([-1, math.nan, 0], nan_ok=True)
    assert module_of(built).slope(T=np.array([0.5, 1, 2])) == pytest.approx([-1, math.nan, 0], nan_ok=True)
    with pytest.raises(derive.DeriveError, match="no formula is given for slope"):
        _ = derive.solve(built)["slope"].particular
    path = ROOT / "tests" / "edges" / "uniform_race.toml"
    status, output, error = run("sensitivity", path, "mtsf", "--set", "b=2", "--json")
    entry = json.loads(output)["b"]
    assert (status, entry["derivative"], [entry["left"], entry["right"]]) == (0, None, close([1 / 2, 7 / 6]))
    assert "mtsf has a kink at b = 2" in error


def test_equal_times_need_not_make_a_kink():
    found = derive.sensitivity(first_of_two(), "mtsf")
    assert [found["b"].derivative, found["T"].derivative] == pytest.approx([0.5, 0], abs=1e-14)


def test_a_jump():
    with pytest.warns(derive.DeriveWarning, match="jump at c = 1"):
        entry = derive.sensitivity(edge("perfect_coverage", set={"c": 1}), "availability")["c"]
    assert (entry.left, entry.right, entry.elasticity) == (math.inf, None, None)


def test_a_jump_that_takes_two_rare_steps():
    built = model(
        parameters={"a": 0},
        clocks={"g": "fixed(1)"},
        states={"A": "up", "B": "up", "F": "failed"},
        transitions={"A -> B": "a", "B -> F": "a", "A -> A": "g", "B -> A": "g"},
        measures={"slope": "derivative(availability, a)"},
    )
    with pytest.warns(derive.DeriveWarning, match="jump at a = 0"):
        assert math.isnan(derive.solve(built)["slope"]())


@pytest.mark.parametrize("rate", [2, 1e-9])
def test_a_rate_of_zero_that_closes_a_class(rate):
    built = model(
        parameters={"lambda": rate, "mu": 0},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "lambda", "F -> U": "mu"},
        measures={"slope": "derivative(availability, mu)"},
    )
    assert derive.solve(built)["slope"]() == close(1 / rate, 1e-6)


def test_the_end_of_a_range_has_one_side():
    lambda_, lambda_r, mu = 0.001, 0.0005, 0.1

    def mtsf(psi):
        stage = mu / (1 - mu * psi)
        return 1 / lambda_ + 1 / ((lambda_ + lambda_r) * (1 - mpmath.exp(-lambda_ * psi) * stage / (stage + lambda_)))

    with mpmath.workdps(40):
        expected = float(mpmath.diff(mtsf, 0))
    assert derive.sensitivity(edge("zero_delay", set={"psi": 0}), "mtsf")["psi"].derivative == close(expected, 1e-8)


@pytest.mark.slow
def test_an_optimum_at_a_kink():
    best = derive.optimize(first_of_two(cost="3*planned + T"), {"T": (0.2, 2.3)}, minimize="cost")
    assert (best.parameters, best.value) == (close({"T": 1}), close(1))
    assert best.kinks == {"T": close((-2, 1), 1e-6)}


def test_a_smooth_optimum_at_the_scale_is_no_kink():
    built = model(
        parameters={"T": 0.5},
        clocks={"life": "weibull(2, 1)", "age": "fixed(T)"},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "life + age"},
        measures={"gain": "mtsf - exp(-1)*T"},
    )
    best = derive.optimize(built, {"T": (0.5, 1.5)}, maximize="gain")
    assert (best.parameters, best.kinks) == (close({"T": 1}, 1e-9), {})


def repair_after_a_delay(law, **measures):
    """The repair starts just as it is given up. With a hazard of 1 at its start, a later limit lets it end."""
    return model(
        parameters={"a": 1, "T": 1, "k": 1},
        clocks={"g": f"stages(fixed(a), {law})", "h": "fixed(T)"},
        states={"U": "up", "R": "down", "X": "failed"},
        transitions={"U -> R": "1", "R -> U": "g", "R -> X": "h", "X -> U": "1"},
        measures={"repairs": "count(g)", **measures},
    )


@pytest.mark.parametrize("law", ["weibull(k, 1)", "gamma(k, 1)", "density(k*t^(k - 1)*exp(-t^k))"])
@pytest.mark.slow
def test_a_time_that_passes_the_start_of_a_density(law):
    with pytest.warns(derive.DeriveWarning, match="kink"):
        entry = derive.sensitivity(repair_after_a_delay(law), "repairs")["T"]
    assert [entry.left, entry.right] == pytest.approx([0, 1 / 3], abs=1e-6)
    steep = repair_after_a_delay(law, slope="derivative(repairs, T)").replace(set={"k": 0.5})
    with pytest.warns(derive.DeriveWarning, match="infinite"):
        assert math.isnan(derive.solve(steep)["slope"]())
    assert math.isnan(module_of(steep).slope())


@pytest.mark.slow
def test_no_second_derivative_at_a_kink():
    built = first_of_two(slope="derivative(planned, T)", curve="derivative(slope, T)")
    assert math.isnan(module_of(built).curve())
    with pytest.raises(derive.DeriveError, match="no formula is given for curve"):
        _ = derive.solve(built)["curve"].particular


def test_a_derivative_needs_its_conditions_strictly():
    built = model(
        parameters={"T": 3},
        clocks={"g": "uniform(1, 2)", "h": "fixed(T)"},
        states={"U": "up", "F": "failed", "X": "down"},
        transitions={"U -> F": "g", "U -> X": "h"},
        measures={"slope": "derivative(probability_of(F), T)"},
    )
    assert [str(x) for x in derive.solve(built)["slope"].conditions("particular")] == ["T > 2"]


def test_a_weight_that_lets_in_an_infinite_mean():
    built = model(
        parameters={"p": 1},
        clocks={"g": "mixture(p, exponential(1), 1 - p, density(1/(1 + t)^2))"},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "g", "F -> U": "1"},
    )
    with pytest.warns(derive.DeriveWarning, match="jump at p = 1"):
        assert derive.sensitivity(built, "availability")["p"].left == -math.inf


def test_eval_of_a_slope_of_zero_at_a_rate_of_zero(run, tmp_path):
    path = tmp_path / "pair.toml"
    path.write_text(
        '[parameters]\na = 0\n[states]\nU = "up"\nV = "up"\nX = "failed"\n[transitions]\n"U -> V" = "a"\n'
        '"V -> U" = "1"\n"V -> X" = "a"\n"X -> V" = "1"\n[measures]\nslope = "derivative(unavailability, a)"\n'
    )
    assert json.loads(run("eval", path, "--json")[1])["slope"] == 0
