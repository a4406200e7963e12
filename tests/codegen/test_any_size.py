"""Code that takes the sizes as arguments is run in each language, against separate methods in high precision."""

import math
import re
import subprocess
from dataclasses import replace

import mpmath
import pytest

from derive.api.formula_text import sheet_code
from derive.api.model import solution_of
from derive.errors import NoClosedFormError
from derive.studies.any_size import for_code
from tests.any_size.oracle import Events
from tests.codegen import sized_sheets as sheets
from tests.codegen.sized_sheets import PARAMETERS, solution
from tests.codegen.test_code import AWKWARD, STRICT, objections_of_matlab, octave
from tests.soak import soak_unless
from tests.support import close, model


def function_in(code):
    namespace = {}
    exec(code, namespace)
    return namespace[re.search(r"def (\w+)", code)[1]]


def in_python(code, calls, folder):
    function = function_in(code)
    return [x for call in calls for x in function(*call).values()]


def listed(call):
    return ", ".join(map(repr, call))


def in_matlab(code, calls, folder):
    name = re.match(r"function measures = (\w+)", code)[1]
    (folder / f"{name}.m").write_text(code, "utf-8")
    done = octave("".join(f"fprintf('%.17g ', cell2mat(struct2cell({name}({listed(x)}))));" for x in calls), folder)
    assert done.returncode == 0, done.stderr
    return list(map(float, done.stdout.split()))


def in_r(code, calls, folder):
    lines = "".join(f'cat(sprintf("%.17g ", unlist({code.split()[0]}({listed(call)}))))\n' for call in calls)
    (folder / "main.R").write_text(f"options(warn = 2)\n{code}{lines}", "utf-8")
    return list(map(float, subprocess.check_output(["Rscript", "--vanilla", folder / "main.R"]).split()))


def in_c(code, calls, folder):
    fields, name = re.search(r"struct \{ double ([^;]*); \} (\w+)_measures;", code).groups()
    prints = "".join(f'printf("%.17g ", r.{field.strip()});' for field in fields.split(","))
    lines = "".join(f"{{ {name}_measures r = {name}({listed(call)}); {prints} }}\n" for call in calls)
    (folder / "main.c").write_text(f"{code}#include <stdio.h>\nint main(void) {{\n{lines}return 0; }}\n", "utf-8")
    subprocess.run(["gcc", "-std=c99", *STRICT, "main.c", "-lm"], cwd=folder, check=True)
    return list(map(float, subprocess.check_output([folder / "a.out"]).split()))


RUNNERS = {"python": in_python, "matlab": in_matlab, "r": in_r, "c": in_c}
PROGRAMS = {"matlab": "octave-cli", "r": "Rscript", "c": "gcc"}


def marks_of(language):
    return [pytest.mark.needs(PROGRAMS[language]), pytest.mark.slow] if language in PROGRAMS else []


each_language = pytest.mark.parametrize("language", [pytest.param(x, marks=marks_of(x)) for x in RUNNERS])


def computed(sheet, language, points, folder, law="exponential(1)"):
    """Return the measures at each point, which is the failure rate and then the sizes."""
    code = sheet_code(solution(law), sheet, language)
    assert not code.left_out
    others = list(PARAMETERS.values())[1:]
    return RUNNERS[language](code.text, [(rate, *others, *sizes) for rate, *sizes in points], folder)


def expected(method, points):
    return pytest.approx([x for point in points for x in method(*point)], rel=1e-10, abs=1e-300)


def uniform(low, high):
    return lambda x: (mpmath.exp(-x * low) - mpmath.exp(-x * high)) / (x * (high - low))


def rayleigh(x):
    """Return the transform of the Weibull law with the shape 2 and the scale 1."""
    return 1 - x * mpmath.sqrt(mpmath.pi) / 2 * mpmath.exp(x**2 / 4) * mpmath.erfc(x / 2)


# The transform and the mean of each law.
LAWS = {
    "erlang(3, 2)": (lambda x: (2 / (2 + x)) ** 3, 1.5),
    "fixed(2)": (lambda x: mpmath.exp(-2 * x), 2),
    "gamma(2.5, 4)": (lambda x: (4 / (4 + x)) ** 2.5, 0.625),
    "mixture(0.25, fixed(2), 0.75, exponential(3))": (lambda x: mpmath.exp(-2 * x) / 4 + 2.25 / (3 + x), 0.75),
    "stages(exponential(1), uniform(1, 3))": (lambda x: uniform(1, 3)(x) / (1 + x), 3),
    "inverse_gaussian(2, 4)": (lambda x: mpmath.exp(2 - 2 * mpmath.sqrt(1 + 2 * x)), 2),
    "weibull(2, 1)": (rayleigh, math.sqrt(math.pi) / 2),
}


