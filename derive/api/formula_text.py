"""Formulas for a front end to show: as lines of text, as LaTeX, or as data for JSON."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from derive import limits
from derive.api.locking import synchronized
from derive.api.model import Model, locked_solution
from derive.errors import DeriveError
from derive.printing.layout import one_display
from derive.printing.plain import PlainPrinter
from derive.printing.unicode import SAMPLE, UnicodePrinter
from derive.report import sheet_formats
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.sheets import Level, Sheet

if TYPE_CHECKING:
    from derive.codegen.bare.functions import Code
    from derive.studies.ranking import BreakEvenPoint, Ranking


class TextStyle(NamedTuple):
    """What the place where text is shown allows."""

    #: The most characters on a line.
    width: int
    #: Tells whether a sample of mathematical characters can be shown.
    can_show: Callable[[str], bool]


def printer_for(solution: Solution, style: TextStyle) -> PlainPrinter:
    """Return a printer with mathematical characters if they can be shown, or else with the spelling of model files."""
    if style.can_show(SAMPLE):
        return UnicodePrinter(solution.process.unknowns, solution.formulas.symbols)
    return solution.plain


class FormulaRequest(NamedTuple):
    """Which formulas to derive, and in which form."""

    #: No names stand for all measures.
    measures: Sequence[str] = ()
    level: Level | None = None
    #: The parameters that become small in an approximation, and the number of its terms.
    small: Sequence[str] = ()
    order: int = 1
    in_time: bool = False
    #: Whether each measure is one fraction, with no named parts.
    as_fractions: bool = False
    #: The sizes that stay symbols, and whether the formulas are then those for code.
    any: Sequence[str] = ()
    for_code: bool = False
    #: A formula that would take more operations is refused.
    most_operations: int = limits.SHOWN_OPERATIONS


def requested_sheet(solution: Solution, request: FormulaRequest) -> tuple[Solution, Sheet]:
    """Derive the formulas that a request asks for. Returns the solution to print them with, and their sheet."""
    measures, level, small, order = request.measures, request.level, request.small, request.order
    if not request.any:
        timed, as_fractions, most = request.in_time, request.as_fractions, request.most_operations
        return solution.sheet(lambda x: requests.sheet(x, measures, level, small, order, timed, as_fractions, most))
    from derive.solvers.symbolic.any_size.sheet import Request
    from derive.studies import any_size

    asked = Request(request.any, measures, level, request.for_code, small)
    return any_size.derived(solution, asked, order, request.in_time, request.as_fractions)[:2]


class FormulaListing:
    """The formulas that a request asks for. They are derived at once, and can then be written in several notations."""

    def __init__(self, model: Model, request: FormulaRequest) -> None:
        with locked_solution(model) as solution:
            self._solution, self._sheet = requested_sheet(solution, request)

    @property
    def has_formulas(self) -> bool:
        return bool(self._sheet.results)

    @property
    def left_out(self) -> list[DeriveError]:
        """The reason for each measure that has no formula here."""
        return self._sheet.left_out

    @synchronized
    def as_text(self, style: TextStyle) -> str:
        return sheet_formats.as_text(self._solution, self._sheet, printer_for(self._solution, style), style.width)

    @synchronized
    def as_latex(self) -> str:
        return one_display(*sheet_formats.as_equations(self._solution, self._sheet))

    @synchronized
    def as_code(self, language: str) -> Code:
        return sheet_code(self._solution, self._sheet, language)

    @synchronized
    def as_data(self) -> dict[str, Any]:
        return sheet_formats.as_data(self._solution, self._sheet)


def sheet_code(solution: Solution, sheet: Sheet, language: str) -> Code:
    """Return a sheet's formulas as one function in some language."""
    # Imported late, since it loads SymPy's printers of code.
    from derive.codegen.any_size.functions import any_size_code
    from derive.codegen.bare.functions import function_code
    from derive.codegen.bare.lines import bare_formulas

    if "kernel" in sheet.levels.values():
        raise DeriveError("code needs the parameters themselves, so its level is general or particular")
    if sheet.sizes:
        return any_size_code(solution, sheet, language)
    return function_code(bare_formulas(solution, sheet), language)


def break_even_equations(point: BreakEvenPoint, left_side: str, width: int) -> list[str]:
    """Return each closed form of a break-even point, as an equation in plain text."""
    formula = point.formula
    return [formula.plain.equation(left_side, x, width) for x in formula.expressions] if formula else []


def ranking_data(ranking: Ranking) -> dict[str, Any]:
    """Return a ranking of designs as data for JSON."""
    points = []
    for value, designs, formula in ranking.points:
        texts = [formula.plain(expression) for expression in formula.expressions] if formula else []
        points.append({"value": value, "designs": designs, "formulas": texts})
    ranges = [{"from": low, "to": high, "order": order} for low, high, order in ranking.ranges]
    return {"parameter": ranking.parameter, "break_even": points, "ranges": ranges}
