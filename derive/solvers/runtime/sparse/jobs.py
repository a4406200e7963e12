"""Splits the integrals of a subordinated Markov chain into jobs, and runs each job by the method that costs least.

The *subordinated chain* is the Markov chain that runs while some clocks do. Its integrals are those of exp(At) against
each *channel*, which is a weight function of time that comes from the clocks' law. The methods are doubling (scaling
and squaring), and uniformisation forwards or backwards.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse
from scipy.sparse import csgraph as _csgraph

from derive.solvers.runtime.effort import _Effort, _with_progress
from derive.solvers.runtime.panels import _JointLaw
from derive.solvers.runtime.poisson import _poisson_range
from derive.solvers.runtime.sparse.adjacency import _adjacency
from derive.solvers.runtime.sparse.doubling import _doubling_cost, _integrals_by_doubling
from derive.solvers.runtime.sparse.grouping import _positions_by_label
from derive.solvers.runtime.sparse.uniformisation import (
    _MOST_EVENTS,
    _POWER_ENTRIES,
    _RATE_MARGIN,
    _PatersonStockmeyer,
    _power_sums_by_steps,
    _step_matrix,
)

# A method's work, its memory, and the function that runs it. That returns a dense or sparse matrix for each channel.
_JobMethod: TypeAlias = tuple[float, float, Callable[[], Sequence[object]]]

_SMALL_COMPONENT = 64  # Connected components up to this size are stacked,
_STACKED_ENTRIES = 2**16  # with this many entries in a stack.
_LARGE_COMPONENT = 1500  # A component beyond this size may be split into several jobs,
_STARTS_AT_ONCE = 400  # each for this many starts, with the states that these can reach.
# A law is truncated at this tail probability: for values at a time, and wherever its full range costs too much.
_NEGLIGIBLE_TAIL = 1e-30
_WEIGHT_WORK = 3e4  # The work of one Poisson weight.
_ENTRY_BYTES = 120  # The memory of an entry of a row, until it has been eliminated.


class _RegionRates:
    """The rates and rewards of a subordinated chain, at one set of parameter values.

    `transitions` keep the clocks running, and `leaks` are the rates of stopping the clocks. `rewards` has a matrix for
    each channel of the `joint_law`, with what each state adds to a row under that channel's weight.
    """

    def __init__(
        self,
        transitions: _sparse.csr_array,
        leaks: NDArray[np.inexact],
        rewards: Sequence[_sparse.csr_array],
        joint_law: _JointLaw,
    ) -> None:
        self.transitions = transitions
        self.leaks = leaks
        self.rewards = rewards
        self.joint_law = joint_law
        self.exit_rates: NDArray[np.inexact] = transitions.sum(1) + leaks

    def uniformisation_rate(self, states: NDArray[np.intp]) -> float:
        return float(_RATE_MARGIN * self.exit_rates[states].real.max())


class _Job:
    """The task of integrating over a batch of connected components, with its estimated `work` and `memory`.

    `states` has a row for each component, padded with -1. Given the number of `events` up to the time `end`, a single
    component may be uniformised.
    """

    def __init__(
        self,
        region: _RegionRates,
        states: NDArray[np.intp],
        is_start: NDArray[np.bool_],
        rate: float,
        end: float = 0,
        events: int = 0,
    ) -> None:
        self._joint_law = region.joint_law
        self._rate = rate
        self._end = end
        self._is_state = states >= 0
        self._is_start = is_start & self._is_state
        self._starts = states[self._is_start]
        members = states[self._is_state]
        is_outside = np.ones(len(region.leaks))
        is_outside[members] = 0
        leaving = region.transitions[members]
        self._transitions = leaving[:, members]
        self._leaks: NDArray[np.inexact] = region.leaks[members] + leaving @ is_outside
        # Each channel keeps only the columns in which it has rewards.
        rewards = [matrix[members] for matrix in region.rewards]
        self._columns = [np.unique(matrix.indices) for matrix in rewards]
        self._rewards = [matrix[:, columns] for matrix, columns in zip(rewards, self._columns, strict=True)]

        size = states.shape[1]
        self.result_entries = len(self._starts) * min(size, max(map(len, self._columns))) / 2
        stack_entries = float(len(states) * (size + 1) ** 2)
        product_work = stack_entries * (2 * size * _Effort.FLOP + 2 * _Effort.STREAM) + _Effort.CALL
        rates = np.r_[self._transitions.data, self._leaks].real
        products, matrices_held = _doubling_cost(self._joint_law, rate, rates[rates > 0].min(initial=1e300), size)
        methods: list[_JobMethod] = [(products * product_work, 8 * stack_entries * matrices_held, self._by_doubling)]
        if events:
            methods += self._uniformisation_methods(events, product_work)
        # The least work wins, among the methods that fit in memory if any do.
        self.work, self.memory, self._method = min(methods, key=lambda x: (x[1] > _Effort.MOST_BYTES, x[0]))

    def _uniformisation_methods(self, events: int, product_work: float) -> list[_JobMethod]:
        """Return the costs of going forwards from the starts, and backwards from the rewards.

        Backwards, a channel with few columns goes step by step. A *wide* one goes in strides, and is marked here.
        """
        size = len(self._leaks)
        channels = len(self._columns)
        widths = np.array([len(columns) for columns in self._columns])
        step_entries = self._transitions.nnz + size
        weight_work = _WEIGHT_WORK * events

        def stepping_work(vectors: NDArray[np.intp] | int, sums: int) -> NDArray[np.float64]:
            return np.asarray(events * (vectors * (step_entries + size * sums) * _Effort.STREAM + 2 * _Effort.CALL))

        forward_work = weight_work + float(stepping_work(len(self._starts), channels))
        forward_memory = 8.0 * len(self._starts) * size * 4 * channels
        # At worst the first powers are soon full.
        powers = max(2, min(np.sqrt(events), 4 * _POWER_ENTRIES / size**2))
        striding_work = powers * step_entries * size * _Effort.ENTRY / 2 + events / powers * product_work / 2
        self._is_wide: NDArray[np.bool_] = stepping_work(widths, 1) > striding_work
        backward_work = weight_work + np.minimum(stepping_work(widths, 1), striding_work).sum()
        backward_memory = 32.0 * size * widths[~self._is_wide].sum()
        if self._is_wide.any():
            backward_memory += 24 * _POWER_ENTRIES + 8.0 * size**2 * (6 + 4 * self._is_wide.sum())
        return [(forward_work, forward_memory, self._forwards), (backward_work, backward_memory, self._backwards)]

    def run(self) -> list[tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.inexact]]]:
        """Return what each channel adds to the rows, as states, columns and values."""
        matrices = [_sparse.coo_array(matrix) for matrix in self._method()]
        return [
            (self._starts[matrix.row], columns[matrix.col], matrix.data)
            for matrix, columns in zip(matrices, self._columns, strict=True)
        ]

    def _by_doubling(self) -> list[_sparse.csr_array]:
        count, size = self._is_state.shape
        transitions = self._transitions.tocoo()
        components, places = np.nonzero(self._is_state)
        generator = np.zeros((count, size + 1, size + 1), transitions.dtype)
        generator[components[transitions.row], places[transitions.row], places[transitions.col]] = transitions.data
        generator[components, places, size] = self._leaks
        generator[:, range(size), range(size)] = -generator[:, :size].sum(2)
        integrals = _integrals_by_doubling(generator, self._rate, self._joint_law)
        integrals = integrals[:, :, :size, :size][:, self._is_start]
        # Legendre polynomials have signs, so what is next to nothing may come out below 0.
        integrals.real = np.maximum(integrals.real, 0)
        # Each start gets a row over all states of the job, with entries in its own component.
        start_components = np.nonzero(self._is_start)[0]
        rows, places = np.nonzero(self._is_state[start_components])
        numbers = np.cumsum(self._is_state).reshape(count, size) - 1
        indices = rows, numbers[start_components[rows], places]
        shape = len(start_components), transitions.shape[0]
        return [
            _sparse.csr_array((integral[rows, places], indices), shape=shape) @ rewards
            for integral, rewards in zip(integrals, self._rewards, strict=True)
        ]

    def _step_and_weights(self) -> tuple[_sparse.csr_array, NDArray[np.inexact]]:
        step = _step_matrix(self._transitions, self._leaks, self._rate)
        return step, self._joint_law.poisson_weights(self._rate, self._end)

    def _forwards(self) -> list[NDArray[np.inexact]]:
        step, weights = self._step_and_weights()
        starts = _sparse.eye_array(len(self._leaks), format="csc")[:, self._is_start[0]].toarray()
        occupancies = _power_sums_by_steps(step.T.tocsr(), weights, starts)
        return [(rewards.T @ occupancy).T for occupancy, rewards in zip(occupancies, self._rewards, strict=True)]

    def _backwards(self) -> list[NDArray[np.inexact]]:
        step, weights = self._step_and_weights()
        (is_start,) = self._is_start
        channels = list(zip(weights, self._rewards, self._is_wide, strict=True))
        if not self._is_wide.any():
            return [
                _power_sums_by_steps(step, row[None], rewards.toarray())[0, is_start] for row, rewards, _ in channels
            ]
        sums = _PatersonStockmeyer(step, weights[self._is_wide].size)
        results = []
        for row, rewards, is_wide in _with_progress(channels, self._is_wide):
            if is_wide:
                results.append((rewards.T @ sums.matrix(row)[is_start].T).T)
            else:
                results.append(sums.applied_to(row, rewards.toarray())[is_start])
        return results


def _plan_jobs(region: _RegionRates, sizes: NDArray[np.intp], is_start: NDArray[np.bool_]) -> list[_Job]:
    """Return the jobs for all starts. The states come in connected components of these sizes, one after another."""
    firsts = np.cumsum(sizes) - sizes
    size_classes = np.where(sizes > _SMALL_COMPONENT, 0, 1 + np.ceil(2 * np.log2(sizes)).astype(int))
    large, *small = _positions_by_label(size_classes, size_classes.max() + 1)
    jobs = []
    for alike in small:
        if not len(alike):
            continue
        steps = np.arange(sizes[alike].max())
        for batch in np.array_split(alike, 1 + len(alike) * (len(steps) + 1) ** 2 // _STACKED_ENTRIES):
            states = np.where(steps < sizes[batch, None], firsts[batch, None] + steps, -1)
            jobs.append(_Job(region, states, is_start[states], region.uniformisation_rate(states[states >= 0])))
    for component in large:
        states = firsts[component] + np.arange(sizes[component])
        best = _cheapest_jobs(region, states, is_start[states], 0)
        if _share_of_limits(best) > 1:
            truncated = _cheapest_jobs(region, states, is_start[states], _NEGLIGIBLE_TAIL)
            if _share_of_limits(truncated) <= 1:
                message = (
                    f"a law's tail is too long to follow, so chances below {_NEGLIGIBLE_TAIL * 1e10:.0e} may be off"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                best = truncated
        jobs += best
    return jobs


def _cost_of_jobs(jobs: Sequence[_Job]) -> tuple[float, float]:
    """Return the work and the memory of running some jobs one after another."""
    work = np.sum([job.work for job in jobs])
    result_bytes = _ENTRY_BYTES * np.sum([job.result_entries for job in jobs])
    return work, max(job.memory for job in jobs) + result_bytes


def _share_of_limits(jobs: Sequence[_Job]) -> float:
    """Return the share of the limit on work that some jobs take or, if their memory is too much, a number above 1."""
    work, memory = _cost_of_jobs(jobs)
    penalty = 1 + memory / _Effort.MOST_BYTES if memory > _Effort.MOST_BYTES else 0
    return float(work / _Effort.MOST_WORK + penalty)


def _cheapest_jobs(
    region: _RegionRates, states: NDArray[np.intp], is_start: NDArray[np.bool_], tail_share: float
) -> list[_Job]:
    """Return one job for a whole component or, if that is cheaper, a job for each batch of its starts."""
    rate = region.uniformisation_rate(states)
    end = region.joint_law.tail_start(tail_share)
    events = _poisson_range(rate * end)[1]
    if not rate or events > _MOST_EVENTS:
        return [_Job(region, states[None], is_start[None], rate)]
    whole = [_Job(region, states[None], is_start[None], rate, end, events)]
    if len(states) <= _LARGE_COMPONENT:
        return whole
    if events < len(states):
        events = region.joint_law.poisson_weights(rate, end).shape[1]
    graph = _adjacency(len(states), *region.transitions[states][:, states].nonzero())
    parts = []
    for starts in np.array_split(np.flatnonzero(is_start), 1 + is_start.sum() // _STARTS_AT_ONCE):
        distances = _csgraph.dijkstra(graph, indices=starts, min_only=True, limit=events)
        near = np.flatnonzero(np.isfinite(distances))
        parts.append(_Job(region, states[None, near], distances[None, near] == 0, rate, end, events))
    return min(whole, parts, key=_share_of_limits)
