"""The parts of a formula that SymPy has no class for."""

from __future__ import annotations

from functools import cached_property
from typing import Self, TypeAlias

import sympy
from sympy.core.symbol import Str

from derive.errors import NoClosedFormError

Expr: TypeAlias = sympy.Expr

s = sympy.Symbol("s")
t = sympy.Symbol("t")
ZERO = sympy.S.Zero
ONE = sympy.S.One
# The variables of Downton's pair of times. No model can spell their names.
FAILURE_TIME, REPAIR_TIME = sympy.Symbol("x."), sympy.Symbol("y.")


def dummy_time(depth: int) -> Expr:
    """Return the variable of an inner integral. No model can spell its name."""
    return sympy.Symbol(f"t.{depth}")


class Place(Str):
    """A state as formulas show it: a declared state, and the stage of each clock there. The start has no origin."""

    origin: str
    stages: tuple[int, ...]

    def __new__(cls, origin: str, stages: tuple[int, ...] = ()) -> Self:
        place = super().__new__(cls, f"{origin}→{','.join(map(str, stages))}" if stages or not origin else origin)
        place.origin, place.stages = origin, stages
        return place

    def __getnewargs__(self) -> tuple[str, tuple[int, ...]]:
        return self.origin, self.stages

    def spelled(self, mark: str) -> str:
        """Return the name with another mark before the stages."""
        return self.name.replace("→", mark)


class Jump(Str):
    """A transition as `count` names it."""

    ends: tuple[str, str]

    def __new__(cls, source: str, target: str) -> Self:
        jump = super().__new__(cls, transition_name(source, target))
        jump.ends = source, target
        return jump

    def __getnewargs__(self) -> tuple[str, str]:
        return self.ends


class Atom(sympy.Expr):
    """An expression that algebra treats as one unknown."""

    is_commutative = True
    is_number = False

    def __new__(cls, *args: Expr | str | int) -> Self:
        wrapped = (Str(a) if isinstance(a, str) else sympy.Integer(a) if isinstance(a, int) else a for a in args)
        return sympy.Expr.__new__(cls, *wrapped)

    @property
    def places(self) -> tuple[Place, ...]:
        return tuple(arg for arg in self.args if isinstance(arg, Place))

    def _eval_derivative(self, symbol: Expr) -> Expr:
        raise NoClosedFormError(f"the derivative with respect to {symbol} has no closed form")


class ClockAtom(Atom):
    """Something that depends on the law of the clock named by the first argument."""

    @property
    def clock(self) -> str:
        return self.args[0].name


class Pdf(ClockAtom):
    """g(t). Arguments: clock, time."""


class Cdf(ClockAtom):
    """G(t). Arguments: clock, time."""


class Survival(ClockAtom):
    """1 - G(t). Arguments: clock, time."""


class Moment(ClockAtom):
    """E[X^n]. Arguments: clock, n."""


class Transform(ClockAtom):
    """The n-th derivative of g* at a point. Arguments: clock, n, point."""

    def __new__(cls, clock: Expr | str, order: Expr | int, point: Expr) -> Expr:  # type: ignore[misc]
        if point == 0:
            return (-1) ** int(order) * Moment(clock, order) if order else ONE
        return super().__new__(cls, clock, order, point)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        clock, order, point = self.args
        return Transform(clock, order + 1, point) * point.diff(symbol)


class Difference(Atom):
    """The integral over t > 0 of weight(t) times the convolution of exp(-x t) for each node x.

    Arguments: weight, nodes. Up to sign this is a divided difference of the weight's transform,
    but it is positive, and regular where nodes coincide.
    """

    def _eval_derivative(self, symbol: Expr) -> Expr:
        weight, *nodes = self.args
        if weight.has(symbol):
            return super()._eval_derivative(symbol)
        return -sympy.Add(*(node.diff(symbol) * Difference(weight, *nodes, node) for node in nodes))


class MatrixEntry(Atom):
    """An entry of exp(A t). Arguments: the number of A, the places of row and column, time, the symbols in A."""


