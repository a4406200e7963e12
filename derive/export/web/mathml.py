"""Formulas as MathML. Pandoc converts them, and they are then fitted to the part of MathML that browsers know."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable
from itertools import pairwise
from xml.etree import ElementTree

from markupsafe import Markup

from derive.export.pandoc.converter import converted
from derive.export.pandoc.tex_tree import UNHIDDEN, inline_formula
from derive.notation.width import width

_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
_FORMULA = re.compile(r"<math\b[^>]*><semantics>(.*?)<annotation\b", re.DOTALL)
_SEPARATOR = "<hr />"
_TALL = re.compile("<mfrac|<mtable|[∫∑∏]")
# A browser drops the plain spaces at the ends of a text, and centres an accent only if it has a width.
_SPELLINGS = UNHIDDEN | {hidden: 0xA0 for hidden, shown in UNHIDDEN.items() if shown == ord(" ")}
_SIGNS = dict(zip("*\u0300\u0301\u0302\u0303\u0306\u0307\u0308\u030c", "∗`´ˆ˜˘˙¨ˇ", strict=True))
_LIMITS = {"msub": "munder", "msup": "mover", "msubsup": "munderover"}
# The invisible sign after the name of a function.
_APPLIED = "\u2061"
# A run of Pandoc takes as long as hundreds of formulas, so those of a few reports are remembered.
_MOST_REMEMBERED = 20_000
_remembered: dict[str, str] = {}


def _fit(node: ElementTree.Element) -> None:
    text = (node.text or "").translate(_SPELLINGS)
    node.text = _SIGNS.get(text, text)
    # A letter in another style has a character of its own.
    if node.tag != "mi" or node.get("mathvariant") != "normal":
        node.attrib.pop("mathvariant", None)
    if node.tag == "mover":
        node.set("accent", "true")
        # Or else a bar would touch its letter, and vanish in small type.
        node[-1].set("style", "padding-bottom: 0.1em")
    elif node.tag == "mtable":
        node.set("displaystyle", "true")
    elif node.tag in _LIMITS:
        node.tag = _LIMITS[node.tag] if node[0].text in ("∑", "∏") else node.tag
        for sign in (x for script in node[1:] for x in script.iter("mo")):
            sign.attrib |= {"lspace": "0", "rspace": "0"}
    elif node.tag == "mrow" and len(node) and node[0].get("form") == "prefix":
        for bracket in () if _TALL.search(ElementTree.tostring(node, "unicode")) else (node[0], node[-1]):
            bracket.set("stretchy", "false")
    for before, item in pairwise(list(node) if node.tag in ("mrow", "mtd") else ()):
        if len(item) and item[-1].text == _APPLIED and before.tag != "mo":
            item.insert(0, ElementTree.Element("mspace", width="0.167em"))


def _fitted(source: str) -> str:
    root = ElementTree.fromstring(source)
    for node in list(root.iter()):
        _fit(node)
    return ElementTree.tostring(root, "unicode")


def _converted(formulas: list[str]) -> dict[str, str]:
    """One that Pandoc cannot read, which only a user's template can hold, stays as it was typed."""
    source = "\n\n\\hrule\n\n".join(f"${inline_formula(x)}$" for x in formulas)
    pieces = converted(source, "latex", "html", "--mathml", "--wrap=none").split(_SEPARATOR)
    found = {latex: _FORMULA.search(piece) for latex, piece in zip(formulas, pieces, strict=True)}
    return {latex: _fitted(x[1]) if x else f"<mtext>{html.escape(latex)}</mtext>" for latex, x in found.items()}


def display_width(latex: str) -> float:
    """Return the ems that an equation needs, so that a style sheet can scale down one that would not fit."""
    lines = [line.rpartition("&") for line in re.sub(r"\\(?:begin|end)\{\w+\}(?:\[b\])?", "", latex).split("\\\\")]
    return round(max(1, max(width(x[0]) for x in lines) + max(width(x[2]) for x in lines)), 1)


class MathML:
    """Some formulas, by their LaTeX."""

    def __init__(self, formulas: Iterable[str]) -> None:
        known = {latex: _remembered.get(latex, "") for latex in formulas}
        new = [latex for latex, x in known.items() if not x]
        self._contents = known | (_converted(new) if new else {})
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.clear()
        _remembered.update(self._contents)

    def inline(self, latex: str) -> Markup:
        return Markup(f'<math xmlns="{_NAMESPACE}">{self._contents[latex]}</math>')

    def block(self, *rows: str) -> Markup:
        """Word takes this for an equation when it is pasted as text."""
        content = self._contents[rows[0]]
        if rows[1:]:
            lines = "".join(f"<mtr><mtd>{self._contents[x]}</mtd></mtr>" for x in rows)
            content = f'<mtable columnalign="left" displaystyle="true">{lines}</mtable>'
        return Markup(f'<math xmlns="{_NAMESPACE}" display="block">{content}</math>')
