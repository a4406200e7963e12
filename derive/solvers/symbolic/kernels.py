"""Builds the symbolic kernels of a process: the general one for arbitrary laws, and the particular one for its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property

from derive import limits
from derive.algebra.atoms import ZERO, Difference, Expr, Pdf, Survival
from derive.kernel.periods import Kernel, Stay
from derive.kernel.rate_matrix import RateMatrix
from derive.kernel.symbolic import kernel_of
from derive.laws import Exponential, Fixed
from derive.model.instants import instant_clocks
from derive.planning.process import Process
from derive.solvers.symbolic.equal_rates import ties_of, with_pins, with_ties_of
from derive.statespace.building import rewritten
from derive.statespace.insensitivity import in_means
from derive.statespace.stages import in_stages, size_in_stages, with_begun_pauses, with_laws_changed
from derive.statespace.states import StateSpace
from derive.statespace.vanishing import bypassing_vanishing_states, with_instant_clocks_restarted


class Kernels:
    """The general and the particular kernel of one process, each built when it is first needed."""

    def __init__(self, process: Process, matrices: list[RateMatrix[Expr]] | None = None) -> None:
        self.process = process
        self._working = process.unknowns.working
        self.laws = {
            name: process.with_stage_counts(x.law).map(self._working) for name, x in process.model.clocks.items()
        }
        #: One list serves all kernels, so that a matrix's number means the same in each.
        self.matrices = [] if matrices is None else matrices
        #: Gives the kernels of another process of the same model, with the same rates equal.
        self.of: Callable[[Process], Kernels] = cache(
            lambda other: Kernels(with_ties_of(process, other), self.matrices)
        )

    @cached_property
    def _space(self) -> StateSpace:
        """The state space without omitted transitions, with its weights and laws in the unknowns of the formulas."""
        process = self.process
        keeps = process.unknowns.keeps
        space = with_instant_clocks_restarted(process.space, instant_clocks(process.model))
        space = rewritten(space, lambda x: self._working(x) if keeps(x) else ZERO, process.omissions.endings)
        return with_laws_changed(space, lambda law: process.with_stage_counts(law).map(self._working))

    def _kernel(self, space: StateSpace) -> Kernel:
        """Return the kernel of a space. If it is insensitive, a Markov chain in the laws' means gives the long run."""
        kernel = self._with_fewest_ages(space)
        markov = in_means(space, self.process.model, surely=False) if kernel.why_not_regenerative else None
        if markov:
            kernel = replace(kernel, at_s_zero=kernel_of(markov, self.matrices))
        return self._with_instants(kernel)

    def _with_fewest_ages(self, space: StateSpace) -> Kernel:
        """Return the kernel of a space, without its vanishing states if it is not Markov regenerative with them.

        A clock that takes no time is over before its age can differ from another's.
        """
        kernel = kernel_of(space, self.matrices)
        if not kernel.why_not_regenerative:
            return kernel
        instants = instant_clocks(self.process.model)
        if not instants:
            return kernel
        kernel = kernel_of(bypassing_vanishing_states(space, instants), self.matrices)
        # A passage may end in a vanishing state.
        return replace(kernel, until=cache(lambda names: self._with_fewest_ages(space.absorbing(names))))

    def _with_instants(self, kernel: Kernel) -> Kernel:
        """Build the law of each clock that takes no time into a kernel.

        That is done at every level, since a formula for other laws may divide by the time.
        """
        instants = dict.fromkeys(instant_clocks(self.process.model), Fixed((ZERO,)))
        return replace(kernel, built_in={**kernel.built_in, **instants}) if instants else kernel

    @cached_property
    def general(self) -> Kernel:
        """The kernel for arbitrary laws: the one that the user wrote, or else the one derived from the state space."""
        if written := self.process.pinned_kernel:
            kernel = self._with_instants(written.kernel(without=self.process.omissions.endings))
            return with_pins(kernel, self.process.omissions.pins) if ties_of(self.process) else kernel
        return self._kernel(with_begun_pauses(self._space))

    @cached_property
    def particular(self) -> Kernel:
        """The kernel for the model's own laws, with laws split into exponential stages where that helps.

        Stages replace integrals that would otherwise stay unevaluated, and may make the process Markov regenerative.
        If all laws are exponential, the rates of the Markov chain also replace the long entries of long periods.
        """
        general = self.general
        if not general.why_not_regenerative:
            is_markov = all(isinstance(law.simplest(), Exponential) for law in self.laws.values())
            if self.process.written or not (_has_integrals(general) or (is_markov and _has_long_periods(general))):
                return general
        if self.process.why_not_regenerative and size_in_stages(self._space) > limits.STATES_WITH_AGES:
            return self.general
        return self._kernel(in_stages(self._space, only_exponential=True))

    def passed_states(self) -> set[str]:
        """Return the declared states that can be entered at a point that is no regeneration."""
        space = with_begun_pauses(self._space)
        entries = self.process.model.kernel
        passed = {space.origin(j) for i in space.reached for j, label in space.transitions[i] if label.kept and j != i}
        return passed | {entry.path[-1] for entry in entries if not entry.regenerates}


def _stays_under_clocks(kernel: Kernel) -> Iterator[Stay]:
    """Return the stays of the long run's periods in which a clock runs."""
    kernel = kernel.for_means(())
    return (stay for state in kernel.states if state not in kernel.rates for stay in kernel.period(state).stays)


def _has_long_periods(kernel: Kernel) -> bool:
    """Tell whether some clock runs on through several states, one after another."""
    return any(len(stay.via) > 1 for stay in _stays_under_clocks(kernel))


def _has_integrals(kernel: Kernel) -> bool:
    """Tell whether a kernel has integrals that are not transforms of a single law."""
    differences = (x for stay in _stays_under_clocks(kernel) for x in stay.transform.atoms(Difference))
    return any(not isinstance(x.args[0], Pdf | Survival) for x in differences)
