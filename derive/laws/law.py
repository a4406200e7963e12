"""The base class of all laws (probability distributions). A subclass with a `name` is available in model files."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import sympy

from derive.advice import Remedy
from derive.algebra.atoms import ONE, ZERO, Expr, t
from derive.algebra.conditions import Condition, Relation
from derive.errors import DeriveError
from derive.graph.nodes import Node
from derive.graph.translate import Translator
from derive.laws.durations import ContinuousTime, Duration, TimeFunction
from derive.laws.substitutions import Substitution

if TYPE_CHECKING:
    import numpy as np
    from numpy.random import Generator
    from numpy.typing import NDArray

FloatArray: TypeAlias = "NDArray[np.float64]"
# Evaluates an expression at the model's values: `value(expression)` is a float, and `value(formula, times)` is an array
# with the value of a formula in t at each of the times.
Valuation: TypeAlias = Callable[..., Any]
# A formula in t, and the two ends of the interval where it holds.
Piece: TypeAlias = tuple[Expr, Expr, Expr]

POSITIVE: tuple[Relation, ...] = ("> 0",)
NOT_NEGATIVE: tuple[Relation, ...] = (">= 0",)
# Every law that a model file can name.
BY_NAME: dict[str, type[Law]] = {}


@dataclass(frozen=True)
class Span:
    """An interval of a law's support: the times from `low` to `high` are possible, unless the `weight` is 0."""

    low: Expr
    high: Expr
    weight: Expr = ONE


