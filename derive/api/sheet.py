"""The public `FormulaSheet`: the short formulas of some measures, with the parts that they share."""

from __future__ import annotations

import math
import textwrap
import warnings

import sympy

from derive.algebra.atoms import Expr, to_plain_sympy
from derive.algebra.indexed import Index
from derive.api.formula_text import FormulaRequest, requested_sheet, sheet_code
from derive.api.locking import synchronized
from derive.printing.layout import aligned_rows, for_notebook, one_display
from derive.report import sheet_formats
from derive.solution import Solution
from derive.solvers.symbolic.exported import explicit_parts
from derive.solvers.symbolic.sheets import Sheet

# The most characters on a line of `repr`.
_WIDTH = 80
_ALL_MEASURES = FormulaRequest()


class FormulaSheet:
    """The formulas of some measures and of their named parts, as SymPy expressions in plain symbols.

    Each part uses only earlier parts, and a measure may also use earlier measures. For any size, a part with
    indices is a function, such as `x(k)`, which may use itself, and has a key for each of its cases.
    """

    def __init__(self, solution: Solution, sheet: Sheet, request: FormulaRequest = _ALL_MEASURES) -> None:
        self._request = request
        self._solution = solution
        self._sheet = sheet
        parts, results = explicit_parts(solution.plain, sheet)
        if set(sheet.levels.values()) == {"particular"} and not sheet.sizes:
            with solution.lock:
                parts, results = (
                    {name: solution.formulas.with_explicit_laws(x) for name, x in lines.items()}
                    for lines in (parts, results)
                )
        plain = solution.plain

        def in_plain_sympy(expression: Expr) -> Expr:
            converted = solution.formulas.in_plain_sympy(expression)
            return converted.xreplace({index: sympy.Symbol(index.name) for index in converted.atoms(Index)})

        self.parts: dict[str, Expr] = {
            plain(name): in_plain_sympy(plain.with_sums_written_out(x)) for name, x in parts.items()
        }
        self.measures: dict[str, Expr] = {name.name: in_plain_sympy(x) for name, x in results.items()}
        #: For each measure, the level of its formula.
        self.levels = {name.name: sheet.levels[name] for name in results}
        #: What the parts stand for, where they have a meaning.
        self.meanings = {plain(name): x.worded(plain.subject) for name, x in sheet.meanings.items()}
        #: For each measure, the relations under which its formula holds.
        self.conditions = {
            name.name: [
                to_plain_sympy(relation)
                for condition in sheet.validity_conditions.get(name, ())
                for relation in condition.relations
            ]
            for name in results
        }
        #: For an approximation, its relative error at the model's values, or None if there are none.
        self.error = {name.name: None if math.isnan(x) else x for name, x in sheet.errors.items()}
        #: In a list of all measures, why some are left out.
        self.refusals = {name: str(refusal) for name, refusal in sheet.refusals.items()}

    @synchronized
    def latex(self) -> str:
        """Return the measures and their parts as one display for a manuscript."""
        return one_display(*sheet_formats.as_equations(self._solution, self._sheet))

    @synchronized
    def code(self, language: str) -> str:
        """Return the formulas as one function in "python", "matlab", "r", "c" or "mathematica".

        A measure that the language cannot hold is left out, with a warning.
        """
        solution, sheet = self._solution, self._sheet
        if sheet.sizes:
            solution, sheet = requested_sheet(solution, self._request._replace(for_code=True))
        code = sheet_code(solution, sheet, language)
        for refusal in code.left_out:
            warnings.warn(refusal.as_warning(), stacklevel=3)
        return code.text

    @synchronized
    def __repr__(self) -> str:
        text = sheet_formats.as_text(self._solution, self._sheet, self._solution.plain, _WIDTH)
        return "\n\n".join([text, *(textwrap.fill(str(note), _WIDTH) for note in self._sheet.left_out)])

    @synchronized
    def _repr_latex_(self) -> str:
        return for_notebook(aligned_rows(*sheet_formats.as_equations(self._solution, self._sheet)))
