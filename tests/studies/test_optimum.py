"""Best values within ranges."""

import pytest

import derive
from tests.support import close, formula_model, json_of, one_unit, path_of


def test_the_best_age_of_replacement(run):
    best = json_of(run, "optimize", path_of("age_replacement"), "--min", "cost", "--over", "T=100:2000")
    assert best == {"T": pytest.approx(493.04696, abs=5e-6), "cost": pytest.approx(0.00346204274, abs=5e-12)}
    assert "boundary" in run("optimize", path_of("age_replacement"), "--min", "cost", "--over", "T=600:2000")[1]


def test_optima():
    best = derive.optimize(formula_model("(x - 1)^2 + 3*(x + y - 0.5)^2"), {"x": (-3, 3), "y": (-3, 3)}, minimize="f")
    assert (best.parameters, best.on_boundary) == (close({"x": 1, "y": -0.5}, 1e-8), ())
    twins = derive.optimize(formula_model("1 - (x^2 - 1)^2"), {"x": (-2, 3), "y": (0, 1)}, maximize="f")
    assert (twins.value, twins.flat, bool(twins.ties)) == (close(1), ("y",), True)
    edge = derive.optimize(one_unit("fixed(1)", "1e-18"), {"lambda": (1e-20, 1e-17)}, maximize="availability")
    assert (edge.parameters, edge.on_boundary) == ({"lambda": 1e-20}, ("lambda",))
