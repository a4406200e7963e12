"""Reads a system whose states are listed: `[states]` and `initial`, with `[transitions]` or `[kernel]`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, Protocol

from derive import limits
from derive.algebra.atoms import ONE, Expr
from derive.errors import TextError, suggest
from derive.model.declared import ListedStates
from derive.model.names import ARROW, canonical_name, quoted
from derive.model.queries import MeanTime, TimeIn
from derive.model.records import STATUSES, Clock, State
from derive.model.source import Key
from derive.readers.expressions.measure_calls import state_functions
from derive.readers.expressions.parser import parse
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.state_names import StateNames
from derive.readers.toml.clocks import check_pauses, with_paused_states
from derive.readers.toml.positions import check_positions, read_position
from derive.readers.toml.reading import Declared, Reading
from derive.readers.toml.systems import SystemReading
from derive.readers.toml.transitions import check_beginnings, read_kernel, read_transitions


class ScopeMaker(Protocol):
    """Gives the scope of the model's names, optionally with its clocks, and with s and t."""

    def __call__(self, clocks: bool = False, in_s_and_t: bool = False) -> Scope: ...


def read_listed_states(
    reading: Reading,
    data: Mapping[str, Any],
    declared: Declared,
    clocks: Mapping[str, Clock],
    scope: ScopeMaker,
) -> SystemReading:
    """Read a system whose states are listed. `declared` holds the entries of `[clocks]`."""
    states = StateNames(_states(reading, data.get("states", {})))
    clocks = with_paused_states(reading, declared, clocks, states)
    initial = _initial(reading, data.get("initial"), scope(), states)
    if ("kernel" in data) == ("transitions" in data):
        reading.report(("kernel",) if "kernel" in data else (), "a model needs either [transitions] or [kernel]")
    earlier_problems = len(reading.problems)
    transitions = read_transitions(reading, data.get("transitions", {}), scope(clocks=True), states)
    kernel = read_kernel(reading, data.get("kernel", {}), scope(clocks=True, in_s_and_t=True), states)
    is_sound = len(reading.problems) == earlier_problems
    if is_sound:
        check_beginnings(reading, kernel)
    check_pauses(reading, {name: key for name, (key, _) in declared.items()}, clocks, transitions, bool(kernel))

    def list_transitions() -> Iterable[tuple[str, str]]:
        return chain(transitions.ends(), ((entry.path[-2], entry.path[-1]) for entry in kernel))

    built_in = _built_in_measures(states.states)
    event_names = {*clocks, *(label.event for label in transitions.labels if label.event)}
    functions = state_functions(states, list_transitions if is_sound else None, sorted(event_names))
    system = ListedStates(states.states, initial, transitions, tuple(kernel), is_sound)
    return SystemReading(system, clocks, built_in, lambda _key: functions)


def _initial(reading: Reading, value: Any, scope: Scope, states: StateNames) -> dict[str, Expr]:
    """Return the probability of each state at time 0. By default, or after a mistake, the first state has it all."""
    default = {next(iter(states.states)): ONE}
    if not isinstance(value, Mapping):
        name = None if value is None else reading.attempt(("initial",), states.one, str(value))
        return {name: ONE} if name else default
    if not value:
        reading.report(("initial",), "names no state")
    earlier_problems = len(reading.problems)
    probabilities: dict[str, Expr] = {}
    for written, text in value.items():
        key = ("initial", str(written))
        name = reading.attempt(key, states.one, str(written))
        probability = reading.attempt(key, parse, text, scope)
        if name in probabilities:
            reading.report(key, f"names the state {name} a second time")
        elif name and probability is not None:
            probabilities[name] = probability
    if len(reading.problems) > earlier_problems or not probabilities:
        return default
    return {name: probability for name, probability in probabilities.items() if probability != 0} or probabilities


def _built_in_measures(states: Mapping[str, State]) -> dict[str, Expr]:
    """Return the MTSF, if some state is failed, and the availability and the unavailability."""

    def having(*statuses: str) -> list[str]:
        return [name for name, state in states.items() if state.status in statuses]

    measures: dict[str, Expr] = {}
    if failed := having("failed"):
        measures["mtsf"] = MeanTime(*failed)
    measures["availability"] = TimeIn(*having("up"))
    measures["unavailability"] = TimeIn(*having("down", "failed"))
    return measures


def _states(reading: Reading, value: Any) -> dict[str, State]:
    """Read `[states]`. The states that give only a status, as those of a large model do, share their records."""
    table = reading.table(("states",), value)
    if not 0 < len(table) <= limits.STATES:
        others = "" if table else ", or [units], or [variables] and [[events]]"
        reading.report(("states",), f"a model needs between 1 and {limits.STATES:,} states{others}")
        reading.finish()
    by_status = {status: State(status) for status in STATUSES}
    states: dict[str, State] = {}
    spellings: dict[str, str] = {}
    may_have_positions: list[str] = []
    for written, raw in table.items():
        key = ("states", written)
        name = written.strip()
        if type(raw) is str:
            states[name] = by_status.get(raw) or _state(reading, key, raw)
        else:
            states[name] = _state(reading, key, raw)
            may_have_positions.append(written)
        is_well_formed = name.replace("\xa0", " ").isprintable() and (name.isidentifier() or not ARROW.search(name))
        if not (0 < len(name) <= limits.NAME_LENGTH and is_well_formed):
            reading.report(key, f"a state's name has 1 to {limits.NAME_LENGTH} characters, and no arrow")
        elif spellings.setdefault(canonical_name(name), written) != written:
            reading.report(key, f"is the same name as {quoted(spellings[canonical_name(name)])}")
    check_positions(reading, ((written, states[written.strip()].at) for written in may_have_positions))
    return states


def _state(reading: Reading, key: Key, raw: Any) -> State:
    fields = reading.record(key, raw, ("status", "label", "about", "at"))
    status = reading.attempt(key, _status, fields.get("status", ""))
    at = reading.attempt((*key, "at"), read_position, fields["at"]) if "at" in fields else None
    return State(status or "up", reading.text(key, fields, "label"), reading.text(key, fields, "about"), at)


def _status(value: Any) -> str:
    status = canonical_name(value).lower() if isinstance(value, str) else ""
    if status not in STATUSES:
        raise TextError(f"the status must be up, down or failed{suggest(status, STATUSES)}")
    return status
