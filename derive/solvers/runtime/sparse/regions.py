"""Computes the renewal equations of the states at which clocks start, as expected values or as Laplace transforms.

The clocks run until one of them ends or an exponential transition stops them all. The states in which they run are a
*region*. A *row*, the equation of one state, is the integral of exp(At) against each channel of `panels.py`, times that
channel's rewards.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse
from scipy.sparse import csgraph as _csgraph

from derive.solvers.runtime.effort import _check_limits, _Effort, _with_progress
from derive.solvers.runtime.filon import _FilonTable
from derive.solvers.runtime.panels import _DeferredWeights, _JointLaw, _LawLayout, _LawPiece
from derive.solvers.runtime.poisson import _poisson_probabilities
from derive.solvers.runtime.sparse.adjacency import _adjacency
from derive.solvers.runtime.sparse.jobs import _NEGLIGIBLE_TAIL, _cost_of_jobs, _plan_jobs, _RegionRates
from derive.solvers.runtime.sparse.uniformisation import _RATE_MARGIN, _step_matrix

# Besides the channels of the clocks, which count from 0, an entry may have one of these.
_INNER_TRANSITION = -1  # The entry is a transition that keeps the clocks running.
_AGED = -2  # The entry is weighted by its time, for a second moment.
# Inversion takes about this many samples of a transform.
_USUAL_SAMPLES = 2000


class _Region:
    """The states in which one set of clocks runs, numbered so that transitions lead forwards where they can.

    `starts` has each state's row in the equations, or -1 if the clocks never start there. `entries` are the sources,
    the targets, the numbers of the weights, and the channels. A row has `width` entries, of which the first `exits` end
    a period. `clocks` names the clocks in messages.
    """

    def __init__(
        self,
        starts: NDArray[np.intp],
        entries: Sequence[NDArray[np.intp]],
        exits: int,
        width: int,
        layout: _LawLayout,
        clocks: str,
    ) -> None:
        sources, targets, self._weight_numbers, self._channels = entries
        self.size = len(starts)
        self._exits = exits
        self._width = width
        self._layout = layout
        self._clocks = clocks
        self._is_inner = self._channels == _INNER_TRANSITION
        graph = _adjacency(self.size, sources[self._is_inner], targets[self._is_inner])
        count, components = _csgraph.connected_components(graph, connection="weak")
        strong_components = _csgraph.connected_components(graph, connection="strong")[1]
        order = np.lexsort((-strong_components, components))
        places = np.argsort(order)
        self._starts = starts[order]
        self._sources = places[sources]
        self._targets = targets.copy()
        self._targets[self._is_inner] = places[targets[self._is_inner]]
        self._component_sizes = np.bincount(components, minlength=count)

    def _matrices(
        self, weights: NDArray[np.inexact]
    ) -> tuple[_sparse.csr_array, NDArray[np.inexact], list[_sparse.csr_array]]:
        """Return the transitions within the region, each state's rate of stopping the clocks, and the rewards."""
        values = weights[self._weight_numbers]

        def matrix(chosen: NDArray[np.bool_], width: int) -> _sparse.csr_array:
            entries = values[chosen], (self._sources[chosen], self._targets[chosen])
            return _sparse.csr_array(entries, shape=(self.size, width))

        _, _, channel_count, _ = self._layout
        rewards = [matrix(self._channels == k, self._width) for k in range(channel_count)]
        return matrix(self._is_inner, self.size), rewards[0][:, : self._exits].sum(1), rewards

    def rows(
        self, weights: NDArray[np.inexact], law: _DeferredWeights, aged: bool
    ) -> list[tuple[NDArray[np.intp], NDArray[np.inexact]]]:
        """Return the keys and values of the rows' entries and, if `aged`, the same with each weighted by its time."""
        transitions, leaks, rewards = self._matrices(weights)
        joint_law = _JointLaw(law, self._layout, aged)
        rates = _RegionRates(transitions, leaks, [*rewards, *rewards] if aged else rewards, joint_law)
        joint_law.fit(rates.exit_rates.real.max())
        jobs = _plan_jobs(rates, self._component_sizes, self._starts >= 0)
        largest = self._component_sizes.max()
        task = f"following {self._clocks} through {self.size:,} states, up to {largest:,} in one period,"
        _check_limits(task, *_cost_of_jobs(jobs))
        results = [job.run() for job in _with_progress(jobs, [job.work for job in jobs])]
        rows = []
        for first in range(0, joint_law.channel_count, len(rewards)):
            parts = [part for by_channel in results for part in by_channel[first : first + len(rewards)]]
            states, columns, values = map(np.concatenate, zip(*parts, strict=True))
            total = _sparse.csr_array((values, (states, columns)), shape=rewards[0].shape).tocoo()
            rows.append((self._starts[total.row] * self._width + total.col, total.data))
        return rows

    def transformed_rows(
        self, weights: NDArray[np.float64], law: _DeferredWeights, horizon: float
    ) -> tuple[NDArray[np.intp], Callable[[NDArray[np.complex128]], NDArray[np.complex128]]]:
        """Return the keys of the rows' entries, and a function from values of s to their Laplace transforms.

        The chain is uniformised, and time is cut off at the `horizon`.
        """
        transitions, leaks, rewards = self._matrices(weights)
        joint_law = _JointLaw(law, self._layout, aged=False)
        fastest = (transitions.sum(1) + leaks).max()
        joint_law.fit(fastest)
        rate = _RATE_MARGIN * fastest or 1 / horizon
        end = min(horizon, joint_law.tail_start(_NEGLIGIBLE_TAIL))
        task = f"following {self._clocks} in time, through {self.size:,} states and {rate * end:,.0f} moves,"
        _check_limits(task, rate * end * _Effort.CALL * _USUAL_SAMPLES * _Effort.STREAM, 0)
        first, probabilities = _poisson_probabilities(np.array([rate * end]))
        count = first + 1 + int(np.flatnonzero(probabilities[0] > _NEGLIGIBLE_TAIL).max())
        keys, table = self._rewards_by_step(_step_matrix(transitions, leaks, rate), rewards, count, task)
        weights_at = _transformed_poisson_weights(joint_law, rate, end, count)

        def transforms(s: NDArray[np.complex128]) -> NDArray[np.complex128]:
            # The table is real, so it is applied to the real and imaginary parts side by side.
            parts: NDArray[np.float64] = table @ np.ascontiguousarray(weights_at(s)).view(float)
            return parts.view(complex).T

        rows, columns = np.divmod(keys, self._width)
        return self._starts[self._starts >= 0][rows] * self._width + columns, transforms

    def _rewards_by_step(
        self, step: _sparse.csr_array, rewards: Sequence[_sparse.csr_array], count: int, task: str
    ) -> tuple[NDArray[np.intp], _sparse.csr_array | NDArray[np.float64]]:
        """Return the entries of step^k @ rewards from each start, for each k below `count` and each channel.

        The result is the entries' keys, and a table with a row for each key and a column for each k and channel.
        """
        power = _sparse.eye_array(self.size, format="csr")[self._starts >= 0]
        terms = []
        entry_count = 0
        for _ in range(count):
            terms += [(power @ matrix).tocoo() for matrix in rewards]
            entry_count += sum(term.nnz for term in terms[-len(rewards) :])
            _check_limits(task, entry_count * _USUAL_SAMPLES * _Effort.STREAM, entry_count * 50)
            power = power @ step
            power.data[power.data < _NEGLIGIBLE_TAIL] = 0
            power.eliminate_zeros()
        all_keys = np.concatenate([term.row * np.int64(self._width) + term.col for term in terms])
        keys, slots = np.unique(all_keys, return_inverse=True)
        del all_keys
        column_starts = np.cumsum([0, *(term.nnz for term in terms)])
        shape = len(keys), len(terms)
        table = _sparse.csc_array((np.concatenate([term.data for term in terms]), slots, column_starts), shape=shape)
        table = table.tocsr()
        is_dense_faster = table.nnz * _Effort.STREAM > 4 * _Effort.FLOP * len(keys) * len(terms)
        return keys, table.toarray() if is_dense_faster else table


