"""Cuts the time of a GSMP into epochs at the ends of scheduled clocks, and builds the Markov chains of each epoch.

A *scheduled* clock is a fixed one that started at a known instant, as a periodic test does. An *epoch* is the time from
one end of such a clock to the next. Any other clocks that run in a state are its *ageing* clocks, and the states with
the same ageing clocks form a *subordinated chain*. Ageing clocks must start together and stop together. Where they do
not, the system is *lost*: it is followed no further, and the probability of that is added to the error of every result.
`_MarchBudget` limits the work of building the epochs and of stepping through them.
"""

from collections.abc import Iterable
from functools import cached_property as _cached_property
from typing import NamedTuple as _NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.effort import _Effort, _OutOfReachError
from derive.solvers.runtime.operations import _exponentials
from derive.solvers.runtime.time_stepping.fitted_laws import _ClockLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.fixed_offsets import _Lockstep
from derive.solvers.runtime.time_stepping.gsmp import _GsmpState, _GsmpTransition

# The matrices are dense, so an epoch has at most this many states.
_MOST_STATES_IN_AN_EPOCH = 1500
# About how many matrix products the exponential of a subordinated chain takes.
_PRODUCTS_IN_AN_EPOCH_EXPONENTIAL = 25
# The number of the scheduled clock in a state that has none.
_NO_SCHEDULED_CLOCK = -1


class _MarchBudget:
    """The work that may still be done, in the nanoseconds of `_Effort`."""

    def __init__(self, work: float) -> None:
        self.work = work

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0:
            raise _OutOfReachError("following its clocks up to that time would take too long")

    def exponentials(
        self,
        groups: NDArray[np.float64],
        rates: NDArray[np.float64],
        exit_rates: NDArray[np.float64],
        times: NDArray[np.float64],
    ) -> NDArray[np.float64]:
        """Return exp(At) at each time, as `_exponentials` does, and spend the work that it takes."""
        size = len(groups)
        product = 2 * size**3 * _Effort.FLOP + size**2 * _Effort.ENTRY
        self.spend(_PRODUCTS_IN_AN_EPOCH_EXPONENTIAL * (2 * _Effort.CALL + len(times) * product))
        return np.asarray(_exponentials(groups, rates, exit_rates, times))


class _ScheduledState(_NamedTuple):
    """A state of a `_Lockstep`, with its scheduled clock and the time that this has left as the epoch begins."""

    number: int
    clock: int = _NO_SCHEDULED_CLOCK
    time_left: float = np.inf


_LOST_STATE = _ScheduledState(-1)
# A transition within an epoch, its target, and whether it stays in the same subordinated chain.
_UnscheduledTransition = tuple[_GsmpTransition, _ScheduledState, bool]


class _BoundaryTransition(_NamedTuple):
    """A transition from a state of one epoch, given by its index, to a state of the next epoch."""

    source: int
    target: _ScheduledState
    probability: float = 1.0
    keeps_ages: bool = True
    counted: tuple[int, ...] = ()


class _SubordinatedChain(_NamedTuple):
    """The Markov chain that moves the system while the same ageing clocks run. Its generator is called A."""

    #: The laws of the ageing clocks.
    laws: tuple[_ClockLaw, ...]
    #: The rates between the states that keep the ages, and each state's total of the rates that do not.
    rates: NDArray[np.float64]
    exit_rates: NDArray[np.float64]
    #: A matrix for each *channel*: first for the time in each state, and then for the end of each clock.
    #: It has a row for each state, with the flows into the entries of the whole epoch, and then the columns.
    rewards: NDArray[np.float64]
    #: The states that are entered with new clocks.
    entries: NDArray[np.intp]

    def exponentials(self, times: NDArray[np.float64], budget: _MarchBudget) -> NDArray[np.float64]:
        """Return exp(At) at each time."""
        return budget.exponentials(np.zeros(len(self.exit_rates)), self.rates, self.exit_rates, times)


class _EpochEnding(_NamedTuple):
    """What happens as an epoch ends. Each matrix has a row for each state of that epoch."""

    following: "_Epoch"
    #: The probability of each state of the following epoch, with the ages kept, and with new clocks.
    keeping: NDArray[np.float64]
    restarting: NDArray[np.float64]
    #: What is added to each column.
    counts: NDArray[np.float64]


