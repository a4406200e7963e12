"""The standard laws that a model file can name: exponential, gamma, Weibull, mixtures, stages and others.

`has_exponential_stages` tells which of them are of phase type.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import sympy
from sympy import exp, log, sqrt

from derive import limits
from derive.algebra.atoms import ONE, ZERO, Expr, GammaHead, GammaTail, Quotient, s, t
from derive.algebra.conditions import Condition
from derive.algebra.field import canonical
from derive.algebra.indexed import Binomial, Factorial
from derive.algebra.vectors import summed
from derive.graph.nodes import Node
from derive.graph.translate import Translator
from derive.laws import compounds, durations, substitutions
from derive.laws.durations import Duration, TimeFunction
from derive.laws.law import BY_NAME, NOT_NEGATIVE, POSITIVE, FloatArray, Law, Piece, Span, Valuation
from derive.laws.substitutions import Substitution

if TYPE_CHECKING:
    from numpy.random import Generator

# Mixtures in series multiply the intervals of their supports. Beyond this many, every time is taken to be possible.
_MOST_SPANS = 256
# An Erlang survival function has a term for each stage, and is written out only up to this many.
_WRITTEN_STAGES = 10


class General(Law):
    """An arbitrary law. Generated code gets it from its caller."""

    name = "general"

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        graph = translate.graph
        supplied = graph.input(("law", timer))

        def supplied_function(op: str) -> TimeFunction:
            return lambda x: graph.node(op, supplied, x)

        low = graph.node("lowest", supplied)
        peaks = [graph.node("median", supplied), graph.node("highest", supplied)]
        return durations.ContinuousTime(
            supplied_function("pdf"), low, peaks, supplied_function("sf"), supplied_function("cdf"), kinks=[low]
        )


class Exponential(Law):
    """The exponential law, with the density rate exp(-rate t)."""

    name = "exponential"
    ranges: ClassVar = {"rate": POSITIVE}

    def transform(self, x: Expr) -> Expr:
        return self.arguments[0] / (self.arguments[0] + x)

    def transform_derivative(self, order: Expr, x: Expr) -> Expr:
        return (-ONE) ** order * Factorial(order) * self.arguments[0] / (self.arguments[0] + x) ** (order + 1)

    def moment(self, order: int) -> Expr:
        return math.factorial(order) / self.arguments[0] ** order

    def density(self) -> Expr:
        return self.arguments[0] * self.survival()

    def survival(self) -> Expr:
        return exp(-self.arguments[0] * t)

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        return durations.ExponentialTime(translate(self.arguments[0]))

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        return random.exponential(1 / value(self.arguments[0]), size)


class Gamma(Law):
    """The gamma law, given by its shape and its rate (not its scale)."""

    name = "gamma"
    ranges: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}
    sharpest = 10_000

    def equivalent(self) -> Law | None:
        shape, rate = self.arguments
        if shape.is_Integer and 0 < shape <= limits.STAGES:
            return Stages((Exponential((rate,)),) * int(shape))
        return None

    def transform(self, x: Expr) -> Expr | None:
        shape, rate = self.arguments
        return None if shape.is_Number and shape > limits.EXPONENT else (rate / (rate + x)) ** shape

    def transform_derivative(self, order: Expr, x: Expr) -> Expr | None:
        shape, rate = self.arguments
        if not shape.is_Integer or shape > limits.EXPONENT:
            return None
        rising = Factorial(order) * Binomial(order + shape - 1, order)
        return (-ONE) ** order * rising * rate**shape / (rate + x) ** (order + shape)

    def moment(self, order: int) -> Expr:
        shape, rate = self.arguments
        return sympy.Mul(*(shape + k for k in range(order))) / rate**order

    def density(self) -> Expr:
        shape, rate = self.arguments
        return rate**shape * t ** (shape - 1) * exp(-rate * t) / sympy.gamma(shape)

    def numeric_density(self) -> Expr:
        shape, rate = self.arguments
        logarithm = (shape - 1) * log(rate * t) - rate * t - sympy.loggamma(shape, evaluate=False)
        return sympy.Mul(rate, exp(logarithm, evaluate=False), evaluate=False)

    def survival(self) -> Expr:
        shape, rate = self.arguments
        if shape.is_Integer and shape <= _WRITTEN_STAGES:
            return exp(-rate * t) * sympy.Add(*((rate * t) ** k / math.factorial(k) for k in range(int(shape))))
        return GammaTail(shape, rate * t)

    def distribution(self) -> Expr:
        shape, rate = self.arguments
        return GammaHead(shape, rate * t)

    def typical(self) -> Expr:
        return self.moment(1)

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        smooth = self.smooth(translate)
        if stages := self.equivalent():
            return durations.ErlangTime(**vars(smooth), stages=stages.duration(translate, timer))
        return smooth

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        shape, rate = map(value, self.arguments)
        return random.gamma(shape, 1 / rate, size)


class Erlang(Gamma):
    """The Erlang law: a gamma law whose shape is a whole number of exponential stages."""

    name = "erlang"
    ranges: ClassVar = {"stages": ("> 0", "whole"), "rate": POSITIVE}


class Fixed(Law):
    """A deterministic time."""

    name = "fixed"
    ranges: ClassVar = {"time": NOT_NEGATIVE}

    def transform(self, x: Expr) -> Expr:
        return exp(-x * self.arguments[0])

    def transform_derivative(self, order: Expr, x: Expr) -> Expr:
        return (-ONE) ** order * self.arguments[0] ** order * self.transform(x)

    def moment(self, order: int) -> Expr:
        return self.arguments[0] ** order

    def support(self) -> list[Span]:
        return [Span(self.arguments[0], self.arguments[0])]

    def pieces(self, survival: bool) -> Sequence[Piece] | None:
        return [(ONE, ZERO, self.arguments[0])] if survival else None

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        return durations.PointMass(translate(self.arguments[0]))

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        time = value(self.arguments[0])
        return random.uniform(time, time, size)


BY_NAME["deterministic"] = Fixed


class Uniform(Law):
    """The uniform law on the interval from low to high."""

    name = "uniform"
    ranges: ClassVar = {"low": NOT_NEGATIVE, "high": POSITIVE}

    def conditions(self) -> list[Condition[Expr]]:
        low, high = self.arguments
        width = high - low
        return [*super().conditions(), Condition(width, "> 0", self.describe("width (high - low)", width))]

    def transform(self, x: Expr) -> Expr:
        low, high = self.arguments
        return (exp(-x * low) - exp(-x * high)) / (x * (high - low))

    def moment(self, order: int) -> Expr:
        low, high = self.arguments
        return sympy.Add(*(low**k * high ** (order - k) for k in range(order + 1))) / (order + 1)

    def support(self) -> list[Span]:
        return [Span(*self.arguments)]

    def pieces(self, survival: bool) -> Sequence[Piece]:
        low, high = self.arguments
        if survival:
            return [(ONE, ZERO, low), ((high - t) / (high - low), low, high)]
        return [(1 / (high - low), low, high)]

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        return durations.UniformTime(*map(translate, self.arguments))

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        low, high = map(value, self.arguments)
        return random.uniform(low, high, size)


class Weibull(Law):
    """The Weibull law, with the survival function exp(-(t/scale)^shape)."""

    name = "weibull"
    ranges: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    sharpest = 1000

    def equivalent(self) -> Law | None:
        shape, scale = self.arguments
        return Exponential((1 / scale,)) if shape == 1 else None

    def moment(self, order: int) -> Expr:
        shape, scale = self.arguments
        return scale**order * sympy.gamma(1 + order / shape)

    def density(self) -> Expr:
        shape, scale = self.arguments
        return shape / scale * Quotient(t, scale) ** (shape - 1) * self.survival()

    def survival(self) -> Expr:
        shape, scale = self.arguments
        return exp(-(Quotient(t, scale) ** shape))

    def typical(self) -> Expr:
        return self.arguments[1]

    def standard_form(self, variable: Expr) -> tuple[Expr, Expr]:
        shape, scale = self.arguments
        return exp(-variable), scale * variable ** (1 / shape)

    def substitution(self, translate: Translator, rate: Node | None) -> Substitution:
        shape, scale = map(translate, self.arguments)
        return substitutions.weibull(shape, scale, rate)

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        shape, scale = self.arguments
        times: FloatArray = value(scale) * random.weibull(value(shape), size)
        return times


class Rayleigh(Law):
    """The Rayleigh law, with the survival function exp(-t^2/(2 scale^2))."""

    name = "rayleigh"
    ranges: ClassVar = {"scale": POSITIVE}

    def equivalent(self) -> Law:
        return Weibull((sympy.Integer(2), sqrt(2) * self.arguments[0]))


class Lognormal(Law):
    """The law of a time whose logarithm is normal, with the mean mu and the standard deviation sigma."""

    name = "lognormal"
    ranges: ClassVar = {"mu": (), "sigma": POSITIVE}

    def _score(self) -> Expr:
        """Return the standard score of log t divided by √2, which is the argument of the error function."""
        mu, sigma = self.arguments
        return (log(t) - mu) / (sqrt(2) * sigma)

    def moment(self, order: int) -> Expr:
        mu, sigma = self.arguments
        return exp(order * mu + (order * sigma) ** 2 / 2)

    def density(self) -> Expr:
        _, sigma = self.arguments
        return exp(-(self._score() ** 2)) / (t * sigma * sqrt(2 * sympy.pi))

    def survival(self) -> Expr:
        return sympy.erfc(self._score(), evaluate=False) / 2

    def distribution(self) -> Expr:
        return sympy.erfc(-self._score(), evaluate=False) / 2

    def typical(self) -> Expr:
        return exp(self.arguments[0])

    def standard_form(self, variable: Expr) -> tuple[Expr, Expr]:
        mu, sigma = self.arguments
        return exp(-(log(variable) ** 2) / 2) / (variable * sqrt(2 * sympy.pi)), exp(mu) * variable**sigma

    def substitution(self, translate: Translator, rate: Node | None) -> Substitution:
        mu, sigma = map(translate, self.arguments)
        return substitutions.lognormal(mu, sigma, rate)

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        mu, sigma = map(value, self.arguments)
        return random.lognormal(mu, sigma, size)


class InverseGaussian(Law):
    """The inverse Gaussian (Wald) law, given by its mean and its shape."""

    name = "inverse_gaussian"
    ranges: ClassVar = {"mean": POSITIVE, "shape": POSITIVE}

    def transform(self, x: Expr) -> Expr:
        mean, shape = self.arguments
        return exp(shape / mean * (1 - sqrt(1 + 2 * mean**2 * x / shape)))

    def moment(self, order: int) -> Expr:
        return (-ONE) ** order * self.transform(s).diff(s, order).xreplace({s: ZERO})

    def density(self) -> Expr:
        mean, shape = self.arguments
        return sqrt(shape / (2 * sympy.pi * t)) / t * exp(-shape * (t - mean) ** 2 / (2 * mean**2 * t))

    def typical(self) -> Expr:
        return self.arguments[0]

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        mean, shape = map(value, self.arguments)
        return random.wald(mean, shape, size)


class Lindley(Law):
    """The Lindley law: a mixture of one and two exponential stages of the rate theta."""

    name = "lindley"
    ranges: ClassVar = {"theta": POSITIVE}

    def equivalent(self) -> Law:
        (theta,) = self.arguments
        one_stage = Exponential((theta,))
        return Mixture((theta / (1 + theta), one_stage, 1 / (1 + theta), Stages((one_stage, one_stage))))

    def density(self) -> Expr:
        (theta,) = self.arguments
        return theta**2 / (1 + theta) * (1 + t) * exp(-theta * t)


class Downton(Law):
    """The repair time of Downton's bivariate exponential pair, averaged over the failure time."""

    name = "downton"
    ranges: ClassVar = {"lambda": NOT_NEGATIVE, "mu": POSITIVE, "r": (">= 0", "< 1"), "exit_rate": POSITIVE}
    optional = ("exit_rate",)

    def equivalent(self) -> Exponential:
        failure, repair, r, *optional = self.arguments
        if not optional:
            return Exponential((repair * (1 - r),))
        (exit_rate,) = optional
        return Exponential((repair * exit_rate / (exit_rate + failure * r),))

    def conditional_transform(self, x: Expr, failure_time: Expr) -> Expr:
        """Return the transform at x of the repair time, given the failure time."""
        failure, repair, r = self.arguments[:3]
        return repair / (repair + x) * exp(-failure * r * failure_time * x / (repair + x))


