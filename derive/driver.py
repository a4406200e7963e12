"""The way from a model file to its solution. Each step takes the records before it, and changes none.

1. `open_document`: a file becomes a `Document`, which holds its tables or its PRISM text.
2. `read`: the document becomes a `Model`, which is what the user declared.
3. `expand`: the model becomes an `ExplicitModel`, with its states and its independent parts.
4. `solve`: a `Planner` chooses the solvers, and the `Solution` gives their results when they are asked for.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from derive import limits
from derive.advice import Remedy
from derive.errors import DeriveError, ModelError, ModelWarning, Problem, TooLargeError
from derive.model.declared import Document, Model, PrismText
from derive.model.explicit import ExplicitModel
from derive.model.source import Source
from derive.planning import expansion
from derive.planning.planner import Planner
from derive.readers.files import decode, read_bytes, read_text
from derive.readers.prism import is_prism, refuse_prism_arguments
from derive.readers.toml.model_reader import read_model
from derive.readers.toml.syntax import parse_toml
from derive.solution import Solution
from derive.solvers.calculator import Calculator
from derive.solvers.kernel_sums import open_sum_problems, open_sum_warnings
from derive.solvers.numbers import Numbers
from derive.solvers.symbolic.formulas import Formulas
from derive.statespace.validation import with_conditions

_SECTION = re.compile(r"(?m)^[ \t]*\[+ *(parameters|clocks|states|transitions|kernel|units|events)\b(?!.*->.*;)")
_OTHER_FORMAT = (
    "is not in a format that derive reads. Those are its own model files (.toml) and PRISM's ctmc models "
    "(.sm or .prism)"
)


def open_document(
    file: Path, properties: Sequence[Path] = (), failed: str | None = None, text: str | None = None
) -> Document:
    """Return what a file says, or an editor's `text` of it. The format of the input is detected here alone."""
    if is_prism(file):
        text = read_text(file) if text is None else text
        texts = {str(path): read_text(path) for path in properties}
        return Document(PrismText(text, tuple(texts.items()), failed), Source(str(file)), file.stem)
    data = read_bytes(file, limits.FILE_BYTES) if text is None else b""
    try:
        text = decode(data, file) if text is None else text
        tables, source = parse_toml(text, str(file))
    except ModelError:
        # A model file may have any name, so only one that is not like a model file is taken for another format.
        if file.suffix.lower() == ".toml" or _SECTION.search(text or data.decode("latin-1")):
            raise
        raise ModelError([Problem(_OTHER_FORMAT, file=str(file), advice=(Remedy.START_NEW_MODEL,))]) from None
    refuse_prism_arguments(file, bool(properties), failed is not None)
    return Document(tables, source, file.stem)


def read(document: Document) -> tuple[Model, list[Problem]]:
    """Return the declared model, and the mistakes after which reading could go on."""
    if isinstance(document.content, PrismText):
        # Imported late, since it loads the parser generator.
        from derive.readers.prism.model_reader import read_prism

        return read_prism(document, document.content), []
    return read_model(document, document.content)


def expand(model: Model, earlier: Sequence[Problem] = (), may_decompose: bool = True) -> ExplicitModel:
    """Find a model's states and check its values. Raises all mistakes together, with any `earlier` ones."""
    explicit, in_measures = expansion.expand(model, may_decompose)
    explicit, in_diagram = with_conditions(explicit)
    problems = [*earlier, *in_measures, *in_diagram]
    try:
        problems += Calculator(explicit).violations()
    except DeriveError:
        # After other mistakes some values cannot be computed.
        if not problems:
            raise
    if problems:
        raise ModelError(list(dict.fromkeys(problems)))
    return explicit


def solve(model: ExplicitModel) -> Solution:
    """Return a model's solution, whose numbers and formulas are computed when they are first asked for.

    A model that cannot be solved at all is refused here.
    """
    planner = Planner(model)
    numbers = Numbers(planner)
    numbers.domain.check(model.values)
    _check_written_kernel(planner)
    formulas = Formulas(numbers.dispatcher)
    formulas.check_cutoffs()
    return Solution(planner, numbers, formulas)


def _check_written_kernel(planner: Planner) -> None:
    """Check a kernel that the user wrote: its probabilities sum to 1, and it shows the events that measures count."""
    kernel = planner.process.written
    if not kernel:
        return
    # These are the sums that algebra could not settle, and that numbers must.
    if kernel.open_sums:
        if problems := open_sum_problems(kernel):
            raise ModelError(problems)
        for problem in open_sum_warnings(kernel):
            warnings.warn(ModelWarning(problem), stacklevel=2)
    planner.measures.check_counts(kernel.uncountable)


# The same steps, for a variant of a model that has been solved.


def undecomposed(model: ExplicitModel) -> ExplicitModel:
    """Return a model as one diagram, with no groups solved by themselves."""
    if not (model.has_independent_groups and model.generation):
        return model
    if model.generation.state_count > limits.STATES:
        raise TooLargeError(f"together, the groups have more than the limit of {limits.STATES:,} states")
    return expand(model.declared, may_decompose=False)


def resized(solution: Solution, values: Mapping[str, Any]) -> tuple[Solution, dict[str, Any]]:
    """Solve a model again at other sizes, or with other laws for its clocks.

    Returns that solution, and those of the `values` that are neither sizes nor laws.
    """
    model = solution.model
    sizes = {name: value for name, value in values.items() if name in model.sizes}
    laws = {name: text for name, text in values.items() if name in model.declared.clocks}
    changes = sizes | laws
    others = {name: value for name, value in values.items() if name not in changes}
    if not changes:
        return solution, others
    document = model.declared.document
    changed = replace(document, values={**document.values, **sizes}, laws={**document.laws, **laws})
    try:
        return solve(expand(*read(changed))), others
    except ModelError as error:
        problems = [
            # The message names the changes, so one that is itself the mistake needs no key.
            replace(problem, key="" if problem.argument else problem.key, argument=None, at_sizes=(*changes.items(),))
            for problem in error.problems
        ]
        raise type(error)(problems) from None


def as_written(solution: Solution) -> Solution | None:
    """Return the solution at the file's own values and laws, or None if the model is invalid there."""
    model = solution.model
    document = model.declared.document
    if not (document.values or document.laws):
        return solution
    try:
        written = expand(*read(replace(document, values={}, laws={})))
        is_same = (written.values, written.sizes, written.clocks) == (model.values, model.sizes, model.clocks)
        return solution if is_same else solve(written)
    except DeriveError:
        return None
