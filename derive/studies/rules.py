"""A diagram as arrays with one entry for each move, for the simulation."""

from __future__ import annotations

from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import transition_name
from derive.laws import Exponential
from derive.laws.law import Valuation
from derive.model.records import Specification

# The cause of a move that no clock brings about. The end of clock c is cause 1 + c.
BY_RATE = 0


class Rules:
    """Moves are sorted by source and cause. The last, `start`, enters the initial state and has weight 0."""

    def __init__(self, model: Specification, value: Valuation) -> None:
        if model.kernel:
            raise DeriveError("simulation plays the rules of a diagram, so it needs [transitions] instead of [kernel]")
        moves = [move for move in model.transitions if value(move.weight) > 0]
        self.states, self.value = list(model.states), value
        self.clocks = [name for name in model.clocks if any(move.clock == name for move in moves)]
        self.laws = [model.clocks[name].law for name in self.clocks]
        number = {state: k for k, state in enumerate(self.states)}
        cause = {None: BY_RATE} | {name: 1 + k for k, name in enumerate(self.clocks)}
        moves.sort(key=lambda move: (number[move.source], cause[move.clock]))

        self.start, self.initial = len(moves), number[model.initial]
        self.sources = np.array([*(number[move.source] for move in moves), self.initial])
        self.targets = np.array([*(number[move.target] for move in moves), self.initial])
        self.causes = np.array([*(cause[move.clock] for move in moves), BY_RATE])
        self.weights = np.array([*(value(move.weight) for move in moves), 0.0])
        #: For each move, the names by which `count` knows it: its transition and its clock.
        self.events = [*((transition_name(move.source, move.target), move.clock or "") for move in moves), ("", "")]

        #: For each state and cause, the sum of the weights.
        self.totals = np.zeros((len(self.states), 1 + len(self.clocks)))
        np.add.at(self.totals, (self.sources, self.causes), self.weights)
        #: For each move, the position of its source and cause in `totals`, flattened.
        self.places = self.sources * self.totals.shape[1] + self.causes
        #: For each move, its probability among those of the same source and cause.
        self.shares = self.weights / np.where(self.weights > 0, self.totals[self.sources, self.causes], 1)
        #: For each state and clock, whether the clock runs.
        self.running: Any = self.totals[:, 1:] > 0

        # An exponential clock has no age, and drawing it anew at each move lets the system regenerate more often.
        ages = np.array([not (model.semi_markov or isinstance(law.simplest(), Exponential)) for law in self.laws], bool)
        untouched = [[c != move.clock and c not in move.restart for c in self.clocks] for move in moves]
        #: For each move and clock, whether the clock keeps its age, and whether it starts anew.
        self.keeps = self.running[self.sources] & self.running[self.targets] & ages
        self.keeps &= np.array([*untouched, [False] * len(self.clocks)], bool)
        self.starts = self.running[self.targets] & ~self.keeps
