"""The parts of a derivation: what they mean, how they are named, and how far the search reaches."""

import itertools
import math
import re
from fractions import Fraction

import pytest

import derive
from benchmarks.families import crew, machines, spares
from benchmarks.robustness import Point, magnification, missed_limits
from benchmarks.sheets import erlang, read, size
from benchmarks.sizes import point_of
from tests.dense import Chain
from tests.sheets import as_data, shown
from tests.support import ROOT, close, edge, model, path_of, value_of

pytestmark = pytest.mark.slow
FORMULAS = ROOT / "benchmarks" / "formulas"


def sheet_of(built, *measures):
    return as_data(derive.solve(built).formulas(*measures))


def parts_at(sheet, *point):
    return read({"parts": {}, "measures": sheet["parts"]}, *point)


def test_the_parts_of_the_plant_are_what_they_are_said_to_be():
    """With no maintenance and a server who is there at once, each part follows from one repair of each unit."""
    built = derive.load(FORMULAS / "plant.toml")
    sheet = sheet_of(built)
    values = dict(built.parameters) | {"lambda1": 1, "lambda2": 2, "alpha": 0, "p": 1}
    laws = dict.fromkeys(["w", "h", "r", "f"], lambda _: 1) | {"g1": erlang(1, 3), "g2": erlang(1, 4)}
    by_meaning = {sheet["meanings"][name]: x for name, x in parts_at(sheet, values, laws).items()}
    # S0 the idle state, then the main unit's repair without and with a failure, and the same for the duplicate's.
    moves = [(0, 5, 1), (5, 0, 3), (5, 11, 2), (11, 13, 3), (13, 0, 4), (13, 14, 1), (14, 5, 4)]
    chain = Chain(0, [(i, j, rate, None, ()) for i, j, rate in moves], {})
    shares = chain.long_run()
    idle = chain.time(shares, [0])
    assert by_meaning["the rate of leaving S0"] == 1
    assert by_meaning["the rate in S0 of transitions after which the system reaches S13 before S0"] == close(2 / 5)
    assert by_meaning["the mean total time per unit of time in S0"] == close(1 / idle)
    assert by_meaning["the mean time in S0 and S13 per unit of time in S0"] == close(chain.time(shares, [0, 13]) / idle)


@pytest.mark.parametrize("name", ["plant", "line", "storms", "degradation"])
@pytest.mark.one_in(2)
def test_subscripts_come_in_order_with_no_gap(name):
    parts = sheet_of(derive.load(FORMULAS / f"{name}.toml"))["parts"]
    for letter, names in itertools.groupby(sorted(parts, key=lambda x: x[0]), key=lambda x: x[0]):
        names = list(names)
        assert names in ([letter], [f"{letter}{k}" for k in range(1, len(names) + 1)])


def test_like_units_keep_their_symmetry():
    sheet = sheet_of(derive.load(FORMULAS / "two_crews.toml"))
    values = {"lambda1": 1, "lambda2": 2, "mu1": 5, "mu2": 13}
    swapped = {"lambda1": 2, "lambda2": 1, "mu1": 13, "mu2": 5}
    assert sorted(parts_at(sheet, values).values()) == close(sorted(parts_at(sheet, swapped).values()))


def test_a_repair_that_never_succeeds_gives_its_limit_by_substitution():
    """No unit of time serves both p = 0, where the cycle never ends, and a first repair that takes no time."""
    built = model(
        parameters={"a": 0.5, "b": 2, "p": 0.5},
        clocks={"g": "general"},
        states={"S0": "up", "S1": "up", "S2": "up", "S3": "failed"},
        transitions={"S0 -> S1": "a", "S1 -> S0": "b", "S1 -> S2": "b", "S2 -> S1": "g", "S2 -> S3": "a"}
        | {"S3 -> S0": "p*g", "S3 -> S3": "(1 - p)*g"},
    )
    sheet = sheet_of(built, "availability")
    point = Point({"a": Fraction(1, 2), "b": Fraction(2), "p": Fraction(1, 2)}, {"g": Fraction(1)})
    assert not any(missed_limits(sheet, point, ["p"]).values())
    assert read(sheet, {"a": 1, "b": 2, "p": 0}, {"g": erlang(1, 1)}) == {"availability": 0}
    # With g exponential of rate 1, S0 to S3 have the times 3 : 1 : 1 : 2.
    assert read(sheet, {"a": 1, "b": 2, "p": 0.5}, {"g": erlang(1, 1)}) == close({"availability": 5 / 7})


