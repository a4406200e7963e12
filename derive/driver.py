"""The way from a model file to its outputs. Each step takes the records before it, and changes none.

1. `parse`: a file becomes tables.
2. `specify`: the tables become a checked `Specification`.
3. `solve`: that becomes a `StateSpace`, then a `Process`, and with the `Measures` gives `Numbers` and `Formulas`.
4. `write`: the `Solution` becomes the content of files.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from derive.errors import DeriveError, DeriveWarning, ModelError
from derive.export.formats import FORMATS, Build
from derive.export.names import folder_name
from derive.export.rendering import Templates
from derive.kernel.process import Process, process_of
from derive.model.records import Specification
from derive.model.sections import read_model
from derive.model.source import Source, parse_toml
from derive.model.text import read_text
from derive.numeric.calculator import Calculator
from derive.numeric.numbers import Numbers
from derive.numeric.sums import open_sum_doubts, open_sum_problems
from derive.renewal.measures import Measures
from derive.solution import Solution
from derive.space.building import state_space
from derive.symbolic.formulas import Formulas


def parse(file: Path) -> tuple[dict[str, Any], Source]:
    """Return a file's tables, and where each key stands. This is the one place that knows the formats of input."""
    return parse_toml(read_text(file), str(file))


def specify(
    tables: Mapping[str, Any], source: Source, name: str, values: Mapping[str, Any], laws: Mapping[str, Any]
) -> Specification:
    """Read the tables with some values and laws replaced, and report all mistakes together."""
    model, problems = read_model(tables, source, name, values, laws)
    try:
        problems += Calculator(model).violations()
    except DeriveError:
        # After other mistakes some values cannot be computed.
        if not problems:
            raise
    if problems:
        raise ModelError(list(dict.fromkeys(problems)))
    return model


def solve(model: Specification) -> Solution:
    """Refuse a model that cannot be solved. Its numbers and formulas are computed when they are first asked for."""
    space = state_space(model)
    process = process_of(model, space)
    measures = Measures(model)
    numbers = Numbers(process, measures)
    numbers.domain.check(model.values)
    _check_written_kernel(process, measures)
    formulas = Formulas(process, measures, numbers.raw)
    formulas.check_cutoffs()
    return Solution(model, process, measures, numbers, formulas)


def write(solution: Solution, formats: Iterable[str], templates: Templates, output: Path) -> dict[Path, str | bytes]:
    build, folder = Build(solution, templates), output / folder_name(solution.model.name)
    return {folder / name: content for key in formats for name, content in FORMATS[key](build).items()}


def _check_written_kernel(process: Process, measures: Measures) -> None:
    if (written := process.written) and written.open_sums:
        if problems := open_sum_problems(written):
            raise ModelError(problems)
        for doubt in open_sum_doubts(written):
            warnings.warn(str(doubt), DeriveWarning, stacklevel=2)
    if written:
        measures.check_counts(written.uncountable)
