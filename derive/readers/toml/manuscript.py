"""Reads the section `[report]` of a model file into a `Manuscript`."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from derive.errors import TextError, listed_in_words, suggest
from derive.model.manuscript import CHOICES, QUANTITIES, SECTIONS, Manuscript, chosen
from derive.model.names import GREEK, canonical_name, quoted
from derive.model.source import Key
from derive.readers.expressions.ambiguities import warn_of_ambiguity
from derive.readers.expressions.latex_check import IN_DOLLARS, checked_latex
from derive.readers.toml.reading import Reading

_KEY = ("report",)
_FIELDS = (*CHOICES, "sections", "assumptions", "text", "letters")
# The name of a part, such as y2, or the letter of a family of parts.
_PART = re.compile(r"[A-Za-z][0-9]*")
# A string with LaTeX commands keeps its backslashes, also those of \n\n.
_BLANK_LINE = re.compile(r"\n\s*\n|\\n\\n")


def read_manuscript(reading: Reading, value: Any, measures: Collection[str]) -> Manuscript:
    """Read `[report]`, whose letters may be those of the model's `measures`."""
    table = reading.table(_KEY, value)
    for name in (x for x in table if x in SECTIONS and x not in _FIELDS):
        reading.report((*_KEY, name), f"your text for this section has the key text.{name}")
    table = reading.table(
        _KEY, {name: x for name, x in table.items() if name in _FIELDS or name not in SECTIONS}, _FIELDS
    )
    choices = {name: reading.attempt((*_KEY, name), chosen, table[name], name) for name in CHOICES if name in table}
    texts = reading.table((*_KEY, "text"), table.get("text", {}))
    sections = _sections(reading, table["sections"]) if "sections" in table else SECTIONS
    text: dict[str, tuple[str, ...]] = {}
    for written, paragraphs in texts.items():
        key = (*_KEY, "text", written)
        if section := reading.attempt(key, _section, written):
            text[section] = text.get(section, ()) + _paragraphs(reading, key, paragraphs)
    assumptions = _paragraphs(reading, (*_KEY, "assumptions"), table.get("assumptions", []))
    for section in [*text, *(["assumptions"] if assumptions else [])]:
        if section not in sections:
            cause = f"it leaves out {quoted(section)}, and so the text that you wrote for that section"
            reading.attempt((*_KEY, "sections"), warn_of_ambiguity, cause)
    return Manuscript(
        **{name: choice for name, choice in choices.items() if choice},
        sections=sections,
        assumptions=assumptions,
        text=text,
        letters=_letters(reading, table.get("letters", {}), measures),
    )


def _section(value: Any) -> str:
    """Return the name of a section, which may be written in any letter case."""
    name = str(value).strip().lower()
    if name not in SECTIONS:
        hint = suggest(name, SECTIONS) or f"; the sections are {listed_in_words(SECTIONS)}"
        raise TextError(f"{quoted(str(value))} is not a section{hint}")
    return name


def _sections(reading: Reading, value: Any) -> tuple[str, ...]:
    key = (*_KEY, "sections")
    items = value.split(",") if isinstance(value, str) else reading.several(value)
    names = [reading.attempt(key, _section, item) for item in items]
    known = [name for name in names if name]
    if not names or len(set(known)) < len(known):
        reading.report(key, "must name at least one section, and none twice")
    return tuple(known)


def _paragraphs(reading: Reading, key: Key, value: Any) -> tuple[str, ...]:
    """Read a text or a list of texts. A blank line also begins a new paragraph."""
    paragraphs = []
    for item in reading.several(value):
        text = reading.text(key[:-1], {str(key[-1]): item}, str(key[-1]))
        paragraphs += [" ".join(x.split()) for x in _BLANK_LINE.split(text) if x.strip()]
    for paragraph in paragraphs:
        reading.attempt(key, _warn_of_unknown_latex, paragraph)
    return tuple(paragraphs)


def _warn_of_unknown_latex(paragraph: str) -> None:
    for formula in IN_DOLLARS.findall(paragraph):
        try:
            checked_latex(formula)
        except TextError as error:
            warn_of_ambiguity(f"{quoted(formula)} is printed as text: {error.cause}")


def _letters(reading: Reading, value: Any, measures: Collection[str]) -> Mapping[str, str]:
    letters: dict[str, str] = {}
    known = [*measures, *QUANTITIES]
    table = reading.table((*_KEY, "letters"), value)
    for written in table:
        key = (*_KEY, "letters", written)
        name = canonical_name(written)
        letter = reading.attempt(key, _letter, reading.text(key[:-1], table, written))
        if name not in known and not _PART.fullmatch(name):
            hint = suggest(name, known) or f"; the quantities are {listed_in_words(QUANTITIES)}"
            reading.report(key, f"{quoted(name)} is no measure, part or quantity of the derivation{hint}")
        elif others := [other for other, its in letters.items() if its == letter]:
            reading.report(key, f"this is already the letter of {quoted(others[0])}")
        elif letter:
            letters[name] = letter
    return letters


def _letter(text: str) -> str:
    """Return the LaTeX of a letter, which may have a superscript. A Greek letter may be given by its name."""
    latex = checked_latex(f"\\{text}" if text in GREEK.values() else text)
    if not re.fullmatch(r"(?:[A-Za-z]|\\[A-Za-z]+ ?(?:\{[^{}_^]+\})?) ?(?:\^[^_]+)?", latex):
        raise TextError("must be one letter, such as B or '\\psi', with at most a superscript; derive adds the index")
    if latex in ("s", "t"):
        raise TextError(f"{quoted(latex)} is reserved for {'time' if latex == 't' else 'the Laplace variable'}")
    return latex
