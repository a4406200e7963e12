"""Formulas for any size, against those derived by hand, against textbooks, and against a separate solver."""

import json
import math
import re
import tomllib
from fractions import Fraction

import pytest
import sympy

import derive
from benchmarks.any_size_formulas import BY_HAND, FOLDER
from benchmarks.indexed_sheets import Erlang, Reader, size
from derive.api.formula_text import FormulaListing, FormulaRequest
from derive.api.model import solution_of
from derive.solvers.symbolic.any_size import one_server
from derive.solvers.symbolic.any_size.sheet import Request
from derive.studies.any_size import derived
from tests.any_size.oracle import Events, events
from tests.markov import Markov
from tests.support import close, model

G = {"g": Erlang(3, 1)}


def sheet_of(built, sizes, *measures, **request):
    return FormulaListing(built, FormulaRequest(measures, any=sizes.split(","), **request)).as_data()


def units(sizes, system=None, measures=None, clocks=None, **groups):
    keys = {"system": system or {}, "measures": measures or {}, "clocks": clocks or {}}
    return model(sizes=sizes, parameters={"a": 0.3, "b": 0.1, "mu": 1.5}, units=groups, **keys)


VALUES = {"a": 0.3, "b": 0.1, "mu": 1.5}
FAILURE = "failure", "k < n", "(n - k)*a", "k = k + 1"
REPAIR = "repair", "k > 0", "mu", "k = k - 1"
SIZES = {"M,S,R": [(1, 0, 1), (2, 7, 3), (9, 2, 8)], "n,r": [(1, 1), (9, 4), (8, 8)], "n": [(1,), (2,), (12,)]}


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_HAND)
def test_as_short_as_by_hand_and_equal_to_that(name):
    by_hand = BY_HAND[name]
    built = derive.load(FOLDER / f"{name}.toml")
    ours = sheet_of(built, by_hand["any"], *by_hand["measures"])
    assert size(ours) <= 1.3 * size(by_hand)
    for sizes in SIZES[by_hand["any"]]:
        values = {x: Fraction(y.p, y.q) for x, y in built.parameters.items()}
        values |= dict(zip(by_hand["any"].split(","), sizes, strict=True))
        for measure in by_hand["measures"]:
            assert Reader(ours, values, G).holds(measure)
            assert Reader(ours, values, G)[measure] == close(Reader(by_hand, values, G)[measure], 1e-14)


@pytest.mark.slow
def test_a_repairer_who_fails_and_takes_vacations():
    tables = tomllib.loads((FOLDER / "unreliable_server.toml").read_text(encoding="utf-8"))
    sheet = sheet_of(model(**tables), "M,S")
    assert set(sheet["levels"].values()) == {"general"}
    for key in ("parameters", "variables"):
        tables[key] = {name: entry["value"] for name, entry in tables[key].items()}
    tables["measures"] = {name: tables["measures"][name]["formula"] for name in ("L", "PB")}
    laws = {"b": (3, 3), "h": (2, 4), "v": (2, 1.5)}
    for sizes in ({"M": 1, "S": 0}, {"M": 5, "S": 7}):
        reader = Reader(sheet, tables["parameters"] | sizes, {name: Erlang(*law) for name, law in laws.items()})
        oracle = Events(tables, sizes, laws)
        for name in ("mtsf", "availability", "L", "PB"):
            assert reader[name] == close(oracle.measure(name))


@pytest.mark.slow
def test_the_sizes_in_the_file_do_not_matter():
    def shown(**sizes):
        pump = {"count": "n", "needed": "r", "standby": "b", "fails": "a", "repair": "mu"}
        return sheet_of(units(sizes, {"crews": "R"}, {"crews": "average(busy)"}, pump=pump), "n,r,R")

    assert shown(n=1, r=1, R=3) == shown(n=7, r=3, R=2)


