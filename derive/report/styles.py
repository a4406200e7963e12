"""The journal styles in which a report can be set, each with the dimensions of its page."""

from __future__ import annotations

from dataclasses import dataclass, replace

from derive.errors import DeriveError, suggest
from derive.printing.layout import LINE


@dataclass(frozen=True)
class Style:
    """The dimensions of one LaTeX document class. Lengths are in points, except for `line`."""

    name: str
    #: The room for a line of an equation, in ems: a column, less the indentation and the equation's number.
    line: float
    #: The width of a column.
    column: float
    #: The width of the text, across all columns.
    page: float
    #: The greatest height of a figure.
    height: float
    #: The font size of a table.
    table_type: float

    @property
    def has_two_columns(self) -> bool:
        return self.column < self.page


STYLES = {
    style.name: style
    for style in (
        Style("article", line=LINE, column=453, page=453, height=560, table_type=10),
        Style("ieee", line=21.5, column=252, page=516, height=560, table_type=8),
        Style("elsevier", line=22, column=252, page=522, height=560, table_type=8),
        Style("springer", line=30.5, column=347, page=347, height=480, table_type=9),
    )
}
ARTICLE = STYLES["article"]
#: The style for a Word file, whose tables take more room than TeX's.
WORD = replace(ARTICLE, table_type=13)


def style_named(name: str) -> Style:
    """Return the style that a user has named, in any letter case."""
    key = str(name).strip().lower()
    if key not in STYLES:
        hint = suggest(key, STYLES) or f"; choose from {', '.join(STYLES)}"
        raise DeriveError(f"'{name}' is not a style{hint}")
    return STYLES[key]
