"""Merges the fixed (deterministic) clocks of a GSMP whose ends lie a known time apart into one clock.

Clocks with such a known offset are *in step*. Densities cannot hold an offset exactly, and it may last for ever, as
between two staggered tests. So a process is refused if clocks may stay in step and cannot be merged.
"""

from bisect import bisect_left as _bisect_left
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress as _suppress

from derive.solvers.runtime.effort import _OutOfReachError
from derive.solvers.runtime.time_stepping.fitted_laws import _COINCIDENT, _ClockLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.gsmp import _Gsmp, _GsmpState, _GsmpTransition
from derive.solvers.runtime.time_stepping.tie_order import _Ties

# Fixed clocks are not merged if that adds more states than this.
_MOST_STATES_IN_STEP = 20_000
# The same limit, if other clocks run beside them.
_MOST_STATES_BESIDE_OTHER_CLOCKS = 1000
# A group's step must be at least this share of each clock that it shortens.
_SHORTEST_GROUP_STEP = 10 * _COINCIDENT
# Pairs of a fixed clock and a time, in the order of the clocks.
_ClockTimes = tuple[tuple[int, float], ...]
# A group of fixed clocks: the number of the clock that stands for it, and how long each member runs after that ends.
_ClockGroup = tuple[int, _ClockTimes]
# A state of the GSMP by its number, with its groups, and the time left to each paused clock that is in no group.
_StateWithOffsets = tuple[int, tuple[_ClockGroup, ...], _ClockTimes]


class _OutOfStepError(_OutOfReachError):
    """The offset between some fixed clocks can no longer be known."""


def _nearly_coincide(a: float, b: float) -> bool:
    return abs(a - b) <= _COINCIDENT * max(a, b)


