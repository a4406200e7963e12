"""The result of reading a system in any form, and the base class for the readers of events and of units."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from derive.algebra.atoms import ONE, Expr
from derive.errors import Problem
from derive.model.declared import System
from derive.model.names import quoted
from derive.model.records import Clock
from derive.model.selections import Selection, built_in_selections
from derive.model.source import Key
from derive.model.state_expressions import any_of, at_sizes
from derive.readers.expressions.condition_calls import SelectionReader
from derive.readers.expressions.condition_parser import parse_condition
from derive.readers.expressions.scope import Scope
from derive.readers.toml.reading import Declared, Reading


@dataclass(frozen=True)
class SystemReading:
    """A system that has been read, with what the reader of the measures needs to know of it."""

    system: System
    clocks: Mapping[str, Clock]
    built_in_measures: Mapping[str, Expr]
    #: Gives the parsers of `time`, `count` and the other measure functions, for the measure at a key.
    functions: Callable[[Key], Mapping[str, Callable[[Any], Expr]]]
    #: Grows as those parsers are used.
    selections: Sequence[Selection] = ()
    warnings: Sequence[Problem] = field(default_factory=list)


def reading_of_rules(
    system: System, clocks: Mapping[str, Clock], reader: SelectionReader, failed: Expr, down: Expr
) -> SystemReading:
    """Return the reading of a system whose states follow from rules.

    It has an MTSF even if no failed state is reached, so that there is one at every size.
    """
    selections = built_in_selections(failed, down, has_mtsf=at_sizes(failed) != 0)
    measures = {name: reader.selected(selection) for name, selection in selections.items()}
    return SystemReading(system, clocks, measures, reader.functions, reader.selections)


def with_statuses(scope: Scope, statuses: Mapping[str, Expr]) -> Scope:
    """Add the names up, down and failed to a scope. A name that the user has declared takes precedence."""
    return replace(scope, names={**statuses, **scope.names})


class RulesReader:
    """The base of the readers of rules, which are the events or the units from which the states are generated.

    It works in two steps, since definitions may use its `variables`, and its rates may use definitions.
    """

    #: The sections of the model file that it reads.
    sections: ClassVar[tuple[str, ...]]

    def __init__(self, reading: Reading, data: Mapping[str, Any], declared: Mapping[str, Declared]) -> None:
        self.reading = reading
        self.data = data
        self.declared = declared
        #: What the names stand for whose values depend on the state.
        self.variables: dict[str, Expr] = {}

    def declare(self, sizes: Scope) -> None:
        """Read the state variables, and set `variables`."""
        raise NotImplementedError

    def read(self, clocks: Mapping[str, Clock], scope: Scope) -> SystemReading:
        """Read the rest of the rules. Raises the mistakes so far, since no state can be found with them."""
        raise NotImplementedError

    def condition(self, key: Key, value: Any, scope: Scope, default: Expr = ONE) -> Expr:
        """Read a condition that may be left out."""
        condition = None if value is None else self.reading.attempt(key, parse_condition, value, scope)
        return default if condition is None else condition

    def pauses(self, scope: Scope, statuses: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the condition under which each clock is paused, for those that ever are."""
        pauses: dict[str, Expr] = {}
        for name, (key, raw) in self.declared["clocks"].items():
            fields = raw if isinstance(raw, Mapping) else {}
            conditions = []
            if "paused_when" in fields:
                conditions.append(self.condition((*key, "paused_when"), fields["paused_when"], scope))
            for text in map(str, self.reading.several(fields.get("paused_in", []))):
                if text.lower() in statuses:
                    conditions.append(statuses[text.lower()])
                else:
                    cause = f"{quoted(text)} is no status, and these states have no names yet; use paused_when"
                    self.reading.report((*key, "paused_in"), cause, text)
            if conditions:
                pauses[name] = any_of(conditions)
        return pauses
