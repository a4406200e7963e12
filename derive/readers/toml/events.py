"""Reads `[variables]`, `[status]` and `[[events]]` into guarded commands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from derive import limits
from derive.algebra.atoms import ZERO, Expr
from derive.errors import TextError
from derive.model.commands import EVENT_SUFFIX, Changes, Event, GuardedCommands, status_conditions
from derive.model.names import canonical_name, is_name, quoted
from derive.model.records import Clock, label_terms
from derive.model.source import Key
from derive.model.state_expressions import Variable, at_sizes, templated
from derive.readers.expressions.condition_calls import SelectionReader
from derive.readers.expressions.condition_parser import ConditionParser, parse_integer
from derive.readers.expressions.scope import Scope
from derive.readers.toml.systems import RulesReader, SystemReading, reading_of_rules, with_statuses
from derive.readers.toml.transitions import label_scope, parse_label, read_event_name, read_restart


def _parse_changes(value: Any, scope: Scope) -> Changes:
    if not isinstance(value, str):
        raise TextError('must be assignments in quotes, such as "k = k + 1, r = 0"')
    return ConditionParser(value, scope).read_all(ConditionParser.assignments)


def _parse_event_label(value: Any, scope: Scope) -> Expr:
    label = parse_label(value, label_scope(scope))
    # This refuses a label in which a clock is more than a term with a probability.
    label_terms(templated(at_sizes(label))[0], set(map(sympy.Symbol, scope.clocks)))
    return label


class EventsReader(RulesReader):
    """Reads a system that is given by variables and events."""

    sections = ("variables", "status", "events")

    def declare(self, sizes: Scope) -> None:
        reading = self.reading
        self._start: dict[Variable, Expr] = {}
        self._legend: list[tuple[str, str]] = []
        owners = {name: section for section, names in self.declared.items() if section != "measures" for name in names}
        for written, raw in reading.table(("variables",), self.data.get("variables", {})).items():
            key = ("variables", written)
            name = canonical_name(written)
            fields = reading.record(key, raw, ("value", "about"))
            if not is_name(name):
                reading.report(key, "a name has letters, digits and underscores, and starts with a letter")
            elif name in owners:
                reading.report(key, f"is the same name as {quoted(name)} in [{owners[name]}]")
            owners[name] = "variables"
            self.variables[name] = Variable(name)
            self._start[Variable(name)] = reading.attempt(key, parse_integer, fields.get("value", 0), sizes) or ZERO
            if about := reading.text(key, fields, "about"):
                self._legend.append((name, about))
        if not self._start:
            reading.report(("variables",), "events need at least one variable, such as k = 0")

    def _event(self, key: Key, fields: Mapping[str, Any], scope: Scope) -> Event:
        reading = self.reading
        name = read_event_name(reading, key, fields, "name")
        if "on" not in fields:
            reading.report(key, "needs 'on', the rate or clock of the event")
        label = reading.attempt((*key, "on"), _parse_event_label, fields.get("on", 0), scope)
        changes = reading.attempt((*key, "then"), _parse_changes, fields.get("then", ""), scope)
        guard = self.condition((*key, "when"), fields.get("when"), scope)
        restart = read_restart(reading, (*key, "restart"), fields, scope.clocks)
        return Event(name, guard, ZERO if label is None else label, changes or {}, key, restart)

    def read(self, clocks: Mapping[str, Clock], scope: Scope) -> SystemReading:
        reading = self.reading
        status = reading.table(("status",), self.data.get("status", {}), ("failed", "down"))
        failed = self.condition(("status", "failed"), status.get("failed"), scope, ZERO)
        down = self.condition(("status", "down"), status.get("down"), scope, ZERO)
        statuses = status_conditions(failed, down)
        scope = with_statuses(scope, statuses)
        entries = reading.entries("events", self.data.get("events", []), ("name", "when", "on", "then", "restart"))
        events = [self._event(key, fields, scope) for key, fields in entries]
        pauses = self.pauses(scope, statuses)
        if not 0 < len(events) <= limits.EVENTS:
            reading.report(("events",), f"variables need between 1 and {limits.EVENTS:,} [[events]] that change them")
        reading.finish()
        # In `count`, an event hides a clock of the same name.
        countable = {name: name for name in clocks}
        for name in filter(None, (event.name for event in events)):
            countable[name] = name + EVENT_SUFFIX if name in clocks else name
        commands = GuardedCommands(
            start={variable: int(at_sizes(value)) for variable, value in self._start.items()},
            declared_start=self._start,
            events=[replace(event, name=countable.get(event.name, "")) for event in events],
            key=("variables",),
            failed=failed,
            down=down,
            pauses=pauses,
            legend=self._legend,
            failed_key=("status", "failed") if "failed" in status else (),
        )
        return reading_of_rules(commands, clocks, SelectionReader(scope, countable), failed, down)
