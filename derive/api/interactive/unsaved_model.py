"""A model as an editor has it: a text that may not be saved, and the values that the user is trying."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from derive import driver
from derive.algebra.atoms import Expr
from derive.api.interactive.notes import collected_warnings
from derive.api.model import Model, explicit_model_of, model_of, solution_of
from derive.errors import Message
from derive.model.declared import Document, PrismText
from derive.readers.prism import is_prism
from derive.readers.toml.editing import exact_decimal
from derive.report.sections.notation_and_states import MOST_TABLE_ROWS
from derive.solution import Solution

# Beyond these exponents, a number is clearer in scientific notation.
_PLAIN_EXPONENTS = range(-5, 10)
# The keys of a model file that only the report shows.
_ONLY_REPORTED = ("title", "source", "tables", "figures", "published")


class Trial(NamedTuple):
    """A value that the user is trying for a size or a parameter, as it was typed."""

    value: str
    #: The value in the text that it replaces. The trial ends when the text has another.
    replaces: str


class UnsavedModel:
    """A model that is read from a text, with some values on trial. Making one raises the mistakes of the text.

    Only a PRISM model takes files of `properties` and a condition for `failed`. Any other model ignores them.
    """

    def __init__(
        self,
        name: str,
        text: str,
        trials: Mapping[str, Trial],
        properties: Sequence[str] = (),
        failed: str | None = None,
    ) -> None:
        reading = _read(name, text, tuple(properties), failed)
        content = reading.document.content
        self.name = name
        self.text = text
        self.model = reading.model
        #: The warnings that reading the text gave.
        self.warnings = reading.warnings
        self.is_prism = isinstance(content, PrismText)
        #: The text's TOML tables. A PRISM model has none.
        self.tables: Mapping[str, Any] = {} if isinstance(content, PrismText) else content
        explicit = explicit_model_of(self.model)
        entries = list({**explicit.sizes, **explicit.parameters}.items())[:MOST_TABLE_ROWS]
        #: The values in the text, of the sizes and parameters that get a control.
        self.written = {key: _as_typed(self.as_written, entry.value) for key, entry in entries}
        #: The values of the trials that still hold.
        self.trials = {key: trial.value for key, trial in trials.items() if self.written.get(key) == trial.replaces}
        self.tried_sizes = {key: value for key, value in self.trials.items() if key in explicit.sizes}
        self.tried_parameters = {key: value for key, value in self.trials.items() if key not in explicit.sizes}

    @property
    def as_written(self) -> Solution:
        """The solution of the text, without any trial."""
        return solution_of(self.model)

    @property
    def with_tried_sizes(self) -> Solution:
        """The solution with the sizes on trial.

        The parameters on trial are then given when a number is asked for, which is quicker than reading again.
        """
        return solution_of(_replaced(self.model, tuple(self.tried_sizes.items())))

    @property
    def with_all_trials(self) -> Solution:
        """The solution with every value on trial, which may decide which transitions exist and which formulas hold."""
        return solution_of(_replaced(self.model, tuple(self.trials.items())))

    @property
    def formula_key(self) -> str:
        """A key for caching formulas. It ignores comments, the places of states, and what only the report shows."""
        if self.is_prism:
            return repr((self.text, self.trials))
        tables = {key: table for key, table in self.tables.items() if key not in _ONLY_REPORTED}
        explicit = explicit_model_of(self.model)
        if explicit.generation:
            tables["states"] = None
        else:
            tables["states"] = [(name, state.status, state.label) for name, state in explicit.states.items()]
        return repr((sorted(tables.items()), self.trials))


def forget_models() -> None:
    """Empty the caches of models. A solution whose work was interrupted cannot be trusted."""
    _read.cache_clear()
    _replaced.cache_clear()


class _Reading(NamedTuple):
    """What reading a text gives."""

    document: Document
    model: Model
    warnings: Sequence[Message]


@lru_cache(maxsize=1)
def _read(name: str, text: str, properties: tuple[str, ...], failed: str | None) -> _Reading:
    file = Path(name)
    with collected_warnings() as warnings:
        if is_prism(file):
            document = driver.open_document(file, list(map(Path, properties)), failed, text)
        else:
            document = driver.open_document(file, text=text)
        model = model_of(document)
        # Some mistakes and warnings are found only as the solvers are chosen.
        solution_of(model)
    return _Reading(document, model, warnings)


@lru_cache(maxsize=2)
def _replaced(model: Model, values: tuple[tuple[str, str], ...]) -> Model:
    return model.replace(dict(values)) if values else model


def _as_typed(solution: Solution, value: Expr | None) -> str:
    """Return a value as a user would type it."""
    if value is None:
        return ""
    decimal = exact_decimal(value)
    if decimal is None:
        return solution.plain(value)
    return f"{decimal:f}" if decimal.adjusted() in _PLAIN_EXPONENTS else f"{decimal:e}"
