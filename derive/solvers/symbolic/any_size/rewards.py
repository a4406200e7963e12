"""What a query earns, in terms of the level: per unit of time in each phase, and for each move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.model.selections import Selection
from derive.model.state_expressions import all_of, any_of
from derive.solvers.symbolic.any_size.chain import Chain, Move
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.periods import Mode, Periods
from derive.solvers.symbolic.any_size.simplifier import indicator


@dataclass(frozen=True)
class Reward:
    """An expression in the state variables that is earned per unit of time, and the moves that earn 1 each."""

    per_time: Expr = ZERO
    events: frozenset[str] = frozenset()
    #: The conditions before and after a move.
    transitions: Sequence[tuple[Expr, Expr]] = ()
    #: Whether the moves that end a first passage earn 1.
    counts_passages: bool = False

    @classmethod
    def of(cls, selection: Selection) -> Reward:
        return cls(selection.argument, frozenset(selection.events), selection.transitions)


#: The reward that is the time itself.
TIME = Reward(ONE)
PASSAGES = Reward(counts_passages=True)


class Earnings:
    """One reward on the modes of one chain."""

    def __init__(self, reward: Reward, periods: Periods) -> None:
        self._reward = reward
        self._chain: Chain = periods.chain
        self._phase_of: Callable[[int], int] = lambda number: periods.modes[number].phase

    def of_moves(self, moves: Sequence[Move]) -> Expr:
        """Return what some moves earn, each weighted by its rate or probability."""
        return sympy.Add(*(indicator(move.where) * self._is_counted(move) * move.weight for move in moves))

    def _is_counted(self, move: Move) -> Expr:
        reward = self._reward
        if move.names & reward.events or (move.is_last and reward.counts_passages):
            return ONE
        source, target = self._phase_of(move.source), self._phase_of(move.target)
        in_phase = self._chain.in_phase
        return any_of(
            all_of([in_phase(before, source), in_phase(after, target).xreplace({K: move.landing})])
            for before, after in reward.transitions
        )

    def rate(self, mode: Mode) -> Expr:
        """Return what is earned per unit of time in a mode, with the moves that need no clock."""
        exponential = [move for move in mode.moves if not move.clock]
        return self._chain.in_phase(self._reward.per_time, mode.phase) + self.of_moves(exponential)
