"""Finds the values of a parameter at which a measure crosses a level, or crosses the same measure of another model.

The *gap* is the measure minus what it is compared with. A scan over the parameter finds where the gap changes its
sign, and Brent's method refines each such root. Crossings outside the scan, or very close together, can be missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from derive import limits
from derive.algebra.atoms import Expr
from derive.errors import DeriveError
from derive.model.measures import Question
from derive.model.names import known_name
from derive.solution import Solution
from derive.solvers.interface import Cost
from derive.solvers.point_warnings import without_point_warnings
from derive.studies.ties import TIE_TOLERANCE

_Floats: TypeAlias = NDArray[np.float64]
# Gives the gaps at one value of the parameter, or at several.
_GapFunction: TypeAlias = Callable[[float | _Floats], _Floats]
# Takes values of the parameter and the gaps there. Gives the size below which a gap is only rounding.
_NoiseFunction: TypeAlias = Callable[[_Floats, _Floats], float | _Floats]

# The number of points in an ordinary scan.
_SAMPLES = 600
# An ordinary scan covers this many decades on each side of the model's value.
_DECADES = 12
# A parameter that changes the dynamics, unlike a price, gets fewer decades.
_DYNAMIC_DECADES = 9
# An integral may not converge at extreme values, so a parameter in one stays within this factor of the model's value.
_NARROW_FACTOR = 20
_NARROW_SAMPLES = 120
# If each point needs a large system solved, a scan has few points over few decades on each side, then one per decade.
_COSTLY_SAMPLES = 25
_COSTLY_DECADES = 3

# A gap below this share of the level is rounding.
_LEVEL_NOISE = 4e-15
# If the level is 0, a gap below this share of the gap at the model's own value is rounding.
_GAP_NOISE = 1e-13
# The approximate values of the supplementary variable method have more noise, by this factor.
_APPROXIMATE_NOISE_FACTOR = 1e5
# The measures of two models are equal within this relative difference, for each way of computing them.
_COMPARISON_NOISE = {Cost.EXACT: TIE_TOLERANCE, Cost.INTEGRALS: 1e-9, Cost.SUPPLEMENTARY: 1e-6}

# A root is refined to the last digits of a float, whatever its size, unless the values are approximate.
_ROOT_ABSOLUTE_TOLERANCE = 1e-300
_ROOT_TOLERANCE = 1e-15
_APPROXIMATE_ROOT_TOLERANCE = 1e-9
# An infinite gap is cut to this size, so that Brent's method can interpolate with it.
_LARGEST_GAP = 1e300
# At a true root, unlike at a jump, at most this share of the gap at the neighbouring samples is left.
_MOST_RESIDUAL = 1e-5
# A relative shift that is too small to matter.
_NUDGE = 1e-13
# This many bisections place the end of a range in which two measures are equal.
_BISECTIONS = 30
# A gap fades if it is still within this many times the rounding, at this share of a range's width past such an end.
_FADING_FACTOR = 10
_FADING_DISTANCE = 0.01

# A dip is a sample whose gap is closer to 0 than those of its neighbours. This many of the closest are searched.
_MOST_DIPS = 10
# The bottom of a dip is placed to this share of its width.
_DIP_TOLERANCE = 1e-10
# A dip of a smaller relative depth may be rounding.
_LEAST_DIP = 1e-9

# Where a measure lies if it has no crossing, by the signs that its gap takes.
_SIDES: dict[tuple[float, ...], str] = {(): "equal to", (1,): "above", (-1,): "below"}


@dataclass(frozen=True)
class Crossing:
    """A value of the parameter at which the measure crosses the level."""

    value: float
    #: Whether the measure is above the level for larger values of the parameter.
    rising: bool


class SignedRange(NamedTuple):
    """A range in which the measure is above the level (1), below it (-1) or equal to it (0)."""

    low: float
    high: float
    sign: int


@dataclass(frozen=True)
class Cutoffs:
    """The crossings found in the range that was searched. If there are none, `side` says where the measure lies."""

    measure: str
    parameter: str
    level: float
    searched: tuple[float, float]
    crossings: tuple[Crossing, ...]
    side: str
    #: For two models, the whole range, cut wherever the sign changes, also by a jump.
    #: A part of length 0 is a point at which the measures touch.
    stretches: tuple[SignedRange, ...] = ()
    #: The first or last stretch, with the sign of its neighbour, if the gap only fades below rounding there.
    faded: tuple[SignedRange, ...] = ()


class ModelMeasure(NamedTuple):
    """A measure of a model, with values for the model's parameters."""

    solution: Solution
    measure: str
    values: Mapping[str, Expr]

    def at(self, parameter: str, points: float | _Floats, measure: str = "") -> _Floats:
        """Return the values of this measure, or of another one, at some values of one parameter."""
        question = Question(self.solution.measures[measure or self.measure])
        numbers = self.solution.numbers
        points = np.atleast_1d(points)
        # A search for a jump may hit the very point at which two clocks tie.
        points = np.where(numbers.domain.admits({**self.values, parameter: points}), points, points * (1 + _NUDGE))
        values: _Floats = numbers.dispatcher.values([question], {**self.values, parameter: points})[0]
        return values

    @property
    def cost(self) -> Cost:
        """The expense of computing one value."""
        return self.solution.numbers.dispatcher.cost([Question(self.solution.measures[self.measure])])


