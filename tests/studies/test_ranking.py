"""Three or more designs, ranked in each range of a parameter."""

import pytest
import sympy

import derive
from tests.report.test_report import assert_clean
from tests.studies.test_comparison import FILES, by_hand, named
from tests.support import ROOT, close, json_of, model, pdflatex, text_of

THREE = [*FILES, ROOT / "tests" / "designs" / "single_unit.toml"]
COMPARE = "compare", *THREE, "--measure"


def break_even_cost(first, second):
    """Return the C1 at which two profits 100 A - C1 B are equal. One unit alone is up for mu/(lambda + mu)."""
    measures = by_hand() | {"single_unit": {"availability": 0.5 / 0.51, "busy": 0.01 / 0.51}}
    one, other = measures[first], measures[second]
    return 100 * (one["availability"] - other["availability"]) / (one["busy"] - other["busy"])


PAIRS = [["cold", "warm"], ["warm", "single_unit"], ["cold", "single_unit"]]
COSTS = [break_even_cost(*pair) for pair in PAIRS]


def test_the_ranges_of_a_cost_as_json_and_csv(run, tmp_path):
    found = json_of(run, *COMPARE, "profit", "--for", "C1", "--between", 0, 1000, "-o", tmp_path / "ranks.csv")
    assert [(x["value"], x["designs"]) for x in found["break_even"]] == list(zip(map(close, COSTS), PAIRS, strict=True))
    assert all(len(x["formulas"]) == 2 for x in found["break_even"])
    assert [x["from"] for x in found["ranges"]] == close([0, *COSTS])
    assert [x["to"] for x in found["ranges"]] == close([*COSTS, 1000])
    assert found["ranges"][2]["order"] == [["cold"], ["single_unit"], ["warm"]]
    header, *rows = (tmp_path / "ranks.csv").read_text().splitlines()
    assert header == "C1_from,C1_to,cold,warm,single_unit"
    assert [row[-5:] for row in rows] == ["2,1,3", "1,2,3", "1,3,2", "2,3,1"]


def test_the_terminal_names_each_pair(run):
    _, output, _ = run(*COMPARE, "profit", "--for", "C1", "--between", 0, 1000)
    assert "cold and single_unit break even at\nC1 = 750\n" in output
    assert output.endswith("750      1000     single_unit, cold, warm\n")


def test_a_pair_that_lacks_the_parameter_and_a_measure_that_should_be_low():
    found = derive.compare(list(map(derive.load, THREE)), "unavailability", parameter="p")
    ((value, pair, formula),) = found.ranking.points
    lam, mu, alpha = sympy.symbols("lambda mu alpha")
    assert (value, pair) == (close(0.51 / 0.514), ("cold", "warm"))
    assert sympy.cancel(formula.expressions[0] - (lam + mu) / (lam + mu + alpha)) == 0
    assert [x.ranks for x in found.ranking.ranges] == [
        {"warm": 1, "cold": 2, "single_unit": 3},
        {"cold": 1, "warm": 2, "single_unit": 3},
    ]
    assert (found.break_even, found.leads) == (None, [(0, close(value), "warm"), (close(value), 1, "cold")])


def test_designs_with_a_common_limit_keep_their_order():
    """As lambda grows, each unavailability comes within rounding of the others."""
    ranking = derive.compare(list(map(derive.load, THREE)), "unavailability", parameter="lambda").ranking
    assert (ranking.points, [x.order for x in ranking.ranges]) == ([], [(("warm",), ("cold",), ("single_unit",))])


def test_parallel_lines_keep_their_order_at_both_ends_of_the_search():
    designs = [named("a", "x"), named("b", "x + 0.01"), named("c", "x + 0.02")]
    assert [x.order for x in derive.compare(designs, "f", parameter="x").ranking.ranges] == [(("c",), ("b",), ("a",))]


