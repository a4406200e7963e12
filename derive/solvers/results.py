"""Numeric results: each measure's value with its error and its plan, or the refusal that stands in its place.

`each_on_its_own` answers several questions so that the refusal of one does not block the others.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from derive.errors import DeriveError, ModelError, UndefinedError, listed_in_words
from derive.model.measures import Question
from derive.model.queries import Cutoff, PartialDerivative, PassageMoment, Query, is_composite, systems_of
from derive.planning.plan import Plan
from derive.solvers.interface import Numeric

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Value:
    """The number of one measure, and the plan by which it was found."""

    number: Numeric
    plan: Plan
    #: The estimate of the error, for a solver that is limited by a mesh. A derivative has none.
    error: Numeric | None = None

    @property
    def is_from_differences(self) -> bool:
        """Whether it is a derivative that comes from differences of inexact values, and so has few digits."""
        return self.error is None and not self.plan.is_exact


@dataclass(frozen=True)
class Results:
    """What became of each measure that was asked for: a value, a refusal, or a lack of parameters and laws."""

    values: Mapping[str, Value]
    refusals: Mapping[str, DeriveError] = field(default_factory=dict)
    #: The parameters without a value, and the clocks without a law, that each other measure needs.
    lacking: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def numbers(self) -> dict[str, Numeric]:
        return {name: value.number for name, value in self.values.items()}

    @property
    def errors(self) -> dict[str, Numeric]:
        return {name: value.error for name, value in self.values.items() if value.error is not None}


def _work_of(question: Question) -> Hashable:
    """Return a key that is equal for questions which need the same work, and so are refused together."""
    expression = question.expression
    queries = expression.atoms(Query)
    has_variance = any(query.moment is PassageMoment.VARIANCE for query in queries)
    combined = frozenset(filter(is_composite, queries))
    return *systems_of([expression]), expression.has(PartialDerivative, Cutoff), has_variance, combined


def each_on_its_own(
    questions: Mapping[str, Question], answer: Callable[[Mapping[str, Question]], Mapping[str, Answer]]
) -> tuple[dict[str, Answer], dict[str, DeriveError]]:
    """Answer the questions so that one which is refused does not block the others. Returns answers and refusals.

    Each cause of a refusal gives a warning. A mistake in the model is raised, and so is the first refusal if no
    equations at all can be solved.
    """
    groups: defaultdict[Hashable, dict[str, Question]] = defaultdict(dict)
    for name, question in questions.items():
        groups[_work_of(question)][name] = question
    answers: dict[str, Answer] = {}
    refusals: dict[str, DeriveError] = {}
    waiting = list(groups.values())
    for group in waiting:
        try:
            answers |= answer(group)
        except ModelError:
            raise
        except DeriveError as error:
            if len(group) > 1 and isinstance(error, UndefinedError):
                waiting += [{name: question} for name, question in group.items()]
            else:
                refusals |= dict.fromkeys(group, error)
    with_equations = (name for name, question in questions.items() if question.expression.has(Query))
    if refusals and all(name in refusals for name in with_equations):
        raise next(refusals[name] for name in questions if name in refusals)
    _warn_of_refusals([name for name in questions if name in refusals], refusals)
    return {name: answers[name] for name in questions if name in answers}, refusals


def _warn_of_refusals(names: Sequence[str], refusals: Mapping[str, DeriveError]) -> None:
    """Warn once for each cause, and name the measures that share it."""
    for cause in dict.fromkeys(refusal.cause for refusal in refusals.values()):
        sharing = [name for name in names if refusals[name].cause == cause]
        subject = f"{listed_in_words(sharing)} {'is' if len(sharing) == 1 else 'are'}"
        warnings.warn(refusals[sharing[0]].as_warning(f"{subject} left out: "), stacklevel=3)
