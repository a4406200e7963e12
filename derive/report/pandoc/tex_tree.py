"""Parses a formula's LaTeX into a tree, and rewrites it so that Pandoc, Word and LibreOffice all read it as meant.

A formula in TeX is a row of glyphs, but a formula in Word is nested: a pair of brackets holds its content, and a binary
operator needs an operand on each side. This module also splits a display into equations, and those into lines for Word.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeAlias

from derive.printing.escape import unescaped
from derive.printing.width import width

# Pandoc would read the ASCII signs in a text as TeX, so they pass through it as private-use characters, from this one.
_PRIVATE_USE = 0xF0000
#: The table for `str.translate` that restores those signs in Pandoc's output.
FROM_PRIVATE_USE = {_PRIVATE_USE + code: code for code in range(128)}
_TOKEN = re.compile(r"\\(?:begin|end)\{[a-z*]+\}(?:\[b\])?|\\[A-Za-z]+|\\.|.", re.DOTALL)
_OPENING_BRACKETS = ("(", "[", r"\{", r"\langle")
_CLOSING_BRACKETS = (")", "]", r"\}", r"\rangle")
_DROPPED = (r"\bigl", r"\bigr", r"\left", r"\right", r"\!", r"\ensuremath", r"\mathbin")
_TEXT_COMMANDS = (r"\text", r"\textrm", r"\textit", r"\mathrm", r"\mathit", r"\operatorname")
# A subscript, a superscript or a command, which shows that the argument of a command for text is mathematics.
_MATHEMATICS = re.compile(r"(?<!\\)[_^]|\\(?!hspace|ensuremath)[a-z]{2}")
_RENAMED = {r"\bar": r"\overline", r"\tfrac": r"\frac", r"\widehat": r"\hat", r"\widetilde": r"\tilde"}
# These are written as text. LibreOffice would take such signs for operators, wherever they stand.
_AS_TEXT = {
    "*": "*",
    r"\circ": "∘",
    r"\star": "⋆",
    r"\bullet": "•",
    r"\dagger": "†",
    r"\circledS": "\u2009Ⓢ\u2009",
    r"\copyright": "\u2009©\u2009",
    r"\mid": "\u2009|\u2009",
    "|": "|",
    r"\quad": "\u2003",
    r"\qquad": "\u2003\u2003",
    r"\,": "\u2009",
    r"\partial": "∂",
    "!": "!",
    ":": ":",
    "'": "′",
    r"\prime": "′",
}
_BINARY = ("=", "<", ">", "+", "-", "/", r"\approx", r"\times", r"\ast", r"\cdot", r"\leq", r"\geq", r"\neq", r"\to")
# An invisible operand: a space of no width.
_EMPTY_OPERAND = "\\text{\u200b}"
# The width of a line in Word, in TeX's ems.
_LINE_EMS = 32
# The largest indentation of an equation's later lines, in TeX's ems.
_MOST_INDENTATION = 6


class Group(NamedTuple):
    """A pair of braces, or an environment, with its content."""

    opening: str
    items: list[TexItem]
    closing: str


#: A token or a group.
TexItem: TypeAlias = "str | Group"


class DisplayRow(NamedTuple):
    """One equation of a display: its label, if it is numbered, and the LaTeX of each of its lines."""

    label: str
    lines: list[str]


def inline_formula(latex: str) -> str:
    """Rewrite a formula for Pandoc, without breaking it into lines."""
    return _rewritten(_parsed(latex))


def labelled_equations(latex: str) -> list[tuple[str, str]]:
    """Split a display into its equations, each as its label and its unchanged LaTeX."""
    return [(label, _source(equation)) for label, equation in _equations(latex)]


def display_rows(latex: str) -> Iterator[DisplayRow]:
    """Split a display into its equations, and each equation into rewritten lines that fit Word's page."""
    for label, equation in _equations(latex):
        content = _environment_content(equation, r"\begin{aligned") or equation
        rows = [_split(row, "&") for row in _split(content, "\\\\")]
        left_side = rows[0][0]
        lines = []
        for number, cells in enumerate(rows):
            indentation = min(_MOST_INDENTATION, round(width(_source(left_side)))) if number else 0
            row = [item for cell in cells for item in cell]
            for line in _wrapped(row, _LINE_EMS - indentation):
                lines.append(_rewritten([r"\quad"] * indentation + list(line)))
        yield DisplayRow(label, lines)


def _parsed(latex: str) -> list[TexItem]:
    return _read_group(iter(_TOKEN.findall(latex)), "").items


def _read_group(tokens: Iterator[str], opening: str) -> Group:
    """Read tokens up to the end of the group that `opening` has begun."""
    items: list[TexItem] = []
    for token in tokens:
        if token == "}" or token.startswith(r"\end{"):
            return Group(opening, items, token)
        items.append(_read_group(tokens, token) if token == "{" or token.startswith(r"\begin{") else token)
    return Group(opening, items, "")


def _source(items: Sequence[TexItem]) -> str:
    """Return the LaTeX from which some items were parsed."""
    return "".join(x if isinstance(x, str) else x.opening + _source(x.items) + x.closing for x in items)


def _split(items: Sequence[TexItem], separator: str) -> list[list[TexItem]]:
    parts: list[list[TexItem]] = [[]]
    for item in items:
        if item == separator:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts


def _without_spaces(items: Sequence[TexItem]) -> list[TexItem]:
    return [x for x in items if isinstance(x, Group) or not x.isspace()]


def _environment_content(items: Sequence[TexItem], opening: str) -> list[TexItem] | None:
    """Return the content of an environment that begins with `opening`, if the items are just that environment."""
    match _without_spaces(items):
        case [Group() as group] if group.opening.startswith(opening):
            return group.items
    return None


