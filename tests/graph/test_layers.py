"""Derivatives of formulas in layers."""

import sympy

import derive
from tests.support import model


def test_a_derivative_in_layers():
    """Two units in cold standby have the availability (b² + ab)/(a² + ab + b²), by the balance equations."""
    built = model(
        parameters={"a": 1, "b": 3},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "a", "S1 -> S0": "b", "S1 -> S2": "a", "S2 -> S1": "b"},
        measures={"slope": "derivative(availability, a)"},
    )
    layered, (a, b) = derive.solve(built)["slope"].layered(), sympy.symbols("a b")
    whole = layered.expression
    for name, value in reversed(layered.definitions):
        whole = whole.xreplace({name: value})
    assert not whole.has(sympy.Derivative)
    assert sympy.cancel(whole + a * b * (a + 2 * b) / (a**2 + a * b + b**2) ** 2) == 0
