"""The symbols and SymPy classes (*atoms*) that formulas are made of, and their conversion to ordinary SymPy.

An atom is, for example, the density or the transform of a law. A few functions here also take formulas apart.
SymPy orders terms by the names of their classes, so renaming a class here changes the printed formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self, TypeAlias

import sympy
from sympy.core.symbol import Str

from derive.algebra import dotted_names, root_function
from derive.errors import NoClosedFormError

Expr: TypeAlias = sympy.Expr

# The Laplace variable.
s = sympy.Symbol("s")
# Time.
t = sympy.Symbol("t")
ZERO = sympy.S.Zero
ONE = sympy.S.One
#: The variable and limits of an integral over all time.
ALL_TIME = (t, ZERO, sympy.oo)

# The names of the following variables contain a dot, so that no parameter of a model can have them.
# The first time of Downton's bivariate exponential pair.
FAILURE_TIME = sympy.Symbol("x.")
# The second time of that pair.
REPAIR_TIME = sympy.Symbol("y.")
# The supplementary variable: the time for which a clock has run.
AGE = sympy.Symbol("age.")
# The variable of a polynomial whose roots are named.
ROOT = sympy.Symbol("r.")


def dummy_time(depth: int) -> Expr:
    """Return the variable of an inner integral at some depth of nesting."""
    return sympy.Symbol(f"t.{depth}")


# Every variable that stands for a time. The inner integrals of a derived formula are never nested more deeply.
TIMES = frozenset({t, AGE, *map(dummy_time, range(1, 10))})


class Place(Str):
    """The name of a state in a formula: a declared state (`origin`), and the stage of each clock in that state.

    The origin is empty for the extra state that chooses among several initial states.
    """

    origin: str
    stages: tuple[int, ...]

    def __new__(cls, origin: str, stages: tuple[int, ...] = ()) -> Self:
        name = origin
        if stages or not origin:
            name += "→" + ",".join(map(str, stages))
        place = super().__new__(cls, name)
        place.origin = origin
        place.stages = stages
        return place

    def __getnewargs__(self) -> tuple[str, tuple[int, ...]]:
        return self.origin, self.stages

    def spelled(self, mark: str) -> str:
        """Return the name, with this mark in the place of the arrow that stands before the stages."""
        return self.name.replace("→", mark)


def _as_sympy(argument: Expr | str | int) -> Expr:
    if isinstance(argument, str):
        return Str(argument)
    if isinstance(argument, int):
        return sympy.Integer(argument)
    return argument


class Atom(sympy.Expr):
    """An expression that algebra treats as one unknown."""

    is_commutative = True
    is_number = False

    def __new__(cls, *args: Expr | str | int) -> Self:
        return sympy.Expr.__new__(cls, *map(_as_sympy, args))

    @property
    def places(self) -> tuple[Place, ...]:
        """The states among the arguments."""
        return tuple(arg for arg in self.args if isinstance(arg, Place))

    def in_plain_sympy(self) -> Expr:
        """Return an atom of another module in ordinary SymPy, if it has such a form."""
        return self

    def _eval_derivative(self, symbol: Expr) -> Expr:
        raise NoClosedFormError(f"the derivative with respect to {symbol} has no closed form")


class ClockAtom(Atom):
    """A quantity that depends on the law of a clock. The first argument is the clock's name."""

    @property
    def clock(self) -> str:
        return self.args[0].name


class Pdf(ClockAtom):
    """The density g(t) of a clock. Arguments: clock, time."""


class Cdf(ClockAtom):
    """The distribution function G(t) of a clock. Arguments: clock, time."""


class Survival(ClockAtom):
    """The survival function 1 - G(t) of a clock. Arguments: clock, time."""


class Hazard(ClockAtom):
    """The hazard rate g(t)/(1 - G(t)) of a clock, which only a report prints. Arguments: clock, time."""


