"""Computes derivatives of measures at given values, also where automatic differentiation fails or loses digits.

At a kink, a jump or the end of a parameter's range, the derivatives to the left and right are compared. Where a change
of the parameter alters the closed classes, a one-sided derivative is a limit, found by Richardson extrapolation. A tiny
derivative from the sparse solver is computed again by the scalar solver, or comes with a warning.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import sympy

from derive.algebra.atoms import Expr
from derive.errors import DeriveWarning
from derive.model.measures import Question
from derive.model.queries import PartialDerivative, Query
from derive.planning.cost import GraphSize
from derive.planning.plan import Solver
from derive.readers.expressions.parser import parse_number
from derive.solvers.dispatch import Dispatcher
from derive.solvers.interface import Cost, Numeric, Values
from derive.solvers.point_warnings import without_point_warnings
from derive.solvers.scalar.evaluator import are_exact
from derive.solvers.scalar.program import KINK

# A limit of derivatives is taken over relative steps of 10^-k, for each of these k.
_DECADES = range(3, 13)
# Steps from 0 can be far shorter than relative ones.
_DECADES_FROM_ZERO = range(3, 25)
# Two estimates of a derivative agree if they differ by this share.
_TOLERANCE = 1e-6
# The same, for the solver by supplementary variables.
_SUPPLEMENTARY_TOLERANCE = 1e-2
# In an array, only this many points without a derivative are looked at one by one.
_MOST_EDGES = 20

# The sparse solver's error is about 1e-15 in the elasticity. Below this elasticity, a derivative lacks ten digits.
_SMALL_ELASTICITY = 1e-5
# Below this one, it has fewer digits than are printed.
_INEXACT_ELASTICITY = 1e-7
# Below this one, it has no digits.
_LEAST_ELASTICITY = 1e-14
# Up to this size, the scalar solver gives a tiny derivative all its digits within seconds.
_QUICK_GRAPH = GraphSize(operations=150_000, region=1)


@dataclass(frozen=True)
class Sides:
    """A derivative or, if that is NaN, the one-sided derivatives to the left and right.

    A side is None where the parameter cannot go, and infinite where the value jumps.
    """

    derivative: float
    left: float | None = None
    right: float | None = None

    def reason(self, subject: str, parameter: str, value: float) -> str:
        """Say why there is no derivative."""
        both_sides = {"left": self.left, "right": self.right}
        sides = {side: derivative for side, derivative in both_sides.items() if derivative is not None}
        place = f"at {parameter} = {value:.10g}"
        if not sides:
            return f"{subject} has no derivative {place}: the model can be solved only at that value"
        if any(map(math.isnan, sides.values())):
            return f"{subject} has no derivative {place}: it is infinite, or its slope cannot be computed"
        clauses = []
        for side, derivative in sides.items():
            if math.isinf(derivative):
                clauses.append(f"it jumps as {parameter} moves to the {side}")
            else:
                clauses.append(f"its slope to the {side} is {derivative:.10g}")
        kind = "jump" if any(map(math.isinf, sides.values())) else "kink"
        return f"{subject} has a {kind} {place}, and so no derivative: {', and '.join(clauses)}"


class Derivatives:
    """Computes the derivatives of one model's measures, and gives the reason where a derivative does not exist."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._measures = dispatcher.measures
        self._opening_sides = dispatcher.process.opening_sides

    def is_at_an_edge(self, name: str, value: float, values: Mapping[str, Expr]) -> bool:
        """Tell whether a measure's `value` is NaN, or a parameter of its derivatives can change the closed classes."""
        parameters = {atom.args[1].name for atom in self._measures[name].atoms(PartialDerivative)}
        return math.isnan(value) or any(self._opening_sides(parameter, values) for parameter in parameters)

    def _is_sparse(self, expression: Expr) -> bool:
        return self._dispatcher.cost([Question(expression)]) == Cost.SPARSE

    def corrected(self, name: str, value: Numeric, values: Values) -> Numeric:
        """Return a measure that contains derivatives, given its node's `value`. Warn where the measure has no value."""
        if are_exact(values):
            if self._is_sparse(self._measures[name]) or self.is_at_an_edge(name, value, values):
                return self._measure_at_a_point(name, values)
            return value
        import numpy

        result = numpy.array(value, dtype=float)
        for count, index in enumerate(map(tuple, numpy.argwhere(numpy.isnan(result)))):
            if count == _MOST_EDGES or any(hasattr(given, "cdf") for given in values.values()):
                warnings.warn(f"{name} has no value at some points", DeriveWarning, stacklevel=2)
                break
            point = {}
            for parameter, given in values.items():
                number = numpy.broadcast_to(given, result.shape)[index] if numpy.ndim(given) else given
                point[parameter] = parse_number(number)
            result[index] = self._measure_at_a_point(name, point)
        return result[()]

    def _measure_at_a_point(self, name: str, values: Mapping[str, Expr]) -> float:
        """Evaluate a measure at exact values, with each outermost derivative in it found by `at`."""
        measures = self._measures
        atoms = measures[name].atoms(PartialDerivative)
        outermost = (atom for atom in atoms if not any(other.args[0].has(atom) for other in atoms))
        derivatives = {}
        for atom in sorted(outermost, key=str):
            inner = atom.args[0]
            parameter = atom.args[1].name
            sides = self.at(inner, [parameter], values)[parameter]
            if math.isnan(sides.derivative):
                subject = next((x for x in measures.written if measures[x] == inner), "what it differentiates")
                cause = sides.reason(subject, parameter, float(values[parameter]))
                warnings.warn(f"{name} has no value: {cause}", DeriveWarning, stacklevel=2)
                return math.nan
            derivatives[atom] = sympy.Rational(sides.derivative)
        (value,) = self._dispatcher.values([Question(measures[name].xreplace(derivatives))], values)
        if math.isnan(value):
            warnings.warn(f"{name} has no value here: it is 0/0, or not real", DeriveWarning, stacklevel=2)
        return float(value)

    def at(self, expression: Expr, parameters: list[str], values: Mapping[str, Expr]) -> dict[str, Sides]:
        """Return the derivative of an expression in each parameter, with its sides if they differ."""
        questions = [Question(expression, parameter=name) for name in parameters]
        if self._is_sparse(expression):
            answers = _sparse_derivatives(self._dispatcher, questions, values)
        else:
            answers = self._dispatcher.values(questions, values)
        opening = {name: self._opening_sides(name, values) for name in parameters}
        derivatives = {}
        for name, derivative in dict(zip(parameters, answers, strict=True)).items():
            if math.isnan(derivative) or opening[name]:
                derivatives[name] = self._by_sides(expression, name, values, opening[name])
            else:
                # Adding 0 turns -0 into 0.
                derivatives[name] = Sides(derivative + 0.0)
        return derivatives

    def _by_sides(self, expression: Expr, parameter: str, values: Mapping[str, Expr], opening: list[int]) -> Sides:
        """Compare the two one-sided derivatives. `opening` has the directions in which the closed classes change."""
        dispatcher = self._dispatcher
        (value,) = dispatcher.values([Question(expression)], values)
        if math.isnan(value):
            return Sides(math.nan, math.nan, math.nan)
        left_and_right: list[float | None] = []
        for side in (-1, 1):
            (can_move,) = dispatcher.domain.evaluator.values([dispatcher.program.can_move(parameter, side)], values)
            (derivative,) = dispatcher.values([Question(expression, parameter=parameter, side=side)], values)
            if can_move and math.isfinite(value) and (side in opening or math.isnan(derivative)):
                derivative = self._one_sided_limit(expression, parameter, values, side, value)
            left_and_right.append(derivative + 0.0 if can_move else None)
        existing = [derivative for derivative in left_and_right if derivative is not None]
        size = abs(value / (float(values[parameter]) or 1)) * KINK + sum(map(abs, existing))
        tolerance = _TOLERANCE if dispatcher.planner.plan(Question(expression)).is_exact else _SUPPLEMENTARY_TOLERANCE
        if existing and math.isfinite(size) and max(existing) - min(existing) <= tolerance * size:
            return Sides(sum(existing) / len(existing))
        return Sides(math.nan, *left_and_right)

    def _one_sided_limit(
        self, expression: Expr, parameter: str, values: Mapping[str, Expr], side: int, value: float
    ) -> float:
        """Return the limit of the derivatives at points that approach from one side, or infinity at a jump.

        A change that opens a closed class gives other equations, so those at the point itself cannot be differentiated.
        """
        dispatcher = self._dispatcher
        here = values[parameter]
        questions = [Question(expression), Question(expression, parameter=parameter, side=side)]
        decades = _DECADES if here else _DECADES_FROM_ZERO
        steps = [side * (abs(here) or 1) / sympy.Integer(10) ** k for k in decades]
        points = [{**values, parameter: here + step} for step in steps]
        with without_point_warnings():
            # Each sample is a value and a derivative.
            samples = [dispatcher.values(questions, x) for x in points if not dispatcher.domain.violations(x)]
        samples = [sample for sample in samples if not math.isnan(sample[0])]
        if len(samples) < 3:
            return math.nan
        earlier_change = samples[-3][0] - value
        last_change = samples[-1][0] - value
        if math.isinf(last_change) or abs(last_change) > max(abs(earlier_change) / 2, KINK * abs(value)):
            return math.copysign(math.inf, side * last_change)
        derivatives = [derivative for _, derivative in samples]
        noise = KINK * max(abs(derivatives[0]), abs(value / (float(here) or 1)))
        return _extrapolated(derivatives, noise)


