"""Systems of units, against a chain that follows each unit and each repair through its Erlang stages."""

import json
import math
import random
import warnings
from collections import namedtuple

import numpy as np
import pytest
import sympy

import derive
from benchmarks.sheets import size
from derive.errors import TooLargeError
from tests.markov import Markov
from tests.sheets import as_data
from tests.soak import how_many
from tests.support import ROOT, both_ways, close, json_of, load, model, module_of, path_of

SYSTEMS = ROOT / "tests" / "systems"
CASES = how_many(60, cost=10)
# A life or a repair is (stages, rate), and `standby` a rate or "hot".
Group = namedtuple("Group", "count needed standby life repair")


def followed(groups, works, crews, order, stops):
    """A state has the stage of each unit that ages, and the jobs as they came: (group, stage, is running)."""

    def failed(state):
        return [sum(job[0] == g for job in state[1]) for g in range(len(groups))]

    def is_up(state):
        return works(*(k <= x.count - x.needed for k, x in zip(failed(state), groups, strict=True)))

    def settled(ages, jobs):
        ages = [list(x) for x in ages]
        for g, group in enumerate(groups):
            good = group.count - sum(job[0] == g for job in jobs)
            ages[g] += [0] * ((good if group.standby == "hot" else min(good, group.needed)) - len(ages[g]))
        mendable = [k for k, job in enumerate(jobs) if groups[job[0]].repair]
        interrupts = order in ("resume", "repeat")
        rank = sorted(
            mendable, key=lambda k: (jobs[k][2] and not interrupts) * -9 + jobs[k][0] * (order != "first_come")
        )
        jobs = [
            (g, stage * (k in rank[:crews] or order != "repeat"), k in rank[:crews])
            for k, (g, stage, _) in enumerate(jobs)
        ]
        in_order = jobs if order == "first_come" else sorted(jobs, key=lambda job: job[0])
        return tuple(tuple(sorted(x)) for x in ages), tuple(in_order)

    def moves(state):
        ages, jobs = state
        for g, group in enumerate(groups) if is_up(state) or not stops else ():
            for k, stage in enumerate(ages[g]):
                ends = stage + 1 == group.life[0]
                own = [*ages[g][:k], *[stage + 1] * (not ends), *ages[g][k + 1 :]]
                yield (
                    settled([*ages[:g], own, *ages[g + 1 :]], [*jobs, *[(g, 0, False)] * ends]),
                    group.life[1],
                    ends and ("fails", g),
                )
            if spares := group.count - failed(state)[g] - len(ages[g]):
                yield settled(ages, [*jobs, (g, 0, False)]), spares * group.standby, ("fails", g)
        for k, (g, stage, is_running) in enumerate(jobs):
            if is_running:
                ends = stage + 1 == groups[g].repair[0]
                later = [*jobs[:k], *[(g, stage + 1, True)] * (not ends), *jobs[k + 1 :]]
                yield settled(ages, later), groups[g].repair[1], ends and ("repair", g)

    return Markov(settled([[] for _ in groups], []), moves), is_up, failed


def described(groups, works, crews, order, stops, **more):
    """Equal laws are one clock, which the groups then share."""
    clocks = {}

    def timing(law):
        return law[1] if law[0] == 1 else clocks.setdefault(f"erlang({law[0]}, {law[1]})", f"g{len(clocks)}")

    units = {
        name: {"count": x.count, "needed": x.needed, "standby": x.standby or "cold", "fails": timing(x.life)}
        | ({"repair": timing(x.repair)} if x.repair else {})
        for name, x in zip("abc", groups, strict=False)
    }
    system = {"works": works, "crews": crews, "order": order, "stops": stops}
    return model(clocks={name: law for law, name in clocks.items()}, units=units, system=system, **more)


STRUCTURES = {
    1: [("a", lambda a: a)],
    2: [("a and b", lambda a, b: a and b), ("a or b", lambda a, b: a or b)],
    3: [("a and (b or c)", lambda a, b, c: a and (b or c)), ("at_least(2, a, b, c)", lambda *x: sum(x) >= 2)],
}


