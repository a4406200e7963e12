"""A separate solver for the tests: Erlang clocks become stages, and the Markov chain is solved exactly."""

from fractions import Fraction

import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_mat


def _exact(number):
    number = Fraction(number)
    return fmpq(number.numerator, number.denominator)


class Chain:
    """`moves` are (source, target, weight, clock or None, restarted clocks); `erlangs` are (stages, rate) by clock."""

    def __init__(self, initial, moves, erlangs, semi_markov=False):
        def running(state):
            return sorted({clock for source, _, _, clock, _ in moves if source == state and clock})

        def enter(state, kept):
            return state, tuple((clock, kept.get(clock, 0)) for clock in running(state))

        self.places, self.flows = [enter(initial, {})], []
        for place in self.places:
            state, stages = place[0], dict(place[1])
            found = [
                (enter(state, stages | {clock: stage + 1}), _exact(erlangs[clock][1]), ())
                for clock, stage in stages.items()
                if stage + 1 < erlangs[clock][0]
            ]
            for source, target, weight, clock, restart in moves:
                if source == state and weight and (not clock or stages[clock] + 1 == erlangs[clock][0]):
                    kept = {} if semi_markov else {c: k for c, k in stages.items() if c != clock and c not in restart}
                    rate = _exact(weight) * (_exact(erlangs[clock][1]) if clock else 1)
                    found.append((enter(target, kept), rate, ((source, target), clock)))
            for following, rate, events in found:
                if following not in self.places:
                    self.places.append(following)
                self.flows.append((self.places.index(place), self.places.index(following), rate, events))

    def _generator(self, absorbing=()):
        matrix = fmpq_mat(len(self.places), len(self.places))
        for i, j, rate, _ in self.flows:
            if self.places[i][0] not in absorbing:
                matrix[i, j] += rate
                matrix[i, i] -= rate
        return matrix

    def _discounted(self, absorbing, s):
        """Return s times the Laplace transform of the state probabilities."""
        size = len(self.places)
        system = -self._generator(absorbing).transpose()
        for i in range(size):
            system[i, i] += s
        return list(system.solve(fmpq_mat(size, 1, [s] + [0] * (size - 1))).entries())

    # So small a discount leaves only the limit, whatever the classes of the chain are.
    _TINY = fmpq(1, 10**400)

    def long_run(self):
        return [float(x) for x in self._discounted((), self._TINY)]

    def at(self, time, absorbing=()):
        matrix = np.array([[float(x) for x in row] for row in self._generator(absorbing).tolist()])
        return scipy.linalg.expm(matrix * time)[0]

    def time(self, weights, states):
        return sum(weight for weight, place in zip(weights, self.places, strict=True) if place[0] in states)

    def count(self, weights, event):
        return sum(weights[i] * float(rate) for i, _, rate, events in self.flows if event in events)

    def passage(self, targets):
        """Return the probability, mean and variance of the first passage."""
        s = self._TINY
        first, second = (
            sum(
                (x for x, p in zip(self._discounted(targets, k * s), self.places, strict=True) if p[0] not in targets),
                fmpq(0),
            )
            / (k * s)
            for k in (1, 2)
        )
        if first > 10**300:
            return float(1 - first * s), float("inf"), float("inf")
        return 1.0, float(first), float(2 * (first - second) / s - first**2)
