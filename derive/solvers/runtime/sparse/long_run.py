"""Finds a chain's closed classes, and its long-run averages and first-passage moments from its eliminated equations.

The process is discounted (killed) at a tiny rate. No time then overflows, and each closed class counts by the
probability of entering it. That changes nothing unless the process can fall into a *metastable set*: states that it
leaves so rarely that the discounting matters. A result that floating point then cannot give is NaN or infinite.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as _sparse
from scipy.sparse import csgraph as _csgraph

from derive.solvers.runtime.constants import _PointWarning
from derive.solvers.runtime.sparse.adjacency import _adjacency
from derive.solvers.runtime.sparse.frontal import _ENDED, _TIME, _TRANSIENT_TIME, _NumericFactorisation

_TINY_DISCOUNT = 1e-250
_SAME_AVERAGE = 1e-9  # Two metastable sets count as one if their averages agree to this share,
_WAY_IN = 1e-200  # or to this much, which the way into such a set may add.
_LEAST_AVERAGE = 1e-190  # The way in may outweigh an average below this.
_NO_DISCOUNTING = 1e-13  # A probability of being killed that is below this share of a result does not change it.
_LONGEST_SQUARED = 1e154  # The square of a longer mean time overflows.


class _ClosedClasses:
    """The closed classes that a chain reaches from state 0, and their `count`. The end of a passage is not one.

    The classes are those of the entries that `exist`. Which states are reached is decided by the entries in `reaching`.
    """

    def __init__(
        self,
        size: int,
        sources: NDArray[np.intp],
        targets: NDArray[np.intp],
        exist: NDArray[np.bool_],
        reaching: NDArray[np.bool_],
    ) -> None:
        self._size = size
        self._sources = sources
        self._targets = targets
        # The end counts as one more state.
        leads_to_state = targets <= size + _ENDED
        self._is_transition = exist & leads_to_state
        is_reached = np.zeros(size + 1, bool)
        reached = _csgraph.breadth_first_order(self._graph(reaching & leads_to_state), 0, return_predecessors=False)
        is_reached[reached] = True
        components = _csgraph.connected_components(self._graph(self._is_transition), connection="strong")[1]
        left, entered = components[sources[self._is_transition]], components[targets[self._is_transition]]
        is_open = np.zeros(size + 1, bool)
        is_open[left[left != entered]] = True
        self.is_reached = is_reached[:-1]
        self._is_closed = (is_reached & ~is_open[components])[:-1]
        self.count = len(np.unique(components[:-1][self._is_closed]))

    def _graph(self, chosen: NDArray[np.bool_]) -> _sparse.csr_array:
        return _adjacency(self._size + 1, self._sources[chosen], self._targets[chosen])

    def without_transient_rewards(self, values: NDArray[np.inexact], passage: bool) -> NDArray[np.inexact]:
        """Return the entries without the rewards on the way to a closed class, which must not count at all.

        The column `_TRANSIENT_TIME` is the reverse: it counts only on that way.
        """
        sources, targets = self._sources, self._targets
        is_closed = self._is_closed[sources]
        is_kept = (targets <= self._size + _TIME) | (is_closed != (targets == self._size + _TRANSIENT_TIME))
        values = np.where(is_kept, values, 0)
        if self.count == 1 and not passage and not self._is_closed[0]:
            # The way to the only class makes no difference, so the shortest is taken, which has no metastable set.
            next_states = _csgraph.breadth_first_order(self._graph(self._is_transition).T, self._is_closed.argmax())[1]
            is_on_the_way = ~is_closed & (targets < self._size)
            values[:, is_on_the_way] = (targets == next_states[sources])[is_on_the_way]
        return values


def _is_killed_on_the_way(factors: _NumericFactorisation, results: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell at which points discounting may kill the process before it has reached a closed class, or its end."""
    least = np.where(results > 0, results, 1).min(1, initial=1)
    killed: NDArray[np.float64] = _TINY_DISCOUNT * factors.totals[:, _TRANSIENT_TIME].real
    tolerance: NDArray[np.float64] = _NO_DISCOUNTING * np.maximum(least, _LEAST_AVERAGE)
    return killed > tolerance


def _long_run_averages(factors: _NumericFactorisation) -> NDArray[np.inexact]:
    """Return the columns per unit time. They are NaN where metastable sets differ, and floats cannot weigh those."""
    results = factors.totals / factors.totals[:, _TIME, None]
    rewards = results[:, _TRANSIENT_TIME + 1 :]
    is_unknown = _is_killed_on_the_way(factors, rewards.real)
    is_metastable = np.zeros(len(results), bool)
    for points, totals in factors.metastable:
        within_set = totals[:, _TRANSIENT_TIME + 1 :] / totals[:, _TIME, None]
        overall = rewards[points].real
        differs = (np.abs(within_set - overall) > _SAME_AVERAGE * overall + _WAY_IN).any(1)
        is_unknown[points[differs]] = True
        is_metastable[points] = True
    rewards[is_metastable[:, None] & (rewards.real > 0) & (rewards.real < _LEAST_AVERAGE)] = 0
    return np.where(is_unknown[:, None], np.nan, results)


def _passage_moments(
    factors: _NumericFactorisation, may_never_end: bool, matrices: Sequence[_sparse.csr_array]
) -> NDArray[np.inexact]:
    """Return the probability and the mean time of a first passage, at each point.

    Given the `matrices` of the rows and of the rows weighted by time, return its variance too.
    """
    ended, time = factors.totals[:, _ENDED], factors.totals[:, _TIME]
    if may_never_end:
        probability = np.where(_is_killed_on_the_way(factors, ended[:, None].real), np.nan, ended)
        infinite = np.full(len(time), np.inf, time.dtype)
        return np.transpose([probability, infinite, infinite] if matrices else [probability, infinite])
    # Discounting cuts an attempt short, and the mean is the time of an attempt over its probability of success.
    mean = np.where(ended.real > 0, time / ended, np.inf)
    for points, _ in factors.metastable:
        # That is only a lower bound, if one attempt can last so long.
        mean[points] = np.where(_TINY_DISCOUNT * mean[points].real > _NO_DISCOUNTING, np.inf, np.nan)
    results = [np.ones(len(time)), mean]
    if matrices:
        rows, aged_rows = matrices
        size = rows.shape[0]
        aged_flows = factors.visits(np.eye(1, size)[0]) @ aged_rows
        second_moment = 2 * (aged_flows + factors.visits(aged_flows[:size]) @ rows)[size + _TIME]
        results.append(np.where(mean.real > _LONGEST_SQUARED, np.inf, second_moment - mean * mean))
    if np.isinf(results).any():
        moment = "mean" if np.isinf(mean).any() else "variance"
        message = f"a passage is beyond the range of floating point, and its {moment} is given as inf"
        warnings.warn(message, _PointWarning, stacklevel=2)
    return np.transpose(results)
