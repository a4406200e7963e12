"""The formulas as numeric programs: right to 1e-10 wherever they are used, and used wherever that is so."""

import inspect
import math
import random
import re
from fractions import Fraction
from functools import partial

import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats
import sympy

import derive
from derive.api.model import solution_of
from tests.any_size.oracle import Events, events
from tests.dense import Chain
from tests.soak import batches
from tests.support import close, load, model, module_of, standby
from tests.whole.test_random_derivations import random_moves

RATES = ("lambda", "alpha", "beta")
PROBABILITIES = ("p", "c")
# The speed of each clock.
SPEEDS = {"g": "mu", "h": "nu", "w": "rho"}
LAWS = ("fixed(1/{})", "uniform(1/{0}, 3/{0})", "erlang(2, {})", "exponential({})", "erlang(3, {})")


def model_of(size, moves, laws, values):
    transitions = {}
    for source, target, weight, clock in moves:
        transitions.setdefault(f"S{source} -> S{target}", []).append(f"{weight}*{clock}" if clock else weight)
    return model(
        parameters=values,
        clocks={clock: laws[clock].format(SPEEDS[clock]) for *_, clock in moves if clock},
        states={f"S{k}": "up" if k < size - 2 else "failed" for k in range(size)},
        transitions=transitions,
        measures={"idle": "time(S0)", "calls": "count(S0 -> S1)"},
    )


def usual_values(chance):
    """Return a model's own values. Its failures are up to 100,000 times as slow as its clocks."""
    stiffness = 10 ** chance.uniform(-5, 0)
    rates = {name: stiffness * chance.uniform(0.2, 1) for name in RATES}
    return rates | {name: chance.uniform(0.2, 0.9) for name in (*SPEEDS.values(), *PROBABILITIES)}


def hard_point(chance, values):
    """Return a point with rates from 1e-12 to 1e3, some of them equal, nearly equal or 0."""
    reach = chance.choice([0.3, 1, 2, 4, 15])
    point = dict(values)
    for name in (*RATES, *SPEEDS.values()):
        point[name] = float(np.clip(values[name] * 10 ** chance.uniform(-reach, reach), 1e-12, 1e3))
    first, second = chance.sample([*RATES, *RATES[:2], "mu"], 2)
    match chance.choice(["plain", "plain", "tie", "near tie", "zero", "extreme probability"]):
        case "tie":
            point[first] = point[second]
        case "near tie":
            point[first] = point[second] * (1 + 10 ** chance.uniform(-15, -1))
        case "zero":
            point[chance.choice([*RATES, *PROBABILITIES])] = 0.0
        case "extreme probability":
            small = 10 ** chance.uniform(-17, -1)
            point[chance.choice(PROBABILITIES)] = chance.choice([small, 1 - small])
    return point


def in_fractions(size, moves, point):
    """Return the measures from the Markov chain of the clocks' two stages, in exact arithmetic."""
    exact = {name: Fraction(value) for name, value in point.items()}
    weights = {"1": 1} | exact | {f"(1 - {name})": 1 - exact[name] for name in PROBABILITIES}
    erlangs = {clock: (2, exact[speed]) for clock, speed in SPEEDS.items()}
    chain = Chain(0, [(i, j, weights[weight], clock, ()) for i, j, weight, clock in moves], erlangs)
    shares = chain.long_run()
    return {
        "mtsf": chain.passage([size - 2, size - 1])[1],
        "availability": chain.time(shares, range(size - 2)),
        "unavailability": chain.time(shares, [size - 2, size - 1]),
        "idle": chain.time(shares, [0]),
        "calls": chain.count(shares, (0, 1)),
    }


def in_balls(built, point):
    """Return the measures from the renewal equations in ball arithmetic, which use no formula."""
    solution = solution_of(built)
    exact = {name: sympy.Rational(value) for name, value in point.items()}
    return solution.numbers.digits(solution.measures.questions(), exact, 14)


def is_by_formula(module, measure, point):
    """Tell at which points a module takes a measure from its formula."""
    size = np.size(point[0])
    _, doubtful = module._by_formula(getattr(module, f"_formula_for_{measure}"), point, module._LOWEST, size)
    return ~np.isin(np.arange(size), doubtful)


