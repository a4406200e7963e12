"""Reads `[clocks]`: each clock's law or the clock whose law it shares, and the listed states in which it pauses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from graphlib import CycleError
from typing import Any

from derive import laws
from derive.digraphs import by_dependence
from derive.model.names import known_name
from derive.model.records import Clock, Transitions
from derive.model.source import Key
from derive.readers.expressions.law_calls import parse_law
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.state_names import StateNames
from derive.readers.toml.reading import Declared, Reading

_FIELDS = ("law", "like", "paused_in", "paused_when", "priority", "about", "latex")


def read_clocks(
    reading: Reading,
    declared: Declared,
    replaced: Declared,
    scope: Scope,
    read_caption: Callable[[Key, Mapping[str, Any]], tuple[str, str]],
) -> dict[str, Clock]:
    """Read the declared clocks, without their pauses. `read_caption` gives a clock's description and symbol.

    A clock whose law is `replaced` for this run is no longer like another.
    """
    clocks: dict[str, Clock] = {}
    # The clock that each clock is like, or "" where that name is unknown.
    originals: dict[str, str] = {}
    for name, (key, raw) in declared.items():
        fields = reading.record(key, raw, _FIELDS)
        law = reading.attempt(key, parse_law, fields.get("law", "general"), scope)
        if "like" in fields and "law" in fields:
            reading.report((*key, "like"), "give either 'law' or 'like': a like clock has the law of the other", "like")
        elif "like" in fields:
            originals[name] = reading.attempt((*key, "like"), known_name, str(fields["like"]), declared, "clock") or ""
        if name in replaced:
            new_key, new_law = replaced[name]
            law = reading.attempt(new_key, parse_law, new_law, scope)
        priority = fields.get("priority", 0)
        if type(priority) is not int:
            reading.report((*key, "priority"), "must be a whole number without quotes, such as 1", "priority")
            priority = 0
        clocks[name] = Clock(law or laws.General(), *read_caption(key, fields), priority=priority)
    try:
        order = by_dependence({name: [original] for name, original in originals.items()})
    except CycleError as error:
        cycle = error.args[1][::-1]
        reading.report(declared[cycle[0]][0], f"has no law, since {' is like '.join(cycle)}")
        return clocks
    for name in order:
        if originals[name] and name not in replaced:
            original = clocks[originals[name]]
            clocks[name] = replace(clocks[name], law=original.law, like=original.like or originals[name])
    return clocks


def with_paused_states(
    reading: Reading, declared: Declared, clocks: Mapping[str, Clock], states: StateNames
) -> dict[str, Clock]:
    """Return the clocks with the listed states in which each is paused."""
    with_pauses = dict(clocks)
    for name, (key, raw) in declared.items():
        if not isinstance(raw, Mapping):
            continue
        if "paused_when" in raw:
            cause = "a condition needs [variables] or [units]; with [states], list the states in paused_in"
            reading.report((*key, "paused_when"), cause, "paused_when")
        paused_in: list[str] = []
        for text in reading.several(raw.get("paused_in", [])):
            paused_in += reading.attempt((*key, "paused_in"), states.group, str(text), 0) or []
        with_pauses[name] = replace(clocks[name], paused_in=frozenset(paused_in))
    return with_pauses


def check_pauses(
    reading: Reading, keys: Mapping[str, Key], clocks: Mapping[str, Clock], transitions: Transitions, has_kernel: bool
) -> None:
    """Report each clock that is paused in a model with a written kernel, or in a state where the clock ends."""
    paused_in = {name: clock.paused_in for name, clock in clocks.items() if clock.paused_in}
    if not paused_in:
        return
    if has_kernel:
        cause = "a written kernel has its pauses in its entries; paused_in needs [transitions]"
        for name in paused_in:
            reading.report((*keys[name], "paused_in"), cause, "paused_in")
    for transition in transitions:
        if transition.clock and transition.source in paused_in.get(transition.clock, ()):
            cause = f"cannot be paused in {transition.source}, where it ends by the transition {transition.key[-1]}"
            reading.report((*keys[transition.clock], "paused_in"), cause, transition.source)