class _Lockstep:
    """A GSMP in which one new clock stands for each group of fixed clocks in step. Its states are found on demand.

    The new clock runs for one *step*, until the next member is due. A clock that pauses at a step leaves its group, and
    waits with the time that it has left. The clocks that are `excluded` join no group. State 0 is the start.
    A rate at a time leaves out the ends of fixed clocks, so their counts matter only if `counts_ends`.
    """

    def __init__(
        self,
        gsmp: _Gsmp,
        states: Sequence[_GsmpState],
        laws: Mapping[int, _ClockLaw],
        excluded: Collection[int] = (),
        *,
        counts_ends: bool,
    ) -> None:
        #: The laws of the original clocks, and of those that stand for groups.
        self.laws = dict(laws)
        self._originals = states
        self._clock_names = [rank.name for rank in gsmp.ranks]
        self._fixed_times = {
            clock: law.mean for clock, law in laws.items() if isinstance(law, _FixedTimeLaw) and clock not in excluded
        }
        self._ties = _Ties(states.__getitem__, gsmp.ranks, gsmp.counts if counts_ends else {}, _nearly_coincide)
        self._times_met = sorted({0.0, *self._fixed_times.values()})
        #: The clock that stands for a group, by its step and its members.
        self._group_clocks: dict[tuple[float, ...], int] = {}
        #: What each state stands for, which is nothing for a fault, and the inverse of that.
        self._descriptions: list[_StateWithOffsets | None] = []
        self._numbers: dict[_StateWithOffsets, int] = {}
        self._states: dict[int, _GsmpState] = {}
        self._enter(0, (), (), {})

    def state(self, number: int) -> _GsmpState:
        """Return a state. Its transitions may lead to states that are not yet built, perhaps infinitely many."""
        if number not in self._states:
            self._states[number] = self._build_state(*self._description(number))
        return self._states[number]

    def all_states(self) -> list[_GsmpState]:
        """Return all states, or raise `_OutOfStepError` if they are too many."""
        states: list[_GsmpState] = []
        most = _MOST_STATES_IN_STEP
        while len(states) < len(self._descriptions):
            if len(self._descriptions) > most + len(self._originals):
                raise _OutOfStepError("fixed clocks have too many different distances")
            state = self.state(len(states))
            states.append(state)
            if not _has_at_most_one_fixed_clock(state, self.laws):
                most = _MOST_STATES_BESIDE_OTHER_CLOCKS
        return states

    def after_elapsed(self, number: int, clock: int, elapsed: float) -> tuple[int, tuple[int, ...]]:
        """Return what a state becomes when one group's clock has run for a known time, and the other clocks."""
        original, groups, waiting = self._description(number)
        state = self._originals[original]
        others = [group for group in groups if group[0] != clock]
        times_left = {member: self.laws[clock].mean - elapsed + offset for member, offset in dict(groups)[clock]}
        return self._enter(original, state.running + state.paused, others, dict(waiting) | times_left)

    def _description(self, number: int) -> _StateWithOffsets:
        description = self._descriptions[number]
        assert description is not None
        return description

    def _rounded(self, time: float, clock: int) -> float:
        """Return the time left to a clock, or a time that was met before if the two differ by rounding alone."""
        slack = _COINCIDENT * self._fixed_times[clock]
        index = _bisect_left(self._times_met, time - slack)
        if index == len(self._times_met) or self._times_met[index] > time + slack:
            self._times_met.insert(index, time)
        return self._times_met[index]

    def _enter(
        self, original: int, kept: tuple[int, ...], groups: Sequence[_ClockGroup], times_left: dict[int, float]
    ) -> tuple[int, tuple[int, ...]]:
        """Return the number of the state that a transition enters, and the clocks that keep their ages then.

        The transition leads to an `original` state. Before it, there are `groups`, and clocks with known `times_left`.
        """
        state = self._originals[original]
        times_left = {clock: time for clock, time in times_left.items() if clock in kept}
        groups = [(clock, tuple(member for member in members if member[0] in kept)) for clock, members in groups]
        kept_groups = [(clock, members) for clock, members in groups if members]
        starting = {k: self._fixed_times[k] for k in state.running if k in self._fixed_times and k not in kept}
        starting |= {clock: time for clock, time in times_left.items() if clock in state.running}
        new_groups = [self._new_group(starting)] if starting else []
        waiting = tuple(sorted((clock, time) for clock, time in times_left.items() if clock in state.paused))
        description = (original, tuple(sorted(kept_groups + new_groups)), waiting)
        if description not in self._numbers:
            self._numbers[description] = len(self._descriptions)
            self._descriptions.append(description)
        ungrouped = [clock for clock in kept if clock not in self._fixed_times]
        return self._numbers[description], tuple(sorted([*ungrouped, *dict(kept_groups)]))

    def _new_group(self, times_left: dict[int, float]) -> _ClockGroup:
        """Return the group of some clocks whose times left are known. Its step is the least of those times."""
        first = min(times_left, key=times_left.__getitem__)
        step = self._rounded(times_left[first], first)
        unused_number = len(self._clock_names) + len(self._group_clocks)
        clock = self._group_clocks.setdefault((step, *sorted(times_left)), unused_number)
        self.laws.setdefault(clock, _FixedTimeLaw(step))
        # An offset is rounded as coarsely as the longer of its two clocks.
        longer = {member: max(member, first, key=self._fixed_times.__getitem__) for member in times_left}
        if any(0 < step < _SHORTEST_GROUP_STEP * self._fixed_times[member] for member in longer.values()):
            raise _OutOfStepError("one fixed time is lost in the rounding of another")
        return clock, tuple((k, self._rounded(time - step, longer[k])) for k, time in sorted(times_left.items()))

    def _build_state(self, original: int, groups: tuple[_ClockGroup, ...], waiting: _ClockTimes) -> _GsmpState:
        state = self._originals[original]
        transitions = []
        # While a step takes no time, nothing else can happen.
        instant = [clock for clock, members in groups if not self.laws[clock].mean and members[0][0] in state.running]
        for transition in state.transitions:
            if not instant and transition.clock not in self._fixed_times:
                target, kept = self._enter(transition.target, transition.kept, groups, dict(waiting))
                transitions.append(transition._replace(target=target, kept=kept))
        running = [clock for clock in state.running if clock not in self._fixed_times]
        paused = [clock for clock in state.paused if clock not in self._fixed_times]
        for clock, members in groups:
            is_paused = [member in state.paused for member, _ in members]
            if all(is_paused):
                paused.append(clock)
                continue
            if any(is_paused):
                raise _OutOfStepError("fixed clocks that were in step pause at different times")
            running.append(clock)
            if clock in instant or not instant:
                others = [group for group in groups if group[0] != clock]
                transitions += self._transitions_at_step(original, clock, dict(members), others, dict(waiting))
        return state._replace(running=tuple(sorted(running)), paused=tuple(sorted(paused)), transitions=transitions)

    def _transitions_at_step(
        self, original: int, clock: int, offsets: dict[int, float], others: list[_ClockGroup], waiting: dict[int, float]
    ) -> list[_GsmpTransition]:
        """Return the transitions at the end of a group's clock. One member that is due ends, and the rest stay due."""
        state = self._originals[original]
        due = [member for member, offset in offsets.items() if not offset]
        if difference := self._ties.difference(original, due):
            names = " and ".join(self._clock_names[member] for member in due)
            fault = f"clocks {names} would end at the same instant in state {state.name}, and {difference}"
            number = len(self._descriptions)
            self._states[number] = _GsmpState("", columns=(0,), fault=fault)
            self._descriptions.append(None)
            return [_GsmpTransition(number, 1.0, clock, ())]
        if due:
            first = self._ties.candidates(original, due)[0]
            originals = [transition for transition in state.transitions if transition.clock == first]
        else:
            # The member that this step was for has been stopped, so the others just go on.
            originals = [_GsmpTransition(original, 1.0, None, state.running + state.paused)]
        transitions = []
        for transition in originals:
            target, kept = self._enter(transition.target, transition.kept, others, waiting | offsets)
            transitions.append(transition._replace(target=target, clock=clock, kept=kept))
        return transitions


