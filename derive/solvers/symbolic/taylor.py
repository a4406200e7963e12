"""The Taylor coefficients of a transform, an integral or another function, as some parameters become small.

Each small parameter is multiplied by one scale ε, and the series is in ε about 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache

import sympy

from derive import limits
from derive.algebra.atoms import (
    ALL_TIME,
    ONE,
    ROOT,
    ZERO,
    Atom,
    Cdf,
    ClockAtom,
    Expr,
    Indicator,
    MatrixEntry,
    Moment,
    OverRoots,
    Pdf,
    Place,
    Transform,
    coefficients_of,
    s,
    t,
)
from derive.algebra.field import Field, Ratio
from derive.algebra.integrals import multiplied_out, split_term
from derive.algebra.inverse_laplace import exponential_terms
from derive.errors import NoClosedFormError
from derive.kernel.rate_matrix import RateMatrix, resolvent_row
from derive.kernel.transforms import integral

# The scale ε.
_SCALE = sympy.Dummy()


class Lacking(Atom):
    """A placeholder for a moment that is infinite. Arguments: the clock, the order, and the transform it came from.

    The transform's series has no term of that order. Placeholders from different transforms differ, so none cancel.
    """


def no_series(cause: str) -> NoClosedFormError:
    """Return the error which says that a measure has no series in the small parameters, and why."""
    return NoClosedFormError(f"there is no expansion in powers of these parameters: {cause}")


class Taylor:
    """Expands the functions that occur in a kernel in powers of the `small` parameters.

    `has_moment` tells whether a clock's moment of some order is finite. `matrices` are the rate matrices that a
    `MatrixEntry` refers to by number, from 1.
    """

    def __init__(
        self, small: Collection[Expr], has_moment: Callable[[str, int], bool], matrices: Sequence[RateMatrix[Expr]]
    ) -> None:
        self._small = small
        self._has_moment = has_moment
        self._matrices = matrices
        self._scaling = {x: _SCALE * x for x in small}
        self._cached_resolvent_row = cache(self._resolvent_row)

    def coefficients(self, function: Expr) -> Iterator[Expr]:
        """Yield the terms of orders 0, 1, 2 and so on. Each contains the small parameters to its order."""
        if any(part.has(*self._small) for part in function.atoms(Indicator, sympy.Max, sympy.Min)):
            raise no_series("one of them decides which of two times is the shorter")
        if isinstance(function, OverRoots) and function.args[1].has(*self._small):
            return self._of_sum_over_roots(function)
        if isinstance(function, sympy.Integral) and any(x.has(*self._small) for x in function.atoms(MatrixEntry)):
            return self._of_matrix_integral(function)
        return self._by_derivatives(function)

    def with_infinite_moments_marked(self, expression: Expr, origin: Expr = ZERO) -> Expr:
        """Replace each infinite moment in an expression by a placeholder that records its `origin`."""
        infinite = (x for x in expression.atoms(Moment) if not self._has_moment(x.clock, int(x.args[1])))
        return expression.xreplace({moment: Lacking(*moment.args, origin) for moment in infinite})

    def _by_derivatives(self, function: Expr) -> Iterator[Expr]:
        """Yield the terms of a function's series by differentiating it in ε."""
        derivative = function.xreplace(self._scaling)
        for order in itertools.count(1):
            term = self._at_zero(derivative, _SCALE, function)
            # In an integral, infinity may be only the upper limit.
            is_infinite = term.has(sympy.oo, -sympy.oo) and not term.has(sympy.Integral)
            if is_infinite or term.has(sympy.nan, sympy.zoo):
                raise no_series("a law or a rate holds a fractional power of one, or an exponential of its reciprocal")
            yield term.xreplace({x: _in_standard_form(x) for x in term.atoms(sympy.Integral)})
            try:
                derivative = derivative.diff(_SCALE) / order
            except NoClosedFormError:
                raise no_series("one of them is in a law, or in a time at which an arbitrary law is taken") from None

    def _at_zero(self, expression: Expr, variable: Expr, origin: Expr) -> Expr:
        """Set a variable to 0. A derivative of a transform that then is an infinite moment becomes a placeholder."""
        moments = (x for x in expression.atoms(Transform) if x.args[2].xreplace({variable: ZERO}) == 0)
        infinite = {x: Lacking(*x.args[:2], origin) for x in moments if not self._has_moment(x.clock, int(x.args[1]))}
        # Dummies keep the variable from being replaced inside the origin.
        dummies = {x: sympy.Dummy() for x in infinite}
        at_zero = expression.xreplace(dummies).xreplace({variable: ZERO})
        return at_zero.xreplace({dummies[x]: infinite[x] for x in dummies})

    def _of_sum_over_roots(self, total: OverRoots) -> Iterator[Expr]:
        """Yield the terms of the series of a sum over the roots of a polynomial Q that has small parameters.

        The sum for r^k F(r) is the inverse Laplace transform of (-s)^k/Q(s), with F in the place of the exponential.
        """
        function, polynomial = total.args
        (transform,) = function.atoms(Transform) or (None,)
        if transform is None or transform.has(*self._small):
            raise no_series("they are in both a cycle of rates and the law that runs meanwhile")
        fraction = (function / transform / polynomial).xreplace({ROOT: -s}).xreplace(self._scaling)
        field = Field([fraction, s], limits.FRACTION_WORK)
        sign = (-1) ** (len(coefficients_of(polynomial)) - 1)
        for terms in _inverses_by_order(field(fraction)):
            parts = []
            for rate, power, mode, coefficient in terms:
                derivative = transform.diff(ROOT, power)
                if isinstance(mode, OverRoots):
                    value: Expr = OverRoots(mode.args[0].xreplace({t: ZERO}) * derivative, mode.args[1])
                elif rate != 0:
                    value = derivative.xreplace({ROOT: rate})
                else:
                    value = self._at_zero(derivative, ROOT, total)
                parts.append(sign * (-1) ** power * coefficient * value)
            yield sympy.Add(*parts)

    def _resolvent_row(self, number: int, start: Place) -> dict[Place, Ratio]:
        """Return one row of the resolvent of a rate matrix, with the small parameters scaled."""
        rates = {pair: x.xreplace(self._scaling) for pair, x in self._matrices[number - 1].entries.items()}
        return resolvent_row(Field([*rates.values(), s], limits.FRACTION_WORK), rates, start)

    def _of_matrix_integral(self, matrix_integral: sympy.Integral) -> Iterator[Expr]:
        """Yield the terms of the series of an integral of an entry of exp(At) against one law, from A's resolvent."""
        _, power, decay, rest = split_term(matrix_integral.function, t)
        entry, *others = (x for x in sympy.Mul.make_args(rest) if x.has(MatrixEntry))
        weight = rest / entry
        if others or decay or not isinstance(entry, MatrixEntry) or not isinstance(weight, ClockAtom):
            raise no_series("they are in a cycle of rates during a race of several clocks")
        row = self._cached_resolvent_row(int(entry.args[0]), entry.places[0])
        for terms in _inverses_by_order(row[entry.places[1]]):
            parts = []
            for rate, extra_power, mode, coefficient in terms:
                value = integral(weight * mode, int(power) + extra_power, rate)
                parts.append(coefficient * self.with_infinite_moments_marked(value, matrix_integral))
            yield sympy.Add(*parts)


