"""Labels the states of a system of units as papers do, with a mark for each unit, such as "O, CS" or "Fr, Fw"."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from derive.algebra.atoms import ZERO
from derive.model.structure import UnitGroup
from derive.statespace.columns import Floats
from derive.statespace.reachable import ReachableStates
from derive.statespace.unit_commands import UnitCommands

_MEANINGS = {
    "O": "operating",
    "G": "good, but stopped while the system is failed",
    "CS": "on cold standby",
    "WS": "on warm standby",
    "HS": "on hot standby",
    "Fr": "failed, and under repair",
    "FR": "failed, with its repair continued from the previous state, whichever that is",
    "Fi": "failed, with its repair interrupted",
    "Fw": "failed, and waiting for repair",
    "F": "failed, and not repaired",
}
_STANDBY_MARKS = {"cold": "CS", "warm": "WS", "hot": "HS"}
# A mark that more units have is written once, with their number.
_MOST_REPEATED = 2


class UnitLabels:
    """The labels of the reachable states of a system of units, and the legend of their marks."""

    def __init__(self, units: UnitCommands, explored: ReachableStates) -> None:
        self._units = units
        self._explored = explored
        self._counts = [self._mark_counts(group) for group in units.structure.groups]

    def _mark_counts(self, group: UnitGroup) -> dict[str, NDArray[np.int_]]:
        """Return how many units of a group have each mark, in each state. Marks that never occur are left out."""
        structure = self._units.structure
        columns = self._explored.columns
        failed = columns(group.failed)
        operating = columns(group.operating)
        in_repair = columns(self._units.in_repair.get(group.name, ZERO))
        is_running = columns(structure.works) if structure.stops else 1
        continued = self._continued_repairs(group, in_repair)
        interrupted = columns(self._units.interrupted.get(group.name, ZERO))
        counts = {
            "O": operating * is_running,
            "G": operating * (1 - is_running),
            _STANDBY_MARKS[group.standby]: group.count - failed - operating,
            "FR": continued,
            "Fr": in_repair - continued,
            "Fi": interrupted,
            "Fw" if group.is_repaired else "F": failed - in_repair - interrupted,
        }
        return {mark: by_state.astype(int) for mark, by_state in counts.items() if by_state.any()}

    def _continued_repairs(self, group: UnitGroup, in_repair: Floats) -> Floats:
        """Return how many repairs were running already in each state, by whichever transition it is entered."""
        exploration = self._explored.exploration
        ends_a_repair = np.array([event.name == f"{group.name}.repair" for event in self._explored.commands.events])
        least = in_repair.copy()
        np.minimum.at(least, exploration.targets, in_repair[exploration.sources] - ends_a_repair[exploration.events])
        return least

    @property
    def legend(self) -> list[tuple[str, str]]:
        """The marks that occur, each with its meaning."""
        return [(mark, text) for mark, text in _MEANINGS.items() if any(mark in counts for counts in self._counts)]

    def described(self, state: int) -> tuple[str, str]:
        """Return a state's label, and notes that tell the state from others with the same label."""
        groups = []
        for counts in self._counts:
            marks = []
            for mark, by_state in counts.items():
                count = int(by_state[state])
                marks += [mark] * count if count <= _MOST_REPEATED else [f"{count} {mark}"]
            groups.append(", ".join(marks))
        return "; ".join(groups), "; ".join([*self._queue_notes(state), *self._slot_notes(state)])

    def _queue_notes(self, state: int) -> list[str]:
        """Return a note on the order of the queue, if units of several groups wait."""
        exploration = self._explored.exploration
        rows = [exploration.firing.rows[position] for position in self._units.queue]
        repaired = self._units.structure.repaired
        waiting = [repaired[int(number) - 1].name for number in exploration.table[rows, state] if number]
        return [f"waiting in the order {', '.join(waiting)}"] if len(set(waiting)) > 1 else []

    def _slot_notes(self, state: int) -> list[str]:
        """Return notes on which copies of a clock have begun, and in which order, where the label does not show it."""
        notes = []
        for slots in self._units.slots:
            if len(slots) < 2:
                continue
            ranks = ((self._explored.columns(slot)[state], clock) for slot, clock in slots.items())
            begun = sorted((rank, clock) for rank, clock in ranks if rank)
            if not begun:
                continue
            is_ordered = begun[-1][0] > 1
            if is_ordered or len(begun) < len(slots):
                separator = ", then " if is_ordered else " and "
                notes.append("timed by " + separator.join(clock for _, clock in begun))
        return notes