def cutoff(
    solution: Solution, measure: str, parameter: str, level: float = 0, between: tuple[float, float] | None = None
) -> Cutoffs:
    """Find where a measure crosses a level, within a range or else in a wide scan around the model's value."""
    parameter = known_name(parameter, solution.model.parameters, "parameter")
    (measure,) = solution.measures.questions("long run", [measure])
    subject = ModelMeasure(solution, measure, solution.model.values)

    def gap(points: float | _Floats) -> _Floats:
        return subject.at(parameter, points) - level

    def noise(points: _Floats, gaps: _Floats) -> float:
        nearest_to_model = np.abs(points - float(subject.values.get(parameter, 1))).argmin()
        typical_gap = float(abs(gaps[nearest_to_model]))
        rounding = _LEVEL_NOISE * abs(level) if level or math.isinf(typical_gap) else _GAP_NOISE * typical_gap
        return rounding * _APPROXIMATE_NOISE_FACTOR if subject.cost == Cost.SUPPLEMENTARY else rounding

    return replace(_find_crossings([subject], parameter, between, gap, noise), level=level)


def crossings_between(
    first: ModelMeasure,
    second: ModelMeasure,
    among: Sequence[ModelMeasure],
    parameter: str,
    between: tuple[float, float] | None,
) -> Cutoffs:
    """Find where the first measure minus the second crosses 0.

    The scan suits all the measures `among` which these two are compared, so that every pair has the same one.
    """
    if first.measure == "availability" and all(side.solution.model.complement_name for side in (first, second)):
        # Availabilities near 1 have few digits left. Their complements have the same difference, reversed.
        measure = "unavailability"
        added, subtracted = second, first
    else:
        measure = first.measure
        added, subtracted = first, second
    cost = max(first.cost, second.cost)
    relative_noise = _COMPARISON_NOISE[max(listed for listed in _COMPARISON_NOISE if listed <= cost)]

    def gap(points: float | _Floats) -> _Floats:
        with np.errstate(invalid="ignore"):
            return added.at(parameter, points, measure) - subtracted.at(parameter, points, measure)

    def noise(points: _Floats, gaps: _Floats) -> _Floats:
        return relative_noise * np.nan_to_num(abs(first.at(parameter, points, measure)), posinf=0)

    return _find_crossings(among, parameter, between, gap, noise)


