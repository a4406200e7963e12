"""Finds the stochastic process of a model: whether it is Markov regenerative, in which stages, and on what conditions.

Formulas and numbers both start from here. Formulas leave out the transitions in `omissions`. Numbers keep them, so
that other values can be passed later, unless the model can be solved only without them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import permutations
from typing import Any

import sympy
from sympy import Rel

from derive import limits
from derive.algebra.atoms import ZERO, Expr
from derive.algebra.conditions import Condition
from derive.algebra.validity import ValidityCondition, held_at
from derive.errors import ModelError
from derive.kernel.pauses import is_invertible
from derive.kernel.written import WrittenKernel
from derive.laws import Exponential, Fixed, Gamma, Law, Mixture, Stages
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.model.records import Parameter
from derive.model.unknowns import Unknowns
from derive.statespace.building import rewritten
from derive.statespace.insensitivity import in_means
from derive.statespace.nesting import NotRegenerativeError
from derive.statespace.omissions import Omissions, all_omissions, fewest_omissions
from derive.statespace.presence import Presence, lacks_no_transition, presence_in
from derive.statespace.stages import in_stages, regenerating, size_in_stages, with_begun_pauses, with_laws_changed
from derive.statespace.states import StateSpace, Timer

# A change so small that it decides no comparison but a tie.
_INFINITESIMAL = sympy.Rational(1, 10**60)
# With more states than this, stages are a last resort.
_MANY_STAGES = 5000


@dataclass(frozen=True, eq=False)
class Process:
    """The stochastic process of a model, with the state spaces in which it is solved."""

    model: ExplicitModel
    #: The state space as it is declared.
    space: StateSpace
    #: The space that numbers use, in stages. Its running timers are of one age, unless `why_not_regenerative` is set.
    staged: StateSpace
    #: The values of the parameters that count Erlang stages, where those stages must be followed one by one.
    stage_counts: Mapping[Expr, Expr] = field(default_factory=dict)
    #: The space without the omissions, if numbers need that too.
    pruned: StateSpace | None = None
    #: The kernel, if the model gives that in the place of transitions: as it stands, and with the pins put in.
    written: WrittenKernel | None = None
    pinned_kernel: WrittenKernel | None = None
    #: The omissions, if the way in which the model is solved has settled them.
    settled: Omissions | None = None
    #: Where timers differ in age, if they do. Each system of equations is then a `part` of its own.
    why_not_regenerative: str = ""

    @cached_property
    def part(self) -> Callable[[tuple[str, ...]], Process]:
        """Gives the simplest process with the same first passage to some states or, with none, the same long run."""
        return cache(self._part)

    def _part(self, goals: tuple[str, ...]) -> Process:
        if not self.why_not_regenerative:
            return self
        if goals:
            try:
                staged = _regenerative_stages(self.space.absorbing(goals), self.model)
            except NotRegenerativeError as error:
                return replace(self, why_not_regenerative=str(error))
            return replace(self, staged=staged, why_not_regenerative="")
        # By insensitivity, the long run may be that of a Markov chain in the laws' means.
        markov = in_means(self.staged, self.model)
        if not markov and size_in_stages(self.space) <= _MANY_STAGES:
            markov = in_means(in_stages(self.space, only_exponential=True), self.model)
        return replace(self, staged=markov, why_not_regenerative="") if markov else self

    def is_regenerative_for(self, query: Query, in_time: bool = False) -> bool:
        """Tell whether a query has renewal equations from which its number can be found, or needs none."""
        goals = query.goals
        if query.is_passage and (not goals or self.model.starts_in(goals)):
            return True
        part = self.part(goals) if goals or not in_time else self
        return not part.why_not_regenerative and (not in_time or is_invertible(part.staged, goals))

    def in_ages(self, goals: tuple[str, ...]) -> StateSpace:
        """Return the space for the method of supplementary variables, which follows the ages of the timers."""
        space = self.space.absorbing(goals)
        if size_in_stages(space) > limits.STATES_WITH_AGES:
            return in_stages(space, only_exponential=False, few=1)
        return in_stages(space, only_exponential=False)

    @cached_property
    def omissions(self) -> Omissions:
        """The transitions that are missing at the model's values, and that formulas leave out."""
        return self.settled or fewest_omissions(presence_in(self.space, self.model))

    @cached_property
    def unknowns(self) -> Unknowns:
        """The symbols in which formulas are derived."""
        has_every_transition = not self.settled and lacks_no_transition(self.space, self.model)
        return Unknowns(self.model, {} if has_every_transition else self.omissions.pins)

    @cached_property
    def is_markov(self) -> bool:
        return not self.written and not self.timers()

    @property
    def held(self) -> set[Expr]:
        """The parameters that are held at their values, so that the formulas do not show their effect."""
        pins = self.omissions.pins
        return {*self.stage_counts, *pins}.union(*(value.free_symbols for value in pins.values()))

    def with_stage_counts(self, law: Law) -> Law:
        """Return a law as formulas show it, with the numbers of stages put in."""
        return law.map(lambda x: self.model.expand(x).xreplace(self.stage_counts)) if self.stage_counts else law

    def _with_integer_shape(self, gamma: Law) -> Law:
        """Return a gamma law with the number of stages put into its shape.

        That number stays a parameter in the rate, where it has a derivative of its own.
        """
        return type(gamma)((self.with_stage_counts(gamma).arguments[0], gamma.arguments[1]))

    def absences(self) -> list[ValidityCondition]:
        """Return the validity conditions of every formula: what is held at its value, and what cannot happen."""
        return [*held_at(self.stage_counts), *self.omissions.omission_conditions()]

    def validity_conditions(self, goals: tuple[str, ...]) -> list[ValidityCondition]:
        """Return the validity conditions of the long run or, with `goals`, of the first passage to those states."""
        return [*held_at(self.stage_counts), *self.omissions.validity_conditions(self.space.named(goals))]

    def conditions(self) -> Iterator[Condition[Expr]]:
        """Yield the conditions that values must meet, including those under which the model can be solved at all."""
        yield from self.model.conditions
        if self.written:
            yield from self.written.conditions
        validity_conditions = self.absences() if self.pruned else held_at(self.stage_counts)
        for validity_condition in validity_conditions:
            yield from map(_as_condition, validity_condition.relations)
        if self.written:
            for law in self.written.built_in.values():
                yield from law.conditions()

    def timers(self) -> list[Timer]:
        """Return the timers whose laws the numbers need. Exponential stages are rates, and are not among them."""
        if self.written:
            return [*self.space.timers, *(Timer(*pair) for pair in self.written.built_in.items())]
        running = set().union(*{self.staged.running[state] for state in self.staged.reached})
        return [self.staged.timers[k] for k in sorted(running)]

    def rates(self) -> list[Expr]:
        """Return the distinct exponential rates."""
        if self.written:
            return self.written.rates()
        labels = (label for state in self.staged.reached for _, label in self.staged.transitions[state])
        return list(dict.fromkeys(label.weight for label in labels if label.timer is None))

    def races(self) -> list[tuple[str, list[Timer]]]:
        """Return the groups of timers that start together and so may tie, each with the name of its state.

        Inner stages are left out, since the end of one may fall on any other end.
        """
        if self.written:
            return [
                (state, [timer for timer in self.timers() if timer.clock in clocks])
                for state, clocks in self.written.races().items()
            ]
        space = self.staged
        last_stages = {label.timer for label in space.transitions.labels if label.event}
        starts = {(space.initial, space.running[space.initial])}
        if len(space.timers) > 1:
            for state in space.reached:
                starts.update(
                    (target, space.running[target] - label.kept) for target, label in space.transitions[state]
                )
        groups = sorted((state, sorted(timers & last_stages)) for state, timers in starts if len(timers) > 1)
        races = [(space.origin(state), [space.timers[k] for k in timers]) for state, timers in groups]
        return races + self._declared_races(self.pruned) if self.pruned else races

    def _declared_races(self, pruned: StateSpace) -> list[tuple[str, list[Timer]]]:
        """Return the groups of declared timers that start together, even timers whose ends the pruned space omits."""
        space = self.space
        omitted = self.omissions.endings
        keeps = self.unknowns.keeps
        starts = [(space.initial, space.running[space.initial])]
        for state in pruned.reached:
            for target, label in space.transitions[state]:
                if (state, label.timer) not in omitted and keeps(label.weight):
                    starts.append((target, space.running[target] - label.kept))
        distinct = dict.fromkeys(starts)
        return [(space.origin(state), [space.timers[k] for k in sorted(timers)]) for state, timers in distinct]

    def opening_sides(self, parameter: str, values: Mapping[str, Expr]) -> list[int]:
        """Return the directions in which a change of a parameter brings transitions that change the closed classes."""

        def at(point: Mapping[str, Expr]) -> Presence:
            model = self.model.with_values(point)
            return self.written.presence(model) if self.written else presence_in(self.space, model)

        if not self.written and lacks_no_transition(self.space, self.model.with_values(values)):
            return []
        here = self.omissions.presence if values == self.model.values else at(values)
        if not here.causes:
            return []
        sides = []
        for side in (-1, 1):
            nearby = at({**values, parameter: values[parameter] + side * _INFINITESIMAL})
            if here.opens_a_class(nearby):
                sides.append(side)
        return sides

    def with_one_more_stage(self, parameter: Expr, chance: Expr, speed: Expr) -> Process:
        """Return the process in which Erlang laws may have one more stage, `speed` times as fast.

        That stage's probability is `chance` times the derivative of the law's shape in the parameter.
        """

        def extended(law: Law) -> Law:
            counted = self._with_integer_shape(law)
            weight = chance * self.model.expand(law.arguments[0]).diff(parameter)
            longer = Stages((counted, Exponential((law.arguments[1] * speed,))))
            return counted if weight == 0 else Mixture((1 - weight, counted, weight, longer))

        parameters = {**self.model.parameters, chance.name: Parameter(), speed.name: Parameter()}
        return replace(self, model=replace(self.model, parameters=parameters))._restaged(extended)

    def _restaged(self, change: Callable[[Law], Law]) -> Process:
        """Return the process with each gamma law changed, and then put in stages that regenerate."""
        space = with_laws_changed(self.pruned or self.space, lambda law: _with_gammas(law, change))
        return replace(self, staged=_regenerative_stages(space, self.model))


