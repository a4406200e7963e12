"""Builds the arrays of a process's renewal equations (a `_Chain`) for the sparse solver. Weights stay graph nodes.

An *entry* is a source, a target, the number of a weight, and a channel. A target beyond the states is a column of
rewards. The channel is 0 for a rate, k for the end of the k-th running timer, or else `_INNER_TRANSITION` or `_AGED`.
A *region* is a set of states through which some timers keep running. The scalar solver gives the rows of the regions
that the sparse solver cannot integrate. A *start* is a regeneration state, at which a region is entered.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csgraph, csr_array

from derive.graph.nodes import Node
from derive.kernel.periods import Row
from derive.laws.compounds import Convolution, KnownByTransform, MixedTime
from derive.laws.durations import ContinuousTime, Duration
from derive.model.queries import Query, transition_ends
from derive.planning.process import Process
from derive.solvers.runtime.sparse.adjacency import _adjacency
from derive.solvers.runtime.sparse.chains import _Chain
from derive.solvers.runtime.sparse.frontal import _ENDED, _TIME, _TRANSIENT_TIME
from derive.solvers.runtime.sparse.regions import _AGED, _INNER_TRANSITION
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.sparse.clock_weights import ClockForm, deferred_weights
from derive.solvers.sparse.lumping import representatives
from derive.statespace.states import START, Timers

#: Gives the scalar solver's rows of some regeneration states, and the same rows weighted by time.
ScalarRows: TypeAlias = Callable[[Collection[int]], tuple[Mapping[int, Row[Node]], Mapping[int, Row[Node]]]]
_Indices: TypeAlias = NDArray[np.intp]
_Mask: TypeAlias = NDArray[np.bool_]

#: The column of the first query.
FIRST_QUERY = _TRANSIENT_TIME + 1
# A region of up to this many states goes to the scalar solver if a law `_is_hard`, and for values in time.
_SMALL_REGION = 16
# For values in time, that holds only up to this many regeneration states, since the scalar rows are slow to build.
_MOST_SCALAR_STARTS = 3000
# Each set of timers that run together is a group with a number. The empty set has this one.
_NO_TIMERS = -1
# The number for any set of timers that differs from the running timers of every state.
_OTHER_TIMERS = -2


@dataclass(frozen=True)
class Assembled:
    """A chain, and the operands that the operation `renew` takes for it."""

    chain: _Chain
    operands: Sequence[Node]
    #: Rows from the scalar solver hold for one value of s only.
    has_scalar_rows: bool


def _nested_dissection(adjacency: csr_array) -> _Indices:
    """Return METIS's fill-reducing ordering of a graph."""
    import pymetis

    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(adjacency.indptr, adjacency.indices))[1])


def _reached(size: int, sources: _Indices, targets: _Indices, start: int) -> _Indices:
    """Return the states that can be reached from a start, in breadth-first order."""
    adjacency = _adjacency(size, sources, targets)
    return np.asarray(csgraph.breadth_first_order(adjacency, start, return_predecessors=False))


def _is_hard(law: Duration) -> bool:
    """Tell whether a law may have an infinite moment, or a density that is singular after a delay."""
    return isinstance(law, MixedTime | Convolution) or (isinstance(law, ContinuousTime) and law.heavy_tail is not None)


