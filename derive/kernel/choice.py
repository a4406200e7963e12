"""The kernels that formulas come from: one for arbitrary laws, and one to put the model's own laws into."""

from __future__ import annotations

from functools import cached_property

from derive.errors import NoClosedFormError
from derive.formula.atoms import ZERO, Difference, Expr, Pdf, Survival
from derive.kernel.derived import kernel_of
from derive.kernel.periods import Kernel
from derive.kernel.process import Process
from derive.kernel.race import RateMatrix
from derive.space.building import rewritten
from derive.space.nesting import UnequalAgesError
from derive.space.stages import in_stages, with_laws_changed
from derive.space.states import StateSpace


class Kernels:
    def __init__(self, process: Process) -> None:
        self._process, self._working = process, process.unknowns.working
        self.laws = {name: process.counted(x.law).map(self._working) for name, x in process.model.clocks.items()}
        #: One list serves both kernels, so that a matrix's number means the same in each.
        self.matrices: list[RateMatrix[Expr]] = []

    @cached_property
    def _space(self) -> StateSpace:
        process, keeps = self._process, self._process.unknowns.keeps
        space = rewritten(process.space, lambda x: self._working(x) if keeps(x) else ZERO, process.omissions.endings)
        return with_laws_changed(space, lambda law: process.counted(law).map(self._working))

    @cached_property
    def general(self) -> Kernel | None:
        """There is none if timers differ in age."""
        if written := self._process.pinned_kernel:
            return written.kernel(without=self._process.omissions.endings)
        try:
            return kernel_of(self._space, self.matrices)
        except UnequalAgesError:
            return None

    @cached_property
    def particular(self) -> Kernel:
        """Stages replace integrals that would otherwise stay undone."""
        if self.general and (self._process.written or not _has_integrals(self.general)):
            return self.general
        try:
            return kernel_of(in_stages(self._space, only_exponential=True), self.matrices)
        except UnequalAgesError:
            raise NoClosedFormError("the clocks differ in age, so this model has numbers but no formula") from None

    def passed_states(self) -> set[str]:
        """Return the declared states that can be entered at a point that is no regeneration."""
        space, entries = self._space, self._process.model.kernel
        passed = {space.origin(j) for i in space.reached for j, label in space.arrows[i] if label.kept and j != i}
        return passed | {entry.path[-1] for entry in entries if not entry.regenerates}


def _has_integrals(kernel: Kernel) -> bool:
    stays = (stay for state in kernel.states if state not in kernel.rates for stay in kernel.period(state).stays)
    return any(not isinstance(x.args[0], Pdf | Survival) for stay in stays for x in stay.transform.atoms(Difference))