class Moment(ClockAtom):
    """The moment E[X^n] of a clock's time X. Arguments: clock, n."""

    def __new__(cls, clock: Expr | str, order: Expr | int) -> Expr:  # type: ignore[misc]
        return ONE if order == 0 else super().__new__(cls, clock, order)


class Transform(ClockAtom):
    """The n-th derivative of a clock's Laplace-Stieltjes transform g* at a point. Arguments: clock, n, point."""

    def __new__(cls, clock: Expr | str, order: Expr | int, point: Expr) -> Expr:  # type: ignore[misc]
        if point == 0:
            return (-ONE) ** order * Moment(clock, order) if order != 0 else ONE
        return super().__new__(cls, clock, order, point)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        clock, order, point = self.args
        return Transform(clock, order + 1, point) * point.diff(symbol)


class Difference(Atom):
    """The integral over t > 0 of weight(t) times the convolution of exp(-x t) for each node x.

    Arguments: weight, nodes. Up to sign this is a divided difference of the weight's transform,
    but it is positive, and has no singularity where nodes coincide.
    """

    def _eval_derivative(self, symbol: Expr) -> Expr:
        weight, *nodes = self.args
        if weight.has(symbol):
            return super()._eval_derivative(symbol)
        return -sympy.Add(*(node.diff(symbol) * Difference(weight, *nodes, node) for node in nodes))


class MatrixEntry(Atom):
    """An entry of a matrix exponential exp(A t).

    Arguments: the number that identifies A, the places of the row and the column, the time, and the symbols in A.
    """


class Indicator(Atom):
    """The indicator of an inequality: 1 if the first argument is less than the second, and otherwise 0."""

    def __new__(cls, left: Expr, right: Expr) -> Expr:  # type: ignore[misc]
        gap = right - left
        if gap.is_number:
            return ONE if gap > 0 else ZERO
        return super().__new__(cls, left, right)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


class Quotient(Atom):
    """A time divided by a scale, kept as one unit. SymPy would split (t/1000)^2.5 into two powers."""

    def __new__(cls, time: Expr, scale: Expr) -> Expr:  # type: ignore[misc]
        if scale.is_Atom and scale != 1 and time != 0:
            return super().__new__(cls, time, scale)
        return time / scale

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
        """Return the quantity of another kind that has the same variant and indices."""
        return Named(kind, *self.args[1:])

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


class Part(Named):
    """A named part of a formula: a letter and a subscript, and perhaps the variable that it is a function of."""

    @classmethod
    def called(cls, letter: str, subscript: int | str = "", variable: str = "") -> Part:
        return cls("part", letter, str(subscript), variable)

    @property
    def spelling(self) -> str:
        """The letter followed by the subscript, such as z1."""
        return self.variant + self.indices[0]


class Root(Atom):
    """One root of a polynomial in `ROOT`.

    Arguments: the polynomial, and the number of the root in the order of falling real and imaginary parts.
    """

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return self.args[0].free_symbols - {ROOT}


class OverRoots(Atom):
    """A sum over the roots r_j of a polynomial: Σ_j f(r_j)/Π_i (r_i - r_j), where i ≠ j.

    Arguments: the function f and the polynomial, both in `ROOT`.
    """

    @property
    def free_symbols(self) -> set[sympy.Symbol]:  # type: ignore[override]
        return sympy.Tuple(*self.args).free_symbols - {ROOT}

    @property
    def power(self) -> int:
        """The exponent of the factor `ROOT` in the function f."""
        return int(self.args[0].as_powers_dict().get(ROOT, 0))

    def written_out(self, roots: Sequence[Expr]) -> Expr:
        """Return the sum term by term, given an expression for each root."""
        values = [self.args[0].xreplace({ROOT: root}) for root in roots]
        if len(roots) == 2:
            return (values[0] - values[1]) / (roots[1] - roots[0])
        gaps = (sympy.Mul(*(other - root for other in roots if other != root)) for root in roots)
        return sympy.Add(*(value / gap for value, gap in zip(values, gaps, strict=True)))

    def _eval_derivative(self, symbol: Expr) -> Expr:
        function, polynomial = self.args
        if polynomial.has(symbol):
            return super()._eval_derivative(symbol)
        number, rest = function.diff(symbol).as_coeff_Mul()
        return number * OverRoots(rest, polynomial) if number else number


