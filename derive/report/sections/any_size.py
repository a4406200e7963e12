"""The sections of a report for any size: the balance equations, and the way from them to each measure."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import sympy

from derive.algebra.atoms import Expr, Moment, Part, Transform
from derive.algebra.validity import ValidityCondition
from derive.errors import listed_in_words
from derive.laws import General
from derive.model.manuscript import Manuscript
from derive.model.queries import Selected
from derive.model.selections import Selection
from derive.model.state_expressions import variables_in
from derive.printing.escape import escape
from derive.report.diagram import Drawing
from derive.report.level_diagram import level_drawing
from derive.report.sections.approximations import approximations, expansions
from derive.report.sections.displays import Display, DisplayedStep, Displays, safe_key
from derive.report.sections.levels import Levels, LevelWriter
from derive.report.sections.notation_and_states import parameter_rows
from derive.report.sections.phrases import clock_description, law_text, listed
from derive.report.styles import Style
from derive.solvers.symbolic.any_size import balance
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.queries import Answer, Solved
from derive.solvers.symbolic.any_size.sheet import steps_of
from derive.solvers.symbolic.any_size.simplifier import has_conditions
from derive.solvers.symbolic.sheets import Sheet
from derive.studies.any_size import Derived
from derive.studies.trial_sizes import together

# The sentence on the comparison lists no more sizes than this.
_MOST_LISTED = 8


@dataclass(frozen=True)
class BalanceSection:
    """The balance equations of one chain, after the parts that they use."""

    group: str
    #: The symbols of the unknowns in states without a clock and with one, where there are such states.
    probability: str
    starts: str
    has_phases: bool
    steps: Sequence[DisplayedStep]
    equations: Display


@dataclass(frozen=True)
class MeasureSection:
    """The derivation of one measure."""

    title: str
    #: Whether that is just its name, and what the measure is if the title does not say.
    is_bare: bool
    definition: str
    #: The methods that no earlier measure has used, each with whether it is for a first passage and has jumps.
    methods: Sequence[tuple[str, bool, bool]]
    steps: Sequence[DisplayedStep]
    result: Display
    #: The pieces of the result that did not fit on its line.
    pieces: Display


@dataclass(frozen=True)
class AnySizeContent:
    """What the template `any_size.tex.j2` reads."""

    sizes: str
    size_count: int
    #: The sizes for which all results hold, if they share those, and the sizes that the equations are written for.
    holds_for: str
    derived_for: str
    has_conditions: bool
    #: Whether a formula has a derivative of a transform, or a higher moment.
    has_orders: bool
    level: str
    unit_sentences: Sequence[str]
    clock_sentences: Sequence[str]
    is_general: bool
    parameters: Sequence[tuple[str, str, str]]
    #: For each clock, the symbols of its density and its mean, its meaning, and the words for its law if it has one.
    clocks: Sequence[tuple[str, str, str, str]]
    definitions: Display
    chains: Sequence[Levels]
    #: The sizes at which the formulas were compared with numbers, and those of the numerical results.
    compared_at: str
    own_sizes: str
    refusals: Sequence[tuple[str, str]]
    balances: list[BalanceSection] = field(default_factory=list)
    #: The measures of each section of the report.
    measures: dict[str, list[MeasureSection]] = field(default_factory=dict)


def drawing_of_levels(derived: Derived, style: Style) -> Drawing | None:
    """Return the diagram with an ellipsis, if the system is one chain."""
    assert derived.derivation
    chains = derived.derivation.queries.chains
    return level_drawing(derived.solution, derived.derivation, chains[0][1], style) if len(chains) == 1 else None


def any_size_content(
    derived: Derived, displays: Displays, manuscript: Manuscript, titles: Mapping[str, str]
) -> dict[str, Any]:
    """Return the values that the templates read. The sections are laid out in the author's order."""
    solution = derived.solution
    for refusal in derived.sheet.left_out:
        warnings.warn(refusal.as_warning(f"{solution.model.name}: no formula for any size for "), stacklevel=2)
    writer = _Writer(derived, displays, titles)
    any_size = writer.setting()
    content: dict[str, Any] = {"any_size": any_size}
    for section in manuscript.sections:
        if section == "kernel":
            any_size.balances.extend(writer.balances())
        elif section == "approximations":
            content[section] = approximations(solution, displays, expansions(solution))
        else:
            any_size.measures[section] = [
                writer.measure(x) for x in derived.sheet.results if writer.section(x) == section
            ]
    return content


