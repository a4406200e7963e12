"""The check of published formulas for any size. The right formulas were derived by hand."""

import json

import pytest

import derive
from derive.errors import ModelError
from derive.readers.toml.editing import toml_lines
from derive.studies.trial_sizes import trial_sizes
from tests.support import model, pdflatex


def units(sizes, measures=None, system=None, **group):
    keys = {
        "sizes": sizes,
        "parameters": {"lambda": 0.1},
        "clocks": {"g": "erlang(3, 1)"},
        "units": {"unit": {"count": "n", "needed": 1, "standby": "hot", "fails": "lambda", "repair": "g"} | group},
        "measures": measures or {},
    }
    return keys | ({"system": system} if system else {})


def events(*rules):
    return [{"when": when, "on": on, "then": then} for when, on, then in rules]


MACHINES = units({"n": 6}, {"idle": "time(busy == 0)", "broken": "average(unit.failed)"})
COLD = units({"n": 4}, standby="cold")
VOTING = units({"n": 5, "r": 3}, system={"crews": "each", "stops": False}, needed="r")
SPARES = {
    "sizes": {"M": 4, "S": 3, "R": 2},
    "parameters": {"lambda": 0.05, "alpha": 0.01, "mu": 0.4},
    "variables": {"k": 0},
    "status": {"failed": "k > S"},
    "events": events(("k <= S", "M*lambda + (S - k)*alpha", "k = k + 1"), ("k > 0", "min(k, R)*mu", "k = k - 1")),
    "measures": {"broken": "average(k)"},
}
WEAR = {
    "sizes": {"n": 5},
    "parameters": {"d": 0.1, "m": 0.03},
    "clocks": {"g": "erlang(3, 1)"},
    "variables": {"k": 0},
    "status": {"failed": "k == n"},
    "events": events(("k < n", "d", "k = k + 1"), ("0 < k < n", "m", "k = 0"), ("k == n", "g", "k = 0")),
}
VACATION = {
    "sizes": {"n": 4},
    "parameters": {"lambda": 0.1, "mu": 0.7, "theta": 0.5},
    "variables": {"k": 0, "away": 1},
    "status": {"failed": "k == n"},
    "events": events(
        ("k < n", "(n - k)*lambda", "k = k + 1"),
        ("away == 1 and k > 0", "theta", "away = 0"),
        ("away == 0", "mu", "k = k - 1, away = (k == 1)"),
    ),
}
# A unit that passes through n stages has the MTSF n/d.
STAGES = {
    "sizes": {"n": 3},
    "parameters": {"d": 0.5},
    "variables": {"k": 0},
    "status": {"failed": "k == n"},
    "events": events(("k < n", "d", "k = k + 1")),
}
# So has a listed diagram with one slow step.
LISTED = {
    "sizes": {"n": 3},
    "parameters": {"d": 0.5},
    "states": {"a": "up", "b": "failed"},
    "transitions": {"a -> b": "d/n"},
}

OF_SPARES = {
    "a(k)": "M*lambda + (S - k)*alpha",
    "x(k)": "product(a(i - 1)/(Min(i, R)*mu), i, 1, k)",
    "X(k)": "sum(x(i), i, 0, k)",
}
OF_MACHINES = {"h(j)": "product(1/g.lst(i*lambda) - 1, i, 1, j)", "B": "sum(binomial(n - 1, j)*h(j), j, 0, n - 1)"}
OF_COLD = {
    "a(k)": "(-lambda)^k*g.lst(lambda, k)/factorial(k)",
    "Y(0)": "1",
    "Y(k)": "(Y(k - 1) - sum(a(i)*Y(k - i), i, 1, k - 1))/a(0)",
}
OF_WEAR = {"x": "(d/(d + m))^(n - 1)"}
OF_VACATION = {
    "v(k)": "product((n - i + 1)*lambda/((n - i)*lambda + theta), i, 1, k)",
    "w(0)": "0",
    "w(k)": "(n - k + 1)*lambda*(v(k - 1) + w(k - 1))/mu",
}
COLD_AVAILABILITY = "1/(lambda*g.mean + 1/Y(n - 1))"


def with_entry(system, formula, measure="mtsf", **fields):
    return system | {"published": [{"where": "Equation 1", "measure": measure, "formula": formula, **fields}]}


def verdict_on(*arguments, **fields):
    (verdict,) = derive.check(model(**with_entry(*arguments, **fields)))
    return verdict


