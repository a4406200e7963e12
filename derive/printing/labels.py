"""Typesets the names and labels that users type: `O_1` as mathematics, and `least_revenue` as words."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from derive.model.names import canonical_name
from derive.printing.escape import GREEK_LATEX, escape

_WORD = re.compile(r"(\w+(?:\.\d\w*)*['′]*)")
# A word that may be a symbol, such as F1, FUr_2 or S_1_2: letters, perhaps a subscript, and perhaps primes.
_SYMBOL = re.compile(
    r"(?P<head>[A-Za-z]+)"
    r"(?:_?(?P<indices>\d+(?:_\d+)+)|(?P<number>\d+[a-z]?)|_(?P<word>[A-Za-z0-9]+))?"
    r"(?P<primes>'*)"
)
# The letters that may head a symbol, such as F or FUr.
_ABBREVIATION = re.compile(r"[A-Za-z]|[A-Z][a-z]|[A-Z]{2}[A-Za-z]{0,2}")


class TextSpan(NamedTuple):
    """A piece of text as it was typed. If the piece is mathematics, `latex` typesets it."""

    text: str
    latex: str = ""


def in_words(name: str) -> str:
    """Replace the underscores between the words of a name by spaces."""
    return re.sub(r"(?<=[^\W_])_(?=[^\W_])", " ", name)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _latex_of_word(word: str, is_variable: bool) -> str:
    """Return the LaTeX of a word that is a symbol, or "" for an ordinary word.

    Letters are upright unless they name a variable, which tells the standby unit S_2 from the state.
    """
    match = _SYMBOL.fullmatch(canonical_name(word))
    if not match:
        return ""
    head = match["head"]
    subscript = _latex_of_subscript(match)
    if not (subscript or match["primes"] or is_variable):
        return ""
    if head in GREEK_LATEX:
        letter = GREEK_LATEX[head]
    elif not _ABBREVIATION.fullmatch(head):
        return ""
    elif is_variable and len(head) == 1:
        letter = head
    else:
        letter = rf"\mathrm{{{head}}}"
    return (f"{letter}_{{{subscript}}}" if subscript else letter) + match["primes"]


def _latex_of_subscript(match: re.Match[str]) -> str:
    """Return the LaTeX of the subscript in a match of `_SYMBOL`, or "" if there is none."""
    if match["indices"]:
        return match["indices"].replace("_", ",")
    subscript = match["number"] or match["word"] or ""
    if not subscript or subscript.isdigit():
        return subscript
    return GREEK_LATEX.get(subscript, rf"\mathrm{{{subscript}}}")


def label_spans(label: str) -> list[TextSpan]:
    """Split a label into spans of words and spans of mathematics. A letter before `=` is a variable."""

    def with_spaces(word: re.Match[str]) -> str:
        return word[0] if _latex_of_word(word[0], is_variable=False) else in_words(word[0])

    # The words are at the odd positions.
    pieces = _WORD.split(_WORD.sub(with_spaces, " ".join(label.split())))
    spans: list[TextSpan] = []
    for k, piece in enumerate(pieces):
        latex = _latex_of_word(piece, is_variable=pieces[k + 1].lstrip().startswith("=")) if k % 2 else ""
        if latex:
            spans.append(TextSpan(piece, latex))
        elif spans and not spans[-1].latex:
            spans[-1] = TextSpan(spans[-1].text + piece)
        elif piece:
            spans.append(TextSpan(piece))
    return spans


def _escaped_with_spaces(text: str) -> str:
    """Escape text, and keep a space at either end, which `escape` would drop."""
    before = " " if text.startswith(" ") else ""
    after = " " if text.endswith(" ") and not text.isspace() else ""
    return before + escape(text) + after


def as_running_text(spans: Iterable[TextSpan]) -> str:
    """Return some spans as LaTeX for text mode."""
    pieces = []
    for is_mathematics, run in groupby((x for x in spans if x.latex or x.text), lambda x: bool(x.latex)):
        if is_mathematics:
            pieces.append("$" + r"\,".join(x.latex for x in run) + "$")
        else:
            pieces += (_escaped_with_spaces(x.text) for x in run)
    return "".join(pieces)


def as_mathematics(spans: Iterable[TextSpan]) -> str:
    """Return some spans as LaTeX for math mode."""
    return "".join(x.latex or rf"\textrm{{{_escaped_with_spaces(x.text)}}}" for x in spans)
