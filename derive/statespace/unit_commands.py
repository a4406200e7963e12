"""Turns a system of units into guarded commands: units fail, spares take over, and crews repair the failed units.

Like units are counted. Only a unit that has a clock running needs a *slot*: a variable, and a copy of the clock.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ZERO, Expr
from derive.errors import ModelError
from derive.laws import Exponential
from derive.model.commands import Changes, Event, GuardedCommands
from derive.model.records import Clock
from derive.model.source import Source
from derive.model.state_expressions import SymbolicOperation, Variable, all_of, any_of, compared, negated
from derive.model.structure import RateOrClock, SystemStructure, UnitGroup
from derive.statespace.reachable import ReachableStates

#: Holds the number of the group whose unit has just failed, until that unit has joined the queue.
_NEWCOMER = Variable("newcomer")
# The most positions in the repair queue. A longer queue exceeds the limit on states long before it is full.
_LONGEST_QUEUE = 1000
# The most copies of one clock in one group. Only simulation can follow more than a few.
_MOST_SLOTS = 100
# The repair disciplines in which a failure interrupts the repair of a later group.
_PREEMPTIVE = ("resume", "repeat")


def _into_first_empty(slots: Sequence[Variable], wanted: Expr, value: Expr) -> Changes:
    """Return the changes that put a value into the first empty slot, where `wanted` holds. An empty slot holds 0."""
    is_taken = [compared(slot, "!=", 0) for slot in slots]
    changes = {}
    for k, slot in enumerate(slots):
        is_first_empty = all_of([wanted, *is_taken[:k], negated(is_taken[k])])
        changes[slot] = SymbolicOperation("if", is_first_empty, value, slot)
    return changes


class UnitCommands:
    """Turns a system structure into guarded `commands`, with a copy of a clock for each unit that needs one."""

    def __init__(self, structure: SystemStructure, clocks: Mapping[str, Clock], source: Source) -> None:
        self.structure = structure
        self.clocks = dict(clocks)
        self._source = source
        self._start = dict.fromkeys((group.failed for group in structure.groups), 0)
        self._events: list[Event] = []
        self._settling: list[Changes] = []
        #: The condition under which each copy of a clock is paused. Every copy has an entry.
        self._pauses: dict[str, Expr] = {}
        #: The condition under which good units age and can fail.
        self._is_running = structure.works if structure.stops else ONE
        #: The one copy of each repair clock, where a single crew never leaves a repair.
        self._single_repairs: dict[str, str] = {}
        #: What `count` sees for each clock: its copies, or the events in which it became a rate.
        self._counted_as: defaultdict[str, list[str]] = defaultdict(list)
        #: The clocks that became a part of a rate, so that `count` cannot see their ends.
        self.uncountable: set[str] = set()
        #: The clock of each slot, for each group's lives and for its repairs.
        self.slots: list[dict[Variable, str]] = []
        #: How many repairs of each group are interrupted, and will resume.
        self.interrupted: dict[str, Expr] = {}
        #: The positions of a first-come repair queue. Each holds the number of its unit's group, from 1, or 0.
        self.queue: list[Variable] = []
        #: How many units of each group are under repair.
        self.in_repair = self._assign_crews()
        for group in structure.groups:
            self._add_failures(group)
        for group in structure.repaired:
            self._add_repairs(group)
        ranges = {_NEWCOMER: (0, 0)} if self.queue else {}
        failed = negated(structure.works)
        self.commands = GuardedCommands(
            self._start, self._events, ("units",), failed, ZERO, self._settling, self._pauses, ranges
        )

    def clocks_in_use(self, explored: ReachableStates) -> dict[str, Clock]:
        """Return the model's own clocks, and those copies that ever run."""
        events = map(explored.commands.events.__getitem__, set(explored.exploration.events.tolist()))
        running = {symbol.name for event in events for symbol in event.label.free_symbols}
        in_use = running | self.structure.reserved_names
        return {name: clock for name, clock in self.clocks.items() if name in in_use}

    def counted_events(self, names: Iterable[str]) -> list[str]:
        """Return the events and copies of clocks that `count` sees for some declared clocks and events."""
        return [event for name in names for event in self._counted_as.get(name, [name])]

    def _variable(self, name: str, start: int = 0) -> Variable:
        """Add a state variable."""
        variable = Variable(name)
        self._start[variable] = start
        return variable

    def _assign_crews(self) -> dict[str, Expr]:
        """Return how many units of each group are under repair, and add the variables that the discipline needs."""
        structure = self.structure
        groups = structure.repaired
        if structure.has_enough_crews:
            return {group.name: group.failed for group in groups}
        if not structure.share_crews:
            return {group.name: SymbolicOperation("min", group.failed, structure.declared_crews) for group in groups}
        if structure.order in _PREEMPTIVE:
            in_repair = {}
            for k, group in enumerate(groups):
                failed_before = sympy.Add(*(earlier.failed for earlier in groups[:k]))
                free_crews = SymbolicOperation("max", 0, structure.declared_crews - failed_before)
                in_repair[group.name] = SymbolicOperation("min", group.failed, free_crews)
            return in_repair
        counts = [self._variable(f"{group.name}.in_repair") for group in groups]
        has_free_crew = compared(sympy.Add(*counts), "<", structure.declared_crews)
        if structure.order == "priority":
            waits = [compared(count, "<", group.failed) for count, group in zip(counts, groups, strict=True)]
            turns = [all_of([has_free_crew, waits[k], *map(negated, waits[:k])]) for k in range(len(waits))]
            self._settling.append({count: count + turn for count, turn in zip(counts, turns, strict=True)})
        else:
            self._add_queue(counts, has_free_crew)
        return {group.name: count for group, count in zip(groups, counts, strict=True)}

    def _add_queue(self, counts: Sequence[Variable], has_free_crew: Expr) -> None:
        """Add a first-come, first-served repair queue. `counts` are the units of each group under repair."""
        unit_count = sum(group.count for group in self.structure.repaired)
        length = min(_LONGEST_QUEUE, unit_count - self.structure.crews + 1)
        queue = [self._variable(f"queue{k + 1}") for k in range(length)]
        self.queue = queue
        self._start[_NEWCOMER] = 0

        # A unit that has just failed takes the first empty position. If there is none, it stays, which is out of range.
        joining: dict[Variable, Expr] = {}
        for ahead, position in zip([ONE, *queue], queue, strict=False):
            is_first_empty = all_of([compared(position, "==", 0), compared(ahead, "!=", 0)])
            joining[position] = SymbolicOperation("if", is_first_empty, _NEWCOMER, position)
        joining[_NEWCOMER] = _NEWCOMER * compared(queue[-1], "!=", 0)
        self._settling.append(joining)

        # A free crew takes the unit at the head, and the others move up.
        serving: dict[Variable, Expr] = {}
        for number, count in enumerate(counts, 1):
            serving[count] = count + all_of([has_free_crew, compared(queue[0], "==", number)])
        for position, behind in zip(queue, [*queue[1:], ZERO], strict=True):
            serving[position] = SymbolicOperation("if", has_free_crew, behind, position)
        self._settling.append(serving)

    def _as_rate(self, group: UnitGroup, timing: RateOrClock, at_once: int) -> Expr | None:
        """Return the rate of a life or a repair, or None if each of the `at_once` units needs a copy of a clock.

        Many exponential clocks become a rate. A few keep their slots, for a formula that holds for any law.
        """
        if not isinstance(timing, str):
            return timing
        if at_once > limits.AGES:
            law = self.clocks[timing].law.simplest()
            if isinstance(law, Exponential):
                return law.arguments[0] * negated(self.structure.pauses.get(timing, ZERO))
        if at_once > _MOST_SLOTS:
            cause = f"{at_once:,} units would each have a copy of the clock {timing}, and the limit is {_MOST_SLOTS}"
            raise ModelError([self._source.problem(group.key, cause)])
        return None

    def _note_rate(self, timing: RateOrClock, event: str | None) -> None:
        """Note how `count` sees a clock that has become a rate. `event` is None if the event has other causes too."""
        if not isinstance(timing, str):
            return
        if event:
            self._counted_as[timing].append(event)
        else:
            self.uncountable.add(timing)

    def _copy(self, clock: str, pool: str = "") -> str:
        """Add a copy of a clock, and return its name. The first copy keeps the clock's own name."""
        name = clock
        number = 1
        while name in self._pauses or (name != clock and name in self.structure.reserved_names):
            number += 1
            name = f"{clock}_{number}"
        if name != clock:
            original = self.clocks[clock]
            about = f"{original.about} (copy {number})" if original.about else ""
            self.clocks[name] = replace(original, about=about, latex="", like=original.like or clock)
        self.clocks[name] = replace(self.clocks[name], pool=pool)
        self._pauses[name] = self.structure.pauses.get(clock, ZERO)
        self._counted_as[clock].append(name)
        return name

    def _pause(self, clock: str, condition: Expr) -> None:
        self._pauses[clock] = any_of([self._pauses[clock], condition])

    def _add_failures(self, group: UnitGroup) -> None:
        """Add the events in which a unit of a group fails, whether it is operating or a spare."""
        name = f"{group.name}.fails"
        is_running = self._is_running
        changes: dict[Variable, Expr] = {group.failed: group.failed + 1}
        if self.queue and group.is_repaired:
            changes[_NEWCOMER] = sympy.Integer(self.structure.repaired.index(group) + 1)
        can_fail = all_of([is_running, compared(group.failed, "<", group.declared_count)])
        spares_rate = (group.declared_count - group.failed - group.exposed) * group.spare_rate
        rate = self._as_rate(group, group.life, group.most_exposed)
        if rate is not None:
            self._events.append(Event(name, can_fail, group.exposed * rate + spares_rate, changes, group.key))
            self._note_rate(group.life, name if spares_rate == 0 else None)
            return
        slots = {
            self._variable(f"{group.name}.life{k + 1}", 1): self._copy(str(group.life), name)
            for k in range(group.most_exposed)
        }
        for slot, clock in slots.items():
            is_filled = compared(slot, "==", 1)
            guard = all_of([is_running, is_filled])
            self._events.append(Event(name, guard, sympy.Symbol(clock), changes | {slot: ZERO}, group.key))
            self._pause(clock, all_of([negated(is_running), is_filled]))
        self._events.append(Event(name, can_fail, spares_rate, changes, group.key))
        self._settling.append(_into_first_empty(list(slots), compared(sympy.Add(*slots), "<", group.exposed), ONE))
        self.slots.append(slots)

    def _repair_clock(self, clock: str, pool: str) -> str:
        """Return the clock of a repair slot. With one crew that never leaves a repair, all slots share one copy."""
        if self.structure.crews > 1 or self.structure.order in _PREEMPTIVE:
            return self._copy(clock, pool)
        if clock not in self._single_repairs:
            self._single_repairs[clock] = self._copy(clock)
        return self._single_repairs[clock]

    def _add_repairs(self, group: UnitGroup) -> None:
        """Add the events in which a repair of a group's unit ends.

        Where repairs can be interrupted, a slot holds the rank of its repair: the latest begun gives way first.
        """
        structure = self.structure
        name = f"{group.name}.repair"
        in_repair = self.in_repair[group.name]
        changes: dict[Variable, Expr] = {group.failed: group.failed - 1}
        if isinstance(in_repair, Variable):
            changes[in_repair] = in_repair - 1
        at_once = min(group.count, structure.crews)
        rate = self._as_rate(group, group.repair, at_once)
        if rate is not None:
            self._note_rate(group.repair, name)
            self._events.append(Event(name, compared(in_repair, ">", 0), in_repair * rate, changes, group.key))
            return
        is_preempted = structure.share_crews and structure.order in _PREEMPTIVE and group != structure.repaired[0]
        resumes = is_preempted and structure.order == "resume"
        slots = {
            self._variable(f"{group.name}.repair{k + 1}"): self._repair_clock(str(group.repair), name)
            for k in range(at_once)
        }
        for slot, clock in slots.items():
            runs = all_of([compared(slot, ">", 0), compared(slot, "<=", in_repair)])
            ranks = {other: other - compared(other, ">", slot) for other in slots} if is_preempted else {}
            ranks[slot] = ZERO
            self._events.append(Event(name, runs, sympy.Symbol(clock), changes | ranks, group.key))
            self._pause(clock, compared(slot, ">", in_repair) if resumes else ZERO)
        if resumes:
            self.interrupted[group.name] = sympy.Add(*(compared(slot, ">", in_repair) for slot in slots))
        elif is_preempted:
            # An interrupted repair will start again, so it gives up its slot.
            self._settling.append({slot: slot * compared(slot, "<=", in_repair) for slot in slots})
        begun = sympy.Add(*(compared(slot, ">", 0) for slot in slots))
        new_rank = in_repair if is_preempted else ONE
        self._settling.append(_into_first_empty(list(slots), compared(begun, "<", in_repair), new_rank))
        self.slots.append(slots)
