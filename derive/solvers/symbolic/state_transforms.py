"""Solves the equations of the supplementary variable method for the transform of each state's probability.

Integrating over the age turns them into the kernel's renewal equations, read by columns. Each regenerative state has
one unknown: the transform of its density at age 0 or, if no clock runs there, that of its probability.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Named, Transform, s
from derive.algebra.field import is_zero
from derive.algebra.vectors import summed
from derive.digraphs import closed_classes
from derive.kernel.forms import EntryFormatter
from derive.kernel.periods import Kernel, Period, Row
from derive.model.queries import Query
from derive.solvers.symbolic.cofactors import CofactorFinder, Cofactors
from derive.statespace.states import Label


class AgeIntegrals:
    """Names the integrals over the age that are more than a transform of one law. Equal ones share a name."""

    def __init__(self, forms: EntryFormatter) -> None:
        self.forms = forms
        self._names: dict[Expr, Named] = {}
        #: What each name stands for, in the kernel's regular form.
        self.values: dict[Expr, Expr] = {}

    def __call__(self, transform: Expr) -> Expr:
        """Return an entry of the kernel as a constant times a name, or times a law's transform."""
        constant, rest = sympy.factor_terms(transform).as_independent(s, as_Add=False)
        value = self.forms.familiar(rest)
        if isinstance(value, Transform) or not value.has(s):
            return self.forms.tidy(constant) * value
        if value not in self._names:
            self._names[value] = Named("psi*", "", str(len(self._names) + 1))
            self.values[self._names[value]] = rest
        return self.forms.tidy(constant) * self._names[value]


class StateTransforms:
    """The transforms of one process's state probabilities, as numerators over one denominator.

    A `tag` marks the names of a process that ends in a first passage.
    """

    def __init__(self, kernel: Kernel, integrals: AgeIntegrals, counted: Collection[str], tag: str = "") -> None:
        """`counted` are the events whose rates are wanted."""
        self.kernel = kernel
        self.tag = tag
        self._space = kernel.space
        self._integrals = integrals
        self._tidy = integrals.forms.tidy
        self._counted = counted
        #: For each regenerative state, the multiple of its unknown that each state's probability has.
        self.stays: dict[int, dict[int, Expr]] = {}
        #: For each regenerative state, the multiples of its unknown that flow to each such state, and in each event.
        self.rows: dict[int, Row[Expr]] = {}
        #: The factor of each unknown in its own equation.
        self.diagonal = dict.fromkeys(kernel.states, ONE)
        for state in kernel.states:
            if state in kernel.rates:
                self._add_rates(state)
            else:
                self._add_period(state, kernel.period(state))

    def _add_rates(self, state: int) -> None:
        row = self.kernel.row(state).map(self._tidy)
        exits = {target: rate for target, rate in row.exits.items() if target != state}
        self.rows[state] = Row(exits, row.stays, row.events)
        # The state that chooses among initial states takes no time.
        self.stays[state] = {state: ONE} if row.stays else {}
        if row.stays:
            self.diagonal[state] = s + self._tidy(sympy.Add(*exits.values()))

    def _add_period(self, state: int, period: Period) -> None:
        space = self._space
        self.stays[state] = stays = {stay.state: self._integrals(stay.transform) for stay in period.stays}
        regular = {stay.state: stay.transform for stay in period.stays}

        def flow(transform: Expr, counts: Callable[[int, int, Label], bool]) -> Expr:
            """Write a flow as its rates times the times in their states, and the rest as an integral of its own."""
            rates = summed(
                (source, label.weight)
                for source in stays
                for target, label in space.transitions[source]
                if label.timer is None and counts(source, target, label)
            )
            by_rates = sympy.Add(*(rate * regular[source] for source, rate in rates.items()))
            if rates and is_zero(transform - by_rates):
                return sympy.Add(*(self._tidy(rate) * stays[source] for source, rate in rates.items()))
            return self._integrals(transform)

        def of_step(last: int, end: int, transform: Expr) -> Expr:
            return flow(transform, lambda i, j, label: (i, j) == (last, end) and not label.kept)

        def of_event(event: str, transform: Expr) -> Expr:
            return flow(transform, lambda i, j, label: event in space.events(i, j, label))

        steps = (x for x in period.steps if x.regenerates and x.target in self.kernel.states)
        self.rows[state] = Row(
            exits=summed((x.target, of_step((state, *x.via)[-1], x.target, x.transform)) for x in steps),
            stays=summed((space.origin(visited), time) for visited, time in stays.items()),
            events={event: of_event(event, x) for event, x in period.events.items() if event in self._counted},
        )

    def coefficients(self, state: int) -> dict[int, Expr]:
        """Return the coefficient of each unknown on the right side of a state's equation."""
        return {source: row.exits[state] for source, row in self.rows.items() if state in row.exits}

    @cached_property
    def cofactors(self) -> Cofactors:
        """The unknowns, relative to that of the initial state."""
        initial = self._space.initial
        entries = {
            source: {j: [x if j == initial else x / self.diagonal[j]] for j, x in row.exits.items() if j in self.rows}
            for source, row in self.rows.items()
        }
        return CofactorFinder(entries, initial, self.tag, self._space.place, most_terms=0).relative()

    def _weighted(self, terms: dict[int, Expr]) -> Expr:
        return sympy.Add(*(self.cofactors.of[state] * term for state, term in terms.items()))

    @cached_property
    def denominator(self) -> Expr:
        """The reciprocal of the initial state's unknown."""
        initial = self._space.initial
        returns = (self.cofactors.of[i] * x for i, x in self.coefficients(initial).items())
        return self.diagonal[initial] + sympy.Add(*(-term for x in returns for term in sympy.Add.make_args(x)))

    @cached_property
    def numerators(self) -> dict[int, Expr]:
        """The numerator of the transform of each state's probability."""
        terms = ((j, self.cofactors.of[i] * x) for i, stays in self.stays.items() for j, x in stays.items())
        return dict(sorted(summed(terms).items()))

    def count(self, query: Query) -> Expr:
        """Return the numerator of the transform of the rate of a query's events."""
        return self._weighted({i: sum(row.reward_terms(query), ZERO) for i, row in self.rows.items()})

    @cached_property
    def is_recurrent(self) -> bool:
        """Whether the process always returns to its initial state, so that the numerators are finite at s = 0."""
        first, *others = closed_classes(
            list(self.rows), lambda state: [j for j in self.rows[state].exits if j in self.rows]
        )
        return not others and self._space.initial in first
