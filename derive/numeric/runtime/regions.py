"""The rows of the states in which some clocks start together, and run until one ends or a rate stops them all.

A row is the integral of exp(At) against each channel of `panels.py`, times what that channel gathers in each state.
"""

import warnings
from typing import Any

import numpy as np
from scipy import sparse as _sparse
from scipy.sparse import csgraph as _csgraph

from derive.numeric.runtime.doubling import _by_doubling, _doubling_products, _product
from derive.numeric.runtime.effort import _afford, _Effort, _tracked
from derive.numeric.runtime.filon import _Fit
from derive.numeric.runtime.frontal import _by_label
from derive.numeric.runtime.panels import _event_range, _poisson, _Timing

# Besides a clock's channels, an entry may be a move that keeps the clocks running, or be weighted by time.
_MOVE, _AGED = -1, -2
# Regions up to this size are stacked, with this many entries in a stack.
_SMALL_REGION, _STACKED_ENTRIES = 64, 2**16
# Uniformisation is a little faster than the fastest state, so that no chance of staying is a mere rounding.
_PACE_MARGIN = 1.02
# Each step may add half a rounding, so more would cost the tenth digit.
_MOST_EVENTS = 10**6
# The entries that are kept of the first powers of a matrix.
_POWER_ENTRIES = 2.5e7
# A law's tail is cut at this share where the whole cannot be afforded, and always for values at a time.
_FAINT_TAIL = 1e-30
# Inversion takes about this many samples of a transform.
_USUAL_SAMPLES = 2000


