"""The shipped models against a separate solver's values, and their generated files."""

import json
from fractions import Fraction
from functools import cache

import pytest
import sympy

import derive
from tests.support import EXPECTED, ROOT, close, load, module_of, options, path_of, value_of

s = sympy.Symbol("s")
QUICK = ("proof_test.toml", "two_crews.toml", "priority_resume.toml")


@cache
def module_with(name, laws):
    """Return a shipped model's module, which serves for all values of its parameters."""
    # A written kernel has the same formulas as its diagram, which is shipped too.
    return module_of(load(name, law=json.loads(laws)), with_formulas="_kernel" not in name)


@pytest.mark.parametrize(
    "entry",
    [pytest.param(entry, marks=[pytest.mark.slow] * (entry["model"] not in QUICK)) for entry in EXPECTED],
    ids=lambda entry: " ".join([entry["model"], *options(entry)]),
)
def test_expected_values(entry, run):
    status, output, _ = run("eval", path_of(entry["model"]), "--json", *options(entry))
    assert status == 0
    assert {name: json.loads(output)[name] for name in entry["values"]} == close(entry["values"], 1e-9)
    module = module_with(entry["model"], json.dumps(entry.get("law")))
    given = {name + "_" * (name == "lambda"): float(Fraction(x)) for name, x in entry.get("set", {}).items()}
    assert {name: getattr(module, name)(**given) for name in entry["values"]} == close(entry["values"], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [e for e in EXPECTED if "set" not in e and "law" not in e], ids=lambda e: e["model"])
@pytest.mark.one_in(2)
def test_formulas_give_the_expected_values(entry):
    model = load(entry["model"])
    for name, expected in entry["values"].items():
        layered = derive.solve(model)[name].layered("particular")
        known = {}
        for symbol, formula in layered.definitions:
            known[symbol] = sympy.Float(value_of(formula.xreplace(known), model), 40)
        assert value_of(layered.expression.xreplace(known), model) == close(expected, 1e-7), name
        if "warm_cold" not in entry["model"]:
            assert value_of(derive.solve(model)[name].particular, model) == close(expected, 1e-9), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series_standby", "warm_cold_interchange"])
def test_kernel_and_diagram_give_identical_general_formulas(name):
    diagram, kernel = derive.solve(load(name)), derive.solve(load(f"{name}_kernel"))
    assert diagram.kernel.q.keys() == kernel.kernel.q.keys()
    for path, transform in diagram.kernel.q.items():
        assert sympy.cancel(transform - kernel.kernel.q[path]) == 0
    for measure in diagram if name == "series_standby" else ["mtsf"]:
        assert diagram[measure].general == kernel[measure].general


def test_series_standby_is_as_short_as_by_hand():
    omega1, omega2, k1, k2 = sympy.symbols("omega1 omega2 g1.mean g2.mean")
    w = omega1 + omega2
    g = sympy.Function("g2.lst")(w)
    by_hand = {
        "availability": 1 / (1 + omega1 * k1 + omega2 * k2 - omega2 * (1 - g) / w),
        "mtsf": (w + omega2 * (1 - g)) / (w * (w - omega2 * g)),
    }
    for name, formula in by_hand.items():
        ours = derive.solve(load("series_standby"))[name].general
        assert sympy.cancel(ours - formula) == 0
        assert sympy.count_ops(ours) <= sympy.count_ops(formula)


@pytest.mark.parametrize(
    "name", ["series_standby", "series_standby_kernel", "rest_markov", "warm_cold_interchange", "rejuvenation"]
)
def test_probabilities_sum_to_one(name):
    kernel = load(name).kernel
    assert set(kernel.sums.values()) == {1}
    assert kernel.regenerative == list(kernel.sums)
    assert len(kernel.equations()) == len(kernel.regenerative) == kernel.matrix.rows


def test_series_standby_kernel_as_the_paper_prints_it():
    kernel = load("series_standby").kernel
    omega1, omega2, mean = sympy.symbols("omega1 omega2 g2.mean")
    w, g = omega1 + omega2, sympy.Function("g2.lst")
    assert sympy.cancel(kernel.q["S2", "S3", "S1"] - omega1 / w * (g(s) - g(s + w))) == 0
    assert sympy.cancel(kernel.p["S2", "S4", "S2"] - omega2 / w * (1 - g(w))) == 0
    assert sympy.cancel(kernel.mu["S2",] - (1 - g(w)) / w) == 0
    assert sympy.cancel(kernel.m["S2", "S0"] + kernel.m["S2", "S3", "S1"] + kernel.m["S2", "S4", "S2"] - mean) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated_rest", "rest_markov", "series_standby", "warm_cold_interchange"])
def test_generated_files_are_fresh(name, shipped):
    for file in ("report.tex", "formulas.tex", "diagram.tex", f"{name}.py"):
        is_fresh = (shipped(name) / file).read_bytes() == (ROOT / "generated" / name / file).read_bytes()
        assert is_fresh, f"{file} is stale: run `make generated`"
