"""A system as levels and phases, with the moves between them in terms of the level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from derive.algebra.atoms import Expr
from derive.errors import NoClosedFormError
from derive.model.commands import EVENT_SUFFIX, Event, GuardedCommands
from derive.model.names import quoted
from derive.model.state_expressions import Variable
from derive.solvers.symbolic.any_size.inequalities import Region
from derive.solvers.symbolic.any_size.letters import K


class StructureError(NoClosedFormError):
    """A model has none of the structures that give a formula for any size. The cause names what is in the way."""


def event_name(event: Event) -> str:
    """Return what a message calls an event."""
    if event.name:
        return f"the event {quoted(event.name.removesuffix(EVENT_SUFFIX))}"
    return f"event number {int(event.key[-1]) + 1}"


@dataclass(frozen=True)
class Move:
    """What one event does in one phase, at the levels of a region."""

    source: int
    target: int
    where: Region
    #: The next level: the level and a constant step, or else a fixed level to which the move *jumps*.
    landing: Expr
    #: A rate or, if a clock ends, the probability of this branch.
    weight: Expr
    clock: str | None
    event: Event
    #: The names by which `count` knows it.
    names: frozenset[str]
    #: Whether it ends a first passage. It then leads to the start, from where the next passage begins.
    is_last: bool = False

    @property
    def step(self) -> int | None:
        """The change in the level, or None for a jump."""
        return int(self.landing - K) if self.landing.has(K) else None


@dataclass(frozen=True)
class Phase:
    """The values of all variables but the level's, and the levels at which the system can have them."""

    values: Mapping[Variable, Expr]
    levels: Region


@dataclass(frozen=True)
class Chain:
    """The levels from 0 to a `top`, their phases, and all moves. The system starts in the first phase."""

    commands: GuardedCommands
    variable: Variable
    #: That variable as a formula in the level.
    value: Expr
    top: Expr
    start: Expr
    phases: Sequence[Phase]
    moves: Sequence[Move]

    def described(self, phase: int) -> str:
        """Return the values of those variables that tell a phase from the others."""
        differing = (x for x in self.phases[0].values if len({other.values[x] for other in self.phases}) > 1)
        return ", ".join(f"{variable.name} = {self.phases[phase].values[variable]}" for variable in differing)

    def in_phase(self, expression: Expr, phase: int) -> Expr:
        """Return an expression in the state variables as one in the level."""
        return expression.xreplace({**self.phases[phase].values, self.variable: self.value})