class Indicator(Atom):
    """1 if the first argument is less than the second, otherwise 0."""

    def __new__(cls, left: Expr, right: Expr) -> Expr:  # type: ignore[misc]
        gap = right - left
        return sympy.Integer(bool(gap > 0)) if gap.is_number else super().__new__(cls, left, right)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


class Quotient(Atom):
    """A time divided by a scale, which SymPy would otherwise tear apart in (t/1000)^2.5."""

    def __new__(cls, time: Expr, scale: Expr) -> Expr:  # type: ignore[misc]
        return super().__new__(cls, time, scale) if scale.is_Atom and scale != 1 else time / scale

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return (self.args[0] / self.args[1]).diff(symbol)


class Named(Atom):
    """A quantity of the derivation, such as p_ij. Arguments: its kind, a variant, and its places or its number."""

    @property
    def kind(self) -> str:
        return self.args[0].name

    @property
    def variant(self) -> str:
        return self.args[1].name

    @property
    def indices(self) -> tuple[str, ...]:
        return tuple(arg.name for arg in self.args[2:])

    def as_kind(self, kind: str) -> Named:
        return Named(kind, *self.args[1:])

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


class GammaTail(Atom):
    """The regularised upper incomplete gamma function. Arguments: shape, point."""


class GammaHead(Atom):
    """The regularised lower incomplete gamma function. Arguments: shape, point."""


class Query(Atom):
    """A quantity that the renewal equations yield. Its arguments are names."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(arg.name for arg in self.args)

    @cached_property
    def name_set(self) -> frozenset[str]:
        return frozenset(self.names)


class TimeIn(Query):
    """The fraction of time in the named states."""


class Count(Query):
    """The rate of events, each a clock or a `Jump`."""


class Passage(Query):
    """A property of the first passage to the named states."""


class MeanTime(Passage):
    """The mean of the first passage time."""


class VarianceTime(Passage):
    """The variance of the first passage time."""


class Probability(Passage):
    """The probability that the first passage happens."""


class Cutoff(Atom):
    """The value of a parameter at which an expression is zero. Arguments: expression, parameter."""


class Slope(Atom):
    """A partial derivative. Arguments: expression, parameter."""


FUNCTION_NAMES: dict[type[ClockAtom], str] = {Pdf: "pdf", Cdf: "cdf", Survival: "sf"}


def transition_name(source: str, target: str) -> str:
    return f"{source} -> {target}"


def to_plain_sympy(expression: Expr) -> Expr:
    """Replace our atoms by ordinary functions and symbols, named as a model file spells them."""
    return expression.xreplace({atom: _plain(atom) for atom in expression.atoms(Atom)})


def _plain(atom: Expr) -> Expr:
    last = atom.args[-1]
    if isinstance(atom, Pdf | Cdf | Survival):
        return sympy.Function(f"{atom.clock}.{FUNCTION_NAMES[type(atom)]}")(last)
    if isinstance(atom, Moment):
        return sympy.Symbol(f"{atom.clock}.mean" if last == 1 else f"{atom.clock}.moment{last}")
    if isinstance(atom, Transform):
        function, order, point = sympy.Function(f"{atom.clock}.lst"), atom.args[1], sympy.expand_mul(last)
        variable = sympy.Symbol("x.")
        return sympy.Subs(function(variable).diff(variable, order), variable, point) if order else function(point)
    if isinstance(atom, MatrixEntry):
        number, row, column, time = atom.args[:4]
        return sympy.Function(f"expm{number}[{row.name}, {column.name}]")(time)
    if isinstance(atom, Quotient):
        return atom.args[0] / last
    if isinstance(atom, Named):
        return sympy.Symbol(f"{atom.kind}{atom.variant and '.' + atom.variant}[{', '.join(atom.indices)}]")
    if isinstance(atom, Indicator):
        return sympy.Piecewise((1, atom.args[0] < last), (0, True))
    if isinstance(atom, GammaTail | GammaHead):
        incomplete = sympy.uppergamma if isinstance(atom, GammaTail) else sympy.lowergamma
        return incomplete(*atom.args) / sympy.gamma(atom.args[0])
    return atom