def _equations(latex: str) -> Iterator[tuple[str, list[TexItem]]]:
    """Yield each equation of a display as its label, which may be empty, and its other items."""
    items = _parsed(latex)
    content = _environment_content(items, r"\begin{gather") or _environment_content(items, r"\begin{equation") or items
    for row in _split(content, "\\\\"):
        if r"\label" in row:
            at = row.index(r"\label")
            braced_label = _source(row[at + 1 : at + 2])
            yield braced_label[1:-1], row[:at] + row[at + 2 :]
        else:
            yield "", [item for item in row if item != r"\notag"]


def _wrapped(line: Sequence[TexItem], room: float) -> list[Sequence[TexItem]]:
    """Break a line that is wider than `room` ems in two: between equations, or else before a plus or minus sign.

    Word's font is wider than TeX's, so a line that TeX has filled may not fit.
    """

    def ems(items: Sequence[TexItem]) -> float:
        return width(_source([r"\quad" if x == r"\qquad" else x for x in items]))

    depths = accumulate((x in _OPENING_BRACKETS) - (x in _CLOSING_BRACKETS) for x in line)
    breaks = [k for k, depth in enumerate(depths) if not depth and line[k] in (r"\qquad", "+", "-")]
    fitting = [k for k in breaks if room / 3 < ems(line[:k]) <= room]
    if ems(line) <= room or not fitting:
        return [line]
    if gaps := [k for k in fitting if line[k] == r"\qquad"]:
        return [line[: gaps[-1]], line[gaps[-1] + 1 :]]
    return [line[: fitting[-1]], [r"\qquad", *line[fitting[-1] :]]]


def _rewritten(items: Sequence[TexItem]) -> str:
    r"""Return the LaTeX for Pandoc, with brackets paired by `\left` and `\right`. An unpaired bracket becomes text."""
    # The atoms outside all brackets, and then for each bracket that is still open, that bracket and the atoms after it.
    stack: list[list[str]] = [[]]
    thin_space = _text(_AS_TEXT[r"\,"])
    for atom in _atoms(items):
        if atom in _OPENING_BRACKETS:
            stack.append([atom])
        elif atom in _CLOSING_BRACKETS and len(stack) > 1:
            opening, *inner = stack.pop()
            stack[-1].append(rf"\left{opening} {_joined(inner)} \right{atom}")
        elif atom in _CLOSING_BRACKETS:
            stack[-1].append(_text(atom[-1]))
        elif not (atom == thin_space and stack[-1] and stack[-1][-1].startswith(r"\left")):
            stack[-1].append(atom)
    atoms, *unclosed = stack
    for opening, *inner in unclosed:
        atoms += [_text(opening[-1]), *inner]
    return _joined(atoms)


def _atoms(items: Sequence[TexItem]) -> Iterator[str]:
    """Yield the rewritten LaTeX of each item. A command for text and its argument make one atom."""
    # A stack, with the next item last.
    pending = [x for x in reversed(_without_spaces(items)) if x not in _DROPPED]
    while pending:
        item = pending.pop()
        following = pending[-1] if pending else None
        if isinstance(item, Group):
            yield _rewritten_group(item)
        elif item in _TEXT_COMMANDS and isinstance(following, Group):
            yield _rewritten_text(item, _source([pending.pop()]))
        elif item == r"\sqrt" and following == "[" and "]" in pending:
            bracketed_index = [pending.pop() for _ in range(pending[::-1].index("]") + 1)]
            yield rf"\sqrt[{_rewritten(bracketed_index[1:-1])}]"
        elif item == "^" and isinstance(following, Group) and r"\prime" in following.items:
            # A prime is raised already, so the primes go after any other superscript.
            pending[-1:] = ["'"] * following.items.count(r"\prime")
            if rest := [x for x in following.items if x != r"\prime"]:
                pending += [Group("{", rest, "}"), "^"]
        elif item in ("^", "_") and isinstance(following, str):
            yield item
            yield f"{{{_rewritten([pending.pop()])}}}"
        elif item in _AS_TEXT:
            yield _text(_AS_TEXT[item])
        else:
            yield _RENAMED.get(item, item)


def _rewritten_group(group: Group) -> str:
    """Rewrite the content of braces, or each cell of an environment."""
    if group.opening == "{":
        return f"{{{_rewritten(group.items)}}}" if group.items else _EMPTY_OPERAND
    rows = (" & ".join(map(_rewritten, _split(row, "&"))) for row in _split(group.items, "\\\\"))
    return group.opening.removesuffix("[b]") + r" \\ ".join(rows) + group.closing


def _rewritten_text(command: str, argument: str) -> str:
    """Rewrite a command for text with its argument in braces, unless the argument is mathematics."""
    if command.startswith(r"\math") and _MATHEMATICS.search(argument):
        return command + argument
    return _text(unescaped(argument), r"\textit" if command.endswith("it") else r"\text")


def _text(text: str, command: str = r"\text") -> str:
    """Return a command that sets plain text, with the text's ASCII signs as private-use characters."""
    protected = "".join(chr(_PRIVATE_USE + ord(c)) if c.isascii() and not c.isalnum() else c for c in text)
    return f"{command}{{{protected}}}"


def _joined(atoms: Sequence[str]) -> str:
    """Join atoms, with an empty operand for an operator at either end. The digits of a number stay together."""
    if not atoms:
        return _EMPTY_OPERAND
    padded = list(atoms)
    is_negation = atoms[0] == "-" and len(atoms) > 1
    if atoms[0] in (*_BINARY, "^", "_") and not is_negation:
        padded.insert(0, _EMPTY_OPERAND)
    if atoms[-1] in _BINARY:
        padded.append(_EMPTY_OPERAND)
    return "".join(f"{x} " if x[-1].isalpha() else x for x in padded)
