"""A model's expressions as graph nodes, with every expectation over a clock in its stable form."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import sympy

from derive.errors import DeriveError
from derive.formula.atoms import (
    ZERO,
    Cdf,
    Difference,
    Expr,
    MatrixEntry,
    Moment,
    Pdf,
    Quotient,
    Survival,
    Transform,
    s,
    t,
    to_plain_sympy,
)
from derive.formula.block import Block
from derive.formula.bumps import centres
from derive.formula.conditions import Condition
from derive.formula.exponentials import convolution
from derive.formula.field import canonical
from derive.formula.graph import Graph, Node
from derive.formula.quadrature import integrate
from derive.formula.translate import Translator
from derive.kernel.record import Matrix
from derive.laws import GivenTransform, Law
from derive.laws.durations import Duration, Shift
from derive.model.records import Specification


class Evaluable:
    """Translates expressions for one value of the Laplace variable."""

    def __init__(
        self, model: Specification, laws: Mapping[str, Law], shift: Shift, matrices: Sequence[Matrix] = ()
    ) -> None:
        self.model, self.laws, self.shift, self.matrices = model, laws, shift, matrices
        self.graph: Graph = shift.value.graph
        self.translate = Translator(self.graph, self._leaf)
        self._durations: dict[str, Duration] = {}

    def duration(self, clock: str) -> Duration:
        if clock not in self._durations:
            self._durations[clock] = self.laws[clock].duration(self.translate, clock)
        return self._durations[clock]

    def condition(self, condition: Condition[Expr]) -> Condition[Node]:
        value = self.translate(condition.value)
        return Condition(value, condition.relation, condition.subject, condition.key, condition.limit, condition.advice)

    def marks(self, clocks: Sequence[str]) -> list[Node]:
        return [mark for clock in clocks for mark in (*self.duration(clock).kinks, *self.duration(clock).peaks)]

    def _leaf(self, leaf: Expr) -> Node:
        graph = self.graph
        if leaf == s:
            return self.shift.value
        if leaf.is_Symbol:
            return (
                graph.input(("parameter", leaf.name)) if leaf.name in self.model.parameters else self._definition(leaf)
            )
        if isinstance(leaf, Moment):
            order = int(leaf.args[1])
            return math.factorial(order) * self._difference(Survival(leaf.clock, t), [ZERO] * order)
        if isinstance(leaf, Transform):
            order = int(leaf.args[1])
            size = self._difference(Pdf(leaf.clock, t), [leaf.args[2]] * (order + 1))
            return size * (-1 if order % 2 else 1) * math.factorial(order)
        if isinstance(leaf, Difference):
            return self._difference(leaf.args[0], leaf.args[1:])
        return self._in_time(leaf, self.translate)

    def _in_time(self, leaf: Expr, translate: Translator) -> Node:
        """Translate what may depend on the variable of an integral."""
        if isinstance(leaf, sympy.Integral):
            return self._integral(leaf, translate)
        if isinstance(leaf, Cdf | Survival):
            duration, time = self.duration(leaf.clock), translate(leaf.args[1])
            return duration.survival(time) if isinstance(leaf, Survival) else duration.distribution(time)
        if isinstance(leaf, MatrixEntry):
            return self._matrix_entry(leaf, translate(leaf.args[3]))
        raise DeriveError(f"{to_plain_sympy(leaf)} cannot be evaluated here")

    def _with(self, outer: Translator, variable: Expr, value: Node) -> Translator:
        def leaf(x: Expr) -> Node:
            return value if x == variable else self._in_time(x, inner) if variable in x.free_symbols else outer(x)

        inner = Translator(self.graph, leaf)
        return inner

    def _matrix_entry(self, entry: Expr, time: Node) -> Node:
        matrix = self.matrices[int(entry.args[0]) - 1]
        place = {state: k for k, state in enumerate(matrix.states)}
        moves = {(place[i], place[j]): self.translate(x) for (i, j), x in matrix.entries.items() if i != j}
        sums = (sympy.Add(*(x for (i, _), x in matrix.entries.items() if i == state)) for state in matrix.states)
        block = Block(moves, [self.translate(canonical(-total)) for total in sums])
        row = block.at({place[entry.args[1].name]: self.graph.one}, time)
        return row.get(place[entry.args[2].name], self.graph.zero)

    def _split(self, weight: Expr, variable: Expr) -> tuple[Duration | None, Expr, list[Node]]:
        """Return the clock whose density is a factor of an integrand, the other factors, and their marks."""
        densities = [x for x in sympy.Mul.make_args(weight) if isinstance(x, Pdf) and x.args[1] == variable]
        rest = weight / densities[0] if densities else weight
        marks = self.marks(sorted({atom.clock for atom in rest.atoms(Pdf, Cdf, Survival)}))
        marks += [self.translate(x.args[1]) for x in sorted(rest.atoms(Quotient), key=str)]
        return self.duration(densities[0].clock) if densities else None, rest, marks

    def _integral(self, integral: Expr, translate: Translator) -> Node:
        graph, (*inner, (variable, *ends)) = self.graph, integral.limits
        function = sympy.Integral(integral.function, *inner) if inner else integral.function
        low, high = (None if end is sympy.oo else translate(end) for end in ends)
        ending, rest, marks = self._split(function, variable)
        assert low

        def integrand(time: Node, _remaining: Node) -> list[Node]:
            return [self._with(translate, variable, time)(rest)]

        if ending and low is graph.zero:
            return ending.expect(integrand, high, marks)[0]
        if ending:
            return ending.between(integrand, low, high, marks, Shift(graph.zero))[0]
        if not high and not marks:
            marks = [graph.one, *map(translate, centres(rest, variable))]
        return integrate(integrand, low, high, marks)[0]

    def _definition(self, symbol: Expr) -> Node:
        if symbol.name not in self.model.definitions:
            raise DeriveError(f"{symbol} cannot be evaluated here")
        return self.translate(self.model.expand(symbol))

    def _difference(self, weight: Expr, nodes: Sequence[Expr]) -> Node:
        """Whatever the nodes that depend on s have in common serves as the Laplace variable."""
        graph = self.graph
        moving, still = [x for x in nodes if x.has(s)], [x for x in nodes if not x.has(s)]
        common = moving[0].as_independent(s, as_Add=True)[1] if moving else ZERO
        is_simple = isinstance(weight, Pdf | Survival)
        is_opaque = is_simple and isinstance(self.laws[weight.clock], GivenTransform)
        if any((x - common).has(s) for x in moving) or (still and (is_opaque or not self.shift.oscillates)):
            moving, still, common = list(nodes), [], ZERO
        if not moving:
            moving, still = still, []
        shift = Shift(self.translate(common), None if common == 0 else self.shift.horizon)
        rates = [self.translate(x - common) for x in moving]
        if is_simple and not still:
            ends, stays = self.duration(weight.clock).advance(Block.chain(rates), [{0: graph.one}], shift)
            return (ends if isinstance(weight, Pdf) else stays)[0].get(len(rates) - 1, graph.zero)
        ending, rest, marks = self._split(weight, t)

        def weighted(time: Node, _remaining: Node) -> list[Node]:
            return [self._with(self.translate, t, time)(rest) * convolution(rates, time)]

        def followed(start: Node, _remaining: Node) -> list[Node]:
            """The part of the convolution that is free of s comes last, and is integrated out."""

            def later(time: Node, _left: Node) -> list[Node]:
                value = self._with(self.translate, t, time)(rest) * convolution(
                    list(map(self.translate, still)), graph.maximum(time - start, graph.zero)
                )
                return [graph.where(graph.less(start, time), value, graph.zero)]

            inner = [*marks, start]
            total = ending.expect(later, None, inner) if ending else integrate(later, start, None, marks)
            return [total[0] * convolution(rates, start)]

        if still:
            own = [*ending.kinks, *ending.peaks] if ending else []
            return shift.integrate(followed, graph.zero, None, [*marks, *own])[0]
        if ending:
            return ending.discounted(weighted, None, marks, shift)[0]
        return shift.integrate(weighted, graph.zero, None, marks or [graph.one])[0]
