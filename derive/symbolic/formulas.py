"""A model's formulas at each level. None leaves before it has been compared with its number."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal, TypeAlias

import sympy

from derive import limits
from derive.errors import DeriveError, DeriveWarning, MismatchError, NoClosedFormError, TooLargeError
from derive.formula.atoms import Atom, Cutoff, Expr, Named, Passage, Query, Slope, to_plain_sympy
from derive.formula.layers import Layered, leaves_of
from derive.formula.provisos import Proviso, is_positive
from derive.kernel.choice import Kernels
from derive.kernel.process import Process
from derive.laws import General
from derive.notation.plain import PlainPrinter
from derive.numeric.dispatch import Dispatcher
from derive.renewal.measures import Measures
from derive.symbolic.closed_forms import FOR_READING, ON_REQUEST, Budget, ClosedForms
from derive.symbolic.derivation import Derivation
from derive.symbolic.referee import Referee

Level: TypeAlias = Literal["kernel", "general", "particular"]


class Formulas:
    """Each is derived when it is first asked for. `numbers` serve only to check them."""

    def __init__(self, process: Process, measures: Measures, numbers: Dispatcher) -> None:
        self.process, self.measures, self.model, self.kernels = process, measures, process.model, Kernels(process)
        self._numbers, self._vetted = numbers, cache(self._vet)

    @cached_property
    def general(self) -> ClosedForms | None:
        return ClosedForms(self.kernels.general, self.process, {}) if self.kernels.general else None

    @cached_property
    def particular(self) -> ClosedForms:
        if self.general and all(isinstance(law, General) for law in self.kernels.laws.values()):
            return self.general
        return ClosedForms(self.kernels.particular, self.process, self.kernels.laws)

    @property
    def most_general(self) -> ClosedForms:
        return self.general or self.particular

    @property
    def top_level(self) -> Level:
        return "general" if self.general else "particular"

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation(self.most_general.kernel, self.measures.labels)

    def _at(self, level: Level) -> ClosedForms:
        if level not in ("general", "particular"):
            cause = f"the level is kernel, general or particular, and layers have the last two; not {level!r}"
            raise DeriveError(cause)
        if level == "general" and self.general is None:
            cause = "the clocks differ in age, so there is no formula for arbitrary laws; use the particular level"
            raise NoClosedFormError(cause)
        return self.most_general if level == "general" else self.particular

    def single(self, expression: Expr, level: Level, budget: Budget = ON_REQUEST) -> Expr:
        """Return an expression in queries as a single formula, with the model's abbreviations."""
        if level != "kernel":
            found = self._at(level).single(expression, budget)
        elif expression.has(Slope, Cutoff):
            raise NoClosedFormError("this measure needs the rates themselves, so it has no kernel level")
        else:
            found = expression.xreplace({x: self.derivation.kernel_level(x) for x in expression.atoms(Query)})
        self.provisos(expression, found)
        return found

    def layered(self, expression: Expr, level: Level | None = None, names: Iterator[Expr] | None = None) -> Layered:
        found = self._at(level or self.top_level).layered(expression, names)
        self.provisos(expression, found)
        return found

    def readable(self, expression: Expr, level: Level | None = None) -> Expr | None:
        """Return the single formula if there is one and it is short enough to read. One that fails is refused."""
        try:
            if self.most_general.kernel.size > limits.REPORT_ENTRIES:
                return None
            return self.single(expression, level or self.top_level, FOR_READING)
        except MismatchError:
            raise
        except (TooLargeError, NoClosedFormError):
            return None

    def written_form(self, expression: Expr, level: Level | None, form: str = "best") -> Layered:
        """Return one `fraction`, the `layered` form, or the `best`: a fraction only if it is readable."""
        if form == "fraction" or (level == "kernel" and form != "layered"):
            return Layered((), self.single(expression, level or self.top_level))
        single = self.readable(expression, level) if form == "best" else None
        return self.layered(expression, level) if single is None else Layered((), single)

    def exported(self, expression: Expr) -> Expr:
        """Return a formula in ordinary SymPy objects and in the parameters alone."""
        expression = self.model.expand(expression)
        return to_plain_sympy(expression) if expression.has(Atom) else expression

    def check_cutoffs(self) -> None:
        """Refuse a `cutoff` in a parameter of the dynamics, unless the formula shows that it is linear in that."""
        for name, value in self.measures.written.items():
            for level, parameter in (cutoff.args for cutoff in value.atoms(Cutoff)):
                try:
                    linear = self.particular.is_linear(self.measures.inlined(level), parameter)
                except (NoClosedFormError, TooLargeError):
                    linear = False
                if not linear:
                    raise self.measures.not_linear(name, parameter)

    def provisos(self, expression: Expr, formula: Expr | Layered) -> tuple[Proviso, ...]:
        """Return what a formula at any level takes for granted. Refuses one that fails at the model's values."""
        return self._vetted(expression, formula if isinstance(formula, Layered) else Layered((), formula))

    @cached_property
    def _referee(self) -> Referee:
        return Referee(self._numbers, self.kernels)

    def _name_of(self, expression: Expr) -> str:
        names = (name for name in self.measures.written if self.measures[name] == expression)
        return next(names, None) or PlainPrinter(self.process.unknowns)(expression)

    def _vet(self, expression: Expr, formula: Layered) -> tuple[Proviso, ...]:
        if any(isinstance(leaf, Named) for leaf in leaves_of(formula)):
            formula = self.derivation.spelled_out(expression, formula.expression)
        finding, name = self._referee.compare(formula, expression), self._name_of(expression)
        if finding.outcome == "differs":
            found = "has no value" if math.isnan(finding.number) else f"is {finding.number:.10g}"
            raise MismatchError(
                f"no formula is given for {name}: the one derived does not hold at the model's values, where it "
                f"{found}. That happens at a kink, with an infinite mean, and with an arrow too rare for floating point"
            )
        if finding.outcome == "unchecked":
            cause = f"the formula for {name} could not be compared with its number: its integrals are too hard"
            warnings.warn(cause, DeriveWarning, stacklevel=2)
        systems = {query.names if isinstance(query, Passage) else () for query in expression.atoms(Query)}
        found_in_systems = (x for names in sorted(systems) for x in self.process.provisos(names))
        # An integral is a gamma function only where it converges.
        orders = sorted((x.args[0] for x in leaves_of(formula) if isinstance(x, sympy.gamma)), key=str)
        convergent = (Proviso((relation,)) for order in orders for relation in is_positive(order))
        provisos = dict.fromkeys((*found_in_systems, *convergent, *finding.provisos))
        return tuple(map(self._strict, provisos) if expression.has(Slope) else provisos)

    def _strict(self, proviso: Proviso) -> Proviso:
        """A derivative may have a kink where a condition just holds, unless it was seen to agree there."""
        loose = [x for x in proviso.relations if x.rel_op in ("<=", ">=") and self.model.value_of(x.lhs - x.rhs) != 0]
        relations = (type(x.strict)(*x.args, evaluate=False) if x in loose else x for x in proviso.relations)
        return replace(proviso, relations=tuple(relations))
