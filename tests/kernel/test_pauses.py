"""Clocks that pause and resume, with formulas and values derived by hand."""

import math

import mpmath
import pytest
import sympy

import derive
from derive.planning import planner
from derive.planning.cost import GraphSize
from tests.support import both_ways, close, load, model, only_sparse

lst, mean = (lambda x: sympy.Function(f"{x}.lst")), (lambda x: sympy.Symbol(f"{x}.mean"))
s, b, c, failure = sympy.symbols("s b c lambda")


def test_weather():
    built = load("weather")
    assert sympy.cancel(derive.solve(built)["availability"].general - 1 / (1 + failure * mean("g") * (1 + b / c))) == 0
    (point,) = built.kernel.q["repair", "work"].args
    assert sympy.cancel(point - s - b * (1 - c / (s + c))) == 0


def test_priority_resume():
    """Unit 1 never waits. Unit 2 is up for 1/l2, then waits for what is left of a repair, and has its own stretched."""
    l1, l2 = sympy.symbols("l1 l2")
    stretch, failing = 1 + l1 * mean("g1"), l1 * (1 - lst("g1")(l2))
    cycle = stretch * (mean("g2") + 1 / (l2 + failing))
    found = derive.solve(load("priority_resume"))["availability"].general
    assert sympy.cancel(found - (1 / l2 + mean("g2")) / cycle) == 0


def nested(laws=("weibull(2, 3)", "uniform(1, 2)", "fixed(0.5)"), **more):
    """The repairer breaks down, and so does the tool that mends the repairer."""
    return model(
        parameters={"a": 0.1, "b": 0.2, "c": 0.3},
        clocks={
            "g": {"law": laws[0], "paused_in": ["ill", "worse"]},
            "h": {"law": laws[1], "paused_in": "worse"},
            "k": laws[2],
        },
        states={"repair": "down", "ill": "down", "worse": "down", "work": "up"},
        transitions={"work -> repair": "a", "repair -> work": "g", "repair -> ill": "b"}
        | {"ill -> repair": "h", "ill -> worse": "c", "worse -> ill": "k"},
        measures={"took": "mean_time_to(work)", "spread": "variance_time_to(work)", "mended": "count(k)"},
        **more,
    )


def test_pauses_nest():
    built, (a, b, c) = nested(), sympy.symbols("a b c")
    whole = mean("g") * (1 + b * mean("h") * (1 + c * mean("k")))
    result = derive.solve(built)
    assert sympy.cancel(result["took"].general - whole) == 0
    assert sympy.cancel(result["mended"].general - mean("g") * b * mean("h") * c / (whole + 1 / a)) == 0
    transform = built.kernel.q["repair", "work"]
    inner = transform.args[0].atoms(lst("h")).pop()
    assert sympy.expand(transform.args[0] - s - b * (1 - inner)) == 0
    assert sympy.expand(inner.args[0] - s - c * (1 - lst("k")(s))) == 0


@pytest.mark.slow
def test_the_variance_of_a_time_with_pauses():
    """A time X with pauses Y at the rate b has the variance Var X (1 + b E Y)^2 + b E X E Y^2."""
    inner_mean, inner_variance = 1.5 * 1.15, 1.15**2 / 12 + 0.3 * 1.5 * 0.25
    life = 3 * math.sqrt(math.pi) / 2
    expected = (9 - life**2) * (1 + 0.2 * inner_mean) ** 2 + 0.2 * life * (inner_variance + inner_mean**2)
    for values in both_ways(nested(), ["spread"]):
        assert values["spread"] == close(expected, 1e-9)
    assert derive.solve(nested()).formulas("spread").measures


def test_a_pause_that_has_not_begun_is_no_pause():
    """The two states in which both units are broken may be written as one."""
    built = model(
        parameters={"l1": 0.05, "l2": 0.05},
        clocks={"g1": "fixed(2)", "g2": {"law": "fixed(10)", "paused_in": "failed"}},
        states={"ok": "up", "r1": "up", "r2": "up", "both": "failed"},
        transitions={"ok -> r1": "l1", "ok -> r2": "l2", "r1 -> ok": "g1", "r2 -> ok": "g2"}
        | {"r1 -> both": "l2", "r2 -> both": "l1", "both -> r2": "g1"},
    )
    ours, theirs = (derive.solve(x)["unavailability"] for x in (built, load("priority_resume")))
    assert ours() == close(0.0350080286170858)
    assert sympy.cancel(ours.general - theirs.general) == 0


def test_a_rate_of_zero_makes_a_pause_last_for_ever():
    result = derive.solve(load("weather"))
    assert list(result["availability"](c=[0, 0.5])) == close([0, 1 / 1.12])
    assert list(result["availability"](b=[0, 0.1], c=0)) == close([1 / 1.1, 0])
    assert derive.solve(load("weather", set={"c": 0}))["availability"].general == 0


@pytest.mark.slow
def test_the_sparse_solver_takes_pauses(monkeypatch):
    expected = derive.solve(nested())()
    only_sparse(monkeypatch)
    monkeypatch.setattr(planner, "_SMALL_GRAPH", GraphSize(0))
    assert derive.solve(nested())() == close(expected, 1e-9)
    assert derive.solve(load("weather"))["availability"](c=0) == 0


@pytest.mark.parametrize("law", ["fixed(10)", "gamma(2.5, 0.25)"])
@pytest.mark.slow
def test_values_at_a_time(law):
    def transform(x):
        point = x + 0.1 * x / (x + 0.5)
        return 1 / (x + 0.01 - 0.01 * (mpmath.exp(-10 * point) if "fixed" in law else (1 + 4 * point) ** -2.5))

    with mpmath.workdps(40):
        expected = float(mpmath.invertlaplace(transform, 15, method="dehoog", degree=80))
    result = derive.solve(load("weather", law={"g": law}))
    assert result["availability"].at(15) == pytest.approx(expected, abs=1e-6)
    assert not result.errors(at=15)


@pytest.mark.slow
def test_a_pause_in_a_cycle_that_can_be_given_up(tmp_path):
    built = model(
        clocks={"g": {"law": "fixed(1)", "paused_in": "B"}, "h": "weibull(2, 2)"},
        states={"A": "up", "C": "down", "B": "down", "Z": "up", "X": "failed"},
        transitions={"Z -> A": "0.1", "A -> Z": "g", "C -> Z": "g", "A -> C": "0.2", "C -> B": "0.3", "B -> A": "h"}
        | {"B -> X": "0.1", "X -> Z": "1"},
        measures={"spread": "variance_time_to(X)"},
    )
    sheet = derive.solve(built).formulas()
    assert list(sheet.measures) == ["mtsf", "availability", "unavailability"]
    assert "a variance has none" in sheet.refusals["spread"]
    assert "has no closed form, and is found numerically" in derive.build(built, tmp_path)[0].read_text()


def test_a_pause_out_of_turn_has_numbers_but_no_formula():
    """The repairer alternates between two jobs, and gives each half of the time."""
    built = model(
        clocks={"g": {"law": "uniform(1, 3)", "paused_in": "b"}, "h": {"law": "weibull(2, 1)", "paused_in": "a"}},
        states={"a": "up", "b": "down"},
        transitions={"a -> b": "1", "b -> a": "1", "a -> a": "g", "b -> b": "h"},
        measures={"done": "count(g)", "first": "mean_time_to(b)"},
    )
    assert derive.solve(built)["done"]() == close(1 / 4)
    with pytest.raises(derive.DeriveError, match="only the long run has a closed form"):
        _ = built.kernel
