"""The values of a model's own expressions, with no kernel involved."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

from derive.errors import Problem
from derive.formula.atoms import Expr, t
from derive.formula.graph import Graph
from derive.formula.translate import Translator
from derive.kernel.evaluable import Evaluable
from derive.laws.durations import Shift
from derive.model.records import Specification
from derive.numeric.evaluation import Evaluator


class Calculator:
    """Evaluates rates, probabilities and law arguments at the model's values."""

    def __init__(self, model: Specification) -> None:
        self.model, self._graph = model, Graph()
        self._numbers = Evaluable(model, {}, Shift(self._graph.zero))
        self._evaluator = Evaluator(model, [])
        self._constant = cache(self._evaluate)

    def violations(self) -> list[Problem]:
        conditions = [self._numbers.condition(condition) for condition in self.model.conditions]
        return Evaluator(self.model, conditions).violations(self.model.values)

    def _evaluate(self, expression: Expr) -> float:
        return self._evaluator.point([self._numbers.translate(expression)], self.model.values)[0]

    def value(self, expression: Expr, times: Any = None) -> Any:
        return self._constant(expression) if times is None else self.value_with(expression, {t: times})

    def value_with(self, expression: Expr, arrays: Mapping[Expr, Any]) -> Any:
        """Evaluate with arrays in the place of some parts."""
        names = {part: f"→{k}" for k, part in enumerate(arrays) if expression.has(part)}

        def leaf(part: Expr) -> Any:
            return self._graph.input(("parameter", names[part])) if part in names else self._numbers.translate(part)

        values = self.model.values | {name: arrays[part] for part, name in names.items()}
        return self._evaluator.arrays([Translator(self._graph, leaf)(expression)], values)[0]
