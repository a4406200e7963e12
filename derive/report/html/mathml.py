"""Converts formulas from LaTeX to MathML with Pandoc, and adapts the result to what browsers can display."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable
from itertools import pairwise
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from markupsafe import Markup

from derive.printing.width import width
from derive.report.pandoc.converter import converted
from derive.report.pandoc.tex_tree import FROM_PRIVATE_USE, inline_formula

_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
# The content of a formula in Pandoc's HTML.
_FORMULA = re.compile(r"<math\b[^>]*><semantics>(.*?)<annotation\b", re.DOTALL)
# Content around which brackets must stretch.
_TALL = re.compile("<mfrac|<mtable|[∫∑∏]")
# The table for `str.translate` that is applied to all text in a formula.
_CHARACTERS = FROM_PRIVATE_USE | {
    # A browser drops plain spaces at the ends of a text, so they become no-break spaces.
    **{code: 0xA0 for code, restored in FROM_PRIVATE_USE.items() if restored == ord(" ")},
    # A thin space is too little to part two words in these italics.
    0x2009: 0x2005,
}
# The mathematical asterisk, and a spacing accent for each combining one: a browser centres only an accent with a width.
_SIGNS = dict(zip("*\u0300\u0301\u0302\u0303\u0306\u0307\u0308\u030c", "∗`´ˆ˜˘˙¨ˇ", strict=True))
# Bold letters, which Pandoc would slant.
_UPRIGHT_BOLD = re.compile(r"\\mathbf \{([A-Za-z ]+)\}")
# For each element with scripts, the element that puts them below and above, as the limits of a sum.
_AS_LIMITS = {"msub": "munder", "msup": "mover", "msubsup": "munderover"}
# The invisible sign after the name of a function.
_FUNCTION_APPLICATION = "\u2061"
# In a sentence, a formula of at least this many ems may break across lines.
_BREAKABLE_EMS = 12
# The signs after which such a formula may break.
_BREAK_AFTER = ("+", "−", "=", ",", "<", ">", "≤", "≥")
# A run of Pandoc takes as long as hundreds of formulas, so the formulas of a few reports are cached.
_MOST_CACHED = 20_000
_cache: dict[str, str] = {}


class MathML:
    """The MathML of some formulas, which are converted together and then looked up by their LaTeX."""

    def __init__(self, formulas: Iterable[str]) -> None:
        self._contents = {latex: _cache.get(latex, "") for latex in formulas}
        if new := [latex for latex, content in self._contents.items() if not content]:
            self._contents |= _converted(new)
        if len(_cache) > _MOST_CACHED:
            _cache.clear()
        _cache.update(self._contents)

    def inline(self, latex: str) -> Markup:
        """Return a formula as one inline `math` element."""
        return Markup(f'<math xmlns="{_NAMESPACE}">{self._contents[latex]}</math>')

    def in_a_sentence(self, latex: str) -> Markup:
        """Return an inline formula that may break across lines.

        A browser never breaks a `math` element, so a long formula is given in pieces that end with a sign.
        """
        if width(latex) < _BREAKABLE_EMS:
            return self.inline(latex)
        pieces = [""]
        for item in _flattened(ElementTree.fromstring(self._contents[latex])):
            ends_a_piece = item.tag == "mo" and item.text in _BREAK_AFTER
            if ends_a_piece:
                item.set("form", "infix")
            pieces[-1] += ElementTree.tostring(item, "unicode")
            if ends_a_piece:
                pieces.append("")
        return Markup("<wbr>".join(f'<math xmlns="{_NAMESPACE}">{piece}</math>' for piece in pieces if piece))

    def block(self, *rows: str) -> Markup:
        """Return a display of one or more rows. Word takes it for an equation when it is pasted as text."""
        content = self._contents[rows[0]]
        if len(rows) > 1:
            lines = "".join(f"<mtr><mtd>{self._contents[row]}</mtd></mtr>" for row in rows)
            content = f'<mtable columnalign="left" displaystyle="true">{lines}</mtable>'
        return Markup(f'<math xmlns="{_NAMESPACE}" display="block">{content}</math>')


def display_width(latex: str) -> float:
    """Return the ems that an equation needs, so that a style sheet can scale down one that would not fit."""
    content = re.sub(r"\\(?:begin|end)\{\w+\}(?:\[b\])?", "", latex)
    lines = [line.rpartition("&") for line in content.split("\\\\")]
    left_ems = max(width(left) for left, _, _ in lines)
    right_ems = max(width(right) for _, _, right in lines)
    return round(max(1, left_ems + right_ems), 1)


def _flattened(node: Element) -> list[Element]:
    """Return the items of a row, and of the rows in it whose brackets need not stretch."""
    if node.tag != "mrow" or any(child.get("stretchy") == "true" for child in node):
        return [node]
    return [item for child in node for item in _flattened(child)]


def _converted(formulas: list[str]) -> dict[str, str]:
    """Convert formulas to MathML in one run of Pandoc.

    A formula that Pandoc cannot read, which only a user's template can hold, stays as it was typed.
    """
    source = "\n\n\\hrule\n\n".join(f"${inline_formula(latex)}$" for latex in formulas)
    source = _UPRIGHT_BOLD.sub(lambda match: rf"\textbf{{{match[1].replace(' ', '')}}}", source)
    paragraphs = converted(source, "latex", "html", "--mathml", "--wrap=none").split("<hr />")
    contents = {}
    for latex, paragraph in zip(formulas, paragraphs, strict=True):
        match = _FORMULA.search(paragraph)
        contents[latex] = _adapted(match[1]) if match else f"<mtext>{html.escape(latex)}</mtext>"
    return contents


def _adapted(mathml: str) -> str:
    """Return Pandoc's MathML of a formula, adapted to browsers."""
    root = ElementTree.fromstring(mathml)
    for node in list(root.iter()):
        _adapt_element(node)
    return ElementTree.tostring(root, "unicode")


