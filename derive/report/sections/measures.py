"""The section on each measure: its renewal equations, their solution N(s)/D(s), the limit and the result.

A measure that is a formula in other measures, such as the profit, gets only that formula and its closed form.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import sympy

from derive.algebra.atoms import Expr, MatrixEntry, Named
from derive.codegen.language import definition_text
from derive.errors import MismatchError, NoClosedFormError, listed_in_words
from derive.graph.layers import Layered
from derive.kernel.transforms import at_zero
from derive.model.commands import EVENT_SUFFIX
from derive.model.measures import Question
from derive.model.queries import Cutoff, DiagramQuery, PartialDerivative, Query, transition_ends
from derive.planning.plan import Rule
from derive.printing.escape import escape
from derive.printing.layout import Equation
from derive.report.sections.displays import Display, DisplayedResults, Displays, StoredFormula, safe_key
from derive.report.sections.kernel import KernelWriter
from derive.report.sections.phrases import listed, measure_description
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.derivation import DerivationSteps, FreeTerm
from derive.solvers.symbolic.sheets import Sheet
from derive.solvers.symbolic.systems import RenewalSystem

# More definitions of cofactors than this fill pages that no one reads.
_MOST_COFACTORS = 150
# More states or transitions than this are not listed in a sentence.
_MOST_LISTED = 12
# A line cannot break inside brackets. So a bracketed sum has at most one density per this many ems of a line.
_EMS_PER_DENSITY = 10.5
# The templates' name for each rule that computes a query from other queries.
_COMPOSITIONS = {
    Rule.TIME_BOUND: "timed",
    Rule.TIME_INTERVAL: "timed",
    Rule.INDEPENDENT_GROUPS: "product",
    Rule.CHANGED_CHAIN: "changed",
}


@dataclass
class Analysis:
    """The section on one query. Displays that do not apply stay empty."""

    kind: str
    name: str
    label: str
    #: The states, transitions or events that the query is about, as a phrase.
    subject: str
    symbol: str
    #: The letters of the unknown function of time, and of the free term of its equations.
    function: str
    free_term: str
    #: The subscript of the numerator N.
    number: str
    #: The index of the initial state.
    root: str = ""
    #: An earlier section whose equations have the same kernel, and so the same denominator.
    earlier: Analysis | None = None
    matrices: list[tuple[str, Display]] = field(default_factory=list)
    #: The entries of the kernel that change when paths end in the target set.
    new_entries: Display = field(default_factory=Display)
    #: The renewal equations.
    relations: Display = field(default_factory=Display)
    free_terms: Display = field(default_factory=Display)
    cofactors: Display = field(default_factory=Display)
    cofactors_are_relative: bool = False
    #: The states in the order of their elimination, if the cofactors are relative.
    order: str = ""
    #: N(s), D(s) and their ratio.
    fraction: Display = field(default_factory=Display)
    #: The free terms at s = 0.
    limit_parts: Display = field(default_factory=Display)
    cofactors_at_zero: Display = field(default_factory=Display)
    #: The denominator of the limit: the derivative D'(0), or D(0) for a first passage.
    slope: Display = field(default_factory=Display)
    denominator_number: str = ""
    #: The closed classes of states, where the limit is not one ratio.
    classes: list[str] = field(default_factory=list)
    limit: Display = field(default_factory=Display)
    closed_form: DisplayedResults = field(default_factory=DisplayedResults)
    #: The result for arbitrary laws, where the report's kernel is for the model's own.
    general_form: DisplayedResults = field(default_factory=DisplayedResults)
    #: Whether a query that `lacks_kernel` has a formula for the model's own laws.
    has_particular_form: bool = False
    #: The size of a closed form that is too long to print.
    operations: int = 0
    is_refused: bool = False
    lacks_kernel: bool = False
    lacks_formula: bool = False
    #: How a quantity that has no equations of its own is found.
    composition: str = ""
    #: What the user says that the measure is.
    about: str = ""
    #: Templates of the first release ask for this, and for `result`.
    layers: Display = field(default_factory=Display)

    @property
    def result(self) -> Display:
        return self.closed_form.whole


def _has_matrix(sheet: Sheet, key: Expr) -> bool:
    """Tell whether a result, or a part that it needs, uses an entry of a matrix exponential."""
    return any(sheet.lines[x].has(MatrixEntry) for x in (key, *sheet.needs([key])))


def _changed_entries(equations: RenewalSystem) -> list[Named]:
    """Return the names of the kernel's entries that a first passage changes. Each transform brings its probability."""
    if not equations.tag:
        return []
    names = []
    for name in equations.quantities.new_transforms:
        names.append(name)
        if name.kind == "q*":
            names.append(name.as_kind("p"))
    return names


