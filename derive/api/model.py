"""The public `Model`, from a file or from Python, and the access to its internals for the rest of this package."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from derive import driver
from derive.api.kernel import KernelView
from derive.errors import DeriveError, DeriveWarning, ModelWarning
from derive.model.declared import Document
from derive.model.explicit import ExplicitModel
from derive.model.manuscript import chosen
from derive.model.source import Source
from derive.model.unknowns import Unknowns
from derive.printing.latex import LatexPrinter
from derive.printing.layout import for_notebook
from derive.printing.symbols import Symbols
from derive.report.styles import ARTICLE
from derive.solution import Solution
from derive.statespace.model_warnings import warnings_of
from derive.templating import Templates

File: TypeAlias = str | os.PathLike[str]

# The most warnings about one model, and the most rows of each list in a notebook. More would bury the other output.
_MOST_WARNINGS = 20
_MOST_ROWS_SHOWN = 60


def _copied(value: Any) -> Any:
    """Return a deep copy of the caller's tables, which the model reads again when it is changed or unpickled."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


class Model:
    """A checked model. The keyword arguments are the keys of a model file; `name` names its output files."""

    def __init__(self, name: str = "model", **keys: Any) -> None:
        self._read(Document(_copied(keys), Source(), str(name)))
        self._warn()

    def _read(self, document: Document) -> None:
        self._document = document
        self._explicit_model = driver.expand(*driver.read(document))
        if self._explicit_model.kernel:
            # A kernel that the user wrote is checked as its solution is made.
            _ = self._solution

    def _warn(self, stacklevel: int = 3) -> None:
        """Warn of unused names and unreachable states."""
        # A law given for this run may well leave the file's own parameters unused.
        problems = warnings_of(self._explicit_model, unused=not self._document.laws)
        messages: list[DeriveWarning] = [ModelWarning(problem) for problem in problems[:_MOST_WARNINGS]]
        if more := len(problems) - len(messages):
            messages.append(DeriveWarning(f"and {more} more unused names or unreachable states"))
        for message in messages:
            warnings.warn(message, stacklevel=stacklevel)

    @cached_property
    def _solution(self) -> Solution:
        return driver.solve(self._explicit_model)

    def replace(self, set: Mapping[str, Any] | None = None, law: Mapping[str, str] | None = None) -> Model:
        """Return the model with some values and laws replaced."""
        document = self._document
        values = {**document.values, **(set or {})}
        laws = {**document.laws, **(law or {})}
        changed = Model.__new__(Model)
        changed._read(dataclasses.replace(document, values=values, laws=laws))
        return changed

    @property
    def name(self) -> str:
        return self._explicit_model.name

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's exact value, or None."""
        return {name: parameter.value for name, parameter in self._explicit_model.parameters.items()}

    @property
    def sizes(self) -> dict[str, Any]:
        """The exact values that shape the diagram."""
        return {name: size.value for name, size in self._explicit_model.sizes.items()}

    @property
    def states(self) -> dict[str, str]:
        """Each state's status.

        A model of many independent groups lists only the states up to a failure, or else only its first state.
        """
        return {name: state.status for name, state in self._explicit_model.states.items()}

    @property
    def kernel(self) -> KernelView:
        """The transition kernel and the renewal equations, without solving them."""
        if not self._explicit_model.is_whole:
            raise DeriveError("the groups are solved apart, and have too many states for one kernel")
        return KernelView(self, self._solution)

    def __getstate__(self) -> Document:
        """Return the document that the model was read from. A pickle holds only that, and derives the rest again."""
        return self._document

    def __setstate__(self, document: Document) -> None:
        self._read(document)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.states)} states, {len(self.parameters)} parameters>"

    def _repr_latex_(self) -> str:
        model = self._explicit_model
        printer = LatexPrinter(Unknowns(model), Symbols(model, {}))
        state = printer.symbols.state
        rows = [rf"{state(name)} &: \text{{{x.status}}}" for name, x in model.states.items()][:_MOST_ROWS_SHOWN]
        for transition in islice(model.transitions, _MOST_ROWS_SHOWN):
            rows.append(rf"{state(transition.source)} \to {state(transition.target)} &: {printer(transition.label)}")
        for entry in model.kernel[:_MOST_ROWS_SHOWN]:
            rows.append(r" \to ".join(map(state, entry.path)) + f" &: {printer(entry.value)}")
        return for_notebook(rows)

    def _repr_svg_(self) -> str | None:
        """Return the report's diagram. A model that has none is shown as a list."""
        from derive.report.diagram import drawing_of, has_few_states
        from derive.report.html.svg import diagram_svg

        if not has_few_states(self._explicit_model):
            return None
        try:
            with self._solution.lock:
                drawing = drawing_of(self._solution, ARTICLE)
            return str(diagram_svg(drawing, Templates())) if drawing else None
        except DeriveError:
            return None

    # Notebooks prefer LaTeX to SVG, and HTML to both.
    _repr_html_ = _repr_svg_


def load(
    path: File,
    set: Mapping[str, Any] | None = None,
    law: Mapping[str, str] | None = None,
    *,
    props: File | Iterable[File] = (),
    failed: str | None = None,
) -> Model:
    """Read a model file or a PRISM model.

    `set` replaces values and `law` replaces laws. A PRISM model takes its files of properties as `props`, and the
    condition that makes a state failed as `failed`.
    """
    files = [props] if isinstance(props, str | os.PathLike) else props
    document = driver.open_document(Path(path), list(map(Path, files)), failed)
    return model_of(dataclasses.replace(document, values=dict(set or {}), laws=dict(law or {})))


def model_of(document: Document) -> Model:
    """Return the checked model of a document, and give its warnings."""
    model = Model.__new__(Model)
    model._read(document)
    model._warn(stacklevel=4)
    return model


def explicit_model_of(model: Model) -> ExplicitModel:
    """Return a model's states, transitions and values. Anything that is not a `Model` is refused."""
    if not isinstance(model, Model):
        raise DeriveError(f"expected a model from derive.load or derive.Model, not {type(model).__name__}")
    return model._explicit_model


def with_report_choices(model: Model, **choices: str | None) -> Model:
    """Return a model whose report has another `detail` or `method`. A choice of None leaves the model's own."""
    explicit = explicit_model_of(model)
    given = {key: chosen(value, key) for key, value in choices.items() if value is not None}
    manuscript = dataclasses.replace(explicit.report.manuscript, **given)  # type: ignore[arg-type]
    if manuscript == explicit.report.manuscript:
        return model
    changed = Model.__new__(Model)
    changed._document = model._document
    changed._explicit_model = explicit.with_manuscript(manuscript)
    return changed


def solution_of(model: Model) -> Solution:
    """Return a model's solution, which is made on first use. Anything that is not a `Model` is refused."""
    explicit_model_of(model)
    return model._solution


@contextmanager
def locked_solution(model: Model) -> Iterator[Solution]:
    """Yield a model's solution, and keep other threads from using it meanwhile."""
    solution = solution_of(model)
    with solution.lock:
        yield solution
