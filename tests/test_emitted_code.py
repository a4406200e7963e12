"""Generated C and MATLAB are compiled and run; generated Python stands alone."""

import json
import subprocess
import sys
from fractions import Fraction

import pytest

import derive
from tests.support import EXPECTED, close, import_file, load, model, standby
from tests.test_laws import cold_standby


def run_c(built, calls, folder, prelude="", setup=""):
    """Return the value of each (measure, parameter values) call."""
    (header,) = derive.build(built, folder, to="c")
    name = header.stem
    lines = [
        f"p = {name}_defaults(); {setup} {' '.join(f'p.{key} = {value!r};' for key, value in values.items())}"
        f' printf("%.17g\\n", {name}_{measure}(&p));'
        for measure, values in calls
    ]
    source = (
        f'#include <stdio.h>\n#include "{header}"\n{prelude}\nint main(void) {{ {name}_parameters p;\n'
        + "\n".join(lines)
        + "\nreturn 0; }\n"
    )
    (folder / "main.c").write_text(source)
    subprocess.run(
        ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "main.c", "-lm"], cwd=folder, check=True
    )
    return [float(x) for x in subprocess.run([folder / "a.out"], capture_output=True, check=True).stdout.split()]


def run_octave(built, calls, folder, more=""):
    (file,) = derive.build(built, folder, to="matlab")
    lines = [
        f"r = {file.stem}({more}{', '.join(f'{key!r}, {value!r}' for key, value in values.items())});"
        f" fprintf('%.17g\\n', r.{measure});"
        for measure, values in calls
    ]
    script = "\n".join(lines)
    # Octave's own extensions to the language would not run in MATLAB.
    assert not any(mark in file.read_text() for mark in ("!=", "+=", "endif", "endfunction", "**"))
    done = subprocess.run(
        ["octave-cli", "--norc", "--eval", script], cwd=file.parent, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return [float(x) for x in done.stdout.split()]


RUNNERS = [
    pytest.param(run_c, marks=pytest.mark.needs("gcc")),
    pytest.param(run_octave, marks=pytest.mark.needs("octave-cli")),
]
GROUPS = {}
for entry in EXPECTED:
    GROUPS.setdefault((entry["model"], json.dumps(entry.get("law"))), []).append(entry)


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize(("name", "law"), GROUPS)
def test_expected_values(runner, name, law, tmp_path):
    entries = GROUPS[name, law]
    calls = [
        (m, {key: float(Fraction(x)) for key, x in e.get("set", {}).items()}) for e in entries for m in e["values"]
    ]
    expected = [value for e in entries for value in e["values"].values()]
    assert runner(load(name, law=json.loads(law)), calls, tmp_path) == close(expected, 1e-9)


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize(
    "law",
    ["gamma(2.5, 2)", "inverse_gaussian(2, 3)", "density(t*exp(-t^2/2))", "transform(exp(1.5*(1 - sqrt(1 + 8s/3))))"],
)
def test_laws_at_every_scale(runner, law, tmp_path):
    rates = ("1e-12", "1000")
    calls = [(name, {"lambda": float(rate)}) for rate in rates for name in ("mtsf", "unavailability")]
    expected = [float(value) for rate in rates for value in cold_standby(law, rate).values()]
    assert runner(standby(law, **{"lambda": 1}), calls, tmp_path) == close(expected)


@pytest.mark.parametrize("runner", RUNNERS)
def test_nested_integrals_and_derivatives(runner, tmp_path):
    built = model(
        parameters={"k": 2.5},
        clocks={"g": "gamma(k, 1)", "h": "uniform(1, 2)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "g", "S0 -> S2": "h", "S1 -> S0": "h", "S1 -> S2": "0.5"},
        measures={"slope": "derivative(mtsf, k)"},
    )
    mtsf = derive.solve(built)["mtsf"]
    slope = (mtsf(k=2.5001) - mtsf(k=2.4999)) / 0.0002
    assert runner(built, [("mtsf", {}), ("slope", {})], tmp_path) == [close(mtsf()), close(slope, 1e-6)]


@pytest.mark.needs("gcc")
def test_a_general_clock_is_a_callback_in_c(tmp_path):
    prelude = "\n".join(
        f"static double {n}(double t, void *data) {{ (void)data; return {x}; }}"
        for n, x in (("f", "exp(-t/2)/2"), ("F", "-expm1(-t/2)"), ("S", "exp(-t/2)"))
    )
    setup = "p.g.pdf = f; p.g.cdf = F; p.g.sf = S; p.g.median = 1.4; p.g.high = INFINITY;"
    found = run_c(
        standby("general", **{"lambda": 0.3}), [("mtsf", {}), ("mtsf", {"lambda": -1})], tmp_path, prelude, setup
    )
    assert found[0] == close(float(cold_standby("exponential(0.5)", "0.3")["mtsf"]))
    assert found[1] != found[1]


@pytest.mark.needs("octave-cli")
def test_a_general_clock_and_arrays_in_matlab(tmp_path):
    law = "'g', struct('pdf', @(t) exp(-t/2)/2, 'cdf', @(t) -expm1(-t/2), 'sf', @(t) exp(-t/2), "
    law += "'low', 0, 'median', 1.4, 'high', Inf), "
    found = run_octave(standby("general", **{"lambda": 1}), [("mtsf", {"lambda": [0.3, 1000]})], tmp_path, law)
    assert found == close([float(cold_standby("exponential(0.5)", rate)["mtsf"]) for rate in ("0.3", "1000")])


AWKWARD = [
    "lambda",
    "lambda_",
    "double",
    "end",
    "exp",
    "gamma",
    "np",
    "I",
    "E",
    "NAN",
    "M_PI",
    "p",
    "v1",
    "out",
    "durée",
    "None",
    "pi",
]


def awkward(name="it's */ a %{ model"):
    return model(
        name=name,
        title='*/ #error x /* """ \\ ??/\n import os',
        parameters={key: {"value": k + 1, "about": '*/ \\ """\nerror(1)'} for k, key in enumerate(AWKWARD)},
        clocks={"special": "lognormal(-0.5, 1)"},
        states={"a'\"\\": "up", "b": "failed"},
        transitions={"a'\"\\ -> b": " + ".join(AWKWARD), "b -> a'\"\\": "special"},
        measures={"max": "2*mtsf", "return": "3*mtsf", "check": "4*mtsf", "availability_at": "5*mtsf"},
    )


@pytest.mark.parametrize("runner", RUNNERS)
def test_names_that_the_language_reserves(runner, tmp_path):
    calls = [("mtsf", {}), ("availability", {}), ("max", {"exp": 6, "gamma": 7})]
    assert runner(awkward(), calls, tmp_path) == close([1 / 153, 1 / 154, 2 / 155])


def test_names_that_python_reserves(tmp_path):
    module = import_file(derive.build(awkward(), tmp_path, to="python")[0])
    assert [module.availability(), module.max_(np=8, None_=17), module.return_(), module.availability_at()] == close(
        [1 / 154, 2 / 155, 3 / 153, 5 / 153]
    )
    assert module.availability_at_(0) == 1


@pytest.mark.parametrize(("law", "needs_scipy"), [("weibull(2, 12)", False), ("lognormal(1, 1)", True)])
def test_the_python_module_stands_alone(law, needs_scipy, tmp_path):
    (path,) = derive.build(load("series_standby", law={"g2": law}), tmp_path, to="python")
    script = "import sys, series_standby as m; m.profit()\n"
    script += "print([x in sys.modules for x in ('sympy', 'derive', 'mpmath', 'scipy')])"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=path.parent, capture_output=True, text=True, check=True
    ).stdout
    assert printed.strip() == str([False, False, False, needs_scipy])
