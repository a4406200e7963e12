"""The lines of a sheet in plain SymPy, and the choice of those that a language can hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import sympy

from derive.algebra.atoms import (
    FUNCTION_NAMES,
    ClockAtom,
    Expr,
    MatrixEntry,
    Moment,
    Root,
    Transform,
    t,
    to_plain_sympy,
)
from derive.algebra.integrals import CostlyIntegral
from derive.codegen.language import one_line
from derive.codegen.names import distinct_names
from derive.errors import DeriveError, NoClosedFormError
from derive.model.records import Caption
from derive.solution import Solution
from derive.solvers.symbolic.exported import explicit_parts
from derive.solvers.symbolic.sheets import Sheet, first_refusal

# What a refusal calls each kind of term that some language lacks.
_KINDS = {
    sympy.Integral: "an integral",
    CostlyIntegral: "an integral",
    sympy.lowergamma: "the incomplete gamma function",
    sympy.uppergamma: "the incomplete gamma function",
}


class Argument(NamedTuple):
    """A parameter, the time, or a moment or function of an arbitrary law."""

    name: str
    value: float | None = None
    about: str = ""
    is_function: bool = False


class Line(NamedTuple):
    """A part or a measure."""

    name: str
    value: Expr
    meaning: str
    is_measure: bool
    #: The validity conditions of a measure: in words, and those that are relations between values.
    validity: str = ""
    relations: Sequence[Expr] = ()

    @property
    def remark(self) -> str:
        """The meaning and the validity conditions, for a comment."""
        return "; ".join(filter(None, [self.meaning, self.validity and f"valid if {self.validity}"]))


@dataclass(frozen=True)
class BareFormulas:
    """Some formulas with all that they read, in plain symbols and functions whose names may not suit a language."""

    name: str
    title: str
    arguments: Sequence[Argument]
    lines: Sequence[Line]
    #: Why some measures are missing.
    refusals: Mapping[str, DeriveError]

    @property
    def measures(self) -> list[str]:
        return [line.name for line in self.lines if line.is_measure]

    def spellings(
        self, is_reserved: Callable[[str], bool], spell: Callable[[str], str], mark: str = "_"
    ) -> dict[str, str]:
        """Return a distinct identifier for each name, also for the variables of integrals."""
        bound = (
            x.name for line in self.lines for integral in line.value.atoms(sympy.Integral) for x in integral.variables
        )
        names = [*(x.name for x in self.arguments), *(x.name for x in self.lines), *sorted(set(bound))]
        return distinct_names(names, is_reserved, spell, mark)

    def printable(self, language: str, show: Callable[[Expr], str]) -> BareFormulas:
        """Leave out each measure with a line that `show` refuses. If none is left, raise the first refusal."""
        causes: dict[str, str] = {}
        for line in self.lines:
            inherited = (causes[name] for name in sorted(_names_in(line.value)) if name in causes)
            try:
                if cause := next(inherited, ""):
                    causes[line.name] = cause
                else:
                    show(line.value)
            except UnprintableError as error:
                causes[line.name] = f"its formula has {error}, which {language} cannot hold"
        refusals = {name: NoClosedFormError(causes[name]) for name in self.measures if name in causes}
        needed = set(self.measures) - refusals.keys()
        if not needed:
            raise first_refusal({name: x.about(name) for name, x in {**refusals, **self.refusals}.items()})
        for line in reversed(self.lines):
            if line.name in needed:
                needed |= _names_in(sympy.Tuple(line.value, *line.relations))
        # Only the arguments of laws have dots in their names.
        arguments = [x for x in self.arguments if x.name in needed or "." not in x.name]
        lines = [line for line in self.lines if line.name in needed]
        return BareFormulas(self.name, self.title, arguments, lines, {**self.refusals, **refusals})


class UnprintableError(Exception):
    """A language has no way to write a term. The text says what the term is."""

    @classmethod
    def of(cls, term: Expr) -> UnprintableError:
        return cls(_KINDS.get(type(term)) or f"the function {type(term).__name__}")


def _names_in(expression: Expr) -> set[str]:
    calls = (x for x in sympy.preorder_traversal(expression) if x.is_Function and "." in type(x).__name__)
    return {symbol.name for symbol in expression.free_symbols} | {type(call).__name__ for call in calls}


def _law_arguments(expressions: Collection[Expr], solution: Solution) -> Iterator[tuple[ClockAtom, Argument]]:
    """Yield each atom of an arbitrary law, with the argument that it is, or is a call of."""
    atoms = sorted({atom for x in expressions for atom in x.atoms(ClockAtom)}, key=sympy.default_sort_key)
    for atom in sorted(atoms, key=lambda atom: atom.clock):
        time = solution.plain.subject(atom.clock) if atom.clock in solution.model.clocks else atom.clock
        if isinstance(atom, Moment):
            kind, about = (
                ("mean", "the mean") if atom.args[1] == 1 else (f"moment{atom.args[1]}", f"moment {atom.args[1]}")
            )
        elif isinstance(atom, Transform):
            order = atom.args[1]
            kind = f"lst_d{order}" if order else "lst"
            about = f"{f'derivative {order} of ' if order else ''}the Laplace-Stieltjes transform"
        else:
            kind = FUNCTION_NAMES[type(atom)]
            about = {"pdf": "the density", "cdf": "the distribution function", "sf": "the survival function"}[kind]
        yield atom, Argument(f"{atom.clock}.{kind}", None, one_line(f"{about} of {time}"), not isinstance(atom, Moment))


def _with_explicit_laws(
    solution: Solution, values: Mapping[Expr, Expr]
) -> tuple[dict[Expr, Expr], dict[Transform, Expr]]:
    """Put in the laws that have no closed transform, with a line for each integral. Also returns those lines' names."""
    explicit = solution.formulas.with_explicit_laws
    taken = {*solution.model.parameters, *map(solution.plain, values)}
    names: dict[Transform, Expr] = {}
    lines = {}
    for name, value in values.items():
        for transform in sorted(value.atoms(Transform) - names.keys(), key=sympy.default_sort_key):
            if explicit(transform) != transform and not transform.has(t):
                spellings = (f"{transform.clock}_lst{number if number > 1 else ''}" for number in count(1))
                names[transform] = sympy.Symbol(next(x for x in spellings if x not in taken))
                taken.add(names[transform].name)
                lines[names[transform]] = explicit(transform)
        lines[name] = explicit(value.xreplace(names))
    return lines, names