def _as_condition(relation: Rel) -> Condition[Expr]:
    """Return a relation between parameters as the condition that the distance from it is not positive."""
    gap = relation.lhs - relation.rhs
    key = ("parameters", min(symbol.name for symbol in relation.free_symbols))
    limit = f"{relation.lhs} {relation.rel_op.replace('==', '=')} {relation.rhs}"
    excess = {"<=": (gap, ZERO), ">=": (-gap, ZERO), "==": (gap, -gap)}[relation.rel_op]
    subject = f"the closed form holds only for {limit}, so its distance from that"
    return Condition(sympy.Max(*excess, evaluate=False), "<= 0", subject, key)


def process_of(model: ExplicitModel, space: StateSpace) -> Process:
    """Return the process of a model: a Markov regenerative one if there is a way, and otherwise a general one."""
    if model.kernel:
        return _process_of_written_kernel(model, space)
    process = Process(model, space, space)
    try:
        _refuse_needless_stages(space, model)
        return replace(process, staged=_regenerative_stages(space, model))
    except NotRegenerativeError as error:
        general = replace(process, staged=with_begun_pauses(space), why_not_regenerative=str(error))
    if size_in_stages(space) > _MANY_STAGES:
        return general
    # Timers differ in age. That may end if the numbers of Erlang stages are held at their values.
    process = replace(process, stage_counts=counts_of_stages(space, model))
    with contextlib.suppress(NotRegenerativeError):
        return process._restaged(process._with_integer_shape)
    # It may also end without the transitions that are missing at the model's values.
    presence = presence_in(space, model)
    process = replace(process, settled=all_omissions(presence))
    if any(transition.chance.loses_a_tie for transition in presence.candidates):
        # The order of a tie must be judged with all its transitions.
        return general
    pruned = rewritten(
        space, lambda weight: weight if process.unknowns.keeps(weight) else ZERO, process.omissions.endings
    )
    with contextlib.suppress(NotRegenerativeError):
        return replace(process, pruned=pruned)._restaged(process._with_integer_shape)
    return general