def _find_crossings(
    subjects: Sequence[ModelMeasure],
    parameter: str,
    between: tuple[float, float] | None,
    gap: _GapFunction,
    noise: _NoiseFunction,
) -> Cutoffs:
    """Scan the gap of one measure, or between two of several, and refine each change of its sign."""
    measure = subjects[0].measure
    is_comparison = len(subjects) > 1
    points, cost = _scan_points(subjects, parameter, between)
    with without_point_warnings():
        gaps = gap(points)
        # At extreme values, an integral may not converge. Such points are dropped, and the range reported is the rest.
        has_value = ~np.isnan(gaps)
        if has_value.sum() < 2:
            raise DeriveError(f"{measure} has no values for {parameter} in this range")
        points, gaps = _with_turning_points(points[has_value], gaps[has_value], gap)
        signs = np.where(np.abs(gaps) <= noise(points, gaps), 0, np.sign(gaps))

    crossings = []
    sign_changes: dict[int, float] = {}
    for before, after in pairwise(np.flatnonzero(signs).tolist()):
        if signs[before] == signs[after]:
            continue
        # Brent's method needs opposite signs, and a single value may differ slightly from that in the scan.
        if np.sign(gap(points[before])[0]) != signs[before] or np.sign(gap(points[after])[0]) != signs[after]:
            continue
        root = sign_changes[before] = _root(gap, points[before], points[after], cost)
        residual = abs(gap(root))
        smaller_gap, larger_gap = sorted((abs(gaps[before]), abs(gaps[after])))
        # A pole changes the sign too, but the gap grows towards it.
        if not residual[0] <= smaller_gap:
            continue
        # Two designs do not break even at a jump.
        if is_comparison and residual > np.maximum(_MOST_RESIDUAL * larger_gap, noise(np.array([root]), residual)):
            continue
        crossings.append(Crossing(root, rising=bool(signs[after] > 0)))
    # An end of the user's range may be a root itself.
    if between and not signs[0] and signs[1]:
        crossings.insert(0, Crossing(float(points[0]), rising=bool(signs[1] > 0)))
    if between and not signs[-1] and signs[-2]:
        crossings.append(Crossing(float(points[-1]), rising=bool(signs[-2] < 0)))
    side = "" if crossings else _SIDES.get(tuple(np.unique(signs[signs != 0])), "on both sides of")

    def is_gap_zero(value: float, factor: float = 1) -> bool:
        point = np.array([value])
        gaps = gap(point)
        return bool((abs(gaps) <= factor * noise(point, gaps))[0])

    with without_point_warnings():
        stretches = tuple(_signed_ranges(points, signs, sign_changes, is_gap_zero)) if is_comparison else ()
        faded = tuple(_faded_ends(stretches, is_gap_zero))
    searched = float(points[0]), float(points[-1])
    return Cutoffs(measure, parameter, 0, searched, tuple(crossings), side, stretches, faded)


def _root(gap: _GapFunction, low: float, high: float, cost: Cost) -> float:
    """Return the point between two others at which the gap changes its sign, by Brent's method."""
    from scipy.optimize import brentq

    def finite_gap(value: float) -> float:
        return float(np.clip(gap(value)[0], -_LARGEST_GAP, _LARGEST_GAP))

    tolerance = _APPROXIMATE_ROOT_TOLERANCE if cost == Cost.SUPPLEMENTARY else _ROOT_TOLERANCE
    return float(brentq(finite_gap, low, high, disp=False, xtol=_ROOT_ABSOLUTE_TOLERANCE, rtol=tolerance))


def _signed_ranges(
    points: _Floats, signs: _Floats, sign_changes: Mapping[int, float], is_gap_zero: Callable[[float], bool]
) -> Iterator[SignedRange]:
    """Cut the scanned range into parts of one sign.

    `sign_changes` has the place of each change of sign, by the index of the last sample before it.
    """

    def end_of_zero_run(zero_run: Sequence[int], outside: int) -> float:
        """Bisect between the first sample of a run in which the gap is 0, and the sample beside it."""
        inside, other = points[zero_run[0]], points[outside]
        if len(zero_run) > 1:
            for _ in range(_BISECTIONS):
                middle = (inside + other) / 2
                if is_gap_zero(middle):
                    inside = middle
                else:
                    other = middle
        return float(inside)

    runs = []
    for sign, group in groupby(range(len(points)), signs.__getitem__):
        run = list(group)
        # A lone sample with a gap of 0 is no range of its own if it is at an end, or at a crossing.
        is_at_a_cut = run[0] - 1 in sign_changes or run[0] in (0, len(points) - 1)
        if sign or len(run) > 1 or not is_at_a_cut:
            runs.append((int(sign), run))
    low = float(points[0])
    for (sign, run), (next_sign, next_run) in pairwise(runs):
        if sign and next_sign:
            high = sign_changes.get(run[-1], float(points[run[-1]]))
        elif sign:
            high = end_of_zero_run(next_run, run[-1])
        else:
            high = end_of_zero_run(run[::-1], next_run[0])
        yield SignedRange(low, high, sign)
        low = high
    yield SignedRange(low, float(points[-1]), runs[-1][0])


def _faded_ends(stretches: Sequence[SignedRange], is_gap_zero: Callable[[float, float], bool]) -> Iterator[SignedRange]:
    """Yield each outermost range in which two measures seem equal only because they have a common limit.

    Beside a range of true equality, the gap grows at once.
    """
    if len(stretches) < 2:
        return
    first, last = stretches[0], stretches[-1]
    for outer, edge, neighbour, inwards in ((first, first.high, stretches[1], 1), (last, last.low, stretches[-2], -1)):
        step = _FADING_DISTANCE * min(outer.high - outer.low, neighbour.high - neighbour.low)
        if not outer.sign and is_gap_zero(edge + inwards * step, _FADING_FACTOR):
            yield outer._replace(sign=neighbour.sign)


