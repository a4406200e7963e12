"""Plays a diagram by its own rules. It shares nothing with the kernel or the solver, and so can check them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DeriveError
from derive.formula.atoms import transition_name
from derive.laws.law import Valuation
from derive.model.records import Specification


@dataclass(frozen=True)
class Rules:
    """A diagram as arrays. Column 0 of `choices` is the exponential exit, and column 1 + c the end of clock c."""

    states: list[str]
    clocks: list[str]
    running: Any
    exit_rates: Any
    #: For each state and cause: the moves, and their cumulative probabilities.
    choices: Any
    thresholds: Any
    targets: Any
    #: For each move, the clocks that keep their age.
    keeps: Any
    events: list[tuple[str, str]]
    draw: Callable[[int, Any, int], Any]

    def reaching(self, goals: Collection[int], avoiding: Collection[int] = ()) -> Any:
        """Return whether each state has a path to one of the goals."""
        found = np.isin(np.arange(len(self.states)), list(goals))
        possible = np.isfinite(self.thresholds) & ~np.isin(np.arange(len(self.states)), list(avoiding))[:, None, None]
        while (more := ~found & (possible & found[self.targets[self.choices]]).any((1, 2))).any():
            found |= more
        return found


def rules_of(model: Specification, value: Valuation) -> Rules:
    if model.kernel:
        raise DeriveError("simulation plays the rules of a diagram, so it needs [transitions] instead of [kernel]")
    states, moves = list(model.states), [move for move in model.transitions if value(move.weight) > 0]
    clocks = [name for name in model.clocks if any(move.clock == name for move in moves)]
    number = {state: k for k, state in enumerate(states)}
    groups: dict[tuple[int, int], list[int]] = {}
    for k, move in enumerate(moves):
        groups.setdefault((number[move.source], 1 + clocks.index(move.clock) if move.clock else 0), []).append(k)
    shape = (len(states), 1 + len(clocks), max(map(len, groups.values()), default=1))
    choices, thresholds, totals = np.zeros(shape, int), np.full(shape, np.inf), np.zeros(shape[:2])
    for place, group in groups.items():
        weights = np.cumsum([value(moves[k].weight) for k in group])
        choices[place][: len(group)], thresholds[place][: len(group)], totals[place] = (
            group,
            weights / weights[-1],
            weights[-1],
        )
    running = totals[:, 1:] > 0
    keeps = np.zeros((max(1, len(moves)), len(clocks)), bool)
    for k, move in enumerate(moves if not model.semi_markov else ()):
        stopped = np.array([clock == move.clock or clock in move.restart for clock in clocks], bool)
        keeps[k] = running[number[move.source]] & running[number[move.target]] & ~stopped

    def draw(clock: int, random: Any, size: int) -> Any:
        try:
            return model.clocks[clocks[clock]].law.sample(random, size, value)
        except DeriveError as error:
            raise DeriveError(f"clock {clocks[clock]}: {error}") from None

    targets = np.array([number[move.target] for move in moves] or [0])
    events = [(transition_name(move.source, move.target), move.clock or "") for move in moves]
    return Rules(states, clocks, running, totals[:, 0], choices, thresholds, targets, keeps, events, draw)


class Walkers:
    """Independent copies of the system, which all take one step at a time."""

    def __init__(self, rules: Rules, initial: int, count: int, random: Any) -> None:
        self.rules, self.random = rules, random
        self.state = np.full(count, initial)
        self.left = np.full((count, len(rules.clocks)), np.inf)
        self._start_clocks(rules.running[self.state])

    def _start_clocks(self, fresh: Any) -> None:
        for clock in range(len(self.rules.clocks)):
            if count := int(fresh[:, clock].sum()):
                self.left[fresh[:, clock], clock] = self.rules.draw(clock, self.random, count)

    def keep(self, chosen: Any) -> None:
        self.state, self.left = self.state[chosen], self.left[chosen]

    def step(self) -> tuple[Any, Any, Any]:
        """Return each copy's state, its stay there, and the move that ended it. An absorbed copy stays for ever."""
        rules, state, count = self.rules, self.state, len(self.state)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = np.column_stack([self.random.standard_exponential(count) / rules.exit_rates[state], self.left])
            cause = times.argmin(1)
            stay = times[np.arange(count), cause]
            moving = np.isfinite(stay)
            self.left = self.left - np.where(moving, stay, 0)[:, None]
        branch = (rules.thresholds[state, cause] <= self.random.random(count)[:, None]).sum(1)
        move = rules.choices[state, cause, branch]
        self._refuse_ties(np.where(moving, stay, 0), cause)
        self.state = np.where(moving, rules.targets[move], state)
        kept = rules.keeps[move] & moving[:, None]
        self.left[~kept] = np.inf
        self._start_clocks(rules.running[self.state] & ~kept)
        return state, stay, move

    def _refuse_ties(self, stay: Any, cause: Any) -> None:
        due = self.left <= 1e-13 * stay[:, None]
        # One chance coincidence of continuous times is possible; many are not.
        if len(tied := np.nonzero((due.sum(1) > 1) & (stay > 0) & (cause > 0))[0]) > 1:
            names = " and ".join(name for name, ends in zip(self.rules.clocks, due[tied[0]], strict=True) if ends)
            raise DeriveError(
                f"clocks {names} would end at the same instant in state {self.rules.states[self.state[tied[0]]]}"
            )
