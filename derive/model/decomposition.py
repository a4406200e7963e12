"""A model's decomposition: submodels that are solved by themselves, and the rules that combine their measures.

Independent groups of units each get a submodel. So does a PRISM property that stops or restarts the chain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add, mul

import sympy

from derive.advice import Remedy
from derive.algebra.atoms import ONE, ZERO, Atom, Expr, is_negative_term
from derive.algebra.vectors import Value
from derive.errors import NoClosedFormError, TooLargeError
from derive.graph.layers import Layered, leaves_of
from derive.model.queries import Composite, Query, Share
from derive.model.records import Clock, State, Transitions

_NOTHING = Layered((), ZERO)


class SubmodelMeasure(Atom):
    """A measure of a submodel. Arguments: the names of both, when it is asked, and at or until what time."""

    @property
    def submodel(self) -> str:
        return self.args[0].name

    @property
    def measure(self) -> str:
        return self.args[1].name

    @property
    def when(self) -> str:
        return self.args[2].name

    @property
    def time(self) -> Expr:
        return self.args[3]

    @property
    def is_timed(self) -> bool:
        """Whether the measure has a time of its own, whenever its combination is asked for."""
        return self.when != "long run"


@dataclass(frozen=True, eq=False)
class Submodel:
    """A diagram with the parameters of the whole model. It starts in its first state."""

    name: str
    states: Mapping[str, State]
    transitions: Transitions
    clocks: Mapping[str, Clock]
    #: How many like, independent units it stands for.
    copies: int = 1
    #: The name of each query that a combination needs.
    measures: dict[Query, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Combination:
    """The rule by which a composite query follows from measures of submodels, or the reason why there is none."""

    #: The rule as a formula in which nothing is subtracted, for numbers. Its steps are dummies.
    stable: Layered = _NOTHING
    #: The same formula as a reader would write it.
    readable: Layered | None = None
    #: A mean time of a submodel. Where that is infinite, so is the query.
    infinite_with: Expr | None = None
    #: The same quantity in the queries of the model's own diagram, if that has all states.
    on_whole_diagram: Expr | None = None
    #: Whether the rule also holds at each time, as a product of independent probabilities does.
    holds_in_time: bool = False
    #: Whether the query is a value at a time, or within one.
    is_timed: bool = False
    refusal: TooLargeError | None = None

    @cached_property
    def submodel_measures(self) -> list[SubmodelMeasure]:
        formulas = filter(None, (self.stable, self.readable, Layered((), self.infinite_with or ZERO)))
        leaves = {leaf for formula in formulas for leaf in leaves_of(formula)}
        return sorted((leaf for leaf in leaves if isinstance(leaf, SubmodelMeasure)), key=str)

    @property
    def why_no_formula(self) -> NoClosedFormError | None:
        if self.is_timed:
            return NoClosedFormError("no closed form: it has a time bound", Remedy.EVALUATE)
        return NoClosedFormError(self.refusal.cause, *self.refusal.advice) if self.refusal else None

    def value(self, leaf: Callable[[Expr], Value], readable: bool = False) -> Value:
        """Evaluate the rule in any arithmetic. `leaf` gives the submodels' measures and the coefficients."""
        if self.refusal:
            raise TooLargeError(self.refusal.cause, *self.refusal.advice)
        formula = self.readable if readable and self.readable else self.stable
        steps: dict[Expr, Value] = {}

        def of_sum(total: Expr) -> Value:
            added = [worked(term) for term in total.args if not is_negative_term(term)] or [leaf(ZERO)]
            taken = [worked(-term) for term in total.args if is_negative_term(term)]
            return reduce(add, added) - reduce(add, taken) if taken else reduce(add, added)

        def of_product(product: Expr) -> Value:
            above: list[Value] = []
            below: list[Value] = []
            for factor in sympy.Mul.make_args(product):
                base, power = factor.as_base_exp() if factor.has(SubmodelMeasure, sympy.Dummy) else (factor, ONE)
                side = above if power > 0 else below
                side.extend([worked(base)] * abs(int(power)))
            numerator = reduce(mul, above or [leaf(ONE)])
            return numerator / reduce(mul, below) if below else numerator

        def worked(part: Expr) -> Value:
            if part in steps:
                return steps[part]
            if not (part.is_Add or part.is_Mul or part.is_Pow) or not part.has(SubmodelMeasure, sympy.Dummy):
                return leaf(part)
            return of_sum(part) if part.is_Add else of_product(part)

        for name, step in formula.definitions:
            steps[name] = worked(step)
        return worked(formula.expression)


