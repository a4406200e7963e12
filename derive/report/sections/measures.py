"""The sections on the measures that have equations: what each is, its derivation by either method, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import sympy

from derive.algebra.atoms import Expr, MatrixEntry, Named
from derive.codegen.language import definition_text
from derive.errors import DeriveError, DeriveWarning, MismatchError, NoClosedFormError, listed_in_words
from derive.model.commands import EVENT_SUFFIX
from derive.model.measures import Question
from derive.model.queries import DiagramQuery, Query, transition_ends
from derive.planning.plan import Rule
from derive.printing.escape import escape
from derive.printing.measure_letters import ANY_MEASURE
from derive.printing.parts import Quoted
from derive.report.sections.analysis import Analysis
from derive.report.sections.displays import Displays, safe_key
from derive.report.sections.kernel import KernelWriter
from derive.report.sections.phrases import clock_description, listed, listed_states, measure_description
from derive.report.sections.renewal import RenewalWriter, names_used
from derive.report.sections.supplementary import SupplementaryWriter
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.derivation import DerivationSteps
from derive.solvers.symbolic.sheets import Sheet

# More definitions of cofactors than this fill pages that no one reads.
_MOST_COFACTORS = 150
# In a short report, the sentences that may lead from a section's equations to its closed forms: so many
# in all, and so many more for each measure.
_MOST_STEPS = 14
_STEPS_FOR_A_MEASURE = 3
# More states or transitions than this are not listed in a sentence.
_MOST_LISTED = 12
# The templates' name for each rule that computes a query from other queries.
_COMPOSITIONS = {
    Rule.TIME_BOUND: "timed",
    Rule.TIME_INTERVAL: "timed",
    Rule.INDEPENDENT_GROUPS: "product",
    Rule.CHANGED_CHAIN: "changed",
}


def _has_matrix(sheet: Sheet, key: Expr) -> bool:
    """Tell whether a result, or a part that it needs, uses an entry of a matrix exponential."""
    return any(sheet.lines[x].has(MatrixEntry) for x in (key, *sheet.needs([key])))


class AnalysisWriter:
    """Writes the derivation of each query.

    The `kernel_writer` is None if the kernel is too large to list. Results then come without their equations. With
    a `supplementary` writer, the equations are those of that method.
    """

    def __init__(
        self,
        solution: Solution,
        displays: Displays,
        kernel_writer: KernelWriter | None,
        supplementary: SupplementaryWriter | None = None,
    ) -> None:
        self.solution = solution
        self.displays = displays
        self.kernel_writer = kernel_writer
        self.printer = solution.latex
        self._supplementary = supplementary
        self._events = {label.event for label in solution.model.transitions.labels}
        self._forms = solution.formulas.short_forms()
        self._sheet = requests.reported(solution.formulas)
        self._general = requests.general_case(solution.formulas).apart_from(self._sheet, self.printer.symbols.parts)
        self._labels = {x: y for x, y in solution.measures.labels.items() if y != solution.model.complement_name}
        self._steps = {query: steps for query in self._labels if (steps := self._steps_of(query))}
        in_distributions = self.printer.symbols.stieltjes_labels & {"mtsf"}
        #: The entries of the kernel and the mean times that the equations use.
        self.used: set[Named] = set()
        for query, steps in self._steps.items():
            self.used |= names_used(steps, with_endings=self._labels[query] in in_distributions)
        self._renewal = RenewalWriter(kernel_writer, self.used) if kernel_writer and not supplementary else None

    @cached_property
    def _by_query(self) -> dict[Query, Analysis]:
        """The record of each query's derivation, which its section fills in."""
        return {x: self._introduction(x, label, str(k)) for k, (x, label) in enumerate(self._labels.items(), 1)}

    def analyses(self, section: str) -> list[Analysis]:
        """Return the derivations in one of the sections `mtsf`, `availability` and `passages`."""
        chosen = {query: analysis for query, analysis in self._by_query.items() if analysis.section == section}
        is_shared = self.displays.is_short or self._supplementary
        if section == "availability" and is_shared and len(chosen) > 1:
            first = next(iter(chosen.values()))
            shared = Analysis("shared", "", ANY_MEASURE, "", "", "", "", first.number, section, list(chosen.values()))
            self._derive(shared, chosen)
            return [shared]
        for query, analysis in chosen.items():
            self._derive(analysis, {query: analysis})
        return list(chosen.values())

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
        states = listed_states(self.solution, query.names) if query.names else ""
        return states if states and states.count(", ") <= _MOST_LISTED - 2 else f"{len(query.names)} states"

    def _counted_events(self, names: Sequence[str]) -> str:
        """Return a phrase for the transitions, ends of clocks and named events that a query counts."""
        phrases = []
        if transitions := listed(self.printer.transition(*ends) for ends in transition_ends(names[:_MOST_LISTED])):
            more = " and others" if len(names) > _MOST_LISTED else ""
            phrases.append(f"transitions {transitions}{more}")
        clocks = [f"the {clock_description(self.solution, x)}" for x in names if x in self.solution.model.clocks]
        if clocks:
            phrases.append(f"ends of {listed_in_words(dict.fromkeys(clocks))}")
        events = [
            self.printer.subject(Quoted(name.removesuffix(EVENT_SUFFIX))) for name in names if name in self._events
        ]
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
        # Templates of earlier releases put scripts on these.
        function, free_term = (f"{{{x.at()}}}" if x.superscript else x.head for x in symbols.functions[label])
        if isinstance(whole, DiagramQuery):
            kind = label if self.solution.model.is_built_in(label) else whole.kind
            subject = self._subject(whole)
        else:
            kind = "composite"
            subject = escape(definition_text(self.solution, owner))
        section = Analysis(kind, name, safe_key(label), subject, self.printer(query), function, free_term, number)
        section.section = "mtsf" if kind == "mtsf" else "passages" if query.is_passage else "availability"
        section.about = measure_description(self.solution, label)
        for split in self.solution.planner.plan(Question(query)).splits:
            section.composition = _COMPOSITIONS[split.rule]
        return section

    def _derive(self, section: Analysis, members: dict[Query, Analysis]) -> None:
        """Add as much of the derivation of some queries to their section as can be printed."""
        with_equations = {query: member for query, member in members.items() if query in self._steps}
        refusals = {query: self._refusal(query) for query in members if self._has_formula(query)}
        if self._supplementary and with_equations:
            self._supplementary.add_transforms(section, with_equations)
        elif self._renewal and with_equations:
            triples = [(member, self._steps[query], self._labels[query]) for query, member in with_equations.items()]
            if section.members:
                self._renewal.add_shared_equations(section, triples)
            else:
                self._renewal.add_equations(*triples[0])
            holding = [(member, self._steps[x], x) for x, member in with_equations.items() if not refusals[x]]
            if holding:
                self._renewal.add_limits(section, holding)
        is_derived = bool(section.limit or (self._supplementary and section.fraction))
        keys = {x: self._forms.keys[x] for x, refusal in refusals.items() if not refusal and self._is_printed(x)}
        if self.displays.is_short:
            keys = self._shorten(section, members, keys, is_derived)
        for query, member in members.items():
            if query in keys:
                member.closed_form = self.displays.results(self._sheet, {keys[query]: (member.label, query)})
            if query in refusals:
                self._complete(member, query, refusals[query], is_derived)
            elif self._forms.forms.has_kernels(query):
                member.lacks_formula = True
            else:
                member.lacks_kernel = True
                member.has_particular_form = self._has_particular_form(query)

    def _shorten(
        self, section: Analysis, members: Mapping[Query, Analysis], keys: dict[Query, Expr], is_derived: bool
    ) -> dict[Query, Expr]:
        """Leave out a section's closed forms, or their steps, if they are long. Return those that keep their steps."""
        displays = self.displays
        sheet = self._sheet
        if displays.is_too_long(sheet, keys.values()):
            for query in keys:
                members[query].is_too_long = True
            names = listed_in_words([self._labels[query] for query in keys])
            cause = f'the closed form of {names} is too long for a short report; the detail "full" prints it'
            warnings.warn(cause, DeriveWarning, stacklevel=2)
            return {}
        is_long = displays.steps_in(sheet, keys.values()) > _MOST_STEPS + _STEPS_FOR_A_MEASURE * len(keys)
        if not (is_derived and is_long):
            return keys
        # The equations have derived these results already, and a long second derivation would say it twice.
        shown = {key: (members[query].label, query) for query, key in keys.items()}
        section.summary = displays.results(replace(sheet, explanations={}), shown)
        return {}

    def _has_formula(self, query: Query) -> bool:
        return self._forms.forms.has_kernels(query) and not self._forms.forms.refusal(query)

    def _refusal(self, query: Query) -> DeriveError | None:
        """Return the reason why a query's formula does not hold at the model's values, if it does not."""
        refusal = self._sheet.refusals.get(self.solution.measures.owners[query])
        if self._renewal and query in self._steps and not refusal:
            try:
                self._renewal.validity_conditions(self._steps[query], query)
            except MismatchError as error:
                return error
        return refusal

    def _is_printed(self, query: Query) -> bool:
        """Tell whether a query has a closed form that can be printed. A matrix is shown only with the kernel."""
        key = self._forms.keys[query]
        return key in self._sheet.results and bool(self.kernel_writer or not _has_matrix(self._sheet, key))

    def _complete(self, section: Analysis, query: Query, refusal: DeriveError | None, is_derived: bool) -> None:
        """Add to a query's section why it has no closed form, if it has none, and any form for arbitrary laws."""
        key = self._forms.keys[query]
        if refusal:
            warnings.warn(refusal.as_warning(), stacklevel=2)
            section.is_refused = True
        elif not (is_derived or self._is_printed(query)):
            section.operations = self._operations(query)
            section.is_too_long = self.displays.is_short
        if key in self._general.results and not _has_matrix(self._general, key):
            shown = {key: (safe_key(self._labels[query], "general"), query)}
            section.general_form = self.displays.results(self._general, shown)

    def _has_particular_form(self, query: Query) -> bool:
        formulas = self.solution.formulas
        return formulas.top_level == "general" and formulas.level_of(query) == "particular"

    def _steps_of(self, query: Query) -> DerivationSteps | None:
        """Return the steps of a query's derivation, or None if there are none or they are too long to print."""
        try:
            has_equations = self.kernel_writer and isinstance(query, DiagramQuery) and self._has_formula(query)
            steps = self.solution.formulas.derivation.steps(query) if has_equations else None
        except NoClosedFormError:
            return None
        return steps if steps and len(steps.equations.cofactors.definitions) <= _MOST_COFACTORS else None

    def _operations(self, query: Query) -> int:
        """Return the number of operations in a query's closed form, or an estimate for a large model."""
        if self._forms.is_small:
            return self._forms.forms.operations(query)
        return int(self.solution.formulas.planner.formula_operations([query]))
