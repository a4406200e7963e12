"""Estimates of a model's measures from simulation, with confidence intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import ClockAtom, Cutoff, Expr, Passage, Probability, Query, Slope, TimeIn
from derive.numeric.calculator import Calculator
from derive.renewal.measures import Measures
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
    measures: Measures, seed: int, runs: int, confidence: float, progress: Callable[[float], None] | None = None
) -> dict[str, Estimate]:
    if not (FEWEST_COPIES <= runs <= _MOST_RUNS and 0 < confidence < 1 and seed >= 0):
        raise DeriveError(
            f"the runs must number from {FEWEST_COPIES} to {_MOST_RUNS:,}, "
            "the confidence lie between 0 and 1, and the seed not be negative"
        )
    calculator = Calculator(measures.model)
    queries = sorted(set().union(*(measures[name].atoms(Query) for name in measures.written)), key=str)
    # Infinity stands for a clock that does not run and a trial that does not end. Whatever it spoils gets a note.
    with np.errstate(all="ignore"):
        player = Player(Rules(measures.model, calculator.value), runs, seed, progress)
        long_run = LongRun(player, [query for query in queries if not isinstance(query, Passage)])
        passages = cache(lambda names: Passages(player, names))

        def statistic(query: Query) -> Statistic:
            return passages(query.names).statistic(query) if isinstance(query, Passage) else long_run.statistic(query)

        return {name: _estimate(measures[name], statistic, calculator, confidence) for name in measures.written}


def _estimate(
    expression: Expr, statistic: Callable[[Query], Statistic], calculator: Calculator, confidence: float
) -> Estimate:
    if expression.has(Slope, Cutoff, ClockAtom):
        return Estimate(note="simulation does not estimate derivatives or properties of laws")
    queries = sorted(expression.atoms(Query), key=str)

    def function(points: Any) -> Any:
        return calculator.value_with(expression, dict(zip(queries, points, strict=True)))

    try:
        value, low, high = interval(function, [statistic(query) for query in queries], confidence)
    except NoEstimateError as error:
        return Estimate(note=str(error))
    if isinstance(expression, Query):
        low, high = max(0.0, low), min(1.0, high) if isinstance(expression, Probability | TimeIn) else high
    return Estimate(value, low, high)
