"""Chooses how a model's kernel is obtained: for arbitrary laws, for its own laws, and as numbers."""

from __future__ import annotations

import contextlib
import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import sympy

from derive.errors import ModelError, NoClosedFormError
from derive.formula.atoms import Difference, Expr, Pdf, Survival, s
from derive.formula.conditions import Condition
from derive.formula.graph import Node
from derive.formula.provisos import Proviso, held_at
from derive.kernel.arrows import Arrows, arrows_of
from derive.kernel.diagram import Diagram, UnequalAgesError, diagram_of
from derive.kernel.evaluable import Evaluable
from derive.kernel.from_diagram import kernel_of
from derive.kernel.record import Kernel, Row
from derive.kernel.stable import stable_rows, tie_conditions
from derive.kernel.stages import expand_stages
from derive.kernel.transforms import at_zero
from derive.kernel.written import WrittenKernel
from derive.laws import Exponential, Gamma, General, Law, Mixture, Stages
from derive.laws.durations import Shift
from derive.model.records import Parameter, Specification

# A move so small that it changes no comparison but a tie.
_HAIR = sympy.Rational(1, 10**60)


def _with_gammas(law: Law, change: Callable[[Law], Law]) -> Law:
    if isinstance(law, Gamma):
        return change(law)
    return type(law)(tuple(_with_gammas(x, change) if isinstance(x, Law) else x for x in law.arguments))


def _shapes(law: Law) -> list[Expr]:
    inner = [shape for part in law.arguments if isinstance(part, Law) for shape in _shapes(part)]
    return [law.arguments[0]] if isinstance(law, Gamma) else inner


