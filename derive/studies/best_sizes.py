"""Optimises a measure over a model's sizes, such as the number of units, and over its parameters.

Sizes are integers, so every combination of them is tried. For each combination, `optimum` searches the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from derive.algebra.atoms import Expr
from derive.driver import resized
from derive.errors import DeriveError, InfeasibleError, MissingValueError, ModelError, UndefinedError, listed_in_words
from derive.model.measures import Question
from derive.model.names import known_name
from derive.solution import Solution
from derive.studies.constraints import read_constraints
from derive.studies.optimisation_problem import cost_of, objective_of
from derive.studies.optimum import Optimum, infeasible_because, optimize
from derive.studies.sweep import combinations_of
from derive.studies.ties import are_tied


class _Candidate(NamedTuple):
    """The optimum for one combination of sizes."""

    cost: float
    optimum: Optimum
    #: The texts of the constraints that this optimum violates.
    violated: tuple[str, ...]


def optimize_with_sizes(
    solution: Solution,
    measure: str,
    ranges: Mapping[str, tuple[float, float]],
    maximum: bool,
    where: Sequence[str] = (),
) -> Optimum:
    """Return the optimum of a measure over ranges of sizes and parameters, `where` some constraints hold."""
    model = solution.model
    names = {written: known_name(written, [*model.parameters, *model.sizes], "parameter") for written in ranges}
    sizes = {name: _whole_numbers(name, *ranges[written]) for written, name in names.items() if name in model.sizes}
    if not sizes:
        return optimize(solution, measure, ranges, maximum, where)
    parameter_ranges = {written: ends for written, ends in ranges.items() if names[written] not in sizes}
    search = _SizeSearch(solution, measure, parameter_ranges, maximum, where, combinations_of(sizes))
    candidates = list(search.candidates())
    if not candidates:
        candidates = list(search.relaxed_candidates())
    feasible = [candidate for candidate in candidates if not candidate.violated]
    if not feasible:
        raise search.failure(candidates)

    lowest = min(candidate.cost for candidate in feasible)
    best, *ties = (candidate.optimum for candidate in feasible if are_tied(candidate.cost, lowest))
    flat = _flat_sizes(sizes, best, ties)
    at_an_end = [name for name, values in sizes.items() if best.parameters[name] in (values[0], values[-1])]
    # A tie that only repeats that a size makes no difference is left out.
    other_ties = [tie.parameters for tie in ties if all(tie.parameters[name] == best.parameters[name] for name in flat)]
    return replace(
        best,
        parameters={name: best.parameters[name] for name in names.values()},
        on_boundary=(*(name for name in at_an_end if name not in flat), *best.on_boundary),
        flat=(*flat, *best.flat),
        ties=(*best.ties, *other_ties),
        binds=_binding_constraints(best, lowest, chain(candidates, search.relaxed_candidates())),
    )


def _whole_numbers(name: str, low: float, high: float) -> range:
    if not (low.is_integer() and high.is_integer() and low <= high):
        raise DeriveError(f"{name} is a size, so its range goes from a whole number up to another, such as 1:8")
    return range(int(low), int(high) + 1)


def _flat_sizes(sizes: Mapping[str, range], best: Optimum, ties: Sequence[Optimum]) -> list[str]:
    """Return the sizes that make no difference: each of their other values ties with the best."""
    flat = []
    for name, values in sizes.items():
        others = sizes.keys() - {name}
        tied_values = sum(all(tie.parameters[other] == best.parameters[other] for other in others) for tie in ties)
        if len(values) > 1 and tied_values == len(values) - 1:
            flat.append(name)
    return flat


def _binding_constraints(best: Optimum, lowest: float, candidates: Iterator[_Candidate]) -> dict[str, bool]:
    """Tell, for each constraint, whether it binds at the best sizes or keeps out better sizes.

    A candidate may need an optimisation of its own, so no more are taken once every constraint is known to bind.
    """
    binds = dict(best.binds)
    for candidate in candidates:
        if candidate.cost < lowest and not are_tied(candidate.cost, lowest):
            binds |= dict.fromkeys(candidate.violated, True)
        if all(binds.values()):
            break
    return binds


@dataclass
class _SizeSearch:
    """Optimises the parameters for each combination of sizes, and remembers why some combinations fail."""

    solution: Solution
    measure: str
    ranges: Mapping[str, tuple[float, float]]
    maximum: bool
    where: Sequence[str]
    combinations: Sequence[Mapping[str, float]]
    #: The latest error of each combination that has failed, by its index.
    _errors: dict[int, DeriveError] = field(default_factory=dict)
    #: The indices of the combinations that have no feasible point, and are not yet searched without the constraints.
    _infeasible: list[int] = field(default_factory=list)

    def candidates(self) -> Iterator[_Candidate]:
        """Yield the optimum of each combination that has one."""
        for index in range(len(self.combinations)):
            if candidate := self._attempt(index, self.where):
                yield candidate
            elif self.where and isinstance(self._errors[index], InfeasibleError):
                self._infeasible.append(index)

    def relaxed_candidates(self) -> Iterator[_Candidate]:
        """Yield the unconstrained optimum of each infeasible combination, to show which constraints matter."""
        while self._infeasible:
            if candidate := self._attempt(self._infeasible.pop(0), ()):
                yield candidate

    def failure(self, candidates: Sequence[_Candidate]) -> InfeasibleError:
        """Return the error for a search in which no candidate is feasible."""
        if candidates:
            violated = dict.fromkeys(text for candidate in candidates for text in candidate.violated)
            return InfeasibleError(f"no size in the ranges meets {listed_in_words(violated)}")
        last = max(self._errors)
        place = ", ".join(f"{name} = {value}" for name, value in self.combinations[last].items())
        return infeasible_because(f"no size will do. At {place}: ", self._errors[last])

    def _attempt(self, index: int, imposed: Sequence[str]) -> _Candidate | None:
        try:
            return self._candidate(self.combinations[index], imposed)
        except MissingValueError:
            raise
        except (ModelError, UndefinedError, InfeasibleError) as error:
            # A traceback would keep the solution for these sizes in memory.
            self._errors[index] = error.with_traceback(None)
            return None

    def _candidate(self, sizes: Mapping[str, float], imposed: Sequence[str]) -> _Candidate:
        """Optimise the parameters under the `imposed` constraints. If none were imposed, test them afterwards."""
        solution, _ = resized(self.solution, sizes)
        if self.ranges:
            best = optimize(solution, self.measure, self.ranges, self.maximum, imposed)
        else:
            name, objective = objective_of(solution, self.measure)
            value = solution.numbers.values({name: Question(objective)}, {})[name]
            best = Optimum(name, value, parameters={}, on_boundary=(), flat=(), ties=())

        def value_of(expression: Expr) -> float:
            return float(solution.numbers.values({best.measure: Question(expression)}, best.parameters)[best.measure])

        violated = []
        binds = dict(best.binds)
        untested = () if best.binds else self.where
        for constraint in read_constraints(solution.measures, untested):
            larger = value_of(constraint.larger)
            smaller = value_of(constraint.smaller)
            are_equal = are_tied(larger, smaller)
            binds[constraint.text] = are_equal
            is_violated = constraint.is_strict if are_equal else (constraint.is_equation or larger < smaller)
            if is_violated:
                violated.append(constraint.text)
        cost = value_of(cost_of(solution, best.measure, self.maximum))
        if math.isnan(cost):
            raise UndefinedError(f"{best.measure} has no value")
        ties = tuple({**sizes, **tie} for tie in best.ties)
        optimum = replace(best, parameters={**sizes, **best.parameters}, ties=ties, binds=binds)
        return _Candidate(cost, optimum, tuple(violated))
