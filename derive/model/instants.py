"""Finds the clocks whose time may be 0, and the conditions that rule out an endless cycle in zero time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import sympy

from derive.algebra.atoms import Expr
from derive.algebra.conditions import Condition
from derive.digraphs import components
from derive.errors import listed_in_words
from derive.laws import Law
from derive.model.explicit import ExplicitModel
from derive.model.records import Transition

# Up to this many different times that may be 0 are tried in every combination.
_MOST_COMBINED_TIMES = 4
# A message names this many states.
_MOST_NAMED_STATES = 4


def means_that_may_vanish(laws: Mapping[str, Law]) -> dict[str, Expr]:
    """Return the mean of each law that may take no time at all. Only a law made of fixed times can."""
    supports = {name: law.support() for name, law in laws.items()}
    means = {
        name: sympy.Add(*(span.weight * span.low for span in spans))
        for name, spans in supports.items()
        if all(span.low == span.high for span in spans)
    }
    return {name: mean for name, mean in means.items() if not (mean.is_Rational and mean > 0)}


def instant_clocks(model: ExplicitModel) -> dict[str, Expr]:
    """Return the clocks that take no time at the model's values, each with the formula of its mean."""
    means = means_that_may_vanish({name: clock.law for name, clock in model.clocks.items()})
    return {name: mean for name, mean in means.items() if model.value_of(mean) == 0}


def diagram_takes_time(model: ExplicitModel) -> Iterator[Condition[Expr]]:
    """Yield the conditions under which every cycle of a model's transitions takes time or can be left."""
    means = means_that_may_vanish({name: clock.law for name, clock in model.clocks.items()})
    if not means:
        return
    transitions = model.transitions
    labels = {number for number, label in enumerate(transitions.labels) if label.clock in means}
    may_be_instant = [transitions[k] for k, number in enumerate(transitions.label_numbers) if number in labels]
    yield from cycles_take_time(model, means, may_be_instant)


def cycles_take_time(
    model: ExplicitModel, means: Mapping[str, Expr], transitions: Sequence[Transition]
) -> Iterator[Condition[Expr]]:
    """Yield a condition for each set of states that some transitions would never leave if their clocks took no time."""
    with_means = [(transition, means[transition.clock or ""]) for transition in transitions]
    times = list(dict.fromkeys(mean for _, mean in with_means))
    counts = range(1, len(times) + 1) if len(times) <= _MOST_COMBINED_TIMES else (1, len(times))
    for count in counts:
        for zero_times in combinations(times, count):
            instant = [transition for transition, mean in with_means if mean in zero_times]
            yield from _cycle_conditions(model, means, instant, instant)

    # At the model's values, weights of 0 may close a smaller set.
    zero_now = [mean for mean in times if model.value_of(mean) == 0]
    instant = [transition for transition, mean in with_means if mean in zero_now]
    existing = [transition for transition in instant if model.value_of(transition.weight) != 0]
    yield from _cycle_conditions(model, means, instant, existing)


def _cycle_conditions(
    model: ExplicitModel, means: Mapping[str, Expr], instant: Sequence[Transition], existing: Sequence[Transition]
) -> Iterator[Condition[Expr]]:
    """Yield a condition for each strongly connected component of the `existing` transitions.

    A component needs a positive time, or a positive weight on one of the `instant` transitions that leads out of it.
    """
    successors: dict[str, list[str]] = defaultdict(list)
    for transition in existing:
        successors[transition.source].append(transition.target)
    leaving: dict[str, list[Transition]] = defaultdict(list)
    for transition in instant:
        leaving[transition.source].append(transition)

    states = list(dict.fromkeys(state for x in existing for state in (x.source, x.target)))
    for component in components(states, successors.__getitem__):
        inside = set(component)
        outgoing = [transition for state in component for transition in leaving[state]]
        exit_weights = [transition.weight for transition in outgoing if transition.target not in inside]
        if len(exit_weights) == len(outgoing) or any(weight.is_Rational and weight > 0 for weight in exit_weights):
            continue
        margin = sympy.Add(*{*(means[transition.clock or ""] for transition in outgoing), *exit_weights})
        names = [model.shown(state) for state in component[:_MOST_NAMED_STATES]]
        if len(component) > _MOST_NAMED_STATES:
            names.append("others")
        subject = f"the time of the cycle through {listed_in_words(names)}"
        advice = "the system would go round it for ever, and no time would pass"
        yield Condition(margin, "> 0", subject, outgoing[0].key, advice=advice)
