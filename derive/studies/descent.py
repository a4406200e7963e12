"""From a sample down to the nearest optimum."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from derive.studies.landscape import Landscape

#: A share of a range that surely crosses a kink that has been found.
BESIDE = 1e-9
# A slope below this share of the measure's spread over the ranges is level.
_LEVEL = 1e-6
# Beside a smooth optimum the slope grows with the distance: this many times as far, by this factor at least.
_FURTHER, _STEEPER = 100, 10
# A descent goes on until only rounding is left. Newton's steps follow, with differences over this share of a range.
_DESCENT, _NEWTON_STEPS, _DIFFERENCE = {"ftol": 1e-15, "gtol": 1e-13}, 3, 1e-6
# The same for values from the densities of ages.
_ROUGH_DESCENT = {"ftol": 1e-11, "gtol": 1e-7, "maxls": 8}
# Among constraints: the shares of the cost at which to stop, the most steps, the first, and an invalid point's cost.
_SETTLED, _ROUGHLY_SETTLED, _MOST_STEPS, _FIRST_STEP, _INVALID = 1e-12, 1e-9, 80, 0.1, 1e6
# A margin within so many times the slack binds. Newton's steps aim for the other, so that rounding leaves it met.
_BINDING, _JUST_MET = 100, 1e-12
# A kink is closed in on by a wide simplex and then a narrow one, down to this share of a range.
_SIMPLEX_SIZES, _SIMPLEX_END = (0.01, 1e-4), 1e-12
# The shares of a cost that are put down to rounding: in a Newton step, and along a plateau.
_STEP_NOISE, _PLATEAU_NOISE = 1e-13, 1e-14


def descended(land: Landscape, start: Any, spread: float) -> Any:
    """The result may be infeasible, if the start is."""
    is_open = not (len(land.are_equations) or np.isnan(land.sampled[:, 0]).any())
    unit = _freely(land, start) if is_open else _among_constraints(land, start)
    unit = unit if land.is_rough else _polished(land, unit)
    unit = start if land.height(start) < land.height(unit) else unit
    if land.is_rough or not land.is_feasible(unit) or binding(land, unit).any():
        return unit
    return _at_a_corner(land, unit, spread)


def binding(land: Landscape, unit: Any) -> Any:
    return abs(land.rows(unit[None])[0, 1:]) <= _BINDING * land.slack


def _freely(land: Landscape, start: Any) -> Any:
    scale, options = abs(land.height(start)) or 1.0, _ROUGH_DESCENT if land.is_rough else _DESCENT

    def scaled(unit: Any) -> tuple[float, Any]:
        return land.height(unit) / scale, land.gradient(unit) / scale

    return minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options).x


def _among_constraints(land: Landscape, start: Any) -> Any:
    first = land.rows(start[None])[0, 0]
    scale = float(np.linalg.norm(land.gradient(start))) / _FIRST_STEP or abs(first) or 1.0

    def cost(unit: Any) -> float:
        return float(np.nan_to_num((land.rows(unit[None])[0, 0] - first) / scale, nan=_INVALID, posinf=_INVALID))

    def margins(unit: Any, chosen: Any) -> Any:
        return np.nan_to_num(land.rows(unit[None])[0, 1:][chosen], posinf=_INVALID, neginf=-_INVALID)

    constraints = [
        {"type": kind, "fun": margins, "jac": lambda u, chosen: land.slopes(u[None])[0, 1:][chosen], "args": (chosen,)}
        for kind, chosen in (("eq", land.are_equations), ("ineq", ~land.are_equations))
        if chosen.any()
    ]
    settled = (_ROUGHLY_SETTLED if land.is_rough else _SETTLED) * max(1, abs(first) / scale)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        found = minimize(
            cost,
            start,
            jac=lambda unit: land.gradient(unit) / scale,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=constraints,
            options={"ftol": min(settled, land.slack), "maxiter": _MOST_STEPS},
        )
    unit = np.nan_to_num(found.x).clip(0, 1)
    return np.where(unit < BESIDE, 0, np.where(unit > 1 - BESIDE, 1, unit)) if not land.walls else unit


def _polished(land: Landscape, unit: Any) -> Any:
    """Values near an optimum differ too little to place it well. Lagrange's equations do, with what binds."""
    free = np.flatnonzero((unit > _DIFFERENCE) & (unit < 1 - _DIFFERENCE))
    held, steps = 1 + np.flatnonzero(binding(land, unit)), _DIFFERENCE * np.eye(len(unit))[free]
    for _ in range(_NEWTON_STEPS if len(free) else 0):
        row, slopes = land.rows(unit[None])[0], land.slopes(np.vstack([unit, unit + steps]))[:, :, free]
        normals, size = slopes[0, held], abs(row[0]) or 1.0
        pulls = np.linalg.lstsq(normals.T, slopes[0, 0])[0] if len(held) else np.zeros(0)
        residuals = (slopes[:, 0] - pulls @ slopes[:, held]) / size
        matrix = np.block(
            [[(residuals[1:] - residuals[0]) / _DIFFERENCE, -normals.T], [normals, np.zeros((len(held),) * 2)]]
        )
        wanted = np.r_[residuals[0], row[held] - _JUST_MET * ~land.are_equations[held - 1]]
        if not (np.isfinite(matrix).all() and np.isfinite(wanted).all()):
            break
        moved = unit.copy()
        moved[free] = np.clip(unit[free] - np.linalg.lstsq(matrix, wanted)[0][: len(free)], 0, 1)
        # A point that misses a margin by a little is lower by as much as that is worth.
        allowed = _STEP_NOISE * size + 2 * abs(pulls) @ abs(wanted[len(free) :])
        if not land.height(moved) <= land.height(unit) + allowed or land.height(moved) == np.inf:
            break
        unit, is_settled = moved, abs(moved - unit).max() < _DIFFERENCE / _FURTHER
        if is_settled:
            break
    return unit


