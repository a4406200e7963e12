"""Writes a sheet for any size as one function, in each of five languages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from derive.algebra.atoms import Expr
from derive.codegen.any_size.c import CWriter
from derive.codegen.any_size.mathematica import MathematicaWriter
from derive.codegen.any_size.matlab import MatlabWriter
from derive.codegen.any_size.program import Program, program_of
from derive.codegen.any_size.python import PythonWriter
from derive.codegen.any_size.r import RWriter
from derive.codegen.any_size.writer import Writer
from derive.codegen.bare.functions import LANGUAGES, Code, checked_language
from derive.codegen.bare.lines import UnprintableError
from derive.errors import DeriveError, NoClosedFormError
from derive.solution import Solution
from derive.solvers.symbolic.sheets import Sheet, first_refusal

_WRITERS: dict[str, type[Writer]] = {
    "python": PythonWriter,
    "matlab": MatlabWriter,
    "r": RWriter,
    "c": CWriter,
    "mathematica": MathematicaWriter,
}


def spellings(program: Program, language: str) -> dict[Expr, str]:
    """Return the identifiers of a program's names in a language."""
    target = LANGUAGES[language]
    is_used = _WRITERS[language].is_reserved
    return program.spellings(lambda name: target.is_reserved(name) or is_used(name), target.spell, target.mark)


def refusal_of(error: UnprintableError, language: str) -> DeriveError:
    return NoClosedFormError(f"its formula has {error}, which {LANGUAGES[language].title} cannot hold")


def any_size_code(solution: Solution, sheet: Sheet, language: str) -> Code:
    """Return a sheet's formulas as one function, without the measures that the language cannot hold."""
    language = checked_language(language)
    writer = _WRITERS[language]

    def text(measures: Sequence[Expr], refusals: Mapping[str, DeriveError]) -> str:
        program = program_of(solution, sheet, measures, writer.abilities)
        missing = [f"{name} is left out: {refusal.cause}." for name, refusal in refusals.items()]
        program = replace(program, notes=[*program.notes, *missing])
        return writer(program, spellings(program, language)).function()

    refusals = dict(sheet.refusals)
    measures = list(sheet.results)
    while measures:
        try:
            return Code(text(measures, refusals), [x.about(name) for name, x in refusals.items()])
        except UnprintableError as error:
            causes = {}
            for measure in measures:
                try:
                    text([measure], {})
                except UnprintableError as own:
                    causes[measure] = own
            for measure, cause in (causes or dict.fromkeys(measures, error)).items():
                refusals[measure.name] = refusal_of(cause, language)
                measures.remove(measure)
    # The language's own refusals come first.
    raise first_refusal(
        {name: x.about(name) for name, x in sorted(refusals.items(), key=lambda x: x[0] in sheet.refusals)}
    )
