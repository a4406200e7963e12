"""The output formats: the files that each one makes, and the checks of a build's formats and file names."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

from derive.advice import Remedy
from derive.codegen.c import c_header, c_prefix
from derive.codegen.matlab import matlab_function
from derive.codegen.model_file import plain_model
from derive.codegen.names import c_name, folder_name, matlab_name, python_name
from derive.codegen.prism import prism_chain
from derive.codegen.python import python_module
from derive.errors import DeriveError, DeriveWarning, suggest
from derive.model.explicit import ExplicitModel
from derive.model.names import quoted
from derive.report.document import Report
from derive.report.pandoc.converter import pandoc
from derive.report.pdf import compile_pdf, pdflatex
from derive.report.sections.displays import model_key
from derive.report.styles import Style
from derive.report.word.docx import word_file
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.templating import Templates


class Build:
    """What the files of one model are made from. The report is made once, for all the formats that show it."""

    def __init__(self, solution: Solution, templates: Templates, style: Style) -> None:
        self.solution = solution
        self.templates = templates
        self.style = style
        self.name = solution.model.name

    @cached_property
    def report(self) -> Report:
        return Report(self.solution, self.templates, self.style)


def _html(build: Build) -> dict[str, str]:
    from derive.report.html.document import html_file

    return {"report.html": html_file(build.report)}


def _warn_of_one_size(build: Build, output: str) -> None:
    """Warn that an output does not take the sizes that the model's file leaves open."""
    if build.solution.model.report.any:
        cause = f"{build.name}: the {output} is only for the model's sizes"
        warnings.warn(DeriveWarning(cause, Remedy.CODE_FOR_ANY_SIZE), stacklevel=2)


def _c(build: Build) -> dict[str, str]:
    _warn_of_one_size(build, "C header")
    return {f"{c_name(build.name)}.h": c_header(build.solution, build.templates)}


def _matlab(build: Build) -> dict[str, str]:
    _warn_of_one_size(build, "MATLAB file")
    return {f"{matlab_name(build.name)}.m": matlab_function(build.solution, build.templates)}


def _workbook(build: Build) -> dict[str, bytes]:
    from derive.codegen.bare.lines import bare_formulas
    from derive.codegen.bare.workbook import workbook_file

    _warn_of_one_size(build, "workbook")
    solution, sheet = build.solution.sheet(lambda formulas: requests.sheet(formulas, (), "particular"))
    return {f"{folder_name(build.name)}.xlsx": workbook_file(bare_formulas(solution, sheet))}


#: For each format of a build, the function that returns the name and content of each of its files.
FORMATS: dict[str, Callable[[Build], Mapping[str, str | bytes]]] = {
    "tex": lambda build: {
        "report.tex": build.report.latex(),
        "formulas.tex": build.report.formulas(),
        "diagram.tex": build.report.diagram(),
    },
    "python": lambda build: {f"{python_name(build.name)}.py": python_module(build.solution, build.templates)},
    "pdf": lambda build: {"report.pdf": compile_pdf(build.report.latex())},
    "docx": lambda build: {"report.docx": word_file(build.report)},
    "html": _html,
    "c": _c,
    "matlab": _matlab,
    "xlsx": _workbook,
}

#: For each suffix of a converted model, the function that returns its text. The model must be one whole diagram.
CONVERTERS: dict[str, Callable[[ExplicitModel], str]] = {
    ".toml": plain_model,
    ".sm": prism_chain,
    ".prism": prism_chain,
}

# Some formats give a model an identifier, which must be unique in the manuscript or program that uses the files.
# Each entry has the kind of identifier, and the function that spells it from the model's name.
_IDENTIFIERS: dict[str, tuple[str, Callable[[str], str]]] = {
    "tex": ("LaTeX name", model_key),
    "python": ("Python module", python_name),
    "c": ("C prefix", c_prefix),
    "matlab": ("MATLAB function", matlab_name),
}


def check_distinct(names: Sequence[str], formats: Iterable[str]) -> None:
    """Refuse models whose outputs would replace each other, on this system or on one that they are copied to."""
    kinds = [("folder", folder_name), *(_IDENTIFIERS[key] for key in formats if key in _IDENTIFIERS)]
    for kind, spell in kinds:
        owners: dict[str, str] = {}
        for name in names:
            spelling = spell(name)
            key = spelling.casefold() if spell is folder_name else spelling
            if key in owners:
                why = "" if spell(owners[key]) == spelling else ", since Windows and macOS ignore case"
                raise DeriveError(
                    f"two models, {quoted(owners[key])} and {quoted(name)}, "
                    f"would be written to the same {kind}, {spelling}{why}; rename one"
                )
            owners[key] = name


def checked_formats(formats: str | Iterable[str]) -> list[str]:
    """Return the names of the formats, each once. A text may list several, with commas between them.

    An unknown format or a missing tool is refused here, before any work is done.
    """
    texts = [formats] if isinstance(formats, str) else formats
    names = [name.strip().lower() for text in texts for name in text.split(",")]
    for name in names:
        if name not in FORMATS:
            hint = suggest(name, FORMATS) or f"; choose from {', '.join(FORMATS)}"
            raise DeriveError(f"'{name}' is not an output format{hint}")
    for name, find_tool in (("pdf", pdflatex), ("docx", pandoc), ("html", pandoc)):
        if name in names:
            find_tool()
    return list(dict.fromkeys(names))