def _has_at_most_one_fixed_clock(state: _GsmpState, laws: Mapping[int, _ClockLaw]) -> bool:
    """Tell whether nothing but rates and at most one fixed clock act in a state."""
    if state.paused or len(state.running) > 1:
        return False
    return all(isinstance(laws[clock], _FixedTimeLaw) for clock in state.running)


def _merge_fixed_clocks(
    gsmp: _Gsmp, states: list[_GsmpState], laws: dict[int, _ClockLaw], counts_ends: bool
) -> tuple[list[_GsmpState], dict[int, _ClockLaw]]:
    """Return the states and laws after merging all fixed clocks or, failing that, those that never pause, or none."""
    ever_paused = frozenset(clock for state in states for clock in state.paused)
    exclusions: list[Collection[int]] = [(), ever_paused] if ever_paused else [()]
    for excluded in exclusions:
        with _suppress(_OutOfStepError):
            lockstep = _Lockstep(gsmp, states, laws, excluded, counts_ends=counts_ends)
            states, laws = lockstep.all_states(), lockstep.laws
            break
    for target, kept in [(0, ()), *((x.target, x.kept) for state in states for x in state.transitions)]:
        starting = [laws[clock] for clock in states[target].running if clock not in kept]
        times = [law.mean for law in starting if isinstance(law, _FixedTimeLaw)]
        if any(_nearly_coincide(time, other) for k, time in enumerate(times) for other in times[:k]):
            raise _OutOfReachError(
                f"equal fixed clocks start together in state {states[target].name}, and cannot be followed in step"
            )
    return states, laws


def _refuse_lasting_offsets(
    states: Sequence[_GsmpState], laws: Mapping[int, _ClockLaw], cycle: Sequence[tuple[int, _GsmpTransition]]
) -> None:
    """Refuse a cycle of (source, transition) pairs in which fixed clocks may keep their offset, which meshes blur.

    They do not keep it if all are new at some time, or if one starts at a random point in the run of the only other.
    """
    fixed = {clock for clock, law in laws.items() if isinstance(law, _FixedTimeLaw)}
    if len({clock for _, x in cycle for clock in states[x.target].running + x.kept if clock in fixed}) < 2:
        return
    for source, transition in cycle:
        before = states[source].running
        after = states[transition.target].running
        kept = [clock for clock in transition.kept if clock in fixed]
        begun = [clock for clock in after if clock in fixed and not (clock in kept and clock in before)]
        is_at_random_time = transition.clock not in fixed
        others = [clock for clock in kept if clock not in begun]
        if not kept or (is_at_random_time and begun and len(others) == 1 and others[0] in before):
            return
    name = states[cycle[0][0]].name
    raise _OutOfReachError(
        f"fixed clocks may stay in step for ever in state {name}, at distances that cannot be listed"
    )