class AnalysisWriter:
    """Writes the section on each query.

    The `kernel_writer` is None if the kernel is too large to list. Results then come without their steps.
    """

    def __init__(self, solution: Solution, displays: Displays, kernel_writer: KernelWriter | None) -> None:
        self.solution = solution
        self.displays = displays
        self.kernel_writer = kernel_writer
        self.printer = solution.latex
        self._events = {label.event for label in solution.model.transitions.labels}
        self._first_use: dict[RenewalSystem, Analysis] = {}
        self._forms = solution.formulas.short_forms()
        self._sheet = requests.reported(solution.formulas)
        self._general = requests.general_case(solution.formulas).apart_from(self._sheet, self.printer.symbols.parts)

    def analyses(self) -> list[Analysis]:
        labels = self.solution.measures.labels
        queries = [(query, label) for query, label in labels.items() if label != self.solution.model.complement_name]
        return [self._analysis(query, label, str(number)) for number, (query, label) in enumerate(queries, 1)]

    def _subject(self, query: Query) -> str:
        """Return a phrase for the states, transitions or events that a query is about."""
        if query.kind == "average":
            levels = [
                f"${self.printer.inline(sympy.Rational(weight))}$ in {self._subject(time)}"
                for time, weight in query.reward_levels.items()
            ]
            return ", ".join(levels) if len(levels) <= _MOST_LISTED else f"one of {len(levels)} values"
        if query.kind == "count":
            return self._counted_events(query.names)
        if 0 < len(query.names) <= _MOST_LISTED:
            return listed(map(self.printer.symbols.state, query.names))
        return f"{len(query.names)} states"

    def _counted_events(self, names: Sequence[str]) -> str:
        """Return a phrase for the transitions, ends of clocks and named events that a query counts."""
        phrases = []
        if transitions := listed(self.printer.transition(*ends) for ends in transition_ends(names[:_MOST_LISTED])):
            more = " and others" if len(names) > _MOST_LISTED else ""
            phrases.append(f"transitions {transitions}{more}")
        clocks = [name for name in names if name in self.solution.model.clocks]
        if clocks:
            densities = listed(f"{self.printer.symbols.density(clock)}(t)" for clock in clocks)
            phrases.append(f"ends of the times with density {densities}")
        events = [f"``{escape(name.removesuffix(EVENT_SUFFIX))}''" for name in names if name in self._events]
        if events:
            phrases.append(f"events {listed_in_words(events)}")
        return " and ".join(phrases)

    def _introduction(self, query: Query, label: str, number: str) -> Analysis:
        """Return a query's section with its title and its symbols, and no equations yet."""
        symbols = self.printer.symbols
        whole = self.solution.measures.on_whole_diagram(query)
        owner = self.solution.measures.owners[query]
        name = symbols.words(owner)
        if label != owner:
            name += f", part {label.removeprefix(owner + '.')}"
        function, free_term = symbols.functions[label]
        if isinstance(whole, DiagramQuery):
            kind = label if self.solution.model.is_built_in(label) else whole.kind
            subject = self._subject(whole)
        else:
            kind = "composite"
            subject = escape(definition_text(self.solution, owner))
        section = Analysis(kind, name, safe_key(label), subject, self.printer(query), function, free_term, number)
        section.about = measure_description(self.solution, label)
        for split in self.solution.planner.plan(Question(query)).splits:
            section.composition = _COMPOSITIONS[split.rule]
        return section

    def _analysis(self, query: Query, label: str, number: str) -> Analysis:
        """Return a query's section, with as much of the derivation as can be printed."""
        section = self._introduction(query, label, number)
        if not self._forms.forms.has_kernels(query):
            return replace(section, lacks_kernel=True, has_particular_form=self._has_particular_form(query))
        if self._forms.forms.refusal(query):
            return replace(section, lacks_formula=True)
        steps = self._steps(query)
        if steps:
            self._add_equations(section, steps, label)
        key = self._forms.keys[query]
        refusal = self._sheet.refusals.get(self.solution.measures.owners[query])
        try:
            if steps and not refusal:
                self._add_limit(section, steps, query)
        except MismatchError as error:
            refusal = error
        if refusal:
            warnings.warn(refusal.as_warning(), stacklevel=2)
            section.is_refused = True
        # A matrix is shown only with the kernel.
        elif key in self._sheet.results and (self.kernel_writer or not _has_matrix(self._sheet, key)):
            section.closed_form = self.displays.results(self._sheet, {key: (section.label, query)})
        elif not section.limit:
            section.operations = self._operations(query)
        if key in self._general.results and not _has_matrix(self._general, key):
            shown = {key: (safe_key(label, "general"), query)}
            section.general_form = self.displays.results(self._general, shown)
        return section

    def _has_particular_form(self, query: Query) -> bool:
        formulas = self.solution.formulas
        return formulas.top_level == "general" and formulas.level_of(query) == "particular"

    def _steps(self, query: Query) -> DerivationSteps | None:
        """Return the steps of a query's derivation, or None if there are none or they are too long to print."""
        try:
            has_equations = self.kernel_writer and isinstance(query, DiagramQuery)
            steps = self.solution.formulas.derivation.steps(query) if has_equations else None
        except NoClosedFormError:
            return None
        return steps if steps and len(steps.equations.cofactors.definitions) <= _MOST_COFACTORS else None

    def _operations(self, query: Query) -> int:
        """Return the number of operations in a query's closed form, or an estimate for a large model."""
        if self._forms.is_small:
            return self._forms.forms.operations(query)
        return int(self.solution.formulas.planner.formula_operations([query]))

    def _add_equations(self, section: Analysis, steps: DerivationSteps, label: str) -> None:
        """Add the renewal equations to a section, and their solution by Cramer's rule."""
        assert self.kernel_writer
        equations = steps.equations
        displays = self.displays
        root = equations.place(equations.initial)
        section.root = self.printer.symbols.index(root)
        section.earlier = self._first_use.get(equations)
        section.cofactors_are_relative = equations.cofactors.relative
        section.order = listed(self.printer.symbols.state(equations.place(x)) for x in equations.cofactors.order)
        section.denominator_number = (section.earlier or section).number
        if not section.earlier:
            self._first_use[equations] = section
            names = _changed_entries(equations)
            section.matrices = self.kernel_writer.new_matrices()
            section.new_entries = displays.block(
                [self.kernel_writer.definition(x, equations.quantities) for x in names]
            )
        section.relations = displays.lines([self._relation(steps, label, state) for state in equations.states])
        section.free_terms = displays.packed(map(self._free_term, steps.free.values()))
        if not section.earlier:
            section.cofactors = displays.block([displays.definitions(equations.cofactors.definitions)])
        numerator = Named("N*", section.number)
        denominator = Named("D*", section.denominator_number)
        section.fraction = displays.lines(
            displays.equation(safe_key(label, "N"), numerator, steps.numerator),
            [] if section.earlier else displays.equation(safe_key(label, "D"), denominator, equations.denominator),
            displays.equation(safe_key(label, "transform"), Named("X*", label, root), numerator / denominator),
        )

    def _relation(self, steps: DerivationSteps, label: str, state: int) -> Equation:
        """Lay out the renewal equation of one state."""
        printer = self.printer
        place = steps.equations.place
        terms = [printer(Named("b", label, place(state)))] if state in steps.free else []
        per_bracket = max(1, int(self.displays.line // _EMS_PER_DENSITY))
        for target, names in steps.equations.transitions[state].items():
            for start in range(0, len(names), per_bracket):
                densities = [printer(name.as_kind("q")) for name in names[start : start + per_bracket]]
                factor = densities[0] if len(densities) == 1 else rf"\bigl[{' + '.join(densities)}\bigr]"
                terms.append(rf"{factor} \ast {printer(Named('X', label, place(target)))}")
        signed = [*(terms[:1] or ["0"]), *(f"+ {term}" for term in terms[1:])]
        key = self.displays.unique(safe_key(label, "relation", place(state).name))
        return self.displays.layout.text_equation(key, printer(Named("X", label, place(state))), signed)

    def _free_term(self, term: FreeTerm) -> list[Equation]:
        """Lay out a free term as a function of time if possible, and otherwise as a transform."""
        assert self.kernel_writer
        in_time = self.kernel_writer.forms.in_time(term.transform) if term.in_time is None else term.in_time
        if in_time is None:
            return self.displays.definition(term.name, self.kernel_writer.forms.familiar(term.transform))
        return self.displays.definition(term.name.as_kind("b"), self.kernel_writer.forms.abbreviated(in_time))

    def _add_limit(self, section: Analysis, steps: DerivationSteps, query: Query) -> None:
        """Add the limit as s goes to 0 to a section. If that is not one ratio, add the closed classes."""
        assert self.kernel_writer
        equations = steps.equations
        displays = self.displays
        if steps.limit is None:
            if not query.is_passage:
                groups = (map(equations.place, group) for group in equations.closed_classes)
                section.classes = [listed(map(self.printer.symbols.state, group)) for group in groups]
            return
        numerator, denominator = steps.limit
        conditions = self.solution.formulas.validity_conditions(query, numerator / denominator)
        familiar = self.kernel_writer.forms.familiar
        free_at_zero = {
            term.name.as_kind("b0"): familiar(at_zero(term.transform)) if term.at_start is None else term.at_start
            for term in steps.free.values()
        }
        section.limit_parts = displays.block([displays.definitions(free_at_zero.items())])
        above = Named("N", section.number)
        below = Named("D" if query.is_passage else "D'", section.denominator_number)
        if not (section.earlier and section.earlier.limit):
            section.cofactors_at_zero = displays.block([displays.definitions(equations.cofactors_at_zero.definitions)])
            section.slope = displays.lines(displays.equation(safe_key(section.label, "D0"), below, denominator))
        section.limit = displays.lines(
            displays.equation(safe_key(section.label, "N0"), above, numerator),
            displays.equation(safe_key(section.label, "limit"), query, above / below, validity_conditions=conditions),
        )
        displays.formulas[safe_key(section.label, "kernel")] = StoredFormula(
            section.symbol, Layered((), numerator / denominator), conditions
        )


@dataclass(frozen=True)
class DerivedMeasure:
    """A measure that is a formula in other measures, such as the profit."""

    name: str
    equation: Display
    closed_form: DisplayedResults
    #: For a cut-off point: the parameter that is solved for, and the expression that is 0 there.
    parameter: str = ""
    zero_of: str = ""
    about: str = ""


def derived_measures(solution: Solution, displays: Displays) -> list[DerivedMeasure]:
    """Return the measures that have no section of their own."""
    printer = solution.latex
    sheet = requests.with_sensitivities(solution.formulas)
    derived = []
    for name in solution.measures.in_order:
        value = solution.measures.written[name]
        if isinstance(value, Query) and solution.measures.labels[value] == name:
            continue
        symbol = sympy.Symbol(name)
        equation = displays.lines(displays.equation(safe_key(name), symbol, value))
        declared = solution.model.measures[name]
        parameter = zero_of = ""
        if isinstance(declared, Cutoff):
            parameter = printer(declared.args[1])
            zero_of = printer(declared.args[0])
        closed_form = DisplayedResults()
        if (solution.measures.is_compound(name) or isinstance(value, PartialDerivative)) and symbol in sheet.results:
            closed_form = displays.results(sheet, {symbol: (safe_key(name, "general"), symbol)})
        about = measure_description(solution, name)
        derived.append(DerivedMeasure(printer.symbols.words(name), equation, closed_form, parameter, zero_of, about))
    return derived
