"""Puts the laws of a model's clocks into formulas for any size, in forms that do not subtract."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import sympy

from derive.algebra.atoms import ONE, ZERO, Cdf, ClockAtom, Expr, Moment, Survival, Transform, t
from derive.algebra.indexed import SurvivalTransform
from derive.algebra.peaks import centres
from derive.codegen.any_size.terms import Call, Helper, Lines, OfTime, Routine
from derive.codegen.bare.lines import Argument, UnprintableError
from derive.codegen.language import one_line
from derive.laws import Exponential, Fixed, Gamma, General, Law, Mixture, Stages, Uniform
from derive.laws.catalogue import Erlang, InverseGaussian
from derive.model.state_expressions import compared, negated
from derive.solution import Solution

# The variable of a transform.
_POINT = sympy.Symbol("x.")
# Below this z, five terms of a series give (z - 1 + exp(-z))/z^2, whose own terms would cancel.
_SERIES_BELOW = sympy.Rational(1, 100)


class _Supplied(Law):
    """An arbitrary law that the caller of a module gives as a SciPy distribution. Its argument is that one's name."""

    def density(self) -> Expr:
        return Helper("pdf", *self.arguments, t)

    def survival(self) -> Expr:
        return Helper("sf", *self.arguments, t)

    def distribution(self) -> Expr:
        return Helper("cdf", *self.arguments, t)

    def typical(self) -> Expr:
        return Helper("marks", *self.arguments)


def simplified(law: Law) -> Law:
    """Return a law in its simplest terms, except that a gamma law is not taken apart."""
    while not isinstance(law, Gamma) and (simpler := law.equivalent()):
        law = simpler
    return law


def _without_density(law: Law) -> UnprintableError:
    return UnprintableError(f"an integral over the law {law}, whose density is not known")


def _delayed(law: Law) -> tuple[Expr, Law] | None:
    """Return the sum of the fixed times among a law's stages, and the law of the others, if it has any fixed ones."""
    stages = list(map(simplified, law.arguments)) if isinstance(law, Stages) else []
    delays = [stage.arguments[0] for stage in stages if isinstance(stage, Fixed)]
    others = tuple(stage for stage in stages if not isinstance(stage, Fixed))
    return (sympy.Add(*delays), Stages(others) if others else Fixed((ZERO,))) if delays else None


def _marks(law: Law) -> Expr:
    """Return the times near which a law has its peaks and kinks."""
    law = simplified(law)
    if delayed := _delayed(law):
        delay, rest = delayed
        marks = [delay, *(delay + mark for mark in _marks(rest).args)]
    elif isinstance(law, Mixture | Stages):
        marks = [x for part in law.arguments if isinstance(part, Law) for x in _marks(part).args]
    elif isinstance(law, Fixed | Uniform):
        marks = list(law.arguments)
    elif isinstance(law, Exponential):
        marks = [law.moment(1)]
    else:
        if law.density() is None:
            raise _without_density(law)
        peaks = [x for formula in law.arguments if formula.has(t) for x in centres(formula, t)]
        marks = [ONE if law.typical().has(sympy.Integral) else law.typical(), *peaks]
    return sympy.Tuple(*dict.fromkeys(marks))


def _with_areas(formula: Expr) -> Expr:
    """Replace each cumulative hazard that has no closed form by a quadrature."""

    def area(integral: sympy.Integral) -> Expr:
        ((age, _, time),) = integral.limits
        marks = sympy.Tuple(ONE, *centres(integral.function, age))
        return Helper("area before", Routine(age, integral.function), time, marks)

    return formula.xreplace({integral: area(integral) for integral in formula.atoms(sympy.Integral)})


def _density(law: Law) -> Expr:
    density = law.numeric_density()
    if density is None:
        raise _without_density(law)
    return _with_areas(density)


def _expectation(law: Law, function: Expr) -> Expr:
    """Return the mean of a positive function of a law's time."""
    return Helper("integral", OfTime([_density(law), function]), _marks(law))


def _damped(time: Expr, x: Expr) -> Expr:
    """Return the integral of exp(-x u) from 0 to a time, for a positive x."""
    return Helper("one minus exp", x * time) / x if time != 0 else ZERO


def _mean(law: Law) -> Expr:
    law = simplified(law)
    if (closed := law.moment(1)) is not None:
        return closed
    if isinstance(law, Mixture):
        return sympy.Add(*(p * _mean(part) for p, part in law.parts))
    if isinstance(law, Stages):
        return sympy.Add(*map(_mean, law.arguments))
    return _expectation(law, t)


def _transform(law: Law, x: Expr) -> Expr:
    law = simplified(law)
    if isinstance(law, Mixture):
        return sympy.Add(*(p * _transform(part, x) for p, part in law.parts))
    if isinstance(law, Stages):
        return sympy.Mul(*(_transform(stage, x) for stage in law.arguments))
    if isinstance(law, Gamma):
        shape, rate = law.arguments
        return (1 + x / rate) ** -shape
    if isinstance(law, Uniform):
        low, high = law.arguments
        return compared(x, "==", 0) + compared(x, "!=", 0) * sympy.exp(-x * low) * _damped(high - low, x) / (high - low)
    closed = law.transform(x)
    # A user's closed form may cancel or overflow, which an integral of the density cannot.
    if closed is not None and (isinstance(law, Exponential | Fixed | InverseGaussian) or law.density() is None):
        return closed
    return _expectation(law, sympy.exp(-x * t))


