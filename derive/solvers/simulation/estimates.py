"""The entry point of simulation: chooses an estimator for each measure, and returns estimates with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.advice import LIBRARY, Wording
from derive.algebra.atoms import ClockAtom, Expr
from derive.errors import DeriveError, TooLargeError
from derive.model.decomposition import SubmodelMeasure
from derive.model.measures import Measures, Question, When
from derive.model.queries import Cutoff, DiagramQuery, PartialDerivative, Query
from derive.solvers.calculator import Calculator
from derive.solvers.interface import Numeric
from derive.solvers.simulation.horizon import Horizon
from derive.solvers.simulation.intervals import NoEstimateError, Statistic, interval, linearised
from derive.solvers.simulation.long_run import LongRun
from derive.solvers.simulation.passages import Passages
from derive.solvers.simulation.simulator import FEWEST_REPLICATIONS, Simulator
from derive.solvers.simulation.transition_arrays import TransitionArrays

# More replications than this do not fit in an ordinary memory.
_MOST_RUNS = 10_000_000

# Gives the statistic of a query from the simulation of one diagram.
_Estimator: TypeAlias = Callable[[Query, When], Statistic]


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
    wording: Wording = LIBRARY,
) -> dict[str, Estimate]:
    """Estimate every measure. A note says why one has no estimate, with its advice in a front end's `wording`."""
    if not (FEWEST_REPLICATIONS <= runs <= _MOST_RUNS and 0 < confidence < 1 and seed >= 0):
        raise DeriveError(
            f"the runs must number from {FEWEST_REPLICATIONS} to {_MOST_RUNS:,}, "
            "the confidence lie between 0 and 1, and the seed not be negative"
        )
    if time < 0:
        raise DeriveError("a time must not be negative")
    model = measures.model
    calculator = Calculator(model)
    questions = {
        name: question._replace(expression=measures.on_whole_diagram(question.expression))
        for name, question in measures.questions(when).items()
    }

    @cache
    def estimator_of(submodel: str | None, until: float | None) -> _Estimator:
        """Set up the simulation of the model or a submodel, with a random stream of its own."""
        stream: int | list[int]
        if submodel is None:
            diagram = model
            expressions = [question.expression for question in questions.values()]
            stream = seed
        else:
            diagram = model.submodel(submodel)
            expressions = list(diagram.measures.values())
            stream = [seed, 1 + list(model.decomposition.submodels).index(submodel)]
        queries = sorted({query for expression in expressions for query in expression.atoms(DiagramQuery)}, key=str)
        simulator = Simulator(TransitionArrays(diagram, calculator.value), queries, runs, stream, progress)
        if until is None:
            return _unless_ambiguous(simulator, _without_horizon(simulator, queries))
        return _unless_ambiguous(simulator, Horizon(simulator, until, queries).statistic)

    def statistic(leaf: Query | SubmodelMeasure, asked: When) -> Statistic:
        until = None if when == "long run" else time
        if isinstance(leaf, Query):
            return estimator_of(None, until)(leaf, asked)
        if asked == "average":
            raise NoEstimateError("so many independent groups are simulated apart, which does not accumulate them")
        query = model.decomposition.query_of(leaf)
        if not leaf.is_timed:
            return estimator_of(leaf.submodel, until)(query, asked)
        bound = calculator.value(leaf.time)
        estimator = estimator_of(leaf.submodel, bound)
        if leaf.when != "until":
            return estimator(query, "at")
        mean = estimator(query, "average")
        return linearised(mean.value * bound, [(bound, mean)])

    # Infinity stands for a clock that does not run and a trial that does not end. Whatever it spoils gets a note.
    with np.errstate(all="ignore"):
        return {
            name: _estimate(question, statistic, time, calculator, confidence, wording)
            for name, question in questions.items()
        }


def _unless_ambiguous(simulator: Simulator, estimator: _Estimator) -> _Estimator:
    """Return an estimator that refuses a query which depends on the order of clocks that end together."""

    def statistic(query: Query, when: When) -> Statistic:
        # The ties are known only once the replications have run, and they outrank any other note.
        try:
            return estimator(query, when)
        finally:
            if query in simulator.ties.ambiguous:
                raise NoEstimateError(simulator.ties.ambiguous[query])

    return statistic


def _without_horizon(simulator: Simulator, queries: Sequence[Query]) -> _Estimator:
    """Return the estimator of long-run and first-passage queries."""
    rewards = [query for query in queries if not query.is_passage]
    long_run = LongRun(simulator, rewards) if rewards else None
    passages = cache(lambda names: Passages(simulator, names))

    def statistic(query: Query, _when: When) -> Statistic:
        if long_run and query in rewards:
            return long_run.statistic(query)
        return passages(query.names).statistic(query)

    return statistic


def _estimate(
    question: Question,
    statistic: Callable[[Query | SubmodelMeasure, When], Statistic],
    time: float,
    calculator: Calculator,
    confidence: float,
    wording: Wording,
) -> Estimate:
    """Estimate one measure from the statistics of its queries, with an interval by the delta method.

    An accumulated measure is the time multiplied by the measure of the averages, so a constant cost accumulates too.
    """
    expression = question.expression
    factor = time if question.when == "until" else 1
    when: When = "average" if question.when == "until" else question.when
    if expression.has(PartialDerivative, Cutoff, ClockAtom):
        return Estimate(note="simulation does not estimate derivatives or properties of laws")
    decomposition = calculator.model.decomposition
    combinations = decomposition.combinations_in(expression)
    leaves: list[Query | SubmodelMeasure] = [*sorted(expression.atoms(DiagramQuery), key=str)]
    leaves += decomposition.measures_in(expression)
    # If one of these passages is infinite, so is the measure.
    passages = {combination.infinite_with for combination in combinations.values()}

    def measure_at(points: NDArray[np.float64]) -> Numeric:
        """Evaluate the measure, given a row of values for each leaf."""
        known: dict[Expr, Numeric] = dict(zip(leaves, points, strict=True))
        for query, combination in combinations.items():
            known[query] = combination.value(lambda part: known[part] if part in known else calculator.value(part))
        return calculator.value_with(expression, known)

    try:
        if any(statistic(leaf, when).value == np.inf for leaf in leaves if leaf in passages):
            return Estimate(np.inf, np.inf, np.inf)
        value, low, high = interval(measure_at, [statistic(leaf, when) for leaf in leaves], confidence)
    except (NoEstimateError, TooLargeError) as error:
        return Estimate(note=error.worded(wording))
    if isinstance(expression, Query):
        low = max(0.0, low)
        if expression.is_probability or (when == "at" and expression.is_passage):
            high = min(1.0, high)
    return Estimate(value * factor, low * factor, high * factor)
