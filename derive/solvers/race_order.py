"""Decides whether a Markov regenerative process can be solved if two timers start together and end at one instant.

Such a tie is allowed if both orders of ending have the same outcome.
"""

from __future__ import annotations

from functools import cache, partial

import sympy

from derive.algebra.atoms import Expr
from derive.algebra.field import is_zero
from derive.digraphs import reachable
from derive.model.queries import Query, systems_of
from derive.planning.age_limits import is_fixed
from derive.planning.process import Process
from derive.solvers.runtime.time_stepping.tie_order import _Ties
from derive.solvers.supplementary.assembly import clock_ranks, count_names, gsmp_state
from derive.statespace.states import StateSpace, Timer

_SOLVED_OTHERWISE = "give these values in the model itself, which is then solved in another way"


def why_no_tie(process: Process, first: Timer, second: Timer) -> str:
    """Return why two timers must not end at the same instant, or no text if they may."""
    if process.written:
        return "a written kernel does not say which ends first"
    if process.pruned:
        return _SOLVED_OTHERWISE
    model = process.model
    pair = frozenset(map(process.staged.timers.index, (first, second)))
    owners = {query: name for name, measure in model.measures.items() for query in measure.atoms(Query)}
    for goals in systems_of(model.measures.values()):
        # The solver by supplementary variables tests a tie when it meets one.
        if process.part(goals).why_not_regenerative:
            continue
        space = process.staged.absorbing(goals)
        if not all(is_fixed(space, timer) for timer in pair):
            return _SOLVED_OTHERWISE
        counts = [] if goals else sorted((query for query in owners if query.events), key=str)
        state_of = cache(partial(gsmp_state, space, model, columns=counts, weight=model.expand))
        ties = _Ties(state_of, clock_ranks(space, model), count_names(counts, owners.__getitem__), _is_same)
        starts = _common_starts(space, pair)
        for state in reachable(starts, partial(_successors_keeping, space, pair)):
            if difference := ties.difference(state, pair):
                return difference if state in starts else f"once in {state_of(state).name}, {difference}"
    return ""


def _is_same(a: Expr, b: Expr) -> bool:
    """Tell whether two weights are equal as rational functions."""
    return is_zero(sympy.expand(a - b))


def _common_starts(space: StateSpace, pair: frozenset[int]) -> list[int]:
    """Return the states in which two timers start together."""
    transitions = (transition for state in space.reached for transition in space.transitions[state])
    entries = [space.initial, *(target for target, label in transitions if not pair & label.kept)]
    return list(dict.fromkeys(state for state in entries if pair <= space.running[state]))


def _successors_keeping(space: StateSpace, pair: frozenset[int], state: int) -> list[int]:
    """Return the states that follow a state while both timers keep their ages."""
    return [target for target, label in space.transitions[state] if pair <= label.kept]
