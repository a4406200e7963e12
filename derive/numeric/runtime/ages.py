"""The operation `age`, which answers questions about timers of different ages by refining until the answers settle."""

import warnings
from typing import Any

import numpy as np

from derive.numeric.runtime.effort import _OutOfReachError, _tracked
from derive.numeric.runtime.flows import _Flows
from derive.numeric.runtime.lockstep import _Hop, _in_step, _Spot
from derive.numeric.runtime.panels import _Deferred
from derive.numeric.runtime.remainders import _Fineness, _law_of
from derive.numeric.runtime.smoothing import _Smoothing
from derive.numeric.runtime.transport import _Transport

# The error that is promised: relative in the limit, and at a time absolute. Beyond a multiple of it there is no value.
_IN_THE_LIMIT, _AT_A_TIME, _USELESS = 1e-6, 1e-4, 300
# The error is taken to be this many times the change from the level before, and at least that of the iteration.
_DISTRUST, _LEAST_ERROR, _LEAST_AT_A_TIME = 3, 1e-8, 1e-6
# What one level may take, in the nanoseconds and bytes of `_Effort`. Those after the second are tried only if needed.
_LEVEL_WORK, _LEVEL_BYTES = 60e9, 2e9
# Values at a time may go on to more frequencies, where a level takes that many times less.
_MORE_LEVELS_IN_TIME = 4
# The sweeps that one frequency takes. One with less weight than this is solved no more roughly.
_DISCOUNTED_SWEEPS, _LEAST_WEIGHT = 15, 1e-3


class _Web:
    """A diagram without its values. Each state is the fields of a `_Spot`, and each weight a number among the operands.

    Each timer is its name, the number of its law, and whether it is a clock's last stage. State 0 is the start.
    `counts` are the columns that count events. A `passage` ends in states that take no time and have no moves.
    """

    def __init__(self, states: Any, timers: Any, forms: Any, columns: int, counts: Any, passage: bool) -> None:
        self.arguments = states, timers, forms, columns, counts, passage
        self.states, self.timers, self.forms, self.columns, self.counts, self.passage = self.arguments
        self.last: Any = {}

    def outputs(self, mode: str) -> int:
        return 2 + (mode == "spread") if self.passage and mode in ("limits", "spread") else self.columns

    def at(self, weights: Any, deferred: Any) -> Any:
        """Return the states that these weights reach, and the laws of their timers."""
        numbers, order, spots = {0: 0}, [0], []
        for state in order:
            *fields, moves = self.states[state]
            moves = [_Hop(j, weights[k], *rest) for j, k, *rest in moves if weights[k] > 0]
            order += (new := [j for j in dict.fromkeys(x.target for x in moves) if j not in numbers])
            numbers |= {j: k for k, j in enumerate(new, len(numbers))}
            spots.append(_Spot(*fields)._replace(moves=[x._replace(target=numbers[x.target]) for x in moves]))
        used = {k: self.timers[k][1] for spot in spots for k in spot.running + spot.paused}
        pace = max((x.weight for spot in spots for x in spot.moves if x.timer is None), default=0)
        laws = {k: _law_of(deferred[k], self.forms[k][:-1], pace) for k in set(used.values())}
        endings = {k for k, (_, _, is_last) in enumerate(self.timers) if is_last}
        return _in_step(spots, {k: laws[law] for k, law in used.items()}, [x[0] for x in self.timers], endings)


def _age(web: Any, mode: str, operands: Any) -> Any:
    """The operands are the weights, the laws, and perhaps t. Returns the values, and then their errors."""
    shape = np.broadcast_shapes(*{np.shape(x) for x in operands})
    results = np.full((*shape, 2 * web.outputs(mode)), np.nan)
    for index in _tracked(list(np.ndindex(shape))):
        here = [np.broadcast_to(x, shape)[index] if np.ndim(x) else x for x in operands]
        laws, numbers = ([x for x in here if isinstance(x, _Deferred) is is_law] for is_law in (True, False))
        if not np.isfinite(np.concatenate([numbers, *(law.operands for law in laws)])).all():
            continue
        try:
            results[index] = _remembered(web, mode, numbers, laws)
        except _OutOfReachError as error:
            if not shape:
                raise
            warnings.warn(f"a value is missing: {error}", RuntimeWarning, stacklevel=2)
    return np.moveaxis(results, -1, 0)


