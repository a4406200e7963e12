"""What a large Markov chain gathers at a time, and on average until then."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse as _sparse

from derive.numeric.runtime.effort import _afford, _Effort, _OutOfReachError, _tracked
from derive.numeric.runtime.frontal import _TIME
from derive.numeric.runtime.panels import _event_range, _poisson
from derive.numeric.runtime.regions import _MOST_EVENTS, _PACE_MARGIN, _uniformised

# Uniformisation is right relative to each probability, so it is taken while it needs no more than this work.
_WORTH_UNIFORMISING = 5e9
# Times within this ratio share a resolvent, whose rate is this over the longest.
_SHARED_TIMES, _RESOLVENT_RATE = 8, 40
# The sizes of a Krylov space: the most, a usual one, and the step between looks at the result.
_MOST_VECTORS, _USUAL_VECTORS, _VECTORS_PER_LOOK = 320, 60, 8
# A result has settled if it changes by this share of itself, or by the other of its largest size on the way.
_SETTLED, _ROUNDED = 2e-11, 1e-14
# What may be missed without a warning.
_TIME_PROMISE = 1e-8
# Padé's approximation of exp, with this many poles and one zero less, is squared this often.
_POLES, _PADE_SQUARINGS = 6, 7


def _evolved(rows: Any, times: Any, averaged: bool, resolvent: Any, blueprint: Any) -> Any:
    """Return the columns at each time. `resolvent` gives the eliminated equations for a rate of fading."""
    size = rows.shape[0]
    columns, moves = rows[:, size:].toarray(), rows[:, :size]
    moves = moves - _sparse.diags_array(moves.diagonal())
    # A state that takes no time chooses where to start.
    start = np.eye(1, size)[0] if columns[0, _TIME] else moves[[0]].toarray()[0]
    if not columns[0, _TIME]:
        moves = _sparse.diags_array(1.0 - np.eye(1, size)[0]) @ moves
    leaks = columns[:, :_TIME].sum(1)
    pace = _PACE_MARGIN * (moves.sum(1) + leaks).max() or 1.0
    counts = np.array([_event_range(pace * t)[1] if t else 1 for t in times], float)
    works = counts * ((moves.nnz + columns.size / 2) * _Effort.STREAM + _Effort.CALL)
    task = f"following its {size:,} states through {counts.max():.3g} moves"
    is_near, is_possible = counts <= _MOST_EVENTS, (counts <= _MOST_EVENTS).all()
    if not is_possible or works.max() > _WORTH_UNIFORMISING:
        try:
            usual = blueprint().work + _USUAL_VECTORS * blueprint().kept_bytes / 4
            _afford(blueprint().task, usual, blueprint().kept_bytes + 8 * blueprint().most_entries)
            is_near &= works <= max(_WORTH_UNIFORMISING, usual)
        except _OutOfReachError:
            if not is_possible:
                raise
    results, doubts, far = np.empty((len(times), columns.shape[1])), np.zeros(len(times)), np.flatnonzero(~is_near)
    octaves = np.floor(np.log(times.max() / times[far]) / np.log(_SHARED_TIMES))
    for chosen in _tracked([far[octaves == k] for k in np.unique(octaves)]):
        rate = _RESOLVENT_RATE / times[chosen].max()
        results[chosen], doubts[chosen] = _by_krylov(resolvent(rate), rate, start, columns, times[chosen], averaged)
    is_near |= (doubts > 0) & (counts <= _MOST_EVENTS) & (works <= _Effort.MOST_WORK)
    if is_near.any():
        _afford(task, works[is_near].max(), 0)
        step = _uniformised(moves, leaks, pace).T.tocsr()
        results[is_near] = _by_uniformisation(step, start, columns, pace * times[is_near], averaged)
    for time, doubt in zip(times[~is_near], doubts[~is_near], strict=True):
        if doubt > _TIME_PROMISE:
            warnings.warn(f"the value at t = {time:g} may be off by {doubt:.0e}", RuntimeWarning, stacklevel=2)
    return results


def _by_uniformisation(step: Any, chances: Any, columns: Any, means: Any, averaged: bool) -> Any:
    seen, gather = np.empty((_event_range(means.max())[1], columns.shape[1])), _sparse.csr_array(columns.T)
    for some in _tracked(np.array_split(seen, 100)):
        for row in some:
            row[:], chances = gather @ chances, step @ chances
    before, results = np.cumsum(np.r_[0 * seen[:1], seen], 0), []
    for mean in means:
        first, weights = _poisson(np.array([mean]))
        terms = (before if averaged and mean else seen)[first : first + weights.size]
        results.append(weights[0] @ terms / (mean if averaged and mean else 1))
    return results


def _by_krylov(eliminated: Any, rate: float, start: Any, columns: Any, times: Any, averaged: bool) -> Any:
    """Project onto the powers of the resolvent, which no stiffness slows down. Return the columns, and their doubts."""
    basis, length = np.zeros((_MOST_VECTORS + 1, len(start))), np.linalg.norm(start)
    basis[0], hessenberg = start / length, np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    found, changes = np.full((len(times), columns.shape[1]), np.inf), [np.inf]
    for count in range(1, _MOST_VECTORS + 1):
        vector = rate * eliminated.visits(basis[count - 1]) * columns[:, _TIME]
        for _ in range(2):
            shares = basis[:count] @ vector
            vector -= shares @ basis[:count]
            hessenberg[:count, count - 1] += shares
        hessenberg[count, count - 1] = rest = np.linalg.norm(vector)
        is_whole = not rest or count == len(start)
        basis[count] = vector / (rest or 1)
        if is_whole or count % _VECTORS_PER_LOOK == 0:
            outputs = length * basis[:count] @ columns
            before, found = (
                found,
                np.array([_projected(hessenberg[:count, :count], outputs, rate * t, averaged) for t in times]),
            )
            noise = _ROUNDED * np.abs(outputs).max(0)
            change = np.nan_to_num(np.abs(found - before), nan=np.inf, posinf=np.inf)
            changes.append(np.where(change <= _SETTLED * np.abs(found) + noise, 0, change).max(1))
            if is_whole or not (np.any(changes[-1]) or np.any(changes[-2])):
                return np.where(found <= noise, 0, found), 0
    return np.maximum(found, 0), np.maximum(changes[-1], changes[-2])


def _projected(resolvent: Any, outputs: Any, span: float, averaged: bool) -> Any:
    """Return the outputs of exp(span (1 - 1/resolvent)). The inverse is never formed, since fast rates make it huge."""
    size, more = outputs.shape
    if averaged:
        resolvent = np.block([[resolvent, np.zeros((size, more))], [outputs.T @ resolvent / span, np.eye(more)]])
    step, power = span / 2**_PADE_SQUARINGS * (resolvent - np.eye(len(resolvent))), np.eye(len(resolvent))
    zeros, poles = (
        sign * np.roots([math.comb(order, k) * math.factorial(2 * _POLES - 1 - k) for k in range(order, -1, -1)])
        for sign, order in ((1, _POLES - 1), (-1, _POLES))
    )
    for zero, pole in zip([*zeros, np.inf], poles, strict=True):
        power = np.linalg.solve(resolvent - step / pole, (resolvent - step / zero) @ power)
    state = np.linalg.matrix_power(power.real, 2**_PADE_SQUARINGS)[:, 0]
    return state[size:] if averaged else state @ outputs
