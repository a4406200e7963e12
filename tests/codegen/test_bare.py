"""The bare formulas are run in each language that can be run here, and the workbook is recalculated."""

import math
import re
import subprocess

import openpyxl
import pytest
import sympy
from sympy.parsing.mathematica import parse_mathematica

import derive
from tests.codegen.test_code import STRICT, awkward, objections_of_matlab, octave
from tests.support import EXPECTED, close, load, model, path_of, standby


def in_python(code, measures, values, folder):
    namespace = {}
    exec(code, namespace)
    found = namespace[re.search(r"def (\w+)", code)[1]]()
    return [found[name] for name in measures]


def in_matlab(code, measures, values, folder):
    name = re.match(r"function measures = (\w+)", code)[1]
    (folder / f"{name}.m").write_text(code, "utf-8")
    assert not objections_of_matlab(folder / f"{name}.m")
    done = octave(f"r = {name}();" + "".join(f"fprintf('%.17g ', r.{x});" for x in measures), folder)
    assert done.returncode == 0, done.stderr
    return list(map(float, done.stdout.split()))


def in_r(code, measures, values, folder):
    calls = "".join(f'cat(sprintf("%.17g ", {code.split()[0]}()[["{name}"]]))\n' for name in measures)
    (folder / "main.R").write_text(code + calls, "utf-8")
    return list(map(float, subprocess.check_output(["Rscript", "--vanilla", folder / "main.R"]).split()))


def in_c(code, measures, values, folder):
    name = re.search(r"\} (\w+)_measures;", code)[1]
    calls = "".join(f'printf("%.17g ", {name}({", ".join(map(repr, values))}).{x});' for x in measures)
    (folder / "main.c").write_text(f"{code}#include <stdio.h>\nint main(void) {{ {calls} return 0; }}\n", "utf-8")
    subprocess.run(["gcc", "-std=c99", *STRICT, "main.c", "-lm"], cwd=folder, check=True)
    return list(map(float, subprocess.check_output([folder / "a.out"]).split()))


def in_mathematica(code, measures, values, folder):
    """Mathematica cannot be run here, so SymPy's parser of its language reads each line."""
    code = re.sub(r"\(\*.*?\*\)", "", code)
    # The parser would take some names for Python's or SymPy's own.
    code = re.sub(r'(?<![\w"])([a-z][A-Za-z0-9]*)(?![A-Za-z0-9"])', r"\1Name", code)
    head, body = code.split(":=")
    known = {
        sympy.Symbol(x): sympy.Float(value.replace("*^", "e"), 30)
        for x, value in re.findall(r"(\w+)_ : ([^,\]]+)", head)
    }
    declared = re.findall(r"\w+", re.search(r"Module\[\{(.*?)\}", body, re.DOTALL)[1])
    for name, formula in re.findall(r"^  (\w+) = (.*);", body, re.MULTILINE):
        assert name in declared
        value = parse_mathematica(formula).replace(sympy.Function("Gamma"), sympy.gamma)
        value = value.replace(sympy.Function("NIntegrate"), sympy.Integral).subs("Infinity", sympy.oo)
        known[sympy.Symbol(name)] = value.xreplace(known).evalf(30)
    results = dict(re.findall(r'"(\w+)" -> (\w+)', body))
    return [float(known[sympy.Symbol(results[name])]) for name in measures]


def recalculated(path, **changes):
    """Return the rows of a workbook by name, after LibreOffice has computed it with some cells changed."""
    workbook = openpyxl.load_workbook(path)
    for name, cell, _ in workbook.worksheets[0].iter_rows():
        cell.value = changes.get(name.value, cell.value)
    workbook.save(path)
    profile = f"-env:UserInstallation={(path.parent / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "out", path.name],
        cwd=path.parent,
        check=True,
        capture_output=True,
    )
    rows = openpyxl.load_workbook(path.parent / "out" / path.name, data_only=True).worksheets[0].values
    return {name: (value, remark) for name, value, remark in rows}


