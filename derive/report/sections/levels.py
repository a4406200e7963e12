"""The description of a system for any size: its units, its levels and phases, and the table of its rates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from derive.algebra.atoms import Expr, Moment, Pdf, t
from derive.errors import listed_in_words
from derive.model.commands import EVENT_SUFFIX, Event
from derive.model.state_expressions import compared
from derive.model.structure import ORDERS, SystemStructure, UnitGroup
from derive.printing.escape import escape
from derive.printing.labels import in_words
from derive.report.sections.phrases import clock_description
from derive.solution import Solution
from derive.solvers.symbolic.any_size.chain import Chain, Move
from derive.solvers.symbolic.any_size.inequalities import Region, between, region_of
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.queries import Solved
from derive.solvers.symbolic.any_size.sheet import AnySize


class RateRow(NamedTuple):
    """One row of the table of rates."""

    event: str
    phase: str
    levels: str
    rate: str
    target: str


@dataclass(frozen=True)
class Levels:
    """The content of the section on one chain."""

    #: The name of its group of units, if there are several chains.
    group: str
    #: What the level counts, its highest value, and the state at the start.
    meaning: str
    top: str
    start: str
    #: For each phase if there are several, the values of the variables. Then the user's words for those variables.
    phases: Sequence[str]
    legend: Sequence[str]
    #: A phrase for the states of each status but up.
    statuses: Sequence[tuple[str, str]]
    rows: Sequence[RateRow]
    #: The durations that have become rates, since only their means matter.
    by_means: str


def event_words(event: Event) -> str:
    """Return what a report calls an event."""
    name = event.name.removesuffix(EVENT_SUFFIX)
    group, dot, kind = name.partition(".")
    if dot:
        return escape(f"{'failure' if kind == 'fails' else kind} of {in_words(group)}")
    return escape(in_words(name)) if name else f"event {int(event.key[-1]) + 1}"


class LevelWriter:
    """Words what a derivation for any size knows of its system."""

    def __init__(self, solution: Solution, derivation: AnySize) -> None:
        self._solution = solution
        self._derivation = derivation
        self._assumptions = derivation.parts.assumptions

    def math(self, expression: Expr) -> str:
        """Print a formula of the derivation, for running text."""
        return self._solution.latex.in_text(self._derivation.letters(expression))

    def region(self, region: Region) -> str:
        """Print the levels of a region."""
        level = self._assumptions.point(region, K)
        if level is not None:
            return f"{self.math(K)} = {self.math(level)}"
        return self._solution.latex.comparisons(self._derivation.comparisons(region))

    def states(self, chain: Chain, condition: Expr) -> str:
        """Return a phrase for the states in which a condition holds, or nothing if there are none."""
        everywhere = between(sympy.S.Zero, K, chain.top)
        phases: dict[str, list[str]] = {}
        for number, phase in enumerate(chain.phases):
            regions = self._assumptions.where(chain.in_phase(condition, number), phase.levels)
            texts = [f"${self.region(region_of(x, everywhere))}$" for x in regions if x]
            if regions:
                phases.setdefault(" or ".join(texts), []).append(str(number))
        pieces = []
        for levels, numbers in phases.items():
            which = "" if len(numbers) == len(chain.phases) else f"in phase {' or '.join(numbers)}"
            pieces.append(" ".join(filter(None, [which, levels and f"where {levels}"])) or "everywhere")
        return ", and ".join(pieces)

    def levels(self, group: str, solved: Solved) -> Levels:
        chain = solved.chain
        commands = chain.commands
        about = dict(commands.legend)
        name = chain.variable.name
        is_of_units = name.endswith(".failed")
        counted = (
            f"number of failed units of {in_words(name.removesuffix('.failed'))}" if is_of_units else about.get(name)
        )
        meaning = f"the {escape(counted)}" if counted else f"the value of the variable \\emph{{{escape(name)}}}"
        if chain.value != K:
            meaning = f"such that {meaning} is ${self.math(chain.value)}$"
        has_phases = len(chain.phases) > 1
        statuses = {"failed": commands.failed, "down": commands.down * (1 - commands.failed)}
        means = sorted({x.clock for move in chain.moves for x in move.weight.atoms(Moment)})
        return Levels(
            group=escape(in_words(group)),
            meaning=meaning,
            top=self.math(chain.top),
            start=f"level ${self.math(chain.start)}$" + " in phase 0" * has_phases,
            phases=[escape(chain.described(k)) for k in range(len(chain.phases)) if has_phases],
            legend=[f"{escape(x)}: {escape(text)}" for x, text in about.items() if x != name and has_phases],
            statuses=[(x, text) for x, y in statuses.items() if (text := self.states(chain, compared(y, "==", 1)))],
            rows=list(self._rows(chain)),
            by_means=listed_in_words(f"the {clock_description(self._solution, x)}" for x in means) if means else "",
        )

    def _rows(self, chain: Chain) -> Iterator[RateRow]:
        """Yield a row for each move. Moves that are alike in several phases, and keep the phase, share one."""
        rows: dict[RateRow, list[str]] = {}
        for move in sorted(chain.moves, key=lambda x: chain.commands.events.index(x.event)):
            target = f"${self.math(move.landing)}$" + (f", phase {move.target}" if move.target != move.source else "")
            row = RateRow(event_words(move.event), "", self.region(move.where), self._rate(move), target)
            rows.setdefault(row, []).append(str(move.source))
        return (row._replace(phase=", ".join(phases)) for row, phases in rows.items())

    def _rate(self, move: Move) -> str:
        clock = self._solution.model.clocks.get(move.clock or "")
        return self.math(move.weight * Pdf(clock.like or move.clock or "", t) if clock else move.weight)

    def parameter_roles(self, chains: Sequence[Solved]) -> dict[str, str]:
        """Return what the rules say of each size and parameter, for those that the user has not described."""
        model = self._solution.model
        events: dict[str, dict[str, None]] = {}
        for move in (x for solved in chains for x in solved.chain.moves):
            for symbol in model.parameter_symbols(model.expand(move.weight)):
                events.setdefault(symbol.name, {})[event_words(move.event)] = None
        in_rates = {name: f"enters the rate of {listed_in_words(names)}" for name, names in events.items()}
        roles: dict[str, list[str]] = {}
        for value, role in self._roles_in_units():
            if isinstance(value, sympy.Basic) and (symbol := self._derivation.system(value)).is_Symbol:
                roles.setdefault(symbol.name, []).append(role)
        return in_rates | {name: "; ".join(texts) for name, texts in roles.items()}

    def _roles_in_units(self) -> Iterator[tuple[object, str]]:
        """Yield each entry that describes the units and the crews, with its meaning."""
        structure = self._solution.model.declared.system
        if not isinstance(structure, SystemStructure):
            return
        for group in structure.groups:
            which = f" ({escape(in_words(group.name))})" if len(structure.groups) > 1 else ""
            yield group.declared_count, f"number of units{which}"
            if group.declared_needed != group.declared_count:
                yield group.declared_needed, f"number of units that must be good{which}"
            yield group.life, f"failure rate of an operating unit{which}"
            yield group.spare_rate, f"failure rate of a spare{which}"
            yield group.repair, f"repair rate of a unit{which}"
        yield structure.declared_crews, "number of repair crews"

    def unit_sentences(self) -> Iterator[str]:
        """Yield what the model says of its units and crews, with the sizes as symbols."""
        structure = self._solution.model.declared.system
        if not isinstance(structure, SystemStructure):
            return
        yield from map(self._group, structure.groups)
        if len(structure.groups) > 1:
            yield f"The system is up while these work: {escape(structure.works_text)}."
        crews = self._derivation.system(structure.declared_crews)
        if structure.repaired and structure.has_enough_crews:
            yield "No unit waits for repair."
        elif structure.repaired:
            yield "It has one repair crew." if crews == 1 else f"It has ${self.math(crews)}$ repair crews."
        if structure.share_crews:
            yield ORDERS[structure.order]
        fate = "neither fail nor age" if structure.stops else "go on working, and may fail"
        yield f"While the system is failed, its good units {fate}."

    def _group(self, group: UnitGroup) -> str:
        count, needed = (self._derivation.system(x) for x in (group.declared_count, group.declared_needed))
        name = escape("; ".join(filter(None, [in_words(group.name), group.about])))
        units = f"one unit ({name})" if count == 1 else f"${self.math(count)}$ like units ({name})"
        if count != needed:
            least = "one" if needed == 1 else f"${self.math(needed)}$"
            units += f", of which {least} must be good, with {group.standby} standby"
        elif count != 1:
            units += ", all of which must be good"
        return f"The system has {units}{'' if group.is_repaired else ', with no repair'}."

    def clock_sentences(self, chains: Sequence[Solved]) -> Iterator[str]:
        """Yield what happens to each running clock at the other events."""
        events: dict[tuple[str, str], dict[str, None]] = {}
        for period in (x for solved in chains for x in solved.nodes.periods.periods.values() if x.mode.clock):
            pausing = [x for x in period.mode.keeping if x.target != x.source]
            for fate, moves in (("runs on", period.onward), ("pauses", pausing), ("ends", period.exits)):
                for move in moves:
                    events.setdefault((period.mode.clock or "", fate), {})[f"``{event_words(move.event)}''"] = None
        sentences = {
            "runs on": "The {} runs on, and keeps its age, through {}.",
            "pauses": "The {} is paused at {}, and later resumes where it stopped.",
            "ends": "The {} is cut short by {}; the next one starts afresh.",
        }
        for (clock, fate), names in events.items():
            noun = "the events " if len(names) > 1 else "the event "
            yield sentences[fate].format(clock_description(self._solution, clock), noun + listed_in_words(names))
