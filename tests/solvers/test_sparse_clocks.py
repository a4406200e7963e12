"""The sparse solver on clocks that run through many states."""

import math

import mpmath
import pytest
from scipy import stats

import derive
from benchmarks import families
from derive.errors import TooLargeError
from derive.planning import planner
from derive.planning.cost import GraphSize
from derive.solvers.runtime import effort
from derive.solvers.runtime.sparse import jobs
from tests.repair_shop import LAWS, exact_shop, shop
from tests.soak import paired
from tests.support import close, model, only_sparse

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_second_try(monkeypatch):
    only_sparse(monkeypatch)


def measured(built, expected):
    found = derive.solve(built)()
    return {name: found[name] for name in expected}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("rate", [1e-8, 0.03, 1])
@pytest.mark.one_in(2)
def test_every_kind_of_law(law, rate):
    expected = exact_shop(20, law, rate)
    assert measured(shop(20, law, rate), expected) == close(expected)


@pytest.mark.parametrize("law", ["gamma(0.5, 1/R)", "weibull(0.5, R)"])
def test_a_million_moves_in_one_repair(law):
    expected = exact_shop(20, law, 1e3, 1e3)
    assert measured(shop(20, law, 1e3, 1e3), expected) == close(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "way"),
    paired(
        ["uniform(R/2, 2*R)", "weibull(2, R)", "fixed(R)"],
        ["_by_doubling", "_forwards", "_backwards"],
        ("uniform(R/2, 2*R)", "_by_doubling"),
        ("uniform(R/2, 2*R)", "_backwards"),
        ("fixed(R)", "_forwards"),
    ),
)
def test_each_way_with_a_slope(law, way, monkeypatch):
    def run(job):
        job._method, job._is_wide = getattr(job, way), job._is_wide | [False, True]
        return plain(job)

    plain = jobs._Job.run
    monkeypatch.setattr(jobs._Job, "run", run)
    built, expected = shop(70, law, 0.01), exact_shop(70, law, 0.01, digits=300)
    assert measured(built, expected) == close(expected)
    with mpmath.workdps(40):
        step = mpmath.mpf(10) ** -15
        low, high = (exact_shop(70, law, 0.01, 1 + side * step, 300, mpmath.mpf)["half"] for side in (-1, 1))
        assert derive.sensitivity(built, "half")["R"].derivative == close(float((high - low) / (2 * step)))


@pytest.mark.slow
def test_a_thousand_machines():
    """Takács's formula has the chance that the repairer is idle."""
    n, rate, (transform, mean) = 1000, mpmath.mpf(1) / 1000, LAWS["weibull(2, R)"]
    with mpmath.workdps(40):
        term = total = 1
        for k in range(1, n):
            term *= (n - k) / mpmath.mpf(k) * (1 / transform(k * rate) - 1)
            total += term
        expected = float(1 / (1 + n * rate * mean() * total))
    assert derive.solve(shop(n, "weibull(2, R)", 0.001))["idle"]() == close(expected)


def queue(n, law, **measures):
    moves = {f"S{k} -> S{k + 1}": "lambda" for k in range(n)} | {f"S{k + 1} -> S{k}": "g" for k in range(n)}
    keys = families.machines(n) | {"transitions": moves, "parameters": {"lambda": 0.5}, "clocks": {"g": law}}
    return model(**keys, measures={"idle": "time(S0)", "one": "time(S1)", **measures})


@pytest.mark.slow
def test_a_long_region_is_taken_in_parts():
    """With so much room it is the M/D/1 queue."""
    result = derive.solve(queue(4000, "fixed(1)"))
    assert (result["idle"](), result["one"]()) == close((0.5, 0.5 * math.expm1(0.5)))


@pytest.mark.slow
def test_a_tail_that_is_too_long_is_cut_or_refused(monkeypatch):
    monkeypatch.setattr(effort._Effort, "MOST_BYTES", 1.5e9)
    with pytest.warns(RuntimeWarning, match="tail is too long"):
        assert derive.solve(queue(2500, "lognormal(0, 0.4)"))["idle"]() == close(1 - 0.5 * math.exp(0.08))
    with pytest.raises(TooLargeError, match="clock g through 2,500 states"):
        derive.solve(queue(2500, "lognormal(-5, 3)"))["idle"]()


@pytest.mark.slow
def test_a_tail_that_falls_as_a_power():
    """The repairer is busy for the mean of 1/2 in each repair."""
    found = derive.solve(queue(30, "density(3/(1 + t)^4)", repairs="count(g)"))()
    assert 1 - found["idle"] == close(found["repairs"] / 2)
    with pytest.raises(TooLargeError, match="heavy a tail"):
        derive.solve(queue(30, "density(1/(1 + t)^2)"))["idle"]()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [1, 2])
