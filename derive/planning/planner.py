"""The planner, which chooses a numeric solver for each part of a measure, from estimates made before the work.

It also says whether a model is small enough for formulas, and for the scalar solver where only that one will do: for
more digits, for C code, or for a second try after the sparse solver has failed.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple, cast

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import Expr
from derive.errors import TooLargeError
from derive.model.decomposition import Combination, SubmodelMeasure
from derive.model.explicit import ExplicitModel
from derive.model.measures import Measures, Question, When
from derive.model.queries import Cutoff, PartialDerivative, Query, rewards_among, systems_of
from derive.planning.cost import GraphSize, graph_size
from derive.planning.plan import Leaf, Plan, ProcessKind, Reason, Rule, Solver, Split, Subplan, most_general
from derive.planning.process import Process, process_of
from derive.statespace.building import state_space
from derive.statespace.nesting import NotRegenerativeError
from derive.statespace.stages import with_begun_pauses
from derive.statespace.states import StateSpace

# Up to this size, the scalar solver is about as quick as loading SciPy, and it has exact arithmetic.
_SMALL_GRAPH = GraphSize(operations=12_000, region=16)
# For so many points, a larger graph is worth the time that the scalar solver takes to build it.
_MANY_POINTS = 2000
_GRAPH_FOR_ARRAYS = GraphSize(40_000, _SMALL_GRAPH.region)
# Beyond this, the scalar solver is no use as a second try.
_TOLERABLE_GRAPH = GraphSize(limits.OPERATIONS, region=100)
_LARGEST_GRAPH = GraphSize(limits.OPERATIONS, limits.STATES_UNDER_A_CLOCK)
# A term of a kernel's entry takes as long to derive as this many operations of the elimination.
_OPERATIONS_PER_TERM = 10
_MORE_DIGITS = "more digits than floating point has"
DIGITS_ONLY_IF_MARKOV = "time-dependent values come to more digits only for a Markov model"


class _Choice(NamedTuple):
    solver: Solver
    reason: Reason


class Planner:
    """Plans the measures of one model, each when it is first asked for."""

    def __init__(self, model: ExplicitModel) -> None:
        self.model = model
        self.process = process_of(model, state_space(model))
        self.measures = Measures(model)
        self.submodel = cache(lambda name: Planner(model.submodel(name)))
        self._plans = cache(self._plan)
        self._size = cache(self._graph_size)
        self._formula_size = cache(self._count_formula_operations)

    # Numbers

    def plan(self, question: Question, points: int = 1) -> Plan:
        """Return the plan for a question that is to be answered at a number of parameter points."""
        return self._plans(question, _GRAPH_FOR_ARRAYS if points >= _MANY_POINTS else _SMALL_GRAPH)

    def plan_for_digits(self, question: Question) -> Plan:
        """Return the plan for more digits than floating point has. Raises `TooLargeError` if there is none."""
        plan = self.plan(question)
        if plan.solver is not Solver.SCALAR:
            if cause := self.why_not_scalar([question], _MORE_DIGITS):
                raise TooLargeError(cause, Remedy.DROP_DIGITS)
            plan = self._plans(question, _LARGEST_GRAPH)
            leaves = tuple(replace(leaf, solver=Solver.SCALAR, reason=Reason.MORE_DIGITS) for leaf in plan.leaves)
            plan = replace(plan, solver=Solver.SCALAR, leaves=leaves)
        # Of the methods in time, only the dense matrix exponential has ball arithmetic.
        kinds = {leaf.kind for timed in plan.in_time() for leaf in timed.leaves if not leaf.uses_generator}
        if ProcessKind.MARKOV_REGENERATIVE in kinds:
            raise TooLargeError(DIGITS_ONLY_IF_MARKOV, Remedy.DROP_DIGITS)
        if ProcessKind.MARKOV_CHAIN in kinds:
            raise TooLargeError(_beyond_dense_matrices(_MORE_DIGITS), Remedy.DROP_DIGITS)
        return plan

    def _plan(self, question: Question, budget: GraphSize) -> Plan:
        """Plan the independent parts and each system of equations, and then choose the solver that joins them.

        The scalar solver takes what is within the `budget`. A system is known by its target set, `goals`, which is
        empty for the equations of the rewards.
        """
        combinations = self.model.decomposition.combinations_in(question.expression).values()
        splits = tuple(self._split(rule, question.when, budget) for rule in combinations)
        if _derivative_order(question) > 1:
            # The sparse solver has first derivatives only.
            budget = _LARGEST_GRAPH
        choices = {goals: self._choice(question, goals, budget) for goals in systems_of([question.expression])}
        needed = [choice.solver for choice in choices.values()]
        needed += [part.plan.solver for split in splits for part in split.parts]
        solver = most_general(needed)
        solved = [goals for goals in choices if self._has_equations(question, goals)]
        leaves = tuple(self._leaf(question, goals, choices[goals], solver, budget) for goals in solved)
        return Plan(question, solver, leaves, splits)

    def _has_equations(self, question: Question, goals: tuple[str, ...]) -> bool:
        """Tell whether a system must be solved. A passage needs none if it has no target, or starts in one."""
        return not self.model.starts_in(goals) if goals else bool(rewards_among(question.expression.atoms(Query)))

    def _choice(self, question: Question, goals: tuple[str, ...], budget: GraphSize) -> _Choice:
        """Return the solver that one system of equations would take by itself, and the reason."""
        process = self.process
        in_time = question.when != "long run"
        if process.why_not_regenerative or process.staged.has_pauses:
            queries = [query for query in question.expression.atoms(Query) if systems_of([query]) == [goals]]
            if not all(process.is_regenerative_for(query, in_time) for query in queries):
                is_general = (process.part(goals) if goals else process).why_not_regenerative
                return _Choice(Solver.SUPPLEMENTARY, Reason.NOT_REGENERATIVE if is_general else Reason.PAUSES_IN_TIME)
        part = process.part(goals)
        if in_time and part.is_markov:
            if len(part.staged.reached) <= limits.DENSE_MATRIX_STATES:
                return _Choice(Solver.SCALAR, Reason.SMALL)
            return _Choice(Solver.SPARSE, Reason.TOO_MANY_STATES)
        # A passage that needs no equations adds nothing to the graph, even if its process has no kernel.
        if part.why_not_regenerative or self._size(goals, budget.operations).is_within(budget):
            return _Choice(Solver.SCALAR, Reason.SMALL)
        if len(part.staged.transitions.targets) > budget.operations:
            return _Choice(Solver.SPARSE, Reason.TOO_MANY_TRANSITIONS)
        is_long = self._size(goals, budget.operations).region > budget.region
        return _Choice(Solver.SPARSE, Reason.LONG_PERIODS if is_long else Reason.TOO_MANY_OPERATIONS)

    def _leaf(
        self, question: Question, goals: tuple[str, ...], choice: _Choice, joint: Solver, budget: GraphSize
    ) -> Leaf:
        """Return the leaf of one system. The `joint` solver of the question may overrule the system's own choice."""
        in_time = question.when != "long run"
        if joint is Solver.SUPPLEMENTARY and in_time and choice.solver is not joint:
            choice = _Choice(joint, Reason.OTHER_PART_NOT_REGENERATIVE)
        elif joint is Solver.SPARSE and choice.solver is Solver.SCALAR:
            choice = _Choice(joint, Reason.OTHER_PART_LARGE)
        # Insensitivity replaces the process by a Markov chain only in the long run, and not at a time.
        process = self.process if in_time and not goals else self.process.part(goals)
        cost = None if choice.solver is Solver.SUPPLEMENTARY else self._size(goals, budget.operations)
        return Leaf(self.process, process, goals, choice.solver, choice.reason, cost)

    def _split(self, combination: Combination, when: When, budget: GraphSize) -> Split:
        submodels = [self.model.decomposition.submodels[measure.submodel] for measure in combination.submodel_measures]
        parts = []
        for measure, submodel in zip(combination.submodel_measures, submodels, strict=True):
            planner, question = self.delegated(measure, when)
            parts.append(Subplan(submodel.name, submodel.copies, planner._plans(question, budget)))
        if self.model.has_independent_groups:
            rule = Rule.INDEPENDENT_GROUPS
        elif not combination.is_timed:
            rule = Rule.CHANGED_CHAIN
        else:
            rule = Rule.TIME_INTERVAL if any(submodel.clocks for submodel in submodels) else Rule.TIME_BOUND
        refusal = combination.refusal
        if when in ("until", "average") and not all(part.plan.uses_generators for part in parts):
            # The combination is integrated over time, and an inversion at each point of that would take too long.
            cause = "so many independent groups can be accumulated only if their laws have exponential stages"
            refusal = refusal or TooLargeError(cause)
        return Split(rule, tuple(parts), refusal)

    def delegated(self, measure: SubmodelMeasure, when: When = "long run") -> tuple[Planner, Question]:
        """Return the planner of a submodel, and what it is asked when a combination is asked for."""
        planner = self.submodel(measure.submodel)
        if measure.is_timed:
            when = cast(When, measure.when)
        elif when != "long run":
            when = "at"
        return planner, Question(planner.measures[measure.measure], when)

    def systems(self, expression: Expr) -> Iterator[tuple[Process, tuple[str, ...]]]:
        """Yield the process and the target set of each system of equations that a measure needs, in any diagram."""
        yield from ((self.process, goals) for goals in sorted(systems_of([expression])))
        for planner, question in map(self.delegated, self.model.decomposition.measures_in(expression)):
            yield from planner.systems(question.expression)

    def constrained_processes(self) -> list[Process]:
        """Return the processes whose conditions the values must meet.

        The submodels of PRISM properties have no conditions of their own, and may be large.
        """
        groups = self.model.decomposition.submodels if self.model.has_independent_groups else ()
        return [self.process, *(self.submodel(name).process for name in groups)]

    def _graph_size(self, goals: tuple[str, ...], limit: float) -> GraphSize:
        return graph_size(self.process, self.process.part(goals).staged, goals, limit)

    def fits(self, questions: Collection[Question], limit: GraphSize = _LARGEST_GRAPH) -> bool:
        """Tell whether the scalar solver's graph for some questions stays within a size."""
        leaves = (leaf for question in questions for leaf in self._plans(question, limit).all_leaves())
        return all(leaf.cost is None or leaf.cost.is_within(limit) for leaf in leaves)

    def has_scalar_fallback(self, questions: Collection[Question]) -> bool:
        """Tell whether the scalar solver may try what the sparse solver has refused."""
        return self.fits(questions, _TOLERABLE_GRAPH)

    def why_not_scalar(self, questions: Collection[Question], feature: str, limit: GraphSize = _LARGEST_GRAPH) -> str:
        """Return why the scalar solver cannot answer some questions, or no text.

        The `feature` is what only that solver gives, such as C code.
        """
        plans = [self.plan(question) for question in questions]
        if not all(plan.is_exact for plan in plans):
            return f"clocks of different ages are followed numerically, which cannot give {feature}"
        timed = (timed for plan in plans for part in plan.parts for timed in part.plan.in_time())
        if not all(plan.solver is Solver.SCALAR and plan.uses_generators for plan in timed):
            return _beyond_dense_matrices(feature)
        too_large = f"with {len(self.process.staged.origins):,} states the model is too large for {feature}"
        if not self.fits(questions):
            return (
                f"{too_large}: that needs more than the limit of {limits.OPERATIONS:,} operations, "
                f"or of {limits.STATES_UNDER_A_CLOCK} states under one clock"
            )
        if not self.fits(questions, limit):
            return f"{too_large}: that needs more than the limit of {limit.operations:,} operations"
        return ""

    # Formulas

    @cached_property
    def _space_of_whole_laws(self) -> StateSpace | None:
        """The space in which no law is taken apart into stages, if that regenerates. Formulas prefer it."""
        with contextlib.suppress(NotRegenerativeError):
            space = with_begun_pauses(self.process.space)
            space.require_regenerative()
            return space
        return None

    def _count_formula_operations(self, goals: tuple[str, ...], limit: int) -> float:
        part = self.process.part(goals)
        if part.why_not_regenerative:
            return 0
        size = graph_size(self.process, self._space_of_whole_laws or part.staged, goals, limit)
        return size.operations + _OPERATIONS_PER_TERM * size.terms

    def formula_operations(self, expressions: Iterable[Expr], limit: int = limits.SHOWN_OPERATIONS) -> float:
        """Return about how many operations the largest system of some formulas takes, or infinity beyond the limit."""
        expressions = list(expressions)
        largest = 0.0
        for expression in expressions:
            for combination in self.model.decomposition.combinations_in(expression).values():
                if combination.why_no_formula:
                    continue
                for planner, question in map(self.delegated, combination.submodel_measures):
                    largest = max(largest, planner.formula_operations([question.expression], limit))
        for goals in systems_of(expressions):
            largest = max(largest, self._formula_size(goals, limit))
            if largest > limit:
                return math.inf
        return largest

    def require_formulas(self, expressions: Iterable[Expr], limit: int = limits.OPERATIONS) -> None:
        """Refuse formulas that would take more than so many operations."""
        expressions = list(expressions)
        if self.formula_operations(expressions, limit) <= limit:
            return
        advice = [Remedy.EVALUATE_OR_GENERATE_CODE]
        if limit < limits.OPERATIONS and self.formula_operations(expressions, limits.OPERATIONS) < math.inf:
            advice.append(Remedy.WAIT_FOR_LAYERS)
        raise TooLargeError(
            f"with {len(self.model.states):,} states the model is too large for formulas: they would take "
            f"more than the limit of {limit:,} operations",
            *advice,
        )


def _beyond_dense_matrices(feature: str) -> str:
    return f"a value at a time cannot give {feature} beyond {limits.DENSE_MATRIX_STATES} states"


def _derivative_order(question: Question) -> int:
    """Return how many derivatives a question takes, one of another."""

    def depth(part: Expr) -> int:
        return isinstance(part, PartialDerivative | Cutoff) + max(map(depth, part.args), default=0)

    inner = depth(question.expression) if question.expression.has(PartialDerivative, Cutoff) else 0
    return bool(question.parameter) + inner
