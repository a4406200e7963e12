"""A declared system with some sizes as symbols, and its guarded commands."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace

import sympy

from derive.algebra.atoms import ONE, ZERO, Expr, Moment
from derive.laws import Exponential
from derive.model.commands import GuardedCommands
from derive.model.declared import Model
from derive.model.names import quoted
from derive.model.state_expressions import Size, negated, variables_in
from derive.model.structure import RateOrClock, SystemStructure, UnitGroup
from derive.solvers.symbolic.any_size.chain import StructureError
from derive.solvers.symbolic.any_size.inequalities import Inequality, not_negative
from derive.solvers.symbolic.any_size.letters import SizeSymbol
from derive.solvers.symbolic.any_size.levels import ChainFinder
from derive.statespace.unit_commands import UnitCommands


class SizedSystem:
    """A model's rules, in which some `sizes` are symbols, and some parameters are held at the values in `pins`."""

    def __init__(self, model: Model, sizes: Collection[str], pins: Mapping[Expr, Expr], small: Collection[str]) -> None:
        self.model = model
        self._sizes = sizes
        self._written_out = dict(pins)
        for name, value in model.definitions.items():
            # The levels must see what a definition hides: a size, a rate of 0, or a small one.
            if value.has(Size, *self._written_out, *map(sympy.Symbol, small)) or value.is_Number:
                self._written_out[sympy.Symbol(name)] = self(value)

    def __call__(self, expression: Expr) -> Expr:
        """Return an expression of the model with its sizes as symbols, or as their values."""
        sizes: dict[Expr, Expr] = {
            size: SizeSymbol(size.args[0].name) if size.args[0].name in self._sizes else size.args[1]
            for size in expression.atoms(Size)
        }
        return expression.xreplace({**sizes, **self._written_out})

    def given(self) -> Iterator[Inequality]:
        """Yield what every derivation assumes: sizes of 1 or more, and units that make sense."""
        yield from (not_negative(SizeSymbol(name) - 1) for name in self._sizes)
        if isinstance(structure := self.model.system, SystemStructure):
            yield not_negative(self(structure.declared_crews) - 1)
            for group in structure.groups:
                yield not_negative(self(group.declared_needed) - 1)
                yield not_negative(self(group.declared_count - group.declared_needed))

    @property
    def exponential_rates(self) -> dict[str, Expr]:
        """The rate of each clock whose own law is exponential."""
        laws = {name: clock.law.simplest() for name, clock in self.model.clocks.items()}
        return {name: self(law.arguments[0]) for name, law in laws.items() if isinstance(law, Exponential)}

    def finder(
        self, rates: Mapping[str, Expr], only: UnitGroup | None = None, in_long_run: bool = False
    ) -> ChainFinder:
        """Return the finder of chains for the system, or for `only` one independent group, with some clocks as rates.

        In the long run, a clock of which only the mean matters becomes a rate too.
        """
        system = self.model.system
        if isinstance(system, GuardedCommands):
            return ChainFinder(_changed(system, self), {name: name for name in self.model.clocks}, rates)
        assert isinstance(system, SystemStructure)
        structure = replace(system, groups=[only], works=ONE) if only else system
        if in_long_run and len(structure.groups) == 1 and not (structure.pauses or self.model.semi_markov):
            rates = {**_insensitive(structure, rates), **rates}
        return self._units_finder(structure, rates)

    def _units_finder(self, structure: SystemStructure, rates: Mapping[str, Expr]) -> ChainFinder:
        counted_as: dict[str, set[str]] = {}

        def timing(group: UnitGroup, event: str, own: RateOrClock, is_single: bool) -> RateOrClock:
            if isinstance(own, str) and own in rates:
                if event == "repair" or group.spare_rate == 0:
                    counted_as.setdefault(f"{group.name}.{event}", set()).add(own)
                return rates[own] * negated(structure.pauses.get(own, ZERO))
            if isinstance(own, str) and not is_single:
                raise StructureError(
                    f"several units of {quoted(group.name)} run the clock {quoted(own)} at once, at different ages"
                )
            return own

        groups = []
        for group in structure.groups:
            count, needed, crews = map(self, (group.declared_count, group.declared_needed, structure.declared_crews))
            life = timing(group, "fails", group.life, (count if group.is_hot else needed) == 1)
            groups.append(replace(group, life=life, repair=timing(group, "repair", group.repair, 1 in (count, crews))))
        numbers = [structure.declared_crews, *(group.declared_count for group in structure.repaired)]
        if structure.share_crews and structure.order == "first_come" and not all(self(x).is_Integer for x in numbers):
            raise StructureError("the order of the queue for repair, which several groups share, grows with the sizes")
        units = UnitCommands(replace(structure, groups=groups), self.model.clocks, self.model.source)
        commands = replace(
            units.commands, declared_start={x: sympy.Integer(y) for x, y in units.commands.start.items()}
        )
        originals = {copy: name for name in self.model.clocks for copy in units.counted_events([name])}
        clocks = {name: originals.get(name, name) for name in units.clocks}
        return ChainFinder(_changed(commands, self), clocks, {}, counted_as)

    @property
    def independent_groups(self) -> list[UnitGroup]:
        """The groups of units, if there are several and none affects another."""
        structure = self.model.system
        if not isinstance(structure, SystemStructure) or len(structure.groups) == 1:
            return []
        return [] if structure.stops or structure.share_crews or self.are_coupled else list(structure.groups)

    @property
    def are_coupled(self) -> bool:
        """Whether the state of one unit changes a rate or a clock of another."""
        structure = self.model.system
        assert isinstance(structure, SystemStructure)
        rates = (x for group in structure.groups for x in group.timings if not isinstance(x, str))
        return bool(structure.pauses or self.model.semi_markov or any(map(variables_in, rates)))


def _insensitive(structure: SystemStructure, rates: Collection[str]) -> dict[str, Expr]:
    """Return the reciprocal means of a single group's clocks, if its long run depends on nothing else of them.

    That is so if no unit waits for a clock to start: all good units are exposed, and all failed ones are in repair.
    """
    (group,) = structure.groups
    never_waits = {group.life: group.are_all_exposed}
    never_waits[group.repair] = never_waits.get(group.repair, True) and structure.has_enough_crews
    clocks = [x for x in never_waits if isinstance(x, str) and x not in rates]
    return {clock: 1 / Moment(clock, 1) for clock in clocks} if all(map(never_waits.get, clocks)) else {}


def _changed(commands: GuardedCommands, change: Callable[[Expr], Expr]) -> GuardedCommands:
    settling = [{variable: change(value) for variable, value in changes.items()} for changes in commands.settling]
    start = {variable: change(value) for variable, value in commands.declared_start.items()}
    return replace(commands.map(change), settling=settling, declared_start=start)
