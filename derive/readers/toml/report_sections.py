"""Reads what a model file asks of its report: `[[published]]`, `[[tables]]`, `[[figures]]` and `small`.

`printed_number` reads one published result with its printed digits, also for the tables in spreadsheets.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from functools import partial
from typing import Any, TypeAlias

from derive import limits
from derive.algebra.atoms import Expr
from derive.errors import TextError
from derive.laws import Law
from derive.model.complexity import exact_number
from derive.model.names import ONLY_IN_TIME, RAISED, RELIABILITIES, SIGNS, known_name, quoted
from derive.model.report_request import Published, Study
from derive.model.source import Key
from derive.readers.expressions.law_calls import parse_law
from derive.readers.expressions.numerals import check_numeral, comma_advice, with_decimal_point
from derive.readers.expressions.parser import as_text, parse_number
from derive.readers.expressions.scope import Role, Scope
from derive.readers.grids import Grid, clocks_in, read_grid
from derive.readers.toml.published_formulas import FormulaReader
from derive.readers.toml.reading import Declared, Reading

# The groups are the digits with their sign, the power of ten, and a percent sign.
_PRINTED = re.compile(
    r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:\s*(?:[eE]|[*x]\s*10\s*\^?)\s*\(?([-+]?[0-9]{1,3})\)?)?\s*(%?)"
)
_PUBLISHED_CONTENTS = ("columns", "rows", "measure", "formula")
_PUBLISHED_FIELDS = ("where", "set", "disputed", *_PUBLISHED_CONTENTS, "parts", "when")
_STUDY_FIELDS = ("title", "vary", "measures", "set", "accumulate")

# A row of a published table: exact inputs, and results with their printed digits. A cell with a mistake is None.
_Row: TypeAlias = tuple[Expr | Decimal | None, ...]


def printed_number(value: object) -> Decimal:
    """Read a number as printed, keeping its digits: 0.9580, 1.2e-3, 1.2×10⁻³ or 95.8%."""
    text = str(value) if isinstance(value, Decimal) else as_text(value)
    text = with_decimal_point(text).translate(SIGNS).strip()
    if text.lower() in ("inf", "infinity", "∞"):
        return Decimal("Infinity")
    match = _PRINTED.fullmatch(text.translate(RAISED))
    if not match or (not match[2] and text != text.translate(RAISED)):
        check_numeral(text, 0, ())
        raise TextError("; ".join(filter(None, (f"{quoted(text)} is not a number", comma_advice(text)))))
    digits, power, percent = match.groups()
    exponent = int(power or 0) - (2 if percent else 0)
    number = Decimal(f"{digits}e{exponent}")
    # This refuses a number that is out of range.
    exact_number(number)
    return number


class ReportReader:
    """Reads the sections for the report, and checks the parameters, clocks and measures that they name."""

    def __init__(
        self,
        reading: Reading,
        parameters: Collection[str],
        sizes: Collection[str],
        measures: Collection[str],
        law_scope: Scope,
    ) -> None:
        self._reading = reading
        self._parameters = parameters
        self._sizes = sizes
        self._measures = measures
        self._settable = [*parameters, *sizes]
        self._law_scope = law_scope
        self._clocks = [name for name, role in law_scope.roles.items() if role is Role.CLOCK]

    def _settings(self, entry_key: Key, entry: Mapping[str, Any]) -> dict[str, Expr]:
        """Read `set`, the values that parameters and sizes have for one entry."""
        reading = self._reading
        key = (*entry_key, "set")
        settings = {}
        for written, raw in reading.table(key, entry.get("set", {})).items():
            name = reading.attempt(key, known_name, written, self._settable, "parameter")
            value = reading.attempt(key, parse_number, raw)
            if name and value is not None:
                settings[name] = value
        return settings

    def _names(self, key: Key, value: Any, known: Collection[str], what: str) -> tuple[str, ...]:
        """Read one name or a list of names. A name that is not `known` is reported, and becomes empty."""
        names = map(str, self._reading.several(value))
        return tuple(self._reading.attempt(key, known_name, name, known, what) or "" for name in names)

    def parameters(self, name: str, value: Any) -> tuple[str, ...]:
        """Read the list of parameters at a top-level key."""
        return tuple(dict.fromkeys(self._names((name,), value, self._parameters, "parameter")))

    def sizes(self, name: str, value: Any) -> tuple[str, ...]:
        """Read the list of sizes at a top-level key."""
        return tuple(dict.fromkeys(self._names((name,), value, self._sizes, "size")))

    def published(
        self, value: Any, declared: Mapping[str, Declared], steady: Scope, varying: Scope
    ) -> tuple[Published, ...]:
        """Read `[[published]]`. The `varying` scope is the `steady` one with s, t and the definitions in them."""
        reading = self._reading
        formulas = FormulaReader(reading, declared, self._measures, steady, varying)
        results = []
        for key, entry in reading.entries("published", value, _PUBLISHED_FIELDS):
            where = reading.text(key, entry, "where")
            settings = self._settings(key, entry)
            disputed = reading.text(key, entry, "disputed")
            if not where:
                reading.report(key, "needs 'where', the place in the paper")
            given = entry.keys() & set(_PUBLISHED_CONTENTS)
            if given == {"columns", "rows"}:
                for name in sorted(entry.keys() & {"parts", "when"}):
                    reading.report((*key, name), "belongs to a formula, and this entry is a table")
                results.append(Published(where, settings, disputed, *self._table(key, entry)))
            elif given == {"measure", "formula"}:
                known = list(self._measures)
                if "mtsf" in self._measures:
                    known += RELIABILITIES
                (measure,) = self._names((*key, "measure"), str(entry["measure"]), known, "measure")
                is_function = measure in RELIABILITIES and measure not in self._measures
                heading = Published(where, settings, disputed, measure=measure, is_in_time=is_function)
                results.append(formulas.read(key, entry, heading))
            else:
                reading.report(key, "needs either 'columns' and 'rows', or 'measure' and 'formula'")
        return tuple(results)

    def _table(self, key: Key, entry: Mapping[str, Any]) -> tuple[tuple[str, ...], tuple[_Row, ...]]:
        """Read the columns and the rows of a published table."""
        reading = self._reading
        inputs = [*self._settable, "t"]
        known = [*inputs, *self._measures, *ONLY_IN_TIME]
        columns = self._names((*key, "columns"), entry["columns"], known, "parameter or measure")
        if all(columns) and (all(name in inputs for name in columns) or len(set(columns)) < len(columns)):
            reading.report((*key, "columns"), "must name at least one measure, and no column twice")
        readers: list[Callable[[object], Expr | Decimal]] = [
            parse_number if name in inputs else printed_number for name in columns
        ]
        rows: list[_Row] = []
        for row in reading.several(entry["rows"])[: limits.REPORT_POINTS + 1]:
            if not isinstance(row, list | tuple) or len(row) != len(columns):
                reading.report((*key, "rows"), f"row {len(rows) + 1} must be a list of {len(columns)} numbers")
                row = []
            cells = zip(readers, row, strict=False)
            rows.append(tuple(reading.attempt((*key, "rows"), read, cell) for read, cell in cells))
        if not 0 < len(rows) <= limits.REPORT_POINTS:
            reading.report((*key, "rows"), f"must have between 1 and {limits.REPORT_POINTS:,} rows")
        return columns, tuple(rows)

    def studies(self, name: str, value: Any) -> tuple[Study, ...]:
        """Read `[[tables]]` or `[[figures]]`, whichever `name` says."""
        reading = self._reading
        read_vary = partial(
            read_grid,
            parameters=self._parameters,
            sizes=self._sizes,
            clocks=self._clocks,
            most=limits.REPORT_POINTS,
            in_a_file=True,
        )
        studies = []
        for key, entry in reading.entries(name, value, _STUDY_FIELDS):
            vary = reading.table((*key, "vary"), entry.get("vary", {}))
            grid = reading.attempt((*key, "vary"), read_vary, vary) or {}
            known = [*self._measures, *(ONLY_IN_TIME if "t" in vary else ())]
            measures = self._names((*key, "measures"), entry.get("measures", []), known, "measure")
            if not measures:
                reading.report(key, "needs 'measures', the measures to show")
            if name == "figures" and grid:
                self._check_axes((*key, "vary"), grid)
            title = reading.text(key, entry, "title")
            settings = self._settings(key, entry)
            accumulated = self._is_accumulated((*key, "accumulate"), entry.get("accumulate", False), "t" in vary)
            studies.append(Study(title, grid, measures, settings, key, accumulated, self._laws((*key, "vary"), grid)))
        return tuple(studies)

    def _check_axes(self, key: Key, grid: Grid) -> None:
        """Report a grid that a figure cannot show."""
        parameter_count = len(grid) - len(clocks_in(grid))
        if parameter_count == 0:
            self._reading.report(key, "the laws are a figure's curves, so vary a parameter or t too, or use [[tables]]")
        elif parameter_count > 2:
            self._reading.report(key, "a figure varies one or two parameters")

    def _is_accumulated(self, key: Key, value: Any, is_timed: bool) -> bool:
        """Read `accumulate`, which asks for totals over (0, t]."""
        if not isinstance(value, bool):
            self._reading.report(key, "must be true or false, without quotes")
        elif value and not is_timed:
            self._reading.report(key, 'gives totals over (0, t], so vary t as well, as in vary = { t = "0:100:10" }')
        return value is True

    def _laws(self, key: Key, grid: Grid) -> dict[str, Law]:
        """Read the laws that the clocks of a grid take."""
        laws = {}
        for clock in clocks_in(grid):
            for text in grid[clock]:
                if law := self._reading.attempt((*key, clock), parse_law, text, self._law_scope):
                    laws[text] = law
        return laws