@dataclass(frozen=True)
class _Compound(Law):
    """A law that is made of other laws, which are among its arguments."""

    #: Each is a `Law` or an `Expr`. The subclass knows which.
    arguments: tuple[Any, ...] = ()

    def map(self, change: Callable[[Expr], Expr]) -> Law:
        return type(self)(tuple(arg.map(change) if isinstance(arg, Law) else change(arg) for arg in self.arguments))

    def expressions(self) -> list[Expr]:
        expressions = []
        for argument in self.arguments:
            if isinstance(argument, Law):
                expressions += argument.expressions()
            else:
                expressions.append(argument)
        return expressions


class Mixture(_Compound):
    """A mixture of laws. The arguments alternate: a probability, and the law that has this probability."""

    name = "mixture"

    @property
    def parts(self) -> list[tuple[Expr, Law]]:
        """The pairs of a probability and a law."""
        return list(zip(self.arguments[::2], self.arguments[1::2], strict=True))

    def support(self) -> list[Span]:
        return [Span(span.low, span.high, p * span.weight) for p, law in self.parts for span in law.support()]

    def conditions(self) -> list[Condition[Expr]]:
        conditions = [Condition(p, ">= 0", self.describe("probability", p)) for p, _ in self.parts]
        total = canonical(sympy.Add(*self.arguments[::2]))
        conditions.append(Condition(total, "= 1", self.describe("sum of the probabilities", total)))
        return conditions + [condition for _, law in self.parts for condition in law.conditions()]

    def _mean_of(self, values: Sequence[Expr | None]) -> Expr | None:
        """Return the weighted mean of one value for each part, or None if any value is None."""
        terms = [p * value for (p, _), value in zip(self.parts, values, strict=True) if value is not None]
        return sympy.Add(*terms) if len(terms) == len(values) else None

    def transform(self, x: Expr) -> Expr | None:
        return self._mean_of([law.transform(x) for _, law in self.parts])

    def moment(self, order: int) -> Expr | None:
        return self._mean_of([law.moment(order) for _, law in self.parts])

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        return compounds.MixedTime([(translate(p), law.duration(translate, timer)) for p, law in self.parts])

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        import numpy as np

        weights = [max(0.0, value(p)) for p, _ in self.parts]
        chosen = random.choice(len(weights), size, p=[weight / sum(weights) for weight in weights])
        samples = np.array([law.sample(random, size, value) for _, law in self.parts])
        return samples[chosen, np.arange(size)]


