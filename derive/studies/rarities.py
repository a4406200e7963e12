"""Tries out what a simulation saw too seldom, to learn whether it matters.

No sample shows a long stay that it never met. So each rare move, and each rare band in the tail of a law, is forced
on some extra copies. They add nothing to an estimate: they only tell whether it can be trusted.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.studies.intervals import FEWEST_EVENTS, Sample
from derive.studies.rules import BY_RATE
from derive.studies.simulation import MOST_STEPS, Player, Record, Rewards

# Each rare event is tried this often, since what follows it is random; less often if the trials outnumber the runs.
_REPEATS = 32
# A move expected less often than this is left out. To matter it would have to outlast any realistic stay.
_NEGLIGIBLE_MOVE = 1e-30
# So is a band that adds less than this, in units of the usual time, to the sum of the squares of all draws.
_NEGLIGIBLE_BAND = 1e-6
# A trial of a long clock is extrapolated after twice the steps of the longest real copy, and this many more.
_SPARE_STEPS = 200
# A trial of a move may take this many more, and is then taken to last for ever.
_SPARE_STEPS_AFTER_A_MOVE = MOST_STEPS // 4


@dataclass(frozen=True)
class Trials:
    """The sample with its trials, and the time and the rewards from each rare event to the goal."""

    sample: Sample
    elapsed: Any
    earned: Any


def try_rarities(player: Player, record: Record, begun: Any, goal: Any, rewards: Rewards | None = None) -> Trials:
    """`begun` has the moves that the copies began with. With `rewards` the goal closes a cycle, or else a passage."""
    rules, cyclic = player.rules, rewards is not None
    onward = np.ones(len(goal), bool) if cyclic else ~goal
    expected = _expected_moves(player, record, onward)
    (moves,) = np.nonzero(expected)
    entries = (np.maximum(record.counts, expected) + np.bincount(begun, minlength=len(goal))) * onward
    bands = _rare_bands(player, entries)
    repeats = int(np.clip(player.runs // max(1, len(moves) + len(bands)), 1, _REPEATS))

    forced = np.repeat(moves, repeats)
    steps = 2 * record.steps + _SPARE_STEPS
    after_moves = player.play(
        player.entering(forced),
        goal,
        earliest=int(cyclic),
        renewing=cyclic,
        rewards=rewards,
        most_steps=steps + _SPARE_STEPS_AFTER_A_MOVE,
    )
    if rewards:
        after_moves.earned += rewards.per_move[forced]

    clocks = np.repeat(np.array([band.clock for band in bands], int), repeats)
    each = np.arange(len(clocks))
    copies = player.entering(np.concatenate([moves[:0], *(_entries(player, entries, x.clock, repeats) for x in bands)]))
    copies.left[clocks, each] = np.maximum(copies.left[clocks, each], np.repeat([x.time for x in bands], repeats))
    copies.made_up = True
    after_bands = player.play(copies, goal, earliest=int(cyclic), renewing=cyclic, rewards=rewards, most_steps=steps)
    left = after_bands.ends.left[clocks, each]
    still_running = (after_bands.born[clocks, each] == 0) & (left < np.inf)

    stretch = np.concatenate(
        [
            np.where(after_moves.finished, 1, np.inf),
            np.where(after_bands.finished, 1, np.where(still_running, 1 + left / after_bands.elapsed, np.inf)),
        ]
    )
    events = [rules.events[move][0] for move in moves] + [
        f"a long time of clock {rules.clocks[x.clock]}" for x in bands
    ]
    frequencies = np.append(expected[moves], [band.expected for band in bands])
    return Trials(
        Sample(len(begun), np.repeat(frequencies / repeats, repeats), np.repeat(events, repeats).tolist()),
        np.concatenate([after_moves.elapsed, after_bands.elapsed]) * stretch,
        np.concatenate([after_moves.earned, after_bands.earned]) * stretch[:, None],
    )


def _expected_moves(player: Player, record: Record, onward: Any) -> Any:
    """Return about how often, at most, each rare move is expected in a play like this one, and 0 for the others."""
    rules, shares = player.rules, player.rules.shares
    rare, by_rate = player.paths.possible & (record.counts < FEWEST_EVENTS), rules.causes == BY_RATE
    visited = np.bincount(rules.sources, record.counts, len(rules.states)) > 0
    # A clock that never ended in a state is taken to be just about to.
    endings = np.bincount(rules.places, record.counts)[rules.places] + visited[rules.sources]
    expected = rare * np.where(by_rate, rules.weights * record.occupied[rules.sources], shares * endings)

    # Rare moves lead on to rarer ones. A rate has only as long to act as the clocks beside it allow.
    longest_stay = np.where(rules.running, [x.mean for x in player.extents], np.inf).min(1, initial=np.inf)
    chances = rare * np.where(by_rate, np.fmin(shares, rules.weights * longest_stay[rules.sources]), shares)
    while True:
        expected[expected < _NEGLIGIBLE_MOVE] = 0
        visits = np.zeros(len(rules.states))
        np.maximum.at(visits, rules.targets, expected * onward)
        further = visits[rules.sources] * chances
        if not (further > np.maximum(expected, _NEGLIGIBLE_MOVE)).any():
            return expected
        expected = np.maximum(expected, further)


@dataclass(frozen=True)
class _Band:
    clock: int
    time: float
    expected: float


def _rare_bands(player: Player, entries: Any) -> list[_Band]:
    bands = []
    for clock, (extent, draws) in enumerate(zip(player.extents, entries @ player.rules.starts, strict=True)):
        expected, sizes = draws * extent.chances, extent.times / extent.usual
        rare = (expected < FEWEST_EVENTS) & (sizes >= 1) & (expected * sizes**2 > _NEGLIGIBLE_BAND)
        bands += [_Band(clock, *band) for band in zip(extent.times[rare], expected[rare], strict=True)]
    return bands


def _entries(player: Player, entries: Any, clock: int, size: int) -> Any:
    """Draw moves that start a clock, in the proportions in which they are made."""
    weights = entries * player.rules.starts[:, clock]
    return player.random.choice(len(weights), size, p=weights / weights.sum())
