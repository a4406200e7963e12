"""Solves the renewal equations X = b + q X by Cramer's rule, as papers do: X_0 = N(s)/D(s), and the limit s → 0.

With U_i the cofactor of state i in I - q, N = Σ U_i b_i and D = U_0 - Σ U_i q_i0. In the long run
D(0) = 0, and D'(0) = Σ U_i m_i.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import sympy

from derive.algebra.atoms import Expr
from derive.digraphs import closed_classes
from derive.solvers.symbolic.cofactors import CofactorFinder, Cofactors, ProbabilitySums
from derive.solvers.symbolic.quantities import Quantities, at_start

# Cofactors with more terms in all read better as the steps of an elimination.
_FEW_TERMS = 24
# Up to this many terms, they are still shorter than those steps are without their names.
_MANY_TERMS = 160


class RenewalSystem:
    """One system of renewal equations, written in the names of its kernel's entries."""

    def __init__(self, quantities: Quantities, is_written_out: bool) -> None:
        """`is_written_out` tells that the cofactors are for a single formula, in which they have no names."""
        self._is_written_out = is_written_out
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

    @cached_property
    def _can_end(self) -> set[int]:
        """The states that have a transition to a goal."""
        period = self.quantities.kernel.period
        return {i for i in self.states for x in period(i).steps if x.regenerates and x.target not in self.transitions}

    @property
    def can_be_trapped(self) -> bool:
        """Whether a passage may never end, because some closed class has no transition to a goal."""
        return any(map(self._can_end.isdisjoint, self.closed_classes))

    @property
    def has_simple_limit(self) -> bool:
        """Whether l'Hôpital's rule, applied once, gives the long run."""
        first, *others = self.closed_classes
        if others or not self.transitions[first[0]]:
            return False
        return self._returns_to_start or not self.cofactors.relative

    @cached_property
    def _finder(self) -> CofactorFinder:
        # Cofactors that are relative to a state which the system leaves for ever have no limit.
        has_no_limit = not self._can_end and not self._returns_to_start
        most_terms = _MANY_TERMS if self._is_written_out or has_no_limit else _FEW_TERMS
        return CofactorFinder(self.transitions, self.initial, self.tag, self.place, most_terms)

    @property
    def _returns_to_start(self) -> bool:
        return any(self.initial in states for states in self.closed_classes)

    @cached_property
    def cofactors(self) -> Cofactors:
        """The cofactors, as functions of s."""
        return self._finder.transforms()

    @cached_property
    def _sums(self) -> ProbabilitySums:
        rows = ([name for names in self.transitions[i].values() for name in names] for i in self._complete_rows)
        return ProbabilitySums([name.as_kind("p") for name in row] for row in rows)

    @cached_property
    def _complete_rows(self) -> list[int]:
        """The states whose probabilities sum to 1, since they have exits and none of those ends a passage."""
        return [state for state in self.states if self.transitions[state] and state not in self._can_end]

    @cached_property
    def cofactors_at_zero(self) -> Cofactors:
        """The cofactors at s = 0, simplified by Σp = 1."""
        rows_are_complete = self._returns_to_start and self._complete_rows == list(self.states)
        return self._finder.at_zero(self.cofactors, self._sums, rows_are_complete)

    def weighted(self, terms: Mapping[int, Expr]) -> Expr:
        """Return Σ U_i(s) times a term for each state."""
        return sympy.Add(*(self.cofactors.of[state] * term for state, term in terms.items()))

    def weighted_at_zero(self, terms: Mapping[int, Expr]) -> Expr:
        """Return Σ U_i(0) times a term for each state."""
        cofactors = self.cofactors_at_zero.of
        total = sympy.Add(*(cofactors[state] * self._sums.shortest(term) for state, term in terms.items()))
        return shortest if (shortest := self._sums.shortest(total)).is_Number else total

    @cached_property
    def _returns(self) -> dict[int, Expr]:
        """The column of I - q for the initial state."""
        return {i: int(i == self.initial) - self._entry(i, self.initial) for i in self.states}

    @cached_property
    def denominator(self) -> Expr:
        """The denominator D(s). A sum of entries keeps its minus sign outside."""
        others = (self.cofactors.of[i] * self._entry(i, self.initial) for i in self.states if i != self.initial)
        return sympy.Add(self.weighted({self.initial: self._returns[self.initial]}), *(-term for term in others))

    @cached_property
    def denominator_at_zero(self) -> Expr:
        """The denominator D(0)."""
        return self.weighted_at_zero({state: at_start(x) for state, x in self._returns.items()})

    @cached_property
    def denominator_derivative(self) -> Expr:
        """The derivative D'(0) of the denominator."""
        return self.weighted_at_zero({state: self.quantities.cycle(state) for state in self.states})
