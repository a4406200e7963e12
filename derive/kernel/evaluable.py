"""A model's expressions as graph nodes, with every expectation over a clock in its stable form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy

from derive.errors import DeriveError
from derive.formula.atoms import Cdf, Difference, Expr, Moment, Pdf, Survival, Transform, s, t, to_plain_sympy
from derive.formula.block import Block
from derive.formula.conditions import Condition
from derive.formula.exponentials import convolution
from derive.formula.graph import Graph, Node
from derive.formula.quadrature import integrate
from derive.formula.translate import Translator
from derive.laws import Law
from derive.laws.durations import Duration, Shift
from derive.model.records import Specification


class Evaluable:
    """Translates expressions for one value of the Laplace variable."""

    def __init__(self, model: Specification, laws: Mapping[str, Law], shift: Shift) -> None:
        self.model, self.laws, self.shift = model, laws, shift
        self.graph: Graph = shift.value.graph
        self.translate = Translator(self.graph, self._leaf)
        self._durations: dict[str, Duration] = {}

    def duration(self, clock: str) -> Duration:
        if clock not in self._durations:
            self._durations[clock] = self.laws[clock].duration(self.translate, clock)
        return self._durations[clock]

    def condition(self, condition: Condition[Expr]) -> Condition[Node]:
        return Condition(self.translate(condition.value), condition.relation, condition.subject, condition.key)

    def marks(self, clocks: Sequence[str]) -> list[Node]:
        return [mark for clock in clocks for mark in (*self.duration(clock).kinks, *self.duration(clock).peaks)]

    def earliest_top(self, clocks: Sequence[str]) -> Node | None:
        """Return a time by which one of these clocks has surely ended."""
        result = None
        for clock in clocks:
            if top := self.duration(clock).top:
                result = self.graph.minimum(result, top) if result else top
        return result

    def _leaf(self, leaf: Expr) -> Node:
        graph = self.graph
        if leaf == s:
            return self.shift.value
        if leaf.is_Symbol:
            return (
                graph.input(("parameter", leaf.name)) if leaf.name in self.model.parameters else self._definition(leaf)
            )
        if isinstance(leaf, Moment):
            return self._difference(Survival(leaf.clock, t), [sympy.S.Zero])
        if isinstance(leaf, Transform):
            return self._difference(Pdf(leaf.clock, t), [leaf.args[2]])
        if isinstance(leaf, Difference):
            return self._difference(leaf.args[0], leaf.args[1:])
        if isinstance(leaf, sympy.Integral):
            return self._difference(leaf.function, [sympy.S.Zero])
        if isinstance(leaf, Cdf | Survival):
            return self._curve(leaf, self.translate(leaf.args[1]))
        raise DeriveError(f"{to_plain_sympy(leaf)} cannot be evaluated here")

    def _definition(self, symbol: Expr) -> Node:
        if symbol.name not in self.model.definitions:
            raise DeriveError(f"{symbol} cannot be evaluated here")
        return self.translate(self.model.expand(symbol))

    def _curve(self, atom: Expr, time: Node) -> Node:
        duration = self.duration(atom.clock)
        return duration.survival(time) if isinstance(atom, Survival) else duration.distribution(time)

    def _difference(self, weight: Expr, nodes: Sequence[Expr]) -> Node:
        graph = self.graph
        shifted = all(node.has(s) and not (node - s).has(s) for node in nodes)
        shift = self.shift if shifted else Shift(graph.zero)
        rates = [self.translate(node - s if shifted else node) for node in nodes]
        if isinstance(weight, Pdf | Survival):
            ends, stays = self.duration(weight.clock).advance(Block.chain(rates), [{0: graph.one}], shift)
            return (ends if isinstance(weight, Pdf) else stays)[0].get(len(rates) - 1, graph.zero)
        densities = [factor for factor in sympy.Mul.make_args(weight) if isinstance(factor, Pdf)]
        rest = weight / densities[0] if densities else weight

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            def leaf(x: Expr) -> Node:
                if isinstance(x, Cdf | Survival):
                    return self._curve(x, time)
                return time if x == t else self.translate(x)

            return [Translator(graph, leaf)(rest) * convolution(rates, time) * shift.discount(time)]

        marks = self.marks(sorted({atom.clock for atom in rest.atoms(Cdf, Survival)}))
        if densities:
            return self.duration(densities[0].clock).expect(integrand, shift.horizon, marks)[0]
        return integrate(integrand, graph.zero, shift.horizon, marks or [graph.one])[0]
