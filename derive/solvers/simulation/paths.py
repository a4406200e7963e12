"""Reachability and closed classes of a simulated model, without the transitions that bounded laws make impossible."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from derive.digraphs import reachable
from derive.solvers.simulation.extents import Extent
from derive.solvers.simulation.transition_arrays import BY_RATE, TransitionArrays

# Times that differ by less than this share of their size are the same instant.
SAME_INSTANT = 1e-13
# A bound that is still growing after this many revisions is widened to its loosest value, so that the search ends.
_MOST_REVISIONS = 8


class Paths:
    """Tells which states the system can reach. A set of states is an array with a truth value for each state."""

    def __init__(self, arrays: TransitionArrays, extents: Sequence[Extent]) -> None:
        self._arrays = arrays
        #: For each transition, False if it never happens. True proves nothing.
        self.possible: NDArray[np.bool_] = arrays.weights > 0
        if any(np.isfinite(extent.longest) for extent in extents):
            self.possible &= _Zones(arrays, extents).possible_transitions()
        is_reachable = self._search([arrays.initial], arrays.sources, arrays.targets, self.possible)
        self.possible &= is_reachable[arrays.sources]

        # These two have a row for each transition and a column for each clock.
        competes = arrays.running[arrays.sources] & (np.arange(1, 1 + len(extents)) != arrays.causes[:, None])
        # A rate can always come before a clock that takes any time.
        can_win = np.outer(arrays.causes == BY_RATE, np.array([extent.longest > 0 for extent in extents], bool))
        # For each transition, whether it has a positive probability at every visit of its source.
        self._always_possible = self.possible & (can_win | ~competes).all(1)

    def reaching(self, goals: NDArray[np.bool_], avoiding: NDArray[np.bool_] | None = None) -> NDArray[np.bool_]:
        """Return the states that have a path to a goal, without passing through the states to be avoided."""
        arrays = self._arrays
        allowed = self.possible if avoiding is None else self.possible & ~avoiding[arrays.sources]
        return self._search_backwards(goals, allowed)

    def must_reach(self, goals: NDArray[np.bool_]) -> bool:
        """Tell whether the diagram proves that one of these states is entered, however late."""
        can_always_reach = self._search_backwards(goals, self._always_possible)
        return not self.reaching(~can_always_reach, avoiding=goals)[self._arrays.initial]

    def closed_classes(self) -> list[NDArray[np.bool_]]:
        """Return the states of each closed class that the system may end in."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        arrays = self._arrays
        sources = arrays.sources[self.possible]
        targets = arrays.targets[self.possible]
        # Before SciPy 1.17.1, some of its graph routines take only 32-bit indices.
        indices = sources.astype(np.int32), targets.astype(np.int32)
        adjacency = csr_array((np.ones(len(sources)), indices), shape=(len(arrays.states),) * 2)
        _, labels = connected_components(adjacency, connection="strong")
        reached = labels[[arrays.initial, *targets]]
        with_an_exit = labels[sources[labels[sources] != labels[targets]]]
        return [labels == label for label in np.setdiff1d(reached, with_an_exit)]

    def _search_backwards(self, goals: NDArray[np.bool_], allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return the states from which the allowed transitions lead to a goal."""
        return self._search(np.flatnonzero(goals).tolist(), self._arrays.targets, self._arrays.sources, allowed)

    def _search(
        self, starts: Sequence[int], tails: NDArray[np.intp], heads: NDArray[np.intp], allowed: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Return the states that are reached from some starts, along the allowed edges from `tails` to `heads`."""
        successors: list[list[int]] = [[] for _ in self._arrays.states]
        for tail, head in zip(tails[allowed].tolist(), heads[allowed].tolist(), strict=True):
            successors[tail].append(head)
        return np.isin(np.arange(len(successors)), reachable(starts, successors.__getitem__))


class _Zones:
    """Finds the possible transitions with difference bound matrices, as is done for timed automata.

    On entering a state, `bounds[i, j]` is the most by which cause i can come later than cause j. Index 0 is the
    present, and a clock that does not run has no bounds.
    """

    def __init__(self, arrays: TransitionArrays, extents: Sequence[Extent]) -> None:
        self._arrays = arrays
        self._shortest = np.array([0, *(extent.shortest for extent in extents)])
        self._longest = np.array([0, *(extent.longest for extent in extents)])
        has_atoms = np.array([False, *(extent.has_atoms for extent in extents)])
        # Only clocks with atoms can tie, and then either may come first.
        self._can_tie = np.outer(has_atoms, has_atoms)
        self._tolerances = SAME_INSTANT * np.where(np.isfinite(self._longest), self._longest, self._shortest)

    def possible_transitions(self) -> NDArray[np.bool_]:
        """Loosen the bounds of each state until none changes, and tell which transitions they allow."""
        arrays = self._arrays
        first_from = np.searchsorted(arrays.sources[: arrays.start], np.arange(len(arrays.states) + 1))
        possible = np.zeros(len(arrays.targets), bool)
        revisions = np.zeros(len(arrays.states), int)
        bounds_of = {arrays.initial: self._bounds_after(arrays.start, np.full(self._can_tie.shape, np.inf))}
        waiting = deque(bounds_of)
        while waiting:
            state = waiting.popleft()
            for transition in range(first_from[state], first_from[state + 1]):
                if not self._can_come_first(arrays.causes[transition], bounds_of[state]):
                    continue
                possible[transition] = True
                target = int(arrays.targets[transition])
                bounds = self._bounds_after(transition, bounds_of[state])
                if target in bounds_of:
                    previous = bounds_of[target]
                    if (bounds <= previous).all():
                        continue
                    revisions[target] += 1
                    widened = self._longest[:, None] if revisions[target] > _MOST_REVISIONS else -np.inf
                    bounds = np.where(bounds > previous, np.maximum(bounds, widened), previous)
                bounds_of[target] = bounds
                waiting.append(target)
        return possible

    def _can_come_first(self, cause: int, bounds: NDArray[np.float64]) -> bool:
        """Tell whether every other clock can end after this cause, or together with it."""
        lead = bounds[:, cause]
        allows = (lead > 0) | (self._can_tie[:, cause] & (lead >= -self._tolerances[cause]))
        allows[[0, cause]] = True
        return bool(allows.all())

    def _bounds_after(self, transition: int, bounds: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the bounds on entering the target of a transition, from those on entering its source."""
        arrays = self._arrays
        cause = arrays.causes[transition]
        running = np.append(True, arrays.running[arrays.targets[transition]])
        kept = running & np.append(False, arrays.keeps[transition] & arrays.running[arrays.sources[transition]])
        # A clock that resumes may have anything left, up to its longest time.
        least_if_not_kept = np.where(np.append(True, arrays.starts[transition]), self._shortest, 0)
        # The present advances to the end of a clock or, for a rate, to any time before the first of them.
        most_ahead = bounds[1:].min(0) if cause == BY_RATE else bounds[cause]
        most_left = np.where(kept, bounds[:, cause], np.where(running, self._longest, np.inf))
        least_left = np.where(kept, np.maximum(-most_ahead, 0), np.where(running, least_if_not_kept, -np.inf))
        # Two clocks that both go on keep the bound on their difference.
        inherited = np.where(np.outer(kept, kept), bounds, np.inf)
        after: NDArray[np.float64] = np.minimum(most_left[:, None] - least_left, inherited)
        return after
