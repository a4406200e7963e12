"""The equations that a report prints are true, by either method and in either notation."""

import random
import tomllib
from fractions import Fraction

import pytest

import derive
from tests.report.referee import Referee
from tests.soak import how_many, paired
from tests.support import ROOT, model, path_of
from tests.whole.test_random_derivations import PROBABILITIES, RATES, random_moves

pytestmark = pytest.mark.slow
SECTIONS = ["notation", "kernel", "mtsf", "availability", "particular"]
WAYS = {
    "laplace": {},
    "stieltjes": {"notation": "stieltjes"},
    "full": {"detail": "full"},
    "full stieltjes": {"detail": "full", "notation": "stieltjes"},
    "supplementary": {"method": "supplementary"},
}
SHORT_WAYS = ("laplace", "stieltjes", "supplementary")
PAPERS = ("series_standby", "rest_markov", "correlated_rest", "warm_cold_interchange")
SHIPPED = {name: path_of(name) for name in (*PAPERS, "degrading_unit", "priority_resume", "rejuvenation")}
SHIPPED |= {
    name: ROOT / "benchmarks" / "formulas" / f"{name}.toml"
    for name in ("plant", "copula", "line", "standby", "degradation", "sick_repairer", "priority")
}
# Each way is tried on several models, and the costly models are tried in one way.
USUAL = (
    *(("series_standby", way) for way in SHORT_WAYS),
    ("rest_markov", "stieltjes"),
    ("correlated_rest", "laplace"),
    ("warm_cold_interchange", "supplementary"),
    ("plant", "stieltjes"),
    ("copula", "supplementary"),
    ("priority_resume", "laplace"),
    ("priority_resume", "supplementary"),
)
# The densities in two ages have no printed solution to check them by. Another test compares those with a derivation.
UNREAD = r"pmatrix|\\sum"
UNREAD_WITH_PAUSES = rf"{UNREAD}|\\partial|\\int|\((?:[xy0], ){{1,2}}t\)|\([xy0], [xy0], s\)"


def checked(keys, way, folder, change=lambda report: report):
    """Build a model's report with Erlang laws, and check its equations. Return their counts by letter."""
    keys = {key: x for key, x in keys.items() if key not in ("published", "tables", "figures", "small")}
    rates = {name: 1.5 + k / 3 for k, name in enumerate(keys.get("clocks", ()))}
    for name, rate in rates.items():
        clock = keys["clocks"][name]
        keys["clocks"][name] = (clock if isinstance(clock, dict) else {}) | {"law": f"erlang(2, {rate})"}
    # A rare event would make a check the difference of nearly equal numbers.
    for k, (name, parameter) in enumerate(keys["parameters"].items()):
        fields = parameter if isinstance(parameter, dict) else {"value": parameter}
        if Fraction(fields["value"]) < 0.1:
            keys["parameters"] = keys["parameters"] | {name: fields | {"value": round(0.1 + 0.037 * k, 3)}}
    built = model(**keys, report=WAYS[way] | {"sections": SECTIONS})
    report = derive.build(built, folder, to="tex")[0].read_text()
    has_pauses = way == "supplementary" and "paused" in report
    return Referee(built, rates).read(change(report), UNREAD_WITH_PAUSES if has_pauses else UNREAD)


def keys_of(name):
    return tomllib.loads(SHIPPED[name].read_text("utf-8"))


@pytest.mark.parametrize(("name", "way"), paired(SHIPPED, WAYS, *USUAL))
def test_the_equations_of_shipped_models(name, way, tmp_path):
    counts = checked(keys_of(name), way, tmp_path)
    assert counts[r"\mathrm{MTSF}"] and counts["A"] and sum(counts.values()) >= 10


@pytest.mark.parametrize("way", ["full", "full stieltjes"])
@pytest.mark.parametrize("name", ["series_standby", "warm_cold_interchange"])
@pytest.mark.one_in(3)
def test_the_equations_of_full_reports(name, way, tmp_path):
    counts = checked(keys_of(name), way, tmp_path)
    assert counts["A"] > 3 and counts["B"] > 3


@pytest.mark.parametrize("way", ["laplace", "stieltjes"])
def test_the_equations_of_a_repair_that_is_paused_before_it_begins(way, tmp_path):
    keys = tomllib.loads((ROOT / "benchmarks" / "formulas" / "storms.toml").read_text("utf-8"))
    assert checked(keys, way, tmp_path)["X"] > 20


def random_keys(seed):
    chance = random.Random(seed)
    size, moves = random_moves(chance)
    transitions = {}
    for source, target, weight, clock in moves:
        transitions.setdefault(f"S{source} -> S{target}", []).append(f"{weight}*{clock}" if clock else weight)
    clocks = sorted({clock for *_, clock in moves if clock})
    return {
        "initial": chance.choice(["S0", "S0", "S1", {"S0": "p", "S1": "1 - p"}]),
        "semi_markov": chance.random() < 0.2,
        "parameters": PROBABILITIES | RATES,
        "clocks": dict.fromkeys(clocks, "general"),
        "states": {f"S{k}": "up" if k < size - 2 else "failed" for k in range(size)},
        "transitions": transitions,
        "measures": {"busy": "time(S1, S2, S3)", "calls": "count(S0 -> S1, S1 -> S2)"}
        | {f"N_{clock}": f"count({clock})" for clock in clocks[:1]},
    }


@pytest.mark.parametrize(
    ("seed", "way"),
    paired(range(how_many(6, cost=10)), WAYS, *((seed, SHORT_WAYS[seed % 3]) for seed in range(6))),
)
def test_the_equations_of_random_models(seed, way, tmp_path):
    counts = checked(random_keys(seed), way, tmp_path)
    assert counts[r"\mathrm{MTSF}"] and counts["A"] and counts["B"] and counts["V"]


@pytest.mark.parametrize(
    ("way", "right", "wrong"),
    [
        ("laplace", r"q_{21}^{(3)}(t) \ast X_{1}(t)", r"q_{21}^{(3)}(t) \ast X_{0}(t)"),
        ("laplace", r"$\bar{G}_{1}(t)$ & $0$", r"$\bar{G}_{2}(t)$ & $0$"),
        ("laplace", r"p_{20} = g_{2}^{*}(w)", r"p_{20} = g_{1}^{*}(w)"),
        ("stieltjes", r"Q_{23}(t) + ", ""),
        ("supplementary", r"= \omega_{1} P_{2}(x, t)", r"= \omega_{2} P_{2}(x, t)"),
        ("supplementary", r"P_{1}(0, t) = \omega_{1} P_{0}(t)", r"P_{1}(0, t) = \omega_{2} P_{0}(t)"),
    ],
)
def test_the_referee_finds_a_misprint(way, right, wrong, tmp_path):
    def misprinted(report):
        if right not in report:
            pytest.fail(f"the report lacks {right}")
        return report.replace(right, wrong)

    with pytest.raises(AssertionError):
        checked(keys_of("series_standby"), way, tmp_path, misprinted)