@pytest.mark.slow
@pytest.mark.parametrize("stops", [True, False])
@pytest.mark.parametrize("standby", ["cold", "b", "hot"])
def test_units_with_spares_and_crews(standby, stops):
    pump = {"count": "n", "needed": "r", "standby": standby, "fails": "a", "repair": "mu"}
    measures = {"crews": "average(busy)", "faults": "count(pump.fails)"}
    sheet = sheet_of(units({"n": 3, "r": 2, "R": 1}, {"crews": "R", "stops": stops}, measures, pump=pump), "n,r,R")
    spare = {"cold": 0, "hot": "a"}.get(standby, standby)
    failure = "failure", "k <= n - r" if stops else "k < n", f"min(r, n - k)*a + max(0, n - k - r)*{spare}", "k = k + 1"
    tables = events(failure, ("repair", "k > 0", "min(k, R)*mu", "k = k - 1"), failed="k > n - r")
    tables["measures"] = {"crews": "average(min(k, R))", "faults": "count(failure)"}
    for sizes in ({"n": 1, "r": 1, "R": 1}, {"n": 11, "r": 4, "R": 3}, {"n": 9, "r": 8, "R": 12}):
        reader, oracle = Reader(sheet, VALUES | sizes), Events(tables, sizes, {})
        assert {x: reader[x] for x in sheet["measures"]} == close({x: oracle.measure(x) for x in sheet["measures"]})


@pytest.mark.slow
def test_a_valve_that_shares_the_crew():
    valve = {"fails": "b", "repair": "2*mu"}
    pump = {"count": "n", "needed": 1, "standby": "hot", "fails": "a", "repair": "mu"}
    sheet = sheet_of(units({"n": 2}, {"order": "resume"}, valve=valve, pump=pump), "n")

    def moves(state):
        pumps, is_broken = state
        is_up = pumps < 9 and not is_broken
        yield (pumps + 1, 0), is_up * (9 - pumps) * 0.3, ""
        yield (pumps, 1), is_up * 0.1, ""
        yield ((pumps, 0), 3, "") if is_broken else ((pumps - 1, 0), 1.5 * (pumps > 0), "")

    chain = Markov((0, 0), moves)
    reader = Reader(sheet, VALUES | {"n": 9})
    assert reader["availability"] == close(chain.limit()[0] @ chain.vector(lambda x: x[0] < 9 and not x[1]))
    assert reader["mtsf"] == close(chain.gathered(lambda x: x[0] == 9 or x[1]))


@pytest.mark.slow
def test_independent_groups_with_arbitrary_laws():
    group = {"needed": 1, "standby": "hot", "fails": "f", "repair": "g"}
    system = {"crews": "each", "stops": False}
    clocks = {"f": "general", "g": "general"}
    groups = {"pump": group | {"count": "n"}, "fan": group | {"count": "m", "fails": "a"}}
    built = units({"n": 2, "m": 2}, system, {"work": "average(busy)"}, clocks, **groups)
    reader = Reader(sheet_of(built, "n,m", "availability", "work"), VALUES | {"n": 9, "m": 7}, G | {"f": Erlang(2, 1)})
    pump, fan = 3 / (3 + 2), 3 / (3 + 1 / 0.3)
    assert reader["availability"] == close((1 - pump**9) * (1 - fan**7))
    assert reader["work"] == close(9 * pump + 7 * fan)


@pytest.mark.slow
def test_units_that_are_never_repaired():
    unit = {"count": "n", "needed": "r", "standby": "hot", "fails": "f"}
    sheet = sheet_of(units({"n": 3, "r": 2}, clocks={"f": "weibull(2, 3)"}, unit=unit), "n,r", "mtsf")
    assert "integral(" in sheet["measures"]["mtsf"]
    mtsf = Reader(sheet, {"n": 8, "r": 3}, {"f": Erlang(1, 2)})["mtsf"]
    assert mtsf == close(sum(1 / (2 * k) for k in range(3, 9)), 1e-9)
    cold = units({"n": 3}, clocks={"f": "general"}, unit=unit | {"needed": 1, "standby": "cold"})
    assert sheet_of(cold, "n")["measures"] == {
        "mtsf": "n*f.mean",
        "availability": "0",
        "unavailability": "1 - availability",
    }