class Applied(Atom):
    """The value at a point of a named part that is a function of s. Arguments: the part, and the point."""


class RealPart(Atom):
    """The real part of the argument."""


class ImaginaryPart(Atom):
    """The imaginary part of the argument."""


class InOrder(sympy.Add):
    """A sum whose terms are printed in the given order, as in a series. It is for printing, not for algebra."""

    def __new__(cls, *terms: Expr, evaluate: bool = False) -> Expr:  # type: ignore[misc]
        if evaluate or len(terms) < 2:
            return sympy.Add(*terms)
        total: Expr = sympy.Expr.__new__(cls, *terms)
        total.is_commutative = True
        return total

    def _eval_evalf(self, bits: int) -> Expr:
        return sympy.Add(*self.args).evalf(math.ceil(bits * math.log10(2)))


class GammaTail(Atom):
    """The regularised upper incomplete gamma function. Arguments: shape, point."""


class GammaHead(Atom):
    """The regularised lower incomplete gamma function. Arguments: shape, point."""


FUNCTION_NAMES: dict[type[ClockAtom], str] = {Pdf: "pdf", Cdf: "cdf", Survival: "sf"}


def to_plain_sympy(expression: Expr) -> Expr:
    """Replace the atoms of this module by ordinary functions and symbols, named as a model file spells them."""
    atoms = expression.atoms(Atom, InOrder)
    if any(isinstance(atom, InOrder) for atom in atoms):
        return to_plain_sympy(expression.replace(InOrder, sympy.Add))
    plain = expression.xreplace({atom: _plain(atom) for atom in atoms})
    return _with_plain_variables(plain) if plain.has(sympy.Integral) else plain


def _with_plain_variables(expression: Expr) -> Expr:
    """Give the variables of inner integrals names that are identifiers, such as t_1, so that code can have them."""
    names = {symbol.name for symbol in expression.atoms(sympy.Symbol)}
    variables = {}
    for variable in TIMES & expression.atoms(sympy.Symbol) - {t}:
        name = dotted_names.as_identifier(variable.name)
        while name in names:
            name += "_"
        variables[variable] = sympy.Symbol(name)
    return expression.xreplace(variables)


def _plain(atom: Expr) -> Expr:
    """Return one atom in ordinary SymPy."""
    last = atom.args[-1]
    if isinstance(atom, Pdf | Cdf | Survival):
        return dotted_names.law_function(atom.clock, FUNCTION_NAMES[type(atom)])(to_plain_sympy(last))
    if isinstance(atom, Moment | Transform) and not atom.args[1].is_Integer:
        function = sympy.Function(f"{atom.clock}.{'moment' if isinstance(atom, Moment) else 'lst'}")
        return function(*map(to_plain_sympy, atom.args[:0:-1]))
    if isinstance(atom, Moment):
        return dotted_names.Symbol(f"{atom.clock}.mean" if last == 1 else f"{atom.clock}.moment{last}")
    if isinstance(atom, Transform):
        function = dotted_names.law_function(atom.clock, "lst")
        order = atom.args[1]
        point = sympy.expand_mul(to_plain_sympy(last))
        variable = dotted_names.Symbol("x.")
        return sympy.Subs(function(variable).diff(variable, order), variable, point) if order else function(point)
    if isinstance(atom, MatrixEntry):
        number, row, column, time = atom.args[:4]
        return sympy.Function(f"expm{number}[{row.name}, {column.name}]")(time)
    if isinstance(atom, Quotient):
        return to_plain_sympy(atom.args[0] / last)
    if isinstance(atom, Part):
        return sympy.Symbol(atom.spelling)
    if isinstance(atom, OverRoots):
        return _plain_root_sum(atom)
    if isinstance(atom, Root):
        return root_function.root(to_plain_sympy(atom.args[0]).xreplace({ROOT: s}), last)
    if isinstance(atom, RealPart | ImaginaryPart):
        component = sympy.re if isinstance(atom, RealPart) else sympy.im
        return component(to_plain_sympy(last), evaluate=False)
    if isinstance(atom, Named):
        name = f"{atom.kind}.{atom.variant}" if atom.variant else atom.kind
        return dotted_names.Symbol(f"{name}[{', '.join(atom.indices)}]")
    if isinstance(atom, Indicator):
        return sympy.Piecewise((1, to_plain_sympy(atom.args[0]) < to_plain_sympy(last)), (0, True))
    if isinstance(atom, GammaTail | GammaHead):
        incomplete = sympy.uppergamma if isinstance(atom, GammaTail) else sympy.lowergamma
        return to_plain_sympy(incomplete(*atom.args) / sympy.gamma(atom.args[0]))
    return atom.in_plain_sympy() if isinstance(atom, Atom) else atom


