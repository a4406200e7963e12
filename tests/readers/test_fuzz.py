"""Any input gives a result or a DeriveError. Results are counted, so that refusing everything does not pass."""

import contextlib
from fractions import Fraction

import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st

import derive
from derive.readers.expressions.law_calls import parse_law
from derive.readers.expressions.parser import parse
from derive.readers.expressions.scope import Role, Scope
from derive.readers.grids import grid_values
from tests.soak import how_many
from tests.support import load, path_of
from tests.typed import repacked, unit, workbook, written

pytestmark = pytest.mark.filterwarnings("ignore::derive.DeriveWarning")
cases = settings(max_examples=how_many(200))

SCOPE = Scope(
    {name: sympy.Symbol(name) for name in ("x", "y", "lambda", "mu", "e", "d", "gamma", "t", "mtsf", "f")},
    clocks=frozenset("g"),
    forbidden={"g": "is a clock"},
    roles={"mtsf": Role.BUILT_IN_MEASURE, "g": Role.CLOCK, "f": Role.VARYING},
)
PIECES = [
    *"()+-*/^.,=[]{}²⁻√λμ0123456789 xyedft·×−′'_%;:\\\u0304٣",
    *("exp(", "log(", "sqrt(", "**", "99", "10", "1e300", "1e-300", "0.99999", "^1000", "0.123456789", "mtsf", "gamma"),
    *("g", "Ḡ", "g.lst(", "g.mean", "(t)", "dt", "weibull(", "mixture(", "density(", "normal"),
]
TEXTS = st.text() | st.lists(st.sampled_from(PIECES), max_size=25).map("".join)
NUMBERS = ("0", "1", "2", "12", "1000", "0.5", "0.99999", "0.123456789", "1e-300", "1e300")
FORMS = (
    "({})+({})",
    "({})-({})",
    "({})*({})",
    "({})/({})",
    "({})^({})",
    "{}^{}",
    "{}({})",
    "exp({}*log({}))",
    "√({})-{}",
)
FORMULAS = st.recursive(
    st.sampled_from([*NUMBERS, "x", "λ"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=8,
)


@pytest.mark.slow
@pytest.mark.compares(30)
@cases
@given(TEXTS | FORMULAS)
@example("exp(12 + 999*log(0.99999/1e300))")
@example("(-1e-300^1000)^(x/24) + (1e-300^999)^1e-150")
@example("(0.5^1000)^1000 + 999")
def test_any_text_is_an_expression_that_prints_or_an_error(compared, text):
    with contextlib.suppress(derive.DeriveError):
        assert "zoo" not in str(parse(text, SCOPE))
        compared.append(text)


LITERALS = st.from_regex(r"([1-9][0-9]{0,3}(\.[0-9]{0,4})?|0?\.[0-9]{0,3}[1-9])([eE][-+]?[0-9]{1,2})?", fullmatch=True)


@pytest.mark.slow
@cases
@given(LITERALS, LITERALS, LITERALS, st.sampled_from([",", ", "]))
@pytest.mark.filterwarnings("error::derive.DeriveWarning")
def test_ordinary_numbers_raise_no_doubt(first, second, third, comma):
    a, b, c = map(Fraction, (first, second, third))
    assert parse(f"{first}*({second} - {third})/{second}+{third}", SCOPE) == a * (b - c) / b + c
    assert parse_law(f"weibull({first}{comma}{second})", SCOPE).arguments == (a, b)
    assert grid_values(comma.join((first, second, third))) == [float(a), float(b), float(c)]


LAWS = st.builds(
    str.format, st.sampled_from(["fixed({})", "weibull({}, {})", "stages(fixed({}), {})"]), FORMULAS, FORMULAS | TEXTS
)


@pytest.mark.slow
@pytest.mark.compares(20)
@cases
@given(TEXTS | LAWS)
def test_any_text_is_a_law_or_an_error(compared, text):
    with contextlib.suppress(derive.DeriveError):
        assert parse_law(text, SCOPE).name in text.lower().replace("deterministic", "fixed")
        compared.append(text)


@pytest.mark.slow
@pytest.mark.compares(10)
@cases
@given(TEXTS | st.text("0125,;:. -e", max_size=12) | st.lists(LITERALS, max_size=3).map(":".join))
def test_any_text_is_a_grid_or_an_error(compared, text):
    with contextlib.suppress(derive.DeriveError):
        assert 0 < len(grid_values(text, 100)) <= 100
        compared.append(text)


FRAGMENTS = (
    st.text(max_size=5)
    | st.sampled_from(
        [*"\"'[]{}\n=0-stw.(\\", "g1", "[]", "{}", "1979-05-27", "true", "->", "/0", "[[x]]", '"""', "\\nu"]
    )
    | (TEXTS | FORMULAS).map('"{}"'.format)
)
EDITS = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 12), FRAGMENTS), min_size=1, max_size=3)
ENCODINGS = st.sampled_from(["utf-8", "utf-8", "utf-8", "utf-16", "cp1252", "gbk", "cp932"])