def test_a_geometric_sum_is_closed_only_where_its_ratio_is_not_one():
    rules = ("failure", "k < n", "a", "k = k + 1"), REPAIR
    sheet = sheet_of(model(**events(*rules)), "n", "unavailability")
    assert "sum" not in json.dumps(sheet) and sheet["conditions"] == {"unavailability": ["n >= 1", "a != mu"]}
    assert Reader(sheet, VALUES | {"n": 9})["unavailability"] == close(0.2**9 * 0.8 / (1 - 0.2**10))
    at_one = sheet_of(model(**events(*rules, parameters={"a": 1, "mu": 1})), "n", "unavailability")
    assert Reader(at_one, {"a": 1, "mu": 1, "n": 9})["unavailability"] == close(1 / 10)


@pytest.mark.slow
def test_a_spares_rate_of_zero_gets_the_formula_for_equal_rates():
    failure = "failure", "k < n", "a + (n - k - 1)*b", "k = k + 1"
    tables = events(
        failure, ("repair", "k > 0", "g", "k = k - 1"), parameters={"a": 0.3, "b": 0}, clocks={"g": "fixed(1)"}
    )
    sheet = sheet_of(model(**tables), "n", "availability")
    assert "b = 0" in sheet["conditions"]["availability"]
    expected = Reader(BY_HAND["cold"], {"lambda": 0.3, "n": 9}, G)["availability"]
    assert Reader(sheet, {"a": 0.3, "n": 9}, G)["availability"] == close(expected)


def test_a_size_that_only_enters_rates_and_costs_stays_a_symbol():
    diagram = {
        "states": {"up": "up", "out": "failed"},
        "transitions": {"up -> out": "(n - 1)*a + b", "out -> up": "mu"},
    }
    built = model(sizes={"n": 1}, parameters=VALUES, measures={"cost": "5*n/availability"}, **diagram)
    reader = Reader(sheet_of(built, "n"), VALUES | {"n": 11})
    assert (reader["mtsf"], reader["cost"]) == close((1 / 3.1, 55 * 4.6 / 1.5))


@pytest.mark.slow
def test_the_leading_terms_of_n_in_parallel():
    sheet = sheet_of(derive.load(FOLDER / "machines.toml"), "n", small=["lambda"])["measures"]
    assert sheet["mtsf"] == "1/(n*lambda^n*g.moment(n - 1))"
    assert sheet["availability"] == "1 - lambda^n*g.moment(n)"
    assert sheet["broken"] == "n*lambda*g.mean"


@pytest.mark.slow
def test_a_leading_term_with_phases_tends_to_the_value():
    tables = tomllib.loads((FOLDER / "vacation.toml").read_text(encoding="utf-8"))
    sheet = sheet_of(model(**tables), "n", "mtsf", "unavailability", small=["lambda"])
    tables["parameters"]["lambda"] = 1e-9
    reader, oracle = Reader(sheet, tables["parameters"] | {"n": 9}), Events(tables, {"n": 9}, {})
    assert {x: reader[x] for x in sheet["measures"]} == close({x: oracle.measure(x) for x in sheet["measures"]}, 1e-6)


@pytest.mark.slow
def test_the_models_own_laws_are_put_in():
    sheet = sheet_of(derive.load(FOLDER / "cold.toml"), "n", "availability", level="particular")
    assert "g." not in json.dumps([sheet["parts"], sheet["measures"]])
    values = {"lambda": 0.3, "n": 9}
    assert Reader(sheet, values)["availability"] == close(Reader(BY_HAND["cold"], values, G)["availability"])


@pytest.mark.slow
def test_six_machines_get_takacs_formula_written_out(run):
    status, output, _ = run("show", FOLDER / "machines.toml", "idle", "--json")
    sheet = json.loads(output)
    assert status == 0 and len(sheet["parts"]) <= 6 and "sum" not in output
    values = {"lambda": 0.1, "n": 6}
    assert Reader(sheet, values, G)["idle"] == close(Reader(BY_HAND["machines"], values, G)["idle"])


def test_the_library_gives_plain_sympy():
    sheet = derive.solve(derive.load(FOLDER / "voting.toml")).formulas("availability", any="n, r")
    at = {"n": 5, "r": 3, "lambda": sympy.Rational(1, 20), "g.mean": 3}
    value = sheet.measures["availability"].subs({sympy.Symbol(name): x for name, x in at.items()}).doit()
    assert float(value) == close(sum(math.comb(5, k) * 0.15**k for k in range(3)) / 1.15**5)
    assert r"\sum_{k = 0}^{n - r} \binom{n}{k}" in sheet._repr_latex_()
    assert list(map(str, sheet.conditions["availability"])) == ["r >= 1", "n >= r"]