def _adapt_element(node: Element) -> None:
    text = (node.text or "").translate(_CHARACTERS)
    node.text = text if node.get("stretchy") else _SIGNS.get(text, text)
    # A letter in another style has a character of its own.
    if node.tag != "mi" or node.get("mathvariant") != "normal":
        node.attrib.pop("mathvariant", None)
    if node.tag == "mover":
        _adapt_accent(node)
    elif node.tag == "mtd":
        # Chromium aligns a cell's mathematics only by its own keywords.
        node.set("style", re.sub(r"text-align: (\w+)", r"\g<0>; text-align: -webkit-\1", node.get("style", "")))
    elif node.tag == "mtable":
        node.set("displaystyle", "true")
    elif node.tag in _AS_LIMITS:
        _adapt_scripts(node)
    elif node.tag == "mrow" and len(node) and node[0].get("form") == "prefix":
        _adapt_brackets(node)
    if node.tag in ("mrow", "mtd"):
        _space_function_names(node)


def _adapt_accent(node: Element) -> None:
    """Raise an accent a little, and make a hat or a bar as wide as its base."""
    base, accent = node
    node.set("accent", "true")
    # Without padding, a bar would touch its letter, and vanish in small type.
    accent.set("style", "padding-bottom: 0.1em")
    is_wide = len("".join(base.itertext())) > 1
    if is_wide and accent.text == "\u0302":
        accent.set("stretchy", "true")
    elif is_wide and accent.text == "¯":
        # Chromium stretches no bar.
        base.set("style", "border-top: 0.06em solid; padding-top: 0.12em")
        accent.set("style", "font-size: 0")


def _adapt_scripts(node: Element) -> None:
    """Put the limits of a sum or a product below and above it, and set the operators in any script without spaces."""
    base, *scripts = node
    if base.text in ("∑", "∏"):
        node.tag = _AS_LIMITS[node.tag]
    for script in scripts:
        for operator in script.iter("mo"):
            operator.attrib |= {"lspace": "0", "rspace": "0"}


def _adapt_brackets(row: Element) -> None:
    """Keep the brackets at the ends of a row from stretching, unless the row has tall content."""
    if not _TALL.search(ElementTree.tostring(row, "unicode")):
        row[0].set("stretchy", "false")
        row[-1].set("stretchy", "false")


def _space_function_names(row: Element) -> None:
    """Put a thin space between a factor and the name of a function after it."""
    for before, item in pairwise(list(row)):
        if len(item) and item[-1].text == _FUNCTION_APPLICATION and before.tag != "mo":
            item.insert(0, Element("mspace", width="0.167em"))
