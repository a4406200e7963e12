"""The law given by its hazard rate, against cumulative hazards found by hand and mpmath's quadrature."""

import math
from decimal import Decimal
from functools import cache

import mpmath
import pytest
import sympy
from mpmath import exp, expm1, log, log1p, mpf, sqrt

import derive
from derive.algebra.atoms import t as time
from derive.algebra.integrals import antiderivative
from derive.laws import GivenHazard
from tests.codegen.test_bare import recalculated
from tests.codegen.test_code import run_c, run_octave
from tests.support import both_ways, close, model, standby, value_of

POINTS = [0, 0.5, 1, 2, 4, 8, 40, 400, 4000, mpmath.inf]
COPULA = "exp((t^2 + log(2)^2)^(1/2))"
GOMPERTZ = "0.5*exp(0.75*t)"


@cache
def copula_hazard(t):
    """The survival function is below 1e-60 from t = 5 on."""
    return mpmath.quad(lambda x: exp(sqrt(x**2 + log(2) ** 2)), [0, min(t, 5)], method="gauss-legendre")


# The cumulative hazard of each rate.
CUMULATIVE = {
    "3 + 2.5*t": lambda t: 3 * t + 1.25 * t**2,
    GOMPERTZ: lambda t: expm1(0.75 * min(t, 50)) * 2 / 3,
    "1 + 0.5*exp(-t)": lambda t: t - expm1(-t) / 2,
    "3/(1 + t)": lambda t: 3 * log1p(t),
    "0.5/sqrt(t) + t^3": lambda t: sqrt(t) + t**4 / 4,
    "(t - 2)^2": lambda t: ((t - 2) ** 3 + 8) / 3,
    "t^2 - 2*t + 1": lambda t: ((t - 1) ** 3 + 1) / 3,
    "5*t^4/(1 + t^5)": lambda t: log1p(t**5),
    "(1 + t^2)/(2 + t)": lambda t: t**2 / 2 - 2 * t + 5 * log1p(t / 2),
    "exp(t)/(1 + exp(t))/64": lambda t: (t + log((1 + exp(-t)) / 2)) / 64,
    "1 - exp(-t)": lambda t: t + expm1(-t),
    COPULA: copula_hazard,
}


def area(rate, weight=lambda t: 1):
    """Integrate a weight times the survival function."""
    return mpmath.quad(lambda t: weight(t) * exp(-CUMULATIVE[rate](t)), POINTS)


@cache
def cold_standby(rate, failure=0.3):
    hit = failure * area(rate, lambda t: exp(-failure * t))
    # The integrand is kept near 1, since the tolerance of mpmath is absolute.
    excess = failure**2 * area(rate, lambda t: -expm1(-failure * t) / failure)
    return {"mtsf": float((1 + 1 / hit) / failure), "unavailability": float(excess / (1 + excess))}


def lifetime(law, measures=None, **parameters):
    states = {"a": "up", "b": "failed"}
    return model(
        parameters=parameters, clocks={"g": law}, states=states, transitions={"a -> b": "g"}, measures=measures or {}
    )


def mean_of(law, **parameters):
    return derive.solve(lifetime(law, **parameters))["mtsf"]()


@pytest.mark.parametrize("rate", CUMULATIVE)
@pytest.mark.slow
def test_cold_standby(rate):
    result = derive.solve(standby(f"hazard({rate})", **{"lambda": 0.3}))
    for name, expected in cold_standby(rate).items():
        assert result[name]() == close(expected)


@pytest.mark.parametrize("rate", [GOMPERTZ, COPULA])
@pytest.mark.slow
def test_rare_failures_in_the_library_and_the_module(rate):
    expected = cold_standby(rate, 1e-12)
    for found in both_ways(standby(f"hazard({rate})", **{"lambda": 1e-12}), list(expected)):
        assert found == close(expected)


@pytest.mark.parametrize(
    "run",
    [pytest.param(run_c, marks=pytest.mark.needs("gcc")), pytest.param(run_octave, marks=pytest.mark.needs("octave"))],
)
@pytest.mark.parametrize("rate", [pytest.param(COPULA, marks=pytest.mark.soak), "3/(1 + t)"])
@pytest.mark.slow
def test_other_languages(run, rate, tmp_path):
    expected = cold_standby(rate)
    built = standby(f"hazard({rate})", **{"lambda": 0.3})
    assert run(built, [(name, {}) for name in expected], tmp_path) == close(list(expected.values()))


@pytest.mark.needs("soffice")
@pytest.mark.slow
def test_the_workbook_does_not_overflow(tmp_path):
    (path,) = derive.build(standby(f"hazard({GOMPERTZ})", **{"lambda": 0.3}), tmp_path, to="xlsx")
    rows = recalculated(path)
    for name, expected in cold_standby(GOMPERTZ).items():
        assert rows[name][0] == close(expected)