@pytest.mark.parametrize("seed", range(CASES))
@pytest.mark.slow
def test_random_systems_agree_with_their_units_followed_one_by_one(seed):
    rng = random.Random(seed)
    size, groups = rng.choice([1, 2, 2, 2, 3]), []
    for _ in range(size):
        count = rng.randint(1, 4 - size)
        life, repair = (rng.choice([1, 1, 2]), rng.choice([0.3, 0.5])), (rng.choice([1, 2, 2]), rng.choice([1, 2]))
        groups.append(
            Group(count, rng.randint(1, count), rng.choice([0, 0.1, "hot"]), life, rng.choice([repair] * 6 + [None]))
        )
    (text, works), crews = rng.choice(STRUCTURES[size]), rng.choice([1, 1, 2, "each"])
    order, stops = rng.choice(["first_come", "priority", "resume", "repeat"]), rng.random() < 0.5
    chain, is_up, failed = followed(groups, works, 9 if crews == "each" else crews, order, stops)
    measures = {
        "working": "average(busy)",
        "square": "average(a.failed^2 - 1)",
        "f": "count(a.fails)",
        "r": "count(a.repair)",
    }
    measures["outages"], outages = "count(up -> failed)", np.zeros(chain.size)
    for source, target, rate, _ in chain.flows:
        outages[source] += rate * (is_up(chain.states[source]) and not is_up(chain.states[target]))
    result = derive.solve(described(groups, text, crews, order, stops, measures=measures))
    weights = {
        "availability": chain.vector(is_up),
        "working": chain.vector(lambda state: sum(job[2] for job in state[1])),
        "square": chain.vector(lambda state: failed(state)[0] ** 2 - 1),
        "outages": outages,
        "f": chain.rates_of(("fails", 0)),
        "r": chain.rates_of(("repair", 0)),
    }
    for found, shares in (
        (result(), chain.limit()[0]),
        (result.at(3), chain.at(3)[0]),
        (result.until(3), chain.until(3)),
    ):
        assert {x: found[x] for x in weights} == pytest.approx(
            {x: shares @ w for x, w in weights.items()}, rel=1e-8, abs=1e-8
        )
    assert result["mtsf"]() == close(chain.gathered(lambda state: not is_up(state)), 1e-9)


@pytest.mark.parametrize("order", ["resume", "repeat"])
def test_the_latest_repair_of_a_group_gives_way_first(order):
    groups = [Group(2, 1, "hot", (1, 0.7), (1, 1)), Group(3, 1, "hot", (1, 0.9), (3, 2))]
    chain, is_up, _ = followed(groups, lambda a, b: a or b, 2, order, True)
    found = derive.solve(described(groups, "a or b", 2, order, True))["availability"]()
    assert found == close(chain.limit()[0] @ chain.vector(is_up))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("priority_by_units", {"unavailability": 0.0350080286170858}),
        ("series_standby_by_units", {"mtsf": 816.1764705882352, "availability": 0.9922306468220538}),
        ("supplies_and_motors", {"availability": (1 - 1 / 12**2) * (1 - 1 / 13**2)}),
    ],
)
@pytest.mark.slow
def test_reference_values(name, values):
    assert both_ways(derive.load(SYSTEMS / f"{name}.toml"), values) == [close(values)] * 2


@pytest.mark.slow
def test_units_give_the_formulas_of_the_diagram():
    built, drawn = derive.load(SYSTEMS / "series_standby_by_units.toml"), load("series_standby")
    for name in ("mtsf", "availability"):
        assert sympy.cancel(derive.solve(built)[name].general - derive.solve(drawn)[name].general) == 0
    sheets = (derive.solve(x).formulas("mtsf", "availability") for x in (built, drawn))
    ours, theirs = (size(as_data(sheet)) for sheet in sheets)
    assert ours <= 1.1 * theirs


@pytest.mark.slow
def test_states_are_labelled_as_in_papers(tmp_path):
    built = derive.load(SYSTEMS / "series_standby_by_units.toml")
    text = derive.convert(built, tmp_path / "states.toml").read_text()
    labels = [line.split('label = "')[1].split('"')[0] for line in text.splitlines() if "label" in line]
    assert labels == ["O; O, CS", "Fr; G, CS", "O; O, Fr", "Fw; G, FR", "G; FR, Fw"]
    report = derive.build(built, tmp_path, to="tex")[0].with_name("report.tex").read_text()
    assert "FR & failed, with its repair continued from the previous state" in report
    assert "WS &" not in report


