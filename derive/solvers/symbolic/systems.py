"""Solves the renewal equations X = b + q X by Cramer's rule, as papers do: X_0 = N(s)/D(s), and the limit s → 0.

With U_i the cofactor of state i in I - q, N = Σ U_i b_i and D = U_0 - Σ U_i q_i0. In the long run
D(0) = 0, and D'(0) = Σ U_i m_i.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import sympy

from derive import limits
from derive.algebra.atoms import ONE, Expr, Named
from derive.algebra.elimination import Elimination
from derive.algebra.shorten import Shortener
from derive.digraphs import closed_classes
from derive.errors import TooLargeError
from derive.graph.layers import to_fractions, to_layers
from derive.graph.nodes import Graph, Node
from derive.solvers.symbolic.quantities import Quantities, at_start

# Cofactors with more terms in all read better in layers: as a sequence of named steps.
_MAX_COFACTOR_TERMS = 160
# The cofactors of so few states need no names.
_FEW_STATES = 3


@dataclass(frozen=True)
class Cofactors:
    """The cofactors U_i of a system of renewal equations, with the definitions that they use."""

    #: Names with their values, each after the names that it uses.
    definitions: tuple[tuple[Expr, Expr], ...]
    #: The cofactor of each state, or its name.
    of: dict[int, Expr]
    #: Whether all the cofactors were divided by the cofactor of the initial state, which scales N and D alike.
    relative: bool

    def written_length(self) -> int:
        """Return how many symbols the cofactors have once every definition is put in."""
        lengths: dict[Expr, int] = {}
        for name, value in self.definitions:
            lengths[name] = sum(lengths.get(x, 1) for x in sympy.preorder_traversal(value) if isinstance(x, Named))
        return sum(lengths.get(value, 1) for value in self.of.values())

    def written_out(self, expression: Expr) -> Expr:
        """Return an expression with every definition put in, both as a function of s and at s = 0."""
        expanded: dict[Expr, Expr] = {}
        for name, value in self.definitions:
            expanded[name] = value.xreplace(expanded)
            expanded[at_start(name)] = at_start(value).xreplace(expanded)
        return expression.xreplace(expanded)


class RenewalSystem:
    """One system of renewal equations, written in the names of its kernel's entries."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        #: Tells the names of these cofactors from the names of another system's.
        self.tag = quantities.variant
        self.place = quantities.kernel.space.place
        self.initial = quantities.kernel.space.initial
        self.states = quantities.kernel.states
        #: For each state and each next regenerative state, the names of the kernel entries that lead there.
        self.transitions = {state: quantities.transitions(state) for state in self.states}

    def _entry(self, source: int, target: int) -> Expr:
        """Return the entry q_ij of the matrix: the sum over all the ways from one state to another."""
        return sympy.Add(*self.transitions[source].get(target, ()))

    @cached_property
    def closed_classes(self) -> list[list[int]]:
        """The closed communicating classes of the regenerative states, in order."""
        return sorted(map(sorted, closed_classes(self.states, self.transitions.__getitem__)))

    @property
    def can_be_trapped(self) -> bool:
        """Whether a passage may never end, because some closed class has no transition to a goal."""
        period = self.quantities.kernel.period
        can_end = {
            i for i in self.states for x in period(i).steps if x.regenerates and x.target not in self.transitions
        }
        return any(map(can_end.isdisjoint, self.closed_classes))

    @property
    def has_simple_limit(self) -> bool:
        """Whether l'Hôpital's rule, applied once, gives the long run."""
        first, *others = self.closed_classes
        return (
            not others and bool(self.transitions[first[0]]) and (self.initial in first or not self.cofactors.relative)
        )

    @cached_property
    def cofactors(self) -> Cofactors:
        """The cofactors: multiplied out if that is short, and otherwise in layers and relative to the initial state."""
        graph = Graph()
        # During the elimination, the first name of each entry stands for the whole sum.
        stand_ins = {(i, j): names[0] for i in self.states for j, names in self.transitions[i].items()}
        visits, determinant = self._visits(graph, {pair: graph.input(name) for pair, name in stand_ins.items()})
        definitions: list[tuple[Expr, Expr]] = []
        try:
            values = _multiplied_out([visits[state] * determinant for state in self.states])
            relative = False
        except TooLargeError:
            definitions, values = self._in_layers([visits[state] for state in self.states])
            relative = True

        sums = {name: self._entry(*pair) for pair, name in stand_ins.items() if self._entry(*pair) != name}
        definitions = [(name, value.xreplace(sums)) for name, value in definitions]
        needs_names = relative or len(self.states) > _FEW_STATES
        by_state = {}
        for state, value in zip(self.states, values, strict=True):
            cofactor = value.xreplace(sums)
            if needs_names and not (cofactor.is_Atom or isinstance(cofactor, Named)):
                name = Named("U*", self.tag, self.place(state))
                definitions.append((name, cofactor))
                cofactor = name
            by_state[state] = cofactor
        return Cofactors(tuple(definitions), by_state, relative)

    def _in_layers(self, visits: list[Node]) -> tuple[list[tuple[Expr, Expr]], list[Expr]]:
        """Return the definitions of the layers, and the relative cofactors in those.

        A layer that is itself a cofactor is named U after its state. The others are named L and numbered.
        """
        layers = itertools.count(1)
        definitions, values = to_layers(visits, lambda _: Named("L*", self.tag, str(next(layers))))
        places = dict(zip(values, map(self.place, self.states), strict=True))
        numbers = itertools.count(1)
        names = {
            name: Named("U*", self.tag, places[name]) if name in places else Named("L*", self.tag, str(next(numbers)))
            for name, _ in definitions
        }
        return [(names[name], x.xreplace(names)) for name, x in definitions], [x.xreplace(names) for x in values]

    def _visits(self, graph: Graph, entries: dict[tuple[int, int], Node]) -> tuple[dict[int, Node], Node]:
        """Return each cofactor divided by the cofactor of the initial state, and the cofactor of the initial state."""
        loops = {i: entries.get((i, i), graph.zero) for i in self.states}
        elimination = Elimination(
            {i: {j: entries[i, j] for j in self.transitions[i]} for i in self.states}, loops=loops
        )
        pivots = [elimination.remove(state, 1 - loops[state]) for state in elimination.order(self.initial)]
        visits = elimination.visits(dict.fromkeys(self.states, graph.zero) | {self.initial: graph.one})
        return visits, graph.product(pivot.divisor for pivot in pivots)

    def weighted(self, terms: dict[int, Expr]) -> Expr:
        """Return Σ U_i(s) times a term for each state."""
        return sympy.Add(*(self.cofactors.of[state] * term for state, term in terms.items()))

    @cached_property
    def denominator(self) -> Expr:
        """The denominator D(s)."""
        initial = self.initial
        returns = self.weighted({state: self._entry(state, initial) for state in self.states if state != initial})
        return self.cofactors.of[initial] * (ONE - self._entry(initial, initial)) - returns

    @cached_property
    def denominator_derivative(self) -> Expr:
        """The derivative D'(0) of the denominator."""
        return at_start(self.weighted({state: self.quantities.cycle(state) for state in self.states}))


def _multiplied_out(cofactors: list[Node]) -> list[Expr]:
    """Return the cofactors as short forms of their polynomials, or raise `TooLargeError`."""
    ratios = to_fractions(cofactors, limits.REPORT_FRACTION_WORK, _MAX_COFACTOR_TERMS)
    if sum(len(ratio.numerator) for ratio in ratios) > _MAX_COFACTOR_TERMS:
        raise TooLargeError("the cofactors are too long to read")
    return list(map(Shortener(ratios[0].field, {}), ratios))
