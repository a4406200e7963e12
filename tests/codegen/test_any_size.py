"""Code that takes the sizes as arguments is run in each language, against separate methods in high precision."""

import math
import re
import subprocess

import mpmath
import pytest

from derive.api.formula_text import sheet_code
from derive.errors import NoClosedFormError
from tests.codegen import sized_sheets as sheets
from tests.codegen.sized_sheets import PARAMETERS, solution
from tests.codegen.test_code import STRICT, octave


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


def in_languages(*names):
    marks = {name: [pytest.mark.needs(program), pytest.mark.slow] for name, program in PROGRAMS.items()}
    return pytest.mark.parametrize("language", [pytest.param(x, marks=marks.get(x, [])) for x in names or RUNNERS])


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


def of_machines(law):
    return lambda rate, n: sheets.of_machines(*LAWS[law], rate, n)


@in_languages()
def test_a_thousand_units_neither_overflow_nor_lose_digits(language, tmp_path):
    points = [(0.1, 2, 1), (1e-9, 20, 3), (1e-9, 1000, 3), (0.002, 1000, 2), (0.7, 1000, 900), (1e3, 1000, 1)]
    found = computed(sheets.crews(), language, points, tmp_path)
    assert found == expected(sheets.of_crews, points)
    assert found[6:8] == [math.inf, 0]


@in_languages()
def test_parts_may_depend_on_each_other_and_have_special_cases(language, tmp_path):
    points = [(0.1, 2, 1), (0.1, 2, 2), (0.5, 6, 3), (3.0, 5, 9)]
    assert computed(sheets.tangled(), language, points, tmp_path) == expected(sheets.of_tangled, points)


@in_languages()
@pytest.mark.parametrize("law", LAWS)
def test_transforms_do_not_cancel_or_underflow(law, language, tmp_path):
    if language == "c" and law.startswith("weibull"):
        with pytest.raises(NoClosedFormError, match="idle: its formula has an integral, which C cannot hold"):
            computed(sheets.takacs(), language, [], tmp_path, law)
        return
    points = [(1e-9, 1000), (1e-3, 1000), (1e3, 1000), (0.3, 2)]
    assert computed(sheets.takacs(), language, points, tmp_path, law) == expected(of_machines(law), points)


@in_languages()
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("step", [1, -1])
def test_the_level_under_a_clock(law, language, step, tmp_path):
    if language != "python" and law.startswith(("stages", "inverse", "weibull")):
        with pytest.raises(NoClosedFormError, match="divided differences of the transform of a law of the kind"):
            computed(sheets.machines(), language, [], tmp_path, law)
        return
    points = [(1e-9, 30), (0.02, 40), (30.0, 20), (0.3, 2)]
    assert computed(sheets.machines(step=step), language, points, tmp_path, law) == expected(of_machines(law), points)


@in_languages()
def test_a_clock_may_pause(language, tmp_path):
    """Each pause lasts as long as an exponential time, so the whole repair has a transform of its own."""

    def method(rate, n):
        transform, mean = LAWS["erlang(3, 2)"]
        eta, mu = map(mpmath.mpf, (PARAMETERS["eta"], PARAMETERS["mu"]))
        return sheets.of_machines(lambda x: transform(x + eta * x / (mu + x)), mean * (1 + eta / mu), rate, n)

    points = [(1e-9, 10), (0.02, 40), (1e3, 20)]
    sheet = sheets.machines([(sheets.eta, sheets.mu)])
    assert computed(sheet, language, points, tmp_path, "erlang(3, 2)") == expected(method, points)


@in_languages("python", "matlab", "r")
def test_the_integral_of_a_steep_step(language, tmp_path):
    """The time of the k-th failure is a sum of exponential times."""
    points = [(1, 1000, 1), (1, 1000, 500), (1, 1000, 1000), (1, 2, 1)]
    found = computed(sheets.voting(), language, points, tmp_path, "gamma(1, 3)")
    assert found == expected(lambda _, n, least: [math.fsum(1 / (3 * k) for k in range(least, n + 1))], points)
