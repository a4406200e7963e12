"""Laws that the user gives by a density or a transform, and the recognition of standard laws from their transforms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, ClassVar

import sympy
from sympy import exp

from derive.algebra.atoms import ONE, ZERO, Expr, dummy_time, s, t
from derive.algebra.conditions import Condition
from derive.algebra.integrals import closed_integral
from derive.algebra.peaks import centres, components
from derive.graph.nodes import Node
from derive.graph.translate import Translator
from derive.laws import compounds
from derive.laws.catalogue import Fixed, Gamma, Mixture, Stages, Uniform
from derive.laws.durations import Duration
from derive.laws.law import FloatArray, Law, Piece, Valuation
from derive.laws.tails import Tail

if TYPE_CHECKING:
    from numpy.random import Generator

# A table for sampling covers the logarithms of time from minus this to this, which is from 1e-300 to 1e300.
LOG_RANGE = 690
# The table starts with so many points, at steps of 0.01 in the logarithm.
_FIRST_POINTS = 138_001
# How many times the table is computed.
_PASSES = 3
# Each pass adds this many quantiles to the points of the next. They crowd where a sharp density has its mass.
_QUANTILES = 10_001


def _integral(function: Expr) -> Expr:
    """Return the unevaluated integral of a formula in t over all times."""
    return sympy.Integral(function, (t, 0, sympy.oo))


def infinite_mean(translate: Translator, timer: Hashable) -> Node:
    """Return the node that stands for a clock's mean time, where that mean is infinite."""
    return translate.graph.node("unbounded", data=frozenset([timer]))


def geometric_mean(density: Expr) -> Expr:
    """Return the geometric mean of a time with this density, which is finite even for a heavy tail."""
    return exp(_integral(sympy.log(t) * density))


def sample_from_table(law: Law, random: Generator, size: int, value: Valuation) -> FloatArray:
    """Draw times by inverse transform sampling, from a table of the distribution function."""
    import numpy as np
    from scipy.integrate import cumulative_trapezoid

    # The table covers nearly the range of floats, and is refined where the distribution function rises.
    refined = np.linspace(-LOG_RANGE, LOG_RANGE, _FIRST_POINTS)
    for _ in range(_PASSES):
        log_times = refined
        times = np.exp(log_times)
        heights = np.nan_to_num(law.tabulated_density(times, value) * times, posinf=0)
        cdf = cumulative_trapezoid(heights, log_times, initial=0)
        quantiles = np.interp(np.linspace(0, cdf[-1], _QUANTILES), cdf, log_times)
        refined = np.union1d(log_times, quantiles)
    return np.exp(np.interp(random.uniform(0, cdf[-1], size), cdf, log_times))


class GivenDensity(Law):
    """A law that is given by its density, as a formula in t."""

    name = "density"
    ranges: ClassVar = {"formula": ()}

    def conditions(self) -> list[Condition[Expr]]:
        (formula,) = self.arguments
        total = sympy.Add(*(weight * _integral(shape) for weight, shape in components(formula, t)))
        negative_area = _integral(sympy.Max(-formula, 0, evaluate=False))
        return [
            Condition(total, "= 1", "the integral of its density"),
            Condition(negative_area, "= 0", "the area where its density is negative"),
        ]

    def density(self) -> Expr:
        return self.arguments[0]

    def transform(self, x: Expr) -> Expr | None:
        return closed_integral(self.density() * exp(-x * t), t, ZERO, sympy.oo)

    def moment(self, order: int) -> Expr | None:
        return closed_integral(self.density() * t**order, t, ZERO, sympy.oo)

    def pieces(self, survival: bool) -> Sequence[Piece] | None:
        if not survival:
            return super().pieces(survival)
        later = dummy_time(1)
        tail = closed_integral(self.density().xreplace({t: later}), later, t, sympy.oo)
        return None if tail is None else [(tail, ZERO, sympy.oo)]

    def typical(self) -> Expr:
        return geometric_mean(self.density())

    def peaks(self, translate: Translator) -> list[Node]:
        """Return a time for each component of a mixture, and for each peak that the formula shows."""
        graph = translate.graph

        def bulk(shape: Expr) -> Node:
            return graph.exp(translate(_integral(sympy.log(t) * shape)) / translate(_integral(shape)))

        shapes = [shape for _, shape in components(self.density(), t)]
        bulks = list(map(bulk, shapes)) if len(shapes) > 1 else super().peaks(translate)
        first, *others = bulks
        others += map(translate, centres(self.density(), t))
        return [first, *(graph.where(graph.less(graph.zero, peak), peak, first) for peak in others)]

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        smooth = self.smooth(translate)
        second_moment = self.moment(2)
        # A gamma function in the moment may hide an integral that diverges at some values.
        if second_moment is None or second_moment.has(sympy.gamma):
            smooth.heavy_tail = Tail.of(smooth.density, infinite_mean(translate, timer))
        return smooth

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        return sample_from_table(self, random, size, value)


