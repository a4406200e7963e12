"""The plan of a measure's solution: a tree whose inner nodes combine parts, and whose leaves are processes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from derive import limits
from derive.errors import DeriveError, TooLargeError
from derive.model.measures import Question
from derive.planning.age_limits import check_ages, check_space
from derive.planning.cost import GraphSize
from derive.planning.process import Process
from derive.statespace.states import StateSpace


class ProcessKind(Enum):
    """The class of stochastic process that one system of equations describes."""

    MARKOV_CHAIN = "continuous-time Markov chain"
    MARKOV_REGENERATIVE = "Markov regenerative process"
    WRITTEN_KERNEL = "Markov renewal process with a given kernel"
    GENERAL = "generalised semi-Markov process"


class Solver(Enum):
    """A numeric solver. Each has a package in `solvers`, and takes larger or more general processes than the last."""

    SCALAR = "scalar"
    SPARSE = "sparse"
    SUPPLEMENTARY = "supplementary"


def most_general(solvers: Iterable[Solver]) -> Solver:
    """Return the solver that can put together the answers of all these."""
    return max(solvers, key=list(Solver).index, default=Solver.SCALAR)


class Reason(Enum):
    """Why a solver was chosen."""

    SMALL = "it is small"
    TOO_MANY_TRANSITIONS = "the diagram has too many transitions to solve entry by entry"
    TOO_MANY_OPERATIONS = "it would take too many operations to solve entry by entry"
    LONG_PERIODS = "it can pass through too many states between two regenerations to solve entry by entry"
    MORE_DIGITS = "no other solver gives more digits than floating point has"
    TOO_MANY_STATES = f"the whole model has more than {limits.DENSE_MATRIX_STATES} states, too many for a dense matrix"
    OTHER_PART_LARGE = "another part of this measure is large"
    NOT_REGENERATIVE = "it is not Markov regenerative"
    PAUSES_IN_TIME = "its pauses leave no transform that can be inverted"
    OTHER_PART_NOT_REGENERATIVE = "another part of this measure is not Markov regenerative"


class Rule(Enum):
    """How an inner node combines its parts."""

    INDEPENDENT_GROUPS = "independent groups, combined by the structure function"
    CHANGED_CHAIN = "a copy of the chain that is stopped or restarted as the property asks"
    TIME_BOUND = "a copy of the chain that is followed up to the property's time bound"
    TIME_INTERVAL = (
        "two copies of the chain, joined by fixed clocks at the property's time bounds; S' is S in the second"
    )


@dataclass(frozen=True)
class Leaf:
    """One system of equations, with its solver, the reason for that choice, and its estimated cost."""

    #: The process of the whole diagram, and the one that is solved in its place for these goals.
    whole: Process
    process: Process
    #: The target set of a first passage. The long run and the state probabilities have none.
    goals: tuple[str, ...]
    solver: Solver
    reason: Reason
    #: The size of the equations entry by entry, or infinity beyond a budget. Without a kernel there is none.
    cost: GraphSize | None

    @cached_property
    def space(self) -> StateSpace:
        """The states of the equations, in which the goals are absorbing."""
        return self.process.staged.absorbing(self.goals)

    @property
    def kind(self) -> ProcessKind:
        if self.process.written:
            return ProcessKind.WRITTEN_KERNEL
        if self.process.why_not_regenerative:
            return ProcessKind.GENERAL
        has_clocks = any(self.space.running[state] for state in self.space.reached)
        return ProcessKind.MARKOV_REGENERATIVE if has_clocks else ProcessKind.MARKOV_CHAIN

    @property
    def uses_generator(self) -> bool:
        """Whether values in time come from the generator of a Markov chain, and not from transforms or densities."""
        if self.solver is Solver.SCALAR:
            is_dense = len(self.space.reached) - len(self.space.goals) <= limits.DENSE_MATRIX_STATES
            return self.kind is ProcessKind.MARKOV_CHAIN and is_dense
        return self.solver is Solver.SPARSE and self.process.is_markov

    def refusal(self, in_time: bool) -> DeriveError | None:
        """Return the refusal that the solver by supplementary variables will give at any values, if there is one."""
        if self.solver is not Solver.SUPPLEMENTARY:
            return None
        try:
            space = self.whole.in_ages(self.goals)
            check_space(space)
            if not in_time:
                check_ages(space)
        except TooLargeError as error:
            return error
        return None

    @property
    def is_insensitive(self) -> bool:
        """Whether a Markov chain in the laws' means stands in for a process that is not Markov regenerative."""
        return bool(self.whole.why_not_regenerative and not self.process.why_not_regenerative and not self.goals)


@dataclass(frozen=True)
class Subplan:
    """A diagram that is solved by itself, with the plan of one measure of it."""

    name: str
    #: How many like, independent units the diagram stands for.
    copies: int
    plan: Plan


@dataclass(frozen=True)
class Split:
    """An inner node: the parts that one query is combined from, or the reason why it cannot be."""

    rule: Rule
    parts: tuple[Subplan, ...]
    refusal: DeriveError | None = None


@dataclass(frozen=True)
class Plan:
    """How one question is answered: by the equations of its own diagram, and by those of other parts."""

    question: Question
    #: The solver that puts the answer together, which is the most general that any leaf needs.
    solver: Solver
    leaves: tuple[Leaf, ...]
    splits: tuple[Split, ...]

    @property
    def parts(self) -> list[Subplan]:
        return [part for split in self.splits for part in split.parts]

    def all_leaves(self) -> Iterator[Leaf]:
        """Yield the leaves of the whole tree."""
        yield from self.leaves
        for part in self.parts:
            yield from part.plan.all_leaves()

    def in_time(self) -> list[Plan]:
        """Return those plans of the tree that give a value at a time, or up to one."""
        of_parts = [plan for part in self.parts for plan in part.plan.in_time()]
        return of_parts if self.question.when == "long run" else [self, *of_parts]

    @property
    def uses_generators(self) -> bool:
        """Whether all values in time come from the generators of Markov chains."""
        return all(leaf.uses_generator for leaf in self.all_leaves())

    @property
    def is_exact(self) -> bool:
        """Whether the answer is limited by rounding or inversion alone, and not by a mesh."""
        return self.solver is not Solver.SUPPLEMENTARY
