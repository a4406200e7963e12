"""The formulas by levels at a model's own sizes, written out, where they are shorter than the search's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from derive.errors import NoClosedFormError, TooLargeError
from derive.model.measures import Measures
from derive.printing.parts import PartNames
from derive.solvers.symbolic.any_size.sheet import AnySize, Request
from derive.solvers.symbolic.any_size.shortening import tidied
from derive.solvers.symbolic.any_size.unrolling import Unrolling
from derive.solvers.symbolic.sheets import Sheet, names_in, symbols_in

_MOST_TERMS = 2000
# A part that one line uses is written out there, if that line then has no more symbols than this.
_LONGEST_LINE = 22


def by_levels(measures: Measures, names: PartNames, wanted: Sequence[str]) -> Sheet:
    """Return those of some measures that have formulas by levels for arbitrary laws. They are still to be proved."""
    derivation = AnySize(measures, names, Request((), wanted, "general"))
    try:
        sheet = Unrolling(derivation.sheet, {}, _MOST_TERMS).sheet(derivation.sheet.results)
    except (NoClosedFormError, TooLargeError):
        return Sheet()
    # The model's own definitions are added to the finished sheet.
    parts = {name: tidied(value) for name, value in sheet.parts.items() if not name.is_Symbol}
    sheet = replace(sheet, parts=parts, results={name: tidied(value) for name, value in sheet.results.items()})
    for name in parts:
        users = [line for line in sheet.lines.values() if name in names_in(line)]
        uses = sum(line.count(name) for line in users)
        size = symbols_in(sheet.parts[name])
        is_shorter = uses * (size - 1) <= size + 1 and max(map(symbols_in, users), default=0) + size <= _LONGEST_LINE
        if is_shorter:
            sheet = sheet.without_parts_up_to(size, [name])
    return derivation.with_level_explained(sheet).numbered(names)
