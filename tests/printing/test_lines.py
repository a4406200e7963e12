"""Formulas in narrow lines."""

import itertools
import sys

import pytest
import sympy

from derive.algebra.atoms import Named, Place
from derive.algebra.indexed import Index
from derive.api.model import solution_of
from derive.model.state_expressions import compared
from derive.printing.layout import Layout
from tests.support import model, path_of


@pytest.mark.parametrize("width", range(20, 100, 7))
def test_a_line_never_ends_inside_a_name_or_number(width):
    states = ["cold - standby, unit*2", "half-open", "b"]
    names = [*(f"failure_rate_of_pump_{k}" for k in range(6)), "x" * 90]
    built = model(
        parameters=dict.fromkeys(names, 1),
        states=dict.fromkeys(states, "up"),
        transitions={f"{a} -> {b}": "1" for a, b in itertools.permutations(states, 2)},
    )
    plain = solution_of(built).plain
    wholes = [*sympy.symbols(names), *(Named(kind, "", *map(Place, states[:2])) for kind in ("q*", "p"))]
    text = plain.equation("y", 3 * 10**85 * sympy.Mul(*wholes) - sympy.Rational(3 * 10**30, 10**30 + 1), width)
    for whole in (*map(plain, wholes), str(3 * 10**85), f"{3 * 10**30}/{10**30 + 1}"):
        assert whole in text
    assert all(len(line) <= width or sum(plain(x) in line for x in wholes) <= 1 for line in text.splitlines())


@pytest.mark.slow
def test_formulas_fit_a_narrow_terminal(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert 20 < max(map(len, run("show", path_of("series_standby"), "availability")[1].splitlines())) <= 40


def test_powers_of_an_index_are_named_once_and_a_condition_stays_in_its_term():
    i, k = Index("i"), Index("k")
    bases = sympy.symbols([f"failure_rate_of_pump_{number}" for number in range(6)])
    term = compared(i, "<", k) * sympy.Mul(*(base ** (k - i) for base in bases))
    parameters = {base.name: 1 for base in bases}
    built = model(parameters=parameters, states={"a": "up", "b": "failed"}, transitions={"a -> b": "1"})
    *pieces, equation = Layout(solution_of(built).latex).equations("", "y", term)
    assert 1 <= len(pieces) < len(bases) and compared(i, "<", k) in equation.values[0].args
    written_out = equation.values[0]
    for piece in reversed(pieces):
        written_out = written_out.xreplace({piece.name: piece.values[0]})
    assert written_out == term
