"""Derives the exact formulas of measures and their Laplace transforms at one level, or says why there are none.

The equations come from the kernel of the process, from the kernels of single first passages, or from submodels. Each
query is first solved into an expression graph. A formula is then written either *in layers*, as a sequence of named
steps, or multiplied out as a single fraction.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import cast

import sympy

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import ClockAtom, Expr, Named, nameable_in, s
from derive.algebra.field import Field, Ratio, unknowns_of
from derive.algebra.shorten import shortest
from derive.errors import NoClosedFormError, TooLargeError
from derive.graph.layers import Layered, evaluate_in, layered_derivative, partial_derivative, to_fractions, to_layers
from derive.graph.nodes import Graph, Node, ancestors
from derive.kernel.answers import Answers
from derive.kernel.periods import Kernel, Row
from derive.kernel.reduction import Reduction
from derive.kernel.symmetry import joined_integrals
from derive.kernel.transforms import at_zero, familiar, with_laws
from derive.laws import Law
from derive.model.decomposition import SubmodelMeasure
from derive.model.queries import (
    Cutoff,
    DiagramQuery,
    PartialDerivative,
    PassageMoment,
    Query,
    rewards_among,
    systems_of,
)
from derive.model.structure import SystemStructure
from derive.planning.planner import Planner
from derive.solvers.symbolic.fraction_free import fraction_free
from derive.solvers.symbolic.kernels import Kernels

# A kernel with more states is not searched for recurring sums: it has too many, and no short formula anyway.
_MOST_STATES_GROUPED = 30


@dataclass(frozen=True)
class Budget:
    """The limits on multiplying out a fraction: the work that it may take, and the terms that it may have."""

    work: int
    terms: int


#: For a fraction that the user has asked for.
ON_REQUEST = Budget(limits.FRACTION_WORK, limits.FRACTION_TERMS)
#: For a fraction that is of use only if it is short enough to read.
FOR_READING = Budget(limits.REPORT_FRACTION_WORK, limits.REPORT_FRACTION_TERMS)


class ClosedForms:
    """Derives a model's exact formulas at the general or the particular level.

    `laws` are put into the formulas. The law of any other clock stays arbitrary, unless it is built into the kernel.
    """

    def __init__(self, kernels: Kernels, is_general: bool, planner: Planner, laws: Mapping[str, Law]) -> None:
        self.kernel = kernels.general if is_general else kernels.particular
        self.model = planner.model
        self.laws = {**self.kernel.built_in, **laws}
        self.graph = Graph()
        self._planner = planner
        self.measures = planner.measures
        self._held = kernels.process.held
        self.unknowns = kernels.process.unknowns
        self._of_submodel = cache(lambda part: ClosedForms(kernels.of(part.process), is_general, part, laws))
        self._answers = Answers(self.graph, self.model, self._rows, guarded=False)
        self.value = cache(self._value)
        self._fraction = cache(self._fraction_or_none)
        self._short = cache(self._shortened)

    def _value(self, transform: Expr) -> Expr:
        """Return a transform of the kernel at s = 0, with the laws put in."""
        if transform.is_Atom:
            return transform.xreplace({s: sympy.S.Zero})
        return with_laws(familiar(at_zero(transform)).xreplace(self._joined_integrals), self.laws)

    @cached_property
    def _joined_integrals(self) -> dict[Expr, Expr]:
        """Replacements that turn a sum of integrals in the equations into one integral, where clocks share a law."""
        shared = {clock.like for clock in self.model.clocks.values()} - {""}
        if not shared:
            return {}
        queries = dict.fromkeys(
            x for value in self.model.measures.values() for x in sorted(value.atoms(Query), key=str)
        )
        long_run_columns = [None, *rewards_among(queries)]
        sums: list[Expr] = []
        for goals in systems_of(queries):
            kernel = self.kernel.for_means(goals)
            if kernel.why_not_regenerative:
                continue
            columns = [None] if goals else long_run_columns
            for state in kernel.states:
                if state not in kernel.rates:
                    row = kernel.row(state)
                    sums += [sympy.Add(*row.reward_terms(query)) for query in columns]
                    sums += row.exits.values()
        return joined_integrals((familiar(at_zero(total)) for total in sums), shared)

    def sums_over_like_clocks(self) -> list[Expr]:
        """Return the joined integrals whose integrand has a sum over clocks of one law."""
        integrals = (x for value in self._joined_integrals.values() for x in nameable_in(value))
        return [with_laws(x, self.laws) for x in integrals if any(y.is_Add for y in sympy.Mul.make_args(x.args[0]))]

    def leaf(self, value: Expr) -> Node:
        """Return the node of a number, or of a formula that is taken as one input."""
        return self.graph.lift(Fraction(value.p, value.q)) if value.is_Rational else self.graph.input(value)

    def _rows(self, targets: Collection[str], shift: Node) -> tuple[int, dict[int, Row[Node]]]:
        """Return the initial state and the equations at s = `shift`, to first order, with the targets absorbing."""

        def first_order(transform: Expr) -> Node:
            value = self.leaf(self.value(transform))
            return value if shift is self.graph.zero else value + shift * self.leaf(self.value(transform.diff(s)))

        kernel = self.kernel.for_means(targets) if shift is self.graph.zero else self.kernel.absorbing(targets)
        rows = {state: row.map(self._rate if row.in_rates else first_order) for state, row in kernel.rows().items()}
        return kernel.space.initial, rows

    def _rate(self, rate: Expr) -> Node:
        return self.leaf(self._with_means(rate))

    def _with_means(self, rate: Expr) -> Expr:
        """Put the laws into a rate of the Markov chain that stands in for an insensitive process."""
        return with_laws(rate, self.laws) if self.kernel.why_not_regenerative else rate

    def has_kernels(self, expression: Expr) -> bool:
        """Tell whether all equations of an expression's queries have a kernel."""
        if any(kernel.why_not_regenerative for kernel in self._kernels_of(expression)):
            return False
        return all(forms.has_kernels(query) for forms, query in self._submodel_queries(expression))

    def _submodel_query(self, measure: SubmodelMeasure) -> tuple[ClosedForms, Query]:
        """Return the formulas of a submodel, and the query there that a measure stands for."""
        planner, question = self._planner.delegated(measure)
        return self._of_submodel(planner), cast(Query, question.expression)

    def _submodel_queries(self, expression: Expr) -> list[tuple[ClosedForms, Query]]:
        """Return the queries of submodels that an expression needs, or none if they cannot be combined in a formula."""
        decomposition = self.model.decomposition
        if decomposition.why_no_formula(expression):
            return []
        return list(map(self._submodel_query, decomposition.measures_in(expression)))

    def refusal(self, expression: Expr) -> NoClosedFormError | None:
        """Return the reason why an expression's queries have no formula, or None if they have one."""
        if refusal := self.model.decomposition.why_no_formula(expression):
            return refusal
        for forms, query in self._submodel_queries(expression):
            if refusal := forms.refusal(query):
                return refusal
        for kernel in self._kernels_of(expression):
            try:
                kernel.require_periods()
            except NoClosedFormError as error:
                if isinstance(self.model.declared.system, SystemStructure) or kernel.at_s_zero:
                    return error
                return NoClosedFormError(error.cause, *error.advice, Remedy.RESTART_CLOCK)
        variances = [query for query in expression.atoms(Query) if query.moment is PassageMoment.VARIANCE]
        if variances and self.kernel.space.has_pauses:
            try:
                for query in variances:
                    self.node(query)
            except NoClosedFormError:
                return NoClosedFormError(
                    "no closed form: a variance has none where pauses and rates form a cycle while a clock runs"
                )
        return None

    def _kernels_of(self, expression: Expr) -> list[Kernel]:
        """Return the kernel of each system that an expression needs, or none if the whole process has a kernel."""
        if not self.kernel.why_not_regenerative:
            return []
        return [self.kernel.for_means(goals) for goals in systems_of([expression]) if not self.model.starts_in(goals)]

    @cached_property
    def kernels(self) -> list[Kernel]:
        """The kernel of the whole process or, if there is none, the kernels that some measures have by themselves."""
        if not self.kernel.why_not_regenerative:
            return [self.kernel]
        of_measures = self._kernels_of(sympy.Tuple(*self.model.measures.values()))
        return [kernel for kernel in of_measures if not kernel.why_not_regenerative]

    @property
    def size(self) -> int:
        return max((kernel.size for kernel in self.kernels), default=0)

    def rows(self, targets: Collection[str]) -> dict[int, Row[Expr]]:
        """Return the equations at s = 0, with these states absorbing."""
        rows = self.kernel.for_means(targets).rows()
        return {state: row.map(self._with_means if row.in_rates else self.value) for state, row in rows.items()}

    def all_rows(self) -> Iterator[Row[Expr]]:
        """Yield the equations at s = 0 of all the kernels."""
        for kernel in self.kernels:
            yield from self.rows([kernel.space.origin(state) for state in kernel.space.goals]).values()

    def node(self, query: Query) -> Node:
        """Return a query's solution as a node of the graph, as elimination gives it and with no shortening."""
        if not isinstance(query, DiagramQuery):
            return self._combined(query)
        node = self._answers(query)
        # With every rate positive, a chance of never arriving that is not identically 0 is positive.
        return self.graph.infinity if node.op == "where" else node

    def _combined(self, query: Query) -> Node:
        """Return the node of a composite query, which is combined from the formulas of submodels."""
        if refusal := self.refusal(query):
            raise refusal
        combination = self.model.decomposition.combination_of(query)
        if isinstance(combination.infinite_with, SubmodelMeasure):
            forms, passage = self._submodel_query(combination.infinite_with)
            if forms.node(passage) is forms.graph.infinity:
                return self.graph.infinity
        return combination.value(self._combination_leaf, readable=True)

    def _combination_leaf(self, part: Expr) -> Node:
        """Return a submodel's formula, or a coefficient, as a node of the main model's graph and in its unknowns."""
        if not isinstance(part, SubmodelMeasure):
            return self.leaf(self.in_unknowns(part, {}))
        forms, query = self._submodel_query(part)
        return evaluate_in([forms.node(query)], lambda leaf: self.leaf(self.unknowns.working(leaf)))[0]

    def of_submodel(self, name: str) -> ClosedForms:
        """Return the formulas of a submodel."""
        return self._of_submodel(self._planner.submodel(name))

    def ratio(self, query: Query, budget: Budget = ON_REQUEST) -> Ratio:
        """Return a finite query as a fraction of polynomials."""
        ratio = self._fraction(query, budget)
        if ratio is None:
            raise too_large()
        return ratio

    def _fraction_or_none(self, query: Query, budget: Budget) -> Ratio | None:
        """Return a query as a fraction, or None if that exceeds the budget."""
        try:
            ratio = self._fraction_free(query, budget)
            return to_fractions([self.node(query)], budget.work, budget.terms)[0] if ratio is None else ratio
        except TooLargeError:
            return None

    def _fraction_free(self, query: Query, budget: Budget) -> Ratio | None:
        """Return a query as a fraction by fraction-free elimination, or None where that method does not apply."""
        if not query.is_one_ratio or (query.is_passage and self.model.starts_in(query.names)):
            return None
        rows = self.rows(query.goals)
        field = Field({x for row in rows.values() for x in row.values()}, budget.work, budget.terms)
        ratio = fraction_free(field, self.kernel.space.initial, {i: row.map(field) for i, row in rows.items()}, query)
        return None if ratio is None else field.check_size(ratio)

    def transform(self, query: Query, budget: Budget, change: Callable[[Expr], Expr]) -> Ratio:
        """Return the Laplace transform of a query in time, or of the reliability, as one fraction in s.

        `change` is applied to each entry of the kernel first.
        """

        def leaf(entry: Expr) -> Node:
            return self.leaf(change(with_laws(familiar(entry), self.laws)))

        graph = self.graph
        rows = {state: row.map(leaf) for state, row in self.kernel.absorbing(query.goals).rows().items()}
        reduced = Reduction(graph, self.kernel.space.initial, rows, guarded=False, s=graph.input(s), discounts=True)
        return to_fractions([reduced.expected_total(query)], budget.work, budget.terms)[0]

    @cached_property
    def _recurring_sums(self) -> list[Expr]:
        """The sums that recur in the kernel's denominators, such as exit rates, to be kept together."""
        kernels = [x.for_means(()) for x in self.kernels if len(x.states) <= _MOST_STATES_GROUPED]
        rows = [row for kernel in kernels for row in kernel.rows().values()]
        stays = [1 / sympy.Add(*row.exits.values()) for row in rows if row.in_rates and row.exits]
        stays += [self.value(stay) for row in rows if not row.in_rates for stay in row.stays.values()]
        powers = {power for stay in stays for power in stay.atoms(sympy.Pow)}
        return sorted({power.base for power in powers if power.base.is_Add and power.exp.is_negative}, key=str)

    def _shortened(self, ratio: Ratio) -> Expr:
        """Return a fraction as an expression, in a short form unless it is too long to read in any form."""
        if len(ratio) > FOR_READING.terms:
            return ratio.expression()
        return shortest(ratio, self.unknowns.abbreviations, self._recurring_sums)

    def single(self, expression: Expr, budget: Budget) -> Expr:
        """Return an expression in queries as one fraction, or raise `TooLargeError`."""
        if isinstance(expression, Query):
            is_infinite = self.node(expression) is self.graph.infinity
            return sympy.oo if is_infinite else self._short(self.ratio(expression, budget))
        parts: dict[Expr, Expr] = {}
        for part in _outermost_atoms(expression):
            if isinstance(part, Query):
                parts[part] = self.single(part, budget)
            else:
                parts[part] = self._single_derivative_or_cutoff(part, budget)
        whole = self.in_unknowns(expression, parts)
        if any(part.is_infinite or part is sympy.nan for part in parts.values() if part.is_Atom):
            return whole
        try:
            field = Field([whole], budget.work, budget.terms)
            return self._shortened(field.check_size(field(whole)))
        except TooLargeError:
            raise too_large() from None

    def in_unknowns(self, expression: Expr, parts: Mapping[Expr, Expr]) -> Expr:
        """Return an expression in the unknowns of the formulas, with some `parts` replaced and the laws put in."""
        return with_laws(self.unknowns.working(expression.xreplace(parts)), self.laws)

    def mentions(self, clock: str) -> bool:
        """Tell whether the equations, or those of a submodel, still have a transform or an integral of a clock."""
        values = (value for row in self.all_rows() for value in row.values())
        if any(x.clock == clock for value in values for x in value.atoms(ClockAtom)):
            return True
        return any(self.of_submodel(name).mentions(clock) for name in self.model.decomposition.submodels)

    def as_shown(self, expression: Expr) -> Expr:
        """Put the pinned values and the laws into a formula in measures, and keep the abbreviations that still hold."""
        pins = self.unknowns.pins
        changed = {
            x: self.unknowns.working(x) for x in expression.free_symbols if self.model.expand(x).has(*pins, ClockAtom)
        }
        return with_laws(expression.xreplace(changed), self.laws)

    def _single_derivative_or_cutoff(self, atom: Expr, budget: Budget) -> Expr:
        """Return the formula of a `PartialDerivative` or a `Cutoff`, from the single fraction of its argument."""
        inner, parameter = atom.args
        formula = self.model.expand(self.single(inner, budget))
        self._check_dependence([formula], parameter)
        return _derivative_or_cutoff(atom, formula, partial_derivative(formula, parameter))

    def _check_dependence(self, expressions: Collection[Expr], parameter: Expr) -> None:
        """Refuse to differentiate where a formula does not show how it depends on the parameter."""
        if parameter in self._held:
            raise NoClosedFormError(f"the formulas hold {parameter} at its value, so none has a derivative in it")
        for clock in sorted({atom.clock for expression in expressions for atom in expression.atoms(ClockAtom)}):
            if any(self.model.expand(x).has(parameter) for x in self.model.clocks[clock].law.expressions()):
                raise NoClosedFormError(
                    f"it depends on {parameter} through the law of {clock}, which the formula leaves open"
                )

    def is_linear(self, expression: Expr, parameter: Expr) -> bool:
        """Tell whether the formula of an expression is a polynomial of degree 1 in a parameter."""
        formula = self.model.expand(self.single(expression, ON_REQUEST))
        self._check_dependence([formula], parameter)
        field = Field([formula, parameter])
        ratio = field(formula)
        index = field.unknowns.index(parameter)
        if any(unknown != parameter and unknown.has(parameter) for unknown in unknowns_of([formula])):
            return False
        return (ratio.numerator.degrees()[index], ratio.denominator.degrees()[index]) == (1, 0)

    def operations(self, expression: Expr) -> int:
        """Return the number of graph nodes that an expression's queries need."""
        return len(ancestors(self.node(query) for query in expression.atoms(Query)))

    def layered(self, expression: Expr, names: Iterator[Expr] | None = None) -> Layered:
        """Return an expression in queries as a sequence of small definitions, which take their names from `names`."""
        names = names or (Named("L", "", str(number)) for number in itertools.count(1))
        outer = sorted(_outermost_atoms(expression), key=str)
        queries = [part for part in outer if isinstance(part, Query)]
        definitions, values = to_layers([self.node(query) for query in queries], lambda _: next(names))
        parts: dict[Expr, Expr] = dict(zip(queries, values, strict=True))
        for atom in outer:
            if atom not in parts:
                inner = self.layered(atom.args[0], names)
                expanded = tuple((name, self.model.expand(value)) for name, value in inner.definitions)
                inner = Layered(expanded, self.model.expand(inner.expression))
                parameter = atom.args[1]
                self._check_dependence([inner.expression, *(value for _, value in expanded)], parameter)
                derivative = layered_derivative(inner, parameter, lambda _: next(names))
                definitions += derivative.definitions
                parts[atom] = _derivative_or_cutoff(atom, inner.expression, derivative.expression)
        result = parts[expression] if expression in parts else self.in_unknowns(expression, parts)
        return Layered(tuple(definitions), result)


def _derivative_or_cutoff(atom: Expr, value: Expr, derivative: Expr) -> Expr:
    """Return the formula of a `PartialDerivative` or a `Cutoff`, given the value and the derivative of its argument.

    The argument of a cutoff is linear in the parameter, so one step of Newton's method gives its root.
    """
    return derivative if isinstance(atom, PartialDerivative) else atom.args[1] - value / derivative


def too_large() -> TooLargeError:
    return TooLargeError("the single fraction is too large to write out", Remedy.USE_LAYERS)


def _outermost_atoms(expression: Expr) -> set[Expr]:
    """Return the queries, derivatives and cutoffs of an expression that are inside no other."""
    if isinstance(expression, Query | PartialDerivative | Cutoff):
        return {expression}
    return set().union(*map(_outermost_atoms, expression.args))
