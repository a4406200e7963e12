"""Finds the roots of polynomials, evaluates formulas that contain them, and writes functions of time in decimals.

The roots are isolated in FLINT's ball arithmetic, to far more digits than any check uses.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import cache, reduce
from operator import add, mul

import sympy
from flint import acb, fmpq, fmpq_poly

from derive.algebra.atoms import (
    ONE,
    ROOT,
    ZERO,
    Applied,
    Atom,
    Difference,
    Expr,
    ImaginaryPart,
    InOrder,
    OverRoots,
    Pdf,
    RealPart,
    Root,
    Transform,
    coefficients_of,
    s,
    t,
)
from derive.algebra.integrals import multiplied_out
from derive.algebra.vectors import summed
from derive.errors import MissingValueError
from derive.kernel.transforms import familiar, with_laws
from derive.laws import Law
from derive.solvers.scalar.precise import working_precision

#: The decimal digits of a root: more than a comparison works with, so that a root counts as exact there.
DIGITS = 150
# The working precision that gives so many digits.
_BITS = 520
# A smaller coefficient is 0 at the model's values, to the digits that the roots have.
_NEGLIGIBLE = 1e-100


def _rational(number: Expr) -> Expr:
    """Return a real number as a rational one, rounded if need be. Raise `MissingValueError` if it has a symbol."""
    if number.free_symbols:
        raise MissingValueError([])
    return number if number.is_Rational else sympy.Rational(number.evalf(DIGITS))


def _to_flint(number: Expr) -> fmpq:
    rational = _rational(number)
    return fmpq(rational.p, rational.q)


def _from_flint(ball: acb) -> Expr:
    """Return the midpoint of a complex ball as a SymPy number."""
    real, imaginary = (sympy.Float(x.mid().str(DIGITS, radius=False), DIGITS) for x in (ball.real, ball.imag))
    return real + sympy.I * imaginary if imaginary else real


def roots_at(polynomial: Expr) -> list[tuple[Expr, int]]:
    """Return the roots of a polynomial in `ROOT` whose coefficients are numbers, each with its multiplicity.

    They are in order of falling real part, and then of falling imaginary part.
    """
    coefficients = list(map(_to_flint, coefficients_of(polynomial)))
    with working_precision(_BITS):
        roots = fmpq_poly(coefficients).complex_roots()
        roots.sort(key=lambda pair: (-float(pair[0].real), -float(pair[0].imag)))
        return [(_from_flint(root), multiplicity) for root, multiplicity in roots]


def repeated_roots_at(polynomial: Expr) -> list[Expr]:
    """Return the roots as `roots_at` does, but with each root listed as often as it counts."""
    return [root for root, multiplicity in roots_at(polynomial) for _ in range(multiplicity)]


def without_roots(expression: Expr, put_values: Callable[[Expr], Expr], laws: Mapping[str, Law]) -> Expr:
    """Replace each sum over roots in an expression by numbers and real integrals."""
    expression = expression.xreplace({x: familiar(x) for x in expression.atoms(Difference) if x.has(OverRoots)})
    sums = {x: _sum_over_roots(put_values(with_laws(x, laws))) for x in expression.atoms(OverRoots)}
    return expression.xreplace(sums)


def _sum_over_roots(over_roots: Expr) -> Expr:
    """Return an `OverRoots` whose polynomial has numbers for coefficients, as a sum of real terms."""
    function, polynomial = over_roots.args
    roots = roots_at(polynomial)
    degree = sum(multiplicity for _, multiplicity in roots)
    sign = (-1) ** (degree - 1)
    total = ZERO
    for root, multiplicity in roots:
        # At a repeated root, the residue is the limit of the sum.
        others = sympy.Mul(*((ROOT - other) ** n for other, n in roots if other != root))
        residue = sign * (function / others).diff(ROOT, multiplicity - 1) / math.factorial(multiplicity - 1)
        # The residue is linear in the transforms that have no closed form. None stands for its constant term.
        transforms = sorted(residue.atoms(Transform), key=str)
        for transform in (*transforms, None):
            weight = residue.xreplace({x: int(x == transform) for x in transforms})
            real, imaginary = map(_rational, weight.xreplace({ROOT: root}).evalf(DIGITS).as_real_imag())
            total += real if transform is None else _real_part(transform, root, real, imaginary)
    return total


def _real_part(transform: Transform, root: Expr, real: Expr, imaginary: Expr) -> Expr:
    """Return the real part of (real + i imaginary) times a transform at a root.

    The imaginary part is not needed: it cancels against the term of the conjugate root.
    """
    order = transform.args[1]
    decay, frequency = map(_rational, transform.args[2].xreplace({ROOT: root}).as_real_imag())
    without_wave = Transform(transform.clock, order, decay)
    if frequency == 0:
        return real * without_wave
    weight = t**order * sympy.exp(-decay * t) * Pdf(transform.clock, t)

    def with_wave(wave: Expr) -> Expr:
        # Adding 2 keeps the integrand positive, so that its integral has a small relative error.
        return (-ONE) ** order * sympy.Integral(weight * (2 + wave), (t, 0, sympy.oo)) - 2 * without_wave

    return real * with_wave(sympy.cos(frequency * t)) + imaginary * with_wave(sympy.sin(frequency * t))


def _fraction_at(fraction: Expr, root: Expr) -> Expr:
    """Evaluate a fraction in s at a complex number. This uses FLINT, since SymPy is slow at complex arithmetic."""

    def evaluate(part: Expr) -> acb:
        if part.is_Add or part.is_Mul:
            return reduce(add if part.is_Add else mul, map(evaluate, part.args))
        if part.is_Pow and part.exp.is_Integer:
            return evaluate(part.base) ** part.exp.p
        return point if part == s else acb(_to_flint(part))

    with working_precision(_BITS):
        point = acb(*map(_to_flint, root.as_real_imag()))
        return _from_flint(evaluate(fraction))


def at_values(lines: Mapping[Expr, Expr], put_values: Callable[[Expr], Expr]) -> dict[Expr, Expr]:
    """Return some definitions with numbers put in for all but s and t. Each may use the definitions before it.

    A definition that needs a missing value is left out.
    """
    known: dict[Expr, Expr] = {}
    roots = cache(repeated_roots_at)

    @cache
    def evaluate(part: Expr) -> Expr:
        if part in known or part.is_Atom:
            return known.get(part, put_values(part))
        if isinstance(part, Root):
            return roots(evaluate(part.args[0]))[int(part.args[1]) - 1]
        if isinstance(part, Applied):
            return _fraction_at(evaluate(part.args[0]), evaluate(part.args[1]))
        if isinstance(part, RealPart | ImaginaryPart):
            real, imaginary = evaluate(part.args[0]).as_real_imag()
            return imaginary if isinstance(part, ImaginaryPart) else real
        if isinstance(part, Atom):
            raise MissingValueError([])
        # An `InOrder` becomes an ordinary sum, so that its terms are added up.
        operation = sympy.Add if part.is_Add else part.func
        value = operation(*map(evaluate, part.args))
        return value.evalf(DIGITS) if value.is_number and not value.is_Rational else value

    for name, definition in lines.items():
        with contextlib.suppress(MissingValueError):
            numeric = evaluate(definition)
            if numeric.free_symbols <= {s, t}:
                known[name] = numeric
    return known


def in_decimals(function: Expr, digits: int) -> Expr:
    """Return a function of time as a sum with decimals, the slowest term first. Terms that cancel get more digits."""
    # A shape is the part of a term that depends on t.
    terms = (term.as_independent(t, as_Add=False) for term in multiplied_out(function, t))
    coefficients = summed((shape, coefficient) for coefficient, shape in terms)
    coefficients = {shape: x for shape, x in coefficients.items() if abs(x) > _NEGLIGIBLE}
    sizes_at_zero = [float(abs(x)) for shape, x in coefficients.items() if shape.xreplace({t: ZERO}) != 0]
    scale = max(1, float(abs(function.xreplace({t: ZERO}))))
    digits += int(math.log10(max([scale, *sizes_at_zero]) / scale))

    def rounded(term: Expr) -> Expr:
        numbers = (x for x in term.atoms(sympy.Rational, sympy.Float) if not x.is_Integer)
        return term.xreplace({x: sympy.Float(x, digits) for x in numbers})

    def decay_rate(shape: Expr) -> float:
        return -sum(float(x.args[0].diff(t)) for x in shape.atoms(sympy.exp))

    return InOrder(*(rounded(coefficients[shape] * shape) for shape in sorted(coefficients, key=decay_rate)))
