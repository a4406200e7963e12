"""The formulas that the library gives behave like SymPy's own expressions."""

import math
import pickle
from types import SimpleNamespace

import pytest
import scipy.special
import sympy

import derive
from tests.support import close, load, model, standby

RATE = sympy.Symbol("lambda")
MEAN = sympy.Symbol("g.mean")
TRANSFORM = sympy.Function("g.lst")


def general():
    """Return 1/(g*(λ) + λ E[g])."""
    return derive.solve(standby("general", **{"lambda": 0.5}))["availability"].general


def test_the_names_of_a_law_are_still_plain_symbols_and_functions():
    formula = general()
    assert formula == 1 / (TRANSFORM(RATE) + RATE * MEAN) == pickle.loads(pickle.dumps(formula))
    assert formula.free_symbols == {RATE, MEAN}
    exponential = sympy.Lambda(RATE, 1 / (1 + RATE))
    for replaced in (formula.subs(TRANSFORM, exponential), formula.replace(TRANSFORM, exponential)):
        assert replaced.subs({MEAN: 1, RATE: 1}) == sympy.Rational(2, 3)
    assert formula.diff(MEAN) == -RATE * formula**2
    assert formula.diff(RATE).replace(TRANSFORM, exponential).doit().subs({MEAN: 1, RATE: 1}) == -sympy.Rational(1, 3)


def test_latex_has_the_notation_of_a_paper():
    sympy.core.cache.clear_cache()
    assert sympy.latex(general()) == r"\frac{1}{\mathrm{E}\left[{g}\right] \lambda + {g}^{*}\left(\lambda\right)}"
    result = derive.solve(load("k_out_of_n"))
    for formula in (result["availability"].general, result["availability"].kernel, result["mtsf"].transform):
        assert not {".", "_["} & set(sympy.latex(formula).replace(r"\left.", "")), sympy.latex(formula)


@pytest.mark.parametrize("module", ["numpy", "scipy", "math", "mpmath"])
@pytest.mark.parametrize("name", ["g.lst", "g_lst", "g"])
def test_lambdify_takes_a_transform_under_any_of_its_names(name, module):
    sympy.core.cache.clear_cache()

    def transform(s):
        return 1 / (1 + s)

    given = {name: SimpleNamespace(lst=transform) if name == "g" else transform}
    assert sympy.lambdify([RATE, MEAN], general(), [given, module], cse=True)(1.0, 1.0) == close(2 / 3)


def weibull_transform(x, scale):
    """Return the transform of a Weibull law of shape 2."""
    return 1 - math.sqrt(math.pi) * x * scale / 2 * scipy.special.erfcx(x * scale / 2)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [3, 30_000])
def test_a_weibull_law_gives_a_number_at_any_scale(scale):
    built = standby("weibull(k, gamma)", **{"lambda": 0.3 / scale, "k": 2, "gamma": scale})
    measure = derive.solve(built)["availability"]
    values = {sympy.Symbol(name): value for name, value in built.parameters.items()}

    def expected(rate):
        return 1 / (weibull_transform(rate, scale) + rate * scale * math.sqrt(math.pi) / 2)

    rate = 0.3 / scale
    sheet = derive.solve(built).formulas("availability", level="particular")
    from_sheet = sheet.measures["availability"].subs(list(reversed(sheet.parts.items())))
    for formula in (measure.particular, from_sheet):
        assert float(formula.subs(values).evalf()) == close(expected(rate))
        assert sympy.lambdify(list(values), formula, cse=True)(*map(float, values.values())) == close(
            expected(rate), 1e-8
        )
    slope = (expected(rate * 1.0001) - expected(rate * 0.9999)) / (0.0002 * rate)
    assert float(measure.particular.diff(RATE).subs(values)) == close(slope, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", ["lognormal(3, 0.5)", "mixture(0.3, weibull(3, 20), 0.7, fixed(5))", "density(2/(1 + t)^3)"]
)
def test_other_laws_without_a_transform_give_numbers(law):
    built = model(
        parameters={"lambda": 0.02},
        clocks={"g": law},
        units={"pump": {"count": 3, "needed": 1, "standby": "cold", "fails": "lambda", "repair": "g"}},
    )
    mtsf = derive.solve(built)["mtsf"]
    assert sympy.lambdify(RATE, mtsf.particular)(0.02) == close(mtsf(), 1e-6)
    assert float(mtsf.particular.subs(RATE, sympy.Rational(1, 50))) == close(mtsf(), 1e-8)


@pytest.mark.slow
def test_the_roots_in_a_function_of_time_have_values_and_derivatives():
    built = load("series_standby")
    result = derive.solve(built)
    sheet = result.formulas("availability", in_time=True)
    formula = sheet.measures["availability"].subs(list(reversed(sheet.parts.items())))
    values = {sympy.Symbol(name): value for name, value in {**built.parameters, "t": 10}.items()}
    at = result["availability"].at
    assert formula.has(sympy.Function("root"))
    assert float(formula.subs(values)) == close(at(10))
    assert sympy.lambdify(list(values), formula)(*map(float, values.values())) == close(at(10))
    slope = (at(10, omega1=0.00101) - at(10, omega1=0.00099)) / 0.00002
    assert float(formula.diff(sympy.Symbol("omega1")).subs(values)) == close(slope, 1e-7)
    assert r"\operatorname{root}_{1}" in sympy.latex(formula)
