"""Finds the reachable states of a system of guarded commands, by breadth-first search on arrays.

The search handles one layer at a time: the states at the same distance from the start. This is slow if there are many
small layers, as in a long birth-death chain. The search is then *accelerated*: it finds a sequence of events that has
just repeated (a *cycle*), and computes the states after many more repetitions (*rounds*) in one array operation.
If a system has too many states, a cycle that can repeat for ever shows which variable grows without bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive import limits
from derive.digraphs import reachable
from derive.errors import ModelError, listed_in_words
from derive.model.commands import GuardedCommands
from derive.model.source import Source
from derive.statespace.columns import Floats, StateTable
from derive.statespace.firing import Firing, Indices

# A layer is taken in batches whose successors have at most this many numbers, which bounds the memory.
_CELLS_IN_A_BATCH = 2**23
# A batch may have this many states, however many variables and events there are.
_SMALLEST_BATCH = 16
# A layer with fewer states is thin: the overhead of NumPy's calls is then greater than the arithmetic.
_THIN_LAYER = 200
# After this many thin layers the search tries to accelerate. Each failure makes it wait this much longer.
_LAYERS_BEFORE_ACCELERATING = 17
# The most events in a cycle that is accelerated.
_LONGEST_CYCLE = 1024
# The rounds of a cycle that are tried at first.
_FIRST_ROUNDS = 64
# Each further try has this many times as many rounds.
_GROWTH_OF_ROUNDS = 8
# A cycle that can still fire after its rounds have doubled this often is taken to have no end.
_DOUBLINGS = 48
# An endless cycle is sought at this many extreme states, and at as many states from which the search accelerated.
_MOST_SUSPECTS = 20
# In that search, up to this many last events count as a cycle even if they have not yet repeated.
_SHORT_CYCLE = 8
# A message names this many variables.
_NAMED_VARIABLES = 4


@dataclass(frozen=True, eq=False)
class Exploration:
    """The reachable states of a system, and its transitions.

    States are numbered by their distance from the start, and then in the order of the events.
    """

    firing: Firing
    #: A row for each variable, and a column for each state.
    table: NDArray[np.int32]
    #: The source, the target and the event of each transition, sorted by source.
    sources: Indices
    targets: Indices
    events: NDArray[np.int32]


def explore(commands: GuardedCommands, source: Source) -> Exploration:
    """Return the reachable states and transitions, or raise a `ModelError` if there are too many."""
    return _Search(Firing(commands, source)).run()


class _Search:
    """One breadth-first search. States are numbered here in the order in which they are found."""

    def __init__(self, firing: Firing) -> None:
        self._firing = firing
        self._commands = firing.commands
        self._width = len(firing.rows)
        self._most_states = min(limits.STATES, limits.VALUES_OF_VARIABLES // max(1, self._width))
        #: The number of each state, by the bytes of its variables.
        self._numbers: dict[bytes, int] = {}
        #: The sequences of events that lead from a state to the next: each single event, then each accelerated cycle.
        self._steps = [[event] for event in range(len(self._commands.events))]
        #: The states from which the search has accelerated.
        self._accelerated_from: list[int] = []
        #: For each state: its variables, the parent from which it was found, and the number of the step from there.
        self._rows = np.zeros((1, self._width + 2), np.int32)
        self._add(np.array([*self._commands.start.values()], np.int32).reshape(-1, 1), 0, 0)

    def _keys(self, table: StateTable) -> list[bytes]:
        rows = np.ascontiguousarray(table.T, np.int32)
        if not self._width:
            return [b""] * len(rows)
        return list(rows.view(f"V{4 * self._width}").ravel().tolist())

    def _add(self, table: NDArray[np.int32], parents: ArrayLike, steps: ArrayLike) -> NDArray[np.int32]:
        """Return the numbers of some states, and store those that are new."""
        numbers = self._numbers
        old_count = len(numbers)
        states = np.array([numbers.setdefault(key, len(numbers)) for key in self._keys(table)], np.int32)
        if len(numbers) > len(self._rows):
            capacity = max(len(numbers), min(2 * len(numbers), self._most_states + 1))
            self._rows = np.resize(self._rows, (capacity, self._width + 2))
        new = np.flatnonzero(states >= old_count)
        firsts = new[np.unique(states[new], return_index=True)[1]]
        origins = (np.broadcast_to(x, states.shape)[firsts] for x in (parents, steps))
        self._rows[old_count : len(numbers)] = np.vstack([table[:, firsts], *origins]).T
        return states

    def _table(self, start: int, end: int) -> NDArray[np.int32]:
        """Return the table of the states whose numbers are in a range."""
        return self._rows[start:end, : self._width].T

    def run(self) -> Exploration:
        batch_size = max(_SMALLEST_BATCH, _CELLS_IN_A_BATCH // max(1, self._width * len(self._commands.events)))
        batches = []
        expanded = 0
        transition_count = 0
        thin_layers = 0
        patience = _LAYERS_BEFORE_ACCELERATING
        while expanded < len(self._numbers):
            end = min(len(self._numbers), expanded + batch_size)
            positions, events, table = self._firing.successors(self._table(expanded, end))
            sources = positions + expanded
            batches.append(np.array([sources, self._add(table, sources, events), events], np.int32))
            transition_count += len(events)
            if end - expanded < _THIN_LAYER:
                thin_layers += 1
            expanded = end
            if thin_layers >= patience and expanded < len(self._numbers):
                has_accelerated = self._accelerate(len(self._numbers) - 1) or self._accelerate(expanded)
                thin_layers = 0
                patience = _LAYERS_BEFORE_ACCELERATING + (0 if has_accelerated else patience)
            if len(self._numbers) > self._most_states or transition_count > limits.TRANSITIONS:
                raise self._too_large_error(of_states=len(self._numbers) > self._most_states)
        return self._renumbered(*np.hstack(batches))

    def _renumbered(
        self, sources: NDArray[np.int32], targets: NDArray[np.int32], events: NDArray[np.int32]
    ) -> Exploration:
        """Return the result with its states in true breadth-first order, which acceleration upsets."""
        size = len(self._numbers)
        row_starts = np.searchsorted(sources, np.arange(size + 1)).tolist()
        successors = targets.tolist()
        order = np.array(reachable([0], lambda state: successors[row_starts[state] : row_starts[state + 1]]))
        new_numbers = np.argsort(order)
        by_source = np.argsort(new_numbers[sources], kind="stable")
        return Exploration(
            self._firing,
            table=np.ascontiguousarray(self._table(0, size)[:, order]),
            sources=new_numbers[sources[by_source]],
            targets=new_numbers[targets[by_source]],
            events=events[by_source],
        )

    def _cycles(self, state: int, unrepeated: int = 0) -> list[tuple[list[int], Floats]]:
        """Return the cycles of events that lead to a state, longest first, each with what it adds to the variables.

        The last events on the path to the state are a cycle if they come twice in a row, or if there are at most
        `unrepeated` of them.
        """
        # The path is followed backwards. `ancestors` gives the state that lies a number of events back.
        events: list[int] = []
        ancestors = {0: state}
        while len(events) < 2 * _LONGEST_CYCLE and ancestors[len(events)]:
            parent, step = self._rows[ancestors[len(events)], -2:].tolist()
            events += reversed(self._steps[step])
            ancestors[len(events)] = parent

        lengths: list[int] = []

        def repeats_a_shorter_cycle(length: int) -> bool:
            return any(events[:length] == events[:shorter] * (length // shorter) for shorter in lengths)

        for length in list(ancestors)[1:]:
            comes_twice = events[:length] == events[length : 2 * length]
            if (comes_twice and not repeats_a_shorter_cycle(length)) or length <= unrepeated:
                lengths.append(length)
        here = self._table(state, state + 1).astype(float)
        return [(events[k - 1 :: -1], here - self._table(ancestors[k], ancestors[k] + 1)) for k in reversed(lengths)]

    def _accelerate(self, state: int) -> bool:
        """Add the states that many rounds of a cycle reach from a state, and tell whether any of them was new."""
        old_count = len(self._numbers)
        for cycle, shift in self._cycles(state):
            self._repeat(cycle, shift, self._table(state, state + 1).astype(float))
            if len(self._numbers) > old_count:
                self._accelerated_from.append(state)
                return True
        return False

    def _repeat(self, cycle: list[int], shift: Floats, start: Floats) -> None:
        """Try ever more rounds of a cycle at once, for as long as each round reaches a new state."""
        rounds = _FIRST_ROUNDS
        while True:
            points = start + shift * np.arange(min(rounds, 1 + self._most_states // len(cycle)) + 1)
            can_fire = self._firing.can_repeat(points[:, :-1], cycle, shift)
            can_fire &= (np.abs(points[:, 1:]) <= limits.VARIABLE_VALUE).all(0)
            first_failure = np.r_[can_fire, False].argmin()
            reached = points[:, 1 : 1 + first_failure]
            old_count = len(self._numbers)
            # A few rounds save nothing.
            if can_fire.all() or rounds > _FIRST_ROUNDS:
                self._add_chain(reached, start, cycle)
            if len(self._numbers) - old_count < rounds or len(self._numbers) > self._most_states:
                return
            start = reached[:, -1:]
            rounds *= _GROWTH_OF_ROUNDS

    def _add_chain(self, table: Floats, start: Floats, cycle: list[int]) -> None:
        """Add the states after successive rounds of a cycle.

        Each has the one before it as its parent, so that a longer cycle can be seen around this one.
        """
        old_count = len(self._numbers)
        self._steps.append(cycle)
        chain = self._add(np.hstack([start, table]).astype(np.int32), 0, len(self._steps) - 1)
        is_new = chain[1:] >= old_count
        self._rows[chain[1:][is_new], -2] = chain[:-1][is_new]

    def _unbounded_error(self, state: int) -> ModelError | None:
        """Return the error that names an unbounded variable, if a cycle can repeat for ever from this state."""
        for cycle, shift in reversed(self._cycles(state, _SHORT_CYCLE)):
            far_states = self._table(state, state + 1) + shift * np.r_[0, 2.0 ** np.arange(_DOUBLINGS)]
            if self._firing.can_repeat(far_states, cycle, shift).all():
                row = int(np.abs(shift).argmax())
                variable = list(self._commands.start)[row]
                events = [self._commands.events[k] for k in cycle]
                event = next((x for x in events if variable in x.changes), events[0])
                verb = "grows" if shift.ravel()[row] > 0 else "falls"
                cause = f"{variable.name} {verb} without bound; give this event a condition on {variable.name}"
                return self._firing.refusal(event.key, cause)
        return None

    def _too_large_error(self, of_states: bool) -> ModelError:
        """Return the error for too many states or transitions: an unbounded variable, or else the limit passed."""
        table = self._table(0, len(self._numbers))
        extremes = {*table.argmax(1).tolist(), *table.argmin(1).tolist()}
        suspects = [*sorted(extremes)[-_MOST_SUSPECTS:], *self._accelerated_from[-_MOST_SUSPECTS:]]
        for state in reversed(suspects):
            if error := self._unbounded_error(state):
                return error

        limit = f"{self._most_states:,} states" if of_states else f"{limits.TRANSITIONS:,} transitions"
        if of_states and self._most_states < limits.STATES:
            limit += f" of {self._width:,} variables"
        variables = listed_in_words(self._widest_ranges(table))
        cause = f"the system has more than the limit of {limit}. Its variables so far are {variables}"
        return self._firing.refusal(self._commands.key, cause)

    def _widest_ranges(self, table: NDArray[np.int32]) -> list[str]:
        """Return phrases for the variables that vary most in a table, and for the count of the others that vary."""
        low = table.min(1).tolist()
        high = table.max(1).tolist()
        names = [variable.name for variable in self._commands.start]
        varying = sorted((k for k in range(len(names)) if low[k] < high[k]), key=lambda k: low[k] - high[k])
        phrases = [f"{names[k]} ({low[k]:,} to {high[k]:,})" for k in varying[:_NAMED_VARIABLES]]
        if len(varying) > _NAMED_VARIABLES:
            phrases.append(f"{len(varying) - _NAMED_VARIABLES} more")
        return phrases
