"""What the driver makes of one model."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from functools import cached_property

from derive.kernel.process import Process
from derive.model.records import Specification
from derive.notation.latex import LatexPrinter
from derive.notation.plain import PlainPrinter
from derive.numeric.numbers import Numbers
from derive.renewal.measures import Measures
from derive.symbolic.formulas import Formulas


@dataclass(frozen=True, eq=False)
class Solution:
    model: Specification
    process: Process
    measures: Measures
    numbers: Numbers
    formulas: Formulas
    #: Numbers and formulas keep what they have found, so threads that share a solution take turns.
    lock: threading.RLock = field(default_factory=threading.RLock)

    @cached_property
    def latex(self) -> LatexPrinter:
        return LatexPrinter(self.process.unknowns, self.formulas.symbols)

    @cached_property
    def plain(self) -> PlainPrinter:
        return PlainPrinter(self.process.unknowns, self.formulas.symbols)