LANGUAGES = {
    "python": in_python,
    "matlab": in_matlab,
    "r": in_r,
    "c": in_c,
    "mathematica": in_mathematica,
}
PROGRAMS = {"matlab": "octave-cli", "r": "Rscript", "c": "gcc"}
each_language = pytest.mark.parametrize(
    "language", [pytest.param(x, marks=[pytest.mark.needs(PROGRAMS[x])] if x in PROGRAMS else []) for x in LANGUAGES]
)


def computed(built, language, measures, folder):
    code = derive.solve(built).formulas(level="particular").code(language)
    return LANGUAGES[language](code, measures, list(map(float, built.parameters.values())), folder)


def expected_of(name):
    return next(x["values"] for x in EXPECTED if x["model"] == f"{name}.toml" and not {"set", "law"} & x.keys())


@pytest.mark.slow
@each_language
@pytest.mark.parametrize(
    "name", ["series_standby", "cold_standby_general", "k_out_of_n", "age_replacement", "two_crews"]
)
def test_the_function_gives_the_expected_values(name, language, tmp_path):
    expected = dict(expected_of(name))
    if language == "c" and (integral := {"age_replacement": "cost", "two_crews": "mtsf"}.get(name)):
        expected.pop(integral)
        with pytest.warns(derive.DeriveWarning, match=f"{integral}: its formula has an integral, which C cannot hold"):
            found = computed(load(name), language, expected, tmp_path)
    else:
        found = computed(load(name), language, expected, tmp_path)
    assert found == close(list(expected.values()), 1e-8)


@each_language
def test_names_and_text_of_the_user_break_no_language(language, tmp_path):
    """The mean repair time is 1, and the 17 rates add up to 153."""
    assert computed(awkward(), language, ["mtsf", "availability", "max"], tmp_path) == close(
        [1 / 153, 1 / 154, 2 / 153]
    )


@pytest.mark.parametrize(
    "language",
    [
        "python",
        pytest.param("matlab", marks=pytest.mark.needs("octave-cli")),
        pytest.param("r", marks=pytest.mark.needs("Rscript")),
        pytest.param("c", marks=pytest.mark.needs("gcc")),
    ],
)
def test_a_parameter_may_have_the_name_of_a_function(language, tmp_path):
    built = model(
        parameters={"gamma": 0.5, "k": 2, "pow": 3, "T": 2},
        clocks={"g": "weibull(k, pow)", "h": "fixed(T)", "f": "uniform(1, 4)"},
        states={"up": "up", "down": "failed", "tested": "down"},
        transitions={"up -> down": "gamma", "down -> tested": "g", "tested -> up": ["h", "f"]},
    )
    mean = 3 * math.gamma(1.5) + 2 - 1 / 6
    assert computed(built, language, ["availability"], tmp_path) == close([2 / (2 + mean)])


def test_the_general_level_takes_each_transform_and_mean_as_an_argument(run):
    status, code, _ = run("show", path_of("series_standby"), "availability", "--code", "python", "--level", "general")
    namespace = {}
    exec(code, namespace)
    found = namespace["series_standby"](g1_mean=5, g2_mean=10, g2_lst=lambda s: 0.1 / (0.1 + s))
    assert (status, found) == (0, close({"availability": expected_of("series_standby")["availability"]}, 1e-9))


def test_a_function_of_time_takes_the_time_first(run, tmp_path):
    (tmp_path / "unit.toml").write_text('[units]\npump = { fails = "2", repair = "3" }')
    namespace = {}
    exec(run("show", tmp_path / "unit.toml", "availability", "--in-time", "--code", "Python")[1], namespace)
    assert namespace["unit"](0.1) == close({"availability": 0.6 + 0.4 * math.exp(-0.5)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--code", "c", "--latex"], "choose one of --code and --latex"),
        (["--code", "c", "--level", "kernel"], "its level is general or particular"),
        (["--code", "fortran"], "'fortran' is not one of"),
        (["mtsf", "--code", "c", "--law", "g2=weibull(2, 3)"], "has an integral, which C cannot hold"),
    ],
)
def test_what_cannot_be_code_is_refused(run, options, message):
    status, output, error = run("show", path_of("series_standby"), *options)
    assert (status, output) == (2, "")
    assert message in error