class Stages(_Compound):
    """The law of a sum of independent times (a convolution). The arguments are the laws of those times."""

    name = "stages"

    def support(self) -> list[Span]:
        spans = [Span(ZERO, ZERO)]
        for law in self.arguments:
            sums = (Span(a.low + b.low, a.high + b.high, a.weight * b.weight) for a in spans for b in law.support())
            spans = _merged(sums)
            if len(spans) > _MOST_SPANS:
                return [Span(ZERO, sympy.oo)]
        return spans

    def conditions(self) -> list[Condition[Expr]]:
        return [condition for law in dict.fromkeys(self.arguments) for condition in law.conditions()]

    def equivalent(self) -> Law | None:
        return self.arguments[0] if len(self.arguments) == 1 else None

    def transform(self, x: Expr) -> Expr | None:
        factors = [law.transform(x) for law in self.arguments]
        return None if any(factor is None for factor in factors) else sympy.Mul(*factors)

    def moment(self, order: int) -> Expr | None:
        moments = [ONE] + [ZERO] * order
        for law in self.arguments:
            stage_moments = [ONE, *(law.moment(k) for k in range(1, order + 1))]
            if any(moment is None for moment in stage_moments):
                return None
            # The moments of a sum of independent times, by the binomial theorem.
            moments = [
                sympy.Add(*(math.comb(n, k) * moments[k] * stage_moments[n - k] for k in range(n + 1)))
                for n in range(order + 1)
            ]
        return moments[order]

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        if simpler := self.equivalent():
            return simpler.duration(translate, timer)
        middle = len(self.arguments) // 2
        first = Stages(self.arguments[:middle]).duration(translate, timer)
        second = Stages(self.arguments[middle:]).duration(translate, timer)
        # A fixed time goes first, where it only delays the other and needs no integral.
        if isinstance(second, durations.PointMass) and not isinstance(first, durations.PointMass):
            first, second = second, first
        return compounds.Convolution(first, second)

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        import numpy as np

        return sum((law.sample(random, size, value) for law in self.arguments), np.zeros(size))


def _merged(spans: Iterable[Span]) -> list[Span]:
    """Join the spans that have the same ends, adding their weights."""

    def ends(span: Span) -> tuple[Expr, Expr]:
        return span.low, sympy.oo if span.high.has(sympy.oo) else span.high

    weights = summed((ends(span), span.weight) for span in spans)
    return [Span(low, high, weight) for (low, high), weight in weights.items()]


def has_exponential_stages(law: Law, put_values: Callable[[Expr], Expr]) -> bool:
    """Tell whether a law consists of any number of exponential stages, at the values that `put_values` substitutes."""
    if isinstance(law, Gamma):
        return bool(put_values(law.arguments[0]).is_Integer)
    if isinstance(law, _Compound):
        return all(has_exponential_stages(part, put_values) for part in law.arguments if isinstance(part, Law))
    simpler = law.equivalent()
    return has_exponential_stages(simpler, put_values) if simpler else isinstance(law, Exponential)