def test_a_wrong_formula_is_refused(monkeypatch):
    monkeypatch.setattr(one_server, "Binomial", lambda total, chosen: total * chosen + 1)
    with pytest.raises(derive.DeriveError, match="idle: the formula that was derived does not hold at n = 2"):
        sheet_of(derive.load(FOLDER / "machines.toml"), "n", "idle")


TWO = {"k": 0, "z": 0}
CLOCKS = {"g": "fixed(1)", "h": "fixed(2)"}
UNDER_G = "repair", "k > 0", "g", "k = k - 1"


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (events(FAILURE, REPAIR, ("wear", "z < n", "b", "z = z + 1"), variables=TWO), "variables 'k' and 'z' both"),
        (events(FAILURE, ("repair", "k > 0", "mu", "k = max(0, 2*k - n - 1)")), "event 'repair' neither changes 'k'"),
        (events(("failure", "k*k < n", "a", "k = k + 1"), REPAIR), "event 'failure' has a condition"),
        (events(FAILURE, UNDER_G, ("test", "1", "h", "k = 0"), clocks=CLOCKS), "'repair' and the event 'test'"),
        (
            events(FAILURE, UNDER_G, ("storm", "1", "b", "z = 1 - z"), variables=TWO, clocks=CLOCKS),
            "clock 'g' keeps its age through the event 'storm'",
        ),
        (events(FAILURE, REPAIR, sizes={"m": 2, "n": "m + 1"}), "n follows from other sizes"),
    ],
)
def test_a_refusal_names_what_is_in_the_way(tables, cause):
    with pytest.raises(derive.DeriveError, match=cause):
        sheet_of(model(**tables), "n", "availability")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--any", "m"], "'m' is not a size"),
        (["--any", "n", "reliability"], "one size only"),
        (["--any", "n", "--fraction"], "no single fraction"),
        (["--any", "n", "--level", "kernel"], "one size only"),
        (["--any", "n", "--small", "d", "--order", "2"], "only the leading term"),
        (["--any", "n", "--small", "m"], "unlike the event 'wear'"),
    ],
)
def test_what_cannot_be_asked(run, arguments, cause):
    status, _, error = run("show", FOLDER / "wear.toml", *arguments)
    assert status != 0 and cause in error


RETRIALS = (
    ("failure", "busy == 0", "(n - k)*a", "busy = 1"),
    ("failure", "busy == 1", "(n - k - 1)*a", "k = k + 1"),
    ("repair", "busy == 1", "mu", "busy = 0"),
    ("retrial", "busy == 0 and k > 0", "k*b", "k = k - 1, busy = 1"),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        events(FAILURE, REPAIR, failed="2*k > n"),
        events(*RETRIALS, variables={"k": 0, "busy": 0}, failed="k + busy == n"),
    ],
    ids=["a majority vote", "retrials"],
)
def test_against_the_chain_at_an_odd_and_an_even_size(tables):
    sheet = sheet_of(model(**tables), "n", "mtsf", "availability")
    for sizes in ({"n": 10}, {"n": 11}):
        reader, oracle = Reader(sheet, VALUES | sizes), Events(tables, sizes, {})
        assert {x: reader[x] for x in sheet["measures"]} == close({x: oracle.measure(x) for x in sheet["measures"]})


@pytest.mark.slow
def test_no_formula_is_claimed_where_it_divides_by_zero():
    repair = "repair", "k > 0", "min(k, r)*mu", "k = k - 1"
    tables = events(FAILURE, repair, sizes={"n": 3, "r": 2}, measures={"crews": "average(min(k, r))"})
    sheet = sheet_of(model(**tables), "n,r", "crews")
    assert [Reader(sheet, VALUES | {"n": 3, "r": r}).holds("crews") for r in (0, 1)] == [False, True]


