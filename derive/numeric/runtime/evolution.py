"""What a large Markov chain gathers at a time, and on average until then."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse as _sparse

from derive.numeric.runtime.effort import _afford, _Effort, _OutOfReachError, _tracked
from derive.numeric.runtime.frontal import _TIME
from derive.numeric.runtime.panels import _event_range, _poisson
from derive.numeric.runtime.uniformisation import _MOST_EVENTS, _PACE_MARGIN, _uniformised

# Uniformisation is right relative to each probability, so it is taken while it needs no more than this work.
_WORTH_UNIFORMISING = 5e9
# Times within this ratio share a resolvent, whose rate is this over the longest. It is first applied so many times.
_SHARED_TIMES, _RESOLVENT_RATE, _SMOOTHINGS = 3, 48, 16
# The sizes of a Krylov space: the most, a usual one, and the step between looks at the result.
_MOST_VECTORS, _USUAL_VECTORS, _VECTORS_PER_LOOK = 320, 80, 8
# A result has settled if it changes by this share of itself. The terms that add up to it are rounded by the other.
_SETTLED, _ROUNDED = 2e-11, 1e-14
# What may be missed without a warning, and the work that is spent to give a faint result all its digits.
_TIME_PROMISE, _WORTH_THE_DIGITS = 1e-8, 60e9
# Padé's approximation of exp has this many poles and one zero less, and makes so many steps for each smoothing.
_POLES, _PADE_STEPS = 6, 32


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
    results, doubts = np.zeros((2, len(times), columns.shape[1]))
    far = np.flatnonzero(~is_near)
    octaves = np.floor(np.log(times.max() / times[far]) / np.log(_SHARED_TIMES))
    for chosen in _tracked([far[octaves == k] for k in np.unique(octaves)]):
        rate = _RESOLVENT_RATE / times[chosen].max()
        results[chosen], doubts[chosen] = _by_krylov(resolvent(rate), rate, start, columns, times[chosen], averaged)
    is_vague, doubts = (doubts > 5 * _SETTLED * results).any(1), doubts.max(1)
    worth = np.where(doubts > _TIME_PROMISE, _Effort.MOST_WORK, _WORTH_THE_DIGITS)
    is_near |= is_vague & (counts <= _MOST_EVENTS) & (works <= worth)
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
    """Project onto the powers of the resolvent, which no stiffness slows down. Return the columns, and their doubts.

    The first powers are taken as they are. That removes what is soon over, whose rounding would hide a faint result.
    """

    def later(vector: Any) -> Any:
        return rate * eliminated.visits(vector) * columns[:, _TIME]

    gathered = 0
    for _ in range(_SMOOTHINGS):
        start = later(start)
        gathered = gathered + start @ columns
    basis, length = np.zeros((_MOST_VECTORS + 1, len(start))), start.max() or 1.0
    basis[0], hessenberg = start / length, np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    length *= np.linalg.norm(basis[0]) or 1.0
    basis[0] = start / length
    found = change = np.full((len(times), columns.shape[1]), np.inf)
    for count in range(1, _MOST_VECTORS + 1):
        vector = later(basis[count - 1])
        for _ in range(2):
            shares = basis[:count] @ vector
            vector -= shares @ basis[:count]
            hessenberg[:count, count - 1] += shares
        hessenberg[count, count - 1] = rest = np.linalg.norm(vector)
        is_whole = not rest or count == len(start)
        basis[count] = vector / (rest or 1)
        if is_whole or count % _VECTORS_PER_LOOK == 0:
            outputs, before, earlier = length * basis[:count] @ columns, found, change
            terms = [_projected(hessenberg[:count, :count], rate * t, averaged)[:, None] * outputs for t in times]
            found, noise = (
                np.sum(terms, 1) + averaged * gathered / (rate * times[:, None]),
                _ROUNDED * np.abs(terms).sum(1),
            )
            change = np.nan_to_num(np.abs(found - before), nan=np.inf, posinf=np.inf)
            doubt = 0 if is_whole else np.maximum(change, earlier)
            is_lost = (count >= _USUAL_VECTORS) & (doubt <= _ROUNDED * np.abs(outputs).max(0))
            if ((doubt <= _SETTLED * np.abs(found) + noise) | is_lost).all():
                break
    return np.where(found < np.minimum(doubt + noise, _TIME_PROMISE), 0, found), doubt + noise


def _projected(resolvent: Any, span: float, averaged: bool) -> Any:
    """Return the first column of exp(span (1 - 1/R)) over the smoothings' power of the resolvent R, or its average.

    The inverse of R is never formed, since fast rates make it huge.
    """
    size = len(resolvent)
    if averaged:
        # One more state feeds the first, and each then holds the integral of its own chance.
        resolvent = np.block([[resolvent, resolvent[:, :1] / span], [np.eye(1, size + 1, size)]])
    identity = np.eye(len(resolvent))
    step = span / (_SMOOTHINGS * _PADE_STEPS) * (resolvent - identity)
    zeros, (last, *poles) = (
        sign * np.roots([math.comb(order, k) * math.factorial(2 * _POLES - 1 - k) for k in range(order, -1, -1)])
        for sign, order in ((1, _POLES - 1), (-1, _POLES))
    )
    power = np.linalg.inv(resolvent - step / last)
    for zero, pole in zip(zeros, poles, strict=True):
        power = np.linalg.solve(resolvent - step / pole, (resolvent - step / zero) @ power)
    power = np.linalg.matrix_power(resolvent @ power.real, _PADE_STEPS - 1) @ power.real
    return np.linalg.matrix_power(power, _SMOOTHINGS)[:size, size if averaged else 0]
