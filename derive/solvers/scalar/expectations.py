"""Translates a model's expressions to nodes of the numeric graph.

Every expectation over a clock, such as a moment or a transform, becomes the integral of a positive function, or a
closed form of that integral, so that no digits are lost by cancellation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import sympy

from derive.algebra import atoms
from derive.algebra.atoms import ZERO, Cdf, Difference, Expr, MatrixEntry, Moment, Pdf, Survival, Transform, s, t
from derive.algebra.conditions import Condition
from derive.algebra.peaks import centres
from derive.errors import DeriveError
from derive.graph.exponentials import convolution
from derive.graph.nodes import Graph, Node
from derive.graph.quadrature import integrate
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.translate import Translator
from derive.kernel.rate_matrix import RateMatrix
from derive.laws import GivenTransform, Law
from derive.laws.durations import Duration, LaplaceVariable
from derive.model.explicit import ExplicitModel
from derive.planning.process import Process
from derive.statespace.states import Timer


class Expectations:
    """Translates expressions to graph nodes, for one value of the Laplace variable, the `shift`."""

    def __init__(
        self,
        model: ExplicitModel,
        laws: Mapping[str, Law],
        shift: LaplaceVariable,
        matrices: Sequence[RateMatrix[Expr]] = (),
    ) -> None:
        self.model = model
        self.laws = laws
        self.shift = shift
        #: The matrices that `MatrixEntry` atoms refer to.
        self.matrices = matrices
        self.graph: Graph = shift.value.graph
        self.translate = Translator(self.graph, self._leaf)
        self.duration = cache(self._duration)
        #: The symbols that are not the model's, each with the function that gives its node.
        self.extra_symbols: dict[Expr, Callable[[Expr], Node]] = {}

    def _duration(self, timer: Timer) -> Duration:
        """Return the law of a timer in terms of graph nodes."""
        return timer.law.duration(self.translate, timer.key)

    def _duration_of_clock(self, clock: str) -> Duration:
        return self.duration(Timer(clock, self.laws[clock]))

    def parameter(self, name: str) -> Node:
        """Return the input node of a parameter."""
        return self.graph.input(("parameter", name))

    def condition(self, condition: Condition[Any]) -> Condition[Node]:
        """Return a condition with its expression translated."""
        return replace(condition, value=self.translate(condition.value))

    def _leaf(self, leaf: Expr) -> Node:
        """Translate a symbol, an atom or an integral, which `Translator` does not know."""
        if leaf == s:
            return self.shift.value
        if isinstance(leaf, sympy.Symbol) and leaf.name in self.model.parameters:
            return self.parameter(leaf.name)
        if isinstance(leaf, sympy.Symbol) and leaf.name in self.model.definitions:
            return self.translate(self.model.expand(leaf))
        if leaf in self.extra_symbols:
            return self.extra_symbols[leaf](leaf)
        if isinstance(leaf, Moment):
            order = int(leaf.args[1])
            return math.factorial(order) * self._difference(Survival(leaf.clock, t), [ZERO] * order)
        if isinstance(leaf, Transform):
            order = int(leaf.args[1])
            size = self._difference(Pdf(leaf.clock, t), [leaf.args[2]] * (order + 1))
            return size * (-1 if order % 2 else 1) * math.factorial(order)
        if isinstance(leaf, Difference):
            return self._difference(leaf.args[0], leaf.args[1:])
        return self._leaf_in_time(leaf, self.translate)

    def _leaf_in_time(self, leaf: Expr, translate: Translator) -> Node:
        """Translate a leaf that may depend on the variable of an enclosing integral."""
        if isinstance(leaf, sympy.Integral):
            return self._integral(leaf, translate)
        if isinstance(leaf, Cdf | Survival):
            duration = self._duration_of_clock(leaf.clock)
            time = translate(leaf.args[1])
            return duration.survival(time) if isinstance(leaf, Survival) else duration.distribution(time)
        if isinstance(leaf, MatrixEntry):
            return self._matrix_entry(leaf, translate(leaf.args[3]))
        raise DeriveError(f"{atoms.to_plain_sympy(leaf)} cannot be evaluated here")

    def _binding(self, outer: Translator, variable: Expr, value: Node) -> Translator:
        """Return a translator that gives a value to the variable of an integral, and leaves the rest to `outer`."""

        def translate_leaf(leaf: Expr) -> Node:
            if leaf == variable:
                return value
            return self._leaf_in_time(leaf, inner) if variable in leaf.free_symbols else outer(leaf)

        inner = Translator(self.graph, translate_leaf)
        return inner

    def _matrix_entry(self, entry: Expr, time: Node) -> Node:
        """Return an entry of exp(A time)."""
        matrix = self.matrices[int(entry.args[0]) - 1]
        rates = {pair: self.translate(rate) for pair, rate in matrix.rates.items()}
        source, target = map(matrix.places.index, entry.args[1:3])
        row = RateMatrixGraph(rates, list(map(self.translate, matrix.leaks))).at({source: self.graph.one}, time)
        return row.get(target, self.graph.zero)

    def _split_off_density(self, weight: Expr, variable: Expr) -> tuple[Duration | None, Expr, list[Node]]:
        """Return the law whose density is a factor of an integrand, if any, and the other factors with their marks.

        The marks are the times at which quadrature should split the range: kinks and peaks.
        """
        densities = [x for x in sympy.Mul.make_args(weight) if isinstance(x, Pdf) and x.args[1] == variable]
        rest = weight / densities[0] if densities else weight
        clocks = sorted({atom.clock for atom in rest.atoms(Pdf, Cdf, Survival)})
        marks = [mark for clock in clocks for mark in self._duration_of_clock(clock).marks]
        marks += [self.translate(x.args[1]) for x in sorted(rest.atoms(atoms.Quotient), key=str)]
        ending = self._duration_of_clock(densities[0].clock) if densities else None
        return ending, rest, marks

    def _integral(self, integral: sympy.Integral, translate: Translator) -> Node:
        """Translate an integral, as an expectation if its integrand holds the density of a clock."""
        graph = self.graph
        *inner_limits, (variable, lower_limit, upper_limit) = integral.limits
        function = sympy.Integral(integral.function, *inner_limits) if inner_limits else integral.function
        low = translate(lower_limit)
        high = None if upper_limit is sympy.oo else translate(upper_limit)
        ending, rest, marks = self._split_off_density(function, variable)

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            return [self._binding(translate, variable, time)(rest)]

        if ending and low is graph.zero:
            return ending.expect(integrand, high, marks)[0]
        if ending:
            return ending.between(integrand, low, high, marks, LaplaceVariable(graph.zero))[0]
        if not high and not marks:
            marks = [graph.one, *map(translate, centres(rest, variable))]
        return integrate(integrand, low, high, marks)[0]

    def _split_nodes(self, nodes: Sequence[Expr], law: Law | None) -> tuple[Expr, list[Expr], list[Expr]]:
        """Split a divided difference's nodes: return the term in s, the nodes that have it, and the other nodes.

        These nodes are the arguments of a `Difference`, not graph nodes. The term serves as the Laplace variable.
        Where taking it out is impossible or does not help, it is 0, and all nodes count as having it.
        """
        with_s = [node for node in nodes if node.has(s)]
        without_s = [node for node in nodes if not node.has(s)]
        if not with_s:
            return ZERO, list(nodes), []
        common = with_s[0].as_independent(s, as_Add=True)[1]
        may_split = self.shift.oscillates and not isinstance(law, GivenTransform)
        if any((node - common).has(s) for node in with_s) or (without_s and not may_split):
            return ZERO, list(nodes), []
        return common, with_s, without_s

    def _difference(self, weight: Expr, nodes: Sequence[Expr]) -> Node:
        """Translate a `Difference`: the integral of weight(t) times the convolution of exp(-x t) for each node x."""
        graph = self.graph
        clock = weight.clock if isinstance(weight, Pdf | Survival) else ""
        variable, shifted, unshifted = self._split_nodes(nodes, self.laws.get(clock))
        shift = LaplaceVariable(self.translate(variable), None if variable == 0 else self.shift.horizon)
        rates = [self.translate(node - variable) for node in shifted]
        if clock and not unshifted:
            # The convolution is the last entry of exp(A t) for a chain of states with these rates.
            ends, stays = self._duration_of_clock(clock).advance(RateMatrixGraph.chain(rates), [{0: graph.one}], shift)
            (row,) = ends if isinstance(weight, Pdf) else stays
            return row.get(len(rates) - 1, graph.zero)
        ending, rest, marks = self._split_off_density(weight, t)

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            return [self._binding(self.translate, t, time)(rest) * convolution(rates, time)]

        def outer_integrand(start: Node, _remaining: Node) -> list[Node]:
            """Integrate out the part of the convolution that is free of s, which is put last, after `start`."""

            def inner_integrand(time: Node, _left: Node) -> list[Node]:
                value = self._binding(self.translate, t, time)(rest)
                value *= convolution(list(map(self.translate, unshifted)), graph.maximum(time - start, graph.zero))
                return [graph.where(graph.less(start, time), value, graph.zero)]

            if ending:
                total = ending.expect(inner_integrand, None, [*marks, start])
            else:
                total = integrate(inner_integrand, start, None, marks)
            return [total[0] * convolution(rates, start)]

        if unshifted:
            return shift.integrate(outer_integrand, graph.zero, None, marks + (ending.marks if ending else []))[0]
        if ending:
            return ending.discounted(integrand, None, marks, shift)[0]
        return shift.integrate(integrand, graph.zero, None, marks or [graph.one])[0]


def expectations_of(process: Process, shift: LaplaceVariable) -> Expectations:
    """Return the translator for a process, which knows its clocks and the laws that a written kernel spells out."""
    laws = {name: clock.law for name, clock in process.model.clocks.items()}
    if process.written:
        laws |= process.written.built_in
    return Expectations(process.model, laws, shift)
