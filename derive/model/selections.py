"""Parsed measure calls, such as time(k < n), and PRISM properties. They become queries once the states are found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from derive.algebra.atoms import ONE, ZERO, Atom, Expr
from derive.model.commands import status_conditions
from derive.model.queries import PassageMoment
from derive.model.source import Key
from derive.model.state_expressions import negated


class NumberedState(Atom):
    """The condition that holds in one state alone. Its argument is that state's name, such as S3."""

    @property
    def state(self) -> str:
        return self.args[0].name


@dataclass(frozen=True)
class Selection:
    """One call of a measure function in a model of events or units, such as time(k < n)."""

    function: Literal["time", "average", "count", "passage"]
    #: The condition of `time` or of a passage, or the expression of `average`.
    argument: Expr = ZERO
    moment: PassageMoment = PassageMoment.MEAN
    #: What `count` counts: events and clocks by name, and transitions by the conditions before and after them.
    events: tuple[str, ...] = ()
    transitions: tuple[tuple[Expr, Expr], ...] = ()
    #: Where the call stands: the key of its measure, that measure's text, and the span of the function's name.
    key: Key = ()
    text: str = ""
    start: int = 0
    length: int = 0


@dataclass(frozen=True)
class Property:
    """A property of a PRISM model, such as P=? [ F<=T "failed" ]."""

    name: str
    #: steady, until, or one of the rewards long_run, reaching, instant and cumulative.
    kind: str
    key: Key
    text: str
    goal: Expr = ZERO
    #: What must hold on the way.
    allowed: Expr = ONE
    #: The times between which it is asked. None is for ever.
    earliest: Expr = ZERO
    latest: Expr | None = None
    #: What is earned per unit of time.
    reward: Expr = ZERO


def built_in_selections(failed: Expr, down: Expr, has_mtsf: bool) -> dict[str, Selection]:
    """Return the selection of each built-in measure, given the conditions for the statuses."""
    up = status_conditions(failed, down)["up"]
    selections = {"mtsf": Selection("passage", failed)} if has_mtsf else {}
    return selections | {"availability": Selection("time", up), "unavailability": Selection("time", negated(up))}
