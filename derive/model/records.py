"""The parts of a model as plain records: parameters, clocks, states, transitions and kernel entries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from derive.algebra.atoms import ZERO, Expr, Pdf, t
from derive.errors import TextError
from derive.laws import Law
from derive.model.source import Key

STATUSES = ("up", "down", "failed")
BUILT_IN_MEASURES = ("mtsf", "availability", "unavailability")


@dataclass(frozen=True)
class Parameter:
    """A named number, with its description and its symbol."""

    value: Expr | None = None
    about: str = ""
    latex: str = ""


@dataclass(frozen=True)
class Clock:
    """A named random time, such as a repair time."""

    law: Law
    about: str = ""
    latex: str = ""
    #: The states in which it keeps its age, and does not advance.
    paused_in: frozenset[str] = frozenset()
    #: The clock whose law and symbol it shares. The `like` of that clock is always empty.
    like: str = ""
    #: Of clocks that end at the same instant, one with a higher priority ends first.
    priority: int = 0
    #: The copies that serve one group of units in one way share this name, and are interchangeable.
    pool: str = ""


@dataclass(frozen=True)
class State:
    """A state of the diagram. Its status is up, down or failed."""

    status: str
    label: str = ""
    about: str = ""
    #: The column and row in which the diagram puts it.
    at: tuple[float, float] | None = None


class Caption(NamedTuple):
    """What a report calls a measure, in words and as a symbol."""

    about: str = ""
    latex: str = ""


class TransitionLabel(NamedTuple):
    """What causes a transition. The `weight` is a rate or, if a clock ends, the probability of this branch."""

    weight: Expr
    clock: str | None
    restart: frozenset[str]
    #: A name by which `count` knows it.
    event: str = ""


@dataclass(frozen=True)
class Transition:
    """One transition, with the key at which it is declared."""

    source: str
    target: str
    weight: Expr
    clock: str | None
    restart: frozenset[str]
    key: Key
    event: str = ""

    @property
    def label(self) -> Expr:
        return self.weight * Pdf(self.clock, t) if self.clock else self.weight


@dataclass(frozen=True, eq=False)
class Transitions:
    """All transitions of a diagram, as columns, since there may be millions.

    States are numbered as they are listed, and labels by their first appearance.
    """

    states: Sequence[str]
    labels: Sequence[TransitionLabel]
    sources: Sequence[int]
    targets: Sequence[int]
    label_numbers: Sequence[int]
    #: How the file spells each transition or, if transitions come from events, the key of each label.
    spellings: Sequence[str] = ()
    label_keys: Sequence[Key] = ()

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, k: int) -> Transition:
        source, target = self.states[self.sources[k]], self.states[self.targets[k]]
        number = self.label_numbers[k]
        weight, clock, restart, event = self.labels[number]
        key = self.label_keys[number] if self.label_keys else ("transitions", self.spellings[k])
        return Transition(source, target, weight, clock, restart, key, event)

    def __iter__(self) -> Iterator[Transition]:
        return map(self.__getitem__, range(len(self)))

    def ends(self) -> Iterator[tuple[str, str]]:
        return zip(map(self.states.__getitem__, self.sources), map(self.states.__getitem__, self.targets), strict=True)

    def distinct(self) -> Iterator[Transition]:
        """Yield the first transition with each label."""
        index = 0
        for number in range(len(self.labels)):
            index = self.label_numbers.index(number, index)
            yield self[index]


@dataclass(frozen=True)
class KernelEntry:
    """An entry of a kernel that the user wrote. Its path `regenerates` unless its last state is in parentheses."""

    path: tuple[str, ...]
    regenerates: bool
    value: Expr
    key: Key


def label_terms(label: Expr, clocks: set[Expr]) -> dict[str | None, Expr]:
    """Split a label into its rate and each clock's probability."""
    present = sorted(label.free_symbols & clocks, key=str)
    terms: dict[str | None, Expr] = {clock.name: label.diff(clock) for clock in present}
    if any(weight.free_symbols & clocks for weight in terms.values()):
        raise TextError("a clock may only be multiplied by a probability, as in p*g; for a race, write g + h")
    rate = label.xreplace(dict.fromkeys(present, ZERO))
    return terms if present and rate == 0 else {None: rate, **terms}
