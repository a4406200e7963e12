"""Values at a time from few samples of their transforms, where `inversion.py` would take thousands.

The value is an average over a narrow bell that is corrected to be exact for polynomials. The bell lies on the time or,
near a kink or a jump, beside it.
"""

from typing import Any

import numpy as np

from derive.numeric.runtime.inversion import _HORIZON, _nearest_kinks
from derive.numeric.runtime.remainders import _Atom

# In units of 1/t: the real part of s. The series has the period 2t, so repeats are damped by exp(-16).
_FADE = 8
_FEWEST_POINTS, _POINTS_BESIDE_A_KINK = 20, 12
# In widths of a bell: the highest frequency, and how far aside it lies. Then the degrees for which it is exact.
_CUTOFF, _ASIDE, _CENTRED_DEGREE, _ASIDE_DEGREE = 8, 5.5, 11, 4
# A cycle may be this many times as long as its longest timer, and its swing counts until it has fallen by exp(-this).
_CYCLE_LENGTH, _DIED_AWAY = 3, 14
# A rate keeps a cycle regular only if it acts this often during its longest timer.
_PROMPT = 0.3


class _Smoothing:
    def __init__(self, spots: Any, laws: Any, time: float, averaged: bool, counts: Any) -> None:
        self._spots, self._time, self._averaged, self._counts = spots, time, averaged, counts
        self._laws = laws = {k: laws[k] for spot in spots for k in spot.running + spot.paused}
        if not time:
            return
        delays = sorted({kink / time for law in laws.values() for kink in law.kinks if 0 < kink < _HORIZON * time})
        self._side, self._near, self._room = _nearest_kinks(delays)
        self._has_kinks = bool(delays)
        swings = [2 * np.pi * time / law.mean for k, law in laws.items() if self._keeps_swinging(k, law)]
        self._fewest = max([_FEWEST_POINTS + _POINTS_BESIDE_A_KINK * self._has_kinks, *(x * 3 / np.pi for x in swings)])

    def _keeps_swinging(self, timer: int, law: Any) -> bool:
        """Tell whether a timer starts again so regularly that the time is too short to forget its beat."""
        if not law.mean or 2 * np.pi**2 * law.variance * self._time > _DIED_AWAY * (_CYCLE_LENGTH * law.mean) ** 3:
            return False

        def soon(state: int) -> Any:
            moves = self._spots[state].moves
            is_prompt = sum(x.weight for x in moves if x.timer is None) * law.mean >= _PROMPT
            return [x.target for x in moves if (is_prompt if x.timer is None else self._laws[x.timer].mean <= law.mean)]

        found = [x.target for spot in self._spots for x in spot.moves if x.timer == timer]
        for state in found:
            found += [j for j in soon(state) if j not in found]
        return any(timer in self._spots[state].running for state in found)

    def points(self, level: int) -> Any:
        return (_FADE + 1j * np.pi * np.arange(min(1e6, self._fewest * 1.6**level) // 1 + 1)) / self._time

    def values(self, level: int, transforms: Any) -> Any:
        """Return a row for each bell, and what else is in doubt."""
        s = self.points(level) * self._time
        terms = transforms / self._time / (s[:, None] if self._averaged else 1)
        terms = terms * (np.exp(_FADE) * (-1.0) ** np.arange(len(s)) * np.where(s.imag, 1, 1 / 2))[:, None]
        width = _CUTOFF / s[-1].imag
        centred = (_bell(s * width, 0, _CENTRED_DEGREE) @ terms).real
        if not self._has_kinks or self._near > 2 * _ASIDE * width:
            return np.array([centred, centred]), 0
        aside = (_bell(s * width, self._side * _ASIDE, _ASIDE_DEGREE) @ terms).real
        # On a jump, the centred bell settles on the middle.
        may_jump = (
            np.isin(np.arange(len(centred)), self._counts) if self._averaged is False else np.zeros(len(centred), bool)
        )
        if any(isinstance(self._laws[k], _Atom) for state in self._first() for k in self._spots[state].running):
            may_jump |= np.isin(np.arange(len(centred)), self._counts) if self._averaged else True
        return np.array([centred, aside]), np.array([may_jump * np.abs(centred - aside), 0 * aside])

    def _first(self) -> Any:
        """Return the probability of each state at time 0."""
        found, waiting = dict[int, float](), [(0, 1.0)]
        for state, chance in waiting:
            spot = self._spots[state]
            due = [k for k in spot.running if not self._laws[k].mean]
            if moves := [x for x in spot.moves if x.timer in due[:1] or 0 not in spot.columns]:
                waiting += [(x.target, chance * x.weight) for x in moves]
            else:
                found[state] = found.get(state, 0) + chance
        return found

    def at_the_start(self, columns: int) -> Any:
        found = np.zeros(columns)
        for state, chance in self._first().items():
            found[list(self._spots[state].columns)] += chance
            for move in self._spots[state].moves:
                rate = 1 if move.timer is None else self._laws[move.timer].onset
                np.add.at(found, list(move.counted), chance * move.weight * rate)
        return found


def _bell(x: Any, aside: float, degree: int) -> Any:
    """Return the transform of a bell, times the beginning of the series of its reciprocal."""
    series = [1.0, -aside]
    for k in range(2, degree + 1):
        series.append(-(aside * series[-1] + series[-2]) / k)
    return np.exp(aside * x + x**2 / 2) * np.polynomial.polynomial.polyval(x, series)
