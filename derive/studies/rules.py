"""A diagram as arrays with one entry for each move, for the simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import transition_name
from derive.laws import Exponential, Law
from derive.laws.law import Valuation
from derive.model.records import Specification

# The cause of a move that no clock brings about. The end of clock c is cause 1 + c.
BY_RATE = 0


@dataclass(frozen=True)
class Rules:
    """Moves are sorted by source and cause. The last, `start`, enters the initial state and has weight 0."""

    states: list[str]
    clocks: list[str]
    laws: list[Law]
    value: Valuation
    #: For each move, the names by which `count` knows it: its transition and its clock.
    events: list[tuple[str, str]]
    sources: Any
    targets: Any
    causes: Any
    weights: Any
    #: For each state and cause, the sum of the weights.
    totals: Any
    #: For each move and clock, whether the clock keeps its age.
    keeps: Any

    @property
    def start(self) -> int:
        return len(self.targets) - 1

    @property
    def initial(self) -> int:
        return int(self.targets[self.start])

    @property
    def running(self) -> Any:
        """For each state and clock, whether the clock runs."""
        return self.totals[:, 1:] > 0

    @property
    def starts(self) -> Any:
        """For each move and clock, whether the clock starts anew."""
        return self.running[self.targets] & ~self.keeps

    @property
    def places(self) -> Any:
        """For each move, the position of its source and cause in `totals`, flattened."""
        return self.sources * self.totals.shape[1] + self.causes

    @property
    def shares(self) -> Any:
        """For each move, its probability among those of the same source and cause."""
        return self.weights / np.where(self.weights > 0, self.totals[self.sources, self.causes], 1)


def rules_of(model: Specification, value: Valuation) -> Rules:
    if model.kernel:
        raise DeriveError("simulation plays the rules of a diagram, so it needs [transitions] instead of [kernel]")
    states, moves = list(model.states), [move for move in model.transitions if value(move.weight) > 0]
    clocks = [name for name in model.clocks if any(move.clock == name for move in moves)]
    laws = [model.clocks[name].law for name in clocks]
    number = {state: k for k, state in enumerate(states)}
    cause = {None: BY_RATE} | {name: 1 + k for k, name in enumerate(clocks)}
    moves.sort(key=lambda move: (number[move.source], cause[move.clock]))

    sources = np.array([*(number[move.source] for move in moves), number[model.initial]])
    targets = np.array([*(number[move.target] for move in moves), number[model.initial]])
    causes = np.array([*(cause[move.clock] for move in moves), BY_RATE])
    weights = np.array([*(value(move.weight) for move in moves), 0.0])
    totals = np.zeros((len(states), 1 + len(clocks)))
    np.add.at(totals, (sources, causes), weights)

    # An exponential clock has no age, and drawing it anew at each move lets the system regenerate more often.
    ages = np.array([not (model.semi_markov or isinstance(law.simplest(), Exponential)) for law in laws], bool)
    keeps = (totals[sources, 1:] > 0) & (totals[targets, 1:] > 0) & ages
    keeps[:-1] &= np.array(
        [[c != move.clock and c not in move.restart for c in clocks] for move in moves], bool
    ).reshape(len(moves), len(clocks))
    keeps[-1] = False
    events = [*((transition_name(move.source, move.target), move.clock or "") for move in moves), ("", "")]
    return Rules(states, clocks, laws, value, events, sources, targets, causes, weights, totals, keeps)
