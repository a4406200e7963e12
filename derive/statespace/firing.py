"""Fires the events of a system of guarded commands in many states at once, and checks the states that result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from derive import limits
from derive.errors import ModelError
from derive.model.commands import Changes, GuardedCommands
from derive.model.source import Key, Source
from derive.model.state_expressions import negated
from derive.statespace.columns import Floats, StateEvaluator, StateTable

Indices: TypeAlias = NDArray[np.intp]

# A message shows this many characters of a state.
_LONGEST_STATE = 200
# A new value that is this close to an integer is rounded to that integer.
_ROUNDING = 1e-9


class Firing:
    """The successor function of a system of guarded commands, on tables of states."""

    def __init__(self, commands: GuardedCommands, source: Source) -> None:
        self.commands = commands
        self.source = source
        #: The row of each variable in a table.
        self.rows = {variable: row for row, variable in enumerate(commands.start)}
        ranges = [commands.ranges.get(variable, (-np.inf, np.inf)) for variable in commands.start]
        bounds = np.array(ranges, float).reshape(-1, 2)
        # As columns, with a row for each variable.
        self._low = bounds[:, :1]
        self._high = bounds[:, 1:]
        unless_paused = {
            sympy.Symbol(clock): sympy.Symbol(clock) * negated(is_paused)
            for clock, is_paused in commands.pauses.items()
        }
        #: The label of each event, in which a clock is 0 wherever it is paused.
        self.labels = [event.label.xreplace(unless_paused) for event in commands.events]

    def evaluator(self, table: StateTable) -> StateEvaluator:
        """Return an evaluator of expressions in these states."""
        return StateEvaluator(self.rows, table)

    def refusal(self, key: Key, cause: str, state: ArrayLike | None = None) -> ModelError:
        """Return the error for a key in the model file. It names the state, if one is given by its variables."""
        shown = "" if state is None else self.commands.shown(np.asarray(state).tolist())
        if len(shown) > _LONGEST_STATE:
            shown = f"{shown[:_LONGEST_STATE].rpartition(',')[0]}, ..."
        return ModelError([self.source.problem(key, f"in the state {shown}: {cause}" if shown else cause)])

    def _updated(self, table: StateTable, changes: Changes) -> Floats:
        """Return the states after some assignments, which all read the old values."""
        evaluate = self.evaluator(table)
        updated = table.astype(float)
        for variable, value in changes.items():
            updated[self.rows[variable]] = evaluate(value)
        return updated

    def _settled(self, table: StateTable) -> StateTable:
        """Return the states after the immediate changes that follow every event."""
        for changes in self.commands.settling:
            table = self._updated(table, changes)
        return table

    def _fire(self, event: int, table: StateTable, guards: Floats) -> tuple[Indices, StateTable]:
        """Return the positions of the states in which an event is enabled, and the states that it leads to."""
        enabled = np.flatnonzero(guards == 1)
        if len(enabled):
            enabled = enabled[~self.evaluator(table[:, enabled]).vanishes(self.labels[event])]
        sources = table[:, enabled]
        if not len(enabled):
            return enabled, sources
        return enabled, self._updated(sources, self.commands.events[event].changes)

    def _is_valid(self, table: StateTable) -> NDArray[np.bool_]:
        """Tell for each entry whether it is an integer within the range of its variable."""
        is_valid: NDArray[np.bool_] = (table == np.rint(table)) & (table >= self._low) & (table <= self._high)
        return is_valid

    def successors(self, table: StateTable) -> tuple[Indices, Indices, NDArray[np.int32]]:
        """Return the transitions out of some states: the positions of their sources, their events and their targets."""
        evaluate = self.evaluator(table)
        # The empty batch gives the arrays their shapes where nothing is enabled.
        batches: list[tuple[Indices, Indices, StateTable]] = [(np.zeros(0, int), np.zeros(0, int), table[:, :0])]
        for number, event in enumerate(self.commands.events):
            guards = evaluate(event.guard)
            if np.isnan(guards).any():
                cause = "the condition has no value, as after a division by 0"
                raise self.refusal(event.key, cause, table[:, np.isnan(guards).argmax()])
            enabled, reached = self._fire(number, table, guards)
            if len(enabled):
                batches.append((enabled, np.full(len(enabled), number), reached))
        sources, events, targets = (np.concatenate(parts, axis=-1) for parts in zip(*batches, strict=True))
        order = np.argsort(sources, kind="stable")
        sources = sources[order]
        events = events[order]
        targets = self._settled(targets[:, order])

        # A product such as 3*(k/3) is an integer, though rounding may say otherwise.
        with np.errstate(invalid="ignore"):
            nearest = np.rint(targets)
            targets = np.where(np.abs(targets - nearest) < _ROUNDING, nearest, targets)
        is_valid = self._is_valid(targets) & (np.abs(targets) <= limits.VARIABLE_VALUE)
        if not is_valid.all():
            transition = int(is_valid.all(0).argmin())
            row = int(is_valid[:, transition].argmin())
            cause = self._why_invalid(row, float(targets[row, transition]))
            raise self.refusal(self.commands.events[events[transition]].key, cause, table[:, sources[transition]])
        return sources, events, targets.astype(np.int32)

    def _why_invalid(self, row: int, value: float) -> str:
        variable = list(self.rows)[row]
        name = variable.name
        if not np.isfinite(value):
            return f"this gives {name} no value"
        if not value.is_integer():
            return f"this makes {name} {value:.6g}, which is not a whole number"
        if ends := self.commands.ranges.get(variable):
            return f"this makes {name} {value:.0f}, which is outside its range of {ends[0]} to {ends[1]}"
        growth = f"{name} grows without bound, or at least beyond {limits.VARIABLE_VALUE:,}"
        return f"{growth}; give the event a condition on {name}"

    def can_repeat(self, starts: StateTable, cycle: Sequence[int], shift: Floats) -> NDArray[np.bool_]:
        """Tell from which states a sequence of events can fire in turn, and so add `shift` to the variables."""
        survivors = np.arange(starts.shape[1])
        table = starts
        for event in cycle:
            guards = self.evaluator(table)(self.commands.events[event].guard)
            enabled, table = self._fire(event, table, guards)
            table = self._settled(table)
            is_valid = self._is_valid(table).all(0)
            survivors = survivors[enabled[is_valid]]
            table = table[:, is_valid]
        is_shifted = (table == starts[:, survivors] + shift).all(0)
        return np.isin(np.arange(starts.shape[1]), survivors[is_shifted])
