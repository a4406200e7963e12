"""Writes kernel entries in Laplace transforms and moments, takes their limits at s = 0, and substitutes laws in them.

An entry passes through three forms:

- The *regular* form is in `Difference` atoms: divided differences of transforms, which stay finite at equal rates.
- The *familiar* form is in g*(s), its derivatives, moments and named integrals, as in a paper.
- `with_laws` puts particular laws into the familiar form.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import sympy

from derive.algebra import atoms
from derive.algebra.atoms import (
    ALL_TIME,
    ONE,
    ZERO,
    ClockAtom,
    Difference,
    Expr,
    Moment,
    Pdf,
    Survival,
    Transform,
    s,
    t,
)
from derive.algebra.field import Field, canonical
from derive.algebra.integrals import closed_integral, split_term
from derive.algebra.inverse_laplace import over_roots
from derive.errors import DeriveError
from derive.laws import Fixed, Law

# L'Hôpital's rule is given up after this many rounds, since the limit may not exist.
_MOST_HOPITAL_ROUNDS = 8


def laplace(weight: Expr, power: int, point: Expr) -> Expr:
    """Return the integral of t^power exp(-point t) weight(t), in the regular form."""
    nodes = [point] * (power + 1)
    return math.factorial(power) * Difference(weight, *nodes)


def at_zero(transform: Expr) -> Expr:
    """Return the limit of a transform as s → 0, by l'Hôpital's rule if substitution gives 0/0."""
    value = transform.xreplace({s: ZERO})
    if not value.has(sympy.nan, sympy.zoo):
        return value
    ratio = Field([transform])(transform)
    numerator = ratio.field.expression(ratio.numerator)
    denominator = ratio.field.expression(ratio.denominator)
    for _ in range(_MOST_HOPITAL_ROUNDS):
        divisor = denominator.xreplace({s: ZERO})
        if divisor != 0:
            return numerator.xreplace({s: ZERO}) / divisor
        numerator = numerator.diff(s)
        denominator = denominator.diff(s)
    raise DeriveError("a transform in the kernel has no limit at s = 0")


def partial_fractions(difference: Expr) -> Iterator[tuple[Expr, int, Expr]]:
    """Yield (c, k, x) such that the convolution in a `Difference` is the sum of the terms c t^k exp(-x t)."""
    nodes = Counter(canonical(node) for node in difference.args[1:])
    for node, count in nodes.items():
        # The Taylor series, at this pole, of the product of the other nodes' factors.
        series = [ONE] + [ZERO] * (count - 1)
        for other, times in nodes.items():
            if other != node:
                factor = [(-1) ** k * math.comb(times + k - 1, k) / (other - node) ** (times + k) for k in range(count)]
                series = [sympy.Add(*(series[j] * factor[k - j] for j in range(k + 1))) for k in range(count)]
        for k, coefficient in enumerate(series):
            if coefficient != 0:
                power = count - 1 - k
                yield coefficient / math.factorial(power), power, node


def familiar(expression: Expr) -> Expr:
    """Replace each `Difference` by transforms, their derivatives, moments and named integrals."""

    def in_integrals(difference: Expr) -> Expr:
        weight = difference.args[0]
        return sympy.Add(*(c * integral(weight, power, node) for c, power, node in partial_fractions(difference)))

    return expression.xreplace({x: in_integrals(x) for x in expression.atoms(Difference)})


def integral(weight: Expr, power: int, point: Expr) -> Expr:
    """Return the integral of t^power exp(-point t) weight(t) in the familiar form, with the fewest unknowns."""
    if weight == 1:
        return math.factorial(power) / point ** (power + 1)
    if isinstance(weight, Pdf):
        return (-ONE) ** power * Transform(weight.clock, power, point)
    if isinstance(weight, Survival):
        return _survival_integral(weight.clock, power, point)

    factors = sympy.Mul.make_args(weight)
    for factor in factors:
        if isinstance(factor, atoms.OverRoots):
            power_of_root = factor.args[0].xreplace({t: ZERO})
            return over_roots(power_of_root * integral(weight / factor, power, point + atoms.ROOT), factor.args[1])
        base, exponent = factor.as_base_exp()
        if isinstance(base, atoms.Cdf):
            # A power of a distribution function is expanded in powers of the survival function.
            n = int(exponent)
            terms = (((-1) ** k * math.comb(n, k), Survival(base.clock, t) ** k) for k in range(n + 1))
            return sympy.Add(*(c * integral(weight / factor * survival, power, point) for c, survival in terms))

    # The empty name collects the factors that are neither densities nor survival functions.
    counts: Counter[str] = Counter()
    for base, exponent in weight.as_powers_dict().items():
        clock = base.clock if isinstance(base, Pdf | Survival) else ""
        counts[clock] += int(exponent) if exponent.is_Integer else 0
    winners = [factor.clock for factor in factors if isinstance(factor, Pdf)]
    if "" not in counts and winners == [max(counts)]:
        return _last_clock_wins(counts, power, point)

    integrand = t**power * sympy.exp(sympy.Mul(-1, point, t)) * weight
    closed = None if weight.has(ClockAtom) else closed_integral(integrand, t, ZERO, sympy.oo)
    return sympy.Integral(integrand, (t, 0, sympy.oo)) if closed is None else closed


def _survival_integral(clock: str, power: int, point: Expr) -> Expr:
    """Return the integral of t^power exp(-point t) times a clock's survival function, from the clock's transform."""
    if point == 0:
        return Moment(clock, power + 1) / (power + 1)
    taylor_terms = (
        sympy.Mul(sympy.Rational((-1) ** k, math.factorial(k)), point**k, Transform(clock, k, point))
        for k in range(power + 1)
    )
    return sympy.Mul(math.factorial(power), 1 - sympy.Add(*taylor_terms), point ** -(power + 1))


def _last_clock_wins(counts: Mapping[str, int], power: int, point: Expr) -> Expr:
    """Return the integral for a race that is won by the clock whose name is last in alphabetical order.

    `counts` gives how many clocks of each name run. A clock of the last name wins if no other clock does, so its
    integral follows from the integrals of the others, by integration by parts.
    """
    none_ended = sympy.Mul(*(Survival(clock, t) ** count for clock, count in counts.items()))
    *rivals, last = sorted(counts)
    rivals_win = (counts[x] * integral(none_ended / Survival(x, t) * Pdf(x, t), power, point) for x in rivals)
    start = power * integral(none_ended, power - 1, point) if power else ONE
    return (start - point * integral(none_ended, power, point) - sympy.Add(*rivals_win)) / counts[last]


def with_laws(expression: Expr, laws: Mapping[str, Law]) -> Expr:
    """Put some laws into a formula in the familiar form. What has no closed form stays as it is."""
    if not laws:
        return expression
    if expression.has(sympy.Integral):
        instant_clocks = {clock for clock, law in laws.items() if law == Fixed((ZERO,))}
        if instant_clocks:
            parts = atoms.nameable_in(expression)
            expression = expression.xreplace({x: _with_instant_clocks(x, instant_clocks) for x in parts})

    replacements: dict[Expr, Expr] = {}
    for moment in expression.atoms(Moment):
        law = laws.get(moment.clock)
        value = law.moment(int(moment.args[1])) if law else None
        if value is not None:
            replacements[moment] = value
    for transform in expression.atoms(Transform):
        _, order, point = transform.args
        if point.has(ClockAtom):
            # The point holds the transforms of what happens during a pause.
            point = with_laws(point, laws)
        law = laws.get(transform.clock)
        value = _transform_derivative(law, order, point) if law else None
        replacements[transform] = Transform(transform.clock, order, point) if value is None else value
    for race in expression.atoms(sympy.Integral):
        if race.limits == (ALL_TIME,) and race.has(ClockAtom):
            replacements[race] = _race_with_laws(race, laws)
    return expression.xreplace(replacements)


def _with_instant_clocks(outer: Expr, instant_clocks: Collection[str]) -> Expr:
    """Within an integral over all time, evaluate each inner integral over the density of a clock whose time is 0."""

    def evaluated(inner: sympy.Integral) -> Expr:
        *other_limits, (variable, _, _) = inner.limits
        function = sympy.Integral(inner.function, *other_limits) if other_limits else inner.function
        densities = [x for x in function.atoms(Pdf) if x.clock in instant_clocks and x.args[1] == variable != t]
        if not densities:
            return inner
        value = function.xreplace({densities[0]: ONE}).xreplace({variable: ZERO})
        return value.xreplace({x: ONE for x in value.atoms(Survival) if x.args[1] == 0})

    if not isinstance(outer, sympy.Integral) or outer.limits != (ALL_TIME,):
        return outer
    ended = {x: ONE for x in outer.function.atoms(atoms.Cdf) if x.clock in instant_clocks}
    function = outer.function.xreplace(ended).replace(lambda x: isinstance(x, sympy.Integral), evaluated)
    if function == outer.function:
        return outer
    coefficient, power, decay, weight = split_term(function, t)
    return coefficient * integral(weight, int(power), decay.get(ONE, ZERO))


def _transform_derivative(law: Law, order: Expr, point: Expr) -> Expr | None:
    """Return a derivative of a law's transform at a point, or None if the transform has no closed form."""
    formula = law.transform(s if order else point)
    if formula is None or not order:
        return formula
    for _ in range(int(order)):
        formula = sympy.Add(*(sympy.expand_mul(term.diff(s), deep=False) for term in sympy.Add.make_args(formula)))
    return formula.xreplace({s: point})


