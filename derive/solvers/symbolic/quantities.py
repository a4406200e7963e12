"""Names a kernel's entries as papers do (q_ij, p_ij, m_ij, μ_i, m_i), and writes a period's rewards in those names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import sympy

from derive.algebra.atoms import ZERO, Expr, Named, s
from derive.algebra.vectors import summed
from derive.kernel.periods import Kernel, Stay, Step
from derive.kernel.transforms import at_zero
from derive.model.queries import Query, transition_name

# The kind of a step's name is "q" in time, "q*" transformed, "p" at s = 0 and "m" for its mean.
# The kind of a stay's name is "mu"; a period's mean length is a "cycle".


class Quantities:
    """The named steps and stays of one kernel.

    The kernel of a first passage reuses the names of the `whole` process where their entries agree, and marks its
    other names with a `variant`.
    """

    def __init__(self, kernel: Kernel, whole: Quantities | None = None, variant: str = "") -> None:
        self.kernel = kernel
        self.steps: dict[int, list[tuple[Named, Step]]] = {}
        self.stays: dict[int, list[tuple[Named, Stay]]] = {}
        #: For a first passage, the steps that end it.
        self.endings: dict[int, list[tuple[Named, Step]]] = {}
        #: The transform of each step and stay that is named here for the first time.
        self.new_transforms: dict[Named, Expr] = {}
        self.variant = variant
        self._place = kernel.space.place
        for state in kernel.states:
            period = kernel.period(state)
            steps = [step for step in period.steps if not whole or step.target in kernel.states]
            self.steps[state] = [(self._step_name(state, step, whole), step) for step in steps]
            self.stays[state] = [(self._stay_name(state, stay, whole), stay) for stay in period.stays]
            endings = (step for step in period.steps if whole and step.target not in kernel.states)
            self.endings[state] = [
                (self._ending_name(state, step, whole), step) for step in endings if step.regenerates
            ]
        of_endings = {name: step.transform for endings in self.endings.values() for name, step in endings}
        self.transforms: dict[Named, Expr] = (whole.transforms if whole else {}) | self.new_transforms | of_endings

    def _ending_name(self, state: int, step: Step, whole: Quantities | None) -> Named:
        """Return the name of a step that ends a passage. The whole process need not regenerate after that step."""
        for name, other in whole.steps.get(state, ()) if whole else ():
            if (other.via[-1:], other.target, other.transform) == (step.via[-1:], step.target, step.transform):
                return name
        return Named("q*", self.variant, *map(self._place, (state, step.target, *step.via)))

    def _step_name(self, state: int, step: Step, whole: Quantities | None) -> Named:
        """Return the name that the whole process has for a step, or else a new name."""
        if whole:
            for name, other in whole.steps.get(state, ()):
                if replace(other, via=other.via[-1:], density=None) == replace(step, via=step.via[-1:], density=None):
                    return name
        twins = [x for x in self.kernel.period(state).steps if (x.via, x.target) == (step.via, step.target)]
        variant = "passing" if len(twins) > 1 and not step.regenerates else self.variant
        name = Named("q*", variant, *map(self._place, (state, step.target, *step.via)))
        if step.regenerates or not whole:
            self.new_transforms[name] = step.transform
        return name

    def _stay_name(self, state: int, stay: Stay, whole: Quantities | None) -> Named:
        """Return the name that the whole process has for a stay, or else a new name."""
        if whole:
            for name, other in whole.stays.get(state, ()):
                if (other.state, other.transform, other.via[-1:]) == (stay.state, stay.transform, stay.via[-1:]):
                    return name
        name = Named("mu", self.variant, *map(self._place, (state, *stay.via)))
        self.new_transforms[name] = stay.transform
        return name

    def transitions(self, state: int) -> dict[int, list[Named]]:
        """Return the names of the steps to each next regenerative state."""
        return summed((step.target, [name]) for name, step in self.steps[state] if step.regenerates)

    def cycle(self, state: int) -> Expr:
        """Return the name of the mean time from this state to the next regeneration."""
        stays = self.stays[state]
        if len(stays) > 1:
            return Named("cycle", "", self._place(state))
        return stays[0][0] if stays else ZERO

    def knows(self, name: Named) -> bool:
        """Tell whether a name at s = 0 is one of this kernel's, so that `value` can define it."""
        if name.kind == "cycle":
            return not self.variant
        if name.kind == "p":
            return name.as_kind("q*") in self.transforms
        return name.kind == "mu" and name in self.transforms

    def value(self, name: Named) -> Expr:
        """Return what a name stands for, in the kernel's regular form."""
        if name.kind == "cycle":
            stays = next(stays for state, stays in self.stays.items() if self.cycle(state) == name)
            return sympy.Add(*(self.value(stay) for stay, _ in stays))
        transform = self.transforms[name if name.kind == "mu" else name.as_kind("q*")]
        if name.kind == "q*":
            return transform
        return at_zero(-transform.diff(s) if name.kind == "m" else transform)

    def gathered(self, state: int, query: Query | None) -> tuple[Expr | None, Expr, Expr | None]:
        """Return what a period from a state adds to a query or, with no query, the period's length.

        The three forms are: in time, transformed, and at s = 0 in names. The first and last may be unknown.
        """
        if query and query.events:
            return self._counted(state, set(query.names))
        origin = self.kernel.space.origin
        chosen = [(name, x) for name, x in self.stays[state] if query is None or origin(x.state) in query.names]
        weights = [query.state_rewards[origin(x.state)] if query else 1 for _, x in chosen]

        def total(terms: Sequence[Expr]) -> Expr:
            return sympy.Add(*(sympy.Rational(weight) * x for weight, x in zip(weights, terms, strict=True)))

        formulas = [stay.probability for _, stay in chosen if stay.probability is not None]
        is_whole = query and query.is_fraction_of_time and len(chosen) == len(self.stays[state])
        start = self.cycle(state) if is_whole else total([name for name, _ in chosen])
        in_time = total(formulas) if len(formulas) == len(chosen) else None
        return in_time, total([stay.transform for _, stay in chosen]), start

    def _counted(self, state: int, events: set[str]) -> tuple[Expr | None, Expr, Expr | None]:
        """Return the count of some events in a period, in the three forms of `gathered`.

        A count has a form in names if it is the sum of the steps that end with it, or of all steps that regenerate.
        """
        origin = self.kernel.space.origin
        steps = self.steps[state]
        transform = sympy.Add(*(x for event, x in self.kernel.period(state).events.items() if event in events))
        counted = []
        for name, step in steps:
            last_source = step.via[-1] if step.via else state
            if transition_name(origin(last_source), origin(step.target)) in events:
                counted.append((name, step))
        for chosen in (counted, [(name, step) for name, step in steps if step.regenerates]):
            if sympy.Add(*(step.transform for _, step in chosen)) == transform:
                in_time = sympy.Add(*(name.as_kind("q") for name, _ in chosen))
                start = sympy.Add(*(name.as_kind("p") for name, _ in chosen))
                return in_time, transform, start
        return None, transform, None


def at_start(expression: Expr) -> Expr:
    """Put s = 0 in an expression of the kernel's entries."""
    return expression.xreplace({x: x.as_kind("p") for x in expression.atoms(Named) if x.kind == "q*"})
