"""Formulas for the break-even point of two designs: the value of a parameter at which their measures are equal.

The difference of the two measures is factorised. Each factor that is linear in the parameter gives a formula.
This module also chooses the symbols that the designs share, for these formulas and for the tables of a comparison.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy

from derive import limits
from derive.algebra.atoms import Atom, Expr, Moment, Transform
from derive.algebra.field import Field, factored
from derive.algebra.shorten import shortest
from derive.errors import DeriveError
from derive.model.measures import Question
from derive.model.queries import Query
from derive.model.records import Parameter
from derive.model.unknowns import Unknowns
from derive.printing.latex import LatexPrinter
from derive.printing.plain import PlainPrinter
from derive.printing.symbols import Symbols
from derive.solution import Solution
from derive.solvers.symbolic.closed_forms import FOR_READING
from derive.solvers.symbolic.sheets import symbols_in
from derive.studies.cutoff import Cutoffs, ModelMeasure

# A formula is given only if its value is within this relative distance of a crossing that was found numerically.
_AGREEMENT = 1e-6
# The most symbols that the first formula of a crossing may have.
_MOST_SYMBOLS = 160
# The most symbols that a second formula of the same crossing may have.
_MOST_SYMBOLS_IN_SECOND = 50


@dataclass(frozen=True)
class BreakEven:
    """The formulas of one crossing: in measures such as `availability[cold]`, in the parameters, or both."""

    value: float
    expressions: Sequence[Expr]
    #: The LaTeX symbol and the name of each measure in the first formula.
    measures: Sequence[tuple[str, str]]
    plain: PlainPrinter = field(repr=False)
    latex: LatexPrinter = field(repr=False)


def joint_symbols(solutions: Sequence[Solution], others: Mapping[str, Parameter]) -> tuple[Unknowns, Symbols]:
    """Return what a printer needs for the parameters of several models, and for some other symbols.

    A parameter is spelt as in the first model that has it.
    """
    parameters: dict[str, Parameter] = {}
    for solution in solutions:
        declared = (*solution.model.parameters.items(), *solution.model.sizes.items())
        parameters |= {name: parameter for name, parameter in declared if name not in parameters}
    model = replace(solutions[0].model, parameters=parameters | dict(others), definitions={}, measures={}, sizes={})
    return Unknowns(model), Symbols(model, {})


class _BreakEvenEquation:
    """Writes the measures of two designs in common symbols, and solves their equality for a parameter.

    Each quantity that belongs to one design, such as its availability, becomes a symbol with the name of that design.
    """

    def __init__(self, designs: Sequence[ModelMeasure], parameter: str, subscripts: Mapping[str, str]) -> None:
        self._designs = designs
        self._subscripts = subscripts
        self._parameter = sympy.Symbol(parameter)
        #: How each new symbol is printed, by its name.
        self.new_symbols: dict[str, Parameter] = {}
        # The design and the expression that each new symbol stands for.
        self._meanings: dict[Expr, tuple[ModelMeasure, Expr]] = {}
        # The new symbols whose values depend on the parameter.
        self._dependent: set[Expr] = set()
        # The LaTeX and the name of each new symbol that stands for a measure.
        self._measures: dict[Expr, tuple[str, str]] = {}

    def in_measures(self, design: ModelMeasure) -> Expr:
        """Return the measure of a design in terms of its other measures."""
        opened = design.solution.measures.opened(sympy.Symbol(design.measure), self._parameter)
        return self._in_common_symbols(design, opened)

    def in_parameters(self, design: ModelMeasure) -> Expr:
        """Return the closed form of the measure of a design."""
        formulas = design.solution.formulas
        expression = design.solution.measures[design.measure]
        formula = formulas.single(expression, "particular", FOR_READING)
        if formulas.validity_conditions(expression, formula):
            raise DeriveError("the formula holds on a condition")
        return self._in_common_symbols(design, formula)

    def roots(self, first: Expr, second: Expr) -> Iterator[Expr]:
        """Yield the root of each factor of `first - second` that is linear in the parameter."""
        fractions = Field([first, second, self._parameter], limits.REPORT_FRACTION_WORK, limits.FRACTION_TERMS)
        difference = fractions(first) - fractions(second)
        if not difference:
            return
        index = fractions.unknowns.index(self._parameter)
        # A factor with one of these unknowns is not linear in the parameter, even if it looks so.
        dependent = [
            k
            for k, unknown in enumerate(fractions.unknowns)
            if k != index and unknown.has(self._parameter, *self._dependent)
        ]
        _, factors = factored(difference.numerator)
        for factor, _ in factors:
            degrees = factor.degrees()
            if degrees[index] == 1 and not any(degrees[k] for k in dependent) and len(factor) <= _MOST_SYMBOLS:
                coefficient, constant = divmod(factor, fractions.context.gen(index))
                root = shortest(-fractions.of(constant) / fractions.of(coefficient), {})
                if not root.has(Atom, sympy.Integral):
                    yield root

    def measures_in(self, formula: Expr) -> list[tuple[str, str]]:
        """Return the LaTeX and the name of each measure in a formula."""
        return list(dict.fromkeys(names for symbol, names in self._measures.items() if formula.has(symbol)))

    def value_of(self, formula: Expr) -> float:
        """Return the value of a formula at the designs' own parameters, or NaN if it is not a real number."""
        values = {sympy.Symbol(name): value for design in self._designs for name, value in design.values.items()}
        for symbol in formula.free_symbols & self._meanings.keys():
            design, meaning = self._meanings[symbol]
            number = design.solution.numbers.values({"": Question(meaning)}, design.values)[""]
            values[symbol] = sympy.Float(number, 30)
        value = formula.xreplace(values)
        return float(value) if value.is_number and value.is_real else math.nan

    def _in_common_symbols(self, design: ModelMeasure, expression: Expr) -> Expr:
        """Replace each measure, and each property of a law, by a symbol."""
        model = design.solution.model
        expression = model.expand(expression)
        measures = {symbol for symbol in expression.free_symbols if symbol.name in model.measures}
        quantities = sorted(measures | expression.atoms(Query, Moment, Transform), key=sympy.default_sort_key)
        return expression.xreplace({quantity: self._new_symbol(design, quantity) for quantity in quantities})

    def _new_symbol(self, design: ModelMeasure, quantity: Expr) -> Expr:
        """Return the symbol for a quantity of one design, and record what the symbol means."""
        solution = design.solution
        name = solution.plain(quantity)
        latex = solution.latex(quantity)
        if not self._is_shared(quantity):
            base = f"[{latex}]" if "_" in latex or "(" in latex else latex
            name = f"{name}[{solution.model.name}]"
            latex = f"{base}_{{{self._subscripts[solution.model.name]}}}"
        symbol = sympy.Symbol(name)
        meaning = solution.measures.inlined(quantity)
        self.new_symbols[name] = Parameter(latex=latex)
        self._meanings[symbol] = design, meaning
        if quantity.is_Symbol or isinstance(quantity, Query):
            self._measures[symbol] = solution.latex(quantity), solution.plain(quantity)
        # A query or a property of a law depends on these parameters without showing them.
        hidden = solution.measures.dynamic_parameters if meaning.has(Query) else solution.measures.law_parameters
        if solution.model.expand(meaning).has(self._parameter) or (self._parameter in hidden and meaning.has(Atom)):
            self._dependent.add(symbol)
        return symbol

    def _is_shared(self, quantity: Expr) -> bool:
        """Tell whether a quantity is a property of a clock that has the same law in every design that has the clock."""
        if not isinstance(quantity, Moment | Transform):
            return False
        models = [design.solution.model for design in self._designs]
        laws = [model.clocks[quantity.clock].law for model in models if quantity.clock in model.clocks]
        forms = {(type(law), *map(model.expand, law.expressions())) for model, law in zip(models, laws, strict=False)}
        return len(forms) == 1