@pytest.mark.slow
@pytest.mark.compares(250)
@pytest.mark.parametrize("seeds", batches(2, cost=10), ids=str)
@pytest.mark.parametrize("is_erlang", [True, False])
def test_the_fast_path_agrees_with_exact_arithmetic(is_erlang, seeds, compared):
    for seed in seeds:
        chance = random.Random(seed)
        size, moves = random_moves(chance)
        laws = {clock: "erlang(2, {})" if is_erlang else chance.choice(LAWS) for clock in SPEEDS}
        values = usual_values(chance)
        # A value on an edge may change the model's closed classes, and with them its formulas.
        edges = {chance.choice(RATES): 0.0, chance.choice(PROBABILITIES): 1.0} if seed % 4 == 1 else {}
        built = model_of(size, moves, laws, values | edges)
        module = module_of(built)
        points = [hard_point(chance, values) | (edges if k % 2 else {}) for k in range(60)]
        exact = [in_fractions(size, moves, x) if is_erlang else in_balls(built, x) for x in points]
        columns = [np.array([point[name] for point in points]) for name in values]
        for measure in exact[0]:
            expected = close([float(x[measure]) for x in exact])
            function = getattr(module, measure)
            assert [function(*point.values()) for point in points] == expected, (seed, measure)
            assert list(function(*columns)) == expected, (seed, measure)
            if hasattr(module, f"_formula_for_{measure}"):
                compared += list(np.flatnonzero(is_by_formula(module, measure, columns)))


def exact_transform(density, x):
    """Return g*(x) and 1 - g*(x) by mpmath, in the logarithm of time."""
    with mpmath.workdps(40):
        cuts = mpmath.linspace(-120, 24, 73)
        weighted = lambda f: mpmath.quad(lambda y: density(mpmath.exp(y)) * mpmath.exp(y) * f(x * mpmath.exp(y)), cuts)  # noqa: E731
        return weighted(lambda z: mpmath.exp(-z)), weighted(lambda z: -mpmath.expm1(-z))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 30])
@pytest.mark.parametrize(
    ("law", "density"),
    [
        ("weibull(k, 2)", lambda k, t: k / 2 * (t / 2) ** (k - 1) * mpmath.exp(-((t / 2) ** k))),
        ("lognormal(-1, k)", lambda k, t: mpmath.npdf(mpmath.log(t), -1, k) / t),
    ],
    ids=["weibull", "lognormal"],
)
@pytest.mark.one_in(3)
def test_one_rule_integrates_a_whole_array(law, density, rate):
    """The clock wins a race against a rate with the probability g*, and the MTSF of a standby pair needs 1 - g*."""
    race = model(
        parameters={"lambda": rate, "k": 1},
        clocks={"g": law},
        states={"a": "up", "won": "down", "lost": "failed"},
        transitions={"a -> won": "g", "a -> lost": "lambda"},
        measures={"wins": "probability_of(won)", "loses": "probability_of(lost)"},
    )
    module = module_of(race)
    rates = np.array([1e-12, rate / 3, rate, 1e3])
    shapes = np.array([0.6, 1.4, 0.8, 1.1])
    exact = [exact_transform(partial(density, mpmath.mpf(k)), x) for x, k in zip(rates, shapes, strict=True)]
    for measure, expected in zip(("wins", "loses"), zip(*exact, strict=True), strict=True):
        assert list(getattr(module, measure)(rates, shapes)) == close(list(map(float, expected)))
        assert is_by_formula(module, measure, [rates, shapes])[1:3].all()


def test_an_integral_up_to_a_time_takes_the_same_rule():
    """The mean time to a replacement is 400 γ(0.4, (T/1000)^2.5), with the incomplete gamma function γ."""
    module = module_of(load("age_replacement"))
    ages = np.array([1e-3, 100, 500, 1500, 1e6])
    powers = (ages / 1000) ** 2.5
    expected = (1 - 4 * np.expm1(-powers)) / (400 * scipy.special.gammainc(0.4, powers) * math.gamma(0.4))
    assert list(module.cost(ages)) == close(list(expected))
    assert list(is_by_formula(module, "cost", [ages, np.float64(1), np.float64(5)])) == [False, True, True, True, False]


@pytest.mark.parametrize("name", ["series_standby", "rest_markov", "cold_standby_general", "k_out_of_n", "two_crews"])
@pytest.mark.slow
def test_near_its_own_values_a_model_needs_no_careful_code(name, monkeypatch):
    built = load(name)
    module = module_of(built)
    expected = derive.solve(built)()
    monkeypatch.setattr(module, "_checked", None)
    around = [float(value) * np.linspace(1, 0.7, 5) for value in built.parameters.values()]
    for measure, value in expected.items():
        assert getattr(module, measure)() == close(value)
        assert getattr(module, measure)(*around)[0] == close(value)


