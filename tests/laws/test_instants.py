"""A clock that takes no time ends at once."""

import math

import pytest

import derive
from benchmarks.sheets import fixed, read
from tests.sheets import as_data
from tests.support import both_ways, close, edge, model, module_of, one_unit

NO_TIME = ["fixed(0)", "stages(fixed(0), fixed(0))", "mixture(1, fixed(0), 0, fixed(1))", "uniform(0, 0)"]
# The chance that a repair of length 1 is over before a failure at the rate 1.
G = math.exp(-1)


@pytest.mark.parametrize("law", NO_TIME)
def test_a_repair_that_takes_no_time(law):
    result = derive.solve(one_unit(law, rate=0.5, measures={"repairs": "count(g)"}))
    assert result() == close({"mtsf": 2, "availability": 1, "unavailability": 0, "repairs": 0.5})
    assert str(result.formulas("repairs")) == "repairs = lambda\n  valid if g takes no time"


def with_a_switch(transitions, status="down", repair="fixed(1)"):
    """While one unit is repaired, the other may fail. The switch `w` acts in S."""
    return model(
        parameters={"a": 1, "T": 0},
        clocks={"g": repair, "w": "fixed(T)"},
        states={"A": "up", "B": "up", "S": status, "F": "failed"},
        transitions={"B -> A": "g", "F -> A": "1"} | transitions,
        measures={"switches": "count(w)"},
    )


@pytest.mark.parametrize(
    ("built", "mtsf", "switches"),
    [
        # A cycle from A takes 1 + (1 - G) on average, and fails with the chance 1 - G.
        pytest.param(
            lambda: with_a_switch({"A -> S": "a", "S -> B": "w", "S -> F": "a", "B -> F": "a"}),
            (2 - G) / (1 - G),
            1 / (3 - 2 * G),
            id="against a rate",
        ),
        pytest.param(
            lambda: with_a_switch({"A -> S": "a", "S -> B": "w", "S -> F": "g", "B -> F": "a"}),
            (2 - G) / (1 - G),
            1 / (3 - 2 * G),
            id="against a clock",
        ),
        # Every second switch fails.
        pytest.param(
            lambda: with_a_switch({"A -> B": "a", "B -> S": "2*a", "S -> B": "w/2", "S -> F": "w/2", "S -> A": "g"}),
            (2 - G) / (1 - G),
            2 * (1 - G) / (3 - 2 * G),
            id="while a clock runs on",
        ),
        pytest.param(
            lambda: with_a_switch(
                {"A -> B": "a", "B -> S": "2*a", "S -> B": "w", "B -> F": "a"},
                repair={"law": "fixed(1)", "paused_in": ["S"]},
            ),
            (2 - G) / (1 - G),
            2 * (1 - G) / (3 - 2 * G),
            id="in a pause",
        ),
    ],
)
@pytest.mark.slow
def test_a_switch_that_takes_no_time(built, mtsf, switches):
    result, expected = derive.solve(built()), {"mtsf": mtsf, "switches": switches}
    sheet = as_data(result.formulas("mtsf", "switches"))
    assert sheet["conditions"]["mtsf"] == ["T = 0", "w takes no time"]
    assert read(sheet, {"a": 1}, {"g": fixed(1)}) == close(expected)
    # Where the clocks differ in age, numbers promise no more than this.
    assert {name: result[name]() for name in expected} == close(expected, rel=1e-6)


def test_two_clocks_that_take_no_time_start_together():
    built = model(
        clocks={"v": "fixed(0)", "w": "fixed(0)"},
        states={"A": "up", "S": "down", "V": "down", "W": "down", "F": "failed"},
        transitions={"A -> S": "1", "S -> W": "v", "S -> V": "w", "V -> F": "v", "W -> F": "w", "F -> A": "3"},
    )
    measure = derive.solve(built)["availability"]
    assert (measure(), float(measure.general)) == close((3 / 4, 3 / 4))