@pytest.mark.needs("localc")
def test_the_workbook_follows_its_parameters(tmp_path):
    text = '=HYPERLINK("x") + 1'
    built = model(
        parameters={"lambda": {"value": 0.5, "about": text}, "R": 3, "r": 0.5, "cost": {"about": "@cost"}},
        clocks={"g": "fixed(R)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "lambda*(1 - r)", "S1 -> S0": "g", "S1 -> S2": "lambda", "S2 -> S1": "g"},
        measures={"signed": "-lambda^2 + 2^-R", "spent": "cost*availability"},
    )
    (path,) = derive.build(built, tmp_path, to="xlsx")
    rows = recalculated(path, **{"lambda": 0.2})
    assert rows["lambda"] == (0.2, text)
    assert rows["mtsf"][0] == close(5 + 10 / -math.expm1(-0.6))
    assert rows["signed"][0] == close(1 / 8 - 0.04)
    assert rows["spent"][0] == "#N/A"


@pytest.mark.needs("localc")
def test_the_workbook_of_a_paper_has_its_values_where_they_are_valid(tmp_path):
    (path,) = derive.build(load("correlated_rest"), tmp_path, to="xlsx")
    rows = recalculated(path)
    expected = expected_of("correlated_rest")
    assert {name: rows[name][0] for name in expected} == close(expected, 1e-9)
    assert recalculated(path, r=2)["mtsf"] == ("#N/A", "valid if r < 1")


def test_the_workbook_says_why_it_lacks_a_measure(tmp_path):
    with pytest.warns(derive.DeriveWarning, match="cost is left out of the workbook: its formula has an integral"):
        (path,) = derive.build(load("ageing_pair"), tmp_path, to="xlsx")
    rows = {name: others for name, *others in openpyxl.load_workbook(path).worksheets[0].values}
    assert rows["cost"][0] is None
    assert rows["cost"][1].startswith("left out: its formula has an integral")
    assert rows["availability"][0].startswith("=")
    with pytest.raises(derive.DeriveError, match=r"g\.lst, a function of an arbitrary law"):
        derive.build(standby("general", **{"lambda": 1}), tmp_path, to="xlsx")


@pytest.mark.needs("localc")
def test_the_workbook_integrates_weibull_and_lognormal_laws(tmp_path):
    crews, ages = derive.build([load("two_crews"), load("age_replacement")], tmp_path, to="xlsx")
    assert recalculated(crews)["mtsf"][0] == close(expected_of("two_crews")["mtsf"], 1e-9)
    assert recalculated(ages)["cost"][0] == close(expected_of("age_replacement")["cost"], 1e-9)
    # With no planned replacement, each mean life costs 5.
    assert recalculated(ages, T=1e8)["cost"][0] == close(5 / (1000 * math.gamma(1.4)))
    assert recalculated(ages, T=1e30)["cost"][0] == "#N/A"


@pytest.mark.parametrize("language", ["python", pytest.param("r", marks=pytest.mark.needs("Rscript"))])
def test_an_integral_finds_its_mass_at_extreme_values(language, tmp_path):
    """A lognormal time with so small a spread is 1, and an age of 1e8 is never reached."""
    narrow = standby("lognormal(0, sigma)", **{"lambda": 0.5, "sigma": 1e-6})
    assert computed(narrow, language, ["availability"], tmp_path) == close([1 / (math.exp(-0.5) + 0.5)], 1e-8)
    late = load("age_replacement", set={"T": 1e8})
    assert computed(late, language, ["cost"], tmp_path) == close([5 / (1000 * math.gamma(1.4))], 1e-8)


def test_an_approximation_says_that_it_is_one(run):
    code = run("show", path_of("series_standby"), "mtsf", "--small", "omega1,omega2", "--code", "r")[1]
    assert re.search(r"mtsf <- 1/omega1  # an approximation, with a relative error of [\d.]+ at the defaults", code)