def _remembered(web: Any, mode: str, numbers: Any, laws: Any) -> Any:
    """The last answer is kept, since its error is asked for next, and a search over a cost asks again and again."""
    key = numbers, [law.key for law in laws]
    if web.last.get(mode, (None,))[0] != key:
        spots, timed = web.at(numbers, laws)
        is_limit = mode in ("limits", "spread")
        levels = (
            _limits_by_level(web, spots, timed, mode) if is_limit else _by_level(web, spots, timed, mode, numbers[-1])
        )
        web.last[mode] = key, _refined(levels, is_limit, web.outputs(mode))
    values, errors, missed = web.last[mode][1]
    if (missed > _USELESS).all():
        raise _OutOfReachError("the densities of its clocks' ages did not settle")
    if (missed > 1).any():
        doubt = (
            f"off by {missed[missed <= _USELESS].max() * _promised(mode):.0e}"
            if (missed <= _USELESS).all()
            else "missing"
        )
        warnings.warn(
            f"the densities of the clocks' ages did not settle, so a value is {doubt}", RuntimeWarning, stacklevel=2
        )
    return np.r_[np.where(missed > _USELESS, np.nan, values), errors]


def _promised(mode: str) -> float:
    return _IN_THE_LIMIT if mode in ("limits", "spread") else _AT_A_TIME


def _affordable(level: int, work: float, memory: float) -> bool:
    """Two levels are needed for an error."""
    if level < 2 and not (work <= _LEVEL_WORK and memory <= _LEVEL_BYTES):
        raise _OutOfReachError(
            f"following the ages of its clocks would take about {work / 60e9:,.2g} minutes and {memory / 1e9:,.2g} GB, "
            f"and the limits are {_LEVEL_WORK / 60e9:g} minute and {_LEVEL_BYTES / 1e9:g} GB"
        )
    return work <= _LEVEL_WORK and memory <= _LEVEL_BYTES


def _transports(make: Any, work: Any) -> Any:
    """Yield each level that can be afforded. The second is looked at first, so that a refusal is quick."""
    second = make(1)
    _affordable(1, work(1, second), second.memory)
    for level in range(len(_Fineness.TERMS) + (_MORE_LEVELS_IN_TIME if second.horizon else 0)):
        transport, second = (second, None) if level == 1 else (make(level), second)
        reluctance = 1 if level < len(_Fineness.TERMS) else _MORE_LEVELS_IN_TIME
        if not _affordable(level, reluctance * work(level, transport), transport.memory):
            return
        yield level, transport


def _limits_by_level(web: Any, spots: Any, laws: Any, mode: str) -> Any:
    """Yield the values of each level, as the only row, and what else is in doubt."""
    for _, transport in _transports(lambda k: _Transport(spots, laws, web.columns, k), lambda _, x: x.work):
        flows = _Flows(transport, laws)
        yield (flows.passage(mode == "spread") if web.passage else flows.long_run())[None], 0


def _by_level(web: Any, spots: Any, laws: Any, mode: str, time: float) -> Any:
    """Yield the values of each level at a time, a row for each way of smoothing, and what else is in doubt."""
    smoothing = _Smoothing(spots, laws, time, mode == "average", web.counts)
    if not time:
        yield from [(smoothing.at_the_start(web.columns)[None], 0)] * 2
        return

    def make(level: int) -> Any:
        return _Transport(spots, laws, web.columns, level, time, smoothing.points(level)[-1].imag)

    def work(level: int, transport: Any) -> Any:
        return transport.work + len(smoothing.points(level)) * (
            2 * transport.weighing + _DISCOUNTED_SWEEPS * transport.sweep
        )

    for level, transport in _transports(make, work):
        flows, points = _Flows(transport, laws), smoothing.points(level)
        weights = smoothing.weights(level)
        tolerances = _LEAST_AT_A_TIME / 10 / np.abs(weights * time).max(0).clip(_LEAST_WEIGHT)
        transforms = np.array([flows.transform(*x) for x in _tracked([*zip(points, tolerances, strict=True)])])
        if not web.passage:
            # All time together has the transform 1/s, which takes out what the quadrature has not conserved.
            transforms /= (points * transforms[:, 0])[:, None]
        yield (values := (weights @ transforms).real), smoothing.doubts(values)


def _refined(levels: Any, is_limit: bool, count: int) -> Any:
    """Return the values, their errors, and those as multiples of what is promised."""
    before, values, errors, missed = None, np.full(count, np.nan), np.full(count, np.inf), np.full(count, np.inf)
    for found, doubts in levels:
        if before is not None:
            sizes = np.abs(found) if is_limit else np.maximum(1, np.abs(found))
            changes = np.where(found == before, 0, np.abs(found - before))
            own = _DISTRUST * changes + doubts + (_LEAST_ERROR if is_limit else _LEAST_AT_A_TIME) * sizes
            own = np.nan_to_num(np.where(np.isinf(found) & (found == before), 0, own), nan=np.inf, posinf=np.inf)
            best = own.argmin(0), np.arange(count)
            values, errors, allowed = found[best], own[best], (_IN_THE_LIMIT if is_limit else _AT_A_TIME) * sizes[best]
            missed = np.where(errors == 0, 0, np.nan_to_num(errors / allowed, nan=np.inf))
            if (missed <= 1).all():
                break
        before = found
    return values, errors, missed