@pytest.mark.slow
def test_independent_groups_get_the_product_formula(run):
    shown = json_of(run, "show", SYSTEMS / "supplies_and_motors.toml", "availability")
    assert shown["measures"]["availability"] == "(1 - x1^2)*(1 - x2^2)"
    assert shown["parts"] == {"x1": "la/(la + ma)", "x2": "lm/(lm + mm)"}


def components(works, count=30, repair="mu", **more):
    return model(
        parameters={f"l{k}": k / 1000 for k in range(1, count + 1)} | {"mu": 0.5},
        units={f"c{k}": {"fails": f"l{k}", "repair": repair} for k in range(1, count + 1)},
        system={"works": works, "crews": "each", "stops": False},
        **more,
    )


NAMES = [f"c{k}" for k in range(1, 31)]
PAIRS = " and ".join(f"({a} or {b})" for a, b in zip(NAMES[::2], NAMES[1::2], strict=True))
RATES = np.arange(1, 31) / 1000


def down_at(time):
    return RATES / (RATES + 0.5) * -np.expm1(-(RATES + 0.5) * time)


@pytest.mark.slow
def test_thirty_components_in_series():
    result = derive.solve(components(" and ".join(NAMES), measures={"f": "count(c3.fails)", "b": "average(busy)"}))
    down = down_at(np.inf)
    expected = {
        "mtsf": 1 / RATES.sum(),
        "availability": np.prod(1 - down),
        "f": RATES[2] * (1 - down[2]),
        "b": down.sum(),
    }
    assert {name: result()[name] for name in expected} == close(expected)
    assert result.at(2)["reliability"] == close(math.exp(-2 * RATES.sum()))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    assert result["availability"].until(2) == close(weights @ [np.prod(1 - down_at(1 + x)) for x in nodes], 1e-9)
    slope = derive.sensitivity(result.model, "availability")["l3"].derivative
    assert slope == close(-expected["availability"] / (RATES[2] + 0.5))


@pytest.mark.slow
def test_a_tiny_unavailability_of_many_components_keeps_its_digits():
    result, chances = derive.solve(components(f"at_least(15, {', '.join(NAMES)})")), np.ones(1)
    for down in down_at(np.inf):
        chances = np.convolve(chances, [1 - down, down])
    assert result["unavailability"]() == close(chances[16:].sum())
    with pytest.raises(TooLargeError, match=r"needs the groups together, and their 1.1e\+9 states"):
        result["mtsf"]()


@pytest.mark.slow
def test_many_components_with_a_general_repair(tmp_path):
    built = components(PAIRS, repair="g", clocks={"g": "uniform(1, 3)"})
    down, sheet = down_at(np.inf), derive.solve(built).formulas("availability")
    expected = np.prod(1 - down[::2] * down[1::2])
    chances = sympy.symbols("x1:31")
    pairs = zip(chances[::2], chances[1::2], strict=True)
    assert sheet.measures["availability"] == sympy.Mul(*(1 - a * b for a, b in pairs))
    assert sheet.meanings["x3"] == 'the probability that "c3" is failed'
    with pytest.warns(derive.DeriveWarning, match="mtsf is left out"):
        assert module_of(built).availability() == close(expected)
    estimates = derive.simulate(built, runs=200, confidence=0.999)
    assert estimates["availability"].low < expected < estimates["availability"].high
    assert "groups together" in estimates["mtsf"].note
    with pytest.warns(derive.DeriveWarning, match="mtsf is left out"):
        report = derive.build(built, tmp_path, to="tex")[0].with_name("report.tex").read_text()
    assert r"Consider $\mathrm{c}_{30}$ alone" in report


def test_like_units_with_their_own_crews_depend_on_the_means():
    built = model(
        clocks={"f": "uniform(5, 15)", "g": "fixed(2)"},
        units={"a": {"count": 40, "needed": 30, "standby": "hot", "fails": "f", "repair": "g"}},
        system={"crews": "each", "stops": False},
    )
    expected = sum(math.comb(40, k) * 5 ** (40 - k) for k in range(11)) / 6**40
    assert derive.solve(built)["availability"]() == close(expected)


