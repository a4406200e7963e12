"""Queries: the quantities of which measures are built, such as the fraction of time in some states.

Every query is described in the same terms, and a solver reads only those: rewards on states (`state_rewards`), rewards
on transitions (`events`), a target set (`goals`) and a `moment` of the time until that set is entered.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, Self, cast

from sympy.core.symbol import Str

from derive.algebra.atoms import Atom, Expr


class PassageMoment(IntEnum):
    """What is asked of a first passage time."""

    PROBABILITY = 0
    MEAN = 1
    VARIANCE = 2


class Names(Str):
    """Several names as one SymPy leaf, so that a walk over an expression does not visit 100,000 states."""

    members: tuple[str, ...]

    def __new__(cls, *members: str) -> Self:
        names = super().__new__(cls, ",\n".join(members))
        names.members = members
        return names

    def __getnewargs__(self) -> tuple[str, ...]:
        return self.members


class Query(Atom):
    """A quantity that a solver yields. It stands in a measure's formula as one unknown."""

    #: The word by which printers and templates know the query.
    kind: ClassVar[str]
    #: None for a query that is not about a first passage.
    moment: ClassVar[PassageMoment | None] = None
    #: Whether the query is the fraction of time in some states, so that the other states give its complement.
    is_fraction_of_time: ClassVar[bool] = False

    def __new__(cls, *names: Expr | str) -> Self:
        if names and isinstance(names[0], Names):
            return super().__new__(cls, names[0])
        return super().__new__(cls, Names(*map(str, names)))

    @property
    def names(self) -> tuple[str, ...]:
        """The states or events that the query lists."""
        return cast(Names, self.args[0]).members

    @cached_property
    def name_set(self) -> frozenset[str]:
        return frozenset(self.names)

    @property
    def state_rewards(self) -> Mapping[str, Fraction | int]:
        """What the query earns per unit of time, in each state where it earns anything."""
        return {}

    @property
    def reward_levels(self) -> Mapping[Query, Fraction | int]:
        """The state rewards as a weighted sum of fractions of time, from the least weight up."""
        return {}

    @property
    def events(self) -> frozenset[str]:
        """The events that earn 1 each: ends of clocks, named events, and transitions by their `transition_name`."""
        return frozenset()

    @property
    def goals(self) -> tuple[str, ...]:
        """The target set, in which the query's equations end. The long run has none."""
        return ()

    @property
    def is_passage(self) -> bool:
        return self.moment is not None

    @property
    def is_probability(self) -> bool:
        """Whether the value lies between 0 and 1."""
        return self.is_fraction_of_time or self.moment is PassageMoment.PROBABILITY

    @property
    def is_one_ratio(self) -> bool:
        """Whether the value is N(0)/D(0) or N(0)/D'(0) of one system of renewal equations."""
        return isinstance(self, Reward | MeanTime)

    def with_moment(self, moment: PassageMoment) -> Query:
        """Return the query for another moment of the passage to the same target set."""
        return PASSAGES[moment](*self.args)


class DiagramQuery(Query):
    """A query that the equations of one state diagram answer."""


class Reward(DiagramQuery):
    """The rate at which states and transitions earn their rewards."""


class TimeIn(Reward):
    """The fraction of time in the named states."""

    kind = "time"
    is_fraction_of_time = True

    @cached_property
    def state_rewards(self) -> Mapping[str, Fraction | int]:
        return dict.fromkeys(self.names, 1)

    @property
    def reward_levels(self) -> Mapping[Query, Fraction | int]:
        return {self: 1}


class Average(Reward):
    """The mean of a quantity that has a positive weight in each of the named states, and is 0 in the others."""

    kind = "average"

    def __new__(cls, names: Names, weights: Names) -> Self:
        return Atom.__new__(cls, names, weights)

    @classmethod
    def of(cls, weights: Mapping[str, Fraction]) -> Average:
        return cls(Names(*weights), Names(*map(str, weights.values())))

    @cached_property
    def reward_levels(self) -> Mapping[Query, Fraction | int]:
        states_by_weight: dict[str, list[str]] = {}
        for name, weight in zip(self.names, cast(Names, self.args[1]).members, strict=True):
            states_by_weight.setdefault(weight, []).append(name)
        return {
            TimeIn(*states_by_weight[weight]): Fraction(weight) for weight in sorted(states_by_weight, key=Fraction)
        }

    @cached_property
    def state_rewards(self) -> Mapping[str, Fraction | int]:
        return {name: weight for level, weight in self.reward_levels.items() for name in level.names}


class Count(Reward):
    """The rate of the named events."""

    kind = "count"

    @property
    def events(self) -> frozenset[str]:
        return self.name_set


class Passage(DiagramQuery):
    """A moment of the time until the named states are first entered."""

    @property
    def goals(self) -> tuple[str, ...]:
        return self.names


class Probability(Passage):
    """The probability that the first passage happens."""

    kind = "probability"
    moment = PassageMoment.PROBABILITY


class MeanTime(Passage):
    """The mean of the first passage time."""

    kind = "mean"
    moment = PassageMoment.MEAN


class VarianceTime(Passage):
    """The variance of the first passage time."""

    kind = "variance"
    moment = PassageMoment.VARIANCE


PASSAGES: Mapping[PassageMoment, type[Passage]] = {
    PassageMoment.PROBABILITY: Probability,
    PassageMoment.MEAN: MeanTime,
    PassageMoment.VARIANCE: VarianceTime,
}


#: The function of the expression language for each moment of a passage.
PASSAGE_FUNCTIONS = {
    "mean_time_to": PassageMoment.MEAN,
    "variance_time_to": PassageMoment.VARIANCE,
    "probability_of": PassageMoment.PROBABILITY,
}


class Composite(Query):
    """A query that has no equations of its own. Its name is that of a rule of the model's `Decomposition`."""

    kind = "composite"


class Share(Composite):
    """A composite query that is a fraction of time. Its second name is that of the rule for the rest of the time."""

    is_fraction_of_time = True


class Selected(Query):
    """A query of a declared model whose states are still to be found. Its name is the number of a selection."""

    kind = "selected"


class Cutoff(Atom):
    """The value of a parameter at which an expression is zero. Arguments: expression, parameter."""


class PartialDerivative(Atom):
    """A partial derivative. Arguments: expression, parameter."""


def rewards_among(queries: Iterable[Query]) -> list[Query]:
    """Return the queries that the long-run equations of one diagram answer."""
    return [query for query in queries if isinstance(query, Reward)]


def systems_of(expressions: Iterable[Expr]) -> list[tuple[str, ...]]:
    """Return the target set of each system of equations that some measures need.

    The system for the rewards has an empty target set, and comes first.
    """
    queries = {query for expression in expressions for query in expression.atoms(DiagramQuery)}
    return sorted({query.goals for query in queries}, key=len)


def is_composite(expression: Expr) -> bool:
    """Tell whether a measure needs more than the equations of the model's own diagram."""
    return expression.has(Composite)


def transition_name(source: str, target: str) -> str:
    return f"{source} -> {target}"


def transition_ends(names: Iterable[str]) -> list[tuple[str, str]]:
    """Return the source and target of those names that are transitions."""
    return [(source, target) for source, arrow, target in (name.partition(" -> ") for name in names) if arrow]
