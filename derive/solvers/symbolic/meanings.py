"""Describes in words the quantities of the renewal equations, such as the mean length of a cycle.

The descriptions are passed to a `Composer`. If a named part of a short formula turns out to equal one of these
quantities, the sheet gives its meaning.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from derive.algebra.atoms import Expr, Place, Transform
from derive.kernel.periods import Kernel
from derive.model.queries import Query
from derive.printing.parts import Meaning
from derive.simplify.terms import CALL, SUM, Term, within
from derive.solvers.symbolic.candidates import CandidateBuilder
from derive.solvers.symbolic.composer import Composer
from derive.solvers.symbolic.sheets import Sheet

# Visits are counted from this many states at most.
_MOST_REFERENCES = 5
_MTSF = sympy.Symbol("mtsf")
_AVAILABILITY = sympy.Symbol("availability")


def _of_regenerations(phrase: str, *subjects: Place) -> Meaning:
    """Return a meaning that depends on which states regenerate."""
    return Meaning(phrase, subjects, depends_on_regenerations=True)


class _Phrases(NamedTuple):
    """What the quantities of the long run are called."""

    period: Meaning
    step: Meaning
    cycle: Meaning
    visits: Meaning


_OF_REGENERATIONS = _Phrases(
    period=_of_regenerations("the mean time from {} to the next regeneration"),
    step=_of_regenerations("the probability that the next regeneration after {} is in {}"),
    cycle=_of_regenerations("the mean length of a cycle from {}, which ends at the next regeneration there"),
    visits=_of_regenerations("the mean number of regenerations in {}"),
)
# For the Markov chain that stands in for an insensitive process, in which an entry to a state is no regeneration.
_OF_ENTRIES = _Phrases(
    period=Meaning("the mean length of a stay in {}, in the long run"),
    step=Meaning("the long-run share of the transitions from {} that lead to {}"),
    cycle=_of_regenerations("the mean length of a cycle from one entry to {} to the next, in the long run"),
    visits=Meaning("the mean number of entries to {}"),
)


_REWARD_PHRASES = {
    "time": "time counted by {}",
    "average": "amount gathered by {}",
    "count": "number of events counted by {}",
}


def _reward_meaning(query: Query, name: Expr) -> Meaning:
    """Return the words for what a long-run query earns, given the name of its result."""
    if name == _AVAILABILITY:
        return Meaning("up time")
    return Meaning(_REWARD_PHRASES[query.kind], (name,))


def add_rates(composer: Composer, kernel: Kernel) -> None:
    """Add the meaning of each state's total exit rate, where that is a sum."""
    space = kernel.space
    for state in space.reached:
        total = sympy.Add(*(x.weight for j, x in space.transitions[state] if x.timer is None and j != state))
        if total.is_Add:
            what = "total rate of the exponential transitions from" if space.running[state] else "rate of leaving"
            meaning = Meaning(f"the {what} {{}}", (space.place(state),))
            composer.add_meaning(composer.convert(total), meaning, is_rate=True)


def add_transforms(composer: Composer, kernel: Kernel, terms: Sequence[Term]) -> None:
    """Add the meanings of the transforms in some terms, and of their arguments.

    g*(a) is the probability that a clock ends before an event of rate a.
    """
    space = kernel.space
    one = composer.convert.algebra.one
    # For a clock and the value of a total exit rate, the first state with that rate in which only that clock runs.
    states: dict[tuple[str, int], int] = {}
    for state in space.reached:
        restarts_itself = any(j == state and x.timer is None for j, x in space.transitions[state])
        if len(space.running[state]) == 1 and not restarts_itself:
            (timer,) = space.running[state]
            rate = composer.convert(sympy.Add(*space.exit_rates(state)))
            states.setdefault((space.timers[timer].clock, rate.value), state)
    for term in within(terms):
        if term.kind is CALL and term.data.function is Transform and term.data.fixed[1] == 0:
            clock = term.data.fixed[0].name
            rate = term.items[0][0]
            if rate.kind is SUM:
                composer.add_meaning(rate, Meaning("a total rate of transitions during {}", (clock,)), is_rate=True)
            if (clock, rate.value) in states:
                subjects = space.place(states[clock, rate.value]), clock
                composer.add_meaning(term, Meaning("the probability of staying in {} throughout {}", subjects))
                composer.add_meaning(one - term, Meaning("the probability of leaving {} during {}", subjects))
                composer.add_meaning(one / term - one, Meaning("the odds of leaving {} during {}", subjects))