@pytest.mark.parametrize("law", ["fixed(4)", "erlang(2, 1/2)", "uniform(2, 6)", "gamma(2.5, 5/8)", "weibull(1, 4)"])
@pytest.mark.slow
def test_a_reliable_system_gets_a_form_that_does_not_cancel(law, monkeypatch):
    """With a mean repair time of 4, the MTSF tends to 1/(4 λ²). The printed 1 - g*(λ) would lose seven digits."""
    built = standby(law, **{"lambda": 1e-4 if "uniform" in law else 2e-8})
    expected = float(derive.solve(built).digits(20)["mtsf"])
    module = module_of(built)
    monkeypatch.setattr(module, "_checked", None)
    assert module.mtsf() == close(expected)
    assert expected == close(1 / (4 * float(built.parameters["lambda"]) ** 2), 1e-3)


def test_a_product_that_would_underflow_goes_to_the_careful_code():
    built = model(
        parameters={"a": 1, "b": 2},
        states={"u": "up", "d": "failed"},
        transitions={"u -> d": "1", "d -> u": "1"},
        measures={"f": "availability*(a^27 + 2*a^26*b)/(1 + a)/b^20"},
    )
    a, b = Fraction(1, 2**40), Fraction(1, 2**30)
    module = module_of(built)
    assert list(is_by_formula(module, "f", [np.array([1, float(a)]), np.array([2, float(b)])])) == [True, False]


@pytest.fixture(scope="module")
def series_module():
    return module_of(load("series_standby"))


@pytest.mark.parametrize("form", [float, int, np.float32, np.array, lambda x: np.full(40_000, x), lambda x: [[1], [x]]])
def test_each_form_of_argument_has_its_range_checked(form, series_module):
    module = series_module
    assert np.ravel(module.mtsf(alpha2=form(2)))[-1] == close((2.006 + 0.005) / (0.006 * 2.006 - 0.005 * 2))
    assert isinstance(module.mtsf(alpha2=form(2)), np.float64 | np.ndarray)
    # The formula for the MTSF has neither of these.
    with pytest.raises(ValueError, match="alpha1, must be positive"):
        module.mtsf(alpha1=form(-1))
    if form is not int:
        with pytest.raises(ValueError, match="C_V must be a finite number"):
            module.mtsf(C_V=form(math.nan))


def test_a_formula_is_not_used_beyond_its_validity_condition():
    """The test at T comes before the fault, which takes from 1 to 2, only if T < 2."""
    built = model(
        parameters={"T": 1.5},
        clocks={"test": "fixed(T)", "fault": "uniform(1, 2)"},
        states={"new": "up", "tested": "down", "broken": "failed"},
        transitions={"new -> tested": "test", "new -> broken": "fault", "tested -> new": "1"},
        measures={"spared": "1 - probability_of(broken)", "tests": "mean_time_to(tested, broken)"},
    )
    module = module_of(built)
    assert list(module.spared([0.5, 1, 1.5, 3])) == [1, 1, 0, 0]
    assert list(module.tests([0.5, 1, 1.5, 2, 3])) == close([0.5, 1, 1.375, 1.5, 1.5])


def test_a_module_opens_with_the_formulas_and_their_meanings(tmp_path):
    built = load("series_standby")
    sheet = derive.solve(built).formulas(level="particular")
    opening, careful = derive.build(built, tmp_path, to="python")[0].read_text().split("# The careful code")
    for name, meaning in sheet.meanings.items():
        assert re.search(rf"\b{name} = .*  # {re.escape(meaning)}\n", opening), name
    assert "availability = 1.0 / L\n" in opening
    assert not re.search(r"\b_(routine)?\d", careful)


@pytest.mark.slow
def test_the_library_gives_the_function_of_the_module():
    built = load("series_standby", law={"g1": "general"})
    function = derive.solve(built)["availability"].function()
    assert inspect.signature(function) == inspect.signature(module_of(built).availability)
    # The availability is 1/(1 + ω1 E[g1] + ω2/α2 - ω2/(ω1 + ω2 + α2)).
    expected = 1 / (1 + 0.002 * 6 + 0.05 - 0.005 / 0.107)
    assert function(0.002, g1=scipy.stats.gamma(3, scale=2)) == close(expected)
    with pytest.raises(ValueError, match="g1 must be given"):
        function()
    assert "y = " in inspect.getsource(derive.solve(load("series_standby"))["busy"].function())


def test_a_measure_without_a_formula_has_a_function_too():
    built = model(
        parameters={"T": 1.5},
        clocks={"a": "uniform(1, T)", "b": "uniform(1, 2)"},
        states={"both": "up", "one": "up", "none": "failed"},
        transitions={"both -> one": "1", "one -> both": "a", "one -> none": "1", "none -> one": "b"},
        measures={"spread": "variance_time_to(none)"},
    )
    measure = derive.solve(built)["spread"]
    assert measure.function()(1.7) == close(measure(T=1.7))