class _Writer:
    """Lays out the sections of one derivation."""

    def __init__(self, derived: Derived, displays: Displays, titles: Mapping[str, str]) -> None:
        assert derived.derivation
        self._derived = derived
        self._solution = derived.solution
        self._model = derived.solution.model
        self._derivation = derived.derivation
        self._displays = displays
        self._titles = titles
        self._words = LevelWriter(derived.solution, derived.derivation)
        self._explained: set[tuple[str, bool]] = set()
        letter = derived.solution.latex.symbols.letter
        self._unknowns: dict[Expr, Expr] = {
            balance.PROBABILITY: Part.called(letter("state")),
            balance.STARTS: Part.called(letter("U")),
        }
        self._sheet: Sheet = replace(
            derived.derivation.with_steps.replaced(self._unknowns),
            validity_conditions=derived.sheet.validity_conditions,
        )

    @cached_property
    def _common_sizes(self) -> ValidityCondition | None:
        """The condition on the sizes, if it is the same for all results."""
        conditions = self._derived.sheet.validity_conditions.values()
        on_sizes = {next(x for x in stated if not x.needs_own_laws) for stated in conditions}
        return on_sizes.pop() if len(on_sizes) == 1 else None

    def setting(self) -> AnySizeContent:
        model = self._model
        solution = self._solution
        symbols = solution.latex.symbols
        sizes = self._derivation.request.sizes
        chains = self._derivation.queries.chains
        clocks = []
        for name, clock in model.unlike_clocks.items():
            law = "" if isinstance(clock.law, General) else law_text(solution, clock.law)
            clocks.append((symbols.density(name), symbols.mean(name), clock_description(solution, name), law))
        definitions = (
            self._displays.equation(safe_key("definition", name), sympy.Symbol(name), self._in_sizes(value))
            for name, value in model.declared.definitions.items()
        )
        points = sorted(tuple(point.values()) for point in self._derived.compared_at)
        return AnySizeContent(
            sizes=listed(map(symbols.name, sizes)),
            size_count=len(sizes),
            holds_for=solution.latex.validity_condition(self._common_sizes) if self._common_sizes else "",
            derived_for=solution.latex.validity_condition(self._derivation.as_condition(self._derivation.region)),
            has_conditions=any(map(has_conditions, self._sheet.lines.values())),
            has_orders=self._has_orders(),
            level=self._words.math(K),
            unit_sentences=list(self._words.unit_sentences()),
            clock_sentences=list(self._words.clock_sentences([solved for _, solved in chains])),
            is_general=set(self._derived.sheet.levels.values()) == {"general"},
            parameters=parameter_rows(solution, self._words.parameter_roles([solved for _, solved in chains])),
            clocks=clocks,
            definitions=self._displays.packed(definitions),
            chains=[self._words.levels(*chain) for chain in chains],
            compared_at=self._points(sizes, points),
            own_sizes=listed(f"{symbols.name(name)} = {model.sizes[name].value}" for name in sizes),
            refusals=[(self._titles[name], escape(x.cause)) for name, x in self._derived.sheet.refusals.items()],
        )

    def _has_orders(self) -> bool:
        lines = sympy.Tuple(*self._sheet.lines.values())
        has_derivatives = any(x.args[1] != 0 for x in lines.atoms(Transform))
        has_moments = any(x.args[1] != 1 for x in lines.atoms(Moment))
        return has_derivatives or has_moments or bool(self._model.report.small)

    def _in_sizes(self, expression: Expr) -> Expr:
        return self._derivation.letters(self._derivation.system(expression))

    def _points(self, sizes: Sequence[str], points: Sequence[tuple[int, ...]]) -> str:
        """Return the phrase for some values of the sizes."""
        names = together([self._solution.latex.symbols.name(name) for name in sizes])
        if len(points) > _MOST_LISTED:
            return f"{len(points)} values of ${names}$, from ${together(points[0])}$ to ${together(points[-1])}$"
        return f"${names} = {{}}$" + listed_in_words(f"${together(point)}$" for point in points)

    def balances(self) -> Iterator[BalanceSection]:
        displays = self._displays
        lines = self._sheet.results
        for group, solved in self._derivation.queries.chains:
            equations = self._derivation.balances[solved]
            steps = displays.cases(self._sheet, [side for x in equations for side in (x.outflow, x.inflow)])
            rows = []
            for outflow, inflow, levels in equations:
                left = self._solution.latex(lines[outflow])
                *pieces, equation = displays.layout.equations(displays.unique("balance"), left, lines[inflow])
                rows += [*pieces, displays.layout.with_domain(equation, self._derivation.comparisons(levels))]
            has_phases = len(solved.chain.phases) > 1
            probability, starts = (self._unknown(x, solved, has_phases) for x in (balance.PROBABILITY, balance.STARTS))
            yield BalanceSection(
                escape(group), probability, starts, has_phases, steps, displays.as_result(displays.lines(rows))
            )

    def _unknown(self, part: Expr, solved: Solved, has_phases: bool) -> str:
        """Return the symbol of an unknown at level k and in phase j, or nothing if the equations lack it."""
        has_clocks = {bool(node.clock) for node in solved.nodes.by_mode.values()}
        if (part == balance.STARTS) not in has_clocks:
            return ""
        phase = f", {self._solution.latex.symbols.letter('j')}" if has_phases else ""
        return f"{self._solution.latex(self._unknowns[part])}_{{{self._words.math(K)}{phase}}}"

    def _selection(self, name: str) -> Selection | None:
        """Return the one call of a measure function that a measure is, if it is one."""
        declared = self._model.declared
        measure = declared.measures[name]
        selection = declared.selections[int(measure.names[0])] if isinstance(measure, Selected) else None
        return selection if isinstance(selection, Selection) else None

    def section(self, result: Expr) -> str:
        """Return the name of the section in which a measure is derived."""
        selection = self._selection(result.name)
        if selection is None:
            return "profit"
        if selection.function != "passage":
            return "availability"
        return "mtsf" if self._model.is_built_in(result.name) else "passages"

    def measure(self, result: Expr) -> MeasureSection:
        displays = self._displays
        name = result.name
        used = dict.fromkeys(method for answer in self._derivation.answers[name] for method in _methods(answer))
        methods = [x for x in used if x[:2] not in self._explained]
        self._explained |= {x[:2] for x in methods}
        steps = displays.cases(self._sheet, [result, steps_of(result)])
        conditions = self._sheet.validity_conditions[result]
        own = {result: [x for x in conditions if x != self._common_sizes]}
        key = safe_key(name)
        left = self._solution.latex.symbols.name(name)
        shown = displays.results(replace(self._sheet, validity_conditions=own), {result: (key, left)})
        # A formula that is taken out of the report must have all its conditions.
        if key in displays.formulas:
            displays.formulas[key] = displays.formulas[key]._replace(validity_conditions=conditions)
        title = self._titles[name]
        is_bare = title == self._solution.latex.symbols.words(name) and not (
            self._model.is_built_in(name) or name == "profit"
        )
        return MeasureSection(title, is_bare, self._definition(name), methods, steps, shown.equations, shown.parts)

    def _definition(self, name: str) -> str:
        """Return the phrase that defines a measure of the user's."""
        selection = self._selection(name)
        chains = self._derivation.queries.chains
        if self._model.is_built_in(name) or not self._model.declared.measures[name].has(Selected):
            return ""
        if selection and len(chains) == 1:
            chain = chains[0][1].chain
            argument = self._derivation.system(selection.argument)
            if selection.function in ("time", "passage") and (states := self._words.states(chain, argument)):
                opening = (
                    "fraction of time that the system spends"
                    if selection.function == "time"
                    else "mean time until it is"
                )
                return f"the {opening} {states}"
            weight = self._derivation.parts.simplify(
                argument.xreplace({chain.variable: chain.value}), chains[0][1].nodes.levels
            )
            if selection.function == "average" and not variables_in(weight):
                return f"the long-run mean of ${self._words.math(weight)}$"
        return rf"\texttt{{{escape(self._model.declared.spellings[name])}}}"


def _methods(answer: Answer) -> list[tuple[str, bool, bool]]:
    """Return the arguments that an answer rests on, each with whether it is for a first passage and has jumps."""
    has_jumps = answer.solved is not None and any(not node.period for node in answer.solved.nodes.all)
    basis = {"deficit": "elimination", "reciprocals": "one server"}.get(answer.method)
    return [*([(basis, False, has_jumps)] if basis else []), (answer.method, answer.is_passage, has_jumps)]
