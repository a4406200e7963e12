"""Joins a sum of integrals into one integral, where they differ only in powers of a survival function of like clocks.

*Like* clocks are independent and share one law. For n like units in parallel, the kernel has ∫ F̄^k dt for each k up to
n, but the measures need only ∫ (1 - F^n) dt.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import sympy

from derive.algebra.atoms import ALL_TIME, ONE, Cdf, Expr, Moment, Pdf, Survival, t
from derive.algebra.vectors import summed


def joined_integrals(sums: Iterable[Expr], shared: Collection[str]) -> dict[Expr, Expr]:
    """Return replacements for some integrals that turn sums of integrals over the `shared` clocks into single ones.

    Each sum is solved for one of its integrals, as in Gaussian elimination, so the first independent sums are joined.
    """
    replacements: dict[Expr, Expr] = {}
    for total in sums:
        for common, coefficients in _families(total, shared):
            terms = [(power, number) for power, number in coefficients.items() if number != 0]
            if len(terms) < 2:
                continue
            integrals = {power: _integral_of(common, power) for power, _ in terms}
            family_sum = sympy.Add(*(number * integrals[power] for power, number in terms))
            remaining = _multiplied_out(family_sum.xreplace(replacements))
            free = [power for power, x in integrals.items() if isinstance(x, sympy.Integral) and remaining.has(x)]
            if not free:
                continue
            pivot = integrals[max(free, key=lambda power: (sum(power.as_powers_dict().values()), str(power)))]
            content, polynomial = _shortest_form(sympy.Add(*(number * power for power, number in terms)))
            joined = content * sympy.Integral(common * polynomial, ALL_TIME)
            value = _multiplied_out(pivot + (joined - remaining) / remaining.coeff(pivot))
            replacements = {old: new.xreplace({pivot: value}) for old, new in replacements.items()} | {pivot: value}
    return replacements


def _multiplied_out(total: Expr) -> Expr:
    """Multiply out the products of an expression, but not those within its integrals."""
    dummies = {integral: sympy.Dummy() for integral in total.atoms(sympy.Integral)}
    expanded = sympy.expand_mul(total.xreplace(dummies))
    return expanded.xreplace({dummy: integral for integral, dummy in dummies.items()})


def _integral_of(common: Expr, power: Expr) -> Expr:
    """Return the integral of a product over all time. That of a lone survival function is its clock's mean."""
    is_mean = common == 1 and isinstance(power, Survival)
    return Moment(power.args[0], 1) if is_mean else sympy.Integral(common * power, ALL_TIME)


def _families(total: Expr, shared: Collection[str]) -> Iterator[tuple[Expr, dict[Expr, Expr]]]:
    """Group the integrals of a sum that differ only in a number and in powers of the shared survival functions.

    Each group is given as the common factor of its integrands, and the number that goes with each product of powers.
    """
    integrands: dict[Expr, Expr] = {Moment(clock, 1): Survival(clock, t) for clock in shared}
    integrands.update((x, x.function) for x in total.atoms(sympy.Integral) if x.limits == (ALL_TIME,))
    dummies = {integral: sympy.Dummy() for integral in sorted(integrands, key=str)}
    linear = sympy.expand_mul(total.xreplace(dummies))
    # The key is the common factor inside the integrals, and the common factor outside them.
    families: dict[tuple[Expr, Expr], dict[Expr, Expr]] = defaultdict(dict)
    for integral, dummy in dummies.items():
        factors = integrands[integral].as_powers_dict()
        power = sympy.Mul(*(x**k for x, k in factors.items() if isinstance(x, Survival) and x.clock in shared))
        # The integrand must vanish where the like clocks have surely ended, since laws are put in piece by piece.
        if power != 1 or any(isinstance(x, Pdf) and x.clock in shared for x in factors):
            for term in sympy.Add.make_args(linear.coeff(dummy)):
                number, outside = term.as_coeff_Mul()
                summed([(power, number)], into=families[integrands[integral] / power, outside])
    return ((common, coefficients) for (common, _), coefficients in families.items())


def _shortest_form(polynomial: Expr) -> tuple[Expr, Expr]:
    """Write a polynomial in survival functions as a number times a short polynomial, and return both.

    The short polynomial is in survival functions or in distribution functions, whichever gives fewer terms. Its sign is
    chosen so that it is not negative where all those functions are 1/2.
    """
    in_cdfs = sympy.expand(polynomial.xreplace({x: 1 - Cdf(x.clock, t) for x in polynomial.atoms(Survival)}))
    content, rest = min(in_cdfs, polynomial, key=lambda x: len(sympy.Add.make_args(x))).as_content_primitive()
    halfway = rest.xreplace(dict.fromkeys(rest.atoms(Survival, Cdf), ONE / 2))
    return (-content, -rest) if halfway < 0 else (content, rest)