@pytest.mark.parametrize(
    ("formulas", "between", "ranges"),
    [
        pytest.param(("x", "x + 1", "x + 2"), (0, 5), {5: "c b a"}, id="never cross"),
        pytest.param(("x", "x", "x"), (0, 5), {5: "abc"}, id="all coincide"),
        pytest.param(("x", "2", "(x + 1)^2 - x^2 - x - 1"), (0.1, 5), {2: "b ac", 5: "ac b"}, id="two coincide"),
        pytest.param(("x^2", "2", "x^4/2"), (0.1, 5), {2**0.5: "b a c", 5: "c a b"}, id="at one point"),
        pytest.param(("1 + x", "1 + x/3", "1 - 7*x"), (-1, 2), {0: "c b a", 2: "a b c"}, id="at 0"),
        pytest.param(("x", "1", "1.00001"), (0, 5), {1: "c b a", 1.00001: "c a b", 5: "a c b"}, id="close together"),
        pytest.param(("1 + (x - 2)^2", "1", "0.5"), (0.1, 7), {7: "a b c"}, id="touch"),
        pytest.param(("x - 2 + sqrt((x - 3)^2)", "1", "5"), (0.1, 7), {3: "c ab", 5: "c a b", 7: "a c b"}, id="part"),
        pytest.param(("1 + x + sqrt(x^2)", "1", "0.5"), (-1, 2), {0: "ab c", 2: "a b c"}, id="part at 0"),
        pytest.param(("1/(x - 3)", "1", "2"), (0.1, 7), {3: "c b a", 3.5: "a c b", 4: "c a b", 7: "c b a"}, id="pole"),
        pytest.param(
            ("x", "1", "2", "4 - x"), (0, 5), {1: "d c b a", 2: "d c a b", 3: "a c d b", 5: "a c b d"}, id="4"
        ),
    ],
)
def test_the_order_in_each_range(formulas, between, ranges):
    designs = [named(name, formula) for name, formula in zip("abcd", formulas, strict=False)]
    found = derive.compare(designs, "f", parameter="x", between=between).ranking.ranges
    assert [" ".join(map("".join, x.order)) for x in found] == list(ranges.values())
    assert [x.high for x in found] == pytest.approx(list(ranges), abs=1e-7)
    assert [x.low for x in found] == [between[0], *(x.high for x in found[:-1])]


def test_tied_designs_share_a_rank_and_have_no_leader():
    found = derive.compare([named("a", "x"), named("b", "2"), named("c", "x")], "f", parameter="x", between=(0, 5))
    assert found.ranking.ranges[1].ranks == {"a": 1, "c": 1, "b": 3}
    assert found.leads == [(0, close(2), "b"), (close(2), 5, None)]


def test_only_values_that_every_design_allows_are_ranked():
    def unit(name, rate):
        states = {"U": "up", "F": "failed"}
        return model(name=name, parameters={"x": 0.5}, states=states, transitions={"U -> F": rate, "F -> U": "1"})

    found = derive.compare([unit("a", "x"), unit("b", "2*x"), unit("c", "1 - x")], "availability", parameter="x")
    assert [x.high for x in found.ranking.ranges] == close([1 / 3, 1 / 2, 1])


def titled(name, title, formula):
    keys = {"states": {"a": "up"}, "transitions": {"a -> a": "1"}, "measures": {"f": formula}}
    return model(name=name, title=title, parameters={"x": 1}, **keys)


def test_short_titles_and_names_in_words_are_the_labels(tmp_path):
    designs = [titled("a_1", "50% & more", "x"), titled("no_spare", "", "2"), titled("c", "2-out-of-3", "4 - x/2")]
    for suffix in ("tex", "svg"):
        derive.compare(designs, "f", parameter="x", between=(0, 5), output=tmp_path / f"x.{suffix}")
    assert r"Range & 50\% \& more & no spare & 2-out-of-3 \\" in (tmp_path / "x.tex").read_text()


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
@pytest.mark.slow
def test_the_section_numbers_designs_with_long_titles(run, tmp_path):
    assert run(*COMPARE, "profit", "--for", "C1", "--style", "ieee", "-o", tmp_path / "ranks.tex")[0] == 0
    latex = (tmp_path / "ranks.tex").read_text()
    assert r"$233.645 < C_{1} < 750$ & 1 & 3 & 2 \\" in latex
    assert ("``" in latex, r"A_{\textrm{III}}" in latex) == (False, True)
    (tmp_path / "report.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage[margin=1.5cm]{geometry}\usepackage{amsmath,booktabs,pgfplots}"
        r"\begin{document}\input{ranks}\end{document}"
    )
    assert_clean(pdflatex(tmp_path))
    text = " ".join(text_of(tmp_path / "report.pdf").split())
    assert "Model II (Warm standby) and Model III (single unit)" in text
    assert "break-even point of Model II and Model III" in text
