"""Writes out a choice of steps and names as a derivation, and gives its cost.

The cost is the number of symbols. It grows where a line is hard to read, where a result has no value in a special case,
and where rounding the parts would cost a result some digits.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

from derive.digraphs import reachable
from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import LEAF, NUMBER, PRIME, Term
from derive.solvers.symbolic.derivations.catalogue import PROBABILITY, Catalogue, Step, System
from derive.solvers.symbolic.derivations.lines import PART, Lines
from derive.solvers.symbolic.derivations.mirror import Mirror
from derive.solvers.symbolic.derivations.recurrence import with_name

# All costs are in symbols. A name costs a little more than its left side, and so do signs, brackets and bars.
_NAME = 1.1
_CLUTTER = 0.04
# Beyond this many symbols and this many levels of fractions, a line cannot be read at a glance.
_LONGEST_LINE = 18
_DEEPEST_LINE = 2
_PER_EXCESS_SYMBOL = 0.5
_PER_EXCESS_LEVEL = 2.5
# A difference other than 1 - x.
_DIFFERENCE = 4
#: A result that has no value at one special point.
SINGULARITY = 30
# Rounding the parts may cost a result this many times their error. Each further factor of 10 has a cost.
_FREE_MAGNIFICATION = 4
_PER_LOST_DIGIT = 5
# Forms by hand have 1 - x, which magnifies errors by up to the model's stiffness. More than that, and than this many
# times, is harmful: no brevity makes up for it.
_HARMLESS_MAGNIFICATION = 200
_PER_HARMFUL_DIGIT = 60
# A subexpression for one of two like units that has no mirror image for the other.
_UNPAIRED = 3
# A step, and each use of a quantity in another meaning than it was derived in.
_PER_STEP = 0.15
# A formula that the reader must see to be equal to an earlier part.
_PER_SYMBOL_COMPARED = 0.1
# A part that is a probability, and is described as something else.
_MISNAMED = 0.6
# A unit that is neither a cycle from the first state nor a time that includes it.
_UNUSUAL_UNIT = 1.5
# In symbols: a name that saves more is never worth writing out.
_CLEAR_SAVING = 15


@dataclass(frozen=True)
class Choice:
    """The decisions that make one derivation. The key of a quantity is its value, and that of a goal is negative."""

    goals: Sequence[int] = ()
    units: Mapping[System, Term] = field(default_factory=dict)
    steps: Mapping[int, Step] = field(default_factory=dict)
    #: By the value that it has in its unit, whether a quantity is named, if that is not left to a rule of thumb.
    named: Mapping[int, bool] = field(default_factory=dict)
    #: The quantities that are derived first, and whose names replace these subexpressions in all later lines.
    shared: Mapping[int, Term] = field(default_factory=dict)


class Derivation(NamedTuple):
    """A choice written out. Its steps are those that the goals need, each after its operands."""

    choice: Choice
    cost: float
    #: The formula of each step, in parameters and parts.
    lines: Mapping[int, Term]
    #: For the value of each quantity that has a name, the key of the first quantity with that value.
    named: Mapping[int, int]
    #: For the value of each part that the results need, how often it occurs. Each follows the parts that it uses.
    uses: Mapping[int, int]


class Writer:
    """Writes out the choices among the steps of one catalogue."""

    def __init__(self, catalogue: Catalogue, special: SpecialPoints, mirror: Mirror | None) -> None:
        self._mirror = mirror
        #: The quantities that always get a name, if they are used more than once.
        self.denominators: set[int] = set()
        self.unusual_units: set[int] = set()
        self._catalogue = catalogue
        steps = (step for of_value in catalogue.steps.values() for step in of_value)
        self._probabilities = {step.result.value for step in steps if step.result.data.dimension is PROBABILITY}
        self._probabilities |= catalogue.branch_probabilities
        self._algebra = catalogue.algebra
        self.lines = Lines(catalogue, special, [special, mirror.point] if mirror else [special])
        self._with_name = cache(with_name)
        self._may_use = cache(self._is_in_reach)
        self._differ_in_meaning = cache(
            lambda x, y: x.value not in catalogue.recognised and x.data.meaning != y.data.meaning
        )
        self._system_of = {value: x.data.total_of for value, x in catalogue.quantities.items()}

    def in_unit(self, key: int, units: Mapping[System, Term]) -> int:
        """Return the value of a quantity, in its unit if it is a total."""
        system = self._system_of.get(key)
        return key if system is None else key * self._algebra.inverse(units[system].value) % PRIME

    def definition(self, derivation: Derivation, value: int) -> Term:
        """Return the line of a part. Tidying may have found a sum of rates that no step uses."""
        return derivation.lines[derivation.named[value]] if value in derivation.named else self.lines.plain_rates[value]

    def harm(self, magnification: float) -> float:
        """Return the cost of a magnification of the rounding errors that spoils a result."""
        harmless = max(_HARMLESS_MAGNIFICATION, self._catalogue.stiffness)
        return _PER_HARMFUL_DIGIT * math.log10(max(1, magnification / harmless))

    def is_probability(self, term: Term) -> bool:
        return term.value in self._probabilities

    def written(self, choice: Choice, defaults: Mapping[int, Step]) -> Derivation | None:
        """Write out a choice, with the default step for each quantity that it leaves open. None stands for a cycle."""
        steps = _in_order(choice, defaults)
        if steps is None:
            return None
        self._algebra.work += (2 + len(choice.shared) // 2) * len(steps)
        scales = {None: 1} | {system: self._algebra.inverse(unit.value) for system, unit in choice.units.items()}
        system_of = self._system_of
        occurrences = Counter([key * scales[system_of[key]] % PRIME for step in steps.values() for key in step.keys])
        terms = {unit.value: self._algebra.one for unit in choice.units.values()}
        lines: dict[int, Term] = {}
        named: dict[int, int] = {}
        for key, step in steps.items():
            line = self.lines.written(step, tuple(map(terms.__getitem__, step.keys)))
            for other, shared in choice.shared.items():
                if other in lines and self._may_use(step, other):
                    line = self._with_name(line, shared, terms[other])
            terms[key] = lines[key] = line
            if key > 0 and line.items and not _is_too_plain(line):
                is_shared = key in self._catalogue.rate_sums or (
                    key in self.denominators and occurrences[line.value] > 1
                )
                is_named = is_shared or key in choice.shared or line.value in named or choice.named.get(line.value)
                if is_named is None:
                    is_named = (line.size - 1) * (occurrences[line.value] - 1) > 2 or line.size > _LONGEST_LINE
                if is_named:
                    named.setdefault(line.value, key)
                    terms[key] = self.lines.name(line)
        return self._with_cost(Derivation(replace(choice, steps=steps), 0, lines, named, {}))

    def names_in_doubt(self, derivation: Derivation) -> set[int]:
        """Return the values of the parts that may not need a name, and of the other quantities that may."""
        # How often each quantity is written out. Being in a line that is hard to read counts as twice.
        copies: Counter[int] = Counter()
        for key, step in reversed(list(derivation.choice.steps.items())):
            line = derivation.lines[key]
            has_own_line = key < 0 or line.value in derivation.named
            is_hard = line.size > _LONGEST_LINE or self.lines.summary(line).depth > _DEEPEST_LINE
            for operand in filter(derivation.lines.__contains__, step.keys):
                copies[derivation.lines[operand].value] += 1 + is_hard if has_own_line else copies[line.value]
        savings = {x: (self.definition(derivation, x).size - 1) * (count - 1) for x, count in derivation.uses.items()}
        unnamed = {value for value, count in copies.items() if count > 1 and value not in derivation.named}
        named = {value for value in derivation.named if savings.get(value, 0) <= _CLEAR_SAVING}
        return (unnamed | named) - self._catalogue.rate_sums.keys()

    def _is_in_reach(self, step: Step, key: int) -> bool:
        """Tell whether a step may be written with a quantity. A total belongs only among those of its own system."""
        return self._system_of[key] in (None, *map(self._system_of.get, step.keys))

    def _with_cost(self, derivation: Derivation) -> Derivation:
        uses: dict[int, int] = {}
        errors: dict[int, float] = {}
        singularities: dict[int, int] = {}

        def measured(line: Term) -> tuple[float, float, int]:
            """Return the cost of a line with the new parts that it needs, its rounding error and its singularities."""
            summary = self.lines.summary(line)
            cost = line.size + _NAME + _CLUTTER * summary.clutter + _DIFFERENCE * summary.differences
            cost += _PER_EXCESS_SYMBOL * max(0, line.size - _LONGEST_LINE)
            cost += _PER_EXCESS_LEVEL * max(0, summary.depth - _DEEPEST_LINE)
            error = 0.0
            mask = summary.singularities
            for value, (count, gain) in summary.parts.items():
                if value not in uses:
                    more, inner_error, singularities[value] = measured(self.definition(derivation, value))
                    cost += more
                    errors[value] = 1 + inner_error
                    uses[value] = 0
                uses[value] += count
                error += gain * errors[value]
                mask |= singularities[value]
            return cost, error, mask

        total = 0.0
        worst = float(_FREE_MAGNIFICATION)
        for key in derivation.choice.goals:
            cost, error, mask = measured(derivation.lines[key])
            total += cost + SINGULARITY * mask.bit_count()
            worst = max(worst, error)
        total += _PER_LOST_DIGIT * math.log10(worst / _FREE_MAGNIFICATION) + self.harm(worst)
        total += self._cost_of_sentences(derivation, derivation.choice.steps)
        total += _UNUSUAL_UNIT * sum(unit.value in self.unusual_units for unit in derivation.choice.units.values())
        results = (derivation.choice.steps[key].result for key in derivation.named.values())
        total += _MISNAMED * sum(
            x.value in self._probabilities and x.data.dimension is not PROBABILITY for x in results
        )
        if self._mirror:
            total += _UNPAIRED * self._unpaired(derivation, self._mirror)
        # A sum of rates that occurs once is written out.
        total -= sum(1 + _NAME for value, count in uses.items() if count == 1 and value in self.lines.plain_rates)
        return derivation._replace(cost=total, uses=uses)

    def effort_of_line(self, derivation: Derivation, key: int) -> float:
        """Return the cost of following the steps from the earlier parts to one line."""
        lines = derivation.lines

        def written_out(key: int) -> list[int]:
            return [
                x for x in derivation.choice.steps[key].keys if x in lines and lines[x].value not in derivation.named
            ]

        return self._cost_of_sentences(derivation, reachable([key], written_out))

    def _cost_of_sentences(self, derivation: Derivation, keys: Iterable[int]) -> float:
        """Return the cost of following some steps in the report."""
        steps = derivation.choice.steps
        cost = 0.0
        for key in keys:
            step, line = steps[key], derivation.lines[key]
            cost += step.effort + _PER_STEP * bool(step.operands)
            if key > 0 and derivation.named.get(line.value, key) != key:
                cost += _PER_SYMBOL_COMPARED * line.size
            for operand in step.operands:
                own_step = steps.get(operand.value)
                if own_step and own_step.result is not operand and self._differ_in_meaning(own_step.result, operand):
                    cost += _PER_STEP
        return cost

    def _unpaired(self, derivation: Derivation, mirror: Mirror) -> int:
        """Count what has no mirror image in the lines of those results that have one."""
        results = [derivation.lines[key] for key in derivation.choice.goals]
        values = {line.value for line in results}

        def parts_of(line: Term) -> list[Term]:
            return [self.definition(derivation, value) for value in self.lines.summary(line).parts]

        return mirror.unpaired(reachable((line for line in results if mirror.image(line) in values), parts_of))


def _is_too_plain(line: Term) -> bool:
    """Tell whether a line is a number and a parameter, such as 1 - p or 2 a, which is clearer than any name."""
    return line.size == 2 and {x.kind for x, _ in line.items if x.data is not PART} == {NUMBER, LEAF}


def _in_order(choice: Choice, defaults: Mapping[int, Step]) -> dict[int, Step] | None:
    """Return the steps that the goals need, each after those of its operands, or None if one is lacking."""
    steps: dict[int, Step] = {}
    units = {unit.value for unit in choice.units.values()}
    begun = set()
    pending: list[tuple[int, Step | None]] = [(key, None) for key in reversed([*choice.shared, *choice.goals])]
    while pending:
        key, step = pending.pop()
        if step:
            steps[key] = step
        elif key not in steps and key not in units:
            if key in begun:
                return None
            begun.add(key)
            step = choice.steps.get(key) or defaults.get(key)
            if step is None:
                return None
            pending.append((key, step))
            pending += [(operand, None) for operand in reversed(step.keys)]
    return steps
