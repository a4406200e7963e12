"""Phrases for the states, transitions and rewards of one system of equations, in the user's own words."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import sympy

from derive.algebra.atoms import Expr, Place
from derive.digraphs import closed_classes
from derive.model.commands import EVENT_SUFFIX
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query, transition_ends
from derive.printing.parts import Meaning, Quoted, Subject, listed, phrase
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.statespace.states import START, StateSpace

#: The state that stands for the end of a first passage.
END = -1
# More states than this are given by those that they leave out, if those are fewer.
_FEW_STATES = 6
# More events than this are given by the name of their measure.
_FEW_EVENTS = 3


class Wording:
    """Words the quantities of the long run or, if the space has goals, of one first passage."""

    def __init__(self, model: ExplicitModel, space: StateSpace, goals: Collection[str], in_means: bool) -> None:
        """`in_means` tells that the space is a Markov chain that stands in for a process that does not regenerate."""
        self._model = model
        self._space = space
        self._goals = list(goals)
        self.in_means = in_means
        self._order = {name: k for k, name in enumerate(space.names)}
        states = [state for state in space.reached if state not in space.goals and space.origins[state] != START]
        if not goals:
            # The long run has no time in the states that are left for ever.
            lasting = {
                state for group in closed_classes(space.reached, space.transitions.successors) for state in group
            }
            states = [state for state in states if state in lasting]
        self._reached = set(map(space.origin, states))
        self._passed = {j for i in space.reached for j, label in space.transitions[i] if label.kept and j != i}
        statuses = dict(zip(space.names, space.statuses, strict=True))
        self._up = {name for name in self._reached if statuses.get(name) == "up"}
        self._ends_in_failure = set(goals) == {name for name in statuses if statuses[name] == "failed"}
        #: What the user says of the time in some sets of states.
        self._abouts = {
            query.name_set & self._reached: model.captions[name].about
            for name, query in model.measures.items()
            if isinstance(query, Query) and query.is_fraction_of_time and name in model.captions and not goals
        }

    def state(self, state: int) -> Subject:
        if state != END:
            return phrase("the start") if self._space.origins[state] == START else self._space.place(state)
        return phrase("a failed state") if self._ends_in_failure else self.named(self._goals, "or")

    def states(self, states: Iterable[int], conjunction: str = "or") -> Meaning:
        return listed([self.state(x) for x in sorted(states, key=lambda x: (x == END, x))], conjunction)

    def reaching(self, states: Collection[int], others: Collection[int] = ()) -> Meaning:
        """Return the clause that the system reaches one of some states, before any of some others."""
        if not others:
            return phrase("the system reaches {}", self._arrival(states))
        return phrase("the system reaches {} before {}", self._arrival(states), self._arrival(others))

    def _arrival(self, states: Collection[int]) -> Meaning:
        """Return a list of states, and say so if only the entries that regenerate count."""
        if self._passed.isdisjoint(states):
            return self.states(states)
        return phrase("a regeneration in {}", self.states(states))

    def cycle_start(self, state: int) -> Meaning:
        return self._arrival([state])

    def local(self, meaning: Meaning) -> Meaning:
        """Return the meaning of a quantity along a path, which a chain in the means does not share with the system."""
        return phrase("{}, if all times were exponential", meaning) if self.in_means else meaning

    def named(self, names: Iterable[str], conjunction: str = "and") -> Meaning:
        """Return a list of declared states."""
        return listed([Place(name) for name in sorted(names, key=self._order.__getitem__)], conjunction)

    def time_in(self, names: Collection[str]) -> Meaning:
        """Return the words for the time in some declared states."""
        if set(names) >= self._reached:
            return phrase("total time")
        if set(names) == self._up and len(names) > 1:
            return phrase("up time")
        if set(names) == self._reached - self._up and len(names) > 1:
            return phrase("down time")
        others = self._reached.difference(names)
        is_most = len(names) > max(_FEW_STATES, len(others))
        words = phrase("time outside {}", self.named(others)) if is_most else phrase("time in {}", self.named(names))
        about = self._abouts.get(frozenset(names))
        return phrase("{} ({})", words, Quoted(about, is_name=False)) if about else words

    def regeneration(self, states: Collection[int], plural: bool = False) -> Meaning:
        """Return the words for a regeneration in some states, by the clock that it starts if that says the same."""
        space = self._space
        s = "s" if plural else ""
        entry = "entries to {}" if plural else "entry to {}"
        if set(states) == {END}:
            return phrase(f"system failure{s}") if self._ends_in_failure else phrase(entry, self.state(END))
        clocks = {space.timers[timer].clock for state in states if state != END for timer in space.running[state]}
        if len(clocks) == 1 and END not in states and not any(space.stages) and all(space.running[x] for x in states):
            return phrase(f"start{s} of {{}} in {{}}", *clocks, self.states(states))
        is_entry = all(state == END or not space.running[state] for state in states)
        return phrase(entry if is_entry else f"regeneration{s} in {{}}", self.states(states))

    def events(self, names: Collection[str]) -> Meaning:
        """Return the words for some counted transitions, ends of clocks and named events."""
        ends = sorted(transition_ends(names), key=lambda pair: [self._order[name] for name in pair])
        transitions = [phrase("from {} to {}", Place(source), Place(target)) for source, target in ends]
        kinds: list[Subject] = [phrase("transitions {}", listed(transitions))] if transitions else []
        kinds += [phrase("ends of {}", name) for name in sorted(names) if name in self._model.clocks]
        events = [name for name in sorted(names) if name not in self._model.clocks and not transition_ends([name])]
        return listed([*kinds, *(phrase("events {}", Quoted(name.removesuffix(EVENT_SUFFIX))) for name in events)])

    def reward(self, query: Query, name: Expr) -> Meaning:
        """Return the words for what a query of the long run adds up, given the name of its result."""
        if len(query.events) > _FEW_EVENTS and isinstance(name, sympy.Symbol):
            return phrase("number of the events that {} counts", Quoted(name.name))
        if query.events:
            return phrase("number of {}", self.events(query.events))
        if query.is_fraction_of_time:
            return self.time_in(self._reached & query.name_set)
        return phrase("amount of {}", Quoted(name.name) if isinstance(name, sympy.Symbol) else name)


def wording_of(forms: ClosedForms, goals: Collection[str]) -> Wording:
    """Return the wording of the long run of a model, or of its first passage to some states."""
    in_means = bool(forms.kernel.absorbing(goals).why_not_regenerative)
    return Wording(forms.model, forms.kernel.for_means(goals).space, goals, in_means)
