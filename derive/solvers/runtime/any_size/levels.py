"""Finds where a level is when a clock ends, and for how long it is at each level until then, without subtraction.

The level moves on by one step at a time. So each result is a product of rates times a divided difference of a
transform, and that does not depend on the order of its nodes. It is enough to follow one *descent*: a chain that
passes through all the total rates from the highest to the lowest. Every other set of rates comes from leaving rates
out of that one, which only adds terms. The numbers are floats, so those below 1e-290 lose digits or become 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from derive.solvers.runtime.any_size.log_integrals import _Floats


@dataclass(frozen=True)
class _Descent:
    """A chain that only moves on, and whose rates of `exits` never rise.

    `onward` has the rates to the next level, and `jumps` any further rates to later levels.
    """

    exits: _Floats
    onward: _Floats
    jumps: _Floats | None = None

    def inflows(self, row: _Floats, first: int) -> _Floats:
        """Return the flow into each level from the `first` on, given their probabilities."""
        flows = np.zeros(len(row)) if self.jumps is None else row @ self.jumps[first:, first:]
        flows[1:] += row[:-1] * self.onward[first:]
        return flows

    def sojourns(self, row: _Floats, rate: float) -> _Floats:
        """Return the mean time at each level until an event of some rate, given the probabilities at the start."""
        times = np.zeros(len(row))
        for k, leaving in enumerate(self.exits + rate):
            inflow = times[k - 1] * self.onward[k - 1] if k else 0
            if self.jumps is not None:
                inflow += times[:k] @ self.jumps[:k, k]
            times[k] = (row[k] + inflow) / leaving
        return times


# A law, as what it does to the probabilities of a descent. It returns those at its end, and the mean times until then.
_Passage: TypeAlias = Callable[[_Descent, _Floats], _Floats]


def _left_out(rows: _Floats, rates: _Floats, rate: float) -> tuple[_Floats, _Floats]:
    """Return the results and the rates of a descent that lacks one of the rates of another."""
    k = int(np.count_nonzero(rates >= rate)) - 1
    later = (rows[:, k:-1] * rates[k:-1] + rows[:, k + 1 :] * (rate - rates[k + 1 :])) / (rate or 1)
    return np.concatenate([rows[:, :k], later], 1), np.concatenate([rates[:k], rates[k + 1 :]])


def _by_stretch(rows: _Floats, total: _Floats) -> _Floats:
    """Return the results at the last level of the descent through the rates from i to j, for each i and j.

    `rows` has the results of the descent through all rates. Rates that rise and also fall take the longest.
    """
    rises = np.diff(total)
    if np.count_nonzero(rises > 0) > np.count_nonzero(rises < 0):
        return _by_stretch(rows, total[::-1])[:, ::-1, ::-1].transpose(0, 2, 1)
    count = len(total)
    tables = np.zeros((len(rows), count, count))
    rates = np.sort(total)[::-1]
    for i in range(count):
        # Up to the first rise, the levels are in the order of their descent.
        last = i + int(np.argmax(np.r_[rises[i:] > 0, True]))
        shorter = rows, rates
        for j in range(count - 1, last, -1):
            tables[:, i, j] = shorter[0][:, -1]
            shorter = _left_out(*shorter, total[j])
        tables[:, i, i : last + 1] = shorter[0]
        rows, rates = _left_out(rows, rates, total[i])
    return tables


def _with_pauses(law: _Passage, rates: _Floats, pauses: Sequence[tuple[Any, _Passage]]) -> _Floats:
    """Return the results of the descent through some rates: the end, the running time, and the time in each pause."""
    start = np.eye(1, len(rates))[0]
    plain = _Descent(rates, rates[:-1])
    if not pauses:
        return law(plain, start)
    # In the clock's own time, a pause is a jump to where the recovery ends.
    exits, jumps = rates.copy(), np.zeros((len(rates), len(rates)))
    paused_times = []
    for rate, recovery in pauses:
        ends, times = float(rate) * _by_stretch(recovery(plain, start), rates)
        exits += rates * times.diagonal()
        jumps += np.triu(ends, 1)
        paused_times.append(times)
    end, running = law(_Descent(exits, plain.onward, jumps), start)
    return np.array([end, running, *(running @ times for times in paused_times)])


def _under_clock(law: _Passage, onward: Sequence[Any], total: Sequence[Any], *pauses: tuple[Any, _Passage]) -> _Floats:
    """Return tables by the first and the last level: the probability of ending, and the times running and paused.

    At each level the next one comes at the rate `onward`, and `total` has the events that cancel the clock too.
    Each pause is its rate, and the law of its recovery.
    """
    moving, leaving = np.array(onward, float), np.array(total, float)
    if not len(leaving):
        return np.zeros(0)
    with np.errstate(all="ignore"):
        tables = _by_stretch(_with_pauses(law, np.sort(leaving)[::-1], pauses), leaving)
        shares = np.where(leaving > 0, moving / leaving, 0)
        for i in range(len(leaving)):
            # A descent ends at its lowest rate, and loses nothing on the way.
            lowest = np.minimum.accumulate(leaving[i:])
            reordered = np.where(lowest < leaving[i:], lowest / leaving[i:], 1)
            tables[:, i, i:] *= reordered * np.cumprod(np.r_[1, shares[i:-1]])
    if not np.isfinite(tables).all():
        raise ValueError("the times under a clock are beyond the range of floats")
    return tables
