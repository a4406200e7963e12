"""A separate solver for the tests: time moves in steps, and the results are extrapolated to a step of 0.

It takes diagrams whose running clocks all have one age, and whose times are multiples of the longest step.
"""

from itertools import pairwise

import numpy as np
from flint import fmpq, fmpq_mat

from tests.dense import Chain

STEPS = [2.0**-k for k in range(3, 9)]


def extrapolated(values):
    """Return the limit of values at halving steps, and its error."""
    table = [np.array(value, dtype=float) for value in values]
    for order in range(1, len(table)):
        before, table = table[-1], [b + (b - a) / (2**order - 1) for a, b in pairwise(table)]
    return table[0], np.abs(table[0] - before)


class Lattice:
    """`moves` are (source, target, weight, clock or None, restarted clocks), on the states 0, 1, ...

    `clocks` are (survival function of the continuous part, atoms as a dictionary) by name.
    """

    def __init__(self, size, moves, clocks, step, absorbing=()):
        self.size, self.step = size, step
        running = [{x[3] for x in moves if x[0] == i and x[3]} for i in range(size)]
        moves = [x for x in moves if x[0] not in absorbing]
        self.ageless = np.array([not running[i] or i in absorbing for i in range(size)])
        # For each cause: what moves with some clock running on, what regenerates, and what leaves.
        causes = {}
        for source, target, weight, clock, restart in moves:
            kept = (running[source] & running[target]) - {clock, *restart}
            assert not kept or kept == running[target]
            causes.setdefault(clock, np.zeros((2, size, size)))[int(not kept), source, target] += weight
        ages = np.arange(int(16 / step) + 1) * step
        # Within a step the rates act first, then the densities, and at its end the atoms.
        hazards = [(causes[None], np.full(len(ages), step))] if None in causes else []
        at_atoms = []
        for name in causes.keys() - {None}:
            smooth, atoms = clocks[name]
            waiting = sum((p * (ages < time) for time, p in atoms.items()), 0 * ages)
            start, middle, end = (
                (smooth(ages) + waiting)[:-1],
                smooth(ages)[1:] + waiting[:-1],
                (smooth(ages) + waiting)[1:],
            )
            with np.errstate(all="ignore"):
                hazards.append((causes[name], np.nan_to_num(1 - middle / start)))
                at_atoms.append((causes[name], np.nan_to_num(1 - end / middle)))
        self.stays, self.exits = self._periods(hazards + at_atoms, len(ages) - 1)

    def _periods(self, hazards, count):
        """Return, by age and start, the chances of being in each state and of regenerating in it a step later."""
        here, stays, exits = np.eye(self.size), [], []
        hazards = [(inner, outer, (inner + outer).sum(1), hazard) for (inner, outer), hazard in hazards]
        while here.max() > 1e-18:
            assert len(stays) < count
            stays.append(here)
            gone = 0 * here
            for inner, outer, total, hazard in hazards:
                if chance := hazard[len(exits)]:
                    gone = gone + chance * here @ outer
                    here = here * (1 - chance * total) + chance * here @ inner
            exits.append(gone + here * self.ageless)
            here = here * ~self.ageless
        return np.array(stays), np.array(exits)

    def at(self, time):
        """Return the probability of each state."""
        count, renewals = round(time / self.step), [np.eye(self.size)[0]]
        renewals = np.vstack([renewals, np.zeros((count, self.size))])
        for n in range(1, count + 1):
            recent = renewals[:n][::-1][: len(self.exits)]
            renewals[n] = np.einsum("ai,aij->j", recent, self.exits[: len(recent)])
        recent = renewals[::-1][: len(self.stays)]
        return np.einsum("ai,aij->j", recent, self.stays[: len(recent)])

    def discounted(self):
        """Return the time in each state, discounted at a rate too small to matter, times that rate."""
        exits, stays = (
            [[fmpq(*float(x).as_integer_ratio()) for x in row] for row in part.sum(0)]
            for part in (self.exits, self.stays)
        )
        system = fmpq_mat(self.size, self.size)
        for i in range(self.size):
            for j in range(self.size):
                system[i, j] -= exits[i][j]
                system[i, i] += exits[i][j] + Chain._TINY * stays[i][j]
        return [x * Chain._TINY for x in system.solve(fmpq_mat(stays)).tolist()[0]]

    def long_run(self):
        return [float(x) for x in self.discounted()]

    def mean_time(self, outside):
        time = sum((x for k, x in enumerate(self.discounted()) if k not in outside), fmpq(0)) / Chain._TINY
        return np.inf if time > 10**300 else float(time) * self.step
