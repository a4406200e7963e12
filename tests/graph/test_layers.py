"""Derivatives of formulas in layers."""

import sympy

import derive
from tests.support import model


def written_out(layered):
    whole = layered.expression
    for name, value in reversed(layered.definitions):
        whole = whole.xreplace({name: value})
    return whole


def test_a_derivative_in_layers():
    """Two units in cold standby have the availability (b² + ab)/(a² + ab + b²), by the balance equations."""
    built = model(
        parameters={"a": 1, "b": 3},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "a", "S1 -> S0": "b", "S1 -> S2": "a", "S2 -> S1": "b"},
        measures={"slope": "derivative(availability, a)"},
    )
    layered, (a, b) = derive.solve(built)["slope"].layered(), sympy.symbols("a b")
    whole = written_out(layered)
    assert not whole.has(sympy.Derivative)
    assert sympy.cancel(whole + a * b * (a + 2 * b) / (a**2 + a * b + b**2) ** 2) == 0


def test_a_derivative_keeps_the_parts_of_its_measure():
    """For two unlike units in parallel, conditioning on the first failure gives the MTSF."""
    built = model(
        parameters={"a": 1, "b": 2, "m": 5, "r": 7},
        states={"S0": "up", "S1": "up", "S2": "up", "S3": "failed"},
        transitions={"S0 -> S1": "a", "S0 -> S2": "b", "S1 -> S0": "m", "S2 -> S0": "r"}
        | {"S1 -> S3": "b", "S2 -> S3": "a", "S3 -> S2": "m", "S3 -> S1": "r"},
        measures={"slope": "derivative(mtsf, a)"},
    )
    layered, (a, b, m, r) = derive.solve(built)["slope"].layered(), sympy.symbols("a b m r")
    mtsf = (1 + a / (m + b) + b / (r + a)) / (a * b / (m + b) + a * b / (r + a))
    assert layered.definitions
    assert sympy.cancel(written_out(layered) - mtsf.diff(a)) == 0