def sizes_where(verdict, agrees):
    return [tuple(sizes.values()) for sizes in verdict.sizes_where(agrees)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "measure", "formula", "parts"),
    [
        (SPARES, "mtsf", "sum(X(k)/(a(k)*x(k)), k, 0, S)", OF_SPARES),
        (SPARES, "availability", "X(S)/X(S + 1)", OF_SPARES),
        (SPARES, "broken", "sum(k*x(k), k, 1, S + 1)/X(S + 1)", OF_SPARES),
        (MACHINES, "idle", "1/(1 + n*lambda*g.mean*B)", OF_MACHINES),
        (MACHINES, "broken", "n*(1 - B*idle)", OF_MACHINES),
        (COLD, "availability", COLD_AVAILABILITY, OF_COLD),
        (WEAR, "mtsf", "(1/d + (1 - x)/m)/x", OF_WEAR),
        (WEAR, "availability", "mtsf/(mtsf + g.mean)", OF_WEAR),
        (VOTING, "availability", "sum(binomial(n, j)*x^j, j, 0, n - r)/(1 + x)^n", {"x": "lambda*g.mean"}),
        (VACATION, "unavailability", "(v(n) + w(n))/sum(v(k) + w(k), k, 0, n)", OF_VACATION),
    ],
)
def test_results_by_hand_agree(system, measure, formula, parts):
    assert verdict_on(system, formula, measure, parts=parts).agrees


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "measure", "formula", "parts"),
    [
        (VOTING, "availability", "sum(binomial(n, j)*x^j, j, 0, r - 1)/(1 + x)^n", {"x": "lambda*g.mean"}),
        (SPARES, "availability", "X(S)/X(M)", OF_SPARES),
        (SPARES, "availability", "X(S)/X(S + 1)", OF_SPARES | {"a(k)": "M*lambda + (Max(S, R) - k)*alpha"}),
        (WEAR, "mtsf", "(1/d + (1 - x)/m)/x", {"x": "(d/(d + m))^(2*n - 6)"}),
    ],
)
def test_a_misprint_that_is_right_at_the_files_sizes_is_caught(system, measure, formula, parts):
    verdict = verdict_on(system, formula, measure, parts=parts)
    assert not verdict.agrees
    assert tuple(system["sizes"].values()) in sizes_where(verdict, agrees=True)


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("[n]/d + sum(1/(i - 1), i, 1, 0) + product(0, i, n + 1, n) - 1", {}),
        ("sum([i < n]*(n - i)/(n - i), i, 0, n)/d", {}),
        ("sum([i <= n]*[i > 0], i, -2, 9)/d + [n == 9] + [0 >= n]/(n - n^2)", {}),
        ("sum([0 < i <= n], i, 0, 9)/d + sum([i != n]/(i - n), i, n - 1, n + 1)", {}),
        ("min(n, 9)*max(1, 1/n)*Max(d, d/2)/d^2", {}),
        ("factorial(n)/factorial(n - 1)/d + binomial(n, n + 1) + binomial(n, -1)", {}),
        ("sum(sum(2, j, 1, i), i, 1, n)/((n + 1)*d)", {}),
        ("T(0)", {"T(k)": "1/d + T(k + 1)", "T(n)": "0"}),
        ("a(n, 0)", {"a(i, j)": "a(i, j + 1) + 1/d", "a(i, i)": "0"}),
        ("a(n, n + 1)/d", {"a(i, j)": "0", "a(i, i + 1)": "i"}),
        ("ρ₁", {"rho1": "n/d", "unused(k)": "unused(k + 1)"}),
    ],
)
def test_the_notation(formula, parts):
    verdict = verdict_on(STAGES, formula, parts=parts)
    assert sizes_where(verdict, agrees=True) == [(1,), (2,), (3,), (4,), (5,)]


def test_a_moment_of_any_order_and_a_clock_like_another():
    clocks = {"g": "fixed(2)", "h": {"like": "g"}}
    system = STAGES | {"clocks": clocks, "events": events(("k < n", "h", "k = k + 1"))}
    assert verdict_on(system, "sum(x(1), i, 1, n)", parts={"x(k)": "h.moment(k)"}).agrees


def test_a_formula_in_time():
    parts = {"p(k)": "exp(-d*t)*(d*t)^k/factorial(k)"}
    assert verdict_on(STAGES, "sum(p(k), k, 0, n - 1)", "reliability", parts=parts).agrees