def unsteady(land: Landscape, unit: Any, spread: float) -> list[int]:
    """Return the inner coordinates along which the slope does not vanish on both sides of a point."""
    if not len(inner := np.flatnonzero((unit > BESIDE) & (unit < 1 - BESIDE))):
        return []
    reaches = BESIDE * np.array([-1, 1, -_FURTHER, _FURTHER])
    points = unit + reaches[None, :, None] * np.eye(len(unit))[inner, None]
    slopes = abs(land.slopes(points.reshape(-1, len(unit)))[:, 0].reshape(points.shape))
    sizes = ((int(k), own[:2, k].max(), own[2:, k].max()) for k, own in zip(inner, slopes, strict=True))
    return [k for k, near, far in sizes if near > far / _STEEPER and near > _LEVEL * spread > 0]


def _at_a_corner(land: Landscape, unit: Any, spread: float) -> Any:
    """Slopes lead close to a kink, a jump or an end of the measure's values, but only values find it."""
    for size in _SIMPLEX_SIZES if unsteady(land, unit, spread) else ():
        corners = np.vstack([unit, unit + np.diag(np.where(unit < 0.5, size, -size))])
        options = {"initial_simplex": corners, "xatol": _SIMPLEX_END, "fatol": np.inf}
        with np.errstate(invalid="ignore"):
            unit = minimize(land.height, unit, method="Nelder-Mead", bounds=[(0, 1)] * len(unit), options=options).x
    return unit


def pushed_outward(land: Landscape, unit: Any) -> Any:
    """On a plateau that reaches a limit of the range, the optimum is that limit."""
    for k in range(len(unit)):
        limits = sorted((0.0, 1.0), key=lambda limit: land.gradient(unit)[k] * limit)
        ends = np.array([np.where(np.arange(len(unit)) == k, limit, unit) for limit in limits])
        costs, before = land.feasible_costs(land.rows(np.vstack([ends, (ends + unit) / 2]))), land.height(unit)
        as_low = (costs.reshape(2, 2) <= before + _PLATEAU_NOISE * abs(before)).all(axis=0)
        unit = ends[as_low.argmax()] if as_low.any() else unit
    return unit