def _extrapolated(derivatives: Sequence[float], noise: float) -> float:
    """Return the limit of derivatives at steps that shrink tenfold each time, or NaN if they do not converge."""
    # Richardson extrapolation takes the first order out.
    estimates = [(10 * nearer - farther) / 9 for farther, nearer in pairwise(derivatives)]
    least_change = math.inf
    limit = math.nan
    # The shortest steps cancel, so the first stretch that is steady counts, as long as it gets steadier.
    for previous, estimate in pairwise(estimates):
        change = abs(estimate - previous)
        if change <= min(least_change / 2, _TOLERANCE * abs(estimate) + noise):
            least_change = change
            limit = estimate
        elif not math.isnan(limit):
            break
    return 0.0 if abs(limit) <= noise else limit


def _sparse_derivatives(
    dispatcher: Dispatcher, questions: Sequence[Question], values: Mapping[str, Expr]
) -> list[float]:
    """Return the derivatives of one expression in some parameters, by the sparse solver.

    A derivative that is tiny beside its measure is taken from the scalar solver if that is quick, or is warned of.
    """
    queries = sorted(questions[0].expression.atoms(Query), key=str)
    parts = [Question(query, parameter=question.parameter) for question in questions for query in queries]
    asked = [*questions, *parts, *map(Question, queries)]
    answers = dict(zip(asked, dispatcher.values(asked, values), strict=True))
    derivatives = {question: answers[question] for question in questions}
    inexact = []
    for question in questions:
        parameter = question.parameter
        elasticity = _largest_elasticity(dispatcher, queries, parameter, abs(float(values[parameter])), answers)
        if 0 < elasticity < _SMALL_ELASTICITY and dispatcher.planner.fits([question], _QUICK_GRAPH):
            (derivatives[question],) = dispatcher.methods[Solver.SCALAR].values([question], values)
        elif 0 < elasticity < _INEXACT_ELASTICITY:
            digits = round(math.log10(elasticity / _LEAST_ELASTICITY))
            inexact.append(f"that in {parameter} has about {digits}" if digits > 0 else f"that in {parameter} may be 0")
    if inexact:
        cause = "in a large model, a derivative that is tiny beside its measure loses digits"
        warnings.warn(f"{cause}: {', '.join(inexact)}", DeriveWarning, stacklevel=2)
    return list(derivatives.values())


def _largest_elasticity(
    dispatcher: Dispatcher, queries: Sequence[Query], parameter: str, scale: float, answers: Mapping[Question, float]
) -> float:
    """Return the largest elasticity of the queries in a parameter of size `scale`, or 0 if none depends on it."""
    largest = 0.0
    for query in queries:
        if not scale or parameter not in dispatcher.needs([Question(query)]):
            continue
        size = answers[Question(query)]
        if query.is_fraction_of_time:
            # The derivative of a fraction of time near 1 comes from its complement.
            size = min(size, 1 - size)
        derivative = abs(answers[Question(query, parameter=parameter)])
        # A derivative of 0 may be all that rounding has left, so it counts as tiny.
        elasticity = derivative * scale / size + _LEAST_ELASTICITY**2 if 0 < size < math.inf else math.inf
        largest = max(largest, elasticity)
    return largest
