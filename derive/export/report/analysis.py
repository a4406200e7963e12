"""A section for each measure: its recursive relations, N(s)/D(s), the limit and the result."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import sympy

from derive.errors import DeriveWarning, MismatchError, NoClosedFormError
from derive.export.report.displays import Block, Displays, key_of, listed, safe_key
from derive.export.report.entries import EntryWriter
from derive.formula.atoms import Count, Cutoff, Expr, MeanTime, Named, Passage, Query, TimeIn, VarianceTime
from derive.formula.graph import ancestors
from derive.kernel.transforms import at_zero
from derive.notation.escape import escape
from derive.notation.layout import Equation, text_equation
from derive.notation.width import width
from derive.renewal.derivation import Steps
from derive.renewal.equations import Equations
from derive.renewal.formulas import Formulas
from derive.solution import Level, Solution

MOST_LAYERS = 150
# In ems. A single fraction that is wider says less than its derivation does.
_WIDEST_RESULT = 200


@dataclass
class Analysis:
    """One query. Blocks that do not apply stay empty; `earlier` is the section with the same equations."""

    kind: str
    name: str
    label: str
    subject: str
    symbol: str
    function: str
    free_term: str
    number: str
    root: str = ""
    earlier: Analysis | None = None
    matrices: list[tuple[str, Block]] = field(default_factory=list)
    new_entries: Block = field(default_factory=Block)
    relations: Block = field(default_factory=Block)
    free_terms: Block = field(default_factory=Block)
    cofactors: Block = field(default_factory=Block)
    cofactors_are_relative: bool = False
    fraction: Block = field(default_factory=Block)
    limit_parts: Block = field(default_factory=Block)
    slope: Block = field(default_factory=Block)
    denominator_number: str = ""
    classes: list[str] = field(default_factory=list)
    limit: Block = field(default_factory=Block)
    result: Block = field(default_factory=Block)
    layers: Block = field(default_factory=Block)
    operations: int = 0
    is_refused: bool = False


class AnalysisWriter:
    """`entries` is None if the kernel is too large to list; results are then given in layers, if at all."""

    def __init__(self, solution: Solution, displays: Displays, entries: EntryWriter | None) -> None:
        self.solution, self.displays, self.entries, self.printer = solution, displays, entries, solution.latex
        self._first_use: dict[Equations, Analysis] = {}
        self._layer_names = (Named("part", "", f"{number}") for number in displays.part_numbers)

    def analyses(self) -> list[Analysis]:
        queries = [(query, label) for query, label in self.solution.labels.items() if label != "unavailability"]
        return [self._analysis(query, label, str(number)) for number, (query, label) in enumerate(queries, 1)]

    def _subject(self, query: Expr) -> str:
        symbols, model = self.printer.symbols, self.solution.model
        if not isinstance(query, Count):
            return (
                listed(map(symbols.state, query.names)) if 0 < len(query.names) <= 12 else f"{len(query.names)} states"
            )
        moves = listed(
            r" \to ".join(map(symbols.state, name.split(" -> ")))
            for name in query.names[:12]
            if name not in model.clocks
        )
        ends = listed(f"{symbols.density(name)}(t)" for name in query.names if name in model.clocks)
        more = " and others" * (len(query.names) > 12)
        return " and ".join(
            filter(None, (moves and f"transitions {moves}{more}", ends and f"ends of the times with density {ends}"))
        )

    def _analysis(self, query: Expr, label: str, number: str) -> Analysis:
        kinds = {TimeIn: "time", Count: "count", MeanTime: "mean", VarianceTime: "variance"}
        kind = label if label in ("mtsf", "availability") else kinds.get(type(query), "probability")
        letters = self.printer.symbols.functions[label]
        section = Analysis(
            kind,
            escape(label.partition(".")[0]),
            safe_key(label),
            self._subject(query),
            self.printer(query),
            *letters,
            number,
        )
        steps = self._steps(query)
        if steps:
            self._equations(section, steps, label)
        try:
            result = self.short(query, self.solution.top_level)
            if steps:
                self._limit(section, steps, query)
            if result is not None:
                section.result = self.displays.lines(self.result(section.label, query, result))
            elif not section.limit:
                self._in_layers(section, query)
        except MismatchError as error:
            warnings.warn(str(error), DeriveWarning, stacklevel=2)
            section.is_refused = True
        return section

    def result(self, key: str, query: Expr, formula: Expr) -> list[Equation]:
        return self.displays.equation(key, query, formula, provisos=self.solution.provisos(query, formula))

    def short(self, expression: Expr, level: Level) -> Expr | None:
        result = self.solution.readable(expression, level)
        return result if result is not None and width(self.printer(result)) <= _WIDEST_RESULT else None

    def _steps(self, query: Expr) -> Steps | None:
        try:
            steps = self.solution.derivation.steps(query) if self.entries else None
        except NoClosedFormError:
            return None
        return steps if steps and len(steps.equations.cofactors.definitions) <= MOST_LAYERS else None

    def _in_layers(self, section: Analysis, query: Expr) -> None:
        formulas: Formulas = self.solution.most_general
        has_clocks = len(formulas.kernel.rates) < len(formulas.kernel.states)
        if formulas.kernel.size > (1 if has_clocks else 3) * MOST_LAYERS:
            section.operations = len(ancestors([self.solution.program.expression(query)]))
        elif (operations := formulas.operations(query)) > 4 * MOST_LAYERS or formulas.kernel.matrices:
            section.operations = operations
        else:
            layered = self.solution.layered(query, self.solution.top_level, self._layer_names)
            provisos = self.solution.provisos(query, layered)
            parts = [
                x for name, value in layered.definitions for x in self.displays.equation(key_of(name), name, value)
            ]
            section.layers = self.displays.block(
                [parts, self.displays.equation(section.label, query, layered.expression, provisos=provisos)]
            )

    def _equations(self, section: Analysis, steps: Steps, label: str) -> None:
        assert self.entries
        equations, displays, printer = steps.equations, self.displays, self.printer
        section.root, section.earlier = (printer.symbols.index(equations.initial), self._first_use.get(equations))
        section.cofactors_are_relative = equations.cofactors.relative
        section.denominator_number = (section.earlier or section).number
        if not section.earlier:
            self._first_use[equations] = section
            own = equations.quantities.own if equations.tag else {}
            names = [x for name in own for x in ((name, name.as_kind("p")) if name.kind == "q*" else (name,))]
            section.matrices = self.entries.new_matrices()
            section.new_entries = displays.block(
                [self.entries.definition(name, equations.quantities) for name in names]
            )
        section.relations = displays.lines([self._relation(steps, label, state) for state in equations.states])
        section.free_terms = displays.block([[x for state in steps.free for x in self._free_term(steps, state)]])
        if not section.earlier:
            section.cofactors = displays.block(
                [
                    [
                        x
                        for name, value in equations.cofactors.definitions
                        for x in displays.equation(key_of(name), name, value)
                    ]
                ]
            )
        numerator, denominator = Named("N*", section.number), Named("D*", section.denominator_number)
        section.fraction = displays.lines(
            displays.equation(safe_key(label, "N"), numerator, steps.numerator),
            [] if section.earlier else displays.equation(safe_key(label, "D"), denominator, equations.denominator),
            displays.equation(
                safe_key(label, "transform"), Named("X*", label, equations.initial), numerator / denominator
            ),
        )

    def _relation(self, steps: Steps, label: str, state: str) -> Equation:
        printer = self.printer
        terms = [printer(Named("b", label, state))] if state in steps.free else []
        for target, names in steps.equations.links[state].items():
            densities = [printer(name.as_kind("q")) for name in names]
            pieces = [densities[k : k + 3] for k in range(0, len(densities), 3)]
            for piece in pieces:
                factor = piece[0] if len(piece) == 1 else rf"\bigl[{' + '.join(piece)}\bigr]"
                terms.append(rf"{factor} \ast {printer(Named('X', label, target))}")
        signed = [*(terms[:1] or ["0"]), *(f"+ {term}" for term in terms[1:])]
        return text_equation(
            self.displays.unique(safe_key(label, "relation", state)), printer(Named("X", label, state)), signed
        )

    def _free_term(self, steps: Steps, state: str) -> list[Equation]:
        assert self.entries
        term, display = steps.free[state], self.entries.display
        in_time = display.in_time(term.transform) if term.in_time is None else term.in_time
        if in_time is None:
            return self.displays.equation(key_of(term.name), term.name, display.familiar(term.transform))
        return self.displays.equation(key_of(term.name.as_kind("b")), term.name.as_kind("b"), in_time)

    def _limit(self, section: Analysis, steps: Steps, query: Expr) -> None:
        assert self.entries
        equations, displays = steps.equations, self.displays
        if steps.limit is None:
            if not isinstance(query, Passage):
                section.classes = [listed(map(self.printer.symbols.state, group)) for group in equations.closed_classes]
            return
        provisos = self.solution.provisos(query, steps.limit[0] / steps.limit[1])
        starts = [
            (
                term.name.as_kind("b0"),
                self.entries.display.familiar(at_zero(term.transform)) if term.at_start is None else term.at_start,
            )
            for term in steps.free.values()
        ]
        section.limit_parts = displays.block(
            [[x for name, value in starts for x in displays.equation(key_of(name), name, value)]]
        )
        above, below = (
            Named("N", section.number),
            Named("D" if isinstance(query, Passage) else "D'", section.denominator_number),
        )
        slope = (
            []
            if section.earlier and section.earlier.limit
            else displays.equation(safe_key(section.label, "D0"), below, steps.limit[1])
        )
        section.slope = displays.lines(slope)
        section.limit = displays.lines(
            displays.equation(safe_key(section.label, "N0"), above, steps.limit[0]),
            displays.equation(safe_key(section.label, "limit"), query, above / below, provisos=provisos),
        )
        displays.formulas[safe_key(section.label, "kernel")] = section.symbol, steps.limit[0] / steps.limit[1], provisos


@dataclass(frozen=True)
class Derived:
    """A measure that is a formula in others. For a cut-off point, `zero_of` is what vanishes there."""

    name: str
    equation: Block
    parameter: str = ""
    zero_of: str = ""


def derived_measures(solution: Solution, displays: Displays) -> list[Derived]:
    found, printer = [], solution.latex
    for name in solution.measures.in_order:
        value, original = solution.measures.written[name], solution.model.measures[name]
        if isinstance(value, Query) and solution.labels[value] == name:
            continue
        block = displays.lines(displays.equation(safe_key(name), sympy.Symbol(name), value))
        crossing = (printer(original.args[1]), printer(original.args[0])) if isinstance(original, Cutoff) else ()
        found.append(Derived(escape(name), block, *crossing))
    return found
