"""Reads `[units]` and `[system]` into a system structure."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.errors import Problem, TextError, suggest
from derive.model.commands import status_conditions
from derive.model.names import canonical_name, is_name, quoted
from derive.model.records import STATUSES, Clock
from derive.model.source import Key
from derive.model.state_expressions import all_of, at_sizes, negated
from derive.model.structure import ORDERS, RateOrClock, SystemStructure, UnitGroup
from derive.readers.expressions.condition_calls import SelectionReader
from derive.readers.expressions.condition_parser import parse_integer
from derive.readers.expressions.scope import Scope
from derive.readers.toml.systems import RulesReader, SystemReading, reading_of_rules, with_statuses
from derive.readers.toml.transitions import label_scope, parse_label

_GROUP_FIELDS = ("count", "needed", "standby", "fails", "repair", "about")
_SYSTEM_FIELDS = ("works", "crews", "order", "stops")
_STANDBY = '"cold", "hot", or the rate at which a spare fails'
# With more groups than this, the expressions for the system nest too deeply.
_MOST_GROUPS = 100


def _parse_timing(value: Any, scope: Scope) -> RateOrClock:
    label = parse_label(value, label_scope(scope))
    valued = at_sizes(label)
    clocks = [symbol.name for symbol in valued.free_symbols if symbol.name in scope.clocks]
    if clocks and not valued.is_Symbol:
        raise TextError("must be either a rate or one clock; for branches, use [[events]]")
    return clocks[0] if clocks else label


class UnitsReader(RulesReader):
    """Reads a system that is given by groups of units."""

    sections = ("units", "system")

    def declare(self, sizes: Scope) -> None:
        reading = self.reading
        self._fields: dict[str, dict[str, Any]] = {}
        entries = reading.table(("units",), self.data.get("units", {}))
        groups = [self._group(written, raw, sizes) for written, raw in entries.items()]
        if not 0 < len(groups) <= _MOST_GROUPS:
            cause = f'needs between 1 and {_MOST_GROUPS} groups, such as pump = {{ fails = "lambda" }}'
            reading.report(("units",), cause)
        self._system = reading.table(("system",), self.data.get("system", {}), _SYSTEM_FIELDS)
        crews = self._crews(groups, sizes)
        order = str(self._system.get("order", "first_come")).lower()
        if order not in ORDERS:
            reading.report(("system", "order"), f"must be one of {', '.join(ORDERS)}{suggest(order, ORDERS)}")
        stops = self._system.get("stops", True)
        if not isinstance(stops, bool):
            reading.report(("system", "stops"), "must be true or false, without quotes")
        self._structure = SystemStructure(groups, crews, order, stops=bool(stops))
        # A name that the user has declared takes precedence over these names.
        taken = {name for section, names in self.declared.items() if section != "measures" for name in names}
        optional = {"busy": self._structure.busy} | {group.name: group.works for group in groups}
        self.variables = {group.failed.name: group.failed for group in groups}
        self.variables |= {name: meaning for name, meaning in optional.items() if name not in taken}

    def _group(self, written: str, raw: Any, sizes: Scope) -> UnitGroup:
        """Read the numbers of a group. Its rates and clocks are read later."""
        reading = self.reading
        key = ("units", written)
        name = canonical_name(written)
        if not is_name(name) or name in self._fields:
            reading.report(key, "a group needs a name of its own, of letters, digits and underscores")
        elif name in (*STATUSES, "busy"):
            reading.report(key, f"{quoted(name)} has a meaning in conditions; choose another name")
        self._fields[name] = fields = reading.table(key, raw, _GROUP_FIELDS)
        count = self._positive(key, fields, "count", ONE, sizes)
        needed = self._positive(key, fields, "needed", count, sizes)
        group = UnitGroup(name, key, count, needed, "repair" in fields, about=reading.text(key, fields, "about"))
        if group.needed > group.count:
            cause = f"the group is failed at the start: it needs {group.needed} units, and has {group.count}"
            reading.report((*key, "needed"), cause, "needed")
        return group

    def _crews(self, groups: list[UnitGroup], sizes: Scope) -> Expr:
        word = self._system.get("crews")
        if str(word).lower() == "each" and "each" not in sizes.names:
            return sympy.Add(*(group.declared_count for group in groups))
        if isinstance(word, str) and is_name(word) and word not in sizes.forbidden:
            self.reading.report(("system", "crews"), 'must be a number, a size or "each"', word)
            self.reading.finish()
        return self._positive(("system",), self._system, "crews", ONE, sizes)

    def _positive(self, key: Key, fields: Mapping[str, Any], name: str, default: Expr, sizes: Scope) -> Expr:
        """Read a whole number of 1 or more, in terms of the sizes."""
        number = self.reading.attempt((*key, name), parse_integer, fields[name], sizes) if name in fields else None
        if number is None:
            return default
        if at_sizes(number) < 1:
            self.reading.report((*key, name), f"must be 1 or more, but it is {at_sizes(number)}", name)
            return default
        return number

    def _with_timings(self, group: UnitGroup, scope: Scope) -> UnitGroup:
        """Read the rates or clocks of a group's lives and repairs."""
        reading = self.reading
        fields = self._fields[group.name]

        def timing(name: str) -> RateOrClock:
            return reading.attempt((*group.key, name), _parse_timing, fields.get(name, 0), scope) or ZERO

        if "fails" not in fields:
            reading.report(group.key, "needs 'fails', the rate or clock of an operating unit's life")
        if "standby" not in fields and group.count > group.needed:
            reading.report(group.key, f"has spares, so it needs 'standby': {_STANDBY}")
        word = str(fields.get("standby", "cold")).strip().lower()
        if word == "warm" and word not in scope.names:
            reading.report((*group.key, "standby"), "for a warm spare, give the rate at which it fails", "warm")
            word = "cold"
        rate = ZERO if word in ("cold", "hot") else timing("standby")
        if isinstance(rate, str):
            reading.report((*group.key, "standby"), f"{quoted(rate)} is a clock, but this must be {_STANDBY}", rate)
            rate = ZERO
        return replace(group, life=timing("fails"), repair=timing("repair"), is_hot=word == "hot", spare_rate=rate)

    def _warnings(self) -> Iterator[Problem]:
        problem = self.reading.source.problem
        for group in self._structure.groups:
            fields = self._fields[group.name]
            if group.count > 1 and "standby" in fields and "needed" not in fields:
                yield problem(group.key, f"has no spares, since all {group.count} units are needed; give 'needed'")
        measures = canonical_name(" ".join(str(raw) for _, raw in self.declared["measures"].values()))
        for name in sorted({"busy", *self._fields} - self.variables.keys() - self.declared["clocks"].keys()):
            if re.search(rf"\b(?:time|average|\w+_to|probability_of)\(.*\b{name}\b(?!\.)", measures):
                other = "the crews at work" if name == "busy" else "the group"
                yield problem(("measures",), f"here {quoted(name)} is the model's own value of that name, not {other}")

    def read(self, clocks: Mapping[str, Clock], scope: Scope) -> SystemReading:
        groups = [self._with_timings(group, scope) for group in self._structure.groups]
        group_works = {group.name: group.works for group in groups}
        written = self._system.get("works")
        in_series = all_of(group_works.values())
        works = self.condition(
            ("system", "works"), written, replace(scope, names={**scope.names, **group_works}), in_series
        )
        failed = negated(works)
        statuses = status_conditions(failed)
        scope = with_statuses(scope, statuses)
        works_text = " and ".join(group_works) if written is None else str(written)
        structure = replace(
            self._structure,
            groups=groups,
            works=works,
            works_text=" ".join(works_text.replace(",", ", ").split()),
            pauses=self.pauses(scope, statuses),
            reserved_names=frozenset(name for names in self.declared.values() for name in names),
        )
        self.reading.finish()
        countable = [*clocks, *(f"{group.name}.{event}" for group in groups for event in ("fails", "repair"))]
        reader = SelectionReader(scope, {name: name for name in countable})
        return replace(reading_of_rules(structure, clocks, reader, failed, ZERO), warnings=list(self._warnings()))
