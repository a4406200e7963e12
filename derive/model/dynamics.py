"""Reads `[transitions]` and `[kernel]`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy

from derive import limits
from derive.errors import TextError, suggest
from derive.formula.atoms import ZERO, Cdf, Expr, Pdf, Survival, s, t
from derive.model.calls import StateNames
from derive.model.doubts import doubt
from derive.model.parser import parse
from derive.model.reading import Reading
from derive.model.records import KernelEntry, Transition
from derive.model.scope import Scope
from derive.model.source import Key
from derive.model.text import ARROW, SIGNS, canonical_name, quoted

_LIKE_A_LAW = re.compile(r"\s*exp\s*\(((?:[^-()]|(?<=\d[eE])-)*)\)\s*")


def _path(text: str, states: StateNames) -> list[tuple[str, bool]]:
    """Return each state of a key, and whether it is in parentheses."""
    path, position = [], 0
    arrows = list(ARROW.finditer(text.translate(SIGNS)))
    if not arrows:
        raise TextError('the key must be a path such as "S0 -> S1"')
    for end, after in [*(arrow.span() for arrow in arrows), (len(text), 0)]:
        word = text[position:end].translate(SIGNS).strip()
        passing = word.startswith("(") and word.endswith(")") and word not in states.states
        name = word[1:-1].strip() if passing else word
        path.append((states.one(name, max(position, text.find(name, position))), passing))
        position = after
    return path


def _keyed(reading: Reading, name: str, value: Any, states: StateNames) -> Iterator[tuple[Key, Any, Any]]:
    """Yield each key with its path, or None if that is wrong, and its value."""
    table = reading.table((name,), value)
    if len(table) > limits.TRANSITIONS:
        reading.report((name,), f"has more than the limit of {limits.TRANSITIONS:,} entries")
        return
    seen: dict[tuple[tuple[str, bool], ...], str] = {}
    for text, item in table.items():
        path = reading.attempt((name, text), _path, text, states)
        if path and seen.setdefault(tuple(path), text) != text:
            reading.report((name, text), f"repeats {quoted(seen[tuple(path)])}")
        yield (name, text), path, item


def read_transitions(reading: Reading, value: Any, scope: Scope, states: StateNames) -> list[Transition]:
    clocks = {name: sympy.Symbol(name) for name in sorted(scope.clocks)}
    scope = replace(scope, names={**scope.names, **clocks}, clocks=frozenset(), is_label=True)
    labels: dict[Any, dict[str | None, Expr]] = {}

    def label(text: Any) -> dict[str | None, Expr]:
        if not isinstance(text, str) or text not in labels:
            terms = _terms(parse(text, scope), set(clocks.values()))
            if isinstance(text, str) and (law := _LIKE_A_LAW.fullmatch(text.translate(SIGNS))):
                doubt(
                    f"{quoted(text)} is read as a rate of e to that power; "
                    f"for an exponential time write {quoted(law[1])}, and for that rate {quoted(f'1*{text.strip()}')}"
                )
            labels[text] = terms
        return labels[text]

    transitions = []
    for key, path, item in _keyed(reading, "transitions", value, states):
        if path and (len(path) != 2 or path[0][1] or path[1][1]):
            reading.report(key, "a transition joins two states; longer paths and parentheses belong in [kernel]")
        if item == []:
            reading.report(key, "the list of transitions is empty")
        for part in reading.several(item):
            fields = reading.record(key, part, ("on", "restart"))
            restart = [str(name) for name in reading.several(fields.get("restart", []))]
            for name in restart:
                if canonical_name(name) not in clocks:
                    reading.report(key, f"{quoted(name)} is not a clock{suggest(name, clocks)}", name)
            if "on" not in fields:
                reading.report(key, "needs 'on', the rate or clock of the transition")
            elif (terms := reading.attempt(key, label, fields["on"])) and path:
                restarted = frozenset(map(canonical_name, restart))
                transitions += [Transition(path[0][0], path[1][0], w, c, restarted, key) for c, w in terms.items()]
    return transitions


def _terms(label: Expr, clocks: set[Expr]) -> dict[str | None, Expr]:
    """Split a label into its rate and each clock's probability."""
    present = sorted(label.free_symbols & clocks, key=str)
    terms: dict[str | None, Expr] = {clock.name: label.diff(clock) for clock in present}
    if any(weight.free_symbols & clocks for weight in terms.values()):
        raise TextError("a clock may only be multiplied by a probability, as in p*g; for a race, write g + h")
    rate = label.xreplace(dict.fromkeys(present, ZERO))
    return terms if present and rate == 0 else {None: rate, **terms}


def read_kernel(reading: Reading, value: Any, scope: Scope, states: StateNames) -> list[KernelEntry]:
    entries = []
    for key, path, item in _keyed(reading, "kernel", value, states):
        formula = reading.attempt(key, parse, item, scope)
        if path and (path[0][1] or not all(passing for _, passing in path[1:-1])):
            rule = "a path starts at a regeneration point and has its inner states in parentheses"
            reading.report(key, f'{rule}: "S2 -> (S3) -> S1"')
        elif path and formula is not None:
            meaning = formula.xreplace(scope.meanings)
            if meaning.has(s) and meaning.has(t):
                reading.report(key, "mixes s and t: write a transform in s or a density in t", str(item))
            elif any(atom.args[1] != t for atom in meaning.atoms(Pdf, Cdf, Survival)):
                reading.report(key, "in a kernel, pdf, cdf and sf take t itself as their argument", str(item))
            entries.append(KernelEntry(tuple(name for name, _ in path), not path[-1][1], formula, key))
    return entries


def check_beginnings(reading: Reading, entries: list[KernelEntry]) -> None:
    beginnings = {entry.path for entry in entries if not entry.regenerates}
    for entry in entries:
        if len(entry.path) > 2 and entry.path[:-1] not in beginnings:
            missing = " -> ".join([entry.path[0], *(f"({name})" for name in entry.path[1:-1])])
            reading.report(entry.key, f'its beginning "{missing}" needs an entry of its own')