def with_laws(**usual):
    """Try each law in each language. Outside a soak Python has them all, and the others those that begin as given."""
    cases = [
        pytest.param(law, x, marks=[*marks_of(x), *soak_unless(law.startswith(tuple(usual.get(x, [""]))))])
        for law in LAWS
        for x in RUNNERS
    ]
    return pytest.mark.parametrize(("law", "language"), cases)


def of_machines(law):
    return lambda rate, n: sheets.of_machines(*LAWS[law], rate, n)


@each_language
def test_a_thousand_units_neither_overflow_nor_lose_digits(language, tmp_path):
    points = [(0.1, 2, 1), (1e-9, 20, 3), (1e-9, 1000, 3), (0.002, 1000, 2), (0.7, 1000, 900), (1e3, 1000, 1)]
    found = computed(sheets.crews(), language, points, tmp_path)
    assert found == expected(sheets.of_crews, points)
    assert found[6:8] == [math.inf, 0]


@each_language
def test_parts_may_depend_on_each_other_and_have_special_cases(language, tmp_path):
    points = [(0.1, 2, 1), (0.1, 2, 2), (0.5, 6, 3), (3.0, 5, 9)]
    assert computed(sheets.tangled(), language, points, tmp_path) == expected(sheets.of_tangled, points)


@with_laws(matlab=["fixed", "weibull"], r=["weibull"], c=["stages", "inverse", "weibull"])
def test_transforms_do_not_cancel_or_underflow(law, language, tmp_path):
    if language == "c" and law.startswith("weibull"):
        with pytest.raises(NoClosedFormError, match="idle: its formula has an integral, which C cannot hold"):
            computed(sheets.takacs(), language, [], tmp_path, law)
        return
    n = 100 if law.startswith("weibull") else 1000
    points = [(1e-9, n), (1e-3, n), (1e3, n), (0.3, 2)]
    assert computed(sheets.takacs(), language, points, tmp_path, law) == expected(of_machines(law), points)


@with_laws(matlab=["mixture", "weibull"], r=["mixture"], c=["gamma", "fixed"])
@pytest.mark.parametrize("step", [1, pytest.param(-1, marks=pytest.mark.soak)])
def test_the_level_under_a_clock(law, language, step, tmp_path):
    if language != "python" and law.startswith(("stages", "inverse", "weibull")):
        with pytest.raises(NoClosedFormError, match="divided differences of the transform of a law of the kind"):
            computed(sheets.machines(), language, [], tmp_path, law)
        return
    points = [(1e-9, 30), (0.02, 40), (30.0, 20), (0.3, 2)]
    assert computed(sheets.machines(step=step), language, points, tmp_path, law) == expected(of_machines(law), points)


@each_language
def test_a_clock_may_pause(language, tmp_path):
    """Each pause lasts as long as an exponential time, so the whole repair has a transform of its own."""

    def method(rate, n):
        transform, mean = LAWS["erlang(3, 2)"]
        eta, mu = map(mpmath.mpf, (PARAMETERS["eta"], PARAMETERS["mu"]))
        return sheets.of_machines(lambda x: transform(x + eta * x / (mu + x)), mean * (1 + eta / mu), rate, n)

    points = [(1e-9, 10), (0.02, 40), (1e3, 20)]
    sheet = sheets.machines([(sheets.eta, sheets.mu)], step=-1)
    assert computed(sheet, language, points, tmp_path, "erlang(3, 2)") == expected(method, points)


@pytest.mark.slow
@pytest.mark.parametrize(
    "language", ["python", *(pytest.param(x, marks=[*marks_of(x), pytest.mark.soak]) for x in ("matlab", "r"))]
)
def test_the_integral_of_a_steep_step(language, tmp_path):
    """The time of the k-th failure is a sum of exponential times."""
    points = [(1, 1000, 500), (1, 2, 1), *([(1, 1000, 1), (1, 1000, 1000)] if language == "python" else [])]
    found = computed(sheets.voting(), language, points, tmp_path, "gamma(1, 3)")
    assert found == expected(lambda _, n, least: [math.fsum(1 / (3 * k) for k in range(least, n + 1))], points)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("uniform(1, 3)", 2),
        ("mixture(0.5, fixed(3), 0.5, exponential(1))", 2),
        ("stages(fixed(1), exponential(1), exponential(2))", 2.5),
        ("inverse_gaussian(2, 4)", 2),
        ("hazard(3*t^2)", math.gamma(4 / 3)),
        (
            "hazard(1 + exp(-t^2))",
            float(mpmath.quad(lambda t: mpmath.exp(-t - mpmath.erf(t) * math.pi**0.5 / 2), [0, 4, 50])),
        ),
    ],
)
def test_the_times_of_all_failures_add_up_to_the_lifetimes(law, mean, tmp_path):
    times = computed(sheets.voting(), "python", [(1, 3, 1), (1, 3, 2), (1, 3, 3)], tmp_path, law)
    assert sum(times) == close(3 * mean)