def _race_with_laws(race: sympy.Integral, laws: Mapping[str, Law]) -> Expr:
    """Put laws into an integral over several clocks, piece by piece, and do the pieces that have a closed form."""
    cdfs = (x for x in race.function.atoms(atoms.Cdf) if x.clock in laws and x.args[1] == t)
    function = race.function.xreplace({x: 1 - Survival(x.clock, t) for x in cdfs})
    factors = sorted((x for x in function.atoms(Pdf, Survival) if x.args[1] == t), key=str)
    known = {factor: laws[factor.clock].simplest() for factor in factors if factor.clock in laws}

    # The density of a fixed time is a point mass, which turns the integral into the value at that time.
    point_masses = [(x, law.arguments[0]) for x, law in known.items() if isinstance(x, Pdf) and isinstance(law, Fixed)]
    point_mass, fixed_time = point_masses[0] if point_masses else (None, None)

    # Each factor is a list of pieces (formula, start, end).
    pieces = []
    for factor, law in known.items():
        is_survival = isinstance(factor, Survival)
        unchanged = (ONE if factor == point_mass else factor, ZERO, sympy.oo)
        pieces.append(laws[factor.clock].pieces(is_survival) or law.pieces(is_survival) or [unchanged])

    total = ZERO
    for choice in itertools.product(*pieces):
        integrand = function.xreplace({factor: piece[0] for factor, piece in zip(known, choice, strict=True)})
        low = _extreme(sympy.Max, [start for _, start, _ in choice], ZERO)
        high = _extreme(sympy.Min, [end for _, _, end in choice], sympy.oo)
        if fixed_time is not None:
            has_begun = ONE if low == 0 else 1 - atoms.Indicator(fixed_time, low)
            is_inside = has_begun if high is sympy.oo else has_begun * atoms.Indicator(fixed_time, high)
            total += is_inside * integrand.xreplace({t: fixed_time})
            continue
        bounded_ranges = [(start, end) for _, start, end in choice if end is not sympy.oo]
        if low != 0 and bounded_ranges != [(low, high)]:
            # The ranges of different laws may not overlap.
            high = sympy.Max(low, high)
        closed = ZERO if low == high else closed_integral(integrand, t, low, high)
        total += sympy.Integral(integrand, (t, low, high)) if closed is None else closed
    return total


def _extreme(function: type[sympy.Max | sympy.Min], values: Sequence[Expr], neutral: Expr) -> Expr:
    """Return the maximum or minimum of some values, without those that are `neutral` for it."""
    chosen = [value for value in values if value != neutral]
    if len(chosen) > 1:
        return function(*chosen)
    return chosen[0] if chosen else neutral
