"""The opening of a report: the abstract, and the sections on notation and states."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import sympy

from derive.algebra.atoms import Place
from derive.errors import listed_in_words
from derive.model.explicit import ExplicitModel
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, label_spans
from derive.printing.width import text_width
from derive.report.sections.displays import Display, Displays, safe_key
from derive.report.sections.parameter_roles import parameter_roles
from derive.report.sections.phrases import clock_description, first_few, listed_states, measure_description, value_text
from derive.solution import Solution

# Longer tables are cut, and say how many rows are left out.
MOST_TABLE_ROWS = 200
# An abstract names no more measures than this, and counts the others.
_MOST_IN_AN_ABSTRACT = 9
# The table of notation names no more of a clock's transitions than this.
_MOST_ARROWS = 3
# What a report calls the usual measures, unless the user describes them.
_USUAL_MEASURES = {
    "mtsf": "mean time to system failure",
    "availability": "availability",
    "profit": "profit",
    "busy": "busy period",
    "visits": "expected number of visits",
}


@dataclass(frozen=True)
class StateRow:
    """One row of the table of states."""

    name: str
    index: str
    status: str
    regenerative: str
    description: str


@dataclass(frozen=True)
class Setting:
    """The content of the sections on notation and states."""

    #: The symbol, meaning and value of each parameter.
    parameters: list[tuple[str, str, str]]
    #: The symbols of each clock's density, distribution function, survival function and mean, and its meaning.
    clocks: list[tuple[str, str, str, str, str]]
    definitions: Display
    states: list[StateRow]
    #: How many rows each table leaves out.
    more_parameters: int
    more_states: int
    initial: str
    #: Parameters that the formulas take to be 0.
    zeroed: list[str]
    #: Parameters that are 0 in the file, but positive in the formulas.
    zero_by_default: list[str]
    #: What else the derivation takes for granted, as mathematics.
    special_case: list[str]
    #: The symbol and the meaning of each measure for which the user gave a symbol or a description.
    measures: list[tuple[str, str]]
    #: The widths of the widest name of a state and of the widest description, in ems.
    name_width: float
    description_width: float
    #: Whether some clock takes no time.
    has_instants: bool
    #: The states of each status, and of each answer of `regeneration_by_state`, as phrases.
    by_status: Mapping[str, str]
    by_regeneration: Mapping[str, str]
    #: How many states have a label, and whether any has a description besides.
    label_count: int
    has_descriptions: bool
    #: The symbol of each clock's hazard rate, if the method has those.
    hazards: list[str]


def regeneration_by_state(solution: Solution) -> dict[str, str]:
    """Tell for each state whether entering it is a regeneration point: `yes`, `no`, `sometimes` or `never entered`."""
    kernel = solution.formulas.most_general.kernel
    space = kernel.space
    if kernel.why_not_regenerative:
        restarting = (j for i in space.reached for j, label in space.transitions[i] if not label.kept)
        regenerative = set(map(space.origin, (space.initial, *restarting)))
    else:
        regenerative = set(map(space.origin, kernel.states))
    passed = solution.formulas.kernels.passed_states()
    words = {(True, True): "sometimes", (True, False): "yes", (False, True): "no", (False, False): "never entered"}
    return {name: words[name in regenerative, name in passed] for name in solution.model.states}


def measure_titles(solution: Solution) -> dict[str, str]:
    """Return each measure's description, or else its name. A description that is ambiguous gets the name too."""
    words = solution.latex.symbols.words
    usual = {name: text for name, text in _USUAL_MEASURES.items() if name != "mtsf"}
    descriptions = {
        name: measure_description(solution, name) or usual.get(name, "") for name in solution.model.measures
    }
    uses = Counter([*descriptions.values(), *map(words, descriptions)])

    def title(name: str, description: str) -> str:
        if not description or description == words(name):
            return words(name)
        return description if uses[description] == 1 else f"{description} ({words(name)})"

    return {name: title(name, description) for name, description in descriptions.items()}


def title_of(model: ExplicitModel) -> str:
    """Return a model's title, or else a plain one, since the name of a file is none."""
    return model.title or "Reliability analysis of a system"


def measures_in_abstract(solution: Solution) -> str:
    """Return the phrase by which the abstract lists the measures."""
    model = solution.model
    descriptions = (measure_description(solution, name) or _USUAL_MEASURES.get(name) for name in model.measures)
    phrases = [f"the {description}" for description in descriptions if description][:_MOST_IN_AN_ABSTRACT]
    # The unavailability is not counted.
    other_count = len(model.measures) - len(phrases) - model.has_statuses
    if other_count > 0:
        noun = "further measure" if phrases else "measure"
        phrases.append(f"one {noun}" if other_count == 1 else f"{other_count} {noun}s")
    return listed_in_words(phrases)