def _regenerative_stages(space: StateSpace, model: ExplicitModel) -> StateSpace:
    """Return the space in stages that make it Markov regenerative, or raise `NotRegenerativeError`.

    That is also raised if a law that was kept whole may tie with another, since a race cannot order such a tie.
    """
    staged = regenerating(space)

    def fixed_times(timer: Timer) -> set[Expr | None]:
        return {model.value_of(span.low) for span in timer.law.support() if span.low == span.high} - {None}

    if len(staged.timers) < 2:
        return staged
    for timers in set(staged.running):
        for whole, other in permutations(map(staged.timers.__getitem__, sorted(timers)), 2):
            if not isinstance(whole.law.simplest(), Fixed) and fixed_times(whole) & fixed_times(other):
                raise NotRegenerativeError(
                    f"clock {whole.clock} has stages, and may end together with clock {other.clock}"
                )
    return staged


def counts_of_stages(space: StateSpace, model: ExplicitModel) -> dict[Expr, Expr]:
    """Return the values of the parameters in those shapes of gamma laws that are integers."""
    shapes = [model.expand(shape) for timer in space.timers for shape in _gamma_shapes(timer.law)]
    integer_shapes = (shape for shape in shapes if model.put_values(shape).is_Integer)
    return {symbol: model.put_values(symbol) for shape in integer_shapes for symbol in model.parameter_symbols(shape)}