@pytest.mark.parametrize(
    ("rate", "law"),
    [
        ("c", "exponential(c)"),
        ("2*t", "weibull(2, 1)"),
        ("k*t^(k - 1)/c^k", "weibull(k, c)"),
        ("k/c*(t/c)^(k - 1)", "weibull(k, c)"),
        ("c^2*t/(1 + c*t)", "erlang(2, c)"),
        ("c^3*t^2/(2 + 2*c*t + c^2*t^2)", "erlang(3, c)"),
        ("c^2*(1 + t)/(1 + c + c*t)", "lindley(c)"),
        ("c*t/(1 + t)", "None"),
    ],
)
def test_standard_laws_are_recognised(rate, law):
    assert str(GivenHazard((sympy.sympify(rate),)).equivalent()) == law


@pytest.mark.slow
def test_a_constant_rate_has_the_formulas_of_the_exponential_law():
    mu, failure = sympy.symbols("x lambda")
    formula = derive.solve(standby("hazard(x)", x=2, **{"lambda": 1}))["mtsf"].particular
    assert sympy.simplify(formula - (2 * failure + mu) / failure**2) == 0


@pytest.mark.parametrize(
    "rate", ["a + b*t", "a*t*exp(-b*t)", "a/(b + t)", "(a + t)^b", "a*t^(a - 1)/(b + t^a)", "a*t/(1 + b*t)"]
)
def test_closed_cumulative_hazards(rate):
    formula = sympy.sympify(rate)
    values = {sympy.Symbol("a"): sympy.Rational(3, 2), sympy.Symbol("b"): sympy.Rational(1, 2)}
    expected = mpmath.quad(sympy.lambdify(time, formula.subs(values), "mpmath"), [0, 2])
    assert float(antiderivative(formula, time).subs(values).subs(time, 2)) == close(float(expected))


@pytest.mark.parametrize("rate", ["2*exp(b*t)", "2/(1 + b*t)", "2 + b*t", "2*(1 + t)^b", "2 + b*exp(t/1000)"])
@pytest.mark.parametrize("b", [0, 1e-13])
def test_a_rate_that_is_nearly_constant(rate, b):
    assert mean_of(f"hazard({rate})", b=b) == close(0.5)


@pytest.mark.parametrize(("rate", "mean"), [("0.5/(1 + t)", math.inf), ("1/(1 + t)", math.inf), ("1.1/(1 + t)", 10)])
def test_heavy_tails(rate, mean):
    assert mean_of(f"hazard({rate})") == close(mean)


def test_a_heavy_tail_without_a_closed_cumulative_hazard():
    """The survival function is (1 + t^2)^-0.55."""
    assert mean_of("hazard(1.1*t/(1 + t^2))") == close(math.sqrt(math.pi) / 2 * math.gamma(0.05) / math.gamma(0.55))


def test_a_narrow_law_far_from_0():
    assert mean_of("hazard(exp(t - 1000))") == close(1000 - float(mpmath.euler))


@pytest.mark.parametrize(("rate", "slope"), [("2*exp(b*t)", -1 / 4), ("2 + b*t", -1 / 8), ("2/(1 + b*t)", 1 / 4)])
def test_the_derivative_at_a_constant_rate(rate, slope):
    """The mean falls by the integral of exp(-2t) times the derivative of the cumulative hazard."""
    built = lifetime(f"hazard({rate})", {"slope": "derivative(mtsf, b)"}, b=0)
    assert derive.solve(built)["slope"]() == close(slope)


@pytest.mark.slow
def test_the_derivative_through_a_numerical_cumulative_hazard():
    built = lifetime(f"hazard(b*{COPULA})", {"slope": "derivative(mtsf, b)"}, b=1)
    assert derive.solve(built)["slope"]() == close(float(-area(COPULA, copula_hazard)))


@pytest.mark.parametrize("rate", [GOMPERTZ, COPULA, "3/(1 + t)"])
@pytest.mark.slow
def test_reliability_at_a_time(rate):
    found = derive.solve(lifetime(f"hazard({rate})")).at(0.5)["reliability"]
    assert found == close(float(exp(-CUMULATIVE[rate](0.5))), 1e-6)


@pytest.mark.parametrize("rate", [GOMPERTZ, COPULA, "0.5/sqrt(t) + t^3"])
@pytest.mark.slow
def test_sampling(rate):
    estimate = derive.simulate(lifetime(f"hazard({rate})"), runs=20_000, confidence=0.9999)["mtsf"]
    assert estimate.low <= area(rate) <= estimate.high


@pytest.mark.parametrize("rate", ["2", "2 + exp(-1000*t^2)/1000"])
@pytest.mark.slow
def test_the_simulated_rate_of_endings(rate):
    built = lifetime(f"hazard({rate})", {"ends": "count(g)"})
    estimate = derive.simulate(built, at=0.5, runs=2000, confidence=0.9999)["ends"]
    assert estimate.low <= 2 / math.e <= estimate.high


