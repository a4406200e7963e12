"""Prepares the user's measures: solves `cutoff`, and tells which ones have a value at a time."""

from __future__ import annotations

from functools import cached_property

import sympy

from derive.errors import ModelError
from derive.formula.atoms import ClockAtom, Count, Cutoff, Expr, Passage, Query, Slope, TimeIn
from derive.formula.field import is_zero
from derive.formula.shorten import tidy
from derive.graphs import by_dependence, reachable
from derive.model.records import Specification


class Measures:
    """`written` keeps the names of other measures, as the user gave them; `inlined` is in queries alone."""

    def __init__(self, model: Specification) -> None:
        self.model = model
        self.written: dict[str, Expr] = {}
        self._inlined: dict[Expr, Expr] = {}
        self.in_order = self._in_order()
        for name in self.in_order:
            self.written[name] = self._without_cutoffs(name, model.measures[name])
            self._inlined[sympy.Symbol(name)] = self.inlined(self.written[name])
        self.written = {name: self.written[name] for name in model.measures}

    def _in_order(self) -> list[str]:
        measures = self.model.measures
        return by_dependence(
            {name: [x.name for x in value.free_symbols if x.name in measures] for name, value in measures.items()}
        )

    def inlined(self, expression: Expr) -> Expr:
        return expression.xreplace(self._inlined)

    def __getitem__(self, name: str) -> Expr:
        return self._inlined[sympy.Symbol(name)]

    @cached_property
    def law_parameters(self) -> set[Expr]:
        expressions = (x for clock in self.model.clocks.values() for x in clock.law.expressions())
        return set().union(*(self.model.expand(x).free_symbols for x in expressions))

    @cached_property
    def dynamic_parameters(self) -> set[Expr]:
        return self.law_parameters.union(*(self.model.expand(x).free_symbols for x in set(self.model.dynamics())))

    def _without_cutoffs(self, name: str, expression: Expr) -> Expr:
        """Solve for parameters, such as costs, that only the measures mention."""

        def solved(level: Expr, parameter: Expr) -> Expr:
            if parameter in self.dynamic_parameters and self.inlined(level).has(Query, ClockAtom):
                return Cutoff(level, parameter)
            opened = self._opened(level, parameter)
            if any(atom.has(parameter) for atom in opened.atoms(Slope, Cutoff)):
                return Cutoff(level, parameter)
            slope = opened.diff(parameter)
            if is_zero(slope) or not is_zero(slope.diff(parameter)):
                raise self.not_linear(name, parameter)
            return tidy(parameter - opened / slope, self.model.abbreviations)

        return expression.replace(Cutoff, solved) if expression.has(Cutoff) else expression

    def _opened(self, expression: Expr, parameter: Expr) -> Expr:
        """Write out the measures and definitions that depend on a parameter."""
        while True:
            hiding = {
                symbol: self.written.get(symbol.name, self.model.definitions.get(symbol.name))
                for symbol in expression.free_symbols - {parameter}
                if self.model.expand(self.inlined(symbol)).has(parameter)
            }
            if not hiding:
                return expression
            expression = expression.xreplace(hiding)

    def not_linear(self, name: str, parameter: Expr) -> ModelError:
        cause = f"cutoff needs a measure that is linear in {parameter}; for any other, use `derive cutoff`"
        return ModelError([self.model.source.problem(("measures", name), cause)])

    def at_a_time(self) -> list[str]:
        """Return the measures that are built on `time` and `count` alone."""
        return [name for name in self.written if self[name].has(TimeIn, Count) and not self._is_timeless(name)]

    def _is_timeless(self, name: str) -> bool:
        used = reachable(
            [name], lambda x: (y.name for y in self.model.measures[x].free_symbols if y.name in self.written)
        )
        return any(self.model.measures[x].has(Passage, Cutoff, Slope) for x in used)

    def over_an_interval(self) -> list[str]:
        """Return those of them that are linear in time and counts, and so can be accumulated."""
        return [name for name in self.at_a_time() if _degree(self[name]) == 1]

    def with_complements(self, expression: Expr) -> Expr:
        """Write 1 - time(some states) as time(the others), which does not cancel."""

        def rewritten(total: Expr) -> Expr:
            for term in total.args:
                for fraction in term.atoms(TimeIn):
                    if (weight := -term / fraction) in total.args:
                        return total - term - weight + weight * self.complement(fraction)
            return total

        return expression.replace(lambda part: part.is_Add, rewritten) if expression.has(TimeIn) else expression

    def complement(self, fraction: Expr) -> Expr:
        chosen = set(fraction.names)
        return TimeIn(*(state for state in self.model.states if state not in chosen))


def _degree(expression: Expr) -> int:
    """Return 0 or 1 for an expression of that degree in the queries, and more for any other."""
    if isinstance(expression, Query):
        return 1
    degrees = [_degree(arg) for arg in expression.args] or [0]
    return max(degrees) if expression.is_Add else sum(degrees) if expression.is_Mul else 2 * max(degrees)