def test_a_job_that_starts_again_is_counted_by_its_ends():
    built = derive.load(FORMULAS / "sick_repairer.toml")
    assert "h.lst(omega)" not in sheet_of(built)["measures"]["R0"]
    assert size(sheet_of(built, "availability", "BI", "BR")) < 84


def chain_of(size, **keys):
    """Failures at the rate a and repairs at the rate b, with only the last state failed."""
    moves = {f"S{k} -> S{k + 1}": "a" for k in range(size - 1)} | {f"S{k + 1} -> S{k}": "b" for k in range(size - 1)}
    states = {f"S{k}": "up" if k < size - 1 else "failed" for k in range(size)}
    return model(states=states, transitions=moves, **keys)


def test_a_random_start_is_no_state_of_the_sentences(tmp_path):
    built = chain_of(8, parameters={"a": 1, "b": 1, "p": 0.5}, initial={"S0": "p", "S1": "1 - p"})
    # A symmetric walk takes 7*8/2 from S0, and one less from S1.
    assert read(sheet_of(built, "mtsf"), built.parameters) == close({"mtsf": 27.5})
    assert not re.search(r"(from|in) \$(\\\w+\{\})?\$", derive.build(built, tmp_path, to="tex")[0].read_text())


def test_a_rare_failure_is_not_written_as_what_a_return_leaves():
    """The repairer is at work (W), broken down (B) or away (V). The shortest MTSF would divide by 1 - P(return)."""
    rows = {"W": range(1, 5), "B": range(1, 5), "V": range(5)}
    states = {"idle": "up"} | {f"{row}{k}": "up" if k < 4 else "failed" for row in rows for k in rows[row]}
    moves = {"idle -> W1": "a", "W1 -> V0": "b", "V0 -> idle": "v"}
    moves |= {f"{row}{k} -> {row}{k + 1}": "a" for row in rows for k in rows[row][:-1]}
    moves |= {f"W{k} -> W{k - 1}": "b" for k in range(2, 5)}
    for k in range(1, 5):
        moves |= {f"W{k} -> B{k}": "c", f"B{k} -> W{k}": "d", f"V{k} -> W{k}": "v"}
    values = {"a": 0.02, "b": 1.5, "c": 0.05, "d": 2}
    built = model(parameters=values, clocks={"v": "erlang(2, 1.1)"}, states=states, transitions=moves)
    assert magnification(sheet_of(built, "mtsf"), point_of(built)) < 200


def test_a_group_without_a_general_formula_leaves_the_others_theirs():
    spares = {"count": 20, "needed": 1, "standby": "cold", "fails": 1, "repair": 1}
    pair = {"count": 2, "needed": 1, "standby": "cold", "fails": "b", "repair": "h"}
    built = model(
        parameters={"b": 1},
        clocks={"h": "erlang(2, 2)"},
        units={"A": spares, "B": spares, "K": pair},
        system={"crews": "each", "stops": False},
        measures={"repairs": "count(A.repair)"},
    )
    # Each group is Erlang's loss system with a load of 1. The large ones are failed for less than 1e-18 of the time.
    assert read(sheet_of(built, "availability"), {"b": 1}) == close({"availability": 2 / 2.5})
    assert read(sheet_of(built), {"b": 1}) == close({"availability": 0.8, "unavailability": 0.2, "repairs": 1})


def test_the_failure_frequency_of_groups_has_one_term_for_each():
    pair = {"count": 2, "needed": 1, "standby": "cold", "repair": "m"}
    built = model(
        parameters={"a": 1, "b": 2, "m": 1},
        units={"A": pair | {"fails": "a"}, "B": pair | {"fails": "b"}},
        system={"crews": "each", "stops": False},
        measures={"failures": "count(up -> failed)"},
    )
    sheet = sheet_of(built, "failures")
    assert sheet["measures"]["failures"].count("+") == 1
    # The groups have 0, 1 and 2 failed units in the ratios 2 : 2 : 1 and 1 : 2 : 2.
    assert read(sheet, built.parameters) == close({"failures": 2 / 5 * 3 / 5 + 2 * 2 / 5 * 4 / 5})


