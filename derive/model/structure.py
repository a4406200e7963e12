"""A system as an engineer describes it: groups of like units, the structure function, and how units are repaired."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.model.source import Key
from derive.model.state_expressions import SymbolicOperation, Variable, at_sizes, compared

_BY_PRIORITY = "Groups are repaired in the order of this list"
#: The repair disciplines, each with the sentence that a report has for it.
ORDERS = {
    "first_come": "Units are repaired in the order of their failures.",
    "priority": f"{_BY_PRIORITY}, and no repair is interrupted.",
    "resume": f"{_BY_PRIORITY}: a failure interrupts the repair of a later group, which then resumes.",
    "repeat": f"{_BY_PRIORITY}: a failure interrupts the repair of a later group, which then starts again.",
}
#: A rate, or the name of a clock.
RateOrClock: TypeAlias = Expr | str


def _timing_at_sizes(timing: RateOrClock) -> RateOrClock:
    return timing if isinstance(timing, str) else at_sizes(timing)


@dataclass(frozen=True)
class UnitGroup:
    """Some like units, of which a number must be good. The others are spares."""

    name: str
    key: Key
    #: How many units there are, and how many must be good, in terms of the sizes.
    declared_count: Expr
    declared_needed: Expr
    is_repaired: bool
    life: RateOrClock = ZERO
    repair: RateOrClock = ZERO
    #: A hot spare fails as an operating unit does. Any other has a rate, which is 0 if it is cold.
    is_hot: bool = False
    spare_rate: Expr = ZERO
    about: str = ""

    def at_sizes(self) -> UnitGroup:
        return replace(
            self,
            declared_count=at_sizes(self.declared_count),
            declared_needed=at_sizes(self.declared_needed),
            life=_timing_at_sizes(self.life),
            repair=_timing_at_sizes(self.repair),
            spare_rate=at_sizes(self.spare_rate),
        )

    @cached_property
    def count(self) -> int:
        return int(at_sizes(self.declared_count))

    @cached_property
    def needed(self) -> int:
        return int(at_sizes(self.declared_needed))

    @property
    def timings(self) -> tuple[RateOrClock, ...]:
        """The rates or clocks of an operating unit's life, of a repair, and of a spare's life."""
        return self.life, self.repair, self.spare_rate

    @property
    def failed(self) -> Variable:
        """The state variable that counts the failed units."""
        return Variable(f"{self.name}.failed")

    @property
    def works(self) -> Expr:
        return compared(self.failed, "<=", self.declared_count - self.declared_needed)

    @property
    def operating(self) -> Expr:
        return SymbolicOperation("min", self.declared_needed, self.declared_count - self.failed)

    @property
    def are_all_exposed(self) -> bool:
        """Whether every good unit is living out its `life`."""
        return self.is_hot or self.declared_needed == self.declared_count

    @property
    def most_exposed(self) -> int:
        """How many units can be living out their `life` at once."""
        return self.count if self.is_hot else self.needed

    @property
    def exposed(self) -> Expr:
        """How many units are living out their `life` in a state."""
        return self.declared_count - self.failed if self.are_all_exposed else self.operating

    @property
    def description(self) -> str:
        """The group in words, for a report."""
        units = "one unit" if self.count == 1 else f"{self.count:,} units"
        if self.count > self.needed:
            units += f", of which {self.needed:,} must be good, with {self.standby} standby"
        elif self.count > 1:
            units += ", all of which must be good"
        clauses = [self.about, units, "" if self.is_repaired else "no repair"]
        return "; ".join(filter(None, clauses))

    @property
    def standby(self) -> str:
        if self.is_hot:
            return "hot"
        return "cold" if self.spare_rate == 0 else "warm"


@dataclass(frozen=True)
class SystemStructure:
    """The groups of a system, the condition under which it works, and its repair crews."""

    groups: Sequence[UnitGroup]
    #: The number of crews, in terms of the sizes.
    declared_crews: Expr
    order: str = "first_come"
    #: The structure function, as a condition on the numbers of failed units, and as the user wrote it.
    works: Expr = ONE
    works_text: str = ""
    #: Whether good units stop while the system is failed.
    stops: bool = True
    #: Where each clock keeps its age, and does not advance.
    pauses: Mapping[str, Expr] = field(default_factory=dict)
    #: The model's own names, which a copy of a clock must avoid.
    reserved_names: frozenset[str] = frozenset()

    def at_sizes(self) -> SystemStructure:
        """Return the system with the value of each size in the place of its symbol."""
        return replace(
            self,
            groups=[group.at_sizes() for group in self.groups],
            declared_crews=at_sizes(self.declared_crews),
            works=at_sizes(self.works),
            pauses={clock: at_sizes(condition) for clock, condition in self.pauses.items()},
        )

    @cached_property
    def crews(self) -> int:
        return int(at_sizes(self.declared_crews))

    @property
    def repaired(self) -> list[UnitGroup]:
        return [group for group in self.groups if group.is_repaired]

    @property
    def _spare_crews(self) -> Expr:
        return self.declared_crews - sympy.Add(*(group.declared_count for group in self.repaired))

    @property
    def has_enough_crews(self) -> bool:
        """Whether no unit ever waits for a crew, whatever the sizes that are still symbols."""
        return all(x >= 0 for x in self._spare_crews.as_coefficients_dict().values())

    @property
    def share_crews(self) -> bool:
        """Whether one group's repairs can hold up another's."""
        return len(self.repaired) > 1 and not self.has_enough_crews

    @property
    def busy(self) -> Expr:
        """The number of crews at work in a state."""
        failed = sympy.Add(*(group.failed for group in self.repaired))
        if self.has_enough_crews:
            return failed
        limited = SymbolicOperation("min", self.declared_crews, failed)
        return SymbolicOperation("if", compared(self._spare_crews, ">=", 0), failed, limited)

    @property
    def rules(self) -> list[str]:
        """Sentences for a report, on when the system works and on how it is repaired."""
        sentences = []
        if len(self.groups) > 1 or self.works_text != self.groups[0].name:
            sentences.append(f"The system is up while these work: {self.works_text}.")
        if self.repaired and self.has_enough_crews:
            sentences.append("No unit waits for repair.")
        elif self.repaired:
            sentences.append("It has one repair crew." if self.crews == 1 else f"It has {self.crews:,} repair crews.")
        if self.share_crews:
            sentences.append(ORDERS[self.order])
        fate = "neither fail nor age" if self.stops else "go on working, and may fail"
        return [*sentences, f"While the system is failed, its good units {fate}."]
