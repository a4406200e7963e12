"""Mends Pandoc's tree of the report: equations, tables and figures get numbers that Word keeps up to date."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, TypeAlias

from derive.export.word.tex_tree import DisplayRow, display_rows, inline_formula
from derive.notation.width import text_width, width

#: An element of Pandoc's JSON: its type `t`, and its content `c`.
Element: TypeAlias = dict[str, Any]

# In ems: the text's width, an equation's number, and a cell's margins.
_TEXT_EMS, _NUMBER_EMS, _CELL_MARGINS = 41.2, 3.4, 1.7
# In a table that is too wide, a column this narrow keeps its width, and the others wrap.
_NARROW = 8
# LibreOffice sets formulas in larger type than the text.
_LARGER_MATHEMATICS = 1.2
# Pandoc numbers its own bookmarks from 1.
_FIRST_BOOKMARK = 1_000_000
_NO_ATTRIBUTES: list[Any] = ["", [], []]


def _element(kind: str, *content: Any) -> Element:
    return {"t": kind, "c": content[0] if len(content) == 1 else list(content)} if content else {"t": kind}


def _walk(tree: Any) -> Iterator[Element]:
    if isinstance(tree, dict) and "t" in tree:
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _walk(child)


def _replaced(tree: Any, replace: Callable[[Element], list[Element]]) -> Any:
    """Apply a function to each element of each list, in reading order and from the inside out."""
    if isinstance(tree, dict):
        return {key: _replaced(value, replace) for key, value in tree.items()}
    if not isinstance(tree, list):
        return tree
    items = (_replaced(x, replace) for x in tree)
    return [y for x in items for y in (replace(x) if isinstance(x, dict) and "t" in x else [x])]


def _field(instruction: str, number: int) -> str:
    return f'<w:fldSimple w:instr="{instruction}"><w:r><w:t>{number}</w:t></w:r></w:fldSimple>'


def _is_display(x: Element) -> bool:
    return bool(x["t"] == "Math" and x["c"][0]["t"] == "DisplayMath")


def _cell(blocks: list[Element], alignment: str = "AlignLeft") -> list[Any]:
    return [_NO_ATTRIBUTES, _element(alignment), 1, 1, blocks]


def _ems(cell: Sequence[Any]) -> float:
    def own(x: Element) -> float:
        text = x["c"] if x["t"] == "Str" else x["c"][1] if x["t"] == "Code" else " " * (x["t"] == "Space")
        return _LARGER_MATHEMATICS * width(x["c"][1]) if x["t"] == "Math" else text_width(text)

    return sum(map(own, _walk(cell))) + _CELL_MARGINS


def _number_as_text(x: Element) -> list[Element]:
    """In a font that is wider than was reckoned with, a formula would lose its last digits. Text wraps."""
    is_number = x["t"] == "Math" and x["c"][1].removeprefix("-").replace(".", "", 1).isdigit()
    return [_element("Str", x["c"][1].replace("-", "−")) if is_number else x]


def _fit_columns(table: Element) -> None:
    """Give each column the width that its cells need. Pandoc does not see a head of two rows."""
    table["c"][4] = _replaced(table["c"][4], _number_as_text)
    _, _, columns, (_, head), bodies, _ = table["c"]
    rows = bodies[0][3] if bodies else []
    if not head and rows and any(cell[3] > 1 or not cell[4] for cell in rows[0][1]):
        head[:], rows[:] = rows[:2], rows[2:]
    whole = [cells for _, cells in (*head, *rows) if len(cells) == len(columns)]
    wanted = [max((_ems(cells[k]) for cells in whole), default=_NARROW) for k in range(len(columns))]
    kept = sum(x for x in wanted if x <= _NARROW)
    if sum(wanted) > _TEXT_EMS > kept:
        wide = [x for x in wanted if x > _NARROW]
        spare = max(0, _TEXT_EMS - kept - _NARROW * len(wide)) / (sum(wide) - _NARROW * len(wide))
        wanted = [x if x <= _NARROW else _NARROW + spare * (x - _NARROW) for x in wanted]
    for column, ems in zip(columns, wanted, strict=True):
        column[1] = _element("ColWidth", ems / max(_TEXT_EMS, sum(wanted)))


class _Numbering:
    def __init__(self) -> None:
        self._counts, self._known = Counter[str](), dict[str, tuple[str, int]]()

    def _number(self, kind: str, label: str) -> Element:
        """Return the next number of a kind, as a field with a bookmark around it."""
        self._counts[kind] += 1
        number, key = self._counts[kind], _FIRST_BOOKMARK + self._counts.total()
        name, _ = self._known[label] = f"_Ref{key}", number
        field = _field(rf"SEQ {kind} \* ARABIC", number)
        return _element(
            "RawInline",
            "openxml",
            f'<w:bookmarkStart w:id="{key}" w:name="{name}"/>{field}<w:bookmarkEnd w:id="{key}"/>',
        )

    def _caption(self, kind: str, label: str, captioned: Element) -> None:
        for block in captioned["c"][1][1][:1]:
            block["c"] = [_element("Str", f"{kind}\xa0"), self._number(kind, label), _element("Str", ". "), *block["c"]]

    def _equation(self, row: DisplayRow) -> list[Any]:
        lines = [_element("Plain", [_element("Math", _element("DisplayMath"), x)]) for x in row.lines]
        number = [_element("Str", "("), self._number("Equation", row.label), _element("Str", ")")] if row.label else []
        return [
            _NO_ATTRIBUTES,
            [_cell(lines), _cell([_element("Plain", number)], "AlignRight")],
        ]

    def _display(self, latex: str) -> Element:
        """A table without rules is how Word puts a number in the margin, beside an equation of full size."""
        shares = 1 - _NUMBER_EMS / _TEXT_EMS, _NUMBER_EMS / _TEXT_EMS
        columns = [[_element("AlignDefault"), _element("ColWidth", x)] for x in shares]
        body = [_NO_ATTRIBUTES, 0, [], list(map(self._equation, display_rows(latex)))]
        style, empty = ["", [], [["custom-style", "Equation"]]], [_NO_ATTRIBUTES, []]
        return _element("Table", style, [None, []], columns, empty, [body], empty)

    def numbered(self, x: Element) -> list[Element]:
        if x["t"] == "Para" and any(map(_is_display, x["c"])):
            blocks: list[Element] = []
            for is_display, group in groupby(x["c"], _is_display):
                inlines = list(group)
                words = [k for k, y in enumerate(inlines) if y["t"] not in ("Space", "SoftBreak")]
                if is_display:
                    blocks += (self._display(y["c"][1]) for y in inlines)
                elif words:
                    blocks.append(_element("Para", inlines[words[0] : words[-1] + 1]))
            return blocks
        if x["t"] == "Figure":
            self._caption("Figure", x["c"][0][0], x)
        elif x["t"] == "Table":
            _fit_columns(x)
            self._caption("Table", x["c"][0][0], x)
        elif x["t"] == "Div" and [y["t"] for y in x["c"][1]] == ["Table"] and "" in self._known:
            # A table's label is on the block around it.
            self._known[x["c"][0][0]] = self._known.pop("")
        return [x]

    def resolved(self, x: Element) -> list[Element]:
        if x["t"] == "Math" and not _is_display(x):
            return [_element("Math", x["c"][0], inline_formula(x["c"][1]))]
        if x["t"] != "Link" or (own := dict(x["c"][0][2])).get("reference") not in self._known:
            return [x]
        name, number = self._known[own["reference"]]
        field = _element("RawInline", "openxml", _field(rf"REF {name} \h", number))
        return [_element("Str", "("), field, _element("Str", ")")] if own["reference-type"] == "eqref" else [field]


def restructured(document: Element) -> Any:
    numbering = _Numbering()
    return _replaced(_replaced(document, numbering.numbered), numbering.resolved)