class Dynamics:
    """The kernel of one model. Constructing it refuses a model that has no closed form.

    Formulas leave out the arrows that `Arrows` tells them to. Numbers keep them, so that other values
    can be passed later, unless the model can be solved only without them.
    """

    def __init__(self, model: Specification) -> None:
        self._given = model
        self.written = WrittenKernel(model) if model.kernel else None
        self._whole = self._numeric_base = diagram_of(model, lambda weight: weight)
        self.arrows = self._arrows_at(model)
        #: The parameters that count stages, where those must be followed one by one.
        self.stage_counts: dict[Expr, Expr] = {}
        self._omits_everything = False
        self._omissions = self.arrows.omit()
        try:
            self._numeric_diagram = self._in_stages(self._whole)
        except UnequalAgesError:
            self._numeric_diagram = self._at_these_values()
        self.model = self._for_formulas()
        self._written_for_formulas = self.written and self._rewritten(self.written)

    def _arrows_at(self, model: Specification) -> Arrows:
        if self.written:
            return Arrows(model, self.written.arrows(model), [self.written.rates()])
        diagram, groups = self._whole, defaultdict[frozenset[str], set[Expr]](set)
        for state, clocks in diagram.running.items():
            if clocks:
                groups[clocks].add(sympy.Add(*(x.weight for x in diagram.inner_moves(state) + diagram.leaks(state))))
        return Arrows(model, arrows_of(diagram, model), groups.values())

    def _for_formulas(self) -> Specification:
        model, counts = self._given, self.stage_counts
        clocks = {
            name: replace(clock, law=clock.law.map(lambda x: model.expand(x).xreplace(counts))) if counts else clock
            for name, clock in model.clocks.items()
        }
        return replace(model, clocks=clocks, pinned=self._omissions.pins)

    def _rewritten(self, written: WrittenKernel) -> WrittenKernel:
        try:
            return WrittenKernel(self.model) if self.model.pinned else written
        except ModelError:
            # The entries are 0/0 at these values, so their formulas keep the parameters.
            self._omissions = self.arrows.omit(weights=False)
            self.model = self._for_formulas()
            return written

    def _at_these_values(self) -> Diagram:
        """Solve with the number of Erlang stages as it stands and, failing that, without the missing arrows."""
        model = self._given
        shapes = [model.expand(shape) for clock in model.clocks.values() for shape in _shapes(clock.law)]
        whole = (shape for shape in shapes if model.put_values(shape).is_Integer)
        self.stage_counts = {x: model.values[x.name] for shape in whole for x in model.parameter_symbols(shape)}
        with contextlib.suppress(UnequalAgesError):
            return self._with_laws(self._counted)
        self._omissions, self._omits_everything = self.arrows.omit(everything=True), True
        pinned = replace(model, pinned=self._omissions.pins)
        self._numeric_base = diagram_of(
            model, lambda weight: weight if pinned.keeps(weight) else sympy.S.Zero, self._omissions.timers
        )
        try:
            return self._with_laws(self._counted)
        except UnequalAgesError as error:
            raise NoClosedFormError(str(model.source.problem((), str(error)))) from None

    def _counted(self, law: Law) -> Law:
        shape, rate = law.arguments
        return type(law)((self._given.expand(shape).xreplace(self.stage_counts), rate))

    def _with_laws(self, change: Callable[[Law], Law]) -> Diagram:
        laws = {name: _with_gammas(law, change) for name, law in self._numeric_base.laws.items()}
        return self._in_stages(replace(self._numeric_base, laws=laws))

    def with_one_more_stage(self, parameter: Expr, chance: Expr, speed: Expr) -> Dynamics:
        """Return the numbers of a model whose counted laws may have one more stage, `speed` times as fast.

        Its probability is `chance` times the slope of the law's shape in the parameter.
        """

        def extended(law: Law) -> Law:
            counted, weight = self._counted(law), chance * self._given.expand(law.arguments[0]).diff(parameter)
            longer = Stages((counted, Exponential((law.arguments[1] * speed,))))
            return counted if weight == 0 else Mixture((1 - weight, counted, weight, longer))

        changed = copy.copy(self)
        extra = {chance.name: Parameter(), speed.name: Parameter()}
        changed._given = replace(self._given, parameters={**self._given.parameters, **extra})
        changed._numeric_diagram = self._with_laws(extended)
        return changed

    @staticmethod
    def _in_stages(diagram: Diagram) -> Diagram:
        try:
            return expand_stages(diagram, only_exponential=False).checked()
        except UnequalAgesError:
            return expand_stages(diagram, only_exponential=True).checked()

    @property
    def held(self) -> set[Expr]:
        """The parameters whose effect the formulas do not show."""
        pins = self.model.pinned
        return {*self.stage_counts, *pins}.union(*(value.free_symbols for value in pins.values()))

    def absences(self) -> list[Proviso]:
        """Return the provisos of every formula: what is held at its value, and what cannot happen."""
        return [*held_at(self.stage_counts), *self.arrows.absences()]

    def provisos(self, targets: frozenset[str]) -> list[Proviso]:
        """Return what the limits with these absorbing states take for granted."""
        return [*held_at(self.stage_counts), *self.arrows.provisos(targets)]

    def opening_sides(self, parameter: str, values: Mapping[str, Expr]) -> list[int]:
        """Return the directions in which a move of a parameter brings arrows that change the closed classes."""
        here = self.arrows if values == self._given.values else self._arrows_at(self._given.with_values(values))
        if not here.any_missing:
            return []
        moves = {side: {**values, parameter: values[parameter] + side * _HAIR} for side in (-1, 1)}
        return [side for side, x in moves.items() if here.opens_a_class(self._arrows_at(self._given.with_values(x)))]

    @cached_property
    def _diagram(self) -> Diagram:
        model = self.model

        def rewrite(weight: Expr) -> Expr:
            return model.working(weight) if model.keeps(weight) else sympy.S.Zero

        return replace(diagram_of(model, rewrite, self._omissions.timers), laws=self.laws)

    @cached_property
    def laws(self) -> dict[str, Law]:
        return {name: clock.law.map(self.model.working) for name, clock in self.model.clocks.items()}

    @property
    def has_laws(self) -> bool:
        return any(not isinstance(law, General) for law in self.laws.values())

    @cached_property
    def general(self) -> Kernel | None:
        """The kernel for arbitrary laws. There is none if clocks differ in age."""
        if self._written_for_formulas:
            return self._written_for_formulas.kernel(without=self._omissions.timers)
        try:
            return kernel_of(self._diagram)
        except UnequalAgesError:
            return None

    @cached_property
    def particular(self) -> Kernel:
        """The kernel to put the laws into. Stages replace integrals that would otherwise stay undone."""
        general = self.general
        if general and (self.written or not self._has_integrals(general)):
            return general
        try:
            staged = expand_stages(self._diagram, only_exponential=True).checked()
        except UnequalAgesError:
            raise NoClosedFormError("the clocks differ in age, so this model has numbers but no formula") from None
        # One list of matrices serves both kernels, so that a matrix's number means the same in each.
        return kernel_of(staged, general.matrices if general else None)

    @staticmethod
    def _has_integrals(kernel: Kernel) -> bool:
        stays = (stay for state in kernel.states if state not in kernel.rates for stay in kernel.period(state).stays)
        return any(
            not isinstance(d.args[0], Pdf | Survival) for stay in stays for d in stay.transform.atoms(Difference)
        )

    def passed_states(self) -> set[str]:
        """Return the states that can be entered at a point that is no regeneration."""
        if self.written:
            return {entry.path[-1] for entry in self.model.kernel if not entry.regenerates}
        return {
            move.target
            for state, moves in self._diagram.moves.items()
            for move in moves
            if move.kept and move.target != state
        }

    def numbers(self, shift: Shift) -> Evaluable:
        laws = {name: clock.law for name, clock in self._given.clocks.items()} | dict(self._numeric_diagram.laws)
        return Evaluable(self._given, laws | (self.written.built_in if self.written else {}), shift)

    def formula_numbers(self, shift: Shift) -> Evaluable:
        """Return what evaluates the parts of formulas."""
        kernel = self.general or self.particular
        return Evaluable(self.model, {**self.laws, **kernel.built_in}, shift, kernel.matrices)

    def numeric_rows(self, targets: Collection[str], numbers: Evaluable) -> tuple[str, dict[str, Row[Node]]]:
        """Return the initial state and the renewal equations, with these states absorbing."""
        if not self.written:
            diagram = self._numeric_diagram.absorbing(targets)
            return diagram.initial, stable_rows(diagram, numbers)
        kernel, shift = self.written.kernel(targets), numbers.shift

        def evaluate(transform: Expr) -> Node:
            if shift.oscillates:
                return numbers.translate(transform)
            value = numbers.translate(at_zero(transform))
            if shift.value is numbers.graph.zero:
                return value
            return value + shift.value * numbers.translate(at_zero(transform.diff(s)))

        return kernel.initial, {state: kernel.row(state).map(evaluate) for state in kernel.states}

    def timed_clocks(self) -> list[str]:
        """Return the clocks that numbers need beyond their exponential stages."""
        if self.written:
            return [*self.model.clocks, *self.written.built_in]
        return sorted(set().union(*self._numeric_diagram.running.values()))

    def rates(self) -> list[Expr]:
        """Return the distinct exponential rates."""
        if self.written:
            return self.written.rates()
        moves = (move for moves in self._numeric_diagram.moves.values() for move in moves)
        return list(dict.fromkeys(move.weight for move in moves if not move.clock))

    def _solvable_if(self) -> Iterator[Condition[Expr]]:
        """Yield the conditions under which the model could be solved at all."""
        provisos = self.absences() if self._omits_everything else held_at(self.stage_counts)
        for relation in (x for proviso in provisos for x in proviso.relations):
            gap, key = relation.lhs - relation.rhs, ("parameters", min(x.name for x in relation.free_symbols))
            subject = (
                f"the closed form holds only for {relation.lhs} {relation.rel_op.replace('==', '=')} {relation.rhs}"
            )
            excess = {"<=": (gap, 0), ">=": (-gap, 0), "==": (gap, -gap)}[relation.rel_op]
            distance = sympy.Max(*excess, evaluate=False)
            yield Condition(distance, "<= 0", f"{subject}, so its distance from that", key)

    def conditions(self, numbers: Evaluable) -> list[Condition[Node]]:
        found = [*self.model.conditions, *(self.written.conditions if self.written else ()), *self._solvable_if()]
        if self.written:
            found += [c for law in self.written.built_in.values() for c in law.conditions_as_a_part()]
            races = list(self.written.races().items())
        else:
            diagram = self._numeric_diagram
            # The end of a stage is no event, so it may fall on any other.
            last = {move.clock for moves in diagram.moves.values() for move in moves if move.events}
            races = [(diagram.origin(state), diagram.running[state] & last) for state in diagram.regenerative]
        return [numbers.condition(c) for c in found] + tie_conditions(races, numbers)