class _EpochSchedule:
    """The epochs of a `_Lockstep`, each made once.

    Two columns follow those of the GSMP: the probabilities that the system is lost, and that it has a fault.
    """

    def __init__(self, lockstep: _Lockstep, columns: int, budget: _MarchBudget) -> None:
        self.lockstep = lockstep
        self.columns = columns + 2
        self.budget = budget
        #: The message of the first fault in any epoch so far.
        self.fault = ""
        self._lost = _GsmpState("", columns=(0, columns))
        self._epochs: dict[frozenset[_ScheduledState], _Epoch] = {}

    def start(self) -> tuple["_Epoch", NDArray[np.float64]]:
        """Return the first epoch, and the probability of each of its states."""
        start = self.lockstep.state(0)
        choices = [(0, 1.0)] if start.columns else [(x.target, x.weight) for x in start.transitions]
        first_states = [self.scheduled(number, ()) for number, _ in choices]
        epoch = self.epoch(first_states)
        probabilities = np.zeros(len(epoch.indices))
        np.add.at(probabilities, [epoch.indices[state] for state in first_states], [weight for _, weight in choices])
        return epoch, probabilities

    def epoch(self, first_states: Iterable[_ScheduledState]) -> "_Epoch":
        """Return the epoch that begins in these states."""
        key = frozenset(first_states)
        if key not in self._epochs:
            self._epochs[key] = _Epoch(self, sorted(key))
        return self._epochs[key]

    def state(self, number: int) -> _GsmpState:
        """Return a state of the lockstep or, if it cannot be followed, the one in which the system is lost."""
        try:
            state = self._lost if number == _LOST_STATE.number else self.lockstep.state(number)
        except _OutOfReachError:
            return self._lost
        return self._lost if state.paused else state

    def scheduled(self, number: int, kept: tuple[int, ...]) -> _ScheduledState:
        """Return a state that is entered at a known instant. The fixed clocks that start then are one group."""
        for clock in self.state(number).running:
            law = self.lockstep.laws[clock]
            if clock not in kept and isinstance(law, _FixedTimeLaw):
                return _ScheduledState(number, clock, law.mean)
        return _ScheduledState(number)

    def ageing_clocks(self, state: _ScheduledState) -> tuple[int, ...]:
        return tuple(clock for clock in self.state(state.number).running if clock != state.clock)

    def destination(
        self, source: _ScheduledState, transition: _GsmpTransition, target: _ScheduledState
    ) -> tuple[_ScheduledState, bool]:
        """Return a transition's target or the lost state, and whether the ageing clocks go on instead of restarting."""
        kept = tuple(clock for clock in transition.kept if clock != source.clock)
        mixes_ages = bool(kept) and not kept == self.ageing_clocks(source) == self.ageing_clocks(target)
        if self.state(target.number) is self._lost or mixes_ages:
            return _LOST_STATE, not self.ageing_clocks(source)
        return target, bool(kept) or not (self.ageing_clocks(source) or self.ageing_clocks(target))


