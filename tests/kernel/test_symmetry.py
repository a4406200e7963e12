"""Like clocks, against the textbook's formulas for units in parallel."""

import math
from itertools import combinations

import pytest
import sympy
from scipy.integrate import quad

import derive
from tests.support import close, load, model

t = sympy.Symbol("t")


def integrals(sheet):
    return {x for value in (*sheet.parts.values(), *sheet.measures.values()) for x in value.atoms(sympy.Integral)}


def units(n, needed=1, law="weibull(2, 500)"):
    groups = [x for size in range(n, needed - 1, -1) for x in combinations(range(n), size)]
    names = {group: "u" + "".join(map(str, group)) for group in groups}
    transitions = {}
    for group in groups:
        for k in group:
            target = names.get(tuple(x for x in group if x != k), "out")
            transitions.setdefault(f"{names[group]} -> {target}", []).append(f"f{k}")
    clocks = {"f0": law} | {f"f{k}": {"like": f"f{k - 1}"} for k in range(1, n)}
    return model(clocks=clocks, states=dict.fromkeys(names.values(), "up") | {"out": "failed"}, transitions=transitions)


@pytest.mark.slow
def test_the_ageing_pair_has_the_one_integral_of_the_textbook():
    result = derive.solve(load("ageing_pair"))
    assert len(integrals(result.formulas("cost", level="particular"))) == 1
    both = 1 - sympy.Function("f.cdf")(t) ** 2
    expected = {both * sympy.Function(f"age.{name}")(t) for name in ("sf", "pdf")}
    assert {x.function for x in integrals(result.formulas("cost"))} == expected


@pytest.mark.parametrize("n", [3, 5])
def test_units_in_parallel_have_one_integral(n):
    mtsf = derive.solve(units(n))["mtsf"]
    assert mtsf.general == sympy.Integral(1 - sympy.Function("f0.cdf")(t) ** n, (t, 0, sympy.oo))
    assert mtsf() == close(quad(lambda x: 1 - (1 - math.exp(-((x / 500) ** 2))) ** n, 0, 5000)[0], 1e-9)


def test_k_out_of_n_with_a_bounded_law():
    """The third of four uniform times has the mean 3/5."""
    result = derive.solve(units(4, needed=2, law="uniform(0, 1)"))
    assert len(integrals(result.formulas("mtsf"))) == 1
    assert result["mtsf"].particular == sympy.Rational(3, 5)
    assert result["mtsf"]() == close(0.6)


def test_one_distribution_serves_all_like_clocks():
    from scipy.stats import expon

    assert derive.solve(units(3))["mtsf"](f0=expon()) == close(1 + 1 / 2 + 1 / 3)


def test_like_fixed_clocks_that_start_together_end_together():
    assert derive.solve(units(2, law="fixed(1)"))["mtsf"]() == close(1)
