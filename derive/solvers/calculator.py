"""Evaluates a model's own expressions, such as its rates, without solving the model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

from derive.algebra.atoms import Expr, t
from derive.errors import Problem
from derive.graph.nodes import Graph, Node
from derive.graph.translate import Translator
from derive.laws.durations import LaplaceVariable
from derive.model.explicit import ExplicitModel
from derive.solvers.interface import Numeric
from derive.solvers.scalar.domain import Domain
from derive.solvers.scalar.evaluator import Evaluator
from derive.solvers.scalar.expectations import Expectations


class Calculator:
    """Evaluates rates, probabilities and law arguments at the model's values."""

    def __init__(self, model: ExplicitModel) -> None:
        self.model = model
        self._expectations = Expectations(model, {}, LaplaceVariable(Graph().zero))
        evaluator = Evaluator(model, self._expectations.translate)
        self._constant = cache(lambda expression: evaluator.values([expression], model.values)[0])
        self._node_evaluator: Evaluator[Node] = Evaluator(model, lambda node: node)

    def violations(self) -> list[Problem]:
        """Return a problem for each condition that the model's values break."""
        conditions = map(self._expectations.condition, self.model.conditions)
        return Domain(self._expectations, conditions).violations(self.model.values)

    def value(self, expression: Expr, times: Numeric | None = None) -> Numeric:
        """Return the value of an expression, or its values at an array of times t."""
        return self._constant(expression) if times is None else self.value_with(expression, {t: times})

    def value_with(self, expression: Expr, arrays: Mapping[Expr, Numeric]) -> Numeric:
        """Evaluate an expression with arrays in the place of some of its parts."""
        expectations = self._expectations
        names = {part: f"#{k}" for k, part in enumerate(arrays) if expression.has(part)}

        def leaf(part: Expr) -> Node:
            return expectations.parameter(names[part]) if part in names else expectations.translate(part)

        values = self.model.values | {name: arrays[part] for part, name in names.items()}
        return self._node_evaluator.arrays([Translator(expectations.graph, leaf)(expression)], values)[0]