def _survival_transform(law: Law, x: Expr) -> Expr:
    """Return (1 - g*(x))/x, for a positive x."""
    law = simplified(law)
    if isinstance(law, Mixture):
        return sympy.Add(*(p * _survival_transform(part, x) for p, part in law.parts))
    if isinstance(law, Stages):
        first, others = law.arguments[0], Stages(law.arguments[1:])
        return _survival_transform(first, x) + _transform(first, x) * _survival_transform(others, x)
    if isinstance(law, Exponential):
        return 1 / (law.arguments[0] + x)
    if isinstance(law, Gamma):
        shape, rate = law.arguments
        return Helper("one minus exp", shape * Helper("log one plus", x / rate)) / x
    if isinstance(law, Fixed):
        return _damped(law.arguments[0], x)
    if isinstance(law, Uniform):
        low, high = law.arguments
        z = x * (high - low)
        series = sympy.Add(*((-z) ** k / math.factorial(k + 2) for k in range(5)))
        closed = (z - Helper("one minus exp", z)) / z**2
        is_small = compared(z, "<", _SERIES_BELOW)
        slope = is_small * series + negated(is_small) * closed
        return _damped(low, x) + sympy.exp(-x * low) * (high - low) * slope
    if isinstance(law, InverseGaussian):
        mean, shape = law.arguments
        return _damped(2 * mean / (1 + sympy.sqrt(1 + 2 * mean**2 * x / shape)), x)
    if law.density() is None:
        return sympy.factor(1 - _transform(law, x)) / x
    return _expectation(law, _damped(t, x))


def exponential_rates(law: Law) -> list[Expr] | None:
    """Return the rate of each stage, if a law is a known number of exponential stages in series."""
    law = law.simplest()
    if isinstance(law, Stages):
        stages = list(map(exponential_rates, law.arguments))
        return None if None in stages else [rate for rates in stages for rate in rates or ()]
    return [law.arguments[0]] if isinstance(law, Exponential) else None


def _by_time(law: Law, time: Expr) -> tuple[Expr, Expr]:
    """Return the probabilities that a law's time has ended by some time, and that it has not."""
    law = simplified(law)
    if isinstance(law, Mixture):
        shares = [[p * x for x in _by_time(part, time)] for p, part in law.parts]
        return sympy.Add(*(x for x, _ in shares)), sympy.Add(*(x for _, x in shares))
    if isinstance(law, Fixed):
        return compared(time, ">", law.arguments[0]), compared(time, "<=", law.arguments[0])
    if isinstance(law, Uniform):
        low, high = law.arguments
        within = sympy.Max(low, sympy.Min(time, high, evaluate=False), evaluate=False)
        return (within - low) / (high - low), (high - within) / (high - low)
    if delayed := _delayed(law):
        delay, rest = delayed
        return _by_time(rest, sympy.Max(time - delay, 0, evaluate=False))
    if isinstance(law, Stages) and (rates := exponential_rates(law)):
        return Helper("stages ended", sympy.Tuple(*rates), time), Helper("stages left", sympy.Tuple(*rates), time)
    distribution, survival = law.distribution(), law.survival()
    if distribution is None or survival is None:
        operands = Routine(t, _density(law)), time, _marks(law)
        return Helper("area before", *operands), Helper("area beyond", *operands)
    if isinstance(survival, sympy.exp):
        distribution = Helper("one minus exp", -survival.args[0])
    return _with_areas(distribution).xreplace({t: time}), _with_areas(survival).xreplace({t: time})


def passage(law: Law) -> Expr:
    """Return a law as the runtime's `_under_clock` takes it."""
    law = simplified(law)
    if isinstance(law, Mixture):
        return Helper("mixed law", *(Helper("pair", p, passage(part)) for p, part in law.parts))
    if isinstance(law, Stages):
        return Helper("staged law", *map(passage, law.arguments))
    if isinstance(law, Exponential):
        return Helper("erlang law", ONE, *law.arguments)
    if isinstance(law, Erlang) or (isinstance(law, Gamma) and law.equivalent()):
        return Helper("erlang law", *law.arguments)
    if isinstance(law, Fixed):
        return Helper("fixed law", *law.arguments)
    if isinstance(law, Uniform):
        low, high = law.arguments
        flat = Helper("density law", OfTime([compared(t, "<", high - low) / (high - low)]), sympy.Tuple(high - low))
        return Helper("staged law", Helper("fixed law", low), flat) if low != 0 else flat
    return Helper("density law", OfTime([_density(law)]), _marks(law))


