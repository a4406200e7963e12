"""Long-run and first-passage measures of a GSMP whose clocks are all fixed, and never run together or pause.

Such a process regenerates whenever a clock starts, so the sparse solver finds the measures from the embedded chain.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.effort import _TieError
from derive.solvers.runtime.panels import _DeferredWeights
from derive.solvers.runtime.sparse.chains import _Chain
from derive.solvers.runtime.sparse.frontal import _ENDED, _TIME, _TRANSIENT_TIME
from derive.solvers.runtime.sparse.regions import _AGED, _INNER_TRANSITION
from derive.solvers.runtime.time_stepping.fitted_laws import _ClockLaw
from derive.solvers.runtime.time_stepping.gsmp import _Gsmp, _GsmpState

# How a `_JointLaw` lays out a fixed time: one piece, one atom, two channels, and bounded. The text is for messages.
_FIXED_CLOCK_FORM = 1, 1, 2, True, "the fixed clocks"
# The relative error of the sparse solver.
_EMBEDDED_CHAIN_ERROR = 1e-10


def _fixed_clock_channels(_position: object, time: float) -> list[float]:
    """Return the channels of a fixed clock before it ends, times its length: it surely runs, and has no density."""
    return [time, 0.0]


def _embedded_limits(
    gsmp: _Gsmp, states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw], with_variance: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the long-run or first-passage values, in the order in which `_FlowSolver` has them, and their errors."""
    for state in states:
        if state.fault:
            raise _TieError(state.fault)
    # The states whose clocks have the same fixed time are one group of the chain. Those with no clock are in none.
    group_numbers: dict[float, int] = {}
    groups = np.full(len(states), -1)
    for number, state in enumerate(states):
        if state.running:
            groups[number] = group_numbers.setdefault(laws[state.running[0]].mean, len(group_numbers))
    sources, targets, amounts, channels = zip(*_embedded_chain_entries(gsmp, states), strict=True)
    weights, weight_numbers = np.unique(amounts, return_inverse=True)
    entries = np.array([sources, targets, weight_numbers, channels])
    # The columns of the GSMP follow those that every chain has.
    first_column = _TRANSIENT_TIME + 1
    columns = first_column if gsmp.passage else first_column + gsmp.columns
    chain = _Chain(entries, groups, columns, [_FIXED_CLOCK_FORM] * len(group_numbers), gsmp.passage)
    # The operands are the start and the length of the piece, and the time and the two masses of the atom.
    deferred_laws = [_DeferredWeights(_fixed_clock_channels, [time], [0, time, time, 0, 1]) for time in group_numbers]
    (limits,) = chain.limits(weights[None], deferred_laws, with_variance)
    values = limits if gsmp.passage else limits[first_column:]
    sizes = np.abs(values)
    if with_variance:
        # The variance is only as accurate as the second moment.
        sizes[2] += values[1] ** 2
    return values, np.where(np.isfinite(values), _EMBEDDED_CHAIN_ERROR * sizes, 0)


def _embedded_chain_entries(gsmp: _Gsmp, states: Sequence[_GsmpState]) -> Iterator[tuple[int, int, float, int]]:
    """Yield the source, target, weight and channel of each entry of the `_Chain`."""
    size = len(states)
    first_column = size + _TRANSIENT_TIME + 1
    for source, state in enumerate(states):
        if 0 in state.columns:
            yield source, size + _TIME, 1.0, 0
            yield source, size + _TRANSIENT_TIME, 1.0, 0
            if not gsmp.passage:
                yield from ((source, first_column + column, 1.0, 0) for column in state.columns)
            elif not state.running:
                yield source, source, 1.0, _AGED
        for target, weight, clock, kept, counted in state.transitions:
            channel = 0 if clock is None else 1
            if not gsmp.passage:
                yield from ((source, first_column + column, weight, channel) for column in counted)
            restarts_the_clock = bool(state.running) and not kept
            if 0 not in states[target].columns:
                yield source, size + _ENDED, weight, channel
            elif target != source or restarts_the_clock:
                yield source, target, weight, _INNER_TRANSITION if kept else channel
