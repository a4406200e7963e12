"""Chooses a derivation: a unit for each system's totals, a step for each quantity that is needed, and what to name.

For each unit, the cheapest steps give a first derivation. A local search then changes one step or one name at a time.
Its work is counted in operations, so that the result is reproducible.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import PRIME, SUM, Term
from derive.solvers.symbolic.derivations.catalogue import Catalogue, Step, System, is_quantity
from derive.solvers.symbolic.derivations.choices import SINGULARITY, Choice, Derivation, Writer
from derive.solvers.symbolic.derivations.expansion import Expander
from derive.solvers.symbolic.derivations.extraction import Extraction, extended
from derive.solvers.symbolic.derivations.mirror import Mirror
from derive.solvers.symbolic.derivations.recurrence import recurring

# In symbols: a step is not tried if, before tidying, it adds more than this.
_WORTH_TRYING = 4
# A new step may bring in quantities whose steps are chosen for it, to this depth. Deeper ones take their cheapest.
_LOOKAHEAD = 2
# The units of a system get one round of changes each, for this share of the work. Then the best few get more rounds.
_FIRST_HEAT = 0.3
_FINALISTS, _ROUNDS = 2, 4


class Goal(NamedTuple):
    """A result, with its steps and the systems whose totals those use."""

    steps: Sequence[Step]
    systems: Sequence[System]


class Units(NamedTuple):
    """The totals that may be the unit of one system, and the special points at which its results are infinite."""

    totals: Sequence[Term]
    #: The key of the total that divides all the system's results.
    denominator: int | None
    infinite_at: int
    #: The keys of the units that a reader would not expect.
    unusual: Collection[int]


class _Start(NamedTuple):
    """A derivation, and the cheapest steps in its units."""

    derivation: Derivation
    defaults: Extraction


def _cost(start: _Start) -> float:
    return start.derivation.cost


class Search:
    """Searches a catalogue for a short derivation of some goals, with no needless singularity or cancellation."""

    def __init__(
        self,
        catalogue: Catalogue,
        special: SpecialPoints,
        goals: Sequence[Goal],
        units: Mapping[System, Units],
        mirror: Mirror | None,
    ) -> None:
        self._catalogue = catalogue
        self._algebra = catalogue.algebra
        self._units = units
        self.writer = Writer(catalogue, special, mirror)
        self.writer.denominators = {x.denominator for x in units.values() if x.denominator}
        self.writer.unusual_units = {key for x in units.values() for key in x.unusual}
        #: For each step that was multiplied out, the derivation that it was taken from.
        self.sources: dict[Step, Derivation] = {}
        self._goals = {-1 - k: goal for k, goal in enumerate(goals)}
        self._steps: Mapping[int, Sequence[Step]] = catalogue.steps | {k: x.steps for k, x in self._goals.items()}
        self._mirror = mirror
        self._expander = Expander(catalogue, self.writer)
        self._costs = {step: self._estimate(step) for steps in self._steps.values() for step in steps}
        self._local = extended(Extraction(), self._steps_of_system(None), self._costs, ())

    def _steps_of_system(self, system: System | None) -> dict[int, Sequence[Step]]:
        """Return the steps of one system's totals or, for None, of the quantities that are no totals."""
        return {key: self._steps[key] for key, x in self._catalogue.quantities.items() if x.data.total_of == system}

    def _estimate(self, step: Step) -> int:
        """Return the symbols that a step adds before tidying, and more if it cancels or divides by what may be 0."""
        singularities = 0
        if is_quantity(step.result):
            system = step.result.data.total_of
            excused = 0 if system is None else self._units[system].infinite_at
            singularities = self.writer.lines.singularities(step.formula) & ~excused
        # An entry of the kernel, such as g*(a) in 1 - g*(a), need not be a part that is rounded.
        subtracted = (x for x, sign in step.formula.items if sign < 0 and step.formula.kind is SUM)
        cancelled = sum(x.magnitude for x in subtracted if is_quantity(x) and x.value not in self._catalogue.recognised)
        rounding = round(self.writer.harm(cancelled / step.formula.magnitude))
        return step.formula.size - 1 + rounding + SINGULARITY * bool(singularities)

    def best(self, budget: int) -> Derivation:
        """Return the best derivation that about `budget` units of work can find.

        The systems are added one at a time. Then the first is taken up again, since it may use the others' parts.
        """
        turns = list(self._units)
        turns += turns[:1] if len(turns) > 1 else []
        # A turn that needs less than its share leaves the rest to the later ones.
        shares = [2 if turn < len(self._units) else 1 for turn in range(len(turns))]
        end = self._algebra.work + budget
        best = self._without_totals()
        if not turns:
            best = self._multiplied_out(self._with_shared(self._improved(best, end, _ROUNDS), end), end)
        for turn, system in enumerate(turns):
            limit = self._algebra.work + (end - self._algebra.work) * shares[turn] // sum(shares[turn:])
            starts = self._finalists(list(self._starts(best, system)), limit)
            starts = [self._improved(start, limit, _ROUNDS) for start in starts]
            starts = [self._multiplied_out(self._with_shared(start, limit), limit) for start in starts]
            best = min(starts, key=_cost)
        # Names are the last polish, so they get their turn even if the budget is spent.
        end = self._algebra.work + budget // 4
        return self._with_best_names(self._with_shared(best, end).derivation, end)

    def _finalists(self, starts: Sequence[_Start], limit: int) -> list[_Start]:
        """Return the few derivations that are cheapest after a round of changes, for as many as there is time."""
        end = self._algebra.work + _FIRST_HEAT * (limit - self._algebra.work)
        tried: list[_Start] = []
        for start in sorted(starts, key=_cost):
            if len(tried) < _FINALISTS or self._algebra.work < end:
                tried.append(self._improved(start, limit, 1))
        return sorted(tried, key=_cost)[:_FINALISTS]

    def _without_totals(self) -> _Start:
        """Return a derivation of the goals that need no totals."""
        goals = {key: self._steps[key] for key, goal in self._goals.items() if not goal.systems}
        defaults = extended(self._local, goals, self._costs, ())
        derivation = self.writer.written(Choice(list(goals)), defaults.steps)
        assert derivation
        return _Start(derivation, defaults)

    def _starts(self, earlier: _Start, system: System) -> Iterator[_Start]:
        """Yield a first derivation for each unit of a system, with the earlier steps for everything else."""
        choice = earlier.derivation.choice
        if system in choice.units:
            yield earlier
        others = {other: unit for other, unit in choice.units.items() if other != system}
        known = self._local
        for other, unit in others.items():
            known = extended(known, self._steps_of_system(other), self._costs, [unit.value])
        goals = {
            key: self._steps[key] for key, goal in self._goals.items() if {system, *others}.issuperset(goal.systems)
        }
        own = self._steps_of_system(system) | {key: x for key, x in goals.items() if system in self._goals[key].systems}
        # A step that was multiplied out may be written in this system's totals, in their earlier unit.
        kept = {key: step for key, step in choice.steps.items() if key not in own and own.keys().isdisjoint(step.keys)}
        for unit in self._units[system].totals:
            units = {**others, system: unit}
            defaults = extended(known, own | goals, self._costs, [x.value for x in units.values()])
            self._algebra.work += 3 * len(own)
            if goals.keys() <= defaults.steps.keys():
                shared = {key: x for key, x in choice.shared.items() if key in kept}
                first = Choice(list(goals), units, kept, choice.named, shared)
                versions = [defaults._replace(steps=self._mirror.completed(defaults.steps))] if self._mirror else []
                for version, begun in itertools.product([*versions, defaults], [first, replace(first, steps={})]):
                    if derivation := self.writer.written(begun, version.steps):
                        yield _Start(derivation, version)
                        break

    def _changed(self, start: _Start, steps: Mapping[int, Step]) -> _Start:
        """Return a derivation with some other steps if that is cheaper, and otherwise as it is."""
        choice = start.derivation.choice
        steps = self._mirror.completed(steps) if self._mirror else steps
        other = self.writer.written(replace(choice, steps={**choice.steps, **steps}), start.defaults.steps)
        return start._replace(derivation=other) if other and other.cost < start.derivation.cost else start

    def _improved(self, start: _Start, limit: int, rounds: int) -> _Start:
        """Change one step or name at a time for as long as that saves something, or until the work reaches a limit."""
        for _ in range(rounds):
            before = start.derivation.cost
            for key in reversed(list(start.derivation.lines)):
                if key in start.derivation.lines and self._algebra.work < limit:
                    for steps in self._alternatives(start, key):
                        start = self._changed(start, steps)
            start = start._replace(derivation=self._with_best_names(start.derivation, limit))
            if start.derivation.cost == before:
                break
        return start

    def _with_shared(self, start: _Start, limit: int) -> _Start:
        """Name each subexpression that recurs and is a known quantity, where that saves something."""
        before = start.derivation
        if self._algebra.work >= limit:
            return start
        lines = [self.writer.definition(before, value) for value in before.uses]
        lines += [before.lines[key] for key in before.choice.goals]
        scales = [1, *(unit.value for unit in before.choice.units.values())]
        for shared in recurring(lines):
            choice = start.derivation.choice
            keys = (shared.value * scale % PRIME for scale in scales)
            key = next((key for key in keys if key in start.defaults.steps and key not in choice.shared), None)
            if key and self._algebra.work < limit:
                other = self.writer.written(
                    replace(choice, shared={key: shared, **choice.shared}), start.defaults.steps
                )
                if other and other.cost < start.derivation.cost:
                    start = start._replace(derivation=other)
        return start if start.derivation is before else self._improved(start, limit, 1)

    def _multiplied_out(self, start: _Start, limit: int) -> _Start:
        """Multiply out each part and each result, where that saves something."""
        before = start.derivation
        keys = [before.named[value] for value in before.uses if value in before.named] + list(before.choice.goals)
        for key in keys:
            if key in start.derivation.lines and key not in self._catalogue.rate_sums and self._algebra.work < limit:
                source = start.derivation
                for step in list(self._expander.steps(source, key)):
                    self._costs[step] = step.formula.size - 1
                    self.sources[step] = source
                    start = self._changed(start, {key: step})
        return start if start.derivation is before else self._improved(start, limit, 1)

    def _with_best_names(self, derivation: Derivation, limit: int) -> Derivation:
        """Name or write out each quantity in turn, where that saves something."""
        keys = {line.value: key for key, line in derivation.lines.items() if key > 0 and line.items}
        in_doubt = self.writer.names_in_doubt(derivation)
        for value, key in reversed(keys.items()):
            if value in in_doubt and self._algebra.work < limit:
                choice = derivation.choice
                partner = self._mirror.partners.get(key, key) if self._mirror else key
                values = value, self.writer.in_unit(partner, choice.units)
                named = {**choice.named, **dict.fromkeys(values, value not in derivation.named)}
                other = self.writer.written(replace(choice, named=named), {})
                if other and other.cost < derivation.cost:
                    derivation = other
                    in_doubt = self.writer.names_in_doubt(derivation)
        return derivation

    def _alternatives(self, start: _Start, key: int) -> Iterator[dict[int, Step]]:
        """Yield each other promising step for a quantity, with steps for the operands that it brings in."""
        derivation, defaults = start
        chosen = derivation.choice.steps
        if self._steps[key] == [chosen[key]]:
            return
        units = [x.value for x in derivation.choice.units.values()]
        # What rests on the quantity cannot give it, and what only the quantity needs would go with its step.
        above = {key}
        for other, step in chosen.items():
            if not above.isdisjoint(step.keys):
                above.add(other)
        kept = {*derivation.choice.goals, *derivation.choice.shared, *units}
        for other in reversed(list(chosen)):
            if other in kept and other != key:
                kept.update(chosen[other].keys)
        saved = sum(self._costs[step] for other, step in chosen.items() if other not in kept or other == key)
        free = 0
        for other in kept - above:
            free |= defaults.own_bits.get(other, 0)
        at_hand = {derivation.lines[other].value for other in kept - above if other in chosen}
        self._algebra.work += len(chosen) // 2

        def added(step: Step, depth: int) -> tuple[float, dict[int, Step]]:
            """Return about what a step adds to the steps that are kept, and the steps for its new operands."""
            self._algebra.work += 1
            if step.unit not in (None, *units) or any(x in above or x not in defaults.masks for x in step.keys):
                return math.inf, {}
            cost: float = self._costs[step]
            steps: dict[int, Step] = {}
            for operand in step.keys:
                if operand not in kept and self.writer.in_unit(operand, derivation.choice.units) not in at_hand:
                    least: float = (defaults.masks[operand] & ~free).bit_count()
                    least_steps = {}
                    for other in self._steps[operand] if depth and least else ():
                        other_cost, other_steps = added(other, depth - 1)
                        if other_cost < least:
                            least = other_cost
                            least_steps = {**other_steps, operand: other}
                    cost += least
                    steps |= least_steps
            return cost, steps

        for step in self._steps[key]:
            if step is not chosen[key]:
                cost, steps = added(step, _LOOKAHEAD)
                if cost <= saved + _WORTH_TRYING:
                    yield {key: step, **steps}