def add_system(
    composer: Composer, kernel: Kernel, builder: CandidateBuilder, names: Mapping[Query, Expr], in_means: bool
) -> None:
    """Add the meanings of the quantities of one system of equations, whose results have these `names`.

    `in_means` tells that the equations are those of a Markov chain in the laws' means.
    """
    with contextlib.suppress(ZeroDivisionError):
        if builder.is_passage:
            _add_passage(composer, kernel, builder, *names.values())
        else:
            _add_long_run(composer, kernel, builder, names, _OF_ENTRIES if in_means else _OF_REGENERATIONS)


def _add_long_run(
    composer: Composer, kernel: Kernel, builder: CandidateBuilder, names: Mapping[Query, Expr], phrases: _Phrases
) -> None:
    """Add the meanings of each period's quantities, and of the totals over a cycle from each reference state."""
    place = kernel.space.place
    time = builder.column(None)
    for i, row in builder.rows.items():
        composer.add_meaning(time[i] / builder.weights[i], phrases.period.about(place(i)))
        for j, weight in row.exits.items():
            composer.add_meaning(weight / builder.weights[i], phrases.step.about(place(i), place(j)))
    for root in builder.references()[:_MOST_REFERENCES]:
        whole_time = builder.gathered(root, time)
        entries = builder.weights[root]
        composer.add_meaning(whole_time / entries, phrases.cycle.about(place(root)))
        scales = [(entries, _of_regenerations("in a cycle from {}", place(root)))]
        if builder.rows[root].in_rates and time[root]:
            per_time_in_root = Meaning("per unit of time in {}", (place(root),))
            scales.append((time[root], per_time_in_root))
            composer.add_meaning(whole_time / time[root], Meaning("the total time").then(per_time_in_root))
        for scale, per in scales:
            for query, name in names.items():
                total = builder.gathered(root, builder.column(query))
                composer.add_meaning(total / scale, Meaning("the mean").then(_reward_meaning(query, name), per))
            for i, visits in builder.visits(root).items():
                what = Meaning("the mean time in {}") if builder.rows[i].in_rates and time[i] else phrases.visits
                composer.add_meaning(visits / scale, what.about(place(i)).then(per))


def _add_passage(composer: Composer, kernel: Kernel, builder: CandidateBuilder, name: Expr) -> None:
    """Add the meanings of the mean times of a first passage, and of the probabilities that it ends."""
    place = kernel.space.place
    time = builder.column(None)
    end = Meaning("system failure") if name == _MTSF else Meaning("the end of the passage of {}", (name,))
    probability_of_end = Meaning("the probability of").then(end)
    for i, weight in builder.weights.items():
        period = _OF_REGENERATIONS.period.about(place(i))
        composer.add_meaning(time[i] / weight, period.then(Meaning("or to"), end) if builder.ended[i] else period)
        in_period = _of_regenerations("between {} and the next regeneration", place(i))
        composer.add_meaning(builder.ended[i] / weight, probability_of_end.then(in_period))
    for root in builder.references()[:_MOST_REFERENCES]:
        for state, mean in builder.means(root).items():
            composer.add_meaning(mean, Meaning("the mean time from {} to", (place(state),)).then(end))
        ending, spent = builder.excursion(root)
        weight = builder.weights[root]
        in_cycle = _of_regenerations("in a cycle from {}", place(root))
        composer.add_meaning(ending / weight, probability_of_end.then(in_cycle))
        survival = _of_regenerations("the probability that a cycle from {} ends without", place(root))
        composer.add_meaning((weight - ending) / weight, survival.then(end))
        length = _of_regenerations("the mean time from {} to its next regeneration or to", place(root))
        composer.add_meaning(spent / weight, length.then(end))


def add_results(composer: Composer, names: Mapping[Query, Expr], terms: Sequence[Term]) -> None:
    """Add the meaning of each long-run result divided by a result that is a fraction of time."""
    results = [
        (query, _reward_meaning(query, name), term)
        for (query, name), term in zip(names.items(), terms, strict=True)
        if term
    ]
    for query, unit, below in results:
        if query.is_fraction_of_time:
            per = Meaning("per unit of").then(unit)
            composer.add_meaning(composer.convert.algebra.one / below, Meaning("the total time").then(per))
            for _, what, above in results:
                composer.add_meaning(above / below, Meaning("the").then(what, per))


def without_regenerations(sheet: Sheet) -> Sheet:
    """Drop the meanings that depend on which states regenerate, for a reader who has been shown another kernel."""
    kept = {name: x for name, x in sheet.meanings.items() if not x.depends_on_regenerations}
    return replace(sheet, meanings=kept)
