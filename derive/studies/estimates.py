"""Estimates of a model's measures from simulation, with confidence intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import ClockAtom, Cutoff, Passage, Probability, Query, Slope, TimeIn
from derive.numeric.calculator import Calculator
from derive.renewal.measures import Measures, Question, When
from derive.studies.horizon import Horizon
from derive.studies.intervals import NoEstimateError, Statistic, interval
from derive.studies.long_run import LongRun
from derive.studies.passages import Passages
from derive.studies.rules import Rules
from derive.studies.simulation import FEWEST_COPIES, Player

# More copies than this do not fit in an ordinary memory.
_MOST_RUNS = 10_000_000


@dataclass(frozen=True)
class Estimate:
    """An estimate with its confidence interval or, if there is none, the reason."""

    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""


def simulate(
    measures: Measures,
    seed: int,
    runs: int,
    confidence: float,
    progress: Callable[[float], None] | None = None,
    when: When = "long run",
    time: float = 0,
) -> dict[str, Estimate]:
    if not (FEWEST_COPIES <= runs <= _MOST_RUNS and 0 < confidence < 1 and seed >= 0):
        raise DeriveError(
            f"the runs must number from {FEWEST_COPIES} to {_MOST_RUNS:,}, "
            "the confidence lie between 0 and 1, and the seed not be negative"
        )
    if time < 0:
        raise DeriveError("a time must not be negative")
    calculator, questions = Calculator(measures.model), measures.questions(when)
    queries = sorted(set().union(*(x.expression.atoms(Query) for x in questions.values())), key=str)
    # Infinity stands for a clock that does not run and a trial that does not end. Whatever it spoils gets a note.
    with np.errstate(all="ignore"):
        player = Player(Rules(measures.model, calculator.value), runs, seed, progress)
        statistic = _for_ever(player, queries) if when == "long run" else Horizon(player, time, queries).statistic
        return {name: _estimate(x, statistic, time, calculator, confidence) for name, x in questions.items()}


def _for_ever(player: Player, queries: Sequence[Query]) -> Callable[[Query, When], Statistic]:
    long_run = LongRun(player, [query for query in queries if not isinstance(query, Passage)])
    passages = cache(lambda names: Passages(player, names))
    return lambda query, _when: (passages(query.names) if isinstance(query, Passage) else long_run).statistic(query)


def _estimate(
    question: Question,
    statistic: Callable[[Query, When], Statistic],
    time: float,
    calculator: Calculator,
    confidence: float,
) -> Estimate:
    """What is accumulated is the time multiplied by the measure of the averages, as a constant cost is too."""
    expression, factor = question.expression, time if question.when == "until" else 1
    when: When = "average" if question.when == "until" else question.when
    if expression.has(Slope, Cutoff, ClockAtom):
        return Estimate(note="simulation does not estimate derivatives or properties of laws")
    queries = sorted(expression.atoms(Query), key=str)

    def function(points: Any) -> Any:
        return calculator.value_with(expression, dict(zip(queries, points, strict=True)))

    try:
        value, low, high = interval(function, [statistic(query, when) for query in queries], confidence)
    except NoEstimateError as error:
        return Estimate(note=str(error))
    if isinstance(expression, Query):
        is_share = isinstance(expression, Probability | TimeIn) or (when == "at" and isinstance(expression, Passage))
        low, high = max(0.0, low), min(1.0, high) if is_share else high
    return Estimate(value * factor, low * factor, high * factor)
