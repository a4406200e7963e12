"""The library, the studies and the check of formulas all take each measure from the solver that its plan names."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
import sympy

import derive
from derive.errors import DeriveError, MismatchError
from derive.model.measures import Question
from derive.planning.plan import Solver
from derive.planning.planner import Planner
from derive.solvers.dispatch import Dispatcher
from derive.solvers.interface import Cost
from tests.support import close, model


class Stationary:
    """The availability of a Markov model from its dense generator, times `factor`."""

    def __init__(self, process, factor):
        self.space, self.names, self.factor = process.staged, list(process.model.parameters), factor

    def needs(self, questions):
        return self.names

    def cost(self, questions):
        return Cost.FLOATING

    def values(self, questions, values, rough=False):
        found = np.vectorize(self._availability)(*(np.asarray(values[name], dtype=float) for name in self.names))
        return [found if found.ndim else float(found) for _ in questions]

    def _availability(self, *numbers):
        space, point = self.space, dict(zip(map(sympy.Symbol, self.names), numbers, strict=True))
        size = len(space.origins)
        rates = np.zeros((size, size))
        for state in range(size):
            for target, label in space.transitions[state]:
                rates[state, target] += float(label.weight.subs(point))
        balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[1:], np.ones(size)])
        shares = np.linalg.solve(balance, np.eye(size)[-1])
        return self.factor * sum(
            x for x, origin in zip(shares, space.origins, strict=True) if space.statuses[origin] == "up"
        )


def pump(monkeypatch, factor):
    plan, start = Planner.plan, Dispatcher.__init__

    def planned(self, question, points=1):
        is_ours = question == Question(self.measures["availability"])
        return replace(plan(self, question, points), solver=Solver.SPARSE if is_ours else Solver.SCALAR)

    def with_our_method(self, planner):
        start(self, planner)
        self.methods[Solver.SPARSE] = Stationary(self.process, factor)

    monkeypatch.setattr(Planner, "plan", planned)
    monkeypatch.setattr(Dispatcher, "__init__", with_our_method)
    return model(
        parameters={"a": 1, "b": 4},
        states={"on": "up", "off": "failed"},
        transitions={"on -> off": "a", "off -> on": "b"},
    )


def test_each_measure_goes_to_its_own_method(monkeypatch):
    """The factor of 1/2 shows which method answered."""
    built = pump(monkeypatch, 0.5)
    result = derive.solve(built)
    assert result() == close({"mtsf": 1, "availability": 0.4, "unavailability": 0.2})
    assert list(result["availability"](a=[1, 4])) == close([0.4, 0.25])
    assert list(derive.sweep(built, {"a": [1, 4]}).values["availability"]) == close([0.4, 0.25])
    # Only the scalar solver has more digits.
    assert result.digits(20) == {"mtsf": 1, "availability": Decimal("0.8"), "unavailability": Decimal("0.2")}
    with pytest.raises(DeriveError, match="negative"):
        result["availability"](a=-1)


def test_formulas_are_compared_with_the_chosen_method(monkeypatch):
    a, b = sympy.symbols("a b")
    assert derive.solve(pump(monkeypatch, 1))["availability"].particular == b / (a + b)
    with pytest.raises(MismatchError):
        _ = derive.solve(pump(monkeypatch, 0.5))["availability"].particular