class Laws:
    """Replaces the atoms of laws. It adds a line for each transform, and an argument for what an arbitrary law needs.

    The laws of the clocks in `arbitrary` are not put in. Those in `supplied` are SciPy distributions. `expand` writes
    out definitions. A language without `local_functions` has each transform written out where it is used.
    """

    def __init__(
        self,
        solution: Solution,
        lines: Lines,
        expand: Callable[[Expr], Expr],
        arbitrary: Sequence[str],
        supplied: Sequence[str],
        local_functions: bool,
    ) -> None:
        self._solution = solution
        self._lines = lines
        self._expand = expand
        self._arbitrary = arbitrary
        self._supplied = supplied
        self._local_functions = local_functions
        self.arguments: dict[str, Argument] = {}
        #: Whether the transform of an arbitrary law is subtracted from 1.
        self.subtracts = False

    def law(self, clock: str) -> Law:
        """Return a clock's law, or refuse an arbitrary one."""
        if clock in self._supplied:
            return _Supplied((sympy.Symbol(clock),))
        law = self._solution.model.clocks[clock].law
        if clock in self._arbitrary or isinstance(law, General):
            raise UnprintableError(f"divided differences of the transform of an arbitrary law, that of {clock}")
        return law.map(self._expand)

    def __call__(self, expression: Expr) -> Expr:
        if isinstance(expression, sympy.Integral):
            return self._integral(expression)
        if not expression.has(ClockAtom, sympy.Integral):
            return expression
        if isinstance(expression, Moment) and expression.args[1] == 1:
            return self._mean(expression.clock)
        if isinstance(expression, Transform) and expression.args[1] == 0:
            return self._transform(expression.clock, self(expression.args[2]))
        if isinstance(expression, SurvivalTransform):
            return self._survival_transform(expression.clock, self(expression.args[1]))
        if isinstance(expression, ClockAtom):
            return self._other_atom(expression)
        return expression.func(*map(self, expression.args))

    def _about(self, what: str, clock: str) -> str:
        return one_line(f"{what} of {self._solution.plain.subject(clock)}")

    def _argument(self, clock: str, kind: str, what: str, *point: Expr) -> Expr:
        name = f"{clock}.{kind}"
        self.arguments[name] = Argument(name, None, self._about(what, clock), is_function=bool(point))
        return Helper("supplied", sympy.Symbol(name), *point) if point else sympy.Symbol(name)

    def _line(self, clock: str, kind: str, what: str, value: Expr) -> Expr:
        name = sympy.Symbol(f"{clock}.{kind}")
        self._lines.parts[name] = value
        self._lines.meanings[name] = self._about(what, clock)
        return name

    def _call(self, clock: str, kind: str, what: str, value: Expr, point: Expr) -> Expr:
        if not self._local_functions:
            return value.xreplace({_POINT: point})
        return Call(self._line(clock, kind, what, Routine(_POINT, value)), point)

    def _mean(self, clock: str) -> Expr:
        if clock in self._arbitrary:
            return self._argument(clock, "mean", "the mean")
        return self._line(clock, "mean", "the mean", _mean(self.law(clock)))

    def _transform(self, clock: str, point: Expr) -> Expr:
        what = "the Laplace-Stieltjes transform"
        if clock in self._arbitrary:
            return self._argument(clock, "lst", what, point)
        return self._call(clock, "lst", what, _transform(self.law(clock), _POINT), point)

    def _survival_transform(self, clock: str, point: Expr) -> Expr:
        if clock in self._arbitrary:
            self.subtracts = True
            value = (1 - self._transform(clock, _POINT)) / _POINT
        else:
            value = _survival_transform(self.law(clock), _POINT)
        value = compared(_POINT, "==", 0) * self._mean(clock) + compared(_POINT, "!=", 0) * value
        return self._call(clock, "sf_lt", "the Laplace transform of the survival function", value, point)

    def _other_atom(self, atom: ClockAtom) -> Expr:
        """Return a higher moment, which a measure's own formula may have."""
        if isinstance(atom, Moment):
            order = int(atom.args[1])
            if atom.clock in self._arbitrary:
                return self._argument(atom.clock, f"moment{order}", f"moment {order}")
            law = self.law(atom.clock)
            closed = law.moment(order)
            return _expectation(simplified(law), t**order) if closed is None else closed
        raise UnprintableError(self._solution.plain(atom))

    def _integral(self, integral: sympy.Integral) -> Expr:
        """Return an integral over all time, in which each function of a law is computed once."""
        names: dict[Expr, Expr] = {}
        values: dict[Expr, Expr] = {}
        marks: list[Expr] = []
        for atom in sorted(integral.function.atoms(Cdf, Survival), key=sympy.default_sort_key):
            is_cdf = isinstance(atom, Cdf)
            kind, what = ("cdf", "the distribution function") if is_cdf else ("sf", "the survival function")
            names[atom] = sympy.Symbol(f"{atom.clock}.{kind}.t")
            if atom.clock in self._arbitrary:
                values[names[atom]] = self._argument(atom.clock, kind, what, t)
            else:
                law = self.law(atom.clock)
                values[names[atom]] = _by_time(law, t)[0 if is_cdf else 1]
                marks += _marks(law).args
        integrand = OfTime([self(integral.function.xreplace(names))], values.items())
        return Helper("integral", integrand, sympy.Tuple(*dict.fromkeys(marks)))
