"""A diagram at given values, in which fixed timers whose ends lie a known time apart have become one.

Densities cannot hold such a distance exactly, and it may last for ever, as between two staggered tests.
"""

from typing import Any
from typing import NamedTuple as _NamedTuple

from derive.numeric.runtime.effort import _OutOfReachError
from derive.numeric.runtime.remainders import _COINCIDENT, _Delay

# With more states than this, fixed timers stay apart.
_MOST_IN_STEP = 400


class _Hop(_NamedTuple):
    """An arrow. Its `weight` is a rate if its `timer` is None. `counted` lists the columns that count it."""

    target: int
    weight: Any
    timer: Any
    kept: Any
    counted: Any = ()


class _Spot(_NamedTuple):
    """A state, with the columns that its time adds to. The first is all time, so one without it takes none."""

    name: str
    running: Any = ()
    paused: Any = ()
    columns: Any = ()
    moves: Any = ()
    #: Why the model has no value if this state is entered.
    fault: str = ""


class _Lockstep:
    """Finds the states in which each fixed timer that is never paused belongs to a group.

    A group is the time from its last step to its next, and for each member how much longer that runs.
    """

    def __init__(self, spots: Any, laws: Any, names: Any, endings: Any) -> None:
        paused = {timer for spot in spots for timer in spot.paused}
        self._times = {k: law.mean for k, law in laws.items() if isinstance(law, _Delay) and k not in paused}
        self._spots, self._names, self._endings, self.laws = spots, names, endings, dict(laws)
        self._known = [0.0, *self._times.values()]
        self._longest = max(self._known)
        self._numbers: Any = {}
        self._timers: Any = {}
        self._situations: Any = []

    def _rounded(self, time: float) -> float:
        known = next((x for x in self._known if abs(x - time) <= _COINCIDENT * self._longest), None)
        self._known += [time] * (known is None)
        return time if known is None else known

    def _entered(self, state: int, kept: Any, groups: Any, left: Any) -> Any:
        """Return the number of a situation. The timers in `left` join those that start, with those times to go."""
        left = {
            k: left.get(k, self._times[k]) if k in kept else self._times[k] for k in self._joining(state, kept, left)
        }
        groups = [(timer, tuple(x for x in members if x[0] in kept)) for timer, members in groups]
        older = [group for group in groups if group[1]]
        step, new = self._rounded(min(left.values(), default=0)), []
        if left:
            timer = self._timers.setdefault((step, *sorted(left)), len(self._names) + len(self._timers))
            self.laws.setdefault(timer, _Delay(step))
            new = [(timer, tuple((k, self._rounded(x - step)) for k, x in sorted(left.items())))]
        if (situation := (state, tuple(sorted(older + new)))) not in self._numbers:
            self._numbers[situation] = len(self._situations)
            self._situations.append(situation)
        return self._numbers[situation], tuple(sorted([*(k for k in kept if k not in self._times), *dict(older)]))

    def _joining(self, state: int, kept: Any, left: Any) -> Any:
        return [k for k in self._spots[state].running if k in self._times and (k not in kept or k in left)]

    def spots(self) -> Any:
        """Return None if there are too many."""
        self._entered(0, (), (), {})
        found = []
        for state, groups in self._situations:
            if len(self._situations) > _MOST_IN_STEP + len(self._spots):
                return None
            found.append(self._spot(state, groups) if state >= 0 else _Spot("", columns=(0,), fault=groups))
        return found

    def _spot(self, state: int, groups: Any) -> Any:
        spot, moves = self._spots[state], []
        for move in (x for x in spot.moves if x.timer not in self._times):
            target, kept = self._entered(move.target, move.kept, groups, {})
            moves.append(move._replace(target=target, kept=kept))
        for timer, members in groups:
            others, due = [x for x in groups if x[0] != timer], [k for k, more in members if not more]
            if len(final := [k for k in due if k in self._endings]) > 1:
                clocks = " and ".join(self._names[k] for k in final)
                fault = f"clocks {clocks} would end at the same instant in state {spot.name}"
                moves.append(_Hop(len(self._situations), 1.0, timer, ()))
                self._situations.append((-1, fault))
                continue
            # If the member that this step was for has been stopped, the others just go on.
            idle = [_Hop(state, 1.0, None, (*spot.running, *spot.paused))]
            for move in [x for x in spot.moves if x.timer == due[0]] if due else idle:
                target, kept = self._entered(move.target, move.kept, others, dict(members))
                moves.append(move._replace(target=target, timer=timer, kept=kept))
        running = tuple(sorted([*(k for k in spot.running if k not in self._times), *dict(groups)]))
        return spot._replace(running=running, moves=moves)


def _in_step(spots: Any, laws: Any, names: Any, endings: Any) -> Any:
    """Return the states and the laws. State 0 is the start. The timers in `endings` are the last stages of clocks."""
    steps = _Lockstep(spots, laws, names, endings)
    return (spots, laws) if (found := steps.spots()) is None else (found, steps.laws)


def _require_drift(spots: Any, laws: Any, moves: Any) -> None:
    """Refuse a cycle of (source, move) pairs in which fixed timers may keep their distance, which meshes would blur.

    They do not if all are new at some time, or if one starts at a random point in the run of the only other.
    """
    if len({k for _, x in moves for k in spots[x.target].running + x.kept if isinstance(laws[k], _Delay)}) < 2:
        return
    for source, move in moves:
        before, after = (spots[state].running for state in (source, move.target))
        kept = [k for k in move.kept if isinstance(laws[k], _Delay)]
        begun = [k for k in after if isinstance(laws[k], _Delay) and not (k in move.kept and k in before)]
        is_random = move.timer is None or not isinstance(laws[move.timer], _Delay)
        others = [k for k in kept if k not in begun]
        if not kept or (is_random and begun and len(others) == 1 and others[0] in before):
            return
    raise _OutOfReachError(
        f"fixed clocks may stay in step for ever in state {spots[moves[0][0]].name}, at distances that cannot be listed"
    )