def _approximation_note(sheet: Sheet, measure: Expr) -> str:
    if not sheet.is_approximate:
        return ""
    error = sheet.errors.get(measure, math.nan)
    return "an approximation" + ("" if math.isnan(error) else f", with a relative error of {error:.2g} at the defaults")


def bare_formulas(solution: Solution, sheet: Sheet) -> BareFormulas:
    """Return the formulas of a sheet. At the particular level, a law with no closed transform is an integral."""
    model = solution.model
    plain = solution.plain
    parts, results = explicit_parts(plain, sheet)
    values = {name: plain.with_sums_written_out(value) for name, value in (parts | results).items()}
    meanings = {name: meaning.worded(plain.subject) for name, meaning in sheet.meanings.items()}
    if set(sheet.levels.values()) == {"particular"}:
        values, transforms = _with_explicit_laws(solution, values)
        meanings |= {name: plain(transform) for transform, name in transforms.items()}
    law_arguments = dict(_law_arguments(values.values(), solution))

    def exported(value: Expr) -> Expr:
        def as_argument(atom: ClockAtom) -> Expr:
            name, _, _, is_function = law_arguments[atom]
            return sympy.Function(name)(exported(atom.args[-1])) if is_function else sympy.Symbol(name)

        if value.has(Root, MatrixEntry):
            return sympy.Function("root" if value.has(Root) else "expm")(t)
        return to_plain_sympy(value.xreplace({atom: as_argument(atom) for atom in value.atoms(ClockAtom)}))

    lines = []
    for name, value in values.items():
        conditions = [x for x in sheet.validity_conditions.get(name, ()) if not x.needs_own_laws]
        label = to_plain_sympy(name).name
        if name in results:
            about = model.captions.get(label, Caption()).about
            meanings[name] = "; ".join(filter(None, [about, _approximation_note(sheet, name)]))
        lines.append(
            Line(
                label,
                exported(value),
                one_line(meanings.get(name, "")),
                name in results,
                one_line(" and if ".join(map(plain.validity_condition, conditions))),
                [
                    to_plain_sympy(model.expand(x))
                    for condition in conditions
                    for x in condition.relations
                    if not x.has(ClockAtom)
                ],
            )
        )
    arguments = [Argument("t", about="the time")] if sheet.in_time else []
    for key, parameter in model.parameters.items():
        arguments.append(
            Argument(key, None if parameter.value is None else float(parameter.value), one_line(parameter.about))
        )
    arguments += dict.fromkeys(law_arguments.values())
    return BareFormulas(model.name, one_line(model.title or model.name), arguments, lines, sheet.refusals)
