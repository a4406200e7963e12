"""Closes sums and products that have a short closed form: powers, factorials, binomials, and geometric sums."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Part
from derive.algebra.indexed import Binomial, Factorial, Index, OverIndex, Sum, UnderClock, indices_in
from derive.printing.parts import phrase
from derive.solvers.symbolic.any_size.assumptions import is_count
from derive.solvers.symbolic.any_size.inequalities import Region, between, region_of
from derive.solvers.symbolic.any_size.letters import bound, opened
from derive.solvers.symbolic.any_size.parts import Parts
from derive.solvers.symbolic.sheets import symbols_in

# A closed form may have so many more symbols than its sum or product.
_WORTH = 3


def with_powers_joined(product: Expr) -> Expr:
    """Join the powers of one base in a product, which SymPy does not do for exponents with symbols."""
    exponents: defaultdict[Expr, Expr] = defaultdict(lambda: ZERO)
    for factor in sympy.Mul.make_args(product):
        base, exponent = factor.args if factor.is_Pow else (factor, ONE)
        exponents[base] += exponent
    if not (sign := exponents[-ONE]).is_Number:
        partner = next((x for x in exponents if x != -1 and exponents[x] == sign and x.is_Symbol), None)
        if partner is not None:
            exponents[-partner] = exponents.pop(partner)
        if partner is not None or all(x.p % 2 == 0 for x in sign.as_coefficients_dict().values()):
            del exponents[-ONE]
    return sympy.Mul(*(base**exponent for base, exponent in exponents.items()))


def _powers_of_factors(power: Expr) -> list[Expr]:
    """Return a power of a product as the powers of its factors, and anything else as it is."""
    if not power.is_Pow:
        return [power]
    pairs = (x.args if x.is_Pow else (x, ONE) for x in sympy.Mul.make_args(power.base))
    return [base ** (exponent * power.exp) for base, exponent in pairs]


def _with_binomials(product: Expr) -> Expr:
    """Write a!/(b! (a - b)!) in a product as a binomial coefficient, and a!/(a - 1)! as a."""
    powers = product.as_powers_dict()
    factorials = sorted((x for x in powers if isinstance(x, Factorial) and powers[x].is_Integer), key=symbols_in)
    for whole in factorials:
        sign = 1 if powers[whole] > 0 else -1
        opposite = [x for x in factorials if powers[x] * sign < 0]
        for chosen in opposite:
            rest = whole.args[0] - chosen.args[0]
            if rest == 1 or (Factorial(rest) in opposite and Factorial(rest) != chosen):
                short = whole.args[0] if rest == 1 else Binomial(whole.args[0], chosen.args[0])
                return _with_binomials(product * (short * chosen * Factorial(rest) / whole) ** sign)
    return product


class Closer:
    """Closes the sums and products in expressions. `is_not_one` tells whether a ratio may be taken to differ from 1."""

    def __init__(self, parts: Parts, is_not_one: Callable[[Expr], bool]) -> None:
        self._parts = parts
        self._simplify = parts.simplify
        self._is_not_one = is_not_one

    def __call__(self, expression: Expr, within: Region) -> Expr:
        if isinstance(expression, OverIndex):
            term, index = opened(expression, *(x.slack for x in within))
            low, high = expression.low, expression.high
            term = self(term, region_of(within, between(low, index, high)))
            plain = bound(type(expression), term, index, low, high)
            close = self._sum if isinstance(expression, Sum) else self._product
            closed = close(term, index, low, high, within)
            if closed is None or symbols_in(closed) > symbols_in(plain) + _WORTH:
                return plain
            return closed if self._simplify.is_in_order(low, high, within) else plain
        if isinstance(expression, Binomial):
            total, chosen = expression.args
            chosen = min(chosen, total - chosen, key=symbols_in)
            return total if chosen == 1 else Binomial(total, chosen)
        if isinstance(expression, UnderClock) or not expression.has(OverIndex, sympy.Pow, Factorial, Binomial):
            return expression
        result = expression.func(*(self(x, within) for x in expression.args))
        if not (result.is_Mul or result.is_Pow):
            return result
        factors = (x for factor in sympy.Mul.make_args(result) for x in _powers_of_factors(factor))
        apart = with_powers_joined(sympy.Mul(*factors))
        return _with_binomials(min(with_powers_joined(result), apart, key=symbols_in))

    def _named(self, base: Expr) -> Expr:
        """Return the name of a base that is no single symbol, since a closed sum will repeat it."""
        if symbols_in(base) == 1 or indices_in(base) or isinstance(base, Part):
            return base
        return self._parts.scalar("other", base, phrase("the ratio of one term to the term before"))

    def _product(self, term: Expr, index: Index, low: Expr, high: Expr, within: Region) -> Expr | None:
        constant, varying = term.as_independent(index, as_Add=False)
        powers = dict(varying.as_powers_dict()) if varying != 1 else {}
        closed = ONE
        for base in sorted(powers, key=sympy.default_sort_key):
            following = base.xreplace({index: index + 1})
            if following != base and powers[base] and powers.get(following) == -powers[base]:
                # Each factor cancels one of the next term.
                closed *= (base.xreplace({index: low}) / following.xreplace({index: high})) ** powers[base]
                powers[base] = powers[following] = ZERO
        for base, exponent in powers.items():
            slope = base.xreplace({index: index + 1}) - base
            if exponent == 0:
                continue
            is_positive = is_count(base) and slope in (1, -1) and not exponent.has(index)
            least, greatest = (base.xreplace({index: x}) for x in (low, high)[:: 1 if slope == 1 else -1])
            if not (is_positive and self._parts.assumptions.at_most(ONE, least, within)):
                return None
            closed *= (Factorial(greatest) / Factorial(least - 1)) ** exponent
        return _with_binomials(closed) * self._named(constant) ** (high - low + 1)

    def _sum(self, term: Expr, index: Index, low: Expr, high: Expr, within: Region) -> Expr | None:
        is_arithmetic_series = all(x == 1 or x.is_Symbol for x in term.as_coefficients_dict())
        if term.is_Add and not is_arithmetic_series:
            return sympy.Add(*(self(self._simplify.sum(x, index, low, high, within), within) for x in term.args))
        constant, varying = term.as_independent(index, as_Add=False)
        ratio = scale = coefficient = rest = ONE
        for factor in sympy.Mul.make_args(varying):
            slope = factor.exp.xreplace({index: index + 1}) - factor.exp if factor.is_Pow else ZERO
            if slope in (1, -1) and not factor.base.has(index):
                ratio *= factor.base**slope
                scale *= factor.xreplace({index: ZERO})
            elif isinstance(factor, Binomial) and coefficient == 1:
                coefficient = factor
            else:
                rest *= factor
        ratio = self._named(ratio)
        first = rest.xreplace({index: ZERO})
        slope = sympy.expand_mul(rest.xreplace({index: ONE}) - first)
        if rest.has(OverIndex) or sympy.expand_mul(rest - first - slope * index) != 0:
            return None
        top = coefficient.args[0] if coefficient != 1 else high
        if coefficient == Binomial(top, index) and (low, top - high) in ((ZERO, ZERO), (ONE, ZERO), (ZERO, ONE)):
            # The binomial theorem, less the first or the last term.
            closed = with_powers_joined((1 + ratio) ** top * (first + slope * top * ratio / (1 + ratio)))
            closed -= low * first + (top - high) * ratio**top * (first + slope * top)
        elif coefficient == ratio == 1:
            closed = sympy.factor_terms((high - low + 1) * (first + slope * (low + high) / 2))
        elif coefficient == 1 and slope == 0 and self._is_not_one(ratio):
            closed = first * ratio**low * (1 - ratio ** (high - low + 1)) / (1 - ratio)
        else:
            return None
        return with_powers_joined(constant * scale * closed)
