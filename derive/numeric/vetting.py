"""No formula is shown before it has been compared with its number, and none without its provisos."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import sympy

from derive.errors import DeriveWarning, MismatchError
from derive.formula.atoms import Expr, Passage, Query, Slope
from derive.formula.layers import Layered, leaves_of
from derive.formula.provisos import Proviso, is_positive
from derive.laws.durations import Shift
from derive.numeric.agreement import Referee
from derive.numeric.evaluation import Evaluator
from derive.numeric.program import Program


class Vetting:
    """Vets the formulas of one program."""

    def __init__(self, program: Program, evaluator: Evaluator) -> None:
        self._program, self._evaluator = program, evaluator

    @cached_property
    def _referee(self) -> Referee:
        numbers = self._program.dynamics.formula_numbers(Shift(self._program.graph.zero))
        return Referee(self._program, self._evaluator, numbers.translate)

    def provisos(self, formula: Layered, expression: Expr, name: str) -> tuple[Proviso, ...]:
        """Return what a formula takes for granted, or refuse it if it fails at the model's values."""
        finding = self._referee.compare(formula, expression)
        if finding.outcome == "differs":
            found = "has no value" if finding.number != finding.number else f"is {finding.number:.10g}"
            raise MismatchError(
                f"no formula is given for {name}: the one derived does not hold at the model's values, where it "
                f"{found}. That happens at a kink, with an infinite mean, and with an arrow too rare for floating point"
            )
        if finding.outcome == "unchecked":
            cause = f"the formula for {name} could not be compared with its number: its integrals are too hard"
            warnings.warn(cause, DeriveWarning, stacklevel=2)
        systems = {query.names if isinstance(query, Passage) else () for query in expression.atoms(Query)}
        found_in_systems = (x for names in sorted(systems) for x in self._program.dynamics.provisos(frozenset(names)))
        # An integral is a gamma function only where it converges.
        orders = sorted((x.args[0] for x in leaves_of(formula) if isinstance(x, sympy.gamma)), key=str)
        convergent = (Proviso((relation,)) for order in orders for relation in is_positive(order))
        provisos = dict.fromkeys((*found_in_systems, *convergent, *finding.provisos))
        return tuple(map(self._strict, provisos) if expression.has(Slope) else provisos)

    def _strict(self, proviso: Proviso) -> Proviso:
        """A derivative may have a kink where a condition just holds, unless it was seen to agree there."""
        relations = (
            type(x.strict)(*x.args, evaluate=False)
            if x.rel_op in ("<=", ">=") and self._program.model.value_of(x.lhs - x.rhs) != 0
            else x
            for x in proviso.relations
        )
        return replace(proviso, relations=tuple(relations))
