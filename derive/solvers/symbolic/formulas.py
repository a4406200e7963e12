"""Gives one model's exact formulas at each level, chooses the level, and finds each formula's validity conditions.

The *kernel* level is in the names of the kernel's entries, the *general* level is for arbitrary laws, and the
*particular* level has the model's own laws put in. A formula that differs from the measure's numeric value is refused.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import sympy

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import Expr, Indicator, Named, to_plain_sympy
from derive.algebra.validity import ValidityCondition, differs_from_zero, positivity_relations
from derive.errors import DeriveError, DeriveWarning, MismatchError, ModelError, NoClosedFormError, TooLargeError
from derive.graph.layers import Layered, leaves_of
from derive.kernel.transforms import familiar, with_laws
from derive.laws import Fixed, General
from derive.model.instants import instant_clocks
from derive.model.queries import (
    Cutoff,
    PartialDerivative,
    Query,
    is_composite,
    rewards_among,
)
from derive.planning.process import Process
from derive.printing.plain import PlainPrinter
from derive.printing.symbols import Symbols
from derive.solvers.dispatch import Dispatcher
from derive.solvers.symbolic.closed_forms import ON_REQUEST, Budget, ClosedForms
from derive.solvers.symbolic.cross_check import CrossCheck
from derive.solvers.symbolic.derivation import Derivation
from derive.solvers.symbolic.equal_rates import with_ties_of
from derive.solvers.symbolic.exported import ExplicitLaws
from derive.solvers.symbolic.kernels import Kernels
from derive.solvers.symbolic.sheets import Level
from derive.solvers.symbolic.short_forms import ShortForms


class Formulas:
    """The formulas of one model, each derived when it is first asked for. `numbers` serve only to check them."""

    def __init__(self, numbers: Dispatcher, process: Process | None = None) -> None:
        """A `process` takes the place of the planner's own, for the special case in which some rates are equal."""
        self.numbers = numbers
        self.planner = numbers.planner
        self.process = process or self.planner.process
        self.measures = self.planner.measures
        self.model = self.planner.model
        self._checked = cache(self._check)
        self._short_forms: dict[ClosedForms, ShortForms] = {}

    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(self.process)

    @cached_property
    def general(self) -> ClosedForms:
        """The formulas for arbitrary laws."""
        return ClosedForms(self.kernels, True, self.planner, {})

    @cached_property
    def particular(self) -> ClosedForms:
        """The formulas for the model's own laws. They are the general ones if the model gives no law to put in."""
        instants = instant_clocks(self.model)
        if all(isinstance(law, General) or name in instants for name, law in self.kernels.laws.items()):
            return self.general
        return ClosedForms(self.kernels, False, self.planner, self.kernels.laws)

    @property
    def most_general(self) -> ClosedForms:
        return self.general if self.top_level == "general" else self.particular

    @cached_property
    def top_level(self) -> Level:
        """The level of the report: general, unless the model's own laws give more measures a formula.

        It is always general if a measure of independent groups has a formula at that level.
        """
        decomposition = self.model.decomposition
        if any(decomposition.measures_in(query) and self.general.has_kernels(query) for query in self.measures.labels):
            return "general"
        without_formula = (query for query in self.measures.labels if not self.general.has_kernels(query))
        return "particular" if any(self.particular.has_kernels(query) for query in without_formula) else "general"

    def level_of(self, expression: Expr, most: int = limits.OPERATIONS) -> Level:
        """Return the most general level at which an expression has a formula, or else the one to refuse it at."""
        if self.planner.formula_operations([expression], most) > most:
            return "general"
        if not self.general.refusal(expression) and not self._differentiates_a_law(expression):
            return "general"
        has_formula = self.particular is not self.general and not self.particular.refusal(expression)
        return "particular" if has_formula else self.top_level

    def _differentiates_a_law(self, expression: Expr) -> bool:
        """Tell whether an expression has a derivative in a parameter that a formula for arbitrary laws would hide."""
        if not any(x.args[1] in self.measures.law_parameters for x in expression.atoms(PartialDerivative, Cutoff)):
            return False
        try:
            self.general.layered(expression)
        except NoClosedFormError:
            return True
        return False

    def transform(self, query: Query) -> tuple[Expr, Expr]:
        """Return N(s) and D(s), for arbitrary laws if the query's own equations allow."""
        self.planner.require_formulas([query])
        forms = self.most_general if self.general.kernel.absorbing(query.goals).why_not_regenerative else self.general
        derivation = self.derivation if forms is self.most_general else Derivation(forms.kernel, self.measures)
        above, below = (self.exported(with_laws(familiar(x), forms.laws)) for x in derivation.transform(query))
        return above, below

    def require(self, expression: Expr, level: Level) -> None:
        """Refuse an expression whose equations have no kernel at this level."""
        if level == "general" and not self.general.has_kernels(expression) and self.particular.has_kernels(expression):
            cause = "the clocks differ in age, so there is no formula for arbitrary laws; use the particular level"
            raise NoClosedFormError(cause)
        forms = self.most_general if level == "kernel" else self._forms_at(level)
        if refusal := forms.refusal(expression):
            raise refusal

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation(self.most_general.kernel, self.measures)

    def _forms_at(self, level: Level) -> ClosedForms:
        if level not in ("general", "particular"):
            cause = f"the level is kernel, general or particular, and layers have the last two; not {level!r}"
            raise DeriveError(cause)
        return self.general if level == "general" else self.particular

    def single(self, expression: Expr, level: Level, budget: Budget = ON_REQUEST) -> Expr:
        """Return an expression in queries as a single formula, with the model's abbreviations."""
        self.planner.require_formulas([expression])
        self.require(expression, level)
        if level == "kernel":
            expression = self.measures.on_whole_diagram(expression)
            if expression.has(PartialDerivative, Cutoff) or is_composite(expression):
                raise NoClosedFormError("this measure needs the rates themselves, so it has no kernel level")
            formula = expression.xreplace({x: self.derivation.kernel_level(x) for x in expression.atoms(Query)})
        else:
            formula = self._forms_at(level).single(expression, budget)
        self.validity_conditions(expression, formula)
        return formula

    @cached_property
    def symbols(self) -> Symbols:
        return Symbols(self.model, self.measures.labels)

    def short_forms(self, level: Level | None = None) -> ShortForms:
        """Return the short forms at a level, which by default is that of the report."""
        forms = self._forms_at(level or self.top_level)
        if forms not in self._short_forms:
            follows_general = self.most_general is self.general and forms is not self.general
            general = self.short_forms() if follows_general else None
            self._short_forms[forms] = ShortForms(forms, self.measures, self.symbols.parts, general)
        return self._short_forms[forms]

    def layered(self, name: str, level: Level | None = None) -> Layered:
        """Return a measure's formula with its named parts: from the report's sheet, or else shortened by itself."""
        self.planner.require_formulas([self.measures[name]])
        level = level or self.level_of(self.measures[name])
        self.require(self.measures[name], level)
        forms = self.short_forms(level)
        symbol = sympy.Symbol(name)
        is_shared = (forms.is_small or self.model.decomposition.combinations) and symbol in forms.together.results
        formula = (forms.together if is_shared else forms.apart([name])).layered(symbol)
        self.validity_conditions(self.measures[name], formula)
        return formula

    def written_form(self, name: str, level: Level | None) -> Layered:
        """Return a measure with its parts or, at the kernel level, as a single formula."""
        if level != "kernel":
            return self.layered(name, level)
        return Layered((), self.single(self.measures[name], level))

    @cached_property
    def with_explicit_laws(self) -> ExplicitLaws:
        """A function that gives a particular formula an integral for each transform with no closed form."""
        model = self.model
        return ExplicitLaws(self.kernels.laws, {*model.parameters, *model.definitions, *model.measures})

    def exported(self, expression: Expr, level: Level | None = None) -> Expr:
        """Return a formula of some level in ordinary SymPy objects, and in the parameters alone."""
        if level == "particular":
            expression = self.with_explicit_laws(expression)
        return self.in_plain_sympy(self.model.expand(expression))

    def in_plain_sympy(self, expression: Expr) -> Expr:
        """Return a formula in ordinary SymPy objects."""
        plain = to_plain_sympy(expression)
        if "gamma" not in {*self.model.parameters, *self.model.definitions, *self.model.measures}:
            return plain
        # In the code that `lambdify` writes, the user's name would hide the function.
        return plain.xreplace(
            {x: sympy.exp(sympy.loggamma(x.args[0], evaluate=False)) for x in plain.atoms(sympy.gamma)}
        )

    def check_cutoffs(self) -> None:
        """Refuse a `cutoff` in a parameter of the dynamics, unless its argument is linear in that parameter."""
        for name, value in self.measures.written.items():
            for argument, parameter in (cutoff.args for cutoff in value.atoms(Cutoff)):
                if self.planner.formula_operations([self.measures.inlined(argument)], limits.OPERATIONS) == math.inf:
                    cause = f"the model is too large for a formula of this cutoff in {parameter}"
                    problem = self.model.source.problem(("measures", name), cause)
                    raise ModelError([problem.advising(Remedy.SEARCH_CUTOFF)])
                try:
                    is_linear = self.particular.is_linear(self.measures.inlined(argument), parameter)
                except (NoClosedFormError, TooLargeError):
                    is_linear = False
                if not is_linear:
                    raise self.measures.not_linear(name, parameter)

    def validity_conditions(self, expression: Expr, formula: Expr | Layered) -> tuple[ValidityCondition, ...]:
        """Return the conditions under which a formula holds. Refuses a formula that is wrong at the model's values."""
        return self._checked(expression, formula if isinstance(formula, Layered) else Layered((), formula))

    @cached_property
    def cross_check(self) -> CrossCheck:
        return CrossCheck(self.numbers, self.kernels)

    def _name_of(self, expression: Expr) -> str:
        """Return what a message calls an expression: the name of its measure, or else its text."""
        names = (name for name in self.measures.written if self.measures[name] == expression)
        return next(names, None) or PlainPrinter(self.process.unknowns, self.symbols)(expression)

    def _needs_confirming(self, expression: Expr) -> bool:
        """Tell whether a formula rests on insensitivity to the laws, and so must be confirmed by its number.

        That is so for a formula in the laws' means, where the diagram does not show that the system forgets its start.
        """
        is_long_run = rewards_among(expression.atoms(Query))
        return bool(
            is_long_run and self.most_general.kernel.why_not_regenerative and self.process.part(()).why_not_regenerative
        )

    def _check(self, expression: Expr, formula: Layered) -> tuple[ValidityCondition, ...]:
        """Compare a formula with its number, and return its validity conditions or raise `MismatchError`."""
        if any(isinstance(leaf, Named) for leaf in leaves_of(formula)):
            formula = self.derivation.spelled_out(expression, formula.expression)
        finding = self.cross_check.compare(formula, expression)
        name = self._name_of(expression)
        if finding.outcome != "agrees" and self._needs_confirming(expression):
            raise MismatchError(
                f"no formula is given for {name}: the one in the means holds only if the system forgets its start, "
                "which its fixed times may prevent, and its number does not confirm it"
            )
        if finding.outcome == "differs":
            value = "has no value" if math.isnan(finding.number) else f"is {finding.number:.10g}"
            raise MismatchError(
                f"no formula is given for {name}: the one derived does not hold at the model's values, where it "
                f"{value}. That happens at a kink, with an infinite mean, and with a transition too rare "
                "for floating point"
            )
        if finding.outcome == "unchecked":
            cause = f"the formula for {name} could not be compared with its number: its integrals are too hard"
            warnings.warn(cause, DeriveWarning, stacklevel=2)
        # An integral is a gamma function only where it converges.
        orders = sorted((x.args[0] for x in leaves_of(formula) if isinstance(x, sympy.gamma)), key=str)
        convergent = (ValidityCondition((relation,)) for order in orders for relation in positivity_relations(order))
        conditions = dict.fromkeys(
            (*self.assumptions(expression), *convergent, *self._untied(formula), *finding.validity_conditions)
        )
        if expression.has(PartialDerivative):
            return tuple(map(self._strict, conditions))
        return tuple(conditions)

    def _untied(self, formula: Layered) -> Iterator[ValidityCondition]:
        """Yield the condition that two fixed times differ, where a formula compares them and a priority parts a tie."""
        model = self.model
        clocks = [clock for clock in model.clocks.values() if isinstance(clock.law, Fixed)]
        if len({clock.priority for clock in clocks}) < 2:
            return
        times = {model.expand(clock.law.arguments[0]) for clock in clocks}
        for indicator in sorted((x for x in leaves_of(formula) if isinstance(x, Indicator)), key=str):
            first, second = map(model.expand, indicator.args)
            if {first, second} <= times and model.value_of(first - second) != 0:
                yield ValidityCondition((differs_from_zero(first - second),))

    def assumptions(self, expression: Expr) -> tuple[ValidityCondition, ...]:
        """Return the conditions under which the equations of an expression's queries hold."""
        conditions: list[ValidityCondition] = []
        for process, goals in dict.fromkeys(self.planner.systems(expression)):
            tied = self.process if process is self.planner.process else with_ties_of(self.process, process)
            conditions += tied.validity_conditions(goals)
        return tuple(dict.fromkeys(conditions))

    def _strict(self, condition: ValidityCondition) -> ValidityCondition:
        """Turn <= and >= into < and >, since a derivative may have a kink where the two sides are equal.

        A relation stays if its sides are equal at the model's values, where the derivative was seen to agree.
        """
        loose = [x for x in condition.relations if x.rel_op in ("<=", ">=") and self.model.value_of(x.lhs - x.rhs) != 0]
        relations = (type(x.strict)(*x.args, evaluate=False) if x in loose else x for x in condition.relations)
        return replace(condition, relations=tuple(relations))
