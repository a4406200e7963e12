"""Tests for insensitivity by local balance, and builds the Markov process that then has the same long run.

A system is insensitive if its long run depends on the laws through their means alone.

Give each timer the rate 1/mean, and let p be the long-run probabilities of that Markov process. Suppose that in every
state, each timer that runs there ends as often as the state is entered with that timer new, and no other. Then p times
the equilibrium density of each timer's remaining time solves the equations of the system itself (Matthes's theorem).
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple, TypeAlias

import sympy
from flint import fmpz_mod, fmpz_mod_ctx

from derive.algebra.atoms import ZERO, Expr, Moment
from derive.algebra.elimination import Elimination
from derive.algebra.finite_field import PRIME, RandomPoint
from derive.algebra.vectors import summed
from derive.digraphs import closed_classes, reachable
from derive.model.explicit import ExplicitModel
from derive.statespace.states import NO_TIMERS, Label, StateSpace

# States are grouped where one equation gives the ratio of their probabilities.
# The test is not made on more groups than this.
_MOST_GROUPS = 400

# A state, and a timer that runs in it.
_StateAndTimer: TypeAlias = tuple[int, int]


class _Transition(NamedTuple):
    """A transition of the Markov process, with the timer that it ends and the timer that it starts, if any."""

    source: int
    target: int
    rate: fmpz_mod
    ended: int | None
    started: int | None


def in_means(space: StateSpace, model: ExplicitModel, surely: bool = True) -> StateSpace | None:
    """Return the Markov space with the rates 1/mean, if it has the same long run for all values and laws.

    The laws must not be split into stages. With `surely`, the system must also be shown to forget its start.
    Without it, the model's own laws may be among the few with which the start is never forgotten.
    """
    classes = closed_classes(space.reached, space.transitions.successors)
    point = RandomPoint()
    field = fmpz_mod_ctx(PRIME)

    def rate(label: Label) -> Expr:
        return label.weight if label.timer is None else label.weight / Moment(space.timers[label.timer].symbol, 1)

    @cache
    def rate_at_point(label: Label) -> fmpz_mod:
        return field(point.value(model.expand(rate(label))))

    # A division by 0 at the random point comes of weights that cancel, and proves nothing.
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if (
            len(classes) == 1
            and _has_local_balance(space, classes[0], rate_at_point, field(1))
            and (not surely or _forgets_its_start(space, classes[0], model))
        ):
            labels = tuple(x._replace(weight=rate(x), timer=None, kept=NO_TIMERS) for x in space.transitions.labels)
            idle = (NO_TIMERS,) * len(space.origins)
            return replace(space, transitions=replace(space.transitions, labels=labels), running=idle, paused=idle)
    return None


def _has_local_balance(
    space: StateSpace, states: Sequence[int], rate_of: Callable[[Label], fmpz_mod], one: fmpz_mod
) -> bool:
    """Tell whether the states of a closed class are in local balance.

    The parameters and means are a random point of a large finite field, so what holds there holds for all values.
    """
    transitions = []
    starting: dict[_StateAndTimer, list[_Transition]] = defaultdict(list)
    ending_rates: dict[_StateAndTimer, fmpz_mod] = {}
    for source in states:
        for target, label in space.transitions[source]:
            started = space.running[target] - label.kept
            if len(started) > 1 or space.live(source) - label.kept - {label.timer}:
                # The theorem allows neither two timers to start at once, nor one to stop before its end.
                return False
            transition = _Transition(source, target, rate_of(label), label.timer, min(started, default=None))
            transitions.append(transition)
            if transition.started is not None:
                starting[target, transition.started].append(transition)
            if transition.ended is not None:
                summed([((source, transition.ended), transition.rate)], into=ending_rates)
    if starting.keys() != ending_rates.keys():
        return False
    probabilities = _candidate_probabilities(states, transitions, starting, ending_rates, one)
    if not probabilities:
        return False

    def flow(transition: _Transition) -> fmpz_mod:
        return probabilities[transition.source] * transition.rate

    net_inflows: dict[int, fmpz_mod] = {}
    for transition in transitions:
        amount = flow(transition)
        summed([(transition.source, -amount), (transition.target, amount)], into=net_inflows)
    is_local = all(
        probabilities[state] * rate == sum(map(flow, starting[state, timer]))
        for (state, timer), rate in ending_rates.items()
    )
    return is_local and all(inflow == 0 for inflow in net_inflows.values())


def _candidate_probabilities(
    states: Sequence[int],
    transitions: Sequence[_Transition],
    starting: Mapping[_StateAndTimer, Sequence[_Transition]],
    ending_rates: Mapping[_StateAndTimer, fmpz_mod],
    one: fmpz_mod,
) -> dict[int, fmpz_mod]:
    """Return the only probabilities that could be in local balance, up to a factor, or none if that costs too much."""
    # Where only one state leads to the start of a timer, local balance fixes the ratio of two probabilities.
    ratios: dict[int, dict[int, fmpz_mod]] = defaultdict(dict)
    for (state, timer), entries in starting.items():
        if len({entry.source for entry in entries}) == 1:
            source = entries[0].source
            ratio = sum(entry.rate for entry in entries) / ending_rates[state, timer]
            ratios[source][state] = ratio
            ratios[state][source] = one / ratio

    # Those ratios join states into groups. A state's share is its probability over that of its group's root.
    shares: dict[int, fmpz_mod] = {}
    roots: dict[int, int] = {}
    for root in states:
        if root in roots:
            continue
        shares[root] = one
        for state in reachable([root], ratios.__getitem__):
            roots[state] = root
            shares |= {other: shares[state] * ratio for other, ratio in ratios[state].items() if other not in shares}

    # The balance of flows between the groups gives the probabilities of the roots.
    group_rates: dict[int, dict[int, fmpz_mod]] = {root: {} for root in roots.values()}
    if len(group_rates) > _MOST_GROUPS:
        return {}
    for source, target, rate, _, _ in transitions:
        summed([(roots[target], shares[source] * rate)], into=group_rates[roots[source]])
    elimination = Elimination(group_rates)
    for group in elimination.order(states[0]):
        elimination.remove(group, sum(elimination.transitions[group].values()))
    visits = elimination.visits(dict.fromkeys(group_rates, one - one) | {states[0]: one})
    return {state: visits[roots[state]] * shares[state] for state in states}


def _forgets_its_start(space: StateSpace, closed_class: Sequence[int], model: ExplicitModel) -> bool:
    """Tell whether the system surely forgets its start, as two units with only fixed times would not.

    It does if it cannot avoid a state of the class in which all times are continuous. A rate, or a timer that can take
    any time, may always come first; of the other timers, any one may.
    """
    supports = [timer.law.support() for timer in space.timers]
    continuous = {
        timer
        for timer, spans in enumerate(supports)
        if all(x.low != x.high for x in spans) and len({(x.low, x.high) for x in spans}) == 1
    }
    unrestricted = {k for k in continuous if (supports[k][0].low, supports[k][0].high) == (ZERO, sympy.oo)}
    has_weight = cache(lambda weight: model.value_of(weight) != 0)

    @cache
    def exits(state: int) -> list[tuple[int, int | None]]:
        """Return the target and the timer of each transition that exists at the model's values."""
        return [(target, label.timer) for target, label in space.transitions[state] if has_weight(label.weight)]

    def successors(state: int) -> list[int]:
        return [target for target, _ in exits(state)]

    reached = reachable([space.initial], successors)
    recurrent = set(closed_class).intersection(closed_classes(reached, successors)[0])
    all_continuous = {state for state in recurrent if space.live(state) <= continuous}
    entries: dict[int, list[tuple[int, int | None]]] = defaultdict(list)
    for state in reached:
        for target, timer in exits(state):
            entries[target].append((state, timer))

    # The search goes backwards from one such state. These timers are known to lead towards it.
    leading: dict[int, set[int | None]] = defaultdict(set)

    def sure_predecessors(target: int) -> list[int]:
        """Return the states before this one that may move towards the goal, whichever restricted timer ends first."""
        for state, timer in entries[target]:
            leading[state].add(timer)
        return [
            state
            for state, timer in entries[target]
            if timer is None
            or timer in unrestricted
            or state in all_continuous
            or space.running[state] - unrestricted <= leading[state]
        ]

    goal = sorted(all_continuous, key=lambda state: len(space.live(state)))[:1]
    return len(reachable(goal, sure_predecessors)) == len(reached)
