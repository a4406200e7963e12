"""The laws of clocks, as what each does to the probabilities of a descent (see `levels.py`)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from derive.solvers.runtime.any_size.levels import _Descent, _Passage
from derive.solvers.runtime.any_size.log_integrals import _LOG_RANGE, _fitted_cuts, _Floats, _gauss_rule, _Logarithm
from derive.solvers.runtime.panels import _DEVIATIONS_PER_RULE, _LOST_MASS
from derive.solvers.runtime.poisson import _poisson_probabilities, _poisson_range

_EVENTS_AT_ONE_RATE = 2000  # After so many events on average, uniformisation drops the levels that have emptied.
_EMPTY = 1e-300  # A smaller probability counts as 0.
# Below the mean time to an event or to the end, panels in log t have these ends. They are narrow enough for t**150.
_EARLY_CUTS = np.arange(-40, 0, 0.25)


def _erlang_law(stages: Any, rate: Any) -> _Passage:
    """Return the law of some exponential stages of one rate."""

    def passage(chain: _Descent, row: _Floats) -> _Floats:
        running = np.zeros(len(row))
        for _ in range(int(stages)):
            times = chain.sojourns(row, float(rate))
            row = float(rate) * times
            running += times
        return np.array([row, running])

    return passage


def _staged_law(*stages: _Passage) -> _Passage:
    """Return the law of a sum of independent times."""

    def passage(chain: _Descent, row: _Floats) -> _Floats:
        running = np.zeros(len(row))
        for stage in stages:
            row, times = stage(chain, row)
            running += times
        return np.array([row, running])

    return passage


def _mixed_law(*parts: tuple[Any, _Passage]) -> _Passage:
    """Return a mixture, from pairs of a probability and a law."""
    return lambda chain, row: np.sum([float(share) * law(chain, row) for share, law in parts], 0)


def _mixed_poisson(means: _Floats, masses: _Floats) -> _Floats:
    """Return the probability of each count of events, from some masses and their mean counts, in rows of close ones."""
    weights = np.zeros(_poisson_range(_EVENTS_AT_ONE_RATE)[1] + 1)
    for close_means, their_masses in zip(means, masses, strict=True):
        if their_masses.any():
            first, probabilities = _poisson_probabilities(close_means.clip(0, _EVENTS_AT_ONE_RATE))
            weights[first : first + probabilities.shape[1]] += their_masses @ probabilities
    return weights


def _uniformised(chain: _Descent, row: _Floats, rule: Callable[[_Floats], tuple[_Floats, _Floats]]) -> _Floats:
    """Return the passage of a law by uniformisation, whose rate falls as the fastest levels empty.

    So the work is bounded however long the time is. `rule` returns the law as times and masses, with a row for each
    panel. Its argument has some times at which panels must end.
    """
    results = np.zeros((2, len(row)))
    first, start = 0, 0.0
    while (row > _EMPTY).any():
        emptied = int(np.argmax(row > _EMPTY))
        first, row = first + emptied, row[emptied:]
        rate = chain.exits[first]
        if rate == 0:
            times, masses = rule(np.array([start]))
            is_later = times.mean(1) >= start
            results[:, first:] += np.outer([masses[is_later].sum(), (masses * (times - start))[is_later].sum()], row)
            break
        # Equal steps in the root of the mean count are equal numbers of standard deviations.
        roots = np.arange(0, np.sqrt(_EVENTS_AT_ONE_RATE), _DEVIATIONS_PER_RULE / 2)
        cuts = start + np.r_[roots**2, _EVENTS_AT_ONE_RATE] / rate
        times, masses = rule(cuts)
        is_later = times.mean(1) >= cuts[-1]
        is_now = (times.mean(1) >= start) & ~is_later
        ending = _mixed_poisson(rate * (times[is_now] - start), masses[is_now])
        lasting = _mixed_poisson(np.array([[float(_EVENTS_AT_ONE_RATE)]]), np.ones((1, 1)))
        later_mass = masses[is_later].sum()
        at_least = np.cumsum((ending + later_mass * lasting)[::-1])[::-1]
        weights = np.c_[ending, np.r_[at_least[1:], 0] / rate, lasting * (later_mass > _EMPTY)]
        staying = (rate - chain.exits[first:]) / rate
        sums = np.zeros((3, len(row)))
        for weight in weights[: np.flatnonzero(weights.any(1)).max(initial=0) + 1]:
            sums += weight[:, None] * row
            row = row * staying + chain.inflows(row, first) / rate
            # Processors are slow on the smallest floats.
            row[row < _EMPTY] = 0
        results[:, first:] += sums[:2]
        row, start = sums[2], cuts[-1]
    return results


def _fixed_law(time: Any) -> _Passage:
    """Return the law of a fixed time."""
    return lambda chain, row: _uniformised(chain, row, lambda _: (np.array([[float(time)]]), np.ones((1, 1))))


def _density_law(logarithm: _Logarithm, marks: Sequence[Any]) -> _Passage:
    """Return a law from the logarithm of its density, and the times of its peaks and kinks."""
    fitted = _fitted_cuts(logarithm, marks, _LOG_RANGE)
    masses = np.exp(_gauss_rule(logarithm, fitted)[1]).sum(1)
    # A steep pole at 0 has some mass before the least float.
    at_zero = max(0, 1 - masses.sum()) if masses[0] > _LOST_MASS**2 else 0
    if not abs(masses.sum() + at_zero - 1) <= _LOST_MASS:
        raise ValueError("the law of a clock could not be integrated")
    median = fitted[np.searchsorted(masses.cumsum(), masses.sum() / 2)]
    last = fitted[np.flatnonzero(masses)[-1] + 1]

    def rule(ends: _Floats) -> tuple[_Floats, _Floats]:
        wanted = np.log(ends[ends > 0])
        early = wanted.min(initial=median) + _EARLY_CUTS
        cuts = np.unique(np.r_[fitted, wanted, early, np.arange(early[-1], last, early[1] - early[0])])
        times, terms = _gauss_rule(logarithm, cuts[(cuts >= fitted[0]) & (cuts <= last)])
        weights = np.exp(terms)
        weights[0, 0] += at_zero
        return times, weights / weights.sum()

    return lambda chain, row: _uniformised(chain, row, rule)