def damaged(text, edits, opening="", closing=""):
    """Replace some stretches of text or, given their marks, some whole values."""
    for place, length, new in edits:
        start = place * len(text) // 1000
        if opening and (found := text.find(opening, start)) >= 0:
            start = found + len(opening)
            length = max(0, text.find(closing, start) - start)
        text = text[:start] + new + text[start + length :]
    return text


@pytest.mark.slow
@pytest.mark.compares(10)
@cases
@given(
    st.sampled_from(["series_standby", "series_standby_kernel", "correlated_rest", "age_replacement"]),
    EDITS,
    st.sampled_from(["", "= "]),
    ENCODINGS,
)
def test_any_damage_to_a_file_gives_a_model_or_an_error(tmp_path_factory, compared, name, edits, opening, encoding):
    content = damaged(path_of(name).read_text(encoding="utf-8"), edits, opening, "\n").encode(encoding, "replace")
    with contextlib.suppress(derive.DeriveError):
        assert "availability" in derive.solve(derive.load(written(tmp_path_factory.getbasetemp(), content)))()
        compared.append(content)


@pytest.mark.slow
@pytest.mark.compares(70)
@cases
@given(st.sampled_from(["rate", "failure"]), FORMULAS)
def test_any_formula_in_a_file_gives_a_model_or_an_error(tmp_path_factory, compared, place, formula):
    content = unit(parameters="x = 0.5", **{place: f'"{formula}"' if place == "rate" else formula})
    with contextlib.suppress(derive.DeriveError):
        assert derive.load(written(tmp_path_factory.getbasetemp(), content)).states == {"U": "up", "F": "failed"}
        compared.append(content)


@cases
@given(st.binary() | st.text().map(lambda text: text.encode(errors="replace")))
@pytest.mark.slow
def test_arbitrary_bytes_are_refused(tmp_path_factory, content):
    with pytest.raises(derive.DeriveError):
        derive.load(written(tmp_path_factory.getbasetemp(), content))


@pytest.fixture
def check(tmp_path_factory, compared):
    built = load("rest_markov")

    def compare(content):
        with contextlib.suppress(derive.DeriveError):
            assert derive.check(built, written(tmp_path_factory.getbasetemp(), content, "table"))[0].comparisons
            compared.append(content)

    return compare


@pytest.mark.slow
@pytest.mark.compares(15)
@cases
@given(EDITS, st.sampled_from(["", ","]), ENCODINGS)
def test_any_damage_to_a_csv_file_gives_a_verdict_or_an_error(check, edits, opening, encoding):
    table = "Table 1\nlambda,mtsf,not_failed\n0.1,80.417,0.9877\n0.2,42.014,97.67%\n"
    check(damaged(table, edits, opening, "\n").encode(encoding, "replace"))


BOOK = workbook(["A1:B1"], A=[["Table 1"], ["lambda", "mtsf"], [0.1, (80.417, "0.000")], ["0,2", 42], [0.3, 29]])


@pytest.mark.slow
@pytest.mark.compares(10)
@cases
@given(
    st.sampled_from(["sheet1", "styles", "workbook", "Strings"]),
    EDITS,
    st.sampled_from([("", ""), ('="', '"'), ("<v>", "<")]),
)
def test_any_damage_to_a_workbook_gives_a_verdict_or_an_error(check, part, edits, marks):
    def change(name, data):
        return damaged(data.decode(), edits, *marks).encode(errors="replace") if part in name else data

    check(repacked(BOOK, change))


@pytest.mark.slow
@pytest.mark.compares(100)
@cases
@given(st.floats() | st.integers(), st.text('0#?.,%E+-;"[]<>\\_* /@', max_size=12))
def test_any_number_format_gives_a_verdict_or_an_error(check, value, number_format):
    check(workbook(A=[["lambda", "mtsf"], [0.1, (value, number_format)]]))
