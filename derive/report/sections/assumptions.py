"""Phrases for the section on states: the initial states, the rules of the clocks, and how the states were generated."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from derive.errors import listed_in_words
from derive.model.records import Transition
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, in_words, label_spans
from derive.report.sections.phrases import clock_description, listed
from derive.solution import Solution
from derive.statespace.restarts import Restarts

# A sentence lists no more states or transitions than this.
_MOST_IN_A_SENTENCE = 8


@dataclass(frozen=True)
class Assumptions:
    """Phrases for the sentences on a model's start and its clocks."""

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


def _first_few(symbols: Iterable[str]) -> str:
    """List some symbols, or the first few with a count of the others."""
    every = list(symbols)
    other_count = len(every) - _MOST_IN_A_SENTENCE
    if other_count <= 1:
        return listed(every)
    return ", ".join(f"${x}$" for x in every[:_MOST_IN_A_SENTENCE]) + f" and {other_count} others"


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
