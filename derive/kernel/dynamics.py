"""Chooses how a model's kernel is obtained: for arbitrary laws, for its own laws, and as numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import sympy

from derive.errors import ModelError, NoClosedFormError
from derive.formula.atoms import ZERO, Difference, Expr, Pdf, Survival, s
from derive.formula.conditions import Condition
from derive.formula.graph import Node
from derive.kernel.diagram import Diagram, UnequalAgesError, diagram_of
from derive.kernel.evaluable import Evaluable
from derive.kernel.from_diagram import kernel_of
from derive.kernel.record import Kernel, Row
from derive.kernel.stable import stable_rows, tie_conditions
from derive.kernel.stages import expand_stages
from derive.kernel.transforms import at_zero
from derive.kernel.written import WrittenKernel
from derive.laws import Gamma, General, Law
from derive.laws.durations import Shift
from derive.model.records import Specification


def _shapes(law: Law) -> list[Expr]:
    inner = [shape for part in law.arguments if isinstance(part, Law) for shape in _shapes(part)]
    return [law.arguments[0]] if isinstance(law, Gamma) else inner


class Dynamics:
    """The kernel of one model. Constructing it refuses a model that has no closed form.

    Formulas leave out the transitions that were set to 0. Numbers keep them, so that other values
    can be passed later, unless the model can be solved only without them.
    """

    def __init__(self, model: Specification) -> None:
        self.model = model
        self.written = WrittenKernel(replace(model, zeroed=frozenset())) if model.kernel else None
        self._pinned: list[Condition[Expr]] = []
        try:
            self._numeric_diagram = self._in_stages(diagram_of(model, lambda weight: weight))
        except UnequalAgesError:
            self._numeric_diagram = self._at_these_values()

    def _at_these_values(self) -> Diagram:
        """Solve with the number of Erlang stages as it stands and, failing that, with rates of 0 as they stand."""
        model, values = self.model, {sympy.Symbol(name): x for name, x in self.model.values.items()}
        shapes = [model.expand(shape) for clock in model.clocks.values() for shape in _shapes(clock.law)]
        counts = {x: values[x] for shape in shapes if shape.xreplace(values).is_Integer for x in shape.free_symbols}
        clocks = {
            name: replace(clock, law=clock.law.map(lambda x: model.expand(x).xreplace(counts)))
            for name, clock in model.clocks.items()
        }
        self.model = replace(model, clocks=clocks) if counts else model
        self._pin(counts)
        with contextlib.suppress(UnequalAgesError):
            return self._in_stages(diagram_of(self.model, lambda weight: weight))
        self.model = self.model.without_transitions(name for name, value in model.values.items() if value == 0)
        self._pin(dict.fromkeys(map(sympy.Symbol, self.model.zeroed), ZERO))
        try:
            return self._in_stages(diagram_of(self.model, self._unless_zeroed))
        except UnequalAgesError as error:
            raise NoClosedFormError(str(model.source.problem((), str(error)))) from None

    def _pin(self, values: Mapping[Expr, Expr]) -> None:
        for symbol in sorted(values, key=str):
            subject = f"the closed form holds only for {symbol} = {values[symbol]}, so its distance from that"
            distance = sympy.Max(symbol - values[symbol], values[symbol] - symbol, evaluate=False)
            self._pinned.append(Condition(distance, "<= 0", subject, ("parameters", symbol.name)))

    def _unless_zeroed(self, weight: Expr) -> Expr:
        return ZERO if self.model.working(weight) == 0 else weight

    @staticmethod
    def _in_stages(diagram: Diagram) -> Diagram:
        try:
            return expand_stages(diagram, only_exponential=False).checked()
        except UnequalAgesError:
            return expand_stages(diagram, only_exponential=True).checked()

    @cached_property
    def _diagram(self) -> Diagram:
        return replace(diagram_of(self.model, self.model.working), laws=self.laws)

    @cached_property
    def laws(self) -> dict[str, Law]:
        return {name: clock.law.map(self.model.working) for name, clock in self.model.clocks.items()}

    @property
    def has_laws(self) -> bool:
        return any(not isinstance(law, General) for law in self.laws.values())

    @cached_property
    def general(self) -> Kernel | None:
        """The kernel for arbitrary laws. There is none if clocks differ in age."""
        if self.written:
            return self._written_for_formulas.kernel()
        try:
            return kernel_of(self._diagram)
        except UnequalAgesError:
            return None

    @cached_property
    def _written_for_formulas(self) -> WrittenKernel:
        try:
            return self.written if self.written and not self.model.zeroed else WrittenKernel(self.model)
        except ModelError:
            # The entries are 0/0 at these values, so their formulas keep the parameters.
            self.model = replace(self.model, zeroed=frozenset())
            return WrittenKernel(self.model)

    @cached_property
    def particular(self) -> Kernel:
        """The kernel to put the laws into. Stages replace integrals that would otherwise stay undone."""
        general = self.general
        if general and (self.written or not self._has_integrals(general)):
            return general
        # One list of matrices serves both kernels, so that a matrix's number means the same in each.
        return kernel_of(expand_stages(self._diagram, only_exponential=True), general.matrices if general else None)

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
        laws = {name: clock.law for name, clock in self.model.clocks.items()} | dict(self._numeric_diagram.laws)
        return Evaluable(self.model, laws | (self.written.built_in if self.written else {}), shift)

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

    def conditions(self, numbers: Evaluable) -> list[Condition[Node]]:
        found = [*self.model.conditions, *(self.written.conditions if self.written else ())]
        found += self._pinned
        if self.written:
            found += [c for law in self.written.built_in.values() for c in law.conditions_as_a_part()]
            races = list(self.written.races().items())
        else:
            diagram = self._numeric_diagram
            # The end of a stage is no event, so it may fall on any other.
            last = {move.clock for moves in diagram.moves.values() for move in moves if move.events}
            races = [(diagram.origin(state), diagram.running[state] & last) for state in diagram.regenerative]
        return [numbers.condition(c) for c in found] + tie_conditions(races, numbers)
