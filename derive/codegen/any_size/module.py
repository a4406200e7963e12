"""The formulas for any size in the Python module of a build."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from derive.codegen.any_size.functions import refusal_of, spellings
from derive.codegen.any_size.program import program_of
from derive.codegen.any_size.python import PythonWriter
from derive.codegen.bare.lines import Argument, UnprintableError
from derive.solution import Solution
from derive.solvers.symbolic.sheets import Sheet


class SizedFormula(NamedTuple):
    """A function of plain numbers. It takes the parameters, the arbitrary laws, and then the sizes."""

    arguments: Sequence[str]
    statements: Sequence[str]


def sized_formulas(solution: Solution, sheet: Sheet, clocks: Sequence[str]) -> dict[str, SizedFormula]:
    """Return the formula of each measure of a sheet that Python can hold. The laws of the `clocks` are arguments."""
    formulas = {}
    for measure in sheet.results:
        try:
            program = program_of(solution, sheet, [measure], PythonWriter.abilities, supplied=clocks)
            program = replace(program, of_laws=[Argument(clock, is_function=True) for clock in clocks])
            writer = PythonWriter(program, spellings(program, "python"))
            statements = writer.computation(f"float({writer.names[measure]})", checks_parameters=True)
        except UnprintableError as error:
            beginning = f"in the Python module, {measure} is only for the model's sizes: "
            warnings.warn(refusal_of(error, "python").as_warning(beginning), stacklevel=2)
            continue
        arguments = [*program.parameters, *program.of_laws, *program.sizes]
        formulas[measure.name] = SizedFormula([writer.name(x.name) for x in arguments], statements)
    return formulas
