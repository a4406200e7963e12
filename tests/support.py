"""Small models and shortcuts that several test files use."""

import importlib.util
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import mpmath
import pytest
import sympy

import derive
from derive.algebra.atoms import t, to_plain_sympy
from derive.api.model import solution_of
from derive.planning import planner
from derive.planning.cost import GraphSize
from derive.solvers.compiled.collection import CompiledFormulas
from derive.solvers.symbolic.sheets import Sheet
from tests import soak

ROOT = Path(__file__).parent.parent
MODELS = sorted((ROOT / "models").glob("*.toml"))
WITH_FORMULAS = [path for path in MODELS if path.stem != "two_sources"]
# One model of each kind, for checks whose other cases are left to the soak.
VARIED = ("series_standby", "correlated_rest", "rest_markov", "age_replacement", "k_out_of_n", "weather", "two_crews")
EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text())


def path_of(name):
    return ROOT / "models" / f"{name.removesuffix('.toml')}.toml"


def load(name, **changes):
    return derive.load(path_of(name), **changes)


def edge(name, **changes):
    """Load one of the small models that stand on an edge: a weight of 0, two equal times, a bounded law."""
    return derive.load(ROOT / "tests" / "edges" / f"{name}.toml", **changes)


def model(**keys):
    """Build a model, ignoring warnings about unused names and unreachable states."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", derive.DeriveWarning)
        return derive.Model(**keys)


def only_sparse(monkeypatch):
    """Deny the graph its second try, where the sparse solver refuses."""
    monkeypatch.setattr(planner, "_TOLERABLE_GRAPH", GraphSize(0))


def close(expected, rel=1e-10):
    return pytest.approx(expected, rel=rel, abs=0)


def options(entry):
    return [
        x
        for kind in ("set", "law")
        for name, value in entry.get(kind, {}).items()
        for x in (f"--{kind}", f"{name}={value}")
    ]


def import_file(path):
    spec = importlib.util.spec_from_file_location("generated_module", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def module_of(built, with_formulas=True):
    """Return the generated module. Its fast formulas take long to derive, so a test may leave them to the soak."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        if not (with_formulas or soak.CASES):
            patch.setattr(CompiledFormulas, "_sheet", Sheet())
        return import_file(derive.build(built, folder, to="python")[0])


def both_ways(built, names=None, with_formulas=True):
    """Return the measures from the library and from the generated module."""
    values, module = derive.solve(built)(), module_of(built, with_formulas)
    return [
        {name: values[name] for name in names or values},
        {name: getattr(module, name)() for name in names or values},
    ]


def value_of(formula, built):
    """Evaluate a formula with SymPy alone, at the model's values."""
    for call in formula.atoms(sympy.core.function.AppliedUndef):
        clock, _, kind = call.name.partition(".")
        if kind == "lst" and (density := solution_of(built).model.clocks[clock].law.density()):
            integrand = to_plain_sympy(density) * sympy.exp(-call.args[0] * t)
            formula = formula.xreplace({call: sympy.Integral(integrand, (t, 0, sympy.oo))})
    formula = formula.xreplace({sympy.Symbol(name): value for name, value in built.parameters.items()})
    with mpmath.workdps(30):
        integrals = {x: sympy.Float(_integral(x), 30) for x in formula.atoms(sympy.Integral)}
    value = formula.xreplace(integrals).evalf(40)
    if value.is_finite and abs(sympy.im(value)) < 1e-25 * abs(value):
        value = sympy.re(value)  # a sum over conjugate roots leaves a rounding error times i
    return float(sympy.nan if value is sympy.zoo else value)


def _integral(integral):
    ((variable, low, high),) = integral.limits
    points = [low, *(x for x in (0.1, 1, 10, 100) if low < x < high), high]
    return mpmath.quad(
        sympy.lambdify(variable, integral.function, "mpmath"),
        [mpmath.mpf(sympy.N(x, 30)) if x != sympy.oo else mpmath.inf for x in points],
    )


def one_unit(law, rate=1, **more):
    return model(
        parameters={"lambda": rate},
        clocks={"g": law},
        states={"up": "up", "broken": "failed"},
        transitions={"up -> broken": "lambda", "broken -> up": "g"},
        **more,
    )


def standby(law, first="lambda", second="lambda", **parameters):
    """Two units and one repairer: `first` is the failure rate with both units good, `second` with one."""
    return model(
        parameters=parameters,
        clocks={"g": law},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": first, "S1 -> S0": "g", "S1 -> S2": second, "S2 -> S1": "g"},
    )


def text_of(pdf, *options):
    return subprocess.run(["pdftotext", *options, pdf, "-"], capture_output=True, encoding="utf-8", check=True).stdout


def pdflatex(folder, name="report", engine="pdflatex"):
    """Compile until references are settled, and return the log."""
    for _ in range(3):
        command = [engine, "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", f"{name}.tex"]
        done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
        log = (folder / f"{name}.log").read_text(errors="replace")
        assert done.returncode == 0, log[-2000:]
        if "Rerun" not in log:
            break
    return log


def nodes_of(built, when, names=None):
    solution = solution_of(built)
    return [solution.numbers.dispatcher.program.node(x) for x in solution.measures.questions(when, names).values()]


def json_of(run, *arguments):
    status, output, _ = run(*arguments, "--json")
    assert status == 0
    return json.loads(output)


def formula_model(formula):
    return model(parameters={"x": 1, "y": 1}, states={"a": "up"}, transitions={"a -> a": "1"}, measures={"f": formula})