def _refuse_needless_stages(space: StateSpace, model: ExplicitModel) -> None:
    """Raise `NotRegenerativeError` if timers differ in age, the stages are many, and the system is insensitive.

    The Markov chain in the laws' means is then much quicker to solve than the space in stages.
    """
    if len(space.timers) > 1 and size_in_stages(space) > _MANY_STAGES:
        with_whole_laws = with_begun_pauses(space)
        if in_means(with_whole_laws, model):
            with_whole_laws.require_regenerative()


def _process_of_written_kernel(model: ExplicitModel, space: StateSpace) -> Process:
    """Return the process of a model that gives its kernel in the place of transitions."""
    pinned = written = WrittenKernel(space, Unknowns(model))
    omissions = fewest_omissions(written.presence(model))
    pins = {symbol: value.xreplace(omissions.pins) for symbol, value in written.tied.items()} | omissions.pins
    try:
        pinned = WrittenKernel(space, Unknowns(model, pins)) if omissions.pins else written
    except ModelError:
        # The entries are 0/0 at these values, so their formulas keep the parameters.
        omissions = fewest_omissions(omissions.presence, weights=False)
    return Process(model, space, space, written=written, pinned_kernel=pinned, settled=omissions)


def _with_gammas(law: Law, change: Callable[[Law], Law]) -> Law:
    """Return a law with a change applied to each gamma law in it."""
    if isinstance(law, Gamma):
        return change(law)
    parts: list[Any] = [_with_gammas(x, change) if isinstance(x, Law) else x for x in law.arguments]
    return type(law)(tuple(parts))


def _gamma_shapes(law: Law) -> list[Expr]:
    """Return the shape of each gamma law in a law."""
    if isinstance(law, Gamma):
        return [law.arguments[0]]
    return [shape for part in law.arguments if isinstance(part, Law) for shape in _gamma_shapes(part)]
