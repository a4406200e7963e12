"""The transient solution of a stiff Markov chain by the shift-and-invert Arnoldi method, with error estimates.

The chain is projected onto the Krylov space of the powers of one resolvent, R = rate (rate - A)^-1. That space cannot
show a fast oscillation that lasts, so a filter first tests whether the chain has such an oscillation.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.effort import _with_progress
from derive.solvers.runtime.sparse.frontal import _TIME, _NumericFactorisation

# R as a function: from a distribution over the states to the distribution after an exponential time.
_Resolvent: TypeAlias = Callable[[NDArray[np.float64]], NDArray[np.float64]]

_RESOLVENT_RATE = 48  # The resolvent's rate is this over the longest time.
_SMOOTHINGS = 16  # The resolvent is applied this many times before the Krylov space begins.
_MOST_VECTORS = 320  # The largest dimension of a Krylov space.
_USUAL_VECTORS = 80  # A usual dimension.
_VECTORS_PER_CHECK = 8  # The result is checked for convergence after each batch of this many vectors.
_KRYLOV_TOLERANCE = 2e-11  # A result has converged if it changes by this share of itself.
_KRYLOV_ROUNDING = 1e-14  # The relative noise of the terms that add up to a result.
_TIME_TOLERANCE = 1e-8  # The error that passes without a warning.
_KRYLOV_SAFETY = 30  # An error is only estimated, and may be this many times as large.
_PADE_POLES = 6  # The Padé approximation of exp has this many poles, and one zero less.
_PADE_STEPS = 32  # It makes this many steps for each smoothing.
_FULL_DECAY = 30  # A mode that decays by exp(-30) is over.
_VISIBLE_FREQUENCY = 4  # The Krylov space shows an oscillation up to this many times the resolvent's rate.
_FILTER_RATE_RATIO = 16  # The filter for oscillations is applied at rates in about this ratio.
_CUTOFF_ORDER = 10  # The order of the filters that cut off what is slower or faster than all those rates.
_CAYLEY_ORDERS = 32, 100, 2000  # The order of the filter in each try.
_NO_OSCILLATION = 1e-11  # If the filter leaves less than this, nothing oscillates.
_FIRST_RATE_ORDER = 100  # A filter must not advance by more than the time. That allows this order at the first rate,
_ORDERS_PER_RATE = 2  # and at a higher rate this many for each multiple of the first.
_NO_LENGTH = 1e-140  # A shorter vector is only rounding error, and counts as 0.


def _rewards_by_krylov(
    factorise: Callable[[float], _NumericFactorisation],
    start: NDArray[np.float64],
    columns: NDArray[np.float64],
    fastest_rate: float,
    times: NDArray[np.float64],
    averaged: bool,
    most_order: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the expected columns at some close times, and their errors, which are infinite if the chain oscillates.

    `factorise` eliminates the equations at a discount rate. `most_order` limits the filter for oscillations.
    """
    rate = _RESOLVENT_RATE / times.max()

    def resolvent_at(rate: float) -> _Resolvent:
        factors = factorise(rate)
        return lambda vector: rate * factors.visits(vector) * columns[:, _TIME]

    # A chain's eigenvalues lie in a disc that its fastest rate bounds, and in a sector that its size bounds.
    in_disc = np.sqrt(2 * _FULL_DECAY * fastest_rate / times.min())
    in_sector = _FULL_DECAY * len(start) / np.pi / times.min()
    frequency = min(in_disc, in_sector)
    orders = [order for order in _CAYLEY_ORDERS if order <= max(most_order, _FIRST_RATE_ORDER)]
    if frequency > _VISIBLE_FREQUENCY * rate and all(
        _may_oscillate(resolvent_at, start, rate, frequency, order) for order in orders
    ):
        shape = len(times), columns.shape[1]
        return np.zeros(shape), np.full(shape, np.inf)
    values, errors = _arnoldi(resolvent_at(rate), rate, start, columns, times, averaged)
    # No expectation exceeds the largest reward.
    errors = errors + np.maximum(0, values - columns.max(0))
    return np.where(values < np.minimum(_KRYLOV_SAFETY * errors, _TIME_TOLERANCE), 0, values), errors


def _may_oscillate(
    resolvent_at: Callable[[float], _Resolvent], vector: NDArray[np.float64], rate: float, frequency: float, order: int
) -> bool:
    """Tell whether the chain may still oscillate, between this rate and a highest frequency, as a long ring does.

    The Cayley transform 2R - 1 keeps an oscillation of any frequency, and damps what decays at about its own rate. It
    is applied at a geometric series of rates. What is slower than the first, or faster than the last, is cut off.
    """
    last = int(np.ceil(np.log(frequency / rate) / np.log(_FILTER_RATE_RATIO)))
    for k in _with_progress(range(last + 1)):
        ratio = (frequency / rate) ** (k / last)
        resolvent = resolvent_at(rate * ratio)
        if k == 0:
            for _ in range(_CUTOFF_ORDER):
                vector = vector - resolvent(vector)
        elif k == last:
            for _ in range(_CUTOFF_ORDER):
                vector = resolvent(vector)
        for _ in range(min(order, max(_FIRST_RATE_ORDER, int(_ORDERS_PER_RATE * ratio)))):
            if np.abs(vector).sum() <= _NO_OSCILLATION:
                break
            vector = 2 * resolvent(vector) - vector
        del resolvent  # Free these factors before the next are made.
    return bool(np.abs(vector).sum() > _NO_OSCILLATION)