TO_M = "overhaul", "k > m", "(k + 1)*b", "k = m"
BY_THRESHOLD = ("failure", "k < m", "a", "k = k + 1"), ("failure", "m <= k < n", "b", "k = k + 1")
PHASES = {"variables": TWO, "clocks": {"g": "erlang(2, 3)"}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "measure"),
    [
        (events(FAILURE, REPAIR, TO_M, ("shock", "k < n", "b", "k = n"), sizes={"n": 4, "m": 2}), "mtsf"),
        (
            events(
                ("failure", "k < n", "min(k + 1, 3)*a", "k = k + 1"),
                ("repair", "k > 0 and z == 1", "g", "k = k - 1"),
                ("arrival", "z == 0 and k > 0", "mu", "z = 1"),
                ("overhaul", "k > m and z == 1", "b/(k + 1)", "k = m, z = 0"),
                sizes={"n": 4, "m": 2},
                **PHASES,
            ),
            "availability",
        ),
        (
            events(
                FAILURE,
                ("repair", "k > 0 and z == 1", "mu", "k = k - 1"),
                ("commissioning", "z == 0", "g", "z = 1"),
                ("call", "z == 1 and k > 0", "b", "z = 0"),
                **PHASES,
            ),
            "mtsf",
        ),
        (
            events(
                ("failure", "k < n", "a", "k = k + 1"),
                ("repair", "k > 0 and z == 0", "mu", "k = k - 1"),
                ("leave", "z == 0", "b", "z = 1"),
                ("return", "z == 1", "g", "z = 0"),
                ("burst", "k < n and z == 1", "b/(k + 1)", "k = min(k + 2, n), z = 0"),
                **PHASES,
            ),
            "availability",
        ),
        (events(FAILURE, UNDER_G, ("shock", "k == 0", "b", "k = n"), clocks=PHASES["clocks"]), "mtsf"),
        (events(FAILURE, UNDER_G, variables={"k": 1}, clocks=PHASES["clocks"]), "mtsf"),
        (events(*BY_THRESHOLD, REPAIR, sizes={"n": 4, "m": 2}), "mtsf"),
        (
            events(FAILURE, ("overhaul", "k > m", "g", "k = m"), sizes={"n": 4, "m": 2}, clocks=PHASES["clocks"]),
            "availability",
        ),
        (
            events(FAILURE, ("repair", "k > m", "g", "k = k - 1"), sizes={"n": 4, "m": 2}, clocks=PHASES["clocks"]),
            "availability",
        ),
        (
            events(
                FAILURE, UNDER_G, variables={"k": 2}, clocks=PHASES["clocks"], measures={"back": "mean_time_to(k == 0)"}
            ),
            "back",
        ),
        (
            events(
                FAILURE,
                ("commissioning", "k < m", "g", "k = m"),
                ("overhaul", "k > m", "b", "k = m"),
                sizes={"n": 4, "m": 2},
                clocks=PHASES["clocks"],
            ),
            "availability",
        ),
    ],
    ids=[
        "a jump to a middle level",
        "that jump under a clock",
        "a start that never recurs",
        "a rate over the level",
        "a shock at level 0 only",
        "a start with one unit failed",
        "a threshold that may be past the top",
        "levels that never recur",
        "a repair that stops at a threshold",
        "a passage downward under a clock",
        "a clock that runs only before the levels that recur",
    ],
)
def test_against_the_chain_around_a_threshold(tables, measure):
    sheet = sheet_of(model(**tables), ",".join(tables["sizes"]), measure)
    laws = dict.fromkeys(tables.get("clocks", ()), (2, 3))
    for n, m in ((9, 4), (9, 8)):
        sizes = {name: x for name, x in {"n": n, "m": m}.items() if name in tables["sizes"]}
        reader = Reader(sheet, VALUES | sizes, {name: Erlang(*law) for name, law in laws.items()})
        assert reader.holds(measure)
        assert reader[measure] == close(Events(tables, sizes, laws).measure(measure))


def under_g(rate, **keys):
    return events(("failure", "k < n", rate, "k = k + 1"), UNDER_G, clocks={"g": "erlang(2, 3)"}, **keys)


