"""Fixed clocks that end at the same instant."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import derive
from tests.support import close, edge, model, module_of

ATTEMPTS = [lambda built: derive.solve(built)["availability"](), lambda built: derive.simulate(built, runs=200)]


def test_two_inspections():
    def both(time):
        return math.expm1(-0.1 * (time % 3)) * math.expm1(-0.1 * (time % 2))

    result = derive.solve(edge("two_inspections"))
    assert result.at(5)["reliability"] == close(0.91605114569)
    assert result["unavailability"].at([6, 7, 6e6 + 5.5]) == close([0, both(1), both(5.5)], 1e-8)
    assert result["unavailability"]() == close(quad(both, 0, 6, points=[2, 3, 4])[0] / 6)


@pytest.mark.slow
def test_a_partial_test():
    assert derive.solve(edge("partial_test"))["unavailability"]() == close(0.0056260744015)
    assert module_of(edge("partial_test")).unavailability() == close(0.0056260744015)


@pytest.mark.slow
def test_the_simulation_of_tests_in_step():
    estimate = derive.simulate(edge("partial_test"), runs=1000, confidence=0.999)["unavailability"]
    assert estimate.low < 0.0056260744015 < estimate.high


@pytest.mark.parametrize("intervals", [("1/12", "1/4", "1", "10"), ("0.1", "0.3", "0.7", "2.1")])
@pytest.mark.slow
def test_four_levels_of_test(intervals):
    """Each part of a series system is renewed by its own test."""
    names, rates = "abcd", np.array([0.3, 0.1, 0.02, 0.001])
    built = model(
        clocks={f"test_{x}": f"fixed({time})" for x, time in zip(names, intervals, strict=True)},
        variables=dict.fromkeys(names, 0),
        status={"failed": "a + b + c + d > 0"},
        events=[{"on": f"{rate}*(1 - {x})", "then": f"{x} = 1"} for x, rate in zip(names, rates, strict=True)]
        + [{"on": f"test_{x}", "then": f"{x} = 0"} for x in names],
    )
    times = np.array([float(np.divide(*map(float, f"{x}/1".split("/")[:2]))) for x in intervals])
    starts = np.arange(round(times[-1] / times[0])) * times[0]
    at_starts = np.exp(-((starts[:, None] + times[0] / 2) % times - times[0] / 2) @ rates)
    expected = at_starts.mean() * -math.expm1(-rates.sum() * times[0]) / (rates.sum() * times[0])
    result = derive.solve(built)
    assert result["availability"]() == close(expected)
    assert result["availability"].until(7 * times[-1]) == close(7 * times[-1] * expected)


def deadline(repair="fixed(T)", limit="fixed(2)"):
    return model(
        parameters={"T": 2},
        clocks={"g": repair, "h": limit},
        states={"U": "up", "R": "down", "X": "failed"},
        transitions={"U -> R": "0.1", "R -> U": "g", "R -> X": "h", "X -> U": "1"},
    )


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_both_outcomes_are_shown_where_the_order_matters(attempt):
    outcomes = "if g ends first, the system goes to U; if h ends first, the system goes to X"
    with pytest.raises(derive.DeriveError, match=rf"same instant in state R.*{outcomes}.*priority = 1"):
        attempt(deadline())


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_a_late_tie_whose_order_matters(attempt):
    with pytest.raises(derive.DeriveError, match=r"if fa ends first.*\(Fr; G\); if fb ends first.*\(G; Fr\).*priority"):
        attempt(edge("four_outages"))


@pytest.mark.parametrize(("winner", "expected"), [("repair", 10 / 12), ("limit", 10 / 13)])
@pytest.mark.slow
def test_a_priority_chooses(winner, expected, tmp_path):
    built = deadline(**{"limit": "fixed(T)", winner: {"law": "fixed(T)", "priority": 1}})
    converted = derive.load(derive.convert(built, tmp_path / "converted.toml"))
    assert [derive.solve(x)["availability"]() for x in (built, converted)] == close([expected] * 2)
    assert float(derive.solve(built)["availability"].particular.subs("T", 2)) == close(expected)
    estimate = derive.simulate(built, runs=200, confidence=0.999)["availability"]
    assert estimate.low < expected < estimate.high


def test_a_priority_is_a_whole_number():
    with pytest.raises(derive.DeriveError, match=r"priority.*whole number"):
        deadline({"law": "fixed(2)", "priority": "high"})


def test_a_priority_among_clocks_of_different_ages():
    built = model(
        clocks={"a": "fixed(2)", "b": {"law": "fixed(4)", "priority": 1}},
        states={"U": "up", "D": "failed"},
        transitions={"U -> D": "a", "D -> D": "a", "U -> U": "b", "D -> U": "b"},
    )
    assert derive.solve(built)["unavailability"].at([3, 4.5]) == close([1, 1])


def test_two_jobs_that_may_end_together():
    built = model(
        parameters={"T": 2},
        clocks={"g": "fixed(T)", "h": "fixed(2)"},
        states={"U": "up", "AB": "failed", "A": "failed", "B": "failed"},
        transitions={"U -> AB": "0.1", "AB -> A": "h", "AB -> B": "g", "A -> U": "g", "B -> U": "h"},
    )
    assert derive.solve(built)["availability"](T=np.array([1, 2, 3])) == close([10 / 12, 10 / 12, 10 / 13])
    assert module_of(built).availability() == close(10 / 12)
    assert float(derive.solve(built)["availability"].particular.subs("T", 2)) == close(10 / 12)


def test_a_passage_that_hangs_on_the_order_is_left_out():
    """One unit returns just as the other fails, so the system fails for no time, or not at all."""
    built = model(
        clocks={"turn_a": "fixed(2)", "turn_b": "fixed(2)"},
        variables={"a": 0, "b": 1},
        status={"failed": "a + b == 2"},
        events=[{"on": "turn_a", "then": "a = 1 - a"}, {"on": "turn_b", "then": "b = 1 - b"}],
    )
    with pytest.warns(derive.DeriveWarning, match="mtsf is left out.*order matters"):
        assert derive.solve(built)()["availability"] == close(1)
    assert "order matters" in derive.simulate(built, at=3, runs=200)["reliability"].note


def test_a_count_that_hangs_on_the_order_is_named():
    built = model(
        clocks={"short": "fixed(1)", "long": "fixed(3)"},
        states={"U": "up", "D": "failed"},
        transitions={"U -> D": "1", "U -> U": ["short", {"on": "long", "restart": "short"}]}
        | {"D -> U": ["short", {"on": "long", "restart": "short"}]},
        measures={"visits": "count(short)"},
    )
    with pytest.raises(derive.DeriveError, match="if long ends first, visits counts 0; if short ends first, visits"):
        derive.solve(built)["visits"]()
    with pytest.warns(derive.DeriveWarning, match="visits is left out"):
        assert derive.solve(built)()["availability"] == close(-math.expm1(-1))
    with pytest.raises(derive.DeriveError, match="order matters"):
        derive.solve(built)["visits"].until(3)
    assert derive.solve(built)["visits"].until(2.5) == close(2)


@pytest.mark.parametrize(
    "law", ["stages(fixed(0.5), fixed(1.5))", "mixture(0.4, fixed(1), 0.6, stages(fixed(1), fixed(1)))"]
)
def test_a_tie_with_a_law_of_several_stages(law):
    mean = 2 if law.startswith("stages") else 1.6
    assert derive.solve(deadline({"law": law, "priority": 1}))()["availability"] == close(10 / (10 + mean))
    with pytest.raises(derive.DeriveError, match="order matters"):
        derive.solve(deadline(law))()


def test_like_units_with_spares_may_fail_together():
    built = model(clocks={"f": "fixed(3)"}, units={"a": {"count": 5, "needed": 2, "standby": "cold", "fails": "f"}})
    assert derive.solve(built)["mtsf"]() == close(6)


@pytest.mark.slow
def test_the_report_states_the_priorities(tmp_path):
    report, *_ = derive.build(deadline({"law": "fixed(T)", "priority": 1}), tmp_path, to="tex")
    assert "in this order: the time with density $g$; then the time with density $h$." in report.read_text("utf-8")


def test_a_harmless_tie_whose_branches_are_fractions():
    """Both tasks take 2, and the system is up again after both, whichever way the first one ends."""
    built = model(
        parameters={"a": 1, "b": 3, "T": 2},
        clocks={"g": "fixed(T)", "h": "fixed(2)"},
        states={"U": "up", "R": "down", "P": "down", "Q": "down", "H": "down"},
        transitions={
            "U -> R": "0.1",
            "R -> P": "g*a/(a + b)",
            "R -> Q": "g*b/(a + b)",
            "P -> U": "h",
            "Q -> U": "h",
            "R -> H": "h",
            "H -> U": "g",
        },
    )
    assert derive.solve(built)["availability"]() == close(10 / 12)