class GivenTransform(Law):
    """A law that is given by its Laplace-Stieltjes transform, as a formula in s."""

    name = "transform"
    ranges: ClassVar = {"formula": ()}

    def conditions(self) -> list[Condition[Expr]]:
        (formula,) = self.arguments
        simpler = self.equivalent()
        total = formula.xreplace({s: ZERO})
        if simpler and total is sympy.nan:
            # The transform of a uniform law is 0/0 at s = 0, so its limit is taken by l'Hôpital's rule.
            total = (formula * s).diff(s).xreplace({s: ZERO})
        conditions = [Condition(total, "= 1", "its transform at s = 0")]
        if simpler:
            return conditions + simpler.conditions()
        mean = self.moment(1)
        if mean is not None:
            conditions.append(Condition(mean, "> 0", "the mean of its transform law"))
        return conditions

    def equivalent(self) -> Law | None:
        return recognise(self.arguments[0])

    def transform(self, x: Expr) -> Expr:
        return self.arguments[0].xreplace({s: x})

    def moment(self, order: int) -> Expr | None:
        if simpler := self.equivalent():
            return simpler.moment(order)
        value = (-1) ** order * self.arguments[0].diff(s, order).xreplace({s: ZERO})
        return None if value.has(sympy.zoo, sympy.nan) else value

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        if simpler := self.equivalent():
            return simpler.duration(translate, timer)
        unbounded = infinite_mean(translate, timer) if self.moment(1) is None else None
        return compounds.KnownByTransform(self.arguments[0], translate, unbounded)


def recognise(formula: Expr) -> Law | None:
    """Return the named law whose transform is proportional to the formula, if there is one."""
    if formula.is_Add:
        laws = [recognise(term) for term in formula.args]
        weights = [term.xreplace({s: ZERO}) for term in formula.args]
        if None in laws or any(weight is sympy.nan or weight.could_extract_minus_sign() for weight in weights):
            return None
        parts = ((weight / sum(weights), law) for weight, law in zip(weights, laws, strict=True))
        return Mixture(tuple(chain.from_iterable(parts)))
    factors = [factor for factor in sympy.Mul.make_args(formula) if factor.has(s)]
    if len(factors) == 2 and 1 / s in factors:
        return _recognise_uniform(sympy.Mul(*factors) * s)
    stages = [_recognise_factor(factor) for factor in factors]
    return Stages(tuple(stages)) if stages and None not in stages else None


def _recognise_factor(factor: Expr) -> Law | None:
    """Return the law of one factor of a transform: a mixture, a fixed time or a gamma law, or else None."""
    if factor.is_Add:
        return recognise(factor)
    if isinstance(factor, exp):
        delay = -factor.args[0].diff(s)
        return None if delay.has(s) else Fixed((delay,))
    if not factor.is_Pow or factor.exp.has(s):
        return None
    # The transform of a gamma law is a linear function of s, to the power -shape.
    for linear, shape in ((factor.base, -factor.exp), (1 / factor.base, factor.exp)):
        coefficient = linear.diff(s)
        if not coefficient.has(s) and not shape.could_extract_minus_sign():
            return Gamma((shape, linear.xreplace({s: ZERO}) / coefficient))
    return None


def _recognise_uniform(difference: Expr) -> Law | None:
    """Return the uniform law for a difference exp(-low s) - exp(-high s), or None for any other formula."""
    # The delay of each term, by the sign of the term.
    delays = {term.xreplace({s: ZERO}): -term.diff(s) / term for term in sympy.Add.make_args(difference)}
    if set(delays) != {1, -1} or any(delay.has(s) for delay in delays.values()):
        return None
    return Uniform((delays[ONE], delays[-ONE]))
