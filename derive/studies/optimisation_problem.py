"""An optimisation problem in standard form: minimise a cost over the unit cube, with margins that must not be negative.

Each axis of the cube is the range of one parameter. The *margin* of a constraint is its larger side minus its smaller
side. The model's own validity conditions, such as that a rate is not negative, are further constraints.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.advice import Remedy
from derive.algebra.atoms import Expr
from derive.algebra.conditions import Condition
from derive.errors import DeriveError, InfeasibleError, MissingValueError, ModelError, TooLargeError
from derive.graph.nodes import Node
from derive.model.measures import Question
from derive.model.names import known_name
from derive.solution import Solution
from derive.solvers.interface import Cost, Values
from derive.solvers.point_warnings import without_point_warnings
from derive.studies.constraints import Constraint

Floats: TypeAlias = NDArray[np.float64]
#: A point of the unit cube, with one coordinate for each parameter.
Point: TypeAlias = Floats
#: Several points, one in each row.
Points: TypeAlias = Floats

# By the expense of one evaluation: about how many samples the grid has, and the most along one axis.
_SAMPLES = {Cost.EXACT: (1500, 300), Cost.INTEGRALS: (300, 300), Cost.SPARSE: (125, 25)}
# A range whose ends have a larger ratio is sampled by logarithms, or its low end would get few points.
_GEOMETRIC_RATIO = 50
# A shift that is too small to matter, as a share of a range.
_NUDGE = 1e-13
# The step of a finite difference, as a share of a range.
_DIFFERENCE_STEP = 1e-6
# The violation of a constraint that is put down to rounding, as a share of the typical margin.
_TOLERANCE = 1e-9
# The same tolerance for the approximate values of the supplementary variable method.
_APPROXIMATE_TOLERANCE = 1e-6
# The margin that is kept from the edge of the model's validity, since the model may have no value on that edge.
_VALIDITY_CLEARANCE = 1e-10


class Box:
    """The map from the unit cube onto the ranges of the parameters. It is logarithmic where a range spans decades."""

    def __init__(self, low: Floats, high: Floats) -> None:
        if not (np.isfinite(low) & np.isfinite(high) & (low < high)).all():
            raise DeriveError("each range must go from a lower to a higher number")
        self._low = low
        self._high = high
        self._is_geometric = (low > 0) & (high > _GEOMETRIC_RATIO * low)
        ratio = np.where(self._is_geometric, high / np.where(low, low, 1), 1)
        self._span: Floats = np.where(self._is_geometric, np.log(ratio), high - low)

    def values(self, point: Point) -> Floats:
        """Return the values of the parameters at a point, or at several."""
        factor = np.exp(np.where(self._is_geometric, point * self._span, 0))
        inside = np.where(self._is_geometric, self._low * factor, self._low + point * self._span)
        return np.where(point >= 1, self._high, np.clip(inside, self._low, self._high))

    def point(self, values: Floats) -> Point:
        """Return the point at which the parameters have these values."""
        ratios = np.where(self._is_geometric, values / np.where(self._low, self._low, 1), 1)
        offsets: Floats = np.where(self._is_geometric, np.log(ratios), values - self._low)
        return (offsets / self._span).clip(0, 1)

    def derivatives(self, point: Point) -> Floats:
        """Return the derivative of each parameter by its coordinate."""
        factors: Floats = np.where(self._is_geometric, self.values(point), 1)
        return self._span * factors

    def step_scales(self, point: Point) -> Floats:
        """Return, for each axis, the step over which its parameter changes by its own size. No step exceeds 1."""
        sizes = abs(self.values(point))
        return np.where(sizes > 0, np.minimum(1, sizes / self.derivatives(point)), 1)


def objective_of(solution: Solution, name: str) -> tuple[str, Expr]:
    """Return the name and the expression of what is optimised: a measure, or else a parameter or a size."""
    model = solution.model
    name = known_name(name, [*model.measures, *model.parameters, *model.sizes], "measure")
    if name in model.measures:
        return name, solution.measures[name]
    if name in model.parameters:
        return name, sympy.Symbol(name)
    return name, cast(Expr, model.sizes[name].value)


def cost_of(solution: Solution, name: str, maximum: bool) -> Expr:
    """Return the expression to minimise.

    An availability near 1 has few digits left, so the unavailability takes its place.
    """
    complement = solution.model.complement_name
    if name == "availability" and complement:
        return cost_of(solution, complement, not maximum)
    _, objective = objective_of(solution, name)
    return (-1 if maximum else 1) * objective


class OptimisationProblem:
    """Evaluates the cost, the margins and their derivatives at points of the unit cube, and remembers the results.

    The *row* of a point has the cost, then the margin of each of the `constraints`, and then the margin of each of the
    `validity_conditions`. Each margin is divided by its typical size on a grid of `samples`.
    """

    def __init__(
        self,
        solution: Solution,
        cost: Expr,
        ranges: Mapping[str, tuple[float, float]],
        constraints: Sequence[Constraint],
    ) -> None:
        self.solution = solution
        self.names = list(ranges)
        self.constraints = constraints
        self.box = Box(*np.transpose(list(ranges.values())).astype(float))
        margins = [constraint.margin(solution.measures) for constraint in constraints]
        self._questions = [Question(expression) for expression in (cost, *margins)]
        self._derivative_questions = [
            question._replace(parameter=name, side=1) for question in self._questions for name in self.names
        ]
        self._known_rows: dict[bytes, Floats] = {}
        self._known_jacobians: dict[bytes, Floats] = {}

        expense = solution.numbers.dispatcher.cost(self._questions)
        #: Whether values have few digits. Derivatives are then differences, which cannot place a kink or add digits.
        self.is_approximate = expense == Cost.SUPPLEMENTARY
        self.is_cheap = expense < Cost.INTEGRALS
        #: The largest violation that a feasible point may have.
        self.tolerance = _APPROXIMATE_TOLERANCE if self.is_approximate else _TOLERANCE
        self.samples = _grid(len(ranges), expense)
        #: The model's own inequalities that fail somewhere in the ranges.
        self.validity_conditions = self._failing_conditions()
        #: For each margin, whether it must be 0.
        self.are_equations = np.zeros(len(constraints) + len(self.validity_conditions), bool)
        self.are_equations[: len(constraints)] = [constraint.is_equation for constraint in constraints]

        unscaled = self._unscaled_rows(self.samples)
        self._check_strict_constraints(unscaled)
        self._scales = self._column_scales(unscaled)
        self.sample_rows = self._scaled(unscaled)

    def model_values(self, points: Points) -> Values:
        """Return the values of all the model's parameters, with an array for each that is varied."""
        return self.solution.model.values | dict(zip(self.names, self.box.values(points).T, strict=True))

    def parameters_at(self, point: Point) -> dict[str, float]:
        return dict(zip(self.names, self.box.values(point).tolist(), strict=True))

    def rows(self, points: Points) -> Floats:
        """Return the row of each point. The cost is NaN where the model is invalid."""
        if new := [point for point in points if point.tobytes() not in self._known_rows]:
            rows = self._scaled(self._unscaled_rows(np.array(new)))
            self._known_rows |= zip((point.tobytes() for point in new), rows, strict=True)
        return np.array([self._known_rows[point.tobytes()] for point in points])

    def row(self, point: Point) -> Floats:
        row: Floats = self.rows(point[None])[0]
        return row

    def jacobians(self, points: Points) -> Floats:
        """Return the derivatives of the rows, indexed by point, by entry of the row, and by coordinate.

        At a kink, the derivative is that from the right. On a limit of a range, where a rate of 0 may change which
        states can be left, it is the derivative just inside the range.
        """
        if new := [point for point in points if point.tobytes() not in self._known_jacobians]:
            jacobians = self._new_jacobians(np.clip(new, _NUDGE, 1 - _NUDGE))
            self._known_jacobians |= zip((point.tobytes() for point in new), jacobians, strict=True)
        return np.array([self._known_jacobians[point.tobytes()] for point in points])

    def jacobian(self, point: Point) -> Floats:
        jacobian: Floats = self.jacobians(point[None])[0]
        return jacobian

    def gradient(self, point: Point) -> Floats:
        """Return the gradient of the cost."""
        gradient: Floats = self.jacobian(point)[0]
        return gradient

    def value_of(self, question: Question, point: Point) -> float:
        """Return the value of any expression at a point, or NaN if the model is invalid there."""
        with without_point_warnings():
            return float(self._answers([question], point[None])[0, 0])

    def violations(self, rows: Floats) -> Floats:
        """Return by how much each row violates each constraint and each validity condition."""
        return np.where(self.are_equations, abs(rows[:, 1:]), np.maximum(0, -rows[:, 1:]))

    def feasible_costs(self, rows: Floats) -> Floats:
        """Return the cost in each row, or infinity if the row is not feasible."""
        return np.where(self._are_infeasible(rows), np.inf, rows[:, 0])

    def feasible_cost(self, point: Point) -> float:
        """Return the cost at a point, or infinity if the point is not feasible."""
        return float(self.feasible_costs(self.rows(point[None]))[0])

    def is_feasible(self, point: Point) -> bool:
        return not self._are_infeasible(self.rows(point[None]))[0]

    def _are_infeasible(self, rows: Floats) -> NDArray[np.bool_]:
        is_invalid: NDArray[np.bool_] = np.isnan(rows[:, 0])
        return is_invalid | (self.violations(rows) > self.tolerance).any(axis=1)

    def _failing_conditions(self) -> list[Condition[Node]]:
        """Return the model's inequalities that fail at some sample.

        Refuse ranges where the model is valid only at single points, such as whole numbers, which a search misses.
        """
        tested = list(self.solution.numbers.domain.tested(self.model_values(self.samples)))
        inequalities = {
            condition: condition.holds(value)
            for condition, value in tested
            if condition.margin(value) is not None and not condition.holds(value).all()
        }
        is_inside = np.all([np.ones(len(self.samples), bool), *inequalities.values()], axis=0)
        for condition, value in tested:
            is_pointwise = condition.margin(value) is None and condition.relation != "!= 0"
            if is_pointwise and 2 * condition.holds(value)[is_inside].sum() < is_inside.sum():
                cause = f"{condition.message}, which leaves no range of {' and '.join(self.names)} to search"
                raise ModelError([self.solution.model.source.problem(condition.key, cause).advising(Remedy.SWEEP)])
        return list(inequalities)

    def _check_strict_constraints(self, sample_rows: Floats) -> None:
        """Refuse a strict inequality whose sides are equal at every valid sample."""
        for constraint, margins in zip(self.constraints, sample_rows.T[1:], strict=False):
            if constraint.is_strict and (margins == 0).any() and not np.nan_to_num(margins).any():
                raise InfeasibleError(f"no point in the ranges meets {constraint.text}, since its sides are equal")

    def _column_scales(self, sample_rows: Floats) -> Floats:
        """Return the divisor of each entry of a row. A constraint's divisor is at most its constant term, if any."""
        scales = np.array([1, *map(_typical_margin, sample_rows.T[1:])], float)
        for k, question in enumerate(self._questions[1:], start=1):
            constant, _ = question.expression.as_coeff_Add()
            scales[k] = min(scales[k], abs(float(constant)) or np.inf)
        return scales

    def _answers(self, questions: list[Question], points: Points) -> Floats:
        """Return a row of answers for each point, with NaN where the model is invalid."""
        numbers = self.solution.numbers
        is_valid = numbers.domain.admits(self.model_values(points))
        if not is_valid.all():
            # A point may be invalid only because two clocks tie there. Unequal shifts part them.
            shifts = _NUDGE * np.where(points < 1, 1, -1) * (1 + np.arange(len(self.names)))
            points = np.where(is_valid[:, None], points, np.clip(points + shifts, 0, 1))
            is_valid = numbers.domain.admits(self.model_values(points))
        answers = np.full((len(points), len(questions)), np.nan)
        try:
            if is_valid.any():
                answers[is_valid] = np.transpose(
                    self.solution.compiled.samples(questions, self.model_values(points[is_valid]))
                )
        except (MissingValueError, TooLargeError):
            raise
        except DeriveError:
            # Some points are refused only as they are solved. Bisection finds them.
            if is_valid.sum() > 1:
                for half in np.array_split(np.flatnonzero(is_valid), 2):
                    answers[half] = self._answers(questions, points[half])
        return answers

    def _validity_margins(self, points: Points) -> Floats:
        nodes = [condition.value for condition in self.validity_conditions]
        values = self.solution.numbers.domain.evaluator.values(nodes, self.model_values(points)) if nodes else []
        margins = [condition.margin(value) for condition, value in zip(self.validity_conditions, values, strict=True)]
        return np.reshape(margins, (-1, len(points))).T

    def _unscaled_rows(self, points: Points) -> Floats:
        with without_point_warnings():
            return np.hstack([self._answers(self._questions, points), self._validity_margins(points)])

    def _scaled(self, rows: Floats) -> Floats:
        """Scale the margins, and make the cost NaN wherever a constraint has no value."""
        first_condition = len(self._questions)
        rows = rows / self._scales
        rows[:, first_condition:] -= _VALIDITY_CLEARANCE
        rows[np.isnan(rows[:, :first_condition]).any(axis=1), 0] = np.nan
        return rows

    def _new_jacobians(self, points: Points) -> Floats:
        """Differentiate the cost and the constraints with the solver, and the validity conditions by differences."""
        count, dimension = points.shape
        steps = _DIFFERENCE_STEP * np.eye(dimension)
        below = np.clip(points[:, None] - steps, 0, 1)
        above = np.clip(points[:, None] + steps, 0, 1)
        with without_point_warnings():
            by_parameter = self._answers(self._derivative_questions, points).reshape(count, -1, dimension)
            by_coordinate = by_parameter * self.box.derivatives(points)[:, None]
            margins_above = self._validity_margins(above.reshape(-1, dimension))
            rises = margins_above - self._validity_margins(below.reshape(-1, dimension))
        widths = (above - below).sum(axis=2).reshape(-1, 1)
        of_conditions = (rises / widths).reshape(count, dimension, -1).swapaxes(1, 2)
        jacobians: Floats = np.concatenate([by_coordinate, of_conditions], axis=1) / self._scales[:, None]
        return np.nan_to_num(jacobians, posinf=0, neginf=0)


def _grid(dimension: int, expense: Cost) -> Points:
    """Return a regular grid over the unit cube, with fewer points where each is expensive."""
    total, most_on_an_axis = _SAMPLES[max(level for level in _SAMPLES if level <= expense)]
    axis = np.linspace(0, 1, min(most_on_an_axis, max(2, math.floor(total ** (1 / dimension)))))
    return np.stack(np.meshgrid(*[axis] * dimension), -1).reshape(-1, dimension)


def _typical_margin(margins: Floats) -> float:
    """Return the lower quartile of the sizes of some margins. They may span decades, and the small ones matter."""
    sizes = abs(margins[np.isfinite(margins) & (margins != 0)])
    return float(np.quantile(sizes, 0.25)) if len(sizes) else 1.0