def test_a_slope_that_is_singular_where_the_density_is_smooth(shape):
    built = model(
        parameters={"k": shape},
        clocks={"g": "weibull(k, 3)"},
        states={f"S{k}": "up" if k < 20 else "failed" for k in range(21)},
        transitions={f"S{k} -> S{(k + 1) % 20}": str(k + 1) for k in range(20)}
        | {f"S{k} -> S20": "g" for k in range(20)},
    )
    expected = float(mpmath.diff(lambda k: 3 * mpmath.gamma(1 + 1 / k), shape))
    assert derive.sensitivity(built, "mtsf")["k"].derivative == close(expected)


def test_a_law_from_scipy():
    result, expected = derive.solve(shop(20, "general", 0.03)), exact_shop(20, "uniform(R/2, 2*R)", 0.03)
    assert result["mtsf"](g=stats.uniform(0.5, 1.5)) == close(expected["mtsf"])


def worn(n, life, limit):
    """Wear goes up a step at rate 1, until the unit is replaced at the end of its life or at a limit."""
    moves = {f"S{k} -> S{k + 1}": "1" for k in range(n)}
    moves |= {f"S{k} -> {end}": clock for k in range(n + 1) for end, clock in (("F", "g"), ("D", "h"))}
    states = {f"S{k}": "up" for k in range(n + 1)} | {"F": "failed", "D": "down"}
    return model(
        parameters={"T": 2},
        clocks={"g": life, "h": limit},
        states=states,
        transitions=moves | {"F -> S0": "1", "D -> S0": "1"},
        measures={"third": "time(S3)", "planned": "count(h)", "slope": "derivative(planned, T)"},
    )


def test_the_slope_of_a_rate_of_0_that_acts_all_through_a_long_period():
    """Wear is over after a mean time of 30, and the rest of the period is spent where the rate acts."""
    moves = {f"S{k} -> S{k + 1}": "1" for k in range(30)} | {f"S{k} -> S0": "g" for k in range(32)}
    built = model(
        parameters={"a": 0},
        clocks={"g": "fixed(1e6)"},
        states={f"S{k}": "up" if k < 31 else "down" for k in range(32)},
        transitions=moves | {"S30 -> S31": "a"},
    )
    assert derive.sensitivity(built, "unavailability")["a"].derivative == close(((1e6 - 30) ** 2 + 30) / 2e6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 3000])
def test_a_race_through_many_states(n):
    def cycle(limit):
        return 1 + mpmath.quad(lambda x: mpmath.exp(-((x / 3) ** 2)), [0, limit])

    def planned(limit):
        return mpmath.exp(-((limit / 3) ** 2)) / cycle(limit)

    third = mpmath.quad(lambda x: mpmath.exp(-((x / 3) ** 2) - x) * x**3 / 6, [0, 2]) / cycle(2)
    expected = {
        "third": float(third),
        "planned": float(planned(mpmath.mpf(2))),
        "slope": float(mpmath.diff(planned, 2)),
    }
    assert measured(worn(n, "weibull(2, 3)", "fixed(T)"), expected) == close(expected)


@pytest.mark.slow
def test_an_integrated_law_gives_what_its_stages_give():
    measures = {"spread": "variance_time_to(S12)", "repairs": "count(g)", "few": "time(S3)"}
    keys = families.machines(30) | {"measures": measures}
    staged, whole = (
        derive.solve(model(**keys | {"clocks": {"g": law}})) for law in ("erlang(8, 8)", "gamma(8 + 1e-14, 8)")
    )
    assert whole() == close(staged())
    assert whole.at(7) == pytest.approx(staged.at(7), abs=1e-8)
    assert whole.until(7) == pytest.approx(staged.until(7), abs=1e-7)


@pytest.fixture
def however_small(monkeypatch):
    monkeypatch.setattr(planner, "_SMALL_GRAPH", GraphSize(0))


def test_a_slope_where_a_fixed_time_meets_the_start_of_a_law(however_small):
    """Up for 2, down for min(T, uniform), and then failed for 10 if T came first: A = 2/(2 + T + 10) for T <= 1."""
    built = model(
        parameters={"T": 1},
        clocks={"g": "uniform(1, 2)", "h": "fixed(T)"},
        states={"a": "up", "b": "down", "c": "failed"},
        transitions={"a -> b": 0.5, "b -> a": "g", "b -> c": "h", "c -> a": 0.1},
        measures={"slope": "derivative(availability, T)"},
    )
    with pytest.warns(derive.DeriveWarning, match=f"left is {-2 / 13**2:.10g}.*right is {18 / 13**2:.10g}") as caught:
        derive.solve(built)["slope"]()
    assert len(caught) == 1


def test_an_inversion_shows_no_share_of_its_many_solves(however_small):
    shares = []
    with effort._reporting_progress(shares.append):
        derive.solve(shop(3, "fixed(R)", 0.1))["availability"].at(0.5)
    assert not shares
