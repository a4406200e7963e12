"""A cycle of rates under a clock has a closed form in the transform at its roots."""

import pytest
import sympy

import derive
from benchmarks.sheets import erlang, read
from tests.dense import Chain
from tests.sheets import as_data, shown
from tests.support import EXPECTED, close, model, path_of

CYCLES = {
    "two states": {(0, 1): "a", (1, 0): "b", (1, 2): "c"},
    "a ring with complex roots": {(0, 1): "a", (1, 2): "b", (2, 0): "a", (2, 3): "c"},
    "one cycle twice": {(0, 1): "a", (1, 0): "b", (1, 2): "c", (2, 3): "a", (3, 2): "b", (3, 4): "c"},
    "a closed cycle": {(0, 1): "a", (1, 2): "b", (2, 0): "c"},
    "four states": {(0, 1): "a", (1, 0): "b", (1, 2): "a", (2, 1): "b", (2, 3): "a", (3, 2): "b", (3, 4): "c"},
}
VALUES = {"a": 2, "b": 3, "c": 1}


def periodic_test(rates, law):
    """A periodic test renews the system, whose last state is failed."""
    size = 1 + max(map(max, rates))
    transitions = {f"S{k} -> S0": ["g"] for k in range(size)}
    for (i, j), rate in rates.items():
        transitions.setdefault(f"S{i} -> S{j}", []).append(rate)
    states = {f"S{k}": "failed" if k == size - 1 else "up" for k in range(size)}
    return model(parameters=VALUES, clocks={"g": law}, states=states, transitions=transitions)


@pytest.mark.parametrize("name", CYCLES)
@pytest.mark.parametrize("law", ["fixed(1)", "weibull(2, 1)"])
@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.one_in(3)
def test_the_general_form_holds_for_another_law_and_other_rates(name, law):
    rates, last, at = CYCLES[name], max(map(max, CYCLES[name])), {"a": 5, "b": 4, "c": 7}
    sheet = as_data(derive.solve(periodic_test(rates, law)).formulas("mtsf", "availability"))
    assert "integral" not in str(sheet)
    moves = [(i, j, at[rate], None, ()) for (i, j), rate in rates.items()] + [
        (k, 0, 1, "g", ()) for k in range(last + 1)
    ]
    chain = Chain(0, moves, {"g": (3, 2)})
    expected = {"mtsf": chain.passage([last])[1], "availability": chain.time(chain.long_run(), range(last))}
    assert read(sheet, at, {"g": erlang(3, 2)}) == close(expected, 1e-12)


@pytest.mark.slow
def test_the_paper_with_a_cycle(run):
    sheet, built = shown(run, path_of("correlated_rest")), derive.load(path_of("correlated_rest"))
    (expected,) = (x["values"] for x in EXPECTED if x.keys() == {"model", "values"} and "correlated" in x["model"])
    found = read(sheet, built.parameters, {"y": erlang(1, 5)})
    assert {name: found[name] for name in expected} == close(expected, 1e-9)


@pytest.mark.parametrize("name", ["two states", "a ring with complex roots"])
def test_the_single_fraction_and_the_kernel_are_ordinary_sympy(name):
    built = periodic_test(CYCLES[name], "fixed(1)")
    formula = derive.solve(built)["availability"].particular
    assert not formula.has(sympy.Integral)
    number = complex(formula.xreplace({sympy.Symbol(x): value for x, value in VALUES.items()}).evalf(30))
    assert number == pytest.approx(derive.solve(built)["availability"](), rel=1e-10)
    assert built.kernel.sums == {"S0": 1}


@pytest.mark.parametrize(("rate", "roots_meet"), [("4*c", True), ("5*c", False)])
def test_roots_that_meet_are_pointed_out(rate, roots_meet):
    # The ring has the roots of r² - (2 + z) r + 1 + 2 z, which are equal at z = 4.
    built = model(
        parameters={"a": 1, "b": 1, "c": 1},
        clocks={"g": "fixed(2)"},
        states={"A": "up", "B": "up", "C": "up", "F": "failed"},
        transitions={"A -> B": "a", "B -> C": "b", "C -> A": rate, "A -> A": "g", "B -> A": "g", "C -> F": "g"},
    )
    assert ("a = 1, b = 1, c = 1" in str(as_data(derive.solve(built).formulas("mtsf")))) == roots_meet
