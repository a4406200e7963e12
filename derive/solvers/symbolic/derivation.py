"""Derives each query step by step as papers do: from its renewal equations to N(s)/D(s) and the limit s → 0.

The steps are written in the names of the kernel's entries, such as p_ij and μ_i.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

from derive import limits
from derive.algebra.atoms import Expr, Named
from derive.errors import NoClosedFormError, TooLargeError
from derive.graph.layers import Layered
from derive.kernel.periods import Kernel
from derive.kernel.transforms import at_zero
from derive.model.measures import Measures
from derive.model.queries import PassageMoment, Query
from derive.solvers.symbolic.cofactors import Cofactors
from derive.solvers.symbolic.quantities import Quantities
from derive.solvers.symbolic.systems import RenewalSystem

# Cofactors of more states than this are too long to write out.
_MOST_STATES = 100


def _too_large() -> TooLargeError:
    return TooLargeError("this formula is too large to write out; use the layered form at the general level")


def _written_out(cofactors: Cofactors, expression: Expr) -> Expr:
    """Return an expression with its cofactors written out, or raise `TooLargeError`."""
    if cofactors.written_length() > limits.FRACTION_TERMS:
        raise _too_large()
    return cofactors.written_out(expression)


@dataclass(frozen=True)
class FreeTerm:
    """The free term b_i of one renewal equation, which is what a period from state i adds to a measure."""

    name: Named
    #: b_i(t), if it is known.
    in_time: Expr | None
    #: b_i*(s).
    transform: Expr
    #: b_i*(0) in the names of the kernel's entries, if it can be written so.
    at_start: Expr | None


@dataclass(frozen=True)
class DerivationSteps:
    """The steps of one query's derivation, from the renewal equations to the limit."""

    equations: RenewalSystem
    free: dict[int, FreeTerm]
    numerator: Expr
    #: (N(0), D(0)) or (N(0), D'(0)), if the ratio of such a pair is the query's value.
    limit: tuple[Expr, Expr] | None


class Derivation:
    """The derivations that share one kernel."""

    def __init__(self, kernel: Kernel, measures: Measures, is_written_out: bool = False) -> None:
        self.kernel = kernel
        self._measures = measures
        self._is_written_out = is_written_out
        self._model = measures.model
        direct = {
            x: label for query, label in measures.labels.items() for x in measures.on_whole_diagram(query).atoms(Query)
        }
        self.labels = measures.labels | {x: label for x, label in direct.items() if x not in measures.labels}
        self.steps = cache(self._steps)
        self._passages: dict[tuple[str, ...], RenewalSystem] = {}

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.kernel)

    @cached_property
    def long_run(self) -> RenewalSystem:
        return RenewalSystem(self.quantities, self._is_written_out)

    @cached_property
    def _for_single_formulas(self) -> Derivation:
        """The same derivations, with cofactors that stay short when they are written out."""
        return Derivation(self.kernel, self._measures, is_written_out=True)

    def _passage(self, targets: tuple[str, ...]) -> RenewalSystem:
        """Return the equations of the first passage to some states. Their names carry the number of the passage."""
        if targets not in self._passages:
            target_sets = list(dict.fromkeys(query.names for query in self.labels if query.is_passage))
            tag = str(target_sets.index(targets) + 1)
            quantities = Quantities(self.kernel.absorbing(targets), self.quantities, tag)
            self._passages[targets] = RenewalSystem(quantities, self._is_written_out)
        return self._passages[targets]

    def system(self, query: Query) -> tuple[RenewalSystem, dict[int, FreeTerm]]:
        """Return a query's equations and their free terms, unsolved."""
        if query.is_passage and self._model.starts_in(query.names):
            raise NoClosedFormError("the system starts in one of these states, so there are no equations to solve")
        self.kernel.absorbing(query.goals).require_periods()
        equations = self._passage(query.names) if query.is_passage else self.long_run
        free = {}
        for state in equations.states:
            in_time, transform, start = equations.quantities.gathered(state, None if query.is_passage else query)
            if transform != 0:
                name = Named("b*", self.labels[query], self.kernel.space.place(state))
                free[state] = FreeTerm(name, in_time, transform, start)
        return equations, free

    def _steps(self, query: Query) -> DerivationSteps:
        """Solve a query's equations, or raise `TooLargeError`."""
        has_own_kernel = self.kernel.why_not_regenerative and query.is_passage
        if len(self.kernel.absorbing(query.names if has_own_kernel else ()).states) > _MOST_STATES:
            raise _too_large()
        equations, free = self.system(query)
        numerator = equations.weighted({state: term.name for state, term in free.items()})
        starts = {i: term.name.as_kind("b0") if term.at_start is None else term.at_start for i, term in free.items()}
        limit = None
        if query.moment is PassageMoment.MEAN and not equations.can_be_trapped:
            limit = equations.weighted_at_zero(starts), equations.denominator_at_zero
        elif not query.is_passage and equations.has_simple_limit:
            limit = equations.weighted_at_zero(starts), equations.denominator_derivative
        return DerivationSteps(equations, free, numerator, limit)

    def kernel_level(self, query: Query) -> Expr:
        """Return a query's formula in p_ij, μ_i and m_i."""
        steps = self._for_single_formulas.steps(query)
        if steps.limit is None:
            raise NoClosedFormError("this measure is not a ratio N(0)/D(0) or N(0)/D'(0); use the general level")
        return _written_out(steps.equations.cofactors_at_zero, steps.limit[0] / steps.limit[1])

    def spelled_out(self, expression: Expr, formula: Expr) -> Layered:
        """Return an expression's `formula` at the kernel level, with a definition of each name in the formula."""
        definitions: dict[Expr, Expr] = {}
        cofactors: dict[Expr, Expr] = {}
        for steps in map(self.steps, sorted(expression.atoms(Query), key=str)):
            of_system = dict(steps.equations.cofactors_at_zero.definitions)
            if formula.has(*of_system):
                cofactors |= of_system
            starts = {term.name.as_kind("b0"): term.transform for term in steps.free.values()}
            quantities = steps.equations.quantities
            for name in set().union(*(x.atoms(Named) for x in (formula, *cofactors.values()))) - definitions.keys():
                if name in starts:
                    definitions[name] = at_zero(starts[name])
                elif quantities.knows(name):
                    definitions[name] = quantities.value(name)
        return Layered((*sorted(definitions.items(), key=str), *cofactors.items()), formula)

    def transform(self, query: Query) -> tuple[Expr, Expr]:
        """Return N(s) and D(s) with the kernel's entries put in."""
        steps = self._for_single_formulas.steps(query)
        meanings = {term.name: term.transform for term in steps.free.values()} | steps.equations.quantities.transforms
        cofactors = steps.equations.cofactors
        above, below = (_written_out(cofactors, x) for x in (steps.numerator, steps.equations.denominator))
        return above.xreplace(meanings), below.xreplace(meanings)
