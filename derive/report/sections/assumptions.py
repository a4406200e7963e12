"""Phrases for a model's assumptions: its rates, its start, its clocks, and how its states were generated."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import sympy

from derive.algebra.atoms import Expr
from derive.errors import listed_in_words
from derive.laws import Downton
from derive.model.records import Transition
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, in_words, label_spans
from derive.report.sections.phrases import clock_description, first_few, without_article
from derive.solution import Solution
from derive.statespace.restarts import Restarts

# A sentence lists no more states or transitions than this.
_MOST_IN_A_SENTENCE = 8
_first_few = partial(first_few, most=_MOST_IN_A_SENTENCE)


@dataclass(frozen=True)
class Assumptions:
    """Phrases for the sentences on a model's rates, its start and its clocks."""

    #: Each initial state with its probability, if there are several.
    starts: Sequence[str]
    #: A clock, and the clock whose law it shares.
    alike: Sequence[tuple[str, str]]
    #: A clock, and the states in which it is paused.
    pauses: Sequence[tuple[str, str]]
    #: A clock, the transitions that discard its age, and whether those are several.
    discards: Sequence[tuple[str, str, bool]]
    #: The clocks of each priority, from the highest, if there are several.
    ranks: Sequence[str]
    #: Whether any transition is exponential, and a phrase for each rate if the user has described them all.
    has_rates: bool
    rates: Sequence[str]
    #: The clocks, as one phrase.
    durations: str
    clock_count: int
    #: A clock, and the probabilities of what follows its end.
    branches: Sequence[tuple[str, str]]
    #: The clocks that are correlated with the time to failure before them.
    correlated: Sequence[str]
    #: The transitions that leave a running clock its age.
    carried: str
    #: Whether the user wrote the kernel.
    is_written: bool


def _described_rates(solution: Solution, weights: Sequence[Expr]) -> list[str]:
    """Return the parameters in some rates in the user's words, or nothing unless each is described as a rate."""
    model = solution.model
    parameters = model.parameter_symbols(model.expand(sympy.Tuple(*weights)))
    descriptions = [model.parameters[x.name].about for x in parameters]
    if 0 < len(parameters) <= _MOST_IN_A_SENTENCE and all(re.search(r"\brate\b", x) for x in descriptions):
        pairs = zip(descriptions, map(solution.latex, parameters), strict=True)
        return [f"the {without_article(text)} (${symbol}$)" for text, symbol in pairs]
    return []


def _durations(solution: Solution) -> str:
    """Return the clocks as a phrase. Those that the user has not described are given by their densities."""
    clocks = solution.model.unlike_clocks
    phrases = [f"the {clock_description(solution, name)}" for name, clock in clocks.items() if clock.about]
    densities = [f"{solution.latex.symbols.density(name)}(t)" for name, clock in clocks.items() if not clock.about]
    if densities:
        noun = "time with density" if len(densities) == 1 else "times with densities"
        phrases.append(f"the {noun} {_first_few(densities)}")
    return listed_in_words(phrases) if phrases else ""


def _branches(solution: Solution) -> list[tuple[str, str]]:
    """Return each clock whose end has several outcomes, with their probabilities."""
    weights: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for label in solution.model.transitions.labels:
        if label.clock and label.weight not in (0, 1):
            weights[clock_description(solution, label.clock)][solution.latex.inline(label.weight)] = None
    return [(clock, _first_few(probabilities)) for clock, probabilities in weights.items()]


def _carried(solution: Solution, transitions: Sequence[Transition]) -> list[str]:
    """Return those of some transitions through which a clock runs on."""
    running = {(x.source, x.clock) for x in transitions if x.clock}
    carrying = (
        x
        for x in transitions
        for clock in solution.model.clocks
        if {(x.source, clock), (x.target, clock)} <= running and clock not in (x.clock, *x.restart)
    )
    return list(dict.fromkeys(solution.latex.transition(x.source, x.target) for x in carrying if x.source != x.target))


def assumptions_of(solution: Solution) -> Assumptions:
    model = solution.model
    printer = solution.latex
    described = partial(clock_description, solution)
    discards = Restarts(model)
    parallel_count = Counter((x.source, x.target) for x in discards.transitions)

    def transition_text(transition: Transition) -> str:
        """Return a transition as an arrow, with its label if other transitions join the same states."""
        arrow = printer.transition(transition.source, transition.target)
        if parallel_count[transition.source, transition.target] > 1:
            return rf"{arrow} \text{{ by }} {printer.inline(transition.label)}"
        return arrow

    starts = [
        f"${printer.symbols.state(name)}$ with probability ${printer.inline(probability)}$"
        for name, probability in model.initial.items()
    ]
    if len(starts) > _MOST_IN_A_SENTENCE + 1:
        starts[_MOST_IN_A_SENTENCE:] = ["other states otherwise"]
    discarding = {name: dict.fromkeys(map(transition_text, discards.of(name))) for name in model.clocks}
    by_priority: defaultdict[int, list[str]] = defaultdict(list)
    for name in model.clocks_in_order:
        by_priority[model.clocks[name].priority].append(f"the {described(name)}")
    rates = [x.weight for x in model.transitions.labels if not x.clock and x.weight != 0]
    return Assumptions(
        starts=[] if model.only_start else starts,
        alike=[(described(name), described(clock.like)) for name, clock in model.clocks.items() if clock.like],
        pauses=[
            (described(name), _first_few(printer.symbols.state(x) for x in model.states if x in clock.paused_in))
            for name, clock in model.clocks.items()
            if clock.paused_in and not model.semi_markov
        ],
        discards=[(described(name), _first_few(texts), len(texts) > 1) for name, texts in discarding.items() if texts],
        ranks=list(map(listed_in_words, by_priority.values())) if len(by_priority) > 1 else [],
        has_rates=bool(rates),
        rates=_described_rates(solution, rates),
        durations=_durations(solution),
        clock_count=len(model.unlike_clocks),
        branches=_branches(solution),
        correlated=[described(name) for name, clock in model.unlike_clocks.items() if isinstance(clock.law, Downton)],
        carried=_first_few(carried) if (carried := _carried(solution, discards.transitions)) else "",
        is_written=bool(model.kernel),
    )


@dataclass(frozen=True)
class GeneratedStates:
    """The explanation of states that were generated from rules, and not listed by the user."""

    #: The name and the description of each group of units.
    groups: Sequence[tuple[str, str]]
    rules: Sequence[str]
    #: Each mark or variable in the states' labels, with its meaning.
    legend: Sequence[tuple[str, str]]
    is_whole: bool


def generated_states(solution: Solution) -> GeneratedStates | None:
    """Describe how the states were generated. Returns None if the user listed them."""
    generation = solution.model.generation
    if not generation:
        return None
    groups = [(escape(in_words(name)), escape(text)) for name, text in generation.groups.items()]
    # A variable is set as it is in a label, where its value follows it.
    legend = [
        (as_running_text(label_spans(name if groups else f"{name} =")).removesuffix(" ="), escape(text))
        for name, text in generation.legend
    ]
    return GeneratedStates(groups, list(map(escape, generation.rules)), legend, generation.is_whole)