class _Epoch:
    """The states that can be reached before the next scheduled clock ends, and their subordinated chains."""

    def __init__(self, schedule: _EpochSchedule, first_states: list[_ScheduledState]) -> None:
        self._schedule = schedule
        transitions = self._explore(first_states)
        # In this order, epochs that differ only in what is scheduled later have equal matrices, and share their work.
        states = sorted(
            transitions, key=lambda x: (schedule.ageing_clocks(x), schedule.state(x.number).name, x.time_left)
        )
        #: The index of each state. Those of one chain stand together.
        self.indices = {state: k for k, state in enumerate(states)}
        self.length = min(state.time_left for state in states)
        entered = {target for leaving in transitions.values() for _, target, stays in leaving if not stays}
        entries = {state: k for k, state in enumerate(sorted(entered, key=self.indices.__getitem__))}
        by_clocks: dict[tuple[int, ...], list[_ScheduledState]] = {}
        for state in states:
            by_clocks.setdefault(schedule.ageing_clocks(state), []).append(state)
        #: By their ageing clocks, the ranges of the chains' indices, and the chains.
        self.spans = {
            clocks: slice(self.indices[members[0]], self.indices[members[-1]] + 1)
            for clocks, members in by_clocks.items()
        }
        self.chains = {
            clocks: self._chain(clocks, members, transitions, entries) for clocks, members in by_clocks.items()
        }
        #: For each state, whether the system is lost there, and whether it has a fault.
        self.loss_and_fault = np.concatenate([chain.rewards[0, :, -2:] for chain in self.chains.values()])
        #: Whether no state has an ageing clock.
        self.is_markov = not any(self.chains)
        self._endings: dict[frozenset[int], _EpochEnding] = {}

    def _explore(self, first_states: list[_ScheduledState]) -> dict[_ScheduledState, list[_UnscheduledTransition]]:
        """Return the states of the epoch, with the transitions that leave each before the epoch ends."""
        queue = list(first_states)
        transitions: dict[_ScheduledState, list[_UnscheduledTransition]] = {state: [] for state in queue}
        for source in queue:
            transitions[source] = self._unscheduled_transitions(source)
            for _, target, _ in transitions[source]:
                if target not in transitions:
                    transitions[target] = []
                    queue.append(target)
            self._schedule.budget.spend(5 * _Effort.CALL * (1 + len(transitions[source])))
            if len(queue) > _MOST_STATES_IN_AN_EPOCH:
                raise _OutOfReachError("too many states lie between the ends of its fixed clocks")
        return transitions

    def _unscheduled_transitions(self, source: _ScheduledState) -> list[_UnscheduledTransition]:
        transitions = []
        for transition in self._schedule.state(source.number).transitions:
            if transition.clock != source.clock:
                if source.clock in transition.kept:
                    target = source._replace(number=transition.target)
                else:
                    target = _ScheduledState(transition.target)
                transitions.append((transition, *self._schedule.destination(source, transition, target)))
        return transitions

    def _chain(
        self,
        clocks: tuple[int, ...],
        members: list[_ScheduledState],
        transitions: dict[_ScheduledState, list[_UnscheduledTransition]],
        entries: dict[_ScheduledState, int],
    ) -> _SubordinatedChain:
        """Return the chain of the states with these ageing clocks. `entries` numbers those of the whole epoch."""
        schedule = self._schedule
        first = self.spans[clocks].start
        rates = np.zeros((len(members), len(members)))
        exit_rates = np.zeros(len(members))
        rewards = np.zeros((1 + len(clocks), len(members), len(entries) + schedule.columns))
        columns = rewards[:, :, len(entries) :]
        for i, member in enumerate(members):
            state = schedule.state(member.number)
            columns[0, i, list(state.columns)] = 1
            columns[0, i, -1] = bool(state.fault)
            schedule.fault = schedule.fault or state.fault
            for transition, target, stays in transitions[member]:
                channel = 0 if transition.clock is None else 1 + clocks.index(transition.clock)
                np.add.at(columns[channel, i], list(transition.counted), transition.weight)
                if not stays:
                    rewards[channel, i, entries[target]] += transition.weight
                    if transition.clock is None:
                        exit_rates[i] += transition.weight
                elif target != member:
                    rates[i, self.indices[target] - first] += transition.weight
        laws = tuple(schedule.lockstep.laws[clock] for clock in clocks)
        entry_indices = np.array([i for i, member in enumerate(members) if member in entries], int)
        return _SubordinatedChain(laws, rates, exit_rates, rewards, entry_indices)

    @_cached_property
    def _boundary_transitions(self) -> list[_BoundaryTransition]:
        """The transitions as the epoch ends. A state whose scheduled clock does not end then just goes on."""
        schedule = self._schedule
        transitions = []
        for source, i in self.indices.items():
            if source.clock == _NO_SCHEDULED_CLOCK:
                transitions.append(_BoundaryTransition(i, source))
            elif source.time_left > self.length:
                later, kept = schedule.lockstep.after_elapsed(source.number, source.clock, self.length)
                transitions.append(_BoundaryTransition(i, schedule.scheduled(later, kept)))
            else:
                for transition in schedule.state(source.number).transitions:
                    if transition.clock == source.clock:
                        target = schedule.scheduled(transition.target, transition.kept)
                        target, stays = schedule.destination(source, transition, target)
                        transitions.append(_BoundaryTransition(i, target, transition.weight, stays, transition.counted))
        return transitions

    @_cached_property
    def _next_clocks(self) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The scheduled clocks of the next epoch, and the probability that each state leads to each of them."""
        clocks = sorted({transition.target.clock for transition in self._boundary_transitions})
        probabilities = np.zeros((len(self.indices), len(clocks)))
        for transition in self._boundary_transitions:
            probabilities[transition.source, clocks.index(transition.target.clock)] += transition.probability
        return np.array(clocks), probabilities

    def negligible_clocks(self, probabilities: NDArray[np.float64], floor: float) -> frozenset[int]:
        """Return the next epoch's scheduled clocks that are too unlikely to follow, as after many rare repairs."""
        clocks, to_clocks = self._next_clocks
        return frozenset(clocks[np.abs(probabilities @ to_clocks) < floor].tolist())

    def ending(self, left_out: frozenset[int] = frozenset()) -> _EpochEnding:
        """Return what happens as the epoch ends, without the next states whose scheduled clocks are `left_out`."""
        if left_out not in self._endings:
            transitions = self._boundary_transitions
            following = self._schedule.epoch(x.target for x in transitions if x.target.clock not in left_out)
            keeping, restarting = np.zeros((2, len(self.indices), len(following.indices)))
            counts = np.zeros((len(self.indices), self._schedule.columns))
            for source, target, probability, keeps_ages, counted in transitions:
                np.add.at(counts[source], list(counted), probability)
                if target.clock not in left_out:
                    matrix = keeping if keeps_ages else restarting
                    matrix[source, following.indices[target]] += probability
            self._endings[left_out] = _EpochEnding(following, keeping, restarting, counts)
        return self._endings[left_out]
