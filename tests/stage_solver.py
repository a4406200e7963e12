"""A separate solver for diagrams with Erlang clocks, which lists every stage of every clock.

A diagram has `statuses`, `initial` probabilities, `clocks` as (stages, rate, states where it is paused), and `moves` as
(source, target, weight, clock or None, restarted clocks). States are numbers.
"""

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components


class StageSolver:
    def __init__(self, diagram):
        self.diagram, self.names = diagram, list(diagram["clocks"])
        self.order = [(state, (0,) * len(self.names)) for state in diagram["initial"]]
        self.arrows = []
        for place, (state, done) in enumerate(self.order):
            for later, rate, move in self._arrows(state, done):
                self.order += [later] * (later not in self.order)
                self.arrows.append((place, self.order.index(later), rate, move))
        self.start = np.zeros(len(self.order))
        self.start[: len(diagram["initial"])] = list(diagram["initial"].values())
        self.generator = np.zeros((len(self.order),) * 2)
        for source, target, rate, _ in self.arrows:
            self.generator[source, target] += rate
            self.generator[source, source] -= rate
        self.statuses = np.array([diagram["statuses"][state] for state, _ in self.order])

    def _runs(self, name, state):
        return any(move[0] == state and move[3] == name for move in self.diagram["moves"])

    def _arrows(self, state, done):
        clocks = self.diagram["clocks"]
        for k, name in enumerate(self.names):
            if self._runs(name, state) and done[k] + 1 < clocks[name][0]:
                yield (state, (*done[:k], done[k] + 1, *done[k + 1 :])), clocks[name][1], None
        for move in self.diagram["moves"]:
            source, target, weight, clock, restart = move
            if source != state or (clock and done[self.names.index(clock)] + 1 < clocks[clock][0]):
                continue
            stays = [
                x not in (clock, *restart) and (self._runs(x, target) or target in clocks[x][2]) for x in self.names
            ]
            later = tuple(stage * kept for stage, kept in zip(done, stays, strict=True))
            yield (target, later), weight * (clocks[clock][1] if clock else 1), move

    def rates_of(self, clock):
        found = np.zeros(len(self.order))
        for source, _, rate, move in self.arrows:
            found[source] += rate * bool(move and move[3] == clock)
        return found

    def _classes(self, generator):
        parts = connected_components(generator > 0, connection="strong")[1]
        return [parts == k for k in set(parts) if not (generator[parts == k][:, parts != k] > 0).any()]

    def _endings(self, generator):
        """Return each closed class with the chance of ending in it, and the mean time in each other state."""
        classes = self._classes(generator)
        passing = ~np.any(classes, 0)
        times = np.linalg.solve(-generator[passing][:, passing].T, self.start[passing])
        return (
            [(own, self.start[own].sum() + (times @ generator[passing][:, own]).sum()) for own in classes],
            times,
            passing,
        )

    def long_run(self):
        found = np.zeros(len(self.order))
        for own, chance in self._endings(self.generator)[0]:
            system = np.vstack([self.generator[own][:, own].T[1:], np.ones(own.sum())])
            found[own] = chance * np.linalg.solve(system, np.eye(own.sum())[-1])
        return found

    def _until_failure(self):
        return self.generator * (self.statuses != "failed")[:, None]

    def passage(self):
        """Return the probability of failure, and the mean and the variance of the time until then."""
        generator = self._until_failure()
        endings, times, passing = self._endings(generator)
        chance = sum(x for own, x in endings if (self.statuses[own] == "failed").all())
        if any(x > 1e-12 for own, x in endings if (self.statuses[own] != "failed").any()):
            return chance, np.inf, np.inf
        return (
            chance,
            times.sum(),
            2 * np.linalg.solve(-generator[passing][:, passing].T, times).sum() - times.sum() ** 2,
        )

    def at(self, time):
        return self.start @ expm(self.generator * time)

    def until(self, time):
        size = len(self.order)
        return (
            self.start
            @ expm(np.block([[self.generator, np.eye(size)], [np.zeros((size, 2 * size))]]) * time)[:size, size:]
        )

    def reliability(self, time):
        return (self.start @ expm(self._until_failure() * time))[self.statuses != "failed"].sum()