@pytest.mark.slow
def test_a_large_sweep_takes_the_formula_and_a_small_one_does_not():
    built = load("series_standby", law={"g2": "weibull(2, 12)"})
    compiled = solution_of(built).compiled
    small = derive.sweep(built, {"omega2": [0, 1e-12, 0.01, 1000]}, ["mtsf", "profit"])
    assert "_sheet" not in vars(compiled)
    large = derive.sweep(
        built, {"omega2": [0, 1e-12, 0.01, 1000], "C_R": np.linspace(60, 70, 20_000)}, ["mtsf", "profit"]
    )
    assert "_sheet" in vars(compiled)
    for measure, values in small.values.items():
        assert list(large.values[measure][:, 0]) == close(list(values))
    with pytest.raises(derive.DeriveError, match="must not be negative, but it is -1"):
        derive.solve(built)["mtsf"](omega2=np.linspace(-1, 1, 1000))


def test_an_optimum_is_the_same_once_the_formulas_are_at_hand(monkeypatch):
    """At the best age, the cost rate is (5 - 1) times the hazard rate."""
    built = load("age_replacement")
    derive.solve(built)["cost"].function()
    compiled = solution_of(built).compiled
    calls = []
    evaluated = compiled._evaluated
    monkeypatch.setattr(compiled, "_evaluated", lambda *arguments: calls.append(1) or evaluated(*arguments))
    best = derive.optimize(built, {"T": (100, 2000)}, minimize="cost")
    assert calls
    assert best.value == close(4 * 2.5 / 1000 * (best.parameters["T"] / 1000) ** 1.5, 1e-7)


def test_a_value_on_an_edge_in_the_model_needs_no_careful_code(monkeypatch):
    """Only an uncovered failure or a common cause fails the pair at once."""
    built = model(
        parameters={"lambda": 0.01, "mu": 1, "c": 1, "b": 0},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={
            "S0 -> S1": "2*c*lambda",
            "S0 -> S2": "2*(1 - c)*lambda + b",
            "S1 -> S0": "mu",
            "S1 -> S2": "lambda",
        },
    )
    module = module_of(built)
    with pytest.raises(ValueError, match="must not be negative"):
        module.mtsf(c=1.001)
    monkeypatch.setattr(module, "_checked", None)
    for c, b in ((1, 0), (0.9, 0), (1, 1e-3), (0.9, 1e-3)):
        expected = (1.01 + 0.02 * c) / ((0.02 + b) * 1.01 - 0.02 * c)
        assert module.mtsf(c=c, b=b) == module.mtsf(c=[c], b=[b])[0] == close(expected)


def test_a_formula_says_that_it_does_not_know_which_clock_has_priority():
    """At a tie the repair wins, so a failure needs the rate 1 within 3 units of time."""
    built = model(
        parameters={"A": 2, "B": 3},
        clocks={"g": {"law": "fixed(A)", "priority": 1}, "h": "fixed(B)"},
        states={"U": "up", "R": "up", "X": "failed"},
        transitions={"U -> R": "1", "R -> U": "g", "R -> X": "h + 1", "X -> U": "1"},
    )
    mtsf = derive.solve(built)["mtsf"]
    assert sympy.Ne(*sympy.symbols("A B")) in mtsf.conditions("particular")
    assert mtsf.function()(A=3.0) == close(1 + 1 / -math.expm1(-3))


def test_a_measure_that_is_a_number_keeps_the_conditions_of_its_equations():
    built = model(
        parameters={"lambda": 0},
        states={"U": "up", "F": "failed"},
        transitions={"U -> U": "1", "U -> F": "lambda"},
    )
    assert list(module_of(built).unavailability([0, 1e-9])) == [0, 1]
    assert derive.solve(built).formulas().conditions["unavailability"] == [sympy.Eq(sympy.Symbol("lambda"), 0)]


@pytest.mark.slow
def test_a_module_is_built_where_leading_terms_would_multiply_out_to_thousands():
    """Four machines share a repairer who breaks down during an Erlang repair."""
    tables = events(
        ("failure", "k < n", "(n - k)*lambda", "k = k + 1"),
        ("repair", "k > 0", "g", "k = k - 1"),
        ("breakdown", "k > 0 and z == 0", "alpha", "z = 1"),
        ("recovery", "z == 1", "beta", "z = 0"),
        sizes={"n": 4},
        parameters={"lambda": 0.1, "alpha": 0.05, "beta": 2, "mu": 1.5},
        clocks={"g": {"law": "erlang(3, mu)", "paused_when": "z == 1"}},
        variables={"k": 0, "z": 0},
    )
    module = module_of(model(**tables))
    chain = Events(tables, tables["sizes"], {"g": (3, 1.5)})
    for measure in ("mtsf", "availability", "unavailability"):
        assert getattr(module, measure)() == close(chain.measure(measure))
