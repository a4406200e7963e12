"""Finds a local minimum of an `OptimisationProblem` from a starting point, and examines and rounds that minimum.

L-BFGS-B, or SLSQP where there are constraints, comes close to the optimum. Newton's method on the Lagrange conditions
then adds the last digits. At a kink, where derivatives do not help, the Nelder-Mead simplex method adds them.
Other functions find the active constraints and the kinks at a point, and move it to round values or to range limits.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from derive.studies.optimisation_problem import Floats, OptimisationProblem, Point

# The most runs of the optimiser from one start. Each run continues from the best point so far.
_MOST_ATTEMPTS = 12
# A smaller relative gain is no progress. A point with a smaller relative gradient counts as stationary.
_LEAST_GAIN = 1e-7
# A constraint is active if its margin is within this many times the tolerance.
_ACTIVE_TOLERANCES = 100

# L-BFGS-B goes on until only rounding is left. It stops sooner if the values are approximate.
_LBFGS_OPTIONS = {"ftol": 1e-15, "gtol": 1e-13}
_APPROXIMATE_LBFGS_OPTIONS = {"ftol": 1e-11, "gtol": 1e-7, "maxls": 8}

# SLSQP stops at this relative change of the cost. It stops sooner if the values are approximate.
_SLSQP_TOLERANCE = 1e-12
_APPROXIMATE_SLSQP_TOLERANCE = 1e-9
_SLSQP_ITERATIONS = 80
# The cost is scaled so that the first step of SLSQP has this length.
_FIRST_STEP = 0.1
# The finite cost that SLSQP is given at an invalid point.
_INVALID_COST = 1e6
# SLSQP sees nearly the logarithm of the cost, until the cost has fallen by this factor.
_LOGARITHMIC_RANGE = 100
# A parameter shrinks by at most this share of itself, since at 0 a rate or a cost may have no derivative.
_MOST_SHRINKAGE = 0.99

_NEWTON_STEPS = 3
# The step of the differences that give second derivatives, as a share of a range.
_DIFFERENCE_STEP = 1e-6
# Newton's method has converged when its step is this many times shorter than the step of a difference.
_CONVERGED_RATIO = 100
# Newton's method aims for this margin instead of 0, so that rounding leaves an inequality met.
_TARGET_MARGIN = 1e-12
# The relative rise of the cost in a Newton step that is put down to rounding.
_STEP_NOISE = 1e-13

#: A step of this share of a range surely crosses a kink that has been found.
KINK_STEP = 1e-9
# Beside a smooth optimum the derivative grows with the distance. At this many times `KINK_STEP`...
_FAR_STEPS = 100
# ...it is larger by at least this factor.
_SMOOTH_GROWTH = 10
# A derivative below this share of the spread of the cost counts as 0.
_NEGLIGIBLE_DERIVATIVE = 1e-6
# Nelder-Mead runs with a wide simplex and then with a narrow one. The sizes are shares of a range.
_SIMPLEX_SIZES = (0.01, 1e-4)
_FINAL_SIMPLEX_SIZE = 1e-12

# A round number has at most this many significant digits.
_ROUND_DIGITS = 6
# A value within this relative distance of a round number may be meant to be that number.
_NEARLY_ROUND = 1e-8
# The relative change of the cost along a plateau that is put down to rounding.
_PLATEAU_NOISE = 1e-14


def local_minimum(problem: OptimisationProblem, start: Point, cost_spread: float) -> Point:
    """Return the local minimum that is reached from a start. It may be infeasible if the start is.

    An optimiser works with the scales at its start. Where values span decades it stalls, so it is restarted.
    """
    is_unconstrained = not (len(problem.are_equations) or np.isnan(problem.sample_rows[:, 0]).any())
    point = start
    attempts_without_gain = 0
    for attempt in range(_MOST_ATTEMPTS):
        # Attempts measure their steps by the ranges and by the current values in turn.
        scales = _step_scales(problem, point) if attempt % 2 else np.ones(len(point))
        moved = _lbfgs(problem, point) if is_unconstrained and attempt == 0 else _slsqp(problem, point, scales)
        if not problem.is_approximate:
            moved = _newton(problem, moved)
        violation, cost = before = _rank(problem, point)
        after = _rank(problem, moved)
        has_gained = after < (violation * (1 - _LEAST_GAIN), cost - _LEAST_GAIN * abs(cost))
        attempts_without_gain = 0 if has_gained else attempts_without_gain + 1
        if after <= before:
            point = moved
        if attempts_without_gain == 2 or problem.is_approximate or _is_stationary(problem, point):
            break
    if problem.is_approximate or not problem.is_feasible(point) or active_constraints(problem, point).any():
        return point
    return _nelder_mead(problem, point) if nonsmooth_axes(problem, point, cost_spread) else point


def active_constraints(problem: OptimisationProblem, point: Point) -> NDArray[np.bool_]:
    """Tell which constraints and validity conditions hold with equality at a point."""
    return abs(problem.row(point)[1:]) <= _ACTIVE_TOLERANCES * problem.tolerance


def nonsmooth_axes(problem: OptimisationProblem, point: Point, cost_spread: float) -> list[int]:
    """Return the axes along which an optimum is at a kink or a jump: the derivative does not tend to 0 there."""
    inner_axes = np.flatnonzero((point > KINK_STEP) & (point < 1 - KINK_STEP))
    if not len(inner_axes):
        return []
    offsets = KINK_STEP * np.array([-1, 1, -_FAR_STEPS, _FAR_STEPS])
    # The probes are indexed by axis, by offset and by coordinate.
    probes = point + offsets[None, :, None] * np.eye(len(point))[inner_axes, None]
    gradients = abs(problem.jacobians(probes.reshape(-1, len(point)))[:, 0].reshape(probes.shape))
    axes = []
    for axis, along_axis in zip(inner_axes, gradients, strict=True):
        near = along_axis[:2, axis].max()
        far = along_axis[2:, axis].max()
        if near > far / _SMOOTH_GROWTH and near > _NEGLIGIBLE_DERIVATIVE * cost_spread > 0:
            axes.append(int(axis))
    return axes


def snap_to_round_values(problem: OptimisationProblem, point: Point) -> Point:
    """Replace nearly round values by round ones, where that is no worse.

    An optimiser stops just short of a constraint such as c <= 1.
    """
    if not active_constraints(problem, point).any():
        return point
    for axis, value in enumerate(problem.box.values(point)):
        rounded = float(f"{value:.{_ROUND_DIGITS}g}")
        if abs(rounded - value) <= _NEARLY_ROUND * abs(value):
            values = _with_entry(problem.box.values(point), axis, rounded)
            moved = _with_entry(point, axis, problem.box.point(values)[axis])
            if problem.feasible_cost(moved) <= problem.feasible_cost(point):
                point = moved
    return point


def snap_to_range_limits(problem: OptimisationProblem, point: Point) -> Point:
    """Move each coordinate to a limit of its range, if the cost is no higher there and halfway there."""
    for axis in range(len(point)):
        downhill_first = (1.0, 0.0) if problem.gradient(point)[axis] < 0 else (0.0, 1.0)
        ends = np.array([_with_entry(point, axis, limit) for limit in downhill_first])
        halfway = (ends + point) / 2
        costs = problem.feasible_costs(problem.rows(np.vstack([ends, halfway])))
        cost_here = problem.feasible_cost(point)
        is_as_low = (costs.reshape(2, 2) <= cost_here + _PLATEAU_NOISE * abs(cost_here)).all(axis=0)
        if is_as_low.any():
            point = ends[is_as_low.argmax()]
    return point


def _with_entry(vector: Floats, index: int, value: float) -> Floats:
    changed = vector.copy()
    changed[index] = value
    return changed


def _step_scales(problem: OptimisationProblem, point: Point) -> Floats:
    """Return the steps over which neither a parameter nor the cost changes by more than its own size."""
    scales = problem.box.step_scales(point)
    cost_size = abs(problem.row(point)[0])
    if 0 < cost_size < np.inf:
        scales = scales / np.maximum(1, abs(problem.gradient(point)) * scales / cost_size)
    return scales


def _rank(problem: OptimisationProblem, point: Point) -> tuple[float, float]:
    """Return a key that sorts feasible points by their cost, and after them the others by their total violation."""
    row = problem.row(point)
    if np.isnan(row[0]):
        return np.inf, 0.0
    if problem.is_feasible(point):
        return 0.0, float(row[0])
    return float(problem.violations(row[None]).sum()), 0.0


def _is_stationary(problem: OptimisationProblem, point: Point) -> bool:
    """Test the Karush-Kuhn-Tucker conditions: the active constraints and limits must balance the gradient."""
    if not problem.is_feasible(point):
        return False
    cost = problem.feasible_cost(point)
    if not np.isfinite(cost):
        return True
    jacobian = problem.jacobian(point) * problem.box.step_scales(point)
    gradient, of_margins = jacobian[0], jacobian[1:]
    axes = np.eye(len(point))
    normals = np.vstack(
        [
            of_margins[active_constraints(problem, point)],
            -of_margins[problem.are_equations],
            axes[point == 0],
            -axes[point == 1],
        ]
    )
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    relative_gradient = gradient / (abs(cost) or float(np.linalg.norm(gradient)) or 1.0)
    residual = nnls(normals.T, relative_gradient)[1] if len(normals) else np.linalg.norm(relative_gradient)
    return bool(residual <= _LEAST_GAIN)


def _lbfgs(problem: OptimisationProblem, start: Point) -> Point:
    """Minimise by L-BFGS-B, which suits a problem without constraints or invalid points."""
    scale = abs(problem.feasible_cost(start)) or 1.0

    def cost_and_gradient(point: Point) -> tuple[float, Floats]:
        return problem.feasible_cost(point) / scale, problem.gradient(point) / scale

    options = _APPROXIMATE_LBFGS_OPTIONS if problem.is_approximate else _LBFGS_OPTIONS
    bounds = [(0, 1)] * len(start)
    end: Point = minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return end


class _RescaledProblem:
    """An optimisation problem that is rescaled for SLSQP, to have finite values of moderate size.

    The unknown is a step from the start, in units of `scales`. The cost and the margins are compressed by asinh, which
    is nearly a logarithm and keeps the sign.
    """

    def __init__(self, problem: OptimisationProblem, start: Point, scales: Floats) -> None:
        self._problem = problem
        self._start = start
        self._scales = scales
        row = problem.row(start)
        gradient = problem.gradient(start) * scales
        # A derivative that only presses against a limit says nothing of the steps to take.
        gradient[np.where(gradient > 0, start == 0, start == 1)] = 0
        # For each entry of a row, the size below which asinh leaves it nearly linear.
        self._linear_sizes = np.ones(len(row))
        self._linear_sizes[0] = abs(row[0]) / _LOGARITHMIC_RANGE or 1.0
        self._start_cost = row[0]
        steepness = float(np.linalg.norm(gradient) / np.hypot(self._linear_sizes[0], row[0]))
        self.cost_scale = steepness / _FIRST_STEP or 1.0

    def point(self, step: Floats) -> Point:
        return np.nan_to_num(self._start + step * self._scales).clip(0, 1)

    def row(self, step: Floats) -> Floats:
        row: Floats = np.arcsinh(self._problem.row(self.point(step)) / self._linear_sizes)
        row[0] = (row[0] - np.arcsinh(self._start_cost / self._linear_sizes[0])) / self.cost_scale
        if not (np.isfinite(row[0]) and (row[1:] > -np.inf).all()):
            row[0] = np.nan
        return np.nan_to_num(row, nan=_INVALID_COST, posinf=_INVALID_COST, neginf=-_INVALID_COST)

    def jacobian(self, step: Floats) -> Floats:
        point = self.point(step)
        by_step = self._problem.jacobian(point) * self._scales
        jacobian: Floats = by_step / np.hypot(self._linear_sizes, self._problem.row(point))[:, None]
        jacobian[0] /= self.cost_scale
        return np.nan_to_num(jacobian)

    def constraint(self, kind: str, chosen: NDArray[np.bool_]) -> dict[str, object]:
        """Return some of the margins, in the form that SciPy takes."""
        return {
            "type": kind,
            "fun": lambda step: self.row(step)[1:][chosen],
            "jac": lambda step: self.jacobian(step)[1:][chosen],
        }


def _slsqp(problem: OptimisationProblem, start: Point, scales: Floats) -> Point:
    """Minimise by sequential quadratic programming, which respects the constraints."""
    rescaled = _RescaledProblem(problem, start, scales)
    kinds = {"eq": problem.are_equations, "ineq": ~problem.are_equations}
    lowest_steps = np.maximum(-start / scales, -_MOST_SHRINKAGE if (scales < 1).any() else -1)
    highest_steps = (1 - start) / scales
    relative_tolerance = _APPROXIMATE_SLSQP_TOLERANCE if problem.is_approximate else _SLSQP_TOLERANCE
    tolerance = min(problem.tolerance, relative_tolerance * max(1, 1 / rescaled.cost_scale))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        result = minimize(
            lambda step: rescaled.row(step)[0],
            np.zeros(len(start)),
            jac=lambda step: rescaled.jacobian(step)[0].copy(),
            method="SLSQP",
            bounds=list(zip(lowest_steps, highest_steps, strict=True)),
            constraints=[rescaled.constraint(kind, chosen) for kind, chosen in kinds.items() if chosen.any()],
            options={"ftol": tolerance, "maxiter": _SLSQP_ITERATIONS},
        )
    end = rescaled.point(result.x)
    # SLSQP stops just short of a limit of a range.
    snapped = end.copy()
    snapped[end > 1 - KINK_STEP * scales] = 1
    snapped[end < KINK_STEP * scales] = 0
    return snapped if problem.is_feasible(snapped) else end


def _newton(problem: OptimisationProblem, point: Point) -> Point:
    """Refine an optimum by Newton's method on the Lagrange conditions, with the active constraints as equations.

    Costs near an optimum differ too little to place it well, but derivatives do not.
    """
    lengths = _DIFFERENCE_STEP * np.maximum(problem.box.step_scales(point), np.minimum(point, 1 - point))
    free = np.flatnonzero((point > lengths) & (point < 1 - lengths))
    is_active = active_constraints(problem, point)
    # Differences are taken away from the edge of the model's validity.
    first_condition = len(problem.constraints)
    inward = problem.jacobian(point)[1 + first_condition :][is_active[first_condition:]].sum(axis=0)
    lengths *= np.where(inward < 0, -1, 1)
    if not len(free):
        return point
    is_violated = problem.violations(problem.rows(point[None]))[0] > 0
    # The entries of a row that are to be 0.
    held = 1 + np.flatnonzero(is_active | is_violated)
    steps = np.diag(lengths)[free]
    lengths = lengths[free]
    for _ in range(_NEWTON_STEPS):
        row = problem.row(point)
        jacobians = problem.jacobians(np.vstack([point, point + steps]))[:, :, free]
        if not np.isfinite(row[0]):
            break
        cost_size = abs(row[0]) or 1.0
        normals = jacobians[0, held]
        multipliers = np.linalg.lstsq(normals.T, jacobians[0, 0])[0] if len(held) else np.zeros(0)
        lagrangian_gradients = (jacobians[:, 0] - multipliers @ jacobians[:, held]) / cost_size
        hessian = (lagrangian_gradients[1:] - lagrangian_gradients[0]) / lengths[:, None]
        matrix = np.block([[hessian, -normals.T], [normals, np.zeros((len(held), len(held)))]])
        margin_errors = row[held] - np.where(problem.are_equations[held - 1], 0, _TARGET_MARGIN)
        residuals = np.r_[lagrangian_gradients[0], margin_errors]
        if not (np.isfinite(matrix).all() and np.isfinite(residuals).all()):
            break
        moved = point.copy()
        moved[free] = np.clip(point[free] - np.linalg.lstsq(matrix, residuals)[0][: len(free)], 0, 1)
        # A point that violates a constraint by a little is cheaper by that much times the multiplier.
        allowed_rise = _STEP_NOISE * cost_size + 2 * abs(multipliers) @ abs(margin_errors)
        new_cost = problem.feasible_cost(moved)
        if not new_cost <= problem.feasible_cost(point) + allowed_rise or new_cost == np.inf:
            break
        has_converged = (abs(moved - point)[free] < abs(lengths) / _CONVERGED_RATIO).all()
        point = moved
        if has_converged:
            break
    return point


def _nelder_mead(problem: OptimisationProblem, point: Point) -> Point:
    """Close in on a kink, a jump or the end of the measure's domain, with values of the cost alone."""
    bounds = [(0, 1)] * len(point)
    for size in _SIMPLEX_SIZES:
        simplex = np.vstack([point, point + np.diag(np.where(point < 0.5, size, -size))])
        options = {"initial_simplex": simplex, "xatol": _FINAL_SIMPLEX_SIZE, "fatol": np.inf}
        with np.errstate(invalid="ignore"):
            point = minimize(problem.feasible_cost, point, method="Nelder-Mead", bounds=bounds, options=options).x
    return point