def test_the_users_own_names_keep_their_meaning():
    system = LISTED | {"parameters": {"d": 0.5, "sum": 2}}
    with pytest.warns(derive.DeriveWarning, match="is read as a product"):
        assert verdict_on(system, "sum(n + n)/(2*d*sum)").agrees


def test_when_and_set_narrow_the_claim():
    formula = "(n^2 - n)/((n - 1)*d)"
    assert sizes_where(verdict_on(STAGES, formula), agrees=False) == [(1,)]
    assert sizes_where(verdict_on(STAGES, formula, when="n >= 20"), agrees=True) == [(n,) for n in range(20, 25)]
    assert not verdict_on(STAGES, "3/d", when="n >= 3").agrees
    fixed = verdict_on(STAGES, "(2*n - 7)/d", set={"n": 7})
    assert fixed.agrees
    assert len(fixed.comparisons) == 1


def test_an_entry_without_a_size_is_compared_at_the_files_own():
    (comparison,) = verdict_on(STAGES, "3/d").comparisons
    assert comparison.agrees
    assert not comparison.sizes


@pytest.mark.parametrize("system", [STAGES, LISTED])
def test_a_size_may_enter_through_a_definition_or_another_size(system):
    system = system | {"sizes": {"n": 3, "last": "n - 1"}, "definitions": {"c": "last + 1"}}
    verdict = verdict_on(system, "sum(1/d, i, 1, c) + [last == 1]", when="last < 3")
    assert (sizes_where(verdict, agrees=True), sizes_where(verdict, agrees=False)) == ([(1,), (3,)], [(2,)])


def test_a_size_of_0_counts_where_the_system_makes_sense():
    system = STAGES | {"status": {"failed": "k > n"}, "events": events(("k <= n", "d", "k = k + 1"))}
    assert sizes_where(verdict_on(system, "Max(n + 1, 2)/d"), agrees=False) == [(0,)]


def test_a_large_size_in_the_file_is_never_written_out():
    verdict = verdict_on(LISTED | {"sizes": {"n": 10**6}}, "x(n)", parts={"x(0)": "0", "x(k)": "x(k - 1) + 1/d"})
    assert sizes_where(verdict, agrees=True) == [(1,), (2,), (3,), (4,), (5,)]


def test_sizes_with_too_many_terms_are_passed_over_with_a_warning():
    with pytest.warns(derive.DeriveWarning, match="not compared with n = 3: .* 5,000 terms"):
        verdict = verdict_on(LISTED, "n/d + sum(0, i, 1, 100^(n - 1))")
    assert sizes_where(verdict, agrees=True) == [(1,), (2,)]


def test_several_sizes_are_tried_in_every_order():
    chosen = trial_sizes((50, 7), is_claimed=lambda _: True, is_valid=lambda sizes: min(sizes) > 0)
    assert chosen[0] == (1, 1)
    assert len(chosen) <= 8
    assert {(a > b) - (a < b) for a, b in chosen if min(a, b) > 1} == {-1, 0, 1}
    assert trial_sizes((900,), is_claimed=lambda _: True, is_valid=lambda sizes: sizes[0] >= 500) == [(900,)]


@pytest.mark.parametrize(
    ("formula", "fields", "message"),
    [
        ("sum(i, 1, n)", {}, r"write sum\(f, i, low, high\)"),
        ("sum(i, i, 1, i)", {}, "'i' is not declared"),
        ("sum(d, d, 1, n)", {}, "'d' has a meaning already"),
        ("binomial(n)", {}, r"write binomial\(n, k\)"),
        ("factorial(10^9)", {}, "from 0 to 1,000"),
        ("[n = 1]", {}, "compares with =="),
        ("n*mtsf", {}, "cannot use mtsf"),
        ("x", {"parts": {"x(k)": "k"}}, "'x' is a part: write x with 1 index"),
        ("x(1, 2)", {"parts": {"x(k)": "k"}}, "write x with 1 index"),
        ("n", {"parts": {"x(k)": "1", "x(i, j)": "1"}}, "the same number of indices"),
        ("n", {"parts": {"x(0)": "1", "x( 0 )": "2"}}, "given twice"),
        ("n", {"parts": {"x(k)": "j"}}, "'j' is not declared"),
        ("n", {"parts": {"d": "1"}}, "'d' has a meaning already"),
        ("n", {"parts": {"x + 1": "1"}}, "a part is a name"),
        ("n", {"parts": {"": "1"}}, "a part is a name"),
        ("n", {"parts": "x"}, "must be a table"),
        ("n", {"when": "d > 0"}, "'d' is no size"),
        ("n", {"when": "n + 2"}, "where a condition"),
    ],
)
def test_mistakes_in_the_text_are_found_on_reading(formula, fields, message):
    with pytest.raises(ModelError, match=message):
        model(**with_entry(LISTED, formula, **fields))