def _plain_root_sum(total: OverRoots) -> Expr:
    """Write a sum over roots by the quadratic formula if there are two roots, and otherwise as a `RootSum`."""
    function, polynomial = total.args
    coefficients = coefficients_of(polynomial)
    degree = len(coefficients) - 1
    if degree == 2:
        constant, linear, _ = coefficients
        radical = sympy.sqrt(linear**2 - 4 * constant)
        return to_plain_sympy(total.written_out([(-linear - radical) / 2, (-linear + radical) / 2]))
    summand = (-1) ** (degree - 1) * to_plain_sympy(function) / polynomial.diff(ROOT)
    return sympy.RootSum(polynomial, sympy.Lambda(ROOT, summand), ROOT, auto=False)


def arguments_of(call: Expr) -> tuple[Expr, ...]:
    """Return those arguments of a function call that are formulas. They are always its last arguments.

    An expression that is not a call, such as an integral, has none.
    """
    if isinstance(call, Transform):
        return call.args[2:]
    if call.is_Function or call.is_Pow:
        return call.args
    if isinstance(call, sympy.Max | sympy.Min | Indicator | Quotient | GammaHead | GammaTail):
        return call.args
    return ()


def coefficients_of(polynomial: Expr) -> list[Expr]:
    """Return the coefficients of a polynomial in `ROOT`, from the constant term up.

    The polynomial must be written as a sum of multiples of powers.
    """
    by_degree: dict[int, Expr] = {}
    for term in sympy.Add.make_args(polynomial):
        coefficient, power = term.as_independent(ROOT, as_Add=False)
        degree = 0 if power == 1 else int(power.as_base_exp()[1])
        by_degree[degree] = by_degree.get(degree, ZERO) + coefficient
    return [by_degree.get(degree, ZERO) for degree in range(max(by_degree) + 1)]


@lru_cache(maxsize=1024)
def nameable_in(expression: Expr) -> Sequence[Expr]:
    """Return the subexpressions that a report may replace by names.

    First come the integrals that do not depend on a time, and then the sums over roots, by rising powers of the root.
    """
    integrals = [integral for integral in expression.atoms(sympy.Integral) if not integral.free_symbols & TIMES]
    integrals.sort(key=sympy.default_sort_key)
    sums = sorted(expression.atoms(OverRoots), key=sympy.default_sort_key)
    sums.sort(key=lambda total: total.power)
    return (*integrals, *sums)


def is_negative_term(term: Expr) -> bool:
    """Tell whether a term is written with a minus sign."""
    first = term.args[0] if term.is_Mul else term
    return bool(first.is_Rational and first.p < 0)
