"""Turns a sheet for any size into a `Program`: its arguments, and the steps that compute its measures."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, ClockAtom, Expr, Part, is_negative_term
from derive.algebra.indexed import Indexed, OverIndex, UnderClock, indices_in, part_of
from derive.codegen.any_size.clock_tables import ClockTables
from derive.codegen.any_size.laws import Laws
from derive.codegen.any_size.running_totals import with_running_totals
from derive.codegen.any_size.schedule import Group, Loop, scheduled
from derive.codegen.any_size.terms import Lines
from derive.codegen.bare.lines import Argument
from derive.codegen.language import one_line
from derive.codegen.names import distinct_names
from derive.laws import General
from derive.model.records import Caption
from derive.model.state_expressions import compared, is_integer_valued
from derive.solution import Solution
from derive.solvers.symbolic.sheets import Sheet

# The direction of a recursion is read at this many times the model's sizes, where no range is nearly empty.
_SAMPLE_FACTOR = 100


class Abilities(NamedTuple):
    """What a language has, as far as that changes the program."""

    #: Whether it has the runtime, which computes what happens under a clock of any law.
    runtime: bool = False
    local_functions: bool = True
    #: Whether its numbers reach beyond floats. If not, it keeps the parts as logarithms.
    wide_numbers: bool = False


class Requirement(NamedTuple):
    """A relation under which the formulas hold."""

    condition: Expr
    text: str
    is_of_sizes: bool


@dataclass(frozen=True)
class Program:
    """The computation of some measures, in no language yet."""

    name: str
    title: str
    parameters: Sequence[Argument]
    sizes: Sequence[Argument]
    #: The moments and functions of arbitrary laws.
    of_laws: Sequence[Argument]
    groups: Sequence[Group]
    measures: Sequence[Expr]
    meanings: Mapping[Expr, str]
    requirements: Sequence[Requirement]
    #: Sentences for the opening comment.
    notes: Sequence[str]

    @property
    def arguments(self) -> list[Argument]:
        return [*self.parameters, *self.sizes, *self.of_laws]

    @property
    def formulas(self) -> Expr:
        """The names and values of all lines."""
        return sympy.Tuple(*(x for group in self.groups for line in group.values.items() for x in line))

    def spellings(self, is_reserved: Callable[[str], bool], spell: Callable[[str], str], mark: str) -> dict[Expr, str]:
        """Return a distinct identifier for each argument, line and bound variable. The earlier keep their own names."""
        names: list[Expr] = [*(sympy.Symbol(argument.name) for argument in self.arguments), *self.measures]
        names += [part_of(name) for group in self.groups for name in group.values]
        names += [step.variable for group in self.groups for step in group.steps if isinstance(step, Loop)]
        names += sorted(self.formulas.atoms(sympy.Symbol), key=sympy.default_sort_key)
        labels: dict[Expr, str] = {}
        for name in dict.fromkeys([*names, sympy.Symbol("t")]):
            label = name.spelling if isinstance(name, Part) else name.name
            # Spaces tell a part or an index from a parameter of the same name.
            while label in labels.values():
                label += " "
            labels[name] = label
        spelled = distinct_names(labels.values(), is_reserved, lambda label: spell(label.rstrip(" .")), mark)
        return {name: spelled[label] for name, label in labels.items()}


def _divisors(value: Expr) -> list[Expr]:
    powers = sorted(value.atoms(sympy.Pow), key=sympy.default_sort_key)
    return [power.base for power in powers if is_negative_term(power.exp)]


def _for_logarithms(results: Mapping[Expr, Expr], lines: Lines) -> dict[Expr, Expr]:
    """Prepare the results for a language in which they are floats.

    An earlier result in a divisor's sum is written out, since x/(x + 1) has no value once x has overflowed. A sum that
    divides is named, since it may be taken into each term of another.
    """
    prepared: dict[Expr, Expr] = {}
    named: dict[Expr, Expr] = {}
    for name, value in results.items():
        in_sums = {x for divisor in _divisors(value) if divisor.is_Add for x in divisor.free_symbols}
        value = value.xreplace({earlier: x for earlier, x in prepared.items() if earlier in in_sums})
        for divisor in _divisors(value):
            if isinstance(divisor, OverIndex) and not indices_in(divisor) and divisor not in named:
                named[divisor] = lines.new_part("divisor", "")
                lines.parts[named[divisor]] = divisor
        prepared[name] = value.xreplace(named)
    return prepared


def _is_of_sizes(relation: Expr, sheet: Sheet) -> bool:
    return not relation.has(ClockAtom, Part) and {x.name for x in relation.free_symbols} <= set(sheet.sizes)


def _requirements(
    solution: Solution, sheet: Sheet, measures: Collection[Expr], expand: Callable[[Expr], Expr]
) -> list[Requirement]:
    """Return the relations that some measures need, as far as the arguments alone decide them."""
    found = {}
    plain = solution.plain
    for condition in (x for name in measures for x in sheet.validity_conditions.get(name, ())):
        for relation in () if condition.transition else condition.relations:
            test = compared(expand(relation.lhs), relation.rel_op, expand(relation.rhs))
            if not test.has(ClockAtom, Part):
                text = f"{plain(relation.lhs)} {plain.relations[relation.rel_op]} {plain(relation.rhs)}"
                found[test] = Requirement(test, one_line(text), _is_of_sizes(test, sheet))
    return list(found.values())


def _meanings(solution: Solution, sheet: Sheet) -> dict[Expr, str]:
    """Return the comment on each part and measure. A part with indices is explained by its general case."""
    plain = solution.plain
    general = {part_of(name): name for name in sheet.parts if isinstance(name, Indexed) and name.is_general}
    meanings = {}
    for name, meaning in sorted(sheet.meanings.items(), key=lambda item: item[0] in general.values()):
        case = name if isinstance(name, Indexed) else general.get(name)
        meanings[part_of(name)] = (f"{plain(case)} is " if case else "") + meaning.worded(plain.subject)
    for name in sheet.results:
        # The opening comment has the conditions on the sizes.
        conditions = [
            x
            for x in sheet.validity_conditions.get(name, ())
            if not x.needs_own_laws and not (x.relations and _is_of_sizes(sympy.Tuple(*x.relations), sheet))
        ]
        validity = " and if ".join(map(plain.validity_condition, conditions))
        about = solution.model.captions.get(name.name, Caption()).about
        meanings[name] = "; ".join(filter(None, [about, validity and f"valid if {validity}"]))
    return {name: one_line(text) for name, text in meanings.items()}


def program_of(
    solution: Solution,
    sheet: Sheet,
    measures: Sequence[Expr],
    abilities: Abilities,
    supplied: Sequence[str] | None = None,
) -> Program:
    """Return the program of some measures of a sheet. Raises `UnprintableError` for what the language lacks.

    A module has the model's laws at any level. It names the arbitrary ones that are `supplied` as SciPy distributions.
    """
    model = solution.model
    meanings = _meanings(solution, sheet)
    sheet = sheet.only(measures)
    definitions: dict[Expr, Expr] = {}
    for name, value in sheet.parts.items():
        if name.is_Symbol:
            definitions[name] = value.xreplace(definitions)

    def expand(expression: Expr) -> Expr:
        return model.expand(expression.xreplace(definitions))

    # A definition that is an integer may be an index or a limit.
    ones: dict[Expr, Expr] = dict.fromkeys(map(sympy.Symbol, sheet.sizes), ONE)
    integers = {name: value for name, value in definitions.items() if is_integer_valued(value.xreplace(ones))}
    ranges = {part: [(expand(low), expand(high)) for low, high in limits] for part, limits in sheet.ranges.items()}
    lines = Lines(ranges=ranges, meanings=meanings)
    unknown = [name for name, clock in model.clocks.items() if isinstance(clock.law, General)]
    has_laws = {sheet.levels.get(name) for name in measures} == {"particular"}
    arbitrary = unknown if has_laws else list(model.clocks)
    laws = Laws(
        solution, lines, expand, arbitrary if supplied is None else [], supplied or [], abilities.local_functions
    )
    tables = ClockTables(lines, laws, abilities.runtime)
    for name, value in sheet.parts.items():
        value = value.xreplace(integers)
        lines.parts[name.xreplace(integers) if isinstance(name, Indexed) else name] = (
            tables(value) if isinstance(value, UnderClock) else value
        )
    for name, value in list(lines.parts.items()):
        lines.parts[name] = laws(value)
    results = {name: laws(value.xreplace(integers)) for name, value in sheet.results.items()}
    if not abilities.wide_numbers:
        results = _for_logarithms(results, lines)
    samples = {size: _SAMPLE_FACTOR * (ONE + (model.sizes[size.name].value or 0)) for size in ones}
    groups = scheduled(replace(lines, parts=with_running_totals(lines)), results, samples)
    parameters = [
        Argument(name, None if parameter.value is None else float(parameter.value), one_line(parameter.about))
        for name, parameter in model.parameters.items()
    ]
    sizes = [
        Argument(name, int(model.sizes[name].value or 0), one_line(model.sizes[name].about)) for name in sheet.sizes
    ]
    note = "The transform of an arbitrary law is subtracted from 1, which loses digits at small rates."
    return Program(
        model.name,
        one_line(model.title or model.name),
        parameters,
        sizes,
        sorted(laws.arguments.values(), key=lambda argument: (argument.name.split(".")[0], argument.is_function)),
        groups,
        list(results),
        lines.meanings,
        _requirements(solution, sheet, results, expand),
        [note] if laws.subtracts else [],
    )