def test_units_with_fixed_times_alone_are_not_taken_for_independent():
    """They fail and return together, so the pair is up as long as one is."""
    built = model(
        clocks={"f": "fixed(3)", "g": "fixed(1)"},
        units={x: {"fails": "f", "repair": "g"} for x in "ab"},
        system={"crews": "each", "stops": False},
    )
    assert derive.solve(built)["availability"]() == close(3 / 4)


def test_many_exponential_clocks_are_counted():
    built = model(
        clocks={"f": "exponential(0.1)", "g": "exponential(1)"},
        units={"a": {"count": 50, "needed": 1, "standby": "hot", "fails": "f", "repair": "g"}},
        system={"crews": "each"},
        measures={"ends": "count(g)"},
    )
    assert len(built.states) == 51
    assert derive.solve(built)["ends"]() == close(50 * 0.1 / 1.1)


def test_restarts_by_every_transition_tie_the_groups():
    """A repair of 2 then ends only if b stays as it is throughout."""
    units = {"a": {"fails": 0.2, "repair": "g"}, "b": {"fails": 0.5, "repair": 1}}
    built = model(clocks={"g": "fixed(2)"}, units=units, system={"crews": "each", "stops": False}, semi_markov=True)

    def moves(state):
        a, b = state
        other = 1 if b else 0.5
        yield (a, 1 - b), other, ""
        yield (1 - a, b), other / math.expm1(2 * other) if a else 0.2, ""

    assert derive.solve(built)["availability"]() == close(Markov((0, 0), moves).limit()[0, 0])


@pytest.mark.slow
def test_a_product_is_reported_for_arbitrary_laws_though_the_mtsf_has_no_such_formula(tmp_path):
    units = {
        "a": {"count": 2, "needed": 1, "standby": "hot", "fails": 0.1, "repair": "g"},
        "b": {"fails": "f", "repair": 1},
    }
    built = model(
        clocks={"g": "erlang(2, 1)", "f": "weibull(2, 50)"}, units=units, system={"crews": "each", "stops": False}
    )
    assert any(x.has(sympy.Symbol("f.mean")) for _, x in derive.solve(built)["availability"].layered().definitions)
    report = derive.build(built, tmp_path, to="tex")[0].with_name("report.tex").read_text()
    assert "Multiplying the probabilities of the independent groups" in report


@pytest.mark.parametrize("stops", [True, False])
def test_a_clock_and_its_event_are_both_counted(stops):
    units = {"a": {"count": 4, "needed": 1, "standby": "hot", "fails": 0.1, "repair": "g"}}
    system, measures = {"crews": "each", "stops": stops}, {"m": "count(g, a.repair)"}
    assert derive.solve(model(clocks={"g": "exponential(1)"}, units=units, system=system, measures=measures))[
        "m"
    ]() == close(0.8 / 1.1)


@pytest.mark.slow
def test_the_failure_frequency_of_many_components():
    down = down_at(np.inf)
    pairs = 1 - down[::2] * down[1::2]
    expected = np.prod(pairs) * np.sum(down[::2] * down[1::2] * 2 * 0.5 / pairs)
    assert derive.solve(components(PAIRS, measures={"m": "count(up -> failed)"}))["m"]() == close(expected)


@pytest.mark.parametrize("order", ["repeat", "resume"])
def test_nothing_is_said_of_what_the_user_did_not_write(order, tmp_path):
    units = {
        "a": {"fails": 1, "repair": 2},
        "b": {"fails": 1, "repair": "g"},
        "c": {"count": 2, "fails": 1, "repair": "g"},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for crews in (1, "each"):
            system = {"works": "(a OR b) and c", "order": order, "crews": crews}
            derive.load(
                derive.convert(derive.Model(clocks={"g": "fixed(1)"}, units=units, system=system), tmp_path / "m.toml")
            )


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"units": {"a": {"count": 2, "standby": "cold", "fails": 1}}}, "has no spares"),
        ({"parameters": {"a": 1}, "measures": {"m": "average(a)"}}, "not the group"),
        ({"system": {"works": "not a"}}, "failed at the start"),
    ],
)
def test_doubts(more, cause):
    with pytest.warns(derive.DeriveWarning, match=cause):
        derive.Model(**{"units": {"a": {"fails": 1}}} | more)


