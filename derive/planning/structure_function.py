"""Finds the mean of an expression in independent groups' numbers of failed units, from each group's probabilities.

Independent parts are combined by the series and parallel rules. Any other expression is taken apart by pivotal
(Shannon) decomposition on one variable at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.digraphs import components
from derive.errors import TooLargeError
from derive.graph.layers import Layered
from derive.model.state_expressions import SymbolicOperation, Variable, is_condition, negated, variables_in

# Pivotal decomposition gives up beyond this many cases.
_MOST_CASES = 20_000


class StructureFunction:
    """Finds the mean of an expression in independent variables. The mean of a condition is its probability.

    `values` are those that each variable takes, and `marginal_mean` gives the mean of an expression in one variable.
    A `readable` formula has 1 - x where that is shorter. Otherwise a probability is a sum of products.
    """

    def __init__(
        self, values: Mapping[Variable, Sequence[int]], marginal_mean: Callable[[Expr], Expr], readable: bool = False
    ) -> None:
        self._values = values
        self._marginal_mean = marginal_mean
        self._readable = readable
        #: The intermediate results so far, each as a symbol and its value.
        self._steps: list[tuple[Expr, Expr]] = []
        self._case_count = 0
        self._mean = cache(self._named_mean)

    def formula(self, expression: Expr) -> Layered:
        """Return the mean of an expression, with a symbol for each intermediate result."""
        result = self._mean(expression)
        return Layered(tuple(self._steps), result)

    def _named_mean(self, expression: Expr) -> Expr:
        """Return the mean of an expression as a number, or as the symbol of a new intermediate result."""
        value = self._mean_from_parts(expression)
        if value.is_number:
            return value
        symbol = sympy.Dummy()
        self._steps.append((symbol, value))
        return symbol

    def _mean_from_parts(self, expression: Expr) -> Expr:
        """Return the mean of an expression in terms of the means of simpler ones."""
        variables = variables_in(expression)
        if not variables:
            return expression
        if len(variables) == 1:
            return self._mean_in_one_variable(expression, *variables)
        if expression.is_Add:
            return sympy.Add(*map(self._mean, expression.args))
        parts: list[Expr] = []
        if expression.is_Mul:
            parts = [sympy.Mul(*factors) for factors in _independent_sets(expression.args)]
        elif isinstance(expression, SymbolicOperation) and expression.kind in ("and", "or"):
            parts = [
                SymbolicOperation(expression.kind, *operands) for operands in _independent_sets(expression.operands)
            ]
        elif isinstance(expression, SymbolicOperation) and expression.kind == "not":
            moved_inward = negated(expression.operands[0])
            if moved_inward != expression:
                return self._mean(moved_inward)
        if len(parts) < 2:
            pivot = next(variable for variable in self._values if variable in variables)
            return self._mean_by_cases(expression, pivot)
        if isinstance(expression, SymbolicOperation) and expression.kind == "or":
            return self._probability_of_any(parts)
        return sympy.Mul(*map(self._mean, parts))

    def _cases(self, expression: Expr, variable: Variable) -> dict[Expr, list[int]]:
        """Return what is left of an expression once a variable is known, and at which of its values."""
        cases = defaultdict(list)
        for value in self._values[variable]:
            cases[expression.xreplace({variable: sympy.Integer(value)})].append(value)
        return cases

    def _mean_in_one_variable(self, expression: Expr, variable: Variable) -> Expr:
        if self._readable and is_condition(expression):
            cases = self._cases(expression, variable)
            if len(cases.get(ONE, ())) > len(cases.get(ZERO, ())):
                return 1 - self._mean(negated(expression))
        return self._marginal_mean(expression)

    def _probability_of_any(self, conditions: Sequence[Expr]) -> Expr:
        """Return the probability that at least one of some independent conditions holds."""
        if self._readable:
            return 1 - sympy.Mul(*(self._mean(negated(condition)) for condition in conditions))
        first, *others = conditions
        return self._mean(first) + self._mean(negated(first)) * self._mean(SymbolicOperation("or", *others))

    def _mean_by_cases(self, expression: Expr, pivot: Variable) -> Expr:
        """Return a mean by conditioning on the value of one variable."""
        self._case_count += len(self._values[pivot])
        if self._case_count > _MOST_CASES:
            raise TooLargeError(f"its condition on the groups has more than the limit of {_MOST_CASES:,} cases")
        terms = []
        for rest, values in self._cases(expression, pivot).items():
            is_case = SymbolicOperation("or", *(SymbolicOperation("==", pivot, value) for value in values))
            terms.append(self._mean(is_case) * self._mean(rest))
        return sympy.Add(*terms)


def _independent_sets(operands: Sequence[Expr]) -> list[list[Expr]]:
    """Return the operands in sets that have no variable in common."""
    variables = list(map(variables_in, operands))

    def sharing_a_variable(i: int) -> list[int]:
        return [j for j, others in enumerate(variables) if variables[i] & others]

    sets = components(range(len(operands)), sharing_a_variable)
    return [[operands[k] for k in members] for members in sorted(map(sorted, sets))]
