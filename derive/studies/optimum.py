"""The best values of some parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.model.grids import known_name
from derive.numeric.dispatch import while_searching
from derive.renewal.measures import Question
from derive.solution import Solution

_SAMPLES = 1500
_STARTS = 4
# Shares of a range: a move too small to matter, and one that surely crosses a kink that has been found.
_HAIR, _BESIDE = 1e-13, 1e-9
# A slope below this share of the measure's spread over the ranges is level.
_LEVEL = 1e-6


@dataclass(frozen=True)
class Optimum:
    """`on_boundary` names the parameters that end at a limit of their range, `flat` those that make no difference."""

    measure: str
    value: float
    parameters: Mapping[str, float]
    on_boundary: tuple[str, ...]
    flat: tuple[str, ...]
    #: Other points, far from this one, that are as good.
    ties: tuple[Mapping[str, float], ...]
    #: The slopes to the left and right, for each parameter in which the measure has a kink or a jump here.
    kinks: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def optimize(solution: Solution, measure: str, ranges: Mapping[str, tuple[float, float]], maximum: bool) -> Optimum:
    """Sample the box, descend from the best local samples, and polish with exact derivatives."""
    from scipy.optimize import minimize

    names = [known_name(name, solution.model.parameters, "parameter") for name in ranges]
    if not 0 < len(set(names)) == len(names) <= 8:
        raise DeriveError("name between one and eight parameters to optimise over, each once")
    box = _Box(*np.transpose(list(ranges.values())).astype(float))
    questions = solution.measures.questions("long run", [measure])
    (measure,) = questions
    slopes = [Question(solution.measures[measure], parameter=name, side=1) for name in names]
    # Availability near 1 has few digits left to tell points apart, so its complement is used.
    target, sign = (
        ("unavailability", 1 if maximum else -1) if measure == "availability" else (measure, -1 if maximum else 1)
    )
    minimised, slope_sign = Question(solution.measures[target]), -1 if maximum else 1

    def evaluated(wanted: list[Question], unit: Any) -> Any:
        """A point where two clocks tie is moved by a hair."""
        numbers, inward = solution.numbers, unit + _HAIR * np.where(unit < 1, 1, -1) * (1 + np.arange(len(names)))

        def given(where: Any) -> dict[str, Any]:
            return solution.model.values | dict(zip(names, box.values(where).T, strict=True))

        is_tie = ~numbers.domain.admits(given(unit)) & numbers.domain.admits(given(np.clip(inward, 0, 1)))
        with while_searching():
            return np.array(numbers.raw.values(wanted, given(np.where(is_tie[:, None], np.clip(inward, 0, 1), unit))))

    def cost(unit: Any) -> Any:
        (found,) = sign * evaluated([minimised], unit)
        if np.isnan(found).any():
            place = ", ".join(f"{n} = {x:.8g}" for n, x in point(unit[np.isnan(found).argmax()]).items())
            raise DeriveError(f"{measure} has no value at {place}; choose a range in which it has one throughout")
        return found

    def gradient(unit: Any) -> Any:
        """At a kink this is the slope to the right. On a limit, where a class may close, it is that just inside."""
        inside = np.clip(unit, _HAIR, 1 - _HAIR)[None]
        found = slope_sign * evaluated(slopes, inside)[:, 0] * box.stretch(box.values(inside)[0])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def point(unit: Any) -> dict[str, float]:
        return dict(zip(names, box.values(unit[None])[0].tolist(), strict=True))

    samples = _samples(len(names))
    costs = cost(samples)
    finite = costs[np.isfinite(costs)]
    candidates, spread = [], np.median(finite) - finite.min() if len(finite) else 0.0
    for start in _starts(samples, costs) if np.isfinite(costs.min()) else []:
        scale = abs(cost(start[None])[0]) or 1.0
        found = minimize(
            lambda u, scale=scale: (cost(u[None])[0] / scale, gradient(u) / scale),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(names),
            options={"ftol": 1e-15, "gtol": 1e-13},
        )
        candidates.append(_at_a_corner(_polished(found.x, gradient, cost), gradient, cost, spread))
    candidates = sorted(candidates or [samples[costs.argmin()]], key=lambda u: cost(u[None])[0])
    best = _pushed_outward(candidates[0], gradient, cost) if np.isfinite(costs.min()) else candidates[0]
    lowest = cost(best[None])[0]

    def as_good(unit: Any) -> bool:
        return bool(np.all(np.isclose(cost(unit), lowest, rtol=1e-12, atol=0)))

    flat = [
        name
        for k, name in enumerate(names)
        if as_good(np.where(np.arange(len(names)) == k, [[0.0], [0.37], [1.0]], best))
    ]
    edge = [name for name, u in zip(names, best, strict=True) if u in (0, 1) and name not in flat]
    ties = [
        point(u)
        for u in candidates[1:]
        if np.abs(u - best).max() > 0.02 and as_good(u[None]) and not as_good((u[None] + best) / 2)
    ]
    kinks = {}
    for k in _unsteady(best, gradient, spread) if np.isfinite(lowest) else ():
        beside = (best + side * _BESIDE * (np.arange(len(names)) == k) for side in (-1, 1))
        left, right = (float(slope_sign * gradient(u)[k] / box.stretch(box.values(u[None])[0])[k]) for u in beside)
        kinks[names[k]] = left, right
    value = float(evaluated([questions[measure]], best[None])[0, 0])
    if solution.numbers.domain.admits(solution.model.values | point(best)):
        value = solution.numbers.values(questions, point(best))[measure]
    return Optimum(measure, value, point(best), tuple(edge), tuple(flat), tuple(ties), kinks)


class _Box:
    """Maps the unit cube onto the ranges, by logarithms where a range spans decades."""

    def __init__(self, low: Any, high: Any) -> None:
        if not (np.isfinite(low) & np.isfinite(high) & (low < high)).all():
            raise DeriveError("each range must go from a lower to a higher number")
        self.low, self.high, self.geometric = low, high, (low > 0) & (high > 50 * low)
        self.span = np.where(
            self.geometric, np.log(np.where(self.geometric, high / np.where(low, low, 1), 1)), high - low
        )

    def values(self, unit: Any) -> Any:
        inside = np.where(
            self.geometric, self.low * np.exp(unit * self.span * self.geometric), self.low + unit * self.span
        )
        return np.where(unit >= 1, self.high, np.clip(inside, self.low, self.high))

    def stretch(self, point: Any) -> Any:
        return self.span * np.where(self.geometric, point, 1)


def _samples(dimensions: int) -> Any:
    axis = np.linspace(0, 1, min(300, max(2, math.floor(_SAMPLES ** (1 / dimensions)))))
    return np.stack(np.meshgrid(*[axis] * dimensions), -1).reshape(-1, dimensions)


def _starts(samples: Any, costs: Any) -> list[Any]:
    """Return the best samples that have no neighbour as good before them."""
    step, starts = np.unique(samples)[1], list[Any]()
    seen = np.zeros(len(samples), bool)
    for k in np.argsort(costs, kind="stable"):
        near = np.abs(samples - samples[k]).max(1) < 1.5 * step
        if len(starts) < _STARTS and np.isfinite(costs[k]) and not seen[near].any():
            starts.append(samples[k])
        seen[k] = True
    return starts


def _polished(unit: Any, gradient: Callable[[Any], Any], cost: Callable[[Any], Any]) -> Any:
    """Values near an optimum differ too little to place it well; the zero of the gradient does."""
    free = np.nonzero((unit > 1e-6) & (unit < 1 - 1e-6))[0]
    for _ in range(3 if len(free) else 0):
        slope = gradient(unit)[free]
        curvature = np.array([(gradient(unit + 1e-6 * (np.arange(len(unit)) == k))[free] - slope) / 1e-6 for k in free])
        if not np.isfinite(curvature).all():
            break
        moved = unit.copy()
        moved[free] = np.clip(unit[free] - np.linalg.lstsq(curvature, slope)[0], 0, 1)
        before = cost(unit[None])[0]
        unit = moved if cost(moved[None])[0] <= before + 1e-13 * abs(before) else unit
    return unit


def _unsteady(unit: Any, gradient: Callable[[Any], Any], spread: float) -> list[int]:
    """Return the inner coordinates along which the slope does not vanish on both sides of a point."""
    found = []
    for k in np.nonzero((unit > _BESIDE) & (unit < 1 - _BESIDE))[0]:
        step = _BESIDE * (np.arange(len(unit)) == k)
        near, far = (max(abs(gradient(unit + side * reach * step)[k]) for side in (-1, 1)) for reach in (1, 100))
        # Beside a smooth optimum the slope grows with the distance.
        if near > far / 10 and near > _LEVEL * spread > 0:
            found.append(int(k))
    return found


def _at_a_corner(unit: Any, gradient: Callable[[Any], Any], cost: Callable[[Any], Any], spread: float) -> Any:
    """Slopes lead close to a kink or a jump, but only values find it."""
    from scipy.optimize import minimize

    if not _unsteady(unit, gradient, spread):
        return unit
    for size in (0.01, 1e-4):
        corners = np.vstack([unit, unit + np.diag(np.where(unit < 0.5, size, -size))])
        options = {"initial_simplex": corners, "xatol": 1e-12, "fatol": np.inf}
        bounds = [(0, 1)] * len(unit)
        unit = minimize(lambda u: cost(u[None])[0], unit, method="Nelder-Mead", bounds=bounds, options=options).x
    return unit


def _pushed_outward(unit: Any, gradient: Callable[[Any], Any], cost: Callable[[Any], Any]) -> Any:
    """On a plateau that reaches a limit of the range, the optimum is that limit."""
    for k in range(len(unit)):
        for limit in sorted((0.0, 1.0), key=lambda limit: gradient(unit)[k] * limit):
            moved, before = np.where(np.arange(len(unit)) == k, limit, unit), cost(unit[None])[0]
            if cost(moved[None])[0] <= before + 1e-14 * abs(before) and cost((moved[None] + unit) / 2)[
                0
            ] <= before + 1e-14 * abs(before):
                unit = moved
                break
    return unit