@pytest.mark.parametrize(
    "cost", ["average(C*a.failed + C*b.failed)", "average((C + C*a.failed)*busy - C*a.failed*busy)"]
)
def test_a_cut_off_point_sees_a_cost_inside_an_average(cost):
    units, system = {x: {"fails": 1, "repair": 3} for x in "ab"}, {"crews": "each", "stops": False}
    built = derive.Model(
        parameters={"C": 7}, units=units, system=system, measures={"most": f"cutoff(3 - C - {cost}, C)"}
    )
    assert derive.solve(built)["most"]() == close(2)


def test_a_rate_may_share_a_load():
    built = model(units={"a": {"count": 3, "needed": 1, "standby": "hot", "fails": "6/(3 - a.failed)"}})
    assert derive.solve(built)["mtsf"]() == close(3 / 6)


@pytest.mark.slow
def test_sizes_are_swept_and_optimised(run):
    def expected(n, rate=0.02):
        chain, is_up, failed = followed([Group(n, 2, 0, (1, rate), (2, 0.2))], lambda a: a, 1, "first_come", True)
        return chain.limit()[0] @ (100 * chain.vector(is_up) - 20 * chain.vector(lambda x: failed(x)[0] > 0)) - n

    file = path_of("k_out_of_n")
    rows = json_of(run, "sweep", file, "--vary", "lambda=0.02,0.03", "--vary", "n=2:4", "--measure", "profit")
    assert rows == [{"lambda": x, "n": n, "profit": close(expected(n, x))} for n in (2, 3, 4) for x in (0.02, 0.03)]
    best = max(range(2, 9), key=expected)
    assert json_of(run, "optimize", file, "--max", "profit", "--over", "n=2:8") == {
        "n": best,
        "profit": close(expected(best)),
    }
    both = derive.optimize(load("k_out_of_n"), {"lambda": (0.03, 0.04), "n": (2, 3)}, maximize="profit")
    assert (both.parameters, both.value, set(both.on_boundary)) == (
        {"lambda": 0.03, "n": 3},
        close(expected(3, 0.03)),
        {"n", "lambda"},
    )
    assert derive.solve(load("k_out_of_n"))["profit"](n=6) == close(expected(6))
    assert "with n = 1: the group is failed at the start" in run("sweep", file, "--vary", "n=1:3")[2]
    assert "must be a whole number" in run("eval", file, "--set", "n=2.5")[2]
    assert json.loads(run("optimize", file, "--max", "availability", "--over", "n=2:40", "--json")[1])["n"] == 40


@pytest.mark.parametrize(
    ("unit", "system", "cause"),
    [
        ({"count": 2, "needed": 1}, {}, "has spares, so it needs 'standby'"),
        ({"count": 2, "needed": 1, "standby": "warm"}, {}, "give the rate at which it fails"),
        ({"count": 2, "needed": 1, "standby": "g"}, {}, "'g' is a clock"),
        ({"needed": 2}, {}, "it needs 2 units, and has 1"),
        ({"count": 0}, {}, "must be 1 or more"),
        ({"count": "x"}, {}, "only whole numbers and earlier sizes"),
        ({"repair": "0.5*g"}, {}, "either a rate or one clock"),
        ({"repair": "-1"}, {}, "must not be negative"),
        ({"count": 101, "fails": "g"}, {}, "the limit is 100"),
        ({}, {"works": "a and bb"}, "'bb' is not declared"),
        ({}, {"order": "resumes"}, "did you mean 'resume'"),
        ({}, {"crews": 0}, "must be 1 or more"),
        ({}, {"crews": "all"}, 'a size or "each"'),
        ({}, {"works": "a & a"}, "write and"),
        ({}, {"stops": "no"}, "true or false"),
    ],
)
def test_mistakes(unit, system, cause):
    with pytest.raises(derive.DeriveError, match=cause):
        model(parameters={"x": 1}, clocks={"g": "fixed(1)"}, units={"a": {"fails": "x"} | unit}, system=system)
