"""Searches for the values of some parameters that minimise or maximise a measure, under constraints.

The method is multistart: sample a grid over the ranges, and run a local search from each of the best samples. So the
result need not be the global optimum. It comes with any ties, kinks, binding constraints and parameters without effect.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from derive.advice import ABOUT_THE_MODEL
from derive.errors import DeriveError, InfeasibleError, ModelError, listed_in_words
from derive.model.measures import Question
from derive.model.names import known_name
from derive.solution import Solution
from derive.solvers.point_warnings import without_point_warnings
from derive.studies.constraints import read_constraints
from derive.studies.local_search import (
    KINK_STEP,
    active_constraints,
    local_minimum,
    nonsmooth_axes,
    snap_to_range_limits,
    snap_to_round_values,
)
from derive.studies.optimisation_problem import Floats, OptimisationProblem, Point, Points, cost_of, objective_of
from derive.studies.ties import TIE_TOLERANCE

# The first ranking of the samples gives up to this many starts for a local search.
_STARTS = 4
# Each further ranking of the samples adds up to this many starts.
_FURTHER_STARTS = 2
# Every axis has two points at least, so the grid doubles with each further parameter.
_MOST_PARAMETERS = 8
# The relative difference within which two costs tie, for the approximate values of the supplementary variable method.
_APPROXIMATE_TIE_TOLERANCE = 1e-7
# A parameter makes no difference if the cost is the same at these places in its range.
_FLATNESS_PROBES = [[0.0], [0.37], [1.0]]
# Two optima are distinct only if they differ by more than this share of some range.
_LEAST_DISTANCE = 0.02
# In choosing starts, violating a constraint by its typical margin weighs as much as this many spreads of the cost.
_PENALTY = 3


@dataclass(frozen=True)
class Optimum:
    """The best value of a measure, the parameters that give it, and what is special about that point."""

    measure: str
    value: float
    parameters: Mapping[str, float]
    #: The parameters that end at a limit of their range.
    on_boundary: tuple[str, ...]
    #: The parameters that make no difference.
    flat: tuple[str, ...]
    #: Other points, far from this one, that are as good.
    ties: tuple[Mapping[str, float], ...]
    #: The derivatives from the left and the right, for each parameter in which the measure has a kink or a jump here.
    kinks: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: For each constraint, whether it binds: it holds with equality, or keeps out a better point.
    binds: Mapping[str, bool] = field(default_factory=dict)
    #: The model's own validity conditions that the optimum only just meets.
    edges: tuple[str, ...] = ()


def optimize(
    solution: Solution,
    measure: str,
    ranges: Mapping[str, tuple[float, float]],
    maximum: bool,
    where: Sequence[str] = (),
) -> Optimum:
    """Return the optimum of a measure over ranges of parameters, `where` some constraints hold."""
    names = [known_name(name, solution.model.parameters, "parameter") for name in ranges]
    if not 0 < len(set(names)) == len(names) <= _MOST_PARAMETERS:
        raise DeriveError("name between one and eight parameters to optimise over, each once")
    measure, objective = objective_of(solution, measure)
    ranges = dict(zip(names, ranges.values(), strict=True))
    constraints = read_constraints(solution.measures, where)
    problem = OptimisationProblem(solution, cost_of(solution, measure, maximum), ranges, constraints)
    best, *others = _local_minima(problem, measure)

    flat = _flat_parameters(problem, best)
    on_boundary = tuple(name for name, place in zip(names, best, strict=True) if place in (0, 1) and name not in flat)
    ties = tuple(problem.parameters_at(other) for other in others if _is_separate_tie(problem, best, other))
    edges = _active_conditions(problem, best)
    kinks = {}
    for name, sides in _one_sided_derivatives(problem, best).items():
        if sides is None:
            edges.append(f"{measure} must have a value")
        else:
            left, right = -sides if maximum else sides
            kinks[name] = float(left), float(right)
    binds = _binding_constraints(problem, best)

    parameters = problem.parameters_at(best)
    if solution.numbers.domain.admits(solution.model.values | parameters):
        value = solution.numbers.values({measure: Question(objective)}, parameters)[measure]
    else:
        value = problem.value_of(Question(objective), best)
    return Optimum(measure, value, parameters, on_boundary, flat, ties, kinks, binds, tuple(dict.fromkeys(edges)))


def infeasible_because(beginning: str, error: DeriveError) -> InfeasibleError:
    """Return an `InfeasibleError` with the text `beginning`, followed by the cause and the advice of `error`."""
    if isinstance(error, InfeasibleError):
        return InfeasibleError(beginning + error.cause, *error.advice)
    # A ModelError has its advice inside its list of problems, from where it cannot be passed on.
    wording = ABOUT_THE_MODEL if isinstance(error, ModelError) else {}
    return InfeasibleError(beginning + error.worded(wording), *error.advice)


def _cost_spread(problem: OptimisationProblem) -> float:
    """Return how far the median of the sampled costs is above the lowest."""
    costs = problem.sample_rows[:, 0]
    finite = costs[np.isfinite(costs)]
    return float(np.median(finite) - finite.min()) if len(finite) else 0.0


def _local_minima(problem: OptimisationProblem, measure: str) -> list[Point]:
    """Return the feasible local minima that the search finds, the best first."""
    if np.isnan(problem.sample_rows[:, 0]).all():
        raise _invalid_everywhere(problem, measure)
    ends = _multistart(problem)
    minima = sorted(filter(problem.is_feasible, ends), key=problem.feasible_cost)
    if not minima:
        rows = np.vstack([problem.sample_rows, problem.rows(np.array(ends))])
        raise _constraints_unmet(problem, rows, np.vstack([problem.samples, ends]))
    if np.isfinite(problem.feasible_cost(minima[0])):
        minima[0] = snap_to_round_values(problem, snap_to_range_limits(problem, minima[0]))
    return minima


def _multistart(problem: OptimisationProblem) -> list[Point]:
    """Return the ends of local searches from the most promising samples. Some ends may be infeasible."""
    samples = problem.samples
    costs = problem.sample_rows[:, 0]
    feasible_costs = problem.feasible_costs(problem.sample_rows)
    is_valid = ~np.isnan(costs)
    total_violations = problem.violations(problem.sample_rows)[:, : len(problem.constraints)].sum(axis=1)
    violations = np.where(is_valid, total_violations, np.inf)
    if feasible_costs.min() == -np.inf or not np.isfinite(costs).any():
        # An infinite cost leaves nothing to search for.
        return [samples[np.lexsort((violations, feasible_costs))[0]]]

    spread = _cost_spread(problem)
    with np.errstate(invalid="ignore"):
        penalised_costs = np.where(is_valid, costs + _PENALTY * (spread or 1) * violations, np.inf)
    starts = _grid_minima(samples, penalised_costs)
    if problem.is_cheap and len(problem.names) > 1:
        # On a coarse grid, the limits of the ranges hide valleys beside them, and a constraint hides those along it.
        rankings = [penalised_costs, feasible_costs]
        if problem.constraints:
            rankings.append(violations)
        is_inner = ((samples > 0) & (samples < 1)).all(axis=1)
        for ranking in rankings:
            starts += _grid_minima(samples, np.where(is_inner, ranking, np.inf))[:_FURTHER_STARTS]
    ends = [local_minimum(problem, samples[start], spread) for start in dict.fromkeys(starts)]

    # The penalty may have misled every start. Then try the best feasible sample, or the one nearest to being feasible.
    safest = int(np.lexsort((np.where(np.isfinite(costs), violations, np.inf), feasible_costs))[0])
    if safest not in starts and min(map(problem.feasible_cost, ends), default=np.inf) >= feasible_costs[safest]:
        ends.append(local_minimum(problem, samples[safest], spread))
    return ends


def _grid_minima(samples: Points, costs: Floats) -> list[int]:
    """Return the indices of the best few samples that have no better neighbour. Of equal neighbours the first wins."""
    spacing = np.unique(samples)[1]
    minima: list[int] = []
    is_seen = np.zeros(len(samples), bool)
    for k in np.argsort(costs, kind="stable"):
        is_neighbour = np.abs(samples - samples[k]).max(1) < 1.5 * spacing
        if np.isfinite(costs[k]) and not is_seen[is_neighbour].any():
            minima.append(int(k))
            if len(minima) == _STARTS:
                break
        is_seen[k] = True
    return minima


def _are_as_good(problem: OptimisationProblem, points: Points, best: Point) -> bool:
    """Tell whether all the points are feasible, and tie with the best point in their cost."""
    tolerance = _APPROXIMATE_TIE_TOLERANCE if problem.is_approximate else TIE_TOLERANCE
    costs = problem.feasible_costs(problem.rows(points))
    return bool(np.isclose(costs, problem.feasible_cost(best), rtol=tolerance, atol=0).all())


def _flat_parameters(problem: OptimisationProblem, best: Point) -> tuple[str, ...]:
    """Return the parameters that make no difference to the cost at the optimum."""
    axes = zip(problem.names, np.eye(len(best)), strict=True)
    return tuple(name for name, axis in axes if _are_as_good(problem, np.where(axis, _FLATNESS_PROBES, best), best))


def _is_separate_tie(problem: OptimisationProblem, best: Point, other: Point) -> bool:
    """Tell whether another minimum is as good as the best one, and is not on the same plateau."""
    if np.abs(other - best).max() <= _LEAST_DISTANCE:
        return False
    halfway = (other + best) / 2
    return _are_as_good(problem, other[None], best) and not _are_as_good(problem, halfway[None], best)


def _active_conditions(problem: OptimisationProblem, best: Point) -> list[str]:
    """Return the texts of the validity conditions that hold with equality at the optimum."""
    are_active = active_constraints(problem, best)[len(problem.constraints) :]
    conditions = zip(problem.validity_conditions, are_active, strict=True)
    return [condition.message for condition, is_active in conditions if is_active]


def _one_sided_derivatives(problem: OptimisationProblem, best: Point) -> dict[str, Floats | None]:
    """Return the derivatives of the cost from the left and the right, for each parameter in which it is not smooth.

    None means that the cost has no value on one side.
    """
    if problem.is_approximate or not np.isfinite(problem.feasible_cost(best)):
        return {}
    if active_constraints(problem, best).any():
        return {}
    derivatives: dict[str, Floats | None] = {}
    for axis in nonsmooth_axes(problem, best, _cost_spread(problem)):
        step = KINK_STEP * np.eye(len(best))[axis]
        sides = np.array([best - step, best + step])
        if np.isnan(problem.rows(sides)[:, 0]).any():
            derivatives[problem.names[axis]] = None
        else:
            by_coordinate = problem.jacobians(sides)[:, 0, axis]
            derivatives[problem.names[axis]] = by_coordinate / problem.box.derivatives(sides)[:, axis]
    return derivatives


def _binding_constraints(problem: OptimisationProblem, best: Point) -> dict[str, bool]:
    """Tell, for each constraint, whether it is active at the optimum or alone keeps out a better sample."""
    lowest = problem.feasible_cost(best)
    is_better = problem.sample_rows[:, 0] < lowest - _APPROXIMATE_TIE_TOLERANCE * abs(lowest)
    is_violated = problem.violations(problem.sample_rows[is_better]) > problem.tolerance
    keeps_out = is_violated[is_violated.sum(axis=1) == 1].any(axis=0)
    binding = active_constraints(problem, best) | keeps_out
    return {constraint.text: bool(binds) for constraint, binds in zip(problem.constraints, binding, strict=False)}


def _point_text(problem: OptimisationProblem, point: Point) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in problem.parameters_at(point).items())


def _invalid_everywhere(problem: OptimisationProblem, measure: str) -> InfeasibleError:
    """Return the error for ranges with no valid sample. The sample in the middle supplies the reason."""
    middle = problem.samples[len(problem.samples) // 2]
    beginning = f"the model is invalid at every point tried. At {_point_text(problem, middle)}: "
    _, objective = objective_of(problem.solution, measure)
    try:
        with without_point_warnings():
            problem.solution.numbers.dispatcher.values([Question(objective)], problem.model_values(middle[None]))
    except DeriveError as error:
        return infeasible_because(beginning, error)
    return InfeasibleError(f"{beginning}{measure}, or a constraint, has no value")


def _constraints_unmet(problem: OptimisationProblem, rows: Floats, points: Points) -> InfeasibleError:
    """Return the error for constraints that none of the points meets, with the point that comes closest."""
    violations = np.where(np.isnan(rows[:, :1]), np.inf, problem.violations(rows)[:, : len(problem.constraints)])
    closest = points[violations.sum(axis=1).argmin()]
    columns = zip(problem.constraints, violations.T, strict=True)
    never_met = [constraint for constraint, column in columns if column.min() > problem.tolerance]
    texts = listed_in_words(constraint.text for constraint in never_met or problem.constraints)
    about_closest = f"The closest found is {_point_text(problem, closest)}"
    if not never_met:
        return InfeasibleError(f"no point in the ranges meets {texts} together. {about_closest}")
    gaps = []
    for constraint in never_met:
        larger = problem.value_of(Question(constraint.larger), closest)
        smaller = problem.value_of(Question(constraint.smaller), closest)
        gaps.append(f"{abs(larger - smaller):.3g}")
    return InfeasibleError(f"no point in the ranges meets {texts}. {about_closest}, off by {listed_in_words(gaps)}")
