"""The way from a model file to its outputs. Each step takes the records before it, and changes none.

1. `parse`: a file becomes tables, unless it is in PRISM's language.
2. `specify`: that becomes a checked `Specification`. States that are not listed are found here.
3. `solve`: that becomes a `StateSpace`, then a `Process`, and with the `Measures` gives `Numbers` and `Formulas`.
4. `write`: the `Solution` becomes the content of files.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from derive import limits
from derive.errors import DeriveError, DeriveWarning, ModelError
from derive.export.formats import FORMATS, Build
from derive.export.names import folder_name
from derive.export.rendering import Templates
from derive.export.styles import Style
from derive.kernel.process import Process, process_of
from derive.model.files import decoded, read_bytes, refusal
from derive.model.prism import PRISM_ONLY, PrismText, is_prism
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

#: A model file's tables, or a PRISM model.
Content: TypeAlias = Mapping[str, Any] | PrismText

_SECTION = re.compile(r"(?m)^[ \t]*\[+ *(parameters|clocks|states|transitions|kernel|units|events)\b(?!.*->.*;)")
_OTHER_FORMAT = (
    "is not in a format that derive reads. Those are its own model files (.toml) and PRISM's ctmc models "
    "(.sm or .prism); `derive new NAME.toml` writes a model file to start from"
)


def parse(
    file: Path, properties: Sequence[Path] = (), failed: str | None = None, text: str | None = None
) -> tuple[Content, Source]:
    """Return what a file says, or an editor's `text` of it, and where each key stands.

    This is the one place that tells the formats of input.
    """
    if is_prism(file):
        text = read_text(file) if text is None else text
        texts = {str(path): read_text(path) for path in properties}
        return PrismText(text, tuple(texts.items()), failed), Source(str(file))
    data = read_bytes(file, limits.FILE_BYTES) if text is None else b""
    try:
        text = decoded(data, file) if text is None else text
        if properties or failed is not None:
            raise DeriveError(f"{file}: {PRISM_ONLY}")
        return parse_toml(text, str(file))
    except ModelError:
        # A model file may have any name, so only one that is not like a model file is taken for another format.
        if file.suffix.lower() == ".toml" or _SECTION.search(text or data.decode("latin-1")):
            raise
        raise refusal(file, _OTHER_FORMAT) from None


def specify(
    content: Content,
    source: Source,
    name: str,
    values: Mapping[str, Any],
    laws: Mapping[str, Any],
    apart: bool = True,
) -> Specification:
    """Read a model with some values and laws replaced, and report all mistakes together."""

    def reread(more: Mapping[str, Any], apart: bool = True, as_written: bool = False) -> Specification:
        if as_written:
            return specify(content, source, name, more, {}, apart) if values or laws or more else checked
        return specify(content, source, name, {**values, **more}, laws, apart)

    if isinstance(content, PrismText):
        from derive.model.prism.prism_model import read_prism

        model, problems = read_prism(content, source.file, name, values, laws)
    else:
        model, problems = read_model(content, source, name, values, laws, apart)
    try:
        problems += Calculator(model).violations()
    except DeriveError:
        # After other mistakes some values cannot be computed.
        if not problems:
            raise
    if problems:
        raise ModelError(list(dict.fromkeys(problems)))
    checked = replace(model, reread=reread)
    return checked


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
    return Solution(model, process, measures, numbers, formulas, solve)


def write(
    solution: Solution, formats: Iterable[str], templates: Templates, style: Style, output: Path
) -> dict[Path, str | bytes]:
    build, folder = Build(solution, templates, style), output / folder_name(solution.model.name)
    return {folder / name: content for key in formats for name, content in FORMATS[key](build).items()}


def _check_written_kernel(process: Process, measures: Measures) -> None:
    if (written := process.written) and written.open_sums:
        if problems := open_sum_problems(written):
            raise ModelError(problems)
        for doubt in open_sum_doubts(written):
            warnings.warn(str(doubt), DeriveWarning, stacklevel=2)
    if written:
        measures.check_counts(written.uncountable)
