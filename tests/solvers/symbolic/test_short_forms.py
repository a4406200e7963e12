"""Short forms are as short as those derived by hand, equal to them, and named as an author would."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from functools import cache

import pytest
import sympy

import derive
from benchmarks.families import as_toml, crew, spares
from benchmarks.robustness import missed_limits
from benchmarks.sheets import erlang, read, size
from benchmarks.sizes import BY_HAND, TEXTBOOK, point_of, probabilities_of, worst_magnification
from derive.algebra.finite_field import RandomPoint
from derive.solvers.symbolic import short_forms
from tests.sheets import as_data, shown
from tests.support import ROOT, close, load, model, path_of, standby, value_of

FIRST_FIVE = ["series_standby", "rest_markov", "maintenance", "warm_spares", "machines"]


def other_point(built):
    """Return other values and laws than the model's own, at which only a right formula gives the same number."""
    values = {
        name: Fraction(x.p, x.q) * Fraction(7 + k, 11 + 2 * k) for k, (name, x) in enumerate(built.parameters.items())
    }
    clocks = built._explicit_model.clocks
    return values, {name: erlang(k + 2, Fraction(3, k + 1)) for k, name in enumerate(clocks)}


@cache
def derived(name):
    """Return the formulas of the measures that were derived by hand."""
    by_hand = BY_HAND[name]
    return as_data(derive.solve(derive.load(ROOT / by_hand["model"])).formulas(*by_hand["measures"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_HAND)
def test_a_form_equals_the_one_by_hand_and_holds_in_its_special_cases(name):
    by_hand, ours = BY_HAND[name], derived(name)
    built = derive.load(ROOT / by_hand["model"])
    point = other_point(built)
    assert read(ours, *point) == close(read(by_hand, *point), 1e-14)
    assert ours["meanings"].keys() == ours["parts"].keys()
    assert not any(missed_limits(ours, point_of(built), probabilities_of(built)).values())
    # Either a result loses less than one digit, or at most twice what it loses by hand.
    ours, by_hand = (worst_magnification(sheet, point_of(built)) for sheet in (ours, by_hand))
    assert ours <= max(10, 2 * by_hand)


@pytest.mark.slow
def test_the_textbook_models_together_are_about_as_short_as_by_hand():
    assert sum(map(size, TEXTBOOK.values())) == 505
    assert [size(TEXTBOOK[name]) for name in FIRST_FIVE] == [35, 43, 54, 52, 45]
    assert sum(size(derived(name)) for name in TEXTBOOK) <= 1.1 * 505
    assert sum(size(derived(name)) for name in FIRST_FIVE) <= sum(size(TEXTBOOK[name]) for name in FIRST_FIVE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plant", "line", "dissimilar", "priority", "storms", "retests", "sick_repairer"])
def test_a_model_of_a_papers_size_is_about_as_short_as_by_hand(name):
    assert size(derived(name)) <= 1.15 * size(BY_HAND[name])


@pytest.mark.parametrize("name", ["series_standby", "rest_markov", "rejuvenation", "correlated_rest"])
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_the_report_has_the_parts_that_are_shown(name, run, tmp_path):
    sheet, report = shown(run, path_of(name)), derive.build(load(name), tmp_path, to="tex")[0].read_text()
    for part in sheet["parts"]:
        assert re.fullmatch(r"[A-Za-z]\d*", part)
        assert re.sub(r"(\d+)", r"_{\1}", part) + " = " in report


def test_the_denominator_is_written_once_and_says_what_it_is():
    sheet = derive.solve(derive.load(ROOT / "benchmarks/formulas/switching.toml")).formulas()
    assert all(sheet.measures[name].has(sympy.Symbol("L")) for name in ("availability", "busy", "visits"))
    assert sheet.meanings["L"] == "the mean total time per unit of up time"
    # From the start of a repair: its mean, and with no failure meanwhile, an idle time and perhaps a stuck switch.
    # Such a cycle has one failure, so its up time is 1/lambda.
    values, laws = {"lambda": 0.5, "c": 0.75, "theta": 2}, {"g": erlang(1, 1)}
    cycle = {"parts": as_data(sheet)["parts"], "measures": {"cycle": "L"}}
    assert read(cycle, values, laws) == close({"cycle": (1 + (1 / 0.5 + 0.25 / 2) / 1.5) * 0.5})


@pytest.mark.slow
def test_a_sum_of_rates_is_named():
    sheet = derive.solve(derive.load(ROOT / "benchmarks/formulas/maintenance.toml")).formulas()
    (name,) = (name for name, value in sheet.parts.items() if value == sum(sympy.symbols("lambda alpha")))
    assert sheet.meanings[name] == "the rate of leaving S0"


@pytest.mark.slow
def test_parts_give_way_to_every_name_of_the_users():
    letters = "abcdfghmnpqrwxyzABCDEFGHIJKLMNPQRTUVWXYZ"
    names = [*letters, *(f"{x}{k}" for x in "axLTz" for k in (1, 2))]
    built = model(
        parameters=dict.fromkeys(names, 1),
        states={"x3": "up", "a3": "up", "L3": "failed"},
        transitions={"x3 -> a3": "a + b", "a3 -> x3": "c + x", "a3 -> L3": "a + b", "L3 -> a3": "L + x1"},
        measures={"x4": "time(a3)", "a4": "count(a3 -> L3)"},
    )
    sheet = derive.solve(built).formulas()
    assert sheet.parts
    assert not sheet.parts.keys() & {*names, "x3", "a3", "L3", "x4", "a4"}
    assert read(as_data(sheet), dict.fromkeys(names, 1))["availability"] == close(2 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series_standby", "rejuvenation", "cold_standby_general"])
def test_a_name_has_one_meaning_at_both_levels_and_in_any_choice_of_measures(name):
    built = load(name)
    result, meanings = derive.solve(built), {}
    sheets = [
        result.formulas(level="particular"),
        *(result.formulas(x, level="particular") for x in ("mtsf", "availability")),
    ]
    for position, sheet in enumerate(sheets):
        known = {}
        for part, value in sheet.parts.items():
            known[sympy.Symbol(part)] = value.xreplace(known)
            number = value_of(known[sympy.Symbol(part)], built)
            assert (meanings.get(part, number) if position else meanings.setdefault(part, number)) == close(number)


def test_no_divisor_is_a_weight_that_may_be_zero():
    """Dividing through by 1 - c would be shorter."""
    built = model(
        parameters={"c": 0.5, "a": 1, "b": 2, "d": 3, "m": 5},
        states={"S0": "up", "S1": "down", "S2": "failed", "S3": "down"},
        transitions={"S0 -> S1": "(1 - c)*a", "S0 -> S2": "(1 - c)*b", "S0 -> S3": "(1 - c)*d"}
        | {f"S{k} -> S0": "m" for k in (1, 2, 3)},
        measures={f"in{k}": f"time(S{k})" for k in (1, 2, 3)},
    )
    sheet = as_data(derive.solve(built).formulas("availability", "in1", "in2", "in3"))
    assert read(sheet, {"c": 1, "a": 1, "b": 2, "d": 3, "m": 5}) == {"availability": 1, "in1": 0, "in2": 0, "in3": 0}


@pytest.mark.slow
def test_a_rate_of_zero_or_a_tie_leaves_a_formula_its_value():
    built = model(
        parameters={"a": 1, "b": 1, "z": 0, "m": 2},
        clocks={"g": "exponential(m)"},
        states={"S0": "up", "S1": "up", "S2": "up", "S3": "failed"},
        transitions={
            "S0 -> S1": "a",
            "S1 -> S2": "a + z",
            "S2 -> S3": "b",
            "S1 -> S0": "g",
            "S2 -> S0": "g",
            "S3 -> S0": "g",
        },
    )
    sheet = as_data(derive.solve(built).formulas(level="particular"))
    assert "conditions" not in sheet
    assert read(sheet, built.parameters) == close({"mtsf": 13, "availability": 26 / 27, "unavailability": 1 / 27})


def test_a_form_that_is_wrong_is_not_printed(monkeypatch):
    """The proof is independent of the values that the search goes by."""
    derivation = short_forms.derived

    def spoiled(*arguments):
        sheet = derivation(*arguments)
        return replace(sheet, results={name: 2 * x for name, x in sheet.results.items()})

    monkeypatch.setattr(short_forms, "derived", spoiled)
    built = standby("general", **{"lambda": None})
    sheet = as_data(derive.solve(built).formulas("mtsf"))
    assert read(sheet, {"lambda": 1}, {"g": erlang(1, 2)}) == close({"mtsf": 4})


def test_the_proof_knows_the_laws_of_powers():
    a, b, k = sympy.symbols("a b k")
    value = RandomPoint().value
    assert value(sympy.exp(-a * k) ** 2 * sympy.exp(-b * k)) == value(sympy.exp(-(2 * a + b) * k))
    assert value(sympy.Mul(a**k, a ** (2 * k), evaluate=False)) == value(a ** (3 * k))
    assert value(sympy.exp(-a * k)) != value(sympy.exp(-b * k))


@pytest.mark.slow
def test_the_output_is_reproducible():
    command = [sys.executable, "-m", "derive", "show", path_of("warm_cold_interchange"), "--json"]
    outputs = {
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": x}, capture_output=True, check=True).stdout
        for x in "12"
    }
    (output,) = outputs
    assert list(json.loads(output)["measures"]) == ["mtsf", "availability", "unavailability", "busy"]


@pytest.mark.parametrize("keys", [crew(6), spares(150)], ids=["crew", "spares"])
@pytest.mark.slow
def test_a_model_too_large_to_search_has_the_same_kind_of_names(keys):
    built = model(**keys)
    sheet = as_data(derive.solve(built).formulas("mtsf", "availability"))
    assert all(re.fullmatch(r"[A-Za-z]\d*", name) for name in sheet["parts"])
    assert sheet["meanings"].keys() == sheet["parts"].keys()
    assert read(sheet, built.parameters) == close({name: derive.solve(built)[name]() for name in sheet["measures"]})


def test_single_fractions_and_the_kernel_level_as_json(run):
    sheet = shown(run, path_of("series_standby"), "availability", "busy", "--fraction")
    assert list(sheet["parts"]) == ["w"]
    point = other_point(load("series_standby"))
    assert read(sheet, *point)["busy"] == close(read(BY_HAND["series_standby"], *point)["busy"])
    assert "mu[S0]" in shown(run, path_of("series_standby"), "mtsf", "--level", "kernel")["measures"]["mtsf"]


@pytest.mark.slow
def test_a_condition_is_in_the_json(run):
    assert shown(run, path_of("correlated_rest"), "mtsf")["conditions"] == {"mtsf": ["r < 1"]}


@pytest.mark.slow
def test_the_mtsf_is_not_written_with_a_repair_time_that_cancels():
    layers = derive.solve(load("rejuvenation"))["mtsf"].layered()
    assert "repair" not in str(layers)


@pytest.mark.parametrize(("second", "is_tied"), [(1, True), (2, False)])
@pytest.mark.slow
def test_equal_rates_are_pointed_out_for_a_law_that_gives_no_number(second, is_tied):
    built = model(
        parameters={"a": 1, "b": second},
        clocks={"T": "general", "g": "general"},
        states={"A": "up", "B": "up", "F": "failed"},
        transitions={"A -> A": "T", "A -> B": "a", "B -> F": "b", "B -> A": "T", "F -> A": "g"},
    )
    result = derive.solve(built)
    assert ("b = a" in str(as_data(result.formulas()).get("conditions"))) == is_tied
    assert "g.mean" not in str(result["mtsf"].layered())


@pytest.mark.slow
def test_independent_units_keep_their_product_form():
    states = {f"S{k}": "up" if k.bit_count() < 2 else "failed" for k in range(8)}
    transitions = {f"S{k} -> S{k ^ 1 << i}": f"{'m' if k >> i & 1 else 'f'}{i}" for k in range(8) for i in range(3)}
    values = {f"{letter}{i}": (i + 1) * scale for letter, scale in (("f", 0.01), ("m", 0.3)) for i in range(3)}
    built = model(parameters=values, states=states, transitions=transitions, measures={"idle": "time(S0)"})
    by_hand = {
        "parts": {f"x{i}": f"f{i}/(m{i} + f{(i + 1) % 3} + f{(i + 2) % 3})" for i in range(3)}
        | {f"r{i}": f"f{i}/m{i}" for i in range(3)},
        "measures": {
            "mtsf": "(1 + x0 + x1 + x2)/(f0 + f1 + f2 - m0*x0 - m1*x1 - m2*x2)",
            "idle": "1/((1 + r0)*(1 + r1)*(1 + r2))",
            "availability": "(1 + r0 + r1 + r2)*idle",
            "unavailability": "1 - availability",
        },
    }
    sheet = as_data(derive.solve(built).formulas())
    assert read(sheet, values) == close(read(by_hand, values))
    assert size(sheet) <= 1.1 * size(by_hand)


@pytest.mark.slow
def test_a_build_sums_up_a_model_too_large_to_search(run, tmp_path):
    (path := tmp_path / "crew.toml").write_text(as_toml(crew(6)))
    status, output, _ = run("build", path, "-o", tmp_path)
    assert status == 0
    assert "mtsf = (long" in output