@pytest.mark.slow
def test_a_divided_difference_states_that_its_rates_are_distinct():
    tables = under_g("(n - k)*(a + k*b)", parameters={"a": 0.25, "b": 0.1})
    sheet = sheet_of(model(**tables), "n", "availability", "unavailability")
    reader = Reader(sheet, {"a": 0.25, "b": 0.1, "n": 9}, {"g": Erlang(2, 3)})
    assert reader.holds("availability")
    assert reader["availability"] == close(Events(tables, {"n": 9}, {"g": (2, 3)}).measure("availability"))
    # Levels 1 and 5 are both left at the rate 32.
    assert not any(Reader(sheet, {"a": 3, "b": 1, "n": 9}).holds(x) for x in sheet["measures"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "conditions"), [("a + (n - k - 1)*b", []), ("a/(k + 1)", []), ("a*mu^k", ["mu != 1"])]
)
def test_monotone_rates_need_no_product_in_their_conditions(rate, conditions):
    sheet = sheet_of(model(**under_g(rate)), "n", "availability")
    assert sheet["conditions"]["availability"] == ["n >= 1", *conditions]


def test_rates_that_tie_only_at_large_sizes_are_refused():
    with pytest.raises(derive.DeriveError, match="'failure' has the same rate at two levels that are not neighbours"):
        sheet_of(model(**under_g("(n - k)*(k + 8)*a")), "n", "availability")


@pytest.mark.slow
@pytest.mark.parametrize("first_rate", ["n*a", "b"])
def test_the_mtsf_of_machine_repair_needs_no_divided_differences(first_rate):
    tables = under_g(f"(k == 0)*{first_rate} + (k > 0)*(n - k)*a")
    sheet = sheet_of(model(**tables), "n", "mtsf")
    assert not any("," in name for name in sheet["parts"])
    for n in (2, 11):
        expected = Events(tables, {"n": n}, {"g": (2, 3)}).measure("mtsf")
        assert Reader(sheet, VALUES | {"n": n}, {"g": Erlang(2, 3)})["mtsf"] == close(expected)


@pytest.mark.slow
def test_the_mtsf_of_six_machines_has_only_binomial_coefficients(run):
    status, output, _ = run("show", FOLDER / "machines.toml", "mtsf", "--json")
    sheet = json.loads(output)
    formulas = " ".join([*sheet["parts"].values(), sheet["measures"]["mtsf"]])
    assert status == 0 and max(map(int, re.findall(r"\b\d+", formulas))) == math.comb(6, 3)
    expected = Events(under_g("(n - k)*a"), {"n": 6}, {"g": (3, 1)}).measure("mtsf")
    assert Reader(sheet, {"lambda": 0.3}, G)["mtsf"] == close(expected)


@pytest.mark.slow
def test_units_in_parallel_with_a_crew_each_need_no_sum():
    pump = {"count": "n", "needed": 1, "standby": "hot", "fails": "a", "repair": "mu"}
    sheet = sheet_of(units({"n": 3}, {"crews": "each"}, pump=pump), "n", "availability")
    assert "sum" not in json.dumps([sheet["parts"], sheet["measures"]])
    assert Reader(sheet, VALUES | {"n": 9})["availability"] == close(1 - (0.3 / 1.8) ** 9)


@pytest.mark.slow
def test_a_repairer_may_wait_until_all_units_have_failed():
    tables = events(
        ("failure", "k < n", "(n - k)*a", "k = k + 1, z = max(z, k + 1 >= N)"),
        ("repair", "z == 1 and k > 0", "mu", "k = k - 1, z = k > 1"),
        sizes={"n": 5, "N": 2},
        variables=TWO,
    )
    reader = Reader(sheet_of(model(**tables), "n,N", "availability"), VALUES | {"n": 9, "N": 9})
    assert reader.holds("availability")
    assert reader["availability"] == close(Events(tables, {"n": 9, "N": 9}, {}).measure("availability"))


@pytest.mark.slow
@pytest.mark.parametrize("for_code", [False, True])
def test_equal_values_in_the_file_do_not_widen_the_sizes(for_code):
    def conditions(b):
        rate = "(k < m)*a + (k >= m)*b"
        solution = solution_of(model(**under_g(rate, sizes={"n": 4, "m": 2}, parameters={"a": 0.2, "b": b})))
        sheet = derived(solution, Request(["n", "m"], ["mtsf"], "particular", for_code)).sheet
        return sheet.validity_conditions[sympy.Symbol("mtsf")][0]

    assert conditions(0.2) == conditions(0.7)


