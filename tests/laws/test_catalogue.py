"""Every law, against mpmath's integration of its textbook density."""

from decimal import Decimal

import mpmath
import pytest
import scipy.stats
from mpmath import exp, gamma, log, mpf, pi, sqrt
from sympy.core.function import AppliedUndef

import derive
from tests.support import both_ways, close, model, module_of, standby, value_of

FAR = [0, 0.5, 2, 8, 40, mpmath.inf]


def weibull(k, scale):
    return lambda t: k / scale * (t / scale) ** (k - 1) * exp(-((t / scale) ** k))


def gamma_density(k, rate):
    return lambda t: rate**k * t ** (k - 1) * exp(-rate * t) / gamma(k)


def inverse_gaussian(t):
    return sqrt(3 / (2 * pi * t**3)) * exp(-3 * (t - 2) ** 2 / (8 * t))


def mean_over(density, points=FAR):
    return lambda f: mpmath.quad(lambda t: density(t) * f(t), points)


# For each law, how to take an expectation over it.
LAWS = {
    "exponential(0.5)": mean_over(gamma_density(1, mpf(1) / 2)),
    "erlang(3, 2)": mean_over(gamma_density(3, 2)),
    "erlang(60, rate = 30)": mean_over(gamma_density(60, 30), [0, 1, 1.5, 2, 2.5, 3, 5, 12]),
    "gamma(2.5, 2)": mean_over(gamma_density(mpf(5) / 2, 2)),
    "fixed(2)": lambda f: f(mpf(2)),
    "deterministic(time = 2)": lambda f: f(mpf(2)),
    "uniform(1, 3)": mean_over(lambda t: 0.5, [1, 3]),
    "weibull(0.5, 2)": lambda f: mpmath.quad(lambda u: exp(-u) * f(2 * u**2), FAR),
    "weibull(scale = 2, shape = 3)": mean_over(weibull(3, mpf(2)), [0, 1, 2, 4, 12]),
    "rayleigh(2)": mean_over(lambda t: t / 4 * exp(-(t**2) / 8)),
    "lognormal(0.5, 0.75)": mean_over(lambda t: exp(-((log(t) - 0.5) ** 2) / 1.125) / (t * 0.75 * sqrt(2 * pi))),
    "inverse_gaussian(2, 3)": mean_over(inverse_gaussian),
    "lindley(2)": mean_over(lambda t: 4 * (1 + t) * exp(-2 * t) / 3),
    "downton(2, 1, 0.5)": mean_over(gamma_density(1, mpf(1) / 2)),
    "downton(2, 1, 0.5, exit_rate = 3)": mean_over(gamma_density(1, mpf(3) / 4)),
    "mixture(0.25, fixed(2), 0.75, weibull(3, 2))": lambda f: (
        f(mpf(2)) / 4 + 0.75 * mean_over(weibull(3, mpf(2)), [0, 2, 12])(f)
    ),
    "stages(fixed(1), exponential(2))": lambda f: mean_over(gamma_density(1, 2))(lambda t: f(t + 1)),
    "stages(gamma(1.5, 2), gamma(2.5, 2))": mean_over(gamma_density(4, 2)),
    "density(t*exp(-t^2/2))": mean_over(lambda t: t * exp(-(t**2) / 2)),
    "density(4/(1 + t)^5)": mean_over(lambda t: 4 / (1 + t) ** 5),
    "transform((2/(2 + s))^2.5)": mean_over(gamma_density(mpf(5) / 2, 2)),
    "transform((exp(-s) - exp(-3s))/(2s))": mean_over(lambda t: 0.5, [1, 3]),
    "transform(exp(1.5*(1 - sqrt(1 + 8s/3))))": mean_over(inverse_gaussian),
    "transform(4*(s + 3)/(3*(s + 2)^2))": mean_over(lambda t: 4 * (1 + t) * exp(-2 * t) / 3),
}
KNOWN_BY_TRANSFORM_ONLY = list(LAWS)[-2:]


def cold_standby(law, rate):
    """MTSF = (1 + 1/(1 - g*(λ)))/λ, and unavailability = 1 - 1/(g*(λ) + λK), in forms that do not cancel."""
    with mpmath.workdps(45):
        rate = mpf(rate)
        hit, excess = (
            LAWS[law](lambda t: -mpmath.expm1(-rate * t)),
            LAWS[law](lambda t: mpmath.expm1(-rate * t) + rate * t),
        )
        return {"mtsf": (1 + 1 / hit) / rate, "unavailability": excess / (1 + excess)}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
@pytest.mark.one_in(3)
def test_cold_standby_at_every_scale(law):
    built = standby(law, **{"lambda": 1})
    result, module = derive.solve(built), module_of(built)
    for rate in ("1e-12", "0.3", "1000"):
        for name, expected in cold_standby(law, rate).items():
            assert result[name](lambda_=rate) == close(float(expected))
            assert getattr(module, name)(lambda_=float(rate)) == close(float(expected))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_particular_formula(law):
    built = standby(law, **{"lambda": 0.3})
    formula = derive.solve(built)["mtsf"].particular
    assert not formula.atoms(AppliedUndef)
    assert value_of(formula, built) == close(float(cold_standby(law, "0.3")["mtsf"]))