@dataclass(frozen=True)
class Law:
    """A probability distribution on [0, ∞), whose arguments are SymPy expressions.

    A new law gives `name`, `ranges`, and either `equivalent` or all of `density`, `typical` and `sample`. It gives
    `survival`, `distribution`, `transform` and `moment` if they have a closed form, and `support` if it cannot take
    every time. A method for a formula returns None if there is no closed form.
    """

    arguments: tuple[Expr, ...] = ()

    #: What a model file calls the law.
    name: ClassVar[str] = ""
    #: The name of each argument, in order, and the relations that the argument must satisfy.
    ranges: ClassVar[dict[str, tuple[Relation, ...]]] = {}
    #: The largest first argument for which the numerics keep their accuracy, if there is one.
    sharpest: ClassVar[int | None] = None
    #: The names of the arguments that may be left out.
    optional: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("name"):
            BY_NAME[cls.name] = cls

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.arguments))})" if self.arguments else self.name

    def map(self, change: Callable[[Expr], Expr]) -> Law:
        """Return the same law with every expression in it changed."""
        return type(self)(tuple(map(change, self.arguments)))

    def expressions(self) -> list[Expr]:
        """Return every expression in the law."""
        return list(self.arguments)

    def conditions(self) -> list[Condition[Expr]]:
        """Return the conditions that the arguments must meet."""
        conditions = [
            Condition(value, relation, self.describe(argument, value))
            for (argument, relations), value in zip(self.ranges.items(), self.arguments, strict=False)
            for relation in relations
        ]
        if self.sharpest:
            subject = self.describe(next(iter(self.ranges)), self.arguments[0])
            advice = "for a time that varies so little, use fixed(...)"
            conditions.append(Condition(self.arguments[0], "<= limit", subject, limit=self.sharpest, advice=advice))
        return conditions

    def describe(self, argument: str, value: Expr) -> str:
        """Return what a message calls an argument."""
        subject = f"the {argument} of its {self.name} law"
        return subject if value.is_Number else f"{subject}, {value},"

    def equivalent(self) -> Law | None:
        """Return the same distribution in terms of simpler laws, or None if there are none."""
        return None

    def simplest(self) -> Law:
        """Return the law that is reached by taking `equivalent` for as long as there is one."""
        simpler = self.equivalent()
        return simpler.simplest() if simpler else self

    def transform(self, x: Expr) -> Expr | None:
        """Return the Laplace-Stieltjes transform E[exp(-x X)], where X is the random time."""
        simpler = self.equivalent()
        return simpler.transform(x) if simpler else None

    def transform_derivative(self, order: Expr, x: Expr) -> Expr | None:
        """Return the derivative of the transform, for an order that is a formula."""
        simpler = self.equivalent()
        return simpler.transform_derivative(order, x) if simpler else None

    def moment(self, order: int) -> Expr | None:
        """Return the moment E[X^order]."""
        simpler = self.equivalent()
        return simpler.moment(order) if simpler else None

    def density(self) -> Expr | None:
        """Return the probability density, as a formula in t."""
        return None

    def survival(self) -> Expr | None:
        """Return the survival function P(X > t), as a formula in t."""
        return None

    def distribution(self) -> Expr | None:
        """Return the distribution function P(X ≤ t), as a formula in t."""
        survival = self.survival()
        return None if survival is None else 1 - survival

    def support(self) -> list[Span]:
        """Return the intervals of the times that the law can take."""
        simpler = self.equivalent()
        return simpler.support() if simpler else [Span(ZERO, sympy.oo)]

    def typical(self) -> Expr:
        """Return a time near the bulk of the law, where integrals are split."""
        raise NotImplementedError

    def pieces(self, survival: bool) -> Sequence[Piece] | None:
        """Return the density, or with `survival` the survival function, as a formula for each interval of time."""
        formula = self.survival() if survival else self.density()
        return None if formula is None else [(formula, ZERO, sympy.oo)]

    def duration(self, translate: Translator, timer: Hashable) -> Duration:
        """Return the `Duration` that computes the law's expectations. `timer` identifies the clock that has the law."""
        if simpler := self.equivalent():
            return simpler.duration(translate, timer)
        return self.smooth(translate)

    def smooth(self, translate: Translator) -> ContinuousTime:
        """Return a `Duration` that computes the law's expectations by integrating its density."""
        density = _time_function(self.numeric_density(), translate)
        survival = _time_function(self.survival(), translate)
        distribution = _time_function(self.distribution(), translate)
        if density is None:
            raise DeriveError(f"the law {self} has neither a density nor an equivalent")
        return ContinuousTime(density, translate.graph.zero, self.peaks(translate), survival, distribution)

    def standard_form(self, variable: Expr) -> tuple[Expr, Expr] | None:
        """Return the density of a positive variable, and the time as a function of it. None if there is no density.

        The variable should have its mass near 1, so that any quadrature finds it whatever the law's arguments are.
        """
        density = self.density()
        if density is None:
            return None
        scale = ONE if self.typical().has(sympy.Integral) else self.typical()
        return scale * density.xreplace({t: scale * variable}), scale * variable

    def substitution(self, translate: Translator, rate: Node | None) -> Substitution | None:
        """Return a change of variable with which a fixed rule integrates over the law, or None if there is none.

        With a `rate`, it suits a function that has the factor exp(-rate t).
        """
        simpler = self.equivalent()
        return simpler.substitution(translate, rate) if simpler else None

    def peaks(self, translate: Translator) -> list[Node]:
        """Return the times around which the density has its mass, where integrals are split."""
        return [translate(self.typical())]

    def numeric_density(self) -> Expr | None:
        """Return the density in a form that does not overflow."""
        return self.density()

    def tabulated_density(self, times: FloatArray, value: Valuation) -> FloatArray:
        """Return the density at the times of a table, which rise in small steps from nearly 0."""
        density: FloatArray = value(self.numeric_density(), times)
        return density

    def sample(self, random: Generator, size: int, value: Valuation) -> FloatArray:
        """Draw `size` independent times. `value` gives the number for each argument."""
        if simpler := self.equivalent():
            return simpler.sample(random, size, value)
        raise DeriveError(f"the law {self} cannot be sampled", Remedy.GIVE_ANY_LAW)


def _time_function(formula: Expr | None, translate: Translator) -> TimeFunction | None:
    """Turn a formula in t, if there is one, into a function of a node."""
    if formula is None:
        return None
    return lambda time: translate.with_value(t, time)(formula)