def closed_forms(
    first: ModelMeasure, second: ModelMeasure, cutoffs: Cutoffs, subscripts: Mapping[str, str]
) -> list[BreakEven]:
    """Return the formulas of those crossings that have any. A formula must give its crossing's numerical value.

    `subscripts` has the LaTeX that marks the quantities of each design, by the design's name.
    """
    if not cutoffs.crossings:
        return []
    equation = _BreakEvenEquation([first, second], cutoffs.parameter, subscripts)
    formulas_at: dict[float, list[Expr]] = {crossing.value: [] for crossing in cutoffs.crossings}
    for written in (equation.in_measures, equation.in_parameters):
        with suppress(DeriveError):
            # A crossing takes only the first root that matches. Two roots may meet here, and still differ elsewhere.
            unmatched = dict(formulas_at)
            for root in equation.roots(written(first), written(second)):
                value = equation.value_of(root)
                length = symbols_in(root)
                matches = [crossing for crossing in unmatched if math.isclose(crossing, value, rel_tol=_AGREEMENT)]
                for crossing in matches:
                    formulas = unmatched.pop(crossing)
                    most_symbols = _MOST_SYMBOLS_IN_SECOND if formulas else _MOST_SYMBOLS
                    if root not in formulas and not root.is_Integer and length <= most_symbols:
                        formulas.append(root)
    spelling = joint_symbols([first.solution, second.solution], equation.new_symbols)
    plain = PlainPrinter(*spelling)
    latex = LatexPrinter(*spelling)
    return [
        BreakEven(crossing, formulas, equation.measures_in(formulas[0]), plain, latex)
        for crossing, formulas in formulas_at.items()
        if formulas
    ]