def test_a_derivative_follows_the_lines_of_its_measure():
    built = model(
        parameters={"lambda": 1},
        clocks={"g": "general"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "lambda", "S1 -> S0": "g", "S1 -> S2": "lambda", "S2 -> S1": "g"},
        measures={"slope": "derivative(mtsf, lambda)"},
    )
    sheet = sheet_of(built, "slope")
    assert sheet.get("meanings", {}).keys() == sheet["parts"].keys()
    # With an exponential repair of rate 2, the MTSF is 2/lambda + 2/lambda^2.
    assert read(sheet, {"lambda": 1}, {"g": erlang(1, 2)}) == close({"slope": -6})


@pytest.mark.parametrize("keys", [crew(5), spares(39)], ids=["crew", "spares"])
def test_up_to_forty_states_the_full_report_has_the_steps(keys, tmp_path):
    built = model(**keys)
    sheet = sheet_of(built, "mtsf", "availability")
    assert sheet["meanings"].keys() == sheet["parts"].keys()
    assert read(sheet, built.parameters) == close({name: derive.solve(built)[name]() for name in sheet["measures"]})
    assert "All totals are now taken" in derive.build(built, tmp_path, to="tex", detail="full")[0].read_text()


def test_a_kernel_with_very_long_entries_does_not_fill_the_report(tmp_path):
    text = derive.build(model(**machines(15)), tmp_path, to="tex")[0].read_text()
    assert "too long to print" in text
    assert len(text) < 30_000


def test_each_of_ten_groups_has_its_derivation(tmp_path):
    rates = {f"l{k}": k / 10 for k in range(1, 11)}
    pair = {"count": 2, "needed": 1, "standby": "cold", "repair": "g"}
    built = model(
        parameters=rates,
        clocks={"g": "erlang(2, 3)"},
        units={f"u{k}": pair | {"fails": f"l{k}"} for k in range(1, 11)},
        system={"crews": "each", "stops": False},
    )
    sheet = sheet_of(built, "availability")
    assert sheet["meanings"].keys() == sheet["parts"].keys()
    # A cold pair with two repairers is Erlang's loss system.
    loads = [rate * 2 / 3 for rate in rates.values()]
    expected = math.prod((1 + x) / (1 + x + x**2 / 2) for x in loads)
    assert read(sheet, rates, {"g": erlang(2, 3)}) == close({"availability": expected})
    with pytest.warns(derive.DeriveWarning, match="mtsf is left out"):
        report = derive.build(built, tmp_path, to="tex")[0].read_text()
    assert re.findall(r"Consider \$\\mathrm\{u\}_\{(\d+)\}\$ alone", report) == [str(k) for k in range(1, 11)]


def test_the_kernel_level_is_one_fraction_though_the_report_eliminates_states(run):
    formula = shown(run, path_of("warm_cold_interchange"), "availability", "--level", "kernel")["measures"]
    assert formula["availability"].count("/") == 1


def test_exponential_laws_in_long_periods_give_the_formulas_of_the_markov_chain():
    built = model(**machines(6)).replace(law={"g": "exponential(1/R)"})
    sheet = as_data(derive.solve(built).formulas("availability", level="particular"))
    assert size(sheet) < 40
    # With lambda R = 1, there are k working machines for a time in proportion to 1/k!.
    shares = [1 / math.factorial(k) for k in range(7)]
    assert read(sheet, {"lambda": 1, "R": 1}) == close({"availability": 1 - 1 / sum(shares)})


def test_a_measure_that_equals_a_part_of_another_is_derived():
    """The share of the cycles that end in a failure is also a probability of the kernel."""
    built = edge("slope_at_scale")
    sheet = derive.solve(built).formulas(level="particular")
    assert value_of(sheet.measures["q"].subs(list(reversed(sheet.parts.items()))), built) == close(1 - math.exp(-1))