class Assembler:
    """Builds the chain that ends in the `goals`, if there are any, with a column for each query."""

    def __init__(
        self, process: Process, goals: tuple[str, ...], queries: Sequence[Query], expectations: Expectations
    ) -> None:
        self._process = process
        self._goals = goals
        self._queries = queries
        self._expectations = expectations
        self._space = space = process.staged
        self._size = len(space.origins)
        # For each state, the number of the declared state of which it is a stage.
        self._origins = np.asarray(space.origins)
        self._declared_numbers = {name: k for k, name in enumerate(space.names)}
        self._weight_numbers = {expectations.graph.one: 0}
        # Blocks of entries, each with four rows.
        self._entries: list[_Indices] = []
        self._timer_groups: list[Timers] = [timers for timers in dict.fromkeys(space.running) if timers]
        self._group_numbers: dict[Timers, int] = {timers: k for k, timers in enumerate(self._timer_groups)}
        self._group_numbers[frozenset()] = _NO_TIMERS
        # For each state, the number of its group of timers.
        self._groups = np.array(list(map(self._group_numbers.__getitem__, space.running)))
        self._is_goal = self._among(goals)

    def assembled(self, scalar_rows: ScalarRows, in_time: bool) -> Assembled:
        """Return the lumped chain, for values `in_time` or for limits."""
        scalar_starts = range(self._size) if self._process.written else self._add_transitions(in_time)
        if scalar_starts:
            rows, aged_rows = scalar_rows(scalar_starts)
            self._add_rows(rows, 0)
            self._add_rows(aged_rows, _AGED)
        entries, groups = self._lumped(np.hstack(self._entries))
        # Only the weights and groups that are left keep a number.
        used_weights, entries[2] = np.unique(entries[2], return_inverse=True)
        used_groups, groups = np.unique(np.r_[_NO_TIMERS, groups], return_inverse=True)
        laws = [self._joint_law(self._timer_groups[k]) for k in used_groups[1:]]
        dissect = _nested_dissection if find_spec("pymetis") else None
        forms = [form for _, form in laws]
        columns = FIRST_QUERY + len(self._queries)
        chain = _Chain(entries.astype(np.int32), groups[1:] - 1, columns, forms, bool(self._goals), dissect)
        weights = list(self._weight_numbers)
        operands = [weights[k] for k in used_weights.tolist()] + [node for node, _ in laws]
        return Assembled(chain, operands, bool(scalar_starts))

    def _joint_law(self, running: Timers) -> tuple[Node, ClockForm]:
        """Return the node of the law of timers that run together, and its layout."""
        timers = {k: self._space.timers[k] for k in sorted(running)}
        noun = "clocks" if len(timers) > 1 else "clock"
        names = " and ".join(timer.clock for timer in timers.values())
        durations = {k: self._expectations.duration(timer) for k, timer in timers.items()}
        return deferred_weights(durations, f"{noun} {names}")

    def _reward_numbers(self, query: Query) -> _Indices | int:
        """Return the number of the weight that each state earns. Weight 0 is the constant 1."""
        if query.is_fraction_of_time:
            return 0
        numbers = np.zeros(len(self._declared_numbers) + 1, np.intp)
        for level, reward in query.reward_levels.items():
            declared = [self._declared_numbers[name] for name in level.names]
            numbers[declared] = self._weight_number(self._expectations.graph.lift(reward))
        return np.asarray(numbers[self._origins])

    def _among(self, names: Collection[str]) -> _Mask:
        """Tell which states stand for these declared ones. `START` reads the spare last place."""
        chosen = np.zeros(len(self._declared_numbers) + 1, bool)
        chosen[list(map(self._declared_numbers.__getitem__, names))] = True
        return np.asarray(chosen[self._origins])

    def _weight_number(self, weight: Node) -> int:
        return self._weight_numbers.setdefault(weight, len(self._weight_numbers))

    def _add(
        self, chosen: _Mask, sources: ArrayLike, targets: ArrayLike, weights: ArrayLike, channels: ArrayLike
    ) -> None:
        """Add an entry for each place where `chosen` is true. The other arguments are broadcast to its shape."""
        _, *fields = np.broadcast_arrays(chosen, sources, targets, weights, channels)
        self._entries.append(np.array([field[chosen] for field in fields]))

    def _live_transitions(self) -> tuple[_Mask, _Indices]:
        """Tell which states are reached before any goal, and return their transitions: sources, targets and labels."""
        table = self._space.transitions
        states = np.arange(self._size)
        transitions = np.array([np.repeat(states, np.diff(table.starts)), table.targets, table.label_numbers], int)
        transitions = transitions[:, ~self._is_goal[transitions[0]]]
        reached = _reached(self._size, transitions[0], transitions[1], self._space.initial)
        is_live = np.isin(states, reached, kind="table") & ~self._is_goal
        return is_live, transitions[:, is_live[transitions[0]]]

    def _channels(self) -> _Indices:
        """Return the channel of each timer in each group. The last row is for no timers, the last column for a rate."""
        channels = np.zeros((len(self._timer_groups) + 1, len(self._space.timers) + 1), int)
        for group, timers in enumerate(self._timer_groups):
            channels[group, sorted(timers)] = 1 + np.arange(len(timers))
        return channels

    def _add_transitions(self, in_time: bool) -> list[int]:
        """Add the entries of all regions but those left to the scalar solver. Return the starts of those regions."""
        size = self._size
        states = np.arange(size)
        groups = self._groups
        labels = self._space.transitions.labels
        is_live, (sources, targets, label_numbers) = self._live_transitions()

        def by_label(values: Sequence[int]) -> _Indices:
            """Turn a value for each label into a value for each transition."""
            return np.asarray(np.array(values, int)[label_numbers])

        kept = by_label([self._group_numbers.get(label.kept, _OTHER_TIMERS) for label in labels])
        kept = np.where(self._is_goal[targets], _NO_TIMERS, kept)
        is_scalar, scalar_starts = self._scalar_regions(sources, targets, kept, in_time)
        is_sparse_transition = ~is_scalar[sources]
        is_live = is_live & ~is_scalar
        groups[is_scalar] = _NO_TIMERS

        weights = by_label([self._weight_number(self._expectations.translate(label.weight)) for label in labels])
        ending_timers = by_label([-1 if label.timer is None else label.timer for label in labels])
        channels = self._channels()[groups[sources], ending_timers]
        ends = np.where(self._is_goal[targets], size + _ENDED, targets)
        self._add(
            is_sparse_transition, sources, ends, weights, np.where(kept == _NO_TIMERS, channels, _INNER_TRANSITION)
        )

        takes_time = is_live & (self._origins != START)
        for column in (_TIME, _TRANSIENT_TIME):
            self._add(takes_time, states, size + column, 0, 0)
        if self._goals:
            self._add(takes_time & (groups < 0), states, states, 0, _AGED)

        for column, query in enumerate(self._queries, size + FIRST_QUERY):
            if not query.events:
                self._add(is_live & self._among(query.names), states, column, self._reward_numbers(query), 0)
                continue
            is_named = self._is_named_transition(query, sources, targets)
            is_event = by_label([label.event for label in labels]) > 0
            # A transition may count three times: by its own name, by its clock and by its event.
            tags = by_label([len(query.name_set.intersection(label.tags)) for label in labels])
            for is_counted in (is_named & is_event, tags > 0, tags > 1):
                self._add(is_sparse_transition & is_counted, sources, column, weights, channels)
        return scalar_starts

    def _is_named_transition(self, query: Query, sources: _Indices, targets: _Indices) -> _Mask:
        """Tell which transitions a query names by their source and target."""
        numbers = self._declared_numbers
        count = len(numbers)
        named = [numbers[source] * count + numbers[target] for source, target in transition_ends(query.names)]
        return np.isin(self._origins[sources].astype(int) * count + self._origins[targets], named)

    def _scalar_regions(
        self, sources: _Indices, targets: _Indices, kept: _Indices, in_time: bool
    ) -> tuple[_Mask, list[int]]:
        """Tell which states are in regions that the scalar solver does better, and list their regeneration states.

        `kept` has the group of the timers that keep their ages through each transition.
        """
        space = self._space
        size = self._size
        groups = self._groups
        if not self._timer_groups:
            return np.zeros(size, bool), []
        keeps = kept != _NO_TIMERS
        regions = csgraph.connected_components(_adjacency(size, sources[keeps], targets[keeps]), connection="weak")[1]
        is_small = np.bincount(regions)[regions] <= _SMALL_REGION
        is_entered = np.isin(np.arange(size), np.r_[space.initial, targets[~keeps]])
        is_start = is_entered & (groups >= 0) & ~self._is_goal
        # The last group is that of no timers.
        group_laws = [
            [self._expectations.duration(space.timers[k]) for k in timers] for timers in [*self._timer_groups, ()]
        ]
        lacks_density = np.array([any(isinstance(law, KnownByTransform) for law in laws) for laws in group_laws])
        is_hard = np.array([any(map(_is_hard, laws)) for laws in group_laws])
        needs_scalar = is_start & (lacks_density[groups] | (is_hard[groups] & is_small))
        if in_time and np.count_nonzero(is_start & is_small) <= _MOST_SCALAR_STARTS:
            needs_scalar |= is_start & is_small
        # In these states some timers keep running while another one ends or stops.
        needs_scalar[sources[keeps & (kept != groups[sources])]] = True
        if space.has_pauses:
            needs_scalar |= np.array(list(map(bool, space.paused)))
        is_scalar = np.isin(regions, regions[needs_scalar])
        return is_scalar, np.flatnonzero(is_scalar & is_entered & ~self._is_goal).tolist()

    def _add_rows(self, rows: Mapping[int, Row[Node]], channel: int) -> None:
        """Add the entries of rows that the scalar solver has built."""
        size = self._size
        terms: list[tuple[int, int, Node]] = []
        for state, row in rows.items():
            for target, weight in row.exits.items():
                terms.append((state, size + _ENDED if self._is_goal[target] else target, weight))
            # The two columns before the queries both earn all of the time.
            for column, query in enumerate([None, None, *self._queries], size + _TIME):
                terms += [(state, column, weight) for weight in row.reward_terms(query)]
        entries = [
            (source, target, self._weight_number(weight), channel)
            for source, target, weight in terms
            if weight is not weight.graph.zero
        ]
        self._entries.append(np.array(entries, int).reshape(-1, 4).T)

    def _lumped(self, entries: _Indices) -> tuple[_Indices, _Indices]:
        """Return the entries and groups of one state from each reachable class of like states, the start first."""
        size = self._size
        columns = FIRST_QUERY + len(self._queries)
        representative = np.r_[representatives(entries, self._groups, columns), size + np.arange(columns)]
        entries = entries[:, representative[entries[0]] == entries[0]]
        entries[1] = representative[entries[1]]
        order = _reached(size + columns, entries[0], entries[1], representative[self._space.initial])
        order = order[order < size]
        places = np.full(size + columns, -1)
        places[order] = np.arange(len(order))
        places[size:] = len(order) + np.arange(columns)
        entries[:2] = places[entries[:2]]
        sources, targets, _, channels = entries
        groups = self._groups[order]
        # A transition from a state to itself has no effect unless it restarts a timer.
        restarts_nothing = (channels == _INNER_TRANSITION) | ((channels == 0) & (groups[sources] < 0))
        is_idle = (sources == targets) & restarts_nothing
        return entries[:, (sources >= 0) & ~is_idle], groups
