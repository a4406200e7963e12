"""Gives a meaning to the parts that no derivation names: the integrals of races, and the model's own definitions."""

from __future__ import annotations

from dataclasses import replace

import sympy

from derive.algebra.atoms import ALL_TIME, ONE, Expr, Pdf, Place, Survival, t
from derive.algebra.integrals import split_term
from derive.algebra.vectors import summed
from derive.model.explicit import ExplicitModel
from derive.printing.parts import Meaning, Subject, listed, phrase
from derive.solvers.symbolic.sheets import Sheet


def with_plain_meanings(model: ExplicitModel, sheet: Sheet) -> Sheet:
    """Return a sheet with a meaning for each such part, and all its meanings in the order of its parts."""
    meanings = {}
    for name, value in sheet.parts.items():
        plain = _of_definition(model, name) if name.is_Symbol else _of_integral(value)
        if meaning := sheet.meanings.get(name, plain):
            meanings[name] = meaning
    return replace(sheet, meanings=meanings)


def _of_integral(integral: Expr) -> Meaning | None:
    """Describe an integral of some clocks' survival functions, at most one density, and the decay of a rate."""
    if not isinstance(integral, sympy.Integral) or integral.limits != (ALL_TIME,):
        return None
    coefficient, power, decay, weight = split_term(integral.function, t)
    factors = weight.as_powers_dict()
    winners = [x.clock for x in factors if isinstance(x, Pdf)]
    if coefficient != 1 or power != 0 or decay.keys() - {ONE} or len(winners) > 1:
        return None
    if not all(isinstance(x, Pdf | Survival) and x.args[1] == t for x in factors):
        return None
    rivals: list[Subject] = [
        x.clock if count == 1 else phrase(f"{count} copies of {{}}", x.clock)
        for x, count in sorted(factors.items(), key=str)
        if isinstance(x, Survival)
    ]
    rivals += [phrase("an event of rate {}", rate) for rate in decay.values()]
    if not rivals:
        return None
    if winners:
        return phrase("the probability that {} ends before {}", winners[0], listed(rivals))
    return phrase("the mean time to the first among {}", listed(rivals))


def _of_definition(model: ExplicitModel, symbol: Expr) -> Meaning | None:
    """Describe a definition by its role in the first transition, state or law that has it."""
    for transition in model.transitions:
        if transition.weight == symbol:
            ends = Place(transition.source), Place(transition.target)
            if transition.clock:
                return phrase("the probability of going from {} to {} when {} ends", *ends, transition.clock)
            return phrase("the rate of the transition from {} to {}", *ends)
    rates = summed((x.source, x.weight) for x in model.transitions if not x.clock and x.source != x.target)
    for state, total in rates.items():
        if model.expand(total) == model.expand(symbol):
            return phrase("the total rate of the exponential transitions from {}", Place(state))
    for name, clock in model.clocks.items():
        if symbol in clock.law.expressions():
            return phrase("a parameter of the law of {}", name)
    return None