def _transformed_poisson_weights(
    joint_law: _JointLaw, rate: float, end: float, count: int
) -> Callable[[NDArray[np.complex128]], NDArray[np.complex128]]:
    """Return a function from values of s to the transforms of the weights, by the number of events and the channel."""

    def with_events(times: NDArray[np.float64], weights: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Multiply the channels' weights at some times by the Poisson probability of each number of events."""
        table = np.zeros((count, len(times)))
        for column, time in zip(table.T, times, strict=True):
            first, probabilities = _poisson_probabilities(np.array([rate * time]))
            column[first : first + probabilities.size] = probabilities[0, : max(0, count - first)]
        return (table[:, None] * weights).reshape(-1, len(times))

    def tabulated(piece: _LawPiece) -> _FilonTable:
        def function(elapsed: NDArray[np.float64]) -> NDArray[np.inexact]:
            weights = piece.weights(elapsed.ravel() / piece.length) / piece.length
            return with_events(piece.start + elapsed.ravel(), weights).reshape(-1, *elapsed.shape)

        length = min(end - piece.start, piece.length if piece.is_bounded else np.inf)
        return _FilonTable(function, np.clip(np.r_[0, joint_law.peaks - piece.start, length], 0, length))

    tables = [(piece.start, tabulated(piece)) for piece in joint_law.pieces if piece.start < end]
    atoms = [(time, with_events(np.array([time]), masses[:, None])) for time, masses in joint_law.atoms if time <= end]

    def transforms(s: NDArray[np.complex128]) -> NDArray[np.complex128]:
        parts = [*atoms, *((start, table.transform(s)) for start, table in tables)]
        return np.asarray(sum(part * np.exp(-s * delay) for delay, part in parts))

    return transforms