def _gram_schmidt(
    vector: NDArray[np.float64], basis: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a vector's coefficients in an orthonormal basis, and the rest of the vector.

    A pass that takes most of the length leaves rounding errors to remove, so it is repeated.
    """
    coefficients: NDArray[np.float64] = np.zeros(len(basis))
    previous_length = np.inf
    length = float(np.linalg.norm(vector))
    while _NO_LENGTH < length < previous_length / 2:
        projection = basis @ vector
        vector = vector - projection @ basis
        coefficients = coefficients + projection
        previous_length, length = length, float(np.linalg.norm(vector))
    return coefficients, vector if length > _NO_LENGTH else 0 * vector


def _arnoldi(
    resolvent: _Resolvent,
    rate: float,
    start: NDArray[np.float64],
    columns: NDArray[np.float64],
    times: NDArray[np.float64],
    averaged: bool,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the expected columns at some times and their errors, from a Krylov space that grows until they converge.

    The first powers are taken as they are, to remove what is soon over: its rounding would hide a tiny result.
    """
    early_rewards: NDArray[np.float64] = np.zeros(columns.shape[1])
    for _ in range(_SMOOTHINGS):
        start = resolvent(start)
        early_rewards = early_rewards + start @ columns
    early_average = early_rewards / (rate * times[:, None]) if averaged else 0.0
    # The norm is taken in two steps, since the squares of tiny entries underflow.
    length = start.max() or 1.0
    basis = np.zeros((_MOST_VECTORS + 1, len(start)))
    basis[0] = start / length
    length *= np.linalg.norm(basis[0]) or 1.0
    basis[0] = start / length
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    values = change = np.full((len(times), columns.shape[1]), np.inf)
    for count in range(1, _MOST_VECTORS + 1):
        hessenberg[:count, count - 1], vector = _gram_schmidt(resolvent(basis[count - 1]), basis[:count])
        residual = np.linalg.norm(vector)
        hessenberg[count, count - 1] = residual
        basis[count] = vector / (residual or 1)
        is_invariant = not residual or count == len(start)
        if is_invariant or count % _VECTORS_PER_CHECK == 0:
            previous_values, previous_change = values, change
            outputs = length * basis[:count] @ columns
            projected = hessenberg[:count, :count]
            terms = [_projected_exponential(projected, rate * time, averaged)[:, None] * outputs for time in times]
            values = np.sum(terms, 1) + early_average
            noise = _KRYLOV_ROUNDING * np.abs(terms).sum(1)
            change = np.nan_to_num(np.abs(values - previous_values), nan=np.inf, posinf=np.inf)
            error = 0 if is_invariant else np.maximum(change, previous_change)
            has_converged = error <= _KRYLOV_TOLERANCE * np.abs(values) + noise
            is_lost_in_rounding = (count >= _USUAL_VECTORS) & (error <= _KRYLOV_ROUNDING * np.abs(outputs).max(0))
            if (has_converged | is_lost_in_rounding).all():
                break
    return values, error + noise


def _pade_roots(degree: int) -> NDArray[np.inexact]:
    """Return the roots of the polynomial of this degree in the Padé approximation: the zeros, or minus the poles."""
    powers = range(degree, -1, -1)
    return np.roots([math.comb(degree, k) * math.factorial(2 * _PADE_POLES - 1 - k) for k in powers])


def _projected_exponential(resolvent: NDArray[np.float64], span: float, averaged: bool) -> NDArray[np.float64]:
    """Return the first column of exp(span (1 - 1/R)) / R^_SMOOTHINGS, or its average in time, for a projected R.

    The inverse of R is never formed, since fast rates make it huge.
    """
    size = len(resolvent)
    if averaged:
        # One more state feeds the first, and each then holds the integral of its own probability.
        resolvent = np.block([[resolvent, resolvent[:, :1] / span], [np.eye(1, size + 1, size)]])
    step = span / (_SMOOTHINGS * _PADE_STEPS) * (resolvent - np.eye(len(resolvent)))
    zeros = _pade_roots(_PADE_POLES - 1)
    unpaired_pole, *poles = -1 * _pade_roots(_PADE_POLES)
    # This becomes one Padé step divided by R, since the unpaired pole has no factor R above it.
    power = np.linalg.inv(resolvent - step / unpaired_pole)
    for zero, pole in zip(zeros, poles, strict=True):
        power = np.linalg.solve(resolvent - step / pole, (resolvent - step / zero) @ power)
    power = np.linalg.matrix_power(resolvent @ power.real, _PADE_STEPS - 1) @ power.real
    return np.linalg.matrix_power(power, _SMOOTHINGS)[:size, size if averaged else 0]