class _Region:
    """The states in which one set of clocks runs, numbered so that moves lead forwards where they can.

    `starts` has each state's row in the equations, or -1. `exits` is the number of the columns that end a period.
    """

    def __init__(self, starts: Any, entries: Any, exits: int, width: int, form: Any, clocks: str) -> None:
        sources, targets, self._weights, self._channels = entries
        self.size, self._exits, self._width, self._form = len(starts), exits, width, form
        self._clocks, self._is_move = clocks, self._channels == _MOVE
        ends = sources[self._is_move], targets[self._is_move]
        moves = _sparse.csr_array((np.ones(len(ends[0])), ends), shape=(self.size, self.size))
        count, parts = _csgraph.connected_components(moves, connection="weak")
        order = np.lexsort((-_csgraph.connected_components(moves, connection="strong")[1], parts))
        places = np.argsort(order)
        self.starts, self._sources, self._targets = starts[order], places[sources], targets.copy()
        self._targets[self._is_move] = places[ends[1]]
        self._sizes = np.bincount(parts, minlength=count)
        self._firsts = np.cumsum(self._sizes) - self._sizes

    def _matrices(self, weights: Any) -> Any:
        """Return the moves, each state's rate of stopping the clocks, and what each channel gathers."""
        values = weights[self._weights]

        def matrix(chosen: Any, width: int) -> Any:
            entries = values[chosen], (self._sources[chosen], self._targets[chosen])
            return _sparse.csr_array(entries, shape=(self.size, width))

        gathered = [matrix(self._channels == k, self._width) for k in range(self._form[2])]
        return matrix(self._is_move, self.size), gathered[0][:, : self._exits].sum(1), gathered

    def rows(self, weights: Any, deferred: Any, aged: bool) -> Any:
        """Return the rows by their place here and, if `aged`, the same with each entry weighted by its time."""
        moves, leaks, gathered = self._matrices(weights)
        timing = _Timing(deferred, self._form, aged)
        timing.fit((moves.sum(1) + leaks).real.max())
        stacks, classes = (
            [],
            np.where(self._sizes > _SMALL_REGION, 0, np.ceil(2 * np.log2(self._sizes)).astype(int) + 1),
        )
        large, *small = _by_label(classes, classes.max() + 1)
        for parts in (parts for parts in small if len(parts)):
            stacks += np.array_split(parts, 1 + len(parts) * (self._sizes[parts].max() + 1) ** 2 // _STACKED_ENTRIES)
        jobs = [
            _Job(self._firsts[x], self._sizes[x], self.starts, moves, leaks, timing) for x in [*stacks, *large[:, None]]
        ]
        works = [job.work for job in jobs]
        task = f"following {self._clocks} through {self.size:,} states, up to {self._sizes.max():,} in one period,"
        _afford(task, np.sum(works), max(job.memory for job in jobs))
        found = [job.run() for job in _tracked(jobs, works)]
        rows, columns, values = (np.concatenate(x, -1) for x in zip(*found, strict=True))
        integrals = [_sparse.csr_array((x, (rows, columns)), shape=moves.shape) for x in values]
        nothing, count = _sparse.csr_array(gathered[0].shape), len(gathered)
        return [sum(map(_sparse.csr_array.dot, integrals[k:], gathered), nothing) for k in range(0, len(values), count)]

    def transformed(self, weights: Any, deferred: Any, horizon: float) -> Any:
        """Return the places and columns of the rows' entries, and a function from values of s to their transforms."""
        moves, leaks, gathered = self._matrices(weights)
        timing = _Timing(deferred, self._form, aged=False)
        timing.fit(fastest := (moves.sum(1) + leaks).max())
        pace, reach = _PACE_MARGIN * fastest or 1 / horizon, min(horizon, timing.reach(_FAINT_TAIL))
        task = f"following {self._clocks} in time, through {self.size:,} states and {pace * reach:,.0f} moves,"
        _afford(task, pace * reach * _Effort.CALL * _USUAL_SAMPLES * _Effort.STREAM, 0)
        first, chances = _poisson(np.array([pace * reach]))
        count = first + 1 + np.flatnonzero(chances[0] > _FAINT_TAIL).max()
        step, power = _uniformised(moves, leaks, pace), _sparse.eye_array(self.size, format="csr")[self.starts >= 0]
        terms, entries = [], 0
        for _ in range(count):
            terms += [(power @ x).tocoo() for x in gathered]
            entries += sum(x.nnz for x in terms[-len(gathered) :])
            _afford(task, entries * _USUAL_SAMPLES * _Effort.STREAM, entries * 50)
            power = power @ step
            power.data[power.data < _FAINT_TAIL] = 0
            power.eliminate_zeros()
        keys, slots = np.unique(
            np.concatenate([x.row * np.int64(self._width) + x.col for x in terms]), return_inverse=True
        )
        stack = np.concatenate([x.data for x in terms]), slots, np.cumsum([0, *(x.nnz for x in terms)])
        stack = _sparse.csc_array(stack, shape=(len(keys), len(terms))).tocsr()
        stack = stack.toarray() if stack.nnz * _Effort.STREAM > 4 * _Effort.FLOP * len(keys) * len(terms) else stack
        weights_at = _transformed_weights(timing, pace, reach, count)
        rows, columns = np.divmod(keys, self._width)

        def at(s: Any) -> Any:
            return (stack @ np.ascontiguousarray(weights_at(s)).view(float)).view(complex).T

        return np.flatnonzero(self.starts >= 0)[rows], columns, at


def _uniformised(moves: Any, leaks: Any, pace: float) -> Any:
    return _sparse.csr_array(moves / pace + _sparse.diags_array(1 - (moves.sum(1) + leaks) / pace))


def _transformed_weights(timing: Any, pace: float, reach: float, count: int) -> Any:
    """Return a function from values of s to the transforms of the weights, by the number of events and the channel."""

    def with_events(times: Any, weights: Any) -> Any:
        table = np.zeros((count, len(times)))
        for column, time in zip(table.T, times, strict=True):
            first, chances = _poisson(np.array([pace * time]))
            column[first : first + chances.size] = chances[0, : max(0, count - first)]
        return (table[:, None] * weights).reshape(-1, len(times))

    def fitted(piece: Any) -> Any:
        def function(since: Any) -> Any:
            weights = piece.weights(since.ravel() / piece.length) / piece.length
            return with_events(piece.start + since.ravel(), weights).reshape(-1, *since.shape)

        end = min(reach - piece.start, piece.length if piece.is_bounded else np.inf)
        return _Fit(function, np.clip(np.r_[0, timing.peaks - piece.start, end], 0, end))

    fits = [(piece.start, fitted(piece)) for piece in timing.pieces if piece.start < reach]
    atoms = [(time, with_events([time], x[:, None])) for time, x in timing.atoms if time <= reach]
    return lambda s: sum(x * np.exp(-s * time) for time, x in [*atoms, *((a, fit.transform(s)) for a, fit in fits)])


class _Job:
    """Some regions that no move joins, and the cheapest way to their integrals. The `firsts` and `sizes` span them."""

    def __init__(self, firsts: Any, sizes: Any, starts: Any, moves: Any, leaks: Any, timing: Any) -> None:
        size = sizes.max()
        self._is_own = np.arange(size) < sizes[:, None]
        self._states = np.where(self._is_own, firsts[:, None] + np.arange(size), 0)
        chosen, self._timing = self._states[self._is_own], timing
        self._is_start = self._is_own & (starts[self._states] >= 0)
        self._moves, self._leaks = moves[chosen][:, chosen], leaks[chosen]
        rates = np.r_[self._moves.data, self._leaks].real
        self._pace = _PACE_MARGIN * (self._moves.sum(1) + self._leaks).real.max()
        entries = float(len(sizes) * (size + 1) ** 2)
        product = entries * (2 * size * _Effort.FLOP + 2 * _Effort.STREAM) + _Effort.CALL
        products, held = _doubling_products(timing, self._pace, rates[rates > 0].min(initial=1e300), size)
        ways = [(products * product, 8 * entries * held, self._doubled, None)]
        for share in (0, _FAINT_TAIL) if size > _SMALL_REGION and self._pace else ():
            if not any(
                work <= _Effort.MOST_WORK and memory <= _Effort.MOST_BYTES for work, memory, *_ in ways if share
            ):
                ways += self._uniformisations(size, product, share)
        affordable = [way for way in ways if way[1] <= _Effort.MOST_BYTES] or ways
        self.work, self.memory, self._way, self._share = min(affordable, key=lambda way: way[0])

    def _uniformisations(self, size: int, product: float, share: float) -> Any:
        count, channels = _event_range(self._pace * self._timing.reach(share))[1], self._timing.count
        rows, weighing = int(self._is_start.sum()), 2000 * _Effort.STREAM * count
        step = rows * (self._moves.nnz + size * (1 + channels)) * _Effort.STREAM + 2 * _Effort.CALL
        ways = [(weighing + count * step, 8.0 * rows * size * (8 + 4 * channels), self._stepped, share)]
        # At worst the powers are full at once.
        powers = max(2, min(np.sqrt(count * channels), _POWER_ENTRIES / size**2 * 4))
        work = powers * (self._moves.nnz + size) * size * _Effort.ENTRY / 2 + count / powers * channels * product
        ways.append(
            (weighing + work, 24 * _POWER_ENTRIES + 8.0 * size**2 * (6 + 4 * channels), self._in_strides, share)
        )
        return ways if count <= _MOST_EVENTS else []

    def run(self) -> Any:
        """Return the start, the state and the integral for each channel, wherever that is not 0."""
        if self._share:
            message = (
                f"a law's tail is too long to follow to its end, so chances below {_FAINT_TAIL * 1e10:.0e} may be off"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        integrals = self._way()
        parts, starts = np.nonzero(self._is_start)
        rows, columns = np.nonzero((integrals != 0).any(0) & self._is_own[parts])
        found = integrals[:, rows, columns]
        # Legendre polynomials have signs, so what is next to nothing may come out below 0.
        found.real = np.maximum(found.real, 0)
        return self._states[parts, starts][rows], self._states[parts[rows], columns], found

    def _doubled(self) -> Any:
        (count, size), moves = self._is_own.shape, self._moves.tocoo()
        parts, places = np.nonzero(self._is_own)
        generator = np.zeros((count, size + 1, size + 1), moves.dtype)
        generator[parts[moves.row], places[moves.row], places[moves.col]] = moves.data
        generator[parts, places, size] = self._leaks
        generator[:, range(size), range(size)] = -generator[:, :size].sum(2)
        return _by_doubling(generator, self._pace, self._timing)[:, :, :size, :size][:, self._is_start]

    def _uniformisation(self) -> Any:
        weights = self._timing.poisson_weights(self._pace, self._timing.reach(self._share))
        count = 1 + np.flatnonzero(weights.any(0)).max()
        return _uniformised(self._moves, self._leaks, self._pace), weights[:, :count]

    def _stepped(self) -> Any:
        """Carry the starts through one event after another."""
        (step, weights), (starts,) = self._uniformisation(), self._is_start
        chances = np.zeros((len(starts), starts.sum()), step.dtype)
        chances[starts, range(starts.sum())] = 1
        total, step = np.zeros((len(weights), *chances.shape), np.result_type(step, weights)), step.T.tocsr()
        for some in _tracked(np.array_split(weights.T, 100)):
            for weight in some:
                total += weight[:, None, None] * chances
                chances = step @ chances
        return total.swapaxes(1, 2)

    def _in_strides(self) -> Any:
        """Evaluate the polynomial in the step from its first, sparse powers, as Paterson and Stockmeyer do."""
        step, weights = self._uniformisation()
        size, power = step.shape[0], _sparse.eye_array(step.shape[0], format="csr")
        powers: Any = []
        while len(powers) ** 2 < weights.size and (len(powers) < 2 or len(powers) * power.nnz < _POWER_ENTRIES):
            powers.append(power)
            power = power @ step
        spots = [np.repeat(np.arange(size) * size, np.diff(x.indptr)) + x.indices for x in powers]
        filled = np.zeros(size**2, bool)
        for own in spots:
            filled[own] = True
        slots, stack = np.cumsum(filled) - 1, np.zeros((len(powers), filled.sum()), step.dtype)
        for row, own, x in zip(stack, spots, powers, strict=True):
            row[slots[own]] = x.data
        stride, filled, starts = power.toarray(), np.flatnonzero(filled), range(0, weights.shape[1], len(powers))
        weights = np.pad(weights, [(0, 0), (0, -weights.shape[1] % len(powers))]).reshape(len(weights), len(starts), -1)
        total = np.zeros((len(weights), size, size), np.result_type(step, weights))
        for some in _tracked(np.array_split(np.arange(len(starts))[::-1], 1 + len(starts) // 16)):
            for part in (weights[:, some] @ stack).swapaxes(0, 1):
                total = _product(stride, total)
                total.reshape(len(total), -1)[:, filled] += part
        return total[:, self._is_start[0]]