def _scan_points(
    subjects: Sequence[ModelMeasure], parameter: str, between: tuple[float, float] | None
) -> tuple[_Floats, Cost]:
    """Return the values of the parameter to scan, which are valid in every model, and the expense of one value."""
    owners = [subject for subject in subjects if parameter in subject.solution.model.parameters]
    costliest = max(owners, key=lambda owner: owner.cost)
    solution, cost = costliest.solution, costliest.cost
    is_costly = cost >= Cost.SPARSE and sympy.Symbol(parameter) in solution.measures.dynamic_parameters
    if between:
        points = _points_between(*between, _COSTLY_SAMPLES if is_costly else _SAMPLES)
    else:
        points = _points_everywhere(solution, parameter, cost, is_costly)
    for owner in owners:
        points = points[owner.solution.numbers.domain.admits({**owner.values, parameter: points})]
    return points, cost


def _points_between(low: float, high: float, count: int) -> _Floats:
    """Return evenly spaced points and, unless the range has negative values, as many that are spaced by logarithms."""
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise DeriveError("the range must go from a lower to a higher number")
    points = np.linspace(low, high, count)
    if low >= 0:
        points = np.concatenate([points, np.geomspace(low or high * 10.0**-_DECADES, high, count)[1:-1]])
    return np.unique(points)


def _points_everywhere(solution: Solution, parameter: str, cost: Cost, is_costly: bool) -> _Floats:
    """Return points of both signs, over as many decades around the model's value as the cost allows."""
    model = solution.model
    symbol = sympy.Symbol(parameter)
    centre = abs(float(model.values.get(parameter, 1))) or 1.0
    shapes_a_law = symbol in (
        solution.measures.dynamic_parameters if model.kernel else solution.measures.law_parameters
    )
    if is_costly and (shapes_a_law or cost == Cost.SUPPLEMENTARY):
        positive = centre * np.geomspace(1 / _NARROW_FACTOR, _NARROW_FACTOR, _COSTLY_SAMPLES)
    elif is_costly:
        exponents = np.linspace(-_COSTLY_DECADES, _COSTLY_DECADES, _COSTLY_SAMPLES)
        # At extreme values, the equations while a clock runs are so stiff that a large model may not be solved.
        if solution.process.is_markov or len(model.states) <= limits.STATES_UNDER_A_CLOCK:
            exponents = np.r_[exponents, np.arange(-_DYNAMIC_DECADES, _DYNAMIC_DECADES + 1.0)]
        positive = np.r_[centre * 10**exponents, 0, 1]
    elif shapes_a_law and cost >= Cost.INTEGRALS:
        positive = centre * np.geomspace(1 / _NARROW_FACTOR, _NARROW_FACTOR, _NARROW_SAMPLES)
    else:
        decades = _DYNAMIC_DECADES if symbol in solution.measures.dynamic_parameters else _DECADES
        # The parameter may be a probability.
        hundredths = np.linspace(0, 1, 101)
        positive = np.concatenate([centre * np.logspace(-decades, decades, _SAMPLES), hundredths])
    # Adding 0.0 turns -0.0 into 0.0.
    return np.unique(np.concatenate([-positive, positive]) + 0.0)


def _with_turning_points(points: _Floats, gaps: _Floats, gap: _GapFunction) -> tuple[_Floats, _Floats]:
    """Add the bottom of each dip to the scan, since two crossings may hide between neighbouring samples."""
    from scipy.optimize import minimize_scalar

    sizes = np.abs(gaps)
    is_dip = (sizes[1:-1] < sizes[:-2] * (1 - _LEAST_DIP)) & (sizes[1:-1] <= sizes[2:])
    dips = 1 + np.flatnonzero(is_dip & (np.sign(gaps[:-2]) == np.sign(gaps[2:])))
    for k in sorted(dips, key=lambda k: sizes[k])[:_MOST_DIPS]:
        low, high = points[k - 1], points[k + 1]
        sign = np.sign(gaps[k - 1])
        options = {"xatol": _DIP_TOLERANCE * (high - low)}
        bottom = minimize_scalar(lambda x, sign=sign: sign * gap(x)[0], bounds=(low, high), options=options)
        points = np.append(points, bottom.x)
        gaps = np.append(gaps, sign * bottom.fun)
    order = np.argsort(points)
    return points[order], gaps[order]
