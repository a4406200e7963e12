"""Compares a formula with the numeric solvers' value of the same measure, which is called its *number*.

The comparison also finds the validity conditions of a formula that is 0/0 at the model's values, and measures the
error of an approximation. A formula may lose many digits by cancellation, so both sides are evaluated in ball
arithmetic by `ball_values`. They agree if their balls overlap.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache
from typing import Literal, TypeAlias, TypeVar

import sympy
from flint import arb

from derive.algebra.atoms import ClockAtom, Expr, Named, OverRoots, Transform
from derive.algebra.finite_field import RandomPoint
from derive.algebra.validity import ValidityCondition, differs_from_zero, factors_of_numerator
from derive.errors import DeriveError, MissingValueError, ModelError
from derive.graph.layers import Layered, leaves_of
from derive.graph.nodes import Graph, ancestors
from derive.laws.durations import LaplaceVariable
from derive.model.measures import Question
from derive.model.queries import Cutoff, PartialDerivative, PassageMoment, Query
from derive.solvers.dispatch import Dispatcher
from derive.solvers.interface import Cost, NumericSolver, Values
from derive.solvers.scalar.evaluator import Evaluator
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.scalar.precise import working_precision
from derive.solvers.symbolic.ball_values import HUGE, BallEvaluator, Estimate, ball_of, evaluate_formula
from derive.solvers.symbolic.kernels import Kernels
from derive.solvers.symbolic.root_values import roots_at, without_roots
from derive.statespace.presence import ties_among

# What a numeric method is asked for: a question, or a leaf of a formula.
_Asked = TypeVar("_Asked", bound=Hashable)
Outcome: TypeAlias = Literal["agrees", "differs", "no number", "unchecked"]

# The digits of a precise leaf. They are enough for a formula that loses 12 digits to each of several small rates.
_DIGITS = 100
# The precision of the ball arithmetic, which holds those digits with some to spare.
_BITS = 400
# The relative error allowed to a value that is computed in floating point.
_FLOATING = 1e-9
# The relative error allowed to a value that is computed with supplementary variables, on a mesh.
_SUPPLEMENTARY = 1e-5
# The relative error allowed to a value whose deeply nested integrals are taken roughly.
_ROUGH = 1e-4
# Where a formula is 0/0, the parameters are changed by about this share.
_PERTURBATION = sympy.Rational(1, 10**5)
# The number must then change by no more than this share.
_CONTINUITY = 0.05


@dataclass(frozen=True)
class Finding:
    """The outcome of a comparison. A formula that is 0/0 here and agrees nearby has `validity_conditions`."""

    outcome: Outcome
    formula: float = math.nan
    number: float = math.nan
    validity_conditions: tuple[ValidityCondition, ...] = ()
    #: The formula minus the number, as a share of the number.
    gap: float = math.nan
    gap_uncertainty: float = math.nan


class CrossCheck:
    """Compares one model's formulas with its numbers. `kernels` has the laws and matrices that the formulas use."""

    def __init__(self, numbers: Dispatcher, kernels: Kernels) -> None:
        self._numbers = numbers
        self._model = numbers.process.model
        self._laws = {**kernels.laws, **kernels.general.built_in}
        self._translate = Expectations(
            self._model, self._laws, LaplaceVariable(Graph().zero), kernels.matrices
        ).translate
        self._leaf_evaluator = Evaluator(self._model, self._translate)
        #: For each set of values, the estimates of the questions and leaves that have been computed there.
        self._known: dict[Hashable, dict[Hashable, Estimate]] = {}

    def compare(self, formula: Layered, expression: Expr) -> Finding:
        """Compare a formula with the number of an expression in queries and laws, at the model's values."""
        values = self._model.values
        try:
            finding, zeros = self._compare_at(formula, expression, values, rough=True)
            if finding.outcome == "differs":
                finding, zeros = self._compare_at(formula, expression, values, rough=False)
            if zeros:
                return self._compare_nearby(formula, expression, finding, zeros)
        except MissingValueError:
            finding = Finding("no number")
        except DeriveError:
            finding = Finding("unchecked")
        return replace(finding, validity_conditions=self._hidden_conditions(formula, finding))

    def _hidden_conditions(self, formula: Layered, finding: Finding) -> tuple[ValidityCondition, ...]:
        """Return the validity condition of a formula that is 0/0 although the comparison did not show that.

        Roots of a polynomial may coincide, or there may be no number to compare with.
        """
        model = self._model
        inlined = _inliner(formula)
        for total in (x for leaf in leaves_of(formula) for x in leaf.atoms(OverRoots)):
            with contextlib.suppress(MissingValueError):
                polynomial = model.expand(inlined(total.args[1]))
                if any(count > 1 for _, count in roots_at(model.put_values(polynomial))):
                    gaps = (x - model.put_values(x) for x in model.parameter_symbols(polynomial))
                    return (ValidityCondition(tuple(map(differs_from_zero, gaps)), in_the_limit=True),)
        if finding.outcome not in ("no number", "unchecked"):
            return ()
        if ties := self._rate_ties(formula, _lines(formula)):
            symbols = {x for leaf in leaves_of(formula) for x in leaf.atoms(sympy.Symbol)}
            values = {x: model.put_values(x) for x in symbols}
            known = [(x, value) for x, value in values.items() if value != x]
            try:
                RandomPoint().values([*known, *formula.definitions], [formula.expression])
            except ValueError:
                return (ValidityCondition(tuple(map(differs_from_zero, ties)), in_the_limit=True),)
        return ()

    def gap(self, formula: Layered, expression: Expr, values: Values) -> Finding:
        """Measure the error of an approximate formula at any values. Where it is 0/0, measure that at nearby values."""
        try:
            finding, zeros = self._compare_at(formula, expression, values, rough=False)
            if zeros:
                for near, perturbed in self._perturbed(formula, expression, values, zeros):
                    halfway = {name: (x + perturbed[name]) / 2 for name, x in values.items()}
                    nearer, _ = self._compare_at(formula, expression, halfway, rough=False)
                    if _is_close(near.formula, nearer.formula) and _is_close(near.number, finding.number):
                        return near
        except DeriveError:
            return Finding("no number")
        return replace(finding, validity_conditions=self._hidden_conditions(formula, finding))

    def _compare_nearby(self, formula: Layered, expression: Expr, finding: Finding, zeros: Iterable[Expr]) -> Finding:
        """Return a finding that agrees near the model's values, where the formula is 0/0, or else the given finding."""
        findings = (x for x, _ in self._perturbed(formula, expression, self._model.values, zeros))
        return next((x for x in findings if x.outcome == "agrees" and _is_close(x.number, finding.number)), finding)

    def _perturbed(
        self, formula: Layered, expression: Expr, values: Values, zeros: Iterable[Expr]
    ) -> Iterator[tuple[Finding, Values]]:
        """Yield nearby values at which the divisors in `zeros` are no longer 0, each with the finding there."""
        model = self._model
        written_out: dict[Expr, Expr] = {}
        for name, value in formula.definitions:
            if value.is_Add or not value.has(Named):
                written_out[name] = value.xreplace(written_out)
        divisors = [model.expand(x.xreplace(written_out)) for x in zeros]
        factors = [f for x in divisors for f in factors_of_numerator(x) if model.value_of(f) == 0]
        symbols = model.parameter_symbols(sympy.Tuple(*(factors or divisors)), having_values=True)
        if not symbols:
            return
        # Change all the parameters first, and then each alone, since the model's conditions may forbid some changes.
        for changed in [symbols, *([x] for x in symbols)]:
            for sign in (1, -1):
                perturbed = dict(values)
                for multiple, symbol in enumerate(changed, 1):
                    value = values[symbol.name]
                    perturbed[symbol.name] = value + sign * _PERTURBATION * multiple * (value or _PERTURBATION)
                try:
                    near, remaining_zeros = self._compare_at(formula, expression, perturbed, rough=False)
                except ModelError:
                    continue
                if not remaining_zeros:
                    differences = self._simplest_differences(formula, factors)
                    relations = tuple(dict.fromkeys(map(differs_from_zero, differences)))
                    condition = ValidityCondition(relations, in_the_limit=True)
                    yield replace(near, validity_conditions=(condition,)), perturbed

    def _rate_ties(self, formula: Layered, within: Iterable[Expr]) -> list[Expr]:
        """Return the differences that are 0 at the model's values and make two transforms or exponentials equal.

        If there are none, return those that make two rates of a period equal.
        """
        inlined = _inliner(formula)
        arguments_by_clock: defaultdict[str, set[Expr]] = defaultdict(set)
        for function in sympy.Tuple(*within).atoms(Transform, sympy.exp):
            clock = function.clock if isinstance(function, Transform) else ""
            arguments_by_clock[clock].add(inlined(function.args[-1]))
        ties = ties_among(self._model, arguments_by_clock.values())
        return ties or self._numbers.process.omissions.presence.rate_ties()

    def _simplest_differences(self, formula: Layered, factors: list[Expr]) -> list[Expr]:
        """Return the factors that are 0. Differences of rates replace factors that have exponentials or transforms."""
        if not factors:
            return self._rate_ties(formula, _lines(formula))
        plain = [factor for factor in factors if not factor.has(sympy.exp, ClockAtom)]
        others = [factor for factor in factors if factor not in plain]
        if not others:
            return plain
        return plain + (self._rate_ties(formula, others) or others)

    def _compare_at(
        self, formula: Layered, expression: Expr, values: Values, rough: bool
    ) -> tuple[Finding, list[Expr]]:
        """Return the finding at some values, and any divisors that make the formula 0/0 there."""
        formula = self._evaluable(formula, values)
        leaves = leaves_of(formula)
        questions = map(Question, leaves_of(Layered((), expression)))
        answers = self._estimates(self._numbers, questions, values, rough=False)
        if any(value.is_nan() for value, _ in answers.values()):
            return Finding("differs" if expression.has(PartialDerivative) else "no number"), []
        if any(value.is_infinite() for value, _ in answers.values()):
            return self._compare_with_infinity(formula, expression, values, leaves), []
        if any(leaf in (sympy.oo, -sympy.oo, sympy.zoo, sympy.nan) for leaf in leaves):
            leaves = set()
            formula = Layered((), sympy.Integer(int(HUGE)))
        of_leaves = self._estimates(self._leaf_evaluator, leaves, values, rough)
        absolute_errors = {
            question: self._cancellation_error(question.expression, values) if error else 0.0
            for question, (_, error) in answers.items()
        }
        if any(value.is_nan() and error for value, error in of_leaves.values()):
            return Finding("unchecked"), []
        with working_precision(_BITS):
            answer_balls = {x.expression: ball_of(*answers[x]) + arb(0, absolute_errors[x]) for x in answers}
            number = BallEvaluator(answer_balls)(expression)
            return _compare_balls(formula, of_leaves, values, number)

    def _evaluable(self, formula: Layered, values: Values) -> Layered:
        """Return a formula whose leaves can be evaluated: with no named parts, and with roots replaced by numbers."""
        put_values = self._model.with_values(values).put_values
        inlined = _inliner(formula)
        leaves = {
            x: without_roots(inlined(x), put_values, self._laws) for x in leaves_of(formula) if x.has(Named, OverRoots)
        }
        lines = tuple((name, value.xreplace(leaves)) for name, value in formula.definitions)
        return Layered(lines, formula.expression.xreplace(leaves))

    def _compare_with_infinity(self, formula: Layered, expression: Expr, values: Values, leaves: set[Expr]) -> Finding:
        """Compare a formula with a number that is infinite.

        That number refutes a formula that is finite, or undefined other than by a division by 0.
        """
        nodes = ancestors(self._translate(x) for x in leaves if x.has(ClockAtom))
        may_diverge = any(node.op == "unbounded" for node in nodes)
        if not isinstance(expression, Query | ClockAtom) or sympy.oo in leaves or may_diverge:
            return Finding("agrees", formula=math.inf, number=math.inf)
        finding, zeros = self._compare_at(formula, sympy.S.Zero, values, rough=False)
        is_undefined = math.isnan(finding.formula) and finding.outcome == "differs" and not zeros
        is_refuted = is_undefined or abs(finding.formula) < HUGE**0.5
        return Finding("differs" if is_refuted else "agrees", finding.formula, math.inf)

    def _cancellation_error(self, leaf: Expr, values: Values) -> float:
        """Return the absolute error of a number that is computed as a difference: a variance, derivative or cutoff."""
        if isinstance(leaf, Query) and leaf.moment is PassageMoment.VARIANCE:
            size = leaf.with_moment(PassageMoment.MEAN) ** 2
        elif isinstance(leaf, PartialDerivative | Cutoff):
            scale = values.get(leaf.args[1].name) or 1
            size = leaf.args[0] / scale if isinstance(leaf, PartialDerivative) else sympy.S.One * scale
        else:
            return 0.0
        ((value, _),) = self._estimates(self._numbers, [Question(size)], values, rough=False).values()
        return _FLOATING * abs(float(value))

    def _estimates(
        self, method: NumericSolver[_Asked], asked: Iterable[_Asked], values: Values, rough: bool
    ) -> dict[_Asked, Estimate]:
        """Return the estimate of each thing asked, with as many digits as the method can give cheaply."""
        known = self._known.setdefault(tuple(values.items()), {})
        asked = list(asked)
        fresh = [x for x in asked if x not in known or (known[x][1] == _ROUGH and not rough)]
        exact = fresh if method.cost(fresh) == Cost.EXACT else [x for x in fresh if method.cost([x]) == Cost.EXACT]
        deep = [x for x in fresh if rough and x not in exact and method.cost([x]) == Cost.DEEP]
        on_mesh = [x for x in fresh if x not in exact and method.cost([x]) == Cost.SUPPLEMENTARY]
        rest = [x for x in fresh if x not in exact and x not in deep and x not in on_mesh]
        for group, error in ((exact, 0.0), (deep, _ROUGH), (on_mesh, _SUPPLEMENTARY), (rest, _FLOATING)):
            if not group:
                continue
            numbers = method.values(group, values, error == _ROUGH) if error else method.digits(group, values, _DIGITS)
            for key, number in zip(group, numbers, strict=True):
                known[key] = (Decimal(number), error)
        return {x: known[x] for x in asked}