def parameter_rows(solution: Solution, in_events: Mapping[str, str] = {}) -> list[tuple[str, str, str]]:
    """Return the symbol, meaning and value of each parameter and each size. Roles `in_events` name no states."""
    parameters = dict(islice(solution.model.parameters.items(), MOST_TABLE_ROWS))
    roles = parameter_roles(solution, {name for name, parameter in parameters.items() if not parameter.about})
    roles |= in_events
    rows = []
    for name, parameter in [*parameters.items(), *islice(solution.model.sizes.items(), MOST_TABLE_ROWS)]:
        value = "" if parameter.value is None else value_text(solution, parameter.value)
        rows.append((solution.latex.symbols.name(name), escape(parameter.about) or roles.get(name, "size"), value))
    return rows


def _clock_meaning(solution: Solution, clock: str) -> str:
    """Return the user's description of a clock, or else one by the transitions that its end causes."""
    model = solution.model
    if model.clocks[clock].about:
        return clock_description(solution, clock)
    ends = (solution.latex.transition(x.source, x.target) for x in model.transitions if x.clock == clock)
    arrows = list(dict.fromkeys(ends))
    if not arrows:
        return "duration"
    return f"time to the transition{'s' * (len(arrows) > 1)} {first_few(arrows, _MOST_ARROWS)}"


def _grouped(solution: Solution, kinds: Mapping[str, str]) -> dict[str, str]:
    """Return the states of each kind as a phrase, given the kind of each state."""
    return {
        kind: listed_states(solution, (x for x in kinds if kinds[x] == kind)) for kind in dict.fromkeys(kinds.values())
    }


def setting(solution: Solution, displays: Displays, titles: Mapping[str, str]) -> Setting:
    """Return the content of the sections on notation and states. `titles` are the `measure_titles`."""
    model = solution.model
    symbols = solution.latex.symbols
    process = solution.process
    method = model.report.manuscript.method
    entered = regeneration_by_state(solution)
    parameters = parameter_rows(solution)
    clocks = []
    for name in model.unlike_clocks:
        functions = symbols.density(name), symbols.distribution(name), symbols.distribution(name, survival=True)
        clocks.append((*functions, symbols.mean(name), _clock_meaning(solution, name)))
    tabulated = dict(islice(model.states.items(), MOST_TABLE_ROWS))
    states = []
    for name, state in tabulated.items():
        shown = as_running_text(symbols.state_spans(name))
        description = ": ".join(filter(None, (as_running_text(label_spans(state.label)), escape(state.about))))
        states.append(StateRow(shown, symbols.index(name), state.status, entered[name], description))
    definitions = islice(model.definitions.items(), MOST_TABLE_ROWS)
    zeroed = {symbol.name for symbol, value in process.omissions.pins.items() if value == 0}
    special_case = [
        condition
        for condition in process.absences()
        if condition.transition or condition.instant or any(relation.rhs != 0 for relation in condition.relations)
    ]
    return Setting(
        parameters=parameters,
        clocks=clocks,
        definitions=displays.packed(
            displays.equation(safe_key("definition", name), sympy.Symbol(name), value) for name, value in definitions
        ),
        states=states,
        more_parameters=max(0, len(model.parameters) - MOST_TABLE_ROWS),
        more_states=len(model.states) - len(states),
        initial=symbols.state(Place(model.only_start or "")),
        zeroed=[symbols.name(name) for name in model.parameters if name in zeroed],
        zero_by_default=[symbols.name(name) for name in sorted(process.omissions.presence.zero_parameters() - zeroed)],
        special_case=[solution.latex.validity_condition(condition) for condition in special_case],
        measures=[(symbols.name(name), title) for name, title in titles.items() if any(model.captions.get(name, ()))],
        name_width=max(map(text_width, tabulated)),
        description_width=max(text_width(state.label + state.about) for state in tabulated.values()),
        has_instants=any(condition.instant for condition in special_case),
        by_status=_grouped(solution, {name: state.status for name, state in tabulated.items()}),
        by_regeneration=_grouped(solution, {name: entered[name] for name in tabulated}),
        label_count=sum(bool(state.label) for state in tabulated.values()),
        has_descriptions=any(state.about for state in tabulated.values()),
        hazards=list(map(symbols.hazard, model.unlike_clocks)) if method == "supplementary" else [],
    )