WEAR = "wear", "k < n", "a", "k = k + 1"
WITH_M = {"sizes": {"n": 5, "m": 2}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "by_hand"),
    [
        (events(WEAR, ("repair", "k == n", "mu", "k = m"), **WITH_M), "(n - m)*mu/((n - m)*mu + a)"),
        (
            events(
                ("wear", "k > 0", "a", "k = k - 1"),
                ("repair", "k == 0", "mu", "k = m"),
                variables={"k": "n"},
                failed="k == 0",
                **WITH_M,
            ),
            "m*mu/(m*mu + a)",
        ),
        (
            events(WEAR, ("repair", "k == n", "b*mu", "k = m"), ("renewal", "k == n", "(1 - b)*mu", "k = 0"), **WITH_M),
            "(n - b*m)/(n - b*m + a/mu)",
        ),
    ],
    ids=["to a level", "counting down", "or a renewal"],
)
def test_an_imperfect_repair_needs_no_sum(tables, by_hand):
    sheet = sheet_of(model(**tables), "n,m", "availability")
    assert not re.search(r"sum|\(k", json.dumps([sheet["parts"], sheet["measures"]]))
    values = VALUES | {"n": 11, "m": 4}
    assert Reader(sheet, values)["availability"] == close(sympy.sympify(by_hand).subs(values))


OVERHAULED = events(WEAR, ("overhaul", "k >= r", "g", "k = m"), sizes={"n": 6, "m": 1, "r": 3}, clocks=PHASES["clocks"])


@pytest.mark.slow
def test_an_overhaul_is_taken_to_end_below_its_threshold():
    sheet = sheet_of(model(**OVERHAULED), "n,m,r", "mtsf", "availability")
    sizes = {"n": 12, "m": 3, "r": 8}
    reader, chain = Reader(sheet, VALUES | sizes, {"g": Erlang(2, 3)}), Events(OVERHAULED, sizes, {"g": (2, 3)})
    for measure in ("mtsf", "availability"):
        assert reader.holds(measure)
        assert reader[measure] == close(chain.measure(measure))


@pytest.mark.slow
def test_a_formula_that_is_not_for_the_files_own_sizes_warns():
    with pytest.warns(derive.DeriveWarning, match="availability are not for the model's own sizes, n = 6, m = 1"):
        sheet = sheet_of(model(**OVERHAULED), "n,m", "availability")
    assert not Reader(sheet, VALUES | {"n": 6, "m": 1}).holds("availability")


@pytest.mark.slow
def test_no_condition_is_repeated_and_none_is_where_the_trials_ended():
    tables = under_g("(k < m)*a + (k >= m)*b", parameters={"a": 0.3, "b": 0.3}, **WITH_M)
    assert sum("!=" in x for x in sheet_of(model(**tables), "n,m", "mtsf")["conditions"]["mtsf"]) == 1
    wear = "wear", "k < n", "(k + 1)*a", "k = k + 1"
    tables = events(wear, ("repair", "k == n", "mu", "k = m"), measures={"low": "time(k < m)"}, **WITH_M)
    assert sheet_of(model(**tables), "n,m")["conditions"]["low"] == ["n >= 1", "m >= 0", "n >= m"]


@pytest.mark.slow
def test_counting_down_from_a_start_with_failed_units_gives_binomial_sums():
    rules = ("failure", "k > 0", "k*a", "k = k - 1"), ("repair", "k < n", "g", "k = k + 1")
    tables = events(*rules, variables={"k": "n - m"}, failed="k == 0", clocks=PHASES["clocks"], **WITH_M)
    sheet = sheet_of(model(**tables), "n,m", "mtsf")
    assert "binomial" in json.dumps([sheet["parts"], sheet["measures"]])
    sizes = {"n": 10, "m": 4}
    found = Reader(sheet, VALUES | sizes, {"g": Erlang(2, 3)})["mtsf"]
    assert found == close(Events(tables, sizes, {"g": (2, 3)}).measure("mtsf"))