@pytest.mark.parametrize("rate", ["3 + 2.5*t", GOMPERTZ, "3/(1 + t)"])
@pytest.mark.slow
def test_the_particular_formula(rate):
    built = standby(f"hazard({rate})", **{"lambda": 0.3})
    formula = derive.solve(built)["unavailability"].particular
    # mpmath would not finish the exponential of an exponential at a huge time.
    formula = formula.xreplace({sympy.oo: 100}) if rate == GOMPERTZ else formula
    assert value_of(formula, built) == close(cold_standby(rate)["unavailability"])


@pytest.mark.parametrize("rate", [GOMPERTZ, COPULA])
@pytest.mark.slow
def test_a_formula_in_numbers_alone_can_be_printed(rate):
    formula = derive.solve(standby(f"hazard({rate})", "1", "1"))["unavailability"].particular
    assert "Integral(" in str(formula)


@pytest.mark.slow
def test_clocks_of_different_ages():
    """Two units fail and are repaired independently, so each is up for its share of the mean cycle."""
    arrows = {"both -> first": "f2", "both -> second": "f1", "first -> none": "f1", "second -> none": "f2"}
    arrows |= {"first -> both": "2", "second -> both": "2", "none -> first": "2", "none -> second": "2"}
    built = model(
        clocks={"f1": f"hazard({COPULA})", "f2": f"hazard({GOMPERTZ})"},
        states={"both": "up", "first": "up", "second": "up", "none": "failed"},
        transitions=arrows,
    )
    expected = 1 / (1 + 2 * area(COPULA)) / (1 + 2 * area(GOMPERTZ))
    assert derive.solve(built)["unavailability"]() == close(float(expected), 1e-6)


@pytest.mark.parametrize("rate", ["3 + 2.5*t", COPULA])
@pytest.mark.slow
def test_a_race_of_two_hazard_rates(rate):
    built = model(
        clocks={"g": f"hazard({rate})", "h": "hazard(1 - exp(-t))"},
        states={"start": "up", "won": "up", "lost": "failed"},
        transitions={"start -> won": "g", "start -> lost": "h"},
        measures={"loses": "probability_of(lost)"},
    )
    expected = area(rate, lambda t: -expm1(-t) * exp(-t - expm1(-t)))
    for found in both_ways(built, ["loses"]):
        assert found["loses"] == close(float(expected))


@pytest.mark.slow
def test_in_a_mixture_and_in_stages():
    law = f"mixture(0.25, hazard(2), 0.75, stages(hazard({COPULA}), hazard(3/(1 + t))))"
    assert mean_of(law) == close(float(0.125 + 0.75 * (area(COPULA) + 0.5)))


@pytest.mark.slow
def test_forty_digits():
    """With t = u^10, the mean is the integral of 10 u^9 exp(-u - u^20)."""
    with mpmath.workdps(60):
        mean = mpmath.quad(lambda u: 10 * u**9 * exp(-u - u**20), mpmath.linspace(0, mpf(3) / 2, 7))
        expected = Decimal(mpmath.nstr(mean, 40, strip_zeros=False))
    assert derive.solve(lifetime("hazard(0.1*t^-0.9 + 2*t)")).digits(40)["mtsf"] == expected


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("0", "must be positive"),
        ("-t", "must not be negative"),
        ("1 - 1e-9*t", "must not be negative"),
        ("(t - 5)^2 - 1e-4", "must not be negative"),
        ("sqrt(t - 1)", "not a number"),
        ("sqrt((t - 1)*(t - 2))", "a pole or a gap"),
        ("1/t + t", "finite near 0"),
        ("t^(b - 1)", "finite near 0"),
        ("exp(-t)", "must diverge"),
        ("1000*exp(-t)", "must diverge"),
        ("b + exp(-t)", "must diverge"),
        ("100/(1 + t)^1.01", "must diverge"),
        ("100*exp(t)/(1 + exp(t))^2", "must diverge"),
        ("0.01*log(2 + t)/(1 + t)", "a tail so long"),
        ("2*x", "write a hazard rate in t"),
    ],
)
@pytest.mark.filterwarnings("ignore:an integral did not settle")
def test_what_is_no_rate_is_refused(rate, message):
    with pytest.raises(derive.DeriveError, match=message):
        lifetime(f"hazard({rate})", b=0)


def test_the_name_is_free_for_the_model():
    states = {"a": "up", "b": "failed"}
    by_clock = model(clocks={"hazard": "hazard(4)"}, states=states, transitions={"a -> b": "hazard"})
    assert derive.solve(by_clock)["mtsf"]() == close(0.25)
    assert mean_of("hazard(hazard)", hazard=4) == close(0.25)
    assert derive.solve(lifetime("fixed(4)", {"hazard": "1/mtsf"}))["hazard"]() == close(0.25)
