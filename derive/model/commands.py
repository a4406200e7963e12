"""A system as guarded commands: state variables, and the events that change them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from derive.algebra.atoms import ZERO, Expr
from derive.model.source import Key
from derive.model.state_expressions import Variable, all_of, any_of, negated

#: New values of some variables, all worked out from the old ones.
Changes: TypeAlias = Mapping[Variable, Expr]

#: Ends the name of an event that would otherwise be that of a clock.
EVENT_SUFFIX = ".event"


@dataclass(frozen=True)
class Event:
    """One guarded command. It can happen where its `guard` holds and its `label`, a rate or a clock, is not 0."""

    name: str
    guard: Expr
    label: Expr
    changes: Changes
    key: Key
    restart: frozenset[str] = frozenset()

    def map(self, change: Callable[[Expr], Expr]) -> Event:
        changes = {variable: change(value) for variable, value in self.changes.items()}
        return replace(self, guard=change(self.guard), label=change(self.label), changes=changes)


@dataclass(frozen=True)
class GuardedCommands:
    """The variables of a system with their first values, its events, and the conditions for its statuses.

    A PRISM model is read into these, and a system of units is turned into them.
    """

    start: Mapping[Variable, int]
    events: Sequence[Event]
    #: Where a message about the whole system points.
    key: Key
    failed: Expr = ZERO
    down: Expr = ZERO
    #: The changes that follow each event, one after another, as when a free crew takes the next unit.
    settling: Sequence[Changes] = ()
    #: Where each clock keeps its age, and does not advance.
    pauses: Mapping[str, Expr] = field(default_factory=dict)
    #: The least and greatest value of those variables that declare them.
    ranges: Mapping[Variable, tuple[int, int]] = field(default_factory=dict)
    #: The variables whose 1 and 0 are shown as true and false.
    flags: frozenset[Variable] = frozenset()
    #: The first values as they were declared, in terms of the sizes.
    declared_start: Mapping[Variable, Expr] = field(default_factory=dict)
    #: The variables that the user described, each with its description.
    legend: Sequence[tuple[str, str]] = ()
    #: Where the condition `failed` is declared, if it is.
    failed_key: Key = ()

    def map(self, change: Callable[[Expr], Expr]) -> GuardedCommands:
        """Return the commands with each declared expression changed, such as by putting in the sizes."""
        return replace(
            self,
            events=[event.map(change) for event in self.events],
            failed=change(self.failed),
            down=change(self.down),
            pauses={clock: change(condition) for clock, condition in self.pauses.items()},
        )

    def shown(self, values: Sequence[float]) -> str:
        """Return a state as text, given the values of its variables in order."""
        assignments = []
        for variable, value in zip(self.start, values, strict=True):
            text = str(bool(value)).lower() if variable in self.flags else int(value)
            assignments.append(f"{variable.name} = {text}")
        return ", ".join(assignments)


def status_conditions(failed: Expr, down: Expr = ZERO) -> dict[str, Expr]:
    """Return the condition for each status. A state that is both failed and down is failed."""
    return {"up": negated(any_of([failed, down])), "down": all_of([down, negated(failed)]), "failed": failed}