def _compare_balls(
    formula: Layered, leaves: Mapping[Expr, Estimate], values: Values, number: arb
) -> tuple[Finding, list[Expr]]:
    """Compare a formula's ball with a number's. Return the finding, and any divisors that make the formula 0/0."""
    result, has_uncertain_divisor, zeros = evaluate_formula(formula, leaves, values)
    # A divisor that cannot be told from 0 for lack of digits says nothing against the formula.
    agrees = result.overlaps(number) if result.is_finite() else has_uncertain_divisor
    gap = (result - number) / abs(number.mid())
    finding = Finding(
        "agrees" if agrees or not number.is_finite() else "differs",
        formula=float(result.mid()),
        number=float(number.mid()),
        gap=float(gap.mid()),
        gap_uncertainty=float(gap.rad()),
    )
    return finding, zeros


def _lines(formula: Layered) -> list[Expr]:
    """Return a formula's expression and the values of its definitions."""
    return [formula.expression, *(value for _, value in formula.definitions)]


def _inliner(formula: Layered) -> Callable[[Expr], Expr]:
    """Return a function that replaces each named part of a formula by its definition."""
    definitions = dict(formula.definitions)

    @cache
    def inlined(x: Expr) -> Expr:
        return x.xreplace({name: inlined(definitions[name]) for name in x.atoms(Named) if name in definitions})

    return inlined


def _is_close(value: float, other: float) -> bool:
    return abs(value - other) <= _CONTINUITY * (abs(other) or 1)
