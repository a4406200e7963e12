"""Carries out plans: passes each question to the numeric solver that the planner chose for it.

The answer is a number, or a node of the graph for generated code. Each independent part has a dispatcher of its own.
What the sparse solver fails to solve, the scalar solver tries.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cache, cached_property, partial

from derive.advice import Remedy
from derive.algebra.atoms import Expr
from derive.errors import TooLargeError, UndefinedError
from derive.graph.nodes import Graph, Node
from derive.model.measures import Question, When
from derive.model.queries import Query
from derive.planning.plan import Solver
from derive.planning.planner import Planner
from derive.solvers.combining import combined_node
from derive.solvers.interface import Cost, Numeric, NumericSolver, Values
from derive.solvers.runtime.effort import _OutOfReachError, _TieError
from derive.solvers.scalar.evaluator import Evaluator
from derive.solvers.scalar.program import Program

_INVERSION_WARNING = "a faint value in time may lose digits, since its transform had to be inverted"


class Dispatcher:
    """A `NumericSolver` that checks the values, and then has each question answered as its plan says."""

    def __init__(self, planner: Planner, graph: Graph | None = None, may_step: bool = True) -> None:
        """Unless it `may_step` through time, the scalar solver finds each value at a time by inversion alone."""
        self.planner = planner
        self.process = planner.process
        self.measures = planner.measures
        self._graph = graph or Graph()
        self._dispatcher_of = cache(lambda part: Dispatcher(part, self._graph, may_step))
        #: The scalar solver's program. Nothing in it is built before it is asked for.
        self.program = Program(planner, self._graph, partial(self._combined, is_scalar=True), may_step=may_step)
        self.domain = self.program.domain
        self.methods: dict[Solver, NumericSolver[Question]] = {
            solver: Evaluator(planner.model, partial(self._node, solver)) for solver in Solver
        }

    @cached_property
    def _sparse_program(self) -> Program:
        # Imported late, since it loads NumPy and SciPy.
        from derive.solvers.sparse.solver import SparseProgram

        return SparseProgram(self.planner, self._graph, self._combined)

    @cached_property
    def _supplementary_program(self) -> Program:
        from derive.solvers.supplementary.solver import SupplementaryProgram

        def regenerative_answer(query: Query) -> Node:
            return self._program(self.planner.plan(Question(query)).solver).answer(query)

        return SupplementaryProgram(self.planner, self._graph, self._combined, regenerative_answer)

    def _program(self, solver: Solver) -> Program:
        match solver:
            case Solver.SCALAR:
                return self.program
            case Solver.SPARSE:
                return self._sparse_program
            case Solver.SUPPLEMENTARY:
                return self._supplementary_program

    def _node(self, solver: Solver, question: Question) -> Node:
        return self._program(solver).node(question)

    def node(self, question: Question, points: int = 1) -> Node:
        """Return the node that the planned solver would run, for generated code."""
        return self._node(self.planner.plan(question, points).solver, question)

    def _combined(self, query: Query, when: When, is_scalar: bool = False) -> Node:
        """Return the node of a composite query. The scalar solver takes all parts itself, so that it can be printed."""

        def solve(part: Planner, question: Question) -> Node:
            dispatcher = self._dispatcher_of(part)
            return dispatcher.program.node(question) if is_scalar else dispatcher.node(question)

        return combined_node(query, when, self.planner, self.program.expectations, solve)

    def _by_solver(self, questions: Sequence[Question], points: int = 1) -> dict[Solver, list[Question]]:
        """Group the distinct questions by the solver that is planned for a number of parameter points."""
        groups = defaultdict(list)
        for question in dict.fromkeys(questions):
            groups[self.planner.plan(question, points).solver].append(question)
        return groups

    def needs(self, questions: Sequence[Question]) -> list[str]:
        groups = self._by_solver(questions)
        return [name for solver, group in groups.items() for name in self.methods[solver].needs(group)]

    def cost(self, questions: Sequence[Question]) -> Cost:
        groups = self._by_solver(questions)
        return max((self.methods[solver].cost(group) for solver, group in groups.items()), default=Cost.EXACT)

    def values(self, questions: Sequence[Question], values: Values, rough: bool = False) -> list[Numeric]:
        self.domain.check(values)
        answers: dict[Question, Numeric] = {}
        points = max((getattr(value, "size", 1) for value in values.values()), default=1)
        for solver, group in self._by_solver(questions, points).items():
            answers.update(zip(group, self._values_by(solver, group, values, rough), strict=True))
        return [answers[question] for question in questions]

    def _values_by(self, solver: Solver, questions: Sequence[Question], values: Values, rough: bool) -> list[Numeric]:
        """Run one solver. What the sparse solver refuses, the scalar solver tries if it is small enough."""
        try:
            return self.methods[solver].values(questions, values, rough)
        except _TieError as error:
            raise UndefinedError(str(error)) from None
        except _OutOfReachError as error:
            cause = str(error)
        if solver is Solver.SUPPLEMENTARY:
            raise TooLargeError(cause, Remedy.SIMULATE)
        if not self.planner.has_scalar_fallback(questions):
            raise TooLargeError(f"the model cannot be solved: {cause}", Remedy.COUNT_LIKE_UNITS, Remedy.SIMULATE)
        if self.process.is_markov and any(question.when != "long run" for question in questions):
            warnings.warn(f"{_INVERSION_WARNING}: {cause}", RuntimeWarning, stacklevel=3)
        return self.methods[Solver.SCALAR].values(questions, values, rough)

    def digits(self, questions: Sequence[Question], values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        """Return each answer to a number of significant digits. No solver but the scalar one has ball arithmetic."""
        self.domain.check(values)
        for question in questions:
            # This raises the refusal, if there is no such plan.
            self.planner.plan_for_digits(question)
        return self.methods[Solver.SCALAR].digits(questions, values, digits)
