"""Numbers the equations, tables and figures in Pandoc's syntax tree of the report, and resolves references to them.

The same pass mends each table: it restores a head of two rows, and turns formulas that are plain numbers into text.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from derive.report.pandoc.syntax_tree import Element, element, is_display, replaced


class NumberedItem(NamedTuple):
    """An equation, a table or a figure that has a number."""

    #: "Equation", "Table" or "Figure".
    kind: str
    #: The number that the reader sees, among the items of this kind.
    number: int
    #: A number among the items of all kinds.
    serial: int


class Numbering(ABC):
    """The numbering of one document. A subclass says how its format writes a number, a reference and a display."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._by_label: dict[str, NumberedItem] = {}

    @abstractmethod
    def target(self, item: NumberedItem) -> Element:
        """Return an item's number as it stands at the item, where references can point to it."""

    @abstractmethod
    def reference(self, item: NumberedItem) -> Element:
        """Return an item's number as a link to the item."""

    @abstractmethod
    def display(self, latex: str) -> Element:
        """Return the block for some displayed equations. Each gets its number from `equation_number`."""

    def apply(self, document: Element) -> Element:
        """Return the document with its items numbered, in a first pass, and its references resolved, in a second."""
        result: Element = replaced(replaced(document, self.numbered), self.resolved)
        return result

    def numbered(self, node: Element) -> list[Element]:
        """Return what replaces an element in the first pass, which numbers equations, tables and figures."""
        if node["t"] == "Para" and any(map(is_display, node["c"])):
            return self._split_at_displays(node["c"])
        if node["t"] == "Figure":
            self._number_caption("Figure", node)
        elif node["t"] == "Table":
            _mend_table(node)
            self._number_caption("Table", node)
        elif node["t"] == "Div":
            # A table's label is on the block around it, so the table was recorded without a label.
            (label, _, _), blocks = node["c"]
            if [block["t"] for block in blocks] == ["Table"] and "" in self._by_label:
                self._by_label[label] = self._by_label.pop("")
        return [node]

    def resolved(self, node: Element) -> list[Element]:
        """Return what replaces an element in the second pass, which turns each reference into its item's number."""
        if node["t"] != "Link":
            return [node]
        _, _, pairs = node["c"][0]
        attributes = dict(pairs)
        if attributes.get("reference") not in self._by_label:
            return [node]
        link = self.reference(self._by_label[attributes["reference"]])
        return _in_parentheses(link) if attributes["reference-type"] == "eqref" else [link]

    def equation_number(self, label: str) -> list[Element]:
        """Give an equation the next number, and return that in parentheses. An equation without a label gets none."""
        return _in_parentheses(self._next_number("Equation", label)) if label else []

    def _next_number(self, kind: str, label: str) -> Element:
        self._counts[kind] += 1
        self._by_label[label] = NumberedItem(kind, self._counts[kind], self._counts.total())
        return self.target(self._by_label[label])

    def _number_caption(self, kind: str, node: Element) -> None:
        """Begin the caption of a table or a figure with its kind and number, if it has a caption."""
        (label, _, _), (_, caption_blocks), *_ = node["c"]
        if caption_blocks:
            number = self._next_number(kind, label)
            first = caption_blocks[0]
            first["c"] = [element("Str", f"{kind}\xa0"), number, element("Str", ". "), *first["c"]]

    def _split_at_displays(self, paragraph: list[Element]) -> list[Element]:
        """Turn the content of a paragraph into a block for each display, and paragraphs for the text between."""
        blocks: list[Element] = []
        for are_displays, group in groupby(paragraph, is_display):
            inlines = list(group)
            word_indices = [k for k, x in enumerate(inlines) if x["t"] not in ("Space", "SoftBreak")]
            if are_displays:
                blocks += (self.display(x["c"][1]) for x in inlines)
            elif word_indices:
                blocks.append(element("Para", inlines[word_indices[0] : word_indices[-1] + 1]))
        return blocks


def _in_parentheses(number: Element) -> list[Element]:
    return [element("Str", "("), number, element("Str", ")")]


def _mend_table(table: Element) -> None:
    """Turn a table's plain numbers into text, and restore a head of two rows, which Pandoc takes for the body."""
    table["c"][4] = replaced(table["c"][4], _number_as_text)
    _, _, _, (_, head_rows), bodies, _ = table["c"]
    body_rows = bodies[0][3] if bodies else []
    if head_rows or not body_rows:
        return
    _, first_cells = body_rows[0]
    if any(column_span > 1 or not blocks for _, _, _, column_span, blocks in first_cells):
        head_rows[:] = body_rows[:2]
        del body_rows[:2]


def _number_as_text(node: Element) -> list[Element]:
    """Turn a formula that is a plain number into text.

    In a font that is wider than expected, a formula would lose its last digits, whereas text wraps.
    """
    is_number = node["t"] == "Math" and node["c"][1].removeprefix("-").replace(".", "", 1).isdigit()
    return [element("Str", node["c"][1].replace("-", "−")) if is_number else node]