@pytest.mark.parametrize(
    ("formula", "fields", "message"),
    [
        ("x(n)", {"parts": {"x(k)": "x(k - 1) + 1"}}, r"with n = 1: x\(1\) leads .* may never end"),
        ("x(n)", {"parts": {"x(k)": "y", "y": "x(n)"}}, r"x\(1\) needs its own value"),
        ("x(n)", {"parts": {"x(1)": "1/d"}}, r"with n = 2: no case in 'parts' gives x\(2\)"),
        ("sum(1, i, 1, n/2)", {}, "a limit of the index i must be a whole number, but is 1/2"),
        ("sum(1, i, n, d)", {}, "depends on more than sizes and indices"),
        ("sum(1, i, n, 10^9)", {}, "limit of 5,000 terms"),
        ("factorial(10^9*n)", {}, "exceeds the limit of 1,000"),
        ("d^(10^9*n)", {}, "exponent exceeds the limit"),
        ("x(40 + n)", {"parts": {"x(0)": "d", "x(k)": "x(k - 1)/(1 + x(k - 1))"}}, "written out, it exceeds"),
        ("[d < n]", {}, "only sizes, indices and numbers"),
        ("n/d", {"when": "n < 0"}, "no sizes were found at which the model is valid and n < 0 holds"),
        ("n/d", {"when": "n > 2", "set": {"n": 2}}, "n > 2 does not hold"),
    ],
)
def test_a_formula_that_cannot_be_written_out_is_refused_by_the_check(formula, fields, message):
    built = model(**with_entry(LISTED, formula, **fields))
    with pytest.raises(derive.DeriveError, match=f"Equation 1: .*{message}"):
        derive.check(built)


def test_a_table_has_no_parts():
    with pytest.raises(ModelError, match="belongs to a formula"):
        model(**LISTED, published=[{"where": "Table 1", "columns": ["mtsf"], "rows": [["6"]], "when": "n > 1"}])


def test_the_command_names_the_sizes(run, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text("\n".join(toml_lines(with_entry(LISTED, "x/d", parts={"x": "Max(n, 2)"}, when="n < 4"))))
    status, output, _ = run("check", path)
    assert status == 1
    text = " ".join(output.split())
    assert "x = Max(n, 2) for n < 4 It differs at n = 1. It agrees at n = 2 and 3. At n=1, d=0.5 it gives 4," in text
    (verdict,) = json.loads(run("check", path, "--json")[1])
    found = [(x["sizes"], x["at"]["n"], x["agrees"]) for x in verdict["comparisons"]]
    assert found == [({"n": 1}, 1, False), ({"n": 2}, 2, True), ({"n": 3}, 3, True)]


def test_a_converted_model_has_the_formula_at_its_own_size(tmp_path):
    path = tmp_path / "m.toml"
    derive.convert(model(**with_entry(STAGES, "sum(x, i, 1, n)", parts={"x": "1/d"})), path)
    assert 'formula = "3/d"' in path.read_text()
    with pytest.warns(derive.DeriveWarning, match=r"an entry of \[\[published\]\]"):
        derive.convert(model(**with_entry(STAGES, "n/d", when="n > 3")), tmp_path / "other.toml")


@pytest.mark.slow
@pytest.mark.needs("pdflatex")
def test_the_report_prints_the_parts_and_the_sizes(tmp_path):
    parts = OF_COLD | {"rho_1": "Max(n, 3) - A", "A": "1"}
    keys = with_entry(COLD | {"sizes": {"n": 2}}, "1/(lambda*g.mean + 1/Y(rho_1))", "availability", parts=parts)
    keys["published"][0]["when"] = "n >= 2"
    report, *_ = derive.build(model(**keys), tmp_path, to="tex,html,docx")
    section = report.read_text().split("Comparison with published results")[1]
    assert r"formula for $n \geq 2$ is" in section
    assert r"\rho_{1}" in section
    # The availability has this letter.
    assert r"\hat{A} = 1" in section
    assert r"\sum_{i = 1}^{k - 1}" in section
    assert "It differs from ours at $n = 2$," in section
    assert "It agrees at $n = 3$, $4$, $5$ and $6$." in section
    assert "Overfull" not in pdflatex(report.parent)
