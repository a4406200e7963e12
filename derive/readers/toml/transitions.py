"""Reads `[transitions]` and `[kernel]`, and the labels, restarts and event names that other sections also use."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import sympy

from derive import limits
from derive.algebra.atoms import Cdf, Expr, Pdf, Survival, s, t
from derive.errors import TextError, suggest
from derive.model.names import ARROW, SIGNS, canonical_name, is_name, quoted
from derive.model.records import KernelEntry, TransitionLabel, Transitions, label_terms
from derive.model.source import Key
from derive.readers.expressions.ambiguities import warn_of_ambiguity
from derive.readers.expressions.parser import parse
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.state_names import StateNames
from derive.readers.toml.reading import Reading

# A label such as exp(mu), which may be meant as an exponential law. Its argument has no minus sign.
_LIKE_A_LAW = re.compile(r"\s*exp\s*\(((?:[^-()]|(?<=\d[eE])-)*)\)\s*")
# The types of raw values whose `repr` can serve as a key in a cache.
_TOLD_APART_BY_REPR = int, float, Decimal, list, dict


def _path(text: str, states: StateNames) -> list[tuple[str, bool]]:
    """Read a key such as "S2 -> (S3) -> S1". Returns each state, and whether it is in parentheses.

    Parentheses mark a state that is entered at a point that is not regenerative.
    """
    arrows = list(ARROW.finditer(text.translate(SIGNS)))
    if not arrows:
        raise TextError('the key must be a path such as "S0 -> S1"')
    path = []
    start = 0
    for end, next_start in [*(arrow.span() for arrow in arrows), (len(text), 0)]:
        word = text[start:end].translate(SIGNS).strip()
        is_bracketed = word.startswith("(") and word.endswith(")") and word not in states.states
        name = word[1:-1].strip() if is_bracketed else word
        path.append((states.one(name, max(start, text.find(name, start))), is_bracketed))
        start = next_start
    return path


def _entries(reading: Reading, name: str, value: Any) -> dict[str, Any]:
    """Return the table of a section, or an empty one if it has too many entries."""
    table = reading.table((name,), value)
    if len(table) > limits.TRANSITIONS:
        reading.report((name,), f"has more than the limit of {limits.TRANSITIONS:,} entries")
        return {}
    return table


def _check_repeats(reading: Reading, section: str, texts: Sequence[str], paths: Sequence[Hashable]) -> None:
    """Report each key that spells the same path as an earlier key in another way."""
    if len(set(paths)) == len(paths):
        return
    first_spellings: dict[Hashable, str] = {}
    for text, path in zip(texts, paths, strict=True):
        if first_spellings.setdefault(path, text) != text:
            reading.report((section, text), f"repeats {quoted(first_spellings[path])}")


def label_scope(scope: Scope) -> Scope:
    """Return the scope of a transition's label, in which a clock is a symbol that stands alone."""
    clocks = {name: sympy.Symbol(name) for name in sorted(scope.clocks)}
    return replace(scope, names={**scope.names, **clocks}, clocks=frozenset(), is_label=True)


def parse_label(text: Any, scope: Scope) -> Expr:
    """Read a transition's label, with a warning if it looks like an exponential law."""
    label = parse(text, scope)
    if isinstance(text, str) and (law := _LIKE_A_LAW.fullmatch(text.translate(SIGNS))):
        warn_of_ambiguity(
            f"{quoted(text)} is read as a rate of e to that power; "
            f"for an exponential time write {quoted(law[1])}, and for that rate {quoted(f'1*{text.strip()}')}"
        )
    return label


def read_restart(reading: Reading, key: Key, fields: Mapping[str, Any], clocks: Collection[str]) -> frozenset[str]:
    """Read `restart`, the clocks that a transition starts anew."""
    restart = [str(name) for name in reading.several(fields.get("restart", []))]
    for name in restart:
        if canonical_name(name) not in clocks:
            reading.report(key, f"{quoted(name)} is not a clock{suggest(name, clocks)}", name)
    return frozenset(map(canonical_name, restart))


def read_event_name(reading: Reading, key: Key, fields: Mapping[str, Any], field: str) -> str:
    """Read the name of an event from a field. It is empty if the field is missing."""
    written = reading.text(key, fields, field)
    name = canonical_name(written)
    if name and not all(map(is_name, name.split(".", 1))):
        reading.report((*key, field), "an event's name has letters, digits and underscores, and no spaces", written)
    return name


class _LabelReader:
    """Reads the labels that stand to the right of a transition's key. Each different text is parsed once."""

    def __init__(self, reading: Reading, scope: Scope) -> None:
        self._reading = reading
        self._clocks = sorted(scope.clocks)
        self._scope = label_scope(scope)
        self._terms_by_text: dict[str, dict[str | None, Expr]] = {}

    def _terms(self, value: Any) -> dict[str | None, Expr]:
        """Return the probability of each clock in an expression, and its rate under the key None."""
        if isinstance(value, str) and value in self._terms_by_text:
            return self._terms_by_text[value]
        terms = label_terms(parse_label(value, self._scope), set(map(sympy.Symbol, self._clocks)))
        if isinstance(value, str):
            self._terms_by_text[value] = terms
        return terms

    def labels(self, key: Key, value: Any) -> Iterator[TransitionLabel]:
        """Yield a label for each rate and each clock in the value at a key."""
        reading = self._reading
        if value == []:
            reading.report(key, "the list of transitions is empty")
        for part in reading.several(value):
            fields = reading.record(key, part, ("on", "restart", "event"))
            restart = read_restart(reading, key, fields, self._clocks)
            event = read_event_name(reading, key, fields, "event")
            if event in self._clocks:
                reading.report(key, f"{quoted(event)} is a clock; give the event another name", event)
            if "on" not in fields:
                reading.report(key, "needs 'on', the rate or clock of the transition")
            elif terms := reading.attempt(key, self._terms, fields["on"]):
                yield from (TransitionLabel(weight, clock, restart, event) for clock, weight in terms.items())