def test_a_state_that_is_left_at_once_cannot_lead_to_a_trap():
    built = model(
        clocks={"w": "fixed(0)"},
        states={"A": "up", "S": "down", "F": "failed"},
        transitions={"A -> S": "1", "S -> A": "w", "S -> F": "1"},
    )
    result = derive.solve(built)
    assert (result["availability"](), result["availability"].general, result["mtsf"]()) == (1, 1, math.inf)


@pytest.mark.slow
def test_a_server_who_arrives_at_once(tmp_path):
    built, quick = (edge("plant", law={"w": law}) for law in ("fixed(0)", "exponential(1e14)"))
    expected = derive.solve(quick)()
    assert both_ways(built) == [close(expected)] * 2
    assert derive.solve(built).formulas().refusals == {}
    estimate = derive.simulate(built, runs=200, confidence=0.999)["availability"]
    assert estimate.low < expected["availability"] < estimate.high
    report = derive.build(built, tmp_path, to="tex")[0].read_text()
    assert "A duration whose mean is zero ends at once" in report and "No formula" not in report


def cycle(**keys):
    clocks = {"v": "fixed(V)", "w": "fixed(W)"}
    states = {"A": "up", "S": "down", "F": "failed"}
    return model(parameters={"V": 1, "W": 1, "p": 1}, clocks=clocks, states=states, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"transitions": {"A -> S": "1", "S -> F": "v", "F -> S": "w"}},
        {"transitions": {"A -> S": "1", "S -> F": "v", "F -> S": "p*w", "F -> A": "(1 - p)*w"}},
        {"transitions": {"A -> S": "1", "S -> F": "v", "F -> S": "w", "F -> A": "1"}},
        {"kernel": {"A -> S": "1/(1 + s)", "S -> F": "v.lst(s)", "F -> S": "w.pdf(t)"}},
        {"kernel": {"A -> S": "1/(1 + s)", "S -> F": "exp(-V*s)", "F -> S": "exp(-W*s)"}},
    ],
)
def test_a_cycle_that_takes_no_time_is_refused(keys):
    built, cause = cycle(**keys), "the time of the cycle through S and F must be positive"
    assert derive.solve(built)["mtsf"](V=0) == close(1)
    with pytest.raises(derive.DeriveError, match=cause):
        built.replace(set={"V": 0, "W": 0})
    with pytest.raises(derive.DeriveError, match=cause):
        derive.solve(built)["availability"](V=0, W=0)


def test_generated_code_refuses_such_a_cycle_but_not_one_that_is_left():
    module = module_of(cycle(transitions={"A -> S": "1", "S -> F": "v", "F -> S": "p*w", "F -> A": "(1 - p)*w"}))
    assert module.availability(V=0, W=0, p=0.5) == close(1)
    with pytest.raises(ValueError, match="the time of the cycle"):
        module.availability(V=0, W=0)


@pytest.mark.parametrize(
    ("law", "spelling"),
    [
        ("weibull(2, 12, 6)", "stages(fixed(6), weibull(2, 12))"),
        ("exponential(lambda, 2*lambda)", "stages(fixed(2*lambda), exponential(lambda))"),
        ("weibull(loc = 6, shape = 2, scale = 12)", "stages(fixed(6), weibull(shape = 2, scale = 12))"),
        ("lognormal(0, 1, threshold = 3)", "stages(fixed(3), lognormal(0, 1))"),
        ("6 + weibull(2, 12)", "stages(fixed(6), weibull(2, 12))"),
        ("gamma(2, 1) + 0.5", "stages(fixed(0.5), gamma(2, 1))"),
    ],
)
def test_a_location_is_spelled_as_a_first_stage(law, spelling):
    with pytest.raises(derive.DeriveError) as refusal:
        one_unit(law)
    assert f"write {spelling}" in str(refusal.value)
    assert derive.solve(one_unit(spelling))["mtsf"]() == close(1)
