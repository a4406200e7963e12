"""Estimates of a model's measures from simulation, with confidence intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import ClockAtom, Count, Cutoff, Expr, MeanTime, Passage, Probability, Query, Slope, TimeIn
from derive.numeric.elementary import Calculator
from derive.renewal.measures import Measures
from derive.studies.simulation import Rules, Walkers, rules_of

# The copies are split into groups, and leaving out one group at a time gives the standard error.
_GROUPS = 200
_FEWEST_EVENTS = 30
_STEPS = 1000


@dataclass(frozen=True)
class Estimate:
    """An estimate with its confidence interval or, if there is none, the reason."""

    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""


class _NoEstimateError(DeriveError):
    pass


# A query's value from all groups, followed by its values without each group in turn.
Replicates = Any


def _left_out(values: Any) -> Any:
    sums = np.bincount(np.arange(len(values)) % _GROUPS, values, _GROUPS)
    return sums.sum() - np.concatenate([[0], sums])


def simulate(
    measures: Measures, seed: int, runs: int, confidence: float, progress: Callable[[float], None] | None = None
) -> dict[str, Estimate]:
    from scipy.special import stdtrit

    if not (_GROUPS <= runs <= 10_000_000 and 0 < confidence < 1 and seed >= 0):
        raise DeriveError(
            f"the runs must number from {_GROUPS} to 10,000,000, "
            "the confidence lie between 0 and 1, and the seed not be negative"
        )
    calculator = Calculator(measures.model)
    rules = rules_of(measures.model, calculator.value)
    queries = sorted(set().union(*(measures[name].atoms(Query) for name in measures.written)), key=str)
    study = _Study(rules, rules.states.index(measures.model.initial), runs, seed, progress or (lambda _share: None))
    found = study.run(queries)
    estimates = {}
    for name in measures.written:
        try:
            replicates = _measure(measures[name], found, calculator)
        except _NoEstimateError as error:
            estimates[name] = Estimate(note=str(error))
            continue
        value = float(replicates[0])
        spread = 0.0 if math.isinf(value) else math.sqrt((_GROUPS - 1) * replicates[1:].var())
        margin = float(stdtrit(_GROUPS - 1, (1 + confidence) / 2)) * spread + (
            0 if math.isinf(value) else 1e-12 * abs(value)
        )
        low, high = value - margin, value + margin
        if isinstance(measures[name], Query):
            low, high = (max(0.0, low), min(1.0, high) if isinstance(measures[name], Probability | TimeIn) else high)
        estimates[name] = Estimate(value, low, high)
    return estimates


def _measure(expression: Expr, found: Mapping[Expr, Replicates], calculator: Calculator) -> Replicates:
    if expression.has(Slope, Cutoff, ClockAtom):
        raise _NoEstimateError("simulation does not estimate derivatives or properties of laws")
    for query in expression.atoms(Query):
        if isinstance(found[query], str):
            raise _NoEstimateError(found[query])
    replicates = np.broadcast_to(calculator.value_with(expression, found), _GROUPS + 1)
    if np.isnan(replicates).any():
        raise _NoEstimateError("it has no value at these estimates")
    return replicates


class _Study:
    def __init__(self, rules: Rules, initial: int, runs: int, seed: int, progress: Callable[[float], None]) -> None:
        self.rules, self.initial, self.runs, self.progress = rules, initial, runs, progress
        self.random = np.random.default_rng(seed)

    def run(self, queries: list[Expr]) -> dict[Expr, Replicates | str]:
        goals = list(dict.fromkeys(query.names for query in queries if isinstance(query, Passage)))
        self._parts, self._done = 1 + len(goals), 0
        found = self._long_run([query for query in queries if not isinstance(query, Passage)])
        for names in goals:
            self._done += 1
            outcome = self._passage([self.rules.states.index(name) for name in names])
            found |= {q: _of_passage(q, *outcome) for q in queries if isinstance(q, Passage) and q.names == names}
        return found

    def _passage(self, goals: list[int]) -> tuple[Any, bool, bool]:
        """Return each copy's passage time (NaN if unfinished), and whether arriving and never arriving can happen."""
        rules, hopeful = self.rules, self.rules.reaching(goals)
        walkers, times = Walkers(rules, self.initial, self.runs, self.random), np.full(self.runs, np.nan)
        alive, elapsed, work = np.arange(self.runs), np.zeros(self.runs), 0
        is_goal, budget = np.isin(np.arange(len(rules.states)), goals), 4 * _STEPS * self.runs
        while len(alive) and work < budget:
            arrived, lost = is_goal[walkers.state], ~hopeful[walkers.state]
            times[alive[arrived]], times[alive[lost]] = elapsed[arrived], np.inf
            going = ~(arrived | lost)
            alive, elapsed = alive[going], elapsed[going]
            walkers.keep(going)
            elapsed = elapsed + walkers.step()[1]
            work += len(alive) + self.runs // 100
            if work > budget // 10 and len(alive) > 0.9 * self.runs:
                break
            self.progress((self._done + max(work / budget, 1 - len(alive) / self.runs)) / self._parts)
        can_miss = rules.reaching(np.nonzero(~hopeful)[0].tolist(), avoiding=goals)[self.initial]
        return times, bool(hopeful[self.initial]), bool(can_miss)

    def _long_run(self, queries: list[Expr]) -> dict[Expr, Replicates | str]:
        rules, copies = self.rules, max(_GROUPS, self.runs // 5)
        classes = _closed_classes(rules)
        by_state = np.array([[not isinstance(q, Count) and name in q.names for q in queries] for name in rules.states])
        by_move = np.array(
            [[isinstance(q, Count) * len(set(e) & set(q.names)) for q in queries] for e in rules.events or [("", "")]]
        )
        walkers = Walkers(rules, self.initial, copies, self.random)
        # Random lengths keep the copies of a periodic system out of step with each other.
        begin, end = (self.random.integers(k * _STEPS, k * _STEPS + _STEPS // 2, copies) for k in (1, 4))
        rewards, duration, seen = (np.zeros((copies, len(queries))), np.zeros(copies), np.zeros((2, len(queries))))
        for step in range(int(end.max())):
            state, stay, move = walkers.step()
            if step == _STEPS and (classes[state] < 0).any():
                return dict.fromkeys(
                    queries, "some runs had not yet reached the states that they end in: that is too slow to simulate"
                )
            if step >= _STEPS:
                counted, absorbed = (begin <= step) & (step < end), np.isinf(stay)
                stay = np.where(absorbed, 1, stay) * counted
                hits = by_move[move] * (counted & ~absorbed)[:, None]
                rewards, duration = rewards + by_state[state] * stay[:, None] + hits, duration + stay
                inside = (by_state[state] | (hits > 0))[counted].sum(0)
                seen += [inside, counted.sum() - inside]
            self.progress(step / end.max() / self._parts)
        ending = classes[walkers.state]
        possible = np.unique(classes[(classes >= 0) & _reachable(rules, self.initial)])
        if any((ending == label).sum() < _FEWEST_EVENTS for label in possible):
            return dict.fromkeys(queries, "one of the ways in which the system can end is too rare to estimate")
        found: dict[Expr, Replicates | str] = {}
        for k, query in enumerate(queries):
            rates = (
                _left_out(ending == c) * _left_out(rewards[:, k] * (ending == c)) / _left_out(duration * (ending == c))
                for c in possible
            )
            found[query] = sum(rates) / _left_out(np.ones(copies))
            recurrent = np.isin(classes, possible)
            can_happen = (
                by_state[:, k] | (np.isfinite(rules.thresholds) & (by_move[rules.choices, k] > 0)).any((1, 2))
            )[recurrent]
            if (seen[0, k] < _FEWEST_EVENTS and can_happen.any()) or (
                seen[1, k] < _FEWEST_EVENTS and not can_happen.all()
            ):
                found[query] = (
                    f"too rare to estimate: what it depends on happened {int(seen[:, k].min())} times "
                    f"in {int(seen[:, k].sum()):,} steps"
                )
        return found


def _of_passage(query: Expr, times: Any, can_arrive: bool, can_miss: bool) -> Replicates | str:
    if isinstance(query, Probability) and not (can_arrive and can_miss):
        return np.float64(can_arrive)
    if can_miss and not isinstance(query, Probability) and np.isinf(times).any():
        return np.float64(np.inf)
    if np.isnan(times).any():
        return f"too rare to estimate: only {int((~np.isnan(times)).sum()):,} of {len(times):,} runs came to an end"
    count, arrived = _left_out(np.ones(len(times))), np.isfinite(times)
    if isinstance(query, Probability):
        rarer = min(arrived.sum(), (~arrived).sum())
        return (
            _left_out(arrived) / count
            if rarer >= _FEWEST_EVENTS
            else f"too rare to estimate: one outcome came {rarer} times"
        )
    if can_miss:
        return "the diagram has a way of never arriving, which would make it infinite, but no run took it"
    if isinstance(query, MeanTime):
        return _left_out(times) / count
    centred = times - times.mean()
    return (_left_out(centred**2) - _left_out(centred) ** 2 / count) / (count - 1)


def _links(rules: Rules) -> Any:
    from scipy.sparse import coo_array

    possible = np.isfinite(rules.thresholds)
    sources, targets = np.nonzero(possible)[0], rules.targets[rules.choices[possible]]
    return coo_array((np.ones(len(sources)), (sources, targets)), shape=(len(rules.states),) * 2)


def _closed_classes(rules: Rules) -> Any:
    """Return each state's closed class, or -1 for a transient state."""
    from scipy.sparse.csgraph import connected_components

    links = _links(rules)
    labels = connected_components(links.tocsr(), connection="strong")[1]
    return np.where(np.isin(labels, labels[links.row[labels[links.row] != labels[links.col]]]), -1, labels)


def _reachable(rules: Rules, initial: int) -> Any:
    from scipy.sparse.csgraph import breadth_first_order

    return np.isin(
        np.arange(len(rules.states)), breadth_first_order(_links(rules).tocsr(), initial, return_predecessors=False)
    )
