"""Collects the conditions that a model's values must meet.

The arguments of laws are in range, rates are not negative, probabilities sum to 1, and every endless cycle takes time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import sympy

from derive.algebra.atoms import Atom, Expr
from derive.algebra.conditions import Condition
from derive.algebra.field import canonical
from derive.errors import DeriveError, Problem
from derive.model.declared import ListedStates
from derive.model.explicit import ExplicitModel
from derive.model.instants import diagram_takes_time
from derive.model.records import Transition


def with_conditions(model: ExplicitModel) -> tuple[ExplicitModel, list[Problem]]:
    """Return the model with the conditions that its values must meet, and the mistakes found on the way."""
    problems: list[Problem] = []
    conditions = list(model.conditions)
    for name, clock in model.unlike_clocks.items():
        for condition in clock.law.conditions():
            conditions.append(replace(condition, subject=f"clock {name}: {condition.subject}", key=("clocks", name)))
    conditions += _initial_conditions(model, problems)
    diagrams = model.diagrams()
    for diagram in diagrams:
        for transition in diagram.transitions.distinct():
            if model.expand(transition.weight).has(Atom):
                cause = "a label cannot use a definition that depends on a clock"
                problems.append(model.source.problem(transition.key, cause))
            else:
                conditions += _weight_conditions(transition, model, names_state=len(diagrams) == 1)
    system = model.declared.system
    if not isinstance(system, ListedStates) or system.is_sound:
        conditions += _branch_sums(model, problems)
        conditions += (condition for diagram in diagrams for condition in diagram_takes_time(diagram))
    # Of equal conditions the first is kept.
    distinct = {(condition.value, condition.relation): condition for condition in reversed(conditions)}
    kept = tuple(condition for condition in reversed(distinct.values()) if not _always_holds(condition))
    return replace(model, conditions=kept), problems


def _always_holds(condition: Condition[Expr]) -> bool:
    value = condition.value
    return bool(value.is_Rational) and condition.holds(Fraction(value.p, value.q))


def _initial_conditions(model: ExplicitModel, problems: list[Problem]) -> Iterator[Condition[Expr]]:
    """Yield the conditions that the initial probabilities are not negative and sum to 1. Mistakes go to `problems`."""
    for state, probability in model.initial.items():
        subject = f"the initial probability of {state}"
        if not probability.is_Number:
            subject = f"{probability}, {subject},"
        yield Condition(probability, ">= 0", subject, ("initial", state))
    subject = "the sum of the probabilities"
    try:
        total = canonical(model.expand(sympy.Add(*model.initial.values())))
    except DeriveError as error:
        problems.append(model.source.problem(("initial",), error.cause))
        return
    yield Condition(total, "= 1", subject if total.is_Number else f"{subject}, {total},", ("initial",))


def _weight_conditions(transition: Transition, model: ExplicitModel, names_state: bool) -> Iterator[Condition[Expr]]:
    """Yield the conditions on a transition's rate or probability.

    With `names_state`, the message for a generated transition may say in which state it starts.
    """
    weight = transition.weight
    name = f"{transition.source} -> {transition.target}"
    if model.generation:
        name = transition.event or "an event"
        if names_state and not _is_sum_of_products(weight):
            name += f" in {model.shown(transition.source)}"
    kind = "probability" if transition.clock else "rate"
    if weight.is_Number:
        yield Condition(weight, ">= 0", f"the {kind} of {name}", transition.key)
    elif _is_sum_of_products(weight) and model.declared.is_prism:
        # PRISM asks this of the whole rate alone. Without their numbers, multiples of one rate give one condition.
        part = weight.primitive()[1]
        role = "the" if weight == part else "a factor of the"
        yield Condition(part, ">= 0", f"{part}, {role} {kind} of {name},", transition.key)
    elif _is_sum_of_products(weight):
        for symbol in sorted(weight.free_symbols, key=lambda symbol: symbol.name):
            role = "the" if weight == symbol else "a part of the"
            yield Condition(symbol, ">= 0", f"{symbol.name}, {role} {kind} of {name},", transition.key)
    else:
        yield Condition(weight, ">= 0", f"{weight}, the {kind} of {name},", transition.key)
    if transition.clock:
        yield Condition(weight, "<= 1", f"{weight}, the probability of {name},", transition.key)


def _is_sum_of_products(weight: Expr) -> bool:
    """Tell whether a weight is built from symbols and positive numbers by + and * alone."""
    if weight.is_Add or weight.is_Mul:
        return all(map(_is_sum_of_products, weight.args))
    return bool(weight.is_Symbol or (weight.is_Rational and weight.p > 0))


def _branch_sums(model: ExplicitModel, problems: list[Problem]) -> Iterator[Condition[Expr]]:
    """Yield the conditions that the probabilities of a clock's branches out of a state sum to 1.

    Each different set of branches is summed once. Mistakes go to `problems`.
    """
    transitions = model.transitions
    clocks = [label.clock for label in transitions.labels]
    if not any(clocks):
        return
    branches: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
    for k, number in enumerate(transitions.label_numbers):
        if clock := clocks[number]:
            branches[transitions.sources[k], clock].append(k)
    summed: set[tuple[int, ...]] = set()
    for (state, clock), group in branches.items():
        numbers = tuple(transitions.label_numbers[k] for k in group)
        if numbers in summed:
            continue
        summed.add(numbers)
        key = transitions[group[-1]].key
        try:
            total = canonical(model.expand(sympy.Add(*(transitions.labels[number].weight for number in numbers))))
        except DeriveError as error:
            problems.append(model.source.problem(key, error.cause))
            continue
        subject = f"the sum of the probabilities of clock {clock} out of {model.shown(transitions.states[state])}"
        yield Condition(total, "= 1", subject if total.is_Number else f"{subject}, {total},", key)