def _inverses_by_order(transform: Ratio) -> Iterator[list[tuple[Expr, int, Expr, Expr]]]:
    """Yield the inverse Laplace transform of each order in ε of a fraction in s, as `exponential_terms` gives it."""
    field = transform.field
    at_zero = {field.unknowns.index(_SCALE): 0}
    while True:
        lowest = field.of(transform.numerator.subs(at_zero)) / field.of(transform.denominator.subs(at_zero))
        yield list(exponential_terms(lowest)) if lowest else []
        field.reset_budget(limits.FRACTION_WORK)
        transform = (transform - lowest) / field(_SCALE)


def _in_standard_form(original: sympy.Integral) -> Expr:
    """Write an integral as the kernel would, so that what cancels there cancels here."""
    if original.limits[-1][1] == original.limits[-1][2]:
        return ZERO
    if original.limits[-1] != ALL_TIME or len(original.limits) > 1:
        return original
    distributions = {
        x: Cdf(x.function.clock, x.limits[0][2])
        for x in original.function.atoms(sympy.Integral)
        if isinstance(x.function, Pdf) and x.limits[0][1] == 0
    }
    total = ZERO
    for term in multiplied_out(original.function.xreplace(distributions), t):
        coefficient, power, decay, rest = split_term(term, t)
        if not power.is_Integer or decay.keys() - {ONE}:
            return original
        total += coefficient * integral(rest, int(power), decay.get(ONE, ZERO))
    return total