@pytest.mark.parametrize("law", [law for law in LAWS if law not in KNOWN_BY_TRANSFORM_ONLY])
@pytest.mark.one_in(3)
def test_race_against_a_weibull_clock(law):
    built = model(
        clocks={"g": law, "h": "weibull(2, 3)"},
        states={"start": "up", "won": "up", "lost": "failed"},
        transitions={"start -> won": "g", "start -> lost": "h"},
        measures={"wins": "probability_of(won)"},
    )
    for found in both_ways(built, ["wins"]):
        assert found["wins"] == close(float(LAWS[law](lambda t: exp(-((t / 3) ** 2)))), 1e-9)


@pytest.mark.parametrize("law", [law for law in LAWS if law not in KNOWN_BY_TRANSFORM_ONLY])
def test_sampling(law):
    built = model(clocks={"g": law}, states={"a": "up", "b": "failed"}, transitions={"a -> b": "g"})
    estimate = derive.simulate(built, runs=1000, confidence=0.9999)["mtsf"]
    assert estimate.low <= float(LAWS[law](lambda t: t)) <= estimate.high


@pytest.mark.parametrize("law", KNOWN_BY_TRANSFORM_ONLY)
def test_a_bare_transform_is_refused_where_a_density_is_needed(law):
    with pytest.raises(derive.DeriveError, match="cannot be sampled"):
        derive.simulate(standby(law, **{"lambda": 1}))


@pytest.mark.parametrize(
    "law", ["fixed(2)", "uniform(1, 3)", "gamma(2.5, 2)", "weibull(0.5, 2)", "inverse_gaussian(2, 3)"]
)
@pytest.mark.slow
def test_fifty_digits(law):
    with mpmath.workdps(70):
        hit = LAWS[law](lambda t: -mpmath.expm1(-t * mpf("1e-9")))
        expected = Decimal(mpmath.nstr((1 + 1 / hit) * 10**9, 50, strip_zeros=False))
    assert derive.solve(standby(law, **{"lambda": "1e-9"})).digits(50)["mtsf"] == expected


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        ("weibull(scale = 2, shape = 3)", scipy.stats.weibull_min(3, scale=2)),
        ("uniform(1, 3)", scipy.stats.uniform(1, 2)),
    ],
)
@pytest.mark.slow
def test_a_general_clock_takes_a_scipy_distribution(law, frozen):
    built, expected = standby("general", **{"lambda": 0.3}), float(cold_standby(law, "0.3")["mtsf"])
    assert module_of(built).mtsf(g=frozen) == close(expected)
    assert derive.solve(built)["mtsf"](g=frozen) == close(expected)
    assert derive.solve(built)["mtsf"](g=law) == close(expected)
    with pytest.raises(derive.DeriveError, match="has no law"):
        derive.solve(built)["mtsf"]()


@pytest.mark.parametrize(
    ("law", "named"),
    [
        ("exponential(0)", "rate"),
        ("erlang(2.5, 1)", "whole number"),
        ("gamma(-1, 1)", "shape"),
        ("fixed(-1)", "time"),
        ("uniform(3, 1)", "high - low"),
        ("weibull(2, 0)", "scale"),
        ("lognormal(1, -1)", "sigma"),
        ("downton(1, 1, -0.5)", "the r of"),
        ("downton(1, 1, 1)", "less than 1"),
        ("mixture(0.5, fixed(1), 0.6, fixed(2))", "1.1"),
        ("density(exp(-2t))", "0.5"),
        ("density((4t - 3)*exp(-t))", "negative"),
        ("transform(2/(1 + s))", "s = 0"),
    ],
)
def test_values_out_of_range_are_refused_by_name(law, named):
    with pytest.raises(derive.DeriveError, match=f"clock g.*{named}"):
        standby(law, **{"lambda": 1})


@pytest.mark.parametrize(
    "law",
    [
        "weibull(400, 5)",
        "lognormal(1, 0.001)",
        "weibull(0.2, 5)",
        "lognormal(0, 3)",
        "gamma(0.1, 2)",
        "gamma(5000.5, 1000)",
    ],
)
def test_very_narrow_and_very_wide_laws(law):
    built = model(clocks={"g": law}, states={"a": "up", "b": "failed"}, transitions={"a -> b": "g"})
    kind, (a, b) = law.split("(")[0], map(mpf, law[:-1].split("(")[1].split(","))
    mean = {"weibull": lambda: b * gamma(1 + 1 / a), "lognormal": lambda: exp(a + b**2 / 2), "gamma": lambda: a / b}[
        kind
    ]()
    assert derive.solve(built)["mtsf"]() == close(float(mean))