@dataclass(eq=False)
class Decomposition:
    """The submodels and combinations of one model. They are added while its measures are expanded."""

    #: Whether the submodels are independent groups of units, as against variants of one PRISM model.
    has_independent_groups: bool = False
    submodels: dict[str, Submodel] = field(default_factory=dict)
    combinations: dict[str, Combination] = field(default_factory=dict)
    #: What some measures of submodels mean, with {} for the submodel.
    phrases: dict[Expr, str] = field(default_factory=dict)

    def in_submodel(self, submodel: Submodel, expression: Expr, when: str = "long run", time: Expr = ZERO) -> Expr:
        """Add a submodel, and return an expression in its queries as one in its measures."""
        self.submodels[submodel.name] = submodel
        measures = {}
        for query in sorted(expression.atoms(Query), key=str):
            name = submodel.measures.setdefault(query, f"#{len(submodel.measures)}")
            measures[query] = SubmodelMeasure(submodel.name, name, when, time)
        return expression.xreplace(measures)

    def composite(self, combination: Combination) -> Expr:
        """Add a combination, and return the query that stands for it."""
        return Composite(self._named(combination))

    def shares(self, combination: Combination, rest: Combination) -> tuple[Expr, Expr]:
        """Add the combinations for a fraction of time and for the rest of the time, and return their queries."""
        names = self._named(combination), self._named(rest)
        return Share(*names), Share(*reversed(names))

    def _named(self, combination: Combination) -> str:
        name = str(len(self.combinations) + 1)
        self.combinations[name] = combination
        return name

    def query_of(self, measure: SubmodelMeasure) -> Query:
        """Return the query that a measure of a submodel is, on that submodel's diagram."""
        named = self.submodels[measure.submodel].measures
        return next(query for query, name in named.items() if name == measure.measure)

    def combination_of(self, query: Query) -> Combination:
        """Return the rule of a composite query."""
        return self.combinations[query.names[0]]

    def combinations_in(self, expression: Expr) -> dict[Query, Combination]:
        """Return each composite query of an expression, with its rule."""
        queries = sorted(expression.atoms(Composite), key=lambda query: query.names) if self.combinations else ()
        return {query: self.combination_of(query) for query in queries}

    def measures_in(self, expression: Expr) -> list[SubmodelMeasure]:
        """Return the measures of submodels that an expression needs."""
        combinations = self.combinations_in(expression).values()
        return list(dict.fromkeys(measure for rule in combinations for measure in rule.submodel_measures))

    def on_whole_diagram(self, expression: Expr) -> Expr:
        """Replace composite queries by queries on the model's own diagram, if that diagram has all states."""
        forms = {query: rule.on_whole_diagram for query, rule in self.combinations_in(expression).items()}
        return expression.xreplace({query: form for query, form in forms.items() if form is not None})

    def holds_in_time(self, expression: Expr) -> bool:
        return all(rule.holds_in_time for rule in self.combinations_in(expression).values())

    def has_time_bound(self, expression: Expr) -> bool:
        return any(rule.is_timed for rule in self.combinations_in(expression).values())

    def why_no_formula(self, expression: Expr) -> NoClosedFormError | None:
        """Return the first reason why a rule in an expression has no closed form, if there is one."""
        refusals = (rule.why_no_formula for rule in self.combinations_in(expression).values())
        return next(filter(None, refusals), None)

    def expressions(self) -> Iterator[Expr]:
        """Yield the steps of all rules, in which parameters may stand."""
        for rule in self.combinations.values():
            yield from (step for _, step in rule.stable.definitions)
            yield rule.stable.expression
