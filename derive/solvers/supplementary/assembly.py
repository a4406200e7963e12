"""Turns a state space into a generalised semi-Markov process (GSMP) in plain lists, and builds nodes that solve it.

Two operations of the graph take such a process: `age` solves it by supplementary variables, and `march` steps in time.
`is_scheduled` recognises the state spaces for which `march` is tried before Laplace inversion.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

from derive.algebra.atoms import Expr
from derive.graph.nodes import Node
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.planning.age_limits import check_space, is_fixed
from derive.solvers.runtime.time_stepping.gsmp import _ClockRank, _Gsmp, _GsmpState, _GsmpTransition
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.sparse.clock_weights import deferred_weights
from derive.statespace.states import START, StateSpace


def is_scheduled(space: StateSpace) -> bool:
    """Tell whether every timer is fixed, and starts only at time 0 or as another ends."""
    for state in space.reached:
        if space.origins[state] == START:
            continue
        if not all(is_fixed(space, timer) for timer in space.running[state]):
            return False
        for target, label in space.transitions[state]:
            if label.timer is None and not space.running[target] <= label.kept:
                return False
    return True


def clock_ranks(space: StateSpace, model: ExplicitModel) -> list[_ClockRank]:
    """Return what decides the order of each timer among others that end at the same instant."""
    last_stages = {label.timer for label in space.transitions.labels if label.event}
    ranks = []
    for k, timer in enumerate(space.timers):
        clock = model.clocks[timer.clock]
        ranks.append(_ClockRank(timer.clock, k in last_stages, clock.priority, clock.pool))
    return ranks


def gsmp_state(
    space: StateSpace, model: ExplicitModel, state: int, columns: Sequence[Query], weight: Callable[[Expr], Expr | int]
) -> _GsmpState:
    """Return a state and its transitions as the runtime takes them. Column 0 is the time, and `columns` follow it."""
    name = space.origin(state)
    numbered = list(enumerate(columns, 1))
    transitions = []
    for target, label in space.transitions[state]:
        events = space.events(state, target, label)
        counted = tuple(k for k, query in numbered for event in events if event in query.events)
        transitions.append(
            _GsmpTransition(target, weight(label.weight), label.timer, tuple(sorted(label.kept)), counted)
        )
    if space.origins[state] == START:
        return _GsmpState("", transitions=transitions)
    earning = (0, *(k for k, query in numbered if name in query.state_rewards))
    running = tuple(sorted(space.running[state]))
    paused = tuple(sorted(space.paused[state]))
    return _GsmpState(model.shown(name), running, paused, (1,) if state in space.goals else earning, transitions)


def count_names(columns: Sequence[Query], names: Callable[[Query], str]) -> dict[int, str]:
    """Return the name of each column that counts transitions, by its number."""
    return {k: names(query) for k, query in enumerate(columns, 1) if query.events}


class GsmpSystem:
    """A GSMP with a column for each of some queries, and the nodes of its weights and laws."""

    def __init__(
        self, space: StateSpace, queries: Collection[Query], expectations: Expectations, names: Callable[[Query], str]
    ) -> None:
        check_space(space)
        self.space = space
        self._graph = expectations.graph
        model = expectations.model
        # A column has no weights, so an average has a column for each of its levels.
        levels = (level for query in queries for level in query.reward_levels or [query])
        self._columns = list(dict.fromkeys(level for level in levels if not level.goals))
        # The initial state comes first.
        order = sorted(space.reached, key=lambda state: state != space.initial)
        places = {state: k for k, state in enumerate(order)}
        weights: dict[Node, int] = {}

        def weight_number(weight: Expr) -> int:
            return weights.setdefault(expectations.translate(weight), len(weights))

        # A generated module holds the states as plain tuples.
        states = []
        for state in order:
            name, running, paused, columns, transitions, _ = gsmp_state(
                space, model, state, self._columns, weight_number
            )
            renumbered = [(places[transition.target], *transition[1:]) for transition in transitions]
            states.append((name, running, paused, columns, renumbered))
        timers = sorted({k for state in order for k in space.running[state]})
        distinct = {space.timers[k].key: space.timers[k] for k in timers}
        laws = [deferred_weights({0: expectations.duration(timer)}, timer.clock) for timer in distinct.values()]
        is_passage = any(query.goals for query in queries)
        self._gsmp = _Gsmp(
            states,
            list(map(tuple, clock_ranks(space, model))),
            {k: list(distinct).index(space.timers[k].key) for k in timers},
            [tuple(form) for _, form in laws],
            2 if is_passage else 1 + len(self._columns),
            count_names(self._columns, names),
            is_passage,
        )
        self._operands = [*weights, *(node for node, _ in laws)]

    def solved(self, op: str, mode: str, *more_operands: Node) -> Node:
        """Return the node of the operation `age` or `march` on this process. Its outputs are taken by `read`."""
        return self._graph.node(op, *self._operands, *more_operands, data=(self._gsmp, mode))

    def read(self, solved: Node, query: Query, is_error: bool = False) -> Node:
        """Return a query's value, or its error, from the outputs of a solution.

        The two columns of a passage are the probabilities that it has not ended, and that it has.
        """
        if query.goals:
            column = int(query.is_probability)
        elif query in self._columns:
            column = 1 + self._columns.index(query)
        else:
            levels = query.reward_levels.items()
            return self._graph.total(self.read(solved, level, is_error) * reward for level, reward in levels)
        return self._graph.item(solved, self._gsmp.columns + column if is_error else column)
