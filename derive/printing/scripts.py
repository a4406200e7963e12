"""Puts LaTeX symbols together from a letter and its scripts, and takes them apart."""

from __future__ import annotations

import re
from typing import NamedTuple

from derive.printing.escape import GREEK_LATEX, escape

# A letter, a command with perhaps an argument, or a group with at most one group inside it.
_ITEM = r"(?:[A-Za-z0-9]|\\[A-Za-z]+ ?(?:\{[^{}]*\})?|\{(?:[^{}]|\{[^{}]*\})*\})"
_WITH_SCRIPTS = re.compile(rf"(?P<head>{_ITEM}) ?(?:_(?P<low>{_ITEM})|\^(?P<high>{_ITEM})){{0,2}}")


class Letter(NamedTuple):
    """The letter of a function, with the superscript that tells it from others, as in B^R."""

    head: str
    superscript: str = ""

    def at(self, subscript: str = "", mark: str = "") -> str:
        """Return the letter with a subscript, and with a mark such as a star after its superscript."""
        raised = self.superscript + mark
        return subscripted(self.head, subscript) + (f"^{{{raised}}}" if raised else "")

    def qualified(self, text: str) -> Letter:
        """Return the letter with more text in its superscript. A number is bracketed, so that it is no power."""
        text = f"({text})" if text.isdigit() else text
        return Letter(self.head, ",".join(filter(None, (self.superscript, text))))


def letter_and_subscript(latex: str) -> tuple[Letter, str] | None:
    """Take a symbol apart. Return None if it is more than a letter with scripts."""
    match = _WITH_SCRIPTS.fullmatch(latex)
    if not match:
        return None
    low, high = (x[1:-1] if x.startswith("{") else x for x in (match["low"] or "", match["high"] or ""))
    return Letter(match["head"].strip(), high.strip()), low.strip()


def _word(word: str, style: str) -> str:
    """Return a word as LaTeX. One that is not a single letter or a number gets the `style`, "it" or "rm"."""
    if word in GREEK_LATEX or word.isdigit() or (len(word) == 1 and word.isascii()):
        return GREEK_LATEX.get(word, word)
    return rf"\math{style}{{{escape(word)}}}" if word.isascii() else rf"\text{style}{{{escape(word)}}}"


def split_name(name: str) -> tuple[str, str]:
    """Return the letter of a name and its subscript, as LaTeX. A word has no subscript."""
    match = re.fullmatch(r"([^\W\d_]+)(?:(\d+)|_([^\W_]+))?", name)
    if not match or (len(match[1]) > 1 and match[1] not in GREEK_LATEX):
        return _word(name, "it"), ""
    return _word(match[1], "it"), match[2] or (_word(match[3], "rm") if match[3] else "")


def subscripted(letter: str, *parts: str) -> str:
    """Return a letter with those `parts` that are not empty as its subscript."""
    shown = ",".join(part for part in parts if part)
    return f"{letter}_{{{shown}}}" if shown else letter


def head_of(latex: str) -> str:
    """Return a symbol without its subscript and superscript."""
    return re.split(r"[_^]", latex)[0].strip("{ ").removesuffix("}" if latex.startswith("{") else " ")


def subscript_of(latex: str) -> str:
    """Return a symbol's subscript, without typefaces and braces."""
    lowered = latex.partition("_")[2].partition("^")[0]
    return re.sub(r"\\(?:math|text)[a-z]*|\\[,;!]|[{} ]", "", lowered)


def glyphs(latex: str) -> str:
    """Return a symbol without braces and spaces, so that A_0 and A_{0} compare equal."""
    return re.sub(r"[{} ]", "", latex)


def as_one_factor(latex: str) -> str:
    """Put parentheses round a user's symbol if it has an operator outside braces."""
    return f"({latex})" if re.search(r"[-+/=]", re.sub(r"\{[^{}]*\}", "", latex)) else latex


def with_bar(latex: str) -> str:
    """Put a bar over a symbol, but not over its subscript."""
    head, underscore, subscript = latex.partition("_")
    return rf"\bar{{{head}}}{underscore}{subscript}"
