"""The conditions that the rates, probabilities and delays in a kernel entry that the user wrote are not negative."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import sympy

from derive.algebra.atoms import ZERO, ClockAtom, Difference, Expr, s, t
from derive.algebra.conditions import Condition
from derive.algebra.field import canonical
from derive.algebra.integrals import multiplied_out
from derive.kernel.transforms import at_zero
from derive.model.records import KernelEntry


def probability_signs(entry: KernelEntry, transform: Expr) -> Iterator[Condition[Expr]]:
    """Yield the conditions that no factor of an entry's probability, and no rate in it, is negative."""
    probability = at_zero(transform)
    factors = sympy.Mul.make_args(probability)
    bases = [factor.base if factor.is_Pow else factor for factor in factors]
    rates = [node for difference in probability.atoms(Difference) for node in difference.args[1:]]
    for rate in sorted({*rates, *(base for base in bases if base.is_Symbol)}, key=str):
        yield _not_negative(rate, f"{rate},", entry)

    # A `Difference` atom is positive, so the other factors decide the sign.
    rest = sympy.Mul(*(factor for factor in factors if not isinstance(factor, Difference)))
    numerator, denominator = sympy.fraction(rest)
    names = ", ".join(sorted(symbol.name for symbol in rest.free_symbols - {t}))
    subject = f"a factor in {names} of the probability" if names else "a factor of the probability"
    yield _not_negative(numerator * denominator, subject, entry)


def delay_signs(entry: KernelEntry, value: Expr) -> Iterator[Condition[Expr]]:
    """Yield the conditions that no delay T, in the factors exp(-sT) of an entry, is negative.

    If the entry is a mixture of fixed times alone, the probability of each must not be negative either.
    """
    if not _has_delay(value):
        return
    by_delay: dict[Expr, Expr] = defaultdict(lambda: ZERO)
    for term in multiplied_out(value, s):
        factors = sympy.Mul.make_args(term)
        exponent = sympy.Add(*(x.args[0] for x in factors if isinstance(x, sympy.exp)))
        rest = sympy.Mul(*(x for x in factors if not isinstance(x, sympy.exp)))
        delay = canonical(-exponent.diff(s))
        if delay.has(s) or _has_delay(rest) or rest.has(ClockAtom):
            return
        by_delay[delay] += rest * sympy.exp(exponent.xreplace({s: ZERO}))
    is_mixture = len(by_delay) > 1 and not any(x.has(s) for x in by_delay.values())
    for delay, probability in by_delay.items():
        yield _not_negative(delay, f"the delay {delay},", entry)
        if is_mixture:
            yield _not_negative(probability, f"the probability of the delay {delay},", entry)


def _not_negative(value: Expr, subject: str, entry: KernelEntry) -> Condition[Expr]:
    return Condition(value, ">= 0", f'{subject} in "{entry.key[1]}",', entry.key)


def _has_delay(value: Expr) -> bool:
    return any(x.has(s) for x in value.atoms(sympy.exp))
