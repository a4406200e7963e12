"""Converts a kernel entry that the user wrote, as a density in t or as a transform in s, to transforms of clocks."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import sympy

from derive.algebra.atoms import ONE, ZERO, ClockAtom, Expr, Pdf, Transform, is_negative_term, s, t
from derive.algebra.field import canonical, unknowns_of
from derive.algebra.integrals import multiplied_out, powers_apart, split_term
from derive.errors import DeriveError
from derive.kernel.regular import regular_integral
from derive.kernel.transforms import integral
from derive.laws import Fixed, GivenTransform, Law
from derive.model.explicit import ExplicitModel
from derive.model.records import KernelEntry

# Up to this power, exp(-nsT) is recognised as a power of the transform of a fixed time.
_HIGHEST_POWER = 9


@dataclass(frozen=True)
class SplitEntry:
    """An entry of a written kernel, with its transform as the sum of two parts."""

    entry: KernelEntry
    #: The part that is in the transforms g*(·) of single clocks.
    in_transforms: Expr
    #: The part that is in other integrals, such as those of a race of clocks, written as `Difference` atoms.
    in_integrals: Expr

    @property
    def transform(self) -> Expr:
        return self.in_transforms + self.in_integrals


class EntryConverter:
    """Converts the entries of one kernel, and makes a *built-in* clock for each law written out in them."""

    def __init__(self, model: ExplicitModel) -> None:
        self._model = model
        #: The laws of the built-in clocks, such as the fixed time in exp(-sT).
        self.built_in: dict[str, Law] = {}

    def convert(self, entry: KernelEntry, value: Expr) -> SplitEntry:
        """Return the transform of an entry that has this value, or raise `DeriveError` if it can have none."""
        if value.has(sympy.nan, sympy.zoo):
            raise DeriveError("it divides by zero")
        if not value.has(t):
            return SplitEntry(entry, self._with_built_in_clocks(powers_apart(value)), ZERO)
        in_transforms = ZERO
        in_integrals = ZERO
        for weight, terms in _terms_by_weight(value).items():
            if weight == 1 or isinstance(weight, ClockAtom):
                in_transforms += sympy.Add(*(c * integral(weight, power, canonical(node)) for c, power, node in terms))
            else:
                in_integrals += regular_integral(weight, terms)
        return SplitEntry(entry, in_transforms, in_integrals)

    def _with_built_in_clocks(self, value: Expr) -> Expr:
        """Replace exp(-sT), and any other irrational function of s, by the transform of a built-in clock."""
        replacements = {}
        for unknown in sorted(unknowns_of([value]), key=lambda unknown: (not unknown.has(s), str(unknown))):
            transform = self._as_transform(unknown)
            if transform is not None:
                replacements[unknown] = transform

        # A constant exp(-xT) is the transform of the same fixed time, at the point x.
        delays = {name: law.arguments[0] for name, law in self.built_in.items() if isinstance(law, Fixed)}
        for exponential in value.atoms(sympy.exp):
            if exponential.has(s):
                continue
            for name, delay in delays.items():
                point = canonical(-exponential.args[0] / delay)
                if not point.has(*delay.free_symbols) and not self._is_negative(point):
                    replacements[exponential] = Transform(name, 0, point)

        exponentials = [x for x in replacements if isinstance(x, sympy.exp)]
        powers = {x**n: replacements[x] ** n for x in exponentials for n in range(2, _HIGHEST_POWER + 1)}
        return value.xreplace(powers | replacements)

    def _as_transform(self, unknown: Expr) -> Expr | None:
        """Return an irrational function of s in terms of a built-in clock, or None for any other unknown."""
        if not unknown.has(s) or unknown.is_Symbol or isinstance(unknown, Transform):
            return None
        if isinstance(unknown, sympy.exp):
            exponent = -unknown.args[0]
            delay = canonical(exponent.diff(s))
            if not delay.has(s):
                if self._is_negative(delay):
                    delay = -delay
                return Transform(self._clock_for(Fixed((delay,))), 0, canonical(exponent / delay))
        # The value at s = 0 is the total probability.
        mass = sympy.nan if unknown.has(ClockAtom) else unknown.xreplace({s: ZERO})
        if mass in (ZERO, sympy.nan, sympy.zoo):
            raise DeriveError(f"{unknown} is not the transform of a time")
        return mass * Transform(self._clock_for(GivenTransform((unknown / mass,))), 0, s)

    def _is_negative(self, expression: Expr) -> bool:
        """Tell whether an expression is negative at the model's values or, lacking them, for positive parameters."""
        if value := self._model.value_of(expression):
            return bool(value < 0)
        return all(map(is_negative_term, sympy.Add.make_args(expression)))

    def _clock_for(self, law: Law) -> str:
        """Return the name of the built-in clock that has a law, and make that clock if it is new."""
        name = next((name for name, known in self.built_in.items() if known == law), f"→{len(self.built_in)}")
        self.built_in[name] = law
        return name


def _terms_by_weight(density: Expr) -> dict[Expr, list[tuple[Expr, int, Expr]]]:
    """Split density(t) exp(-st) into terms c t^k exp(-x t) weight(t), and return the (c, k, x) of each weight."""
    by_weight: dict[Expr, list[tuple[Expr, int, Expr]]] = defaultdict(list)
    for term in multiplied_out(density, t):
        coefficient, power, decay, weight = split_term(term, t)
        rate = decay.pop(ONE, ZERO)
        weight *= sympy.exp(-sympy.Add(*(other_rate * t**shape for shape, other_rate in decay.items())))
        if not (power.is_Integer and power >= 0):
            weight *= t**power
            power = ZERO
        if sum(n for factor, n in weight.as_powers_dict().items() if isinstance(factor, Pdf)) > 1:
            raise DeriveError("it multiplies two densities, but two clocks never end at one instant")
        by_weight[weight].append((coefficient, int(power), s + rate))
    return by_weight