@pytest.mark.slow
def test_a_thousand_levels_under_a_fixed_time(tmp_path):
    """The probability of no failure during a repair is exp(-2000) at the first level."""
    points = [(1.0, 1000)]
    assert computed(sheets.machines(), "python", points, tmp_path, "fixed(2)") == expected(
        of_machines("fixed(2)"), points
    )


def test_a_growing_sum_or_product_has_no_inner_loop():
    code = sheet_code(solution(), sheets.crews(), "python").text
    assert "X[k] = X[k - 1] + x[k]" in code
    assert "_product" not in code
    assert "x(k) is the weight of level k" in code


def test_python_refuses_sizes_for_which_the_formulas_do_not_hold():
    function = function_in(sheet_code(solution(), sheets.crews(), "python").text)
    assert function(n=4.0) == function()
    with pytest.raises(ValueError, match="the formulas hold only if n >= 2"):
        function(n=1)
    for size in (2.5, math.nan, math.inf):
        with pytest.raises(ValueError, match="R must be a whole number"):
            function(R=size)


def test_the_general_level_takes_the_transform_and_the_mean():
    transform, mean = LAWS["erlang(3, 2)"]
    function = function_in(sheet_code(solution(), sheets.takacs("general"), "python").text)
    found = function(n=30, g_lst=transform, g_mean=mean)
    assert list(found.values()) == close(sheets.of_machines(transform, mean, 0.1, 30))
    with pytest.raises(NoClosedFormError, match="divided differences of the transform of an arbitrary law, that of g"):
        sheet_code(solution(), sheets.machines().at_level("general"), "python")


def test_a_measure_that_a_language_cannot_hold_is_left_out():
    both = sheets.voting().results | sheets.takacs().results
    code = sheet_code(solution(), replace(sheets.takacs(), results=both, sizes=("n", "R")).at_level("particular"), "c")
    assert [x.subject for x in code.left_out] == ["mtsf"]
    assert "mtsf is left out: its formula has an integral, which C cannot hold." in code.text
    assert "double idle, working;" in code.text


def test_mathematica_has_the_same_loops():
    """It cannot be run here, so only its text is looked at."""
    code = sheet_code(solution("fixed(2)"), sheets.machines(), "mathematica").text
    assert "c[[i + 1, k + 1]] = N[c[[i + 1, k + 2]] + e[[i + 1, k + 1]], 50];" in code
    assert ", {k, n, 2, -1}];" in code
    assert "underClock = Function[" in code
    assert all(code.count(opening) == code.count(closing) for opening, closing in ("()", "[]", "{}"))


@each_language
def test_a_derived_model_with_awkward_names(language, tmp_path):
    """Each unit has its own repairer, and fails at the sum of all rates."""
    names = [*AWKWARD, "k", "i", "x", "lg", "terms", "unset", "total1", "range", "span", "free"]
    built = model(
        name="sum",
        title='*/ #error x /* """ \\ ??/\n import os',
        sizes={"most": {"value": 3, "about": '*/ \\ """\nerror(1)'}},
        definitions={"needed": "most - 1"},
        parameters=dict.fromkeys(names, 1 / len(names)),
        variables={"down": 0},
        status={"failed": "down > needed"},
        events=[
            {"when": "down < most", "on": f"(most - down)*({' + '.join(names)})", "then": "down = down + 1"},
            {"when": "down > 0", "on": "2*down", "then": "down = down - 1"},
        ],
    )
    code = sheet_code(*for_code(solution_of(built), ["most"], ["unavailability"]), language).text
    assert RUNNERS[language](code, [(*[1 / len(names)] * len(names), 40)], tmp_path) == close([3**-40])
    if language == "matlab":
        assert not objections_of_matlab(next(tmp_path.glob("*.m")))


@each_language
def test_parts_that_use_each_other_in_different_zones(language, tmp_path):
    """A switch fails with some failures, and the system waits until it is reset."""
    rules = [
        ("failure", "u == 0 and k < n", "a*(1 - q)", "k = k + 1"),
        ("switch", "u == 0 and k < n - 1", "a*q", "k = k + 1, u = 1"),
        ("last", "u == 0 and k == n - 1", "a*q", "k = k + 1"),
        ("repair", "k > 0", "mu", "k = k - 1"),
        ("reset", "u == 1", "b", "u = 0"),
    ]
    tables = {
        "sizes": {"n": 4},
        "parameters": {"a": 0.3, "mu": 1.1, "q": 0.1, "b": 5},
        "variables": {"k": 0, "u": 0},
        "status": {"failed": "k == n or u == 1"},
        "events": [dict(zip(("name", "when", "on", "then"), rule, strict=True)) for rule in rules],
    }
    code = sheet_code(*for_code(solution_of(model(**tables)), ["n"], ["availability"]), language).text
    wanted = Events(tables, {"n": 9}, {}).measure("availability")
    assert RUNNERS[language](code, [(0.3, 1.1, 0.1, 5, 9)], tmp_path) == close([wanted])