def _ends(reading: Reading, text: str, states: StateNames) -> list[str]:
    """Return the states in a transition's key, and report it unless they are just a source and a target."""
    path = reading.attempt(("transitions", text), _path, text, states) or []
    if path and (len(path) != 2 or path[0][1] or path[1][1]):
        cause = "a transition joins two states; longer paths and parentheses belong in [kernel]"
        reading.report(("transitions", text), cause)
    return [name for name, _ in path]


def read_transitions(reading: Reading, value: Any, scope: Scope, states: StateNames) -> Transitions:
    """Read `[transitions]`.

    The loop may run millions of times. A large model has few different values, so each is read once, and its keys are
    mostly of the plain form "A -> B", which needs no parser.
    """
    reader = _LabelReader(reading, scope)
    state_numbers = {name: k for k, name in enumerate(states.states)}
    # After a hyphen, the arrow would be read as a longer one.
    plain_states = {name: k for name, k in state_numbers.items() if name.isascii() and not name.endswith("-")}
    numbers_by_label: dict[TransitionLabel, int] = {}
    # The numbers of the labels in each value that was read without a mistake.
    cache: dict[Hashable, list[int]] = {}
    cache_key: Hashable
    sources: list[int] = []
    targets: list[int] = []
    label_numbers: list[int] = []
    spellings: list[str] = []
    for text, item in _entries(reading, "transitions", value).items():
        before, _, after = text.partition("->")
        source = plain_states.get(before.rstrip())
        target = plain_states.get(after.lstrip())
        if source is None or target is None:
            ends = _ends(reading, text, states)
            if len(ends) != 2:
                # The value is read only for its mistakes.
                list(reader.labels(("transitions", text), item))
                continue
            source = state_numbers[ends[0]]
            target = state_numbers[ends[1]]
        if type(item) is str:
            cache_key = item
        elif isinstance(item, _TOLD_APART_BY_REPR):
            cache_key = (repr(item),)
        else:
            cache_key = object()
        numbers = cache.get(cache_key)
        if numbers is None:
            earlier_problems = len(reading.problems)
            labels = reader.labels(("transitions", text), item)
            numbers = [numbers_by_label.setdefault(label, len(numbers_by_label)) for label in labels]
            if len(reading.problems) == earlier_problems:
                cache[cache_key] = numbers
        for number in numbers:
            sources.append(source)
            targets.append(target)
            label_numbers.append(number)
            spellings.append(text)
    pairs = [source * len(state_numbers) + target for source, target in zip(sources, targets, strict=True)]
    _check_repeats(reading, "transitions", spellings, pairs)
    return Transitions(tuple(state_numbers), tuple(numbers_by_label), sources, targets, label_numbers, spellings)


def read_kernel(reading: Reading, value: Any, scope: Scope, states: StateNames) -> list[KernelEntry]:
    """Read `[kernel]`, which gives a transform in s or a density in t for each path."""
    entries = []
    paths: dict[str, Hashable] = {}
    for text, item in _entries(reading, "kernel", value).items():
        key = ("kernel", text)
        path = reading.attempt(key, _path, text, states)
        formula = reading.attempt(key, parse, item, scope)
        paths[text] = tuple(path) if path else text
        if path and (path[0][1] or not all(is_bracketed for _, is_bracketed in path[1:-1])):
            rule = "a path starts at a regeneration point and has its inner states in parentheses"
            reading.report(key, f'{rule}: "S2 -> (S3) -> S1"')
        elif path and formula is not None:
            meaning = formula.xreplace(scope.meanings)
            if meaning.has(s) and meaning.has(t):
                reading.report(key, "mixes s and t: write a transform in s or a density in t", str(item))
            elif any(atom.args[1] != t for atom in meaning.atoms(Pdf, Cdf, Survival)):
                reading.report(key, "in a kernel, pdf, cdf and sf take t itself as their argument", str(item))
            entries.append(KernelEntry(tuple(name for name, _ in path), not path[-1][1], formula, key))
    _check_repeats(reading, "kernel", list(paths), list(paths.values()))
    return entries


def check_beginnings(reading: Reading, entries: list[KernelEntry]) -> None:
    """Report each path of a kernel whose beginning, up to its last inner state, has no entry."""
    beginnings = {entry.path for entry in entries if not entry.regenerates}
    for entry in entries:
        if len(entry.path) > 2 and entry.path[:-1] not in beginnings:
            missing = " -> ".join([entry.path[0], *(f"({name})" for name in entry.path[1:-1])])
            reading.report(entry.key, f'its beginning "{missing}" needs an entry of its own')
