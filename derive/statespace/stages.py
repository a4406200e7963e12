"""The method of stages: replaces each clock by the stages of its law, and exponential stages by rates.

`regenerating` chooses the laws to split so that the process is Markov regenerative. `with_begun_pauses` splits no
law: it uses the same expansion to make separate states for a paused clock that has begun and one that has not.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TypeAlias

import sympy

from derive import limits
from derive.algebra.atoms import ONE, Expr
from derive.digraphs import reachable
from derive.errors import TooLargeError
from derive.laws import Exponential, Law, Mixture, Stages
from derive.statespace.building import rewritten
from derive.statespace.nesting import NotRegenerativeError
from derive.statespace.states import START, Label, StateSpace, Timers, TransitionTable, column

# Stages by number, with their probabilities. None is the end of the clock.
_Branches: TypeAlias = list[tuple[int | None, Expr]]
# A pair (timer, stage) for each timer that runs or is paused.
_Phases: TypeAlias = tuple[tuple[int, int], ...]
# A state of the original space, with the stage of each of its timers.
_ExpandedState: TypeAlias = tuple[int, _Phases]

# A law of more stages than this is cheaper to integrate, unless the diagram needs its stages.
_FEW_STAGES = 40


@dataclass
class _StageGraph:
    """The stages of one law, numbered from the last to the first."""

    #: The law of each stage.
    laws: list[Law] = field(default_factory=list)
    #: What may follow each stage.
    after: list[_Branches] = field(default_factory=list)
    #: The stages in which the clock may start.
    first: _Branches = field(default_factory=list)

    def add(self, law: Law, after: _Branches) -> _Branches:
        """Add the stages of a law that is followed by `after`, and return the stages in which it may start."""
        law = law.simplest()
        if isinstance(law, Mixture):
            return [(stage, p * q) for p, part in law.parts if p != 0 for stage, q in self.add(part, after)]
        if isinstance(law, Stages):
            for part in reversed(law.arguments):
                after = self.add(part, after)
            return after
        if len(self.laws) >= limits.STAGES_IN_ALL:
            raise TooLargeError(f"a law has more than the limit of {limits.STAGES_IN_ALL:,} stages")
        self.laws.append(law)
        self.after.append(after)
        return [(len(self.laws) - 1, ONE)]


def _stage_graph(law: Law, only_exponential: bool, few: int = _FEW_STAGES) -> _StageGraph:
    """Return the stages of a law, or a single stage if the law stays whole by the rule of `in_stages`."""
    graph = _StageGraph()
    graph.first = graph.add(law, [(None, ONE)])
    is_exponential = all(isinstance(stage, Exponential) for stage in graph.laws)
    if only_exponential:
        return graph if is_exponential else _single_stage(law)
    return _single_stage(law) if is_exponential and len(graph.laws) > few else graph


def _single_stage(law: Law) -> _StageGraph:
    return _StageGraph(laws=[law], after=[[(None, ONE)]], first=[(0, ONE)])


class _Expansion:
    """The timers and transitions of a space in which each original timer follows its graph of stages.

    With `as_rates`, an exponential stage becomes a rate and has no timer.
    """

    def __init__(self, space: StateSpace, graphs: Sequence[_StageGraph], as_rates: bool) -> None:
        # Rewriting drops the paused timers that can never resume.
        self.space = rewritten(space, lambda weight: weight, ()) if space.has_pauses else space
        self._graphs = graphs
        timers = {
            (timer, stage): space.timers[timer]._replace(law=law, stage=stage if len(graph.laws) > 1 else None)
            for timer, graph in enumerate(graphs)
            for stage, law in enumerate(graph.laws)
            if not (as_rates and isinstance(law, Exponential))
        }
        self.timers = tuple(timers.values())
        #: The number of the new timer for each pair (original timer, stage) that has one.
        self._numbers = {phase: number for number, phase in enumerate(timers)}
        self._memoryless = {k for k, graph in enumerate(graphs) if len(graph.laws) <= 1 and (k, 0) not in timers}
        # A large space has few different labels and sets of stages.
        self._cached_stage_ends = cache(self._stage_ends)
        self._cached_versions = cache(self._versions)

    def new_timers(self, stages: dict[int, int], among: Collection[int]) -> Timers:
        """Return the new timers for the current stages of some of the original timers."""
        numbers = self._numbers
        return frozenset(numbers[phase] for phase in stages.items() if phase in numbers and phase[0] in among)

    def shown_stages(self, stages: dict[int, int]) -> tuple[int, ...]:
        """Return the stage of each timer that has several, counted from 1 at the first stage, as a reader counts."""
        sizes = {timer: len(self._graphs[timer].laws) for timer in stages}
        return tuple(sizes[timer] - stage for timer, stage in stages.items() if sizes[timer] > 1)

    def entries(self, running: Timers, kept: dict[int, int]) -> Iterator[tuple[_Phases, Expr]]:
        """Yield the phases in which a state may be entered, with their probabilities, given the stages kept."""
        started = sorted(running - kept.keys())
        for choice in itertools.product(*(self._graphs[timer].first for timer in started)):
            stages = {timer: stage for timer, (stage, _) in zip(started, choice, strict=True) if stage is not None}
            yield tuple(sorted((kept | stages).items())), math.prod((p for _, p in choice), start=ONE)

    def _new_label(self, label: Label, stages: dict[int, int], kept: dict[int, int]) -> Label:
        """Return a label in terms of the new timers. The end of a stage that has no timer becomes a rate."""
        label = label._replace(kept=self.new_timers(kept, kept))
        if label.timer is None:
            return label
        stage = stages[label.timer]
        if (label.timer, stage) in self._numbers:
            return label._replace(timer=self._numbers[label.timer, stage])
        (rate,) = self._graphs[label.timer].laws[stage].arguments
        if label.weight != 1:
            rate = sympy.Mul(label.weight, rate, evaluate=not rate.is_Add)
        return label._replace(weight=rate, timer=None, certain=bool(label.weight.is_Rational))

    def _stage_ends(self, phases: _Phases, running: Timers) -> list[tuple[_Phases, Label]]:
        """Return the transitions by which a running timer goes on to its next stage, within one original state."""
        stages = dict(phases)
        transitions = []
        for timer, current in phases:
            if timer not in running:
                continue
            others = {other: stage for other, stage in phases if other != timer}
            for following, probability in self._graphs[timer].after[current]:
                if following is not None:
                    later = tuple((stages | {timer: following}).items())
                    label = self._new_label(Label(probability, timer, event=False), stages, others)
                    transitions.append((later, label))
        return transitions

    def _versions(self, label: Label, phases: _Phases, running: Timers) -> list[tuple[_Phases, Label]]:
        """Return the transitions that an original transition becomes, given the timers that run in its target."""
        stages = dict(phases)
        if label.timer is not None:
            following, _ = self._graphs[label.timer].after[stages[label.timer]][0]
            if following is not None:
                # The clock is not in a last stage, so it cannot end yet.
                return []
        kept = {k: stages[k] for k in label.kept if k in stages and (k in running or k not in self._memoryless)}
        return [
            (later, self._new_label(label._replace(weight=label.weight * probability), stages, kept))
            for later, probability in self.entries(running, kept)
        ]

    def transitions(self, state: int, phases: _Phases) -> list[tuple[_ExpandedState, Label]]:
        """Return the transitions out of an expanded state."""
        running = self.space.running
        transitions = [((state, later), label) for later, label in self._cached_stage_ends(phases, running[state])]
        for target, original in self.space.transitions[state]:
            versions = self._cached_versions(original, phases, running[target])
            transitions += [((target, later), label) for later, label in versions]
        return transitions


def size_in_stages(space: StateSpace) -> int:
    """Return the most states that a space can have, once all its laws of exponential stages are expanded."""
    sizes = [len(_stage_graph(timer.law, only_exponential=True).laws) for timer in space.timers]
    groups = Counter(map(space.live, space.reached))
    return sum(count * math.prod(sizes[k] for k in timers) for timers, count in groups.items())


def in_stages(space: StateSpace, only_exponential: bool, few: int = _FEW_STAGES) -> StateSpace:
    """Return an equivalent space in which exponential stages are rates, and other stages are timers.

    With `only_exponential`, a law stays whole if any of its stages is not exponential. Otherwise a law stays whole if
    all its stages are exponential, and there are more than a `few` of them.
    """
    if not space.timers:
        return space
    graphs = [_stage_graph(timer.law, only_exponential, few) for timer in space.timers]
    return _expanded(_Expansion(space, graphs, as_rates=True))


def with_begun_pauses(space: StateSpace) -> StateSpace:
    """Return an equivalent space with whole laws, in which every paused timer has begun and may yet resume."""
    if not space.has_pauses:
        return space
    return _expanded(_Expansion(space, [_single_stage(timer.law) for timer in space.timers], as_rates=False))


def _expanded(expansion: _Expansion) -> StateSpace:
    """Return the space of the reachable states of an expansion."""
    space = expansion.space
    entries = expansion.entries(space.running[space.initial], {})
    first = [((space.initial, phases), Label(probability, event=False)) for phases, probability in entries]
    rows: dict[_ExpandedState, list[tuple[_ExpandedState, Label]]] = {}
    if len(first) > 1:
        rows[START, ()] = first

    def successors(state: _ExpandedState) -> list[_ExpandedState]:
        if len(rows) >= limits.STATES:
            raise TooLargeError(f"with its stages the diagram has more than the limit of {limits.STATES:,} states")
        rows[state] = expansion.transitions(*state)
        return [target for target, _ in rows[state]]

    reachable([target for target, _ in first], successors)
    numbers = {state: number for number, state in enumerate(sorted(rows, key=lambda state: state[0]))}
    shown_stages = cache(lambda phases: expansion.shown_stages(dict(phases)))
    new_timers = cache(lambda phases, among: expansion.new_timers(dict(phases), among))
    stages = [shown_stages(phases) for _, phases in numbers]
    return replace(
        space,
        origins=column(START if state == START else space.origins[state] for state, _ in numbers),
        stages=tuple(_with_pauses_shown(space, list(numbers), stages) if space.has_pauses else stages),
        running=tuple(new_timers(phases, space.running[state]) for state, phases in numbers),
        paused=tuple(new_timers(phases, space.paused[state]) for state, phases in numbers),
        goals=frozenset(number for (state, _), number in numbers.items() if state in space.goals),
        timers=expansion.timers,
        transitions=TransitionTable.of(((numbers[j], label) for j, label in rows[state]) for state in numbers),
        initial=numbers[next(iter(rows))],
    )


def _with_pauses_shown(
    space: StateSpace, states: Sequence[_ExpandedState], stages: Sequence[tuple[int, ...]]
) -> Iterator[tuple[int, ...]]:
    """Yield the shown stages of each state, extended where two states would otherwise look the same.

    The extension has a 1 for each paused timer that has begun, and a 0 for each that has not.
    """
    counts = Counter((state, shown) for (state, _), shown in zip(states, stages, strict=True))
    ambiguous = {state for (state, _), count in counts.items() if count > 1}
    for (state, phases), shown in zip(states, stages, strict=True):
        if state in ambiguous:
            begun = dict(phases)
            yield (*shown, *(int(timer in begun) for timer in sorted(space.paused[state])))
        else:
            yield shown


def with_laws_changed(space: StateSpace, change: Callable[[Law], Law]) -> StateSpace:
    """Return a space with a function applied to the law of each timer."""
    return replace(space, timers=tuple(timer._replace(law=change(timer.law)) for timer in space.timers))


def regenerating(space: StateSpace) -> StateSpace:
    """Return an expansion in stages that is Markov regenerative, or raise `NotRegenerativeError`."""
    if len(space.timers) > 1 and size_in_stages(space) > limits.STATES:
        # There are too many stages for them to make up for different ages.
        with_begun_pauses(space).require_regenerative()
    try:
        staged = in_stages(space, only_exponential=False)
        staged.require_regenerative()
    except NotRegenerativeError:
        staged = in_stages(space, only_exponential=True)
        staged.require_regenerative()
    return staged
